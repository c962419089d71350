"""The tasks of a job in parts, and the edges between them.

    read a piece -> reduce each parcel that it meets -> make each part near that

Only a dense survey has parcels. No task waits for any other than its neighbours.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from distpu._geo.tiling import Place
from distpu._io.store.workspace import InMemory
from distpu._numerics.spatial import boxes
from distpu._runtime.graph import Round
from distpu._runtime.progress import Stage
from distpu._runtime.tasks import Task
from distpu._stages.full_cells.stored import SHEET
from distpu._stages.parts.parcels import Parcels, parcel_record
from distpu._stages.parts.regions import Reading, read_tile
from distpu._stages.reading.read import piece_record
from distpu._workflows.part import LEAST_GROWTH, SPARE_MARGIN, part_task, reduce_parcel
from distpu._workflows.whole_job import Parts, WholeJob, rectangles_in

FEW_PARTS = 3
_PARCELS_FROM = 2  # rows to a cell. A sparser survey has no parcels.
LEAST_BUNDLES = 10  # as in `Round`
# The side of a parcel lies between these shares of a part's.
_LEAST_PARCEL = 1 / 3
_GREATEST_PARCEL = 2 / 3
# A part's first margin is so many times the horizon of the patches, plus so many times the greatest distance
# at which a cell is filled. A margin that proves too narrow costs a second fit, so these are generous.
_MARGIN_IN_HORIZONS = 2.0
_MARGIN_IN_DISTANCES = 2.5
_HORIZON_IN_REACHES = 8  # stands in for the horizon, if the calibration has none


def with_parcels(parts: Parts) -> Parts:
    """Give parcels to a dense survey of many parts, if its cells are averaged and need not be listed."""
    job = parts.job
    grid = job.layout.grid
    if len(parts.groups) <= FEW_PARTS or parts.rows_per_cell < _PARCELS_FROM or grid.geographic:
        return parts
    is_averaged = job.bins is not None and job.bins.reduce == "auto" and job.calibration["averages_cells"]
    if not is_averaged or job.options.grid.count:
        return parts
    # A parcel scans the whole of each piece that it meets, so it should not be much smaller than those.
    rectangles = rectangles_in(parts.pieces)
    piece_side = np.median(rectangles[:, 2] - rectangles[:, 0]) / grid.dx
    part_side = parts.across * job.layout.tiling.height
    side = math.ceil(np.clip(piece_side, _LEAST_PARCEL * part_side, _GREATEST_PARCEL * part_side))
    binning = job.wanted.cells_of_whole
    assert binning is not None
    parcels = Parcels.over(
        rectangles, binning, SHEET if job.layout.has_small_patches else side, job.layout.coords
    )
    return replace(parts, job=replace(job, parcels=parcels))


def _horizon(job: WholeJob) -> float:
    horizon = job.layout.method.support.horizon
    return (
        horizon if math.isfinite(horizon) else float(_HORIZON_IN_REACHES * job.calibration["reach"]["near"])
    )


def _first_margins(parts: Parts, group: list[Place]) -> np.ndarray:
    """Give how far beyond each side of a part its first region reaches: as far as before, if known."""
    job = parts.job
    layout = job.layout
    usual = _MARGIN_IN_HORIZONS * _horizon(job) + layout.reach_of_averaging
    filled = layout.target.max_distance if math.isfinite(layout.target.max_distance) else 0.0
    usual += _MARGIN_IN_DISTANCES * max(filled, layout.widest_enclosed)
    earlier = parts.kept.ledger.chunks if parts.kept else {}
    if not all(place in earlier for place in group):
        return np.full(layout.surveyed.shape, usual)
    needs = np.array([earlier[place]["need"] for place in group])
    needed: np.ndarray = job.margins_for(layout.boxes_of(group), needs).max(axis=0)
    return needed + 2 * layout.reach_of_averaging


def rounds_of(parts: Parts) -> list[Round]:
    """Give the tasks that read the pieces, that reduce any parcels, and that make the parts.

    The pieces and the parcels are in the order of their first use.
    """
    job = parts.job
    margins = np.array([_first_margins(parts, group) for group in parts.groups])
    around_parts = job.layout.boxes_around(parts.groups)
    margins = margins.reshape(around_parts.shape)
    shared = InMemory(job)
    readings: dict[int, Reading] = {}

    def pieces_in(regions: np.ndarray) -> list[list[int]]:
        """Give the numbers of the pieces that meet each region, and note that they must be read."""
        meeting = [
            [job.readings[row] for row in rows] for rows in boxes.meeting_each(regions, job.piece_boxes)
        ]
        readings.update((reading.number, reading) for own in meeting for reading in own)
        return [[reading.number for reading in own] for own in meeting]

    reducing = []
    if job.parcels is None:
        inputs = pieces_in(boxes.widened_by_side(around_parts, margins))
    else:
        # A parcel is slow to make again, so a part also waits for those that a second attempt would need.
        # Beside a coast, that must reach all the points which could enclose the empty cells.
        at_a_coast = SPARE_MARGIN * (
            job.layout.reach_of_enclosing + _horizon(job) + job.layout.reach_of_averaging
        )
        regions = boxes.widened_by_side(around_parts, np.maximum(LEAST_GROWTH * margins, at_a_coast))
        inputs = [numbers.tolist() for numbers in boxes.meeting_each(regions, job.parcels.boxes)]
        parcels = list(dict.fromkeys(itertools.chain.from_iterable(inputs)))
        for parcel, numbers in zip(parcels, pieces_in(job.around_parcels(parcels)), strict=True):
            needs = [piece_record(number) for number in numbers]
            reducing.append(Task(parcel_record(parcel), (shared, parcel, numbers), needs=needs))

    making = []
    for group, own_margins, numbers in zip(parts.groups, margins, inputs, strict=True):
        name = f"part-{group[0][0]}-{group[0][1]}"
        needs = [parcel_record(number) if job.parcels else piece_record(number) for number in numbers]
        making.append(Task(name, (shared, group, own_margins, numbers), size=len(group), needs=needs))
    sizes = [task.size for task in making]
    stage = Stage("blend", "chunks", None if parts.kept else partial(_letters_of_chunks, sizes))
    return [
        Round(None, read_tile, [reading.task for reading in readings.values()], least_bundles=LEAST_BUNDLES),
        Round(None, reduce_parcel, reducing, least_bundles=LEAST_BUNDLES),
        Round(stage, part_task, making, least_bundles=LEAST_BUNDLES),
    ]


def _letters_of_chunks(sizes: list[int], done: int, total: int, letters: str) -> dict[str, str]:
    """Give each chunk the letter of its part, for the map."""
    return {"_chunks": np.frombuffer(letters.encode(), np.uint8).repeat(sizes).tobytes().decode()}
