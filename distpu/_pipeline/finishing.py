"""The last task of a job with an output: from finished chunks to the file that will be moved into place."""

from __future__ import annotations

from functools import partial
from typing import Any

from distpu._io.export import export
from distpu._io.locations import filesystem
from distpu._io.patch_table import write_patch_table
from distpu._io.records import Arrays, Summary
from distpu._io.voids import write_filled
from distpu._io.workspace import Ref, Workspace, unwrap
from distpu._io.zarr_store import finish_store
from distpu._numerics.chart import Chart
from distpu._numerics.patches import describe
from distpu._pipeline.fitting import load_batch


def forget_lost_chunks(
    workspace: Workspace, store: str, variables: tuple[str, ...], chunks: list[tuple[int, int]]
) -> int:
    """A chunk whose file is gone would read as NaN. Drop its record, so that it is blended again."""
    system, path = filesystem(store)
    lost: set[tuple[int, int]] = set()
    for name in variables:
        written = {
            entry["name"].rpartition("/")[2]
            for entry in system.ls(f"{path}/{name}", detail=True)
            if entry["size"]
        }
        lost.update((row, column) for row, column in chunks if f"{row}.{column}" not in written)
    for row, column in lost:
        workspace.forget(f"chunk-{row}-{column}")
    return len(lost)


def write_result(
    workspace: Workspace,
    store: str,
    format: str,
    attrs: dict[str, Any],
    voided: Any,
    chart: Chart,
    batches: list[Ref],
) -> tuple[Summary, Arrays]:
    """`voided` is the raster that was filled, if any."""
    result = f"{workspace.folder}/result.{format}"
    finish_store(store, attrs)
    if voided is not None:
        write_filled(unwrap(voided), store, result, format)
    elif format != "zarr":
        export(store, result, format)
    if format == "zarr":
        write_patch_table(
            result, map(partial(describe, chart), (load_batch(workspace, ref)[0] for ref in batches))
        )
    return {}, {}
