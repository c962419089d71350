"""Finding each source's footprint: the ground that it covers.

In the join, a lesser source loses its points within the footprint of a better one.

A source that has a `within` polygon covers that polygon, and a TIN covers its faces. For any other source,
the points are marked on a lattice whose cells are as wide as their spacing. Narrow gaps and small holes among
the marked cells are then closed. The spacing of a track is that along it, and the ground between tracks stays
open.

A lattice may be very large, so it is closed in square *tiles*, with one task for each. A *window* is a
rectangle of a lattice's cells, given as its top row, left column, height and width.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import TypedDict

import numpy as np

from distpu._io.points.joined import JoinedSource
from distpu._io.store.footprints import Footprint, mask_arrays
from distpu._io.store.records import Arrays
from distpu._io.store.shapes import Water
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.cleaning.overlaps import SurveyCharacter
from distpu._numerics.spatial.binning import Binning, rows_and_columns
from distpu._numerics.spatial.binning import number as distinct_keys
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.joining.blocks import JOIN, Blocks, coordinate_steps
from distpu._stages.reading.survey import Survey

# All these are numbers of cells.
_WIDEST_CLOSED_GAP = 4
_LARGEST_CLOSED_HOLE = 64  # an area
_TILE_SIDE = 1024
_HALO_WIDTH = 20  # around a tile: enough for its task to see the whole of any hole that is closed


class _Marked(TypedDict):
    """The summary of `mark_cells`."""

    windows: list[list[int]]  # one for each tile in which the table has points


class _Closed(TypedDict):
    """The summary of `close_tile`."""

    window: list[int]  # around the covered cells; empty if the tile has none


def _window_name(top: int, left: int) -> str:
    """Give the name of a window's array in a record of `mark_cells`."""
    return f"{top} {left}"


