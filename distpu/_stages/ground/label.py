"""Saying which of a table's points are ground."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from distpu._io.points.ground import WINDOW, GroundLattice
from distpu._io.points.inputs import InputPiece
from distpu._io.points.products import IS_OBJECT
from distpu._io.points.table import RawTable
from distpu._numerics.ground.surface import IS_GROUND, IS_LOW_NOISE, Surface, label_points
from distpu._numerics.products.open_water import LAND, OTHER

NOT_GROUND = "found to lie above the ground"  # reasons for which rows are skipped
LOW_NOISE = "found to be noise below the ground"


def measured(table: RawTable, origin: InputPiece, lattice: GroundLattice) -> tuple[np.ndarray, np.ndarray]:
    """Give rows of x, y and height in metres, and which of them may be ground: the last of their pulses."""
    places, z = origin.conversion.points(table.points, table.values)
    points = np.empty((len(z), 3))
    for axis, (values, metres) in enumerate(zip((places[:, 0], places[:, 1], z), lattice, strict=True)):
        np.multiply(values, metres, out=points[:, axis])
    is_last = np.ones(len(z), bool) if table.is_last is None else table.is_last
    if origin.conversion.reprojects:  # which may send a point off the map
        is_placed = np.abs(points).max(axis=1, initial=0) < 1e8
        points[~is_placed] = 0
        is_last = is_last & is_placed
    return points, is_last


def labels_of(table: RawTable, origin: InputPiece) -> np.ndarray:
    """Give each row's label, as `label_points` does."""
    ground = origin.ground
    assert ground is not None
    points, is_last = measured(table, origin, ground.lattice)
    labels = np.zeros(len(points), np.uint8)
    for (row, column), ref in ground.windows.items():
        corner = ground.cell * WINDOW * np.array([column, -row], float)
        surface = ground.workspace.load_as(Surface, ref)
        label_points(surface, corner, float(ground.cell), points, is_last, labels)
    return labels


def only_ground(table: RawTable, origin: InputPiece) -> RawTable:
    """Leave out the rows that are not ground. For another product than that, all become its `returns`."""
    labels = labels_of(table, origin)
    if origin.products and origin.products.product != "dtm":
        kinds = np.where(labels == IS_GROUND, LAND, (labels != IS_LOW_NOISE) * (OTHER | IS_OBJECT))
        table = replace(table, returns=RawTable(table.points, table.values, row=kinds.astype(np.uint8)))
    is_noise = labels == IS_LOW_NOISE
    table = table.without(is_noise, LOW_NOISE)
    return table.without(labels[~is_noise] != IS_GROUND, NOT_GROUND)
