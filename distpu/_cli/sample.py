"""`distpu sample`: a surface or a raster at the places of a table, which is copied with two more columns."""

from __future__ import annotations

import csv
import io
import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distpu._api.load import as_surface
from distpu._api.public import public
from distpu._api.surface import Surface
from distpu._cli.checks import check_output
from distpu._errors import InputError, warn
from distpu._geo.conversion import Conversion, Frame
from distpu._io.locations import write_atomically
from distpu._io.outputs.listings import as_text
from distpu._io.points.declared import declared_frames
from distpu._io.points.inputs import Input, convert, into_frame
from distpu._io.points.opening import open_points
from distpu._io.points.parsing.columns import Column, find_column
from distpu._io.points.parsing.numbers import is_number
from distpu._io.points.table import PointTable
from distpu._io.rasters.opening import open_raster
from distpu._io.rasters.sampler import RasterSampler
from distpu._options import Options, ReadOptions
from distpu._wording import counted, figure, spell


class _Sampled(NamedTuple):
    """A surface or a raster."""

    frame: Frame
    at: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # gives z and its standard deviation


def _open_sampled(path: str) -> _Sampled:
    surface = as_surface(path)
    if isinstance(surface, Surface):
        return _Sampled(
            surface._fitted_surface.frame, lambda points: surface.predict(points, return_std=True)
        )
    heights = RasterSampler(open_raster(path), Conversion())
    try:
        deviations = RasterSampler(open_raster(path, "z_std"), Conversion()).at
    except InputError:  # a plain raster has only heights
        deviations = None
    return _Sampled(
        heights.raster.frame,
        lambda points: (
            heights.at(points),
            np.abs(deviations(points)) if deviations else np.full(len(points), np.nan),
        ),
    )


def _open_table(path: str, options: ReadOptions, frame: Frame, with_heights: bool) -> Input:
    """As `grid` would read it, and in the frame of what is sampled."""
    opened = open_points(path, replace(options, heights="optional" if with_heights else "ignored"))
    files, warnings = declared_frames(opened, options)
    if not (with_heights and "z" in opened.columns):
        files = [file._replace(frame=file.frame._replace(z=frame.z)) for file in files]
    table = into_frame(opened, files, frame)
    return replace(table, warnings=[*opened.warnings, *warnings, *table.warnings])


def _tables(source: Input, number: int) -> Iterator[tuple[PointTable, list[float]]]:
    origin = source.pieces[number]
    return (convert(raw, origin, number) for raw in origin.piece.read())


def _rows_with_values(
    places: Input, sampled: _Sampled
) -> Iterator[tuple[list[str], list[Any], float, float]]:
    """The names of the table's columns and each row's fields, with z and its standard deviation there."""
    for number, origin in enumerate(places.pieces):
        found: dict[int, deque[tuple[float, float]]] = defaultdict(deque)  # a feature may have many vertices
        for table, _ in _tables(places, number):
            assert table.row is not None
            for row, z, std in zip(table.row.tolist(), *sampled.at(table.points), strict=True):
                found[row].append((z, std))
        for names, columns, rows in origin.piece.all_columns():
            for row, *fields in zip(rows.tolist(), *columns, strict=True):
                yield names, fields, *(found[row].popleft() if found[row] else (math.nan, math.nan))


def _added_names(names: list[str]) -> list[str]:
    taken, added = {name.strip().lower() for name in names}, []
    for name in ("z", "z_std"):
        while name in taken:
            name += "_surface"
        added.append(name)
    return added


def _as_field(value: Any) -> str:
    text = "" if value is None or value != value else str(value)
    return text if is_number(text) else as_text(text)


