"""Jobs on a cluster of separate processes, and the ways of naming one."""

import asyncio
import logging
import os
import platform
import re
import shutil
import signal
import socket
import sys
import tempfile
from pathlib import Path

import contourpy
import dask
import dask.dataframe as dd
import numpy as np
import pytest
from cluster_kit import (
    PATIENCE,
    SPACING,
    Lab,
    assert_is_reference,
    held_job,
    linux_only,
    listening,
    reference,
    survey,
    until,
    write_survey,
)
from distributed import Client, LocalCluster, Worker
from distributed.comm import CommClosedError

import distpu
from distpu._io.store.workspace import InMemory, Workspace
from distpu._runtime import engines
from distpu._runtime import runner as runners
from distpu._runtime.cluster import Compute
from distpu._runtime.preflight import Needs, check_scheduler, check_worker
from distpu._runtime.progress import Reporter, Stage
from distpu._runtime.runner import runner_for
from distpu._runtime.tasks import BUILD, Task, Work, pack, perform_packed
from distpu._stages.indexing.index import Tile

pytestmark = pytest.mark.slow

# The same path names another folder in each process, as a node's own disk does.
PRIVATE = Path("/proc/self/cwd")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    reference(False), reference(True)
    with Lab(tmp_path_factory.mktemp("cluster")) as lab:
        lab.scheduler()
        workers = lab.worker(), lab.worker()
        with Client(lab.address, set_as_default=False, timeout=PATIENCE) as lab.client:
            until(lambda: len(lab.client.nthreads()) == 2, *workers)
            yield lab


def tasks_run(cluster):
    return sum(cluster.client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.parametrize("name", ["dem.zarr", "dem.tif", "dem.nc"])
def test_separate_processes_give_the_embedded_raster(cluster, tmp_path, name):
    source = write_survey(tmp_path)
    assert_is_reference(distpu.grid(source, tmp_path / name, spacing=SPACING, client=cluster.client))
    assert set(tmp_path.iterdir()) == {source, tmp_path / name}
    assert cluster.client.status == "running"
    until(lambda: not cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))


def test_one_task_a_patch_gives_the_same_raster(cluster, tmp_path):
    before = tasks_run(cluster)
    job = distpu.submit(
        survey(), tmp_path / "dem.zarr", spacing=SPACING, client=cluster.client, patches_per_task=1
    )
    assert_is_reference(job.result())
    assert tasks_run(cluster) - before > job.status().patches > 500


@linux_only
@pytest.mark.parametrize("form", [np.asarray, lambda frame: frame, lambda frame: dd.from_pandas(frame, 3)])
def test_data_in_memory_needs_no_shared_folder(cluster, tmp_path, monkeypatch, form):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "private").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(PRIVATE / "private"))
    assert_is_reference(distpu.grid(form(survey()), spacing=SPACING, client=cluster.client))


def test_a_dask_frame_is_read_by_every_engine(cluster, tmp_path):
    frame = dd.from_pandas(survey(), 3)
    assert distpu.info(frame)["points"] == len(survey())
    assert_is_reference(distpu.grid(frame, spacing=SPACING))
    persisted = cluster.client.persist(frame)
    with cluster.client.as_current():
        assert_is_reference(distpu.grid(persisted, tmp_path / "dem.zarr", spacing=SPACING))


@pytest.mark.parametrize("name", [None, "dem.zarr"])
def test_refined_contours_are_the_same_on_a_cluster(cluster, tmp_path, name):
    traced = contourpy.contour_generator(z=distpu.sample_data()[1].values[:120, :120].astype(float))
    levels = np.arange(0.5, 1200, 60)
    table = np.vstack([np.insert(line, 2, level, axis=1) for level in levels for line in traced.lines(level)])
    options = {"spacing": 1, "dtype": "float64"}
    raster = distpu.grid(table, name and tmp_path / name, client=cluster.client, **options)
    assert '"refined": 1.0' in raster.distpu_report
    np.testing.assert_allclose(raster.z, distpu.grid(table, workers=1, **options).z, atol=1e-3)


