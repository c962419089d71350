"""The cells of a GeoTIFF's overviews, as GDAL's `gdaladdo -r average` gives them.

An overview covers the same ground as the level before it, with half as many cells along each axis, rounded
up. So where that level has an odd number, an overview's cell is a little under two cells wide. It then takes
in parts of up to three, each by the share of its area.
"""

from __future__ import annotations

import math

import numpy as np

from distpu._io.outputs.cf import Band
from distpu._io.outputs.variables import VARIABLES

Shape = tuple[int, int]
Window = tuple[slice, slice]


def half_of(shape: Shape) -> Shape:
    """Give the shape of a level's overview."""
    return math.ceil(shape[0] / 2), math.ceil(shape[1] / 2)


def window_under(window: Window, shape: Shape) -> Window:
    """Give the window of a level of this `shape` from which a window of its overview is made.

    It begins at twice the given window's start or one cell before, and never ends after twice its stop.
    """
    rows, columns = (
        slice(span.start * cells // halves, min(2 * span.stop, cells))
        for span, cells, halves in zip(window, shape, half_of(shape), strict=True)
    )
    return rows, columns


def halve(values: np.ndarray, band: Band, shape: Shape, window: Window) -> np.ndarray:
    """Give a window of the overview of a level of this `shape`. `values` are those of `window_under` it.

    A cell is the mean of the valid cells under it. Angles and labels have no mean, so they take one cell.
    """
    if band.name in VARIABLES and not VARIABLES[band.name].has_a_mean:
        return _nearest(values, shape, window)

    def total(cells: np.ndarray) -> np.ndarray:
        cells = cells.astype(np.promote_types(values.dtype, np.float32), copy=False)
        by_rows = _add_up(cells, shape[0], window[0])
        return _add_up(by_rows.T, shape[1], window[1]).T

    is_empty = np.isnan(values)
    if band.nodata is not None and not math.isnan(band.nodata):
        is_empty |= values == band.nodata
    if is_empty.any():
        areas = total(~is_empty)
        sums = total(np.where(is_empty, 0, values))
        means = np.full_like(sums, math.nan if band.nodata is None else band.nodata)
        np.divide(sums, areas, out=means, where=areas > 0)
    else:
        means = total(values) / (math.prod(shape) / math.prod(half_of(shape)))
    return (means if values.dtype.kind == "f" else np.rint(means)).astype(values.dtype, copy=False)


def _add_up(values: np.ndarray, rows: int, wanted: slice) -> np.ndarray:
    """For each `wanted` row of the overview of so many `rows`, add up the shares of the rows under it."""
    if rows % 2 == 0:
        return values[::2] + values[1::2]
    halves = (rows + 1) // 2
    # Lengths are counted in units of 1 / halves of a row, in which every edge is at a whole number.
    starts = np.arange(wanted.start, wanted.stop) * rows
    first_row = starts[0] // halves
    sums = np.zeros((len(starts), values.shape[1]), values.dtype)
    for step in range(3):  # a row of the overview covers parts of up to three rows
        row = starts // halves + step
        overlap = np.minimum((row + 1) * halves, starts + rows) - np.maximum(row * halves, starts)
        shares = (np.maximum(overlap, 0) / halves).astype(values.dtype)
        sums += shares[:, None] * values[np.minimum(row - first_row, len(values) - 1)]
    return sums


def _nearest(values: np.ndarray, shape: Shape, window: Window) -> np.ndarray:
    """Take, for each cell of the overview, the cell whose north-west corner is nearest to its own."""
    numbers = [
        (2 * np.arange(span.start, span.stop) * cells + halves) // (2 * halves) - under.start
        for span, under, cells, halves in zip(
            window, window_under(window, shape), shape, half_of(shape), strict=True
        )
    ]
    return values[np.ix_(*numbers)]
