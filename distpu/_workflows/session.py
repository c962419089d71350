"""One run of a workflow, from its start to its end.

A session provides what the workflow needs: a folder for the tasks' records, and threads or a cluster to run
them on. It then reports how the run ended. A session that writes a raster also holds the lock on the output,
resumes an unfinished job, and moves the finished raster into place.
"""

from __future__ import annotations

import contextlib
import errno
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from distpu._errors import InputError, keeping_secrets
from distpu._io.outputs.export import LIBRARIES
from distpu._io.store.destination import WORK_FORMAT, Destination
from distpu._io.store.records import DamagedRecordError
from distpu._runtime.cluster import Compute
from distpu._runtime.preflight import Needs, size_of
from distpu._runtime.progress import JobCancelledError, Reporter
from distpu._runtime.runner import Runner, runner_for
from distpu._runtime.tasks import ClusterError
from distpu._stages.blending.context import CHUNK_RECORDS
from distpu._stages.fitting.select import BATCH_RECORDS
from distpu._stages.writing.clear import delete_records
from distpu._wording import without_secrets
from distpu._workflows.request import InputChangedError, Request

if TYPE_CHECKING:
    import xarray as xr

Workflow = Callable[[Runner, Request], "xr.Dataset | None"]

_RESUME = "What was finished is kept: run the same command again to resume."


class Session:
    """A run that writes no output.

    On this machine its records go to a temporary folder. On a cluster they stay in memory.
    """

    output: str | None = None

    def __init__(self, workflow: Workflow, request: Request, reporter: Reporter | None = None) -> None:
        self._workflow = workflow
        self._request = request
        self._compute = Compute.of(request.options.run)
        self.reporter = reporter or Reporter()
        self.is_dry_run = request.options.run.dry_run
        self.records: str | None = None  # the folder that holds the records, if there is one
        # A dashboard puts a function here, with which it reads the records for the last time.
        self.before_records_go: Callable[[], None] = lambda: None

    def run(self) -> xr.Dataset | None:
        """Run the workflow. Gives the raster, or None if it was written to `output`.

        The job's state changes last, so that whoever sees the job end finds its output already released.
        """
        try:
            with keeping_secrets():
                raster = self._run()
        except BaseException as error:
            failure = self._explain(error)
            if isinstance(error, JobCancelledError):
                ending = {"state": "cancelled"}
            else:
                ending = {"state": "failed", "error": without_secrets(str(failure))}
            try:
                self._clear_up_after(error, ending)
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
                self.records = tempfile.mkdtemp(prefix="distpu-")
                stack.callback(shutil.rmtree, self.records, ignore_errors=True)
            raster = self._run_workflow(Needs())
            if not self._request.options.run.compute:
                stack.pop_all()  # the lazy arrays have taken the folder over
            return raster

    def _run_workflow(self, needs: Needs) -> xr.Dataset | None:
        """Start the threads or reach the cluster, and run the workflow. Workers are checked for `needs`."""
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
        """Do what must follow the workflow, while the workers can still be used."""

    def _explain(self, error: BaseException) -> BaseException:
        """The error to show to the user in place of this one."""
        return error

    def _clear_up_after(self, error: BaseException, ending: dict[str, Any]) -> None:
        """Clear up after a failure. `ending` has the last changes to the job's status."""


class ResumableSession(Session):
    """A run that writes a raster, and keeps its records beside it so that it can be resumed.

    Making the session locks the output. `run` must then be called, and releases the lock.
    """

    def __init__(self, workflow: Workflow, request: Request, destination: Destination) -> None:
        super().__init__(workflow, request, Reporter(destination.folder))
        self._destination = destination
        self.output = destination.url
        is_resumed = destination.claim(request.output.identity)
        if is_resumed:
            self.reporter.note_of_the_run(f"Resuming the unfinished job in {destination.folder}.")
        self.records = destination.records
        if destination.format_found < WORK_FORMAT and not destination.is_moving():
            destination.begin(request.output.identity)
            self.reporter.note_of_the_run("An earlier release began it, so its stages are done again.")
        self.reporter.save()  # replaces the status that the last run left

    def _run(self) -> None:
        destination = self._destination
        if destination.was_published():  # the last run was killed while it cleared up
            destination.finish_mosaic()
        elif (destination.format_found < WORK_FORMAT or destination.is_update) and destination.is_moving():
            self._publish()  # the whole raster is made, and could not be made again in the same way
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
        """Move the raster into place, unless the job has been cancelled meanwhile."""
        self.reporter.checkpoint()
        self._destination.publish()
        self._destination.finish_mosaic()

    def _explain(self, error: BaseException) -> BaseException:
        """Say of a storage error what it means for the job, and whether the job can be resumed."""
        folder = self._destination.folder
        if isinstance(error, DamagedRecordError) or self._destination.job in _missing_path(error):
            return OSError(f"A working file is lost or damaged ({error}). Delete {folder} to start afresh.")
        if not isinstance(error, OSError):
            return error
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return OSError(error.errno, f"The disk at {folder} is full. Free some space. {_RESUME}")
        text = str(error)
        if not text.endswith((".", "?")):
            text += "."
        kind = ConnectionError if isinstance(error, ConnectionError) else OSError
        return kind(f"{text} {_RESUME}")

    def _clear_up_after(self, error: BaseException, ending: dict[str, Any]) -> None:
        """Save the last status, delete the working files if they are of no use, and release the output."""
        destination = self._destination
        try:
            # The storage itself may be what failed. The first error has said so, and must not be hidden.
            with contextlib.suppress(Exception):
                destination.check_lock()
                self.reporter.save(**ending)
                if not self._is_worth_resuming(error):
                    destination.discard()
        finally:
            destination.release()

    def _is_worth_resuming(self, error: BaseException) -> bool:
        """Whether the working files should be kept after this error.

        Bad input would only fail again, and its working files would stand in the way of the corrected job.
        So they are kept only if they hold the costly part: fitted patches or blended chunks.
        """
        if isinstance(error, InputChangedError):
            return False
        if isinstance(error, ClusterError):  # the input is sound, so every record is of use
            return self._destination.has_records(prefix="")
        if isinstance(error, InputError):
            return self._destination.has_records(prefix=(BATCH_RECORDS, CHUNK_RECORDS))
        return True


def _missing_path(error: BaseException) -> str:
    """The path of the file that was not found. It is empty for any other kind of error."""
    if not isinstance(error, FileNotFoundError):
        return ""
    # A remote store gives the path as the error's only argument.
    return str(error.filename or error.args[:1])
