"""Tables that have a column of geometry, whose coordinates become three more columns.

| geometry | becomes |
|---|---|
| points | points |
| lines, and the outlines of polygons | lines with a height all along them, from the geometry or a field |
| TINs, polyhedral surfaces, multipatches, and polygons that are all 3D triangles | faces |
| vertical faces; features without geometry | counted |
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distpu._errors import InputError, require
from distpu._geo.crs import declared_crs
from distpu._geo.units import ZAxis
from distpu._io.points.parsing.arrow import convert_arrow, describe_arrow
from distpu._io.points.parsing.column_names import meaning
from distpu._io.points.parsing.columns import Choice, Column, choose_columns, list_columns
from distpu._io.points.parsing.faces import UPRIGHT, are_triangles, are_upright, first_of_each, triangles_of
from distpu._io.points.parsing.wkb import Geometries, from_wkb, simple_parts
from distpu._io.points.source import Columns, PointSource
from distpu._options import ReadOptions
from distpu._wording import spell

GEOMETRY = {"x": "geometry x", "y": "geometry y", "z": "geometry z"}
# The fields that ArcGIS, GRASS and conversions from CAD add by themselves. A shapefile cuts names short.
_BOOKKEEPING = re.compile(
    r"shape_+(len|leng|length|area|le_\d|ar_\d)|entityhand(le)?|handle|paperspace|cat|gid|ogc_fid",
    re.IGNORECASE,
)


class GeometryColumn(NamedTuple):
    name: str
    crs: Any


def geometry_column(schema: pa.Schema) -> GeometryColumn | None:
    """Give the column of geometry that GeoParquet's or GeoArrow's metadata declares, if any."""
    if described := (schema.metadata or {}).get(b"geo"):
        geo = json.loads(described)
        if (name := geo["primary_column"]) in schema.names:
            return GeometryColumn(name, geo["columns"][name].get("crs", "OGC:CRS84"))
    for column in schema:
        metadata = column.metadata or {}
        extension = getattr(
            column.type, "extension_name", metadata.get(b"ARROW:extension:name", b"").decode()
        )
        if extension.startswith("geoarrow."):
            serialise = getattr(column.type, "__arrow_ext_serialize__", None)
            described = serialise() if serialise else metadata.get(b"ARROW:extension:metadata")
            return GeometryColumn(column.name, json.loads(described or "{}").get("crs"))
    return None


def shapes_in(column: Any, label: str) -> Geometries:
    """Give shapely geometries from an Arrow column of WKB, or of GeoArrow's own points."""
    shapely = require("shapely", "vector", f"Reading the geometry of {label}")
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    column = getattr(column, "storage", column)
    if pa.types.is_struct(column.type):
        axes = [axis for field, axis in zip(column.type, column.flatten(), strict=True) if field.name != "m"]
        return Geometries(shapely.points(*(axis.to_numpy(zero_copy_only=False) for axis in axes)))
    if pa.types.is_fixed_size_list(column.type):
        width = 2 if column.type.value_field.name == "xym" else min(column.type.list_size, 3)
        return Geometries(shapely.points([(row or [math.nan] * 3)[:width] for row in column.to_pylist()]))
    if pa.types.is_nested(column.type):
        raise InputError(
            f"{label} holds GeoArrow geometry other than points. Save it with WKB as its encoding."
        )
    return from_wkb(column.cast(pa.large_binary()).to_numpy(zero_copy_only=False))


class Outlines(NamedTuple):
    """How the vertices of some features are joined."""

    path: np.ndarray  # the line or ring of each vertex; -1 for a point
    is_corner: np.ndarray  # whether each vertex belongs to a surface
    faces: np.ndarray
    upright: int  # how many faces are left out, since they cover no ground


