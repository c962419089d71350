"""Estimate the variance of a volume from the standard deviations of its cells.

This gives `distpu.volume` its error bar. The errors of neighbouring cells are alike, since the ground between
two points is missed as a whole. So the cells' variances cannot simply be added.

Let a be a cell's area, s its z_std, and d its distance from the nearest point. The volume's variance is the
sum of four parts:

    between the points   Σ a (s² - estimated noise²) max(k d², a), where k d² is the area that shares an error
    common to all        (b Σ a s)², for the bias of rounding every ridge and valley alike
    noise                Σ a noise² max(a point's share of the ground, a), which averages out
    offsets              (its error x its area)², for each source, for each line, and for all lines together

Apart from constants, these need only a few sums over the cells. So `sum_cells` can take one window of a
raster at a time. The caller adds up its results, and `variance_of` turns the totals into the variance.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

# The constants k and b, which were fitted on five DEMs. They are larger for contours, between which the
# errors run on along the valleys and ridges.
_REACH_OF_POINTS = 2.0
_BIAS_OF_POINTS = 0.02
_REACH_OF_CONTOURS = 5.5
_BIAS_OF_CONTOURS = 0.12
# Among randomly scattered points, each has this much ground, over the square of the median distance to one.
_AREA_PER_SQUARE_GAP = math.pi / math.log(2)

# The sums over the cells, in the order of their columns.
TERMS = 6
_AREA = 0  # Σ a
_SHARED_VARIANCE = 1  # Σ a s² max(k d², a)
_SHARED_AREA = 2  # Σ a max(k d², a)
_STD = 3  # Σ a s
_SQUARED_DISTANCE = 4  # Σ a d²
_CELL_AREA = 5  # Σ a²


class ErrorModel(NamedTuple):
    """What a raster's report says of its errors, beyond z_std. Each error is a standard deviation."""

    noise: float = 0.0  # of a usual point
    noise_in_std: float = 0.0  # the part of that which was estimated, and so is in z_std
    gap: float = math.nan  # the median distance to a point
    area_per_point: float = math.nan
    reach: float = _REACH_OF_POINTS  # k
    bias: float = _BIAS_OF_POINTS  # b
    line_offset: float = 0.0  # what levelling leaves of a line's offset
    mean_offset: float = 0.0  # the mean of the lines' true offsets, which no crossover shows
    area_per_line: float = 0.0

    @classmethod
    def of(cls, report: Mapping[str, Any]) -> ErrorModel:
        """Read the model from a raster's report. Whatever the report lacks keeps its default."""
        stored = report.get("error_model", {})
        return cls(**{name: stored[name] for name in cls._fields if name in stored})

    def for_contours(self, has_contours: bool) -> ErrorModel:
        """Give the model with the k and b of contours, or else with those of points."""
        if has_contours:
            return self._replace(reach=_REACH_OF_CONTOURS, bias=_BIAS_OF_CONTOURS)
        return self._replace(reach=_REACH_OF_POINTS, bias=_BIAS_OF_POINTS)

    def scaled(self, z_factor: float, length_factor: float = 1.0) -> ErrorModel:
        """Give the model in other units, in which heights and lengths are multiplied by these factors."""
        height_factor = abs(z_factor)
        area_factor = length_factor**2
        return self._replace(
            noise=self.noise * height_factor,
            noise_in_std=self.noise_in_std * height_factor,
            line_offset=self.line_offset * height_factor,
            mean_offset=self.mean_offset * height_factor,
            gap=self.gap * length_factor,
            area_per_point=self.area_per_point * area_factor,
            area_per_line=self.area_per_line * area_factor,
        )


def sum_cells(
    model: ErrorModel,
    groups: np.ndarray,
    count: int,
    areas: np.ndarray,
    std: np.ndarray,
    distance: np.ndarray,
    cell: np.ndarray,
) -> np.ndarray:
    """Give the sums that the variance needs, for each of `count` groups of cells, as (group, term).

    `groups` numbers each cell's group, `std` is its z_std, and `distance` is from the nearest point. `areas`
    are the parts of the cells that count toward the volume. `cell` is the area of a whole cell of the raster
    that `std` is from, and stands for the second a in the sums.
    """
    squared_distance = distance * distance
    shared_area = areas * np.maximum(model.reach * squared_distance, cell)
    terms = {
        _AREA: areas,
        _SHARED_VARIANCE: shared_area * std * std,
        _SHARED_AREA: shared_area,
        _STD: areas * std,
        _SQUARED_DISTANCE: areas * squared_distance,
        _CELL_AREA: areas * cell,
    }
    return np.column_stack([np.bincount(groups, terms[column], count) for column in range(TERMS)])


def variance_of(
    sums: np.ndarray, model: ErrorModel, sources: Sequence[Mapping[str, Any]] = (), z_factor: float = 1.0
) -> float:
    """Give the volume's variance, by the module's formula, in the square of the volume's unit.

    `sums` is from `sum_cells`, with a row for each value of the raster's variable `source`, from 0. `sources`
    are from the report, and belong to the rows from 1. Their figures are still to be multiplied by
    `z_factor`, but the model's are not.
    """
    total = sums.sum(axis=0)
    area = total[_AREA]
    if not area > 0:
        return 0.0
    variance = _variance_of_interpolation(total, model)
    variance += _variance_of_sources(sums, model, sources, z_factor)
    # The lines' own offsets are independent, and so average out over the lines. Their mean does not.
    variance += model.line_offset**2 * area * min(model.area_per_line, area)
    return float(variance + (model.mean_offset * area) ** 2)


def _variance_of_interpolation(total: np.ndarray, model: ErrorModel) -> float:
    """Give the parts "between the points" and "common to all", from the sums over all the cells."""
    between_points = max(total[_SHARED_VARIANCE] - model.noise_in_std**2 * total[_SHARED_AREA], 0)
    if not between_points:
        return 0.0
    # This is the variance if all the cells had one error: (Σ a s)², less the share of it that is noise. No
    # volume can have more, however small its area is.
    fully_correlated = total[_STD] ** 2 * between_points / total[_SHARED_VARIANCE]
    return min(between_points + model.bias**2 * fully_correlated, fully_correlated)


def _variance_of_sources(
    sums: np.ndarray, model: ErrorModel, sources: Sequence[Mapping[str, Any]], z_factor: float
) -> float:
    """Give the parts from the points' noise and from the sources' offsets, summed over the rows of `sums`."""
    noises = np.full(len(sums), model.noise)
    offsets = np.zeros(len(sums))
    for row, source in enumerate(sources[: len(sums) - 1], start=1):
        noises[row] = abs(z_factor) * (source.get("uncertainty") or 0)
        offsets[row] = abs(z_factor) * (source.get("offset_std") or 0)

    # Among scattered points, each has the area π d² on average. Points along tracks have less ground each
    # than scattered ones at the same distances. The model tells by how much only for a single source.
    share_of_scattered = 1.0
    if not sources:
        share_of_scattered = np.fmin(model.area_per_point / (_AREA_PER_SQUARE_GAP * model.gap**2), 1)
    shared_area = np.maximum(share_of_scattered * math.pi * sums[:, _SQUARED_DISTANCE], sums[:, _CELL_AREA])
    areas = sums[:, _AREA]
    return np.sum(noises**2 * np.minimum(shared_area, areas**2) + (offsets * areas) ** 2)
