"""Running a stage's tasks to their end, whatever happens to the workers, and reporting their progress."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import math
import queue
import time
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from distpu._io.store.workspace import Record, SummaryT, Workspace
from distpu._runtime.cluster import Compute, engine_for
from distpu._runtime.engines import PATIENCE, TICK, Cluster, Ending, Threads
from distpu._runtime.preflight import Needs
from distpu._runtime.progress import (
    DONE,
    FAILED,
    RUNNING,
    WAITING,
    JobCancelledError,
    Reporter,
    Stage,
    Status,
)
from distpu._runtime.tasks import Step, Task

_IN_FLIGHT = 8192  # Dask tasks that the scheduler knows of at once
_SUBMITTED_AT_ONCE = 256
_FEW = 16  # with no more tasks than this left, each result is fetched at once
# A task takes about a tenth of a second, and a scheduler passes about a thousand a second. So one task at a
# time keeps this many threads busy, with room to spare. For more threads, tasks travel in bundles.
_THREADS_FED_SINGLY = 32


class Sequel(NamedTuple):
    """The tasks of the next stage, each of which needs only a few tasks of this one."""

    stage: Stage
    step: Step[Any]
    tasks: Sequence[Task]
    needs: Sequence[Sequence[int]]  # for each task, the numbers of those that it waits for


def bundle_size(tasks: int, threads: int) -> int:
    """How many tasks make one Dask task.

    Every thread gets the same number of bundles, as nearly as can be.
    """
    if threads <= _THREADS_FED_SINGLY:
        return 1
    turns = math.ceil(tasks / threads)  # that each thread must take
    bundles = math.ceil(turns / math.ceil(threads / _THREADS_FED_SINGLY))
    return math.ceil(turns / max(bundles, 1))


class Runner:
    """Runs the stages of one job and reports their progress."""

    def __init__(self, engine: Threads | Cluster, workspace: Workspace, reporter: Reporter) -> None:
        self.engine, self.workspace, self.reporter = engine, workspace, reporter
        self._pending: dict[Any, tuple[_Tally, list[int]]] = {}  # for each Dask task, the tasks in it
        self._polled = -TICK

    def apart(self, prefix: str) -> Runner:
        """The same runner, but its records have names of their own, so that a stage can be run again."""
        other = copy.copy(self)
        other.workspace = dataclasses.replace(self.workspace, prefix=self.workspace.prefix + prefix)
        return other

    def one(self, stage: Stage, step: Step[SummaryT], name: str, *arguments: Any) -> Record[SummaryT]:
        return self.map(stage, step, [Task(name, arguments)])[0]

    def map(
        self, stage: Stage, step: Step[SummaryT], tasks: Sequence[Task], drawn: bool = False
    ) -> list[Record[SummaryT]]:
        """Run all the tasks, and give their records in the same order. A map reads those that are `drawn`."""
        tally = _Tally(self.reporter, stage, step, tasks)
        self._run([tally], drawn)
        return tally.records()

    def map_then(
        self, stage: Stage, step: Step[SummaryT], tasks: Sequence[Task], sequel: Sequel
    ) -> tuple[list[Record[SummaryT]], list[Record[Any]]]:
        """As `map`, but each task of the sequel starts as soon as those that it needs are done."""
        first = _Tally(self.reporter, stage, step, tasks)
        second = _Tally(self.reporter, sequel.stage, sequel.step, sequel.tasks)
        second.wait_for(first, sequel.needs)
        self._run([first, second], drawn=True)
        return first.records(), second.records()

    def try_quietly(self, step: Step[Any], tasks: Sequence[Task]) -> None:
        """Run tasks that the job can do without. They keep no record, and show no progress.

        They are given up if one fails, if the job is cancelled, or if the cluster has no worker left.
        """

        def give_up_if_needed(status: Status) -> None:
            if self.reporter.cancelled.is_set() or not status.workers:
                quiet.reporter.cancelled.set()

        quiet = copy.copy(self)
        quiet.workspace = Workspace(None)
        quiet.reporter = Reporter(on_change=give_up_if_needed)
        quiet.reporter.update(workers=self.reporter.status.workers)
        with contextlib.suppress(Exception, JobCancelledError):
            quiet.map(Stage(step.__name__), step, tasks)

    def _run(self, tallies: list[_Tally], drawn: bool) -> None:
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        pending, unfinished = self._pending, deque(tallies)
        unfinished[0].report()
        while unfinished:
            self.reporter.checkpoint()
            if time.monotonic() - self._polled > TICK:
                self._poll()
                unfinished[0].report()
            has_more = self._submit(unfinished, ended)
            if (
                not has_more
                and ended.qsize() < _SUBMITTED_AT_ONCE
                and len(pending) > _FEW
                and self.engine.is_remote
            ):
                time.sleep(TICK / 4)  # one request for many results is cheaper than one for each
            ready = _drain(ended, TICK if pending and not has_more else 0)
            for future, ending in zip(ready, self.engine.endings(ready), strict=True):
                self._settle(*pending.pop(future), ending, drawn)
            while unfinished and unfinished[0].is_done:
                unfinished.popleft().report()

    def _submit(self, tallies: deque[_Tally], ended: queue.SimpleQueue[Any]) -> bool:
        """Start some of the waiting tasks, a later stage's first. Say whether more could start at once."""
        for tally in reversed(tallies):
            if tally.waiting and len(self._pending) <= _IN_FLIGHT - _SUBMITTED_AT_ONCE:
                bundles = tally.take(
                    _SUBMITTED_AT_ONCE, bundle_size(len(tally.tasks), self.reporter.status.workers)
                )
                work = [[tally.tasks[number] for number in bundle] for bundle in bundles]
                futures = self.engine.start(
                    self.workspace, tally.step, work, is_urgent=tally is not tallies[0]
                )
                for future, bundle in zip(futures, bundles, strict=True):
                    self._pending[future] = tally, bundle
                    future.add_done_callback(ended.put)
        return (
            any(tally.waiting for tally in tallies) and len(self._pending) <= _IN_FLIGHT - _SUBMITTED_AT_ONCE
        )

    def _settle(self, tally: _Tally, bundle: list[int], ending: Ending, drawn: bool) -> None:
        if isinstance(ending, list):
            for number, record in zip(bundle, ending, strict=True):
                tally.finish(number, record)
                if self.workspace.folder is None and drawn:
                    self.reporter.cache[tally.tasks[number].name] = record.ref
        elif ending is None and tally.losses[bundle[0]] < PATIENCE:
            tally.losses.update(bundle)
            tally.waiting.extend(bundle)
            tally.mark(bundle, WAITING)
        else:
            tally.mark(bundle, FAILED)
            tally.report()
            raise ending or ConnectionError(
                f"The task {tally.tasks[bundle[0]].name} lost its worker again and again. "
                "See the workers' logs: they may need more memory."
            )

    def _poll(self) -> None:
        workers, running = self.engine.poll(list(self._pending))
        self._polled = time.monotonic()
        self.reporter.update(workers=workers, _link=self.engine.link)
        for tally, bundle in (self._pending[future] for future in running):
            tally.mark(bundle, RUNNING)

    def close(self) -> None:
        self.engine.stop(list(self._pending))
        self._pending.clear()


