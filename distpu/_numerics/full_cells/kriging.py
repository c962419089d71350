"""The arithmetic of the small patches, for eight at a time, with one in each lane.

A patch takes a plane out of its points, and kriges the rest with a smooth terrain kernel. Its anisotropy is
measured from its points, and not searched for. All the patches have their members at the same offsets, so
they are evaluated side by side too. `rbf/system.py` solves the systems.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distpu._numerics.full_cells.cells import Rectangle
from distpu._numerics.rbf import system as systems
from distpu._numerics.rbf.kernels import TERRAIN, terrain
from distpu._numerics.rbf.system import LIFT, MEAN, PRECISION, QUADRATIC_FORM, System
from distpu._numerics.simd.compiler import compiled, inner
from distpu._numerics.simd.lanes import WIDTH, Lanes, aligned, if_less, load, splat, sqrt, store

SUPPORT = 32  # the most points of a patch. It must be a multiple of 4.
_SCALE = 0.2  # the kernel's shape parameter, for distances in cells
# Noise that averaging has not removed goes with rough ground. So the kernel's rough share is this times what
# a usual point's nugget has beyond the next number.
_ROUGH_PER_NUGGET = 0.4
_SMOOTH_NUGGET = 0.03
_TENSION = 0.3
_JITTER = 1e-9
# A patch stays within the range of its points, widened on each side by a share between these two. It is the
# greater if the points lie on a plane, so that a hillside is continued and the wall of a canal is not.
_LEAST_MARGIN = 0.05
_MOST_MARGIN = 0.6
# A patch's points count as the means of at most so many readings, on average. Otherwise no nugget would be
# large enough to smooth the means of very full cells.
_MOST_READINGS = 6
_NOISE_POINTS = 9  # so many of the nearest points give the scatter within the cells

_WITH_A_VARIANCE = 9  # members; the others have too little weight to be worth its cost
_PLANE_TERMS = 3
_LEAST_WIDTH = 1e-3  # of the points' spread, as a share of their length; it keeps a line's plane finite
# With m the length of what `_measure_anisotropy` gives, the sinh of the kernel's stretch is
# _ANISOTROPY_GAIN m² / (m + _CHANCE_ANISOTROPY). So the little that chance gives has almost no effect.
_ANISOTROPY_GAIN = 2.0
_CHANCE_ANISOTROPY = 0.35
_NEAREST_PAIR = 0.5  # is added to the squared distance of a pair, so that its slope and weight are bounded
_TINY = 1e-300


class Layout(NamedTuple):
    """Small patches with their supports. Each array has a row for each patch."""

    centres: np.ndarray  # (patch, 2): the row and the column of its middle cell
    points: np.ndarray  # (patch, point): rows of `Rectangle.points`, from the nearest cell out
    cells: np.ndarray  # (patch, point, 2): the row and the column of that point's cell, from the middle one
    counts: np.ndarray  # the number of its points
    owned: np.ndarray  # it owns so many of the first

    def take(self, rows: np.ndarray) -> Layout:
        return Layout(*(column.take(rows, axis=0) for column in self))


class Fits(NamedTuple):
    """Fitted small patches. Each array has a row for each patch. Entries without a point are 0."""

    residuals: np.ndarray  # (patch, point): its value less the plane
    errors: np.ndarray  # (patch, point): its value less its prediction from the other points
    values: np.ndarray  # (patch, member)
    variances: np.ndarray  # (patch, member): of the first few of those values, without the noise
    noise: np.ndarray  # the variance of one reading


class _Group(NamedTuple):
    """Eight patches. Each array ends in an axis of lanes. Lengths are in heights of a cell."""

    offsets: np.ndarray  # (axis, point): east and south of the middle cell's centre
    weights: np.ndarray  # (point,): in readings of the patch's mean variance
    metric: np.ndarray  # (axis, axis)
    solved: np.ndarray  # (point,): room for L⁻¹ k
    scalars: np.ndarray  # one number for each of the rows that are named below


_BASE = 0  # the first point's value, from which the others are measured
_LOW, _HIGH = 1, 2  # the least and the greatest value that the patch may give
_LEVEL, _EAST, _SOUTH = 3, 4, 5  # its plane: the height at the centre, and the slopes
_CELL_WIDTH = 6
_NUGGET = 7  # at first as a share of the variogram at one cell, and then in the kernel's own unit
_SCATTER = 8  # the variance of a reading about the plane of its own cell
_VALUE, _VARIANCE = 9, 10  # of one member; the variance is for an amplitude of 1
_READINGS = 11  # of a usual point
_SCALAR_ROWS = 12


def krige(rectangle: Rectangle, layout: Layout, nuggets: np.ndarray, members: np.ndarray) -> Fits:
    """Fit each patch with its own nugget, and evaluate it at these rows and columns from its middle."""
    count = len(nuggets)
    fits = Fits(
        residuals=np.zeros((count, SUPPORT), np.float32),
        errors=np.zeros((count, SUPPORT), np.float32),
        values=np.empty((count, len(members))),
        variances=np.empty((count, min(len(members), _WITH_A_VARIANCE))),
        noise=np.empty(count),
    )
    group = _Group(
        aligned(2, SUPPORT), aligned(SUPPORT), aligned(2, 2), aligned(SUPPORT), aligned(_SCALAR_ROWS)
    )
    system = systems.allocate(SUPPORT, axes=2)
    system.form[1] = _TENSION
    _krige(rectangle, layout, nuggets, members, system, group, fits)
    return fits


@inner
def _load(rectangle: Rectangle, layout: Layout, patch: int, lane: int, system: System, group: _Group) -> None:
    """Put the points of one patch in a lane."""
    points = rectangle.points
    count = layout.counts[patch]
    cell_width = rectangle.widths[layout.centres[patch, 0]]
    base = points.values[layout.points[patch, 0]]
    low = high = variance = readings = scatter = scattered = 0.0
    for i in range(count):
        point = np.uint64(layout.points[patch, i])
        group.offsets[0, i, lane] = (layout.cells[patch, i, 1] + points.offsets[point, 0]) * cell_width
        group.offsets[1, i, lane] = layout.cells[patch, i, 0] + points.offsets[point, 1]
        value = points.values[point] - base
        system.values[i, lane] = value
        system.present[i, lane] = 1.0
        group.weights[i, lane] = points.weights[point]
        low = min(low, value)
        high = max(high, value)
        variance += points.readings[point] / points.weights[point]  # of one reading, in the weights' unit
        readings += points.readings[point]
        if i < _NOISE_POINTS:
            scatter += points.noise[point]
            scattered += points.noise[point] > 0
    counted = min(readings, _MOST_READINGS * count)
    for i in range(count):
        group.weights[i, lane] *= variance / count * (counted / readings)
    for i in range(count, SUPPORT):
        group.offsets[0, i, lane] = group.offsets[1, i, lane] = 0.0
        system.values[i, lane] = system.present[i, lane] = 0.0
        group.weights[i, lane] = 1.0
    group.scalars[_READINGS, lane] = counted / count
    group.scalars[_BASE, lane] = base
    group.scalars[_LOW, lane] = low
    group.scalars[_HIGH, lane] = high
    group.scalars[_CELL_WIDTH, lane] = cell_width
    group.scalars[_SCATTER, lane] = scatter / max(scattered, 1.0)


@inner
def _subtract_planes(system: System, group: _Group) -> None:
    """Fit a plane to each patch's points, take it out of the system's values, and widen its limits."""
    count = sum_x = sum_y = sum_z = xx = xy = yy = xz = yz = zz = splat(0.0)
    for i in range(SUPPORT):
        x, y, z = load(group.offsets, i), load(group.offsets, SUPPORT + i), load(system.values, i)
        count += load(system.present, i)
        sum_x += x
        sum_y += y
        sum_z += z
        xx += x * x
        xy += x * y
        yy += y * y
        xz += x * z
        yz += y * z
        zz += z * z
    mean_x, mean_y, mean_z = sum_x / count, sum_y / count, sum_z / count
    xx -= sum_x * mean_x
    xy -= sum_x * mean_y
    yy -= sum_y * mean_y
    xz -= sum_x * mean_z
    yz -= sum_y * mean_z
    determinant = xx * yy - xy * xy
    least = _LEAST_WIDTH * (xx + yy) * (xx + yy) + _TINY
    determinant = if_less(least, determinant, determinant, least)
    east = (yy * xz - xy * yz) / determinant
    south = (xx * yz - xy * xz) / determinant
    level = mean_z - east * mean_x - south * mean_y
    explained = (east * xz + south * yz) / (zz - sum_z * mean_z + _TINY)
    explained = if_less(explained, 1.0, explained * explained, 1.0)
    low, high = load(group.scalars, _LOW), load(group.scalars, _HIGH)
    margin = (high - low) * (_LEAST_MARGIN + (_MOST_MARGIN - _LEAST_MARGIN) * explained * explained)
    store(group.scalars, _LOW, low - margin)
    store(group.scalars, _HIGH, high + margin)
    store(group.scalars, _LEVEL, level)
    store(group.scalars, _EAST, east)
    store(group.scalars, _SOUTH, south)
    for i in range(SUPPORT):
        plane = level + east * load(group.offsets, i) + south * load(group.offsets, SUPPORT + i)
        store(system.values, i, load(system.values, i) - plane)


@inner
def _measure_anisotropy(system: System, group: _Group) -> tuple[Lanes, Lanes]:
    """Say in which direction each patch's values vary fastest, and how clearly.

    Each pair of points has a direction θ and a squared slope. The result is the mean of (cos 2θ, sin 2θ),
    weighted by those slopes, less the same mean without them. Near pairs count more than far ones.
    """
    steep = steep_cosine = steep_sine = plain = plain_cosine = plain_sine = splat(0.0)
    for i in range(1, SUPPORT):
        x, y, z = load(group.offsets, i), load(group.offsets, SUPPORT + i), load(system.values, i)
        present = load(system.present, i)
        for j in range(i):
            dx = x - load(group.offsets, j)
            dy = y - load(group.offsets, SUPPORT + j)
            dz = z - load(system.values, j)
            squared = dx * dx + dy * dy
            inverse = present / (squared + _NEAREST_PAIR)
            nearness = inverse * inverse
            weight = squared * nearness
            cosine = (dx * dx - dy * dy) * nearness
            half_sine = dx * dy * nearness
            slope = dz * dz * inverse
            plain += weight
            plain_cosine += cosine
            plain_sine += half_sine
            steep += slope * weight
            steep_cosine += slope * cosine
            steep_sine += slope * half_sine
    steep += _TINY
    plain += _TINY
    return steep_cosine / steep - plain_cosine / plain, 2.0 * (steep_sine / steep - plain_sine / plain)


@inner
def _solve(system: System, group: _Group) -> None:
    """Set each patch's metric and noise, and then solve and cross-validate its system."""
    cosine, sine = _measure_anisotropy(system, group)
    clearness = sqrt(cosine * cosine + sine * sine)
    gain = _ANISOTROPY_GAIN * clearness / (clearness + _CHANCE_ANISOTROPY)
    stretch, shear = gain * cosine, gain * sine
    diagonal = sqrt(1.0 + stretch * stretch + shear * shear)  # so that the metric keeps areas
    store(group.metric, 0, _SCALE * (diagonal + stretch))
    store(group.metric, 1, _SCALE * shear)
    store(group.metric, 2, _SCALE * shear)
    store(group.metric, 3, _SCALE * (diagonal - stretch))

    signal = 1.0 - terrain(splat(_SCALE * _SCALE), load(system.form, 0), load(system.form, 1))
    nugget = signal * load(group.scalars, _NUGGET)
    store(group.scalars, _NUGGET, nugget)
    for i in range(SUPPORT):
        store(system.noise, i, nugget / load(group.weights, i) + _JITTER)
    count = np.int64(SUPPORT)
    systems.place(system, group.offsets, group.metric, count)
    systems.factorise(system, count, np.int64(TERRAIN))
    systems.solve(system, count)
    systems.cross_validate(system, count)


