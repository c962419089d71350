"""The blend stage: turn the fitted patches into the cells of a raster, with one task for each chunk.

It follows the fit stage. This module is the driver's side: it works out which records each chunk needs, and
runs the tasks. The task itself is in `chunk.py`.

For a GeoTIFF or a mosaic, the tasks that write the file start while others still blend. For a zarr store,
each task writes its own chunk.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distpu._io.outputs.export import READ_BY_GDAL
from distpu._io.outputs.zarr_store import missing_chunks
from distpu._io.store.destination import Destination
from distpu._io.store.footprints import Footprints
from distpu._io.store.workspace import InMemory, Record, Ref
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.blending.chunk import ChunkSummary, blend_chunk
from distpu._stages.blending.context import BlendContext, chunk_record
from distpu._stages.blending.map_sources import MapSources, announce
from distpu._stages.filling.voids import VoidMap
from distpu._stages.fitting.fit import BatchSummary, FittedPatches
from distpu._stages.indexing.shuffle import Part
from distpu._stages.planning.plan import Plan
from distpu._stages.writing.blocks import blocks_of

BLEND = Stage("blend", "chunks", lambda done, total, letters: {"_chunks": letters})
_SAMPLES_PER_SIDE = 9  # a lattice of places stands for a chunk when the tiles near it are sought
# No cell is further from that lattice than half its longest step along each axis. This is a little more.
_SLACK_PER_STEP = 0.6
_ATTEMPTS = 2  # the second is for any chunk that a crashed machine never put on its disk


@dataclass(frozen=True)
class PointTiles:
    """Records that together hold every point. The blend measures each cell's distance from those."""

    refs: list[Ref]
    # For each record, a ball that holds its points, in working coordinates:
    centres: np.ndarray
    radii: np.ndarray
    holes: Ref  # the wide gaps that the points enclose, as in `Reach`

    @classmethod
    def of(cls, plan: Plan) -> PointTiles:
        """Take the records of a plan's index. The overview has points everywhere, so its ball is infinite."""
        index = plan.index
        overview_centre = np.zeros((1, index.centres.shape[1]))
        centres = np.vstack([overview_centre, index.centres])
        radii = np.r_[math.inf, index.radii]
        return cls([index.overview, *index.details], centres, radii, plan.reach.holes)


@dataclass(frozen=True)
class Blend:
    """The result of the blend stage."""

    context: BlendContext
    chunks: dict[tuple[int, int], Record[ChunkSummary]]  # by row and column
    # The blocks of a GeoTIFF or a mosaic, if they were written as their chunks came.
    blocks: dict[tuple[int, int], Record[Any]] | None = None


