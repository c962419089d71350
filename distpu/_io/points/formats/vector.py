"""Files of layers that GDAL reads: GeoPackage, shapefile, GeoJSON, FlatGeobuf, GML, DGN and MIF.

`parsing/geometry.py` says what becomes of each kind of geometry. Without `layer`:

| a file holds | it becomes |
|---|---|
| one layer with heights, in its geometry or in a field that is named as one | the points |
| one layer each of spot heights, lines or a TIN, which agree | the points of all |
| several layers of one kind, which may be different surveys | an error that asks for `layer` |
| layers that differ in CRS, unit or sense, or whose heights lie far apart | the same error |
| polygons with heights, such as buildings, beside other layers with heights | counted, with a warning |
| layers without heights, and tables without geometry | counted |
| features without geometry, a shapefile's deleted records, and the text of a DGN | counted |
"""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from distpu._errors import InputError
from distpu._geo.crs import crs_label, same_crs
from distpu._io.locations import local_copy, local_layer
from distpu._io.ogr import crs_of_layer, opening_layers
from distpu._io.points.cleaning import make_table
from distpu._io.points.files import File, reading
from distpu._io.points.layers import listed, pick_layer, pick_layers
from distpu._io.points.parsing.column_names import meaning
from distpu._io.points.parsing.geometry import (
    GEOMETRY,
    Vertices,
    choose_with_geometry,
    describe_fields,
    has_geometry_heights,
    may_be_z,
    shapes_in,
    with_coordinates,
    with_crs,
)
from distpu._io.points.source import (
    POINTS_PER_PIECE,
    Columns,
    Piece,
    PointSource,
    check_limit,
    check_points,
    spans,
)
from distpu._io.points.table import RawTable
from distpu._options import ReadOptions
from distpu._wording import spell

# This limits the formats without an index, which GDAL must read from the start for every piece.
MAX_UNINDEXED_BYTES = 2 * 10**9
_INDEXED_SUFFIXES = (".shp", ".gpkg", ".fgb")
_FEATURES_PER_BATCH = 65_536
_BYTES_PER_BATCH = 32 * 2**20  # of the file, so that a batch of long lines is no larger than one of points
_DGN_TEXT = (7, 17)  # the types of element: a text node, and a text
_MULTIPATCH = 31  # the type of shape, as a shapefile's header gives it


@dataclass(frozen=True)
class Layer:
    file: File
    name: str
    kind: str | None  # of geometry, such as "Point Z"; None for a plain table
    count: int  # of features
    crs: str | None
    is_drawing: bool  # whether it is a DGN, whose fields say only how each element is drawn

    @property
    def label(self) -> str:
        return f"Layer {self.name!r} of {self.file.label}"

    @property
    def batch_size(self) -> int:
        fitting = self.count * _BYTES_PER_BATCH // max(self.file.size, 1)
        return min(max(fitting, 1), _FEATURES_PER_BATCH)


@dataclass(frozen=True)
class VectorPiece(Piece):
    layer: Layer
    start: int
    stop: int
    names: dict[str, str]
    options: ReadOptions
    # The features of the file's other layers, by the reason that they are not read. One piece counts them.
    passed_over: Mapping[str, int] = field(default_factory=dict)

    @property
    def zero_is_default(self) -> bool:
        return self.layer.is_drawing

    def read(self, frame: Any = None) -> Iterator[RawTable]:
        fields = [name for name in self.names.values() if name not in GEOMETRY.values()]
        passed_over = dict(self.passed_over)
        for vertices, skipped in _features(self.layer, self.start, self.stop, fields):
            arrays = vertices.for_table(self.names, self.options, self.layer.file.label)
            used = vertices.used(self.names, f" in layer {self.layer.name!r}")
            yield make_table(
                arrays, self.options.nodata, vertices.skipped(self.names) | skipped | passed_over, used
            )
            passed_over = {}

    def all_columns(self) -> Iterator[Columns]:
        return (vertices.whole(0) for vertices, _ in _features(self.layer, self.start, self.stop, None))


def _gdal_path(file: File) -> str:
    if file.member is None:
        return local_layer(file.path)
    return f"/vsizip/{{{local_copy(file.path)}}}/{file.member}"


