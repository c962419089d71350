"""The task of the blend stage, which makes every variable of one chunk of the raster.

Its steps are:

1. Choose the cells that get a value (`chunk_mask.py`).
2. Blend the patches there (`chunk_surface.py`).
3. Bring in what else is known: a background, small patches, a river's bed, a TIN, and the given cells.
4. Credit each cell to a source (`chunk_sources.py`). Compute the variables, round them, and summarise them.
5. Lay any water, and the tops of trees and buildings, over it (`finish.py`).

Two masks are used throughout. The *wanted* cells are those at which the patches are blended. The *allowed*
cells are those that may have a value at all. They are more than the wanted ones if a background or a TIN
gives values far from the points.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpu._geo.ground_area import cell_areas
from distpu._io.outputs.checks import void_blocks
from distpu._io.outputs.rounding import round_heights, round_significant
from distpu._io.outputs.variables import VARIABLES, Cells
from distpu._io.outputs.zarr_store import write_chunk
from distpu._io.store.faces import Tin
from distpu._io.store.footprints import Footprint
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import InMemory, Record, Ref, Workspace, unwrap
from distpu._numerics.expected_error import sum_of_squares
from distpu._numerics.full_cells.surface import Surface
from distpu._numerics.volume_error import ErrorModel, sum_cells
from distpu._stages.blending.chunk_mask import cells_near_points, within_clip_and_shore
from distpu._stages.blending.chunk_sources import with_sources
from distpu._stages.blending.chunk_surface import Chunk, ChunkSurface, blend_patches
from distpu._stages.blending.context import BlendContext, ChunkSummary
from distpu._stages.blending.finish import with_overlay
from distpu._stages.constraints.background import limits_of
from distpu._stages.constraints.trends import Places, add_back, lay_bed
from distpu._stages.filling.voids import VoidMap
from distpu._stages.fitting.fit import BatchSummary
from distpu._stages.full_cells.stored import FullCells
from distpu._stages.indexing.shuffle import Part
from distpu._stages.products.overlay import FROM_POINTS, Overlay
from distpu._stages.reading.faces import near_points_beyond

# A cell is not interpolated if its centre lies within this share of its height from a point.
_AT_A_POINT = 1e-3
_SAMPLED_ROWS = 32


class ChunkInputs(NamedTuple):
    """What one chunk is made from, beside its patches."""

    tiles: list[tuple[Ref, float]]  # this and the next decide which cells are filled; see `chunk_mask.py`
    holes: Ref | None
    voids: VoidMap | InMemory | None  # if given, its cells are filled instead
    occupied: list[Part]  # the lists of the cells that hold points
    footprints: list[Footprint]  # of the sources nearby
    full: FullCells | None  # the results of the small patches


def blend_chunk(
    workspace: Workspace,
    context: BlendContext,
    row: int,
    column: int,
    inputs: ChunkInputs,
    overlay: Overlay | None,
    *batches: Record[BatchSummary],
) -> tuple[ChunkSummary, Arrays]:
    """Make the chunk at this row and column. Its arrays go to the context's store, or else to the record.

    `batches` hold the patches that may reach the chunk, in their order, so that every cell adds up its
    patches in the same order.
    """
    chunk = Chunk(context, row, column)
    summary, arrays = _blend_ground(workspace, context, chunk, inputs, batches)
    if overlay:
        summary, arrays = with_overlay(
            workspace, context, (chunk.rows, chunk.columns), overlay, summary, arrays
        )
    if context.store is None or not arrays["z"].size:
        return summary, arrays
    write_chunk(context.store, row, column, {name: arrays[name] for name in context.variables})
    return summary, {}


def _blend_ground(
    workspace: Workspace,
    context: BlendContext,
    chunk: Chunk,
    inputs: ChunkInputs,
    batches: Sequence[Record[BatchSummary]],
) -> tuple[ChunkSummary, Arrays]:
    """Give the chunk as the points make it. Its arrays have no cells if it is empty."""
    tiles, holes, voids, occupied, footprints, full = inputs
    background = context.constraints.background
    tin = context.constraints.tin
    has_sources = "source" in context.variables

    small = full.surface_at(workspace, chunk.x, chunk.y) if full else None
    if voids is None:
        known = small.distance * (full.cell_height / context.coords.unit) if full and small else None
        wanted, distance = cells_near_points(workspace, context, chunk, tiles, holes, known)
    else:
        wanted = unwrap(voids).mask(chunk.row, chunk.column)
        distance = np.zeros(chunk.shape)
    if bed := context.constraints.bed:
        # If the survey holds nothing but the river, the inside of a bend stays empty.
        if bed.is_alone and not (background or context.constraints.water):
            wanted &= distance <= context.target.mark_radius(context.coords)
        wanted |= bed.holds(workspace, chunk.centres).reshape(chunk.shape) & (
            distance <= context.target.max_distance
        )
    has_values_far_out = voids is None and bool(background or tin)
    candidates = np.ones_like(wanted) if has_values_far_out else wanted
    allowed = within_clip_and_shore(workspace, context, chunk, candidates)
    wanted = wanted & allowed
    if not (allowed.any() or has_sources):  # the variable `source` has a value even in an empty cell
        return {"cells": 0}, {name: np.empty((0, 0)) for name in context.variables}
    if tin and not background and math.isfinite(context.target.near):
        # The TIN's own vertices are no reason to fill a cell beyond its faces.
        rows = np.flatnonzero(wanted)
        reach = context.target.max_distance
        wanted.ravel()[rows] = near_points_beyond(workspace, tin, context.coords, chunk.places[rows], reach)

    refs = [batch.ref for batch in batches]
    with_marks = [batch.ref for batch in batches if batch.summary.get("marks")]
    for_patches = wanted & (small.share < 1) if small else wanted
    surface, closed_cells = blend_patches(workspace, context, chunk, for_patches, refs, with_marks)
    has_std = _cells_with_std(context, chunk)
    if "z_std" not in context.variables and has_std.any():
        with_std = replace(context, variables=("z", "z_std"))
        sample, _ = blend_patches(workspace, with_std, chunk, for_patches & has_std, refs, with_marks)
        np.copyto(surface.std, sample.std, where=has_std.ravel())

    if background:
        places = _places_of(chunk, distance, has_gradient=len(surface.gradient) > 0)
        add_back(
            background, workspace, context.coords, background.limits, places, surface, np.flatnonzero(allowed)
        )
        distance = np.where(distance > context.target.max_distance, np.nan, distance)
        closed_cells = 0  # the background has filled them
    if len(surface.gradient):
        surface = surface._replace(gradient=context.coords.restore_gradient(chunk.centres, surface.gradient))
    if full and small:
        slopes = full.slopes_at(workspace, chunk.x, chunk.y) if len(surface.gradient) else None
        _mix_in_small_patches(context, small, slopes, wanted, surface)
    if bed:
        lay_bed(bed, workspace, context.coords, limits_of(context.method, background), chunk.centres, surface)
    is_exact = np.zeros(len(surface.z), bool)  # the cells whose value is given, and not estimated
    if tin:
        on_faces = _lay_tin(workspace, tin, context, chunk, allowed, surface)
        is_exact[on_faces] = True
        distance.ravel()[on_faces] = 0
    surface = _in_the_rasters_units(context, chunk, surface)
    counts = _apply_listed_cells(workspace, context, chunk, occupied, surface, is_exact)
    is_interpolated = has_std.ravel() & ~is_exact
    if voids is None:
        is_interpolated &= distance.ravel() > _AT_A_POINT * chunk.cell_height

    ground_distance = distance.ravel() * context.coords.unit
    cells = Cells(surface.z, surface.std, ground_distance, surface.gradient, counts, np.empty(0, np.float32))
    cells = with_sources(workspace, context, chunk, footprints, cells, is_exact)
    arrays = _compute_variables(context, chunk, cells)
    summary = _summarise(context, chunk, cells, closed_cells)
    summary["errors"] = sum_of_squares(cells.std[is_interpolated & np.isfinite(cells.z)])
    if context.has_overlay:
        from_points = np.where(is_exact, -1, ground_distance).astype(np.float32)
        from_points[np.isnan(surface.z)] = np.nan
    if context.storage.is_rounded and summary["cells"]:
        if background:  # where the difference has faded out, the background's values are copied as they are
            is_exact |= ~(background.weight(distance).ravel() > 0)
        summary["rounding"] = _round(context, arrays, surface, is_exact)
    if voids is None:
        is_near = distance.ravel() <= context.method.support.wide_gap  # False for NaN too
        summary["far"] = int(np.sum(np.isfinite(surface.z) & ~is_near))
    else:
        is_filled = np.isfinite(arrays["z"])
        summary["voids"] = void_blocks(context.target.grid, chunk.rows, chunk.columns, is_filled)
    if context.has_overlay:
        arrays[FROM_POINTS] = from_points.reshape(chunk.shape)
    return summary, arrays


def _cells_with_std(context: BlendContext, chunk: Chunk) -> np.ndarray:
    """Mark the cells that get a standard deviation.

    If the raster has no `z_std`, a few of its rows still need one, for the expected error.
    """
    step = 1 if "z_std" in context.variables else max(context.target.grid.shape[0] // _SAMPLED_ROWS, 1)
    is_sampled = np.arange(chunk.rows.start, chunk.rows.stop) % step == step // 2
    return np.broadcast_to(is_sampled[:, None], chunk.shape)


def _places_of(chunk: Chunk, distance: np.ndarray, has_gradient: bool) -> Places:
    """Give the chunk's cells as `Places`. The gradient of their `distance` comes from differences."""
    if not has_gradient:
        return Places(chunk.places, distance.ravel(), np.empty(0))
    positions = chunk.places.reshape(*chunk.shape, -1)
    gradient = np.zeros(positions.shape)
    for axis in (0, 1):
        if chunk.shape[axis] > 1:
            steps = np.asarray(np.gradient(positions, axis=axis))
            squared_lengths = np.sum(steps**2, axis=2) + np.finfo(float).tiny  # a row at a pole has no length
            gradient += steps * (np.gradient(distance, axis=axis) / squared_lengths)[..., None]
    return Places(chunk.places, distance.ravel(), gradient.reshape(chunk.places.shape))


