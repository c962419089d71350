"""Define the space that the data lies in, and the quadtree that divides it.

The numerics run in *working coordinates*. On a plane these are the user's, shifted and scaled so that the
root of the quadtree has side 1. Longitude and latitude become points on the unit sphere, so that nothing is
special about the antimeridian or the poles. The quadtree is then drawn on the faces of a cube, and projected
onto the sphere from its centre.

A *quad* is a node of the quadtree. It is named by its depth, which is 0 for a root, and by its Morton code.
The code interleaves the bits of the quad's position along each axis, so sorting points by code keeps those of
every quad together. A quad has the same code as its first descendant at the greatest depth. With one, three
or four axes, a "quad" is an interval, a cube or a hypercube.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from distpu._numerics.simd.compiler import compiled, inlined

CODE_BITS = 60  # the bits of a code that give the position. The bits above them number the cube's face.
_GREATEST_DEPTH = 48  # with one axis, which could otherwise have all the bits
_ROOT_MARGIN = 8  # the root is at least this many times as wide as the data
# The origin is moved by multiples of this share of a quad. It is (3 - √5) / 2, which is irrational, so that
# the points of a regular lattice lie neither on the edges of quads nor at equal distances from their centres.
_ORIGIN_SHIFT = 0.3819660112501051
_FACE_SIDE = 2.0  # of the cube around the unit sphere
_LEAST_SQUARED_COSINE = 1e-12  # keeps the stretch of `flatten` finite at the antipode

# The constants of the SplitMix64 generator: its increment, and the shift and multiplier of each mixing step.
_SPLITMIX_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_SPLITMIX_STEPS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
_FRACTION_BITS = 53  # of a double

# For each of the cube's six faces, three rows: its two axes, then its outward normal. The columns are east,
# north and up at the origin, so the first face is centred on the origin.
_FACES = np.array([sign * np.roll(np.eye(3), -axis, axis=0) for axis in range(3) for sign in (1, -1)])


@dataclass(frozen=True)
class WorkingCoordinates:
    """The map from the user's coordinates to working coordinates, and from those to quads."""

    origin: tuple[float, ...]  # the centre of the first root, in the user's coordinates
    unit: float  # the length of one working unit, in the user's unit; in metres on the sphere
    side: float = 1.0  # of a root, in working units
    faces: int = 0  # the cube's faces in use: 0 on a plane; on the sphere 1 for a regional survey, else 6

    @classmethod
    def plane(cls, lower: np.ndarray, upper: np.ndarray, quad: float) -> "WorkingCoordinates":
        """Make coordinates for the box between two corners. At one depth the quads have the side `quad`."""
        origin = (lower + upper) / 2 + _ORIGIN_SHIFT * quad * np.sqrt(np.arange(1, len(lower) + 1))
        extent = float(np.max(upper - lower))
        return cls(tuple(origin.tolist()), unit=_root_side(extent, quad))

    @classmethod
    def sphere(cls, lower: np.ndarray, upper: np.ndarray, quad: float, radius: float) -> "WorkingCoordinates":
        """Make coordinates for a box of longitude and latitude in degrees, as `plane` does for a plane.

        `quad` and the sphere's `radius` are in metres.
        """
        quad_angle = quad / radius
        origin = (lower + upper) / 2 + _ORIGIN_SHIFT * math.degrees(quad_angle) * np.array([1, math.sqrt(2)])
        extent = math.radians(float(np.max(upper - lower)))
        side = _root_side(extent, quad_angle)
        faces = 1 if side < _FACE_SIDE else 6
        return cls(tuple(origin.tolist()), unit=radius, side=min(side, _FACE_SIDE), faces=faces)

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "WorkingCoordinates":
        """Restore coordinates from the result of `dataclasses.asdict`, after it has passed through JSON."""
        return cls(**{**fields, "origin": tuple(fields["origin"])})

    def doubled(self) -> "WorkingCoordinates":
        """Give coordinates with the same quads, but a root of twice the side. A cube's face is the limit."""
        if not self.spherical:
            return replace(self, unit=2 * self.unit)
        side = min(2 * self.side, _FACE_SIDE)
        return replace(self, side=side, faces=1 if side < _FACE_SIDE else 6)

    @property
    def spherical(self) -> bool:
        return self.faces > 0

    @property
    def axes(self) -> int:
        """The number of the user's coordinates. On the sphere it is 2, though a working point has 3."""
        return len(self.origin)

    @property
    def max_depth(self) -> int:
        """The depth of the smallest quads."""
        return min(CODE_BITS // self.axes, _GREATEST_DEPTH)

    def quad_side(self, depth: np.ndarray | int) -> np.ndarray:
        """Give the side of a quad at each depth, in working units. On the sphere it is an upper bound."""
        return self.side * np.ldexp(1.0, -np.asarray(depth, np.int32))

    def code_span(self, depth: np.ndarray | int) -> np.ndarray:
        """Give the number of codes in a quad at each depth. They follow on from the quad's own code."""
        depths_below = self.max_depth - np.asarray(depth, np.int64)
        return np.int64(1) << (self.axes * depths_below)

    def roots(self) -> np.ndarray:
        """Give the codes of the quads at depth 0: one on a plane, and one for each face in use."""
        return np.arange(max(self.faces, 1), dtype=np.int64) << CODE_BITS

    def children(self, codes: np.ndarray, depth: int) -> np.ndarray:
        """Give the codes of all the children of the quads at `depth` that have these codes."""
        return (codes[:, None] + np.arange(2**self.axes) * self.code_span(depth + 1)).ravel()

    def embed(self, points: np.ndarray) -> np.ndarray:
        """Convert points (n, axes) from the user's coordinates to working coordinates."""
        if not self.spherical:
            return np.ascontiguousarray((points - self.origin) / self.unit)
        return _unit_vectors(points[:, 0], points[:, 1])

    def embed_grid(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Convert every pair of an x and a y to working coordinates, row after row of the grid."""
        if self.spherical:
            return _unit_vectors(x[None, :], y[:, None]).reshape(-1, 3)
        working = np.empty((len(y), len(x), 2))
        working[..., 0] = (x - self.origin[0]) / self.unit
        working[..., 1] = (y[:, None] - self.origin[1]) / self.unit
        return working.reshape(-1, 2)

    def restore(self, working: np.ndarray) -> np.ndarray:
        """Convert working coordinates to the user's. Longitudes come back within 180° of the origin's."""
        if not self.spherical:
            return working * self.unit + self.origin
        x, y, z = working.T
        east_of_origin = (np.degrees(np.arctan2(y, x)) - self.origin[0] + 180) % 360 - 180
        latitude = np.degrees(np.arctan2(z, np.hypot(x, y)))
        return np.column_stack([east_of_origin + self.origin[0], latitude])

    def restore_gradient(self, points: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Convert gradients from working coordinates to the user's, at `points` in the user's coordinates.

        On the sphere the result is per metre east and per metre north.
        """
        if self.spherical:
            east_and_north = _east_north_up(points[:, 0], points[:, 1])[:, :2]
            gradient = np.einsum("nij,nj->ni", east_and_north, gradient)
        return gradient / self.unit

    def on_tangent_plane(self, centres: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Project k offsets from each of n centres onto east and north there, from (n, k, 3) to (n, k, 2).

        On a plane the offsets are returned as they are.
        """
        if not self.spherical:
            return offsets
        longitude, latitude = self.restore(centres).T
        east_and_north = _east_north_up(longitude, latitude)[:, :2]
        return offsets @ east_and_north.transpose(0, 2, 1)

    def locate(self, working: np.ndarray) -> np.ndarray:
        """Give the code of the deepest quad that holds each point."""
        if not self.spherical:
            return _interleave(working, self.max_depth)
        # Each point goes to the face whose normal is nearest to it, by the gnomonic projection.
        bases = _face_bases(self.origin, self.faces)
        faces = np.argmax(working @ bases[:, 2].T, axis=1)
        in_root = np.empty((len(working), 2))
        for face, basis in enumerate(bases):
            is_on_face = faces == face
            rotated = np.einsum("nj,ij->ni", working[is_on_face], basis)
            in_root[is_on_face] = rotated[:, :2] / rotated[:, 2:] / self.side
        return _interleave(in_root, self.max_depth) + (faces.astype(np.int64) << CODE_BITS)

    def place(
        self, codes: np.ndarray, depth: np.ndarray | int, within: np.ndarray | float = 0.5
    ) -> np.ndarray:
        """Give the point that lies the fraction `within` of the way across each quad, in working coordinates.

        `within` may differ for each axis. By default the point is the quad's centre.
        """
        in_root = _lower_corners(codes, self.axes, self.max_depth)
        in_root += within * (self.quad_side(depth) / self.side).reshape(-1, 1)
        if not self.spherical:
            return in_root
        basis = _face_bases(self.origin, self.faces)[codes >> CODE_BITS]
        on_cube = basis[:, 2] + self.side * (in_root[:, :1] * basis[:, 0] + in_root[:, 1:] * basis[:, 1])
        return on_cube / np.linalg.norm(on_cube, axis=1, keepdims=True)

    def balls(self, codes: np.ndarray, depth: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """Give the centre of each quad, and the distance from it to the quad's furthest corner."""
        centres = self.place(codes, depth)
        if not self.spherical:
            return centres, np.zeros(len(codes)) + self.quad_side(depth) * math.sqrt(self.axes) / 2
        corners = [self.place(codes, depth, np.array(corner)) for corner in np.ndindex(2, 2)]
        return centres, np.linalg.norm(np.array(corners) - centres, axis=2).max(axis=0)

    def beyond(self, code: int, depth: int, working: np.ndarray) -> np.ndarray:
        """Give a lower bound on each point's distance from a quad. It is negative for a point inside."""
        normals, offsets = self.edges(code, depth)
        return (working @ normals.T - offsets).max(axis=1)

    def edges(self, code: int, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the outward unit normal and the offset of each edge of a quad.

        A point lies in the quad if normal · point <= offset for every edge.
        """
        codes = np.array([code])
        if not self.spherical:
            normals = np.vstack([np.eye(self.axes), -np.eye(self.axes)])
            centre = self.place(codes, depth)[0]
            return normals, normals @ centre + self.quad_side(depth) / 2

        # Each edge is an arc of a great circle, so its plane passes through the sphere's centre.
        around_the_quad = ((0, 0), (1, 0), (1, 1), (0, 1))
        corners = np.concatenate([self.place(codes, depth, np.array(corner)) for corner in around_the_quad])
        normals = np.cross(corners, np.roll(corners, -1, axis=0) - corners)
        # A normal that points toward the opposite corner points inward, and is turned round.
        toward_opposite = np.roll(corners - corners.mean(axis=0), 2, axis=0)
        inward_sign = np.sign(np.sum(normals * toward_opposite, axis=1, keepdims=True))
        normals /= -np.linalg.norm(normals, axis=1, keepdims=True) * inward_sign
        return normals, np.zeros(len(normals))

    def depth_of(self, length: float) -> int:
        """Give the depth at which a quad's side is nearest, by ratio, to a length in working units."""
        return int(np.clip(round(math.log2(self.side / length)), 0, self.max_depth))


@lru_cache(maxsize=16)
def _face_bases(origin: tuple[float, ...], faces: int) -> np.ndarray:
    """Give the two axes and the normal of each face in use, in working coordinates: (faces, 3, 3)."""
    longitude, latitude = np.array(origin)[:, None]
    return _FACES[:faces] @ _east_north_up(longitude, latitude)[0]


def _root_side(extent: float, quad: float) -> float:
    """Give the side of a root that leaves a margin around `extent`, and is `quad` times a power of two."""
    least_doublings = math.log2(_ROOT_MARGIN * max(extent / quad, 1))
    # With the small irrational term, rounding cannot decide the result for an exact power of two.
    return quad * 2.0 ** math.ceil(least_doublings + _ORIGIN_SHIFT / 100)


def _unit_vectors(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Convert longitude λ and latitude φ, in degrees, to (cos φ cos λ, cos φ sin λ, sin φ) on a last axis."""
    east = np.radians(longitude % 360)
    north = np.radians(latitude)
    # This is exactly 0 at a pole, so that all longitudes give one position there.
    from_axis = np.where(np.abs(latitude) == 90, 0.0, np.cos(north))
    x, y, z = np.broadcast_arrays(from_axis * np.cos(east), from_axis * np.sin(east), np.sin(north))
    return np.stack([x, y, z], axis=-1)


def _east_north_up(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Give the unit vectors east, north and up at each of n places, as the rows of (n, 3, 3)."""
    up = _unit_vectors(longitude, latitude)
    east = _unit_vectors(longitude + 90, 0 * latitude)
    north = np.cross(up, east)
    return np.stack([east, north, up], axis=1)


@compiled
def _interleave(in_root: np.ndarray, bits: int) -> np.ndarray:
    """Give the Morton codes of points (n, axes) whose coordinates run from -0.5 to 0.5 across the root.

    Each coordinate becomes an integer of `bits` bits. Bit b of axis a is bit b * axes + a of the code.
    A point outside the root gets the code of the nearest quad.
    """
    count, axes = in_root.shape
    spread_bytes = np.zeros(256, np.int64)  # each byte, with its bits moved `axes` places apart
    for byte in range(256):
        for bit in range(8):
            spread_bytes[byte] |= ((byte >> bit) & 1) << (bit * axes)
    codes = np.zeros(count, np.int64)
    quads_across = float(1 << bits)
    for i in range(count):
        for axis in range(axes):
            position = int(min(max((in_root[i, axis] + 0.5) * quads_across, 0.0), quads_across - 1))
            for bit in range(0, bits, 8):
                codes[i] |= spread_bytes[(position >> bit) & 255] << (bit * axes + axis)
    return codes


@compiled
def _lower_corners(codes: np.ndarray, axes: int, bits: int) -> np.ndarray:
    """Undo `_interleave`: give the lower corner of each code's quad, from -0.5 to 0.5 across the root."""
    in_root = np.empty((len(codes), axes))
    for i in range(len(codes)):
        for axis in range(axes):
            position = 0
            for bit in range(bits):
                position |= ((codes[i] >> (bit * axes + axis)) & 1) << bit
            in_root[i, axis] = position / (1 << bits) - 0.5
    return in_root


@inlined
def tangents(centres: np.ndarray, patch: int) -> tuple[float, float, float, float, float]:
    """Give the unit vectors east and north at a patch's centre on the sphere.

    The five numbers are east's x and y, then north's x, y and z. East's z is always 0.
    """
    x, y, z = centres[patch, 0], centres[patch, 1], centres[patch, 2]
    from_axis = math.sqrt(x * x + y * y)
    # These are of the longitude, which is taken to be 0 at a pole.
    cosine, sine = (x / from_axis, y / from_axis) if from_axis > 0 else (1.0, 0.0)
    return -sine, cosine, -z * cosine, -z * sine, from_axis


@inlined
def flatten(basis: tuple[float, ...], x: float, y: float, z: float) -> tuple[float, float, float]:
    """Map the chord (x, y, z) from a patch's centre to a plane, by Lambert's azimuthal equal-area projection.

    `basis` is from `tangents`. The chord's components east and north are multiplied by the stretch
    1 / √(1 - |chord|² / 4). Returns east, north and that stretch.
    """
    stretch = 1 / math.sqrt(max(1 - (x * x + y * y + z * z) / 4, _LEAST_SQUARED_COSINE))
    east = x * basis[0] + y * basis[1]
    north = x * basis[2] + y * basis[3] + z * basis[4]
    return stretch * east, stretch * north, stretch


def uniform(codes: np.ndarray, draw: np.ndarray | int) -> np.ndarray:
    """Give a pseudo-random number in [0, 1) for each code. It depends only on the code and on `draw`.

    It is output number `draw`, from 0, of the SplitMix64 generator with the code as its seed. So every tile
    makes the same random choices for a quad.
    """
    steps = (np.zeros(len(codes), np.int64) + draw + 1).astype(np.uint64)
    state = codes.astype(np.uint64) + steps * _SPLITMIX_INCREMENT
    for shift, multiplier in _SPLITMIX_STEPS:
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(multiplier)
    return (state >> np.uint64(64 - _FRACTION_BITS)) / 2.0**_FRACTION_BITS
