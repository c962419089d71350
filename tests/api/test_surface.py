"""What `fit` and its surface promise."""

import numpy as np
import pytest
from fields import cell_centres, hills, lattice, rmse, rugged, scatter, straight_tracks
from scipy.interpolate import RBFInterpolator

import distpu
from distpu._stages.indexing import index as indexing

METHODS = ["auto", "pu-loocv", "pu"]
QUERY = lattice(50, 0.02, 0.98)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kernel", [None, "imq", "matern", "wendland"])
def test_the_surface_passes_through_the_data(method, kernel):
    points = np.r_[scatter(700), 0.4 + scatter(500, seed=1) / 8]
    values = rugged(points)
    surface = distpu.fit(points, values, method, kernel=kernel, smoothing=0)
    sound = set(surface.patches.status.values) <= {"ok", "grown"}
    assert sound or method == "pu"  # which cannot tune its way out of ill-conditioning
    np.testing.assert_allclose(surface(points), values, atol=np.ptp(values) * (1e-6 if sound else 0.02))


@pytest.mark.parametrize("method", ["auto", "pu-loocv"])
@pytest.mark.parametrize(
    ("axes", "count", "error"), [(1, 200, 1e-6), (2, 1500, 1e-5), (3, 2000, 1e-3), (4, 2500, 1e-2)]
)
def test_smooth_functions_in_one_to_four_dimensions(method, axes, count, error):
    points, query = scatter(count, axes), 0.1 + 0.8 * scatter(300, axes, seed=1)
    surface = distpu.fit(points, np.sin(2 * points.sum(axis=1)), method)
    assert rmse(surface(query) - np.sin(2 * query.sum(axis=1))) < error
    np.testing.assert_allclose(
        surface.gradient(query), 2 * np.cos(2 * query.sum(axis=1))[:, None] * np.ones(axes), atol=300 * error
    )


@pytest.mark.parametrize("method", METHODS)
def test_weights_sum_to_one_and_are_continuous(method):
    points = scatter(1500) ** 2
    fitted = distpu.fit(points, hills(points), method)
    patches = fitted._fitted_surface.fitted.patches
    patches.coefficients[:], patches.limits[:] = 0, (0, 1)
    patches.plane[:], patches.skew[:] = 0, 0
    patches.mean[:] = 1
    np.testing.assert_allclose(fitted(QUERY), 1, rtol=1e-14)
    # With patches that disagree at random, the steps along a line shrink with the steps between places.
    patches.mean[:] = np.random.default_rng(0).random(len(patches.mean))
    coarse, fine = (
        np.abs(np.diff(fitted(np.linspace(0, 1, count)[:, None] * (1, 0.7)))).max()
        for count in (20_000, 200_000)
    )
    assert fine < coarse / 8


def test_the_papers_weights_are_wendlands_on_each_ellipse():
    points = scatter(400)
    surface = distpu.fit(points, rugged(points), "pu-loocv")
    patches, table = surface._fitted_surface.fitted.patches, surface.patches
    patches.coefficients[:], patches.limits[:] = 0, (-np.inf, np.inf)
    r = np.linalg.norm((QUERY[:, None] - table.centre.values) / table.semi_axes.values, axis=2)
    weights = np.maximum(1 - r, 0) ** 4 * (4 * r + 1)
    np.testing.assert_allclose(
        surface(QUERY), weights @ patches.mean / weights.sum(axis=1), rtol=1e-4, atol=1e-4
    )
    assert np.ptp(table.semi_axes.values[:, 0] / table.semi_axes.values[:, 1]) > 0.1


@pytest.mark.parametrize("method", METHODS)
def test_shift_scale_and_row_order_change_nothing(method):
    points = scatter(1200)
    values, order = rugged(points), np.random.default_rng(0).permutation(1200)
    expected = distpu.fit(points, values, method)(QUERY)
    np.testing.assert_array_equal(distpu.fit(points[order], values[order], method)(QUERY), expected)
    moved = distpu.fit(points * 3e4 + (4e5, -7e6), values * 1e-3 + 12, method)
    np.testing.assert_allclose((moved(QUERY * 3e4 + (4e5, -7e6)) - 12) * 1e3, expected, atol=1e-3)


