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


def _grown(mask: np.ndarray, radius: int) -> np.ndarray:
    """Add each cell that lies within so many rows and columns of the mask's."""
    mask = mask.copy()
    for view in (mask, mask.T):
        done = 0
        while done < radius:  # each step can be as long as all before it, and leave no gap
            step = min(done + 1, radius - done)
            view[step:] |= view[:-step]
            view[:-step] |= view[step:]
            done += step
    return mask


def _beside(mask: np.ndarray) -> np.ndarray:
    """Give the cells that share a side with one of the mask's."""
    padded = np.pad(mask, 1)
    return np.asarray(padded[2:, 1:-1] | padded[:-2, 1:-1] | padded[1:-1, 2:] | padded[1:-1, :-2])


def closed(mask: np.ndarray, side: int) -> np.ndarray:
    """Add each cell that no empty square of this side covers. The side is odd."""
    return ~_grown(~_grown(mask, side // 2), side // 2)


def find_open_cells(kinds: np.ndarray) -> OpenCells:
    """Judge a rectangle of cells, which has a rim of `MARGIN` that is not wanted.

    Only voids that hold water returns, or that reach the rim and so may hold some elsewhere, are given.
    """
    from scipy.ndimage import label

    is_surveyed = closed(kinds > 0, _UNSURVEYED_SQUARE)
    is_wet = kinds & (WATER | LAND) == WATER
    is_void = ~closed((kinds > 0) & ~is_wet, _LEAST_VOID)
    is_open = is_wet | (is_void & is_surveyed)

    # Water goes on under the boughs of the trees on its banks, where no ground was seen, and a little
    # way beyond the survey.
    is_land = closed(kinds & (LAND | ROOF) > 0, _LEAST_UNDER_BOUGHS)
    for _ in range(_LONGEST_BOUGH):
        is_open |= _beside(is_open) & ~is_land

    # Water passes under a deck that has it on both sides.
    is_deck = kinds & (DECK | LAND) == DECK
    if is_deck.any():
        beside_deck = _grown(is_deck, 2) & (kinds & LAND == 0)
        is_open |= beside_deck & closed(is_open, _WIDEST_DECK)

    # What has water all around it and no ground is no island. It is a boat, a buoy or a bough.
    may_float = ~is_open & (kinds & LAND == 0) & is_surveyed
    solids, count = label(may_float)
    is_boat = np.bincount(solids[may_float], minlength=count + 1) <= _LARGEST_BOAT
    is_boat[solids[_beside(~is_open & ~may_float) & may_float]] = False
    is_open[may_float] = is_boat[solids[may_float]]

    inner = (slice(MARGIN, -MARGIN),) * 2
    is_surveyed, is_wet = is_surveyed[inner], is_wet[inner]
    voids, count = label(is_open[inner])
    may_be_water = np.zeros(count + 1, bool)
    for cells in (voids[is_wet], voids[[0, -1]], voids[:, [0, -1]], voids[_grown(~is_surveyed, 1)]):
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
