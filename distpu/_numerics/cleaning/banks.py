"""Find where the soundings contradict a drawn shore, and which stretches of the shore must give way.

A job with a shore holds the surface at the water's level along the shore's *outline*. A drawn outline may be
off by some distance, the *margin*. Where it runs through deep water, it would raise a false cliff. So such
stretches are found before the shore becomes points.

A sounding that is further than the margin from the outline never contradicts it, since any *bank* (the slope
up to the shore) may lie between them. A closer one does if the bed around it runs on toward the outline
without rising to the water's level.

Places are rows of coordinates that all have one unit of length. Distances and margins are in that unit.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

# The bed's trend at a sounding comes from so many others: enough for their medians to ignore a few blunders.
_TREND_NEIGHBOURS = 12
_FEWEST_NEIGHBOURS = 4  # two more than a straight line needs, so that they show a scatter
# A bank is doubted if it is this many times as steep as both the bed beside it and the lake's usual bank.
# Real banks steepen toward the shore, so a smaller factor would doubt good outlines.
_STEEPER = 2.0
# A sounding must agree with the trend to this share of the trend's depth. One that differs by more lies on a
# real bank, or is a blunder.
_AGREEING_SHARE = 1 / 3
# So many soundings nearby are searched for one that shows a bank. A steep bank is narrow, so few lie on it.
_BANK_NEIGHBOURS = 24
# A neighbour with less than this share of a sounding's depth shows a bank, and not just an uneven bed.
_RISEN_SHARE = 0.5
# The depth that is left at the outline must be this many times the trend's median misfit, which is three
# standard deviations. A smaller depth may be noise.
_SIGNIFICANT_MISFITS = 4.5
# The outline gives way along at most this many margins to each side of a sounding, which says little of the
# rest. A second sounding must confirm the first within the same distance.
_WIDEST_MARGINS = 2.0
# An outline that is wrong on both sides of a gap of this many margins is wrong within the gap too. That is
# often where the boat passed outside it, and the gap would stand up as a false shoal.
_CLOSED_GAP_MARGINS = 4.0
_TINY = 1e-300  # keeps 0 out of a divisor


class Soundings(NamedTuple):
    """Soundings near an outline. Each array has one row for each sounding.

    They are thinned, so that the neighbours of one do not all lie beside it on its own track.
    """

    places: np.ndarray
    depths: np.ndarray  # from the water's level, of either sign
    distances: np.ndarray  # from the outline's nearest vertex
    feet: np.ndarray  # the row of that vertex in the outline

    def take(self, rows: np.ndarray) -> Soundings:
        return Soundings(*(column[rows] for column in self))


def soundings_near(
    outline: np.ndarray, places: np.ndarray, depths: np.ndarray, reach: float, cell: float
) -> Soundings:
    """Select the soundings within `reach` of the outline's vertices, and thin them to one for each cell."""
    distances, feet = _tree_of(outline).query(places, distance_upper_bound=reach)
    is_within_reach = np.isfinite(distances)
    return thinned(Soundings(places, depths, distances, feet).take(is_within_reach), cell)


def thinned(soundings: Soundings, cell: float) -> Soundings:
    """Keep the sounding that is nearest to the outline in each cell of a lattice with the side `cell`.

    Thinning the parts of a survey, and then their union, gives the same as thinning the whole.
    """
    cells = np.floor(soundings.places / cell)
    order = np.lexsort((*soundings.places.T, soundings.depths, soundings.distances, *cells.T))
    is_first_in_cell = np.diff(cells[order], axis=0, prepend=np.nan).any(axis=1)
    return soundings.take(order[is_first_in_cell])


def contradictions(outline: np.ndarray, soundings: Soundings, margin: float) -> tuple[Soundings, np.ndarray]:
    """Give the soundings that contradict the outline, and the width of the bank that each would need.

    `margin` is how far the outline may be from the true shore. The width is the sounding's depth over the
    slope that a bank there may be expected to have, but at most _WIDEST_MARGINS margins.
    """
    rows_in_margin = np.flatnonzero(soundings.distances < margin)
    if not len(rows_in_margin) or len(soundings.depths) <= _FEWEST_NEIGHBOURS:
        return soundings.take(rows_in_margin[:0]), np.empty(0)
    judged = soundings.take(rows_in_margin)
    depths = np.abs(judged.depths)
    trend_depths, trend_slopes, misfits = _trends(soundings, judged)
    slopes = np.maximum(trend_slopes, _usual_bank_slope(outline, soundings, margin))

    needs_a_steep_bank = depths > _STEEPER * slopes * judged.distances
    agrees_with_trend = np.abs(depths - trend_depths) < _AGREEING_SHARE * trend_depths
    depths_at_outline = depths - slopes * judged.distances
    is_beyond_noise = depths_at_outline > _SIGNIFICANT_MISFITS * misfits
    contradicts = needs_a_steep_bank & agrees_with_trend & is_beyond_noise & ~_is_behind_a_bank(judged)

    # One sounding alone is likelier to lie at the foot of a steep bank, so it needs a second that agrees.
    widest = _WIDEST_MARGINS * margin
    places = judged.places[contradicts]
    distances, _ = _tree_of(places).query(places, 2)  # the first is from the sounding itself
    contradicts[contradicts] = distances[:, 1] < widest
    widths = depths / np.maximum(slopes, depths / widest + _TINY)
    return judged.take(contradicts), widths[contradicts]


