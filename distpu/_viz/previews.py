"""Small copies of large rasters, for pictures."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from distpu._geo.grid import Grid
from distpu._io.rasters.base import Raster
from distpu._io.rasters.gdal import GdalRaster, gdal_dataset

_WINDOW = 2048  # a whole number of chunks, so that none is decoded twice
_READERS = 4
_MOST_CELLS_SEARCHED = 25_000_000  # a larger GeoTIFF is read only through its overviews


class Extremes(NamedTuple):
    """The least and the greatest of some values. Both are NaN if there is none."""

    least: float
    greatest: float
    are_exact: bool = True  # if not, they are those of a thinned copy, and the true ones may lie further out

    @classmethod
    def of(cls, values: np.ndarray) -> Extremes:
        finite = values[np.isfinite(values)]
        if not finite.size:
            return cls(math.nan, math.nan)
        return cls(float(finite.min()), float(finite.max()))


def thinning(grid: Grid, most: int) -> tuple[int, int]:
    """Give the steps between rows and between columns that leave at most `most` of each."""
    return math.ceil(grid.shape[0] / most), math.ceil(grid.shape[1] / most)


def thinned_window(cells: slice, step: int) -> tuple[slice, slice]:
    """Give those of a run of cells that a thinned copy keeps, and where they go in the copy."""
    first, end = -(-cells.start // step), -(-cells.stop // step)  # both rounded up
    return slice(first * step, cells.stop, step), slice(first, end)


def thinned(raster: Raster, most: int) -> tuple[np.ndarray, Extremes]:
    """Give a copy with at most `most` rows and columns, north up, and the extremes of the whole raster.

    The raster is read window by window, so memory stays small however large it is.
    """
    grid = raster.grid
    row_step, column_step = thinning(grid, most)
    shape = math.ceil(grid.shape[0] / row_step), math.ceil(grid.shape[1] / column_step)
    if isinstance(raster, GdalRaster) and math.prod(grid.shape) > _MOST_CELLS_SEARCHED:
        overview = _through_overviews(raster, shape)
        return overview, Extremes.of(overview)._replace(are_exact=False)
    values = np.empty(shape)

    def copy(window: tuple[int, int]) -> tuple[float, float]:
        rows, columns = grid.window(*window, _WINDOW)
        cells = raster.read(rows, columns)
        from_rows, to_rows = thinned_window(rows, row_step)
        from_columns, to_columns = thinned_window(columns, column_step)
        first_row = from_rows.start - rows.start
        first_column = from_columns.start - columns.start
        values[to_rows, to_columns] = cells[first_row::row_step, first_column::column_step]
        return Extremes.of(cells)[:2]

    with ThreadPoolExecutor(_READERS) as pool:
        ends_of_windows = np.array(list(pool.map(copy, grid.windows(_WINDOW))))
    return values, Extremes.of(ends_of_windows)


def _through_overviews(raster: GdalRaster, shape: tuple[int, int]) -> np.ndarray:
    with gdal_dataset(raster.path, raster.member) as dataset:
        stored = dataset.read(raster.band, out_shape=shape, masked=True)
    values = stored.astype(np.float64).filled(np.nan) * raster.scale + raster.offset
    values[~np.isfinite(values)] = np.nan
    return values[:: -1 if raster.south_up else 1, :: -1 if raster.east_first else 1]
