"""Which chunks a job in parts must make, and how they are grouped into parts."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from distpu._geo.tiling import Place, Tiling, shape_of
from distpu._io.store.ledger import Ledger
from distpu._numerics.spatial import boxes
from distpu._numerics.spatial.windows import blocks_reached, holds_cells, windows
from distpu._stages.parts.accounts import Layout


def chunks_near(layout: Layout, ground: np.ndarray, distance: float) -> set[Place]:
    """Give the chunks that come within a distance of any of these boxes."""
    grid, tiling = layout.grid, layout.tiling
    if math.isinf(distance) and len(ground):
        return set(tiling.touching(*grid.window(0, 0, max(grid.shape))))
    ground = boxes.widened(np.unique(ground, axis=0), distance)
    centres = ground.mean(axis=1)
    radii = np.linalg.norm(ground[:, 1] - centres, axis=1) + layout.reach_of_averaging
    if layout.coords.spherical:  # the middle of a box lies below the surface
        lengths = np.linalg.norm(centres, axis=1)
        centres, radii = centres / lengths[:, None], radii + np.abs(1 - lengths)
    reached = windows(layout.coords, grid.x, grid.y, centres, radii)
    reached = reached[holds_cells(reached)] + (tiling.top, tiling.top, tiling.left, tiling.left)
    places = blocks_reached(reached, tiling.height)
    is_near = boxes.meets_any(layout.boxes_of(places), ground)
    return {place for place, near in zip(places, is_near, strict=True) if near}


def chunks_to_redo(
    layout: Layout, ledger: Ledger, earlier_shape: tuple[int, int], pieces: np.ndarray, changed: np.ndarray
) -> set[Place]:
    """Give the chunks that an update must make. The first two arguments are of the new grid and the old.

    `pieces` are the boxes of all the input's pieces, and `changed` those of the pieces that have come or
    gone.
    """

    def has_moved(place: Place) -> bool:
        return _extent(layout.tiling, place, layout.grid.shape) != _extent(
            ledger.tiling, place, earlier_shape
        )

    # A piece that lies beyond the earlier survey may enclose ground that no chunk has looked across.
    rectangles = [piece["rectangle"] for piece in ledger.pieces.values() if piece["rectangle"]]
    surveyed = boxes.whole(boxes.of_rectangles(layout.coords, np.array(rectangles)))
    is_beyond = ~boxes.lie_within(changed, surveyed)
    touching = boxes.widened(changed, layout.reach_of_enclosing * is_beyond)

    listed = [
        place for place in ledger.chunks if min(shape_of(layout.tiling.window(place, layout.grid.shape)))
    ]
    needs = np.reshape([ledger.chunks[place]["need"] for place in listed], (-1, *surveyed.shape))
    is_touched = boxes.meets_any(needs, touching)
    redone = {place for place, touched in zip(listed, is_touched, strict=True) if touched or has_moved(place)}

    # The chunks that the ledger lacks were empty, or outside the grid.
    unlisted = chunks_near(layout, pieces, layout.target.max_distance) - ledger.chunks.keys()
    near_a_change = chunks_near(layout, changed, max(layout.reach_of_enclosing, layout.target.max_distance))
    return redone | {place for place in unlisted if place in near_a_change or has_moved(place)}


def _extent(tiling: Tiling, place: Place, shape: tuple[int, int]) -> list[tuple[int, int, bool, bool]]:
    """Say which of a chunk's rows and columns lie in a grid, and whether they reach its edges."""
    return [
        (span.start - whole.start, span.stop - whole.start, span.start == 0, span.stop == cells)
        for span, whole, cells in zip(
            tiling.window(place, shape), tiling.whole_window(place), shape, strict=True
        )
    ]


def parts_of(
    places: Iterable[Place], tiling: Tiling, across: int, corner: Place = (0, 0)
) -> list[list[Place]]:
    """Group chunks into squares of so many `across`, counted from a `corner`. Neighbours come close together.

    A chunk that begins before the grid does is grouped only with its like. So the chunks of a part's own grid
    are those of the whole.
    """
    groups = defaultdict(list)
    for place in sorted(places):
        rows, columns = tiling.whole_window(place)
        square = ((place[0] - corner[0]) // across, (place[1] - corner[1]) // across)
        groups[_morton_order(*square), rows.start < 0, columns.start < 0].append(place)
    return [groups[key] for key in sorted(groups)]


def _morton_order(row: int, column: int) -> int:
    """Interleave the bits of two numbers that are not negative."""
    return 2 * int(f"{row:b}", 4) + int(f"{column:b}", 4)