def _mix_in_small_patches(
    context: BlendContext,
    small: Surface,
    slopes: np.ndarray | None,
    wanted: np.ndarray,
    surface: ChunkSurface,
) -> None:
    """Give the small patches their share of each wanted cell, in place. `slopes` are their own."""
    background = context.constraints.background
    low, high = limits_of(context.method, background)
    if context.method.tuning.sign and not background:
        low, high = (max(low, 0.0), high) if context.method.tuning.sign > 0 else (low, min(high, 0.0))
    shares = np.where(wanted, small.share, 0.0).ravel()
    small_std = np.maximum(small.std, context.method.tuning.least_std)
    mixed = [(surface.z, np.clip(small.z, low, high)), (surface.std, small_std)]
    if slopes is not None:
        slopes[(small.z < low) | (small.z > high)] = 0
        mixed += [(surface.gradient[:, axis], slopes[..., axis]) for axis in (0, 1)]
    for ordinary, values in mixed:
        own = values.ravel()
        is_alone = (shares == 1) | np.isnan(ordinary)
        together = np.where(is_alone, own, ordinary + shares * (own - ordinary))
        np.copyto(ordinary, together, where=(shares > 0) & np.isfinite(own))


def _lay_tin(
    workspace: Workspace,
    tin: Tin,
    context: BlendContext,
    chunk: Chunk,
    allowed: np.ndarray,
    surface: ChunkSurface,
) -> np.ndarray:
    """Give each allowed cell on a face of the TIN that face's height, with no error. Return those cells."""
    z, gradient = tin.at(workspace, chunk.centres)
    cells = np.flatnonzero(np.isfinite(z) & allowed.ravel())
    surface.z[cells] = np.clip(z[cells], *limits_of(context.method, context.constraints.background))
    surface.std[cells] = 0
    if len(surface.gradient):
        # The surface is level where a limit has cut it off.
        gradient_factor = np.where(surface.z[cells] == z[cells], 1.0, 0.0)
        surface.gradient[cells] = gradient[cells] * gradient_factor[:, None]
    return cells


