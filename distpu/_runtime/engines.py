"""What carries out a graph of tasks: Dask's threads, a Dask cluster, or the thread of a larger task.

These three *engines* have the same methods, which the runner calls. `start` gives a future for each node,
`poll` tells which of them are running, and `endings` gives the outcomes of those that have ended.
"""

from __future__ import annotations

import contextlib
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any, NamedTuple, TypeVar

from distpu._io.store.workspace import InMemory
from distpu._runtime.patience import ClusterIdleError, WorkerWatch, timeout
from distpu._runtime.preflight import Needs, check_scheduler, check_worker
from distpu._runtime.progress import Reporter
from distpu._runtime.tasks import (
    BUILD,
    ClusterError,
    Records,
    Work,
    pack,
    perform_all,
    perform_packed,
    unpack,
)

TICK = 0.2  # seconds between looks at the cluster, and at whether the job was cancelled
PATIENCE = 4  # times that a task is sent again after its worker, or its input, was lost
_SENT_AT_ONCE = 16  # large arguments in one message through the scheduler
_REVIEW_SECONDS = 2.0  # seconds between looks at the health of the scheduler and the workers
_CHECKED_AT_ONCE = 32  # workers whose preflights run at the same time
_IN_FLIGHT = 8192  # Dask tasks that a scheduler knows of at once
_TASKS_AHEAD = 2  # a new graph starts once fewer tasks than this are pending for each thread
_FAREWELL_SECONDS = 2.0  # seconds that a scheduler is given to acknowledge the end of a job

Ending = Records | BaseException | None  # None: the task was lost, and should be sent again
_Answer = TypeVar("_Answer")


class Node(NamedTuple):
    """One Dask task, and the edges that lead to it."""

    work: Work
    earlier: Sequence[int] = ()  # the places of other nodes that are started together with it, before it
    running: Sequence[Any] = ()  # the futures of nodes that were started before


class SchedulerLostError(ConnectionError):
    """The scheduler has gone, or has stopped answering."""


def in_background(call: Callable[[], _Answer]) -> Future[_Answer]:
    """Run a call that may never return, in a thread that does not hold up the process's exit."""
    answer: Future[_Answer] = Future()

    def run() -> None:
        try:
            answer.set_result(call())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=run, name="distpu call", daemon=True).start()
    return answer


def try_briefly(call: Callable[[], Any]) -> None:
    """Make a call, but wait only a moment for it, and ignore any error."""
    wait([in_background(call)], _FAREWELL_SECONDS)


def _is_lazy(argument: InMemory) -> bool:
    """Tell whether an argument is a Dask collection, which must be computed before a task can use it."""
    return hasattr(argument.content, "__dask_graph__")


class Threads:
    """Runs tasks with Dask's threaded scheduler. A job that nobody watches is spared starting a cluster."""

    link = ""  # to Dask's dashboard, of which there is none
    is_remote = False

    def __init__(self, count: int) -> None:
        self._pool, self._count = ThreadPoolExecutor(count), count

    def has_room(self, pending: int, more: int) -> bool:
        """Say whether to start `more` tasks. A graph begins only as the one before it ends."""
        return pending < _TASKS_AHEAD * self._count

    def start(self, nodes: Sequence[Node]) -> list[Any]:
        """Give a future for each node. None of them may wait for one that is `running`."""
        import dask.threaded

        futures: list[Future[Records]] = [Future() for _ in nodes]
        # The places are negated, because Dask starts the task with the greatest key first.
        keys = [(node.work.step.__name__, -place) for place, node in enumerate(nodes)]
        graph = {
            key: (partial(self._perform, future, node.work), *(keys[place] for place in node.earlier))
            for key, future, node in zip(keys, futures, nodes, strict=True)
        }
        in_background(partial(dask.threaded.get, graph, keys, pool=self._pool, callbacks=()))
        return futures

    @staticmethod
    def _perform(future: Future[Records], work: Work, *earlier: Records | None) -> Records | None:
        """Do the work, and settle its future. Give None if it fails, which stops the tasks after it."""
        results = [result for result in earlier if result is not None]
        if len(results) < len(earlier) or not future.set_running_or_notify_cancel():
            return None
        try:
            arguments = (argument for task in work.tasks for argument in task.arguments)
            if any(isinstance(argument, InMemory) and _is_lazy(argument) for argument in arguments):
                packed, payload = pack(work)
                loaded = [
                    each.content.compute(scheduler="synchronous") if _is_lazy(each) else each
                    for each in payload
                ]
                work = unpack(packed, loaded)
            future.set_result(perform_all(work, results))
        except BaseException as error:
            future.set_exception(error)
            return None
        return future.result()

    def endings(self, futures: list[Any]) -> list[Ending]:
        return [future.exception() or future.result() for future in futures]

    def poll(self, futures: list[Any]) -> tuple[int, list[Any]]:
        return self._count, [future for future in futures if future.running()]

    def cancel(self, futures: list[Any]) -> None:
        for future in futures:
            future.cancel()

    def close(self) -> None:
        self._pool.shutdown(wait=False)


