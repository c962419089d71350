"""The two workflows of a surface: fitting one to points, and evaluating one on a grid.

A surface is all the fitted patches of a survey, gathered in this process's memory. It can be evaluated at any
place, saved, and gridded at any spacing without fitting again.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from distpu._geo.conversion import Conversion, Frame
from distpu._io.outputs.listings import Details
from distpu._io.store.calibration import Calibration
from distpu._io.store.correction import Bed
from distpu._io.store.workspace import Workspace
from distpu._numerics.expected_error import expected_rmse, sum_of_squares
from distpu._numerics.rbf.surface import Fitted
from distpu._numerics.spatial.coordinates import uniform
from distpu._numerics.spatial.cover import Cover, joined
from distpu._numerics.volume_error import ErrorModel
from distpu._runtime.progress import Reporter
from distpu._runtime.runner import Runner
from distpu._stages.blending.blend import PointTiles, blend, plan_blend
from distpu._stages.blending.map_sources import announce
from distpu._stages.fitting.fit import FittedPatches, fit, join_batches
from distpu._stages.fitting.select import Reaches, chunks_near, select
from distpu._stages.levelling.hint import suggest_levelling
from distpu._stages.notes import note_grid
from distpu._stages.planning.plan import Plan, Reach
from distpu._stages.planning.target import GridRequest, Target
from distpu._stages.screening.trace import trace_suspects
from distpu._stages.writing.lazy import lazy_raster
from distpu._stages.writing.report import Findings, Report, findings
from distpu._stages.writing.write import note_suspects, write, write_listings
from distpu._wording import figure, spell
from distpu._workflows.channel.follow import follow_channel
from distpu._workflows.planning import plan_prepared, with_max_distance
from distpu._workflows.prepare import Prepared
from distpu._workflows.request import Request
from distpu._workflows.saved_constraints import SavedConstraints

if TYPE_CHECKING:
    import xarray as xr

_SAMPLED_PLACES = 3000


@dataclass(frozen=True)
class FittedSurface:
    """A fitted surface, and what a raster of it needs to know about the data."""

    fitted: Fitted
    extent: tuple[float, ...]  # the lower corner of the points' bounding box, then the upper one
    # These three decide which cells are filled by default, as in `Reach`. They are in working units.
    typical_gap: float
    near: float
    holes: np.ndarray  # the gaps that the data surrounds, as rows of a place and its distance from the data
    suspects: np.ndarray  # a row for each suspect point: its position, its value and its residual
    report: Report
    constraints: SavedConstraints
    frame: Frame  # the coordinate system, and what z measures
    details: Details  # where each suspect came from in the input
    calibration: str | None = None  # as JSON; a surface of format 3 or earlier has none


def fit_surface(runner: Runner, prepared: Prepared, listings: Mapping[str, str]) -> FittedSurface:
    """Fit every patch of a prepared survey, and gather the patches into a surface.

    `listings` has the paths for the lists of suspects and of corrections, if the user asked for those.
    """
    survey = prepared.survey
    workspace = runner.workspace
    frame = prepared.source.frame

    runner.calibration["averages_cells"] = False  # a surface has no cells
    channel = follow_channel(runner, prepared)
    planned, constraints = plan_prepared(runner, prepared, survey)
    suggest_levelling(runner, planned, survey, prepared.source, prepared.options.read)
    selection = select(runner, planned)
    fits = fit(runner, planned, selection)

    found = findings(
        runner,
        survey,
        planned.index.merged,
        fits,
        prepared.levelling,
        constraints.background,
        prepared.joined,
    )
    found = trace_suspects(runner, found, prepared.source, survey, planned.index)
    if channel:
        constraints = constraints._replace(bed=channel.bed)
        found.report["rivers"] = [dict(river) for river in channel.rivers]
        survey = channel.extend(survey)
    note_suspects(runner.reporter, found)
    write_listings(listings, found)

    fitted = join_batches(workspace, fits)
    _warn_of_closed_places(runner.reporter, fitted, prepared)
    shore = prepared.options.constraints.shore
    saved = SavedConstraints.of(workspace, constraints, shore, survey.extent, frame.crs)
    found.report["expected_rmse"] = _expected_rmse(
        workspace, planned, fitted, saved, survey.extent, constraints.bed
    )
    found.report["notes"], found.report["warnings"] = runner.reporter.remarks()
    return FittedSurface(
        fitted=fitted,
        extent=survey.extent,
        typical_gap=planned.reach.typical_gap,
        near=planned.reach.near,
        holes=workspace.load(planned.reach.holes)["holes"],
        suspects=found.suspects,
        report=found.report,
        constraints=saved,
        frame=frame,
        details=found.details,
        calibration=runner.calibration.to_text(),
    )


def _expected_rmse(
    workspace: Workspace,
    plan: Plan,
    fitted: Fitted,
    saved: SavedConstraints,
    extent: tuple[float, ...],
    bed: Bed | None,
) -> float | None:
    """Give the surface's expected error, from places that are spread evenly over the surveyed area."""
    if plan.method.name != "auto":  # its patches may be the user's own, which have no quads
        return plan.method.tuning.expected_rmse
    coords = fitted.coords
    quads = joined([workspace.load_as(Cover, ref) for ref in plan.covers])
    quads = quads.take(np.unique(quads.codes, return_index=True)[1])
    quads = quads.take(quads.inside)
    if not len(quads.codes):
        return None
    areas = np.cumsum(quads.sides**coords.axes)
    numbers = np.arange(_SAMPLED_PLACES)
    quads = quads.take(np.searchsorted(areas, (numbers + 0.5) / _SAMPLED_PLACES * areas[-1]))
    fractions = np.column_stack([uniform(numbers, axis) for axis in range(coords.axes)])
    points = coords.restore(coords.place(quads.codes, quads.depth, fractions))
    if not coords.spherical:  # a quad at the survey's edge may reach far beyond it
        lower, upper = np.reshape(extent, (2, -1))
        points = points[((points >= lower) & (points <= upper)).all(axis=1)]
    if bed and bed.is_alone:
        points = points[bed.holds(workspace, points)]
    _, std, _ = saved.evaluate(fitted, points, std=True, gradient=False)
    return expected_rmse(plan.method, *sum_of_squares(std[std > 0]))  # it is 0 on a TIN


