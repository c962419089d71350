"""Shores, breaklines and barriers, in the grid's coordinates. Only a job that has some imports shapely."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from distpu._errors import InputError
from distpu._geo.bounds import Box, show_box
from distpu._numerics.ranges import ranges
from distpu._wording import figure, spell

_PIECE_VERTICES = 8000
_SKETCH_VERTICES = 3000
# Where lines cross, their heights may differ by this much plus this share of the range of all the heights.
_HEIGHT_TOLERANCE = 0.05
_HEIGHT_TOLERANCE_SHARE = 0.01
_SIMPLIFY_PARTS = 20  # a simplified line strays from the true one by at most a step over this number


@dataclass(frozen=True)
class Shape:
    """The polygons or lines that one option gives."""

    option: str
    wkb: bytes

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.wkb).hexdigest()

    def geometry(self, beside: Box | None = None) -> Any:
        """Give the shapely geometry.

        If `beside` is a box of longitudes and latitudes, the geometry is moved by whole turns to lie nearest
        to it.
        """
        import shapely

        geometry = shapely.from_wkb(self.wkb)
        west, _, east, _ = geometry.bounds
        turns = round((beside[0] + beside[2] - west - east) / 720) if beside else 0
        return shapely.affinity.translate(geometry, 360 * turns) if turns else geometry

    def check_meets(self, extent: Box, geographic: bool) -> None:
        """Refuse a shape that lies further from the points' extent than that extent is long."""
        west, south, east, north = box = self.geometry(extent if geographic else None).bounds
        margin = max(extent[2] - extent[0], extent[3] - extent[1])
        if max(west - extent[2], extent[0] - east, south - extent[3], extent[1] - north) > margin:
            raise InputError(
                f"{spell(self.option)} covers {show_box(box)}, which misses the points at "
                f"{show_box(extent)}. Check its coordinate system, and {spell('crs')}."
            )


def check_heights_agree(lines: np.ndarray, label: str) -> None:
    """Refuse lines that have no heights, or that cross each other at different heights."""
    import shapely

    heights = shapely.get_coordinates(lines, include_z=True)[:, 2]
    if not np.isfinite(heights).all():
        raise InputError(f"{label} has no heights. Give 3D lines, or use it as {spell('barriers')}.")
    pairs = shapely.STRtree(lines).query(lines, "intersects")
    pairs = lines[pairs[:, pairs[0] < pairs[1]]]
    places, pair = shapely.get_coordinates(shapely.intersection(*pairs), return_index=True)
    first, second = (
        shapely.get_coordinates(
            shapely.line_interpolate_point(own, shapely.line_locate_point(own, shapely.points(places))),
            include_z=True,
        )[:, 2]
        for own in pairs[:, pair]
    )
    if not len(places):
        return
    differences = np.abs(first - second)
    worst = np.argmax(differences)
    if differences[worst] > _HEIGHT_TOLERANCE + _HEIGHT_TOLERANCE_SHARE * np.ptp(heights):
        raise InputError(
            f"{label} cross at ({figure(places[worst, 0], 10)}, {figure(places[worst, 1], 10)}) with the "
            f"heights {figure(first[worst])} and {figure(second[worst])}. Make them agree there, or end one "
            "short of the other."
        )


def vertices_of(geometry: Any, step: float, is_simplified: bool) -> tuple[np.ndarray, np.ndarray]:
    """Give rows of x, y and z at most `step` apart along the lines or outlines, and each row's line."""
    import shapely

    lines = shapely.get_parts(geometry.boundary if geometry.area else geometry)
    if is_simplified:
        lines = shapely.simplify(lines, step / _SIMPLIFY_PARTS, preserve_topology=False)
    vertices, line = shapely.get_coordinates(lines, include_z=True, return_index=True)
    # Shapely's segmentize is not used, because with older GEOS it loses the heights.
    has_next = np.r_[line[1:] == line[:-1], False]
    steps = np.diff(vertices, axis=0, append=vertices[-1:]) * has_next[:, None]
    parts = np.maximum(np.ceil(np.hypot(*steps[:, :2].T) / step), 1).astype(np.int64)
    share = ranges(np.zeros_like(parts), parts) / parts.repeat(parts)
    return vertices.repeat(parts, axis=0) + share[:, None] * steps.repeat(parts, axis=0), line.repeat(parts)


def pieces_of(polygon: Any) -> list[Any]:
    """Halve a polygon again and again, until each piece has few vertices."""
    import shapely

    if shapely.get_num_coordinates(polygon) <= _PIECE_VERTICES:
        return [] if polygon.is_empty else [polygon]
    lower, upper = np.reshape(polygon.bounds, (2, 2))
    half = (upper - lower) * np.eye(2)[np.argmax(upper - lower)] / 2
    overlap = half * 1e-6  # so that no point falls between the two
    boxes = (*lower, *(upper - half + overlap)), (*(lower + half - overlap), *upper)
    return [piece for box in boxes for piece in pieces_of(shapely.clip_by_rect(polygon, *box))]


def covers(polygon: Any, x: np.ndarray, y: np.ndarray, geographic: bool) -> np.ndarray:
    """Mark the places that lie inside a polygon or on its outline.

    This prepares the polygon, and a prepared geometry is not thread-safe. So each thread must pass its own.
    """
    import shapely

    shapely.prepare(polygon)
    xmin, ymin, xmax, ymax = polygon.bounds
    inside = np.zeros(x.shape, bool)
    for turn in (0, -360, 360) if geographic else (0,):
        near = (x + turn >= xmin) & (x + turn <= xmax) & (y >= ymin) & (y <= ymax)
        inside[near] |= shapely.intersects_xy(polygon, x[near] + turn, y[near])
    return inside


def holds(polygon: Any, places: np.ndarray) -> np.ndarray:
    """Do as `covers` on a plane, for places whose last axis has x and y."""
    return covers(polygon, places[..., 0], places[..., 1], geographic=False)


def fill_between(edges: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Mark the cells of a grid that lie within closed rings. Its `x` rises, and its `y` falls.

    `edges` have the shape (edge, 2 ends, x and y). A cell is inside if an odd number of them pass west of it.
    """
    first_rows = np.searchsorted(-y, -edges[..., 1].max(axis=1), "right")
    counts = np.searchsorted(-y, -edges[..., 1].min(axis=1), "right") - first_rows
    start, end = edges.repeat(counts, axis=0).transpose(1, 2, 0)
    rows = ranges(first_rows, counts)
    crossings = start[0] + (y[rows] - start[1]) * (end[0] - start[0]) / (end[1] - start[1])
    passed = np.zeros((len(y), len(x) + 1), np.uint8)
    np.add.at(passed, (rows, np.searchsorted(x, crossings)), 1)
    return np.cumsum(passed[:, :-1], axis=1, dtype=np.uint8) % 2 == 1


def sketch(vertices: np.ndarray, lines: np.ndarray) -> list[list[list[float]]]:
    """Give the lines, thinned to few enough vertices for a picture. `lines` has each vertex's line."""
    parts = np.split(vertices[:, :2], np.flatnonzero(np.diff(lines)) + 1)
    stride = len(vertices) // _SKETCH_VERTICES + 1
    return [np.vstack([part[:-1:stride], part[-1:]]).tolist() for part in parts if len(part) > stride]
