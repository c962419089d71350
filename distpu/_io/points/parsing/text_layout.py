"""Work out from its first lines how a text file is laid out."""

from __future__ import annotations

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass

from distpu._errors import InputError
from distpu._geo.units import metres_in
from distpu._io.points.parsing.column_names import meaning, names_coordinates
from distpu._io.points.parsing.columns import Column
from distpu._io.points.parsing.numbers import MISSING, is_number
from distpu._io.points.parsing.samples import SAMPLE_ROWS
from distpu._wording import spell

MAX_LINE_BYTES = 1 << 20
MAX_COLUMNS = 10_000
HEAD_BYTES = 2 * MAX_LINE_BYTES
WHITESPACE = " "
# Comments, GMT segment headers, and Geosoft comments and line headers. "#N/A" is a missing value.
COMMENT = r"^(?:#(?:[^N]|N[^/]|N?$)|[>%!/]|(?i:line|tie) +[\w.]+$)"
PADDING = " \t\r\x1a\ufeff\u00a0"

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SAMPLE_CHARACTERS = 100_000
_DELIMITERS = (";", "\t", "|", ",", WHITESPACE)  # of those that suit a file equally, the first is taken
_VOTING_LINES = 40  # so many lines at the end of the sample choose the delimiter and the usual shape of a row
_FEWEST_SAMPLE_ROWS = 5  # however long they are
_FIELDS_SEEN = 200  # only so many fields of a row are tested for numbers
_HEADER_SEARCH_LINES = 30  # the header is sought among so many lines above the data


@dataclass(frozen=True)
class Layout:
    delimiter: str
    first_line: int  # how many lines come before the data
    width: int
    header_line: str | None  # as written, to pass over its repeats in joined files


@dataclass(frozen=True)
class Sample:
    layout: Layout
    names: list[str] | None
    rows: list[list[str]]
    notes: list[str]
    units: list[str] | None  # the columns' units, if a row below the header gives them

    def texts(self, position: int) -> list[str]:
        return [row[position] if position < len(row) else "" for row in self.rows]


