"""The channel stage: a task for each river that `rivers.py` finds, and one stored lattice for their beds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distpu._geo.crs import ground_per_unit
from distpu._geo.grid import Grid
from distpu._geo.shapes import vertices_of
from distpu._io.grouping import group_by_square
from distpu._io.store.correction import Bed, Tiles
from distpu._io.store.workspace import InMemory, Record, Workspace
from distpu._numerics.channel.lattice import Nodes
from distpu._numerics.spatial.binning import Binning, rows_and_columns
from distpu._options import ConstraintOptions, Options
from distpu._runtime.progress import Reporter
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.reading.survey import Survey, is_drawn
from distpu._wording import counted, figure, spell
from distpu._workflows.channel.bed import River, RiverSummary, fit_river
from distpu._workflows.channel.rivers import (
    CHANNEL,
    FEW_OTHERS,
    MOST_SEARCHED,
    Plane,
    given_rivers,
    recognised_rivers,
)
from distpu._workflows.prepare import Prepared

_FINEST, _COARSEST = 128, 40  # the lattice has between so many nodes across the narrowest river
_MOST_NODES = 1_000_000  # within the corridors. Beyond that the lattice is made coarser.
_TILE = 64  # nodes
_WORSE = 1.25  # there is a warning if a given channel raises the held-out error so many times


class Channel(NamedTuple):
    """The result of the channel stage."""

    bed: Bed
    box: np.ndarray  # the lower and the upper corner of the corridors, in the job's CRS
    rivers: list[RiverSummary]  # for the report

    def extend(self, survey: Survey) -> Survey:
        """Give the survey with an extent that holds the corridors too."""
        lower, upper = np.minimum(survey.lower, self.box[0]), np.maximum(survey.upper, self.box[1])
        return replace(survey, lower=lower, upper=upper, lattice=None)


def _may_be_searched(runner: Runner, prepared: Prepared) -> bool:
    survey, model, calibration = prepared.survey, prepared.model, runner.calibration
    is_left_to_the_job = model.method == "auto" and not (
        model.kernel or model.criterion or model.smoothing == 0
    )
    are_readings = not any(is_drawn(part) or part.get("is_contours") for part in survey.parts)
    is_small = survey.count <= MOST_SEARCHED and len(survey.lower) == 2
    is_open = not calibration.is_given or calibration.says("has_channel")
    has_barriers = prepared.options.constraints.barriers is not None
    return (
        is_left_to_the_job
        and are_readings
        and is_small
        and is_open
        and not (has_barriers or prepared.source.raster_grid)
    )


def follow_channel(runner: Runner, prepared: Prepared) -> Channel | None:
    """Fit the beds of the rivers that the user gives, or else of any that the points show."""
    given = prepared.options.constraints.channel
    if given is False or (given is None and not _may_be_searched(runner, prepared)):
        return None
    survey = prepared.survey
    plane = Plane.of(survey)
    if given is None:
        rivers, nearby_points = recognised_rivers(runner, survey, plane), survey.count
    else:
        given.check_meets(survey.extent, survey.geographic)
        rivers, nearby_points = given_rivers(runner, prepared, plane)
    if not rivers:
        return None

    cells = _lattice_for(rivers)
    results = _fit_rivers(runner, prepared, plane, rivers, cells)
    records = [record for record in results if record.summary["is_used"]]
    in_beds = sum(
        len(river.bed) for river, record in zip(rivers, results, strict=True) if record.summary["is_used"]
    )
    is_alone = nearby_points - in_beds <= FEW_OTHERS * in_beds
    if not records:
        if given is not None:
            runner.reporter.warn(f"{spell('channel')} is not used, since its points all lie on one section.")
        return None

    on_ground = ground_per_unit(prepared.source.frame.crs)
    summaries = [
        record.summary
        | {"width": on_ground * record.summary["width"], "gap": on_ground * record.summary["gap"]}
        for record in records
    ]
    _tell(runner.reporter, summaries, is_given=given is not None)
    runner.calibration["has_channel"] = True
    parts = [runner.workspace.load(record.ref) for record in records]
    keys, channels = (np.concatenate([part[name] for part in parts]) for name in ("keys", "channels"))
    filled = Nodes(cells, keys[channels[:, -1] > 0]).places / plane.scale + plane.corner
    grid, tiles = _store(runner.workspace, cells, plane, keys, channels, prepared.source.frame.crs)
    bed = Bed(grid, tiles, max(summary["gap"] for summary in summaries) + 2 * cells.dx * on_ground, is_alone)
    return Channel(bed, np.array([filled.min(axis=0), filled.max(axis=0)]), summaries)


def _lattice_for(rivers: Sequence[River]) -> Binning:
    """Give cells that are about as fine as the points of a section."""
    side = min(
        np.clip(each.spacing, each.corridor.width / _FINEST, each.corridor.width / _COARSEST)
        for each in rivers
    )
    area = sum(each.corridor.width * np.ptp(each.corridor.axis.along) for each in rivers)
    side = float(max(side, math.sqrt(area / _MOST_NODES)))
    return Binning(0.0, 0.0, side, side)


def _fit_rivers(
    runner: Runner, prepared: Prepared, plane: Plane, rivers: Sequence[River], cells: Binning
) -> list[Record[RiverSummary]]:
    drawn = _points_along_lines(prepared.options.constraints, prepared.survey, plane, cells.dx)
    model = replace(prepared.model, calibration=None, refine=False)
    options = replace(Options.of(prepared.options.function, {}), model=model)
    tasks = [
        Task(f"river-{place}", (InMemory(river._replace(lines=drawn)), options, cells))
        for place, river in enumerate(rivers)
    ]
    return runner.map(CHANNEL, fit_river, tasks)


def _points_along_lines(given: ConstraintOptions, survey: Survey, plane: Plane, step: float) -> np.ndarray:
    """Give rows of x, y and z along the shore and the breaklines."""
    rows = [np.empty((0, 3))]
    beside: Any = survey.extent if survey.geographic else None
    for shape in (given.shore, given.breaklines):
        if shape is not None:
            vertices, _ = vertices_of(shape.geometry(beside), step / 2, is_simplified=False)
            heights = np.full(len(vertices), given.shore_z) if shape is given.shore else vertices[:, 2]
            rows.append(np.column_stack([plane.flatten(vertices), heights]))
    return np.vstack(rows)


def _store(
    workspace: Workspace, cells: Binning, plane: Plane, keys: np.ndarray, channels: np.ndarray, crs: Any
) -> tuple[Grid, Tiles]:
    """Store the nodes in tiles. Where two rivers have one node, that of the one which fills it counts."""
    order = np.lexsort((channels[:, 2], channels[:, 3]))
    places = np.array(rows_and_columns(keys[order]))
    first = places.min(axis=1) - 2
    places -= first[:, None]
    refs = {}
    for group in group_by_square(places, _TILE):
        group = np.sort(group)
        row, column = (places[:, group[0]] // _TILE).tolist()
        nodes = np.zeros((_TILE, _TILE, channels.shape[1]))
        nodes[*(places[:, group] % _TILE)] = channels[order[group]]
        refs[row, column] = workspace.keep(f"bed-{row}-{column}", {}, {"nodes": nodes}).ref
    dx, dy = (cells.dx / plane.scale).tolist()
    west, north = (plane.corner + first[::-1] * (dx, -dy)).tolist()
    height, width = (places.max(axis=1) + 3).tolist()
    return Grid(west, north, dx, dy, (height, width), crs), Tiles(_TILE, refs)


def _tell(reporter: Reporter, rivers: Sequence[RiverSummary], is_given: bool) -> None:
    first = rivers[0]
    text = f"Channel: the patches follow {counted(len(rivers), 'river')}"
    if not is_given:
        text += f", recognised from the sections ({spell('channel', False)} turns that off)"
    error, plain_error = first["error"], first["plain_error"]
    if error is None or plain_error is None:
        reporter.note(f"{text}.")
        return
    errors = f"At held-out sections the error is {figure(error, 3)}, and without it {figure(plain_error, 3)}."
    reporter.note(f"{text}. {errors}")
    if error > _WORSE * plain_error:
        reporter.warn(
            f"{spell('channel')} may do harm. {errors} Check that it follows the banks, or leave it out."
        )
