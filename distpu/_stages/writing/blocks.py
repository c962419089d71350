"""The tasks of the write stage that write a GeoTIFF or a mosaic in parallel.

A *block* is a square of a few chunks, and one task writes it. For a GeoTIFF, the task compresses the block
into its record, and a last task joins those into one file. A *mosaic* is a VRT file with a folder of
GeoTIFFs, its *tiles*; there each block becomes one tile.

The blend stage can start a block's task as soon as its chunks are done. `finish_blocks` does what is left.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from distpu._geo.grid import Grid
from distpu._io.outputs import mosaic
from distpu._io.outputs.cf import Band
from distpu._io.outputs.chunks import Chunks, ReadWindow
from distpu._io.outputs.filled import band_of, read_filled
from distpu._io.outputs.geotiff import LEAST_BLOCK, compress_block, needs_neighbours
from distpu._io.rasters.base import Raster
from distpu._io.store.destination import Destination
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import InMemory, Record, Workspace, unwrap
from distpu._runtime.runner import Runner, Sequel
from distpu._runtime.tasks import Task
from distpu._stages.blending.context import BlendContext, chunk_record
from distpu._stages.writing.report import WRITE

Place = tuple[int, int]  # the row and the column of a chunk or a block
_ATTEMPTS = 2  # the second is for any tile that a crashed machine never put on its disk


class Result(NamedTuple):
    """The raster that a file is written from, or a part of it."""

    grid: Grid
    chunks: Chunks
    voided: Raster | InMemory | None = None  # the raster whose voids the chunks fill, if any

    @property
    def bands(self) -> Sequence[Band]:
        """List the file's bands. A filled raster has only the one of its original."""
        if self.voided is None:
            return self.chunks.bands
        return [band_of(unwrap(self.voided))]

    @property
    def block_side(self) -> int:
        """Give the side of a block, in cells."""
        return max(2 * self.chunks.side, LEAST_BLOCK)

    def reader(self, workspace: Workspace) -> ReadWindow:
        """Give a function that reads any window of any band."""
        read_chunks = partial(self.chunks.read, workspace)
        if self.voided is None:
            return read_chunks
        return partial(read_filled, unwrap(self.voided), read_chunks)


def write_block(
    workspace: Workspace, result: Result, place: Place, tile_url: str | None
) -> tuple[Any, Arrays]:
    """Write one block as the mosaic's tile at `tile_url`. With no URL, compress it for a GeoTIFF."""
    read = result.reader(workspace)
    if tile_url is None:
        return compress_block(result.bands, read, result.grid, result.block_side, place)
    window = result.grid.window(*place, result.block_side)
    return {"size": mosaic.write_tile(tile_url, result.grid, result.bands, read, window)}, {}


def blocks_of(
    context: BlendContext,
    chunks: Sequence[Place],
    destination: Destination,
    voided: Raster | InMemory | None = None,
) -> tuple[list[Place], Sequel]:
    """List the blocks of the file, and the tasks that write them, each with the `chunks` that it waits for.

    A mosaic leaves out the blocks that are known to be empty.
    """
    grid = context.target.grid
    chunk_side = context.target.chunk
    bands = context.bands
    empty_result = Result(grid, Chunks(chunk_side, {}, bands), voided)
    is_mosaic = destination.format == "mosaic"

    chunks_across = empty_result.block_side // chunk_side
    north, west = (False, False) if is_mosaic else needs_neighbours(grid.shape, empty_result.block_side)
    members = defaultdict(list)  # for each block, the numbers of the chunks that it reads
    for number, (row, column) in enumerate(chunks):
        block_rows = {row // chunks_across, (row + north) // chunks_across}
        block_columns = {column // chunks_across, (column + west) // chunks_across}
        for place in itertools.product(block_rows, block_columns):
            members[place].append(number)
    blocks = sorted(members) if is_mosaic and voided is None else grid.windows(empty_result.block_side)

    tasks = []
    for place in blocks:
        refs = {chunks[number]: chunk_record(*chunks[number]) for number in members[place]}
        part = empty_result._replace(chunks=Chunks(chunk_side, refs, bands))
        url = f"{destination.new_tiles}/{mosaic.tile_name(place, destination.job)}" if is_mosaic else None
        tasks.append(Task(f"block-{place[0]}-{place[1]}", (part, place, url)))
    return blocks, Sequel(WRITE, write_block, tasks, needs=[members[place] for place in blocks])


def finish_blocks(
    runner: Runner,
    context: BlendContext,
    chunks: Sequence[Place],
    destination: Destination,
    voided: Raster | InMemory | None,
    written: Mapping[Place, Record[Any]] | None,
) -> Mapping[Place, Record[Any]]:
    """Write the blocks, unless they are already `written`, and give their records.

    A tile of a mosaic is written again if it is missing, or has another size than its record says.
    """
    blocks, writing = blocks_of(context, chunks, destination, voided)
    for _ in range(_ATTEMPTS):
        if written is None:
            written = dict(zip(blocks, runner.map(WRITE, write_block, writing.tasks), strict=True))
        if destination.format != "mosaic":
            return written
        sizes_on_disk = mosaic.tiles_in(destination.new_tiles)
        lost = []
        for place, task in zip(blocks, writing.tasks, strict=True):
            size_on_disk = sizes_on_disk.get(mosaic.tile_name(place, destination.job))
            if size_on_disk != written[place].summary["size"]:
                lost.append(task.name)
        if not lost:
            return written
        for name in lost:
            runner.workspace.forget(name)
        written = None
    raise OSError(f"Tiles that the workers wrote to {destination.new_tiles} are not there.")
