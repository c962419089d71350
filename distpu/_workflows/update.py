"""The workflow of `update=True`: make again only the chunks that a new, changed or removed file touches.

The raster's ledger says what each chunk depends on. The result equals a fresh job with the raster's
calibration. Where the ledger cannot prove that, this module says why, and that fresh job is run instead.
"""

from __future__ import annotations

import itertools
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from distpu._errors import InputError
from distpu._geo.tiling import Place
from distpu._io.outputs.cf import surface_bands
from distpu._io.outputs.earlier import Earlier
from distpu._io.outputs.export import read_attributes
from distpu._io.points.inputs import Input
from distpu._io.store.identity import READING, differences
from distpu._io.store.ledger import Ledger, PieceEntry
from distpu._numerics.ground.surface import MARGIN as GROUND_REACH
from distpu._numerics.products.open_water import MARGIN
from distpu._numerics.spatial import boxes
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import BUILD
from distpu._stages.calibrating import check_suits, grow_to_hold
from distpu._stages.parts import catalogue
from distpu._stages.parts.catalogue import Tiles
from distpu._stages.parts.changes import chunks_to_redo, parts_of
from distpu._stages.parts.regions import NotTiledError, Reading, read_tile
from distpu._stages.planning.target import GridRequest
from distpu._stages.products.bodies import Body
from distpu._stages.products.clouds import Cloud
from distpu._stages.reading.read import READ
from distpu._stages.reading.survey import Survey, extend_to_water, survey_of
from distpu._stages.reducing.bins import Bins
from distpu._stages.reducing.reduce import bins_beforehand
from distpu._wording import spell
from distpu._workflows.in_parts import make_in_parts
from distpu._workflows.request import Request
from distpu._workflows.tiled import entries_as_stated, part_size
from distpu._workflows.water import overlay_near
from distpu._workflows.whole_job import (
    Kept,
    Parts,
    WholeJob,
    calibrated_coordinates,
    describe_job,
    rectangles_in,
)

if TYPE_CHECKING:
    import xarray as xr

# These options name further inputs or the extent, so an update may change them. The whole job is then redone.
_MAY_CHANGE = ("bounds", "like", "clip", "shore", "water", "breaklines", "barriers", "channel", "background")
_NOT_SETTINGS = ("input", "calibration", "update")
_LARGEST_SINGLE_PART = 2  # chunks that lie within so many sides of a usual part are made as one part
_MOST_REDONE_SHARE = 0.5  # of the chunks. Beyond it, one whole job is quicker than parts with their margins.


def check_settings(request: Request) -> None:
    """Refuse options that differ from the raster's. It would not be brought up to date, but replaced."""
    assert request.output.destination is not None
    url = request.output.destination.url
    changes = _changed_settings(request, read_attributes(url), (*_MAY_CHANGE, *READING))
    if changes:
        raise InputError(
            f"{url} was made with other options: {'; '.join(changes)}. Give {spell('update', True)} with the "
            f"same options as before, or {spell('overwrite', True)} in its place."
        )


def _changed_settings(request: Request, attributes: Mapping[str, Any], ignored: tuple[str, ...]) -> list[str]:
    now = json.loads(json.dumps(request.output.identity))
    return differences(json.loads(attributes["distpu_settings"]), now, (*_NOT_SETTINGS, *ignored))


