"""Make a source of points from a reader that yields batches of named columns, as many formats do."""

from __future__ import annotations

import io
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distpu._errors import InputError
from distpu._io.points.cleaning import make_table, row_numbers
from distpu._io.points.files import File, reading
from distpu._io.points.parsing.arrow import convert_arrow, describe_arrow
from distpu._io.points.parsing.columns import choose_columns
from distpu._io.points.parsing.text_layout import detect_encoding
from distpu._io.points.source import Columns, Piece, PointSource
from distpu._io.points.table import RawTable
from distpu._options import ReadOptions
from distpu._wording import spell


class Batch(NamedTuple):
    """Some of a file's points, and the account of the records that were read for them."""

    columns: dict[str, Any]  # by name
    skipped: Mapping[str, int] = MappingProxyType({})  # how many records were left out, by reason
    used: Mapping[str, int] = MappingProxyType({})  # as in `RawTable`
    path: np.ndarray | None = None  # as `make_table` takes it
    faces: np.ndarray | None = None  # as in `RawTable`
    warn_of: frozenset[str] = frozenset()  # the reasons for skipping that deserve a warning


ROW = "row in the file"  # a column that numbers the rows, if they do not simply count up from 1
Reader = Callable[[], Iterator[Batch]]  # picklable


@dataclass(frozen=True)
class BatchPiece(Piece):
    reader: Reader
    label: str
    names: dict[str, str]  # by role
    options: ReadOptions
    has_default_zeros: bool = False

    @property
    def zero_is_default(self) -> bool:
        return self.has_default_zeros

    def read(self, frame: Any = None) -> Iterator[RawTable]:
        for batch, row in self._numbered():
            chosen = {
                role: pa.array(batch.columns[name], from_pandas=True) for role, name in self.names.items()
            }
            arrays = convert_arrow(chosen, self.options, self.label) | {"row": row}
            if "uncertainty" in arrays and self.options.uncertainty is None:
                # The format's own uncertainty is optional, so a point without one is still a point.
                arrays["uncertainty"] = np.ma.masked_invalid(arrays["uncertainty"])
            if batch.path is not None:
                arrays["path"] = batch.path
            if batch.faces is not None:
                arrays["faces"] = batch.faces
            table = make_table(arrays, self.options.nodata, batch.skipped, batch.used)
            yield replace(table, warn_of=table.warn_of | batch.warn_of)

    def all_columns(self) -> Iterator[Columns]:
        for batch, row in self._numbered():
            values = [pa.array(column, from_pandas=True).to_pylist() for column in batch.columns.values()]
            yield Columns(list(batch.columns), values, row)

    def _numbered(self) -> Iterator[tuple[Batch, np.ndarray]]:
        """Yield each batch with the numbers that its rows have in the file."""
        before = 0
        with reading(self.label):
            for batch in self.reader():
                count = len(batch.columns[self.names["x"]])
                yield batch, batch.columns.pop(ROW, row_numbers(before, count))
                before += count


def open_batches(
    readers: Sequence[Reader],
    label: str,
    options: ReadOptions,
    defaults: Mapping[str, str | None],
    units: Mapping[str, str | None],
    *,
    head: dict[str, Any] | None = None,
    zero_is_default: bool = False,
) -> PointSource:
    """Choose the columns for x, y, z and the other roles, and give a source with a piece for each reader.

    `defaults` are the format's own columns for each role. The user's choice takes precedence over them.

    `head` stands for the first rows, if the columns are known and reading those rows would take long.
    """
    if head is None:
        head = _first_points(readers, label)
    columns = [
        replace(describe_arrow(name, pa.array(values, from_pandas=True), options), unit=units.get(name))
        for name, values in head.items()
        if name != ROW
    ]
    own = {role: name for role, name in defaults.items() if name in head and getattr(options, role) is None}
    needs_own_z = options.z is None and options.heights == "required" and "z" in defaults
    own_heights = head.get(own.get("z", ""), [np.nan])
    if needs_own_z and np.isnan(np.asarray(own_heights, float)).all():
        filled = ", ".join(
            each.name or "" for each in columns if each.is_numeric and np.isfinite(each.sample).any()
        )
        raise InputError(
            f"{label} has no values for {defaults['z']}. Choose one of these with {spell('z')}: {filled}."
        )
    if options.z is not None and options.z != defaults.get("z"):
        own.pop("uncertainty", None)  # The format's uncertainty applies only to the format's own z.
    if not options.level:
        own.pop("line", None)
    choice = choose_columns(columns, replace(options, **own), label)  # type: ignore[arg-type]
    pieces = [BatchPiece(reader, label, choice.descriptions, options, zero_is_default) for reader in readers]
    source = choice.source(pieces)
    return replace(source, uncertainty_is_optional="uncertainty" in own)


def _first_points(readers: Sequence[Reader], label: str) -> dict[str, Any]:
    """Give the columns of the first batch that has any rows."""
    skipped = Counter[str]()
    with reading(label):
        for reader in readers:
            for batch in reader():
                if any(map(len, batch.columns.values())):
                    return batch.columns
                skipped.update(batch.skipped)
    why = "; ".join(f"{count:,} skipped: {reason}" for reason, count in skipped.items() if count)
    remark = f" ({why})" if why else ""
    raise InputError(f"{label} holds no points{remark}. Check the file.")


def lines_of(file: File, encoding: str | None, count: int) -> Iterator[list[tuple[int, str]]]:
    """Yield lists of `count` lines. Each line is given as its number and its text, without the line break."""
    with file.open() as stream:
        text = io.TextIOWrapper(stream, detect_encoding(file.head(4096), encoding), "replace")
        numbered = enumerate((line.rstrip("\n").removeprefix("\ufeff") for line in text), 1)
        while lines := list(itertools.islice(numbered, count)):
            yield lines


def as_floats(texts: Sequence[str]) -> np.ndarray:
    """Convert texts to numbers. A text that is not a number gives NaN."""
    import pandas as pd

    return np.array(pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce"), float)