def test_fit_on_a_cluster_gives_the_local_surface(cluster, tmp_path):
    table, query = survey().to_numpy(), survey(50, seed=1).to_numpy()[:, :2]
    before = tasks_run(cluster)
    surface = distpu.fit(table[:, :2], table[:, 2], client=cluster.client)
    assert tasks_run(cluster) > before
    np.testing.assert_array_equal(surface(query), distpu.fit(table[:, :2], table[:, 2])(query))
    expected = distpu.grid(surface, spacing=10, dtype="float64").z.values
    for out in (None, tmp_path / "dem.zarr"):
        np.testing.assert_array_equal(
            distpu.grid(surface, out, spacing=10, dtype="float64", client=cluster.client).z, expected
        )


def test_fill_on_a_cluster_gives_the_local_raster(cluster, tmp_path):
    voided = reference(False).z[::4, ::4].copy()
    voided[40:50, 40:55] = np.nan
    expected = distpu.fill(voided).z.values
    assert np.isfinite(expected[40:50, 40:55]).all()
    for out in (None, tmp_path / "filled.tif"):
        np.testing.assert_array_equal(distpu.fill(voided, out, client=cluster.client).z, expected)


@pytest.mark.parametrize(
    "way", ["address", "file", "configured address", "configured file", "current client"]
)
def test_every_way_of_naming_the_scheduler(cluster, way):
    named = {"address": cluster.address, "file": cluster.scheduler_file}
    kind, before = way.split()[-1], tasks_run(cluster)
    if way in named:
        raster = distpu.grid(survey(), spacing=SPACING, scheduler=named[way])
    else:
        with (
            Client(cluster.address)
            if kind == "client"
            else dask.config.set({f"scheduler-{kind}": str(named[kind])})
        ):
            raster = distpu.grid(survey(), spacing=SPACING)
    assert_is_reference(raster)
    assert tasks_run(cluster) > before


@pytest.mark.parametrize("question", ["nthreads", "run_on_scheduler"])
def test_a_dropped_connection_to_a_living_scheduler_is_survived(cluster, monkeypatch, question):
    ask, drops = getattr(cluster.client, question), [CommClosedError("Broken pipe")] * 2

    def unsteady(*arguments):
        if drops:
            raise drops.pop()
        return ask(*arguments)

    monkeypatch.setattr(cluster.client, question, unsteady)
    assert_is_reference(distpu.grid(survey(), spacing=SPACING, client=cluster.client))
    assert not drops


