"""The two coordinates of a channel: the distance along it, and the share of its width across it.

Along the channel, each node first takes the distance of the nearest part of the axis. That jumps inside a
bend, so it is relaxed by a diffusion that cannot cross the banks, which leaves a field without folds. Across
the channel, a node lies between its two nearest banks in proportion to its distances from them. So the lines
of equal share part around an island and join at a confluence, as streamlines do.

Above a confluence, the river has two *arms*. They lie side by side in these coordinates, though land parts
them. So each node also says how well it is connected with each arm, and the arms are fitted apart.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from distpu._numerics.channel.corridor import Corridor
from distpu._numerics.channel.lattice import Nodes, relaxed
from distpu._numerics.spatial.binning import Binning

MARGIN = 0.5  # widths: the chart reaches so far beyond the banks
_SMOOTHING_ALONG = 0.25  # widths
_SMOOTHING_ACROSS = 0.03
_SPREAD_OF_ARMS = 0.5
_LEAST_MARGIN = 4  # cells


class Chart(NamedTuple):
    """Each array has a row for each node."""

    nodes: Nodes
    coordinates: np.ndarray  # along and across. The second is the share times the usual width.
    # For each arm: about 1 below its mouth, more in the arm itself, and falling to 0 up any other arm.
    arms: np.ndarray


def chart_of(corridor: Corridor, cells: Binning) -> Chart | None:
    """Give a corridor's chart on these square cells, or None if it is too narrow to hold any."""
    from scipy.spatial import KDTree

    inside = Nodes.within(corridor.rings, cells)
    if len(inside.keys) < _LEAST_MARGIN**2:
        return None
    places = inside.places
    laplacian = inside.laplacian()
    width_in_cells = corridor.width / cells.dx
    _, along = corridor.axis.locate(places)
    along = relaxed(laplacian, _SMOOTHING_ALONG * width_in_cells, along)

    # Each bank is held against the nodes near it, which keep the two nearest so far.
    distances = np.full((len(places), 2), np.inf)
    shares = np.zeros((len(places), 2))
    far = 4 * corridor.width
    for bank, share in zip(corridor.banks, corridor.shares, strict=True):
        is_outer = share in (0, 1)
        rows = np.flatnonzero(
            is_outer | ((places > bank.min(axis=0) - far) & (places < bank.max(axis=0) + far)).all(axis=1)
        )
        three = np.column_stack([distances[rows], KDTree(bank, leafsize=48).query(places[rows])[0]])
        order = np.argsort(three, axis=1)[:, :2]
        distances[rows] = np.take_along_axis(three, order, axis=1)
        shares[rows] = np.take_along_axis(
            np.column_stack([shares[rows], np.full(len(rows), share)]), order, axis=1
        )
    across = (shares * distances[:, ::-1]).sum(axis=1) / distances.sum(axis=1)
    if len(corridor.banks) > 2:  # it jumps where the second nearest bank changes
        across = relaxed(laplacian, _SMOOTHING_ACROSS * width_in_cells, across)

    # Beyond the banks, both go on from the nearest node at the rate that they have there.
    nodes = inside.widened(max(int(MARGIN * width_in_cells), _LEAST_MARGIN))
    _, nearest = KDTree(places).query(nodes.places)
    coordinates = np.column_stack([along, across * corridor.width])
    gradient = np.zeros((len(places), 2, 2))
    for axis, step in enumerate(np.diag([cells.dx, cells.dy])):
        ahead, behind = (inside.find(cells.keys(places + way * step)) for way in (1, -1))
        spans = np.maximum((ahead >= 0).astype(int) + (behind >= 0), 1) * cells.dx
        ahead, behind = (np.where(each >= 0, each, np.arange(len(places))) for each in (ahead, behind))
        gradient[:, axis] = (coordinates[ahead] - coordinates[behind]) / spans[:, None]
    continued = coordinates[nearest] + np.einsum(
        "na,nac->nc", nodes.places - places[nearest], gradient[nearest].clip(-2, 2)
    )
    outside = inside.find(nodes.keys) < 0
    held = np.where(outside, 1.0, 1e4)
    wide_laplacian = nodes.laplacian()
    for column in continued.T:  # the nearest node changes in steps, which would show as streaks
        column[outside] = relaxed(wide_laplacian, 1.5, column.copy(), held)[outside]
    edges = np.unique(corridor.shares[: len(corridor.banks) - len(corridor.rings) + 1])
    return Chart(nodes, continued, _arms(laplacian, width_in_cells, across, edges)[nearest])


def _arms(laplacian: Any, width_in_cells: float, across: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Give `Chart.arms`, by letting each arm's water spread. `edges` are the shares of the outer banks."""
    if len(edges) <= 2:
        return np.ones((len(across), 1))
    arm_of_node = np.searchsorted(edges[1:-1], across)
    length = _SPREAD_OF_ARMS * width_in_cells
    spread = [relaxed(laplacian, length, 1.0 * (arm_of_node == arm)) for arm in range(len(edges) - 1)]
    return np.asarray(np.maximum(np.column_stack(spread), 0) / np.diff(edges))
