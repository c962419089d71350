"""The result of the fit: each solved patch in the unit of the values, with its errors and its limits."""

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics.method import Method
from distpu._numerics.rbf.patches import (
    FAILED,
    GROWN,
    ILL_CONDITIONED,
    OK,
    Patches,
)
from distpu._numerics.rbf.system import MEAN, QUADRATIC_FORM, System
from distpu._numerics.simd.compiler import inner
from distpu._numerics.tuning.contours import intervals
from distpu._numerics.tuning.loading import LaneState
from distpu._numerics.tuning.margins import margin_of
from distpu._numerics.tuning.objective import (
    JITTER,
    LEAST_JITTER,
    NUGGET,
    SIGNAL,
    TINY,
    Group,
    is_sound,
)
from distpu._numerics.tuning.sites import Sites

_LEAST_RELIEF = 0.7  # on contours, a patch's amplitude is at least so many contour intervals


class Result(NamedTuple):
    """The fitted patches, and what else the fit has found out."""

    patches: Patches
    parameters: np.ndarray  # (patch, parameter): those that were chosen, as `objective.py` describes them
    # These two have the shape (patch, point), with a patch's points in the order of `Patches.rows`.
    errors: np.ndarray  # the leave-one-out error: the value less its prediction from the other points
    scores: np.ndarray  # the size of that error over its standard deviation, in a unit of the patch's own
    signals: np.ndarray  # (patch,): the logarithm of its signal in the unit of z², where variances are given


def complete_patches(method: Method, sites: Sites, patches: Patches) -> None:
    """Adjust the solved patches for the calibration, for walls, and for contours or the sign of the data."""
    tuning = method.tuning
    patches.amplitude[:] *= tuning.std_factor

    sees_no_point = sites.support.required == 0
    patches.mean[sees_no_point] = np.nan
    patches.status[sees_no_point] = OK

    if tuning.levels:
        nearest_values = sites.values[sites.support.rows[:, 0]]
        patches.limits[:] = intervals(tuning.levels, nearest_values)
        # A patch whose points all lie on one level sees no relief, and would claim to have no error.
        least_amplitude = _LEAST_RELIEF * patches.limits.mean(axis=1)
        np.hypot(patches.amplitude, least_amplitude, out=patches.amplitude)
    elif tuning.sign:
        _limit_at_zero(tuning.sign, sites, patches)


def _limit_at_zero(sign: int, sites: Sites, patches: Patches) -> None:
    """Move each limit that lies on the wrong side of 0 to 0, so that no patch invents an island or a sea.

    A patch keeps its limit if one of its own points lies on that side, as a point of a breakline may.
    """
    limits = patches.limits[:, 0] if sign > 0 else patches.limits[:, 1]  # a view, which is written below
    crossing = np.flatnonzero(sign * limits < 0)
    is_used = np.arange(sites.support.rows.shape[1]) < sites.support.counts[crossing, None]
    is_beyond = sign * sites.values[sites.support.rows[crossing]] < 0
    has_point_beyond = (is_beyond & is_used).any(axis=1)
    limits[crossing[~has_point_beyond]] = 0


@inner
def record_patch(
    is_auto: bool,
    values: np.ndarray,
    state: LaneState,
    group: Group,
    system: System,
    result: Result,
    lane: int,
) -> None:
    """Write a lane's solved and cross-validated patch to the result, in the unit of the values.

    Its amplitude is the root of the process variance, (z - m)ᵀ K⁻¹ (z - m) / (n - 1). With d_i the divisor of
    Rippa's formula, point i has the error a_i / d_i, whose variance is proportional to 1 / d_i. A patch whose
    system is not sound becomes the plain mean of its values.
    """
    patches = result.patches
    patch = state.patch[lane]
    count = group.counts[lane]
    span = state.span[lane]
    skew = state.skews[lane]
    axes = len(group.metric)
    for axis in range(axes):
        for other in range(axes):
            patches.metric[patch, axis, other] = group.metric[axis, other, lane]
        if not is_auto:
            patches.semi_axes[patch, axis] = math.exp(group.parameters[lane, axes + axis])

    is_solved = is_sound(system, lane)
    low, high = np.inf, -np.inf
    value_sum = 0.0
    squared_error = 0.0
    count_inside = 0  # of the points in the patch's ellipsoid
    for i in range(count):
        entry = patches.first[patch] + i
        value = values[state.chosen[lane, i]]
        patches.rows[entry] = state.chosen[lane, i]
        patches.noise[entry] = system.noise[i, lane]
        patches.coefficients[entry] = system.coefficients[i, lane] * span if is_solved else 0.0
        low = min(low, value)
        high = max(high, value)
        value_sum += value
        divisor = system.inverse_diagonal[i, lane]
        if is_solved and divisor > 0:
            error = system.coefficients[i, lane] / divisor
            result.scores[patch, i] = abs(error) * math.sqrt(divisor)
            error *= span
            if skew != 0:  # the error of the value, from that of its residual
                error = -math.exp(skew * state.residuals[lane, i]) * math.expm1(-skew * error) / skew
            result.errors[patch, i] = error
            squared_error += error**2
        squared = 0.0
        for axis in range(axes):
            squared += (group.offsets[axis, i, lane] / patches.semi_axes[patch, axis]) ** 2
        if squared < 1:
            count_inside += 1
    patches.counts[patch] = count
    patches.form[patch, 0] = system.form[0, lane]
    patches.form[patch, 1] = system.form[1, lane]
    patches.floor[patch] = group.scalars[NUGGET, lane] * group.scalars[SIGNAL, lane]

    rms_error = math.sqrt(squared_error / count) if is_solved else np.inf
    relative_error = rms_error / (high - low + TINY)
    margin = (high - low) * margin_of(state.margins, lane, relative_error)
    patches.limits[patch, 0] = low - margin
    patches.limits[patch, 1] = high + margin

    if not is_solved:
        patches.mean[patch] = value_sum / count
        patches.amplitude[patch] = span
        patches.error[patch] = np.nan
        patches.status[patch] = FAILED
        return
    for k in range(1 + axes):
        patches.plane[patch, k] = state.planes[lane, k]
    patches.skew[patch] = skew
    patches.mean[patch] = state.base[lane] + span * system.totals[MEAN, lane]
    patches.amplitude[patch] = span * math.sqrt(system.totals[QUADRATIC_FORM, lane] / max(count - 1, 1))
    patches.error[patch] = rms_error
    if group.scalars[JITTER, lane] > LEAST_JITTER and high > low:
        patches.status[patch] = ILL_CONDITIONED
    elif count_inside < count / 3 and not is_auto:
        patches.status[patch] = GROWN
