"""The surface that a TIN's triangles make. `faces` have the shape (faces, 3 corners, x y z)."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from distpu._numerics.ranges import ranges

_PAIRS_AT_ONCE = 1 << 20  # of a face and a place that may lie on it
_ON_THE_EDGE = 1e-7  # of a face's own size: a place so little outside it is on it
_VERTICES_ACROSS = 9  # along a segment within one face, so that the triangulation follows it
_SAME_HEIGHT = 1e-3  # in the unit of z: a segment that lies so near a face does not split it


def lay_faces(faces: np.ndarray, places: np.ndarray, z: np.ndarray, gradient: np.ndarray) -> None:
    """Set `z` and its `gradient` at those places that lie on a face.

    `z` is NaN where no face has been found yet. Where faces overlap, the greatest value holds.
    """
    origins = faces[:, 0]
    sides = faces[:, 1:] - faces[:, :1]
    twice_area = sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]
    has_area = np.abs(twice_area) > 1e-12 * (sides[..., :2] ** 2).sum(axis=(1, 2))  # an upright face has none
    faces, origins, sides = faces[has_area], origins[has_area], sides[has_area]
    if not (len(faces) and len(places)):
        return
    inverses = np.linalg.inv(sides[..., :2])
    slopes = np.einsum("fij,fj->fi", inverses, sides[..., 2])

    order, run_faces, firsts, counts = _runs_of_places(faces, places)
    cuts = np.flatnonzero(np.diff(np.cumsum(counts) // _PAIRS_AT_ONCE)) + 1
    for runs in np.split(np.arange(len(counts)), cuts):
        face = run_faces[runs].repeat(counts[runs])
        place = order[ranges(firsts[runs], counts[runs])]
        offsets = places[place] - origins[face, :2]
        # Each place is the face's origin plus these shares of its two sides.
        shares = np.einsum("pi,pij->pj", offsets, inverses[face])
        is_on = (shares.min(axis=1) >= -_ON_THE_EDGE) & (shares.sum(axis=1) <= 1 + _ON_THE_EDGE)
        face, place = face[is_on], place[is_on]
        heights = origins[face, 2] + np.sum(shares[is_on] * sides[face, :, 2], axis=1)
        np.fmax.at(z, place, heights)
        holds = heights == z[place]
        gradient[place[holds]] = slopes[face[holds]]


def _runs_of_places(
    faces: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Sort the places into rows of bins. Give that order, and the runs of it that each face's box covers.

    A run is a face's number, a first position in the order, and a count.
    """
    lower = places.min(axis=0)
    side = math.isqrt(len(places))  # the number of bins along each axis
    size = np.ptp(places, axis=0) / side + 1e-300  # of a bin, which must not be 0

    def bins_of(points: np.ndarray) -> np.ndarray:
        return (np.clip(points - lower, 0, size * (side - 0.5)) / size).astype(np.int64).T

    columns, rows = bins_of(places)
    keys = rows * side + columns
    starts = np.r_[0, np.cumsum(np.bincount(keys, minlength=side * side))]
    margin = _ON_THE_EDGE * np.ptp(faces[..., :2], axis=1)
    left, bottom = bins_of(faces[..., :2].min(axis=1) - margin)
    right, top = bins_of(faces[..., :2].max(axis=1) + margin)
    row_counts = top - bottom + 1
    face = np.arange(len(faces)).repeat(row_counts)
    row = ranges(bottom, row_counts)
    firsts = starts[row * side + left[face]]
    ends = starts[row * side + right[face] + 1]
    return np.argsort(keys, kind="stable"), face, firsts, ends - firsts


def edges_of(faces: np.ndarray, outer_only: bool) -> np.ndarray:
    """Give each edge once, in the shape (edges, 2 ends, x y z). An outer edge belongs to one face only."""
    corners, numbers = np.unique(faces.reshape(-1, 3), axis=0, return_inverse=True)
    numbers = numbers.reshape(-1, 3)
    pairs = np.sort(np.stack([numbers, np.roll(numbers, -1, axis=1)], axis=-1).reshape(-1, 2), axis=1)
    pairs, counts = np.unique(pairs, axis=0, return_counts=True)
    return corners[pairs[counts == 1] if outer_only else pairs]


def split_along(faces: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """Split faces so that they pass through some segments, which have the shape (segment, end, x y z).

    A face whose plane holds its part of them already stays as it is.
    """
    import shapely

    segments = segments[(segments[:, 0, :2] != segments[:, 1, :2]).any(axis=1)]
    outlines, lines = shapely.polygons(faces[..., :2]), shapely.linestrings(segments[..., :2])
    line_rows, face_rows = shapely.STRtree(outlines).query(lines, "intersects")
    ends, pairs = shapely.get_coordinates(
        shapely.intersection(lines[line_rows], outlines[face_rows]), return_index=True
    )
    on_faces = defaultdict(list)
    for pair in np.unique(pairs).tolist():
        start, end = segments[line_rows[pair]]
        step = (end - start)[:2]
        first, stop = np.searchsorted(pairs, [pair, pair + 1])
        along = (ends[first:stop] - start[:2]) @ step / (step @ step)
        shares = np.linspace(along.min(), along.max(), _VERTICES_ACROSS)
        on_faces[int(face_rows[pair])].append(start + shares[:, None] * (end - start))
    parts = [_split_face(faces[row], np.vstack(vertices)) for row, vertices in on_faces.items()]
    return np.concatenate([np.delete(faces, list(on_faces), axis=0), *parts])


def _split_face(face: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Triangulate a face with more vertices on it. One that lies on a corner takes the corner's place."""
    from scipy.spatial import Delaunay

    sides = face[1:] - face[0]
    if not np.linalg.det(sides[:, :2]):
        return face[None]
    vertices = np.vstack([vertices, face])
    shares = np.linalg.solve(sides[:, :2].T, (vertices[:, :2] - face[0, :2]).T).T
    if np.allclose(face[0, 2] + shares @ sides[:, 2], vertices[:, 2], rtol=0, atol=_SAME_HEIGHT):
        return face[None]
    _, firsts = np.unique(np.round(shares / _ON_THE_EDGE), axis=0, return_index=True)
    corners = firsts[Delaunay(vertices[firsts, :2] - face[0, :2]).simplices]
    areas = np.abs(np.linalg.det(shares[corners[:, 1:]] - shares[corners[:, :1]]))
    # A sliver along an edge is dropped, since it would keep that edge's old heights.
    return np.asarray(vertices[corners[areas > _ON_THE_EDGE]])