def mark_cells(workspace: Workspace, block: Ref, lattice: Binning) -> tuple[_Marked, Arrays]:
    """Mark the cells that hold a table's points. They are stored as bits, in one array for each tile."""
    points = workspace.load(block, names=["points"])["points"]
    _, cell_keys = distinct_keys(lattice.keys(points))
    rows, columns = rows_and_columns(cell_keys)

    # A tile's key has its row in the upper 32 bits, and its column in the lower.
    tile_numbers, _ = distinct_keys(rows // _TILE_SIDE * 2**32 + columns // _TILE_SIDE)
    smallest_type = np.min_scalar_type(tile_numbers.max())  # short integers sort faster
    by_tile = np.argsort(tile_numbers.astype(smallest_type), kind="stable")
    tile_starts = np.flatnonzero(np.diff(tile_numbers[by_tile])) + 1

    summary = _Marked(windows=[])
    arrays = Arrays()
    for in_tile in np.split(by_tile, tile_starts):
        marked_rows, marked_columns = rows[in_tile], columns[in_tile]
        top, left = int(marked_rows.min()), int(marked_columns.min())
        mask = np.zeros((marked_rows.max() - top + 1, marked_columns.max() - left + 1), bool)
        mask[marked_rows - top, marked_columns - left] = True
        summary["windows"].append([top, left, *mask.shape])
        arrays[_window_name(top, left)] = np.packbits(mask)
    return summary, arrays


def close_tile(
    workspace: Workspace,
    tile_row: int,
    tile_column: int,
    marked: list[tuple[Ref, list[int]]],
    is_on_tracks: bool,
) -> tuple[_Closed, Arrays]:
    """Store one tile of a footprint: its marked cells, with gaps and holes closed unless it `is_on_tracks`.

    `marked` has the record and the window of each array of marked cells that reaches the tile or its halo.
    """
    tile_top, tile_left = tile_row * _TILE_SIDE, tile_column * _TILE_SIDE
    mask = _load_marked_cells(workspace, tile_top, tile_left, marked)
    if not mask.any():
        return {"window": []}, {}
    if not is_on_tracks:
        marked_part = _bounding_slices(mask)
        mask[marked_part] = close_gaps_and_holes(mask[marked_part])
    without_halo = mask[_HALO_WIDTH:-_HALO_WIDTH, _HALO_WIDTH:-_HALO_WIDTH]
    if not without_halo.any():
        return {"window": []}, {}
    rows, columns = _bounding_slices(without_halo)
    arrays = mask_arrays(without_halo[rows, columns], tile_top + rows.start, tile_left + columns.start)
    return {"window": arrays["window"].tolist()}, arrays


def _load_marked_cells(
    workspace: Workspace, tile_top: int, tile_left: int, marked: list[tuple[Ref, list[int]]]
) -> np.ndarray:
    """Give a square mask of a tile and its halo, which is true at the cells that any table has marked."""
    side = _TILE_SIDE + 2 * _HALO_WIDTH
    mask = np.zeros((side, side), bool)
    for ref, (window_top, window_left, height, width) in marked:
        name = _window_name(window_top, window_left)
        bits = workspace.load(ref, names=[name])[name]
        cells = np.unpackbits(bits, count=height * width).view(bool).reshape(height, width)
        # This is where the window starts in the mask. What sticks out of the mask is cut off.
        top = window_top - tile_top + _HALO_WIDTH
        left = window_left - tile_left + _HALO_WIDTH
        cells = cells[max(-top, 0) : side - top, max(-left, 0) : side - left]
        mask[max(top, 0) : top + height, max(left, 0) : left + width] |= cells
    return mask


def _bounding_slices(mask: np.ndarray) -> tuple[slice, slice]:
    """Give the rows and the columns of the smallest rectangle that holds all the true cells."""
    rows = np.flatnonzero(mask.any(axis=1)).tolist()
    columns = np.flatnonzero(mask.any(axis=0)).tolist()
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def close_gaps_and_holes(mask: np.ndarray) -> np.ndarray:
    """Fill a mask's narrow gaps by a morphological closing with a square, and then fill its small holes."""
    from scipy import ndimage

    side = _WIDEST_CLOSED_GAP + 1
    dilated = ndimage.maximum_filter(np.pad(mask, side), side)
    closed = ndimage.minimum_filter(dilated, side)
    hole_labels, _ = ndimage.label(~closed)
    # The ground outside is labelled as a hole too, but the padding makes it too large to be filled.
    is_small = np.bincount(hole_labels.ravel()) <= _LARGEST_CLOSED_HOLE
    filled = closed | is_small[hole_labels]
    return filled[side:-side, side:-side]


def _lattice_for(
    source: JoinedSource, survey: Survey, blocks: Blocks, number: int, spacing: float
) -> Binning:
    """Give the cells on which a source's points are marked.

    A raster has its own cells. Any other source gets cells of its spacing, from its north-west corner.
    """
    if source.grid is not None:
        west, north = source.grid.west, source.grid.north
        dx, dy = source.grid.dx, source.grid.dy
    else:
        boxes = np.array([block.box for block in blocks.by_source[number]])
        west, south = boxes[:, 0].min(), boxes[:, 1].min()
        east, north = boxes[:, 2].max(), boxes[:, 3].max()
        dx, dy = coordinate_steps(spacing, abs(south + north) / 2, survey.radius).tolist()
        west = west - dx / 2
        north = north + dy / 2
        if survey.geographic and east - west > 180:
            # The source may lie across 180°. Its boxes then do not tell its western end.
            west = survey.lower[0] - dx / 2
    # The lattice starts one halo further out, so that a small source reaches the halo of no second tile.
    west = west - _HALO_WIDTH * dx
    north = north + _HALO_WIDTH * dy
    columns_in_a_turn = 360 / dx if survey.geographic else math.inf
    return Binning(float(west), float(north), dx, dy, columns_in_a_turn)


def find_footprints(
    runner: Runner,
    survey: Survey,
    sources: list[JoinedSource],
    blocks: Blocks,
    characters: Mapping[int, SurveyCharacter],
) -> dict[int, Footprint]:
    """Find the footprint of each source that has points."""
    footprints = {}
    lattices = {}
    for number in blocks.by_source:
        within = sources[number].within
        faces = survey.as_read[number].faces
        if within is not None:
            # The polygon is stored in pieces, in the same way as a shore.
            polygon = Water.keep(runner.apart(f"within-{number}-").workspace, within, survey.geographic)
            footprints[number] = Footprint(number, "polygon", polygon.refs, polygon.boxes, survey.radius)
        elif faces:
            refs, boxes, _ = zip(*faces, strict=True)
            footprints[number] = Footprint(number, "faces", refs, np.array(boxes), survey.radius)
        else:
            lattice = _lattice_for(sources[number], survey, blocks, number, characters[number].spacing)
            lattices[number] = Binning(
                *runner.calibration.settle_for_source(sources[number].name, "lattice", lattice)
            )
    return footprints | _footprints_on_lattices(runner, blocks, lattices, characters)


def _footprints_on_lattices(
    runner: Runner, blocks: Blocks, lattices: Mapping[int, Binning], characters: Mapping[int, SurveyCharacter]
) -> dict[int, Footprint]:
    """Find the footprints of the sources that have a lattice: mark their cells, then close each tile."""
    blocks_to_mark = [block for block in blocks.all if block.source in lattices]
    tasks = [
        Task(f"marked-{place}", (block.ref, lattices[block.source]))
        for place, block in enumerate(blocks_to_mark)
    ]
    marked_by_tile = defaultdict(list)
    for block, record in zip(blocks_to_mark, runner.map(JOIN, mark_cells, tasks), strict=True):
        for window in record.summary["windows"]:
            for row, column in _tiles_near(*window):
                marked_by_tile[block.source, row, column].append((record.ref, window))

    tasks = []
    for (number, row, column), marked in marked_by_tile.items():
        arguments = (row, column, marked, characters[number].is_on_tracks)
        tasks.append(Task(f"footprint-{number}-{row}-{column}", arguments))
    refs = defaultdict(list)
    boxes = defaultdict(list)
    for (number, _, _), tile in zip(marked_by_tile, runner.map(JOIN, close_tile, tasks), strict=True):
        if tile.summary["window"]:
            refs[number].append(tile.ref)
            boxes[number].append(_box_of_window(lattices[number], *tile.summary["window"]))

    return {
        number: Footprint(
            number, "cells", refs[number], np.array(boxes[number]), blocks.radius, lattices[number]
        )
        for number in refs
    }


def _tiles_near(top: int, left: int, height: int, width: int) -> Iterator[tuple[int, int]]:
    """Give the row and the column of each tile that a window reaches, counting the tile's halo."""
    return itertools.product(_tiles_along_an_axis(top, height), _tiles_along_an_axis(left, width))


def _tiles_along_an_axis(first_cell: int, cell_count: int) -> range:
    last_cell = first_cell + cell_count - 1
    first_tile = (first_cell - _HALO_WIDTH) // _TILE_SIDE
    last_tile = (last_cell + _HALO_WIDTH) // _TILE_SIDE
    return range(first_tile, last_tile + 1)


def _box_of_window(lattice: Binning, top: int, left: int, height: int, width: int) -> list[float]:
    """Give a window's west, south, east and north."""
    west = lattice.west + left * lattice.dx
    north = lattice.north - top * lattice.dy
    return [west, north - height * lattice.dy, west + width * lattice.dx, north]
