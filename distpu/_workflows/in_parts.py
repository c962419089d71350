"""Making a raster in parts, as one graph. A large job on tiles and an update both end here.

A block of the output is written once its parts are made, and the tables of a piece or a parcel are deleted
when their last user is done. A job of only a few parts would leave most workers idle, so there the stages of
each part are shared among them instead.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from distpu._geo.tiling import Place
from distpu._io.outputs.chunks import Chunks
from distpu._io.points.inputs import Input
from distpu._io.store.workspace import Record, Ref, Workspace
from distpu._runtime.graph import Round
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.blending.context import ChunkSummary, chunk_record, create_result_store
from distpu._stages.blending.map_sources import announce
from distpu._stages.notes import note_grid, note_method
from distpu._stages.parts.accounts import of_an_empty_chunk
from distpu._stages.parts.catalogue import without_records
from distpu._stages.parts.regions import forget_tables, read_tile
from distpu._stages.products.bodies import Body
from distpu._stages.reading.read import READ
from distpu._stages.reading.survey import PieceSummary
from distpu._stages.writing.blocks import Blocks, Result, Written, finish_blocks, plan_blocks, zarr_chunk_side
from distpu._stages.writing.lazy import lazy_raster
from distpu._workflows.part import PartSummary, make_part
from distpu._workflows.part_graph import FEW_PARTS, LEAST_BUNDLES, rounds_of, with_parcels
from distpu._workflows.part_totals import write_with_totals
from distpu._workflows.request import Request
from distpu._workflows.water import finish_chunks, overlay_near
from distpu._workflows.whole_job import Parts

if TYPE_CHECKING:
    import xarray as xr


def make_in_parts(runner: Runner, request: Request, source: Input, parts: Parts) -> xr.Dataset | None:
    """Make the parts, and write the raster. Gives it instead if the request has no output."""
    parts = with_parcels(replace(parts, job=replace(parts.job, is_lazy=not request.options.run.compute)))
    job = parts.job
    context = job.context
    request.check_tiles(context.target.grid)
    note_method(runner.reporter, context.method)
    note_grid(runner.reporter, context.target, context.coords, context.constraints, holes_are_known=False)
    rounds = rounds_of(parts)
    reading, making = rounds[0], rounds[-1]
    if not request.options.run.compute:
        return _lazily(runner, request, parts, rounds)

    places = [place for group in parts.groups for place in group]
    request.check_room(context.target.grid, cells=sum(map(job.layout.cell_count, places)))
    makers = {
        place: task.name for group, task in zip(parts.groups, making.tasks, strict=True) for place in group
    }
    # The level of a body of water is known only when all the pieces are read. The blocks must wait for that.
    refs: dict[Place, Ref] = {place: runner.workspace.prefix + chunk_record(*place) for place in makers}
    blocks = None if context.has_overlay else _plan_blocks(runner, request, parts, refs, makers)
    if len(parts.groups) <= FEW_PARTS:
        read, made = _run_part_by_part(runner, parts, reading, making)
        written = finish_blocks(runner, blocks) if blocks else None
    else:
        if parts.kept is None and runner.workspace.folder:
            announce(runner, context, {"points": [], "chunks": places})
        read, made, written = _run_as_one_graph(runner, rounds, blocks)
    by_number = {task.arguments[0].number: record for task, record in zip(reading.tasks, read, strict=True)}
    chunks = {
        (row, column): Record(ref, summary)
        for part in made
        for (row, column), ref, summary in part.summary["chunks"]
    }
    bodies: Sequence[Body] = []
    if context.has_overlay:
        chunks, bodies = _with_overlay(runner, parts, chunks, by_number)
        refs = {place: chunk.ref for place, chunk in chunks.items()}
        blocks = _plan_blocks(runner, request, parts, refs, makers={})
        written = finish_blocks(runner, blocks) if blocks else None
    request.check_inputs()

    pieces = dict(parts.pieces)
    keys = list(pieces)
    for number, record in by_number.items():
        tables = [without_records(part) for part in record.summary["parts"]]
        pieces[keys[number]] = pieces[keys[number]] | {"parts": tables}
    parts = replace(parts, pieces=pieces)
    return write_with_totals(runner, request, source, parts, made, chunks, bodies, written)


def _with_overlay(
    runner: Runner,
    parts: Parts,
    chunks: Mapping[Place, Record[ChunkSummary]],
    read: Mapping[int, Record[PieceSummary]],
) -> tuple[dict[Place, Record[ChunkSummary]], list[Body]]:
    """Lay the water and the tops over the new chunks. Also give all the raster's bodies of water."""
    job, layout = parts.job, parts.job.layout
    wanted = layout.rectangles_of(list(chunks)) if parts.kept else np.array([layout.grid.bounds])
    overlay = overlay_near(runner, job, wanted, read, "water")
    bodies = {body["digest"]: body for body in [*(parts.kept.bodies if parts.kept else ()), *overlay.bodies]}
    if parts.kept is None:  # the middle of a lake may be far from all the points
        unmade = overlay.chunks_under(overlay.bodies, layout.grid, layout.tiling) - chunks.keys()
        chunks = {
            **chunks,
            **{place: Record("", of_an_empty_chunk(layout, place)) for place in sorted(unmade)},
        }
    return finish_chunks(runner, job, overlay, chunks), list(bodies.values())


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
    runner: Runner, request: Request, parts: Parts, refs: Mapping[Place, Ref], makers: Mapping[Place, str]
) -> Blocks | None:
    """Make the tasks that write the file, if it is one that is written in blocks."""
    destination = request.output.destination
    if destination is None or destination.format == "netcdf":
        return None
    context = parts.job.context
    tiling = parts.job.layout.tiling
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
        later.append(blocks.round._replace(least_bundles=LEAST_BUNDLES))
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
        _, group, margins, _ = task.arguments
        own = runner.apart(f"of-{task.name}-")
        own.calibration = runner.calibration.copy()
        record = workspace.recall(task.name)
        made.append(
            record
            or workspace.keep(task.name, *make_part(own, workspace, parts.job, group, margins, by_number))
        )
    return read, made
