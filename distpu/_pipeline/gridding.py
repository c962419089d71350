"""The stages in order: from points, a fitted surface or a raster with voids, to the chunks of a raster."""

from __future__ import annotations

import json
import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from distpu._errors import InputError
from distpu._io.destination import Destination
from distpu._io.grid import Grid
from distpu._io.locations import filesystem, write_atomically
from distpu._io.points import PointSource, ReadOptions, open_points
from distpu._io.raster_base import Raster
from distpu._io.records import Arrays
from distpu._io.workspace import Held, Record
from distpu._io.zarr_store import create_store
from distpu._numerics import surface as surfaces
from distpu._numerics.chart import Chart
from distpu._numerics.patches import STATUSES
from distpu._numerics.recipe import Recipe
from distpu._pipeline import budget, fitting, framing, notes, rasterising, reading
from distpu._pipeline.filling import WINDOW, find_voids
from distpu._pipeline.fitting import Target
from distpu._pipeline.planning import Plan, Reach, make_plan
from distpu._pipeline.rasterising import VARIABLES, Canvas, PointTiles
from distpu._pipeline.reading import Frame, Survey
from distpu._pipeline.request import Request, Solved
from distpu._pipeline.runner import Runner
from distpu._pipeline.settings import Model
from distpu._wording import counted


@dataclass(frozen=True)
class Outcome:
    canvas: Canvas
    chunks: dict[tuple[int, int], Record]
    fits: list[Record]
    suspects: np.ndarray
    report: dict[str, Any]


def solve(runner: Runner, arrays: Arrays, frame: Frame, model: Model) -> Solved:
    """Fit every patch, and bring them into this process."""
    survey = reading.read(runner, [arrays], frame)
    plan = make_plan(runner, survey, model)
    selected = fitting.select(runner, plan, None)
    fits = fitting.fit(runner, plan, selected, fitting.batches_of(selected, None), None)
    chart = plan.index.chart
    fitted = surfaces.join(
        chart, plan.recipe, [fitting.load_batch(runner.workspace, fit.ref) for fit in fits]
    )
    suspects = fitting.suspects_of(runner, fits, chart.axes)
    holes, report = runner.workspace.load(plan.reach.holes)["holes"], _report(survey, plan, fits)
    return Solved(fitted, survey.extent, plan.typical_gap, plan.reach.near, holes, suspects, report)


def rasterise(runner: Runner, request: Request, destination: Destination | None) -> Outcome:
    if isinstance(request.source, Solved):
        return _from_surface(runner, request, request.source, destination)
    if isinstance(request.source, Raster):
        return _from_voids(runner, request, request.source, destination)
    return _from_points(runner, request, request.source, destination)


def _from_points(
    runner: Runner, request: Request, source: PointSource, destination: Destination | None
) -> Outcome:
    survey = reading.read(runner, source.pieces, request.frame)
    budget.check_points(survey.count)
    if len(strays := framing.strays_to_drop(request, survey)):
        notes.note_strays(runner.reporter, strays)
        survey = reading.without(runner, survey, strays)
    notes.note_survey(runner.reporter, request.frame, survey)
    provisional = framing.provisional_grid(request, survey)  # so that a wrong unit is caught now
    _check_room(request, destination, provisional, survey.count, 0, 0)
    plan = make_plan(runner, survey, request.model, framing.ground_size(provisional))
    chart = plan.index.chart
    grid = framing.grid_for(request, survey.extent, plan.typical_gap * chart.unit)
    target = framing.target_for(request, grid, chart, plan.reach)
    notes.note_grid(runner.reporter, grid, target.near * chart.unit, target.max_distance * chart.unit)
    notes.note_plan(runner.reporter, plan)

    index = plan.index
    everywhere = np.zeros((1, index.centres.shape[1]))
    tiles = PointTiles(
        [index.overview, *index.details],
        np.vstack([everywhere, index.centres]),
        np.r_[math.inf, index.radii],
        plan.reach.holes,
    )
    return _fit_and_blend(runner, request, destination, survey, plan, target, tiles, None)


def _from_voids(runner: Runner, request: Request, raster: Raster, destination: Destination | None) -> Outcome:
    found = find_voids(runner, raster)
    voids, target = found.voids, Target(raster.grid, WINDOW, math.inf, math.inf)
    if voids.collar_cells == math.prod(raster.grid.shape):
        raise InputError("The raster has no valid cell to fill from. Check its nodata value.")
    collar = f"; {counted(voids.collar_cells, 'cell')} of nodata collar left alone" * bool(voids.collar_cells)
    runner.reporter.note(f"Voids: {counted(voids.void_cells, 'cell')} to fill{collar}.")
    counts = {"void_cells": voids.void_cells, "collar_cells": voids.collar_cells}
    if not voids.void_cells:
        # Its voids may be marked by a value that the file does not declare.
        cells = open_points(raster, ReadOptions(nodata=math.nan)).pieces
        notes.warn_of_markers(runner.reporter, reading.read(runner, cells, Frame(), keep=False))
        canvas = _canvas(request, destination, Chart((0.0, 0.0), 1.0), request.model.recipe(2, False), target)
        return Outcome(canvas, {}, [], np.empty((0, 4)), counts)
    survey = reading.read(runner, found.pieces(), request.frame)
    notes.warn_of_markers(runner.reporter, survey)
    focus = Held(found) if raster.path is None else found
    plan = make_plan(runner, survey, request.model, framing.ground_size(raster.grid), focus)
    outcome = _fit_and_blend(runner, request, destination, survey, plan, target, None, focus)
    return replace(outcome, report=outcome.report | counts)


