"""Choosing the output grid from the data's extent and the user's options."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from distpu._errors import InputError
from distpu._geo.bounds import Box, show_box
from distpu._geo.crs import crs_label, same_crs
from distpu._geo.grid import Grid, oversize
from distpu._geo.spacing import Step, tidy_spacing, unit_name
from distpu._wording import figure, spell

if TYPE_CHECKING:
    from pyproj import CRS


# In cells. Absorbs binary rounding, so that 0.3 / 0.1 counts as 3.
_SLACK = 1e-6
_FEWEST_DEFAULT_CELLS_ACROSS = 50
# On a projected grid, a spacing is taken for degrees given by mistake if it passes all three of these limits.
_SUSPECT_CELL_COUNT = 1e9
_SUSPECT_SPACING = 0.01
_SUSPECT_CELLS_BETWEEN_POINTS = 1000


def check_size(spacing: tuple[Step, Step] | None, bounds: Box | None) -> None:
    """Refuse too many cells before any data is read, where the options alone tell."""
    if spacing and bounds and not spacing[0].unit:
        _check_cell_count(bounds, spacing[0].value, spacing[1].value, None)


def place_grid(
    extent: Box,
    crs: CRS | None,
    *,
    natural_spacing: float,
    spacing: tuple[Step, Step] | None = None,
    bounds: Box | None = None,
    like: Grid | None = None,
    registration: str = "pixel",
) -> Grid:
    """The grid for data that span `extent` in `crs` and lie about `natural_spacing` apart."""
    gridline = registration == "gridline"
    if like is not None:
        return _match(like, extent, crs, gridline)

    geographic = crs is not None and crs.is_geographic
    box = bounds or extent
    if bounds is not None:
        _check_overlap(f"{spell('bounds')}", box, extent, geographic)
    if spacing is None:
        dx, dy = _default_spacing(box, natural_spacing, geographic, fit_exactly=bounds is not None)
        _check_cell_count(box, dx, dy, crs)
    else:
        dx, dy = (step.in_units_of(crs) for step in spacing)
        _check_cell_count(box, dx, dy, crs)
        if not spacing[0].unit:
            _check_unit_is_meant(box, dx, dy, crs, natural_spacing)

    xmin, ymin, xmax, ymax = box
    if bounds is None:
        west, _, columns = _snap(xmin, xmax, dx)
        _, north, rows = _snap(ymin, ymax, dy)
        if geographic:
            west, columns = _within_one_turn(west, columns, dx, xmin)
            north, rows = _between_the_poles(north, rows, dy, ymin, ymax)
    else:
        # As gdalwarp does: keep the spacing and the top-left corner, and round the cell counts.
        west, north = xmin, ymax
        columns, rows = (
            max(1, int(span + 0.5 + _SLACK)) for span in ((xmax - xmin) / dx, (ymax - ymin) / dy)
        )
    if gridline:
        grid = Grid(west - dx / 2, north + dy / 2, dx, dy, (rows + 1, columns + 1), crs, gridline=True)
    else:
        grid = Grid(west, north, dx, dy, (rows, columns), crs)
    if geographic:
        _check_on_the_globe(grid, box)
    return grid


def _match(template: Grid, extent: Box, crs: CRS | None, gridline: bool) -> Grid:
    """Give the grid of `like`, or raise InputError if it has another CRS or misses the data."""
    if crs is not None and template.crs is not None and not same_crs(crs, template.crs):
        raise InputError(
            f"{spell('like')} is in {crs_label(template.crs)}, but the grid is to be in {crs_label(crs)}. "
            f"Give {spell('to_crs')} the same system as that raster."
        )
    grid = replace(template, crs=crs or template.crs, gridline=template.gridline or gridline)
    _check_overlap(f"{spell('like')}", grid.bounds, extent, grid.geographic and crs is not None)
    return grid


def _default_spacing(box: Box, natural: float, geographic: bool, *, fit_exactly: bool) -> tuple[float, float]:
    width, height = box[2] - box[0], box[3] - box[1]
    candidates = (natural, max(width, height) / _FEWEST_DEFAULT_CELLS_ACROSS)
    step = tidy_spacing(min((value for value in candidates if 0 < value < math.inf), default=1.0), geographic)
    if not fit_exactly:
        return step, step

    def fitted(span: float) -> float:
        cells = max(1, round(span / step))
        return step if abs(span / step - cells) < _SLACK else span / cells

    return fitted(width), fitted(height)


def _snap(low: float, high: float, step: float) -> tuple[float, float, int]:
    """Widen an interval to multiples of the step: its new ends, and the cells between them."""
    slack = _SLACK + 4 * math.ulp(max(abs(low), abs(high))) / step
    first = math.floor(low / step + slack)
    last = max(math.ceil(high / step - slack), first + 1)

    def edge(index: int) -> float:
        # 3 * 0.1 should be 0.3, but a third of a degree must keep all its digits.
        short = float(f"{index * step:.13g}")
        return short if abs(short - index * step) <= 2 * math.ulp(short) else index * step

    return edge(first), edge(last), last - first


def _within_one_turn(west: float, columns: int, dx: float, xmin: float) -> tuple[float, int]:
    """Give the west edge and the number of columns, cut so that the grid spans at most 360°."""
    most = max(1, int(360 / dx + _SLACK))
    return (west, columns) if columns <= most else (xmin, most)


def _between_the_poles(north: float, rows: int, dy: float, ymin: float, ymax: float) -> tuple[float, int]:
    """Give the north edge and the number of rows, changed so that no cell passes a pole."""
    most = max(1, int(180 / dy + _SLACK))
    if north > 90 + _SLACK * dy:
        north, rows = 90.0, min(most, max(1, math.ceil((90 - ymin) / dy - _SLACK)))
    if north - rows * dy < -90 - _SLACK * dy:
        rows = min(most, max(1, math.ceil((ymax + 90) / dy - _SLACK)))
        north = -90 + rows * dy
    return north, rows


def _check_on_the_globe(grid: Grid, box: Box) -> None:
    west, south, east, north = grid.bounds
    # Only centres must be real places: a node on a pole has half its cell beyond it.
    farthest = max(north - grid.dy / 2, -south - grid.dy / 2)
    if farthest > 90 + _SLACK * grid.dy or east - west - grid.dx > 360 + _SLACK * grid.dx:
        raise InputError(
            f"A grid over {show_box(box)} in degrees passes a pole or is over 360° wide. Give "
            f"{spell('bounds')} as WEST SOUTH EAST NORTH and {spell('spacing')} in degrees, or project with "
            f"{spell('to_crs')}."
        )


def _check_overlap(flag: str, box: Box, extent: Box, geographic: bool) -> None:
    if geographic and box[2] - box[0] <= 720:
        turns = math.ceil((box[0] - extent[2]) / 360)
        meets_in_x = extent[0] + 360 * turns <= box[2]
    else:
        meets_in_x = extent[0] <= box[2] and box[0] <= extent[2]
    if not (meets_in_x and extent[1] <= box[3] and box[1] <= extent[3]):
        raise InputError(
            f"{flag} covers {show_box(box)}, which misses the data at {show_box(extent)}. Both are XMIN "
            f"YMIN XMAX YMAX in the output's coordinates: check their order, and {spell('crs')} and "
            f"{spell('to_crs')}."
        )


def _cell_count(box: Box, dx: float, dy: float) -> float:
    return max(1.0, (box[2] - box[0]) / dx) * max(1.0, (box[3] - box[1]) / dy)


def _check_cell_count(box: Box, dx: float, dy: float, crs: CRS | None) -> None:
    if excess := oversize(max(1.0, (box[3] - box[1]) / dy), max(1.0, (box[2] - box[0]) / dx)):
        raise InputError(
            f"{_describe(box, dx, dy, crs)} makes {excess}. Give a "
            f"larger {spell('spacing')} or smaller {spell('bounds')}. For a grid in other units, use "
            f"{spell('to_crs')}."
        )


def _check_unit_is_meant(box: Box, dx: float, dy: float, crs: CRS | None, natural: float) -> None:
    """Catch metres given for a grid in degrees, and the reverse."""
    width, height = box[2] - box[0], box[3] - box[1]
    if dx >= width and dy >= height and max(width, height) > 0:
        raise InputError(
            f"{_describe(box, dx, dy, crs)} makes a single cell. Give a smaller {spell('spacing')}"
            + (", such as 3arcsec" if crs is not None and crs.is_geographic else "")
            + f". For a grid in other units, use {spell('crs')} and {spell('to_crs')}."
        )
    cells = _cell_count(box, dx, dy)
    is_tiny = max(dx, dy) < min(_SUSPECT_SPACING, natural / _SUSPECT_CELLS_BETWEEN_POINTS)
    if crs is not None and not crs.is_geographic and cells > _SUSPECT_CELL_COUNT and is_tiny:
        raise InputError(
            f"{_describe(box, dx, dy, crs)} makes {cells:.3g} cells from points {figure(natural, 3)} apart. "
            f"For a grid in degrees, use {spell('to_crs', 'EPSG:4326')}. If the size is meant, write its "
            "unit, as in 5mm."
        )


def _describe(box: Box, dx: float, dy: float, crs: CRS | None) -> str:
    """Begin a message about the spacing. The caller ends the sentence, as with "makes a single cell"."""
    size = figure(dx) if dx == dy else f"{figure(dx)},{figure(dy)}"
    hint = " (metres or degrees, whichever they are in)" if crs is None else ""
    return (
        f"{spell('spacing')} {size} is in {unit_name(crs)}{hint}, and over an extent of "
        f"{figure(box[2] - box[0])} by {figure(box[3] - box[1])} it"
    )
