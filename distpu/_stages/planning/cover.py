"""The first half of the plan stage: decide where the patches go, and measure the gaps between the points.

It follows the index stage. One task for each tile splits the tile into quads and puts a patch on each; all
those patches are the *cover*. The distances from their centres to the nearest points give the *typical gap*:
half of the surveyed area lies within that distance of a point. This stage also finds out whether the points
lie on contours.

The result is a `Covering`. The screen stage adds its outliers to that, and `plan.py` turns it into a `Plan`.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypedDict

import numpy as np

from distpu._io.store.records import Arrays
from distpu._io.store.workspace import InMemory, Record, Ref, Workspace, arrays_of, unwrap
from distpu._numerics.method import Method
from distpu._numerics.spatial import boxes, gaps
from distpu._numerics.spatial.coordinates import WorkingCoordinates, uniform
from distpu._numerics.spatial.cover import Cover
from distpu._numerics.spatial.gaps import GapStatistics
from distpu._numerics.spatial.wall_cover import split_at_walls
from distpu._numerics.tuning import contours
from distpu._options import ModelOptions
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.calibrating import warn_if_other_gap
from distpu._stages.indexing.index import Index, Tile, even_side, gather
from distpu._stages.planning.settings import method_for
from distpu._stages.reading.survey import Survey

PLAN = Stage("plan")
_FOCUS_REACH = 0.75  # sides of a quad: one whose centre is so near the focus counts as lying in it
_HORIZON_IN_GAPS = 96  # typical gaps: how far the patches look for their points
_LEAST_QUADS_ACROSS = 3  # `auto` aims at so many quads along the survey's longest side, or more


class Found(NamedTuple):
    """A tile's outliers, in Morton order."""

    codes: np.ndarray
    points: np.ndarray  # in working coordinates
    values: np.ndarray
    residuals: np.ndarray  # each value less what its neighbours predict
    is_feature: np.ndarray  # whether other outliers agree with it, so that it is taken to be real


