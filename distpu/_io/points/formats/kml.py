"""KML 2.0 to 2.3 with Google's extensions, by itself or zipped as KMZ.

| the file holds | what becomes of it |
|---|---|
| `Folder`, `Document` | all are read, shown or hidden. `layer` picks one, with the folders in it |
| `Point`; the readings of a `Track` | points |
| `LineString`, `LinearRing`, the rings of a `Polygon` | lines, with a height all along them |
| polygons that are all triangles with altitudes, with no other lines | the faces of a TIN |
| `MultiGeometry`, `MultiTrack` | their parts |
| altitudes that are `absolute` | z, in metres above the EGM96 geoid, with any `altitudeOffset` |
| altitudes that are clamped, as they are by default | z, since GDAL and most receivers write heights so |
| clamped geometry that is all at 0 | counted with a warning, unless most of its kind have heights |
| altitudes relative to the ground or the sea floor | counted, unless `z` asks for "geometry z" |
| `ExtendedData`; a table of fields in the description | columns |
| a field that is named as a height or a depth | z, if most of the geometry has no heights |
| a placemark's name, description and folder | columns, from which `z` can take a level such as "145 m" |
| `Model`, overlays, tours, `Update` | counted |
| `NetworkLink` | followed to another file of the same KMZ; any other is counted, with a warning |
| styles, views, regions, times | no data |

Layers and columns have the names that GDAL gives them.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distpu._errors import InputError
from distpu._geo.units import ZAxis, metres_in, unit_of
from distpu._io.points.files import File
from distpu._io.points.formats.batches import ROW, Batch, open_batches
from distpu._io.points.formats.kml_placemarks import (
    ABSOLUTE,
    CLAMPED,
    DESCRIPTION,
    FACES,
    FOLDER,
    LINES,
    LINK,
    NAME,
    POINTS,
    RELATIVE,
    UNLINKED,
    Placemark,
    Shape,
    placemarks_of,
)
from distpu._io.points.layers import pick_layer
from distpu._io.points.parsing.column_names import meaning, names_depth, split_name
from distpu._io.points.parsing.columns import Column, find_column
from distpu._io.points.parsing.faces import UPRIGHT, are_upright, first_of_each
from distpu._io.points.parsing.geometry import GEOMETRY, with_crs
from distpu._io.points.source import POINTS_PER_PIECE, PointSource
from distpu._options import ReadOptions
from distpu._wording import spell

_ALTITUDE = GEOMETRY["z"]
_LABELS = (NAME, DESCRIPTION, FOLDER)  # free text, and so never z unless the user says so
_SHAPES_PER_BATCH = 50_000
_MOST_FOLDERS_NAMED = 12  # in the account of what was used
_MOST_FIELDS_NAMED = 12  # in an error
_LONGEST_LEVEL = 80  # characters
# Text with one number in it. A hyphen straight after a word, as in "Contour-10", may be a sign or not.
_LEVEL = re.compile(
    r"(?P<before>(?:\D*[\s:=(])?)(?P<number>[-+]?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?)(?P<after>\D*)"
)
_LEVEL_WORDS = frozenset({"contour", "contours", "level", "isobath"})
_ON_THE_GROUND = "geometry that is clamped to the ground, at altitude 0"
_ABOVE_THE_GROUND = "altitudes that are relative to the ground"


class _Level(NamedTuple):
    number: str
    unit: str | None


def _level_in(text: str) -> _Level | None:
    """Give the level in a text such as "145", "145 m" or "Contour 145". A text such as "Path 3" has none."""
    found = _LEVEL.fullmatch(text.replace("\N{MINUS SIGN}", "-")) if len(text) <= _LONGEST_LEVEL else None
    if found is None:
        return None
    after = ["ft"] if found["after"].strip() == "'" else split_name(found["after"])
    length = metres_in("".join(after)) or (metres_in(after[0]) if after else None)
    words = split_name(found["before"]) + after
    is_named_as_level = any(word in _LEVEL_WORDS or meaning(word) == "z" for word in words)
    if words and not length and not is_named_as_level:
        return None
    return _Level(found["number"], unit_of(length) if length else None)


@dataclass
class _Contents:
    """What the placemarks of a file, or of one of its folders, hold."""

    folders: dict[str, None] = field(default_factory=dict)  # those with placemarks of their own, in order
    outer_folders: dict[str, None] = field(default_factory=dict)
    shapes: Counter[str] = field(default_factory=Counter)  # by kind
    # The number of clamped shapes that have altitudes, minus the number that are all at 0.
    # The key is True for points, and False for other shapes.
    clamped_balance: Counter[bool] = field(default_factory=Counter)
    with_level: Counter[str] = field(default_factory=Counter)  # shapes, by field
    with_altitudes: Counter[str] = field(default_factory=Counter)  # shapes that are not all at 0, by mode
    fields: dict[str, None] = field(default_factory=dict)
    levels: dict[str, str] = field(default_factory=dict)  # the first text of each field that is a level
    units: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))  # in each field's levels
    skipped: Counter[str] = field(default_factory=Counter)

    @property
    def with_heights(self) -> int:
        return self.with_altitudes[ABSOLUTE] + self.with_altitudes[CLAMPED]


class _Heights(NamedTuple):
    """Where z comes from."""

    column: str | None  # None if only the places are wanted
    is_required: bool  # whether a shape without a height is left out
    takes_relative: bool  # whether altitudes that are relative to the ground are used
    # Where most clamped lines have heights, one at 0 may be a real shore, or may have been drawn by hand.
    # It is kept, and the check for placeholders judges it by the ground around it. Points are treated alike.
    keeps_lines_at_zero: bool
    keeps_points_at_zero: bool
    gives_faces: bool

    def why_not_altitudes(self, shape: Shape) -> str | None:
        """Give the reason why the shape's altitudes cannot be used as heights, or None if they can."""
        if np.isnan(shape.vertices[:, 2]).all():
            return "geometry without altitudes"
        if shape.mode == RELATIVE and not self.takes_relative:
            return _ABOVE_THE_GROUND
        keeps_zero = self.keeps_points_at_zero if shape.kind == POINTS else self.keeps_lines_at_zero
        if shape.mode == CLAMPED and not keeps_zero and not _has_altitudes(shape):
            return _ON_THE_GROUND
        return None