@inner
def _evaluate(system: System, group: _Group, down: int, across: int) -> None:
    """Krige one member of each patch. The kernel's values are left in `group.solved`, for the variance."""
    scalars = group.scalars
    size = system.points.shape[1]
    east = across * load(scalars, _CELL_WIDTH)
    x = east * load(group.metric, 0) + down * load(group.metric, 1)
    y = east * load(group.metric, 2) + down * load(group.metric, 3)
    constant = load(system.totals, LIFT)
    rough, tension = load(system.form, 0), load(system.form, 1)
    value = splat(0.0)
    for i in range(SUPPORT):
        dx = x - load(system.points, i)
        dy = y - load(system.points, size + i)
        kernel_value = terrain(dx * dx + dy * dy, rough, tension)
        value += load(system.coefficients, i) * kernel_value
        store(group.solved, i, kernel_value + constant)
    value += load(system.totals, MEAN)
    value += load(scalars, _LEVEL) + east * load(scalars, _EAST) + down * load(scalars, _SOUTH)
    low, high = load(scalars, _LOW), load(scalars, _HIGH)
    store(scalars, _VALUE, load(scalars, _BASE) + if_less(value, low, low, if_less(high, value, high, value)))


@inner
def _find_variance(system: System, group: _Group) -> None:
    """Follow `_evaluate` with that member's variance. It is as in `evaluation.kriging_std`, without noise."""
    factor = system.factor
    size = factor.shape[1]
    explained = splat(0.0)
    mean_weight = splat(1.0)
    ones_row = SUPPORT * size
    for i in range(0, SUPPORT, 2):  # forward substitution, two rows at a time
        upper_row, lower_row = i * size, (i + 1) * size
        upper, lower = load(group.solved, i), load(group.solved, i + 1)
        for k in range(i):
            earlier = load(group.solved, k)
            upper -= earlier * load(factor, upper_row + k)
            lower -= earlier * load(factor, lower_row + k)
        upper *= load(factor, upper_row + i)
        lower = (lower - upper * load(factor, lower_row + i)) * load(factor, lower_row + i + 1)
        store(group.solved, i, upper)
        store(group.solved, i + 1, lower)
        explained += upper * upper + lower * lower
        mean_weight -= upper * load(factor, ones_row + i) + lower * load(factor, ones_row + i + 1)
    variance = (
        1.0
        + load(system.totals, LIFT)
        - explained
        + mean_weight * mean_weight / load(system.totals, PRECISION)
    )
    store(group.scalars, _VARIANCE, if_less(0.0, variance, variance, 0.0))


