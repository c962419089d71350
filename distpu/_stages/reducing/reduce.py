"""The reduce stage: make one point of the many in a cell, so that the rest of the job costs by the cell.

In a job that grids points, this comes between `prepare` and the index. The *mode* is the option `reduce`:

- "auto" replaces the points of each crowded cell of a dense survey by their mean, corrected for curvature.
- "mean", "median", "min" and "max" are the *exact* modes. Each cell with points gets exactly that statistic.
- "none" keeps every point.

A cell's points may be in any table. So each table is first *binned*: sorted into *buckets* by a hash of its
cells, and with most points of a crowded cell replaced by their sums. The read stage has often done that
already. Then each task takes a range of buckets from every table, and so sees all the points of its cells.

The same tasks can *list* the cells: store each one's count and exact value in the order of the raster's
chunks, for the blend to write. With a default spacing the cells are not known until the plan is made. Then
nothing is reduced here, and `list_cells` lists them afterwards.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypedDict

import numpy as np

from distpu._geo.grid import Grid
from distpu._geo.spacing import Step
from distpu._io.points.table import PointTable, concatenate
from distpu._io.store.calibration import Calibration
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.cleaning.reduction import NOTHING_SUMMED, SEVERAL, Cells, Summed, average
from distpu._numerics.spatial.binning import Binning, block_of, number, scattered
from distpu._options import Options
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.full_cells.fit_sheets import Dense, find_dense, fit_sheets, without_sheets
from distpu._stages.full_cells.stored import SheetPlace
from distpu._stages.indexing.shuffle import Part, load_parts
from distpu._stages.planning.target import GridRequest, ground_size
from distpu._stages.reading.strays import drop_points, is_stray
from distpu._stages.reading.survey import BlockSummary, Survey, is_drawn, keep_block
from distpu._stages.reducing.bins import DENSE_FROM, Binned, Bins, keep_binned
from distpu._stages.reducing.listed_cells import cells_by_chunk, sort_by_chunk
from distpu._wording import counted, spell

REDUCE = Stage("reduce")
ROWS_PER_TASK = 500_000
_EXACT_MODES = ("mean", "median", "min", "max")
_WORDS_FOR_MODES = {"min": "least", "max": "greatest"}
# A raster that is made coarser counts as dense if it has more than this many cells for each new one.
_DENSE_RESAMPLING = 2
# The survey's points no longer count as lying on a lattice once there is over one mean for so many of them.
_POINTS_PER_MEAN_ON_A_LATTICE = 100
# Whether a task's points are sparse is judged from one in so many blocks of cells, chosen by a hash of so
# many bits. They are sparse if the occupied cells there have at most so many points on average.
_BLOCKS_PER_SAMPLED_BLOCK = 8
_BLOCK_HASH_BITS = 16
_SPARSE_POINTS_PER_CELL = 1.5


class _ReducedPart(TypedDict):
    """The summary of `reduce_buckets`."""

    part: BlockSummary  # the table of the points that are left
    cells: int  # how many cells were reduced to one point
    merged: int  # how many points those replace
    chunks: list[tuple[int, int]]  # the number of each chunk that has listed cells, and how many it has
    dense: Dense | None  # where the table may get small patches, if the job allows those


class _Settings(NamedTuple):
    """What all the tasks of `reduce_buckets` share."""

    bins: Bins
    grid: Grid
    chunk: int  # the side of the grid's chunks
    is_noise_given: bool  # whether the user gave `smoothing`, so that the cells' scatter is not estimated
    replaces_points: bool  # whether the points are to be replaced, and not just counted
    lists_cells: bool
    finds_dense: bool
    strays: np.ndarray  # that the tables still hold, as rows of x, y and z


@dataclass(frozen=True)
class Reduction:
    """The result of the reduce stage."""

    survey: Survey  # with the points that are left
    # The listed cells, by the row and the column of their chunk. It is None until the grid is known.
    cells: dict[tuple[int, int], list[Part]] | None
    dense: Sequence[Dense] = ()  # for each reduced table, if the job may have small patches


def mode_of(options: Options, wanted: GridRequest) -> str:
    """Give the mode that the job uses.

    "auto" becomes "none" for the paper's methods. It also does with `smoothing=0`, where the surface must
    pass through every point, unless the points are a raster's cells.
    """
    mode = options.grid.reduce
    model = options.model
    keeps_all_points = model.method != "auto" or (model.smoothing == 0 and not wanted.resampled)
    if mode == "auto" and keeps_all_points:
        return "none"
    return mode


def _is_cell_size_given(options: Options) -> bool:
    """Tell whether the user sets the cells' size. A default size is known only once the plan is made."""
    return bool(options.grid.spacing or options.grid.like)