def _has_altitudes(shape: Shape) -> bool:
    return bool((np.abs(shape.vertices[:, 2]) > 0).any())


def _contents_of(file: File, folder: str | None) -> _Contents:
    contents = _Contents()
    for placemark in placemarks_of(file, contents.skipped):
        if folder is not None and folder not in placemark.folders:
            continue
        contents.folders[placemark.folders[0]] = None
        contents.outer_folders |= dict.fromkeys(placemark.folders[1:])
        for shape in placemark.shapes:
            contents.shapes[shape.kind] += 1
            has_altitudes = _has_altitudes(shape)
            contents.with_altitudes[shape.mode] += has_altitudes
            if shape.mode == CLAMPED and not np.isnan(shape.vertices[0, 2]):
                contents.clamped_balance[shape.kind == POINTS] += 1 if has_altitudes else -1
            for name, text in shape.fields.items():
                contents.fields[name] = None
                if level := _level_in(text):
                    contents.levels.setdefault(name, text)
                    contents.with_level[name] += 1
                    contents.units[name] |= {level.unit} if level.unit else set()
    return contents


@dataclass(frozen=True)
class _Reader:
    file: File
    folder: str | None
    fields: list[str]
    heights: _Heights
    names_folders: bool

    def __call__(self) -> Iterator[Batch]:
        skipped = Counter[str]()
        kept: list[tuple[Placemark, Shape]] = []
        vertices = 0
        for placemark in placemarks_of(self.file, skipped):
            if self.folder is not None and self.folder not in placemark.folders:
                skipped["placemark in another folder"] += 1
                continue
            for written in placemark.shapes:
                shape, reason = self._with_height(written)
                if reason and self.heights.is_required:
                    skipped[reason] += 1
                    continue
                kept.append((placemark, shape))
                vertices += len(shape.vertices)
            if vertices >= POINTS_PER_PIECE or len(kept) >= _SHAPES_PER_BATCH:
                yield self._batch_of(kept, skipped)
                kept, vertices = [], 0
                skipped.clear()
        yield self._batch_of(kept, skipped)

    def _with_height(self, shape: Shape) -> tuple[Shape, str | None]:
        """Prepare the shape's height for reading. Also give the reason if it has no height.

        A level such as "145 m" becomes a bare number. Altitudes that are not heights become NaN.
        """
        column = self.heights.column
        if column is None:
            return shape, None
        if column == _ALTITUDE:
            reason = self.heights.why_not_altitudes(shape)
            is_face = self.heights.gives_faces and shape.kind == FACES
            if reason is None and is_face and are_upright(shape.vertices[None, :3])[0]:
                reason = UPRIGHT
            if reason:
                shape = shape._replace(vertices=shape.vertices * [1, 1, np.nan])
            return shape, reason
        level = _level_in(shape.fields.get(column, ""))
        if level is not None:
            return shape._replace(fields=shape.fields | {column: level.number}), None
        if column in shape.fields and column not in _LABELS:
            return shape, None  # It is read as any column of text is, and refused if it is no number.
        return shape._replace(fields=shape.fields | {column: ""}), f"geometry without a level in {column!r}"

    def _batch_of(self, kept: list[tuple[Placemark, Shape]], skipped: Counter[str]) -> Batch:
        shapes = [shape for _, shape in kept]
        kinds = [
            LINES if shape.kind == FACES and not self.heights.gives_faces else shape.kind for shape in shapes
        ]
        used = Counter[str]()
        for (placemark, shape), kind in zip(kept, kinds, strict=True):
            place = f" in folder {placemark.folders[0]!r}" if self.names_folders else ""
            used[kind + place] += len(shape.vertices) if kind == POINTS else 1

        vertices = np.vstack([np.empty((0, 3)), *(shape.vertices for shape in shapes)])
        owners = np.repeat(np.arange(len(shapes)), [len(shape.vertices) for shape in shapes])
        faces = None
        if FACES in kinds:
            is_corner = np.array([kind == FACES for kind in kinds])[owners]
            faces = vertices[is_corner].reshape(-1, 4, 3)[:, :3]  # a ring ends with its first corner
            distinct = first_of_each(vertices)
            vertices, owners = vertices[distinct], owners[distinct]
        is_on_a_line = np.array([kind == LINES for kind in kinds], bool)[owners]

        columns: dict[str, Any] = {}
        for name in self.fields:
            # A long description is not repeated for every vertex.
            texts = pa.array([shape.fields.get(name, "") for shape in shapes], pa.large_string())
            columns[name] = pa.DictionaryArray.from_arrays(pa.array(owners), texts)
        columns |= dict(zip(GEOMETRY.values(), vertices.T, strict=True))
        columns[ROW] = np.array([placemark.number for placemark, _ in kept], np.uint32)[owners]
        warn_of = frozenset({LINK, UNLINKED, _ABOVE_THE_GROUND, _ON_THE_GROUND}) & set(skipped)
        path = np.where(is_on_a_line, owners, -1)
        return Batch(columns, dict(skipped), used, path, faces, warn_of)


