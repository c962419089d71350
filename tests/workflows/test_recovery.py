"""Killed workers, clients and schedulers, and full disks. Each ends in the undisturbed raster."""

import contextlib
import json
import shutil
import signal
import subprocess
from functools import partial

import numpy as np
import psutil
import pytest
from cluster_kit import (
    MOMENTS,
    SPACING,
    assert_is_reference,
    held_job,
    linux_only,
    needs_signals,
    survey,
    until,
    write_survey,
)

import distpu
from distpu._io.outputs.export import open_output

pytestmark = pytest.mark.slow


def finished_records(out):
    """Each finished batch and chunk, with what would change if it were written again."""
    paths = [path for kind in ("fit", "chunk") for path in out.parent.glob(f"{out.name}.partial/*/{kind}-*")]
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in paths}


def has_progress(out, stage):
    described = distpu.info(out)
    return described["stage"] == stage and described["done"] > 0


@pytest.mark.parametrize("name", ["dem.tif", None])
def test_a_worker_killed_in_each_stage(lab, tmp_path, name):
    # With no output, the worker takes the only copy of the data that it was sent with it.
    stages = list(MOMENTS) if name else ["read", "fit", "blend"]
    lab.scheduler()
    worker = lab.worker()
    source, out = (write_survey(tmp_path), tmp_path / name) if name else (survey(), None)
    job = held_job(lab, stages[0], source, out, scheduler=lab.address)
    for stage, following in zip(stages, [*stages[1:], None], strict=True):
        assert until(lab.holders, job) == [worker.pid]
        until(
            lambda stage=stage: job.status().stage == stage, job
        )  # a task may begin before the job hears of it
        worker.end()
        lab.hold(following) if following else lab.release()
        worker = lab.worker()
    assert_is_reference(job.result())
    assert not list(tmp_path.glob("*.partial"))


def test_workers_that_join_midway_share_the_work(lab, tmp_path):
    lab.scheduler()
    lab.hold("blend")
    job = distpu.submit(survey(), tmp_path / "dem.zarr", spacing=SPACING, scheduler=lab.address)
    until(lambda: any("no worker" in note for note in job.status().notes), job)
    first = lab.worker()
    until(lab.holders, job)
    second = lab.worker()
    until(lambda: set(lab.holders()) == {first.pid, second.pid} and job.status().workers == 2, job)
    lab.release()
    assert_is_reference(job.result())


def test_a_client_killed_twice_resumes_and_keeps_what_was_finished(lab, tmp_path):
    source, out, kept = write_survey(tmp_path), tmp_path / "dem.zarr", {}
    for stage, prefix in (("fit", "fit-"), ("blend", "chunk-")):
        lab.hold(stage)
        client = lab.grid(source, out, "--workers", 2)
        until(lab.holders, client)
        until(partial(has_progress, out, stage), client)
        with pytest.raises(distpu.InputError, match=f"Another job is writing .*process {client.pid}"):
            distpu.grid(source, out, spacing=SPACING, overwrite=True)
        client.kill()
        client.wait()
        assert kept.items() <= finished_records(out).items()
        kept = finished_records(out)
        assert any(name.startswith(prefix) for name in kept)
        assert not out.exists()

    described = json.loads(lab.command("info", out, "--json").finish())
    assert (described["complete"], described["state"], described["stage"]) == (False, "failed", "blend")
    assert 0 < described["done"] < described["total"] == 16
    assert described["patches_done"] == described["patches"] > 0

    job = held_job(lab, "write", source, out)
    assert kept.items() < finished_records(out).items()
    lab.release()
    assert_is_reference(job.result())
    assert any("Resuming" in note for note in job.status().notes)
    assert list(tmp_path.glob("dem.*")) == [out]


def test_a_killed_clients_last_task_does_not_disturb_the_next_run(lab, tmp_path):
    source, out = write_survey(tmp_path), tmp_path / "dem.zarr"
    lab.scheduler()
    lab.worker()
    lab.hold("blend")
    client = lab.grid(source, out, "--scheduler", lab.scheduler_file)
    until(lab.holders, client)
    client.kill()
    client.wait()
    job = distpu.submit(source, out, spacing=SPACING, scheduler=lab.address)
    lab.release()
    assert_is_reference(job.result())
    assert list(tmp_path.glob("dem.*")) == [out]