def detect_encoding(head: bytes, requested: str | None) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if requested is not None:
        name = codecs.lookup(requested).name
        return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name)
    # In UTF-16, every other byte of ASCII text is 0: those at even places, or those at odd places.
    start = head[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def plain_text(head: bytes) -> str:
    """Decode the start of a file whose format is ASCII text, in whatever encoding it was saved."""
    return head.decode(detect_encoding(head, None), "replace").removeprefix("\ufeff")


def allow_long_fields(length: int) -> None:
    """Let the csv module read fields of this length.

    Its limit holds for the whole process, so it is raised only for a file that needs it.
    """
    if length >= csv.field_size_limit():
        csv.field_size_limit(max(MAX_LINE_BYTES, length + 1))


def split_fields(line: str, delimiter: str) -> list[str]:
    if delimiter == WHITESPACE:
        if '"' not in line:
            return line.split()
        line = line.replace("\t", " ").strip()
    if '"' in line:
        allow_long_fields(len(line))
        return [
            field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    return [field.strip() for field in line.split(delimiter)]


def too_long(label: str, line: int) -> InputError:
    return InputError(
        f"{label}, line {line}: the line is longer than the limit of {MAX_LINE_BYTES:,} bytes. "
        "Write one point on each line."
    )


def sniff(text: str, is_whole: bool, label: str, has_cells: bool = False) -> Sample:
    """Find the delimiter, the header and the first rows in the start of a file.

    If it `has_cells`, as a workbook does, tabs stand between the cells, and nothing else divides a line.
    """
    lines = _first_lines(text, is_whole, label)
    content = {at: line for at, line in enumerate(lines) if not _is_blank(line) and not _is_comment(line)}
    if not content:
        raise InputError(f"{label} holds no points: it is empty or all comments. Check the file.")
    delimiter = "\t" if has_cells else _detect_delimiter(list(content.values()))
    rows = {at: split_fields(line, delimiter) for at, line in content.items()}
    if (widest := max(map(len, rows.values()))) > MAX_COLUMNS:
        raise InputError(
            f"{label} has {widest:,} columns, above the limit of {MAX_COLUMNS:,}. "
            "Write one point on each line."
        )
    if has_cells and not any(_count_numbers(row) >= 2 for row in rows.values()):
        raise InputError(
            f"{label} has no row with numbers in several cells. Give x, y and z a column each, as Excel's "
            "Text to Columns does, or save the sheet as text."
        )
    start = _first_data_line(rows, label)
    width = Counter(len(row) for at, row in rows.items() if at >= start).most_common(1)[0][0]
    header_at, names = _find_header(lines, start, delimiter, rows[start], width, has_cells)
    if header_at is not None:
        # Under a header, a row with a number in it is data, however faulty. One without gives units.
        below = [at for at in rows if header_at < at < start]
        start = next((at for at in below if _is_data_row(rows[at]) or lines[at].count('"') % 2), start)
    header_line = None if header_at is None else lines[header_at].strip(PADDING)
    data = [row for at, row in rows.items() if at >= start and lines[at].strip(PADDING) != header_line]
    if names is not None:
        width = len(names)
    notes = []
    titles = [at for at in content if at < start and at != header_at and not lines[at].startswith("sep=")]
    if titles:
        notes.append(
            f"{len(titles)} line{'s' * (len(titles) > 1)} above the data {'are' if titles[1:] else 'is'} "
            f"passed over, starting with {lines[titles[0]].strip()[:40]!r}."
        )
    second = next((row for at, row in rows.items() if header_at is not None and header_at < at < start), [])
    units = [field.strip("()[]") for field in second] if len(second) == width else None
    if units and not any(map(metres_in, units)):
        units = None
    return Sample(Layout(delimiter, start, width, header_line), names, data, notes, units)


def required_width(columns: list[Column]) -> int:
    """Give how many fields a row needs. It may leave off text at its end, but no number."""
    return max((at + 1 for at, column in enumerate(columns) if column.is_numeric), default=0)


def _first_lines(text: str, is_whole: bool, label: str) -> list[str]:
    if "\0" in text[:1024]:
        raise InputError(
            f"{label} is not text, nor any other format of points that distpu reads (Parquet, LAS, LAZ, "
            "xlsx, GeoPackage, shapefile). Export it as one of those, or if it is text, give "
            f"{spell('encoding')}."
        )
    lines: list[str] = []
    rows = characters = 0
    for match in re.finditer(r"([^\r\n]*)(\r*\n|\r|\Z)", text.removeprefix("\ufeff")):
        line, ending = match.groups()
        if len(line) > MAX_LINE_BYTES:
            raise too_long(label, len(lines) + 1)
        if ending or is_whole:
            lines.append(line.replace("\x1a", ""))
        if not _is_comment(line) and not _is_blank(line):
            rows, characters = rows + 1, characters + len(line)
        if rows >= SAMPLE_ROWS or (rows >= _FEWEST_SAMPLE_ROWS and characters > _SAMPLE_CHARACTERS):
            break
    return lines


def _is_comment(line: str) -> bool:
    return re.match(COMMENT, line.strip(PADDING)) is not None


def _is_blank(line: str) -> bool:
    return not line.strip(PADDING + ',;|"')


def _count_numbers(row: list[str]) -> int:
    return sum(map(is_number, row[:_FIELDS_SEEN]))


def _is_data_row(row: list[str]) -> bool:
    """Say whether a row has a number or only missing values, and so is not a row of units."""
    return _count_numbers(row) > 0 or all(field.casefold() in MISSING for field in row)


def _detect_delimiter(lines: list[str]) -> str:
    """Choose the delimiter under which a header and the rows agree, or else that which gives most numbers."""
    last_lines = lines[-_VOTING_LINES:]
    numbers = {each: [_numbers_under(each, line) for line in last_lines] for each in _DELIMITERS}
    # A title has no vote. It is known by having fewer numbers than the rows, however it is split.
    most = [max(counts) for counts in zip(*numbers.values(), strict=True)]
    first_row = most.index(max(most))
    scores = {delimiter: sum(counts[first_row:]) for delimiter, counts in numbers.items()}

    plausible = [delimiter for delimiter in _DELIMITERS if scores[delimiter]]
    headers = {delimiter: _agreeing_header(lines, delimiter) for delimiter in plausible}
    for delimiter in plausible:
        # A header that this splits into x and y outweighs numbers that spaces happen to set apart.
        names = headers[delimiter] or split_fields(last_lines[0], delimiter)
        if delimiter != WHITESPACE and names_coordinates(names):
            return delimiter
    best = [delimiter for delimiter in _DELIMITERS if scores[delimiter] == max(scores.values())]
    return next((delimiter for delimiter in best if headers.get(delimiter)), best[0])


def _numbers_under(delimiter: str, line: str) -> int:
    """Count the numbers that a delimiter finds in a line, up to the three that a point needs."""
    fields = split_fields(line, delimiter)
    if delimiter == ",":
        # "1,5 200,5" is two numbers with decimal commas, not three with a spaced thousand.
        fields = [field for field in fields if not re.fullmatch(r"[-\d]+ \d+", field)]
    return min(_count_numbers(fields), 3) if len(fields) > 1 else 0


def _agreeing_header(lines: list[str], delimiter: str) -> list[str] | None:
    """Give the fields of a line above the rows that has no number, and as many fields as they mostly have.

    If there are several such lines, one that names the coordinates is preferred.
    """
    rows = [split_fields(line, delimiter) for line in lines]
    start = next((at for at, row in enumerate(rows) if _count_numbers(row) >= 2), len(rows))
    widths = Counter(map(len, rows[start:])).most_common(1)
    agreeing = [
        row for row in rows[:start] if widths and len(row) == widths[0][0] and not _count_numbers(row)
    ]
    return max(agreeing, key=names_coordinates, default=None)


def _first_data_line(rows: dict[int, list[str]], label: str) -> int:
    """Give the number, counted from 0, of the first line that is shaped like the later ones."""
    later = [row for row in list(rows.values())[-_VOTING_LINES:] if _count_numbers(row) >= 2]
    if not later:
        at, row = next(iter(rows.items()))
        raise InputError(
            f"{label} holds no rows of numbers; line {at + 1} starts {' '.join(row)[:60]!r}. "
            "Give a table with x, y and z on each line."
        )
    shapes = Counter(
        tuple(at for at, field in enumerate(row[:_FIELDS_SEEN]) if is_number(field)) for row in later
    )
    numeric = shapes.most_common(1)[0][0]
    width = Counter(map(len, later)).most_common(1)[0][0]
    for at, row in rows.items():
        found = sum(is_number(row[position]) for position in numeric if position < len(row))
        missing = sum(field.casefold() in MISSING for field in row)
        is_like = found == len(numeric) or (
            found >= 2 and (len(row) == width or found == len(row) or found > 2)
        )
        is_row_with_gaps = found and found + missing == len(row) and row[0] and any(row[1:])
        if is_like or is_row_with_gaps:
            if names_coordinates(row) and found < len(numeric):
                continue  # it is a header, of which some names are numbers
            if len(rows) > 2 and _is_default_header(row, later):
                continue
            return at
    raise InputError(f"{label} holds no table of numbers. Give a table with x, y and z on each line.")


def _is_default_header(row: list[str], later: list[list[str]]) -> bool:
    """Whether this is the 0,1,2 that pandas writes above unnamed columns of fractions."""
    names = row[1:] if row[0] == "" else row
    is_counting = len(names) > 2 and names == [str(at) for at in range(len(names))]
    return is_counting and all("." in field for field in later[-1][-len(names) :])


def _find_header(
    lines: list[str], start: int, delimiter: str, first_row: list[str], width: int, has_cells: bool
) -> tuple[int | None, list[str] | None]:
    """Give the number of the header's line and the names in it, or None for both if there is no header.

    The nearest line above the data that names x and y is taken. It may be a comment, or have another
    delimiter than the rows. Failing that, the nearest line that has a name for each column is taken.
    """
    filled = max(at + 1 for at, field in enumerate(first_row) if field)
    fallback: tuple[int | None, list[str] | None] = None, None
    above = [at for at in range(start) if not _is_blank(lines[at])]
    for at in reversed(above[-_HEADER_SEARCH_LINES:]):
        line = lines[at].lstrip("#>%!/ ") if _is_comment(lines[at]) else lines[at]
        readings = [split_fields(line, delimiter)]
        if delimiter == WHITESPACE:
            readings += [split_fields(re.sub(r"\s+(?=[(\[])", "", line), delimiter)]
            readings += [re.split(r"\s{2,}|\t", line.strip())]
        if not has_cells:
            readings += [split_fields(line, other) for other in (",", ";", WHITESPACE) if other != delimiter]
            readings += [split_fields(line.partition(":")[2], other) for other in (",", WHITESPACE)]
        for names in readings:
            if names_coordinates(names) and len(names) in (width, filled) and not _count_numbers(names[:2]):
                return at, names
        names = readings[0]
        if not _is_comment(lines[at]) and names_coordinates(names):
            if len(names) == width - 1 and delimiter == WHITESPACE and line.lstrip().startswith('"'):
                return at, ["", *names]  # R leaves its row names without a heading.
            return at, names  # The rows do not match it, which the first of them will report.
        is_known = any(meaning(name) == "z" for name in names)
        is_free = fallback[0] is None and len(names) in (width, filled) and all(names[1:filled])
        if is_free and (not _is_comment(lines[at]) or (is_known and at == above[-1])):
            fallback = at, names
    return fallback
