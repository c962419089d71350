"""Blend the small patches of a rectangle, and choose the points that the ordinary patches still need.

Both kinds of patch make one partition of unity. A cell's *share* is the part of its weight that goes to the
small ones. It is 1 where all those around the cell exist and a point is near, and such a cell is *full*. The
share falls smoothly to 0 where small patches are missing, and in gaps.

The ordinary patches need only a few of the points in full cells. Those are the *stand-ins*: one for every few
cells beside other ground, and far fewer elsewhere.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distpu._numerics.full_cells import patches
from distpu._numerics.full_cells.cells import Rectangle, distances
from distpu._numerics.full_cells.doubts import doubted_points
from distpu._numerics.full_cells.kriging import Layout
from distpu._numerics.full_cells.patches import MEMBER_WEIGHTS, MEMBERS, STRIDE, ZONE
from distpu._numerics.simd.compiler import compiled
from distpu._numerics.spatial.binning import BLOCK_SIDE

# A rectangle has a *core* of whole zones, for which the results hold. Around that lie two more zones. The
# inner one has patches, and the outer one needs points only as far as one block.
MARGIN = 2 * ZONE
HALO = ZONE + BLOCK_SIDE
REACH = 2 * (ZONE + BLOCK_SIDE)  # a cell depends on no point that is further away along either axis

# A block is *dense* if it has so many cells with points, and so many readings. A raster that has one point to
# a cell does not count. Small patches lie in dense blocks and in the blocks around those.
LEAST_OCCUPIED = 32
LEAST_READINGS = 72

# A cell's share begins to fall at so many cells from the nearest point, and reaches 0 one cell further out.
_TRUSTED_DISTANCE = 1.0
# In a large survey, a gap is left wholly to the small patches if none of its cells is further from a point
# than this. Each cell looks so many rows and columns around it for such a cell.
_NARROW_GAP = 2.75
_GAP_LOOK = 3
_MEASURED_DISTANCE = 4
_CLEAR_OF_DOUBT = 3.5  # no small patch has its middle so near a doubted point's cell
# Within so many cells of one that is not full, each small square has a stand-in. Further in, each block has.
_RIM = 3
_RIM_SQUARE = 2
# For each member of a patch, the nearest one in its own square, whose standard deviation it takes.
_NEAREST_OWNED = np.abs(MEMBERS[:, None] - MEMBERS[: STRIDE**2]).sum(axis=2).argmin(axis=1)


class Surface(NamedTuple):
    """The blend of the small patches. Each array has the shape of a rectangle of cells."""

    z: np.ndarray  # NaN where no small patch reaches, as is the next
    std: np.ndarray
    share: np.ndarray
    distance: np.ndarray  # from the nearest point, in heights of a cell; infinite where it is not known


class Blended(NamedTuple):
    """All that the small patches of a rectangle give."""

    surface: Surface
    kept: np.ndarray  # the core's points that the ordinary patches need, as rows of the input
    # These have an entry for each patch in the core that owns a point.
    squared_errors: np.ndarray  # the mean square of its leave-one-out errors at those
    noise: np.ndarray  # the variance of one reading
    readings: np.ndarray  # in each of its cells, on average


def blend(rectangle: Rectangle, is_usable: np.ndarray, std_has_noise: bool, is_large: bool) -> Blended:
    """Fit and blend a rectangle's small patches. None lies on a cell that is not marked in `is_usable`.

    Ordinary patches fill a gap a little better, and best from all the points. So only a survey that
    `is_large` leaves narrow gaps to the small patches, and keeps no more than the stand-ins.
    """
    layout = patches.lay_out(rectangle, _allowed_squares(rectangle, is_usable))
    fits = patches.fit(rectangle, layout)
    is_trusted = ~_is_in_doubt(rectangle, layout, doubted_points(rectangle, layout, fits))
    is_trusted &= np.isfinite(fits.errors[:, 0] + fits.noise)  # exact points may contradict each other

    variances = fits.variances + fits.noise[:, None] if std_has_noise else fits.variances
    sums = np.zeros((*rectangle.shape, 3))
    _add_up(layout.centres, is_trusted, fits.values, np.sqrt(variances), _NEAREST_OWNED, sums)
    weight = sums[..., 0]
    distance = distances(rectangle, _widened(weight > 0), _MEASURED_DISTANCE)
    distance[distance > _MEASURED_DISTANCE] = np.inf
    share = _shares(weight, distance / np.sqrt(rectangle.widths)[:, None], is_large)
    with np.errstate(invalid="ignore"):
        surface = Surface(sums[..., 1] / weight, sums[..., 2] / weight, share, distance)

    is_in_core = ((layout.centres >= MARGIN) & (layout.centres < np.array(rectangle.shape) - MARGIN)).all(1)
    owners = np.flatnonzero(is_trusted & is_in_core & (layout.owned > 0))
    entries = np.arange(fits.errors.size, dtype=np.int32).reshape(fits.errors.shape)
    squared_errors = _sums(np.square(fits.errors, dtype=float).ravel(), entries, layout.owned)[owners]
    readings = _sums(rectangle.points.readings, layout.points, layout.owned)[owners] / STRIDE**2
    is_full = share == 1
    kept = _kept_points(rectangle, is_full & is_large, _depths(is_full))
    return Blended(
        surface, rectangle.rows[kept], squared_errors / layout.owned[owners], fits.noise[owners], readings
    )


def _allowed_squares(rectangle: Rectangle, is_usable: np.ndarray) -> np.ndarray:
    """Say which squares may have a patch: usable ones in or beside a dense block, but in no outer zone."""
    rows, columns = np.array(rectangle.shape) // BLOCK_SIDE
    is_occupied = np.diff(rectangle.starts) > 0
    occupied = is_occupied.reshape(rows, BLOCK_SIDE, -1).sum(axis=1).reshape(rows, columns, -1).sum(axis=2)
    readings_so_far = np.r_[0, np.cumsum(rectangle.points.readings)][rectangle.starts[::BLOCK_SIDE]]
    readings = np.diff(readings_so_far).reshape(rows, BLOCK_SIDE, columns).sum(axis=1)
    is_near_dense = _widened((occupied >= LEAST_OCCUPIED) & (readings >= LEAST_READINGS))

    middle_rows, middle_columns = (np.arange(STRIDE // 2, size, STRIDE) for size in rectangle.shape)
    is_allowed = is_near_dense[np.ix_(middle_rows // BLOCK_SIDE, middle_columns // BLOCK_SIDE)]
    is_allowed &= is_usable[np.ix_(middle_rows, middle_columns)]
    outer = ZONE // STRIDE
    return np.pad(is_allowed[outer:-outer, outer:-outer], outer)


def _widened(values: np.ndarray) -> np.ndarray:
    """Give the greatest of each entry and its eight neighbours. No entry may be negative."""
    padded = np.pad(values, 1)
    along_columns = np.maximum(np.maximum(padded[:-2], padded[1:-1]), padded[2:])
    return np.maximum(np.maximum(along_columns[:, :-2], along_columns[:, 1:-1]), along_columns[:, 2:])


def _is_in_doubt(rectangle: Rectangle, layout: Layout, is_doubted: np.ndarray) -> np.ndarray:
    """Say which patches use a doubted point, or lie near one."""
    cells = np.searchsorted(rectangle.starts, np.flatnonzero(is_doubted), side="right") - 1
    offsets = patches.offsets_within(_CLEAR_OF_DOUBT) @ (rectangle.columns, 1)
    is_near = np.zeros(len(rectangle.starts) - 1, bool)
    is_near[(cells[:, None] + offsets).ravel()] = True
    uses_one = _sums(is_doubted.astype(float), layout.points, layout.counts) > 0
    return uses_one | is_near[layout.centres @ (rectangle.columns, 1)]


@compiled
def _sums(of_points: np.ndarray, points: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Add up a quantity over the first `counts` of each patch's `points`."""
    sums = np.zeros(len(counts))
    for patch in range(len(counts)):
        for i in range(counts[patch]):
            sums[patch] += of_points[np.uint64(points[patch, i])]
    return sums


