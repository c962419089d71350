"""Points in key order, each marked with the depth from which it is seen.

Every cell has one *delegate*, chosen from its children's. A patch takes distant support from delegates
alone, so it needs ever fewer points the further it looks. That rule is the same however the data is cut
into tiles, which is why tiling never changes the surface.
"""

from typing import NamedTuple

import numpy as np

from distpu._numerics.chart import Chart
from distpu._numerics.compiler import compiled

CROWD = 48  # no patch's own ball holds more points than this
SIGHT = 10.0  # a point is seen from at most this many sides of the cell that it stands for


class Cloud(NamedTuple):
    keys: np.ndarray
    points: np.ndarray  # working coordinates
    values: np.ndarray
    variance: np.ndarray  # of each value, where the user gave it; else 0
    rank: np.ndarray  # the depth of the largest cell whose delegate this point is
    crowded: np.ndarray  # the depth of the smallest cell around it with more than CROWD points

    def take(self, rows: np.ndarray | slice) -> "Cloud":
        if isinstance(rows, slice):
            return Cloud(*(column[rows] for column in self))
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Cloud(*(column.take(rows, axis=0) for column in self))

    def seen_from(self) -> np.ndarray:
        """The shallowest depth at which each point matters: as a delegate, or as one of only a few."""
        return np.minimum(self.rank, self.crowded + 1)


def join(clouds: list[Cloud]) -> Cloud:
    """One cloud from several that share no point."""
    joined = Cloud(*(np.concatenate(columns) for columns in zip(*clouds, strict=True)))
    return joined.take(key_order(joined.keys, joined.points))


def key_order(keys: np.ndarray, *tiebreaks: np.ndarray) -> np.ndarray:
    """Sort by key, then by the columns of the other arrays, so that the input's order leaves no trace."""
    order = (
        np.argsort(keys, kind="stable" if np.mean(keys[1:] >= keys[:-1]) > 0.9 else None)
        if len(keys) > 1
        else np.arange(len(keys))
    )
    same = np.diff(keys[order]) == 0
    tied = np.flatnonzero(np.r_[same, False] | np.r_[False, same])
    if len(tied):
        rows = order[tied]
        columns = np.column_stack([column[rows] for column in tiebreaks]).T
        order[tied] = rows[np.lexsort((*columns[::-1], keys[rows]))]
    return order


def index(
    chart: Chart, points: np.ndarray, values: np.ndarray, variance: np.ndarray, depth: int = 0, merge: int = 0
) -> tuple[Cloud, int]:
    """Sort and rank all the points of one cell at `depth`. Also count the repeats that disagreed.

    Repeated positions become their mean. So do all the points of each cell at depth `merge`, if given.
    """
    keys = chart.locate(points)
    order = key_order(keys, points, values, variance)
    keys, points, values, variance = keys[order], points.take(order, axis=0), values[order], variance[order]
    # On a plane or the sphere the deepest cell is a billionth of the root, too fine to tell from a point.
    repeat = keys[1:] == keys[:-1]
    if chart.axes > 2:
        repeat &= (points[1:] == points[:-1]).all(axis=1)
    conflicts = int(np.sum(repeat & (values[1:] != values[:-1])))
    if merge:
        repeat = np.diff(keys // chart.key_span(merge)) == 0
    if repeat.any():
        starts = np.flatnonzero(np.r_[True, ~repeat])
        points, values, variance = _average(starts, points, values, variance)
        keys = keys[starts]
    crowded = np.full(len(keys), max(depth - 1, -1), np.int8)
    _mark_crowds(keys, chart.axes, chart.max_depth, crowded)
    cloud = Cloud(keys, points, values, variance, np.full(len(keys), chart.max_depth + 1, np.int8), crowded)
    elect(chart, cloud, depth)
    return cloud, conflicts


def _average(
    starts: np.ndarray, points: np.ndarray, values: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Means of runs of rows, weighted by their precision. Equal rows keep their exact value."""
    run = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(values)))
    least = np.minimum.reduceat(variance, starts)
    weight = np.divide(least[run], variance, out=np.ones(len(values)), where=variance > 0)
    total = np.add.reduceat(weight, starts)
    table = np.column_stack([points, values])
    mean = (
        table[starts]
        + np.add.reduceat((table - table[starts][run]) * weight[:, None], starts) / total[:, None]
    )
    return np.ascontiguousarray(mean[:, :-1]), mean[:, -1].copy(), least / total


def elect(chart: Chart, cloud: Cloud, top: int) -> None:
    """Choose the delegates of all cells down from depth `top`, among those already chosen below."""
    _elect(cloud.keys, chart.axes, chart.max_depth, top, cloud.rank)


@compiled
def _elect(keys: np.ndarray, axes: int, max_depth: int, top: int, rank: np.ndarray) -> None:
    """Of its children's delegates, a cell takes the one nearest its centre."""
    standing = np.arange(len(keys))
    positions = np.zeros((len(keys), axes), np.int64)
    for i in range(len(keys)):
        for axis in range(axes):
            for bit in range(max_depth):
                positions[i, axis] |= (keys[i] >> bit * axes + axis & 1) << bit
    count = len(keys)
    for depth in range(max_depth, top - 1, -1):
        below = max_depth - depth
        kept, cell, nearest = 0, -1, 0.0
        for place in range(count):
            i = standing[place]
            if rank[i] > depth + 1:
                continue
            squared = 0.0
            for axis in range(axes):
                squared += ((positions[i, axis] & (1 << below) - 1) - (1 << below) / 2) ** 2
            if keys[i] >> below * axes != cell:
                cell, nearest = keys[i] >> below * axes, np.inf
                kept += 1
            if squared < nearest:
                standing[kept - 1], nearest = i, squared
        count = kept
        for place in range(count):
            rank[standing[place]] = min(rank[standing[place]], depth)


@compiled
def _mark_crowds(keys: np.ndarray, axes: int, max_depth: int, crowded: np.ndarray) -> None:
    for first in range(len(keys) - CROWD):
        differing = keys[first] ^ keys[first + CROWD]
        depth = max_depth
        while differing:
            differing >>= axes
            depth -= 1
        for i in range(first, first + CROWD + 1):
            crowded[i] = max(crowded[i], depth)


def within_sight(chart: Chart, cloud: Cloud, key: int, depth: int) -> Cloud:
    """The points that some patch or probe of a cell could use."""
    reach = SIGHT * chart.cell_side(np.arange(chart.max_depth + 2))
    # A probe moves from the cell to the data before it looks around, and so sees twice as far.
    return cloud.take(
        chart.beyond(key, depth, cloud.points) <= np.maximum(2 * reach[cloud.rank], reach[cloud.crowded + 1])
    )
