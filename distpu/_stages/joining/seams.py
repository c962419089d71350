"""Absorbing the mismatch that is left at the edge of a better source.

Even with their offsets, two sources may differ where one replaces the other, and the surface would show a
step there. So the lesser source's points just outside the better one's footprint are moved to meet it, and
those further out are moved less and less. The band in which points are moved is the *seam*.

The mismatch is measured on the *rim*, a narrow band just inside the footprint, where both sources have
points. `find_seams` does that after the footprints are known. Each task that rewrites a table of the lesser
source then calls `shifts_at_seams`. All lengths here are on the ground.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from distpu._io.points.joined import JoinedSource
from distpu._io.store.footprints import Footprint, Footprints
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Ref, Workspace, arrays_of
from distpu._numerics.cleaning.overlaps import SurveyCharacter, nearest, tree_of
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.joining.blocks import (
    JOIN,
    Block,
    Blocks,
    coordinate_steps,
    in_order_of_position,
    on_the_ground,
    widen_box,
)
from distpu._stages.joining.comparing import (
    AMONG_SPACINGS,
    Differences,
    Overlap,
    concatenate_differences,
    differences_at,
    in_boxes,
)

# A seam's width is the larger of these two: so many spacings of the denser source, and of the lesser one.
_WIDTH_IN_FINER_SPACINGS = 16
_WIDTH_IN_LESSER_SPACINGS = 5
_RIM_WIDTH_IN_SPACINGS = 2  # of the sparser source
_SURROUNDINGS_IN_SPACINGS = 16  # of the better source: so far beyond a table, its points may be needed
_DIFFERENCES_AT_ONCE = 8000  # which bounds the memory

# Two sources have a mismatch if their overlap shows a shift or a coherence that is this many standard errors
# strong, and that is not negligible. A negligible one is below this share of the variance of the differences.
_MISMATCH_STANDARD_ERRORS = 3
_NEGLIGIBLE_VARIANCE_SHARE = 0.2

_AVERAGED_DIFFERENCES = 12  # the nearest on the rim, from which one point's shift is found
_AVERAGED_WITHIN_SEAMS = 3  # none of those is further away than so many widths of the seam
# Their weights reach 0 at this many times the distance of the furthest, so that they are never all 0.
_WEIGHT_REACH = 1.001
# A mean mismatch of fewer standard errors than this may be noise, and moves no point.
_SIGNIFICANT_STANDARD_ERRORS = 2.0
# A point may be moved this share of the way to 0. Beside a shore, it may be moved away from 0 by at most this
# many times its height or depth.
_MOST_SHIFT_TOWARD_ZERO = 0.9
_MOST_SHIFT_FROM_ZERO = 3.0
_TINY = 1e-200  # prevents a division by zero


class Rim(NamedTuple):
    """The band just inside the edge of a footprint, in which the mismatch at a seam is measured."""

    footprint: Footprint
    width: float

    def holds(self, workspace: Workspace, points: np.ndarray) -> np.ndarray:
        """Tell which of these points lie in the band.

        A point does if it is in the footprint, and a step of the band's width to the east, west, north or
        south takes it out.
        """
        inside = self.footprint.holds(workspace, points)
        rows = np.flatnonzero(inside)
        steps = coordinate_steps(self.width, np.abs(points[rows, 1]), self.footprint.radius)
        is_deep_inside = np.ones(len(rows), bool)
        for direction in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            is_deep_inside &= self.footprint.holds(workspace, points[rows] + steps * direction)
        inside[rows[is_deep_inside]] = False
        return inside


class Seam(NamedTuple):
    """The seam between a better source and one table of a lesser source."""

    differences: Ref  # the record of the `Differences` on the rim
    box: np.ndarray  # in which those differences count
    offset: float  # what the two sources' estimated offsets add to those differences
    spacing: float  # the lesser source's; within this distance of the rim, the whole mismatch is absorbed
    width: float  # the further distance over which the shift fades to 0


def _has_mismatch(overlap: Overlap, offsets: np.ndarray) -> bool:
    """Tell whether two sources, with their offsets, still differ by more than their noise.

    They do if one is shifted as a whole, or if neighbouring differences are alike. With a filler they do not,
    since flat water and the bed below it are not the same surface.
    """
    first, second, agreement, fillers = overlap
    if agreement is None or fillers:
        return False
    residual = agreement.centre + offsets[second] - offsets[first]
    negligible_shift = math.sqrt(_NEGLIGIBLE_VARIANCE_SHARE) * agreement.scatter
    is_shifted = abs(residual) > max(_MISMATCH_STANDARD_ERRORS * agreement.error, negligible_shift)
    coherence_by_chance = _MISMATCH_STANDARD_ERRORS / math.sqrt(agreement.size)
    is_coherent = agreement.coherence > _NEGLIGIBLE_VARIANCE_SHARE + coherence_by_chance
    return is_shifted or is_coherent


def mismatched_sources(
    sources: Sequence[JoinedSource], overlaps: Sequence[Overlap], offsets: np.ndarray
) -> Mapping[int, list[int]]:
    """For each source, list the better ones that it does not match."""
    mismatched = defaultdict(list)
    for overlap in overlaps:
        lesser, better = overlap.lesser_and_better(sources)
        if sources[lesser].priority < sources[better].priority and _has_mismatch(overlap, offsets):
            mismatched[lesser].append(better)
    return mismatched


class _OnRim(TypedDict):
    count: int  # of the differences


def compare_on_rim(
    workspace: Workspace, lessers: list[Block], betters: list[Block], rim: Rim, character: SurveyCharacter
) -> tuple[_OnRim, Arrays]:
    """Store the `Differences` between a better source and those points of one table that lie on its rim.

    The table is the first of `lessers`, and the others are its neighbours. `betters` are the better source's
    tables nearby, and `character` is that source's. So it does not matter how either is cut into tables.
    """
    table = lessers[0]
    radius = rim.footprint.radius
    box = widen_box(table.box, _SURROUNDINGS_IN_SPACINGS * character.spacing, radius)
    better_points, better_values, _ = _load_sorted(workspace, betters, box, radius)
    points, values, table_of_point = _load_sorted(workspace, lessers, box, radius, rim)
    if not (len(points) and len(better_points)):
        return {"count": 0}, {}

    # Where several points have the same nearest point of the better source, only the closest is compared.
    tree = tree_of(on_the_ground(better_points, radius))
    places = on_the_ground(points, radius)
    distances, nearest_rows = (column[:, 0] for column in nearest(tree, places, 1))
    by_distance = np.argsort(distances, kind="stable")
    rows = by_distance[np.unique(nearest_rows[by_distance], return_index=True)[1]]
    rows = rows[(distances[rows] <= AMONG_SPACINGS * character.spacing) & (table_of_point[rows] == 0)]
    if not len(rows):
        return {"count": 0}, {}
    parts = [
        differences_at(tree, better_values, character, places[some], values[some], table.source)
        for some in np.array_split(rows, len(rows) // _DIFFERENCES_AT_ONCE + 1)
    ]
    return {"count": len(rows)}, arrays_of(concatenate_differences(parts))


def _load_sorted(
    workspace: Workspace, blocks: list[Block], box: np.ndarray, radius: float | None, rim: Rim | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Load the points of some tables that lie in a box, and on the `rim` if there is one.

    Gives the points, their values and the number of each one's table, in the order of their positions.
    """
    parts = []
    for number, block in enumerate(blocks):
        table = workspace.load(block.ref)
        rows = np.flatnonzero(in_boxes(table["points"], [box], radius))
        if rim is not None:
            rows = rows[rim.holds(workspace, table["points"][rows])]
        parts.append((table["points"][rows], table["values"][rows], np.full(len(rows), number)))
    points, values, tables = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = in_order_of_position(points, values)
    return points[order], values[order], tables[order]


