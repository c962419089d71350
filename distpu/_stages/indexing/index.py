"""The index stage: sort the points into tiles, so that a later task loads only the points near its own tile.

A *tile* is a quad that holds few enough points for one task. Each tile's points are put in Morton order, and
repeated positions are merged. They are then stored in two parts. The few that distant patches can see are the
tile's *top*, and the tops of all tiles are joined into one record, the *overview*. The rest are the tile's
*detail*. Every point is in exactly one of the overview and the details.

The patches of a tile need only the overview and the details of the tiles nearby. `gather` loads those.
`distpu._numerics.spatial.cloud` says from how far a point is seen.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple, TypedDict

import numpy as np

from distpu._errors import InputError
from distpu._io.store.records import Arrays, Summary, take_rows
from distpu._io.store.shapes import StoredWalls
from distpu._io.store.workspace import InMemory, Ref, Workspace, arrays_of
from distpu._numerics.method import Method
from distpu._numerics.simd.compiler import is_cached
from distpu._numerics.spatial import boxes
from distpu._numerics.spatial import cloud as clouds
from distpu._numerics.spatial.cloud import HALO, Cloud
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.cover import Neighbourhood
from distpu._options import ModelOptions
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.calibrating import grow_to_hold
from distpu._stages.full_cells.stored import FullCells
from distpu._stages.indexing.precompile import compile_ahead
from distpu._stages.indexing.shuffle import load_parts, sort_into_tiles
from distpu._stages.planning.settings import method_for
from distpu._stages.reading.survey import Survey, check_extent

INDEX = Stage("index")
# A tile holds at most a share of the survey's points, but that limit stays between these two numbers.
_USUAL_TILE_COUNT = 8
_SMALL_TILE_POINTS = 30_000
TILE_POINTS = 120_000
# A point is in the overview if it is seen from a quad at most so many depths below its tile's. The others are
# seen only from the neighbouring tiles.
_OVERVIEW_DEPTHS = 4
_LARGE_JOB = 300_000  # points: above this, dense tracks may be averaged, and repeats cause no second index
# Going two depths down multiplies the occupied quads by 4 along a line, and by 16 in an area. Points are
# taken to lie on tracks if the factor is under this.
_GROWTH_ON_TRACKS = 7


class Tile(NamedTuple):
    """A quad, and the records that hold every point that its patches could use."""

    code: int
    depth: int
    sources: list[Ref]  # the overview, and the details of the tiles nearby
    walls: StoredWalls | None = None  # all those of the job; every tile has the same
    full: FullCells | None = None  # the sheets near it, if the survey has full cells

    def holds_full_cells(
        self,
        workspace: Workspace,
        coords: WorkingCoordinates,
        centres: np.ndarray,
        radii: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """Say which of these balls or places in the tile lie wholly in full cells."""
        if self.full is None:
            return np.zeros(len(centres), bool)
        return self.full.hold(workspace, coords, centres, radii)


class Merged(NamedTuple):
    """Counts of the points that were merged into another."""

    repeated: int  # because they had the same position
    conflicting: int  # those of the repeated that had another value
    averaged: int = 0  # because they shared a cell or a small quad
    disagreement: float = 0.0  # the RMS of the differences of the conflicting points

    def with_averaged(self, more: int) -> Merged:
        return self._replace(averaged=self.averaged + more)


class _Tiles(TypedDict):
    tiles: list[tuple[int, int]]  # the code and depth of each


class _IndexedTile(TypedDict):
    count: int  # of the points that are left after merging
    conflicts: int  # repeated points that had another value
    squared_conflicts: float  # the sum of the squares of their differences
    equal: int  # points that have the value of the one before them
    ranks: list[int]  # for each depth, how many points represent a quad of that depth and no larger one
    top: Ref


@dataclass(frozen=True)
class Index:
    """The points of a survey, by tile.

    Each record holds the columns of a `Cloud`, and beside them the points' other attributes. The fields
    `details`, `filled`, `counts`, `centres` and `radii` have one entry for each tile that has points.
    """

    coords: WorkingCoordinates
    tiles: list[Tile]  # all of them, the empty ones too
    overview: Ref
    details: list[Ref]  # the tile's points that the overview lacks
    filled: list[int]  # the tile's number in `tiles`
    counts: list[int]  # the tile's number of points, with those in the overview
    occupied: np.ndarray  # the number of quads with a point, at each depth
    merged: Merged
    equal: int  # points that have the value of the one before them in Morton order; contours have many
    centres: np.ndarray  # of the ball around the tile, in working coordinates
    radii: np.ndarray  # of the same ball
    even_side: float = math.nan  # of the quads that evenly spread points would fill, in working units
    averaged_depth: int = 0  # of the quads whose points became one, if dense tracks were averaged

    @property
    def count(self) -> int:
        return sum(self.counts)

    def with_copies(self, copies: Mapping[Ref, Ref]) -> Index:
        """Give the index with some of its records replaced. `copies` has the new record for each old one."""

        def updated(refs: list[Ref]) -> list[Ref]:
            return [copies.get(ref, ref) for ref in refs]

        tiles = [tile._replace(sources=updated(tile.sources)) for tile in self.tiles]
        (overview,) = updated([self.overview])
        return replace(self, tiles=tiles, overview=overview, details=updated(self.details))


def even_side(survey: Survey, count: int, per_quad: float) -> float:
    """Give the side of a quad that would hold `per_quad` of `count` points spread evenly in the survey's box.

    That is (volume * per_quad / count) ** (1 / dimensions), in the unit of the coordinates. If that is
    degrees, the side is in metres.
    """
    extents = survey.upper - survey.lower
    if survey.radius:
        shrink = math.cos(math.radians(survey.lower[1] + survey.upper[1]) / 2)
        extents = np.radians(extents) * (shrink, 1) * survey.radius
    # A box that is thinner than a quad has, in effect, fewer dimensions. So the side is found for the longest
    # axis alone, for the two longest, and so on, and the greatest is taken.
    longest = extents.max()
    relative_volumes = np.cumprod(np.sort(extents)[::-1] / longest)
    dimensions = np.arange(1, len(extents) + 1)
    relative_sides = (relative_volumes * per_quad / count) ** (1 / dimensions)
    return float(longest * np.max(relative_sides))


def coordinates_of(survey: Survey, side: float) -> WorkingCoordinates:
    """Choose working coordinates for a survey, in which the quads of one depth have this `side`."""
    if survey.radius:
        return WorkingCoordinates.sphere(survey.lower, survey.upper, side, survey.radius)
    return WorkingCoordinates.plane(survey.lower, survey.upper, side)


def choose_tiles(
    workspace: Workspace,
    coords: WorkingCoordinates,
    samples: list[Ref],
    count: int,
    most_points: float,
    least_side: float,
) -> tuple[_Tiles, Arrays]:
    """Split quads until each holds at most `most_points` of the `count` points, judging by `samples` of them.

    No quad is split into quads narrower than `least_side`, in working units.
    """
    sample_codes = [coords.locate(coords.embed(workspace.load(ref)["points"])) for ref in samples]
    codes = np.sort(np.concatenate(sample_codes))
    tiles = []
    quads = coords.roots()
    depth = 0
    while len(quads):
        sampled = np.searchsorted(codes, quads + coords.code_span(depth)) - np.searchsorted(codes, quads)
        is_too_full = sampled * count > most_points * len(codes)
        may_split = depth < coords.max_depth - _OVERVIEW_DEPTHS and coords.quad_side(depth + 1) >= least_side
        is_split = is_too_full & may_split
        tiles += [(code, depth) for code in quads[~is_split].tolist()]
        quads = coords.children(quads[is_split], depth)
        depth += 1
    return {"tiles": sorted(tiles)}, {}


def index_tile(
    workspace: Workspace,
    name: str,
    coords: WorkingCoordinates,
    depth: int,
    parts: list[tuple[Ref, int, int]],
    averaged_depth: int,
) -> tuple[_IndexedTile, Arrays]:
    """Sort and merge one tile's points. The task's record is the tile's detail, and a second one its top.

    Unless `averaged_depth` is 0, the points of each quad at that depth become one.
    """
    table = load_parts(workspace, parts)
    # The numerics take each point's noise as one number, to which a patch may add noise of its own.
    variance = table.variance_or(0.0)
    if table.is_exact is not None:
        variance[table.is_exact] = clouds.EXACT
    cloud, rows, conflicts = clouds.index(coords, table.points, table.values, variance, depth, averaged_depth)
    columns = arrays_of(cloud)
    for label, column in table.arrays().items():
        if label not in columns:
            columns[label] = take_rows(column, rows)

    is_seen_from_afar = cloud.seen_from() <= depth + _OVERVIEW_DEPTHS
    top = _take_columns(columns, np.flatnonzero(is_seen_from_afar))
    detail = _take_columns(columns, np.flatnonzero(~is_seen_from_afar))
    summary: _IndexedTile = {
        "count": len(rows),
        "conflicts": len(conflicts),
        "squared_conflicts": float(conflicts @ conflicts),
        "equal": int(np.count_nonzero(np.diff(cloud.values) == 0)),
        "ranks": np.bincount(cloud.rank, minlength=coords.max_depth + 2).tolist(),
        "top": workspace.keep(f"{name}-top", {}, top).ref,
    }
    return summary, detail


def _take_columns(columns: Arrays, rows: np.ndarray) -> Arrays:
    return {label: take_rows(column, rows) for label, column in columns.items()}


def join_overview(
    workspace: Workspace, coords: WorkingCoordinates, tops: list[Ref], depths: list[int]
) -> tuple[Summary, Arrays]:
    """Join the tops of tiles at these `depths` into the overview.

    The quads that are larger than a tile get their representatives here, from those of the tiles.
    """
    parts = [workspace.load(ref) for ref in tops]
    common_names = [name for name in parts[0] if all(name in part for part in parts)]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in common_names}
    represents_tile = np.concatenate(
        [part["rank"] <= depth for part, depth in zip(parts, depths, strict=True)]
    )
    representatives = workspace.load_as(Cloud, InMemory(columns)).take(represents_tile)
    clouds.choose_representatives(coords, representatives, 0)
    columns["rank"][represents_tile] = representatives.rank
    return {}, columns


def tile_survey(
    runner: Runner,
    stage: Stage,
    survey: Survey,
    coords: WorkingCoordinates,
    label: str,
    one_tile: bool = False,
    least_side: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Divide the root quad into tiles, and give their codes and their depths, in Morton order."""
    if one_tile:
        most_points = math.inf
    else:
        most_points = min(max(survey.count / _USUAL_TILE_COUNT, _SMALL_TILE_POINTS), TILE_POINTS)
    record = runner.one(
        stage, choose_tiles, f"{label}-tiles", coords, survey.samples, survey.count, most_points, least_side
    )
    codes, depths = np.array(record.summary["tiles"], np.int64).T
    return codes, depths


