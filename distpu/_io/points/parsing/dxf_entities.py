"""The geometry of each kind of DXF entity, in the coordinates of the drawing or block that holds it.

ezdxf knows where an entity lies. This module turns that into points, lines and triangles.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from ezdxf.lldxf import const

from distpu._errors import require
from distpu._io.points.parsing.arcs import angles_along, arc_between
from distpu._io.points.parsing.dxf_records import Record
from distpu._io.points.parsing.faces import split_quadrilateral, triangles_of

POINTS, LINES, FACES = "points", "lines", "faces"
_STEPS_PER_KNOT_SPAN = 16
_ROUNDING = 1e-12  # of a coordinate, as a share of the largest
_LEAST_SWEEP = 1e-6  # radians; the ends of an arc that are nearer than this count as equal


class Figure(NamedTuple):
    kind: str  # POINTS, LINES or FACES
    vertices: np.ndarray  # rows of x, y and z: of the points, of one line, or of each triangle in turn


def _rows(vectors: Iterable[Any]) -> np.ndarray:
    return np.array([tuple(vector) for vector in vectors], float).reshape(-1, 3)


def _from_plane(entity: Any, vertices: np.ndarray) -> np.ndarray:
    """Move vertices out of the plane that a flat entity is drawn in. A mirrored entity's z points down."""
    plane = entity.ocs()
    return vertices @ _rows([plane.ux, plane.uy, plane.uz]) if plane.transform else vertices


def _curve(vertices: np.ndarray) -> Figure:
    """Give a line of computed vertices. If it is a contour, rounding must not tilt it."""
    if len(vertices) and np.ptp(vertices[:, 2]) <= _ROUNDING * np.abs(vertices).max():
        vertices[:, 2] = vertices[0, 2]
    return Figure(LINES, vertices)


def position_of(record: Record) -> np.ndarray:
    """Give, as one row, where a text or an inserted block is. A text may be anchored by its middle or end."""
    entity = record.entity
    if record.kind == "MTEXT":
        return _rows([entity.dxf.insert])
    is_aligned = record.kind != "INSERT" and entity.dxf.hasattr("align_point")
    return _from_plane(entity, _rows([entity.get_placement()[1] if is_aligned else entity.dxf.insert]))


def insertion_points(insert: Record) -> np.ndarray:
    """Give the places of an inserted block, which may be repeated in rows and columns."""
    if insert.entity.mcount == 1:
        return position_of(insert)
    return _from_plane(insert.entity, _rows(copy.dxf.insert for copy in insert.entity.multi_insert()))


def placement_of(insert: Record, block: Record) -> np.ndarray:
    """Give the matrix that takes rows of x, y, z and 1 from a block to where it is inserted."""
    from_base = np.eye(4)
    from_base[3, :3] = (-block.entity.dxf.base_point).xyz
    return np.asarray(from_base @ np.array(list(insert.entity.matrix44().rows())))


def _point(record: Record) -> Figure:
    return Figure(POINTS, _rows([record.entity.dxf.location]))


def _line(record: Record) -> Figure:
    return Figure(LINES, _rows([record.entity.dxf.start, record.entity.dxf.end]))


def _light_polyline(record: Record) -> Figure:
    entity = record.entity
    x, y, bulges = np.reshape(entity.get_points("xyb"), (-1, 3)).T
    vertices = np.column_stack([x, y, np.full(len(x), entity.dxf.elevation, float)])
    if not entity.dxf.elevation and len(record.heights) == len(vertices):
        vertices[:, 2] = record.heights
    return _flat_line(entity, vertices, bulges)


def _polyline(record: Record) -> Figure:
    entity = record.entity
    parts = [part.entity for part in record.parts]
    if entity.is_poly_face_mesh:
        entity.vertices[:] = parts
        return _faces([[corner.dxf.location.xyz for corner in face[:-1]] for face in entity.faces()])
    # The frame that steers a smoothed line or mesh does not lie on it.
    parts = [part for part in parts if not part.dxf.flags & const.VTX_SPLINE_FRAME_CONTROL_POINT] or parts
    vertices = _rows(part.dxf.location for part in parts)
    if entity.is_polygon_mesh:
        return _polygon_mesh(entity, vertices, is_smoothed=len(parts) != len(record.parts))
    if entity.is_3d_polyline:
        return Figure(LINES, _closed(vertices) if entity.is_closed else vertices)
    if entity.dxf.elevation.z:  # some programs give the elevation to the vertices instead
        vertices[:, 2] = entity.dxf.elevation.z
    return _flat_line(entity, vertices, np.array([part.dxf.bulge for part in parts]))


def _closed(vertices: np.ndarray) -> np.ndarray:
    is_open = len(vertices) > 1 and (vertices[0] != vertices[-1]).any()
    return np.vstack([vertices, vertices[:1]]) if is_open else vertices