class Vertices(NamedTuple):
    """Some features, with a row for each of their vertices."""

    columns: dict[str, Any]  # Arrow arrays, by name
    owners: np.ndarray  # each row's feature, counted from 0
    empty: int  # how many features have no vertex
    outlines: Outlines | None = None  # None if all are points

    def for_table(
        self, names: Mapping[str, str], options: ReadOptions, label: str, before: int = 0
    ) -> dict[str, Any]:
        """Give the columns that `names` has for each role, as `make_table` takes them.

        `before` is the number of features before these.
        """
        chosen = {role: self.columns[name] for role, name in names.items()}
        arrays: dict[str, Any] = convert_arrow(chosen, options, label, before)
        arrays["row"] = before + 1 + self.owners
        if self.outlines is None or not _are_placed_by_geometry(names):
            return arrays
        # A table that is only to be sampled keeps a row for every vertex, as `whole` has.
        if not self._gives_faces(names) or options.heights != "required":
            return arrays | {"path": self.outlines.path}
        arrays["path"] = np.where(self.outlines.is_corner, -1, self.outlines.path)
        rows = self._rows_beside_faces(np.column_stack([arrays[role] for role in "xyz"]))
        return {role: values.take(rows) for role, values in arrays.items()} | {"faces": self.outlines.faces}

    def skipped(self, names: Mapping[str, str]) -> dict[str, int]:
        """Count what `for_table` leaves out, by reason."""
        if self.outlines is not None and self._gives_faces(names):
            return {"no geometry": self.empty, UPRIGHT: self.outlines.upright}
        return {"no geometry": self.empty}

    def used(self, names: Mapping[str, str], place: str = "") -> dict[str, int]:
        """Count what `for_table` takes its rows from. `place` is a text such as " in layer 'contours'"."""
        if self.outlines is None or not _are_placed_by_geometry(names):
            return {f"points{place}": len(self.owners)}
        path, faces = self.outlines.path, 0
        if self._gives_faces(names):
            path, faces = path[~self.outlines.is_corner], len(self.outlines.faces)
        return {
            f"points{place}": int(np.sum(path < 0)),
            f"lines{place}": len(np.unique(path[path >= 0])),
            f"faces{place}": faces,
        }

    def whole(self, before: int) -> Columns:
        """Give every column, with a row for each vertex. `before` is the number of features before these."""
        values = [column.to_pylist() for column in self.columns.values()]
        return Columns(list(self.columns), values, before + 1 + self.owners)

    def _gives_faces(self, names: Mapping[str, str]) -> bool:
        has_surface = self.outlines is not None and self.outlines.is_corner.any()
        return bool(has_surface) and _are_placed_by_geometry(names) and names.get("z") == GEOMETRY["z"]

    def _rows_beside_faces(self, xyz: np.ndarray) -> np.ndarray:
        """Give the rows of points and lines, and one row for each distinct corner of the faces."""
        assert self.outlines is not None
        corners = np.flatnonzero(self.outlines.is_corner)
        corners = corners[first_of_each(xyz[corners])]
        if self.outlines.upright:
            # The foot of a wall is no point of the surface, unless a face that is kept has it too.
            kept = self.outlines.faces.reshape(-1, 3)
            new = first_of_each(np.vstack([kept, xyz[corners]])) - len(kept)
            corners = np.delete(corners, new[new >= 0])
        return np.union1d(np.flatnonzero(~self.outlines.is_corner), corners)


def _are_placed_by_geometry(names: Mapping[str, str]) -> bool:
    return (names["x"], names["y"]) == (GEOMETRY["x"], GEOMETRY["y"])


def with_coordinates(fields: Mapping[str, Any], geometries: Geometries) -> Vertices:
    """Give a row for each vertex of the geometries, with its x, y and z and its feature's fields."""
    import shapely

    shapes = geometries.shapes
    xyz, owners = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    table = {name: column.take(owners) for name, column in fields.items()}
    table |= {name: pa.array(values) for name, values in zip(GEOMETRY.values(), xyz.T, strict=True)}
    empty = int(np.sum(shapely.get_num_coordinates(shapes) == 0))
    has_lines = (shapely.get_dimensions(shapes) > 0).any()
    return Vertices(table, owners, empty, _outlines_of(geometries) if has_lines else None)


