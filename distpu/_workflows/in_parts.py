"""Making a raster in parts, as one graph. A large job on tiles and an update both end here.

    read a piece -> reduce each parcel that it meets -> make each part near that -> write the part's blocks

Only a dense survey has parcels. The tables of a piece or a parcel are deleted when their last user is done.
No task waits for any other than its neighbours, and none loads more than a part's region. A job of only a few
parts would leave most workers idle, so there the stages of each part are shared among them instead.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from distpu._geo.grid import Grid
from distpu._geo.tiling import Place, Tiling
from distpu._io.outputs.chunks import Chunks
from distpu._io.outputs.earlier import Earlier
from distpu._io.points.inputs import Input
from distpu._io.points.source import PointSource
from distpu._io.store.calibration import Calibration
from distpu._io.store.ledger import Ledger, PieceEntry
from distpu._io.store.workspace import InMemory, Record, Ref, Workspace
from distpu._numerics.rbf.patches import STATUSES
from distpu._numerics.spatial import boxes
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._options import Options, RunOptions
from distpu._runtime.graph import Round
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import BUILD, Task
from distpu._stages.blending.blend import Blend
from distpu._stages.blending.chunk import ChunkSummary
from distpu._stages.blending.context import Constraints, chunk_record, create_result_store
from distpu._stages.blending.map_sources import announce
from distpu._stages.calibrating import NO_LONGER_SUITS
from distpu._stages.fitting.error_model import error_model_of
from distpu._stages.fitting.fit import FittedPatches
from distpu._stages.notes import note_grid, note_method, note_survey
from distpu._stages.parts import accounts
from distpu._stages.parts.accounts import Layout
from distpu._stages.parts.catalogue import without_records
from distpu._stages.parts.parcels import Parcels, parcel_record
from distpu._stages.parts.regions import Reading, forget_tables, read_tile
from distpu._stages.planning.cover import with_limits_of
from distpu._stages.planning.plan import Reach, Spacing
from distpu._stages.planning.settings import method_for
from distpu._stages.planning.target import GridRequest
from distpu._stages.reading.read import READ, piece_record
from distpu._stages.reading.survey import PieceSummary, Survey, survey_of
from distpu._stages.reducing.bins import Bins
from distpu._stages.writing.blocks import Blocks, Result, Written, finish_blocks, plan_blocks, zarr_chunk_side
from distpu._stages.writing.lazy import lazy_raster
from distpu._stages.writing.patch_table import PatchTables
from distpu._stages.writing.report import Findings, Report, report_of
from distpu._stages.writing.write import write
from distpu._workflows.part import PartSummary, WholeJob, make_part, part_task, reduce_parcel
from distpu._workflows.request import Request

if TYPE_CHECKING:
    import xarray as xr

UPDATABLE = ("zarr", "mosaic")  # the formats that have a ledger
_FEW_PARTS = 3
_DENSE_FROM = 2  # rows to a cell. A sparser survey has no parcels.
_LEAST_BUNDLES = 10  # as in `Round`
# The side of a parcel lies between these shares of a part's.
_LEAST_PARCEL = 1 / 3
_GREATEST_PARCEL = 2 / 3
# A part's first margin is so many times the horizon of the patches, plus so many times the greatest distance
# at which a cell is filled. A margin that proves too narrow costs a second fit, so these are generous.
_MARGIN_IN_HORIZONS = 2.0
_MARGIN_IN_DISTANCES = 2.5
_MARGIN_IN_REACHES = 16  # of a small survey, which has no horizon


@dataclass(frozen=True)
class Kept:
    """What an update keeps of the earlier raster."""

    raster: Earlier
    ledger: Ledger
    report: Report
    chunks: dict[Place, ChunkSummary]  # those that are not redone


@dataclass(frozen=True)
class Parts:
    """The work of a job in parts."""

    job: WholeJob
    pieces: dict[str, PieceEntry]  # all those of the input, in their order
    is_tiled: bool  # as in `Ledger`
    groups: list[list[Place]]  # the chunks of each part
    across: int  # the most chunks along a part's side
    rows_per_cell: float  # of the input, where it is usually dense
    kept: Kept | None = None


def calibrated_coordinates(calibration: Calibration) -> WorkingCoordinates:
    return WorkingCoordinates.from_fields(calibration["quadtree"]["chart"])


def layout_of(
    calibration: Calibration,
    options: Options,
    wanted: GridRequest,
    grid: Grid,
    tiling: Tiling,
    ground: np.ndarray,
) -> Layout:
    """Give the layout of a raster. `ground` has the rectangle of each piece that may have points."""
    coords = calibrated_coordinates(calibration)
    method = with_limits_of(method_for(options.model, 2, has_uncertainty=False), calibration["method"])
    limits = calibration["reach"]
    reach = Reach(calibration["cover"]["typical_gap"], limits["near"], limits["widest"], holes="")
    target = wanted.target_on(grid, coords, reach)._replace(chunk=tiling.height)
    return Layout(coords, target, tiling, method, boxes.whole(boxes.of_rectangles(coords, ground)))


def rectangles_in(pieces: Mapping[str, PieceEntry]) -> np.ndarray:
    """Give the rectangle of each piece that may have points."""
    return np.reshape([piece["rectangle"] for piece in pieces.values() if piece["rectangle"]], (-1, 4))


def describe_job(
    runner: Runner,
    request: Request,
    source: Input,
    wanted: GridRequest,
    bins: Bins | None,
    survey: Survey,
    grid: Grid,
    tiling: Tiling,
    pieces: Mapping[str, PieceEntry],
    is_tiled: bool,
) -> WholeJob:
    """Gather what every part must know. Of the `survey`, only the extent is used."""
    options = replace(request.options, run=RunOptions(patches_per_task=request.options.run.patches_per_task))
    wanted = replace(wanted, cells_of_whole=wanted.binning(grid, survey.extent), chunk_of_whole=tiling.height)
    ground = rectangles_in(pieces)
    layout = layout_of(runner.calibration, options, wanted, grid, tiling, ground)
    readings = [
        Reading.of(number, origin, bins, np.array(piece["rectangle"]) if is_tiled else None)
        for number, (origin, piece) in enumerate(zip(source.pieces, pieces.values(), strict=True))
        if piece["rectangle"]
    ]
    destination = request.output.destination
    return WholeJob(
        source=Input([], source.frame, source.own_crs, PointSource([])),
        options=options,
        wanted=wanted,
        calibration=runner.calibration,
        context=request.blend_context(layout.coords, layout.method, layout.target, Constraints()),
        layout=layout,
        bins=bins,
        readings=readings,
        piece_boxes=boxes.of_rectangles(layout.coords, ground),
        lists_patches=destination is not None and destination.format == "zarr",
    )


def make_in_parts(runner: Runner, request: Request, source: Input, parts: Parts) -> xr.Dataset | None:
    """Make the parts, and write the raster. Gives it instead if the request has no output."""
    parts = _with_parcels(parts)
    job = parts.job
    context = job.context
    request.check_tiles(context.target.grid)
    note_method(runner.reporter, context.method)
    note_grid(runner.reporter, context.target, context.coords, context.constraints, holes_are_known=False)
    rounds = _rounds(parts)
    reading, making = rounds[0], rounds[-1]
    if not request.options.run.compute:
        return _lazily(runner, request, parts, rounds)

    places = [place for group in parts.groups for place in group]
    request.check_room(context.target.grid, cells=sum(map(job.layout.cell_count, places)))
    makers = {
        place: task.name for group, task in zip(parts.groups, making.tasks, strict=True) for place in group
    }
    blocks = _plan_blocks(runner, request, parts, makers)
    if len(parts.groups) <= _FEW_PARTS:
        read, made = _run_part_by_part(runner, parts, reading, making)
        written = finish_blocks(runner, blocks) if blocks else None
    else:
        if parts.kept is None and runner.workspace.folder:
            announce(runner, context, {"points": [], "chunks": places})
        read, made, written = _run_as_one_graph(runner, rounds, blocks)
    request.check_inputs()

    pieces = dict(parts.pieces)
    keys = list(pieces)
    for task, record in zip(reading.tasks, read, strict=True):
        key = keys[task.arguments[0].number]
        pieces[key] = pieces[key] | {"parts": [without_records(part) for part in record.summary["parts"]]}
    return _write(runner, request, source, replace(parts, pieces=pieces), made, written)


def _with_parcels(parts: Parts) -> Parts:
    """Give parcels to a dense survey of many parts, if its cells are averaged and need not be listed."""
    job = parts.job
    grid = job.layout.grid
    if len(parts.groups) <= _FEW_PARTS or parts.rows_per_cell < _DENSE_FROM or grid.geographic:
        return parts
    is_averaged = job.bins is not None and job.bins.reduce == "auto" and job.calibration["averages_cells"]
    if not is_averaged or job.options.grid.count:
        return parts
    # A parcel scans the whole of each piece that it meets, so it should not be much smaller than those.
    rectangles = rectangles_in(parts.pieces)
    piece_side = np.median(rectangles[:, 2] - rectangles[:, 0]) / grid.dx
    part_side = parts.across * job.layout.tiling.height
    side = math.ceil(np.clip(piece_side, _LEAST_PARCEL * part_side, _GREATEST_PARCEL * part_side))
    return replace(parts, job=replace(job, parcels=Parcels.over(rectangles, grid, side, job.layout.coords)))


def _first_margin(parts: Parts, group: list[Place]) -> float:
    """Give how far around a part its first region reaches: as far as it did before, if that is known."""
    job = parts.job
    layout = job.layout
    horizon = layout.method.support.horizon
    usual = (
        _MARGIN_IN_HORIZONS * horizon if math.isfinite(horizon) else _MARGIN_IN_REACHES * layout.target.near
    )
    if math.isfinite(layout.target.max_distance):
        usual += _MARGIN_IN_DISTANCES * layout.target.max_distance
    if math.isinf(usual):
        usual = _MARGIN_IN_REACHES * job.calibration["reach"]["near"]
    usual += layout.reach_of_averaging
    earlier = parts.kept.ledger.chunks if parts.kept else {}
    if not all(place in earlier for place in group):
        return usual
    needs = np.array([earlier[place]["need"] for place in group])
    return float(job.margins_for(layout.boxes_of(group), needs).max()) + 2 * layout.reach_of_averaging


def _rounds(parts: Parts) -> list[Round]:
    """Give the tasks that read the pieces, that reduce any parcels, and that make the parts.

    The pieces and the parcels are in the order of their first use.
    """
    job = parts.job
    margins = np.array([_first_margin(parts, group) for group in parts.groups])
    regions = boxes.widened(job.layout.boxes_around(parts.groups), margins)
    shared = InMemory(job)
    readings: dict[int, Reading] = {}

    def pieces_in(regions: np.ndarray) -> list[list[int]]:
        """Give the numbers of the pieces that meet each region, and note that they must be read."""
        meeting = [
            [job.readings[row] for row in rows] for rows in boxes.meeting_each(regions, job.piece_boxes)
        ]
        readings.update((reading.number, reading) for own in meeting for reading in own)
        return [[reading.number for reading in own] for own in meeting]

    reducing = []
    if job.parcels is None:
        inputs = pieces_in(regions)
    else:
        inputs = [numbers.tolist() for numbers in boxes.meeting_each(regions, job.parcels.boxes)]
        parcels = list(dict.fromkeys(itertools.chain.from_iterable(inputs)))
        for parcel, numbers in zip(parcels, pieces_in(job.around_parcels(parcels)), strict=True):
            needs = [piece_record(number) for number in numbers]
            reducing.append(Task(parcel_record(parcel), (shared, parcel, numbers), needs=needs))

    making = []
    for group, margin, numbers in zip(parts.groups, margins.tolist(), inputs, strict=True):
        name = f"part-{group[0][0]}-{group[0][1]}"
        needs = [parcel_record(number) if job.parcels else piece_record(number) for number in numbers]
        making.append(Task(name, (shared, group, margin, numbers), size=len(group), needs=needs))
    sizes = [task.size for task in making]
    stage = Stage("blend", "chunks", None if parts.kept else partial(_letters_of_chunks, sizes))
    return [
        Round(None, read_tile, [reading.task for reading in readings.values()], least_bundles=_LEAST_BUNDLES),
        Round(None, reduce_parcel, reducing, least_bundles=_LEAST_BUNDLES),
        Round(stage, part_task, making, least_bundles=_LEAST_BUNDLES),
    ]


def _letters_of_chunks(sizes: list[int], done: int, total: int, letters: str) -> dict[str, str]:
    """Give each chunk the letter of its part, for the map."""
    return {"_chunks": np.frombuffer(letters.encode(), np.uint8).repeat(sizes).tobytes().decode()}


def _chunks_of_a_part(record: Record[PartSummary], first: Place) -> dict[Place, Ref]:
    return {(row, column): ref for (row, column), ref, _ in record.summary["chunks"]}


def _lazily(runner: Runner, request: Request, parts: Parts, rounds: list[Round]) -> xr.Dataset:
    """Give the raster as Dask arrays. Their tasks hand on the points in memory, so they need no folder."""
    makers = {
        (group[0][0] // parts.across, group[0][1] // parts.across): task.name
        for group, task in zip(parts.groups, rounds[-1].tasks, strict=True)
    }
    context = parts.job.context
    return lazy_raster(
        runner, request.output, context, rounds, makers, parts.across, _chunks_of_a_part, Workspace(None)
    )


def _plan_blocks(
    runner: Runner, request: Request, parts: Parts, makers: Mapping[Place, str]
) -> Blocks | None:
    """Make the tasks that write the file, if it is one that is written in blocks."""
    destination = request.output.destination
    if destination is None or destination.format == "netcdf":
        return None
    context = parts.job.context
    tiling = parts.job.layout.tiling
    refs = {place: runner.workspace.prefix + chunk_record(*place) for place in makers}
    chunks = Chunks(tiling.height, refs, context.bands, tiling.top, tiling.left)
    result = Result(context.target.grid, chunks, under=parts.kept.raster if parts.kept else None)
    if destination.format == "zarr":
        create_result_store(context, destination, zarr_chunk_side(result))
    unchanged = (
        [place for place, summary in parts.kept.chunks.items() if summary["cells"]] if parts.kept else []
    )
    return plan_blocks(result, request.output, makers, unchanged)


def _run_as_one_graph(
    runner: Runner, rounds: list[Round], blocks: Blocks | None
) -> tuple[list[Record[PieceSummary]], list[Record[PartSummary]], Written | None]:
    """Run the parts as single tasks, with all that comes before and after them."""
    later = []
    if runner.workspace.folder:
        users = defaultdict(list)
        for task in itertools.chain.from_iterable(each.tasks for each in rounds):
            for name in task.needs:
                users[name].append(task.name)
        tasks = [Task(f"forgotten-{name}", (), needs=[name], after=after) for name, after in users.items()]
        later.append(Round(None, forget_tables, tasks))
    if blocks:
        later.append(blocks.round._replace(least_bundles=_LEAST_BUNDLES))
    records = runner.run([*rounds, *later])
    return (
        records[0],
        records[len(rounds) - 1],
        finish_blocks(runner, blocks, records[-1]) if blocks else None,
    )


def _run_part_by_part(
    runner: Runner, parts: Parts, reading: Round, making: Round
) -> tuple[list[Record[PieceSummary]], list[Record[PartSummary]]]:
    """Read the pieces, and then run each part's stages on all the workers."""
    workspace = runner.workspace
    read = runner.map(READ, read_tile, reading.tasks)
    by_number = {task.arguments[0].number: record for task, record in zip(reading.tasks, read, strict=True)}
    made = []
    for task in making.tasks:
        _, group, margin, _ = task.arguments
        own = runner.apart(f"of-{task.name}-")
        own.calibration = runner.calibration.copy()
        record = workspace.recall(task.name)
        made.append(
            record
            or workspace.keep(task.name, *make_part(own, workspace, parts.job, group, margin, by_number))
        )
    return read, made


