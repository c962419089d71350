"""Finding a raster's voids window by window, and telling them from the nodata collar around it.

A *gap* is the height and the width, in cells, of a box. Nodata in which that box does not fit is narrow, and
is never collar. Beyond the raster's border there is room for any box. `NO_GAP` fits everywhere.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from distpu._io.rasters.base import Raster

Window = tuple[int, int]
Gap = tuple[int, int]

NO_GAP = (1, 1)
SEAM_GAP = (10, 10)  # collar that is narrower than this, and long, is pointed out as a seam
_SHORTEST_SEAM = 3 * SEAM_GAP[0]

RIM_CELLS = 8  # the width of the rim around the narrowest void
# A wider void has a wider rim, because the patches in it take points from further out. Its *core* is the
# cells that lie some depth inside it. The rim takes in every cell within `_RIM_REACH` depths of that core.
_CORE_DEPTHS = (4, 8, 16, 32, 64)
_RIM_REACH = 3
_WIDEST_MARGIN = (_RIM_REACH + 1) * _CORE_DEPTHS[-1]  # no void cell further from a cell decides if it is rim
# A notch may be a tenth as wide as the raster's shorter side, but within these limits, in cells.
_NOTCHES_PER_SIDE = 10
_NOTCH_LIMITS = (4, 64)
_TOP, _BOTTOM, _LEFT, _RIGHT = range(4)


@dataclass(frozen=True, eq=False)
class WindowSummary:
    """One window's nodata. Only the components that reach its edges are listed: the rest are voids."""

    window: Window
    raster_shape: tuple[int, int]
    size: int
    nodata_cells: int
    labels: np.ndarray
    cells: np.ndarray
    seam_cells: np.ndarray  # how many of each component's cells lie in seams
    # Along the top, bottom, left and right: 0 for a valid cell, or 1 + its component's place in `labels`.
    edges: tuple[np.ndarray, ...]


@dataclass(frozen=True, eq=False)
class Voids:
    """Where a raster's true voids are."""

    cells_by_window: dict[Window, int]  # only windows that have some
    collar_labels: dict[Window, np.ndarray]  # only windows that have both voids and collar
    collar_cells: int
    rim_windows: list[Window]  # those in which `rim_points` may find any
    seam_cells: int  # of the collar
    gap: Gap

    @property
    def void_cells(self) -> int:
        return sum(self.cells_by_window.values())

    @property
    def windows(self) -> list[Window]:
        return sorted(self.cells_by_window)


def scan_window(raster: Raster, row: int, col: int, size: int, gap: Gap = NO_GAP) -> WindowSummary:
    """Find a window's nodata, and summarise the components that reach its edges."""
    window = raster.grid.window(row, col, size)
    missing = raster.read_masked(*window)[1]
    wide = _wide_nodata(raster, window, gap, missing)
    reaching = cells = seam_cells = np.empty(0, np.int64)
    edges: tuple[np.ndarray, ...] = ()
    if any(side.any() for side in _sides(wide)):
        labels = _label(wide)
        reaching = np.setdiff1d(np.concatenate(_sides(labels)), 0)
        cells = np.bincount(labels.ravel())[reaching]
        seams = _seams(raster, window, missing) if gap == NO_GAP else np.zeros_like(missing)
        seam_cells = np.bincount(labels[seams], minlength=reaching[-1] + 1)[reaching]
        small_type = np.min_scalar_type(len(reaching))
        edges = tuple(
            np.searchsorted(reaching, side, side="right").astype(small_type) for side in _sides(labels)
        )
    nodata_cells = int(missing.sum())
    return WindowSummary(
        (row, col), raster.grid.shape, size, nodata_cells, reaching, cells, seam_cells, edges
    )


def _wide_nodata(raster: Raster, window: tuple[slice, slice], gap: Gap, missing: np.ndarray) -> np.ndarray:
    """Say which of a window's `missing` cells lie in some box of the gap's size that has no valid cell."""
    if gap == NO_GAP or missing.all() or not missing.any():
        return missing
    from scipy import ndimage

    rows, cols = (slice(span.start - side, span.stop + side) for span, side in zip(window, gap, strict=True))
    whole = slice(0, raster.grid.shape[0]), slice(0, raster.grid.shape[1])
    around = np.ones((rows.stop - rows.start, cols.stop - cols.start), bool)
    around[_overlap(whole, (rows, cols))] = raster.read_masked(*_overlap((rows, cols), whole))[1]
    return ndimage.grey_opening(around, size=gap)[_overlap(window, (rows, cols))]


