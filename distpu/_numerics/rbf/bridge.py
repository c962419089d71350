"""The bridge: one smooth surface under the patches, which spans each wide gap as a whole.

A patch deep in a gap sees only some of its rim, and its neighbour sees another part. Blended, they make
lumps. And a kernel that suits the spacing of the points forgets the rim's slope long before the gap's middle.

So the plan stage builds a minimum-curvature surface through all the points, on a coarse lattice. The patches
in a wide gap are carried by it: they are fitted to the points' differences from it, and the blend adds it
back. All other patches are free. Deep in the gap the differences fade out, and the bridge alone remains.

A cell here is the square between four nodes of the lattice. Let z_c be the mean of the values in cell c, and
b_c the bridge's bilinear value at their mean position. With derivatives as differences between nodes, the
bridge b minimises

    Σ (b_c - z_c)² + stiffness Σ (b_xx² + 2 b_xy² + b_yy² + (b_x² + b_y²) / tension_length²)

Reference: W. H. F. Smith and P. Wessel, Gridding with continuous curvature splines in tension, Geophysics 55
(1990), 293-305.

SciPy is imported inside the functions, because a job with no wide gap need not wait for it.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distpu._numerics.method import Method
from distpu._numerics.rbf.blending import VALUE, WEIGHT, Sums, finish
from distpu._numerics.rbf.patches import Patches
from distpu._numerics.spatial.coordinates import WorkingCoordinates

# The lattice.
_NODES = 20_000  # within the survey's box; the solution then takes about a quarter of a second
_MARGIN = 8  # cells around that box, so that the bridge goes on a little beyond it
_WITHIN_BOX = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
# Positions are rounded to so many steps in a cell, and values to so many up to the greatest. Two million
# points then add up without any further rounding.
_ROUNDING_STEPS = 2.0**32
_SPLINE_NODES = 5  # a node's cubic B-spline is 0 outside a square of so many nodes a side

# The energy that the bridge minimises.
_STIFFNESS = 0.01  # small, so that the bridge leaves the rim at the rim's own slope
_TENSION_LENGTH = 60  # cells; over this distance a slope levels out, so that none runs on for ever

# A gap is bridged if it has a place that is further from the points than both of these. In narrower ones,
# such as the usual voids of a DEM, the patches alone are up to a fifth more accurate.
_LEAST_WIDE_GAPS = 3.0  # times `SupportRule.wide_gap`
_LEAST_CELLS = 9.0

# The differences from the bridge start to fade at this distance from the points, or at `wide_gap` if that is
# further. Nearer than that, the patches keep all the detail that the lattice is too coarse for.
_FADE_START_CELLS = 3.5
_FADE_END = 4  # times that distance; from here on, the surface is the bridge alone
_BLUR_CELLS = 1.5  # the standard deviation of the blur that smooths the distance from the points

# A surface that must stay on one side of 0 bends away from it over a width, which is called its rounding.
_ROUNDING_SHARE = 0.025  # that width, as a share of the range of the values; less where a rim lies near 0
_OVERSHOOT = 1.0  # the bridge itself may pass 0 by so many of those widths
_UNBENT_WIDTHS = 50  # so many widths from 0, the bend is too small to compute
_LEAST_ROUNDING = 1e-200  # added to a width, so that it can be a divisor

_DIFFERENCE_STEPS = 1000  # a gradient is a central difference, with a step of a cell over this


class Lattice(NamedTuple):
    """The nodes on which a bridge is computed. They are about evenly spaced on the ground."""

    corner: tuple[float, float]  # the first node, in the user's coordinates
    steps: tuple[float, float]  # between nodes, in the units of x and y
    shape: tuple[int, int]  # the number of nodes along x, and then along y
    geographic: bool  # whether x and y are longitude and latitude

    @classmethod
    def over(cls, lower: np.ndarray, upper: np.ndarray, geographic: bool) -> Lattice:
        """Lay a lattice over the box with these corners, and over a margin around it."""
        ground_per_unit = np.ones(2)
        if geographic:  # a degree of longitude is shorter than one of latitude
            ground_per_unit[0] = math.cos(math.radians(lower[1] + upper[1]) / 2)
        sides = (upper - lower) * ground_per_unit
        even_step = math.sqrt(sides.prod() / _NODES)
        least_step = sides.max() / (_NODES / 2 / _MARGIN)  # else a narrow box's margins have too many nodes
        steps = max(even_step, least_step) / ground_per_unit
        corner = lower - _MARGIN * steps
        shape = np.ceil((upper - lower) / steps).astype(int) + 2 * _MARGIN + 1
        return cls(tuple(corner.tolist()), tuple(steps.tolist()), tuple(shape.tolist()), geographic)

    def in_cells(self, points: np.ndarray) -> np.ndarray:
        """Give the offsets of points from the corner, in cells, with the shape (2, point).

        The points are in the user's coordinates.
        """
        offsets = np.array([points[:, axis] - self.corner[axis] for axis in range(2)])
        if self.geographic:
            offsets[0] = (offsets[0] + 90) % 360 - 90  # a place just west of the corner stays west of it
        return offsets / np.reshape(self.steps, (2, 1))

    def tally(self, points: np.ndarray, values: np.ndarray, z_range: tuple[float, float]) -> np.ndarray:
        """Sum up the points of each cell. `z_range` holds the least and greatest value of the whole survey.

        The result has a row for each cell, which is numbered as its first node is. The columns are the number
        of points, the sums of their x and of their y as fractions of the cell, and the sum of their values.
        """
        positions = self.in_cells(points)
        corners = np.clip(positions, 0, np.reshape(self.shape, (2, 1)) - 2).astype(np.int64)
        cells = corners[0] * self.shape[1] + corners[1]
        size = math.prod(self.shape)

        # Multiples of a power of two add up exactly, so the sums do not depend on how the points are divided
        # among tiles.
        _, exponent = math.frexp(max(abs(z_range[0]), abs(z_range[1])))
        z_step = 2.0**exponent / _ROUNDING_STEPS
        along_x, along_y = np.rint((positions - corners) * _ROUNDING_STEPS) / _ROUNDING_STEPS
        rounded_values = np.rint(values / z_step) * z_step

        counts = np.bincount(cells, minlength=size)
        sums = [np.bincount(cells, column, size) for column in (along_x, along_y, rounded_values)]
        return np.column_stack([counts, *sums])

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


def build(lattice: Lattice, sums: np.ndarray, wide_gap: float, sign: int) -> Bridge | None:
    """Build the bridge of a survey, or give None if no gap is wide enough for one.

    `sums` is what `Lattice.tally` gives for all the points. `wide_gap` is `SupportRule.wide_gap`, in cells.
    `sign` is `Tuning.sign`.
    """
    cells = np.flatnonzero(sums[:, 0])
    is_occupied = (sums[:, 0] != 0).reshape(lattice.shape)
    least_distance = max(_LEAST_WIDE_GAPS * wide_gap, _LEAST_CELLS)
    if not _may_have_a_gap(is_occupied, least_distance):
        return None
    distance = _distance_from(is_occupied)
    in_gaps = _find_wide_gaps(distance, wide_gap, least_distance)
    if not in_gaps.any():
        return None

    along_x, along_y, values = (sums[cells, 1:] / sums[cells, :1]).T  # the means of each cell
    median = float(np.median(values))
    heights = median + _minimum_curvature(lattice.shape, cells, along_x, along_y, values - median)
    widest_rounding = _ROUNDING_SHARE * np.ptp(values)
    if sign:
        # A bridge that went far beyond 0 would make a cliff where it meets the free patches. So a softplus
        # function holds it within _OVERSHOOT widths.
        width = widest_rounding + _LEAST_ROUNDING
        heights = sign * width * (np.logaddexp(0, sign * heights / width + _OVERSHOOT) - _OVERSHOOT)

    fade_start = max(wide_gap, _FADE_START_CELLS)
    shares = _ramp(distance, in_gaps, start=fade_start, end=_FADE_END * fade_start)
    rounding = np.minimum(widest_rounding, _mean_of_rims(cells, np.abs(values), in_gaps))
    rounding *= _ramp(distance, in_gaps, start=1.0, end=2 * fade_start)
    return Bridge(lattice, heights, shares, rounding, in_gaps.view(np.uint8))


def _within_splines(is_chosen: np.ndarray) -> np.ndarray:
    """Give 1 at every node that the B-spline of a chosen node reaches, and 0 elsewhere."""
    from scipy.ndimage import maximum_filter

    return maximum_filter(is_chosen.view(np.uint8), _SPLINE_NODES)


def _may_have_a_gap(is_occupied: np.ndarray, least_distance: float) -> bool:
    """Say whether a place in the box may lie `least_distance` cells from all points. This needs no SciPy.

    An empty disc of that radius holds an empty square. So this counts the occupied cells in the square around
    each node, with a summed-area table.
    """
    half_side = int((least_distance - 2) / math.sqrt(2))
    side = 2 * half_side + 1
    totals = np.pad(is_occupied, (half_side + 1, half_side)).cumsum(axis=0).cumsum(axis=1)
    counts = totals[side:, side:] - totals[:-side, side:] - totals[side:, :-side] + totals[:-side, :-side]
    return not counts[_WITHIN_BOX].all()


def _distance_from(is_occupied: np.ndarray) -> np.ndarray:
    """Give about the distance, in cells, from each node to the middle of the nearest occupied cell."""
    from scipy.ndimage import distance_transform_edt, maximum_filter

    is_corner = maximum_filter(is_occupied, 2)  # of an occupied cell
    return distance_transform_edt(~is_corner) + 0.5


def _find_wide_gaps(distance: np.ndarray, wide_gap: float, least_distance: float) -> np.ndarray:
    """Say which nodes lie in a gap that is to be bridged. All distances are in cells.

    The core of a gap is a connected set of nodes that are far enough from the points for fading to start. It
    is bridged if it has a node beyond `least_distance` within the survey's box. It is then grown back toward
    its rim, but not along narrow channels. The outermost nodes of the lattice are never in a gap.
    """
    from scipy.ndimage import distance_transform_edt, label

    fade_start = max(wide_gap, _FADE_START_CELLS)
    cores, _ = label(distance > fade_start)
    wide_cores = np.unique(cores[_WITHIN_BOX][distance[_WITHIN_BOX] > least_distance])
    in_gaps = np.zeros(distance.shape, bool)
    if len(wide_cores):
        is_near_core = distance_transform_edt(~np.isin(cores, wide_cores)) <= fade_start
        is_clear_of_points = distance > max(wide_gap / 2, 1)
        in_gaps[1:-1, 1:-1] = (is_near_core & is_clear_of_points)[1:-1, 1:-1]
    return in_gaps


def _mean_of_rims(cells: np.ndarray, values: np.ndarray, in_gaps: np.ndarray) -> np.ndarray:
    """Give at each node of a gap the typical value on that gap's rim.

    Each node takes the value of the nearest of the occupied `cells`, and those are averaged over each gap.
    """
    from scipy.ndimage import distance_transform_edt, label

    nodes = np.full(in_gaps.shape, np.nan)
    nodes.ravel()[cells] = values
    nearest = distance_transform_edt(np.isnan(nodes), return_distances=False, return_indices=True)
    nearest_values = nodes[tuple(nearest)]
    gaps, _ = label(in_gaps)
    means = np.bincount(gaps.ravel(), nearest_values.ravel()) / np.bincount(gaps.ravel())
    return means[gaps]


def _ramp(distance: np.ndarray, in_gaps: np.ndarray, start: float, end: float) -> np.ndarray:
    """Give numbers that rise smoothly from 0 to 1, from `start` to `end` cells from the points.

    They are 0 outside the gaps, and also fall toward the edge of a gap where that is far from any point.
    """
    from scipy.ndimage import distance_transform_edt, gaussian_filter

    depth = np.minimum(distance, distance_transform_edt(in_gaps) + start)
    depth = np.where(in_gaps, gaussian_filter(depth, _BLUR_CELLS), 0.0)
    share = np.clip((depth - start) / (end - start), 0, 1)
    share[_within_splines(distance < 1) > 0] = 0  # so that the surface at a point is the patches' alone
    return share * share * (3 - 2 * share)  # the smoothstep function, which is level at both ends


def _minimum_curvature(
    shape: tuple[int, int], cells: np.ndarray, along_x: np.ndarray, along_y: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Give the heights at the nodes that minimise the sum in the module's docstring.

    Each of the `cells` has one value, at the fractions `along_x` and `along_y` of the way across it. With B
    the matrix of bilinear interpolation and E that of the energy, the normal equations are

        (Bᵀ B + stiffness E) heights = Bᵀ values

    Their matrix is banded and positive definite, so they are solved by a banded Cholesky factorisation.
    """
    from scipy import sparse
    from scipy.linalg import solveh_banded

    if shape[1] > shape[0]:  # the band is twice as wide as the second axis is long, so make that the shorter
        x_index, y_index = np.divmod(cells, shape[1])
        return _minimum_curvature(shape[::-1], y_index * shape[0] + x_index, along_y, along_x, values).T

    bilinear = _bilinear_matrix(shape, cells, along_x, along_y)
    curvature = _energy_matrix(shape, 2, 0) + 2 * _energy_matrix(shape, 1, 1) + _energy_matrix(shape, 0, 2)
    slope = _energy_matrix(shape, 1, 0) + _energy_matrix(shape, 0, 1)
    energy = curvature + slope / _TENSION_LENGTH**2
    lower = sparse.tril(bilinear.T @ bilinear + _STIFFNESS * energy, format="coo")
    band = np.zeros((2 * shape[1] + 1, math.prod(shape)), order="F")
    band[lower.row - lower.col, lower.col] = lower.data
    heights = solveh_banded(band, bilinear.T @ values, lower=True, overwrite_ab=True, check_finite=False)
    return heights.reshape(shape)