def _write(
    runner: Runner,
    request: Request,
    source: Input,
    parts: Parts,
    made: list[Record[PartSummary]],
    written: Written | None,
) -> xr.Dataset | None:
    """Add up what the parts have found and what is kept, and write the raster with its ledger."""
    job, kept = parts.job, parts.kept
    layout = job.layout
    new = {
        (row, column): Record(ref, summary)
        for part in made
        for (row, column), ref, summary in part.summary["chunks"]
    }
    chunks = {place: Record("", summary) for place, summary in (kept.chunks if kept else {}).items()} | new
    summaries = [record.summary for record in chunks.values()]

    survey = survey_of(
        [part for piece in parts.pieces.values() for part in piece["parts"] or ()], source.crs_pair
    )
    note_survey(runner.reporter, source, survey)
    _pass_on_warnings(runner, made, may_doubt=request.options.model.calibration is not None)
    statuses = np.sum([[0] * len(STATUSES), *(summary["statuses"] for summary in summaries)], axis=0).tolist()
    suspects = sum(summary["suspects"] for summary in summaries)
    removed = sum(summary["removed"] for summary in summaries)
    report = report_of(survey, layout.method, statuses, suspects, removed)
    worst = [np.array(part.summary["worst"]) for part in made]
    tables: PatchTables = [(part.ref, part.summary["patches"]) for part in made]
    if kept:
        report |= _report_of_an_update(runner, parts, new, written)
        is_kept = layout.owners(kept.ledger.suspects, list(kept.chunks)) >= 0
        worst.append(kept.ledger.suspects[is_kept])
        if job.lists_patches:
            earlier = accounts.earlier_patches(
                runner, layout, kept.raster.url, kept.report["patches"], list(new)
            )
            tables = [*earlier, *tables]
    else:
        report |= _error_model(job, made)
    found = Findings(report, accounts.worst_suspects([np.empty(0), *worst]))

    destination = request.output.destination
    if destination and destination.format in UPDATABLE:
        entries = {place: record.summary for place, record in chunks.items()}
        ledger = Ledger(BUILD, parts.is_tiled, layout.tiling, parts.pieces, entries, found.suspects)
        ledger.save(destination.new_ledger)
    reach = max((summary["reach"] for summary in summaries), default=layout.target.near)
    context = replace(job.context, target=layout.target._replace(max_distance=reach))
    return write(runner, request.output, tables, Blend(context, chunks, blocks=written), found)


