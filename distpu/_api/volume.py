"""`volume`, which measures the volume between a surface and a level, or between two surfaces.

This module opens both sides as layers, brings the base into the raster's frame, and makes the table. A layer
is a raster's heights, with what it says of their errors. A fitted surface is gridded first, into a temporary
folder. `_stages/measuring/volume.py` does the sums.
"""

from __future__ import annotations

import math
import numbers
import os
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from distpu._api.grid import grid as to_raster
from distpu._api.load import as_surface
from distpu._api.public import public
from distpu._api.reporting import reporting
from distpu._api.surface import Surface
from distpu._errors import InputError, InputWarning, warn
from distpu._geo.bounds import show_box
from distpu._geo.conversion import Frame, Remarks, conversion_between
from distpu._geo.crs import horizontal, same_crs
from distpu._geo.grid import Grid
from distpu._geo.lengths import Length, length_with_unit, number_of, number_or_length, vertical_number
from distpu._geo.tiling import grid_of
from distpu._geo.units import ZAxis, distance_metres, rise_of, unit_of
from distpu._io.points.declared import with_given_axis
from distpu._io.rasters.layer import Layer, open_layer
from distpu._io.shapes import open_polygons
from distpu._options import Options
from distpu._runtime.cluster import Compute
from distpu._runtime.runner import runner_for
from distpu._stages.measuring.preview import Preview
from distpu._stages.measuring.toe import points_along
from distpu._stages.measuring.volume import (
    COLUMNS,
    Comparison,
    Region,
    Tally,
    area_beyond_base,
    columns_and_rows,
    finest_grid,
    rows_of,
    span_of,
    tally_regions,
)
from distpu._stages.planning.target import ground_size
from distpu._wording import counted, figure, spell

if TYPE_CHECKING:
    import pandas as pd

OUTLINE = "outline"  # as the value of `base`
_MOST_MISSING_TOE = 0.05  # the share of an outline that may lack values, without a warning
_FEWEST_ON_A_TOE = 4  # points
_MOST_BASE_CELLS = 500  # along the side of the base under one polygon
_NOTABLE_SHARE = 1e-4  # of a polygon or of the raster: if more than this is left out, the user is warned


class Measured(NamedTuple):
    """The table of volumes, with what the command needs to draw it and to explain it."""

    table: pd.DataFrame
    z_axis: ZAxis
    preview: Preview | None  # a thinned map of the difference, if one was asked for
    notes: list[str]


@public("volume")
def volume(
    raster: Any,
    base: Any = 0,
    within: Any = None,
    steps: float | str | None = None,
    *,
    unit: str | None = None,
    positive: str | None = None,
    nodata: float | None = None,
) -> pd.DataFrame:
    """Measure the volume between a surface and a base, with its standard deviation.

    `above` is ground that lies above the base, and `below` the room between the base and lower ground. So a
    lake's water is `below`, and of a later survey over an earlier one, `above` is fill and `below` is cut.

    Parameters
    ----------
    raster : str, path-like, xarray.Dataset, xarray.DataArray or Surface
        The surface to measure: any raster or its path or URL, or a `Surface` or the path of a saved one.
    base : float, str, path-like, xarray.Dataset, xarray.DataArray or Surface, default: 0
        A level, or a second raster or surface on any grid and in any CRS. A level is in the sense of z. It is
        a number in the unit of z, or a length such as "412m". Text that names an existing file means that
        file. With "outline", each polygon is measured from a surface through the ground along its outline.
    within : str, path-like, geopandas.GeoDataFrame or shapely geometries, optional
        Polygons, each of which is measured separately. By default the whole raster is measured.
    steps : float or str, optional
        Give a row for each level that lies a multiple of this from the base. It is a number in the unit of z,
        or a length such as "50cm".

    Returns
    -------
    table : pandas.DataFrame
        It has a row for each polygon, counted from 1. With `steps`, it has a row for each level of each
        polygon. ``table.attrs["units"]`` gives the unit of each column.

        - `area` is the area that was measured.
        - `above` and `below` are the volumes, and `net` is the first minus the second.
        - `net_std`, `above_std` and `below_std` are their standard deviations.
        - `area_above` and `area_below` are the parts of the area that lie above and below the base.
        - `empty` is the area that is left out, because one surface or both have no value there.
        - `name` is the polygon's, if the polygons have names.

    Raises
    ------
    InputError
        If an input cannot be used, z is no length, or the inputs do not overlap.

    See Also
    --------
    grid : Make a raster with the standard deviations that the error bars need.

    Examples
    --------
    >>> x, y = np.random.default_rng(0).uniform(0, 100, (2, 500))
    >>> ramp = distpu.grid({"x": x, "y": y, "z": x / 10}, spacing=1, bounds=(0, 0, 100, 100))
    >>> distpu.volume(ramp, base=4).loc[1, ["area", "above", "below"]].round(-1).tolist()
    [10000.0, 18000.0, 8000.0]
    """
    return measure(raster, base, within, steps, Options.of("volume", locals()), has_preview=False).table


