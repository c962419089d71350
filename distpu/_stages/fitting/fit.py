"""The fit stage: fit each patch once, and store it for the blend.

It has two steps. `select` keeps the patches of the plan's cover that can reach a wanted cell, and divides
each tile's patches into *batches*. `fit` then runs one task for each batch. A batch's record holds all that
is needed to evaluate its patches, including their points, and also the suspects that were found among those.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from distpu._io.points.source import spans
from distpu._io.store.correction import Correction
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import InMemory, Record, Ref, Workspace, arrays_of, unwrap
from distpu._numerics.method import Method
from distpu._numerics.rbf.marks import Marks, no_marks
from distpu._numerics.rbf.patches import STATUSES, Patches
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.cover import Cover
from distpu._numerics.spatial.extra_cover import add_twins
from distpu._numerics.spatial.windows import blocks_reached, holds_cells, windows
from distpu._numerics.tuning import fitting
from distpu._numerics.tuning.sharing import find_guides
from distpu._numerics.tuning.sites import Sites
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.constraints.trends import subtract
from distpu._stages.indexing.index import Tile, gather
from distpu._stages.planning.cover import PLAN, Focus, Found, patches_in
from distpu._stages.planning.plan import Plan, Spacing
from distpu._stages.planning.target import Target
from distpu._stages.screening.suspects import list_suspects

FIT = Stage(
    "fit",
    "patches",
    lambda done, total, letters: {"patches_done": done, "patches": total, "_batches": letters},
)
BATCH_RECORDS = "fit-"  # how the name of each batch's record begins
NOISE_BINS_PER_OCTAVE = 8  # of the histograms in `BatchSummary`
_LEAST_NOISE = 1e-30  # is added to a noise, so that 0 has a logarithm

# By default a job has about so many batches, as long as their numbers of patches stay within these limits.
_USUAL_BATCH_COUNT = 16
_SMALLEST_BATCH = 256
_LARGEST_BATCH = 16_384

# A patch's gap is measured to a quad's representative. The nearest point may be nearer by up to this factor.
_GAP_OVERESTIMATE = 1.5


class Batch(NamedTuple):
    """A run of one tile's selected patches, which one task fits."""

    tile: int
    first: int  # the row of its first patch
    end: int  # the row after its last

    @property
    def name(self) -> str:
        """Give the name of the batch's task and record."""
        return f"{BATCH_RECORDS}{self.tile}-{self.first}-{self.end}"


@dataclass(frozen=True)
class Selection:
    """The patches that reach a wanted cell."""

    tiles: list[Ref]  # for each tile, a record of its selected patches as a `Cover`
    batches: list[Batch]
    patches: int  # their number
    cells: int  # about how many they will fill


class _SelectedInTile(TypedDict):
    count: int  # of patches
    cells: NotRequired[int]  # about how many they will fill; absent if there is no raster


class BatchSummary(TypedDict):
    """What the driver needs to know of one fitted batch."""

    statuses: list[int]  # how many patches have each of `STATUSES`
    suspects: int
    # Records of format 1 have neither of these:
    removed: NotRequired[int]  # the suspects that the surface ignores
    marks: NotRequired[int]
    chunks: list[tuple[int, int]]  # the row and column of each that the batch reaches
    # Histograms of the patches within the data, as rows of a logarithmic bin and a count:
    noise: NotRequired[list[list[int]]]  # by their points' whole noise
    noise_in_std: NotRequired[list[list[int]]]  # by the part of it that was estimated


@dataclass(frozen=True)
class FittedPatches:
    """The fitted patches of a job, in batches."""

    coords: WorkingCoordinates
    method: Method
    batches: list[Record[BatchSummary]]
    refined: float | None = None  # as in `Plan`
    spacing: Spacing | None = None  # as in `Plan`

    @property
    def refs(self) -> list[Ref]:
        return [batch.ref for batch in self.batches]


def load_batch(workspace: Workspace, ref: Ref) -> tuple[Patches, np.ndarray]:
    """Load a batch's patches, and the points, in working coordinates, that their `rows` refer to."""
    arrays = workspace.load(ref, names=[*Patches._fields, "points"])
    points = arrays.pop("points")
    return Patches(**arrays), points


