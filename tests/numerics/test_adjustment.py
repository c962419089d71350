"""The adjustment of lines, on crossovers whose true misfits are known."""

import numpy as np
import pytest

from distpu._numerics.cleaning.adjustment import adjust
from distpu._numerics.cleaning.crossovers import Crossovers


def lattice(flown=12, across=4):
    """The lines and positions of the crossovers, where each of the first lines crosses each of the last."""
    first, second = (each.ravel() for each in np.meshgrid(range(flown), range(across), indexing="ij"))
    positions = np.linspace(-0.9, 0.9, across)[second], np.linspace(-0.9, 0.9, flown)[first]
    return np.column_stack([first, flown + second]), np.column_stack(positions)


def with_more(lines, positions, more_lines, more_positions):
    return np.vstack([lines, more_lines]), np.vstack([positions, more_positions])


def adjusted(lines, positions, misfits, by="auto", deviation=0.01, counts=None):
    variances = np.broadcast_to(np.square(deviation), len(lines))
    crossovers = Crossovers(lines, positions, misfits, variances, np.arange(len(lines)))
    return adjust(crossovers, np.full(lines.max() + 1, 100.0) if counts is None else counts, by)


def misfits_of(lines, positions, offsets, drifts=None):
    errors = offsets[lines] + (0 if drifts is None else drifts[lines] * positions)
    return errors[:, 0] - errors[:, 1]


def normal(count, deviation=1.0, seed=0):
    return np.random.default_rng(seed).normal(0, deviation, count)


def error_in(found, offsets):
    return np.std(found.offsets + offsets)


def test_offsets_are_undone_and_each_connected_group_keeps_its_mean_level():
    lines, positions = with_more(*lattice(), [[16, 17]], [[0, 0]])
    offsets, counts = normal(19), np.arange(1, 20) * 10.0
    found = adjusted(lines, positions, misfits_of(lines, positions, offsets), counts=counts)
    for group in (slice(0, 16), slice(16, 18), slice(18, 19)):
        mean = np.average(offsets[group], weights=counts[group])
        np.testing.assert_allclose(found.offsets[group], mean - offsets[group], atol=0.01)


def test_lines_that_agree_are_left_alone():
    found = adjusted(*lattice(), np.zeros(48))
    assert not any(found.largest().values())


def test_a_wild_tie_has_little_say():
    (lines, positions), offsets = lattice(), normal(16)
    misfits = misfits_of(lines, positions, offsets) + normal(48, 0.01, 1)
    misfits[21] += 5
    assert error_in(adjusted(lines, positions, misfits), offsets) < 0.015


def test_a_tie_that_is_known_to_be_poor_has_little_say():
    lines, positions = np.tile([0, 1], (3, 1)), np.zeros((3, 2))
    found = adjusted(lines, positions, np.array([1.0, 1.0, 1.3]), deviation=np.array([0.1, 0.1, 3]))
    assert found.offsets[1] - found.offsets[0] == pytest.approx(1, abs=0.04)


def test_a_tie_whose_variance_is_tiny_by_chance_does_not_rule():
    lines, positions = np.tile([0, 1], (5, 1)), np.zeros((5, 2))
    deviation = np.array([0.1, 0.1, 0.1, 0.1, 1e-4])
    found = adjusted(lines, positions, np.array([1, 1, 1, 1, 1.15]), deviation=deviation)
    assert found.offsets[1] - found.offsets[0] == pytest.approx(1.05, abs=0.03)


def test_errors_that_are_all_understated_are_scaled_up():
    """Then only their ratios matter. The first crossovers agree by chance, which gives them no more say."""
    misfits = np.r_[np.full(12, 1.03), 1 + np.tile([-0.1, 0.1], 28)]
    lines, positions = np.tile([0, 1], (68, 1)), np.column_stack([np.linspace(-1, 1, 68)] * 2)
    found = adjusted(lines, positions, misfits, "offset", 0.001)
    assert found.offsets[1] - found.offsets[0] == pytest.approx(misfits.mean(), abs=0.005)


def test_a_tie_among_poor_ones_is_not_trusted_for_its_small_residual():
    """Line 2 meets the others in turn on calm and on steep ground, where the median tie is 0.05 out."""
    calm = np.column_stack([np.tile([0, 1], (200, 1)), normal(200, 0.01)])
    steep = np.tile([0.03, 3, 0.03, -3], 10)
    third = np.column_stack([np.tile([0, 2], (50, 1)), np.r_[np.zeros(10), steep]])
    table = np.vstack([calm, third])
    positions = np.column_stack([np.linspace(-1, 1, 250)] * 2)
    found = adjusted(table[:, :2].astype(int), positions, table[:, 2], "offset")
    assert abs(found.offsets[2] - found.offsets[0]) < 0.005