def _in_the_rasters_units(context: BlendContext, chunk: Chunk, surface: ChunkSurface) -> ChunkSurface:
    """Convert the heights to the raster's unit, sense and datum, and the gradient to rise over run.

    Only a saved surface can have other heights than the raster.
    """
    z, std, gradient = surface
    if not context.conversion.keeps_numbers:
        z = context.conversion.heights(chunk.centres, z)
        std *= context.conversion.deviation_factor()
    gradient *= context.conversion.z_factor * context.units.rise
    return ChunkSurface(z, std, gradient)


def _apply_listed_cells(
    workspace: Workspace,
    context: BlendContext,
    chunk: Chunk,
    occupied: list[Part],
    surface: ChunkSurface,
    is_exact: np.ndarray,
) -> np.ndarray:
    """Set the values that are listed for some cells, and give the number of points in each cell.

    Such a value is, for example, the median that `reduce="median"` asks for. An empty cell stays empty.
    `surface` and `is_exact` are changed in place.
    """
    z, std, _ = surface
    z_min, z_max = limits_of(context.method, context.constraints.background)
    counts = np.zeros(len(z), np.float32)
    for ref, start, end in occupied:
        listed = workspace.load(ref, slice(start, end))
        cells = listed["row"] * len(chunk.x) + listed["column"]
        if "count" in listed:
            counts[cells] += listed["count"]
        if "z" in listed:
            is_exact[cells] = True
            z[cells] = np.where(np.isnan(z[cells]), np.nan, np.clip(listed["z"], z_min, z_max))
        if "std" in listed:
            std[cells] = np.where(np.isnan(z[cells]), np.nan, listed["std"])
    return counts


