"""Finding the water of a job, and what is then laid over its chunks.

A body's level depends on all its returns, however far they lie. A whole job has read them all. A job in parts
may not have, so it follows the water into the pieces that it has not read.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from distpu._geo.tiling import Place
from distpu._io.points.inputs import Input
from distpu._io.store.calibration import Calibration
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Record, Ref, Workspace
from distpu._numerics.products.open_water import MARGIN
from distpu._numerics.spatial import boxes
from distpu._numerics.spatial.binning import Binning
from distpu._options import Options
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.blending.context import BlendContext, ChunkSummary
from distpu._stages.blending.finish import with_overlay
from distpu._stages.parts.regions import read_tile
from distpu._stages.products.bodies import Body, Outline, find_outlines, level_outlines
from distpu._stages.products.clouds import Cloud
from distpu._stages.products.outlines import WATER
from distpu._stages.products.overlay import Overlay
from distpu._stages.products.reporting import sketch_of
from distpu._stages.reading.survey import BlockSummary, PieceSummary
from distpu._workflows.whole_job import WholeJob

_REACHES = (24, 1000)  # the least and the greatest `Overlay.reach`, in cells of the lattice


def clouds_of(parts: Iterable[BlockSummary]) -> list[Cloud]:
    return [part["cloud"] for part in parts if "cloud" in part]


def has_water_returns(read: Iterable[Record[PieceSummary]]) -> bool:
    """Tell whether any of these pieces or parcels has returns of the class water."""
    return any(
        record.summary.get("is_wet")
        or any("wet_box" in cloud for cloud in clouds_of(record.summary["parts"]))
        for record in read
    )


def with_shorelines(context: BlendContext, bodies: Sequence[Body]) -> BlendContext:
    return replace(context, constraints=context.constraints._replace(shorelines=sketch_of(bodies)))


def _overlay(
    source: Input,
    calibration: Calibration,
    context: BlendContext,
    cells: Binning,
    options: Options,
    bodies: Sequence[Body] = (),
    clouds: Sequence[Cloud] = (),
) -> Overlay:
    products = source.products
    assert products is not None
    near = calibration["reach"]["near"] * context.coords.unit
    reach = float(np.clip(near, *np.multiply(_REACHES, products.lattice.on_the_ground)))
    model = options.model
    limits = (
        -math.inf if model.z_min is None else model.z_min,
        math.inf if model.z_max is None else model.z_max,
    )
    return Overlay(products, cells, reach, limits, bodies, [cloud for cloud in clouds if "tops" in cloud])


def overlay_of_whole(
    runner: Runner,
    source: Input,
    options: Options,
    context: BlendContext,
    cells: Binning,
    clouds: Sequence[Cloud],
    extent: Sequence[float],
) -> Overlay | None:
    """Give the overlay of a job that has read all its points. `cells` are the raster's."""
    if source.products is None:
        return None
    outlines = find_outlines(runner, source.products, options.constraints, clouds, np.reshape(extent, (2, 2)))
    bodies = level_outlines(runner, source.products.lattice, outlines, clouds)
    return _overlay(source, runner.calibration, context, cells, options, bodies, clouds)


def overlay_near(
    runner: Runner,
    job: WholeJob,
    rectangles: np.ndarray,
    read: Mapping[int, Record[PieceSummary]],
    label: str,
) -> Overlay:
    """Give the overlay of these rectangles of a job in parts. `read` has the pieces that were read so far.

    The `runner` must have the job's own workspace, so that no piece is read twice. The names of the other
    records begin with the `label`.
    """
    products, cells = job.source.products, job.wanted.cells_of_whole
    assert products is not None and cells is not None
    lattice = products.lattice
    empty = _overlay(job.source, job.calibration, job.context, cells, job.options)
    wanted = boxes.widened_by_side(rectangles.reshape(-1, 2, 2), empty.margin)
    pieces = job.piece_rectangles.reshape(-1, 2, 2)
    around_pieces = boxes.widened(lattice.in_cells(pieces), MARGIN)
    records = dict(read)
    needed = boxes.meets_any(around_pieces, lattice.in_cells(wanted))
    for attempt in itertools.count():
        unread = [each for each in itertools.compress(job.readings, needed) if each.number not in records]
        found = runner.map(WATER, read_tile, [reading.task for reading in unread])
        records.update(zip((reading.number for reading in unread), found, strict=True))
        clouds = clouds_of(part for _, record in sorted(records.items()) for part in record.summary["parts"])

        own = runner.apart(f"{label}-{attempt}-")
        outlines = find_outlines(own, products, job.options.constraints, clouds, job.extent)
        outlines = _meeting(outlines, lattice.in_cells(wanted))
        needed = _are_met(around_pieces, outlines)
        if all(each.number in records for each in itertools.compress(job.readings, needed)):
            break
    bodies = level_outlines(own, lattice, outlines, clouds)
    return _overlay(job.source, job.calibration, job.context, cells, job.options, bodies, clouds)


def _pairs_that_meet(some_boxes: np.ndarray, outlines: Sequence[Outline]) -> np.ndarray:
    """Give the numbers of the boxes and of the outlines that meet, as two rows."""
    if not outlines:
        return np.empty((2, 0), int)
    import shapely

    tree = shapely.STRtree(shapely.box(*some_boxes.reshape(-1, 4).T))
    return np.asarray(tree.query([outline.polygon for outline in outlines], "intersects")[::-1])


def _meeting(outlines: Sequence[Outline], some_boxes: np.ndarray) -> list[Outline]:
    return [outlines[number] for number in np.unique(_pairs_that_meet(some_boxes, outlines)[1])]


def _are_met(some_boxes: np.ndarray, outlines: Sequence[Outline]) -> np.ndarray:
    return np.isin(np.arange(len(some_boxes)), _pairs_that_meet(some_boxes, outlines)[0])


def finish_chunk(
    workspace: Workspace,
    context: BlendContext,
    window: tuple[slice, slice],
    overlay: Overlay,
    summary: ChunkSummary,
    ground: Ref | None,
) -> tuple[ChunkSummary, Arrays]:
    """Lay the water and the tops over a chunk that a part has made, if one has."""
    arrays = {"z": np.empty((0, 0))} if ground is None else workspace.load(ground)
    return with_overlay(workspace, context, window, overlay, summary, arrays)


def finish_chunks(
    runner: Runner, job: WholeJob, overlay: Overlay, chunks: Mapping[Place, Record[ChunkSummary]]
) -> dict[Place, Record[ChunkSummary]]:
    """Give the chunks with the overlay. One whose record has an empty name is empty."""
    layout = job.layout
    places = list(chunks)
    tasks = {}
    for place, own in zip(places, overlay.for_each(layout.rectangles_of(places)), strict=True):
        if own is not None or not chunks[place].ref:
            window = layout.tiling.window(place, layout.grid.shape)
            arguments = (
                job.context,
                window,
                own or overlay._replace(bodies=(), tops=()),
                chunks[place].summary,
                chunks[place].ref or None,
            )
            tasks[place] = Task(f"finished-{place[0]}-{place[1]}", arguments)
    return {**chunks, **dict(zip(tasks, runner.map(WATER, finish_chunk, list(tasks.values())), strict=True))}
