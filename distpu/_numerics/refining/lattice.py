"""Compute the correction on one window of the lattice, and the share of it that each node may use.

The *lattice* is the square grid of nodes on which the network works. Its cell follows the spacing of the
contours, and not that of the output raster. The refine stage cuts a large lattice into *windows*, each with a
margin of HALO cells.

`correct` runs the network, limits its result, and smooths it far from the contours. `usable_share` fades the
correction out where the network cannot be trusted. Arrays are (row, column), and distances are in cells.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from distpu._numerics.refining.features import LevelScale, Nearest, describe, nearest_points
from distpu._numerics.refining.network import COARSEST, predict

# A cell is CELL_PER_GAP times the distance from the contours within which GAP_SHARE of the map lies. Evenly
# spaced contours are then 7 cells apart. On a map of mountains and plains, the mountains set the cell.
CELL_PER_GAP = 0.9
GAP_SHARE = 1 / 3
HALO = 96  # the margin that a window needs, since the network looks at the map from so far away

# The correction fades out between these distances from the nearest point, so that it ends within the halo.
_FADE_FROM_CONTOURS = (0.6 * HALO, 0.9 * HALO)
# It sets in between these distances from a barrier. The network has seen no cliff that contours do not show.
_ONSET_FROM_BARRIERS = (3.0, 12.0)
# It sets in between these ratios of the distance from another source's points to that from the contours.
_ONSET_FROM_OTHERS = (1.0, 2.5)

# The standard deviations of three blurs of the corrected surface. They cost 1% of accuracy.
_SOFTENING_BLURS = (1.0, 2.0, 4.0)
_SOFTENING_ONSET = (1.5, 3.5)  # each sets in between these multiples of its own width from a contour
# A distance has creases. So whatever depends on one is blurred with this standard deviation.
_CREASE_BLUR = 2.0
_BLUR_REACH = 3  # standard deviations, at which the blur of the usable share is cut off


def smoothstep(values: np.ndarray, start: float, end: float) -> np.ndarray:
    """Give the smoothstep 3 t² - 2 t³, where t rises linearly from 0 at `start` to 1 at `end`."""
    share = np.clip((values - start) / (end - start), 0, 1)
    return share * share * (3 - 2 * share)


def padded_shape(shape: Sequence[float]) -> tuple[int, int]:
    """Round a lattice's rows and columns up to the multiples of COARSEST that the network needs."""
    rows, columns = (int(np.ceil(side / COARSEST)) * COARSEST for side in shape)
    return rows, columns


def correct(scale: LevelScale, spline: np.ndarray, nearest: Nearest) -> tuple[np.ndarray, np.ndarray]:
    """Give what to add to the spline at each node, and the standard deviation of the sum.

    The spline and both results are in the map's unit, but the values of `nearest` are contour numbers.
    Before it is smoothed, the sum is held within one interval of the nearest contour, or no further from it
    than the spline is. Both results are 0 where the spline is NaN.
    """
    numbers = scale.number(spline)
    error, std = predict(describe(numbers, nearest))
    lowest = np.fmin(nearest.values - 1, numbers)
    highest = np.fmax(nearest.values + 1, numbers)
    corrected = _soften(np.clip(numbers + error, lowest, highest), nearest)
    local_interval = np.abs(scale.height(corrected + 0.5) - scale.height(corrected - 0.5))
    return np.nan_to_num(scale.height(corrected) - spline), np.nan_to_num(std * local_interval)


def _soften(heights: np.ndarray, nearest: Nearest) -> np.ndarray:
    """Blur the heights, and the more widely the further they lie from a contour.

    Contours show no detail that is much finer than the distance to them. What the network draws at that
    scale is only ripples.
    """
    from scipy.ndimage import gaussian_filter

    is_empty = np.isnan(heights)
    softened = np.nan_to_num(np.where(is_empty, nearest.values, heights))
    distance = gaussian_filter(nearest.distance, _CREASE_BLUR)
    start, end = _SOFTENING_ONSET
    for width in _SOFTENING_BLURS:
        blurred_share = smoothstep(distance, start * width, end * width)
        softened += blurred_share * (gaussian_filter(softened, width) - softened)
    return np.where(is_empty, np.nan, softened)


def usable_share(
    spline: np.ndarray, nearest: Nearest, others: np.ndarray, barriers: np.ndarray
) -> np.ndarray:
    """Give the share of the correction that each node gets, from 0 to 1.

    A node gets none where the spline is empty, far from the contours, beside a barrier, or where the points
    of a source that is not contours lie nearer than the contours do. `others` are those points, and
    `barriers` are the barriers' vertices. Both are (n, 2), as rows and columns of the lattice.
    """
    from scipy.ndimage import gaussian_filter

    def distance_from(places: np.ndarray) -> np.ndarray:
        return nearest_points(spline.shape, places, np.zeros(len(places))).distance

    share = np.where(np.isfinite(spline), 1 - smoothstep(nearest.distance, *_FADE_FROM_CONTOURS), 0.0)
    if len(barriers):
        share *= smoothstep(distance_from(barriers), *_ONSET_FROM_BARRIERS)
    if len(others):
        distance_ratio = distance_from(others) / (nearest.distance + 2 * _CREASE_BLUR)
        share *= smoothstep(distance_ratio, *_ONSET_FROM_OTHERS)
    return gaussian_filter(share, _CREASE_BLUR, truncate=_BLUR_REACH)
