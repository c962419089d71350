"""Arrangements of points that break other gridding tools."""

import json

import numpy as np
import pytest
from fields import cell_centres, hills, lattice, rmse, rugged, scatter, straight_tracks
from scipy.interpolate import griddata
from scipy.ndimage import laplace
from scipy.spatial import KDTree

import distpu
from distpu._stages.indexing import index as indexing

pytestmark = pytest.mark.slow

QUERY = lattice(70, 0.01, 0.99)


def grid(points, values, **options):
    return distpu.grid(np.column_stack([points, values]), **options)


def report(raster):
    return json.loads(raster.attrs["distpu_report"])


def test_exactly_straight_tracks_beat_linear_interpolation():
    points = straight_tracks(11, 500)
    surface = distpu.fit(points, hills(points))
    assert "failed" not in surface.patches.status
    assert rmse(surface(QUERY) - hills(QUERY)) < rmse(griddata(points, hills(points), QUERY) - hills(QUERY))


def test_jitter_and_noise_on_straight_tracks_raise_no_spikes():
    rng = np.random.default_rng(0)
    points = straight_tracks(11, 500) + rng.normal(0, 1e-5, (5500, 2))
    values = hills(points) + rng.normal(0, 1e-3, 5500)
    errors = distpu.fit(points, values)(QUERY) - hills(QUERY)
    linear = griddata(points, values, QUERY) - hills(QUERY)
    assert rmse(errors) < rmse(linear) / 2
    assert np.abs(errors).max() < np.abs(linear).max()


@pytest.mark.parametrize(
    ("scale", "origin", "raised"),
    [(1, (500_000, 5_000_000), 0), (1e-3, (500, 5000), 0), (1 / 0.3048, (1.6e6, 1.6e7), 0), (1, (0, 0), 1e6)],
)
@pytest.mark.parametrize("points", [scatter(1500), lattice(40)], ids=["scatter", "lattice"])
def test_origin_and_units_change_nothing(points, scale, origin, raised):
    values = rugged(points)
    expected = distpu.fit(100 * points, values)(100 * QUERY)
    moved = distpu.fit(100 * points * scale + origin, values + raised)
    assert moved.patches.attrs["repeated"] == 0
    np.testing.assert_allclose(moved(100 * QUERY * scale + origin) - raised, expected, atol=1e-5, rtol=0)


def test_row_order_and_splitting_into_files_change_nothing(tmp_path):
    points = scatter(3000)
    table = np.column_stack([points, rugged(points)])
    for number, part in enumerate(np.array_split(np.random.default_rng(1).permutation(table), 3)):
        np.savetxt(tmp_path / f"{number}.xyz", part)
    whole, split = distpu.grid(table, spacing=0.02), distpu.grid(str(tmp_path / "*.xyz"), spacing=0.02)
    for name in whole.data_vars:
        np.testing.assert_array_equal(split[name], whole[name])


def test_repeated_positions_are_merged_and_counted():
    points = scatter(800)
    values = hills(points)
    offsets = np.r_[np.zeros(100), np.full(50, 0.25)]
    repeated = grid(
        np.r_[points, points[:150]],
        np.r_[values - np.r_[offsets, np.zeros(650)], values[:150] + offsets],
        spacing=0.02,
    )
    assert (report(repeated)["repeated"], report(repeated)["conflicting"]) == (150, 50)
    np.testing.assert_allclose(repeated.z, grid(points, values, spacing=0.02).z, atol=1e-6)


@pytest.mark.parametrize("field", [hills, rugged])
def test_a_wild_sounding_is_listed_and_leaves_no_mark(field):
    points = scatter(4000)
    values = field(points)
    wild, size = np.argmin(np.linalg.norm(points - 0.5, axis=1)), 3 * np.ptp(values)
    clean = distpu.fit(points, values)
    values[wild] -= size
    surface = distpu.fit(points, values)
    worst = surface.suspects.iloc[0]
    assert (worst.x, worst.y, worst.residual) == pytest.approx((*points[wild], -size), rel=0.02)
    near = lattice(80, 0.4, 0.6)
    assert np.abs(surface(near) - clean(near)).max() < 0.02 * size


