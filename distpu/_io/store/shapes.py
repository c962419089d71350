"""A job's shapes in many small records, so that a task loads only those near it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distpu._geo.shapes import Shape, covers, pieces_of
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.spatial import walls
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.walls import Walls, WallsNear

_SEGMENTS_PER_RECORD = 4096


class Water(NamedTuple):
    """The area that the shore encloses, as polygons. Each has its own record and its own box."""

    refs: list[Ref]
    boxes: np.ndarray
    geographic: bool

    @classmethod
    def keep(cls, workspace: Workspace, shore: Shape, geographic: bool) -> Water:
        pieces = pieces_of(shore.geometry())
        refs = [
            workspace.keep(f"shore-{number}", {}, {"wkb": np.frombuffer(piece.wkb, np.uint8)}).ref
            for number, piece in enumerate(pieces)
        ]
        return cls(refs, np.array([piece.bounds for piece in pieces]), geographic)

    def holds(self, workspace: Workspace, points: np.ndarray) -> np.ndarray:
        """Say which rows of x and y lie in the water."""
        import shapely

        x, y = np.ascontiguousarray(points.T)
        west, south, east, north = self.boxes.T
        turns = np.array([[0], [-360], [360]]) * self.geographic  # longitudes may differ by a whole turn
        meets_in_x = (west <= x.max(initial=-np.inf) + turns) & (east >= x.min(initial=np.inf) + turns)
        meets_in_y = (south <= y.max(initial=-np.inf)) & (north >= y.min(initial=np.inf))
        inside = np.zeros(len(points), bool)
        for piece in np.flatnonzero(meets_in_x.any(axis=0) & meets_in_y):
            polygon = shapely.from_wkb(workspace.load(self.refs[piece])["wkb"].tobytes())
            inside |= covers(polygon, x, y, self.geographic)
        return inside


class StoredWalls(NamedTuple):
    """The segments of a job's walls, in records."""

    refs: Sequence[Ref]
    # The corners of the box around each record's segments.
    lower: np.ndarray
    upper: np.ndarray
    side: float  # the quads along the walls are split down to this size, in working units

    @classmethod
    def keep(cls, workspace: Workspace, segments: np.ndarray, side: float = 0.0) -> StoredWalls:
        parts = np.split(segments, np.arange(_SEGMENTS_PER_RECORD, len(segments), _SEGMENTS_PER_RECORD))
        refs = [
            workspace.keep(f"walls-{number}", {}, {"segments": part}).ref for number, part in enumerate(parts)
        ]
        lower = np.array([np.min(part, axis=(0, 1)) for part in parts])
        upper = np.array([np.max(part, axis=(0, 1)) for part in parts])
        return cls(refs, lower, upper, side)

    def finder(self, workspace: Workspace, coords: WorkingCoordinates) -> WallsNear:
        """Give a function that finds the walls near some balls, or None if no record is near them.

        The function keeps the last walls that it built, since the next call often needs the same.
        """
        loaded: dict[tuple[int, ...], Walls] = {}

        def near(centres: np.ndarray, radii: np.ndarray) -> Walls | None:
            lower = (centres - radii[:, None]).min(axis=0, initial=np.inf)
            upper = (centres + radii[:, None]).max(axis=0, initial=-np.inf)
            is_near = ((self.lower <= upper) & (self.upper >= lower)).all(axis=1)
            chosen = tuple(np.flatnonzero(is_near).tolist())
            if chosen and chosen not in loaded:
                loaded.clear()
                parts = [workspace.load(self.refs[number])["segments"] for number in chosen]
                loaded[chosen] = walls.build(coords, np.concatenate(parts))
            return loaded.get(chosen)

        return near
