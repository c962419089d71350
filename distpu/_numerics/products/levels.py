"""The level of a body of water: one for a lake, and for a river a profile that never rises downstream.

The evidence is the water's own returns, and points on its banks. Both are rows of x, y and height. The *foot*
of a bank is a low quantile of its points. A body is a river if the evidence falls steadily along its axis, by
much more than its scatter.

Reference: R. E. Barlow, D. J. Bartholomew, J. M. Bremner and H. D. Brunk, Statistical Inference under Order
Restrictions, Wiley, 1972, for the isotonic regression.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distpu._numerics.products.axis import Axis, find_axis

_FOOT = 0.05  # the quantile
_MOST_FLOODED = 0.25  # the share of a bank's points that may lie below the level of the returns
_MOST_POINTS = (0.05, 0.95)  # the quantiles between which a range of heights is measured
_FLAT_RETURNS = 0.1  # metres: returns that mostly lie within this range are level
_LEAST_SPAN = 0.3  # they settle the whole body if they are spread over this share of its extent
# A river falls by at least so many metres, as measured by returns and by banks, and by so many times the
# scatter about its profile.
_LEAST_FALL = 0.1
_LEAST_FALL_OF_BANKS = 0.3
_FALL_IN_SCATTERS = 6
_LEAST_REACH = 8.0  # the length for which one level is estimated is this, or else the water's width
_STD_PER_MAD = 1.4826


class Profile(NamedTuple):
    """A river's levels."""

    axis: Axis
    knots: list[np.ndarray]  # for each branch, the distances along the axis, and the levels there

    def at(self, places: np.ndarray) -> np.ndarray:
        branches, along = self.axis.locate(places)
        levels = np.empty(len(places))
        for knots, rows in zip(self.knots, _rows_by_number(branches, len(self.knots)), strict=True):
            levels[rows] = np.interp(along[rows], *knots)
        return levels


class Level(NamedTuple):
    """What is found for one body."""

    level: float  # of a lake
    std: float  # the scatter of the evidence about the level, or about the profile
    profile: Profile | None = None  # of a river


def _rows_by_number(numbers: np.ndarray, count: int) -> list[np.ndarray]:
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.searchsorted(numbers[order], np.arange(1, count)))


def _scatter(residuals: np.ndarray) -> float:
    return _STD_PER_MAD * float(np.median(np.abs(residuals - np.median(residuals))))


def lake_level(returns: np.ndarray, banks: np.ndarray, banks_are_sure: bool) -> Level:
    """Give the level of a body as a lake. Only if the `banks_are_sure` to be its own do they limit it."""
    if not len(returns):
        foot, above_foot = np.quantile(banks[:, 2], [_FOOT, _MOST_FLOODED])
        return Level(float(foot), float(above_foot - foot))
    level = float(np.median(returns[:, 2]))
    if banks_are_sure and len(banks):
        level = min(level, float(np.quantile(banks[:, 2], _MOST_FLOODED)))
    return Level(level, _STD_PER_MAD * float(np.median(np.abs(returns[:, 2] - level))))


def is_plainly_level(returns: np.ndarray, extent: float) -> bool:
    """Tell whether the returns show that a body of this extent is level, so that it needs no axis."""
    if not len(returns):
        return False
    is_spread = np.ptp(returns[:, :2], axis=0).max() >= _LEAST_SPAN * extent
    return bool(is_spread and np.ptp(np.quantile(returns[:, 2], _MOST_POINTS)) < _FLAT_RETURNS)


def river_level(
    corners: np.ndarray, triangles: np.ndarray, width: float, returns: np.ndarray, banks: np.ndarray
) -> Level | None:
    """Give the profile of a body that is cut into these triangles, or None if it is no river."""
    extent = np.ptp(corners, axis=0).max()
    are_returns_enough = len(returns) and np.ptp(returns[:, :2], axis=0).max() >= _LEAST_SPAN * extent
    evidence = returns if are_returns_enough or not len(banks) else banks
    if len(evidence) < _FALL_IN_SCATTERS:
        return None
    axis = find_axis(corners, triangles, evidence)
    if axis is None:
        if evidence is banks:  # the shores of a round lake may well be higher on one side
            return None
        centred = evidence - evidence.mean(axis=0)
        slope = np.linalg.lstsq(centred[:, :2], centred[:, 2])[0]
        if not slope.any():
            return None
        axis = Axis.straight(corners, slope / np.hypot(*slope))
        width = 0.0

    reach = max(width, _LEAST_REACH)
    profile, misses = _fit_profile(axis, reach, returns, banks[:0] if evidence is returns else banks)
    levels = profile.at(evidence[:, :2])
    fall = float(np.ptp(np.quantile(levels, _MOST_POINTS)))
    scatter = float(np.sqrt(np.mean(misses**2)))
    if evidence is returns:
        scatter = max(scatter, _scatter(returns[:, 2] - levels))
        if fall <= max(_LEAST_FALL, _FALL_IN_SCATTERS * scatter):
            return None
        profile, _ = _fit_profile(axis, reach, returns, banks)  # which go on where the returns end
    elif fall <= max(_LEAST_FALL_OF_BANKS, _FALL_IN_SCATTERS * scatter):
        return None
    return Level(np.nan, scatter, profile)


