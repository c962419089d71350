"""Delimited text. A plain file is read by ranges of bytes, and a compressed file as one stream."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._geo.crs import declared_crs
from distpu._geo.units import ZAxis
from distpu._io.points.cleaning import make_table
from distpu._io.points.files import File, read_fully
from distpu._io.points.parsing.columns import Column, choose_columns
from distpu._io.points.parsing.numbers import NumberStyle, detect_styles, proven_marks
from distpu._io.points.parsing.samples import describe_texts
from distpu._io.points.parsing.text_layout import (
    HEAD_BYTES,
    MAX_LINE_BYTES,
    detect_encoding,
    required_width,
    sniff,
    too_long,
)
from distpu._io.points.parsing.text_parsing import BadLineError, TextParser, count_lines
from distpu._io.points.source import POINTS_PER_PIECE, TEXT_OPTIONS, Columns, Piece, PointSource, spans
from distpu._io.points.table import CONTINUED, RawTable, line_hash
from distpu._options import ReadOptions
from distpu._wording import spell

# The shortest rows have six bytes, so a chunk of this size holds at most about a million points.
CHUNK_BYTES = 6 << 20
# The start of a survey line is marked by ">" in GMT's files, and by "Line 10" or "Tie 10" in Geosoft's.
_MARKER = re.compile(rb"^[ \t]*(?:>[^\n]*|(?P<geosoft>(?i:line|tie) +[\w.]+[ \t\r]*))$", re.MULTILINE)
_LONGEST_LINE_NAME = 80  # characters
_BAD_LINES_SHOWN = 3


class _Run(NamedTuple):
    """Some whole lines of a piece. Lines are counted from the piece's start."""

    text: bytes
    data_start: int  # the byte after any title and header
    lines_above: int  # the number of lines before `data_start`
    lines_read: int  # up to the end of the text
    bad: list[str]  # the lines that were emptied, because they cannot be read


