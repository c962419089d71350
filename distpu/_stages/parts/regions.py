"""Reading the pieces of a job in parts, and cutting one region's points out of them.

A piece is read once, as in any job, and its tables are stored for all the parts near it. When those are made,
its tables are deleted. A part that needs a piece which is not stored reads that piece for itself.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._io.points.inputs import InputPiece
from distpu._io.points.table import PointTable
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import InMemory, Record, Workspace, unwrap
from distpu._numerics.cleaning.reduction import Summed
from distpu._numerics.spatial import boxes
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.parts.catalogue import rectangle_of, without_records
from distpu._stages.reading.read import READ, piece_record, read_piece
from distpu._stages.reading.survey import BlockSummary, PieceSummary, keep_block
from distpu._stages.reducing.bins import Bins, keep_in_bucket_order
from distpu._wording import figure


class NotTiledError(InputError):
    """The input has turned out not to suit a job in parts. The message says why, as a clause."""


class Region(NamedTuple):
    """The ground whose points a part is made from."""

    coords: WorkingCoordinates
    box: np.ndarray

    def holds(self, points: np.ndarray) -> np.ndarray:
        return boxes.hold(self.box, self.coords.embed(points))


class Reading(NamedTuple):
    """How one piece is read."""

    number: int  # its place in the input
    piece: InputPiece | InMemory
    bins: Bins | None
    stated: np.ndarray | None  # the rectangle that must hold its points, if the job relies on its header

    @classmethod
    def of(cls, number: int, origin: InputPiece, bins: Bins | None, stated: np.ndarray | None) -> Reading:
        return cls(number, InMemory(origin) if origin.piece.in_memory else origin, bins, stated)

    @property
    def task(self) -> Task:
        return Task(piece_record(self.number), (self,))


def read_tile(workspace: Workspace, reading: Reading) -> tuple[PieceSummary, Arrays]:
    """Read one piece, and check its header. The summaries leave out what a job in parts has no use for."""
    summary, _ = read_piece(workspace, reading.number, reading.piece, None, True, reading.bins, None)
    found = rectangle_of(summary["parts"])
    stated = reading.stated
    if found and stated is not None and not boxes.lie_within(np.reshape(found, (2, 2)), stated.reshape(2, 2)):
        edges = " ".join(figure(edge, 10) for edge in found)
        raise NotTiledError(
            f"the header of {unwrap(reading.piece).file} gives bounds that do not hold its points, which lie "
            f"within {edges}"
        )
    for part in summary["parts"]:
        if "binned" in part:
            part["binned"]["counts"] = []
        if part["count"] and reading.stated is not None:  # no strays are sought
            part["outermost"] = [part["lower"], part["upper"]]
    return summary, {}


def forget_tables(workspace: Workspace, read: Record[PieceSummary]) -> tuple[Summary, Arrays]:
    """Delete the tables of one piece. Its own record stays, so that a resumed job does not read it again."""
    for part in read.summary["parts"]:
        if "binned" in part:
            workspace.forget(part["binned"]["points"])
            workspace.forget(part["binned"]["summed"])
        elif "block" in part:
            workspace.forget(part["block"])
            workspace.forget(part["sample"])
    if "sheet" in read.summary:
        workspace.forget(read.summary["sheet"][0])
    return {}, {}


def cut_out(
    workspace: Workspace,
    stored_in: Workspace,
    reading: Reading,
    read: Record[PieceSummary] | None,
    region: Region | None,
) -> tuple[PieceSummary, Arrays]:
    """Store those points of one piece that lie in the region, or all of them if there is none.

    The piece's tables are `stored_in` another workspace, if it has been `read` and they are still there.
    """
    if read is not None:
        try:
            return cut_tables(workspace, stored_in, reading.number, read.summary, reading.bins, region), {}
        except FileNotFoundError:
            pass
    in_memory = Workspace(None)
    summary, _ = read_tile(in_memory, reading)
    return cut_tables(workspace, in_memory, reading.number, summary, reading.bins, region), {}


def cut_tables(
    workspace: Workspace,
    stored_in: Workspace,
    piece: int,
    read: PieceSummary,
    bins: Bins | None,
    region: Region | None,
) -> PieceSummary:
    """Store those points of the tables of a `piece` that lie in the region."""
    parts = []
    for number, part in enumerate(read["parts"]):
        if not part["count"]:
            continue
        name = f"cut-{piece}-{number}"
        cut = without_records(part)
        if "binned" in part:
            assert bins is not None
            table = _cut_cells(workspace, stored_in, name, part, cut, bins, region)
        else:
            table = PointTable.of(stored_in.load(part["block"]))
            table = table.take(region.holds(table.points)) if region else table
            cut |= keep_block(workspace, name, table)
            cut["count"] = len(table)
        if len(table):
            columns = [table.x, table.y, table.values]
            cut["lower"] = [float(column.min()) for column in columns]
            cut["upper"] = [float(column.max()) for column in columns]
            parts.append(cut)
    return {"parts": parts}


def _cut_cells(
    workspace: Workspace,
    stored_in: Workspace,
    name: str,
    part: BlockSummary,
    cut: BlockSummary,
    bins: Bins,
    region: Region | None,
) -> PointTable:
    """Store the whole cells of a binned table that lie in the region, and enter them in the summary `cut`.

    Gives those of their points that were not summed.
    """
    table = PointTable.of(stored_in.load(part["binned"]["points"]))
    summed = stored_in.load_as(Summed, part["binned"]["summed"])
    keys = bins.binning.keys(table.points)
    if region:
        is_inside = region.holds(bins.binning.corners(keys))
        table = table.take(is_inside)
        keys = keys[is_inside]
        summed = summed.take(np.flatnonzero(region.holds(bins.binning.corners(summed.cell_keys))))
    cut["binned"] = keep_in_bucket_order(workspace, name, table, bins.buckets(keys), summed, bins)
    cut["count"] = len(table) + summed.point_count
    return table


def tables_in_region(
    runner: Runner,
    stored_in: Workspace,
    readings: list[Reading],
    read: Mapping[int, Record[PieceSummary]],
    region: Region | None,
) -> list[BlockSummary]:
    """Cut the region out of each of these pieces. `read` has the records of those that are stored."""
    tasks = [
        Task(f"cut-{reading.number}", (stored_in, reading, read.get(reading.number), region))
        for reading in readings
    ]
    return [part for record in runner.map(READ, cut_out, tasks) for part in record.summary["parts"]]
