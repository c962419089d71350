"""Each rule by which outliers are found, on points that only that rule judges rightly."""

import numpy as np
import pytest

from distpu._numerics.cleaning import screening
from distpu._numerics.cleaning.splines import precision_matrices
from distpu._numerics.spatial import cloud as clouds
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.cover import Neighbourhood
from distpu._options import ModelOptions
from distpu._stages.planning.settings import method_for


def lattice(side, seed=0):
    """Rows of `side` points about 1 apart, one row after another."""
    places = np.stack(np.meshgrid(np.arange(side), np.arange(side)), axis=-1).reshape(-1, 2)
    return places + np.random.default_rng(seed).uniform(-0.2, 0.2, places.shape)


def noise(count, size, seed=1):
    return np.random.default_rng(seed).normal(0, size, count)


def search(places, values, variance=0.0):
    """The residuals of one patch."""
    present = np.ones((1, len(values)), bool)
    centred = (values - np.median(values))[None]
    return screening.forward_search(places[None], centred, variance * present, present)[0]


def found_by_search(*arguments):
    return np.flatnonzero(search(*arguments)).tolist()


def screen(places, values, exact=(), noise=0.0):
    """The rows of the outliers in a survey, and the errors of its clean patches. `exact` has x, y and z."""
    exact = np.reshape(exact, (-1, 3))
    variance = np.r_[np.zeros(len(values)), np.full(len(exact), clouds.EXACT)]
    places, values = np.vstack([places, exact[:, :2]]), np.r_[values, exact[:, 2]]
    coords = WorkingCoordinates.plane(places.min(axis=0), places.max(axis=0), 3.0)
    cloud, rows, _ = clouds.index(coords, coords.embed(places), values, variance)
    method, neighbourhood = method_for(ModelOptions(), 2, False, len(values)), Neighbourhood(coords, cloud)
    cover = neighbourhood.cover(method.cover, coords.roots(), 0)
    outliers, ordinary = screening.screen(
        neighbourhood, method, cover, noise, np.zeros(len(neighbourhood.cloud.values), bool)
    )
    return sorted(rows[outliers.rows].tolist()), ordinary.errors


def test_a_blunder_is_found_with_its_size():
    values = noise(36, 0.01)
    values[14] += 5
    residuals = search(lattice(6), values)
    assert np.flatnonzero(residuals).tolist() == [14] and residuals[14] == pytest.approx(5, abs=0.05)


@pytest.mark.parametrize(("size", "expected"), [(6, []), (25, [14])])
def test_an_outlier_lies_many_standard_deviations_out(size, expected):
    values = noise(36, 1)
    values[14] = size
    assert found_by_search(lattice(6), values) == expected


@pytest.mark.parametrize(("size", "expected"), [(0.5, []), (2.5, [14])])
def test_a_bump_that_is_small_beside_the_relief_is_no_outlier(size, expected):
    places = lattice(6)
    values = places[:, 0] + noise(36, 0.001)
    values[14] += size
    assert found_by_search(places, values) == expected


def test_a_point_within_its_stated_uncertainty_is_no_outlier():
    values = noise(36, 0.01)
    values[14] += 5
    assert found_by_search(lattice(6), values, 1.0) == []


def test_many_blunders_do_not_hide_each_other():
    values, blunders = noise(36, 0.01), [1, 4, 8, 14, 15, 19, 23, 27, 31, 34]
    values[blunders] += 5
    assert found_by_search(lattice(6), values) == blunders


@pytest.mark.parametrize("run", [[10, 11, 12, 13, 14, 15], [0, 1, 2, 3, 4]])
def test_a_run_on_a_track_is_blamed_and_not_its_good_neighbours(run):
    places, values = np.column_stack([np.arange(30.0), noise(30, 0.01, seed=2)]), noise(30, 0.01)
    values[run] += 5
    assert found_by_search(places, values) == run


def test_a_step_is_ground():
    places = lattice(6)
    assert found_by_search(places, 5 * (places[:, 0] > 2.5) + noise(36, 0.01)) == []


