"""Wide gaps: what the surface invents in them, and the side of 0 that a survey keeps."""

import json

import numpy as np
import pytest
import xarray as xr
from fields import cell_centres, lattice, rmse, rugged, scatter

import distpu


def from_middle(points):
    return np.linalg.norm(points - 0.5, axis=-1)


def mountain(points):
    return 300 * np.maximum(1 - from_middle(points) / 0.45, 0) + rugged(points) / 20


def with_a_hole(radius, count=12_000):
    points = scatter(count)
    return points[from_middle(points) > radius]


def test_a_hidden_summit_continues_its_slopes_and_has_no_crater():
    points = with_a_hole(0.25)
    surface = distpu.fit(points, mountain(points))
    assert surface([[0.5, 0.5]]) > mountain(points).max() + 50
    outward = np.linspace(0.06, 0.25, 30)[:, None] * np.exp(2j * np.pi * np.arange(16) / 16)
    heights = surface((0.5 + outward.real, 0.5 + outward.imag))
    assert (np.diff(heights, axis=0) < 0).mean() > 0.98


def test_the_error_in_a_gap_is_covered():
    points, places = with_a_hole(0.25), lattice(40)
    places = places[from_middle(places) < 0.25]
    z, std = distpu.fit(points, rugged(points)).predict(places, return_std=True)
    assert np.mean(np.abs(z - rugged(places)) < 1.96 * std) > 0.9


def test_the_points_on_the_rim_are_met():
    points = with_a_hole(0.25, 4000)
    surface = distpu.fit(points, mountain(points), smoothing=0)
    np.testing.assert_allclose(surface(points), mountain(points), atol=1e-3)


@pytest.mark.parametrize("crs", [None, "EPSG:4326"])
def test_a_raster_a_saved_surface_and_their_gradients_agree(crs, tmp_path):
    points = with_a_hole(0.25, 4000)
    depths, corner = np.minimum(mountain(points) - 150, -1), np.array([179.5, 40]) * bool(crs)
    table = np.column_stack([points + corner, depths])
    distpu.fit(table, crs=crs).save(tmp_path / "a.distpu")
    surface = distpu.load(tmp_path / "a.distpu")
    raster = distpu.grid(
        table, crs=crs, spacing=0.01, bounds=np.r_[corner + 0.2, corner + 0.8], max_distance=np.inf
    )
    places = cell_centres(raster).reshape(-1, 2)
    np.testing.assert_allclose(raster.z.values.ravel(), surface(places), atol=1e-6)
    metres = 111_195 if crs else 1
    north = (surface(places + np.array([0, 1e-6])) - surface(places - np.array([0, 1e-6]))) / 2e-6 / metres
    assert np.quantile(np.abs(surface.gradient(places)[:, 1] - north), 0.99) < 1e-3 * np.abs(north).max()


@pytest.mark.parametrize("radius", [0.04, 0.25])
@pytest.mark.parametrize("sign", [-1, 1])
def test_no_island_is_invented(radius, sign):
    points = with_a_hole(radius)
    heights = rugged(points) / 100 - 600 * from_middle(points)
    heights -= heights.max() + 0.5
    raster = distpu.grid(np.column_stack([points, -sign * heights]), spacing=0.005)
    assert (sign * raster.z).min() >= 0 and raster.z.notnull().all()
    heights[np.argmin(points[:, 0])] = 1  # with land anywhere, there may be land in the gap
    assert distpu.grid(np.column_stack([points, heights]), spacing=0.005).z.sel(x=slice(0.4, 0.6)).max() > 0


def test_a_smooth_field_follows_its_trend_across_zero():
    points = scatter(300)
    values = points.sum(axis=1) - points.sum(axis=1).min()
    assert distpu.fit(points, values)([[0, 0]]) == pytest.approx(-points.sum(axis=1).min(), abs=1e-3)


