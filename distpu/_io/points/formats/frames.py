"""Tables in memory: arrays, dicts, Arrow tables, DataFrames, and Dask's arrays and DataFrames."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from distpu._errors import InputError
from distpu._io.points.cleaning import hash_line_ids, make_table, row_numbers
from distpu._io.points.files import digest
from distpu._io.points.parsing.arrow import convert_arrow, describe_arrow, to_arrow
from distpu._io.points.parsing.cf_points import with_cf_meaning
from distpu._io.points.parsing.columns import Choice, Column, choose_columns
from distpu._io.points.parsing.geometry import (
    Vertices,
    arrow_columns,
    choose_with_geometry,
    geometry_column,
    with_coordinates,
    with_crs,
)
from distpu._io.points.parsing.samples import SAMPLE_ROWS
from distpu._io.points.parsing.wkb import Geometries
from distpu._io.points.source import POINTS_PER_PIECE, Piece, PointSource, spans
from distpu._io.points.table import RawTable
from distpu._options import ReadOptions
from distpu._wording import spell


@dataclass(frozen=True, eq=False)
class MemoryPiece(Piece):
    columns: dict[str, NDArray[Any]]
    nodata: float | None
    skipped: dict[str, int]
    used: dict[str, int]

    @property
    def in_memory(self) -> bool:
        return True

    def read(self, frame: Any = None) -> Iterator[RawTable]:
        yield make_table(self.columns, self.nodata, self.skipped, self.used)


@dataclass(frozen=True, eq=False)
class PartitionPiece(Piece):
    delayed: Any
    positions: dict[str, int]
    options: ReadOptions
    label: str

    @property
    def partition(self) -> Any:
        return self.delayed

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker is given the computed partition, and must not be sent its graph as well.
        return PartitionPiece, (None, self.positions, self.options, self.label)

    def read(self, frame: Any = None) -> Iterator[RawTable]:
        if isinstance(frame, np.ndarray):
            import pandas as pd

            frame = pd.DataFrame(np.ma.filled(np.ma.asarray(frame, dtype=np.float64), np.nan))
        for start, stop in spans(len(frame), POINTS_PER_PIECE):
            columns = {
                role: to_arrow(frame.iloc[start:stop, position]) for role, position in self.positions.items()
            }
            arrays = convert_arrow(columns, self.options, self.label, start)
            table = make_table(arrays | {"row": row_numbers(start, stop - start)}, self.options.nodata)
            yield replace(table, lines_read=stop)  # a partition cannot know how many rows came before it


def open_array(source: Any, options: ReadOptions) -> PointSource:
    if getattr(getattr(source, "dtype", None), "names", None):
        import pandas as pd

        return open_frame(pd.DataFrame(source), options)
    if isinstance(source, tuple) and len(source) == 3 and options.z is None:
        shapes = {np.shape(part) for part in source}
        # Three arrays of one shape are x, y and z. But if each has three values, they are taken as rows.
        if len(shapes) == 1 and shapes.isdisjoint({(), (3,)}):
            source = _as_columns(source)
    try:
        if np.iscomplexobj(source):
            raise TypeError("it is complex")
        if _is_chunked(source):
            array = getattr(source, "data", source).astype(np.float64)
        else:
            array = np.ma.filled(np.ma.asarray(source, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The source, of type {type(source).__name__}, is not an array of real numbers ({error}). "
            "Give a path, a DataFrame or an (n, 3) array of x, y and z."
        ) from error
    if array.ndim != 2 or array.shape[1] < 3 or (array.shape[1] > 3 and options.z is None):
        raise InputError(
            f"The array has shape {array.shape}, but points need (n, 3): a row of x, y and z for each. Use "
            f"numpy.column_stack([x, y, z]), or choose among more columns with {spell('x')}, {spell('y')} "
            f"and {spell('z')}."
        )
    if options.x is None and options.y is None and str(options.z) not in ("1", "2"):
        options = replace(options, x=1, y=2)
    if _is_chunked(array):
        return _open_dask_array(array, options)
    samples = [Column(None, True, values) for values in array[:SAMPLE_ROWS].T]
    choice = choose_columns(samples, options, "the array")
    columns: dict[str, NDArray[Any]] = {
        role: array[:, position] for role, position in choice.positions.items()
    }
    columns["row"] = row_numbers(0, len(array))
    if "line" in columns:
        columns["line"] = pa.array(columns["line"])
    if isinstance(source, tuple) and array.shape == (3, 3):
        choice.warnings.append("The source is read as three rows of x, y and z, but could also be (x, y, z).")
    return _memory_source(columns, choice, options)


def _is_chunked(array: Any) -> bool:
    """Say whether it is a Dask array, or a DataArray that holds one."""
    return hasattr(array, "__dask_graph__") and getattr(array, "chunks", None) is not None


def _as_columns(parts: tuple[Any, ...]) -> Any:
    """Put x, y and z side by side. If any is a Dask array, so is the result."""
    if any(map(_is_chunked, parts)):
        return np.stack([np.ravel(part.data if hasattr(part, "dims") else part) for part in parts], axis=1)
    return np.ma.column_stack([np.ma.ravel(part) for part in parts])


def _open_dask_array(array: Any, options: ReadOptions) -> PointSource:
    """Open a Dask array, with one piece for each block of rows."""
    choice = choose_columns([Column(None, True)] * array.shape[1], options, "the array")
    pieces = [
        PartitionPiece(block, choice.positions, options, f"block {position} of the array")
        for position, block in enumerate(array.rechunk({1: -1}).to_delayed().ravel())
    ]
    return replace(choice.source(pieces), fingerprint=digest(array.name))


def open_mapping(columns: Mapping[Any, Any], options: ReadOptions) -> PointSource:
    import pandas as pd

    try:
        return open_frame(pd.DataFrame(dict(columns)), options)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The dict is not a table ({error}). Give it one flat array for each column."
        ) from error


def open_dataset(source: Any, options: ReadOptions) -> PointSource:
    """Open an xarray Dataset whose variables run along one dimension."""
    columns = {str(name): each for name, each in source.variables.items() if each.ndim == 1}
    if any(map(_is_chunked, columns.values())):
        opened = open_dask_frame(source.unify_chunks().to_dask_dataframe()[list(columns)], options)
    else:
        opened = open_mapping({name: each.values for name, each in columns.items()}, options)
    attributes = {str(name): each.encoding | each.attrs for name, each in source.variables.items()}
    return with_cf_meaning(opened, attributes, source.attrs, "the Dataset", options.crs is not None)


def open_arrow(source: Any, options: ReadOptions) -> PointSource:
    """Open anything that has Arrow's stream interface, as the tables of pyarrow and polars do."""
    try:
        table = pa.table(source)
    except (pa.ArrowException, TypeError, ValueError):  # a stream of one column
        return open_array(source, options)
    geometry = geometry_column(table.schema)
    if geometry:
        return _open_geometry(arrow_columns(table, geometry.name, "the table"), geometry.crs, options)
    described = [
        describe_arrow(*column, options) for column in zip(table.schema.names, table.columns, strict=True)
    ]
    choice = choose_columns(described, options, "the table")
    columns = {role: table.column(position).combine_chunks() for role, position in choice.positions.items()}
    return _memory_source(convert_arrow(columns, options, "the table"), choice, options)


