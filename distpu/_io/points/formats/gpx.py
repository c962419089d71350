"""GPX 1.0 and 1.1: the waypoints, routes and tracks of a GPS receiver or a chart plotter.

| the file holds | what becomes of it |
|---|---|
| `wpt`, `rtept`, `trkpt` | points, from all three unless `layer` picks one. A track is readings, not a line |
| a depth in a point's extensions | z, if any point has one; `ele` is then the antenna's height |
| `ele` | z, in metres, if no point has a depth |
| a point without the z in use, or with one of Garmin's marks for none | counted |
| an `ele` of 0 | checked as a placeholder, since programs write it for a point that was drawn on a map |
| a track point with a depth of 0 | counted: the sounder had lost the bottom |
| `fix` | "none" is counted. So is "2d" where z is `ele`, since such a fix measures no height |
| Garmin's `rpt`, which shapes a route | counted: it has no height |
| any other element of a point | a column, for `z`, `line` or `uncertainty`. `ogr:level` is named ogr_level |
| `metadata`, `bounds`, and the names of tracks and routes | no data |

Layers and columns have the names that GDAL gives them.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distpu._errors import InputError
from distpu._io.points.files import File
from distpu._io.points.formats.batches import ROW, Batch, open_batches
from distpu._io.points.layers import pick_layer
from distpu._io.points.parsing.columns import Column, find_column
from distpu._io.points.parsing.geometry import GEOMETRY, with_crs
from distpu._io.points.parsing.xml_stream import Element, elements_of, number_in
from distpu._io.points.source import PointSource
from distpu._options import ReadOptions
from distpu._wording import spell

MAX_BYTES = 2 * 10**9  # about ten million points
_POINTS_PER_BATCH = 50_000
_LAYERS = {
    "waypoints": "wpt",
    "routes": "rtept",
    "tracks": "trkpt",
    "route_points": "rtept",
    "track_points": "trkpt",
}
_KINDS = {"wpt": "waypoints", "rtept": "route points", "trkpt": "track points"}
_ELEVATION, _DEPTH = "ele", "depth"
_DEPTH_TAGS = frozenset({"depth", "waterdepth", "water_depth"})
_HUMMINBIRD = "humminbird.com"  # the namespace whose depths are in centimetres
_NO_VALUE = 1e24  # Garmin writes 1e25, in single precision, for a value that it lacks
# Garmin's handhelds store elevations in steps of 0.48 m. This is the step nearest to 0, and they give it to
# a waypoint that was typed in.
_GARMIN_ZERO = -0.11438
_NOT_A_NUMBER = "height or depth that is not a number"


class _Point(NamedTuple):
    tag: str
    longitude: float
    latitude: float
    fields: dict[str, Any]  # text, except for the depth and the numbers of its track
    shaping_points: int  # how many of Garmin's `rpt` elements it holds


@dataclass
class _Contents:
    """What the points of the chosen layers hold."""

    points: int = 0
    with_elevation: int = 0
    with_depth: int = 0
    examples: dict[str, Any] = field(default_factory=dict)  # the first value of each field


def _points_of(file: File) -> Iterator[_Point]:
    ended = Counter[str]()  # counts the tracks and routes so far, and the segments of this track
    in_centimetres: set[str] | None = None
    for element in elements_of(file, "gpx", MAX_BYTES, records=_KINDS):
        if element.tag not in _KINDS:
            ended[element.tag] += 1
            if element.tag == "trk":
                ended["trkseg"] = 0
            continue
        if in_centimetres is None:
            in_centimetres = _humminbird_depths(element)
        fields: dict[str, Any] = {}
        shaping_points = 0
        for part in element.descendants():
            shaping_points += part.tag == "rpt"
            if not part.text:
                continue
            # A standard element has the same namespace prefix as its point.
            is_standard = part.name.removesuffix(part.tag) == element.name.removesuffix(element.tag)
            if not (is_standard and part.tag.lower() == _DEPTH):
                column = part.tag if is_standard else part.name.replace(":", "_")
                fields.setdefault(column, part.text)
            if part.tag.lower() in _DEPTH_TAGS:
                units_per_metre = 100 if part.name in in_centimetres else 1
                fields[_DEPTH] = number_in(part.text) / units_per_metre
        if element.tag == "trkpt":
            fields |= {"track_fid": ended["trk"], "track_seg_id": ended["trkseg"]}
        elif element.tag == "rtept":
            fields["route_fid"] = ended["rte"]
        longitude, latitude = (number_in(element.attributes.get(name)) for name in ("lon", "lat"))
        yield _Point(element.tag, longitude, latitude, fields, shaping_points)


def _humminbird_depths(point: Element) -> set[str]:
    """Give the names, with their prefixes, that Humminbird's depth element has in this file."""
    return {
        f"{name.removeprefix('xmlns:')}:depth"
        for element in point.ancestors()
        for name, value in element.attributes.items()
        if name.startswith("xmlns:") and _HUMMINBIRD in value
    }


def _value_of(point: _Point, name: str) -> float:
    """Give the point's depth if `name` asks for it, or else its elevation. Give NaN if it has none."""
    value = point.fields.get(_DEPTH, math.nan) if name == _DEPTH else number_in(point.fields.get(_ELEVATION))
    if point.tag != "trkpt" and math.isclose(value, _GARMIN_ZERO, abs_tol=1e-5):
        return math.nan
    return value if abs(value) < _NO_VALUE else math.nan


