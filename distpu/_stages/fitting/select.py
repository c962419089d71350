"""The first step of the fit stage: choose the patches that a raster needs, and divide them into batches.

One task for each tile completes the tile's cover, and keeps the patches that can reach a wanted cell. It also
says which chunks those reach. So the graph that fits and blends them has its edges before any patch is
fitted.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, TypedDict

import numpy as np

from distpu._geo.tiling import Place
from distpu._io.points.source import spans
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import InMemory, Record, Ref, Workspace, arrays_of, unwrap
from distpu._numerics.method import Method
from distpu._numerics.spatial import boxes, grading, needs
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.cover import Cover
from distpu._numerics.spatial.extra_cover import add_twins
from distpu._numerics.spatial.gaps import HOLE_REACH
from distpu._numerics.spatial.windows import block_spans, blocks_reached, holds_cells, windows
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.indexing.index import Tile, gather
from distpu._stages.planning.cover import PLAN, Focus, patches_in
from distpu._stages.planning.plan import Plan
from distpu._stages.planning.target import Target, ground_size

BATCH_RECORDS = "fit-"  # how the name of each batch's record begins

# By default a job has about so many batches, as long as their numbers of patches stay within these limits.
_USUAL_BATCH_COUNT = 16
_SMALLEST_BATCH = 256
_LARGEST_BATCH = 16_384
_PATCHES_IN_A_RUN = 64  # the chunks are listed for runs of so many patches, unless the batches are smaller

# A patch's gap is measured to a quad's representative. The nearest point may be nearer by up to this factor.
_GAP_OVERESTIMATE = 1.5
# A patch is left out if it has only full cells within this share of its radius, along each axis. That takes
# in its own quad, and nearly all its weight.
_WEIGHTY_SHARE = 0.65
_QUADS_ACROSS_A_CHUNK = 8  # at least so many, where the quads that hold points stand for the points


class Batch(NamedTuple):
    """A run of one tile's selected patches, which one task fits."""

    tile: int
    first: int  # the row of its first patch
    end: int  # the row after its last

    @property
    def name(self) -> str:
        """Give the name of the batch's task and record."""
        return f"{BATCH_RECORDS}{self.tile}-{self.first}-{self.end}"


class Reaches(NamedTuple):
    """The chunks that each batch may reach, as rectangles of chunks. A batch may have several."""

    batches: np.ndarray  # the number of each rectangle's batch
    spans: np.ndarray  # its first and last row of chunks, and its first and last column
    near_points: set[Place] | None  # the chunks that may have a cell near enough to a point; None for all


@dataclass(frozen=True)
class Selection:
    """The patches that reach a wanted cell."""

    tiles: list[Ref]  # for each tile, a record of its selected patches as a `Cover`
    batches: list[Batch]
    patches: int  # their number
    cells: int  # about how many they will fill
    reaches: Reaches


class _SelectedInTile(TypedDict, total=False):
    count: int  # of patches
    # These are absent if there is no raster.
    cells: int  # about how many the patches will fill
    run: int  # the number of patches in a run
    spans: list[list[int]]  # for each run, as in `Reaches`
    near_points: list[Place] | None  # as in `Reaches`, for the tile's own points


def reach_of(cover: Cover) -> np.ndarray:
    """Give how far from its centre each patch shapes the surface. One that owns a point may leave a mark."""
    may_own_a_point = cover.gaps < cover.sides
    return np.where(may_own_a_point, np.maximum(cover.radii, needs.PATCH_REACH * cover.sides), cover.radii)


def select_patches(
    workspace: Workspace,
    coords: WorkingCoordinates,
    method: Method,
    tile: Tile,
    cover_ref: Ref,
    target: Target | None,
    holes: Ref,
    focus: Focus | InMemory | None,
    run: int,
) -> tuple[_SelectedInTile, Arrays]:
    """Complete one tile's cover, and keep the patches that the target needs. With no target, keep all."""
    neighbourhood = cache(partial(gather, workspace, coords, tile))
    cover = patches_in(workspace, coords, tile, cover_ref)
    cover = grading.grade(method.cover, cover, neighbourhood)
    cover = add_twins(method, cover, neighbourhood)
    if target is None:
        return {"count": len(cover.codes)}, arrays_of(cover)

    arrays = {}
    if target.finds_needs:
        narrow = cover.take(~grading.is_wide(method.cover, cover))
        arrays["links"] = needs.links_of(
            coords, narrow, neighbourhood().looks, needs.PATCH_REACH * narrow.sides
        )

    # This is the least distance of any place in a patch from the points.
    distance = np.maximum(
        cover.gaps / _GAP_OVERESTIMATE - cover.radii, grading.least_distance(method.cover, cover)
    )
    is_wanted = distance <= target.near
    further = np.flatnonzero(~is_wanted & (distance <= target.max_distance))
    if len(further):
        is_wanted[further] = _meet_a_hole(cover.take(further), workspace.load(holes)["holes"])
    cover = cover.take(is_wanted)
    cover = cover.take(~tile.holds_full_cells(workspace, coords, cover.centres, _WEIGHTY_SHARE * cover.radii))
    if focus is not None:
        cover = cover.take(unwrap(focus).touches(coords, cover.centres, cover.radii))
    reach = reach_of(cover) + target.mark_radius(coords) * (cover.gaps < cover.sides)
    patch_windows = windows(coords, target.grid.x, target.grid.y, cover.centres, reach)
    cover = cover.take(holds_cells(patch_windows))

    summary: _SelectedInTile = {
        "count": len(cover.codes),
        "cells": _estimate_cells(coords, cover, target),
        "run": run,
        "spans": _spans_of_runs(patch_windows[holds_cells(patch_windows)], target.chunk, run).tolist(),
        "near_points": None,
    }
    if math.isfinite(target.max_distance):
        codes = neighbourhood().cloud.codes
        first, end = np.searchsorted(codes, [tile.code, tile.code + coords.code_span(tile.depth)])
        summary["near_points"] = chunks_near(coords, codes[first:end], target)
    return summary, arrays_of(cover) | arrays


