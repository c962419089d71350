"""The ground of one window: its seeds are refitted in rounds, and each cell gets a plane and a tolerance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distpu._numerics.ground import planes
from distpu._numerics.ground.candidates import (
    LOWEST_KEPT,
    Candidates,
    Support,
    lack_support,
    ranks_in_cells,
    steps_outward,
)
from distpu._numerics.ground.openings import RADII, find_seeds, over_octagons
from distpu._numerics.simd.compiler import compiled

IS_ABOVE, IS_GROUND, IS_LOW_NOISE = range(3)  # the labels of points

MARGIN = 128  # a window is judged with so many cells around it
_RIM = RADII[-1] + 2  # of empty cells, so that no octagon wraps around the array
_LEAST_RADIUS = 6  # on coarse cells, the openings end at 60 m or at this radius

_LONE_NOISE = Support(height=1.0, slope=0.5, among=40, least=2)
_DEEPEST = 6.5  # nothing is ground that lies further below the ground around it
_CLUSTER_OF_NOISE = Support(height=_DEEPEST, slope=0.5, among=60, least=10)

_TALL = 1.5  # a cell whose points reach so far above its candidate holds vegetation, or a wall
_WOODS_WIDTH = 5  # of the square over which such cells are counted
# The land is open where few candidates within a square of this side stand so high above the ground.
_OPEN_WIDTH, _STANDING, _FEW_STANDING = 21, 2.2, 0.033

_ROUNDS = 8
_ROUNDS_THAT_MEASURE_OPENNESS = (0, 3)
_CHANGE_RADIUS = 4  # a candidate is judged again if one so near has changed
_NEIGHBOURS, _STEEP = 10, 0.61  # see `planes.py`
_FURTHEST_STEP = 5.5  # the ground grows no further in one round
_GREATEST_RESIDUAL = 0.57  # of a candidate that joins it
_RISE_HEIGHT, _RISE_SLOPE = 0.3, 0.57  # it grows no higher above its neighbours
_STRICTNESS_IN_WOODS = 1.1  # of those two limits
_FURTHEST_POINT = 6  # no point is ground that is further from an accepted candidate
# For the tolerance of points, the scatter, the spacing and the slope count up to these.
_MOST_SCATTER, _MOST_SPACING, _MOST_SLOPE = 0.5, 4.0, 1.5


class _Tolerance(NamedTuple):
    """The weights of a height above the plane that is allowed."""

    height: float
    scatter: float
    spacing: float
    slope: float
    in_woods: float  # it is divided by 1 plus this, times the share of vegetation
    open_scatter: float  # these two are added on open land
    open_spacing: float

    def of(self, fit: _Fit, slope: np.ndarray, woods: np.ndarray, openness: np.ndarray) -> np.ndarray:
        allowed = self.height + self.scatter * fit.scatter + self.spacing * fit.spacing + self.slope * slope
        when_open = self.open_scatter * fit.scatter + self.open_spacing * fit.spacing
        return np.asarray(allowed / (1 + self.in_woods * woods) + openness * when_open)


_TO_STAY = _Tolerance(
    height=0.14, scatter=0.94, spacing=0.043, slope=0.24, in_woods=0.47, open_scatter=0.15, open_spacing=0.047
)
_OF_POINTS = _Tolerance(
    height=0.14, scatter=1.7, spacing=0.082, slope=0.24, in_woods=1.9, open_scatter=1.0, open_spacing=0.096
)


class _Fit(NamedTuple):
    """The columns that `fit_planes` gives."""

    residual: np.ndarray
    slope_x: np.ndarray
    slope_y: np.ndarray
    scatter: np.ndarray
    spacing: np.ndarray
    nearest: np.ndarray
    rise: np.ndarray


class Surface(NamedTuple):
    """The ground of the part of a window that holds points. Each array but the first has its cells."""

    first: np.ndarray  # the row and the column at which that part begins
    floor: np.ndarray  # the height below which a point is noise. It is the candidate's, if there is one.
    is_accepted: np.ndarray
    planes: np.ndarray  # the ground above the floor at the cell's corner, its two slopes, and the tolerance


def find_surface(points: np.ndarray, is_last: np.ndarray, window: int, cell: float) -> Surface:
    """Find the ground of a window of this side, whose cells are `cell` metres wide.

    The points are rows of x, y and height, from the north-west corner of its margin, with y growing south.
    """
    places = np.floor(points[:, 1::-1]).astype(np.int64)
    corner = places.min(axis=0) - _RIM
    shape = tuple((places.max(axis=0) + _RIM + 1 - corner).tolist())
    cells = ((places[:, 0] - corner[0]) * shape[1] + places[:, 1] - corner[1]).astype(np.int32)
    ranks = ranks_in_cells(cells, shape[0] * shape[1], points, is_last)
    steps = steps_outward(shape[1])
    candidates, is_held, floor = _without_lone_noise(points, ranks, steps)

    woods = (
        _share_of(is_held & (points[ranks[:, -1], 2] > candidates.z + _TALL), is_held, shape, _WOODS_WIDTH)
        ** 2
    )
    base = np.floor(points[:, 2].min())  # so that single precision is enough
    heights = np.where(is_held, candidates.z - base, np.inf).astype(np.float32).reshape(shape)
    is_seed = find_seeds(heights, woods.reshape(shape), max(RADII[-1] / cell, _LEAST_RADIUS)).ravel()
    is_noise = lack_support(candidates, is_seed, steps, _CLUSTER_OF_NOISE)
    is_accepted, openness = _refit(candidates, is_seed & ~is_noise, is_held & ~is_noise, woods, steps, shape)

    first = np.maximum(MARGIN - corner, _RIM)
    end = np.maximum(np.minimum(MARGIN + window - corner, np.subtract(shape, _RIM)), first)
    inner = np.arange(len(floor)).reshape(shape)[first[0] : end[0], first[1] : end[1]]
    own = inner[is_held[inner]]
    fits = np.full((len(floor), planes.FIT_COLUMNS), np.nan, np.float32)
    planes.fit_planes(candidates, is_accepted, own, steps, _NEIGHBOURS - 1, 2 * _STEEP, fits)
    fit = _Fit(*fits[inner].transpose(2, 0, 1))
    limited = fit._replace(
        scatter=np.minimum(fit.scatter, _MOST_SCATTER), spacing=np.minimum(fit.spacing, _MOST_SPACING)
    )
    slope = np.minimum(np.hypot(fit.slope_x, fit.slope_y), _MOST_SLOPE)
    tolerance = np.where(
        fit.nearest < _FURTHEST_POINT, _OF_POINTS.of(limited, slope, woods[inner], openness[inner]), np.nan
    )
    at_candidate = np.where(is_accepted[inner], 0.0, -fit.residual)
    at_corner = (
        at_candidate - fit.slope_x * (candidates.x[inner] % 1) - fit.slope_y * (candidates.y[inner] % 1)
    )
    of_cells = np.stack([at_corner, fit.slope_x, fit.slope_y, tolerance], axis=-1).astype(np.float32)
    return Surface(first + corner - MARGIN, floor[inner], is_accepted[inner], of_cells)


def _share_of(some: np.ndarray, every: np.ndarray, shape: tuple[int, ...], width: int) -> np.ndarray:
    """Give the share that one mask has of another, within the square of this width around each cell."""
    from scipy.ndimage import uniform_filter

    part, whole = (uniform_filter(mask.reshape(shape).astype(np.float32), width) for mask in (some, every))
    return np.asarray(np.clip(part / np.maximum(whole, 1e-3), 0, 1).ravel())


def _without_lone_noise(
    points: np.ndarray, ranks: np.ndarray, steps: np.ndarray
) -> tuple[Candidates, np.ndarray, np.ndarray]:
    """Give each cell's lowest point that is no noise, which cells have one, and `Surface.floor`."""
    rows = ranks[:, 0].copy()
    floor = np.full(len(rows), -np.inf)
    for tries_left in reversed(range(LOWEST_KEPT)):
        candidates = Candidates(*(points[:, axis].take(rows) for axis in range(3)))
        noise = (
            np.flatnonzero(lack_support(candidates, rows >= 0, steps, _LONE_NOISE))
            if tries_left
            else rows[:0]
        )
        if not len(noise):
            break
        floor[noise] = candidates.z[noise] + _LONE_NOISE.height
        others = ranks[noise, :LOWEST_KEPT]
        others = np.where(points[others, 2] >= floor[noise, None], others, -1)
        rows[noise] = others[np.arange(len(noise)), (others >= 0).argmax(axis=1)]
    return candidates, rows >= 0, np.where(rows >= 0, candidates.z, floor)


