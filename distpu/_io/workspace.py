"""Where tasks leave their results for each other: a folder that all can reach, or memory."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from distpu._io.locations import filesystem
from distpu._io.records import Arrays, DamagedRecordError, RecordFile, Summary, write_record


@dataclass(eq=False)
class Held:
    """Something large that travels with the tasks, because they share no folder."""

    content: Any


Ref = str | Held


def unwrap(value: Any) -> Any:
    """The thing itself, whether or not it had to be held."""
    return value.content if isinstance(value, Held) else value


@dataclass(frozen=True)
class Record:
    """A task's result: a small summary, and a way to its arrays."""

    ref: Ref
    summary: Summary


@dataclass(frozen=True)
class Workspace:
    """A record appears whole or not at all, so its presence is the proof that its task is done."""

    folder: str | None

    def keep(self, name: str, summary: Summary, arrays: Arrays) -> Record:
        if self.folder is None:
            return Record(Held(arrays), summary)
        write_record(f"{self.folder}/{name}", summary, arrays)
        return Record(name, summary)

    def recall(self, name: str) -> Record | None:
        """What an earlier run of a task left, unless a crash cut it short."""
        if self.folder is None:
            return None
        try:
            return Record(name, RecordFile(f"{self.folder}/{name}").summary)
        except (FileNotFoundError, DamagedRecordError):
            return None

    def forget(self, name: str) -> None:
        system, path = filesystem(f"{self.folder}/{name}")
        system.rm_file(path)

    def load(self, ref: Ref, rows: slice = slice(None), names: list[str] | None = None) -> Arrays:
        if isinstance(ref, str):
            return RecordFile(f"{self.folder}/{ref}").arrays(rows, names)
        assert isinstance(ref.content, dict)
        return {name: ref.content[name][rows] for name in names or ref.content}
