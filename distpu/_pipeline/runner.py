"""Running a stage's tasks. This is the one place where functions become `dask.delayed`."""

from __future__ import annotations

import functools
import queue
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from distpu._errors import InputError
from distpu._io.records import Arrays, Summary
from distpu._io.workspace import Held, Record, Workspace
from distpu._numerics.compiler import source_digest
from distpu._pipeline.progress import DONE, FAILED, RUNNING, WAITING, Reporter
from distpu._version import __version__

_IN_FLIGHT = 4096  # tasks that the scheduler knows of at once
_TICK = 0.25
_MAPPED_STEPS = ("select_patches", "fit_patches", "blend_chunk")  # whose records the dashboard draws
_PATIENCE = 3  # times that a task is sent again after its worker, or its input, was lost

Step = Callable[..., tuple[Summary, Arrays]]


@functools.cache
def build() -> str:
    """Differs between two installs that could compute different patches."""
    return f"{__version__}+{source_digest()[:8]}"


@dataclass(frozen=True)
class Task:
    """`step(workspace, *arguments)`, kept under `name`. It must be safe to repeat."""

    name: str
    arguments: tuple[Any, ...]
    size: int = 1


class _Call:
    """A task in a form that Dask does not look into. Large arguments travel beside it."""

    def __init__(self, workspace: Workspace, step: Step, task: Task, cargo: list[Held] | None = None) -> None:
        def unload(held: Held) -> Held:
            assert cargo is not None
            cargo.append(held)
            return Held(len(cargo) - 1)

        self.workspace, self.step, self.name, self.build = workspace, step, task.name, build()
        self.arguments = task.arguments if cargo is None else _replace_held(task.arguments, unload)

    def run(self, *cargo: Any) -> Record:
        if self.build != build():  # a worker that joined after the first check
            raise InputError(f"A worker has distpu {build()}, not {self.build}. Install the same everywhere.")
        arguments = self.arguments
        if cargo:
            arguments = _replace_held(arguments, lambda held: _as_held(cargo[held.content]))
        done = self.workspace.recall(self.name)
        return done or self.workspace.keep(self.name, *self.step(self.workspace, *arguments))


def _as_held(value: Any) -> Held:
    return value if isinstance(value, Held) else Held(value)


def _replace_held(value: Any, replacement: Callable[[Any], Held]) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_replace_held(item, replacement) for item in value)
    return replacement(value) if isinstance(value, Held) else value


class Threads:
    """Runs tasks in this process, for small jobs that would not repay starting a cluster."""

    link = ""

    def __init__(self, count: int) -> None:
        self._pool, self._count = ThreadPoolExecutor(count), count

    def start(self, workspace: Workspace, step: Step, tasks: Sequence[Task]) -> list[Any]:
        return [self._pool.submit(_Call(workspace, step, task).run) for task in tasks]

    def results(self, futures: list[Any]) -> list[Record]:
        return [future.result() for future in futures]

    def is_lost(self, future: Any) -> bool:
        return False

    def survey(self, futures: list[Any]) -> tuple[int, list[Any]]:
        return self._count, [future for future in futures if future.running()]

    def stop(self, futures: list[Any]) -> None:
        self._pool.shutdown(cancel_futures=True)


class Cluster:
    """Runs tasks through a `distributed.Client`."""

    def __init__(self, client: Any, link: str) -> None:
        self._client, self.link = client, link
        self._sent: dict[Held, Any] = {}

    def start(self, workspace: Workspace, step: Step, tasks: Sequence[Task]) -> list[Any]:
        import dask

        self._check_scheduler()
        graph, token = [], uuid.uuid4().hex
        for number, task in enumerate(tasks):
            cargo: list[Held] = []
            call = _Call(workspace, step, task, cargo)
            key = f"{step.__name__}-{token[:24]}{number:08x}"
            graph.append(dask.delayed(_Call.run)(call, *map(self._send, cargo), dask_key_name=key))
        return self._client.compute(graph, optimize_graph=False)

    def _send(self, held: Held) -> Any:
        import dask

        if dask.is_dask_collection(held.content):
            return held.content
        if held not in self._sent or self._sent[held].status != "finished":
            self._sent[held] = self._client.scatter(held, hash=False, direct=False)
        return self._sent[held]

    def results(self, futures: list[Any]) -> list[Record]:
        return self._client.gather(futures, direct=False)

    def is_lost(self, future: Any) -> bool:
        from distributed import KilledWorker

        self._check_scheduler()
        if future.status == "error":
            return isinstance(future.exception(), KilledWorker)
        return future.status != "finished"

    def survey(self, futures: list[Any]) -> tuple[int, list[Any]]:
        """The number of threads, and the tasks that have been handed to them."""
        self._check_scheduler()
        try:
            threads, processing = self._client.nthreads(), self._client.processing()
        except (OSError, AttributeError, CancelledError) as error:
            raise _scheduler_lost() from error
        keys = {key for assigned in processing.values() for key in assigned}
        return sum(threads.values()), [future for future in futures if future.key in keys]

    def stop(self, futures: list[Any]) -> None:
        self._sent.clear()
        if self._client.status == "running":
            self._client.cancel(futures)

    def _check_scheduler(self) -> None:
        if self._client.status != "running":
            raise _scheduler_lost()


