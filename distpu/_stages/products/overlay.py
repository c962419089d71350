"""Laying the water and the tops over one finished chunk of the ground.

The chunk's arrays are already rounded. So the result is the same whether this runs in the blend's own task,
or in a later one, as it does in a job in parts.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distpu._geo.grid import Grid
from distpu._geo.shapes import fill_between
from distpu._geo.tiling import Place, Tiling, cut_to
from distpu._geo.triangles import lay_faces
from distpu._io.outputs.variables import VARIABLES, Cells
from distpu._io.points.products import Products
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Workspace
from distpu._numerics.products.tops import Radii, Tops, complete, roughness
from distpu._numerics.spatial import boxes
from distpu._numerics.spatial.binning import Binning, rows_and_columns
from distpu._stages.products.bodies import Body
from distpu._stages.products.clouds import Cloud

# The name of an array that a chunk keeps for this stage: each cell's distance on the ground from the points.
# It is negative where the cell's value is given, and must stay.
FROM_POINTS = "from_points"
_BESIDE = 2  # cells of the raster or of the lattice: land so near the water is never below it
_SQUARE = 4  # cells
_SLOPE_IN_DISTANCES = 2  # land bends toward the shoreline up to so many times its distance from the points


class Overlay(NamedTuple):
    """What is laid over a raster, or over one of its chunks."""

    products: Products
    cells: Binning  # the raster's
    reach: float  # on the ground: the greatest distance from the points that counts, when land is bent
    limits: tuple[float, float]  # of z
    bodies: Sequence[Body] = ()
    tops: Sequence[Cloud] = ()

    @property
    def radii(self) -> Radii:
        lattice = self.products.lattice
        return Radii.of(self.cells.dy / lattice.dy * lattice.metres, lattice.metres)

    @property
    def margin(self) -> np.ndarray:
        """Give how far beyond a body or a cloud a cell may change, along x and along y."""
        lattice = self.products.lattice
        cell = np.array([self.cells.dx, self.cells.dy])
        bent = _SLOPE_IN_DISTANCES * lattice.in_crs(np.full(2, self.reach / lattice.on_the_ground))
        return np.asarray(
            bent + _BESIDE * np.maximum(cell, lattice.in_crs(np.ones(2))) + self.radii.margin * cell
        )

    def boxes_around(self, things: Sequence[Body | Cloud]) -> np.ndarray:
        """Give the box, in the CRS, of the cells that each may change."""
        return boxes.widened_by_side(np.reshape([thing["box"] for thing in things], (-1, 2, 2)), self.margin)

    def chunks_under(self, things: Sequence[Body | Cloud], grid: Grid, tiling: Tiling) -> set[Place]:
        """Give the chunks of a grid that these bodies or clouds may change."""
        places: set[Place] = set()
        for (west, south), (east, north) in self.boxes_around(things).tolist():
            rows = slice(
                math.floor((grid.north - north) / grid.dy), math.ceil((grid.north - south) / grid.dy)
            )
            columns = slice(math.floor((west - grid.west) / grid.dx), math.ceil((east - grid.west) / grid.dx))
            places.update(tiling.touching(*cut_to((rows, columns), grid.shape)))
        return places

    def for_each(self, rectangles: np.ndarray) -> list[Overlay | None]:
        """Give the part of it that each rectangle needs, or None if that is nothing."""
        wanted = rectangles.reshape(-1, 2, 2)
        bodies: list[Body] = [body | {"sketch": []} for body in self.bodies]
        near = (boxes.meeting_each(wanted, self.boxes_around(things)) for things in (bodies, self.tops))
        return [
            self._replace(bodies=[bodies[row] for row in wet], tops=[self.tops[row] for row in high])
            if len(wet) or len(high) or self.products.product == "chm"
            else None
            for wet, high in zip(*near, strict=True)
        ]


class Laid(NamedTuple):
    """A chunk after the overlay."""

    arrays: Arrays
    is_changed: np.ndarray  # the cells that no longer show the ground


def lay_over(
    workspace: Workspace,
    overlay: Overlay,
    x: np.ndarray,
    y: np.ndarray,
    ground: Arrays,
    is_allowed: np.ndarray,
    slope_unit: float,
) -> Laid:
    """Give the arrays of a chunk whose cells have these centres. Only allowed cells get a value.

    `slope_unit` turns z per length on the ground into rise over run.
    """
    lattice = overlay.products.lattice
    arrays = {name: values.copy() for name, values in ground.items() if name != FROM_POINTS}
    z = arrays["z"]
    from_points = ground[FROM_POINTS]
    is_changed = np.zeros(z.shape, bool)

    def assign(cells: np.ndarray, heights: np.ndarray, std: np.ndarray, gradient: np.ndarray) -> None:
        """Set some cells. The heights are in metres, and their gradient is by the lattice's cells."""
        rises = gradient * (slope_unit / lattice.rise / lattice.on_the_ground)
        nothing = np.zeros(len(heights))
        new = Cells(heights / lattice.rise, std / abs(lattice.rise), nothing, rises, nothing, nothing)
        for name in arrays.keys() - {"count", "source"}:
            arrays[name][cells] = VARIABLES[name].compute(new)
        if "count" in arrays:
            arrays["count"][cells] = np.nan_to_num(arrays["count"][cells])
        is_changed[cells] = True

    if overlay.bodies:
        places = lattice.in_cells(np.stack(np.meshgrid(x, y), axis=-1))
        cell = max(overlay.cells.dx / lattice.dx, overlay.cells.dy / lattice.dy, 1)
        distances = np.minimum(from_points, overlay.reach) / lattice.on_the_ground
        water = _Water(
            workspace, overlay.bodies, places, _SLOPE_IN_DISTANCES * np.nanmax(distances, initial=0), cell
        )
        is_free = is_allowed & ~(from_points < 0)
        is_land = is_free & np.isnan(water.level) & np.isfinite(z)
        z[is_land] += (
            water.change_of_banks(is_land, lattice.rise * z[is_land], distances[is_land]) / lattice.rise
        )
        is_wet = is_free & np.isfinite(water.level)
        assign(is_wet, water.level[is_wet], water.std[is_wet], water.gradient[is_wet])
        np.clip(z, *overlay.limits, out=z)

    if overlay.products.product != "dtm":
        below = lattice.rise * z
        std_below = np.nan_to_num(arrays.get("z_std", 0.0)) * abs(lattice.rise) + np.zeros(z.shape)
        top, std, gradient = _tops_at(workspace, overlay, x, y)
        is_top = is_allowed & np.isfinite(top) & ~(top <= below)
        if overlay.products.product == "chm":
            is_top &= np.isfinite(below)
            std = np.hypot(std, std_below)
        assign(is_top, top[is_top], std[is_top], gradient[is_top])
        np.clip(z, *overlay.limits, out=z)
        if overlay.products.product == "chm":
            z[:] = np.maximum(lattice.rise * z - below, 0) / abs(lattice.rise)
    return Laid(arrays, is_changed)


