"""A dry run: read the input without keeping it, and estimate the rest."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from distpu._io.crs import longitude_bins, longitude_extent
from distpu._io.destination import Destination
from distpu._io.points import PointSource
from distpu._pipeline import budget, fitting, framing, notes, reading
from distpu._pipeline.rasterising import chunk_size
from distpu._pipeline.reading import Survey
from distpu._pipeline.request import Request, Solved
from distpu._pipeline.runner import Runner

_POINTS_PER_TASK = 12_000  # over the stages before the fit


def rehearse(runner: Runner, request: Request, destination: Destination | None) -> dict[str, Any]:
    if isinstance(request.source, Solved):
        solved = request.source
        points, patches = 0, len(solved.fitted.patches.mean)
        grid = framing.grid_for(request, solved.extent, solved.typical_gap * solved.fitted.chart.unit)
    else:
        assert isinstance(request.source, PointSource)
        survey = reading.read(runner, request.source.pieces, request.frame, keep=False)
        budget.check_points(survey.count)
        notes.note_survey(runner.reporter, request.frame, survey)
        if len(strays := framing.strays_to_drop(request, survey)):
            notes.note_strays(runner.reporter, strays)
            survey = _narrowed(survey, strays)
        points, grid = survey.count, framing.provisional_grid(request, survey)
        patches = round(1.1 * points / request.model.recipe(2, survey.has_uncertainty).per_cell)
    batches = math.ceil(patches / fitting.batch_size(patches, request.patches_per_task))
    threads = max(runner.engine.survey([])[0], 1)
    return {
        "points": points,
        "patches": patches,
        "tasks": batches + len(grid.windows(chunk_size(grid))) + points // _POINTS_PER_TASK,
        "shape": list(grid.shape),
        "spacing": [grid.dx, grid.dy],
        "bounds": list(grid.bounds),
        **budget.estimate(points, patches, math.prod(grid.shape), budget.copies(destination), threads),
    }


def _narrowed(survey: Survey, strays: np.ndarray) -> Survey:
    """The survey's extent without its strays, from its outermost points alone."""
    core = survey.outermost[~(survey.outermost[:, None] == strays).all(axis=2).any(axis=1), :2]
    lower, upper = core.min(axis=0), core.max(axis=0)
    if survey.geographic:
        lower[0], upper[0] = longitude_extent(longitude_bins(core[:, 0]), lower[0], upper[0])
    return replace(survey, lower=lower, upper=upper, count=survey.count - len(strays))
