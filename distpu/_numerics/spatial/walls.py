"""Decide what a patch can see, where there are *walls*: shores, breaklines and barriers.

A patch is fitted only to the points that its centre sees, and in the blend it has weight only at the places
that its centre sees. A place is hidden if the *sight line* from the centre to it crosses a wall. A shadow
begins at the end of a wall, or at a corner. Beside a shadow the weight fades with the angle, so that the
shadow's edge leaves no step in the surface.

The walls are kept as straight segments, with a KD-tree of their middles. Positions are in working
coordinates. A plane is treated as lying at z = 1, so that the same vector formulas serve it and the sphere.
The *foot* of a point on a segment is the place on the segment that is nearest to it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distpu._numerics.simd.compiler import compiled, inlined, inner
from distpu._numerics.spatial import tree as trees
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.tree import ANY_DEPTH, END_POINT, FIRST_CHILD, FIRST_POINT, STACK, Tree

# The share of its weight that a patch keeps where it is hidden. It matters only at a place that none sees.
HIDDEN = 1e-12
_FAINTEST = 1e-5  # the least share at a place that the patch sees
_FADE_VERSINE = 1 - math.cos(math.radians(45))  # the weight fades within this angle of a shadow's edge
# A sight line has this share of its full length, so that a point on a wall is seen from both sides.
_SIGHT_LENGTH = 1 - 1e-5
_TINY = 1e-300  # keeps 0 out of a divisor
_BEFORE, _START, _END = range(3)  # the vertices of a segment in `Walls.segments`

_Vector = tuple[float, float, float]


class Walls(NamedTuple):
    """Segments of walls, ready to be searched."""

    tree: Tree  # of the segments' middles
    segments: np.ndarray  # (segment, 3, axis): the vertex before the segment, its start and its end
    pad: float  # half the length of the longest. A search of the middles must reach this much further.


# A function of centres and radii. It gives at least the segments in those balls, or None if there is none.
WallsNear = Callable[[np.ndarray, np.ndarray], Walls | None]


def segments_of(coords: WorkingCoordinates, vertices: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Make the segment that starts at each vertex, and sort the segments into Morton order.

    `vertices` are in the user's coordinates, and `lines` numbers the line of each. The segment of a line's
    last vertex has no length. A line's first vertex also stands as the vertex before itself.
    """
    rows = np.arange(len(lines))
    line_goes_on = lines[1:] == lines[:-1]
    previous_rows = np.where(np.r_[False, line_goes_on], rows - 1, rows)
    next_rows = np.where(np.r_[line_goes_on, False], rows + 1, rows)
    segments = coords.embed(vertices)[np.column_stack([previous_rows, rows, next_rows])]
    return segments[np.argsort(coords.locate(middles(segments)), kind="stable")]


def middles(segments: np.ndarray) -> np.ndarray:
    """Give the middle of each segment, as (segment, axis)."""
    return np.ascontiguousarray(segments[:, _START:].mean(axis=1))


def build(coords: WorkingCoordinates, segments: np.ndarray) -> Walls:
    """Make the search tree of segments that are in Morton order."""
    lengths = np.linalg.norm(segments[:, _END] - segments[:, _START], axis=1)
    centres = middles(segments)
    return Walls(trees.build(coords.locate(centres), centres), segments, pad=float(lengths.max()) / 2)


@inlined
def _as_vector(point: np.ndarray) -> _Vector:
    """Give a point's three coordinates. A point of a plane gets z = 1."""
    z = point[2] if len(point) > 2 else 1.0
    return point[0], point[1], z


@inlined
def _minus(a: _Vector, b: _Vector) -> _Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def _dot(a: _Vector, b: _Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _along(a: _Vector, step: _Vector, share: float) -> _Vector:
    """Give a + share * step."""
    return a[0] + share * step[0], a[1] + share * step[1], a[2] + share * step[2]


@inlined
def _turn(a: _Vector, b: _Vector, c: _Vector) -> float:
    """Give a · ((b - a) × (c - a)), which is positive if c lies to the left of the way from a to b.

    On a plane it is twice the signed area of the triangle.
    """
    u, v = _minus(b, a), _minus(c, a)
    return _dot(a, (u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]))


