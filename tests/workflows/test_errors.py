"""A result knows its own error: `expected_rmse`, `z_std` and `source`."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from surveys import UTM, report

import distpu

gpd = pytest.importorskip("geopandas")


def rmse(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


@pytest.fixture(scope="module")
def sample():
    tracks, terrain = distpu.sample_data()
    return tracks, terrain, distpu.grid(tracks, like=terrain)


def test_the_expected_error_is_that_of_the_raster(sample):
    tracks, terrain, raster = sample
    true = rmse(raster.z.values - terrain.values)
    assert report(raster)["expected_rmse"] == pytest.approx(true, rel=0.2)
    alone = distpu.grid(tracks, like=terrain, variables="z")
    assert report(alone)["expected_rmse"] == pytest.approx(true, rel=0.2)
    assert distpu.fit(tracks)._fitted_surface.report["expected_rmse"] == pytest.approx(true, rel=0.2)


def test_a_tin_and_a_copied_raster_have_no_expected_error(sample):
    corners = np.array([[0, 0, 1], [90, 0, 2], [90, 90, 5], [0, 90, 3], [40, 50, 9]])
    faces = [shapely.Polygon(corners[[side, (side + 1) % 4, 4]]) for side in range(4)]
    assert report(distpu.grid(gpd.GeoDataFrame(geometry=faces), spacing=5))["expected_rmse"] is None
    corner = sample[1][:40, :40]
    assert report(distpu.grid(corner, like=corner))["expected_rmse"] is None


@pytest.mark.parametrize(("unit", "to_crs", "metres"), [(None, None, 1), ("ft", f"{UTM}+5773", 0.3048)])
def test_z_std_allows_for_the_rounding_of_z(unit, to_crs, metres):
    x, y = np.random.default_rng(0).uniform(0, 1000, (2, 3000))
    table = np.column_stack([x + 500_000, y, np.rint(0.004 * x + 0.002 * y)])
    raster = distpu.grid(table, crs=UTM, to_crs=to_crs, unit=unit)
    errors = raster.z - metres * (0.004 * (raster.x - 500_000) + 0.002 * raster.y)
    assert (abs(errors) <= 1.96 * raster.z_std).mean() > 0.9
    assert raster.z_std.min() == pytest.approx(metres / 12**0.5, rel=0.01)


@pytest.mark.parametrize("has_another_source", [False, True])
def test_z_std_on_a_line_includes_what_levelling_leaves(has_another_source):
    """Levelling cannot find the mean of the lines' offsets, so many surveys are needed to see its spread."""
    along, across = (part.ravel() for part in np.meshgrid(np.arange(0, 400, 5.0), np.arange(22, 400, 70.0)))
    points = np.vstack([np.column_stack([along, across]), np.column_stack([across, along])])
    lines, truth = np.arange(len(points)) // 80, np.sin(points[:, 0] / 70) * np.cos(points[:, 1] / 90)
    scores = []
    for seed in range(12):
        offsets = np.random.default_rng(seed).normal(0, 1, lines.max() + 1)
        survey = pd.DataFrame(
            {"x": points[:, 0], "y": points[:, 1], "z": truth + offsets[lines], "line": lines}
        )
        if has_another_source:
            chart = np.random.default_rng(0).uniform((600, 0, 0), (900, 400, 0.1), (50, 3))
            surface = distpu.fit([distpu.Source(survey, line="line", level=True), distpu.Source(chart)])
        else:
            surface = distpu.fit(survey, line="line", level=True)
        z, std = surface.predict(points, return_std=True)
        scores.append((z - truth) / std)
    assert 0.6 < rmse(scores) < 1.5


def tracks_over_a_chart():
    along, across = (part.ravel() for part in np.meshgrid(np.arange(0, 600, 1.0), np.arange(3, 300, 41.0)))
    x, y = np.random.default_rng(0).uniform(0, 600, (2, 80))
    tracks, chart = np.column_stack([along, across, along / 50]), np.column_stack([x, y, x / 50])
    return [distpu.Source(tracks, priority=1), distpu.Source(chart)]


