"""What a patch of `auto` takes out of its values before it kriges them: a plane, and their skew.

Kriging assumes that the ground varies alike all over the patch, around one mean. Two common shapes do not.

- On a hillside, the slope lasts across the whole patch. So a plane is fitted to the points, and is subtracted
  as far as it explains them. A slope that only some of the points show is left to the kernel, where it fades.
- Beside a sharp feature, a few values lie far to one side of the rest. Kriged as they are, they spread over
  the level ground around them, by an amount that depends on which of them the patch happens to have. So each
  residual r becomes log(1 + λ r) / λ, where λ follows from the skewness. That shortens the long tail.

The blend undoes both; see `rbf/patches.py`.

Reference: N. Cressie, Statistics for Spatial Data, revised edition, Wiley, 1993, section 3.2.2.
"""

import math

import numpy as np

from distpu._numerics.simd.compiler import inner

_TINY = 1e-300  # added to a divisor that may be 0
# The scatter matrix of the positions gets a share of its trace added to its diagonal, so that points on one
# line give no slope across it. That share is the first number, plus the second times the misfit.
_LEAST_RIDGE = 1e-9
_RIDGE_PER_MISFIT = 0.2
_LEAST_SKEW = 1e-6  # λ times the spread of the residuals; the blend could not undo a smaller one accurately


@inner
def subtract_plane(
    offsets: np.ndarray, values: np.ndarray, count: int, halving_misfit: float, plane: np.ndarray
) -> float:
    """Subtract a plane from the first `count` values in place, and write it to `plane`. Give the misfit.

    `offsets` has the shape (2, point). `plane` takes the height at the offset 0, and then the two slopes. The
    *misfit* is the share of the values' variance that the best plane leaves. The slopes are those of the best
    plane where the misfit is 0, and half of them where it is `halving_misfit`.
    """
    (mean_x, mean_y, mean_z), (xx, xy, yy, xz, yz, zz) = _moments(offsets, values, count)
    slope_x, slope_y = _slopes(xx, xy, yy, xz, yz, _LEAST_RIDGE)
    misfit = min(max(1 - (slope_x * xz + slope_y * yz) / (zz + _TINY), 0.0), 1.0)
    slope_x, slope_y = _slopes(xx, xy, yy, xz, yz, _LEAST_RIDGE + _RIDGE_PER_MISFIT * misfit)
    share = 1 / (1 + (misfit / halving_misfit) ** 2)

    plane[1] = share * slope_x
    plane[2] = share * slope_y
    plane[0] = mean_z - plane[1] * mean_x - plane[2] * mean_y
    for i in range(count):
        values[i] = (values[i] - plane[0]) - (plane[1] * offsets[0, i] + plane[2] * offsets[1, i])
    return misfit


@inner
def dome_misfit(offsets: np.ndarray, values: np.ndarray, count: int) -> float:
    """Give the share of the values' departure from a plane that a round dome or bowl does not explain.

    That is 1 less the squared correlation of the values with x² + y², once a plane is taken out of both.
    """
    (mean_x, mean_y, mean_z), (xx, xy, yy, xz, yz, zz) = _moments(offsets, values, count)
    mean_q = (xx + yy) / count + mean_x**2 + mean_y**2  # q is x² + y²
    xq = yq = zq = qq = 0.0
    for i in range(count):
        q = offsets[0, i] ** 2 + offsets[1, i] ** 2 - mean_q
        xq += (offsets[0, i] - mean_x) * q
        yq += (offsets[1, i] - mean_y) * q
        zq += (values[i] - mean_z) * q
        qq += q * q

    z_by_x, z_by_y = _slopes(xx, xy, yy, xz, yz, _LEAST_RIDGE)
    q_by_x, q_by_y = _slopes(xx, xy, yy, xq, yq, _LEAST_RIDGE)
    zq -= z_by_x * xq + z_by_y * yq
    zz -= z_by_x * xz + z_by_y * yz
    qq -= q_by_x * xq + q_by_y * yq
    if zz * qq <= 0:
        return 1.0
    return max(1 - zq * zq / (zz * qq), 0.0)


@inner
def _moments(offsets: np.ndarray, values: np.ndarray, count: int) -> tuple[tuple, tuple]:
    """Give the means of x, y and z, and the sums of the products xx, xy, yy, xz, yz and zz about them."""
    mean_x = mean_y = mean_z = 0.0
    for i in range(count):
        mean_x += offsets[0, i] / count
        mean_y += offsets[1, i] / count
        mean_z += (values[i] - values[0]) / count  # from the first value, so that equal values stay exact
    mean_z += values[0]

    xx = xy = yy = xz = yz = zz = 0.0
    for i in range(count):
        x, y, z = offsets[0, i] - mean_x, offsets[1, i] - mean_y, values[i] - mean_z
        xx += x * x
        xy += x * y
        yy += y * y
        xz += x * z
        yz += y * z
        zz += z * z
    return (mean_x, mean_y, mean_z), (xx, xy, yy, xz, yz, zz)


@inner
def _slopes(xx: float, xy: float, yy: float, xz: float, yz: float, ridge: float) -> tuple[float, float]:
    """Solve the normal equations of a plane, with `ridge` times their trace added to the diagonal."""
    added = ridge * (xx + yy)
    determinant = (xx + added) * (yy + added) - xy * xy + _TINY
    return ((yy + added) * xz - xy * yz) / determinant, ((xx + added) * yz - xy * xz) / determinant


@inner
def remove_skew(residuals: np.ndarray, count: int, noise: float, strength: float) -> float:
    """Replace each of the first `count` residuals r by log(1 + λ r) / λ, and give λ. Their mean must be 0.

    The logarithm has its pole beyond the end of the short tail, by 1 / (strength |skewness|) standard
    deviations. So symmetrical residuals stay as they are. `noise` is the mean of their given variances. The
    skewness counts only as far as they vary by more than that.
    """
    squares = lowest = highest = 0.0
    for i in range(count):
        squares += residuals[i] ** 2
        lowest = min(lowest, residuals[i])
        highest = max(highest, residuals[i])
    spread = math.sqrt(squares / count) + _TINY
    skewness = 0.0
    for i in range(count):
        skewness += (residuals[i] / spread) ** 3 / count
    skewness *= max(1 - noise / (squares / count + _TINY), 0.0)

    if abs(strength * skewness) < _LEAST_SKEW:
        return 0.0
    short_tail = lowest if skewness > 0 else highest
    skew = 1 / (spread / (strength * skewness) - short_tail)
    for i in range(count):
        residuals[i] = math.log1p(skew * residuals[i]) / skew
    return skew
