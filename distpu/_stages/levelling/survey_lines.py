"""Which survey line each point is on, and where along that line.

This is the first step of the level stage. Lines are told apart by the input's own ids, by its files, or by
jumps between its rows. One task for each table numbers the table's lines from 0, which gives their *local*
numbers, and sums the moments of their points. A line may go on through several tables, so the driver then
numbers the lines of the whole survey, and adds up their moments.

A line's drift needs each point's *position* along the line, which runs from about -1 to 1. On a straight line
it goes by the distance along the line's main axis. On a curved line it goes by the order of the rows, or is 0
if that order follows no track.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypedDict, cast

import numpy as np

from distpu._errors import InputError
from distpu._io.points.inputs import Input
from distpu._io.points.table import PointTable, as_one_line, continued, line_hash
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.cleaning.crossovers import jumps, step_along_lines
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.reading.survey import Survey
from distpu._wording import spell

LEVEL = Stage("level")
_BY_JUMPS = "jumps in the order of the rows"
# A line is straight if its standard deviation across its main axis is below this share of that along it.
_STRAIGHT_SPREAD_RATIO = 0.15
# A table starts a new line if its first point is more than this many steps from the last of the table before.
_JUMP_STEPS = 5
_TINY = 1e-300  # prevents a division by zero


class NoLinesError(InputError):
    """The points are on no survey lines, so there is nothing to level."""


class _Labelled(TypedDict):
    """The summary of `label_block`. Lengths and points are in working coordinates."""

    lines: list[int]  # the id of each local line: the hash of its name, or the number of jumps before it
    step: float  # the usual distance between neighbours on a line; NaN if no line has two positions
    is_ordered: bool  # whether the order of the rows follows a track
    ends: list[list[float]]  # the first and the last point


@dataclass(frozen=True)
class Lines:
    """The survey's lines, numbered from 0."""

    source: str  # what told them apart, in words
    names: list[str]
    counts: np.ndarray  # of each line's points
    step: float  # the usual distance between neighbours on a line, in working units
    # For each table: its record, the record of `label_block` with its local line numbers, and their geometry.
    blocks: list[tuple[Ref, Ref, LineGeometry]]


class LineGeometry(NamedTuple):
    """What gives the points of one table their positions. Each array has a row for each local line."""

    numbers: np.ndarray  # the line's number in the whole survey
    middles: np.ndarray  # the mean of all the line's points, in working coordinates
    gradients: np.ndarray  # the change of position per unit of each coordinate; 0 unless the line is straight
    first_positions: np.ndarray  # of the line's first row in this table; 0 unless positions go by rows
    strides: np.ndarray  # the change of position per row; 0 unless positions go by rows

    def positions(self, points: np.ndarray, local_lines: np.ndarray) -> np.ndarray:
        """Give the position of each of the table's points along its line.

        `points` are in working coordinates, and `local_lines` has the local line number of each.
        """
        by_line = np.argsort(local_lines, kind="stable")
        sorted_lines = local_lines[by_line]
        rows_before = np.empty(len(local_lines))  # on the same line, in this table
        rows_before[by_line] = np.arange(len(local_lines)) - np.searchsorted(sorted_lines, sorted_lines)
        by_distance = np.sum((points - self.middles[local_lines]) * self.gradients[local_lines], axis=1)
        return by_distance + self.first_positions[local_lines] + rows_before * self.strides[local_lines]