def test_the_share_of_far_cells_and_the_expected_error_are_told():
    points = with_a_hole(0.25, 4000)
    job = distpu.submit(np.column_stack([points, rugged(points)]), spacing=0.01)
    report, notes = json.loads(job.result().attrs["distpu_report"]), " ".join(job.status().notes)
    assert 0.1 < report["far_cells"] / report["cells"] < 0.22 and "Far from the data: 1" in notes
    error = rmse((job.result().z - rugged(cell_centres(job.result()))).values)
    assert report["expected_rmse"] == pytest.approx(error, rel=0.25)


def grid(points, values, **options):
    return distpu.grid(np.column_stack([points, values]), **options)


@pytest.mark.parametrize("seed", range(3))
def test_no_trench_is_dug_between_the_steep_banks_of_a_canal(seed):
    points = scatter(12_000, seed=seed) * (60, 50)
    from_axis = np.abs(points[:, 1] - 25)
    points, from_axis = points[from_axis > 7], from_axis[from_axis > 7]  # the water gives no returns
    noise = np.random.default_rng(seed).normal(0, 0.015, len(points))
    z = grid(points, 10 + np.minimum(from_axis - 7, 1) + noise, spacing=0.5, max_distance=np.inf).z
    assert z.min() > 9.6 and z.max() < 11.3


@pytest.mark.parametrize("seed", range(3))
def test_a_wall_does_not_rise_beyond_the_last_points(seed):
    points = scatter(9000, seed=seed) * 100
    from_pit = np.linalg.norm(points - 50, axis=1)
    points, from_pit = points[from_pit < 45], from_pit[from_pit < 45]  # the survey ends at the wall's top
    noise = np.random.default_rng(seed).normal(0, 0.03, len(points))
    z = grid(points, 60 + 4 * np.maximum(from_pit - 40, 0) + noise, spacing=0.5).z
    assert z.min() > 57 and z.max() < 83


@pytest.mark.parametrize("options", [{}, {"kernel": "terrain"}, {"kernel": "matern"}, {"kernel": "wendland"}])
@pytest.mark.parametrize("count", [4000, 40_000])  # with the second, the gap is wider than the horizon
def test_a_plane_stays_a_plane_across_a_gap(options, count):
    points = scatter(count) * 1000
    points = points[np.abs(points[:, 0] - 500) > 350]
    raster = grid(points, 500 + points @ (0.3, -0.2), spacing=10, max_distance=np.inf, **options)
    assert np.abs(raster.z - 500 - cell_centres(raster) @ (0.3, -0.2)).max() < 1e-4


def test_a_slope_that_only_the_rim_has_fades_out_on_the_sphere_too():
    points = with_a_hole(0.25)
    heights = 10 + np.minimum((from_middle(points) - 0.25) / 0.02, 1)
    z = grid(points * 100 + (130, -20), heights, crs="EPSG:4326", spacing=1).z
    assert z.min() > 9.6


def test_a_void_is_filled_alike_by_grid_beside_a_far_barrier_over_a_flat_background_and_by_fill():
    shapely = pytest.importorskip("shapely")
    y, x = np.indices((120, 180)) + 0.5
    truth = rugged(np.dstack([x, y]) / 180)
    void = np.hypot(x - 55, y - 60) < 25
    axes = {"y": y[:, 0], "x": x[0]}

    def gridded(**options):
        return grid(
            np.column_stack([x[~void], y[~void]]), truth[~void], spacing=1, bounds=(0, 0, 180, 120), **options
        )

    rasters = [
        gridded(),
        gridded(barriers=shapely.LineString([(170, 10), (170, 16)])),
        gridded(background=xr.DataArray(np.full(x.shape, truth.mean()), axes, ("y", "x")), max_distance=1000),
        distpu.fill(xr.DataArray(np.where(void, np.nan, truth), axes, ("y", "x"))),
    ]
    plain, *others = (raster.z.sortby("y").values[void] for raster in rasters)
    error = rmse(plain - truth[void])
    assert max(rmse(other - plain) for other in others) < 0.25 * error
    assert json.loads(rasters[-1].attrs["distpu_report"])["expected_rmse"] == pytest.approx(error, rel=0.6)
