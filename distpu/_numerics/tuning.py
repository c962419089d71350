"""Fit patches, eight at a time, each with its own Nelder-Mead search."""

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics import objective as objectives
from distpu._numerics import simplex
from distpu._numerics import system as systems
from distpu._numerics.compiler import compiled, inner
from distpu._numerics.cover import Support
from distpu._numerics.kernels import IMQ, KERNELS
from distpu._numerics.lanes import WIDTH
from distpu._numerics.objective import (
    JITTER,
    LEAST_JITTER,
    MERIT,
    SCORE,
    SIGNAL,
    TUNED_NOISE,
    Group,
    Objective,
    is_sound,
    score,
    settle,
)
from distpu._numerics.patches import FAILED, GROWN, ILL_CONDITIONED, Patches, blank, localise
from distpu._numerics.recipe import NOISE, ROUGH, Recipe
from distpu._numerics.simplex import Search
from distpu._numerics.system import ENERGY, MEAN, System

# For each of `auto`'s parameters: the first step, and how far the search may go from the start.
_STEPS = np.array([0.7, 0.4, 0.4, 2.0, 2.0, 2.0])
_ROOM = np.array([8.0, 0.9, 0.9, 40.0, 40.0, 4.0])
_TROUBLED = {NOISE: -2.0, ROUGH: 1.0}  # a second start, for patches that hold a cliff or a conflict
# In studentised leave-one-out errors:
_SUSPECT, _SPIKE = 5.0, 12.0
_DEEP = 6  # wide gaps: from here to twice as far, a patch is held ever nearer the prior
_MOST_SPIKES = 3  # in one patch


class Sites(NamedTuple):
    """The patches to fit, and the points that their support refers to."""

    centres: np.ndarray
    sides: np.ndarray
    radii: np.ndarray
    support: Support
    points: np.ndarray
    values: np.ndarray
    variance: np.ndarray
    gaps: np.ndarray  # from each centre to the nearest point
    inside: np.ndarray


class Result(NamedTuple):
    patches: Patches
    parameters: np.ndarray
    misfits: np.ndarray  # for each point of the support: its residual if it is suspect, else 0


class _Rules(NamedTuple):
    evaluations: int
    tolerance: float
    given_noise: bool
    notable: float
    free: np.ndarray  # which parameters are searched
    steps: np.ndarray
    second_start: np.ndarray  # of the free parameters; empty if there is none
    bounds: np.ndarray  # (3, patch, parameter): start, lower, upper


class _Hand(NamedTuple):
    """Which patch is in each lane, and which of its points."""

    patch: np.ndarray
    candidates: np.ndarray  # (lane, axis, point): offsets from the centre
    chosen: np.ndarray  # (lane, point): the rows of the points in the system
    muted: np.ndarray
    budget: np.ndarray  # evaluations left
    signals: np.ndarray  # (lane, 3): the last steps of `_weigh_uncertainties`
    base: np.ndarray  # values are scaled to (value - base) / span
    span: np.ndarray
    spare: np.ndarray


def fit(recipe: Recipe, sites: Sites, axes: int) -> Result:
    count, capacity = sites.support.rows.shape
    objective, rules = _pose(recipe, sites, axes)
    system = systems.allocate(capacity, axes)
    size, parameters = len(system.values), rules.bounds.shape[2]
    hand = _Hand(
        np.zeros(WIDTH, np.int64),
        np.zeros((WIDTH, axes, size)),
        np.zeros((WIDTH, size), np.int32),
        np.zeros((WIDTH, size), bool),
        np.zeros(WIDTH, np.int64),
        np.zeros((WIDTH, 3)),
        *np.zeros((3, WIDTH)),
    )
    result = Result(
        blank(sites.centres, axes, sites.support.counts),
        np.zeros((count, parameters)),
        np.zeros((count, capacity), np.float32),
    )
    result.patches.semi_axes[:] = sites.radii[:, None]
    order = np.argsort(sites.support.counts, kind="stable")  # like with like, for the least padding
    group, search = objectives.allocate(size, axes, parameters), simplex.allocate(len(rules.free))
    _fit(objective, rules, sites, order, hand, group, system, search, result)
    result.patches.amplitude[:] *= recipe.std_factor
    return result