class Inline(Threads):
    """Runs each task at once, in the caller's thread. So one Dask task can be a whole small job."""

    def __init__(self) -> None:
        super().__init__(1)

    def start(self, nodes: Sequence[Node]) -> list[Any]:
        futures: list[Future[Records]] = []
        for node in nodes:
            earlier = [futures[place].result() for place in node.earlier]
            future: Future[Records] = Future()
            future.set_result(perform_all(node.work, earlier))
            futures.append(future)
        return futures


class Cluster:
    """Runs tasks through a `distributed.Client`. With `needs`, it checks every worker that it meets."""

    is_remote = True

    def __init__(self, client: Any, reporter: Reporter, link: str, needs: Needs | None) -> None:
        self._client, self._reporter, self.link, self._needs = client, reporter, link, needs
        self._sent: dict[InMemory, Any] = {}  # the future of each large argument that is on the workers
        self._demand: Any = None  # a task that makes an adaptive cluster start a worker, and keep it
        self._address = client.scheduler.address
        self._checks: dict[str, Future[None]] = {}  # each worker's preflight
        # The workers that may be given tasks. It is None if all have answered the preflight.
        self._allowed: list[str] | None = None
        self._watch, self._reviewed = WorkerWatch(reporter), time.monotonic()
        if needs:
            self._ask_with_retries(lambda: check_scheduler(client))
            self._await_workers()

    def has_room(self, pending: int, more: int) -> bool:
        """Say whether to start `more` tasks."""
        return pending + more <= _IN_FLIGHT

    def start(self, nodes: Sequence[Node]) -> list[Any]:
        """Give a future for each node. They go after the tasks that were started before them."""
        from dask.highlevelgraph import HighLevelGraph

        calls = [pack(node.work) for node in nodes]
        arguments = [argument for _, payload in calls for argument in payload]
        self._send([argument for argument in arguments if not _is_lazy(argument)])
        token = uuid.uuid4().hex[:24]
        keys = [f"{node.work.step.__name__}-{token}{number:08x}" for number, node in enumerate(nodes)]
        # A plain mapping of tasks costs the client far less than a `Delayed` for each.
        tasks: dict[Any, Any] = {}
        for key, node, (packed, payload) in zip(keys, nodes, calls, strict=True):
            earlier = [*(keys[place] for place in node.earlier), *node.running]
            large = [each.content.key if _is_lazy(each) else self._sent[each] for each in payload]
            tasks[key] = (perform_packed, BUILD, packed, earlier, *large)
        partitions = [argument.content for argument in arguments if _is_lazy(argument)]
        graph = HighLevelGraph.from_collections(f"distpu-{token}", tasks, partitions)
        futures = self._ask(
            lambda: self._client.get(graph, keys, sync=False, workers=self._allowed, fifo_timeout=0)
        )
        return list(futures)

    def _send(self, payload: list[InMemory]) -> None:
        """Put on the workers whatever is not there yet, or was lost with one of them."""
        missing = [
            argument
            for argument in dict.fromkeys(payload)
            if argument not in self._sent or self._sent[argument].status != "finished"
        ]
        for first in range(0, len(missing), _SENT_AT_ONCE):
            part = missing[first : first + _SENT_AT_ONCE]
            self._sent.update(zip(part, self._scatter(part), strict=True))

    def _scatter(self, payload: list[InMemory], attempts: int = PATIENCE) -> list[Any]:
        """Send large arguments to the workers, and give their futures. `attempts` is the retries left."""
        if self._needs:
            self._await_workers()
        try:
            return self._ask(lambda: self._client.scatter(payload, self._allowed, hash=False, direct=False))
        except OSError:  # perhaps the worker died on receipt, or was retired
            if not attempts:
                raise
            # Give the scheduler time to learn of that, and twice as long after each failure.
            self._reporter.cancelled.wait(TICK * 2 ** (PATIENCE - attempts))
            return self._scatter(payload, attempts - 1)

    def endings(self, futures: list[Any]) -> list[Ending]:
        """Give the outcome of each ended task: its records, its error, or None if it was lost."""
        from distributed import KilledWorker

        finished = [future for future in futures if future.status == "finished"]
        found: dict[Any, Ending] = {}
        if finished:
            try:
                records = self._ask(lambda: self._client.gather(finished, direct=False))
                found = dict(zip(finished, records, strict=True))
            except SchedulerLostError:
                raise
            except Exception:  # their worker has died since; a lasting fault recurs when they are sent again
                self._reporter.checkpoint()
        for future in futures:
            if future.status == "error":
                self._meet_workers()  # if a new worker is unfit, this raises a clearer error than the task's
                error = self._ask(future.exception)
                found[future] = None if isinstance(error, KilledWorker) else error
        return [found.get(future) for future in futures]

    def poll(self, futures: list[Any]) -> tuple[int, list[Any]]:
        """Give the number of threads, and the futures whose tasks have been handed to workers."""
        try:
            allowed_before = self._allowed
            threads = self._meet_workers()
            processing = self._ask(self._client.processing)
        except (SchedulerLostError, ClusterIdleError):
            raise
        except OSError:  # the scheduler is too busy to answer; if it had gone, the client would say so
            return self._reporter.status.workers, []
        if not threads:
            self._reporter.note_of_the_run("The cluster has no worker. Waiting for one.")
        if futures and allowed_before is not None and allowed_before != self._allowed:
            # The tasks are bound to an outdated list of workers. Once cancelled, they are sent again.
            self._ask(lambda: self._client.cancel(futures))
        keys = {key for assigned in processing.values() for key in assigned}
        return threads, [future for future in futures if future.key in keys]

    def cancel(self, futures: list[Any]) -> None:
        if futures and self._client.status == "running":
            try_briefly(lambda: self._client.cancel(futures))

    def close(self) -> None:
        self._sent.clear()
        self._demand = None

    def _meet_workers(self) -> int:
        """Run the preflight on any new workers, and give the number of threads of all those that answer."""
        threads = self._ask_with_retries(self._client.nthreads)
        if self._needs is None:
            return sum(threads.values())
        new = sorted(threads.keys() - self._checks.keys())
        for first in range(0, len(new), _CHECKED_AT_ONCE):
            checks = {
                address: in_background(partial(check_worker, self._client, address, self._needs))
                for address in new[first : first + _CHECKED_AT_ONCE]
            }
            self._ask(partial(wait, checks.values(), timeout("worker")))
            self._checks |= checks
        silent = {address for address in threads if not self._checks[address].done()}
        for address in threads.keys() - silent:
            if isinstance(error := self._checks[address].exception(), ClusterError):
                raise error
        for address in silent:
            self._reporter.warn(f"The worker at {address} does not answer, so the job goes on without it.")
        self._allowed = sorted(threads.keys() - silent) if silent else None
        if time.monotonic() - self._reviewed > _REVIEW_SECONDS:
            self._reviewed = time.monotonic()
            identity = self._ask_with_retries(partial(self._client.sync, self._client.scheduler.identity))
            self._watch.review(identity["workers"], silent)
        return sum(count for address, count in threads.items() if address not in silent)

    def _await_workers(self) -> None:
        """Wait until the cluster has a worker.

        An adaptive cluster starts no worker until it has a task, so it is given a trivial one. It may also
        retire an idle worker, but keeps the last that holds a result. So that task's result is held until the
        job ends.
        """
        while not self._meet_workers():
            self._reporter.note_of_the_run("The cluster has no worker. Waiting for one.")
            if self._demand is None or self._demand.status != "pending":
                self._demand = self._ask(lambda: self._client.submit(int, pure=False))
            self._reporter.cancelled.wait(TICK)
            self._reporter.checkpoint()

    def _ask_with_retries(self, call: Callable[[], _Answer]) -> _Answer:
        """Make a call that is safe to repeat. One dropped connection does not mean a lost scheduler."""
        from distributed.comm import CommClosedError

        for _ in range(PATIENCE):
            with contextlib.suppress(CommClosedError):
                return self._ask(call)
        return self._ask(call)

    def _ask(self, call: Callable[[], _Answer]) -> _Answer:
        """Wait for the cluster's answer, but not past a cancellation or the loss of the scheduler."""
        self._check_scheduler()
        answer = in_background(call)
        heard = time.monotonic()  # when the scheduler last gave a sign of life
        ping: Future[Any] | None = None
        while not wait([answer], TICK).done:
            self._check_scheduler()
            self._reporter.checkpoint()
            if ping is not None and ping.done() and not ping.exception():
                ping, heard = None, time.monotonic()
            silence = time.monotonic() - heard
            # A long call is no fault, as long as the scheduler still answers a ping.
            if self._needs and silence > _REVIEW_SECONDS:
                if ping is not None and silence > timeout("scheduler"):
                    raise SchedulerLostError(
                        f"The Dask scheduler at {self._address} has not answered for {silence:.0f} s."
                    )
                if ping is None or ping.done():
                    ping = in_background(self._client.nthreads)
        if error := answer.exception():
            if isinstance(error, OSError | CancelledError):
                self._reporter.cancelled.wait(TICK)  # the client takes a moment to notice a loss
            self._check_scheduler()
        return answer.result()

    def _check_scheduler(self) -> None:
        if self._client.status != "running":
            raise SchedulerLostError(
                f"The connection to the Dask scheduler was lost. It was at {self._address}."
            )
