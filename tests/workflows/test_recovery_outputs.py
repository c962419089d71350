"""What may be resumed and what may be replaced."""

import errno
import json
import os
import shutil
from concurrent.futures import CancelledError
from pathlib import Path

import numpy as np
import pytest
from cluster_kit import (
    SPACING,
    assert_is_reference,
    cancelled_job,
    held_job,
    reference,
    survey,
    until,
    write_survey,
)

import distpu
from distpu._io.outputs.export import open_output
from distpu._io.store.destination import Destination
from distpu._io.store.lock import Lock
from distpu._io.store.workspace import Workspace
from distpu._stages.writing import clear

pytestmark = pytest.mark.slow


class Crash(BaseException):
    """Nothing handles it, as nothing handles a kill."""


@pytest.fixture
def source(tmp_path):
    return write_survey(tmp_path)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "dem.zarr"


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def working_file(out, name):
    return min(out.parent.glob(f"{out.name}.partial/*/{name}"))


def test_a_job_reports_waits_cancels_and_resumes(lab, source, out):
    job = held_job(lab, "fit", source, out)
    assert (job.status().state, job.status().stage) == ("running", "fit")
    with pytest.raises(TimeoutError):
        job.result(timeout=0.01)
    with pytest.raises(distpu.InputError, match="Another job is writing"):
        distpu.submit(source, out, spacing=SPACING)
    job.cancel()
    assert job.status().state == distpu.info(out)["state"] == "cancelled"
    with pytest.raises(CancelledError):
        job.result()
    lab.release()
    job = distpu.submit(source, out, spacing=SPACING, patches_per_task=100)
    assert_is_reference(job.result())
    job.cancel()
    assert job.status().state == "done"
    assert_is_reference(job.result())


def test_a_job_is_cancelled_through_its_output(lab, source, out):
    job = held_job(lab, "fit", source, out)
    distpu.attach(out).cancel()
    until(lambda: job.status().state == "cancelled")
    lab.release()
    assert_is_reference(distpu.grid(source, out, spacing=SPACING))


@pytest.mark.parametrize("change", ["input", "spacing", "method"])
def test_a_changed_job_is_never_mixed_with_an_unfinished_one(lab, tmp_path, out, change):
    earlier = {"spacing": {"spacing": 2.4}, "method": {"method": "pu"}}.get(change, {})
    source = write_survey(tmp_path, seed=int(change == "input"))
    cancelled_job(lab, "blend", source, out, **earlier)
    if change == "input":
        write_survey(tmp_path)
    with pytest.raises(distpu.InputError, match=f"differs from this one: (the )?{change} (was|has changed)"):
        distpu.grid(source, out, spacing=SPACING)
    assert working_file(out, "chunk-*")
    assert_is_reference(distpu.grid(source, out, spacing=SPACING, overwrite=True))


def test_an_input_that_changes_while_it_is_read_is_refused(lab, tmp_path, out):
    job = held_job(lab, "read", write_survey(tmp_path, count=900), out)
    source = write_survey(tmp_path)
    lab.release()
    with pytest.raises(distpu.InputError, match="changed while it was being read"):
        job.result()
    assert_is_reference(distpu.grid(source, out, spacing=SPACING))


def test_what_a_power_cut_lost_is_made_again(lab, source, out):
    cancelled_job(lab, "blend", source, out)
    records = sorted(out.parent.glob("*.partial/*/chunk-*"))
    first, second = (record.name.removeprefix("chunk-").replace("-", ".") for record in records[:2])
    working_file(out, f"result.zarr/z/{first}").unlink()
    working_file(out, f"result.zarr/z_std/{second}").write_bytes(b"")
    records[2].write_bytes(b"")
    os.truncate(working_file(out, "fit-*"), 1000)
    assert_is_reference(distpu.grid(source, out, spacing=SPACING))


def test_a_working_file_that_cannot_be_made_again_is_named(lab, source, out):
    cancelled_job(lab, "read", source, out)
    until(lambda: list(out.parent.glob("*.partial/*/read-0")))
    working_file(out, "read-0-0-block").write_bytes(b"")
    with pytest.raises(OSError, match=r"read-0-0-block.* Delete \S+dem.zarr.partial to start afresh"):
        distpu.grid(source, out, spacing=SPACING)


