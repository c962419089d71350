"""Filling a raster's voids, and changing nothing else."""

import warnings

import numpy as np
import pytest
from surveys import SITE, dem, hills, on_cells, report, save_geotiff

import distpu
from distpu._io.rasters.opening import open_raster


def voids(shape=(40, 50)):
    mask = np.zeros(shape, bool)
    mask[10:18, 20:30] = mask[30, 8] = True
    return mask


@pytest.mark.parametrize("name", ["out.tif", "out.nc", "out.zarr"])
@pytest.mark.parametrize(("dtype", "nodata", "error"), [("int16", -32768, 2), ("float32", 999, 0.2)])
def test_only_voids_change(tmp_path, name, dtype, nodata, error):
    truth, collar = dem().values, np.add.outer(np.arange(40), np.arange(50)) < 12
    stored = np.where(voids() | collar, nodata, truth).astype(dtype)
    source = save_geotiff(tmp_path / "in.tif", stored, nodata=nodata)
    result = distpu.fill(source, tmp_path / name)
    made = open_raster(tmp_path / name)
    assert (made.dtype, made.nodata, made.grid.bounds) == (dtype, nodata, SITE)
    assert made.grid.crs.to_epsg() == 32633
    assert made.read_masked()[0][~voids()].tobytes() == stored[~voids()].tobytes()
    np.testing.assert_allclose(made.read()[voids()], truth[voids()], atol=error)
    np.testing.assert_array_equal(result.z, made.read())
    assert (report(result)["void_cells"], report(result)["collar_cells"]) == (81, collar.sum())


def test_a_data_array_is_filled_in_memory_and_not_changed(tmp_path):
    source = dem().where(~voids())
    result = distpu.fill(source.isel(y=slice(None, None, -1)))
    assert np.isnan(source).sum() == 81
    np.testing.assert_array_equal(result.z.values[~voids()], source.values[~voids()])
    np.testing.assert_allclose(result.z, on_cells(hills, result), atol=0.05)
    result.to_netcdf(tmp_path / "again.nc")


def test_a_void_across_windows_is_filled_from_its_rim_alone():
    truth = dem(shape=(600, 600), cell=2.0)
    source = truth.copy()
    source[500:525, 500:525] = np.nan
    result = distpu.fill(source)
    np.testing.assert_allclose(result.z, truth, atol=0.05)
    assert report(result)["points"] < 10_000


@pytest.mark.filterwarnings("error::distpu.InputWarning")
@pytest.mark.parametrize("out", [None, "out.tif", "out.zarr"])
def test_a_raster_with_no_voids_is_copied(tmp_path, out):
    np.testing.assert_array_equal(distpu.fill(dem(), out and tmp_path / out).z, dem())


def test_an_undeclared_marker_is_named_and_nodata_fills_it(tmp_path):
    source = save_geotiff(tmp_path / "in.tif", np.where(voids(), -9999, dem()))
    with pytest.warns(distpu.InputWarning, match="nodata=-9999"):
        distpu.fill(source)
    np.testing.assert_allclose(distpu.fill(source, nodata=-9999).z, dem(), atol=0.05)


def test_limits_apply_only_to_filled_cells():
    result = distpu.fill(dem().where(~voids()), z_max=100)
    assert result.z.values[voids()].max() == 100
    np.testing.assert_array_equal(result.z.values[~voids()], dem().values[~voids()])


def test_a_raster_with_no_valid_cell_is_refused():
    with pytest.raises(distpu.InputError, match="no valid cell"):
        distpu.fill(dem() * np.nan)


@pytest.mark.parametrize("shape", [(90, 50), (600, 30)])
def test_a_seam_is_pointed_out_and_max_gap_fills_it(shape):
    truth = dem(shape=shape)
    seam, collar = np.zeros((2, *shape), bool)
    seam[:, 20:23] = seam[10:20, 14:28] = True  # with a wider void on it
    collar[:, :2] = True  # narrow, but at the border
    voided = truth.where(~seam & ~collar)
    with pytest.warns(distpu.InputWarning, match=r"Narrow gaps.*max_gap=.?100"):
        np.testing.assert_array_equal(distpu.fill(voided).z.isnull(), seam | collar)
    np.testing.assert_array_equal(distpu.fill(voided, max_gap=30).z.isnull(), seam | collar)
    filled = distpu.fill(voided, crs="EPSG:32633", max_gap="31m").z.values
    np.testing.assert_array_equal(np.isnan(filled), collar)
    np.testing.assert_allclose(filled[~collar], truth.values[~collar], atol=1)


def test_a_slanting_collar_is_no_seam_and_max_gap_leaves_it():
    rows, columns = np.indices((40, 50))
    collar = (rows + 3 * columns < 45) | (2 * rows + columns > 100)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for options in ({}, {"max_gap": 80}):
            np.testing.assert_array_equal(distpu.fill(dem().where(~collar), **options).z.isnull(), collar)
