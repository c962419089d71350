"""Sort points into Morton order, and mark each with the depth of the quadtree from which it is seen.

The index stage makes such a *cloud* of each tile's points. Every search for neighbours runs on a cloud.

Every quad that holds points has one *representative*, which it chooses among those of its children. A patch
takes its distant points from representatives alone. The further it looks, the larger the quads whose
representatives it sees, and so the fewer points it needs. That rule is the same however the data is cut into
tiles, which is why tiling never changes the surface.

A quad is *crowded* if it holds more than CROWD points. A search at some depth sees all the points of the
quads at that depth that are not crowded, and only the representatives of those that are.
"""

from typing import NamedTuple

import numpy as np

from distpu._numerics.simd.compiler import compiled
from distpu._numerics.spatial.coordinates import WorkingCoordinates

CROWD = 48  # a quad with more points than this is crowded
EXACT = -np.inf  # the variance of a point that no noise, given or tuned, applies to
HALO = 10.0  # a representative is seen from at most this many sides of its quad away
# If more than this share of the codes already follow in order, they go to NumPy's stable sort, which makes
# use of sorted runs.
_NEARLY_SORTED = 0.9


class Cloud(NamedTuple):
    """Points in Morton order. Each array has one row for each point."""

    codes: np.ndarray  # the Morton code of the deepest quad that holds the point
    points: np.ndarray  # in working coordinates
    values: np.ndarray
    variance: np.ndarray  # of each value; 0 where none is known, and EXACT for an exact point
    rank: np.ndarray  # the depth of the largest quad whose representative this point is
    crowded: np.ndarray  # the depth of the smallest crowded quad that holds the point

    def take(self, rows: np.ndarray | slice) -> "Cloud":
        """Select points by a slice, by row numbers or by a mask."""
        if isinstance(rows, slice):
            return Cloud(*(column[rows] for column in self))
        if rows.dtype == bool:
            rows = np.flatnonzero(rows)
        return Cloud(*(column.take(rows, axis=0) for column in self))

    def seen_from(self) -> np.ndarray:
        """Give the least depth at which each point is a representative, or its quad is not crowded."""
        return np.minimum(self.rank, self.crowded + 1)


def join(clouds: list[Cloud]) -> Cloud:
    """Make one cloud of several that share no point."""
    joined = Cloud(*(np.concatenate(columns) for columns in zip(*clouds, strict=True)))
    return joined.take(code_order(joined.codes, joined.points))


def code_order(codes: np.ndarray, *tiebreaks: np.ndarray) -> np.ndarray:
    """Give the order that sorts rows by code, and rows with equal codes by the columns of `tiebreaks`.

    The sorted rows then do not depend on the input's order.
    """
    if len(codes) <= 1:
        return np.arange(len(codes))
    is_nearly_sorted = np.mean(codes[1:] >= codes[:-1]) > _NEARLY_SORTED
    order = np.argsort(codes, kind="stable" if is_nearly_sorted else None)

    equals_next = np.diff(codes[order]) == 0
    repeated = np.flatnonzero(np.r_[equals_next, False] | np.r_[False, equals_next])
    if len(repeated):
        rows = order[repeated]
        columns = np.column_stack([column[rows] for column in tiebreaks]).T
        order[repeated] = rows[np.lexsort((*columns[::-1], codes[rows]))]
    return order


