"""Cut an ASEG-GDF2 record into its fields.

By the standard each field has its width, and two may touch. Writers stray from that in several ways, as even
ASEG's own examples do. They leave out the record's type, trim the blanks at either end, part the fields by
tabs or spaces and keep to no widths, or end each record with a star.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

from distpu._io.points.parsing.aseg_definitions import Definitions, Field

Values = list[float | str]

_TRAILING = " \x1a"  # blanks, and the character with which DOS ends a file


def as_number(text: str) -> float:
    """Parse a number.

    Give NaN for a blank, or for the stars of a value that overflowed. Raise ValueError for any other text.
    """
    try:
        return float(text)
    except ValueError:
        text = text.strip()
        if not text or (len(text) > 1 and not text.strip("*")):
            return math.nan
        return float(text.upper().replace("D", "E"))  # Fortran's exponent in double precision


class RecordParser:
    """Gives the values of a record, without its type."""

    def __init__(self, definitions: Definitions) -> None:
        self.fields: list[Field] = definitions.fields
        self._type = definitions.record_type
        self._type_width = 0
        if self.fields[0].name.upper() == "RT" and len(self.fields) > 1:
            self._type_width = self.fields[0].width
            self.fields = self.fields[1:]
        self._edges = [0, *itertools.accumulate(field.width for field in self.fields)]
        self._slices = [slice(start, end) for start, end in itertools.pairwise(self._edges)]
        ends = [end for end, field in zip(self._edges[1:], self.fields, strict=True) if field.is_number]
        self._end_of_numbers = max(ends, default=0)
        self._first_length: int | None = None
        self._keeps_its_length = True

    def parse(self, line: str) -> Values | None:
        """Give the values from the first way of cutting the record that finds a number wherever one is due.

        If each way leaves some words where numbers are due, such as "n/a", the way with fewest is taken. If
        no way fits, give None.
        """
        if self._is_cut_short(line):
            return None
        best = None
        fewest = math.inf
        for texts, is_sure in self._cuts(line):
            values, words = self._values(texts)
            if words == 0:
                return values
            if is_sure and words < fewest:
                best, fewest = values, words
        return best

    def _is_cut_short(self, line: str) -> bool:
        """Say whether a line ends within a number, though all before it were whole, as in a broken copy."""
        if self._first_length is None:
            self._first_length = len(line)
        if not self._keeps_its_length or len(line) == self._first_length:
            return False
        self._keeps_its_length = False
        margin = self._first_length - self._edges[-1]  # such as the record's type
        length = len(line.rstrip(_TRAILING)) - margin
        return (
            margin >= 0 and "\t" not in line and length < self._end_of_numbers and length not in self._edges
        )

    def _cuts(self, line: str) -> Iterator[tuple[list[str], bool]]:
        """Yield each way to cut a line into fields, the likeliest first, and whether that way is sure.

        A way is sure if it takes up the record exactly.
        """
        record = line.rstrip(_TRAILING)
        records = [record]
        if record.endswith((" *", "\t*")):
            records.insert(0, record[:-2].rstrip(" "))
        records = [each for record in records for each in self._without_type(record)]
        for record in records:
            if "\t" in record:
                yield from self._parted(record.split("\t"))
            elif self._end_of_numbers <= len(record) <= self._edges[-1]:
                yield self._by_width(record), len(record) == self._edges[-1]
        for record in records:
            yield from self._parted(record.split())
            yield from self._parted(record.split(","))
        for record in records:
            yield from self._trimmed(record)

    def _without_type(self, record: str) -> list[str]:
        """Give the possible readings of a record without its type, the likeliest first.

        Blanks in place of the type may also be the start of the first field.
        """
        if record.startswith(self._type):
            rest = record[max(self._type_width, len(self._type)) :]
            return [rest.removeprefix("\t").removeprefix(","), record]
        if self._type_width and record[: self._type_width].isspace():
            rest = record[self._type_width :]
            return [rest, record] if len(rest) >= self._end_of_numbers else [record, rest]
        return [record]

    def _by_width(self, record: str) -> list[str]:
        return [record[part] for part in self._slices]

    def _parted(self, texts: list[str]) -> Iterator[tuple[list[str], bool]]:
        """Yield the texts between delimiters as a sure way to cut the record, if there is one per field."""
        count = len(self.fields)
        if len(texts) >= count and not any(texts[count:]):
            yield texts[:count], True

    def _trimmed(self, record: str) -> Iterator[tuple[list[str], bool]]:
        """Yield ways to cut a record that has lost the blanks before its first number, or its last fields."""
        if "\t" in record:
            return
        first = record.split(maxsplit=1)[:1]
        if first and self.fields[0].is_number and not record.startswith(" "):
            padded = " " * (self.fields[0].width - len(first[0])) + record
            if self._end_of_numbers <= len(padded) <= self._edges[-1]:
                yield self._by_width(padded), False
        # A record that ends within a number was cut short, and that number would be wrong.
        if len(record) in self._edges:
            yield self._by_width(record), False

    def _values(self, texts: list[str]) -> tuple[Values, float]:
        """Give the fields' values, and how many words stand where numbers are due.

        That count is infinite if the record was cut wrongly.
        """
        values: Values = []
        words = 0.0
        for field, text in zip(self.fields, texts, strict=True):
            if not field.is_number:
                values.append(text.strip())
                continue
            try:
                values.append(as_number(text))
            except ValueError:
                if " " in text.strip():
                    return values, math.inf
                values.append(math.nan)
                words += 1
        return values, words