@inlined
def _foot(a: _Vector, b: _Vector, point: _Vector) -> _Vector:
    """Give the place on the segment from a to b that is nearest to the point."""
    step = _minus(b, a)
    share = _dot(_minus(point, a), step) / (_dot(step, step) + _TINY)
    return _along(a, step, min(max(share, 0.0), 1.0))


@inner
def _is_hidden(walls: Walls, eye: _Vector, place: _Vector, stack: np.ndarray) -> bool:
    """Tell whether the sight line from `eye` to `place` crosses a wall."""
    tree = walls.tree
    target = _along(eye, _minus(place, eye), _SIGHT_LENGTH)
    pad = walls.pad
    if tree.points.shape[1] > 2:  # the sphere bulges beyond a long chord
        chord = _minus(target, eye)
        pad += _dot(chord, chord) / 4
    stack[0] = 0
    pending = 1
    while pending:
        pending -= 1
        node = stack[pending]
        # A node is skipped if the sight line misses the padded ball around its box.
        diagonal = _minus(_as_vector(tree.upper[node]), _as_vector(tree.lower[node]))
        middle = _along(_as_vector(tree.lower[node]), diagonal, 0.5)
        to_sight_line = _minus(_foot(eye, target, middle), middle)
        if math.sqrt(_dot(to_sight_line, to_sight_line)) > math.sqrt(_dot(diagonal, diagonal)) / 2 + pad:
            continue
        child = tree.nodes[node, FIRST_CHILD]
        if child:
            stack[pending] = child
            stack[pending + 1] = child + 1
            pending += 2
            continue
        # Two segments cross if the ends of each lie on opposite sides of the other.
        for i in range(tree.nodes[node, FIRST_POINT], tree.nodes[node, END_POINT]):
            start, end = _as_vector(walls.segments[i, _START]), _as_vector(walls.segments[i, _END])
            straddles_sight_line = (_turn(eye, target, start) > 0) != (_turn(eye, target, end) > 0)
            if straddles_sight_line and _turn(start, end, eye) * _turn(start, end, target) < 0:
                return True
    return False


@compiled
def _visibility(
    walls: Walls,
    centres: np.ndarray,
    places: np.ndarray,
    offsets: np.ndarray,
    members: np.ndarray,
    radii: np.ndarray,
    fades: bool,
) -> np.ndarray:
    """Give the share of its weight that each patch keeps at each of its members, as `weights` describes.

    Without `fades`, the share is 1 wherever it is not HIDDEN.
    """
    shares = np.ones(len(members))
    stack = np.empty(STACK, np.int32)
    found = np.empty(len(walls.segments) + 1, np.int32)
    squared = np.empty(len(walls.segments) + 1)
    for patch in range(len(centres)):
        eye = _as_vector(centres[patch])
        reach = radii[patch] + walls.pad
        if offsets[patch] == offsets[patch + 1]:
            continue
        if trees.nearest_within(walls.tree, centres, patch, reach, stack) >= reach:
            continue

        # A shadow begins at a corner: a vertex whose two neighbours do not lie on opposite sides of the
        # sight line to it. The segments that start at corners are moved to the front of `found`.
        corner_count = 0
        if fades:
            count = trees.in_shell(
                walls.tree, centres, patch, 0.0, reach, np.int64(ANY_DEPTH), stack, found, squared
            )
            for k in range(count):
                segment = walls.segments[found[k]]
                vertex = _as_vector(segment[_START])
                side_before = _turn(eye, vertex, _as_vector(segment[_BEFORE]))
                side_after = _turn(eye, vertex, _as_vector(segment[_END]))
                if side_before * side_after >= 0:
                    found[corner_count] = found[k]
                    corner_count += 1

        for member in range(offsets[patch], offsets[patch + 1]):
            place = _as_vector(places[members[member]])
            if _is_hidden(walls, eye, place, stack):
                shares[member] = HIDDEN
                continue
            clearness = 1.0  # 0 on a shadow's edge, and 1 well away from any
            for k in range(corner_count):
                corner = _as_vector(walls.segments[found[k], _START])
                toward = _minus(corner, eye)
                onward = _minus(place, corner)
                cosine = _dot(toward, onward) / math.sqrt(_dot(toward, toward) * _dot(onward, onward) + _TINY)
                clearness = min(clearness, (1 - cosine) / _FADE_VERSINE)
            shares[member] = max(clearness * (2 - clearness), _FAINTEST)
    return shares


