"""Reducing a dense survey once, for all the parts that need it.

The regions of the parts overlap, and a dense survey has far more points before reduction than after. So the
ground is divided into squares, the *parcels*. One task reduces the points of each. The parts are made from
the parcels, and the tables that were read can be deleted long before those parts begin.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from distpu._geo.grid import Grid
from distpu._io.points.table import PointTable, concatenate
from distpu._io.store.workspace import Workspace
from distpu._numerics.spatial import boxes
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._stages.reading.survey import PieceSummary, Survey, keep_block, summarise


def parcel_record(number: int) -> str:
    return f"parcel-{number}"


class Parcels(NamedTuple):
    """The parcels that may hold points. They lie on a plane, and each array has a row for each."""

    corner: np.ndarray  # the x and y from which they are counted
    size: np.ndarray  # of each, along x and y
    places: np.ndarray  # the number of parcels from that corner, along x and y
    boxes: np.ndarray  # in working coordinates

    @classmethod
    def over(cls, rectangles: np.ndarray, grid: Grid, side: int, coords: WorkingCoordinates) -> Parcels:
        """Cover these rectangles with parcels whose `side` is so many of the grid's cells."""
        corner = np.array([grid.west, grid.north])
        size = side * np.array([grid.dx, grid.dy])
        # A mean may lie beyond its points' rectangle by a rounding error.
        corners = boxes.widened(rectangles.reshape(-1, 2, 2), max(grid.dx, grid.dy))
        touched: set[tuple[int, int]] = set()
        for first, last in ((corners - corner) // size).astype(int).tolist():
            touched.update(itertools.product(range(first[0], last[0] + 1), range(first[1], last[1] + 1)))
        places = np.reshape(sorted(touched), (-1, 2))
        lower = corner + places * size
        return cls(corner, size, places, boxes.of_rectangles(coords, np.hstack([lower, lower + size])))

    def keep(self, workspace: Workspace, number: int, reduced: Survey, stored_in: Workspace) -> PieceSummary:
        """Store those points of a `reduced` survey that lie in one parcel, as a single table."""
        table = concatenate([PointTable.of(stored_in.load(block)) for block in reduced.blocks])
        table = table.take(((table.points - self.corner) // self.size == self.places[number]).all(axis=1))
        part = summarise(table, geographic=False) | keep_block(workspace, parcel_record(number), table)
        part["uncertain"] = reduced.has_uncertainty  # the variances of means do not count as that
        if len(table):
            part["outermost"] = [part["lower"], part["upper"]]  # no strays are sought
        return {"parts": [part]}