def test_tracks_that_disagree_where_they_cross_do_not_ring():
    lines = straight_tracks(21, 300)
    tie = np.column_stack([np.full(300, 0.501), np.linspace(0.001, 0.999, 300)])
    points, offset = np.r_[lines, tie], 0.2
    surface = distpu.fit(points, np.r_[hills(lines), hills(tie) + offset])
    near = lattice(200, 0.3, 0.7)
    errors = surface(near) - hills(near)
    assert -0.2 * offset < errors.min() and errors.max() < 1.2 * offset
    assert len(surface.suspects) >= 10
    assert np.abs(surface.suspects.x - 0.5).max() < 0.02


def test_a_mislevelled_tie_line_is_not_drawn_out_between_the_lines():
    lines = straight_tracks(21, 300)
    tie = np.column_stack([np.full(300, 0.501), np.linspace(0.001, 0.999, 300)])
    table = distpu.fit(np.r_[lines, tie], np.r_[hills(lines), hills(tie) + 0.2]).patches
    # Each place counts once, although the tie line has more patches than the ground beside it.
    table = table.isel(patch=KDTree(table.centre).query(lattice(100, 0.05, 0.95))[1])
    along_lines = np.abs(table.angle) < 20
    assert np.mean((table["shape"][:, 1] / table["shape"][:, 0] > 3) & along_lines) < 0.03


def test_one_position_is_refused_by_name():
    for count in (1, 5):
        with pytest.raises(distpu.InputError, match="one position"):
            distpu.fit(np.ones((count, 2)), np.arange(count))


@pytest.mark.parametrize("method", ["auto", "pu-loocv", "pu"])
@pytest.mark.parametrize("count", [2, 3, 12, 300])
@pytest.mark.parametrize("heading", [(1, 0), (0.6, 0.8)])
def test_points_on_one_line_give_that_profile(method, count, heading):
    along = np.linspace(0, 1, count)
    surface = distpu.fit(along[:, None] * heading, 3 + along, method)
    np.testing.assert_allclose(surface(along[:, None] * heading), 3 + along, atol=0.02)
    assert (np.abs(surface(QUERY) - 3.5) < 1.01).all()


@pytest.mark.parametrize("method", ["auto", "pu-loocv", "pu"])
def test_equal_values_give_a_constant(method):
    z, std = distpu.fit(scatter(500), np.full(500, 7.25), method).predict(QUERY, return_std=True)
    np.testing.assert_allclose(z, 7.25, rtol=1e-14)
    assert (std == 0).all()


@pytest.mark.parametrize("layout", ["hole", "tracks", "few"])
def test_a_plane_is_reproduced_in_gaps_too(layout):
    dense = scatter(3000)
    points = {
        "hole": dense[np.linalg.norm(dense - 0.5, axis=1) > 0.3],
        "tracks": straight_tracks(6, 400),
        "few": np.r_[lattice(2), scatter(3)],
    }[layout]
    errors = distpu.fit(points, 5 + points @ (3, -7))(QUERY) - (5 + QUERY @ (3, -7))
    assert np.abs(errors).max() < 1e-4 * 10


@pytest.mark.parametrize(
    "points", [scatter(4000), lattice(60), straight_tracks(20, 300)], ids=["scatter", "lattice", "tracks"]
)
def test_a_cliff_overshoots_by_under_a_tenth(points):
    z = distpu.fit(points, 100.0 * (points @ (1, 0.3) > 0.65))(lattice(250))
    assert z.min() > -10 and z.max() < 110


def test_a_lake_beside_mountains_stays_flat():
    points = scatter(5000)
    shore = np.clip(points[:, 0] - 0.5, 0, None)
    surface = distpu.fit(points, 200 + shore * (1500 + 8 * rugged(points)))
    lake = lattice(150)
    assert np.abs(surface(lake[lake[:, 0] < 0.47]) - 200).max() < 0.1


