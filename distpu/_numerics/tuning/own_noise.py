"""Points with given variances: the estimate of a patch's signal, of which the system needs them as shares."""

import math

import numpy as np

from distpu._numerics.rbf.system import QUADRATIC_FORM, System
from distpu._numerics.simd.compiler import inner
from distpu._numerics.simd.lanes import WIDTH
from distpu._numerics.tuning.loading import LaneState
from distpu._numerics.tuning.objective import (
    SIGNAL,
    TINY,
    Group,
)

_STEEPEST_SECANT = 0.9  # so a secant step is at most ten times as long as a plain one
_MOST_OWN_NOISE = 1e12  # times the signal

ASSUMED, _LAST_ASSUMED, _LAST_FOUND = range(3)  # the columns of `LaneState.signals`


@inner
def estimate_signal(state: LaneState, group: Group, system: System, is_first_step: bool) -> None:
    """Improve each lane's estimate of its signal, from a system that was solved with the last estimate.

    The given variances enter the system as shares of an assumed signal. The solution gives a signal in turn:
    the process variance (z - m)ᵀ K⁻¹ (z - m) / (n - 1), times the kernel's SIGNAL. The two should agree. This
    takes one step of the secant method toward that fixed point, in logarithms.
    """
    for lane in range(WIDTH):
        process_variance = system.totals[QUADRATIC_FORM, lane] / max(group.counts[lane] - 1, 1)
        signal = process_variance * group.scalars[SIGNAL, lane]
        found = math.log(signal * state.span[lane] ** 2 + TINY)
        assumed = state.signals[lane, ASSUMED]
        last_assumed = state.signals[lane, _LAST_ASSUMED]
        last_found = state.signals[lane, _LAST_FOUND]
        if is_first_step:  # the system was solved without the variances, so nothing was assumed
            assumed = found
            next_assumed = found
        else:
            slope = (found - last_found) / (assumed - last_assumed) if assumed != last_assumed else 0.0
            slope = min(max(slope, 0.0), _STEEPEST_SECANT)
            next_assumed = assumed + (found - assumed) / (1 - slope)
        state.signals[lane, ASSUMED] = next_assumed
        state.signals[lane, _LAST_ASSUMED] = assumed
        state.signals[lane, _LAST_FOUND] = found


@inner
def set_own_noise(variance: np.ndarray, state: LaneState, group: Group, is_signal_unknown: bool) -> bool:
    """Set `group.own_noise` to the given variances over the assumed signal, and say whether any is positive.

    While the signal is unknown, the shares are 0. An exact point is always marked with -1.
    """
    total = 0.0
    for lane in range(WIDTH):
        inverse_signal = 0.0 if is_signal_unknown else 1 / (math.exp(state.signals[lane, ASSUMED]) + TINY)
        for i in range(group.counts[lane]):
            given = variance[state.chosen[lane, i]]
            # Removing the skew has scaled this point's noise by the logarithm's slope at its residual.
            given *= math.exp(-2 * state.skews[lane] * state.residuals[lane, i])
            total += max(given, 0.0)
            group.own_noise[i, lane] = -1.0 if given < 0 else min(given * inverse_signal, _MOST_OWN_NOISE)
    return total > 0
