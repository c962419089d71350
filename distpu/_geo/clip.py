"""A polygon outside which the raster is left empty."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from distpu._errors import InputError
from distpu._geo.crs import reproject
from distpu._geo.grid import Grid
from distpu._geo.shapes import covers
from distpu._wording import spell

if TYPE_CHECKING:
    from pyproj import CRS


_OUTLINE_PIECES = 10_000  # an outline is cut into so many before it is projected, so that its edges can bend
_PROBES_A_SIDE = 65  # of the lattice of places that tests whether a polygon covers any of the grid


@dataclass(frozen=True)
class Clip:
    """The polygon stays in its own CRS, and cell centres are projected to it.

    Projecting the polygon instead would straighten its edges and tear it at 180° and the poles.
    """

    wkb: bytes
    crs: CRS | None
    grid_crs: CRS | None

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.wkb + (self.crs.to_wkt().encode() if self.crs else b"")).hexdigest()

    def mask(self, grid: Grid, rows: slice, cols: slice) -> np.ndarray:
        """Mark the cells of a window whose centre is inside the polygon or on its outline."""
        x, y = np.meshgrid(
            grid.x_of(np.arange(*cols.indices(grid.shape[1]))),
            grid.y_of(np.arange(*rows.indices(grid.shape[0]))),
        )
        return self._covers(x, y)

    def check_overlaps(self, grid: Grid) -> None:
        """Refuse a polygon that would leave the whole raster empty."""
        import shapely

        polygon = shapely.from_wkb(self.wkb)
        west, south, east, north = grid.bounds
        # A large polygon covers some of a lattice over the grid; a small one has its outline in the grid.
        if self._covers(
            *np.meshgrid(np.linspace(west, east, _PROBES_A_SIDE), np.linspace(south, north, _PROBES_A_SIDE))
        ).any():
            return
        outline = shapely.get_coordinates(shapely.segmentize(polygon, polygon.length / _OUTLINE_PIECES))
        x, y = reproject(outline[:, 0], outline[:, 1], self.crs, self.grid_crs)
        with np.errstate(invalid="ignore"):
            along = (x - west) % 360 if grid.geographic else x - west
        if not ((along >= 0) & (along <= east - west) & (y >= south) & (y <= north)).any():
            covered, wanted = (
                " ".join(f"{value:.10g}" for value in box)
                for box in ((x.min(), y.min(), x.max(), y.max()), grid.bounds)
            )
            raise InputError(
                f"{spell('clip')} covers {covered}, which misses the grid at {wanted}. "
                f"Check the polygon's coordinate system, and {spell('crs')}."
            )

    def cells_in(self, grid: Grid) -> tuple[float, float, float]:
        """Give three numbers of cells: the polygon's area, the part of it in the grid, and an error.

        The error is about how far a count of the cell centres inside the polygon may differ from that part.
        """
        import shapely

        middle = grid.west + grid.dx * grid.shape[1] / 2

        def to_cells(outline: np.ndarray) -> np.ndarray:
            x, y = reproject(outline[:, 0], outline[:, 1], self.crs, self.grid_crs)
            x = (x - middle + 180) % 360 - 180 + middle if grid.geographic else x
            return np.column_stack([(x - grid.west) / grid.dx, (grid.north - y) / grid.dy])

        polygon = shapely.from_wkb(self.wkb)
        with np.errstate(invalid="ignore"):
            polygon = shapely.transform(
                shapely.segmentize(polygon, polygon.length / _OUTLINE_PIECES), to_cells
            )
        if not np.isfinite(shapely.get_coordinates(polygon)).all():  # it reaches off the map
            return math.inf, 0.0, 0.0
        polygon = shapely.make_valid(polygon)
        within = polygon.intersection(shapely.box(0, 0, grid.shape[1], grid.shape[0]))
        return polygon.area, within.area, math.sqrt(within.length)

    def _covers(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        import shapely

        x, y = reproject(x, y, self.grid_crs, self.crs)
        return covers(shapely.from_wkb(self.wkb), x, y, self.crs is not None and self.crs.is_geographic)
