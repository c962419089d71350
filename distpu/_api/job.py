"""`distpu.Job`: a job that this process started, or one that it follows.

A job that `submit` starts has a *session*, which does the work in a thread of its own. A job that `attach`
returns has none. Both have a *watch*, which gives the status and passes on a request to cancel. `grid` and
`fill` start a job too, and wait for it with `wait_for`.

In a notebook, a job shows itself as the dashboard. That lies in the layer above this one, so it is imported
by name, and only when it is needed.
"""

from __future__ import annotations

import contextlib
import contextvars
import importlib
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

from distpu._errors import Interrupted, keeping_secrets, warn
from distpu._io.outputs.export import open_output
from distpu._runtime.cluster import in_notebook
from distpu._runtime.progress import JobCancelledError, Status
from distpu._runtime.watch import Watch
from distpu._workflows.session import Session

if TYPE_CHECKING:
    import xarray as xr

_POLL_SECONDS = 0.1  # between two looks at the status, while waiting for the job
_PICTURE_SECONDS = 10.0  # the longest wait for the dashboard's last picture


class Job:
    """A gridding job, which may be running or may have ended.

    Get one from `submit` or `attach`. If it is the value of a notebook's cell, it is shown as a live
    dashboard.

    Methods
    -------
    status()
        Tell how far the job has got.
    result(timeout=None)
        Wait for the job, and give its raster.
    cancel()
        Stop the job.
    """

    def __init__(self, watch: Watch, session: Session | None = None) -> None:
        self._watch = watch
        self._session = session
        # What the session gave or raised. It stays None if the raster was written to a file.
        self._outcome: xr.Dataset | BaseException | None = None
        self._ended = threading.Event()  # set when the session's thread ends
        self._warnings_given = 0
        # A notebook may show the job only after its records are deleted, so the map's state is made at once.
        self._map_state: Any = _dashboard().MapState(watch) if in_notebook() else None
        self._dashboard: Any = None
        # While the kernel waits for this job, the dashboard's Cancel can reach it only as an interrupt.
        self._blocks_kernel = False
        if session:
            session.before_records_go = self._last_look
            # The thread takes the caller's context, so that its messages spell options as the caller does.
            context = contextvars.copy_context()
            thread = threading.Thread(
                target=context.run, args=(self._run, session), name="distpu job", daemon=True
            )
            thread.start()

    def status(self) -> Status:
        """Tell how far the job has got, without waiting.

        Returns
        -------
        status : Status
            A snapshot, which does not change afterwards. It has these attributes:

            state : str
                "running", "done", "cancelled" or "failed".
            stage : str
                The stage that the job is in, such as "read", "plan", "fit", "blend" or "write".
            done, total : int
                The progress through that stage: patches while fitting, chunks while blending, else tasks.
            patches_done, patches : int
                How many patches are fitted, and how many there are. Both are 0 until the fit begins.
            rate : float
                How much of `total` is done in a second.
            seconds : float
                The time since the job began.
            seconds_left : float or None
                An estimate of the time that this stage still needs, if there is one yet.
            workers : int
                The number of worker threads.
            notes, warnings : tuple of str
                What was assumed or found, and what deserves a look.
            error : str
                Why the job failed. It is empty otherwise.
        """
        return self._watch.status()

    def cancel(self) -> None:
        """Stop the job. Nothing happens if it has ended already.

        If the job has an output, what it has finished is kept, and the same call resumes it. For a job that
        this process started, `cancel` returns when the job has stopped. For a job from `attach`, it leaves a
        request to stop and returns at once.
        """
        self._watch.cancel()
        if self._session:
            self._ended.wait()

    def result(self, timeout: float | None = None) -> xr.Dataset:
        """Wait for the job, and give its raster.

        The job's warnings are given meanwhile, each as an `InputWarning`. If the job fails, its error is
        raised here. An interrupt or a timeout ends only the wait, and the job goes on.

        Parameters
        ----------
        timeout : float, optional
            The longest time to wait, in seconds. By default there is no limit.

        Returns
        -------
        raster : xarray.Dataset
            The raster, as `grid` gives it.

        Raises
        ------
        TimeoutError
            If the job is still running after `timeout` seconds.
        concurrent.futures.CancelledError
            If the job was cancelled.

        Examples
        --------
        >>> survey, terrain = distpu.sample_data()
        >>> sorted(distpu.submit(survey, spacing=500).result(timeout=600))
        ['distance', 'z', 'z_std']
        """
        self._blocks_kernel = threading.current_thread() is threading.main_thread()
        try:
            self._wait(timeout, self._pass_on_warnings)
            return self._raster()
        except JobCancelledError:
            raise JobCancelledError(self._stopped_line()) from None
        except KeyboardInterrupt:
            if not in_notebook():
                raise
            # The kernel cannot tell Cancel from its own stop button until it reads its messages again.
            raise Interrupted(
                "Stopped waiting. If you pressed Cancel, the job stops too. Otherwise it goes on."
            ) from None
        finally:
            self._blocks_kernel = False
            self._await_picture()

    def __repr__(self) -> str:
        status = self.status()
        if status.state == "done":
            return "<distpu.Job: done>"
        return f"<distpu.Job: {status.state}, {status.stage} {status.done:,} of {status.total:,}>"

    def _repr_mimebundle_(self, **options: Any) -> Any:
        return _dashboard().mimebundle(self, **options)

    def _ipython_display_(self) -> None:
        _dashboard().show(self)

    def _stopped_line(self) -> str:
        """Say that the job has stopped after a cancel, and what became of its work."""
        stopped = "The job was cancelled, and has stopped."
        if self._watch.output is None:
            return f"{stopped} It has no output, so nothing is kept."
        return f"{stopped} What it finished is kept, and the same call resumes it."

    def _await_picture(self) -> None:
        """Wait for the dashboard's last picture, so that a notebook that is saved next holds it."""
        if self._dashboard is not None and self.status().state != "running":
            self._dashboard.is_final.wait(_PICTURE_SECONDS)

    def _last_look(self) -> None:
        """Let the map read what it still lacks, just before the job's records are deleted."""
        if self._map_state:
            # A fault in the map must not fail the job. The dashboard reports its own faults.
            with contextlib.suppress(Exception):
                self._map_state.last_look()

    def _run(self, session: Session) -> None:
        """Do the job's work, and keep its raster or its error. This runs in the job's own thread."""
        try:
            self._outcome = session.run()
        except BaseException as error:
            self._outcome = error
        self._ended.set()

    def _wait(self, timeout: float | None, on_status: Callable[[Status], None]) -> None:
        """Wait until the job is done, and pass each status to `on_status`. Raise if it ends otherwise."""
        deadline = None if timeout is None else time.monotonic() + timeout
        while True:
            has_ended = self._ended.wait(_POLL_SECONDS)
            status = self.status()
            on_status(status)
            if self._session is None:  # another process runs the job, so only its status tells
                has_ended = status.state != "running"
            if has_ended:
                break
            if deadline is not None and time.monotonic() > deadline:
                raise TimeoutError(f"The job is still running after {timeout} seconds.")
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        if status.state == "cancelled":
            raise JobCancelledError("The job was cancelled.")
        if status.state != "done":
            raise RuntimeError(status.error)

    def _raster(self) -> xr.Dataset:
        """Give the raster of a job that is done, from memory or from its output."""
        if self._outcome is not None:
            return cast("xr.Dataset", self._outcome)
        assert self._watch.output is not None
        with keeping_secrets():
            return open_output(self._watch.output)

    def _pass_on_warnings(self, status: Status) -> None:
        """Give the job's new warnings as Python warnings."""
        new_warnings = status.warnings[self._warnings_given :]
        self._warnings_given = len(status.warnings)
        for text in new_warnings:
            warn(text)


def wait_for(job: Job) -> xr.Dataset:
    """Wait for a job and give its raster. A notebook shows the dashboard meanwhile.

    The caller has no other handle on the job, so an interrupt cancels it.
    """
    try:
        if in_notebook() and not (job._session and job._session.is_dry_run):
            _dashboard().show(job)
        return job.result()
    except Interrupted:
        job.cancel()
        state = job.status().state
        if state == "cancelled":
            raise Interrupted(job._stopped_line()) from None
        raise Interrupted(f"The job had already ended, with the state {state!r}.") from None
    finally:
        job.cancel()  # a job that has ended ignores it
        job._await_picture()


def _dashboard() -> Any:
    """Import the dashboard's module. It lies in the layer above, so it is found by name."""
    return importlib.import_module("distpu._viz.dashboard")
