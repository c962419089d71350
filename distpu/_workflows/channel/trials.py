"""Fitting a river's points in the coordinates of its channel, and choosing how far to stretch those."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpu._geo.conversion import Frame
from distpu._geo.crs import CrsPair
from distpu._io.points.table import PointTable
from distpu._io.store.calibration import Calibration
from distpu._numerics.channel.chart import Chart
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
_CONNECTED = 0.15  # a place belongs to the fit of an arm if its value in `Chart.arms` is greater
_SHARPNESS = 3  # the power of that value by which the fits are weighted
_ROUGH, _TENSION, _ANISOTROPY_WIDTH = 8.0, 1.0, 0.15  # see `_as_rough`
_COVERED = (0.92, 1.96)  # so many of the held-out errors should lie within so many standard deviations
_STD_FACTORS = (0.8, 2.5)  # the least and the greatest


class Choice(NamedTuple):
    """What held-out sections say. The errors are RMSEs, and None if there are too few sections."""

    stretch: float
    std_factor: float = 1.0
    error: float | None = None
    plain_error: float | None = None  # of patches in x and y


class Charted(NamedTuple):
    """Places in a channel's coordinates. Those that its chart does not reach are NaN."""

    places: np.ndarray
    arms: np.ndarray  # as in `Chart`

    @classmethod
    def of(cls, chart: Chart, places: np.ndarray) -> Charted:
        return cls(chart.nodes.sample(chart.coordinates, places), chart.nodes.sample(chart.arms, places))

    @property
    def along(self) -> np.ndarray:
        return self.places[:, 0]

    def take(self, rows: np.ndarray) -> Charted:
        return Charted(self.places[rows], self.arms[rows])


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


def predict_by_arms(
    options: Options, table: PointTable, known: Charted, wanted: Charted, stretch: float
) -> np.ndarray:
    """Give the value and its standard deviation at the `wanted` places, as two rows.

    `known` has the places of the table's points. Each arm is fitted to those that are connected with it.
    """
    table = replace(table, points=known.places)
    weights = np.where(wanted.arms > _CONNECTED, wanted.arms - _CONNECTED, 0.0) ** _SHARPNESS
    sums = np.zeros((2, len(weights)))
    for own_weights, connections in zip(weights.T, known.arms.T, strict=True):
        rows = np.flatnonzero(own_weights)
        is_used = connections > _CONNECTED
        if is_used.sum() < _FEWEST_KNOWN:
            is_used = np.isfinite(connections)
        if len(rows):
            sums[:, rows] += own_weights[rows] * _predict(
                options, table.take(is_used), wanted.places[rows], stretch
            )
    with np.errstate(invalid="ignore"):
        return np.asarray(sums / weights.sum(axis=1))


def _predict(options: Options, known: PointTable, places: np.ndarray, stretch: float | None) -> np.ndarray:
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
    return np.array([values, std])


def choose(
    options: Options, table: PointTable, charted: Charted, sections: np.ndarray, spacing: float
) -> Choice:
    """Hold out every other section, and then the rest. `charted` has the places of the table's points.

    `spacing` is that of the points within a section.
    """
    along = charted.along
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

    def predicted(held: np.ndarray, stretch: float | None) -> np.ndarray:
        is_known = is_tried & ~held
        if stretch is None:
            return _predict(options, table.take(is_known), table.points[held], None)
        return predict_by_arms(
            options, table.take(is_known), charted.take(is_known), charted.take(held), stretch
        )

    def trial(stretch: float | None) -> tuple[float, float]:
        """Give the RMSE, and the factor by which the standard deviations fall short."""
        values, std = np.hstack([predicted(held, stretch) for held in folds])
        errors = np.abs(values - np.concatenate([table.values[held] for held in folds]))
        share, deviations = _COVERED
        factor = np.nanquantile(errors / (std + np.finfo(float).eps), share) / deviations
        return float(np.sqrt(np.nanmean(errors**2))), float(np.clip(factor, *_STD_FACTORS))

    best = None
    for stretch in stretches:
        error, std_factor = trial(stretch)
        if best is None or error < (1 - _MARGIN) * best[-1]:
            best = stretch, std_factor, error
    assert best is not None
    return Choice(*best, plain_error=trial(None)[0])
