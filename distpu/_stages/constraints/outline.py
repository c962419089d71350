"""Finding where soundings contradict a drawn shore, so that its vertices give way to them.

The vertices of a shore become exact points at the water's level. But a drawn outline is uncertain, and if it
lies too close to deep soundings, the surface gets a false cliff. So `add_shapes` first asks here which
vertices *give way*. Those are not used as points, though the outline is still a wall there.

One task for each table gathers the soundings near the outline. One more task judges them all, by the rules in
`_numerics/cleaning/banks.py`. The *margin* is the distance from the outline within which a sounding can
contradict it. A *stretch* is a run of vertices that give way. The outline is made of closed *rings*: its
outer edges and its islands. For longitude and latitude, all lengths here are in radians.
"""

from __future__ import annotations

import math
from typing import TypedDict

import numpy as np

from distpu._io.points.table import PointTable
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import Ref, Workspace, arrays_of
from distpu._numerics.cleaning import banks
from distpu._numerics.cleaning.banks import Soundings
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.indexing.index import INDEX
from distpu._stages.reading.survey import Survey, cartesian
from distpu._wording import counted, figure, spell

# The margin is the smaller of these two. The first is a number of the points' mean spacings, since a survey
# shows a wider bank for what it is. The second is a share of the lake's size, and limits it in a sparse
# survey.
_MARGIN_SPACINGS = 3
_MARGIN_SHARE = 1 / 30
# The soundings are thinned to one in each cell of a lattice that has this many cells to a margin.
_CELLS_PER_MARGIN = 3
# Soundings are gathered up to this many spacings from the outline, so that one in the margin has its
# neighbours.
_REACH_SPACINGS = 8
_MOST_NAMED_STRETCHES = 5  # in the warning


class _Verdict(TypedDict):
    """The summary of `judge_outline`."""

    share: float  # of the outline's length that gives way
    count: int  # of the stretches
    worst: list[list[float]]  # for the worst few stretches: x and y on the outline, and a sounding's z


def gather_soundings(
    workspace: Workspace, block: Ref, outline: Ref, level: float, geographic: bool, reach: float, cell: float
) -> tuple[Summary, Arrays]:
    """Store a table's `Soundings` within `reach` of the outline, thinned to one a square of side `cell`."""
    table = PointTable.of(workspace.load(block))
    vertex_places = cartesian(workspace.load(outline)["vertices"], geographic)
    sounding_places = cartesian(table.points, geographic)
    soundings = banks.soundings_near(vertex_places, sounding_places, table.values - level, reach, cell)
    return {}, arrays_of(soundings)


def judge_outline(
    workspace: Workspace, parts: list[Ref], outline: Ref, level: float, geographic: bool, margin: float
) -> tuple[_Verdict, Arrays]:
    """Store which vertices give way, from the soundings that `gather_soundings` left in `parts`."""
    stored = workspace.load(outline)
    vertices, rings = stored["vertices"], stored["rings"]
    places = cartesian(vertices, geographic)
    gathered = [workspace.load_as(Soundings, ref) for ref in parts]
    soundings = Soundings(*(np.concatenate(column) for column in zip(*gathered, strict=True)))
    soundings = banks.thinned(soundings, margin / _CELLS_PER_MARGIN)
    contradicting, bank_widths = banks.contradictions(places, soundings, margin)
    gives_way = banks.vertices_that_give_way(places, rings, contradicting.feet, bank_widths, margin)

    # The warning names the deepest sounding of each stretch, and the deepest of those first.
    by_depth = contradicting.take(np.argsort(-np.abs(contradicting.depths), kind="stable"))
    stretches = _number_stretches(gives_way, rings)[by_depth.feet]
    _, first_of_each_stretch = np.unique(stretches, return_index=True)
    named = by_depth.take(np.sort(first_of_each_stretch)[:_MOST_NAMED_STRETCHES])

    is_within_a_ring = np.diff(rings) == 0
    segment_lengths = np.where(is_within_a_ring, np.linalg.norm(np.diff(places, axis=0), axis=1), 0.0)
    verdict: _Verdict = {
        "share": float(segment_lengths[gives_way[1:]].sum() / segment_lengths.sum()),
        "count": len(first_of_each_stretch),
        "worst": np.column_stack([vertices[named.feet], named.depths + level]).tolist(),
    }
    return verdict, {"gives_way": gives_way}


def _number_stretches(gives_way: np.ndarray, rings: np.ndarray) -> np.ndarray:
    """Give each vertex a number that all the vertices of a stretch share, and no other stretch has."""
    starts_a_ring = np.diff(rings, prepend=-1) != 0
    ends_a_ring = np.roll(starts_a_ring, -1)
    numbers = np.cumsum(starts_a_ring | ~gives_way)
    # A stretch may pass through its ring's start. So a ring's last run takes the number of its first.
    renumbered = np.arange(numbers[-1] + 1)
    renumbered[numbers[ends_a_ring]] = numbers[starts_a_ring]
    return renumbered[numbers]


def survey_size(survey: Survey) -> float:
    """Give the longer side of a survey's box. On longitude and latitude it is an angle, in radians."""
    sides = survey.upper - survey.lower
    if not survey.geographic:
        return float(sides.max())
    cosine_of_latitude = math.cos(math.radians(survey.lower[1] + survey.upper[1]) / 2)
    return math.radians((sides * (cosine_of_latitude, 1)).max())


def contradicted_vertices(
    runner: Runner,
    survey: Survey,
    vertices: np.ndarray,
    rings: np.ndarray,
    level: float,
    spacing: float,
    size: float,
) -> np.ndarray:
    """Tell which of the shore's vertices give way, and warn the user of where they are.

    `vertices` are rows of x and y, and `rings` has the number of each one's ring. `level` is the z of the
    shore. `spacing` is the points' mean spacing, in the coordinates' unit. `size` is from `survey_size`.
    """
    geographic = survey.geographic
    if geographic:  # `cartesian` puts the points on the unit sphere
        cosine_of_latitude = math.cos(math.radians(vertices[:, 1].min() + vertices[:, 1].max()) / 2)
        spacing = math.radians(spacing) * math.sqrt(cosine_of_latitude)
    margin = min(_MARGIN_SPACINGS * spacing, _MARGIN_SHARE * size)
    reach = _REACH_SPACINGS * spacing
    cell = margin / _CELLS_PER_MARGIN

    outline = runner.workspace.keep("outline", {}, {"vertices": vertices, "rings": rings}).ref
    tasks = [
        Task(f"bank-{number}", (block, outline, level, geographic, reach, cell))
        for number, block in enumerate(survey.blocks)
    ]
    parts = [record.ref for record in runner.map(INDEX, gather_soundings, tasks)]
    judged = runner.one(INDEX, judge_outline, "banks", parts, outline, level, geographic, margin)
    if judged.summary["count"]:
        runner.reporter.warn(_describe_verdict(judged.summary, level))
    return runner.workspace.load(judged.ref)["gives_way"]


def _describe_verdict(verdict: _Verdict, level: float) -> str:
    places = ", ".join(f"{figure(z, 3)} at ({figure(x, 8)}, {figure(y, 8)})" for x, y, z in verdict["worst"])
    return (
        f"Soundings contradict {spell('shore')} in {counted(verdict['count'], 'place')}, along "
        f"{figure(100 * verdict['share'], 2)}% of its length. Beside the outline, which is at "
        f"{figure(level)}, they give {places}. The surface follows the soundings there. Check the outline "
        f"and {spell('shore_z')}."
    )
