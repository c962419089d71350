"""The stage that fits the small patches, and leaves the ordinary ones only the points that they need.

It follows the reduce stage, which has found the sheets that lie near dense blocks. Each reduced table is
sorted by sheet. A point near an edge goes to both sheets, so that one task for each sheet has all it needs.
`distpu._numerics.full_cells` has the method.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np

from distpu._geo.crs import ground_per_unit
from distpu._geo.grid import Grid
from distpu._io.points.table import PointTable
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Ref, Workspace, arrays_of
from distpu._numerics.full_cells.cells import CellPoints, Rectangle
from distpu._numerics.full_cells.surface import (
    HALO,
    LEAST_OCCUPIED,
    LEAST_READINGS,
    MARGIN,
    Blended,
    Surface,
    blend,
)
from distpu._numerics.spatial.binning import BLOCK_SIDE, Binning, block_of, number, rows_and_columns
from distpu._numerics.spatial.gaps import octave_histogram
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.full_cells.stored import SHEET, FullCells, SheetPlace, Sheets, SheetSummary
from distpu._stages.indexing.shuffle import Part, SortedBlock, load_parts, parts_by_tile
from distpu._stages.reading.survey import BlockSummary, Survey, keep_block

FULL_CELLS = Stage("full cells")
_LEAST_DENSE_SHARE = 0.25  # of a survey's points must lie in dense blocks. If fewer do, little time is saved.
STAND_INS_FROM = 250_000  # reduced points. A smaller survey keeps them all, which fills its gaps better.
_BEYOND_A_DENSE_BLOCK = 2 * BLOCK_SIDE  # cells: its small patches reach no further
_MOST_ELONGATION = 2.5  # cells that are longer than this, over their width, get no small patches
_SIDE = SHEET + 2 * MARGIN
# A mean lies near its cell's centre. But a usual place in that cell is so far from it, in cells.
_GAP_WITHIN_A_CELL = 0.4
_TINY_VARIANCE = 1e-30


class Dense(TypedDict):
    """Where one table has blocks that may be dense."""

    points: int  # that lie in those
    sheets: list[SheetPlace]  # that their small patches may reach


class FittedSheet(TypedDict):
    """The summary of `fit_sheet`."""

    part: BlockSummary  # the table of its points that the ordinary patches need
    found: SheetSummary


def find_dense(binning: Binning, table: PointTable) -> Dense:
    """Find the blocks of a reduced table that have enough points and readings to be dense."""
    blocks, keys = number(block_of(binning.keys(table.points)))
    points = np.bincount(blocks)
    may_be_dense = (points >= LEAST_OCCUPIED) & (np.bincount(blocks, _readings(table)) >= LEAST_READINGS)
    rows, columns = rows_and_columns(keys[may_be_dense])
    steps = (-_BEYOND_A_DENSE_BLOCK, BLOCK_SIDE + _BEYOND_A_DENSE_BLOCK)
    reached = [_sheet_keys(rows + down, columns + across) for down in steps for across in steps]
    sheets = [_place_of(key) for key in np.unique(reached).tolist()]
    return {"points": int(points[may_be_dense].sum()), "sheets": sheets}


def _readings(table: PointTable) -> np.ndarray:
    return np.ones(len(table)) if table.readings is None else np.maximum(table.readings, 1.0)


_KEYS_IN_A_ROW = 1 << 32


def _sheet_keys(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Give one number for the sheet of each cell. They are in the order of the sheets' places."""
    return rows // SHEET * _KEYS_IN_A_ROW + columns // SHEET + _KEYS_IN_A_ROW // 2


def _place_of(key: int) -> SheetPlace:
    return key // _KEYS_IN_A_ROW, key % _KEYS_IN_A_ROW - _KEYS_IN_A_ROW // 2


def without_sheets(binning: Binning, grid: Grid) -> FullCells:
    return FullCells(binning, binning.dy * ground_per_unit(grid.crs), {})


class _Sorted(SortedBlock):
    rest: BlockSummary  # the table of the points that lie in none of the sheets


