"""Collecting what a job has learned of its points' errors, for the error bar of a volume.

The fit stage gives the points' noise and spacing, and levelling gives the errors of whole lines. The result
goes into the raster's report. `distpu._numerics.volume_error` says how a volume uses it.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from distpu._numerics.spatial.gaps import BINS_PER_OCTAVE
from distpu._numerics.volume_error import ErrorModel
from distpu._stages.fitting.fit import FittedPatches
from distpu._stages.levelling.level import Levelling

_MEDIAN_ABSOLUTE_ERROR = 0.6745  # of a normal distribution, in standard deviations


def _median_noise(histograms: Iterable[list[list[int]]]) -> float:
    """Give the median of several histograms together, or 0 if they are empty.

    Each histogram has rows of a logarithmic bin and a count, as in `BatchSummary`.
    """
    totals: Counter[int] = Counter()
    for histogram in histograms:
        for noise_bin, count in histogram:
            totals[noise_bin] += count
    if not totals:
        return 0.0
    bins, counts = np.array(sorted(totals.items())).T
    median_bin = int(bins[np.searchsorted(np.cumsum(counts), counts.sum() / 2)])
    return 2.0 ** (median_bin / BINS_PER_OCTAVE)


def error_model_of(fits: FittedPatches, levelling: Levelling | None) -> ErrorModel | None:
    """Give a job's error model, or None if an earlier release fitted its patches and kept too little."""
    if fits.spacing is None:
        return None
    summaries = [*(batch.summary for batch in fits.batches), *fits.sheets]
    model = ErrorModel(
        noise=_median_noise(summary.get("noise", []) for summary in summaries),
        noise_in_std=_median_noise(summary.get("noise_in_std", []) for summary in summaries),
        gap=fits.spacing.gap,
        area_per_point=fits.spacing.area / fits.spacing.points,
    )
    model = model.for_contours(bool(fits.method.tuning.levels or fits.refined))
    if levelling is None or not levelling.report["crossings"]:
        return model
    line_variances, mean_offset = _errors_left_by(levelling)
    line_offset = math.sqrt(float(np.mean(line_variances)))
    area_per_line = fits.spacing.area / len(levelling.corrections)
    return model._replace(line_offset=line_offset, mean_offset=mean_offset, area_per_line=area_per_line)


def std_left_by(levelling: Levelling) -> float:
    """Give the standard deviation of the error that a usual line still has as a whole.

    It is 0 if no lines met, since nothing is then known of their errors.
    """
    if not levelling.report["crossings"]:
        return 0.0
    line_variances, mean_offset = _errors_left_by(levelling)
    return math.sqrt(float(np.median(line_variances)) + mean_offset**2)


def _errors_left_by(levelling: Levelling) -> tuple[np.ndarray, float]:
    """Give the variance of each line's own offset, and the standard deviation of the mean of all offsets."""
    # A row of the corrections begins with the line's name, its points, its crossovers and its offset.
    crossovers, offsets = np.array([row[2:4] for row in levelling.corrections], float).T
    is_levelled = crossovers > 0
    offset_variance = float(np.mean(offsets[is_levelled] ** 2))
    # A levelled line's offset is as uncertain as the mean of its misfits. A line that meets no other keeps
    # its whole offset.
    misfit_variance = (levelling.report["median_after"] / _MEDIAN_ABSOLUTE_ERROR) ** 2
    variances_left = np.where(is_levelled, misfit_variance / np.maximum(crossovers, 1), offset_variance)
    return variances_left, math.sqrt(offset_variance / len(offsets))
