"""The workflow of `volume`: summing the difference between a raster and a base.

The base is a level, another raster, or both. Each cell adds its area times its difference. Each task reads
one window of cells, so that a raster of any size fits in memory.

The cells are summed in *bands* of their difference. With steps, band k holds the differences from k to k + 1
steps. The volume above any step is then a sum over whole bands, and one pass gives the whole curve. Without
steps there are two bands: -1 for the negative differences, and 0 for the others.

The sums from which a volume's standard deviation follows are explained in `_numerics/volume_error.py`.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypedDict

import numpy as np

from distpu._errors import InputError
from distpu._geo.grid import Grid
from distpu._geo.ground_area import cell_areas, covered_shares
from distpu._geo.units import horizontal_metres
from distpu._io.rasters.layer import WINDOW, Layer, Values
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import InMemory, Workspace
from distpu._numerics.volume_error import TERMS, ErrorModel, sum_cells, variance_of
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.measuring.preview import Preview
from distpu._wording import figure, spell

MEASURE = Stage("measure", "windows")
COLUMNS = (
    "area",
    "above",
    "below",
    "net",
    "net_std",
    "above_std",
    "below_std",
    "area_above",
    "area_below",
    "empty",
)
_MOST_LEVELS = 10_000
# Two cell sizes whose ratio falls this little short of a whole number are taken to have that ratio.
_RATIO_SLACK = 0.2
_OUTLINE_SAMPLES = 65  # places along each side of a base, by which its extent is found in another CRS
_WIDEST_IN_DEGREES = 90  # a wider base may wrap around the globe, so its samples do not bound it

# A band's sums are its area, its area times difference, and then each layer's sums for the error.
_AREA, _AREA_TIMES_DIFFERENCE, _FIRST_ERROR_SUM = range(3)

Window = tuple[slice, slice]  # rows and columns


class Comparison(NamedTuple):
    """What is measured: the raster, less the base, less the level."""

    raster: Layer
    base: Layer | None
    level: float  # in z's own unit and sense
    step: float | None  # between the levels of a curve
    rise: float  # the height gained by one unit of z, in the unit of x and y; negative for depths


@dataclass
class Tally:
    """The sums over one polygon."""

    bands: dict[int, np.ndarray] = field(default_factory=dict)  # the sums of each band that has a cell
    empty: float = 0.0  # the area in which the raster or the base has no value
    in_one_only: float = 0.0  # of the cells that were read, the area in which just one of the two has a value

    @property
    def measured(self) -> float:
        """The area in which both have a value."""
        return float(sum(sums[_AREA] for sums in self.bands.values()))


class _UsedCells(NamedTuple):
    """Those cells of a window that have a difference and lie in the polygon, at least in part."""

    mask: np.ndarray  # of the window's shape. The other arrays have one value for each cell in it
    bands: np.ndarray  # counted from the lowest band in the window
    band_count: int
    areas: np.ndarray  # of the part within the polygon
    whole_areas: np.ndarray


def finest_grid(comparison: Comparison) -> Grid:
    """The grid on which to compare: the raster's, with its cells divided if the base has much finer ones."""
    grid = comparison.raster.z.grid
    divisions = _divisions(comparison)
    if divisions == 1:
        return grid
    height, width = grid.shape
    shape = height * divisions, width * divisions
    return replace(grid, dx=grid.dx / divisions, dy=grid.dy / divisions, shape=shape)


def _divisions(comparison: Comparison) -> int:
    """How many of the base's cells fit along the side of one of the raster's. It is at least 1."""
    if comparison.base is None:
        return 1
    grid = comparison.raster.z.grid
    ratio = math.sqrt(_middle_cell_area(grid) / _cell_area_of(comparison.base, grid))
    return max(int(ratio + _RATIO_SLACK), 1)


def _middle_cell_area(grid: Grid) -> float:
    """The area on the ground of the grid's middle cell."""
    row = grid.shape[0] // 2
    column = grid.shape[1] // 2
    return float(cell_areas(grid, slice(row, row + 1), slice(column, column + 1))[0, 0])