def _flat_line(entity: Any, vertices: np.ndarray, bulges: np.ndarray) -> Figure:
    """Give the line through vertices in an entity's own plane, with arcs where they have bulges.

    A vertex's bulge is the tangent of a quarter of the angle of the arc that starts there.
    """
    vertices = _closed(vertices) if entity.is_closed else vertices
    if bulges.any():
        segments = zip(vertices[:-1], vertices[1:], bulges, strict=False)
        arcs = [arc_between(start, end, 4 * math.atan(bulge))[1:] for start, end, bulge in segments]
        vertices = np.vstack([vertices[:1], *arcs])
    return _curve(_from_plane(entity, vertices))


def _angles(start: float, end: float) -> np.ndarray:
    """Give angles in radians that run anticlockwise from one to another. Equal ends make a whole turn."""
    sweep = (end - start) % math.tau
    return angles_along(start, sweep if sweep > _LEAST_SWEEP else math.tau)


def _arc(record: Record) -> Figure:
    arc = record.entity
    ends = (arc.dxf.start_angle, arc.dxf.end_angle) if record.kind == "ARC" else (0, 0)
    degrees = np.degrees(_angles(*np.radians(ends)))
    return _curve(_rows(arc.vertices(degrees)))


def _ellipse(record: Record) -> Figure:
    ellipse = record.entity
    return _curve(_rows(ellipse.vertices(_angles(ellipse.dxf.start_param, ellipse.dxf.end_param))))


def _spline(record: Record) -> Figure:
    entity = record.entity
    given = _rows(entity.control_points)
    if len(given) <= entity.dxf.degree:
        given = _rows(entity.fit_points)
        given = _closed(given) if entity.closed else given
        given = given[np.diff(given, axis=0, prepend=np.nan).any(axis=1)]  # without repeats
        if len(given) < 2:
            return Figure(LINES, given)
        entity.control_points = []
        entity.fit_points = given.tolist()
    spline = entity.construction_tool()
    knots = np.unique(spline.knots()[spline.degree : spline.count + 1])
    steps = _STEPS_PER_KNOT_SPAN if spline.degree > 1 else 1
    places = np.interp(np.arange((len(knots) - 1) * steps + 1) / steps, np.arange(len(knots)), knots)
    vertices = _rows(spline.points(places))
    if np.ptp(given[:, 2]) == 0:
        vertices[:, 2] = given[0, 2]  # a contour has one height, without rounding
    return Figure(LINES, vertices)


def _face(record: Record) -> Figure:
    """Give the triangles of a 3DFACE. If it is one triangle, it repeats its third corner or has no fourth."""
    corners = (record.entity.dxf.get(f"vtx{number}") for number in range(4))
    return _faces([[corner.xyz for corner in corners if corner is not None]])


def _polygon_mesh(entity: Any, vertices: np.ndarray, is_smoothed: bool) -> Figure:
    sizes = entity.dxf
    shape = (
        (sizes.m_smooth_density, sizes.n_smooth_density) if is_smoothed else (sizes.m_count, sizes.n_count)
    )
    wraps = [(0, int(entity.is_m_closed)), (0, int(entity.is_n_closed))]
    mesh = np.pad(vertices.reshape(*shape, 3), [*wraps, (0, 0)], mode="wrap")
    corners = np.stack([mesh[:-1, :-1], mesh[:-1, 1:], mesh[1:, 1:], mesh[1:, :-1]], axis=2)
    return _faces(corners.reshape(-1, 4, 3).tolist())


def _mesh(record: Record) -> Figure:
    vertices = _rows(record.entity.vertices).tolist()
    return _faces([[vertices[number] for number in face] for face in record.entity.faces])


def _faces(polygons: Sequence[Sequence[Sequence[float]]]) -> Figure:
    corners: list[Sequence[float]] = []
    for polygon in polygons:
        distinct = list(dict.fromkeys(map(tuple, polygon)))
        if len(distinct) == 3:
            corners += distinct
        elif len(distinct) == 4:
            corners += split_quadrilateral(distinct)
        elif len(distinct) > 4:
            shapely = require("shapely", "vector", "Reading faces of more than four corners")
            triangles, _ = triangles_of(np.array([shapely.Polygon(distinct)]))
            corners += triangles.reshape(-1, 3).tolist()
    return Figure(FACES, np.array(corners).reshape(-1, 3))


FIGURES: dict[str, Callable[[Record], Figure]] = {
    "POINT": _point,
    "LINE": _line,
    "LWPOLYLINE": _light_polyline,
    "POLYLINE": _polyline,
    "ARC": _arc,
    "CIRCLE": _arc,
    "ELLIPSE": _ellipse,
    "SPLINE": _spline,
    "3DFACE": _face,
    "MESH": _mesh,
}
