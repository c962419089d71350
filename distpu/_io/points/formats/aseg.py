"""ASEG-GDF2: records in a .dat, whose fields a .dfn beside it defines.

What a survey can hold, and what becomes of it:

- Data records. Their fields are the columns of a table, with names, units and nulls. An array gives a column
  for each element. A number is read as it is written: no decimal point is implied. A record that does not fit
  its definition is counted, with a warning. A field named LINE, LINE_NO or FLTLINE gives the lines.
- Records of other types that the .dfn defines. They are counted, with a warning.
- Comments (COMM) and the datum's shift (TRNS). In the .dat they are counted. The .des is not read.
- The map projection (PROJ), in a .met, a .prj, the .dfn or the .dat; or the DATUM and PROJECTION of the field
  for x. It gives the CRS, unless the records' own longitudes and latitudes contradict it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distpu._geo.crs import crs_label, declared_crs
from distpu._io.points.files import File, beside, definitions_of, reading
from distpu._io.points.formats.batches import ROW, Batch, as_floats, open_batches
from distpu._io.points.formats.limited_lines import limited_lines
from distpu._io.points.parsing import aseg_crs
from distpu._io.points.parsing.aseg_definitions import ABOUT_THE_SURVEY, Definitions, Field, parse_definitions
from distpu._io.points.parsing.aseg_records import RecordParser, Values
from distpu._io.points.parsing.column_names import meaning
from distpu._io.points.parsing.text_layout import plain_text
from distpu._io.points.source import PointSource, check_limit
from distpu._options import ReadOptions
from distpu._wording import spell

MAX_BYTES = 20 * 10**9  # a large airborne survey with all its channels has a few gigabytes
_MAX_DEFINITION_BYTES = 10**7
_VALUES_IN_A_BATCH = 1_000_000
_START_OF_THE_RECORDS = 1 << 16  # bytes, in which a PROJ record is looked for
_LINE_FIELDS = ("LINE", "LINE_NO", "FLTLINE")
_MISFIT = "record that does not fit its definition"
_OTHER_TYPE = "record of another type"


def _columns(rows: list[Values], fields: list[Field]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for place, field in enumerate(fields):
        values = [row[place] for row in rows]
        if field.is_number:
            numbers = np.array(values, float)
            null_text = field.attributes.get("NULL", "").upper()
            null = as_floats([null_text.replace("D", "E")])  # Fortran may write an exponent with D.
            columns[field.name] = np.where(numbers == null, np.nan, numbers)
        else:
            columns[field.name] = values
    return columns


def _records(file: File, encoding: str | None, definitions: Definitions) -> Iterator[Batch]:
    parser = RecordParser(definitions)
    lines_in_a_batch = _VALUES_IN_A_BATCH // len(definitions.fields) + 1
    for lines in limited_lines(file, encoding, MAX_BYTES, lines_in_a_batch):
        rows, line_numbers = [], []
        skipped = Counter[str]()
        for number, line in lines:
            if not line.strip(" \t\x1a"):  # \x1a ends a file from DOS
                continue
            if line.startswith(ABOUT_THE_SURVEY):
                skipped["comment or projection record"] += 1
                continue
            if line.startswith(definitions.other_types):
                skipped[_OTHER_TYPE] += 1
                continue
            values = parser.parse(line)
            if values is None:
                skipped[_MISFIT] += 1
                continue
            rows.append(values)
            line_numbers.append(number)
        columns = _columns(rows, parser.fields)
        # The record's type is a column too, so that a column's number is its place in the .dfn.
        if len(parser.fields) < len(definitions.fields):
            columns = {definitions.fields[0].name: [definitions.record_type] * len(rows)} | columns
        columns[ROW] = np.array(line_numbers, np.int64)
        warn_of = frozenset({_MISFIT, _OTHER_TYPE} & skipped.keys())
        yield Batch(columns, dict(skipped), {"records": len(rows)}, warn_of=warn_of)


def _axes_by_long_name(fields: list[Field], label: str) -> tuple[dict[str, str | None], list[str]]:
    """Give the fields whose long names say that they are x and y, and any warning.

    A field's long name often tells what its short name does not. If they disagree, the short name is trusted.
    """
    named = {meaning(field.attributes.get("NAME")): field for field in reversed(fields)}
    if not named.keys() >= {"x", "y"}:
        return {}, []
    for axis, other in (("x", ("y", "lat")), ("y", ("x", "lon"))):
        field = named[axis]
        if meaning(field.name) in other:
            return {}, [
                f"In {label}, the field {field.name} is described as {field.attributes['NAME']!r}, which is "
                f"the other axis. Its own name is trusted; {spell('x')} and {spell('y')} change that."
            ]
    return {axis: named[axis].name for axis in "xy"}, []


def _fields_in_degrees(fields: list[Field]) -> dict[str, str]:
    """Give the first fields of longitude and latitude as x and y, if there are both.

    Their names often include their datum, which is ignored here.
    """
    named = {
        meaning(aseg_crs.without_datum(name)): field.name
        for field in reversed(fields)
        for name in (field.attributes.get("NAME", ""), field.name)
        if field.is_number
    }
    return {"x": named["lon"], "y": named["lat"]} if named.keys() >= {"lon", "lat"} else {}


def _text_of(file: File) -> str:
    """Read the whole of a small file that describes the survey."""
    data = file.head(_MAX_DEFINITION_BYTES + 1)
    check_limit(
        len(data), _MAX_DEFINITION_BYTES, "or more bytes", file.label, "Check that it is the right file."
    )
    return plain_text(data)


def _agrees_with_records(crs: Any, source: PointSource, fields: list[Field], first: Batch) -> bool:
    """Say whether a projected CRS agrees with the longitudes and latitudes of the first records, if any."""
    names = _fields_in_degrees(fields)
    if not names:
        return True
    degrees = np.column_stack([first.columns[names[axis]] for axis in "xy"])
    projected = np.column_stack([as_floats(first.columns[source.columns[axis]]) for axis in "xy"])
    return aseg_crs.agrees_with_degrees(crs, projected, degrees)


def _declared_projection(file: File, dfn_text: str, options: ReadOptions) -> tuple[str | None, Any]:
    """Give the name of the survey's projection, and its CRS if that name is known."""
    companions = [found for suffix in (".met", ".prj") if (found := beside(file, suffix)) is not None]
    for companion in companions:
        text = _text_of(companion)
        if text.lstrip().startswith(("PROJCS[", "GEOGCS[", "PROJCRS[", "GEOGCRS[")):
            crs = declared_crs(text, companion.label, options.crs is not None)
            return (None, None) if crs is None else (crs.name, crs)
    for text in (*map(_text_of, companions), dfn_text, plain_text(file.head(_START_OF_THE_RECORDS))):
        name = aseg_crs.projection_name(text)
        if name is not None:
            return name, aseg_crs.crs_named(name)
    return None, None


