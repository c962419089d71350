"""Finding the ground of each window of a lattice."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np

from distpu._geo.crs import ground_per_unit
from distpu._io.points.ground import WINDOW, FoundGround, GroundLattice
from distpu._io.points.inputs import Input, InputPiece
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import InMemory, Ref, Workspace, unwrap
from distpu._numerics.ground.candidates import lowest_of_cells
from distpu._numerics.ground.surface import MARGIN, find_surface
from distpu._numerics.spatial.binning import Binning, number, rows_and_columns, scattered
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.ground.label import measured

GROUND = Stage("ground")
_SQUARE = 256  # metres: a piece lists the squares of this side that hold its points
_SAMPLED_SQUARES = 8
# The cells are doubled in size while fewer than so many of a surveyed square of 4 x 4 hold a point.
_LEAST_OCCUPIED = 1.7
_GREATEST_CELL = 64  # metres


class _Candidates(TypedDict):
    """The summary of `read_candidates`."""

    squares: list[int]  # their keys


def _cells(side: float) -> Binning:
    return Binning(0.0, 0.0, side, side)


def first_latitude(
    workspace: Workspace, piece: InputPiece | InMemory, partition: Any
) -> tuple[Summary, Arrays]:
    origin = unwrap(piece)
    places = (origin.conversion.positions(table.points[:1]) for table in origin.piece.read(unwrap(partition)))
    return {"latitude": next((float(each[0, 1]) for each in places if len(each)), 0.0)}, {}


def read_candidates(
    workspace: Workspace, piece: InputPiece | InMemory, partition: Any, lattice: GroundLattice
) -> tuple[_Candidates, Arrays]:
    """Keep the few points of each square metre that decide where its ground may be, from south to north."""
    origin = unwrap(piece)
    kept, are_last = [np.empty((0, 3))], [np.empty(0, bool)]
    for table in origin.piece.read(unwrap(partition)):
        points, is_last = measured(table, origin, lattice)
        cells, _ = number(_cells(1.0).keys(np.ascontiguousarray(points[:, :2])))
        rows = lowest_of_cells(cells, points, is_last)
        kept.append(points.take(rows, axis=0))
        are_last.append(is_last[rows])
    points, is_last = np.concatenate(kept), np.concatenate(are_last)
    order = np.argsort(points[:, 1])
    _, squares = number(_cells(_SQUARE).keys(np.ascontiguousarray(points[:, :2])))
    arrays = dict(zip("xyz", points.take(order, axis=0).T, strict=True)) | {"is_last": is_last[order]}
    return {"squares": squares.tolist()}, arrays


def _load_within(
    workspace: Workspace, refs: list[Ref], west: float, north: float, side: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give the candidates in a square, as rows of x, y and z, and which of them are last returns."""
    points, are_last = [np.empty((0, 3))], [np.empty(0, bool)]
    for ref in refs:
        first, end = np.searchsorted(workspace.load(ref, names=["y"])["y"], [north - side, north], "right")
        own = workspace.load(ref, slice(first, end))
        is_within = (own["x"] >= west) & (own["x"] < west + side)
        points.append(np.column_stack([own[axis][is_within] for axis in "xyz"]))
        are_last.append(own["is_last"][is_within])
    return np.concatenate(points), np.concatenate(are_last)


def choose_cell(workspace: Workspace, squares: dict[int, list[Ref]]) -> tuple[Summary, Arrays]:
    """Give the side of the cells, in metres, from how densely some squares are surveyed."""
    corners = _cells(_SQUARE).corners(np.array(list(squares), np.int64)).tolist()
    samples = [
        _load_within(workspace, refs, west, north, _SQUARE)[0]
        for refs, (west, north) in zip(squares.values(), corners, strict=True)
    ]
    places = np.ascontiguousarray(np.concatenate([np.empty((0, 3)), *samples])[:, :2])

    def occupied(side: int) -> int:
        return len(number(_cells(side).keys(places))[1])

    cell = 1
    while cell < _GREATEST_CELL and occupied(cell) < _LEAST_OCCUPIED * occupied(4 * cell):
        cell *= 2
    return {"cell": cell}, {}


