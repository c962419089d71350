"""Which grid a job fills, and which points and cells it leaves out."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from distpu._io.crs import reproject, same_crs
from distpu._io.grid import Grid
from distpu._io.layout import lay_out
from distpu._numerics.chart import EARTH_RADIUS, Chart
from distpu._pipeline import reading
from distpu._pipeline.fitting import Target
from distpu._pipeline.indexing import even_cell
from distpu._pipeline.planning import Reach
from distpu._pipeline.rasterising import chunk_size
from distpu._pipeline.reading import Frame, Survey
from distpu._pipeline.request import Request

_METRES_PER_DEGREE = math.radians(EARTH_RADIUS)
# The default spacing, in typical gaps: some three cells to a scattered point, and one to a raster's cell.
_CELL_PER_GAP, _CELL_PER_LATTICE_GAP = 1.25, 2.5


def ground_size(grid: Grid) -> float:
    """A cell's shorter side, in metres on a grid in degrees."""
    return min(grid.dx, grid.dy) * (_METRES_PER_DEGREE if grid.geographic else 1)


def grid_for(request: Request, extent: Any, typical_gap: float) -> Grid:
    gaps = _CELL_PER_LATTICE_GAP if request.resampled else _CELL_PER_GAP
    natural = gaps * typical_gap / (_METRES_PER_DEGREE if request.frame.geographic else 1)
    grid = lay_out(extent, request.frame.target, natural_spacing=natural, **_layout_options(request))
    if request.clip:
        request.clip.check_overlaps(grid)
    return grid


def provisional_grid(request: Request, survey: Survey) -> Grid:
    """The grid, but with a default spacing that supposes the points to be spread evenly."""
    reading.check_extent(survey)
    return grid_for(request, survey.extent, even_cell(survey, survey.count, 1) / 2)


def _layout_options(request: Request) -> dict[str, Any]:
    """A raster that stays in its own CRS keeps whatever of its grid the user does not set."""
    layout, own = request.layout, request.resampled
    if own is None or layout["like"] is not None or not same_crs(*request.frame):
        return layout
    own = replace(own, crs=request.frame.target)
    if layout["spacing"] is None and layout["bounds"] is None:
        return layout | {"like": own}
    if layout["spacing"] is None:
        return layout | {"spacing": (own.dx, own.dy)}
    return layout | {"bounds": _region(own)} if layout["bounds"] is None else layout


def _region(grid: Grid) -> tuple[float, ...]:
    """The cells' edges; or the outermost nodes, where the raster says it has nodes or reaches a pole."""
    west, south, east, north = grid.bounds
    if grid.gridline and min(grid.shape) > 1:
        west, east = grid.x[[0, -1]]
        north, south = grid.y[[0, -1]]
    if grid.geographic:
        south, north = max(south, -90), min(north, 90)
        if east - west > 360 + grid.dx / 2:
            west, east = grid.x[0], grid.x[0] + 360
    return west, south, east, north


def target_for(request: Request, grid: Grid, chart: Chart, reach: Reach) -> Target:
    # A cell that holds a point always gets a value.
    half_diagonal = math.hypot(grid.dx, grid.dy) * 0.51 * (_METRES_PER_DEGREE if grid.geographic else 1)
    limits = np.array([reach.far, reach.near]) * chart.unit
    if request.resampled:  # its nodata stays nodata
        limits = np.minimum(limits, _cell_reach(request.resampled, request.frame, chart))
    limits[:] = np.maximum(limits, half_diagonal) if request.max_distance is None else request.max_distance
    return Target(grid, chunk_size(grid), *(limits / chart.unit).tolist())


def _cell_reach(own: Grid, frame: Frame, chart: Chart) -> float:
    """A little over the greatest distance from a cell's centre to its corner, in the chart's unit."""
    rows, columns = (np.linspace(0, cells - 1, 33) for cells in own.shape)
    x, y = (axis.ravel() for axis in np.meshgrid(own.x_of(columns), own.y_of(rows)))
    with np.errstate(invalid="ignore"):  # a corner may lie off the map
        centres, *corners = (
            chart.embed(np.column_stack(reproject(x + east * own.dx, y + north * own.dy, *frame)))
            for east, north in ((0, 0), (0.5, 0.5), (0.5, -0.5))
        )
        reaches = np.linalg.norm(np.array(corners) - centres, axis=2)
    reaches = reaches[np.isfinite(reaches)]
    return 1.02 * chart.unit * reaches.max() if len(reaches) else math.inf


def strays_to_drop(request: Request, survey: Survey) -> np.ndarray:
    """The stray points, less those inside an extent that the user set. A raster's cells never stray."""
    strays = survey.outermost[:0] if request.resampled else reading.find_strays(survey)
    layout = request.layout
    if not len(strays) or (layout["bounds"] is None and layout["like"] is None):
        return strays
    west, south, east, north = provisional_grid(request, survey).bounds
    along = (strays[:, 0] - west) % 360 if survey.geographic else strays[:, 0] - west
    return strays[(along < 0) | (along > east - west) | (strays[:, 1] < south) | (strays[:, 1] > north)]
