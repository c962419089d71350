"""A task as it travels to a worker. A scheduler imports this module, so it imports nothing slow."""

from __future__ import annotations

import hashlib
import io
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distpu._errors import InputError
from distpu._io.records import Arrays, DamagedRecordError, Summary
from distpu._io.workspace import Held, Record, Workspace
from distpu._version import __version__

Step = Callable[..., tuple[Summary, Arrays]]


class ClusterError(InputError):
    """The cluster is at fault and not the input, so the job's working files are worth keeping."""


def _build() -> str:
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    for layer in ("_io", "_numerics", "_pipeline"):
        for path in sorted((package / layer).rglob("*.py")):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()[:8]}"


# Differs between installs that could give different rasters. Taken on import: the files may change later.
BUILD = _build()


@dataclass(frozen=True)
class Task:
    """`step(workspace, *arguments)`, kept under `name`. It must be safe to repeat."""

    name: str
    arguments: tuple[Any, ...]
    size: int = 1


def perform(workspace: Workspace, step: Step, task: Task) -> Record:
    return workspace.recall(task.name) or workspace.keep(task.name, *step(workspace, *task.arguments))


def pack(workspace: Workspace, step: Step, task: Task) -> tuple[bytes, list[Held]]:
    """Bytes that Dask does not look into, and the large arguments, which travel beside them."""
    cargo: list[Held] = []

    def set_aside(value: Any) -> int | None:
        if not isinstance(value, Held):
            return None
        cargo.append(value)
        return len(cargo) - 1

    packed = io.BytesIO()
    _Packer(packed, set_aside).dump((workspace, step, task))
    return packed.getvalue(), cargo


def unpack(packed: bytes, cargo: Sequence[Any]) -> tuple[Workspace, Step, Task]:
    return _Unpacker(io.BytesIO(packed), cargo).load()


def perform_packed(build: str, packed: bytes, *cargo: Any) -> Record:
    if build != BUILD:  # a new worker can be given a task before it has been vetted
        raise ClusterError(f"This is distpu {build}, but a worker has {BUILD}. Install the same everywhere.")
    try:
        return perform(*unpack(packed, cargo))
    except (InputError, OSError, DamagedRecordError) as error:
        # Dask makes a bare Exception of one whose causes cannot be pickled, as GDAL's cannot.
        error.__cause__ = error.__context__ = None
        raise


class _Packer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, set_aside: Callable[[Any], int | None]) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._set_aside = set_aside

    def persistent_id(self, value: Any) -> int | None:
        return self._set_aside(value)


class _Unpacker(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, cargo: Sequence[Any]) -> None:
        super().__init__(file)
        self._cargo = cargo

    def persistent_load(self, number: int) -> Held:
        value = self._cargo[number]
        return value if isinstance(value, Held) else Held(value)
