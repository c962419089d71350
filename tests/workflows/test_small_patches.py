"""Whole jobs whose cells are full, so that small patches make most of the raster."""

import re

import numpy as np
import pandas as pd
import pytest
from surveys import SOUTH, UTM, WEST, report
from tiled_surveys import (
    always_update_in_parts,
    assert_same_cells,
    assert_same_raster,
    noted,
    save_points,
    treat_as_large,
)

import distpu
from distpu._stages.full_cells import fit_sheets

NOISE = 0.05
HOLE = (60, 70, 12)  # its centre and its radius


@pytest.fixture(params=["all points", "stand-ins"])
def either_size(request, monkeypatch):
    if request.param == "stand-ins":
        monkeypatch.setattr(fit_sheets, "STAND_INS_FROM", 0)


@pytest.fixture
def stand_ins(monkeypatch):
    monkeypatch.setattr(fit_sheets, "STAND_INS_FROM", 0)


def ground(x, y):
    return 20 + 3 * np.sin(x / 19) * np.cos(y / 13) + 0.02 * x


def scan(count=50_000, side=120, seed=0):
    """Points on both sides of the origin, where four sheets meet."""
    generator = np.random.default_rng(seed)
    x, y = generator.uniform(-30, side - 30, (2, count))
    is_seen = np.hypot(x - HOLE[0], y - HOLE[1]) > HOLE[2]
    return np.column_stack([x, y, ground(x, y) + generator.normal(0, NOISE, count)])[is_seen]


def errors_of(raster):
    return (raster.z - ground(raster.x, raster.y)).transpose("y", "x")


def test_full_cells_and_a_gap_make_one_surface_without_a_seam(either_size):
    raster, said = noted(scan(), spacing=1, dtype="float64")
    assert int(re.search(r"Full cells: ([\d,]+)", said)[1].replace(",", "")) > 13_000
    errors = errors_of(raster)
    assert errors.notnull().all()
    from_hole = np.hypot(raster.x - HOLE[0], raster.y - HOLE[1]).transpose("y", "x")
    assert np.sqrt((errors.where(from_hole > HOLE[2]) ** 2).mean()) < NOISE / 2
    assert abs(errors).max() < 0.5
    # The surface bends no more where the two kinds meet than noise bends it elsewhere.
    bends = abs(errors.diff("x", 2)).rolling(x=3, center=True).max()
    at_the_seam = bends.where(abs(from_hole - HOLE[2] + 1.5) < 1.5).mean()
    assert at_the_seam < 1.2 * bends.where(from_hole > 2 * HOLE[2]).mean()


def test_z_std_covers_new_readings_and_the_report_has_their_error(either_size):
    raster = distpu.grid(scan(), spacing=1)
    x, y, z = pd.DataFrame(scan(5000, seed=1)).to_xarray().values()
    at = raster.interp(x=x, y=y).dropna("index")
    assert 0.92 < np.mean(abs(at.z - z) < 1.96 * at.z_std) < 0.98
    assert report(raster)["expected_rmse"] == pytest.approx(NOISE, rel=0.5)
    assert report(raster)["error_model"]["noise_in_std"] == pytest.approx(NOISE, rel=0.3)


def test_blunders_among_full_cells_are_removed_and_traced(either_size, tmp_path):
    points = scan()
    rows = np.arange(100, len(points), 4000)
    points[rows, 2] += 3
    pd.DataFrame(points, columns=list("xyz")).to_parquet(tmp_path / "scan.parquet")
    raster = distpu.grid(tmp_path / "scan.parquet", spacing=1, suspects=tmp_path / "suspects.csv")
    suspects = pd.read_csv(tmp_path / "suspects.csv")
    assert sorted(suspects.row[suspects.removed]) == list(rows + 1)
    x, y, _ = pd.DataFrame(points[rows]).to_xarray().values()
    assert abs(errors_of(raster).sel(x=x, y=y, method="nearest")).max() < 3 * NOISE


def test_a_kept_outlier_is_a_peak(stand_ins):
    points = np.vstack([scan(), [10.5, 10.5, ground(10.5, 10.5) + 3]])
    assert errors_of(distpu.grid(points, spacing=1, outliers="keep")).sel(x=10.5, y=10.5) > 2.9


def test_slopes_distances_counts_and_limits_hold_in_full_cells(stand_ins):
    points = scan()
    raster = distpu.grid(points, spacing=1, variables=["z", "slope", "distance"], count=True, z_max=23)
    assert raster.z.max() == 23
    assert raster["count"].sum() == len(points)
    truth = ground(raster.x, raster.y)
    slopes = np.degrees(np.arctan(np.hypot(truth.differentiate("x"), truth.differentiate("y"))))
    assert abs(raster.slope - slopes).where(truth < 22.5).mean() < 1
    assert raster.slope.where(truth > 23.5).max() == 0
    assert raster.distance.median() < 0.4
    assert raster.distance.max() == pytest.approx(HOLE[2], abs=1)
    assert distpu.grid(points, spacing=1, max_distance=2).z.sel(x=60.5, y=70.5).isnull()


