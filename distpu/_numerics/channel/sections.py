"""Recognising the cross-sections or the zig-zags of a river survey, from the places of its points alone.

Points that follow one another closely form a *track*. Straight tracks are sections, and a track that turns
sharply is cut into *legs* at its turns. The survey is taken for a river's if the middles of these form one
chain, which is long beside their width and which crosses each of them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from distpu._numerics.spatial.binning import Binning, number

_FEWEST_POINTS = 5  # on a section
_FEWEST_SECTIONS = 4
_LINK_IN_SPACINGS = 4.0  # points are on one track if they are closer than so many usual spacings
_NEIGHBOURS = 8
_STRAIGHT = 0.12  # a section strays from its line by under this share of its length
_TURN = 0.25  # a track turns where it strays from a chord by this share of its usual leg
_IN_LINE = 0.06  # two pieces are of one section if all four ends lie this near one line, as a share of it
_WIDEST_CUT = 0.3  # and if the gap between them is under this share of the longer, and half the shorter
_SIDE_CHANNEL = 0.35  # a section that is shorter than this share of the usual one is not in the same chain
_LEAST_SHARE = 0.8  # of the points, that must lie on the chain
_LEAST_LENGTH = 2.5  # of the chain, in widths
_WIDEST_STEP = 6.0  # between two sections, in widths
_LEAST_CROSSING = 0.3  # the sine of the angle between the chain and a usual section
_STEPS_BETWEEN = 12  # of the centreline, between two sections


class RiverSurvey(NamedTuple):
    """What was recognised of one river."""

    centreline: np.ndarray
    rows: np.ndarray  # of its points
    sections: np.ndarray  # for each of those, the number of its section or leg along the river


def may_be_tracks(places: np.ndarray) -> bool:
    """Tell quickly whether points lie on lines: twice as many squares hold some if the squares are halved."""
    west, north = places[:, 0].min(), places[:, 1].max()
    side = np.ptp(places, axis=0).max()
    if not side > 0:
        return False
    counts = [
        len(number(Binning(west, north, side / 2**k, side / 2**k).keys(places))[1]) for k in range(3, 14)
    ]
    growth = np.divide(counts[1:], counts[:-1])
    is_linear = (growth > 1.45) & (growth < 2.6)
    return bool((is_linear[1:] & is_linear[:-1]).any())


def _spanning_tree(places: np.ndarray, limit: float) -> Any:
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import minimum_spanning_tree
    from scipy.spatial import KDTree

    distances, others = KDTree(places).query(places, np.arange(1, min(_NEIGHBOURS, len(places)) + 1))
    own = np.broadcast_to(np.arange(len(places))[:, None], others.shape)
    is_link = (distances <= limit) & (own != others)
    lengths = distances[is_link] + np.finfo(float).tiny
    return minimum_spanning_tree(csr_matrix((lengths, (own[is_link], others[is_link])), (len(places),) * 2))


def _longest_path(tree: Any, start: int) -> np.ndarray:
    """Give the nodes of the longest path in the part of a tree that holds one node."""
    from scipy.sparse.csgraph import dijkstra

    for _ in range(2):
        distances, parents = dijkstra(tree, directed=False, indices=start, return_predecessors=True)
        start = int(np.argmax(np.where(np.isfinite(distances), distances, -1)))
    path = [start]
    while parents[path[-1]] >= 0:
        path.append(parents[path[-1]])
    return np.array(path)


def _from_chord(places: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Give each place's distance from the line through two others."""
    (dx, dy), offsets = last - first, places - first
    return np.asarray(
        np.abs(offsets[:, 0] * dy - offsets[:, 1] * dx) / (np.hypot(dx, dy) + np.finfo(float).tiny)
    )


