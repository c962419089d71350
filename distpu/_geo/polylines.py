"""Points along lines that have a height all along them, as close together as the lines' neighbours need.

The points depend on where the lines run, and not on how many vertices were used to draw them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

_CELLS = 1024  # along the longer side of the lattice on which the lines' spacing is measured
_STEPS_PER_SPACING = 2.5  # at least; with fewer, the surface sags between two points of a contour
# One straight line crosses a square window at most 1.41 times. More than this means that it has a neighbour.
_CROSSINGS_WITH_A_NEIGHBOUR = 1.7
_STRAIGHT = 1e-5  # radians: a line that turns less at a vertex does not turn there
_SLOW_BEND = 1e-3  # radians: a curve of many such vertices still keeps one for each turn of this much
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # an odd number with no pattern, so that x and y count differently


class Segments(NamedTuple):
    """Straight stretches, with both ends as rows of x, y and z."""

    starts: np.ndarray
    ends: np.ndarray
    rows: np.ndarray  # for each, the row of the table whose other columns it takes

    def take(self, chosen: np.ndarray) -> Segments:
        return Segments(self.starts[chosen], self.ends[chosen], self.rows[chosen])

    @property
    def middles(self) -> np.ndarray:
        return (self.starts + self.ends) / 2


def joined_to_previous(vertex: np.ndarray) -> np.ndarray:
    """Mark the rows that continue the line of the row before them.

    `vertex` is the column of a table of points that counts along each line. It is 0 for a point on no line.
    """
    return np.r_[False, (np.diff(vertex.astype(np.int64)) == 1) & (vertex[:-1] > 0)]


def on_a_line(vertex: np.ndarray) -> np.ndarray:
    is_joined = joined_to_previous(vertex)
    return is_joined | np.roll(is_joined, -1)


def on_a_level_line(values: np.ndarray, vertex: np.ndarray) -> np.ndarray:
    """Which rows are vertices of a line that has one height."""
    is_joined = joined_to_previous(vertex)
    line = np.cumsum(~is_joined) - 1
    changes = np.bincount(line, is_joined & (values != np.roll(values, 1)))
    return on_a_line(vertex) & (changes[line] == 0)


def straight_stretches(places: np.ndarray, vertex: np.ndarray, geographic: bool) -> Segments:
    """Give the segments from corner to corner of each line. `places` are rows of x, y and z."""
    is_joined = joined_to_previous(vertex)
    is_repeat = is_joined & (places == np.roll(places, 1, axis=0)).all(axis=1)
    rows = np.flatnonzero(~is_repeat)
    steps = _steps(np.roll(places[rows], 1, axis=0), places[rows], geographic)
    is_inner = is_joined[rows] & np.roll(is_joined[rows], -1)
    is_needless = is_inner & _goes_straight_on(steps, np.roll(steps, -1, axis=0))
    if is_needless.any():  # lines that share a stretch must agree on where it ends
        positions = places[rows, 0] + 1j * places[rows, 1]
        is_needless[is_needless] = ~np.isin(positions[is_needless], positions[~is_needless])
    rows = rows[~is_needless]
    last = np.flatnonzero(is_joined[rows])
    starts, ends = places[rows[last - 1]], places[rows[last]]
    if geographic:
        ends[:, 0] -= 360 * np.rint((ends[:, 0] - starts[:, 0]) / 360)
    return Segments(starts, ends, rows[last])


def without_repeats(segments: Segments) -> tuple[Segments, np.ndarray]:
    """Make one segment, at their mean height, of those that have the same two ends in plan.

    Also give, for each that is left, by how much the heights of its copies differed.
    """
    starts, ends, rows = segments
    along_x, along_y = (ends - starts)[:, :2].T
    is_reversed = ((along_x < 0) | ((along_x == 0) & (along_y < 0)))[:, None]
    both_ends = np.hstack([np.where(is_reversed, ends, starts), np.where(is_reversed, starts, ends)])
    _, firsts, copy_of = np.unique(both_ends[:, [0, 1, 3, 4]], axis=0, return_index=True, return_inverse=True)
    if len(firsts) == len(rows):
        return segments, np.zeros(len(rows))
    copy_of = copy_of.ravel()  # NumPy 2.0.0 gives a column

    merged = both_ends[firsts]
    differences = np.zeros(len(firsts))
    for z in (2, 5):  # the columns of the two ends' heights
        offsets = both_ends[:, z] - merged[copy_of, z]  # exactly 0 where the copies agree
        merged[:, z] += np.bincount(copy_of, offsets) / np.bincount(copy_of)
        np.maximum.at(differences, copy_of, np.abs(offsets))
    return Segments(merged[:, :3], merged[:, 3:], rows[firsts]), differences


def _steps(starts: np.ndarray, ends: np.ndarray, geographic: bool) -> np.ndarray:
    steps = ends - starts
    if geographic:  # the short way across 180°
        steps[:, 0] -= 360 * np.rint(steps[:, 0] / 360)
    return steps


def _goes_straight_on(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Whether each vertex, between these two steps, changes neither its line's heading nor its slope."""
    first, second = before[:, 0] + 1j * before[:, 1], after[:, 0] + 1j * after[:, 1]
    turn = np.abs(np.angle(second * first.conj()))
    rises = before[:, 2] * np.abs(second), after[:, 2] * np.abs(first)
    keeps_slope = np.abs(rises[0] - rises[1]) <= _STRAIGHT * np.abs(rises[0])
    is_straight = (turn < _STRAIGHT) & keeps_slope & (first != 0) & (second != 0)
    bends = np.cumsum(turn * is_straight) // _SLOW_BEND
    return is_straight & (np.diff(bends, prepend=0) == 0)


