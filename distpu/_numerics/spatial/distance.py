"""Find the distance from each cell of a raster to the nearest point, and the cells in each patch's ball.

The blend needs both for each chunk. The distance decides which cells are filled.

Distances are found for a *block* of WIDTH x WIDTH cells at a time, where WIDTH is the number of lanes in a
vector. Let g be the distance from the block's middle cell to the nearest point, and r the block's radius. By
the triangle inequality, the nearest point of every cell in the block lies within g + 2 r of the middle. One
search lists those *candidates*, and each row of the block is then compared with all of them.

`places` are the centres of the cells in working coordinates, row after row. Lengths are in working units.
"""

import math

import numpy as np

from distpu._numerics.simd.compiler import compiled, inlined
from distpu._numerics.simd.lanes import WIDTH, Lanes, if_less, load, splat, sqrt, square_unfused, store
from distpu._numerics.spatial.tree import ANY_DEPTH, STACK, Tree, in_shell, nearest_within, separation

_MOST_CANDIDATES = 384  # if a block has this many or more, each of its cells searches the tree itself
_ROUNDING_MARGIN = 1 + 1e-9  # widens a radius, so that rounding leaves out nothing that lies on it
_TINY_RADIUS = 1e-150  # added to a radius, so that even its square is more than 0
_DISTANCE_ROW = 3  # the row of the lanes' array that follows x, y and z


def compile_now() -> None:
    """Search a tree of one point, so that the compiled code is cached. Only the arrays' types matter."""
    places = np.zeros((1, 2))
    tree = Tree(places, np.zeros(1, np.int8), places, places, np.array([[0, 1, 0, 0]], np.int32))
    lower_distances(tree, places, np.ones((1, 1)), np.ones((1, 1)), np.ones((1, 1)), 0.0)


@compiled
def block_radii(places: np.ndarray, height: int, width: int) -> np.ndarray:
    """Give the distance from each block's middle cell to its furthest cell, as (block row, block column)."""
    radii = np.zeros((math.ceil(height / WIDTH), math.ceil(width / WIDTH)))
    for top in range(0, height, WIDTH):
        for left in range(0, width, WIDTH):
            bottom = min(top + WIDTH, height)
            right = min(left + WIDTH, width)
            middle = (top + bottom) // 2 * width + (left + right) // 2
            squared = 0.0
            for row in range(top, bottom):
                for cell in range(np.uint64(row * width + left), np.uint64(row * width + right)):
                    squared = max(squared, separation(places, cell, places, middle))
            radii[top // WIDTH, left // WIDTH] = math.sqrt(squared) * _ROUNDING_MARGIN
    return radii


@compiled
def lower_distances(
    tree: Tree,
    places: np.ndarray,
    radii: np.ndarray,
    bounds: np.ndarray,
    distances: np.ndarray,
    enough: float,
) -> None:
    """Lower each of `distances` (rows, columns) to the distance from its cell to the tree's nearest point.

    It can be called for one tree after another. `radii` are from `block_radii`. `bounds` has their shape,
    and is kept as an upper bound on the distances in each block. Where a whole block lies within `enough` of
    a point, its cells get only an upper bound, which is less than `enough`. Other distances are exact.
    """
    height, width = distances.shape
    stack = np.empty(STACK, np.int32)
    found = np.empty(_MOST_CANDIDATES, np.int32)
    squared = np.empty(_MOST_CANDIDATES)
    lanes = np.zeros((_DISTANCE_ROW + 1, WIDTH))  # x, y, z and the distance, for one row of a block
    candidates = np.zeros((_MOST_CANDIDATES, 3))
    for top in range(0, height, WIDTH):
        for left in range(0, width, WIDTH):
            bottom = min(top + WIDTH, height)
            right = min(left + WIDTH, width)
            middle = (top + bottom) // 2 * width + (left + right) // 2
            radius = radii[top // WIDTH, left // WIDTH]
            bound = bounds[top // WIDTH, left // WIDTH]
            gap = nearest_within(tree, places, middle, bound + radius, stack)
            if gap >= bound + radius:  # no point of this tree can lower a distance in the block
                continue
            if gap + radius < enough:
                bounds[top // WIDTH, left // WIDTH] = min(gap + radius, bound)
                for row in range(top, bottom):
                    for column in range(left, right):
                        distances[row, column] = min(distances[row, column], gap + radius)
                continue

            reach = min(gap * _ROUNDING_MARGIN + 2 * radius, bound + radius) + _TINY_RADIUS
            count = in_shell(tree, places, middle, 0.0, reach, np.int64(ANY_DEPTH), stack, found, squared)
            has_too_many = count == _MOST_CANDIDATES
            for i in range(count):
                for axis in range(places.shape[1]):
                    candidates[i, axis] = tree.points[found[i], axis]
            greatest = 0.0
            for row in range(top, bottom):
                first = row * width + left
                for axis in range(places.shape[1]):
                    for lane in range(right - left):
                        lanes[axis, lane] = places[np.uint64(first + lane), axis]
                store(lanes, _DISTANCE_ROW, _least_distance(lanes, candidates, 0 if has_too_many else count))
                own = distances[row, left:right]
                for lane in range(len(own)):
                    if has_too_many:
                        limit = own[lane] * _ROUNDING_MARGIN
                        lanes[_DISTANCE_ROW, lane] = nearest_within(tree, places, first + lane, limit, stack)
                    own[lane] = min(own[lane], lanes[_DISTANCE_ROW, lane])
                    greatest = max(greatest, own[lane])
            bounds[top // WIDTH, left // WIDTH] = greatest


@inlined
def _least_distance(lanes: np.ndarray, candidates: np.ndarray, count: int) -> Lanes:
    """Give the distance from the cell in each lane to the nearest of the first `count` candidates."""
    x, y, z = load(lanes, 0), load(lanes, 1), load(lanes, 2)
    least_squared = splat(np.inf)
    for i in range(count):
        dx, dy, dz = x - candidates[i, 0], y - candidates[i, 1], z - candidates[i, 2]
        squared = square_unfused(dx) + square_unfused(dy) + square_unfused(dz)
        least_squared = if_less(squared, least_squared, squared, least_squared)
    return sqrt(least_squared)


@compiled
def members_on_grid(
    places: np.ndarray, wanted: np.ndarray, centres: np.ndarray, radii: np.ndarray, windows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """List the wanted cells in each ball, in the form that `tree.members` gives.

    `wanted` is a mask (rows, columns). `windows` gives the top, bottom, left and right of the cells that are
    tested for each ball. The cells of ball b are found[offsets[b] : offsets[b + 1]], as rows of `places`.
    """
    width = wanted.shape[1]
    is_wanted = wanted.ravel()
    room = 1
    for ball in range(len(radii)):
        room += (windows[ball, 1] - windows[ball, 0]) * (windows[ball, 3] - windows[ball, 2])
    found = np.empty(room, np.int32)
    offsets = np.zeros(len(radii) + 1, np.int64)
    count = np.uint64(0)  # Numba need not check an unsigned index for counting from the end
    for ball in range(len(radii)):
        squared = radii[ball] ** 2
        left, right = windows[ball, 2], windows[ball, 3]
        for row in range(windows[ball, 0], windows[ball, 1]):
            for cell in range(np.uint64(row * width + left), np.uint64(row * width + right)):
                # To avoid a branch, every cell is written, and the count moves on only past a member.
                found[count] = cell
                is_member = is_wanted[cell] & (separation(places, cell, centres, ball) < squared)
                count += np.uint64(is_member)
        offsets[ball + 1] = count
    return offsets, found[: offsets[-1]]