def _pose(recipe: Recipe, sites: Sites, axes: int) -> tuple[Objective, _Rules]:
    ones, second_start = np.ones((len(sites.sides), 1)), np.empty(0)
    if recipe.method == "auto":
        start, widths = np.array(recipe.start), np.array(recipe.widths)
        free = np.flatnonzero(widths)
        steps, prior = _STEPS[free], np.stack([start, np.where(widths, widths, np.inf) ** -2])
        # Deep in a void, neighbours tuned to different stretches of the rim would show as lumps.
        freedom = np.clip(2 - sites.gaps / (_DEEP * recipe.wide_gap), 0, 1)[:, None]
        bounds = np.stack([ones * start, start - freedom * _ROOM, start + freedom * _ROOM])
        if _TROUBLED.keys() & free.tolist():
            second_start = np.array([_TROUBLED.get(k, start[k]) for k in free.tolist()])
    else:
        size, most = np.log(sites.sides)[:, None], np.log(sites.radii)[:, None] * np.ones(axes)
        shape = np.array(recipe.start) - size * (not recipe.fixed_start)
        least = np.minimum(math.log(recipe.least_radius) + size, most)
        free, steps, prior = np.arange(2 * axes), np.repeat([-0.7, 0.2], axes), np.zeros((2, 0))
        bounds = np.stack(
            [
                np.hstack(pair)
                for pair in ((shape, (least + 3 * most) / 4), (shape - 8, least), (shape + 8, most))
            ]
        )
    objective = Objective(
        KERNELS[recipe.kernel],
        recipe.method == "auto",
        recipe.criterion == "likelihood",
        recipe.length,
        prior,
        np.array(recipe.heading),
    )
    given_noise = bool(sites.variance.any())
    return objective, _Rules(
        recipe.evaluations,
        recipe.tolerance,
        given_noise,
        recipe.notable,
        free,
        steps,
        second_start,
        bounds,
    )


@inner
def _take_up(
    rules: _Rules, sites: Sites, patch: int, lane: int, hand: _Hand, group: Group, search: Search
) -> None:
    hand.patch[lane], group.inside[lane] = patch, sites.inside[patch]
    hand.budget[lane] = rules.evaluations
    rows = sites.support.rows[patch, : sites.support.counts[patch]]
    localise(sites.centres, patch, len(group.metric), sites.points, rows, hand.candidates[lane])
    base, span = sites.values[rows[0]], 0.0
    for i in range(len(rows)):
        span = max(span, abs(sites.values[rows[i]] - base))
    hand.base[lane], hand.span[lane] = base, span if span > 0 else 1.0
    for k in range(rules.bounds.shape[2]):
        group.parameters[lane, k] = rules.bounds[0, patch, k]
    for k in range(len(rules.free)):
        search.trial[lane, k] = rules.bounds[0, patch, rules.free[k]]
        search.lower[lane, k] = rules.bounds[1, patch, rules.free[k]]
        search.upper[lane, k] = rules.bounds[2, patch, rules.free[k]]
    for i in range(len(group.extra)):
        group.extra[i, lane], hand.muted[lane, i] = 0.0, False


@inner
def _choose(sites: Sites, hand: _Hand, group: Group, system: System) -> int:
    """Load each lane's points: all that it requires, and the optional ones within its trial ellipsoid."""
    axes, support, widest = len(group.metric), sites.support, 0
    for lane in range(WIDTH):
        patch, count = hand.patch[lane], 0
        for axis in range(axes):
            hand.spare[axis] = math.exp(-group.parameters[lane, axes + axis])
        for i in range(support.counts[patch]):
            if i >= support.required[patch]:
                squared = 0.0
                for axis in range(axes):
                    squared += (hand.candidates[lane, axis, i] * hand.spare[axis]) ** 2
                if squared >= 1:
                    continue
            for axis in range(axes):
                group.offsets[axis, count, lane] = hand.candidates[lane, axis, i]
            row = hand.chosen[lane, count] = support.rows[patch, i]
            system.values[count, lane] = (sites.values[row] - hand.base[lane]) / hand.span[lane]
            count += 1
        for i in range(len(system.present)):
            system.present[i, lane] = i < count
        group.counts[lane] = count
        widest = max(widest, count)
    return widest