def with_calibrated_spacing(options: Options, calibration: Calibration) -> Options:
    """Give the options the calibration's spacing, if they have none and it averages such cells."""
    if _is_cell_size_given(options) or "cells" not in calibration or not calibration["averages_cells"]:
        return options
    cells = Binning(*calibration["cells"])
    return replace(options, grid=replace(options.grid, spacing=(Step(cells.dx), Step(cells.dy))))


def bins_beforehand(options: Options, wanted: GridRequest, calibration: Calibration) -> Bins | None:
    """Give the cells by which tables may be binned as they are read.

    Give None if the cells depend on the points, or if no point is to be reduced.
    """
    mode = mode_of(options, wanted)
    binning = wanted.binning_beforehand()
    if binning is None or not _is_cell_size_given(options) or mode == "none":
        return None
    if mode == "auto" and "averages_cells" in calibration and not calibration["averages_cells"]:
        return None
    return Bins(binning, mode)


def track_cell_size(options: Options, survey: Survey, provisional: Grid) -> float | None:
    """Give the size on the ground to which the index may average dense tracks, or None if it may not.

    It may only with a default spacing, where this stage cannot know the cells, and not with shapes or
    contours.
    """
    if _is_cell_size_given(options) or options.grid.reduce != "auto" or options.constraints.shapes:
        return None
    points_on_contours = sum(part["count"] for part in survey.parts if _is_contours(part))
    if points_on_contours > survey.count / 2:
        return None
    return ground_size(provisional)


def bin_block(
    workspace: Workspace, name: str, block: Ref, bins: Bins, may_sum: bool
) -> tuple[Binned, Arrays]:
    """Store a table sorted by bucket. If it `may_sum`, the points of crowded cells are summed."""
    table = PointTable.of(workspace.load(block))
    return keep_binned(workspace, name, table, bins, may_sum), {}


def reduce_buckets(
    workspace: Workspace, name: str, settings: _Settings, points: list[Part], sums: list[Part]
) -> tuple[_ReducedPart, Arrays]:
    """Reduce or list the cells of some buckets. `points` and `sums` are their rows in the binned tables.

    The points that are left are stored under `name`. The task's own arrays are the listed cells.
    """
    binning, mode = settings.bins
    table = load_parts(workspace, points)
    summed = _load_sums(workspace, sums)
    if len(settings.strays):
        table = table.take(~is_stray(table.points, settings.strays))
        summed = summed.take(np.isin(summed.cell_keys, binning.keys(table.points)))
    set_aside = _without_rows(table)
    if mode == "auto" and not settings.lists_cells and not len(summed.base):
        table, set_aside = _split_off_sparse(binning, table)

    cells = Cells(binning, table.points, table.values, table.variance, summed)
    listed = {"count": cells.counts}
    reduced_cells = 0
    if mode in _EXACT_MODES:
        places, values = cells.statistic(mode)
        listed["z"] = values
        one_row_of_each_cell = cells.rows[cells.starts[:-1]]  # which gives the new point its other columns
        table = replace(table.take(one_row_of_each_cell), points=places, values=values)
        reduced_cells = len(places)
    elif mode == "auto" and settings.replaces_points and cells.counts.max(initial=0) >= SEVERAL:
        means, kept = _average_crowded_cells(table, cells, settings.is_noise_given)
        table = concatenate([means, kept])
        reduced_cells = len(means)
    kept_points = len(table) - reduced_cells
    merged_points = int(cells.counts.sum()) - kept_points

    table = concatenate([table, set_aside])
    part = BlockSummary(count=len(table))
    if settings.replaces_points:
        part |= keep_block(workspace, name, table)
    chunks: list[tuple[int, int]] = []
    arrays: Arrays = {}
    if settings.lists_cells:
        chunks, arrays = sort_by_chunk(settings.grid, settings.chunk, binning, cells.keys, listed)
    dense = find_dense(binning, table) if settings.finds_dense else None
    return _ReducedPart(
        part=part, cells=reduced_cells, merged=merged_points, chunks=chunks, dense=dense
    ), arrays


