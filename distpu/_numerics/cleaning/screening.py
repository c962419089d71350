"""Find the points that their neighbours contradict, and tell blunders from small real features.

The screen stage runs this on each tile, after the cover is made and before the pilot. Each point is judged
once, by the patch that *owns* it: the one whose quad holds it. There are three steps.

1. A *glance* fits every patch with a fixed kernel. Only a patch in which one of its own points has an
   unusually large leave-one-out error goes on.
2. A *forward search* sets aside the third of that patch's points that a spline fits worst, so that no outlier
   can hide another. It then takes back all that the rest predict. Those that stay out are the outliers, and
   the other points are *ordinary*.
3. Outliers that lie close together, agree, and are not on one line are a *feature*, such as a rock.

Most arrays here are (patch, point), with a mask `present` for the entries that hold a point.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distpu._numerics.cleaning.splines import precision_matrices
from distpu._numerics.method import Method
from distpu._numerics.spatial.cover import Cover, Neighbourhood, Support
from distpu._numerics.tuning import fitting
from distpu._numerics.tuning.sites import Sites

# The glance uses a plain terrain kernel. `start` and `widths` are as in `Tuning`.
_GLANCE_TUNING = {
    "kernel": "terrain",
    "start": (-1.0, 0.0, 0.0, -5.0, -3.0, -1.0),
    "widths": (1.0, 0, 0, 0, 0, 0),
    "evaluations": 0,
    "length": 0.0,
    "halving_misfit": 0.0,
}
_AXES = 2  # only surveys with two axes are screened
_GLANCE_POINTS = 20  # little more than a patch's disc holds, since every patch pays for the glance
_GLANCE_SPARE_POINTS = 2  # the glance has room for this many points beyond those of the fullest disc
# A patch is searched if one of its points scores this many times the patch's median. That is about 4
# standard deviations.
_CLOSER_LOOK = 6.0
_FEWEST_POINTS = 12  # in a patch that is searched. Fewer give too poor a standard deviation.

# At first, one in this many of a patch's points is set aside. A longer run of blunders is taken for ground.
_ASIDE_ONE_IN = 3
# An outlier lies this many standard deviations out. Real ground has far heavier tails than a normal law.
_OUTLYING_DEVIATIONS = 8.0
# Its residual is also this share of the relief of the patch's other points. On smooth ground, even a harmless
# bump is many standard deviations out.
_LEAST_SHARE_OF_RELIEF = 0.25
_PLANE_TERMS = 3  # the degrees of freedom that the spline's trend takes

_FEATURE_POINTS = 3  # fewer always lie on one line, so a patch with fewer outliers holds no feature
_AGREEING_SHARE = 0.25  # the residuals of one feature's points differ by less than this share
# The points of a feature lie within this many times the distance to their second nearest ordinary point.
# Further apart, with ordinary points between them, they are separate blunders.
_FEATURE_REACH = 2.0
# This is (a² - b²) / (a² + b²) for a group with the axes a and b. Above it, or above 3.5 to 1, the group is a
# run along a track.
_MOST_ELONGATION = 0.85

# The scores of entries that cannot be the worst point. True scores are at least 0.
_SCORE_OF_ABSENT = -1.0
_SCORE_OF_REMOVED = -2.0  # lower still, so that no entry is removed twice
_ROUNDING = 1e-12  # keeps a difference that should be 0 from being negative
_TINY = 1e-300  # keeps 0 out of a divisor or a factor
_AT_ONCE = 512  # patches, which bounds the memory for their matrices


class Outliers(NamedTuple):
    """Points that their neighbours contradict. Each array has one entry for each."""

    rows: np.ndarray  # of the cloud
    residuals: np.ndarray  # the value minus what the ordinary points predict
    is_feature: np.ndarray


class Ordinary(NamedTuple):
    """The glance's leave-one-out errors at the points that are owned by patches with no outlier."""

    errors: np.ndarray  # of each such point
    # These two also list the patches that hold a feature, because their errors are those of real ground.
    centres: np.ndarray  # of each patch
    greatest_errors: np.ndarray  # the size of the greatest at its own points