def _features(
    layer: Layer, start: int, stop: int, fields: list[str] | None
) -> Iterator[tuple[Vertices, dict[str, int]]]:
    """Yield batches with a row for each vertex.

    Each comes with the counts of records that are not features.
    """
    # A shapefile counts its deleted records too, and numbers its features by their place.
    is_shapefile = layer.file.suffix == ".shp"
    remaining = stop - start
    # The batches are of equal size, since a last batch of a few features could pass for a layer of triangles.
    batch_count = len(spans(remaining, layer.batch_size))
    settings = {
        "layer": layer.name,
        "columns": None if layer.is_drawing else fields,
        "return_fids": is_shapefile,
        "skip_features": start,
        "batch_size": math.ceil(remaining / batch_count),
        "use_pyarrow": True,
    }
    with reading(layer.file.label), ExitStack() as stack:
        with opening_layers(layer.file.label) as pyogrio:
            meta, batches = stack.enter_context(pyogrio.open_arrow(_gdal_path(layer.file), **settings))
        geometry = meta["geometry_name"] or "wkb_geometry"
        for whole in batches:
            batch = whole.slice(0, remaining)
            deleted = texts = 0
            first_place = stop - remaining
            places = first_place + np.arange(len(batch))
            if is_shapefile:
                places = np.asarray(batch[0])
                batch = batch.slice(0, int(np.sum(places < stop))).remove_column(0)
                end_place = min(int(places[-1]) + 1, stop)
                deleted = end_place - first_place - len(batch)
            remaining -= len(batch) + deleted
            if layer.is_drawing:
                is_text = np.isin(np.asarray(batch["Type"]), _DGN_TEXT)
                texts = int(is_text.sum())
                batch = batch.filter(~is_text)
                places = places[~is_text]
            others = {name: batch[name] for name in batch.schema.names if name != geometry}
            geometries = shapes_in(batch[geometry], layer.label)
            if is_shapefile and _is_multipatch(layer.file):
                geometries = geometries._replace(is_surface=np.ones(len(batch), bool))
            vertices = with_coordinates(others, geometries)
            yield (
                vertices._replace(owners=places[vertices.owners]),
                {"deleted record": deleted, "text": texts},
            )
            if not remaining:
                return
        if not is_shapefile:
            raise EOFError("it holds fewer features than it states")


def _is_multipatch(shapefile: File) -> bool:
    """Say whether the header declares a multipatch. GDAL does not tell: it gives plain polygons."""
    (shape_type,) = struct.unpack("<32xI", shapefile.head(36))
    return bool(shape_type == _MULTIPATCH)


class _Candidate:
    """A layer, and what its first features show of it."""

    def __init__(self, layer: Layer, options: ReadOptions) -> None:
        self.layer = layer
        self.options = options

    @cached_property
    def head(self) -> Vertices | None:
        """Give a sample of the layer's vertices, with heights if possible, or None if it has no vertices."""
        layer = self.layer
        if layer.kind is None or not layer.count:
            return None
        first = None
        for vertices, _ in _features(layer, 0, layer.count, None):
            heights = np.asarray(vertices.columns[GEOMETRY["z"]])
            if first is None and len(heights):
                first = vertices
            if has_geometry_heights(vertices.columns):
                return vertices
            # Contours often start with the shore, at 0. Only a field of heights makes it safe to stop there.
            if len(heights) and (np.isnan(heights).all() or self._names_z(vertices)):
                break
        return first

    def _names_z(self, head: Vertices) -> bool:
        names = [name for name in head.columns if name not in GEOMETRY.values()]
        if self.options.z is None:
            return any(meaning(name) == "z" for name in names)
        wanted = str(self.options.z).strip().casefold()
        return wanted.isdecimal() or wanted in (name.casefold() for name in names)

    @property
    def has_heights(self) -> bool:
        if self.head is None:
            return False
        takes_geometry = self.options.z in (None, GEOMETRY["z"])
        return self._names_z(self.head) or (takes_geometry and has_geometry_heights(self.head.columns))

    @property
    def may_have_heights(self) -> bool:
        """Say whether the layer has heights, or a numeric field whose name does not say what it holds."""
        if self.head is None:
            return False
        fields = describe_fields(self.head.columns, self.options)
        return has_geometry_heights(self.head.columns) or any(map(may_be_z, fields))

    @property
    def holds(self) -> str:
        """Give the layer's kind of geometry, in one word."""
        if self.head is None:
            return "nothing"
        if self.head.outlines is None:
            return "points"
        if self.head.outlines.is_corner.any():
            return "faces"
        return "polygons" if "Polygon" in (self.layer.kind or "") else "lines"

    def open(self) -> PointSource:
        layer, options = self.layer, self.options
        if layer.kind is None:
            raise InputError(f"{layer.label} has no geometry. Choose another with {spell('layer')}.")
        if self.head is None:
            raise InputError(f"{layer.label} holds no points. Check the file.")
        if (
            layer.is_drawing
            and options.z is None
            and options.heights == "required"
            and not has_geometry_heights(self.head.columns)
        ):
            raise InputError(
                f"{layer.file.label} has no heights: all of it lies at 0. Export the drawing in 3D."
            )
        choice = choose_with_geometry(self.head.columns, options, layer.file.label)
        pieces = [
            VectorPiece(layer, *span, choice.descriptions, options)
            for span in spans(layer.count, POINTS_PER_PIECE)
        ]
        return with_crs(choice.source(pieces), layer.crs, options, layer.file.label)

    def z_range(self, source: PointSource) -> tuple[float, float]:
        """Give the lowest and the highest z in the sample of the layer's vertices."""
        assert self.head is not None
        arrays = self.head.for_table(source.columns, self.options, self.layer.label)
        values = make_table(arrays, self.options.nodata).values
        return values.min(initial=np.inf), values.max(initial=-np.inf)


