"""The two trends that a job finds itself: the correction between contours, and the bed of a river.

The refine stage finds the correction at the nodes of a lattice, and stores it in square *tiles* of nodes, one
record each. It is a trend: the fit subtracts it from the points, and the blend adds it back.
A bed is stored in the same way, but takes the place of the ordinary surface.
Between the nodes each is a cubic B-spline. Only the tiles around the places that are asked for are loaded.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from distpu._geo.grid import Grid
from distpu._io.grouping import group_by_square
from distpu._io.store.workspace import Ref, Workspace

CORRECTION_PREFIX = "correction_"  # in a saved surface, a tile's name is this, then its row and column
BED_PREFIX = "bed_"
# How many numbers each node holds. `Correction` and `Bed` say what they mean.
_CORRECTION_CHANNELS = 3
_BED_CHANNELS = 4
_CORRIDOR_THRESHOLD = 0.05  # a place is in a corridor if the bed's last channel is greater there


def in_cells(grid: Grid, points: np.ndarray) -> np.ndarray:
    """Convert rows of x and y to rows and columns of the grid. A cell's centre has whole numbers."""
    east = points[:, 0] - grid.west
    if grid.geographic:
        east = (east + 90) % 360 - 90  # a place just west of the grid stays west of it
    return np.column_stack([(grid.north - points[:, 1]) / grid.dy, east / grid.dx]) - 0.5


class Tiles(NamedTuple):
    """Values on a lattice, in square tiles. Each tile is a record with the array `nodes`."""

    side: int  # in nodes
    refs: Mapping[tuple[int, int], Ref]  # by the tile's row and column; a tile may be missing

    def within(self, rows: slice, columns: slice) -> Tiles:
        """Keep only the tiles that overlap these rows and columns of nodes."""
        tile_rows = range(rows.start // self.side, math.ceil(rows.stop / self.side))
        tile_columns = range(columns.start // self.side, math.ceil(columns.stop / self.side))
        places = itertools.product(tile_rows, tile_columns)
        return Tiles(self.side, {place: self.refs[place] for place in places if place in self.refs})

    def copy_into(self, workspace: Workspace, window: np.ndarray, top: int, left: int) -> np.ndarray:
        """Copy the tiles' nodes into a window, and return it. Where there is no tile, it stays as it is.

        The window's first node is at row `top` and column `left` of the lattice.
        """
        rows = slice(top, top + window.shape[0])
        columns = slice(left, left + window.shape[1])
        for (row, column), ref in self.within(rows, columns).refs.items():
            # Where the tile begins in the window. These are negative if it begins outside.
            down = row * self.side - top
            across = column * self.side - left
            source = workspace.load(ref)["nodes"][max(-down, 0) :, max(-across, 0) :]
            target = window[max(down, 0) :, max(across, 0) :]
            height = min(source.shape[0], target.shape[0])
            width = min(source.shape[1], target.shape[1])
            target[:height, :width] = source[:height, :width]
        return window


class Correction(NamedTuple):
    """What is added to the patches' surface between contours.

    Each node has three *channels*, which are coefficients of cubic B-splines, and 0 where there is no tile.
    The first is added to z, and the second to z_std. The third is the share of the patches' own z_std that
    the second replaces.
    """

    grid: Grid  # the centres of its cells are the nodes
    tiles: Tiles

    def at(self, workspace: Workspace, points: np.ndarray) -> np.ndarray:
        """Give what is added to z at each row of x and y."""
        return _channels_at(workspace, self, points, 1, _CORRECTION_CHANNELS)[0]

    def restore(
        self, workspace: Workspace, points: np.ndarray, distance: np.ndarray, z: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Correct the patches' value and standard deviation. The distance from the data plays no part."""
        added_z, added_std, replaced_share = _channels_at(
            workspace, self, points, _CORRECTION_CHANNELS, _CORRECTION_CHANNELS
        )
        return z + added_z, std * np.maximum(1 - replaced_share, 0) + added_std


class Bed(NamedTuple):
    """The beds of a job's rivers. A *corridor* is the strip of ground that a bed covers.

    Each node has four channels. The first two are the bed's z and z_std, each multiplied by the third, which
    is the bed's share of the surface. The fourth is 1 in a corridor.
    """

    grid: Grid
    tiles: Tiles
    reach: float  # on the ground: the furthest that a corridor lies from the points
    is_alone: bool  # whether the survey has hardly a point beyond the corridors

    def at(self, workspace: Workspace, points: np.ndarray) -> np.ndarray:
        """Give the bed's z, multiplied by its share, at each row of x and y."""
        return _channels_at(workspace, self, points, 1, _BED_CHANNELS)[0]

    def holds(self, workspace: Workspace, points: np.ndarray) -> np.ndarray:
        """Say which rows of x and y lie in a corridor."""
        channels = _channels_at(workspace, self, points, _BED_CHANNELS, _BED_CHANNELS)
        return np.asarray(channels[-1] > _CORRIDOR_THRESHOLD)

    def restore(
        self, workspace: Workspace, points: np.ndarray, distance: np.ndarray, z: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the bed its share of the value and of the standard deviation."""
        own_z, own_std, share = _channels_at(workspace, self, points, _BED_CHANNELS - 1, _BED_CHANNELS)
        return (1 - share) * z + own_z, (1 - share) * std + own_std


def _channels_at(
    workspace: Workspace, field: Correction | Bed, points: np.ndarray, channels: int, stored: int
) -> np.ndarray:
    """Interpolate the first `channels` of the field's `stored` channels at rows of x and y.

    The result has one row for each channel.
    """
    from scipy.ndimage import map_coordinates

    cells = in_cells(field.grid, points)
    values = np.zeros((channels, len(points)))
    inside = np.flatnonzero(((cells > 0) & (cells < field.grid.shape)).all(axis=1))
    for group in group_by_square(cells[inside].astype(np.int64).T, field.tiles.side):
        rows = inside[group]
        places = cells[rows].T
        # A cubic B-spline needs the two nodes on each side of a place.
        corner = places.min(axis=1).astype(np.int64) - 1
        shape = places.max(axis=1).astype(np.int64) + 3 - corner
        window = field.tiles.copy_into(workspace, np.zeros((*shape, stored)), *corner.tolist())
        for channel in range(channels):
            values[channel, rows] = map_coordinates(
                window[..., channel], places - corner[:, None], order=3, mode="nearest", prefilter=False
            )
    return values
