"""The small patches, on a rectangle of cells."""

import numpy as np
import pytest

from distpu._numerics.full_cells import kriging, patches
from distpu._numerics.full_cells.cells import CellPoints, Rectangle
from distpu._numerics.full_cells.patches import ZONE
from distpu._numerics.full_cells.surface import HALO, MARGIN, blend

SIDE = 2 * MARGIN + 4 * ZONE
CORE = (slice(MARGIN, -MARGIN),) * 2


def ground(x, y):
    return 3 * np.sin(x / 9) * np.cos(y / 7) + 0.2 * x


def survey(per_cell=1.5, noise=0.05, seed=0, holes=()):
    generator = np.random.default_rng(seed)
    places = generator.uniform(0, SIDE, (int(per_cell * SIDE**2), 2))
    for x, y, radius in holes:
        places = places[np.hypot(*(places - (x, y)).T) > radius]
    return places, ground(*places.T) + generator.normal(0, noise, len(places))


def rectangle_of(places, values, side=SIDE):
    cells = np.floor(places).astype(np.int32)
    ones = np.ones(len(values))
    points = CellPoints(places - cells - 0.5, values, ones, ones, 0 * ones)
    return Rectangle.of(points, cells[:, 1] * side + cells[:, 0], np.ones(side), side)


def blended(places, values, side=SIDE, is_large=True):
    return blend(rectangle_of(places, values, side), np.ones((side, side), bool), True, is_large)


def centres():
    return np.meshgrid(np.arange(SIDE) + 0.5, np.arange(SIDE) + 0.5)


def test_a_plane_stays_a_plane():
    places, _ = survey()
    surface = blended(places, 1000 + places @ (0.7, -0.3)).surface
    x, y = centres()
    is_full = surface.share == 1
    assert is_full[CORE].mean() > 0.9
    np.testing.assert_allclose(surface.z[is_full], (1000 + 0.7 * x - 0.3 * y)[is_full], atol=1e-8, rtol=0)