def test_a_lost_result_is_not_taken_for_one_that_was_moved(lab, source, tmp_path):
    out = tmp_path / "dem.tif"
    distpu.grid(source, out, spacing=50)
    cancelled_job(lab, "write", source, out, overwrite=True)
    until(lambda: list(tmp_path.glob("*.partial/*/written")))
    working_file(out, "result.geotiff").unlink()
    for _ in range(2):
        with pytest.raises(OSError, match="start afresh"):
            distpu.grid(source, out, spacing=SPACING, overwrite=True)


def crash_in(monkeypatch, owner, method, when, *arguments, **options):
    original = getattr(owner, method)

    def crashing(*given):
        if when(*given):
            raise Crash
        return original(*given)

    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(owner, method, crashing)
        distpu.grid(*arguments, spacing=SPACING, **options)


def test_a_crash_between_the_two_moves_does_not_cost_the_old_result(source, out, monkeypatch):
    old = distpu.grid(source, out, spacing=50).z.values
    crash_in(monkeypatch, Path, "replace", lambda _, target: Path(target) == out, source, out, overwrite=True)
    with pytest.raises(distpu.InputError, match="no usable point"):
        distpu.grid(np.full((9, 3), np.nan), out, overwrite=True)
    np.testing.assert_array_equal(open_output(out).z, old)


@pytest.mark.parametrize("since", ["nothing", "deleted", "replaced"])
def test_a_crash_after_the_move_is_cleared_up(source, out, monkeypatch, since):
    crash_in(monkeypatch, Destination, "set_records_aside", bool, source, out)
    assert_is_reference(out)
    if since != "nothing":
        shutil.rmtree(out)
    if since == "replaced":
        out.mkdir()
        (out / "thesis.txt").write_text("mine")
        with pytest.raises(distpu.InputError, match="is not a raster"):
            distpu.grid(source, out, spacing=SPACING, overwrite=True)
        assert (out / "thesis.txt").read_text() == "mine"
    else:
        assert_is_reference(distpu.grid(source, out, spacing=SPACING))
        assert set(out.parent.iterdir()) == {source, out}


@pytest.mark.parametrize("workers_can_delete", [True, False])
def test_the_workers_delete_the_records_and_the_driver_whatever_they_leave(
    source, out, monkeypatch, workers_can_delete
):
    delete_files, seen = clear.delete_files, []

    def watched(workspace, folder, names):
        seen.append((folder, out.exists()))
        if not workers_can_delete:
            raise ConnectionError("The worker has gone.")
        return delete_files(workspace, folder, names)

    monkeypatch.setattr(clear, "FILES_PER_TASK", 4)
    monkeypatch.setattr(clear, "delete_files", watched)
    left, discard = [], Destination.discard
    monkeypatch.setattr(
        Destination, "discard", lambda self: left.extend(Path(self.folder).glob("*/fit-*")) or discard(self)
    )
    assert_is_reference(distpu.grid(source, out, spacing=SPACING, workers=2))
    assert seen and all(folder.endswith(".old") and is_published for folder, is_published in seen)
    assert bool(left) != workers_can_delete
    assert set(out.parent.iterdir()) == {source, out}


def test_a_half_deleted_job_is_not_resumed(lab, source, out):
    cancelled_job(lab, "blend", source, out)
    (out.parent / "dem.zarr.partial" / "job.json").unlink()
    working_file(out, "read-0-0-block").unlink()
    working_file(out, "first-sorted-0").unlink()
    assert_is_reference(distpu.grid(source, out, spacing=SPACING))


def test_a_job_that_lost_its_lock_leaves_the_folder_to_the_new_holder(lab, source, out):
    job = held_job(lab, "write", source, out)
    (path := out.parent / "dem.zarr.partial" / "lock").unlink()
    successor = Lock(str(path), str(out))
    lab.release()
    with pytest.raises(distpu.InputError, match="no longer holds"):
        job.result()
    assert successor.is_ours()
    assert not out.exists()
    successor.release()
    assert_is_reference(distpu.grid(source, out, spacing=SPACING))