def sort_by_sheet(
    workspace: Workspace, name: str, cells: FullCells, block: Ref, places: np.ndarray
) -> tuple[_Sorted, Arrays]:
    """Sort a table by the sheets at these `places`. A point goes to each sheet whose halo holds it."""
    table = PointTable.of(workspace.load(block))
    rows, columns = cells.cells_at(table.points)
    known = _sheet_keys(*(SHEET * places.T))

    def numbers_of(keys: np.ndarray) -> np.ndarray:
        """Give the place of each key among the known ones, or their number if it is not among them."""
        numbers = np.searchsorted(known, keys)
        return np.where(known.take(numbers, mode="clip") == keys, numbers, len(known))

    own = _sheet_keys(rows, columns)
    own_numbers = numbers_of(own)
    # Each of these is -1, 0 or 1: the way to the sheet beside, if the point lies in its halo.
    down, across = (
        (within >= SHEET - HALO).astype(np.int8) - (within < HALO)
        for within in (rows % SHEET, columns % SHEET)
    )
    sources, sheets = [np.arange(len(table))], [own_numbers]
    for by_row, by_column in ((1, 0), (0, 1), (1, 1)):
        chosen = np.flatnonzero(((down != 0) | (not by_row)) & ((across != 0) | (not by_column)))
        steps = by_row * down[chosen].astype(np.int64) * _KEYS_IN_A_ROW + by_column * across[chosen]
        sources.append(chosen)
        sheets.append(numbers_of(own[chosen] + steps))
    sheet_of_copy = np.concatenate(sheets).astype(np.min_scalar_type(len(known)))  # which sorts faster
    counts = np.bincount(sheet_of_copy, minlength=len(known))[: len(known)]
    order = np.argsort(sheet_of_copy, kind="stable")[: counts.sum()]

    rest = table.take(own_numbers == len(known))
    rest_part = BlockSummary(count=len(rest)) | keep_block(workspace, name, rest)
    return {"counts": counts.tolist(), "rest": rest_part}, table.take(np.concatenate(sources)[order]).arrays()


def fit_sheet(
    workspace: Workspace,
    name: str,
    cells: FullCells,
    place: SheetPlace,
    parts: list[Part],
    is_uncertain: bool,
    is_large: bool,
) -> tuple[FittedSheet, Arrays]:
    """Fit the small patches of one sheet. If the survey `is_uncertain`, its points have given variances."""
    table = load_parts(workspace, parts)
    top, left = SHEET * place[0] - MARGIN, SHEET * place[1] - MARGIN
    rectangle = _rectangle_of(cells, table, top, left, is_uncertain)
    blended = blend(rectangle, _usable(cells, top, left), not is_uncertain, is_large)
    kept = table.take(blended.kept)
    part = BlockSummary(count=len(kept)) | keep_block(workspace, name, kept)

    with_border = (slice(MARGIN - 1, 1 - MARGIN),) * 2
    z, *others = (values[with_border] for values in blended.surface)
    surface = Surface(z.copy(), *(values.astype(np.float32) for values in others))
    is_full = surface.share[1:-1, 1:-1] == 1
    full_before = np.zeros((SHEET + 1, SHEET + 1), np.int32)  # how many lie north and west of each corner
    np.cumsum(np.cumsum(is_full, axis=1, dtype=np.int32), axis=0, out=full_before[1:, 1:])
    found = _summarise(blended, surface, is_full, is_uncertain)
    return {"part": part, "found": found}, arrays_of(surface) | {"full_before": full_before}


def _rectangle_of(cells: FullCells, table: PointTable, top: int, left: int, is_uncertain: bool) -> Rectangle:
    """Sort a sheet's points into the rectangle whose north-west cell has this row and column."""
    binning = cells.binning
    keys = binning.keys(table.points)
    rows, columns = rows_and_columns(keys)
    offsets = binning.within(table.points, binning.corners(keys))
    offsets[:, 0] -= 0.5
    offsets[:, 1] = -0.5 - offsets[:, 1]
    readings = _readings(table)
    variance = table.variance_or(0.0)
    weights = 1 / (variance + _TINY_VARIANCE) if is_uncertain else readings
    points = CellPoints(offsets, table.values, weights, readings, variance * readings)
    cell_numbers = ((rows - top) * _SIDE + (columns - left)).astype(np.int32)
    return Rectangle.of(points, cell_numbers, cells.widths(np.arange(top, top + _SIDE)), _SIDE)


