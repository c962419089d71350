"""The compiled default method against its dense reference."""

import numpy as np
import oracle
import pytest
from fields import rugged, scatter
from scipy.optimize import minimize

from distpu._numerics.method import preset
from distpu._numerics.rbf import blending
from distpu._numerics.spatial.cover import Support
from distpu._numerics.tuning import fitting as tuning
from distpu._numerics.tuning.sites import Sites

LENGTH = 0.2
SEEDS = range(8)


def case(seed):
    """A patch of any size modulo the factorisation's blocks, with every term of the kernel in play."""
    points = scatter(30 + seed, seed=seed) - 0.5
    low, high = (-2, -0.5, -0.5, -6, -4, -3), (0.5, 0.5, 0.5, -1, 1, 0.5)
    return oracle.Patch(points, rugged(points), np.random.default_rng(seed).uniform(low, high), LENGTH)


def compiled_fit(patch, widths=(0,) * 6, evaluations=0, criterion="likelihood", halving_misfit=0.0):
    count, one = len(patch.values), np.ones(1)
    method = preset("auto", 2).with_tuning(
        criterion=criterion,
        start=tuple(patch.parameters),
        widths=widths,
        evaluations=evaluations,
        tolerance=0.0,
        length=LENGTH,
        halving_misfit=halving_misfit,
    )
    counts = np.array([count], np.int32)
    support = Support(np.arange(count, dtype=np.int32)[None], counts, counts)
    data = patch.points, patch.values, np.zeros(count)
    return method, tuning.fit(method, Sites(np.zeros((1, 2)), one, one, support, *data, 0 * one, one > 0), 2)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_coefficients_solve_the_kriging_system(seed):
    patch = case(seed)
    fitted = compiled_fit(patch)[1].patches
    scale = np.abs(patch.coefficients).max()
    np.testing.assert_allclose(fitted.coefficients, patch.coefficients, atol=1e-7 * scale)
    assert fitted.amplitude.item() ** 2 == pytest.approx(patch.process_variance, rel=1e-7)
    assert fitted.error.item() == pytest.approx(np.sqrt(np.mean(patch.leave_one_out_errors() ** 2)), rel=1e-6)


def blended(patch, query, **settings):
    method, result = compiled_fit(patch, **settings)
    unlimited = result.patches._replace(limits=np.array([[-np.inf, np.inf]]))
    sums, members = blending.empty_sums(query, False), np.arange(len(query), dtype=np.int32)
    blending.accumulate(
        method, unlimited, patch.points, query, np.array([0, len(query)]), members, sums, True
    )
    return result, *blending.finish(method, sums)[:2]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_patch_kriges_the_logarithm_of_what_its_plane_leaves(seed):
    patch, query = case(seed), 0.8 * (scatter(50, seed=99) - 0.5)
    peak = (-1) ** seed * 150 * (np.arange(len(patch.values)) == 0)  # far larger than the other relief
    patch = patch._replace(values=patch.values / 10 + patch.points @ (400, -300) + peak)
    result, value, std = blended(patch, query, halving_misfit=0.15)
    (level, *slopes), skew = result.patches.plane[0], result.patches.skew[0]
    assert slopes == pytest.approx([400, -300], rel=0.5) and np.sign(skew) == (-1) ** seed

    residuals = patch.values - level - patch.points @ slopes
    logarithms = patch._replace(values=np.log1p(skew * residuals) / skew)
    mean, variance = logarithms.predict(query)
    np.testing.assert_allclose(value, level + query @ slopes + np.expm1(skew * mean) / skew, atol=1e-6)
    np.testing.assert_allclose(std**2, variance * np.exp(2 * skew * mean), rtol=1e-5)
    left_out = np.expm1(skew * (logarithms.values - logarithms.leave_one_out_errors())) / skew
    np.testing.assert_allclose(result.errors[0], residuals - left_out, atol=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_blend_gives_the_kriging_mean_and_variance(seed):
    patch, query = case(seed), 0.8 * (scatter(50, seed=99) - 0.5)
    _, value, std = blended(patch, query)
    mean, variance = patch.predict(query)
    np.testing.assert_allclose(value, mean, atol=1e-6)
    np.testing.assert_allclose(std**2, variance, rtol=1e-5)


@pytest.mark.parametrize("criterion", ["likelihood", "loocv"])
@pytest.mark.parametrize("seed", SEEDS[:3])
def test_the_search_ends_at_the_criterions_optimum(seed, criterion):
    patch, widths = case(seed), np.array([0.5, 0.2, 0.2, 0, 0, 0])

    def objective(step):
        trial = patch._replace(parameters=patch.parameters + np.r_[step, 0, 0, 0])
        if criterion == "likelihood":
            misfit = trial.restricted_deviance()
        else:
            misfit = len(trial.values) * np.log(np.sum(trial.leave_one_out_errors() ** 2)) / 2
        return misfit + np.log1p((step / widths[:3]) ** 2).sum()

    found = (compiled_fit(patch, tuple(widths), 600, criterion)[1].parameters[0] - patch.parameters)[:3]
    bounds = [(-8, 8), (-0.9, 0.9), (-0.9, 0.9)]
    best = minimize(objective, found, method="L-BFGS-B", bounds=bounds, options={"eps": 1e-6})
    assert objective(found) < objective(np.zeros(3)) - 1e-3
    np.testing.assert_allclose(found, best.x, atol=2e-3)