def _open_geometry(vertices: Vertices, crs: Any, options: ReadOptions) -> PointSource:
    choice = choose_with_geometry(vertices.columns, options, "the table")
    columns = vertices.for_table(choice.descriptions, options, "the table")
    skipped, used = vertices.skipped(choice.descriptions), vertices.used(choice.descriptions)
    source = _memory_source(columns, choice, options, skipped, used)
    return with_crs(source, crs, options, "the table")


def _geometry_in(frame: Any) -> Any:
    """Give the name of a GeoDataFrame's active geometry, or of a plain frame's column of shapely objects."""
    if (active := getattr(frame, "active_geometry_name", None)) in list(frame.columns):
        return active
    for name, column in frame.items():
        first = column.iloc[:SAMPLE_ROWS].dropna().iloc[:1] if column.dtype == object else ()
        if str(column.dtype) == "geometry" or any(hasattr(value, "geom_type") for value in first):
            return name
    return None


def open_frame(frame: Any, options: ReadOptions) -> PointSource:
    frame = frame if hasattr(frame, "columns") else frame.to_frame("geometry")
    if (geometry := _geometry_in(frame)) is not None:
        fields = {str(name): to_arrow(column) for name, column in frame.items() if name != geometry}
        series = frame[geometry]
        shapes = np.asarray(series.astype(object).where(series.notna(), None))
        crs = getattr(series.array, "crs", None)
        return _open_geometry(with_coordinates(fields, Geometries(shapes)), crs, options)
    choice = choose_columns(_describe_frame(frame, options), options, "the DataFrame")
    columns = {role: to_arrow(frame.iloc[:, position]) for role, position in choice.positions.items()}
    return _memory_source(convert_arrow(columns, options, "the DataFrame"), choice, options)


