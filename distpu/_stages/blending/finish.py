"""The last step of a chunk in a job that has water, or another product than the ground."""

from __future__ import annotations

import numpy as np

from distpu._geo.tiling import Window, shape_of
from distpu._io.outputs.chunks import empty_cells
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Workspace
from distpu._numerics.expected_error import sum_of_squares
from distpu._stages.blending.context import BlendContext, ChunkSummary
from distpu._stages.products.overlay import FROM_POINTS, Overlay, lay_over


def with_overlay(
    workspace: Workspace,
    context: BlendContext,
    window: Window,
    overlay: Overlay,
    summary: ChunkSummary,
    arrays: Arrays,
) -> tuple[ChunkSummary, Arrays]:
    """Give a chunk's summary and arrays with the water and the tops. The chunk may have been empty."""
    x, y = context.target.centres(*window)
    if not arrays["z"].size:
        arrays = {band.name: empty_cells(band, window) for band in context.bands}
        arrays[FROM_POINTS] = np.full(shape_of(window), np.nan, np.float32)
    is_allowed = np.ones(shape_of(window), bool)
    if context.clip is not None:
        is_allowed = context.clip.mask(context.target.grid, *window)
    if context.constraints.water:
        centres = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        is_allowed &= context.constraints.water.holds(workspace, centres).reshape(is_allowed.shape)

    laid = lay_over(workspace, overlay, x, y, arrays, is_allowed, context.units.rise)
    z = laid.arrays["z"]
    is_filled = np.isfinite(z)
    if not is_filled.any():
        return summary | {"cells": 0}, {name: np.empty((0, 0)) for name in context.variables}
    is_far = arrays[FROM_POINTS] > context.method.support.wide_gap * context.coords.unit
    totals = ChunkSummary(
        cells=int(is_filled.sum()),
        z_range=[float(np.nanmin(z)), float(np.nanmax(z))],
        far=int(np.sum(is_far & is_filled & ~laid.is_changed)),
    )
    if "z_std" in laid.arrays:
        is_copied = (arrays[FROM_POINTS] <= 0) & ~laid.is_changed
        totals["errors"] = sum_of_squares(laid.arrays["z_std"][is_filled & ~is_copied])
    elif overlay.products.product != "dtm":  # the ground's error says nothing of the tops
        totals["errors"] = [0.0, 0]
    return summary | totals, laid.arrays