@pytest.mark.parametrize("method", ["auto", "pu-loocv"])
@pytest.mark.parametrize("crs", [None, "EPSG:4326"])
@pytest.mark.slow
def test_tiling_changes_nothing(monkeypatch, method, crs):
    points = np.r_[scatter(1500), straight_tracks(4, 900), 0.7 + scatter(3000, seed=1) / 300]
    points = points[np.linalg.norm(points - 0.35, axis=1) > 0.2]
    scale = (340, 85) if crs else 1
    whole = distpu.fit(points * scale, rugged(points), method, crs=crs)
    monkeypatch.setattr(indexing, "TILE_POINTS", 600)
    tiled = distpu.fit(points * scale, rugged(points), method, crs=crs)
    assert tiled.patches.identical(whole.patches)
    np.testing.assert_array_equal(tiled._fitted_surface.holes, whole._fitted_surface.holes)
    query = np.r_[QUERY, 0.7 + QUERY / 200] * scale
    np.testing.assert_array_equal(
        tiled.predict(query, return_std=True), whole.predict(query, return_std=True)
    )


def test_a_raster_holds_the_surfaces_values():
    points = scatter(2500)
    # With this spacing the cells' centres are exact, from whichever corner they are counted.
    raster = distpu.grid(np.column_stack([points, rugged(points)]), spacing=3 / 1024)
    z, std = distpu.fit(points, rugged(points)).predict(cell_centres(raster), return_std=True)
    np.testing.assert_array_equal(raster.z, z)
    np.testing.assert_array_equal(raster.z_std, std.astype(np.float32))


@pytest.mark.parametrize("kernel", ["terrain", "imq", "matern", "wendland"])
def test_the_gradient_is_the_surfaces_own(kernel):
    points = scatter(800)
    surface = distpu.fit(points, rugged(points), kernel=kernel)
    steps = 1e-7 * np.eye(2)
    numeric = np.column_stack([(surface(QUERY + step) - surface(QUERY - step)) / 2e-7 for step in steps])
    np.testing.assert_allclose(surface.gradient(QUERY), numeric, atol=1e-3 * np.abs(numeric).mean())


def test_the_gradient_on_degrees_is_per_metre():
    degrees = scatter(1500) * (360, 40) + (0, 50)
    east, north = np.radians(degrees.T)
    surface = distpu.fit(degrees, 1000 * np.cos(north) * np.sin(east), crs="EPSG:4326")
    query = QUERY * (360, 35) + (0, 55)
    east, north = np.radians(query.T)
    expected = np.column_stack([np.cos(east), -np.sin(north) * np.sin(east)]) * 1000 / 6_371_009
    np.testing.assert_allclose(surface.gradient(query), expected, atol=1e-7)


@pytest.mark.parametrize("points", [scatter(5000), straight_tracks(30, 250)], ids=["scatter", "tracks"])
def test_auto_matches_the_ideal_spline_and_knows_its_error(points):
    query = 0.02 + 0.96 * scatter(3000, seed=1)
    z, std = distpu.fit(points, rugged(points)).predict(query, return_std=True)
    spline = RBFInterpolator(points, rugged(points), neighbors=80)(query)
    # This field's spectrum is the one for which a thin plate is the best possible.
    assert rmse(z - rugged(query)) < 1.05 * rmse(spline - rugged(query))
    assert 0.9 < np.mean(np.abs(z - rugged(query)) < 1.96 * std) < 0.99


@pytest.mark.parametrize("smoothing", [None, 0.05])
def test_noise_is_averaged_out(smoothing):
    points = scatter(4000)
    noisy = hills(points) + np.random.default_rng(1).normal(0, 0.05, 4000)
    assert rmse(distpu.fit(points, noisy, smoothing=smoothing)(points) - hills(points)) < 0.025


def test_uncertain_points_count_for_less():
    points = scatter(3000)
    spread = np.where(np.arange(3000) % 2, 0.5, 0.001)
    noisy = hills(points) + np.random.default_rng(1).normal(0, spread)
    assert rmse(distpu.fit(points, noisy, uncertainty=spread)(QUERY) - hills(QUERY)) < 0.005


def test_anisotropy_is_found_and_reported():
    points, heading = scatter(3000), np.radians(30)
    across = points @ (-np.sin(heading), np.cos(heading))
    table = distpu.fit(points, rugged(np.column_stack([across, points[:, 0] / 10]) / 2)).patches
    assert table.angle.median() == pytest.approx(30, abs=5)
    assert (table["shape"][:, 1] / table["shape"][:, 0]).median() > 2


@pytest.mark.parametrize("criterion", ["likelihood", "loocv"])
def test_the_criterion_can_be_forced(criterion):
    points = scatter(500)
    table = distpu.fit(points, rugged(points), criterion=criterion).patches
    assert table.attrs["criterion"] == criterion
    assert (table.loocv_error > 0).all()


