"""What a shore, breaklines and barriers add to a survey: exact points, walls, a wider extent and a limit.

A *shore* is a polygon around the water, at one level. A *breakline* is a line with heights, and a *barrier* a
line without. They enter a job at several places:

1. `store_shore` stores the polygon before the input is read, so that the points outside it can be dropped.
2. `extend_to_shapes` and `limit_to_shore_level` set the survey's extent and the range of the surface.
3. `add_shapes` places vertices closely along all the shapes. Those of the shore and the breaklines become
   exact points of the survey.
4. `with_walls` makes *walls* of all the shapes: lines that the patches cannot see through.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from distpu._geo.bounds import Box
from distpu._geo.shapes import covers, sketch, vertices_of
from distpu._io.points.table import PointTable
from distpu._io.store.shapes import StoredWalls, Water
from distpu._io.store.workspace import Workspace
from distpu._numerics.spatial.walls import segments_of
from distpu._options import ConstraintOptions, ModelOptions
from distpu._runtime.runner import Runner
from distpu._stages.constraints.outline import contradicted_vertices, survey_size
from distpu._stages.indexing.index import Index
from distpu._stages.reading.survey import BlockSummary, Survey, keep_block
from distpu._wording import figure, spell

# The step between the vertices along a shape is short enough for so many to the points' mean spacing, and for
# so many to the survey's longer side. But it is never so short that over `_MOST_ADDED_VERTICES` are added.
_STEPS_PER_SPACING = 3
_STEPS_PER_SURVEY = 100
_MOST_ADDED_VERTICES = 300_000
_KINDS_OF_SHAPE = 3  # the shore, breaklines and barriers
# Barriers are cut off at this many times the survey's longer side from its box.
_BARRIER_MARGIN = 2
# There is a warning if the shore's level is further from the points' values than this many times their range.
_FAR_LEVEL_RANGES = 5
_WALL_SIDE_STEPS = 4  # the quads along a wall are split until their side is this many steps


class Lines(NamedTuple):
    """The vertices along all the shapes, in the grid's coordinates. It is false if there are none."""

    vertices: np.ndarray  # rows of x and y
    numbers: np.ndarray  # of each vertex's line
    step: float  # the greatest distance between neighbouring vertices

    def __bool__(self) -> bool:
        return len(self.vertices) > 0

    def sketch(self) -> list[list[list[float]]]:
        """Give the lines with few enough vertices for a picture."""
        return sketch(self.vertices, self.numbers)


_NO_LINES = Lines(np.empty((0, 2)), np.empty(0, np.int64), 0.0)


def store_shore(workspace: Workspace, constraints: ConstraintOptions, geographic: bool) -> Water | None:
    """Store the shore's polygon, if the job has one, so that tasks can tell which places are in the water."""
    if constraints.shore is None:
        return None
    return Water.keep(workspace, constraints.shore, geographic)


def _geometries(survey: Survey, constraints: ConstraintOptions) -> dict[str, Any]:
    """Give each shape's geometry by the name of its option, with longitudes that match the survey's."""
    beside = cast(Box, survey.extent) if survey.geographic else None
    return {shape.option: shape.geometry(beside) for shape in constraints.shapes}


def extend_to_shapes(survey: Survey, constraints: ConstraintOptions) -> Survey:
    """Give the survey with an extent that also holds the shore, or the breaklines if there is no shore.

    Each shape is first checked against the survey's extent.
    """
    for shape in constraints.shapes:
        shape.check_meets(cast(Box, survey.extent), survey.geographic)
    geometries = _geometries(survey, constraints)
    outermost = geometries.get("shore", geometries.get("breaklines"))
    if outermost is None:
        return survey
    lower = np.minimum(survey.lower, outermost.bounds[:2])
    upper = np.maximum(survey.upper, outermost.bounds[2:])
    return replace(survey, lower=lower, upper=upper, lattice=None)


def limit_to_shore_level(
    runner: Runner, model: ModelOptions, survey: Survey, constraints: ConstraintOptions
) -> ModelOptions:
    """Give the model with the shore's level as a limit of z, if all points and breaklines lie on one side.

    A limit that the user gave stays, and none is added that would contradict it.
    """
    if constraints.shore is None:
        return model
    least, greatest = survey.z_range
    if constraints.breaklines:
        vertices, _ = vertices_of(constraints.breaklines.geometry(), np.inf, is_simplified=False)
        heights = vertices[:, 2]
        least = min(least, heights.min())
        greatest = max(greatest, heights.max())

    level = float(constraints.shore_z)
    distance_to_level = max(least - level, level - greatest)
    if greatest > least and distance_to_level > _FAR_LEVEL_RANGES * (greatest - least):
        runner.reporter.warn(
            f"The points lie from {figure(least)} to {figure(greatest)}, far from the shore's level of "
            f"{figure(level)}. If they are heights, give the water's with {spell('shore_z')}."
        )

    is_limited_below_level = model.z_max is not None and model.z_max < level
    is_limited_above_level = model.z_min is not None and model.z_min > level
    own_limit = "z_min" if least >= level else "z_max" if greatest <= level else None
    limit = runner.calibration.settle("shore_limit", lambda: own_limit)
    if limit != own_limit:  # the survey has come to lie on both sides, so no limit may cut it
        limit = None
    if limit == "z_min" and model.z_min is None and not is_limited_below_level:
        return replace(model, z_min=level)
    if limit == "z_max" and model.z_max is None and not is_limited_above_level:
        return replace(model, z_max=level)
    return model


