"""Reading polygons and lines from files, shapely geometries and GeoDataFrames.

| given as | used | left out, with a warning |
|---|---|---|
| clip, shore, water | polygons | lines |
| breaklines, barriers | lines, and the outlines of polygons | points |
| channel | polygons; or if there are none, lines | points |

A file must have one layer of that kind. Curves are replaced by short straight segments. Breaklines need
heights, and a file whose z is 0 throughout has none, since that is what programs write for a flat line. From
a DXF file, breaklines and barriers take the lines that `points/formats/dxf.py` would.
"""

from __future__ import annotations

import itertools
import os
import re
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from distpu._errors import InputError, require, warn
from distpu._geo.clip import Clip
from distpu._geo.conversion import Conversion, Frame, conversion_between
from distpu._geo.crs import declared_crs, parse_crs, same_crs
from distpu._geo.shapes import Shape, check_heights_agree
from distpu._geo.units import ZAxis
from distpu._io.locations import absolute, exists, is_remote, local_copy, local_layer
from distpu._io.ogr import crs_of_layer, opening_layers
from distpu._io.points.files import find_files
from distpu._io.points.parsing.wkb import from_wkb, simple_parts
from distpu._io.points.source import check_limit
from distpu._wording import counted, figure, spell

if TYPE_CHECKING:
    from pyproj import CRS

# Shapes are held in memory whole. The world's coastlines at full resolution have about half as many vertices.
MAX_VERTICES = 20_000_000
MAX_BYTES = 2 * 10**9
_TOO_LARGE = "Cut it to the survey's region, or simplify it."
_FEATURES_PER_BATCH = 1000
_NAME_FIELDS = ("name", "label", "title")
_SEGMENTS_PER_SHAPE = 1000  # before a conversion, a flat shape's edges are cut into at least so many in all
_MOST_DEGREES = (361, 91)  # of longitude and of latitude, with one to spare


def open_clip(source: Any, crs: CRS | None) -> Clip:
    """Read the polygon that clips a grid in `crs`. A polygon that declares no CRS shares the grid's."""
    geometries, declared, label = _read("clip", source, crs)
    declared = crs if declared is None or crs is None or same_crs(declared, crs) else declared
    import shapely

    polygon = shapely.union_all(_polygons(shapely.make_valid(shapely.force_2d(geometries)), label))
    return Clip(shapely.to_wkb(polygon), declared, crs)


def open_polygons(source: Any, frame: Frame) -> tuple[list[Any], list[str]]:
    """Give a polygon for each feature, in this frame, and their names if they have any.

    A feature that encloses nothing is refused, so that none is missed.
    """
    fields: dict[str, list[Any]] = {}
    geometries, declared, label = _read("within", source, frame.crs, fields)
    conversion = conversion_between(Frame(declared), Frame(frame.crs), label)
    import shapely

    _polygons(geometries, label, may_be_flat=True)  # raises if there is none
    polygons = []
    for number, geometry in enumerate(shapely.force_2d(geometries), 1):
        feature = f"Feature {number} of {label}"
        parts = _polygons(shapely.make_valid(np.array([geometry], object)), feature)
        if shapely.is_valid_reason(geometry).startswith("Self-intersection"):
            warn(f"{feature} crosses itself. Each of its loops is counted.")
        polygons.append(_converted_area(shapely.union_all(parts), conversion, feature))
    return polygons, _names_in(fields)


def _names_in(fields: dict[str, list[Any]]) -> list[str]:
    """Choose the field that is called a name, or else the only one that holds text."""
    by_name = {name.casefold(): values for name, values in fields.items()}
    texts = [values for values in fields.values() if any(isinstance(value, str) for value in values)]
    called = [by_name[name] for name in _NAME_FIELDS if name in by_name]
    chosen = []
    if called:
        chosen = called[0]
    elif len(texts) == 1:
        chosen = texts[0]
    names = ["" if value is None or value != value else str(value) for value in chosen]  # NaN != NaN
    return names if any(names) else []


