"""The second step of the refine stage: test whether the learned correction helps on this map.

The test is made in a few windows of the lattice. A *trial* keeps every third contour of a window and hides
the others. It fits a spline to the kept contours, lets the network correct that, and compares both with the
hidden points. Each window has three trials, so that every contour is kept once.

From all the trials, `distpu._numerics.refining.check` finds the correction's *weight*, from 0 to 1.
"""

from __future__ import annotations

from typing import TypedDict

import numpy as np

from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import Ref, Workspace, arrays_of
from distpu._numerics.method import Method
from distpu._numerics.rbf.surface import evaluate
from distpu._numerics.refining import check
from distpu._numerics.refining.check import KEPT_EVERY, Hidden
from distpu._numerics.refining.features import LevelScale, nearest_points
from distpu._numerics.refining.lattice import correct, padded_shape
from distpu._numerics.spatial.coordinates import WorkingCoordinates, uniform
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.indexing.index import Index
from distpu._stages.refining.contour_map import (
    REFINE,
    ContourMap,
    Points,
    Window,
    load_points,
    records_near,
    shape_of,
)

_WINDOW_SIDE = 480  # in cells of the lattice
_MOST_WINDOWS = 3
_LEAST_WINDOW_STEP = 0.75  # sides: any two windows lie further apart than this, along one axis at least
_TESTED_POINTS = 3000  # a trial tests about so many of its hidden points, at most
_FEWEST_KEPT_POINTS = 200  # with fewer, there is no trial
_SPACING_BLUR = 3.0  # cells of a trial's lattice, over which the distance from the contours is averaged
_LEVEL_TOLERANCE = 1e-4  # intervals: a point so near a contour's level lies on it
_NOTHING_TESTED = Hidden(np.empty(0), np.empty(0), np.empty(0), np.empty(0), np.empty(0, np.int64))


class _Verdict(TypedDict):
    weight: float


def hide_contours(
    workspace: Workspace,
    coords: WorkingCoordinates,
    method: Method,
    refs: list[Ref],
    contour_map: ContourMap,
    scale: LevelScale,
    window: Window,
    first: int,
) -> tuple[Summary, Arrays]:
    """Run one trial: keep the contour numbered `first` and every third from it, and predict the others.

    The record holds a `Hidden`, which is empty if the window has too few contours.
    """
    from scipy.ndimage import gaussian_filter, map_coordinates

    points = load_points(workspace, coords, refs, contour_map, window)
    split = _split_contours(points, scale, first)
    if split is None:
        return {}, arrays_of(_NOTHING_TESTED)
    is_kept, hidden, kept_levels = split
    method = method.with_tuning(levels=kept_levels)
    fitted = check.fit_spline(coords, method, points.working[is_kept], points.values[is_kept])

    # The contours are three times as far apart as on the map, so the trial's nodes are too.
    rows, columns = window
    shape = padded_shape([side / KEPT_EVERY for side in shape_of(window)])
    node_x = contour_map.grid.x_of(columns.start + KEPT_EVERY * np.arange(shape[1]))
    node_y = contour_map.grid.y_of(rows.start + KEPT_EVERY * np.arange(shape[0]))
    nodes = coords.embed_grid(node_x, node_y)
    places = points.places / KEPT_EVERY
    hidden_places = places[hidden]

    heights = evaluate(fitted, np.vstack([nodes, points.working[hidden]]), std=False, gradient=False)[0]
    spline_at_nodes = heights[: len(nodes)].reshape(shape)
    spline_at_hidden = heights[len(nodes) :]

    kept_scale = LevelScale.of(kept_levels, scale.upright)
    nearest = nearest_points(shape, places[is_kept], kept_scale.number(points.values[is_kept]))
    correction_at_nodes, _ = correct(kept_scale, spline_at_nodes, nearest)
    correction_at_hidden = map_coordinates(
        correction_at_nodes, hidden_places.T, order=3, mode="nearest", prefilter=False
    )

    # Contours are longest where the ground is steep. So that steep ground does not count for too much, each
    # point is weighted by the spacing of the contours around it.
    spacing = gaussian_filter(nearest.distance, _SPACING_BLUR)
    spline_numbers = kept_scale.number(spline_at_hidden)
    tested = Hidden(
        spline=spline_numbers,
        errors=kept_scale.number(points.values[hidden]) - spline_numbers,
        corrections=kept_scale.number(spline_at_hidden + correction_at_hidden) - spline_numbers,
        areas=map_coordinates(spacing, hidden_places.T, order=1, mode="nearest"),
        blocks=check.blocks_of(hidden_places + np.array([rows.start, columns.start]) / KEPT_EVERY),
    )
    is_predicted = np.isfinite(spline_numbers)
    return {}, arrays_of(Hidden(*(column[is_predicted] for column in tested)))


