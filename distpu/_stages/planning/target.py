"""Which grid a job fills, and which of its cells.

A `GridRequest` holds what the user asks for, and answers questions at three moments of a job. Before the
points are read, `binning_beforehand` gives the cells if the options alone settle them. Once the survey's
extent is known, `provisional_grid` gives a grid to work with. Once the plan has measured the gaps between the
points, `target` gives the final grid, and how far from the points its cells are filled.

The *typical gap* is the distance from the points within which half of the surveyed area lies. A length *on
the ground* is in the unit of the CRS, or in metres if that is degrees.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._geo.bounds import Box, show_box
from distpu._geo.crs import CrsPair, ground_per_unit, reproject, same_crs
from distpu._geo.grid import Grid
from distpu._geo.placement import place_grid
from distpu._geo.spacing import Step
from distpu._geo.tiling import grid_of
from distpu._io.outputs.rounding import SQUARE_SIDE
from distpu._io.store.calibration import Calibration
from distpu._numerics.spatial.binning import Binning
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._options import GridOptions
from distpu._stages.indexing.index import even_side
from distpu._stages.planning.plan import Reach
from distpu._stages.reading.survey import Survey, check_extent
from distpu._wording import spell

# The default spacing, in typical gaps. The first gives some three cells to a scattered point, and the second
# one cell to each cell of a raster that is resampled.
_SPACING_IN_GAPS = 1.25
_RESAMPLED_SPACING_IN_GAPS = 2.5
# A lattice's step is 2.5 typical gaps if all its nodes have points, and this many if half of them do.
_HALF_FULL_LATTICE_STEP_IN_GAPS = 1.6
# A default grid is plausible if it has no more cells than either of these allows.
_PLAUSIBLE_CELLS = 20_000_000
_PLAUSIBLE_CELLS_PER_POINT = 2000

_MARK_RADIUS_IN_CELLS = 2
# By default, cells are filled at least this share of a cell's diagonal from the points. It is just over a
# half, so that a cell that holds a point always gets a value.
_LEAST_REACH_IN_DIAGONALS = 0.51
# These two are shares of a cell. Cells divide the globe if their number is whole to within the first. Points
# may lie on a grid's edge if they come within the second of it.
_WHOLE_CELLS_TOLERANCE = 1e-6
_EDGE_TOLERANCE = 1e-5
_SAME_SIZE = 1e-14  # cells whose sizes differ by less than this share are the same

# A grid gets about so many chunks, unless those would be smaller than the least side. Sides are in cells.
_USUAL_CHUNKS = 44
_LEAST_CHUNK_SIDE = 128
_GREATEST_CHUNK_SIDE = 1024
# The size of a reprojected raster's cells is measured at so many places along each axis, and multiplied by
# this.
_MEASURED_CELLS_PER_AXIS = 33
_CELL_REACH_FACTOR = 1.02


class Target(NamedTuple):
    """The cells that are wanted, so that no patch is fitted in vain. Distances are in working units."""

    grid: Grid
    chunk: int  # the side of a chunk, in cells
    max_distance: float  # no cell further than this from the points is filled
    near: float  # beyond this distance, only the gaps that the data encloses are filled
    corner: tuple[float, float] | None = None  # from which cells are counted; by default the grid's own
    finds_needs: bool = False  # whether the tasks note how far they look; see `spatial/needs.py`

    def centres(self, rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        """Give the x and the y of some cells' centres. Not even their last digits depend on the bounds."""
        grid = self.grid
        west, north = self.corner or (grid.west, grid.north)
        columns_from_corner = np.arange(columns.start, columns.stop) + round((grid.west - west) / grid.dx)
        rows_from_corner = np.arange(rows.start, rows.stop) + round((north - grid.north) / grid.dy)
        from_corner = replace(grid, west=west, north=north)
        return from_corner.x_of(columns_from_corner), from_corner.y_of(rows_from_corner)

    def mark_radius(self, coords: WorkingCoordinates) -> float:
        """Give the least radius, in working units, at which an outlier's mark shows in nearby cells."""
        longer_side = max(self.grid.dx, self.grid.dy)
        return _MARK_RADIUS_IN_CELLS * longer_side * ground_per_unit(self.grid.crs) / coords.unit


