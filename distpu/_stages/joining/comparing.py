"""How the sources differ where they overlap.

This step of the join follows the measuring of the blocks. The offsets, the uncertainties and the seams are
all estimated from its findings.

It has two rounds of tasks. `compare_block` predicts one table's surface at points of other sources that lie
among the table's own points, and stores the differences. `judge_overlaps` then gathers the differences of
each pair of sources, and sums them up in an `Agreement`: their usual size, its standard error, and their
scatter. It first leaves out any *filler*: one constant value that a source has where the other shows relief,
as a DEM has for a lake or the sea.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import numpy as np

from distpu._io.points.joined import JoinedSource
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Ref, Workspace, arrays_of
from distpu._numerics.cleaning import overlaps
from distpu._numerics.cleaning.overlaps import Agreement, SurveyCharacter
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.joining.blocks import JOIN, Block, Blocks, on_the_ground, widen_box

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# A point lies among the points of a table if it is within this many of that table's spacings of one of them.
AMONG_SPACINGS = 0.9
# The pairs of tables in a job share the first number of differences, but each pair's share stays between the
# other two.
_DIFFERENCES_IN_A_JOB = 60_000
_FEWEST_DIFFERENCES_FOR_A_PAIR = 48
_MOST_DIFFERENCES_FOR_A_PAIR = 4000
# Two tables count as equally dense if their spacings differ by no more than this factor.
_ALIKE_SPACING_RATIO = 1.2
# One table is compared with at most so many other sources, and with at most so many tables of each.
_MOST_PARTNER_SOURCES = 48
_MOST_TABLES_OF_A_PARTNER = 4
# An overlap is judged only if more than this share of it is no filler. A smaller rest is likely to be the
# filler's own edge.
_LEAST_GROUND_SHARE = 0.25
# Each round of the search for points to compare tries about this many times as many as the round before.
_SEARCH_GROWTH = 4


class Differences(NamedTuple):
    """How points of other sources differ from one table's surface. Each array has a row for each point."""

    source: np.ndarray  # the number of the point's source
    places: np.ndarray  # the point's position on the ground
    differences: np.ndarray  # the point's value less the surface
    variances: np.ndarray  # of the surface's error there
    values: np.ndarray  # the point's own value
    nearest_values: np.ndarray  # the value of the table's nearest point


def concatenate_differences(parts: Sequence[Differences]) -> Differences:
    return Differences(*(np.concatenate(column) for column in zip(*parts, strict=True)))


class _Compared(TypedDict):
    """The summary of `compare_block`."""

    sources: list[int]  # the sources that have points among the table's


def compare_block(
    workspace: Workspace,
    block: Block,
    others: list[Block],
    radius: float | None,
    most_differences: int,
) -> tuple[_Compared, Arrays]:
    """Store the `Differences` between one table's surface and the points of other tables.

    Up to `most_differences` points of each of the `others` are compared.
    """
    own = workspace.load(block.ref, names=["points", "values"])
    reach = AMONG_SPACINGS * block.character.spacing

    # Of the table's own points, only those near the other tables are needed for a prediction.
    margin = overlaps.NEIGHBOURS * block.character.spacing
    other_boxes = [widen_box(other.box, margin, radius) for other in others]
    own_rows = np.flatnonzero(in_boxes(own["points"], other_boxes, radius))
    if not len(own_rows):
        return {"sources": []}, {}
    own_places = on_the_ground(own["points"].take(own_rows, axis=0), radius)
    own_values = own["values"][own_rows]
    tree = overlaps.tree_of(own_places)
    own_box = widen_box(block.box, reach, radius)

    parts = []
    for other in others:
        table = workspace.load(other.ref, names=["points", "values"])
        rows = np.flatnonzero(in_boxes(table["points"], [own_box], radius))
        targets = on_the_ground(table["points"], radius)
        rows = _choose_rows_to_compare(tree, targets, rows, reach, most_differences)
        if not len(rows):
            continue
        parts.append(
            differences_at(
                tree, own_values, block.character, targets[rows], table["values"][rows], other.source
            )
        )
    if not parts:
        return {"sources": []}, {}
    differences = concatenate_differences(parts)
    return {"sources": np.unique(differences.source).tolist()}, arrays_of(differences)


def differences_at(
    tree: KDTree,
    own_values: np.ndarray,
    character: SurveyCharacter,
    targets: np.ndarray,
    values: np.ndarray,
    source: int,
) -> Differences:
    """Give how the `values` of a `source` at the `targets` differ from the surface of the tree's points."""
    _, neighbours = overlaps.nearest(tree, targets, min(overlaps.NEIGHBOURS, tree.n))
    neighbour_values = own_values[neighbours]
    surface, variances = overlaps.predict(targets, tree.data[neighbours], neighbour_values, character)
    return Differences(
        source=np.full(len(targets), source),
        places=targets,
        differences=values - surface,
        variances=variances,
        values=values,
        nearest_values=neighbour_values[:, 0],
    )


