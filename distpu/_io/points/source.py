"""An opened input, and the pieces in which it is read."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._geo.bounds import Box
from distpu._geo.grid import Grid
from distpu._geo.units import ZAxis
from distpu._io.points.table import RawTable
from distpu._wording import spell

if TYPE_CHECKING:
    import pyproj

POINTS_PER_PIECE = 1_000_000
MAX_POINTS = 2 * 10**9  # in one file, and in a job that must sort all its points
MAX_TILED_POINTS = 10**11  # in a job whose files say where they lie
# The reading options that only some formats take, and what each is for.
FORMAT_OPTIONS = {
    **dict.fromkeys(("x", "y", "uncertainty", "line"), "a table's columns"),
    **dict.fromkeys(("classes", "returns", "product"), "LAS and LAZ files"),
    "layer": "files that have layers, sheets, surfaces, groups or members",
    **dict.fromkeys(("encoding", "bad_lines"), "text files"),
    "decimal": "numbers that are written as text",
}
TABLE_OPTIONS = frozenset({"x", "y", "uncertainty", "line"})
TEXT_OPTIONS = frozenset({"encoding", "bad_lines", "decimal"})


class Columns(NamedTuple):
    """Some rows of a file, with all of their columns."""

    names: list[str]
    values: list[list[Any]]  # one list for each column
    row: np.ndarray  # as in `RawTable`


class Piece(ABC):
    """A picklable part of the input."""

    @property
    def in_memory(self) -> bool:
        """Whether the piece carries its points, and so is large."""
        return False

    @property
    def may_lack_a_fix(self) -> bool:
        """Whether a row at 0, 0 may be one that an instrument could not place."""
        return True

    @property
    def may_hold_contours(self) -> bool:
        """Whether its points are worth testing for lying on contours, which must not be averaged."""
        return True

    @property
    def zero_is_default(self) -> bool:
        """Whether the format writes a height of 0 for whatever was given none, as a CAD drawing does."""
        return False

    @property
    def bounds(self) -> Box | None:
        """A box that holds its points, in their own coordinates, if a header tells."""
        return None

    @property
    def size(self) -> int:
        """How many rows it has, as a header tells. Only a piece that has `bounds` must know."""
        return 0

    @property
    def has_returns(self) -> bool:
        """Whether it is a point cloud, whose other returns `with_returns` can give too."""
        return False

    @property
    def shows_water(self) -> bool:
        """Whether the classes of its returns may say where water is."""
        return False

    @property
    def pulses(self) -> float:
        """How many first returns lie within its `bounds`, if it `has_returns`."""
        return self.size

    def with_returns(self) -> Piece:
        """Give a piece whose tables have `RawTable.returns`, if it `has_returns`."""
        return self

    @property
    def partition(self) -> Any:
        """Its part of a Dask collection, to be computed and passed to `read`."""
        return None

    @abstractmethod
    def read(self, frame: Any = None) -> Iterator[RawTable]:
        """Yield the points, at most about `POINTS_PER_PIECE` at a time."""

    def all_columns(self) -> Iterator[Columns]:
        """Yield all that the file says of each row, to make a copy of it. By default, only the points."""
        for table in self.read():
            assert table.row is not None
            yield Columns(
                ["x", "y", "z"], [table.x.tolist(), table.y.tolist(), table.values.tolist()], table.row
            )


@dataclass(frozen=True, eq=False)
class TablePiece(Piece):
    """Points that need no more reading."""

    table: RawTable

    @property
    def in_memory(self) -> bool:
        return True

    @property
    def may_lack_a_fix(self) -> bool:
        return self.table.points.shape[1] == 2

    def read(self, frame: Any = None) -> Iterator[RawTable]:
        yield self.table


@dataclass(frozen=True)
class PointSource:
    """An opened input: its pieces, what it declares, and what was assumed about it."""

    pieces: list[Piece]
    crs: pyproj.CRS | None = None
    looks_geographic: bool = False
    columns: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    paths: list[str] = field(default_factory=list)
    fingerprint: str = ""
    raster_grid: Grid | None = None
    with_errors: Any = None  # a raster as it was given, if its heights are read and it also has a z_std
    warnings: list[str] = field(default_factory=list)  # guesses that could be wrong
    z_axis: ZAxis = ZAxis()
    xy_unit: str | None = None  # where the columns' names give one
    uncertainty_unit: str | None = None  # where its column's name gives one; otherwise it is that of z
    uncertainty_is_optional: bool = False  # whether a point without an uncertainty is still used
    is_named_depth: bool = False  # whether only the column's name says that z is a depth
    decimal: str = "."  # the decimal mark in its text
    takes: frozenset[str] = frozenset()  # which of `FORMAT_OPTIONS` apply to it
    xy_by_order: bool = False  # whether x and y were taken for no reason but their order
    referred: list[str] = field(default_factory=list)  # other files that the input's files refer to
    lines_from: str | None = None  # what gives the line ids, in words
    breaklines: list[Any] = field(default_factory=list)  # that the input holds, as rows of x, y and z
    rows: int = 0  # how many there are at least, as headers tell
    finds_ground: bool = False  # as in `InputPiece`
    parts: list[tuple[str, PointSource]] = field(default_factory=list)  # each file's label and source

    def taking(self, *options: str) -> PointSource:
        """Give this source, with these options added to those that apply to it."""
        return replace(self, takes=self.takes | set(options))

    @property
    def files(self) -> list[tuple[str, PointSource]]:
        """Each file's label and source. An input that is not a file counts as one file."""
        return self.parts or [("The input", self)]


def spans(count: int, step: int) -> list[tuple[int, int]]:
    """Cut `range(count)` into nearly equal (start, stop) parts of at most `step`."""
    parts = -(-count // step)  # rounded up
    return [(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def check_limit(amount: int, limit: int, unit: str, label: str, remedy: str) -> None:
    """Refuse a file that is too large for its format's reader. `unit` is a plural, such as "bytes"."""
    if amount > limit:
        raise InputError(f"{label} has {amount:,} {unit}; the limit for its format is {limit:,}. {remedy}")


def check_points(points: int, label: str = "The input") -> None:
    if points > MAX_POINTS:
        raise InputError(
            f"{label} has {points:,} points; the limit is {MAX_POINTS:,}. "
            f"If its header is not damaged, cut it into tiles of LAZ or Parquet and give a "
            f"{spell('spacing')}. Those may hold {MAX_TILED_POINTS:,} points in all."
        )


def check_tiled_points(points: int) -> None:
    if points > MAX_TILED_POINTS:
        raise InputError(
            f"The input has {points:,} points; the limit is {MAX_TILED_POINTS:,}. Grid it in parts, with one "
            f"{spell('calibration')} for all."
        )
