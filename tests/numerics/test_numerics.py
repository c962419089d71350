"""The compiled parts, each against an independent reference."""

import numba
import numpy as np
import pytest
from fields import hills, scatter
from scipy.interpolate import RBFInterpolator
from scipy.optimize import minimize, rosen
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import distpu
from distpu._numerics.simd import lanes
from distpu._numerics.spatial import tree
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.distance import block_radii, lower_distances
from distpu._numerics.tuning import simplex

KERNELS = {
    "imq": lambda r: 1 / np.sqrt(1 + r**2),
    "matern": lambda r: np.exp(-r) * (1 + r),
    "wendland": lambda r: np.maximum(1 - r, 0) ** 4 * (4 * r + 1),
}


def one_patch(points, values, kernel, shape, method="pu"):
    centre = np.full((1, points.shape[1]), 0.5)
    return distpu.fit(points, values, method, kernel=kernel, centres=centre, semi_axes=2, shape=shape)


def interpolate(kernel, shape, points, values, query):
    ones = np.ones((len(points), 1))
    matrix = np.block([[KERNELS[kernel](cdist(points * shape, points * shape)), ones], [ones.T, 0]])
    *coefficients, mean = np.linalg.solve(matrix, np.r_[values, 0])
    return KERNELS[kernel](cdist(query * shape, points * shape)) @ coefficients + mean


def leave_one_out(kernel, shape, points, values):
    others = ~np.eye(len(points), dtype=bool)
    guesses = [interpolate(kernel, shape, points[kept], values[kept], points[~kept])[0] for kept in others]
    return np.sqrt(np.mean((guesses - values) ** 2))


def test_the_vector_exponential_is_accurate():
    @numba.njit
    def decay(x):
        for row in range(len(x)):
            lanes.store(x, row, lanes.decay(lanes.load(x, row)))
        return x

    x = np.r_[0, np.geomspace(1e-12, 70, 7999)].reshape(-1, lanes.WIDTH)
    np.testing.assert_allclose(decay(x.copy()), np.exp(-x), rtol=1e-14)


@pytest.mark.parametrize("axes", [1, 2, 3, 4])
def test_one_patch_is_scipys_interpolant(axes):
    points, query = scatter(9 * axes, axes), 0.3 + 0.4 * scatter(50, axes, seed=1)
    values = np.sin(3 * points.sum(axis=1))
    reference = RBFInterpolator(points, values, kernel="inverse_multiquadric", epsilon=4, degree=0)
    np.testing.assert_allclose(one_patch(points, values, "imq", 4)(query), reference(query), atol=1e-8)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("count", [20, 21, 22, 23])
def test_rippas_formula_equals_leaving_each_point_out(kernel, count):
    points, shape = scatter(count), np.array([1.5, 0.9])
    surface = one_patch(points, hills(points), kernel, shape)
    expected = leave_one_out(kernel, shape, points, hills(points))
    assert surface.patches.loocv_error.item() == pytest.approx(expected, rel=1e-5)
    query = 0.3 + 0.4 * scatter(20, seed=1)
    np.testing.assert_allclose(
        surface(query), interpolate(kernel, shape, points, hills(points), query), atol=1e-6
    )


def test_tuning_lowers_the_error_that_it_reports():
    points = scatter(40)
    tuned = one_patch(points, hills(points), "imq", 20, "pu-loocv").patches
    assert tuned.loocv_error.item() < leave_one_out("imq", 20, points, hills(points)) / 3
    expected = leave_one_out("imq", tuned["shape"].values[0].astype(float), points, hills(points))
    assert tuned.loocv_error.item() == pytest.approx(expected, rel=1e-3)


@numba.njit
def begin(search, steps):
    simplex.begin(search, 3, steps)


@numba.njit
def tell(search, score):
    simplex.tell(search, 3, score, 0.0)


@pytest.mark.parametrize("function", [rosen, lambda x: np.sum(np.sqrt(np.abs(x - 0.3)) + np.sin(9 * x))])
@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("upper", [np.inf, 0.8])
def test_nelder_mead_takes_scipys_steps(function, size, upper):
    start, steps = np.linspace(-1.2, 0.1, size), np.linspace(0.31, 0.57, size)
    visited = []
    minimize(
        lambda x: visited.append(x.copy()) or function(x),
        start,
        method="Nelder-Mead",
        bounds=[(-5, upper)] * size,
        options={
            "initial_simplex": np.vstack([start, start + np.diag(steps)]),
            "maxfev": 70,
            "xatol": 0,
            "fatol": 0,
        },
    )
    search = simplex.allocate(size)
    search.trial[:], search.lower[:], search.upper[:] = start, -5, upper
    begin(search, steps)
    for point in visited:
        np.testing.assert_allclose(search.trial[3], point, atol=1e-9)
        tell(search, function(search.trial[3]))
    assert len(visited) == 70


@pytest.mark.parametrize("count", [1, 40, 30_000])
def test_the_tree_finds_what_scipys_does(count):
    coords = WorkingCoordinates.plane(np.zeros(2), np.ones(2), 0.01)
    points = coords.embed(scatter(count) ** 2)
    points = points[np.argsort(coords.locate(points))]
    ours, theirs = tree.build(coords.locate(points), points), KDTree(points)
    places = coords.embed_grid(np.linspace(-0.2, 1, 37), np.linspace(1, 0, 21))
    distances = np.full((21, 37), np.inf)
    radii = block_radii(places, 21, 37)
    bounds = np.full(radii.shape, np.inf)
    for part in (points[::7].copy(), points):
        lower_distances(tree.build(coords.locate(part), part), places, radii, bounds, distances, 0.0)
    np.testing.assert_allclose(distances.ravel(), theirs.query(places)[0], rtol=1e-12)
    offsets, found = tree.members(ours, places, np.full(len(places), 0.004), 10**7)
    expected = theirs.query_ball_point(places, 0.004, return_sorted=True)
    assert [part.tolist() for part in np.split(found, offsets[1:-1])] == expected.tolist()


@pytest.mark.parametrize("upper", [(12, 62), (370, 90)])
def test_a_cell_on_the_sphere_holds_the_points_with_its_key(upper):
    lower, upper = np.array([10, 60 if upper[1] < 90 else -90]), np.array(upper)
    coords = WorkingCoordinates.sphere(lower, upper, 5000, 6.4e6)
    degrees = lower + scatter(500) * (upper - lower)
    points = coords.embed(degrees)
    np.testing.assert_allclose(coords.restore(points) % 360, degrees % 360, atol=1e-9)
    cells = coords.locate(points) // coords.code_span(4) * coords.code_span(4)
    centres, radii = coords.balls(cells, 4)
    assert (np.linalg.norm(points - centres, axis=1) <= radii).all()
    for cell in np.unique(cells)[:20]:
        np.testing.assert_array_equal(coords.beyond(cell, 4, points) <= 0, cells == cell)
