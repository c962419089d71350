"""Make one point of the many in a raster cell, so that a dense survey costs by the cell and not by the point.

This takes two steps. As each table is read, `condense` keeps the few lowest and highest points of each
crowded cell, and replaces the rest by their *moments*: the weighted sums of 1, x, y, z and their products.
Two such summaries add up to a third, so the result is the same however a cell's points were divided among
the pieces of the input. The reduce stage then gathers the summaries of each block of cells. `average` makes
one point of each crowded cell, and leaves the points that lie far from the rest for screening to judge.

In the moments, x and y are in cells from the cell's north-west corner. z is measured from a base value near
the cell's own, so that the sums keep their precision.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distpu._numerics.cleaning.curvature import curvature_bias
from distpu._numerics.simd.compiler import compiled
from distpu._numerics.spatial.binning import Binning, block_of, number, order_by_cell_and_value

SEVERAL = 4  # by default, a cell with at least this many points becomes one point
_END_POINTS = 3  # so many points are kept whole at each end of a cell's range of values
_WORTH_SUMMING = 2 * _END_POINTS + 4  # a table's cell with fewer points than this is not condensed

# Whether a table is worth condensing is judged from the cells whose keys have none of these bits: those in
# every fourth row and column. It is not if, in more than so many such cells, less than this share of the
# points lie in cells that are worth summing.
_SAMPLE_KEY_BITS = (3 << 32) | 3
_FEWEST_SAMPLED_CELLS = 100
_LEAST_SUMMED_SHARE = 0.3

_FAR_RANGES = 2.0  # a point stays a point if it is more than this many usual ranges from its cell's middle
_FEWEST_FOR_A_USUAL_RANGE = 3  # other crowded cells in the block
_POOLED_FREEDOM = 6  # the degrees of freedom that the cells of its block lend to a cell's variance
_PLANE_TERMS = 3
# The plane in a cell has a ridge term, since the points of a track lie on one line. It is this share of the
# positions' sum of squares, plus this amount.
_RELATIVE_RIDGE = 1e-4
_ABSOLUTE_RIDGE = 1e-9

# Results are rounded to so many steps across a cell, or across its range of values. The order in which a sum
# was taken then does not show in them.
_MEAN_STEPS = 2.0**24
_BIAS_STEPS = 2.0**12

# These keep 0 out of a divisor.
_TINY = 1e-300
_TINY_VARIANCE = 1e-30

# The columns of the moments: the number of points, the sum of their weights, and then the weighted sums.
_MOMENTS = 11
_COUNT, _WEIGHT, _X, _Y, _Z, _XX, _XY, _YY, _XZ, _YZ, _ZZ = range(_MOMENTS)


class Summed(NamedTuple):
    """Groups of points that are known only by their moments. A cell may have several such groups."""

    cell_keys: np.ndarray
    base: np.ndarray  # the value from which each group's z is measured
    moments: np.ndarray  # (group, moment)

    def take(self, rows: np.ndarray) -> Summed:
        return Summed(*(column[rows] for column in self))

    @property
    def point_count(self) -> int:
        return int(self.moments[:, _COUNT].sum())


NOTHING_SUMMED = Summed(np.empty(0, np.int64), np.empty(0), np.empty((0, _MOMENTS)))


class Reduced(NamedTuple):
    """The new points that stand for crowded cells, and the points of the input that stay as they are."""

    rows: np.ndarray  # the row of the input that each new point replaces: its cell's lowest point
    points: np.ndarray
    values: np.ndarray
    variance: np.ndarray
    readings: np.ndarray  # how many points each new one was made of
    kept: np.ndarray  # the rows of the input that stay
    kept_variance: np.ndarray


class Cells:
    """Points that are sorted by cell, and within each cell from the least value up.

    Every cell of `summed` must also have at least one of the points.

    For each sorted point, `rows` gives its row in the input, and `offsets` its position from its cell's
    corner; `values` and `variance` are sorted too. For each cell, `keys` names it, `starts` gives its first
    sorted point, and `sizes` their number. `counts` includes the summed points. `least` and `greatest` are
    the ends of the cell's range of values.
    """

    def __init__(
        self,
        binning: Binning,
        points: np.ndarray,
        values: np.ndarray,
        variance: np.ndarray | None,
        summed: Summed = NOTHING_SUMMED,
    ) -> None:
        self.binning = binning
        self._summed = summed
        cell_numbers, self.keys = number(np.concatenate([binning.keys(points), summed.cell_keys]))
        cell_of_point = cell_numbers[: len(values)]
        self._cell_of_summed = cell_numbers[len(values) :]
        self._corners = binning.corners(self.keys)

        self.sizes = np.bincount(cell_of_point, minlength=len(self.keys))
        self.starts = np.r_[0, np.cumsum(self.sizes)]
        summed_counts = np.bincount(self._cell_of_summed, summed.moments[:, _COUNT], len(self.keys))
        self.counts = self.sizes + summed_counts.astype(np.int64)

        self.rows = order_by_cell_and_value(cell_of_point, self.starts, points, values)
        self.values = values[self.rows]
        self.variance = None if variance is None else variance[self.rows]
        self.offsets = _offsets_in_cells(
            points, self.rows, self.starts, self._corners, np.array(binning, float)
        )
        self.least = self.values[self.starts[:-1]]
        self.greatest = self.values[self.starts[1:] - 1]

    def moments(self, chosen: np.ndarray) -> np.ndarray:
        """Give each cell's moments, of its summed points and of the sorted points that `chosen` marks.

        z is measured from the cell's least value. The weights are 1 / variance, or 1 without variances.
        """
        weights = np.empty(0) if self.variance is None else 1 / (self.variance + _TINY_VARIANCE)
        total = _sum_moments(self.starts, self.offsets, self.values, chosen, weights)
        _add_summed(total, self.least, self._summed, self._cell_of_summed)
        return total

    def means(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each cell's weighted mean position, in the user's coordinates, and its weighted mean value."""
        offsets, values = _rounded_means(moments, self.least, self.greatest)
        return self._positions(offsets), values

    def statistic(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Give a position for each cell, and the "min", "max", "mean" or "median" of its values.

        The position is that of the lowest or highest point, or else the mean. The median is right only where
        nothing was summed.
        """
        first = self.starts[:-1]
        last = self.starts[1:] - 1
        if name == "min":
            return self._positions(self.offsets[first]), self.values[first]
        if name == "max":
            return self._positions(self.offsets[last]), self.values[last]
        points, values = self.means(self.moments(np.ones(len(self.rows), bool)))
        if name == "median":
            values = (self.values[(first + last) // 2] + self.values[(first + last + 1) // 2]) / 2
        return points, values

    def ends(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """List the `counts` lowest and highest of each cell's sorted points, and give the cell of each."""
        cell, rank = np.nonzero(np.arange(_END_POINTS) < counts[:, None])
        lowest = self.starts[cell] + rank
        highest = self.starts[cell + 1] - 1 - rank
        return np.r_[lowest, highest], np.tile(cell, 2)

    def _positions(self, offsets: np.ndarray) -> np.ndarray:
        """Convert one offset from each cell's corner, in cells, to the user's coordinates."""
        steps = np.tile(
            [self.binning.dx, self.binning.dy], (len(offsets), 1)
        )  # NumPy is slow to broadcast it
        return self._corners + offsets * steps


@compiled
def _offsets_in_cells(
    points: np.ndarray, rows: np.ndarray, starts: np.ndarray, corners: np.ndarray, binning: np.ndarray
) -> np.ndarray:
    """Give what `Binning.within` gives, for the points at these sorted `rows`."""
    _, _, dx, dy, turn, _, _ = binning
    offsets = np.empty((len(rows), 2))
    for cell in range(len(corners)):
        for i in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
            x = (points[np.uint64(rows[i]), 0] - corners[cell, 0]) / dx
            offsets[i, 0] = x - np.rint((x - 0.5) / turn) * turn if turn < np.inf else x
            offsets[i, 1] = (points[np.uint64(rows[i]), 1] - corners[cell, 1]) / dy
    return offsets


@compiled
def _sum_moments(
    starts: np.ndarray, offsets: np.ndarray, values: np.ndarray, chosen: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Sum the moments (cell, moment) of the `chosen` sorted points. With no `weights`, each has 1."""
    moments = np.empty((len(starts) - 1, _MOMENTS))
    for cell in range(len(moments)):
        count = total = sum_x = sum_y = sum_z = xx = xy = yy = xz = yz = zz = 0.0
        least = values[starts[cell]]
        for i in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
            weight = chosen[i] * (weights[i] if len(weights) else 1.0)
            x, y, z = offsets[i, 0], offsets[i, 1], values[i] - least
            count += weight > 0
            total += weight
            sum_x += weight * x
            sum_y += weight * y
            sum_z += weight * z
            xx += weight * (x * x)
            xy += weight * (x * y)
            yy += weight * (y * y)
            xz += weight * (x * z)
            yz += weight * (y * z)
            zz += weight * (z * z)
        for k, moment in enumerate((count, total, sum_x, sum_y, sum_z, xx, xy, yy, xz, yz, zz)):
            moments[cell, k] = moment
    return moments


@compiled
def _add_summed(total: np.ndarray, bases: np.ndarray, summed: Summed, cells: np.ndarray) -> None:
    """Add summed groups to the moments of their `cells`. Those have other bases, so z becomes z + shift."""
    moments = summed.moments
    for group in range(len(cells)):
        cell = cells[group]
        shift = summed.base[group] - bases[cell]
        for k in range(_MOMENTS):
            total[cell, k] += moments[group, k]
        total[cell, _ZZ] += shift * (2 * moments[group, _Z] + shift * moments[group, _WEIGHT])
        total[cell, _Z] += shift * moments[group, _WEIGHT]
        total[cell, _XZ] += shift * moments[group, _X]
        total[cell, _YZ] += shift * moments[group, _Y]


@compiled
def _rounded_means(
    moments: np.ndarray, least: np.ndarray, greatest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each cell's mean offset from its corner, and its mean value."""
    offsets = np.empty((len(moments), 2))
    values = np.empty(len(moments))
    for cell in range(len(moments)):
        weight = max(moments[cell, _WEIGHT], _TINY)
        span = max(greatest[cell] - least[cell], _TINY)
        offsets[cell, 0] = np.rint(moments[cell, _X] / weight * _MEAN_STEPS) / _MEAN_STEPS
        offsets[cell, 1] = np.rint(moments[cell, _Y] / weight * _MEAN_STEPS) / _MEAN_STEPS
        values[cell] = (
            least[cell] + np.rint(moments[cell, _Z] / weight / span * _MEAN_STEPS) / _MEAN_STEPS * span
        )
    return offsets, values


def condense(
    binning: Binning, keys: np.ndarray, points: np.ndarray, values: np.ndarray, variance: np.ndarray | None
) -> tuple[np.ndarray | None, Summed]:
    """Replace the points of each crowded cell of a table by their moments, except the lowest and highest.

    `keys` gives each point's cell. Returns the rows that are left, and the moments. The rows are None if the
    table has too few crowded cells to be worth sorting, and so stays whole.
    """
    if _is_mostly_sparse(keys):
        return None, NOTHING_SUMMED
    cells = Cells(binning, points, values, variance)
    is_crowded = cells.sizes >= _WORTH_SUMMING
    # Which cell holds a point on an edge depends on where the grid ends, and that may not be known yet.
    may_be_summed = is_crowded.repeat(cells.sizes) & ~binning.on_an_edge(cells.offsets)

    # Each such point gets its rank among those of its cell, from 1 for the lowest.
    counts = np.add.reduceat(may_be_summed, cells.starts[:-1])
    counts_in_earlier_cells = np.cumsum(counts) - counts
    rank = np.cumsum(may_be_summed) - counts_in_earlier_cells.repeat(cells.sizes)
    is_summed = may_be_summed & (rank > _END_POINTS) & (rank <= counts.repeat(cells.sizes) - _END_POINTS)
    summed = Summed(cells.keys, cells.least, cells.moments(is_summed))
    return cells.rows[~is_summed], summed.take(summed.moments[:, _COUNT] > 0)


def _is_mostly_sparse(keys: np.ndarray) -> bool:
    """Tell from one cell in 16 whether too few of a table's points lie in cells that are worth summing."""
    cell_numbers, _ = number(keys[(keys & _SAMPLE_KEY_BITS) == 0])
    sizes = np.bincount(cell_numbers)
    if len(sizes) <= _FEWEST_SAMPLED_CELLS:
        return False
    return bool(sizes[sizes >= _WORTH_SUMMING].sum() < _LEAST_SUMMED_SHARE * sizes.sum())


def average(cells: Cells, is_exact: bool) -> Reduced:
    """Make one point of each cell that has SEVERAL or more: their mean, less the bias from the curvature.

    Points that lie far from the rest of their cell stay as they are, for screening to judge. If the values
    are taken to be exact (`is_exact`), none is set aside in that way.

    A mean's variance is 1 / Σ (1 / variance) if the points have variances. Otherwise it is the scatter about
    a plane in the cell over the number of points, or 0 for exact values. For values that are not exact, the
    uncertainty of the bias is added.
    """
    is_crowded = cells.counts >= SEVERAL
    block_of_cell, _ = number(block_of(cells.keys))
    is_averaged = is_crowded.repeat(cells.sizes)
    if not is_exact:
        is_averaged[_far_points(cells, is_crowded, block_of_cell)] = False
    moments = cells.moments(is_averaged)
    points, values = cells.means(moments)
    kept = np.flatnonzero(~is_averaged)

    # `unit_variance` is that of a point with the weight 1.
    if cells.variance is not None:
        unit_variance = np.ones(len(cells.keys))
        kept_variance = cells.variance[kept]
    elif is_exact:
        unit_variance = np.zeros(len(cells.keys))
        kept_variance = np.zeros(len(kept))
    else:
        unit_variance, block_variance = _estimate_noise(moments, block_of_cell)
        cell_of_kept = np.searchsorted(cells.starts, kept, side="right") - 1
        kept_variance = _round_to_single(block_variance[cell_of_kept])
    variance = (unit_variance / np.maximum(moments[:, _WEIGHT], _TINY))[is_crowded]

    bias, variance_without_bias = _bias(cells, moments, np.flatnonzero(is_crowded), variance)
    values[is_crowded] -= bias
    values = np.clip(values, cells.least, cells.greatest)  # so that a cliff does not ring
    return Reduced(
        rows=cells.rows[cells.starts[:-1][is_crowded]],
        points=points.compress(is_crowded, axis=0),
        values=values[is_crowded],
        variance=_round_to_single(variance if is_exact else variance_without_bias),
        readings=moments[is_crowded, _COUNT].astype(np.uint32),
        kept=cells.rows[kept],
        kept_variance=kept_variance,
    )


def _round_to_single(variance: np.ndarray) -> np.ndarray:
    """Round to single precision, which drops the last bits that the order of a sum can change."""
    return variance.astype(np.float32).astype(float)


def _far_points(cells: Cells, is_crowded: np.ndarray, block_of_cell: np.ndarray) -> np.ndarray:
    """List the sorted points at the ends of each crowded cell's range that lie far from the cell's middle.

    The middle is the mean value of the cell without those ends.
    """
    end_counts = np.where(is_crowded, np.minimum((cells.counts - 1) // 2, _END_POINTS), 0)
    ends, cell_of_end = cells.ends(end_counts)
    is_in_middle = is_crowded.repeat(cells.sizes)
    is_in_middle[ends] = False
    _, middle_values = _rounded_means(cells.moments(is_in_middle), cells.least, cells.greatest)
    limits = _FAR_RANGES * _usual_ranges(cells, is_crowded, block_of_cell)
    is_near = np.abs(cells.values[ends] - middle_values[cell_of_end]) <= limits[cell_of_end]
    return ends[~is_near]


def _usual_ranges(cells: Cells, is_crowded: np.ndarray, block_of_cell: np.ndarray) -> np.ndarray:
    """Give the range of values that is to be expected in each crowded cell, if it holds no blunder.

    It is (mean of √range)² over the other crowded cells of the block. With the roots, one blunder does not
    raise it much. If there are too few such cells, it is twice the cell's own range without its outermost
    points.
    """
    roots = np.where(is_crowded, np.sqrt(cells.greatest - cells.least), 0.0)
    other_roots = np.bincount(block_of_cell, roots)[block_of_cell] - roots
    other_counts = np.bincount(block_of_cell, is_crowded)[block_of_cell] - 1
    range_of_others = (other_roots / np.maximum(other_counts, 1)) ** 2

    dropped = np.where(is_crowded, np.minimum(cells.counts // 2, _END_POINTS) - 1, 0)  # at each end
    inner_range = cells.values[cells.starts[1:] - 1 - dropped] - cells.values[cells.starts[:-1] + dropped]
    return np.where(other_counts >= _FEWEST_FOR_A_USUAL_RANGE, range_of_others, 2 * inner_range)


def _estimate_noise(moments: np.ndarray, block_of_cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the variance of one point in each cell, and that in the cell's whole block.

    With S a cell's sum of squares about its plane and f its degrees of freedom, the block's variance is
    b = Σ S / Σ f. The cell's own is (p b + S) / (p + f), where p is _POOLED_FREEDOM.
    """
    squares, freedom = np.zeros((2, len(moments)))
    with_freedom = np.flatnonzero(moments[:, _COUNT] > _PLANE_TERMS)
    squares[with_freedom], freedom[with_freedom] = _scatter_about_planes(moments.take(with_freedom, axis=0))
    block_squares = np.bincount(block_of_cell, squares)
    block_freedom = np.bincount(block_of_cell, freedom)
    block_variance = (block_squares / np.maximum(block_freedom, 1))[block_of_cell]
    cell_variance = (_POOLED_FREEDOM * block_variance + squares) / (_POOLED_FREEDOM + freedom)
    return cell_variance, block_variance


@compiled
def _means_and_covariances(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each cell's means of x, y and z, and their covariances xx, xy, yy, xz, yz and zz."""
    means = np.empty((len(moments), 3))
    covariances = np.empty((len(moments), _MOMENTS - _XX))
    for cell in range(len(moments)):
        weight = max(moments[cell, _WEIGHT], _TINY)
        x, y, z = moments[cell, _X] / weight, moments[cell, _Y] / weight, moments[cell, _Z] / weight
        means[cell, 0], means[cell, 1], means[cell, 2] = x, y, z
        for k, product in enumerate((x * x, x * y, y * y, x * z, y * z, z * z)):
            covariances[cell, k] = moments[cell, _XX + k] / weight - product
    return means, covariances


def _bias(
    cells: Cells, moments: np.ndarray, chosen: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the `curvature_bias` of the chosen cells, and the variances of their means without it.

    The bias is limited to the cell's range of values, and rounded.
    """
    means, covariances = _means_and_covariances(moments.take(chosen, axis=0))
    means[:, 2] += cells.least[chosen]
    counts = np.maximum(moments[chosen, _COUNT], 1)
    without_zz = covariances[:, :-1].copy()
    bias, variance = curvature_bias(cells.keys[chosen], means, without_zz, counts, variance)
    step = np.maximum(cells.greatest - cells.least, _TINY)[chosen] / _BIAS_STEPS
    bias = np.clip(bias, -_BIAS_STEPS * step, _BIAS_STEPS * step)
    return np.rint(bias / step) * step, variance


def _scatter_about_planes(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the sum of squares about each cell's least-squares plane, and its degrees of freedom.

    In sums of centred products, it is zz - bᵀ A⁻¹ b, with A = ((xx, xy), (xy, yy)) and b = (xz, yz).
    """
    counts = np.maximum(moments[:, _COUNT], 1)
    _, covariances = _means_and_covariances(moments)
    xx, xy, yy, xz, yz, zz = covariances.T * counts
    ridge = _RELATIVE_RIDGE * (xx + yy) + _ABSOLUTE_RIDGE
    xx = xx + ridge
    yy = yy + ridge
    explained = (yy * xz**2 - 2 * xy * xz * yz + xx * yz**2) / (xx * yy - xy**2)
    freedom = np.maximum(counts - _PLANE_TERMS, 0)
    return np.where(freedom > 0, np.maximum(zz - explained, 0), 0.0), freedom
