"""The ground that each source covers, in many small records, so that a task loads only those near it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distpu._io.points.joined import meets
from distpu._io.store.faces import Tin
from distpu._io.store.records import Arrays
from distpu._io.store.shapes import Water
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.spatial.binning import Binning, rows_and_columns

FOOTPRINT_PREFIX = "footprint_"  # of the names of a saved surface's arrays
_OUTLINE_STEPS = 2000  # around one piece of a polygon


def mask_arrays(mask: np.ndarray, row: int, column: int) -> Arrays:
    """Give the arrays of a record of a footprint's cells. The mask's first cell is at this row and column."""
    return {"bits": np.packbits(mask), "window": np.array([row, column, *mask.shape])}


class Footprint(NamedTuple):
    """The ground that one source covers, or a part of that ground.

    Its records hold cells, pieces of a polygon, or a TIN's faces.
    """

    source: int
    kind: str  # "cells", "polygon" or "faces"
    refs: Sequence[Ref]
    boxes: np.ndarray  # the west, south, east and north of each record
    radius: float | None  # of the sphere, for longitude and latitude
    cells: Binning | None = None
    least_std: float = 0.0  # the least standard deviation of the surface within the footprint

    @property
    def spacing(self) -> float:
        """The distance between its source's points, on the ground. It is 0 for a polygon or a TIN."""
        if self.cells is None:
            return 0.0
        return self.cells.dy * (math.radians(self.radius) if self.radius else 1.0)

    def outline(self, workspace: Workspace) -> np.ndarray:
        """Give rows of x and y along its edges. There may also be some within it."""
        return np.vstack([self._outline_of(workspace.load(ref)) for ref in self.refs])

    def _outline_of(self, arrays: Arrays) -> np.ndarray:
        if self.kind == "faces":
            return np.asarray(arrays["faces"][..., :2].reshape(-1, 2))
        if self.kind == "polygon":
            import shapely

            polygon = shapely.from_wkb(arrays["wkb"].tobytes())
            return np.asarray(shapely.get_coordinates(polygon.segmentize(polygon.length / _OUTLINE_STEPS)))
        assert self.cells is not None
        top, left, height, width = arrays["window"].tolist()
        mask = np.unpackbits(arrays["bits"], count=height * width).view(bool).reshape(height, width)
        # Leave out each cell whose four neighbours are all in the footprint too.
        mask[1:-1, 1:-1] &= ~(mask[:-2, 1:-1] & mask[2:, 1:-1] & mask[1:-1, :-2] & mask[1:-1, 2:])
        rows, columns = np.nonzero(mask)
        cells = self.cells
        x = cells.west + (left + columns + 0.5) * cells.dx
        y = cells.north - (top + rows + 0.5) * cells.dy
        return np.column_stack([x, y])

    def part(self, numbers: Sequence[int]) -> Footprint:
        """Give the part of the footprint that is in the records with these numbers."""
        return self._replace(refs=[self.refs[number] for number in numbers], boxes=self.boxes[list(numbers)])

    def holds(self, workspace: Workspace, points: np.ndarray) -> np.ndarray:
        """Say which rows of x and y lie in the footprint."""
        if self.kind == "polygon":
            return Water(list(self.refs), self.boxes, self.radius is not None).holds(workspace, points)
        if self.kind == "faces":
            records = [(ref, box, 0) for ref, box in zip(self.refs, self.boxes.tolist(), strict=True)]
            return np.isfinite(Tin(records, self.radius).at(workspace, points)[0])
        assert self.cells is not None
        rows, columns = rows_and_columns(self.cells.keys(points))
        inside = np.zeros(len(points), bool)
        for ref in self.refs:
            arrays = workspace.load(ref)
            top, left, height, width = arrays["window"].tolist()
            near = np.flatnonzero(
                (rows >= top) & (rows < top + height) & (columns >= left) & (columns < left + width)
            )
            mask = np.unpackbits(arrays["bits"]).view(bool)
            inside[near] |= mask[(rows[near] - top) * width + columns[near] - left]
        return inside


class Footprints:
    """The footprints of all the sources. A place that lies in several belongs to the first of them."""

    def __init__(self, footprints: Sequence[Footprint]) -> None:
        self.ranked = footprints
        self._boxes = np.vstack([each.boxes for each in footprints])
        # For each of those boxes: the rank of its footprint, and the number of its record in that footprint.
        self._records = [
            (rank, number) for rank, each in enumerate(footprints) for number in range(len(each.refs))
        ]

    def near(self, box: np.ndarray) -> list[Footprint]:
        """Give the parts of the footprints that may reach into the box, in the same order."""
        is_near = meets(self._boxes, box, self.ranked[0].radius is not None)
        records = (self._records[row] for row in np.flatnonzero(is_near))
        return [
            self.ranked[rank].part([number for _, number in own])
            for rank, own in itertools.groupby(records, lambda record: record[0])
        ]


def sources_at(workspace: Workspace, footprints: Sequence[Footprint], points: np.ndarray) -> np.ndarray:
    """Give the first source whose footprint holds each point. Sources count from 1, and 0 means none."""
    sources, undecided = np.zeros(len(points), np.int64), np.arange(len(points))
    for footprint in footprints:
        inside = footprint.holds(workspace, points.take(undecided, axis=0))
        sources[undecided[inside]] = footprint.source + 1
        undecided = undecided[~inside]
    return sources


def raise_std(
    footprints: Sequence[Footprint], holders: np.ndarray, std: np.ndarray, factor: float = 1.0
) -> None:
    """Raise standard deviations, in place, to the least that their footprints allow, times the `factor`.

    `holders` is what `sources_at` gives.
    """
    for footprint in footprints:
        if footprint.least_std:
            np.maximum(std, factor * footprint.least_std, out=std, where=holders == footprint.source + 1)
