"""Suggesting `level=True`: look at the crossovers in one part of a survey, and say so if its lines disagree.

This runs after the plan, in a job that is not levelled. `level.py` defines a crossover and its misfit.
"""

from __future__ import annotations

import numpy as np

from distpu._io.points.inputs import Input
from distpu._io.points.table import PointTable, concatenate
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.cleaning.adjustment import adjust
from distpu._numerics.cleaning.crossovers import Crossovers, find_crossovers, jumps, step_along_lines
from distpu._numerics.spatial.coordinates import WorkingCoordinates, uniform
from distpu._options import ReadOptions
from distpu._runtime.runner import Runner
from distpu._stages.levelling.level import LEAST_CROSSOVER_SPACING_STEPS
from distpu._stages.planning.cover import PLAN
from distpu._stages.planning.plan import Plan
from distpu._stages.reading.survey import Survey, is_drawn
from distpu._wording import figure, spell

# The look at an unlevelled survey takes at most so many points, and needs at least so many crossovers.
_MOST_GLANCE_POINTS = 40_000
_FEWEST_GLANCE_CROSSOVERS = 5
# Its lines disagree if the median misfit exceeds so many standard deviations, and this share of the range of
# z.
_DISAGREEING_DEVIATIONS = 3.0
_DISAGREEING_SHARE_OF_Z_RANGE = 1e-4
_FOLDS = 5
_HELPFUL_SHARE = 0.7  # levelling is advised only if it leaves less of the held-out misfits
_TINY = 1e-300  # prevents a division by zero


def glance_at_crossovers(
    workspace: Workspace, coords: WorkingCoordinates, tile: Ref, overview: Ref
) -> tuple[dict[str, float], Arrays]:
    """Measure the misfits in the middle of one tile of the index.

    Lines are told apart by their ids, or else by jumps in the order of the rows. The summary has the median
    of the absolute misfits: as "misfit" in the unit of z, and as "score" in standard deviations. "left" is
    what levelling would leave of the first at held-out crossovers. The summary is empty if there are no lines
    or too few crossovers.
    """
    table = _points_around_tile(workspace, tile, overview).in_input_order()
    if table.line is not None:
        _, lines = np.unique(table.line, return_inverse=True)
    else:
        starts_a_line = jumps(table.points)
        if starts_a_line is None:
            return {}, {}
        lines = np.cumsum(starts_a_line)
    step = step_along_lines(table.points, lines)
    if not step > 0:  # it is NaN if no line has two positions
        return {}, {}

    positions = np.zeros(len(table))  # only an adjustment would use them
    spacing = LEAST_CROSSOVER_SPACING_STEPS * step
    crossovers = find_crossovers(coords, table.points, table.values, lines, positions, step, spacing)
    if len(crossovers.misfits) < _FEWEST_GLANCE_CROSSOVERS:
        return {}, {}
    sizes = np.abs(crossovers.misfits)
    scores = sizes / np.sqrt(crossovers.variances + _TINY)
    left = np.median(np.abs(_held_out_misfits(crossovers, np.bincount(lines))))
    return {"misfit": float(np.median(sizes)), "score": float(np.median(scores)), "left": float(left)}, {}


def _held_out_misfits(crossovers: Crossovers, counts: np.ndarray) -> np.ndarray:
    """Give what is left of each misfit when the lines are shifted to suit the other folds."""
    folds = np.argsort(uniform(crossovers.codes, 0)).argsort() % _FOLDS
    left = crossovers.misfits.copy()
    for fold in range(_FOLDS):
        known = Crossovers(*(column[folds != fold] for column in crossovers))
        offsets = adjust(known, counts, "offset").offsets[crossovers.lines[folds == fold]]
        left[folds == fold] += offsets[:, 0] - offsets[:, 1]
    return left


def _points_around_tile(workspace: Workspace, tile: Ref, overview: Ref) -> PointTable:
    """Give the points of a tile and of the index's overview that lie in a square around the tile's middle.

    The square just holds the tile's points, unless it would then hold more than `_MOST_GLANCE_POINTS`. If the
    tile has no points of its own, the overview takes its place.
    """
    tile_table = PointTable.of(workspace.load(tile))
    table = concatenate([tile_table, PointTable.of(workspace.load(overview))])
    own_count = len(tile_table) if len(tile_table) else len(table)
    middle = np.median(table.points[:own_count], axis=0)
    distances = np.abs(table.points - middle).max(axis=1)
    half_side = min(distances[:own_count].max(), np.sort(distances)[:_MOST_GLANCE_POINTS][-1])
    return table.take(distances <= half_side)


def suggest_levelling(
    runner: Runner, plan: Plan, survey: Survey, source: Input, options: ReadOptions
) -> None:
    """Say so if the lines of an unlevelled survey disagree. Grids and drawings have no such lines."""
    index = plan.index
    is_gridded = source.raster_grid or survey.is_gridded(survey.count - index.merged.repeated)
    has_drawings = survey.tin or any(is_drawn(part) for part in survey.parts) or plan.method.tuning.levels
    if options.level or source.is_arrays or source.sources or is_gridded or has_drawings:
        return
    if plan.sheets and runner.calibration.says("has_stand_ins"):  # no line can be followed through those
        return
    fullest_tile = index.details[int(np.argmax(index.counts))]
    medians = runner.one(
        PLAN, glance_at_crossovers, "crossings", index.coords, fullest_tile, index.overview
    ).summary
    if not medians:
        return
    least, greatest = survey.z_range
    is_significant = medians["score"] > _DISAGREEING_DEVIATIONS
    is_noticeable = medians["misfit"] > _DISAGREEING_SHARE_OF_Z_RANGE * (greatest - least)
    if is_significant and is_noticeable and medians["left"] < _HELPFUL_SHARE * medians["misfit"]:
        runner.reporter.note(
            f"The survey's lines disagree by about {figure(medians['misfit'], 2)} where they meet. "
            f"{spell('level', True)} would leave {figure(medians['left'], 2)}."
        )
