"""Grouping scattered cells of a large array, so that each group can be read as one small window."""

from __future__ import annotations

import numpy as np


def group_by_square(cells: np.ndarray, side: int) -> list[np.ndarray]:
    """Divide an array into squares of this side, and give the numbers of the `cells` in each square.

    `cells` has the shape (2, n): rows and columns, as 64-bit integers that are not negative. The squares come
    row after row, and the empty ones are left out. Within a square, the cells keep their order.
    """
    if not cells.shape[1]:
        return []
    square_rows, square_columns = cells // side
    square_keys = (square_rows << 32) + square_columns
    order = np.argsort(square_keys, kind="stable")
    group_starts = np.flatnonzero(np.diff(square_keys[order])) + 1
    return np.split(order, group_starts)