def find_seams(
    runner: Runner,
    blocks: Blocks,
    footprints: Footprints,
    characters: Mapping[int, SurveyCharacter],
    mismatched: Mapping[int, list[int]],
    offsets: np.ndarray,
) -> Mapping[int, list[Seam]]:
    """Measure the mismatch on the rims of the better sources, and give the seams of each lesser source."""
    tasks = []
    compared = []  # for each task, the lesser source's table and the number of the better source
    for place, block in enumerate(blocks.all):
        for better in mismatched.get(block.source, ()):
            character = characters[better]
            rim_width = _RIM_WIDTH_IN_SPACINGS * max(character.spacing, characters[block.source].spacing)
            margin = _SURROUNDINGS_IN_SPACINGS * character.spacing
            near = blocks.near(block.box, margin)
            betters = [other for other in near if other.source == better]
            lessers = [
                block,
                *(other for other in near if other.source == block.source and other is not block),
            ]
            for footprint in footprints.near(widen_box(block.box, margin + rim_width, blocks.radius)):
                if footprint.source == better and betters:
                    arguments = (lessers, betters, Rim(footprint, rim_width), character)
                    tasks.append(Task(f"rim-{place}-{better}", arguments))
                    compared.append((block, better))

    seams = defaultdict(list)
    for (block, better), record in zip(compared, runner.map(JOIN, compare_on_rim, tasks), strict=True):
        if not record.summary["count"]:
            continue
        lesser = block.source
        spacing = characters[lesser].spacing
        finer_spacing = min(characters[better].spacing, spacing)
        width = max(_WIDTH_IN_FINER_SPACINGS * finer_spacing, _WIDTH_IN_LESSER_SPACINGS * spacing)
        box = widen_box(block.box, _AVERAGED_WITHIN_SEAMS * (width + spacing), blocks.radius)
        seams[lesser].append(Seam(record.ref, box, float(offsets[lesser] - offsets[better]), spacing, width))
    return seams


