"""The second half of the plan stage: find the holes in the survey, and settle how the patches are fitted.

It follows the cover and the screen. One task for each tile draws *probes*, which are points to hold out, and
finds *holes*, which are wide gaps that the points enclose. The holes decide which cells a raster fills by
default. The *pilot* predicts the probes with each candidate method, in one task each, and chooses the best.
Contours need no pilot, because their settings are fixed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict

import numpy as np

from distpu._errors import InputError
from distpu._geo.crs import ground_per_unit
from distpu._io.store.correction import Correction
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import Ref, Workspace, arrays_of
from distpu._numerics.method import LARGE_JOB, Method
from distpu._numerics.spatial import gaps, needs
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.cover import Cover
from distpu._numerics.spatial.explicit import explicit_cover
from distpu._numerics.tuning import pilot, probes
from distpu._numerics.tuning.contours import for_contours
from distpu._numerics.tuning.probes import Probes
from distpu._numerics.tuning.sharing import SHARED_DEPTHS
from distpu._options import ModelOptions
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.calibrating import warn_of_wider_holes
from distpu._stages.full_cells.stored import Sheets
from distpu._stages.indexing.index import Index, Tile, gather
from distpu._stages.planning.cover import (
    PLAN,
    Covering,
    with_limits_of,
    working_extent,
)
from distpu._stages.reading.survey import Survey

_MOST_HOLES = 100_000
# A calibration lets gaps be filled up to so many times the radius of its own widest, or of its least reach.
_HOLE_GROWTH = 2
_LEAST_HOLE_IN_REACHES = 10
_LEAST_HOLE_OF_A_SAMPLE = 20  # which may lack the survey's wider gaps
_WIDEST_OUTSIDE_IN_REACHES = 2.5
_ALMOST_EXACT = 1e-4  # a held-out error under this share of the range of z counts as almost none
# Among cells' means, z_std from so few points covers 94% of the errors, and from the usual number only 90%.
_STD_POINTS_OF_MEANS = 16
# Every cell within so many typical gaps of a point is filled. That is enough for the corners of a box of
# evenly scattered points.
_LEAST_REACH = 7
# Where a survey has stand-ins, the kernel's reference length and a wide gap are at least so many cells.
_LENGTH_AMONG_STAND_INS = 2.0
_WIDE_GAP_AMONG_STAND_INS = 4.0
_WIDE_POINTS_AMONG_STAND_INS = 56  # the points of a patch that spans a gap; more gain almost nothing
_LEAST_OPEN_SHARE = 1e-3  # of the surveyed area, so that the density of the probes is finite


class Reach(NamedTuple):
    """How far from the points a raster is filled by default, in working units."""

    typical_gap: float
    near: float  # up to this distance, everywhere
    far: float  # up to this distance, in the holes
    holes: Ref  # rows of a place in a hole and its distance from the points


class Spacing(NamedTuple):
    """How densely the points lie. Lengths are in the unit of the coordinates, or metres on degrees."""

    gap: float  # the typical gap: the median distance from a surveyed place to the nearest point
    area: float  # that was surveyed
    points: int  # their number


@dataclass(frozen=True)
class Plan:
    """All that the fit stage needs: the points, the places of the patches, and how to fit them."""

    index: Index
    method: Method
    covers: list[Ref]  # one for each tile
    noise: float  # the standard deviation that the user gave for every point, or 0
    reach: Reach
    outliers: dict[int, list[Ref]]  # by tile
    keeps_outliers: bool  # whether the surface must pass through them
    spacing: Spacing
    correction: Correction | None = None  # between contours
    refined: float | None = None  # the correction's weight, from 0 to 1; None if it was not tried
    margins: Sequence[list[Ref]] = ()  # as in `Covering`
    hole_looks: Sequence[Ref] = ()  # records that say how far the search for holes has looked
    sheets: Sheets | None = None  # as in `Survey`


class _Holes(TypedDict):
    near: float  # as in `Reach`
    far: float  # as in `Reach`
    widest: float  # the greatest size of any, even of one that is left out


class _Trial(TypedDict):
    """A `pilot.Trial`, as a summary."""

    recipe: dict[str, Any]  # from `Method.to_fields`
    error: float
    rms: float


def probe_tile(
    workspace: Workspace,
    coords: WorkingCoordinates,
    tile: Tile,
    cover_ref: Ref,
    method: Method,
    near: float,
    density: float,
) -> tuple[Summary, Arrays]:
    """Draw one tile's probes, `density` to each unit of area, and find its holes that reach beyond `near`."""
    cover = workspace.load_as(Cover, cover_ref)
    inside = cover.take(cover.inside)
    arrays = {"looks": needs.looks_for_holes(coords, cover, near)}
    if not len(inside.codes):
        return {}, arrays
    neighbourhood = gather(workspace, coords, tile)
    is_full = tile.holds_full_cells(workspace, coords, inside.centres, inside.sides / 2)
    arrays["holes"], arrays["hole_sizes"] = gaps.holes(neighbourhood, inside.take(~is_full), near)
    if density:
        is_open = ~tile.holds_full_cells(workspace, coords, inside.centres)
        arrays |= probes.draw(neighbourhood, method, inside.take(is_open), density)._asdict()
    return {}, arrays