def _cell_area_of(layer: Layer, grid: Grid) -> float:
    """The area of one of the layer's own cells, in the unit of `grid`."""
    return _middle_cell_area(layer.z.grid) * _length_factor(layer, grid) ** 2


def _length_factor(layer: Layer, grid: Grid) -> float:
    """The factor from the layer's unit of distance to the grid's."""
    own = horizontal_metres(layer.z.grid.crs)
    wanted = horizontal_metres(grid.crs)
    if own and wanted:
        return own / wanted
    return layer.conversion.xy_factor


def columns_and_rows(grid: Grid, points: np.ndarray) -> np.ndarray:
    """Convert x and y to fractional columns and rows, counted from the grid's north-west corner.

    Longitudes are first moved by whole turns, all by the same number, to where the grid is.
    """
    x, y = points.T
    if grid.geographic and len(x):
        west, _, east, _ = grid.bounds
        turns = np.rint(((x.min() + x.max()) / 2 - (west + east) / 2) / 360)
        x = x - 360 * turns
    return np.column_stack([(x - grid.west) / grid.dx, (grid.north - y) / grid.dy])


def span_of(comparison: Comparison, grid: Grid, bounds: Any) -> Window:
    """The rows and columns that must be read: those within `bounds` that the base may cover too.

    `bounds` are the least column and row, then the greatest.
    """
    height, width = grid.shape
    lower = np.maximum(bounds[:2], 0)
    upper = np.minimum(bounds[2:], (width, height))
    if comparison.base is not None:
        base_lower, base_upper = _bounds_in_cells(comparison.base, grid)
        lower = np.maximum(lower, base_lower)
        upper = np.minimum(upper, base_upper)
    left, top = np.floor(lower).astype(int).tolist()
    right, bottom = np.ceil(upper).astype(int).tolist()
    return slice(top, max(bottom, top)), slice(left, max(right, left))