def _turns_of(path: np.ndarray) -> np.ndarray:
    """Give the ends of a path, and the places between at which it turns sharply to alternate sides."""
    along = np.r_[0, np.cumsum(np.hypot(*np.diff(path, axis=0).T))]
    steps = np.linspace(0, along[-1], min(len(path), 4000))
    even = np.column_stack([np.interp(steps, along, path[:, axis]) for axis in (0, 1)])
    best = np.array([0, len(even) - 1])
    # A turn is sharp at every scale up to that of a leg. Try each, and keep the most even legs.
    best_evenness = 0.0
    for reach in np.unique(np.geomspace(2, max(len(even) / 12, 2), 8).astype(int)):
        before, after = even[reach:-reach] - even[: -2 * reach], even[2 * reach :] - even[reach:-reach]
        angles = np.arctan2(
            before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0], (before * after).sum(axis=1)
        )
        sizes = np.pad(np.abs(angles), reach)
        greatest = np.lib.stride_tricks.sliding_window_view(sizes, 2 * reach + 1).max(axis=1)
        turns = np.flatnonzero((np.abs(angles) == greatest) & (greatest > 2 * _TURN))
        if len(turns) < _FEWEST_SECTIONS - 1:
            continue
        legs = np.diff(turns)
        evenness = np.mean(np.diff(np.sign(angles[turns])) != 0) * np.quantile(legs, 0.1) / legs.max()
        if evenness > best_evenness:
            best, best_evenness = np.r_[0, turns + reach, len(even) - 1], evenness
    return even[best]


