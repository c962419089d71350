"""The main workflow: from survey points to a raster.

The points are read and cleaned, and those of crowded cells are averaged. Patches are laid over what is left.
Each patch is fitted once, and the patches are then blended into the raster, one chunk at a time.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from distpu._geo.grid import Grid
from distpu._io.points.inputs import Input
from distpu._runtime.runner import Runner
from distpu._stages.blending.blend import PointTiles, blend
from distpu._stages.blending.context import Constraints
from distpu._stages.blending.map_sources import announce, map_sources
from distpu._stages.fitting.fit import fit, select
from distpu._stages.joining.rasters import with_raster_cells
from distpu._stages.levelling.hint import suggest_levelling
from distpu._stages.notes import note_grid
from distpu._stages.planning.plan import Plan
from distpu._stages.planning.target import GridRequest, Target
from distpu._stages.reading.survey import Survey
from distpu._stages.reducing.reduce import list_cells, reduce, track_cell_size
from distpu._stages.screening.trace import trace_suspects
from distpu._stages.writing.report import findings
from distpu._stages.writing.write import write
from distpu._workflows.planning import plan_prepared, with_max_distance
from distpu._workflows.prepare import prepare
from distpu._workflows.request import Request

if TYPE_CHECKING:
    import xarray as xr

# Reduction leaves at most about this many points in a cell. It gives a first guess at the disk space needed.
_MOST_POINTS_PER_CELL = 4


def grid_points(source: Input, runner: Runner, request: Request) -> xr.Dataset | None:
    """Grid the points of an input. Gives the raster, or None if it was written to the request's output."""
    # Read the points, and reduce those that are denser than the raster can show.
    prepared = prepare(runner, source, request.options, may_sum=True)
    survey = prepared.survey
    options = prepared.options
    wanted = GridRequest(options.grid, request.crs_pair, source.raster_grid)
    provisional_grid = _check_job(request, wanted, survey)
    reduction = reduce(runner, survey, options, wanted, provisional_grid, prepared.bins)

    # Lay out the patches, settle the grid, and keep the patches that reach one of its cells.
    cell_size = track_cell_size(options, survey, provisional_grid)
    planned, constraints = plan_prepared(runner, prepared, reduction.survey, cell_size)
    suggest_levelling(runner, planned, survey, source, options.read)
    target = _choose_target(runner, wanted, survey, planned, constraints)
    occupied = list_cells(runner, reduction, options, wanted, target.grid)
    occupied = with_raster_cells(runner, occupied, prepared.exact_blocks, target.grid)
    selection = select(runner, planned, target, patches_per_task=options.run.patches_per_task)
    request.check_room(target.grid, reduction.survey.count, selection.patches, selection.cells)

    # Tell any dashboard what to draw. Then fit the patches, and blend them.
    context = request.open_blend(planned.index.coords, planned.method, target, constraints)
    drawn_records = map_sources(planned, selection, prepared.source_names)
    announce(runner, context, drawn_records)
    fits = fit(runner, planned, selection, target)
    chunks = blend(
        runner,
        context,
        fits,
        drawn_records,
        PointTiles.of(planned),
        occupied=occupied,
        footprints=prepared.footprints,
        destination=request.output.destination,
    )

    # Gather the report and the suspects, and write them with the raster.
    merged = planned.index.merged.with_averaged(reduction.survey.averaged)
    found = findings(
        runner, survey, merged, fits, prepared.levelling, constraints.background, prepared.joined
    )
    if options.run.suspects is not None:
        was_reduced = reduction.survey is not survey
        binning = wanted.binning(provisional_grid, survey.extent) if was_reduced else None
        found = trace_suspects(runner, found, source, survey, planned.index, binning)
    return write(runner, request.output, fits, chunks, found)


def _check_job(request: Request, wanted: GridRequest, survey: Survey) -> Grid:
    """Refuse a changed input, a wrong unit or a lack of disk space, before the long work begins.

    Gives a provisional grid. A default spacing is only a guess in it, since the gaps are not yet measured.
    """
    request.check_inputs()
    provisional_grid = wanted.provisional_grid(survey)
    most_points = _MOST_POINTS_PER_CELL * math.prod(provisional_grid.shape)
    request.check_room(provisional_grid, min(survey.count, most_points))
    return provisional_grid


def _choose_target(
    runner: Runner, wanted: GridRequest, survey: Survey, planned: Plan, constraints: Constraints
) -> Target:
    """Settle the final grid and how far from the points its cells are filled, and tell the user."""
    coords = planned.index.coords
    target = wanted.target(survey.extent, coords, planned.reach, survey)
    target = with_max_distance(target, constraints, wanted.options.max_distance)
    note_grid(runner.reporter, target, coords, constraints)
    return target
