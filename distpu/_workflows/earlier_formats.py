"""Finishing a job that an earlier release began, in format 1 or 2.

If that release had fitted all the patches, they are blended and written here, so the raster is the one that
it would have made. What the blend and the report need besides is rebuilt from its other records. The names
of records in this module are those that the earlier releases used. Any other unfinished job starts again.
"""

from __future__ import annotations

import json
import math
import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from distpu._geo.grid import Grid
from distpu._io.locations import exists, filesystem, read_bytes, remove_tree
from distpu._io.points.inputs import Input
from distpu._io.store.records import Arrays, DamagedRecordError, Summary
from distpu._io.store.shapes import StoredWalls
from distpu._io.store.workspace import Record, Ref, Workspace
from distpu._numerics.cleaning.adjustment import Adjustment
from distpu._numerics.method import Method
from distpu._numerics.spatial import gaps
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._options import Options
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.background import background_from, with_fade
from distpu._stages.blend import PointTiles, blend
from distpu._stages.blend_context import CHUNK_RECORDS, Constraints, Storage
from distpu._stages.cover import typical_gap_of
from distpu._stages.fit import Batch, FittedPatches
from distpu._stages.index import INDEX, Merged
from distpu._stages.level import Levelling, LevelReport
from distpu._stages.listed_cells import cells_by_chunk
from distpu._stages.map_sources import MAP_SOURCES, MapSources
from distpu._stages.notes import note_survey
from distpu._stages.plan import Reach
from distpu._stages.read import without_unfixed
from distpu._stages.report import findings
from distpu._stages.shapes import extend_to_shapes, store_shore
from distpu._stages.strays import drop_strays
from distpu._stages.survey import Survey, survey_of
from distpu._stages.target import GridRequest
from distpu._stages.write import write
from distpu._workflows.planning import with_max_distance
from distpu._workflows.request import Request

if TYPE_CHECKING:
    import xarray as xr


def may_finish(source: Input, options: Options) -> bool:
    """Whether an earlier release's patches can serve this job.

    It must have read the same numbers as this release does, and have kept all that the job asks for.
    """
    background = options.constraints.background
    if background:
        # Those releases shifted no datum, and they read a BAG upside down.
        is_bag = str(background.raster.path).endswith(".bag")
        if is_bag or not background.conversion.keeps_numbers:
            return False
    return source.keeps_numbers and not source.sources and options.run.corrections is None


def is_fitted(workspace: Workspace) -> bool:
    """Whether the working folder has every batch of patches, and the other records that the blend needs."""
    try:
        batches = [Batch(*batch).name for batch in _read_map_sources(workspace)["batches"]]
    except (FileNotFoundError, KeyError, ValueError):
        return False
    return all(workspace.recall(name) for name in ("recipe", "holes", "read-0", *batches))


def _read_map_sources(workspace: Workspace) -> MapSources:
    """Read the file that the job left for its dashboard. It has the grid, and lists the batches."""
    return json.loads(read_bytes(f"{workspace.folder}/{MAP_SOURCES}"))


class _Records:
    """The records that an earlier release left in the working folder."""

    def __init__(self, workspace: Workspace) -> None:
        system, path = filesystem(str(workspace.folder))
        self.workspace = workspace
        self._names = [name.rpartition("/")[2] for name in system.ls(path, detail=False)]

    def named(self, name: str) -> Record[Any]:
        """The record of this name, which must exist."""
        record = self.workspace.recall(name)
        if record is None:
            raise DamagedRecordError(f"{name} is missing")
        return record

    def numbered(self, prefix: str) -> list[Record[Any]]:
        """The records named PREFIX-0, PREFIX-1 and so on, in the order of their numbers."""
        matches = [re.fullmatch(rf"{prefix}-(\d+)", name) for name in self._names]
        numbers = sorted(int(match[1]) for match in matches if match)
        return [self.named(f"{prefix}-{number}") for number in numbers]

    def forget_chunks(self) -> None:
        """Delete the blended chunks, so that they are blended again.

        Those releases put the cells into a zarr store, whatever the output's format. For any format but zarr,
        this release expects them in the chunks' own records.
        """
        store = f"{self.workspace.folder}/surface.zarr"
        if not exists(store):
            return
        for name in self._names:
            if name.startswith(CHUNK_RECORDS):
                self.workspace.forget(name)
        remove_tree(*filesystem(store))

    def total(self, prefix: str, key: str) -> int:
        """The sum of one figure over the summaries of the numbered records."""
        return sum(int(np.sum(record.summary[key])) for record in self.numbered(prefix))


def enclose_points(workspace: Workspace, ref: Ref) -> tuple[Summary, Arrays]:
    """Find a ball that holds all the points of a record."""
    points = workspace.load(ref, names=["points"])["points"]
    centre = points.sum(axis=0) / max(len(points), 1)
    radius = np.linalg.norm(points - centre, axis=1).max(initial=0)
    return {"centre": centre.tolist(), "radius": float(radius)}, {}


