"""Heights of exactly 0 that stand for no height at all.

Many programs and instruments write 0 where they have no value. But 0 is also a real height, on a coast or a
lake's shore. The two are told apart by the ground around them, which comes down to a real 0.
"""

from __future__ import annotations

import numpy as np

from distpu._geo.polylines import joined_to_previous
from distpu._io.points.table import RawTable

_NEIGHBOURS = 8  # so many of the nearest points are the ground around a place
# Only samples are used, of at most so many points.
_MOST_GROUND = 50_000  # to stand for the ground
_MOST_JUDGED = 2000  # of the zeros, when they are only counted
_MOST_FOR_SLOPE = 1000  # to find the ground's usual slope
# The ground around a real 0 may differ from it by so many steps between the levels that the heights take,
_LEVEL_STEPS = 1.5
# and by so many times both its own relief and what its usual slope adds on the way there.
_RELIEF_FACTOR = 2.0
_BESIDE_ZERO = 0.005  # a height is near 0 within this share of the range of the heights
_FEWEST_APART = 0.3  # of a table's zeros: if fewer stand apart, they are steep places on a real coast


def stand_apart(places: np.ndarray, ground: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Say at which of the places a height of 0 would disagree with the `heights` of the `ground` around."""
    from scipy.spatial import KDTree

    stride = len(ground) // _MOST_GROUND + 1
    ground, heights = ground[::stride], heights[::stride]
    levels = np.unique(heights)
    if len(levels) < 2:  # one level and 0 may well be two contours
        return np.zeros(len(places), bool)
    tree = KDTree(ground, balanced_tree=False)
    neighbours = range(1, min(_NEIGHBOURS, len(ground)) + 1)

    some = np.arange(0, len(ground), len(ground) // _MOST_FOR_SLOPE + 1)
    runs, near = tree.query(ground[some], neighbours)
    rises = np.abs(heights[near] - heights[some, None])
    is_sloping = (rises > 0) & (runs > 0)
    slope = np.median(rises[is_sloping] / runs[is_sloping]) if is_sloping.any() else 0.0

    distances, near = tree.query(places, neighbours)
    around = heights[near]
    relief = np.ptp(around, axis=1) + slope * distances[:, 0]
    allowed = _LEVEL_STEPS * np.median(np.diff(levels)) + _RELIEF_FACTOR * relief
    return np.abs(around).min(axis=1) > allowed


def count_placeholders(table: RawTable) -> int:
    """Estimate how many of a table's heights are zeros that stand apart from the ground around them."""
    is_zero = table.values == 0
    zeros = np.flatnonzero(is_zero)
    if not 0 < len(zeros) < len(table) or table.points.shape[1] != 2:
        return 0
    beside_zero = table.values[np.abs(table.values) < _BESIDE_ZERO * np.ptp(table.values)]
    if min(np.count_nonzero(beside_zero < 0), np.count_nonzero(beside_zero > 0)) >= len(zeros):
        return 0  # 0 is no more common than the heights on both sides of it
    judged = zeros[:: len(zeros) // _MOST_JUDGED + 1]
    share = stand_apart(table.points[judged], table.points[~is_zero], table.values[~is_zero]).mean()
    return round(share * len(zeros)) if share >= _FEWEST_APART else 0


def without_placeholders(table: RawTable, reason: str) -> RawTable:
    """Drop the zeros that stand apart from the ground, for a format whose default height is 0.

    A line that lies at 0 is judged as a whole: it is dropped if most of its vertices stand apart.
    """
    is_zero = table.values == 0
    if is_zero.all() or not is_zero.any():
        return table
    is_apart = np.zeros(len(table), bool)
    is_apart[is_zero] = stand_apart(table.points[is_zero], table.points[~is_zero], table.values[~is_zero])
    if table.vertex is not None:
        starts = ~joined_to_previous(table.vertex) | (is_zero != np.roll(is_zero, 1))
        run = np.cumsum(starts) - 1
        is_apart = (np.bincount(run, is_apart) > np.bincount(run) / 2)[run]
    return table.without(is_apart, reason, is_a_guess=True)
