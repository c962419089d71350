"""Running a stage's tasks to their end, whatever happens to the workers, and reporting their progress."""

from __future__ import annotations

import queue
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import Any

from distpu._io.workspace import Record, Workspace
from distpu._pipeline.calls import Step, Task
from distpu._pipeline.engines import PATIENCE, TICK, Cluster, Threads
from distpu._pipeline.progress import DONE, FAILED, RUNNING, WAITING, Reporter

__all__ = ["Runner", "Task"]

_IN_FLIGHT = 4096  # tasks that the scheduler knows of at once
_SUBMITTED_AT_ONCE = 256
_MAPPED_STEPS = ("select_patches", "fit_patches", "blend_chunk")  # whose records the dashboard draws


class Runner:
    """Runs the stages of one job and reports their progress."""

    def __init__(self, engine: Threads | Cluster, workspace: Workspace, reporter: Reporter) -> None:
        self.engine, self.workspace, self.reporter = engine, workspace, reporter
        self.after_reading: Callable[[], None] = lambda: None
        self._pending: dict[Any, int] = {}
        self._surveyed = -TICK

    def one(self, stage: str, step: Step, name: str, *arguments: Any) -> Record:
        return self.map(stage, step, [Task(name, arguments)])[0]

    def map(self, stage: str, step: Step, tasks: Sequence[Task]) -> list[Record]:
        """Run all the tasks, and give their records in the same order."""
        tally = _Tally(self.reporter, stage, tasks)
        records: dict[int, Record] = {}
        losses: Counter[int] = Counter()
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        waiting, pending = deque(range(len(tasks))), self._pending
        while waiting or pending:
            self.reporter.checkpoint()
            if waiting and len(pending) <= _IN_FLIGHT - _SUBMITTED_AT_ONCE:
                chosen = [waiting.popleft() for _ in range(min(len(waiting), _SUBMITTED_AT_ONCE))]
                futures = self.engine.start(self.workspace, step, [tasks[number] for number in chosen])
                pending.update(zip(futures, chosen, strict=True))
                for future in futures:
                    future.add_done_callback(ended.put)
            has_room = bool(waiting) and len(pending) <= _IN_FLIGHT - _SUBMITTED_AT_ONCE
            if not has_room and ended.qsize() < _SUBMITTED_AT_ONCE < len(pending):
                time.sleep(TICK / 4)  # one request for many results is cheaper than one for each
            ready = _drain(ended, 0 if has_room else TICK)
            for future, ending in zip(ready, self.engine.endings(ready), strict=True):
                number = pending.pop(future)
                if isinstance(ending, Record):
                    records[number] = ending
                    if self.workspace.folder is None and step.__name__ in _MAPPED_STEPS:
                        self.reporter.shelf[tasks[number].name] = ending.ref
                    tally.mark([number], DONE)
                elif ending is None and losses[number] < PATIENCE:
                    losses[number] += 1
                    waiting.append(number)
                    tally.mark([number], WAITING)
                else:
                    tally.mark([number], FAILED)
                    tally.report()
                    raise ending or ConnectionError(
                        f"The task {tasks[number].name} lost its worker again and again. "
                        "See the workers' logs: they may need more memory."
                    )
            if time.monotonic() - self._surveyed > TICK:
                workers, running = self.engine.survey(list(pending))
                self._surveyed = time.monotonic()
                self.reporter.update(workers=workers, _link=self.engine.link)
                tally.mark([pending[future] for future in running], RUNNING)
                tally.report()
        tally.report()
        if stage == "read":
            self.after_reading()
        return [records[number] for number in range(len(tasks))]

    def close(self) -> None:
        self.engine.stop(list(self._pending))
        self._pending.clear()


def _drain(ended: queue.SimpleQueue[Any], timeout: float) -> list[Any]:
    try:
        ready = [ended.get(timeout=timeout)]
    except queue.Empty:
        return []
    while not ended.empty():
        ready.append(ended.get())
    return ready


class _Tally:
    """Turns the fate of a stage's tasks into a status."""

    def __init__(self, reporter: Reporter, stage: str, tasks: Sequence[Task]) -> None:
        self._reporter, self._stage, self._tasks = reporter, stage, tasks
        self._letters = bytearray(WAITING.encode() * len(tasks))
        self._done, self._total, self._began = 0, sum(task.size for task in tasks), time.monotonic()
        self.report()

    def mark(self, numbers: list[int], letter: str) -> None:
        for number in numbers:
            self._letters[number] = ord(letter)
            self._done += self._tasks[number].size * (letter == DONE)

    def report(self) -> None:
        """It copies a letter for every task, so call it by the clock and not for each task."""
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
