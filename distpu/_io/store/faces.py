"""A TIN's faces in many small records, so that a task loads only those near it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distpu._geo.triangles import lay_faces
from distpu._io.store.workspace import Ref, Workspace

_FACES_PER_RECORD = 16_384
FaceRecord = tuple[Ref, list[float], int]  # a record, the box around its faces, and their number


def keep_faces(workspace: Workspace, name: str, faces: np.ndarray, geographic: bool) -> list[FaceRecord]:
    """Store faces in records that each cover a small area. A face is three rows of x, y and z."""
    if geographic:  # a face across 180° stays in one piece
        faces = faces.copy()
        faces[..., 0] -= 360 * np.rint((faces[..., 0] - faces[:, :1, 0]) / 360)
    records = []
    for number, part in enumerate(_compact_parts(faces)):
        corners = part[..., :2]
        box = corners.min(axis=(0, 1)).tolist() + corners.max(axis=(0, 1)).tolist()
        record = workspace.keep(f"{name}-{number}", {}, {"faces": part})
        records.append((record.ref, box, len(part)))
    return records


def _compact_parts(faces: np.ndarray) -> list[np.ndarray]:
    """Halve the faces across the longer side of their box, again and again, until each part fits a record."""
    if len(faces) <= _FACES_PER_RECORD:
        return [faces] if len(faces) else []
    places = faces[:, 0, :2]
    longer_axis = np.argmax(np.ptp(places, axis=0))
    order = np.argsort(places[:, longer_axis], kind="stable")
    return [part for half in np.array_split(order, 2) for part in _compact_parts(faces[half])]


class Tin(NamedTuple):
    """All the triangular faces of a job's input."""

    records: Sequence[FaceRecord]
    radius: float | None  # of the sphere, for longitude and latitude
    # Records of the points that lie on no face. Beyond the faces, the surface has values only near these.
    beyond: Sequence[Ref] = ()

    @property
    def boxes(self) -> np.ndarray:
        """The west, south, east and north of each record."""
        return np.reshape([box for _, box, _ in self.records], (-1, 4))

    def at(self, workspace: Workspace, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the height and its gradient at each row of x and y. Both are NaN off the faces.

        For longitude and latitude, the gradient is per metre east and north.
        """
        z = np.full(len(points), np.nan)
        gradient = np.full((len(points), 2), np.nan)
        boxes = self.boxes
        turns = (0, -360, 360) if self.radius else (0,)  # longitudes may differ by a whole turn
        for turn in turns:
            places = points + np.array([turn, 0])
            lower = places.min(axis=0, initial=np.inf)
            upper = places.max(axis=0, initial=-np.inf)
            is_near = ((boxes[:, :2] <= upper) & (boxes[:, 2:] >= lower)).all(axis=1)
            for number in np.flatnonzero(is_near).tolist():
                is_in_box = ((places >= boxes[number, :2]) & (places <= boxes[number, 2:])).all(axis=1)
                rows = np.flatnonzero(is_in_box)
                faces = workspace.load(self.records[number][0])["faces"]
                found = z[rows], gradient[rows]  # copies, which `lay_faces` fills in
                lay_faces(faces, places[rows], *found)
                z[rows], gradient[rows] = found
        if self.radius:
            gradient /= np.radians(self.radius)
            gradient[:, 0] /= np.cos(np.radians(points[:, 1]))
        return z, gradient
