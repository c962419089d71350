"""CAD drawings in DXF, as text or binary.

| the drawing holds | it becomes |
|---|---|
| POINT | a point |
| LINE, LWPOLYLINE, POLYLINE, ARC, CIRCLE, ELLIPSE, SPLINE | a line; curves are stroked |
| 3DFACE, MESH, polyface and polygon meshes | faces; the vertical ones are counted |
| INSERT of a symbol: a block that is flat, or inserted more than once | a point, where it is inserted |
| INSERT of any other block | the block's entities, moved, turned and scaled |
| TEXT, MTEXT | counted; but points, if `z` is "Text" |
| ATTRIB | counted; but points where its block is, if `z` is its tag, or is "Text" and it is the height |
| HATCH, SOLID, dimensions, leaders, tables, pictures, construction lines | counted |
| whatever is in paper space or invisible | counted |
| whatever is on a layer that is off or frozen | counted, unless `layer` names that layer |
| a layer of lines at 0 that cross the contours | counted with a warning, unless `layer` names it |
| external references, solids, regions, and other programs' own entities | counted, with a warning |
| thickness, width, and the smoothing of a MESH | ignored |
| $INSUNITS | the unit of x, y and z, unless it is a template's or the options contradict it |

What was drawn without a height lies at 0. To tell that from the ground, a drawing is read as one table.
"""

from __future__ import annotations

import array
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distpu._errors import InputError
from distpu._geo.crs import parse_crs
from distpu._geo.units import METRES_IN, horizontal_metres
from distpu._io.points.cleaning import make_table
from distpu._io.points.files import File
from distpu._io.points.layers import listed, pick_layers
from distpu._io.points.parsing.dxf_drawing import HIDDEN, TEXT, Drawing, Entity
from distpu._io.points.parsing.dxf_entities import FACES, LINES, POINTS
from distpu._io.points.parsing.dxf_labels import choose_tag, number_in
from distpu._io.points.parsing.faces import are_upright
from distpu._io.points.parsing.flat_layers import layers_drawn_in_plan
from distpu._io.points.parsing.geometry import GEOMETRY, Outlines, Vertices, choose_with_geometry
from distpu._io.points.source import Columns, Piece, PointSource
from distpu._io.points.table import RawTable
from distpu._options import ReadOptions
from distpu._wording import counted, spell

# The columns that `z` and `line` can name. They are those of GDAL's driver, in its order.
_FIELDS: dict[str, Callable[[Drawing, Entity], str | None]] = {
    "Layer": lambda _, entity: entity.layer,
    "PaperSpace": lambda *_: None,
    "SubClasses": lambda _, entity: entity.record.kind,
    "Linetype": lambda _, entity: entity.record.linetype,
    "EntityHandle": lambda _, entity: entity.record.handle,
    "Text": lambda drawing, entity: drawing.text_of(entity.record),
}
_SYMBOLS = "symbols"
_WHOLE_DRAWING = ("entities", "1")  # GDAL's one layer, by name and by position
# The units, by their codes in $INSUNITS.
_UNITS = {"2": "ft", "5": "cm", "6": "m", "7": "km", "10": "yd", "14": "dm", "21": "US_survey_foot"}
# A new drawing has one of these, and a map that is drawn in metres or feet seldom has it changed.
_UNITS_OF_TEMPLATES = {"1": "inches", "4": "millimetres"}
# Units within this relative difference count as the same, as the international and the US survey foot do.
_UNIT_TOLERANCE = 1e-5


class _Labels(NamedTuple):
    """The labels that hold the heights, where the geometry does not."""

    tag: str | None  # of the blocks' attribute that holds heights, if any does
    has_texts: bool  # whether plain texts hold heights


@dataclass(frozen=True)
class DrawingPiece(Piece):
    file: File
    layers: tuple[str, ...] | None
    names: dict[str, str]
    options: ReadOptions
    labels: _Labels | None

    @property
    def zero_is_default(self) -> bool:
        return self.names.get("z") == GEOMETRY["z"]

    def read(self, frame: Any = None) -> Iterator[RawTable]:
        drawing = Drawing(self.file, self.layers, wants_text=self.labels is not None)
        fields = [name for name in _FIELDS if name in self.names.values()]
        contents = _Contents(drawing, _entities(drawing, self.options, self.labels), fields)
        if self.zero_is_default and self.layers is None and self.options.heights == "required":
            contents.leave_out_layers_drawn_in_plan()
        vertices = contents.vertices()
        arrays = vertices.for_table(self.names, self.options, self.file.label)
        skipped = drawing.skipped + Counter(vertices.skipped(self.names))
        table = make_table(arrays, self.options.nodata, skipped, contents.used())
        yield replace(table, warn_of=table.warn_of | drawing.warn_of)

    def all_columns(self) -> Iterator[Columns]:
        drawing = Drawing(self.file, self.layers, wants_text=self.labels is not None)
        yield _Contents(drawing, _entities(drawing, self.options, self.labels), _FIELDS).vertices().whole(0)