@dataclass(frozen=True)
class GridRequest:
    """What is known of the raster before the points are read."""

    options: GridOptions
    crs_pair: CrsPair
    resampled: Grid | None = None  # that of the raster whose cells are the points, if they come from one
    calibrated_cells: Binning | None = None  # those of the job's calibration, if it is given one
    calibrated_corner: list[float] | None = None  # the west and the north of the raster that it was made for
    # If the grid is a part of a larger one: the cells of that, and the side of its chunks.
    cells_of_whole: Binning | None = None
    chunk_of_whole: int | None = None

    def calibrated(self, calibration: Calibration) -> GridRequest:
        """Give the request with the calibration's cells, if that has any."""
        if "cells" not in calibration:
            return self
        corner = calibration["corner"]
        return replace(self, calibrated_cells=Binning(*calibration["cells"]), calibrated_corner=corner)

    def settle_cells(self, calibration: Calibration, grid: Grid, extent: tuple[float, ...]) -> None:
        """Enter the cells of the final grid in a calibration that has none yet."""
        calibration.settle("cells", lambda: self.binning(grid, extent))
        calibration.settle("corner", lambda: [grid.west, grid.north])

    def grid(self, extent: Any, typical_gap: float, survey: Survey | None = None) -> Grid:
        """Give the grid for points with this extent, and with this typical gap on the ground.

        With the `survey`, a default grid follows the survey's lattice if it has one, and is refused if it has
        implausibly many cells.
        """
        gap = typical_gap / ground_per_unit(self.crs_pair.target)  # in the unit of the CRS
        options = self._options_with_resampled_grid()
        has_default_spacing = not (options.spacing or options.like)
        if survey and has_default_spacing and survey.lattice and _is_well_filled(survey.lattice, gap):
            options = self._options_with_own_grid(survey.lattice)
            has_default_spacing = False
        spacing_in_gaps = _RESAMPLED_SPACING_IN_GAPS if self.resampled else _SPACING_IN_GAPS
        grid = place_grid(
            extent,
            self.crs_pair.target,
            natural_spacing=gap * spacing_in_gaps,
            spacing=options.spacing,
            bounds=options.bounds,
            like=options.like,
            registration=options.registration,
        )
        own = self.calibrated_cells
        if own and not (self.options.spacing or self.options.like) and (grid.dx, grid.dy) != (own.dx, own.dy):
            spaced = replace(self, options=replace(self.options, spacing=(Step(own.dx), Step(own.dy))))
            grid = spaced.grid(extent, typical_gap)
        if own and not (options.bounds or options.like) and (grid.dx, grid.dy) == (own.dx, own.dy):
            grid = self._with_calibrated_squares(grid)
        if survey and has_default_spacing:
            _check_is_plausible(grid, survey)
        if options.clip:
            options.clip.check_overlaps(grid)
        return grid

    def _with_calibrated_squares(self, grid: Grid) -> Grid:
        """Widen a grid to the west and north, so that its values are rounded as in the calibrated one."""
        if self.calibrated_corner is None:
            return grid
        west, north = self.calibrated_corner
        columns = round((grid.west - west) / grid.dx) % SQUARE_SIDE
        rows = round((north - grid.north) / grid.dy) % SQUARE_SIDE
        wider = grid_of(grid, (slice(-rows, grid.shape[0]), slice(-columns, grid.shape[1])))
        leaves_the_globe = grid.geographic and (wider.north > 90 or wider.shape[1] * grid.dx > 360)
        return grid if leaves_the_globe else wider

    def provisional_grid(self, survey: Survey) -> Grid:
        """Give the grid as it is known before the plan. A default spacing supposes evenly spread points."""
        check_extent(survey)
        even_spacing = even_side(survey, survey.count, 1)
        return self.grid(survey.extent, typical_gap=even_spacing / 2)

    def target(
        self, extent: Any, coords: WorkingCoordinates, reach: Reach, survey: Survey | None = None
    ) -> Target:
        """Give the final grid and the cells to fill, from the `reach` that the plan has measured."""
        grid = self.grid(extent, reach.typical_gap * coords.unit, survey)
        return self.target_on(grid, coords, reach)

    def target_on(self, grid: Grid, coords: WorkingCoordinates, reach: Reach) -> Target:
        """Give the cells to fill on a settled grid. The user's `max_distance` replaces the `reach`."""
        # The two limits are the far one and the near one, on the ground.
        if self.options.max_distance is not None:
            limits = np.full(2, self.options.max_distance, float)
        else:
            limits = np.array([reach.far, reach.near]) * coords.unit
            if self.resampled:  # where that raster has no data, the result has none
                limits = np.minimum(limits, _cell_reach(self.resampled, self.crs_pair, coords))
            least_reach = math.hypot(grid.dx, grid.dy) * _LEAST_REACH_IN_DIAGONALS * ground_per_unit(grid.crs)
            limits = np.maximum(limits, least_reach)
        far, near = (limits / coords.unit).tolist()
        cells = self.cells_of_whole or self._cells_of(grid)
        return Target(
            grid, self.chunk_side(grid), max_distance=far, near=near, corner=(cells.west, cells.north)
        )

    def chunk_side(self, grid: Grid) -> int:
        return self.chunk_of_whole or chunk_size(grid)

    def _cells_of(self, grid: Grid) -> Binning:
        """Give the cells of a grid, as they are counted while the points are read."""
        columns_in_a_turn = 360 / grid.dx if grid.geographic else math.inf
        own = Binning(grid.west, grid.north, grid.dx, grid.dy, columns_in_a_turn)
        return self.binning_beforehand() or self._counted_as_calibrated(own)

    def _counted_as_calibrated(self, cells: Binning) -> Binning:
        """Count the same cells from the calibration's corner, if that is a corner of one of them."""
        own = self.calibrated_cells
        if own is None or not np.allclose((own.dx, own.dy), (cells.dx, cells.dy), rtol=_SAME_SIZE, atol=0):
            return cells
        if _is_whole((cells.west - own.west) / own.dx) and _is_whole((cells.north - own.north) / own.dy):
            return cells._replace(west=own.west, north=own.north, dx=own.dx, dy=own.dy)
        return cells

    def binning_beforehand(self) -> Binning | None:
        """Give the cells, if the options alone tell where their edges lie. Otherwise give None."""
        options = self._options_with_resampled_grid()
        full_turn = 360 if self.crs_pair.geographic else math.inf
        like = options.like
        if like:
            return self._counted_as_calibrated(
                Binning(like.west, like.north, like.dx, like.dy, full_turn / like.dx)
            )
        if options.spacing is None:
            return None
        dx, dy = (step.in_units_of(self.crs_pair.target) for step in options.spacing)
        # Cells that do not divide the globe are moved, if the data reaches around it or to a pole.
        if self.crs_pair.geographic and not (_is_whole(360 / dx) and _is_whole(90 / dy)):
            return None
        west, _, _, north = options.bounds or (0, 0, 0, 0)
        # With gridline registration the bounds are the centres of cells, and the edges lie half a cell
        # outside.
        shift = 0.5 if options.registration == "gridline" else 0.0
        return self._counted_as_calibrated(
            Binning(west - shift * dx, north + shift * dy, dx, dy, full_turn / dx)
        )

    def binning(self, grid: Grid, extent: tuple[float, ...]) -> Binning:
        """Give the grid's cells, for points with this extent.

        A cell holds its west and north edges, so a point on the grid's east or south edge would fall outside.
        If points may lie there, the result names those edges, and such a point belongs to the cell inside.
        """
        if self.cells_of_whole is not None:
            return self.cells_of_whole
        columns_in_a_turn = 360 / grid.dx if grid.geographic else math.inf
        cells = self._cells_of(grid)
        own = self.calibrated_cells
        only_averages = self.options.reduce == "auto" and not self.options.count
        if own is not None and own[:4] == cells[:4] and only_averages:
            return own  # so a point on an edge is averaged with the same others, whatever the bounds
        _, south, east, _ = grid.bounds
        points_south, points_east = extent[1], extent[2]

        has_east_edge = grid.shape[1] < columns_in_a_turn - 0.5  # a grid around the whole globe has none
        if has_east_edge and (grid.geographic or points_east > east - _EDGE_TOLERANCE * grid.dx):
            east_edge: float = round((east - cells.west) / grid.dx)
            if grid.geographic:  # it is counted within one turn, from 1 up to the number of columns in that
                east_edge = (east_edge - 0.5) % columns_in_a_turn + 0.5
            cells = cells._replace(east_edge=east_edge)
        if points_south < south + _EDGE_TOLERANCE * grid.dy:
            cells = cells._replace(south_edge=round((cells.north - south) / grid.dy))
        return cells

    def _options_with_resampled_grid(self) -> GridOptions:
        """Give the options, completed from the input raster's grid if there is one and its CRS stays."""
        if same_crs(*self.crs_pair) and self.resampled is not None:
            return self._options_with_own_grid(self.resampled)
        return self.options

    def _options_with_own_grid(self, own: Grid) -> GridOptions:
        """Give the options, with any spacing or bounds that they lack taken from the input's `own` grid."""
        options = self.options
        if options.like is not None:
            return options
        own = replace(own, crs=self.crs_pair.target)
        if options.spacing is None and options.bounds is None:
            return replace(options, like=own)
        return replace(
            options,
            spacing=options.spacing or (Step(own.dx), Step(own.dy)),
            bounds=options.bounds or _bounds_of(own),
        )


