"""The function that each patch's search minimises, computed for eight patches at once.

`score` turns trial parameters into a kernel, factorises its system, and judges the fit. `solve_stably` solves
the system for the parameters that were chosen. The notation is that of `rbf/system.py`.

`auto` has the six parameters that `method.py` names. The paper's methods have the logarithms of one shape
parameter for each axis, and then the logarithms of the semi-axes. Their metric is diagonal.

The signal of a patch is its variogram at the reference length, without the nugget. In the kernel's own unit
that is 1 - φ(exp(SCALE)). Noise is given as a share of the signal, so that it keeps its meaning while the
search changes the scale.
"""

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics.method import NOISE, ROUGH, SCALE, SHEAR, STRETCH, TENSION
from distpu._numerics.rbf import system as systems
from distpu._numerics.rbf.kernels import TERRAIN, radial
from distpu._numerics.rbf.system import (
    COEFFICIENT_SUM,
    PRECISION,
    QUADRATIC_FORM,
    SMALLEST_PIVOT,
    SQUARED_ERROR,
    System,
)
from distpu._numerics.simd.compiler import inlined, inner
from distpu._numerics.simd.lanes import WIDTH, aligned, if_less, load, splat, store

TINY = 1e-300  # added to a number that may be 0, before it is a divisor or its logarithm is taken

# Jitter is what is added to a diagonal for stability alone. Every diagonal gets this much. It is about what
# rounding puts there anyway, but of a known sign.
LEAST_JITTER = 1e-14
_JITTER_GROWTH = 10  # each time that a system proves ill-conditioned, its jitter is multiplied by this
_MOST_ATTEMPTS = 10  # to solve one system

# The limit of Σ |a_i|, for values that are scaled to about 1. With such coefficients, the least jitter makes
# a patch miss its data by some 1e-7 of their range.
_LARGEST_COEFFICIENT_SUM = 2e8
_CLEARLY_SMALL_COEFFICIENTS = 1e5  # if an estimate of their size is below this, that sum is not needed
_REFUSED = 1e9  # about the score of a trial whose system cannot be solved accurately

# Anisotropy along parallel survey lines is free up to the first of these. Each further step of the second
# counts as one standard unit, and the penalty is the square of their number.
_FREE_ELONGATION = 0.2
_ELONGATION_STEP = 0.05

_LEAST_ANISOTROPY = 1e-8  # keeps sinh(g) / g defined for an isotropic metric
_PIVOTS_PER_PRODUCT = 16  # a determinant is multiplied up in parts of so many factors, which cannot overflow

# The rows of `Group.scalars`.
NUGGET = 0  # as a share of the signal
_SQUARED_REFERENCE = 1  # the kernel's argument r² at the reference length
SIGNAL = 2  # 1 - φ at the reference length
JITTER = 3
SCORE = 4  # what the search minimises
MERIT = 5  # the score, but a system is refused only if its factorisation failed
_SCALAR_ROWS = 6


class Objective(NamedTuple):
    """The settings of the objective, which are the same for all patches."""

    kernel: int  # a value of `KERNELS`
    is_auto: bool  # whether the parameters are those of `auto`, and not those of the paper's methods
    uses_likelihood: bool  # if not, the criterion is the leave-one-out error
    # (3, parameter): the centre; 1 / width²; and the same for a patch that spans a gap. The paper's methods
    # have no columns.
    prior: np.ndarray
    heading: np.ndarray  # `Tuning.heading`


class Group(NamedTuple):
    """Eight patches that are tuned together, with one in each lane."""

    parameters: np.ndarray  # (lane, parameter): the trial, with the parameters that are not searched too
    counts: np.ndarray  # (lane,): the number of points
    inside: np.ndarray  # (lane,): whether the patch lies within the data
    spans_a_gap: np.ndarray  # (lane,): as in `SearchPlan`
    lengths: np.ndarray  # (lane,): the reference length, in working units
    offsets: np.ndarray  # (axis, point, lane): from the centre, in working units
    # (point, lane): the variance that was given for the point, as a share of the signal. It is negative for
    # an exact point, which gets no nugget either.
    own_noise: np.ndarray
    metric: np.ndarray  # (axis, axis, lane): of the trial
    scalars: np.ndarray  # (row, lane): see the names of the rows above
    pivot_products: np.ndarray  # (part, lane): products of 1 / L_ii


