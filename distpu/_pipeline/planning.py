"""The third stage: choose the patches, and let the pilot settle how they are fitted."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from distpu._errors import InputError
from distpu._io.records import Arrays, Summary
from distpu._io.workspace import Held, Ref, Workspace, unwrap
from distpu._numerics import census as censuses
from distpu._numerics import pilot, probes
from distpu._numerics.chart import Chart
from distpu._numerics.compiler import is_cached
from distpu._numerics.cover import Cover
from distpu._numerics.explicit import explicit_cover
from distpu._numerics.probes import Probes
from distpu._numerics.recipe import Recipe
from distpu._pipeline.indexing import Index, Tile, build_index, chart_of, even_cell, gather
from distpu._pipeline.reading import Survey, check_extent
from distpu._pipeline.runner import Runner, Task
from distpu._pipeline.settings import Model

_MOST_HOLES = 100_000
_LARGE_JOB = 300_000  # points
_LEAST_REACH = 7  # typical gaps: enough for the corners of a box of evenly scattered points


class Focus(Protocol):
    """The part of the plane that matters, where that is not simply all that lies within the data."""

    def touches(self, chart: Chart, centres: np.ndarray, radii: np.ndarray) -> np.ndarray: ...


class Reach(NamedTuple):
    """How far from the data a raster goes by default, in working units."""

    near: float  # everywhere
    far: float  # in the gaps that the data encloses
    holes: Ref  # those gaps: rows of a place and its distance from the data


@dataclass(frozen=True)
class Plan:
    index: Index
    recipe: Recipe
    covers: list[Ref]  # one a tile
    noise: float  # the standard deviation that the user gave for every point
    typical_gap: float  # in working units
    reach: Reach
    merged: dict[str, int]


def cover_tile(
    workspace: Workspace, chart: Chart, tile: Tile, recipe: Recipe, focus: Focus | Held | None
) -> tuple[Summary, Arrays]:
    neighbourhood = gather(workspace, chart, tile)
    cover = neighbourhood.cover(recipe, np.array([tile.key]), tile.depth)
    if focus is None:
        inside = censuses.within_data(neighbourhood, cover)
    else:
        inside = unwrap(focus).touches(chart, cover.centres, cover.sides / 2)
    cover = cover._replace(inside=inside)
    return {"classes": censuses.take_census(cover).classes.tolist()}, cover._asdict()


def probe_tile(
    workspace: Workspace,
    chart: Chart,
    tile: Tile,
    cover_ref: Ref,
    recipe: Recipe,
    near: float,
    density: float,
) -> tuple[Summary, Arrays]:
    neighbourhood, cover = gather(workspace, chart, tile), Cover(**workspace.load(cover_ref))
    cover = cover.take(cover.inside)
    drawn = probes.draw(neighbourhood, recipe, cover, density)
    return {}, {**drawn._asdict(), "holes": censuses.holes(neighbourhood, cover, near)}


def join_holes(workspace: Workspace, parts: list[Ref], near: float) -> tuple[Summary, Arrays]:
    """If there are too many, reach further everywhere and keep the widest."""
    holes = np.concatenate([workspace.load(ref, names=["holes"])["holes"] for ref in parts])
    if len(holes) > _MOST_HOLES:
        near = float(np.partition(holes[:, -1], -_MOST_HOLES)[-_MOST_HOLES])
    return {"near": near, "far": float(holes[:, -1].max(initial=near))}, {"holes": holes[holes[:, -1] > near]}


def join_probes(workspace: Workspace, parts: list[Ref], noise: float) -> tuple[Summary, Arrays]:
    joined = probes.join([Probes(**workspace.load(ref, names=list(Probes._fields))) for ref in parts])
    return {}, joined._replace(
        variance=joined.variance + noise**2, truth_variance=joined.truth_variance + noise**2
    )._asdict()


def try_candidate(workspace: Workspace, recipe: Recipe, drawn: Ref, axes: int) -> tuple[Summary, Arrays]:
    trial = pilot.try_out(recipe, Probes(**workspace.load(drawn)), axes)
    return {"recipe": asdict(trial.recipe), "error": trial.error}, {}


def choose_candidate(
    workspace: Workspace, trials: list[pilot.Trial], drawn: Ref, wishes: pilot.Wishes, axes: int
) -> tuple[Summary, Arrays]:
    return asdict(pilot.choose(trials, Probes(**workspace.load(drawn)), wishes, axes)), {}


def place_given_patches(
    workspace: Workspace, chart: Chart, tile: Tile, recipe: Recipe, model: Model
) -> tuple[Summary, Arrays]:
    centres = None if model.centres is None else chart.embed(model.centres)
    semi_axes = None if model.semi_axes is None else np.divide(model.semi_axes, chart.unit)
    try:
        cover, recipe = explicit_cover(gather(workspace, chart, tile), recipe, centres, semi_axes)
    except ValueError as error:
        raise InputError(str(error)) from error
    return asdict(recipe), cover._asdict()


def _index(
    runner: Runner, survey: Survey, recipe: Recipe, cell_size: float | None, one_tile: bool
) -> tuple[Index, float, dict[str, int]]:
    """Index the points, a second time if the first shows a reason. Also count what was merged."""
    check_extent(survey)
    cell = even_cell(survey, survey.count, recipe.per_cell)
    index = build_index(runner, survey, chart_of(survey, cell), "first", one_tile=one_tile)
    merged = {"repeated": survey.count - index.count, "conflicting": index.conflicts, "averaged": 0}
    if index.count < 2:
        raise InputError(
            f"All {survey.count:,} points lie at one position, {survey.lower.tolist()}. Check the columns."
        )
    if merged["repeated"] and survey.count <= _LARGE_JOB:  # so that repeating rows changes nothing
        cell = even_cell(survey, index.count, recipe.per_cell)
        index = build_index(runner, survey, chart_of(survey, cell), "distinct", one_tile=one_tile)
    elif cell_size and index.count > _LARGE_JOB:
        depth = max(index.chart.depth_of(cell_size / index.chart.unit), 2)
        # Halving the cells doubles those on a line, and quadruples those in an area.
        on_tracks = index.occupied[depth] < 7 * index.occupied[depth - 2]
        if (
            on_tracks
            and index.occupied[depth] < index.count / 2
            and depth >= max(tile.depth for tile in index.tiles)
        ):
            merged["averaged"] = index.count - int(index.occupied[depth])
            index = build_index(runner, survey, index.chart, "averaged", merge=depth)
    return index, cell / index.chart.unit, merged


def make_plan(
    runner: Runner,
    survey: Survey,
    model: Model,
    cell_size: float | None = None,
    focus: Focus | Held | None = None,
) -> Plan:
    """Index the survey and plan its patches.

    With `cell_size`, a raster's in the chart's unit, the readings of dense tracks may be averaged to it.
    """
    recipe = model.recipe(len(survey.lower), survey.has_uncertainty)
    if not is_cached():
        runner.reporter.note("Compiling the numerics for this machine. It takes about half a minute, once.")
    explicit = model.centres is not None or model.semi_axes is not None
    may_average = recipe.method == "auto" and model.smoothing != 0 and focus is None
    index, cell, merged = _index(runner, survey, recipe, cell_size if may_average else None, explicit)
    chart, noise = index.chart, float(model.smoothing or 0)
    extent = even_cell(survey, 1, 1) / chart.unit
    # The paper's centres form an even grid. Ours need only be several, however few the points.
    recipe = replace(recipe, even_depth=chart.depth_of(extent / 3 if recipe.method == "auto" else cell))
    if chart.axes > 2:  # where nearly all of a margin's patches would lie outside the data
        corners = chart.embed(np.stack([survey.lower, survey.upper]))
        recipe = replace(recipe, box=tuple(corners.ravel().tolist()))

    tasks = [Task(f"cover-{number}", (chart, tile, recipe, focus)) for number, tile in enumerate(index.tiles)]
    covers = runner.map("plan", cover_tile, tasks)
    census = censuses.combine([cover.summary["classes"] for cover in covers])
    typical_gap = min(census.typical_gap(chart), extent / 4)
    if recipe.method == "auto":
        # Every patch in a void is as good as wide: all its support lies on the rim.
        wide_gap = 3 * typical_gap if focus is None or not cell_size else cell_size / chart.unit
        recipe = replace(recipe, length=min(census.typical_side(chart), extent) / 2, wide_gap=wide_gap)

    wanted = min(index.count, pilot.PROBES if recipe.method == "auto" else pilot.PROBES // 5)
    tasks = [
        Task(
            f"probes-{number}",
            (chart, tile, cover.ref, recipe, _LEAST_REACH * typical_gap, wanted / census.area(chart)),
        )
        for number, (tile, cover) in enumerate(zip(index.tiles, covers, strict=True))
        if cover.summary["classes"]
    ]
    parts = runner.map("plan", probe_tile, tasks)
    holes = runner.one("plan", join_holes, "holes", [part.ref for part in parts], _LEAST_REACH * typical_gap)
    refs = [cover.ref for cover in covers]

    if model.shape is not None:
        recipe = replace(
            recipe, start=tuple(math.log(shape * chart.unit) for shape in model.shape), fixed_start=True
        )
    wishes = pilot.Wishes(
        model.kernel, model.criterion, model.smoothing is not None or survey.has_uncertainty
    )
    recipe = _run_pilot(runner, recipe, wishes, [part.ref for part in parts], noise, chart.axes)
    if explicit:
        given = runner.one("plan", place_given_patches, "given", chart, index.tiles[0], recipe, model)
        recipe, refs = Recipe.from_fields(given.summary), [given.ref]
    return Plan(index, recipe, refs, noise, typical_gap, Reach(**holes.summary, holes=holes.ref), merged)


def _run_pilot(
    runner: Runner, base: Recipe, wishes: pilot.Wishes, parts: list[Ref], noise: float, axes: int
) -> Recipe:
    drawn = runner.one("plan", join_probes, "probes", parts, noise).ref
    tasks = [
        Task(f"trial-{number}", (recipe, drawn, axes))
        for number, recipe in enumerate(pilot.candidates(base, wishes))
    ]
    trials = [
        pilot.Trial(Recipe.from_fields(record.summary["recipe"]), record.summary["error"])
        for record in runner.map("plan", try_candidate, tasks)
    ]
    return Recipe.from_fields(
        runner.one("plan", choose_candidate, "recipe", trials, drawn, wishes, axes).summary
    )
