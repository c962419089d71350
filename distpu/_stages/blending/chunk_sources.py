"""Crediting each cell of a chunk to the source that decides it, and giving it that source's errors.

A cell belongs to the best source whose footprint holds it. But a track's footprint is thinner than a cell,
and that of an old chart is mostly empty. So a better source takes the cell if it lies nearer than that
footprint's own points do. A cell in no footprint goes to the nearest source.
"""

from __future__ import annotations

import numpy as np

from distpu._io.outputs.variables import Cells
from distpu._io.points.joined import meets
from distpu._io.store.footprints import Footprint, raise_std, sources_at
from distpu._io.store.workspace import Workspace
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._stages.blending.chunk_surface import Chunk
from distpu._stages.blending.context import BlendContext

_HALF_DIAGONAL = 0.71  # of a square, in its sides


def with_sources(
    workspace: Workspace,
    context: BlendContext,
    chunk: Chunk,
    footprints: list[Footprint],
    cells: Cells,
    is_exact: np.ndarray,
) -> Cells:
    """Give the cells with their sources, and with the `z_std` and the `distance` that those bring along."""
    constraints = context.constraints
    is_filled = np.isfinite(cells.z)
    sources = np.zeros(len(cells.z), np.int64)
    if footprints:
        holders = sources_at(workspace, footprints, chunk.centres)
        # An exact cell stays with its footprint. The mean of a cell's points may lie outside all of them.
        is_settled = is_exact & (holders > 0)
        is_open = is_filled & ~is_settled & np.isfinite(cells.distance)  # a background's cells have none
        sources = _deciding_sources(workspace, context.coords, chunk, footprints, holders, is_open)

    distance = cells.distance.copy() if constraints.inherited else cells.distance
    box = np.array([chunk.x[0], chunk.y[-1], chunk.x[-1], chunk.y[0]])
    for inherited in constraints.inherited:
        if (
            np.isfinite(inherited.box).all()
            and not meets(inherited.box, box, context.target.grid.geographic)[0]
        ):
            continue
        rows = np.flatnonzero(is_filled & (sources == inherited.source))
        values = inherited.at(chunk.centres[rows])
        rows, values = rows[np.isfinite(values)], values[np.isfinite(values)]
        if inherited.name == "distance":
            distance[rows] = np.maximum(distance[rows], values)
        else:  # a cell that is copied has just its old error
            cells.std[rows] = np.where(is_exact[rows], values, np.hypot(cells.std[rows], values))
    if footprints:
        raise_std(footprints, holders, cells.std, context.conversion.deviation_factor())
    cells = cells._replace(distance=distance)
    return cells._replace(sources=sources) if "source" in context.variables else cells


def _deciding_sources(
    workspace: Workspace,
    coords: WorkingCoordinates,
    chunk: Chunk,
    footprints: list[Footprint],
    holders: np.ndarray,
    is_open: np.ndarray,
) -> np.ndarray:
    """Give each cell's source, counted from 1. `holders` are the first footprints that hold the cells.

    Only the cells that are open may go to another source. All distances are in working units.
    """
    from scipy.spatial import KDTree

    sources = holders.copy()
    to_beat = np.full(len(holders), np.inf)
    for footprint in footprints:
        to_beat[holders == footprint.source + 1] = footprint.spacing / coords.unit / 2
    is_open = is_open & (to_beat > _HALF_DIAGONAL * chunk.cell_height)
    for footprint in footprints:
        is_open &= holders != footprint.source + 1
        rows = np.flatnonzero(is_open)
        if not len(rows):
            break
        outline = coords.embed(footprint.outline(workspace))
        reach = to_beat[rows].max() + footprint.spacing / coords.unit
        distances, _ = KDTree(outline, balanced_tree=False).query(
            chunk.places[rows], distance_upper_bound=reach
        )
        is_in_the_cell = distances < _HALF_DIAGONAL * max(chunk.cell_height, footprint.spacing / coords.unit)
        is_taken = is_in_the_cell | (distances < to_beat[rows])
        sources[rows[is_taken]] = footprint.source + 1
        to_beat[rows[is_taken]] = distances[is_taken]
        is_open[rows[is_in_the_cell]] = False
    return sources
