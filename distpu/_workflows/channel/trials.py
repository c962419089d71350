"""Fitting a river's points in the coordinates of its channel, and choosing how far to stretch those."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpu._geo.conversion import Frame
from distpu._geo.crs import CrsPair
from distpu._io.points.table import PointTable
from distpu._io.store.calibration import Calibration
from distpu._numerics.method import NOISE, SCALE, Method
from distpu._numerics.rbf.surface import evaluate
from distpu._options import Options
from distpu._runtime.runner import Runner
from distpu._stages.fitting.fit import fit, join_batches
from distpu._stages.fitting.select import select
from distpu._stages.reading.survey import keep_block, summarise, survey_of
from distpu._workflows.planning import plan_patches

# Distances along the channel are divided by one of these. A later one must do better by this share.
_STRETCHES = (20.0, 6.0, 2.0)
_MARGIN = 0.04
_LEAST_GAP = 1.5  # stretched sections stay so many of their own points' spacings apart
_MOST_TRIED = 4000  # points
_FEWEST_KNOWN = 12
_ROUGH, _TENSION, _ANISOTROPY_WIDTH = 8.0, 1.0, 0.15  # see `_as_rough`
_COVERED = (0.93, 1.96)  # so many of the held-out errors should lie within so many standard deviations
_STD_FACTORS = (0.8, 2.5)  # the least and the greatest


class Choice(NamedTuple):
    """What held-out sections say. The errors are RMSEs, and None if there are too few sections."""

    stretch: float
    std_factor: float = 1.0
    error: float | None = None
    plain_error: float | None = None  # of patches in x and y


def _as_rough(method: Method) -> Method:
    """Give a method whose variogram is nearly linear, so that no slope is carried on between two sections.

    The pilot's own choice suits the distances within a section, at which a bed is smooth.
    """
    start, widths = method.tuning.start, method.tuning.widths
    return method.with_tuning(
        kernel="terrain",
        start=(start[SCALE], 0.0, 0.0, start[NOISE], _ROUGH - start[SCALE], _TENSION),
        widths=(0.0, _ANISOTROPY_WIDTH, _ANISOTROPY_WIDTH, widths[NOISE], 0.0, 0.0),
        gap_anisotropy_width=_ANISOTROPY_WIDTH,
        std_factor=1.0,
    )


def predict(
    options: Options, known: PointTable, places: np.ndarray, stretch: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Fit patches to the known points, and give the value and its standard deviation at some places.

    With a `stretch`, both have the channel's coordinates. With None, they have x and y.
    """
    scale = (stretch or 1.0, 1.0)
    runner = Runner.inline(Calibration())
    table = replace(known, points=known.points / scale)
    part = summarise(table, False, may_hold_contours=False) | keep_block(runner.workspace, "bed", table)
    planned, _ = plan_patches(runner, survey_of([part], CrsPair(None, None)), options, Frame())
    if stretch and not (options.model.kernel or planned.method.tuning.levels):
        planned = replace(planned, method=_as_rough(planned.method))
    fitted = join_batches(runner.workspace, fit(runner, planned, select(runner, planned)))
    values, std, _ = evaluate(fitted, fitted.coords.embed(places / scale), True, False)
    return values, std


def choose(
    options: Options, plain: PointTable, charted: PointTable, sections: np.ndarray, spacing: float
) -> Choice:
    """Hold out every other section, and then the rest. The two tables have the same points in the same order.

    `spacing` is that of the points within a section.
    """
    along = charted.points[:, 0]
    _, sections = np.unique(sections, return_inverse=True)
    gap = np.ptp(along) / max(sections.max(), 1)
    stretches = list(dict.fromkeys(min(each, max(gap / spacing / _LEAST_GAP, 1.0)) for each in _STRETCHES))

    from_middle = np.abs(along - np.median(along))
    is_tried = from_middle <= np.sort(from_middle)[:_MOST_TRIED][-1]
    is_inner = (sections > sections[is_tried].min()) & (sections < sections[is_tried].max())
    folds = [is_tried & is_inner & (sections % 2 == parity) for parity in (0, 1)]
    folds = [held for held in folds if held.any() and np.sum(is_tried & ~held) >= _FEWEST_KNOWN]
    if not folds:
        return Choice(stretches[0])

    def trial(table: PointTable, stretch: float | None) -> tuple[float, float]:
        """Give the RMSE, and the factor by which the standard deviations fall short."""
        found = [
            predict(options, table.take(is_tried & ~held), table.points[held], stretch) for held in folds
        ]
        values, std = np.hstack(found)
        errors = np.abs(values - np.concatenate([table.values[held] for held in folds]))
        share, deviations = _COVERED
        factor = np.nanquantile(errors / (std + np.finfo(float).eps), share) / deviations
        return float(np.sqrt(np.nanmean(errors**2))), float(np.clip(factor, *_STD_FACTORS))

    best = None
    for stretch in stretches:
        error, std_factor = trial(charted, stretch)
        if best is None or error < (1 - _MARGIN) * best[-1]:
            best = stretch, std_factor, error
    assert best is not None
    return Choice(*best, plain_error=trial(plain, None)[0])
