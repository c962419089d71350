"""The screen stage: find the outliers and take them out of the index, before any patch is fitted.

It runs between the cover and the pilot. Each point is judged once, so all the patches agree on it.

One task for each tile finds the points that stand out from their neighbours, which are the *candidates*. It
also keeps the leave-one-out errors of the ordinary points. A second task then judges each candidate against
those errors: against the usual ones of the survey, and against the large ones near it. The index's records
are then copied without the outliers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypedDict

import numpy as np

from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import Ref, Workspace, arrays_of
from distpu._numerics.cleaning import screening
from distpu._numerics.method import Method
from distpu._numerics.spatial import boxes, needs, tree
from distpu._numerics.spatial.cloud import Cloud
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._options import ModelOptions
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.calibrating import warn_if_other_errors
from distpu._stages.indexing.index import Index, Tile, gather
from distpu._stages.planning.cover import Covering, Found, patches_in

SCREEN = Stage("screen")
_BINS_PER_OCTAVE = 4  # of the histograms
_LEAST_SIZE = 1e-40  # is added to the size of an error, so that 0 has a logarithm
_LOWEST_BIN = -999  # stands in for a histogram that has no errors at all
# An outlier's residual must be so many times this quantile of the survey's ordinary leave-one-out errors.
_SURVEY_FACTOR = 6.0
_SURVEY_QUANTILE = 0.75
# It must also be so many times this quantile of the greatest errors of the ordinary patches near it. That
# spares the corner of a wall, and a lone hill among others. Near is within so many sides of its own quad.
_LOCAL_FACTOR = 5.0
_LOCAL_QUANTILE = 0.9
_LOCAL_REACH = 6.0
# On contours it must also be so many of the widest interval, since a spot height may differ by a whole
# interval from all the points around it.
_LEAST_INTERVALS = 1.5
# If a greater share of the points than this are outliers, some may have hidden others, so all are screened
# again.
_MANY_OUTLIERS = 0.001
_MOST_PASSES = 2
_LARGE_ERROR_QUANTILE = 0.9  # is compared with the calibration's, so that a tenth of noisy points is noticed
_MEMBERS_AT_ONCE = 1 << 20  # pairs of a candidate and a patch near it, which bounds the memory


class _Screened(TypedDict):
    errors: list[list[int]]  # the ordinary leave-one-out errors of one tile, as `_histogram` gives them
    greatest_residual: float  # the size of the greatest among its candidates; 0 if it has none
    reach: float  # the greatest distance from a candidate within which the errors count as near it


class _Judged(TypedDict):
    count: int  # of one tile's outliers


def _histogram(errors: np.ndarray) -> list[list[int]]:
    """Count errors by size, as rows of a logarithmic bin and a count. Whole numbers add up exactly."""
    sizes = np.abs(errors).astype(float) + _LEAST_SIZE
    bins = np.floor(np.log2(sizes) * _BINS_PER_OCTAVE).astype(np.int64)
    return np.transpose(np.unique(bins, return_counts=True)).tolist()


def _size_of(error_bin: int) -> float:
    """Give the least size of an error in this bin."""
    return 2.0 ** (error_bin / _BINS_PER_OCTAVE)


def screen_tile(
    workspace: Workspace, coords: WorkingCoordinates, tile: Tile, cover_ref: Ref, method: Method, noise: float
) -> tuple[_Screened, Arrays]:
    """Find the candidates of one tile. The record holds them as `Found`, and the ordinary patches too."""
    neighbourhood = gather(workspace, coords, tile)
    cover = patches_in(workspace, coords, tile, cover_ref)
    is_cleared = tile.holds_full_cells(workspace, coords, neighbourhood.cloud.points)
    outliers, ordinary = screening.screen(neighbourhood, method, cover, noise, is_cleared)
    # A patch and its twin may both report a point. The first report is kept.
    rows, reports = np.unique(outliers.rows, return_index=True)
    points = neighbourhood.cloud.take(rows)
    found = Found(
        points.codes, points.points, points.values, outliers.residuals[reports], outliers.is_feature[reports]
    )
    owners = np.searchsorted(cover.codes, found.codes, side="right") - 1
    reaches = _LOCAL_REACH * cover.sides[owners]
    summary: _Screened = {
        "errors": _histogram(ordinary.errors),
        "greatest_residual": float(np.abs(found.residuals).max(initial=0)),
        "reach": float(reaches.max(initial=0)),
    }
    of_patches = {"centres": ordinary.centres, "greatest_errors": ordinary.greatest_errors}
    margins = needs.margins_of(coords, cover, neighbourhood.looks)
    return summary, {**arrays_of(found), "reaches": reaches, **of_patches, "margins": margins}


def judge_tile(
    workspace: Workspace, coords: WorkingCoordinates, screened: Ref, screened_nearby: list[Ref], least: float
) -> tuple[_Judged, Arrays]:
    """Keep those candidates of one tile that are outliers. The record holds them as `Found`.

    `screened` is the tile's record from `screen_tile`, and `screened_nearby` are all those within its reach.
    `least` is the least residual that counts anywhere in the survey.
    """
    candidates = workspace.load_as(Found, screened)
    reaches = workspace.load(screened, names=["reaches"])["reaches"]
    parts = [workspace.load(ref, names=["centres", "greatest_errors"]) for ref in screened_nearby]
    centres = np.concatenate([part["centres"] for part in parts])
    codes = coords.locate(centres)
    order = np.argsort(codes)
    errors = np.concatenate([part["greatest_errors"] for part in parts])[order]
    ordinary_patches = tree.build(codes[order], centres[order])

    sizes = np.abs(candidates.residuals)
    is_outlier = sizes >= least
    unjudged = np.flatnonzero(is_outlier)
    while len(unjudged):
        offsets, members = tree.members(
            ordinary_patches, candidates.points[unjudged], reaches[unjudged], _MEMBERS_AT_ONCE
        )
        judged, unjudged = np.split(unjudged, [len(offsets) - 1])
        is_outlier[judged] = sizes[judged] >= _LOCAL_FACTOR * _local_quantiles(errors[members], offsets)
    outliers = Found(*(column[is_outlier] for column in candidates))
    is_judged = sizes >= least
    margins = needs.margins_at(candidates.points[is_judged], reaches[is_judged])
    return {"count": len(outliers.codes)}, arrays_of(outliers) | {"margins": margins}


def _local_quantiles(errors: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Give the quantile of each run `errors[offsets[j] : offsets[j + 1]]`, or 0 for an empty run."""
    counts = np.diff(offsets)
    runs = np.repeat(np.arange(len(counts)), counts)
    in_order = errors[np.lexsort((errors, runs))]
    quantiles = np.zeros(len(counts))
    positions = offsets[:-1] + (_LOCAL_QUANTILE * (counts - 1)).astype(np.int64)
    quantiles[counts > 0] = in_order[positions[counts > 0]]
    return quantiles


