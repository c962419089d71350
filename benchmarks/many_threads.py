"""How busy a real scheduler keeps 1,000 worker threads, in a job whose tasks only wait.

The rounds are those of a real job, as `critical_path.py --save` gives them, made as many times as large as
the points are more. A round of many tasks gets more of them, each as long as one of the real ones. A single
task that joins all the others' results, and the driver's work between rounds, take longer in proportion.
"""

import argparse
import json
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from task_rate import cluster_of

# The pilot's work is the same for a survey of any size.
_FIXED = {"try_candidate", "choose_candidate", "join_probes"}


def wait(workspace: Any, seconds: float) -> tuple[dict, dict]:
    time.sleep(seconds)
    return {}, {}


def enlarge(rounds: list[dict[str, Any]], times: int) -> Iterator[tuple[float, list[float]]]:
    """The driver's seconds before each step, and its tasks' seconds."""
    for each in rounds:
        driver = each["driver"] * times
        for step in each["steps"]:
            seconds = step["seconds"]
            if step["name"] not in _FIXED:
                seconds = seconds * times if len(seconds) > 1 else [own * times for own in seconds]
            yield driver, seconds
            driver = 0.0
        yield driver, []


def main() -> None:
    from many_threads import wait  # under the name by which workers can import it

    from distpu._runtime.cluster import Compute
    from distpu._runtime.progress import Reporter, Stage
    from distpu._runtime.runner import runner_for
    from distpu._runtime.tasks import Task

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rounds", type=Path)
    parser.add_argument("--times", type=int, default=100, help="a billion points, from a job of ten million")
    parser.add_argument("--threads", type=int, default=1000)
    parser.add_argument("--processes", type=int, default=8)
    options = parser.parse_args()

    work = shared = in_turn = count = 0
    threads = math.ceil(options.threads / options.processes)
    with cluster_of(options.processes, threads) as client, runner_for(Compute(client), Reporter()) as runner:
        runner.map(Stage("warm"), wait, [Task(f"warm-{number}", (0.1,)) for number in range(options.threads)])
        for driver, seconds in enlarge(json.loads(options.rounds.read_text()), options.times):
            work, count, in_turn = work + sum(seconds), count + len(seconds), in_turn + driver
            if len(seconds) <= 1:  # no scheduler has a part in it, so it is counted without waiting for it
                in_turn += sum(seconds)
                continue
            started = time.perf_counter()
            runner.map(Stage("wait"), wait, [Task(f"task-{n}", (own,)) for n, own in enumerate(seconds)])
            shared += time.perf_counter() - started
    room = threads * options.processes
    print(f"{count:,} tasks, and {work:,.0f} s of work on {room:,} threads.")
    print(f"Rounds of many tasks took {shared:.1f} s, and kept the threads {work / room / shared:.0%} busy.")
    print(f"With {in_turn:.1f} s in the driver and in lone tasks: {work / room / (shared + in_turn):.0%}.")


if __name__ == "__main__":
    main()