@dataclass(frozen=True)
class TextPiece(Piece):
    """The lines that start in the bytes from `start` up to `stop`, or all of them if `stop` is None."""

    file: File
    parser: TextParser
    encoding: str
    newline: bytes
    nodata: float | None
    has_markers: bool  # whether the file has markers of survey lines, and the lines are wanted
    skips_bad_lines: bool
    names: Sequence[str | None]  # of the columns
    start: int = 0
    stop: int | None = None

    def read(self, frame: Any = None) -> Iterator[RawTable]:
        for number, run in enumerate(self._runs()):
            with self._naming_the_line(run):
                columns = self.parser.parse(run.text[run.data_start :])
            table = make_table(columns, self.nodata)
            if self.has_markers:
                place = f"{self.file.label} {self.start} {number}"
                table = self._with_lines(table, run, place, is_first=not (self.start or number))
            skipped = table.skipped | {"unreadable line": len(run.bad)} if run.bad else table.skipped
            assert table.row is not None
            yield replace(
                table,
                row=table.row + np.uint32(run.lines_above),
                skipped=skipped,
                unread=run.bad[:_BAD_LINES_SHOWN],
                lines_read=run.lines_read,
            )

    def all_columns(self) -> Iterator[Columns]:
        for run in self._runs():
            with self._naming_the_line(run):
                rows, numbers = self.parser.split(run.text[run.data_start :])
            fields = rows.to_pylist()
            names = [
                f"column {position + 1}" if name is None else name for position, name in enumerate(self.names)
            ]
            last = len(names) - 1  # The last column also takes any remark that follows it.
            values = [
                [row[position].strip() if position < len(row) else "" for row in fields]
                for position in range(last)
            ]
            values.append([" ".join(row[last:]).strip() for row in fields])
            yield Columns(names, values, run.lines_above + numbers + 1)

    def _runs(self) -> Iterator[_Run]:
        to_skip = self.parser.layout.first_line if self.start == 0 else 0
        lines_read = 0
        for index, chunk in enumerate(self._chunks()):
            if index == 0 and self.start == 0:
                chunk = chunk.removeprefix(codecs.BOM_UTF8)
            skipped = offset = 0
            while skipped < to_skip and offset < len(chunk):
                line_break = chunk.find(b"\n", offset)
                offset = line_break + 1 if line_break >= 0 else len(chunk)
                skipped += 1
            to_skip -= skipped
            lines_above = lines_read + skipped
            lines_read += count_lines(chunk)
            bad: list[str] = []
            if self.skips_bad_lines:
                good, bad = self.parser.without_bad_lines(chunk[offset:])
                chunk = chunk[:offset] + good
            yield _Run(chunk, offset, lines_above, lines_read, bad)

    @contextmanager
    def _naming_the_line(self, run: _Run) -> Iterator[None]:
        try:
            yield
        except BadLineError as error:
            line = self._lines_before(0) + run.lines_above + error.line + 1
            raise InputError(
                f"{self.file.label}, line {line}: {error.problem}. "
                f"Correct or remove the line, or pass over all such with {spell('bad_lines', 'skip')}."
            ) from None

    def _with_lines(self, table: RawTable, run: _Run, place: str, is_first: bool) -> RawTable:
        """Give the table with each row assigned to the survey line of the marker above it.

        `place` identifies the run among all runs of all files. Rows above the run's first marker continue the
        line of the run before, unless the run `is_first` in its file.
        """
        lines = [line_hash(place) if is_first else CONTINUED]
        names = [""]
        marker_rows = []
        counted_to = 0  # the byte up to which the rows have been counted
        row = -run.text.count(b"\n", 0, run.data_start)  # The title and the header are not rows.
        for marker in _MARKER.finditer(run.text):
            marker_text = marker[0].decode(self.parser.encoding, "replace")
            names.append(marker_text.strip().lstrip("> ")[:_LONGEST_LINE_NAME])
            # Geosoft's markers name a line, wherever it stands. Each of GMT's starts a new one.
            lines.append(line_hash(names[-1] if marker["geosoft"] else f"{place} {marker.start()}"))
            row += run.text.count(b"\n", counted_to, marker.start())
            counted_to = marker.start()
            marker_rows.append(row + 1)
        named = {line: name for line, name in zip(lines, names, strict=True) if line != CONTINUED}
        if lines[-1] != CONTINUED:
            # The next table continues the line that comes last in the dict, so move this line there.
            named[lines[-1]] = named.pop(lines[-1])
        assert table.row is not None
        markers_above = np.searchsorted(np.array(marker_rows, np.int64), table.row)
        return replace(table, line=np.array(lines, np.int64)[markers_above], line_names=named)

    def _chunks(self) -> Iterator[bytes]:
        """Yield the piece's bytes in chunks of whole lines. Each line ends in LF."""
        rest = b""
        for index, data in enumerate(self._bytes()):
            end = data.rfind(self.newline) + 1
            if not end and len(rest) + len(data) > MAX_LINE_BYTES:
                raise too_long(self.file.label, self._lines_before(index) + 1)
            if end:
                chunk = b"".join((rest, memoryview(data)[:end]))
                rest = data[end:]
            else:
                chunk = b""
                rest += data
            yield chunk if self.newline == b"\n" else chunk.replace(b"\n", b"").replace(b"\r", b"\n")
        if rest.strip():
            yield rest.strip(b"\n") + b"\n"

    def _bytes(self) -> Iterator[bytes]:
        with self.file.open() as stream:
            if self.stop is None:
                decoder = codecs.getincrementaldecoder(self.encoding)()
                is_wide = self.encoding != self.parser.encoding
                while data := read_fully(stream, CHUNK_BYTES):
                    yield decoder.decode(data).encode() if is_wide else data
                decoder.decode(b"", final=True)
                return
            position, stop = (self._line_start(stream, offset) for offset in (self.start, self.stop))
            stream.seek(position)
            while position < stop:
                data = stream.read(min(CHUNK_BYTES, stop - position))
                if not data:
                    raise EOFError("it is shorter than when it was opened")
                position += len(data)
                yield data

    def _line_start(self, stream: Any, offset: int) -> int:
        """Give the byte at which the first line at or after `offset` starts."""
        if offset in (0, self.file.size):
            return offset
        for size in (4096, MAX_LINE_BYTES + 2):  # A short read nearly always finds the line break.
            stream.seek(offset - 1)
            data = read_fully(stream, size)
            if (found := data.find(self.newline)) >= 0:
                return offset + found
            if len(data) < size:
                return self.file.size
        raise too_long(self.file.label, self._count_newlines(offset) + 1)

    def _count_newlines(self, stop: int) -> int:
        with self.file.open() as stream:
            sizes = (end - start for start, end in spans(stop, CHUNK_BYTES))
            return sum(read_fully(stream, size).count(self.newline) for size in sizes)

    def _lines_before(self, chunk_index: int) -> int:
        """Count the file's lines before a chunk of this piece.

        This reads the file again, so it is called only to report a fault.
        """
        before = self._count_newlines(self.start - 1) + 1 if self.start else 0
        earlier = zip(range(chunk_index), self._chunks(), strict=False)
        return before + sum(chunk.count(b"\n") for _, chunk in earlier)