def join_holes(
    workspace: Workspace, parts: list[Ref], near: float, widest: float | None
) -> tuple[_Holes, Arrays]:
    """Join the holes of all tiles, but for those whose size is over the calibration's `widest`.

    With no calibration yet, the narrowest are left out if there are too many, and `near` is raised for them.
    """
    holes = np.concatenate([workspace.load(ref, names=["holes"])["holes"] for ref in parts])
    sizes = np.concatenate([workspace.load(ref, names=["hole_sizes"])["hole_sizes"] for ref in parts])
    radii = holes[:, -1]
    if widest is None and len(holes) > _MOST_HOLES:
        near = float(np.partition(radii, -_MOST_HOLES)[-_MOST_HOLES])
    is_kept = (radii > near) & (sizes <= (widest or np.inf))
    far = float(radii[is_kept].max(initial=near))
    return {"near": near, "far": far, "widest": float(sizes.max(initial=0))}, {"holes": holes[is_kept]}


def join_probes(workspace: Workspace, parts: list[Ref], noise: float) -> tuple[Summary, Arrays]:
    """Join the probes of all tiles, and add the user's `noise` to their variances."""
    joined = probes.join([workspace.load_as(Probes, ref) for ref in parts])
    variance = joined.variance + noise**2
    truth_variance = np.maximum(joined.truth_variance, 0) + noise**2  # an exact point's is marked as negative
    return {}, joined._replace(variance=variance, truth_variance=truth_variance)._asdict()


def try_candidate(workspace: Workspace, method: Method, probes_ref: Ref, axes: int) -> tuple[_Trial, Arrays]:
    """Predict the probes with one candidate method, and give its errors."""
    trial = pilot.try_out(method, workspace.load_as(Probes, probes_ref), axes)
    return {"recipe": trial.method.to_fields(), "error": trial.error, "rms": trial.rms}, {}


def choose_candidate(
    workspace: Workspace,
    trials: list[pilot.Trial],
    probes_ref: Ref,
    fixed: pilot.Fixed,
    coords: WorkingCoordinates,
    rounding: pilot.Rounding,
) -> tuple[Summary, Arrays]:
    """Let the pilot settle the method from the candidates' trials. The summary is that method's fields."""
    method = pilot.choose(trials, workspace.load_as(Probes, probes_ref), fixed, coords, rounding)
    return method.to_fields(), {}


def place_given_patches(
    workspace: Workspace, coords: WorkingCoordinates, tile: Tile, method: Method, model: ModelOptions
) -> tuple[Summary, Arrays]:
    """Make a cover from the user's `centres` and `semi_axes`. The summary is the method that suits it."""
    centres = None if model.centres is None else coords.embed(model.centres)
    semi_axes = None if model.semi_axes is None else np.divide(model.semi_axes, coords.unit)
    try:
        cover, method = explicit_cover(gather(workspace, coords, tile), method, centres, semi_axes)
    except ValueError as error:
        raise InputError(str(error)) from error
    return method.to_fields(), arrays_of(cover)


def plan(
    runner: Runner,
    survey: Survey,
    covering: Covering,
    model: ModelOptions,
) -> Plan:
    """Find the holes, run the pilot, and give the plan."""
    index = covering.index
    coords = index.coords
    noise = float(model.smoothing or 0)
    calibration = runner.calibration
    if "method" in calibration:
        method = with_limits_of(covering.method, calibration["method"])
        near = calibration["reach"]["near"]
    else:
        method = _suit_to_survey(covering, survey, model)
        near = _LEAST_REACH * covering.typical_gap

    hole_looks = _probe_tiles(runner, survey, covering, method, near, draws="method" not in calibration)
    probed_tiles = [
        ref for ref, tile in zip(hole_looks, covering.covers, strict=True) if tile.summary["classes"]
    ]
    reach = _find_reach(runner, covering, probed_tiles, near, is_sample=len(survey.sampled) > 0)
    if "method" not in calibration:
        method = _choose_method(runner, survey, covering, model, method, probed_tiles, reach)
        if math.isfinite(method.support.horizon):
            method = _with_widest_quads(method, survey, reach, calibration["reach"]["widest"])
        calibration["method"] = method.to_fields()

    covers = [record.ref for record in covering.covers]
    if model.centres is not None or model.semi_axes is not None:
        given = runner.one(PLAN, place_given_patches, "given", coords, index.tiles[0], method, model)
        method = Method.from_fields(given.summary)
        covers = [given.ref]

    area = covering.statistics.area(coords) * coords.unit**2
    return Plan(
        index=index,
        method=method,
        covers=covers,
        noise=noise,
        reach=reach,
        outliers=covering.outliers,
        keeps_outliers=model.outliers == "keep",
        spacing=Spacing(covering.typical_gap * coords.unit, area, index.count + survey.thinned),
        margins=covering.margins,
        hole_looks=hole_looks,
        sheets=survey.sheets,
    )