def measure(raster: Any, base: Any, within: Any, steps: Any, options: Options, has_preview: bool) -> Measured:
    """Do what `volume` does. With `has_preview`, also keep a thinned map of the difference."""
    is_from_outline = isinstance(base, str) and base == OUTLINE and not Path(base).exists()
    if is_from_outline and within is None:
        raise InputError(
            f"{spell('base', OUTLINE)} needs polygons, drawn along the toe. Add {spell('within')}."
        )
    level = 0.0 if is_from_outline else _level_in(base)
    step = _step_in(steps)
    with tempfile.TemporaryDirectory(prefix="distpu-", ignore_cleanup_errors=True) as folder:
        raster_layer = _open(raster, "The raster", Path(folder, "raster.zarr"), options, beside=None)
        base_layer = None
        if level is None:
            base_layer = _open(base, "The base", Path(folder, "base.zarr"), options, beside=raster_layer)
        comparison, frame, notes = _compare(raster_layer, base_layer, level, step, options)
        grid = finest_grid(comparison)
        polygons, names = ([None], []) if within is None else _polygons_in_cells(within, grid, frame)
        regions = [Region(polygon, comparison) for polygon in polygons]
        if is_from_outline:
            regions = [_over_its_toe(region, grid, number) for number, region in enumerate(regions, 1)]
        preview = None
        if has_preview:
            preview = Preview(grid, *span_of(comparison, grid, _bounds_of(polygons, grid)))
        with reporting() as reporter, runner_for(Compute(), reporter) as runner:
            tallies = tally_regions(runner, grid, regions, preview)
        rows = [
            rows_of(region.comparison, grid, tally) for region, tally in zip(regions, tallies, strict=True)
        ]
        table = _table_of(rows, has_levels=step is not None, frame=frame)
        if names:
            table["name"] = [name for name, by_level in zip(names, rows, strict=True) for _ in by_level]
        if within is None:
            _check_whole_raster(comparison, grid, tallies[0])
        else:
            _warn_of_empty_polygons(comparison, tallies, table.attrs["units"]["empty"])
    return Measured(table, frame.z, preview, notes)


def _over_its_toe(region: Region, grid: Grid, number: int) -> Region:
    """Give a region a base: the surface through the raster's own heights along its outline."""
    raster = region.comparison.raster
    points, missing = points_along(raster, grid, region.polygon)
    if missing > _MOST_MISSING_TOE:
        warn(f"{raster.label} has no value along {missing:.0%} of the outline of polygon {number}.")
    if len(points) < _FEWEST_ON_A_TOE:
        return region._replace(comparison=region.comparison._replace(level=math.nan))

    west, north, east, south = region.polygon.bounds
    own = grid_of(
        grid,
        (
            slice(math.floor(north) - 1, math.ceil(south) + 1),
            slice(math.floor(west) - 1, math.ceil(east) + 1),
        ),
    )
    coarser = math.ceil(max(own.shape) / _MOST_BASE_CELLS)  # the base is smooth, and needs no more
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # they would speak of points that the user never gave
        base = to_raster(
            points,
            crs=grid.crs and horizontal(grid.crs),
            bounds=own.bounds,
            spacing=(coarser * grid.dx, coarser * grid.dy),
            max_distance=math.inf,
            workers=1,
        )
    layer = open_layer(base, "the base", nodata=None)
    return region._replace(comparison=region.comparison._replace(base=layer))


def _level_in(base: Any) -> float | Length | None:
    """Return the level that `base` gives, or None if it is a raster or a surface."""
    if isinstance(base, numbers.Real) and not isinstance(base, bool):
        if not math.isfinite(base):
            raise InputError(f"{spell('base')} is {base}. Give a level, a raster or a surface.")
        return float(base)
    length = length_with_unit(base)
    return None if length is None or Path(base).exists() else length


def _step_in(steps: Any) -> float | Length | None:
    """Check the distance between levels, if one is given."""
    if steps is None:
        return None
    step = number_or_length(steps, spell("steps"))
    if step is None or not 0 < number_of(step) < math.inf:
        raise InputError(f"{spell('steps')} is {steps!r}. Give the distance between two levels, above 0.")
    return step if isinstance(step, Length) else float(step)