def _seams(raster: Raster, window: tuple[slice, slice], missing: np.ndarray) -> np.ndarray:
    """Say which of a window's `missing` cells lie in long and narrow strips."""
    from scipy import ndimage

    strips = _label(missing & ~_wide_nodata(raster, window, SEAM_GAP, missing))
    lengths = [max(span.stop - span.start for span in box) for box in ndimage.find_objects(strips)]
    return np.array([0, *lengths])[strips] >= min(_SHORTEST_SEAM, *raster.grid.shape)


def join_windows(summaries: Iterable[WindowSummary], gap: Gap = NO_GAP) -> Voids:
    """Join the components of every window of a raster, and sort them into voids and collar."""
    by_window = {summary.window: summary for summary in summaries}
    counts = np.array([len(summary.labels) for summary in by_window.values()])
    first_part = dict(zip(by_window, (np.cumsum(counts) - counts).tolist(), strict=True))
    is_collar = _find_collar(by_window, first_part, int(counts.sum()))
    cells_by_window, collar_labels, collar_cells, seam_cells = {}, {}, 0, 0
    for window, summary in by_window.items():
        collar = is_collar[first_part[window] :][: len(summary.labels)]
        collar_here = int(summary.cells[collar].sum())
        collar_cells += collar_here
        seam_cells += int(summary.seam_cells[collar].sum())
        if summary.nodata_cells > collar_here:
            cells_by_window[window] = summary.nodata_cells - collar_here
            if collar_here:
                collar_labels[window] = summary.labels[collar]
    any_summary = next(iter(by_window.values()))
    near = {
        other
        for window in cells_by_window
        for other in _around(window, any_summary.size, any_summary.raster_shape)
    }
    return Voids(cells_by_window, collar_labels, collar_cells, sorted(near), seam_cells, gap)


def void_mask(raster: Raster, row: int, col: int, size: int, joined: Voids) -> np.ndarray:
    """Say which cells of a window are true voids."""
    rows, cols = raster.grid.window(row, col, size)
    if (row, col) not in joined.cells_by_window:
        return np.zeros((rows.stop - rows.start, cols.stop - cols.start), bool)
    missing = raster.read_masked(rows, cols)[1]
    if (row, col) in joined.collar_labels:
        wide = _wide_nodata(raster, (rows, cols), joined.gap, missing)
        missing &= ~np.isin(_label(wide), joined.collar_labels[row, col])
    return missing