def _is_well_filled(lattice: Grid, typical_gap: float) -> bool:
    """Tell whether the points fill enough of their lattice for it to be the default grid.

    Coordinates that were merely rounded lie on a lattice too, but on few of its nodes. Its steps are then
    small beside the typical gap, which is in the unit of the CRS here.
    """
    shorter_step, longer_step = sorted((lattice.dx, lattice.dy))
    return shorter_step > typical_gap and longer_step > _HALF_FULL_LATTICE_STEP_IN_GAPS * typical_gap


def _is_whole(cell_count: float) -> bool:
    return abs(cell_count - round(cell_count)) <= _WHOLE_CELLS_TOLERANCE


def is_plausible(grid: Grid, survey: Survey) -> bool:
    """Tell whether a default grid of so many cells can be what the user wants."""
    return math.prod(grid.shape) <= max(_PLAUSIBLE_CELLS, _PLAUSIBLE_CELLS_PER_POINT * survey.count)


def _check_is_plausible(grid: Grid, survey: Survey) -> None:
    if not is_plausible(grid, survey):
        raise InputError(
            f"The default grid for these {survey.count:,} points would have {grid.shape[1]:,} x "
            f"{grid.shape[0]:,} cells, over {show_box(grid.bounds)}. Probably some lie far from the rest: "
            "rows without a fix, with x and y swapped, or in another CRS. Remove those, or give "
            f"{spell('bounds')} around the survey. If the extent is true, give {spell('spacing')}."
        )