def open_text(file: File, options: ReadOptions, has_cells: bool = False) -> PointSource:
    """Open a table of text.

    If it `has_cells`, it is a workbook's sheet, and only tabs separate its fields.
    """
    head = file.head(HEAD_BYTES)
    encoding = detect_encoding(head, options.encoding)
    text = head.decode(encoding, "replace")
    sample = sniff(text, len(head) < HEAD_BYTES, file.label, has_cells)
    layout = sample.layout

    names: Sequence[str | None] = sample.names or [None] * layout.width
    texts = [sample.texts(position) for position in range(layout.width)]

    def describe(position: int, style: NumberStyle) -> Column:
        return replace(
            describe_texts(names[position], texts[position], style),
            unit=sample.units[position] if sample.units else None,
        )

    # Only the chosen columns have a say in the decimal mark, but choosing needs their values.
    marks = [
        "," if any("," in value for value in values if value[-1:].isdigit()) else "." for values in texts
    ]
    columns = [
        describe(position, NumberStyle(options.decimal or mark)) for position, mark in enumerate(marks)
    ]
    choice = choose_columns(columns, options, file.label)
    numeric = {role: position for role, position in choice.positions.items() if role != "line"}
    chosen = {role: texts[position] for role, position in numeric.items()}
    styles = detect_styles(chosen, options.decimal, file.label, layout.delimiter in "; ")
    for role, position in numeric.items():
        columns[position] = describe(position, styles[role])
    choice = choose_columns(columns, options, file.label)
    numeric = {role: position for role, position in choice.positions.items() if role != "line"}

    choice.notes[:0] = sample.notes
    has_decimal_commas = any(style.decimal == "," for style in styles.values())
    if has_decimal_commas and options.decimal is None:
        is_proven = "," in proven_marks(text for values in chosen.values() for text in values)
        messages = choice.notes if is_proven else choice.warnings
        messages.append(f"Commas in numbers are read as decimal marks; {spell('decimal')} changes that.")
    if encoding == "cp1252" and options.encoding is None:
        choice.notes.append(
            f"The text is not UTF-8 and is read as Windows-1252; {spell('encoding')} changes that."
        )

    is_wide = "\n,0".encode(encoding) != b"\n,0"  # as in UTF-16, which is converted to UTF-8 when it is read
    needed = max(required_width(columns), max(numeric.values()) + 1)
    allows_remarks = sample.names is None or needed < layout.width
    parser = TextParser(
        layout, styles, "utf-8" if is_wide else encoding, choice.positions, needed, allows_remarks
    )
    newline = b"\r" if text.count("\r") > 2 * text.count("\n") + 1 else b"\n"
    ranges: list[tuple[int, int | None]] = [(0, None)]
    if file.compression is None and file.member is None and file.size > 0 and not is_wide:
        line_bytes = len(head) / max(head.count(newline), 1)
        range_bytes = int(line_bytes * POINTS_PER_PIECE / 2)
        # The first range must hold everything above the data.
        ranges = list(spans(file.size, max(range_bytes, 2 * HEAD_BYTES)))
        choice.warnings += _check_ending(file)
    marker = options.level and options.line is None and _MARKER.search(text.replace("\r", "\n").encode())
    pieces = [
        TextPiece(
            file,
            parser,
            encoding,
            newline,
            options.nodata,
            bool(marker),
            options.bad_lines == "skip",
            names,
            *span,
        )
        for span in ranges
    ]
    source = _with_prj(choice.source(pieces), file, options).taking(*TEXT_OPTIONS)
    if has_decimal_commas:
        source = replace(source, decimal=",")
    if marker:
        return replace(
            source, lines_from="Geosoft's line markers" if marker["geosoft"] else "GMT's segment headers"
        )
    return source


def _with_prj(source: PointSource, file: File, options: ReadOptions) -> PointSource:
    """Add the CRS of a .prj beside the file, unless that .prj belongs to a shapefile or a grid."""
    if not file.is_local or file.member is not None:
        return source
    prj, *owners = (
        Path(file.path).with_suffix(suffix) for suffix in (".prj", ".shp", ".asc", ".flt", ".bil")
    )
    if not prj.is_file() or any(owner.exists() and str(owner) != file.path for owner in owners):
        return source
    crs = declared_crs(prj.read_text("utf-8-sig", "replace"), str(prj), options.crs is not None)
    if crs is None or (source.looks_geographic and not crs.is_geographic):
        return source
    notes = [*source.notes, f"The CRS is that of {prj}."]
    return replace(source, crs=crs, z_axis=source.z_axis.over(ZAxis.of_crs(crs)), notes=notes)


def _check_ending(file: File) -> list[str]:
    with file.open() as stream:
        stream.seek(file.size - 1)
        if stream.read(1) not in b"0123456789.-":
            return []
    return [f"{file.label} ends without a line break; if it was cut short, its last value is incomplete."]