@compiled
def _krige(
    rectangle: Rectangle,
    layout: Layout,
    nuggets: np.ndarray,
    members: np.ndarray,
    system: System,
    group: _Group,
    fits: Fits,
) -> None:
    """Fill in `fits`. In the last group, spare lanes repeat the last patch."""
    scalars = group.scalars
    process_variances = np.zeros(WIDTH)
    for first in range(0, len(nuggets), WIDTH):
        for lane in range(WIDTH):
            patch = min(first + lane, len(nuggets) - 1)
            _load(rectangle, layout, patch, lane, system, group)
            scalars[_NUGGET, lane] = nuggets[patch]
            of_a_point = nuggets[patch] / scalars[_READINGS, lane]
            system.form[0, lane] = _ROUGH_PER_NUGGET * max(of_a_point - _SMOOTH_NUGGET, 0.0)
        _subtract_planes(system, group)
        _solve(system, group)

        used_lanes = min(WIDTH, len(nuggets) - first)
        for lane in range(used_lanes):
            patch = first + lane
            for i in range(layout.counts[patch]):
                fits.residuals[patch, i] = system.values[i, lane]
                fits.errors[patch, i] = system.coefficients[i, lane] / system.inverse_diagonal[i, lane]
            freedom = layout.counts[patch] - _PLANE_TERMS
            process_variances[lane] = system.totals[QUADRATIC_FORM, lane] / freedom
            fits.noise[patch] = max(process_variances[lane] * scalars[_NUGGET, lane], scalars[_SCATTER, lane])
        for member in range(len(members)):
            _evaluate(system, group, members[member, 0], members[member, 1])
            for lane in range(used_lanes):
                fits.values[first + lane, member] = scalars[_VALUE, lane]
            if member < fits.variances.shape[1]:
                _find_variance(system, group)
                for lane in range(used_lanes):
                    fits.variances[first + lane, member] = process_variances[lane] * scalars[_VARIANCE, lane]