def _scheduler_lost() -> ConnectionError:
    return ConnectionError("The connection to the Dask scheduler was lost.")


class Runner:
    """Runs the stages of one job and reports their progress."""

    def __init__(self, engine: Threads | Cluster, workspace: Workspace, reporter: Reporter) -> None:
        self.engine, self.workspace, self.reporter = engine, workspace, reporter
        self._pending: dict[Any, int] = {}

    def one(self, stage: str, step: Step, name: str, *arguments: Any) -> Record:
        return self.map(stage, step, [Task(name, arguments)])[0]

    def map(self, stage: str, step: Step, tasks: Sequence[Task]) -> list[Record]:
        """Run all the tasks, and give their records in the same order."""
        tally = _Tally(self.reporter, stage, tasks)
        records: dict[int, Record] = {}
        waiting, attempts = list(range(len(tasks))), [0] * len(tasks)
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        pending, surveyed = self._pending, 0.0
        while waiting or pending:
            if waiting and len(pending) <= _IN_FLIGHT // 2:
                chosen, waiting = waiting[: _IN_FLIGHT // 2], waiting[_IN_FLIGHT // 2 :]
                futures = self.engine.start(self.workspace, step, [tasks[number] for number in chosen])
                pending.update(zip(futures, chosen, strict=True))
                for future in futures:
                    future.add_done_callback(finished.put)
            ready = _drain(finished)
            for future in [future for future in ready if self.engine.is_lost(future)]:
                ready.remove(future)
                waiting.append(number := pending.pop(future))
                attempts[number] += 1
                if attempts[number] > _PATIENCE:
                    raise ConnectionError(f"The task {tasks[number].name} lost its worker again and again.")
            try:
                results = self.engine.results(ready) if ready else []
            except Exception:
                failed = [future for future in ready if not future.cancelled() and future.exception()]
                tally.mark([pending[future] for future in failed], FAILED)
                raise
            numbers = [pending.pop(future) for future in ready]
            records.update(zip(numbers, results, strict=True))
            if self.workspace.folder is None and step.__name__ in _MAPPED_STEPS:
                self.reporter.shelf.update({tasks[number].name: records[number].ref for number in numbers})
            if time.monotonic() - surveyed > _TICK:
                surveyed = time.monotonic()
                workers, running = self.engine.survey(list(pending))
                self.reporter.update(workers=workers, _link=self.engine.link)
                tally.mark([pending[future] for future in running], RUNNING)
            tally.mark(numbers, DONE)
            self.reporter.checkpoint()
        return [records[number] for number in range(len(tasks))]

    def close(self) -> None:
        self.engine.stop(list(self._pending))


def _drain(finished: queue.SimpleQueue[Any]) -> list[Any]:
    try:
        ready = [finished.get(timeout=_TICK)]
    except queue.Empty:
        return []
    while not finished.empty():
        ready.append(finished.get())
    return ready


class _Tally:
    """Turns the fate of a stage's tasks into a status."""

    def __init__(self, reporter: Reporter, stage: str, tasks: Sequence[Task]) -> None:
        self._reporter, self._stage, self._tasks = reporter, stage, tasks
        self._letters = bytearray(WAITING.encode() * len(tasks))
        self._done, self._total, self._began = 0, sum(task.size for task in tasks), time.monotonic()
        self.mark([], DONE)

    def mark(self, numbers: list[int], letter: str) -> None:
        for number in numbers:
            self._letters[number] = ord(letter)
            self._done += self._tasks[number].size * (letter == DONE)
        rate = self._done / max(time.monotonic() - self._began, 1e-3)
        changes: dict[str, Any] = {"stage": self._stage, "done": self._done, "total": self._total}
        if self._stage == "fit":
            changes |= {
                "patches_done": self._done,
                "patches": self._total,
                "_batches": self._letters.decode(),
            }
        if self._stage == "blend":
            changes["_chunks"] = self._letters.decode()
        left = (self._total - self._done) / rate if rate else None
        self._reporter.update(rate=rate, seconds_left=left, **changes)
