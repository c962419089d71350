"""A grid's cells, divided into equal rectangles: the chunks of a raster, or the tiles of a mosaic."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

from distpu._errors import InputError
from distpu._geo.grid import Grid
from distpu._geo.spacing import Step
from distpu._wording import figure, spell

Place = tuple[int, int]  # the row and the column of a rectangle
Window = tuple[slice, slice]  # rows and columns of a grid
_WHOLE_TOLERANCE = 1e-6  # as a share of a cell


class Tiling(NamedTuple):
    """Rectangles of so many cells. They may begin before the grid does."""

    height: int
    width: int
    # The grid's first cell is in this row and column, as counted from the corner of rectangle 0, 0.
    top: int = 0
    left: int = 0

    def whole_window(self, place: Place) -> Window:
        """Give the cells of a rectangle, with those beyond the grid."""
        top = place[0] * self.height - self.top
        left = place[1] * self.width - self.left
        return slice(top, top + self.height), slice(left, left + self.width)

    def window(self, place: Place, shape: tuple[int, int]) -> Window:
        """Give the cells that a rectangle has in a grid of this shape."""
        return cut_to(self.whole_window(place), shape)

    def touching(self, rows: slice, columns: slice) -> list[Place]:
        """List the rectangles that hold any of these cells, row by row."""
        if rows.stop <= rows.start or columns.stop <= columns.start:
            return []
        down = range((rows.start + self.top) // self.height, (rows.stop - 1 + self.top) // self.height + 1)
        across = range(
            (columns.start + self.left) // self.width, (columns.stop - 1 + self.left) // self.width + 1
        )
        return list(itertools.product(down, across))


def cut_to(window: Window, shape: tuple[int, int]) -> Window:
    """Give the part of a window that lies in a grid of this shape. It may have no cells."""
    rows, columns = (
        slice(min(max(span.start, 0), cells), min(max(span.stop, 0), cells))
        for span, cells in zip(window, shape, strict=True)
    )
    return rows, columns


def moved(window: Window, down: int, across: int) -> Window:
    rows, columns = window
    return slice(rows.start + down, rows.stop + down), slice(columns.start + across, columns.stop + across)


def shape_of(window: Window) -> tuple[int, int]:
    rows, columns = window
    return rows.stop - rows.start, columns.stop - columns.start


def edges_of(window: Window) -> tuple[int, int, int, int]:
    """Give a window's top, bottom, left and right. Unlike slices, those can be a dictionary's key."""
    rows, columns = window
    return rows.start, rows.stop, columns.start, columns.stop


def grid_of(grid: Grid, window: Window) -> Grid:
    """Give a window as a grid of its own. It may reach beyond the grid."""
    rows, columns = window
    west = grid.west + columns.start * grid.dx
    north = grid.north - rows.start * grid.dy
    return replace(grid, west=west, north=north, shape=shape_of(window))


def corner_in(grid: Grid, other: Grid) -> tuple[int, int] | None:
    """Give the row and the column that a grid's first cell has in another. None if their cells differ."""
    corner = _in_cells(grid, other.north - grid.north, grid.west - other.west)
    has_same_cells = _in_cells(grid, other.dy * other.shape[0], other.dx * other.shape[1]) == other.shape
    return corner if has_same_cells else None


def tiles_on_multiples(grid: Grid, size: Step) -> Tiling:
    """Give the tiles of this size whose edges lie on its multiples. Refuse if those would cut cells."""
    side = size.in_units_of(grid.crs, "tile_size")
    shape = _in_cells(grid, side, side)
    if shape is None or min(shape) < 1:
        raise InputError(
            f"{spell('tile_size')} is {figure(side, 10)}, which is no whole number of cells of "
            f"{figure(grid.dx, 10)} x {figure(grid.dy, 10)}. Give a {spell('spacing')} that divides it."
        )
    corner = _in_cells(grid, -grid.north, grid.west)
    if corner is None:
        raise InputError(
            f"{spell('tile_size')} puts the tiles' edges on its multiples, but the cells' edges are at "
            f"{figure(grid.west, 12)}, {figure(grid.north, 12)}, off the multiples of their own size. Give "
            f"{spell('bounds')} on such multiples, with pixel registration."
        )
    return Tiling(*shape, corner[0] % shape[0], corner[1] % shape[1])


def _in_cells(grid: Grid, down: float, across: float) -> tuple[int, int] | None:
    """Give two lengths as whole numbers of cells, or None if they are not."""
    rows, columns = down / grid.dy, across / grid.dx
    if max(abs(rows - round(rows)), abs(columns - round(columns))) > _WHOLE_TOLERANCE:
        return None
    return round(rows), round(columns)
