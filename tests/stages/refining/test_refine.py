"""The learned correction for contours. The sample terrain was no part of its training."""

import json

import contourpy
import numpy as np
import pytest
import shapely
import xarray as xr
from fields import hills, lattice, rmse
from scipy.ndimage import gaussian_filter

import distpu
from distpu._cli.main import main
from distpu._stages.refining import refine

SIDE, INTERVAL = 150, 80.0
GROUND = distpu.sample_data()[1].values[100 : 100 + SIDE, 150 : 150 + SIDE].astype(float)
CELLS = np.indices(GROUND.shape)[::-1].reshape(2, -1).T.astype(float)
INNER = (np.abs(CELLS - SIDE / 2) < SIDE / 2 - 5).all(axis=1)


def trace(ground, levels):
    traced = contourpy.contour_generator(z=ground)
    return np.vstack([np.insert(line, 2, level, axis=1) for level in levels for line in traced.lines(level)])


TABLE = trace(GROUND, np.arange(7.5, 1200, INTERVAL))


def error(surface, cells=INNER):
    return rmse(surface(CELLS[cells]) - GROUND.ravel()[cells])


def strength(raster):
    return json.loads(raster.distpu_report).get("refined")


@pytest.fixture(scope="module")
def refined():
    return distpu.fit(TABLE)


@pytest.fixture(scope="module")
def plain():
    return distpu.fit(TABLE, refine=False)


def test_it_cuts_the_error_and_says_how_large_the_rest_is(refined, plain):
    assert error(refined) < 0.85 * error(plain)
    z, std = refined.predict(CELLS[INNER], return_std=True)
    assert 0.9 < np.mean(np.abs(z - GROUND.ravel()[INNER]) < 1.96 * std) < 0.99


def test_the_surface_still_passes_through_contours_and_spot_heights():
    spots = np.random.default_rng(0).choice(len(CELLS), 60, replace=False)
    table = np.vstack([TABLE, np.column_stack([CELLS[spots], GROUND.ravel()[spots]])])
    surface = distpu.fit(table)
    assert np.abs(surface(CELLS) - distpu.fit(table, refine=False)(CELLS)).max() > INTERVAL / 5
    np.testing.assert_allclose(surface(table[:, :2]), table[:, 2], atol=1e-3 * INTERVAL)


def test_it_strays_from_the_true_interval_no_more_than_the_spline(refined, plain):
    lower = (GROUND.ravel() - 7.5) // INTERVAL * INTERVAL + 7.5
    beyond = [np.abs(each(CELLS) - lower - INTERVAL / 2)[INNER] / INTERVAL - 0.5 for each in (refined, plain)]
    assert np.mean(beyond[0] > 0.02) <= np.mean(beyond[1] > 0.02) and beyond[0].max() < 0.3


def test_any_spacing_and_a_saved_surface_agree_and_need_no_weights(refined, tmp_path, monkeypatch):
    rasters = [distpu.grid(TABLE, spacing=spacing, slope=True, reduce="none") for spacing in (0.5, 7)]
    refined.save(tmp_path / "a.distpu")
    monkeypatch.setattr("distpu._numerics.refining.network.load_weights", None)
    loaded = distpu.load(tmp_path / "a.distpu")
    for raster in rasters:
        z, std = loaded.predict(tuple(np.meshgrid(raster.x, raster.y)), return_std=True)
        has_value = np.isfinite(raster.z.values)
        np.testing.assert_allclose(z[has_value], raster.z.values[has_value], atol=1e-6)
        np.testing.assert_allclose(std[has_value], raster.z_std.values[has_value], rtol=1e-4)
        again = distpu.grid(loaded, like=raster, slope=True)
        np.testing.assert_allclose(again.slope, raster.slope, atol=1e-3)
        assert strength(raster) == strength(again) == 1


def test_tiles_leave_no_seam(refined, monkeypatch):
    monkeypatch.setattr(refine, "_CHUNK", 32)
    monkeypatch.setattr(refine, "_TILE", 96)
    tiled = distpu.fit(TABLE)
    assert len(tiled._fitted_surface.constraints.about["correction"]["tiles"]) >= 4
    np.testing.assert_allclose(tiled(CELLS), refined(CELLS), atol=0.003 * INTERVAL)


def test_the_gradient_includes_the_correction(refined):
    places = CELLS[::37] + 0.3
    slopes = [(refined(places + step) - refined(places - step)) / 2e-5 for step in np.eye(2) * 1e-5]
    np.testing.assert_allclose(refined.gradient(places), np.transpose(slopes), atol=0.01)


def test_depths_are_turned_upright_and_units_change_nothing(refined):
    depths = distpu.fit(TABLE[:, :2] * 32, (2000 - TABLE[:, 2]) / 4, positive="down")
    np.testing.assert_allclose(2000 - 4 * depths(CELLS * 32), refined(CELLS), atol=0.01 * INTERVAL)


def test_it_works_on_degrees_across_the_antimeridian(plain):
    def in_degrees(places):
        return np.column_stack([(places[:, 0] / 500 + 359.9) % 360 - 180, places[:, 1] / 1000 + 60])

    surface = distpu.fit(in_degrees(TABLE), TABLE[:, 2], crs="EPSG:4326")
    assert error(lambda places: surface(in_degrees(places))) < 0.85 * error(plain)


