"""Parse whole lines of delimited text into columns."""

from __future__ import annotations

import csv
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from distpu._io.points.parsing.arrow import as_numpy
from distpu._io.points.parsing.numbers import BadValueError, NumberStyle, is_number, parse_angle
from distpu._io.points.parsing.text_layout import (
    COMMENT,
    MAX_LINE_BYTES,
    PADDING,
    WHITESPACE,
    Layout,
    allow_long_fields,
)
from distpu._wording import spell

Columns = dict[str, NDArray[Any]]

_TOTAL = r'^"?(?i:(?:sub|grand )?totals?|sum|average):?"?(?:[,;|\t]| +[-\d]|$)'
# A comment or a total starts with one of these, and looking for single bytes costs almost nothing.
_FIRST_BYTES = b"#>%!/TtSsGgAa"
_FIRST_RUN_LINES = 64  # so many lines are tried together at first, in the search for bad lines


class BadLineError(Exception):
    """A line that cannot be read, counted from 0 in the text that was being parsed."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(line, problem)
        self.line, self.problem = line, problem


@dataclass(frozen=True)
class TextParser:
    layout: Layout
    styles: dict[str, NumberStyle]  # by role
    encoding: str
    positions: dict[str, int]
    required_width: int
    allows_remarks: bool  # whether words may follow the last column

    def parse(self, data: bytes) -> Columns:
        """Parse lines that end in LF or CRLF. The column "row" gives each row's line, counted from 1."""
        regular = _single_spaced(data) if self.layout.delimiter == WHITESPACE else data
        return self._parse_regular(regular) or self._parse_irregular(data)

    def without_bad_lines(self, data: bytes) -> tuple[bytes, list[str]]:
        """Empty the lines that `parse` would refuse. Give the text that results, and those lines."""
        good: list[bytes] = []
        bad: list[bytes] = []
        lines = data.splitlines(keepends=True)
        at = 0
        size = _FIRST_RUN_LINES
        while at < len(lines):  # in runs that grow while all is well
            run = lines[at : at + size]
            try:
                self.parse(b"".join(run))
            except BadLineError as error:
                bad.append(lines[at + error.line])
                lines[at + error.line] = b"\n"
                size = max(error.line, 1)
            else:
                good += run
                at, size = at + len(run), 4 * size
        return b"".join(good), [line.decode(self.encoding, "replace").strip()[:80] for line in bad]

    def _parse_regular(self, data: bytes) -> Columns | None:
        """Parse with Arrow's CSV reader.

        Give None if the text has anything that it refuses or may misread.
        """
        if "line" in self.positions and self.encoding != "utf-8" and not data.isascii():
            return None
        marks = {style.decimal for style in self.styles.values()}
        if len(marks) > 1:
            return None
        first_line = data[: data.find(b"\n")].rstrip(b"\r")
        delimiter = self.layout.delimiter
        has_trailing_delimiter = (
            first_line.count(delimiter.encode()) == self.layout.width and b'"' not in first_line
        )
        types = {
            str(at): pa.string() if role == "line" else pa.float64() for role, at in self.positions.items()
        }
        # Arrow would refuse a comment or a total in a column of numbers, but not in a column of labels.
        checks_labels = types.get("0") != pa.float64() and any(byte in data for byte in _FIRST_BYTES)
        if checks_labels:
            types.setdefault("0", pa.binary())
        if has_trailing_delimiter:
            types[str(self.layout.width)] = pa.null()
        names = [str(at) for at in range(self.layout.width + has_trailing_delimiter)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=MAX_LINE_BYTES),
                pyarrow.csv.ParseOptions(delimiter=delimiter),
                pyarrow.csv.ConvertOptions(
                    column_types=types, include_columns=list(types), decimal_point=marks.pop()
                ),
            )
        except pa.ArrowInvalid:
            return None
        row = np.arange(1, count_lines(data) + 1, dtype=np.uint32)
        if table.num_rows != len(row):
            if b'"' in data:
                return None  # An unclosed quote may have swallowed lines.
            row = row[_are_filled(data)]
            if table.num_rows != len(row):
                return None  # A stray CR, which Arrow takes for the end of a line.
        if checks_labels and pc.any(pc.match_substring_regex(table["0"], r"^\s*[#>%!/]|" + _TOTAL)).as_py():
            return None
        chosen = {role: table[str(at)] for role, at in self.positions.items()}
        has_empty_fields = any(column.null_count for column in chosen.values())
        if chosen["x"].null_count or (delimiter == WHITESPACE and has_empty_fields):
            return None  # Empty rows, or runs of spaces taken for empty fields.
        columns = {role: column if role == "line" else as_numpy(column) for role, column in chosen.items()}
        return columns | {"row": row}

    def split(self, data: bytes) -> tuple[Any, NDArray[np.intp]]:
        """Give each row's fields, as an Arrow list of texts, and each row's line, counted from 0."""
        lines = pc.split_pattern(self._decode(data), "\n").flatten()
        long = np.flatnonzero(np.asarray(pc.binary_length(lines)) > MAX_LINE_BYTES)
        if len(long):
            raise BadLineError(int(long[0]), f"the line is longer than the limit of {MAX_LINE_BYTES:,} bytes")
        delimiter = self.layout.delimiter
        trimmed = pc.utf8_trim(lines, PADDING)
        is_ignored = pc.match_substring_regex(trimmed, COMMENT + r'|^[,;|"\s]*$')
        if self.layout.header_line is not None:
            is_ignored = pc.or_(is_ignored, pc.equal(trimmed, self.layout.header_line))
        numbers = np.flatnonzero(~np.asarray(is_ignored))
        lines = pc.utf8_trim(lines, PADDING.replace("\t", "")) if delimiter == "\t" else trimmed
        lines = lines.take(numbers)
        totals = numbers[np.asarray(pc.match_substring_regex(lines, _TOTAL))]
        if len(totals):
            raise BadLineError(int(totals[0]), "the row is labelled as a total or an average, not as a point")
        if b"#" in data:  # cut off a comment that follows the last number of a line
            lines = pc.replace_substring_regex(lines, r'^([^"]*?\d) +#(?: [^,;|\t]*)$', r"\1")
        if b'"' in data:
            rows, numbers = self._split_quoted(lines.to_pylist(), numbers)
        elif delimiter == WHITESPACE:
            rows = pc.ascii_split_whitespace(lines)
        else:
            rows = pc.split_pattern(lines, delimiter)
        self._check_widths(rows, numbers)
        return rows, numbers

    def _parse_irregular(self, data: bytes) -> Columns:
        rows, numbers = self.split(data)
        fields, offsets = rows.flatten(), np.asarray(rows.offsets)
        columns: Columns = {"row": numbers + 1}
        faults = []
        for role, position in self.positions.items():
            indices = offsets[:-1] + position
            texts = fields.take(pa.array(indices, mask=indices >= offsets[1:]))
            try:
                columns[role] = texts if role == "line" else self.styles[role].parse_array(texts, role)
            except BadValueError as error:
                problem = f"{role} (column {position + 1}) is {error.text[:60]!r}, which is not a number"
                if is_number(error.text) and parse_angle(error.text) is None:
                    problem += (
                        f" with {self.styles[role].decimal!r} as the decimal mark (see {spell('decimal')})"
                    )
                faults.append((int(numbers[error.row]), problem))
        if faults:
            raise BadLineError(*min(faults))
        return columns

    def _decode(self, data: bytes) -> Any:
        if self.encoding == "utf-8":
            try:
                return pa.array([data], pa.binary()).cast(pa.string())
            except pa.ArrowInvalid:
                # A Windows file whose first lines were plain ASCII.
                return pa.array([data.decode("cp1252", "replace")])
        return pa.array([data.decode(self.encoding, "replace")])

    def _split_quoted(self, lines: list[str], numbers: NDArray[np.intp]) -> tuple[Any, NDArray[np.intp]]:
        delimiter = self.layout.delimiter
        if delimiter == WHITESPACE:
            lines = [line.replace("\t", " ") for line in lines]
        allow_long_fields(max(map(len, lines), default=0))
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows: list[list[str]] = []
        starts = [0]
        unclosed = "a quotation mark is not closed"
        try:
            for row in reader:
                # A quoted remark may run over several lines, but those lines hold only one point.
                spanned = lines[starts[-1] : reader.line_num]
                if len(spanned) > 1 and sum(_may_be_a_point(line, delimiter) for line in spanned) > 1:
                    raise BadLineError(int(numbers[starts[-1]]), unclosed)
                rows.append(row)
                starts.append(reader.line_num)
        except csv.Error:
            raise BadLineError(int(numbers[starts[-1]]), unclosed) from None
        return pa.array(rows, pa.list_(pa.string())), numbers[starts[:-1]]

    def _check_widths(self, rows: Any, numbers: NDArray[np.intp]) -> None:
        """Refuse rows whose values may have moved to other columns."""
        width = self.layout.width
        counts = np.diff(np.asarray(rows.offsets))
        is_bad = counts < self.required_width
        if len(wide := np.flatnonzero(counts > width)):
            extra = pc.utf8_trim_whitespace(pc.binary_join(pc.list_slice(rows.take(wide), width), " "))
            allowed = r"^$|^[^-+.\d]|^\d+[A-Za-z]" if self.allows_remarks else "^$"
            is_bad[wide] = ~np.asarray(pc.match_substring_regex(extra, allowed))
        if is_bad.any():
            row = int(is_bad.argmax())
            shown = self.layout.delimiter.join(rows[row].as_py())[:80]
            found = f"{counts[row]} field{'s' * (int(counts[row]) != 1)}"
            raise BadLineError(int(numbers[row]), f"{shown!r} has {found} where {width} are expected")


def _may_be_a_point(line: str, delimiter: str) -> bool:
    """Say whether a line has the three numbers that a point needs."""
    return sum(map(is_number, line.split(delimiter))) >= 3


def count_lines(data: bytes) -> int:
    """Count the line feeds. This is several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))


def _are_filled(data: bytes) -> NDArray[np.bool_]:
    """Say which lines hold more than their ending."""
    codes = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    lengths = np.diff(ends, prepend=-1) - 1  # without the line feed
    carriage_returns = codes[ends - 1] == ord("\r")  # 0 or 1 for each line
    return lengths > carriage_returns


def _single_spaced(data: bytes) -> bytes:
    """Give the text with only one space between its aligned columns, as Arrow needs."""
    start = b"\n" + data[:4096]
    if b'"' in data or not any(run in start for run in (b"  ", b"\n ", b"\t")):
        return data
    codes = np.frombuffer(data.replace(b"\t", b" ").lstrip(b" "), np.uint8)
    keep = codes != ord(" ")
    keep[1:] |= codes[:-1] > ord(" ")  # a space is kept only if it follows a visible character
    return np.asarray(pa.array(codes).filter(pa.array(keep))).tobytes()
