"""The error that a surface is expected to have, from its own standard deviations.

The pilot's error would not do. Its probes hide more than the surface lacks, which suits choosing a method.
But the standard deviations that it calibrates hold at any distance from the points.
"""

import math

import numpy as np

# They are made wide enough to cover 95% of errors that have heavy tails, so their RMS exceeds the RMSE.
_STD_OVER_RMSE = 1.16


def sum_of_squares(std: np.ndarray) -> list[float]:
    """Give the sum of the squares of some standard deviations, and their number. NaN is left out."""
    known = std[np.isfinite(std)].astype(float)
    return [float(np.square(known).sum()), len(known)]


def expected_rmse(squares: float, count: float) -> float | None:
    """Turn what `sum_of_squares` gives into an RMSE, or into None if nothing was counted."""
    return math.sqrt(squares / count) / _STD_OVER_RMSE if count else None
