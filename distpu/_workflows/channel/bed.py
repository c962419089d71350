"""The task of one river: its bed, at the nodes of a lattice. Places are on the plane of `rivers.py`."""

from __future__ import annotations

from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from distpu._io.points.table import PointTable
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import InMemory, Workspace
from distpu._numerics.channel.chart import MARGIN, chart_of
from distpu._numerics.channel.corridor import Corridor, with_smoother_banks
from distpu._numerics.channel.lattice import Nodes, relaxed
from distpu._numerics.spatial.binning import Binning
from distpu._options import Options
from distpu._workflows.channel.trials import Charted, choose, predict_by_arms

_CHART_CELLS = 32  # across the channel
_MOST_PLAIN_ERROR = 0.93  # a river that was only recognised must bring the held-out error below this share
# These are in widths of the channel.
_BAND = 0.5  # of the points that are held out together, where no sections are recognised
_MEETING = 0.06  # the distance over which the bed comes to meet the ground or a line at its bank
_NEAR_OTHERS = 0.25  # beyond the banks, the bed gives way to other points that are as near as this
_HELD = 1e3  # the weight of a node that must keep its value


class River(NamedTuple):
    """A corridor and its points."""

    corridor: Corridor
    bed: PointTable
    sections: np.ndarray | None  # the number of each of those points' section, if sections were recognised
    spacing: float  # of the points within a section
    others: np.ndarray  # rows of x, y and z: the points beyond its banks
    is_given: bool
    lines: np.ndarray = np.empty((0, 3))  # the same, close together along a shore and any breaklines


class RiverSummary(TypedDict):
    """What the report says of a river. Its task's arrays are the keys of the nodes, and their channels."""

    is_used: bool
    width: NotRequired[float]
    stretch: NotRequired[float]
    error: NotRequired[float | None]  # this and the next are as in `Choice`
    plain_error: NotRequired[float | None]
    gap: NotRequired[float]  # the greatest distance of any place in the corridor from its points


def fit_river(
    workspace: Workspace, given: InMemory, options: Options, cells: Binning
) -> tuple[RiverSummary, Arrays]:
    """Fit a river's bed, unless it was only recognised and its held-out sections are no better for that.

    The bed follows its banks only in part. So it is the mean of two fits, of which one has smoother banks.
    """
    from scipy.spatial import KDTree

    river: River = given.content
    corridor = river.corridor
    width = corridor.width
    side = max(width / _CHART_CELLS, cells.dx)
    found = [
        chart_of(each, cells._replace(dx=side, dy=side)) for each in (corridor, with_smoother_banks(corridor))
    ]
    charts = [chart for chart in found if chart is not None]
    if not charts:
        return {"is_used": False}, {}
    charted = Charted.of(charts[0], river.bed.points)
    rows = np.flatnonzero(np.isfinite(charted.along))
    along = charted.along[rows]
    if not len(rows) or np.ptp(along) < _BAND * width:
        return {"is_used": False}, {}
    sections = np.floor(along / (_BAND * width)) if river.sections is None else river.sections[rows]
    choice = choose(options, river.bed.take(rows), charted.take(rows), sections, river.spacing)
    summary = RiverSummary(
        is_used=False, width=width, stretch=choice.stretch, error=choice.error, plain_error=choice.plain_error
    )
    helps = choice.error is not None and choice.error < _MOST_PLAIN_ERROR * (choice.plain_error or 0)
    if not (river.is_given or helps):
        return summary, {}

    inside = Nodes.within(corridor.rings, cells)
    nodes = inside.widened(max(int(MARGIN * width / cells.dx), 3))
    places = nodes.places
    fits = np.array(
        [
            predict_by_arms(
                options,
                river.bed,
                Charted.of(chart, river.bed.points),
                Charted.of(chart, places),
                choice.stretch,
            )
            for chart in charts
        ]
    )
    fits = np.where(np.isnan(fits), fits[::-1], fits)
    is_known = np.isfinite(fits).all(axis=(0, 1))
    nodes, places, fits = nodes._replace(keys=nodes.keys[is_known]), places[is_known], fits[..., is_known]
    z = fits[:, 0].mean(axis=0)
    std = np.hypot(choice.std_factor * fits[:, 1].mean(axis=0), fits[:, 0].std(axis=0))

    laplacian = nodes.laplacian()
    z += _to_meet_others(nodes, laplacian, z, river)
    # The nodes become the coefficients of a spline, which would blunt the bed. This sharpens it as much.
    z += np.where(laplacian.diagonal() == 4, laplacian @ z / 6, 0)

    is_inside = inside.find(nodes.keys) >= 0
    node_along = np.nan_to_num(Charted.of(charts[0], places).along, nan=np.median(along))
    past_the_end = np.maximum(along.min() - node_along, node_along - along.max()) / width
    share = _share_at_the_banks(river, nodes, is_inside) * _falling(past_the_end - 1)
    is_filled = is_inside & (past_the_end < 1)
    gap = KDTree(river.bed.points).query(places[is_filled])[0].max(initial=0)
    channels = np.column_stack([share * z, share * std, share, is_filled])
    return summary | {"is_used": True, "gap": float(gap)}, {"keys": nodes.keys, "channels": channels}


def _share_at_the_banks(river: River, nodes: Nodes, is_inside: np.ndarray) -> np.ndarray:
    """Give the bed's share of the surface. It falls beyond the banks, and sooner where other points lie."""
    from scipy.spatial import KDTree

    width, places = river.corridor.width, nodes.places
    beyond = np.where(is_inside, 0.0, KDTree(np.vstack(river.corridor.rings)).query(places)[0] / width)
    share = _falling(2 * beyond / MARGIN - 0.8)
    if len(river.others):
        from_others = KDTree(river.others[:, :2]).query(places, distance_upper_bound=width)[0]
        is_far_out = _falling(2 - beyond * width / nodes.cells.dx)
        share *= 1 - is_far_out * _falling(from_others / (_NEAR_OTHERS * width))
    if len(river.lines):  # the ordinary patches follow a line's edge, which the lattice would round
        from_lines = KDTree(river.lines[:, :2]).query(places, distance_upper_bound=width)[0]
        share *= 1 - _falling(from_lines / nodes.cells.dx / 2 - 0.25)
    return share


def _falling(steps: np.ndarray) -> np.ndarray:
    """Give 1 up to 0, and 0 from 1 on, with a smooth fall between."""
    clipped = np.clip(steps, 0, 1)
    return np.asarray(1 - clipped**2 * (3 - 2 * clipped))


def _to_meet_others(nodes: Nodes, laplacian: object, z: np.ndarray, river: River) -> np.ndarray:
    """Give what must be added to the bed, so that it passes through the other points, and keeps its own."""
    others = np.vstack([river.others, river.lines])
    numbers = nodes.find(nodes.cells.keys(np.ascontiguousarray(others[:, :2])))
    others = others[numbers >= 0]
    if not len(others):
        return np.zeros(len(z))
    misfits = others[:, 2] - nodes.sample(z[:, None], others[:, :2])[:, 0]
    counts = np.bincount(numbers[numbers >= 0], minlength=len(z))
    target = np.bincount(numbers[numbers >= 0], misfits, len(z)) / np.maximum(counts, 1)
    is_held = counts > 0
    own = nodes.find(nodes.cells.keys(river.bed.points))
    is_held[own[own >= 0]] = True
    length = _MEETING * river.corridor.width / nodes.cells.dx
    return relaxed(laplacian, length, target, np.where(is_held, _HELD * max(length, 1) ** 2, 1.0))
