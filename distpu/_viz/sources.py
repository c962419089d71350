"""Which source decides each cell: a small copy of `source`, and the sources' names and colours."""

from __future__ import annotations

import colorsys
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from distpu._io.rasters.base import Raster
from distpu._wording import printable

# The first few colours differ most. No colour is grey, which is kept for cells without a source.
COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc3311", "#56b4e9", "#aa3399"),
    *("#332288", "#99bb22", "#7a4a1d", "#ee77aa", "#114d33", "#e6d400"),
)
# A cell that has a value but the source 0 has that value from the background.
NO_SOURCE_COLOUR = "#e2e2e2"
NO_SOURCE_LABEL = "No source (background)"
_GREATEST_NUMBER = np.iinfo(np.uint16).max
_NUMBER_BITS = 16
_SHARE_LEVELS = 1 << 30
_NO_CLAIM = np.iinfo(np.int64).max & ~_GREATEST_NUMBER  # the weakest claim, which is that of number 0
_WINDOW = 1024
_GOLDEN_TURN = 0.381966  # hues that are this far apart stay well spread, however many there are


class SourcePreview:
    """A thinned copy of `source`, made from windows that may come in any order.

    Taking every n-th cell would break a thin track into dots. Instead, each block of cells shows the one of
    its sources that has the least share of the window. A track is then drawn wider than it is, but whole.
    """

    def __init__(self, shape: tuple[int, int], steps: tuple[int, int]) -> None:
        self._steps = steps
        blocks = [math.ceil(cells / step) for cells, step in zip(shape, steps, strict=True)]
        # Each source makes a claim to the blocks in which it has cells, and the least claim wins. A claim is
        # an integer whose high bits hold the source's share of the window, and whose low bits its number.
        self._claims = np.full(blocks, _NO_CLAIM, np.int64)
        self.counts = np.zeros(_GREATEST_NUMBER + 1, np.int64)  # of cells before thinning, by number

    @classmethod
    def of(cls, raster: Raster, steps: tuple[int, int]) -> SourcePreview:
        """Make the preview of a whole raster. Every cell is read, since overviews lose thin tracks."""
        preview = cls(raster.grid.shape, steps)
        for row, column in raster.grid.windows(_WINDOW):
            window = raster.grid.window(row, column, _WINDOW)
            preview.add(raster.read(*window), *window)
        return preview

    @property
    def numbers(self) -> np.ndarray:
        """Each block's source, counted from 1, or 0 if it has none."""
        return (self._claims & _GREATEST_NUMBER).astype(np.uint16)

    def add(self, values: np.ndarray, rows: slice, columns: slice) -> None:
        """Take in the cells of a window. A value that cannot be a source's number counts as 0."""
        numbers = np.where((values >= 1) & (values <= _GREATEST_NUMBER), values, 0).astype(np.intp)
        counts = np.bincount(numbers.ravel())
        self.counts[: len(counts)] += counts
        shares = counts * _SHARE_LEVELS // numbers.size
        claim_of = (shares << _NUMBER_BITS) | np.arange(len(counts))
        claim_of[0] = _NO_CLAIM
        claims = claim_of[numbers]
        target: list[slice] = []
        for axis, cells in ((1, columns), (0, rows)):
            blocks = np.arange(cells.start, cells.stop) // self._steps[axis]
            block_starts = np.flatnonzero(np.diff(blocks, prepend=-1))
            claims = np.minimum.reduceat(claims, block_starts, axis=axis)
            target.insert(0, slice(blocks[0], blocks[-1] + 1))
        self._claims[tuple(target)] = np.minimum(self._claims[tuple(target)], claims)


def names_in(report: Mapping[str, Any]) -> list[str]:
    return [str(source["name"]) for source in report.get("sources") or ()]


def label_of(number: int, names: Sequence[str]) -> str:
    """Give a source's label, on one line. It has the number too, since two sources may share a name."""
    if number > len(names):
        return f"Source {number}"
    return f"{number}. " + printable(names[number - 1]).replace("\n", " ")


def colour_of(number: int) -> str:
    if number <= len(COLOURS):
        return COLOURS[number - 1]
    return to_hex(colorsys.hls_to_rgb(number * _GOLDEN_TURN % 1, (0.38, 0.52, 0.66)[number % 3], 0.6))


def pale_colour_of(number: int) -> str:
    """Give the colour of a source that the legend has no room to name. It is unlike any of `COLOURS`."""
    return to_hex(colorsys.hls_to_rgb(number * _GOLDEN_TURN % 1, (0.8, 0.86)[number % 2], 0.55))
