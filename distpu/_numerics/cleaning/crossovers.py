"""Find the crossovers of survey lines, and measure how far the lines disagree at each.

A *crossover* is a place where two lines meet: they cross there, or run side by side. The level stage finds
the crossovers of each tile here, and `adjustment.py` then solves for the corrections.

Two lines seldom have a point at the same place. So a crossover's *misfit* is the shift of one line that lets
a spline through the nearest points of both bend least. The bending that is left gives the misfit's variance.

A *step* is the usual distance between neighbouring points of one line. Lengths are in working units.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distpu._numerics.cleaning.splines import precision_matrices
from distpu._numerics.spatial.coordinates import WorkingCoordinates, uniform

# These three are in steps.
REACH = 16  # no point that is further than this from a crossover has any effect on it
_ALONG_LINE_REACH = REACH / 2  # of a search for the nearest points of one line
_MEETING_REACH = REACH / 4  # two points that are further apart than this make no crossover

_MEETING_NEIGHBOURS = 8  # the nearest points, of any line, among which a point looks for another line
_POINTS_PER_LINE = 6  # in the spline at a crossover
_FITTED_TERMS = 4  # the degrees of freedom that the spline's plane and the shift take
_MOST_MISFIT_RANGES = 2  # a misfit may be at most so many times the range of the values at its crossover
_WIDEST_GAP = 0.7  # steps, between two lines that do not cross
_NUDGE = 1e-6  # the most that a point is moved along each axis, in steps
_AT_ONCE = 8192  # crossovers, which bounds the memory for their matrices
# Lines are set this far apart along an extra axis, which is further than any two places are. So one KD-tree
# can find the nearest points of any given line.
_LINE_SEPARATION = 8.0

# The step is measured at no more than so many points, each among so many of its nearest.
_STEP_SAMPLES = 5000
_STEP_NEIGHBOURS = 12

# A new line starts at a move that is this many times the median of so many moves, both before and after it.
_JUMP_FACTOR = 5.0
_JUMP_WINDOW = 9
_FEWEST_MOVES_ACROSS = 15  # rows follow no track if fewer of their median moves span the survey


class Crossovers(NamedTuple):
    """Crossovers. Each array has one row for each."""

    lines: np.ndarray  # (crossover, 2): the two lines, with the lower number first
    positions: np.ndarray  # (crossover, 2): where it lies on each line, from -1 to 1
    misfits: np.ndarray  # the first line's value minus the second's
    variances: np.ndarray  # of the misfits
    codes: np.ndarray  # the Morton code of the place


class _LinePoints:
    """The points of survey lines, ready to be searched one line at a time."""

    def __init__(self, points: np.ndarray, lines: np.ndarray, step: float) -> None:
        from scipy.spatial import KDTree

        self.points = points
        self.lines = lines
        self.step = step
        self._tree = KDTree(_separate_lines(points, lines))

    def nearest(
        self, places: np.ndarray, lines: np.ndarray, count: int | Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the distances and rows of the points nearest to each place, on the line that is given for it.

        `count` is the `k` of `KDTree.query`. Where too few are within reach, the row is len(points).
        """
        reach = _ALONG_LINE_REACH * self.step
        return self._tree.query(_separate_lines(places, lines), count, distance_upper_bound=reach)


