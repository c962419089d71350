"""The state of the eight patches that are fitted together, and the loading of their points into it."""

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics.method import SHEAR, STRETCH
from distpu._numerics.rbf.patches import (
    offsets_from_centre,
)
from distpu._numerics.rbf.system import System
from distpu._numerics.simd.compiler import inner
from distpu._numerics.simd.lanes import WIDTH
from distpu._numerics.tuning.margins import prepare_margin, prepare_plain_margin
from distpu._numerics.tuning.objective import (
    Group,
)
from distpu._numerics.tuning.residuals import remove_skew, subtract_plane
from distpu._numerics.tuning.search_plan import SearchPlan
from distpu._numerics.tuning.simplex import Search
from distpu._numerics.tuning.sites import Sites

_COLLINEAR_WIDTH = 0.02  # points lie on a line if their spread across it is under this share of that along it
_FEWEST_SEARCHED = 24  # points, if the patch has so many
_FEWEST_FOR_A_PLANE = 8  # points; a plane would fit fewer by chance


class LaneState(NamedTuple):
    """What the fit knows about the patch in each lane. The first axis is the lane, except in `scratch`."""

    patch: np.ndarray  # its row in `Sites`
    candidates: np.ndarray  # (lane, axis, point): the offsets of all its support from its centre
    residuals: np.ndarray  # (lane, point): the values of those points, without the plane and the skew
    chosen: np.ndarray  # (lane, point): the rows of those points that are in the system
    planes: np.ndarray  # (lane, 1 + axes): as in `Patches`
    skews: np.ndarray  # as in `Patches`
    margins: np.ndarray  # (lane, 3): what `prepare_margin` found
    budget: np.ndarray  # the evaluations that it has left
    whole_counts: np.ndarray  # its number of points, while the search sees fewer
    signals: np.ndarray  # (lane, 3): logarithms of its signal; see `estimate_signal`
    base: np.ndarray  # the system holds (residual - base) / span
    span: np.ndarray
    scratch: np.ndarray  # room for eight numbers, for use within one function


def allocate_state(size: int, axes: int) -> LaneState:
    """Give the state that goes with a `System` that has room for `size` points."""
    return LaneState(
        patch=np.zeros(WIDTH, np.int64),
        candidates=np.zeros((WIDTH, axes, size)),
        residuals=np.zeros((WIDTH, size)),
        chosen=np.zeros((WIDTH, size), np.int32),
        planes=np.zeros((WIDTH, 1 + axes)),
        skews=np.zeros(WIDTH),
        margins=np.zeros((WIDTH, 3)),
        budget=np.zeros(WIDTH, np.int64),
        whole_counts=np.zeros(WIDTH, np.int64),
        signals=np.zeros((WIDTH, 3)),
        base=np.zeros(WIDTH),
        span=np.zeros(WIDTH),
        scratch=np.zeros(WIDTH),
    )


@inner
def _is_collinear(offsets: np.ndarray, count: int) -> bool:
    """Say whether the first `count` offsets, of shape (2, point), lie nearly on one line.

    For points near a line, √determinant / trace of their scatter matrix is about the ratio of their standard
    deviations across it and along it.
    """
    sum_x = sum_y = sum_xx = sum_xy = sum_yy = 0.0
    for i in range(count):
        x = offsets[0, i] - offsets[0, 0]
        y = offsets[1, i] - offsets[1, 0]
        sum_x += x
        sum_y += y
        sum_xx += x * x
        sum_xy += x * y
        sum_yy += y * y
    xx = sum_xx - sum_x * sum_x / count
    xy = sum_xy - sum_x * sum_y / count
    yy = sum_yy - sum_y * sum_y / count
    return xx * yy - xy * xy < (_COLLINEAR_WIDTH * (xx + yy)) ** 2


@inner
def _load_residuals(plan: SearchPlan, sites: Sites, patch: int, lane: int, state: LaneState) -> None:
    """Load a patch's values into a lane, and take a plane and the skew out of them if the plan says so."""
    count = sites.support.counts[patch]
    residuals = state.residuals[lane]
    noise = 0.0
    for i in range(count):
        row = sites.support.rows[patch, i]
        residuals[i] = sites.values[row]
        noise += max(sites.variance[row], 0.0) / count

    for k in range(state.planes.shape[1]):
        state.planes[lane, k] = 0.0
    state.skews[lane] = 0.0
    prepare_plain_margin(state.margins, lane)
    if not plan.halving_misfit or count < _FEWEST_FOR_A_PLANE:
        return
    offsets = state.candidates[lane]
    plane_misfit = subtract_plane(offsets, residuals, count, plan.halving_misfit, state.planes[lane])
    is_enclosed = plan.spans_a_gap[patch] and sites.inside[patch]
    prepare_margin(state.margins, lane, offsets, residuals, count, plane_misfit, is_enclosed)
    state.skews[lane] = remove_skew(residuals, count, noise, plan.skew_strength)


