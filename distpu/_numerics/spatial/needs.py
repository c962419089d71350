"""Work out from which ground a part of the surface was made.

A patch walks outward until it has enough points, so nobody can say beforehand how far it will look. But each
walk notes how far it went. From those *looks*, a job learns which points each block of its raster depends on.
If the points within the block's *need* are the same, the block is the same, bit for bit. That tells an update
what to redo, and proves that a part of a large job has read enough around itself.

Two kinds of table sum up the looks of many patches:

- A *link* is two boxes, with the shape (2, 2, coordinate): the ground that some patches shape, and the ground
  that they looked at.
- A *margin* has the same shape. Its first box holds some points that the screen has judged. Its second is the
  first, widened by the furthest that the screen looked from any of those.

All are in working coordinates. See `boxes.py`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from distpu._numerics.spatial import boxes, gaps
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.cover import BEYOND_A_WALK, Cover

Looks = Sequence[tuple[np.ndarray, np.ndarray]]  # as in `Neighbourhood`

# Whether a patch's quad exists, and how wide its ball is, depends on the ball around the quad's parent. That
# reaches so many sides of the quad from its centre.
_PARENTS_BALL = 4.2
# A patch, its twins and the marks of its outliers shape the surface up to so many sides from its centre.
PATCH_REACH = 2.8
_TWINS_REACH = 2.0  # the twins reach up to so many sides beyond the edge of their quad
_DEPTHS_IN_A_GROUP = 2  # the patches of a quad so many depths above their own share a row of a table


def _furthest_looks(coords: WorkingCoordinates, cover: Cover, looks: Looks) -> np.ndarray:
    """Give the distance from each patch's centre within which it may have used a point.

    A walk belongs to the quad in which it starts. The twins of a quad share all its walks.
    """
    furthest = np.maximum(_PARENTS_BALL * cover.sides, cover.gaps + 2 * cover.radii)
    may_be_empty = cover.gaps > cover.sides / 2  # such a quad was tested for being enclosed
    furthest[may_be_empty] = np.maximum(furthest, gaps.FURTHEST_LOOK * cover.gaps)[may_be_empty]
    for places, radii in looks:
        codes = coords.locate(places)
        last = np.searchsorted(cover.codes, codes, side="right") - 1
        is_inside = (last >= 0) & (codes - cover.codes[last] < coords.code_span(cover.depth[last]))
        last = last[is_inside]
        offsets = np.linalg.norm(places[is_inside] - cover.centres[last], axis=1)
        np.maximum.at(furthest, last, offsets + (1 + BEYOND_A_WALK) * radii[is_inside])
    last_of_quad = np.searchsorted(cover.codes, cover.codes, side="right") - 1
    offsets = np.linalg.norm(cover.centres - cover.centres[last_of_quad], axis=1)
    return np.maximum(furthest, furthest[last_of_quad] + offsets)


def _groups(coords: WorkingCoordinates, cover: Cover) -> tuple[np.ndarray, int]:
    """Number each patch by its group of neighbours of the same size. Also give the number of groups."""
    spans = coords.code_span(np.maximum(cover.depth - _DEPTHS_IN_A_GROUP, 0))
    # A quad has the same code as its first child. But the code halfway through its span is its own.
    distinct, numbers = np.unique(cover.codes - cover.codes % spans + spans // 2, return_inverse=True)
    return numbers, len(distinct)


def links_of(coords: WorkingCoordinates, cover: Cover, looks: Looks, reach: np.ndarray) -> np.ndarray:
    """Give the links of some patches, each of which shapes the surface within its `reach`."""
    if not len(cover.codes):
        return no_links(cover.centres.shape[1])
    groups, count = _groups(coords, cover)
    shaped = boxes.around(cover.centres, reach)
    seen = boxes.around(cover.centres, _furthest_looks(coords, cover, looks))
    return np.stack([boxes.around_groups(each, groups, count) for each in (shaped, seen)], axis=1)


def no_links(coordinates: int) -> np.ndarray:
    return np.empty((0, 2, 2, coordinates))


def margins_of(coords: WorkingCoordinates, cover: Cover, looks: Looks) -> np.ndarray:
    """Give the margins of the points that these patches own and have judged."""
    has_walked = np.zeros(len(cover.codes), bool)  # a patch that owns no point has not
    for places, _ in looks:
        has_walked[np.searchsorted(cover.codes, coords.locate(places), side="right") - 1] = True
    half_diagonals = (cover.sides * math.sqrt(coords.axes) / 2)[has_walked]
    furthest = _furthest_looks(coords, cover, looks)[has_walked] + half_diagonals
    cover = cover.take(has_walked)
    groups, count = _groups(coords, cover)
    judged = boxes.around_groups(boxes.around(cover.centres, half_diagonals), groups, count)
    widths = np.zeros(count)
    np.maximum.at(widths, groups, furthest)
    return np.stack([judged, boxes.widened(judged, widths)], axis=1)


def margins_at(points: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Give the margins of single points."""
    return np.stack([boxes.around(points, 0.0), boxes.around(points, widths)], axis=1)