@needs_signals
@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_is_one_message_and_does_not_wait_for_running_tasks(lab, tmp_path, interruption):
    source, out = write_survey(tmp_path), tmp_path / "dem.zarr"
    lab.hold("blend")
    client = lab.grid(source, out)
    until(lab.holders, client)
    client.send_signal(interruption)
    said = client.finish(130)
    assert said.splitlines()[-1].startswith("distpu: stopped.")
    assert said.count("distpu:") == 1
    assert "distributed" not in said
    assert distpu.info(out)["state"] == "cancelled"
    lab.release()
    assert_is_reference(distpu.grid(source, out, spacing=SPACING))


@needs_signals
@pytest.mark.parametrize("fate", ["SIGKILL", "SIGTERM", "SIGSTOP"])
def test_a_lost_scheduler_is_one_message_and_the_job_resumes(lab, tmp_path, fate):
    source, out = write_survey(tmp_path), tmp_path / "dem.zarr"
    scheduler, worker = lab.scheduler(), lab.worker()
    lab.hold("blend")
    client = lab.grid(source, out, "--scheduler", lab.address)
    until(lab.holders, client)
    scheduler.send_signal(signal.Signals[fate])
    if fate == "SIGSTOP":  # it may only be busy, so the job waits; but the user need not
        client.send_signal(signal.SIGINT)
        said = client.finish(130)
    else:
        said = client.finish(1)
        assert "connection to the Dask scheduler was lost" in said
    assert "resume" in said.splitlines()[-1]
    assert "distributed" not in said
    worker.end()
    lab.release()
    assert_is_reference(distpu.grid(source, out, spacing=SPACING))


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", disk]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("may not mount a file system")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def fill_up(disk, leaving=0):
    with contextlib.suppress(OSError), (disk / "ballast").open("ab") as file:
        file.write(bytes(shutil.disk_usage(disk).free - leaving))


@pytest.mark.parametrize(
    ("name", "stage", "left"),
    [("dem.zarr", "read", 0), ("dem.zarr", "fit", 0), ("dem.zarr", "blend", 0)]
    + [(name, "export", 600_000) for name in ("dem.tif", "dem.nc")],
)
def test_a_full_disk_keeps_the_old_result_and_the_job_resumes(lab, small_disk, tmp_path, name, stage, left):
    source, out = write_survey(tmp_path), small_disk / name
    old = distpu.grid(source, out, spacing=50).z.values
    job = held_job(lab, stage, source, out, overwrite=True)
    fill_up(small_disk, left)
    lab.release()
    with pytest.raises(OSError, match=r"disk.* full.*resume"):
        job.result()
    np.testing.assert_array_equal(open_output(out).z, old)
    (small_disk / "ballast").unlink()
    assert_is_reference(distpu.grid(source, out, spacing=SPACING, overwrite=True))
    assert list(small_disk.iterdir()) == [out]


@linux_only
def test_a_limit_on_file_size_counts_as_a_full_disk(lab, tmp_path):
    source, out = write_survey(tmp_path), tmp_path / "dem.zarr"
    old = distpu.grid(source, out, spacing=50).z.values
    lab.hold("blend")
    client = lab.grid(source, out, "--overwrite")
    until(lab.holders, client)
    psutil.Process(client.pid).rlimit(psutil.RLIMIT_FSIZE, (20_000, 20_000))
    lab.release()
    assert "is full" in client.finish(1)
    np.testing.assert_array_equal(open_output(out).z, old)
    assert_is_reference(distpu.grid(source, out, spacing=SPACING, overwrite=True))


def test_a_job_too_large_for_the_disk_is_refused(small_disk, tmp_path):
    with pytest.raises(distpu.InputError, match=r"needs about .* is free"):
        distpu.grid(survey(), small_disk / "dem.zarr", spacing=0.25)
    assert not list(small_disk.iterdir())
    fill_up(small_disk)
    with pytest.raises(distpu.InputError, match="No space left"):
        distpu.grid(survey(), small_disk / "dem.zarr", spacing=SPACING)
    assert list(small_disk.iterdir()) == [small_disk / "ballast"]
