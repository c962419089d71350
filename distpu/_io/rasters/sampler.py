"""Reading a raster's value at any place, in a job's own coordinate system and heights.

A background is read in this way. The places are converted to the raster's rows and columns, and grouped into
windows, so that only the cells around them are read. The interpolated values are then converted to the job's
unit, sense and datum.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distpu._errors import InputError
from distpu._geo.conversion import Conversion, Frame, conversion_between
from distpu._geo.grid import Grid
from distpu._io.grouping import group_by_square
from distpu._io.rasters.base import Raster
from distpu._wording import figure, spell

_WINDOW = 1024  # cells along the side of a square whose places are read together
_KEPT_WHOLE = 4_000_000  # cells: a surface keeps all of a raster that has no more
_MOST_KEPT = 100_000_000  # cells that a surface may keep
_SAMPLES_PER_EXTENT = 10  # steps along each side, when an extent is converted to rows and columns
_SPARE_CELLS = 3  # are kept around that, for the interpolation
_LEAST_VALID_WEIGHT = 0.2  # beside nodata, the valid cells must have more than this of the bilinear weight


@dataclass(frozen=True, kw_only=True, eq=False)
class ArrayRaster(Raster):
    """A raster whose cells are an array in memory, with NaN for nodata."""

    values: np.ndarray

    def _read_in_file_order(self, rows: slice, cols: slice) -> tuple[np.ndarray, np.ndarray]:
        return self.values[rows, cols], np.isnan(self.values[rows, cols])


@dataclass(frozen=True, eq=False)
class RasterSampler:
    """A raster that can be asked for its value at `points`, which are rows of x and y in the job's CRS."""

    raster: Raster
    conversion: Conversion  # from the raster's frame to that of the points and of the answers
    fingerprint: str = ""
    offset: float | RasterSampler = 0.0  # is added to the answers; it may be a raster too
    has_auto_offset: bool = False  # whether the offset is still to be estimated

    def _in_cells(self, points: np.ndarray) -> np.ndarray:
        """Give the points' rows and columns, with the shape (2, n). A cell's centre has whole numbers."""
        grid = self.raster.grid
        x, y = self.conversion.source_positions(points).T
        east = x - grid.west
        if grid.geographic:  # a place up to half a cell west of the raster stays west of it
            with np.errstate(invalid="ignore"):
                east = (east + grid.dx / 2) % 360 - grid.dx / 2
        return np.array([(grid.north - y) / grid.dy, east / grid.dx]) - 0.5

    def at(self, points: np.ndarray) -> np.ndarray:
        """Interpolate the raster by cubic convolution, or bilinearly beside nodata.

        The value is NaN on nodata, and over half a cell beyond the raster's edge.
        """
        all_cells = self._in_cells(points)
        shape = np.array(self.raster.grid.shape)[:, None]
        inside = np.flatnonzero(((all_cells >= -1) & (all_cells <= shape)).all(axis=0))
        cells = np.clip(all_cells[:, inside], 0, shape - 1)
        corners = cells.astype(np.int64)  # of the four cells around each place, the north-western one
        values = np.full(len(points), np.nan)
        for group in group_by_square(corners, _WINDOW):
            group_corners = corners[:, group]
            # Cubic convolution needs one cell before the corner, and two after it.
            first = np.maximum(group_corners.min(axis=1) - 1, 0)
            end = group_corners.max(axis=1) + 3
            block = self.raster.read(slice(first[0], end[0]), slice(first[1], end[1]))
            block = np.pad(block, (1, 2), "reflect", reflect_type="odd")  # the slope goes on past the edge
            fractions = cells[:, group] - group_corners
            values[inside[group]] = _interpolate(block, group_corners - first[:, None], fractions)
        return self._with_offset(self._converted(values, all_cells), points)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Give the value of the cell that holds each point, not converted. It is NaN beyond the raster."""
        all_cells = np.floor(self._in_cells(points) + 0.5)
        shape = np.array(self.raster.grid.shape)[:, None]
        inside = np.flatnonzero(((all_cells >= 0) & (all_cells < shape)).all(axis=0))
        cells = all_cells[:, inside].astype(np.int64)
        values = np.full(len(points), np.nan)
        for group in group_by_square(cells, _WINDOW):
            rows, columns = cells[:, group]
            top = rows.min()
            left = columns.min()
            block = self.raster.read(slice(top, rows.max() + 1), slice(left, columns.max() + 1))
            values[inside[group]] = block[rows - top, columns - left]
        return values

    def _with_offset(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Add the offset to the values at these points. A raster of offsets must cover every value."""
        if not isinstance(self.offset, RasterSampler):
            return values + self.offset if self.offset else values
        offsets = self.offset.at(points)
        is_missing = np.isnan(offsets) & ~np.isnan(values)
        if is_missing.any():
            x, y = points[is_missing][0]
            raise InputError(
                f"The offset of {spell('background')} has no value at ({figure(x, 10)}, {figure(y, 10)}). "
                "Check that raster's coordinate system, or fill its voids."
            )
        return values + offsets

    def _centres(self, cells: np.ndarray) -> np.ndarray:
        """Convert rows and columns, with the shape (2, n), to rows of x and y in the raster's own CRS."""
        grid = self.raster.grid
        return np.column_stack([grid.x_of(cells[1]), grid.y_of(cells[0])])

    def _converted(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Convert the raster's own values at these rows and columns to the job's unit, sense and datum."""
        return self.conversion.heights(self._centres(cells), values)

    def shift_near_the_middle(self) -> list[float]:
        """Give what a shift of datum adds at the raster's middle, as `Conversion.shift_range` does."""
        zero_height = np.zeros(1)
        with contextlib.suppress(InputError):  # PROJ's grid may hold the survey, but not the middle
            middle = np.array(self.raster.grid.shape)[:, None] / 2
            return self.conversion.shift_range(zero_height, self._converted(zero_height, middle))
        return []

    def in_memory(self, extent: tuple[float, ...]) -> RasterSampler:
        """Copy the part that a surface needs into memory, with its heights converted and its offset added.

        `extent` is the west, south, east and north of the surface's points.
        """
        grid = self.raster.grid
        first, end = self._cells_to_keep(extent)
        if (end - first).prod() > _MOST_KEPT:
            raise InputError(
                f"A surface would have to keep {(end - first).prod():,} cells of {spell('background')}. "
                "Give a coarser one, or grid the points directly."
            )
        values = self.raster.read(slice(first[0], end[0]), slice(first[1], end[1]))
        for row in range(0, len(values), _WINDOW):  # in strips, since each cell's position takes room
            strip = values[row : row + _WINDOW]
            cells = np.indices(strip.shape).reshape(2, -1) + first[:, None] + [[row], [0]]
            converted = self._converted(strip.ravel(), cells)
            if self.offset:
                converted = self._with_offset(converted, self.conversion.positions(self._centres(cells)))
            strip[:] = converted.reshape(strip.shape)

        west = float(grid.west + first[1] * grid.dx)
        north = float(grid.north - first[0] * grid.dy)
        part = replace(grid, west=west, north=north, shape=values.shape)
        factor = self.conversion.xy_factor
        if factor != 1:
            part = replace(
                part, west=west * factor, north=north * factor, dx=grid.dx * factor, dy=grid.dy * factor
            )
        return RasterSampler.of_values(values, part, self.conversion.target.crs)

    def _cells_to_keep(self, extent: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Give the first row and column that a surface keeps, and the row and column after its last.

        It keeps all of a small raster. Of a large one, it keeps the extent and as much again on every side.
        """
        shape = np.array(self.raster.grid.shape)
        if shape.prod() <= _KEPT_WHOLE:
            return np.zeros(2, int), shape
        # A box is not a box in another CRS, so a lattice of places all over it is converted.
        lower, upper = np.reshape(extent, (2, 2))
        side = 3 * _SAMPLES_PER_EXTENT + 1
        shares = np.indices((side, side)).reshape(2, -1).T / _SAMPLES_PER_EXTENT - 1  # from -1 to 2
        cells = self._in_cells(lower + shares * (upper - lower))
        cells = cells[:, np.isfinite(cells).all(axis=0)]
        first = np.clip(cells.min(axis=1) - _SPARE_CELLS, 0, shape)
        end = np.clip(cells.max(axis=1) + (_SPARE_CELLS + 1), 0, shape)
        return first.astype(int), end.astype(int)

    @classmethod
    def of_values(cls, values: np.ndarray, grid: Grid, crs: Any) -> RasterSampler:
        """Make a sampler of values that are already in the job's unit, sense and datum, for the job's CRS."""
        raster = ArrayRaster(grid=grid, dtype=values.dtype, path=None, values=values)
        return cls(raster, conversion_between(Frame(grid.crs), Frame(crs), spell("background")))


def _interpolate(block: np.ndarray, corners: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """Interpolate a block of cells with Catmull-Rom weights, or bilinearly where those meet a NaN.

    Each place uses the 4 x 4 cells that begin at its row and column in `corners`. Its `fractions`, from 0 to
    1, are how far it lies from the second of those rows and columns to the third. Both have the shape (2, n).
    """
    t = fractions  # as in the usual formula
    twice_cubic_weights = [
        ((2 - t) * t - 1) * t,
        (3 * t - 5) * t * t + 2,
        ((4 - 3 * t) * t + 1) * t,
        (t - 1) * t * t,
    ]
    # Both have the shape (4 cells, 2 axes, n).
    cubic_weights = np.array(twice_cubic_weights) / 2
    linear_weights = np.array([0 * t, 1 - t, t, 0 * t])
    bicubic, bilinear_sum, valid_weight = np.zeros((3, t.shape[1]))
    for row, column in np.ndindex(4, 4):
        values = block[corners[0] + row, corners[1] + column]
        bicubic += cubic_weights[row, 0] * cubic_weights[column, 1] * values
        if 0 < row < 3 and 0 < column < 3:
            weight = np.where(np.isfinite(values), linear_weights[row, 0] * linear_weights[column, 1], 0.0)
            bilinear_sum += weight * np.nan_to_num(values)
            valid_weight += weight
    bilinear = bilinear_sum / np.where(valid_weight > _LEAST_VALID_WEIGHT, valid_weight, np.nan)
    return np.where(np.isnan(bicubic), bilinear, bicubic)
