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
from typing import NamedTuple

import numpy as np

from distpu._io.points.joined import JoinedSource
from distpu._io.store.footprints import Footprints
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.cleaning.overlaps import tree_of
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.joining.blocks import JOIN, Block, Blocks, widen_box
from distpu._stages.joining.comparing import Overlap, Rim, compare_block, load_differences

# A seam's width is the larger of these two: so many spacings of the denser source, and of the lesser one.
_WIDTH_IN_FINER_SPACINGS = 16
_WIDTH_IN_LESSER_SPACINGS = 5
_RIM_WIDTH_IN_SPACINGS = 2  # of the sparser source
_MOST_RIM_DIFFERENCES = 8000  # between two tables

# Two sources have a mismatch if their overlap shows a shift or a coherence that is this many standard errors
# strong, and that is not negligible. A negligible one is below this share of the variance of the differences.
_MISMATCH_STANDARD_ERRORS = 3
_NEGLIGIBLE_VARIANCE_SHARE = 0.2

_AVERAGED_DIFFERENCES = 12  # the nearest on the rim, from which one point's shift is found
# Their weights reach 0 at this many times the distance of the furthest, so that they are never all 0.
_WEIGHT_REACH = 1.001
# A mean mismatch of fewer standard errors than this may be noise, and moves no point.
_SIGNIFICANT_STANDARD_ERRORS = 2.0
# A point may be moved this share of the way to 0. Beside a shore, it may be moved away from 0 by at most this
# many times its height or depth.
_MOST_SHIFT_TOWARD_ZERO = 0.9
_MOST_SHIFT_FROM_ZERO = 3.0
_TINY = 1e-200  # prevents a division by zero


class Seam(NamedTuple):
    """The seam between one table of a better source and the points of a lesser source."""

    differences: Ref  # the record of the `Differences` on the rim
    box: np.ndarray  # that the seam lies within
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


def find_seams(
    runner: Runner,
    sources: Sequence[JoinedSource],
    blocks: Blocks,
    footprints: Footprints,
    overlaps: Sequence[Overlap],
    offsets: np.ndarray,
) -> Mapping[int, list[Seam]]:
    """Measure the mismatch on the rims of the better sources, and give the seams of each lesser source."""
    mismatched = defaultdict(set)  # for each better source, the lesser ones that do not match it
    for overlap in overlaps:
        lesser, better = overlap.lesser_and_better(sources)
        if sources[lesser].priority < sources[better].priority and _has_mismatch(overlap, offsets):
            mismatched[better].add(lesser)
    spacings = {number: blocks.character_of(number).spacing for number in blocks.by_source}

    tasks: list[Task] = []
    compared_blocks: list[Block] = []
    for place, block in enumerate(blocks.all):
        if block.source not in mismatched:
            continue
        neighbours = blocks.near(block.box, spacings[block.source])
        others = [other for other in neighbours if other.source in mismatched[block.source]]
        rim = _rim_near(block, others, footprints, spacings, blocks.radius)
        if rim is not None:
            tasks.append(Task(f"rim-{place}", (block, others, blocks.radius, _MOST_RIM_DIFFERENCES, rim)))
            compared_blocks.append(block)

    seams = defaultdict(list)
    for block, record in zip(compared_blocks, runner.map(JOIN, compare_block, tasks), strict=True):
        for lesser in record.summary["sources"]:
            spacing = spacings[lesser]
            finer_spacing = min(spacings[block.source], spacing)
            width = max(_WIDTH_IN_FINER_SPACINGS * finer_spacing, _WIDTH_IN_LESSER_SPACINGS * spacing)
            box = widen_box(block.box, width + 2 * spacing, blocks.radius)
            offset = float(offsets[lesser] - offsets[block.source])
            seams[lesser].append(Seam(record.ref, box, offset, spacing, width))
    return seams


def _rim_near(
    block: Block,
    others: list[Block],
    footprints: Footprints,
    spacings: Mapping[int, float],
    radius: float | None,
) -> Rim | None:
    """Give the rim on which a table is compared with the `others`, or None if there is nothing to compare."""
    if not others:
        return None
    spacing = spacings[block.source]
    widths = {other.source: _RIM_WIDTH_IN_SPACINGS * max(spacing, spacings[other.source]) for other in others}
    for footprint in footprints.near(widen_box(block.box, spacing + max(widths.values()), radius)):
        if footprint.source == block.source:
            return Rim(footprint, widths)
    return None