@contextlib.contextmanager
def runner_for(
    compute: Compute,
    reporter: Reporter,
    folder: str | None = None,
    needs: Needs = Needs(),
    embed: bool = False,
) -> Iterator[Runner]:
    """A runner that keeps its records in `folder`, or else in memory."""
    with engine_for(compute, reporter, needs, embed) as engine:
        runner = Runner(engine, Workspace(folder), reporter)
        try:
            yield runner
        finally:
            runner.close()


def _drain(ended: queue.SimpleQueue[Any], timeout: float) -> list[Any]:
    try:
        ready = [ended.get(timeout=timeout)]
    except queue.Empty:
        return []
    while not ended.empty():
        ready.append(ended.get())
    return ready


class _Tally:
    """The fate of a stage's tasks, and the status that follows from it."""

    def __init__(self, reporter: Reporter, stage: Stage, step: Step[Any], tasks: Sequence[Task]) -> None:
        self._reporter, self._stage, self.step, self.tasks = reporter, stage, step, tasks
        self._letters = bytearray(WAITING.encode() * len(tasks))
        self._done, self._total, self._began = 0, sum(task.size for task in tasks), time.monotonic()
        self._records: dict[int, Record[Any]] = {}
        self.waiting = deque(range(len(tasks)))  # those that may start
        self.losses: Counter[int] = Counter()
        self._unmet: list[int] = []  # how many earlier tasks each one still waits for
        self._followers: defaultdict[int, list[tuple[_Tally, int]]] = defaultdict(list)

    @property
    def is_done(self) -> bool:
        return len(self._records) == len(self.tasks)

    def records(self) -> list[Record[Any]]:
        return [self._records[number] for number in range(len(self.tasks))]

    def wait_for(self, earlier: _Tally, needs: Sequence[Sequence[int]]) -> None:
        self._unmet = [len(own) for own in needs]
        self.waiting = deque(number for number, own in enumerate(needs) if not own)
        for number, own in enumerate(needs):
            for needed in own:
                earlier._followers[needed].append((self, number))

    def take(self, most: int, size: int) -> list[list[int]]:
        """Up to `most` bundles of the waiting tasks."""
        numbers = [self.waiting.popleft() for _ in range(min(len(self.waiting), most * size))]
        return [numbers[first : first + size] for first in range(0, len(numbers), size)]

    def finish(self, number: int, record: Record[Any]) -> None:
        self._records[number] = record
        self.mark([number], DONE)
        for later, follower in self._followers.pop(number, ()):
            later._unmet[follower] -= 1
            if not later._unmet[follower]:
                later.waiting.append(follower)

    def mark(self, numbers: list[int], letter: str) -> None:
        for number in numbers:
            self._letters[number] = ord(letter)
            self._done += self.tasks[number].size * (letter == DONE)

    def report(self) -> None:
        """It copies a letter for every task, so call it by the clock and not for each task."""
        rate = self._done / max(time.monotonic() - self._began, 1e-3)
        left = (self._total - self._done) / rate if rate else None
        details = self._stage.details
        more = details(self._done, self._total, self._letters.decode()) if details else {}
        begun = tuple(dict.fromkeys((*self._reporter.status._stages, self._stage.name)))
        shown = {"stage": self._stage.name, "_unit": self._stage.unit, "_stages": begun}
        self._reporter.update(
            done=self._done, total=self._total, rate=rate, seconds_left=left, **shown, **more
        )
