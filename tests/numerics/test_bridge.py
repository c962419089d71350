"""The smooth surface that spans wide gaps, and the side of 0 that a survey keeps."""

import json

import numpy as np
import pytest
from fields import cell_centres, lattice, rmse, rugged, scatter

import distpu
from distpu._numerics.rbf import bridge


def from_middle(points):
    return np.linalg.norm(points - 0.5, axis=-1)


def mountain(points):
    return 300 * np.maximum(1 - from_middle(points) / 0.45, 0) + rugged(points) / 20


def with_a_hole(radius, count=12_000):
    points = scatter(count)
    return points[from_middle(points) > radius]


@pytest.fixture(scope="module")
def hidden_summit():
    points = with_a_hole(0.25)
    return points, distpu.fit(points, mountain(points))


def built(points, values, wide_gap=1.0, sign=0):
    nodes = bridge.Lattice.over(np.zeros(2), np.ones(2), False)
    return bridge.build(nodes, nodes.tally(points, values, (values.min(), values.max())), wide_gap, sign)


def places_of(nodes):
    return np.moveaxis(np.indices(nodes.shape), 0, -1) * nodes.steps + nodes.corner


def test_a_hidden_summit_continues_its_slopes_without_lumps(hidden_summit):
    points, surface = hidden_summit
    assert surface([[0.5, 0.5]]) > mountain(points).max() + 50
    line = np.linspace(0.38, 0.62, 60)
    heights = surface(tuple(np.meshgrid(line, line)))
    assert (np.diff(heights, 2, axis=0) < 0).all() and (np.diff(heights, 2, axis=1) < 0).all()


def test_its_error_is_still_covered(hidden_summit):
    places = lattice(40)
    places = places[from_middle(places) < 0.25]
    z, std = hidden_summit[1].predict(places, return_std=True)
    assert np.mean(np.abs(z - mountain(places)) < 1.96 * std) > 0.55


def test_the_points_on_the_rim_are_met():
    points = with_a_hole(0.25, 4000)
    surface = distpu.fit(points, mountain(points), smoothing=0)
    assert "bridge" in surface._fitted_surface.constraints.about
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


@pytest.mark.parametrize("radius", [0.04, 0.25], ids=["free patches", "bridged"])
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


def test_the_share_of_far_cells_and_the_held_out_error_are_told():
    points = with_a_hole(0.25, 4000)
    job = distpu.submit(np.column_stack([points, rugged(points)]), spacing=0.01)
    report, notes = json.loads(job.result().attrs["distpu_report"]), " ".join(job.status().notes)
    assert 0.1 < report["far_cells"] / report["cells"] < 0.22 and "Far from the data: 1" in notes
    error = rmse((job.result().z - rugged(cell_centres(job.result()))).values)
    assert report["expected_rmse"] == pytest.approx(error, rel=0.6) and "Held-out error: about" in notes


def test_only_a_gap_that_is_wide_on_the_lattice_and_among_the_points_is_bridged():
    def is_bridged(radius, wide_gap):
        points = lattice(200)
        points = points[from_middle(points) > radius]
        return built(points, points[:, 0], wide_gap) is not None

    assert is_bridged(0.1, 1) and not is_bridged(0.05, 1) and not is_bridged(0.1, 6)


def test_a_bridge_spans_a_bowl_and_keeps_the_rims_own_slope():
    points = lattice(200)
    points = points[from_middle(points) > 0.2]
    found = built(points, from_middle(points) ** 2 + np.sin(40 * points[:, 0]) * 0.01)
    places = places_of(found.lattice)
    errors = np.abs(found.heights - from_middle(places) ** 2 - np.sin(40 * places[..., 0]) * 0.01)
    assert errors[(from_middle(places) > 0.22) & (from_middle(places) < 0.45)].max() < 3e-4
    assert found.heights[tuple(np.array(found.lattice.shape) // 2)] < 0.015


def test_its_share_is_nothing_beside_the_points_and_whole_deep_in_the_gap():
    points = lattice(200)
    points = points[from_middle(points) > 0.3]
    found = built(points, points[:, 0])
    depth = (0.3 - from_middle(places_of(found.lattice))) / found.lattice.steps[0]
    inner = (np.abs(places_of(found.lattice) - 0.5) < 0.5).all(axis=-1)
    assert not found.shares[inner & (depth < 2.5)].any() and (found.shares[depth > 16] == 1).all()
    assert 0.2 < found.shares[np.abs(depth - 9) < 0.5].mean() < 0.8


def test_beyond_the_last_points_a_slope_levels_out():
    points = lattice(200)
    points = points[points[:, 0] < 0.1]
    heights = built(points, points[:, 0]).heights
    assert heights[-1].mean() < 0.7


def test_near_zero_a_bridge_bends_away_but_a_flat_sea_stays_flat():
    points = lattice(200)
    points = points[from_middle(points) > 0.2]
    island = built(points, 0.199 - from_middle(points), sign=-1)
    assert 0 < island.heights.max() < 0.02 and island.rounding.max() > 0
    sea = built(points, np.maximum(from_middle(points) - 0.4, 0), sign=1)
    assert not sea.rounding[from_middle(places_of(sea.lattice)) < 0.2].any()