def index(
    coords: WorkingCoordinates,
    points: np.ndarray,
    values: np.ndarray,
    variance: np.ndarray,
    depth: int = 0,
    merge: int = 0,
) -> tuple[Cloud, np.ndarray, np.ndarray]:
    """Make a cloud of all the points of one quad at `depth`. `points` are in working coordinates.

    Points at the same position are replaced by their mean. If `merge` is given, so are all the points of
    each quad at that depth.

    Returns the cloud; the first row of the input that each of its points stands for; and the difference,
    each time that a position was repeated with another value.
    """
    codes = coords.locate(points)
    order = code_order(codes, points, values, variance)
    codes = codes[order]
    points = points.take(order, axis=0)
    values = values[order]
    variance = variance[order]

    # On a plane or the sphere the deepest quad is a billionth of the root, so equal codes count as one
    # position. With more axes, each axis has fewer bits of the code, and the positions must be compared.
    repeats_previous = codes[1:] == codes[:-1]
    if coords.axes > 2:
        repeats_previous &= (points[1:] == points[:-1]).all(axis=1)
    conflicts = np.diff(values)[repeats_previous & (values[1:] != values[:-1])]
    if merge:
        repeats_previous = np.diff(codes // coords.code_span(merge)) == 0
    if repeats_previous.any():
        starts = np.flatnonzero(np.r_[True, ~repeats_previous])
        points, values, variance = _average_runs(starts, points, values, variance)
        codes = codes[starts]
        order = np.minimum.reduceat(order, starts)

    # The quads above `depth` also hold points that are not given here. They count as crowded.
    crowded = np.full(len(codes), max(depth - 1, -1), np.int8)
    _mark_crowds(codes, coords.axes, coords.max_depth, crowded)
    rank = np.full(len(codes), coords.max_depth + 1, np.int8)  # at first no point represents any quad
    cloud = Cloud(codes, points, values, variance, rank, crowded)
    choose_representatives(coords, cloud, depth)
    return cloud, order, conflicts


def _average_runs(
    starts: np.ndarray, points: np.ndarray, values: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the mean position, the mean value and its variance, for each run of rows that begins at `starts`.

    The weights are 1 / variance, and the mean's variance is 1 / Σ (1 / variance). If the least variance in a
    run is 0 or EXACT, only the rows with that variance count, and they count equally.
    """
    run = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(values)))
    least_variance = np.minimum.reduceat(variance, starts)
    weights = (variance == least_variance[run]).astype(float)
    np.divide(least_variance[run], variance, out=weights, where=variance > 0)
    weights = np.maximum(weights, 0)
    total_weight = np.add.reduceat(weights, starts)

    # The mean is taken of the differences from a run's first row, so that equal rows keep their exact value.
    table = np.column_stack([points, values])
    first_rows = table[starts]
    summed_differences = np.add.reduceat((table - first_rows[run]) * weights[:, None], starts)
    means = first_rows + summed_differences / total_weight[:, None]
    return np.ascontiguousarray(means[:, :-1]), means[:, -1].copy(), least_variance / total_weight


def choose_representatives(coords: WorkingCoordinates, cloud: Cloud, top: int) -> None:
    """Choose the representatives of all quads at depth `top` and deeper, and write them into `cloud.rank`."""
    _choose_representatives(cloud.codes, coords.axes, coords.max_depth, top, cloud.rank)


@compiled
def _choose_representatives(codes: np.ndarray, axes: int, max_depth: int, top: int, rank: np.ndarray) -> None:
    """Go up from the deepest quads. Of its children's representatives, each takes that nearest its centre."""
    candidates = np.arange(len(codes))
    positions = np.zeros((len(codes), axes), np.int64)  # in sides of the deepest quad
    for i in range(len(codes)):
        for axis in range(axes):
            for bit in range(max_depth):
                positions[i, axis] |= ((codes[i] >> (bit * axes + axis)) & 1) << bit
    count = len(codes)
    for depth in range(max_depth, top - 1, -1):
        depths_below = max_depth - depth
        side = 1 << depths_below
        # The winners of this depth overwrite the start of `candidates`, one for each quad.
        winners = 0
        quad = -1
        least_squared = 0.0
        for candidate in range(count):
            i = candidates[candidate]
            if rank[i] > depth + 1:
                continue
            squared = 0.0  # the squared distance from the quad's centre
            for axis in range(axes):
                squared += ((positions[i, axis] & (side - 1)) - side / 2) ** 2
            own_quad = codes[i] >> (depths_below * axes)
            if own_quad != quad:
                quad = own_quad
                least_squared = np.inf
                winners += 1
            if squared < least_squared:
                candidates[winners - 1] = i
                least_squared = squared
        count = winners
        for candidate in range(count):
            rank[candidates[candidate]] = min(rank[candidates[candidate]], depth)


@compiled
def _mark_crowds(codes: np.ndarray, axes: int, max_depth: int, crowded: np.ndarray) -> None:
    """Raise each entry of `crowded` to the depth of the smallest crowded quad that holds its point.

    The codes are sorted. So a quad is crowded if it holds two points that are CROWD rows apart, and the
    leading bits that their codes share give the smallest such quad.
    """
    for first in range(len(codes) - CROWD):
        differing_bits = codes[first] ^ codes[first + CROWD]
        depth = max_depth
        while differing_bits:
            differing_bits >>= axes
            depth -= 1
        for i in range(first, first + CROWD + 1):
            crowded[i] = max(crowded[i], depth)


def within_halo(coords: WorkingCoordinates, cloud: Cloud, code: int, depth: int) -> Cloud:
    """Select the points that some patch or probe in the quad with this code and depth could use."""
    reach_by_depth = HALO * coords.quad_side(np.arange(coords.max_depth + 2))
    normals, offsets = coords.edges(code, depth)
    rows = _rows_within_reach(cloud.points, cloud.rank, cloud.crowded, reach_by_depth, normals, offsets)
    if len(rows) == len(cloud.codes):
        return cloud
    return cloud.take(rows)


@compiled
def _rows_within_reach(
    points: np.ndarray,
    rank: np.ndarray,
    crowded: np.ndarray,
    reach_by_depth: np.ndarray,
    normals: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """List the points that lie no further beyond any edge of a quad than they can be seen from.

    `normals` and `offsets` are those of `WorkingCoordinates.edges`.
    """
    rows = np.empty(len(points), np.int64)
    count = 0
    for i in range(len(points)):
        # A probe moves from the quad to the data before it looks around, and so sees twice as far.
        limit = max(2 * reach_by_depth[rank[i]], reach_by_depth[crowded[i] + 1])
        for edge in range(len(offsets)):
            beyond = -offsets[edge]
            for axis in range(points.shape[1]):
                beyond += normals[edge, axis] * points[i, axis]
            if beyond > limit:
                break
        else:  # no edge ruled the point out
            rows[count] = i
            count += 1
    return rows[:count]