def finish_points(source: Input, runner: Runner, request: Request) -> xr.Dataset | None:
    """Blend and write the patches that an earlier release fitted."""
    options = request.options
    records = _Records(runner.workspace)
    listed = _read_map_sources(runner.workspace)
    coords = WorkingCoordinates.from_fields(listed["chart"])
    grid = Grid.from_json(listed["grid"])
    wanted = GridRequest(options.grid, request.crs_pair, source.raster_grid)
    batches = [records.named(Batch(*batch).name) for batch in listed["batches"]]
    fits = FittedPatches(coords, Method.from_fields(records.named("recipe").summary), batches)

    survey = _restore_survey(runner, records, source, wanted, options)
    constraints = _restore_constraints(runner, records, request, survey, coords)
    constraints = constraints._replace(sketch=listed.get("sketch", ()))
    typical_gap = math.nan  # it only chooses a default spacing, and the grid is already known
    reach = Reach(typical_gap, **records.named("holes").summary, holes="holes")
    target = wanted.target_on(grid, coords, reach)
    target = with_max_distance(target, constraints, options.grid.max_distance)

    context = request.open_blend(coords, fits.method, target, constraints)
    context = replace(context, storage=Storage())  # those releases kept every digit
    if context.store is None:
        records.forget_chunks()
    occupied = cells_by_chunk(records.numbered("reduced"), grid)
    chunks = blend(runner, context, fits, listed, _restore_tiles(runner, listed), occupied=occupied)

    levelling = _restore_levelling(records, source) if options.read.level else None
    found = findings(runner, survey, _count_merged(records), fits, levelling, constraints.background)
    return write(runner, request.output, fits, chunks, found)


def _restore_survey(
    runner: Runner, records: _Records, source: Input, wanted: GridRequest, options: Options
) -> Survey:
    """Rebuild the survey's counts and extent, and repeat the notes about its reading."""
    parts = [part for record in records.numbered("read") for part in record.summary["parts"]]
    trimmed = records.numbered("trim")
    if trimmed:
        # The tables without their strays replace those that were read. Only the skipped rows still count.
        parts = [{"count": 0, "skipped": part["skipped"]} for part in parts]
        parts += [part for record in trimmed for part in record.summary["parts"]]
    survey = survey_of(without_unfixed(parts, source.own_crs), source.crs_pair)
    if any("binned" in part for part in parts) and options.constraints.shore is None:
        # Dropping strays from summed cells left no record, so it is done again.
        survey = drop_strays(runner, survey, source, wanted)
    note_survey(runner.reporter, source, survey)
    return extend_to_shapes(survey, options.constraints)


def _restore_constraints(
    runner: Runner, records: _Records, request: Request, survey: Survey, coords: WorkingCoordinates
) -> Constraints:
    """Rebuild the shore, the walls and the background, as the earlier release used them."""
    workspace = runner.workspace
    options = request.options
    given = options.constraints
    constraints = Constraints(water=store_shore(workspace, given, survey.geographic), shore_z=given.shore_z)
    walls = records.numbered("walls")
    if walls:
        segments = np.concatenate([workspace.load(record.ref)["segments"] for record in walls])
        constraints = constraints._replace(walls=StoredWalls.keep(workspace, segments))
    if given.background:
        differences = [record.summary for record in records.numbered("difference")]
        background = background_from(runner.reporter, differences, options.model, given.background)
        statistics = gaps.combine([record.summary["classes"] for record in records.numbered("cover")])
        typical_gap = typical_gap_of(statistics, survey, coords)
        constraints = constraints._replace(
            background=with_fade(background, typical_gap, coords.unit, options.grid, request.crs_pair.target)
        )
    return constraints


def _restore_tiles(runner: Runner, listed: MapSources) -> PointTiles:
    """Find where each record of points lies, so that a chunk need only read the records near it."""
    tasks = [Task(f"ball-{number}", (ref,)) for number, ref in enumerate(listed["points"])]
    balls = [record.summary for record in runner.map(INDEX, enclose_points, tasks)]
    centres = np.array([ball["centre"] for ball in balls])
    radii = np.array([ball["radius"] for ball in balls])
    return PointTiles(listed["points"], centres, radii, "holes")


def _count_merged(records: _Records) -> Merged:
    """Count the points that were joined to others, for the report."""
    distinct = records.total("first-points", "count")
    repeated = records.total("first-sorted", "counts") - distinct

    left_on_tracks = records.total("averaged-points", "count")  # 0 if no tracks were averaged
    averaged = distinct - left_on_tracks if left_on_tracks else 0
    for record in records.numbered("reduced"):
        if "block" in record.summary["part"]:  # the points were replaced by cell means, and not only counted
            averaged += record.summary["merged"] - record.summary["cells"]
    return Merged(repeated, records.total("first-points", "conflicts"), averaged)


def _restore_levelling(records: _Records, source: Input) -> Levelling:
    """Rebuild the report on levelling from the stored adjustment."""
    adjusted = records.named("adjustment")
    arrays = records.workspace.load(adjusted.ref)
    counts = {
        "lines": len(arrays["met"]),
        "lines_from": source.opened.lines_from or "the files, or jumps in the order of the rows",
        "crossings": int(adjusted.summary["crossings"]),
    }
    largest = records.workspace.load_as(Adjustment, adjusted.ref).largest()
    report = cast(LevelReport, adjusted.summary | counts | largest)
    return Levelling(report, [], arrays["shown"].copy())
