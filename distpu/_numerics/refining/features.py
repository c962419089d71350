"""Compute the *features*: what the network is shown of a contour map, at each node of a square lattice.

They come from the spline through the contours, and from the contour point that is nearest to each node. The
refine stage and the training both compute them here, so a change to them needs newly trained weights.

Lengths are in cells of the lattice. Heights are *contour numbers*, which count intervals up from the lowest
contour. So the features are the same for a map in any unit, and at any scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

FEATURES = 12
# The features at these indexes, each with the next one, are vectors: down the rows, then across the columns.
VECTORS = (0, 2)
_LEVEL_GROUND = 0.01  # a slope, in intervals for each cell. The direction of a much gentler one says little.
# The standard deviations, in cells, of the two blurs from which a small bump and a larger hill stand out.
_BUMP_BLUR = 1.5
_HILL_BLUR = 5
_FURTHEST = 1000.0  # the distance, in cells, that is given where the lattice has no point at all

# A map has one interval if more than this share of the steps between its levels equal their median, within
# this relative tolerance.
_REGULAR_SHARE = 0.7
_INTERVAL_TOLERANCE = 0.01
_EXTRA_INTERVALS = 1e6  # the scale goes on for this many intervals beyond its first and its last level


class LevelScale(NamedTuple):
    """The map between heights and contour numbers: the lowest contour is 0, the next 1, and so on.

    It is linear between the contours. Depths are turned upright, so the deepest contour is 0.
    """

    levels: np.ndarray  # upright heights, in rising order
    numbers: np.ndarray  # the contour number of each
    upright: int  # the factor that turns a value upright: 1 for heights, and -1 for depths

    @classmethod
    def of(cls, levels: Sequence[float], upright: int = 1) -> LevelScale:
        """Make the scale of a map whose contours have these values. There must be at least two."""
        heights = np.sort(np.multiply(levels, upright))
        intervals = np.diff(heights)
        usual = np.median(intervals)
        if np.mean(np.isclose(intervals, usual, rtol=_INTERVAL_TOLERANCE)) > _REGULAR_SHARE:
            # The map has one interval. Its other steps come from levels that were missed, or from a shore
            # between two levels. So the scale is linear, and 0 is the regular level nearest to the lowest.
            regular = heights[np.argmin(np.abs(intervals - usual))]
            first = regular - usual * np.round((regular - heights[0]) / usual)
            heights = np.array([first, first + usual])
            intervals = np.array([usual])
        far_below = heights[0] - _EXTRA_INTERVALS * intervals[0]
        far_above = heights[-1] + _EXTRA_INTERVALS * intervals[-1]
        numbers = np.r_[-_EXTRA_INTERVALS, np.arange(len(heights)), len(intervals) + _EXTRA_INTERVALS]
        return cls(np.r_[far_below, heights, far_above], numbers, upright)

    def number(self, z: np.ndarray) -> np.ndarray:
        """Convert the map's values to contour numbers."""
        return np.interp(z * self.upright, self.levels, self.numbers)

    def height(self, numbers: np.ndarray) -> np.ndarray:
        """Convert contour numbers to the map's values."""
        return np.interp(numbers, self.numbers, self.levels) * self.upright


class Nearest(NamedTuple):
    """The point that is nearest to each node. Both arrays are (row, column)."""

    distance: np.ndarray  # in cells
    values: np.ndarray  # NaN if there is no point at all


def nearest_points(shape: tuple[int, int], places: np.ndarray, values: np.ndarray) -> Nearest:
    """Find the point that is nearest to each node of a lattice, by a Euclidean distance transform.

    `places` (n, 2) are rows and columns of the lattice, with their fractions. Those outside it are ignored.
    Of several points beside one node only the nearest counts, so a distance may be half a cell too long.
    """
    from scipy.ndimage import distance_transform_edt

    nodes = np.rint(places).astype(np.int64)
    is_inside = ((nodes >= 0) & (nodes < shape)).all(axis=1)
    if not is_inside.any():
        return Nearest(np.full(shape, _FURTHEST), np.full(shape, np.nan))
    places = places[is_inside]
    values = values[is_inside]
    nodes = nodes[is_inside]

    # Each node that has points beside it takes the nearest of them.
    squared_to_node = np.sum((places - nodes) ** 2, axis=1)
    order = np.lexsort((values, *places.T, squared_to_node))
    occupied, first = np.unique(np.ravel_multi_index(tuple(nodes[order].T), shape), return_index=True)
    point_at_node = np.full(shape, -1)
    point_at_node.ravel()[occupied] = order[first]

    # Every other node takes the point of the nearest such node.
    nearest_occupied = distance_transform_edt(point_at_node < 0, return_distances=False, return_indices=True)
    nearest = point_at_node[tuple(nearest_occupied)]
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    down = rows - places[:, 0][nearest]
    across = columns - places[:, 1][nearest]
    return Nearest(np.sqrt(down * down + across * across), values[nearest])


def describe(spline: np.ndarray, nearest: Nearest) -> np.ndarray:
    """Compute the features, as (row, column, feature) in single precision.

    The spline's heights (row, column) and the points' values are contour numbers. Where the spline is NaN,
    the ground is taken to be level with the nearest point.
    """
    from scipy.ndimage import gaussian_filter

    heights = np.nan_to_num(np.where(np.isnan(spline), nearest.values, spline))
    above_nearest = np.nan_to_num(heights - nearest.values).astype(np.float32)
    phase = (2 * np.pi * (heights % 1)).astype(np.float32)
    down, across = (component.astype(np.float32) for component in np.gradient(heights))
    slope = np.sqrt(down * down + across * across) + _LEVEL_GROUND
    bump = (heights - gaussian_filter(heights, _BUMP_BLUR)).astype(np.float32)
    hill = (heights - gaussian_filter(heights, _HILL_BLUR)).astype(np.float32)
    distance = nearest.distance.astype(np.float32)

    # The numbers in this list only bring each feature to a size of about 1.
    features = [
        # The direction of the slope.
        down / slope,
        across / slope,
        # The gradient and its size, both compressed.
        np.arcsinh(6 * down),
        np.arcsinh(6 * across),
        np.log(10 * slope),
        # The height above the nearest contour, and the height within the interval.
        np.clip(3 * above_nearest, -5, 5),
        np.sin(phase),
        np.cos(phase),
        # The distance from the nearest contour: one feature for close by, and one for far away.
        3 * np.exp(-distance) - 1,
        np.log1p(distance) - 1,
        # How far the node stands above its surroundings, at two scales.
        np.arcsinh(4 * bump / slope),
        np.arcsinh(6 * hill),
    ]
    return np.stack(features, axis=-1)
