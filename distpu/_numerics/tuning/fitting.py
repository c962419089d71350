"""Fitting patches: each searches for the parameters of its kernel, and is then solved with them.

`fit` is the work of the fit stage. The pilot and the screening for outliers use it too. It takes `Sites`,
which are patches that have their points but no fit yet, and gives `Patches`. Eight are fitted at a time, with
one in each lane, in these steps:

1. Load the points, take a plane and the skew out of their values, and scale what is left to at most 1.
2. If the points have given variances, estimate the patch's signal, because the system needs them as shares of
   that. `objective.py` defines the signal.
3. Search by the Nelder-Mead method, from the better of two starts, as `search_plan.py` has planned.
4. Solve for the best parameters, cross-validate, and record the patch in the unit of the values.
"""

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics.method import SHEAR, STRETCH, Method, preset
from distpu._numerics.rbf import system as systems
from distpu._numerics.rbf.kernels import IMQ, KERNELS
from distpu._numerics.rbf.patches import (
    FAILED,
    GROWN,
    ILL_CONDITIONED,
    OK,
    Patches,
    empty_patches,
    offsets_from_centre,
)
from distpu._numerics.rbf.system import MEAN, QUADRATIC_FORM, System
from distpu._numerics.simd.compiler import compiled, inner
from distpu._numerics.simd.lanes import WIDTH
from distpu._numerics.spatial.cover import Support
from distpu._numerics.tuning import objective as objectives
from distpu._numerics.tuning import simplex
from distpu._numerics.tuning.contours import intervals
from distpu._numerics.tuning.margins import margin_of, prepare_margin, prepare_plain_margin
from distpu._numerics.tuning.objective import (
    JITTER,
    LEAST_JITTER,
    MERIT,
    NUGGET,
    SCORE,
    SIGNAL,
    TINY,
    Group,
    Objective,
    is_sound,
    score,
    solve_stably,
)
from distpu._numerics.tuning.residuals import remove_skew, subtract_plane
from distpu._numerics.tuning.search_plan import SearchPlan, plan_search
from distpu._numerics.tuning.simplex import Search
from distpu._numerics.tuning.sites import Sites

_LONGER_SEARCH = 6  # multiplies the evaluations of an `imq` patch that takes the second start
_COLLINEAR_WIDTH = 0.02  # points lie on a line if their spread across it is under this share of that along it
# A guided search starts this share of the way from the survey's parameters to its guide's, which are noisy.
# Its first steps are this share of the usual ones.
_TOWARD_GUIDE = 0.6
_GUIDED_STEP = 0.6
_FEWEST_SEARCHED = 24  # points, if the patch has so many
_FEWEST_FOR_A_PLANE = 8  # points; a plane would fit fewer by chance

# The estimate of the signal, where the points have given variances.
_STEEPEST_SECANT = 0.9  # so a secant step is at most ten times as long as a plain one
_MOST_OWN_NOISE = 1e12  # times the signal

_LEAST_RELIEF = 0.7  # on contours, a patch's amplitude is at least so many contour intervals

_ASSUMED, _LAST_ASSUMED, _LAST_FOUND = range(3)  # the columns of `_LaneState.signals`


class Result(NamedTuple):
    """The fitted patches, and what else the fit has found out."""

    patches: Patches
    parameters: np.ndarray  # (patch, parameter): those that were chosen, as `objective.py` describes them
    # These two have the shape (patch, point), with a patch's points in the order of `Patches.rows`.
    errors: np.ndarray  # the leave-one-out error: the value less its prediction from the other points
    scores: np.ndarray  # the size of that error over its standard deviation, in a unit of the patch's own
    signals: np.ndarray  # (patch,): the logarithm of its signal in the unit of z², where variances are given


class Guides(NamedTuple):
    """Parameters that were found before. A patch that has a guide starts from them, or just takes them."""

    rows: np.ndarray  # for each patch, its row in the next two arrays; -1 if it has no guide
    parameters: np.ndarray  # as in `Result`
    signals: np.ndarray