def weights(
    near: WallsNear,
    centres: np.ndarray,
    radii: np.ndarray,
    places: np.ndarray,
    offsets: np.ndarray,
    members: np.ndarray,
) -> np.ndarray:
    """Give the share of its weight in the blend that each patch keeps at each of its members.

    The members of patch p are the rows members[offsets[p] : offsets[p + 1]] of `places`. The share is HIDDEN
    behind a wall. Elsewhere it is t (2 - t), with t = min(1, (1 - cos θ) / (1 - cos 45°)). θ is the least
    angle between a shadow's edge and the place, measured at the corner that casts the shadow.
    """
    walls = near(centres, radii)
    if walls is None:
        return np.ones(len(members))
    return _visibility(walls, centres, places, offsets, members, radii, fades=True)


def sees(
    near: WallsNear, centres: np.ndarray, points: np.ndarray, rows: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Tell which of its points each centre sees, as a mask with the shape of `rows` (centre, point).

    Only the first `counts` of a centre's rows are in use. The mask is False for the others.
    """
    is_present = np.arange(rows.shape[1]) < counts[:, None]
    distances = np.linalg.norm(points[rows] - centres[:, None], axis=2)
    radii = distances.max(axis=1, initial=0, where=is_present)
    walls = near(centres, radii)
    if walls is None:
        return is_present
    offsets = np.r_[0, np.cumsum(counts, dtype=np.int64)]
    shares = _visibility(walls, centres, points, offsets, rows[is_present], radii, fades=False)
    is_seen = np.zeros(rows.shape, bool)
    is_seen[is_present] = shares > HIDDEN
    return is_seen


@compiled
def nearest(walls: Walls, centres: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the nearest place on a wall within each ball, or NaN; and how far the walls in the ball bend.

    The bend is measured from the straight line through the nearest segment's end and the vertex before its
    start. It is the greatest distance from that line of the centre's foot on any segment in the ball.
    """
    feet = np.full(centres.shape, np.nan)
    bends = np.zeros(len(centres))
    stack = np.empty(STACK, np.int32)
    found = np.empty(len(walls.segments) + 1, np.int32)
    squared = np.empty(len(walls.segments) + 1)
    segments = walls.segments
    for quad in range(len(centres)):
        eye = _as_vector(centres[quad])
        reach = radii[quad] + walls.pad
        count = trees.in_shell(
            walls.tree, centres, quad, 0.0, reach, np.int64(ANY_DEPTH), stack, found, squared
        )
        least_squared = radii[quad] ** 2
        nearest_segment = -1
        for k in range(count):
            foot = _foot(_as_vector(segments[found[k], _START]), _as_vector(segments[found[k], _END]), eye)
            to_foot = _minus(foot, eye)
            if _dot(to_foot, to_foot) < least_squared:
                least_squared = _dot(to_foot, to_foot)
                nearest_segment = found[k]
                for axis in range(centres.shape[1]):
                    feet[quad, axis] = foot[axis]
        if nearest_segment < 0:
            continue

        before = _as_vector(segments[nearest_segment, _BEFORE])
        end = _as_vector(segments[nearest_segment, _END])
        length = math.sqrt(_dot(_minus(end, before), _minus(end, before))) + _TINY
        for k in range(count):
            foot = _foot(_as_vector(segments[found[k], _START]), _as_vector(segments[found[k], _END]), eye)
            to_foot = _minus(foot, eye)
            if _dot(to_foot, to_foot) < radii[quad] ** 2:
                bends[quad] = max(bends[quad], abs(_turn(before, end, foot)) / length)
    return feet, bends
