"""Keep wide patches away from the points, so that the edge of a survey depends only on what is near.

Outside the data, the quads grow with their distance from it. A ball may then be as wide as the survey, and
just reach its edge. Such a patch adds almost nothing to the cells there, but makes them depend on points from
all over the survey. So a wide quad whose ball could reach a point is split, and the others get smaller balls.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from distpu._numerics.method import CoverRule
from distpu._numerics.spatial import gaps
from distpu._numerics.spatial.cover import Cover, Neighbourhood, joined

_RADIUS_OF_A_WIDE_QUAD = 1.1  # in sides


def is_wide(rule: CoverRule, cover: Cover) -> np.ndarray:
    """Say which quads are wider than the rule allows near the points."""
    return cover.sides > np.where(cover.inside, rule.widest_inside, rule.widest_outside)


def least_distance(rule: CoverRule, cover: Cover) -> np.ndarray:
    """Give a distance from the points that each patch of a graded cover keeps. It is 0 for a narrow one."""
    return np.where(is_wide(rule, cover), rule.most_radius * cover.sides - cover.radii, 0.0)


def grade(rule: CoverRule, cover: Cover, gather: Callable[[], Neighbourhood]) -> Cover:
    """Split the wide quads until none has a point in its greatest ball. `gather` gives the points."""
    cover = _with_wide_gaps_open(rule, cover)
    if not is_wide(rule, cover).any():
        return cover
    finished = []
    while True:
        wide = is_wide(rule, cover)
        is_split = wide & (np.minimum(cover.gaps, cover.radii) < rule.most_radius * cover.sides)
        radii = np.where(wide, _RADIUS_OF_A_WIDE_QUAD * cover.sides, cover.radii)
        finished.append(cover._replace(radii=radii, inside=cover.inside & ~wide).take(~is_split))
        if not is_split.any():
            return joined(finished)
        cover = _children(gather(), rule, cover.take(is_split))


def _with_wide_gaps_open(rule: CoverRule, cover: Cover) -> Cover:
    """Count a gap as outside the data if it is too wide. Its shores then do not depend on each other."""
    return cover._replace(inside=cover.inside & (cover.gaps <= rule.widest_inside))


def _children(neighbourhood: Neighbourhood, rule: CoverRule, quads: Cover) -> Cover:
    """Give the patches that cover the children of these quads."""
    parts = []
    for depth in np.unique(quads.depth).tolist():
        codes = neighbourhood.coords.children(quads.codes[quads.depth == depth], depth)
        parts.append(neighbourhood.cover(rule, codes, depth + 1))
    cover = joined(parts)
    return _with_wide_gaps_open(rule, cover._replace(inside=gaps.within_data(neighbourhood, cover)))
