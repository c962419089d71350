"""Fit patches, eight at a time, each with its own Nelder-Mead search.

The paper's methods search the logarithms of one shape parameter an axis, then of the semi-axes. `auto`
searches the logarithm of the scale, two terms of rotated anisotropy, and the logarithm of the noise.
"""

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics import simplex
from distpu._numerics import system as systems
from distpu._numerics.compiler import compiled, inner
from distpu._numerics.cover import Support
from distpu._numerics.kernels import KERNELS, TERRAIN, radial
from distpu._numerics.lanes import WIDTH, aligned, if_less, load, splat, store
from distpu._numerics.patches import FAILED, GROWN, ILL_CONDITIONED, Patches, blank, localise
from distpu._numerics.recipe import Recipe
from distpu._numerics.simplex import Search
from distpu._numerics.system import (
    COEFFICIENT_SUM,
    ENERGY,
    MEAN,
    PRECISION,
    SMALLEST_PIVOT,
    SQUARED_ERROR,
    System,
)

# Coefficients this many times the values' range round to a misfit of some 1e-7 of it at the data.
_LARGEST_COEFFICIENTS = 2e9
_REFUSED = 1e9
_SPIKES = 3  # set aside in one patch, at most


class Sites(NamedTuple):
    """The patches to fit."""

    centres: np.ndarray
    sides: np.ndarray
    radii: np.ndarray
    support: Support


class _Rules(NamedTuple):
    kernel: int
    rotated: bool
    likelihood: bool
    given_noise: bool
    evaluations: int
    tolerance: float
    spike: float
    overshoot: float
    free: np.ndarray  # which parameters are searched
    steps: np.ndarray
    precisions: np.ndarray  # of the prior


class _Problem(NamedTuple):
    """One row a patch."""

    support: Support
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    reference: np.ndarray  # the distance at which the signal is the measure of the noise


class _Group(NamedTuple):
    """The eight patches in hand."""

    patch: np.ndarray
    parameters: np.ndarray
    candidates: np.ndarray  # (lane, axis, point): offsets from the centre
    chosen: np.ndarray  # (lane, point): which candidates are in the system
    counts: np.ndarray
    base: np.ndarray  # values are scaled to (value - base) / span
    span: np.ndarray
    # These end in an axis of lanes.
    offsets: np.ndarray
    extra: np.ndarray  # each point's own noise
    metric: np.ndarray
    levels: np.ndarray  # the rows below
    products: np.ndarray


_NOISE, _REFERENCE, _SIGNAL, _JITTER, _SCORE = range(5)


