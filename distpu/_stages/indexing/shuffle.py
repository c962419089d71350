"""Sorting a survey's points into the tiles that they lie in. This is the first step of the index stage.

The points arrive in *blocks*: the tables that the read stage stored. One task sorts each block by tile. A
tile's points are then one run of rows in each sorted block, and such a run is called a *part*.

If the points are in no spatial order, every block has a part for every tile. A large job therefore sorts
twice: first into groups of tiles, and then within each group. Neither the driver nor a task then has to
handle (blocks x tiles) small parts.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np

from distpu._io.points.table import PointTable, concatenate
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Record, Ref, Workspace
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task

Part = tuple[Ref, int, int]  # a record, its first row, and the row after its last
_MOST_PARTS = 100_000  # blocks times tiles, for one pass; this is reached at about 50 million points
_ROWS_PER_TASK = 500_000  # about so many, in the second pass


class SortedBlock(TypedDict):
    """The summary of a table whose rows are sorted by tile."""

    counts: list[int]  # of each tile's points


def load_parts(workspace: Workspace, parts: Sequence[Part]) -> PointTable:
    """Load runs of rows from several records, as one table."""
    return concatenate([PointTable.of(workspace.load(ref, slice(start, end))) for ref, start, end in parts])


def sort_block(
    workspace: Workspace, coords: WorkingCoordinates, block: Ref, tile_codes: np.ndarray
) -> tuple[SortedBlock, Arrays]:
    """Convert a block to working coordinates, and sort it by tile, or by group of tiles."""
    table = PointTable.of(workspace.load(block))
    return _sort_by_tile(coords, replace(table, points=coords.embed(table.points)), tile_codes)


def sort_group(
    workspace: Workspace, coords: WorkingCoordinates, parts: list[Part], tile_codes: np.ndarray
) -> tuple[SortedBlock, Arrays]:
    """Sort some parts of one group by the group's own tiles. This is the second pass."""
    return _sort_by_tile(coords, load_parts(workspace, parts), tile_codes)


def _sort_by_tile(
    coords: WorkingCoordinates, table: PointTable, tile_codes: np.ndarray
) -> tuple[SortedBlock, Arrays]:
    """Sort a table in working coordinates. A tile holds every code from its own up to the next tile's."""
    tile_of_point = np.searchsorted(tile_codes, coords.locate(table.points), side="right") - 1
    narrow_type = np.min_scalar_type(len(tile_codes))  # NumPy has a faster stable sort for short integers
    order = np.argsort(tile_of_point.astype(narrow_type), kind="stable")
    counts = np.bincount(tile_of_point, minlength=len(tile_codes))
    return {"counts": counts.tolist()}, table.take(order).arrays()


def parts_by_tile(blocks: Sequence[Record[SortedBlock]]) -> dict[int, list[Part]]:
    """List, for each tile that has points, the parts of these sorted blocks that hold them."""
    counts = np.array([block.summary["counts"] for block in blocks])  # of shape (block, tile)
    ends = np.cumsum(counts, axis=1)
    parts: dict[int, list[Part]] = {}
    for tile in np.flatnonzero(counts.any(axis=0)).tolist():
        parts[tile] = []
        for block in np.flatnonzero(counts[:, tile]).tolist():
            end = int(ends[block, tile])
            start = end - int(counts[block, tile])
            parts[tile].append((blocks[block].ref, start, end))
    return parts


def sort_into_tiles(
    runner: Runner,
    stage: Stage,
    label: str,
    coords: WorkingCoordinates,
    blocks: Sequence[Ref],
    tile_codes: np.ndarray,
) -> dict[int, list[Part]]:
    """Sort the blocks, and list the parts that hold each tile's points, in working coordinates.

    `tile_codes` must be in rising order. Within a tile, the points keep the order of the input.
    """
    needs_two_passes = len(blocks) * len(tile_codes) > _MOST_PARTS
    tiles_per_group = math.isqrt(len(tile_codes)) if needs_two_passes else 1
    group_codes = tile_codes[::tiles_per_group]
    tasks = [
        Task(f"{label}-sorted-{number}", (coords, block, group_codes)) for number, block in enumerate(blocks)
    ]
    parts_of_groups = parts_by_tile(runner.map(stage, sort_block, tasks))
    if tiles_per_group == 1:
        return parts_of_groups

    tasks = []
    task_spans = {}  # by a group's first tile, the numbers of the group's tasks
    for group, parts in parts_of_groups.items():
        first_tile = group * tiles_per_group
        codes_in_group = tile_codes[first_tile : first_tile + tiles_per_group]
        first_task = len(tasks)
        for number, portion in enumerate(_divide_among_tasks(parts)):
            tasks.append(Task(f"{label}-group-{group}-{number}", (coords, portion, codes_in_group)))
        task_spans[first_tile] = slice(first_task, len(tasks))
    records = runner.map(stage, sort_group, tasks)

    parts_of_tiles = {}
    for first_tile, span in task_spans.items():
        for tile_in_group, parts in parts_by_tile(records[span]).items():
            parts_of_tiles[first_tile + tile_in_group] = parts
    return parts_of_tiles


def _divide_among_tasks(parts: list[Part]) -> list[list[Part]]:
    """Divide the parts, in their order, into portions of about `_ROWS_PER_TASK` rows."""
    portions: dict[int, list[Part]] = {}
    rows_so_far = 0
    for ref, start, end in parts:
        portions.setdefault(rows_so_far // _ROWS_PER_TASK, []).append((ref, start, end))
        rows_so_far += end - start
    return list(portions.values())
