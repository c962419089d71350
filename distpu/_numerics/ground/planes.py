"""The plane of the ground around a candidate, from the nearest candidates that are accepted.

A neighbour at distance d and height h from the candidate has the weight

    1 / (d² + SOFTENING)²  x  1 / (1 + h² / (s² (d² + 1/2)))²

So one that lies much steeper than the slope s above or below it hardly counts, and a candidate at a cliff is
judged by the ground on its own side.
"""

from __future__ import annotations

import numpy as np

from distpu._numerics.ground.candidates import Candidates
from distpu._numerics.simd.compiler import compiled

# The columns of a fit.
FIT_COLUMNS = 7
RESIDUAL = 0  # the candidate's height above the plane; NaN if it has too few neighbours
SLOPE_X, SLOPE_Y = 1, 2
SCATTER = 3  # of the neighbours about the plane
SPACING = 4  # their weighted RMS distance
NEAREST = 5  # the least distance
RISE = 6  # the candidate's height above their weighted mean

_SOFTENING = 0.8
_RIDGE = 0.048  # shrinks the slope, as a share of the neighbours' spread
_LEAST_RIDGE = 1e-4
_FEWEST_NEIGHBOURS = 3


@compiled
def fit_planes(
    candidates: Candidates,
    is_accepted: np.ndarray,
    cells: np.ndarray,
    steps: np.ndarray,
    neighbours: int,
    steep: float,
    fits: np.ndarray,
) -> None:
    """Fill the rows `cells` of the `fits`. A candidate counts for itself only if the `steps` begin with 0."""
    x, y, z = candidates
    for cell in cells:
        count = 0
        nearest = np.inf
        total = sum_x = sum_y = sum_z = xx = xy = yy = xz = yz = zz = 0.0
        for step in steps:
            other = cell + step
            if not is_accepted[other]:
                continue
            dx, dy, dz = x[other] - x[cell], y[other] - y[cell], z[other] - z[cell]
            squared = dx * dx + dy * dy
            nearest = min(nearest, squared)
            weight = 1 / ((squared + _SOFTENING) * (1 + dz * dz / (steep * steep * (squared + 0.5)))) ** 2
            total += weight
            sum_x += weight * dx
            sum_y += weight * dy
            sum_z += weight * dz
            xx += weight * dx * dx
            xy += weight * dx * dy
            yy += weight * dy * dy
            xz += weight * dx * dz
            yz += weight * dy * dz
            zz += weight * dz * dz
            count += 1
            if count == neighbours:
                break
        if count < _FEWEST_NEIGHBOURS:
            fits[cell, RESIDUAL] = np.nan
            continue

        fits[cell, SPACING] = np.sqrt((xx + yy) / total)
        mean_x, mean_y, mean_z = sum_x / total, sum_y / total, sum_z / total
        xx, xy, yy = xx / total - mean_x**2, xy / total - mean_x * mean_y, yy / total - mean_y**2
        xz, yz, zz = xz / total - mean_x * mean_z, yz / total - mean_y * mean_z, zz / total - mean_z**2
        ridge = _RIDGE * (xx + yy) + _LEAST_RIDGE
        determinant = (xx + ridge) * (yy + ridge) - xy * xy
        slope_x = ((yy + ridge) * xz - xy * yz) / determinant
        slope_y = ((xx + ridge) * yz - xy * xz) / determinant
        explained = slope_x * (2 * xz - slope_x * xx - slope_y * xy) + slope_y * (
            2 * yz - slope_x * xy - slope_y * yy
        )
        fits[cell, RESIDUAL] = slope_x * mean_x + slope_y * mean_y - mean_z
        fits[cell, SLOPE_X] = slope_x
        fits[cell, SLOPE_Y] = slope_y
        fits[cell, SCATTER] = np.sqrt(max(zz - explained, 0.0))
        fits[cell, NEAREST] = np.sqrt(nearest)
        fits[cell, RISE] = -mean_z
