"""Looking at a job from outside: its status, and the files that it has finished."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, replace

from distpu._errors import InputError
from distpu._io.locations import Location, absolute, filesystem, read_bytes, write_atomically
from distpu._io.outputs.export import open_output
from distpu._io.store.destination import read_manifest, work_folder
from distpu._io.store.lock import is_held
from distpu._runtime.progress import Reporter, Status


@dataclass(frozen=True)
class Watch:
    """A view of one job.

    A job of this process is followed through its reporter, and any other through its working folder.
    """

    output: str | None
    reporter: Reporter | None = None
    own_records: Callable[[], str | None] = lambda: None

    @classmethod
    def of_output(cls, out: Location) -> Watch:
        watch = cls(absolute(out))
        watch.status()  # raises if there is nothing to watch
        return watch

    @property
    def records(self) -> str | None:
        """The folder of the job's records, while there is one."""
        if self.reporter or self.output is None:
            return self.own_records()
        manifest = read_manifest(work_folder(self.output))
        return manifest and f"{work_folder(self.output)}/{manifest['job']}"  # type: ignore[return-value]

    def status(self) -> Status:
        if self.reporter:
            return self.reporter.status
        assert self.output is not None
        folder = work_folder(self.output)
        # The lock is read before the status. Otherwise a job that ends in between would seem to have died.
        alive = is_held(f"{folder}/lock")
        if read_manifest(folder) is None:
            return self._finished()
        try:
            status = Status._from_json(read_bytes(f"{folder}/status.json"))
        except FileNotFoundError:
            status = Status()
        if status.state == "running" and not alive:
            return replace(
                status, state="failed", error="The job's process has gone. Run it again to resume."
            )
        return status

    def cancel(self) -> None:
        if self.reporter:
            self.reporter.cancelled.set()
        elif self.output and self.status().state == "running":
            write_atomically(f"{work_folder(self.output)}/cancel", b"")

    def _finished(self) -> Status:
        """Give the status of a job that has ended, from the report in its output."""
        assert self.output is not None
        system, path = filesystem(self.output)
        if not system.exists(path):
            raise InputError(f"No job has written {self.output}, and none is writing it. Check the path.")
        with open_output(self.output) as raster:
            report = json.loads(raster.attrs.get("distpu_report", "{}"))
        patches = report.get("patches", 0)
        notes, warnings = (tuple(report.get(kind, ())) for kind in ("notes", "warnings"))
        return Status(
            state="done",
            stage="write",
            done=1,
            total=1,
            patches_done=patches,
            patches=patches,
            seconds_left=0.0,
            notes=notes,
            warnings=warnings,
        )
