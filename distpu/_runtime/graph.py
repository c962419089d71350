"""A graph of tasks, as the stages describe it and as Dask is given it.

A *round* is all the tasks of one step. A task may wait for tasks of earlier rounds, which it names. A
*bundle* is a run of one round's tasks that travel as one Dask task. Unless there are many threads, a bundle
has only one task.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from distpu._runtime.progress import Stage
from distpu._runtime.tasks import Step, Task

# A task takes about a tenth of a second, and a scheduler passes about a thousand a second. So one task at a
# time keeps this many threads busy, with room to spare. For more threads, tasks travel in bundles.
_THREADS_FED_SINGLY = 32


class Round(NamedTuple):
    """The tasks of one step."""

    stage: Stage | None  # the stage under which their progress is shown; None hides it
    step: Step[Any]
    tasks: Sequence[Task]
    is_drawn: bool = False  # whether a map reads their records
    # Every thread gets at least so many of its bundles, if it has the tasks. That keeps the bundles of long
    # tasks small, so that the threads end at about the same time.
    least_bundles: int = 1


@dataclass(eq=False)
class Bundle:
    """Some tasks of one round."""

    round: int  # the number of the round
    numbers: range  # of the tasks, within the round
    earlier: list[Bundle] = field(default_factory=list)  # those that it waits for


def bundle_size(tasks: int, threads: int, least_bundles: int = 1) -> int:
    """Give the number of tasks that make one Dask task.

    Every thread gets the same number of bundles, as nearly as can be.
    """
    if threads <= _THREADS_FED_SINGLY:
        return 1
    tasks_per_thread = math.ceil(tasks / threads)
    wanted_size = math.ceil(threads / _THREADS_FED_SINGLY)
    bundles_per_thread = max(math.ceil(tasks_per_thread / wanted_size), 1)
    even_size = math.ceil(tasks_per_thread / bundles_per_thread)
    largest_size = tasks_per_thread // least_bundles
    return max(min(even_size, largest_size), 1)


def bundles_of(rounds: Sequence[Round], threads: int) -> list[Bundle]:
    """Divide the rounds into bundles, in an order in which they can run.

    Each comes as soon as possible after those that it waits for. So if a large graph is submitted in parts,
    every part finishes some results, and lets their working files go.
    """
    by_round: list[list[Bundle]] = []
    bundle_of_task: dict[str, Bundle] = {}
    for number, each in enumerate(rounds):
        size = bundle_size(len(each.tasks), threads, each.least_bundles)
        numbers = range(len(each.tasks))
        by_round.append([Bundle(number, numbers[first : first + size]) for first in numbers[::size]])
        for bundle in by_round[-1]:
            tasks = [each.tasks[task] for task in bundle.numbers]
            awaited = [bundle_of_task[name] for task in tasks for name in (*task.needs, *task.after)]
            bundle.earlier = list(dict.fromkeys(awaited))
            bundle_of_task.update((task.name, bundle) for task in tasks)
    return _in_running_order([bundle for bundles in by_round for bundle in bundles])


def _in_running_order(bundles: list[Bundle]) -> list[Bundle]:
    """Sort the bundles so that each comes soon after those that it waits for.

    A *root* is a bundle that waits for none. The roots keep their order. Every other bundle follows the last
    root that it depends on, directly or through others.
    """
    position: dict[Bundle, tuple[int, int]] = {}
    for number, bundle in enumerate(bundles):
        last_root = max((position[earlier][0] for earlier in bundle.earlier), default=number)
        position[bundle] = (last_root, number)
    return sorted(bundles, key=position.__getitem__)
