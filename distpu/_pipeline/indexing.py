"""The second stage: sort the points into tiles, and keep a thinned overview of them all."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distpu._io.records import Arrays, Summary
from distpu._io.workspace import Ref, Workspace
from distpu._numerics import cloud as clouds
from distpu._numerics.chart import EARTH_RADIUS, Chart
from distpu._numerics.cloud import SIGHT, Cloud
from distpu._numerics.cover import Neighbourhood
from distpu._pipeline.reading import Survey
from distpu._pipeline.runner import Runner, Task

TILE_POINTS = 120_000
_SMALL_TILE_POINTS = 30_000
_OVERVIEW_DEPTHS = 4  # below a tile's own, from which points are seen by more than its neighbours


class Tile(NamedTuple):
    """A cell, and the records that hold every point that its patches could use."""

    key: int
    depth: int
    sources: list[Ref]


@dataclass(frozen=True)
class Index:
    chart: Chart
    tiles: list[Tile]
    overview: Ref
    details: list[Ref]  # each tile's points that the overview lacks
    counts: list[int]
    occupied: np.ndarray  # the number of cells with a point, at each depth
    conflicts: int
    centres: np.ndarray  # of the balls that hold the details
    radii: np.ndarray

    @property
    def count(self) -> int:
        return sum(self.counts)


def even_cell(survey: Survey, count: int, per_cell: float) -> float:
    """The side of a cell with `per_cell` points, if they filled their box evenly. In metres on the sphere."""
    extents = survey.upper - survey.lower
    if survey.geographic:
        width = math.cos(math.radians(survey.lower[1] + survey.upper[1]) / 2)
        extents = np.radians(extents) * (width, 1) * EARTH_RADIUS
    # A box thinner than a cell has, in effect, fewer dimensions.
    volumes = np.cumprod(np.sort(extents)[::-1] / extents.max())
    return float(extents.max() * np.max((volumes * per_cell / count) ** (1 / np.arange(1, len(extents) + 1))))


def chart_of(survey: Survey, cell: float) -> Chart:
    return (Chart.sphere if survey.geographic else Chart.plane)(survey.lower, survey.upper, cell)


def choose_tiles(
    workspace: Workspace, chart: Chart, samples: list[Ref], count: int, most: float
) -> tuple[Summary, Arrays]:
    """Split cells until each holds few enough of the points, as a sample of them tells."""
    keys = np.sort(
        np.concatenate([chart.locate(chart.embed(workspace.load(ref)["points"])) for ref in samples])
    )
    cells, depth, tiles = chart.roots(), 0, []
    while len(cells):
        held = np.searchsorted(keys, cells + chart.key_span(depth)) - np.searchsorted(keys, cells)
        split = (held * count > most * len(keys)) & (depth < chart.max_depth - _OVERVIEW_DEPTHS)
        tiles += [(key, depth) for key in cells[~split].tolist()]
        cells, depth = chart.children(cells[split], depth), depth + 1
    return {"tiles": sorted(tiles)}, {}


def sort_block(workspace: Workspace, chart: Chart, block: Ref, starts: np.ndarray) -> tuple[Summary, Arrays]:
    arrays = workspace.load(block)
    arrays.pop("line", None)
    arrays["points"] = chart.embed(arrays["points"])
    tile = (np.searchsorted(starts, chart.locate(arrays["points"]), side="right") - 1).astype(
        np.min_scalar_type(len(starts))
    )
    order = np.argsort(tile, kind="stable")
    counts = np.bincount(tile, minlength=len(starts))
    return {"counts": counts.tolist()}, {name: column.take(order, axis=0) for name, column in arrays.items()}


def index_tile(
    workspace: Workspace, name: str, chart: Chart, depth: int, parts: list[tuple[Ref, int, int]], merge: int
) -> tuple[Summary, Arrays]:
    loaded = [workspace.load(ref, slice(start, end)) for ref, start, end in parts]
    points, values = (np.concatenate([part[column] for part in loaded]) for column in ("points", "values"))
    variance = np.concatenate([part.get("variance", np.zeros(len(part["values"]))) for part in loaded])
    cloud, conflicts = clouds.index(chart, points, values, variance, depth, merge)
    far_seen = cloud.seen_from() <= depth + _OVERVIEW_DEPTHS
    summary = {
        "count": len(cloud.keys),
        "conflicts": conflicts,
        "ranks": np.bincount(cloud.rank, minlength=chart.max_depth + 2).tolist(),
        "top": workspace.keep(f"{name}-top", {}, cloud.take(far_seen)._asdict()).ref,
    }
    return summary, cloud.take(~far_seen)._asdict()


def join_overview(
    workspace: Workspace, chart: Chart, tops: list[Ref], depths: list[int]
) -> tuple[Summary, Arrays]:
    """Each tile's own delegate also stands for election in the cells above the tile."""
    parts = [Cloud(**workspace.load(ref)) for ref in tops]
    standing = np.concatenate([part.rank <= depth for part, depth in zip(parts, depths, strict=True)])
    overview = Cloud(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))
    delegates = overview.take(standing)
    clouds.elect(chart, delegates, 0)
    overview.rank[standing] = delegates.rank
    return {}, overview._asdict()


