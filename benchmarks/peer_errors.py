"""The peers' errors on a case of the accuracy benchmark, and a cache of them."""

import hashlib
import importlib.util
import json
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import kriging
import meter
import numpy as np
import peers
from cases import Case
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

from distpu._io.rasters.opening import open_raster

GMT_TENSIONS = (0, 0.25, 0.5)
GMT_DEFAULT = "GMT surface -T0"
MOST_GMT_CELLS = 1000  # along the longer side, before rounding up; more would dominate the time of the suite
GMT_MARGIN = 4  # empty cells around the points; `surface` can diverge if its raster's rim is full of data

# From known points (n, 2), their values (n,) and other points (m, 2), a peer predicts values (m,).
Peer = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def _are_cells(points: np.ndarray) -> bool:
    """Say whether the points are whole columns and rows of a raster of modest size."""
    is_whole = np.array_equal(points, points.round())
    return is_whole and points.min() >= 0 and points.max() < MOST_GMT_CELLS


def gmt_surface(points: np.ndarray, values: np.ndarray, query: np.ndarray, tension: float) -> np.ndarray:
    """Grid with GMT's `blockmean` and `surface`, and read the raster bilinearly at the query points."""
    if _are_cells(points):
        spacing = 1.0
    else:
        to_nearest = KDTree(points).query(points, 2)[0][:, 1]
        spacing = float(max(np.median(to_nearest) / 2, np.ptp(points, axis=0).max() / MOST_GMT_CELLS))
    # GMT works in its own cells, since a spacing that is not round can make GMT 6.4 shear its raster.
    # Its nodes are at the middles of the cells, and so are points that are cells of a DEM.
    origin = points.min(axis=0) - (GMT_MARGIN + 0.5) * spacing
    points, query = (points - origin) / spacing, (query - origin) / spacing
    layout = peers.Layout.around(np.array([[0, 0], points.max(axis=0) + GMT_MARGIN]), 1.0)
    with tempfile.TemporaryDirectory() as scratch:
        table, out = Path(scratch, "points.bin"), Path(scratch, "gmt.nc")
        np.column_stack([points, values]).tofile(table)
        meter.measure(Path(scratch), *peers.gmt_commands(table, out, layout, tension))
        raster = open_raster(out)
        sample = RegularGridInterpolator(
            (raster.grid.y, raster.grid.x), raster.read(), bounds_error=False, fill_value=None
        )
    return sample(query[:, ::-1])


def gdal_fill(points: np.ndarray, values: np.ndarray, query: np.ndarray) -> np.ndarray:
    """Fill a raster's empty cells as `gdal_fillnodata` does. All the points must be cells."""
    from rasterio.fill import fillnodata

    column, row = points.astype(int).T
    raster = np.full((row.max() + 1, column.max() + 1), np.nan, np.float32)
    raster[row, column] = values
    filled = fillnodata(raster, np.isfinite(raster), max_search_distance=sum(raster.shape))
    column, row = query.astype(int).T
    return filled[row, column]


def peers_for(case: Case) -> dict[str, Peer]:
    """Give the peers that are installed and that suit the case, by name."""
    found: dict[str, Peer] = {**peers.SCIPY, "kriging": kriging.krige}
    if shutil.which("gmt"):
        for tension in GMT_TENSIONS:
            found[f"GMT surface -T{tension}"] = partial(gmt_surface, tension=tension)
    if _are_cells(case.points) and _are_cells(case.query) and importlib.util.find_spec("rasterio"):
        found["GDAL fill"] = gdal_fill
    return found


def digest(case: Case) -> str:
    """Give a digest of all that the peers are given and are scored on."""
    hashed = hashlib.sha256()
    for array in (*case.clean_survey(), case.query, case.truth, *case.zones().values()):
        hashed.update(array.tobytes())
    return hashed.hexdigest()[:16]


def _errors_of(name: str, peer: Peer, case: Case) -> dict[str, float]:
    """Give one peer's RMSE in each zone, or no zones if the peer fails."""
    try:
        errors = peer(*case.clean_survey(), case.query) - case.truth
    except np.linalg.LinAlgError:
        print(f"{name}: singular matrix", file=sys.stderr)
        return {}
    # On the very edge of the hull, rounding can leave a point outside all of SciPy's triangles.
    return {zone: float(np.sqrt(np.nanmean(errors[mask] ** 2))) for zone, mask in case.zones().items()}


def peer_errors(case: Case, cache: Path | None = None) -> dict[str, dict[str, float]]:
    """Give the peers' RMSE, as `errors[peer][zone]`.

    The folder `cache` keeps one file for each case, named by its digest. Only peers that it lacks are run.
    """
    file = None if cache is None else cache / f"{digest(case)}.json"
    errors = json.loads(file.read_text()) if file and file.exists() else {}
    lacking = {name: peer for name, peer in peers_for(case).items() if name not in errors}
    for name, peer in lacking.items():
        errors[name] = _errors_of(name, peer, case)
    if file and lacking:
        file.parent.mkdir(exist_ok=True)
        # Two cases can share a digest, so another process may be reading this file.
        with tempfile.TemporaryDirectory(dir=file.parent) as scratch:
            written = Path(scratch, file.name)
            written.write_text(json.dumps(errors, indent=1))
            written.replace(file)
    return errors