def _with_widest_quads(method: Method, survey: Survey, reach: Reach, widest_hole: float) -> Method:
    """Settle how wide a quad may be if its patch reaches a point. See `spatial/grading.py`.

    Wide quads outside the data help a little in a gap near its edge. A large survey does without them, since
    each part of it would have to read further.
    """
    outside = _WIDEST_OUTSIDE_IN_REACHES * reach.near
    if survey.whole_count < LARGE_JOB:
        outside = max(outside, _HOLE_GROWTH * reach.far)
    return method.with_cover(widest_inside=widest_hole, widest_outside=outside)


def _find_reach(
    runner: Runner, covering: Covering, probed_tiles: list[Ref], near: float, is_sample: bool
) -> Reach:
    """Join the holes that the tiles have found, and settle how wide a hole may be."""
    calibration = runner.calibration
    widest = calibration["reach"]["widest"] if "reach" in calibration else None
    holes = runner.one(PLAN, join_holes, "holes", probed_tiles, near, widest)
    near, far = holes.summary["near"], holes.summary["far"]
    if widest is None:
        least = _LEAST_HOLE_OF_A_SAMPLE if is_sample else _LEAST_HOLE_IN_REACHES
        widest = max(_HOLE_GROWTH * far, least * near, holes.summary["widest"])
        calibration["reach"] = {"near": near, "widest": widest}
    else:
        unit = covering.index.coords.unit
        warn_of_wider_holes(runner.reporter, holes.summary["widest"] * unit, widest * unit)
    return Reach(covering.typical_gap, near, far, holes.ref)


def _choose_method(
    runner: Runner,
    survey: Survey,
    covering: Covering,
    model: ModelOptions,
    method: Method,
    probed_tiles: list[Ref],
    reach: Reach,
) -> Method:
    """Complete a `method` that suits the survey, by the pilot unless the points lie on contours."""
    index = covering.index
    coords = index.coords
    if model.shape is not None:
        start = tuple(math.log(shape * coords.unit) for shape in model.shape)
        method = method.with_tuning(start=start, fixed_start=True)
    if method.tuning.levels:
        method = for_contours(method)
    else:
        fixed = _fixed_choices(survey, model)
        rounding = _rounding_of_positions(survey, index)
        method = _run_pilot(
            runner, method, fixed, probed_tiles, float(model.smoothing or 0), coords, rounding
        )
        if method.name == "auto" and not fixed.fixed_noise:
            method = method.with_tuning(least_std=survey.z_step / math.sqrt(12))

    if survey.sheets:
        method = _with_error_of_both(method, survey.sheets, _open_share(survey, covering))
    if survey.thinned:
        # Stand-ins lie so far apart that any ground seems rugged. And only the patches that span a gap give
        # many cells their values, so only those are worth a search of their own.
        method = method.with_cover(twin_relief=math.inf).with_tuning(shared_depths=SHARED_DEPTHS)
    error = method.tuning.expected_rmse
    is_almost_exact = error is not None and error < _ALMOST_EXACT * np.ptp(survey.z_range)
    has_holes = reach.far > reach.near
    if is_almost_exact and not has_holes:  # a trend that is so certain may be followed across 0
        method = method.with_tuning(sign=0)
    return method


def _open_share(survey: Survey, covering: Covering) -> float:
    """Give the share of the surveyed area that lies in no full cell."""
    if survey.sheets is None:
        return 1.0
    coords = covering.index.coords
    full_area = gaps.combine(survey.sheets.gap_classes(coords)).area(coords) if survey.sheets.full else 0.0
    return max(1 - full_area / covering.statistics.area(coords), _LEAST_OPEN_SHARE)


