"""How far a job has got. The terminal, the dashboard and `distpu info` all read these snapshots."""

from __future__ import annotations

import contextlib
import json
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from distpu._errors import Brief
from distpu._io.locations import filesystem, write_atomically
from distpu._wording import without_secrets

# The state of a task is one letter, so that the states of many tasks make a short string.
WAITING, RUNNING, DONE, FAILED = "wrdf"
_SAVE_INTERVAL = 0.5  # seconds between writes of status.json


class JobCancelledError(Brief, CancelledError):
    """The job was cancelled before it finished."""


@dataclass(frozen=True)
class Stage:
    """A stage as its progress is shown."""

    name: str
    unit: str = ""  # of its tasks' sizes; without one, tasks are counted
    # Gives more fields of the status, from the amount done, the total, and a letter for each task.
    details: Callable[[int, int, str], dict[str, Any]] | None = None


@dataclass(frozen=True)
class Status:
    """A snapshot of a job.

    Attributes
    ----------
    state : "running", "done", "cancelled" or "failed"
    stage : such as "read", "join", "index", "plan", "refine", "fit", "blend" or "write"
    done, total : progress through the stage: patches while fitting, chunks while blending, else tasks
    patches_done, patches : patches fitted, and in all; 0 until they are planned
    rate : `done` a second, in this stage
    seconds, seconds_left : time spent, and an estimate of what the stage still needs, or None
    workers : threads at work
    notes, warnings : what was assumed, and what deserves a look
    error : why the job failed, or ""
    """

    state: str = "running"
    stage: str = "read"
    done: int = 0
    total: int = 0
    patches_done: int = 0
    patches: int = 0
    rate: float = 0.0
    seconds: float = 0.0
    seconds_left: float | None = None
    workers: int = 0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    error: str = ""
    # For displays: the stages, a letter for each batch of patches and each chunk, and Dask's own dashboard.
    _stages: tuple[str, ...] = field(default=(), repr=False)  # those begun, in order
    _unit: str = field(default="", repr=False)
    _batches: str = field(default="", repr=False)
    _chunks: str = field(default="", repr=False)
    _link: str = field(default="", repr=False)
    _details: tuple[str, ...] = field(default=(), repr=False)  # the notes that a command prints only if asked

    @classmethod
    def _from_json(cls, text: bytes) -> Status:
        """Read a `status.json`. Another release may have written it, so unknown fields are passed over."""
        stored = json.loads(text)
        known: dict[str, Any] = {}
        for name in (each.name for each in fields(cls)):
            if name in stored:
                known[name] = tuple(stored[name]) if isinstance(stored[name], list) else stored[name]
        return cls(**known)


class Reporter:
    """Holds the status of a job. The job's thread updates it, and any other thread may read it.

    With a folder, the status is also saved there, so that other processes can read it.
    """

    def __init__(self, folder: str | None = None, on_change: Callable[[Status], None] | None = None) -> None:
        self.status, self.folder, self._on_change = Status(), folder, on_change
        self.cancelled = threading.Event()
        self.cache: dict[str, Any] = {}  # what a map needs and cannot find in a folder
        self._held: list[str] | None = None  # the warnings, while `holding_back` is in force
        self._of_the_run: set[str] = set()  # the notes that no report keeps
        self._started, self._saved = time.monotonic(), 0.0

    def update(self, **changes: Any) -> None:
        self.status = replace(self.status, seconds=time.monotonic() - self._started, **changes)
        if self._on_change:
            self._on_change(self.status)

    def tell(self, notes: Iterable[str], warnings: Iterable[str]) -> None:
        for text in notes:
            self.note(text)
        for text in warnings:
            self.warn(text)

    @contextlib.contextmanager
    def holding_back(self) -> Iterator[list[str]]:
        """Drop notes and hold back warnings, while the job works on only a sample or a part.

        Give the list in which the warnings are collected.
        """
        before, self._held = self._held, []
        try:
            yield self._held
        finally:
            self._held = before

    def note(self, text: str) -> None:
        text = without_secrets(text)
        if self._held is None and text not in self.status.notes:
            self.update(notes=(*self.status.notes, text))

    def detail(self, text: str) -> None:
        """Add a note that few users need. A command prints it only with --verbose."""
        text = without_secrets(text)
        if self._held is None and text not in self.status.notes:
            self.update(notes=(*self.status.notes, text), _details=(*self.status._details, text))

    def note_of_the_run(self, text: str) -> None:
        """Add a note that says nothing of the result, such as that the job resumes. No report keeps it."""
        self._of_the_run.add(without_secrets(text))
        self.note(text)

    def remarks(self) -> tuple[list[str], list[str]]:
        """Give the notes and the warnings so far, as a report keeps them."""
        notes = [text for text in self.status.notes if text not in self._of_the_run]
        return notes, list(self.status.warnings)

    def warn(self, text: str) -> None:
        text = without_secrets(text)
        if self._held is not None:
            self._held.append(text)
        elif text not in self.status.warnings:
            self.update(warnings=(*self.status.warnings, text))

    def checkpoint(self) -> None:
        """Share the status now and then, and stop if anyone has cancelled the job."""
        if self.folder and time.monotonic() - self._saved > _SAVE_INTERVAL:
            self.save()
            system, path = filesystem(f"{self.folder}/cancel")
            with contextlib.suppress(OSError):
                if system.exists(path):
                    self.cancelled.set()
        if self.cancelled.is_set():
            raise JobCancelledError("The job was cancelled.")

    def save(self, **changes: Any) -> None:
        """Share the status, with `changes` that this process does not show yet."""
        self._saved = time.monotonic()
        if self.folder:
            with contextlib.suppress(OSError):  # a full disk is for the tasks to report
                status = replace(self.status, **changes)
                write_atomically(f"{self.folder}/status.json", json.dumps(asdict(status)).encode())
