"""The stage that turns lines with heights into points, and tells whether they are contours.

A drawn line, such as a contour, has a height all along it and not only at its vertices. So after the input is
read, `prepare` replaces the vertices by points along the lines. These lie closer together where other data is
near. The stage has three rounds of tasks:

1. `tally_block` measures each table on a lattice over the survey: the length of line in each cell, and the
   number of *lone* points, which are on no line.
2. `find_steps` adds up those tallies, and gives each cell a *step*: the greatest distance between points
   along a line there.
3. `sample_block` divides the lines of each table by those steps.

Lines that coincide, as the outlines of neighbouring polygons do, count once.

If most of the survey's points then lie on level lines, at a plausible series of heights, it is a contour map.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace
from typing import TypedDict

import numpy as np

from distpu._geo.crs import CrsPair
from distpu._geo.polylines import (
    Lattice,
    Segments,
    Tally,
    on_a_level_line,
    on_a_line,
    step_in_each_cell,
    straight_stretches,
    subdivide,
    without_repeats,
)
from distpu._io.points.table import PointTable
from distpu._io.store.records import Arrays
from distpu._io.store.shapes import Water
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.tuning.contours import LEAST_SHARE
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.reading.read import ASHORE, READ
from distpu._stages.reading.survey import BlockSummary, Survey, check_extent, keep_block, summarise
from distpu._wording import counted, figure

_MOST_LEVELS = 10_000  # a table with lines at more heights than this is no contour map
# A level is minor if it has no more than this share of a usual level's points, as the outline of one house
# has.
_MINOR_LEVEL_SHARE = 0.1
_UNEVEN_INTERVAL_RATIO = 10  # no interval of a contour map is this many times the next
# The tallies are rounded to so many decimals, so that the order in which they are added does not matter.
_TALLY_DECIMALS = 6


class _Sampled(TypedDict):
    """The summary of `sample_block`."""

    parts: list[BlockSummary]  # the table of lone points, and the table of points along the lines
    levels: list[tuple[float, int]]  # each height of a level line, with the number of points at it


class _Repeats(TypedDict):
    """The summary of `tally_block` and of `find_steps`."""

    difference: float  # the greatest between the heights of lines that coincide


def _straight_stretches_of(table: PointTable, geographic: bool) -> Segments:
    """Give the segments of a table's lines, from corner to corner. A table without lines has none."""
    vertex = np.zeros(len(table), np.uint32) if table.vertex is None else table.vertex
    return straight_stretches(np.column_stack([table.points, table.values]), vertex, geographic)


def tally_block(workspace: Workspace, block: Ref, lattice: Lattice) -> tuple[_Repeats, Arrays]:
    """Store the `Tally` of a table."""
    table = PointTable.of(workspace.load(block))
    if table.vertex is None:
        lone_points = table.points
        table = table.take(np.arange(1))  # it has no lines, so one row gives the same empty segments sooner
    else:
        lone_points = table.points[~on_a_line(table.vertex)]
    stretches, differences = without_repeats(_straight_stretches_of(table, lattice.geographic))
    return {"difference": float(differences.max(initial=0))}, lattice.tally(stretches, lone_points)._asdict()


def find_steps(workspace: Workspace, tallies: list[Ref], lattice: Lattice) -> tuple[_Repeats, Arrays]:
    """Add up the tables' tallies, and store the step in each cell, in units of a cell's side.

    A table's lines in a cell do not count if they are the same as the last table's that had any there.
    """
    size = math.prod(lattice.shape)
    total = np.zeros((2, size))
    last_signatures = np.zeros(size, np.uint64)
    last_heights = np.zeros(size)
    difference = 0.0
    for ref in tallies:
        tally = Tally(**workspace.load(ref))
        has_lines = tally.lengths > 0
        is_repeat = has_lines & (tally.signatures == last_signatures[tally.cells])
        total[0, tally.cells] += np.where(is_repeat, 0, tally.lengths)
        total[1, tally.cells] += tally.lone_points
        differences = np.abs(tally.heights - last_heights[tally.cells])[is_repeat]
        difference = max(difference, float(differences.max(initial=0)))
        last_signatures[tally.cells[has_lines]] = tally.signatures[has_lines]
        last_heights[tally.cells[has_lines]] = tally.heights[has_lines]
    steps = step_in_each_cell(lattice, total.round(_TALLY_DECIMALS))
    return {"difference": difference}, {"steps": steps.astype(np.float32)}


