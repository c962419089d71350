"""The margin by which a patch may leave the range of its points' values, as a share of that range.

Without a limit, a patch overshoots at a cliff, and continues a wall beyond the last points. With too tight a
limit, it cuts the top off a real hill. So every patch has a small margin, and earns more in three ways:

- It predicts its own points well.
- A plane fits them well, so that its slope lasts across all of them.
- It spans a gap that the points enclose, and a round dome or bowl fits them well. The ground then rises or
  falls toward the gap from all sides, and does so as far out as the patch's points reach.

What is known before the fit is kept in an array `margins`, with one row for each lane.
"""

import numpy as np

from distpu._numerics.simd.compiler import inner
from distpu._numerics.tuning.residuals import dome_misfit

_LEAST_MARGIN = 0.05
_EARNED_MARGIN = 0.45  # for a patch that has no leave-one-out error, or that a plane fits exactly
# A patch earns half of that at this leave-one-out error, as a share of its range.
_HALVING_ERROR = 0.03
# One that has a plane can earn it by its shape, and so needs a far smaller error. Among dense points even a
# wall is predicted well, which says nothing about what lies beyond it.
_STRICT_HALVING_ERROR = 0.002
_HALVING_PLANE_MISFIT = 0.02  # it also earns half if a plane leaves this share of its values' variance
_DOME_MARGIN = 3.0  # for a patch that a dome fits exactly
_HALVING_DOME_MISFIT = 0.15  # the misfit at which it earns half of that

_ERROR_FOR_HALF, _SHARE_FROM_PLANE, _MARGIN_FROM_DOME = range(3)  # the columns of `margins`


@inner
def prepare_plain_margin(margins: np.ndarray, lane: int) -> None:
    """Prepare the margin of a patch that has no plane. Only its leave-one-out error counts."""
    margins[lane, _ERROR_FOR_HALF] = _HALVING_ERROR
    margins[lane, _SHARE_FROM_PLANE] = 0.0
    margins[lane, _MARGIN_FROM_DOME] = 0.0


@inner
def prepare_margin(
    margins: np.ndarray,
    lane: int,
    offsets: np.ndarray,
    values: np.ndarray,
    count: int,
    plane_misfit: float,
    spans_enclosed_gap: bool,
) -> None:
    """Prepare the margin of a patch from the shape of its first `count` values, at these `offsets`."""
    margins[lane, _ERROR_FOR_HALF] = _STRICT_HALVING_ERROR
    margins[lane, _SHARE_FROM_PLANE] = 1 / (1 + (plane_misfit / _HALVING_PLANE_MISFIT) ** 2)
    margins[lane, _MARGIN_FROM_DOME] = 0.0
    if spans_enclosed_gap:
        relative_misfit = dome_misfit(offsets, values, count) / _HALVING_DOME_MISFIT
        margins[lane, _MARGIN_FROM_DOME] = _DOME_MARGIN / (1 + relative_misfit**4)


@inner
def margin_of(margins: np.ndarray, lane: int, relative_error: float) -> float:
    """Give a lane's margin. `relative_error` is its RMS leave-one-out error over the range of its values."""
    share_from_error = 1 / (1 + (relative_error / margins[lane, _ERROR_FOR_HALF]) ** 2)
    earned_share = max(share_from_error, margins[lane, _SHARE_FROM_PLANE])
    return _LEAST_MARGIN + _EARNED_MARGIN * earned_share + margins[lane, _MARGIN_FROM_DOME]