def drop_outliers(workspace: Workspace, points: Ref, outliers: list[Ref]) -> tuple[Summary, Arrays]:
    """Copy one record of the index without the outliers."""
    cloud = workspace.load_as(Cloud, points)
    is_kept = np.ones(len(cloud.codes), bool)
    for part in outliers:
        is_kept &= ~np.isin(cloud.codes, workspace.load_as(Found, part).codes)
    return {}, {name: column[is_kept] for name, column in workspace.load(points).items()}


def screen(runner: Runner, covering: Covering, model: ModelOptions) -> Covering:
    """Move the outliers from the covering's index to its `outliers`.

    Only `auto` does this, and not if the surface must pass through every point.
    """
    if covering.method.name != "auto" or model.smoothing == 0:
        return covering
    noise = float(model.smoothing or 0)
    is_calibrated = "least_residuals" in runner.calibration
    calibrated = runner.calibration["least_residuals"] if is_calibrated else [None] * _MOST_PASSES
    least_residuals = []
    for pass_number, least in enumerate(calibrated):
        outcome = _find_outliers(runner, covering, noise, f"screen-{pass_number}", least)
        least_residuals.append(outcome.least_residual)
        covering = replace(covering, margins=[*covering.margins, *outcome.margins])
        if outcome.found:
            outliers = dict(covering.outliers)
            for tile, refs in outcome.found.items():
                outliers[tile] = outliers.get(tile, []) + refs
            index = without_outliers(runner, covering.index, outcome.found, f"screened-{pass_number}")
            covering = replace(covering, index=index, outliers=outliers)
        if not is_calibrated and outcome.total <= _MANY_OUTLIERS * covering.index.count:
            break
    runner.calibration["least_residuals"] = least_residuals
    return covering


