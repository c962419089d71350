"""The seeds of the ground: those candidates that stand on no object.

An *opening* of radius r lowers a surface until an octagon of that radius fits under it everywhere. As r
grows, a hill sinks a little at each step, but a roof drops all at once. An empty cell has an infinite height.

Reference: T. J. Pingel, K. C. Clarke and W. A. McBride, An improved simple morphological filter for the
terrain classification of airborne LIDAR data, ISPRS Journal of Photogrammetry 77 (2013), 21-30.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

RADII = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20, 23, 26, 29, 32, 36, 40, 44, 48, 52, 56, 60)
_SMALL_RADIUS = 8  # the openings up to this one are repeated without the terrain's trend
_DIAGONAL_SHARE = 0.293  # of an octagon's radius, that each diagonal makes up
# An octagon's centre may lie so far from the points. But ground at the survey's edge that reaches further in
# than the second number is taken for a terrace, and not for a roof that the edge cuts.
_OVERHANG = 3
_DEEPEST_ROOF_AT_AN_EDGE = 33

# A cell is on an object if one step lowers it by more than a height plus a slope times the radius, up to a
# greatest height; or if all the steps together lower it by a second height and slope.
_STEP_HEIGHT, _STEP_SLOPE, _GREATEST_STEP, _GREATEST_PER_RADIUS = 0.14, 0.1, 3.5, 0.15
_TOTAL_HEIGHT, _TOTAL_SLOPE = 0.83, 1.2
# The terrain's own slope is measured on the opening of this radius, and this share of it is allowed for too.
_SLOPE_RADIUS, _SLOPE_SHARE, _STEEPEST = 6, 1.3, 1.5
_LENIENCE_IN_WOODS = 0.56  # of the large openings. A roof hides what is under it, and a canopy does not.

# The same for the second pass, on the heights above a Gaussian mean of the seeds.
_TREND_WIDTH = 6.9
_BUSH_HEIGHT, _BUSH_SLOPE, _STRICTNESS_IN_WOODS = 0.21, 0.15, 0.86


def over_octagons(cells: np.ndarray, radius: int, extreme: Any) -> np.ndarray:
    """Give the `extreme`, which is `np.minimum` or `np.maximum`, of the octagon around each cell."""
    width = cells.shape[1]
    diagonal = int(radius * _DIAGONAL_SHARE + 0.25)
    straight = radius - 2 * diagonal
    values = cells.ravel()
    buffers = itertools.cycle([np.empty_like(values), np.empty_like(values)])
    for step, length in ((1, straight), (width, straight), (width + 1, diagonal), (width - 1, diagonal)):
        done = 0
        while done < length:  # each shift can be twice as long as all before it, and leave no gap
            more = min(2 * done + 1, length - done)
            shift = more * step
            wider = next(buffers)
            wider[:shift] = values[:shift]
            extreme(values[shift:], values[:-shift], out=wider[shift:])
            extreme(wider[:-shift], values[shift:], out=wider[:-shift])
            values = wider
            done += more
    return values.reshape(cells.shape)


def _opened(heights: np.ndarray, centres: np.ndarray, radius: int) -> np.ndarray:
    if radius > _DEEPEST_ROOF_AT_AN_EDGE:
        centres = over_octagons(centres, radius - _DEEPEST_ROOF_AT_AN_EDGE, np.maximum)
    eroded = over_octagons(heights, radius, np.minimum)
    opened = over_octagons(np.where(centres & np.isfinite(eroded), eroded, -np.inf), radius, np.maximum)
    opened[np.isinf(opened)] = np.inf
    return opened


def _slope_of(heights: np.ndarray) -> np.ndarray:
    """Give the usual slope around each cell. Of the two sides the gentler counts, so a wall adds nothing."""
    from scipy.ndimage import uniform_filter

    by_axis = []
    for axis in (0, 1):
        ahead, behind = (np.abs(np.roll(heights, way * _SLOPE_RADIUS, axis) - heights) for way in (1, -1))
        by_axis.append(np.nan_to_num(np.fmin(ahead, behind) / _SLOPE_RADIUS, posinf=0).clip(0, _STEEPEST))
    known = uniform_filter(np.isfinite(heights).astype(np.float32), 9)
    return np.asarray(uniform_filter(np.hypot(*by_axis), 9) / np.maximum(known, 0.05))


def find_seeds(heights: np.ndarray, woods: np.ndarray, greatest_radius: float) -> np.ndarray:
    """Mark the seeds among the candidates. `woods` says from 0 to 1 how much vegetation each cell has."""
    from scipy.ndimage import gaussian_filter

    is_seed = np.isfinite(heights)
    centres = over_octagons(is_seed, _OVERHANG, np.maximum)
    in_woods = 1 + _LENIENCE_IN_WOODS * woods
    before, last_radius, slope = heights, 0, np.zeros(1, np.float32)
    with np.errstate(invalid="ignore"):
        for radius in (each for each in RADII if each <= greatest_radius):
            opened = np.minimum(_opened(heights, centres, radius), before)
            growth = radius - last_radius
            lenience = in_woods if radius > _SMALL_RADIUS else 1.0
            step = _STEP_HEIGHT + min(_STEP_SLOPE * radius, _GREATEST_STEP + _GREATEST_PER_RADIUS * growth)
            is_seed &= before - opened <= lenience * step + slope * growth
            is_seed &= heights - opened <= lenience * (_TOTAL_HEIGHT + _TOTAL_SLOPE * radius) + slope * radius
            if radius == _SLOPE_RADIUS:
                slope = _SLOPE_SHARE * _slope_of(opened)
            before, last_radius = opened, radius

        # On a hillside a bush is no peak, so no opening finds it until the hill is taken away.
        sums, weights = (
            gaussian_filter(np.where(is_seed, values, np.float32(0)), _TREND_WIDTH, truncate=2.5)
            for values in (heights, np.float32(1))
        )
        before = above_trend = np.where(weights > 1e-4, heights - sums / np.maximum(weights, 1e-4), np.inf)
        for radius in (each for each in RADII if each <= min(_SMALL_RADIUS, greatest_radius)):
            opened = np.minimum(_opened(above_trend, centres, radius), before)
            is_seed &= ~(
                (before - opened) * (1 + _STRICTNESS_IN_WOODS * woods) > _BUSH_HEIGHT + _BUSH_SLOPE * radius
            )
            before = opened
    return is_seed
