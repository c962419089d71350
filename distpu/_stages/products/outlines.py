"""Finding the outlines of the water in the clouds of a lidar survey.

One task judges each window of the lattice, and gives its open cells and its surveyed cells as polygons. The
driver joins those. A hole in the survey is open too. All polygons here are in cells of the lattice, with y
growing northward, so their corners are whole numbers and join exactly.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from distpu._errors import require
from distpu._io.points.products import Lattice
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.products.open_water import MARGIN, find_open_cells, rectangles_of
from distpu._numerics.spatial.binning import BLOCK_SIDE, rows_and_columns
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.products.clouds import Cloud

WATER = Stage("water")
_WINDOW = 768  # cells


def _as_polygon(mask: np.ndarray, top: int, left: int) -> np.ndarray:
    """Give the cells of a window's mask as the bytes of one geometry."""
    import shapely

    tops, bottoms, lefts, rights = rectangles_of(mask).T
    rectangles = shapely.box(left + lefts, -top - bottoms, left + rights, -top - tops)
    return np.frombuffer(shapely.union_all(rectangles).wkb, np.uint8)


def outline_window(workspace: Workspace, top: int, left: int, clouds: list[Ref]) -> tuple[Summary, Arrays]:
    """Give the open and the surveyed cells of the window whose first cell has this row and column."""
    across = (_WINDOW + 2 * MARGIN) // BLOCK_SIDE
    by_block = np.zeros((across, across, BLOCK_SIDE**2), np.uint8)
    for ref in clouds:
        cloud = workspace.load(ref, names=["blocks", "kinds"])
        rows, columns = rows_and_columns(cloud["blocks"])
        rows, columns = (rows - top + MARGIN) // BLOCK_SIDE, (columns - left + MARGIN) // BLOCK_SIDE
        is_near = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < across)
        by_block[rows[is_near], columns[is_near]] |= cloud["kinds"][is_near]
    kinds = by_block.reshape(across, across, BLOCK_SIDE, BLOCK_SIDE).swapaxes(1, 2)
    # A window at the survey's edge is cut to the blocks that lie near returns.
    is_held = np.asarray(by_block.any(axis=2))
    rim = MARGIN // BLOCK_SIDE
    spans = []
    for axis in (1, 0):
        held = np.flatnonzero(is_held.any(axis=axis))
        first = min(max(held.min(initial=across) - 1 - rim, 0), across - 2 * rim - 1)
        end = min(max(held.max(initial=0) + 2 + rim, first + 2 * rim + 1), across)
        spans.append(slice(BLOCK_SIDE * first, BLOCK_SIDE * end))
    cells = find_open_cells(kinds.reshape(across * BLOCK_SIDE, -1)[spans[0], spans[1]])
    top, left = top + spans[0].start, left + spans[1].start
    return {}, {name: _as_polygon(mask, top, left) for name, mask in cells._asdict().items()}


def find_open_water(runner: Runner, lattice: Lattice, clouds: Sequence[Cloud]) -> np.ndarray:
    """Give the polygons that are water if they hold its returns."""
    shapely = require("shapely", "lidar", "Flattening the water of a lidar survey")
    near_window = defaultdict(list)
    for cloud in clouds:
        west, south, east, north = lattice.in_cells(np.reshape(cloud["box"], (2, 2))).ravel()
        rows, columns = (
            range(int((first - MARGIN) // _WINDOW), int((last + MARGIN) // _WINDOW) + 1)
            for first, last in ((-north, -south), (west, east))
        )
        for place in itertools.product(rows, columns):
            near_window[place].append(cloud["water"])
    tasks = [
        Task(f"open-water-{row}-{column}", (_WINDOW * row, _WINDOW * column, refs))
        for (row, column), refs in sorted(near_window.items())
    ]
    records = runner.map(WATER, outline_window, tasks)

    def polygons_of(name: str) -> Any:
        stored = [runner.workspace.load(record.ref, names=[name])[name].tobytes() for record in records]
        return shapely.get_parts(shapely.from_wkb(stored))

    surveyed = shapely.union_all(polygons_of("is_surveyed"))
    with_holes_filled = shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(surveyed)))
    holes = shapely.get_parts(shapely.union_all(with_holes_filled).difference(surveyed))
    joined, _ = join_touching(np.r_[polygons_of("is_open"), holes[shapely.area(holes) > 0]])
    return joined


def join_touching(polygons: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Join the polygons that overlap or share a side. Also give the members of each result."""
    import shapely
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import connected_components

    one, other = shapely.STRtree(polygons).query(polygons, "intersects")
    one, other = one[one < other], other[one < other]
    is_linked = ~shapely.relate_pattern(polygons[one], polygons[other], "F***0****")  # not just at corners
    links = csr_matrix((np.ones(is_linked.sum()), (one[is_linked], other[is_linked])), (len(polygons),) * 2)
    count, groups = connected_components(links, directed=False)
    order = np.argsort(groups, kind="stable")
    members = np.split(polygons[order], np.searchsorted(groups[order], np.arange(1, count))) if count else []
    joined = [own[0] if len(own) == 1 else shapely.union_all(own) for own in members]
    # The same water must give the same vertices, however it was cut into windows or features.
    return shapely.normalize(shapely.simplify(np.array(joined, object), 0)), members
