"""The area on the ground of a raster's cells, and the share of each that a polygon covers."""

from __future__ import annotations

from typing import Any

import numpy as np

from distpu._geo.grid import Grid

_KNOTS = 17  # along each side of a window. A projection's scale is interpolated between them.
_PROBE_METRES = 10  # the side of the square on the map with which that scale is measured


def cell_areas(grid: Grid, rows: slice, columns: slice) -> np.ndarray:
    """Give the area of each cell of a window, measured on the CRS's ellipsoid.

    The unit is the square of the CRS's unit, or square metres on a grid in degrees. The result has the
    window's shape, but may be a read-only view.
    """
    shape = rows.stop - rows.start, columns.stop - columns.start
    if grid.crs is None or grid.crs.ellipsoid is None:
        return np.broadcast_to(grid.dx * grid.dy, shape)
    if grid.geographic:
        edges = np.clip(grid.north - grid.dy * np.arange(rows.start, rows.stop + 1), -90, 90)
        zones = -np.diff(_area_from_the_equator(grid.crs.ellipsoid, edges)) * grid.dx / 360
        return np.broadcast_to(zones[:, None], shape)
    down, across = (np.linspace(span.start, span.stop - 1, _KNOTS) for span in (rows, columns))
    scales = _ground_over_map(grid, *np.meshgrid(grid.x_of(across), grid.y_of(down)))
    return grid.dx * grid.dy * _linear_weights(shape[0]) @ scales @ _linear_weights(shape[1]).T


def _area_from_the_equator(ellipsoid: Any, latitudes: np.ndarray) -> np.ndarray:
    """Give the area between the equator and each latitude, all round the globe.

    See Snyder, Map Projections: A Working Manual, equation 3-12.
    """
    major, minor = ellipsoid.semi_major_metre, ellipsoid.semi_minor_metre
    sine = np.sin(np.radians(latitudes))
    eccentricity = max(np.sqrt(1 - (minor / major) ** 2), 1e-8)
    return (
        np.pi
        * minor**2
        * (sine / (1 - (eccentricity * sine) ** 2) + np.arctanh(eccentricity * sine) / eccentricity)
    )


def _ground_over_map(grid: Grid, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Give the area on the ground over the area on the map, at each place.

    A place that is off the map gets the median of the others.
    """
    from distpu._geo.crs import reproject

    assert grid.crs is not None and grid.crs.ellipsoid is not None and grid.crs.geodetic_crs is not None
    globe, metres = grid.crs.geodetic_crs, grid.crs.axis_info[0].unit_conversion_factor
    major, minor = grid.crs.ellipsoid.semi_major_metre, grid.crs.ellipsoid.semi_minor_metre
    step = _PROBE_METRES / metres

    def on_the_ellipsoid(east: float, north: float) -> np.ndarray:
        """Move the places on the map by this much, and give their geocentric X, Y and Z."""
        angles = reproject(x.ravel() + east, y.ravel() + north, grid.crs, globe)
        longitude, latitude = np.multiply(angles, globe.axis_info[0].unit_conversion_factor)
        ring, height = major**2 * np.cos(latitude), minor**2 * np.sin(latitude)
        size = np.hypot(ring / major, height / minor)
        return np.array([ring * np.cos(longitude), ring * np.sin(longitude), height]) / size

    with np.errstate(invalid="ignore"):
        sides = [on_the_ellipsoid(*half) - on_the_ellipsoid(*-half) for half in np.eye(2) * step / 2]
        scales = np.linalg.norm(np.cross(sides[0], sides[1], axis=0), axis=0) / (step * metres) ** 2
    is_known = np.isfinite(scales)
    usual = np.median(scales[is_known]) if is_known.any() else 1.0
    return np.where(is_known, scales, usual).reshape(x.shape)


def _linear_weights(count: int) -> np.ndarray:
    """The matrix that interpolates from evenly spaced knots to so many places."""
    return np.maximum(1 - np.abs(np.linspace(0, _KNOTS - 1, count)[:, None] - np.arange(_KNOTS)), 0)


def covered_shares(polygon: Any, rows: slice, columns: slice) -> np.ndarray:
    """Give the exact share of each cell of a window that a polygon covers.

    The polygon's x and y count columns and rows from the grid's corner. Its outline is cut at the cells'
    edges. A piece that crosses a height h of its row adds h to every cell to its right. To its own cell it
    adds h times the share of the cell's width that lies to its right.
    """
    import shapely

    height, width = rows.stop - rows.start, columns.stop - columns.start
    parts = shapely.get_parts(
        shapely.clip_by_rect(polygon, columns.start, rows.start, columns.stop, rows.stop)
    )
    rings, owners = shapely.get_rings(parts[shapely.get_dimensions(parts) == 2], return_index=True)
    is_outer = np.diff(owners, prepend=-1) != 0
    signs = np.where(shapely.is_ccw(rings) == is_outer, -1.0, 1.0)
    vertices, ring = shapely.get_coordinates(rings, return_index=True)
    vertices -= (columns.start, rows.start)
    edges = np.flatnonzero(ring[1:] == ring[:-1])
    starts, ends, signs = vertices[edges], vertices[edges + 1], signs[ring[edges]]
    for axis in (0, 1):
        starts, ends, cut_from = _cut_at_whole_numbers(starts, ends, axis)
        signs = signs[cut_from]

    middles = (starts + ends) / 2
    crossed = signs * (ends[:, 1] - starts[:, 1])
    column, row = np.clip(middles, 0, (width - 1, height - 1)).astype(np.int64).T
    to_the_left = middles[:, 0] - column
    cells = row * (width + 1) + column
    steps = np.bincount(
        np.r_[cells, cells + 1],
        np.r_[crossed * (1 - to_the_left), crossed * to_the_left],
        height * (width + 1),
    )
    return np.clip(np.cumsum(steps.reshape(height, -1), axis=1)[:, :-1].round(9), 0, 1)


def _cut_at_whole_numbers(
    starts: np.ndarray, ends: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut edges at the whole numbers of an axis. Give each piece's start, its end, and its edge's index."""
    lowest, highest = np.sort([starts[:, axis], ends[:, axis]], axis=0)
    counts = np.maximum(np.ceil(highest) - np.floor(lowest), 1).astype(np.int64)
    edge = np.repeat(np.arange(len(counts)), counts)
    strip = np.floor(lowest)[edge] + np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]
    start, run = starts[edge], (ends - starts)[edge]
    with np.errstate(all="ignore"):
        shares = np.sort(
            np.clip((np.array([strip, strip + 1]) - start[:, axis]) / run[:, axis], 0, 1), axis=0
        )
    shares[:, counts[edge] == 1] = [[0], [1]]
    return start + shares[0, :, None] * run, start + shares[1, :, None] * run, edge
