"""The workflow of `fill`: from a raster with voids to a copy without them.

Only the rim of valid cells around each void is read as points, and only the patches that touch a void are
fitted. So the work follows the voids, and not the size of the raster. Valid cells are copied unchanged.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from distpu._geo.conversion import Frame
from distpu._io.locations import last_part
from distpu._io.points.inputs import Input
from distpu._io.points.opening import open_points
from distpu._io.rasters.base import Raster
from distpu._io.store.workspace import InMemory
from distpu._numerics.method import preset
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._options import ReadOptions
from distpu._runtime.runner import Runner
from distpu._stages import notes
from distpu._stages.blending.blend import Blend, blend, plan_blend
from distpu._stages.blending.context import BlendContext
from distpu._stages.blending.map_sources import announce, map_sources
from distpu._stages.filling.rims import warn_of_spoilt_rims
from distpu._stages.filling.voids import WINDOW, find_voids
from distpu._stages.fitting.fit import FittedPatches, fit_round
from distpu._stages.fitting.select import select
from distpu._stages.planning.target import Target
from distpu._stages.reading.read import read
from distpu._stages.screening.trace import trace_suspects
from distpu._stages.writing.report import Findings, Report, findings
from distpu._stages.writing.write import write
from distpu._wording import without_secrets
from distpu._workflows.planning import plan_patches
from distpu._workflows.request import Request

if TYPE_CHECKING:
    import xarray as xr


def fill_voids(raster: Raster, runner: Runner, request: Request) -> xr.Dataset | None:
    """Fill a raster's voids. Gives the raster, or None if it was written to the request's output."""
    options = request.options
    target = Target(raster.grid, WINDOW, max_distance=math.inf, near=math.inf)

    # Find the voids, and read the rims around them as points.
    found = find_voids(runner, raster, options.grid.max_gap)
    counts: Report = {"void_cells": found.voids.void_cells, "collar_cells": found.voids.collar_cells}
    if not found.voids.void_cells:
        return _copy(raster, runner, request, target, counts)
    source = Input.of_pieces(found.pieces(), raster.frame, _name_of(raster))
    rims = read(runner, source)
    request.check_inputs()
    notes.warn_of_markers(runner.reporter, rims)
    warn_of_spoilt_rims(runner.reporter, found)

    # Lay patches over the voids. A raster that is in no file must travel to the workers with the tasks.
    voids = InMemory(found) if raster.path is None else found
    planned, constraints = plan_patches(runner, rims, options, raster.frame, focus=voids)
    selection = select(runner, planned, target, voids)
    request.check_room(target.grid, rims.count, selection.patches, selection.cells)

    # Tell any dashboard what to draw. Then fit the patches, and blend them.
    context = BlendContext(
        planned.index.coords, planned.method, target, request.variables, constraints=constraints
    )
    blending = plan_blend(context, fit_round(planned, selection), selection.reaches, voids=voids)
    announce(runner, context, map_sources(planned, selection) | {"chunks": blending.places})
    chunks = blend(runner, blending)
    fits = FittedPatches.of(planned, list(chunks.batches))

    # Gather the report and the suspects, and write them with the raster.
    listed = findings(runner, rims, planned.index.merged, fits, background=constraints.background)
    if options.run.suspects is not None:
        listed = trace_suspects(runner, listed, source, rims, planned.index)
    listed = listed._replace(report=listed.report | counts)
    filled = write(runner, request.output, fits.tables, chunks, listed, raster)
    request.check_inputs()  # writing has read the input's valid cells once more
    return filled


def _name_of(raster: Raster) -> str:
    """The name of the raster's file, for the list of suspects. It is empty for a raster in memory."""
    return last_part(without_secrets(raster.path or ""))


def _copy(
    raster: Raster, runner: Runner, request: Request, target: Target, counts: Report
) -> xr.Dataset | None:
    """Write a raster that has no void as it is."""
    # It may have voids after all, marked by a value that the file does not declare. That deserves a warning.
    pieces = open_points(raster, ReadOptions(nodata=math.nan)).pieces
    cells = read(runner, Input.of_pieces(pieces, Frame()), keep=False)
    notes.warn_of_markers(runner.reporter, cells)

    context = BlendContext(WorkingCoordinates((0.0, 0.0), 1.0), preset("auto", 2), target, request.variables)
    no_suspects = np.empty((0, 4))
    copy = write(runner, request.output, [], Blend(context, {}), Findings(counts, no_suspects), raster)
    request.check_inputs()
    return copy
