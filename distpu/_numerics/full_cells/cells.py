"""Sort the points of a rectangle by their cells, and measure each cell's distance from them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics.simd.compiler import compiled
from distpu._numerics.spatial.binning import order_by_cell_and_value


class CellPoints(NamedTuple):
    """Points that the reduce stage has left. Each may be the mean of several readings."""

    offsets: np.ndarray  # (point, 2): east and south of its cell's centre, in cells
    values: np.ndarray
    weights: np.ndarray  # in proportion to 1 / variance
    readings: np.ndarray  # how many it stands for
    noise: np.ndarray  # the variance of one of those readings; 0 if it is not known


class Rectangle(NamedTuple):
    """A rectangle of cells with their points. The cells are numbered row after row."""

    points: CellPoints  # sorted by cell
    starts: np.ndarray  # each cell's first point, and then the number of points
    rows: np.ndarray  # each sorted point's row in the input
    widths: np.ndarray  # for each row of cells: a cell's width on the ground, over its height
    columns: int

    @classmethod
    def of(cls, points: CellPoints, cells: np.ndarray, widths: np.ndarray, columns: int) -> Rectangle:
        """Sort points, given the number of the cell that each lies in."""
        starts = np.zeros(len(widths) * columns + 1, np.int64)
        np.cumsum(np.bincount(cells, minlength=len(starts) - 1), out=starts[1:])
        rows = order_by_cell_and_value(cells, starts, points.offsets, points.values)
        in_order = CellPoints(*(column.take(rows, axis=0) for column in points))
        return cls(in_order, starts, rows, widths, columns)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.widths), self.columns


@compiled
def distances(rectangle: Rectangle, is_wanted: np.ndarray, most: int) -> np.ndarray:
    """Give each wanted cell's distance from the nearest point, in heights of a cell.

    Only the points within `most` rows and columns are seen. The distance is infinite if there are none.
    """
    height, width = is_wanted.shape
    result = np.full((height, width), np.inf)
    offsets = rectangle.points.offsets
    for row in range(most, height - most):
        cell_width = rectangle.widths[row]
        for column in range(most, width - most):
            if not is_wanted[row, column]:
                continue
            least = np.inf  # squared
            for ring in range(most + 1):
                if least <= ((ring - 0.5) * min(cell_width, 1.0)) ** 2:
                    break
                for down in range(-ring, ring + 1):
                    step = 1 if abs(down) == ring else 2 * ring
                    for across in range(-ring, ring + 1, step):
                        cell = np.uint64((row + down) * width + column + across)
                        first, end = rectangle.starts[cell], rectangle.starts[cell + np.uint64(1)]
                        for i in range(np.uint64(first), np.uint64(end)):
                            east = (across + offsets[i, 0]) * cell_width
                            south = down + offsets[i, 1]
                            least = min(least, east * east + south * south)
            result[row, column] = math.sqrt(least)
    return result
