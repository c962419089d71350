"""Build a KD-tree over points that are already in Morton order, and search it.

The cover, the supports, the blend and the walls find their neighbours with this tree. Its searches are
compiled, so other compiled code can call them. They allocate nothing: the caller lends them a `stack` of
STACK integers, and the arrays for the results.

A *node* is a run of consecutive points with their bounding box. It is not a quad, though its two children
are divided along the middle of one. Each point also has a depth, which refers to the quadtree. A search at a
lesser depth does not see the point; `cloud.py` says what that is for.
"""

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics.simd.compiler import compiled, inlined, inner

STACK = 256  # the length of a search's stack, which is more than the height of any tree
ANY_DEPTH = 127  # the greatest 8-bit depth. A search at this depth sees every point.
_LEAF_POINTS = 32  # a node with more points is divided
_MOST_SORTED_BY_RANK = 96  # a longer list goes to Shell's sort
_SHELL_SORT_STRIDES = (57, 13, 4, 1)

# The columns of `Tree.nodes`.
FIRST_POINT = 0
END_POINT = 1  # the row after the node's last point
FIRST_CHILD = 2  # 0 in a leaf. The second child follows the first.
_LEAST_DEPTH = 3  # of the node's points


class Tree(NamedTuple):
    """A KD-tree. Node 0 is the root, and children come after their parent."""

    points: np.ndarray  # (point, axis), in Morton order
    depth: np.ndarray  # of each point. A search at a lesser depth does not see the point.
    lower: np.ndarray  # (node, axis): the lower corner of each node's box
    upper: np.ndarray  # (node, axis): the upper corner
    nodes: np.ndarray  # (node, 4), with the columns that are named above


def build(codes: np.ndarray, points: np.ndarray, depth: np.ndarray | None = None) -> Tree:
    """Build the tree of points that are sorted by their `codes`. Without `depth`, all are always seen."""
    if depth is None:
        depth = np.zeros(len(codes), np.int8)
    nodes = _divide(codes)
    lower = np.full((len(nodes), points.shape[1]), np.inf)
    upper = np.full((len(nodes), points.shape[1]), -np.inf)
    tree = Tree(points, depth, lower, upper, nodes)
    _find_boxes(tree)
    return with_depths(tree, depth)


def with_depths(tree: Tree, depth: np.ndarray) -> Tree:
    """Give a tree that shares this one's points and boxes, but whose points are seen from other depths."""
    nodes = tree.nodes.copy()
    _find_least_depths(nodes, depth)
    return tree._replace(depth=depth, nodes=nodes)


@compiled
def _find_least_depths(nodes: np.ndarray, depth: np.ndarray) -> None:
    """Write the least depth of each node's points into `nodes`, from the leaves up."""
    for node in range(len(nodes) - 1, -1, -1):
        child = nodes[node, FIRST_CHILD]
        least = ANY_DEPTH
        if child:
            least = min(nodes[child, _LEAST_DEPTH], nodes[child + 1, _LEAST_DEPTH])
        else:
            for i in range(np.uint64(nodes[node, FIRST_POINT]), np.uint64(nodes[node, END_POINT])):
                least = min(least, depth[i])
        nodes[node, _LEAST_DEPTH] = least


@compiled
def _divide(codes: np.ndarray) -> np.ndarray:
    """Make the nodes. Each is divided at the highest bit in which its codes differ, which halves a quad.

    A node whose codes are all equal is divided at its middle row.
    """
    nodes = np.empty((2 * len(codes) + 1, 4), np.int32)
    nodes[0, FIRST_POINT] = 0
    nodes[0, END_POINT] = len(codes)
    node = 0
    count = 1
    while node < count:
        first, end = nodes[node, FIRST_POINT], nodes[node, END_POINT]
        nodes[node, FIRST_CHILD] = 0
        nodes[node, _LEAST_DEPTH] = ANY_DEPTH
        if end - first > _LEAF_POINTS:
            split = (first + end) // 2
            if codes[first] != codes[end - 1]:
                # Bisect for the first code that shares more leading bits with the last than with the first.
                low = first
                split = end - 1
                while split - low > 1:
                    trial = (low + split) // 2
                    if (codes[trial] ^ codes[first]) < (codes[trial] ^ codes[end - 1]):
                        low = trial
                    else:
                        split = trial
            nodes[node, FIRST_CHILD] = count
            nodes[count, FIRST_POINT], nodes[count, END_POINT] = first, split
            nodes[count + 1, FIRST_POINT], nodes[count + 1, END_POINT] = split, end
            count += 2
        node += 1
    return nodes[:count]


