"""Making room for the user's breaklines in a raster or a TIN.

The values of those are copied to the result, so a breakline over them would change nothing. A raster
therefore loses the cells that a line passes through, and a TIN's faces are split along it.
"""

from __future__ import annotations

from typing import Any, TypedDict

import numpy as np

from distpu._geo.shapes import Shape, holds, vertices_of
from distpu._geo.triangles import split_along
from distpu._io.points.inputs import InputPiece
from distpu._io.points.table import PointTable
from distpu._io.store.faces import FaceRecord, keep_faces
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Workspace

UNDER_A_BREAKLINE = "under a breakline"  # a reason for which rows are skipped


class SplitFaces(TypedDict):
    records: list[FaceRecord]


def _lines_within(breaklines: bytes, box: np.ndarray, geographic: bool) -> Any:
    """Give those of the lines that meet a box."""
    import shapely

    geometry = Shape("breaklines", breaklines).geometry(tuple(box) if geographic else None)
    lines = shapely.get_parts(geometry.boundary if geometry.area else geometry)
    return shapely.multilinestrings(lines[shapely.intersects(lines, shapely.box(*box))])


def without_cells_under(table: PointTable, origin: InputPiece) -> PointTable:
    """Leave out the cells of a raster's table that its piece's `breaklines` may pass through."""
    if not len(table) or origin.cell is None:
        return table
    conversion = origin.conversion
    centre = conversion.source_positions(table.points[:1])
    half_diagonal = np.linalg.norm(conversion.positions(centre + np.divide(origin.cell, 2)) - table.points[0])
    box = np.r_[table.points.min(axis=0) - half_diagonal, table.points.max(axis=0) + half_diagonal]
    lines = _lines_within(origin.breaklines, box, conversion.target.is_geographic)
    if not lines:
        return table
    return table.without(holds(lines.buffer(half_diagonal), table.points), UNDER_A_BREAKLINE)


def split_faces(
    workspace: Workspace, name: str, record: FaceRecord, breaklines: bytes, geographic: bool
) -> tuple[SplitFaces, Arrays]:
    """Split one record's faces along the breaklines."""
    ref, box, _ = record
    lines = _lines_within(breaklines, np.array(box), geographic)
    if not lines:
        return {"records": [record]}, {}
    vertices, numbers = vertices_of(lines, np.inf, is_simplified=False)
    segments = np.stack([vertices[:-1], vertices[1:]], axis=1)[numbers[:-1] == numbers[1:]]
    faces = split_along(workspace.load(ref)["faces"], segments)
    return {"records": keep_faces(workspace, name, faces, geographic)}, {}
