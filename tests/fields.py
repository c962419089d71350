"""Surfaces with known values, and ways to sample them."""

import numpy as np


def hills(points):
    x, y = points[..., 0], points[..., 1]
    return np.sin(5 * x) * np.cos(4 * y) + 0.5 * np.exp(-20 * ((x - 0.6) ** 2 + (y - 0.3) ** 2))


def rugged(points):
    """Waves down to a two-hundredth of the unit square, as rough as a landscape."""
    rng = np.random.default_rng(7)
    numbers = np.geomspace(3, 1200, 90)
    headings, phases = rng.uniform(0, 2 * np.pi, (2, len(numbers)))
    waves = np.stack([np.cos(headings), np.sin(headings)]) * numbers
    return 100 * np.sin(points @ waves + phases) @ numbers**-0.9


def scatter(count, axes=2, seed=0):
    return np.random.default_rng(seed).random((count, axes))


def lattice(side, low=0.0, high=1.0):
    line = np.linspace(low, high, side)
    return np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)


def straight_tracks(tracks, per_track):
    x, y = np.meshgrid(np.linspace(0, 1, per_track), np.linspace(0, 1, tracks))
    return np.column_stack([x.ravel(), y.ravel()])


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


def cell_centres(raster):
    return np.stack(np.meshgrid(raster.x, raster.y), axis=-1)
