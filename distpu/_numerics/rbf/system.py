"""The linear systems of eight patches, which are built, factorised and solved side by side.

Each is an RBF system with a constant term, which is the same as ordinary kriging. For points x_i with values
z_i, the kernel matrix is K_ik = φ(|x_i - x_k|), with the noise added to its diagonal. The mean m is the
generalised least squares estimate, and a holds the coefficients:

    m = 1ᵀ K⁻¹ z / 1ᵀ K⁻¹ 1,        a = K⁻¹ (z - m)

All of it comes from one Cholesky factorisation, K = L Lᵀ. The steps are `place`, `factorise`, `solve` and
`cross_validate`, and a caller stops when it has what it needs. The fit runs them for each trial of its
search. The blend factorises again for the kriging variance. `tests/oracle.py` does the same in dense NumPy.

Every array ends in an axis of lanes, with one patch in each. `load(array, i * size + j)` reads `array[i, j]`
for all eight. The argument `count` is the number of points of the largest patch. A smaller one is padded with
points whose noise is so great that they have no influence.
"""

from typing import NamedTuple

import numpy as np

from distpu._numerics.rbf.kernels import lift, radial
from distpu._numerics.simd.compiler import inlined, inner
from distpu._numerics.simd.lanes import Lanes, aligned, if_less, load, magnitude, splat, sqrt, store

# The rows of `System.totals`. `factorise` sets these five:
MEAN = 0  # m
QUADRATIC_FORM = 1  # (z - m)ᵀ K⁻¹ (z - m)
PRECISION = 2  # 1ᵀ K⁻¹ 1
SMALLEST_PIVOT = 3  # the least L_ii², or 1 if that is less; not positive if the factorisation failed
LIFT = 4  # the constant that was added to every entry of K; see `kernels.lift`
# `solve` sets this one:
COEFFICIENT_SUM = 5  # Σ |a_i|
# `cross_validate` sets this one:
SQUARED_ERROR = 6  # the sum of the squares of the leave-one-out errors
_TOTAL_ROWS = 7

_PADDING_NOISE = 1e100  # on the diagonal, for a point that is only padding
_SPARE_POINTS = 4  # the loops work in blocks of up to four rows, which may run past the last point


class System(NamedTuple):
    """The working memory for eight systems. The first five arrays are the input.

    The shapes leave out the last axis, of lanes. `size` is the room for points.
    """

    # (axis, size): offsets from the centre, times the metric. There are at least two axes, and the last
    # point always stays at the origin.
    points: np.ndarray
    values: np.ndarray  # (size,): z
    noise: np.ndarray  # (size,): what is added to the diagonal of K
    present: np.ndarray  # (size,): 1 for a point, and 0 for padding
    form: np.ndarray  # (2,): the terrain kernel's rough share and tension
    # (size + 2, size): the first `count` rows hold L, but with 1 / L_ii on the diagonal. Row `count` holds
    # L⁻¹ 1, and the next one L⁻¹ (z - m).
    factor: np.ndarray
    coefficients: np.ndarray  # (size,): a
    inverse_diagonal: np.ndarray  # (size,): the divisors of Rippa's formula; see `cross_validate`
    inverse_columns: np.ndarray  # (4, size): room for four columns of L⁻¹
    totals: np.ndarray  # one number for each of the rows that are named above


def allocate(capacity: int, axes: int) -> System:
    """Give the working memory for patches of up to `capacity` points."""
    # The size is made odd, so that the rows of the factor fall in different sets of the processor's cache.
    size = (capacity + _SPARE_POINTS) | 1
    return System(
        points=aligned(max(axes, 2), size),
        values=aligned(size),
        noise=aligned(size),
        present=aligned(size),
        form=aligned(2),
        factor=aligned(size + 2, size),
        coefficients=aligned(size),
        inverse_diagonal=aligned(size),
        inverse_columns=aligned(4, size),
        totals=aligned(_TOTAL_ROWS),
    )


@inner
def place(system: System, offsets: np.ndarray, metric: np.ndarray, count: int) -> None:
    """Set `system.points` to metric @ offsets, in which coordinates the kernel is isotropic.

    `offsets` has the shape (axis, point, lane), and `metric` the shape (axis, axis, lane).
    """
    axes = metric.shape[0]
    for axis in range(axes):
        for i in range(count):
            scaled = splat(0.0)
            for other in range(axes):
                scaled += load(metric, axis * axes + other) * load(offsets, other * offsets.shape[1] + i)
            store(system.points, axis * system.points.shape[1] + i, scaled)


@inlined
def _squared_distance(points: np.ndarray, first: int, second: int) -> Lanes:
    """Give the squared distance between two of `System.points`."""
    size = points.shape[1]
    dx = load(points, first) - load(points, second)
    dy = load(points, size + first) - load(points, size + second)
    squared = dx * dx + dy * dy
    for axis in range(2, points.shape[0]):
        difference = load(points, axis * size + first) - load(points, axis * size + second)
        squared += difference * difference
    return squared


