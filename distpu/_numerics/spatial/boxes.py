"""Boxes in working coordinates, and which of them meet.

A set of boxes is an array of shape (box, 2, coordinate): each box's lower corner, and then its upper one. On
the sphere the boxes are in space, so nothing is special about 180° or the poles.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from distpu._numerics.spatial.coordinates import WorkingCoordinates

_PAIRS_AT_ONCE = 1 << 16
_OUTWARD = np.array([[-1.0], [1.0]])  # from the lower corner, and from the upper
_SAMPLES_PER_SIDE = 5  # of a rectangle of longitude and latitude


def around(centres: np.ndarray, radii: np.ndarray | float) -> np.ndarray:
    """Give the box around each ball."""
    reach = np.reshape(radii, (-1, 1))
    return np.stack([centres - reach, centres + reach], axis=1)


def widened(boxes: np.ndarray, margins: np.ndarray | float) -> np.ndarray:
    """Move every side of each box outward by its margin."""
    return widened_by_side(boxes, np.reshape(margins, (-1, 1, 1)))


def widened_by_side(boxes: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """Move each side outward by a margin of its own. The margins have the same shape as the boxes."""
    return boxes + margins * _OUTWARD


def overhangs(boxes: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Give how far each side of these boxes lies outside that of the inner box. Inside, it is negative."""
    return (boxes - inner) * _OUTWARD


def whole(boxes: np.ndarray) -> np.ndarray:
    """Give the one box around all of these, with the shape (2, coordinate)."""
    return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])


def shared(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Give the part that each pair of boxes has in common."""
    lower = np.maximum(first[..., 0, :], second[..., 0, :])
    upper = np.minimum(first[..., 1, :], second[..., 1, :])
    return np.stack([lower, upper], axis=-2)


def lie_within(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """Say which of the inner boxes lie wholly within the outer."""
    is_within = (inner[..., 0, :] >= outer[..., 0, :]) & (inner[..., 1, :] <= outer[..., 1, :])
    return np.asarray(is_within.all(axis=-1))


def hold(box: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Say which of the points one box holds."""
    is_inside = np.ones(len(points), bool)
    for axis, (lower, upper) in enumerate(box.T):
        is_inside &= (points[:, axis] >= lower) & (points[:, axis] <= upper)
    return is_inside


def of_rectangles(coords: WorkingCoordinates, rectangles: np.ndarray) -> np.ndarray:
    """Give a box that holds each rectangle. Those are rows of west, south, east and north in the CRS."""
    corners = np.reshape(rectangles, (-1, 2, 2))
    if not coords.spherical:
        return coords.embed(corners.reshape(-1, 2)).reshape(-1, 2, 2)
    steps = np.linspace(0, 1, _SAMPLES_PER_SIDE)
    shares = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    sides = corners[:, 1] - corners[:, 0]
    samples = corners[:, :1] + shares * sides[:, None]
    places = coords.embed(samples.reshape(-1, 2)).reshape(len(corners), len(shares), 3)
    # Between two samples, the sphere bulges by less than the square of the angle between them.
    bulge = np.radians(sides.max(axis=1, initial=0) / (_SAMPLES_PER_SIDE - 1)) ** 2
    return widened(np.stack([places.min(axis=1), places.max(axis=1)], axis=1), bulge)


def meeting(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the numbers of every pair of a first box and a second that meet, in no particular order."""
    found = [np.empty((2, 0), np.int64)]
    if len(first) and len(second):
        found += _pairs(first, second, np.arange(len(first)), np.arange(len(second)))
    rows, others = np.concatenate(found, axis=1)
    return rows, others


def _pairs(
    first: np.ndarray, second: np.ndarray, rows: np.ndarray, others: np.ndarray
) -> Iterator[np.ndarray]:
    """Find the pairs among these `rows` and `others`, by halving the rows until few others are near them."""
    others = others[_meet(whole(first[rows]), second[others])]
    if len(rows) * len(others) <= _PAIRS_AT_ONCE or len(rows) == 1:
        own, theirs = np.nonzero(_meet(first[rows, None], second[None, others]))
        yield np.array([rows[own], others[theirs]])
        return
    corners = first[rows, 0].clip(-np.finfo(float).max / 2)
    longest_axis = np.argmax(np.ptp(corners, axis=0))
    for half in np.array_split(rows[np.argsort(corners[:, longest_axis])], 2):
        yield from _pairs(first, second, half, others)


def _meet(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    overlaps = (first[..., 0, :] <= second[..., 1, :]) & (second[..., 0, :] <= first[..., 1, :])
    return np.asarray(overlaps.all(axis=-1))


def meets_any(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Say which of the first boxes meet one of the second."""
    return np.bincount(meeting(first, second)[0], minlength=len(first)) > 0


def meeting_each(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """For each of the first boxes, give the numbers of the second that it meets, in rising order."""
    rows, others = meeting(first, second)
    ends = np.cumsum(np.bincount(rows, minlength=len(first)))
    return np.split(others[np.lexsort((others, rows))], ends)[:-1]


def enclose(boxes: np.ndarray, rows: np.ndarray, others: np.ndarray) -> None:
    """Widen `boxes[rows]` in place, so that each holds the box of `others` in the same position."""
    np.minimum.at(boxes[:, 0], rows, others[:, 0])
    np.maximum.at(boxes[:, 1], rows, others[:, 1])


def around_groups(boxes: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Give the box around each of `count` groups. `groups` has the number of each box's group."""
    joined = widened(np.zeros((count, *boxes.shape[1:])), -np.inf)
    enclose(joined, groups, boxes)
    return joined