def build_index(
    runner: Runner, survey: Survey, chart: Chart, label: str, merge: int = 0, one_tile: bool = False
) -> Index:
    """`label` tells the records of one indexing from those of another."""
    most = math.inf if one_tile else min(max(survey.count / 8, _SMALL_TILE_POINTS), TILE_POINTS)
    chosen = runner.one("index", choose_tiles, f"{label}-tiles", chart, survey.samples, survey.count, most)
    keys, depths = np.array(chosen.summary["tiles"], np.int64).T
    tasks = [
        Task(f"{label}-sorted-{number}", (chart, block, keys)) for number, block in enumerate(survey.blocks)
    ]
    blocks = runner.map("index", sort_block, tasks)
    counts = np.array([block.summary["counts"] for block in blocks])
    ends = np.cumsum(counts, axis=1)

    filled, tasks = np.flatnonzero(counts.any(axis=0)), []
    for tile in filled:
        parts = [
            (blocks[block].ref, int(ends[block, tile] - counts[block, tile]), int(ends[block, tile]))
            for block in np.flatnonzero(counts[:, tile])
        ]
        name = f"{label}-points-{tile}"
        tasks.append(Task(name, (name, chart, int(depths[tile]), parts, merge)))
    details = runner.map("index", index_tile, tasks)
    tops = [detail.summary["top"] for detail in details]
    overview = runner.one(
        "index", join_overview, f"{label}-overview", chart, tops, depths[filled].tolist()
    ).ref

    centres, radii = chart.balls(keys[filled], depths[filled])
    reach = radii + 2 * SIGHT * chart.cell_side(depths[filled] + _OVERVIEW_DEPTHS + 1)
    tiles = []
    for key, depth in zip(keys.tolist(), depths.tolist(), strict=True):
        near = np.flatnonzero(chart.beyond(key, depth, centres) <= reach)
        tiles.append(Tile(key, depth, [overview, *(details[number].ref for number in near)]))
    return Index(
        chart,
        tiles,
        overview,
        [detail.ref for detail in details],
        [detail.summary["count"] for detail in details],
        np.cumsum(np.sum([detail.summary["ranks"] for detail in details], axis=0)),
        sum(detail.summary["conflicts"] for detail in details),
        centres,
        radii,
    )


def gather(workspace: Workspace, chart: Chart, tile: Tile) -> Neighbourhood:
    """The tile's points and those in sight of it, reading one record at a time."""
    parts = [
        clouds.within_sight(chart, Cloud(**workspace.load(ref)), tile.key, tile.depth) for ref in tile.sources
    ]
    return Neighbourhood(chart, clouds.join(parts))