def _with_crs(
    source: PointSource, file: File, definitions: Definitions, dfn_text: str, options: ReadOptions
) -> PointSource:
    """Give the source with the survey's CRS, or with a warning if that CRS cannot be trusted.

    A survey may have several pairs of coordinates. So the definition of the field for x takes precedence over
    the projection of the whole survey.
    """
    x_field = next(field for field in definitions.fields if field.name == source.columns["x"])
    about_x = f"{x_field.name} {x_field.remarks}"
    name, declared = _declared_projection(file, dfn_text, options)
    is_longitude = x_field.name == _fields_in_degrees(definitions.fields).get("x")
    if source.looks_geographic or is_longitude or (x_field.unit or "").lower().startswith("deg"):
        crs = aseg_crs.geographic_crs_in(about_x) or (declared and declared.geodetic_crs)
        return replace(source, crs=crs, looks_geographic=True)
    crs = aseg_crs.australian_grid_in(about_x) or declared
    if crs is None and name is None:
        return source
    with reading(file.label):
        first = next(
            batch for batch in _records(file, options.encoding, definitions) if batch.used["records"]
        )
    if crs is None:
        fault = f"the projection {name!r}, which is not a name that distpu knows"
    elif aseg_crs.datum_in(about_x) not in (None, aseg_crs.datum_in(crs.name)):
        fault = f"{crs_label(crs)}, but its field {x_field.name} is on {aseg_crs.datum_in(about_x)}"
    elif crs.is_projected and not _agrees_with_records(crs, source, definitions.fields, first):
        fault = f"{crs_label(crs)}, but its own longitudes and latitudes contradict that"
    elif crs.is_geographic and np.nanmax(np.abs(as_floats(first.columns[x_field.name])), initial=0) > 360:
        fault = f"{crs_label(crs)}, but its field {x_field.name} is not in degrees"
    else:
        return replace(source, crs=crs)
    if options.crs is not None:
        return source
    warning = f"{file.label} declares {fault}. So it is given no CRS; name one with {spell('crs')}."
    return replace(source, warnings=[*source.warnings, warning])


def open_aseg(file: File, options: ReadOptions) -> PointSource:
    dfn = definitions_of(file)
    assert dfn is not None
    dfn_text = _text_of(dfn)
    definitions = parse_definitions(dfn_text, dfn.label)
    fields = definitions.fields
    defaults: dict[str, str | None] = {}
    warnings: list[str] = []
    if options.x is None and options.y is None:
        defaults, warnings = _axes_by_long_name(fields, dfn.label)
        if not defaults and not any(meaning(field.name) in ("x", "x?", "lon") for field in fields):
            defaults.update(_fields_in_degrees(fields))
    defaults["line"] = next((field.name for field in fields if field.name.upper() in _LINE_FIELDS), None)
    units = {field.name: field.unit for field in fields}
    reader = partial(_records, file, options.encoding, definitions)
    source = open_batches([reader], file.label, options, defaults, units).taking("encoding", "bad_lines")
    companions = [beside(file, suffix) for suffix in (".dfn", ".met", ".prj")]
    referred = [each.path for each in companions if each is not None and each.member is None]
    source = replace(source, referred=referred, warnings=[*source.warnings, *warnings])
    return _with_crs(source, file, definitions, dfn_text, options)
