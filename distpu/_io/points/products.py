"""What a job needs from its pieces besides the ground's points, to find water or make another product."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from distpu._numerics.spatial.binning import Binning

# These flags are added to the kind of a return. The kinds are defined in `open_water.py`.
IS_BURIED = 32  # if it is not the first of its pulse
IS_OBJECT = 64  # if its class is neither ground nor water


class Lattice(NamedTuple):
    """The cells in which water is sought. They are counted from 0, 0, and are nearly square on the ground."""

    dx: float  # in the unit of the CRS
    dy: float
    metres: float  # a cell's side from south to north
    rise: float  # the metres by which one unit of z is higher
    is_geographic: bool

    @property
    def binning(self) -> Binning:
        return Binning(0.0, 0.0, self.dx, self.dy)

    @property
    def on_the_ground(self) -> float:
        """Give a cell's side from south to north, in the unit of the CRS, or in metres for degrees."""
        return self.metres if self.is_geographic else self.dy

    def in_cells(self, places: np.ndarray) -> np.ndarray:
        return places / (self.dx, self.dy)

    def in_crs(self, places: np.ndarray) -> np.ndarray:
        return places * (self.dx, self.dy)

    def measure(self, places: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Give rows of x and y in cells, and of the height in metres."""
        return np.column_stack([self.in_cells(places), self.rise * z])

    def shape_in_cells(self, geometry: Any) -> Any:
        """Give a geometry's parts with x and y in cells, and with any heights in metres."""
        import shapely

        parts = shapely.get_parts(geometry)
        # WKB gives every part of a collection a z if one has it. It is NaN in the others.
        vertices, owners = shapely.get_coordinates(parts, include_z=True, return_index=True)
        has_z = np.bincount(owners, np.isnan(vertices[:, 2]), len(parts)) == 0
        parts[has_z] = shapely.transform(
            parts[has_z], lambda rows: self.measure(rows[:, :2], rows[:, 2]), include_z=True
        )
        parts[~has_z] = shapely.transform(parts[~has_z], self.in_cells)
        return parts


class Products(NamedTuple):
    """What one piece must keep."""

    lattice: Lattice
    finds_water: bool  # whether the water is sought by the classes of the returns
    product: str  # the value of the option of that name
    water: bytes = b""  # the user's polygons near the piece, as one geometry in WKB