@compiled
def _find_boxes(tree: Tree) -> None:
    """Write the bounding box of each node into the tree, from the leaves up."""
    points, _, lower, upper, nodes = tree
    for node in range(len(nodes) - 1, -1, -1):
        child = nodes[node, FIRST_CHILD]
        if child:
            for axis in range(points.shape[1]):
                lower[node, axis] = min(lower[child, axis], lower[child + 1, axis])
                upper[node, axis] = max(upper[child, axis], upper[child + 1, axis])
            continue
        for axis in range(points.shape[1]):
            least, greatest = np.inf, -np.inf
            for i in range(np.uint64(nodes[node, FIRST_POINT]), np.uint64(nodes[node, END_POINT])):
                least = min(least, points[i, axis])
                greatest = max(greatest, points[i, axis])
            lower[node, axis] = least
            upper[node, axis] = greatest


@inlined
def separation(first: np.ndarray, i: int, second: np.ndarray, j: int) -> float:
    """Give the squared distance between the points first[i] and second[j]."""
    if first.shape[1] == 2:
        return (first[i, 0] - second[j, 0]) ** 2 + (first[i, 1] - second[j, 1]) ** 2
    squared = 0.0
    for axis in range(first.shape[1]):
        squared += (first[i, axis] - second[j, axis]) ** 2
    return squared


@inlined
def _squared_to_box(tree: Tree, node: int, centres: np.ndarray, row: int) -> float:
    """Give the squared distance from centres[row] to a node's box. It is 0 inside the box."""
    if centres.shape[1] == 2:
        x, y = centres[row, 0], centres[row, 1]
        dx = max(max(tree.lower[node, 0] - x, x - tree.upper[node, 0]), 0.0)
        dy = max(max(tree.lower[node, 1] - y, y - tree.upper[node, 1]), 0.0)
        return dx * dx + dy * dy
    squared = 0.0
    for axis in range(centres.shape[1]):
        coordinate = centres[row, axis]
        squared += max(tree.lower[node, axis] - coordinate, coordinate - tree.upper[node, axis], 0.0) ** 2
    return squared


@inner
def in_shell(
    tree: Tree,
    centres: np.ndarray,
    row: int,
    inside: float,
    outside: float,
    depth: int,
    stack: np.ndarray,
    found: np.ndarray,
    squared: np.ndarray,
) -> int:
    """List the points seen at `depth` whose distance r from centres[row] has inside <= r < outside.

    Their rows go into `found`, in Morton order, and their r² into `squared`. Returns their number. The
    search stops when `found` is full.
    """
    r2_inside = inside * inside
    r2_outside = outside * outside
    stack[0] = 0
    pending = 1
    count = 0
    while pending:
        pending -= 1
        node = stack[pending]
        if tree.nodes[node, _LEAST_DEPTH] > depth or _squared_to_box(tree, node, centres, row) >= r2_outside:
            continue
        child = tree.nodes[node, FIRST_CHILD]
        if child:
            stack[pending] = child + 1
            stack[pending + 1] = child
            pending += 2
            continue

        # To avoid a branch, both loops write every point, and move the count on only past one in the shell.
        first, end = tree.nodes[node, FIRST_POINT], tree.nodes[node, END_POINT]
        if centres.shape[1] == 2 and count + _LEAF_POINTS < len(found):
            # Nearly all the work is here: on a plane, with room for a whole leaf. The indexes are unsigned,
            # so that Numba need not check them for counting from the end.
            x, y = centres[row, 0], centres[row, 1]
            points = tree.points
            filled = np.uint64(count)
            for k in range(np.uint64(first), np.uint64(end)):
                r2 = (points[k, 0] - x) ** 2 + (points[k, 1] - y) ** 2
                found[filled] = k
                squared[filled] = r2
                filled += np.uint64((r2 >= r2_inside) & (r2 < r2_outside) & (tree.depth[k] <= depth))
            count = int(np.int64(filled))
            continue
        for i in range(first, end):
            if count == len(found):
                return count
            r2 = separation(tree.points, i, centres, row)
            found[count] = i
            squared[count] = r2
            count += (r2 >= r2_inside) & (r2 < r2_outside) & (tree.depth[i] <= depth)
    return count