def _split_contours(
    points: Points, scale: LevelScale, first: int
) -> tuple[np.ndarray, np.ndarray, tuple[float, ...]] | None:
    """Give a mask of the points that a trial keeps, the rows of those that it tests, and the kept levels.

    Give None if there are too few points or contours for a trial.
    """
    numbers = scale.number(points.values)
    contour = np.rint(numbers)  # the number of the nearest one
    is_on_a_level = points.is_contour & (np.abs(numbers - contour) < _LEVEL_TOLERANCE)
    is_kept = is_on_a_level & (contour % KEPT_EVERY == first)
    if is_kept.sum() < _FEWEST_KEPT_POINTS or len(np.unique(contour[is_on_a_level])) < check.FEWEST_LEVELS:
        return None

    # A hidden contour must lie between two that are kept, as nearly all the ground of a real map does.
    lowest = contour[is_kept].min()
    highest = contour[is_kept].max()
    hidden = np.flatnonzero(is_on_a_level & ~is_kept & (contour > lowest) & (contour < highest))
    if not len(hidden):
        return None
    tested = hidden[uniform(points.codes[hidden], first) < _TESTED_POINTS / len(hidden)]
    kept_levels = np.sort(scale.height(np.arange(lowest, highest + 1, KEPT_EVERY)))
    return is_kept, tested, tuple(kept_levels.tolist())


def judge_trials(workspace: Workspace, trials: list[Ref]) -> tuple[_Verdict, Arrays]:
    """Find the correction's weight from the hidden points of all the trials together."""
    parts = [workspace.load_as(Hidden, ref) for ref in trials]
    joined = Hidden(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))
    return {"weight": check.weight_for(joined)}, {}


def _choose_windows(contour_map: ContourMap) -> list[Window]:
    """Choose a few windows where the map has most points on contours. No two overlap by much."""
    lattice_shape = np.array(contour_map.grid.shape)
    last_corner = np.maximum(lattice_shape - _WINDOW_SIDE, 0)
    corners: list[np.ndarray] = []
    for place in contour_map.places:
        corner = np.clip(place - _WINDOW_SIDE / 2, 0, last_corner).astype(int)
        if all(np.abs(corner - other).max() > _LEAST_WINDOW_STEP * _WINDOW_SIDE for other in corners):
            corners.append(corner)
        if len(corners) == _MOST_WINDOWS:
            break
    height, width = np.minimum(lattice_shape, _WINDOW_SIDE).tolist()
    chosen = []
    for corner in corners:
        top, left = corner.tolist()
        chosen.append((slice(top, top + height), slice(left, left + width)))
    return chosen


def weigh_correction(
    runner: Runner, index: Index, method: Method, contour_map: ContourMap, scale: LevelScale
) -> float:
    """Run the trials, and give the weight that the correction deserves on this map, from 0 to 1."""
    tasks = []
    for number, window in enumerate(_choose_windows(contour_map)):
        refs = records_near(index, contour_map.grid, window)
        for first in range(KEPT_EVERY):
            arguments = (index.coords, method, refs, contour_map, scale, window, first)
            tasks.append(Task(f"hidden-{number}-{first}", arguments))
    trials = [record.ref for record in runner.map(REFINE, hide_contours, tasks)]
    return runner.one(REFINE, judge_trials, "weight", trials).summary["weight"]
