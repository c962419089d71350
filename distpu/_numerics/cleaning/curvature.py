"""Estimate how far a cell's mean height lies from the ground at the cell's mean position.

When a dense survey is reduced, each crowded cell becomes one point. Its mean height lies below a crest and
above a hollow. For the ground's Hessian H and the covariance C of the positions in the cell, that *bias* is

    trace(H C) / 2.

H comes from a quadratic through the cell's mean. It is fitted by weighted least squares to the means of the
eight cells around, and to the slope within the cell. Only cells of the same block are used, since a block is
always reduced as a whole. Positions are in cells, and heights in the unit of the values.
"""

from __future__ import annotations

import numpy as np

from distpu._numerics.simd.compiler import compiled
from distpu._numerics.spatial.binning import BLOCK_SIDE, block_of, number, rows_and_columns

# The quadratic's unknowns: the gradient's x and y, then the Hessian's xx, xy and yy.
_TERMS = 5
_GRADIENT_X, _GRADIENT_Y, _HESSIAN_XX, _HESSIAN_XY, _HESSIAN_YY = range(_TERMS)
_RIGHT_SIDE = _TERMS  # the last column of the normal equations
# This is added to their diagonal. It keeps them solvable for the cells of a track, which lie on one line.
_RIDGE = np.array([1e-6, 1e-6, 1e-3, 1e-3, 1e-3])
_SQUARED_DISTANCE_FLOOR = 0.1  # added to a neighbour's squared distance, so that its weight is bounded

# Times a mean's variance, this is about twice the variance of the estimated bias on flat ground.
_BIAS_NOISE = 0.1
_VARIANCE_GAIN = 0.45  # the share by which taking the whole bias away raises a mean's variance
_BIAS_ERROR = 0.5  # the share by which a bias may be wrong, since the ground is not a quadratic
_TINY = 1e-300  # keeps 0 out of a divisor


def curvature_bias(
    keys: np.ndarray, means: np.ndarray, covariances: np.ndarray, counts: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the bias of each cell's mean height, and the variance of that mean once the bias is taken away.

    `means` (cell, 3) are x and y from the cell's corner, and z. `variance` is that of the mean z.
    `covariances` (cell, 5) are xx, xy, yy, xz and yz. `counts` are the cells' numbers of points.

    The biases of a block are shrunk by the factor max(0, 1 - Σ noise / Σ bias²). So where they are no larger
    than noise would make them, the ground is taken to be flat, and they are dropped.
    """
    block_of_cell, block_keys = number(block_of(keys))
    rows, columns = rows_and_columns(keys)
    places = np.column_stack([block_of_cell, rows % BLOCK_SIDE, columns % BLOCK_SIDE]).astype(np.int64)
    cell_at = np.full((len(block_keys), BLOCK_SIDE, BLOCK_SIDE), -1, np.int32)
    cell_at[tuple(places.T)] = np.arange(len(keys))
    biases = _biases(cell_at, places, means, covariances, counts)

    noise = np.bincount(block_of_cell, _BIAS_NOISE * variance)
    squares = np.bincount(block_of_cell, biases**2)
    kept_share = (1 - noise / np.maximum(squares, noise + _TINY))[block_of_cell]
    biases *= kept_share
    return biases, variance * (1 + _VARIANCE_GAIN * kept_share) + (_BIAS_ERROR * biases) ** 2


@compiled
def _biases(
    cell_at: np.ndarray, places: np.ndarray, means: np.ndarray, covariances: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Fit the quadratic at each cell, and give trace(H C) / 2.

    `places` (cell, 3) are each cell's block, and its row and column in that block. `cell_at` is the inverse:
    the cell at each such place, or -1.
    """
    biases = np.zeros(len(places))
    normal = np.empty((_TERMS, _TERMS + 1))
    for cell in range(len(places)):
        block, row, column = places[cell, 0], places[cell, 1], places[cell, 2]
        xx, xy, yy = covariances[cell, 0], covariances[cell, 1], covariances[cell, 2]
        xz, yz = covariances[cell, 3], covariances[cell, 4]

        # The cell's own points give the normal equations of a plane.
        normal[:] = 0.0
        normal[_GRADIENT_X, _GRADIENT_X] = xx
        normal[_GRADIENT_X, _GRADIENT_Y] = xy
        normal[_GRADIENT_Y, _GRADIENT_X] = xy
        normal[_GRADIENT_Y, _GRADIENT_Y] = yy
        normal[_GRADIENT_X, _RIGHT_SIDE] = xz
        normal[_GRADIENT_Y, _RIGHT_SIDE] = yz

        # Each neighbour's mean adds an equation. It counts more if it has more points, or lies nearer.
        for other_row in range(max(row - 1, 0), min(row + 2, BLOCK_SIDE)):
            for other_column in range(max(column - 1, 0), min(column + 2, BLOCK_SIDE)):
                other = cell_at[block, other_row, other_column]
                if other < 0 or other == cell:
                    continue
                x = means[other, 0] - means[cell, 0] + other_column - column
                y = means[other, 1] - means[cell, 1] + row - other_row
                z = means[other, 2] - means[cell, 2]
                equation = (x, y, x * x / 2, x * y, y * y / 2, z)
                share_of_points = counts[other] / (counts[cell] + counts[other])
                weight = share_of_points / (x * x + y * y + _SQUARED_DISTANCE_FLOOR) ** 2
                for i in range(_TERMS):
                    for j in range(_TERMS + 1):
                        normal[i, j] += weight * equation[i] * equation[j]

        # Gauss-Jordan elimination leaves the solution in the last column. The matrix is positive definite,
        # so no rows need to be exchanged.
        for i in range(_TERMS):
            pivot = normal[i, i] + _RIDGE[i]
            for j in range(i + 1, _TERMS + 1):
                normal[i, j] /= pivot
                for k in range(_TERMS):
                    if k != i:
                        normal[k, j] -= normal[k, i] * normal[i, j]
        biases[cell] = (
            normal[_HESSIAN_XX, _RIGHT_SIDE] * xx
            + 2 * normal[_HESSIAN_XY, _RIGHT_SIDE] * xy
            + normal[_HESSIAN_YY, _RIGHT_SIDE] * yy
        ) / 2
    return biases
