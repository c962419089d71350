"""The stages in order: from points, a fitted surface or a raster with voids, to the chunks of a raster."""

from __future__ import annotations

import json
import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from distpu._errors import InputError
from distpu._io.clip import Clip
from distpu._io.crs import crs_label
from distpu._io.destination import Destination
from distpu._io.grid import Grid
from distpu._io.layout import lay_out
from distpu._io.locations import filesystem, write_atomically
from distpu._io.points import PointSource
from distpu._io.raster_base import Raster
from distpu._io.records import Arrays
from distpu._io.workspace import Held, Record
from distpu._io.zarr_store import create_store
from distpu._numerics import surface as surfaces
from distpu._numerics.chart import EARTH_RADIUS, Chart
from distpu._numerics.patches import STATUSES
from distpu._numerics.recipe import Recipe
from distpu._numerics.surface import Fitted
from distpu._pipeline import budget, fitting, rasterising, reading
from distpu._pipeline.filling import WINDOW, find_voids
from distpu._pipeline.fitting import Target
from distpu._pipeline.indexing import even_cell
from distpu._pipeline.planning import Plan, make_plan
from distpu._pipeline.rasterising import VARIABLES, Canvas, PointTiles, chunk_size
from distpu._pipeline.reading import Frame, Survey
from distpu._pipeline.runner import Runner
from distpu._pipeline.settings import Model

_METRES_PER_DEGREE = math.radians(EARTH_RADIUS)
_CELL_PER_GAP = 1.25  # the default spacing, in typical gaps: some three cells to a scattered point


@dataclass(frozen=True)
class Solved:
    """A fitted surface, and what a raster of it needs to know about the data."""

    fitted: Fitted
    extent: tuple[float, ...]  # the lower corner, then the upper
    typical_gap: float  # in working units, as is the next
    widest_gap: float
    suspects: np.ndarray
    report: dict[str, Any]


@dataclass(frozen=True)
class Request:
    """One job, checked and ready to run."""

    source: PointSource | Solved | Raster
    frame: Frame
    model: Model
    layout: dict[str, Any] = field(default_factory=dict)  # the options of `lay_out`
    variables: tuple[str, ...] = ("z", "z_std", "distance")
    max_distance: float | None = None
    clip: Clip | None = None
    patches_per_task: int | None = None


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
    return Solved(
        fitted, _extent(survey), plan.typical_gap, plan.widest_gap, suspects, _report(survey, plan, fits)
    )


def rasterise(runner: Runner, request: Request, destination: Destination | None) -> Outcome:
    if isinstance(request.source, Solved):
        return _from_surface(runner, request, request.source, destination)
    if isinstance(request.source, Raster):
        return _from_voids(runner, request, request.source, destination)
    return _from_points(runner, request, request.source, destination)


def rehearse(runner: Runner, request: Request, destination: Destination | None) -> dict[str, Any]:
    """Read the input without keeping it, and estimate the rest."""
    if isinstance(request.source, Solved):
        solved = request.source
        points, patches = 0, len(solved.fitted.patches.mean)
        grid = _lay_out(request, solved.extent, solved.typical_gap * solved.fitted.chart.unit)
    else:
        assert isinstance(request.source, PointSource)
        survey = reading.read(runner, request.source.pieces, request.frame, keep=False)
        budget.check_points(survey.count)
        strays = _strays(runner, request, survey)
        core = survey.outermost[~(survey.outermost[:, None] == strays).all(axis=2).any(axis=1), :2]
        if len(strays) and not (survey.geographic and np.ptp(core[:, 0]) > 180):
            survey = replace(survey, lower=core.min(axis=0), upper=core.max(axis=0))
        points, grid = survey.count, _provisional_grid(request, survey)
        patches = round(1.1 * points / request.model.recipe(2, survey.has_uncertainty).per_cell)
    cells, chunks = math.prod(grid.shape), len(grid.windows(chunk_size(grid)))
    tasks = (
        math.ceil(patches / fitting.batch_size(patches, request.patches_per_task)) + chunks + points // 12_000
    )
    costs = budget.estimate(points, patches, cells, _copies(destination), max(runner.engine.survey([])[0], 1))
    return {
        "points": points,
        "patches": patches,
        "tasks": tasks,
        "shape": list(grid.shape),
        "spacing": [grid.dx, grid.dy],
        "bounds": list(grid.bounds),
        **costs,
    }


