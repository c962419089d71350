"""A whole fitted surface that is held in memory, and its evaluation at scattered places.

This is what `distpu.fit` keeps, and what `predict` runs. A raster is blended chunk by chunk in the blend
stage instead, by the same steps: sum the patches, finish the sums with the bridge if there is one, correct
the result between contours, and apply the marks of the outliers.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distpu._numerics.method import Method
from distpu._numerics.rbf import blending
from distpu._numerics.rbf.bridge import Bridge, finish_groups, group_patches
from distpu._numerics.rbf.marks import Marks, apply_marks
from distpu._numerics.rbf.patches import Patches
from distpu._numerics.spatial import tree
from distpu._numerics.spatial.cloud import code_order
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.walls import WallsNear

# These two bound the memory of an evaluation. A member is a place that lies within the reach of a patch.
_PLACES_AT_ONCE = 1 << 18
_MEMBERS_AT_ONCE = 1 << 21

Evaluated = tuple[np.ndarray, np.ndarray, np.ndarray]  # value, standard deviation and gradient


class Fitted(NamedTuple):
    """All the patches of a surface, and what is needed to evaluate them."""

    coords: WorkingCoordinates
    method: Method
    patches: Patches
    points: np.ndarray  # that `patches.rows` refers to, in working coordinates and in Morton order
    marks: np.ndarray  # as `Marks.as_table` gives them


def join(
    coords: WorkingCoordinates, method: Method, batches: list[tuple[Patches, np.ndarray]], marks: np.ndarray
) -> Fitted:
    """Join batches of patches into one surface.

    Each batch comes with its own copy of the points that it uses. The surface holds each point only once.
    """
    patches, points = _concatenate(batches)
    order = code_order(coords.locate(points), points)
    differs_from_previous = (points[order[1:]] != points[order[:-1]]).any(axis=1)
    is_first_copy = np.r_[True, differs_from_previous]
    new_rows = np.empty(len(points), np.int32)
    new_rows[order] = np.cumsum(is_first_copy) - 1
    patches = patches._replace(rows=new_rows[patches.rows])
    return Fitted(coords, method, patches, points[order[is_first_copy]], marks)


def _concatenate(batches: list[tuple[Patches, np.ndarray]]) -> tuple[Patches, np.ndarray]:
    """Put the batches' patches and their points end to end, and shift `rows` and `first` to match."""
    shifted = []
    points_before = 0
    entries_before = 0
    for patches, points in batches:
        shifted.append(
            patches._replace(rows=patches.rows + points_before, first=patches.first + entries_before)
        )
        points_before += len(points)
        entries_before += len(patches.rows)
    all_patches = Patches(*(np.concatenate(columns) for columns in zip(*shifted, strict=True)))
    all_points = np.concatenate([points for _, points in batches])
    return all_patches, all_points


def _members_of_marks(places: tree.Tree, marks: Marks) -> tuple[np.ndarray, np.ndarray]:
    """Find the places within each mark's radius, as the `offsets` and `members` that `apply_marks` takes."""
    room = _MEMBERS_AT_ONCE
    while True:
        offsets, members = tree.members(places, marks.centres, marks.radii, room)
        if len(offsets) > len(marks.radii):  # there was room for every mark
            return offsets, members
        room *= 4


def _sum_patches(
    fitted: Fitted, patches: Patches, places: tree.Tree, std: bool, gradient: bool, near: WallsNear | None
) -> blending.Sums:
    """Give the sums of these patches at the places. Each round takes as many patches as there is room for."""
    sums = blending.empty_sums(places.points, gradient)
    reach = patches.semi_axes.max(axis=1)
    start = 0
    while start < len(reach):
        offsets, members = tree.members(places, patches.centres[start:], reach[start:], _MEMBERS_AT_ONCE)
        end = start + len(offsets) - 1
        chosen = patches.take(slice(start, end))
        blending.accumulate(
            fitted.method, chosen, fitted.points, places.points, offsets, members, sums, std, near
        )
        start = end
    return sums


def evaluate(
    fitted: Fitted,
    places: np.ndarray,
    std: bool,
    gradient: bool,
    near: WallsNear | None = None,
    bridge: Bridge | None = None,
    correct: Callable[[np.ndarray, Evaluated], None] | None = None,
) -> Evaluated:
    """Give the value, the standard deviation and the gradient of the surface at the `places`.

    The places must be finite. They and the gradient are in working coordinates. Without `std`, the standard
    deviations mean nothing, and without `gradient`, that array has no rows.

    `near` finds the walls, if there are any. `correct` is called with each portion of the places and the
    blended results there, and changes those results in place.
    """
    codes = fitted.coords.locate(places)
    order = np.argsort(codes)  # in Morton order, each portion of the places meets few patches
    groups = group_patches(fitted.coords, fitted.patches, bridge)
    values = np.empty(len(places))
    deviations = np.empty(len(places))
    gradients = np.empty((len(places) if gradient else 0, places.shape[1]))
    for first in range(0, len(places), _PLACES_AT_ONCE):
        rows = order[first : first + _PLACES_AT_ONCE]
        portion = tree.build(codes[rows], places[rows])
        sums = [_sum_patches(fitted, patches, portion, std, gradient, near) for patches in groups]
        surface = finish_groups(fitted.coords, fitted.method, portion.points, sums, bridge)
        if correct:
            correct(portion.points, surface)
        if len(fitted.marks):
            marks = Marks.from_table(fitted.marks)
            offsets, members = _members_of_marks(portion, marks)
            apply_marks(fitted.method, marks, portion.points, offsets, members, surface)
        values[rows], deviations[rows], slopes = surface
        if gradient:
            gradients[rows] = slopes
    return values, deviations, gradients
