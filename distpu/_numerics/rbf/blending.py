"""The partition of unity: the weighted mean of the patches, with its standard deviation and its gradient.

With s_j the interpolant of patch j and w_j its weight function, the surface is Shepard's blend

    s(x) = Σ_j w_j(x) s_j(x) / Σ_j w_j(x)

Let q be the distance from a patch's centre, with each axis measured in the patch's semi-axis. The paper's
methods weigh by Wendland's C2 function of q, and `auto` by (1 - q²)³. Both are 0 from q = 1 on. The standard
deviation is the same weighted mean of the patches' kriging standard deviations.

A caller makes `empty_sums` for its places, calls `accumulate` for each batch of patches, and then `finish`.
A place is any position at which the surface is wanted, such as the centre of a cell. The members of a patch
are the places that it may reach. The compiled code evaluates one patch at eight places at a time.

Reference: D. Shepard, A two-dimensional interpolation function for irregularly-spaced data, Proceedings of
the 23rd ACM National Conference (1968), 517-524.
"""

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics.method import Method
from distpu._numerics.rbf import system as systems
from distpu._numerics.rbf.kernels import KERNELS, radial, radial_slope, terrain, wendland, wendland_slope
from distpu._numerics.rbf.patches import Patches, offsets_from_centre
from distpu._numerics.rbf.system import LIFT, PRECISION, SMALLEST_PIVOT, System
from distpu._numerics.simd.compiler import compiled, inlined, inner
from distpu._numerics.simd.lanes import (
    WIDTH,
    Lanes,
    aligned,
    as_double,
    as_single,
    decay,
    if_less,
    load,
    magnitude,
    splat,
    sqrt,
    store,
)
from distpu._numerics.spatial.coordinates import flatten, tangents
from distpu._numerics.spatial.walls import HIDDEN, WallsNear, weights

WEIGHT, VALUE, _STD = range(3)  # the order of the quantities, in `Sums` and in `_Scratch`

_PLACES_AT_ONCE = 256  # so few that their offsets stay in the processor's first-level cache
# The least noise on the diagonal. It keeps a factorisation that only just succeeded in the fit from failing.
_LEAST_NOISE = 1e-13
# A place that walls close off from all points gets a value only if its weights sum to more than this.
_LEAST_WEIGHT_IF_CLOSED = 100 * HIDDEN
_GREATEST_EXPONENT = 50.0  # in putting back a patch's skew; its limits cut the value off long before
# Single precision may be used while Σ |a_i| is under so many times a patch's leave-one-out error. It then
# moves a value by about a thousandth of that error at most.
_MOST_SINGLE_COEFFICIENTS = 1e4

# On contours, in contour intervals:
_UNBENT_RANGE = 0.5  # a patch's value is left as it is within this distance from the nearest level
_MOST_STD = 0.4  # its standard deviation stays below this
_LEAST_SQUARED_DISTANCE = 1e-12  # added to r², so that a point's weight 1 / r⁸ is finite at the point itself


class Sums(NamedTuple):
    """The sums over the patches that have been added so far, with one row for each place."""

    plain: np.ndarray  # (place, 3): Σ w_j, Σ w_j s_j and Σ w_j σ_j, where σ_j is the standard deviation
    slopes: np.ndarray  # (place, 2, axis): the gradients of the first two; no rows if they are not wanted
    closed: np.ndarray  # whether the place is seen by a patch from which walls hide every point


def empty_sums(places: np.ndarray, gradient: bool) -> Sums:
    """Give sums of zero for these places, with room for the gradient if that is wanted."""
    return Sums(
        plain=np.zeros((len(places), 3)),
        slopes=np.zeros((len(places) if gradient else 0, 2, places.shape[1])),
        closed=np.zeros(len(places), bool),
    )


