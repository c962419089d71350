"""A variable-resolution BAG, whose finest nodes are points. A plain BAG is a raster: see `rasters/bag.py`.

| the file holds | which becomes |
|---|---|
| the refinements of each coarse cell | points, in metres and positive up; those without a value are counted |
| their uncertainty | each point's own, unless it is 0 or 1,000,000, which both mean unknown |
| an uncertainty of a kind that is given at 95% | one standard deviation, by dividing it by 1.96 |
| the coarse grid | an overview, so not used; a cell that has a value but no refinement is counted |
| the tracking lists | nothing: they keep the values that a hydrographer has replaced in the grid |
| statistics, source records, datum corrections | nothing: they have no heights of the bed |

The limit is `MAX_POINTS` nodes and `MAX_COARSE_CELLS` cells, as the header declares them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distpu._errors import InputError
from distpu._geo.grid import Grid
from distpu._io.points.files import File
from distpu._io.points.formats import hdf_variables as hdf
from distpu._io.points.formats.batches import ROW, Batch, Reader, open_batches
from distpu._io.points.source import POINTS_PER_PIECE, PointSource, check_limit, check_points, spans
from distpu._io.rasters.bag import NO_VALUE, OVERVIEW_ONLY
from distpu._io.rasters.gdal import GdalRaster
from distpu._io.rasters.opening import open_raster
from distpu._options import ReadOptions

MAX_COARSE_CELLS = 100_000_000
_CELLS, _NODES = "varres_metadata", "varres_refinements"
_NO_REFINEMENT = 0xFFFFFFFF  # as the index of a cell's first node
_UNREFINED = "coarse cell that has no refinement"


def _node_counts(cells: np.ndarray) -> np.ndarray:
    counts = cells["dimensions_x"].astype(float) * cells["dimensions_y"]  # as floats, which cannot overflow
    return np.where(cells["index"] == _NO_REFINEMENT, 0, counts)


def _read_nodes(stored: Any, indices: np.ndarray) -> Any:
    """Read the nodes at these indices, with one read for each run of consecutive indices.

    Most files store the nodes as a table of one row.
    """
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    row = (0,) * (stored.ndim - 1)
    return np.concatenate([stored[(*row, slice(run[0], run[-1] + 1))] for run in runs])


def _read(
    file: File, grid: Grid, deviations: float, window: hdf.Window, start: int, stop: int
) -> Iterator[Batch]:
    """Yield the nodes from `start` up to `stop` in a window of the coarse grid.

    Rows of cells and rows of nodes both run from the south. The stored uncertainty is `deviations` standard
    deviations.
    """
    with hdf.opened(file) as root:
        root.set_auto_mask(False)
        cells = root["BAG_root"][_CELLS][window].ravel()
        counts = _node_counts(cells).astype(np.int64)
        ends = np.cumsum(counts)
        owners = np.searchsorted(ends, np.arange(start, stop), side="right")  # the cell of each node
        places = np.arange(start, stop) - (ends - counts)[owners]  # within the cell
        cells = cells[owners]
        nodes = _read_nodes(root["BAG_root"][_NODES], cells["index"] + places)
    rows, columns = np.unravel_index(owners, hdf.shape_of(window))
    rows = rows + window[0].start
    columns = columns + window[1].start
    node_rows, node_columns = np.divmod(places, cells["dimensions_x"])
    west, south = grid.bounds[:2]
    elevation, uncertainty = (nodes[name].astype(float) for name in nodes.dtype.names[:2])
    has_uncertainty = (uncertainty > 0) & (uncertainty < NO_VALUE)
    points = {
        "x": west + columns * grid.dx + cells["sw_corner_x"] + node_columns * cells["resolution_x"],
        "y": south + rows * grid.dy + cells["sw_corner_y"] + node_rows * cells["resolution_y"],
        "elevation": elevation,
        "uncertainty": np.where(has_uncertainty, uncertainty / deviations, np.nan),
        ROW: grid.shape[0] - rows,
    }
    is_empty = (elevation == NO_VALUE) | np.isnan(elevation)
    yield hdf.batch_without(points, {"nodata cell": is_empty}, "refined nodes")


def _count_nodes(bag: Any, label: str) -> tuple[list[tuple[hdf.Window, int]], int]:
    """Give the windows of the coarse grid, each with its number of nodes.

    Also give the number of cells that have a value but no nodes.
    """
    remedy = "Export it as several smaller ones."
    check_limit(bag[_CELLS].size, MAX_COARSE_CELLS, "coarse cells", label, remedy)
    check_points(bag[_NODES].size, label)
    bag.set_auto_mask(False)
    windows, unrefined = [], 0
    for window in hdf.windows_of(bag[_CELLS].shape):
        cells = bag[_CELLS][window]
        counts = _node_counts(cells)
        needed = np.where(counts > 0, cells["index"] + counts, 0).max()
        if needed > bag[_NODES].size:
            raise InputError(
                f"The cells of {label} refer to {needed:,.0f} refined nodes, "
                f"but it has {bag[_NODES].size:,}, so it is damaged. Export it again."
            )
        windows.append((window, int(counts.sum())))
        unrefined += int(np.sum((counts == 0) & (bag["elevation"][window] < NO_VALUE)))
    return windows, unrefined


def open_refined_bag(file: File, options: ReadOptions) -> PointSource:
    with hdf.opened(file) as root:
        bag = root.groups.get("BAG_root")
        is_refined = bag is not None and {_CELLS, _NODES} <= bag.variables.keys()
        windows, unrefined = _count_nodes(bag, file.label) if is_refined else ([], 0)
    node_count = sum(count for _, count in windows)
    if not node_count:
        raise hdf.NoPointsError(f"{file.label} has one resolution.")
    check_points(node_count, file.label)
    raster = open_raster(file.path, None, options.crs is not None)
    assert isinstance(raster, GdalRaster)
    readers: list[Reader] = [
        partial(_read, file, raster.grid, raster.deviations_in_uncertainty, window, *span)
        for window, count in windows
        for span in spans(count, POINTS_PER_PIECE)
    ]
    readers[0] = partial(hdf.counting, readers[0], {_UNREFINED: unrefined}, frozenset({_UNREFINED}))
    defaults = {"x": "x", "y": "y", "z": "elevation", "uncertainty": "uncertainty"}
    source = open_batches(readers, file.label, options, defaults, {"elevation": "m", "uncertainty": "m"})
    is_elevation = source.columns.get("z") == "elevation"
    return replace(
        source,
        crs=raster.grid.crs,
        z_axis=raster.z_axis if is_elevation else source.z_axis,
        notes=[f"{file.label} has a variable resolution, and its finest cells are read as points."],
        warnings=[f"{file.label} {doubt}" for doubt in raster.doubts if doubt != OVERVIEW_ONLY],
    )