def _write_copy(places: Input, sampled: _Sampled, out: str) -> tuple[str, int]:
    """Gives a line that says what was written, and the number of rows that got no value."""
    decimal, content = places.opened.decimal, io.StringIO()
    # A spreadsheet that writes decimal commas expects semicolons between the fields.
    writer = csv.writer(content, delimiter=";" if decimal == "," else ",", lineterminator="\n")
    added: list[str] = []
    count = missing = 0
    for names, fields, z, std in _rows_with_values(places, sampled):
        if not added:
            added = _added_names(names)
            writer.writerow(map(_as_field, [*names, *added]))
        values = ("" if math.isnan(value) else f"{value:.10g}".replace(".", decimal) for value in (z, std))
        writer.writerow([*map(_as_field, fields), *values])
        count, missing = count + 1, missing + math.isnan(z)
    if not count:
        raise InputError(f"{places.opened.paths[0]} has no rows. Check the file.")
    write_atomically(out, content.getvalue().encode())
    axis = sampled.frame.z
    meaning = f", as {axis.in_words()}" if axis.unit or axis.positive else ""
    return f"Wrote {out}: {counted(count, 'row')}, with {added[0]} and {added[1]}{meaning}.", missing


def _groups_of_rows(table: Input, number: int, by: str | int) -> dict[int, str]:
    """Give each row of one piece its text in the column `by`."""
    groups: dict[int, str] = {}
    for names, columns, rows in table.pieces[number].piece.all_columns():
        described = [Column(name, is_numeric=True) for name in names]
        fields = columns[find_column(described, by, "by", table.opened.paths[0])]
        texts = ("" if field is None or field != field else str(field).strip() for field in fields)
        groups.update(zip(rows.tolist(), texts, strict=True))
    return groups


def _statement(errors: np.ndarray) -> str:
    """Describe some differences. The percentile is of their sizes, and is interpolated between two ranks."""
    sizes = {
        "bias": errors.mean(),
        "RMSE": np.sqrt(np.mean(errors**2)),
        "MAE": np.abs(errors).mean(),
        "95th percentile": np.percentile(np.abs(errors), 95),
        "largest": np.abs(errors).max(),
    }
    listed = ", ".join(f"{name} {figure(size, 4)}" for name, size in sizes.items())
    return f"at {counted(len(errors), 'point')}: {listed}."


def _compare(checks: Input, sampled: _Sampled, by: str | int | None) -> list[str]:
    """What there is to say of the table's own heights."""
    told, differences, shifts = list(checks.notes), [np.empty(0)], []
    labels: list[str] = []
    for number in range(len(checks.pieces)):
        groups = {} if by is None else _groups_of_rows(checks, number, by)
        for table, shift in _tables(checks, number):
            assert table.row is not None
            differences.append(sampled.at(table.points)[0] - table.values)
            labels += [groups.get(row, "") for row in table.row.tolist()]
            shifts += shift
            told += [f"Not compared: {count:,} ({reason})." for reason, count in table.skipped.items()]
    if shifts:
        told.append(checks.pieces[0].conversion.describe_shift("z", shifts))
    errors = np.concatenate(differences)
    has_value = np.isfinite(errors)
    if has_value.any():
        told.append(f"Surface less table, {_statement(errors[has_value])}")
    if by is not None:
        names, group_of_point = np.unique(labels, return_inverse=True)
        for group, name in enumerate(names.tolist()):
            own = errors[has_value & (group_of_point == group)]
            told.append(f"  {name!r}, {_statement(own) if len(own) else 'at no point that has a value.'}")
    return told


@public("sample")
def sample(source: str, table: str, out: str, **given: Any) -> list[str]:
    """Write the table, and give what there is to say."""
    options = Options.of("sample", given)
    check_output(out, (source, table), options.run.overwrite)
    sampled = _open_sampled(source)
    # It is read twice, because a row whose height is missing still has a place to sample.
    checks = _open_table(table, options.read, sampled.frame, with_heights=True)
    places = _open_table(table, options.read, sampled.frame, with_heights=False)
    if len(checks.opened.files) > 1:
        raise InputError(f"{table} names {len(checks.opened.files)} files. Sample one table at a time.")
    if options.read.by is not None and "z" not in checks.opened.columns:
        raise InputError(
            f"{spell('by')} groups the errors, but {table} has no heights. Name them with {spell('z')}."
        )
    compared = _compare(checks, sampled, options.read.by) if "z" in checks.opened.columns else []
    written, missing = _write_copy(places, sampled, out)
    for text in checks.warnings:
        warn(text)
    if missing:
        warn(f"{source} has no value at {counted(missing, 'place')}. If that is wrong, check {spell('crs')}.")
    return [written, *compared]