def _build_index(
    runner: Runner,
    survey: Survey,
    coords: WorkingCoordinates,
    label: str,
    averaged_depth: int = 0,
    one_tile: bool = False,
) -> Index:
    """Index the survey once. `label` tells the records of this pass from those of another."""
    least_side = float(coords.quad_side(averaged_depth)) if averaged_depth else 0.0
    codes, depths = tile_survey(runner, INDEX, survey, coords, label, one_tile, least_side)
    parts_of_tiles = sort_into_tiles(runner, INDEX, label, coords, survey.blocks, codes)
    filled = list(parts_of_tiles)
    tasks = []
    for tile, parts in parts_of_tiles.items():
        name = f"{label}-points-{tile}"
        tasks.append(Task(name, (name, coords, int(depths[tile]), parts, averaged_depth)))
    records = runner.map(INDEX, index_tile, tasks)
    details = [record.ref for record in records]
    summaries = [record.summary for record in records]

    tops = [summary["top"] for summary in summaries]
    overview = runner.one(INDEX, join_overview, f"{label}-overview", coords, tops, depths[filled].tolist())

    centres, radii = coords.balls(codes[filled], depths[filled])
    # From further than this from a tile's centre, no point of its detail is seen.
    reach = radii + 2 * HALO * coords.quad_side(depths[filled] + _OVERVIEW_DEPTHS + 1)
    # Boxes rule out most pairs of tiles at once.
    maybe_near = boxes.meeting_each(
        boxes.around(*coords.balls(codes, depths)), boxes.around(centres, 2 * reach)
    )
    tiles = []
    for code, depth, others in zip(codes.tolist(), depths.tolist(), maybe_near, strict=True):
        near = others[coords.beyond(code, depth, centres[others]) <= reach[others]]
        tiles.append(Tile(code, depth, [overview.ref, *(details[number] for number in near)]))
    if survey.sheets:
        sheets_near = survey.sheets.cells.near_each(coords, boxes.around(*coords.balls(codes, depths)))
        tiles = [tile._replace(full=full) for tile, full in zip(tiles, sheets_near, strict=True)]

    counts = [summary["count"] for summary in summaries]
    conflicts = sum(summary["conflicts"] for summary in summaries)
    disagreement = math.sqrt(sum(summary["squared_conflicts"] for summary in summaries) / max(conflicts, 1))
    points_by_rank = np.sum([summary["ranks"] for summary in summaries], axis=0)
    return Index(
        coords=coords,
        tiles=tiles,
        overview=overview.ref,
        details=details,
        filled=filled,
        counts=counts,
        occupied=np.cumsum(points_by_rank),
        merged=Merged(repeated=survey.count - sum(counts), conflicting=conflicts, disagreement=disagreement),
        equal=sum(summary["equal"] for summary in summaries),
        centres=centres,
        radii=radii,
        averaged_depth=averaged_depth,
    )