def _warn_of_closed_places(reporter: Reporter, fitted: Fitted, prepared: Prepared) -> None:
    """Warn if barriers enclose a part of the survey's area that has no point, since it gets no value."""
    survey = prepared.survey
    given = prepared.options.constraints
    if not given.barriers or given.background:
        return
    sees_no_point = np.isnan(fitted.patches.mean)
    centres = fitted.coords.restore(fitted.patches.centres[sees_no_point])
    is_in_survey = ((centres > survey.lower) & (centres < survey.upper)).all(axis=1)
    if is_in_survey.any():
        x, y = centres[is_in_survey][0, :2]
        reporter.warn(
            f"Around ({figure(x, 10)}, {figure(y, 10)}), {spell('barriers')} close the "
            "surface off from every point, so it is empty."
        )


def grid_surface(
    surface: FittedSurface, conversion: Conversion, runner: Runner, request: Request
) -> xr.Dataset | None:
    """Evaluate a surface on a grid. `conversion` takes its heights to the raster's unit, sense and datum.

    The surface is first stored as the records that a fit would have left. So the blend is the usual one.
    """
    coords = surface.fitted.coords
    options = request.options.grid
    workspace = runner.workspace

    if surface.calibration:  # the raster carries it on
        runner.calibration = Calibration.from_text(surface.calibration, "the surface")
    reach = _store_reach(workspace, surface)
    constraints = surface.constraints.stored_in(workspace)
    shore_z = _convert_level(runner.reporter, surface, conversion, constraints.shore_z)
    constraints = constraints._replace(shore_z=shore_z)
    target = GridRequest(options, request.crs_pair).target(surface.extent, coords, reach)
    target = with_max_distance(target, constraints, options.max_distance, coords.unit)
    note_grid(runner.reporter, target, coords, constraints)
    request.check_room(target.grid, patches=len(surface.fitted.patches.mean))

    request.check_tiles(target.grid)
    fits, reaches = _store_patches(workspace, surface.fitted, target)
    context = request.open_blend(coords, fits.method, target, constraints)
    context = replace(context, conversion=conversion)
    # All the points are in one record. A ball of infinite radius around any of them stands for its tile.
    any_point = surface.fitted.points[:1]
    tiles = PointTiles(fits.refs, any_point, np.array([math.inf]), reach.holes)
    blending = plan_blend(context, fits.batches[0], reaches, tiles)
    if not request.options.run.compute:
        return lazy_raster(runner, request.output, context, blending.rounds, blending.makers)
    announce(runner, context, {"points": fits.refs, "chunks": blending.places})
    chunks = blend(runner, blending, request.output)
    return write(runner, request.output, fits.tables, chunks, _converted_findings(surface, conversion))


def _store_reach(workspace: Workspace, surface: FittedSurface) -> Reach:
    """Store what decides which cells are filled, where the tasks of the blend can read it."""
    holes = workspace.keep("holes", {}, {"holes": surface.holes}).ref
    greatest_distance = surface.holes[:, -1].max(initial=surface.near)
    return Reach(surface.typical_gap, surface.near, greatest_distance, holes)


def _store_patches(workspace: Workspace, fitted: Fitted, target: Target) -> tuple[FittedPatches, Reaches]:
    """Store all the patches as a single batch, which may reach any chunk near the points."""
    coords, method, patches, points, marks = fitted
    summary = {"marks": len(marks), "statuses": np.bincount(patches.status).tolist()}
    arrays = {**patches._asdict(), "points": points, "keys": coords.locate(points), "marks": marks}
    near_points = None
    if math.isfinite(target.max_distance):
        near_points = set(chunks_near(coords, arrays["keys"], target))
    rows, columns = target.grid.shape
    reaches = Reaches(np.array([0]), np.array([[0, rows, 0, columns]]), near_points)
    return FittedPatches(coords, method, [workspace.keep("surface", summary, arrays)]), reaches


def _convert_level(reporter: Reporter, surface: FittedSurface, conversion: Conversion, level: float) -> float:
    """Convert a level to the raster's heights, and tell the user how far a change of datum shifts it.

    That shift varies from place to place, so it is taken at the middle of the surface.
    """
    middle = np.reshape(surface.extent, (2, 2)).mean(axis=0, keepdims=True)
    levels = np.array([float(level)])
    converted = conversion.heights(middle, levels)
    shifts = conversion.shift_range(levels, converted)
    if shifts:
        reporter.note(conversion.describe_shift("At the surface's middle, z", shifts))
    return float(converted[0])


def _converted_findings(surface: FittedSurface, conversion: Conversion) -> Findings:
    """The surface's report and suspects, with their heights and errors converted to the raster's."""
    value_column, residual_column = 2, 3
    suspects = surface.suspects.copy()
    suspects[:, value_column] = conversion.heights(suspects[:, :2], suspects[:, value_column])
    suspects[:, residual_column] *= conversion.z_factor

    report = surface.report.copy()
    if "error_model" in report:
        report["error_model"] = ErrorModel.of(report).scaled(conversion.z_factor)._asdict()
    return Findings(report, suspects, details=surface.details)