@inner
def nearest_within(tree: Tree, centres: np.ndarray, row: int, limit: float, stack: np.ndarray) -> float:
    """Give the distance from centres[row] to the nearest point of any depth, or `limit` if that is less."""
    least_squared = limit * limit
    stack[0] = 0
    pending = 1
    while pending:
        pending -= 1
        node = stack[pending]
        if _squared_to_box(tree, node, centres, row) >= least_squared:
            continue
        child = tree.nodes[node, FIRST_CHILD]
        if child:
            # The nearer child goes on top of the stack, so that it is searched first.
            to_first = _squared_to_box(tree, child, centres, row)
            to_second = _squared_to_box(tree, child + 1, centres, row)
            nearer = int(to_second < to_first)  # 0 for the first child, and 1 for the second
            stack[pending] = child + 1 - nearer
            stack[pending + 1] = child + nearer
            pending += 2
            continue
        for i in range(tree.nodes[node, FIRST_POINT], tree.nodes[node, END_POINT]):
            least_squared = min(least_squared, separation(tree.points, i, centres, row))
    return math.sqrt(least_squared) if least_squared < limit * limit else limit


@inner
def sort_by_distance(found: np.ndarray, squared: np.ndarray, count: int) -> None:
    """Sort the first `count` results of `in_shell` in place, from the nearest out.

    The entries after those may be overwritten, since they serve as working space.
    """
    if count <= _MOST_SORTED_BY_RANK and 2 * count <= len(found):
        # A point's rank is the number of points that come before it. Counting them has no branch to
        # mispredict, and so is faster on a short list than a sort that takes fewer steps.
        for i in range(count):
            r2 = squared[i]
            rank = 0
            for j in range(count):
                rank += (squared[j] < r2) | ((squared[j] == r2) & (j < i))
            found[count + rank] = found[i]
            squared[count + rank] = r2
        for i in range(count):
            found[i] = found[count + i]
            squared[i] = squared[count + i]
        return
    for stride in _SHELL_SORT_STRIDES:
        for i in range(stride, count):
            point = found[i]
            r2 = squared[i]
            j = i
            while j >= stride and squared[j - stride] > r2:
                found[j] = found[j - stride]
                squared[j] = squared[j - stride]
                j -= stride
            found[j] = point
            squared[j] = r2


@compiled
def members(tree: Tree, centres: np.ndarray, radii: np.ndarray, room: int) -> tuple[np.ndarray, np.ndarray]:
    """List the points in each ball, for as many of the first balls as fit in `room` entries.

    Returns `offsets` and `found`. The points of ball b are found[offsets[b] : offsets[b + 1]]. The room is
    raised so that at least one ball fits, and len(offsets) - 1 tells how many did.
    """
    room = max(room, len(tree.points)) + 1
    found = np.empty(room, np.int32)
    squared = np.empty(len(tree.points) + 1)
    offsets = np.zeros(len(radii) + 1, np.int64)
    stack = np.empty(STACK, np.int32)
    for ball in range(len(radii)):
        start = offsets[ball]
        end = start + in_shell(
            tree, centres, ball, 0.0, radii[ball], np.int64(ANY_DEPTH), stack, found[start:], squared
        )
        if end == room:  # this ball's list may have been cut short
            return offsets[: ball + 1], found[:start]
        offsets[ball + 1] = end
    return offsets, found[: offsets[-1]]
