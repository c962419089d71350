"""Points along contours, along tracks whose positions were rounded, and on flat water."""

import contourpy
import numpy as np
import pytest
from fields import hills, lattice, rmse, rugged, scatter, straight_tracks
from scipy.interpolate import griddata

import distpu

INTERVAL = 0.25
QUERY = lattice(80, 0.03, 0.97)


def contours(side=120):
    line = np.linspace(0, 1, side)
    traced = contourpy.contour_generator(line, line, hills(lattice(side)).reshape(side, side))
    levels = np.arange(-4, 6) * INTERVAL + 0.03
    table = np.vstack([np.insert(each, 2, level, axis=1) for level in levels for each in traced.lines(level)])
    return table[:, :2], table[:, 2]


def levels_of(surface):
    return surface._fitted_surface.fitted.method.tuning.levels


@pytest.mark.parametrize(("side", "spot_heights"), [(120, 0), (120, 150), (500, 0)])
def test_contours_make_no_terraces_and_stay_within_an_interval(side, spot_heights):
    points, values = contours(side)
    spots = scatter(spot_heights)
    surface = distpu.fit(np.vstack([points, spots]), np.r_[values, hills(spots)])
    errors = surface(QUERY) - hills(QUERY)
    assert np.diff(levels_of(surface)) == pytest.approx(INTERVAL)
    assert np.abs(errors).max() < INTERVAL and len(surface.suspects) == 0
    linear = griddata(points, values, QUERY) - hills(QUERY)
    assert rmse(errors) < 0.7 * rmse(linear[np.isfinite(linear)])
    on_a_level = np.abs((surface(QUERY) - 0.03) / INTERVAL % 1 - 0.5) > 0.45
    assert on_a_level.mean() < 0.15  # a tenth, without terraces


def test_the_gradient_is_that_of_the_bent_surface():
    surface = distpu.fit(*contours())
    slopes = np.column_stack(
        [(surface(QUERY + step) - surface(QUERY - step)) / 2e-6 for step in np.eye(2) * 1e-6]
    )
    np.testing.assert_allclose(surface.gradient(QUERY), slopes, atol=1e-3)


@pytest.mark.parametrize(
    "points", [straight_tracks(15, 250), lattice(60), scatter(3500)], ids=["tracks", "cells", "scatter"]
)
@pytest.mark.parametrize("field", [lambda points: 8 * hills(points), lambda points: rugged(points) / 5])
def test_rounded_heights_are_not_taken_for_contours(points, field):
    assert levels_of(distpu.fit(points, field(points).round())) == ()


@pytest.mark.parametrize("digits", [2, 3])
def test_on_tracks_with_rounded_positions_no_patch_flares(digits):
    turned = (straight_tracks(32, 320) * 1.6 - 0.8) @ np.array([[0.955, 0.296], [-0.296, 0.955]]) + 0.5
    points = turned[(np.abs(turned - 0.5) < 0.5).all(axis=1)]
    linear = griddata(points.round(digits), hills(points), QUERY)
    errors = (distpu.fit(points.round(digits), hills(points))(QUERY) - hills(QUERY))[np.isfinite(linear)]
    assert np.abs(errors).max() <= np.nanmax(np.abs(linear - hills(QUERY)))


def test_a_flat_sea_does_not_spoil_the_island():
    heights = np.pad(distpu.sample_data()[1].values[100:200, 100:200], 60)
    cells, on_track = np.indices(heights.shape).reshape(2, -1).T, np.arange(heights.size) // 220 % 6 == 0
    values, inland = heights.ravel(), np.abs(cells - 110).max(axis=1) < 35
    with_sea, without = (
        rmse(distpu.fit(cells[kept], values[kept])(cells[inland]) - values[inland])
        for kept in (on_track, on_track & (values > 0))
    )
    assert with_sea < 1.03 * without
