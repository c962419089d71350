"""The bridge of a surface that was saved in format 3. No new surface has one.

A bridge is one smooth surface on a coarse lattice, which spans the survey's wide gaps. The patches in such a
gap are *carried* by it: they were fitted to the points' differences from it, and the blend adds it back. All
other patches are *free*. Deep in the gap the differences fade out, and the bridge alone remains.

A cell here is the square between four nodes of the lattice.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpu._numerics.method import Method
from distpu._numerics.rbf.blending import Sums, finish
from distpu._numerics.rbf.patches import Patches
from distpu._numerics.rbf.scratch import VALUE, WEIGHT
from distpu._numerics.spatial.coordinates import WorkingCoordinates

_SPLINE_NODES = 5  # a node's cubic B-spline is 0 outside a square of so many nodes a side
_DIFFERENCE_STEPS = 1000  # a gradient is a central difference, with a step of a cell over this

# A surface that must stay on one side of 0 bends away from it over a width, which is called its rounding.
_UNBENT_WIDTHS = 50  # so many widths from 0, the bend is too small to compute
_LEAST_ROUNDING = 1e-200  # added to a width, so that it can be a divisor


class Lattice(NamedTuple):
    """The nodes on which a bridge was computed. They are about evenly spaced on the ground."""

    corner: tuple[float, float]  # the first node, in the user's coordinates
    steps: tuple[float, float]  # between nodes, in the units of x and y
    shape: tuple[int, int]  # the number of nodes along x, and then along y
    geographic: bool  # whether x and y are longitude and latitude

    def in_cells(self, points: np.ndarray) -> np.ndarray:
        """Give the offsets of points from the corner, in cells, with the shape (2, point).

        The points are in the user's coordinates.
        """
        offsets = np.array([points[:, axis] - self.corner[axis] for axis in range(2)])
        if self.geographic:
            offsets[0] = (offsets[0] + 90) % 360 - 90  # a place just west of the corner stays west of it
        return offsets / np.reshape(self.steps, (2, 1))

    def cell(self, coords: WorkingCoordinates) -> float:
        """Give the side of a cell, in working units."""
        return math.radians(self.steps[1]) if coords.spherical else self.steps[1] / coords.unit


class Bridge(NamedTuple):
    """A bridge, as four arrays with one number for each node of its lattice. Their names are stored.

    The first three are used as coefficients of cubic B-splines, so even the curvature is continuous. The
    methods take places in working coordinates.
    """

    lattice: Lattice
    heights: np.ndarray  # of the bridge itself
    shares: np.ndarray  # from 0 to 1: how far the blend of the patches gives way to the bridge alone
    rounding: np.ndarray  # a surface that must not cross 0 bends away within about this distance of it
    in_gaps: np.ndarray  # 1 at the nodes where the bridge carries the patches, else 0

    def _interpolate(
        self, nodes: np.ndarray, coords: WorkingCoordinates, places: np.ndarray, order: int = 3
    ) -> np.ndarray:
        """Evaluate the B-spline with the coefficients `nodes`. Order 0 gives the nearest node's."""
        from scipy.ndimage import map_coordinates

        positions = self.lattice.in_cells(coords.restore(places))
        return map_coordinates(nodes, positions, order=order, mode="nearest", prefilter=False)

    def _gradient(self, nodes: np.ndarray, coords: WorkingCoordinates, places: np.ndarray) -> np.ndarray:
        """Give the gradient of that spline, by central differences, with the shape of `places`."""
        step = self.lattice.cell(coords) / _DIFFERENCE_STEPS
        differences = []
        for direction in np.eye(places.shape[1]):
            ahead = self._interpolate(nodes, coords, places + step * direction)
            behind = self._interpolate(nodes, coords, places - step * direction)
            differences.append(ahead - behind)
        return np.transpose(differences) / (2 * step)

    def carries(self, coords: WorkingCoordinates, centres: np.ndarray) -> np.ndarray:
        """Say which of the patches with these centres are fitted to their points' differences from it."""
        return self._interpolate(self.in_gaps, coords, centres, order=0) > 0

    def heights_at(self, coords: WorkingCoordinates, places: np.ndarray) -> np.ndarray:
        """Give the height of the bridge at each place."""
        return self._interpolate(self.heights, coords, places)

    def finish(
        self, coords: WorkingCoordinates, method: Method, places: np.ndarray, free: Sums, carried: Sums
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the value, standard deviation and gradient, from the sums of the free and the carried patches.

        This takes the place of `blending.finish`. With b the bridge, each carried patch s_j counts as
        s_j + b. The blend s of all the patches then becomes s + share (b - s). `carried` is changed.
        """
        is_near_gap = self._interpolate(_within_splines(self.in_gaps > 0), coords, places, order=0) > 0
        is_affected = (carried.plain[:, WEIGHT] > 0) | (is_near_gap & (free.plain[:, WEIGHT] > 0))
        rows = np.flatnonzero(is_affected)
        has_gradient = len(carried.slopes) > 0

        # Put the carried patches back on the bridge, and blend them with the free ones.
        heights = self.heights_at(coords, places[rows])
        weights = carried.plain[rows, WEIGHT]
        carried.plain[rows, VALUE] += weights * heights
        if has_gradient:
            slopes = self._gradient(self.heights, coords, places[rows])
            carried.slopes[rows, VALUE] += (
                weights[:, None] * slopes + carried.slopes[rows, WEIGHT] * heights[:, None]
            )
        both = Sums(free.plain + carried.plain, free.slopes + carried.slopes, free.closed)
        z, std, gradient = finish(replace(method, z_min=-math.inf, z_max=math.inf), both)

        # Fade from that blend to the bridge alone.
        shares = self._interpolate(self.shares, coords, places[rows])
        rise = heights - z[rows]
        if has_gradient:
            share_slopes = self._gradient(self.shares, coords, places[rows])
            gradient[rows] += share_slopes * rise[:, None] + shares[:, None] * (slopes - gradient[rows])
        z[rows] += shares * rise

        if method.tuning.sign:
            self._bend_from_zero(coords, method.tuning.sign, places, rows, z, gradient)
        limited = np.clip(z, method.z_min, method.z_max)
        if has_gradient:
            gradient[np.abs(limited - z) > 0] = 0
        return limited, std, gradient

    def _bend_from_zero(
        self,
        coords: WorkingCoordinates,
        sign: int,
        places: np.ndarray,
        rows: np.ndarray,
        z: np.ndarray,
        gradient: np.ndarray,
    ) -> None:
        """Change these rows of `z` and `gradient`, so that the surface stays smoothly on the side `sign`.

        With r the rounding, the height h = sign z becomes r log(1 + exp(h / r)), the softplus function. That
        is computed as max(h, 0) + r log(1 + exp(-|h| / r)), which cannot overflow.
        """
        rounding = self._interpolate(self.rounding, coords, places[rows]) + _LEAST_ROUNDING
        heights = sign * z[rows]
        widths_from_zero = np.minimum(np.abs(heights), _UNBENT_WIDTHS * rounding) / rounding
        bend = np.log1p(np.exp(-widths_from_zero))
        added = np.where(widths_from_zero < _UNBENT_WIDTHS, rounding * bend, 0.0)
        z[rows] = sign * (np.maximum(heights, 0) + added)
        if len(gradient):
            # The derivatives of the new height by h and by r.
            logistic = 1 / (1 + np.exp(widths_from_zero))
            by_height = np.where(heights > 0, 1 - logistic, logistic)
            by_rounding = bend + widths_from_zero * logistic
            rounding_slopes = self._gradient(self.rounding, coords, places[rows])
            gradient[rows] = (
                by_height[:, None] * gradient[rows] + sign * by_rounding[:, None] * rounding_slopes
            )


def group_patches(coords: WorkingCoordinates, patches: Patches, bridge: Bridge | None) -> list[Patches]:
    """Divide the patches into the groups that the blend must sum separately.

    Those are the free patches and then the carried ones. Without a bridge, there is only one group.
    """
    if bridge is None:
        return [patches]
    is_carried = bridge.carries(coords, patches.centres)
    return [patches.take(~is_carried), patches.take(is_carried)]


def finish_groups(
    coords: WorkingCoordinates, method: Method, places: np.ndarray, sums: list[Sums], bridge: Bridge | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the value, standard deviation and gradient, from the sums of each group of `group_patches`."""
    if bridge is None:
        return finish(method, sums[0])
    return bridge.finish(coords, method, places, free=sums[0], carried=sums[1])


def _within_splines(is_chosen: np.ndarray) -> np.ndarray:
    """Give 1 at every node that the B-spline of a chosen node reaches, and 0 elsewhere."""
    from scipy.ndimage import maximum_filter

    return maximum_filter(is_chosen.view(np.uint8), _SPLINE_NODES)