def test_absent_points_change_nothing():
    places, values = lattice(6), noise(36, 0.01)
    values[14] += 5
    present = (np.arange(36) < 30)[None]
    centred = (values - np.median(values[:30])) * present
    padded = screening.forward_search(places[None], centred, 0.0 * present, present)[0]
    np.testing.assert_allclose(padded, np.r_[search(places[:30], values[:30]), np.zeros(6)], atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_on_perfectly_flat_ground_rounding_makes_no_outlier(seed):
    values = np.zeros(36)
    assert found_by_search(lattice(6, seed), values) == []
    values[14] = 5
    assert found_by_search(lattice(6, seed), values) == [14]


@pytest.mark.parametrize(("deviations", "expected"), [(7.8, []), (8.2, [14])])
def test_the_deviation_is_that_of_a_spline_through_the_other_points(deviations, expected):
    places, values, others = lattice(6), noise(36, 1), np.arange(36) != 14
    precision = precision_matrices(places[None], np.ones((1, 36), bool))[0]
    values[14] = -precision[14, others] @ values[others] / precision[14, 14]  # what the others predict
    variance = values @ precision @ values / (35 - 3) / precision[14, 14]
    values[14] += deviations * np.sqrt(variance)
    assert found_by_search(places, values) == expected


def test_the_spline_rings_little_beside_a_step():
    places = np.column_stack([np.arange(12.0), np.zeros(12)])
    precision = precision_matrices(places[None], np.ones((1, 12), bool))[0]
    misses = precision @ (places[:, 0] > 5.5) / np.diagonal(precision)
    assert abs(misses[4]) < 0.2 * abs(misses[5])


@pytest.mark.parametrize(
    ("rows", "sizes", "is_feature"),
    [
        pytest.param([44, 45, 54], [5, 5.3, 4.8], True, id="three that agree"),
        pytest.param([44, 55], [5, 5], False, id="only two"),
        pytest.param([44, 45, 54], [5, 8, 13], False, id="three that differ"),
        pytest.param([43, 44, 45], [5, 5, 5], False, id="three on a line"),
        pytest.param([11, 18, 84], [5, 5, 5], False, id="three far apart"),
    ],
)
def test_a_feature_is_three_close_outliers_that_agree_and_are_not_on_a_line(rows, sizes, is_feature):
    residuals = np.zeros((1, 100))
    residuals[0, rows] = sizes
    found = screening.features(lattice(10)[None], residuals, np.ones((1, 100), bool))
    assert np.flatnonzero(found).tolist() == (rows if is_feature else [])


def test_each_blunder_of_a_survey_is_reported_once_in_batches_of_any_size(monkeypatch):
    values, blunders = noise(400, 0.01), [45, 190, 191, 333]
    values[blunders] += 5
    found, errors = screen(lattice(20), values)
    assert found == blunders
    assert len(errors) > 100 and np.abs(errors).max() < 3  # only from patches with no blunder
    monkeypatch.setattr(screening, "_AT_ONCE", 2)
    assert screen(lattice(20), values)[0] == blunders


def test_the_noise_that_the_user_states_excuses_a_point():
    values = noise(400, 0.01)
    values[190] += 5
    assert screen(lattice(20), values, noise=1.0)[0] == []


def test_most_patches_of_a_clean_survey_are_spared_the_search(monkeypatch):
    searched, search = [], screening.forward_search

    def counting(offsets, *others):
        searched.append(len(offsets))
        return search(offsets, *others)

    monkeypatch.setattr(screening, "forward_search", counting)
    assert screen(lattice(30), noise(900, 0.01))[0] == [] and sum(searched) < 25


@pytest.mark.parametrize(("count", "expected"), [(11, []), (16, [5])])
def test_too_few_points_cannot_judge_one(count, expected, monkeypatch):
    monkeypatch.setattr(screening, "_CLOSER_LOOK", 0.0)
    values = noise(count, 0.01)
    values[5] += 5
    assert screen(lattice(4)[:count], values)[0] == expected


def shore_at(x):
    return np.column_stack([np.full(111, x), np.linspace(-1, 10, 111), np.zeros(111)])


def test_the_many_points_of_a_shore_do_not_outvote_a_sounding():
    places = lattice(10)
    assert screen(places, 10 + noise(100, 0.01), shore_at(-0.5))[0] == []


@pytest.mark.parametrize(
    ("x", "depth", "expected"),
    [
        pytest.param(-1.0, 4, [], id="on the bank"),
        pytest.param(-1.0, 25, [100], id="deeper than the bed"),
        pytest.param(-1.0, -8, [100], id="above the shore"),
        pytest.param(0.6, 4, [100], id="behind other soundings"),
    ],
)
def test_a_shore_explains_only_an_outlier_between_it_and_the_bed(x, depth, expected):
    places, depths = np.vstack([lattice(10), [x, 4.5]]), np.r_[10 + noise(100, 0.01), depth]
    assert screen(places, depths)[0] == [100]
    assert screen(places, depths, shore_at(-1.5))[0] == expected


def test_exact_points_alone_have_no_outlier():
    assert screen(np.empty((0, 2)), np.empty(0), shore_at(0.0))[0] == []


def test_the_spline_bends_for_no_plane_and_takes_points_on_one_line_or_at_one_place():
    places = np.stack([lattice(4), lattice(4) * (1, 0), lattice(4).round() // 2])
    precision = precision_matrices(places, np.ones((3, 16), bool))
    planes = 3 + places @ (2, -1)
    assert np.abs(np.einsum("sij,sj->si", precision, planes)).max() < 1e-2
    assert np.abs(precision).max() < 1e3
