"""What a release stored, every later one opens. The stores in `stores/` are never made again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distpu

STORES = Path(__file__).parent / "stores" / "format-1"
POINTS = np.loadtxt(STORES / "points.xyz")
EXPECTED = np.loadtxt(STORES / "expected.txt")  # x, y, z and z_std of every cell
GRID = {"spacing": 10, "bounds": (500_000, 4_000_000, 500_100, 4_000_080), "crs": "EPSG:32633"}


@pytest.fixture
def stores(tmp_path):
    return shutil.copytree(STORES, tmp_path / "stores")


def assert_is_expected(raster):
    np.testing.assert_array_equal(
        np.stack(np.meshgrid(raster.x, raster.y), -1).reshape(-1, 2), EXPECTED[:, :2]
    )
    np.testing.assert_allclose(raster.z.values.ravel(), EXPECTED[:, 2], rtol=1e-9)
    np.testing.assert_allclose(raster.z_std.values.ravel(), EXPECTED[:, 3], rtol=1e-4)
    assert "32633" in raster.spatial_ref.crs_wkt


@pytest.mark.parametrize("name", ["raster.zarr", "raster.tif", "raster.nc"])
def test_a_raster_opens(stores, name):
    described = distpu.info(stores / name)
    assert (described["complete"], described["shape"], described["points"]) == (True, [8, 10], 40)
    assert_is_expected(distpu.attach(stores / name).result())


def test_a_rasters_patch_table_opens(stores):
    table = xr.open_zarr(stores / "raster.zarr" / "patches")
    assert table.sizes["patch"] == distpu.info(stores / "raster.zarr")["patches"]


def test_a_surface_opens(stores):
    surface = distpu.load(stores / "surface.distpu")
    np.testing.assert_allclose(
        np.transpose(surface.predict(EXPECTED[:, :2], True)), EXPECTED[:, 2:], rtol=1e-4
    )
    assert_is_expected(distpu.grid(surface, **GRID))


def test_an_unfinished_job_is_done_again_and_says_so(stores):
    out = stores / "unfinished.zarr"
    described = distpu.info(out)
    assert not described["complete"] and described["patches_done"] == described["patches"] > 0
    job = distpu.submit(POINTS, out, **GRID)
    np.testing.assert_array_equal(job.result().z, distpu.grid(POINTS, **GRID).z)
    assert job.status().notes[0].startswith("Resuming")
    assert "its stages are done again" in job.status().notes[1]


def test_an_unfinished_job_with_other_settings_is_not_resumed(stores):
    with pytest.raises(distpu.InputError, match=r"z_min was None and is 0\.0"):
        distpu.grid(POINTS, stores / "unfinished.zarr", z_min=0, **GRID)


def test_newer_formats_are_refused(stores):
    for path in ("raster.zarr/.zmetadata", "surface.distpu", "unfinished.zarr.partial/job.json"):
        content = (stores / path).read_bytes()
        (stores / path).write_bytes(content.replace(b'"distpu_format": 1', b'"distpu_format": 9'))
    for attempt in (
        lambda: distpu.info(stores / "raster.zarr"),
        lambda: distpu.load(stores / "surface.distpu"),
        lambda: distpu.grid(POINTS, stores / "unfinished.zarr", overwrite=True, **GRID),
    ):
        with pytest.raises(distpu.InputError, match=r"format 9.*upgrade"):
            attempt()
    assert json.loads((stores / "unfinished.zarr.partial/job.json").read_text())["distpu_format"] == 9


# Format 2, with every kind of record: levelled lines, an outlier, a shore, a breakline and a background.
SECOND = STORES.with_name("format-2")


def known_in_format_2():
    shapely, axis = pytest.importorskip("shapely"), np.arange(-20, 121, 10.0)
    return {
        "shore": shapely.box(0, 0, 100, 80),
        "breaklines": shapely.LineString([(20, 20, 4), (40, 28, 5)]),
        "background": xr.DataArray(
            np.add.outer(axis, axis) / 50 + 3, {"y": axis, "x": axis}, ("y", "x"), name="z"
        ),
        "line": "line",
        "level": True,
    }


def assert_is_as_in_format_2(raster):
    expected = np.loadtxt(SECOND / "expected.txt")
    np.testing.assert_allclose(raster.z.values.ravel(), expected[:, 0], rtol=1e-7)
    np.testing.assert_allclose(raster.z_std.values.ravel(), expected[:, 1], rtol=1e-4)
    assert (raster.z.units, raster.z.positive) == ("m", "down")


def test_a_surface_of_format_2_opens():
    pytest.importorskip("shapely")
    assert_is_as_in_format_2(distpu.grid(SECOND / "surface.distpu", spacing=10))


def test_the_suspects_of_format_2_have_their_further_columns_empty(tmp_path):
    pytest.importorskip("shapely")
    distpu.grid(SECOND / "surface.distpu", spacing=10, suspects=tmp_path / "s.csv")
    for listed in (distpu.load(SECOND / "surface.distpu").suspects, pd.read_csv(tmp_path / "s.csv")):
        assert len(listed) and listed[["removed", "file", "row", "z_input"]].isna().all(axis=None)


def test_an_unfinished_job_of_format_2_is_done_again_and_says_so(tmp_path):
    out = shutil.copytree(SECOND, tmp_path / "stores") / "unfinished.zarr"
    points, options = pd.read_csv(SECOND / "points.csv"), {"spacing": 10, **known_in_format_2()}
    job = distpu.submit(points, out, **options)
    np.testing.assert_array_equal(job.result().z, distpu.grid(points, **options).z)
    assert any("its stages are done again" in note for note in job.status().notes)


# Format 3: a job that joins two sources, its mosaic, and a surface with each kind of new array.
THIRD = STORES.with_name("format-3")
JOINED_GRID = {"spacing": 25, "bounds": (0, 0, 300, 300), "crs": "EPSG:32633"}


def sources_of_format_3():
    points = np.loadtxt(THIRD / "points.txt")
    new, old = (points[points[:, 3] == number, :3] for number in (0, 1))
    return [distpu.Source(new, priority=1, name="new"), distpu.Source(old, offset="auto", name="old")]


def assert_is_as_in_format_3(raster, tolerance):
    z, z_std, source = np.loadtxt(THIRD / "expected.txt").T
    np.testing.assert_allclose(raster.z.values.ravel(), z, rtol=tolerance)
    np.testing.assert_allclose(raster.z_std.values.ravel(), z_std, rtol=1000 * tolerance)
    np.testing.assert_array_equal(raster.source.values.ravel(), source)
    offsets = [each["offset"] for each in json.loads(raster.attrs["distpu_report"])["sources"]]
    assert offsets == pytest.approx([0, -2], abs=0.15)


def test_a_mosaic_of_format_3_opens():
    pytest.importorskip("rasterio")
    assert_is_as_in_format_3(distpu.attach(THIRD / "joined.vrt").result(), 1e-10)


@pytest.mark.parametrize("name", ["bridge", "contours", "tin"])
def test_a_surface_of_format_3_keeps_its_values(name):
    expected = np.loadtxt(THIRD / f"{name}-expected.txt")
    z, z_std = distpu.load(THIRD / f"{name}.distpu").predict(expected[:, :2], return_std=True)
    np.testing.assert_allclose(z, expected[:, 2], rtol=1e-7)
    np.testing.assert_allclose(z_std, expected[:, 3], rtol=1e-4)


def test_a_bridge_of_format_3_is_kept_by_saving_again_and_by_gridding(tmp_path):
    distpu.load(THIRD / "bridge.distpu").save(tmp_path / "again.distpu")
    surface = distpu.load(tmp_path / "again.distpu")
    expected = np.loadtxt(THIRD / "bridge-expected.txt")
    np.testing.assert_allclose(surface(expected[:, :2]), expected[:, 2], rtol=1e-7)
    raster = distpu.grid(surface, spacing=np.ptp(expected[:, 0]) / 20, max_distance=np.inf)
    np.testing.assert_allclose(raster.z, surface(tuple(np.meshgrid(raster.x, raster.y))), rtol=1e-6)


def test_an_unfinished_job_of_format_3_is_done_again_and_says_so(tmp_path):
    shutil.copytree(THIRD / "unfinished.zarr.partial", tmp_path / "unfinished.zarr.partial")
    job = distpu.submit(sources_of_format_3(), tmp_path / "unfinished.zarr", **JOINED_GRID)
    afresh = distpu.grid(sources_of_format_3(), tmp_path / "afresh.zarr", **JOINED_GRID)
    np.testing.assert_array_equal(job.result().z, afresh.z)
    assert job.status().notes[0].startswith("Resuming")
    assert any("its stages are done again" in note for note in job.status().notes)


# Format 4: the same job on two sources, and surfaces with footprints and with a river's bed.
FOURTH = STORES.with_name("format-4")


def assert_is_as_in_format_4(raster):
    z, z_std, source = np.loadtxt(FOURTH / "expected.txt").T
    np.testing.assert_allclose(raster.z.values.ravel(), z, atol=0.005)  # a file's values are rounded
    np.testing.assert_allclose(raster.z_std.values.ravel(), z_std, rtol=0.02)
    np.testing.assert_array_equal(raster.source.values.ravel(), source)


@pytest.mark.parametrize("name", ["sources", "river"])
def test_a_surface_of_format_4_keeps_its_values(name):
    expected = np.loadtxt(FOURTH / f"{name}-expected.txt")
    z, z_std = distpu.load(FOURTH / f"{name}.distpu").predict(expected[:, :2], return_std=True)
    np.testing.assert_allclose(z, expected[:, 2], rtol=1e-7)
    np.testing.assert_allclose(z_std, expected[:, 3], rtol=1e-4)


def test_a_mosaic_of_format_4_opens_and_lends_its_calibration():
    pytest.importorskip("rasterio")
    stored = distpu.attach(FOURTH / "joined.vrt").result()
    assert_is_as_in_format_4(stored)
    again = distpu.grid(sources_of_format_3(), calibration=FOURTH / "joined.vrt", **JOINED_GRID)
    assert again.attrs["distpu_calibration"] == stored.attrs["distpu_calibration"]


def test_an_unfinished_job_of_format_4_is_resumed(tmp_path):
    shutil.copytree(FOURTH / "unfinished.zarr.partial", tmp_path / "unfinished.zarr.partial")
    job = distpu.submit(sources_of_format_3(), tmp_path / "unfinished.zarr", **JOINED_GRID)
    assert_is_as_in_format_4(job.result())
    assert job.status().notes[0].startswith("Resuming")
    assert not any("done again" in note for note in job.status().notes)
