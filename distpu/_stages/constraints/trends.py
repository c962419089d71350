"""Trends: fields that are subtracted from the points before the patches are fitted, and added back after.

A job may have two, and they chain. The user's background is subtracted first, so that outliers and the pilot
are judged by the differences from it. The learned correction between contours is subtracted from what is
left. The blend adds them back in the reverse order. A raster and a saved surface both do so with `add_back`.
The bed of a river is laid over the result in the same way, last of all, but nothing is subtracted for it.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from distpu._geo.crs import ground_per_unit
from distpu._geo.grid import Grid
from distpu._io.store.workspace import Workspace
from distpu._numerics.spatial.coordinates import WorkingCoordinates

_GRADIENT_STEP = 1e-3  # cells of the trend's own grid, to each side of a place


class Trend(Protocol):
    """A field on a grid. Its methods take points as rows of the user's x and y."""

    @property
    def grid(self) -> Grid: ...

    def at(self, workspace: Workspace, points: np.ndarray) -> np.ndarray:
        """Give the field's value at each point."""

    def restore(
        self, workspace: Workspace, points: np.ndarray, distance: np.ndarray, z: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the surface and its standard deviation, from those of the surface less this field.

        `distance` is each point's from the data, in working units.
        """


class Places(NamedTuple):
    """Where a surface was evaluated. Each array has one row for each place, in working coordinates."""

    positions: np.ndarray
    distance: np.ndarray  # from the nearest point of the data
    distance_gradient: np.ndarray  # of that; it needs no rows unless the surface's gradient is wanted


def subtract(
    trend: Trend, workspace: Workspace, coords: WorkingCoordinates, points: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Give the values less the trend. The points are in working coordinates."""
    return values - trend.at(workspace, coords.restore(points))


def add_back(
    trend: Trend,
    workspace: Workspace,
    coords: WorkingCoordinates,
    limits: tuple[float, float],
    places: Places,
    surface: tuple[np.ndarray, np.ndarray, np.ndarray],
    rows: np.ndarray,
) -> None:
    """Add a trend to these `rows` of a surface in place, and hold the sum within the `limits` of z.

    The surface is a value, a standard deviation and a gradient at each of the `places`. The gradient is by
    working coordinates, and has no rows if it is not wanted.
    """
    z, std, gradient = surface
    positions = places.positions[rows]
    distance = places.distance[rows]
    rest = z[rows]
    rest_std = std[rows]
    unlimited, std[rows] = trend.restore(workspace, coords.restore(positions), distance, rest, rest_std)
    z[rows] = np.clip(unlimited, *limits)
    if not len(gradient):
        return

    # A trend has no formula for its gradient. So the sum is found again a small step to each side, where the
    # rest of the surface and the distance follow from their own gradients.
    step = _GRADIENT_STEP * trend.grid.dy * ground_per_unit(trend.grid.crs) / coords.unit
    for axis, direction in enumerate(np.eye(positions.shape[1])):
        sums = []
        for shift in (step, -step):
            shifted_points = coords.restore(positions + shift * direction)
            shifted_distance = distance + shift * places.distance_gradient[rows, axis]
            shifted_rest = rest + shift * gradient[rows, axis]
            sums.append(trend.restore(workspace, shifted_points, shifted_distance, shifted_rest, rest_std)[0])
        gradient[rows, axis] = (sums[0] - sums[1]) / (2 * step)
    is_limited = np.abs(z[rows] - unlimited) > 0  # the surface is level where a limit has cut it off
    gradient[rows[is_limited]] = 0


def add_correction(
    trend: Trend,
    workspace: Workspace,
    coords: WorkingCoordinates,
    limits: tuple[float, float],
    positions: np.ndarray,
    surface: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Add back the correction between contours, wherever the patches have a value. It needs no distances."""
    places = Places(positions, np.zeros(len(positions)), np.broadcast_to(0.0, positions.shape))
    rows = np.flatnonzero(np.isfinite(surface[0]))
    add_back(trend, workspace, coords, limits, places, surface, rows)


def lay_bed(
    bed: Trend,
    workspace: Workspace,
    coords: WorkingCoordinates,
    limits: tuple[float, float],
    points: np.ndarray,
    surface: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Give a river's bed its share, in place. The points and the gradient are in the user's coordinates."""
    z, std, gradient = surface
    rows = np.flatnonzero(np.isfinite(z))
    places, rest, no_distance = points[rows], z[rows], np.empty(0)
    unlimited, std[rows] = bed.restore(workspace, places, no_distance, rest, std[rows])
    z[rows] = np.clip(unlimited, *limits)
    on_the_ground = _GRADIENT_STEP * bed.grid.dy * ground_per_unit(bed.grid.crs)
    for axis in (0, 1) if len(gradient) else ():
        steps = np.zeros(places.shape)
        steps[:, axis] = _GRADIENT_STEP * bed.grid.dy
        if coords.spherical and axis == 0:
            steps[:, 0] /= np.cos(np.radians(places[:, 1]))
        rise = on_the_ground * gradient[rows, axis]
        ahead, behind = (
            bed.restore(workspace, places + way * steps, no_distance, rest + way * rise, rest)[0]
            for way in (1, -1)
        )
        gradient[rows, axis] = (ahead - behind) / (2 * on_the_ground) * (z[rows] == unlimited)