def _by_reach(along: np.ndarray, heights: np.ndarray, reach: float, quantile: float) -> np.ndarray:
    """Give, as three rows, the number, the middle and a quantile of the heights of each reach with any."""
    numbers, own = np.unique(np.floor(along / reach), return_inverse=True)
    groups = _rows_by_number(own, len(numbers)) if len(numbers) else []
    middles = np.array([np.median(along[rows]) for rows in groups])
    levels = np.array([np.median(heights[rows]) for rows in groups])
    if len(groups) and quantile != 0.5:  # the river's own fall must not count as the bank's roughness
        residuals = heights - np.interp(along, *_continued(middles, levels, reach))
        levels += [np.quantile(residuals[rows], quantile) for rows in groups]
    return np.array([numbers, middles, levels])


def _continued(along: np.ndarray, levels: np.ndarray, reach: float) -> np.ndarray:
    """Add a knot a reach beyond each end, at the slope of the last few."""
    inner = min(2, len(along) - 1)
    rises = np.array([levels[inner] - levels[0], levels[-1] - levels[-1 - inner]])
    lengths = np.array([along[inner] - along[0], along[-1] - along[-1 - inner]])
    below, above = rises * reach / np.maximum(lengths, reach / 2)
    return np.array(
        [[along[0] - reach, *along, along[-1] + reach], [levels[0] - below, *levels, levels[-1] + above]]
    )


def _fit_profile(
    axis: Axis, reach: float, returns: np.ndarray, banks: np.ndarray
) -> tuple[Profile, np.ndarray]:
    """Fit each branch, from the outlet up. Also give by how much the profile misses each reach's level."""
    from scipy.optimize import isotonic_regression

    def by_branch(points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        branches, along = axis.locate(points[:, :2])
        return [(along[rows], points[rows, -1]) for rows in _rows_by_number(branches, len(axis.mouths))]

    knots: list[np.ndarray] = []
    residuals = [np.zeros(1)]
    typical = np.median((returns if len(returns) else banks)[:, 2])
    evidence = zip(axis.mouths, by_branch(returns), by_branch(banks), strict=True)
    for mouth, own_returns, own_banks in evidence:
        along, levels = _reach_levels(
            _by_reach(*own_returns, reach, 0.5), _by_reach(*own_banks, reach, _FOOT)
        )
        at_mouth = -np.inf
        if mouth >= 0:
            at_mouth = float(np.interp(axis.along[mouth], *knots[axis.branches[mouth]]))
        if not len(along):
            knots.append(np.array([[0.0], [at_mouth if mouth >= 0 else typical]]))
            continue
        fitted = np.maximum(isotonic_regression(levels).x, at_mouth)
        residuals.append(levels - fitted)
        own = _continued(along, fitted, reach)
        if mouth >= 0:
            own = np.column_stack([[axis.along[mouth], at_mouth], own[:, own[0] > axis.along[mouth]]])
            own[1] = np.maximum(own[1], at_mouth)
        knots.append(own)
    return Profile(axis, knots), np.concatenate(residuals)


def _reach_levels(of_returns: np.ndarray, of_banks: np.ndarray) -> np.ndarray:
    """Give the middles and the levels of a branch's reaches, as two rows.

    Beyond the last returns the banks take over, less the height by which they stand above the returns.
    """
    if not (of_returns.size and of_banks.size):
        return np.hstack([of_returns, of_banks])[1:]
    is_beyond = (of_banks[0] < of_returns[0, 0]) | (of_banks[0] > of_returns[0, -1])
    from_banks = of_banks[1:, is_beyond]
    from_banks[1] -= np.median(np.interp(of_returns[1], *of_banks[1:]) - of_returns[2])
    both = np.hstack([of_returns[1:], from_banks])
    return both[:, np.argsort(both[0])]