@inner
def _weigh_uncertainties(
    variance: np.ndarray, hand: _Hand, group: Group, system: System, first: bool
) -> None:
    """Express the variances that the user gave as shares of the signal.

    The signal's estimate depends on those shares, so this is one secant step toward where the two agree.
    """
    for lane in range(WIDTH):
        signal = system.totals[ENERGY, lane] / max(group.counts[lane] - 1, 1) * group.levels[SIGNAL, lane]
        found = math.log(signal * hand.span[lane] ** 2 + 1e-300)
        assumed, assumed_before, found_before = (
            hand.signals[lane, 0],
            hand.signals[lane, 1],
            hand.signals[lane, 2],
        )
        if first:
            assumed, following = found, found
        else:
            slope = (found - found_before) / (assumed - assumed_before) if assumed != assumed_before else 0.0
            following = assumed + (found - assumed) / (1 - min(max(slope, 0.0), 0.9))
        hand.signals[lane, 0], hand.signals[lane, 1], hand.signals[lane, 2] = following, assumed, found
        for i in range(group.counts[lane]):
            group.extra[i, lane] = min(variance[hand.chosen[lane, i]] / (math.exp(following) + 1e-300), 1e12)


@inner
def _doubt(rules: _Rules, hand: _Hand, group: Group, system: System, misfits: np.ndarray) -> bool:
    """List each lane's worst point if the others make it unlikely, and mute it if they make it absurd."""
    muted = False
    for lane in range(WIDTH):
        worst, share = 0, 0.0
        for i in range(group.counts[lane]):
            explained = system.coefficients[i, lane] ** 2 / system.leverage[i, lane]
            if explained > share and not hand.muted[lane, i]:
                worst, share = i, explained
        energy = system.totals[ENERGY, lane]
        usual = max(energy - share, 1e-12 * energy) / max(group.counts[lane] - 2, 1)
        if group.counts[lane] < 10 or not share > _SUSPECT**2 * usual:
            continue
        misfit = system.coefficients[worst, lane] / system.leverage[worst, lane]
        if abs(misfit) * hand.span[lane] > rules.notable:
            misfits[hand.patch[lane], worst] = misfit * hand.span[lane]
        if share > _SPIKE**2 * usual:
            group.extra[worst, lane] += 4 * misfit**2 / (usual * group.levels[SIGNAL, lane])
            muted = hand.muted[lane, worst] = True
    return muted


@inner
def _adopt_trial(rules: _Rules, search: Search, group: Group) -> None:
    for lane in range(WIDTH):
        for k in range(len(rules.free)):
            group.parameters[lane, rules.free[k]] = search.trial[lane, k]


@inner
def _pick_start(
    objective: Objective, rules: _Rules, hand: _Hand, group: Group, system: System, search: Search, count: int
) -> None:
    """Move the trial point of each lane to the second start, if that scores better."""
    score(objective, group, system, count)
    for lane in range(WIDTH):
        hand.spare[lane] = group.levels[MERIT, lane]
        for k in range(len(rules.free)):
            group.parameters[lane, rules.free[k]] = rules.second_start[k]
    score(objective, group, system, count)
    for lane in range(WIDTH):
        if group.levels[MERIT, lane] < hand.spare[lane]:
            if objective.kernel == IMQ:  # the field may prove smooth after all, and that is a long way back
                hand.budget[lane] *= 6
            for k in range(len(rules.free)):
                start = max(rules.second_start[k], search.lower[lane, k])
                search.trial[lane, k] = min(start, search.upper[lane, k])


