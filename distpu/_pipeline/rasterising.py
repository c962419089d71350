"""The last stage: one task for each chunk gathers the patches that reach it, and blends them."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from distpu._io.clip import Clip
from distpu._io.grid import Grid
from distpu._io.records import Arrays, Summary
from distpu._io.workspace import Held, Record, Ref, Workspace, unwrap
from distpu._io.zarr_store import write_chunk
from distpu._numerics import blending, tree
from distpu._numerics.chart import Chart
from distpu._numerics.distance import members_on_grid, shorten
from distpu._numerics.recipe import Recipe
from distpu._numerics.windows import holds_cells, windows
from distpu._pipeline.fitting import Target, load_batch
from distpu._pipeline.runner import Runner, Task

VARIABLES = {
    "z": "float64",
    "z_std": "float32",
    "distance": "float32",
    "slope": "float32",
    "aspect": "float32",
}
_HOLE_REACH = 1.5  # times the widest circle in a gap, which takes in its corners
_CELLS_AT_ONCE = 1 << 23  # in the windows of the patches that are blended together


@dataclass(frozen=True)
class Canvas:
    """What every chunk's task needs to know."""

    chart: Chart
    recipe: Recipe
    target: Target
    variables: tuple[str, ...]
    store: str | None  # with none, a chunk is its task's result
    clip: Clip | None = None


@dataclass(frozen=True)
class PointTiles:
    """Records that together hold every point, each within a ball."""

    refs: list[Ref]
    centres: np.ndarray
    radii: np.ndarray
    holes: Ref  # the wide gaps among them


def chunk_size(grid: Grid) -> int:
    """Enough chunks to keep a few workers busy, but none so small that its task's overhead shows."""
    return int(2 ** np.clip(math.floor(math.log2(math.prod(grid.shape) / 48) / 2), 7, 10))


def blend_chunk(
    workspace: Workspace,
    canvas: Canvas,
    row: int,
    column: int,
    batches: list[Ref],
    tiles: list[tuple[Ref, float]],
    holes: Ref | None,
    voids: Any,
) -> tuple[Summary, Arrays]:
    chart, (grid, chunk, max_distance, near) = canvas.chart, canvas.target
    rows, columns = grid.window(row, column, chunk)
    x, y = grid.x_of(np.arange(columns.start, columns.stop)), grid.y_of(np.arange(rows.start, rows.stop))
    places = chart.embed_grid(x, y)
    if voids is None:
        distance = _distances(workspace, places, (len(y), len(x)), tiles, max_distance)
        wanted = distance <= near
        if holes is not None and (doubtful := ~wanted & (distance <= max_distance)).any():
            wanted |= _in_holes(chart, x, y, places, doubtful, workspace.load(holes)["holes"])
    else:
        wanted = unwrap(voids).mask(row, column)
    if canvas.clip is not None and wanted.any():
        wanted &= canvas.clip.mask(grid, rows, columns)
    if not wanted.any():
        return {"cells": 0}, {}

    sloped = "slope" in canvas.variables or "aspect" in canvas.variables
    sums = blending.empty_sums(places, sloped)
    for ref in batches:
        patches, points = load_batch(workspace, ref)
        reach = patches.semi_axes.max(axis=1)
        found = windows(chart, x, y, patches.centres, reach)
        for part in _portions(found):
            chosen = patches.take(part)
            offsets, members = members_on_grid(places, wanted, chosen.centres, reach[part], found[part])
            blending.accumulate(
                canvas.recipe, chosen, points, places, offsets, members, sums, "z_std" in canvas.variables
            )
    z, z_std, gradient = blending.finish(canvas.recipe, sums)

    layers = {"z": z, "z_std": z_std}
    if "distance" in canvas.variables:
        layers["distance"] = np.where(np.isnan(z), np.nan, distance.ravel() * chart.unit)
    if sloped:
        east, north = chart.restore_gradient(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2), gradient).T
        steepness = np.hypot(east, north)
        layers["slope"] = np.degrees(np.arctan(steepness))
        layers["aspect"] = np.where(steepness > 0, np.degrees(np.arctan2(-east, -north)) % 360, np.nan)
    arrays = {
        name: layers[name].astype(VARIABLES[name], copy=False).reshape(wanted.shape)
        for name in canvas.variables
    }
    summary: Summary = {"cells": int(np.isfinite(z).sum())}
    if summary["cells"]:
        summary["z_range"] = [float(np.nanmin(z)), float(np.nanmax(z))]
    if canvas.store is None:
        return summary, arrays
    write_chunk(canvas.store, row, column, arrays)
    return summary, {}