def open_dxf(file: File, options: ReadOptions) -> PointSource:
    layers = _chosen_layers(file, options.layer)
    labels = _chosen_labels(file, layers, options)
    if labels is not None:
        options = replace(options, z="Text")
    drawing = Drawing(file, layers, wants_text=labels is not None)
    head = _Contents(drawing, [_first_with_a_height(drawing, options, labels)], _FIELDS).vertices()
    columns = head.columns
    if options.z is None:  # a handle or a layer's name may look like a number, but is no height
        columns = columns | {name: pa.nulls(len(head.owners)) for name in _FIELDS}
    choice = choose_with_geometry(columns, options, file.label)
    source = choice.source([DrawingPiece(file, layers, choice.descriptions, options, labels)])
    if labels is not None and labels.tag is not None:
        source.notes.append(f"The heights of the blocks in {file.label} are their attribute {labels.tag!r}.")
    return _with_unit(source, drawing, options).taking("layer")


def _chosen_layers(file: File, wanted: str | int | None) -> tuple[str, ...] | None:
    if wanted is None:
        return None
    names = Drawing(file).layer_names()
    if str(wanted).casefold() in _WHOLE_DRAWING and str(wanted).casefold() not in map(str.casefold, names):
        return None
    return tuple(pick_layers(names, wanted, file.label, by_position=False))


def _chosen_labels(file: File, layers: tuple[str, ...] | None, options: ReadOptions) -> _Labels | None:
    """Give the labels that `z` asks for, by "Text" or by an attribute's tag, or None if it names a column."""
    if options.z is None:
        return None
    wanted = str(options.z).strip()
    text_column_number = list(_FIELDS).index("Text") + 1
    is_text = wanted.casefold() in ("text", str(text_column_number))
    columns = [name.casefold() for name in (*_FIELDS, *GEOMETRY.values())]
    if not is_text and (wanted.isdecimal() or wanted.casefold() in columns):
        return None
    drawing = Drawing(file, layers, wants_text=True)
    return _Labels(choose_tag(drawing, None if is_text else wanted, options.decimal or "."), is_text)


def _entities(drawing: Drawing, options: ReadOptions, labels: _Labels | None) -> Iterator[Entity]:
    """Yield the drawing's entities. Where the heights are written as labels, yield only those labels."""
    if labels is None:
        yield from drawing.entities()
        return
    for entity in drawing.entities():
        tag = drawing.tag_of(entity.record)
        holds_heights = labels.has_texts if tag is None else tag == labels.tag
        if number_in(drawing.text_of(entity.record), options.decimal or ".") is None:
            drawing.skipped["not a text that is a number"] += 1
        elif holds_heights:
            yield entity
        else:
            drawing.skipped["label that is not the height"] += 1


def _first_with_a_height(drawing: Drawing, options: ReadOptions, labels: _Labels | None) -> Entity:
    """Give the first entity that has a height. If the geometry's heights are not needed, give the first."""
    flat_layers: dict[str, None] = {}
    entity = None
    for entity in _entities(drawing, options, labels):
        if options.z is not None or options.heights == "ignored" or entity.figure.vertices[:, 2].any():
            return entity
        flat_layers[entity.layer] = None
    if entity is not None and options.heights != "required":
        return entity
    cause = "holds no points, lines or faces"
    if flat_layers:
        cause = f"has no heights: all that is drawn on {listed(list(flat_layers))} lies at 0"
    if drawing.skipped:
        counts = "; ".join(f"{count:,} {why}" for why, count in drawing.skipped.items())
        cause += f" (skipped: {counts})"
    remedy = "Export the drawing in 3D, with its elevations."
    if HIDDEN in drawing.warn_of:
        remedy = f"Name the layers that are off with {spell('layer')}, or all with {spell('layer', '*')}."
    elif drawing.skipped[TEXT]:
        texts = counted(drawing.skipped[TEXT], "label")
        remedy += f" To take spot heights from its {texts}, give {spell('z', 'Text')}."
    raise InputError(f"{drawing.file.label} {cause}. {remedy}")


