"""One patch at eight places: its weight, its value, their gradients, and its standard deviation."""

import numpy as np

from distpu._numerics.rbf.contour_limits import keep_within_interval
from distpu._numerics.rbf.kernels import radial, radial_slope, terrain, wendland, wendland_slope
from distpu._numerics.rbf.patches import Patches
from distpu._numerics.rbf.scratch import PLACES_AT_ONCE, STD, VALUE, WEIGHT, Scratch
from distpu._numerics.rbf.system import LIFT, PRECISION, SMALLEST_PIVOT, System
from distpu._numerics.simd.compiler import inlined
from distpu._numerics.simd.lanes import (
    WIDTH,
    Lanes,
    as_double,
    as_single,
    decay,
    if_less,
    load,
    splat,
    sqrt,
    store,
)

_GREATEST_EXPONENT = 50.0  # in putting back a patch's skew; its limits cut the value off long before


@inlined
def _sum_in_single_precision(
    scratch: Scratch, count: int, x: Lanes, y: Lanes, rough: Lanes, tension: Lanes
) -> Lanes:
    """Give Σ_i a_i φ(r_i) of the terrain kernel at eight places, as `evaluate` needs it."""
    singles = scratch.singles
    single_x, single_y = as_single(x), as_single(y)
    single_rough, single_tension = as_single(rough), as_single(tension)
    total = as_single(splat(0.0))
    for i in range(count):
        dx = single_x - singles[0, i]
        dy = single_y - singles[1, i]
        kernel_value = terrain(dx * dx + dy * dy, single_rough, single_tension)
        store(scratch.kernel_values, i, as_double(kernel_value))
        total += singles[2, i] * kernel_value
    return as_double(total)


@inlined
def evaluate(
    kernel: int,
    has_flat_weight: bool,
    on_contours: bool,
    is_single: bool,
    patches: Patches,
    patch: int,
    scratch: Scratch,
    vector: int,
    gradient: bool,
) -> None:
    """Compute one patch's weight and value at eight places, and for `gradient` the gradients of both.

    The places are those from `vector * WIDTH` on in `scratch.place_offsets`. With A the metric, and u and u_i
    the scaled offsets of a place and of point i, the kriged residual and its gradient are

        k = mean + Σ_i a_i φ(r_i),        ∇k = Aᵀ Σ_i a_i (φ'(r_i) / r_i) (u - u_i),        r_i = |u - u_i|

    The patch's skew and its plane are then put back, as `patches.py` describes. The results go to
    `scratch.results`, `scratch.gain` and `scratch.slopes`, and each φ(r_i) to `scratch.kernel_values`.
    """
    axes = scratch.metric.shape[0]
    support = scratch.support
    scaled = scratch.scaled
    gradient_row = scaled.shape[1]  # where the second half of `scaled` starts
    vectors_per_axis = PLACES_AT_ONCE // WIDTH

    # Scale the offsets: by the semi-axes for the weight, and by the metric for the kernel.
    q_squared = splat(0.0)
    plane = splat(patches.plane[patch, 0])
    for axis in range(axes):
        offset = load(scratch.place_offsets, axis * vectors_per_axis + vector)
        plane += patches.plane[patch, 1 + axis] * offset
        in_semi_axes = offset * (1 / patches.semi_axes[patch, axis])
        q_squared += in_semi_axes * in_semi_axes
        scaled_offset = splat(0.0)
        for other in range(axes):
            scaled_offset += patches.metric[patch, axis, other] * load(
                scratch.place_offsets, other * vectors_per_axis + vector
            )
        store(scaled, axis, scaled_offset)
        store(scaled, gradient_row + axis, splat(0.0))

    # The weight is w(q), and its slope is w'(q) / q.
    if has_flat_weight:  # as smooth as Wendland's, but it averages more patches, which evens out their tuning
        to_edge = if_less(q_squared, 1.0, 1.0 - q_squared, 0.0)
        weight = to_edge * to_edge * to_edge
        weight_slope = -6.0 * to_edge * to_edge
    else:
        weight = wendland(q_squared)
        weight_slope = wendland_slope(q_squared)
    store(scratch.results, WEIGHT, weight)

    rough = splat(patches.form[patch, 0])
    tension = splat(patches.form[patch, 1])
    first = patches.first[patch]
    x = load(scaled, 0)
    y = load(scaled, 1)
    value = splat(0.0)
    if is_single:
        value = _sum_in_single_precision(scratch, patches.counts[patch], x, y, rough, tension)
    elif axes <= 2 and not gradient:  # the usual case has a faster loop of its own
        for i in range(patches.counts[patch]):
            dx = x - support[0, i]
            dy = y - support[1, i]
            kernel_value = radial(kernel, dx * dx + dy * dy, rough, tension)
            store(scratch.kernel_values, i, kernel_value)
            value += patches.coefficients[first + i] * kernel_value
    else:
        for i in range(patches.counts[patch]):
            dx = x - support[0, i]
            dy = y - support[1, i]
            squared = dx * dx + dy * dy
            for axis in range(2, axes):
                difference = load(scaled, axis) - support[axis, i]
                squared += difference * difference
            kernel_value = radial(kernel, squared, rough, tension)
            store(scratch.kernel_values, i, kernel_value)
            value += patches.coefficients[first + i] * kernel_value
            slope = patches.coefficients[first + i] * radial_slope(kernel, squared, rough, tension)
            for axis in range(axes):
                difference = load(scaled, axis) - support[axis, i]
                store(scaled, gradient_row + axis, load(scaled, gradient_row + axis) + slope * difference)
    value += patches.mean[patch]

    gain = splat(1.0)
    skew = patches.skew[patch]
    if skew != 0:
        exponent = skew * value
        gain = decay(0.0 - if_less(exponent, _GREATEST_EXPONENT, exponent, _GREATEST_EXPONENT))
        value = (gain - 1.0) * (1 / skew)
    store(scratch.gain, 0, gain)
    value += plane

    # Hold the value within the patch's limits. Where it is clipped, its gradient is 0.
    low, high = patches.limits[patch, 0], patches.limits[patch, 1]
    if on_contours:
        value = keep_within_interval(patches, patch, scratch, value)
        low, high = -np.inf, np.inf
    store(scratch.results, VALUE, if_less(value, low, low, if_less(high, value, high, value)))
    if gradient:
        for axis in range(axes):
            offset = load(scratch.place_offsets, axis * vectors_per_axis + vector)
            store(scratch.slopes, axis, weight_slope * offset * (1 / patches.semi_axes[patch, axis] ** 2))
            slope = splat(0.0)
            for other in range(axes):
                slope += patches.metric[patch, other, axis] * load(scaled, gradient_row + other)
            slope = gain * slope + patches.plane[patch, 1 + axis]
            store(scratch.slopes, axes + axis, if_less(value, low, 0.0, if_less(high, value, 0.0, slope)))


