"""The tasks of the write stage that write a file in parallel.

A *block* is a rectangle of cells, and one task writes it, as soon as its chunks are done. For a GeoTIFF, the
task compresses the block into its record, and a last task joins those into one file. A *mosaic* is a VRT file
with a folder of GeoTIFFs, its *tiles*; there each block becomes one tile. A job in parts writes a zarr store
this way too, with a block for each of the store's chunks.

An update *keeps* the file of a block whose cells have not changed.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distpu._geo.grid import Grid
from distpu._geo.tiling import Place, Tiling, Window, cut_to, edges_of, grid_of, tiles_on_multiples
from distpu._io.outputs import mosaic, zarr_store
from distpu._io.outputs.cf import Band
from distpu._io.outputs.chunks import Chunks, ReadWindow
from distpu._io.outputs.earlier import Earlier
from distpu._io.outputs.filled import bands_of, read_filled
from distpu._io.outputs.geotiff import LEAST_BLOCK, compress_block, needs_neighbours
from distpu._io.rasters.base import Raster
from distpu._io.store.destination import Destination
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import InMemory, Record, Ref, Workspace, unwrap
from distpu._runtime.graph import Round
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.writing.output import Output
from distpu._stages.writing.report import WRITE

_ATTEMPTS = 2  # the second is for any file that a crashed machine never put on its disk
_CHUNKS_SHARED_AT_ONCE = 256


class Result(NamedTuple):
    """The raster that a file is written from, or a part of it."""

    grid: Grid
    chunks: Chunks
    voided: Raster | InMemory | None = None  # the raster whose voids the chunks fill, if any
    under: Earlier | None = None  # in an update, the raster that has the cells of all other chunks

    @property
    def bands(self) -> Sequence[Band]:
        """List the file's bands. A filled raster stores z as its original does."""
        if self.voided is None:
            return self.chunks.bands
        return bands_of(unwrap(self.voided), [band.name for band in self.chunks.bands])

    @property
    def block_side(self) -> int:
        """Give the side of a block in cells, unless the user or an earlier store sets it."""
        return max(2 * self.chunks.side, LEAST_BLOCK)

    def reader(self, workspace: Workspace) -> ReadWindow:
        """Give a function that reads any window of any band."""
        read_chunks = partial(self.chunks.read, workspace, under=self.under.read if self.under else None)
        if self.voided is None:
            return read_chunks
        return partial(read_filled, unwrap(self.voided), read_chunks)


@dataclass(frozen=True)
class Blocks:
    """The blocks of a file, and the tasks that write those which need it."""

    destination: Destination
    result: Result
    windows: dict[Place, Window]
    names: dict[Place, str]  # of the blocks that have a task, in the order of the tasks: their files
    earlier_names: dict[Place, str]  # the files that an earlier raster has for these blocks, and for the kept
    round: Round


class Written(NamedTuple):
    """The blocks of a file, once they are written."""

    records: dict[Place, Record[Any]]  # of the tasks
    tiles: dict[str, Window]  # a mosaic's, by name
    kept: int  # the number of tiles or of zarr chunks that are an earlier raster's


def compress(workspace: Workspace, result: Result, place: Place) -> tuple[Any, Arrays]:
    """Compress one block of a GeoTIFF."""
    return compress_block(result.bands, result.reader(workspace), result.grid, result.block_side, place)


def write_tile(
    workspace: Workspace, result: Result, window: Window, url: str, earlier: Earlier | None
) -> tuple[Summary, Arrays]:
    """Write one tile of a mosaic, unless it is empty, or an `earlier` mosaic has the same."""
    read = result.reader(workspace)
    within = cut_to(window, result.grid.shape)
    names = [band.name for band in result.bands]
    if result.voided is None and "source" not in names and np.isnan(read("z", *within)).all():
        return {"size": 0}, {}
    if earlier and all(
        np.array_equal(read(name, *within), earlier.read(name, *within), True) for name in names
    ):
        return {"size": 0, "is_kept": True}, {}
    return {"size": mosaic.write_tile(url, result.grid, result.bands, read, window)}, {}