def _pieces_of(places: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Give the two ends of each section or leg, each point's piece or -1, and whether they are legs."""
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    spacing = np.quantile(KDTree(places).query(places, [3])[0], 0.75)
    tree = _spanning_tree(places, _LINK_IN_SPACINGS * spacing)
    _, tracks = connected_components(tree, directed=False)
    sizes = np.bincount(tracks)
    pieces = np.full(len(places), -1)
    if sizes.max() >= _LEAST_SHARE * len(places):
        path = places[_longest_path(tree, int(np.argmax(tracks == sizes.argmax())))]
        turns = _turns_of(path)
        from_path, nearest = KDTree(path).query(places)
        firsts = KDTree(path).query(turns[:-1])[1]
        is_on_path = from_path <= _LINK_IN_SPACINGS * spacing
        pieces[is_on_path] = np.maximum(np.searchsorted(np.sort(firsts), nearest[is_on_path], "right") - 1, 0)
        return np.stack([turns[:-1], turns[1:]], axis=1), pieces, True

    ends: list[np.ndarray] = []
    for rows in np.split(np.argsort(tracks, kind="stable"), np.cumsum(sizes)[:-1]):
        if len(rows) < _FEWEST_POINTS:
            continue
        own = places[rows]
        middle = own.mean(axis=0)
        axes = np.linalg.eigh((own - middle).T @ (own - middle))[1].T
        across, along = axes @ (own - middle).T
        if np.abs(across).max() < _STRAIGHT * np.ptp(along):
            pieces[rows] = len(ends)
            ends.append(middle + np.outer([along.min(), along.max()], axes[1]))
    return *_joined_in_line(np.reshape(ends, (-1, 2, 2)), pieces), False


def _joined_in_line(ends: np.ndarray, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join the pieces of a section that a bar, an island or lost soundings have cut."""
    from scipy.spatial import KDTree

    if len(ends) < 2:
        return ends, pieces
    lengths = np.hypot(*(ends[:, 1] - ends[:, 0]).T)
    owners = np.arange(len(ends))
    tree = KDTree(ends.mean(axis=1))
    for piece in np.argsort(-lengths, kind="stable"):
        near = (
            tree.query_ball_point(ends[piece].mean(axis=0), 2 * lengths[piece])
            if owners[piece] == piece
            else []
        )
        for other in sorted(
            each
            for each in near
            if each != piece and owners[each] == each and lengths[each] <= lengths[piece]
        ):
            four = np.vstack([ends[piece], ends[other]])
            along = four @ (ends[piece, 1] - ends[piece, 0])
            first, last = four[along.argmin()], four[along.argmax()]
            is_in_line = _from_chord(ends[other], *ends[piece]).max() < _IN_LINE * np.hypot(*(last - first))
            gap = np.hypot(*(last - first)) - lengths[piece] - lengths[other]
            if is_in_line and gap < min(_WIDEST_CUT * lengths[piece], lengths[other] / 2):
                owners[owners == other] = piece
                ends[piece] = first, last
    kept, numbers = np.unique(owners, return_inverse=True)
    return ends[kept], np.where(pieces >= 0, numbers[pieces], -1)


def _chains_of(ends: np.ndarray) -> list[np.ndarray]:
    """Order sections into chains, by the shortest links between their middles."""
    from scipy.sparse.csgraph import connected_components

    lengths = np.hypot(*(ends[:, 1] - ends[:, 0]).T)
    chains = []
    is_left = np.ones(len(ends), bool)
    while is_left.sum() >= _FEWEST_SECTIONS:  # what the longest chain leaves may be a tributary
        width = np.quantile(lengths[is_left], 0.75)
        left = np.flatnonzero(is_left & (lengths > _SIDE_CHANNEL * width))
        tree = _spanning_tree(ends[left].mean(axis=1), _WIDEST_STEP * width)
        parts = connected_components(tree, directed=False)[1]
        chain = left[_longest_path(tree, int(np.argmax(parts == np.bincount(parts).argmax())))]
        if len(chain) < _FEWEST_SECTIONS:
            break
        chains.append(chain)
        is_left[chain] = False
    return chains


def _centreline_of(ends: np.ndarray, are_legs: bool) -> np.ndarray | None:
    """Give a smooth line through the middles of a chain, or None if that does not look like a river."""
    from scipy.interpolate import CubicHermiteSpline, CubicSpline

    middles, spans = ends.mean(axis=1), ends[:, 1] - ends[:, 0]
    along = np.r_[0, np.cumsum(np.hypot(*np.diff(middles, axis=0).T))]
    if not (np.diff(along) > 0).all():
        return None
    ahead = CubicSpline(along, middles, bc_type="natural")(along, 1)
    ahead /= np.hypot(*ahead.T)[:, None]
    widths = ahead[:, 0] * spans[:, 1] - ahead[:, 1] * spans[:, 0]
    sines = np.abs(widths) / np.hypot(*spans.T)
    if along[-1] < _LEAST_LENGTH * np.median(np.abs(widths)) or np.median(sines) < _LEAST_CROSSING:
        return None
    if not are_legs and np.median(sines) > 0.9:  # the surveyor ran them square to the river
        square = np.sign(widths)[:, None] * spans[:, ::-1] * (1, -1)
        ahead = square / np.hypot(*square.T)[:, None]
    steps = np.interp(
        np.arange(_STEPS_BETWEEN * (len(along) - 1) + 1) / _STEPS_BETWEEN, np.arange(len(along)), along
    )
    return np.asarray(CubicHermiteSpline(along, middles, ahead)(steps))


def recognise(places: np.ndarray) -> list[RiverSurvey]:
    """Give each river that these points survey. There is none unless nearly all the points are in one."""
    if len(places) < _FEWEST_POINTS * _FEWEST_SECTIONS or not may_be_tracks(places):
        return []
    ends, pieces, are_legs = _pieces_of(places)
    if len(ends) < _FEWEST_SECTIONS:
        return []
    surveys = []
    for chain in [np.arange(len(ends))] if are_legs else _chains_of(ends):
        centreline = _centreline_of(ends[chain], are_legs)
        if centreline is not None:
            place_in_chain = np.full(len(ends) + 1, -1)
            place_in_chain[chain] = np.arange(len(chain))
            rows = np.flatnonzero(place_in_chain[pieces] >= 0)
            surveys.append(RiverSurvey(centreline, rows, place_in_chain[pieces[rows]]))
    return surveys if sum(len(survey.rows) for survey in surveys) >= _LEAST_SHARE * len(places) else []