def ground_size(grid: Grid) -> float:
    """Give a cell's shorter side, in the unit of the CRS. If that is degrees, give it in metres."""
    return min(grid.dx, grid.dy) * ground_per_unit(grid.crs)


def chunk_size(grid: Grid) -> int:
    """Give the side of a grid's chunks, in cells. It is a power of two.

    There are enough chunks to keep a few workers busy, but none is so small that its task's overhead shows.
    """
    cells_in_a_chunk = math.prod(grid.shape) / _USUAL_CHUNKS
    exponent = round(math.log2(cells_in_a_chunk) / 2)
    return int(np.clip(2**exponent, _LEAST_CHUNK_SIDE, _GREATEST_CHUNK_SIDE))


def _bounds_of(grid: Grid) -> Box:
    """Give the bounds that a raster's own grid stands for.

    They are the outer edges of its cells, or its outermost nodes if it has gridline registration. In degrees,
    they end at the poles and go around the globe at most once.
    """
    west, south, east, north = grid.bounds
    if grid.gridline and min(grid.shape) > 1:
        west, east = grid.x[[0, -1]]
        north, south = grid.y[[0, -1]]
    if grid.geographic:
        south, north = max(south, -90), min(north, 90)
        if east - west > 360 + grid.dx / 2:
            west, east = grid.x[0], grid.x[0] + 360
    return west, south, east, north


def _cell_reach(raster: Grid, crs_pair: CrsPair, coords: WorkingCoordinates) -> float:
    """Give a little over the greatest distance from the centre of a raster's cell to its corner.

    It is measured on the ground of the job's CRS, for a sample of cells all over the raster.
    """
    rows = np.linspace(0, raster.shape[0] - 1, _MEASURED_CELLS_PER_AXIS)
    columns = np.linspace(0, raster.shape[1] - 1, _MEASURED_CELLS_PER_AXIS)
    x, y = (axis.ravel() for axis in np.meshgrid(raster.x_of(columns), raster.y_of(rows)))

    def working_points(cells_east: float, cells_north: float) -> np.ndarray:
        projected = reproject(x + cells_east * raster.dx, y + cells_north * raster.dy, *crs_pair)
        return coords.embed(np.column_stack(projected))

    with np.errstate(invalid="ignore"):  # a corner may lie off the map
        centres = working_points(0, 0)
        corners = np.array([working_points(0.5, 0.5), working_points(0.5, -0.5)])
        distances = np.linalg.norm(corners - centres, axis=2)
    distances = distances[np.isfinite(distances)]
    if not len(distances):
        return math.inf
    return _CELL_REACH_FACTOR * coords.unit * distances.max()
