"""Measure the gaps in the data: how wide they are, and which of them the points enclose.

The plan stage does this once it has the cover. The results set the default spacing, and decide which cells
are filled and which patches take a larger support.

The *gap* at a place is its distance from the nearest point. The *surveyed area* is made of the quads that
hold a point or are enclosed by points. Half of that area lies within the *typical gap* of a point. All
lengths are in working units.
"""

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.cover import BEYOND_A_WALK, WALK_GROWTH, Cover, Neighbourhood

WIDE = 3  # a place that is more than this many typical gaps from the points lies in a wide gap
HOLE_REACH = 1.5  # a hole is filled to this many times the radius of its widest circle, for its corners
# The side of a hole's quad is at most so many times the greatest radius that a calibration allows. That
# limits how far away a point can decide whether a cell is filled.
WIDEST_QUAD = 1.25

# Gaps are counted in bins of their logarithm. Bin b holds those near 2 ** (b / BINS_PER_OCTAVE).
BINS_PER_OCTAVE = 8
_BINS_PER_DEPTH = 4096  # more than there can be, so that depth * this + bin names a class
_LEAST_GAP = 1 / 64  # in sides of the quad. A smaller gap counts as this, so that its logarithm is finite.
_LEAST_SIZE = 1e-30  # is added to a size, so that 0 has a logarithm
_DEPTH, _BIN, _COUNT = range(3)  # the columns of `GapStatistics.classes`
# So many of the largest quads, but at most one in so many, count as no larger than the next.
_CAPPED_QUADS = 8
_CAPPED_ONE_IN = 10
_QUANTILE_NUDGE = 1e-4  # added to a share, so that rounding does not decide one that falls between classes

# To tell whether a place is enclosed, so many points are gathered around it, with this spread.
_ENCLOSING_POINTS = 16
_ENCLOSING_SPREAD = 0.6
_FIRST_LOOK = 1.01  # times the place's gap: the first search just takes in the nearest point
_ENCLOSING_REACH = 3.5  # times the place's gap: a point further away does not count
# The notch of an L opens wider than this angle. The space between two tracks does not.
_WIDEST_OPENING = math.radians(115)
# Times the gap again: the test depends on no point beyond this. A point at that reach represents a quad,
# whose size follows from the outer radius of the walk's shell there.
FURTHEST_LOOK = (1 + BEYOND_A_WALK * WALK_GROWTH) * _ENCLOSING_REACH
_SAMPLES_PER_SIDE = 3  # of a quad, when looking for its furthest place from the data


