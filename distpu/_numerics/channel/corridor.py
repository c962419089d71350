"""The banks of a channel, from its polygon or from its centreline."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from distpu._numerics.products.axis import Axis, find_axis

_STEPS_PER_WIDTH = 32  # between the vertices of a bank
_CORNERS_PER_WIDTH = 4  # of the triangles from which a polygon's axis is found
_ALONG = 0.7  # an outline is a bank where the cosine of its angle to the axis is greater
_FURTHEST_IN_OFFSETS = 5  # a point is beside a centreline within so many times the usual distance from it
_EDGE_WINDOW = (
    0.3  # widths: a point is on a bank if none within this distance along the river lies further out
)
_BANK_SMOOTHING = 0.4  # widths
_END_MARGIN = 0.25  # widths, by which a corridor goes on beyond its last points


class Corridor(NamedTuple):
    """A channel. Its lines are rows of x and y, with their vertices close together."""

    rings: list[np.ndarray]  # closed: its outline, and then any islands
    banks: list[np.ndarray]  # the pieces of its outline that run along it, in their order; then the islands
    # How far across the channel each bank lies. It is 0 for one outer bank and 1 for the other. An island, or
    # the land between two tributaries, has the share of the water that passes on one side of it.
    shares: list[float]
    axis: Axis
    width: float


def lengths_along(line: np.ndarray) -> np.ndarray:
    return np.r_[0, np.cumsum(np.hypot(*np.diff(line[:, :2], axis=0).T))]


def resampled(line: np.ndarray, step: float) -> np.ndarray:
    """Give evenly spaced places along a line, at most a step apart. Further columns are interpolated."""
    along = lengths_along(line)
    steps = np.linspace(0, along[-1], int(along[-1] / step) + 2)
    return np.column_stack([np.interp(steps, along, column) for column in line.T])


def are_inside(rings: list[np.ndarray], places: np.ndarray) -> np.ndarray:
    from matplotlib.path import Path

    return np.sum([Path(ring).contains_points(places) for ring in rings], axis=0) % 2 == 1


def around_centreline(centreline: np.ndarray, places: np.ndarray) -> Corridor | None:
    """Give the corridor whose banks pass through the outermost of these points, if they have any width."""
    from scipy.ndimage import gaussian_filter1d
    from scipy.spatial import KDTree

    coarse = resampled(centreline, lengths_along(centreline)[-1] / 20_000)
    usual = float(np.median(KDTree(coarse).query(places)[0]))
    if not usual > 0:
        return None
    width = 4 * usual
    step = width / _STEPS_PER_WIDTH
    # The line is continued straight at both ends, and its corners are rounded.
    line = resampled(centreline, step)
    beyond = np.arange(1, 2 * _STEPS_PER_WIDTH)[:, None]
    line = np.vstack(
        [line[0] + beyond[::-1] * (line[0] - line[1]), line, line[-1] + beyond * (line[-1] - line[-2])]
    )
    line = resampled(gaussian_filter1d(line, _STEPS_PER_WIDTH / 8, axis=0, mode="nearest"), step)
    ahead = np.gradient(line, axis=0)
    left = ahead[:, ::-1] * (-1, 1) / np.hypot(*ahead.T)[:, None]
    tree = KDTree(line)
    distances, nodes = tree.query(places)
    is_beside = (distances < _FURTHEST_IN_OFFSETS * usual) & (nodes > 0) & (nodes < len(line) - 1)
    nodes = nodes[is_beside]
    offsets = ((places[is_beside] - line[nodes]) * left[nodes]).sum(axis=1)
    if not len(nodes) or np.ptp(nodes) < _STEPS_PER_WIDTH / 2:
        return None

    margin = int(_END_MARGIN * _STEPS_PER_WIDTH)
    kept = np.arange(max(nodes.min() - margin, 0), min(nodes.max() + margin + 1, len(line)))
    banks = []
    for side in (1, -1):
        reach = _edge_along(nodes, side * offsets, kept, least=width / 10) + step / 2
        bank = line[kept] + side * reach[:, None] * left[kept]
        # Inside a tight bend the bank would cross itself, where it comes too near another part of the line.
        is_clear = tree.query(bank)[0] > 0.95 * reach
        is_clear[[0, -1]] = True
        banks.append(resampled(bank[is_clear], step))
    banks[1] = banks[1][::-1]
    ring = resampled(np.vstack([*banks, banks[0][:1]]), step)
    nodes_of_axis = line[kept][:: _STEPS_PER_WIDTH // 8]
    axis = Axis(nodes_of_axis, lengths_along(nodes_of_axis), np.zeros(len(nodes_of_axis), int), [-1])
    return Corridor([ring], banks, [0.0, 1.0], axis, _area_of(ring) / axis.along[-1])


def with_smoother_banks(corridor: Corridor) -> Corridor:
    """Give the corridor without the bays and the points of its outline. Any islands stay."""
    from scipy.ndimage import gaussian_filter1d

    deviation = _BANK_SMOOTHING * _STEPS_PER_WIDTH
    rim = int(4 * deviation) + 1
    outer = len(corridor.banks) - len(corridor.rings) + 1
    banks = []
    for bank in corridor.banks[:outer]:
        continued = np.pad(bank, [(rim, rim), (0, 0)], "reflect", reflect_type="odd")
        banks.append(gaussian_filter1d(continued, deviation, axis=0)[rim:-rim])
    rings = [np.vstack([*banks, banks[0][:1]]), *corridor.rings[1:]]
    return corridor._replace(rings=rings, banks=banks + corridor.banks[outer:])


def _edge_along(nodes: np.ndarray, offsets: np.ndarray, wanted: np.ndarray, least: float) -> np.ndarray:
    """Give the bank's offset at the `wanted` nodes of a centreline, from each point's node and offset."""
    from scipy.interpolate import PchipInterpolator
    from scipy.ndimage import maximum_filter1d

    outermost = np.full(wanted[-1] + 1, -np.inf)
    np.maximum.at(outermost, nodes, offsets)
    window = 2 * int(_EDGE_WINDOW * _STEPS_PER_WIDTH) + 1
    on_edge = np.flatnonzero((outermost == maximum_filter1d(outermost, window)) & (outermost > least))
    if len(on_edge) < 2:
        return np.full(len(wanted), max(offsets.max(), least))
    return np.asarray(PchipInterpolator(on_edge, outermost[on_edge])(wanted.clip(on_edge[0], on_edge[-1])))


def _area_of(ring: np.ndarray) -> float:
    x, y = (ring - ring[0]).T
    return abs(float(np.sum(x[:-1] * y[1:] - x[1:] * y[:-1]))) / 2


def within_polygon(rings: list[np.ndarray]) -> Corridor:
    """Give the corridor of a polygon, whose first ring is its outline."""
    from scipy.spatial import Delaunay, KDTree

    area = _area_of(rings[0]) - sum(map(_area_of, rings[1:]))
    width = 2 * area / sum(lengths_along(ring)[-1] for ring in rings)
    corners = np.vstack([resampled(ring, width / _CORNERS_PER_WIDTH)[:-1] for ring in rings])
    triangles = Delaunay(corners).simplices
    middles = corners[triangles].mean(axis=1)
    is_inside = are_inside(rings, middles)
    # The trunk is where the water is widest, so the narrowness stands in for a height.
    narrowness = -KDTree(corners).query(middles[is_inside])[0]
    axis = find_axis(corners, triangles[is_inside], np.column_stack([middles[is_inside], narrowness]))
    if axis is None:
        centred = corners - corners.mean(axis=0)
        axis = Axis.straight(corners, np.linalg.eigh(centred.T @ centred)[1][:, 1])

    rings = [resampled(ring, width / _STEPS_PER_WIDTH) for ring in rings]
    banks, shares = _cut_at_the_ends(rings[0][:-1], axis, width)
    trees = [KDTree(bank) for bank in banks]
    for island in rings[1:]:
        nearness = np.array([1 / (tree.query(island)[0].mean() + np.finfo(float).tiny) for tree in trees])
        two = np.argsort(nearness)[-2:]
        shares.append(float(np.average(np.take(shares, two), weights=nearness[two])))
    return Corridor(rings, banks + rings[1:], shares, axis, width)


def _cut_at_the_ends(outline: np.ndarray, axis: Axis, width: float) -> tuple[list[np.ndarray], list[float]]:
    """Cut an outline into banks, at the places where the water enters and leaves. Also give their shares."""
    from scipy.spatial import KDTree

    count = len(outline)
    ahead = np.roll(outline, -2, axis=0) - np.roll(outline, 2, axis=0)
    ahead /= np.hypot(*ahead.T)[:, None] + np.finfo(float).tiny
    tree = KDTree(outline)
    ends = []  # the first and the last vertex across each
    for branch, mouth in enumerate(axis.mouths):
        nodes = axis.nodes[axis.branches == branch][np.argsort(axis.along[axis.branches == branch])]
        nodes = nodes if mouth < 0 else np.vstack([axis.nodes[mouth], nodes])
        # The outlet comes first. It is the end of the trunk from which the tributaries are measured too.
        for line in (nodes[::-1], nodes) if mouth < 0 else (nodes,):
            if len(line) < 2:
                continue
            outward = line[-1] - line[max(len(line) - 2 * _CORNERS_PER_WIDTH, 0)]
            outward /= np.hypot(*outward) + np.finfo(float).tiny
            # Walk on down the middle of the water, until the outline is met.
            place = line[-1]
            for _ in range(10 * _STEPS_PER_WIDTH):
                clearance, vertex = tree.query(place)
                if clearance < width / _STEPS_PER_WIDTH:
                    break
                place = place + outward * min(clearance, width / 4) / 2
            is_bank = np.abs(np.roll(ahead, -vertex, axis=0) @ outward) > _ALONG
            is_bank[0] = False
            ends.append((vertex - 1 - int(np.argmax(is_bank[::-1])), vertex + int(np.argmax(is_bank))))

    # The first end is the outlet. Go round from it, and share the water among the others by their widths.
    start = ends[0][1]
    stop = (ends[0][0] - start) % count
    inlets = sorted(
        ((first - start) % count, (first - start) % count + last - first) for first, last in ends[1:]
    )
    inlets = [(first, last) for first, last in inlets if first > 0 and last < stop]
    inlets = [inlet for before, inlet in itertools.pairwise([(0, 0), *inlets]) if inlet[0] > before[1]]
    inlets = inlets or [(stop // 2, stop // 2 + 1)]
    edges = [0, *itertools.chain.from_iterable(inlets), stop]
    rolled = np.roll(outline, -start, axis=0)
    passed = np.r_[0, np.cumsum([last - first for first, last in inlets])]
    return [rolled[first : last + 1] for first, last in zip(edges[::2], edges[1::2], strict=True)], (
        passed / passed[-1]
    ).tolist()
