"""Where tasks leave their results for each other: a folder that all can reach, or memory."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from distpu._io.locations import filesystem
from distpu._io.store.records import Arrays, DamagedRecordError, RecordFile, write_record
from distpu._io.windows import when_free


@dataclass(eq=False)
class InMemory:
    """Something large that travels with the tasks, because they share no folder."""

    content: Any


Ref = str | InMemory  # leads to a record's arrays: its name in the folder, or the arrays themselves
SummaryT = TypeVar("SummaryT", bound=Mapping[str, Any], covariant=True)
_Columns = TypeVar("_Columns", bound=NamedTuple)
_STORED_AS = {"codes": "keys"}  # the fields that have another name in a record


def arrays_of(columns: NamedTuple) -> Arrays:
    """Give a named tuple's arrays by their stored names, so that `Workspace.load_as` can read it back."""
    return {_STORED_AS.get(name, name): column for name, column in columns._asdict().items()}


def unwrap(value: Any) -> Any:
    """Give the content of an `InMemory`. Any other value is given as it is."""
    return value.content if isinstance(value, InMemory) else value


@dataclass(frozen=True)
class Record(Generic[SummaryT]):
    """A task's result: a small summary, and a way to its arrays."""

    ref: Ref
    summary: SummaryT


@dataclass(frozen=True)
class Workspace:
    """The records of a job. They are files in `folder`, or are held in memory if that is None.

    A record appears whole or not at all, so its presence proves that its task is done.
    """

    folder: str | None
    prefix: str = ""  # of the names of new records, for a stage that runs more than once

    def keep(self, name: str, summary: Any, arrays: Arrays) -> Record[Any]:
        """Store a summary and arrays as a record of this name."""
        if self.folder is None:
            return Record(InMemory(arrays), summary)
        write_record(f"{self.folder}/{self.prefix}{name}", summary, arrays)
        return Record(self.prefix + name, summary)

    def recall(self, name: str) -> Record[Any] | None:
        """Give the record that an earlier run of a task left, or None if it is missing or damaged."""
        if self.folder is None:
            return None
        try:
            return Record(self.prefix + name, RecordFile(f"{self.folder}/{self.prefix}{name}").summary)
        except (FileNotFoundError, DamagedRecordError):
            return None

    def forget(self, ref: Ref) -> None:
        """Delete a record from the folder, if it is there."""
        system, path = filesystem(f"{self.folder}/{ref}")
        with contextlib.suppress(FileNotFoundError):
            when_free(path, lambda: system.rm_file(path))

    def forget_all(self) -> None:
        """Delete every record whose name has this workspace's prefix."""
        if self.folder is None:
            return
        system, path = filesystem(self.folder)
        for name in (entry.rpartition("/")[2] for entry in system.ls(path, detail=False)):
            if name.startswith(self.prefix):
                self.forget(name)

    def load(self, ref: Ref, rows: slice = slice(None), names: list[str] | None = None) -> Arrays:
        """Give these rows of a record's named arrays. By default, give all rows of all its arrays."""
        if isinstance(ref, str):
            return RecordFile(f"{self.folder}/{ref}").arrays(rows, names)
        assert isinstance(ref.content, dict)
        return {name: ref.content[name][rows] for name in names or ref.content}

    def load_as(self, kind: type[_Columns], ref: Ref, rows: slice = slice(None)) -> _Columns:
        """Give a named tuple of this `kind`, whose fields are read from a record's arrays."""
        names = [_STORED_AS.get(name, name) for name in kind._fields]
        return kind._make(self.load(ref, rows, names).values())
