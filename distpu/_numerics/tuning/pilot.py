"""The pilot: a trial on held-out points, which settles the kernel, the criterion and the prior for a survey.

It runs in the plan stage, on the probes that `probes.py` draws. A probe is one patch, and its target is the
held-out point that it must predict.

1. `candidates` lists the models to try. Each is a kernel, with the parameters that patches may tune.
2. `try_out` tunes some probes freely, and takes the medians of their parameters as the centre of that
   candidate's prior. It then fits all the probes under the prior, and measures their errors.
3. `choose` takes the best candidate, and then tries a few variations of it.

The measurement also gives the factor that calibrates standard deviations.
The paper's methods have nothing to choose, so for them the pilot only measures.
"""

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics.method import NOISE, ROUGH, SCALE, SHEAR, STRETCH, TENSION, Method
from distpu._numerics.rbf import blending
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.cover import Support
from distpu._numerics.spatial.extra_cover import RELIEF_POINTS, relief
from distpu._numerics.tuning import fitting
from distpu._numerics.tuning.probes import Probes
from distpu._numerics.tuning.recording import Result
from distpu._numerics.tuning.sharing import SHARED_DEPTHS
from distpu._numerics.tuning.sites import Sites

# How many probes are drawn.
_MOST_PROBES = 1500
LEAST_PROBES = 300
_POINTS_PER_PROBE = 3  # as many as a patch has to itself, so that a trial costs no more than the fit
_FEWEST_USABLE_PROBES = 10  # with fewer, nothing is measured
_SEARCH_WITHOUT_PILOT = 8  # each patch then gets so many times the evaluations

# The loose priors with which the candidates begin. Each is a parameter's start, and then its width.
_ABSENT = (-60.0, 0.0)  # for a term that is left out; the start is a logarithm
_LOOSE_SCALE = (-1.0, 3.0)
_LOOSE_WENDLAND_SCALE = (-3.0, 3.0)  # a wider kernel, since Wendland's is 0 from r = 1 on
_LOOSE_ANISOTROPY = (0.0, 1.0)
_LOOSE_NOISE = (-5.0, 6.0)
_LOOSE_ROUGHNESS = (-3.0, 5.0)
_FIXED_ROUGHNESS = (-5.0, 0.0)  # of a terrain kernel whose noise is tuned instead
_LOOSE_TENSION = (-1.0, 3.0)

# How a candidate's own prior is found.
_SHARE_FOR_PRIOR = 0.2  # of the probes are tuned under the loose prior, but within the next two numbers
_LEAST_FOR_PRIOR = 64
_MOST_FOR_PRIOR = 192
_EVALUATIONS_FOR_PRIOR = 120
# The widths of that prior, around the medians of those probes. The tension stays at its median.
_SCALE_WIDTH = 1.0
_ANISOTROPY_WIDTH = 0.2
_NOISE_WIDTH = 1.5
_ROUGHNESS_WIDTH = 2.0
_PARALLEL_AGREEMENT = 0.7  # the lines are parallel if the mean of the probes' headings is longer than this

# A later candidate or a variation wins only if its error is under this share of the best so far.
# An infinitely smooth kernel fails rarely but badly, and the leave-one-out criterion overfits, so a sample of
# probes flatters both. A probe is one patch, without the blend that evens out the tuning of many, so probes
# also flatter an untuned kernel.
_TO_WIN = {"terrain": 0.992, "imq": 0.8, "loocv": 0.9, "untuned": 0.75, "stiff": 0.95}
# One variation multiplies the prior's widths for anisotropy by this. A patch then departs from the survey's
# anisotropy only where its own points insist. That costs at most 3% where it does not help, so a slight lead
# on the probes is enough.
_NARROWER_ANISOTROPY = 0.4
_NARROWER_TO_WIN = 0.995

_COARSE_ROUNDING = 0.2  # of the step along a track; finer rounding of the positions does no harm
_STIFF_EXTRA_NOISE = 2  # what the stiff variation adds to the logarithm of the nugget
# Patches may share searches if the mean error is under this share of the step in value between neighbours.
# No map would then show what closer tuning gains.
_NEGLIGIBLE_ERROR = 0.05
_RUGGED_RELIEF = 1.5  # ground gets extra patches if its relief is so many times the survey's usual relief
_NOTABLE_ERRORS = 6  # a residual under so many mean held-out errors is not worth the user's look

