"""Find the cells that may be water, from the kinds of return that each cell of a lattice holds.

Water returns few pulses, or none. So it shows as a void among the land's returns, with some returns of the
class water in it. But the ground beyond the survey is a void too. A cell counts as *surveyed* unless a large
square without any return covers it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# The kinds of return. A cell has the sum of those that it holds.
LAND, WATER, DECK, ROOF, OTHER = KINDS = 1, 2, 4, 8, 16

_UNSURVEYED_SQUARE = 129  # its side, in cells
MARGIN = _UNSURVEYED_SQUARE - 1  # the result for a cell depends on few that are further away than this
_LEAST_VOID = 3  # a void is so many cells wide. Narrower ones are the chance gaps between returns on land.
_LONGEST_BOUGH = 4  # cells
_LEAST_UNDER_BOUGHS = 5  # cells: a narrower patch without ground is taken for land
_WIDEST_DECK = 49  # cells
_LARGEST_BOAT = 2000  # cells


class OpenCells(NamedTuple):
    """Masks of the cells."""

    is_surveyed: np.ndarray
    is_open: np.ndarray  # whether it is water, if it is joined to water returns


def _closed(mask: np.ndarray, side: int) -> np.ndarray:
    """Add each cell that no empty square of this side covers."""
    from scipy.ndimage import maximum_filter, minimum_filter

    return np.asarray(minimum_filter(maximum_filter(mask, side), side))


def find_open_cells(kinds: np.ndarray) -> OpenCells:
    """Judge a rectangle of cells, which has a rim of `MARGIN` that is not wanted.

    Only voids that hold water returns, or that reach the rim and so may hold some elsewhere, are given.
    """
    from scipy.ndimage import binary_dilation, label

    is_surveyed = _closed(kinds > 0, _UNSURVEYED_SQUARE)
    is_wet = kinds & (WATER | LAND) == WATER
    is_void = ~_closed((kinds > 0) & ~is_wet, _LEAST_VOID)
    is_open = is_wet | (is_void & is_surveyed)

    # Water goes on under the boughs of the trees on its banks, where no ground was seen, and a little
    # way beyond the survey.
    is_land = _closed(kinds & (LAND | ROOF) > 0, _LEAST_UNDER_BOUGHS)
    is_open = binary_dilation(is_open, iterations=_LONGEST_BOUGH, mask=~is_land)

    # Water passes under a deck that has it on both sides.
    is_deck = kinds & (DECK | LAND) == DECK
    if is_deck.any():
        beside_deck = binary_dilation(is_deck, iterations=2) & (kinds & LAND == 0)
        is_open |= beside_deck & _closed(is_open, _WIDEST_DECK)

    # What has water all around it and no ground is no island. It is a boat, a buoy or a bough.
    solids, count = label(~is_open)
    sizes = np.bincount(solids.ravel(), minlength=count + 1)
    has_land = np.bincount(solids[kinds & LAND > 0], minlength=count + 1) > 0
    is_open |= (~has_land & (sizes <= _LARGEST_BOAT))[solids] & is_surveyed

    inner = (slice(MARGIN, -MARGIN),) * 2
    is_surveyed, is_wet = is_surveyed[inner], is_wet[inner]
    voids, count = label(is_open[inner])
    may_be_water = np.zeros(count + 1, bool)
    for cells in (voids[is_wet], voids[[0, -1]], voids[:, [0, -1]], voids[binary_dilation(~is_surveyed)]):
        may_be_water[cells] = True
    may_be_water[0] = False
    return OpenCells(is_surveyed, may_be_water[voids])


def rectangles_of(mask: np.ndarray) -> np.ndarray:
    """Cover a mask's cells with rectangles that do not overlap, as rows of top, bottom, left and right."""
    rows, columns = np.nonzero(np.diff(mask, axis=1, prepend=False, append=False))
    runs = np.column_stack([rows[::2], columns[::2], columns[1::2]])
    runs = runs[np.lexsort(runs.T)]
    is_first = np.ones(len(runs), bool)  # of a stack of runs with the same ends
    is_first[1:] = (np.diff(runs, axis=0) != (1, 0, 0)).any(axis=1)
    firsts, lasts = runs[is_first], runs[np.roll(is_first, -1)]
    return np.column_stack([firsts[:, 0], lasts[:, 0] + 1, firsts[:, 1:]])
