"""The map of differences that `volume` draws, gathered one window at a time."""

from __future__ import annotations

import math

import numpy as np

from distpu._geo.grid import Grid

_MOST_CELLS = 1200  # along the preview's longer side


class Preview:
    """A thinned copy of the difference and of its standard deviation, for a picture.

    Both are in z's unit. The difference is positive where the ground lies above the base, for depths too.
    """

    def __init__(self, grid: Grid, rows: slice, columns: slice) -> None:
        """An empty preview of these rows and columns of the grid."""
        self._first_row = rows.start
        self._first_column = columns.start
        height = max(rows.stop - rows.start, 1)
        width = max(columns.stop - columns.start, 1)
        stride = math.ceil(max(height, width) / _MOST_CELLS)
        self._stride = stride

        shape = math.ceil(height / stride), math.ceil(width / stride)
        west = grid.west + columns.start * grid.dx
        north = grid.north - rows.start * grid.dy
        self.grid = Grid(west, north, stride * grid.dx, stride * grid.dy, shape, grid.crs)
        self.difference = np.full(shape, np.nan)
        self.std = np.zeros(shape)

    def cells_in(self, rows: slice, columns: slice) -> tuple[slice, slice]:
        """Say which of a window's rows and columns the preview has."""
        first_row = (self._first_row - rows.start) % self._stride
        first_column = (self._first_column - columns.start) % self._stride
        return slice(first_row, None, self._stride), slice(first_column, None, self._stride)

    def show(self, rows: slice, columns: slice, difference: np.ndarray, std: np.ndarray) -> None:
        """Copy in those cells of a window that `cells_in` has picked."""
        top = math.ceil((rows.start - self._first_row) / self._stride)
        left = math.ceil((columns.start - self._first_column) / self._stride)
        place = np.s_[top : top + std.shape[0], left : left + std.shape[1]]
        is_known = np.isfinite(difference)
        self.difference[place][is_known] = difference[is_known]
        self.std[place][is_known] = std[is_known]
