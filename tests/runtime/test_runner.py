"""Tasks in bundles, and the edges between tasks."""

import math
import subprocess
import sys
import threading

import dask.threaded
import pytest

from distpu._runtime import runner as runners
from distpu._runtime.cluster import Compute
from distpu._runtime.graph import Round, bundle_size
from distpu._runtime.progress import Reporter, Stage
from distpu._runtime.runner import runner_for
from distpu._runtime.tasks import Task


def call(workspace, function, *arguments):
    return {"value": function(*arguments)}, {}


@pytest.mark.parametrize("tasks", [1, 999, 1000, 1001, 16_384, 250_000])
def test_bundles_keep_a_thousand_threads_evenly_busy(tasks):
    size = bundle_size(tasks, 1000)
    bundles = math.ceil(tasks / size)
    assert math.ceil(bundles / 1000) * size <= 1.05 * math.ceil(tasks / 1000)
    assert bundles <= max(1000, tasks / 30) and bundle_size(tasks, 8) == 1


def test_bundled_tasks_give_their_records_in_order_as_dask_tasks(monkeypatch):
    graphs, get = [], dask.threaded.get
    monkeypatch.setattr(
        dask.threaded, "get", lambda graph, *rest, **more: graphs.append(graph) or get(graph, *rest, **more)
    )
    with runner_for(Compute(workers=100), Reporter()) as runner:
        records = runner.map(
            Stage("square"), call, [Task(str(number), (pow, number, 2)) for number in range(301)]
        )
    assert [record.summary["value"] for record in records] == [number**2 for number in range(301)]
    assert sum(map(len, graphs)) == 76 and runner.reporter.status.done == 301


def test_a_task_waits_for_what_it_needs_and_for_nothing_else():
    followed, first_is_done = threading.Event(), threading.Event()

    def follow():
        followed.set()
        return first_is_done.is_set()

    tasks = [Task("first", (first_is_done.set,)), Task("slow", (followed.wait, 60))]
    with runner_for(Compute(workers=2), Reporter()) as runner:
        later = Round(Stage("two"), call, [Task("next", (follow,), after=["first"])])
        (_, slow), (following,) = runner.run([Round(Stage("one"), call, tasks), later])
    assert slow.summary["value"] and following.summary["value"]
    assert runner.reporter.status._stages == ("one", "two")


def add_up(workspace, own, *needed):
    return {"value": own + sum(record.summary["value"] for record in needed)}, {}


@pytest.mark.parametrize("on_a_cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_edges_hold_in_a_graph_that_is_submitted_in_parts(monkeypatch, on_a_cluster):
    monkeypatch.setattr(runners, "_SUBMITTED_AT_ONCE", 7)
    numbers = [Task(f"number-{number}", (number,)) for number in range(60)]
    sums = [Task(f"sum-{row}", (0,), needs=[f"number-{row}", f"number-{59 - row}"]) for row in range(60)]
    total = [Task("total", (0,), needs=[task.name for task in sums])]
    with runner_for(Compute(workers=2), Reporter(), embed=on_a_cluster) as runner:
        records = runner.run([Round(Stage("add"), add_up, tasks) for tasks in (numbers, sums, total)])
    assert [record.summary["value"] for record in records[1]] == [59] * 60
    assert records[2][0].summary["value"] == 59 * 60


@pytest.mark.slow
def test_a_small_job_imports_no_scheduler_and_nothing_that_it_does_not_use(tmp_path):
    pytest.importorskip("rasterio")
    script = (
        "import sys, numpy; from distpu._cli.main import main;"
        "numpy.savetxt('a.xyz', numpy.random.default_rng(0).random((1000, 3)));"
        "assert main(['grid', 'a.xyz', '-o', 'a.tif']) == 0;"
        "print({'distributed', 'zarr', 'xarray', 'pandas', 'scipy.ndimage', 'scipy.spatial'} & "
        "set(sys.modules))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert run.stdout.splitlines()[-1] == "set()"


def test_tasks_that_the_job_can_do_without_are_given_up_when_no_worker_is_left(monkeypatch):
    gate = threading.Event()
    with runner_for(Compute(workers=1), Reporter()) as runner:
        runner.map(Stage("square"), call, [Task("first", (pow, 2, 2))])
        monkeypatch.setattr(runner.engine, "poll", lambda futures: (0, []))
        runner.try_quietly(call, [Task("held", (gate.wait, 60))])
        assert runner._pending and runner.reporter.status.stage == "square"
        gate.set()


def test_long_tasks_leave_every_thread_several_bundles():
    assert bundle_size(40_000, 1000, least_bundles=10) == 4
    assert bundle_size(5000, 1000, least_bundles=10) == 1
