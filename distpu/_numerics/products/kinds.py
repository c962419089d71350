"""Note which kinds of return each cell of a lattice holds. The cells are stored in blocks."""

from __future__ import annotations

import numpy as np

from distpu._numerics.products.open_water import KINDS, LAND
from distpu._numerics.simd.compiler import compiled
from distpu._numerics.spatial.binning import BLOCK_SIDE, block_of, number, place_in_block

_ANY_KIND = sum(KINDS)


def kinds_by_cell(keys: np.ndarray, kinds: np.ndarray, heights: np.ndarray) -> dict[str, np.ndarray]:
    """Give the blocks that hold these returns, the kinds in each of their cells, and their lowest land."""
    # A scanner's returns come in runs that lie in one block, so only the first of each run is looked up.
    block_keys = block_of(keys)
    starts = np.r_[0, np.flatnonzero(block_keys[1:] != block_keys[:-1]) + 1, len(keys)]
    block_of_run, blocks = number(block_keys[starts[:-1]])
    in_cells = np.zeros((len(blocks), BLOCK_SIDE**2), np.uint8)
    lowest = np.full(len(blocks), np.inf)
    _note_runs(starts, block_of_run, keys, kinds, heights, in_cells, lowest)
    return {"blocks": blocks, "kinds": in_cells, "lowest": lowest}


@compiled
def _note_runs(
    starts: np.ndarray,
    block_of_run: np.ndarray,
    keys: np.ndarray,
    kinds: np.ndarray,
    heights: np.ndarray,
    in_cells: np.ndarray,
    lowest: np.ndarray,
) -> None:
    for run in range(len(block_of_run)):
        block = block_of_run[run]
        least = lowest[block]
        for i in range(np.uint64(starts[run]), np.uint64(starts[run + 1])):
            in_cells[block, place_in_block(keys[i])] |= kinds[i] & _ANY_KIND
            least = min(least, heights[i] if kinds[i] & LAND else np.inf)
        lowest[block] = least
