"""Recognising points that are the cell centres of a grid, as in an XYZ export of a raster."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from distpu._geo.grid import MAX_SIDE, Grid, oversize
from distpu._geo.spacing import tidy_spacing

Axis = list[float]  # the least coordinate, the greatest, and the step, which is 0 if those two are equal
_SLACK = 0.06  # of a step: coordinates are often rounded
_EXACT = 1e-4  # of a step: a coordinate that is off by less counts as lying exactly on the lattice
_GLANCE = 2048  # so many coordinates are tried first, which rules out most surveys cheaply
_ONE_STEP = 1.5  # a gap of less than this many times the smallest gap is a single step


def lattice_axis(coordinates: np.ndarray) -> Axis | None:
    """Give the evenly spaced axis on which all these coordinates lie, or None if there is none."""
    for values in (coordinates[:_GLANCE], coordinates):
        distinct = np.unique(values)
        if len(distinct) == 1:
            found = [float(distinct[0]), float(distinct[0]), 0.0]
            continue
        gaps, extent = np.diff(distinct), distinct[-1] - distinct[0]
        if extent > gaps.min() * MAX_SIDE:
            return None
        rough_step = np.median(gaps[gaps < _ONE_STEP * gaps.min()])
        step = extent / np.rint(gaps / rough_step).sum()
        found = [float(distinct[0]), float(distinct[-1]), float(step)]
        if len(distinct) == _GLANCE == len(values) and not _lie_on(distinct, distinct[0], step):
            return None
        if len(values) < len(coordinates) and (whole := _extended(coordinates, float(step))):
            return whole
    return found if not found[2] or _lie_on(distinct, distinct[0], found[2]) else None


def _extended(coordinates: np.ndarray, step: float) -> Axis | None:
    """Give the axis with the step of the first coordinates, if all lie exactly on it. This saves a sort."""
    least, greatest = float(coordinates.min()), float(coordinates.max())
    steps = round((greatest - least) / step)
    step = (greatest - least) / steps
    return (
        [least, greatest, step] if steps <= MAX_SIDE and _lie_on(coordinates, least, step, _EXACT) else None
    )


def _lie_on(values: np.ndarray, first: float, step: float, slack: float = _SLACK) -> bool:
    steps = (values - first) / step
    return bool(np.abs(steps - np.rint(steps)).max() <= slack)


def join_axes(axes: Sequence[Axis | None]) -> Axis | None:
    """Give the one axis that holds the axes of all the parts of an input, or None if there is none."""
    if any(axis is None for axis in axes):
        return None
    parts = np.array(axes)
    ends = parts[:, :2].ravel()
    stepped = parts[parts[:, 2] > 0]
    if not len(stepped):
        return lattice_axis(ends)
    # Of the parts with the finest step, the longest gives that step most precisely.
    fine = stepped[stepped[:, 2] < _ONE_STEP * stepped[:, 2].min()]
    step = fine[np.argmax(fine[:, 1] - fine[:, 0]), 2]
    extent = np.ptp(ends)
    step = extent / round(extent / step)
    fits = _lie_on(np.r_[ends, stepped[:, 0] + stepped[:, 2]], ends.min(), step)
    return [float(ends.min()), float(ends.max()), float(step)] if fits else None


def lattice_grid(x: Axis | None, y: Axis | None, crs: Any) -> Grid | None:
    """Give the grid with its cell centres on these axes, or None if they lack a step or it is too large."""
    if not (x and y and x[2] and y[2]):
        return None
    columns, rows = (round((last - first) / step) + 1 for first, last, step in (x, y))
    geographic = crs is not None and crs.is_geographic
    dx, dy = (_tidied(step, cells, geographic) for step, cells in ((x[2], columns), (y[2], rows)))
    west, north = (x[0] + x[1] - columns * dx) / 2, (y[0] + y[1] + rows * dy) / 2
    return None if oversize(rows, columns) else Grid(west, north, dx, dy, (rows, columns), crs)


def _tidied(step: float, cells: int, geographic: bool) -> float:
    """Give the round step that rounded coordinates stand for, or else the step as it is."""
    tidy = [float(f"{step:.3g}"), tidy_spacing(step, geographic)]
    if geographic:  # round arc-seconds are tried before round decimals
        tidy.reverse()
    return next((each for each in tidy if abs(each - step) * cells < _SLACK / 4 * step), step)
