"""Finding survey lines, and measuring how far they disagree where they meet."""

import numpy as np
import pytest

from distpu._numerics.cleaning.crossovers import find_crossovers, jumps, step_along_lines
from distpu._numerics.spatial.coordinates import WorkingCoordinates

COORDS = WorkingCoordinates.plane(np.zeros(2), np.full(2, 100.0), 1.0)
EAST = np.column_stack([np.arange(100.0), np.full(100, 50.3)])
NORTH = EAST[:, ::-1] - (10, 0)


def slope(points):
    return points @ (0.7, -0.4)


def ties_of(first, second, ground=slope, spacing=6, order=slice(None)):
    """The first line reads 2 too high. The step along the lines is 1."""
    points, lines = np.vstack([first, second]), np.repeat([0, 1], [len(first), len(second)])
    values, positions = ground(points) + 2 * (lines == 0), points.sum(axis=1)
    columns = COORDS.embed(points)[order], values[order], lines[order], positions[order]
    return find_crossovers(COORDS, *columns, 1 / COORDS.unit, spacing / COORDS.unit)


def test_a_crossing_gives_one_tie_whose_misfit_holds_none_of_the_slope():
    found = ties_of(EAST, NORTH, spacing=0.1)
    assert found.lines.tolist() == [[0, 1]] and found.misfits == pytest.approx([2], abs=0.01)
    np.testing.assert_allclose(found.positions, [[90.3, 90.3]])


def test_a_tie_on_rough_ground_has_the_greater_variance():
    def rough(points):
        return slope(points) + np.random.default_rng(0).normal(0, 0.3, len(points))

    assert ties_of(EAST, NORTH).variances[0] < 1e-4 and 0.005 < ties_of(EAST, NORTH, rough).variances[0] < 0.5


def test_lines_side_by_side_give_one_tie_for_each_spacing():
    found = ties_of(EAST, np.add(EAST, (0.2, 0.1)), lambda points: points[:, 0], spacing=12)
    assert 6 <= len(found.misfits) <= 18
    np.testing.assert_allclose(found.misfits, 2, atol=0.01)


def test_lines_further_apart_than_their_own_points_do_not_meet():
    assert not len(ties_of(EAST, np.add(EAST, (0, 3))).misfits)


def test_points_beyond_a_gap_in_a_line_have_no_say():
    def with_a_cliff(points):
        return slope(points) + 50 * (points[:, 1] > 60)

    broken = NORTH[(np.abs(NORTH[:, 1] - 50) < 2) | (NORTH[:, 1] > 62)]
    found = ties_of(EAST, broken, with_a_cliff)
    assert found.misfits == pytest.approx([2], abs=0.01) and found.variances[0] < 1e-4


def test_a_meeting_with_too_few_points_to_judge_it_is_dropped():
    assert not len(ties_of(EAST[39:42], NORTH[50:52]).misfits)


def test_a_boat_at_rest_counts_as_one_reading():
    at_rest = np.vstack([EAST, EAST[40] + np.random.default_rng(0).normal(0, 0.001, (300, 2))])
    assert ties_of(at_rest, NORTH).misfits == pytest.approx([2], abs=0.01)


def test_equally_near_points_are_chosen_alike_whatever_else_is_in_the_tile():
    def waves(points):
        return np.sin(points[:, 0]) + np.cos(1.3 * points[:, 1])

    east, north = EAST.round(), NORTH.round()
    misfits = [ties_of(east[start:], north[start:], waves).misfits[0] for start in range(0, 30, 3)]
    np.testing.assert_allclose(misfits, misfits[0], rtol=1e-9)


def test_the_step_passes_over_repeated_positions_and_other_lines():
    points = np.vstack([EAST.repeat(3, axis=0), np.add(EAST, (0, 0.1))]) / 100
    assert step_along_lines(points, np.repeat([0, 1], [300, 100])) == pytest.approx(0.01)
    assert np.isnan(step_along_lines(EAST / 100, np.arange(100)))


def track(steps):
    return np.column_stack([np.cumsum(steps), np.zeros(len(steps))])


def test_a_jump_starts_a_line_and_a_few_missed_readings_do_not():
    steps = np.ones(200)
    steps[[50, 120]] = 4, 6
    assert np.flatnonzero(jumps(track(steps))).tolist() == [120]


def test_a_change_of_pace_or_a_rest_is_no_jump():
    assert not jumps(track(np.repeat([1, 10, 1], 100))).any()
    assert not jumps(track(np.tile([0, 0, 0, 1], 100))).any()


def test_scatter_follows_no_track():
    assert jumps(np.random.default_rng(0).random((500, 2))) is None


@pytest.mark.parametrize("seed", range(5))
def test_no_misfit_is_far_larger_than_the_relief_where_lines_run_parallel(seed):
    # Only the slight weave of one line could tell a shift from a slope across the lines.
    random = np.random.default_rng(seed)
    weave = np.column_stack([np.zeros(100), random.normal(0, 0.01, 100)])
    beside = np.add(EAST, (0.2, 0.6)) + weave

    def rough(points):
        return random.uniform(0, 10, len(points))

    found = ties_of(EAST, beside, rough, spacing=1)
    assert len(found.misfits) > 10
    assert np.abs(found.misfits).max() <= 24  # twice the range of the values, with the offset


def test_lines_that_stay_a_step_apart_do_not_cross():
    weave = np.column_stack([np.zeros(100), np.sin(np.arange(100) / 9) / 20])
    assert not len(
        ties_of(EAST, np.add(EAST, (0.2, 0.9)) + weave, lambda points: points[:, 0], spacing=1).misfits
    )


def test_an_offset_that_is_all_the_relief_is_measured():
    found = ties_of(EAST, NORTH, lambda points: np.zeros(len(points)))
    assert found.misfits == pytest.approx([2])
