"""Storing a table of points by the raster cells that they lie in, ready for the reduce stage.

The reduce stage makes one point of each crowded cell, so one task must see all of a cell's points, from
every table. To allow that, each cell is hashed to one of a fixed number of *buckets*, and each table is
stored in the order of its buckets. A task then reads one run of rows from each table.

Most of the points in a crowded cell need not be stored at all. Their sums are enough, and are *summed* rows
in a second record.
"""

from __future__ import annotations

from typing import NamedTuple, TypedDict

import numpy as np

from distpu._io.points.table import PointTable
from distpu._io.store.workspace import Ref, Workspace, arrays_of
from distpu._numerics.cleaning.reduction import NOTHING_SUMMED, Summed, condense
from distpu._numerics.spatial.binning import Binning, block_of, scattered

DENSE_FROM = 30_000  # points: by default a smaller survey keeps them all, since that costs little
_REDUCED_POINTS_PER_CELL = 1.4  # at most
_BUCKET_BITS = 10
_BUCKET_COUNT = 1 << _BUCKET_BITS


class Bins(NamedTuple):
    """A job's cells, and how the points in each become one."""

    binning: Binning
    reduce: str  # the value of the option of that name

    def keeps_whole(self, is_contours: bool | None) -> bool:
        """Say whether a table keeps all its points.

        By default contours do, since the mean of two levels lies on neither.
        """
        return bool(is_contours) and self.reduce == "auto"

    def buckets(self, keys: np.ndarray) -> np.ndarray:
        """Give the bucket of each cell, from the cells' keys.

        `auto` compares a cell with those around it, so there a whole block of cells shares a bucket.
        """
        if self.reduce == "auto":
            keys = block_of(keys)
        return scattered(keys, _BUCKET_BITS)


def points_per_cell(rows_per_cell: float, bins: Bins | None) -> float:
    """Estimate how many points a job keeps in each cell, if it reads so many."""
    if bins is None or bins.reduce == "median":  # a median needs every point
        return rows_per_cell
    return min(rows_per_cell, _REDUCED_POINTS_PER_CELL)


class Binned(TypedDict):
    """The two records of one table, each in the order of its buckets."""

    points: Ref  # those that were not summed
    summed: Ref  # a row for each crowded cell
    counts: list[list[int]]  # for each of the two records, its number of rows in each bucket


def keep_binned(
    workspace: Workspace, name: str, table: PointTable, bins: Bins, may_sum: bool = True
) -> Binned:
    """Store a table in the order of its buckets. With `may_sum`, sum its crowded cells if `reduce` allows."""
    keys = bins.binning.keys(table.points)
    kept_rows = None  # which stands for all of them
    summed = NOTHING_SUMMED
    if may_sum and bins.reduce not in ("median", "none"):
        kept_rows, summed = condense(bins.binning, keys, table.points, table.values, table.variance)

    point_buckets = bins.buckets(keys if kept_rows is None else keys[kept_rows])
    order = np.argsort(point_buckets, kind="stable")
    table = table.take(order if kept_rows is None else kept_rows[order])

    summed = summed.take(np.argsort(bins.buckets(summed.cell_keys), kind="stable"))
    return keep_in_bucket_order(workspace, name, table, point_buckets, summed, bins)


def keep_in_bucket_order(
    workspace: Workspace, name: str, table: PointTable, point_buckets: np.ndarray, summed: Summed, bins: Bins
) -> Binned:
    """Store points and sums that are in the order of their buckets already."""
    summed_buckets = bins.buckets(summed.cell_keys)
    return {
        "points": workspace.keep(f"{name}-binned", {}, table.arrays()).ref,
        "summed": workspace.keep(f"{name}-summed", {}, arrays_of(summed)).ref,
        "counts": [
            np.bincount(point_buckets, minlength=_BUCKET_COUNT).tolist(),
            np.bincount(summed_buckets, minlength=_BUCKET_COUNT).tolist(),
        ],
    }
