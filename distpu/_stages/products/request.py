"""What a job needs beside the ground's points, for its water and its product."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from distpu._errors import InputError
from distpu._geo.crs import ground_per_unit
from distpu._io.points.inputs import Input, InputPiece, stated_rectangle
from distpu._io.points.products import Lattice, Products
from distpu._io.store.calibration import Calibration
from distpu._options import Options
from distpu._wording import spell

# A cell of the lattice holds about so many pulses on land, but is at least so many metres wide.
_PULSES_PER_CELL = 3
_LEAST_CELL = 1.0
_DENSE_QUANTILE = 0.75  # of the pieces' densities. One that holds much water seems sparser than it is.
_CLIP_MARGIN = 0.25  # a piece is given the water around it too, to this share of its size


def with_products(source: Input, options: Options, calibration: Calibration) -> Input:
    """Tell each piece what to keep. The input stays as it is if the job has only the ground."""
    is_lidar = [origin.piece.has_returns or origin.finds_ground for origin in source.pieces]
    product = options.read.product
    if product != "dtm" and not any(is_lidar):
        raise InputError(
            f"{spell('product', product)} needs the x, y and z of a point cloud. Drop {spell('z')} and the "
            f"like, or {spell('product')}."
        )
    if product == "chm" and (options.grid.slope or options.grid.aspect):
        raise InputError(f"A canopy's heights have no slope or aspect. Give {spell('product', 'dsm')}.")
    # Another kind of source may hold the bed, and a shore asks for the bed.
    finds_water = (
        all(origin.piece.shows_water and not origin.finds_ground for origin in source.pieces)
        and not options.constraints.shore
    )
    given = options.constraints.water
    if not (finds_water or given or product != "dtm"):
        return source

    frame = source.frame
    dx, dy = calibration.settle("water_lattice", lambda: _cell_sizes(source))
    lattice = Lattice(dx, dy, dy * _metres_per_unit(source), frame.rise, frame.is_geographic)
    products = Products(lattice, finds_water, product)
    waters = _water_of_each(source, given) if given else [b""] * len(source.pieces)
    pieces = [
        replace(
            origin,
            piece=origin.piece if origin.finds_ground else origin.piece.with_returns(),
            products=products._replace(water=water),
        )
        for origin, water in zip(source.pieces, waters, strict=True)
    ]
    return replace(source, pieces=pieces, products=products)


def _metres_per_unit(source: Input) -> float:
    return source.frame.xy_metres or ground_per_unit(source.frame.crs)


def _cell_sizes(source: Input) -> tuple[float, float]:
    """Choose the lattice's cells from the headers. Each side is a power of two, in the unit of the CRS."""
    stated = [origin for origin in source.pieces if origin.piece.has_returns and origin.piece.bounds]
    side = _LEAST_CELL / _metres_per_unit(source)
    narrowing = 1.0
    if stated:
        rectangles = np.array([stated_rectangle(origin) for origin in stated])
        if source.frame.is_geographic:
            narrowing = math.cos(math.radians(np.median(rectangles[:, 1])))
        areas = narrowing * np.prod(rectangles[:, 2:] - rectangles[:, :2], axis=1)
        densities = [origin.piece.pulses for origin in stated] / areas
        side = max(side, math.sqrt(_PULSES_PER_CELL / np.quantile(densities, _DENSE_QUANTILE)))
    return 2.0 ** round(math.log2(side / narrowing)), 2.0 ** round(math.log2(side))


def _water_of_each(source: Input, given: Any) -> list[bytes]:
    """Give each piece the user's water around it, or all the water if the piece does not say where it is."""
    import shapely

    polygons = shapely.get_parts(shapely.union_all(shapely.force_2d(shapely.get_parts(given.geometry()))))
    tree = shapely.STRtree(polygons)
    everything = shapely.multipolygons(polygons).wkb

    def around(origin: InputPiece) -> bytes:
        if origin.piece.bounds is None or source.frame.is_geographic:
            return bytes(everything)
        rectangle = stated_rectangle(origin)
        margin = _CLIP_MARGIN * (rectangle[2:] - rectangle[:2]).max()
        box = shapely.box(*(rectangle + margin * np.array([-1, -1, 1, 1])))
        near = shapely.intersection(shapely.multipolygons(polygons[np.sort(tree.query(box))]), box)
        return bytes(near.wkb) if near is not None and near.area else b""

    return [around(origin) for origin in source.pieces]
