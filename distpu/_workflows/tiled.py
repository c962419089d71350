"""The workflow of a large input that is already in tiles: calibrate on a sample, then make it in parts.

The headers say where each piece lies, so the points need no sorting, and a piece that is far from the raster
is never read. The memory does not grow with the survey, and a piece's working files go once it is used.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distpu._geo.grid import Grid
from distpu._geo.tiling import Tiling
from distpu._io.points.inputs import Input
from distpu._io.points.source import check_tiled_points
from distpu._io.store.calibration import Calibration
from distpu._io.store.ledger import PieceEntry
from distpu._options import Options
from distpu._runtime.runner import Runner
from distpu._stages.calibrating import check_suits, grow_to_hold
from distpu._stages.parts import catalogue
from distpu._stages.parts.catalogue import Tiles
from distpu._stages.parts.changes import chunks_near, parts_of
from distpu._stages.parts.regions import NotTiledError
from distpu._stages.planning.target import GridRequest
from distpu._stages.reducing.bins import Bins, points_per_cell
from distpu._stages.reducing.reduce import bins_beforehand
from distpu._wording import counted
from distpu._workflows.in_parts import make_in_parts
from distpu._workflows.request import Request
from distpu._workflows.tile_sample import calibrate_on_a_sample
from distpu._workflows.whole_job import Parts, describe_job

if TYPE_CHECKING:
    import xarray as xr

POINTS_PER_PART = 400_000  # about, after reduction
_STAND_INS_PER_CELL = 0.4  # a town has a quarter of this, but a part may have no full cell at all
_CHUNKS_ACROSS_A_PART = 6  # or up to twice as many, since a chunk's side is a power of two
_LEAST_CHUNK_SIDE = 64
# Small chunks let an update redo less. But the driver lists them all, so they are larger if they would be
# more than so many. A part is still at least so many chunks across.
_MANY_CHUNKS = 10_000
_FEWEST_CHUNKS_ACROSS = 2
_GREATEST_CHUNK_SIDE = 1024
_GREATEST_PART_SIDE = 4096  # cells


def tiles_of(source: Input, options: Options, wanted: GridRequest) -> Tiles | None:
    """Give the input's tiles, if the job is to be made from them in parts."""
    if catalogue.reason_to_work_whole(source, options) or wanted.binning_beforehand() is None:
        return None
    return catalogue.tiles_to_grid_in_parts(source, _bounds_of(options))


def _bounds_of(options: Options) -> tuple[float, float, float, float] | None:
    return options.grid.like.bounds if options.grid.like else options.grid.bounds


def entries_as_stated(source: Input, tiles: Tiles) -> dict[str, PieceEntry]:
    """Give a ledger's entry for each piece, from its header."""
    return {
        key: PieceEntry(file=file, rectangle=rectangle, parts=None)
        for (key, file), rectangle in zip(
            catalogue.piece_keys(source).items(), tiles.with_slack.tolist(), strict=True
        )
    }


def grid_tiles(source: Input, runner: Runner, request: Request, tiles: Tiles) -> xr.Dataset | None:
    """Grid a tiled input. Raises `NotTiledError` if its points turn out not to allow that."""
    options = request.options
    check_tiled_points(int(tiles.sizes.sum()))
    extent = tiles.as_survey(source)
    wanted = GridRequest(options.grid, request.crs_pair, source.raster_grid).calibrated(runner.calibration)
    grid = wanted.provisional_grid(extent)
    request.check_tiles(grid)
    request.check_room(grid)
    check_suits(runner.calibration, source.frame, options, axes=2)
    if runner.calibration.is_given:
        grow_to_hold(runner.calibration, extent.lower, extent.upper)
    else:
        calibrate_on_a_sample(runner, source, options, wanted, tiles, _bounds_of(options))
    if reason := catalogue.reason_in_the_points([], runner.calibration):
        raise NotTiledError(reason)
    runner.calibration.settle("averages_cells", lambda: True)
    wanted.settle_cells(runner.calibration, grid, extent.extent)
    wanted = wanted.calibrated(runner.calibration)

    bins = bins_beforehand(options, wanted, runner.calibration)
    chunk, across, rows_per_cell = part_size(tiles, grid, bins, runner.calibration)
    pieces = entries_as_stated(source, tiles)
    job = describe_job(
        runner, request, source, wanted, bins, extent, grid, Tiling(chunk, chunk), pieces, True
    )
    groups = parts_of(
        chunks_near(job.layout, job.piece_boxes, job.layout.target.max_distance), job.layout.tiling, across
    )
    runner.reporter.detail(
        f"Tiles: the raster is made in {counted(len(groups), 'part')}, each from the tiles near it."
    )
    return make_in_parts(runner, request, source, Parts(job, pieces, True, groups, across, rows_per_cell))


class PartSize(NamedTuple):
    chunk: int  # the side of a chunk, in cells
    across: int  # the number of chunks along the side of a part
    rows_per_cell: float  # of the input, from which those two follow


def part_size(tiles: Tiles, grid: Grid, bins: Bins | None, calibration: Calibration) -> PartSize:
    rows_per_cell = tiles.rows_per_cell(grid)
    surveyed_cells = min(tiles.sizes.sum() / rows_per_cell, math.prod(grid.shape))
    kept_per_cell = points_per_cell(rows_per_cell, bins)
    if calibration.says("has_stand_ins"):
        kept_per_cell = min(kept_per_cell, _STAND_INS_PER_CELL)
    side = min(math.sqrt(POINTS_PER_PART / kept_per_cell), _GREATEST_PART_SIDE)
    chunk = max(side / _CHUNKS_ACROSS_A_PART, math.sqrt(surveyed_cells / _MANY_CHUNKS))
    chunk = 2 ** math.floor(math.log2(min(chunk, side / _FEWEST_CHUNKS_ACROSS)))
    chunk = int(np.clip(chunk, _LEAST_CHUNK_SIDE, _GREATEST_CHUNK_SIDE))
    return PartSize(chunk, max(round(side / chunk), 1), rows_per_cell)
