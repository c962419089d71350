"""The sources that `grid` takes, the variables it gives, and the points it doubts."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial import KDTree
from surveys import SITE, SOUTH, UTM, WEST, hills, on_cells, plane, report, save, scatter

import distpu

GRID = {"spacing": 10, "bounds": SITE}


def test_every_kind_of_source_gives_the_same_raster(tmp_path):
    import dask.dataframe

    points = scatter(hills).round(3)
    expected = distpu.grid(points, **GRID).z
    np.testing.assert_allclose(expected, on_cells(hills, expected), atol=0.5)
    frame = pd.DataFrame(points[:, ::-1], columns=["Elevation", "Northing", "Easting"])
    save(tmp_path / "a.csv", points[:200]), save(tmp_path / "b.csv", points[200:])
    surface = distpu.fit(points[:, :2], points[:, 2])
    for source in (frame, dask.dataframe.from_pandas(frame, npartitions=3), tmp_path / "*.csv", surface):
        np.testing.assert_allclose(distpu.grid(source, **GRID).z, expected, atol=1e-6)


@pytest.mark.parametrize("out", [None, "dem.tif", "dem.nc", "dem.zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_result_can_be_saved_again(tmp_path, out):
    raster = distpu.grid(scatter(), out and tmp_path / out, crs=UTM, **GRID)
    assert {name: layer.dims for name, layer in raster.data_vars.items()} == dict.fromkeys(
        ("z", "z_std", "distance"), ("y", "x")
    )
    raster.to_netcdf(tmp_path / "again.nc")
    raster.to_zarr(tmp_path / "again.zarr")
    # On Windows, xarray cannot guess the engine of a folder.
    for name, engine in (("again.nc", "netcdf4"), ("again.zarr", "zarr")):
        with xr.open_dataset(tmp_path / name, engine=engine) as again:
            np.testing.assert_array_equal(again.z, raster.z)
        assert distpu.info(tmp_path / name)["crs"] == UTM


def test_slope_and_aspect_of_a_plane():
    raster = distpu.grid(scatter(), slope=True, aspect=True, **GRID)
    np.testing.assert_allclose(raster.slope, np.degrees(np.arctan(0.05)), atol=0.02)
    np.testing.assert_allclose(raster.aspect, 360 - np.degrees(np.arctan2(3, 4)), atol=0.3)


@pytest.mark.parametrize("limit", [12, np.inf])
def test_distance_is_to_the_nearest_point_and_max_distance_cuts_on_it(limit):
    points = scatter()
    raster = distpu.grid(points, spacing=2, bounds=np.add(SITE, (-100, 0, 0, 100)), max_distance=limit)
    nearest, _ = KDTree(points[:, :2]).query(np.stack(np.meshgrid(raster.x, raster.y), axis=-1))
    np.testing.assert_allclose(raster.distance, np.where(nearest <= limit, nearest, np.nan), rtol=1e-6)
    np.testing.assert_array_equal(np.isfinite(raster.z), nearest <= limit)


def test_a_max_distance_of_zero_fills_no_cell_between_points():
    with pytest.warns(distpu.InputWarning, match="the raster is empty"):
        assert distpu.grid(scatter(), max_distance=0, **GRID).z.count() == 0


def test_a_spacing_in_place_of_the_output_is_refused():
    with pytest.raises(distpu.InputError, match="options by name"):
        distpu.grid(scatter(), 10)


def test_limits_on_z():
    raster = distpu.grid(scatter(), z_min=90, z_max=110, **GRID)
    assert (raster.z.min(), raster.z.max()) == (90, 110)
    np.testing.assert_allclose(raster.z, on_cells(plane, raster).clip(90, 110), atol=0.5)


def test_a_spike_is_listed_and_leaves_no_mark(tmp_path):
    points = scatter(hills)
    points[:, 2] += np.random.default_rng(1).normal(0, 0.05, len(points))
    points[0] = WEST + 255, SOUTH + 205, hills(WEST + 255, SOUTH + 205) + 40
    raster = distpu.grid(points, suspects=tmp_path / "suspects.csv", **GRID)
    worst = pd.read_csv(tmp_path / "suspects.csv").iloc[0, :4]
    assert worst.tolist() == pytest.approx([*points[0], 40], abs=1)
    assert np.abs(raster.z - on_cells(hills, raster))[10:30, 15:35].max() < 0.5


def test_uncertain_points_count_for_less(tmp_path):
    points, spread = scatter(hills, count=1200), np.tile([0.01, 3.0], 600)
    points[:, 2] += spread * np.random.default_rng(1).normal(size=1200)
    source = save(tmp_path / "survey.csv", np.column_stack([points, spread]), "x,y,z,sigma")
    rasters = [distpu.grid(source, uncertainty=column, **GRID) for column in ("sigma", None)]
    weighted, plain = (float((raster.z - on_cells(hills, raster)).std()) for raster in rasters)
    assert weighted < plain / 3


def test_a_stray_is_named_and_makes_no_giant_grid():
    points = np.vstack([scatter(), [WEST + 20_000, SOUTH + 3000, 55]])
    with pytest.warns(distpu.InputWarning, match=r"1 stray point.*\(520000, 5003000, 55\)"):
        raster = distpu.grid(points, spacing=10)
    assert raster.z.shape == (40, 50)
    with pytest.warns(distpu.InputWarning, match="stray"):
        assert distpu.grid(points, spacing=10, dry_run=True).attrs["shape"] == [40, 50]
    wide = distpu.grid(points, spacing=100, bounds=(WEST - 50, SOUTH - 50, WEST + 20_050, SOUTH + 3050))
    assert float(wide.z[0, -1]) == pytest.approx(55, abs=1)


@pytest.mark.parametrize("marker", ["-9999", "-32768", "1.70141e38"])
def test_usual_markers_are_skipped_with_a_warning(tmp_path, marker):
    points = scatter()
    points[[400, 500], 2] = float(marker)
    with pytest.warns(distpu.InputWarning, match="Skipped: 2 .nodata marker"):
        raster = distpu.grid(save(tmp_path / "survey.csv", points), **GRID)
    assert report(raster)["points"] == 598
    np.testing.assert_allclose(raster.z, on_cells(plane, raster), atol=0.01)


def test_possible_markers_far_down_a_file_are_named(tmp_path):
    points = scatter()
    points[[400, 500, 599], 2] = -999, -999, 9999
    source = save(tmp_path / "survey.csv", points)
    with pytest.warns(distpu.InputWarning) as caught:
        distpu.grid(source, **GRID)
    texts = [str(warning.message) for warning in caught]
    assert any("-999 at 2 points" in text and "nodata=-999" in text for text in texts)
    assert any("is 9999 at 1 point" in text for text in texts)
    assert len(distpu.info(source)["notes"]) == 2
    assert len(distpu.info(source, nodata=-999)["notes"]) == 1


def test_a_summit_at_999_is_no_marker():
    points = scatter()
    points[:, 2] = (points[:, 2] - points[:, 2].max() + 999).round(2)
    assert distpu.info(points)["notes"] == []