@compiled
def _add_up(
    centres: np.ndarray,
    is_trusted: np.ndarray,
    values: np.ndarray,
    deviations: np.ndarray,
    nearest_owned: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each trusted patch's weight to its members, and with that weight its value and its deviation."""
    for patch in range(len(centres)):
        if not is_trusted[patch]:
            continue
        for member in range(len(MEMBERS)):
            row = np.uint64(centres[patch, 0] + MEMBERS[member, 0])
            column = np.uint64(centres[patch, 1] + MEMBERS[member, 1])
            weight = MEMBER_WEIGHTS[member]
            sums[row, column, 0] += weight
            sums[row, column, 1] += weight * values[patch, member]
            sums[row, column, 2] += weight * deviations[patch, nearest_owned[member]]


def _shares(weight: np.ndarray, distance: np.ndarray, spans_narrow_gaps: bool) -> np.ndarray:
    """Give each cell's share, from the sum of its patches' weights and its distance in cells."""
    of_all_patches = np.zeros((STRIDE, STRIDE))
    np.add.at(of_all_patches, tuple(((MEMBERS + STRIDE // 2) % STRIDE).T), MEMBER_WEIGHTS)
    of_patches = (weight / np.tile(of_all_patches, np.array(weight.shape) // STRIDE)).astype(np.float32)

    distance = np.minimum(distance, _MEASURED_DISTANCE).astype(np.float32)
    beyond_trust = np.clip(distance - _TRUSTED_DISTANCE, 0, 1)
    if spans_narrow_gaps:
        widest = distance
        for _ in range(_GAP_LOOK):
            widest = _widened(widest)
        beyond_trust *= np.clip(widest - _NARROW_GAP, 0, 1)
    nearness = 1 - beyond_trust
    # Single precision has made a share of almost 1 exactly 1.
    return of_patches * nearness * nearness * (3 - 2 * nearness)


def _depths(is_full: np.ndarray) -> np.ndarray:
    """Count the rows or columns from each cell to the nearest that is not full, up to _RIM + 1."""
    depths = is_full.astype(np.int8)
    is_near = ~is_full
    for _ in range(_RIM):
        is_near = _widened(is_near)
        depths += ~is_near
    return depths


@compiled
def _kept_points(rectangle: Rectangle, is_full: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """List the sorted points of the core that lie in no full cell, and the stand-ins.

    A small square's stand-in lies as near to other ground as may be, and is then its weightiest point.
    """
    height, width = is_full.shape
    weights = rectangle.points.weights
    kept = np.empty(len(weights), np.int64)
    count = 0
    for block_top in range(MARGIN, height - MARGIN, BLOCK_SIDE):
        for block_left in range(MARGIN, width - MARGIN, BLOCK_SIDE):
            count_before = count
            of_the_block = -1
            for top in range(block_top, block_top + BLOCK_SIDE, _RIM_SQUARE):
                for left in range(block_left, block_left + BLOCK_SIDE, _RIM_SQUARE):
                    best = -1
                    best_depth = _RIM + 2
                    for row in range(top, top + _RIM_SQUARE):
                        for column in range(left, left + _RIM_SQUARE):
                            cell = row * width + column
                            depth = depths[row, column]
                            for point in range(rectangle.starts[cell], rectangle.starts[cell + 1]):
                                if not is_full[row, column]:
                                    kept[count] = point
                                    count += 1
                                elif depth < best_depth or (
                                    depth == best_depth and weights[point] > weights[best]
                                ):
                                    best, best_depth = point, depth
                    if best_depth <= _RIM:
                        kept[count] = best
                        count += 1
                    elif of_the_block < 0:
                        of_the_block = best
            if count == count_before and of_the_block >= 0:
                kept[count] = of_the_block
                count += 1
    return kept[:count]