def allocate(size: int, axes: int, parameters: int) -> Group:
    """Give the working memory that goes with a `System` that has room for `size` points."""
    return Group(
        parameters=np.zeros((WIDTH, parameters)),
        counts=np.zeros(WIDTH, np.int64),
        inside=np.zeros(WIDTH, bool),
        spans_a_gap=np.zeros(WIDTH, bool),
        lengths=np.ones(WIDTH),
        offsets=aligned(axes, size),
        own_noise=aligned(size),
        metric=aligned(axes, axes),
        scalars=aligned(_SCALAR_ROWS),
        pivot_products=aligned(size // _PIVOTS_PER_PRODUCT + 1),
    )


@inner
def _factorise_trial(objective: Objective, group: Group, system: System, count: int) -> None:
    """Set the metric, the kernel's form and the noise from `group.parameters`, and factorise the system.

    The metric of `auto` is exp(SCALE) expm(S) / length, with S = [[STRETCH, SHEAR], [SHEAR, -STRETCH]]. As
    S² = g² I with g = hypot(STRETCH, SHEAR), the matrix exponential is cosh(g) I + S sinh(g) / g.
    """
    metric = group.metric
    scalars = group.scalars
    parameters = group.parameters
    for lane in range(WIDTH):
        if not objective.is_auto:
            for axis in range(len(metric)):
                metric[axis, axis, lane] = math.exp(parameters[lane, axis])
            continue
        scale = math.exp(parameters[lane, SCALE])
        stretch = parameters[lane, STRETCH]
        shear = parameters[lane, SHEAR]
        g = math.sqrt(stretch * stretch + shear * shear) + _LEAST_ANISOTROPY
        exp_g = math.exp(g)
        cosh_g = (exp_g + 1 / exp_g) / 2
        sinh_g_over_g = (exp_g - 1 / exp_g) / (2 * g)
        shape = scale / group.lengths[lane]
        metric[0, 0, lane] = shape * (cosh_g + sinh_g_over_g * stretch)
        metric[1, 1, lane] = shape * (cosh_g - sinh_g_over_g * stretch)
        metric[0, 1, lane] = metric[1, 0, lane] = shape * sinh_g_over_g * shear
        scalars[_SQUARED_REFERENCE, lane] = scale * scale
        scalars[NUGGET, lane] = math.exp(parameters[lane, NOISE])
        if objective.kernel == TERRAIN:
            system.form[0, lane] = scale / (scale + math.exp(-parameters[lane, ROUGH]))  # the rough share
            system.form[1, lane] = math.exp(parameters[lane, TENSION])

    squared_reference = load(scalars, _SQUARED_REFERENCE)
    signal = 1.0 - radial(objective.kernel, squared_reference, load(system.form, 0), load(system.form, 1))
    store(scalars, SIGNAL, signal)
    for i in range(count):
        own_noise = load(group.own_noise, i)
        noise = if_less(own_noise, 0.0, 0.0, signal * (load(scalars, NUGGET) + own_noise))
        store(system.noise, i, noise + load(scalars, JITTER))
    systems.place(system, group.offsets, metric, count)
    systems.factorise(system, count, objective.kernel)


@inlined
def _has_small_coefficients(totals: np.ndarray, lane: int) -> bool:
    """Say whether the coefficients are clearly small, without solving for them.

    The quadratic form over the smallest pivot is an estimate of the sum of their squares.
    """
    return 0 <= totals[QUADRATIC_FORM, lane] < _CLEARLY_SMALL_COEFFICIENTS**2 * totals[SMALLEST_PIVOT, lane]


@inlined
def is_sound(system: System, lane: int) -> bool:
    """Say whether a lane's factorisation succeeded, and its coefficients are small enough to be accurate.

    The system must have been solved, unless `_has_small_coefficients` is true of the lane.
    """
    totals = system.totals
    is_small = (
        _has_small_coefficients(totals, lane) or totals[COEFFICIENT_SUM, lane] < _LARGEST_COEFFICIENT_SUM
    )
    return totals[SMALLEST_PIVOT, lane] > 0 and is_small


@inner
def score(objective: Objective, group: Group, system: System, count: int) -> None:
    """Score the trial parameters of each lane, and write the rows SCORE and MERIT. Lower is better.

    For n points, the likelihood criterion is minus the logarithm of the restricted likelihood (REML), with
    the process variance at its best value and constants left out:

        ½ (n - 1) log (z - m)ᵀ K⁻¹ (z - m) + ½ log 1ᵀ K⁻¹ 1 + ½ log det K

    The leave-one-out criterion is log |e|, where e holds Rippa's errors. Its minimum is that of the paper's
    2-norm. `auto` multiplies it by n, which puts it on the scale of a log-likelihood.

    `auto` adds Σ log(1 + ((parameter - centre) / width)²) for its Cauchy prior, and a penalty for anisotropy
    along parallel survey lines. A trial whose system is not sound scores about _REFUSED.

    Reference: D. A. Harville, Bayesian inference for variance components using only error contrasts,
    Biometrika 61 (1974), 383-385.
    """
    store(group.scalars, JITTER, splat(LEAST_JITTER))
    _factorise_trial(objective, group, system, count)
    size = system.factor.shape[1]

    # The likelihood needs no coefficients, unless `is_sound` must see their sum.
    may_skip_solving = objective.uses_likelihood
    for lane in range(WIDTH):
        may_skip_solving &= _has_small_coefficients(system.totals, lane)
    if not may_skip_solving:
        systems.solve(system, count)

    if objective.uses_likelihood:
        # The factor's diagonal holds 1 / L_ii, so ½ log det K is minus the logarithm of its product.
        for first in range(0, count, _PIVOTS_PER_PRODUCT):
            product = splat(1.0)
            for i in range(first, min(first + _PIVOTS_PER_PRODUCT, count)):
                product *= if_less(load(system.present, i), 0.5, 1.0, load(system.factor, i * size + i))
            store(group.pivot_products, first // _PIVOTS_PER_PRODUCT, product)
    else:
        systems.cross_validate(system, count)

    for lane in range(WIDTH):
        if objective.uses_likelihood:
            total = (group.counts[lane] - 1) * math.log(system.totals[QUADRATIC_FORM, lane] + TINY) / 2
            total += math.log(system.totals[PRECISION, lane]) / 2
            for part in range((count + _PIVOTS_PER_PRODUCT - 1) // _PIVOTS_PER_PRODUCT):
                total -= math.log(group.pivot_products[part, lane])
        else:
            total = math.log(system.totals[SQUARED_ERROR, lane] + TINY) / 2
            if objective.is_auto:
                total *= group.counts[lane]

        prior_product = 1.0
        widths_row = 2 if group.spans_a_gap[lane] else 1
        for k in range(objective.prior.shape[1]):
            from_centre = group.parameters[lane, k] - objective.prior[0, k]
            prior_product *= 1 + objective.prior[widths_row, k] * from_centre**2
        total += math.log(prior_product)

        if objective.is_auto and group.inside[lane]:
            # Levelling errors look like ridges along the lines. A kernel that is long in that direction
            # would draw them out into stripes.
            cosine, sine = objective.heading[0], objective.heading[1]
            elongation = -(cosine * group.parameters[lane, STRETCH] + sine * group.parameters[lane, SHEAR])
            total += (max(elongation - _FREE_ELONGATION, 0.0) / _ELONGATION_STEP) ** 2

        group.scalars[MERIT, lane] = total if system.totals[SMALLEST_PIVOT, lane] > 0 else _REFUSED
        if not (is_sound(system, lane) and total < _REFUSED):
            # Of two refused trials, the narrower kernel scores better, which leads toward sound systems.
            total = _REFUSED - math.log(group.metric[0, 0, lane] * group.metric[-1, -1, lane])
        group.scalars[SCORE, lane] = total


@inner
def solve_stably(objective: Objective, group: Group, system: System, count: int) -> None:
    """Solve the systems for `group.parameters`, and raise the jitter of any until it is sound.

    A system may still be unsound after the last attempt, so the caller must ask `is_sound`.
    """
    store(group.scalars, JITTER, splat(LEAST_JITTER))
    for _ in range(_MOST_ATTEMPTS):
        _factorise_trial(objective, group, system, count)
        systems.solve(system, count)
        are_all_sound = True
        for lane in range(WIDTH):
            if not is_sound(system, lane):
                group.scalars[JITTER, lane] *= _JITTER_GROWTH
                are_all_sound = False
        if are_all_sound:
            break