def _from_points(
    runner: Runner, request: Request, source: PointSource, destination: Destination | None
) -> Outcome:
    survey = reading.read(runner, source.pieces, request.frame)
    budget.check_points(survey.count)
    if len(strays := _strays(runner, request, survey)):
        survey = reading.without(runner, survey, strays)
    _note_survey(runner, request, survey)
    provisional = _provisional_grid(request, survey)  # so that a wrong unit is caught now
    _check_room(request, destination, provisional, survey.count, 0, 0)
    fixed = request.layout["spacing"] is not None or request.layout["like"] is not None
    plan = make_plan(runner, survey, request.model, _ground_size(provisional) if fixed else None)
    chart = plan.index.chart
    grid = _lay_out(request, _extent(survey), plan.typical_gap * chart.unit)
    target = _target(runner, request, grid, chart, plan.widest_gap)
    _note_plan(runner, plan)

    index = plan.index
    everywhere = np.zeros((1, index.centres.shape[1]))
    tiles = PointTiles(
        [index.overview, *index.details], np.vstack([everywhere, index.centres]), np.r_[math.inf, index.radii]
    )
    return _fit_and_blend(runner, request, destination, survey, plan, target, tiles, None)


def _from_voids(runner: Runner, request: Request, raster: Raster, destination: Destination | None) -> Outcome:
    found = find_voids(runner, raster)
    voids, target = found.voids, Target(raster.grid, WINDOW, math.inf)
    if voids.collar_cells == math.prod(raster.grid.shape):
        raise InputError("The raster has no valid cell to fill from. Check its nodata value.")
    runner.reporter.note(
        f"Voids: {voids.void_cells:,} cells to fill; {voids.collar_cells:,} cells of nodata collar left alone."
    )
    counts = {"void_cells": voids.void_cells, "collar_cells": voids.collar_cells}
    if not voids.void_cells:
        canvas = _canvas(request, destination, Chart((0.0, 0.0), 1.0), request.model.recipe(2, False), target)
        return Outcome(canvas, {}, [], np.empty((0, 4)), counts)
    survey = reading.read(runner, found.pieces(), request.frame)
    focus = Held(found) if raster.path is None else found
    plan = make_plan(runner, survey, request.model, _ground_size(raster.grid), focus)
    outcome = _fit_and_blend(runner, request, destination, survey, plan, target, None, focus)
    return replace(outcome, report=outcome.report | counts)


