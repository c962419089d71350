"""Search the constants of `auto` on real surveys, and test the result on places that the search never saw.

    python training/search_constants.py search FOLDER [--runs N] [--seed S]
    python training/search_constants.py test FOLDER [--turns N]

FOLDER holds the public files of benchmarks/DATA.md, and the `test-dems` that prepare_data.py makes.

`search` fits each case many times. Each run turns the case by a random angle, and draws every constant from
its three values. A regression then gives the effect of each value on the logarithm of the RMSE and on that of
the time, with the differences between the cases taken out. One run says little, because turning alone moves
its error by a few percent. But every run informs every constant, so a thousand of them suffice.

`test` fits each case with the constants as they are. It prints the RMSE over that of linear interpolation,
for the places of the search and then for those that were kept out of it.
"""

import argparse
import contextlib
import multiprocessing
import os
import sys
import time
import warnings
import zlib
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import surveys
from scipy.interpolate import griddata

import distpu
from distpu._api.validate import split
from distpu._io.rasters.opening import open_raster
from distpu._numerics import method
from distpu._numerics.tuning import pilot

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
from cases import Case, hold_out
from dem_cases import MAKERS

# Three values of each constant. A name is a field of that part of `Method`, or a constant of the pilot.
VALUES: dict[tuple[str, str], tuple[float, float, float]] = {
    ("support", "least_outside"): (10, 14, 18),
    ("support", "spread"): (0.25, 0.3, 0.36),
    ("support", "spanning_share"): (0.5, 0.8, 1.2),
    ("support", "wide_points"): (56, 76, 96),
    ("support", "wide_spread"): (0.14, 0.19, 0.25),
    ("cover", "twin_gaps"): (1.0, 2.0, 4.0),
    ("tuning", "evaluations"): (14, 22, 36),
    ("tuning", "halving_misfit"): (0.03, 0.15, 0.5),
    ("tuning", "skew_strength"): (0.0, 0.25, 0.5),
    ("tuning", "gap_power"): (0.0, 0.5, 1.0),
    ("tuning", "gap_tension"): (-2.0, -0.5, 1.0),
    ("pilot", "_SCALE_WIDTH"): (0.25, 0.5, 1.0),
    ("pilot", "_ANISOTROPY_WIDTH"): (0.1, 0.2, 0.35),
    ("pilot", "_ROUGHNESS_WIDTH"): (0.7, 2.0, 4.0),
    ("pilot", "_RUGGED_RELIEF"): (0.8, 1.5, 3.0),
}
# No place that is kept out of the search shares a source with one that is in it.
KEPT_OUT = ("opinicon", "parguera", "guayama", "merimbula", "solomon", "wisconsin", "south_glacier")
DEM_KINDS = ("scatter", "voids", "wide holes", "far-apart tracks")
DEM_SIDE = 256  # cells; the cases of a DEM are made of a window in its middle
BLOCKS_ACROSS = {"small blocks": 40, "large blocks": 13}  # so many fit along the longer side of a survey
MOST_POINTS = 15_000  # of a larger survey, the search uses only so many around its middle
MOST_EFFECT = 0.2  # one run counts for no more than this, so that a single wild one decides nothing


class Entry(NamedTuple):
    """A case, before it is made."""

    place: str  # the name of a survey, or of a DEM's file
    kind: str  # a key of BLOCKS_ACROSS, or one of DEM_KINDS


def list_entries(folder: Path) -> list[Entry]:
    entries = [Entry(survey.name, kind) for survey in surveys.SURVEYS for kind in BLOCKS_ACROSS]
    dems = sorted((folder / "test-dems").glob("*.tif"))
    return entries + [Entry(path.name, kind) for path in dems for kind in DEM_KINDS]


