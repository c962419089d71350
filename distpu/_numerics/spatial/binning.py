"""Find the raster cell that each point lies in, and sort the points of each cell by value.

A job uses this to reduce a dense survey to one point for each cell, and to draw the footprint of a source.

A cell is named by its *key*, a 64-bit integer that holds the row in its upper half and the column in its
lower half. Keys do not depend on the raster's size, so points can be binned before the survey's extent is
known. A *block* is a square of BLOCK_SIDE x BLOCK_SIDE cells.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics.simd.compiler import compiled, inlined

# The side of a block, in cells. The cells of a block are always reduced together. It is a power of two.
BLOCK_SIDE = 8
# This share of a cell is added before a position is rounded down, so that 0.3 / 0.1 counts as 3.
_SLACK = 1e-6
# Rows and columns reach this far each way from the corner. A key adds it to both, so neither is negative.
_INDEX_OFFSET = 1 << 30
_COLUMN_BITS = 32
_COLUMN_MASK = (1 << _COLUMN_BITS) - 1
# 2⁶⁴ divided by the golden ratio, which is the multiplier of Fibonacci hashing.
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class Binning(NamedTuple):
    """A raster's cells, counted east and south from a corner. Each cell includes its west and north edges.

    The corner and the cell sizes are in the user's coordinates.
    """

    west: float
    north: float
    dx: float
    dy: float
    turn: float = math.inf  # the number of columns in 360° of longitude; infinite on a plane
    # The raster's far edges, in cells from the corner. A point on one of them belongs to the cell inside.
    east_edge: float = math.inf
    south_edge: float = math.inf

    def keys(self, points: np.ndarray) -> np.ndarray:
        """Give the key of the cell that holds each of the points (n, 2)."""
        return _keys(points, np.array(self, float))

    def corners(self, keys: np.ndarray) -> np.ndarray:
        """Give the x and y of each cell's north-west corner, as (n, 2)."""
        row, column = rows_and_columns(keys)
        return np.column_stack([self.west + column * self.dx, self.north - row * self.dy])

    def within(self, points: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """Give each point's offset from its cell's corner, in cells: x from 0 to 1, and y from 0 to -1."""
        offsets = points - corners
        # Each column is divided alone, since NumPy is slow to broadcast along so short an axis.
        offsets[:, 0] /= self.dx
        offsets[:, 1] /= self.dy
        if self.turn < math.inf:
            whole_turns = np.rint((offsets[:, 0] - 0.5) / self.turn)
            offsets[:, 0] -= whole_turns * self.turn
        return offsets

    def on_an_edge(self, offsets: np.ndarray) -> np.ndarray:
        """Tell which of the offsets from `within` lie on their cell's west or north edge."""
        return (offsets[:, 0] < 2 * _SLACK) | (offsets[:, 1] > -2 * _SLACK)


def rows_and_columns(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the row and the column of each key. They are negative north and west of the corner."""
    rows = (keys >> _COLUMN_BITS) - _INDEX_OFFSET
    columns = (keys & _COLUMN_MASK) - _INDEX_OFFSET
    return rows, columns


def block_of(keys: np.ndarray) -> np.ndarray:
    """Give the key of each cell's block, which is the key of the block's north-west cell."""
    bits_within_block = ((BLOCK_SIDE - 1) << _COLUMN_BITS) | (BLOCK_SIDE - 1)
    return keys & ~bits_within_block


@inlined
def place_in_block(key: int) -> int:
    """Give a cell's number within its block, counted row after row."""
    return ((key >> _COLUMN_BITS) & (BLOCK_SIDE - 1)) * BLOCK_SIDE + (key & (BLOCK_SIDE - 1))


def scattered(keys: np.ndarray, bits: int) -> np.ndarray:
    """Hash each key to a number of `bits` bits, at most 16, by Fibonacci hashing."""
    products = keys.view(np.uint64) * _HASH_MULTIPLIER
    return (products >> np.uint64(64 - bits)).astype(np.uint16)


@compiled
def _keys(points: np.ndarray, binning: np.ndarray) -> np.ndarray:
    """Compute `Binning.keys`. `binning` holds the fields of a `Binning`, in their order."""
    west, north, dx, dy, turn, east_edge, south_edge = binning
    keys = np.empty(len(points), np.int64)
    for i in range(len(points)):
        across = (points[i, 0] - west) / dx + _SLACK
        down = (north - points[i, 1]) / dy + _SLACK
        if turn < math.inf:
            across %= turn
        if east_edge <= across < east_edge + 2 * _SLACK:
            across -= 1
        if south_edge <= down < south_edge + 2 * _SLACK:
            down -= 1
        column = math.floor(min(max(across, -_INDEX_OFFSET), _INDEX_OFFSET - 1))
        row = math.floor(min(max(down, -_INDEX_OFFSET), _INDEX_OFFSET - 1))
        keys[i] = ((row + _INDEX_OFFSET) << _COLUMN_BITS) | (column + _INDEX_OFFSET)
    return keys


@compiled
def number(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct keys in the order in which they first appear.

    Returns the number of each key, and the distinct keys. It uses a hash table with linear probing, which is
    five times as fast as a sort.
    """
    bits = 4
    while (1 << bits) < 3 * len(keys) // 2:  # so that the table is at most two thirds full
        bits += 1
    slots = np.zeros(1 << bits, np.int32)  # a key's number plus 1, or 0 in an empty slot
    numbers = np.empty(len(keys), np.int32)
    distinct = np.empty(len(keys), np.int64)
    count = 0
    for i in range(len(keys)):
        slot = np.int64((np.uint64(keys[i]) * _HASH_MULTIPLIER) >> np.uint64(64 - bits))
        while slots[slot] and distinct[slots[slot] - 1] != keys[i]:
            slot = (slot + 1) & (len(slots) - 1)
        if not slots[slot]:
            distinct[count] = keys[i]
            count += 1
            slots[slot] = count
        numbers[i] = slots[slot] - 1
    return numbers, distinct[:count]


@inlined
def _follows(points: np.ndarray, first: int, second: int) -> bool:
    """Tell whether row `first` comes after row `second`, when points are sorted by x and then by y."""
    if points[first, 0] != points[second, 0]:
        return points[first, 0] > points[second, 0]
    return points[first, 1] > points[second, 1]


@compiled
def order_by_cell_and_value(
    cells: np.ndarray, starts: np.ndarray, points: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Give the order that sorts the points by cell, and within each cell from the least value up.

    `cells` holds the number of each point's cell. Cell c begins at `starts[c]` in the result. Points with
    equal values are sorted by position, so that the result does not depend on the input's order.
    """
    rows = np.empty(len(cells), np.int64)
    sorted_values = np.empty(len(cells))

    # A counting sort brings the points of each cell together.
    next_free = starts.copy()
    for row in range(len(cells)):
        rows[next_free[cells[row]]] = row
        sorted_values[next_free[cells[row]]] = values[row]
        next_free[cells[row]] += 1

    # Shell's sort orders each cell, with the strides ..., 40, 13, 4, 1.
    for cell in range(len(starts) - 1):
        first, end = starts[cell], starts[cell + 1]
        stride = 1
        while 9 * stride < end - first:
            stride = 3 * stride + 1
        while stride:
            for i in range(first + stride, end):
                row = rows[i]
                value = sorted_values[i]
                j = i
                while j - stride >= first and (
                    sorted_values[j - stride] > value
                    or (sorted_values[j - stride] == value and _follows(points, rows[j - stride], row))
                ):
                    rows[j] = rows[j - stride]
                    sorted_values[j] = sorted_values[j - stride]
                    j -= stride
                rows[j] = row
                sorted_values[j] = value
            stride //= 3
    return rows
