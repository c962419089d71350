"""The values that the point readers take and give."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from distpu._errors import InputError

if TYPE_CHECKING:
    import numpy as np
    import pyproj
    from numpy.typing import NDArray

POINTS_PER_PIECE = 1_000_000


@dataclass(frozen=True)
class ReadOptions:
    """What the user may say about the input. Columns go by name, or by position counted from 1."""

    x: str | int | None = None
    y: str | int | None = None
    z: str | int | None = None
    uncertainty: str | int | None = None
    line: str | int | None = None
    nodata: float | None = None
    classes: str | int | Sequence[int | str] | None = None
    layer: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {self.decimal!r}, which is not a decimal mark. Use '.' or ','.")
        if self.encoding is not None:
            try:
                "x".encode(self.encoding)
            except LookupError:
                raise InputError(
                    f"--encoding is {self.encoding!r}, which is not a known text encoding. "
                    "Use a name such as utf-8, cp1252 or shift_jis."
                ) from None
        if self.nodata is not None:
            try:
                object.__setattr__(self, "nodata", float(self.nodata))
            except (TypeError, ValueError):
                raise InputError(f"--nodata is {self.nodata!r}. Give one number, such as -999.") from None


@dataclass(frozen=True, eq=False)
class Block:
    """Finite points, and the number of rows left out for each reason. It may hold no points."""

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    z: NDArray[np.float64]
    uncertainty: NDArray[np.float64] | None = None
    line: NDArray[np.int64] | None = None
    skipped: dict[str, int] = field(default_factory=dict)


class Piece(ABC):
    """A picklable part of the input."""

    @property
    def in_memory(self) -> bool:
        """Whether the piece carries its points, and so is large."""
        return False

    @property
    def partition(self) -> Any:
        """The delayed partition of a Dask DataFrame, to be computed and passed to `read`."""
        return None

    @abstractmethod
    def read(self, frame: Any = None) -> Iterator[Block]:
        """Yield the points, at most about `POINTS_PER_PIECE` at a time."""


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
    raster_grid: Any = None


def spans(count: int, step: int) -> list[tuple[int, int]]:
    """Cut `range(count)` into nearly equal (start, stop) parts of at most `step`."""
    parts = -(-count // step)
    return [(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
