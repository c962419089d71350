"""One run of a workflow: its working folder and its cluster, and how it ends."""

from __future__ import annotations

import contextlib
import errno
import tempfile
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from distpu._errors import InputError, keeping_secrets
from distpu._io.outputs.export import LIBRARIES
from distpu._io.store.destination import WORK_FORMAT, Destination
from distpu._io.store.records import DamagedRecordError
from distpu._io.store.workspace import Workspace
from distpu._runtime.cluster import Compute
from distpu._runtime.preflight import Needs, size_of
from distpu._runtime.progress import JobCancelledError, Reporter
from distpu._runtime.runner import Runner, runner_for
from distpu._runtime.tasks import ClusterError
from distpu._stages.blend_context import CHUNK_RECORDS
from distpu._stages.clear import delete_records
from distpu._stages.fit import BATCH_RECORDS
from distpu._wording import without_secrets
from distpu._workflows.earlier_formats import is_fitted
from distpu._workflows.request import InputChangedError, Request

if TYPE_CHECKING:
    import xarray as xr

Workflow = Callable[[Runner, Request], "xr.Dataset | None"]

_RESUME = "What was finished is kept: run the same command again to resume."


class Session:
    """A run that writes nothing. On this machine its records go to a temporary folder."""

    output: str | None = None

    def __init__(self, workflow: Workflow, request: Request, reporter: Reporter | None = None) -> None:
        self._workflow, self._request, self._compute = workflow, request, Compute.of(request.options.run)
        self.reporter, self.is_dry_run = reporter or Reporter(), request.options.run.dry_run
        self.records: str | None = None
        self.before_records_go: Callable[[], None] = lambda: None

    def run(self) -> xr.Dataset | None:
        """Give the raster, unless it is at `output`.

        The state changes last, so that whoever sees the job end finds the output released.
        """
        try:
            with keeping_secrets():
                raster = self._run()
        except BaseException as error:
            cancelled, failure = isinstance(error, JobCancelledError), self._explain(error)
            ending = (
                {"state": "cancelled"}
                if cancelled
                else {"state": "failed", "error": without_secrets(str(failure))}
            )
            try:
                self._leave(error, ending)
            finally:
                self.reporter.update(**ending)
            if failure is error:
                raise
            raise failure from error
        self.reporter.update(state="done", seconds_left=0.0)
        return raster

    def _run(self) -> xr.Dataset | None:
        with contextlib.ExitStack() as stack:
            if not (self._compute.is_external or self.is_dry_run):
                scratch = tempfile.TemporaryDirectory(prefix="distpu-", ignore_cleanup_errors=True)
                self.records = stack.enter_context(scratch)
            return self._run_workflow(Needs())

    def _run_workflow(self, needs: Needs) -> xr.Dataset | None:
        if self._compute.is_external:
            needs = replace(needs, inputs={url: size_of(url) for url in self._request.output.inputs})
        with runner_for(
            self._compute, self.reporter, self.records, needs, embed=not self.is_dry_run
        ) as runner:
            try:
                raster = self._workflow(runner, self._request)
            finally:
                self.before_records_go()
                self.reporter.cache.clear()
            self._finish(runner)
        return raster

    def _finish(self, runner: Runner) -> None:
        """What follows the workflow, while the workers are still at hand."""

    def _explain(self, error: BaseException) -> BaseException:
        return error

    def _leave(self, error: BaseException, ending: dict[str, Any]) -> None:
        """Clear up after a failure."""


class ResumableSession(Session):
    """A run that writes a raster. Making one claims the output; `run` must follow, and releases it."""

    def __init__(
        self, workflow: Workflow, request: Request, destination: Destination, finish_earlier: Workflow | None
    ) -> None:
        super().__init__(workflow, request, Reporter(destination.folder))
        self._destination, self.output = destination, destination.url
        if destination.claim(request.output.identity):
            self.reporter.note(f"Resuming the unfinished job in {destination.folder}.")
        self.records = destination.records
        if destination.format_found < WORK_FORMAT and not destination.is_moving():
            if finish_earlier and destination.is_read_alike and is_fitted(Workspace(self.records)):
                self._workflow = finish_earlier
                self.reporter.note(
                    "An earlier release fitted its patches, and the raster is made from those."
                )
            else:
                destination.begin(request.output.identity)
                self.reporter.note("An earlier release began it, so its stages are done again.")
        self.reporter.save()  # over the last run's

    def _run(self) -> None:
        destination = self._destination
        if destination.was_published():
            destination.remove_old_tiles()
        elif destination.format_found < WORK_FORMAT and destination.is_moving():
            self._publish()  # an earlier release had made the whole raster
        else:
            libraries = (LIBRARIES[destination.format],) if destination.format in LIBRARIES else ()
            self._run_workflow(Needs({}, destination.folder, destination.token, libraries))
        destination.discard()

    def _finish(self, runner: Runner) -> None:
        self._publish()
        folder = self._destination.set_records_aside()
        if folder is not None:
            delete_records(runner, folder)

    def _publish(self) -> None:
        self.reporter.checkpoint()
        self._destination.publish()
        self._destination.remove_old_tiles()

    def _explain(self, error: BaseException) -> BaseException:
        folder = self._destination.folder
        # A remote store gives the path as the error's only argument.
        path = str(error.filename or error.args[:1]) if isinstance(error, FileNotFoundError) else ""
        if isinstance(error, DamagedRecordError) or self._destination.job in path:
            return OSError(f"A working file is lost or damaged ({error}). Delete {folder} to start afresh.")
        if not isinstance(error, OSError):
            return error
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return OSError(error.errno, f"The disk at {folder} is full. Free some space. {_RESUME}")
        kind, text = ConnectionError if isinstance(error, ConnectionError) else OSError, str(error)
        return kind(f"{text}{'' if text.endswith(('.', '?')) else '.'} {_RESUME}")

    def _leave(self, error: BaseException, ending: dict[str, Any]) -> None:
        destination = self._destination
        try:
            with contextlib.suppress(Exception):  # the store may be what failed, and the first error says so
                destination.check_lock()
                self.reporter.save(**ending)
                # Bad input would fail again, and its working files would stand in the corrected job's way.
                resumable = "" if isinstance(error, ClusterError) else (BATCH_RECORDS, CHUNK_RECORDS)
                if isinstance(error, InputChangedError) or (
                    isinstance(error, InputError) and not destination.has_records(resumable)
                ):
                    destination.discard()
        finally:
            destination.release()
