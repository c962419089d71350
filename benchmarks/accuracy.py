"""Compare distpu with SciPy, GMT and kriging on held-out points of any DEM or point file.

A DEM is sampled as scatter, as tracks, with round voids, along contours, with noise, with spikes, and as
lines with offsets and drifts. For the last two, the peers get the same survey without those errors.
Of a point file, a fifth of the lines (with --line) or of square blocks is held out. Only points inside the
hull of the rest count.
"""

import argparse
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import contourpy
import kriging
import meter
import numpy as np
import peers
from matplotlib.cbook import get_sample_data
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

import distpu
from distpu._api import validate as validation
from distpu._api.sources import open_survey
from distpu._io.rasters.opening import is_raster, open_raster
from distpu._options import Options
from distpu._runtime.progress import Reporter

WINDOW, MOST_QUERIES = 400, 10_000


class Case(NamedTuple):
    name: str
    points: np.ndarray
    values: np.ndarray
    held: np.ndarray  # which are held out
    errors: np.ndarray | float = 0.0  # that only distpu gets
    line: np.ndarray | None = None


def dem_cases(heights: np.ndarray) -> Iterator[Case]:
    """In cells, on the middle of the DEM."""
    top, left = (max(cells - WINDOW, 0) // 2 for cells in heights.shape)
    heights = heights[top : top + WINDOW, left : left + WINDOW]
    row, column = np.nonzero(np.isfinite(heights))
    points, values = np.column_stack([column, row]).astype(float), heights[row, column]
    rng = np.random.default_rng(0)
    off_scatter, off_tracks = rng.random(len(values)) > 0.04, (row + column // 3) % 9 + column % 2 > 0
    yield Case("scatter", points, values, off_scatter)
    yield Case("tracks", points, values, off_tracks)
    radius = 4 + (row // 32 * 5 + column // 32 * 3) % 9
    yield Case("voids", points, values, np.hypot(row % 32 - 16, column % 32 - 16) < radius)

    traced = contourpy.contour_generator(z=np.ma.masked_invalid(heights))
    levels = np.linspace(*np.quantile(values, [0.02, 0.98]), 12)
    vertices = np.vstack(
        [np.insert(line[::2], 2, level, axis=1) for level in levels for line in traced.lines(level)]
    )
    vertices = np.unique(vertices, axis=0)
    is_cell = np.arange(len(values) + len(vertices)) < len(values)
    yield Case("contours", np.vstack([points, vertices[:, :2]]), np.r_[values, vertices[:, 2]], is_cell)

    relief = float(np.nanstd(heights[3:] - heights[:-3]))  # about the error between the tracks
    yield Case("noise", points, values + ~off_scatter * rng.normal(0, relief / 2, len(values)), off_scatter)

    track, spikes = (row + column // 3) // 9, np.zeros(len(values))
    sounded = np.flatnonzero(~off_tracks)
    sounded = sounded[np.lexsort((column[sounded], track[sounded]))]
    for first in rng.integers(len(sounded), size=len(sounded) // 200):  # runs of one to five: 1.5% in all
        spikes[sounded[first : first + rng.integers(1, 6)]] = (
            rng.choice([-1, 1]) * rng.uniform(8, 30) * relief
        )
    yield Case("spikes", points, values, off_tracks, spikes)

    is_tie = (column % 50 == 25) & (row % 2 == 0)
    line = np.where(is_tie, track.max() + 1 + column // 50, track)
    offsets, drifts = rng.normal(0, (relief, relief / 2), (line.max() + 1, 2)).T
    shifts = offsets[line] + drifts[line] * (np.where(is_tie, row, column) / WINDOW * 2 - 1)
    held = off_tracks & ~is_tie
    yield Case("offsets", points, values, held, shifts - shifts[~held].mean(), line)


def cases(options: argparse.Namespace) -> Iterator[Case]:
    if options.source is None:
        yield from dem_cases(get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float))
    elif is_raster(options.source):
        yield from dem_cases(open_raster(options.source, options.z).read())
    else:
        source, settled, _ = open_survey(options.source, Options.of("validate", vars(options)))
        _, table = validation.prepare_sample(Reporter(), source, settled)
        flat = validation.flatten(table.points, source.crs_pair)
        flat, first = np.unique(flat, axis=0, return_index=True)  # SciPy cannot take repeats
        held, name = validation.split(flat, table.line[first] if options.line else None, None)
        yield Case(name, flat, table.values[first], held)


def gmt_surface(points: np.ndarray, values: np.ndarray, query: np.ndarray, tension: float) -> np.ndarray:
    spacing = max(
        np.median(KDTree(points).query(points, 2)[0][:, 1]) / 2, np.ptp(points, axis=0).max() / 1500
    )
    on_cells = (points == points.round()).all()  # then GMT's nodes can be the DEM's own
    layout = (
        peers.Layout.around(points + 0.5, 1.0) if on_cells else peers.Layout.around(points, float(spacing))
    )
    shift = 0.5 * on_cells
    with tempfile.TemporaryDirectory() as scratch:
        table, out = Path(scratch, "points.csv"), Path(scratch, "gmt.nc")
        np.savetxt(
            table, np.column_stack([points + shift, values]), delimiter=",", header="x,y,z", comments=""
        )
        meter.measure(Path(scratch), *peers.gmt_commands(table, out, layout, tension))
        raster = open_raster(out)
        sample = RegularGridInterpolator(
            (raster.grid.y, raster.grid.x), raster.read(), bounds_error=False, fill_value=None
        )
    return sample(query[:, ::-1] + shift)


def compare(case: Case) -> None:
    name, points, values, held, faults, line = case
    asked = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(held))[:MOST_QUERIES])
    known = points[~held], values[~held]
    asked = asked[np.isfinite(peers.SCIPY["griddata linear"](*known, points[asked]))]
    levelling = {} if line is None else {"line": line[~held], "level": True}
    surface = distpu.fit(points[~held], (values + faults)[~held], **levelling)
    guess, std = surface.predict(points[asked], return_std=True)
    guesses = {"distpu": guess}
    for peer, function in (peers.SCIPY | {"kriging": kriging.krige}).items():
        try:
            guesses[peer] = function(*known, points[asked])
        except np.linalg.LinAlgError:
            print(f"{peer}: singular matrix")
    for tension in (0, 0.25, 0.5) if shutil.which("gmt") else ():
        guesses[f"GMT surface -T{tension}"] = gmt_surface(*known, points[asked], tension)
    errors = {peer: np.sqrt(np.nanmean((found - values[asked]) ** 2)) for peer, found in guesses.items()}
    ratio = errors["distpu"] / min(error for peer, error in errors.items() if peer != "distpu")
    coverage = np.mean(np.abs(guess - values[asked]) <= 1.96 * std)
    print(f"\n{name}: distpu / best peer {ratio:.3f}; within 1.96 standard deviations {coverage:.1%}")
    for peer, error in sorted(errors.items(), key=lambda item: item[1]):
        print(f"  {peer:22}{error:10.4g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", nargs="?", help="a DEM or a point file (default: matplotlib's sample DEM)")
    for flag in ("--z", "--line", "--crs"):
        parser.add_argument(flag, help="as for distpu validate")
    for case in cases(parser.parse_args()):
        compare(case)
