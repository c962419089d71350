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
from distpu._numerics.rbf.contour_limits import bound_std, find_levels
from distpu._numerics.rbf.evaluation import evaluate, kriging_std
from distpu._numerics.rbf.kernels import KERNELS
from distpu._numerics.rbf.patches import Patches, offsets_from_centre
from distpu._numerics.rbf.scratch import (
    PLACES_AT_ONCE,
    STD,
    VALUE,
    WEIGHT,
    Scratch,
    allocate_scratch,
    load_patches,
    load_singles,
    unpack_lane,
)
from distpu._numerics.rbf.system import System
from distpu._numerics.simd.compiler import compiled, inlined, inner
from distpu._numerics.simd.lanes import (
    WIDTH,
)
from distpu._numerics.spatial.coordinates import flatten, tangents
from distpu._numerics.spatial.walls import HIDDEN, WallsNear, weights

# A place that walls close off from all points gets a value only if its weights sum to more than this.
_LEAST_WEIGHT_IF_CLOSED = 100 * HIDDEN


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
    std = np.maximum(sums.plain[:, STD] / weight, method.tuning.least_std)
    gradient = sums.slopes[:, VALUE]
    if len(gradient):
        gradient = (gradient - value[:, None] * sums.slopes[:, WEIGHT]) / weight[:, None]
        gradient[(value < method.z_min) | (value > method.z_max)] = 0
    return np.clip(value, method.z_min, method.z_max), std, gradient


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
        scratch=allocate_scratch(size, axes),
    )


@inner
def _dim_behind_walls(visibility: np.ndarray, count: int, scratch: Scratch) -> None:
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
        std = results[STD, i]
        sums[row, WEIGHT] += weight
        sums[row, VALUE] += weight * value
        sums[row, STD] += weight * std


@inner
def _add_slopes(
    patches: Patches, patch: int, places: np.ndarray, row: int, scratch: Scratch, lane: int, sums: Sums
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
    scratch: Scratch,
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
        most_points = load_patches(patches, points, chosen, system, scratch)
        factor_rows = min(most_points, std_points)
        if std:
            systems.factorise(system, factor_rows, kernel)
        for lane in range(len(chosen)):
            patch = chosen[lane]
            unpack_lane(system, lane, patches.counts[patch], factor_rows, scratch, std)
            is_single = may_be_single and not gradient and load_singles(patches, patch, scratch)
            if on_contours:
                find_levels(kernel, patches, patch, scratch)
            for start in range(offsets[patch], offsets[patch + 1], PLACES_AT_ONCE):
                rows = members[start : min(start + PLACES_AT_ONCE, offsets[patch + 1])]
                offsets_from_centre(patches.centres, patch, axes, places, rows, scratch.place_offsets)
                for vector in range(math.ceil(len(rows) / WIDTH)):
                    evaluate(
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
                        kriging_std(patches, patch, own_rows, scratch, system, lane)
                    if std and on_contours:
                        bound_std(patches, patch, scratch)
                    vector_rows = rows[vector * WIDTH : (vector + 1) * WIDTH]
                    if len(visibility):
                        _dim_behind_walls(visibility[start + vector * WIDTH :], len(vector_rows), scratch)
                    _add_results(vector_rows, scratch.results, sums.plain)
                    if gradient:
                        for i in range(len(vector_rows)):
                            _add_slopes(patches, patch, places, vector_rows[i], scratch, i, sums)