def gather(workspace: Workspace, coords: WorkingCoordinates, tile: Tile) -> Neighbourhood:
    """Load a tile's points and its halo. Each record is cut down before the next is read, to save memory."""
    parts = [
        clouds.within_halo(coords, workspace.load_as(Cloud, ref), tile.code, tile.depth)
        for ref in tile.sources
    ]
    walls_near = tile.walls.finder(workspace, coords) if tile.walls else None
    return Neighbourhood(coords, clouds.join(parts), walls_near)


def index(
    runner: Runner,
    survey: Survey,
    model: ModelOptions,
    cell_size: float | None = None,
    whole: Survey | None = None,
) -> Index:
    """Index the points, in the quadtree of the calibration or else in one that suits them.

    `cell_size` is that of the raster, in the unit of the coordinates. If it is given, the readings of dense
    tracks may be averaged over quads of about that size. If the survey is part of a `whole`, it gets the
    quads of that.
    """
    method = method_for(model, len(survey.lower), has_uncertainty=False, count=survey.whole_count)
    check_extent(survey)
    if not is_cached():
        runner.reporter.note_of_the_run(
            "Compiling the numerics for this machine. It takes about 15 seconds, once."
        )
        compile_ahead()
    one_tile = model.centres is not None or model.semi_axes is not None  # the user's patches follow no quads
    if "quadtree" in runner.calibration:
        built = _index_as_calibrated(runner, survey, one_tile)
    else:
        built = _index_and_calibrate(runner, survey, whole or survey, method, model, cell_size, one_tile)
    if built.count < 2:
        raise InputError(
            f"All {survey.count:,} points lie at one position, {survey.lower.tolist()}. Check the columns."
        )
    return built