class OpenedShape(NamedTuple):
    shape: Shape
    conversion: Conversion
    shifts: list[float]  # the range of any shift of datum


def open_shape(option: str, source: Any, frame: Frame) -> OpenedShape:
    """Read the shore, water, a channel, breaklines, barriers or a source's polygon, in the job's frame."""
    geometries, declared, label = _read(option, source, frame.crs)
    if option == "water":
        return _open_water(geometries, declared, label, frame, isinstance(source, str | os.PathLike))
    own = Frame(declared, ZAxis.of_crs(declared) if option == "breaklines" else ZAxis())
    conversion = conversion_between(own, frame, label)
    import shapely

    has_polygons = (shapely.get_dimensions(simple_parts(geometries)[0]) == 2).any()
    if option in ("shore", "within") or (option == "channel" and has_polygons):
        parts = _polygons(shapely.force_2d(geometries), label, may_be_flat=True)
        for reason in shapely.is_valid_reason(parts):
            # A ring that only touches itself is how many programs write an island at the shore.
            if reason.startswith("Self-intersection"):
                place = reason.partition("[")[2].rstrip("]").replace(" ", ", ")
                raise InputError(f"{label} crosses itself at ({place}). Mend the outline there.")
        parts = _polygons(parts if shapely.is_valid(parts).all() else shapely.make_valid(parts), label)
        geometry = parts[0] if len(parts) == 1 else shapely.union_all(parts)
    else:
        parts, _ = simple_parts(geometries)
        lines = np.r_[parts[shapely.get_dimensions(parts) == 1], shapely.get_rings(parts)]
        lines = lines[shapely.length(lines) > 0]
        if not len(lines):
            raise InputError(f"{label} holds no line. Give lines, or polygons for their outlines.")
        vertices, line = shapely.get_coordinates(lines, include_z=option == "breaklines", return_index=True)
        lines = shapely.linestrings(vertices, indices=line)
        if option == "breaklines":
            if isinstance(source, str | os.PathLike):
                lines = _without_default_zeros(lines, label, _is_drawing(os.fspath(source)))
            check_heights_agree(lines, label)
        geometry = shapely.multilinestrings(lines)
        if option == "channel":  # a centreline may be drawn in many pieces
            geometry = shapely.line_merge(geometry)
    converted = _converted(geometry, conversion, label)
    before, after = (shapely.get_coordinates(each, include_z=True)[:, 2] for each in (geometry, converted))
    return OpenedShape(
        Shape(option, shapely.to_wkb(converted)), conversion, conversion.shift_range(before, after)
    )


def _open_water(
    geometries: np.ndarray, declared: CRS | None, label: str, frame: Frame, is_file: bool
) -> OpenedShape:
    """Give a collection of valid polygons, of which some may have heights.

    In a file, a polygon whose z is 0 throughout has none. The sea still gets its level from the points.
    """
    import shapely

    polygons = _polygons(geometries, label, may_be_flat=True)
    vertices, owners = shapely.get_coordinates(polygons, include_z=True, return_index=True)
    heights = vertices[:, 2]
    has_heights = np.bincount(owners, ~np.isfinite(heights), len(polygons)) == 0
    if is_file:
        has_heights &= np.bincount(owners, heights != 0, len(polygons)) > 0
    polygons[~has_heights] = shapely.force_2d(polygons[~has_heights])
    is_valid = shapely.is_valid(polygons)
    polygons[~is_valid] = shapely.make_valid(polygons[~is_valid])
    polygons = _polygons(polygons, label)

    own = Frame(declared, ZAxis.of_crs(declared) if has_heights.any() else ZAxis())
    conversion = conversion_between(own, frame, label)
    converted = np.array([_converted(polygon, conversion, label) for polygon in polygons], object)
    before, after = (
        shapely.get_coordinates(each[shapely.has_z(each)], include_z=True)[:, 2]
        for each in (polygons, converted)
    )
    shape = Shape("water", shapely.to_wkb(shapely.geometrycollections(converted)))
    return OpenedShape(shape, conversion, conversion.shift_range(before, after))