def _pass_on_warnings(runner: Runner, made: Sequence[Record[PartSummary]], may_doubt: bool) -> None:
    """Give the parts' warnings, each kind once.

    One part of a survey may well differ from the rest. So the calibration is doubted only if the job
    `may_doubt` it, and most parts do.
    """
    by_kind: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for part in made:
        own = {"".join(filter(str.isalpha, text)): text for text in part.summary["warnings"]}
        by_kind = own | by_kind
        counts.update(own.keys())
    for kind, text in by_kind.items():
        if not text.startswith(NO_LONGER_SUITS) or (may_doubt and counts[kind] >= len(made) / 2):
            runner.reporter.warn(text)


def _error_model(job: WholeJob, made: Sequence[Record[PartSummary]]) -> Report:
    """Give the report's entry for the error of a volume, if any part had points."""
    layout = job.layout
    area = sum(part.summary["area"] for part in made)
    points = sum(part.summary["points"] for part in made)
    if not points:
        return {}
    spacing = Spacing(job.calibration["cover"]["typical_gap"] * layout.coords.unit, area, points)
    # A part's summary has the same histograms as a batch's.
    model = error_model_of(
        FittedPatches(layout.coords, layout.method, cast(Any, made), spacing=spacing), None
    )
    return {"error_model": model._asdict()} if model else {}


def _report_of_an_update(
    runner: Runner, parts: Parts, new: Mapping[Place, Record[ChunkSummary]], written: Written | None
) -> Report:
    """Say how much was redone, and give the entries that only an update's report has, or takes over."""
    assert parts.kept is not None and written is not None
    earlier, now = (
        {key: piece["file"] for key, piece in pieces.items()}
        for pieces in (parts.kept.ledger.pieces, parts.pieces)
    )
    gone = {file for key, file in earlier.items() if key not in now}
    come = {file for key, file in now.items() if key not in earlier}
    redone = sum(record.summary["cells"] for record in new.values())
    share = redone / max(redone + sum(summary["cells"] for summary in parts.kept.chunks.values()), 1)
    tiles = f", and {written.kept:,} of {len(written.tiles):,} tiles are kept" if written.tiles else ""
    runner.reporter.note(
        f"Updated: of the files, {len(come - gone):,} new, {len(come & gone):,} changed and "
        f"{len(gone - come):,} removed. {share:.1%} of the cells were made again{tiles}."
    )
    report = Report(updated=share)
    if "error_model" in parts.kept.report:
        report["error_model"] = parts.kept.report["error_model"]
    return report
