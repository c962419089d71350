"""Find the points of full cells that may be blunders.

This decides nothing about them. The small patches near such a point are left out, so that the ground there
goes to the screen and to the ordinary patches, as in any other survey. So a false alarm costs only time.

A point is *doubted* if it lies outside the middle half of its patch's points, and either of these holds:

- Its leave-one-out error is far greater than is usual around it. This finds a small blunder on rough ground.
- It lies many times the width of that middle half outside it. This finds blunders that are so many that they
  spoil one another's errors.
"""

from __future__ import annotations

import numpy as np

from distpu._numerics.full_cells.cells import Rectangle
from distpu._numerics.full_cells.kriging import SUPPORT, Fits, Layout
from distpu._numerics.full_cells.patches import ZONE, zones_of
from distpu._numerics.simd.compiler import compiled

_USUAL_SQUARE = ZONE // 2  # the usual error is measured in squares of so many cells
_USUAL_QUANTILE = 0.6  # of the greatest errors of the patches there
_UNUSUAL_ERROR = 6.0  # times that
_GROSS_WIDTHS = 8.0  # of the middle half
_LEAST_DEVIATIONS = 5.0  # of the point's own noise, where that is known
# The point's error and its distance from the middle half must each be this share of the other. If not, it
# lies on a step, or beside the real blunder.
_AGREEING_SHARE = 0.45
# Where so many patches of a zone have doubts, there are probably more blunders. The limits are then lowered
# to this share.
_MANY_DOUBTS = 6
_STRICTER = 0.4


def doubted_points(rectangle: Rectangle, layout: Layout, fits: Fits) -> np.ndarray:
    """Give a mask of the rectangle's points that are doubted."""
    points = rectangle.points
    has_owner = np.zeros(len(points.values), bool)
    usual_errors = _usual_errors(rectangle, layout, _greatest_errors(layout, fits.errors, has_owner))

    # From here on, the arrays list pairs of a patch and one of its points.
    low, high = _middle_halves(fits.residuals, layout.counts)
    patch, column = np.divmod(_candidates(layout, fits, has_owner, low, high, usual_errors), SUPPORT)
    point = layout.points[patch, column]
    size = np.abs(fits.errors[patch, column])

    # A plane that blunders have tilted hides them, and so does a slope. So both forms are tried.
    rises = (points.values[layout.points[patch]] - points.values[point, None]).astype(np.float32)
    off_the_plane, plane_widths = _outside(fits.residuals[patch, column], low[patch], high[patch])
    off_the_level, level_widths = _outside(np.zeros(len(point)), *_middle_halves(rises, layout.counts[patch]))
    with np.errstate(divide="ignore"):
        unusual = size / (_UNUSUAL_ERROR * usual_errors[patch])
    gross = np.maximum(plane_widths, level_widths) / _GROSS_WIDTHS
    scores = np.maximum(
        np.where(off_the_plane > _AGREEING_SHARE * size, unusual, 0),
        np.where(size > _AGREEING_SHARE * np.maximum(off_the_plane, off_the_level), gross, 0),
    )
    scores[size**2 < _LEAST_DEVIATIONS**2 * points.noise[point] / points.readings[point]] = 0

    zones, zone_count = zones_of(rectangle, layout)
    doubting_owners = np.unique(patch[(scores > 1) & (column < layout.owned[patch])])
    doubts_in_zone = np.bincount(zones[doubting_owners], minlength=zone_count)
    limits = np.where(doubts_in_zone >= _MANY_DOUBTS, _STRICTER, 1.0)
    is_doubted = np.zeros(len(points.values), bool)
    is_doubted[point[scores > limits[zones[patch]]]] = True
    return is_doubted


@compiled
def _greatest_errors(layout: Layout, errors: np.ndarray, has_owner: np.ndarray) -> np.ndarray:
    """Give the size of each patch's greatest error at its own points, and mark those in `has_owner`."""
    greatest = np.zeros(len(errors))
    for patch in range(len(errors)):
        for i in range(layout.owned[patch]):
            greatest[patch] = max(greatest[patch], abs(errors[patch, i]))
            has_owner[layout.points[patch, i]] = True
    return greatest


@compiled
def _candidates(
    layout: Layout, fits: Fits, has_owner: np.ndarray, low: np.ndarray, high: np.ndarray, usual: np.ndarray
) -> np.ndarray:
    """List the flat entries of `layout.points` whose errors are large enough to pass either test.

    A patch judges its own points, and those that no patch owns.
    """
    found = np.empty(layout.points.size, np.int64)
    count = 0
    for patch in range(len(low)):
        least_gross = _AGREEING_SHARE * _GROSS_WIDTHS * (high[patch] - low[patch])
        least = _STRICTER * min(least_gross, _UNUSUAL_ERROR * usual[patch])
        for i in range(layout.counts[patch]):
            if (
                abs(fits.errors[patch, i]) > least
                and not low[patch] <= fits.residuals[patch, i] <= high[patch]
            ):
                found[count] = patch * SUPPORT + i
                count += i < layout.owned[patch] or not has_owner[layout.points[patch, i]]
    return found[:count]


def _usual_errors(rectangle: Rectangle, layout: Layout, greatest_errors: np.ndarray) -> np.ndarray:
    """Give, for each patch, the quantile of the greatest errors of the owners in its square."""
    squares, count = zones_of(rectangle, layout, _USUAL_SQUARE)
    owners = np.flatnonzero(layout.owned)
    in_order = greatest_errors[owners][np.lexsort((greatest_errors[owners], squares[owners]))]
    counts = np.bincount(squares[owners], minlength=count)
    positions = np.cumsum(counts) - counts + (_USUAL_QUANTILE * counts).astype(np.int64)
    return np.where(counts > 0, np.r_[in_order, np.inf][positions], np.inf)[squares]


def _middle_halves(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the lower and the upper quartile of the first `counts` values in each row."""
    in_order = values.copy()
    in_order[np.arange(SUPPORT, dtype=np.int8) >= counts.astype(np.int8)[:, None]] = np.inf
    in_order.sort(axis=1)
    rows = np.arange(len(values))
    return in_order[rows, counts // 4], in_order[rows, counts - 1 - counts // 4]


def _outside(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give how far each value lies outside its range: in its own unit, and in widths of the range."""
    distances = np.maximum(values - high, low - values).astype(float)
    return distances, distances / np.maximum(high - low, np.finfo(np.float32).tiny)
