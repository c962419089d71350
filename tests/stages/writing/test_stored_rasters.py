"""What a raster holds, how far a file rounds it, and mosaics."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import laplace

import distpu
from distpu._cli.main import main
from distpu._io.store.destination import Destination
from distpu._stages.writing import blocks

rasterio = pytest.importorskip("rasterio")

UTM = "EPSG:32633"
WIDE = {
    "bounds": (0, 0, 2100, 200),
    "spacing": 1,
    "crs": UTM,
}  # three tiles wide


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def survey(count=1500, size=(300, 200), noise=0.05):
    random = np.random.default_rng(count)
    x, y = (random.random((count, 2)) * size).T
    return np.column_stack(
        [x, y, 500 + 20 * np.sin(x / 31) * np.cos(y / 23) + random.normal(0, noise, count)]
    )


def report(raster):
    return json.loads(raster.attrs["distpu_report"])


@pytest.mark.parametrize("name", ["dem.tif", "dem.zarr", "dem.nc"])
def test_a_file_is_rounded_far_below_its_error_and_says_how_far(name):
    exact, stored = (distpu.grid(survey(), out, spacing=1) for out in (None, name))
    change = abs(stored.z - exact.z)
    assert 0 < float((change / exact.z_std).max()) <= 1 / 127
    assert report(stored)["rounding"] == float(change.max()) and stored.z.dtype == "float64"
    assert report(stored)["z_range"] == [float(stored.z.min()), float(stored.z.max())]
    for variable in ("z_std", "distance"):
        np.testing.assert_allclose(stored[variable], exact[variable], rtol=1 / 256)


def test_rounding_halves_a_geotiff():
    distpu.grid(survey(), "rounded.tif", spacing=1)
    whole = distpu.grid(survey(), "whole.tif", spacing=1, dtype="float64")
    assert Path("rounded.tif").stat().st_size < Path("whole.tif").stat().st_size / 2
    np.testing.assert_array_equal(whole.z, distpu.grid(survey(), spacing=1).z)


@pytest.mark.parametrize("variables", [None, ["z"]])
def test_curvature_does_not_show_the_rounding_on_cells_much_finer_than_the_data(variables):
    points = survey(60, noise=3)
    exact, stored = (
        laplace(distpu.grid(points, out, spacing=0.5, variables=variables).z.values)[1:-1, 1:-1]
        for out in (None, "dem.tif")
    )
    assert 0 < np.nanmedian(np.abs(stored - exact)) < 0.02 * np.nanmedian(np.abs(exact))


def test_what_is_promised_exactly_stays_exact():
    points = survey()
    for options in ({"smoothing": 0}, {"reduce": "max"}):
        exact, stored = (
            distpu.grid(points, out, spacing=2, count=True, overwrite=True, **options)
            for out in (None, "dem.tif")
        )
        cells = exact["count"] > 0 if "reduce" in options else exact.z.notnull()
        np.testing.assert_array_equal(stored.z.where(cells), exact.z.where(cells))
    limited = distpu.grid(points, "limited.tif", spacing=1, z_min=490.1, z_max=510.1)
    assert (float(limited.z.min()), float(limited.z.max())) == (490.1, 510.1)


def test_only_the_listed_variables_are_made():
    whole = distpu.grid(survey(), spacing=1, slope=True, count=True)
    for listed in (["z"], ["count", "z"], "z, slope"):
        some = distpu.grid(survey(), spacing=1, variables=listed)
        assert len(some.data_vars) == 1 + (listed != ["z"])
        assert report(some) == report(whole) | {
            "z_range": pytest.approx(report(whole)["z_range"]),
            "expected_rmse": pytest.approx(report(whole)["expected_rmse"], rel=0.05),
        }
        for name in some.data_vars:
            np.testing.assert_allclose(some[name], whole[name], rtol=1e-9)


@pytest.mark.parametrize("name", ["dem.tif", "dem.vrt", "dem.zarr", "dem.nc"])
def test_the_command_stores_z_alone_in_single_precision_and_can_draw_it(name):
    np.savetxt("survey.xyz", survey())
    assert main(["grid", "survey.xyz", "-o", name, "--variables", "z", "--dtype", "float32"]) == 0
    stored = distpu.attach(name).result()
    assert list(stored.data_vars) == ["z"] and stored.z.dtype == "float32"
    assert main(["info", name]) == main(["plot", name, "-o", "dem.png"]) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": ["z", "height"]}, "'height', which is unknown"),
        ({"variables": ["z_std"]}, "every raster holds z"),
        ({"variables": ["z", "source"]}, "not a list of sources"),
        ({"variables": 3}, "list of names"),
        ({"dtype": "int16"}, "float32, float64"),
    ],
)
def test_what_cannot_be_stored_is_refused(options, message):
    with pytest.raises(distpu.InputError, match=message):
        distpu.grid(survey(), **options)


def test_single_precision_that_would_lose_the_relief_gets_a_warning():
    with pytest.warns(distpu.InputWarning, match="steps of up to 1,"):
        distpu.grid(survey() + np.array([0, 0, 1e7]), dtype=np.float32)


def test_a_mosaic_holds_what_one_geotiff_does():
    points = survey(size=(1500, 200))
    single, mosaic = (
        distpu.grid(points, name, unit="m", positive="down", **WIDE) for name in ("dem.tif", "a & b.vrt")
    )
    xr.testing.assert_equal(mosaic, single)
    assert mosaic.attrs == single.attrs and mosaic.z.attrs == single.z.attrs
    first, second, *_ = sorted(Path("a & b.tiles").iterdir())
    with rasterio.open(second) as tile, rasterio.open("a & b.vrt") as whole:
        assert tuple(tile.bounds) == (1024, 0, 2048, 200) and tile.crs == whole.crs == UTM
        assert tile.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and first.name.startswith("r0-c0")
        np.testing.assert_array_equal(tile.read(1), single.z[:, 1024:2048])


def test_a_filled_raster_can_be_a_mosaic():
    terrain = distpu.sample_data()[1]
    terrain[100:110, 200:210] = np.nan
    np.testing.assert_array_equal(distpu.fill(terrain, "filled.vrt").z, distpu.fill(terrain).z)


def test_a_mosaic_resumes_and_writes_again_only_a_tile_that_was_lost(monkeypatch):
    points, written, write_tile = survey(size=(1500, 200)), [], blocks.mosaic.write_tile

    def lose_the_disk(self):
        raise OSError("The disk has gone")

    with monkeypatch.context() as patch:
        patch.setattr(Destination, "publish", lose_the_disk)
        with pytest.raises(OSError, match="resume"):
            distpu.grid(points, "dem.vrt", **WIDE)
    next(Path("dem.vrt.partial").glob("*/tiles/r0-c1*")).write_bytes(b"")
    monkeypatch.setattr(
        blocks.mosaic, "write_tile", lambda url, *rest: written.append(url) or write_tile(url, *rest)
    )
    resumed = distpu.grid(points, "dem.vrt", **WIDE)
    assert [Path(url).name[:5] for url in written] == ["r0-c1"]
    xr.testing.assert_equal(resumed, distpu.grid(points, "dem.tif", **WIDE))


def test_a_replaced_mosaic_stays_whole_until_the_new_one_is_and_spares_other_files(monkeypatch):
    old = distpu.grid(survey(), "dem.vrt", spacing=2).load()
    Path("dem.tiles/notes.tif").write_text("mine")

    def lose_the_disk(self, result):
        raise OSError("The disk has gone")

    with monkeypatch.context() as patch:
        patch.setattr(Destination, "_move", lose_the_disk)
        with pytest.raises(OSError, match="resume"):
            distpu.grid(survey(), "dem.vrt", spacing=3, overwrite=True)
    with rasterio.open("dem.vrt") as file:
        np.testing.assert_array_equal(file.read(1), old.z)
    new = distpu.grid(survey(), "dem.vrt", spacing=3, overwrite=True)
    assert new.z.shape == (67, 100) and new.z.notnull().all()
    assert len(list(Path("dem.tiles").iterdir())) == 2 and Path("dem.tiles/notes.tif").read_text() == "mine"


def test_the_tiles_of_a_renamed_mosaic_and_those_of_an_input_are_protected():
    distpu.grid(survey(), "dem.vrt", spacing=5)
    Path("dem.vrt").rename("kept.vrt")
    with pytest.raises(distpu.InputError, match="tiles of another mosaic"):
        distpu.grid(survey(), "dem.vrt", spacing=4)
    with pytest.raises(distpu.InputError, match="would overwrite the input"):
        distpu.grid("kept.vrt", "dem.vrt", spacing=4, overwrite=True)
