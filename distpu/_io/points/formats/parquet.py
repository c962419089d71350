"""Parquet and GeoParquet, by row groups.

| the file holds | which becomes |
|---|---|
| rows | points, from the chosen columns; those with a null in one are counted |
| the primary geometry | points, lines or faces, as `parsing/geometry.py` lists them |
| without that, the first column of Parquet's own geometry type | the same |
| other columns, other geometries among them | nothing, unless an option names one |
| checksums of pages | verified |

The limit is `MAX_POINTS` rows, as the footer declares them.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import pyarrow.parquet as pq

from distpu._geo.bounds import Box
from distpu._io.points.cleaning import make_table
from distpu._io.points.files import File
from distpu._io.points.parsing.arrow import describe_arrow
from distpu._io.points.parsing.columns import choose_columns
from distpu._io.points.parsing.geometry import (
    GEOMETRY,
    GeometryColumn,
    Vertices,
    arrow_columns,
    choose_with_geometry,
    geometry_column,
    with_crs,
)
from distpu._io.points.parsing.samples import SAMPLE_ROWS
from distpu._io.points.source import POINTS_PER_PIECE, Columns, Piece, PointSource, check_points
from distpu._io.points.table import RawTable
from distpu._options import ReadOptions

# Row groups are joined into one piece as long as it has at most this multiple of the usual number of points.
_LARGEST_PIECE = 1.1


@dataclass(frozen=True)
class ParquetPiece(Piece):
    file: File
    row_groups: range
    first_row: int
    names: dict[str, str]
    options: ReadOptions
    geometry: str | None
    rows: int
    stated_bounds: Box | None

    @property
    def bounds(self) -> Box | None:
        return self.stated_bounds

    @property
    def size(self) -> int:
        return self.rows

    def read(self, frame: Any = None) -> Iterator[RawTable]:
        wanted = list(self.names.values())
        if self.geometry:
            wanted = [self.geometry, *(name for name in wanted if name not in GEOMETRY.values())]
        for vertices, before in self._batches(wanted):
            arrays = vertices.for_table(self.names, self.options, self.file.label, before)
            table = make_table(arrays, self.options.nodata, vertices.skipped(self.names))
            used = vertices.used(self.names) if vertices.outlines else {"rows": len(table)}
            yield replace(table, used={what: count for what, count in used.items() if count})

    def all_columns(self) -> Iterator[Columns]:
        return (vertices.whole(before) for vertices, before in self._batches(None))

    def _batches(self, names: list[str] | None) -> Iterator[tuple[Vertices, int]]:
        """Yield the named columns in batches, each with the number of the file's rows that come before it."""
        with self.file.open() as stream:
            before = self.first_row
            for batch in _open(stream).iter_batches(
                POINTS_PER_PIECE, list(self.row_groups), names, use_threads=False
            ):
                yield arrow_columns(batch, self.geometry, self.file.label), before
                before += len(batch)


def _open(stream: Any) -> Any:
    # Buffered, so that a huge row group is never in memory whole.
    return pq.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True)


def _stated_bounds(metadata: Any, row_groups: range, names: dict[str, str]) -> Box | None:
    """Give the box that the statistics of these row groups state, if they have any."""
    groups = [metadata.row_group(number) for number in row_groups]
    columns = [group.column(number) for group in groups for number in range(group.num_columns)]
    ranges = []
    for role in "xy":
        stated = [column.statistics for column in columns if column.path_in_schema == names[role]]
        are_numbers = all(each and each.has_min_max and isinstance(each.min, int | float) for each in stated)
        if not stated or not are_numbers:
            return None
        ranges.append((min(each.min for each in stated), max(each.max for each in stated)))
    (west, east), (south, north) = ranges
    return west, south, east, north


def _native_geometry(parquet: Any) -> GeometryColumn | None:
    """Find the first column that has Parquet's own type GEOMETRY or GEOGRAPHY, and read its CRS."""
    for number in range(len(parquet.schema)):
        column = parquet.schema.column(number)
        described = json.loads(column.logical_type.to_json())
        if described.get("Type") not in ("Geometry", "Geography") or column.path != column.name:
            continue
        crs = described.get("crs") or "OGC:CRS84"
        if isinstance(crs, str):
            kind, _, name = crs.partition(":")
            if kind == "srid":
                crs = None if name == "0" else f"EPSG:{name}"
            elif kind == "projjson":  # the name is a key of the file's metadata
                crs = (parquet.metadata.metadata or {}).get(name.encode(), crs.encode()).decode()
        return GeometryColumn(column.name, crs)
    return None


def open_parquet(file: File, options: ReadOptions) -> PointSource:
    with file.open() as stream:
        parquet = _open(stream)
        sizes = [parquet.metadata.row_group(position).num_rows for position in range(parquet.num_row_groups)]
        geometry = geometry_column(parquet.schema_arrow) or _native_geometry(parquet)
        if any(sizes):
            head = next(parquet.iter_batches(SAMPLE_ROWS, use_threads=False))
        else:
            head = parquet.schema_arrow.empty_table()
    check_points(sum(sizes), file.label)
    table = arrow_columns(head, geometry and geometry.name, file.label).columns
    if geometry:
        choice = choose_with_geometry(table, options, file.label)
    else:
        choice = choose_columns(
            [describe_arrow(*column, options) for column in table.items()], options, file.label
        )
    chosen = {role: list(table)[position] for role, position in choice.positions.items()}

    pieces = []
    start = first_row = rows = 0
    for stop, size in enumerate(sizes, start=1):
        rows += size
        if stop == len(sizes) or rows + sizes[stop] > _LARGEST_PIECE * POINTS_PER_PIECE:
            groups = range(start, stop)
            bounds = None if geometry else _stated_bounds(parquet.metadata, groups, chosen)
            pieces.append(
                ParquetPiece(
                    file, groups, first_row, chosen, options, geometry and geometry.name, rows, bounds
                )
            )
            start = stop
            first_row += rows
            rows = 0
    source = replace(choice.source(pieces), rows=sum(sizes))
    return with_crs(source, geometry.crs, options, file.label) if geometry else source
