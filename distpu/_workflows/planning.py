"""From a prepared survey to a plan: where the patches lie, and the settings with which they are fitted.

The workflows that grid points, fit a surface and fill voids share these stages.
"""

from __future__ import annotations

import math
from dataclasses import replace

from distpu._geo.conversion import Frame
from distpu._io.store.workspace import InMemory, unwrap
from distpu._options import Options
from distpu._runtime.runner import Runner
from distpu._stages.blending.context import Constraints
from distpu._stages.constraints.background import subtract_background, with_fade
from distpu._stages.constraints.inherited import inherited_errors
from distpu._stages.constraints.shapes import add_shapes, with_walls
from distpu._stages.fitting.error_model import std_left_by
from distpu._stages.indexing.index import index
from distpu._stages.indexing.precompile import finish_compiling
from distpu._stages.notes import note_plan
from distpu._stages.planning.cover import Focus, cover
from distpu._stages.planning.plan import Plan, plan
from distpu._stages.planning.target import Target
from distpu._stages.reading.survey import Survey
from distpu._stages.refining.refine import refine
from distpu._stages.screening.screen import screen
from distpu._workflows.prepare import Prepared


def plan_patches(
    runner: Runner,
    survey: Survey,
    options: Options,
    frame: Frame,
    cell_size: float | None = None,
    focus: Focus | InMemory | None = None,
) -> tuple[Plan, Constraints]:
    """Plan the patches, and gather what else the blend must honour, such as walls or a background.

    `survey` holds the points that are to be fitted: the prepared ones, or what reduction left of them.
    With `cell_size`, the readings of dense tracks may be averaged to about one in each cell of that size.
    A `focus` is the only part of the plane that is wanted. A background does not take over there.
    """
    given = options.constraints
    model = options.model

    survey, lines = add_shapes(runner.workspace, survey, given, judge=runner)
    whole = None if focus is None else unwrap(focus).whole_of(survey)
    indexed = index(runner, survey, model, cell_size, whole)
    indexed = with_walls(runner.workspace, indexed, lines)
    heights = cover(runner, survey, indexed, model, focus)
    finish_compiling(runner.reporter.checkpoint)
    covering, background = subtract_background(runner, survey, heights, given.background)
    covering = screen(runner, covering, model)
    planned = plan(runner, survey, covering, model)
    note_plan(runner.reporter, planned, survey)
    planned = refine(runner, planned, heights, background, survey, model, frame)
    if focus is None:
        background = with_fade(background, covering.typical_gap, indexed.coords.unit, options.grid, frame.crs)
    return planned, Constraints(
        walls=indexed.tiles[0].walls,
        shore_z=given.shore_z,
        background=background,
        sketch=lines.sketch(),
        tin=survey.tin,
        correction=planned.correction,
    )


def plan_prepared(
    runner: Runner, prepared: Prepared, survey: Survey, cell_size: float | None = None
) -> tuple[Plan, Constraints]:
    """Do what `plan_patches` does for a prepared input, whose shore and sources are constraints too."""
    options = replace(prepared.options, model=prepared.model)
    planned, constraints = plan_patches(runner, survey, options, prepared.source.frame, cell_size)
    levelling = prepared.levelling
    if levelling and not prepared.footprints:  # else each source's footprint holds what its levelling leaves
        least_std = math.hypot(planned.method.tuning.least_std, std_left_by(levelling))
        planned = replace(planned, method=planned.method.with_tuning(least_std=least_std))
    inherited = inherited_errors(prepared.source)
    return planned, constraints._replace(
        water=prepared.water, footprints=prepared.footprints, inherited=inherited
    )


def with_max_distance(target: Target, constraints: Constraints, given: float | None, unit: float) -> Target:
    """Change how far from the points the patches are evaluated, if a background or a shore calls for it.

    With a background, they reach to where the difference from it has faded out. Within a shore they fill all
    the water, and in a channel all its corridor, unless the user has `given` a greatest distance.
    `unit` is the working unit, on the ground.
    """
    if constraints.background:
        faded = constraints.background.faded
        return target._replace(max_distance=faded, near=faded)
    if constraints.water and given is None:
        return target._replace(max_distance=math.inf, near=math.inf)
    if constraints.bed and given is None:
        return target._replace(max_distance=max(target.max_distance, constraints.bed.reach / unit))
    return target
