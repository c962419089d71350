"""The raster that an update starts from, as seen on the grid of the new one."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from distpu._geo.grid import Grid
from distpu._geo.tiling import Tiling, Window, corner_in, cut_to, edges_of, moved, shape_of
from distpu._io.locations import filesystem, is_remote, read_bytes, write_atomically
from distpu._io.outputs import mosaic, zarr_store
from distpu._io.outputs.cf import Band
from distpu._io.outputs.chunks import empty_cells
from distpu._io.outputs.export import output_format
from distpu._io.rasters.gdal import describe_band, gdal_dataset
from distpu._io.rasters.opening import open_raster

Edges = tuple[int, int, int, int]  # the top, bottom, left and right of a window of the new grid


class Earlier(NamedTuple):
    """A finished zarr store or mosaic, whose cells coincide with those of a new grid."""

    url: str
    shape: tuple[int, int]
    # The new grid's first cell is at this row and column of the earlier raster.
    top: int
    left: int
    bands: Sequence[Band]

    @classmethod
    def under(cls, grid: Grid, bands: Sequence[Band], url: str) -> Earlier | None:
        """Open the raster at `url`. Give None if it has other cells than the grid, or has lost a tile."""
        if output_format(url) == "mosaic":
            on_disk = mosaic.tiles_in(mosaic.tiles_folder(url))
            if not all(on_disk.get(name) for name in mosaic.listed_tiles(url).values()):
                return None
        own = open_raster(url, "z").grid
        corner = corner_in(grid, own)
        return None if corner is None else cls(url, own.shape, *corner, bands)

    def read(self, name: str, rows: slice, columns: slice) -> np.ndarray:
        """Give a window of the new grid. It is empty where this raster does not reach."""
        values = empty_cells(next(band for band in self.bands if band.name == name), (rows, columns))
        own = cut_to(moved((rows, columns), self.top, self.left), self.shape)
        if min(shape_of(own)):
            if output_format(self.url) == "zarr":
                stored = zarr_store.read_window(self.url, name, *own)
            else:
                with gdal_dataset(self.url) as mosaic_file:
                    stored = describe_band(mosaic_file, self.url, name).read(*own)
            values[moved(own, -self.top - rows.start, -self.left - columns.start)] = stored
        return values

    @property
    def chunk_shape(self) -> tuple[int, int]:
        """Give the rows and the columns of a zarr store's chunks."""
        rows, columns = zarr_store.read_metadata(self.url)["z/.zarray"]["chunks"]
        return rows, columns

    def files(self) -> dict[Edges, str]:
        """Give the name of each tile of a mosaic, or of each chunk that a store has of every band."""
        if output_format(self.url) == "mosaic":
            own = mosaic.listed_tiles(self.url)
        else:
            tiling = Tiling(*self.chunk_shape)
            places = zarr_store.written_chunks(self.url, [band.name for band in self.bands])
            own = {edges_of(tiling.window(place, self.shape)): f"{place[0]}.{place[1]}" for place in places}
        return {
            (top - self.top, bottom - self.top, left - self.left, right - self.left): name
            for (top, bottom, left, right), name in own.items()
        }

    def has_chunks_for(self, windows: Sequence[Window]) -> bool:
        """Say whether a zarr store has the chunks of all these windows of the new grid.

        For a mosaic, say yes.
        """
        if output_format(self.url) == "mosaic":
            return True
        tiling = Tiling(*self.chunk_shape, self.top, self.left)
        written = zarr_store.written_chunks(self.url, [band.name for band in self.bands])
        return all(written.issuperset(tiling.touching(*window)) for window in windows)

    def share_chunk(self, name: str, store: str, new_name: str) -> None:
        """Give another zarr store one of this one's chunks. On a disk it is linked, if it can be."""
        for band in self.bands:
            source, target = f"{self.url}/{band.name}/{name}", f"{store}/{band.name}/{new_name}"
            if is_remote(source):
                system, path = filesystem(source)
                system.cp_file(path, filesystem(target)[1])
                continue
            try:
                Path(target).unlink(missing_ok=True)
                os.link(source, target)
            except OSError:  # the file system has no links
                write_atomically(target, read_bytes(source))