def _without_default_zeros(lines: np.ndarray, label: str, is_drawing: bool) -> np.ndarray:
    """Deal with a file's breaklines that lie at exactly 0, which may mean that they have no heights.

    Such lines are left out of a drawing, and cause a warning in any other file. This is only for files: in
    geometry that is passed from Python, a 0 is a true height.
    """
    import shapely

    vertices, line = shapely.get_coordinates(lines, include_z=True, return_index=True)
    heights = vertices[:, 2]
    if not heights.any():
        raise InputError(
            f"{label} has no heights: its z is 0 throughout. Give 3D lines, or use it as "
            f"{spell('barriers')}. A waterline that truly lies at 0 can be the outline of {spell('shore')}."
        )
    is_at_zero = np.bincount(line, heights != 0) == 0
    others = heights[~is_at_zero[line]]
    # A line at 0 stands apart if it is farther from all the other heights than they are from each other.
    if not (is_at_zero.any() and np.abs(others).min() > np.ptp(others)):
        return lines
    message = (
        f"{label} has {counted(int(is_at_zero.sum()), 'line')} at exactly 0, apart from the others at "
        f"{figure(others.min())} to {figure(others.max())}."
    )
    if is_drawing:
        warn(f"{message} In a drawing that means no height, so they are left out.")
        return lines[~is_at_zero]
    warn(f"{message} If they have no heights, move them to {spell('barriers')}.")
    return lines


def _converted(geometry: Any, conversion: Conversion, label: str) -> Any:
    """Convert a geometry's positions, and its heights if it has any."""
    import shapely

    source, target = conversion.source.crs, conversion.target.crs

    def convert(vertices: np.ndarray) -> np.ndarray:
        x, y, *heights = (conversion.vertices if geometry.has_z else conversion.positions)(vertices).T
        if not (np.isfinite(x) & np.isfinite(y)).all():
            raise InputError(
                f"{label} reaches beyond the grid's coordinate system. Cut it to the survey's region."
            )
        if source and target and target.is_geographic and not source.is_geographic:
            x = x - 360 * np.rint((x - x[0]) / 360)  # keeps the shape in one piece across 180°
        return np.column_stack([x, y, *heights])

    if conversion.keeps_numbers and not conversion.reprojects:
        return geometry
    if not geometry.has_z:  # a long edge is straight only in its own system
        geometry = shapely.segmentize(geometry, geometry.length / _SEGMENTS_PER_SHAPE)
    return shapely.transform(geometry, convert, include_z=geometry.has_z)


def _converted_area(area: Any, conversion: Conversion, label: str) -> Any:
    """Convert polygons so that they enclose the same ground, even round a pole or across 180°."""
    import shapely

    if not conversion.reprojects:
        return _converted(area, conversion, label)

    def enclosed_by(ring: Any) -> Any:
        outline = shapely.get_coordinates(_converted(ring, conversion, label))
        if conversion.target.is_geographic:
            outline[:, 0] = np.unwrap(outline[:, 0], period=360)
            if abs(outline[-1, 0] - outline[0, 0]) > 180:  # it goes round a pole, which closes it
                pole = np.copysign(90, outline[:, 1].mean())
                outline = np.vstack([outline, [outline[-1, 0], pole], [outline[0, 0], pole]])
        parts = shapely.get_parts(shapely.make_valid(shapely.Polygon(outline)))
        return shapely.union_all(parts[shapely.area(parts) > 0])

    converted = []
    for polygon in shapely.get_parts(area):
        inside, *holes = map(enclosed_by, shapely.get_rings(polygon))
        # On longitudes, a hole may have come out a whole turn from its polygon.
        shifts = (-360, 0, 360) if conversion.target.is_geographic else (0,)
        for hole, shift in itertools.product(holes, shifts):
            inside = inside.difference(shapely.transform(hole, lambda xy, x=shift: xy + np.array([x, 0])))
        converted.append(inside)
    return shapely.union_all(converted)


