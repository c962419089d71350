"""Reducing a dense survey once, for all the parts that need it.

The regions of the parts overlap, and a dense survey has far more points before reduction than after. So the
ground is divided into squares, the *parcels*. One task reduces the points of each. The parts are made from
the parcels, and the tables that were read can be deleted long before those parts begin.

If the job has small patches, the parcels are its sheets, and each is fitted once too.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from distpu._io.points.table import PointTable, concatenate
from distpu._io.store.workspace import Workspace
from distpu._numerics.spatial import boxes
from distpu._numerics.spatial.binning import Binning, rows_and_columns
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._stages.full_cells.stored import SheetPlace
from distpu._stages.reading.survey import PieceSummary, Survey, keep_block, summarise

_BEYOND_THE_POINTS = 5  # cells: small patches give no value further from a piece's points
_BOX_SLACK = 0.01  # cells


def parcel_record(number: int) -> str:
    return f"parcel-{number}"


class Parcels(NamedTuple):
    """The parcels that may hold points. They lie on a plane, and each array has a row for each."""

    binning: Binning  # from whose corner they are counted
    side: int  # in cells
    places: np.ndarray  # the row and the column of each
    boxes: np.ndarray  # in working coordinates

    @classmethod
    def over(cls, rectangles: np.ndarray, binning: Binning, side: int, coords: WorkingCoordinates) -> Parcels:
        """Cover these rectangles of west, south, east and north with parcels of this `side`."""
        north_west, south_east = (
            np.column_stack(rows_and_columns(binning.keys(rectangles[:, corner].copy())))
            for corner in ([0, 3], [2, 1])
        )
        firsts = (north_west - _BEYOND_THE_POINTS) // side
        lasts = (south_east + _BEYOND_THE_POINTS) // side
        touched: set[tuple[int, int]] = set()
        for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
            touched.update(itertools.product(range(first[0], last[0] + 1), range(first[1], last[1] + 1)))
        places = np.reshape(sorted(touched), (-1, 2))
        # A point that lies just outside an edge counts as lying on it, so the boxes are a little wider.
        tops, lefts = side * places.T - _BOX_SLACK
        wests, norths = binning.west + lefts * binning.dx, binning.north - tops * binning.dy
        width = side + 2 * _BOX_SLACK
        edges = np.column_stack([wests, norths - width * binning.dy, wests + width * binning.dx, norths])
        return cls(binning, side, places, boxes.of_rectangles(coords, edges))

    def place(self, number: int) -> SheetPlace:
        row, column = self.places[number].tolist()
        return row, column

    def keep(self, workspace: Workspace, number: int, reduced: Survey, stored_in: Workspace) -> PieceSummary:
        """Store those points of a `reduced` survey that lie in one parcel as one table, and its sheet."""
        summary = PieceSummary(parts=[])
        if reduced.sheets:
            (ref,) = reduced.sheets.cells.sheets.values()
            sheet = workspace.keep(f"{parcel_record(number)}-sheet", {}, stored_in.load(ref))
            summary["sheet"] = sheet.ref, reduced.sheets.summaries[0]
        if not reduced.count:
            return summary

        table = concatenate([PointTable.of(stored_in.load(block)) for block in reduced.blocks])
        places = np.column_stack(rows_and_columns(self.binning.keys(table.points))) // self.side
        table = table.take((places == self.places[number]).all(axis=1))
        part = summarise(table, geographic=False, may_hold_contours=False)
        part |= keep_block(workspace, parcel_record(number), table)
        part["uncertain"] = reduced.has_uncertainty  # the variances of means do not count as that
        if len(table):
            part["outermost"] = [part["lower"], part["upper"]]  # no strays are sought
        summary["parts"].append(part)
        return summary