def rim_points(
    raster: Raster, row: int, col: int, size: int, joined: Voids
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give x, y and z of a window's valid cells that lie on the rim of a void, in this window or another."""
    from scipy import ndimage

    grid = raster.grid
    with_voids = [
        window for window in _around((row, col), size, grid.shape) if window in joined.cells_by_window
    ]
    if not with_voids:
        return np.empty(0), np.empty(0), np.empty(0)
    void_cells = sum(joined.cells_by_window[window] for window in with_voids)
    depths = [depth for depth in _CORE_DEPTHS if (2 * depth + 1) ** 2 <= void_cells]
    margin = max(RIM_CELLS, (_RIM_REACH + 1) * max(depths, default=0))
    own = grid.window(row, col, size)
    rows, cols = (
        slice(max(0, part.start - margin), min(cells, part.stop + margin))
        for part, cells in zip(own, grid.shape, strict=True)
    )
    values = raster.read(rows, cols)
    missing = np.isnan(values)
    void = np.zeros_like(missing)
    for window in with_voids:
        other = grid.window(*window, size)
        here = _overlap(other, (rows, cols))
        if window in joined.collar_labels and missing[here].any():
            void[here] = void_mask(raster, *window, size, joined)[_overlap((rows, cols), other)]
        else:
            void[here] = missing[here]
    inner = _overlap(own, (rows, cols))
    is_near = ndimage.maximum_filter(void, size=2 * RIM_CELLS + 1, mode="constant")
    for depth in depths:
        core = ndimage.minimum_filter(void, size=2 * depth + 1, mode="constant")
        if not core.any():
            break
        is_near |= ndimage.maximum_filter(core, size=2 * _RIM_REACH * depth + 1, mode="constant")
    rim = (is_near & ~missing)[inner]
    rim_rows, rim_cols = np.nonzero(rim)
    return grid.x_of(rim_cols + own[1].start), grid.y_of(rim_rows + own[0].start), values[inner][rim]


def _label(missing: np.ndarray) -> np.ndarray:
    """Number the connected components of a mask, from 1. Other cells get 0."""
    from scipy import ndimage

    # Corners connect, since a slanting collar thins out to a staircase.
    return ndimage.label(missing, np.ones((3, 3)))[0]


def _sides(cells: np.ndarray) -> list[np.ndarray]:
    return [cells[0], cells[-1], cells[:, 0], cells[:, -1]]


def _around(window: Window, size: int, raster_shape: tuple[int, int]) -> list[Window]:
    """List the windows whose voids may have a rim in this one."""
    reach = math.ceil(_WIDEST_MARGIN / size)
    rows, cols = (
        range(max(number - reach, 0), min(number + reach + 1, math.ceil(cells / size)))
        for number, cells in zip(window, raster_shape, strict=True)
    )
    return list(itertools.product(rows, cols))


def _overlap(window: tuple[slice, slice], region: tuple[slice, slice]) -> tuple[slice, ...]:
    """Give the part of `region` that lies in `window`, counted from the corner of `region`."""
    return tuple(
        slice(max(0, part.start - whole.start), max(0, min(part.stop, whole.stop) - whole.start))
        for part, whole in zip(window, region, strict=True)
    )


def _find_collar(
    by_window: dict[Window, WindowSummary], first_part: dict[Window, int], parts: int
) -> np.ndarray:
    """Say for each part, in order, whether the component that it belongs to is collar.

    A *part* is one window's share of a component. `first_part` gives the number of each window's first part.

    Nodata that reaches the border is collar unless it is a mere notch, as where a tile's edge cuts through a
    void. A notch holds no corner, opens along few border cells, and is small.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    if parts == 0:
        return np.empty(0, bool)
    links = np.concatenate([np.empty((2, 0), np.int64), *_links(by_window, first_part)], axis=1)
    graph = coo_array((np.ones(links.shape[1], bool), (links[0], links[1])), shape=(parts, parts))
    component = connected_components(graph, directed=False)[1]

    last_row, last_col = max(by_window)
    opening, corners = np.zeros(parts), np.zeros(parts)
    for (row, col), summary in by_window.items():
        on_border = (row == 0, row == last_row, col == 0, col == last_col)
        for side, edge in enumerate(summary.edges):
            if on_border[side]:
                np.add.at(opening, _parts(edge[edge > 0], first_part[row, col]), 1)
            if on_border[side] and side in (_TOP, _BOTTOM):
                ends = edge[[0, -1]][[on_border[_LEFT], on_border[_RIGHT]]]  # at the raster's corners
                corners[_parts(ends[ends > 0], first_part[row, col])] = 1
    cells = np.concatenate([summary.cells for summary in by_window.values()])
    border, corner, area = (np.bincount(component, weights) for weights in (opening, corners, cells))
    widest_notch = np.clip(min(by_window[0, 0].raster_shape) // _NOTCHES_PER_SIDE, *_NOTCH_LIMITS)
    is_notch = (corner == 0) & (border <= widest_notch) & (area <= widest_notch**2)
    return ((border > 0) & ~is_notch)[component]


def _parts(edge: np.ndarray, first_part: int) -> np.ndarray:
    """Convert the entries of a window's edge, which count from 1, to the raster's numbers of parts."""
    return edge.astype(np.int64) + (first_part - 1)


def _links(by_window: dict[Window, WindowSummary], first_part: dict[Window, int]) -> Iterator[np.ndarray]:
    """Yield pairs of parts that touch across the edge or the corner between two windows."""
    alongside: list[tuple[slice, slice]] = [
        (np.s_[:], np.s_[:]),
        (np.s_[1:], np.s_[:-1]),
        (np.s_[:-1], np.s_[1:]),
    ]
    # By the step to a neighbour: our side, its facing side, and the slices of the two sides that touch.
    contacts: dict[Window, tuple[int, int, list[tuple[slice, slice]]]] = {
        (0, 1): (_RIGHT, _LEFT, alongside),
        (1, 0): (_BOTTOM, _TOP, alongside),
        (1, 1): (_BOTTOM, _TOP, [(np.s_[-1:], np.s_[:1])]),
        (1, -1): (_BOTTOM, _TOP, [(np.s_[:1], np.s_[-1:])]),
    }
    for (row, col), summary in by_window.items():
        for (down, across), (side, facing_side, shifts) in contacts.items():
            other = by_window.get((row + down, col + across))
            if other is None or not (summary.edges and other.edges):
                continue
            for shift, facing_shift in shifts:
                ours, theirs = summary.edges[side][shift], other.edges[facing_side][facing_shift]
                touch = (ours > 0) & (theirs > 0)
                pairs = np.stack(
                    [
                        _parts(ours[touch], first_part[row, col]),
                        _parts(theirs[touch], first_part[other.window]),
                    ]
                )
                yield pairs[:, np.diff(pairs, prepend=-1).any(axis=0)]  # one link for each run