@inner
def _record(
    rotated: bool,
    values: np.ndarray,
    hand: _Hand,
    group: Group,
    system: System,
    patches: Patches,
    lane: int,
) -> None:
    patch, count, span, axes = hand.patch[lane], group.counts[lane], hand.span[lane], len(group.metric)
    for axis in range(axes):
        for other in range(axes):
            patches.metric[patch, axis, other] = group.metric[axis, other, lane]
        if not rotated:
            patches.semi_axes[patch, axis] = math.exp(group.parameters[lane, axes + axis])
    sound = is_sound(system, lane)
    low, high, total, squared_error, trusted, within = np.inf, -np.inf, 0.0, 0.0, 0, 0
    for i in range(count):
        entry, value = patches.first[patch] + i, values[hand.chosen[lane, i]]
        patches.rows[entry], patches.noise[entry] = hand.chosen[lane, i], system.noise[i, lane]
        patches.coefficients[entry] = system.coefficients[i, lane] * span if sound else 0.0
        if not hand.muted[lane, i]:
            low, high, total, trusted = min(low, value), max(high, value), total + value, trusted + 1
            squared_error += (system.coefficients[i, lane] / system.leverage[i, lane]) ** 2
        squared = 0.0
        for axis in range(axes):
            squared += (group.offsets[axis, i, lane] / patches.semi_axes[patch, axis]) ** 2
        within += squared < 1
    patches.counts[patch] = count
    patches.form[patch, 0], patches.form[patch, 1] = system.form[0, lane], system.form[1, lane]
    patches.floor[patch] = group.levels[TUNED_NOISE, lane] * group.levels[SIGNAL, lane]
    # Only a patch that predicts its own points well may stray far from their range.
    error = span * math.sqrt(squared_error / trusted) if sound else np.inf
    margin = (high - low) * (0.05 + 0.45 / (1 + (error / (0.03 * (high - low) + 1e-300)) ** 2))
    patches.limits[patch, 0], patches.limits[patch, 1] = low - margin, high + margin
    if not sound:
        patches.mean[patch], patches.amplitude[patch], patches.error[patch] = total / trusted, span, np.nan
        patches.status[patch] = FAILED
        return
    patches.mean[patch] = hand.base[lane] + span * system.totals[MEAN, lane]
    patches.amplitude[patch] = span * math.sqrt(system.totals[ENERGY, lane] / max(count - 1, 1))
    patches.error[patch] = error
    if group.levels[JITTER, lane] > LEAST_JITTER and high > low:
        patches.status[patch] = ILL_CONDITIONED
    elif within < count / 3 and not rotated:
        patches.status[patch] = GROWN


@compiled
def _fit(
    objective: Objective,
    rules: _Rules,
    sites: Sites,
    order: np.ndarray,
    hand: _Hand,
    group: Group,
    system: System,
    search: Search,
    result: Result,
) -> None:
    for first in range(0, len(order), WIDTH):
        for lane in range(WIDTH):
            _take_up(rules, sites, order[min(first + lane, len(order) - 1)], lane, hand, group, search)
        count = _choose(sites, hand, group, system)
        for step in range(7 if rules.given_noise else 0):
            settle(objective, group, system, count)
            _weigh_uncertainties(sites.variance, hand, group, system, step == 0)
        for _ in range(_MOST_SPIKES if rules.notable < np.inf else 0):
            settle(objective, group, system, count)
            if not _doubt(rules, hand, group, system, result.misfits):
                break

        if rules.evaluations:
            if len(rules.second_start):
                _pick_start(objective, rules, hand, group, system, search, count)
            for lane in range(WIDTH):
                simplex.begin(search, lane, rules.steps)
            converged = False
            while True:
                _adopt_trial(rules, search, group)
                if not objective.rotated:
                    count = _choose(sites, hand, group, system)
                if converged:
                    break
                score(objective, group, system, count)
                converged = True
                for lane in range(WIDTH):
                    simplex.tell(search, lane, group.levels[SCORE, lane], rules.tolerance)
                    hand.budget[lane] -= 1
                    if hand.budget[lane] <= 0 or search.phase[lane] == simplex.CONVERGED:
                        simplex.conclude(search, lane)
                    else:
                        converged = False

        settle(objective, group, system, count)
        for lane in range(min(WIDTH, len(order) - first)):
            _record(objective.rotated, sites.values, hand, group, system, result.patches, lane)
            for k in range(result.parameters.shape[1]):
                result.parameters[hand.patch[lane], k] = group.parameters[lane, k]
