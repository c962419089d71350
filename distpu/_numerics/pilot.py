"""Settle the kernel, the criterion and the prior by how well the probes' targets are predicted."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpu._numerics import blending, tuning
from distpu._numerics.cover import Support
from distpu._numerics.patches import Patches
from distpu._numerics.probes import Probes
from distpu._numerics.recipe import DRIFT, NOISE, ROUGH, SCALE, Recipe

PROBES = 1500
_FOR_THE_PRIOR = 192
_ABSENT = -60.0  # the logarithm of a term that is left out
_SPIKE = 12.0
DEBUG = []
W = dict(scale=0.5, aniso=0.2, noise=1.5, rough=2.0, power=1.0, margin=0.992)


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
    for kernel, noisy in (
        ("terrain", False),
        ("terrain", True),
        ("imq", True),
        ("matern", True),
        ("wendland", True),
    ):
        if kernel not in ([wishes.kernel] if wishes.kernel else ["terrain", "imq"]):
            continue
        if wishes.fixed_noise and noisy and kernel == "terrain":
            continue
        start, widths = [-1.0, 0.0, 0.0, _ABSENT, _ABSENT, _ABSENT], [3.0, 1.0, 1.0, 0.0, 0.0, 0.0]
        if noisy and not wishes.fixed_noise:
            start[NOISE], widths[NOISE] = (-6.0, 20.0) if kernel == "imq" else (-5.0, 6.0)
        if kernel == "terrain":
            start[DRIFT], widths[DRIFT] = -1.0, 3.0
            start[ROUGH], widths[ROUGH] = (-6.0, 0.0) if noisy else (-3.0, 5.0)
        if kernel == "wendland":
            start[SCALE] = -3.0
        spike = math.inf if wishes.fixed_noise else _SPIKE
        criterion = wishes.criterion or base.criterion
        found.append(
            replace(
                base,
                kernel=kernel,
                criterion=criterion,
                start=tuple(start),
                widths=tuple(widths),
                spike=spike,
            )
        )
    return found


def try_out(recipe: Recipe, probes: Probes, axes: int) -> Trial:
    """Find a candidate's prior, then its error and the factor that makes its standard deviations true."""
    if len(probes.truth) < 10:
        return Trial(recipe, 0.0)
    if recipe.method == "auto":
        loose = replace(recipe, evaluations=120, criterion="likelihood", spike=math.inf)
        found = _fit(loose, probes.take(slice(_FOR_THE_PRIOR)), axes)[1]
        found[:, SCALE] += math.log(recipe.length)
        held = np.array([W["scale"], W["aniso"], W["aniso"], W["noise"], W["rough"], 0.0]) * (
            np.array(recipe.widths) > 0
        )
        recipe = replace(recipe, start=tuple(np.median(found, axis=0).tolist()), widths=tuple(held.tolist()))
    return _measure(recipe, probes, axes)


def choose(trials: list[Trial], probes: Probes, wishes: Wishes, axes: int) -> Recipe:
    """The best candidate, under the better criterion. A later one must win clearly."""
    best = trials[0]
    for trial in trials[1:]:
        best = trial if trial.error < W["margin"] * best.error else best
    if best.recipe.method == "auto" and wishes.criterion is None and best.error > 0:
        other = _measure(replace(best.recipe, criterion="loocv"), probes, axes)
        DEBUG[:] = [round(t.error / trials[0].error, 3) for t in [*trials, other]]
        best = other if other.error < 0.95 * best.error else best
    return best.recipe


def _fit(recipe: Recipe, probes: Probes, axes: int) -> tuple[Patches, np.ndarray]:
    count, width = probes.values.shape
    support = Support(
        np.arange(count * width, dtype=np.int32).reshape(count, width), probes.counts, probes.counts
    )
    points = probes.points.reshape(count * width, -1)
    sites = tuning.Sites(probes.centres, probes.sides, recipe.most_radius * probes.sides, support)
    return tuning.fit(recipe, points, probes.values.ravel(), probes.variance.ravel(), sites, axes)[:2]


def _measure(recipe: Recipe, probes: Probes, axes: int) -> Trial:
    patches = _fit(replace(recipe, std_factor=1.0), probes, axes)[0]
    sums, own = blending.empty_sums(probes.centres, False), np.arange(len(probes.truth) + 1)
    points = probes.points.reshape(probes.values.size, -1)
    blending.accumulate(recipe, patches, points, probes.centres, own, own[:-1].astype(np.int32), sums, True)
    guess, std, _ = blending.finish(recipe, sums)
    errors = np.abs(guess - probes.truth)
    spread = np.sqrt(std**2 + probes.truth_variance)
    groups = [(spread > 0) & group for group in (probes.across, ~probes.across)]
    factor = max(
        (
            float(np.quantile(errors[group] / spread[group], 0.95)) / 1.96
            for group in groups
            if group.sum() >= 40
        ),
        default=1.0,
    )
    return Trial(
        replace(recipe, std_factor=factor or 1.0), float(np.mean(errors ** W["power"])) ** (1 / W["power"])
    )
