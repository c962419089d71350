"""The gaps in the data: how wide they are, and which of them the data encloses."""

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics.chart import Chart
from distpu._numerics.cover import Cover, Neighbourhood

_BINS_PER_OCTAVE = 8
_SAMPLES = 3  # along each side of a cell, when looking for its furthest place from the data


class Census(NamedTuple):
    """Of the patches that lie within the data. Whole counts, so that tiles add up exactly."""

    classes: np.ndarray  # rows of depth, gap bin and number of patches
    widest: float  # gap

    def area(self, chart: Chart) -> float:
        return float(self._areas(chart).sum())

    def typical_gap(self, chart: Chart) -> float:
        """Half of the surveyed area lies within this distance of a point."""
        return 2.0 ** (_weighted_median(self.classes[:, 1], self._areas(chart)) / _BINS_PER_OCTAVE)

    def typical_side(self, chart: Chart) -> float:
        return float(chart.cell_side(_weighted_median(self.classes[:, 0], self._areas(chart))))

    def _areas(self, chart: Chart) -> np.ndarray:
        return self.classes[:, 2] * chart.cell_side(self.classes[:, 0]) ** chart.axes


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> int:
    order = np.argsort(values, kind="stable")
    return int(values[order][np.searchsorted(np.cumsum(weights[order]), 0.5001 * weights.sum())])


def _tally(classes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    _, first, inverse = np.unique(
        classes[:, 0] * 4096 + classes[:, 1], return_index=True, return_inverse=True
    )
    return np.column_stack([classes[first], np.bincount(inverse, counts)]).astype(np.int64)


def take_census(cover: Cover, inside: np.ndarray) -> Census:
    gaps = np.maximum(cover.gaps, cover.sides / 64)[inside]
    bins = np.rint(np.log2(gaps) * _BINS_PER_OCTAVE).astype(np.int64)
    classes = _tally(np.column_stack([cover.depth[inside], bins]), np.ones(len(bins)))
    return Census(classes, float(gaps.max(initial=0)))


def combine(parts: list[Census]) -> Census:
    classes = np.concatenate([part.classes.reshape(-1, 3) for part in parts])
    return Census(_tally(classes[:, :2], classes[:, 2]), max(part.widest for part in parts))


def within_data(neighbourhood: Neighbourhood, cover: Cover) -> np.ndarray:
    """Which patches have a point in their cell, or points on all sides at a like distance."""
    chart, cloud = neighbourhood.chart, neighbourhood.cloud
    inside = np.searchsorted(cloud.keys, cover.keys + chart.key_span(cover.depth)) > np.searchsorted(
        cloud.keys, cover.keys
    )
    if chart.axes != 2:
        return inside
    empty = cover.take(~inside)
    rows, counts, _ = neighbourhood.around(empty.centres, empty.gaps, 16, spread=0.6)
    offsets = chart.on_tangent_plane(empty.centres, cloud.points[rows] - empty.centres[:, None])
    distances = np.linalg.norm(cloud.points[rows] - empty.centres[:, None], axis=2)
    counted = (np.arange(rows.shape[1]) < counts[:, None]) & (distances < 3.5 * empty.gaps[:, None])
    bearings = np.arctan2(offsets[..., 1], offsets[..., 0])
    bearings = np.sort(np.where(counted, bearings, bearings[:, :1]), axis=1)
    opening = np.diff(bearings, axis=1, append=bearings[:, :1] + 2 * math.pi).max(axis=1, initial=0)
    # The notch of an L opens wider than this; the space between two tracks does not.
    inside[~inside] = opening < math.radians(115)
    return inside


def widest_gap(neighbourhood: Neighbourhood, cover: Cover, widest: float) -> float:
    """A bound on the distance from the data of any place in these patches' cells, if above `widest`."""
    chart = neighbourhood.chart
    reach = cover.sides * math.sqrt(chart.axes) / 2
    doubtful = cover.take(cover.gaps + reach > widest)
    for sample in np.ndindex(*[_SAMPLES] * chart.axes):
        places = chart.place(doubtful.keys, doubtful.depth, (np.array(sample) + 0.5) / _SAMPLES)
        gaps = neighbourhood.gaps(places, doubtful.sides / 2)
        slack = doubtful.sides * math.sqrt(chart.axes) / 2 / _SAMPLES
        widest = max(widest, float(np.max(gaps + slack, initial=0)))
    return widest