def _choose_z(contents: _Contents, options: ReadOptions, label: str) -> str | None:
    if options.z is not None:
        names = [*contents.fields, *GEOMETRY.values()]
        return names[find_column([Column(name, True) for name in names], options.z, "z", label)]
    if options.heights == "ignored":
        return None
    named = [name for name in contents.levels if meaning(name) == "z" or name.casefold() == "contour"]
    # A pin or two with an altitude must not hide the contours whose levels are in a field.
    named = [name for name in named if contents.with_level[name] > 2 * contents.with_heights]
    if contents.with_heights and not named:
        return _ALTITUDE
    if len(named) == 1:
        return named[0]
    if named:
        raise InputError(f"In {label}, z could be {' or '.join(map(repr, named))}. Choose with {spell('z')}.")
    if options.heights == "required":
        raise _no_heights(contents, label)
    return None


def _no_heights(contents: _Contents, label: str) -> InputError:
    cause = "its geometry has no altitudes, or only 0, as when it is drawn on the ground in Google Earth"
    remedies = []
    if contents.with_altitudes[RELATIVE]:
        cause = "its altitudes are relative to the ground"
        remedies.append(f"If they are heights all the same, give {spell('z')} as {_ALTITUDE!r}.")
    if contents.levels:
        examples = list(contents.levels.items())[:_MOST_FIELDS_NAMED]
        listed = ", ".join(f"{name} (such as {text!r})" for name, text in examples)
        remedies.append(f"If one of these holds them, choose it with {spell('z')}: {listed}.")
    remedy = " ".join(remedies) or "Export it with absolute altitudes, or with a field of heights."
    return InputError(f"{label} has no heights: {cause}. {remedy}")


