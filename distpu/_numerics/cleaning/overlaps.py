"""Measure surveys that overlap: the spacing and noise of each, and how two of them differ.

The join stage uses this for a job with several sources. `characterise` describes one survey from its own
points. `predict` kriges that survey at the points of another. `agreement` then sums up the differences, which
give the offset between the two and a check on their noise.

Near any place, a survey is modelled as a plane, plus a thin-plate spline, plus white noise. The spline has
the generalised covariance c r² log r, and its factor c is called the *roughness*.

*Places* are positions on the ground: plane coordinates, or points in space for longitude and latitude. A
*neighbourhood* is a point with its nearest others.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from scipy.spatial import KDTree

NEIGHBOURS = 16  # the points of a neighbourhood
_MOST_TIES = 8  # points of a lattice that lie at the same distance from a place nearby
_NEAREST_FEW = 6  # those of them that tell whether the points lie in rows
_PLANE_TERMS = 3  # the degrees of freedom that the plane takes
_FEWEST_POINTS = 2 * _PLANE_TERMS  # fewer points or differences give no estimate of noise
# The prior variance of the plane's terms, where the spline's factor is 1. It is finite, so that the system
# stays solvable for the points of a track.
_PLANE_PRIOR = 1e3

# A table of up to so many points is used whole. A larger one is judged by so many strips across it, which
# together hold half as many points.
_WHOLE_UP_TO = 40_000
_STRIPS = 4
_AXIS_SAMPLES = 1000  # about so many points tell along which axis the table is longest
_EDGE_SAMPLES = 5000  # about so many place the strips' edges

_SPACING_SAMPLES = 400  # the least number of points at which the spacing is measured
_SPACING_QUANTILE = 0.9  # of those measurements. It is high, so that a survey's sparser parts count.
_SPACING_NEIGHBOUR = 4  # the spacing is measured from the distance to this neighbour
_MOST_REPEATED = 0.25  # if a greater share of the points lie at the place of two others, repeats are dropped
_THIN_RATIO = 0.25  # points lie along a line if their spread across it is less than this share of that along

# The trial values of the likelihood search, each as first, last and number. Variances of the noise are
# relative to the usual mean square of a neighbourhood. Signals are relative to a neighbourhood's estimate
# without noise.
_NOISE_TRIALS = (1e-4, 2, 22)
_SIGNAL_TRIALS = (1e-5, 1.5, 16)
_ROUGHNESS_QUANTILE = 0.6  # of the neighbourhoods' roughness, which stands for the survey's
_LEAST_EIGENVALUE = 1e-9  # a smaller one belongs to a contrast between points that coincide
_LEAST_SIGNAL = 1e-6  # a signal is raised by this share of the variance that is seen or expected
_LEAST_NUGGET = 1e-8  # relative to the signal
_ROUGHNESS_FREEDOM = 4  # the weight of the survey's roughness, in degrees of freedom, beside a local estimate

# Each pair is a share of all differences, and the size that this share stays within if they are normal, in
# standard deviations.
_CORE = (0.35, 0.4538)  # it is below a half, since the ground may have changed in much of an overlap
_MEDIAN = (0.5, 0.6745)
_BULK = (0.95, 1.96)  # for where the larger differences matter most
_FEWEST_FOR_THE_CORE = 30  # fewer differences are scaled by their median

_BIWEIGHT_LIMIT = 4.0  # a difference this many standard deviations from the centre has no weight
_BIWEIGHT_ROUNDS = 5
# No difference is more precise than this share of the largest, plus this amount.
_RELATIVE_PRECISION = 1e-9
_ABSOLUTE_PRECISION = 1e-12
_JUST_UNDER_HALF = 0.4999  # so that rounding does not decide whether a range holds exactly half of the weight

_COMPARED_NEIGHBOURS = 4  # each difference is compared with those at so many of the nearest places
_MOST_NOISE_REMOVED = 0.9  # the differences can show at most this share of the noise's variance to be absent
_LEAST_WHITE_SHARE = 0.1  # of a difference's expected variance, which always counts as white noise
_WHITE_FLOOR = 1e-6  # the share of its whole variance that is added to that, so that it is never 0
_GREATEST_SCORE = 4  # standard deviations, to which a difference is clipped for the coherence
_INDEPENDENT_PARTS = 10  # of an overlap, for the part of the difference that varies smoothly across it

# A constant is a filler only if it makes up this share and this number of the values, and if the other
# survey's range between these quantiles is more than so many steps between the values.
_FILLER_SHARE = 0.2
_FEWEST_FILLERS = 5
_RELIEF_QUANTILES = (0.1, 0.9)
_RELIEF_STEPS = 3

# These keep 0 out of a divisor or a logarithm.
_TINY = 1e-30
_TINY_LENGTH = 1e-150
_TINY_VARIANCE = 1e-200


class SurveyCharacter(NamedTuple):
    """What the points of a survey, or of a part of one, show of it."""

    spacing: float  # between the points, in the unit of the places
    noise: float  # a standard deviation
    roughness: float  # the factor of the spline's generalised covariance, r² log r
    on_tracks: float  # the share of the points whose neighbours all lie along one line
    in_rows: float  # the same for their nearest few. It is high if rows lie at least a few steps apart.

    @property
    def is_on_tracks(self) -> bool:
        return self.on_tracks > 0.5


def _quantile(values: np.ndarray, share: float) -> float:
    """Give the value whose rank is nearest to a quantile. On short arrays it is ten times NumPy's speed."""
    rank = round(share * (len(values) - 1))
    return float(np.partition(values, rank)[rank])


