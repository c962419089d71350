"""What Windows does differently: open files, paths, consoles and killed processes. Most run anywhere."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np
import pytest
from cluster_kit import (
    GATE_SCRIPT,
    SPACING,
    Process,
    assert_is_reference,
    survey,
    until,
    write_survey,
)

import distpu
from distpu._io import windows
from distpu._io.locations import absolute, last_part, write_atomically
from distpu._io.outputs.export import open_output
from distpu._io.store.workspace import Workspace
from distpu._numerics.simd import compiler

pytest.importorskip("netCDF4")
pytest.importorskip("rasterio")

windows_only = pytest.mark.skipif(sys.platform != "win32", reason="tests what only Windows does")
SUFFIXES = [".nc", ".tif", ".vrt", ".zarr"]
NAME = "Sjö Łódź 海"  # no code page of Windows has all its letters

# The command, with a thread that presses Ctrl-C in its console once a task is held at the gate.
PRESSING_CTRL_C = """
import ctypes, os, pathlib, runpy, signal, sys, threading, time

def press():
    while not any(pathlib.Path(os.environ["DISTPU_TEST_GATE"]).glob("held-*")):
        time.sleep(0.02)
    if sys.platform == "win32":
        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)  # in case the parent ignores Ctrl-C
        ctypes.windll.kernel32.GenerateConsoleCtrlEvent(signal.CTRL_C_EVENT, 0)
    else:
        os.kill(os.getpid(), signal.SIGINT)

threading.Thread(target=press, daemon=True).start()
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""


@pytest.fixture
def long_folder(tmp_path):
    folder = tmp_path.joinpath(*["a long name " * 8 + "ends"] * 3)
    try:
        folder.mkdir(parents=True)
    except OSError:
        pytest.skip("long paths are not enabled in this Windows")
    return folder


def small_grid(out, spacing=50, **options):
    return distpu.grid(survey(200), out, spacing=spacing, **options)


def assert_is_written_and_read(out):
    with small_grid(out) as raster:
        heights = raster.z.values
    assert np.isfinite(heights).any()
    assert distpu.info(out)["complete"]
    with distpu.grid(out, like=out) as again:
        assert again.z.shape == heights.shape
    assert not list(out.parent.glob("*.partial"))


@pytest.mark.slow
def test_a_killed_job_leaves_no_lock_and_resumes(lab, tmp_path):
    source, out = write_survey(tmp_path), tmp_path / f"{NAME}.tif"
    lab.hold("blend")
    client = lab.grid(source, out, "--workers", 1)
    until(lab.holders, client)
    with pytest.raises(distpu.InputError, match=f"Another job is writing .*process {client.pid}"):
        distpu.grid(source, out, spacing=SPACING)
    client.end()
    lab.release()
    assert distpu.info(out)["state"] == "failed"
    job = distpu.submit(source, out, spacing=SPACING)
    assert_is_reference(job.result())
    assert any("Resuming" in note for note in job.status().notes)
    assert not list(tmp_path.glob("*.partial"))


@pytest.mark.slow
def test_ctrl_c_stops_the_command_and_the_job_resumes(lab, tmp_path):
    source, out = write_survey(tmp_path), tmp_path / "dem.zarr"
    lab.hold("blend")
    command = [sys.executable, "-c", PRESSING_CTRL_C, GATE_SCRIPT, "grid", source, "-o", out]
    client = Process(
        [*command, "--spacing", SPACING],
        tmp_path / "client.log",
        env=os.environ | {"DISTPU_TEST_GATE": str(lab.gate)},
        # A console of its own, since Ctrl-C reaches every process in a console.
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )
    lab.processes.append(client)
    assert client.finish(128 + signal.SIGINT).splitlines()[-1].startswith("distpu: stopped.")
    assert distpu.info(out)["state"] == "cancelled"
    lab.release()
    assert_is_reference(distpu.grid(source, out, spacing=SPACING))


@pytest.mark.slow
def test_the_command_prints_a_name_that_the_code_page_lacks(tmp_path):
    source, out = write_survey(tmp_path, count=200), tmp_path / f"{NAME}.nc"
    command = [sys.executable, "-m", "distpu", "grid", source, "-o", out, "--spacing", "50"]
    ended = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp437"})
    assert ended.returncode == 0, ended.stderr
    assert "Sjö" in (ended.stdout + ended.stderr).decode("cp437")
    assert out.exists()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_path_may_have_any_letters(tmp_path, suffix):
    assert_is_written_and_read(tmp_path / NAME / f"{NAME}{suffix}")
    assert [path.name for path in tmp_path.iterdir()] == [NAME]