class Tally(NamedTuple):
    """What one table has in some cells of a lattice."""

    cells: np.ndarray
    lengths: np.ndarray  # of the lines in each cell
    lone_points: np.ndarray  # the number of points that are on no line
    heights: np.ndarray  # the mean height of the lines
    signatures: np.ndarray  # the same for two tables whose lines in the cell are the same in plan


class Lattice(NamedTuple):
    """Cells that are square on the ground, over all of a survey."""

    corner: tuple[float, float]
    sides: tuple[float, float]  # of a cell, in the units of x and y
    shape: tuple[int, int]  # along x, then along y
    geographic: bool

    @classmethod
    def over(cls, lower: np.ndarray, upper: np.ndarray, geographic: bool) -> Lattice:
        # The length on the ground of a unit of x and of y, in units of y.
        shrink = np.array([math.cos(math.radians(lower[1] + upper[1]) / 2) if geographic else 1.0, 1.0])
        sides = ((upper - lower) * shrink).max() / _CELLS / shrink
        # The shift keeps lines at round coordinates off the cells' edges, where rounding would place them.
        corner = lower - sides / math.pi
        columns, rows = ((upper - corner) // sides + 1).astype(int).tolist()
        return cls((corner[0], corner[1]), (sides[0], sides[1]), (columns, rows), geographic)

    def cell_of(self, places: np.ndarray) -> np.ndarray:
        offsets = places[:, :2] - self.corner
        if self.geographic:
            offsets[:, 0] %= 360
        columns, rows = np.clip(offsets // self.sides, 0, np.subtract(self.shape, 1)).astype(np.int64).T
        return columns * self.shape[1] + rows

    def lengths(self, segments: Segments) -> np.ndarray:
        """Give the length of each segment, in cells."""
        return np.hypot(*((segments.ends - segments.starts)[:, :2] / self.sides).T)

    def tally(self, segments: Segments, lone_points: np.ndarray) -> Tally:
        """Measure the lines, and count the points that are on no line, in each cell that has either."""
        size = math.prod(self.shape)
        short = subdivide(self, segments, np.broadcast_to(0.5, size))
        middles = short.middles
        cells = self.cell_of(middles)
        lengths = np.bincount(cells, self.lengths(short), size)
        counts = np.bincount(self.cell_of(lone_points), minlength=size)
        heights = np.bincount(cells, middles[:, 2], size) / np.maximum(np.bincount(cells, minlength=size), 1)
        x_bits, y_bits = middles[:, :2].T.copy().view(np.uint64)
        signatures = np.zeros(size, np.uint64)
        np.add.at(signatures, cells, x_bits * _MIXER + y_bits)
        used = np.flatnonzero((lengths > 0) | (counts > 0))
        return Tally(used, lengths[used], counts[used], heights[used], signatures[used])


def step_in_each_cell(lattice: Lattice, tally: np.ndarray) -> np.ndarray:
    """Give how far apart, in cells, the points along a line may be in each cell.

    `tally` holds the lengths of lines and the counts of lone points, summed over all the tables. The spacing
    of the data is the side of a window over the number of lines, or rows of points, that cross it. Each cell
    takes the smallest window around it in which a line has a neighbour.
    """
    from scipy.ndimage import uniform_filter

    spacing = np.full(lattice.shape, np.nan)
    level, side = tally.reshape(2, *lattice.shape), 1
    while side < 2 * _CELLS:
        # A window is 3 by 3 blocks, and a block is `side` by `side` cells. These are each window's sums.
        length, count = 9 * uniform_filter(level, (1, 3, 3), mode="constant")
        crossings = length / (3 * side) + np.sqrt(np.rint(count).clip(0))
        found = np.where(crossings > _CROSSINGS_WITH_A_NEIGHBOUR, 3 * side / (crossings + 1e-12), np.nan)
        columns, rows = (np.arange(cells) // side for cells in lattice.shape)
        spacing = np.where(np.isnan(spacing), found[np.ix_(columns, rows)], spacing)
        # Join the blocks, 2 by 2, for the next size of window.
        level = np.pad(level, [(0, 0), *((0, cells % 2) for cells in level.shape[1:])])
        level = level[:, ::2, ::2] + level[:, 1::2, ::2] + level[:, ::2, 1::2] + level[:, 1::2, 1::2]
        side *= 2
    # However far off its neighbours are, a line that crosses the survey gets a few dozen points.
    return np.fmin(spacing, _CELLS / 10).ravel() / _STEPS_PER_SPACING


def subdivide(lattice: Lattice, segments: Segments, steps: np.ndarray) -> Segments:
    """Halve each segment until it is no longer than the step in the cells of its middle and its ends."""
    done = []
    while True:
        middles = segments.middles
        step = np.min([steps[lattice.cell_of(each)] for each in (middles, *segments[:2])], axis=0)
        is_long = lattice.lengths(segments) > step
        done.append(segments.take(~is_long))
        if not is_long.any():
            return Segments(*map(np.concatenate, zip(*done, strict=True)))
        starts, ends, rows = segments.take(is_long)
        middles = middles[is_long]
        segments = Segments(np.vstack([starts, middles]), np.vstack([middles, ends]), np.tile(rows, 2))