def _meet_a_hole(cover: Cover, holes: np.ndarray) -> np.ndarray:
    """Say which patches may reach a cell that a hole fills. Each row of `holes` is a centre and a radius."""
    filled = boxes.around(holes[:, :-1], HOLE_REACH * holes[:, -1])
    return boxes.meets_any(boxes.around(cover.centres, cover.radii), filled)


def _spans_of_runs(patch_windows: np.ndarray, chunk: int, run: int) -> np.ndarray:
    """Give the rectangle of chunks around each run of so many windows."""
    each = block_spans(patch_windows, chunk)
    starts = np.arange(0, len(each), run)
    joined = np.maximum.reduceat(each, starts)
    joined[:, ::2] = np.minimum.reduceat(each[:, ::2], starts)
    return joined


def chunks_near(coords: WorkingCoordinates, codes: np.ndarray, target: Target) -> list[Place]:
    """List the chunks that may have a cell within the target's `max_distance` of points with these codes."""
    side = target.chunk * ground_size(target.grid) / coords.unit / _QUADS_ACROSS_A_CHUNK
    depth = int(np.clip(coords.depth_of(side), 0, coords.max_depth))
    centres, radii = coords.balls(np.unique(codes - codes % coords.code_span(depth)), depth)
    reached = windows(coords, target.grid.x, target.grid.y, centres, radii + target.max_distance)
    return blocks_reached(reached, target.chunk)


def _estimate_cells(coords: WorkingCoordinates, cover: Cover, target: Target) -> int:
    """Count the cells in those quads of the cover whose centres lie near enough to the points."""
    top, bottom, left, right = windows(coords, target.grid.x, target.grid.y, cover.centres, cover.sides / 2).T
    cells_in_quad = (bottom - top) * (right - left)
    is_twin = np.diff(cover.codes, append=-1) == 0  # a twin comes before its patch, and has the same code
    is_counted = (cover.gaps <= target.max_distance) & ~is_twin
    return int(cells_in_quad[is_counted].sum())


def select(
    runner: Runner,
    plan: Plan,
    target: Target | None = None,
    focus: Focus | InMemory | None = None,
    patches_per_task: int | None = None,
    stage: Stage = PLAN,
) -> Selection:
    """Choose the patches that the `target` needs, or all if there is none, and divide them into batches."""
    index = plan.index
    run = min(patches_per_task or _PATCHES_IN_A_RUN, _PATCHES_IN_A_RUN)
    tasks = []
    for tile, cover in enumerate(plan.covers):
        arguments = (
            index.coords,
            plan.method,
            index.tiles[tile],
            cover,
            target,
            plan.reach.holes,
            focus,
            run,
        )
        tasks.append(Task(f"selected-{tile}", arguments))
    records = runner.map(stage, select_patches, tasks, drawn=stage is PLAN)

    counts = [record.summary["count"] for record in records]
    size = batch_size(sum(counts), patches_per_task)
    batches = []
    for tile, count in enumerate(counts):
        batches += [Batch(tile, first, end) for first, end in spans(count, size)]
    cells = sum(record.summary.get("cells", 0) for record in records)
    return Selection(
        [record.ref for record in records], batches, sum(counts), cells, _reaches(records, batches)
    )


def _reaches(tiles: list[Record[_SelectedInTile]], batches: list[Batch]) -> Reaches:
    """Give each batch the rectangles of the runs that it has patches of."""
    numbers: list[int] = []
    rectangles: list[list[int]] = []
    for number, batch in enumerate(batches):
        summary = tiles[batch.tile].summary
        if "spans" in summary:
            own = summary["spans"][batch.first // summary["run"] : (batch.end - 1) // summary["run"] + 1]
            for span in dict.fromkeys(map(tuple, own)):
                numbers.append(number)
                rectangles.append(list(span))
    near_points = None
    if tiles[0].summary.get("near_points") is not None:
        near_points = {(row, column) for tile in tiles for row, column in tile.summary["near_points"] or ()}
    return Reaches(np.array(numbers, np.int64), np.reshape(rectangles, (-1, 4)), near_points)


def batch_size(patches: int, patches_per_task: int | None) -> int:
    """Give the most patches in one batch, for a job of so many, unless the user has chosen the number."""
    return patches_per_task or min(max(patches // _USUAL_BATCH_COUNT, _SMALLEST_BATCH), _LARGEST_BATCH)
