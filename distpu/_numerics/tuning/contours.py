"""Recognising points that were taken along contours, and the settings that suit them.

Equal values along a line look to any criterion like extreme anisotropy. So contours get no pilot and no
search, but the fixed kernel of `for_contours`. What contours do say is that the ground between them reaches
no other level. The blend keeps to that, with the help of `intervals`.

A level is the height of a contour, and an interval is the difference between two neighbouring levels.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from distpu._numerics.method import Method
from distpu._numerics.spatial.coordinates import WorkingCoordinates

SAMPLE = 4000  # about so many points are looked at, to judge a survey or a table
LEAST_SHARE = 0.5  # it is taken for contours if more than this share of the tested points lie on one

# The quick tests, which rule out most surveys.
_POINTS_PER_REPEAT = 5  # at least one point in so many must repeat the value of the one before it
_FEWEST_POINTS = 1000  # a smaller table is not judged by itself
_POINTS_PER_LEVEL = 8  # a table's sample must have more than so many points for each distinct value
_TESTED_EVERY = 8  # of a table's sample, one point in so many is tested

# The test of one point.
_NEIGHBOURS = 32  # that are looked at
_NEAR_NEIGHBOURS = 12  # those on the point's own contour must be among so many nearest
_FEWEST_ON_CURVE = 2  # so many of them must have the point's value
_MOST_ON_CURVE = 4  # and only so many are used
_LEAST_ALIGNMENT = 0.5  # the mean of their doubled directions, which are unit vectors, must be longer
_BESIDE_COSINE = 0.5  # cos(2 * 30°): a point that is more than 30° off the curve lies beside it

# The fixed settings. The parameters are in the order of `method.py`, and give nearly a spline in slight
# tension, with no noise. The widths have no effect, since no search runs.
_PARAMETERS = (-0.6, 0.0, 0.0, -60.0, -2.5, 0.0)
_WIDTHS = (1.0, 0, 0, 0, 0, 0)
_LEAST_POINTS = 56  # see `SupportRule` for these four
_SPREAD = 0.2
_WIDE_POINTS = 96
_WIDE_SPREAD = 0.15

# A map has one interval if more than this share of its intervals equal the smallest, within the tolerance.
_EVEN_SHARE = 0.7
_EVEN_TOLERANCE = 0.01


def may_be_contours(equal: int, count: int) -> bool:
    """Say whether `count` points are worth testing, if `equal` of them repeat the value of the one before.

    The points must be in an order that keeps neighbours together, such as Morton order.
    """
    return equal >= count / _POINTS_PER_REPEAT


def on_a_contour(
    coords: WorkingCoordinates, points: np.ndarray, values: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Say which of these `rows` lie on a contour. The points are distinct, and in working coordinates.

    Two things must be true of such a point. Its near neighbours of the same value line up with it, which they
    do not on flat ground. And its nearest neighbour of another value, if there is one, lies beside that line.
    Rounded soundings fail there: they repeat too, but their value changes along the track.
    """
    from scipy.spatial import KDTree

    if len(values) <= _NEIGHBOURS:
        return np.zeros(len(rows), bool)
    _, neighbours = KDTree(points).query(points[rows], _NEIGHBOURS + 1)
    neighbours = neighbours[:, 1:]  # the nearest is the point itself
    has_same_value = values[neighbours] == values[rows, None]

    # Directions are complex numbers. Squaring one doubles its angle, so that opposite directions agree.
    flat = coords.on_tangent_plane(points[rows], points[neighbours] - points[rows, None])
    offsets = flat[..., 0] + 1j * flat[..., 1]
    doubled = (offsets / np.abs(offsets)) ** 2

    is_near = np.arange(_NEIGHBOURS) < _NEAR_NEIGHBOURS
    is_on_curve = has_same_value & is_near & (np.cumsum(has_same_value, axis=1) <= _MOST_ON_CURVE)
    count_on_curve = is_on_curve.sum(axis=1)
    heading = np.sum(np.where(is_on_curve, doubled, 0), axis=1)
    is_curve = (count_on_curve >= _FEWEST_ON_CURVE) & (np.abs(heading) > _LEAST_ALIGNMENT * count_on_curve)

    nearest_other = np.argmin(has_same_value, axis=1)
    toward_other = doubled[np.arange(len(rows)), nearest_other]
    is_other_beside = np.real(toward_other * heading.conj()) < _BESIDE_COSINE * np.abs(heading)
    return is_curve & (has_same_value.all(axis=1) | is_other_beside)


def are_contours(coords: WorkingCoordinates, points: np.ndarray, values: np.ndarray) -> bool:
    """Say whether the points of one table lie on contours. They are in the user's coordinates.

    The test needs each point's true neighbours. So its sample is not spread over the table, but is the square
    of about SAMPLE points around the table's middle row.
    """
    some_values = values[:: len(values) // SAMPLE + 1]
    if len(values) < _FEWEST_POINTS:
        return False
    if not 1 < len(np.unique(some_values)) < len(some_values) / _POINTS_PER_LEVEL:
        return False

    working = coords.embed(points)
    from_middle = np.abs(working - working[len(values) // 2]).max(axis=1)
    half_side = np.quantile(from_middle, min(SAMPLE / len(values), 1))
    sample = np.flatnonzero(from_middle <= half_side)[: 2 * SAMPLE]
    _, distinct = np.unique(working[sample], axis=0, return_index=True)
    sample = sample[distinct]
    tested = np.arange(0, len(sample), _TESTED_EVERY)
    is_on_contour = on_a_contour(coords, working[sample], values[sample], tested)
    return bool(is_on_contour.mean() > LEAST_SHARE)


def for_contours(method: Method) -> Method:
    """Give the method with the settings for contours: a fixed terrain kernel, and more points to a patch."""
    support = method.support
    more_points = _LEAST_POINTS - support.least_points
    untuned = method.with_tuning(kernel="terrain", start=_PARAMETERS, widths=_WIDTHS, evaluations=0)
    # The blend bounds such a patch by its points' levels, which it finds again from the kernel alone.
    untuned = untuned.with_tuning(halving_misfit=0.0, gap_power=0.0, gap_tension=-math.inf)
    return untuned.with_support(
        least_points=_LEAST_POINTS,
        least_outside=support.least_outside + more_points,
        most_points=support.most_points + more_points,
        spread=_SPREAD,
        spanning_share=1.0,
        wide_points=_WIDE_POINTS,
        wide_spread=_WIDE_SPREAD,
    )


def intervals(levels: Sequence[float], values: np.ndarray) -> np.ndarray:
    """Give the intervals below and above the level that is nearest to each value, with the shape (value, 2).

    There must be at least two `levels`, in rising order. Beyond the last one, its interval is repeated.
    """
    steps = np.diff(levels)
    is_smallest = np.isclose(steps, steps.min(), rtol=_EVEN_TOLERANCE)
    if np.mean(is_smallest) > _EVEN_SHARE:  # the larger steps then span levels that the sample missed
        steps = np.full(len(steps), steps.min())
    steps = np.r_[steps[0], steps, steps[-1]]
    midpoints = np.add(levels[1:], levels[:-1]) / 2
    nearest = np.searchsorted(midpoints, values)
    return np.column_stack([steps[nearest], steps[nearest + 1]])