@inner
def _build(system: System, count: int, kernel: int) -> None:
    """Write the lower triangle of K to `system.factor`, and below it a row of ones and a row of values."""
    points = system.points
    factor = system.factor
    size = factor.shape[1]

    origin = size - 1
    squared_extent = splat(0.0)
    for i in range(count):
        squared = _squared_distance(points, i, origin) * load(system.present, i)
        squared_extent = if_less(squared_extent, squared, squared, squared_extent)
    rough = load(system.form, 0)
    tension = load(system.form, 1)
    constant = lift(tension, sqrt(squared_extent))
    store(system.totals, LIFT, constant)

    # Clear the spare rows that `factorise` runs into. Old numbers there could decay to slow denormals.
    for i in range(count + 2, count + 5):
        for j in range(count + 1):
            store(factor, i * size + j, splat(0.0))

    for i in range(count):
        x = load(points, i)
        y = load(points, size + i)
        for j in range(i):
            dx = x - load(points, j)
            dy = y - load(points, size + j)
            squared = dx * dx + dy * dy if len(points) == 2 else _squared_distance(points, i, j)
            store(factor, i * size + j, radial(kernel, squared, rough, tension) + constant)
        present = load(system.present, i)
        noise = if_less(present, 0.5, _PADDING_NOISE, load(system.noise, i))
        store(factor, i * size + i, 1.0 + constant + noise)
        store(factor, count * size + i, present)
        store(factor, (count + 1) * size + i, present * load(system.values, i))


@inlined
def _take_pivot(smallest: Lanes, pivot: Lanes) -> tuple[Lanes, Lanes]:
    """Give the smallest pivot so far, and 1 / √pivot. The latter is 0 where the pivot is not positive."""
    return if_less(smallest, pivot, smallest, pivot), if_less(0.0, pivot, 1.0 / sqrt(pivot), 0.0)


@inlined
def _store_pair(factor: np.ndarray, position: int, left: Lanes, right: Lanes) -> None:
    """Write two neighbouring entries of one row."""
    store(factor, position, left)
    store(factor, position + 1, right)


@inner
def factorise(system: System, count: int, kernel: int) -> None:
    """Build K, factorise it as L Lᵀ, and compute the mean and the quadratic form.

    This is Cholesky's method, column by column:

        L_jj = √(K_jj - Σ_k L_jk²),        L_ij = (K_ij - Σ_k L_ik L_jk) / L_jj,        for k < j < i

    The rows of ones and of values below K are treated like its own rows, which turns them into L⁻¹ 1 and
    L⁻¹ z. Nothing is raised: a lane whose SMALLEST_PIVOT is not positive has failed.
    """
    _build(system, count, kernel)
    factor = system.factor
    size = factor.shape[1]
    smallest = splat(1.0)

    # The work is done in blocks of four rows, i to i + 3, and two columns: j is the left one, and j + 1 the
    # right one. Six loads then feed eight multiply-adds. The last blocks run over into spare room.
    for j in range(0, count, 2):
        left_row = j * size  # where row j starts
        right_row = (j + 1) * size
        left_scale = splat(0.0)  # 1 / L[j, j]
        right_scale = splat(0.0)  # 1 / L[j + 1, j + 1]
        link = splat(0.0)  # L[j + 1, j]
        for i in range(j, count + 2, 4):
            row0, row1, row2, row3 = i * size, (i + 1) * size, (i + 2) * size, (i + 3) * size
            left0 = load(factor, row0 + j)
            left1 = load(factor, row1 + j)
            left2 = load(factor, row2 + j)
            left3 = load(factor, row3 + j)
            right0 = load(factor, row0 + j + 1)
            right1 = load(factor, row1 + j + 1)
            right2 = load(factor, row2 + j + 1)
            right3 = load(factor, row3 + j + 1)

            # Subtract the sums over the finished columns.
            for k in range(j):
                for_left = load(factor, left_row + k)
                for_right = load(factor, right_row + k)
                entry0 = load(factor, row0 + k)
                entry1 = load(factor, row1 + k)
                entry2 = load(factor, row2 + k)
                entry3 = load(factor, row3 + k)
                left0 -= entry0 * for_left
                left1 -= entry1 * for_left
                left2 -= entry2 * for_left
                left3 -= entry3 * for_left
                right0 -= entry0 * for_right
                right1 -= entry1 * for_right
                right2 -= entry2 * for_right
                right3 -= entry3 * for_right

            if i == j:  # the first block holds the pivots of both columns
                smallest, left_scale = _take_pivot(smallest, left0)
                link = left1 * left_scale
                if j + 1 < count:
                    smallest, right_scale = _take_pivot(smallest, right1 - link * link)

            # Finish the left column. The right one still lacks the term that the left one gives.
            left0 *= left_scale
            left1 *= left_scale
            left2 *= left_scale
            left3 *= left_scale
            right0 = (right0 - left0 * link) * right_scale
            right1 = (right1 - left1 * link) * right_scale
            if i == j:  # the diagonal keeps reciprocals, and the entry above it is 0
                left0 = left_scale
                right0 = splat(0.0)
                right1 = right_scale
            _store_pair(factor, row0 + j, left0, right0)
            _store_pair(factor, row1 + j, left1, right1)
            _store_pair(factor, row2 + j, left2, (right2 - left2 * link) * right_scale)
            _store_pair(factor, row3 + j, left3, (right3 - left3 * link) * right_scale)

    ones_row = count * size  # L⁻¹ 1
    values_row = (count + 1) * size  # L⁻¹ z
    precision = splat(0.0)
    weighted_sum = splat(0.0)  # 1ᵀ K⁻¹ z
    for k in range(count):
        precision += load(factor, ones_row + k) * load(factor, ones_row + k)
        weighted_sum += load(factor, ones_row + k) * load(factor, values_row + k)
    mean = weighted_sum / precision

    # Replace L⁻¹ z by L⁻¹ (z - m), whose squared length is the quadratic form.
    quadratic_form = splat(0.0)
    for k in range(count):
        centred = (load(factor, values_row + k) - mean * load(factor, ones_row + k)) * load(system.present, k)
        store(factor, values_row + k, centred)
        quadratic_form += centred * centred
    store(system.totals, MEAN, mean)
    store(system.totals, QUADRATIC_FORM, quadratic_form)
    store(system.totals, PRECISION, precision)
    store(system.totals, SMALLEST_PIVOT, smallest)


