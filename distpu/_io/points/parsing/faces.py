"""The triangles of surfaces, as arrays of shape (faces, 3 corners, x y z)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from distpu._errors import InputError

UPRIGHT = "face that is vertical or has no area"
# A face is vertical if its area in plan is less than this share of its area in space.
_LEAST_SHARE_IN_PLAN = 1e-6


def are_triangles(polygons: np.ndarray) -> np.ndarray:
    """Say which of these shapely polygons have three corners, with heights."""
    import shapely

    return (shapely.get_num_coordinates(polygons) == 4) & shapely.has_z(polygons)


def triangles_of(polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut shapely polygons into triangles. Also give the number of the polygon that each came from."""
    import shapely

    is_triangle = are_triangles(polygons)
    triangles, owners = polygons[is_triangle], np.flatnonzero(is_triangle)
    others = np.flatnonzero(~is_triangle)
    if len(others):
        if not hasattr(shapely, "constrained_delaunay_triangles"):
            raise InputError("Faces of more than three corners need shapely 2.1 or later. Upgrade it.")
        others = others[shapely.is_valid(polygons[others])]  # a wall is not valid in plan
        cut = shapely.constrained_delaunay_triangles(polygons[others])
        parts, numbers = shapely.get_parts(cut, return_index=True)
        triangles, owners = np.r_[triangles, parts], np.r_[owners, others[numbers]]
    return shapely.get_coordinates(triangles, include_z=True).reshape(-1, 4, 3)[:, :3], owners


def are_upright(faces: np.ndarray) -> np.ndarray:
    """Say which faces are vertical or have no area. Such a face gives no place a single height."""
    normals = np.cross(faces[:, 1] - faces[:, 0], faces[:, 2] - faces[:, 0])
    return np.abs(normals[:, 2]) <= _LEAST_SHARE_IN_PLAN * np.linalg.norm(normals, axis=1)


def first_of_each(vertices: np.ndarray) -> np.ndarray:
    """Give the numbers, in order, of the rows that repeat no earlier row."""
    order = np.lexsort(vertices.T)
    is_first = np.ones(len(order), bool)
    is_first[1:] = (vertices[order[1:]] != vertices[order[:-1]]).any(axis=1)
    return np.sort(order[is_first])


def split_quadrilateral(corners: Sequence[Sequence[float]]) -> list[Sequence[float]]:
    """Give the six corners of the two triangles of a quadrilateral.

    The cut starts at its first corner if that cut lies within it, and otherwise at its second.
    """
    first, second, third, fourth = corners

    def side_of(corner: Sequence[float]) -> float:
        return (third[0] - first[0]) * (corner[1] - first[1]) - (third[1] - first[1]) * (corner[0] - first[0])

    if side_of(second) * side_of(fourth) > 0:
        return [first, second, fourth, second, third, fourth]
    return [first, second, third, first, third, fourth]