def _from_surface(
    runner: Runner, request: Request, solved: Solved, destination: Destination | None
) -> Outcome:
    chart, recipe, patches, points = solved.fitted
    grid = _lay_out(request, solved.extent, solved.typical_gap * chart.unit)
    target = _target(runner, request, grid, chart, solved.widest_gap)
    _check_room(request, destination, grid, 0, len(patches.mean), 0)
    summary = {"chunks": fitting.chunks_reached(chart, patches, target)}
    batch = runner.workspace.keep(
        "surface", summary, {**patches._asdict(), "points": points, "keys": chart.locate(points)}
    )
    canvas, chunks = _canvas(request, destination, chart, recipe, target), rasterising.chunks_of([batch])
    _describe_for_watchers(runner, canvas, {"chunks": list(chunks)})
    records = rasterising.blend(
        runner, canvas, chunks, PointTiles([batch.ref], points[:1], np.array([math.inf]))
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
    if runner.workspace.folder:
        store = canvas.store and canvas.store.rpartition("/")[2]
        shared = {
            "chart": asdict(canvas.chart),
            "grid": canvas.target.grid.to_json(),
            "chunk": canvas.target.chunk,
            "store": store,
        }
        write_atomically(f"{runner.workspace.folder}/layout.json", json.dumps(shared | layout).encode())


def _extent(survey: Survey) -> tuple[float, ...]:
    return (*survey.lower.tolist(), *survey.upper.tolist())


def _ground_size(grid: Grid) -> float:
    return min(grid.dx, grid.dy) * (_METRES_PER_DEGREE if grid.geographic else 1)


def _lay_out(request: Request, extent: Any, typical_gap: float) -> Grid:
    natural = _CELL_PER_GAP * typical_gap / (_METRES_PER_DEGREE if request.frame.geographic else 1)
    layout = request.layout
    own = getattr(request.source, "raster_grid", None)
    if (
        own is not None
        and own.crs in (None, request.frame.target)
        and layout["like"] is None
        and layout["bounds"] is None
    ):
        # A raster's extent is its cells' edges, and with no spacing it keeps its grid.
        layout = layout | ({"like": own} if layout["spacing"] is None else {"bounds": own.bounds})
    grid = lay_out(extent, request.frame.target, natural_spacing=natural, **layout)
    if request.clip:
        request.clip.check_overlaps(grid)
    return grid


def _provisional_grid(request: Request, survey: Survey) -> Grid:
    """The grid, but with a default spacing that supposes the points to be spread evenly."""
    reading.check_extent(survey)
    return _lay_out(request, _extent(survey), even_cell(survey, survey.count, 1) / 2)


def _target(runner: Runner, request: Request, grid: Grid, chart: Chart, widest_gap: float) -> Target:
    # A cell that holds a point always gets a value.
    default = max(
        widest_gap * chart.unit,
        math.hypot(grid.dx, grid.dy) * 0.51 * (_METRES_PER_DEGREE if grid.geographic else 1),
    )
    limit = default if request.max_distance is None else request.max_distance
    bounds = " ".join(f"{edge:.10g}" for edge in grid.bounds)
    runner.reporter.note(
        f"Grid: {grid.shape[1]:,} x {grid.shape[0]:,} cells of {grid.dx:.6g} x {grid.dy:.6g}; bounds {bounds}."
    )
    if math.isfinite(limit):
        unit = " m" if grid.geographic else ""
        runner.reporter.note(
            f"Cells further than {limit:.4g}{unit} from any point are left empty (--max-distance)."
        )
    return Target(grid, chunk_size(grid), limit / chart.unit)


def _strays(runner: Runner, request: Request, survey: Survey) -> np.ndarray:
    """Warn of stray points, and give those to leave out: all that are outside an extent that the user set."""
    strays = reading.find_strays(survey)
    if not len(strays):
        return strays
    kept = np.zeros(len(strays), bool)
    if request.layout["bounds"] is not None or request.layout["like"] is not None:
        west, south, east, north = _provisional_grid(request, survey).bounds
        along = (strays[:, 0] - west) % 360 if survey.geographic else strays[:, 0] - west
        kept = (along >= 0) & (along <= east - west) & (strays[:, 1] >= south) & (strays[:, 1] <= north)
    if not kept.all():
        named = "; ".join(f"x {x:.10g}, y {y:.10g}, z {z:.10g}" for x, y, z in strays[~kept][:8])
        runner.reporter.warn(
            f"{np.sum(~kept)} stray point(s) lie far from all others and were left out: {named}. "
            "To keep them, give --bounds that hold them."
        )
    return strays[~kept]


def _copies(destination: Destination | None) -> int:
    """A GeoTIFF is written from the store, and then once more in its final order."""
    return {"geotiff": 3, "netcdf": 2}.get(destination.format, 1) if destination else 1


def _check_room(
    request: Request, destination: Destination | None, grid: Grid, points: int, patches: int, cells: int
) -> None:
    if destination is None:
        budget.check_memory(grid.shape, sum(np.dtype(VARIABLES[name]).itemsize for name in request.variables))
    elif (free := destination.free_bytes()) is not None and (
        needed := budget.disk_needed(points, patches, cells, _copies(destination))
    ) > free:
        budget.check_disk(needed, free + destination.used_bytes(), destination.url)


def _note_survey(runner: Runner, request: Request, survey: Survey) -> None:
    reporter, crs = runner.reporter, request.frame.target
    reporter.note(
        f"Points: {survey.count:,}, with z from {survey.z_range[0]:.6g} to {survey.z_range[1]:.6g}."
    )
    for reason, count in survey.skipped.items():
        (
            reporter.warn
            if "nodata" in reason and not getattr(request.source, "raster_grid", None)
            else reporter.note
        )(f"Skipped: {count:,} ({reason}).")
    if crs is not None:
        reporter.note(f"CRS: {crs_label(crs)}.")
    else:
        could_be_degrees = (np.abs([survey.lower, survey.upper]) <= (360, 90)).all()
        hint = (
            "If they are longitude and latitude, add --crs EPSG:4326."
            if could_be_degrees
            else "Name one with --crs."
        )
        reporter.note(f"CRS: none, so x and y are taken as plain distances. {hint}")


def _note_plan(runner: Runner, plan: Plan) -> None:
    merged, recipe = plan.merged, plan.recipe
    if merged["repeated"]:
        runner.reporter.note(
            f"Merged: {merged['repeated']:,} repeated positions, {merged['conflicting']:,} of them with another value."
        )
    if merged["averaged"]:
        runner.reporter.note(
            f"Averaged: the tracks' readings to about one a cell, {plan.index.count:,} in all (--smoothing 0 keeps each)."
        )
    runner.reporter.note(
        f"Method: {recipe.method}, with the {recipe.kernel} kernel"
        + (f", tuned by {recipe.criterion}." if recipe.evaluations else ".")
    )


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