class Focus(Protocol):
    """The only part of the plane in which a job needs a surface, such as the voids of a raster."""

    def touches(self, coords: WorkingCoordinates, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Say which of these balls, in working coordinates, may reach into that part."""

    def whole_of(self, survey: Survey) -> Survey:
        """Given a survey of the points near the focus, give it with the box and the count of all the data."""


class TileGaps(TypedDict):
    """The summary of one tile's cover."""

    classes: list[list[int]]  # as in `GapStatistics`; empty if no patch lies within the data
    open_classes: list[list[int]]  # the same, without the patches whose centres lie in full cells


@dataclass(frozen=True)
class Covering:
    """An index with its patches placed, but not yet fitted."""

    index: Index
    method: Method  # with its rule for the cover settled
    covers: list[Record[TileGaps]]  # one for each tile
    statistics: GapStatistics
    typical_gap: float  # in working units
    # By tile: records of the outliers that the screen stage has taken out of the index, each a `Found`.
    outliers: dict[int, list[Ref]] = field(default_factory=dict)
    # For each step of the screen, records that say how far it has looked. See `spatial/needs.py`.
    margins: list[list[Ref]] = field(default_factory=list)


def cover_tile(
    workspace: Workspace,
    coords: WorkingCoordinates,
    tile: Tile,
    method: Method,
    focus: Focus | InMemory | None,
    sampled: np.ndarray | None,
) -> tuple[TileGaps, Arrays]:
    """Place one tile's patches, and count the gaps of those that lie within the data, or in the focus.

    If the points are a sample of a larger survey, only the `sampled` boxes count as within the data.
    """
    neighbourhood = gather(workspace, coords, tile)
    cover = neighbourhood.cover(method.cover, np.array([tile.code]), tile.depth)
    inside = gaps.within_data(neighbourhood, cover)
    if sampled is not None:
        inside &= boxes.meets_any(boxes.around(cover.centres, 0.0), sampled)
    if focus is not None:
        inside |= unwrap(focus).touches(coords, cover.centres, _FOCUS_REACH * cover.sides)
    cover = cover._replace(inside=inside)
    is_open = ~tile.holds_full_cells(workspace, coords, cover.centres)
    summary: TileGaps = {
        "classes": gaps.count_gaps(cover).classes.tolist(),
        "open_classes": gaps.count_gaps(cover.take(is_open)).classes.tolist(),
    }
    return summary, arrays_of(cover)


class _ContourSample(TypedDict):
    count: int  # of the sampled points
    levels: list[float]  # the value of each sampled point that lies on a contour


def sample_contours(
    workspace: Workspace, coords: WorkingCoordinates, tile: Tile, share: float
) -> tuple[_ContourSample, Arrays]:
    """Test a random `share` of one tile's points for whether they lie on a contour."""
    cloud = gather(workspace, coords, tile).cloud
    first, end = np.searchsorted(cloud.codes, [tile.code, tile.code + coords.code_span(tile.depth)])
    rows = np.arange(first, end)  # the tile's own points, without its halo
    sample = rows[uniform(cloud.codes[rows], 0) < share]
    on_contours = sample[contours.on_a_contour(coords, cloud.points, cloud.values, sample)]
    return {"count": len(sample), "levels": cloud.values[on_contours].tolist()}, {}


def _contour_levels(runner: Runner, index: Index) -> tuple[float, ...]:
    """Give the levels of the contours in rising order, if most points lie on contours. Else give none."""
    if not contours.may_be_contours(index.equal, index.count):
        return ()
    share = contours.SAMPLE / index.count
    tasks = [Task(f"contours-{tile}", (index.coords, index.tiles[tile], share)) for tile in index.filled]
    samples = [record.summary for record in runner.map(PLAN, sample_contours, tasks)]
    sampled = sum(sample["count"] for sample in samples)
    values_on_contours = [level for sample in samples for level in sample["levels"]]
    levels = sorted(set(values_on_contours))
    if len(values_on_contours) > contours.LEAST_SHARE * sampled and len(levels) > 1:
        return tuple(levels)
    return ()


def cover(
    runner: Runner, survey: Survey, index: Index, model: ModelOptions, focus: Focus | InMemory | None = None
) -> Covering:
    """Place the patches of every tile, measure the gaps, and look for contours.

    A `focus` counts as surveyed, even where the points do not enclose it. The points of a job with a focus
    are the cells of a raster, so they are not tested for lying on contours.
    """
    coords = index.coords
    count = round((index.count + survey.thinned) * survey.whole_over_sample)
    method = method_for(model, coords.axes, has_uncertainty=False, count=count)
    is_calibrated = "cover" in runner.calibration
    if is_calibrated:
        method = with_limits_of(method, runner.calibration["cover"]["recipe"])
    else:
        method = _with_cover_rule(method, survey, index)
    sampled = boxes.of_rectangles(coords, survey.sampled) if len(survey.sampled) else None
    tasks = [
        Task(f"cover-{number}", (coords, tile, method, focus, sampled))
        for number, tile in enumerate(index.tiles)
    ]
    covers = runner.map(PLAN, cover_tile, tasks)
    # In full cells, most points are missing from the index. The small patches have measured the gaps there.
    in_full_cells = survey.sheets.gap_classes(coords) if survey.sheets else []
    statistics = gaps.combine([*(record.summary["open_classes"] for record in covers), *in_full_cells])
    typical_gap = _typical_gap(statistics, survey, coords)
    if is_calibrated:
        calibrated_gap = runner.calibration["cover"]["typical_gap"]
        warn_if_other_gap(runner.reporter, typical_gap * coords.unit, calibrated_gap * coords.unit)
        return Covering(index, method, covers, statistics, calibrated_gap)

    if method.name == "auto":
        method = method.with_tuning(sign=_common_sign(*survey.z_range))
    if method.name == "auto" and focus is None and model.kernel is None and model.criterion is None:
        levels = survey.levels  # known already, if the input gave its contours as lines
        # The points of a shore all have one value too, so beside walls the points themselves are not tested.
        if not levels and not index.tiles[0].walls:
            levels = _contour_levels(runner, index)
        method = method.with_tuning(levels=levels)
    if method.name == "auto" and not (focus or method.tuning.levels or index.tiles[0].walls):
        method = method.with_support(horizon=_HORIZON_IN_GAPS * typical_gap)
    runner.calibration["cover"] = {"recipe": method.to_fields(), "typical_gap": typical_gap}
    return Covering(index, method, covers, statistics, typical_gap)


def with_limits_of(own: Method, calibrated: dict[str, Any]) -> Method:
    """Give the method that has these `calibrated` fields, but the job's `own` least and greatest z."""
    return replace(Method.from_fields(calibrated), z_min=own.z_min, z_max=own.z_max)


def _common_sign(least: float, greatest: float) -> int:
    """Give 1 or -1 if a range of values lies on that side of 0. Give 0 if it crosses 0, or is only 0."""
    if least >= 0 and greatest > 0:
        return 1
    if least < 0 and greatest <= 0:
        return -1
    return 0


def _with_cover_rule(method: Method, survey: Survey, index: Index) -> Method:
    """Settle how deep the quads near the points are split at least, and what box the patches must cover."""
    coords = index.coords
    if method.name == "auto":  # it only needs several patches, however few the points are
        quad_side = working_extent(survey, coords) / _LEAST_QUADS_ACROSS
    else:  # the paper's centres form an even grid
        quad_side = index.even_side
    method = method.with_cover(even_depth=coords.depth_of(quad_side))
    if coords.axes > 2:  # there, nearly all the patches of a margin would lie outside the data
        corners = coords.embed(np.stack([survey.lower, survey.upper]))
        method = method.with_cover(box=tuple(corners.ravel().tolist()))
    return method


def working_extent(survey: Survey, coords: WorkingCoordinates) -> float:
    """Give the longest side of the survey's box, in working units."""
    return even_side(survey, count=1, per_quad=1) / coords.unit


def _typical_gap(statistics: GapStatistics, survey: Survey, coords: WorkingCoordinates) -> float:
    """Give the typical gap in working units. However few the points, it is at most 1/4 of their extent."""
    return min(statistics.typical_gap(coords), working_extent(survey, coords) / 4)


def patches_in(workspace: Workspace, coords: WorkingCoordinates, tile: Tile, ref: Ref) -> Cover:
    """Load a tile's cover from its record, and add the patches that its walls call for."""
    cover = workspace.load_as(Cover, ref)
    if not tile.walls:
        return cover
    return split_at_walls(coords, cover, tile.walls.finder(workspace, coords), tile.walls.side)