def open_vector(file: File, options: ReadOptions) -> PointSource:
    if file.suffix == ".shp" and file.member is None:
        _check_shapefile(file)
    if file.suffix not in _INDEXED_SUFFIXES and not file.head(16).startswith(b"SQLite"):
        remedy = "Convert it to GeoPackage, with ogr2ogr or QGIS."
        check_limit(file.size, MAX_UNINDEXED_BYTES, "bytes", file.label, remedy)
    candidates = {layer.name: _Candidate(layer, options) for layer in _layers_of(file)}
    if options.layer is None:
        chosen = _with_heights(list(candidates.values()), file)
    else:
        chosen = [candidates[name] for name in pick_layers(list(candidates), options.layer, file.label)]
    check_points(sum(each.layer.count for each in chosen), file.label)
    source = _joined(chosen, file, options)
    others = [each for each in candidates.values() if each not in chosen and each.layer.count]
    return _with_account_of(others, source, options).taking("layer")


def _layers_of(file: File) -> list[Layer]:
    path, layers = _gdal_path(file), []
    with opening_layers(file.label) as pyogrio, reading(file.label):
        for name, kind in pyogrio.list_layers(path).tolist():
            info = pyogrio.read_info(path, layer=name, force_feature_count=True)
            layers.append(
                Layer(file, name, kind, info["features"], crs_of_layer(info), info["driver"] == "DGN")
            )
    return layers


def _with_heights(candidates: list[_Candidate], file: File) -> list[_Candidate]:
    """Choose the layers to read if the user names none."""
    spatial = [each for each in candidates if each.layer.kind is not None]
    spatial = [each for each in spatial if each.layer.count] or spatial
    if len(spatial) == 1:
        return spatial
    points = [each for each in spatial if each.holds == "points"]
    chosen = [each for each in spatial if each.has_heights]
    if points and spatial[0].options.heights != "required":  # places to sample, which need no heights
        chosen = points
    elif not any(each.holds == "points" for each in chosen):
        # Points whose numbers have another name may be what the file is about.
        doubtful = [each for each in points if each.may_have_heights and each.options.z is None]
        if doubtful and any(each.holds != "polygons" for each in chosen):
            raise _ask_for_layer([*doubtful, *chosen], file, "it is not clear which of them hold the heights")
        chosen = doubtful or chosen
    chosen = [each for each in chosen if each.holds != "polygons"] or chosen
    if not chosen:
        names = [each.layer.name for each in candidates]
        usable = [each for each in spatial if each.may_have_heights] or points or spatial
        name = pick_layer(names, [each.layer.name for each in usable], None, file.label, "layer")
        return [candidates[names.index(name)]]
    if len({each.holds for each in chosen}) < len(chosen):
        raise _ask_for_layer(chosen, file, "they may be different surveys or surfaces")
    return chosen


def _ask_for_layer(candidates: list[_Candidate], file: File, cause: str) -> InputError:
    return InputError(
        f"{file.label} has several layers: {listed([each.layer.name for each in candidates])}; and {cause}. "
        f"Choose with {spell('layer')}: one, or several with commas between them."
    )