def fit(
    recipe: Recipe, points: np.ndarray, values: np.ndarray, variance: np.ndarray, sites: Sites, axes: int
) -> tuple[Patches, np.ndarray, np.ndarray]:
    """Fit the patches. Also give the parameters found, and the misfit of each point that was set aside."""
    support = sites.support
    count, capacity = support.rows.shape
    patches = blank(sites.centres, axes, support.counts)
    patches.semi_axes[:] = sites.radii[:, None]
    rules = _Rules(
        KERNELS[recipe.kernel],
        recipe.method == "auto",
        recipe.criterion == "likelihood",
        bool(variance.any()),
        recipe.evaluations,
        recipe.tolerance,
        recipe.spike,
        recipe.overshoot,
        *_steps_and_precisions(recipe, axes),
    )
    problem = _pose(recipe, sites, axes)
    system = systems.allocate(capacity, axes)
    size = len(system.values)
    group = _Group(
        np.zeros(WIDTH, np.int64),
        np.zeros((WIDTH, problem.start.shape[1])),
        np.zeros((WIDTH, axes, size)),
        np.zeros((WIDTH, size), np.int64),
        np.zeros(WIDTH, np.int64),
        np.zeros(WIDTH),
        np.zeros(WIDTH),
        aligned(axes, size),
        aligned(size),
        aligned(axes, axes),
        aligned(5),
        aligned(size // 16 + 1),
    )
    found, misfits = np.zeros_like(problem.start), np.zeros((count, capacity), np.float32)
    order = np.argsort(support.counts, kind="stable")  # like with like, for the least padding
    search = simplex.allocate(len(rules.free))
    _fit(rules, problem, points, values, variance, order, group, system, search, patches, found, misfits)
    patches.amplitude[:] *= recipe.std_factor
    return patches, found, misfits


def _steps_and_precisions(recipe: Recipe, axes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if recipe.method != "auto":
        return np.arange(2 * axes), np.repeat([-0.7, 0.2], axes), np.zeros(2 * axes)
    free = np.flatnonzero(recipe.widths)
    widths = np.array(recipe.widths)[free]
    return free, np.array([0.7, 0.4, 0.4, 2.0, 2.0, 2.0])[free], widths**-2.0


def _pose(recipe: Recipe, sites: Sites, axes: int) -> _Problem:
    support = sites.support
    ones = np.ones((len(sites.sides), 1))
    size = np.log(sites.sides)[:, None]
    if recipe.method == "auto":
        start = ones * recipe.start
        length = np.full(len(ones), recipe.length)
        start[:, 0] -= np.log(length)
        room = np.array([8.0, 1.5, 1.5, 40.0, 40.0, 10.0])
        return _Problem(support, start, start - room, start + room, length)
    shape = np.array(recipe.start) - size * (not recipe.fixed_start)
    most = np.log(sites.radii)[:, None] * np.ones(axes)
    least = np.minimum(math.log(recipe.least_radius) + size, most)
    start = np.hstack([shape, most if recipe.method == "pu" else 0.25 * least + 0.75 * most])
    return _Problem(support, start, np.hstack([shape - 8, least]), np.hstack([shape + 8, most]), sites.sides)


@inner
def _adopt_trial(rules: _Rules, search: Search, group: _Group) -> None:
    for lane in range(WIDTH):
        for k in range(len(rules.free)):
            group.parameters[lane, rules.free[k]] = search.trial[lane, k]


@inner
def _choose(rules: _Rules, problem: _Problem, values: np.ndarray, group: _Group, system: System) -> int:
    """Load each lane's points: all that it requires, and the optional ones within its trial ellipsoid."""
    axes = group.metric.shape[0]
    widest = 0
    for lane in range(WIDTH):
        patch, count = group.patch[lane], 0
        if not rules.rotated:
            for axis in range(axes):
                system.scratch[0, axis, lane] = math.exp(-group.parameters[lane, axes + axis])
        for i in range(problem.support.counts[patch]):
            if i >= problem.support.required[patch]:
                squared = 0.0
                for axis in range(axes):
                    squared += (group.candidates[lane, axis, i] * system.scratch[0, axis, lane]) ** 2
                if squared >= 1:
                    continue
            for axis in range(axes):
                group.offsets[axis, count, lane] = group.candidates[lane, axis, i]
            value = values[problem.support.rows[patch, i]]
            system.values[count, lane] = (value - group.base[lane]) / group.span[lane]
            group.chosen[lane, count] = i
            count += 1
        for i in range(len(system.present)):
            system.present[i, lane] = i < count
        group.counts[lane] = count
        widest = max(widest, count)
    return widest


@inner
def _factorise_trial(rules: _Rules, problem: _Problem, group: _Group, system: System, count: int) -> None:
    axes, metric, levels = group.metric.shape[0], group.metric, group.levels
    for lane in range(WIDTH):
        if rules.rotated:  # the exponential of a symmetric matrix
            scale = math.exp(group.parameters[lane, 0])
            along, across = group.parameters[lane, 1], group.parameters[lane, 2]
            strength = math.sqrt(along * along + across * across) + 1e-8
            stretch = math.exp(strength)
            even, odd = scale * (stretch + 1 / stretch) / 2, scale * (stretch - 1 / stretch) / (2 * strength)
            metric[0, 0, lane], metric[1, 1, lane] = even + odd * along, even - odd * along
            if rules.kernel == TERRAIN:
                system.form[0, lane] = 1 / (1 + math.exp(-group.parameters[lane, 4]))
                system.form[1, lane] = math.exp(group.parameters[lane, 5])
            metric[0, 1, lane] = metric[1, 0, lane] = odd * across
        else:
            for axis in range(axes):
                metric[axis, axis, lane] = math.exp(group.parameters[lane, axis])
            scale = metric[0, 0, lane]
        levels[_REFERENCE, lane] = (scale * problem.reference[group.patch[lane]]) ** 2
        levels[_NOISE, lane] = math.exp(group.parameters[lane, 3]) if rules.rotated else 0.0
    signal = 1.0 - radial(rules.kernel, load(levels, _REFERENCE), load(system.form, 0), load(system.form, 1))
    store(levels, _SIGNAL, signal)
    for i in range(count):
        store(system.noise, i, signal * (load(levels, _NOISE) + load(group.extra, i)) + load(levels, _JITTER))
    systems.place(system, group.offsets, metric, count)
    systems.factorise(system, count, rules.kernel)


@inner
def _is_sound(system: System, lane: int) -> bool:
    return (
        system.totals[SMALLEST_PIVOT, lane] > 0
        and system.totals[COEFFICIENT_SUM, lane] < _LARGEST_COEFFICIENTS
    )


@inner
def _score(
    rules: _Rules, problem: _Problem, group: _Group, system: System, search: Search, count: int
) -> None:
    """Minus the logarithm of the restricted likelihood, or the like for the leave-one-out error; plus the prior."""
    size = system.factor.shape[1]
    systems.solve(system, count)
    if rules.likelihood:
        for first in range(0, count, 16):  # in parts that cannot overflow
            product = splat(1.0)
            for i in range(first, min(first + 16, count)):
                product *= if_less(load(system.present, i), 0.5, 1.0, load(system.factor, i * size + i))
            store(group.products, first // 16, product)
    else:
        systems.cross_validate(system, count)
    for lane in range(WIDTH):
        if not _is_sound(system, lane):  # slope the refusal toward narrower kernels
            group.levels[_SCORE, lane] = _REFUSED - math.log(
                group.metric[0, 0, lane] * group.metric[-1, -1, lane]
            )
            continue
        if rules.likelihood:
            score = (group.counts[lane] - 1) * math.log(system.totals[ENERGY, lane] + 1e-300) / 2
            score += math.log(system.totals[PRECISION, lane]) / 2
            for part in range((count + 15) // 16):
                score -= math.log(group.products[part, lane])
        else:
            score = math.log(system.totals[SQUARED_ERROR, lane] + 1e-300) / 2
            score *= group.counts[lane] if rules.rotated else 1
        surprise = 1.0
        for k in range(len(rules.precisions)):
            offset = search.trial[lane, k] - problem.start[group.patch[lane], rules.free[k]]
            surprise *= 1 + rules.precisions[k] * offset * offset
        score += math.log(surprise)  # Cauchy: it holds most patches close, yet lets a cliff have its way
        group.levels[_SCORE, lane] = score if score < _REFUSED else _REFUSED


@inner
def _settle(rules: _Rules, problem: _Problem, group: _Group, system: System, count: int) -> None:
    """Solve at the trial point, adding to the diagonal of any system that is too ill-conditioned."""
    store(group.levels, _JITTER, splat(0.0))
    for _ in range(10):
        _factorise_trial(rules, problem, group, system, count)
        systems.solve(system, count)
        sound = True
        for lane in range(WIDTH):
            if not _is_sound(system, lane):
                group.levels[_JITTER, lane] = max(30 * group.levels[_JITTER, lane], 1e-14)
                sound = False
        if sound:
            break
    systems.cross_validate(system, count)


@inner
def _weigh_uncertainties(problem: _Problem, variance: np.ndarray, group: _Group, system: System) -> None:
    """Express the variances that the user gave as shares of the signal, as now estimated."""
    for lane in range(WIDTH):
        signal = system.totals[ENERGY, lane] / max(group.counts[lane] - 1, 1) * group.levels[_SIGNAL, lane]
        for i in range(group.counts[lane]):
            given = variance[problem.support.rows[group.patch[lane], group.chosen[lane, i]]]
            group.extra[i, lane] = min(given / (signal * group.span[lane] ** 2 + 1e-300), 1e12)


@inner
def _set_spikes_aside(rules: _Rules, group: _Group, system: System, misfits: np.ndarray) -> bool:
    """Mute each lane's worst point, if the others put it beyond belief. Say whether any was."""
    changed = False
    for lane in range(WIDTH):
        worst, share = 0, 0.0
        for i in range(group.counts[lane]):
            explained = system.coefficients[i, lane] ** 2 / system.leverage[i, lane]
            if explained > share and misfits[group.patch[lane], i] == 0:
                worst, share = i, explained
        energy = system.totals[ENERGY, lane]
        usual = max(energy - share, 1e-12 * energy) / max(group.counts[lane] - 2, 1)
        if group.counts[lane] >= 10 and share > rules.spike**2 * usual:
            misfit = system.coefficients[worst, lane] / system.leverage[worst, lane]
            misfits[group.patch[lane], worst] = misfit * group.span[lane]
            group.extra[worst, lane] += 4 * misfit**2 / (usual * group.levels[_SIGNAL, lane])
            changed = True
    return changed


@inner
def _record(
    rules: _Rules,
    problem: _Problem,
    values: np.ndarray,
    group: _Group,
    system: System,
    patches: Patches,
    misfits: np.ndarray,
    lane: int,
) -> None:
    patch, count, span = group.patch[lane], group.counts[lane], group.span[lane]
    axes = group.metric.shape[0]
    for axis in range(axes):
        for other in range(axes):
            patches.metric[patch, axis, other] = group.metric[axis, other, lane]
        if not rules.rotated:
            patches.semi_axes[patch, axis] = math.exp(group.parameters[lane, axes + axis])
    sound = _is_sound(system, lane)
    low, high, total, squared_error, trusted, furthest = np.inf, -np.inf, 0.0, 0.0, 0, 0.0
    for i in range(count):
        entry = patches.first[patch] + i
        row = patches.rows[entry] = problem.support.rows[patch, group.chosen[lane, i]]
        patches.coefficients[entry] = system.coefficients[i, lane] * span if sound else 0.0
        patches.noise[entry] = system.noise[i, lane]
        if misfits[patch, i] == 0:
            low, high, total = min(low, values[row]), max(high, values[row]), total + values[row]
            squared_error += (system.coefficients[i, lane] / system.leverage[i, lane]) ** 2
            trusted += 1
        squared = 0.0
        for axis in range(axes):
            squared += (group.offsets[axis, i, lane] / patches.semi_axes[patch, axis]) ** 2
        furthest = max(furthest, squared)
    patches.counts[patch] = count
    patches.form[patch, 0], patches.form[patch, 1] = system.form[0, lane], system.form[1, lane]
    patches.mean[patch] = group.base[lane] + span * system.totals[MEAN, lane] if sound else total / trusted
    patches.amplitude[patch] = (
        span * math.sqrt(system.totals[ENERGY, lane] / max(count - 1, 1)) if sound else span
    )
    patches.floor[patch] = group.levels[_NOISE, lane] * group.levels[_SIGNAL, lane]
    patches.limits[patch, 0] = low - rules.overshoot * (high - low)
    patches.limits[patch, 1] = high + rules.overshoot * (high - low)
    patches.error[patch] = span * math.sqrt(squared_error / trusted) if sound else np.nan
    if not sound:
        patches.status[patch] = FAILED
    elif group.levels[_JITTER, lane] > 0 and high > low:
        patches.status[patch] = ILL_CONDITIONED
    elif furthest > 1 and not rules.rotated:
        patches.status[patch] = GROWN


@compiled
def _fit(
    rules: _Rules,
    problem: _Problem,
    points: np.ndarray,
    values: np.ndarray,
    variance: np.ndarray,
    order: np.ndarray,
    group: _Group,
    system: System,
    search: Search,
    patches: Patches,
    found: np.ndarray,
    misfits: np.ndarray,
) -> None:
    axes, support = group.metric.shape[0], problem.support
    for first in range(0, len(order), WIDTH):
        for lane in range(WIDTH):
            patch = group.patch[lane] = order[min(first + lane, len(order) - 1)]
            rows = support.rows[patch, : support.counts[patch]]
            localise(patches.centres, patch, axes, points, rows, group.candidates[lane])
            span = 0.0
            for row in rows:
                span = max(span, abs(values[row] - values[rows[0]]))
            group.base[lane], group.span[lane] = values[rows[0]], span if span > 0 else 1.0
            for k in range(found.shape[1]):
                group.parameters[lane, k] = problem.start[patch, k]
            for k, free in enumerate(rules.free):
                search.trial[lane, k] = problem.start[patch, free]
                search.lower[lane, k], search.upper[lane, k] = (
                    problem.lower[patch, free],
                    problem.upper[patch, free],
                )
            for i in range(len(group.extra)):
                group.extra[i, lane] = 0.0
        count = _choose(rules, problem, values, group, system)

        for _ in range(4 if rules.given_noise else 0):
            _settle(rules, problem, group, system, count)
            _weigh_uncertainties(problem, variance, group, system)
        for _ in range(_SPIKES if rules.spike < np.inf else 0):
            _settle(rules, problem, group, system, count)
            if not _set_spikes_aside(rules, group, system, misfits):
                break

        if rules.evaluations:
            store(group.levels, _JITTER, splat(0.0))
            for lane in range(WIDTH):
                simplex.begin(search, lane, rules.steps)
            for _ in range(rules.evaluations):
                _adopt_trial(rules, search, group)
                if not rules.rotated:
                    count = _choose(rules, problem, values, group, system)
                _factorise_trial(rules, problem, group, system, count)
                _score(rules, problem, group, system, search, count)
                converged = True
                for lane in range(WIDTH):
                    simplex.tell(search, lane, group.levels[_SCORE, lane], rules.tolerance)
                    converged &= search.phase[lane] == simplex.CONVERGED
                if converged:
                    break
            for lane in range(WIDTH):
                simplex.recall(search, lane, np.int64(0))
            _adopt_trial(rules, search, group)
            count = _choose(rules, problem, values, group, system)

        _settle(rules, problem, group, system, count)
        for lane in range(min(WIDTH, len(order) - first)):
            _record(rules, problem, values, group, system, patches, misfits, lane)
            for k in range(found.shape[1]):
                found[group.patch[lane], k] = group.parameters[lane, k]
