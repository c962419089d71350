"""The results of the small patches, as later stages find them.

They are stored in *sheets*: squares of cells that are counted from the corner of the job's binning. A sheet's
record holds a `Surface` with one more cell on each side, so that slopes can be taken from it.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypedDict

import numpy as np

from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.full_cells.patches import ZONE
from distpu._numerics.full_cells.surface import Surface
from distpu._numerics.spatial import boxes
from distpu._numerics.spatial.binning import Binning, rows_and_columns
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.gaps import classes_of_cells

SHEET = 20 * ZONE  # cells
_WIDEST_BALL = 64  # cells: a ball with a greater radius never counts as lying within full cells

SheetPlace = tuple[int, int]  # its row and column among the sheets


class SheetSummary(TypedDict):
    """What the small patches of one sheet have found. Histograms are as `noise_histogram` gives them."""

    patches: int
    squared_errors: float  # the sum, over those, of their mean squared leave-one-out errors
    reached: int  # cells in which they have a share
    full: int  # cells
    distances: list[list[int]]  # of the full cells from the points, in heights of a cell
    noise: list[list[int]]  # these two are as in `BatchSummary`
    noise_in_std: list[list[int]]


class FullCells(NamedTuple):
    """Some of a job's sheets."""

    binning: Binning
    cell_height: float  # on the ground
    sheets: Mapping[SheetPlace, Ref]

    def widths(self, rows: np.ndarray) -> np.ndarray:
        """Give the width on the ground of a cell in each of these rows, over its height."""
        binning = self.binning
        widths = np.full(len(rows), binning.dx / binning.dy)
        if math.isfinite(binning.turn):
            widths *= np.abs(np.cos(np.radians(binning.north - (rows + 0.5) * binning.dy)))
        return widths

    def cells_at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the row and the column of the cell at each x and y."""
        return rows_and_columns(self.binning.keys(np.ascontiguousarray(places)))

    def lines_at(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the row at each y, and the column at each x."""
        rows, _ = self.cells_at(np.column_stack([np.full(len(y), x[0]), y]))
        _, columns = self.cells_at(np.column_stack([x, np.full(len(x), y[0])]))
        return rows, columns

    def only(self, places: list[SheetPlace]) -> FullCells:
        return self._replace(sheets={place: self.sheets[place] for place in places})

    def by_square(self, x: np.ndarray, y: np.ndarray, side: int) -> dict[tuple[int, int], list[SheetPlace]]:
        """Cut the grid with these centres into squares of `side` cells. List the sheets that meet each."""
        squares_by_sheet: list[dict[int, set[int]]] = [defaultdict(set), defaultdict(set)]
        for lines, squares in zip(self.lines_at(x, y), squares_by_sheet, strict=True):
            for sheet, run, _ in _runs(lines):
                squares[sheet].update(range(run.start // side, (run.stop - 1) // side + 1))
        meeting = defaultdict(list)
        for row, column in self.sheets:
            for square in itertools.product(squares_by_sheet[0][row], squares_by_sheet[1][column]):
                meeting[square].append((row, column))
        return meeting

    def near_each(self, coords: WorkingCoordinates, regions: np.ndarray) -> list[FullCells | None]:
        """Give, for each of these boxes, the sheets that `hold` needs for balls whose centres lie in it."""
        binning = self.binning
        tops, lefts = SHEET * np.reshape(list(self.sheets), (-1, 2)).T - _WIDEST_BALL
        side = SHEET + 2 * _WIDEST_BALL
        wests, norths = binning.west + lefts * binning.dx, binning.north - tops * binning.dy
        rectangles = np.column_stack([wests, norths - side * binning.dy, wests + side * binning.dx, norths])
        places = list(self.sheets)
        meeting = boxes.meeting_each(regions, boxes.of_rectangles(coords, rectangles))
        return [
            self.only([places[number] for number in numbers]) if len(numbers) else None for numbers in meeting
        ]

    def hold(
        self, workspace: Workspace, coords: WorkingCoordinates, centres: np.ndarray, radii: np.ndarray | float
    ) -> np.ndarray:
        """Say which balls, in working coordinates, have only full cells in the rectangle around them."""
        rows, columns = self.cells_at(coords.restore(centres))
        heights = np.broadcast_to(radii, len(rows)) * coords.unit / self.cell_height
        widths = np.minimum(heights / self.widths(rows), _WIDEST_BALL + 1)
        # A ball's centre may lie anywhere in its cell.
        down, across = (np.floor(size + 0.5).astype(np.int64) for size in (heights, widths))
        top, bottom, left, right = rows - down, rows + down + 1, columns - across, columns + across + 1
        full_cells = np.zeros(len(rows), np.int64)
        for (sheet_row, sheet_column), ref in self.sheets.items():
            first_row, end_row = (np.clip(edge - SHEET * sheet_row, 0, SHEET) for edge in (top, bottom))
            first, end = (np.clip(edge - SHEET * sheet_column, 0, SHEET) for edge in (left, right))
            if ((end_row > first_row) & (end > first)).any():
                before = workspace.load(ref, names=["full_before"])["full_before"]
                full_cells += before[end_row, end] - before[end_row, first]
                full_cells -= before[first_row, end] - before[first_row, first]
        return (full_cells == (bottom - top) * (right - left)) & (np.maximum(down, across) <= _WIDEST_BALL)

    def surface_at(self, workspace: Workspace, x: np.ndarray, y: np.ndarray) -> Surface:
        """Give the surface at the cells of a grid, whose columns and rows have these centres."""
        shape = len(y), len(x)
        surface = Surface(*(np.full(shape, fill) for fill in (np.nan, np.nan, 0.0, np.inf)))
        for ref, wanted, (rows, columns) in self._overlaps(x, y):
            for whole, stored in zip(surface, workspace.load_as(Surface, ref, rows), strict=True):
                whole[wanted] = stored[:, columns]
        return surface

    def slopes_at(self, workspace: Workspace, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Give the derivatives of that surface toward the east and the north, as (row, column, 2)."""
        slopes = np.full((len(y), len(x), 2), np.nan)
        widths = self.cell_height * self.widths(self.lines_at(x, y)[0])
        for ref, wanted, (rows, columns) in self._overlaps(x, y):
            z = workspace.load(ref, slice(rows.start - 1, rows.stop + 1), ["z"])["z"]
            z = z[:, columns.start - 1 : columns.stop + 1]
            slopes[(*wanted, 0)] = (z[1:-1, 2:] - z[1:-1, :-2]) / (2 * widths[wanted[0], None])
            slopes[(*wanted, 1)] = (z[:-2, 1:-1] - z[2:, 1:-1]) / (2 * self.cell_height)
        return slopes

    def _overlaps(
        self, x: np.ndarray, y: np.ndarray
    ) -> Iterator[tuple[Ref, tuple[slice, slice], tuple[slice, slice]]]:
        """Yield each sheet that meets a grid, with their common cells in the grid and in the record."""
        row_runs, column_runs = (list(_runs(lines)) for lines in self.lines_at(x, y))
        for sheet_row, rows, stored_rows in row_runs:
            for sheet_column, columns, stored_columns in column_runs:
                if ref := self.sheets.get((sheet_row, sheet_column)):
                    yield ref, (rows, columns), (stored_rows, stored_columns)


class Sheets(NamedTuple):
    """All the sheets of a survey, with what was found in them."""

    cells: FullCells
    summaries: list[SheetSummary]  # in the order of `cells.sheets`

    @classmethod
    def of(cls, empty: FullCells, fitted: Mapping[SheetPlace, tuple[Ref, SheetSummary]]) -> Sheets | None:
        """Gather those of the fitted sheets that give any cell a value. Give None if none does."""
        refs = {place: ref for place, (ref, found) in fitted.items() if found["reached"]}
        return cls(empty._replace(sheets=refs), [fitted[place][1] for place in refs]) if refs else None

    @property
    def patches(self) -> int:
        return sum(summary["patches"] for summary in self.summaries)

    @property
    def full(self) -> int:
        return sum(summary["full"] for summary in self.summaries)

    @property
    def squared_error(self) -> float:
        """Give the mean square of the small patches' leave-one-out errors."""
        return sum(summary["squared_errors"] for summary in self.summaries) / max(self.patches, 1)

    def gap_classes(self, coords: WorkingCoordinates) -> list[list[list[int]]]:
        """Count the full cells of each sheet by their distance from the points, as `GapStatistics` does."""
        size = self.cells.cell_height / coords.unit
        return [classes_of_cells(coords, summary["distances"], size) for summary in self.summaries]


def _runs(lines: np.ndarray) -> Iterator[tuple[int, slice, slice]]:
    """Cut rows or columns into runs within one sheet. Yield its number, and the run in both of them."""
    sheets, within = np.divmod(lines, SHEET)
    starts = np.flatnonzero(np.diff(within) != 1) + 1
    for first, end in itertools.pairwise([0, *starts.tolist(), len(lines)]):
        yield int(sheets[first]), slice(first, end), slice(within[first] + 1, within[end - 1] + 2)