def _polygons(geometries: Any, label: str, may_be_flat: bool = False) -> np.ndarray:
    """Give the single polygons among the geometries. Those with no area are kept only if `may_be_flat`."""
    import shapely

    parts, _ = simple_parts(geometries)
    # A figure of eight may have no area. A caller keeps it in order to say that it crosses itself.
    parts = parts[(shapely.get_dimensions(parts) == 2) & (may_be_flat | (shapely.area(parts) > 0))]
    if not len(parts):
        raise InputError(f"{label} holds no polygon. Points and lines enclose nothing: give polygons.")
    return parts


def _read(
    option: str, source: Any, crs: CRS | None, fields: dict[str, list[Any]] | None = None
) -> tuple[np.ndarray, CRS | None, str]:
    """Give the geometries, the CRS that they declare, if any, and a label for messages.

    `crs` is the job's. The features' attributes are entered in `fields`, if that is given.
    """
    shapely = require("shapely", "vector", spell(option))
    declared = None
    wants_polygons = option not in ("breaklines", "barriers", "channel")
    kind = source.geom_type if isinstance(source, shapely.Geometry) else type(source).__name__
    label = f"{spell(option)} ({kind})"
    if isinstance(source, str | os.PathLike):
        label = f"{spell(option)} {os.fspath(source)}"
        source, declared = _read_file(os.fspath(source), label, wants_polygons, fields)
    elif hasattr(source, "geometry") and hasattr(source, "crs"):
        if fields is not None and hasattr(source, "columns"):
            fields.update({str(name): source[name].tolist() for name in source.columns})
        source, declared = source.geometry.to_numpy(), parse_crs(source.crs, f"In {label},")
    elif isinstance(source, shapely.Geometry):
        source = [source]
    elif not (
        isinstance(source, list | tuple | np.ndarray)
        and all(isinstance(each, shapely.Geometry) for each in source)
    ):
        kind = "polygon" if wants_polygons else "line"
        raise InputError(
            f"{spell(option)} is a {type(source).__name__}. Give a {kind} file or a shapely {kind}, or a "
            "GeoDataFrame."
        )
    geometries = np.array(source, object)
    check_limit(
        int(shapely.get_num_coordinates(geometries).sum()), MAX_VERTICES, "vertices", label, _TOO_LARGE
    )
    _warn_of_other_kinds(geometries, label, wants_polygons)
    vertices = np.abs(shapely.get_coordinates(geometries))
    if not np.isfinite(vertices).all():
        raise InputError(f"{label} has a vertex that is not a number. Remove it.")
    if declared is not None and declared.is_geographic and (vertices > _MOST_DEGREES).any():
        # GeoJSON claims to be in degrees unless it says otherwise.
        if crs is not None:
            warn(f"{label} cannot be in degrees, so it is taken to be in the grid's coordinates.")
        declared = None
    return geometries, declared, label


def _warn_of_other_kinds(geometries: np.ndarray, label: str, wants_polygons: bool) -> None:
    """Warn of geometries that will be left out, such as an island that is drawn as a line.

    If nothing is of the right kind, there is no warning, since the shape is refused later.
    """
    import shapely

    points, lines, polygons = np.bincount(shapely.get_dimensions(simple_parts(geometries)[0]), minlength=3)
    if wants_polygons and lines and polygons:
        warn(f"{label} has {counted(lines, 'line')} beside its polygons. Only the polygons are used.")
    if not wants_polygons and points and lines + polygons:
        warn(f"{label} has {counted(points, 'point')} beside its lines. Only the lines are used.")


def _is_drawing(location: str) -> bool:
    return location.lower().endswith(".dxf")