# The calibration of standard deviations.
_COVERED_SHARE = 0.95  # of the errors must lie within the next number of standard deviations
_NORMAL_QUANTILE = 1.96
_CAUTION = 1.08  # a further factor, because real errors have heavier tails than the probes show
_FEWEST_TO_CALIBRATE = 40  # probes of one kind
_VARIANCE_FLOOR_QUANTILE = 0.2  # of the targets' variances; it is added to each, so that no weight dominates


class Fixed(NamedTuple):
    """What the user has fixed, so that the pilot must not choose it."""

    kernel: str | None = None
    criterion: str | None = None
    fixed_noise: bool = False  # whether the noise is what the user gave, which may be none, and is not tuned


class Rounding(NamedTuple):
    """How the positions of the points were rounded."""

    step: float = 0.0  # of the lattice that they lie on, in working units; 0 if there is none
    is_evident: bool = False  # whether many of them coincide; if not, they may be exact samples of a raster


class Trial(NamedTuple):
    """A method, and how well it predicted the targets. The errors are in the unit of z."""

    method: Method
    error: float  # the mean absolute error; 0 if nothing was measured
    rms: float = math.inf  # the root mean square error; infinite if nothing was measured


def probe_count(method: Method, points: int) -> int:
    """Give the number of probes to draw from a survey of so many points."""
    most = _MOST_PROBES if method.name == "auto" else LEAST_PROBES
    return min(points, most, max(points // _POINTS_PER_PROBE, LEAST_PROBES))


def candidates(base: Method, fixed: Fixed) -> list[Method]:
    """List the models to try, with the preferred one first. Each has a loose prior.

    What looks like noise may be rough ground. So the terrain kernel is tried with tuned roughness, and then
    with tuned noise. Every candidate tunes its scale and its anisotropy.
    """
    if base.name != "auto":
        return [base]
    kernels = [fixed.kernel] if fixed.kernel else ["terrain", "imq"]
    base = base.with_tuning(criterion=fixed.criterion or base.tuning.criterion)
    found = []
    for kernel in kernels:
        if kernel == "terrain":
            found.append(_with_loose_prior(base, kernel, {ROUGH: _LOOSE_ROUGHNESS}))
        if not fixed.fixed_noise:
            found.append(_with_loose_prior(base, kernel, {NOISE: _LOOSE_NOISE}))
        elif kernel != "terrain":
            found.append(_with_loose_prior(base, kernel, {}))
    return found


def _with_loose_prior(base: Method, kernel: str, also_tuned: dict[int, tuple[float, float]]) -> Method:
    """Give a candidate with this kernel. `also_tuned` holds the start and width of any further parameter."""
    priors = {
        SCALE: _LOOSE_WENDLAND_SCALE if kernel == "wendland" else _LOOSE_SCALE,
        STRETCH: _LOOSE_ANISOTROPY,
        SHEAR: _LOOSE_ANISOTROPY,
        NOISE: _ABSENT,
        ROUGH: _FIXED_ROUGHNESS if kernel == "terrain" else _ABSENT,
        TENSION: _LOOSE_TENSION if kernel == "terrain" else _ABSENT,
    }
    priors.update(also_tuned)
    start, widths = zip(*(priors[parameter] for parameter in sorted(priors)), strict=True)
    # The other kernels are for smooth fields, which a logarithm would only bend.
    skew_strength = base.tuning.skew_strength if kernel == "terrain" else 0.0
    return base.with_tuning(kernel=kernel, start=start, widths=widths, skew_strength=skew_strength)


def try_out(method: Method, probes: Probes, axes: int) -> Trial:
    """Find a candidate's prior, and then measure its error and calibrate its standard deviations."""
    if len(probes.truth) < _FEWEST_USABLE_PROBES:
        # No prior can be found, so each patch needs a longer search.
        evaluations = _SEARCH_WITHOUT_PILOT * method.tuning.evaluations
        return Trial(method.with_tuning(evaluations=evaluations), error=0.0)
    if method.name == "auto":
        method = _with_heading(method, probes)
        method = _with_own_prior(method, probes, axes)
    return _measure(method, probes, axes)


def _with_heading(method: Method, probes: Probes) -> Method:
    """Give the method with the heading of the survey's lines, if the probes lie on parallel lines."""
    heading = complex(probes.heading.mean())
    agreement = abs(heading)
    if agreement > _PARALLEL_AGREEMENT:
        return method.with_tuning(heading=(heading.real / agreement, heading.imag / agreement))
    return method


def _with_own_prior(method: Method, probes: Probes, axes: int) -> Method:
    """Replace a loose prior by a narrow one, around the median parameters of some thoroughly tuned probes."""
    thorough = method.with_tuning(evaluations=_EVALUATIONS_FOR_PRIOR, criterion="likelihood")
    count = int(np.clip(_SHARE_FOR_PRIOR * len(probes.truth), _LEAST_FOR_PRIOR, _MOST_FOR_PRIOR))
    parameters = _fit_probes(thorough, probes.take(slice(count)), axes).parameters
    medians = np.median(parameters, axis=0)
    is_tuned = np.array(method.tuning.widths) != 0
    all_widths = (_SCALE_WIDTH, _ANISOTROPY_WIDTH, _ANISOTROPY_WIDTH, _NOISE_WIDTH, _ROUGHNESS_WIDTH, 0.0)
    widths = np.where(is_tuned, all_widths, 0.0)
    return method.with_tuning(start=tuple(medians.tolist()), widths=tuple(widths.tolist()))


def choose(
    trials: list[Trial], probes: Probes, fixed: Fixed, coords: WorkingCoordinates, rounding: Rounding
) -> Method:
    """Give the method for the survey: the best of the `trials`, or a variation that does clearly better."""
    axes = coords.axes
    best = trials[0]
    for trial in trials[1:]:
        if trial.error < _TO_WIN[trial.method.tuning.kernel] * best.error:
            best = trial
    if best.method.name != "auto" or not best.error:
        return best.method.with_tuning(expected_rmse=best.rms if math.isfinite(best.rms) else None)

    stiff_methods = []
    if _is_coarse(rounding, probes):
        stiff_methods = [_stiffened(trial.method) for trial in trials if trial.method.tuning.widths[NOISE]]
    if stiff_methods and rounding.is_evident:  # then the first is taken, whatever its error
        best = _measure(stiff_methods.pop(0), probes, axes)

    has_search = best.method.tuning.evaluations > 0
    if has_search and best.method.tuning.widths[STRETCH]:
        trial = _measure(_with_narrower_anisotropy(best.method), probes, axes)
        if trial.error < _NARROWER_TO_WIN * best.error:
            best = trial

    variations = [("stiff", method) for method in stiff_methods]
    if has_search and fixed.criterion is None:
        variations += _other_criteria(best.method)
    for kind, method in variations:
        trial = _measure(method, probes, axes)
        if _variation_wins(kind, trial, best):
            best = trial

    method = best.method
    if _should_share_searches(best, probes):
        method = method.with_tuning(shared_depths=SHARED_DEPTHS)
    # Patches share searches only where their own tuning gains nothing. Twins would gain nothing there either.
    if not method.tuning.shared_depths:
        method = method.with_cover(twin_relief=_RUGGED_RELIEF * _usual_relief(probes, coords))
    return method.with_tuning(notable=_NOTABLE_ERRORS * best.error, expected_rmse=best.rms)


def _usual_relief(probes: Probes, coords: WorkingCoordinates) -> float:
    """Give the root mean square of the relief around the probes, or infinity if they have too few points."""
    full = probes.take(probes.counts >= RELIEF_POINTS)
    if not len(full.truth):
        return math.inf
    reliefs = relief(coords, full.centres, full.points[:, :RELIEF_POINTS], full.values[:, :RELIEF_POINTS])
    return math.sqrt(np.mean(reliefs**2))


def _is_coarse(rounding: Rounding, probes: Probes) -> bool:
    """Say whether the positions were rounded coarsely, compared with the spacing of the points.

    That spacing is the median distance from a probe's first point to the nearest of its others.
    """
    distances = np.linalg.norm(probes.points[:, 1:] - probes.points[:, :1], axis=2)
    spacing = np.median(np.where(distances > 0, distances, np.inf).min(axis=1))
    return bool(rounding.step > _COARSE_ROUNDING * spacing)


def _stiffened(method: Method) -> Method:
    """Give the stiff variation, which has no anisotropy, and more noise than the likelihood finds.

    Rounding the positions on a track moves its points sideways at one height. The likelihood takes that for
    level ground across the track, and makes terraces.
    """
    start = np.array(method.tuning.start)
    start[[STRETCH, SHEAR]] = 0
    start[NOISE] += _STIFF_EXTRA_NOISE
    widths = np.array(method.tuning.widths)
    widths[[STRETCH, SHEAR, NOISE]] = 0
    return method.with_tuning(start=tuple(start.tolist()), widths=tuple(widths.tolist()))


def _with_narrower_anisotropy(method: Method) -> Method:
    """Give the variation whose prior holds each patch closer to the survey's anisotropy.

    A few points, or a few tracks, often seem to show an anisotropy that the ground does not have.
    """
    widths = np.array(method.tuning.widths)
    widths[[STRETCH, SHEAR]] *= _NARROWER_ANISOTROPY
    return method.with_tuning(widths=tuple(widths.tolist()))


def _other_criteria(method: Method) -> list[tuple[str, Method]]:
    """List the variations that tune by the leave-one-out error or not at all, with their keys in _TO_WIN."""
    variations = []
    if method.tuning.kernel != "imq":  # with both that kernel and that criterion, a corner patch may go wild
        variations.append(("loocv", method.with_tuning(criterion="loocv")))
    variations.append(("untuned", method.with_tuning(evaluations=0, shared_depths=0)))
    return variations


def _variation_wins(kind: str, trial: Trial, best: Trial) -> bool:
    """Say whether a variation beats the best by its margin, in both the mean absolute and the RMS error."""
    share = _TO_WIN[kind]
    if trial.method.tuning.kernel == "imq" and best.method.tuning.kernel != "imq":
        share = share**2  # it also changes to the riskier kernel
    return trial.error < share * best.error and trial.rms < share * best.rms


def _should_share_searches(best: Trial, probes: Probes) -> bool:
    """Say whether the error is so small that neighbouring patches can share one search."""
    tuning = best.method.tuning
    if not (tuning.may_share and tuning.evaluations):
        return False
    step_to_neighbour = np.mean(np.abs(probes.values[:, 0] - probes.truth))
    return bool(best.error < _NEGLIGIBLE_ERROR * step_to_neighbour)


def _all_points(probes: Probes) -> np.ndarray:
    """Give the points of all the probes as one list, probe after probe."""
    return probes.points.reshape(probes.values.size, -1)


def _fit_probes(method: Method, probes: Probes, axes: int) -> Result:
    """Fit each probe as a patch that is centred on its target."""
    count, width = probes.values.shape
    rows = np.arange(count * width, dtype=np.int32).reshape(count, width)
    sites = Sites(
        centres=probes.centres,
        sides=probes.sides,
        radii=method.cover.most_radius * probes.sides,
        support=Support(rows, probes.counts, probes.counts),
        points=_all_points(probes),
        values=probes.values.ravel(),
        variance=probes.variance.ravel(),
        gaps=np.zeros(count),
        inside=np.ones(count, bool),
    )
    return fitting.fit(method, sites, axes)


def _predict_targets(method: Method, probes: Probes, axes: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each probe's prediction of its own target, and the standard deviation before any calibration."""
    patches = _fit_probes(method.with_tuning(std_factor=1.0), probes, axes).patches
    count = len(probes.truth)
    offsets = np.arange(count + 1)  # patch j has the one member j
    members = np.arange(count, dtype=np.int32)
    sums = blending.empty_sums(probes.centres, gradient=False)
    blending.accumulate(
        method, patches, _all_points(probes), probes.centres, offsets, members, sums, std=True
    )
    predicted, std, _ = blending.finish(method, sums)
    return predicted, std


def _std_factor(probes: Probes, errors: np.ndarray, std: np.ndarray) -> float:
    """Give the factor by which standard deviations must grow, so that 1.96 of them cover 95% of the errors.

    The probes that hide their whole track and the others each give a factor, and the greater is taken. It is
    1 if there are too few of both kinds. The result includes _CAUTION.
    """
    expected = np.sqrt(std**2 + probes.truth_variance)
    factors = []
    for is_of_kind in (probes.across, ~probes.across):
        is_used = is_of_kind & (expected > 0)
        if is_used.sum() >= _FEWEST_TO_CALIBRATE:
            standardised = errors[is_used] / expected[is_used]
            factors.append(np.quantile(standardised, _COVERED_SHARE) / _NORMAL_QUANTILE)
    factor = max(factors, default=0) or 1
    return _CAUTION * float(factor)


def _measure(method: Method, probes: Probes, axes: int) -> Trial:
    """Measure a method's errors at the targets. The trial's method has its `std_factor` calibrated."""
    predicted, std = _predict_targets(method, probes, axes)
    errors = np.abs(predicted - probes.truth)

    # A target that is itself uncertain says little about which candidate is better, so it weighs less.
    variance = probes.truth_variance
    weights = None
    if variance.any():
        weights = 1 / (variance + np.quantile(variance[variance > 0], _VARIANCE_FLOOR_QUANTILE))
    return Trial(
        method=method.with_tuning(std_factor=_std_factor(probes, errors, std)),
        error=float(np.average(errors, weights=weights)),
        rms=math.sqrt(np.average(errors**2, weights=weights)),
    )
