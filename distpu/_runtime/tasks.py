"""A task as it travels to a worker. A scheduler imports this module, so it imports nothing slow."""

from __future__ import annotations

import hashlib
import io
import os
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from distpu._call import CALL, as_call
from distpu._errors import InputError
from distpu._io.store.records import Arrays, DamagedRecordError
from distpu._io.store.workspace import InMemory, Record, SummaryT, Workspace
from distpu._version import __version__
from distpu._wording import AS_FLAGS, spelling

# A step takes a workspace and a task's arguments, and gives the summary and the arrays of the task's record.
Step = Callable[..., tuple[SummaryT, Arrays]]
Records = Mapping[str, Record[Any]]  # by the names of their tasks


class ClusterError(InputError):
    """The cluster is at fault and not the input, so the job's working files are worth keeping."""


def _build() -> str:
    """Give the version of distpu, with a digest of its code and data files."""
    digest = hashlib.sha256()
    for folder, subfolders, names in os.walk(Path(__file__).parents[1]):
        # No worker runs the command line or the plots, so they are left out.
        subfolders[:] = sorted(set(subfolders) - {"__pycache__", "_cli", "_viz"})
        for name in sorted(names):
            if name.endswith((".py", ".npz")):
                digest.update(Path(folder, name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()[:8]}"


# This differs between installs that could give different rasters. It is found on import, since the files may
# change later.
BUILD = _build()


@dataclass(frozen=True)
class Task:
    """One call `step(workspace, *arguments)`, whose record is kept under `name`. It must be safe to repeat.

    `needs` and `after` name the tasks that it waits for. The records of those in `needs` are passed to the
    step, after its own arguments.
    """

    name: str
    arguments: tuple[Any, ...]
    size: int = 1  # how much it counts in its stage's progress
    needs: Sequence[str] = ()
    after: Sequence[str] = ()
    as_flags: bool = field(default_factory=AS_FLAGS.get)  # how its messages spell options
    call: str = field(default_factory=CALL.get)  # the call of a public function that it belongs to


class Work(NamedTuple):
    """What one Dask task does."""

    workspace: Workspace
    step: Step[Any]
    tasks: Sequence[Task]
    finished: Records  # of the needed tasks that had already ended when this work was sent


def perform(workspace: Workspace, step: Step, task: Task, records: Records) -> Record:
    """Do a task, unless its record is there already. `records` has those that it needs."""
    with spelling(task.as_flags), as_call(task.call):
        if record := workspace.recall(task.name):
            return record
        needed = [records[name] for name in task.needs]
        return workspace.keep(task.name, *step(workspace, *task.arguments, *needed))


def perform_all(work: Work, earlier: Sequence[Records]) -> Records:
    """Do the tasks, and give their records. `earlier` has the results of the Dask tasks that they awaited."""
    records = dict(work.finished)
    for result in earlier:
        records.update(result)
    return {task.name: perform(work.workspace, work.step, task, records) for task in work.tasks}


def pack(work: Work) -> tuple[bytes, list[InMemory]]:
    """Pickle the work, so that Dask does not look into it.

    Give the bytes and the *payload*: the large arguments, which are left out and travel separately.
    """
    payload: list[InMemory] = []

    def set_aside(value: Any) -> int | None:
        if not isinstance(value, InMemory):
            return None
        payload.append(value)
        return len(payload) - 1

    packed = io.BytesIO()
    _Packer(packed, set_aside).dump(work)
    return packed.getvalue(), payload


def unpack(packed: bytes, payload: Sequence[Any]) -> Work:
    return _Unpacker(io.BytesIO(packed), payload).load()


def perform_packed(build: str, packed: bytes, earlier: Sequence[Records], *payload: Any) -> Records:
    """Unpack work on a worker, and do it. `build` is that of the distpu which sent it."""
    if build != BUILD:  # a new worker can be given a task before it has been checked
        raise ClusterError(f"This is distpu {build}, but a worker has {BUILD}. Install the same everywhere.")
    try:
        return perform_all(unpack(packed, payload), earlier)
    except (InputError, OSError, DamagedRecordError) as error:
        # Dask turns an error into a bare Exception if its causes cannot be pickled, and GDAL's cannot.
        error.__cause__ = error.__context__ = None
        raise


class _Packer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, set_aside: Callable[[Any], int | None]) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._set_aside = set_aside

    def persistent_id(self, value: Any) -> int | None:
        return self._set_aside(value)


class _Unpacker(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, payload: Sequence[Any]) -> None:
        super().__init__(file)
        self._payload = payload

    def persistent_load(self, number: int) -> InMemory:
        value = self._payload[number]
        return value if isinstance(value, InMemory) else InMemory(value)
