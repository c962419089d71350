"""Many points in a cell."""

import numpy as np
import pandas as pd
import pytest
from fields import lattice, rmse, rugged, scatter
from surveys import SOUTH, UTM, WEST, dem, hills, on_cells, plane, report, save_las

import distpu
from distpu._numerics import method
from distpu._stages.indexing import index
from distpu._stages.reading import read
from distpu._stages.reducing import bins, reduce


@pytest.fixture(autouse=True)
def small_surveys_count_as_dense(monkeypatch):
    for module in (bins, read, reduce):
        monkeypatch.setattr(module, "DENSE_FROM", 2000)


def swath(count=24_000, noise=0.3, field=hills):
    x, y = (scatter(count) * 200 + (WEST, SOUTH)).T
    return pd.DataFrame({"x": x, "y": y, "z": field(x, y) + np.random.default_rng(1).normal(0, noise, count)})


def gridded(source, **options):
    return distpu.grid(source, **{"crs": UTM, "spacing": 10} | options)


def by_cell(table, raster, how):
    west, north = float(raster.x[0]) - 5, float(raster.y[0]) + 5
    row = np.minimum((north - table["y"]) // 10, len(raster.y) - 1)
    column = np.minimum((table["x"] - west) // 10, len(raster.x) - 1)
    return table["z"].groupby([row, column]).agg(how).unstack().to_numpy()


@pytest.mark.parametrize("how", ["min", "max", "mean", "median"])
@pytest.mark.parametrize("rounded", [False, True], ids=["anywhere", "also on edges"])
def test_each_occupied_cell_gets_exactly_its_statistic_and_count(how, rounded):
    table = swath().round({"x": 0, "y": 0} if rounded else {})
    table = table[np.hypot(table["x"] - WEST - 100, table["y"] - SOUTH - 100) > 25]
    raster = gridded(table, reduce=how, count=True)
    expected = by_cell(table, raster, how)
    occupied = np.isfinite(expected)
    np.testing.assert_allclose(raster["z"].values[occupied], expected[occupied], atol=1e-6, rtol=0)
    np.testing.assert_array_equal(raster["count"], np.nan_to_num(by_cell(table, raster, "count")))
    assert not occupied.all() and np.abs(raster["z"] - on_cells(hills, raster)).max() < 2.5


def test_the_default_averages_the_noise_away_and_says_how_sure_it_is():
    job = distpu.submit(swath(), crs=UTM, spacing=10)
    raster = job.result()
    errors = raster["z"].values - on_cells(hills, raster)
    assert report(raster)["points"] == 24_000 and report(raster)["averaged"] > 23_500
    assert any(note.startswith("Reduced: ") for note in job.status().notes)
    assert rmse(errors) < 1.1 * 0.3 / 60**0.5
    # z_std includes the noise of a reading, which the report states.
    assert rmse(raster["z_std"].values) == pytest.approx(0.3, rel=0.1)
    assert report(raster)["error_model"]["noise_in_std"] == pytest.approx(0.3, rel=0.1)
    assert report(gridded(swath(3000), reduce="none"))["averaged"] == 0


def test_crests_and_hollows_are_not_averaged_away():
    def ripples(x, y):
        return np.sin(x / 9) * np.cos(y / 12)

    table = swath(noise=0.01, field=ripples)
    raster = gridded(table)
    truth = on_cells(ripples, raster)
    flattened = (1 - np.sinc(5 / 9 / np.pi) * np.sinc(5 / 12 / np.pi)) * truth  # by a cell's mean
    assert rmse(raster["z"].values - truth) < 0.4 * rmse(flattened)


def test_blunders_do_not_pull_the_mean_and_a_rock_is_listed(tmp_path):
    table = swath(noise=0.05, field=plane)
    table.loc[::2000, "z"] += 500
    rock = np.argsort(np.hypot(table["x"] - WEST - 105, table["y"] - SOUTH - 105).to_numpy())[:3]
    table.loc[rock, "z"] += 9
    raster = gridded(table, suspects=tmp_path / "s.csv")
    errors = np.abs(raster["z"] - on_cells(plane, raster))
    assert (errors > 0.05).sum() <= 1
    assert np.isin(
        table["z"][[*table.index[::2000], *rock]].round(6), pd.read_csv(tmp_path / "s.csv")["z"].round(6)
    ).all()


def test_sparse_parts_keep_every_point():
    dense, sparse = swath(), swath(150).assign(x=lambda table: table["x"] + 200)
    kept = report(gridded(pd.concat([dense, sparse])))
    assert kept["averaged"] == pytest.approx(report(gridded(dense))["averaged"], abs=5)


@pytest.mark.parametrize("how", ["auto", "median", "min"])
@pytest.mark.slow
def test_files_order_and_tasks_leave_no_trace(tmp_path, monkeypatch, how):
    table = swath().round({"z": 1})
    table.loc[::1500, "z"] -= 40
    whole, paths = gridded(table, reduce=how, count=True, dtype="float64"), []
    for number, rows in enumerate(
        np.split(np.random.default_rng(0).permutation(len(table)), [500, 9000, 15_000])
    ):
        paths.append(tmp_path / f"{number}.parquet")
        table.iloc[rows].to_parquet(paths[-1], index=False)
    monkeypatch.setattr(reduce, "ROWS_PER_TASK", 1500)
    parted = gridded(paths, out=tmp_path / "a.zarr", reduce=how, count=True, workers=1, dtype="float64")
    for name in ("z", "z_std", "count"):
        np.testing.assert_array_equal(parted[name], whole[name])


def test_strays_given_uncertainties_and_default_spacings_go_with_it():
    table = swath().assign(sigma=np.where(np.arange(24_000) % 2, 0.3, 30))
    table["z"] += 0.5 * (table["sigma"] > 1)
    table.loc[0, "x"] += 1e5
    with pytest.warns(distpu.InputWarning, match="1 stray"):
        raster = gridded(table, uncertainty="sigma", count=True)
    assert raster["count"].sum() == 23_999 and rmse(raster["z"].values - on_cells(hills, raster)) < 0.06
    small = swath(500)
    plain, counted = (distpu.grid(small, crs=UTM, **options) for options in ({}, {"count": True}))
    assert counted["z"].equals(plain["z"]) and counted["count"].sum() == 500


def test_cells_across_the_antimeridian():
    lon, lat = (scatter(6000) * 2 + (179, 10)).T
    table = np.column_stack([np.where(lon > 180, lon - 360, lon), lat, lon])
    raster = distpu.grid(table, crs=4326, spacing=0.25, reduce="max", count=True)
    assert raster["count"].sum() == 6000 and np.abs(raster["z"] - raster.x % 360 - 0.125).max() < 0.03


@pytest.mark.parametrize(("how", "function"), [("mean", np.mean), ("max", np.max)])
def test_a_raster_that_is_made_coarser(how, function):
    fine = dem(lambda x, y: hills(x, y) + np.random.default_rng(0).random(x.shape))
    expected = function(fine.values.reshape(8, 5, 10, 5), axis=(1, 3))
    np.testing.assert_allclose(gridded(fine, spacing=50, reduce=how)["z"], expected, atol=1e-4)


@pytest.mark.parametrize(("which", "height"), [("first", 15), ("last", 0)])
def test_lidar_returns(tmp_path, which, height):
    points, number = swath(2000).to_numpy().copy(), np.arange(2000) % 2 + 1
    points[:, 2] = 15 * (number == 1)
    path = save_las(tmp_path / "a.las", points, return_number=number, number_of_returns=np.full(2000, 2))
    np.testing.assert_allclose(gridded(path, returns=which)["z"], height, atol=1e-6)


@pytest.mark.parametrize(
    "field", [rugged, lambda points: np.sin(6 * points[:, 0]) * points[:, 1]], ids=["rough", "smooth"]
)
@pytest.mark.slow
def test_the_shortcuts_of_a_large_job_cost_little_and_ignore_batches(monkeypatch, field):
    points, query = scatter(6000), lattice(90, 0.05, 0.95)
    small = rmse(distpu.fit(points, field(points))(query) - field(query))
    monkeypatch.setattr(method, "LARGE_JOB", 0)
    large = distpu.fit(points, field(points))
    assert bool(large._fitted_surface.fitted.method.tuning.shared_depths) == (field is not rugged)
    assert rmse(large(query) - field(query)) < max(1.02 * small, 1e-6)
    table = np.column_stack([points, field(points)])
    whole = distpu.grid(table, spacing=0.01, reduce="none")
    monkeypatch.setattr(index, "TILE_POINTS", 900)
    np.testing.assert_array_equal(
        distpu.grid(table, spacing=0.01, reduce="none", patches_per_task=37)["z"], whole["z"]
    )


def test_single_precision_moves_a_large_jobs_surface_by_far_less_than_its_error(monkeypatch):
    monkeypatch.setattr(method, "LARGE_JOB", 0)
    points, query = scatter(3000), lattice(60, 0.05, 0.95)
    surface = distpu.fit(points, rugged(points), kernel="terrain")
    single, std = surface.predict(query, return_std=True)
    double, _, _ = surface._evaluate(query, std=False, gradient=True)  # a gradient needs double precision
    assert 0 < np.max(abs(single - double) / std) < 0.01