def tree_of(places: np.ndarray) -> KDTree:
    """Build a KD-tree with the settings that make building quick, since few places are looked up in it."""
    from scipy.spatial import KDTree

    return KDTree(places, leafsize=64, balanced_tree=False, compact_nodes=False)


def nearest(tree: KDTree, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the distances and the rows of the nearest points of each place, as `KDTree.query` does.

    Of points that are equally near, as on a lattice, the earlier row comes first. So the result does not
    depend on which other points the tree holds.
    """
    distances, rows = tree.query(places, range(1, count + _MOST_TIES + 1))
    order = np.lexsort((rows, distances), axis=1)[:, :count]
    return np.take_along_axis(distances, order, axis=1), np.take_along_axis(rows, order, axis=1)


def characterise(places: np.ndarray, values: np.ndarray, neighbourhoods: int) -> SurveyCharacter:
    """Estimate a survey's spacing, noise and roughness, and how many of its points lie on tracks.

    The noise and the roughness come from at most `neighbourhoods` random neighbourhoods that are not flat.
    They are 0 if there is none. With only one place, the spacing is NaN.
    """
    count = min(NEIGHBOURS, len(places))
    rows, inner_rows = _some_strips(places)
    places = places[rows]
    values = values[rows]
    sample = np.random.default_rng(0).permutation(inner_rows)[: max(_SPACING_SAMPLES, neighbourhoods)]
    distances, neighbours = tree_of(places).query(places[sample], range(1, count + 1))

    # Places repeat where a boat lay still, or took several pings for each fix. One point of each is enough.
    to_second_neighbour = distances[:, min(2, count - 1)]
    if np.mean(to_second_neighbour == 0) > _MOST_REPEATED:
        _, first_rows = np.unique(places, axis=0, return_index=True)
        if 1 < len(first_rows) < len(places):
            return characterise(places[first_rows], values[first_rows], neighbourhoods)

    # Evenly scattered points have k others within √(k / π) spacings.
    radius = np.quantile(distances[:, min(_SPACING_NEIGHBOUR, count - 1)], _SPACING_QUANTILE)
    spacing = float(radius * math.sqrt(math.pi / _SPACING_NEIGHBOUR))
    if spacing == 0:
        spacing = math.nan
    on_tracks = float(np.mean(_are_along_a_line(places[neighbours])))
    in_rows = float(np.mean(_are_along_a_line(places[neighbours[:, :_NEAREST_FEW]])))

    is_usable = (distances[:, -1] > 0) & (np.ptp(values[neighbours], axis=1) > 0)
    neighbours = neighbours[is_usable][:neighbourhoods]
    noise = roughness = 0.0
    if count >= _FEWEST_POINTS and len(neighbours):
        noise, roughness = _noise_and_roughness(places[neighbours], values[neighbours])
    return SurveyCharacter(spacing, noise, roughness, on_tracks, in_rows)


def _some_strips(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows of a few strips across a large table, or all the rows of a small one.

    The second result indexes the first. It lists the points in the middle half of a strip, which are far
    enough inside to have all their neighbours.
    """
    if len(places) <= _WHOLE_UP_TO:
        return np.arange(len(places)), np.arange(len(places))
    longest_axis = np.argmax(np.ptp(places[:: len(places) // _AXIS_SAMPLES], axis=0))
    along = np.ascontiguousarray(places[:, longest_axis])

    # A strip's middle and width are shares of the points. Its edges are start, inner start, inner end, end.
    middles = (np.arange(_STRIPS)[:, None] + 0.5) / _STRIPS
    width = _WHOLE_UP_TO / len(places) / 2 / _STRIPS
    shares = middles + width * np.array([-0.5, -0.25, 0.25, 0.5])
    starts, inner_starts, inner_ends, ends = np.quantile(along[:: len(along) // _EDGE_SAMPLES], shares).T
    rows = _rows_in_ranges(along, starts, ends)
    return rows, _rows_in_ranges(along[rows], inner_starts, inner_ends)


def _rows_in_ranges(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """List the values that lie in any of the closed ranges from `starts` to `ends`."""
    is_inside = np.zeros(len(values), bool)
    for start, end in zip(starts, ends, strict=True):
        is_inside |= (values >= start) & (values <= end)
    return np.flatnonzero(is_inside)


def _are_along_a_line(places: np.ndarray) -> np.ndarray:
    """Tell which sets of places (set, point, axis) are thin, by the eigenvalues of their scatter matrix."""
    offsets = places - places.mean(axis=1, keepdims=True)
    eigenvalues = np.linalg.eigvalsh(offsets.transpose(0, 2, 1) @ offsets)
    return eigenvalues[:, -2] < _THIN_RATIO**2 * eigenvalues[:, -1]


def _covariances(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the covariance matrix of the spline and the plane for each set of places, and the set's radius.

    `places` is (set, point, axis). Offsets x are taken from a set's first place, and divided by its radius,
    which is the longest of them. With r = |xᵢ - xⱼ|, the covariance is

        r² log r + _PLANE_PRIOR (1 + xᵢ · xⱼ).
    """
    offsets = places - places[:, :1]
    radii = np.sqrt(np.sum(offsets**2, axis=2).max(axis=1)) + _TINY_LENGTH
    offsets /= radii[:, None, None]
    products = offsets @ offsets.transpose(0, 2, 1)
    squared_lengths = np.diagonal(products, axis1=1, axis2=2)
    squared = np.maximum(squared_lengths[:, None] + squared_lengths[..., None] - 2 * products, _TINY)
    return squared * np.log(squared) / 2 + _PLANE_PRIOR * (1 + products), radii


def _noise_and_roughness(places: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """Estimate the noise's standard deviation and the roughness, by restricted maximum likelihood.

    `places` is (set, point, axis) and `values` is (set, point). The sets share one noise variance σ², and
    each has its own *signal* s, which is its roughness times its radius². Along the eigenvectors of a set's
    covariance matrix, its values become independent contrasts y, with the variances v = σ² + s λ for the
    eigenvalues λ. A search over a grid of σ² and s minimises the deviance, Σ (log v + y² / v).

    The noise is 0 if the least trial value fits best.
    """
    covariances, radii = _covariances(places)
    eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    # The largest eigenvalues are the plane's. Leaving them out is what restricts the likelihood.
    eigenvalues = eigenvalues[:, :-_PLANE_TERMS]
    eigenvectors = eigenvectors[..., :-_PLANE_TERMS]
    squares = np.einsum("sij,si->sj", eigenvectors, values - values[:, :1]) ** 2
    is_informative = eigenvalues > _LEAST_EIGENVALUE
    eigenvalues = np.maximum(eigenvalues, _LEAST_EIGENVALUE)

    usual_square = np.median(squares.mean(axis=1)) + _TINY_VARIANCE
    noises = usual_square * np.geomspace(*_NOISE_TRIALS)
    noiseless_signals = np.mean(np.where(is_informative, squares / eigenvalues, 0.0), axis=1)
    signals = (noiseless_signals + _LEAST_SIGNAL * usual_square)[:, None] * np.geomspace(*_SIGNAL_TRIALS)

    # The axes are the trial noise, the set, the trial signal and the contrast.
    variances = noises[:, None, None, None] + (signals[..., None] * eigenvalues[:, None])
    terms = np.log(variances) + squares[:, None] / variances
    deviances = np.sum(np.where(is_informative[:, None], terms, 0.0), axis=3)
    deviance_of_noise = deviances.min(axis=2).sum(axis=1)
    best = int(np.argmin(deviance_of_noise))

    best_signals = signals[np.arange(len(signals)), deviances[best].argmin(axis=1)]
    roughness = float(np.quantile(best_signals / radii**2, _ROUGHNESS_QUANTILE))
    if best == 0:
        return 0.0, roughness
    noise = noises[best]
    if best < len(noises) - 1:
        # A parabola through the three best trials places the minimum between them.
        before, at_best, after = deviance_of_noise[best - 1 : best + 2]
        trials_onward = (before - after) / (2 * (before - 2 * at_best + after) + _TINY)
        noise *= (noises[1] / noises[0]) ** trials_onward
    return math.sqrt(noise), roughness


def predict(
    targets: np.ndarray, places: np.ndarray, values: np.ndarray, character: SurveyCharacter
) -> tuple[np.ndarray, np.ndarray]:
    """Krige a survey at each target, and give the values and the variances of their errors.

    Each target (target, axis) has its own neighbours: `places` (target, point, axis) and `values` (target,
    point). With K their covariance matrix with the noise, k their covariances with the target, k₀ the
    target's own, and z their values less the first one's, z₁,

        value = z₁ + kᵀ K⁻¹ z,    variance = s (k₀ - kᵀ K⁻¹ k).

    The signal s is a weighted mean of the survey's, and of the local estimate zᵀ K⁻¹ z / (n - 3).
    """
    count = values.shape[1]
    covariances, radii = _covariances(np.concatenate([targets[:, None], places], axis=1))
    with_target = covariances[:, 0, 1:]
    signal = character.roughness * radii**2 + _LEAST_SIGNAL * character.noise**2 + _TINY_VARIANCE
    nugget = character.noise**2 / signal + _LEAST_NUGGET
    among_neighbours = covariances[:, 1:, 1:] + nugget[:, None, None] * np.eye(count)

    rises = values - values[:, :1]
    solutions = np.linalg.solve(among_neighbours, np.stack([with_target, rises], axis=2))
    weights = solutions[..., 0]
    coefficients = solutions[..., 1]
    predicted = values[:, 0] + np.sum(weights * rises, axis=1)

    unit_variance = np.maximum(covariances[:, 0, 0] - np.sum(weights * with_target, axis=1), 0)
    energy = np.maximum(np.sum(coefficients * rises, axis=1), 0)
    freedom = max(count - _PLANE_TERMS, 0)
    local_signal = (energy + _ROUGHNESS_FREEDOM * signal) / (freedom + _ROUGHNESS_FREEDOM)
    return predicted, unit_variance * local_signal


def excess_variance(differences: np.ndarray, variances: np.ndarray, least: float = 0.0) -> float:
    """Give what must be added to all the variances to explain the differences' sizes, or `least` if more.

    With that excess, the share of the differences that _CORE names lies within as many standard deviations
    of 0 as it would if they were normal.
    """
    share_and_size = _CORE if len(differences) >= _FEWEST_FOR_THE_CORE else _MEDIAN
    return max(_excess_at(differences, variances, *share_and_size), least)


def _excess_at(differences: np.ndarray, variances: np.ndarray, share: float, size: float) -> float:
    """Give the e for which this share of the differences d have |d| <= size √(variance + e)."""
    return _quantile((differences / size) ** 2 - variances, share)


class Centre(NamedTuple):
    """The value that most of some differences share."""

    value: float
    error: float  # its standard error
    variances: np.ndarray  # of each difference about it, with the excess


def robust_centre(differences: np.ndarray, variances: np.ndarray) -> Centre:
    """Find the difference that most of them share, by Tukey's biweight.

    `variances` are the least that the differences have. Each round adds their `excess_variance` to give v,
    and takes the mean with the weights max(0, 1 - r² / (c² v))² / v. Here r is the residual from the last
    centre, and c is _BIWEIGHT_LIMIT.
    """
    variances = variances + (_RELATIVE_PRECISION * np.abs(differences).max() + _ABSOLUTE_PRECISION) ** 2
    centre = _middle_of_shortest_half(differences, 1 / (variances + _quantile(variances, 0.5)))
    for _ in range(_BIWEIGHT_ROUNDS):
        residuals = differences - centre
        whole_variances = variances + excess_variance(residuals, variances)
        biweights = np.maximum(1 - residuals**2 / (_BIWEIGHT_LIMIT**2 * whole_variances), 0) ** 2
        weights = biweights / whole_variances
        centre = float(np.sum(weights * differences) / weights.sum())
    return Centre(centre, math.sqrt(1 / weights.sum()), whole_variances)


def _middle_of_shortest_half(values: np.ndarray, weights: np.ndarray) -> float:
    """Give the middle value of the shortest range that holds half of the weight."""
    order = np.argsort(values)
    values = values[order]
    weights = weights[order]
    cumulative = np.cumsum(weights)
    # The range that starts at each value ends at this one, or past the last if too little weight is left.
    ends = np.searchsorted(cumulative, cumulative - weights + cumulative[-1] * _JUST_UNDER_HALF)
    starts = np.flatnonzero(ends < len(values))
    shortest = starts[np.argmin(values[ends[starts]] - values[starts])]
    return float(values[(shortest + ends[shortest]) // 2])


class Agreement(NamedTuple):
    """How a second survey differs from a first, where they overlap."""

    size: int  # the number of differences
    centre: float  # the second minus the first
    error: float  # the standard error of that
    scatter: float  # the standard deviation of single differences about it
    expected: float  # the median variance of a difference, from what each survey's own points show
    white_excess: float  # by how much the variance of the differences' white noise exceeds that
    whole_excess: float  # the same, with the part that neighbouring differences share
    coherence: float  # the mean product of neighbouring differences, over their white variance


def agreement(places: np.ndarray, differences: np.ndarray, variances: np.ndarray, noise: float) -> Agreement:
    """Sum up the differences between two surveys at these places.

    `variances` are those expected of the differences, with the noise of both surveys. `noise` is the part of
    such a variance that the noise usually makes up.

    What neighbouring differences share is a smooth mismatch, and the rest is white noise. So the white part
    is measured on (dᵢ - dⱼ) / √2 for neighbours i and j. The smooth part does not average out, and so adds
    to the centre's error.
    """
    count = len(differences)
    centre = robust_centre(differences, variances)
    scatter = math.sqrt(_quantile(centre.variances, 0.5))
    expected = _quantile(variances, 0.5)
    if count < _FEWEST_POINTS:
        return Agreement(
            count,
            centre.value,
            centre.error,
            scatter,
            expected,
            white_excess=0.0,
            whole_excess=0.0,
            coherence=0.0,
        )
    residuals = differences - centre.value
    least_excess = -_MOST_NOISE_REMOVED * noise
    whole_excess = max(_excess_at(residuals, variances, *_BULK), least_excess)

    ranks = list(range(2, 2 + _COMPARED_NEIGHBOURS))  # the nearest is the place itself
    neighbours = tree_of(places).query(places, ranks)[1].ravel()
    own = np.arange(count).repeat(_COMPARED_NEIGHBOURS)
    steps = (differences[own] - differences[neighbours]) / math.sqrt(2)
    white_excess = excess_variance(steps, (variances[own] + variances[neighbours]) / 2, least_excess)
    white_variances = np.maximum(variances + white_excess, _LEAST_WHITE_SHARE * variances)
    white_variances = white_variances + _WHITE_FLOOR * centre.variances

    smooth_variance = max(_quantile(centre.variances - white_variances, 0.5), 0.0)
    error = math.sqrt(centre.error**2 + smooth_variance / _INDEPENDENT_PARTS)
    scores = np.clip(residuals / np.sqrt(white_variances), -_GREATEST_SCORE, _GREATEST_SCORE)
    coherence = float(np.mean(scores[own] * scores[neighbours]))
    return Agreement(count, centre.value, error, scatter, expected, white_excess, whole_excess, coherence)


def is_filler(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tell which of the values are one constant, where the `others` at the same places show relief.

    That is how a DEM holds a lake or the sea. Rounded values also repeat, but the others at their places
    then vary by only about one step of the rounding.
    """
    levels, counts = np.unique(values, return_counts=True)
    if counts.max() < max(_FILLER_SHARE * len(values), _FEWEST_FILLERS):
        return np.zeros(len(values), bool)
    is_commonest = values == levels[np.argmax(counts)]
    step = np.median(np.diff(levels)) if len(levels) > 1 else 0.0
    relief = np.ptp(np.quantile(others[is_commonest], _RELIEF_QUANTILES))
    return is_commonest & (relief > _RELIEF_STEPS * step)
