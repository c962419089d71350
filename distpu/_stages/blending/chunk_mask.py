"""Deciding which cells of a chunk get a value. This is the first step of the blend's task, in `chunk.py`.

A cell is filled if it lies near a point, or in a *hole*: a wider gap that the points enclose. It must also
lie within the clip and the shore, if the job has those. Every mask here has the chunk's shape.
"""

from __future__ import annotations

import numpy as np

from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.spatial import tree
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.distance import block_radii, lower_distances, members_on_grid
from distpu._numerics.spatial.gaps import HOLE_REACH
from distpu._numerics.spatial.windows import windows
from distpu._stages.blending.chunk_surface import Chunk, runs_of_windows
from distpu._stages.blending.context import BlendContext


def cells_near_points(
    workspace: Workspace,
    context: BlendContext,
    chunk: Chunk,
    tiles: list[tuple[Ref, float]],
    holes: Ref | None,
    known: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Give a mask of the cells that lie near a point or in a hole, and each cell's distance from the points.

    The distances are in working units. `tiles` and `known` are as for `_distances`, and `holes` is as in
    `Reach`.
    """
    target = context.target
    if "distance" in context.variables or context.constraints.background or context.has_overlay:
        exact_from = 0.0
    else:  # the distances will only be compared with these two, so shorter ones need not be exact
        exact_from = float(min(target.near, context.method.support.wide_gap))
    distance = _distances(workspace, chunk, tiles, target.max_distance, exact_from, known)
    wanted = distance <= target.near
    if holes is not None:
        undecided = ~wanted & (distance <= target.max_distance)
        if undecided.any():
            wanted |= _in_holes(context.coords, chunk, undecided, distance, workspace.load(holes)["holes"])
    return wanted, distance


def within_clip_and_shore(
    workspace: Workspace, context: BlendContext, chunk: Chunk, cells: np.ndarray
) -> np.ndarray:
    """Narrow a mask of cells to those that lie within the clip and the shore."""
    if context.clip is not None and cells.any():
        cells = cells & context.clip.mask(context.target.grid, chunk.rows, chunk.columns)
    if context.constraints.water:
        cells = cells & context.constraints.water.holds(workspace, chunk.centres).reshape(chunk.shape)
    return cells


def _in_holes(
    coords: WorkingCoordinates, chunk: Chunk, cells: np.ndarray, distance: np.ndarray, holes: np.ndarray
) -> np.ndarray:
    """Narrow a mask of cells to those that lie in a hole. Each row of `holes` is a centre and a radius.

    A cell that is further from the points than a hole's radius is no part of that hole.
    """
    centres = np.ascontiguousarray(holes[:, :-1])
    radii = HOLE_REACH * holes[:, -1]
    hole_windows = windows(coords, chunk.x, chunk.y, centres, radii)
    is_inside = np.zeros(cells.shape, bool)
    for run in runs_of_windows(hole_windows):
        offsets, members = members_on_grid(chunk.places, cells, centres[run], radii[run], hole_windows[run])
        is_near_enough = distance.ravel()[members] <= np.repeat(holes[run, -1], np.diff(offsets))
        is_inside.ravel()[members[is_near_enough]] = True
    return is_inside


def _distances(
    workspace: Workspace,
    chunk: Chunk,
    tiles: list[tuple[Ref, float]],
    limit: float,
    exact_from: float,
    known: np.ndarray | None,
) -> np.ndarray:
    """Give each cell's distance from the nearest point, in working units.

    A cell further away than `limit` gets a value just over that. One nearer than `exact_from` may get only
    an upper bound, which is also less than `exact_from`. `tiles` are records of points, nearest first, each
    with a lower bound on its distance from the chunk. `known` has the distances that the small patches have
    measured, and is infinite elsewhere.
    """
    just_over_limit = limit * (1 + 1e-9) + 1e-100
    distance = np.full(chunk.shape, just_over_limit)
    if known is not None and np.isfinite(known).all():
        return np.minimum(known, just_over_limit)
    # The search goes by small squares of cells, and keeps the greatest distance in each up to date.
    square_radii = block_radii(chunk.places, *chunk.shape)
    greatest_in_square = np.full(square_radii.shape, just_over_limit)
    for ref, lower_bound in tiles:
        if lower_bound > greatest_in_square.max():  # no later tile can have a nearer point either
            break
        arrays = workspace.load(ref, names=["keys", "points"])
        if len(arrays["keys"]):
            point_tree = tree.build(arrays["keys"], arrays["points"])
            lower_distances(point_tree, chunk.places, square_radii, greatest_in_square, distance, exact_from)
    if known is not None:
        is_known = np.isfinite(known)
        distance[is_known] = np.minimum(known[is_known], just_over_limit)
    return distance
