"""Which soundings contradict a drawn shore: a round lake of radius 200, and beds of known shape."""

import numpy as np
import pytest

from distpu._numerics.cleaning import banks

MARGIN = 12.0
TURN = np.linspace(0, 2 * np.pi, 629)
OUTLINE = 200 * np.column_stack([np.cos(TURN), np.sin(TURN)])
RINGS = np.zeros(len(OUTLINE), int)


def survey(bed, count=4000, clearance=0.0, noise=0.03, seed=0):
    """`bed` takes the distance from the outline, and x."""
    random = np.random.default_rng(seed)
    places = random.uniform(-200, 200, (count, 2))
    places = places[np.hypot(*places.T) < 200 - clearance]
    return places, bed(200 - np.hypot(*places.T), places[:, 0]) + random.normal(0, noise, len(places))


def gives_way(places, depths):
    soundings = banks.soundings_near(OUTLINE, places, depths, 80, MARGIN / 3)
    against, widths = banks.contradictions(OUTLINE, soundings, MARGIN)
    return banks.vertices_that_give_way(OUTLINE, RINGS, against.feet, widths, MARGIN)


def gentle(distance, x):
    return 10 * np.tanh(distance / 30)


def cut_off_in_the_east(distance, x):
    return gentle(distance + 15 * (x > 100), x)


def with_soundings(base, places, depths):
    return np.vstack([base[0], places]), np.r_[base[1], depths]


@pytest.mark.parametrize("sign", [1, -1])
def test_only_the_part_that_is_wrong_gives_way(sign):
    places, depths = survey(cut_off_in_the_east)
    found = gives_way(places, sign * depths)
    assert found[OUTLINE[:, 0] > 160].all() and not found[OUTLINE[:, 0] < 70].any()


def test_an_outline_that_is_wrong_all_round_gives_way():
    assert gives_way(*survey(lambda distance, x: gentle(distance + 15, x))).mean() > 0.95


def test_a_few_blunders_do_not_hide_a_wrong_outline():
    places, depths = survey(cut_off_in_the_east)
    depths[::15] = 60
    assert gives_way(places, depths)[OUTLINE[:, 0] > 160].all()


GOOD_OUTLINES = {
    "a gentle bank": survey(gentle),
    "a narrow bank that soundings show": survey(lambda distance, x: 10 * np.tanh(distance / 5)),
    "a bank that the boat kept clear of": survey(lambda distance, x: 10 + 0 * x, clearance=7),
    "a side that is steep far down": survey(
        lambda distance, x: distance * np.where(x > 150, 1, 0.1), clearance=8
    ),
    "noise in the shallows": survey(lambda distance, x: 10 * (distance / 200) ** 2, 30_000, noise=0.1),
    "one sounding at the foot of a bank": with_soundings(
        survey(lambda distance, x: 10 + 0 * x, clearance=15), [[197, 0]], [10]
    ),
    "two blunders beside it": with_soundings(survey(gentle, clearance=8), [[198, 0], [198, 9]], [30, 30]),
    "three soundings": (np.array([[199.0, 0], [199, 9], [190, 0]]), np.full(3, 5.0)),
    "no sounding near it": survey(gentle, clearance=100),
}


@pytest.mark.parametrize("name", GOOD_OUTLINES)
def test_a_good_outline_stays(name):
    assert not gives_way(*GOOD_OUTLINES[name]).any()


def test_a_bank_that_steepens_a_little_is_not_doubted():
    places, depths = survey(lambda distance, x: 10 + 0 * x, clearance=15)
    assert not gives_way(*with_soundings((places, depths), [[190, 0], [190, 9]], [10, 10])).any()
    assert gives_way(*with_soundings((places, depths), [[197, 0], [197, 9]], [10, 10])).any()


def test_a_depth_within_the_scatter_of_the_bed_contradicts_nothing():
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(150.5, 200, 4), np.arange(-6.0, 7, 4)))
    scatter = np.resize([-0.45, 0.45], len(x)) * (x < 198)
    assert gives_way(np.column_stack([x, y]), 1 + scatter / 10).any()
    assert not gives_way(np.column_stack([x, y]), 1 + scatter).any()


def test_deep_soundings_in_a_shallow_lake_speak_only_for_the_outline_near_them():
    found = gives_way(*survey(lambda distance, x: np.where(x > 180, 30, distance / 100)))
    assert found[0] and not found[OUTLINE[:, 0] < 150].any()


def test_short_gaps_give_way_too_also_across_the_start_of_a_ring():
    found = banks.vertices_that_give_way(OUTLINE, RINGS, np.array([10, 100, 618]), np.full(3, 5.0), MARGIN)
    assert np.flatnonzero(np.diff(found)).tolist() == [12, 97, 102, 615] and found[0]


def test_another_ring_close_by_stays():
    outline, rings = np.vstack([OUTLINE, 0.99 * OUTLINE]), np.r_[RINGS, RINGS + 3]
    found = banks.vertices_that_give_way(outline, rings, np.array([629]), np.array([20.0]), MARGIN)
    assert found[629:].any() and not found[:629].any()


def test_thinning_does_not_depend_on_how_the_soundings_are_split():
    places, depths = survey(gentle, 20_000)
    whole = banks.soundings_near(OUTLINE, places, depths, 40, 4)
    parts = [banks.soundings_near(OUTLINE, places[start::2], depths[start::2], 40, 4) for start in (1, 0)]
    joined = banks.thinned(banks.Soundings(*map(np.concatenate, zip(*parts, strict=True))), 4)
    assert np.array_equal(joined.places, whole.places) and len(whole.depths) < 3200