def shifts_at_seams(
    workspace: Workspace,
    seams: Sequence[Seam],
    source: int,
    noise: float,
    places: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """Give what is to be added to the `values` of a lesser source's points, at `places` on the ground.

    `noise` is that source's standard deviation. A point's shift is -m t² (3 - 2 t). Here m is the mismatch on
    the rim nearby, and t falls linearly from 1 beside the rim to 0 at the seam's outer edge.
    """
    # These arrays have a row for each difference on the rims of all the seams.
    on_rims = [load_differences(workspace, [seam.differences], source) for seam in seams]
    counts = [len(on_rim.differences) for on_rim in on_rims]
    offsets = np.repeat([seam.offset for seam in seams], counts)
    spacings = np.repeat([seam.spacing for seam in seams], counts)
    widths = np.repeat([seam.width for seam in seams], counts)
    mismatches = np.concatenate([on_rim.differences for on_rim in on_rims]) + offsets
    variances = np.concatenate([on_rim.variances for on_rim in on_rims]) + noise**2
    tree = tree_of(np.vstack([on_rim.places for on_rim in on_rims]))

    distance_to_rim, nearest = tree.query(places, distance_upper_bound=(widths + spacings).max())
    rows = np.flatnonzero(np.isfinite(distance_to_rim))
    distance_to_rim = distance_to_rim[rows]
    nearest = nearest[rows]

    neighbour_ranks = range(1, min(_AVERAGED_DIFFERENCES, len(mismatches)) + 1)
    distances, neighbours = tree.query(places[rows], neighbour_ranks)
    mismatch = _local_mismatch(mismatches, variances, distances, neighbours)
    nearness = np.clip(1 - (distance_to_rim - spacings[nearest]) / widths[nearest], 0, 1)

    shifts = np.zeros(len(places))
    shifts[rows] = _limit_shifts(values[rows], -mismatch * nearness * nearness * (3 - 2 * nearness))
    return shifts


def _local_mismatch(
    mismatches: np.ndarray, variances: np.ndarray, distances: np.ndarray, neighbours: np.ndarray
) -> np.ndarray:
    """Give the weighted mean of the mismatches near each point, as far as it stands out from their noise.

    `neighbours` and `distances` have the shape (point, neighbour), with the nearest first. A mean m with the
    variance v is shrunk to m max(1 - k² v / m², 0), where k is `_SIGNIFICANT_STANDARD_ERRORS`.
    """
    # A weight is almost 0 at the furthest neighbour, so that the mean does not jump where the neighbours
    # change.
    reach = _WEIGHT_REACH * distances[:, -1:] + _TINY
    # With the median added, no one difference with a very small variance takes all the weight.
    evened_variances = variances + np.median(variances) + _TINY
    weights = (1 - distances / reach) ** 2 / evened_variances[neighbours]
    weights /= weights.sum(axis=1, keepdims=True)
    mean = np.sum(weights * mismatches[neighbours], axis=1)
    variance = np.sum(weights**2 * variances[neighbours], axis=1)
    return mean * np.maximum(1 - _SIGNIFICANT_STANDARD_ERRORS**2 * variance / (mean**2 + _TINY), 0)


def _limit_shifts(values: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Limit the shifts so that no value changes its sign: land stays land, and water stays water.

    If the values have both signs, the shifts away from 0 also fade toward the shore, so that no cliff
    appears.
    """
    has_a_shore = values.min(initial=0) < 0 < values.max(initial=0)
    most_toward_zero = _MOST_SHIFT_TOWARD_ZERO * np.abs(values)
    most_from_zero = _MOST_SHIFT_FROM_ZERO * np.abs(values) if has_a_shore else np.inf
    is_toward_zero = shifts * values < 0
    limits = np.where(is_toward_zero, most_toward_zero, most_from_zero)
    return np.sign(shifts) * np.minimum(np.abs(shifts), limits)
