"""The working memory of the blend, and the loading of fitted patches into it."""

from typing import NamedTuple

import numpy as np

from distpu._numerics.rbf import system as systems
from distpu._numerics.rbf.patches import Patches, offsets_from_centre
from distpu._numerics.rbf.system import System
from distpu._numerics.simd.compiler import inner
from distpu._numerics.simd.lanes import (
    WIDTH,
    aligned,
    splat,
    store,
)

WEIGHT, VALUE, STD = range(3)  # the order of the quantities, in `Sums` and in `Scratch`

PLACES_AT_ONCE = 256  # so few that their offsets stay in the processor's first-level cache
# The least noise on the diagonal. It keeps a factorisation that only just succeeded in the fit from failing.
_LEAST_NOISE = 1e-13
# Single precision may be used while Σ |a_i| is under so many times a patch's leave-one-out error. It then
# moves a value by about a thousandth of that error at most.
_MOST_SINGLE_COEFFICIENTS = 1e4


class Scratch(NamedTuple):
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


def allocate_scratch(size: int, axes: int) -> Scratch:
    """Give the working memory that goes with a `System` that has room for `size` points."""
    padded_axes = max(axes, 2)  # one dimension is computed as two, with zeros in the second
    return Scratch(
        support=np.zeros((padded_axes, size)),
        singles=np.zeros((3, size), np.float32),
        factor=np.zeros((size + 2, size)),
        place_offsets=np.zeros((padded_axes, PLACES_AT_ONCE)),
        levels=aligned(size // WIDTH + 1),
        point_offsets=aligned(axes, size),
        metric=aligned(axes, axes),
        scaled=aligned(2, padded_axes),
        kernel_values=aligned(size),
        gain=aligned(1),
        results=aligned(3),
        slopes=aligned(2, axes),
    )


@inner
def load_patches(
    patches: Patches, points: np.ndarray, chosen: np.ndarray, system: System, scratch: Scratch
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
def unpack_lane(system: System, lane: int, count: int, factor_rows: int, scratch: Scratch, std: bool) -> None:
    """Copy one patch's `count` points from the system to the scratch, and for `std` its factor too.

    The system was factorised for `factor_rows` points. Three rows of zeros follow the patch's own, because
    `kriging_std` takes four rows at a time.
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
def load_singles(patches: Patches, patch: int, scratch: Scratch) -> bool:
    """Fill `scratch.singles`, and say whether rounding to them is negligible beside the patch's own error."""
    size = 0.0
    for i in range(patches.counts[patch]):
        coefficient = patches.coefficients[patches.first[patch] + i]
        scratch.singles[0, i] = scratch.support[0, i]
        scratch.singles[1, i] = scratch.support[1, i]
        scratch.singles[2, i] = coefficient
        size += abs(coefficient)
    return size < _MOST_SINGLE_COEFFICIENTS * patches.error[patch]