class _Outcome(NamedTuple):
    """What one pass has found."""

    found: dict[int, list[Ref]]  # the outliers of each tile that has any
    total: int  # their number
    least_residual: float
    margins: list[list[Ref]]  # as in `Covering`: those of the search, and then those of the judging


def _find_outliers(
    runner: Runner, covering: Covering, noise: float, label: str, least: float | None
) -> _Outcome:
    """Screen every tile once. `least` is the least residual of an outlier, if that is settled already."""
    index = covering.index
    tasks = []
    for tile in index.filled:
        arguments = (index.coords, index.tiles[tile], covering.covers[tile].ref, covering.method, noise)
        tasks.append(Task(f"{label}-{tile}", arguments))
    records = runner.map(SCREEN, screen_tile, tasks)

    summaries = [record.summary for record in records]
    if least is None:
        least = _least_residual(summaries, covering.method.tuning.levels)
    large_error = _quantile_of_errors(summaries, _LARGE_ERROR_QUANTILE)
    calibrated_error = runner.calibration.settle("large_error", lambda: large_error)
    if not any(tile.full for tile in index.tiles):  # among full cells, only a few rough spots are screened
        warn_if_other_errors(runner.reporter, large_error, calibrated_error)
    doubted = [row for row, record in enumerate(records) if record.summary["greatest_residual"] >= least]
    tasks = []
    reaches = np.array([records[row].summary["reach"] for row in doubted])
    around_doubted = boxes.around(index.centres[doubted], index.radii[doubted] + reaches)
    tiles_near = boxes.meeting_each(around_doubted, boxes.around(index.centres, index.radii))
    for row, others in zip(doubted, tiles_near, strict=True):
        nearby = [records[other].ref for other in others]
        tasks.append(
            Task(f"{label}-judged-{index.filled[row]}", (index.coords, records[row].ref, nearby, least))
        )
    judged = runner.map(SCREEN, judge_tile, tasks)

    found = {
        index.filled[row]: [record.ref]
        for row, record in zip(doubted, judged, strict=True)
        if record.summary["count"]
    }
    margins = [[record.ref for record in step] for step in (records, judged)]
    return _Outcome(found, sum(record.summary["count"] for record in judged), least, margins)


def _quantile_of_errors(summaries: list[_Screened], share: float) -> float:
    """Give the size that this share of the ordinary leave-one-out errors does not pass."""
    rows = sorted(row for summary in summaries for row in summary["errors"])
    bins, counts = np.array(rows or [[_LOWEST_BIN, 1]]).T
    return float(_size_of(bins[np.searchsorted(np.cumsum(counts), share * counts.sum())]))


def _least_residual(summaries: list[_Screened], levels: Sequence[float]) -> float:
    """Give the least residual that may count as an outlier. `levels` are the contours', if any."""
    least = _SURVEY_FACTOR * _quantile_of_errors(summaries, _SURVEY_QUANTILE)
    if levels:
        least = max(least, _LEAST_INTERVALS * np.diff(levels).max())
    return float(least)


def without_outliers(runner: Runner, index: Index, found: Mapping[int, list[Ref]], label: str) -> Index:
    """Give the index with new records in place of those that may hold an outlier. `found` is by tile."""
    if not found:
        return index
    outliers_by_record = {}
    for tile, detail in zip(index.filled, index.details, strict=True):
        if tile in found:
            outliers_by_record[detail] = found[tile]
    # The overview has points of every tile.
    outliers_by_record[index.overview] = [ref for refs in found.values() for ref in refs]
    tasks = [
        Task(f"{label}-{number}", (ref, outliers))
        for number, (ref, outliers) in enumerate(outliers_by_record.items())
    ]
    records = runner.map(SCREEN, drop_outliers, tasks)
    return index.with_copies(
        {ref: record.ref for ref, record in zip(outliers_by_record, records, strict=True)}
    )