class _Water:
    """The water at the cells of one chunk, and the shorelines around them. Lengths are in lattice cells."""

    def __init__(
        self, workspace: Workspace, bodies: Sequence[Body], places: np.ndarray, reach: float, cell: float
    ) -> None:
        from scipy.spatial import KDTree

        self._places = places
        self._cell = cell
        self.level = np.full(places.shape[:2], np.nan)
        self.std = np.zeros(places.shape[:2])
        self.gradient = np.zeros(places.shape)
        box = np.sort([places[0, 0], places[-1, -1]], axis=0)
        around = boxes.widened(box[None], reach + _BESIDE * cell)[0]
        shorelines = [np.empty((0, 3))]
        for body in bodies:
            stored = workspace.load(body["ref"])
            shoreline = stored["shoreline"]
            shorelines.append(shoreline[boxes.hold(around, shoreline[:, :2])])
            is_wet = fill_between(stored["edges"], places[0, :, 0], places[:, 0, 1])
            self.std[is_wet] = stored["std"][0]
            self.level[is_wet] = shoreline[0, 2]
            if len(stored["faces"]) and is_wet.any():
                level, gradient = np.full(is_wet.sum(), np.nan), np.zeros((is_wet.sum(), 2))
                faces = stored["faces"]
                is_near = (
                    (faces[..., :2].max(axis=1) >= box[0]) & (faces[..., :2].min(axis=1) <= box[1])
                ).all(axis=1)
                lay_faces(faces[is_near], places[is_wet], level, gradient)
                is_missed = np.isnan(level)  # the triangles cut across the smallest bays
                if is_missed.any():
                    level[is_missed] = shoreline[
                        KDTree(shoreline[:, :2]).query(places[is_wet][is_missed])[1], 2
                    ]
                self.level[is_wet], self.gradient[is_wet] = level, gradient
        self._shoreline = np.concatenate(shorelines)

    def change_of_banks(self, cells: np.ndarray, heights: np.ndarray, from_points: np.ndarray) -> np.ndarray:
        """Give what to add to the heights of these cells of land.

        Between the last points and the shoreline, the land is bent to meet the water. Beside the water, it is
        never below it.
        """
        from scipy.spatial import KDTree

        change = np.zeros(len(heights))
        if not (len(self._shoreline) and len(heights)):
            return change
        bent = _SLOPE_IN_DISTANCES * np.maximum(from_points - 1, 0)
        beside = _BESIDE * self._cell
        tree = KDTree(self._shoreline[:, :2], balanced_tree=False, compact_nodes=False, leafsize=32)
        # Most cells are far from the water, which is told from one cell in each square of several.
        squares = self._places[_SQUARE // 2 :: _SQUARE, _SQUARE // 2 :: _SQUARE]
        at_least = np.zeros(self.level.shape)
        limit = max(bent.max(), beside) + _SQUARE * self._cell
        from_squares = (
            tree.query(squares, distance_upper_bound=limit)[0].repeat(_SQUARE, axis=0).repeat(_SQUARE, axis=1)
        )
        whole = tuple(slice(0, size) for size in np.minimum(from_squares.shape, at_least.shape))
        at_least[whole] = from_squares[whole] - _SQUARE * self._cell
        rows = np.flatnonzero(at_least[cells] < np.maximum(bent, beside))
        from_water, nearest = tree.query(self._places[cells][rows])
        to_level = self._shoreline[nearest, 2] - heights[rows]
        inland = np.minimum(from_water / np.maximum(bent[rows], np.finfo(float).eps), 1)
        weights = 1 - inland**2 * (3 - 2 * inland)
        change[rows] = to_level * np.where((from_water < beside) & (to_level > 0), 1.0, weights)
        return change


def _tops_at(
    workspace: Workspace, overlay: Overlay, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the height of the objects at a chunk's cells, with its roughness and its gradient."""
    cells, radii = overlay.cells, overlay.radii
    margin = radii.margin
    shape = len(y) + 2 * margin, len(x) + 2 * margin
    (top,), (left,) = rows_and_columns(cells.keys(np.array([[x[0], y[0]]])))
    south, north = y[-1] - (margin + 1) * cells.dy, y[0] + (margin + 1) * cells.dy

    tops = Tops(np.full(shape, np.nan), np.zeros(shape, bool))
    for priority in sorted({cloud["priority"] for cloud in overlay.tops}, reverse=True):
        on_ground, objects = highest = np.full((2, *shape), -np.inf)
        for cloud in (each for each in overlay.tops if each["priority"] == priority):
            first, end = np.searchsorted(workspace.load(cloud["tops"], names=["y"])["y"], [south, north])
            returns = workspace.load(cloud["tops"], slice(first, end))
            rows, columns = rows_and_columns(cells.keys(np.column_stack([returns["x"], returns["y"]])))
            rows, columns = rows - top + margin, columns - left + margin
            is_near = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
            places = (returns["is_object"] * shape[0] + rows) * shape[1] + columns
            np.maximum.at(highest.ravel(), places[is_near], returns["height"][is_near])
        height = np.maximum(on_ground, objects)
        own = Tops(np.where(np.isfinite(height), height, np.nan), objects > on_ground)
        complete(own, radii)
        is_open = np.isnan(tops.height)
        tops.height[is_open], tops.is_object[is_open] = own.height[is_open], own.is_object[is_open]

    lattice = overlay.products.lattice
    southward, eastward = np.gradient(tops.height, cells.dy / lattice.dy, cells.dx / lattice.dx)
    inner = (slice(margin, -margin),) * 2
    gradient = np.nan_to_num(np.stack([eastward, -southward], axis=-1))
    return (
        np.where(tops.is_object, tops.height, np.nan)[inner],
        roughness(tops.height)[inner],
        gradient[inner],
    )
