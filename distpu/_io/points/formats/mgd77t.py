"""MGD77T, NOAA's tab-delimited format for marine geophysics.

What a file can hold, and what becomes of it:

- Data records of 26 fields, of which the empty ones at the end may be left out. CORR_DEPTH is z, unless the
  user chooses another field. A record without that value is counted. A travel time is not made into a depth.
- A row of field names. It gives the order of the fields below it.
- Quality codes for the position, the depth, the magnetics and the gravity. A record is skipped and counted if
  its position or its z is coded as bad (4) or suspect (5, 6). Those coded as poor (3) are used, and counted.
- Codes that say whether a value was observed or interpolated, and how it was corrected. All are used alike.
- LINEID. With SURVEY_ID, it gives the lines for levelling.
- The survey's header, here or in a .h77t beside the file. It describes the cruise, and holds no points.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._io.points.files import File, reading
from distpu._io.points.formats.batches import ROW, Batch, as_floats, open_batches
from distpu._io.points.formats.limited_lines import limited_lines
from distpu._io.points.parsing.columns import Column, find_column
from distpu._io.points.source import PointSource
from distpu._options import ReadOptions
from distpu._wording import spell

MAX_BYTES = 4 * 10**9  # some 50 million records, where a long cruise at one a second has 5 million
_LINES_IN_A_BATCH = 50_000

_FIELDS = (
    "SURVEY_ID TIMEZONE DATE TIME LAT LON POS_TYPE NAV_QUALCO BAT_TTIME CORR_DEPTH BAT_CPCO BAT_TYPCO "
    "BAT_QUALCO MAG_TOT MAG_TOT2 MAG_RES MAG_RESSEN MAG_DICORR MAG_SDEPTH MAG_QUALCO GRA_OBS EOTVOS "
    "FREEAIR GRA_QUALCO LINEID POINTID"
)
_TEXT_FIELDS = ("SURVEY_ID", "LINEID", "POINTID")
_DEPTH = "CORR_DEPTH"
_UNITS = (
    {_DEPTH: "m"}
    | dict.fromkeys(("MAG_TOT", "MAG_TOT2", "MAG_RES"), "nT")
    | dict.fromkeys(("GRA_OBS", "FREEAIR"), "mGal")
)
# The field that holds each measurement's quality code.
_QUALITY_OF = (
    dict.fromkeys(("BAT_TTIME", _DEPTH), "BAT_QUALCO")
    | dict.fromkeys(("MAG_TOT", "MAG_TOT2", "MAG_RES", "MAG_DICORR"), "MAG_QUALCO")
    | dict.fromkeys(("GRA_OBS", "EOTVOS", "FREEAIR"), "GRA_QUALCO")
)
_POOR = 3
_BAD_OR_SUSPECT = (4, 5, 6)
# The older MGD77 filled an unknown field with nines, and some converted files still have them.
_UNKNOWN_DEPTH = 99_999
_UNKNOWN_LINES = ("", "99999")
_LINE = "SURVEY_ID and LINEID"  # a column that is made here, since each survey numbers its own lines


class _Records(NamedTuple):
    """Data records that have the same fields, as text."""

    names: list[str]
    rows: list[list[str]]
    numbers: list[int]  # of their lines
    headers: int  # how many lines of the survey's header came among them

    def texts(self, name: str) -> list[str]:
        if name not in self.names:
            return [""] * len(self.rows)
        place = self.names.index(name)
        return [row[place] if place < len(row) else "" for row in self.rows]


def _is_survey_header(words: list[str]) -> bool:
    """Say whether a line belongs to the survey's header, whose second field names the format."""
    return "FORMAT_77" in words or words[1].startswith("MGD77")


def _records(file: File, encoding: str | None) -> Iterator[_Records]:
    names = _FIELDS.split()
    for lines in limited_lines(file, encoding, MAX_BYTES, _LINES_IN_A_BATCH):
        rows: list[list[str]] = []
        numbers: list[int] = []
        headers = 0
        for number, line in lines:
            if not line.strip(" \t\x1a"):  # \x1a ends a file from DOS
                continue
            row = [text.strip().strip('"') for text in line.split("\t")]
            if len(row) == 1:
                raise InputError(
                    f"{file.label} has a line with no tab, {line[:40]!r}, and MGD77T is parted by tabs. "
                    "If it is another kind of table, name it .csv."
                )
            words = [text.upper() for text in row]
            if "LAT" in words and "LON" in words:
                if rows:
                    yield _Records(names, rows, numbers, headers)
                    rows, numbers, headers = [], [], 0
                names = words
            elif _is_survey_header(words):
                headers += 1
            else:
                rows.append(row)
                numbers.append(number)
        yield _Records(names, rows, numbers, headers)


