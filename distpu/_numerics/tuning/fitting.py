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

from typing import NamedTuple

import numpy as np

from distpu._numerics.method import SHEAR, STRETCH, Method, preset
from distpu._numerics.rbf import system as systems
from distpu._numerics.rbf.kernels import IMQ, KERNELS
from distpu._numerics.rbf.patches import (
    empty_patches,
)
from distpu._numerics.rbf.system import System
from distpu._numerics.simd.compiler import compiled, inner
from distpu._numerics.simd.lanes import WIDTH
from distpu._numerics.spatial.cover import Support
from distpu._numerics.tuning import objective as objectives
from distpu._numerics.tuning import simplex
from distpu._numerics.tuning.loading import LaneState, allocate_state, load_patch, load_points, use_share
from distpu._numerics.tuning.objective import (
    MERIT,
    SCORE,
    Group,
    Objective,
    score,
    solve_stably,
)
from distpu._numerics.tuning.own_noise import ASSUMED, estimate_signal, set_own_noise
from distpu._numerics.tuning.recording import Result, complete_patches, record_patch
from distpu._numerics.tuning.search_plan import SearchPlan, plan_search
from distpu._numerics.tuning.simplex import Search
from distpu._numerics.tuning.sites import Sites

_LONGER_SEARCH = 6  # multiplies the evaluations of an `imq` patch that takes the second start
# A guided search starts this share of the way from the survey's parameters to its guide's, which are noisy.
# Its first steps are this share of the usual ones.
_TOWARD_GUIDE = 0.6
_GUIDED_STEP = 0.6


class Guides(NamedTuple):
    """Parameters that were found before. A patch that has a guide starts from them, or just takes them."""

    rows: np.ndarray  # for each patch, its row in the next two arrays; -1 if it has no guide
    parameters: np.ndarray  # as in `Result`
    signals: np.ndarray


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
    state = allocate_state(size, axes)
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
    complete_patches(method, sites, result.patches)
    return result


def compile_now() -> None:
    """Fit one patch to three points, so that the compiled code is cached. Only the arrays' types matter."""
    one = np.ones(1)
    three = np.full(1, 3, np.int32)
    support = Support(np.arange(3, dtype=np.int32)[None], three, three)
    sites = Sites(np.zeros((1, 2)), one, one, support, np.eye(3, 2), np.ones(3), np.zeros(3), one, one > 0)
    fit(preset("pu", axes=2), sites, axes=2)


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
    state: LaneState,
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


@compiled
def _fit(
    objective: Objective,
    plan: SearchPlan,
    sites: Sites,
    order: np.ndarray,
    state: LaneState,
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
            load_patch(plan, sites, patch, lane, state, group, search)
        count = load_points(sites, state, group, system)

        # 2. Express the given variances as shares of the signal. A guided patch has its signal already.
        for lane in range(WIDTH):
            state.signals[lane, ASSUMED] = result.signals[state.patch[lane]]
        for step in range(plan.signal_steps + 1):
            is_first_step = step == 0
            is_signal_unknown = is_first_step and plan.signal_steps > 0
            has_variances = set_own_noise(sites.variance, state, group, is_signal_unknown)
            if step == plan.signal_steps or not has_variances:
                break
            solve_stably(objective, group, system, count)
            estimate_signal(state, group, system, is_first_step)

        # 3. Search. A lane that has finished stays at its best point until the others have finished too.
        if plan.evaluations:
            if plan.search_share < 1:
                for lane in range(WIDTH):
                    whole_counts[lane] = group.counts[lane]
                count = use_share(plan.search_share, whole_counts, group, system)
            if len(plan.second_start):
                _pick_start(objective, plan, state, group, system, search, count)
            for lane in range(WIDTH):
                simplex.begin(search, lane, plan.steps)
            have_all_finished = False
            while True:
                _adopt_trial(plan, search, group)
                if not objective.is_auto:  # other semi-axes may take in other points
                    count = load_points(sites, state, group, system)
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
                count = use_share(1.0, whole_counts, group, system)

        # 4. Solve and record.
        solve_stably(objective, group, system, count)
        systems.cross_validate(system, count)
        for lane in range(min(WIDTH, len(order) - first)):
            result.signals[state.patch[lane]] = state.signals[lane, ASSUMED]
            record_patch(objective.is_auto, sites.values, state, group, system, result, lane)
            for k in range(result.parameters.shape[1]):
                result.parameters[state.patch[lane], k] = group.parameters[lane, k]
