"""The blend stage: turn the fitted patches into the cells of a raster, with one task for each chunk.

This module is the driver's side: it works out which records each chunk needs, and makes the graph. The task
itself is in `chunk.py`. In the graph, each batch of patches feeds the chunks that it reaches. For a GeoTIFF
or a mosaic, each chunk in turn feeds the blocks of the file. For a zarr store, each task writes its own
chunk.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distpu._geo.crs import ground_per_unit
from distpu._geo.tiling import Place, Tiling
from distpu._io.outputs.chunks import Chunks
from distpu._io.outputs.export import READ_BY_GDAL
from distpu._io.outputs.zarr_store import written_chunks
from distpu._io.store.workspace import InMemory, Record, Ref
from distpu._numerics.spatial import boxes
from distpu._runtime.graph import Round
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.blending.chunk import ChunkInputs, blend_chunk
from distpu._stages.blending.context import BlendContext, ChunkSummary, chunk_record
from distpu._stages.filling.voids import VoidMap
from distpu._stages.fitting.fit import BatchSummary
from distpu._stages.fitting.select import Reaches
from distpu._stages.full_cells.stored import FullCells
from distpu._stages.indexing.shuffle import Part
from distpu._stages.planning.plan import Plan
from distpu._stages.products.overlay import Overlay
from distpu._stages.writing.blocks import Result, Written, finish_blocks, plan_blocks
from distpu._stages.writing.output import Output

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
    full: FullCells | None = None  # whose points are mostly missing from those records

    @classmethod
    def of(cls, plan: Plan) -> PointTiles:
        """Take the records of a plan's index. The overview has points everywhere, so its ball is infinite."""
        index = plan.index
        overview_centre = np.zeros((1, index.centres.shape[1]))
        centres = np.vstack([overview_centre, index.centres])
        radii = np.r_[math.inf, index.radii]
        full = plan.sheets.cells if plan.sheets else None
        return cls([index.overview, *index.details], centres, radii, plan.reach.holes, full)


@dataclass(frozen=True)
class Blending:
    """The tasks that make a raster's chunks."""

    context: BlendContext
    places: list[Place]  # of the chunks, in the order of their tasks
    fitting: Round | None  # None if the patches are fitted already
    chunks: Round

    @property
    def rounds(self) -> list[Round]:
        return [self.fitting, self.chunks] if self.fitting else [self.chunks]

    @property
    def makers(self) -> dict[Place, str]:
        """Give the name of each chunk's task."""
        return {place: chunk_record(*place) for place in self.places}


@dataclass(frozen=True)
class Blend:
    """The result of the blend stage."""

    context: BlendContext
    chunks: dict[Place, Record[ChunkSummary]]
    batches: Sequence[Record[BatchSummary]] = ()  # that were fitted on the way
    blocks: Written | None = None  # of the file, if they were written as their chunks came


def _tiles_near(
    context: BlendContext, tiles: PointTiles, near: np.ndarray, place: Place
) -> list[tuple[Ref, float]]:
    """List those of the `near` records that may have a point within the target's `max_distance` of a chunk.

    Each comes with a lower bound on its distance from the chunk, in working units. The nearest is first.
    """
    grid = context.target.grid
    max_distance = context.target.max_distance
    rows, columns = grid.window(*place, context.target.chunk)
    steps = np.linspace(0, 1, _SAMPLES_PER_SIDE)
    x = grid.x_of(columns.start + steps * (columns.stop - 1 - columns.start))
    y = grid.y_of(rows.start + steps * (rows.stop - 1 - rows.start))
    samples = context.coords.embed_grid(x, y)
    lattice = samples.reshape(_SAMPLES_PER_SIDE, _SAMPLES_PER_SIDE, -1)
    longest_steps = [np.linalg.norm(np.diff(lattice, axis=axis), axis=2).max() for axis in (0, 1)]
    slack = sum(longest_steps) * _SLACK_PER_STEP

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


def _within_reach(context: BlendContext, box: np.ndarray) -> np.ndarray:
    """Widen a chunk's box by the distance from which a point can give one of its cells a value."""
    grid = context.target.grid
    reach = context.target.max_distance * context.coords.unit / ground_per_unit(grid.crs)
    narrowing = math.cos(math.radians(min(np.abs(box[1::2]).max() + reach, 89))) if grid.geographic else 1.0
    return np.asarray(box + reach * np.array([-1 / narrowing, -1, 1 / narrowing, 1]))


def _batches_of_chunks(reaches: Reaches, places: list[Place]) -> list[list[int]]:
    """For each chunk, give the numbers of the batches that may reach it, in rising order."""
    chunks = boxes.around(np.reshape(places, (-1, 2)).astype(float), 0.0)
    rectangles = reaches.spans.reshape(-1, 2, 2).transpose(0, 2, 1).astype(float)
    return [np.unique(reaches.batches[rows]).tolist() for rows in boxes.meeting_each(chunks, rectangles)]


