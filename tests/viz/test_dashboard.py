"""What the dashboard is sent, without a browser."""

import json
import sys
import threading
import time
import weakref
from concurrent.futures import CancelledError

import numpy as np
import pytest
import shapely
import xarray as xr

import distpu
from distpu._api.fill import submit_fill
from distpu._io.outputs.patch_table import read_patch_table
from distpu._runtime.progress import Status
from distpu._stages.reading.read import TABLES_IN_MEMORY
from distpu._viz import dashboard
from distpu._viz.dashboard import map_state as map_state
from distpu._viz.dashboard import points_read
from distpu._workflows import prepare

pytest.importorskip("anywidget")
from distpu._viz.dashboard import feed
from distpu._viz.dashboard.feed import pack

pytestmark = pytest.mark.slow

POINTS = np.random.default_rng(0).uniform((0, 0, 0), (600, 400, 0), (2000, 3))
POINTS[:, 2] = np.sin(POINTS[:, 0] / 90) * np.cos(POINTS[:, 1] / 50)
GRID = {"spacing": 2, "bounds": (0, 0, 600, 400)}


@pytest.fixture(autouse=True)
def as_in_a_notebook(monkeypatch):
    monkeypatch.setattr("distpu._api.job.in_notebook", lambda: True)


def shown(job):
    """The job's widget, once it has had its last update."""
    assert "application/vnd.jupyter.widget-view+json" in job._repr_mimebundle_()
    for thread in threading.enumerate():
        if thread.name == "distpu dashboard":
            thread.join()
    return job._dashboard


def joined(widget, name, dtype):
    parts = (getattr(widget, f"{name}{number}") for number in range(widget.geometry[f"{name}s"]))
    return np.frombuffer(b"".join(parts), dtype)


def cells_of(widget):
    return np.frombuffer(widget.cells, "<f4").reshape(-1, 3)


def check_full_map(widget, raster, points=POINTS):
    assert (widget.status["state"], widget.status["fault"]) == ("done", "")
    codes = joined(widget, "page", "<u2").reshape(-1, 8)
    assert len(codes) == len(cells_of(widget)) > 100
    assert (codes[:, -1] > 0).all()
    np.testing.assert_array_equal(joined(widget, "strip", "<f4"), raster.z.values.astype("f4").ravel())
    west, _, _, north = widget.geometry["bounds"]
    drawn = np.frombuffer(widget.points, "<f4").reshape(-1, 2) * (1, -1) + (west, north)
    np.testing.assert_allclose(np.sort(drawn, axis=0), np.sort(points[:, :2], axis=0), atol=1e-3)


@pytest.mark.parametrize("name", [None, "dem.nc"])
def test_a_job_that_ended_before_it_was_shown_has_a_full_map(name, tmp_path):
    job = distpu.submit(POINTS, name and tmp_path / name, **GRID)
    raster = job.result()
    check_full_map(shown(job), raster)


def test_a_job_in_memory_on_the_users_cluster_has_a_full_map():
    from distributed import Client

    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, protocol="tcp", n_workers=1, host="127.0.0.1", **loopback) as client:
        job = distpu.submit(POINTS, client=client, **GRID)
        check_full_map(shown(job), job.result())
    assert job._watch.reporter.cache == {}


def test_a_fitted_surface_has_a_full_map():
    job = distpu.submit(distpu.fit(POINTS[:, :2], POINTS[:, 2]), **GRID)
    check_full_map(shown(job), job.result())


def test_attaching_to_a_finished_job_gives_the_same_patches(tmp_path):
    live = shown(distpu.submit(POINTS, tmp_path / "dem.zarr", **GRID))
    later, table = shown(distpu.attach(tmp_path / "dem.zarr")), read_patch_table(str(tmp_path / "dem.zarr"))
    assert later.status["title"] == "dem.zarr"
    codes = joined(later, "page", "<u2").reshape(-1, 8)
    np.testing.assert_array_equal(codes, joined(live, "page", "<u2").reshape(-1, 8))
    errors = np.where(codes[:, 4] == 65535, np.nan, 2 ** (codes[:, 4] / 512 - 64))
    np.testing.assert_allclose(errors, table["loocv_error"], rtol=1e-3)
    np.testing.assert_allclose(cells_of(live)[:, :2] * (1, -1) + (0, 400), table["centre"], atol=1e-3)
    assert np.isclose(cells_of(later), cells_of(live), rtol=0.02).all(axis=1).mean() > 0.95


def test_patches_lie_on_a_map_that_crosses_the_antimeridian():
    points = POINTS * (1 / 300, 1 / 400, 1) + (179, 60, 0)
    points[:, 0] = (points[:, 0] + 180) % 360 - 180
    widget = shown(distpu.submit(points, crs="EPSG:4326", spacing=0.02))
    assert widget.geometry["aspect"] == pytest.approx(1 / np.cos(np.radians(60.5)), rel=0.01)
    quartiles = np.quantile(cells_of(widget)[:, :2], [0.25, 0.75], axis=0)
    np.testing.assert_allclose(quartiles, [[0.5, 0.25], [1.5, 0.75]], atol=0.2)