def looks_for_holes(coords: WorkingCoordinates, cover: Cover, near: float) -> np.ndarray:
    """Give, for each quad that is or might become a hole: its centre, its side and the widest gap in it.

    `near` is as in `gaps.holes`.
    """
    widest_gaps = cover.gaps + cover.sides / math.sqrt(2)
    is_wide = (widest_gaps > near) & (coords.axes == 2)
    return np.column_stack([cover.centres, cover.sides, widest_gaps])[is_wide]


def seen_for_holes(
    coords: WorkingCoordinates, blocks: np.ndarray, quads: np.ndarray, widest: float, surveyed: np.ndarray
) -> np.ndarray:
    """Give, for each of these boxes, a box around all that decides which gaps near it are enclosed.

    An enclosed gap is filled, and keeps wider patches than an open one. None has a radius over `widest`, or
    lies beyond the box `surveyed`. `quads` are rows of `looks_for_holes`.
    """
    centres = quads[:, :-2]
    sides, widest_gaps = quads[:, -2:].T
    half_widths = _half_width(coords) * sides
    radii = np.minimum(widest_gaps, widest)
    beyond_the_quad = np.maximum(gaps.HOLE_REACH * radii, _TWINS_REACH * np.minimum(sides, widest))
    looks = np.maximum(half_widths + gaps.FURTHEST_LOOK * radii, _PARENTS_BALL * sides)
    links = np.stack([boxes.around(centres, half_widths + beyond_the_quad), boxes.around(centres, looks)], 1)
    may_be_enclosed = boxes.meets_any(boxes.around(centres, half_widths), surveyed[None])
    seen = seen_by(blocks, links[may_be_enclosed])
    # A large quad matters only through those of its descendants that are small enough to be holes.
    return boxes.shared(seen, boxes.widened(blocks, reach_of_holes(coords, widest)))


def reach_of_holes(coords: WorkingCoordinates, widest: float) -> float:
    """Give the distance beyond which no point decides which gaps near a cell are enclosed."""
    side = gaps.WIDEST_QUAD * widest
    half_width = _half_width(coords) * side
    look = max(half_width + gaps.FURTHEST_LOOK * widest, _PARENTS_BALL * side)
    return gaps.HOLE_REACH * widest + half_width + look


def _half_width(coords: WorkingCoordinates) -> float:
    """Give half the width of the box around a quad, in its sides. On the sphere the quad lies askew."""
    return math.sqrt(0.5) if coords.spherical else 0.5


def seen_by(blocks: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Give, for each of these boxes, a box that holds it and all that its patches have looked at."""
    rows, others = boxes.meeting(blocks, links[:, 0])
    seen = blocks.copy()
    boxes.enclose(seen, rows, links[others, 1])
    return seen


def through_the_screen(seen: np.ndarray, steps: Sequence[np.ndarray]) -> np.ndarray:
    """Widen boxes of the points that were `seen`, to hold all that decided whether those were outliers.

    `steps` has the margins of each step of the screen, in their order. A later step depends on the earlier.
    """
    for margins in reversed(steps):
        rows, others = boxes.meeting(seen, margins[:, 0])
        widths = np.zeros(len(seen))
        np.maximum.at(widths, rows, (margins[:, 0, 0, 0] - margins[:, 1, 0, 0])[others])
        # Both of these hold all that matters, so what they share does too.
        widened = boxes.widened(seen, widths)
        enclosing = seen.copy()
        boxes.enclose(enclosing, rows, margins[others, 1])
        seen = boxes.shared(widened, enclosing)
    return seen