def _joined(chosen: list[_Candidate], file: File, options: ReadOptions) -> PointSource:
    sources = [each.open() for each in chosen]
    first = sources[0]
    if len(sources) == 1:
        return first
    for each, source in zip(chosen[1:], sources[1:], strict=True):
        if difference := _difference(first, source, options):
            raise InputError(
                f"In {file.label}, the layers {chosen[0].layer.name!r} and {each.layer.name!r} {difference}. "
                f"Choose one with {spell('layer')}, or convert them to agree."
            )
    if options.layer is None:
        lows, highs = np.array([each.z_range(source) for each, source in zip(chosen, sources, strict=True)]).T
        # Spot heights lie a little above the highest contour, but the heights of walls lie far from any.
        if lows.max() - highs.min() > (highs - lows).max():
            raise _ask_for_layer(chosen, file, "their heights lie far apart")
    read = ", ".join(
        f"{each.layer.name!r}" + (f" (z is {source.columns['z']!r})" if "z" in source.columns else "")
        for each, source in zip(chosen, sources, strict=True)
    )
    note = f"These layers of {file.label} are read together: {read}; {spell('layer')} picks others."
    return replace(
        first,
        pieces=[piece for source in sources for piece in source.pieces],
        crs=first.crs if all(same_crs(first.crs, source.crs) for source in sources) else None,
        notes=[note, *(text for source in sources for text in source.notes)],
        warnings=[text for source in sources for text in source.warnings],
    )


def _difference(first: PointSource, second: PointSource, options: ReadOptions) -> str | None:
    """Say what keeps two layers from being read as one, if anything does."""
    if options.crs is None and not same_crs(first.crs, second.crs):
        systems = ("no CRS" if source.crs is None else crs_label(source.crs) for source in (first, second))
        return f"are in {' and '.join(systems)}"
    one, other = first.z_axis, second.z_axis
    differ_in_sense = first.is_named_depth != second.is_named_depth or not one.agrees_with(other)
    if differ_in_sense or (one.unit, one.datum) != (other.unit, other.datum):
        names = " and ".join(repr(source.columns.get("z")) for source in (first, second))
        return f"may differ in the unit, sense or datum of z ({names})"
    return None


def _with_account_of(others: list[_Candidate], source: PointSource, options: ReadOptions) -> PointSource:
    """Count the features of the layers that are not read, and warn of those that may be missed."""
    if not others:
        return source
    first = source.pieces[0]
    assert isinstance(first, VectorPiece)
    passed_over = {"in another layer": sum(each.layer.count for each in others)}
    source = replace(source, pieces=[replace(first, passed_over=passed_over), *source.pieces[1:]])
    if options.layer is not None:
        return source
    names = listed([each.layer.name for each in others])
    message = f"These layers of {first.layer.file.label} are not read: {names}."
    missed = [each.layer.name for each in others if each.may_have_heights]
    if missed and options.heights == "required":
        warning = (
            f"{message} There may be heights in {listed(missed)}; "
            f"name all that you want with {spell('layer')}."
        )
        return replace(source, warnings=[*source.warnings, warning])
    return replace(source, notes=[*source.notes, message])


def _check_shapefile(file: File) -> None:
    if not file.is_local:
        raise InputError(
            f"{file.label} is a remote shapefile. Zip it with its .shx and .dbf, or copy it here."
        )
    path = Path(file.path)
    if not any(path.with_suffix(suffix).exists() for suffix in (".shx", ".SHX")):
        raise InputError(f"{file.label} has no .shx beside it. Copy the .shx, .dbf and .prj files with it.")
    # GDAL reads the lost part of a cut shapefile as features without geometry.
    stated = 2 * int.from_bytes(file.head(28)[24:], "big")  # The header counts words of two bytes.
    with reading(file.label):
        if file.size < stated:
            raise EOFError(f"it has {file.size:,} of the {stated:,} bytes that its header states")
        # GDAL also stops silently at the end of a cut table, as if the remaining records were deleted.
        tables = [path.with_suffix(suffix) for suffix in (".dbf", ".DBF")]
        for table in filter(Path.exists, tables):
            with table.open("rb") as stream:
                records, header_bytes, record_bytes = struct.unpack("<4xIHH", stream.read(12))
            if table.stat().st_size < header_bytes + records * record_bytes:
                raise EOFError(f"{table.name} has fewer than the {records:,} records that its header states")