def test_a_disk_without_locks_still_admits_one_job(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    fcntl = pytest.importorskip("fcntl", reason="Windows has no flock, and always takes a lease")
    monkeypatch.setattr(fcntl, "flock", refuse)
    first = Lock(path := str(tmp_path / "lock"), "dem.zarr")
    with pytest.raises(distpu.InputError, match="Another job"):
        Lock(path, "dem.zarr")
    first.release()
    Lock(path, "dem.zarr").release()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "foreign"),
    [
        ("dem.zarr", "dem.zarr/thesis.txt"),
        ("dem.zarr", "dem.zarr"),
        ("dem.tif", "dem.tif"),
        ("dem.nc", "dem.nc"),
        ("dem.tif", "dem.tif/thesis.txt"),
        ("dem.tif", "dem.tif.partial"),
        ("dem.tif", "dem.tif.partial/download.partial"),
        ("dem.tif", "dem.tif.partial/job.json"),
    ],
)
def test_overwrite_never_replaces_what_is_not_a_raster(source, tmp_path, name, foreign):
    (tmp_path / foreign).parent.mkdir(exist_ok=True)
    (tmp_path / foreign).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(distpu.InputError, match=r"not a raster|something else"):
        distpu.grid(source, tmp_path / name, overwrite=True)
    assert contents(tmp_path) == before


def test_overwrite_never_replaces_an_input(source, tmp_path, out):
    distpu.grid(source, raster := tmp_path / "dem.tif", spacing=50)
    distpu.grid(source, out, spacing=50)
    shutil.copy(source, out)
    (tmp_path / "link.tif").symlink_to(raster)
    before = contents(tmp_path)
    for attempt in (
        lambda: distpu.grid(raster, raster, overwrite=True),
        lambda: distpu.fill(tmp_path / "link.tif", raster, overwrite=True),
        lambda: distpu.grid(out / source.name, out, overwrite=True),
        lambda: distpu.grid(source, raster, like=raster, overwrite=True),
    ):
        with pytest.raises(distpu.InputError, match="would overwrite the input"):
            attempt()
    with pytest.raises(distpu.InputError, match="is not a raster"):
        distpu.grid(source, out, overwrite=True)
    with pytest.raises(distpu.InputError, match="Add overwrite=True"):
        distpu.grid(source, raster)
    assert contents(tmp_path) == before


def test_overwriting_a_link_leaves_what_it_pointed_to(source, tmp_path, out):
    old = distpu.grid(source, tmp_path / "old.zarr", spacing=50).z.values
    out.symlink_to(tmp_path / "old.zarr")
    assert_is_reference(distpu.grid(source, out, spacing=SPACING, overwrite=True))
    np.testing.assert_array_equal(open_output(tmp_path / "old.zarr").z, old)
    assert not list(tmp_path.glob("*.partial"))


def test_the_output_records_what_made_it(source, out):
    distpu.grid(source, out, spacing=50, method="pu")
    described = distpu.info(out)
    assert (described["inputs"], described["version"]) == ([str(source)], distpu.__version__)
    assert described["settings"]["spacing"].startswith("50")
    assert described["settings"]["method"] == "pu"


def test_a_dry_run_estimates_and_writes_nothing(lab, source, out):
    said = lab.grid(source, out, "--dry-run").finish()
    assert "400 x 400" in said
    assert all(word in said for word in ("points", "patches", "tasks", "memory", "disk", "time"))
    estimate = distpu.grid(source, out, spacing=SPACING, dry_run=True).attrs
    assert estimate["points"] == len(survey())
    assert estimate["patches"] == pytest.approx(
        json.loads(reference(False).distpu_report)["patches"], rel=0.5
    )
    assert not list(out.parent.glob("dem.*"))


@pytest.mark.parametrize("rows", [0, 7, 5000, 400_000])
def test_any_rows_of_a_record_come_back(tmp_path, rows):
    arrays = {"points": np.arange(2.0 * rows).reshape(rows, 2), "rank": np.arange(rows).astype("u1")}
    workspace = Workspace(str(tmp_path))
    workspace.keep("record", {"rows": rows}, arrays)
    assert workspace.recall("record").summary == {"rows": rows}
    for part in (slice(None), slice(2, 5), slice(rows // 2, None)):
        for name, found in workspace.load("record", part).items():
            np.testing.assert_array_equal(found, arrays[name][part], strict=True)
            assert found.flags.writeable


def test_a_task_may_load_more_records_than_it_may_open_files(tmp_path):
    resource = pytest.importorskip("resource", reason="Windows has no limits to set on a process")
    workspace, limits = Workspace(str(tmp_path)), resource.getrlimit(resource.RLIMIT_NOFILE)
    workspace.keep("record", {}, {"values": np.arange(10)})
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, limits[1]))
    try:
        loaded = [workspace.load("record") for _ in range(1500)]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert sum(arrays["values"].sum() for arrays in loaded) == 45 * 1500