def select_patches(
    workspace: Workspace,
    coords: WorkingCoordinates,
    method: Method,
    tile: Tile,
    cover_ref: Ref,
    target: Target | None,
    focus: Focus | InMemory | None,
) -> tuple[_SelectedInTile, Arrays]:
    """Add the twins to one tile's cover, and keep the patches that the target needs. With none, keep all."""
    cover = patches_in(workspace, coords, tile, cover_ref)
    cover = add_twins(method, cover, partial(gather, workspace, coords, tile))
    if target is None:
        return {"count": len(cover.codes)}, arrays_of(cover)

    least_distance = cover.gaps / _GAP_OVERESTIMATE - cover.radii  # of any place in a patch from the points
    cover = cover.take(least_distance <= target.max_distance)
    patch_windows = windows(coords, target.grid.x, target.grid.y, cover.centres, cover.radii)
    cover = cover.take(holds_cells(patch_windows))
    if focus is not None:
        cover = cover.take(unwrap(focus).touches(coords, cover.centres, cover.radii))
    return {"count": len(cover.codes), "cells": _estimate_cells(coords, cover, target)}, arrays_of(cover)


def _estimate_cells(coords: WorkingCoordinates, cover: Cover, target: Target) -> int:
    """Count the cells in those quads of the cover whose centres lie near enough to the points."""
    top, bottom, left, right = windows(coords, target.grid.x, target.grid.y, cover.centres, cover.sides / 2).T
    cells_in_quad = (bottom - top) * (right - left)
    is_twin = np.diff(cover.codes, append=-1) == 0  # a twin comes before its patch, and has the same code
    is_counted = (cover.gaps <= target.max_distance) & ~is_twin
    return int(cells_in_quad[is_counted].sum())


def fit_patches(
    workspace: Workspace,
    coords: WorkingCoordinates,
    method: Method,
    noise: float,
    keeps_outliers: bool,
    correction: Correction | None,
    tile: Tile,
    outliers: list[Ref],
    selected: Ref,
    rows: slice,
    target: Target | None,
) -> tuple[BatchSummary, Arrays]:
    """Fit one batch: these `rows` of the tile's `selected` patches.

    The arguments from `method` to `correction` are as in `Plan`. `outliers` are those of this tile.
    """
    neighbourhood = gather(workspace, coords, tile)
    cloud = neighbourhood.cloud
    cover = workspace.load_as(Cover, selected, rows)
    support = neighbourhood.support(method, cover)
    values = cloud.values
    if correction is not None:  # the patches fit the points less the correction, and the blend adds it back
        needed = np.unique(support.rows).clip(0, len(values) - 1)
        values = values.copy()
        values[needed] = subtract(correction, workspace, coords, cloud.points[needed], values[needed])
    variance = cloud.variance + noise**2
    sites = Sites.of(cover, support, cloud)._replace(values=values, variance=variance)
    guides = find_guides(neighbourhood, method, cover, variance) if method.tuning.shared_depths else None
    result = fitting.fit(method, sites, coords.axes, guides)

    screened = [workspace.load_as(Found, ref) for ref in outliers]
    listed = list_suspects(neighbourhood, method, cover, result, screened, keeps_outliers)

    patches, points = _without_unused_points(result.patches, cloud.points)
    summary: BatchSummary = {
        "statuses": np.bincount(patches.status, minlength=len(STATUSES)).tolist(),
        "suspects": len(listed.suspects),
        "removed": listed.removed,
        "marks": len(listed.marks),
        "chunks": [] if target is None else chunks_reached(coords, patches, listed.marks, target),
    }
    summary["noise"], summary["noise_in_std"] = _count_noise(method, patches, cover.inside)
    return summary, {**patches._asdict(), "points": points, **listed.arrays()}


def _without_unused_points(patches: Patches, points: np.ndarray) -> tuple[Patches, np.ndarray]:
    """Keep only the points that some patch uses, and renumber the patches' `rows` to match."""
    is_used = np.zeros(len(points), bool)
    is_used[patches.rows] = True
    new_rows = np.cumsum(is_used, dtype=np.int32) - 1
    return patches._replace(rows=new_rows[patches.rows]), points[is_used]


