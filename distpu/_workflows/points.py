"""The main workflow: from survey points to a raster.

The points are read and cleaned, and those of crowded cells are averaged. Patches are laid over what is left.
Each patch is fitted once, and the patches are then blended into the raster, one chunk at a time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from distpu._geo.grid import Grid
from distpu._geo.tiling import Tiling
from distpu._io.points.inputs import Input
from distpu._io.points.source import check_points
from distpu._io.store.calibration import Calibration
from distpu._io.store.ledger import Ledger
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import BUILD
from distpu._stages.blending.blend import Blend, PointTiles, blend, plan_blend
from distpu._stages.blending.context import Constraints
from distpu._stages.blending.map_sources import announce, map_sources
from distpu._stages.fitting.fit import FittedPatches, fit_round
from distpu._stages.fitting.select import select
from distpu._stages.ground.find import with_found_ground
from distpu._stages.joining.rasters import with_raster_cells
from distpu._stages.levelling.hint import suggest_levelling
from distpu._stages.notes import note_grid
from distpu._stages.parts import accounts, catalogue
from distpu._stages.parts.accounts import Looks
from distpu._stages.parts.regions import NotTiledError
from distpu._stages.planning.plan import Plan
from distpu._stages.planning.target import GridRequest, Target
from distpu._stages.products.bodies import Body
from distpu._stages.products.reporting import report_bodies
from distpu._stages.products.request import with_products
from distpu._stages.reading.survey import Survey
from distpu._stages.reducing.reduce import list_cells, reduce, track_cell_size, with_calibrated_spacing
from distpu._stages.screening.trace import trace_suspects
from distpu._stages.writing.lazy import lazy_raster
from distpu._stages.writing.report import WRITE, findings
from distpu._stages.writing.write import write
from distpu._workflows.channel.follow import follow_channel
from distpu._workflows.planning import plan_prepared, with_max_distance
from distpu._workflows.prepare import prepare
from distpu._workflows.request import Request
from distpu._workflows.tiled import grid_tiles, tiles_of
from distpu._workflows.update import check_settings, update_in_parts
from distpu._workflows.water import overlay_of_whole, with_shorelines
from distpu._workflows.whole_job import UPDATABLE, layout_of, rectangles_in

if TYPE_CHECKING:
    import xarray as xr

# Reduction leaves at most about this many points in a cell. It gives a first guess at the disk space needed.
_MOST_POINTS_PER_CELL = 4


def grid_points(source: Input, runner: Runner, request: Request) -> xr.Dataset | None:
    """Grid the points of an input. Gives the raster, or None if it was written to the request's output.

    An update and a large input in tiles are made in parts, if their points allow that.
    """
    given = request.options.model.calibration
    runner.calibration = given.copy() if given else Calibration()
    if given:
        request = replace(request, options=with_calibrated_spacing(request.options, given))
    options = request.options
    source = with_found_ground(runner, with_products(source, options, runner.calibration))
    wanted = GridRequest(options.grid, request.crs_pair, source.raster_grid).calibrated(runner.calibration)
    tiles = tiles_of(source, options, wanted)

    if request.output.has_earlier:
        check_settings(request)
        try:
            return update_in_parts(source, runner, request, tiles)
        except NotTiledError as reason:
            runner.reporter.note(f"Updated: all the cells are made again, since {reason}.")
            runner = _afresh(runner, request, "again-")
    if tiles is not None:
        try:
            return grid_tiles(source, runner, request, tiles)
        except NotTiledError as reason:
            runner.reporter.warn(
                f"All the points are sorted together, which needs more disk, since {reason}."
            )
            runner = _afresh(runner, request, "whole-")
    check_points(sum(file.rows for _, file in source.opened.files))
    return _grid_whole(source, runner, request)


def _afresh(runner: Runner, request: Request, prefix: str) -> Runner:
    """Give a runner that starts the job again. If the first has left records, it names its own otherwise."""
    runner.cancel_pending()
    given = request.options.model.calibration
    fresh = runner.apart(prefix if runner.has_run else "")
    fresh.calibration = given.copy() if given else Calibration()
    for name in runner.calibration.names:
        if name.startswith(("water_", "ground_")):  # the pieces have been told these already
            fresh.calibration[name] = runner.calibration[name]
    return fresh


def _grid_whole(source: Input, runner: Runner, request: Request) -> xr.Dataset | None:
    """Take all the points through each stage in turn."""
    # Read the points, and reduce those that are denser than the raster can show.
    prepared = prepare(runner, source, request.options, may_sum=True)
    survey = prepared.survey
    options = prepared.options
    wanted = GridRequest(options.grid, request.crs_pair, source.raster_grid).calibrated(runner.calibration)
    channel = follow_channel(runner, prepared)
    if channel:
        survey = channel.extend(survey)
    provisional_grid = _check_job(request, wanted, survey)
    reduction = reduce(runner, survey, options, wanted, provisional_grid, prepared.bins)

    # Lay out the patches, settle the grid, and keep the patches that reach one of its cells.
    cell_size = track_cell_size(options, survey, provisional_grid)
    planned, constraints = plan_prepared(runner, prepared, reduction.survey, cell_size)
    constraints = constraints._replace(bed=channel.bed if channel else None)
    suggest_levelling(runner, planned, survey, source, options.read)
    target = _choose_target(runner, wanted, survey, planned, constraints)
    occupied = list_cells(runner, reduction, options, wanted, target.grid)
    occupied = with_raster_cells(runner, occupied, prepared.exact_blocks, target.grid)
    request.check_tiles(target.grid)
    has_ledger = _may_be_updated_in_parts(runner, request, source, survey)
    target = target._replace(finds_needs=has_ledger)
    selection = select(runner, planned, target, patches_per_task=options.run.patches_per_task)
    request.check_room(target.grid, reduction.survey.count, selection.patches, selection.cells)

    # Tell any dashboard what to draw. Then fit the patches, and blend them.
    context = request.open_blend(planned.index.coords, planned.method, target, constraints)
    cells = wanted.binning(target.grid, survey.extent)
    overlay = overlay_of_whole(runner, source, options, context, cells, prepared.clouds, survey.extent)
    bodies = overlay.bodies if overlay else []
    has_overlay = bool(bodies) or options.read.product != "dtm"
    context = with_shorelines(replace(context, has_overlay=has_overlay), bodies)
    fitting = fit_round(planned, selection, lists_links=has_ledger)
    blending = plan_blend(
        context,
        fitting,
        selection.reaches,
        PointTiles.of(planned),
        occupied=occupied,
        overlay=overlay,
    )
    if not options.run.compute:
        return lazy_raster(runner, request.output, context, blending.rounds, blending.makers)
    announce(
        runner, context, map_sources(planned, selection, prepared.source_names) | {"chunks": blending.places}
    )
    chunks = blend(runner, blending, request.output)
    fits = FittedPatches.of(planned, list(chunks.batches))

    # Gather the report and the suspects, and write them with the raster.
    merged = planned.index.merged.with_averaged(reduction.survey.averaged)
    found = findings(
        runner, survey, merged, fits, prepared.levelling, constraints.background, prepared.joined
    )
    if channel:
        found.report["rivers"] = [dict(river) for river in channel.rivers]
    if listed := report_bodies(runner.reporter, bodies, options.constraints.water is not None):
        found.report["water_bodies"] = listed
    if options.run.suspects is not None:
        was_reduced = reduction.survey is not survey
        binning = wanted.binning(provisional_grid, survey.extent) if was_reduced else None
        found = trace_suspects(runner, found, source, survey, planned.index, binning)
    if has_ledger:
        looks = Looks.of(planned, selection.tiles, fits.refs)
        _write_ledger(runner, request, source, wanted, survey, looks, chunks, bodies)
    return write(runner, request.output, fits.tables, chunks, found)


def _may_be_updated_in_parts(runner: Runner, request: Request, source: Input, survey: Survey) -> bool:
    destination = request.output.destination
    if (
        destination is None
        or destination.format not in UPDATABLE
        or not survey.tables_read
        or len(survey.strays)
    ):
        return False
    return not (
        catalogue.reason_to_work_whole(source, request.options)
        or catalogue.reason_in_the_points(survey.tables_read, runner.calibration)
        or catalogue.reason_in_the_survey(survey.tables_read, survey)
    )


def _write_ledger(
    runner: Runner,
    request: Request,
    source: Input,
    wanted: GridRequest,
    survey: Survey,
    looks: Looks,
    blended: Blend,
    bodies: Sequence[Body],
) -> None:
    """Record what each chunk depends on, for a later update."""
    assert request.output.destination is not None
    target = blended.context.target
    pieces = catalogue.entries_as_read(source, survey.tables_read)
    tiling = Tiling(target.chunk, target.chunk)
    layout = layout_of(
        runner.calibration, request.options, wanted, target.grid, tiling, rectangles_in(pieces)
    )
    chunks = {place: record.summary for place, record in blended.chunks.items()}
    needs = accounts.needs_of(runner, layout, chunks, looks)
    batches = [batch.ref for batch in blended.batches]
    counted = runner.one(
        WRITE, accounts.count_patches, "counted", layout, list(chunks), batches, False
    ).summary
    entries = accounts.with_accounts(chunks, needs, counted, target.max_distance)
    ledger = Ledger(BUILD, False, tiling, pieces, entries, np.reshape(counted["worst"], (-1, 4)), bodies)
    ledger.save(request.output.destination.new_ledger)


def _check_job(request: Request, wanted: GridRequest, survey: Survey) -> Grid:
    """Refuse a changed input, a wrong unit or a lack of disk space, before the long work begins.

    Gives a provisional grid. A default spacing is only a guess in it, since the gaps are not yet measured.
    """
    request.check_inputs()
    provisional_grid = wanted.provisional_grid(survey)
    if wanted.binning_beforehand() is not None:
        request.check_tiles(provisional_grid)
    most_points = _MOST_POINTS_PER_CELL * math.prod(provisional_grid.shape)
    request.check_room(provisional_grid, min(survey.count, most_points))
    return provisional_grid


def _choose_target(
    runner: Runner, wanted: GridRequest, survey: Survey, planned: Plan, constraints: Constraints
) -> Target:
    """Settle the final grid and how far from the points its cells are filled, and tell the user."""
    coords = planned.index.coords
    target = wanted.target(survey.extent, coords, planned.reach, survey)
    wanted.settle_cells(runner.calibration, target.grid, survey.extent)
    target = with_max_distance(target, constraints, wanted.options.max_distance, coords.unit)
    note_grid(runner.reporter, target, coords, constraints)
    return target
