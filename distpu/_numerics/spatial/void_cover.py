"""Add patches deep in a void, so that the surface there is even.

Deep in a void, each patch sees another part of the rim, and so neighbouring patches disagree. Where only a
few of them overlap, that shows as lumps. So the fit stage gives each quad there four *twins*: extra patches,
which lie toward its corners and may be wider than the quad's own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from distpu._numerics.method import Method
from distpu._numerics.spatial.cover import Cover, Neighbourhood, joined

_DEEP = 3  # a patch is deep in a void if its gap is more than this many times `SupportRule.wide_gap`
# These three are in sides of the quad.
_TWIN_OFFSET = 0.325  # from the quad's centre to a twin's, along each axis
_LEAST_RADIUS = 0.375  # a twin whose ball would be smaller is dropped
_MOST_RADIUS = 2.0  # the most that a tile's halo allows


def add_in_voids(
    method: Method, cover: Cover, gather: Callable[[], Neighbourhood], is_bridged: np.ndarray
) -> Cover:
    """Give each deep quad four twins toward its corners, with balls as wide as the points let them be.

    A quad gets none if it `is_bridged`, lies outside the data, or already has a twin at a wall. `gather`
    gives the points, and is called only if some quad is deep. A twin has its quad's code, and comes before
    the quad's own patch.
    """
    _, quad_of_patch, patches_in_quad = np.unique(cover.codes, return_inverse=True, return_counts=True)
    has_no_twin = patches_in_quad[quad_of_patch] == 1
    is_deep = cover.inside & (cover.gaps > _DEEP * method.support.wide_gap)
    deep = cover.take(is_deep & has_no_twin & ~is_bridged)
    if not len(deep.codes):
        return cover

    rule = replace(method.cover, least_radius=_LEAST_RADIUS, usual_radius=math.inf, most_radius=_MOST_RADIUS)
    neighbourhood = gather()
    twins = []
    for depth in np.unique(deep.depth).tolist():
        quads = deep.take(deep.depth == depth)
        for corner in np.ndindex(2, 2):
            direction = 2 * np.array(corner) - 1  # -1 or 1 along each axis
            centres = neighbourhood.coords.place(quads.codes, depth, 0.5 + _TWIN_OFFSET * direction)
            radii, _ = neighbourhood.clearance(rule, centres, quads.sides, depth)
            gaps = neighbourhood.gaps(centres, quads.sides / 2)
            moved = quads._replace(centres=centres, radii=radii, gaps=gaps)
            twins.append(moved.take(radii >= _LEAST_RADIUS * quads.sides))
    return joined([*twins, cover])