def write_chunk(
    workspace: Workspace, result: Result, window: Window, store: str, place: Place
) -> tuple[Summary, Arrays]:
    """Write one chunk of a zarr store."""
    read = result.reader(workspace)
    zarr_store.write_chunk(store, *place, {band.name: read(band.name, *window) for band in result.bands})
    return {}, {}


def share_chunks(
    workspace: Workspace, earlier: Earlier, store: str, names: list[tuple[Place, str]]
) -> tuple[Summary, Arrays]:
    """Give a zarr store these chunks of an earlier one. Each is a new place and an old name."""
    for (row, column), name in names:
        earlier.share_chunk(name, store, f"{row}.{column}")
    return {}, {}


def zarr_chunk_side(result: Result) -> int:
    """Give the side of a zarr store's chunks, if it is written in blocks. An update keeps the old one."""
    if result.under is None or max(result.under.chunk_shape) >= max(result.under.shape):
        return result.block_side
    return max(result.under.chunk_shape)


def plan_blocks(
    result: Result, output: Output, makers: Mapping[Place, str], unchanged: Collection[Place] = ()
) -> Blocks:
    """Make the tasks that write the blocks. Each comes after the tasks that make its chunks.

    `makers` names those tasks by chunk, and is empty if all are done. `unchanged` are the chunks that have
    their cells in `result.under`. Blocks that are known to be empty are left out, except in a GeoTIFF.
    """
    destination = output.destination
    assert destination is not None
    grid = result.grid
    tiling = _tiling_of(result, output)
    chunks_of_block = _chunks_by_block(result, tiling, result.chunks.refs, destination.format)
    if destination.format == "geotiff" or result.voided is not None:
        places = set(tiling.touching(*grid.window(0, 0, max(grid.shape))))
    else:
        places = {*chunks_of_block, *_chunks_by_block(result, tiling, unchanged, destination.format)}

    earlier = result.under
    if earlier is None and output.has_earlier and destination.format == "mosaic":
        earlier = Earlier.under(grid, result.bands, destination.url)
    earlier_names = _earlier_files(earlier, grid, tiling, places, destination.format)

    # A client's tiles all have the same size. Other blocks end where the raster does.
    windows = {
        place: tiling.whole_window(place) if output.tile_size else tiling.window(place, grid.shape)
        for place in places
    }
    names = {}
    tasks = []
    step: Any = {"geotiff": compress, "mosaic": write_tile, "zarr": write_chunk}[destination.format]
    for place in sorted(places):
        chunks = chunks_of_block.get(place, [])
        if place in earlier_names and not chunks:
            continue
        refs: dict[Place, Ref] = {chunk: result.chunks.refs[chunk] for chunk in chunks}
        part = result._replace(chunks=result.chunks._replace(refs=refs))
        window = windows[place]
        names[place] = mosaic.tile_name(place, destination.job)
        if output.tile_size:
            names[place] = mosaic.name_by_corner(grid_of(grid, window))
        arguments: tuple[Any, ...] = (part, place)
        if destination.format == "mosaic":
            url = f"{destination.new_tiles}/{names[place]}"
            arguments = (part, window, url, earlier if place in earlier_names else None)
        elif destination.format == "zarr":
            arguments = (part, window, f"{destination.records}/result.zarr", place)
        after = list(dict.fromkeys(makers[chunk] for chunk in chunks if chunk in makers))
        tasks.append(Task(f"block-{place[0]}-{place[1]}", arguments, after=after))
    return Blocks(destination, result, windows, names, earlier_names, Round(WRITE, step, tasks))


def _tiling_of(result: Result, output: Output) -> Tiling:
    if output.tile_size:
        return tiles_on_multiples(result.grid, output.tile_size)
    is_zarr = output.destination and output.destination.format == "zarr"
    side = zarr_chunk_side(result) if is_zarr else result.block_side
    return Tiling(side, side)