@inlined
def kriging_std(
    patches: Patches, patch: int, count: int, scratch: Scratch, system: System, lane: int
) -> None:
    """Compute the ordinary kriging standard deviation of a new measurement, at eight places.

    It uses the first `count` points. With k their kernel values, which `evaluate` left, its square is

        amplitude² (1 + nugget - kᵀ K⁻¹ k + (1 - 1ᵀ K⁻¹ k)² / 1ᵀ K⁻¹ 1)

    The last term is the cost of estimating the mean. The system's LIFT is added to the leading 1 and to k, as
    it was to K, and cancels. The kernel values are overwritten by L⁻¹ k. `lane` is the patch's in the system.

    Reference: N. Cressie, Statistics for Spatial Data, revised edition, Wiley, 1993, section 3.2.
    """
    factor = scratch.factor
    solved = scratch.kernel_values
    constant = system.totals[LIFT, lane]
    explained = splat(0.0)  # kᵀ K⁻¹ k
    mean_weight = splat(1.0)  # 1 - 1ᵀ K⁻¹ k
    for i in range(0, count, 4):  # forward substitution, four rows at a time
        entry0 = load(solved, i) + constant
        entry1 = load(solved, i + 1) + constant
        entry2 = load(solved, i + 2) + constant
        entry3 = load(solved, i + 3) + constant
        for k in range(i):
            earlier = load(solved, k)
            entry0 -= earlier * factor[i, k]
            entry1 -= earlier * factor[i + 1, k]
            entry2 -= earlier * factor[i + 2, k]
            entry3 -= earlier * factor[i + 3, k]
        # The four also depend on one another. The factor's diagonal holds reciprocals.
        entry0 *= factor[i, i]
        entry1 -= entry0 * factor[i + 1, i]
        entry1 *= factor[i + 1, i + 1]
        entry2 -= entry0 * factor[i + 2, i]
        entry2 -= entry1 * factor[i + 2, i + 1]
        entry2 *= factor[i + 2, i + 2]
        entry3 -= entry0 * factor[i + 3, i]
        entry3 -= entry1 * factor[i + 3, i + 1]
        entry3 -= entry2 * factor[i + 3, i + 2]
        entry3 *= factor[i + 3, i + 3]
        store(solved, i, entry0)
        store(solved, i + 1, entry1)
        store(solved, i + 2, entry2)
        store(solved, i + 3, entry3)
        explained += entry0 * entry0 + entry1 * entry1 + entry2 * entry2 + entry3 * entry3
        mean_weight -= (
            entry0 * factor[-1, i]
            + entry1 * factor[-1, i + 1]
            + entry2 * factor[-1, i + 2]
            + entry3 * factor[-1, i + 3]
        )
    variance = 1.0 + constant - explained + mean_weight * mean_weight * (1 / system.totals[PRECISION, lane])
    # Rounding can make the variance negative. If the factorisation failed, the points explain nothing.
    is_factorised = system.totals[SMALLEST_PIVOT, lane] > 0
    variance = if_less(0.0, variance, variance, 0.0) if is_factorised else splat(1.0)
    amplitude = patches.amplitude[patch] * load(scratch.gain, 0)
    store(scratch.results, STD, amplitude * sqrt(variance + patches.floor[patch]))