def _full_cells_by_chunk(context: BlendContext, full: FullCells) -> dict[Place, FullCells]:
    """Give the sheets that meet each chunk, for the chunks that meet any."""
    target = context.target
    rows, columns = target.grid.shape
    meeting = full.by_square(*target.centres(slice(0, rows), slice(0, columns)), target.chunk)
    return {place: full.only(sheets) for place, sheets in meeting.items()}


def plan_blend(
    context: BlendContext,
    patches: Round | Record[BatchSummary],
    reaches: Reaches,
    tiles: PointTiles | None = None,
    voids: VoidMap | InMemory | None = None,
    occupied: Mapping[Place, list[Part]] | None = None,
    overlay: Overlay | None = None,
) -> Blending:
    """Make the tasks that blend the cells near the points of `tiles`, or else the cells of `voids`.

    `patches` are the tasks that fit the batches, or the one batch of a saved surface. `occupied` lists, by
    chunk, the cells that hold points.
    """
    constraints = context.constraints
    footprints = constraints.footprints
    target = context.target
    # These give values even to a chunk that no patch reaches.
    fills_all = voids is None and bool(constraints.background or constraints.tin or footprints)
    is_anywhere = fills_all or reaches.near_points is None
    full = _full_cells_by_chunk(context, tiles.full) if tiles and tiles.full else {}
    places = (
        target.grid.windows(target.chunk) if is_anywhere else sorted({*(reaches.near_points or ()), *full})
    )
    overlaid = set()
    if overlay:
        tiling = Tiling(target.chunk, target.chunk)
        overlaid = overlay.chunks_under([*overlay.bodies, *overlay.tops], target.grid, tiling)
        places = sorted({*places, *overlaid})
    batches = dict(zip(places, _batches_of_chunks(reaches, places), strict=True))
    places = [place for place in places if fills_all or batches[place] or place in full or place in overlaid]

    rectangles = np.reshape([_box_of(context, *place) for place in places], (-1, 4))
    overlays = overlay.for_each(rectangles) if overlay else [None] * len(places)
    maybe_near = []
    if tiles:
        around_chunks = boxes.widened(boxes.of_rectangles(context.coords, rectangles), target.max_distance)
        maybe_near = boxes.meeting_each(around_chunks, boxes.around(tiles.centres, tiles.radii))
    task_context = replace(
        context, constraints=constraints._replace(sketch=(), shorelines=(), footprints=None)
    )
    tasks = []
    for number, place in enumerate(places):
        inputs = ChunkInputs(
            _tiles_near(context, tiles, maybe_near[number], place) if tiles else [],
            tiles.holes if tiles else None,
            voids,
            (occupied or {}).get(place, []),
            footprints.near(_within_reach(context, rectangles[number])) if footprints else [],
            full.get(place),
        )
        arguments = (task_context, *place, inputs, overlays[number])
        if isinstance(patches, Round):
            needs = [patches.tasks[batch].name for batch in batches[place]]
            tasks.append(Task(chunk_record(*place), arguments, needs=needs))
        else:
            tasks.append(Task(chunk_record(*place), (*arguments, patches)))
    fitting = patches if isinstance(patches, Round) else None
    return Blending(context, places, fitting, Round(BLEND, blend_chunk, tasks, is_drawn=True))


def blend(runner: Runner, blending: Blending, output: Output | None = None) -> Blend:
    """Run the graph. If the `output` is a GeoTIFF or a mosaic, its blocks are written on the way."""
    context = blending.context
    rounds = blending.rounds
    blocks = None
    if output and output.destination and output.destination.format in READ_BY_GDAL:
        refs = {place: runner.workspace.prefix + name for place, name in blending.makers.items()}
        result = Result(context.target.grid, Chunks(context.target.chunk, refs, context.bands))
        blocks = plan_blocks(result, output, blending.makers)
        rounds.append(blocks.round)

    for _ in range(_ATTEMPTS):
        records = runner.run(rounds)
        written = finish_blocks(runner, blocks, records.pop()) if blocks else None
        chunks = dict(zip(blending.places, records.pop(), strict=True))
        lost = _lost_from_store(context, chunks)
        if not lost:
            return Blend(context, chunks, records[0] if records else [], written)
        for place in lost:
            runner.workspace.forget(chunks[place].ref)
    raise OSError(f"Chunks that the workers wrote to {context.store} are not there.")


def _lost_from_store(context: BlendContext, chunks: Mapping[Place, Record[ChunkSummary]]) -> set[Place]:
    """Give the chunks that have cells, but are not in the zarr store that their tasks wrote to."""
    if context.store is None:
        return set()
    filled = {place for place, record in chunks.items() if record.summary["cells"]}
    return filled - written_chunks(context.store, context.variables)