def open_dask_frame(frame: Any, options: ReadOptions) -> PointSource:
    if _geometry_in(frame._meta) is not None and (options.x is None or options.y is None):
        raise InputError(
            "The Dask DataFrame has geometry, which is not read. Write it to GeoParquet, and give that."
        )
    choice = choose_columns(_describe_frame(frame._meta, options), options, "the DataFrame")
    positions = choice.positions
    if frame.columns.is_unique:
        frame = frame[[frame.columns[position] for position in positions.values()]]
        positions = {role: position for position, role in enumerate(positions)}
    pieces = [
        PartitionPiece(partition, positions, options, f"partition {position} of the DataFrame")
        for position, partition in enumerate(frame.to_delayed())
    ]
    # Dask's keys are tokens of the data, or of the files and operations that produce it.
    return replace(choice.source(pieces), fingerprint=digest(frame.__dask_keys__()))


def _describe_frame(frame: Any, options: ReadOptions) -> list[Column]:
    return [
        describe_arrow(
            name if isinstance(name, str) else None, to_arrow(frame.iloc[:SAMPLE_ROWS, position]), options
        )
        for position, name in enumerate(frame.columns)
    ]


def _memory_source(
    columns: dict[str, NDArray[Any]],
    choice: Choice,
    options: ReadOptions,
    skipped: dict[str, int] | None = None,
    used: dict[str, int] | None = None,
) -> PointSource:
    contents = hashlib.sha256()
    pieces = []
    for start, stop in _spans_of_whole_lines(columns):
        # Copies, so that a running job does not see the caller's later edits.
        part: dict[str, Any] = {
            role: np.array(values[start:stop])
            for role, values in columns.items()
            if role not in ("line", "faces")
        }
        if "faces" in columns:
            # Each piece takes the same share of the faces as of the rows.
            first, last = (len(columns["faces"]) * row // len(columns["x"]) for row in (start, stop))
            part["faces"] = np.array(columns["faces"][first:last])
        for role, values in part.items():
            if role != "row":
                contents.update(values.data)
        if "line" in columns:
            part["line"] = columns["line"].take(np.arange(start, stop))
            contents.update(hash_line_ids(part["line"])[0].data)
        pieces.append(MemoryPiece(part, options.nodata, skipped or {}, used or {}))
        skipped = used = None  # The first piece reports the counts of the whole table.
    return replace(choice.source(pieces), fingerprint=contents.hexdigest()[:32])


def _spans_of_whole_lines(columns: dict[str, NDArray[Any]]) -> list[tuple[int, int]]:
    """Give the start and stop of each piece's rows. A cut within a line moves to that line's start."""
    count = len(columns["x"])
    even = spans(count, POINTS_PER_PIECE)
    if "path" not in columns or len(even) < 2:
        return even
    path = columns["path"]
    may_start_a_piece = (path[1:] != path[:-1]) | (path[1:] < 0)  # A lone point has a negative path.
    allowed = np.flatnonzero(np.r_[True, may_start_a_piece])
    even_starts = [start for start, _ in even]
    starts = allowed[np.searchsorted(allowed, even_starts, side="right") - 1]
    return list(itertools.pairwise([*np.unique(starts).tolist(), count]))