def judge_window(
    workspace: Workspace, row: int, column: int, cell: int, refs: list[Ref]
) -> tuple[Summary, Arrays]:
    """Find the ground of one window, from the candidates in and around it."""
    west, north = cell * (WINDOW * column - MARGIN), -cell * (WINDOW * row - MARGIN)
    points, is_last = _load_within(workspace, refs, west, north, cell * (WINDOW + 2 * MARGIN))
    in_cells = (points - (west, north, 0)) / (cell, -cell, cell)
    return {}, find_surface(in_cells, is_last, WINDOW, cell)._asdict()


def with_found_ground(runner: Runner, source: Input) -> Input:
    """Find the ground of the pieces that ask for it, and tell them. Each source is judged alone."""
    by_source = defaultdict(list)
    for place, origin in enumerate(source.pieces):
        if origin.finds_ground and origin.ground is None:
            by_source[origin.source].append(place)
    pieces = list(source.pieces)
    for own_source, places in by_source.items():
        own = runner.apart(f"ground-{own_source}-")
        found = _find_ground(own, source, [pieces[place] for place in places], f"ground_{own_source}")
        for place, ground in zip(places, found, strict=True):
            pieces[place] = replace(pieces[place], ground=ground)
    return replace(source, pieces=pieces) if by_source else source


def arguments_for(origin: InputPiece) -> tuple[InputPiece | InMemory, InMemory | None]:
    """Give a piece and any partition of it, marked so that data in memory travels beside its task."""
    partition = None if origin.piece.partition is None else InMemory(origin.piece.partition)
    return InMemory(origin) if origin.piece.in_memory else origin, partition


def _find_ground(runner: Runner, source: Input, pieces: list[InputPiece], entry: str) -> list[FoundGround]:
    """Give each piece the windows that it lies in. `entry` names their settings in the calibration."""
    frame, calibration = source.frame, runner.calibration

    def narrowing() -> float:
        if not frame.is_geographic:
            return 1.0
        latitude = runner.one(GROUND, first_latitude, "latitude", *arguments_for(pieces[0])).summary[
            "latitude"
        ]
        return max(round(math.cos(math.radians(latitude)), 1), 0.1)

    metres = frame.xy_metres or ground_per_unit(frame.crs)
    lattice = GroundLattice(metres * calibration.settle(f"{entry}_narrowing", narrowing), metres, frame.rise)
    tasks = [Task(f"low-{place}", (*arguments_for(origin), lattice)) for place, origin in enumerate(pieces)]
    records = runner.map(GROUND, read_candidates, tasks)
    in_square = defaultdict(list)
    for record in records:
        for key in record.summary["squares"]:
            in_square[key].append(record.ref)

    keys = np.array(sorted(in_square), np.int64)
    sampled = keys[np.argsort(scattered(keys, 16), kind="stable")[:_SAMPLED_SQUARES]].tolist()
    squares = {key: in_square[key] for key in sampled}
    cell = calibration.settle(
        f"{entry}_cell", lambda: runner.one(GROUND, choose_cell, "cell", squares).summary["cell"]
    )

    # A square lies within one window, and may lie in the margins of others.
    def windows_near(squares: list[int], margin: int) -> set[tuple[int, int]]:
        cells = _SQUARE // cell * np.column_stack(rows_and_columns(np.array(squares, np.int64)))
        ends = ((cells - margin) // WINDOW, (cells + _SQUARE // cell - 1 + margin) // WINDOW)
        return {
            place
            for rows, columns in itertools.product(ends, ends)
            for place in zip(rows[:, 0].tolist(), columns[:, 1].tolist(), strict=True)
        }

    near_window = defaultdict(list)
    for record in records:
        for place in windows_near(record.summary["squares"], MARGIN):
            near_window[place].append(record.ref)
    places = sorted(windows_near(list(in_square), 0))
    tasks = [
        Task(f"window-{row}-{column}", (row, column, cell, near_window[row, column]))
        for row, column in places
    ]
    windows = dict(zip(places, runner.map(GROUND, judge_window, tasks), strict=True))
    return [
        FoundGround(
            runner.workspace,
            lattice,
            cell,
            {place: windows[place].ref for place in windows_near(record.summary["squares"], 0)},
        )
        for record in records
    ]
