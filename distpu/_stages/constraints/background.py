"""The background stage: subtract a raster from the points, so that the patches fit only the differences.

A *background* is a raster that the user gives as a first guess at the surface. It is a trend, as `trends.py`
describes. This stage follows the cover, and the blend adds the raster back, as

    z = background + weight * difference

The weight is 1 near the points and fades to 0 further out, where the surface is the background alone.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._geo.crs import ground_per_unit
from distpu._geo.grid import Grid
from distpu._geo.units import horizontal_metres
from distpu._io.points.table import PointTable
from distpu._io.rasters.sampler import RasterSampler
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import InMemory, Ref, Workspace, unwrap
from distpu._numerics.cleaning.overlaps import robust_centre
from distpu._numerics.method import Method
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._options import GridOptions
from distpu._runtime.progress import Reporter, Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.constraints.trends import subtract
from distpu._stages.planning.cover import Covering
from distpu._stages.reading.survey import Survey
from distpu._wording import counted, figure, spell

BACKGROUND = Stage("background")
# Distances from the points. The difference has its full weight up to the first. By default it has faded out
# at the greater of the other two.
_FULL_WITHIN_GAPS = 3  # typical gaps
_FADED_AT_GAPS = 30  # typical gaps
_FADED_AT_CELLS = 4  # cells of the background
_POINTS_FOR_AN_OFFSET = 5000  # about so many points are sampled to estimate the background's offset
_TINY = 1e-300  # keeps a divisor from being 0

# For guessing why the points differ from the background:
_METRES_PER_FOOT = 0.3048
_EXPLAINED_SHARE = 0.8  # a factor is believed if it explains more than this share of the differences
_FLIPPED_TOLERANCE = 0.3  # a factor so close to -1 suggests depths against heights
_FOOT_TOLERANCE = 0.15  # a factor within this share of a foot, or of its inverse, suggests mixed units
# A mean difference suggests another datum if it exceeds the sum of these three:
_DATUM_SPREADS = 1.5  # standard deviations of the differences
_DATUM_SHARE_OF_RELIEF = 1e-3  # of the background's standard deviation
_LEAST_DATUM_SHIFT = 1e-9  # in z's unit


class Background(NamedTuple):
    """What is needed to get from the fitted differences back to the surface."""

    raster: RasterSampler | InMemory
    mean: float  # of the points' differences from the raster
    rms: float  # of the same differences
    limits: tuple[float, float]  # the least and greatest z that the surface may have
    # Distances from the nearest point, in working units:
    full: float = math.inf  # up to here, the difference has its full weight
    faded: float = math.inf  # from here on, it has none

    @property
    def grid(self) -> Grid:
        return unwrap(self.raster).raster.grid

    def at(self, workspace: Workspace, points: np.ndarray) -> np.ndarray:
        """Interpolate the raster at rows of x and y."""
        return unwrap(self.raster).at(points)

    def weight(self, distance: np.ndarray) -> np.ndarray:
        """Give the difference's weight at each distance from the points. It falls smoothly from 1 to 0."""
        if math.isinf(self.faded):
            return np.ones(distance.shape)
        share = np.clip((self.faded - distance) / max(self.faded - self.full, _TINY), 0, 1)
        return share * share * (3 - 2 * share)

    def restore(
        self, workspace: Workspace, points: np.ndarray, distance: np.ndarray, z: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add the raster to the fitted difference `z`, and give the sum and its standard deviation.

        `points` has the shape (n, 2), in the job's coordinates; the other arrays have the shape (n,). As the
        weight falls, the standard deviation goes over from `std` to the RMS of the points' differences.
        """
        weight = np.where(np.isnan(z), 0, self.weight(distance))
        values = self.at(workspace, points) + weight * np.nan_to_num(z)
        std = weight * np.nan_to_num(std) + (1 - weight) * self.rms
        return values, np.where(np.isnan(values), np.nan, std)


def limits_of(method: Method, background: Background | None) -> tuple[float, float]:
    """Give the least and greatest z of the surface.

    With a background, the method's own limits are those of the difference, and so do not apply.
    """
    return background.limits if background else (method.z_min, method.z_max)


def subtract_record(
    workspace: Workspace, coords: WorkingCoordinates, ref: Ref, background: Background
) -> tuple[dict[str, list[float]], Arrays]:
    """Copy one record of the index, with each value replaced by its difference from the background.

    The summary's `moments` are a flattened 3 x 3 matrix: the sums of the products of 1, the background and
    the difference.
    """
    arrays = workspace.load(ref)
    differences = subtract(background, workspace, coords, arrays["points"], arrays["values"])
    is_missing = np.isnan(differences)
    if is_missing.any():
        x, y = coords.restore(arrays["points"][is_missing])[0]
        raise InputError(
            f"{spell('background')} has no value at {counted(int(is_missing.sum()), 'point')} or more, such "
            f"as ({figure(x, 10)}, {figure(y, 10)}). Check its coordinate system, fill its voids, or give "
            "one that covers them."
        )
    terms = np.array([np.ones(len(differences)), arrays["values"] - differences, differences])
    moments = terms @ terms.T
    return {"moments": moments.ravel().tolist()}, {**arrays, "values": differences}


def subtract_background(
    runner: Runner, survey: Survey, covering: Covering, raster: RasterSampler | None
) -> tuple[Covering, Background | None]:
    """Give a covering of the differences, and the `Background` to add back, if there is a raster."""
    if raster is None:
        return covering, None
    if raster.has_auto_offset:
        raster = _with_estimated_offset(runner, survey, raster)
    method = covering.method
    background = Background(_as_task_argument(raster), mean=0.0, rms=0.0, limits=(method.z_min, method.z_max))

    index = covering.index
    refs = [index.overview, *index.details]
    tasks = [Task(f"difference-{number}", (index.coords, ref, background)) for number, ref in enumerate(refs)]
    records = runner.map(BACKGROUND, subtract_record, tasks)
    moments = np.sum([record.summary["moments"] for record in records], axis=0).reshape(3, 3)
    moments /= moments[0, 0]  # which is the number of points, so the sums become means
    _report_differences(runner.reporter, moments)
    mean = _to_six_digits(moments[0, 2])
    rms = _to_six_digits(math.sqrt(moments[2, 2]))

    # The contour levels, the sign and the limits of the heights say nothing of the differences.
    unlimited = replace(method.with_tuning(levels=(), sign=0), z_min=-math.inf, z_max=math.inf)
    differences = index.with_copies({ref: record.ref for ref, record in zip(refs, records, strict=True)})
    return replace(covering, index=differences, method=unlimited), background._replace(mean=mean, rms=rms)


def sample_differences(
    workspace: Workspace, block: Ref, background: RasterSampler | InMemory, share: float
) -> tuple[Summary, Arrays]:
    """Give the differences from the background of a random `share` of one table's points."""
    table = PointTable.of(workspace.load(block))
    sample = table.take(np.random.default_rng(0).random(len(table)) < share)
    differences = sample.values - unwrap(background).at(sample.points)
    return {"differences": differences[np.isfinite(differences)].tolist()}, {}


def _with_estimated_offset(runner: Runner, survey: Survey, raster: RasterSampler) -> RasterSampler:
    """Give the raster, shifted up or down so that it meets most of the points."""
    if "background_offset" in runner.calibration:
        return replace(raster, offset=runner.calibration["background_offset"], has_auto_offset=False)
    sent_raster = _as_task_argument(raster)
    share = _POINTS_FOR_AN_OFFSET / survey.count
    tasks = [
        Task(f"background-offset-{number}", (block, sent_raster, share))
        for number, block in enumerate(survey.blocks)
    ]
    records = runner.map(BACKGROUND, sample_differences, tasks)
    differences = np.concatenate([record.summary["differences"] for record in records])
    if not len(differences):  # the raster misses the points, which `subtract_record` will report
        return raster
    offset = _to_six_digits(robust_centre(differences, np.zeros(len(differences))).value)
    runner.calibration["background_offset"] = offset
    runner.reporter.note(f"Background: its offset is estimated as {figure(offset, 4)}.")
    return replace(raster, offset=offset, has_auto_offset=False)


def _as_task_argument(raster: RasterSampler) -> RasterSampler | InMemory:
    """Wrap a raster that has no file, because its cells must then travel with the tasks."""
    return InMemory(raster) if raster.raster.path is None else raster


def _to_six_digits(value: float) -> float:
    """Round a statistic, so that the order in which its terms were added leaves no trace."""
    return float(f"{value:.6g}")


def with_fade(
    background: Background | None, typical_gap: float, unit: float, options: GridOptions, crs: Any
) -> Background | None:
    """Set the distances from the points over which their difference from the background fades out.

    `typical_gap` is in working units, and `unit` is the length of one working unit. `crs` is the job's.
    """
    if background is None:
        return None
    grid = background.grid
    raster_crs = grid.crs or crs
    cell_side = grid.dy * ground_per_unit(raster_crs)
    if raster_crs is not None and crs is not None:  # convert it to metres, and then to the job's unit
        cell_side *= (horizontal_metres(raster_crs) or 1) / (horizontal_metres(crs) or 1)
    if options.max_distance is None:
        faded = max(_FADED_AT_GAPS * typical_gap, _FADED_AT_CELLS * cell_side / unit)
    else:
        faded = options.max_distance / unit
    return background._replace(full=min(_FULL_WITHIN_GAPS * typical_gap, faded / 2), faded=faded)


def _report_differences(reporter: Reporter, moments: np.ndarray) -> None:
    """Say how far the points lie from the background, and warn if that looks like a mistake.

    `moments` is the 3 x 3 matrix of the mean products of 1, the background and the difference.
    """
    means = moments[0, 1:]
    covariances = moments[1:, 1:] - np.outer(means, means)
    mean = moments[0, 2]
    spread = math.sqrt(max(covariances[1, 1], 0))
    relief = math.sqrt(max(covariances[0, 0], 0))
    reporter.note(
        f"Background: the points lie {figure(abs(mean), 4)} {'above' if mean > 0 else 'below'} it on "
        f"average, give or take {figure(spread, 3)}."
    )

    factor, explained = _regress_on_background(moments, covariances)
    is_scaled = explained > _EXPLAINED_SHARE
    foot_misfit = min(abs(abs(factor) / ratio - 1) for ratio in (_METRES_PER_FOOT, 1 / _METRES_PER_FOOT))
    if is_scaled and abs(factor + 1) < _FLIPPED_TOLERANCE:
        cause = "one may be depths and the other heights"
    elif is_scaled and foot_misfit < _FOOT_TOLERANCE:
        cause = "one may be in feet and the other in metres"
    elif abs(mean) > _DATUM_SPREADS * spread + _DATUM_SHARE_OF_RELIEF * relief + _LEAST_DATUM_SHIFT:
        cause = "they may have different vertical datums"
    else:
        return
    reporter.warn(f"The points differ from {spell('background')} by {figure(mean, 4)} on average: {cause}.")


def _regress_on_background(moments: np.ndarray, covariances: np.ndarray) -> tuple[float, float]:
    """Give the factor that takes the background to the points, and the share of the differences it explains.

    `covariances` is the 2 x 2 matrix of the background and the difference. If those two are strongly
    correlated, the factor is the slope of a line with an intercept, and counts as explaining everything.
    Otherwise the line passes through 0.
    """
    background_variance, covariance = covariances[0]
    difference_variance = covariances[1, 1]
    if covariance**2 > _EXPLAINED_SHARE * background_variance * difference_variance > 0:
        return 1 + covariance / background_variance, 1.0
    factor = 1 + moments[1, 2] / (moments[1, 1] + _TINY)
    explained = moments[1, 2] ** 2 / (moments[1, 1] * moments[2, 2] + _TINY)
    return factor, explained