def _compute_variables(context: BlendContext, chunk: Chunk, cells: Cells) -> Arrays:
    """Give each variable of the raster by its name, in its stored type and with the chunk's shape."""
    arrays = {}
    for band in context.bands:
        values = VARIABLES[band.name].compute(cells)
        arrays[band.name] = values.astype(band.dtype, copy=False).reshape(chunk.shape)
    return arrays


def _round(context: BlendContext, arrays: Arrays, surface: ChunkSurface, is_exact: np.ndarray) -> float:
    """Drop the digits that are far below the error, in `arrays`. Give the most by which z has moved."""
    error: np.ndarray | float
    if "z_std" in arrays:
        error = surface.std
    else:
        error = (context.method.tuning.expected_rmse or 0.0) * context.conversion.deviation_factor()
    z = surface.z.reshape(arrays["z"].shape)
    rounded = round_heights(z, np.where(is_exact, 0.0, error).reshape(z.shape))
    arrays["z"] = rounded.astype(arrays["z"].dtype, copy=False)
    for name in arrays:
        if VARIABLES[name].is_rough:
            arrays[name] = round_significant(arrays[name])
    return float(np.nanmax(np.abs(rounded - z)))


def _summarise(context: BlendContext, chunk: Chunk, cells: Cells, closed_cells: int) -> ChunkSummary:
    """Count the filled cells, find their range, and measure the water within a shore."""
    summary: ChunkSummary = {"cells": int(np.isfinite(cells.z).sum())}
    if context.constraints.walls:
        summary["closed"] = closed_cells
    if context.constraints.water:
        wet = np.flatnonzero(np.isfinite(cells.z))
        areas = cell_areas(context.target.grid, chunk.rows, chunk.columns).ravel()[wet]
        volume = np.sum(areas * (cells.z[wet] - context.constraints.shore_z))
        summary["water"] = [float(areas.sum()), float(volume)]
        if "z_std" in context.variables and "distance" in context.variables:
            summary["water_error"] = _sum_water_errors(context, cells, wet, areas).tolist()
    if summary["cells"]:
        summary["z_range"] = [float(np.nanmin(cells.z)), float(np.nanmax(cells.z))]
    return summary


def _sum_water_errors(context: BlendContext, cells: Cells, wet: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Give the sums from which the error of the water's volume follows, with the shape (source, term).

    `wet` are the numbers of the cells that count, and `areas` are their areas.
    """
    sources = cells.sources[wet].astype(np.int64) if len(cells.sources) else np.zeros(len(wet), np.int64)
    max_distance = context.target.max_distance * context.coords.unit
    distance = np.nan_to_num(cells.distance[wet], nan=max_distance)
    has_contours = bool(context.method.tuning.levels or context.constraints.correction)
    model = ErrorModel().for_contours(has_contours)
    return sum_cells(model, sources, 1, areas, cells.std[wet], distance, areas)