def test_limits_hold_and_flatten_the_gradient():
    points = scatter(500)
    surface = distpu.fit(points, hills(points), z_min=-0.5, z_max=0.6)
    np.testing.assert_allclose(surface(QUERY), np.clip(hills(QUERY), -0.5, 0.6), atol=0.01)
    assert (surface(QUERY).min(), surface(QUERY).max()) == (-0.5, 0.6)
    assert not surface.gradient(QUERY[hills(QUERY) > 0.65]).any()


def test_given_centres_and_bounds_are_kept():
    points, centres = scatter(900), lattice(12)
    table = distpu.fit(points, hills(points), "pu-loocv", centres=centres, semi_axes=(0.08, 0.2)).patches
    np.testing.assert_allclose(table.centre, centres, atol=1e-12)
    assert 0.08 - 1e-6 < table.semi_axes.min() < table.semi_axes.max() < 0.2 + 1e-6


def test_ill_conditioning_is_reported_and_contained():
    points = scatter(600)
    surface = distpu.fit(points, rugged(points), "pu", shape=0.01)
    assert (surface.patches.status == "ill-conditioned").mean() > 0.9
    assert np.abs(surface(QUERY)).max() < 2 * np.abs(rugged(points)).max()


def test_queries_keep_their_shape_and_their_nans():
    points = scatter(100)
    surface = distpu.fit(points, hills(points))
    assert surface(np.full((3, 4, 2), 0.5)).shape == (3, 4)
    assert surface(np.empty((0, 2))).shape == (0,)
    assert surface([0.5, 0.5]) == pytest.approx(hills(np.array([0.5, 0.5])), abs=0.01)
    assert np.isnan(surface([[np.nan, 0], [1e9, 0], [0.5, 0.5]])).tolist() == [True, True, False]


def test_rows_that_are_not_finite_are_skipped_with_a_warning():
    points = scatter(100)
    with pytest.warns(distpu.InputWarning, match="Skipped 2 of 102"):
        surface = distpu.fit(np.r_[points, [[np.inf, 0], [0, 0]]], np.r_[hills(points), 1, np.nan])
    np.testing.assert_array_equal(surface(QUERY), distpu.fit(points, hills(points))(QUERY))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"points": np.empty((0, 2)), "values": []}, "no usable point"),
        ({"values": np.ones(7)}, r"must have shape \(50,\), not \(7,\)"),
        ({"points": np.ones((50, 5))}, "M from 1 to 4"),
        ({"values": ["high"] * 50}, "real numbers"),
        ({"kernel": "cubic"}, "'cubic' is unknown.*imq"),
        ({"method": "kriging"}, "'kriging' is unknown.*pu-loocv"),
        ({"smoothing": -1}, "0 or more"),
        ({"smoothing": 1, "method": "pu"}, "does not apply"),
        ({"uncertainty": np.ones(3)}, "50 standard deviations"),
        ({"z_min": 2, "z_max": 1}, "above"),
        ({"shape": 3}, "paper's methods"),
        ({"method": "pu", "centres": [[0, 0]], "semi_axes": 0.1}, "would not cover"),
        ({"points": scatter(50) * 500, "crs": 4326}, "cannot be longitude and latitude"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(distpu.InputError, match=message):
        distpu.fit(**{"points": scatter(50), "values": np.arange(50), **changes})


def test_a_saved_surface_is_the_same_surface(tmp_path):
    points = scatter(600)
    surface = distpu.fit(points * 20, rugged(points), crs="EPSG:4326")
    surface.save(tmp_path / "hills")
    loaded = distpu.load(tmp_path / "hills")
    np.testing.assert_array_equal(loaded.predict(QUERY, True), surface.predict(QUERY, True))
    assert loaded.patches.identical(surface.patches)
    assert "4326" in distpu.grid(loaded, spacing=1).spatial_ref.crs_wkt


def test_saving_and_loading_refuse_the_wrong_files(tmp_path):
    surface, path, other = distpu.fit(scatter(30), np.arange(30)), tmp_path / "surface", tmp_path / "notes"
    other.write_text("field notes")
    surface.save(path)
    with pytest.raises(distpu.InputError, match="overwrite=True"):
        surface.save(path)
    with pytest.raises(distpu.InputError, match="never replaced"):
        surface.save(other, overwrite=True)
    path.write_bytes(path.read_bytes()[:-100])
    for wrong in (path, other, tmp_path / "missing", tmp_path):
        with pytest.raises(distpu.InputError, match=wrong.name):
            distpu.load(wrong)
    assert other.read_text() == "field notes"
