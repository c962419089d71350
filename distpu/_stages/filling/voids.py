"""The first stage of `fill`: find the voids of a raster.

A *void* is a region of nodata that is to be filled. The nodata around the raster's valid area is its
*collar*, and is left alone. The raster is scanned in square windows, with one task for each row of windows,
and the driver joins the regions that cross from one window to the next.

The resulting `VoidMap` serves the later stages twice. The valid cells around the voids, their *rims*, are the
points to fit. And the voids themselves are the only cells that are wanted.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from distpu._errors import InputError
from distpu._geo.crs import ground_per_unit
from distpu._geo.grid import Grid
from distpu._io.points.source import Piece
from distpu._io.points.table import RawTable
from distpu._io.rasters.base import Raster
from distpu._io.rasters.voids import (
    NO_GAP,
    SEAM_GAP,
    Gap,
    Voids,
    WindowSummary,
    join_windows,
    rim_points,
    scan_window,
    void_mask,
)
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import InMemory, Workspace, unwrap
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.windows import blocks_reached, windows
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.reading.read import READ
from distpu._stages.reading.survey import Survey
from distpu._wording import counted, figure, spell

WINDOW = 512  # the side of a window, in cells; the blend's chunks are the same windows
_WIDEST_GAP = 2000  # in cells; each window is read with a margin of the gap's width
_WINDOWS_PER_PIECE = 16  # whose rims one task reads
_ARRAYS_PER_WINDOW = 7  # the labels, the two counts of cells and the four edges of a `WindowSummary`


@dataclass(frozen=True)
class VoidMap:
    """A raster, and where its voids are. It is the `Focus` of a job that fills them."""

    raster: Raster
    voids: Voids

    def mask(self, row: int, column: int) -> np.ndarray:
        """Say which cells of the window at this row and column lie in a void."""
        return void_mask(self.raster, row, column, WINDOW, self.voids)

    def touches(self, coords: WorkingCoordinates, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Say which balls, in working coordinates, have a void cell in the box of cells around them."""
        grid = self.raster.grid
        boxes = windows(coords, grid.x, grid.y, centres, radii)
        is_touching = np.zeros(len(radii), bool)
        for row, column in self.voids.cells_by_window.keys() & blocks_reached(boxes, WINDOW):
            mask = self.mask(row, column)
            # A summed-area table: entry (i, j) counts the void cells above row i and left of column j.
            totals = np.pad(mask.cumsum(axis=0).cumsum(axis=1), (1, 0))
            top, bottom = np.clip(boxes[:, :2] - row * WINDOW, 0, mask.shape[0]).T
            left, right = np.clip(boxes[:, 2:] - column * WINDOW, 0, mask.shape[1]).T
            void_cells = totals[bottom, right] - totals[top, right] - totals[bottom, left] + totals[top, left]
            is_touching |= void_cells > 0
        return is_touching

    def whole_of(self, survey: Survey) -> Survey:
        """Give the survey of the rims with the box and the count of the raster's valid cells.

        With those, the patches lie where they would if the whole raster were gridded.
        """
        grid = self.raster.grid
        lower = np.array([grid.x[0], grid.y[-1]])
        upper = np.array([grid.x[-1], grid.y[0]])
        valid_cells = math.prod(grid.shape) - self.voids.void_cells - self.voids.collar_cells
        return replace(survey, lower=lower, upper=upper, count=valid_cells)

    def pieces(self) -> list[Piece]:
        """Give the rims as pieces of input for the read stage.

        A raster in memory makes a single piece, so that it is sent to a worker only once.
        """
        rims = self.voids.rim_windows
        size = len(rims) if self.raster.path is None else _WINDOWS_PER_PIECE
        return [_Rims(self, rims[first : first + size]) for first in range(0, len(rims), size)]


@dataclass(frozen=True)
class _Rims(Piece):
    """The rims of the voids in some windows, as a piece of input."""

    source: VoidMap
    windows: list[tuple[int, int]]  # the row and column of each

    @property
    def in_memory(self) -> bool:
        return self.source.raster.path is None

    def read(self, frame: object = None) -> Iterator[RawTable]:
        """Yield a table for each window. A point's `row` is its row of the raster, counted from 1."""
        raster = self.source.raster
        for row, column in self.windows:
            x, y, z = rim_points(raster, row, column, WINDOW, self.source.voids)
            raster_rows = np.ceil((raster.grid.north - y) / raster.grid.dy).astype(np.uint32)
            yield RawTable(np.column_stack([x, y]), z, row=raster_rows)