def screen(
    neighbourhood: Neighbourhood, method: Method, cover: Cover, noise: float, is_cleared: np.ndarray
) -> tuple[Outliers, Ordinary]:
    """Find the outliers in these patches' quads. `noise` is a standard deviation that every point has.

    `is_cleared` marks the points of the cloud that are known to be no outliers.

    Only measured points judge one another. The exact points of a shore agree perfectly with each other, so
    that beside them any sounding would seem wild. They can still explain an outlier, as one on a bank.
    """
    is_measured = neighbourhood.cloud.variance >= 0
    measured_rows = np.flatnonzero(is_measured)
    has_exact_points = not is_measured.all()
    measured = neighbourhood
    if has_exact_points:
        measured_cloud = neighbourhood.cloud.take(measured_rows)
        measured = Neighbourhood(neighbourhood.coords, measured_cloud, neighbourhood.walls)
        measured.looks = neighbourhood.looks  # both add to one list

    no_outliers = Outliers(np.empty(0, np.int32), np.empty(0), np.empty(0, bool))
    first, end = _rows_in_quads(measured, cover)
    to_judge_before = np.r_[0, np.cumsum(~is_cleared[measured_rows])]
    cover = cover.take(to_judge_before[end] > to_judge_before[first])
    if not len(cover.codes):
        return no_outliers, Ordinary(np.empty(0), cover.centres, np.empty(0))

    doubted, is_owned, errors = _glance(measured, method, cover)
    is_clean = np.ones(len(cover.codes), bool)
    has_feature = np.zeros(len(cover.codes), bool)
    parts = [no_outliers]
    for start in range(0, len(doubted), _AT_ONCE):
        patches = doubted[start : start + _AT_ONCE]
        batch = cover.take(patches)
        support = measured.support(method, batch)
        present = _present(support)
        offsets, values = _about_centres(measured, batch, support.rows, present)
        variance = measured.cloud.variance[support.rows] + noise**2
        residuals = forward_search(offsets, values, variance, present)
        if has_exact_points and residuals.any():
            in_whole_cloud = support._replace(rows=measured_rows[support.rows])
            residuals[_is_explained(neighbourhood, method, batch, in_whole_cloud, residuals)] = 0

        is_clean[patches] = ~residuals.any(axis=1)
        is_reported = _is_owned(measured, batch, support) & (residuals != 0)
        is_reported &= ~is_cleared[measured_rows[support.rows]]
        is_feature = features(offsets, residuals, present)
        has_feature[patches] = is_feature.any(axis=1)
        parts.append(Outliers(support.rows[is_reported], residuals[is_reported], is_feature[is_reported]))

    outliers = Outliers(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))
    if has_exact_points:
        outliers = outliers._replace(rows=measured_rows[outliers.rows])
    greatest_errors = np.abs(np.where(is_owned, errors, 0)).max(axis=1)
    is_ground = is_clean | has_feature
    ordinary = Ordinary(
        errors[is_owned & is_clean[:, None]], cover.centres[is_ground], greatest_errors[is_ground]
    )
    return outliers, ordinary


def lies_on_a_line(offsets: np.ndarray, is_member: np.ndarray) -> np.ndarray:
    """Say which groups of points lie along a line, as a run on a track does. Fewer than three always do.

    `offsets` are complex numbers x + iy, and `is_member` says which of them count. The last axis of both is
    that of a group's points.
    """
    sizes = np.maximum(is_member.sum(axis=-1, keepdims=True), 1)
    centres = np.sum(np.where(is_member, offsets, 0), axis=-1, keepdims=True) / sizes
    centred = np.where(is_member, offsets - centres, 0)
    # Squaring a complex offset w doubles its angle. So the squares of offsets along one line add up, and
    # others cancel: |Σ w²| / Σ |w|² is the group's elongation.
    return np.abs(np.sum(centred**2, axis=-1)) >= _MOST_ELONGATION * np.sum(np.abs(centred) ** 2, axis=-1)


