"""A dry run: find the grid that a job would fill, and estimate its cost.

The result is an empty Dataset, whose attributes are the estimates. No patch is fitted.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import TYPE_CHECKING

from distpu._geo.crs import same_crs
from distpu._geo.grid import Grid
from distpu._io.points.inputs import Input
from distpu._io.store.calibration import Calibration
from distpu._runtime.runner import Runner
from distpu._stages.constraints.shapes import add_shapes
from distpu._stages.fitting.select import batch_size
from distpu._stages.indexing.index import index
from distpu._stages.planning import budget
from distpu._stages.planning.cover import cover
from distpu._stages.planning.settings import method_for
from distpu._stages.planning.target import GridRequest, chunk_size
from distpu._stages.products.request import with_products
from distpu._stages.reducing.bins import DENSE_FROM
from distpu._stages.reducing.reduce import mode_of, track_cell_size
from distpu._workflows.prepare import Prepared, prepare, scratch_runner
from distpu._workflows.request import Request
from distpu._workflows.surface import FittedSurface

if TYPE_CHECKING:
    import xarray as xr

_POINTS_PER_TASK = 12_000  # all the stages before the fit together need one task for about so many points
_POINTS_PER_REDUCED_CELL = 2  # about how many points a cell still has after reduction
_EXTRA_PATCHES = 1.1  # the patches over those that evenly spread points would get


def estimate_points(source: Input, runner: Runner, request: Request) -> xr.Dataset:
    """Estimate the job of gridding these points. They are read, but stored only if that is needed."""
    options = request.options
    source = with_products(source, options, Calibration())
    wanted = GridRequest(options.grid, request.crs_pair, source.raster_grid)
    # A default spacing follows the gaps between the points, and measuring those needs an index of them.
    keeps_own_grid = source.raster_grid and same_crs(*request.crs_pair)
    measures_gaps = not (options.grid.spacing or options.grid.like or keeps_own_grid)
    must_store_points = measures_gaps or options.read.level or source.needs_each_point

    with contextlib.ExitStack() as stack:
        reader = runner
        if must_store_points:
            reader = stack.enter_context(scratch_runner(runner.reporter))
        prepared = prepare(reader, source, options, keep=must_store_points)
        wanted = replace(wanted, options=prepared.options.grid)
        grid = wanted.provisional_grid(prepared.survey)
        if measures_gaps and not wanted.options.like:
            grid = _default_grid(reader, prepared, wanted, grid)

    points = prepared.survey.count
    fitted_points = points
    if mode_of(options, wanted) != "none":
        fitted_points = min(points, max(_POINTS_PER_REDUCED_CELL * math.prod(grid.shape), DENSE_FROM))
    method = method_for(options.model, axes=2, has_uncertainty=False, count=fitted_points)
    patches = round(_EXTRA_PATCHES * fitted_points / method.cover.per_quad)
    return _estimate(runner, request, grid, points, patches)


def _default_grid(runner: Runner, prepared: Prepared, wanted: GridRequest, provisional: Grid) -> Grid:
    """Measure the typical gap between the points as a real job would, and give the grid that suits it."""
    survey, _ = add_shapes(runner.workspace, prepared.survey, prepared.options.constraints, judge=runner)
    indexed = index(runner, survey, prepared.model, track_cell_size(prepared.options, survey, provisional))
    covering = cover(runner, survey, indexed, prepared.model)
    return wanted.grid(survey.extent, covering.typical_gap * indexed.coords.unit, prepared.survey)


def estimate_surface(surface: FittedSurface, runner: Runner, request: Request) -> xr.Dataset:
    """Estimate the job of gridding a surface that is already fitted."""
    typical_gap = surface.typical_gap * surface.fitted.coords.unit
    grid = GridRequest(request.options.grid, request.crs_pair).grid(surface.extent, typical_gap)
    return _estimate(runner, request, grid, points=0, patches=len(surface.fitted.patches.mean))


def _estimate(runner: Runner, request: Request, grid: Grid, points: int, patches: int) -> xr.Dataset:
    """Put a job's sizes, and the time, memory and disk space that follow from them, into a Dataset."""
    import xarray as xr

    batches = math.ceil(patches / batch_size(patches, request.options.run.patches_per_task))
    threads, _ = runner.engine.poll([])
    disk_per_cell = budget.disk_per_cell(request.output.destination, request.variables)
    sizes = {
        "points": points,
        "patches": patches,
        "tasks": batches + len(grid.windows(chunk_size(grid))) + points // _POINTS_PER_TASK,
        "shape": list(grid.shape),
        "spacing": [grid.dx, grid.dy],
        "bounds": list(grid.bounds),
    }
    costs = budget.estimate(points, patches, math.prod(grid.shape), disk_per_cell, max(threads, 1))
    return xr.Dataset(attrs=sizes | costs)
