"""Well-known binary geometry, including the kinds of ISO 13249-3 that shapely cannot hold.

| kind | becomes |
|---|---|
| CircularString, CompoundCurve, CurvePolygon | a line or polygon, with short straight steps for its arcs |
| MultiCurve, MultiSurface | a collection of those |
| Triangle, TIN, PolyhedralSurface | polygons, and the feature is marked as a surface |
| the other kinds | themselves |

Measures (M) are not heights, and are dropped.
"""

from __future__ import annotations

import struct
from typing import Any, NamedTuple

import numpy as np

from distpu._io.points.parsing.arcs import arc_through

_POINT, _LINE, _POLYGON = 1, 2, 3
_CIRCULAR_STRING, _COMPOUND_CURVE, _CURVE_POLYGON = 8, 9, 10
_POLYHEDRAL_SURFACE, _TIN, _TRIANGLE = 15, 16, 17
_LAST_SIMPLE_KIND = 6  # MultiPolygon. A GeometryCollection, which is next, may hold any kind.
# ISO adds 1000 to the kind for Z, and 2000 for M. PostGIS and older GDAL set these bits instead.
_Z_BIT, _M_BIT, _SRID_BIT = 0x80000000, 0x40000000, 0x20000000
_KIND_BITS = 0xFFFF
_RING_VERTICES = 4  # the fewest, with the last one repeating the first


class Geometries(NamedTuple):
    shapes: np.ndarray  # of shapely geometries, or None
    is_surface: np.ndarray | None = None  # whether each is declared to consist of faces


def from_wkb(blobs: np.ndarray) -> Geometries:
    import shapely

    is_simple = np.fromiter(map(_is_simple, blobs), bool, len(blobs))
    shapes = np.full(len(blobs), None, object)
    shapes[is_simple] = shapely.from_wkb(blobs[is_simple], on_invalid="ignore")
    is_surface = np.zeros(len(blobs), bool)
    # Shapely also refuses a line of one vertex and a ring that is not closed, which real files have.
    for number in np.flatnonzero(shapely.is_missing(shapes)):
        if blobs[number]:
            reader = _Reader(blobs[number])
            shapes[number] = reader.geometry()
            is_surface[number] = reader.met_a_surface
    return Geometries(shapes, is_surface)


def simple_parts(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the points, lines and polygons in these geometries, in order, and the geometry that has each."""
    import shapely

    owners = np.flatnonzero(shapely.get_num_coordinates(shapes) > 0)
    parts = shapes[owners]
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, numbers = shapely.get_parts(parts, return_index=True)
        owners = owners[numbers]
    is_filled = ~shapely.is_empty(parts)
    return parts[is_filled], owners[is_filled]


def _is_simple(blob: bytes | None) -> bool:
    if not blob:
        return False
    code = int.from_bytes(blob[1:5], "little" if blob[0] else "big")
    return (code & _KIND_BITS) % 1000 <= _LAST_SIMPLE_KIND


class _Header(NamedTuple):
    order: str  # of bytes, as `struct` writes it
    kind: int
    has_z: bool
    has_m: bool


class _Reader:
    """Reads one feature's geometry from its start to its end."""

    def __init__(self, blob: bytes) -> None:
        self.blob = blob
        self.offset = 0
        self.met_a_surface = False

    def geometry(self) -> Any:
        import shapely

        header = self._header()
        axes = 3 if header.has_z else 2
        if header.kind in (_POLYHEDRAL_SURFACE, _TIN, _TRIANGLE):
            self.met_a_surface = True
        if header.kind == _POINT:
            vertex = self._vertices(header, 1)[0]
            return shapely.Point() if np.isnan(vertex).all() else shapely.points(vertex[:axes])
        if header.kind in (_LINE, _CIRCULAR_STRING, _COMPOUND_CURVE):
            line = self._curve(header)[:, :axes]
            return shapely.points(line[0]) if len(line) == 1 else shapely.linestrings(line)
        count = self._integer(header.order)
        if header.kind in (_POLYGON, _TRIANGLE):
            return _polygon([self._vertices(header)[:, :axes] for _ in range(count)])
        if header.kind == _CURVE_POLYGON:
            return _polygon([self._curve(self._header())[:, :axes] for _ in range(count)])
        return shapely.GeometryCollection([self.geometry() for _ in range(count)])

    def _curve(self, header: _Header) -> np.ndarray:
        if header.kind == _COMPOUND_CURVE:
            parts = [self._curve(self._header()) for _ in range(self._integer(header.order))]
        elif header.kind == _CIRCULAR_STRING:
            vertices = self._vertices(header)
            parts = [arc_through(*vertices[start : start + 3]) for start in range(0, len(vertices) - 2, 2)]
        else:
            return self._vertices(header)
        if not parts:
            return np.empty((0, 3))
        # Each part starts where the one before it ends.
        return np.vstack([parts[0], *(part[1:] for part in parts[1:])])

    def _header(self) -> _Header:
        order = "<" if self.blob[self.offset] else ">"
        self.offset += 1
        code = self._integer(order)
        if code & _SRID_BIT:
            self._integer(order)
        thousands, kind = divmod(code & _KIND_BITS, 1000)
        if not _POINT <= kind <= _TRIANGLE:
            raise ValueError(f"it has geometry of the unknown type {code}")
        has_z = bool(code & _Z_BIT or thousands & 1)
        has_m = bool(code & _M_BIT or thousands & 2)
        return _Header(order, kind, has_z, has_m)

    def _integer(self, order: str) -> int:
        (value,) = struct.unpack_from(f"{order}I", self.blob, self.offset)
        self.offset += 4
        return int(value)

    def _vertices(self, header: _Header, count: int | None = None) -> np.ndarray:
        """Read rows of x, y and z. z is NaN if there is none. Without `count`, the number is read first."""
        if count is None:
            count = self._integer(header.order)
        width = 2 + header.has_z + header.has_m
        values = np.frombuffer(self.blob, f"{header.order}f8", count * width, self.offset)
        self.offset += values.nbytes
        vertices = np.full((count, 3), np.nan)
        axes = 2 + header.has_z
        vertices[:, :axes] = values.reshape(count, width)[:, :axes]
        return vertices


def _polygon(rings: list[np.ndarray]) -> Any:
    import shapely

    if not rings or not len(rings[0]):
        return shapely.Polygon()
    # A ring of too few vertices repeats its last, so that those it has are kept.
    filled = [
        ring[np.minimum(np.arange(max(len(ring), _RING_VERTICES)), len(ring) - 1)]
        for ring in rings
        if len(ring)
    ]
    return shapely.Polygon(filled[0], filled[1:])
