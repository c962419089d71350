"""Add patches along walls, so that every place beside a wall is seen by a patch on its own side.

A patch has no weight beyond a wall, so the far part of a quad that a wall crosses could be left uncovered.
When a tile is covered, such quads are therefore split until they are small, and further where the wall bends.
Each then gets a *twin*: an extra patch whose centre lies on the wall's other side.
"""

from __future__ import annotations

import numpy as np

from distpu._numerics.spatial import walls
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.cover import Cover, joined
from distpu._numerics.spatial.walls import WallsNear

# These four are in sides of the quad.
_TOUCHING_DISTANCE = 0.75  # a wall this near the centre touches the quad, whose corners are 0.71 away
_GREATEST_BEND = 0.15  # walls that depart further from one straight line count as bent
_TWIN_BEYOND_WALL = 0.4  # from the wall to a twin's centre
_PATCH_RADIUS = 1.25  # of a twin, and of the patch of a quad that comes from a split

_BENT_SPLIT = 3  # a quad with a bend, or with several walls, is split until it is this many times smaller
_MOST_HALVINGS = 6  # of a twin's distance from its wall, while a second wall lies in between
_STEPS_TO_TWIN = 100  # a twin must see the place one such step from its wall
_TINY = 1e-300  # keeps 0 out of a divisor


def split_at_walls(coords: WorkingCoordinates, cover: Cover, near: WallsNear, side: float) -> Cover:
    """Split the quads that walls touch until none is wider than `side`, and give each of them a twin.

    `side` is in working units. A twin has its quad's code, and comes before the quad's own patch.
    """
    if not len(cover.codes):
        return cover
    nearby_walls = near(cover.centres, cover.sides)
    if nearby_walls is None:
        return cover
    twins = []
    finished = []
    while len(cover.codes):
        feet, bends = walls.nearest(nearby_walls, cover.centres, _TOUCHING_DISTANCE * cover.sides)
        is_touched = np.isfinite(feet[:, 0])
        is_bent = bends > _GREATEST_BEND * cover.sides
        widest_side = np.where(is_bent, side / _BENT_SPLIT, side)
        is_split = is_touched & (cover.sides > widest_side) & (cover.depth < coords.max_depth)
        needs_twin = is_touched & ~is_split

        finished.append(cover.take(~is_split))
        twins.append(_twins(coords, cover.take(needs_twin), feet[needs_twin], near))
        cover = _children(coords, cover, np.flatnonzero(is_split))
    return joined([*twins, *finished])


def _children(coords: WorkingCoordinates, cover: Cover, rows: np.ndarray) -> Cover:
    """Give a patch for each of the four children of these quads. It keeps its parent's gap and `inside`."""
    parents = cover.take(rows.repeat(4))
    depth = parents.depth + np.int8(1)
    child_numbers = np.arange(len(depth)) % 4
    codes = parents.codes + child_numbers * coords.code_span(depth)
    centres, half_diagonals = coords.balls(codes, depth)
    sides = half_diagonals * np.sqrt(2)
    return parents._replace(
        codes=codes, depth=depth, centres=centres, sides=sides, radii=_PATCH_RADIUS * sides
    )


def _twins(coords: WorkingCoordinates, cover: Cover, feet: np.ndarray, near: WallsNear) -> Cover:
    """Give each patch's twin. It lies on the line from the patch's centre through `feet`, beyond the wall.

    `feet` are the places on the walls that are nearest to the centres.
    """
    outward = feet - cover.centres
    outward *= (_TWIN_BEYOND_WALL * cover.sides / (np.linalg.norm(outward, axis=1) + _TINY))[:, None]

    # A twin must not lie past a second wall. It moves closer until it sees the far side of its own wall.
    own_rows = np.arange(len(feet), dtype=np.int32)[:, None]
    one_each = np.ones(len(feet), np.int32)
    for _ in range(_MOST_HALVINGS):
        just_beyond = feet + outward / _STEPS_TO_TWIN
        sees_own_wall = walls.sees(near, feet + outward, just_beyond, own_rows, one_each)[:, 0]
        outward[~sees_own_wall] /= 2

    centres = feet + outward
    if coords.spherical:
        centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    return cover._replace(centres=centres, radii=_PATCH_RADIUS * cover.sides)
