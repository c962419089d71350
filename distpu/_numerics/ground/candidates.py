"""The lowest points of each cell, and the noise among them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distpu._numerics.simd.compiler import compiled

LOWEST_KEPT = 3  # points of each cell, so that others can take the place of noise
SEARCH_RADIUS = 14  # within which a candidate looks for its neighbours
_FEWEST_JUDGES = 8  # with fewer neighbours, a candidate is not called noise


class Candidates(NamedTuple):
    """The place and the height of each cell's candidate. In an empty cell they mean nothing."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray


class Support(NamedTuple):
    """What keeps a candidate from being noise: enough neighbours that lie below a cone over it."""

    height: float  # of the cone's tip above the candidate
    slope: float
    among: int  # nearest neighbours
    least: int


def steps_outward(width: int) -> np.ndarray:
    """Give the steps to the cells within the search radius, nearest first. The first step is 0."""
    down, across = np.mgrid[-SEARCH_RADIUS : SEARCH_RADIUS + 1, -SEARCH_RADIUS : SEARCH_RADIUS + 1].reshape(
        2, -1
    )
    squares = down**2 + across**2
    order = np.argsort(squares, kind="stable")
    return (down * width + across)[order[squares[order] <= SEARCH_RADIUS**2]]


@compiled
def ranks_in_cells(cells: np.ndarray, count: int, points: np.ndarray, is_last: np.ndarray) -> np.ndarray:
    """Give, for each of `count` cells, the rows of its lowest last returns and then of its highest point.

    A missing one is -1. Points of equal height go by their places, so that their order does not matter.
    """
    rows = np.full((count, LOWEST_KEPT + 1), -1, np.int32)
    for row in range(len(cells)):
        own = rows[cells[row]]
        if own[LOWEST_KEPT] < 0 or points[row, 2] > points[own[LOWEST_KEPT], 2]:
            own[LOWEST_KEPT] = row
        moving = row if is_last[row] else -1
        for rank in range(LOWEST_KEPT):
            other = own[rank]
            if moving < 0:
                break
            is_lower = other < 0 or points[moving, 2] < points[other, 2]
            if not is_lower and points[moving, 2] == points[other, 2]:
                is_lower = (points[moving, 0], points[moving, 1]) < (points[other, 0], points[other, 1])
            if is_lower:
                own[rank] = moving
                moving = other
    return rows


def lowest_of_cells(cells: np.ndarray, points: np.ndarray, is_last: np.ndarray) -> np.ndarray:
    """Give the rows of all the points that `ranks_in_cells` picks. `cells` are numbered from 0."""
    is_kept = np.zeros(len(cells) + 1, bool)
    is_kept[ranks_in_cells(cells, int(cells.max(initial=-1)) + 1, points, is_last).ravel()] = True
    return np.flatnonzero(is_kept[:-1])


@compiled
def lack_support(
    candidates: Candidates, is_used: np.ndarray, steps: np.ndarray, support: Support
) -> np.ndarray:
    """Mark the used candidates that lie far below nearly all the used ones around them."""
    x, y, z = candidates
    lacks = np.zeros(len(z), np.bool_)
    for cell in range(len(z)):
        if not is_used[cell]:
            continue
        seen = supporting = 0
        for step in steps[1:]:
            other = cell + step
            if is_used[other]:
                seen += 1
                distance = np.sqrt((x[other] - x[cell]) ** 2 + (y[other] - y[cell]) ** 2)
                supporting += z[other] < z[cell] + support.height + support.slope * distance
                if supporting >= support.least or seen >= support.among:
                    break
        lacks[cell] = supporting < support.least and seen >= _FEWEST_JUDGES
    return lacks
