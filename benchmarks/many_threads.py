"""How busy a real scheduler keeps 1,000 worker threads, in a job of 10 billion points.

The driver is the real one, and all its time counts: it opens every header, calibrates on real points, submits
the graph, and writes the mosaic's VRT and ledger. The tiles are LAS files with a header and no points, except
those that the calibration reads. The tasks of the graph only wait. Each takes as long as one of the same step
in a small real job, and gives a copy of that one's summary.
"""

import argparse
import itertools
import math
import os
import pickle
import tempfile
import threading
import time
from collections import defaultdict
from pathlib import Path
from typing import Any
from unittest import mock

import laspy
import numpy as np
from inputs import moved_tile, write_cloud, write_tiles
from task_rate import cluster_of

import distpu
from distpu._io.store.workspace import Record
from distpu._runtime import tasks
from distpu._stages.parts import catalogue

_SIMULATED = ("read_tile", "reduce_parcel", "part_task", "forget_tables", "write_tile")
Trace = dict[str, list[tuple[float, int, Any]]]  # by step: each task's seconds, its size and its summary
_waited: list[float] = []  # on a worker, the seconds of each simulated task


def size_of(step: Any, task: tasks.Task) -> int:
    """Give the number of a part's cells. The tasks of any other step are all alike."""
    if step.__name__ != "part_task":
        return 1
    job, places = task.arguments[:2]
    return sum(map(job.content.layout.cell_count, places))


def trace_small_job(folder: Path, cloud: Path, across: int, options: dict[str, Any]) -> Trace:
    """Grid a few real tiles in parts, and note the CPU time of each task of the graph."""
    trace: Trace = defaultdict(list)
    perform = tasks.perform

    def timed(workspace: Any, step: Any, task: tasks.Task, records: Any) -> Record:
        began = time.thread_time()
        is_new = workspace.recall(task.name) is None
        record = perform(workspace, step, task, records)
        if is_new and step.__name__ in _SIMULATED:
            trace[step.__name__].append((time.thread_time() - began, size_of(step, task), record.summary))
        return record

    tiles = write_tiles(cloud, across, folder / "small")
    with mock.patch.object(tasks, "perform", timed), mock.patch.object(catalogue, "LARGE_FROM", 0):
        distpu.grid(tiles, folder / "small.vrt", **options)
    whole_part = max(size for _, size, _ in trace["part_task"])
    trace["part_task"] = [traced for traced in trace["part_task"] if traced[1] == whole_part]
    return dict(trace)


def write_hollow_tiles(folder: Path, cloud: Path, across: int) -> list[int]:
    """Write the tiles, and give the numbers of those that hold points. The others take no room on a disk."""
    folder.mkdir()
    with laspy.open(cloud) as file:
        header = file.header
    contents = cloud.read_bytes()
    places = np.array(list(np.ndindex(across, across)))
    lower = header.mins[:2] + places * (header.maxs - header.mins + header.scales)[:2]
    rectangles = np.hstack([lower, lower + (header.maxs - header.mins)[:2]])
    sampled = catalogue.Tiles(rectangles, np.full(len(places), header.point_count)).sample(
        np.arange(len(places))
    )
    for number, (column, row) in enumerate(places.tolist()):
        with (folder / f"{column:04}_{row:04}.las").open("wb") as tile:
            end = len(contents) if number in sampled else header.offset_to_point_data
            tile.write(moved_tile(contents[:end], column, row))
            tile.truncate(len(contents))
    return sampled


def simulate(trace: Trace, sampled: list[int]) -> None:
    """Make this worker's tasks wait in place of working. Its code is loaded first."""
    distpu.grid(np.random.default_rng(0).random((40_000, 3)), spacing=0.02, workers=1)
    perform = tasks.perform
    turns = {step: itertools.cycle(traced) for step, traced in trace.items()}
    lock = threading.Lock()

    def waiting(workspace: Any, step: Any, task: tasks.Task, records: Any) -> Record:
        name = step.__name__
        if name not in _SIMULATED or (name == "read_tile" and task.arguments[0].number in sampled):
            return perform(workspace, step, task, records)
        with lock:
            seconds, size, summary = next(turns[name])
        seconds *= size_of(step, task) / size
        if name == "part_task":
            chunks = zip(task.arguments[1], itertools.cycle(summary["chunks"]))
            summary = summary | {"chunks": [(place, ref, dict(own)) for place, (_, ref, own) in chunks]}
        elif name == "write_tile":
            tile = Path(task.arguments[2])
            tile.parent.mkdir(exist_ok=True)
            summary = {"size": tile.write_bytes(b"0")}
        time.sleep(seconds)
        _waited.append(seconds)
        return Record(task.name, summary)

    tasks.perform = waiting


def waited() -> list[float]:
    return _waited


def main() -> None:
    from many_threads import simulate, waited  # under the name by which workers can import them

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=float, default=1e10)
    parser.add_argument("--density", type=float, default=1 / 16, help="points to a square metre")
    parser.add_argument("--spacing", type=float, default=2)
    parser.add_argument("--threads", type=int, default=1000)
    parser.add_argument("--processes", type=int, default=8)
    parser.add_argument("--trace", type=Path, help="a file that keeps the small job's times for another run")
    options = parser.parse_args()
    job_options = {"spacing": options.spacing, "classes": 2, "crs": "EPSG:3857"}
    # A worker's profiler would sample its idle threads, on the cores that the scheduler and the driver need.
    os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
    threads = math.ceil(options.threads / options.processes)

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        cloud = write_cloud(1_000_000, folder / "cloud.las", options.density)
        saved = options.trace or folder / "trace"
        if not saved.exists():
            saved.write_bytes(pickle.dumps(trace_small_job(folder, cloud, 2, job_options)))
        across = round(math.sqrt(options.points / 1e6))
        sampled = write_hollow_tiles(folder / "tiles", cloud, across)

        no_check_of_room = mock.patch("distpu._workflows.request.Request.check_room")
        with cluster_of(options.processes, threads) as client, no_check_of_room:
            client.run(simulate, pickle.loads(saved.read_bytes()), sampled)
            began = time.perf_counter()
            job = distpu.submit(folder / "tiles", folder / "large.vrt", client=client, **job_options)
            stages = {"open": 0.0}
            while (status := job.status()).state == "running":
                stages.setdefault(status.stage, time.perf_counter() - began)
                time.sleep(0.2)
            job.result()
            wall = time.perf_counter() - began
            seconds = np.concatenate(list(client.run(waited).values()))

    room = threads * options.processes
    print(
        f"{across**2:,} tiles, {len(seconds):,} tasks and {seconds.sum():,.0f} s of work on {room:,} threads."
    )
    print("Stages began at:", ", ".join(f"{stage} {start:.0f} s" for stage, start in stages.items()))
    print(f"The job took {wall:.0f} s, and kept the threads {seconds.sum() / room / wall:.0%} busy.")


if __name__ == "__main__":
    main()
