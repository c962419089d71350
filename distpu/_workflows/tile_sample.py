"""Calibrating a large tiled input on a sample: a few tiles, or their middles if they are large."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from distpu._geo.bounds import Box
from distpu._io.points.inputs import Input
from distpu._io.store.calibration import Calibration
from distpu._io.store.workspace import Record, Workspace
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._options import Options
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.parts import catalogue
from distpu._stages.parts.catalogue import Tiles
from distpu._stages.parts.regions import NotTiledError, Reading, Region, cut_out, read_tile, tables_in_region
from distpu._stages.planning.target import GridRequest
from distpu._stages.reading.read import READ
from distpu._stages.reading.survey import BlockSummary, PieceSummary, survey_of
from distpu._stages.reducing.bins import points_per_cell
from distpu._stages.reducing.reduce import bins_beforehand, reduce
from distpu._workflows.part import FEWEST_POINTS
from distpu._workflows.planning import plan_patches

_MOST_POINTS = 1_000_000  # after reduction
# The middles of the tiles must hold this share of the points that their area suggests. If they are emptier,
# the whole tiles are used.
_LEAST_FILL = 0.5


def calibrate_on_a_sample(
    runner: Runner, source: Input, options: Options, wanted: GridRequest, tiles: Tiles, bounds: Box | None
) -> None:
    """Plan the patches of a few tiles in and around the `bounds`, which settles the runner's calibration."""
    workspace = runner.workspace
    if record := workspace.recall("calibration"):
        runner.calibration = Calibration.from_text(record.summary["text"], "the job")
        return
    numbers = tiles.sample(catalogue.pieces_near(tiles, bounds, source.crs_pair.geographic))
    bins = bins_beforehand(options, wanted, runner.calibration)
    stated = tiles.with_slack
    readings = [Reading.of(number, source.pieces[number], bins, stated[number]) for number in numbers]
    records = runner.map(READ, read_tile, [reading.task for reading in readings])
    read = dict(zip(numbers, records, strict=True))
    count = _count([part for record in records for part in record.summary["parts"]])
    if count < FEWEST_POINTS:
        raise NotTiledError("a sample of its tiles has too few points")

    extent = tiles.as_survey(source)
    grid = wanted.provisional_grid(extent)
    rectangles = np.unique(stated[numbers], axis=0)
    cells = np.prod((rectangles[:, 2:] - rectangles[:, :2]) / (grid.dx, grid.dy), axis=1).sum()
    reduced_count = cells * points_per_cell(count / cells, bins)
    share = _MOST_POINTS / reduced_count  # of each tile's area, that the sample has room for
    own = runner.apart("sample-")
    uses_middles = share < 1
    if uses_middles:
        parts = _tables_in_middles(own, workspace, readings, read, share)
        uses_middles = _count(parts) >= _LEAST_FILL * share * count
    if uses_middles:
        rectangles = _middles(rectangles, share)
    else:
        parts = tables_in_region(own, workspace, readings, read, region=None)
    if reason := catalogue.reason_in_the_points(parts, runner.calibration):
        raise NotTiledError(reason)

    sampled_rows = tiles.sizes[numbers].sum() * _count(parts) / count
    sample = replace(
        survey_of(parts, source.crs_pair),
        lower=extent.lower,
        upper=extent.upper,
        sampled=rectangles,
        whole_over_sample=float(tiles.sizes.sum() / sampled_rows),
    )
    with runner.reporter.holding_back():
        reduction = reduce(own, sample, options, wanted, grid, bins)
        plan_patches(own, reduction.survey, options, source.frame)
    workspace.keep("calibration", {"text": runner.calibration.to_text()}, {})
    own.workspace.forget_all()


def _count(parts: list[BlockSummary]) -> int:
    return sum(part["count"] for part in parts)


def _middles(rectangles: np.ndarray, share: float) -> np.ndarray:
    """Shrink each rectangle about its centre, to this share of its area."""
    lower, upper = rectangles[:, :2], rectangles[:, 2:]
    inward = (1 - math.sqrt(share)) * (upper - lower) / 2
    return np.hstack([lower + inward, upper - inward])


def _tables_in_middles(
    runner: Runner,
    stored_in: Workspace,
    readings: list[Reading],
    read: dict[int, Record[PieceSummary]],
    share: float,
) -> list[BlockSummary]:
    """Cut out the middle of each piece, which has this share of its area."""
    tasks = []
    for reading in readings:
        assert reading.stated is not None
        corners = _middles(reading.stated[None], share).reshape(2, 2)
        coords = WorkingCoordinates.plane(corners[0], corners[1], float(np.ptp(corners, axis=0).max()))
        middle = Region(coords, coords.embed(corners))
        tasks.append(Task(f"middle-{reading.number}", (stored_in, reading, read[reading.number], middle)))
    return [part for record in runner.map(READ, cut_out, tasks) for part in record.summary["parts"]]
