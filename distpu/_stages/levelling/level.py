"""The level stage: find where the survey lines meet, and adjust the lines to agree there.

With `level=True`, `prepare` runs this after the input is read. A *crossover* is a place where two lines cross
or run side by side, and its *misfit* is the difference of their values there. Reports call it a crossing.
A *step* is the usual distance between neighbouring points of a line. The stage has five rounds of tasks:

1. `find_lines`, in `survey_lines.py`, tells which line each point is on.
2. `spread_block` sorts each table's points by tile.
3. `find_crossovers_in_tile` finds the crossovers in each tile.
4. `adjust_lines` solves for each line's offset, drift and wander, from all the crossovers at once.
5. `correct_block` adds those corrections to each table.

Without `level=True`, `hint.py` looks at a part of the survey, and says so if its lines disagree.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple, TypedDict, cast

import numpy as np

from distpu._io.outputs.checks import worst_in_each_part
from distpu._io.points.inputs import Input
from distpu._io.points.table import PointTable
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import Record, Ref, Workspace, arrays_of
from distpu._numerics.cleaning.adjustment import Adjustment, adjust
from distpu._numerics.cleaning.crossovers import REACH, Crossovers, find_crossovers
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._options import ReadOptions
from distpu._runtime.progress import Reporter
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.indexing.index import coordinates_of, even_side, tile_survey
from distpu._stages.indexing.shuffle import SortedBlock, parts_by_tile
from distpu._stages.levelling.survey_lines import LEVEL, LineGeometry, Lines, find_lines
from distpu._stages.reading.survey import Survey, check_extent, is_drawn
from distpu._wording import counted, figure, spell

# Two lines get at most one crossover in each quad of a certain side. That side is at least so many steps. It
# is also so large that two lines which overlap everywhere get no more than about so many crossovers.
LEAST_CROSSOVER_SPACING_STEPS = 6
_MOST_CROSSOVERS = 500_000
# A tile's side is at least this many margins, so that a point's margin reaches only the tiles beside its own.
_LEAST_TILE_MARGINS = 1.5
_MOST_NAMED_LINES = 8  # in the warning of lines that meet no other
# Fitting removes a little of any misfit. Levelling has helped if it leaves less than this share of its RMS or
# of its median.
_HELPFUL_SHARE = 0.8
_NEGLIGIBLE_SHARE = 1e-6  # a correction under this share of the misfits is only rounding
_MOST_HELD_AT_ZERO = 0.01  # the share of the points that may be kept from crossing 0


class LevelReport(TypedDict):
    """What a result's report says of levelling. Misfits and corrections are in the unit of z."""

    lines: int
    lines_from: str  # what told the lines apart, in words
    crossings: int  # the number of crossovers
    misfit_before: float  # the root mean square of the misfits
    misfit_after: float
    median_before: float  # the median of their absolute values
    median_after: float
    largest_offset: float  # this and the next two are absolute values
    largest_drift: float  # from one end of a line to the other
    largest_wander: float  # at any place on a line


class Levelling(NamedTuple):
    """What the level stage found, for the report and the listings."""

    report: LevelReport
    # For each line: its name, points, crossovers, offset, drift from end to end, and the RMS of its wander.
    corrections: list[tuple[Any, ...]]
    crossings: np.ndarray  # some of the crossovers, as rows of x, y and the misfit that is left


def spread_block(
    workspace: Workspace,
    coords: WorkingCoordinates,
    block: Ref,
    labels: Ref,
    geometry: LineGeometry,
    tile_codes: np.ndarray,
    margin: float,
) -> tuple[SortedBlock, Arrays]:
    """Sort a table's points by tile, each with its line and its position along that line.

    `tile_codes` has the first code of each tile. A point within `margin` of another tile is copied to that
    tile too, so that a crossover at a tile's edge has all its points. `margin` is in working units.
    """
    table = PointTable.of(workspace.load(block))
    local_lines = workspace.load(labels, names=["local"])["local"]
    points = coords.embed(table.points)
    count = len(points)

    def tiles_at(shift: tuple[float, ...]) -> np.ndarray:
        return np.searchsorted(tile_codes, coords.locate(points + shift), side="right") - 1

    # Each entry is one number, tile * count + row. So sorting the entries sorts them by tile.
    no_shift, *shifts = itertools.product((0.0, -margin, margin), repeat=points.shape[1])
    own_tiles = tiles_at(no_shift)
    entries = [own_tiles * count + np.arange(count)]
    for shift in shifts:
        shifted_tiles = tiles_at(shift)
        copied_rows = np.flatnonzero(shifted_tiles != own_tiles)
        entries.append(shifted_tiles[copied_rows] * count + copied_rows)
    tiles, rows = np.divmod(np.unique(np.concatenate(entries)), count)

    arrays = {
        "points": points[rows],
        "values": table.values[rows],
        "lines": geometry.numbers[local_lines][rows],
        "positions": geometry.positions(points, local_lines)[rows],
    }
    return {"counts": np.bincount(tiles, minlength=len(tile_codes)).tolist()}, arrays