def in_boxes(points: np.ndarray, boxes: list[np.ndarray], radius: float | None) -> np.ndarray:
    """Tell which points lie in any of the boxes. Longitudes may differ by whole turns."""
    x, y = np.ascontiguousarray(points.T)
    inside = np.zeros(len(points), bool)
    for west, south, east, north in boxes:
        is_within_x = (x >= west) & (x <= east) if radius is None else (x - west) % 360 <= east - west
        inside |= is_within_x & (y >= south) & (y <= north)
    return inside


def _choose_rows_to_compare(
    tree: KDTree, targets: np.ndarray, rows: np.ndarray, reach: float, most_rows: int
) -> np.ndarray:
    """Choose up to `most_rows` of these rows of `targets`, each within `reach` of a point of the tree.

    Where several targets have the same nearest point in the tree, only the closest of them is chosen.
    """
    rows = np.random.default_rng(0).permutation(rows)
    tried = 0
    distances = np.empty(0)  # from each row that was tried to the tree; infinite if it is out of reach
    nearest = np.empty(0, np.int64)
    # Where surveys only cross, all the rows must be tried. Where they cover the same area, a few are enough.
    # So the rows are tried in a random order, in rounds that grow.
    while tried < len(rows):
        points_reached = np.unique(nearest[np.isfinite(distances)])
        if len(points_reached) >= most_rows:
            break
        next_rows = rows[tried : _SEARCH_GROWTH * (tried + most_rows)]
        next_distances, next_nearest = tree.query(targets[next_rows], distance_upper_bound=reach)
        distances = np.r_[distances, next_distances]
        nearest = np.r_[nearest, next_nearest]
        tried += len(next_rows)
    by_distance = np.argsort(distances, kind="stable")[: np.isfinite(distances).sum()]
    _, first_for_each_point = np.unique(nearest[by_distance], return_index=True)
    closest = by_distance[first_for_each_point]
    return rows[np.sort(closest)[:most_rows]]


def load_differences(workspace: Workspace, refs: Sequence[Ref], source: int) -> Differences:
    """Load the differences at one source's points, from records of `compare_block`."""
    differences = concatenate_differences([workspace.load_as(Differences, ref) for ref in refs])
    is_wanted = differences.source == source
    return Differences(*(column[is_wanted] for column in differences))


class Overlap(NamedTuple):
    """How the points of a second source differ from the surface of a first."""

    first: int
    second: int
    agreement: Agreement | None  # None if most of the overlap is a filler
    fillers: Mapping[int, float]  # for each of the two that has a filler here, the filler's value

    def lesser_and_better(self, sources: Sequence[JoinedSource]) -> tuple[int, int]:
        """Give the two sources by rising priority. Equals stay in their order."""
        if sources[self.second].priority < sources[self.first].priority:
            return self.second, self.first
        return self.first, self.second


class _Judged(TypedDict):
    """The summary of `judge_overlaps`."""

    # For each second source: its number, the fields of an `Agreement` or None, and the fillers.
    overlaps: list[tuple[int, Any, list[tuple[int, float]]]]


def judge_overlaps(
    workspace: Workspace,
    first: int,
    records: Mapping[int, list[Ref]],
    noises: Mapping[int, float],
    constant_sources: set[int],
) -> tuple[_Judged, Arrays]:
    """Sum up how the points of each other source differ from the surface of the source `first`.

    `records` has the records of `compare_block` for each other source. `noises` are standard deviations. The
    `constant_sources` have one value throughout, which is not taken for a filler.
    """
    summary: _Judged = {"overlaps": []}
    for second, refs in records.items():
        compared = load_differences(workspace, refs, second)
        fillers = []
        is_ground = np.ones(len(compared.values), bool)
        for source, own_values, other_values in (
            (first, compared.nearest_values, compared.values),
            (second, compared.values, compared.nearest_values),
        ):
            is_filler = overlaps.is_filler(own_values, other_values)
            if is_filler.any() and source not in constant_sources:
                fillers.append((source, float(own_values[is_filler][0])))
                is_ground &= ~is_filler

        agreement = None
        if is_ground.mean() > _LEAST_GROUND_SHARE:
            variances = compared.variances[is_ground] + noises[second] ** 2
            # The first source's noise counts only in part, since its surface averages several points.
            noise_variance = noises[second] ** 2 + noises[first] ** 2 / 2
            agreement = overlaps.agreement(
                compared.places[is_ground], compared.differences[is_ground], variances, noise_variance
            )
        summary["overlaps"].append((second, agreement, fillers))
    return summary, {}