def _trends(soundings: Soundings, judged: Soundings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit a line of depth against distance from the outline, through the neighbours of each judged sounding.

    It is a weighted Theil-Sen line: its slope is the weighted median of the slopes between all pairs of the
    neighbours. Returns the line's depth at the sounding, its slope, and the neighbours' median absolute
    misfit. Depths count as positive on the sounding's own side of the water's level.
    """
    count = min(_TREND_NEIGHBOURS, len(soundings.depths) - 1)
    _, rows = _tree_of(soundings.places).query(judged.places, count + 1)
    rows = rows[:, 1:]  # the nearest is the sounding itself
    depths = soundings.depths[rows] * np.sign(judged.depths)[:, None]
    further_out = soundings.distances[rows] - judged.distances[:, None]

    first, second = np.triu_indices(count, 1)
    rises = depths[:, first] - depths[:, second]
    runs = further_out[:, first] - further_out[:, second]
    pair_slopes = np.divide(rises, runs, out=np.zeros(runs.shape), where=runs != 0)
    # Each pair counts by its run, since two soundings at one distance say nothing of the slope.
    slopes = _weighted_median(pair_slopes, np.abs(runs))

    intercepts = depths - slopes[:, None] * further_out
    trend_depths = np.median(intercepts, axis=1)
    misfits = np.median(np.abs(intercepts - trend_depths[:, None]), axis=1)
    return trend_depths, slopes, misfits


def _is_behind_a_bank(judged: Soundings) -> np.ndarray:
    """Tell which soundings have a much shallower neighbour nearer to the outline, so that the bed rises."""
    ranks = np.arange(min(_BANK_NEIGHBOURS, len(judged.depths))) + 1
    _, rows = _tree_of(judged.places).query(judged.places, ranks)
    depths = np.abs(judged.depths)
    is_nearer = judged.distances[rows] < judged.distances[:, None]
    is_shallower = depths[rows] < _RISEN_SHARE * depths[:, None]
    return (is_nearer & is_shallower).any(axis=1)


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give the least value in each row at which the cumulative weight reaches half of the row's total."""
    order = np.argsort(values, axis=1, kind="stable")
    cumulative = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1)
    middle = np.argmax(cumulative >= cumulative[:, -1:] / 2, axis=1)
    rows = np.arange(len(values))
    return values[rows, order[rows, middle]]


def _usual_bank_slope(outline: np.ndarray, soundings: Soundings, margin: float) -> float:
    """Give the median slope from the outline down to the soundings that are the nearest to some part of it.

    None counts as nearer than `margin`. Otherwise an outline that is wrong all round would set the standard.
    """
    _, nearest_rows = _tree_of(soundings.places).query(outline)
    facing = soundings.take(np.unique(nearest_rows))
    return float(np.median(np.abs(facing.depths) / np.maximum(facing.distances, margin)))


def vertices_that_give_way(
    outline: np.ndarray, rings: np.ndarray, feet: np.ndarray, widths: np.ndarray, margin: float
) -> np.ndarray:
    """Tell which vertices lie within `widths` of the vertices `feet`, or in a short gap between such.

    `rings` numbers the ring of each vertex, in rising order. Lengths are taken along each ring, so that the
    far side of a spit stays.
    """
    gives_way = np.zeros(len(outline), bool)
    for ring in np.unique(rings[feet]):
        first, end = np.searchsorted(rings, [ring, ring + 1])
        steps = np.linalg.norm(np.diff(outline[first:end], axis=0), axis=1)
        along = np.r_[0, np.cumsum(steps)]

        # A ring has no end, so each stretch is repeated one circuit before and one circuit after.
        is_on_ring = rings[feet] == ring
        circuits = along[-1] * np.array([[-1], [0], [1]])
        middles = along[feet[is_on_ring] - first] + circuits
        starts = np.sort((middles - widths[is_on_ring]).ravel())
        stops = np.sort((middles + widths[is_on_ring]).ravel())

        # Stretches that overlap, or have only a short gap between them, become one.
        is_long_gap = starts[1:] - stops[:-1] > _CLOSED_GAP_MARGINS * margin
        starts = starts[np.r_[True, is_long_gap]]
        stops = stops[np.r_[is_long_gap, True]]
        # A vertex lies in a stretch if more of them have started than stopped before it.
        gives_way[first:end] = np.searchsorted(starts, along, "right") > np.searchsorted(stops, along)
    return gives_way


def _tree_of(places: np.ndarray) -> Any:
    from scipy.spatial import cKDTree  # only a job with a shore should wait for this import

    return cKDTree(places)
