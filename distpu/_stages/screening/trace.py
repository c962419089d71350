"""Tracing each suspect back to its file, its row, and the value that stands there.

This runs after the fit, for a listing of the suspects or for a surface. The patches do not carry the origins
of their points. So the prepared tables are searched for the suspects' places. A piece of the input is read
again only if it holds a suspect, and something may have changed its values since it was read.

A *reading* is a point of the prepared survey. One suspect may stand for a *group* of readings: those in a
quad that the index merged, or those in a cell that the reduce stage averaged. It is then traced to the
reading that lies furthest in the direction of its residual. A suspect is known by its row in
`Findings.suspects`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from distpu._io.points.inputs import Input, InputPiece
from distpu._io.points.table import PointTable
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import InMemory, Ref, Workspace, unwrap
from distpu._numerics.spatial.binning import Binning
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.indexing.index import Index
from distpu._stages.reading.survey import Survey
from distpu._stages.writing.report import WRITE, Findings

# So many of a group's lowest and highest readings are kept. The outermost three may be suspects of their own.
_READINGS_AT_EACH_END = 4


class _Reading(NamedTuple):
    """A point of the prepared survey. It is made of plain numbers, so that a summary can hold it."""

    key: int  # of the quad or the cell that it lies in
    piece: int  # of the input
    row: int  # within its piece
    value: float
    place: list[float]  # in the job's coordinates


class _Quads(NamedTuple):
    """The quads whose points the index merges into one. It gives keys as a `Binning` does for cells."""

    coords: WorkingCoordinates
    span: int  # the number of codes in each quad

    def keys(self, points: np.ndarray) -> np.ndarray:
        """Give the key of the quad that each point lies in."""
        return self.coords.locate(self.coords.embed(points)) // self.span


def find_readings(
    workspace: Workspace, block: Ref, groups: _Quads | Binning, wanted: InMemory
) -> tuple[Summary, Arrays]:
    """Give a table's lowest and highest few readings in each wanted group. `wanted` has the sorted keys."""
    table = PointTable.of(workspace.load(block))
    if table.piece is None or table.row is None:  # the points of a shape come from no piece
        return {"readings": []}, {}
    keys = groups.keys(table.points)
    wanted_keys = unwrap(wanted)
    is_wanted = wanted_keys.take(np.searchsorted(wanted_keys, keys), mode="clip") == keys
    rows = np.flatnonzero(is_wanted)

    rows = rows[np.lexsort((table.values[rows], keys[rows]))]  # by group, and by value within each
    sorted_keys = keys[rows]
    group_starts = np.searchsorted(sorted_keys, sorted_keys, "left")
    group_ends = np.searchsorted(sorted_keys, sorted_keys, "right")
    ranks = np.arange(len(rows))
    is_low = ranks < group_starts + _READINGS_AT_EACH_END
    is_high = ranks >= group_ends - _READINGS_AT_EACH_END
    rows = rows[is_low | is_high]

    fields = (keys, table.piece, table.row, table.values, table.points)  # those of a `_Reading`
    columns = [field[rows].tolist() for field in fields]
    return {"readings": list(zip(*columns, strict=True))}, {}


def read_again(
    workspace: Workspace,
    coords: WorkingCoordinates,
    piece: InputPiece | InMemory,
    partition: InMemory | None,
    readings: list[_Reading],
) -> tuple[Summary, Arrays]:
    """Read a piece again, and give the value that its file has for each reading, or None if none is found.

    A raster's row or a drawn feature has many points with one row number. The one nearest the reading counts.
    """
    origin = unwrap(piece)
    wanted_rows = np.array([reading.row for reading in readings])
    places = coords.embed(np.array([reading.place for reading in readings]))
    least_distances = np.full(len(readings), np.inf)
    values: list[float | None] = [None] * len(readings)
    for table in origin.piece.read(unwrap(partition)):
        row_numbers = np.arange(1, len(table) + 1) if table.row is None else table.row
        candidates = np.flatnonzero(np.isin(row_numbers, wanted_rows))
        if not len(candidates):
            continue
        # In order of row number, the candidates for each reading are one range.
        candidates = candidates[np.argsort(row_numbers[candidates], kind="stable")]
        starts = np.searchsorted(row_numbers[candidates], wanted_rows, "left")
        ends = np.searchsorted(row_numbers[candidates], wanted_rows, "right")
        points = coords.embed(origin.conversion.positions(table.points[candidates]))
        for number in np.flatnonzero(ends > starts).tolist():
            in_row = slice(starts[number], ends[number])
            distances = np.nan_to_num(np.linalg.norm(points[in_row] - places[number], axis=1), nan=np.inf)
            if distances.min() < least_distances[number]:
                least_distances[number] = distances.min()
                nearest = candidates[in_row][distances.argmin()]
                values[number] = float(table.values[nearest])
    return {"values": values}, {}


