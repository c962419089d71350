"""Set up small splines with nothing to tune, for judging points before the pilot has chosen a kernel.

Screening uses them to find outliers, and levelling to measure the misfit at a crossover. Both need only a
spline's *precision matrix* P, from which its coefficients, its bending energy and its errors follow.

The kernel is r³ - ρ r, with a nugget and a plane as the trend. Each set of points is centred, and scaled to a
root mean square radius of 1, so that the constants suit any spacing.
"""

from __future__ import annotations

import numpy as np

_ROUGHNESS = 0.3  # ρ. Without the linear term, a break of slope would ring through the spline.
_NUGGET = 0.01  # the noise, which keeps the system solvable if two points lie at one place
_SLOPE_PRIOR = 1e4  # the prior variance of the plane's slopes, which keeps it solvable for points on a line
_ABSENT_NUGGET = 1e12  # the noise of an entry that holds no point, so that it has no influence
_PLANE_TERMS = 3
_TINY = 1e-300  # keeps 0 out of a divisor


def precision_matrices(offsets: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Give the precision matrix P of each set of points, as (set, point, point).

    `offsets` (set, point, 2) are the positions, and `present` (set, point) tells which entries hold a point.
    With K the kernel matrix and its nugget, F the rows (1, x, y), and D = diag(0, 1, 1) / _SLOPE_PRIOR,
    P is the upper left block of the inverse of

        | K    F |
        | Fᵀ  -D |

    For the values z, the spline's coefficients are P z and its bending energy is zᵀ P z. If point i is left
    out, the spline misses it by (P z)ᵢ / Pᵢᵢ (Rippa's formula), with a variance in proportion to 1 / Pᵢᵢ.
    """
    set_count, size = present.shape
    offsets = _standardise(offsets, present)
    places = offsets[..., 0] + 1j * offsets[..., 1]
    distances = np.abs(places[:, :, None] - places[:, None])

    bordered = np.zeros((set_count, size + _PLANE_TERMS, size + _PLANE_TERMS))
    bordered[:, :size, :size] = distances * (distances * distances - _ROUGHNESS)
    bordered[:, :size, size] = 1
    bordered[:, :size, size + 1 :] = offsets
    bordered[:, size:, :size] = bordered[:, :size, size:].transpose(0, 2, 1)
    points = np.arange(size)
    bordered[:, points, points] = np.where(present, _NUGGET, _ABSENT_NUGGET)
    slopes = [size + 1, size + 2]
    bordered[:, slopes, slopes] = -1 / _SLOPE_PRIOR
    return np.linalg.inv(bordered)[:, :size, :size]


def _standardise(offsets: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Centre each set on its mean, and scale it to a root mean square radius of 1. Absent points go to 0."""
    is_present = present[..., None]
    counts = present.sum(axis=1)[:, None, None]
    means = np.sum(np.where(is_present, offsets, 0.0), axis=1, keepdims=True) / counts
    centred = np.where(is_present, offsets - means, 0.0)
    radii = np.sqrt(np.sum(centred**2, axis=(1, 2), keepdims=True) / counts)
    return centred / (radii + _TINY)
