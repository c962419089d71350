"""Completing a job's report from the summaries of its chunks, and telling the user what stands out.

The write stage calls this before it writes, since the report is stored in the raster's attributes. No cell is
read here: the blend's tasks have already counted and summed what is needed.
"""

from __future__ import annotations

import math

import numpy as np

from distpu._geo.clip import Clip
from distpu._geo.grid import Grid
from distpu._io.outputs import cf
from distpu._io.outputs.rounding import SHARE_OF_ERROR
from distpu._numerics.expected_error import expected_rmse
from distpu._numerics.volume_error import TERMS, ErrorModel, variance_of
from distpu._runtime.progress import Reporter
from distpu._stages.blending.blend import Blend
from distpu._stages.blending.context import BlendContext
from distpu._stages.writing.report import Report
from distpu._wording import counted, figure, spell

_NOTABLE_SHARE = 0.01  # of the cells, or of the clip: a smaller share is not worth a message


def complete_report(reporter: Reporter, blend: Blend, report: Report) -> Report:
    """Give the report with the count and range of the cells, the background's difference and the water."""
    constraints = blend.context.constraints
    report = report | _count_cells(blend)
    if constraints.background:
        report["background_difference"] = constraints.background.mean
    if constraints.water and report["cells"]:
        report["water"] = _measure_water(blend, report)
        _note_water(reporter, blend.context, report["water"])
    return report


def _count_cells(blend: Blend) -> Report:
    """Give the part of the report that says how many cells have a value, and their error and range."""
    summaries = [chunk.summary for chunk in blend.chunks.values()]
    ranges = np.array([summary["z_range"] for summary in summaries if summary["cells"]])
    squares, count = np.sum([[0, 0], *(summary.get("errors", [0, 0]) for summary in summaries)], axis=0)
    max_distance = blend.context.target.max_distance * blend.context.coords.unit
    return {
        "cells": sum(summary["cells"] for summary in summaries),
        "far_cells": sum(summary.get("far", 0) for summary in summaries),
        "expected_rmse": expected_rmse(blend.context.method, squares, count),
        "z_range": [ranges[:, 0].min(), ranges[:, 1].max()] if len(ranges) else None,
        "max_distance": max_distance if math.isfinite(max_distance) else None,
    }


def _measure_water(blend: Blend, report: Report) -> dict[str, float]:
    """Give the area, volume and depths of the water within the shore.

    The depths are in z's unit. The area and the volume are in the grid's unit, or in metres on degrees.
    """
    context = blend.context
    summaries = [chunk.summary for chunk in blend.chunks.values()]
    area, signed_volume = np.sum([summary.get("water", [0, 0]) for summary in summaries], axis=0).tolist()
    lowest, highest = np.array(report["z_range"]) - context.constraints.shore_z
    deepest = highest if signed_volume > 0 else lowest  # the water lies on one side of the shore's level
    water = {
        "area": area,
        "volume": abs(signed_volume * context.units.rise),
        "mean_depth": abs(signed_volume) / area,
        "greatest_depth": float(abs(deepest)),
    }

    error_sums = [summary["water_error"] for summary in summaries if summary.get("water_error")]
    if error_sums:
        # Each chunk has a row for every source up to the last that it holds.
        totals = np.zeros((max(len(sums) for sums in error_sums), TERMS))
        for sums in error_sums:
            totals[: len(sums)] += sums
        z_factor = context.conversion.deviation_factor()
        variance = variance_of(totals, ErrorModel.of(report), report.get("sources", ()), z_factor)
        water["volume_std"] = abs(context.units.rise) * variance**0.5
    return water


def _note_water(reporter: Reporter, context: BlendContext, water: dict[str, float]) -> None:
    """Tell the user what `_measure_water` found."""
    area = figure(water["area"], 7)
    volume = figure(water["volume"], 7)
    length_unit = cf.length_unit(context.target.grid)
    if length_unit:
        area += f" square {length_unit}"
        volume += f" cubic {length_unit}"
    if "volume_std" in water:
        volume += f" (standard deviation {figure(water['volume_std'], 2)})"
    z_unit = f" {context.units.z.unit}" if context.units.z.unit else ""
    reporter.note(
        f"Within the shore: area {area}, volume {volume}, mean depth {figure(water['mean_depth'], 3)}"
        f"{z_unit}, greatest {figure(water['greatest_depth'], 3)}{z_unit}."
    )


def warn_of_empty_cells(reporter: Reporter, blend: Blend, report: Report, may_be_empty: bool) -> None:
    """Warn of cells that barriers close off, and of a raster that has no value at all."""
    closed = sum(chunk.summary.get("closed", 0) for chunk in blend.chunks.values())
    if closed:
        verb, stays = ("is", "stays") if closed == 1 else ("are", "stay")
        reporter.warn(
            f"{counted(closed, 'cell')} {verb} closed off from every point by {spell('barriers')}, and "
            f"{stays} empty."
        )
    if not (report["cells"] or may_be_empty):
        reporter.warn(
            f"No cell lies near a point, so the raster is empty. Check {spell('bounds')}, {spell('clip')} "
            f"and {spell('max_distance')}."
        )


def note_far_cells(reporter: Reporter, report: Report, context: BlendContext) -> None:
    """Say what share of the cells lie in wide gaps, if that is notable."""
    share = report["far_cells"] / max(report["cells"], 1)
    if share < _NOTABLE_SHARE:
        return
    distance = figure(context.method.support.wide_gap * context.coords.unit, 3)
    unit = cf.length_unit(context.target.grid)
    if unit:
        distance += f" {unit}"
    reporter.detail(
        f"Far from the data: {share:.0%} of the cells lie over {distance} from any point. "
        "Their z_std says how little is known of them."
    )


def note_rounding(reporter: Reporter, blend: Blend) -> float:
    """Tell the user the most by which rounding has moved any z, and return that."""
    most = max((chunk.summary.get("rounding", 0.0) for chunk in blend.chunks.values()), default=0.0)
    if most:
        reporter.detail(
            f"Rounded, for a smaller file: z by at most {figure(most, 2)} and under {SHARE_OF_ERROR:.0%} of "
            f"its error ({spell('dtype', 'float64')} keeps every digit)."
        )
    return most


def warn_of_few_digits(reporter: Reporter, report: Report, context: BlendContext) -> None:
    """Warn if the user chose float32, and its steps are coarser than the surface's error."""
    z_range = report["z_range"]
    error = report.get("expected_rmse")
    if context.storage.dtype == "float32" and z_range and error:
        step = float(np.spacing(np.float32(np.abs(z_range).max())))
        if step > error:
            reporter.warn(
                f"{spell('dtype', 'float32')} stores z in steps of up to {figure(step, 2)}, which is more "
                f"than its expected RMSE of {figure(error, 2)}. Leave it out to keep those digits."
            )


def warn_of_empty_clip(reporter: Reporter, clip: Clip, grid: Grid, filled_cells: int) -> None:
    """Warn if a notable part of the clip polygon has no values, and say why."""
    in_clip, in_grid, on_the_outline = clip.cells_in(grid)  # all in cells
    causes = []
    if in_clip - in_grid > _NOTABLE_SHARE * in_clip:
        causes.append(f"lies beyond the grid (see {spell('bounds')})")
    if in_grid - filled_cells - on_the_outline > _NOTABLE_SHARE * in_clip:
        causes.append(f"is far from any point (see {spell('max_distance')})")
    if filled_cells and causes:
        empty_share = 1 - filled_cells / in_clip
        reporter.warn(f"{empty_share:.0%} of {spell('clip')} is empty: that part {' or '.join(causes)}.")
