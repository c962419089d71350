"""What is settled about a job in parts before any part is made."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distpu._geo.grid import Grid
from distpu._geo.tiling import Place, Tiling
from distpu._io.outputs.earlier import Earlier
from distpu._io.points.inputs import Input
from distpu._io.points.source import PointSource
from distpu._io.store.calibration import Calibration
from distpu._io.store.ledger import Ledger, PieceEntry
from distpu._numerics.full_cells.surface import HALO
from distpu._numerics.spatial import boxes
from distpu._numerics.spatial.binning import BLOCK_SIDE
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._options import Options, RunOptions
from distpu._runtime.runner import Runner
from distpu._stages.blending.context import BlendContext, ChunkSummary, Constraints
from distpu._stages.parts.accounts import Layout
from distpu._stages.parts.parcels import Parcels
from distpu._stages.parts.regions import Reading
from distpu._stages.planning.cover import with_limits_of
from distpu._stages.planning.plan import Reach
from distpu._stages.planning.settings import method_for
from distpu._stages.planning.target import GridRequest
from distpu._stages.products.bodies import Body
from distpu._stages.reading.survey import Survey
from distpu._stages.reducing.bins import Bins
from distpu._stages.writing.report import Report
from distpu._workflows.request import Request

UPDATABLE = ("zarr", "mosaic")  # the formats that have a ledger


@dataclass(frozen=True)
class WholeJob:
    """All that a part needs to know of its job. A worker holds one copy, for all its parts."""

    source: Input  # with only its frame, its systems and its products
    options: Options
    wanted: GridRequest
    calibration: Calibration
    context: BlendContext
    layout: Layout
    bins: Bins | None
    readings: list[Reading]  # of the pieces that may have points
    piece_rectangles: np.ndarray  # for each of those
    piece_boxes: np.ndarray  # the same, in working coordinates
    extent: np.ndarray  # the survey's lower and upper corner
    lists_patches: bool  # whether the output has a table of the patches
    parcels: Parcels | None = None  # if the parts are made from those, and not from the pieces
    is_lazy: bool = False  # if so, no stage follows the parts, and each must find its own water

    def readings_in(self, box: np.ndarray) -> list[Reading]:
        return [self.readings[row] for row in boxes.meeting_each(box[None], self.piece_boxes)[0]]

    def around_parcels(self, numbers: list[int]) -> np.ndarray:
        """Give a box for each of these parcels, with all the points that decide its reduced ones."""
        assert self.parcels is not None
        cells = BLOCK_SIDE + 1 + (HALO if self.layout.has_small_patches else 0)
        grid = self.layout.grid
        return boxes.widened(
            self.parcels.boxes[numbers], cells * max(grid.dx, grid.dy) / self.layout.coords.unit
        )

    def margins_for(self, chunk_boxes: np.ndarray, needs: np.ndarray) -> np.ndarray:
        """Give how far each need holds a piece of the input, beyond each side of the box around these chunks.

        The margins have the same shape as the needs.
        """
        rows, pieces = boxes.meeting(needs, self.piece_boxes)
        needed = boxes.shared(needs[rows], self.piece_boxes[pieces])
        margins = np.zeros(needs.shape)
        np.maximum.at(margins, rows, boxes.overhangs(needed, boxes.whole(chunk_boxes)))
        return margins


@dataclass(frozen=True)
class Kept:
    """What an update keeps of the earlier raster."""

    raster: Earlier
    ledger: Ledger
    report: Report
    chunks: dict[Place, ChunkSummary]  # those that are not redone
    bodies: Sequence[Body] = ()  # of water, that stay as they are


@dataclass(frozen=True)
class Parts:
    """The work of a job in parts."""

    job: WholeJob
    pieces: dict[str, PieceEntry]  # all those of the input, in their order
    is_tiled: bool  # as in `Ledger`
    groups: list[list[Place]]  # the chunks of each part
    across: int  # the most chunks along a part's side
    rows_per_cell: float  # of the input, where it is usually dense
    kept: Kept | None = None


def calibrated_coordinates(calibration: Calibration) -> WorkingCoordinates:
    return WorkingCoordinates.from_fields(calibration["quadtree"]["chart"])


def layout_of(
    calibration: Calibration,
    options: Options,
    wanted: GridRequest,
    grid: Grid,
    tiling: Tiling,
    ground: np.ndarray,
) -> Layout:
    """Give the layout of a raster. `ground` has the rectangle of each piece that may have points."""
    coords = calibrated_coordinates(calibration)
    method = with_limits_of(method_for(options.model, 2, has_uncertainty=False), calibration["method"])
    limits = calibration["reach"]
    reach = Reach(calibration["cover"]["typical_gap"], limits["near"], limits["widest"], holes="")
    target = wanted.target_on(grid, coords, reach)._replace(chunk=tiling.height)
    surveyed = boxes.whole(boxes.of_rectangles(coords, ground))
    return Layout(coords, target, tiling, method, surveyed, calibration.says("has_small_patches"))


def rectangles_in(pieces: Mapping[str, PieceEntry]) -> np.ndarray:
    """Give the rectangle of each piece that may have points."""
    return np.reshape([piece["rectangle"] for piece in pieces.values() if piece["rectangle"]], (-1, 4))


def describe_job(
    runner: Runner,
    request: Request,
    source: Input,
    wanted: GridRequest,
    bins: Bins | None,
    survey: Survey,
    grid: Grid,
    tiling: Tiling,
    pieces: Mapping[str, PieceEntry],
    is_tiled: bool,
) -> WholeJob:
    """Gather what every part must know. Of the `survey`, only the extent is used."""
    options = replace(request.options, run=RunOptions(patches_per_task=request.options.run.patches_per_task))
    wanted = replace(wanted, cells_of_whole=wanted.binning(grid, survey.extent), chunk_of_whole=tiling.height)
    ground = rectangles_in(pieces)
    layout = layout_of(runner.calibration, options, wanted, grid, tiling, ground)
    readings = [
        Reading.of(number, origin, bins, np.array(piece["rectangle"]) if is_tiled else None)
        for number, (origin, piece) in enumerate(zip(source.pieces, pieces.values(), strict=True))
        if piece["rectangle"]
    ]
    destination = request.output.destination
    context = request.blend_context(layout.coords, layout.method, layout.target, Constraints())
    return WholeJob(
        source=Input([], source.frame, source.own_crs, PointSource([]), products=source.products),
        options=options,
        wanted=wanted,
        calibration=runner.calibration,
        context=replace(context, has_overlay=source.products is not None),
        layout=layout,
        bins=bins,
        readings=readings,
        piece_rectangles=ground,
        extent=np.reshape(survey.extent, (2, 2)),
        piece_boxes=boxes.of_rectangles(layout.coords, ground),
        lists_patches=destination is not None and destination.format == "zarr",
    )
