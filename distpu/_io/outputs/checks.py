"""What a raster keeps for a picture of its quality: outliers, crossings and filled voids.

It is an attribute, which every format holds and `gdalinfo` prints, so it is kept small.
"""

from __future__ import annotations

import base64
import json
import math
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from distpu._geo.grid import Grid

ATTRIBUTE = "distpu_checks"
MOST_PLACES = 300
_MOST_BLOCKS = 400  # along each side of the map of voids


class Checks(NamedTuple):
    outliers: np.ndarray = np.empty((0, 3))  # x, y and residual, the worst first
    crossings: np.ndarray = np.empty((0, 3))  # x, y and the misfit that levelling left
    voids: np.ndarray = np.empty((0, 0), bool)  # blocks of cells, north up
    void_bounds: tuple[float, ...] = ()

    def with_voids(self, grid: Grid, blocks: list[int]) -> Checks:
        """Add a map of the filled voids. `blocks` are numbers from `void_blocks`."""
        step, shape = _blocks_of(grid)
        voids = np.zeros(shape, bool)
        voids.ravel()[blocks] = True
        west, _, _, north = grid.bounds
        bounds = west, north - shape[0] * step * grid.dy, west + shape[1] * step * grid.dx, north
        return self._replace(voids=voids, void_bounds=bounds)

    def attrs(self) -> dict[str, str]:
        """Encode the checks as a raster's attribute. If there is nothing to keep, there is no attribute."""
        kept: dict[str, Any] = {}
        for name, rows in (("outliers", self.outliers), ("crossings", self.crossings)):
            if len(rows):
                kept[name] = [
                    [float(f"{x:.9g}"), float(f"{y:.9g}"), float(f"{size:.3g}")]
                    for x, y, size in rows[:MOST_PLACES]
                ]
        if self.voids.any():
            bits = base64.b64encode(zlib.compress(np.packbits(self.voids).tobytes())).decode()
            kept["voids"] = {"bounds": self.void_bounds, "shape": self.voids.shape, "bits": bits}
        return {ATTRIBUTE: json.dumps(kept, separators=(",", ":"))} if kept else {}

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> Checks:
        """Decode the checks from a raster's attributes."""
        kept = json.loads(attrs.get(ATTRIBUTE, "{}"))
        outliers, crossings = (np.reshape(kept.get(name, []), (-1, 3)) for name in ("outliers", "crossings"))
        if "voids" not in kept:
            return cls(outliers, crossings)
        shape = kept["voids"]["shape"]
        bits = zlib.decompress(base64.b64decode(kept["voids"]["bits"]))
        voids = np.unpackbits(np.frombuffer(bits, np.uint8))[: math.prod(shape)].reshape(shape) > 0
        return cls(outliers, crossings, voids, tuple(kept["voids"]["bounds"]))


def worst_in_each_part(rows: np.ndarray) -> np.ndarray:
    """Cut the rows into at most `MOST_PLACES` runs, and give the row of the largest size in each run.

    A row is x, y and a size. Rows that are near each other on the ground should be near each other in the
    array.
    """
    parts = np.array_split(rows, min(len(rows), MOST_PLACES)) if len(rows) else []
    return np.reshape([part[np.argmax(np.abs(part[:, 2]))] for part in parts], (-1, 3))


def void_blocks(grid: Grid, rows: slice, columns: slice, is_filled: np.ndarray) -> list[int]:
    """Give the numbers of the blocks that hold any of a window's filled cells. They count row after row."""
    step, shape = _blocks_of(grid)
    down, across = np.nonzero(is_filled)
    block_rows = (down + rows.start) // step
    block_columns = (across + columns.start) // step
    return np.unique(block_rows * shape[1] + block_columns).tolist()


def _blocks_of(grid: Grid) -> tuple[int, tuple[int, int]]:
    """Give the side of a block in cells, and the shape of the map of blocks that covers the grid."""
    step = math.ceil(max(grid.shape) / _MOST_BLOCKS)
    return step, (math.ceil(grid.shape[0] / step), math.ceil(grid.shape[1] / step))