def _separate_lines(points: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Add the extra axis along which different lines lie far apart."""
    return np.column_stack([points, _LINE_SEPARATION * lines])


def step_along_lines(points: np.ndarray, lines: np.ndarray) -> float:
    """Give the median distance from a point to the nearest other position on its line, or NaN if none."""
    from scipy.spatial import KDTree

    separated = _separate_lines(points, lines)
    sample = separated[:: len(separated) // _STEP_SAMPLES + 1]
    distances, _ = KDTree(separated, balanced_tree=False).query(sample, _STEP_NEIGHBOURS)
    nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
    is_on_same_line = nearest < _LINE_SEPARATION
    if not is_on_same_line.any():
        return math.nan
    return float(np.median(nearest[is_on_same_line]))


def jumps(points: np.ndarray) -> np.ndarray | None:
    """Tell which rows start a new line, since they lie unusually far from the row before.

    The first row is not marked. Returns None if the order of the rows follows no track.
    """
    distances = np.linalg.norm(np.diff(points, axis=0), axis=1)
    moving_rows = np.flatnonzero(distances)
    moves = distances[moving_rows]
    if len(moves) < _JUMP_WINDOW or np.median(moves) > np.ptp(points, axis=0).max() / _FEWEST_MOVES_ACROSS:
        return None
    from scipy.ndimage import median_filter  # it is slow to import, and scattered points do not need it

    half_window = _JUMP_WINDOW // 2
    usual_after = median_filter(moves, _JUMP_WINDOW, origin=-half_window, mode="mirror")
    usual_before = median_filter(moves, _JUMP_WINDOW, origin=half_window, mode="mirror")
    is_jump = moves > _JUMP_FACTOR * np.maximum(usual_after, usual_before)
    starts_a_line = np.zeros(len(points), bool)
    starts_a_line[1 + moving_rows[is_jump]] = True
    return starts_a_line


def find_crossovers(
    coords: WorkingCoordinates,
    points: np.ndarray,
    values: np.ndarray,
    lines: np.ndarray,
    positions: np.ndarray,
    step: float,
    spacing: float,
) -> Crossovers:
    """Find the crossovers: at most one for each pair of lines, in each quad whose side is about `spacing`.

    `points` are in working coordinates. `lines` numbers each point's line from 0, and `positions` says where
    it lies along that line. A crossover whose points cannot measure its misfit is left out.
    """
    points, values, lines, positions = _merge_close_points(coords, points, values, lines, positions, step)
    line_points = _LinePoints(points, lines, step)
    pairs = _meeting_pairs(line_points)
    pairs, middles, codes = _closest_pair_in_each_quad(coords, line_points, pairs, spacing)

    misfits = np.empty(len(pairs))
    variances = np.empty(len(pairs))
    for start in range(0, len(pairs), _AT_ONCE):
        part = slice(start, start + _AT_ONCE)
        misfits[part], variances[part] = _measure_misfits(
            coords, line_points, values, middles[part], lines[pairs[part]]
        )
    crossovers = Crossovers(lines[pairs], positions[pairs], misfits, variances, codes)
    has_variance = np.isfinite(variances)
    return Crossovers(*(column[has_variance] for column in crossovers))


def _merge_close_points(
    coords: WorkingCoordinates,
    points: np.ndarray,
    values: np.ndarray,
    lines: np.ndarray,
    positions: np.ndarray,
    step: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Average each line's points in each quad of about half a step, and give the four arrays for the means.

    This is needed because a boat at rest leaves hundreds of readings in one place.
    """
    quads = coords.locate(points) // coords.code_span(coords.depth_of(step / 2))
    order = np.lexsort((values, quads, lines))
    starts_a_group = (np.diff(quads[order]) != 0) | (np.diff(lines[order]) != 0)
    starts = np.flatnonzero(np.r_[True, starts_a_group])
    sums = np.add.reduceat(np.column_stack([points, values, positions])[order], starts)
    means = sums / np.diff(starts, append=len(order))[:, None]
    mean_lines = lines[order[starts]]

    # After a tiny random nudge no two points are equally far from a third. So the tree of one tile finds the
    # same neighbours as that of any other would.
    mean_quads = quads[order[starts]]
    nudges = [uniform(mean_quads, 3 * mean_lines + axis) for axis in range(points.shape[1])]
    mean_points = means[:, :-2] + _NUDGE * step * np.column_stack(nudges)
    return mean_points, means[:, -2], mean_lines, means[:, -1]


def _meeting_pairs(line_points: _LinePoints) -> np.ndarray:
    """Give the rows (pair, 2) of the points at which two lines meet, with the lower line's point first.

    Two lines meet where a point of one is nearer to the other line than to its own second neighbour. Each
    point of a pair must also be the nearest of its line to the other point. A pair may be listed twice.
    """
    from scipy.spatial import KDTree

    points, lines = line_points.points, line_points.lines
    reach = _MEETING_REACH * line_points.step
    to_second_neighbour, _ = line_points.nearest(points, lines, [3])  # the nearest is the point itself
    distances, neighbours = KDTree(points).query(points, _MEETING_NEIGHBOURS, distance_upper_bound=reach)
    is_close = distances < np.minimum(to_second_neighbour, reach)
    neighbour_lines = np.append(lines, -1)[neighbours]  # -1 where no neighbour is within reach
    first, column = np.nonzero(is_close & (neighbour_lines != lines[:, None]))
    second = neighbours[first, column]
    first, second = np.where(lines[first] < lines[second], [first, second], [second, first])

    _, nearest_to_first = line_points.nearest(points[first], lines[second], 1)
    _, nearest_to_second = line_points.nearest(points[second], lines[first], 1)
    is_mutual = (nearest_to_first == second) & (nearest_to_second == first)
    return np.column_stack([first, second])[is_mutual]


def _closest_pair_in_each_quad(
    coords: WorkingCoordinates, line_points: _LinePoints, pairs: np.ndarray, spacing: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keep the closest pair of any two lines in each quad. Give those, their middles and their codes."""
    points = line_points.points
    middles = np.ascontiguousarray(points[pairs].mean(axis=1))
    codes = coords.locate(middles)
    quads = codes // coords.code_span(coords.depth_of(spacing))
    groups = np.column_stack([line_points.lines[pairs], quads])
    half_distances = np.linalg.norm(points[pairs[:, 0]] - middles, axis=1)

    order = np.lexsort((codes, half_distances, *groups.T))
    is_first_in_group = np.ones(len(order), bool)
    is_first_in_group[1:] = np.diff(groups[order], axis=0).any(axis=1)
    closest = order[is_first_in_group]
    return pairs[closest], middles[closest], codes[closest]


def _measure_misfits(
    coords: WorkingCoordinates,
    line_points: _LinePoints,
    values: np.ndarray,
    middles: np.ndarray,
    line_pairs: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the misfit and its variance at each crossover, from the nearest points of its two lines.

    The variance is infinite if those points cannot measure the misfit.
    """
    _, first_rows = line_points.nearest(middles, line_pairs[:, 0], _POINTS_PER_LINE)
    _, second_rows = line_points.nearest(middles, line_pairs[:, 1], _POINTS_PER_LINE)
    rows = np.hstack([first_rows, second_rows])
    is_present = rows < len(values)
    rows = np.where(is_present, rows, rows[:, ::_POINTS_PER_LINE].repeat(_POINTS_PER_LINE, axis=1))
    offsets = coords.on_tangent_plane(middles, line_points.points[rows] - middles[:, None])
    misfits, variances = _least_bending_shift(offsets, values[rows] - values[rows[:, :1]], is_present)

    # Where a line only ends beside another, or runs parallel to it, a shift looks like a slope across the
    # lines. The spline may then find both a huge slope and a huge shift, which cancel at the points.
    is_extrapolated = np.abs(misfits) > _MOST_MISFIT_RANGES * np.ptp(values[rows], axis=1)
    # If they stay apart, the ground between them may be a bank, and its height would pass for a misfit.
    stay_apart = _gap_between(offsets) > _WIDEST_GAP * line_points.step
    return misfits, np.where(is_extrapolated | stay_apart, np.inf, variances)


def _gap_between(offsets: np.ndarray) -> np.ndarray:
    """Give the width of the empty strip between the points of two lines. It is negative if they cross.

    The strip is sought across the direction in which the points of each line spread least.
    """
    first, second = offsets[:, :_POINTS_PER_LINE], offsets[:, _POINTS_PER_LINE:]
    widths = []
    for line in (first, second):
        centred = line - line.mean(axis=1, keepdims=True)
        across = np.linalg.eigh(centred.transpose(0, 2, 1) @ centred)[1][..., :1]
        one, other = (first @ across)[..., 0], (second @ across)[..., 0]
        widths += [one.min(axis=1) - other.max(axis=1), other.min(axis=1) - one.max(axis=1)]
    return np.asarray(np.max(widths, axis=0))


def _least_bending_shift(
    offsets: np.ndarray, values: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the shift of the first line's points that lets one spline bend least, and the shift's variance.

    The arrays are (crossover, point), with the first line's points first; `offsets` also has x and y. With P
    the precision matrix of n points, z their values, and u 1 on the first line and 0 on the second,

        shift = uᵀ P z / uᵀ P u,    variance = (zᵀ P z - shift² uᵀ P u) / (n - 4) / uᵀ P u.

    This is generalised least squares. The variance is infinite if n - 4 is less than 2.
    """
    precision = precision_matrices(offsets, present)
    coefficients = np.einsum("sij,sj->si", precision, values)
    shift_precision = precision[:, :_POINTS_PER_LINE, :_POINTS_PER_LINE].sum(axis=(1, 2))
    shift = coefficients[:, :_POINTS_PER_LINE].sum(axis=1) / shift_precision
    energy_left = np.sum(coefficients * values, axis=1) - shift**2 * shift_precision
    freedom = present.sum(axis=1) - _FITTED_TERMS
    variance = np.maximum(energy_left, 0) / np.maximum(freedom, 1) / shift_precision
    return shift, np.where(freedom > 1, variance, np.inf)
