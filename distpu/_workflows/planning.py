"""From a prepared survey to a plan: where the patches lie, and the settings with which they are fitted.

The workflows that make a raster and a saved surface share these stages.
"""

from __future__ import annotations

import math

from distpu._runtime.runner import Runner
from distpu._stages.background import subtract_background, with_fade
from distpu._stages.blend_context import Constraints
from distpu._stages.bridge import span_gaps
from distpu._stages.cover import cover
from distpu._stages.index import index
from distpu._stages.notes import note_plan
from distpu._stages.plan import Plan, plan
from distpu._stages.refining.refine import refine
from distpu._stages.screen import screen
from distpu._stages.shapes import add_shapes, with_walls
from distpu._stages.survey import Survey
from distpu._stages.target import Target
from distpu._workflows.prepare import Prepared


def plan_patches(
    runner: Runner, prepared: Prepared, survey: Survey, cell_size: float | None = None
) -> tuple[Plan, Constraints]:
    """Plan the patches, and gather what else the blend must honour, such as a shore or a background.

    `survey` holds the points that are to be fitted: the prepared ones, or what reduction left of them.
    With `cell_size`, the readings of dense tracks may be averaged to about one in each cell of that size.
    """
    given = prepared.options.constraints
    frame = prepared.source.frame

    survey, lines = add_shapes(runner.workspace, survey, given, judge=runner)
    survey, model, background = subtract_background(runner, survey, prepared.model, given.background)
    indexed = index(runner, survey, model, cell_size)
    indexed = with_walls(runner.workspace, indexed, lines)
    covering = cover(runner, survey, indexed, model)
    covering = screen(runner, covering, model)
    planned = plan(runner, survey, covering, model)
    # With a background the patches fit differences from it. Those need no bridge, and are not contours.
    if not background:
        planned = span_gaps(runner, planned, survey)
    note_plan(runner.reporter, planned)
    if not background:
        planned = refine(runner, planned, survey, model, frame)
    background = with_fade(
        background, covering.typical_gap, indexed.coords.unit, prepared.options.grid, frame.crs
    )
    return planned, Constraints(
        walls=indexed.tiles[0].walls,
        water=prepared.water,
        shore_z=given.shore_z,
        background=background,
        sketch=lines.sketch(),
        tin=survey.tin,
        bridge=planned.bridge,
        correction=planned.correction,
    )


def with_max_distance(target: Target, constraints: Constraints, given: float | None) -> Target:
    """Change how far from the points the patches are evaluated, if a background or a shore calls for it.

    With a background, they reach to where the difference from it has faded out. Within a shore they fill all
    the water, unless the user has `given` a greatest distance.
    """
    if constraints.background:
        faded = constraints.background.faded
        return target._replace(max_distance=faded, near=faded)
    if constraints.water and given is None:
        return target._replace(max_distance=math.inf, near=math.inf)
    return target
