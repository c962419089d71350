"""Reading any window of a raster whose square chunks are records of a workspace."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from distpu._geo.tiling import Place, Tiling, Window, cut_to, moved, shape_of
from distpu._io.outputs.cf import Band
from distpu._io.store.workspace import Ref, Workspace

# Gives the stored values of the named band in a window of rows and columns.
ReadWindow = Callable[[str, slice, slice], np.ndarray]


def empty_cells(band: Band, window: Window) -> np.ndarray:
    return np.full(shape_of(window), 0 if band.nodata is None else band.nodata, band.dtype)


class Chunks(NamedTuple):
    """A raster in square chunks. A chunk that has no record, or whose arrays have no cells, is empty."""

    side: int
    refs: Mapping[Place, Ref]
    bands: Sequence[Band]
    top: int = 0  # `top` and `left` are as in `Tiling`
    left: int = 0

    @property
    def tiling(self) -> Tiling:
        return Tiling(self.side, self.side, self.top, self.left)

    def read(
        self, workspace: Workspace, name: str, rows: slice, columns: slice, under: ReadWindow | None = None
    ) -> np.ndarray:
        """Give a window of one band. Where a chunk has no record, its cells may come from `under`."""
        band = next(each for each in self.bands if each.name == name)
        values = under(name, rows, columns) if under else empty_cells(band, (rows, columns))
        for place in self.tiling.touching(rows, columns):
            if place not in self.refs:
                continue
            chunk = self.tiling.whole_window(place)
            within = cut_to(moved(chunk, -rows.start, -columns.start), values.shape)
            # A chunk's arrays begin with its first cell in the grid.
            down, across = moved(
                within, rows.start - max(chunk[0].start, 0), columns.start - max(chunk[1].start, 0)
            )
            part = workspace.load(self.refs[place], down, [name])[name][:, across]
            if part.size:
                values[within][: part.shape[0], : part.shape[1]] = part
            else:
                values[within] = empty_cells(band, within)
        return values
