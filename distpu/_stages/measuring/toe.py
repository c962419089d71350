"""The ground along the outline of a stockpile or a pit, from which its base is fitted."""

from __future__ import annotations

from typing import Any

import numpy as np

from distpu._geo.conversion import Conversion
from distpu._geo.grid import Grid
from distpu._geo.shapes import vertices_of
from distpu._io.rasters.layer import Layer
from distpu._io.rasters.sampler import RasterSampler

_MOST_POINTS = 600  # along one polygon. On a shorter outline they are a cell apart.


def points_along(raster: Layer, grid: Grid, polygon: Any) -> tuple[np.ndarray, float]:
    """Give rows of x, y and z along a polygon in columns and rows, and the share of it that has no value."""
    vertices, _ = vertices_of(
        polygon.simplify(0.1), max(polygon.length / _MOST_POINTS, 1), is_simplified=False
    )
    columns, rows = np.unique(vertices[:, :2], axis=0).T
    places = np.column_stack([grid.west + columns * grid.dx, grid.north - rows * grid.dy])
    z = RasterSampler(raster.z, Conversion()).at(places)
    return np.column_stack([places, z])[np.isfinite(z)], float(np.isnan(z).mean())
