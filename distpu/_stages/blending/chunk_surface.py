"""Evaluating the fitted surface at the cells of one chunk.

This is the middle step of the blend's task, in `chunk.py`. The refine stage uses it too, on its own lattice.

A patch reaches the cells within a ball. Its *window* is the rectangle of the chunk's rows and columns around
that ball, and its *members* are the wanted cells inside the ball. The batches of patches are loaded one at a
time, and each patch adds its weighted value to the sums of its members.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from distpu._io.outputs.variables import VARIABLES
from distpu._io.store.bridge import load_bridge
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.rbf import blending
from distpu._numerics.rbf.bridge import finish_groups, group_patches
from distpu._numerics.rbf.marks import Marks, apply_marks
from distpu._numerics.rbf.patches import Patches
from distpu._numerics.spatial.distance import members_on_grid
from distpu._numerics.spatial.walls import WallsNear
from distpu._numerics.spatial.windows import holds_cells, windows
from distpu._stages.blending.context import BlendContext
from distpu._stages.constraints.trends import add_correction
from distpu._stages.fitting.fit import load_batch, load_marks

_CELLS_AT_ONCE = 1 << 23  # about so many lie in the windows whose members are listed together


class Chunk:
    """Where a chunk's cells are. Each array of places lists the cells row after row."""

    def __init__(self, context: BlendContext, row: int, column: int) -> None:
        grid = context.target.grid
        self.row = row  # among the chunks, as is the next
        self.column = column
        self.rows, self.columns = grid.window(row, column, context.target.chunk)  # slices of the grid
        self.x, self.y = context.target.centres(self.rows, self.columns)
        self.shape = len(self.y), len(self.x)
        self.places = context.coords.embed_grid(self.x, self.y)  # the cells' centres, in working coordinates
        ends = context.coords.embed_grid(self.x[:1], self.y[0] + grid.dy * np.array([0.5, -0.5]))
        self.cell_height = float(np.linalg.norm(ends[1] - ends[0]))  # in working units

    @cached_property
    def centres(self) -> np.ndarray:
        """Give the cells' centres in the grid's own coordinates, with the shape (cells, 2)."""
        return np.stack(np.meshgrid(self.x, self.y), axis=-1).reshape(-1, 2)


class ChunkSurface(NamedTuple):
    """The surface at each cell of a chunk, row after row. It is NaN where a cell is empty."""

    z: np.ndarray
    std: np.ndarray
    gradient: np.ndarray  # a row for each cell; no rows at all unless a variable needs the gradient


def blend_patches(
    workspace: Workspace,
    context: BlendContext,
    chunk: Chunk,
    wanted: np.ndarray,
    batches: list[Ref],
    marked_batches: list[Ref],
) -> tuple[ChunkSurface, int]:
    """Blend the patches at a chunk's wanted cells, with any bridge, learned correction and marks.

    `wanted` is a mask with the chunk's shape. `marked_batches` are those of `batches` that have marks. The
    gradient is by working coordinates. The second result is the number of cells that stay empty because walls
    part them from every point.
    """
    coords = context.coords
    constraints = context.constraints
    has_gradient = any(VARIABLES[name].needs_gradient for name in context.variables)
    has_std = "z_std" in context.variables
    walls_near = constraints.walls.finder(workspace, coords) if constraints.walls else None
    bridge = load_bridge(workspace, constraints.bridge)

    # The patches that stand free are one group. Those that a bridge carries are summed apart, as a second.
    group_count = 2 if bridge else 1
    sums = [blending.empty_sums(chunk.places, has_gradient) for _ in range(group_count)]
    for ref in batches:
        batch, points = load_batch(workspace, ref)
        for patches, group_sums in zip(group_patches(coords, batch, bridge), sums, strict=True):
            _add_patches(context, chunk, wanted, patches, points, group_sums, has_std, walls_near)
    surface = ChunkSurface(*finish_groups(coords, context.method, chunk.places, sums, bridge))

    if constraints.correction:
        limits = context.method.z_min, context.method.z_max
        add_correction(constraints.correction, workspace, coords, limits, chunk.places, surface)
    _add_marks(workspace, context, chunk, wanted, marked_batches, surface)
    closed_cells = int(np.sum(np.isnan(surface.z) & sums[0].closed))
    return surface, closed_cells


def _add_patches(
    context: BlendContext,
    chunk: Chunk,
    wanted: np.ndarray,
    patches: Patches,
    points: np.ndarray,
    sums: blending.Sums,
    has_std: bool,
    walls_near: WallsNear | None,
) -> None:
    """Add each patch to the `sums` of the wanted cells that it reaches."""
    radii = patches.semi_axes.max(axis=1)
    patch_windows = windows(context.coords, chunk.x, chunk.y, patches.centres, radii)
    for run in runs_of_windows(patch_windows):
        some = patches.take(run)
        offsets, members = members_on_grid(chunk.places, wanted, some.centres, radii[run], patch_windows[run])
        blending.accumulate(
            context.method, some, points, chunk.places, offsets, members, sums, has_std, walls_near
        )


def _add_marks(
    workspace: Workspace,
    context: BlendContext,
    chunk: Chunk,
    wanted: np.ndarray,
    marked_batches: list[Ref],
    surface: ChunkSurface,
) -> None:
    """Change the surface in place around each outlier: raise z_std, and pass through one that is kept."""
    table = load_marks(workspace, marked_batches, chunk.places.shape[1])
    if not len(table):
        return
    marks = Marks.from_table(table)
    least_radius = context.target.mark_radius(context.coords)
    radii = np.maximum(marks.radii, least_radius)
    mark_windows = windows(context.coords, chunk.x, chunk.y, marks.centres, radii)
    offsets, members = members_on_grid(chunk.places, wanted, marks.centres, radii, mark_windows)
    apply_marks(context.method, marks, chunk.places, offsets, members, surface, least_radius)


def runs_of_windows(all_windows: np.ndarray) -> list[np.ndarray]:
    """Give the numbers of the windows that hold cells, in runs whose cells can be listed in bounded memory.

    Each row of `all_windows` is a top, a bottom, a left and a right.
    """
    numbers = np.flatnonzero(holds_cells(all_windows))
    top, bottom, left, right = all_windows[numbers].T
    cells_so_far = np.cumsum((bottom - top) * (right - left))
    run_starts = np.flatnonzero(np.diff(cells_so_far // _CELLS_AT_ONCE)) + 1
    return np.split(numbers, run_starts)