@inner
def load_patch(
    plan: SearchPlan, sites: Sites, patch: int, lane: int, state: LaneState, group: Group, search: Search
) -> None:
    """Put a patch in a lane: the offsets of its points, the scale of its values, its start and its bounds."""
    state.patch[lane] = patch
    state.budget[lane] = plan.evaluations
    group.inside[lane] = sites.inside[patch]
    group.spans_a_gap[lane] = plan.spans_a_gap[patch]
    group.lengths[lane] = plan.lengths[patch]
    rows = sites.support.rows[patch, : sites.support.counts[patch]]
    offsets_from_centre(sites.centres, patch, len(group.metric), sites.points, rows, state.candidates[lane])

    _load_residuals(plan, sites, patch, lane, state)
    residuals = state.residuals[lane]
    base = residuals[0]
    span = 0.0
    for i in range(len(rows)):
        span = max(span, abs(residuals[i] - base))
    state.base[lane] = base
    state.span[lane] = span if span > 0 else 1.0

    for k in range(plan.start.shape[1]):
        group.parameters[lane, k] = plan.start[patch, k]
    for k in range(len(plan.free)):
        search.trial[lane, k] = plan.start[patch, plan.free[k]]
        search.lower[lane, k] = plan.lower[patch, plan.free[k]]
        search.upper[lane, k] = plan.upper[patch, plan.free[k]]
    if plan.is_auto and _is_collinear(state.candidates[lane], len(rows)):
        # Hold the kernel isotropic. A line of points says nothing about anisotropy, and any that is oblique
        # to the line would tilt the surface across it.
        group.parameters[lane, STRETCH] = group.parameters[lane, SHEAR] = 0.0
        for k in range(len(plan.free)):
            if plan.free[k] in (STRETCH, SHEAR):
                search.trial[lane, k] = search.lower[lane, k] = search.upper[lane, k] = 0.0

    for i in range(len(group.own_noise)):
        group.own_noise[i, lane] = 0.0


@inner
def load_points(sites: Sites, state: LaneState, group: Group, system: System) -> int:
    """Put each lane's points in the system, and give the most that any lane has.

    A patch takes all its required points. One of `pu-loocv` has optional points too, and takes those within
    the ellipsoid of its trial semi-axes. A patch that walls cut off requires none, and its fit is not used.
    """
    axes = len(group.metric)
    support = sites.support
    inverse_semi_axes = state.scratch
    most_points = 0
    for lane in range(WIDTH):
        patch = state.patch[lane]
        count = 0
        for axis in range(axes):
            inverse_semi_axes[axis] = math.exp(-group.parameters[lane, axes + axis])
        for i in range(support.counts[patch]):
            if i >= support.required[patch]:
                squared = 0.0
                for axis in range(axes):
                    squared += (state.candidates[lane, axis, i] * inverse_semi_axes[axis]) ** 2
                if squared >= 1:
                    continue
            for axis in range(axes):
                group.offsets[axis, count, lane] = state.candidates[lane, axis, i]
            state.chosen[lane, count] = support.rows[patch, i]
            system.values[count, lane] = (state.residuals[lane, i] - state.base[lane]) / state.span[lane]
            count += 1
        for i in range(len(system.present)):
            system.present[i, lane] = i < count
        group.counts[lane] = count
        most_points = max(most_points, count)
    return most_points


@inner
def use_share(share: float, whole_counts: np.ndarray, group: Group, system: System) -> int:
    """Let each lane's system have this share of its loaded points, and give the most that any lane has."""
    most_points = 0
    for lane in range(WIDTH):
        count = max(int(share * whole_counts[lane]), min(whole_counts[lane], _FEWEST_SEARCHED))
        for i in range(len(system.present)):
            system.present[i, lane] = i < count
        group.counts[lane] = count
        most_points = max(most_points, count)
    return most_points
