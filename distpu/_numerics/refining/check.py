"""Test whether the learned correction helps on this map, by hiding some of its contours.

The refine stage makes a few such trials, and multiplies the correction by the weight that they give.

A trial keeps only every third contour, fits a spline to those, and corrects it. The hidden contours then all
lie a third or two thirds of the way between two that were kept, so any pull toward the middle would seem to
help. Therefore places are compared only within a *group*, in which the spline has about the same height
within its interval. The question is whether the correction tells which places of a group are the higher.

With e the spline's errors and c the corrections, each less its mean over the group, the *skill* is
Σ c e / Σ c². It is the multiple of the correction that fits best.

If the spline alone almost hits the hidden contours, the field is smoother than any terrain. Such a field
gets no correction, whatever the skill.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics.method import Method
from distpu._numerics.rbf.marks import no_marks
from distpu._numerics.rbf.surface import Fitted
from distpu._numerics.refining.lattice import smoothstep
from distpu._numerics.spatial import cloud as clouds
from distpu._numerics.spatial import gaps
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.cover import Neighbourhood
from distpu._numerics.tuning import fitting
from distpu._numerics.tuning.sites import Sites

KEPT_EVERY = 3  # a trial keeps one contour in this many
FEWEST_LEVELS = 2 * KEPT_EVERY  # with fewer contours, too few are left for a trial to resemble the map
_GROUPS = 8  # an interval is divided into this many groups of heights
# A block is a square of this many cells a side. The errors of different blocks are taken to be independent.
_BLOCK_SIDE = 16
_BLOCK_COLUMN_BITS = 20  # in a block's key
_FEWEST_BLOCKS = 4  # fewer give no variance of the skill
# Before any trial, the skill is taken to be 1, with this standard deviation. So a map with few contours keeps
# its correction.
_PRIOR_SPREAD = 0.5
# The correction's weight rises from 0 to 1 over each of these ranges. On real ground, where it always helped,
# the skill was 0.5 to 1.2, and the spline missed the hidden contours by 0.2 to 0.5 of an interval. On smooth
# fields, where it did harm, the spline missed them by 0.05 to 0.15.
_SKILL_RANGE = (0.15, 0.55)
_ERROR_RANGE = (0.08, 0.2)
_WEIGHT_STEPS = 20  # the weight is rounded to so many steps, so that a machine's rounding seldom changes it
_TINY = 1e-30  # keeps 0 out of a divisor


class Hidden(NamedTuple):
    """The tested points of the hidden contours. Heights are in intervals of the contours that were kept."""

    spline: np.ndarray  # the spline's height at each point
    errors: np.ndarray  # the true height minus the spline's
    corrections: np.ndarray  # what the correction adds to the spline
    areas: np.ndarray  # the area that each point stands for, in any unit
    blocks: np.ndarray  # the key of each point's block


def blocks_of(places: np.ndarray) -> np.ndarray:
    """Give the key of the block that holds each place. Places are rows and columns of the lattice, (n, 2)."""
    rows, columns = (places // _BLOCK_SIDE).astype(np.int64).T
    return (rows << _BLOCK_COLUMN_BITS) + columns


def fit_spline(coords: WorkingCoordinates, method: Method, points: np.ndarray, values: np.ndarray) -> Fitted:
    """Fit the surface through a few thousand points on contours, all within one task.

    `points` are in working coordinates. The kernel's length and the width of a wide gap are set from the gaps
    between these points, and not taken from `method`.
    """
    cloud, _, _ = clouds.index(coords, points, values, np.zeros(len(values)))
    neighbourhood = Neighbourhood(coords, cloud)
    cover = neighbourhood.cover(method.cover, coords.roots(), depth=0)
    cover = cover._replace(inside=gaps.within_data(neighbourhood, cover))
    statistics = gaps.count_gaps(cover)
    method = method.with_tuning(length=statistics.typical_side(coords) / 2)
    method = method.with_support(wide_gap=gaps.WIDE * statistics.typical_gap(coords))
    sites = Sites.of(cover, neighbourhood.support(method, cover), cloud)
    patches = fitting.fit(method, sites, coords.axes).patches
    return Fitted(coords, method, patches, cloud.points, no_marks(points.shape[1]))


def skill_of(hidden: Hidden) -> float:
    """Give the skill, drawn toward 1 as far as the trial is uncertain.

    With a each point's area, the trial's own estimate is k = Σ a c e / Σ a c². Its variance v is the
    cluster-robust one: the sum over the blocks of (Σ a c (e - k c))², divided by (Σ a c²)². With σ the
    prior's standard deviation, the result is 1 + (k - 1) σ² / (σ² + v).
    """
    areas = hidden.areas
    groups = (hidden.spline % 1 * _GROUPS).astype(np.int64)
    errors = _less_group_means(hidden.errors, groups, areas)
    corrections = _less_group_means(hidden.corrections, groups, areas)
    block_keys, block_of_point = np.unique(hidden.blocks, return_inverse=True)
    squares = float(np.sum(areas * corrections**2))
    if not squares > 0 or len(block_keys) < _FEWEST_BLOCKS:
        return 1.0

    skill = float(np.sum(areas * corrections * errors)) / squares
    block_sums = np.bincount(block_of_point, areas * corrections * (errors - skill * corrections))
    variance = float(np.sum(block_sums**2) / squares**2)
    return 1 + (skill - 1) * _PRIOR_SPREAD**2 / (_PRIOR_SPREAD**2 + variance)


def _less_group_means(values: np.ndarray, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Subtract from each value the weighted mean of its group."""
    means = np.bincount(groups, weights * values) / (np.bincount(groups, weights) + _TINY)
    return values - means[groups]


def weight_for(hidden: Hidden) -> float:
    """Give the weight of the correction, from 0 to 1. It is 1 if no point was tested.

    It is the product of two smooth steps: one in the skill, and one in the spline's root mean square error.
    """
    if not len(hidden.errors):
        return 1.0
    error = math.sqrt(np.average(hidden.errors**2, weights=hidden.areas))
    by_skill = smoothstep(np.array(skill_of(hidden)), *_SKILL_RANGE)
    by_error = smoothstep(np.array(error), *_ERROR_RANGE)
    return round(_WEIGHT_STEPS * float(by_skill * by_error)) / _WEIGHT_STEPS