def finish(method: Method, sums: Sums) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Divide the sums by the weights, and give the value, the standard deviation and the gradient.

    All three are NaN where no patch reached. The gradient is by working coordinates, and follows from the
    quotient rule. Values are clipped to the method's `z_min` and `z_max`, and the gradient is 0 there.
    """
    least_weight = np.where(sums.closed, _LEAST_WEIGHT_IF_CLOSED, 0.0)
    weight = np.where(sums.plain[:, WEIGHT] > least_weight, sums.plain[:, WEIGHT], np.nan)
    value = sums.plain[:, VALUE] / weight
    std = np.maximum(sums.plain[:, _STD] / weight, method.tuning.least_std)
    gradient = sums.slopes[:, VALUE]
    if len(gradient):
        gradient = (gradient - value[:, None] * sums.slopes[:, WEIGHT]) / weight[:, None]
        gradient[(value < method.z_min) | (value > method.z_max)] = 0
    return np.clip(value, method.z_min, method.z_max), std, gradient


class _Scratch(NamedTuple):
    """The working memory of the blend. "Scaled" means multiplied by the patch's metric."""

    # For the one patch that is being evaluated:
    support: np.ndarray  # (axis, point): the scaled offsets of its points from its centre
    singles: np.ndarray  # (3, point): in single precision, the first two axes of those and the coefficients
    factor: np.ndarray  # its lane of `System.factor`, but with L⁻¹ 1 in the last row
    place_offsets: np.ndarray  # (axis, place): the offsets of some of its members from its centre
    levels: np.ndarray  # on contours: its values at its own points, eight to a row

    # With one patch in each lane, as the input of `system.place`:
    point_offsets: np.ndarray  # (axis, point, lane)
    metric: np.ndarray  # (axis, axis, lane)

    # With one place in each lane:
    scaled: np.ndarray  # (2, axis, lane): the scaled offset, and the gradient of the value by that offset
    kernel_values: np.ndarray  # (point, lane): the kernel between each point and the place
    gain: np.ndarray  # (1, lane): the derivative of the patch's value by the kriged residual
    results: np.ndarray  # (3, lane): the patch's weight, value and standard deviation
    slopes: np.ndarray  # (2, axis, lane): the gradients of its weight and its value