def _usable(cells: FullCells, top: int, left: int) -> np.ndarray:
    """Mark the cells of that rectangle that may have a small patch.

    Those near a pole are too narrow. And the columns on the two sides of the meridian from which they are
    counted do not know that they are neighbours.
    """
    widths = cells.widths(np.arange(top, top + _SIDE))
    is_compact = (widths < _MOST_ELONGATION) & (widths > 1 / _MOST_ELONGATION)
    columns = np.arange(left, left + _SIDE)
    turn = cells.binning.turn
    is_clear = math.isinf(turn) | ((columns > HALO) & (columns < turn - HALO))
    return is_compact[:, None] & is_clear


def _summarise(blended: Blended, surface: Surface, is_full: np.ndarray, is_uncertain: bool) -> SheetSummary:
    deviations = np.sqrt(blended.noise)
    return {
        "patches": len(deviations),
        "squared_errors": float(blended.squared_errors.sum(dtype=float)),
        "reached": int(np.count_nonzero(surface.share[1:-1, 1:-1])),
        "full": int(is_full.sum()),
        "distances": octave_histogram(np.maximum(surface.distance[1:-1, 1:-1][is_full], _GAP_WITHIN_A_CELL)),
        "noise": octave_histogram(deviations / np.sqrt(np.maximum(blended.readings, 1))),
        "noise_in_std": octave_histogram(deviations * (not is_uncertain)),
    }


def fit_sheets(
    runner: Runner, survey: Survey, dense: Sequence[Dense], cells: FullCells, only: SheetPlace | None = None
) -> Survey:
    """Fit the sheets near the dense blocks of a reduced survey, or `only` one, if the job has small patches.

    Gives the survey of the points that the ordinary patches need, with its `sheets`.
    """
    is_dense = sum(table["points"] for table in dense) >= _LEAST_DENSE_SHARE * survey.count
    # A given calibration may lack this entry, as a saved surface's does. Its method suits all the points.
    has_small_patches = runner.calibration.settle(
        "has_small_patches", lambda: is_dense and not runner.calibration.is_given
    )
    is_large = runner.calibration.settle(
        "has_stand_ins", lambda: has_small_patches and survey.whole_count >= STAND_INS_FROM
    )
    places = sorted({(row, column) for table in dense for row, column in table["sheets"]})
    places = [place for place in places if only in (None, place)]
    if not (has_small_patches and places):
        return survey

    tasks = []
    for table, block in enumerate(survey.blocks):
        name = f"by-sheet-{table}"
        tasks.append(Task(name, (name, cells, block, np.array(places))))
    sorted_tables = runner.map(FULL_CELLS, sort_by_sheet, tasks)

    by_number = parts_by_tile(sorted_tables)
    # The fullest sheets come first, so that no worker is left alone with one at the end.
    numbers = sorted(by_number, key=lambda sheet: sum(start - end for _, start, end in by_number[sheet]))
    parts_of_sheets = {places[sheet]: by_number[sheet] for sheet in numbers}
    tasks = []
    for place, parts in parts_of_sheets.items():
        name = f"sheet-{place[0]}-{place[1]}"
        tasks.append(Task(name, (name, cells, place, parts, survey.has_uncertainty, is_large)))
    records = runner.map(FULL_CELLS, fit_sheet, tasks)

    left = [table.summary["rest"] for table in sorted_tables] + [sheet.summary["part"] for sheet in records]
    count = sum(part["count"] for part in left)
    fitted = {
        place: (record.ref, record.summary["found"])
        for place, record in zip(parts_of_sheets, records, strict=True)
    }
    return replace(
        survey,
        parts=[part for part in left if part["count"]],
        count=count,
        thinned=survey.count - count,
        sheets=Sheets.of(cells, fitted),
    )