def sample_block(
    workspace: Workspace, name: str, block: Ref, lattice: Lattice, steps: Ref, water: Water | None
) -> tuple[_Sampled, Arrays]:
    """Make two tables of one: its lone points, and points along its lines. Both end at the shore, if any."""
    table = PointTable.of(workspace.load(block))
    assert table.vertex is not None
    stretches = _straight_stretches_of(table, lattice.geographic)
    distinct_stretches, _ = without_repeats(stretches)

    # The new points are the distinct ends of the short segments. Each takes its other columns from a vertex.
    segments = subdivide(lattice, distinct_stretches, workspace.load(steps)["steps"])
    places, first_ends = np.unique(np.vstack([segments.starts, segments.ends]), axis=0, return_index=True)
    rows = np.tile(segments.rows, 2)[first_ends]
    along = replace(table.take(rows), points=places[:, :2].copy(), values=places[:, 2].copy(), vertex=None)
    is_level = on_a_level_line(table.values, table.vertex)[rows]

    # A line whose vertices all coincide has no stretch, so its vertices stay as lone points.
    starts_a_line = np.diff(table.vertex.astype(np.int64), prepend=-2) != 1
    lines = np.cumsum(starts_a_line)
    is_on_a_sampled_line = on_a_line(table.vertex) & np.isin(lines, lines[stretches.rows])
    lone = replace(table, vertex=None).take(~is_on_a_sampled_line)

    if water:
        is_in_water = water.holds(workspace, along.points)
        along = along.without(~is_in_water, f"part of a line {ASHORE}")
        is_level = is_level[is_in_water]
        lone = lone.without(~water.holds(workspace, lone.points), ASHORE)

    lone_part = summarise(lone, lattice.geographic) | keep_block(workspace, f"{name}-lone", lone)
    along_part = summarise(along, lattice.geographic) | keep_block(workspace, f"{name}-along", along)
    along_part["on_lines"] = True
    summary: _Sampled = {"parts": [lone_part, along_part], "levels": []}
    levels, counts = np.unique(along.values[is_level], return_counts=True)
    if len(levels) <= _MOST_LEVELS:
        summary["levels"] = list(zip(levels.tolist(), counts.tolist(), strict=True))
    return summary, {}


def sample_lines(runner: Runner, survey: Survey, crs_pair: CrsPair, water: Water | None) -> Survey:
    """Give the survey with points along its lines in place of their vertices, and with any contour levels."""
    parts_with_lines = {
        place: part
        for place, part in enumerate(survey.parts)
        if part.get("has_polylines") and "block" in part
    }
    if not parts_with_lines:
        return survey
    check_extent(survey)
    lattice = _settle_lattice(runner, survey)
    tasks = [Task(f"line-tally-{number}", (block, lattice)) for number, block in enumerate(survey.blocks)]
    tallies = runner.map(READ, tally_block, tasks)
    added_up = runner.one(READ, find_steps, "line-steps", [record.ref for record in tallies], lattice)
    steps = added_up.ref
    difference = max(record.summary["difference"] for record in (*tallies, added_up))
    if round(difference, _TALLY_DECIMALS):
        runner.reporter.warn(
            f"Some lines run along one another, with heights that differ by up to {figure(difference)}. They "
            "count once, at their mean height. If they are the outlines of bands of height, that is half a "
            "band off: give the contours as lines instead."
        )
    tasks = [
        Task(f"sampled-{place}", (f"sampled-{place}", part["block"], lattice, steps, water))
        for place, part in parts_with_lines.items()
    ]
    records = runner.map(READ, sample_block, tasks)

    replacements = {}
    points_by_level = Counter[float]()
    for (place, part), record in zip(parts_with_lines.items(), records, strict=True):
        replacements[place] = record.summary["parts"]
        if not part.get("are_edges"):  # a level edge of a TIN is no contour
            points_by_level.update(dict(record.summary["levels"]))
    sampled = survey.with_parts(replacements, crs_pair)
    points_on_lines = sum(part["count"] for part in sampled.parts if part.get("on_lines"))
    runner.reporter.detail(
        f"Lines: their heights are taken at {counted(points_on_lines, 'point')} along them."
    )
    levels = _contour_levels(points_by_level, sampled.count)
    return replace(sampled, lattice=None, added=sampled.count - survey.count, levels=levels)


def _settle_lattice(runner: Runner, survey: Survey) -> Lattice:
    """Give the calibration's lattice if that holds the survey, and otherwise a new one over it."""
    if "line_lattice" in runner.calibration:
        corner, sides, shape, geographic = runner.calibration["line_lattice"]
        far_corner = np.add(corner, np.multiply(sides, shape))
        if (corner <= survey.lower).all() and (survey.upper <= far_corner).all():
            return Lattice(tuple(corner), tuple(sides), tuple(shape), geographic)
    lattice = Lattice.over(survey.lower, survey.upper, survey.geographic)
    runner.calibration["line_lattice"] = lattice
    return lattice


def _contour_levels(points_by_level: Counter[float], point_count: int) -> tuple[float, ...]:
    """Give the levels of the contours in rising order, or no levels if the survey is not a contour map.

    Most of its `point_count` points must be on level lines, and the intervals between the levels must be
    fairly even. If they are not, the minor levels are left out and the rest are tried.
    """
    if points_by_level.total() <= LEAST_SHARE * point_count:
        return ()
    levels, sizes = np.array(sorted(points_by_level.items())).T
    usual_size = np.sum(sizes**2) / sizes.sum()  # the mean size of the level that a random point is on
    major_levels = levels[sizes > _MINOR_LEVEL_SHARE * usual_size]
    for candidates in (levels, major_levels):
        intervals = np.diff(candidates)
        log_ratios = np.abs(np.diff(np.log(intervals)))
        if len(intervals) and (log_ratios < np.log(_UNEVEN_INTERVAL_RATIO)).all():
            return tuple(candidates.tolist())
    return ()