def label_block(
    workspace: Workspace,
    coords: WorkingCoordinates,
    block: Ref,
    name: str | None,
    line_above: int,
    by_jumps: bool,
) -> tuple[_Labelled, Arrays]:
    """Number a table's lines from 0, in the order in which they appear, and sum the moments of each.

    With `by_jumps`, each jump between rows starts a line. With a `name`, the whole table is that one line.
    Otherwise the table's own ids count, and `line_above` is the id of the rows before its first marker.
    """
    table = PointTable.of(workspace.load(block))
    points = coords.embed(table.points)
    starts_a_line = jumps(points)
    if by_jumps:
        ids = np.zeros(len(table), np.int64) if starts_a_line is None else np.cumsum(starts_a_line)
    elif name is None:
        ids = cast(np.ndarray, continued(table, line_above).line)
    else:
        ids = cast(np.ndarray, as_one_line(table, name).line)

    distinct_ids, first_rows, inverse = np.unique(ids, return_index=True, return_inverse=True)
    by_appearance = np.argsort(first_rows)
    local_lines = np.argsort(by_appearance)[inverse].astype(np.int32)
    summary: _Labelled = {
        "lines": distinct_ids[by_appearance].tolist(),
        "step": step_along_lines(points, local_lines),
        "is_ordered": starts_a_line is not None,
        "ends": points[[0, -1]].tolist(),
    }
    return summary, {"local": local_lines, "moments": _sum_moments(points - _origin(coords), local_lines)}


def _origin(coords: WorkingCoordinates) -> np.ndarray:
    """Give the point about which moments are taken, in working coordinates, with the shape (1, axis)."""
    return coords.embed(np.array([coords.origin]))


