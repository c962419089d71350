"""Planning each patch's search: which parameters are free, where they start, and how far they may go.

`fitting.py` carries the plan out. `objective.py` describes the parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics.method import NOISE, ROUGH, TENSION, Method
from distpu._numerics.tuning.sites import Sites

# The search of `auto`. The arrays have an entry for each of its six parameters.
_FIRST_STEPS = np.array([0.7, 0.4, 0.4, 2.0, 2.0, 2.0])  # the size of the first simplex
_SEARCH_RANGE = np.array([8.0, 0.9, 0.9, 40.0, 40.0, 4.0])  # how far the search may go from the start
_SECOND_START = {NOISE: -2.0, ROUGH: 1.0}  # a noisy or rough start, for a cliff or for points that conflict

# The search of the paper's methods, in logarithms.
_SHAPE_STEP = -0.7  # the first step of each shape parameter
_SEMI_AXIS_STEP = 0.2  # the first step of each semi-axis
_SHAPE_RANGE = 8  # how far a shape parameter may go from the start

_SIGNAL_STEPS = 7  # of the estimate of the signal, where the points have given variances


class SearchPlan(NamedTuple):
    """How the patches search, in a form that compiled code can take."""

    is_auto: bool  # as in `Objective`
    evaluations: int  # these five are as in `Tuning`
    search_share: float
    tolerance: float
    halving_misfit: float
    skew_strength: float
    signal_steps: int  # how often the estimate of the signal is improved; with 0, the result's is used
    free: np.ndarray  # the numbers of the parameters that are searched
    steps: np.ndarray  # the first step of each free parameter
    second_start: np.ndarray  # of each free parameter; empty if there is no second start
    spans_a_gap: np.ndarray  # (patch,): as `SupportRule.spanning_gap` decides it
    lengths: np.ndarray  # (patch,): the distance to which its parameters refer
    # These three have the shape (patch, parameter).
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def plan_search(method: Method, sites: Sites, axes: int) -> SearchPlan:
    """Plan the search of every patch of the `sites`, in `axes` dimensions."""
    if method.name == "auto":
        return _plan_auto_search(method, sites)
    return _plan_paper_search(method, sites, axes)


def _plan_auto_search(method: Method, sites: Sites) -> SearchPlan:
    """Plan the search of `auto`, over those parameters whose prior has a width."""
    tuning = method.tuning
    start = np.array(tuning.start, float)
    free = np.flatnonzero(tuning.widths)

    # The survey's variogram was measured between neighbouring points, and says little about the distances
    # across a wide gap. There it is stretched toward the size of the gap, and is not allowed to level out.
    # The patch's own points, which lie far apart, then tune it.
    widths_of_gaps = sites.gaps / method.support.spanning_gap
    spans_a_gap = widths_of_gaps > 1
    lengths = tuning.length * np.maximum(widths_of_gaps, 1) ** tuning.gap_power
    starts = np.tile(start, (len(sites.sides), 1))
    if tuning.kernel == "terrain":
        starts[spans_a_gap, TENSION] = max(start[TENSION], tuning.gap_tension)

    second_start = np.empty(0)
    if any(parameter in _SECOND_START for parameter in free.tolist()):
        second_start = np.array([_SECOND_START.get(k, start[k]) for k in free.tolist()])
    return SearchPlan(
        is_auto=True,
        evaluations=tuning.evaluations,
        search_share=tuning.search_share,
        tolerance=tuning.tolerance,
        halving_misfit=tuning.halving_misfit,
        skew_strength=tuning.skew_strength,
        signal_steps=_SIGNAL_STEPS,
        free=free,
        steps=_FIRST_STEPS[free],
        second_start=second_start,
        spans_a_gap=spans_a_gap,
        lengths=lengths if tuning.length else sites.radii.copy(),
        start=starts,
        lower=starts - _SEARCH_RANGE,
        upper=starts + _SEARCH_RANGE,
    )


def _plan_paper_search(method: Method, sites: Sites, axes: int) -> SearchPlan:
    """Plan the paper's search, over the logarithms of a shape parameter and a semi-axis for each axis.

    The semi-axes stay between the paper's δ*, which is the cover's least radius, and the patch's own radius.
    They start three quarters of the way up.
    """
    tuning = method.tuning
    log_sides = np.log(sites.sides)[:, None]
    log_shapes = np.tile(np.array(tuning.start, float), (len(sites.sides), 1))
    if not tuning.fixed_start:
        log_shapes -= log_sides
    log_longest = np.log(sites.radii)[:, None] * np.ones(axes)
    log_shortest = np.minimum(math.log(method.cover.least_radius) + log_sides, log_longest)

    start = np.hstack([log_shapes, (log_shortest + 3 * log_longest) / 4])
    lower = np.hstack([log_shapes - _SHAPE_RANGE, log_shortest])
    upper = np.hstack([log_shapes + _SHAPE_RANGE, log_longest])
    return SearchPlan(
        is_auto=False,
        evaluations=tuning.evaluations,
        search_share=1.0,
        tolerance=tuning.tolerance,
        halving_misfit=0.0,
        skew_strength=0.0,
        signal_steps=_SIGNAL_STEPS,
        free=np.arange(2 * axes),
        steps=np.repeat([_SHAPE_STEP, _SEMI_AXIS_STEP], axes),
        second_start=np.empty(0),
        spans_a_gap=np.zeros(len(start), bool),
        lengths=np.ones(len(start)),
        start=start,
        lower=lower,
        upper=upper,
    )
