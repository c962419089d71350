"""Finding or starting a Dask cluster, and checking that it can do the job."""

from __future__ import annotations

import contextlib
import json
import logging
import numbers
import os
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distpu._errors import InputError
from distpu._io.locations import filesystem
from distpu._pipeline.progress import Reporter
from distpu._pipeline.runner import Cluster, Threads, build

_CONNECT_SECONDS = 5


@dataclass(frozen=True)
class Compute:
    """Where the user wants the work done. With nothing set, on this machine."""

    client: Any = None
    scheduler: str | os.PathLike[str] | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        named = [name for name, value in vars(self).items() if value is not None]
        if len(named) > 1:
            raise InputError(f"Both {named[0]} and {named[1]} were given. Each says where to run: keep one.")
        if self.workers is not None and not (isinstance(self.workers, numbers.Integral) and self.workers > 0):
            raise InputError(f"--workers is {self.workers!r}. Give a whole number of threads, 1 or more.")
        if self.client is not None and not hasattr(self.client, "scheduler_info"):
            raise InputError(
                f"client is {self.client!r}. Give a distributed.Client, or an address as scheduler=."
            )

    def resolved(self) -> Compute:
        """With nothing set, follow Dask: its current client, then its configuration."""
        if self != Compute():
            return self
        import dask.config

        if "distributed" in sys.modules:
            with contextlib.suppress(ValueError):
                return Compute(client=sys.modules["distributed"].default_client())
        named = dask.config.get("scheduler-address", None) or dask.config.get("scheduler-file", None)
        return Compute(scheduler=named)

    @property
    def is_external(self) -> bool:
        return self.client is not None or self.scheduler is not None

    @property
    def threads(self) -> int:
        from dask.system import CPU_COUNT

        return int(self.workers or CPU_COUNT)


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextlib.contextmanager
def engine_for(
    compute: Compute, reporter: Reporter, paths: Sequence[str], embed: bool
) -> Iterator[Threads | Cluster]:
    """With no cluster named: an embedded one, or unless `embed`, plain threads."""
    if not (compute.is_external or embed):
        yield Threads(compute.threads)
        return
    with contextlib.ExitStack() as stack:
        if compute.client is not None:
            client = (
                compute.client
                if hasattr(compute.client, "compute")
                else stack.enter_context(_connect(compute.client))
            )
        elif compute.scheduler is not None:
            client = _connect(_address(os.fspath(compute.scheduler)))
            stack.callback(_close, client)
        else:
            client = stack.enter_context(_embedded(compute.threads))
        if compute.is_external:
            _check_cluster(client, reporter, paths)
        yield Cluster(client, client.dashboard_link if compute.is_external or in_notebook() else "")


def _close(client: Any) -> None:
    with contextlib.suppress(OSError):  # its scheduler may be gone
        client.close(timeout=2)


@contextlib.contextmanager
def _embedded(threads: int) -> Iterator[Any]:
    """The compiled code releases the GIL, so threads do as well as processes, and need no __main__ guard."""
    from distributed import LocalCluster

    loopback = "127.0.0.1:0"
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=threads,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=loopback,
            scheduler_kwargs={"dashboard": in_notebook(), "worker_ttl": "1 day"},
            worker_dashboard_address=None,
            memory_limit=0,  # the worker would take the caller's own memory for its own
            silence_logs=logging.CRITICAL,
        ) as cluster,
        _connect(cluster, timeout=60) as client,
    ):
        yield client


def _address(scheduler: str) -> str:
    if "://" in scheduler or not (scheduler.endswith(".json") or Path(scheduler).exists()):
        return scheduler
    try:
        return json.loads(Path(scheduler).read_text())["address"]
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"--scheduler {scheduler} is not a scheduler file ({error}). Give the one that "
            "`dask scheduler --scheduler-file` wrote, or an address such as tls://host:8786."
        ) from error


def _connect(target: Any, timeout: int = _CONNECT_SECONDS) -> Any:
    from distributed import Client

    try:
        return Client(target, timeout=timeout, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {target} ({error}). Check the address, and for tls:// the "
            "certificates in Dask's configuration; or leave --scheduler out to run on this machine."
        ) from error


def _check_cluster(client: Any, reporter: Reporter, paths: Sequence[str]) -> None:
    def installed() -> str:  # local, so that it is sent whole to processes that lack distpu
        try:
            from distpu._pipeline.runner import build
        except ImportError:
            return "not at all"
        return build()

    while not client.nthreads():
        reporter.note("Waiting for the cluster's first worker.")
        reporter.checkpoint()
        time.sleep(0.2)
    versions = {"the scheduler": client.run_on_scheduler(installed)} | _ask_workers(client, installed)
    for where, version in versions.items():
        if version != build():
            raise InputError(
                f"This is distpu {build()}, but on {where} it is installed as: {version}. "
                "Install the same distpu on the scheduler and every worker."
            )
    for where, missing in _ask_workers(client, _unreachable, list(paths)).items():
        if missing:
            raise InputError(
                f"{missing[0]} cannot be reached from {where}. Put the input and the output on a disk "
                "that every worker mounts at the same path, or on S3."
            )


def _ask_workers(client: Any, function: Any, *arguments: Any) -> dict[str, Any]:
    answers = client.run(function, *arguments, on_error="ignore")  # one that has just died is no matter
    return {f"the worker at {address}": answer for address, answer in answers.items()}


def _unreachable(paths: list[str]) -> list[str]:
    def exists(url: str) -> bool:
        try:
            system, path = filesystem(url)
            return system.exists(path)
        except Exception:
            return False

    return [url for url in paths if not exists(url)]
