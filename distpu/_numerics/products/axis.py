"""The axis of a body of water: the line along its middle, with its branches.

The body is given as triangles whose corners all lie on its banks. A side that two triangles share runs from
bank to bank, and is a *chord*. The shortest paths through the chords' middles, from one end of the body, form
a tree. Its short twigs lead into bays and corners, and are cut off. The rest is divided into *branches*.

Reference: L. Prasad, Morphological analysis of shapes, CNLS Newsletter 139 (1997), on the chordal axis.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

_TWIG_IN_WIDTHS = 1.5  # a twig is shorter than so many times the water's width where it starts
_TRIMMED = 0.8  # widths, from each end of the axis, where it would bend into a corner
_NODES_FOR_A_DIRECTION = 8
_FLAT = 1e-6
_MOST_ENDS = 6  # that are tried as the outlet


class Axis(NamedTuple):
    """Nodes along the middle of a body. A branch is numbered after the one that it flows into."""

    nodes: np.ndarray  # x and y
    along: np.ndarray  # each one's distance from the outlet, through the water
    branches: np.ndarray  # each one's branch
    mouths: list[int]  # for each branch, the node that it flows into; -1 if there is none

    @classmethod
    def straight(cls, corners: np.ndarray, direction: np.ndarray) -> Axis:
        """Give a straight axis through some points, which rises in a direction of length 1."""
        middle = corners.mean(axis=0)
        distances = (corners - middle) @ direction
        along = np.linspace(distances.min(), distances.max(), _NODES_FOR_A_DIRECTION)
        return cls(middle + along[:, None] * direction, along - along[0], np.zeros(len(along), int), [-1])

    def locate(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each place's branch, and how far from the outlet it lies along that."""
        from scipy.spatial import KDTree

        tree = KDTree(self.nodes)
        _, around = tree.query(self.nodes, np.arange(min(_NODES_FOR_A_DIRECTION, len(self.nodes))) + 1)
        offsets = self.nodes[around] - self.nodes[around].mean(axis=1, keepdims=True)
        upstream = np.einsum("nki,nk->ni", offsets, self.along[around] - self.along[:, None])
        upstream /= np.hypot(*upstream.T)[:, None] + np.finfo(float).tiny
        _, nearest = tree.query(places)
        beyond = np.einsum("ni,ni->n", places - self.nodes[nearest], upstream[nearest])
        return self.branches[nearest], self.along[nearest] + beyond


def _chord_graph(corners: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    """Give the chords' middles and lengths, and a graph that links those of each triangle."""
    from scipy.sparse import csr_matrix

    # Corners that lie in one line along a bank may form triangles with no area, whose sides are no chords.
    one_side, another = (corners[triangles[:, corner]] - corners[triangles[:, 0]] for corner in (1, 2))
    areas = np.abs(one_side[:, 0] * another[:, 1] - one_side[:, 1] * another[:, 0])
    triangles = triangles[areas > _FLAT * (one_side**2 + another**2).sum(axis=1)]
    sides = np.sort(np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=-1), axis=-1).astype(np.int64)
    keys, numbers, counts = np.unique(
        (sides[..., 0] * len(corners) + sides[..., 1]).ravel(), return_inverse=True, return_counts=True
    )
    is_chord = counts == 2
    first, second = (corners[end] for end in np.divmod(keys[is_chord], len(corners)))
    middles = (first + second) / 2
    chords = np.where(is_chord, np.cumsum(is_chord) - 1, -1)[numbers].reshape(-1, 3)
    pairs = np.stack([chords.ravel(), np.roll(chords, 1, axis=1).ravel()])
    one, other = pairs[:, (pairs >= 0).all(axis=0)]
    lengths = np.hypot(*(middles[one] - middles[other]).T) + np.finfo(float).eps
    return middles, np.hypot(*(first - second).T), csr_matrix((lengths, (one, other)), (len(middles),) * 2)


