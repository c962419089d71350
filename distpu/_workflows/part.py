"""Making one part of a raster: a small job of its own, on the points in a region around the part.

It runs the usual stages with the whole job's calibration. Then it works out what each of its chunks has
depended on. If that lies within the region, the chunk is just what a job on all the points would have made.
Any other chunk is made again from a wider region.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

import numpy as np

from distpu._geo.tiling import Place, grid_of
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import InMemory, Record, Ref, Workspace, unwrap
from distpu._numerics.spatial import boxes
from distpu._runtime.memory import release_free_memory
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._stages.blending.blend import PointTiles, blend, plan_blend
from distpu._stages.blending.context import ChunkSummary, chunk_record
from distpu._stages.fitting.fit import BatchSummary, fit_round
from distpu._stages.fitting.select import select
from distpu._stages.full_cells.fit_sheets import without_sheets
from distpu._stages.full_cells.stored import SheetPlace, Sheets, SheetSummary
from distpu._stages.parts import accounts
from distpu._stages.parts.accounts import Looks
from distpu._stages.parts.regions import Region, cut_tables, tables_in_region
from distpu._stages.reading.survey import PieceSummary, Survey, survey_of
from distpu._stages.reducing.reduce import Reduction, list_cells, reduce
from distpu._stages.writing.report import WRITE
from distpu._workflows.planning import plan_patches
from distpu._workflows.water import finish_chunks, has_water_returns, overlay_near
from distpu._workflows.whole_job import WholeJob

FEWEST_POINTS = 8  # a region with fewer is widened before any patch is fitted
# A margin that was too narrow grows to a little more than what was needed, but within these factors. What is
# needed is overrated if points are missing.
SPARE_MARGIN = 1.15
LEAST_GROWTH = 1.3
_MOST_GROWTH = 2.5
# A map draws a job in parts by its finished chunks alone, so these have no details.
_FIT = Stage("fit", "patches")
_BLEND = Stage("blend", "chunks")


class _TooFewPointsError(Exception):
    """The region must be widened before anything can be said of its cells."""


class PartSummary(TypedDict):
    """What the driver learns of a part. The part's own arrays are its rows of the table of patches."""

    chunks: list[tuple[Place, Ref, ChunkSummary]]
    patches: int  # the number of those rows
    worst: list[list[float]]  # its worst suspects
    warnings: list[str]
    # For the error of a volume. They take in the margin too.
    noise: list[list[int]]
    noise_in_std: list[list[int]]
    area: float
    points: int


@dataclass
class _Attempt:
    """What one region has given. `chunks` has every chunk that was asked for, even an empty one."""

    chunks: dict[Place, ChunkSummary]
    refs: dict[Place, Ref] = field(default_factory=dict)
    batches: list[Record[BatchSummary]] = field(default_factory=list)
    sheets: list[SheetSummary] = field(default_factory=list)
    looks: Looks = field(default_factory=Looks)
    reach: float = 0.0
    area: float = 0.0
    points: int = 0


def reduce_parcel(
    workspace: Workspace,
    job: WholeJob | InMemory,
    parcel: int,
    numbers: list[int],
    *read: Record[PieceSummary],
) -> tuple[PieceSummary, Arrays]:
    """Reduce the points of one parcel, and store them. The pieces with these `numbers` have been `read`."""
    whole = unwrap(job)
    runner = Runner.inline(whole.calibration)
    region = Region(whole.layout.coords, whole.around_parcels([parcel])[0])
    records = dict(zip(numbers, read, strict=True))
    parts = tables_in_region(runner, workspace, whole.readings_in(region.box), records, region)
    if not parts:
        return {"parts": [], "is_wet": has_water_returns(read)}, {}
    survey = survey_of(parts, whole.source.crs_pair)
    place = whole.parcels.place(parcel)
    reduction = reduce(runner, survey, whole.options, whole.wanted, whole.layout.grid, whole.bins, place)
    summary = whole.parcels.keep(workspace, parcel, reduction.survey, runner.workspace)
    return summary | {"is_wet": has_water_returns(read)}, {}


def part_task(
    workspace: Workspace,
    job: InMemory,
    places: list[Place],
    margins: np.ndarray,
    numbers: list[int],
    *read: Record[PieceSummary],
) -> tuple[PartSummary, Arrays]:
    """Make a part within one task. `read` are the records of the pieces or parcels with these `numbers`."""
    whole = unwrap(job)
    records = dict(zip(numbers, read, strict=True))
    made = make_part(Runner.inline(whole.calibration), workspace, whole, places, margins, records)
    if whole.is_lazy and whole.source.products:
        _finish_alone(whole, made[0], records)
    release_free_memory()
    return made