def _load_sums(workspace: Workspace, sums: list[Part]) -> Summed:
    parts = [workspace.load_as(Summed, ref, slice(start, end)) for ref, start, end in sums]
    return Summed(*(np.concatenate(column) for column in zip(NOTHING_SUMMED, *parts, strict=True)))


def _without_rows(table: PointTable) -> PointTable:
    """Give an empty table with the same columns."""
    return table.take(np.arange(0))


def _average_crowded_cells(
    table: PointTable, cells: Cells, is_noise_given: bool
) -> tuple[PointTable, PointTable]:
    """Give a table of the means of the crowded cells, and a table of the points that stay as they are."""
    averaged = average(cells, is_noise_given)
    mean_variance = averaged.variance
    kept_variance = averaged.kept_variance
    if table.variance is None:
        # A variance of 0 then only says that the cells showed no scatter, so it is marked as unknown.
        mean_variance = np.where(mean_variance > 0, mean_variance, np.nan)
        kept_variance = np.where(kept_variance > 0, kept_variance, np.nan)
    means = replace(
        table.take(averaged.rows),
        points=averaged.points,
        values=averaged.values,
        variance=mean_variance,
        readings=averaged.readings,
    )
    kept = replace(table.take(averaged.kept), variance=kept_variance)
    return means, kept


def _split_off_sparse(binning: Binning, table: PointTable) -> tuple[PointTable, PointTable]:
    """Split a table into the points that may be reduced, and those in blocks of cells where none is crowded.

    This only saves time. So if a sample shows that the points are dense, the second table is left empty.
    """
    keys = binning.keys(table.points)
    is_sampled = scattered(block_of(keys), _BLOCK_HASH_BITS) % _BLOCKS_PER_SAMPLED_BLOCK == 0
    sampled_points, sampled_cells = number(keys[is_sampled])
    if len(sampled_points) > _SPARSE_POINTS_PER_CELL * len(sampled_cells):
        return table, _without_rows(table)

    cell_numbers, cell_keys = number(keys)
    is_crowded = np.bincount(cell_numbers) >= SEVERAL
    is_in_a_crowded_block = np.isin(block_of(cell_keys), block_of(cell_keys[is_crowded]))[cell_numbers]
    return table.take(is_in_a_crowded_block), table.take(~is_in_a_crowded_block)


def reduce(
    runner: Runner,
    survey: Survey,
    options: Options,
    wanted: GridRequest,
    grid: Grid,
    read_into: Bins | None,
    only_sheet: SheetPlace | None = None,
) -> Reduction:
    """Replace the points of crowded cells, list the cells, and fit the small patches of full ones.

    All that is done only if the user gives the cells' size. `read_into` are the bins by which large tables
    were binned when they were read or joined, if any were.
    """
    if not _is_cell_size_given(options):
        runner.calibration.settle("averages_cells", lambda: False)
        return Reduction(survey, None)
    contour_parts = [part for part in survey.parts if _is_contours(part)]
    if len(contour_parts) == len(survey.parts):
        runner.calibration.settle("averages_cells", lambda: False)
    if mode_of(options, wanted) != "auto" or not contour_parts:
        finds_dense = _may_have_small_patches(survey, options, wanted)
        reduction = _reduce_cells(
            runner,
            survey,
            options,
            wanted,
            grid,
            may_replace=True,
            read_into=read_into,
            finds_dense=finds_dense,
        )
        cells = without_sheets(wanted.binning(grid, survey.extent), grid)
        return replace(
            reduction, survey=fit_sheets(runner, reduction.survey, reduction.dense, cells, only_sheet)
        )

    # A mean of two contours would lie on neither. So their points stay, and are only counted.
    if len(survey.strays):
        contour_parts = _drop_strays_from_contours(runner, contour_parts, survey)
    contours = replace(survey, parts=contour_parts, count=sum(part["count"] for part in contour_parts))
    counted_contours = _reduce_cells(
        runner.apart("contours-"), contours, options, wanted, grid, may_replace=False
    )
    listed = dict(counted_contours.cells or {})
    other_parts = [part for part in survey.parts if not _is_contours(part)]
    if not other_parts:
        return Reduction(survey, listed)

    others = replace(survey, parts=other_parts, count=survey.count - contours.count)
    reduced = _reduce_cells(runner, others, options, wanted, grid, may_replace=True, read_into=read_into)
    for chunk, slices in (reduced.cells or {}).items():
        listed[chunk] = [*listed.get(chunk, ()), *slices]
    whole = replace(
        reduced.survey,
        parts=[*reduced.survey.parts, *contour_parts],
        count=reduced.survey.count + contours.count,
    )
    return Reduction(whole, listed)


