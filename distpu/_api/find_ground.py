"""`find_ground`, which says which points are ground, and can write that into a copy of their file."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from distpu._api.public import public
from distpu._api.reporting import reporting
from distpu._api.sources import open_survey
from distpu._errors import InputError
from distpu._io.locations import Location, absolute, exists, last_part, lies_in
from distpu._io.outputs.classified import write_classified
from distpu._io.points.formats.lidar import LidarPiece
from distpu._io.points.inputs import Input, InputPiece
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import InMemory, Record, Workspace, unwrap
from distpu._numerics.ground.surface import IS_GROUND, IS_LOW_NOISE
from distpu._options import FIND, Column, Options
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.ground.find import GROUND, arguments_for, with_found_ground
from distpu._stages.ground.label import labels_of
from distpu._wording import counted, spell
from distpu._workflows.prepare import scratch_runner

_MOST_UNPACKED = 1 << 30  # bytes of decompressed points that are kept in the temporary folder


@public("ground")
def find_ground(
    source: Any,
    out: Location | None = None,
    *,
    x: Column = None,
    y: Column = None,
    z: Column = None,
    crs: Any = None,
    unit: str | None = None,
    positive: str | None = None,
    nodata: float | None = None,
    overwrite: bool = False,
) -> np.ndarray:
    """Say which points lie on the ground. It has nothing to set, and ignores any classes but noise.

    Parameters
    ----------
    source : str, path-like, table, array_like or list
        Any points that `grid` takes, or a raster of a surface model.
    out : str or path-like, optional
        For a LAS or LAZ file, the path of a copy in which the ground has class 2, and noise below it class 7.
        For several such files, a folder for their copies.

    Returns
    -------
    is_ground : numpy.ndarray of bool
        One value for each point, in the input's order. For a raster, it has the raster's shape, north up.

    Raises
    ------
    InputError
        If the input cannot be read, or `out` cannot be written.

    See Also
    --------
    grid : With ``classes="find"``, find the ground and grid it.

    Examples
    --------
    >>> x, y = np.random.default_rng(0).uniform(0, 60, (2, 8000))
    >>> is_roof = (abs(x - 30) < 8) & (abs(y - 30) < 6)
    >>> is_ground = distpu.find_ground((x, y, np.where(is_roof, 9, x / 20)))
    >>> bool((is_ground == ~is_roof).all())
    True
    """
    options = Options.of("ground", locals())
    points = open_survey(source, replace(options, read=replace(options.read, classes=FIND))).source
    copies = [] if out is None else _paths_of_copies(points, os.fspath(out), overwrite)
    with reporting(points) as reporter, scratch_runner(reporter) as runner:
        points = with_found_ground(runner, _unpacking_once(points, runner.workspace))
        tasks = [Task(f"labels-{place}", arguments_for(origin)) for place, origin in enumerate(points.pieces)]
        records = iter(runner.map(GROUND, label_piece, tasks))
        pieces = (origin.piece for origin in points.pieces)
        found = [np.empty(0, np.uint8)]
        for number, (label, file) in enumerate(points.opened.files):
            own = [next(records) for _ in file.pieces]
            own_pieces = [next(pieces) for _ in file.pieces]
            found.append(_labels_of_file(runner, label, own))
            if copies:
                write_classified(copies[number], _masks_of_pieces(own_pieces, found[-1]))
        is_ground = np.concatenate(found) == IS_GROUND
        if not len(is_ground):
            raise InputError("The input holds no usable point. Check the file and the columns.")
        reporter.note(f"Ground: {is_ground.mean():.1%} of {counted(len(is_ground), 'point')}.")
        return _on_its_grid(runner, points, is_ground, len(tasks)) if points.opened.raster_grid else is_ground


def _unpacking_once(points: Input, workspace: Workspace) -> Input:
    """Let pieces of LAZ files keep their decompressed points, since they are read up to three times."""
    assert workspace.folder is not None
    room = min(_MOST_UNPACKED, shutil.disk_usage(workspace.folder).free // 4)
    pieces = []
    for place, origin in enumerate(points.pieces):
        piece = origin.piece
        if isinstance(piece, LidarPiece) and 0 < piece.unpacked_bytes <= room:
            room -= piece.unpacked_bytes
            piece = replace(piece, unpacked=f"{workspace.folder}/unpacked-{place}")
        pieces.append(replace(origin, piece=piece))
    return replace(points, pieces=pieces)


def label_piece(workspace: Workspace, piece: InputPiece | InMemory, partition: Any) -> tuple[Summary, Arrays]:
    """Give the label and the row of each usable point of a piece, and for a raster its place too."""
    origin = unwrap(piece)
    labels, rows, places = [np.empty(0, np.uint8)], [np.empty(0, np.uint32)], [np.empty((0, 2))]
    skipped = lines = 0
    for table in origin.piece.read(unwrap(partition)):
        labels.append(labels_of(table, origin))
        rows.append(np.arange(1, len(table) + 1, dtype=np.uint32) if table.row is None else table.row)
        places.append(table.points if origin.cell else places[0])
        skipped += sum(table.skipped.values())
        lines += table.lines_read
    arrays: Arrays = {
        "labels": np.concatenate(labels),
        "rows": np.concatenate(rows),
        "places": np.concatenate(places),
    }
    summary = {"skipped": 0 if origin.cell else skipped, "counts_lines": lines > 0}
    return summary, arrays


def _labels_of_file(runner: Runner, label: str, records: list[Record[Summary]]) -> np.ndarray:
    """Give a label for each row of a file, with those that cannot be used, if their places are known."""

    def joined(name: str, dtype: type) -> np.ndarray:
        parts = (runner.workspace.load(record.ref, names=[name])[name].copy() for record in records)
        return np.concatenate([np.empty(0, dtype), *parts])

    labels = joined("labels", np.uint8)
    skipped = sum(record.summary["skipped"] for record in records)
    if not skipped:
        return labels
    rows = joined("rows", np.int64)
    are_records = (np.diff(rows) > 0).all() and rows.max(initial=0) <= len(labels) + skipped
    if not are_records or any(record.summary["counts_lines"] for record in records):
        runner.reporter.warn(
            f"{label} has {counted(skipped, 'row')} that cannot be used, and the result leaves them out. To "
            "get a value for every row, read the file into a DataFrame first."
        )
        return labels
    of_all_rows = np.zeros(len(labels) + skipped, np.uint8)
    of_all_rows[rows - 1] = labels
    return of_all_rows


def _on_its_grid(runner: Runner, points: Input, is_ground: np.ndarray, pieces: int) -> np.ndarray:
    grid = points.opened.raster_grid
    assert grid is not None
    parts = [runner.workspace.load(f"labels-{place}", names=["places"])["places"] for place in range(pieces)]
    x, y = np.concatenate(parts)[is_ground].T
    cells = np.zeros(grid.shape, bool)
    cells[((grid.north - y) // grid.dy).astype(int), ((x - grid.west) // grid.dx).astype(int)] = True
    return cells


def _masks_of_pieces(
    pieces: list[Any], labels: np.ndarray
) -> Iterator[tuple[LidarPiece, np.ndarray, np.ndarray]]:
    for piece in pieces:
        own = labels[piece.start : piece.stop]
        yield piece, own == IS_GROUND, own == IS_LOW_NOISE


def _paths_of_copies(points: Input, out: str, overwrite: bool) -> list[str]:
    """Give the path of each file's copy, or say why it cannot be written."""
    files = points.opened.files
    if not all(file.pieces and isinstance(file.pieces[0], LidarPiece) for _, file in files):
        raise InputError(
            f"{out} would be a copy with classes, but the input is not LAS or LAZ, or has no points. To "
            f"make a raster of the ground, use grid with {spell('classes', FIND)}."
        )
    is_one_file = out.lower().endswith((".las", ".laz"))
    if is_one_file and len(files) > 1:
        raise InputError(f"The input has {len(files)} files, and {out} is one. Name a folder for the copies.")
    paths = [out] if is_one_file else [f"{out.rstrip('/')}/{last_part(label)}" for label, _ in files]
    if len(set(paths)) < len(paths):
        raise InputError(f"Two of the input's files have one name, so {out} cannot hold both. Rename one.")
    inputs = [absolute(path) for path in points.opened.paths]
    for path in paths:
        if any(lies_in(absolute(path), each) for each in inputs):
            raise InputError(f"{path} is an input, and is never replaced. Choose another path.")
        if exists(path) and not overwrite:
            raise InputError(
                f"{path} exists. Add {spell('overwrite', True)} to replace it, or choose another path."
            )
    return paths
