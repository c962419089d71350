"""A graph of tasks as Dask arrays, which the user computes later. No runner takes part."""

from __future__ import annotations

import itertools
import shutil
import uuid
import weakref
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from distpu._io.store.workspace import InMemory, Record, Workspace
from distpu._runtime.graph import Round, bundles_of
from distpu._runtime.tasks import BUILD, Records, Work, pack, perform_packed

# Gives the cells of one variable, from the workspace, a task's record or None, the variable's name and a
# window.
ReadCells = Callable[[Workspace, "Record[Any] | None", str, slice, slice], np.ndarray]


class _Folder:
    """A temporary folder, which is removed once no graph in this process refers to it."""

    def __init__(self, path: str | None) -> None:
        if path is not None:
            weakref.finalize(self, shutil.rmtree, path, ignore_errors=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Folder, (None,)  # a pickled copy must not remove the folder


def _perform(packed: bytes, earlier: Sequence[Records], folder: _Folder, *payload: Any) -> Records:
    """Do one task. `folder` is an argument only so that the graph keeps the temporary folder alive."""
    return perform_packed(BUILD, packed, earlier, *payload)


def _cells(
    read: Callable[..., np.ndarray], name: str, window: tuple[slice, slice], *results: Any
) -> np.ndarray:
    """Give one chunk of one array.

    `results` are the records of the chunk's task, and then the `_Folder`. An empty chunk has neither.
    """
    record = next(iter(results[0].values())) if results else None
    return read(record, name, *window)


def _spans(sizes: Sequence[int]) -> list[slice]:
    """Give the slice of each chunk along one axis, from the chunks' sizes."""
    edges = np.cumsum([0, *sizes]).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


def as_arrays(
    folder: str | None,
    workspace: Workspace,
    rounds: Sequence[Round],
    makers: Mapping[tuple[int, int], str],
    read: ReadCells,
    shape: tuple[int, int],
    side: int,
    dtypes: Mapping[str, np.dtype],
) -> dict[str, Any]:
    """Give a Dask array for each variable of `dtypes`, in square chunks of this `side`.

    `makers` names the task that makes each chunk, by the chunk's row and column. The other chunks are empty.
    The arrays take over the job's temporary `folder`, if it has one.
    """
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    token = uuid.uuid4().hex
    folder_key = f"records-{token}"
    graph: dict[Any, Any] = {folder_key: _Folder(folder)}
    keys: dict[str, tuple[str, int]] = {}  # by the names of the tasks
    payload_keys: dict[InMemory, tuple[str, int]] = {}
    for bundle in bundles_of(rounds, threads=1):
        step = rounds[bundle.round].step
        task = rounds[bundle.round].tasks[bundle.numbers.start]
        packed, payload = pack(Work(workspace, step, [task], finished={}))
        for each in payload:
            payload_key = payload_keys.setdefault(each, (f"points-{token}", len(payload_keys)))
            graph[payload_key] = each
        keys[task.name] = (f"{step.__name__}-{token}", bundle.numbers.start)
        earlier = [keys[name] for name in (*task.needs, *task.after)]
        graph[keys[task.name]] = (
            partial(_perform, packed),
            earlier,
            folder_key,
            *map(payload_keys.get, payload),
        )

    chunks = dask.array.core.normalize_chunks(side, shape)
    row_spans, column_spans = (_spans(sizes) for sizes in chunks)
    arrays = {}
    for name, dtype in dtypes.items():
        label = f"{name}-{token}"
        layer = {}
        for (row, rows), (column, columns) in itertools.product(
            enumerate(row_spans), enumerate(column_spans)
        ):
            made_from = [keys[makers[row, column]], folder_key] if (row, column) in makers else []
            layer[label, row, column] = (
                partial(_cells, partial(read, workspace), name, (rows, columns)),
                *made_from,
            )
        layers = HighLevelGraph({token: graph, label: layer}, {token: set(), label: {token}})
        arrays[name] = dask.array.Array(layers, label, chunks, dtype)
    return arrays
