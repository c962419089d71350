"""Add patches where single ones disagree, so that the surface does not depend on where they happen to fall.

That is so in two kinds of place. Deep in a gap, each patch sees another part of the rim. Beside a sharp
feature, each has other points on it, and tunes another variogram. Only three or four patches count at any
place, which is too few to even that out. So the fit stage gives each quad there four *twins*: extra patches,
which lie toward its corners and may be wider than the quad's own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from distpu._numerics.method import Method
from distpu._numerics.spatial import walls
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.cover import Cover, Neighbourhood, joined

# These three are in sides of the quad.
_TWIN_OFFSET = 0.325  # from the quad's centre to a twin's, along each axis
_LEAST_RADIUS = 0.375  # a twin whose ball would be smaller is dropped
_MOST_RADIUS = 2.0  # the most that a tile's halo allows

RELIEF_POINTS = 12  # so many well-spread points give the relief around a place
_FIRST_LOOK = 1.01  # times a place's gap: the search for those just takes in the nearest point
_RIDGE = 1e-4  # of the trace, is added to the diagonal of the plane's equations, for points on one line


def relief(
    coords: WorkingCoordinates, centres: np.ndarray, points: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Give the root mean square by which the points around each centre miss the plane that fits them best.

    `points` has the shape (centre, point, coordinate), and `values` the shape (centre, point).
    """
    offsets = coords.on_tangent_plane(centres, points - centres[:, None])
    x, y, z = (part - part.mean(axis=1, keepdims=True) for part in (offsets[..., 0], offsets[..., 1], values))
    xx, xy, yy, xz, yz = (np.sum(product, axis=1) for product in (x * x, x * y, y * y, x * z, y * z))
    ridge = _RIDGE * (xx + yy) + np.finfo(float).tiny ** 0.5
    xx += ridge
    yy += ridge
    explained = (yy * xz**2 - 2 * xy * xz * yz + xx * yz**2) / (xx * yy - xy**2)
    return np.sqrt(np.maximum(np.sum(z * z, axis=1) - explained, 0) / values.shape[1])


def _is_rugged(neighbourhood: Neighbourhood, method: Method, cover: Cover) -> np.ndarray:
    """Say which patches have more relief around them than the method's `twin_relief`."""
    first_look = np.maximum(_FIRST_LOOK * cover.gaps, cover.sides / 2)
    rows, counts, _ = neighbourhood.around(cover.centres, first_look, RELIEF_POINTS, method.support.spread)
    cloud = neighbourhood.cloud
    found = relief(neighbourhood.coords, cover.centres, cloud.points[rows], cloud.values[rows])
    return (counts == RELIEF_POINTS) & (found > method.cover.twin_relief)


def _is_near_a_wall(neighbourhood: Neighbourhood, cover: Cover) -> np.ndarray:
    """Say which patches lie so near a wall that their twins could reach it."""
    reach = (_MOST_RADIUS + _TWIN_OFFSET * math.sqrt(2)) * cover.sides
    nearby_walls = neighbourhood.walls(cover.centres, reach) if neighbourhood.walls else None
    if nearby_walls is None:
        return np.zeros(len(reach), bool)
    feet, _ = walls.nearest(nearby_walls, cover.centres, reach)
    return np.isfinite(feet[:, 0])


def add_twins(method: Method, cover: Cover, gather: Callable[[], Neighbourhood]) -> Cover:
    """Give four twins to each quad that is deep in a gap or on rugged ground, with balls as wide as may be.

    A quad gets none if it lies far outside the data, or already has a twin at a wall. `gather` gives the
    points, and is called only if they are needed. A twin has its quad's code, and comes before its patch.
    """
    gather_once = cache(gather)
    _, quad_of_patch, patches_in_quad = np.unique(cover.codes, return_inverse=True, return_counts=True)
    single = cover.take((patches_in_quad[quad_of_patch] == 1) & cover.matters(method.support))
    is_deep = single.gaps > method.cover.twin_gaps * method.support.wide_gap
    needs_twins = is_deep.copy()
    if math.isfinite(method.cover.twin_relief) and not needs_twins.all():
        needs_twins[~needs_twins] = _is_rugged(gather_once(), method, single.take(~needs_twins))
    if not needs_twins.any():
        return cover
    neighbourhood = gather_once()
    chosen = single.take(needs_twins)
    # Beside a wall, only a gap within the data gets twins. Others may see nothing but the wall's own points,
    # as on the land side of a shore, and outweigh the survey on the wall itself, where both sides count.
    chosen = chosen.take((chosen.inside & is_deep[needs_twins]) | ~_is_near_a_wall(neighbourhood, chosen))

    rule = replace(method.cover, least_radius=_LEAST_RADIUS, usual_radius=math.inf, most_radius=_MOST_RADIUS)
    twins = []
    for depth in np.unique(chosen.depth).tolist():
        quads = chosen.take(chosen.depth == depth)
        for corner in np.ndindex(2, 2):
            direction = 2 * np.array(corner) - 1  # -1 or 1 along each axis
            centres = neighbourhood.coords.place(quads.codes, depth, 0.5 + _TWIN_OFFSET * direction)
            radii, _ = neighbourhood.clearance(rule, centres, quads.sides, depth)
            gaps = neighbourhood.gaps(centres, quads.sides / 2)
            moved = quads._replace(centres=centres, radii=radii, gaps=gaps)
            twins.append(moved.take(radii >= _LEAST_RADIUS * quads.sides))
    return joined([*twins, cover])
