"""The two tables of points: as a file has them, and in the job's terms.

A reader gives a `RawTable`. Every stage takes a `PointTable`, and only `convert` in `inputs.py` makes one
from the other. So no point can reach a stage in its file's own unit, sense, datum or CRS.
"""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from distpu._io.store.records import constant_column, is_constant, take_rows

CONTINUED = 0  # the line id of rows whose survey line began at a marker in an earlier table


@dataclass(frozen=True, eq=False)
class _Table:
    """Finite points with their attributes, and the count of rows left out on the way. It may be empty."""

    COLUMNS: ClassVar[tuple[str, ...]]

    points: np.ndarray  # (n, axes)
    values: np.ndarray
    line: np.ndarray | None = field(default=None, kw_only=True)  # a hash of each point's line id
    # The line of text, record, feature or row of cells that each point came from, counted from 1.
    # A piece of text counts from its own start, since it cannot know how many lines came before.
    row: np.ndarray | None = field(default=None, kw_only=True)
    # The name of each survey line, by its hash. Names that come from markers are in the order of the file.
    line_names: dict[int, str] = field(default_factory=dict, kw_only=True)
    skipped: dict[str, int] = field(default_factory=dict, kw_only=True)  # by reason
    # What the points were taken from, such as "lines in layer 'contours'", and how many of each there are.
    used: dict[str, int] = field(default_factory=dict, kw_only=True)
    # Numbers the vertices of lines that have a height all along them, such as contours. A row is joined to
    # the one before it if its number is the next. So a line breaks where a vertex is left out. 0 is a point.
    vertex: np.ndarray | None = field(default=None, kw_only=True)
    # The triangles of a TIN, of shape (faces, 3 corners, x y z). They do not belong to any row.
    faces: np.ndarray | None = field(default=None, kw_only=True)
    warn_of: frozenset[str] = field(
        default=frozenset(), kw_only=True
    )  # reasons for skipping that are guesses

    def __len__(self) -> int:
        return len(self.values)

    @property
    def x(self) -> np.ndarray:
        return self.points[:, 0]

    @property
    def y(self) -> np.ndarray:
        return self.points[:, 1]

    def arrays(self) -> dict[str, np.ndarray]:
        """Give the columns that the table has, by name. `of` makes a table from them again."""
        return {name: column for name in self.COLUMNS if (column := getattr(self, name)) is not None}

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        columns: dict[str, Any] = {name: arrays[name] for name in cls.COLUMNS if name in arrays}
        return cls(**columns)

    def take(self, rows: np.ndarray) -> Self:
        """Give the table with only these rows, which are row numbers or a mask."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        taken: dict[str, Any] = {name: take_rows(column, rows) for name, column in self.arrays().items()}
        return replace(self, **taken)

    def without(self, mask: np.ndarray, reason: str, is_a_guess: bool = False) -> Self:
        """Give the table without the rows in `mask`, and count them as skipped for this reason."""
        if not mask.any():
            return self
        count = self.skipped.get(reason, 0) + int(mask.sum())
        warn_of = self.warn_of | {reason} if is_a_guess else self.warn_of
        return replace(self.take(~mask), skipped=self.skipped | {reason: count}, warn_of=warn_of)


@dataclass(frozen=True, eq=False)
class RawTable(_Table):
    """Points with the numbers that their file gives them."""

    COLUMNS = ("points", "values", "uncertainty", "line", "row", "vertex", "is_last")

    uncertainty: np.ndarray | None = None  # a standard deviation; NaN where the file gives none
    is_last: np.ndarray | None = None  # whether a return is the last of its pulse, if the ground is sought
    unread: Sequence[str] = ()  # the first of the lines that were skipped
    lines_read: int = 0  # in a piece of text or a partition, up to the end of this table
    # All the returns of a point cloud, if they were asked for. Each has its kind as its `row`: 0 for noise.
    returns: RawTable | None = None
    classes: Sequence[int] = ()  # of a lidar file, as far as they decided which of its points are used


@dataclass(frozen=True, eq=False)
class PointTable(_Table):
    """Points in the job's CRS, unit, sense and datum.

    A column that is the same in every row, as `source` and `piece` mostly are, takes no room.
    """

    COLUMNS = (
        "points",
        "values",
        "variance",
        "is_exact",
        "line",
        "source",
        "piece",
        "row",
        "vertex",
        "readings",
    )

    variance: np.ndarray | None = None  # of each value; NaN where it is unknown
    is_exact: np.ndarray | None = None  # whether the surface must pass through the point, whatever the noise
    source: np.ndarray | None = None  # its place in the job's list of sources, from 0
    piece: np.ndarray | None = None  # its place in the job's list of pieces, which tells its file
    readings: np.ndarray | None = None  # how many points a cell's mean was made of; 0 for any other point

    def in_input_order(self) -> PointTable:
        assert self.piece is not None and self.row is not None
        return self.take(np.lexsort((self.row, self.piece)))

    def variance_or(self, unknown: float) -> np.ndarray:
        """Give the variances, with this value for those that are not known."""
        if self.variance is None:
            return np.full(len(self), unknown)
        return np.where(np.isnan(self.variance), unknown, self.variance)


_SomeTable = TypeVar("_SomeTable", RawTable, PointTable)


def concatenate(tables: Sequence[_SomeTable]) -> _SomeTable:
    """Join tables. A column that only some of them have is NaN, False or 0 in the others."""
    parts = [table.arrays() for table in tables]
    kinds = {name: column.dtype for part in parts for name, column in part.items()}

    def joined(name: str) -> np.ndarray:
        absent = np.nan if kinds[name].kind == "f" else 0
        columns = [
            part[name] if name in part else constant_column(absent, len(part["values"]), kinds[name])
            for part in parts
        ]
        filled = [column for column in columns if len(column)]
        if filled and all(is_constant(column) and column[0] == filled[0][0] for column in filled):
            return constant_column(filled[0][0], sum(map(len, filled)), kinds[name])
        return np.concatenate(columns)

    return replace(
        tables[0].of({name: joined(name) for name in kinds}),
        line_names={line: name for table in tables for line, name in table.line_names.items()},
        skipped=dict(sum((Counter(table.skipped) for table in tables), Counter())),
        used=dict(sum((Counter(table.used) for table in tables), Counter())),
        warn_of=frozenset().union(*(table.warn_of for table in tables)),
    )


def line_hash(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little", signed=True)


def continued(table: PointTable, line: int) -> PointTable:
    """Give the table with the id `line` for the rows above its first marker of a survey line."""
    assert table.line is not None
    return replace(table, line=np.where(table.line == CONTINUED, line, table.line))


def as_one_line(table: PointTable, name: str) -> PointTable:
    return replace(table, line=np.full(len(table), line_hash(name)), line_names={line_hash(name): name})