@inner
def solve(system: System, count: int) -> None:
    """Compute the coefficients after `factorise`, by back substitution in Lᵀ a = L⁻¹ (z - m)."""
    factor = system.factor
    coefficients = system.coefficients
    size = factor.shape[1]
    for i in range(count):
        store(coefficients, i, load(factor, (count + 1) * size + i))
    coefficient_sum = splat(0.0)
    for i in range(count - 1, -1, -1):
        coefficient = load(coefficients, i) * load(factor, i * size + i)
        store(coefficients, i, coefficient)
        coefficient_sum += magnitude(coefficient)
        for k in range(i):
            store(coefficients, k, load(coefficients, k) - coefficient * load(factor, i * size + k))
    store(system.totals, COEFFICIENT_SUM, coefficient_sum)


@inner
def cross_validate(system: System, count: int) -> None:
    """Compute the leave-one-out errors after `solve`, by Rippa's formula, and sum their squares.

    The value z_i, less its prediction from all the other points, is a_i / d_i. Here d is the diagonal of the
    inverse of the whole system, in which K is bordered by ones for the mean:

        d_i = (K⁻¹)_ii - (K⁻¹ 1)_i² / 1ᵀ K⁻¹ 1

    With c column i of L⁻¹, (K⁻¹)_ii is cᵀ c, and (K⁻¹ 1)_i is cᵀ L⁻¹ 1. d is left in `inverse_diagonal`.

    Reference: S. Rippa, An algorithm for selecting a good value for the parameter c in radial basis function
    interpolation, Advances in Computational Mathematics 11 (1999), 193-210.
    """
    factor = system.factor
    columns = system.inverse_columns
    size = factor.shape[1]
    precision = load(system.totals, PRECISION)
    squared_error = splat(0.0)
    for first in range(0, count, 4):
        # Find four columns of L⁻¹ at once, by forward substitution in four columns of the identity.
        for j in range(first, count):
            entry0 = splat(1.0 if j == first else 0.0)
            entry1 = splat(1.0 if j == first + 1 else 0.0)
            entry2 = splat(1.0 if j == first + 2 else 0.0)
            entry3 = splat(1.0 if j == first + 3 else 0.0)
            for k in range(first, j):
                factor_entry = load(factor, j * size + k)
                entry0 -= load(columns, k) * factor_entry
                entry1 -= load(columns, size + k) * factor_entry
                entry2 -= load(columns, 2 * size + k) * factor_entry
                entry3 -= load(columns, 3 * size + k) * factor_entry
            reciprocal = load(factor, j * size + j) * load(system.present, j)  # 1 / L_jj, or 0 for padding
            store(columns, j, entry0 * reciprocal)
            store(columns, size + j, entry1 * reciprocal)
            store(columns, 2 * size + j, entry2 * reciprocal)
            store(columns, 3 * size + j, entry3 * reciprocal)

        for i in range(first, min(first + 4, count)):
            diagonal = splat(0.0)  # (K⁻¹)_ii
            row_sum = splat(0.0)  # (K⁻¹ 1)_i
            for k in range(i, count):
                entry = load(columns, (i - first) * size + k)
                diagonal += entry * entry
                row_sum += entry * load(factor, count * size + k)
            divisor = diagonal - row_sum * row_sum / precision
            store(system.inverse_diagonal, i, divisor)
            error = if_less(load(system.present, i), 0.5, 0.0, load(system.coefficients, i) / divisor)
            squared_error += error * error
    store(system.totals, SQUARED_ERROR, squared_error)