def _tiles_near(context: BlendContext, tiles: PointTiles, row: int, column: int) -> list[tuple[Ref, float]]:
    """List the records that may have a point within the target's `max_distance` of a chunk.

    Each comes with a lower bound on its distance from the chunk, in working units. The nearest is first.
    """
    grid = context.target.grid
    max_distance = context.target.max_distance
    rows, columns = grid.window(row, column, context.target.chunk)
    steps = np.linspace(0, 1, _SAMPLES_PER_SIDE)
    x = grid.x_of(columns.start + steps * (columns.stop - 1 - columns.start))
    y = grid.y_of(rows.start + steps * (rows.stop - 1 - rows.start))
    samples = context.coords.embed_grid(x, y)
    lattice = samples.reshape(_SAMPLES_PER_SIDE, _SAMPLES_PER_SIDE, -1)
    longest_steps = [np.linalg.norm(np.diff(lattice, axis=axis), axis=2).max() for axis in (0, 1)]
    slack = sum(longest_steps) * _SLACK_PER_STEP

    # A quick test against the chunk's middle leaves only a few tiles to compare with the whole lattice.
    middle = lattice[_SAMPLES_PER_SIDE // 2, _SAMPLES_PER_SIDE // 2]
    reach = max_distance + slack + np.linalg.norm(lattice - middle, axis=2).max()
    offsets = tiles.centres - middle
    near = np.flatnonzero(np.einsum("ij,ij->i", offsets, offsets) <= (reach + tiles.radii) ** 2)

    to_centres = np.linalg.norm(samples[:, None] - tiles.centres[near], axis=2).min(axis=0)
    lower_bounds = to_centres - slack - tiles.radii[near]
    return [
        (tiles.refs[near[number]], float(lower_bounds[number]))
        for number in np.argsort(lower_bounds)
        if lower_bounds[number] <= max_distance
    ]


def _box_of(context: BlendContext, row: int, column: int) -> np.ndarray:
    """Give the west, south, east and north of the box around the centres of a chunk's cells."""
    grid = context.target.grid
    rows, columns = grid.window(row, column, context.target.chunk)
    west, east = grid.x_of(np.array([columns.start, columns.stop - 1]))
    north, south = grid.y_of(np.array([rows.start, rows.stop - 1]))
    return np.array([west, south, east, north])


def batches_by_chunk(fits: FittedPatches) -> dict[tuple[int, int], list[Record[BatchSummary]]]:
    """List the batches that reach each chunk, by the chunk's row and column.

    They stay in the order of their patches, so that every cell adds up its patches in the same order.
    """
    reaching = defaultdict(list)
    for record in fits.batches:
        for row, column in record.summary["chunks"]:
            reaching[row, column].append(record)
    return reaching


def blend(
    runner: Runner,
    context: BlendContext,
    fits: FittedPatches,
    sources: MapSources,
    tiles: PointTiles | None = None,
    voids: VoidMap | InMemory | None = None,
    occupied: Mapping[tuple[int, int], list[Part]] | None = None,
    footprints: Footprints | None = None,
    destination: Destination | None = None,
) -> Blend:
    """Blend the cells that are near the points of `tiles`, or else the cells of `voids`.

    `sources` is for the dashboard's map. `occupied` lists, by chunk, the cells that hold points.
    `footprints` are those of a job's several sources. With a `destination` that is a GeoTIFF or a mosaic,
    its blocks are written too.
    """
    reaching = batches_by_chunk(fits)
    constraints = context.constraints
    if voids is None and (constraints.background or constraints.tin or footprints):
        # These give values even to a chunk that no patch reaches.
        positions = context.target.grid.windows(context.target.chunk)
    else:
        positions = sorted(reaching)
    announce(runner, context, sources | {"chunks": positions})

    task_context = replace(context, constraints=constraints._replace(sketch=()))  # no task needs the sketch
    occupied = occupied or {}
    tasks = []
    for row, column in positions:
        batches = reaching[row, column]
        arguments = (
            task_context,
            row,
            column,
            [batch.ref for batch in batches],
            [batch.ref for batch in batches if batch.summary.get("marks")],
            _tiles_near(context, tiles, row, column) if tiles else [],
            tiles.holes if tiles else None,
            voids,
            occupied.get((row, column), []),
            footprints.near(_box_of(context, row, column)) if footprints else [],
        )
        tasks.append(Task(chunk_record(row, column), arguments))
    if destination is not None and destination.format in READ_BY_GDAL:
        return _blend_and_write_blocks(runner, context, positions, tasks, destination)
    return _blend_and_check_store(runner, context, positions, tasks)


def _blend_and_write_blocks(
    runner: Runner,
    context: BlendContext,
    positions: list[tuple[int, int]],
    tasks: list[Task],
    destination: Destination,
) -> Blend:
    """Run the chunks' tasks, and write each block of the file as soon as its chunks are done."""
    block_positions, writing = blocks_of(context, positions, destination)
    blended, written = runner.map_then(BLEND, blend_chunk, tasks, writing)
    chunks = dict(zip(positions, blended, strict=True))
    blocks = dict(zip(block_positions, written, strict=True))
    return Blend(context, chunks, blocks)


def _blend_and_check_store(
    runner: Runner, context: BlendContext, positions: list[tuple[int, int]], tasks: list[Task]
) -> Blend:
    """Run the chunks' tasks. If they write to a zarr store, repeat those whose chunks are not in it."""
    for _ in range(_ATTEMPTS):
        records = runner.map(BLEND, blend_chunk, tasks, drawn=True)
        chunks = dict(zip(positions, records, strict=True))
        filled = [position for position, record in chunks.items() if record.summary["cells"]]
        lost = missing_chunks(context.store, context.variables, filled) if context.store else set()
        if not lost:
            return Blend(context, chunks)
        for position in lost:
            runner.workspace.forget(chunk_record(*position))
    raise OSError(f"Chunks that the workers wrote to {context.store} are not there.")