def test_of_a_huge_job_every_nth_patch_point_and_cell_is_kept(tmp_path, monkeypatch):
    for name, most in (("MOST_PATCHES", 200), ("MOST_POINTS", 700), ("MOST_CELLS", 70)):
        monkeypatch.setattr(map_state, name, most)
    job = distpu.submit(POINTS, tmp_path / "dem.zarr", patches_per_task=37, **GRID)
    widget, table = shown(job), read_patch_table(str(tmp_path / "dem.zarr"))
    step = widget.geometry["patch_step"]
    assert step > 1
    np.testing.assert_array_equal(joined(widget, "page", "<u2")[6::8], table["point_count"][::step])
    np.testing.assert_allclose(cells_of(widget)[:, 0], table["centre"][::step, 0], atol=1e-3)
    assert widget.geometry["point_step"] == 3
    thinned = job.result().z.values[::3, ::5].astype("f4")
    np.testing.assert_array_equal(joined(widget, "strip", "<f4"), thinned.ravel())


def test_filling_ends_with_the_whole_raster():
    axis = np.arange(60.0)
    raster = xr.DataArray(np.add.outer(axis, np.sin(axis / 5)), coords={"y": -axis, "x": axis})
    raster[20:26, 30:36] = np.nan
    job = submit_fill(raster)
    heights = joined(shown(job), "strip", "<f4")
    np.testing.assert_array_equal(heights, job.result().z.values.astype("f4").ravel())


def test_a_fault_in_the_dashboard_is_shown_and_spares_the_job(monkeypatch):
    monkeypatch.setattr(map_state.MapState, "refresh", lambda *_: 1 / 0)
    job = distpu.submit(POINTS, **GRID)
    assert "division by zero" in shown(job).status["fault"]
    assert job.result().z.shape == (200, 300)


def test_without_anywidget_a_job_is_text_that_names_the_install_command(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "anywidget", None)
    job = distpu.submit(POINTS, **GRID)
    job.result()
    ((kind, text),) = job._repr_mimebundle_().items()
    assert kind == "text/plain"
    assert text.startswith("<distpu.Job: done>")
    assert 'pip install ".[jupyter]"' in text
    dashboard.show(job)
    assert "pip install" in capsys.readouterr().out


def test_packing_tells_a_waiting_patch_from_one_with_a_zero_or_unknown_number():
    numbers = np.array([[np.nan] * 8, [1, 2, 0.5, np.nan, 0, -90, 36, 0]], np.float32)
    codes = np.frombuffer(pack(numbers), "<u2").reshape(2, 8)
    assert codes.tolist() == [[0] * 8, [32768, 33280, 32256, 65535, 0, 9000, 36, 1]]


@pytest.fixture
def after_reading(monkeypatch):
    """An event that holds a job, once it has read its points, until it is set."""
    go_on, drop_strays = threading.Event(), prepare.drop_strays

    def wait_and_drop(runner, *arguments):
        while not go_on.wait(0.05):
            runner.reporter.checkpoint()
        return drop_strays(runner, *arguments)

    monkeypatch.setattr(prepare, "drop_strays", wait_and_drop)
    yield go_on
    go_on.set()


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def early_points(job, count=2000):
    """The points on the job's map, once it has seen `count` of them read."""
    job._repr_mimebundle_()
    widget = job._dashboard
    wait_until(lambda: widget.geometry.get("points_read") == count)
    assert not widget.cells
    west, _, _, north = widget.geometry["bounds"]
    return np.frombuffer(widget.points, "<f4").reshape(-1, 2) * (1, -1) + (west, north)


@pytest.mark.parametrize("name", [None, "dem.zarr"])
def test_the_points_are_shown_before_the_patches_are_planned(name, after_reading, tmp_path):
    files = [tmp_path / "west.xyz", tmp_path / "east.xyz"]
    for file, half in zip(files, np.split(POINTS, 2), strict=True):
        np.savetxt(file, half)
    jobs = [distpu.submit(files, name and tmp_path / name, **GRID)]
    if name:
        jobs.append(distpu.attach(tmp_path / name))
    for job in jobs:
        np.testing.assert_allclose(np.sort(early_points(job), 0), np.sort(POINTS[:, :2], 0), atol=1e-3)
    after_reading.set()
    check_full_map(shown(jobs[0]), jobs[0].result())
    for job in jobs:
        assert shown(job).geometry["bounds"] == GRID["bounds"]


def test_a_job_without_a_folder_shows_its_points_and_does_not_hold_them_for_the_map(after_reading):
    from distributed import Client

    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, protocol="tcp", n_workers=1, host="127.0.0.1", **loopback) as client:
        job = distpu.submit(POINTS, client=client, **GRID)
        np.testing.assert_allclose(early_points(job), POINTS[:, :2], atol=1e-3)
        ((_, table),) = job._watch.reporter.cache[TABLES_IN_MEMORY]
        assert isinstance(table, weakref.ref)
        job.cancel()