def _is_worth_predicting(block: Block, other: Block) -> bool:
    """Tell whether the surface of `block` is to be predicted at the points of `other`.

    If either is on tracks, the two are compared both ways round. If both cover areas, the denser one's
    surface is the better known, and only that is predicted. If they are equally dense, the earlier source's
    is.
    """
    if block.character.is_on_tracks or other.character.is_on_tracks:
        return True
    spacing_ratio = block.character.spacing / other.character.spacing
    if spacing_ratio < 1 / _ALIKE_SPACING_RATIO:
        return True
    return spacing_ratio <= _ALIKE_SPACING_RATIO and block.source < other.source


def partners_of(block: Block, blocks: Blocks, sources: Sequence[JoinedSource]) -> list[Block]:
    """Choose the tables of other sources that a table is compared with.

    Sources whose offset is given come first. After that, the tables that share most of its box do.
    """

    def shared_area(other: Block) -> float:
        sides = np.minimum(block.box[2:], other.box[2:]) - np.maximum(block.box[:2], other.box[:2])
        return float(np.prod(sides))

    neighbours = blocks.near(block.box, block.character.spacing)
    by_source = defaultdict(list)
    for other in sorted(neighbours, key=shared_area, reverse=True):
        if other.source != block.source and _is_worth_predicting(block, other):
            by_source[other.source].append(other)

    chosen = sorted(by_source, key=lambda source: sources[source].has_auto_offset)
    if len(chosen) > _MOST_PARTNER_SOURCES:
        # Half of the partners are drawn at random, so that no group of sources is compared only within
        # itself.
        half = _MOST_PARTNER_SOURCES // 2
        shuffled_rest = np.random.default_rng(block.source).permutation(chosen[half:]).tolist()
        chosen = (chosen[:half] + shuffled_rest)[:_MOST_PARTNER_SOURCES]

    partners = []
    for source in chosen:
        partners += by_source[source][:_MOST_TABLES_OF_A_PARTNER]
    return partners


def find_overlaps(
    runner: Runner,
    sources: Sequence[JoinedSource],
    blocks: Blocks,
    noises: Mapping[int, float],
    constant_sources: set[int],
) -> list[Overlap]:
    """Compare the sources, and give one `Overlap` for each pair that meets.

    `noises` and `constant_sources` are as in `judge_overlaps`.
    """
    records_by_pair = _compare_blocks(runner, sources, blocks)
    tasks = []
    for first, by_second in records_by_pair.items():
        needed_noises = {source: noises[source] for source in (first, *by_second)}
        tasks.append(Task(f"overlaps-{first}", (first, by_second, needed_noises, constant_sources)))

    judged = []
    for first, record in zip(records_by_pair, runner.map(JOIN, judge_overlaps, tasks), strict=True):
        for second, fields, fillers in record.summary["overlaps"]:
            agreement = None if fields is None else Agreement(*fields)
            judged.append(Overlap(first, second, agreement, dict(fillers)))
    judged.sort(key=_sorted_pair)
    return [_most_precise(list(both_ways)) for _, both_ways in itertools.groupby(judged, _sorted_pair)]


def _compare_blocks(
    runner: Runner, sources: Sequence[JoinedSource], blocks: Blocks
) -> dict[int, dict[int, list[Ref]]]:
    """Compare each table with its partners.

    The records are given by the source of the table, and then by that of the points compared with it.
    """
    partners = [partners_of(block, blocks, sources) for block in blocks.all]
    pair_count = sum(len(others) for others in partners)
    share = _DIFFERENCES_IN_A_JOB // max(pair_count, 1)
    most_differences = int(np.clip(share, _FEWEST_DIFFERENCES_FOR_A_PAIR, _MOST_DIFFERENCES_FOR_A_PAIR))

    tasks = []
    compared_blocks = []
    for place, (block, others) in enumerate(zip(blocks.all, partners, strict=True)):
        if others:
            tasks.append(Task(f"compared-{place}", (block, others, blocks.radius, most_differences)))
            compared_blocks.append(block)

    by_pair: dict[int, dict[int, list[Ref]]] = {}
    for block, record in zip(compared_blocks, runner.map(JOIN, compare_block, tasks), strict=True):
        for second in record.summary["sources"]:
            by_second = by_pair.setdefault(block.source, {})
            by_second.setdefault(second, []).append(record.ref)
    return by_pair


def _sorted_pair(overlap: Overlap) -> list[int]:
    return sorted((overlap.first, overlap.second))


def _most_precise(both_ways: list[Overlap]) -> Overlap:
    """Of the one or two ways round in which a pair was compared, keep that with the smaller standard error.

    The fillers of both ways are kept. If either way found mostly a filler, the result has no agreement.
    """
    fillers: dict[int, float] = {}
    errors = []
    for overlap in both_ways:
        fillers.update(overlap.fillers)
        if overlap.agreement is not None:
            errors.append(overlap.agreement.error)
    if len(errors) < len(both_ways):
        return both_ways[0]._replace(agreement=None, fillers=fillers)
    return both_ways[errors.index(min(errors))]._replace(fillers=fillers)