def _rows_in_quads(neighbourhood: Neighbourhood, cover: Cover) -> tuple[np.ndarray, np.ndarray]:
    """Give the first row of the cloud in each patch's quad, and the row after its last."""
    codes = neighbourhood.cloud.codes
    spans = neighbourhood.coords.code_span(cover.depth)
    return np.searchsorted(codes, cover.codes), np.searchsorted(codes, cover.codes + spans)


def _present(support: Support) -> np.ndarray:
    """Tell which entries of `support.rows` hold a point."""
    return np.arange(support.rows.shape[1]) < support.counts[:, None]


def _is_owned(neighbourhood: Neighbourhood, cover: Cover, support: Support) -> np.ndarray:
    """Tell which entries of `support.rows` are points in their patch's own quad."""
    first, end = _rows_in_quads(neighbourhood, cover)
    return (support.rows >= first[:, None]) & (support.rows < end[:, None]) & _present(support)


def _glance(
    neighbourhood: Neighbourhood, method: Method, cover: Cover
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit each patch to a few points without tuning, to find the patches that need a closer look.

    Returns the rows of those patches; which of each patch's points it owns; and the leave-one-out errors of
    each patch's points. A point's *score* is the size of that error over its standard deviation.
    """
    cloud = neighbourhood.cloud
    with_few_points = method.with_support(
        least_points=_GLANCE_POINTS,
        least_outside=0,
        most_points=method.cover.most_inside + _GLANCE_SPARE_POINTS,
    )
    support = neighbourhood.support(with_few_points, cover)
    no_variance = np.zeros(len(cloud.values))
    sites = Sites.of(cover, support, cloud)._replace(variance=no_variance)
    glance = fitting.fit(method.with_tuning(**_GLANCE_TUNING), sites, _AXES)

    # Entries without a point score 0 and so are sorted first. The median is therefore counted from the end.
    patch_count, capacity = support.rows.shape
    median_columns = capacity - 1 - support.counts // 2
    median_scores = np.sort(glance.scores, axis=1)[np.arange(patch_count), median_columns]
    is_owned = _is_owned(neighbourhood, cover, support)
    is_doubted = (is_owned & (glance.scores > _CLOSER_LOOK * median_scores[:, None])).any(axis=1)
    return np.flatnonzero(is_doubted & (support.counts >= _FEWEST_POINTS)), is_owned, glance.errors


def _about_centres(
    neighbourhood: Neighbourhood, cover: Cover, rows: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the points' offsets (patch, point, 2) from their patch's centre, and values less its median."""
    cloud = neighbourhood.cloud
    chords = cloud.points[rows] - cover.centres[:, None]
    offsets = neighbourhood.coords.on_tangent_plane(cover.centres, chords)
    values = cloud.values[rows]
    medians = np.nanmedian(np.where(present, values, np.nan), axis=1, keepdims=True)
    return offsets, np.where(present, values - medians, 0.0)


def _is_explained(
    whole: Neighbourhood, method: Method, cover: Cover, measured: Support, residuals: np.ndarray
) -> np.ndarray:
    """Tell which outliers lie on a slope from the other measured points to the nearest exact point.

    Such an outlier departs from the rest toward the exact point's value, but not beyond it. It is also
    nearer to that point than the ordinary points are, since they would otherwise show the slope too.
    `measured` is the support that gave the `residuals`, as rows of the `whole` cloud.
    """
    cloud = whole.cloud

    def distances(first_rows: np.ndarray, second_rows: np.ndarray) -> np.ndarray:
        return np.linalg.norm(cloud.points[first_rows] - cloud.points[second_rows], axis=-1)

    # From here on, the arrays have one row for each outlier.
    patch, column = np.nonzero(residuals)
    outliers = measured.rows[patch, column]

    with_exact = whole.support(method, cover)
    candidates = with_exact.rows[patch]
    is_exact = _present(with_exact)[patch] & (cloud.variance[candidates] < 0)
    to_exact = np.where(is_exact, distances(candidates, outliers[:, None]), np.inf)
    nearest_exact = candidates[np.arange(len(outliers)), to_exact.argmin(axis=1)]

    is_ordinary = (_present(measured) & (residuals == 0))[patch]
    ordinary_to_exact = np.where(is_ordinary, distances(measured.rows[patch], nearest_exact[:, None]), np.inf)
    is_nearest = to_exact.min(axis=1) < ordinary_to_exact.min(axis=1)
    is_between = (cloud.values[nearest_exact] - cloud.values[outliers]) * residuals[patch, column] >= 0

    is_explained = np.zeros(residuals.shape, bool)
    is_explained[patch, column] = is_nearest & is_between
    return is_explained


def forward_search(
    offsets: np.ndarray, values: np.ndarray, variance: np.ndarray, present: np.ndarray
) -> np.ndarray:
    """Give the residual of each outlier in each set of points, and 0 for the other points.

    `offsets` is (set, point, 2), and the other arrays are (set, point). `values` are about their set's
    median, and `variance` is their known noise.

    Let P be the precision matrix of a set's n points, z their values, and R the m points that are set aside.
    The spline through the other points then misses those of R by

        e = (P_RR)⁻¹ (P z)_R,    with the covariance s (P_RR)⁻¹,    s = (zᵀ P z - eᵀ (P z)_R) / (n - m - 3).

    Each round takes back the points of R whose e is not large, both beside its standard deviation and beside
    the relief. A set is finished when a round takes none back.
    """
    precision = precision_matrices(offsets, present)
    coefficients = np.einsum("sij,sj->si", precision, values)
    energy = np.sum(coefficients * values, axis=1)
    counts = present.sum(axis=1)

    # `worst` lists the columns of each set's worst points. The next arrays have an entry for each of those.
    worst = _worst_points(precision, coefficients, values, present, present.shape[1] // _ASIDE_ONE_IN)
    sets = np.arange(len(values))[:, None]
    worst_precision = precision[sets[..., None], worst[..., None], worst[:, None]]
    worst_coefficients = coefficients[sets, worst]
    worst_variance = variance[sets, worst]
    is_aside = np.arange(worst.shape[1]) < counts[:, None] // _ASIDE_ONE_IN
    residuals = np.zeros(worst.shape)

    identity = np.eye(worst.shape[1])
    active = np.arange(len(values))  # the sets that are not finished
    while len(active):
        # Rows of the identity stand in for the points that are back, so that all matrices have one size.
        was_aside = is_aside[active]
        both_aside = was_aside[:, None] & was_aside[..., None]
        covariance = np.linalg.inv(np.where(both_aside, worst_precision[active], identity))
        errors = np.einsum("sij,sj->si", covariance, np.where(was_aside, worst_coefficients[active], 0.0))
        residuals[active] = errors

        energy_left = energy[active] - np.sum(errors * worst_coefficients[active], axis=1)
        energy_left = np.maximum(energy_left, _ROUNDING * energy[active])
        scale = energy_left / (counts[active] - was_aside.sum(axis=1) - _PLANE_TERMS)
        error_variance = scale[:, None] * np.diagonal(covariance, axis1=1, axis2=2) + worst_variance[active]
        is_significant = errors**2 > _OUTLYING_DEVIATIONS**2 * error_variance

        is_trusted = present[active].copy()
        is_trusted[np.arange(len(active))[:, None], worst[active]] &= ~was_aside
        is_gross = np.abs(errors) > _LEAST_SHARE_OF_RELIEF * _relief(values[active], is_trusted)[:, None]

        is_aside[active] = was_aside & is_significant & is_gross
        active = active[(is_aside[active] != was_aside).any(axis=1)]

    result = np.zeros(values.shape)
    result[sets, worst] = np.where(is_aside, residuals, 0.0)
    return result


def _relief(values: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    """Give the range of the counted values in each row."""
    highest = np.where(is_counted, values, -np.inf).max(axis=1)
    lowest = np.where(is_counted, values, np.inf).min(axis=1)
    return highest - lowest


def _worst_points(
    precision: np.ndarray, coefficients: np.ndarray, values: np.ndarray, present: np.ndarray, count: int
) -> np.ndarray:
    """Remove the worst point of each set `count` times over, and give their columns, as (set, count).

    The worst point has the greatest (P z)ᵢ² / Pᵢᵢ, which is its squared studentised residual, times its
    remoteness. The remoteness is zᵢ² plus the median of z². It is needed at the end of a run of blunders,
    where the good neighbour fits as badly as the last blunder, but lies nearer to the median.

    Removing point w turns P into P - p pᵀ, with p = P_w / √P_ww. That is a step of Cholesky's factorisation.
    Only P z and the diagonal of P are kept up to date.
    """
    sets = np.arange(len(values))
    sorted_squares = np.sort(np.where(present, values**2, np.inf), axis=1)
    median_squares = sorted_squares[sets, present.sum(axis=1) // 2]
    remoteness = values**2 + median_squares[:, None] + _TINY

    coefficients = coefficients.copy()
    diagonal = np.diagonal(precision, axis1=1, axis2=2).copy()
    removed = np.empty((len(values), count), np.intp)
    factors = np.zeros((len(values), count, values.shape[1]))  # the p of each step
    for step in range(count):
        scores = coefficients**2 / np.maximum(diagonal, _TINY) * remoteness
        scores[~present] = _SCORE_OF_ABSENT
        scores[sets[:, None], removed[:, :step]] = _SCORE_OF_REMOVED
        worst = np.argmax(scores, axis=1)
        removed[:, step] = worst

        earlier_steps = np.einsum("skj,sk->sj", factors[:, :step], factors[sets, :step, worst])
        column = precision[sets, worst] - earlier_steps
        root = np.sqrt(np.maximum(column[sets, worst], _ROUNDING))[:, None]
        factors[:, step] = column / root
        coefficients -= factors[:, step] * coefficients[sets, worst][:, None] / root
        diagonal -= factors[:, step] ** 2
    return removed


def features(offsets: np.ndarray, residuals: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Tell which outliers belong to a feature, as a mask (set, point). `residuals` are the forward search's.

    Each outlier has a *group*: itself, and the outliers close to it whose residuals agree with its own. All
    the members of a group that does not lie along one line are a feature.
    """
    is_feature = np.zeros(residuals.shape, bool)
    sets = np.flatnonzero(np.count_nonzero(residuals, axis=1) >= _FEATURE_POINTS)
    residuals = residuals[sets]
    is_ordinary = present[sets] & (residuals == 0)

    # Positions are complex numbers here. The next arrays are (set, point, other point).
    places = offsets[sets, :, 0] + 1j * offsets[sets, :, 1]
    chords = places[:, None] - places[..., None]
    distances = np.abs(chords)
    to_second_ordinary = np.sort(np.where(is_ordinary[:, None], distances, np.inf), axis=2)[..., 1:2]
    own_residuals = residuals[..., None]
    agrees = np.abs(residuals[:, None] - own_residuals) < _AGREEING_SHARE * np.abs(own_residuals)
    is_in_group = agrees & (distances < _FEATURE_REACH * to_second_ordinary)

    is_spread = ~lies_on_a_line(chords, is_in_group)
    is_feature[sets] = (is_in_group & is_spread[..., None]).any(axis=1)
    return is_feature