def _open(source: Any, label: str, scratch: Path, options: Options, beside: Layer | None) -> Layer:
    """Open a raster or a surface as a layer. `label` names it in messages, unless it is a path.

    A surface is gridded into `scratch` first: on the cells of the layer `beside` it if those suit it, and
    otherwise as `grid` would by default.
    """
    label = os.fspath(source) if isinstance(source, str | os.PathLike) else label
    source = as_surface(source)
    if isinstance(source, Surface):
        if len(source.bounds) != 4:
            raise InputError(
                f"{label} has {len(source.bounds) // 2} dimensions. A volume needs a surface over x and y."
            )
        like = beside.z if beside is not None and _suits(beside.z.grid, source) else None
        to_raster(source, scratch, dtype="float64", like=like).close()
        source = scratch
    return open_layer(source, label, options.read.nodata)


def _suits(grid: Grid, surface: Surface) -> bool:
    """Tell whether the grid is in the surface's CRS, with cells of at most two gaps between its points."""
    is_alike = grid.crs is surface.crs or (grid.crs and surface.crs and same_crs(grid.crs, surface.crs))
    typical_gap = surface._fitted_surface.typical_gap * surface._fitted_surface.fitted.coords.unit
    return bool(is_alike) and ground_size(grid) <= 2 * typical_gap


def _compare(
    raster: Layer,
    base: Layer | None,
    level: float | Length | None,
    step: float | Length | None,
    options: Options,
) -> tuple[Comparison, Frame, list[str]]:
    """Bring the base, the level and the step into the raster's frame, and warn of what is assumed.

    Return the comparison, that frame, and notes on the conversion.
    """
    layers = [raster] if base is None else [raster, base]
    z_axes, doubts = with_given_axis(
        [each.label for each in layers], [each.z.z_axis for each in layers], options.read
    )
    frame = raster.z.frame._replace(z=z_axes[0])
    if frame.z.unit and not frame.z.metres:
        raise InputError(
            f"{raster.label} has z in {frame.z.unit}, which is no length. A volume needs heights or depths."
        )
    notes = []
    if base is not None:
        base, remarks = _convert_base(base, z_axes[1], frame, raster.label)
        notes = remarks.notes
        doubts += remarks.warnings
        frame = frame._replace(z=frame.z.over(z_axes[1]))
    if isinstance(level, Length):
        level = vertical_number(level, frame.z, spell("base"))
    if isinstance(step, Length):
        step = vertical_number(step, frame.z, spell("steps"))

    for layer in layers:
        if "z_std" not in layer.companions:
            doubts.append(f"{layer.label} has no z_std, so its error is not counted.")
    metres_in_xy = distance_metres(frame.crs, frame.xy_unit)
    if frame.z.unit is None and metres_in_xy not in (None, 1.0):
        doubts.append(
            f"{raster.label} declares no unit for z, so it is taken to be in that of x and y, "
            f"{unit_of(metres_in_xy)}. To say otherwise, give {spell('unit')}."
        )
    for text in doubts:
        warn(text)
    rise = rise_of(frame.z, metres_in_xy, metres_in_xy)
    return Comparison(raster, base, 0.0 if level is None else level, step, rise), frame, notes


def _convert_base(base: Layer, z_axis: ZAxis, frame: Frame, raster_label: str) -> tuple[Layer, Remarks]:
    """Give the base its conversion to the raster's frame, and say what that does. `z_axis` is the base's."""
    doubts = []
    if (base.z.grid.crs is None) != (frame.crs is None):
        lacking = raster_label if frame.crs is None else base.label
        doubts.append(f"{lacking} has no coordinate system, and is taken to be in the other's.")
    conversion = conversion_between(base.z.frame._replace(z=z_axis), frame, base.label, raster_label)
    notes, conversion_warnings = conversion.remarks(base.label, "The base's z")
    if conversion.shift is not None:
        notes.append(f"The base is shifted from {z_axis.datum} to {frame.z.datum}.")
    return replace(base, conversion=conversion), Remarks(notes, doubts + conversion_warnings)


def _polygons_in_cells(within: Any, grid: Grid, frame: Frame) -> tuple[list[Any], list[str]]:
    """Open the polygons, with their coordinates as columns and rows of the grid. Also give any names."""
    import shapely

    polygons, names = open_polygons(within, frame)
    found = [_in_cells(polygon, grid) for polygon in polygons]
    if not shapely.intersects(found, shapely.box(0, 0, grid.shape[1], grid.shape[0])).any():
        raise InputError(
            f"{spell('within')} covers {show_box(tuple(shapely.total_bounds(polygons)))}, which misses the "
            f"raster at {show_box(grid.bounds)}. Check its coordinate system."
        )
    return found, names


