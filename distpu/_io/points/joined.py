"""What a job knows about each source that it joins, and what is done to its points as they are read."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from distpu._errors import InputError
from distpu._geo.bounds import Box
from distpu._geo.grid import Grid
from distpu._geo.shapes import Shape, covers
from distpu._io.points.table import PointTable, RawTable
from distpu._io.rasters.sampler import RasterSampler
from distpu._options import ReadOptions
from distpu._wording import counted, figure

NOT_VALID = "outside its source's valid range"
NOT_WITHIN = "outside its source's polygon"
OUT_OF_BOUNDS = "far outside the bounds"


@dataclass(frozen=True, eq=False)
class JoinedSource:
    """One of the sources that a job joins.

    Heights and deviations are in the job's unit and sense. Only `valid` is in those of the file.
    """

    name: str
    priority: float = 0.0
    offset: float | RasterSampler = 0.0
    has_auto_offset: bool = False
    uncertainty: float | None = None  # of every point, if the user gave one number
    has_stated_uncertainty: bool = False  # whether its files give one for each point
    within: Shape | None = None
    valid: tuple[float, float] | None = None
    options: ReadOptions = ReadOptions()
    must_be_levelled: bool = False  # whether levelling was asked for this source, not for the whole job
    lines_from: str | None = None
    is_raster: bool = False
    grid: Grid | None = None  # of a raster whose rows and columns follow the axes of the job's CRS
    holds_means: bool = False  # whether it is a raster so coarse that a cell stands for its whole area
    region: Box | None = None  # of the job: a table that lies wholly outside it is not used


def meets(boxes: np.ndarray, box: Box | np.ndarray, geographic: bool) -> np.ndarray:
    """Say which rows of west, south, east and north touch the box. Longitudes may differ by 360 degrees."""
    west, south, east, north = np.reshape(boxes, (-1, 4)).T
    turns = np.array([[0], [-360], [360]]) * geographic
    is_beside = ((west <= box[2] + turns) & (east >= box[0] + turns)).any(axis=0)
    return is_beside & (south <= box[3]) & (north >= box[1])


def before_conversion(raw: RawTable, source: JoinedSource, cell: tuple[float, float] | None) -> RawTable:
    """Drop the points outside the source's valid range, and turn cell means into values at the centres.

    `cell` is the size of a raster's cells, in its own coordinates.
    """
    if source.valid is not None:
        raw = raw.without((raw.values < source.valid[0]) | (raw.values > source.valid[1]), NOT_VALID)
        if raw.faces is not None:
            heights = raw.faces[..., 2]
            is_valid = (heights >= source.valid[0]) & (heights <= source.valid[1])
            raw = replace(raw, faces=raw.faces[is_valid.all(axis=1)])
    if source.holds_means and cell is not None and len(raw):
        raw = replace(raw, values=_values_at_centres(raw, cell))
    return raw


def _values_at_centres(raw: RawTable, cell: tuple[float, float]) -> np.ndarray:
    """Estimate the value at the centre of each cell of a raster, from the means over the cells.

    A mean exceeds the centre's value by 1/24 of the curvature. Flat water and the sign of a height stay as
    they are.
    """
    cells_from_corner = np.rint((raw.points - raw.points.min(axis=0)) / cell).astype(np.int64)
    columns, rows = cells_from_corner.T + 1  # within a border of NaN, so that each cell has four neighbours
    means = np.full((rows.max() + 2, columns.max() + 2), np.nan)
    means[rows, columns] = raw.values
    sides = np.array(
        [means[rows + down, columns + across] for down, across in ((0, -1), (0, 1), (-1, 0), (1, 0))]
    )
    curvature = np.nansum(sides[::2] + sides[1::2] - 2 * raw.values, axis=0)
    centres = raw.values - curvature / 24
    is_flat = np.sum(sides == raw.values, axis=0) >= 2
    return np.where(is_flat | (centres * raw.values <= 0), raw.values, centres)


def after_conversion(table: PointTable, source: JoinedSource, geographic: bool) -> tuple[PointTable, float]:
    """Give the points that may be used, with the source's offset added, and the sum of those offsets."""
    if source.region is not None and len(table):
        box = np.array([table.x.min(), table.y.min(), table.x.max(), table.y.max()])
        if not meets(box, source.region, geographic)[0]:
            table = table.without(np.ones(len(table), bool), OUT_OF_BOUNDS)
    if table.vertex is None:  # a line is cut once it has been sampled
        table = only_within(table, source, geographic)
    if not isinstance(source.offset, RasterSampler) and not source.offset:
        return table, 0.0
    offsets = _offsets_at(table.points, source)
    table = replace(table, values=table.values + offsets)
    if table.faces is not None:
        corners = table.faces.reshape(-1, 3).copy()
        corners[:, 2] += _offsets_at(corners[:, :2], source)
        table = replace(table, faces=corners.reshape(-1, 3, 3))
    return table, float(offsets.sum())


def only_within(table: PointTable, source: JoinedSource, geographic: bool) -> PointTable:
    if source.within is None:
        return table
    return table.without(~covers(source.within.geometry(), table.x, table.y, geographic), NOT_WITHIN)


def _offsets_at(points: np.ndarray, source: JoinedSource) -> np.ndarray:
    if not isinstance(source.offset, RasterSampler):
        return np.full(len(points), source.offset)
    offsets = source.offset.at(points)
    is_missing = np.isnan(offsets)
    if is_missing.any():
        x, y = points[is_missing][0]
        raise InputError(
            f"The offset of {source.name} has no value at {counted(int(is_missing.sum()), 'point')} or more, "
            f"such as ({figure(x, 10)}, {figure(y, 10)}). Check that raster's coordinate system, fill its "
            "voids, or leave those points out with `within`."
        )
    return offsets
