"""Where a raster's cells lie."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pyproj import CRS


MAX_CELLS = 10**11
MAX_SIDE = 10**7  # cells along one axis; every task holds the coordinates of them all
_ALIGNED = 1e-3  # as a share of a cell: tiles whose edges are off by no more than this share their cells


def oversize(rows: float, columns: float) -> str | None:
    """Say what is too large about a grid of this shape, or give None if nothing is."""
    if rows * columns > MAX_CELLS:
        return f"{rows * columns:.3g} cells; the limit is {MAX_CELLS:.0e}"
    if max(rows, columns) > MAX_SIDE:
        return f"{max(rows, columns):.3g} cells along one side; the limit is {MAX_SIDE:.0e}"
    return None


@dataclass(frozen=True)
class Grid:
    """A regular, north-up grid. `west` and `north` are cell edges; values belong to cell centres.

    `gridline` changes no geometry. It tells writers to label the centres as GMT's gridline nodes.
    """

    west: float
    north: float
    dx: float
    dy: float
    shape: tuple[int, int]
    crs: CRS | None = None
    gridline: bool = False

    def __post_init__(self) -> None:
        # NumPy scalars would not survive JSON.
        for name in ("west", "north", "dx", "dy"):
            object.__setattr__(self, name, float(getattr(self, name)))
        object.__setattr__(self, "shape", (int(self.shape[0]), int(self.shape[1])))
        object.__setattr__(self, "gridline", bool(self.gridline))
        if not (self.dx > 0 and self.dy > 0 and min(self.shape) > 0 and all(map(math.isfinite, self.bounds))):
            raise ValueError(f"A grid needs finite edges, a positive spacing and at least one cell: {self}")

    @property
    def x(self) -> np.ndarray:
        """Cell centres, west to east."""
        return self.x_of(np.arange(self.shape[1]))

    @property
    def y(self) -> np.ndarray:
        """Cell centres, north to south."""
        return self.y_of(np.arange(self.shape[0]))

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """The outer cell edges: xmin, ymin, xmax, ymax."""
        rows, columns = self.shape
        return self.west, self.north - rows * self.dy, self.west + columns * self.dx, self.north

    @property
    def geographic(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    @property
    def geotransform(self) -> tuple[float, float, float, float, float, float]:
        """The affine transform, in GDAL's order."""
        return self.west, self.dx, 0.0, self.north, 0.0, -self.dy

    def x_of(self, columns: np.ndarray) -> np.ndarray:
        return self.west + (columns + 0.5) * self.dx

    def y_of(self, rows: np.ndarray) -> np.ndarray:
        return self.north - (rows + 0.5) * self.dy

    def window(self, row: int, col: int, size: int) -> tuple[slice, slice]:
        """The cells of one square window, cut short at the grid's edge."""
        rows, columns = self.shape
        down = slice(row * size, min((row + 1) * size, rows))
        across = slice(col * size, min((col + 1) * size, columns))
        return down, across

    def windows(self, size: int) -> list[tuple[int, int]]:
        """The (row, col) index of every square window, row by row."""
        return list(np.ndindex(-(-self.shape[0] // size), -(-self.shape[1] // size)))  # type: ignore[arg-type]

    def to_json(self) -> str:
        return json.dumps({**vars(self), "crs": None if self.crs is None else self.crs.to_wkt()})

    @classmethod
    def from_json(cls, text: str) -> Grid:
        fields = json.loads(text)
        if fields["crs"] is not None:
            from pyproj import CRS

            fields["crs"] = CRS.from_wkt(fields["crs"])
        return cls(**fields)


def mosaic(tiles: Sequence[Grid | None]) -> Grid | None:
    """Give the smallest grid that holds every cell of these tiles, or None if their cells do not line up."""
    grids = [tile for tile in tiles if tile is not None]
    if len(grids) < max(len(tiles), 1):
        return None
    first = grids[0]
    edges = np.array([grid.bounds for grid in grids])
    west, south, _, _ = first.bounds
    # Each tile's four edges, counted in cells from the first tile's south-west corner.
    cells = (edges - (west, south, west, south)) / (first.dx, first.dy, first.dx, first.dy)
    lower, upper = cells[:, :2].round(), cells[:, 2:].round()
    shapes = np.array([grid.shape[::-1] for grid in grids])
    if np.abs(cells - cells.round()).max() > _ALIGNED or (upper - lower != shapes).any():
        return None
    columns, rows = upper.max(axis=0) - lower.min(axis=0)
    if len(grids) > 1 and first.geographic and columns * first.dx > 180:
        return None  # they may meet across 180°
    crs = next((grid.crs for grid in grids if grid.crs is not None), None)
    return replace(first, west=edges[:, 0].min(), north=edges[:, 3].max(), shape=(rows, columns), crs=crs)
