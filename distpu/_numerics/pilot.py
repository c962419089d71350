"""Settle the kernel, the criterion and the prior by how well the probes' targets are predicted."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpu._numerics import blending, tuning
from distpu._numerics.cover import Support
from distpu._numerics.probes import Probes
from distpu._numerics.recipe import DRIFT, NOISE, ROUGH, SCALE, Recipe

PROBES = 1500
_FOR_THE_PRIOR = 192
_FEWEST = 10
_PARALLEL = 0.7  # the agreement of the probes' headings, in a survey of parallel lines
_ABSENT = -60.0  # the logarithm of a term that is left out
_HOLD = (0.5, 0.2, 0.2, 1.5, 2.0, 0.0)  # widths of the prior that holds each patch near the pilot's medians
# The share of the best error so far that a later candidate must beat. An infinitely smooth kernel fails
# rarely but badly, and the leave-one-out criterion overfits, so a sample of probes flatters both.
_TO_WIN = {"terrain": 0.992, "imq": 0.8, "loocv": 0.9}
_NOTABLE = 4  # times the mean held-out error: a smaller residual is not worth the user's look
_CAUTION = 1.08  # real errors have heavier tails than the probes show


class Wishes(NamedTuple):
    """What the user has fixed."""

    kernel: str | None = None
    criterion: str | None = None
    fixed_noise: bool = False  # none at all, or just what the user gave


class Trial(NamedTuple):
    recipe: Recipe
    error: float


def candidates(base: Recipe, wishes: Wishes) -> list[Recipe]:
    """The models to try, the one to prefer first. Each has the loose prior from which its own is found."""
    if base.method != "auto":
        return [base]
    found = []
    for kernel in [wishes.kernel] if wishes.kernel else ["terrain", "imq"]:
        # What looks like noise may be rough ground, so the terrain kernel tries one and then the other.
        kinds = [ROUGH] * (kernel == "terrain") + [NOISE] * (not wishes.fixed_noise)
        for kind in kinds or [SCALE]:
            start = [-3.0 if kernel == "wendland" else -1.0, 0.0, 0.0, _ABSENT, _ABSENT, _ABSENT]
            widths = [3.0, 1.0, 1.0, 0.0, 0.0, 0.0]
            if kernel == "terrain":
                start[DRIFT], widths[DRIFT], start[ROUGH] = -1.0, 3.0, -5.0
            if kind != SCALE:
                start[kind], widths[kind] = (-3.0, 5.0) if kind == ROUGH else (-5.0, 6.0)
            chosen = {"kernel": kernel, "criterion": wishes.criterion or base.criterion}
            notable = math.inf if wishes.fixed_noise else 0.0
            found.append(replace(base, start=tuple(start), widths=tuple(widths), notable=notable, **chosen))  # type: ignore[arg-type]
    return found


def try_out(recipe: Recipe, probes: Probes, axes: int) -> Trial:
    """Find a candidate's prior, then its error and the factor that makes its standard deviations true."""
    if len(probes.truth) < _FEWEST:  # with no prior to start from, each patch must find its own way
        return Trial(replace(recipe, evaluations=8 * recipe.evaluations), 0.0)
    if recipe.method == "auto":
        if abs(heading := complex(probes.heading.mean())) > _PARALLEL:
            recipe = replace(recipe, heading=(heading.real / abs(heading), heading.imag / abs(heading)))
        loose = replace(recipe, evaluations=120, criterion="likelihood", notable=math.inf)
        found = _fit(loose, probes.take(slice(_FOR_THE_PRIOR)), axes).parameters
        held = np.where(recipe.widths, _HOLD, 0.0)
        recipe = replace(recipe, start=tuple(np.median(found, axis=0).tolist()), widths=tuple(held.tolist()))
    return _measure(recipe, probes, axes)


def choose(trials: list[Trial], probes: Probes, wishes: Wishes, axes: int) -> Recipe:
    """The best candidate, under the better criterion."""
    best = trials[0]
    for trial in trials[1:]:
        best = trial if trial.error < _TO_WIN[trial.recipe.kernel] * best.error else best
    if best.recipe.method == "auto" and wishes.criterion is None and best.error > 0:
        other = _measure(replace(best.recipe, criterion="loocv"), probes, axes)
        best = other if other.error < _TO_WIN["loocv"] * best.error else best
    return replace(best.recipe, notable=best.recipe.notable + _NOTABLE * best.error)


def _fit(recipe: Recipe, probes: Probes, axes: int) -> tuning.Result:
    count, width = probes.values.shape
    support = Support(
        np.arange(count * width, dtype=np.int32).reshape(count, width), probes.counts, probes.counts
    )
    data = probes.points.reshape(count * width, -1), probes.values.ravel(), probes.variance.ravel()
    return tuning.fit(
        recipe,
        tuning.Sites(
            probes.centres,
            probes.sides,
            recipe.most_radius * probes.sides,
            support,
            *data,
            np.zeros(count),
            np.ones(count, bool),
        ),
        axes,
    )


def _measure(recipe: Recipe, probes: Probes, axes: int) -> Trial:
    patches = _fit(replace(recipe, std_factor=1.0), probes, axes).patches
    sums, own = blending.empty_sums(probes.centres, False), np.arange(len(probes.truth) + 1)
    points = probes.points.reshape(probes.values.size, -1)
    blending.accumulate(recipe, patches, points, probes.centres, own, own[:-1].astype(np.int32), sums, True)
    guess, std, _ = blending.finish(recipe, sums)
    errors, spread = np.abs(guess - probes.truth), np.sqrt(std**2 + probes.truth_variance)
    groups = [(spread > 0) & group for group in (probes.across, ~probes.across)]
    factors = [
        np.quantile(errors[group] / spread[group], 0.95) / 1.96 for group in groups if group.sum() >= 40
    ]
    # A target that is itself uncertain says little about which candidate is better.
    variance = probes.truth_variance
    weights = 1 / (variance + np.quantile(variance[variance > 0], 0.2)) if variance.any() else None
    calibrated = replace(recipe, std_factor=_CAUTION * float(max(factors, default=0) or 1))
    return Trial(calibrated, float(np.average(errors, weights=weights)))