def test_a_patch_is_ordinary_kriging_of_what_its_plane_leaves(monkeypatch):
    rectangle = rectangle_of(*survey())
    is_allowed = np.zeros((SIDE // 3, SIDE // 3), bool)
    is_allowed[30, 30] = True
    layout = patches.lay_out(rectangle, is_allowed)
    groups = []
    compiled = kriging._krige
    monkeypatch.setattr(kriging, "_krige", lambda *given: groups.append(given[5]) or compiled(*given))
    fits = kriging.krige(rectangle, layout, np.array([0.105]), patches.MEMBERS)
    metric = groups[0].metric[..., 0]
    assert np.linalg.det(metric) == pytest.approx(0.2**2)

    def kernel(r):  # a nugget of 0.105 has the rough share 0.03
        return 0.97 * ((1 + r) * np.exp(-r) + 0.3 * (1 - r - np.exp(-r))) + 0.03 * (np.exp(-r) - 0.3 * r)

    def between(first, second):
        return kernel(np.linalg.norm((first[:, None] - second) @ metric, axis=2))

    count = layout.counts[0]
    rows = layout.points[0, :count]
    offsets = layout.cells[0, :count, ::-1] + rectangle.points.offsets[rows]
    members = patches.MEMBERS[:, ::-1]
    values = rectangle.points.values[rows]
    plane = np.linalg.lstsq(np.c_[np.ones(count), offsets], values)[0]
    residuals = np.r_[values - plane[0] - offsets @ plane[1:], 0]
    system = np.pad(
        between(offsets, offsets) + 0.105 * (1 - kernel(0.2)) * np.eye(count), (0, 1), constant_values=1
    )
    system[-1, -1] = 0
    inverse = np.linalg.inv(system)
    to_members = np.c_[between(members, offsets), np.ones(len(members))]
    expected = plane[0] + members @ plane[1:] + to_members @ inverse @ residuals
    np.testing.assert_allclose(fits.values[0], expected, atol=1e-6)
    errors = (inverse @ residuals / np.diag(inverse))[:-1]
    np.testing.assert_allclose(fits.errors[0, :count], errors, atol=1e-5)
    process_variance = residuals @ inverse @ residuals / (count - 3)
    variances = process_variance * (1 - np.sum(to_members @ inverse * to_members, axis=1))
    np.testing.assert_allclose(fits.variances[0], variances[:9], rtol=1e-4)


def test_the_smoothing_follows_the_noise_from_place_to_place():
    places, values = survey(noise=0)
    is_noisy = places[:, 0] > SIDE / 2
    surface = blended(
        places, values + is_noisy * np.random.default_rng(1).normal(0, 0.5, len(values))
    ).surface
    errors = (surface.z - ground(*centres()))[CORE]
    assert np.sqrt(np.nanmean(errors[:, :ZONE] ** 2)) < 0.004
    assert np.sqrt(np.nanmean(errors[:, -ZONE:] ** 2)) < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_a_smaller_rectangle_gives_the_same_cells_and_stand_ins(seed):
    generator = np.random.default_rng(seed)
    holes = np.c_[generator.uniform(0, SIDE, (60, 2)), generator.uniform(1, 9, 60)]
    places, values = survey(seed=seed, holes=holes)
    values[generator.random(len(values)) < 0.004] += 2
    whole = blended(places, values)

    # The second core is the middle zones of the first, and has only the points of its halo.
    first, end = MARGIN + ZONE, SIDE - MARGIN - ZONE
    rows = generator.permutation(
        np.flatnonzero(((places >= first - HALO) & (places < end + HALO)).all(axis=1))
    )
    part = blended(places[rows] - ZONE, values[rows], SIDE - 2 * ZONE)
    assert 0.3 < np.mean(part.surface.share[CORE] == 1) < 0.99
    np.testing.assert_array_equal(part.surface.share[CORE], whole.surface.share[first:end, first:end])
    for own, wide in zip(part.surface, whole.surface, strict=True):
        np.testing.assert_allclose(own[CORE], wide[first:end, first:end], rtol=1e-6)
    is_inside = ((places[whole.kept] >= first) & (places[whole.kept] < end)).all(axis=1)
    assert sorted(rows[part.kept]) == sorted(whole.kept[is_inside])


@pytest.mark.parametrize("share_of_blunders", [0.001, 0.02, 0.12])
def test_blunders_are_left_to_the_ordinary_patches(share_of_blunders):
    places, values = survey()
    generator = np.random.default_rng(2)
    is_in_core = ((places >= MARGIN) & (places < SIDE - MARGIN)).all(axis=1)
    is_blunder = generator.random(len(values)) < share_of_blunders
    result = blended(places, values + is_blunder * generator.choice([-15, 15], len(values)))
    blunders = np.flatnonzero(is_blunder & is_in_core)
    assert np.isin(blunders, result.kept).all()
    columns, rows = np.floor(places[blunders]).astype(int).T
    assert not result.surface.share[rows, columns].any()


@pytest.mark.parametrize("noise", [0, 0.05, 1])
def test_ground_without_blunders_raises_almost_no_doubt(noise):
    assert np.mean(blended(*survey(noise=noise)).surface.share[CORE] == 1) > (0.97 if noise else 0.9)


def test_only_a_large_survey_is_thinned_and_leaves_narrow_gaps_to_small_patches():
    places, values = survey(holes=[(80, 80, 2), (110, 110, 10)])
    in_core = np.sum(((places >= MARGIN) & (places < SIDE - MARGIN)).all(axis=1))
    large, small = blended(places, values), blended(places, values, is_large=False)
    assert len(small.kept) == in_core
    assert len(large.kept) < in_core / 10
    assert (large.surface.share[80, 80], large.surface.share[110, 110]) == (1, 0)
    assert small.surface.share[80, 80] < 0.5


def test_tracks_and_sparse_points_get_no_small_patches():
    places, values = survey(per_cell=10)
    is_on_a_track = places[:, 1] % 4 < 1
    assert not blended(places[is_on_a_track], values[is_on_a_track]).surface.share.any()
    assert not blended(*survey(per_cell=0.5)).surface.share.any()
