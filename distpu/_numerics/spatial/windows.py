"""Find the rows and columns of a raster that each patch can reach.

A patch's *window* is the rectangle of cells around its ball, as top, bottom, left and right. As in a slice,
the bottom row and the right column are not part of it. Windows tell which chunks of the raster need a
patch, and which cells of a chunk the blend must test.
"""

import numpy as np

from distpu._numerics.spatial.coordinates import WorkingCoordinates

_ROUNDING_MARGIN = 1 + 1e-9  # widens a radius, so that rounding leaves out no cell that lies on it


def windows(
    coords: WorkingCoordinates, x: np.ndarray, y: np.ndarray, centres: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """Give the window of each ball, as (ball, 4).

    `x` and `y` are the centres of the columns and rows in the user's coordinates; `x` rises and `y` falls.
    `centres` and `radii` are in working units.
    """
    east, north = coords.restore(centres).T
    if coords.spherical:
        # A chord r spans the angle α = 2 asin(r / 2). At latitude φ, a cap of that angle reaches
        # asin(sin α / cos φ) of longitude each way.
        angle = 2 * np.arcsin(np.minimum(radii / 2, 1)) * _ROUNDING_MARGIN
        half_height = np.degrees(angle)
        half_width = np.degrees(np.arcsin(np.minimum(np.sin(angle) / np.cos(np.radians(north)), 1)))

        # A cap takes all the columns if it holds a pole, or also meets the raster a whole turn away.
        middle_longitude = (x[0] + x[-1]) / 2
        east = east - 360 * np.round((east - middle_longitude) / 360)
        wraps_around = (east - half_width + 360 <= x[-1]) | (east + half_width - 360 >= x[0])
        holds_a_pole = np.abs(north) + half_height >= 90
        half_width = np.where(wraps_around | holds_a_pole, np.inf, half_width)
    else:
        half_height = half_width = radii * coords.unit * _ROUNDING_MARGIN
    top = np.searchsorted(-y, -north - half_height)
    bottom = np.searchsorted(-y, -north + half_height)
    left = np.searchsorted(x, east - half_width)
    right = np.searchsorted(x, east + half_width)
    return np.column_stack([top, bottom, left, right])


def holds_cells(found: np.ndarray) -> np.ndarray:
    """Tell which of the windows hold at least one cell."""
    top, bottom, left, right = found.T
    return (bottom > top) & (right > left)


def block_spans(found: np.ndarray, size: int) -> np.ndarray:
    """Give each window's first and last row of blocks of `size` x `size` cells, and then its columns."""
    return (found - (0, 1, 0, 1)) // size


def blocks_reached(found: np.ndarray, size: int) -> list[tuple[int, int]]:
    """List the row and column of every block of `size` x `size` cells that any of the windows touches."""
    spans = block_spans(found[holds_cells(found)], size)
    if len(spans):
        # Neighbouring patches mostly have the same span. Dropping those repeats leaves less to sort.
        differs_from_previous = (spans[1:] != spans[:-1]).any(axis=1)
        spans = spans[np.r_[True, differs_from_previous]]
    reached = set()
    for top, bottom, left, right in np.unique(spans, axis=0).tolist():
        for row in range(top, bottom + 1):
            for column in range(left, right + 1):
                reached.add((row, column))
    return sorted(reached)
