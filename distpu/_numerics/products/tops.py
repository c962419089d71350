"""The top of all that stands on the ground, from the highest return in each cell of a raster.

A *pit* is a cell whose pulses went deep into a crown. It is raised to the cells around it. An empty cell
among others takes the mean of those neighbours that lie on one roof or crown. No value is ever extrapolated,
so nothing overshoots at a wall.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics.products.open_water import closed

_STEP = 1.0  # metres: cells that differ by more do not lie on one roof or crown
_HIGHER_AROUND_A_PIT = 0.75  # the share of its neighbours that are a step higher
_PIT_RADIUS = 0.75  # within which those lie, as a share of the spacing
_PIT_PASSES = 2
_WIDEST_PIT = 2.5  # metres: a cell that is wider is never a pit, but a clearing
_MOST_PIT_RADIUS = 4  # cells
_MOST_GAP_RADIUS = 32


class Tops(NamedTuple):
    """Two arrays of the raster's cells."""

    height: np.ndarray  # NaN where there is no return
    is_object: np.ndarray  # whether that is neither ground nor water


class Radii(NamedTuple):
    """How far a cell looks, in cells."""

    pit: int
    gap: int

    @classmethod
    def of(cls, cell: float, spacing: float) -> Radii:
        """Give them for cells of this size, if a square with the side `spacing` mostly holds a return."""
        pit = min(max(round(_PIT_RADIUS * spacing / cell), 1), _MOST_PIT_RADIUS) if cell <= _WIDEST_PIT else 0
        return cls(pit, min(math.ceil(spacing / cell), _MOST_GAP_RADIUS))

    @property
    def margin(self) -> int:
        """Give the width of the rim of cells that `complete` cannot get right."""
        return _PIT_PASSES * self.pit + 2 * self.gap + 1


def _steps_around(radius: int, width: int) -> np.ndarray:
    """Give the steps to a cell's neighbours, among the flattened cells of a raster of this width."""
    down, across = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    steps = (down * width + across).ravel()
    return steps[steps != 0]


def _take_from_around(tops: Tops, cells: np.ndarray, steps: np.ndarray) -> None:
    """Give these cells the mean of the neighbours that lie within a step of the neighbours' median."""
    height, is_object = tops.height.ravel(), tops.is_object.ravel()
    neighbours = (cells[:, None] + steps) % len(height)
    around = height[neighbours]
    middle_ranks = np.isfinite(around).sum(axis=1, keepdims=True) // 2
    median = np.take_along_axis(np.sort(around, axis=1), middle_ranks, axis=1)
    is_alike = np.abs(around - median) <= _STEP
    counts = is_alike.sum(axis=1)
    is_object[cells] = 2 * (is_object[neighbours] & is_alike).sum(axis=1) >= counts
    height[cells] = np.where(is_alike, around, 0).sum(axis=1) / counts


def complete(tops: Tops, radii: Radii) -> None:
    """Fill the pits and the narrow gaps, in place."""
    height = tops.height.ravel()
    width = tops.height.shape[1]
    steps = _steps_around(radii.pit, width)
    for _ in range(_PIT_PASSES if radii.pit else 0):
        higher, known = np.zeros((2, len(height)), np.uint8)
        step_above = height + _STEP
        for step in steps:
            neighbour = np.roll(height, -step)
            higher += neighbour > step_above
            known += np.isfinite(neighbour)
        is_pit = (higher >= _HIGHER_AROUND_A_PIT * known) & (higher > 2)
        _take_from_around(tops, np.flatnonzero(is_pit), steps)

    is_known = np.isfinite(tops.height)
    gaps = np.flatnonzero(closed(is_known, 2 * radii.gap + 1) & ~is_known)
    steps = _steps_around(1, width)
    for _ in range(radii.gap):
        is_reached = np.isfinite(height.take(gaps[:, None] + steps, mode="wrap")).any(axis=1)
        _take_from_around(tops, gaps[is_reached], steps)
        gaps = gaps[~is_reached]


def roughness(height: np.ndarray) -> np.ndarray:
    """Give by how much each cell differs from the mean of the two beside it, along its smoother axis."""
    bends = [np.abs((np.roll(height, 1, axis) + np.roll(height, -1, axis)) / 2 - height) for axis in (0, 1)]
    return np.asarray(np.nan_to_num(np.fmin(*bends), nan=_STEP))