def test_points_are_read_from_netcdf_whose_path_has_any_letters(tmp_path):
    survey(200).to_xarray().to_netcdf(tmp_path / "points.nc")
    source = (tmp_path / "points.nc").rename(tmp_path / f"{NAME}.nc")
    np.testing.assert_array_equal(distpu.grid(source, spacing=50).z, small_grid(None).z)


def test_netcdf_needs_no_short_names_on_the_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "IS_WINDOWS", True)
    monkeypatch.setattr(windows, "_short_name", lambda path: path)
    assert_is_written_and_read(tmp_path / f"{NAME}.nc")
    with pytest.raises(distpu.InputError, match="Set the variable TEMP"):
        windows.ascii_temporary_folder(tmp_path / NAME)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_output_may_have_a_long_path(long_folder, suffix):
    with small_grid(long_folder / f"dem{suffix}") as raster:
        assert np.isfinite(raster.z.values).any()
    assert not list(long_folder.glob("*.partial"))


def test_an_input_may_have_a_long_path(long_folder):
    source = write_survey(long_folder, count=200)
    try:
        source.resolve()
    except OSError:
        pytest.skip("Wine cannot resolve a path of more than 260 letters")
    np.testing.assert_array_equal(distpu.grid(source, spacing=50).z, small_grid(None).z)


def test_a_path_that_is_too_long_is_refused_before_the_work(tmp_path, monkeypatch):
    def refuse(**_):
        raise FileNotFoundError

    monkeypatch.setattr(windows, "IS_WINDOWS", True)
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    with pytest.raises(distpu.InputError, match="enable long paths"):
        small_grid(tmp_path / "dem.zarr")
    assert not list(tmp_path.iterdir())


def test_a_file_is_named_by_its_url_and_labelled_without_its_folder(tmp_path):
    source = write_survey(tmp_path, count=200)
    assert absolute(source.as_uri()) == str(source)
    assert last_part(str(source)) == last_part("s3://bucket/survey.csv") == "survey.csv"
    np.testing.assert_array_equal(distpu.grid(source.as_uri(), spacing=50).z, small_grid(None).z)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_result_that_is_still_open_is_replaced(tmp_path, suffix):
    earlier = small_grid(out := tmp_path / f"dem{suffix}")
    assert np.isfinite(earlier.z.values).any()
    later = small_grid(out, spacing=25, overwrite=True)
    assert later.z.values.size > earlier.z.size
    assert not list(tmp_path.glob("*.partial"))


@windows_only
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_output_that_another_program_holds_is_named_and_the_work_is_kept(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(windows, "_BUSY_SECONDS", 0.2)
    with small_grid(out := tmp_path / f"dem{suffix}") as raster:
        earlier = raster.z.values
    with (out / ".zattrs" if out.is_dir() else out).open("rb"):
        try:
            small_grid(out, spacing=25, overwrite=True)
        except OSError as error:
            assert f"dem{suffix} is in use" in str(error) and "What was finished is kept" in str(error)
        else:
            assert out.is_dir()
            pytest.skip("Wine moves a folder that holds an open file, which Windows refuses")
    with open_output(out) as raster:
        np.testing.assert_array_equal(raster.z, earlier)
    job = distpu.submit(survey(200), out, spacing=25, overwrite=True)
    assert job.result().z.values.size > earlier.size
    assert any("Resuming" in note for note in job.status().notes)
    assert not list(tmp_path.glob("*.partial"))


def test_a_file_that_is_open_for_a_moment_is_replaced(tmp_path):
    write_atomically(path := tmp_path / "status.json", b"old")
    closing = threading.Timer(0.2, path.open("rb").close)
    closing.start()
    write_atomically(path, b"new")
    closing.join()
    assert path.read_bytes() == b"new"


def test_a_large_record_is_replaced_and_deleted_while_its_arrays_are_alive(tmp_path):
    workspace, values = Workspace(str(tmp_path)), np.arange(500_000.0)
    workspace.keep("record", {}, {"values": values})
    first = workspace.load("record")
    workspace.keep("record", {}, {"values": -values})
    second = workspace.load("record")
    workspace.forget("record")
    assert not list(tmp_path.iterdir())
    np.testing.assert_array_equal(first["values"], -second["values"])


@windows_only
def test_compiled_code_is_kept_with_the_users_local_data(tmp_path, monkeypatch):
    monkeypatch.setattr(compiler.numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path / NAME))
    assert compiler._cache_folder().parent == Path(tmp_path, NAME, "distpu")
