"""Running a graph of tasks to its end, whatever happens to the workers, and reporting its progress.

Dask decides when and where each task runs. The runner hands it a large graph in parts, collects the records,
and sends a task again if it was lost with its worker.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import heapq
import queue
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from distpu._io.store.calibration import Calibration
from distpu._io.store.workspace import Record, SummaryT, Workspace
from distpu._runtime.cluster import Compute, engine_for
from distpu._runtime.engines import PATIENCE, TICK, Cluster, Ending, Inline, Node, Threads
from distpu._runtime.graph import Bundle, Round, bundles_of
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
from distpu._runtime.tasks import Step, Task, Work

_SUBMITTED_AT_ONCE = 256  # Dask tasks in one part of a graph
_FEW_PENDING = 16  # with no more tasks than this left, each result is fetched at once


class Runner:
    """Runs the stages of one job and reports their progress."""

    def __init__(self, engine: Threads | Cluster, workspace: Workspace, reporter: Reporter) -> None:
        self.engine, self.workspace, self.reporter = engine, workspace, reporter
        self.calibration = Calibration()  # what the stages have settled for the whole survey
        self._pending: dict[Any, Bundle] = {}  # by their futures
        self._polled = -TICK
        self.has_run = False  # whether it has been given any task

    @classmethod
    def inline(cls, calibration: Calibration) -> Runner:
        """Give a runner for use within a task. It keeps its records in memory, and reports to nobody."""
        runner = cls(Inline(), Workspace(None), Reporter())
        runner.calibration = calibration.copy()
        return runner

    def apart(self, prefix: str) -> Runner:
        """Give a copy of the runner whose records' names have this prefix, so that a stage can run again."""
        other = copy.copy(self)
        other.workspace = dataclasses.replace(self.workspace, prefix=self.workspace.prefix + prefix)
        return other

    def one(self, stage: Stage, step: Step[SummaryT], name: str, *arguments: Any) -> Record[SummaryT]:
        """Run a single task, and give its record."""
        return self.map(stage, step, [Task(name, arguments)])[0]

    def map(
        self, stage: Stage, step: Step[SummaryT], tasks: Sequence[Task], drawn: bool = False
    ) -> list[Record[SummaryT]]:
        """Run all the tasks, and give their records in the same order. A map reads those that are `drawn`."""
        return self.run([Round(stage, step, tasks, drawn)])[0]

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

    def run(self, rounds: Sequence[Round]) -> list[list[Record[Any]]]:
        """Run the rounds as one graph, and give the records of each in the order of its tasks."""
        if not self.reporter.status.workers:
            self._poll([])
        self.has_run |= any(each.tasks for each in rounds)
        graph = _Graph(self.reporter, rounds)
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        graph.report()
        while graph.waiting or self._pending:
            self.reporter.checkpoint()
            if time.monotonic() - self._polled > TICK:
                for future in self._poll(list(self._pending)):
                    graph.mark(self._pending[future], RUNNING)
                graph.report()
            has_more = self._submit(graph, ended)
            is_busy = len(self._pending) > _FEW_PENDING and ended.qsize() < _SUBMITTED_AT_ONCE
            if is_busy and not has_more and self.engine.is_remote:
                time.sleep(TICK / 4)  # one request for many results is cheaper than one for each
            ready = _drain(ended, TICK if self._pending and not has_more else 0)
            # Earlier rounds come first, so that an error is raised for the task in which it began.
            ready.sort(key=lambda future: self._pending[future].round)
            for future, ending in zip(ready, self.engine.endings(ready), strict=True):
                self._settle(graph, self._pending.pop(future), ending)
        graph.report()
        return [[graph.records[task.name] for task in each.tasks] for each in rounds]

    def _submit(self, graph: _Graph, ended: queue.SimpleQueue[Any]) -> bool:
        """Hand Dask the next part of the graph, if there is room. Say whether any task was started."""
        if not self.engine.has_room(len(self._pending), _SUBMITTED_AT_ONCE):
            return False
        places: dict[Bundle, int] = {}
        nodes: list[Node] = []
        while graph.waiting and len(nodes) < _SUBMITTED_AT_ONCE:
            bundle = graph.bundles[graph.waiting[0]]
            running = [graph.futures[earlier] for earlier in bundle.earlier if earlier in graph.futures]
            if running and not self.engine.is_remote:  # threads know only the graph that they are given
                break
            heapq.heappop(graph.waiting)
            together = [places[earlier] for earlier in bundle.earlier if earlier in places]
            places[bundle] = len(nodes)
            nodes.append(Node(graph.work_of(bundle, self.workspace), together, running))
        for bundle, future in zip(places, self.engine.start(nodes) if nodes else [], strict=True):
            self._pending[future] = bundle
            graph.futures[bundle] = future
            future.add_done_callback(ended.put)
        return bool(nodes)

    def _settle(self, graph: _Graph, bundle: Bundle, ending: Ending) -> None:
        """Take a bundle's records, or send it again if it was lost, or raise its error."""
        del graph.futures[bundle]
        if isinstance(ending, dict):
            graph.finish(bundle, ending)
            if self.workspace.folder is None and graph.rounds[bundle.round].is_drawn:
                self.reporter.cache.update((name, record.ref) for name, record in ending.items())
        elif ending is None and graph.losses[bundle] < PATIENCE:
            graph.send_again(bundle)
        else:
            graph.mark(bundle, FAILED)
            graph.report()
            if isinstance(ending, BaseException):
                raise ending
            raise ConnectionError(
                f"The task {graph.tasks_of(bundle)[0].name} lost its worker again and again. "
                "See the workers' logs: they may need more memory."
            )

    def _poll(self, futures: list[Any]) -> list[Any]:
        """Count the threads, and give those of the futures that are running."""
        workers, running = self.engine.poll(futures)
        self._polled = time.monotonic()
        self.reporter.update(workers=workers, _link=self.engine.link)
        return running

    def cancel_pending(self) -> None:
        """Give up the tasks that are left after an error."""
        self.engine.cancel(list(self._pending))
        self._pending.clear()

    def close(self) -> None:
        self.cancel_pending()
        self.engine.close()