def _chunks_by_block(
    result: Result, tiling: Tiling, chunks: Collection[Place], format: str
) -> dict[Place, list[Place]]:
    """For each block, list those of the chunks that it reads."""
    shape = result.grid.shape
    # A GeoTIFF's block may read a few cells of the blocks to its north and west, for its overviews.
    north, west = needs_neighbours(shape, tiling.height) if format == "geotiff" else (False, False)
    members = defaultdict(list)
    for chunk in chunks:
        rows, columns = result.chunks.tiling.window(chunk, shape)
        read_by = cut_to(
            (slice(rows.start, rows.stop + north), slice(columns.start, columns.stop + west)), shape
        )
        for place in tiling.touching(*read_by):
            members[place].append(chunk)
    return dict(members)


def _earlier_files(
    earlier: Earlier | None, grid: Grid, tiling: Tiling, places: Collection[Place], format: str
) -> dict[Place, str]:
    """Give the name of the earlier raster's file for each block that has the very same window there."""
    if earlier is None:
        return {}
    chunk_shape = (min(tiling.height, grid.shape[0]), min(tiling.width, grid.shape[1]))
    if format == "zarr" and earlier.chunk_shape != chunk_shape:
        return {}
    files = earlier.files()
    edges = {place: edges_of(tiling.window(place, grid.shape)) for place in places}
    return {place: files[own] for place, own in edges.items() if own in files}


def finish_blocks(runner: Runner, blocks: Blocks, records: list[Record[Any]] | None = None) -> Written:
    """Write the blocks, unless their `records` are given. Write again any whose file is lost or cut short."""
    destination = blocks.destination
    alone = blocks.round._replace(tasks=[replace(task, after=()) for task in blocks.round.tasks])
    for _ in range(_ATTEMPTS):
        written = dict(zip(blocks.names, runner.run([alone])[0] if records is None else records, strict=True))
        lost = _lost_blocks(blocks, written)
        if not lost:
            break
        for place in lost:
            runner.workspace.forget(written[place].ref)
        records = None
    else:
        raise OSError(f"Tiles that the workers wrote to {destination.records} are not there.")

    kept = {
        place: name
        for place, name in blocks.earlier_names.items()
        if place not in written or written[place].summary.get("is_kept")
    }
    names = {}
    if destination.format == "zarr":
        _share_kept_chunks(runner, blocks, sorted(kept.items()))
    elif destination.format == "mosaic":
        new = {place: name for place, name in blocks.names.items() if written[place].summary["size"]}
        destination.drop_new_tiles(mosaic.tiles_in(destination.new_tiles).keys() - new.values())
        names = kept | new
    tiles = {names[place]: blocks.windows[place] for place in sorted(names)}
    return Written(written, tiles, len(kept))


def _lost_blocks(blocks: Blocks, written: Mapping[Place, Record[Any]]) -> list[Place]:
    destination = blocks.destination
    if destination.format == "zarr":
        store = f"{destination.records}/result.zarr"
        return list(
            written.keys() - zarr_store.written_chunks(store, [band.name for band in blocks.result.bands])
        )
    if destination.format == "geotiff":
        return []
    sizes = mosaic.tiles_in(destination.new_tiles)
    expected = {place: record.summary["size"] for place, record in written.items() if record.summary["size"]}
    return [place for place, size in expected.items() if sizes.get(blocks.names[place]) != size]


def _share_kept_chunks(runner: Runner, blocks: Blocks, kept: list[tuple[Place, str]]) -> None:
    store = f"{blocks.destination.records}/result.zarr"
    tasks = [
        Task(f"shared-{first}", (blocks.result.under, store, kept[first : first + _CHUNKS_SHARED_AT_ONCE]))
        for first in range(0, len(kept), _CHUNKS_SHARED_AT_ONCE)
    ]
    runner.map(WRITE, share_chunks, tasks)