def trace_suspects(
    runner: Runner,
    found: Findings,
    source: Input,
    survey: Survey,
    index: Index,
    cells: Binning | None = None,
) -> Findings:
    """Give the findings with each suspect's "file", "row" and "z_input" among their details.

    `survey` is as it was before the reduce stage, and `cells` are those by which that stage reduced it, if it
    did. A suspect that cannot be traced gets None.
    """
    # A survey may have no origins, as the part of one that `validate` fits.
    if not (len(found.suspects) and survey.origins.files):
        return found
    readings = _readings_of_suspects(runner, found, survey, index, cells)
    if not readings:
        return found
    is_levelled = "levelling" in found.report
    values = _values_as_read(runner, readings, source, survey, index.coords, is_levelled)

    pieces = np.array([reading.piece for reading in readings.values()])
    rows_in_pieces = np.array([reading.row for reading in readings.values()])
    only_origins = PointTable(np.empty((0, 2)), np.empty(0), piece=pieces, row=rows_in_pieces)
    files, rows = survey.origins.trace(only_origins)

    traced: dict[str, list[Any]] = {name: [None] * len(found.suspects) for name in ("file", "row", "z_input")}
    for suspect, file, row in zip(readings, files, rows.tolist(), strict=True):
        traced["file"][suspect] = file or None
        traced["row"][suspect] = row
        traced["z_input"][suspect] = values[suspect]
    return found._replace(details={**found.details, **traced})


def _readings_of_suspects(
    runner: Runner, found: Findings, survey: Survey, index: Index, cells: Binning | None
) -> dict[int, _Reading]:
    """Find a reading for each suspect that has one: first in the suspect's quad, and then in its cell."""
    span = int(index.coords.code_span(index.averaged_depth)) if index.averaged_depth else 1
    quad_keys = dict(enumerate((found.codes // span).tolist()))
    quads = _Quads(index.coords, span)
    readings = _furthest_readings(runner, "quads", survey, quads, quad_keys, found, taken=[])
    if cells is not None and len(readings) < len(quad_keys):
        # The other suspects are the means of cells, which lie where no reading does.
        all_cell_keys = cells.keys(found.suspects[:, :2].copy()).tolist()
        cell_keys = {suspect: key for suspect, key in enumerate(all_cell_keys) if suspect not in readings}
        readings |= _furthest_readings(
            runner, "cells", survey, cells, cell_keys, found, taken=readings.values()
        )
    return readings


def _furthest_readings(
    runner: Runner,
    label: str,
    survey: Survey,
    groups: _Quads | Binning,
    keys: dict[int, int],
    found: Findings,
    taken: Iterable[_Reading],
) -> dict[int, _Reading]:
    """Give each suspect the highest reading of its group if its residual is positive, and else the lowest.

    `keys` has the key of each suspect's group. No reading is chosen from the place of one that is `taken`.
    `label` goes into the names of the tasks.
    """
    wanted = InMemory(np.unique(list(keys.values())))
    binned_blocks = [part["binned"]["points"] for part in survey.parts if "binned" in part]
    tasks = [
        Task(f"traced-{label}-{number}", (block, groups, wanted))
        for number, block in enumerate([*survey.blocks, *binned_blocks])
    ]
    taken_places = {tuple(reading.place) for reading in taken}
    by_key = defaultdict(list)
    for record in runner.map(WRITE, find_readings, tasks):
        for fields in record.summary["readings"]:
            reading = _Reading(*fields)
            if tuple(reading.place) not in taken_places:
                by_key[reading.key].append(reading)

    readings = {}
    for suspect, key in keys.items():
        if key not in by_key:
            continue
        candidates = sorted(by_key[key])  # so that, of equal values, the first in the input is chosen
        residual = found.suspects[suspect, -1]
        if residual > 0:
            readings[suspect] = max(candidates, key=lambda reading: reading.value)
        else:
            readings[suspect] = min(candidates, key=lambda reading: reading.value)
    return readings


def _values_as_read(
    runner: Runner,
    readings: dict[int, _Reading],
    source: Input,
    survey: Survey,
    coords: WorkingCoordinates,
    is_levelled: bool,
) -> dict[int, float | None]:
    """Give the value that the input has for each suspect's reading.

    That is the reading's own value, unless it was levelled, joined, converted or taken along a drawn line.
    Then its piece is read again.
    """
    pieces_with_lines = {part["piece"] for part in survey.parts if part.get("on_lines")}
    suspects_by_piece = defaultdict(list)
    for suspect, reading in readings.items():
        is_converted = not source.pieces[reading.piece].conversion.keeps_numbers
        if is_levelled or source.sources or is_converted or reading.piece in pieces_with_lines:
            suspects_by_piece[reading.piece].append(suspect)

    tasks = []
    for number, suspects in suspects_by_piece.items():
        origin = source.pieces[number]
        piece = InMemory(origin) if origin.piece.in_memory else origin
        partition = None if origin.piece.partition is None else InMemory(origin.piece.partition)
        piece_readings = [readings[suspect] for suspect in suspects]
        tasks.append(Task(f"read-again-{number}", (coords, piece, partition, piece_readings)))

    values: dict[int, float | None] = {suspect: reading.value for suspect, reading in readings.items()}
    for suspects, record in zip(
        suspects_by_piece.values(), runner.map(WRITE, read_again, tasks), strict=True
    ):
        values.update(zip(suspects, record.summary["values"], strict=True))
    return values
