"""Blunders are set aside and listed; features and clean ground are not lost."""

import numpy as np
import pandas as pd
import pytest
from fields import lattice, rmse, rugged, scatter, straight_tracks

import distpu
from distpu._stages.indexing import index

ROCK = np.array([0.5, 0.5])


def bed(points):
    return 21 + np.sin(4 * points[:, 0]) * np.cos(3 * points[:, 1])


def sounded(points, seed=0):
    return bed(points) + np.random.default_rng(seed).normal(0, 0.03, len(points))


def listed(surface, points):
    suspects = surface.suspects[["x", "y"]].to_numpy()
    return np.isclose(points[:, None], suspects).all(axis=2).any(axis=1)


@pytest.fixture(scope="module")
def rock():
    points = np.vstack([scatter(2500), ROCK + 0.004 * np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])])
    return points, np.r_[sounded(points[:-4]), [12.0, 12.05, 11.95, 12.0]]


@pytest.mark.parametrize("run", [1, 3, 5])
def test_runs_of_blunders_on_a_track_are_all_listed_and_leave_no_trace(run):
    points = straight_tracks(25, 150)
    values, bad = sounded(points), np.zeros(len(points), bool)
    for number, first in enumerate(range(200, 3500, 310)):
        values[first : first + run] += (-1) ** number * (6 + number)
        bad[first : first + run] = True
    surface = distpu.fit(points, values)
    found = listed(surface, points)
    assert found[bad].all() and found[~bad].sum() <= 3
    assert np.abs(surface(points[bad]) - bed(points[bad])).max() < 0.2


@pytest.mark.parametrize("spacing", [0.5, 0.1], ids=["cell means", "every point"])
def test_a_shed_hides_no_blunder_and_its_walls_are_no_suspects(spacing, tmp_path):
    points = scatter(40_000) * (40, 20)
    on_roof = (np.abs(points - (33, 10)) < 4).all(axis=1)
    values = 50 + 0.03 * points[:, 0] + 5 * on_roof + np.random.default_rng(0).normal(0, 0.02, len(points))
    blunders = np.flatnonzero(points[:, 0] < 19)[:8]
    values[blunders] -= np.linspace(2, 4, 8)
    distpu.grid(np.column_stack([points, values]), spacing=spacing, suspects=tmp_path / "s.csv")
    suspects = pd.read_csv(tmp_path / "s.csv")
    assert sorted(suspects["row"][suspects["removed"]] - 1) == blunders.tolist()
    assert len(suspects) <= (8 if spacing == 0.5 else 16)  # of some 1,600 points along the walls


def test_a_rock_of_four_soundings_stays(rock):
    assert distpu.fit(*rock)(rock[0][-4:]) == pytest.approx(12, abs=1)


def test_a_lone_shoal_is_listed_and_doubted_or_else_kept(rock):
    points, values = rock[0][:-3], rock[1][:-3]
    removing, keeping = (distpu.fit(points, values, outliers=what) for what in ("remove", "keep"))
    z, std = removing.predict([points[-1], [0.2, 0.2]], return_std=True)
    assert z[0] == pytest.approx(bed(points[-1:])[0], abs=0.2) and std[0] > 4 > 0.2 > std[1]
    assert keeping(points[-1:]) == pytest.approx(12, abs=1e-6)
    assert keeping(lattice(150, 0.4, 0.6)).min() >= 12
    assert listed(removing, points)[-1] and listed(keeping, points)[-1]


def test_a_kept_outlier_has_a_true_gradient_and_survives_saving(rock, tmp_path):
    surface = distpu.fit(rock[0][:-3], rock[1][:-3], outliers="keep")
    query = ROCK + np.random.default_rng(1).uniform(-0.02, 0.02, (50, 2))
    slopes = np.column_stack(
        [(surface(query + step) - surface(query - step)) / 2e-7 for step in np.eye(2) * 1e-7]
    )
    np.testing.assert_allclose(surface.gradient(query), slopes, rtol=1e-3, atol=1e-2)
    surface.save(tmp_path / "a.distpu")
    np.testing.assert_array_equal(
        distpu.load(tmp_path / "a.distpu").predict(query, True), surface.predict(query, True)
    )


@pytest.mark.slow
def test_tiles_and_batches_agree_about_outliers(monkeypatch):
    points = scatter(4000)
    table = np.column_stack([points, sounded(points) + 9 * (np.arange(4000) % 90 == 0)])
    whole = distpu.grid(table, spacing=0.01, outliers="keep")
    monkeypatch.setattr(index, "TILE_POINTS", 500)
    tiled = distpu.grid(table, spacing=0.01, outliers="keep", patches_per_task=97)
    for name in ("z", "z_std"):
        np.testing.assert_allclose(tiled[name], whole[name], rtol=1e-9)


@pytest.mark.parametrize("field", [rugged, lambda points: bed(points) + 30 * (points @ (1, 0.3) > 0.6)])
def test_rough_ground_and_cliffs_lose_nothing(field):
    points = scatter(4000)
    surface = distpu.fit(points, field(points))
    assert rmse(surface(points) - field(points)) < 0.02 * np.std(field(points))
    assert surface._fitted_surface.report["removed"] == 0