def _bounds_in_cells(layer: Layer, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest column and row of `grid` that a layer may cover. Infinite if unknown."""
    west, south, east, north = layer.z.grid.bounds
    x, y = np.meshgrid(np.linspace(west, east, _OUTLINE_SAMPLES), np.linspace(south, north, _OUTLINE_SAMPLES))
    cells = columns_and_rows(grid, layer.conversion.positions(np.column_stack([x.ravel(), y.ravel()])))
    may_wrap = layer.z.grid.geographic and east - west > _WIDEST_IN_DEGREES
    if may_wrap or not np.isfinite(cells).all():
        return np.full(2, -np.inf), np.full(2, np.inf)
    # The layer's edge may bulge between the samples.
    margin = 1 + 0.01 * np.ptp(cells, axis=0)
    return cells.min(axis=0) - margin, cells.max(axis=0) + margin


def _windows(rows: slice, columns: slice) -> Iterator[Window]:
    """Cut these rows and columns into windows that are small enough to hold in memory."""
    return itertools.product(_cut(rows), _cut(columns))


def _cut(span: slice) -> list[slice]:
    """Cut a span at the multiples of `WINDOW`, where the tiles of a file end too."""
    first_cut = (span.start // WINDOW + 1) * WINDOW
    edges = [span.start, *range(first_cut, span.stop, WINDOW), span.stop]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges) if start < stop]


class Region(NamedTuple):
    """A polygon in columns and rows, or None for the whole grid, and what is compared in it."""

    polygon: Any
    comparison: Comparison


class _WindowSums(TypedDict):
    """The summary of `tally_window`. Its arrays are the bands, and any cells of the preview."""

    cells: float  # that lie in the polygon
    area: float  # of those
    empty: float  # this and the next are as in `Tally`
    in_one_only: float


def tally_window(
    workspace: Workspace, region: InMemory, grid: Grid, window: Window, picked: Window | None
) -> tuple[_WindowSums, Arrays]:
    """Sum one window of a region. A cell on the polygon's edge counts by the share of it that lies inside."""
    polygon, comparison = region.content
    shares = 1.0 if polygon is None else covered_shares(copy.copy(polygon), *window)
    if not np.any(shares):
        return _WindowSums(cells=0.0, area=0.0, empty=0.0, in_one_only=0.0), {}
    whole_areas = cell_areas(grid, *window)
    areas = whole_areas * shares
    tally = Tally()
    arrays = _tally_cells(comparison, grid, window, whole_areas, areas, tally, picked)
    arrays |= {"bands": np.array(list(tally.bands), np.int64), "sums": np.array(list(tally.bands.values()))}
    cells = float(np.sum(shares * np.ones(areas.shape)))
    summary = _WindowSums(
        cells=cells, area=float(areas.sum()), empty=tally.empty, in_one_only=tally.in_one_only
    )
    return summary, arrays


def tally_regions(runner: Runner, grid: Grid, regions: list[Region], preview: Preview | None) -> list[Tally]:
    """Sum the cells of each region, with one task for each of its windows."""
    height, width = grid.shape
    tasks: list[Task] = []
    owners = []
    for number, region in enumerate(regions):
        bounds = (0, 0, width, height) if region.polygon is None else region.polygon.bounds
        shared = InMemory(region)
        for window in _windows(*span_of(region.comparison, grid, np.array(bounds))):
            picked = preview.cells_in(*window) if preview else None
            tasks.append(Task(f"volume-{len(tasks)}", (shared, grid, window, picked)))
            owners.append((number, window))

    tallies = [Tally() for _ in regions]
    visited = np.zeros((len(regions), 2))  # the cells, and their area
    for (number, window), record in zip(owners, runner.map(MEASURE, tally_window, tasks), strict=True):
        summary, tally = record.summary, tallies[number]
        if not summary["cells"]:
            continue
        arrays = runner.workspace.load(record.ref)
        visited[number] += summary["cells"], summary["area"]
        tally.empty += summary["empty"]
        tally.in_one_only += summary["in_one_only"]
        _check_levels([*arrays["bands"].tolist(), *tally.bands], regions[number].comparison.step)
        for band, sums in zip(arrays["bands"].tolist(), arrays["sums"], strict=True):
            tally.bands[band] = tally.bands.get(band, 0) + sums
        if preview:
            preview.show(*window, arrays["difference"], arrays["std"])

    # The part of a polygon beyond either raster is empty too. Its cells are taken to be like the others.
    for region, tally, (cells, area) in zip(regions, tallies, visited.tolist(), strict=True):
        cells_beyond = (width * height if region.polygon is None else region.polygon.area) - cells
        is_more_than_rounding = cells_beyond > 1e-6 * (cells + 1)
        if is_more_than_rounding:
            tally.empty += cells_beyond * (area / cells if cells else _middle_cell_area(grid))
    return tallies


def area_beyond_base(comparison: Comparison, grid: Grid) -> float:
    """Measure the area in which the raster has values, outside the base's extent.

    `tally_regions` reads only within that extent, so it misses this area. Here the raster is read on its own
    grid, which may have far fewer cells than `grid`.
    """
    base_rows, base_columns = span_of(comparison, grid, np.array((0, 0, grid.shape[1], grid.shape[0])))
    raster = replace(comparison.raster, companions={})  # its errors are not needed
    own_grid = raster.z.grid
    height, width = own_grid.shape
    divisions = _divisions(comparison)

    def shares_within(own_cells: slice, base_span: slice) -> np.ndarray:
        """The share of each of the raster's own rows, or columns, that lies within the base's extent."""
        edges = np.arange(own_cells.start, own_cells.stop + 1) * divisions
        return np.diff(np.clip(edges, base_span.start, base_span.stop)) / divisions

    area = 0.0
    for rows, columns in _windows(slice(0, height), slice(0, width)):
        row_shares = shares_within(rows, base_rows)
        column_shares = shares_within(columns, base_columns)
        if (row_shares == 1).all() and (column_shares == 1).all():
            continue
        shares_beyond = 1 - np.outer(row_shares, column_shares)
        has_value = np.isfinite(raster.on(own_grid, rows, columns).z)
        area += float((cell_areas(own_grid, rows, columns) * shares_beyond)[has_value].sum())
    return area


def _tally_cells(
    comparison: Comparison,
    grid: Grid,
    window: Window,
    whole_areas: np.ndarray,
    areas: np.ndarray,
    tally: Tally,
    picked: Window | None,
) -> Arrays:
    """Add one window to the tally. `areas` are the parts of its cells that lie within the polygon.

    Gives the `picked` cells of the difference and of its standard deviation, for a preview.
    """
    layers = _layers_of(comparison)
    values = [layer.on(grid, *window) for layer in layers]
    difference = values[0].z - comparison.level
    if comparison.base:
        difference = difference - values[1].z
        tally.in_one_only += float(areas[np.isfinite(values[0].z) != np.isfinite(values[1].z)].sum())
    is_known = np.isfinite(difference)
    tally.empty += float(areas[~is_known].sum())
    is_used = is_known & (areas > 0)

    shown = {}
    if picked is not None:
        variance = np.zeros(areas.shape)
        for layer_values in values:
            if layer_values.std is not None:
                variance = variance + layer_values.std**2
        height_above_base = np.where(is_used, difference * np.sign(comparison.rise), np.nan)
        shown = {"difference": height_above_base[picked].copy(), "std": np.sqrt(variance[picked])}
    if not is_used.any():
        return shown

    difference = difference[is_used]
    bands = _bands_of(difference, comparison.step)
    lowest_band = int(bands.min())
    bands = (bands - lowest_band).astype(np.int64)
    used = _UsedCells(is_used, bands, int(bands.max()) + 1, areas[is_used], whole_areas[is_used])

    sums = [np.column_stack([np.bincount(bands, used.areas), np.bincount(bands, used.areas * difference)])]
    for layer, layer_values in zip(layers, values, strict=True):
        sums.append(_error_sums(layer, layer_values, grid, used))
    for band, band_sums in enumerate(np.hstack(sums), lowest_band):
        if band_sums[_AREA]:
            tally.bands[band] = tally.bands.get(band, 0) + band_sums
    return shown


def _bands_of(difference: np.ndarray, step: float | None) -> np.ndarray:
    """The band of each difference."""
    if not step:
        return np.where(difference < 0, -1.0, 0.0)
    bands = np.floor(difference / step)
    _check_levels([bands.min(), bands.max()], step)
    return bands


def _check_levels(bands: list[float], step: float | None) -> None:
    """Refuse steps that would give too many bands."""
    if step and max(bands, default=0) - min(bands, default=0) > _MOST_LEVELS:
        raise InputError(
            f"{spell('steps')} is {figure(step)}, which makes over {_MOST_LEVELS:,} "
            "levels. Give larger steps."
        )


def _layers_of(comparison: Comparison) -> list[Layer]:
    """The raster, and then the base if that is a raster too."""
    if comparison.base is None:
        return [comparison.raster]
    return [comparison.raster, comparison.base]


def _error_groups(layer: Layer) -> int:
    """The number of groups in which a layer's errors are summed; 0 if it has no standard deviations.

    A raster of several sources has a group for each, and one more for the cells that lie in no source.
    """
    if "z_std" not in layer.companions:
        return 0
    if "source" not in layer.companions:
        return 1
    return 1 + len(layer.report["sources"])


def _error_sums(layer: Layer, values: Values, grid: Grid, used: _UsedCells) -> np.ndarray:
    """One layer's sums for the error. There is a row for each band, with `TERMS` columns for each group."""
    if values.std is None:
        return np.empty((used.band_count, 0))
    groups_per_band = _error_groups(layer)
    groups = used.bands * groups_per_band
    if values.source is not None:
        source = np.nan_to_num(values.source[used.mask])
        groups += np.clip(source, 0, groups_per_band - 1).astype(np.int64)

    std = np.nan_to_num(values.std[used.mask])
    distance = _distances_to_data(layer, values, used) * _length_factor(layer, grid)
    own_cell_areas = used.whole_areas * (_cell_area_of(layer, grid) / _middle_cell_area(grid))
    model = ErrorModel.of(layer.report)
    sums = sum_cells(
        model, groups, used.band_count * groups_per_band, used.areas, std, distance, own_cell_areas
    )
    return sums.reshape(used.band_count, -1)


def _distances_to_data(layer: Layer, values: Values, used: _UsedCells) -> np.ndarray:
    """How far each cell lies from the nearest survey point, in the layer's unit. It may be an estimate."""
    # A cell that has no distance was filled from a background. Its error is alike over a long way.
    far = layer.report.get("max_distance")
    if not far:
        far = math.sqrt(_middle_cell_area(layer.z.grid) * math.prod(layer.z.grid.shape))
    if values.distance is not None:
        return np.nan_to_num(values.distance[used.mask], nan=far)

    # Among randomly scattered points, the RMS distance to the nearest is its median over √(ln 2).
    usual = math.sqrt(1 / math.log(2)) * ErrorModel.of(layer.report).gap
    return np.full(len(used.areas), far if math.isnan(usual) else usual)


def rows_of(comparison: Comparison, grid: Grid, tally: Tally) -> dict[float, list[float]]:
    """Turn a tally into the figures of `COLUMNS`, for each level. The levels are in z's own sense."""
    step = comparison.step or 0.0
    is_curve = bool(tally.bands and step)
    bands = range(min(tally.bands), max(tally.bands) + 1) if is_curve else range(-1, 1)
    groups = sum(_error_groups(layer) for layer in _layers_of(comparison))
    no_sums = np.zeros(_FIRST_ERROR_SUM + TERMS * groups)
    by_band = np.array([tally.bands.get(band, no_sums) for band in bands])

    # Edge k lies just under the k-th of these bands. For each edge, sum all the bands on either side of it.
    lesser = np.vstack([no_sums, by_band.cumsum(axis=0)])
    greater = np.vstack([by_band[::-1].cumsum(axis=0)[::-1], no_sums])
    all_cells = lesser[-1]
    net_std = _std_of(comparison, grid, all_cells)
    edges = range(len(bands) + 1) if is_curve else [1]  # without steps, only the edge between the two bands

    rows = {}
    for edge in edges:
        offset = (bands.start + edge) * step
        if comparison.rise > 0:
            sums_above, sums_below = greater[edge], lesser[edge]
        else:  # a greater depth lies lower
            sums_above, sums_below = lesser[edge], greater[edge]
        above = _volume_from(offset, sums_above, comparison.rise)
        below = _volume_from(offset, sums_below, comparison.rise)
        volumes = {
            "above": above,
            "below": below,
            "net": above - below,
            "net_std": net_std,
            "above_std": _std_of(comparison, grid, sums_above),
            "below_std": _std_of(comparison, grid, sums_below),
        }
        if not tally.bands:  # no cell has a value, so the volume is unknown, and not 0
            volumes = dict.fromkeys(volumes, math.nan)
        areas = {
            "area": all_cells[_AREA],
            "area_above": sums_above[_AREA],
            "area_below": sums_below[_AREA],
            "empty": tally.empty,
        }
        figures = volumes | areas
        level = float(f"{comparison.level + offset:.12g}")  # so that three steps of 0.1 are 0.3
        rows[level] = [figures[name] for name in COLUMNS]
    return rows


def _volume_from(offset: float, sums: np.ndarray, rise: float) -> float:
    """The volume between some cells and the base moved by `offset`: |Σ area (difference - offset)|."""
    return abs(rise) * abs(sums[_AREA_TIMES_DIFFERENCE] - offset * sums[_AREA])


def _std_of(comparison: Comparison, grid: Grid, sums: np.ndarray) -> float:
    """The standard deviation of the volume of some cells. It is NaN if neither layer has any.

    The errors of the raster and of the base are taken to be independent, so their variances add.
    """
    variances = []
    first = _FIRST_ERROR_SUM
    for layer in _layers_of(comparison):
        count = _error_groups(layer) * TERMS
        if not count:
            continue
        z_factor = layer.conversion.deviation_factor()
        model = ErrorModel.of(layer.report).scaled(z_factor, _length_factor(layer, grid))
        by_group = sums[first : first + count].reshape(-1, TERMS)
        variances.append(variance_of(by_group, model, layer.report.get("sources", ()), z_factor))
        first += count
    if not variances:
        return math.nan
    return abs(comparison.rise) * math.sqrt(sum(variances))