def _index_as_calibrated(runner: Runner, survey: Survey, one_tile: bool) -> Index:
    """Index the points in the calibration's quadtree."""
    grow_to_hold(runner.calibration, survey.lower, survey.upper)
    quadtree = runner.calibration["quadtree"]
    coords = WorkingCoordinates.from_fields(quadtree["chart"])
    built = _build_index(runner, survey, coords, "first", quadtree["averaged_depth"], one_tile)
    if built.averaged_depth:  # repeats were then averaged with the rest
        built = replace(built, merged=built.merged._replace(repeated=0, averaged=built.merged.repeated))
    return replace(built, even_side=quadtree["even_side"])


def _index_and_calibrate(
    runner: Runner,
    survey: Survey,
    whole: Survey,
    method: Method,
    model: ModelOptions,
    cell_size: float | None,
    one_tile: bool,
) -> Index:
    """Choose the quadtree. Index a second time if the first index shows repeated points or dense tracks."""
    count = whole.whole_count
    side = even_side(whole, count, method.cover.per_quad)
    built = _build_index(runner, survey, coordinates_of(whole, side), "first", one_tile=one_tile)
    merged = built.merged
    if merged.repeated and built.count > 1 and count <= _LARGE_JOB:
        # The quads depend on the number of points. Count only distinct ones, so that repeats change nothing.
        side = even_side(whole, count - merged.repeated, method.cover.per_quad)
        built = _build_index(runner, survey, coordinates_of(whole, side), "distinct", one_tile=one_tile)
    elif cell_size and method.name == "auto" and model.smoothing != 0 and built.count > _LARGE_JOB:
        depth = max(built.coords.depth_of(cell_size / built.coords.unit), 2)
        if _has_dense_tracks(built, depth):
            merged = merged._replace(averaged=built.count - int(built.occupied[depth]))
            built = _build_index(runner, survey, built.coords, "averaged", averaged_depth=depth)
    built = replace(built, merged=merged, even_side=side / built.coords.unit)
    runner.calibration["quadtree"] = {
        "chart": asdict(built.coords),
        "even_side": built.even_side,
        "averaged_depth": built.averaged_depth,
    }
    return built


def _has_dense_tracks(built: Index, depth: int) -> bool:
    """Say whether the points lie on tracks that are worth averaging over the quads at this depth."""
    lie_on_tracks = built.occupied[depth] < _GROWTH_ON_TRACKS * built.occupied[depth - 2]
    would_be_halved = built.occupied[depth] < built.count / 2
    quads_fit_in_tiles = depth >= max(tile.depth for tile in built.tiles)
    return bool(lie_on_tracks and would_be_halved and quads_fit_in_tiles)