def _count_noise(
    method: Method, patches: Patches, is_inside: np.ndarray
) -> tuple[list[list[int]], list[list[int]]]:
    """Give histograms of the whole noise, and of its estimated part, over the patches within the data.

    Both are standard deviations in z's unit. A patch's whole noise is taken to be that of its nearest point.
    """
    counted = patches.take(is_inside & np.isfinite(patches.mean))
    whole = counted.amplitude / method.tuning.std_factor * np.sqrt(counted.noise[counted.first])
    estimated = counted.amplitude * np.sqrt(counted.floor)
    return _noise_histogram(whole), _noise_histogram(estimated)


def _noise_histogram(noise: np.ndarray) -> list[list[int]]:
    """Give rows of a logarithmic bin and a count. They are whole numbers, so batches add up exactly."""
    bins = np.rint(np.log2(noise + _LEAST_NOISE) * NOISE_BINS_PER_OCTAVE).astype(np.int64)
    return np.transpose(np.unique(bins, return_counts=True)).tolist()


def chunks_reached(
    coords: WorkingCoordinates, patches: Patches, marks: np.ndarray, target: Target
) -> list[tuple[int, int]]:
    """List the row and column of every chunk that one of these patches or marks may reach."""
    mark_columns = Marks.from_table(marks)
    mark_radii = np.maximum(mark_columns.radii, target.mark_radius(coords))
    centres = np.vstack([patches.centres, mark_columns.centres])
    radii = np.r_[patches.semi_axes.max(axis=1), mark_radii]
    return blocks_reached(windows(coords, target.grid.x, target.grid.y, centres, radii), target.chunk)


def load_marks(workspace: Workspace, refs: Sequence[Ref], width: int) -> np.ndarray:
    """Load the marks of these batches as one table, in an order that does not depend on the batching.

    `width` is the number of working coordinates.
    """
    tables = [workspace.load(ref, names=["marks"])["marks"] for ref in refs]
    marks = np.vstack([no_marks(width), *tables])
    return marks[np.lexsort(marks.T)]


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
    tasks = []
    for tile, cover in enumerate(plan.covers):
        arguments = (index.coords, plan.method, index.tiles[tile], cover, target, focus)
        tasks.append(Task(f"selected-{tile}", arguments))
    records = runner.map(stage, select_patches, tasks, drawn=stage is PLAN)

    counts = [record.summary["count"] for record in records]
    size = batch_size(sum(counts), patches_per_task)
    batches = []
    for tile, count in enumerate(counts):
        batches += [Batch(tile, first, end) for first, end in spans(count, size)]
    cells = sum(record.summary.get("cells", 0) for record in records)
    return Selection([record.ref for record in records], batches, sum(counts), cells)


def batch_size(patches: int, patches_per_task: int | None) -> int:
    """Give the most patches in one batch, for a job of so many, unless the user has chosen the number."""
    return patches_per_task or min(max(patches // _USUAL_BATCH_COUNT, _SMALLEST_BATCH), _LARGEST_BATCH)


def fit(
    runner: Runner, plan: Plan, selection: Selection, target: Target | None = None, stage: Stage = FIT
) -> FittedPatches:
    """Fit every batch of the selection. With a `target`, each batch also lists the chunks that it reaches."""
    tasks = []
    for batch in selection.batches:
        arguments = (
            plan.index.coords,
            plan.method,
            plan.noise,
            plan.keeps_outliers,
            plan.correction,
            plan.index.tiles[batch.tile],
            plan.outliers.get(batch.tile, []),
            selection.tiles[batch.tile],
            slice(batch.first, batch.end),
            target,
        )
        tasks.append(Task(batch.name, arguments, size=batch.end - batch.first))
    records = runner.map(stage, fit_patches, tasks, drawn=stage is FIT)
    return FittedPatches(plan.index.coords, plan.method, records, plan.refined, plan.spacing)