def _refit(
    candidates: Candidates,
    is_accepted: np.ndarray,
    may_join: np.ndarray,
    woods: np.ndarray,
    steps: np.ndarray,
    shape: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray]:
    """Accept the candidates that fit their neighbours, and reject the rest. Also say how open the land is."""
    fits = np.full((len(woods), planes.FIT_COLUMNS), np.nan, np.float32)
    cells = np.flatnonzero(may_join)
    for number in range(_ROUNDS):
        planes.fit_planes(candidates, is_accepted, cells, steps[1:], _NEIGHBOURS, _STEEP, fits)
        if number in _ROUNDS_THAT_MEASURE_OPENNESS:
            is_standing = may_join & ~is_accepted & ~(fits[:, planes.RESIDUAL] < _STANDING)
            openness = np.exp(-_share_of(is_standing, may_join, shape, _OPEN_WIDTH) / _FEW_STANDING) * (
                1 - woods
            )
        fit = _Fit(*fits[cells].T)
        own_woods, own_openness = woods[cells], openness[cells]
        rise_of_slope = np.hypot(fit.slope_x, fit.slope_y) * fit.spacing
        is_too_high = fit.residual > _TO_STAY.of(fit, rise_of_slope, own_woods, own_openness)

        strictness = 1 + _STRICTNESS_IN_WOODS * own_woods
        greatest_rise = (_RISE_HEIGHT + _RISE_SLOPE * fit.nearest * (1 + own_openness)) / strictness
        joins = (fit.residual < _GREATEST_RESIDUAL / strictness) & (fit.residual > -_DEEPEST)
        joins &= (fit.nearest < _FURTHEST_STEP) & (fit.rise < greatest_rise)

        has_changed = np.zeros(len(woods), bool)
        has_changed[cells] = is_accepted[cells] != ((is_accepted[cells] | joins) & ~is_too_high)
        is_accepted = is_accepted ^ has_changed
        cells = np.flatnonzero(
            may_join & over_octagons(has_changed.reshape(shape), _CHANGE_RADIUS, np.maximum).ravel()
        )
    return is_accepted, openness


@compiled
def label_points(
    surface: Surface,
    corner: np.ndarray,
    cell: float,
    points: np.ndarray,
    is_last: np.ndarray,
    labels: np.ndarray,
) -> None:
    """Set the `labels` of the last returns in one window. They and its north-west `corner` are in metres."""
    height, width = surface.floor.shape
    for i in range(len(points)):
        x = (points[i, 0] - corner[0]) / cell - surface.first[1]
        y = (corner[1] - points[i, 1]) / cell - surface.first[0]
        if not (is_last[i] and 0 <= x < width and 0 <= y < height):
            continue
        row, column = int(y), int(x)
        at_corner, slope_x, slope_y, tolerance = surface.planes[row, column]
        above_floor = points[i, 2] / cell - surface.floor[row, column]
        residual = above_floor - at_corner - slope_x * (x - column) - slope_y * (y - row)
        if above_floor < 0 or residual < -_DEEPEST:
            labels[i] = IS_LOW_NOISE
        elif residual < tolerance or (above_floor == 0 and surface.is_accepted[row, column]):
            labels[i] = IS_GROUND