def _sum_moments(points: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Sum u uᵀ over the points of each line, where u is a 1 followed by a point's coordinates.

    The result has the shape (line, 1 + axes, 1 + axes). For each line, [0, 0] is the number of points,
    [0, 1:] the sum of their coordinates, and [1:, 1:] the sums of the products of those.
    """
    terms = np.column_stack([np.ones(len(points)), points]).T
    sums = []
    for term in terms:
        sums.append([np.bincount(lines, weights=other_term * term) for other_term in terms])
    return np.array(sums).T


def find_lines(runner: Runner, survey: Survey, coords: WorkingCoordinates, source: Input) -> Lines:
    """Find the survey's lines, or raise `NoLinesError`.

    They are told apart by the input's own ids, if it has several; or else by its files, if it has several; or
    else by jumps between its rows.
    """
    names_by_id: dict[int, str] = {}
    for part in survey.parts:
        names_by_id.update(part.get("lines", ()))
    files = [source.pieces[part["piece"]].file for part in survey.parts]

    whole_table_names: Sequence[str | None]  # for each table that is all one line, the name of that line
    if len(names_by_id) > 1:
        told_by = source.opened.lines_from or "the line ids"
        whole_table_names = [
            None if part["has_lines"] else file for part, file in zip(survey.parts, files, strict=True)
        ]
    elif len(set(files)) > 1:
        told_by = "the files"
        whole_table_names = files
    else:
        told_by = _BY_JUMPS
        whole_table_names = [None] * len(files)
    by_jumps = told_by == _BY_JUMPS
    names_by_id.update({line_hash(file): file for file in files})

    tasks = [
        Task(f"lines-{number}", (coords, part["block"], name, part["line_above"], by_jumps))
        for number, (part, name) in enumerate(zip(survey.parts, whole_table_names, strict=True))
    ]
    records = runner.map(LEVEL, label_block, tasks)
    summaries = [record.summary for record in records]
    sizes = [part["count"] for part in survey.parts]
    step = _mean_step(summaries, sizes)
    is_ordered = np.average([summary["is_ordered"] for summary in summaries], weights=sizes) > 0.5
    if step is None or (by_jumps and not is_ordered):
        raise NoLinesError(
            f"{spell('level', True)} needs survey lines, but the input marks none, and its rows follow no "
            f"track. Name the line ids with {spell('line')}, or give each line a file of its own."
        )

    ids_by_table = _ids_by_jumps(summaries, step) if by_jumps else [summary["lines"] for summary in summaries]
    distinct_ids = dict.fromkeys(itertools.chain(*ids_by_table))
    number_of = {line_id: number for number, line_id in enumerate(distinct_ids)}
    numbers_by_table = [np.array([number_of[line_id] for line_id in ids]) for ids in ids_by_table]
    names = [names_by_id.get(line_id) or str(number + 1) for line_id, number in number_of.items()]

    moments = [runner.workspace.load(record.ref, names=["moments"])["moments"] for record in records]
    counts, geometries = _measure_lines(numbers_by_table, moments, coords, is_ordered)
    blocks = [
        (part["block"], record.ref, geometry)
        for part, record, geometry in zip(survey.parts, records, geometries, strict=True)
    ]
    return Lines(told_by, names, counts, step, blocks)


def _mean_step(summaries: list[_Labelled], sizes: list[int]) -> float | None:
    """Give the geometric mean of the tables' steps, weighted by their sizes; None if none has a step."""
    steps = []
    weights = []
    for summary, size in zip(summaries, sizes, strict=True):
        if summary["step"] > 0:
            steps.append(summary["step"])
            weights.append(size)
    if not steps:
        return None
    return float(np.exp(np.average(np.log(steps), weights=weights)))


def _ids_by_jumps(summaries: list[_Labelled], step: float) -> list[list[int]]:
    """Give the lines of each table ids that count the jumps through the whole survey.

    A table goes on with the last line of the table before it, unless there is a jump between them.
    """
    ids_by_table = [list(summaries[0]["lines"])]
    for previous, summary in itertools.pairwise(summaries):
        first_id = ids_by_table[-1][-1]
        if math.dist(previous["ends"][1], summary["ends"][0]) > _JUMP_STEPS * step:
            first_id += 1
        ids_by_table.append([first_id + line for line in summary["lines"]])
    return ids_by_table


def _measure_lines(
    numbers_by_table: list[np.ndarray],
    moments_by_table: list[np.ndarray],
    coords: WorkingCoordinates,
    is_ordered: bool,
) -> tuple[np.ndarray, list[LineGeometry]]:
    """Give the number of points on each line of the survey, and the geometry of each table's lines.

    For each table, the arguments have the survey's number and the moments of each local line.
    """
    line_count = max(numbers.max() for numbers in numbers_by_table) + 1
    totals = np.zeros((line_count, *moments_by_table[0].shape[1:]))
    for numbers, moments in zip(numbers_by_table, moments_by_table, strict=True):
        totals[numbers] += moments
    counts = totals[:, 0, 0]
    means = totals[:, 0, 1:] / counts[:, None]
    covariances = totals[:, 1:, 1:] / counts[:, None, None] - means[:, None] * means[..., None]
    middles = means + _origin(coords)

    variances, axes = np.linalg.eigh(covariances)
    variance_across, variance_along = variances[:, -2], variances[:, -1]
    is_thin = variance_across < _STRAIGHT_SPREAD_RATIO**2 * variance_along
    is_straight = is_thin & (counts > 2) & (variance_along > 0)

    # Positions grow eastward, or northward on a line that runs more north than east. So a drift's sign has
    # a meaning.
    east, north = coords.on_tangent_plane(middles, axes[:, None, :, -1])[:, 0].T
    signs = np.sign(np.where(np.abs(east) > np.abs(north), east, north))
    # Points that are spread evenly from -h to h have the variance h² / 3.
    half_lengths = np.sqrt(3 * np.maximum(variance_along, _TINY))
    gradients = axes[..., -1] * np.where(is_straight, signs / half_lengths, 0.0)[:, None]

    strides = np.where(~is_straight & is_ordered, 2 / counts, 0.0)
    next_positions = -strides * (counts - 1) / 2  # of each line's first row in the tables still to come
    geometries = []
    for numbers, moments in zip(numbers_by_table, moments_by_table, strict=True):
        geometries.append(
            LineGeometry(
                numbers, middles[numbers], gradients[numbers], next_positions[numbers], strides[numbers]
            )
        )
        next_positions[numbers] += strides[numbers] * moments[:, 0, 0]
    return counts, geometries