class _Contents:
    """The vertices and the fields of some entities, gathered into arrays."""

    def __init__(self, drawing: Drawing, entities: Iterable[Entity], fields: Iterable[str]) -> None:
        coordinates = array.array("d")
        sizes, rows, groups = array.array("q"), array.array("q"), array.array("q")
        group_numbers: dict[tuple[str, str], int] = {}
        self.texts: dict[str, list[str | None]] = {name: [] for name in fields}
        for entity in entities:
            kind, vertices = entity.figure
            coordinates.frombytes(vertices.astype(np.float64).tobytes())
            sizes.append(len(vertices))
            rows.append(entity.row)
            group = _SYMBOLS if entity.record.kind == "INSERT" else kind, entity.layer
            groups.append(group_numbers.setdefault(group, len(group_numbers)))
            for name, values in self.texts.items():
                values.append(_FIELDS[name](drawing, entity))
        self.drawing = drawing
        self.groups = list(group_numbers)  # Each group is a pair of a kind of entity and a layer.
        # For each entity:
        self.row = np.array(rows)
        self.group = np.array(groups)
        # For each vertex:
        self.xyz = np.frombuffer(coordinates).reshape(-1, 3)
        self.owners = np.repeat(np.arange(len(sizes)), sizes)

    def leave_out_layers_drawn_in_plan(self) -> None:
        on_a_line = self._is_vertex_of(LINES)
        lines = self.owners[on_a_line]
        flat = layers_drawn_in_plan(self.xyz[on_a_line], lines, self.group[lines])
        if not len(flat):
            return
        is_left_out = np.isin(self.group, flat)
        layers = listed([self.groups[number][1] for number in flat])
        reason = f"line at the default height of 0, on a layer that crosses the contours: {layers}"
        self.drawing.skip_with_warning(reason, int(is_left_out.sum()))
        is_kept = ~is_left_out[self.owners]
        self.xyz, self.owners = self.xyz[is_kept], self.owners[is_kept]

    def vertices(self) -> Vertices:
        columns = {
            name: pa.array(values, pa.string()).take(self.owners) for name, values in self.texts.items()
        }
        columns |= {
            name: pa.array(values) for name, values in zip(GEOMETRY.values(), self.xyz.T, strict=True)
        }
        is_corner = self._is_vertex_of(FACES)
        faces = self.xyz[is_corner].reshape(-1, 3, 3)
        is_upright = are_upright(faces)
        path = np.where(self._is_vertex_of(LINES), self.owners, -1)
        outlines = Outlines(path, is_corner, faces[~is_upright], int(is_upright.sum()))
        return Vertices(columns, self.row[self.owners] - 1, 0, outlines)

    def used(self) -> dict[str, int]:
        is_corner = self._is_vertex_of(FACES)
        is_upright = are_upright(self.xyz[is_corner].reshape(-1, 3, 3))
        # The entity of each point, line and face.
        points = self.owners[self._is_vertex_of(POINTS) | self._is_vertex_of(_SYMBOLS)]
        lines = np.unique(self.owners[self._is_vertex_of(LINES)])
        faces = self.owners[is_corner][::3][~is_upright]
        counts = np.bincount(self.group[np.r_[points, lines, faces]], minlength=len(self.groups))
        return {
            f"{kind} in layer {layer!r}": int(count)
            for (kind, layer), count in zip(self.groups, counts, strict=True)
        }

    def _is_vertex_of(self, kind: str) -> np.ndarray:
        """Say for each vertex whether its entity is of this kind."""
        group_is_of_kind = np.array([group_kind == kind for group_kind, _ in self.groups])
        entity_is_of_kind = group_is_of_kind[self.group]
        return np.asarray(entity_is_of_kind[self.owners])


def _with_unit(source: PointSource, drawing: Drawing, options: ReadOptions) -> PointSource:
    """Give the source with the drawing's unit, unless the options contradict that unit.

    $INSUNITS only scales what is inserted into a drawing, so it is often wrong.
    """
    code, label = drawing.header.get("$INSUNITS", "0"), drawing.file.label
    if code in _UNITS_OF_TEMPLATES:
        note = (
            f"{label} gives its unit as {_UNITS_OF_TEMPLATES[code]}, as a new drawing does, so its numbers "
            "are taken as they are."
        )
        return replace(source, notes=[*source.notes, note])
    if code not in _UNITS:
        return source
    unit, crs = _UNITS[code], parse_crs(options.crs)
    if crs is None:
        source = replace(source, xy_unit=unit)
    elif crs.is_geographic:
        return source
    elif not math.isclose(METRES_IN[unit], horizontal_metres(crs) or 1, rel_tol=_UNIT_TOLERANCE):
        warning = f"{label} gives its unit as {unit}, but {spell('crs')} overrules it."
        return replace(source, warnings=[*source.warnings, warning])
    if options.unit is None and source.columns.get("z") == GEOMETRY["z"]:
        source = replace(source, z_axis=replace(source.z_axis, unit=unit))
    return source