def test_a_cell_is_credited_to_the_source_that_decides_it(tmp_path):
    raster = distpu.grid(tracks_over_a_chart(), spacing=10)
    among_tracks, far_from_them = (raster.source.where(rows) for rows in (raster.y < 300, raster.y > 400))
    assert among_tracks.mean() < 1.05
    assert (raster.source.sel(y=np.arange(3, 300, 41), method="nearest") == 1).all()
    assert far_from_them.max() == far_from_them.min() == 2

    distpu.fit(tracks_over_a_chart()).save(tmp_path / "joined.distpu")
    np.testing.assert_array_equal(distpu.grid(tmp_path / "joined.distpu", like=raster).source, raster.source)


def test_the_mean_of_a_cell_has_a_source():
    raster = distpu.grid(tracks_over_a_chart(), spacing=30, reduce="mean")
    np.testing.assert_array_equal(raster.source > 0, raster.z.notnull())


@pytest.mark.parametrize("name", ["old.zarr", "old.tif", None])
def test_a_finished_raster_keeps_its_errors_under_a_new_survey(tmp_path, sample, name):
    tracks, terrain, old = sample
    if name:
        pytest.importorskip("rasterio")
        old = distpu.grid(tracks, tmp_path / name, like=terrain)
    sources = [
        distpu.Source(terrain[220:260, 50:120], priority=1),
        distpu.Source(tmp_path / name if name else old),
    ]
    new = distpu.grid(sources, like=terrain)
    for variable in ("z", "z_std", "distance"):
        np.testing.assert_allclose(new[variable][:100], old[variable][:100], rtol=1e-5, atol=1e-5)
    assert new.distance[225:255, 55:115].max() < 1e-3


def test_a_resampled_raster_is_no_surer_than_its_original(sample):
    old = sample[2].isel(x=slice(100, 140), y=slice(100, 140))
    new = distpu.grid(old, spacing=float(old.x[1] - old.x[0]) / 2)
    assert rmse(old.z_std) < rmse(new.z_std) < 1.3 * rmse(old.z_std)


def test_a_tin_has_the_uncertainty_that_it_is_given():
    faces = gpd.GeoDataFrame(geometry=[shapely.Polygon([(0, 0, 1), (90, 0, 2), (0, 90, 5)])])
    raster = distpu.grid([distpu.Source(faces, uncertainty=2)], spacing=5)
    assert raster.z_std.min() == raster.z_std.max() == 2
    assert distpu.fit([distpu.Source(faces, uncertainty=2)]).predict([[9, 9]], return_std=True)[1] == 2


@pytest.mark.parametrize("name", [None, "filled.tif", "filled.nc", "filled.zarr"])
def test_fill_writes_z_std_if_asked(tmp_path, sample, name):
    pytest.importorskip("rasterio")
    terrain = sample[1].astype("float32")
    is_void = xr.zeros_like(terrain, bool)
    is_void.values[np.ix_(np.arange(344) % 40 > 30, np.arange(403) % 40 > 30)] = True
    filled = distpu.fill(terrain.where(~is_void), name and tmp_path / name, variables="z,z_std")
    errors, std = filled.z.values - terrain.values, filled.z_std.values
    assert not std[~is_void].any()
    assert 0.9 < np.mean(np.abs(errors[is_void]) <= 1.96 * std[is_void]) < 0.99
    assert report(filled)["expected_rmse"] == pytest.approx(rmse(errors[is_void]), rel=0.25)


def test_fill_refuses_what_it_cannot_write(tmp_path, sample):
    with pytest.raises(distpu.InputError, match="z and z_std"):
        distpu.fill(sample[1], variables="z,slope")
    with pytest.raises(distpu.InputError, match=r"int16, which cannot hold z_std.*\.nc"):
        distpu.fill(sample[1].astype("int16"), tmp_path / "filled.tif", variables="z,z_std")