def _lines_of_drawing(location: str, label: str) -> list[Any]:
    require("ezdxf", "vector", f"Reading {label}")
    import shapely

    from distpu._io.points.parsing.dxf_drawing import Drawing
    from distpu._io.points.parsing.dxf_entities import LINES

    (file,) = find_files([location])
    figures = (entity.figure for entity in Drawing(file).entities())
    return [
        shapely.linestrings(vertices) for kind, vertices in figures if kind == LINES and len(vertices) > 1
    ]


def _read_layer(path: str, layer: str, label: str, fields: dict[str, list[Any]] | None) -> np.ndarray:
    """Read a layer in batches, so that one beyond the limit is refused before it fills the memory."""
    import shapely

    columns: list[str] | None = [] if fields is None else None
    settings = {"layer": layer, "columns": columns, "batch_size": _FEATURES_PER_BATCH, "use_pyarrow": True}
    parts, vertices = [np.empty(0, object)], 0
    with opening_layers(label) as pyogrio, pyogrio.open_arrow(path, **settings) as (meta, batches):
        for batch in batches:
            blobs = batch[meta["geometry_name"] or "wkb_geometry"].to_pylist()
            if fields is not None:
                for name in meta["fields"]:
                    fields.setdefault(name, []).extend(batch[name].to_pylist())
            parts.append(from_wkb(np.array(blobs, object)).shapes)
            vertices += int(shapely.get_num_coordinates(parts[-1]).sum())
            check_limit(vertices, MAX_VERTICES, "vertices or more", label, _TOO_LARGE)
    return np.concatenate(parts)


def _read_file(
    location: str, label: str, wants_polygons: bool, fields: dict[str, list[Any]] | None
) -> tuple[Any, CRS | None]:
    """Give the geometries of a file's one suitable layer, and the CRS that the file declares."""
    import shapely

    pyogrio = require("pyogrio", "vector", f"Reading {label}")
    if not exists(location):
        raise InputError(f"{label} does not exist. Check the path.")
    if _is_drawing(location) and not wants_polygons:
        return _lines_of_drawing(location, label), None
    local = local_layer(location)
    if not local.lower().endswith(".gpkg"):  # a GeoPackage's other layers may be of any size
        check_limit(Path(local).stat().st_size, MAX_BYTES, "bytes", label, _TOO_LARGE)
    if is_remote(location) and local.lower().endswith(".shp"):
        _fetch_sidecars(absolute(location), Path(local))
    try:
        with opening_layers(label):
            kinds = {name: kind for name, kind in pyogrio.list_layers(local) if kind and "Point" not in kind}
        lines = [name for name, kind in kinds.items() if "Line" in kind]
        others = [name for name in kinds if name not in lines]
        layers = others if wants_polygons else (lines or others)
        if len(layers) > 1:
            raise InputError(f"{label} has several layers ({', '.join(layers)}). Save one in its own file.")
        if not layers:
            return np.empty(0, object), None
        with opening_layers(label):
            declared = crs_of_layer(pyogrio.read_info(local, layer=layers[0]))
        return _read_layer(local, layers[0], label, fields), declared_crs(declared, label)
    except (
        pyogrio.errors.DataSourceError,
        pyogrio.errors.DataLayerError,
        shapely.errors.GEOSException,
        OSError,
    ) as error:
        raise InputError(
            f"{label} cannot be read as {'polygons' if wants_polygons else 'lines'}. Give a whole GeoJSON, "
            "GeoPackage or shapefile."
        ) from error


def _fetch_sidecars(url: str, local: Path) -> None:
    """Copy the files that go with a remote shapefile beside its `local` copy. Each gets the same query."""
    stem, extension, query = re.split(r"(\.shp)(?=\?|$)", url, maxsplit=1, flags=re.IGNORECASE)
    for own_extension in (".shx", ".dbf", ".prj"):
        sidecar = stem + (own_extension.upper() if extension.isupper() else own_extension) + query
        if exists(sidecar):
            shutil.copyfile(local_copy(sidecar), local.with_suffix(own_extension))
