"""Heights of exactly 0 that stand for no height at all.

Many programs and instruments write 0 where they have no value. But 0 is also a real height, on a coast or a
lake's shore. The two are told apart by the ground around them, which comes down to a real 0.
"""

from __future__ import annotations

import numpy as np

from distpu._geo.polylines import joined_to_previous
from distpu._io.points.table import RawTable

_NEIGHBOURS = 8
_MOST_GROUND, _MOST_JUDGED, _MOST_FOR_SLOPE = 50_000, 2000, 1000  # points
# The ground around a real 0 may differ from it by so many steps between the levels that the heights take,
_LEVELS = 1.5
# and by so many times both its own relief and what its usual slope adds on the way there.
_RELIEF = 2.0
_BESIDE_ZERO = 0.005  # of the range of the heights
_FEWEST_APART = 0.3  # of a table's zeros: if fewer stand apart, they are steep places on a real coast


def stand_apart(places: np.ndarray, ground: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """At which of the places a height of 0 would be at odds with the `heights` of the `ground` around."""
    from scipy.spatial import KDTree

    stride = len(ground) // _MOST_GROUND + 1
    ground, heights = ground[::stride], heights[::stride]
    levels = np.unique(heights)
    if len(levels) < 2:  # one level and 0 may well be two contours
        return np.zeros(len(places), bool)
    tree, neighbours = KDTree(ground, balanced_tree=False), range(1, min(_NEIGHBOURS, len(ground)) + 1)

    some = np.arange(0, len(ground), len(ground) // _MOST_FOR_SLOPE + 1)
    runs, near = tree.query(ground[some], neighbours)
    rises = np.abs(heights[near] - heights[some, None])
    is_sloping = (rises > 0) & (runs > 0)
    slope = np.median(rises[is_sloping] / runs[is_sloping]) if is_sloping.any() else 0.0

    distances, near = tree.query(places, neighbours)
    around = heights[near]
    relief = np.ptp(around, axis=1) + slope * distances[:, 0]
    return np.abs(around).min(axis=1) > _LEVELS * np.median(np.diff(levels)) + _RELIEF * relief


def count_placeholders(table: RawTable) -> int:
    """About how many of a table's heights are zeros that stand apart."""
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
    """For a format in which 0 is the default. A line that lies at 0 is judged as a whole."""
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