def _finish_alone(job: WholeJob, part: PartSummary, read: Mapping[int, Record[PieceSummary]]) -> None:
    """Lay the water and the tops over the chunks of a part that is held in memory."""
    options = job.options
    if not (has_water_returns(read.values()) or options.constraints.water or options.read.product != "dtm"):
        return
    runner = Runner.inline(job.calibration)
    chunks = {place: Record(ref, summary) for place, ref, summary in part["chunks"]}
    overlay = overlay_near(
        runner, job, job.layout.rectangles_of(list(chunks)), {} if job.parcels else read, "own"
    )
    finished = finish_chunks(runner, job, overlay, chunks)
    part["chunks"] = [(place, record.ref, record.summary) for place, record in finished.items()]


def make_part(
    runner: Runner,
    workspace: Workspace,
    job: WholeJob,
    places: list[Place],
    margins: np.ndarray,
    read: Mapping[int, Record[PieceSummary]],
) -> tuple[PartSummary, Arrays]:
    """Make the chunks at these places, and keep them in the whole job's `workspace`.

    The `runner` does the work, and has records of its own. The first region reaches the `margins` beyond
    each side of the chunks. `read` has the records of the pieces, or of the job's parcels, whose tables are
    in the workspace.
    """
    summary = PartSummary(
        chunks=[], patches=0, worst=[], warnings=[], noise=[], noise_in_std=[], area=0.0, points=0
    )
    tables = []
    for number in itertools.count():
        own = runner.apart(f"{number}-")
        chunk_boxes = job.layout.boxes_of(places)
        region = Region(job.layout.coords, boxes.widened_by_side(boxes.whole(chunk_boxes), margins))
        with runner.reporter.holding_back() as warnings:
            attempt, needs = _make_from(own, workspace, job, places, region, read)
        lacking = job.margins_for(chunk_boxes, needs) - margins  # for each chunk, on each side
        is_sure = lacking.max(axis=(1, 2)) <= 0
        if is_sure.any():
            tables.append(_keep_chunks(own, workspace, job, attempt, needs, is_sure, summary))
            summary["warnings"] += warnings
        own.workspace.forget_all()
        if is_sure.all():
            break
        places = list(itertools.compress(places, ~is_sure))
        needed = job.margins_for(chunk_boxes[~is_sure], needs[~is_sure]).max(axis=0)
        grown = np.clip(SPARE_MARGIN * needed, LEAST_GROWTH * margins, _MOST_GROWTH * margins.max())
        margins = np.where(needed > margins, grown, margins)
        del attempt  # so that its records are freed before the next are made

    table = accounts.joined_tables(tables)
    summary["patches"] = len(table.get("status", ()))
    return summary, table


def _make_from(
    runner: Runner,
    workspace: Workspace,
    job: WholeJob,
    places: list[Place],
    region: Region,
    read: Mapping[int, Record[PieceSummary]],
) -> tuple[_Attempt, np.ndarray]:
    """Make these chunks from the points in a region, and give their needs too."""
    attempt = _Attempt({place: ChunkSummary(cells=0) for place in places})
    try:
        _run_stages(runner, workspace, job, region, read, attempt)
    except _TooFewPointsError:
        return attempt, boxes.widened(job.layout.boxes_of(places), math.inf)
    return attempt, accounts.needs_of(runner, job.layout, attempt.chunks, attempt.looks)


def _survey_in(
    runner: Runner,
    workspace: Workspace,
    job: WholeJob,
    region: Region,
    read: Mapping[int, Record[PieceSummary]],
) -> Survey | None:
    """Gather the points of a region. Give None if it has none, and its cells may therefore stay empty."""
    fitted: dict[SheetPlace, tuple[Ref, SheetSummary]] = {}
    if job.parcels is None:
        parts = tables_in_region(runner, workspace, job.readings_in(region.box), read, region)
    else:
        parts = []
        for parcel in boxes.meeting_each(region.box[None], job.parcels.boxes)[0].tolist():
            cut = _cut_parcel(runner.workspace, workspace, job, parcel, read.get(parcel), region)
            parts += cut["parts"]
            if "sheet" in cut:
                fitted[job.parcels.place(parcel)] = cut["sheet"]
    if not parts:
        if math.isinf(job.layout.target.max_distance):
            raise _TooFewPointsError
        return None
    survey = survey_of(parts, job.source.crs_pair)
    is_too_small = survey.count < FEWEST_POINTS or (survey.lower == survey.upper).all()
    if is_too_small and not boxes.lie_within(job.piece_boxes, region.box).all():
        raise _TooFewPointsError
    if job.parcels:
        survey = replace(
            survey, sheets=Sheets.of(without_sheets(job.parcels.binning, job.layout.grid), fitted)
        )
    return survey


