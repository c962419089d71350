"""Read the centres of a raster's valid cells as points, one window at a time.

One band or variable is read, and a note names a file's other bands. Cells that are nodata, masked or not
finite are counted. The size is limited as any raster's is: `open_raster` checks it from the header.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distpu._errors import InputError
from distpu._geo.bounds import Box
from distpu._geo.tiling import cut_to, shape_of
from distpu._io.points.cleaning import make_table
from distpu._io.points.files import File
from distpu._io.points.source import Piece, PointSource
from distpu._io.points.table import RawTable
from distpu._io.rasters.base import Raster
from distpu._io.rasters.gdal import GdalRaster
from distpu._io.rasters.labelled import LabelledRaster
from distpu._io.rasters.opening import open_raster
from distpu._options import ReadOptions
from distpu._wording import spell

# A multiple of the usual tile sizes, so that no tile is decompressed twice.
WINDOW_SIDE = 1024
_BANDS_NAMED = 8  # a note names at most this many of the other bands


@dataclass(frozen=True, eq=False)
class WindowPiece(Piece):
    raster: Raster
    rows: slice
    columns: slice
    nodata: float | None

    @property
    def bounds(self) -> Box:
        grid = self.raster.grid
        row_edges = np.array([self.rows.start, min(self.rows.stop, grid.shape[0])])
        column_edges = np.array([self.columns.start, min(self.columns.stop, grid.shape[1])])
        west, east = grid.west + grid.dx * column_edges
        north, south = grid.north - grid.dy * row_edges
        return west, south, east, north

    @property
    def size(self) -> int:
        return math.prod(shape_of(cut_to((self.rows, self.columns), self.raster.grid.shape)))

    def read(self, frame: Any = None) -> Iterator[RawTable]:
        grid, values = self.raster.grid, self.raster.read(self.rows, self.columns)
        yield _cell_centres(grid.x[self.columns], grid.y[self.rows], values, self.rows.start, self.nodata)


@dataclass(frozen=True, eq=False)
class MemoryWindowPiece(Piece):
    x: NDArray[np.float64]
    y: NDArray[np.float64]
    values: NDArray[np.float64]
    top: int  # the number of the raster's rows above this window
    nodata: float | None

    @property
    def in_memory(self) -> bool:
        return True

    def read(self, frame: Any = None) -> Iterator[RawTable]:
        yield _cell_centres(self.x, self.y, self.values, self.top, self.nodata)


@dataclass(frozen=True, eq=False)
class ChunkedWindowPiece(Piece):
    """A window of a raster whose values are a Dask array. They are computed only when the piece is read."""

    values: Any
    window: LabelledRaster  # describes the window, but does not hold its values
    x: NDArray[np.float64]
    y: NDArray[np.float64]
    top: int
    nodata: float | None

    @property
    def partition(self) -> Any:
        return self.values

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker is given the computed values, and must not be sent their graph as well.
        return ChunkedWindowPiece, (None, self.window, self.x, self.y, self.top, self.nodata)

    def read(self, frame: Any = None) -> Iterator[RawTable]:
        yield _cell_centres(self.x, self.y, self.window.holding(frame).read(), self.top, self.nodata)


def _cell_centres(
    x: NDArray[Any], y: NDArray[Any], values: NDArray[Any], top: int, nodata: float | None
) -> RawTable:
    rows, columns = np.nonzero(~np.isnan(values))
    points = {"x": x[columns], "y": y[rows], "z": values[rows, columns], "row": top + 1 + rows}
    return make_table(points, nodata, {"nodata cell": values.size - len(rows)}, {"cells": len(rows)})


def _check_not_points(raster: Raster) -> None:
    """Refuse a table of trajectories, whose numbered rows and columns could be mistaken for y and x."""
    is_netcdf = isinstance(raster, LabelledRaster) and raster.engine == "netcdf4"
    if not is_netcdf or raster.path is None:
        return
    from distpu._io.points.formats.hdf import declares_points

    if declares_points(File(raster.path, size=-1, version="")):
        raise InputError(
            f"{raster.path} holds points by its featureType, not a raster. Give it a name that ends in .nc."
        )


def open_cells(source: Any, options: ReadOptions) -> PointSource:
    raster = open_raster(source, None if options.z is None else str(options.z), options.crs is not None)
    _check_not_points(raster)
    grid = raster.grid
    width = min(grid.shape[1], WINDOW_SIDE)
    height = WINDOW_SIDE**2 // width
    windows = [
        (slice(top, top + height), slice(left, left + width))
        for top in range(0, grid.shape[0], height)
        for left in range(0, grid.shape[1], width)
    ]
    pieces: list[Piece] = []
    contents = hashlib.sha256(f"{grid.crs}".encode())
    for rows, columns in windows:
        if raster.path is not None:
            pieces.append(WindowPiece(raster, rows, columns, options.nodata))
            continue
        if isinstance(raster, LabelledRaster) and raster.is_chunked:
            values, window = raster.chunked_window(cut_to((rows, columns), grid.shape))
            pieces.append(
                ChunkedWindowPiece(values, window, grid.x[columns], grid.y[rows], rows.start, options.nodata)
            )
            contents.update(f"{values.name} {window.grid.bounds} {window.scale} {window.offset}".encode())
            continue
        arrays = grid.x[columns], grid.y[rows], raster.read(rows, columns)
        for array in arrays:
            contents.update(array.tobytes())
        pieces.append(MemoryWindowPiece(*arrays, rows.start, options.nodata))

    z_name = getattr(raster, "variable", None) or f"band {getattr(raster, 'band', 1)}"
    notes, warnings = [], []
    if isinstance(raster, GdalRaster):
        warnings = [f"{raster.path} {doubt}" for doubt in raster.doubts]
        if raster.other_bands and options.z is None and "z_std" not in raster.other_bands:
            others = ", ".join(raster.other_bands[:_BANDS_NAMED])
            if len(raster.other_bands) > _BANDS_NAMED:
                others += " and more"
            notes = [f"Only the first band is read; {spell('z')} picks another: {others}."]
    return PointSource(
        pieces,
        grid.crs,
        columns={"x": "cell centre", "y": "cell centre", "z": z_name},
        notes=notes,
        warnings=warnings,
        fingerprint=contents.hexdigest()[:32],
        raster_grid=grid,
        with_errors=source if "z_std" in raster.other_bands and options.z in (None, "z") else None,
        z_axis=raster.z_axis,
        xy_unit=raster.xy_unit,
        referred=list(raster.referred),
    )