def _from_surface(
    runner: Runner, request: Request, solved: Solved, destination: Destination | None
) -> Outcome:
    chart, recipe, patches, points = solved.fitted
    grid = framing.grid_for(request, solved.extent, solved.typical_gap * chart.unit)
    holes = runner.workspace.keep("holes", {}, {"holes": solved.holes}).ref
    reach = Reach(solved.near, solved.holes[:, -1].max(initial=solved.near), holes)
    target = framing.target_for(request, grid, chart, reach)
    notes.note_grid(runner.reporter, grid, target.near * chart.unit, target.max_distance * chart.unit)
    _check_room(request, destination, grid, 0, len(patches.mean), 0)
    summary = {"chunks": fitting.chunks_reached(chart, patches, target)}
    batch = runner.workspace.keep(
        "surface", summary, {**patches._asdict(), "points": points, "keys": chart.locate(points)}
    )
    canvas, chunks = _canvas(request, destination, chart, recipe, target), rasterising.chunks_of([batch])
    _describe_for_watchers(runner, canvas, {"chunks": list(chunks), "points": [batch.ref]})
    records = rasterising.blend(
        runner, canvas, chunks, PointTiles([batch.ref], points[:1], np.array([math.inf]), holes)
    )
    return Outcome(canvas, dict(zip(chunks, records, strict=True)), [batch], solved.suspects, solved.report)


def _fit_and_blend(
    runner: Runner,
    request: Request,
    destination: Destination | None,
    survey: Survey,
    plan: Plan,
    target: Target,
    tiles: PointTiles | None,
    voids: Any,
) -> Outcome:
    selected = fitting.select(runner, plan, target, voids)
    patches, cells = (sum(record.summary[name] for record in selected) for name in ("count", "cells"))
    _check_room(
        request, destination, target.grid, survey.count, patches, min(cells, math.prod(target.grid.shape))
    )
    batches = fitting.batches_of(selected, request.patches_per_task)
    canvas = _canvas(request, destination, plan.index.chart, plan.recipe, target)
    layout = {
        "batches": batches,
        "points": [plan.index.overview, *plan.index.details],
        "z_range": survey.z_range,
    }
    _describe_for_watchers(runner, canvas, layout)
    fits = fitting.fit(runner, plan, selected, batches, target)
    chunks = rasterising.chunks_of(fits)
    _describe_for_watchers(runner, canvas, layout | {"chunks": list(chunks)})
    records = rasterising.blend(runner, canvas, chunks, tiles, voids)
    suspects = fitting.suspects_of(runner, fits, 2)
    return Outcome(
        canvas, dict(zip(chunks, records, strict=True)), fits, suspects, _report(survey, plan, fits)
    )


def _canvas(
    request: Request, destination: Destination | None, chart: Chart, recipe: Recipe, target: Target
) -> Canvas:
    store = None
    if destination is not None:
        # Unless the store is the result, the result is written from it.
        is_result = destination.format == "zarr" and not isinstance(request.source, Raster)
        store = f"{destination.records}/{'result' if is_result else 'surface'}.zarr"
        system, marker = filesystem(f"{destination.records}/store-created")
        if not system.exists(marker):
            create_store(
                store, target.grid, {name: VARIABLES[name] for name in request.variables}, target.chunk, {}
            )
            write_atomically(f"{destination.records}/store-created", b"")
    return Canvas(chart, recipe, target, request.variables, store, request.clip)


def _describe_for_watchers(runner: Runner, canvas: Canvas, layout: dict[str, Any]) -> None:
    shared = {
        "chart": asdict(canvas.chart),
        "grid": canvas.target.grid.to_json(),
        "chunk": canvas.target.chunk,
        "store": canvas.store and canvas.store.rpartition("/")[2],
    }
    if runner.workspace.folder:
        write_atomically(f"{runner.workspace.folder}/layout.json", json.dumps(shared | layout).encode())
    else:
        runner.reporter.shelf["layout"] = shared | layout


def _check_room(
    request: Request, destination: Destination | None, grid: Grid, points: int, patches: int, cells: int
) -> None:
    if destination is None:
        budget.check_memory(grid.shape, sum(np.dtype(VARIABLES[name]).itemsize for name in request.variables))
    elif (free := destination.free_bytes()) is not None and (
        needed := budget.disk_needed(points, patches, cells, budget.copies(destination))
    ) > free:
        budget.check_disk(needed, free + destination.used_bytes(), destination.url)


def _report(survey: Survey, plan: Plan, fits: list[Record]) -> dict[str, Any]:
    statuses = np.sum([[0] * len(STATUSES), *(fit.summary["statuses"] for fit in fits)], axis=0).tolist()
    return {
        "points": survey.count,
        "skipped": survey.skipped,
        **plan.merged,
        "method": plan.recipe.method,
        "kernel": plan.recipe.kernel,
        "criterion": plan.recipe.criterion if plan.recipe.evaluations else None,
        "patches": sum(statuses),
        "statuses": dict(zip(STATUSES, statuses, strict=True)),
        "suspects": sum(fit.summary["suspects"] for fit in fits),
    }