def find_crossovers_in_tile(
    workspace: Workspace,
    coords: WorkingCoordinates,
    code: int,
    depth: int,
    parts: list[tuple[Ref, int, int]],
    step: float,
    spacing: float,
) -> tuple[Summary, Arrays]:
    """Find the crossovers in the tile that has this first `code` and this `depth`.

    `parts` are the tile's rows in the records of `spread_block`. `spacing` is that of the crossovers along
    two lines that run side by side. Like `step`, it is in working units.
    """
    loaded = [workspace.load(ref, slice(start, end)) for ref, start, end in parts]

    def column(name: str) -> np.ndarray:
        return np.concatenate([part[name] for part in loaded])

    crossovers = find_crossovers(
        coords, column("points"), column("values"), column("lines"), column("positions"), step, spacing
    )
    # A crossover in the margin belongs to another tile, which finds it too.
    is_in_tile = (crossovers.codes >= code) & (crossovers.codes < code + coords.code_span(depth))
    return {}, arrays_of(_take_crossovers(crossovers, is_in_tile))


def _take_crossovers(crossovers: Crossovers, rows: np.ndarray) -> Crossovers:
    return Crossovers(*(column[rows] for column in crossovers))


def adjust_lines(
    workspace: Workspace,
    coords: WorkingCoordinates,
    tiles: list[Ref],
    point_counts: np.ndarray,
    level_by: str,
) -> tuple[dict[str, float], Arrays]:
    """Solve for the corrections of all the lines, from the crossovers of all the tiles.

    `point_counts` has a row for each line. The record holds an `Adjustment` without its residuals, and two
    more arrays: "met" counts each line's crossovers, and "shown" becomes `Levelling.crossings`.
    """
    parts = [workspace.load_as(Crossovers, ref) for ref in tiles]
    crossovers = Crossovers(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    # They are sorted by place and by line, so that the result does not depend on the tiles.
    crossovers = _take_crossovers(crossovers, np.lexsort((*crossovers.lines.T, crossovers.codes)))
    count = len(crossovers.codes)
    adjustment = adjust(crossovers, point_counts, level_by)

    summary = {"crossings": float(count)}
    for when, misfits in (("before", crossovers.misfits), ("after", adjustment.residuals)):
        summary[f"misfit_{when}"] = math.sqrt(np.mean(misfits**2)) if count else 0.0
        summary[f"median_{when}"] = float(np.median(np.abs(misfits))) if count else 0.0

    places = coords.restore(coords.place(crossovers.codes, np.full(count, coords.max_depth)))
    arrays = adjustment._asdict()
    arrays["residuals"] = np.empty(0)
    arrays["met"] = np.bincount(crossovers.lines.ravel(), minlength=len(point_counts))
    arrays["shown"] = worst_in_each_part(np.column_stack([places, adjustment.residuals]))
    return summary, arrays


def correct_block(
    workspace: Workspace,
    coords: WorkingCoordinates,
    block: Ref,
    labels: Ref,
    geometry: LineGeometry,
    adjusted: Ref,
) -> tuple[dict[str, float], Arrays]:
    """Add the corrections to one table. A line that was bent also gets its wander as an uncertainty."""
    table = PointTable.of(workspace.load(block))
    local_lines = workspace.load(labels, names=["local"])["local"]
    adjustment = workspace.load_as(Adjustment, adjusted)

    lines = geometry.numbers[local_lines]
    positions = geometry.positions(coords.embed(table.points), local_lines)
    values = table.values + adjustment.at(lines, positions)
    if adjustment.noise.any():
        table = replace(table, variance=adjustment.noise[lines] ** 2 + table.variance_or(0.0))
    summary = {
        "least": values.min(),
        "greatest": values.max(),
        "above_0": int(np.count_nonzero(values > 0)),
        "below_0": int(np.count_nonzero(values < 0)),
    }
    return summary, replace(table, values=values).arrays()


def limit_block(
    workspace: Workspace, block: Ref, least: float, greatest: float
) -> tuple[dict[str, float], Arrays]:
    """Move the values of one table that lie outside a range to its nearer end."""
    table = PointTable.of(workspace.load(block))
    values = np.clip(table.values, least, greatest)
    return {"least": values.min(), "greatest": values.max()}, replace(table, values=values).arrays()


def _keep_on_their_side_of_zero(
    runner: Runner, survey: Survey, corrected: list[Record[Any]], of_source: str
) -> list[Record[Any]]:
    """Move back to 0 the few points that levelling has pushed across it, if all were measured on one side.

    Else a shallow sounding would become land, and the surface would be free to rise far above the water in
    every gap. If many points cross, 0 is no limit of this field, and they are left.
    """
    least, greatest = survey.z_range
    if least >= 0:
        wrong_side, limits = "below_0", (0.0, math.inf)
    elif greatest <= 0:
        wrong_side, limits = "above_0", (-math.inf, 0.0)
    else:
        return corrected
    crossed = sum(record.summary[wrong_side] for record in corrected)
    if not 0 < crossed <= _MOST_HELD_AT_ZERO * survey.count:
        return corrected
    runner.reporter.note(
        f"Held at 0: {counted(crossed, 'point')}{of_source} that levelling would have moved across it."
    )
    tasks = [Task(f"held-{number}", (record.ref, *limits)) for number, record in enumerate(corrected)]
    return runner.map(LEVEL, limit_block, tasks)


def level(
    runner: Runner, survey: Survey, source: Input, options: ReadOptions, name: str | None = None
) -> tuple[Survey, Levelling | None]:
    """Give the survey with its lines adjusted, and what was found, if the user asks for levelling.

    In a job of several sources, `name` is that of the one which is levelled. The messages use it.
    """
    if not options.level:
        return survey, None
    if survey.tin or any(part.get("on_lines") for part in survey.parts):
        return _level_all_but_drawn_lines(runner, survey, source, options, name)
    check_extent(survey)
    coords = coordinates_of(survey, even_side(survey, survey.count, 1))
    lines = find_lines(runner, survey, coords, source)
    tiles = _find_crossovers(runner, survey, coords, lines)
    adjusted = runner.one(LEVEL, adjust_lines, "adjustment", coords, tiles, lines.counts, options.level_by)
    tasks = [
        Task(f"levelled-{number}", (coords, block, labels, geometry, adjusted.ref))
        for number, (block, labels, geometry) in enumerate(lines.blocks)
    ]
    corrected = runner.map(LEVEL, correct_block, tasks)

    adjustment = runner.workspace.load_as(Adjustment, adjusted.ref)
    levelling = _describe_adjustment(runner.workspace, lines, adjustment, adjusted)
    of_source = f" of {name}" if name else ""
    _note_levelling(runner.reporter, levelling, of_source)
    corrected = _keep_on_their_side_of_zero(runner, survey, corrected, of_source)
    least = min(record.summary["least"] for record in corrected)
    greatest = max(record.summary["greatest"] for record in corrected)
    levelled = replace(
        survey.with_blocks([record.ref for record in corrected]),
        z_range=(least, greatest),
        has_uncertainty=survey.has_uncertainty or bool(adjustment.noise.any()),
    )
    return levelled, levelling


def _find_crossovers(runner: Runner, survey: Survey, coords: WorkingCoordinates, lines: Lines) -> list[Ref]:
    """Find the crossovers tile by tile, and give the tiles' records."""
    spacing = max(
        LEAST_CROSSOVER_SPACING_STEPS * lines.step, even_side(survey, _MOST_CROSSOVERS, 1) / coords.unit
    )
    margin = REACH * lines.step + 2 * spacing  # no point further from a tile affects the tile's crossovers
    codes, depths = tile_survey(
        runner, LEVEL, survey, coords, "level", least_side=_LEAST_TILE_MARGINS * margin
    )

    tasks = [
        Task(f"spread-{number}", (coords, block, labels, geometry, codes, margin))
        for number, (block, labels, geometry) in enumerate(lines.blocks)
    ]
    by_tile = parts_by_tile(runner.map(LEVEL, spread_block, tasks))
    tasks = [
        Task(f"ties-{tile}", (coords, int(codes[tile]), int(depths[tile]), parts, lines.step, spacing))
        for tile, parts in by_tile.items()
    ]
    return [record.ref for record in runner.map(LEVEL, find_crossovers_in_tile, tasks)]


def _describe_adjustment(
    workspace: Workspace, lines: Lines, adjustment: Adjustment, adjusted: Record[dict[str, float]]
) -> Levelling:
    """Give the report and the list of corrections. `adjusted` is the record of `adjust_lines`."""
    arrays = workspace.load(adjusted.ref)
    counts = {
        "lines": len(lines.names),
        "lines_from": lines.source,
        "crossings": int(adjusted.summary["crossings"]),
    }
    report = cast(LevelReport, adjusted.summary | counts | adjustment.largest())
    whole_drifts = 2 * adjustment.drifts  # since a position runs from -1 to 1
    corrections = zip(
        lines.names,
        lines.counts.astype(int).tolist(),
        arrays["met"].tolist(),
        adjustment.offsets.tolist(),
        whole_drifts.tolist(),
        adjustment.wander_rms().tolist(),
        strict=True,
    )
    return Levelling(report, list(corrections), arrays["shown"].copy())


def _level_all_but_drawn_lines(
    runner: Runner, survey: Survey, source: Input, options: ReadOptions, name: str | None
) -> tuple[Survey, Levelling | None]:
    """Level only the files that hold no contours, other drawn lines or TIN.

    A drawing has no offsets, and neither do the spot heights in the same file.
    """
    drawings = {source.pieces[part["piece"]].file for part in survey.parts if is_drawn(part)}
    drawn_parts = []
    track_parts = []
    for part in survey.parts:
        if source.pieces[part["piece"]].file in drawings:
            drawn_parts.append(part)
        else:
            track_parts.append(part)
    if not (track_parts and drawn_parts):
        runner.reporter.warn(
            f"Nothing was levelled: {spell('level', True)} is for survey lines, and the input holds "
            "contours, other drawn lines or a TIN."
        )
        return survey, None

    tracks = replace(survey, parts=track_parts, count=sum(part["count"] for part in track_parts), tin=None)
    tracks, levelling = level(runner, tracks, source, options, name)
    extreme_heights = list(tracks.z_range)
    for part in drawn_parts:
        extreme_heights += [part["lower"][-1], part["upper"][-1]]
    whole = replace(
        tracks,
        parts=[*tracks.parts, *drawn_parts],
        count=survey.count,
        tin=survey.tin,
        z_range=(min(extreme_heights), max(extreme_heights)),
    )
    return whole, levelling


def _note_levelling(reporter: Reporter, levelling: Levelling, of_source: str) -> None:
    """Say what levelling did. `of_source` is " of NAME" for one of several sources, and otherwise empty."""
    report = levelling.report
    lines = f"{counted(report['lines'], 'line')}{of_source}, by {report['lines_from']}"
    if not report["crossings"]:
        reporter.warn(
            f"Nothing was levelled: of {lines}, none meets another. Name the lines with {spell('line')}."
        )
        return
    rms_change = f"from {figure(report['misfit_before'], 3)} to {figure(report['misfit_after'], 3)}"
    median_change = f"from {figure(report['median_before'], 3)} to {figure(report['median_after'], 3)}"
    reporter.note(
        f"Levelled: {lines}. At {counted(report['crossings'], 'crossing')}, the misfit's RMS goes "
        f"{rms_change}, and its median {median_change}. {_describe_largest(report)}"
    )
    _warn_if_no_help(reporter, report, of_source)

    lone_lines = [name for name, _, crossovers, *_ in levelling.corrections if not crossovers]
    if lone_lines:
        names = ", ".join(lone_lines[:_MOST_NAMED_LINES])
        if len(lone_lines) > _MOST_NAMED_LINES:
            names += f" and {len(lone_lines) - _MOST_NAMED_LINES:,} more"
        reporter.warn(
            f"Not levelled: {counted(len(lone_lines), 'line')}{of_source} that no other meets, named {names}."
        )


def _describe_largest(report: LevelReport) -> str:
    """Give the sentence on the largest corrections, and one more if any line was bent."""
    offset, drift, wander = report["largest_offset"], report["largest_drift"], report["largest_wander"]
    text = (
        f"The largest offset is {figure(offset, 3)}, drift {figure(drift, 3)} and wander {figure(wander, 3)}."
    )
    if wander:
        text += f" So lines were bent, which {spell('level_by', 'drift')} prevents."
    return text


def _warn_if_no_help(reporter: Reporter, report: LevelReport, of_source: str) -> None:
    """Warn if both the RMS and the median of the misfits keep most of their size."""
    has_helped = (
        report["misfit_after"] <= _HELPFUL_SHARE * report["misfit_before"]
        or report["median_after"] < _HELPFUL_SHARE * report["median_before"]
    )
    if has_helped:
        return
    share_left = report["misfit_after"] / report["misfit_before"]
    # A drift moves each end of a line by half of its size.
    largest_move = max(report["largest_offset"], report["largest_drift"] / 2, report["largest_wander"])
    has_moved = largest_move > _NEGLIGIBLE_SHARE * report["misfit_before"]
    moved = f", though it moved some by {figure(largest_move, 3)}" if has_moved else ""
    reporter.warn(
        f"Levelling did not help the lines{of_source}: {share_left:.0%} of the misfit's RMS is left{moved}. "
        f"The cause may be poor positions, blunders or noise. Check {spell('line')}, or drop "
        f"{spell('level', True)}."
    )