def _cut_parcel(
    workspace: Workspace,
    stored_in: Workspace,
    job: WholeJob,
    parcel: int,
    made: Record[PieceSummary] | None,
    region: Region,
) -> PieceSummary:
    """Store a parcel's points in the region, and its sheet. One that is not `made` or kept is made here."""

    def cut(summary: PieceSummary, source: Workspace) -> PieceSummary:
        result = cut_tables(workspace, source, parcel, summary, None, region)
        if "sheet" in summary:
            ref, found = summary["sheet"]
            result["sheet"] = workspace.keep(f"sheet-{parcel}", {}, source.load(ref)).ref, found
        return result

    if made is not None:
        with contextlib.suppress(FileNotFoundError):
            return cut(made.summary, stored_in)
    in_memory = Workspace(None)
    summary, _ = reduce_parcel(in_memory, job, parcel, [])
    return cut(summary, in_memory)


def _run_stages(
    runner: Runner,
    workspace: Workspace,
    job: WholeJob,
    region: Region,
    read: Mapping[int, Record[PieceSummary]],
    attempt: _Attempt,
) -> None:
    """Go from a region's points to the chunks of the `attempt`, on the grid that just holds those."""
    survey = _survey_in(runner, workspace, job, region, read)
    if survey is None:
        return
    layout, options, wanted = job.layout, job.options, job.wanted
    first, last = (
        tuple(corner) for corner in np.quantile(list(attempt.chunks), [0, 1], axis=0).astype(int).tolist()
    )
    (top, left), (bottom, right) = (layout.tiling.window(place, layout.grid.shape) for place in (first, last))
    grid = grid_of(layout.grid, (slice(top.start, bottom.stop), slice(left.start, right.stop)))

    reduction = (
        Reduction(survey, {}) if job.parcels else reduce(runner, survey, options, wanted, grid, job.bins)
    )
    del survey  # so that its tables are freed
    planned, _ = plan_patches(runner, reduction.survey, options, job.source.frame)
    target = wanted.target_on(grid, layout.coords, planned.reach)._replace(finds_needs=True)
    occupied = list_cells(runner, reduction, options, wanted, grid)
    del reduction
    release_free_memory()
    selection = select(runner, planned, target, patches_per_task=options.run.patches_per_task)

    fitting = fit_round(planned, selection, _FIT, lists_links=True)
    context = replace(job.context, target=target)
    blending = plan_blend(context, fitting, selection.reaches, PointTiles.of(planned), occupied=occupied)
    blended = blend(runner, replace(blending, chunks=blending.chunks._replace(stage=_BLEND, is_drawn=False)))

    for (row, column), record in blended.chunks.items():
        place = (first[0] + row, first[1] + column)
        if place in attempt.chunks:
            attempt.chunks[place] = record.summary
            attempt.refs[place] = record.ref
    attempt.batches = list(blended.batches)
    attempt.sheets = planned.sheets.summaries if planned.sheets else []
    attempt.looks = Looks.of(planned, selection.tiles, [batch.ref for batch in blended.batches])
    attempt.reach = target.max_distance
    attempt.area = planned.spacing.area
    attempt.points = planned.spacing.points


def _keep_chunks(
    runner: Runner,
    workspace: Workspace,
    job: WholeJob,
    attempt: _Attempt,
    needs: np.ndarray,
    is_sure: np.ndarray,
    summary: PartSummary,
) -> Arrays:
    """Keep the sure chunks in the `workspace`, and add them to the `summary`. Give their patches."""
    chunks = dict(itertools.compress(attempt.chunks.items(), is_sure))
    refs = [batch.ref for batch in attempt.batches]
    counted = runner.one(
        WRITE, accounts.count_patches, "counted", job.layout, list(chunks), refs, job.lists_patches
    )
    for place, own in accounts.with_accounts(chunks, needs[is_sure], counted.summary, attempt.reach).items():
        arrays = {name: np.empty((0, 0)) for name in job.context.variables}
        if place in attempt.refs:
            arrays = runner.workspace.load(attempt.refs[place])
        summary["chunks"].append((place, workspace.keep(chunk_record(*place), own, arrays).ref, own))

    summary["worst"] = accounts.worst_suspects(
        [np.array(summary["worst"]), np.array(counted.summary["worst"])]
    ).tolist()
    fitted = [summary, *(batch.summary for batch in attempt.batches), *attempt.sheets]
    summary["noise"] = _added([each["noise"] for each in fitted])
    summary["noise_in_std"] = _added([each["noise_in_std"] for each in fitted])
    summary["area"] += attempt.area
    summary["points"] += attempt.points
    return {name: column.copy() for name, column in runner.workspace.load(counted.ref).items()}


def _added(histograms: list[Any]) -> list[list[int]]:
    """Add up histograms whose rows are a bin and a count."""
    totals: Counter[int] = Counter()
    for histogram in histograms:
        totals.update(dict(histogram))
    return [list(row) for row in sorted(totals.items())]
