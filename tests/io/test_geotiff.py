"""A GeoTIFF that is joined from blocks, as GDAL sees it."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from surveys import save_geotiff, scatter

import distpu
from distpu._geo.crs import parse_crs
from distpu._geo.grid import Grid
from distpu._io.outputs import tiff
from distpu._io.outputs.cf import Band
from distpu._io.outputs.geotiff import write_geotiff

rasterio = pytest.importorskip("rasterio")
Resampling = rasterio.enums.Resampling

VALIDATE = "osgeo_utils.samples.validate_cloud_optimized_geotiff"


def write(path, layers, side=512):
    shape = next(iter(layers.values())).shape
    by_name = {band.name: values for band, values in layers.items()}
    grid = Grid(500_000, 4_000_000, 2, 2, shape, parse_crs(32633))
    write_geotiff(path, grid, list(layers), lambda name, *window: by_name[name][window], {}, side=side)


@pytest.mark.parametrize("is_big", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (256, 257), (700, 1301), (3, 9000)])
def test_every_cell_of_every_band_is_read_back(tmp_path, monkeypatch, shape, is_big):
    if is_big:
        monkeypatch.setattr(tiff, "_CLASSIC_LIMIT", 0)
    z, std = np.random.default_rng(0).normal(size=(2, *shape))
    z[z > 2] = np.nan
    write(tmp_path / "a.tif", {Band("z", z.dtype): z, Band("z_std", np.dtype("f4")): std.astype("f4")})
    assert (tmp_path / "a.tif").read_bytes()[2] == (43 if is_big else 42)
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(file.read(), [z, std.astype("f4")])
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"


def test_overviews_average_heights_and_sample_angles(tmp_path):
    z, aspect = np.random.default_rng(0).uniform(0, 360, (2, 1536, 2560))
    write(tmp_path / "a.tif", {Band("z", z.dtype): z, Band("aspect", z.dtype): aspect})
    for level, step in enumerate([2, 4, 8, 16]):
        with rasterio.open(tmp_path / "a.tif", overview_level=level) as file:
            means = z.reshape(-1, step, 2560 // step, step).mean(axis=(1, 3))
            np.testing.assert_allclose(file.read(1), means, rtol=1e-12)
            np.testing.assert_array_equal(file.read(2), aspect[::step, ::step])


@pytest.mark.parametrize(("dtype", "nodata"), [("int16", -32768), ("float32", -9999.0), ("float64", np.nan)])
def test_an_overview_leaves_empty_cells_out_of_its_means(tmp_path, dtype, nodata):
    z = np.full((2, 300), 30_000, dtype)
    z[:, :4] = [[10, nodata, nodata, nodata], [20, 60, nodata, nodata]]
    write(tmp_path / "a.tif", {Band("z", z.dtype, nodata): z})
    with rasterio.open(tmp_path / "a.tif", overview_level=0) as file:
        np.testing.assert_array_equal(file.read(1)[0, :3], [30, nodata, 30_000])


def test_gdals_own_check_finds_it_cloud_optimised(tmp_path):
    python = shutil.which("python3", path="/usr/bin")
    if not python or subprocess.run([python, "-c", "import osgeo_utils"], capture_output=True).returncode:
        pytest.skip("GDAL's Python utilities are not installed")
    z = np.random.default_rng(0).normal(size=(700, 1301))
    write(tmp_path / "a.tif", {Band("z", z.dtype): z, Band("z_std", z.dtype): z})
    check = subprocess.run(
        [python, "-m", VALIDATE, "--full-check=yes", tmp_path / "a.tif"], capture_output=True, text=True
    )
    assert check.returncode == 0 and "is a valid cloud optimized" in check.stdout, check.stdout + check.stderr


@pytest.mark.parametrize("shape", [(1025, 1025), (1537, 2050), (515, 4099), (1, 777)])
def test_overviews_of_any_size_are_those_of_gdal(tmp_path, shape):
    z = np.random.default_rng(0).uniform(0, 100, shape)
    z[z > 99] = z[:, 300:340] = np.nan
    write(tmp_path / "a.tif", {Band("z", z.dtype): z, Band("aspect", z.dtype): z})
    with rasterio.open(tmp_path / "a.tif") as file:
        levels = len(file.overviews(1))
    for band, resampling in enumerate([Resampling.average, Resampling.nearest], 1):
        before = z
        for level in range(levels):
            save_geotiff(tmp_path / "b.tif", before, nodata=np.nan)
            with rasterio.open(tmp_path / "b.tif", "r+") as file:
                file.build_overviews([2], resampling)
            with (
                rasterio.open(tmp_path / "a.tif", overview_level=level) as own,
                rasterio.open(tmp_path / "b.tif", overview_level=0) as theirs,
            ):
                before = own.read(band)
                np.testing.assert_allclose(before, theirs.read(1), atol=1e-3)


def test_a_jobs_overviews_lie_in_place_across_its_blocks(tmp_path):
    points = scatter(lambda x, y: x / 2 - y / 3, (0, 0, 1025, 1029), 300)
    options = {"spacing": 1, "bounds": (0, 0, 1025, 1029), "max_distance": np.inf, "variables": "z"}
    distpu.grid(points, tmp_path / "a.tif", **options)
    for level in range(3):
        with rasterio.open(tmp_path / "a.tif", overview_level=level) as file:
            x, y = file.transform * np.meshgrid(np.arange(file.width) + 0.5, np.arange(file.height) + 0.5)
            np.testing.assert_allclose(file.read(1), x / 2 - y / 3, atol=0.05)


@pytest.mark.parametrize("name", [" lead.vrt", "a\\b.vrt", "a\nb.vrt", "a\x01.vrt"])
@pytest.mark.skipif(sys.platform == "win32", reason="Windows allows no such names")
def test_a_name_that_a_vrt_cannot_hold_is_refused_before_the_work(tmp_path, name):
    with pytest.raises(distpu.InputError, match="could not point to its tiles"):
        distpu.grid(scatter(), tmp_path / name)
    assert not list(tmp_path.iterdir())
