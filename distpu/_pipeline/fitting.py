"""The fourth stage: fit each patch once, and store it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from distpu._io.grid import Grid
from distpu._io.records import Arrays, Summary
from distpu._io.workspace import Held, Record, Ref, Workspace, unwrap
from distpu._numerics import tuning
from distpu._numerics.chart import Chart
from distpu._numerics.cover import Cover
from distpu._numerics.patches import STATUSES, Patches
from distpu._numerics.recipe import Recipe
from distpu._numerics.windows import blocks_reached, holds_cells, windows
from distpu._pipeline.indexing import Tile, gather
from distpu._pipeline.planning import Focus, Plan
from distpu._pipeline.runner import Runner, Task

_LARGEST_BATCH = 16_384


class Target(NamedTuple):
    """The cells that are wanted, so that no patch is fitted in vain."""

    grid: Grid
    chunk: int
    max_distance: float  # in working units, as is the next
    near: float  # beyond this, only the gaps that the data encloses are filled


class Batch(NamedTuple):
    """Rows of a tile's selected patches."""

    tile: int
    first: int
    end: int

    @property
    def name(self) -> str:
        return f"fit-{self.tile}-{self.first}-{self.end}"


def load_batch(workspace: Workspace, ref: Ref) -> tuple[Patches, np.ndarray]:
    """A batch's patches, and the points that their rows refer to."""
    arrays = workspace.load(ref, names=[*Patches._fields, "points"])
    points = arrays.pop("points")
    return Patches(**arrays), points


def select_patches(
    workspace: Workspace, chart: Chart, cover_ref: Ref, target: Target | None, focus: Focus | Held | None
) -> tuple[Summary, Arrays]:
    cover = Cover(**workspace.load(cover_ref))
    if target is None:
        return {"count": len(cover.keys)}, cover._asdict()
    # A gap is measured to a delegate, which may be up to a third further than the nearest point.
    cover = cover.take(cover.gaps / 1.5 - cover.radii <= target.max_distance)
    cover = cover.take(holds_cells(windows(chart, target.grid.x, target.grid.y, cover.centres, cover.radii)))
    if focus is not None:
        cover = cover.take(unwrap(focus).touches(chart, cover.centres, cover.radii))
    own = windows(chart, target.grid.x, target.grid.y, cover.centres, cover.sides / 2)
    cells = ((own[:, 1] - own[:, 0]) * (own[:, 3] - own[:, 2]))[cover.gaps <= target.max_distance]
    return {"count": len(cover.keys), "cells": int(cells.sum())}, cover._asdict()


def fit_patches(
    workspace: Workspace,
    chart: Chart,
    recipe: Recipe,
    noise: float,
    tile: Tile,
    selected: Ref,
    rows: slice,
    target: Target | None,
) -> tuple[Summary, Arrays]:
    neighbourhood, cover = gather(workspace, chart, tile), Cover(**workspace.load(selected, rows))
    cloud, support = neighbourhood.cloud, neighbourhood.support(recipe, cover)
    data = cloud.points, cloud.values, cloud.variance + noise**2
    sites = tuning.Sites(cover.centres, cover.sides, cover.radii, support, *data, cover.gaps, cover.inside)
    patches, _, misfits = tuning.fit(recipe, sites, chart.axes)

    # Several patches may doubt a point. The one whose cell holds it has the last word.
    doubters, columns = np.nonzero(misfits)
    doubted = support.rows[doubters, columns]
    into_cell = cloud.keys[doubted] - cover.keys[doubters]
    own = (into_cell >= 0) & (into_cell < chart.key_span(cover.depth[doubters]))
    suspects = np.column_stack(
        [chart.restore(cloud.points[doubted]), cloud.values[doubted], misfits[doubters, columns]]
    )[own]

    used = np.zeros(len(cloud.keys), bool)
    used[patches.rows] = True
    patches = patches._replace(rows=(np.cumsum(used, dtype=np.int32) - 1)[patches.rows])
    summary = {
        "statuses": np.bincount(patches.status, minlength=len(STATUSES)).tolist(),
        "suspects": len(suspects),
        "chunks": [] if target is None else chunks_reached(chart, patches, target),
    }
    return summary, {**patches._asdict(), "points": cloud.points[used], "suspects": suspects}


def chunks_reached(chart: Chart, patches: Patches, target: Target) -> list[tuple[int, int]]:
    reach = patches.semi_axes.max(axis=1)
    return blocks_reached(windows(chart, target.grid.x, target.grid.y, patches.centres, reach), target.chunk)


def select(
    runner: Runner, plan: Plan, target: Target | None, focus: Focus | Held | None = None
) -> list[Record]:
    """For each tile, the patches that reach a wanted cell."""
    tasks = [
        Task(f"selected-{tile}", (plan.index.chart, cover, target, focus))
        for tile, cover in enumerate(plan.covers)
    ]
    return runner.map("plan", select_patches, tasks)


def batch_size(patches: int, patches_per_task: int | None) -> int:
    return patches_per_task or min(max(patches // 16, 256), _LARGEST_BATCH)


def batches_of(selected: list[Record], patches_per_task: int | None) -> list[Batch]:
    counts = [record.summary["count"] for record in selected]
    most, batches = batch_size(sum(counts), patches_per_task), []
    for tile, count in enumerate(counts):
        parts = math.ceil(count / most)
        batches += [Batch(tile, count * part // parts, count * (part + 1) // parts) for part in range(parts)]
    return batches


def fit(
    runner: Runner, plan: Plan, selected: list[Record], batches: list[Batch], target: Target | None
) -> list[Record]:
    shared = (plan.index.chart, plan.recipe, plan.noise)
    tasks = [
        Task(
            batch.name,
            (
                *shared,
                plan.index.tiles[batch.tile],
                selected[batch.tile].ref,
                slice(batch.first, batch.end),
                target,
            ),
            batch.end - batch.first,
        )
        for batch in batches
    ]
    return runner.map("fit", fit_patches, tasks)


def gather_suspects(workspace: Workspace, batches: list[Ref], axes: int) -> tuple[Summary, Arrays]:
    """Rows of coordinates, value and residual, the worst first."""
    parts = [workspace.load(ref, names=["suspects"])["suspects"].copy() for ref in batches]
    suspects = np.concatenate([np.empty((0, axes + 2)), *parts])
    return {}, {"suspects": suspects[np.argsort(-np.abs(suspects[:, -1]), kind="stable")]}


def suspects_of(runner: Runner, fits: list[Record], axes: int) -> np.ndarray:
    doubting = [record.ref for record in fits if record.summary["suspects"]]
    return runner.workspace.load(runner.one("write", gather_suspects, "suspects", doubting, axes).ref)[
        "suspects"
    ].copy()