class GapStatistics(NamedTuple):
    """A histogram of the patches in the surveyed area, by their quad's depth and by their gap.

    It holds whole counts, so that the histograms of tiles add up exactly.
    """

    classes: np.ndarray  # rows of depth, gap bin and number of patches, sorted by depth

    def area(self, coords: WorkingCoordinates) -> float:
        """Give the size of the surveyed area."""
        return float(self._areas(coords).sum())

    def typical_gap(self, coords: WorkingCoordinates, share: float = 0.5) -> float:
        """Give the distance from the points within which this share of the surveyed area lies."""
        gap_bin = _weighted_quantile(self.classes[:, _BIN], self._areas(coords), share)
        return 2.0 ** (gap_bin / BINS_PER_OCTAVE)

    def typical_side(self, coords: WorkingCoordinates) -> float:
        """Give the median side of the quads, weighted by their area."""
        depth = _weighted_quantile(self.classes[:, _DEPTH], self._areas(coords), 0.5)
        return float(coords.quad_side(depth))

    def _areas(self, coords: WorkingCoordinates) -> np.ndarray:
        """Give the area of all the quads of each class.

        The few largest quads count as no larger than the next. Otherwise the quad of one stray point could
        outweigh the whole survey.
        """
        depths = self.classes[:, _DEPTH]
        counts = self.classes[:, _COUNT]
        capped_count = min(_CAPPED_QUADS, counts.sum() // _CAPPED_ONE_IN)
        least_depth = depths[np.searchsorted(np.cumsum(counts), capped_count, side="right")]
        return counts * coords.quad_side(np.maximum(depths, least_depth)) ** coords.axes


def _weighted_quantile(values: np.ndarray, weights: np.ndarray, share: float) -> int:
    """Give the least of the integer values at which the cumulative weight passes this share of the total."""
    order = np.argsort(values, kind="stable")
    threshold = (share + _QUANTILE_NUDGE) * weights.sum()
    return int(values[order][np.searchsorted(np.cumsum(weights[order]), threshold)])


def _tally(depths_and_bins: np.ndarray, counts: np.ndarray) -> GapStatistics:
    """Add up the counts of the rows that have the same depth and gap bin."""
    keys = depths_and_bins[:, _DEPTH] * _BINS_PER_DEPTH + depths_and_bins[:, _BIN]
    _, first_rows, class_of_row = np.unique(keys, return_index=True, return_inverse=True)
    totals = np.bincount(class_of_row, counts)
    return GapStatistics(np.column_stack([depths_and_bins[first_rows], totals]).astype(np.int64))


def count_gaps(cover: Cover) -> GapStatistics:
    """Make the histogram of those patches of a cover that lie within the data."""
    gaps = np.maximum(cover.gaps, cover.sides * _LEAST_GAP)[cover.inside]
    bins = np.rint(np.log2(gaps) * BINS_PER_OCTAVE).astype(np.int64)
    return _tally(np.column_stack([cover.depth[cover.inside], bins]), np.ones(len(bins)))


def octave_histogram(sizes: np.ndarray) -> list[list[int]]:
    """Give rows of a logarithmic bin and a count. They are whole numbers, so histograms add up exactly."""
    bins = np.rint(np.log2(sizes + _LEAST_SIZE) * BINS_PER_OCTAVE).astype(np.int64)
    lowest = bins.min(initial=0)
    counts = np.bincount(bins - lowest)
    return np.column_stack([np.flatnonzero(counts) + lowest, counts[counts > 0]]).tolist()


def classes_of_cells(coords: WorkingCoordinates, histogram: list[list[int]], size: float) -> list[list[int]]:
    """Count cells of this `size` as quads of the same area. The `histogram` has their gaps, in cells."""
    depth = min(coords.depth_of(size), coords.max_depth)
    quads_in_a_cell = (size / coords.quad_side(depth)) ** 2
    shift = round(math.log2(size) * BINS_PER_OCTAVE)
    return [[depth, gap_bin + shift, round(count * quads_in_a_cell)] for gap_bin, count in histogram]


def combine(parts: list[list[list[int]]]) -> GapStatistics:
    """Add up the histograms of several tiles. Each part is the `classes` of one, as nested lists."""
    classes = np.array([row for part in parts for row in part], np.int64).reshape(-1, 3)
    return _tally(classes[:, :_COUNT], classes[:, _COUNT])


def within_data(neighbourhood: Neighbourhood, cover: Cover) -> np.ndarray:
    """Tell which patches have a point in their quad or, with two axes, are enclosed by points."""
    coords = neighbourhood.coords
    codes = neighbourhood.cloud.codes
    first_rows = np.searchsorted(codes, cover.codes)
    end_rows = np.searchsorted(codes, cover.codes + coords.code_span(cover.depth))
    is_inside = end_rows > first_rows
    if coords.axes == 2:
        is_empty = ~is_inside
        is_inside[is_empty] = _is_enclosed(neighbourhood, cover.centres[is_empty], cover.gaps[is_empty])
    return is_inside


def _is_enclosed(neighbourhood: Neighbourhood, places: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Tell which places have points on all sides, none of them much further away than the nearest.

    The test is on the *opening*: the widest angle around the place in which no such point lies.
    """
    reach = _ENCLOSING_REACH * gaps
    around = neighbourhood.around(
        places, _FIRST_LOOK * gaps, _ENCLOSING_POINTS, _ENCLOSING_SPREAD, furthest=reach
    )
    chords = neighbourhood.cloud.points[around.rows] - places[:, None]
    is_present = np.arange(around.rows.shape[1]) < around.counts[:, None]
    is_close = np.linalg.norm(chords, axis=2) < reach[:, None]

    offsets = neighbourhood.coords.on_tangent_plane(places, chords)
    bearings = np.arctan2(offsets[..., 1], offsets[..., 0])
    # A point that does not count takes the bearing of the nearest, and so closes no opening.
    bearings = np.sort(np.where(is_present & is_close, bearings, bearings[:, :1]), axis=1)
    openings = np.diff(bearings, axis=1, append=bearings[:, :1] + 2 * math.pi).max(axis=1, initial=0)
    return openings < _WIDEST_OPENING


def holes(neighbourhood: Neighbourhood, cover: Cover, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Find the quads in which an enclosed place may lie further than `least` from the points.

    Each quad is sampled on a small lattice. The first result has a row for each quad that is found: the
    coordinates of its enclosed sample with the widest gap, and then that gap plus half the diagonal between
    samples. The sum bounds the gap of any enclosed place in the quad. Only data with two axes has holes.

    The second result is each hole's *size*: the least limit on the radius under which it is filled.
    """
    coords = neighbourhood.coords
    may_be_far = cover.gaps + cover.sides / math.sqrt(2) > least
    quads = cover.take(may_be_far & (coords.axes == 2))
    widest = np.column_stack([quads.centres, np.full(len(quads.codes), least)])
    if not len(widest):
        return widest, np.empty(0)
    for sample in np.ndindex(_SAMPLES_PER_SIDE, _SAMPLES_PER_SIDE):
        places = coords.place(quads.codes, quads.depth, (np.array(sample) + 0.5) / _SAMPLES_PER_SIDE)
        gaps = neighbourhood.gaps(places, quads.sides / 2)
        bounds = gaps + quads.sides / math.sqrt(2) / _SAMPLES_PER_SIDE
        wider = np.flatnonzero(bounds > widest[:, -1])
        wider = wider[_is_enclosed(neighbourhood, places[wider], gaps[wider])]
        widest[wider] = np.column_stack([places, bounds])[wider]
    is_hole = widest[:, -1] > least
    return widest[is_hole], np.maximum(widest[:, -1], quads.sides / WIDEST_QUAD)[is_hole]