def _columns(records: _Records, label: str) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for name in records.names:
        texts = np.array(records.texts(name), object)
        if name in _TEXT_FIELDS:
            columns[name] = texts
            continue
        is_given = (texts != "") & (texts != "NaN")
        values = np.full(len(texts), np.nan)
        values[is_given] = as_floats(texts[is_given].tolist())
        if name in ("LAT", "LON") or name in _UNITS:
            limit = {"LAT": 90, "LON": 360}.get(name, np.inf)
            is_wrong = is_given & ~(np.abs(values) <= limit)
            if is_wrong.any():
                raise InputError(
                    f"{label} has {texts[np.argmax(is_wrong)]!r} where MGD77T has {name}. Put its "
                    "columns in that format's order, with a decimal point and no thousands mark."
                )
        if name == _DEPTH:
            values[np.abs(values) >= _UNKNOWN_DEPTH] = np.nan
        columns[name] = values
    return columns


class _LineNames:
    """Names each record's line.

    Records without a LINEID, as on a transit, form a line of their own, which is named after the line before.
    """

    def __init__(self) -> None:
        self._last = ""

    def of(self, records: _Records) -> np.ndarray:
        names = []
        for survey, line in zip(records.texts("SURVEY_ID"), records.texts("LINEID"), strict=True):
            if line in _UNKNOWN_LINES:
                names.append(f"{survey} after {self._last}" if self._last else survey)
            else:
                names.append(f"{survey} {line}")
                self._last = line
        return np.array(names, object)


def _has_lines(file: File, encoding: str | None) -> bool:
    """Say whether LINEID tells any two lines apart. Most cruises leave it empty."""
    found: set[str] = set()
    with reading(file.label):
        for records in _records(file, encoding):
            found.update(line for line in records.texts("LINEID") if line not in _UNKNOWN_LINES)
            if len(found) > 1:
                return True
    return False


def _z_field(names: Sequence[str], options: ReadOptions, label: str) -> str:
    if options.z is None:
        return _DEPTH
    return names[find_column([Column(name, is_numeric=True) for name in names], options.z, "z", label)]


def _usable(columns: dict[str, Any], z: str | None) -> Batch:
    """Make a batch without the records that lack `z` or are coded as bad.

    If `z` is None, only the places are wanted.
    """
    absent = np.full(len(columns[ROW]), np.nan)
    position_codes = columns.get("NAV_QUALCO", absent)
    value_codes = columns.get(_QUALITY_OF.get(z or "", ""), absent)
    faults = {}
    if z is not None and z not in _TEXT_FIELDS:
        faults[f"record with no {z}"] = np.isnan(columns.get(z, absent))
    faults["position flagged as bad or suspect"] = np.isin(position_codes, _BAD_OR_SUSPECT)
    faults["value flagged as bad or suspect"] = np.isin(value_codes, _BAD_OR_SUSPECT)
    keep = np.ones(len(absent), bool)
    skipped = {}
    for reason, is_faulty in faults.items():
        skipped[reason] = int(np.sum(keep & is_faulty))
        keep &= ~is_faulty
    is_poor = (position_codes == _POOR) | (value_codes == _POOR)
    used = {"records": int(np.sum(keep & ~is_poor)), "records flagged as poor": int(np.sum(keep & is_poor))}
    return Batch({name: values[keep] for name, values in columns.items()}, skipped, used)


def _batches(file: File, options: ReadOptions, with_lines: bool) -> Iterator[Batch]:
    line_names = _LineNames()
    values_in = Counter[str]()  # by field
    z = None
    for records in _records(file, options.encoding):
        columns = _columns(records, file.label)
        for name, values in columns.items():
            values_in[name] += len(values) if name in _TEXT_FIELDS else int(np.isfinite(values).sum())
        if options.heights == "required":
            z = _z_field(records.names, options, file.label)
        if with_lines:
            columns[_LINE] = line_names.of(records)
        columns[ROW] = np.array(records.numbers, np.int64)
        batch = _usable(columns, z)
        yield batch._replace(skipped={**batch.skipped, "line of the survey's header": records.headers})
    if z is not None and values_in["LAT"] and not values_in[z]:
        filled = ", ".join(name for name, count in values_in.items() if count and name not in _TEXT_FIELDS)
        raise InputError(
            f"{file.label} has no values for {z}. Choose one of these with {spell('z')}: {filled}."
        )


def open_mgd77t(file: File, options: ReadOptions) -> PointSource:
    with_lines = options.level and options.line is None and _has_lines(file, options.encoding)
    reader = partial(_batches, file, options, with_lines)
    defaults = {"x": "LON", "y": "LAT", "z": _DEPTH, "line": _LINE}
    return open_batches([reader], file.label, options, defaults, _UNITS).taking("encoding")