def add_shapes(
    workspace: Workspace, survey: Survey, constraints: ConstraintOptions, judge: Runner | None = None
) -> tuple[Survey, Lines]:
    """Give the survey with exact points along the shore and the breaklines, and the lines of all the shapes.

    With a runner to `judge` the shore, its vertices that soundings contradict do not become points.
    """
    geometries = _geometries(survey, constraints)
    if not geometries:
        return survey, _NO_LINES
    geometries = _cut_off_far_barriers(geometries, survey)
    sides = survey.upper - survey.lower
    # The second term is the spacing of points on one line, whose box has no area.
    spacing = max(np.sqrt(sides.prod() / survey.count), sides.max() / survey.count)
    wanted_step = min(spacing / _STEPS_PER_SPACING, sides.max() / _STEPS_PER_SURVEY)
    total_length = sum(geometry.length for geometry in geometries.values())
    lengths = [spacing, survey_size(survey), max(wanted_step, total_length / _MOST_ADDED_VERTICES)]
    spacing, size, step = (
        lengths if judge is None else judge.calibration.settle("shape_lengths", lambda: lengths)
    )

    exact_points = [np.empty((0, 3))]
    all_vertices = [_NO_LINES.vertices]
    all_line_numbers = [_NO_LINES.numbers]
    for kind, (name, geometry) in enumerate(geometries.items()):
        points, line_numbers = vertices_of(geometry, step, is_simplified=name == "shore")  # x, y and z
        vertices = points[:, :2]
        all_vertices.append(vertices)
        all_line_numbers.append(_KINDS_OF_SHAPE * line_numbers + kind)  # no two shapes share a number
        if name == "shore":
            points[:, 2] = constraints.shore_z
            if judge is not None:
                level = float(constraints.shore_z)
                gives_way = contradicted_vertices(judge, survey, vertices, line_numbers, level, spacing, size)
                points = points[~gives_way]
            exact_points.append(points)
        elif name == "breaklines":
            if "shore" in geometries:
                # `_geometries` has turned both to the same longitudes, so they compare as on a plane.
                points = points[covers(geometries["shore"], points[:, 0], points[:, 1], geographic=False)]
            exact_points.append(points)

    lines = Lines(np.concatenate(all_vertices), np.concatenate(all_line_numbers), step)
    return _with_exact_points(workspace, survey, np.concatenate(exact_points)), lines


def _cut_off_far_barriers(geometries: dict[str, Any], survey: Survey) -> dict[str, Any]:
    """Give the geometries without the parts of barriers that lie far outside the survey."""
    if "barriers" not in geometries:
        return geometries
    import shapely

    margin = _BARRIER_MARGIN * (survey.upper - survey.lower).max()
    barriers = shapely.clip_by_rect(
        geometries["barriers"], *(survey.lower - margin), *(survey.upper + margin)
    )
    geometries = geometries | {"barriers": barriers}
    return {name: geometry for name, geometry in geometries.items() if not geometry.is_empty}


def _with_exact_points(workspace: Workspace, survey: Survey, points: np.ndarray) -> Survey:
    """Give the survey with one more table, of these rows of x, y and z as exact points."""
    # A ring ends where it starts. That vertex is kept once, so that it is not reported as a repeated
    # position.
    points = np.unique(points, axis=0)
    if not len(points):
        return survey
    table = PointTable(points[:, :2].copy(), points[:, 2].copy(), is_exact=np.ones(len(points), bool))
    part = BlockSummary(count=len(table), is_exact=True) | keep_block(workspace, "shapes", table)
    return replace(survey, parts=[*survey.parts, part], count=survey.count + len(table))


def with_walls(workspace: Workspace, index: Index, lines: Lines) -> Index:
    """Store the lines as walls, and give the index with those walls in every tile."""
    if not lines:
        return index
    coords = index.coords
    working_step = np.radians(lines.step) if coords.spherical else lines.step / coords.unit
    segments = segments_of(coords, lines.vertices, lines.numbers)
    walls = StoredWalls.keep(workspace, segments, float(_WALL_SIDE_STEPS * working_step))
    return replace(index, tiles=[tile._replace(walls=walls) for tile in index.tiles])