def test_the_first_map_is_thinned_and_neither_a_stray_nor_180_degrees_widens_it(after_reading, monkeypatch):
    monkeypatch.setattr(points_read, "MOST_SAMPLED", 600)
    points = POINTS * (1 / 300, 1 / 400, 1) + (179, 60, 0)
    points[:, 0] = (points[:, 0] + 180) % 360 - 180
    points[0, 1] = -30
    job = distpu.submit(points, crs="EPSG:4326", spacing=0.02)
    assert len(early_points(job)) == 500
    assert job._dashboard.geometry["bounds"] == pytest.approx([179, 60, 181, 61], abs=0.1)
    job.cancel()


def test_the_points_of_a_job_that_nobody_watches_are_not_sampled(monkeypatch):
    looks = []
    monkeypatch.setattr(points_read.PointsRead, "refresh", lambda *arguments: looks.append(arguments))
    distpu.submit(POINTS, **GRID).result()
    assert looks == []


@pytest.mark.parametrize(("name", "work"), [(None, "nothing is kept"), ("dem.zarr", "the same call resumes")])
def test_after_a_cancel_every_line_says_that_the_job_has_stopped(name, work, after_reading, tmp_path):
    job = distpu.submit(POINTS, name and tmp_path / name, **GRID)
    job.cancel()
    with pytest.raises(CancelledError, match=f"has stopped.*{work}") as raised:
        job.result()
    assert shown(job).status["remark"] == str(raised.value)
    assert str(raised.value) in job._dashboard.still._bundle["text/plain"]


def test_an_interrupt_of_grid_says_that_the_job_has_stopped(after_reading, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(distpu.Job, "_pass_on_warnings", interrupt)
    with pytest.raises(KeyboardInterrupt, match="has stopped"):
        distpu.grid(POINTS, **GRID)
    job = distpu.submit(POINTS, **GRID)
    with pytest.raises(KeyboardInterrupt, match="Otherwise it goes on"):
        job.result()
    assert job.status().state == "running"
    job.cancel()


def test_a_finished_lake_leads_with_its_figures_and_warnings_also_when_saved(tmp_path, monkeypatch):
    pictures, draw_preview = [], feed.draw_preview

    def draw_and_keep(*arguments):
        pictures.append(draw_preview(*arguments))
        return pictures[-1]

    monkeypatch.setattr(feed, "draw_preview", draw_and_keep)
    x, y, _ = POINTS.T
    depths = 10 * (1 - ((x - 300) ** 2 + (y - 200) ** 2) / 150**2)
    bowl = {"x": x, "y": y, "Depth (m)": depths.clip(min=0)}
    out, shore = tmp_path / "a&b $^_$.zarr", shapely.Point(300, 200).buffer(150, 64)
    widget = shown(distpu.submit(bowl, out, z="Depth (m)", shore=shore, spacing=2))
    values = {finding["label"]: finding["value"] for finding in widget.summary}
    assert list(values) == ["Range of depth", "Expected RMSE", "Volume within the shore"]
    volume = float(values["Volume within the shore"].split()[0].replace(",", ""))
    assert volume == pytest.approx(np.pi * 150**2 * 5, rel=0.01)
    written = "\n".join(text.get_text() for text in pictures[0].texts)
    page = widget.still._bundle["text/html"]
    for text in (*values.values(), "Warning: Not used"):
        assert text in written
        assert text in page
    assert out.name in written
    assert "a&amp;b" in page
    assert "<img" in page

    later = shown(distpu.attach(out))
    assert later.summary == widget.summary
    assert later.status["warnings"] == widget.status["warnings"] and not later.status["remark"]
    assert widget.status["remark"] == ""


def test_the_status_of_another_release_is_read():
    text = json.dumps({"state": "running", "warnings": ["look"], "added_later": [1]}).encode()
    assert Status._from_json(text) == Status(warnings=("look",))


def test_the_scale_is_the_rasters_own_range_and_the_uncertainty_follows():
    job = distpu.submit(POINTS, z_max=0.5, **GRID)
    raster, widget = job.result(), shown(job)
    assert widget.colouring["range"] == pytest.approx([float(raster.z.min()), float(raster.z.max())])
    np.testing.assert_array_equal(np.frombuffer(widget.deviations, "<f4"), raster.z_std.values.ravel())
    assert widget.colouring["greatest_deviation"] == float(raster.z_std.max())


def test_the_map_is_given_the_shorelines():
    shapely = pytest.importorskip("shapely")
    job = distpu.submit(POINTS, water=shapely.box(100, 100, 200, 150), **GRID)
    (shoreline,) = shown(job).geometry["water"]
    assert len(shoreline) == 5 and not job._dashboard.geometry["shapes"]
