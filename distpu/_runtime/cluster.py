"""Choosing where a job runs, and connecting to it."""

from __future__ import annotations

import contextlib
import json
import os
import socket
import sys
from collections.abc import Iterator
from concurrent.futures import wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distpu._io.network import causes
from distpu._options import RunOptions
from distpu._runtime.embedded import embedded_client, quiet_dask
from distpu._runtime.engines import Cluster, SchedulerLostError, Threads, in_background, try_briefly
from distpu._runtime.preflight import Needs
from distpu._runtime.progress import Reporter
from distpu._runtime.tasks import ClusterError
from distpu._wording import spell

_CONNECT_SECONDS = 5
_HANDSHAKE_SECONDS = 3 * _CONNECT_SECONDS  # Dask's own timeout does not cover its handshake


@dataclass(frozen=True)
class Compute:
    """Where the user wants the work done. With nothing set, on this machine."""

    client: Any = None
    scheduler: str | os.PathLike[str] | None = None
    workers: int | None = None

    @classmethod
    def of(cls, options: RunOptions) -> Compute:
        return cls(options.client, options.scheduler, options.workers).resolved()

    def resolved(self) -> Compute:
        """Give the place to run. If none is set, use Dask's current client, or else its configuration."""
        if self != Compute():
            return self
        import dask.config

        if "distributed" in sys.modules:
            with contextlib.suppress(ValueError):
                return Compute(client=sys.modules["distributed"].Client.current())
        named = dask.config.get("scheduler-address", None) or dask.config.get("scheduler-file", None)
        return Compute(scheduler=named or None)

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
    compute: Compute, reporter: Reporter, needs: Needs, embed: bool
) -> Iterator[Threads | Cluster]:
    """Give the engine that runs a job's tasks. It uses threads unless a cluster is named.

    With `embed`, a job in a notebook starts a cluster in this process, so that it can link to Dask's
    dashboard.
    """
    if compute.is_external:
        with _client_of(compute) as client:
            yield Cluster(client, reporter, _dashboard_link(client), needs)
    elif embed and in_notebook():
        with embedded_client(compute.threads) as (client, link):
            yield Cluster(client, reporter, link, None)
    else:
        yield Threads(compute.threads)


@contextlib.contextmanager
def _client_of(compute: Compute) -> Iterator[Any]:
    """Give the user's own client and leave it open, or connect to the named scheduler or cluster."""
    if hasattr(compute.client, "compute"):
        if compute.client.status != "running" or compute.client.asynchronous:
            state = "asynchronous" if compute.client.status == "running" else compute.client.status
            raise ClusterError(f"The Dask client is {state}. Give a connected, blocking distributed.Client.")
        yield compute.client
        return
    with quiet_dask("distributed.client", "distributed.comm", "distributed.batched"):
        target = compute.client if compute.scheduler is None else _address(os.fspath(compute.scheduler))
        client = _connect(target)
        try:
            yield client
        finally:
            try_briefly(client.close)  # its scheduler may be gone


def _dashboard_link(client: Any) -> str:
    try:
        return client.dashboard_link or ""
    except KeyError:  # the scheduler serves none
        return ""


def _address(scheduler: str) -> str:
    """Give a scheduler's address. `scheduler` is the address itself, or the path of a scheduler file."""
    path = Path(scheduler).expanduser()
    if "://" in scheduler:
        return scheduler
    names_a_file = "/" in scheduler or scheduler.endswith(".json") or path.is_file()
    if not names_a_file:
        return scheduler
    try:
        return json.loads(path.read_text())["address"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ClusterError(
            f"{spell('scheduler')} {scheduler} is not a scheduler file ({error}). Give the one that "
            "`dask scheduler --scheduler-file` wrote, or an address such as tls://host:8786."
        ) from error


def _connect(target: Any) -> Any:
    """Give a new client of an address or a cluster, or raise an error that says why there is none."""
    from distributed import Client

    # The client is made in two steps, so that it can be closed even if `__init__` fails or never returns.
    # A client that is left half connected hangs the process's exit.
    client = Client.__new__(Client)
    frozen = SchedulerLostError(f"The Dask scheduler at {target} takes a connection, but does not answer.")
    connecting = in_background(
        lambda: Client.__init__(client, target, timeout=_CONNECT_SECONDS, set_as_default=False)
    )
    if not wait([connecting], _HANDSHAKE_SECONDS).done:
        try_briefly(client.close)
        raise frozen
    try:
        connecting.result()
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        try_briefly(client.close)
        if isinstance(error, FileNotFoundError) and (missing := _missing_key()):
            raise ClusterError(
                f"Dask's configuration names {missing}, which does not exist. Put the key there."
            ) from error
        if isinstance(target, str) and _is_frozen(target, error):
            raise frozen from error
        raise ClusterError(
            f"No Dask scheduler answers at {target} ({error}). Check the address, and for tls:// the "
            f"certificates in Dask's configuration; or leave {spell('scheduler')} out to run on this machine."
        ) from error
    return client


def _missing_key() -> str | None:
    """Give the first TLS file that Dask's configuration names and that does not exist, if there is one."""
    import dask.config

    names = (
        dask.config.get(f"distributed.comm.tls.{key}", None)
        for key in ("ca-file", "client.cert", "client.key")
    )
    # A value with a line break is the key itself, and not a path.
    return next((name for name in names if name and "\n" not in name and not Path(name).exists()), None)


def _is_frozen(address: str, error: Exception) -> bool:
    """Tell whether the scheduler timed out although its port takes connections.

    That happens if its process is suspended, since the operating system still takes connections for it.
    """
    if not any(isinstance(cause, TimeoutError) for cause in causes(error)):
        return False
    host, _, port = address.rpartition("://")[2].rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
    except (OSError, ValueError):
        return False
    return True
