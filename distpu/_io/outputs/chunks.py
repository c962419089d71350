"""Reading any window of a raster whose square chunks are records of a workspace."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from distpu._io.outputs.cf import Band
from distpu._io.store.workspace import Ref, Workspace

# Gives the stored values of the named band in a window of rows and columns.
ReadWindow = Callable[[str, slice, slice], np.ndarray]


class Chunks(NamedTuple):
    """A chunk that has no record, or whose arrays have no cells, is empty."""

    side: int
    refs: Mapping[tuple[int, int], Ref]  # by row and column
    bands: Sequence[Band]

    def read(self, workspace: Workspace, name: str, rows: slice, columns: slice) -> np.ndarray:
        band = next(each for each in self.bands if each.name == name)
        shape = rows.stop - rows.start, columns.stop - columns.start
        values = np.full(shape, 0 if band.nodata is None else band.nodata, band.dtype)
        touched = (
            range(span.start // self.side, math.ceil(span.stop / self.side)) for span in (rows, columns)
        )
        for row, column in (place for place in itertools.product(*touched) if place in self.refs):
            top, left = row * self.side - rows.start, column * self.side - columns.start
            strip = workspace.load(self.refs[row, column], slice(max(-top, 0), shape[0] - top), [name])[name]
            part = strip[:, max(-left, 0) : shape[1] - left]
            values[max(top, 0) :, max(left, 0) :][: part.shape[0], : part.shape[1]] = part
        return values
