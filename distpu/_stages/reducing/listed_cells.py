"""Listed cells: values for single cells of the raster, stored in the order of its chunks.

The reduce stage lists each cell's count and exact value, and the join lists the cells that are copied from a
raster. A task that blends a chunk then loads only its own rows of those records.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from distpu._geo.grid import Grid
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Record
from distpu._numerics.spatial.binning import Binning
from distpu._stages.indexing.shuffle import Part


def _chunks_across(grid: Grid, side: int) -> int:
    """Give the number of chunks in a row of them. Chunks are numbered row by row, from the north-west."""
    return math.ceil(grid.shape[1] / side)


def sort_by_chunk(
    grid: Grid, side: int, binning: Binning, keys: np.ndarray, columns: Arrays
) -> tuple[list[tuple[int, int]], Arrays]:
    """Sort cells by the chunk of this `side` that they lie in, and leave out those outside the grid.

    `keys` and the arrays in `columns` have an entry for each cell. The first result has the number of each
    chunk that holds cells, and how many. The second has the sorted arrays, with each cell's "row" and
    "column" within its chunk.
    """
    west, north = binning.corners(keys).T
    across = west + grid.dx / 2 - grid.west
    if grid.geographic:
        across = across % 360
    row = np.floor((grid.north - north) / grid.dy + 0.5).astype(np.int64)
    column = np.floor(across / grid.dx).astype(np.int64)
    inside = np.flatnonzero((row >= 0) & (row < grid.shape[0]) & (column >= 0) & (column < grid.shape[1]))

    chunk = row // side * _chunks_across(grid, side) + column // side
    order = inside[np.argsort(chunk[inside], kind="stable")]
    columns = columns | {"row": row % side, "column": column % side}
    chunk_counts = np.transpose(np.unique(chunk[order], return_counts=True)).tolist()
    return chunk_counts, {name: values[order] for name, values in columns.items()}


def cells_by_chunk(
    records: Sequence[Record[Any]], grid: Grid, side: int
) -> dict[tuple[int, int], list[Part]]:
    """Give the rows that each chunk has in records of `sort_by_chunk`, by the chunk's row and column."""
    cells: dict[tuple[int, int], list[Part]] = {}
    for record in records:
        start = 0
        for chunk, count in record.summary["chunks"]:
            row_and_column = divmod(chunk, _chunks_across(grid, side))
            cells.setdefault(row_and_column, []).append((record.ref, start, start + count))
            start += count
    return cells