def update_in_parts(
    source: Input, runner: Runner, request: Request, tiles: Tiles | None
) -> xr.Dataset | None:
    """Update the raster by its ledger. Raises `NotTiledError` if the whole job must be done again."""
    options = request.options
    destination = request.output.destination
    assert destination is not None
    calibration = runner.calibration
    attributes = read_attributes(destination.url)
    check_suits(calibration, source.frame, options, axes=2)
    if reason := catalogue.reason_to_work_whole(source, options) or catalogue.reason_in_the_points(
        [], calibration
    ):
        raise NotTiledError(reason)
    if changes := _changed_settings(request, attributes, ignored=()):
        raise NotTiledError(changes[0])
    ledger = Ledger.load(destination.ledger, BUILD)
    if ledger is None or ledger.is_tiled != (tiles is not None):
        raise NotTiledError(
            "the raster has no record of what each cell depends on, for these files and this release"
        )

    # Find where the pieces lie now, and so the grid.
    wanted = GridRequest(options.grid, request.crs_pair, source.raster_grid).calibrated(calibration)
    bins = bins_beforehand(options, wanted, calibration)
    if tiles is None:
        pieces, survey = _read_new_pieces(runner, source, ledger, bins)
    else:
        pieces = {
            key: ledger.pieces.get(key, entry) for key, entry in entries_as_stated(source, tiles).items()
        }
        survey = tiles.as_survey(source)
    if grow_to_hold(calibration, survey.lower, survey.upper):
        raise NotTiledError("the survey has grown far beyond its calibration")
    typical_gap = calibration["cover"]["typical_gap"] * calibrated_coordinates(calibration).unit
    grid = wanted.grid(survey.extent, typical_gap, survey)
    bands = surface_bands(grid, request.variables, request.units.z, options.grid.dtype)
    earlier = Earlier.under(grid, bands, destination.url)
    if earlier is None:
        raise NotTiledError("the raster has other cells, or has lost a tile")

    # Find the chunks that the changes touch.
    tiling = ledger.tiling._replace(
        top=ledger.tiling.top + earlier.top, left=ledger.tiling.left + earlier.left
    )
    job = describe_job(runner, request, source, wanted, bins, survey, grid, tiling, pieces, ledger.is_tiled)
    changed = {
        key: piece
        for key, piece in (pieces | ledger.pieces).items()
        if (key in pieces) != (key in ledger.pieces)
    }
    changed_boxes = boxes.of_rectangles(job.layout.coords, rectangles_in(changed))
    reach_of_ground = (
        max((origin.ground.cell for origin in source.pieces if origin.ground), default=0) * GROUND_REACH
    )
    changed_boxes = boxes.widened(
        changed_boxes, reach_of_ground / (source.frame.xy_metres or 1) / job.layout.coords.unit
    )
    redone = chunks_to_redo(job.layout, ledger, earlier.shape, job.piece_boxes, changed_boxes)
    same_water: list[Body] = []
    if source.products:
        same_water, overlaid = _changes_of_the_overlay(runner, job, ledger, rectangles_in(changed))
        redone |= overlaid
    unchanged = {
        place: summary
        for place, summary in ledger.chunks.items()
        if place not in redone and job.layout.cell_count(place)
    }
    if len(redone) > _MOST_REDONE_SHARE * (len(redone) + len(unchanged)):
        raise NotTiledError("the changes touch most of the raster")
    filled = [tiling.window(place, grid.shape) for place, summary in unchanged.items() if summary["cells"]]
    if not earlier.has_chunks_for(filled):
        raise NotTiledError("the raster has lost a chunk")

    tiles = tiles or _tiles_as_read(pieces)
    size = part_size(tiles, grid, bins, calibration)
    across = max(round(size.chunk * size.across / tiling.height), 1)
    corner = (min((row for row, _ in redone), default=0), min((column for _, column in redone), default=0))
    redone_across = max((max(row - corner[0], column - corner[1]) + 1 for row, column in redone), default=1)
    if redone_across <= _LARGEST_SINGLE_PART * across:
        across = redone_across
    kept = Kept(earlier, ledger, json.loads(attributes["distpu_report"]), unchanged, same_water)
    groups = parts_of(redone, tiling, across, corner)
    parts = Parts(job, pieces, ledger.is_tiled, groups, across, size.rows_per_cell, kept)
    return make_in_parts(runner, request, source, parts)


def _changes_of_the_overlay(
    runner: Runner, job: WholeJob, ledger: Ledger, changed: np.ndarray
) -> tuple[list[Body], set[Place]]:
    """Give the bodies of water that stay as they are, and the chunks whose water or tops may change.

    `changed` are the rectangles of the pieces that have come or gone.
    """
    assert job.source.products is not None
    margin = job.source.products.lattice.in_crs(np.full(2, MARGIN))
    near_changes = boxes.widened_by_side(changed.reshape(-1, 2, 2), margin)
    earlier = np.reshape([body["box"] for body in ledger.bodies], (-1, 2, 2))
    is_touched = boxes.meets_any(earlier, near_changes)
    overlay = overlay_near(runner, job, np.concatenate([near_changes, earlier[is_touched]]), {}, "changed")

    before, now = ({body["digest"] for body in bodies} for bodies in (ledger.bodies, overlay.bodies))
    gone = [body for body in itertools.compress(ledger.bodies, is_touched) if body["digest"] not in now]
    moved: list[Body | Cloud] = [*gone, *(body for body in overlay.bodies if body["digest"] not in before)]
    if job.options.read.product != "dtm":
        moved += [Cloud(box=rectangle) for rectangle in changed.tolist()]
    same = [body for body in ledger.bodies if body not in gone]
    return same, overlay.chunks_under(moved, job.layout.grid, job.layout.tiling)


def _tiles_as_read(pieces: Mapping[str, PieceEntry]) -> Tiles:
    """Give the rectangle and the size of each piece that has points."""
    with_points = [piece for piece in pieces.values() if piece["rectangle"]]
    sizes = [sum(part["count"] for part in piece["parts"] or ()) for piece in with_points]
    return Tiles(rectangles_in(pieces), np.array(sizes))


def _read_new_pieces(
    runner: Runner, source: Input, ledger: Ledger, bins: Bins | None
) -> tuple[dict[str, PieceEntry], Survey]:
    """Read the pieces that the ledger lacks. Give the entries of all the pieces, and the survey they make."""
    keys = catalogue.piece_keys(source)
    new = {number: key for number, key in enumerate(keys) if key not in ledger.pieces}
    tasks = [Reading.of(number, source.pieces[number], bins, None).task for number in new]
    entries = dict(ledger.pieces)
    for key, record in zip(new.values(), runner.map(READ, read_tile, tasks), strict=True):
        own = [catalogue.without_records(part) for part in record.summary["parts"]]
        entries[key] = PieceEntry(file=keys[key], rectangle=catalogue.rectangle_of(own), parts=own)
    pieces = {key: entries[key] for key in keys}

    parts = [part for piece in pieces.values() for part in piece["parts"] or ()]
    survey = survey_of(parts, source.crs_pair)
    if reason := catalogue.reason_in_the_survey(parts, survey) or catalogue.reason_in_the_points(
        parts, runner.calibration
    ):
        raise NotTiledError(reason)
    return pieces, extend_to_water(survey, parts)
