"""A raster as a Dataset of Dask arrays, for `compute=False`. It takes the place of the write stage."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distpu._geo.tiling import Place
from distpu._io.outputs import cf
from distpu._io.outputs.chunks import Chunks
from distpu._io.store.workspace import Record, Ref, Workspace
from distpu._runtime.graph import Round
from distpu._runtime.lazy import as_arrays
from distpu._runtime.runner import Runner
from distpu._stages.blending.context import BlendContext
from distpu._stages.writing.output import Output

if TYPE_CHECKING:
    import xarray as xr

# Gives the records of the chunks that a task has made, from the task's own record and its first chunk.
ChunksIn = Callable[[Record[Any], Place], Mapping[Place, Ref]]


def _one_chunk(record: Record[Any], place: Place) -> Mapping[Place, Ref]:
    return {place: record.ref}


def _read_cells(
    chunks: Chunks,
    chunks_in: ChunksIn,
    workspace: Workspace,
    record: Record[Any] | None,
    name: str,
    rows: slice,
    columns: slice,
) -> np.ndarray:
    if record is not None:
        chunks = chunks._replace(
            refs=chunks_in(record, (rows.start // chunks.side, columns.start // chunks.side))
        )
    return chunks.read(workspace, name, rows, columns)


def lazy_raster(
    runner: Runner,
    output: Output,
    context: BlendContext,
    rounds: Sequence[Round],
    makers: Mapping[Place, str],
    chunks_across: int = 1,
    chunks_in: ChunksIn = _one_chunk,
    workspace: Workspace | None = None,
) -> xr.Dataset:
    """Give the raster that these rounds would make.

    Each task of `makers` gives a square of so many `chunks_across`, which is one chunk of the Dask arrays.
    The tasks use the runner's workspace, unless they are given another.
    """
    grid = context.target.grid
    side = context.target.chunk
    read = partial(_read_cells, Chunks(side, {}, context.bands), chunks_in)
    dtypes = {band.name: band.dtype for band in context.bands}
    arrays = as_arrays(
        runner.workspace.folder,
        workspace or runner.workspace,
        rounds,
        makers,
        read,
        grid.shape,
        side * chunks_across,
        dtypes,
    )
    attrs = cf.root_attrs(grid, output.attributes(runner.calibration), complete=True)
    return cf.as_dataset(grid, {band: arrays[band.name] for band in context.bands}, attrs)