def _outlines_of(geometries: Geometries) -> Outlines:
    import shapely

    parts, owners = simple_parts(geometries.shapes)
    dimensions = shapely.get_dimensions(parts)
    is_polygon = dimensions == 2
    is_face = is_polygon & shapely.has_z(parts)
    if not are_triangles(parts[is_polygon]).all():
        is_face &= False if geometries.is_surface is None else geometries.is_surface[owners]
    faces, polygon_numbers = triangles_of(parts[is_face])
    is_kept = ~are_upright(faces)
    upright = int(is_face.sum()) - len(np.unique(polygon_numbers[is_kept]))

    # A path starts with each part, and with each hole of a polygon.
    sizes = shapely.get_num_coordinates(parts)
    starts = np.cumsum(sizes) - sizes
    is_start = np.zeros(sizes.sum(), bool)
    is_start[starts] = True
    for number in np.flatnonzero(shapely.get_num_interior_rings(parts)):
        ring_sizes = shapely.get_num_coordinates(shapely.get_rings(parts[number]))
        is_start[starts[number] + (np.cumsum(ring_sizes) - ring_sizes)[ring_sizes > 0]] = True
    path = np.where(np.repeat(dimensions == 0, sizes), -1, np.cumsum(is_start))
    return Outlines(path, np.repeat(is_face, sizes), faces[is_kept], upright)


def choose_with_geometry(head: Mapping[str, Any], options: ReadOptions, label: str) -> Choice:
    """Choose the column for each role, from the first rows that `with_coordinates` gives."""
    # Many programs write a height of zero into every point and keep the real one in a field.
    has_no_field = len(head) == len(GEOMETRY)
    has_heights = has_geometry_heights(head) or (has_no_field and np.isfinite(head[GEOMETRY["z"]]).any())
    defaults = {role: name for role, name in GEOMETRY.items() if role != "z" or has_heights}
    wanted: dict[str, Any] = {role: name for role, name in defaults.items() if getattr(options, role) is None}
    columns = describe_fields(head, options)
    is_z_open = options.z is None and options.heights == "required" and not has_heights
    if is_z_open and not any(map(may_be_z, columns)):
        raise InputError(
            f"{label} has no heights: its geometry is flat, and no field holds any. Its fields are: "
            f"{list_columns(columns) or 'none'}. Export it in 3D, or name the field with {spell('z')}."
        )
    columns += [describe_arrow(name, head[name], options) for name in GEOMETRY.values()]
    columns[-1] = replace(columns[-1], is_numeric=bool(has_heights))
    choice = choose_columns(columns, replace(options, **wanted), label)
    if choice.descriptions.get("z") == GEOMETRY["z"]:
        choice.z_axis = ZAxis()  # the column's name is no name for what it measures
    return choice


def has_geometry_heights(head: Mapping[str, Any]) -> bool:
    return bool(np.nan_to_num(np.asarray(head[GEOMETRY["z"]])).any())


def describe_fields(head: Mapping[str, Any], options: ReadOptions) -> list[Column]:
    """Describe the columns other than the geometry's.

    Those that a program adds for its own use count as not numeric.
    """
    columns = [describe_arrow(name, head[name], options) for name in head if name not in GEOMETRY.values()]
    return [
        replace(column, is_numeric=False) if _BOOKKEEPING.fullmatch(column.name or "") else column
        for column in columns
    ]


def may_be_z(column: Column) -> bool:
    named = meaning(column.name)
    return named in ("z", "z?") or (column.is_numeric and named not in ("label", "x", "y", "lon", "lat"))


def with_crs(source: PointSource, declared: Any, options: ReadOptions, label: str) -> PointSource:
    """Give the source with the geometry's CRS, unless its x and y come from fields."""
    if not _are_placed_by_geometry(source.columns):
        return source
    crs = declared_crs(declared, label, options.crs is not None)
    # The CRS's vertical axis is that of a field too, if the field is named as a height.
    z = source.columns.get("z")
    if z == GEOMETRY["z"]:
        return replace(source, crs=crs, z_axis=ZAxis.of_crs(crs))
    if meaning(z) == "z":
        return replace(source, crs=crs, z_axis=source.z_axis.over(ZAxis.of_crs(crs)))
    return replace(source, crs=crs)


def arrow_columns(table: Any, geometry: str | None, label: str) -> Vertices:
    """Do as `with_coordinates` does, for an Arrow table that may have a column of geometry."""
    columns = dict(zip(table.schema.names, table.columns, strict=True))
    if geometry is None:
        return Vertices(columns, np.arange(len(table)), 0)
    shapes = shapes_in(columns.pop(geometry), label)
    return with_coordinates(columns, shapes)