def _may_have_small_patches(survey: Survey, options: Options, wanted: GridRequest) -> bool:
    """Tell whether the points are plain readings, and the user leaves it to the job how they are fitted.

    Small patches know nothing of walls, and would smooth the cells of a raster.
    """
    model = options.model
    is_model_given = model.kernel or model.criterion or model.smoothing is not None
    is_plain = not (options.constraints.shapes or wanted.resampled or any(map(is_drawn, survey.parts)))
    return mode_of(options, wanted) == "auto" and is_plain and not is_model_given


def _is_contours(part: BlockSummary) -> bool:
    """Tell whether a table holds contours and is stored whole."""
    return bool(part.get("is_contours")) and "binned" not in part


def _drop_strays_from_contours(
    runner: Runner, parts: list[BlockSummary], survey: Survey
) -> list[BlockSummary]:
    """Store tables of contours again without the strays. Other tables lose those as they are reduced."""
    tasks = []
    for place, part in enumerate(parts):
        name = f"contours-trim-{place}"
        tasks.append(Task(name, (name, part["block"], survey.strays, survey.geographic)))
    return [record.summary["parts"][0] for record in runner.map(REDUCE, drop_points, tasks)]


def list_cells(
    runner: Runner, reduction: Reduction, options: Options, wanted: GridRequest, grid: Grid
) -> Mapping[tuple[int, int], list[Part]] | None:
    """Give the listed cells of each chunk. They are found here if `reduce` could not know the grid."""
    if reduction.cells is not None:
        return reduction.cells
    return _reduce_cells(runner, reduction.survey, options, wanted, grid, may_replace=False).cells


def _reduce_cells(
    runner: Runner,
    survey: Survey,
    options: Options,
    wanted: GridRequest,
    grid: Grid,
    *,
    may_replace: bool,
    read_into: Bins | None = None,
    finds_dense: bool = False,
) -> Reduction:
    """Bin a survey's tables and reduce their cells, as far as the options call for that.

    Unless it `may_replace` the points, they stay, and the cells are only listed.
    """
    mode = mode_of(options, wanted)
    is_exact_mode = mode in _EXACT_MODES
    is_large = survey.count * survey.whole_over_sample + len(survey.strays) >= DENSE_FROM
    is_made_coarser = wanted.resampled is not None and survey.count > _DENSE_RESAMPLING * math.prod(
        grid.shape
    )
    is_dense = is_large or is_made_coarser
    if may_replace:
        is_dense = runner.calibration.settle("averages_cells", lambda: is_dense)
    replaces_points = may_replace and (is_exact_mode or (mode == "auto" and is_dense))
    lists_cells = options.grid.count or is_exact_mode
    if not (replaces_points or lists_cells):
        return Reduction(survey, {})

    bins = Bins(wanted.binning(grid, survey.extent), mode if replaces_points or is_exact_mode else "none")
    binned = _bin_tables(runner, survey, bins, same_bins_as_read=bins == read_into)
    is_noise_given = options.model.smoothing is not None
    chunk = wanted.chunk_side(grid)
    settings = _Settings(
        bins, grid, chunk, is_noise_given, replaces_points, lists_cells, finds_dense, survey.strays
    )
    records = runner.map(REDUCE, reduce_buckets, _tasks_for_buckets(binned, settings))

    cells = cells_by_chunk(records, grid, chunk)
    merged_points = sum(record.summary["merged"] for record in records)
    reduced_cells = sum(record.summary["cells"] for record in records)
    if is_exact_mode:
        statistic = _WORDS_FOR_MODES.get(mode, mode)
        runner.reporter.note(
            f"Reduced: each of {counted(reduced_cells, 'cell')} gets the {statistic} of its points."
        )
    elif reduced_cells:
        runner.reporter.note(
            f"Reduced: {merged_points:,} points to the means of their {counted(reduced_cells, 'cell')} "
            f"({spell('reduce', 'none')} keeps each)."
        )
    if not replaces_points:
        return Reduction(survey, cells)

    leaves_its_lattice = reduced_cells > survey.count / _POINTS_PER_MEAN_ON_A_LATTICE
    reduced = replace(
        survey,
        parts=[record.summary["part"] for record in records if record.summary["part"]["count"]],
        count=survey.count - merged_points + reduced_cells,
        lattice=None if leaves_its_lattice else survey.lattice,
        averaged=merged_points - reduced_cells,
    )
    return Reduction(reduced, cells, [dense for record in records if (dense := record.summary["dense"])])