@cache
def make_case(entry: Entry, folder: Path) -> Case:
    """Make an entry's case. The name of the place is the seed."""
    random = np.random.default_rng(zlib.crc32(entry.place.encode()))
    if entry.kind in DEM_KINDS:
        heights = open_raster(folder / "test-dems" / entry.place).read()
        top, left = (max(cells - DEM_SIDE, 0) // 2 for cells in heights.shape)
        return MAKERS[entry.kind](heights[top : top + DEM_SIDE, left : left + DEM_SIDE], random)

    (survey,) = (survey for survey in surveys.SURVEYS if survey.name == entry.place)
    points, values = surveys.load(survey, folder)
    points, first = np.unique(points, axis=0, return_index=True)  # SciPy cannot take repeats
    from_middle = np.abs(points - np.median(points, axis=0)).max(axis=1)
    nearest = np.sort(np.argsort(from_middle, kind="stable")[:MOST_POINTS])
    points, values = points[nearest], values[first][nearest]
    longer_side = np.ptp(np.quantile(points, (0.05, 0.95), axis=0), axis=0).max()
    held, _ = split(points, None, block_size=longer_side / BLOCKS_ACROSS[entry.kind])
    return hold_out(points, values, held, random)


@contextlib.contextmanager
def constants(chosen: Mapping[tuple[str, str], float]) -> Iterator[None]:
    """Make distpu use these values, within this process."""
    preset = method.preset("auto", axes=2)
    with contextlib.ExitStack() as stack:
        for (part, name), value in chosen.items():
            if part == "pilot":
                stack.enter_context(mock.patch.object(pilot, name, value))
            else:
                preset = getattr(preset, f"with_{part}")(**{name: value})
        stack.enter_context(mock.patch.object(method, "_auto_preset", lambda count: preset))
        yield


def squared_error(case: Case, angle: float) -> float:
    """Turn a case by an angle in radians, fit it, and give the mean squared error."""
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    middle = case.points.mean(axis=0)
    with warnings.catch_warnings(action="ignore", category=distpu.InputWarning):
        surface = distpu.fit((case.points - middle) @ turn, case.values, workers=1)
    return float(np.mean((surface((case.query - middle) @ turn) - case.truth) ** 2))


def run_case(entry: Entry, folder: Path, runs: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Give which value each run drew of each constant, and the logarithms of its RMSE and its time."""
    case = make_case(entry, folder)
    random = np.random.default_rng([seed, zlib.crc32(repr(entry).encode())])
    draws = np.column_stack([random.permutation(np.arange(runs) % 3) for _ in VALUES])
    results = []
    for draw in draws:
        started = time.process_time()
        with constants({name: VALUES[name][index] for name, index in zip(VALUES, draw, strict=True)}):
            error = squared_error(case, random.uniform(0, np.pi / 2))
        results.append([np.log(error) / 2, np.log(time.process_time() - started)])
    return draws, np.array(results)


def effects(runs_by_case: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, float]:
    """Give the effects of the first and the last value of each constant, against its middle value.

    Their shape is (constant, 2 values, error and time). The second result is the standard error of an effect
    on the error. It comes from resampling whole cases.
    """
    designs, targets = [], []
    for draws, results in runs_by_case:
        design = np.stack([draws == 0, draws == 2], axis=2).reshape(len(draws), -1)
        target = np.clip(results - np.median(results, axis=0), -MOST_EFFECT, MOST_EFFECT)
        target[:, 1] = results[:, 1]  # a time has no wild values
        designs.append(design - design.mean(axis=0))
        targets.append(target - target.mean(axis=0))

    def solve(cases: np.ndarray) -> np.ndarray:
        design, target = (np.vstack([parts[case] for case in cases]) for parts in (designs, targets))
        return np.linalg.lstsq(design, target)[0].reshape(len(VALUES), 2, 2)

    count = len(runs_by_case)
    resampled = [solve(cases) for cases in np.random.default_rng(0).integers(count, size=(100, count))]
    return solve(np.arange(count)), float(np.std(resampled, axis=0)[..., 0].mean())


def search(pool: ProcessPoolExecutor, folder: Path, runs: int, seed: int) -> None:
    entries = [entry for entry in list_entries(folder) if entry.place not in KEPT_OUT]
    found = list(pool.map(partial(run_case, folder=folder, runs=runs, seed=seed), entries))
    groups = {"all cases": (*BLOCKS_ACROSS, *DEM_KINDS), "surveys": tuple(BLOCKS_ACROSS), "DEMs": DEM_KINDS}
    for title, kinds in groups.items():
        chosen = [result for entry, result in zip(entries, found, strict=True) if entry.kind in kinds]
        table, standard_error = effects(chosen)
        print(f"\n{title} ({len(chosen)}): change in RMSE (±{standard_error:.2%}) and in time")
        for ((_, name), (low, middle, high)), (of_low, of_high) in zip(VALUES.items(), table, strict=True):
            print(
                f"{name:18} from {middle:<5} to {low:<5} {of_low[0]:+7.2%} {of_low[1]:+5.0%}"
                f"    to {high:<5} {of_high[0]:+7.2%} {of_high[1]:+5.0%}"
            )


def score_case(entry: Entry, folder: Path, turns: int) -> tuple[float, float]:
    """Give the RMSE of all turns over that of linear interpolation, and the worst turn's over the best's."""
    case = make_case(entry, folder)
    errors = np.array([squared_error(case, np.pi / 2 * turn / turns) for turn in range(turns)])
    linear = np.nanmean((griddata(case.points, case.values, case.query) - case.truth) ** 2)
    return float(np.sqrt(errors.mean() / linear)), float(np.sqrt(errors.max() / errors.min()))


def test(pool: ProcessPoolExecutor, folder: Path, turns: int) -> None:
    entries = list_entries(folder)
    groups: dict[str, list[tuple[float, float]]] = {}
    for entry, scores in zip(
        entries, pool.map(partial(score_case, folder=folder, turns=turns), entries), strict=True
    ):
        print(f"{entry.place:20} {entry.kind:18} ratio {scores[0]:.3f}, swing {scores[1]:.2f}", flush=True)
        group = "DEMs in the search" if entry.kind in DEM_KINDS else "surveys in the search"
        groups.setdefault("surveys kept out" if entry.place in KEPT_OUT else group, []).append(scores)
    for title, all_scores in groups.items():
        ratio, swing = np.exp(np.mean(np.log(all_scores), axis=0))
        print(f"{title} ({len(all_scores)} cases): mean ratio {ratio:.3f}, mean swing {swing:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=("search", "test"))
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=18, help="of each case, in the search")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--turns", type=int, default=4, help="of each case, in the test")
    arguments = parser.parse_args()

    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the new processes, which would compete for the cores
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        if arguments.task == "search":
            search(pool, arguments.folder, arguments.runs, arguments.seed)
        else:
            test(pool, arguments.folder, arguments.turns)


if __name__ == "__main__":
    main()