def _in_cells(polygon: Any, grid: Grid) -> Any:
    """Convert a polygon to columns and rows. On longitudes, each part moves to where the grid has it."""
    import shapely

    nearest = shapely.transform(polygon, lambda points: columns_and_rows(grid, points))
    if not grid.geographic:
        return nearest
    turn = 360 / grid.dx
    west, north, east, south = nearest.bounds
    if west >= 0 and east <= min(grid.shape[1], turn):
        return nearest
    once_round = shapely.box(0, north - 1, turn, south + 1)
    copies = [
        shapely.transform(nearest, lambda cells, x=x: cells + np.array([x, 0])) for x in (-turn, 0, turn)
    ]
    parts = shapely.get_parts(shapely.intersection(copies, once_round))
    return shapely.union_all(parts[shapely.area(parts) > 0])


def _bounds_of(polygons: list[Any], grid: Grid) -> np.ndarray:
    """Return the box around the polygons, in cells. A polygon that is None stands for the whole grid."""
    rows, columns = grid.shape
    boxes = np.array([(0, 0, columns, rows) if each is None else each.bounds for each in polygons])
    return np.r_[boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)]


def _table_of(rows: list[dict[float, list[float]]], has_levels: bool, frame: Frame) -> pd.DataFrame:
    """Make the table. For each polygon, `rows` holds the figures of `COLUMNS` at each level."""
    import pandas as pd

    labels = [(number, level) for number, by_level in enumerate(rows, 1) for level in by_level]
    index = pd.MultiIndex.from_tuples(labels, names=["polygon", "level"])
    table = pd.DataFrame([row for by_level in rows for row in by_level.values()], index, COLUMNS)
    if not has_levels:
        table = table.droplevel("level")
    elif len(rows) == 1:
        table = table.droplevel("polygon")
    table.attrs["units"] = _units_of_columns(frame, has_levels)
    return table


def _units_of_columns(frame: Frame, has_levels: bool) -> dict[str, str]:
    metres_in_xy = distance_metres(frame.crs, frame.xy_unit)
    xy_unit = unit_of(metres_in_xy) if metres_in_xy else "map unit"
    area_unit = f"{xy_unit}²"
    # If the unit of x and y is unknown, z cannot be converted to it.
    volume_unit = f"{area_unit} {frame.z.unit}" if frame.z.unit and not metres_in_xy else f"{xy_unit}³"
    units = {
        name: area_unit if name.startswith("area") or name == "empty" else volume_unit for name in COLUMNS
    }
    if has_levels:
        units["level"] = frame.z.unit or xy_unit
    return units


def _check_whole_raster(comparison: Comparison, grid: Grid, tally: Tally) -> None:
    """Refuse a raster of which nothing was measured, and warn of ground that only one of two surfaces has.

    Ground that is empty in both, such as the land around two surveys of one lake, needs no warning.
    """
    raster, base = comparison.raster, comparison.base
    if base is None:
        if not tally.measured:
            raise InputError(f"{raster.label} is empty. Check {spell('nodata')}.")
        return
    if not tally.measured:
        raise InputError(
            f"No cell has a value in both {raster.label} and {base.label}. Check their coordinate systems."
        )
    share = (tally.in_one_only + area_beyond_base(comparison, grid)) / (tally.measured + tally.empty)
    if share > _NOTABLE_SHARE:
        warn(
            f"Of the raster's extent, {figure(100 * share, 3)}% is empty in {raster.label} or {base.label} "
            "but not in both, and is left out."
        )


def _warn_of_empty_polygons(comparison: Comparison, tallies: list[Tally], unit: str) -> None:
    """Warn if part of any polygon is left out. `unit` is that of the areas."""
    empty = np.array([tally.empty for tally in tallies])
    shares = empty / (empty + [tally.measured for tally in tallies])
    count = int(np.sum(shares > _NOTABLE_SHARE))
    if not count:
        return
    worst = int(np.argmax(shares))
    labels = comparison.raster.label
    if comparison.base:
        labels += f" or {comparison.base.label}"
    others = f" So is part of {counted(count - 1, 'other polygon')}." if count > 1 else ""
    warn(
        f"Of polygon {worst + 1}, {figure(empty[worst], 4)} {unit} ({figure(100 * shares[worst], 3)}%) "
        f"is empty in {labels}, and is left out.{others}"
    )