def test_an_unreachable_scheduler_is_one_message(lab, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        said = lab.grid(write_survey(tmp_path), tmp_path / "dem.zarr", "--scheduler", address).finish(2)
    assert f"No Dask scheduler answers at {address}" in said
    assert not list(tmp_path.glob("dem.*"))


def test_bad_ways_of_naming_the_scheduler(cluster, tmp_path):
    (tmp_path / "list.json").write_text("[]")
    for name in ("missing.json", "list.json", "missing"):
        with pytest.raises(distpu.InputError, match="is not a scheduler file"):
            distpu.grid(survey(), scheduler=tmp_path / name)
    for address in ("post://127.0.0.1:1", "127.0.0.1:port"):
        with pytest.raises(distpu.InputError, match="No Dask scheduler answers"):
            distpu.grid(survey(), scheduler=address)
    for value in ("", 8786):
        with pytest.raises(distpu.InputError, match="`scheduler` is"):
            distpu.grid(survey(), scheduler=value)
    closed = Client(cluster.address, set_as_default=False)
    closed.close()
    with pytest.raises(distpu.InputError, match="client is closed"):
        distpu.grid(survey(), client=closed)


@linux_only
def test_paths_that_workers_cannot_reach_are_refused_before_any_work(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source, before = write_survey(tmp_path), tasks_run(cluster)
    with pytest.raises(distpu.InputError, match=r"worker at tcp.* cannot reach \S+survey.csv"):
        distpu.grid(PRIVATE / source.name, tmp_path / "dem.zarr", client=cluster.client)
    with pytest.raises(distpu.InputError, match=r"worker at tcp.* cannot reach \S+dem.zarr.partial"):
        distpu.grid(source, PRIVATE / "dem.zarr", client=cluster.client)
    write_survey(cluster.folder, count=100)
    with pytest.raises(distpu.InputError, match="sees a different file"):
        distpu.grid(PRIVATE / source.name, client=cluster.client)
    assert tasks_run(cluster) == before
    assert list(tmp_path.iterdir()) == [source]


def test_bad_input_found_by_a_worker_is_an_input_error(cluster, tmp_path):
    source = write_survey(tmp_path, count=50_000)
    with source.open("a") as file:
        file.write("1,2,deep\n3,4,5\n")
    with pytest.raises(distpu.InputError, match="deep"):
        distpu.grid(source, tmp_path / "dem.zarr", client=cluster.client)
    assert list(tmp_path.iterdir()) == [source]


def another_install(folder, kind):
    """The environment of a process whose distpu is missing, or differs in one line."""
    package = folder / "install" / "distpu"
    if kind == "missing":
        package.mkdir(parents=True)
        (package / "__init__.py").write_text("raise ModuleNotFoundError(\"No module named 'distpu'\")")
    else:
        shutil.copytree(Path(distpu.__file__).parent, package)
        with (package / "_stages" / "fit.py").open("a") as file:
            file.write("# changed\n")
    return {"PYTHONPATH": str(package.parent)}


@pytest.mark.parametrize(("kind", "said"), [("missing", "no usable distpu"), ("different", r"distpu \d")])
def test_a_worker_with_another_distpu_is_refused(lab, tmp_path, kind, said):
    out = tmp_path / "dem.zarr"
    lab.scheduler()
    lab.worker()
    job = held_job(lab, "plan", survey(), out, scheduler=lab.address)
    stranger = lab.worker(gated=False, env=another_install(tmp_path, kind))
    for attempt in (job.result, lambda: distpu.grid(survey(), out, spacing=SPACING, scheduler=lab.address)):
        with pytest.raises(distpu.InputError, match=f"worker .*has {said}"):
            attempt()
    assert list(tmp_path.glob("dem.zarr.partial/*/read-0"))
    stranger.end()
    lab.release()
    assert_is_reference(distpu.grid(survey(), out, spacing=SPACING))


def test_a_scheduler_without_distpu_is_refused(lab, tmp_path):
    lab.scheduler(env=another_install(tmp_path, "missing"))
    with pytest.raises(distpu.InputError, match="the scheduler has no usable distpu"):
        distpu.grid(survey(), scheduler=lab.address)


def test_a_script_needs_no_main_guard_and_hears_nothing_from_dask(lab, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(f"import distpu\ndistpu.grid('survey.csv', 'dem.zarr', spacing={SPACING})\n")
    write_survey(tmp_path)
    assert lab.start(sys.executable, "-W", "default", script).finish() == ""
    assert_is_reference(tmp_path / "dem.zarr")


def test_the_embedded_cluster_stays_on_loopback_and_leaves_nothing_behind(lab, tmp_path, monkeypatch):
    monkeypatch.setattr("distpu._runtime.cluster.in_notebook", lambda: True)
    before, level = listening(os.getpid()), logging.getLogger("distributed").level
    settings = dask.config.get("distributed.scheduler.http.routes")
    first = held_job(lab, "fit", survey(), tmp_path / "dem.zarr")
    second = held_job(lab, "fit", survey(), None)
    assert {address.ip for address in listening(os.getpid()) - before} <= {"127.0.0.1"}
    assert Compute().resolved() == Compute()
    lab.release()
    assert_is_reference(first.result())
    assert_is_reference(second.result())
    assert listening(os.getpid()) <= before
    assert logging.getLogger("distributed").level == level
    assert dask.config.get("distributed.scheduler.http.routes") == settings


def square(workspace, number):
    return {"square": number**2}, {}


def test_the_scheduler_knows_of_few_tasks_at_once_and_their_order_is_kept(monkeypatch):
    monkeypatch.setattr(engines, "_IN_FLIGHT", 64)
    monkeypatch.setattr(runners, "_SUBMITTED_AT_ONCE", 16)
    with runner_for(Compute(workers=2), Reporter(), embed=True) as runner:
        start, known = runner.engine.start, []
        runner.engine.start = lambda nodes: known.append(len(runner._pending) + len(nodes)) or start(nodes)
        records = runner.map(
            Stage("square"), square, [Task(f"square-{number}", (number,)) for number in range(500)]
        )
    assert [record.summary["square"] for record in records] == [number**2 for number in range(500)]
    assert max(known) <= 64


def sources_of(workspace, tile):
    return {"sources": tile.sources}, {}


def test_large_arguments_travel_beside_a_task_however_deep_they_lie():
    held = InMemory({"points": np.zeros(100_000)})
    packed, payload = pack(Work(Workspace(None), sources_of, [Task("deep", (Tile(0, 0, [held]),))], {}))
    assert len(packed) < 1000
    assert perform_packed(BUILD, packed, [], *payload)["deep"].summary == {"sources": [held]}


QUICKLY = {f"DASK_DISTPU__TIMEOUTS__{name}": "3s" for name in ("SCHEDULER", "WORKER", "PAUSED", "NO_WORKER")}


def test_a_frozen_worker_is_left_out(lab, tmp_path):
    lab.scheduler()
    frozen, _ = lab.worker(), lab.worker()
    with Client(lab.address, set_as_default=False) as client:
        client.wait_for_workers(2)
    frozen.send_signal(signal.SIGSTOP)
    said = lab.grid(
        write_survey(tmp_path), tmp_path / "dem.zarr", "--scheduler", lab.address, env=QUICKLY
    ).finish()
    assert "does not answer, so the job goes on without it" in said
    assert_is_reference(tmp_path / "dem.zarr")


@pytest.mark.parametrize("midway", [False, True])
def test_a_frozen_scheduler_is_named(lab, tmp_path, midway):
    scheduler, _ = lab.scheduler(), lab.worker()
    lab.hold("fit")
    if not midway:
        scheduler.send_signal(signal.SIGSTOP)
    client = lab.grid(write_survey(tmp_path), tmp_path / "dem.zarr", "--scheduler", lab.address, env=QUICKLY)
    if midway:
        until(lab.holders, client)
        scheduler.send_signal(signal.SIGSTOP)
    assert re.search(f"scheduler at {lab.address} .*(not answer).*resume", client.finish(1))


@pytest.mark.parametrize("has_worker", [False, True])
def test_a_wait_for_an_able_worker_ends(lab, tmp_path, has_worker):
    lab.scheduler()
    if has_worker:
        lab.worker(env={"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "0.0001"})
        with Client(lab.address, set_as_default=False) as client:
            until(
                lambda: [each["status"] for each in client.scheduler_info()["workers"].values()] == ["paused"]
            )
    said = lab.grid(
        write_survey(tmp_path), tmp_path / "dem.zarr", "--scheduler", lab.address, env=QUICKLY
    ).finish(1)
    assert ("is paused: it is near its memory limit" if has_worker else "has had no worker for 3 s") in said


def test_another_python_is_refused_before_any_code_is_sent():
    class Elsewhere:
        def run_on_scheduler(self, function):
            assert function is platform.python_version
            return "2.7.18"

        def run(self, function, workers, on_error):
            return {workers[0]: self.run_on_scheduler(function)}

    with pytest.raises(distpu.InputError, match=r"the scheduler has Python 2\.7\.18"):
        check_scheduler(Elsewhere())
    with pytest.raises(distpu.InputError, match=r"the worker at there has Python 2\.7\.18"):
        check_worker(Elsewhere(), "there", Needs())


def test_an_adaptive_cluster_whose_workers_start_slowly_finishes_the_job():
    class SlowWorker(Worker):
        async def start_unsafe(self):
            await asyncio.sleep(1.5)
            return await super().start_unsafe()

    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, worker_class=SlowWorker, **loopback
    ) as adaptive:
        adaptive.adapt(minimum=0, maximum=2, interval="20ms", wait_count=1)
        assert_is_reference(distpu.grid(survey(), spacing=SPACING, client=adaptive))
