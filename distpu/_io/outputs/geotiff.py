"""Writing a cloud-optimised GeoTIFF in square blocks, which any worker can compress.

A block gives its tiles at full size, and those of each overview in which it still fills a tile. What is left
of the blocks is a much smaller raster, which gives the other overviews in the same way. Joining the blocks
only copies bytes.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, TypedDict

import numpy as np

from distpu._errors import InputError
from distpu._geo.crs import crs_label, horizontal
from distpu._geo.grid import Grid
from distpu._io.gdal_library import load_rasterio
from distpu._io.outputs import cf, overviews, tiff
from distpu._io.outputs.chunks import Chunks, ReadWindow
from distpu._io.rasters.gdal import ignoring_warnings
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Record, Workspace

TILE = 256
LEAST_BLOCK = 1024
_IN_MEMORY = Workspace(None)
# These are TIFF's codes for taking differences along a row before it is compressed.
_INTEGER_PREDICTOR = 2
_FLOAT_PREDICTOR = 3


class BlockSummary(TypedDict):
    sizes: list[list[list[list[int]]]]  # of its tiles, by level, band, row and column


Blocks = Mapping[tuple[int, int], Record[BlockSummary]]  # by row and column


def common_type(bands: Sequence[cf.Band]) -> np.dtype:
    """Give a data type that holds all the bands, since a GeoTIFF has only one."""
    return np.result_type(*(band.dtype for band in bands))


def compress_block(
    bands: Sequence[cf.Band], read: ReadWindow, grid: Grid, side: int, place: tuple[int, int]
) -> tuple[BlockSummary, Arrays]:
    """Compress the block at `place`, and give the sizes of its tiles and the arrays to keep.

    The arrays are the tiles' bytes for each band and level, and what is left of each band for the smaller
    overviews.
    """
    count = min(_levels_in(side), len(_shapes(grid.shape)))
    shapes = [grid.shape]
    for _ in range(count):
        shapes.append(overviews.half_of(shapes[-1]))
    own = [replace(grid, shape=shape).window(*place, side >> level) for level, shape in enumerate(shapes)]
    needed = [own[-1]]  # at each level, the block's own window and a few cells to its north and west
    for shape in reversed(shapes[:-1]):
        needed.insert(0, overviews.window_under(needed[0], shape))

    sizes: list[list[list[list[int]]]] = [[] for _ in range(count)]
    arrays = {}
    for band in bands:
        values = read(band.name, *needed[0])
        for level in range(count):
            top, left = (
                span.start - wider.start for span, wider in zip(own[level], needed[level], strict=True)
            )
            own_values = values[top:, left:]
            tiles = _compress(own_values.astype(common_type(bands), copy=False), band)
            across = math.ceil(own_values.shape[1] / TILE)
            sizes[level].append(np.reshape([len(tile) for tile in tiles], (-1, across)).tolist())
            arrays[f"{band.name}-{level}"] = np.frombuffer(b"".join(tiles), np.uint8)
            values = overviews.halve(values, band, shapes[level], needed[level + 1])
        arrays[band.name] = np.ascontiguousarray(values)
    return {"sizes": sizes}, arrays


def needs_neighbours(shape: tuple[int, int], side: int) -> tuple[bool, bool]:
    """Say whether `compress_block` reads cells to the north of a block of this side, and to its west."""
    rows, columns = (cells % 2 ** _levels_in(side) > 0 for cells in shape)
    return rows, columns


def write_geotiff(
    path: Path,
    grid: Grid,
    bands: Sequence[cf.Band],
    read: ReadWindow,
    attrs: Mapping[str, Any],
    workspace: Workspace = _IN_MEMORY,
    side: int = LEAST_BLOCK,
    ready: Blocks | None = None,
) -> None:
    """Write a raster with its overviews.

    `ready` are the blocks of this `side` that `compress_block` has already left in the workspace. Any other
    block is compressed here.
    """
    check_geotiff_holds(grid.crs)
    shapes = _shapes(grid.shape)
    blocks = dict(ready or {})
    levels: list[tuple[Blocks, int]] = []  # for each level: its blocks, and its number within them
    while len(levels) < len(shapes):
        reduced = replace(grid, shape=shapes[len(levels)])  # only its shape matters here
        for place in (each for each in reduced.windows(side) if each not in blocks):
            name = f"overviews-{len(levels)}-{place[0]}-{place[1]}"
            blocks[place] = workspace.keep(name, *compress_block(bands, read, reduced, side, place))
        blocks = dict(sorted(blocks.items()))
        level_count = min(_levels_in(side), len(shapes) - len(levels))
        levels += [(blocks, level) for level in range(level_count)]
        # What is left of these blocks is the raster from which the next levels are made.
        remainder = Chunks(TILE // 2, {place: block.ref for place, block in blocks.items()}, bands)
        read = partial(remainder.read, workspace)
        blocks = {}

    sizes = [_tile_sizes(*level) for level in levels]
    with path.open("wb") as file:
        file.write(tiff.header(_tags(grid, bands, attrs), list(map(tiff.Level, shapes, sizes))))
        for level in reversed(levels):
            _copy_tiles(workspace, bands, *level, file)


def _shapes(shape: tuple[int, int]) -> list[tuple[int, int]]:
    """Give the shapes of the raster and of its overviews, the last of which fits in one tile."""
    shapes = [shape]
    while max(shapes[-1]) > TILE:
        shapes.append(overviews.half_of(shapes[-1]))
    return shapes


def _levels_in(side: int) -> int:
    """Count the levels, the full size included, at which a block of this side fills at least one tile."""
    return (side // TILE).bit_length()


def _rows_of(blocks: Blocks) -> list[list[Record[BlockSummary]]]:
    rows = itertools.groupby(blocks, lambda place: place[0])
    return [[blocks[place] for place in places] for _, places in rows]


def _tile_sizes(blocks: Blocks, level: int) -> np.ndarray:
    """Give the sizes of all the tiles of one level, in the order of the file."""
    return np.block(
        [[np.array(each.summary["sizes"][level]) for each in row] for row in _rows_of(blocks)]
    ).ravel()


def _copy_tiles(
    workspace: Workspace, bands: Sequence[cf.Band], blocks: Blocks, level: int, file: BinaryIO
) -> None:
    """Copy the tiles of one level from the blocks to the file.

    A row of tiles runs through a whole row of blocks, so each block is loaded one row of tiles at a time.
    """
    for (number, band), row in itertools.product(enumerate(bands), _rows_of(blocks)):
        name = f"{band.name}-{level}"
        ends = [np.cumsum([0, *map(sum, block.summary["sizes"][level][number])]).tolist() for block in row]
        for tile_row in range(len(ends[0]) - 1):
            for block, block_ends in zip(row, ends, strict=True):
                byte_range = slice(block_ends[tile_row], block_ends[tile_row + 1])
                file.write(workspace.load(block.ref, byte_range, [name])[name].data)


@contextlib.contextmanager
def _in_memory(dtype: np.dtype, **profile: Any) -> Iterator[tuple[Any, bytearray]]:
    """Yield a new tiled TIFF in memory, and a buffer that will hold its bytes once it is closed."""
    rasterio = load_rasterio("Writing a GeoTIFF")
    layout = {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "interleave": "band"}
    predictor = _FLOAT_PREDICTOR if dtype.kind == "f" else _INTEGER_PREDICTOR
    packing = {"compress": "deflate", "zlevel": 1, "predictor": predictor}
    container = {"driver": "GTiff", "bigtiff": "no", "endianness": "little"}
    content = bytearray()
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as memory:
        # rasterio warns of unit cells with a corner at the origin, although GeoTIFF does keep them.
        with ignoring_warnings(rasterio.errors.NotGeoreferencedWarning):
            dataset = memory.open(dtype=dtype, **profile, **layout, **packing, **container)
        with dataset:
            yield dataset, content
        content += memory.getbuffer()


def _compress(values: np.ndarray, band: cf.Band) -> list[bytes]:
    """Give the compressed tiles of one band, row after row."""
    height, width = values.shape
    with _in_memory(values.dtype, height=height, width=width, count=1, nodata=band.nodata) as (
        dataset,
        content,
    ):
        dataset.write(values[None])
    file = bytes(content)
    tags = tiff.read_tags(file)
    spans = list(zip(tags[tiff.TILE_OFFSETS].numbers(), tags[tiff.TILE_SIZES].numbers(), strict=True))
    if not all(size for _, size in spans):  # GDAL only logs a write that fails while it closes a file
        raise MemoryError("GDAL could not compress a tile. It is probably out of memory.")
    return [tiff.framed(file[start : start + size]) for start, size in spans]


def _tags(grid: Grid, bands: Sequence[cf.Band], attrs: Mapping[str, Any]) -> dict[int, tiff.Tag]:
    """Give the file's tags. GDAL writes them, for a raster of one cell with the same corner."""
    from rasterio import Affine

    placing = {
        "crs": None if grid.crs is None else _as_stored(grid.crs),
        "transform": Affine.from_gdal(*grid.geotransform),
    }
    profile = {"height": 1, "width": 1, "count": len(bands), "nodata": bands[0].nodata, "sparse_ok": True}
    with _in_memory(common_type(bands), **profile, **placing) as (dataset, content):
        dataset.descriptions = [band.name for band in bands]
        dataset.units = [band.units or "" for band in bands]
        dataset.scales = [band.scale for band in bands]
        dataset.offsets = [band.offset for band in bands]
        dataset.update_tags(**cf.flatten_attrs(attrs, keep_numbers=False))
        for number, band in enumerate(bands, 1):
            dataset.update_tags(number, **band.meaning)
        dataset.update_tags(AREA_OR_POINT="Point" if grid.gridline else "Area")
    return tiff.read_tags(bytes(content))


def _as_stored(crs: Any) -> str:
    """Give the CRS as WKT. GeoTIFF cannot hold a projection in 3D, so there only the band says what z is."""
    is_projection_in_3d = crs.is_projected and not crs.is_compound
    return str((horizontal(crs) if is_projection_in_3d else crs).to_wkt())


def check_geotiff_holds(crs: Any) -> None:
    """Refuse a CRS that GeoTIFF cannot express. GDAL would put it in a second file, which would be lost."""
    if crs is None:
        return
    rasterio = load_rasterio("Writing a GeoTIFF")
    profile = {"driver": "GTiff", "height": 1, "width": 1, "count": 1, "dtype": "uint8"}
    placing = {"crs": _as_stored(crs), "transform": rasterio.Affine(2, 0, 0, 0, -2, 0)}
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as trial:
        trial.open(**profile, **placing).close()
        with trial.open() as file:
            kept = file.crs
    if not kept or (kept.is_projected, kept.is_geographic) != (crs.is_projected, crs.is_geographic):
        raise InputError(
            f"GeoTIFF cannot hold the coordinate system {crs_label(crs)}. Write .nc or .zarr instead."
        )
