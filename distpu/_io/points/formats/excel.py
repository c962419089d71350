"""Excel workbooks. A sheet is read as tab-separated text, so titles and headers are treated alike.

A cell is never split, whatever it holds.

| the workbook holds | which becomes |
|---|---|
| one sheet with numbers, hidden or not | the table; a note names the other sheets |
| several such sheets | refused, until `layer` picks one |
| rows, hidden and filtered ones too | points, as the lines of a text are |
| formulas | the values that were last saved; one that was never calculated is empty |
| errors, such as #DIV/0! | empty cells, so a row with one in a chosen column is counted |
| charts, pictures, comments | nothing |

The limits are `MAX_BYTES` unpacked, `MAX_TEXT_BYTES` of them text, and Excel's own `MAX_ROWS` to a sheet.
"""

from __future__ import annotations

import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

from distpu._errors import require
from distpu._io.points.files import File
from distpu._io.points.formats.text import open_text
from distpu._io.points.layers import pick_layer
from distpu._io.points.source import Columns, Piece, PointSource, check_limit
from distpu._io.points.table import RawTable
from distpu._options import ReadOptions
from distpu._wording import spell

MAX_BYTES = 4 * 10**9
MAX_TEXT_BYTES = 250 * 10**6  # the workbook's table of strings, which is held in memory
MAX_ROWS = 1_048_576
_HEAD_ROWS = 1000
_BYTES_IN_MEMORY = 16 << 20  # the text of a longer sheet goes to a temporary file
_ERRORS = frozenset({"#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "#SPILL!", "#CALC!"})
_REMEDY = "Save the sheet as CSV."


@dataclass(frozen=True)
class Sheet(File):
    """The sheet named by `member`. Each row becomes one line, so line numbers are row numbers."""

    decimal: str = "."

    @contextmanager
    def open(self) -> Iterator[Any]:
        with tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY) as text:
            for line in self._lines(None):
                text.write(line)
            text.seek(0)
            yield text

    def head(self, size: int) -> bytes:
        return b"".join(self._lines(_HEAD_ROWS))[:size]

    def _lines(self, row_count: int | None) -> Iterator[bytes]:
        with _workbook(File(self.path, self.size, self.version)) as book:
            rows = map(self._fields, _rows(book[self.member], row_count))
            head = list(islice(rows, _HEAD_ROWS))
            # Empty cells at the end of a row are not stored, but they are missing values all the same.
            width = max(map(len, head), default=0)
            for number, fields in enumerate(chain(head, rows), start=1):
                check_limit(number, MAX_ROWS, "rows or more", self.label, _REMEDY)
                padding = [""] * (width - len(fields))
                line = "\t".join(fields + padding) + "\n"
                yield line.encode()

    def _fields(self, row: tuple[Any, ...]) -> list[str]:
        fields = [self._cell_text(value) for value in row]
        while fields and not fields[-1]:
            fields.pop()
        return fields

    def _cell_text(self, value: Any) -> str:
        if isinstance(value, float):
            return repr(value).replace(".", self.decimal)
        if value is None:
            return ""
        if value in _ERRORS:
            return "NaN"  # as a line of text, one that starts with # would be a comment
        # A tab or a line break would split the cell, and a quotation mark could join it to the next.
        return re.sub(r"\s+", " ", str(value)).replace('"', "″")


@dataclass(frozen=True)
class SheetPiece(Piece):
    """A piece of a sheet's text. It names the sheet in the count of the rows that were used."""

    text: Piece
    name: str

    def read(self, frame: Any = None) -> Iterator[RawTable]:
        for table in self.text.read():
            yield replace(table, used={f"rows in sheet {self.name!r}": len(table)} if len(table) else {})

    def all_columns(self) -> Iterator[Columns]:
        return self.text.all_columns()


@contextmanager
def _workbook(file: File) -> Iterator[Any]:
    openpyxl = require("openpyxl", "excel", f"Reading {file.label}")
    with (
        file.open() as stream,
        closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book,
    ):
        yield book


def _rows(sheet: Any, count: int | None) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some writers state a wrong size, which would cut rows off.
    return islice(sheet.iter_rows(values_only=True), count)


def _holds_numbers(sheet: Any) -> bool:
    """Say whether any of the sheet's first rows has three numbers, as x, y and z need."""

    def is_numeric(value: Any) -> bool:
        return isinstance(value, int | float) or bool(re.fullmatch(r"[-+\d.,°'\" NSEW]+", str(value)))

    return any(sum(map(is_numeric, row)) >= 3 for row in _rows(sheet, _HEAD_ROWS))


def _check_size(file: File) -> None:
    """Check the sizes that the archive's directory states, before anything is unpacked."""
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        sizes = {entry.filename.lower(): entry.file_size for entry in archive.infolist()}
    check_limit(sum(sizes.values()), MAX_BYTES, "bytes when unpacked", file.label, _REMEDY)
    text = sum(size for name, size in sizes.items() if "sharedstrings" in name)
    check_limit(text, MAX_TEXT_BYTES, "bytes of text", file.label, _REMEDY)


def open_excel(file: File, options: ReadOptions) -> PointSource:
    _check_size(file)
    with _workbook(file) as book:
        names = [sheet.title for sheet in book.worksheets]
        usable = names if len(names) == 1 else [name for name in names if _holds_numbers(book[name])]
    name = pick_layer(names, usable, options.layer, file.label, "sheet")
    sheet = Sheet(file.path, file.size, file.version, member=name, decimal=options.decimal or ".")
    source = open_text(sheet, replace(options, encoding="utf-8"), has_cells=True)
    if len(names) > 1 and options.layer is None:
        others = ", ".join(repr(other) for other in names if other != name)
        source.notes.append(
            f"Sheet {name!r} is read, being the only one with numbers; "
            f"{spell('layer')} picks another: {others}."
        )
    pieces: list[Piece] = [SheetPiece(piece, name) for piece in source.pieces]
    return replace(source, pieces=pieces, takes=source.takes - {"encoding"}).taking("layer")
