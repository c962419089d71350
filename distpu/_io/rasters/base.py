"""What every opened raster offers, whichever library reads it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from distpu._geo.conversion import Frame
from distpu._geo.grid import Grid
from distpu._geo.units import ZAxis

EVERYTHING = slice(None)


@dataclass(frozen=True, kw_only=True, eq=False)
class Raster(ABC):
    """One band of a raster, seen north up. It holds no open file, so it can be pickled and shared."""

    grid: Grid
    dtype: np.dtype
    path: str | None
    nodata: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    units: str | None = None  # as the file spells them
    declared: ZAxis = ZAxis()  # by the band's own attributes, which come before the CRS's vertical axis
    xy_unit: str | None = None  # of a raster that has no CRS
    referred: tuple[str, ...] = ()  # other files that it is read from
    other_bands: tuple[str, ...] = ()  # or variables; by name, or else by number
    south_up: bool = False
    east_first: bool = False
    also_missing: float | None = None  # a stored value that the user says marks voids
    markers: tuple[float, ...] = ()  # stored values that were found to mark voids
    missing_from: float | None = None  # stored values of this size or more mark voids too

    @property
    def z_axis(self) -> ZAxis:
        own = self.declared
        return own if own.unit and not own.metres else own.over(ZAxis.of_crs(self.grid.crs))

    @property
    def frame(self) -> Frame:
        return Frame(self.grid.crs, self.z_axis, self.xy_unit)

    def with_nodata(self, value: float | None) -> Raster:
        if value is None:
            return self
        return replace(self, also_missing=value, nodata=value if self.nodata is None else self.nodata)

    def read(self, rows: slice = EVERYTHING, cols: slice = EVERYTHING) -> np.ndarray:
        """Give a window's true values as float64, with NaN for nodata."""
        stored, missing = self.read_masked(rows, cols)
        with np.errstate(invalid="ignore"):  # some files mark nodata with a signalling NaN
            values = stored.astype(np.float64)
        values[missing] = np.nan
        if (self.scale, self.offset) != (1.0, 0.0):
            values = values * self.scale + self.offset
        return values

    def read_masked(
        self, rows: slice = EVERYTHING, cols: slice = EVERYTHING
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give a window's values exactly as they are stored, and a mask of those that are nodata."""
        height, width = self.grid.shape
        top, bottom, row_step = rows.indices(height)
        left, right, col_step = cols.indices(width)
        if bottom <= top or right <= left:
            shape = len(range(top, bottom, row_step)), len(range(left, right, col_step))
            return np.empty(shape, self.dtype), np.empty(shape, bool)
        stored, missing = self._read_in_file_order(
            *self._in_file_order(slice(top, bottom), slice(left, right))
        )
        if self.dtype.kind == "f":
            missing |= ~np.isfinite(stored)
        if self.also_missing is not None:
            missing = missing | (stored == self.also_missing)
        for marker in self.markers:
            missing = missing | (stored == marker)
        if self.missing_from is not None:
            missing = missing | (np.abs(stored) >= self.missing_from)
        if self.south_up:
            row_step = -row_step
        if self.east_first:
            col_step = -col_step
        order = np.s_[::row_step, ::col_step]
        return np.array(stored[order], dtype=self.dtype, order="C"), np.ascontiguousarray(missing[order])

    def _in_file_order(self, rows: slice, cols: slice) -> tuple[slice, slice]:
        """Give the rows and columns at which the file has a window of the north-up raster."""
        height, width = self.grid.shape
        return (
            slice(height - rows.stop, height - rows.start) if self.south_up else rows,
            slice(width - cols.stop, width - cols.start) if self.east_first else cols,
        )

    @abstractmethod
    def _read_in_file_order(self, rows: slice, cols: slice) -> tuple[np.ndarray, np.ndarray]:
        """Give a window's stored values, and a mask of those that the file marks as nodata."""