def _unit_of_levels(contents: _Contents, z: str, label: str) -> str | None:
    units = sorted(contents.units[z])
    if len(units) > 1:
        raise InputError(
            f"In {label}, the levels in {z!r} are in {' and '.join(units)}. Write them in one unit, or "
            f"choose one folder with {spell('layer')}."
        )
    return units[0] if units else None


def open_kml(file: File, options: ReadOptions) -> PointSource:
    contents = _contents_of(file, None)
    if not contents.shapes:
        why = "; ".join(f"{count:,} skipped: {reason}" for reason, count in contents.skipped.items())
        remedy = "Name the files that it links to." if contents.skipped[LINK] else "Check the file."
        remark = f" ({why})" if why else ""
        raise InputError(f"{file.label} holds no points{remark}. {remedy}")
    folder = None
    if options.layer is not None:
        folders = list(contents.folders | contents.outer_folders)
        folder = pick_layer(folders, folders, options.layer, file.label, "folder")
        contents = _contents_of(file, folder)

    z = _choose_z(contents, options, file.label)
    is_asked_for = options.z is not None
    heights = _Heights(
        z,
        is_required=options.heights == "required",
        takes_relative=is_asked_for,
        keeps_lines_at_zero=is_asked_for or contents.clamped_balance[False] > 0,
        keeps_points_at_zero=is_asked_for or contents.clamped_balance[True] > 0,
        gives_faces=z == _ALTITUDE and options.heights == "required" and not contents.shapes[LINES],
    )
    if z is None:
        options = replace(options, heights="ignored")
    names_folders = 1 < len(contents.folders) <= _MOST_FOLDERS_NAMED
    reader = _Reader(file, folder, list(contents.fields), heights, names_folders)
    source = open_batches(
        [reader],
        file.label,
        replace(options, z=z),
        {role: GEOMETRY[role] for role in "xy"},
        {} if z is None else {z: _unit_of_levels(contents, z, file.label)},
        zero_is_default=z == _ALTITUDE and contents.with_altitudes[CLAMPED] > 0,
    )
    source = with_crs(source, "EPSG:4326", options, file.label).taking("layer")
    if z in _LABELS or (z or "").casefold() in _LEVEL_WORDS:
        # These columns hold heights, although their names do not say so.
        return replace(source, z_axis=replace(source.z_axis, name=None))
    if z != _ALTITUDE:
        return source
    depths = [name for name in contents.levels if names_depth(name)]
    if depths and not is_asked_for:
        source.warnings.append(
            f"In {file.label}, z is the altitude, though the field {depths[0]!r} may be the bed's depth. "
            f"Choose with {spell('z')}."
        )
    # No viewer shows a clamped altitude, so its writer was free to leave it in any unit.
    is_absolute = set(+contents.with_altitudes) == {ABSOLUTE}
    return replace(source, z_axis=ZAxis("m", "up", "EGM96") if is_absolute else ZAxis())
