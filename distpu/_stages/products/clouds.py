"""What is kept of a table beside its ground, as it is read. That is called its *cloud*.

A cloud has up to two records. One is for the water, on the job's lattice: the kinds of return in each cell,
some of the water's returns, and points on its banks. The other has the highest returns.
"""

from __future__ import annotations

import math
from typing import NotRequired, TypedDict

import numpy as np

from distpu._geo.shapes import Shape, holds
from distpu._io.points.products import IS_BURIED, IS_OBJECT, Lattice, Products
from distpu._io.points.table import PointTable
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.products.kinds import kinds_by_cell
from distpu._numerics.products.open_water import WATER
from distpu._numerics.spatial.binning import Binning, number

IN_THE_WATER = "in the water"  # a reason for which rows are skipped
_BANK_IN_SPACINGS = 3  # points as far from the water as so many times their mean spacing may be its bank
_MOST_SQUARES_ACROSS = 2048
_SAMPLED_SQUARE = 4  # cells: one return of the water is kept in each square of this side


class Cloud(TypedDict):
    """The summary of a table's cloud."""

    box: list[float]  # west, south, east and north of all its returns
    wet_box: NotRequired[list[float]]  # of its water returns, if it has any
    # A ledger leaves out the rest, since records last no longer than their job.
    water: NotRequired[Ref]
    tops: NotRequired[Ref]
    priority: NotRequired[float]  # of its source


def _box_of(points: np.ndarray) -> list[float]:
    x, y = np.ascontiguousarray(points.T)
    return [float(x.min()), float(y.min()), float(x.max()), float(y.max())]


def split_at_water(table: PointTable, water: bytes, geographic: bool) -> tuple[PointTable, PointTable]:
    """Leave out a table's points in the user's water. Also give those that lie near it, on its banks.

    The table is cut into squares. Only the points of squares near an outline need a test of their own.
    """
    import shapely

    if not (water and len(table)):
        return table, table.take(np.arange(0))
    west, south, east, north = box = _box_of(table.points)
    polygon = Shape("water", water).geometry((west, south, east, north) if geographic else None)
    extent = max(east - west, north - south) or polygon.length
    spacing = math.sqrt((east - west) * (north - south) / len(table)) or extent / len(table)
    side = max(_BANK_IN_SPACINGS * spacing, extent / _MOST_SQUARES_ACROSS)
    squares = Binning(west, north, side, side)
    square_of_point, keys = number(squares.keys(table.points))

    outline = shapely.clip_by_rect(polygon.boundary, *(box + 2 * side * np.array([-1, -1, 1, 1])))
    vertices = shapely.get_coordinates(shapely.segmentize(outline, side / 2))
    steps = side * np.mgrid[-1:2, -1:2].reshape(2, -1).T
    is_near = np.isin(keys, squares.keys((vertices[:, None] + steps).reshape(-1, 2)))[square_of_point]
    is_wet = holds(polygon, squares.corners(keys))[square_of_point]
    is_wet[is_near] = holds(polygon, table.points[is_near])
    return table.without(is_wet, IN_THE_WATER), table.take(is_near & ~is_wet)


def keep_cloud(
    workspace: Workspace,
    name: str,
    products: Products,
    returns: PointTable | None,
    banks: PointTable,
    cells: Binning | None,
) -> Cloud | None:
    """Store a table's cloud, if it has one. `cells` are the raster's, if they are known.

    `returns` are all those of a lidar table, with the kind of each in place of its row. Noise has none.
    """
    lattice = products.lattice
    arrays = {"banks": lattice.measure(banks.points, banks.values)}
    if returns is None or not len(returns):
        if not len(banks):
            return None
        return {"box": _box_of(banks.points), "water": workspace.keep(f"{name}-water", {}, arrays).ref}

    assert returns.row is not None
    kinds = returns.row
    cloud = Cloud(box=_box_of(returns.points))
    wet = returns.take(kinds & WATER > 0)
    arrays["returns"], arrays["counts"] = _sample_of_water(lattice, wet)
    if products.finds_water:
        arrays |= kinds_by_cell(lattice.binning.keys(returns.points), kinds, lattice.rise * returns.values)
        if len(wet):
            cloud["wet_box"] = _box_of(wet.points)
    cloud["water"] = workspace.keep(f"{name}-water", {}, arrays).ref
    if products.product != "dtm":
        tops = _highest(lattice, returns.take((kinds & IS_BURIED == 0) & (kinds > 0)), cells)
        cloud["tops"] = workspace.keep(f"{name}-tops", {}, tops).ref
    return cloud


def _sample_of_water(lattice: Lattice, wet: PointTable) -> tuple[np.ndarray, np.ndarray]:
    """Give the median return of each square of a few cells, and how many returns it stands for."""
    squares = Binning(0.0, 0.0, _SAMPLED_SQUARE * lattice.dx, _SAMPLED_SQUARE * lattice.dy)
    square_of_return, _ = number(squares.keys(wet.points))
    counts = np.bincount(square_of_return)
    order = np.lexsort((wet.x, wet.y, wet.values, square_of_return))
    medians = order[np.cumsum(counts) - counts // 2 - 1]
    return lattice.measure(wet.points[medians], wet.values[medians]), counts


def _highest(lattice: Lattice, returns: PointTable, cells: Binning | None) -> Arrays:
    """Give the highest returns of each cell, or all if the cells are not known, from south to north."""
    if cells is not None:
        cell_of_return, keys = number(cells.keys(returns.points))
        heights = lattice.rise * returns.values
        highest = np.full(len(keys), -np.inf)
        np.maximum.at(highest, cell_of_return, heights)
        returns = returns.take(heights == highest[cell_of_return])
    returns = returns.take(np.argsort(returns.y))
    assert returns.row is not None
    is_object = returns.row & IS_OBJECT > 0
    return {"x": returns.x, "y": returns.y, "height": lattice.rise * returns.values, "is_object": is_object}