def _why_skipped(point: _Point, z: str) -> str | None:
    fix = point.fields.get("fix", "").lower()
    if fix == "none":
        return "point without a fix"
    if z not in (_ELEVATION, _DEPTH, GEOMETRY["z"]):
        return None if z in point.fields else f"point without {z}"
    name = _DEPTH if z == _DEPTH else _ELEVATION
    value = _value_of(point, name)
    if math.isnan(value):
        written = point.fields.get(name)
        if written is not None and math.isnan(number_in(str(written))):
            return _NOT_A_NUMBER
        return "point without a depth" if name == _DEPTH else "point without an elevation"
    if name == _DEPTH and value == 0 and point.tag == "trkpt":
        return "depth of 0, which is no reading"
    if name == _ELEVATION and fix == "2d":
        return "2D fix, which measures no height"
    return None


def _batches(file: File, tags: frozenset[str], names: list[str], z: str | None) -> Iterator[Batch]:
    """Yield the points that have these tags.

    A point without a value in the column `z` is skipped. If `z` is None, no value is needed.
    """
    kept: dict[int, _Point] = {}  # by number
    skipped = Counter[str]()
    for number, point in enumerate(_points_of(file), 1):
        skipped["point that only shapes a route"] += point.shaping_points
        if point.tag not in tags:
            skipped[f"{_KINDS[point.tag]}, which are another layer"] += 1
        elif z is not None and (reason := _why_skipped(point, z)):
            skipped[reason] += 1
        else:
            kept[number] = point
        if len(kept) == _POINTS_PER_BATCH:
            yield _batch_of(kept, names, skipped)
            kept, skipped = {}, Counter()
    yield _batch_of(kept, names, skipped)


def _batch_of(kept: dict[int, _Point], names: list[str], skipped: Counter[str]) -> Batch:
    points = kept.values()
    columns: dict[str, Any] = {}
    for name in names:
        if name == GEOMETRY["x"]:
            columns[name] = np.array([point.longitude for point in points], float)
        elif name == GEOMETRY["y"]:
            columns[name] = np.array([point.latitude for point in points], float)
        elif name in (_ELEVATION, _DEPTH, GEOMETRY["z"]):
            columns[name] = np.array([_value_of(point, name) for point in points], float)
        else:
            values = (point.fields.get(name) for point in points)
            columns[name] = pa.array([None if value is None else str(value) for value in values], pa.string())
    columns[ROW] = np.array(list(kept), np.uint32)
    used = Counter(_KINDS[point.tag] for point in points)
    return Batch(columns, skipped, used, warn_of=frozenset({_NOT_A_NUMBER}) & set(+skipped))


def _contents_of(file: File, tags: frozenset[str]) -> _Contents:
    contents = _Contents()
    for point in _points_of(file):
        if point.tag not in tags:
            continue
        contents.points += 1
        contents.examples = point.fields | contents.examples
        # A device that measures no depth or no height may write 0 for every point.
        contents.with_elevation += abs(_value_of(point, _ELEVATION)) > 0
        contents.with_depth += abs(_value_of(point, _DEPTH)) > 0
    return contents


def _choose_z(contents: _Contents, names: list[str], options: ReadOptions, label: str) -> str | None:
    if options.z is not None:
        return names[find_column([Column(name, True) for name in names], options.z, "z", label)]
    if contents.with_depth:
        return _DEPTH
    if contents.with_elevation:
        return _ELEVATION
    if options.heights != "required":
        return None
    numeric = [name for name, value in contents.examples.items() if math.isfinite(number_in(str(value)))]
    numeric = [name for name in numeric if name not in ("track_fid", "track_seg_id", "route_fid")]
    remedy = "Export it with elevations or depths."
    if numeric:
        remedy = f"If one of these holds them, choose it with {spell('z')}: {', '.join(numeric[:20])}."
    raise InputError(
        f"{label} has no heights: none of its {contents.points:,} points has an elevation or a depth other "
        f"than 0. {remedy}"
    )


def open_gpx(file: File, options: ReadOptions) -> PointSource:
    tags = frozenset(_KINDS)
    layer = None
    if options.layer is not None:
        layer = pick_layer(list(_LAYERS), [], options.layer, file.label, "layer")
        tags = frozenset({_LAYERS[layer]})
    contents = _contents_of(file, tags)
    if not contents.points:
        subject = file.label if layer is None else f"Layer {layer!r} of {file.label}"
        raise InputError(f"{subject} holds no points. Check the file.")

    names = [*contents.examples, *GEOMETRY.values()]
    z = _choose_z(contents, names, options, file.label)
    if z is None:
        options = replace(options, heights="ignored")
    if z != GEOMETRY["z"]:
        names.remove(GEOMETRY["z"])  # It is only another name for the elevation.
    reader = partial(_batches, file, tags, names, z if options.heights == "required" else None)
    # A depth that GDAL wrote is a field of some layer, and may be in any unit.
    is_from_gdal = any(name.lower() == "ogr_depth" for name in names)
    units = {_ELEVATION: "m", _DEPTH: None if is_from_gdal else "m"}
    places = {role: GEOMETRY[role] for role in "xy"}
    source = open_batches(
        [reader], file.label, replace(options, z=z), places, units, zero_is_default=z == _ELEVATION
    )

    if options.z is None and z == _DEPTH and contents.with_elevation:
        message = (
            f"In {file.label}, {contents.with_depth:,} of {contents.points:,} points have a depth, and that "
            f"is z. {spell('z', _ELEVATION)} takes their elevations instead."
        )
        is_doubtful = 2 * contents.with_depth < contents.with_elevation
        if is_doubtful:
            source.warnings.append(message)
        else:
            source.notes.append(message)
    return with_crs(source, "EPSG:4326", options, file.label).taking("layer")