def test_crossovers_that_nothing_checks_say_nothing_of_the_size_of_the_errors():
    """Their residuals are 0. Were those counted, the other crossovers would be trusted far too much."""
    lines, positions = lattice()
    misfits = misfits_of(lines, positions, normal(16)) + normal(48, 0.1, 1)
    alone = adjusted(lines, positions, misfits, "drift", 0.001)
    spurs = np.column_stack([np.arange(200) % 16, 16 + np.arange(200)])
    lines, positions = with_more(lines, positions, spurs, np.zeros((200, 2)))
    found = adjusted(lines, positions, np.r_[misfits, normal(200, seed=2)], "drift", 0.001)
    assert np.median(np.abs(found.residuals[:48])) > 0.6 * np.median(np.abs(alone.residuals))


def test_one_line_far_out_is_corrected_in_full_and_does_not_loosen_the_rest():
    (lines, positions), offsets = lattice(30, 4), np.zeros(34)
    offsets[7] = 5
    misfits = misfits_of(lines, positions, offsets) + normal(120, 0.3)
    found = adjusted(lines, positions, misfits, deviation=0.3)
    others = np.delete(found.offsets, 7)
    assert found.offsets[7] - others.mean() == pytest.approx(-5, abs=0.4) and others.std() < 0.09


def test_drifts_are_found_only_in_a_survey_that_has_them():
    (lines, positions), offsets, drifts = lattice(30, 6), normal(36), 0.5 * (-1) ** np.arange(36)
    noise = normal(180, 0.1, 1)
    found = adjusted(lines, positions, misfits_of(lines, positions, offsets, drifts) + noise, deviation=0.1)
    assert np.std(found.drifts + drifts) < 0.12
    found = adjusted(lines, positions, misfits_of(lines, positions, offsets) + noise, deviation=0.1)
    assert np.std(found.drifts) < 0.02


@pytest.mark.parametrize(
    ("places", "may_drift"), [([-0.8, 0, 0.8], True), ([-0.8, 0.8], False), ([-0.2, 0, 0.2], False)]
)
def test_a_drift_needs_three_crossovers_that_lie_well_apart(places, may_drift):
    more = [[line, 16] for line in range(len(places))], [[0, place] for place in places]
    lines, positions = with_more(*lattice(), *more)
    found = adjusted(lines, positions, misfits_of(lines, positions, normal(17), normal(17, seed=1)))
    assert (found.drifts[16] != 0) == may_drift


def wandering(flown=20, across=10):
    """The lines that run across have an error that is a wave."""
    lines, positions = lattice(flown, across)
    return lines, positions, np.sin(7 * positions[:, 1] + 2 * lines[:, 1])


@pytest.mark.parametrize(("by", "kinds"), [("offset", 1), ("drift", 2), ("wander", 3), ("auto", 3)])
def test_no_more_is_done_than_is_allowed(by, kinds):
    sizes = adjusted(*wandering(), by).largest().values()
    assert [size > 0 for size in sizes] == [True] * kinds + [False] * (3 - kinds)


def test_misfits_that_the_crossovers_own_errors_explain_bend_no_line_unless_that_is_asked_for():
    lines, positions = lattice(20, 10)
    assert not adjusted(lines, positions, normal(200, 0.01)).wander.any()
    assert adjusted(lines, positions, normal(200, 0.01), "wander").wander.any()


def test_a_line_with_few_crossovers_is_not_bent_but_shares_the_doubt():
    found = adjusted(*wandering(20, 7))
    assert not found.wander_rms()[:20].any() and found.wander_rms()[20:].min() > 0.4
    assert found.noise[:20] == pytest.approx(np.quantile(found.noise[20:], 0.25)) and found.noise.min() > 0.4


def test_the_line_whose_crossovers_lie_closer_gives_way():
    counts = np.r_[np.full(20, 400.0), np.full(10, 100.0)]
    found = adjusted(*wandering(), counts=counts)
    assert found.wander_rms()[:20].max() < 0.05 and np.abs(found.residuals).max() < 0.15


def test_wander_keeps_each_lines_level_and_is_smooth_between_the_crossovers():
    lines, positions, misfits = wandering(20, 7)
    found, along = adjusted(lines, positions, misfits), np.linspace(-0.9, 0.9, 300)
    assert all(abs(own.mean()) < 1e-9 for own in np.split(found.wander, found.starts[21:-1]))
    assert np.std(found.at(np.full(300, 23), along) - np.sin(7 * along + 46)) < 0.08


def test_wander_fades_far_from_the_crossovers():
    lines, positions, misfits = wandering(20, 7)
    positions[:, 1] = positions[:, 1] / 2 - 0.5
    found = adjusted(lines, positions, misfits)
    assert np.abs(found.wander[found.starts[21:] - 1]).max() < 0.15
