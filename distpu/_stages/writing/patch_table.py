"""The part of the write stage that adds a table of the patches to a zarr raster.

The table has a row for each patch, and is stored in chunks of `ROWS` rows. One task creates it. Then one task
writes each whole chunk, from the batches that have patches in it, so that no two tasks write to one file.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from distpu._io.outputs.patch_table import ROWS, create_patch_table, write_patch_rows
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.rbf.patches import describe, empty_patches
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.fitting.fit import load_batch
from distpu._stages.writing.report import WRITE

# Records, each with its number of patches. A record is a batch, or holds rows of the table itself.
PatchTables = Sequence[tuple[Ref, int]]


def start_table(
    workspace: Workspace, store: str, coords: WorkingCoordinates, count: int
) -> tuple[Summary, Arrays]:
    """Create an empty table for `count` patches. Describing no patches at all gives its columns and types."""
    no_centres = coords.embed(np.empty((0, coords.axes)))
    no_patches = empty_patches(no_centres, coords.axes, np.empty(0, np.int32))
    create_patch_table(store, describe(coords, no_patches), count)
    return {}, {}


def write_rows(
    workspace: Workspace,
    store: str,
    coords: WorkingCoordinates,
    first: int,
    parts: list[tuple[Ref, slice]],
    error_factor: float,
) -> tuple[Summary, Arrays]:
    """Write the chunk of the table that begins at row `first`. Each part is a record and some of its rows."""
    tables = []
    for ref, rows in parts:
        if "centre" in workspace.load(ref, slice(0, 0)):
            tables.append(workspace.load(ref, rows))
        else:
            patches, _ = load_batch(workspace, ref)
            tables.append(describe(coords, patches.take(rows)))
    joined = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    joined["loocv_error"] *= error_factor
    write_patch_rows(store, first, joined)
    return {}, {}


def write_patch_table(
    runner: Runner, store: str, coords: WorkingCoordinates, patches: PatchTables, error_factor: float
) -> None:
    """Write the table of all the patches. `error_factor` takes their errors to the raster's unit."""
    parts_by_chunk: dict[int, list[tuple[Ref, slice]]] = {}  # by the chunk's first row
    start = 0  # the row of the table at which the next batch begins
    for ref, count in patches:
        end = start + count
        for first in range(start - start % ROWS, end, ROWS) if count else ():
            rows_of_batch = slice(max(first - start, 0), first + ROWS - start)
            parts_by_chunk.setdefault(first, []).append((ref, rows_of_batch))
        start = end
    if not parts_by_chunk:
        return
    patch_count = start
    runner.one(WRITE, start_table, "table", store, coords, patch_count)
    tasks = [
        Task(f"table-{first}", (store, coords, first, parts, error_factor))
        for first, parts in parts_by_chunk.items()
    ]
    runner.map(WRITE, write_rows, tasks)
