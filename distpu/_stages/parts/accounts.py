"""The accounts of each chunk: the ground that its cells depend on, and the patches that belong to it.

A chunk's *need* is a box in working coordinates. Given the calibration, its cells stay the same, bit for bit,
as long as the points in that box do. `distpu._numerics.spatial.needs` says how the stages find it.

A patch or a suspect belongs to the chunk that holds its centre, or to the nearest if that is outside the
grid. So the counts of a raster's chunks add up, whichever jobs have made them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from distpu._geo.crs import ground_per_unit
from distpu._geo.grid import Grid
from distpu._geo.tiling import Place, Tiling, shape_of
from distpu._io.outputs.checks import MOST_PLACES
from distpu._io.outputs.patch_table import ROWS, read_patch_table
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.full_cells.surface import REACH
from distpu._numerics.method import Method
from distpu._numerics.rbf.patches import STATUSES, describe
from distpu._numerics.spatial import boxes, gaps, needs
from distpu._numerics.spatial.binning import BLOCK_SIDE
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.blending.context import ChunkSummary
from distpu._stages.fitting.fit import load_batch
from distpu._stages.planning.plan import Plan
from distpu._stages.planning.target import Target
from distpu._stages.writing.patch_table import PatchTables
from distpu._stages.writing.report import WRITE

# A new point splits the wide quads near it. Their children reach up to so many of their sides from it.
_REACH_OF_NEW_QUADS = 5


class Layout(NamedTuple):
    """A whole raster's chunks, and how far from the points any job may fill its cells."""

    coords: WorkingCoordinates
    target: Target  # its `max_distance` is the most that the calibration allows
    tiling: Tiling
    method: Method
    surveyed: np.ndarray  # a box around all the points
    has_small_patches: bool

    @property
    def grid(self) -> Grid:
        return self.target.grid

    @property
    def widest_hole(self) -> float:
        """Give the radius of the widest hole that is filled, or 0 if none is."""
        return self.target.max_distance if self.target.max_distance > self.target.near else 0.0

    @property
    def widest_enclosed(self) -> float:
        """Give the radius of the widest gap that counts as enclosed, whether or not it is filled."""
        for_patches = self.method.cover.widest_inside
        return max(self.widest_hole, for_patches if math.isfinite(for_patches) else 0.0)

    @property
    def need_of_an_empty_cell(self) -> float:
        """Give the distance within which new or lost points could give an empty cell a value."""
        if math.isinf(self.target.max_distance):  # so only a clip leaves it empty
            return 0.0
        distance = max(self.target.max_distance, (1 + gaps.HOLE_REACH) * self.widest_hole)
        widest_quad = self.method.cover.widest_outside
        return max(distance, _REACH_OF_NEW_QUADS * widest_quad) if math.isfinite(widest_quad) else distance

    @property
    def reach_of_enclosing(self) -> float:
        """Give the distance within which new points could enclose a hole that takes in a cell."""
        return needs.reach_of_holes(self.coords, self.widest_enclosed)

    @property
    def reach_of_averaging(self) -> float:
        """Give the distance within which other points decide what a point is reduced to, or a full cell."""
        reach = (BLOCK_SIDE + 1) * math.hypot(self.grid.dx, self.grid.dy)
        if self.has_small_patches:  # boxes on a plane lie along the rows and columns
            size = math.hypot if self.coords.spherical else max
            reach += REACH * size(self.grid.dx, self.grid.dy)
        return reach * ground_per_unit(self.grid.crs) / self.coords.unit

    def cell_count(self, place: Place) -> int:
        return math.prod(shape_of(self.tiling.window(place, self.grid.shape)))

    def boxes_of(self, places: Sequence[Place]) -> np.ndarray:
        """Give the box around each of these chunks."""
        return boxes.of_rectangles(self.coords, self.rectangles_of(places))

    def rectangles_of(self, places: Sequence[Place]) -> np.ndarray:
        """Give the west, south, east and north of each of these chunks."""
        grid = self.grid
        rows, columns = np.reshape(places, (-1, 2)).T
        tops, bottoms = np.clip(
            np.array([rows, rows + 1]) * self.tiling.height - self.tiling.top, 0, grid.shape[0]
        )
        lefts, rights = np.clip(
            np.array([columns, columns + 1]) * self.tiling.width - self.tiling.left, 0, grid.shape[1]
        )
        wests, easts = grid.west + lefts * grid.dx, grid.west + rights * grid.dx
        norths, souths = grid.north - tops * grid.dy, grid.north - bottoms * grid.dy
        return np.column_stack([wests, souths, easts, norths])

    def boxes_around(self, groups: Sequence[Sequence[Place]]) -> np.ndarray:
        """Give the box around each of these groups of chunks."""
        each = self.boxes_of([place for group in groups for place in group])
        numbers = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        return boxes.around_groups(each, numbers, len(groups))

    def owners(self, points: np.ndarray, places: Sequence[Place]) -> np.ndarray:
        """Give, for each x and y, the number among `places` of the chunk that it belongs to, or -1."""
        grid = self.grid
        across = points[:, 0] - grid.west
        if grid.geographic:
            half_of_the_rest = 180 - grid.shape[1] * grid.dx / 2
            across = (across + half_of_the_rest) % 360 - half_of_the_rest
        rows = np.clip((grid.north - points[:, 1]) // grid.dy, 0, grid.shape[0] - 1).astype(np.int64)
        columns = np.clip(across // grid.dx, 0, grid.shape[1] - 1).astype(np.int64)
        keys = _key(
            (rows + self.tiling.top) // self.tiling.height, (columns + self.tiling.left) // self.tiling.width
        )
        if not places:
            return np.full(len(points), -1)
        place_keys = _key(*np.array(places).T)
        order = np.argsort(place_keys)
        numbers = order[np.searchsorted(place_keys, keys, sorter=order).clip(max=len(places) - 1)]
        return np.where(place_keys[numbers] == keys, numbers, -1)


def _key(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return (rows << 32) + columns


class Looks(NamedTuple):
    """The records in which a job's stages have noted how far they looked."""

    links: Sequence[Ref] = ()
    holes: Sequence[Ref] = ()
    margins: Sequence[Sequence[Ref]] = ()  # for each step of the screen

    @classmethod
    def of(cls, plan: Plan, selected: Sequence[Ref], batches: Sequence[Ref]) -> Looks:
        return cls([*selected, *batches], plan.hole_looks, plan.margins)


def find_needs(
    workspace: Workspace, layout: Layout, places: list[Place], is_full: np.ndarray, looks: Looks
) -> tuple[Summary, Arrays]:
    """Give the need of each of these chunks. One `is_full` if every cell of it has a value."""

    def joined(refs: Sequence[Ref], name: str) -> np.ndarray:
        # Copies, since each mapped record would hold a file open.
        return np.concatenate([workspace.load(ref, names=[name])[name].copy() for ref in refs])

    chunks = layout.boxes_of(places)
    links = needs.no_links(chunks.shape[2])
    if looks.links:
        links = joined(looks.links, "links")
    seen = needs.seen_by(boxes.widened(chunks, layout.target.mark_radius(layout.coords)), links)
    if looks.holes and layout.widest_enclosed:
        # If the survey grows, an update allows for the holes that this may enclose.
        quads = joined(looks.holes, "looks")
        for_holes = needs.seen_for_holes(
            layout.coords, chunks, quads, layout.widest_enclosed, layout.surveyed
        )
        boxes.enclose(seen, np.arange(len(chunks)), for_holes)
    not_full = np.flatnonzero(~is_full)
    boxes.enclose(seen, not_full, boxes.widened(chunks[not_full], layout.need_of_an_empty_cell))
    seen = needs.through_the_screen(seen, [joined(step, "margins") for step in looks.margins if step])
    return {}, {"needs": boxes.widened(seen, layout.reach_of_averaging)}


def needs_of(
    runner: Runner, layout: Layout, chunks: Mapping[Place, ChunkSummary], looks: Looks
) -> np.ndarray:
    """Run `find_needs` for these chunks."""
    is_full = np.array(
        [summary["cells"] == layout.cell_count(place) for place, summary in chunks.items()], bool
    )
    record = runner.one(WRITE, find_needs, "needs", layout, list(chunks), is_full, looks)
    return runner.workspace.load(record.ref)["needs"]


class Counted(TypedDict):
    """The summary of `count_patches`. The first three have a row for each chunk."""

    statuses: list[list[int]]
    suspects: list[int]
    removed: list[int]
    worst: list[list[float]]  # the worst suspects, as rows of x, y, value and residual


def count_patches(
    workspace: Workspace, layout: Layout, places: list[Place], batches: list[Ref], lists_patches: bool
) -> tuple[Counted, Arrays]:
    """Count the patches and the suspects of these chunks. If it `lists_patches`, it keeps their table."""
    statuses = np.zeros((len(places), len(STATUSES)), np.int64)
    suspects, removed = np.zeros((2, len(places)), np.int64)
    worst = np.empty((0, 4))
    tables = []
    for ref in batches:
        batch = workspace.load(ref, names=["centres", "status", "suspects", "suspect_is_removed"])
        owners = layout.owners(layout.coords.restore(batch["centres"]), places)
        own = np.flatnonzero(owners >= 0)
        np.add.at(statuses, (owners[own], batch["status"][own]), 1)
        if lists_patches:
            tables.append(describe(layout.coords, load_batch(workspace, ref)[0].take(own)))

        owners = layout.owners(batch["suspects"], places)
        np.add.at(suspects, owners[owners >= 0], 1)
        np.add.at(removed, owners[(owners >= 0) & batch["suspect_is_removed"]], 1)
        worst = worst_suspects([worst, batch["suspects"][owners >= 0]])
    summary = Counted(
        statuses=statuses.tolist(), suspects=suspects.tolist(), removed=removed.tolist(), worst=worst.tolist()
    )
    return summary, joined_tables(tables)


def joined_tables(tables: Sequence[Arrays]) -> Arrays:
    """Join tables of patches. One with no columns stands for none."""
    tables = [table for table in tables if table]
    return {name: np.concatenate([table[name] for table in tables]) for name in (tables[0] if tables else ())}


def worst_suspects(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Give as many suspects as a raster keeps for its picture, with the largest residual first."""
    suspects = np.concatenate([np.reshape(part, (-1, 4)) for part in parts])
    return suspects[np.lexsort((*suspects.T, -np.abs(suspects[:, -1])))[:MOST_PLACES]]


def with_accounts(
    chunks: Mapping[Place, ChunkSummary], chunk_needs: np.ndarray, counted: Counted, reach: float
) -> dict[Place, ChunkSummary]:
    """Add to each chunk's summary its need and its counts. `reach` is the `max_distance` it was made with."""
    return {
        place: summary
        | {
            "need": chunk_needs[number].tolist(),
            "statuses": counted["statuses"][number],
            "suspects": counted["suspects"][number],
            "removed": counted["removed"][number],
            "reach": reach,
        }
        for number, (place, summary) in enumerate(chunks.items())
    }


def of_an_empty_chunk(layout: Layout, place: Place) -> ChunkSummary:
    """Give the summary of a chunk that lies too far from the points for any part to make it."""
    distance = layout.need_of_an_empty_cell + layout.reach_of_averaging
    need = boxes.widened(layout.boxes_of([place]), distance)[0].tolist()
    statuses = [0] * len(STATUSES)
    return ChunkSummary(
        cells=0, need=need, statuses=statuses, suspects=0, removed=0, reach=layout.target.near
    )


def keep_earlier_patches(
    workspace: Workspace, layout: Layout, store: str, first: int, redone: list[Place]
) -> tuple[Summary, Arrays]:
    """Store one chunk of an earlier raster's table of patches, without those of the `redone` chunks."""
    table = read_patch_table(store, slice(first, first + ROWS))
    if table is None:
        return {"count": 0}, {}
    is_kept = layout.owners(table["centre"], redone) < 0
    return {"count": int(is_kept.sum())}, {name: column[is_kept] for name, column in table.items()}


def earlier_patches(
    runner: Runner, layout: Layout, store: str, count: int, redone: list[Place]
) -> PatchTables:
    """Give the rows that an update keeps of a zarr store's table, which has `count` patches."""
    tasks = [
        Task(f"earlier-patches-{first}", (layout, store, first, redone)) for first in range(0, count, ROWS)
    ]
    return [
        (record.ref, record.summary["count"]) for record in runner.map(WRITE, keep_earlier_patches, tasks)
    ]