@pytest.mark.parametrize("longitude", [11, 0, 180])
def test_degrees_give_what_metres_do(stand_ins, longitude):
    points = scan()
    per_degree = np.array([111_195 * np.cos(np.radians(50)), 111_195])
    in_degrees = np.column_stack([points[:, :2] / per_degree + (longitude, 50), points[:, 2]])
    raster, said = noted(in_degrees, spacing=1e-5, crs="EPSG:4326", variables=["z", "slope", "distance"])
    assert "Full cells" in said
    x = ((raster.x - longitude + 180) % 360 - 180) * per_degree[0]
    errors = raster.z - ground(x, (raster.y - 50) * per_degree[1])
    assert errors.count() > 0.97 * errors.size
    assert abs(errors).median() < NOISE / 2
    assert 4 < raster.slope.median() < 10
    assert 0.1 < raster.distance.median() < 0.4


@pytest.mark.parametrize("name", [None, "lazy", "dem.zarr", "dem.tif", "dem.vrt"])
def test_a_window_of_full_cells_needs_no_ordinary_patch(stand_ins, tmp_path, name):
    points = scan(90_000, side=200)
    whole = distpu.grid(points, spacing=1, dtype="float64")
    out = tmp_path / name if name and name != "lazy" else None
    window = distpu.grid(
        points, out, bounds=(110, 110, 115, 115), calibration=whole, dtype="float64", compute=name != "lazy"
    )
    assert_same_cells(window.load(), whole)
    assert name == "lazy" or report(window)["patches"] == 0


def test_a_dense_source_is_joined_to_a_sparse_one(either_size):
    x, y = np.random.default_rng(4).uniform(-100, 160, (2, 1500))
    older = distpu.Source(np.column_stack([x, y, ground(x, y) + 1]), offset="auto")
    raster, said = noted([distpu.Source(scan(), priority=1), older], spacing=1)
    assert "Full cells" in said
    errors = abs(errors_of(raster))
    assert errors.where(raster.source == 1).median() < NOISE / 2
    assert errors.where(raster.source == 2).median() < 2 * NOISE


def test_uncertain_points_weigh_less(stand_ins):
    table = pd.DataFrame(scan(), columns=list("xyz")).assign(sigma=NOISE)
    table.loc[::3, "sigma"] = 1.0
    table.loc[::3, "z"] += np.random.default_rng(3).normal(0, 1, len(table[::3]))
    raster, said = noted(table, spacing=1, uncertainty="sigma")
    assert "Full cells" in said
    assert abs(errors_of(raster)).median() < NOISE


def test_exact_points_that_contradict_each_other_spoil_nothing(either_size):
    table = pd.DataFrame(scan(), columns=list("xyz")).assign(sigma=NOISE)
    exact = table[::300].assign(sigma=0.0)
    table = pd.concat([table, exact, exact.assign(z=exact.z + NOISE)])
    assert abs(errors_of(distpu.grid(table, spacing=1, uncertainty="sigma"))).max(skipna=False) < 0.5


def test_a_background_takes_over_beyond_full_cells(stand_ins):
    x, y = np.meshgrid(np.arange(-100.0, 200, 5), np.arange(-100.0, 200, 5))
    coarse = distpu.grid(np.column_stack([x.ravel(), y.ravel(), ground(x, y).ravel()]), crs=UTM)
    raster, said = noted(scan(), spacing=1, crs=UTM, background=coarse, bounds=(-60, -60, 120, 120))
    assert "Full cells" in said
    assert abs(errors_of(raster)).max(skipna=False) < 0.3


@pytest.mark.parametrize("options", [{"kernel": "matern"}, {"smoothing": NOISE}, {"reduce": "mean"}])
def test_a_model_that_the_user_gives_is_used_everywhere(options):
    assert "Full cells" not in noted(scan(32_000, side=60), spacing=1, **options)[1]


def test_a_calibration_that_was_made_without_small_patches_gives_none():
    points = scan(32_000, side=60)
    surface = distpu.fit(points[::20, :2], points[::20, 2])
    assert "Full cells" not in noted(points, spacing=1, calibration=surface)[1]


def save_tile(folder, column, row, lift=0.0):
    generator = np.random.default_rng([column, row])
    x, y = 100 * generator.uniform((column, row), (column + 1, row + 1), (26_000, 2)).T
    z = ground(x, y) + lift + generator.normal(0, NOISE, len(x))
    z[0] += 5
    points = np.column_stack([WEST + x, SOUTH + y, z])[np.hypot(x % 100 - 80, y % 100 - 50) > 7]
    save_points(folder / f"{column}_{row}.las", points.round(3))


@pytest.mark.slow
def test_parts_and_updates_give_the_whole_jobs_raster(stand_ins, tmp_path, monkeypatch):
    (tiles := tmp_path / "tiles").mkdir()
    for column, row in np.ndindex(7, 3):
        save_tile(tiles, column, row)
    options = {"spacing": 1, "crs": UTM, "dtype": "float64", "bounds": (WEST, SOUTH, WEST + 700, SOUTH + 300)}
    whole = distpu.grid(tiles, tmp_path / "whole.zarr", **options).load()

    with monkeypatch.context() as patched:
        treat_as_large(patched, 20_000)
        raster, said = noted(tiles, tmp_path / "parts.vrt", calibration=whole, **options)
        assert int(re.search(r"made in (\d+) parts", said)[1]) > 3
        assert_same_raster(raster, whole)
        assert report(raster)["removed"] == report(whole)["removed"] >= 19

    save_tile(tiles, 0, 0, lift=0.2)
    always_update_in_parts(monkeypatch)
    updated = distpu.grid(tiles, tmp_path / "whole.zarr", update=True, **options).load()
    assert report(updated)["updated"] < 0.8
    assert_same_raster(updated, distpu.grid(tiles, calibration=whole, **options))
