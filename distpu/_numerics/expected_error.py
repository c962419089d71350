"""The error that a surface is expected to have, from its own standard deviations.

The pilot's error would not do. Its probes hide more than the surface lacks, which suits choosing a method.
But the standard deviations that it calibrates hold at any distance from the points.
"""

import math

import numpy as np

from distpu._numerics.method import Method

# The standard deviations cover 95% of errors that have heavy tails, so their RMS exceeds the RMSE. It does so
# by this factor, times the root of the pilot's `std_factor`, which grows with the weight of the tails.
_STD_OVER_RMSE = 1.09
_USUAL_FACTORS = (0.9, 1.5)  # beyond these, the pilot has mended the kernel's scale, and not its tails
_FACTOR_WITHOUT_A_PILOT = 1.2


def sum_of_squares(std: np.ndarray) -> list[float]:
    """Give the sum of the squares of some standard deviations, and their number. NaN is left out."""
    known = std[np.isfinite(std)].astype(float)
    return [float(np.square(known).sum()), len(known)]


def expected_rmse(method: Method, squares: float, count: float) -> float | None:
    """Turn what `sum_of_squares` gives into an RMSE, or into None if nothing was counted."""
    if not count:
        return None
    tuning = method.tuning
    factor = _FACTOR_WITHOUT_A_PILOT
    if tuning.expected_rmse is not None:
        factor = float(np.clip(tuning.std_factor, *_USUAL_FACTORS))
    return math.sqrt(squares / count / factor) / _STD_OVER_RMSE