def assert_covered_and_smooth(raster, tolerance):
    """Blocks, seams and bull's-eyes all show as curvature that the true surface lacks."""
    errors = raster.z.values - hills(cell_centres(raster))
    assert np.isfinite(errors).all()
    assert np.abs(errors).max() < tolerance
    true_curvature = np.abs(laplace(hills(cell_centres(raster)))[1:-1, 1:-1]).max()
    assert np.abs(laplace(errors)[1:-1, 1:-1]).max() < true_curvature


def test_density_varying_ten_thousandfold():
    points = np.r_[scatter(600), 0.5 + scatter(6000, seed=1) / 31.6]
    assert_covered_and_smooth(grid(points, hills(points), spacing=0.004, bounds=(0, 0, 1, 1)), 0.02)


def test_a_hole_300_cells_in_radius():
    points = scatter(12_000)
    points = points[np.linalg.norm(points - 0.5, axis=1) > 0.3]
    assert_covered_and_smooth(
        grid(points, hills(points), spacing=0.001, bounds=(0.01, 0.01, 0.99, 0.99)), 0.3
    )


@pytest.mark.parametrize("shape", ["swath", "L"])
def test_no_terrain_is_invented_far_from_the_survey(shape):
    points = scatter(40_000)
    x, y = points.T
    points = points[np.abs(x - y) < 0.05 if shape == "swath" else np.minimum(x, y) < 0.15]
    raster = grid(points, hills(points), spacing=0.002)
    distance = KDTree(points).query(cell_centres(raster))[0]
    assert np.isnan(raster.z.values[distance > 0.04]).all()
    assert np.isfinite(raster.z.values[distance < 0.008]).all()
    assert report(raster)["patches"] < len(points)


def rim_of_a_void():
    points = scatter(12_000)
    return points[np.hypot(*(points - 0.5).T) > 0.3]


def test_twins_halve_the_lumps_in_a_void(monkeypatch):
    points, middle = rim_of_a_void(), lattice(60, 0.35, 0.65)

    def lumps():
        z = distpu.fit(points, rugged(points)).predict(middle).reshape(60, 60)
        return laplace(z)[1:-1, 1:-1].std()

    with_twins = lumps()
    monkeypatch.setattr("distpu._stages.fitting.select.add_twins", lambda method, cover, gather: cover)
    assert with_twins < 0.6 * lumps()


def test_a_void_is_the_same_for_any_tiles_batches_and_bounds(monkeypatch):
    points = np.vstack([rim_of_a_void(), [[0.47, 0.52]]])
    values = np.r_[hills(points[:-1]), 1e4]  # a blunder, in a quad that has twins
    whole = grid(points, values, spacing=0.01, bounds=(0, 0, 1, 1), reduce="none")
    monkeypatch.setattr(indexing, "TILE_POINTS", 700)
    part = grid(points, values, spacing=0.01, bounds=(0, 0.45, 0.5, 1), reduce="none", patches_per_task=7)
    np.testing.assert_allclose(part.z, whole.z[:55, :50], rtol=1e-6)
    assert report(part)["suspects"] == report(whole)["suspects"]


def test_a_wide_hole_does_not_widen_the_margin_elsewhere():
    points = scatter(20_000) * (2, 1)
    points = points[np.linalg.norm(points - 0.5, axis=1) > 0.25]
    raster = grid(points, hills(points), spacing=0.01, bounds=(0, 0, 2.5, 1))
    assert np.isfinite(raster.z.sel(x=slice(0, 2))).all()
    assert np.isnan(raster.z.sel(x=slice(2.05, None))).all()


def test_a_stray_point_does_not_mislead_the_pilot():
    points = scatter(800)
    surface = distpu.fit(np.r_[points, [[300, 300]]], np.r_[hills(points), 0])
    assert rmse(surface(QUERY) - hills(QUERY)) < 1e-4
    with pytest.warns(distpu.InputWarning, match="too close to tell apart"):
        distpu.fit(np.r_[points, [[1e9, 1e9]]], np.r_[hills(points), 0])


def test_a_stray_point_is_named_and_makes_no_giant_grid():
    points = np.r_[500 * scatter(900), [[20_000, 300]]]
    with pytest.warns(distpu.InputWarning, match="20,?000"):
        raster = grid(points, hills(points / 500), spacing=5)
    assert raster.z.shape == (100, 100)