class _ScannedRow(TypedDict):
    nodata: list[int]  # the number of such cells in each window


def scan_row(
    workspace: Workspace, raster: Raster | InMemory, row: int, gap: Gap
) -> tuple[_ScannedRow, Arrays]:
    """Scan one row of windows for nodata.

    A window whose nodata reaches its edge also leaves its arrays, named "COLUMN-NUMBER", in the record.
    """
    counts = []
    arrays: Arrays = {}
    for column in range(math.ceil(unwrap(raster).grid.shape[1] / WINDOW)):
        window = scan_window(unwrap(raster), row, column, WINDOW, gap)
        counts.append(window.nodata_cells)
        if window.edges:
            for number, array in enumerate([window.labels, window.cells, window.seam_cells, *window.edges]):
                arrays[f"{column}-{number}"] = array
    return {"nodata": counts}, arrays


def _windows_in_row(raster: Raster, row: int, counts: list[int], arrays: Arrays) -> list[WindowSummary]:
    """Rebuild the summary of each window from the record of `scan_row`."""
    summaries = []
    for column, count in enumerate(counts):
        if f"{column}-0" in arrays:
            labels, cells, seam_cells, *edges = [
                arrays[f"{column}-{number}"] for number in range(_ARRAYS_PER_WINDOW)
            ]
        else:
            labels = cells = seam_cells = np.empty(0, np.int64)
            edges = []
        summaries.append(
            WindowSummary(
                (row, column), raster.grid.shape, WINDOW, count, labels, cells, seam_cells, tuple(edges)
            )
        )
    return summaries


def _cell_sides(grid: Grid) -> tuple[float, float]:
    """Give a cell's height and width in the unit of distance. On degrees, that is metres at the middle."""
    ground = ground_per_unit(grid.crs)
    shrink = math.cos(math.radians(grid.north - grid.dy * grid.shape[0] / 2)) if grid.geographic else 1.0
    return grid.dy * ground, grid.dx * ground * shrink


def _gap_in_cells(grid: Grid, max_gap: float | None) -> Gap:
    """Give the least box of cells that is `max_gap` high and wide."""
    if max_gap is None:
        return NO_GAP
    rows, columns = (
        min(max(math.ceil(round(max_gap / side, 6)), 1), cells)
        for side, cells in zip(_cell_sides(grid), grid.shape, strict=True)
    )
    if max(rows, columns) > _WIDEST_GAP:
        raise InputError(
            f"{spell('max_gap')} is {figure(max_gap)}, which is over {_WIDEST_GAP:,} cells. Give a "
            f"narrower one. To fill every cell, grid the raster with {spell('max_distance', 'inf')}."
        )
    return rows, columns


def find_voids(runner: Runner, raster: Raster, max_gap: float | None = None) -> VoidMap:
    """Scan the raster, tell its voids from its collar, and say how many cells each has."""
    gap = _gap_in_cells(raster.grid, max_gap)
    sent_raster = InMemory(raster) if raster.path is None else raster
    window_rows = math.ceil(raster.grid.shape[0] / WINDOW)
    tasks = [Task(f"scan-{row}", (sent_raster, row, gap)) for row in range(window_rows)]
    summaries = []
    for row, record in enumerate(runner.map(READ, scan_row, tasks)):
        summaries += _windows_in_row(raster, row, record.summary["nodata"], runner.workspace.load(record.ref))
    voids = join_windows(summaries, gap)
    if voids.collar_cells == math.prod(raster.grid.shape):
        raise InputError("The raster has no valid cell to fill from. Check its nodata value.")
    note = f"Voids: {counted(voids.void_cells, 'cell')} to fill"
    if voids.collar_cells:
        note += f"; {counted(voids.collar_cells, 'cell')} of nodata collar left alone"
    runner.reporter.note(f"{note}.")
    if voids.seam_cells:
        width = float(f"{SEAM_GAP[0] * max(_cell_sides(raster.grid)):.3g}")
        runner.reporter.warn(
            f"Narrow gaps with {counted(voids.seam_cells, 'cell')} reach the raster's border, so they are "
            f"taken for its collar, and are not filled. To fill them, add {spell('max_gap', figure(width))}."
        )
    return VoidMap(raster, voids)