def _allocate_scratch(size: int, axes: int) -> _Scratch:
    """Give the working memory that goes with a `System` that has room for `size` points."""
    padded_axes = max(axes, 2)  # one dimension is computed as two, with zeros in the second
    return _Scratch(
        support=np.zeros((padded_axes, size)),
        singles=np.zeros((3, size), np.float32),
        factor=np.zeros((size + 2, size)),
        place_offsets=np.zeros((padded_axes, _PLACES_AT_ONCE)),
        levels=aligned(size // WIDTH + 1),
        point_offsets=aligned(axes, size),
        metric=aligned(axes, axes),
        scaled=aligned(2, padded_axes),
        kernel_values=aligned(size),
        gain=aligned(1),
        results=aligned(3),
        slopes=aligned(2, axes),
    )


def accumulate(
    method: Method,
    patches: Patches,
    points: np.ndarray,
    places: np.ndarray,
    offsets: np.ndarray,
    members: np.ndarray,
    sums: Sums,
    std: bool,
    near: WallsNear | None = None,
) -> None:
    """Add these patches to the `sums`, one after the other in their order.

    `points` are those that `patches.rows` refers to. They and the `places` are in working coordinates. Patch
    j is added at the rows `members[offsets[j] : offsets[j + 1]]` of the places. `std` says whether standard
    deviations are wanted. `near` finds the walls, if there are any.
    """
    axes = patches.semi_axes.shape[1]
    system = systems.allocate(int(patches.counts.max(initial=1)), axes)
    size = len(system.values)

    member_counts = np.diff(offsets)
    sees_no_point = np.isnan(patches.mean)
    needed = np.flatnonzero((member_counts > 0) & ~sees_no_point)
    visibility = np.empty(0)
    if near is not None:
        visibility = weights(near, patches.centres, patches.semi_axes[:, 0].copy(), places, offsets, members)
        is_closed = sees_no_point.repeat(member_counts) & (visibility > HIDDEN)
        sums.closed[members[is_closed]] = True

    std_points = method.tuning.std_points or size
    _accumulate(
        kernel=KERNELS[method.tuning.kernel],
        has_flat_weight=method.name == "auto",
        on_contours=bool(method.tuning.levels),
        may_be_single=method.tuning.may_be_single and method.tuning.kernel == "terrain" and axes == 2,
        patches=patches,
        points=points,
        places=places,
        needed=needed,
        offsets=offsets,
        members=members,
        visibility=visibility,
        sums=sums,
        std_points=std_points if std else 0,
        system=system,
        scratch=_allocate_scratch(size, axes),
    )


@inner
def _load_patches(
    patches: Patches, points: np.ndarray, chosen: np.ndarray, system: System, scratch: _Scratch
) -> int:
    """Put up to eight `chosen` patches in the system as they were fitted, and give their most points.

    Spare lanes repeat the last patch. The values are not loaded, since the variance does not depend on them.
    """
    axes = scratch.metric.shape[0]
    most_points = 0
    for lane in range(WIDTH):
        patch = chosen[min(lane, len(chosen) - 1)]
        first = patches.first[patch]
        count = patches.counts[patch]
        offsets_from_centre(
            patches.centres, patch, axes, points, patches.rows[first : first + count], scratch.support
        )
        for axis in range(axes):
            for other in range(axes):
                scratch.metric[axis, other, lane] = patches.metric[patch, axis, other]
            for i in range(count):
                scratch.point_offsets[axis, i, lane] = scratch.support[axis, i]
        for i in range(len(system.present)):
            system.present[i, lane] = i < count
            system.noise[i, lane] = max(patches.noise[first + i], _LEAST_NOISE) if i < count else 0.0
        system.form[0, lane] = patches.form[patch, 0]
        system.form[1, lane] = patches.form[patch, 1]
        most_points = max(most_points, count)
    systems.place(system, scratch.point_offsets, scratch.metric, most_points)
    return most_points


@inner
def _unpack_lane(
    system: System, lane: int, count: int, factor_rows: int, scratch: _Scratch, std: bool
) -> None:
    """Copy one patch's `count` points from the system to the scratch, and for `std` its factor too.

    The system was factorised for `factor_rows` points. Three rows of zeros follow the patch's own, because
    `_kriging_std` takes four rows at a time.
    """
    for axis in range(len(scratch.support)):
        for i in range(count):
            scratch.support[axis, i] = system.points[axis, i, lane]
    if not std:
        return
    own_rows = min(count, factor_rows)
    for i in range(own_rows + 3):
        for k in range(i + 1):
            scratch.factor[i, k] = system.factor[i, k, lane] if i < own_rows else 0.0
        scratch.factor[-1, i] = system.factor[factor_rows, i, lane] if i < own_rows else 0.0
        if i >= own_rows:
            store(scratch.kernel_values, i, splat(0.0))


@inner
def _load_singles(patches: Patches, patch: int, scratch: _Scratch) -> bool:
    """Fill `scratch.singles`, and say whether rounding to them is negligible beside the patch's own error."""
    size = 0.0
    for i in range(patches.counts[patch]):
        coefficient = patches.coefficients[patches.first[patch] + i]
        scratch.singles[0, i] = scratch.support[0, i]
        scratch.singles[1, i] = scratch.support[1, i]
        scratch.singles[2, i] = coefficient
        size += abs(coefficient)
    return size < _MOST_SINGLE_COEFFICIENTS * patches.error[patch]


@inlined
def _sum_in_single_precision(
    scratch: _Scratch, count: int, x: Lanes, y: Lanes, rough: Lanes, tension: Lanes
) -> Lanes:
    """Give Σ_i a_i φ(r_i) of the terrain kernel at eight places, as `_evaluate` needs it."""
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


@inner
def _find_levels(kernel: int, patches: Patches, patch: int, scratch: _Scratch) -> None:
    """Evaluate a patch at its own points, and write the values to `scratch.levels`.

    The blend is not given the points' values. A patch on contours passes through its points, so this finds
    the level of each again.
    """
    support = scratch.support
    first = patches.first[patch]
    count = patches.counts[patch]
    rough = splat(patches.form[patch, 0])
    tension = splat(patches.form[patch, 1])
    for vector in range(math.ceil(count / WIDTH)):
        for lane in range(WIDTH):
            for axis in range(2):
                scratch.scaled[0, axis, lane] = support[axis, min(vector * WIDTH + lane, count - 1)]
        x = load(scratch.scaled, 0)
        y = load(scratch.scaled, 1)
        value = splat(patches.mean[patch])
        for i in range(count):
            dx = x - support[0, i]
            dy = y - support[1, i]
            value += patches.coefficients[first + i] * radial(kernel, dx * dx + dy * dy, rough, tension)
        store(scratch.levels, vector, value)


@inner
def _keep_within_interval(patches: Patches, patch: int, scratch: _Scratch, value: Lanes) -> Lanes:
    """Give the patch's value, bent so that it stays within one contour interval of the nearest level.

    That level is the mean of the points' levels with the weights 1 / r⁸, which is smooth. Within
    _UNBENT_RANGE intervals of it, nothing changes. An excess e beyond that becomes e / √(1 + (e / h)²), where
    h is the rest of the interval. The gradient in `scratch.scaled` is changed to match.
    """
    scaled = scratch.scaled
    support = scratch.support
    x = load(scaled, 0)
    y = load(scaled, 1)
    gradient_row = scaled.shape[1]

    # Sum the weights, and the weighted rises from the value to each level. A name that ends in _x or _y is
    # the derivative of that sum through the weights.
    weight_sum = weight_sum_x = weight_sum_y = splat(0.0)
    rise_sum = rise_sum_x = rise_sum_y = splat(0.0)
    for i in range(patches.counts[patch]):
        dx = x - support[0, i]
        dy = y - support[1, i]
        inverse_square = 1.0 / (dx * dx + dy * dy + _LEAST_SQUARED_DISTANCE)
        weight = (inverse_square * inverse_square) * (inverse_square * inverse_square)
        point_rise = scratch.levels[i // WIDTH, i % WIDTH] - value
        weight_slope = -8.0 * weight * inverse_square
        weight_sum += weight
        weight_sum_x += weight_slope * dx
        weight_sum_y += weight_slope * dy
        rise_sum += weight * point_rise
        rise_sum_x += weight_slope * dx * point_rise
        rise_sum_y += weight_slope * dy * point_rise
    rise = rise_sum / weight_sum  # negative where the value lies above the level

    interval = if_less(rise, 0.0, patches.limits[patch, 1], patches.limits[patch, 0])
    excess = magnitude(rise) - _UNBENT_RANGE * interval
    excess = if_less(0.0, excess, excess, 0.0)
    relative_excess = excess / ((1 - _UNBENT_RANGE) * interval)
    kept = 1.0 / sqrt(1.0 + relative_excess * relative_excess)  # the share of the excess that remains

    # The bent excess has the derivative kept³. So the new gradient is that share of the patch's own, and
    # for the rest the gradient of the level.
    own_share = kept * kept * kept
    own_x = own_share * load(scaled, gradient_row)
    store(scaled, gradient_row, own_x + (1.0 - own_share) * (rise_sum_x - rise * weight_sum_x) / weight_sum)
    own_y = own_share * load(scaled, gradient_row + 1)
    store(
        scaled, gradient_row + 1, own_y + (1.0 - own_share) * (rise_sum_y - rise * weight_sum_y) / weight_sum
    )
    return value + if_less(rise, 0.0, -1.0, 1.0) * excess * (1.0 - kept)


@inlined
def _evaluate(
    kernel: int,
    has_flat_weight: bool,
    on_contours: bool,
    is_single: bool,
    patches: Patches,
    patch: int,
    scratch: _Scratch,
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
    vectors_per_axis = _PLACES_AT_ONCE // WIDTH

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
        value = _keep_within_interval(patches, patch, scratch, value)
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
def _kriging_std(
    patches: Patches, patch: int, count: int, scratch: _Scratch, system: System, lane: int
) -> None:
    """Compute the ordinary kriging standard deviation of a new measurement, at eight places.

    It uses the first `count` points. With k their kernel values, which `_evaluate` left, its square is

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
    store(scratch.results, _STD, amplitude * sqrt(variance + patches.floor[patch]))


@inner
def _dim_behind_walls(visibility: np.ndarray, count: int, scratch: _Scratch) -> None:
    """Multiply the weight and its gradient at `count` places by the share that the walls let through."""
    for i in range(count):
        scratch.results[WEIGHT, i] *= visibility[i]
        for axis in range(scratch.metric.shape[0]):
            scratch.slopes[WEIGHT, axis, i] *= visibility[i]


@inlined
def _add_results(rows: np.ndarray, results: np.ndarray, sums: np.ndarray) -> None:
    """Add one patch's results at up to eight places to these rows of `Sums.plain`."""
    for i in range(len(rows)):
        row = np.uint64(rows[i])  # unsigned, so that Numba does not test for a negative index
        weight = results[WEIGHT, i]
        value = results[VALUE, i]
        std = results[_STD, i]
        sums[row, WEIGHT] += weight
        sums[row, VALUE] += weight * value
        sums[row, _STD] += weight * std


@inner
def _add_slopes(
    patches: Patches, patch: int, places: np.ndarray, row: int, scratch: _Scratch, lane: int, sums: Sums
) -> None:
    """Add ∇w and ∇(w s) = w ∇s + s ∇w of one patch to `sums.slopes[row]`, for the place in `lane`."""
    slopes = scratch.slopes
    axes = scratch.metric.shape[0]
    weight = scratch.results[WEIGHT, lane]
    value = scratch.results[VALUE, lane]
    for axis in range(axes):
        slopes[VALUE, axis, lane] = weight * slopes[VALUE, axis, lane] + value * slopes[WEIGHT, axis, lane]
    for quantity in range(2):  # WEIGHT and VALUE
        if axes == places.shape[1]:
            for axis in range(axes):
                sums.slopes[row, quantity, axis] += slopes[quantity, axis, lane]
            continue
        # On the sphere, apply the chain rule through `flatten`. It projects the chord (x, y, z) on the
        # east and north vectors, and multiplies by a stretch whose gradient is stretch³ (x, y, z) / 4.
        basis = tangents(patches.centres, patch)
        east_x, east_y, north_x, north_y, north_z = basis
        x = places[row, 0] - patches.centres[patch, 0]
        y = places[row, 1] - patches.centres[patch, 1]
        z = places[row, 2] - patches.centres[patch, 2]
        east, north, stretch = flatten(basis, x, y, z)
        by_east = slopes[quantity, 0, lane]
        by_north = slopes[quantity, 1, lane]
        outward = (by_east * east + by_north * north) * stretch**2 / 4
        sums.slopes[row, quantity, 0] += stretch * (by_east * east_x + by_north * north_x) + outward * x
        sums.slopes[row, quantity, 1] += stretch * (by_east * east_y + by_north * north_y) + outward * y
        sums.slopes[row, quantity, 2] += stretch * by_north * north_z + outward * z


@compiled
def _accumulate(
    kernel: int,
    has_flat_weight: bool,
    on_contours: bool,
    may_be_single: bool,
    patches: Patches,
    points: np.ndarray,
    places: np.ndarray,
    needed: np.ndarray,
    offsets: np.ndarray,
    members: np.ndarray,
    visibility: np.ndarray,
    sums: Sums,
    std_points: int,
    system: System,
    scratch: _Scratch,
) -> None:
    """Do the work of `accumulate`, for the patches whose rows are in `needed`.

    `visibility` has, for each of the `members`, the share of the weight that walls let through. It is empty
    if there are no walls. `std_points` is the most points that a standard deviation uses, or 0 for none.

    Eight patches are factorised together, with one in each lane. Each is then evaluated by itself, with one
    place in each lane.
    """
    axes = scratch.metric.shape[0]
    gradient = len(sums.slopes) > 0
    std = std_points > 0
    for first in range(0, len(needed), WIDTH):
        chosen = needed[first : first + WIDTH]
        most_points = _load_patches(patches, points, chosen, system, scratch)
        factor_rows = min(most_points, std_points)
        if std:
            systems.factorise(system, factor_rows, kernel)
        for lane in range(len(chosen)):
            patch = chosen[lane]
            _unpack_lane(system, lane, patches.counts[patch], factor_rows, scratch, std)
            is_single = may_be_single and not gradient and _load_singles(patches, patch, scratch)
            if on_contours:
                _find_levels(kernel, patches, patch, scratch)
            for start in range(offsets[patch], offsets[patch + 1], _PLACES_AT_ONCE):
                rows = members[start : min(start + _PLACES_AT_ONCE, offsets[patch + 1])]
                offsets_from_centre(patches.centres, patch, axes, places, rows, scratch.place_offsets)
                for vector in range(math.ceil(len(rows) / WIDTH)):
                    _evaluate(
                        kernel,
                        has_flat_weight,
                        on_contours,
                        is_single,
                        patches,
                        patch,
                        scratch,
                        vector,
                        gradient,
                    )
                    if std:
                        own_rows = min(patches.counts[patch], factor_rows)
                        _kriging_std(patches, patch, own_rows, scratch, system, lane)
                    if std and on_contours:
                        # The ground reaches no other level, so σ becomes σ / √(1 + (σ / most)²).
                        unbounded = load(scratch.results, _STD)
                        most = _MOST_STD * max(patches.limits[patch, 0], patches.limits[patch, 1])
                        ratio = unbounded * (1 / most)
                        store(scratch.results, _STD, unbounded / sqrt(1.0 + ratio * ratio))
                    vector_rows = rows[vector * WIDTH : (vector + 1) * WIDTH]
                    if len(visibility):
                        _dim_behind_walls(visibility[start + vector * WIDTH :], len(vector_rows), scratch)
                    _add_results(vector_rows, scratch.results, sums.plain)
                    if gradient:
                        for i in range(len(vector_rows)):
                            _add_slopes(patches, patch, places, vector_rows[i], scratch, i, sums)