def _bilinear_matrix(
    shape: tuple[int, int], cells: np.ndarray, along_x: np.ndarray, along_y: np.ndarray
) -> Any:
    """Give the sparse matrix that interpolates from the nodes to one place in each of the `cells`."""
    from scipy import sparse

    x_weights = np.array([1 - along_x, along_x])
    y_weights = np.array([1 - along_y, along_y])
    weights = x_weights[:, None] * y_weights
    rows = np.tile(np.arange(len(cells)), 4)
    corners = cells + np.array([[0], [1], [shape[1]], [shape[1] + 1]])
    return sparse.csr_matrix((weights.ravel(), (rows, corners.ravel())), (len(cells), math.prod(shape)))


def _energy_matrix(shape: tuple[int, int], x_order: int, y_order: int) -> Any:
    """Give the sparse matrix Dᵀ D, where D takes differences of these orders along x and along y.

    For heights b, the sum of the squares of that derivative is then bᵀ Dᵀ D b.
    """
    from scipy import sparse

    factors = []
    for nodes, order in zip(shape, (x_order, y_order), strict=True):
        stencil = np.diff(np.eye(order + 1), order, axis=0)[0].tolist()  # [1], [-1, 1] or [1, -2, 1]
        differences = sparse.diags(stencil, range(order + 1), (nodes - order, nodes))
        factors.append(differences.T @ differences)
    return sparse.kron(*factors, format="csr")
