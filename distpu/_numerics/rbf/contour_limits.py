"""The limits of a patch on contours.

Between two contours the ground reaches no other level. So a patch's value is kept within one contour interval
of the nearest level, and its standard deviation is bounded too.
"""

import math

from distpu._numerics.rbf.kernels import radial
from distpu._numerics.rbf.patches import Patches
from distpu._numerics.rbf.scratch import STD, Scratch
from distpu._numerics.simd.compiler import inlined, inner
from distpu._numerics.simd.lanes import (
    WIDTH,
    Lanes,
    if_less,
    load,
    magnitude,
    splat,
    sqrt,
    store,
)

# In contour intervals:
_UNBENT_RANGE = 0.5  # a patch's value is left as it is within this distance from the nearest level
_MOST_STD = 0.4  # its standard deviation stays below this
_LEAST_SQUARED_DISTANCE = 1e-12  # added to r², so that a point's weight 1 / r⁸ is finite at the point itself


@inner
def find_levels(kernel: int, patches: Patches, patch: int, scratch: Scratch) -> None:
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
def keep_within_interval(patches: Patches, patch: int, scratch: Scratch, value: Lanes) -> Lanes:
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
def bound_std(patches: Patches, patch: int, scratch: Scratch) -> None:
    """Replace the standard deviation σ in `scratch.results` by σ / √(1 + (σ / most)²)."""
    unbounded = load(scratch.results, STD)
    most = _MOST_STD * max(patches.limits[patch, 0], patches.limits[patch, 1])
    ratio = unbounded * (1 / most)
    store(scratch.results, STD, unbounded / sqrt(1.0 + ratio * ratio))