def shifts_at_seams(
    workspace: Workspace,
    seams: Sequence[Seam],
    noise: float,
    has_a_shore: bool,
    places: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """Give what is to be added to the `values` of a lesser source's points, at `places` on the ground.

    `noise` is that source's standard deviation. It `has_a_shore` if its values have both signs. A point's
    shift is -m t² (3 - 2 t). Here m is the mismatch on the rim nearby, and t falls linearly from 1 beside the
    rim to 0 at the seam's outer edge.
    """
    # These arrays have a row for each difference on the rims of all the seams.
    on_rims = [workspace.load_as(Differences, seam.differences) for seam in seams]
    counts = [len(on_rim.differences) for on_rim in on_rims]
    joined = concatenate_differences(on_rims)
    order = np.lexsort((joined.differences, *joined.places.T))
    offsets = np.repeat([seam.offset for seam in seams], counts)[order]
    spacings = np.repeat([seam.spacing for seam in seams], counts)[order]
    widths = np.repeat([seam.width for seam in seams], counts)[order]
    mismatches = joined.differences[order] + offsets
    variances = joined.variances[order] + noise**2
    tree = tree_of(joined.places[order])

    distance_to_rim, _ = tree.query(places, distance_upper_bound=(widths + spacings).max())
    rows = np.flatnonzero(np.isfinite(distance_to_rim))
    distances, neighbours = nearest(tree, places[rows], _AVERAGED_DIFFERENCES)
    spacings, widths = spacings[neighbours[:, 0]], widths[neighbours[:, 0]]
    nearness = np.clip(1 - (distances[:, 0] - spacings) / widths, 0, 1)
    furthest = np.maximum(_AVERAGED_WITHIN_SEAMS * (widths + spacings), distances[:, 0])
    mismatch = _local_mismatch(mismatches, variances, distances, neighbours, furthest[:, None])

    shifts = np.zeros(len(places))
    shifts[rows] = _limit_shifts(
        values[rows], -mismatch * nearness * nearness * (3 - 2 * nearness), has_a_shore
    )
    return shifts


def _local_mismatch(
    mismatches: np.ndarray,
    variances: np.ndarray,
    distances: np.ndarray,
    neighbours: np.ndarray,
    furthest: np.ndarray,
) -> np.ndarray:
    """Give the weighted mean of the mismatches near each point, as far as it stands out from their noise.

    `neighbours` and `distances` have the shape (point, neighbour), with the nearest first. Those beyond the
    point's `furthest` do not count. A mean m with the variance v is shrunk to m max(1 - k² v / m², 0), where
    k is `_SIGNIFICANT_STANDARD_ERRORS`.
    """
    is_near = distances <= furthest
    neighbours = np.where(is_near, neighbours, neighbours[:, :1])
    distances = np.minimum(distances, furthest)
    variances = variances[neighbours]
    # A weight is almost 0 at the furthest neighbour, so that the mean does not jump where the neighbours
    # change.
    reach = _WEIGHT_REACH * distances[:, -1:] + _TINY
    # With the median added, no one difference with a very small variance takes all the weight.
    evened_variances = variances + np.median(variances, axis=1, keepdims=True) + _TINY
    weights = is_near * (1 - distances / reach) ** 2 / evened_variances
    weights /= weights.sum(axis=1, keepdims=True)
    mean = np.sum(weights * mismatches[neighbours], axis=1)
    variance = np.sum(weights**2 * variances, axis=1)
    return mean * np.maximum(1 - _SIGNIFICANT_STANDARD_ERRORS**2 * variance / (mean**2 + _TINY), 0)


def _limit_shifts(values: np.ndarray, shifts: np.ndarray, has_a_shore: bool) -> np.ndarray:
    """Limit the shifts so that no value changes its sign: land stays land, and water stays water.

    If the source `has_a_shore`, the shifts away from 0 also fade toward it, so that no cliff appears.
    """
    most_toward_zero = _MOST_SHIFT_TOWARD_ZERO * np.abs(values)
    most_from_zero = _MOST_SHIFT_FROM_ZERO * np.abs(values) if has_a_shore else np.inf
    is_toward_zero = shifts * values < 0
    limits = np.where(is_toward_zero, most_toward_zero, most_from_zero)
    return np.sign(shifts) * np.minimum(np.abs(shifts), limits)
