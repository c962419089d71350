"""Place the small patches, choose their smoothing, and fit them.

A patch sits on the middle cell of each square of STRIDE x STRIDE cells, and *owns* the points of that square.
Its *support* is the points of the nearest cells. Its *members* are the cells that it gives a value to.

The smoothing is chosen for each *zone* of ZONE x ZONE cells. A few of its patches try each of `_NUGGETS`, and
the zone takes a mean of those, in which the ones with the least leave-one-out errors count most. `kriging.py`
does the arithmetic.
"""

from __future__ import annotations

import numpy as np

from distpu._numerics.full_cells.cells import Rectangle
from distpu._numerics.full_cells.kriging import SUPPORT, Fits, Layout, krige
from distpu._numerics.simd.compiler import compiled

STRIDE = 3  # cells
SUPPORT_RADIUS = 6  # cells
_FEWEST_POINTS = 12  # a patch that finds fewer does not exist
_BLENDING_RADIUS = 2.8  # cells

ZONE = 24  # cells; a multiple of STRIDE and of the side of a block

# The noise of one reading, as a share of the variogram at the distance of one cell.
_NUGGETS = np.array([0.001, 0.025, 0.6])
_TRIAL_STRIDE = 4  # patches
_DECISIVENESS = 2.5  # a nugget's weight is the product of its trials' squared errors, to minus this power
_SCORED_POINTS = 24  # a trial counts the errors at so many of its nearest points
_TINY = 1e-30  # is added to a sum of squared errors, so that 0 has a logarithm


def offsets_within(radius: float) -> np.ndarray:
    """List the rows and columns of the cells within this radius of one, from the nearest out."""
    steps = np.arange(-int(radius), int(radius) + 1)
    offsets = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1).reshape(-1, 2)
    squared = np.sum(offsets**2, axis=1)
    order = np.argsort(squared, kind="stable")
    return offsets[order[squared[order] <= radius**2]]


_NEAREST_CELLS = offsets_within(SUPPORT_RADIUS)
MEMBERS = offsets_within(_BLENDING_RADIUS)
MEMBER_WEIGHTS = (1 - np.sum(MEMBERS**2, axis=1) / _BLENDING_RADIUS**2) ** 3


def lay_out(rectangle: Rectangle, is_allowed: np.ndarray) -> Layout:
    """Find the supports of the patches that `is_allowed` marks, which has an entry for each square.

    Those squares must lie at least SUPPORT_RADIUS cells within the rectangle.
    """
    centres = STRIDE * np.argwhere(is_allowed) + STRIDE // 2
    count = len(centres)
    layout = Layout(
        centres=centres,
        points=np.zeros((count, SUPPORT), np.int32),
        cells=np.zeros((count, SUPPORT, 2), np.int8),
        counts=np.zeros(count, np.int64),
        owned=np.zeros(count, np.int64),
    )
    _find_supports(rectangle.starts, rectangle.columns, _NEAREST_CELLS, layout)
    return layout.take(np.flatnonzero(layout.counts >= _FEWEST_POINTS))


@compiled
def _find_supports(starts: np.ndarray, columns: int, nearest_cells: np.ndarray, layout: Layout) -> None:
    """Give each patch the points of one cell after another, until a cell has no room."""
    for patch in range(len(layout.centres)):
        middle = layout.centres[patch, 0] * columns + layout.centres[patch, 1]
        count = np.uint64(0)
        for step in range(len(nearest_cells)):
            is_owned = step < STRIDE * STRIDE
            down, across = nearest_cells[step, 0], nearest_cells[step, 1]
            cell = np.uint64(middle + down * columns + across)
            first, end = starts[cell], starts[cell + np.uint64(1)]
            if np.int64(count) + end - first > SUPPORT:
                if is_owned:  # some of its own points would go unseen, so the patch does not exist
                    count = np.uint64(0)
                break
            for point in range(first, end):
                layout.points[patch, count] = point
                layout.cells[patch, count, 0] = down
                layout.cells[patch, count, 1] = across
                count += np.uint64(1)
            if is_owned:
                layout.owned[patch] = count
        layout.counts[patch] = count


def fit(rectangle: Rectangle, layout: Layout) -> Fits:
    """Choose each patch's smoothing, fit the patch, and evaluate it at its members."""
    return krige(rectangle, layout, _choose_nuggets(rectangle, layout), MEMBERS)


def zones_of(rectangle: Rectangle, layout: Layout, side: int = ZONE) -> tuple[np.ndarray, int]:
    """Number the zones, or the squares of another `side`. Give that of each patch, and how many there are."""
    rows, columns = np.array(rectangle.shape) // side
    return layout.centres // side @ (columns, 1), rows * columns


def _choose_nuggets(rectangle: Rectangle, layout: Layout) -> np.ndarray:
    """Give each patch the nugget of its zone. A zone without a trial has the middle one."""
    zones, zone_count = zones_of(rectangle, layout)
    tried = np.flatnonzero((layout.centres // STRIDE % _TRIAL_STRIDE == _TRIAL_STRIDE // 2).all(axis=1))
    trials = layout.take(tried.repeat(len(_NUGGETS)))
    errors = krige(rectangle, trials, np.tile(_NUGGETS, len(tried)), MEMBERS[:0]).errors[:, :_SCORED_POINTS]
    readings = rectangle.points.readings[trials.points[:, :_SCORED_POINTS]]
    squares = np.sum(readings * np.square(errors, dtype=float), axis=1)
    scores = np.log(squares + _TINY).reshape(-1, len(_NUGGETS))
    scores[~np.isfinite(scores).all(axis=1)] = 0  # a trial that has failed says nothing

    totals = np.array([np.bincount(zones[tried], column, zone_count) for column in scores.T])
    weights = np.exp(-_DECISIVENESS * (totals - totals.min(axis=0)))
    logarithms = np.sum(weights * np.log(_NUGGETS)[:, None], axis=0) / weights.sum(axis=0)
    return np.exp(logarithms)[zones]