class _LaneState(NamedTuple):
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
    signals: np.ndarray  # (lane, 3): logarithms of its signal; see `_estimate_signal`
    base: np.ndarray  # the system holds (residual - base) / span
    span: np.ndarray
    scratch: np.ndarray  # room for eight numbers, for use within one function


def fit(method: Method, sites: Sites, axes: int, guides: Guides | None = None) -> Result:
    """Tune and solve every patch of the `sites`, in `axes` dimensions. The sphere has two.

    A patch's result does not depend on which other patches are fitted with it.
    """
    count, capacity = sites.support.rows.shape
    objective = _make_objective(method)
    plan = plan_search(method, sites, axes)
    parameter_count = plan.start.shape[1]

    system = systems.allocate(capacity, axes)
    size = len(system.values)
    state = _allocate_state(size, axes)
    group = objectives.allocate(size, axes, parameter_count)
    search = simplex.allocate(len(plan.free))
    result = Result(
        patches=empty_patches(sites.centres, axes, sites.support.counts),
        parameters=np.zeros((count, parameter_count)),
        errors=np.zeros((count, capacity), np.float32),
        scores=np.zeros((count, capacity), np.float32),
        signals=np.zeros(count),
    )
    result.patches.sides[:] = sites.sides
    result.patches.semi_axes[:] = sites.radii[:, None]

    # Patches of about one size go in one group, so that they need the least padding.
    order = np.argsort(sites.support.counts, kind="stable")
    is_guided = np.zeros(count, bool) if guides is None else guides.rows >= 0
    _fit(objective, plan, sites, order[~is_guided[order]], state, group, system, search, result)
    if guides is not None:
        guide_rows = guides.rows[is_guided]
        if method.tuning.shared_depths:
            plan.start[is_guided] = guides.parameters[guide_rows]
            result.signals[is_guided] = guides.signals[guide_rows]
            plan = plan._replace(evaluations=0, signal_steps=0)
        else:
            plan.start[is_guided] += _TOWARD_GUIDE * (guides.parameters[guide_rows] - plan.start[is_guided])
            plan = plan._replace(
                evaluations=method.tuning.guided_evaluations,
                steps=_GUIDED_STEP * plan.steps,
                second_start=np.empty(0),
            )
        _fit(objective, plan, sites, order[is_guided[order]], state, group, system, search, result)
    _complete_patches(method, sites, result.patches)
    return result


def compile_now() -> None:
    """Fit one patch to three points, so that the compiled code is cached. Only the arrays' types matter."""
    one = np.ones(1)
    three = np.full(1, 3, np.int32)
    support = Support(np.arange(3, dtype=np.int32)[None], three, three)
    sites = Sites(np.zeros((1, 2)), one, one, support, np.eye(3, 2), np.ones(3), np.zeros(3), one, one > 0)
    fit(preset("pu", axes=2), sites, axes=2)