@contextlib.contextmanager
def runner_for(
    compute: Compute,
    reporter: Reporter,
    folder: str | None = None,
    needs: Needs = Needs(),
    embed: bool = False,
) -> Iterator[Runner]:
    """Give a runner that keeps its records in `folder`, or else in memory."""
    with engine_for(compute, reporter, needs, embed) as engine:
        runner = Runner(engine, Workspace(folder), reporter)
        try:
            yield runner
        finally:
            runner.close()


def _drain(ended: queue.SimpleQueue[Any], timeout: float) -> list[Any]:
    """Take all the futures from the queue. If it is empty, wait up to `timeout` seconds for the first."""
    try:
        ready = [ended.get(timeout=timeout)]
    except queue.Empty:
        return []
    while not ended.empty():
        ready.append(ended.get())
    return ready


class _Graph:
    """The state of each task of a graph, and the job's status that follows from those states."""

    def __init__(self, reporter: Reporter, rounds: Sequence[Round]) -> None:
        self._reporter = reporter
        self.rounds = rounds
        self.bundles = bundles_of(rounds, reporter.status.workers)
        self._places = {bundle: place for place, bundle in enumerate(self.bundles)}
        # A heap of the places, in `bundles`, of the bundles that are yet to be sent.
        self.waiting = list(range(len(self.bundles)))
        self.futures: dict[Bundle, Any] = {}  # of the bundles that were sent and have not ended
        self.records: dict[str, Record[Any]] = {}
        self.losses: Counter[Bundle] = Counter()  # how often each bundle was lost
        # For each round: a letter for each task, and the sizes of the tasks that are done and of all.
        self._letters = [bytearray(WAITING.encode() * len(each.tasks)) for each in rounds]
        self._done = [0] * len(rounds)
        self._totals = [sum(task.size for task in each.tasks) for each in rounds]
        # The numbers of the rounds that show their progress and have not yet ended.
        self._shown = [number for number, each in enumerate(rounds) if each.stage]
        self._began = time.monotonic()

    def tasks_of(self, bundle: Bundle) -> Sequence[Task]:
        return self.rounds[bundle.round].tasks[bundle.numbers.start : bundle.numbers.stop]

    def work_of(self, bundle: Bundle, workspace: Workspace) -> Work:
        tasks = self.tasks_of(bundle)
        finished = {name: self.records[name] for task in tasks for name in task.needs if name in self.records}
        return Work(workspace, self.rounds[bundle.round].step, tasks, finished)

    def finish(self, bundle: Bundle, records: dict[str, Record[Any]]) -> None:
        self.records.update(records)
        self._done[bundle.round] += sum(task.size for task in self.tasks_of(bundle))
        self.mark(bundle, DONE)

    def send_again(self, bundle: Bundle) -> None:
        self.losses[bundle] += 1
        heapq.heappush(self.waiting, self._places[bundle])
        self.mark(bundle, WAITING)

    def mark(self, bundle: Bundle, letter: str) -> None:
        for number in bundle.numbers:
            self._letters[bundle.round][number] = ord(letter)

    def report(self) -> None:
        """Show the first round that has not ended, with the details of later ones that have begun.

        It copies a letter for every task, so call it by the clock and not for each task.
        """
        while self._shown:
            number, *later = self._shown
            changes = self._progress_of(number)
            begun = [other for other in later if self._done[other]]
            for other in [*begun, number]:
                changes |= self._details_of(other)
            self._reporter.update(**changes)
            if self._letters[number].count(ord(DONE)) < len(self._letters[number]):
                return
            self._shown = later

    def _progress_of(self, number: int) -> dict[str, Any]:
        stage = self.rounds[number].stage
        assert stage is not None
        done, total = self._done[number], self._totals[number]
        rate = done / max(time.monotonic() - self._began, 1e-3)
        return {
            "stage": stage.name,
            "done": done,
            "total": total,
            "rate": rate,
            "seconds_left": (total - done) / rate if rate else None,
            "_unit": stage.unit,
            "_stages": tuple(dict.fromkeys((*self._reporter.status._stages, stage.name))),
        }

    def _details_of(self, number: int) -> dict[str, Any]:
        stage = self.rounds[number].stage
        if stage is None or stage.details is None:
            return {}
        return stage.details(self._done[number], self._totals[number], self._letters[number].decode())