def _tasks_for_buckets(binned: list[Binned], settings: _Settings) -> list[Task]:
    """Divide the buckets into ranges of about equal numbers of points, and make a task for each range."""
    point_refs = [table["points"] for table in binned]
    sum_refs = [table["summed"] for table in binned]
    point_starts = _bucket_starts([table["counts"][0] for table in binned])
    sum_starts = _bucket_starts([table["counts"][1] for table in binned])

    points_before_bucket = point_starts.sum(axis=0)
    point_count = points_before_bucket[-1]
    task_count = point_count // ROWS_PER_TASK + 1
    cuts = np.unique(np.searchsorted(points_before_bucket, np.linspace(0, point_count, task_count + 1)))

    tasks = []
    for first_bucket, end_bucket in itertools.pairwise(cuts.tolist()):
        points = _parts_between(point_refs, point_starts[:, first_bucket], point_starts[:, end_bucket])
        sums = _parts_between(sum_refs, sum_starts[:, first_bucket], sum_starts[:, end_bucket])
        name = f"reduced-{first_bucket}"
        tasks.append(Task(name, (name, settings, points, sums)))
    return tasks


def _bucket_starts(counts: list[list[int]]) -> np.ndarray:
    """Turn counts of the shape (table, bucket) into each bucket's first row. One more column has the ends."""
    return np.cumsum(np.insert(counts, 0, 0, axis=1), axis=1)


def _parts_between(refs: list[Ref], starts: np.ndarray, ends: np.ndarray) -> list[Part]:
    """Give a range of rows for each record, but leave out the empty ranges."""
    with_rows = np.flatnonzero(ends > starts).tolist()
    return [(refs[table], int(starts[table]), int(ends[table])) for table in with_rows]


def _bin_tables(runner: Runner, survey: Survey, bins: Bins, *, same_bins_as_read: bool) -> list[Binned]:
    """Give every table of the survey in binned form.

    A table that was binned as it was read needs that again only if the bins have changed since. They have if
    points may lie on the grid's far edges. Its single points are then sorted anew, and its sums stay.
    """
    binned = {place: part["binned"] for place, part in enumerate(survey.parts) if "binned" in part}
    tasks = {}
    for place, part in enumerate(survey.parts):
        was_binned = place in binned
        if was_binned and same_bins_as_read:
            continue
        ref = binned[place]["points"] if was_binned else part["block"]
        may_sum = not was_binned
        name = f"cells-{place}"
        tasks[place] = Task(name, (name, ref, bins, may_sum))

    for place, record in zip(tasks, runner.map(REDUCE, bin_block, list(tasks.values())), strict=True):
        with_points = record.summary
        with_sums = binned.get(place, record.summary)
        binned[place] = Binned(
            points=with_points["points"],
            summed=with_sums["summed"],
            counts=[with_points["counts"][0], with_sums["counts"][1]],
        )
    return [binned[place] for place in sorted(binned)]