def _with_error_of_both(method: Method, sheets: Sheets, open_share: float) -> Method:
    """Add the small patches to the expected error. The pilot has seen only the ground in no full cell."""
    in_full_cells = sheets.squared_error
    elsewhere = (method.tuning.expected_rmse or math.sqrt(in_full_cells)) ** 2
    expected_rmse = math.sqrt((1 - open_share) * in_full_cells + open_share * elsewhere)
    return method.with_tuning(expected_rmse=expected_rmse)


def _suit_to_survey(covering: Covering, survey: Survey, model: ModelOptions) -> Method:
    """Give the covering's method with the settings that follow from the survey without any trial."""
    method = covering.method
    coords = covering.index.coords
    if method.name == "auto":
        length = min(covering.statistics.typical_side(coords), working_extent(survey, coords)) / 2
        wide_gap = gaps.WIDE * covering.typical_gap
        if survey.sheets and survey.thinned:  # the stand-ins lie further apart than the points
            method = method.with_support(wide_points=_WIDE_POINTS_AMONG_STAND_INS)
            cell = survey.sheets.cells.cell_height / coords.unit
            length = max(length, _LENGTH_AMONG_STAND_INS * cell)
            wide_gap = max(wide_gap, _WIDE_GAP_AMONG_STAND_INS * cell)
        method = method.with_tuning(length=length).with_support(wide_gap=wide_gap)
    # Each point then stands for over three readings.
    are_cell_means = survey.averaged > 2 * (survey.count + survey.thinned)
    if method.tuning.may_share and are_cell_means and not method.tuning.levels:
        # Where each cell has its mean, there is no gap for a better kernel to span. So little is searched.
        method = method.with_tuning(shared_depths=SHARED_DEPTHS, std_points=_STD_POINTS_OF_MEANS)
        if model.criterion is None:
            method = method.with_tuning(evaluations=0)
    return method


def _probe_tiles(
    runner: Runner, survey: Survey, covering: Covering, method: Method, near: float, draws: bool
) -> list[Ref]:
    """Run `probe_tile` on each tile, and give the records. Unless it `draws` probes, it only finds holes."""
    index = covering.index
    density = 0.0
    if draws:
        open_area = _open_share(survey, covering) * covering.statistics.area(index.coords)
        count = pilot.LEAST_PROBES if survey.thinned else pilot.probe_count(method, index.count)
        density = count / open_area
    tasks = []
    for number, (tile, cover) in enumerate(zip(index.tiles, covering.covers, strict=True)):
        tasks.append(Task(f"probes-{number}", (index.coords, tile, cover.ref, method, near, density)))
    return [record.ref for record in runner.map(PLAN, probe_tile, tasks)]


def _fixed_choices(survey: Survey, model: ModelOptions) -> pilot.Fixed:
    """Give the choices that the pilot must leave alone."""
    kernel = model.kernel
    # A smoother kernel rings at the corners of a shore or a breakline, and would not match the small patches.
    if not kernel and (survey.sheets or any(part.get("is_exact") for part in survey.parts)):
        kernel = "terrain"
    is_noise_given = model.smoothing is not None or survey.has_uncertainty
    return pilot.Fixed(kernel, model.criterion, fixed_noise=is_noise_given)


def _rounding_of_positions(survey: Survey, index: Index) -> pilot.Rounding:
    """Say how coarsely the positions were rounded.

    Rounded positions lie on a few of the nodes of a lattice. The rounding is evident if many points then
    coincide, but have different values.
    """
    step = 0.0
    if survey.lattice and not survey.is_gridded(index.count):
        step = survey.lattice.dy * ground_per_unit(survey.lattice.crs) / index.coords.unit
    return pilot.Rounding(step, is_evident=index.merged.conflicting > index.count / 10)


def _run_pilot(
    runner: Runner,
    base: Method,
    fixed: pilot.Fixed,
    probed_tiles: list[Ref],
    noise: float,
    coords: WorkingCoordinates,
    rounding: pilot.Rounding,
) -> Method:
    """Try each candidate that derives from the `base` method on the probes, and give the chosen method."""
    probes_ref = runner.one(PLAN, join_probes, "probes", probed_tiles, noise).ref
    tasks = [
        Task(f"trial-{number}", (method, probes_ref, coords.axes))
        for number, method in enumerate(pilot.candidates(base, fixed))
    ]
    trials = []
    for record in runner.map(PLAN, try_candidate, tasks):
        summary = record.summary
        trials.append(pilot.Trial(Method.from_fields(summary["recipe"]), summary["error"], summary["rms"]))
    chosen = runner.one(PLAN, choose_candidate, "recipe", trials, probes_ref, fixed, coords, rounding)
    return Method.from_fields(chosen.summary)