def test_a_source_of_contours_is_refined_and_a_denser_one_is_left_alone():
    places = np.random.default_rng(0).uniform(0, (45, SIDE - 1), (40_000, 2))
    lidar = np.column_stack([places, distpu.fit(CELLS, GROUND.ravel(), smoothing=0)(places)])
    sources = [distpu.Source(lidar, priority=1), TABLE]
    surface, without = distpu.fit(sources), distpu.fit(sources, refine=False)
    beyond, within = INNER & (CELLS[:, 0] > 60), CELLS[INNER & (CELLS[:, 0] < 38)]
    assert error(surface, beyond) < 0.85 * error(without, beyond)
    np.testing.assert_allclose(surface(within), without(within), atol=1e-6)


def test_breaklines_limits_and_barriers_hold():
    lines = []
    for level in np.arange(7.5, 1200, INTERVAL):
        traced = contourpy.contour_generator(z=GROUND).lines(level)
        lines += [shapely.LineString(np.insert(line, 2, level, axis=1)) for line in traced]
    geopandas = pytest.importorskip("geopandas")
    ridge = np.array([(x, 70, GROUND[70, x]) for x in range(20, 40)])
    known = {
        "breaklines": shapely.LineString(ridge),
        "barriers": shapely.LineString([(100, 20), (100, 130)]),
        "z_max": GROUND.max() - 30,
    }
    surface, without = (
        distpu.fit(geopandas.GeoDataFrame(geometry=lines), refine=each, **known) for each in (True, False)
    )
    assert error(surface) < 0.92 * error(without) and np.nanmax(surface(CELLS)) <= known["z_max"]
    np.testing.assert_allclose(surface(ridge[:, :2]), without(ridge[:, :2]), atol=0.01 * INTERVAL)
    beside = CELLS[(CELLS[:, 0] == 99) & (np.abs(CELLS[:, 1] - 75) < 45)]
    assert np.nanmedian(np.abs(surface(beside) - without(beside))) < 0.02 * INTERVAL


def test_a_smooth_field_gets_none_and_the_run_says_so():
    table = trace(hills(lattice(200)).reshape(200, 200), np.arange(-2, 2, 0.08))
    job = distpu.submit(table, spacing=2)
    assert strength(job.result()) == 0 and any("did not help" in note for note in job.status().notes)
    np.testing.assert_array_equal(job.result().z, distpu.grid(table, spacing=2, refine=False).z)


def test_a_field_that_is_not_terrain_gets_none():
    job = distpu.submit(dict(zip(("x", "y", "TMI (nT)"), TABLE.T, strict=True)), spacing=5)
    assert strength(job.result()) is None and any("not of terrain" in note for note in job.status().notes)


def test_the_command_says_so_and_can_leave_it_out(tmp_path, capsys):
    np.savetxt(path := tmp_path / "contours.xyz", TABLE)
    for flags in ([], ["--no-refine"]):
        assert main(["grid", str(path), "-o", str(tmp_path / "a.zarr"), "--overwrite", *flags]) == 0
        assert ("(--no-refine leaves it out)" in capsys.readouterr().err) == (not flags)


@pytest.mark.parametrize("scattered", [0, 2000])
def test_coarse_cells_do_not_average_many_contours(monkeypatch, scattered):
    for module in ("reading.read", "reducing.reduce"):
        monkeypatch.setattr(f"distpu._stages.{module}.DENSE_FROM", 1000)
    spots = np.column_stack([np.random.default_rng(0).uniform(0, 20, (scattered, 2)), np.zeros(scattered)])
    spots[:, 2] = distpu.fit(CELLS, GROUND.ravel())(spots[:, :2]) if scattered else 0
    source = [TABLE, distpu.Source(spots)] if scattered else TABLE
    raster = distpu.grid(source, spacing=10, count=True, max_distance=np.inf)
    assert strength(raster) == 1 and raster["count"].sum() == len(TABLE) + scattered
    if not scattered:
        np.testing.assert_allclose(raster.z, distpu.fit(TABLE)(tuple(np.meshgrid(raster.x, raster.y))))


@pytest.mark.parametrize(("blur", "most"), [(8, 0.95), (0.7, 1.1)], ids=["coarse", "fine"])
def test_a_background_does_not_switch_it_off_and_keeps_its_own_detail(blur, most, refined, tmp_path):
    axis = np.arange(SIDE, dtype=float)
    background = xr.DataArray(gaussian_filter(GROUND, blur) + 3, {"y": axis, "x": axis}, ("y", "x"))
    both = distpu.fit(TABLE, background=background)
    assert error(both) < most * error(distpu.fit(TABLE, background=background, refine=False))
    assert blur > 1 or error(both) < 0.6 * error(refined)

    both.save(tmp_path / "a.distpu")
    raster = distpu.grid(tmp_path / "a.distpu", spacing=3, bounds=(15, 15, 135, 135))
    places = np.stack(np.meshgrid(raster.x, raster.y), axis=-1)
    np.testing.assert_allclose(raster.z, both(places), atol=1e-3)
    assert strength(raster) > 0
    step = np.array([1e-4, 0])
    eastward = (both(places + step) - both(places - step)) / 2e-4
    assert np.quantile(np.abs(both.gradient(places)[..., 0] - eastward), 0.99) < 0.05
