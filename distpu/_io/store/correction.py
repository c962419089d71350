"""The learned correction of a surface through contours: how it is stored, and its value at any place.

The refine stage finds the correction at the nodes of a lattice, and stores it in square *tiles* of nodes, one
record each. The fit stage subtracts it from the points, and the blend or a saved surface adds it back.
Between the nodes it is a cubic B-spline. Only the tiles around the places that are asked for are loaded.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from distpu._geo.crs import ground_per_unit
from distpu._geo.grid import Grid
from distpu._io.grouping import group_by_square
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.method import Method
from distpu._numerics.spatial.coordinates import WorkingCoordinates

CORRECTION_PREFIX = "correction_"  # of a saved surface's arrays, which a tile's row and column follow
_CHANNELS = 3  # numbers at each node
_GRADIENT_STEP = 1e-3  # cells, to each side of a place, over which the gradient is taken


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

    def at(self, workspace: Workspace, points: np.ndarray, channels: int = 1) -> np.ndarray:
        """Interpolate the first so many channels at rows of x and y. The shape is (channel, point)."""
        from scipy.ndimage import map_coordinates

        cells = in_cells(self.grid, points)
        values = np.zeros((channels, len(points)))
        inside = np.flatnonzero(((cells > 0) & (cells < self.grid.shape)).all(axis=1))
        for group in group_by_square(cells[inside].astype(np.int64).T, self.tiles.side):
            rows = inside[group]
            places = cells[rows].T
            # A cubic B-spline needs the two nodes on each side of a place.
            corner = places.min(axis=1).astype(np.int64) - 1
            shape = places.max(axis=1).astype(np.int64) + 3 - corner
            window = self.tiles.copy_into(workspace, np.zeros((*shape, _CHANNELS)), *corner.tolist())
            for channel in range(channels):
                values[channel, rows] = map_coordinates(
                    window[..., channel], places - corner[:, None], order=3, mode="nearest", prefilter=False
                )
        return values

    def add_to(
        self,
        workspace: Workspace,
        coords: WorkingCoordinates,
        method: Method,
        places: np.ndarray,
        surface: tuple[np.ndarray, np.ndarray, np.ndarray],
        has_std: bool,
    ) -> None:
        """Correct the patches' value, standard deviation and gradient, in place.

        `surface` has those three at `places`. The places and the gradient are in working coordinates, and
        the gradient is empty if it is not wanted.
        """
        z, std, gradient = surface
        rows = np.flatnonzero(np.isfinite(z))
        filled_places = places[rows]
        channels = self.at(workspace, coords.restore(filled_places), _CHANNELS if has_std else 1)
        unlimited_z = z[rows] + channels[0]
        z[rows] = np.clip(unlimited_z, method.z_min, method.z_max)
        if has_std:
            _, added_std, replaced_share = channels
            std[rows] = std[rows] * np.maximum(1 - replaced_share, 0) + added_std
        if not len(gradient):
            return
        step = _GRADIENT_STEP * self.grid.dy * ground_per_unit(self.grid.crs) / coords.unit
        for axis, offset in enumerate(step * np.eye(places.shape[1])):
            ahead = self.at(workspace, coords.restore(filled_places + offset))[0]
            behind = self.at(workspace, coords.restore(filled_places - offset))[0]
            gradient[rows, axis] += (ahead - behind) / (2 * step)
        is_limited = z[rows] != unlimited_z  # the surface is level where a limit has cut it off
        gradient[rows[is_limited]] = 0
