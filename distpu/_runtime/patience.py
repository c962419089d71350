"""How long a job waits for a cluster. Dask's configuration may set each limit, as `distpu.timeouts.NAME`."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

from distpu._runtime.progress import Reporter

_DEFAULTS = {
    "scheduler": "45s",  # to answer anything
    "worker": "20s",  # to answer the preflight, or to send a heartbeat
    "paused": "2m",  # with every worker paused or silent
    "no-worker": "1h",  # a batch queue may be slow
}


class ClusterIdleError(ConnectionError):
    """No worker has been able to work for too long."""


def timeout(name: str) -> float:
    """Give the limit of this name, in seconds."""
    import dask.config
    from dask.utils import parse_timedelta

    return parse_timedelta(dask.config.get(f"distpu.timeouts.{name}", _DEFAULTS[name]))


class WorkerWatch:
    """Tells from the scheduler's view which workers do no work, and for how long none has."""

    def __init__(self, reporter: Reporter) -> None:
        self._reporter = reporter
        # For each worker: its last heartbeat by the scheduler's clock, and when this process first saw that.
        self._heard: dict[str, tuple[float, float]] = {}
        self._idle_since: float | None = None

    def review(self, workers: Mapping[str, Mapping[str, Any]], passed_over: set[str]) -> None:
        """Warn of workers that are paused or silent, and raise once none has been able to work for too long.

        The job does not use the workers that are `passed_over`, so they count as unable.
        """
        now = time.monotonic()
        can_any_work = False
        for address, worker in workers.items():
            if self._heard.get(address, (None,))[0] != worker["last_seen"]:
                self._heard[address] = worker["last_seen"], now
            if worker.get("status") == "paused":
                self._reporter.warn(
                    f"The worker at {address} is paused: it is near its memory limit of "
                    f"{worker['memory_limit'] / 2**30:.2g} GiB. Start it with a larger --memory-limit."
                )
            elif now - self._heard[address][1] > timeout("worker"):
                self._reporter.warn(
                    f"The worker at {address} is silent. Dask gives its tasks to others in time."
                )
            elif address not in passed_over:
                can_any_work = True
        if can_any_work:
            self._idle_since = None
        elif self._idle_since is None:
            self._idle_since = now
        elif now - self._idle_since > (limit := timeout("paused" if workers else "no-worker")):
            state = "Every worker has been paused or silent" if workers else "The cluster has had no worker"
            raise ClusterIdleError(f"{state} for {limit:.0f} s.")
