"""Sources that are rasters: the result takes the best one's grid, and its cells come through unchanged.

Before the join, `with_grid_of_a_source` chooses the result's grid, and `sources_on_the_grid` finds the
rasters whose cells coincide with it. The join marks their points as exact, where no equal source overlaps
them. Just before the blend, `with_raster_cells` lists those points by chunk, so that their cells get the
raster's value and not the surface's.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np

from distpu._geo.grid import Grid
from distpu._io.points.inputs import Input
from distpu._io.points.joined import JoinedSource
from distpu._io.points.table import PointTable
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.spatial.binning import Binning
from distpu._options import Options
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.indexing.shuffle import Part
from distpu._stages.joining.blocks import JOIN
from distpu._stages.planning.target import GridRequest, chunk_size, is_plausible
from distpu._stages.reading.survey import Survey
from distpu._stages.reducing.listed_cells import cells_by_chunk, sort_by_chunk

_EDGE_TOLERANCE = 1e-3  # as a share of a cell: two edges that differ by less are the same edge
_SPACING_TOLERANCE = 1e-9  # the relative difference within which a raster has the spacing that was asked for


def with_grid_of_a_source(options: Options, source: Input, survey: Survey) -> Options:
    """Give the options with a grid that continues the cells of a raster source, if one suits.

    The options stay as they are if the user places the cells, with `like`, `bounds` or `registration`. They
    also stay if no spacing is given and that grid would have implausibly many cells.
    """
    wanted = options.grid
    if options.function != "grid" or wanted.like or wanted.bounds or wanted.registration != "pixel":
        return options
    raster_grid = _grid_to_continue(options, source)
    if raster_grid is None:
        return options
    grid = _fit_to_survey(replace(raster_grid, crs=source.frame.crs), survey)
    if not (wanted.spacing or is_plausible(grid, survey)):
        return options
    return replace(options, grid=replace(wanted, spacing=None, like=grid))


def _grid_to_continue(options: Options, source: Input) -> Grid | None:
    """Give the grid of the best source, if that is a raster.

    If the user gives a spacing, give that of the best raster that has this spacing.
    """
    ranked = sorted(source.sources, key=_rank)
    if not options.grid.spacing:
        return ranked[0].grid if ranked else None
    spacing = [step.in_units_of(source.frame.crs) for step in options.grid.spacing]
    for joined in ranked:
        grid = joined.grid
        if grid is not None and np.allclose([grid.dx, grid.dy], spacing, rtol=_SPACING_TOLERANCE, atol=0):
            return grid
    return None


def _rank(source: JoinedSource) -> tuple[float, float]:
    """Give a sort key: the highest priority first. Among equals, points precede rasters, fine to coarse."""
    cell_height = source.grid.dy if source.grid else 0.0
    return -source.priority, cell_height


def _fit_to_survey(grid: Grid, survey: Survey) -> Grid:
    """Grow or shrink a grid by whole cells, so that it just holds the survey."""
    west, south, east, north = survey.extent
    left = math.floor((west - grid.west) / grid.dx)
    right = math.ceil((east - grid.west) / grid.dx)
    top = math.floor((grid.north - north) / grid.dy)
    bottom = math.ceil((grid.north - south) / grid.dy)
    if grid.geographic:  # it goes around the globe at most once
        right = min(right, left + round(360 / grid.dx))
    shape = (max(bottom - top, 1), max(right - left, 1))
    return replace(grid, west=grid.west + left * grid.dx, north=grid.north - top * grid.dy, shape=shape)


def sources_on_the_grid(sources: Sequence[JoinedSource], wanted: GridRequest) -> set[int]:
    """Give the numbers of the raster sources whose cells coincide with the result's."""
    cells = wanted.binning_beforehand()
    if cells is None:
        return set()
    return {number for number, source in enumerate(sources) if source.grid and _lies_on(source.grid, cells)}


def _lies_on(grid: Grid, cells: Binning) -> bool:
    """Tell whether a grid's outer edges are edges of `cells`, and each of its cells is one of those."""
    west, south, east, north = grid.bounds
    columns = (np.array([west, east]) - cells.west) / cells.dx
    rows = (cells.north - np.array([north, south])) / cells.dy
    edges = np.array([rows, columns])
    edges_coincide = np.abs(edges - edges.round()).max() < _EDGE_TOLERANCE
    has_same_shape = (np.diff(edges.round()).ravel() == grid.shape).all()
    return bool(edges_coincide and has_same_shape)


class _Listed(TypedDict):
    """The summary of `list_block`."""

    chunks: list[tuple[int, int]]  # the number of each chunk that has some of the cells, and how many it has


def list_block(workspace: Workspace, block: Ref, grid: Grid) -> tuple[_Listed, Arrays]:
    """Store the value and the standard deviation of a table's exact cells, in the order of the chunks."""
    table = PointTable.of(workspace.load(block))
    assert table.is_exact is not None
    table = table.take(table.is_exact)
    columns_in_a_turn = 360 / grid.dx if grid.geographic else math.inf
    cells = Binning(grid.west, grid.north, grid.dx, grid.dy, columns_in_a_turn)
    columns = {"z": table.values, "std": np.sqrt(table.variance_or(0.0)).astype(np.float32)}
    chunks, arrays = sort_by_chunk(grid, chunk_size(grid), cells, cells.keys(table.points), columns)
    return {"chunks": chunks}, arrays


def with_raster_cells(
    runner: Runner, listed: Mapping[tuple[int, int], list[Part]] | None, blocks: Sequence[Ref], grid: Grid
) -> Mapping[tuple[int, int], list[Part]]:
    """Add the exact cells in `blocks` to the cells that the reduce stage has `listed` for each chunk."""
    listed = listed or {}
    raster_cells = {}
    if blocks:
        tasks = [Task(f"raster-cells-{number}", (block, grid)) for number, block in enumerate(blocks)]
        raster_cells = cells_by_chunk(runner.map(JOIN, list_block, tasks), grid, chunk_size(grid))
    chunks = {*listed, *raster_cells}
    return {chunk: [*listed.get(chunk, ()), *raster_cells.get(chunk, ())] for chunk in chunks}
