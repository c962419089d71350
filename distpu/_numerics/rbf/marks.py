"""Marks: what outliers leave on a surface that was fitted without them.

The fit stage makes the marks, and they are applied after the blend. Each is a small disc around a point.
Below, q is the distance from that point over the disc's radius.

Every outlier leaves doubt. Near it, (1 - q²)² |residual| / 2 is added to the standard deviation, as the root
of the sum of squares. Where discs overlap, the greatest doubt counts.

An outlier is honoured if the surface must pass through it all the same. Its value then enters a Shepard blend
with the weight ((1 - q²) / q)², against 1 for the surface. That meets the point, and can neither ring nor
overshoot. The ordinary points within its disc become anchors. Those are marks that enter the same blend with
the surface's own value, so that the surface still passes through them too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distpu._numerics.method import Method
from distpu._numerics.spatial.cover import Neighbourhood

_NEIGHBOURS = 4  # a mark reaches to the furthest of so many nearest points
# In sides of the quad that holds the outlier:
_SAME_POINT = 1e-6  # a point that is nearer than this is the outlier itself, and no neighbour
_LEAST_RADIUS = 1e-3
_MOST_RADIUS = 2
# The least q², which keeps a weight finite. An honoured point's is less, so that it prevails over an anchor.
_LEAST_SQUARE = 1e-12
_LEAST_HONOURED_SQUARE = 1e-24


class Marks(NamedTuple):
    """Marks, with one row for each. Positions and lengths are in working units."""

    centres: np.ndarray
    radii: np.ndarray
    values: np.ndarray  # of an honoured outlier; NaN for any other mark
    residuals: np.ndarray  # by how much the outlier differs from what its neighbours predict; 0 for an anchor

    def as_table(self) -> np.ndarray:
        """Give the marks as they are stored: one array, whose columns are the fields in their order."""
        return np.column_stack(self)

    @classmethod
    def from_table(cls, table: np.ndarray) -> Marks:
        """Read the marks from what `as_table` gave."""
        return cls(
            centres=np.ascontiguousarray(table[:, :-3]),
            radii=np.ascontiguousarray(table[:, -3]),
            values=np.ascontiguousarray(table[:, -2]),
            residuals=np.ascontiguousarray(table[:, -1]),
        )


def no_marks(width: int) -> np.ndarray:
    """Give an empty table of marks, for points that have `width` working coordinates."""
    return np.empty((0, width + 3))


def make_marks(
    neighbourhood: Neighbourhood,
    points: np.ndarray,
    values: np.ndarray,
    residuals: np.ndarray,
    sides: np.ndarray,
) -> np.ndarray:
    """Give the table of marks for these outliers, followed by the anchors of the honoured ones.

    `values` is NaN for an outlier that is not honoured. `sides` are those of the quads of their patches. An
    anchor's radius is its distance from its outlier.
    """
    rows, counts, _ = neighbourhood.around(points, sides / 4, _NEIGHBOURS, hollow=_SAME_POINT * sides)
    neighbours = neighbourhood.cloud.points[rows]
    is_found = np.arange(_NEIGHBOURS) < counts[:, None]
    distances = np.where(is_found, np.linalg.norm(neighbours - points[:, None], axis=2), 0.0)
    radii = np.clip(distances.max(axis=1), _LEAST_RADIUS * sides, _MOST_RADIUS * sides)
    outliers = Marks(points, radii, values, residuals)

    is_anchor = (distances > 0) & (distances < radii[:, None]) & np.isfinite(values)[:, None]
    anchors = Marks(
        centres=neighbours[is_anchor],
        radii=distances[is_anchor],
        values=np.full(is_anchor.sum(), np.nan),
        residuals=np.zeros(is_anchor.sum()),
    )
    return np.vstack([outliers.as_table(), anchors.as_table()])


class _Pairs(NamedTuple):
    """Each mark, paired with each place that it may reach. All but `rows` have one entry for each pair."""

    marks: Marks
    members: np.ndarray  # the row of the place
    from_centre: np.ndarray  # (pair, axis): the offset of the place from the mark's centre
    squared_distances: np.ndarray
    rows: np.ndarray  # the distinct `members`
    place: np.ndarray  # where the pair's member stands in `rows`

    def sum_by_place(self, terms: np.ndarray) -> np.ndarray:
        """Add up one number for each pair, to give one for each of the `rows`."""
        return np.bincount(self.place, terms, len(self.rows))


def apply_marks(
    method: Method,
    marks: Marks,
    places: np.ndarray,
    offsets: np.ndarray,
    members: np.ndarray,
    surface: tuple[np.ndarray, np.ndarray, np.ndarray],
    least_radius: float = 0.0,
) -> None:
    """Change the `surface` in place, which is the value, standard deviation and gradient at the `places`.

    Mark j is applied at the rows `members[offsets[j] : offsets[j + 1]]`. Its doubt reaches at least to
    `least_radius`, so that it shows in a coarse raster.
    """
    values, deviations, gradients = surface
    mark_rows = np.repeat(np.arange(len(marks.radii)), np.diff(offsets))
    paired_marks = Marks(*(column[mark_rows] for column in marks))
    from_centre = places[members] - paired_marks.centres
    rows, place = np.unique(members, return_inverse=True)
    pairs = _Pairs(paired_marks, members, from_centre, np.sum(from_centre**2, axis=1), rows, place)
    _add_doubt(pairs, deviations, least_radius)
    _honour_outliers(method, pairs, values, gradients)


def _add_doubt(pairs: _Pairs, deviations: np.ndarray, least_radius: float) -> None:
    """Raise the standard deviation at each place by the greatest doubt of the marks that reach it."""
    radii = np.maximum(pairs.marks.radii, least_radius)
    fading = np.maximum(1 - pairs.squared_distances / radii**2, 0) ** 2
    doubt = np.zeros(len(pairs.rows))
    np.maximum.at(doubt, pairs.place, fading * np.abs(pairs.marks.residuals) / 2)
    deviations[pairs.rows] = np.hypot(deviations[pairs.rows], doubt)


def _honour_outliers(method: Method, pairs: _Pairs, values: np.ndarray, gradients: np.ndarray) -> None:
    """Blend the honoured outliers into the values, and into the gradients if those have rows.

    The surface s moves by Σ w_j p_j / (1 + Σ w_j). The pull p_j is an honoured outlier's value less s, and 0
    for an anchor. Any other mark has no weight.
    """
    marks, rows, place = pairs.marks, pairs.rows, pairs.place
    is_honoured = np.isfinite(marks.values)
    has_weight = is_honoured | (marks.residuals == 0)
    least_square = np.where(is_honoured, _LEAST_HONOURED_SQUARE, _LEAST_SQUARE)
    q_squared = np.clip(pairs.squared_distances / marks.radii**2, least_square, 1)
    weights = np.where(has_weight, (1 - q_squared) ** 2 / q_squared, 0.0)
    pulls = np.where(is_honoured, marks.values - values[pairs.members], 0)
    total_weight = 1 + pairs.sum_by_place(weights)
    shift = pairs.sum_by_place(weights * pulls) / total_weight

    if len(gradients):
        # The honoured values are constants, so their share of the weight is lost to the surface's gradient.
        honoured_weight = pairs.sum_by_place(np.where(is_honoured, weights, 0.0))
        gradients[rows] *= (1 - honoured_weight / total_weight)[:, None]
        # Each weight adds ∇w_j (p_j - shift) / (1 + Σ w_j), where ∇w = 2 (1 - q⁻⁴) from_centre / radius².
        slopes = (1 - q_squared**-2) * 2 / marks.radii**2 * (pulls - shift[place])
        slopes = np.where(has_weight & (q_squared > _LEAST_SQUARE), slopes, 0.0)
        np.add.at(gradients, pairs.members, slopes[:, None] * pairs.from_centre / total_weight[place, None])
    values[rows] = np.clip(values[rows] + shift, method.z_min, method.z_max)