def find_axis(corners: np.ndarray, triangles: np.ndarray, heights: np.ndarray) -> Axis | None:
    """Give a body's axis, or None if it is hardly longer than wide.

    `heights` are rows of x, y and a height near the water's. The outlet is the end from which they best rise.
    """
    from scipy.sparse.csgraph import connected_components, dijkstra
    from scipy.spatial import KDTree

    middles, widths, graph = _chord_graph(corners, triangles)
    if len(middles) < _NODES_FOR_A_DIRECTION:
        return None
    _, parts = connected_components(graph, directed=False)
    reached = np.flatnonzero(parts == np.bincount(parts).argmax())
    middles, widths, graph = middles[reached], widths[reached], graph[reached][:, reached]
    _, chord_of_height = KDTree(middles).query(heights[:, :2])
    rises = heights[:, 2] - heights[:, 2].mean()

    # Each further end is the chord that lies furthest from the axis so far.
    paths = []
    from_axis = dijkstra(graph, directed=False, indices=0)
    on_axis = [int(from_axis.argmax())]
    for number in range(_MOST_ENDS):
        end = int(from_axis.argmax())
        along, parents = dijkstra(graph, False, end, return_predecessors=True)
        at_heights = along[chord_of_height]
        paths.append((at_heights @ rises / (at_heights.std() + np.finfo(float).eps), along, parents))
        chord = on_axis[0]
        while chord >= 0:
            on_axis.append(chord)
            chord = parents[chord]
        from_axis, _, junctions = dijkstra(graph, False, np.unique(on_axis), True, min_only=True)
        if number:
            from_axis[from_axis < _TWIG_IN_WIDTHS * widths[junctions]] = 0
        if not from_axis.any():
            break
    _, along, parents = max(paths, key=lambda path: path[0])
    return _without_twigs(middles, widths, along, parents)


def _without_twigs(
    middles: np.ndarray, widths: np.ndarray, along: np.ndarray, parents: np.ndarray
) -> Axis | None:
    """Cut the twigs off a tree of chords, and divide it into branches. Each follows its longest arm."""
    from scipy.spatial import KDTree

    order = np.argsort(along, kind="stable").tolist()
    furthest = along.copy()  # that can be reached upstream of each chord
    for chord in order[:0:-1]:
        furthest[parents[chord]] = max(furthest[parents[chord]], furthest[chord])
    # A chord in a corner is short. So each is held against the widest chord that lies as near as it is wide.
    widest = widths.copy()
    for chord, around in enumerate(KDTree(middles).query_ball_point(middles, widths)):
        is_in_reach = np.abs(along[around] - along[chord]) < 2 * widths[chord]
        np.maximum.at(widest, np.compress(is_in_reach, around), widths[chord])
    is_kept = along > _TRIMMED * widest
    for chord in order[1:]:
        parent = parents[chord]
        is_side_arm = furthest[chord] < furthest[parent]
        if furthest[chord] - along[chord] < (_TWIG_IN_WIDTHS if is_side_arm else _TRIMMED) * widest[chord]:
            furthest[chord] = -np.inf
        if np.isinf(furthest[chord]) or np.isinf(furthest[parent]):  # all beyond it is cut off too
            furthest[chord] = -np.inf
            is_kept[chord] = False
    if is_kept.sum() < _NODES_FOR_A_DIRECTION:
        return None

    node_of_chord = np.cumsum(is_kept) - 1
    downstream = np.full(len(along), -1)  # the nearest chord that is kept, from each one down
    branches = np.full(len(along), -1)
    mouths: list[int] = []
    for chord in order[1:]:
        below = downstream[parents[chord]]
        downstream[chord] = chord if is_kept[chord] else below
        if is_kept[chord] and below >= 0 and furthest[chord] == furthest[below]:
            branches[chord] = branches[below]
        elif is_kept[chord]:
            branches[chord] = len(mouths)
            mouths.append(int(node_of_chord[below]) if below >= 0 else -1)
    return Axis(middles[is_kept], along[is_kept], branches[is_kept], mouths)