def _portions(found: np.ndarray) -> list[np.ndarray]:
    """The windows that hold cells, in runs whose cells can be listed in bounded memory."""
    holding = np.flatnonzero(holds_cells(found))
    top, bottom, left, right = found[holding].T
    load = np.cumsum((bottom - top) * (right - left))
    return np.split(holding, np.flatnonzero(np.diff(load // _CELLS_AT_ONCE)) + 1)


def _in_holes(
    chart: Chart, x: np.ndarray, y: np.ndarray, places: np.ndarray, cells: np.ndarray, holes: np.ndarray
) -> np.ndarray:
    centres, radii = np.ascontiguousarray(holes[:, :-1]), _HOLE_REACH * holes[:, -1]
    found, inside = windows(chart, x, y, centres, radii), np.zeros(cells.shape, bool)
    for part in _portions(found):
        inside.ravel()[members_on_grid(places, cells, centres[part], radii[part], found[part])[1]] = True
    return inside


def _distances(
    workspace: Workspace,
    places: np.ndarray,
    shape: tuple[int, int],
    tiles: list[tuple[Ref, float]],
    limit: float,
) -> np.ndarray:
    """To the nearest point, or just over `limit`. The tiles come nearest first, each with a lower bound."""
    distance = np.full(shape, limit * (1 + 1e-9) + 1e-100)
    for ref, at_least in tiles:
        if at_least > distance.max():
            break
        arrays = workspace.load(ref, names=["keys", "points"])
        if len(arrays["keys"]):
            shorten(tree.build(arrays["keys"], arrays["points"]), places, distance)
    return distance


def _tiles_near(canvas: Canvas, tiles: PointTiles, row: int, column: int) -> list[tuple[Ref, float]]:
    grid, chunk, max_distance, _ = canvas.target
    rows, columns = grid.window(row, column, chunk)
    steps = np.linspace(0, 1, 9)
    x = grid.x_of(columns.start + steps * (columns.stop - 1 - columns.start))
    y = grid.y_of(rows.start + steps * (rows.stop - 1 - rows.start))
    lattice = canvas.chart.embed_grid(x, y).reshape(9, 9, -1)
    # No cell is further from the lattice than half its longest step along each axis.
    slack = sum(np.linalg.norm(np.diff(lattice, axis=axis), axis=2).max() for axis in (0, 1)) * 0.6
    apart = np.linalg.norm(lattice.reshape(81, 1, -1) - tiles.centres, axis=2).min(axis=0)
    at_least = apart - slack - tiles.radii
    return [
        (tiles.refs[tile], float(at_least[tile]))
        for tile in np.argsort(at_least)
        if at_least[tile] <= max_distance
    ]


def chunks_of(fits: list[Record]) -> dict[tuple[int, int], list[Ref]]:
    """The batches that reach each chunk, in patch order, so that every sum is taken in the same order."""
    reaching = defaultdict(list)
    for record in fits:
        for row, column in record.summary["chunks"]:
            reaching[row, column].append(record.ref)
    return dict(sorted(reaching.items()))


def blend(
    runner: Runner,
    canvas: Canvas,
    chunks: dict[tuple[int, int], list[Ref]],
    tiles: PointTiles | None,
    voids: Held | Any = None,
) -> list[Record]:
    tasks = [
        Task(
            f"chunk-{row}-{column}",
            (
                canvas,
                row,
                column,
                batches,
                _tiles_near(canvas, tiles, row, column) if tiles else [],
                tiles and tiles.holes,
                voids,
            ),
        )
        for (row, column), batches in chunks.items()
    ]
    return runner.map("blend", blend_chunk, tasks)
