"""A Dask cluster inside this process.

The compiled code releases the GIL, so threads do as well as processes, and need no __main__ guard.
The cluster's parts talk through queues, because a loopback port would let any user of the machine run code.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import threading
from collections.abc import Iterator
from typing import Any

_LOOPBACK = "127.0.0.1:0"
_CONFIGURING = threading.Lock()  # Dask's configuration and loggers belong to the whole process
# For each silenced logger: how many jobs silence it, and the level that it had before.
_silenced: dict[str, tuple[int, int]] = {}


@contextlib.contextmanager
def quiet_dask(*names: str) -> Iterator[None]:
    """Silence these loggers. What they would say reaches the user as one error."""
    import distributed  # noqa: F401  (importing it sets the levels)

    with _CONFIGURING:
        for name in names:
            jobs, level = _silenced.get(name, (0, logging.getLogger(name).level))
            _silenced[name] = jobs + 1, level
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        with _CONFIGURING:
            for name in names:
                jobs, level = _silenced.pop(name)
                if jobs > 1:
                    _silenced[name] = jobs - 1, level
                else:
                    logging.getLogger(name).setLevel(level)


@contextlib.contextmanager
def embedded_client(threads: int) -> Iterator[tuple[Any, str]]:
    """Start a cluster in this process. Give its client, and the link to Dask's dashboard."""
    from distributed import Client

    # Otherwise Dask looks up the route to a public address, only to name its queues, and warns if offline.
    with contextlib.suppress(ImportError):
        from distributed.comm.inproc import global_manager

        if getattr(global_manager, "_ip", "") is None:  # private, so a later Dask may lack it
            global_manager._ip = "127.0.0.1"
    try:
        from distributed.utils import LoopRunner, sync
    except ImportError:  # Dask does not document these. Its ordinary cluster is only slower to start.
        with _ordinary_cluster(threads) as cluster, Client(cluster, set_as_default=False) as client:
            yield client, client.dashboard_link
        return

    with contextlib.ExitStack() as stack:
        stack.enter_context(quiet_dask("distributed", "distributed.client"))
        events = LoopRunner(asynchronous=False)
        events.start()
        stack.callback(events.stop)
        with _CONFIGURING:
            scheduler, worker = sync(events.loop, _start, threads)
        stack.callback(sync, events.loop, _stop, scheduler, worker)
        client = Client(
            scheduler.address, loop=events.loop, timeout=60, set_as_default=False, security=_no_keys()
        )
        stack.callback(client.close)
        yield client, f"http://127.0.0.1:{scheduler.http_server.port}/status"


def _ordinary_cluster(threads: int) -> Any:
    """Start a cluster of threads in this process. Its only servers are the dashboards, on loopback."""
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=1,
        threads_per_worker=threads,
        processes=False,
        protocol="inproc://",
        dashboard_address=_LOOPBACK,
        worker_dashboard_address=_LOOPBACK,
        memory_limit=0,
        security=_no_keys(),
    )


def _no_keys() -> Any:
    """Give security settings without TLS. Queues need none, whatever Dask's configuration asks for."""
    from distributed.security import Security

    keys = {
        f"tls_{role}_{part}": None for role in ("client", "scheduler", "worker") for part in ("cert", "key")
    }
    return Security(require_encryption=False, tls_ca_file=None, **keys)


def _report_unless_timeout(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Report an error of the event loop, unless it is a timeout. Dask's may expire as the loop stops."""
    if not isinstance(context.get("exception"), TimeoutError):
        loop.default_exception_handler(context)


async def _start(threads: int) -> tuple[Any, Any]:
    import dask.config
    from distributed import Scheduler, Worker

    asyncio.get_running_loop().set_exception_handler(_report_unless_timeout)
    settings: dict[str, Any] = {
        "distributed.worker.http.routes": [],
        "distributed.worker.profile.enabled": False,
        "distributed.scheduler.idle-timeout": None,
        "distributed.worker.lifetime.duration": None,
        # One worker needs no balancing, and every timer takes the GIL from a task.
        "distributed.scheduler.work-stealing": False,
        "distributed.scheduler.active-memory-manager.start": False,
        "distributed.admin.tick.interval": "1s",
    }
    with dask.config.set(settings):
        scheduler = await Scheduler(
            protocol="inproc://",
            dashboard=True,
            dashboard_address=_LOOPBACK,
            security=_no_keys(),
            worker_ttl=365 * 86_400,  # a year, so that the worker is not given up while a laptop sleeps
        )
        worker = await Worker(
            scheduler.address,
            protocol="inproc://",
            nthreads=threads,
            security=_no_keys(),
            dashboard_address=_LOOPBACK,
            memory_limit=0,  # no limit, since the caller's memory would count against it
        )
    return scheduler, worker


async def _stop(scheduler: Any, worker: Any) -> None:
    await worker.close(executor_wait=False)  # a cancelled job does not wait for its last tasks
    await scheduler.close()