def _allocate_state(size: int, axes: int) -> _LaneState:
    """Give the state that goes with a `System` that has room for `size` points."""
    return _LaneState(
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


def _make_objective(method: Method) -> Objective:
    """Give the settings of the objective. Only `auto` has a prior."""
    tuning = method.tuning
    is_auto = method.name == "auto"
    prior = np.zeros((3, 0))
    if is_auto:
        widths = np.array([tuning.widths, tuning.widths], float)
        if tuning.gap_anisotropy_width and tuning.widths[STRETCH]:
            widths[1, [STRETCH, SHEAR]] = tuning.gap_anisotropy_width
        inverse_squares = np.where(widths != 0, widths, np.inf) ** -2  # 0 for a parameter that is fixed
        prior = np.vstack([tuning.start, inverse_squares])
    return Objective(
        kernel=KERNELS[tuning.kernel],
        is_auto=is_auto,
        uses_likelihood=tuning.criterion == "likelihood",
        prior=prior,
        heading=np.array(tuning.heading),
    )


def _complete_patches(method: Method, sites: Sites, patches: Patches) -> None:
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
def _load_residuals(plan: SearchPlan, sites: Sites, patch: int, lane: int, state: _LaneState) -> None:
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
def _load_patch(
    plan: SearchPlan, sites: Sites, patch: int, lane: int, state: _LaneState, group: Group, search: Search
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
def _load_points(sites: Sites, state: _LaneState, group: Group, system: System) -> int:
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
def _use_share(share: float, whole_counts: np.ndarray, group: Group, system: System) -> int:
    """Let each lane's system have this share of its loaded points, and give the most that any lane has."""
    most_points = 0
    for lane in range(WIDTH):
        count = max(int(share * whole_counts[lane]), min(whole_counts[lane], _FEWEST_SEARCHED))
        for i in range(len(system.present)):
            system.present[i, lane] = i < count
        group.counts[lane] = count
        most_points = max(most_points, count)
    return most_points


@inner
def _estimate_signal(state: _LaneState, group: Group, system: System, is_first_step: bool) -> None:
    """Improve each lane's estimate of its signal, from a system that was solved with the last estimate.

    The given variances enter the system as shares of an assumed signal. The solution gives a signal in turn:
    the process variance (z - m)ᵀ K⁻¹ (z - m) / (n - 1), times the kernel's SIGNAL. The two should agree. This
    takes one step of the secant method toward that fixed point, in logarithms.
    """
    for lane in range(WIDTH):
        process_variance = system.totals[QUADRATIC_FORM, lane] / max(group.counts[lane] - 1, 1)
        signal = process_variance * group.scalars[SIGNAL, lane]
        found = math.log(signal * state.span[lane] ** 2 + TINY)
        assumed = state.signals[lane, _ASSUMED]
        last_assumed = state.signals[lane, _LAST_ASSUMED]
        last_found = state.signals[lane, _LAST_FOUND]
        if is_first_step:  # the system was solved without the variances, so nothing was assumed
            assumed = found
            next_assumed = found
        else:
            slope = (found - last_found) / (assumed - last_assumed) if assumed != last_assumed else 0.0
            slope = min(max(slope, 0.0), _STEEPEST_SECANT)
            next_assumed = assumed + (found - assumed) / (1 - slope)
        state.signals[lane, _ASSUMED] = next_assumed
        state.signals[lane, _LAST_ASSUMED] = assumed
        state.signals[lane, _LAST_FOUND] = found


@inner
def _set_own_noise(variance: np.ndarray, state: _LaneState, group: Group, is_signal_unknown: bool) -> bool:
    """Set `group.own_noise` to the given variances over the assumed signal, and say whether any is positive.

    While the signal is unknown, the shares are 0. An exact point is always marked with -1.
    """
    total = 0.0
    for lane in range(WIDTH):
        inverse_signal = 0.0 if is_signal_unknown else 1 / (math.exp(state.signals[lane, _ASSUMED]) + TINY)
        for i in range(group.counts[lane]):
            given = variance[state.chosen[lane, i]]
            # Removing the skew has scaled this point's noise by the logarithm's slope at its residual.
            given *= math.exp(-2 * state.skews[lane] * state.residuals[lane, i])
            total += max(given, 0.0)
            group.own_noise[i, lane] = -1.0 if given < 0 else min(given * inverse_signal, _MOST_OWN_NOISE)
    return total > 0


@inner
def _adopt_trial(plan: SearchPlan, search: Search, group: Group) -> None:
    """Copy the trial point of each lane's search to the free ones among its parameters."""
    for lane in range(WIDTH):
        for k in range(len(plan.free)):
            group.parameters[lane, plan.free[k]] = search.trial[lane, k]


@inner
def _pick_start(
    objective: Objective,
    plan: SearchPlan,
    state: _LaneState,
    group: Group,
    system: System,
    search: Search,
    count: int,
) -> None:
    """Score both starts, and move each lane's trial point to the second one if that is better."""
    first_merits = state.scratch
    score(objective, group, system, count)
    for lane in range(WIDTH):
        first_merits[lane] = group.scalars[MERIT, lane]
        for k in range(len(plan.free)):
            group.parameters[lane, plan.free[k]] = plan.second_start[k]
    score(objective, group, system, count)
    for lane in range(WIDTH):
        if group.scalars[MERIT, lane] < first_merits[lane]:
            if objective.kernel == IMQ:  # the field may prove smooth after all, and that is a long way back
                state.budget[lane] *= _LONGER_SEARCH
            for k in range(len(plan.free)):
                start = max(plan.second_start[k], search.lower[lane, k])
                search.trial[lane, k] = min(start, search.upper[lane, k])


@inner
def _record_patch(
    is_auto: bool,
    values: np.ndarray,
    state: _LaneState,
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


@compiled
def _fit(
    objective: Objective,
    plan: SearchPlan,
    sites: Sites,
    order: np.ndarray,
    state: _LaneState,
    group: Group,
    system: System,
    search: Search,
    result: Result,
) -> None:
    """Fit the patches whose rows are in `order`, eight at a time, by the steps in the module's docstring."""
    whole_counts = state.whole_counts
    for first in range(0, len(order), WIDTH):
        # 1. Load. In the last group, spare lanes repeat the last patch.
        for lane in range(WIDTH):
            patch = order[min(first + lane, len(order) - 1)]
            _load_patch(plan, sites, patch, lane, state, group, search)
        count = _load_points(sites, state, group, system)

        # 2. Express the given variances as shares of the signal. A guided patch has its signal already.
        for lane in range(WIDTH):
            state.signals[lane, _ASSUMED] = result.signals[state.patch[lane]]
        for step in range(plan.signal_steps + 1):
            is_first_step = step == 0
            is_signal_unknown = is_first_step and plan.signal_steps > 0
            has_variances = _set_own_noise(sites.variance, state, group, is_signal_unknown)
            if step == plan.signal_steps or not has_variances:
                break
            solve_stably(objective, group, system, count)
            _estimate_signal(state, group, system, is_first_step)

        # 3. Search. A lane that has finished stays at its best point until the others have finished too.
        if plan.evaluations:
            if plan.search_share < 1:
                for lane in range(WIDTH):
                    whole_counts[lane] = group.counts[lane]
                count = _use_share(plan.search_share, whole_counts, group, system)
            if len(plan.second_start):
                _pick_start(objective, plan, state, group, system, search, count)
            for lane in range(WIDTH):
                simplex.begin(search, lane, plan.steps)
            have_all_finished = False
            while True:
                _adopt_trial(plan, search, group)
                if not objective.is_auto:  # other semi-axes may take in other points
                    count = _load_points(sites, state, group, system)
                if have_all_finished:
                    break
                score(objective, group, system, count)
                have_all_finished = True
                for lane in range(WIDTH):
                    simplex.tell(search, lane, group.scalars[SCORE, lane], plan.tolerance)
                    state.budget[lane] -= 1
                    if state.budget[lane] <= 0 or search.phase[lane] == simplex.CONVERGED:
                        simplex.conclude(search, lane)
                    else:
                        have_all_finished = False
            if plan.search_share < 1:
                count = _use_share(1.0, whole_counts, group, system)

        # 4. Solve and record.
        solve_stably(objective, group, system, count)
        systems.cross_validate(system, count)
        for lane in range(min(WIDTH, len(order) - first)):
            result.signals[state.patch[lane]] = state.signals[lane, _ASSUMED]
            _record_patch(objective.is_auto, sites.values, state, group, system, result, lane)
            for k in range(result.parameters.shape[1]):
                result.parameters[state.patch[lane], k] = group.parameters[lane, k]
