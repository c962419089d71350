"""Dropping the digits of a stored raster that say nothing, so that it compresses to a third of the size.

Every step is a power of two, so the last bits of a rounded number are zeros, and its data type stays.
"""

from __future__ import annotations

import numpy as np

# z moves by at most this share of its standard deviation...
SHARE_OF_ERROR = 1 / 128
# ...and of the usual second difference around it. So a curvature map, which magnifies noise most, changes by
# about a percent, even where the cells are much finer than the data.
_SHARE_OF_BEND = 1 / 128
SQUARE_SIDE = 16  # in cells, of a square that has one usual second difference
# The variables that describe z keep so many bits. They move by at most 1 / 2 ** this of their own value.
SIGNIFICANT_BITS = 8
_EXPONENT = np.uint64(0x7FF << 52)  # the bits of a double that hold its power of two


def round_heights(z: np.ndarray, error: np.ndarray | float) -> np.ndarray:
    """Round heights as far as their errors and the surface's curvature allow. The range of z is kept.

    `error` is each cell's standard deviation, and 0 where z must stay exact. The result for a square of
    `SQUARE_SIDE` cells depends on that square alone, and so not on the chunks.
    """
    most_change = np.minimum(_usual_bend(z) * _SHARE_OF_BEND, error * SHARE_OF_ERROR)
    # The step is the largest power of two that is at most twice the allowed change.
    step = ((2 * most_change).view(np.uint64) & _EXPONENT).view(np.float64)
    with np.errstate(all="ignore"):
        rounded = np.rint(z / step) * step
    # The extremes may be limits that the user gave, or the level of a shore.
    squares = _in_squares(z)
    lowest, highest = (
        _for_each_cell(find.reduce(squares, axis=(1, 3)), z.shape) for find in (np.fmin, np.fmax)
    )
    is_between = (z > lowest) & (z < highest)
    stays_between = (rounded > lowest) & (rounded < highest)
    return np.where(is_between & stays_between, rounded, z)


def _usual_bend(z: np.ndarray) -> np.ndarray:
    """Give each cell the median size of the Laplacian at 16 cells of its square.

    An empty cell counts as flat, so a square that is half empty is not rounded.
    """
    squares = _in_squares(z)
    before, at, after = (slice(first, None, 4) for first in (0, 1, 2))
    along_y = squares[:, before, :, at] + squares[:, after, :, at]
    laplacian = along_y + squares[:, at, :, before] + squares[:, at, :, after] - 4 * squares[:, at, :, at]
    samples = np.nan_to_num(np.abs(laplacian)).swapaxes(1, 2)
    medians = np.sort(samples.reshape(*samples.shape[:2], 16), axis=2)[..., 7]  # the lower median of 16
    return _for_each_cell(medians, z.shape)


def _in_squares(z: np.ndarray) -> np.ndarray:
    """Give the cells as (row of squares, row, column of squares, column). Those that are added are empty."""
    height, width = z.shape
    if height % SQUARE_SIDE or width % SQUARE_SIDE:
        z = np.pad(z, [(0, -height % SQUARE_SIDE), (0, -width % SQUARE_SIDE)], constant_values=np.nan)
    return z.reshape(z.shape[0] // SQUARE_SIDE, SQUARE_SIDE, -1, SQUARE_SIDE)


def _for_each_cell(of_squares: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return of_squares.repeat(SQUARE_SIDE, axis=0).repeat(SQUARE_SIDE, axis=1)[: shape[0], : shape[1]]


def round_significant(values: np.ndarray) -> np.ndarray:
    """Round each value to `SIGNIFICANT_BITS` binary digits."""
    fractions, powers = np.frexp(values)
    return np.ldexp(np.rint(fractions * 2**SIGNIFICANT_BITS), powers - SIGNIFICANT_BITS)
