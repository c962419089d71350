"""Recognising points that are the cell centres of a grid, as in an XYZ export of a raster."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from distpu._geo.grid import MAX_SIDE, Grid, oversize
from distpu._geo.spacing import tidy_spacing

Axis = list[float]  # the least and the greatest coordinate, and the step; 0 if there is only one
_SLACK = 0.06  # of a step: coordinates are often rounded
_EXACT = 1e-4  # of a step: a coordinate that is off by less counts as lying exactly on the lattice
_GLANCE = 2048


def lattice_axis(coordinates: np.ndarray) -> Axis | None:
    """The even steps that all these lie on, if any."""
    for values in (coordinates[:_GLANCE], coordinates):  # most surveys are ruled out at a glance
        distinct = np.unique(values)
        if len(distinct) == 1:
            found = [float(distinct[0]), float(distinct[0]), 0.0]
            continue
        gaps, extent = np.diff(distinct), distinct[-1] - distinct[0]
        if extent > gaps.min() * MAX_SIDE:
            return None
        step = extent / np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
        found = [float(distinct[0]), float(distinct[-1]), float(step)]
        if len(distinct) == _GLANCE == len(values) and not _lie_on(distinct, distinct[0], step):
            return None
        if len(values) < len(coordinates) and (whole := _extended(coordinates, float(step))):
            return whole
    return found if not found[2] or _lie_on(distinct, distinct[0], found[2]) else None


def _extended(coordinates: np.ndarray, step: float) -> Axis | None:
    """The axis with a step that a glance has found, if all these lie exactly on it. It saves a sort."""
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
    """The one axis that holds those of all the parts of an input."""
    if any(axis is None for axis in axes):
        return None
    parts = np.array(axes)
    ends, stepped = parts[:, :2].ravel(), parts[parts[:, 2] > 0]
    if not len(stepped):
        return lattice_axis(ends)
    fine = stepped[stepped[:, 2] < 1.5 * stepped[:, 2].min()]
    step, extent = fine[np.argmax(fine[:, 1] - fine[:, 0]), 2], np.ptp(ends)
    step = extent / round(extent / step)
    fits = _lie_on(np.r_[ends, stepped[:, 0] + stepped[:, 2]], ends.min(), step)
    return [float(ends.min()), float(ends.max()), float(step)] if fits else None


def lattice_grid(x: Axis | None, y: Axis | None, crs: Any) -> Grid | None:
    if not (x and y and x[2] and y[2]):
        return None
    columns, rows = (round((last - first) / step) + 1 for first, last, step in (x, y))
    geographic = crs is not None and crs.is_geographic
    dx, dy = (_tidied(step, cells, geographic) for step, cells in ((x[2], columns), (y[2], rows)))
    west, north = (x[0] + x[1] - columns * dx) / 2, (y[0] + y[1] + rows * dy) / 2
    return None if oversize(rows, columns) else Grid(west, north, dx, dy, (rows, columns), crs)


def _tidied(step: float, cells: int, geographic: bool) -> float:
    """The round step that rounded coordinates stand for, if there is one."""
    tidy = [float(f"{step:.3g}"), tidy_spacing(step, geographic)][:: -1 if geographic else 1]
    return next((each for each in tidy if abs(each - step) * cells < _SLACK / 4 * step), step)
