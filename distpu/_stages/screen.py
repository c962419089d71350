"""The screen stage: find the outliers and take them out of the index, before any patch is fitted.

It runs between the cover and the pilot. Each point is judged once, so all the patches agree on it.

One task for each tile finds the points that stand out from their neighbours. It also makes a histogram of the
ordinary leave-one-out errors. From those of all tiles, the driver sets the least residual that counts as an
outlier in this survey. The index's records are then copied without the outliers that reach it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np

from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import Ref, Workspace, arrays_of
from distpu._numerics.cleaning import screening
from distpu._numerics.method import Method
from distpu._numerics.spatial.cloud import Cloud
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._options import ModelOptions
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.cover import Covering, Found, StoredOutliers, patches_in
from distpu._stages.index import Index, Tile, gather

SCREEN = Stage("screen")
_BINS_PER_OCTAVE = 4  # of the histograms
_LEAST_SIZE = 1e-40  # is added to the size of an error, so that 0 has a logarithm
_LOWEST_BIN = -999  # stands in for a histogram that has no errors at all
# An outlier's residual must be so many times each of these quantiles of the ordinary leave-one-out errors.
# The second spares the lone hills of a survey that has many.
_FACTORS_BY_QUANTILE = {0.75: 6.0, 0.999: 2.5}
# On contours it must also be so many of the widest interval, since a spot height may differ by a whole
# interval from all the points around it.
_LEAST_INTERVALS = 1.5
# If a greater share of the points than this are outliers, some may have hidden others, so all are screened
# again.
_MANY_OUTLIERS = 0.001
_MOST_PASSES = 2


class _Screened(TypedDict):
    """Two histograms of one tile, as `_histogram` gives them."""

    errors: list[list[int]]  # the ordinary leave-one-out errors
    outliers: list[list[int]]  # the residuals of the points that stand out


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
    """Find the points of one tile that stand out from their neighbours. The record holds them as `Found`."""
    neighbourhood = gather(workspace, coords, tile)
    cover = patches_in(workspace, coords, tile, cover_ref)
    outliers, errors = screening.screen(neighbourhood, method, cover, noise)
    # A patch and its twin may both report a point. The first report is kept.
    rows, reports = np.unique(outliers.rows, return_index=True)
    points = neighbourhood.cloud.take(rows)
    found = Found(
        points.codes, points.points, points.values, outliers.residuals[reports], outliers.is_feature[reports]
    )
    return {"errors": _histogram(errors), "outliers": _histogram(found.residuals)}, arrays_of(found)


def drop_outliers(
    workspace: Workspace, points: Ref, outliers: list[StoredOutliers]
) -> tuple[Summary, Arrays]:
    """Copy one record of the index without the outliers."""
    cloud = workspace.load_as(Cloud, points)
    is_kept = np.ones(len(cloud.codes), bool)
    for part in outliers:
        is_kept &= ~np.isin(cloud.codes, part.load(workspace).codes)
    return {}, {name: column[is_kept] for name, column in workspace.load(points).items()}


def screen(runner: Runner, covering: Covering, model: ModelOptions) -> Covering:
    """Move the outliers from the covering's index to its `outliers`.

    Only `auto` does this, and not if the surface must pass through every point.
    """
    if covering.method.name != "auto" or model.smoothing == 0:
        return covering
    noise = float(model.smoothing or 0)
    for pass_number in range(_MOST_PASSES):
        found, outlier_count = _find_outliers(runner, covering, noise, f"screen-{pass_number}")
        if found:
            outliers = dict(covering.outliers)
            for tile, part in found.items():
                outliers[tile] = [*outliers.get(tile, []), part]
            index = _without_outliers(runner, covering.index, found, f"screened-{pass_number}")
            covering = replace(covering, index=index, outliers=outliers)
        if outlier_count <= _MANY_OUTLIERS * covering.index.count:
            break
    return covering


def _find_outliers(
    runner: Runner, covering: Covering, noise: float, label: str
) -> tuple[dict[int, StoredOutliers], int]:
    """Screen every tile once. Give the outliers of each tile that has any, and their total number."""
    index = covering.index
    tasks = []
    for tile in index.filled:
        arguments = (index.coords, index.tiles[tile], covering.covers[tile].ref, covering.method, noise)
        tasks.append(Task(f"{label}-{tile}", arguments))
    records = runner.map(SCREEN, screen_tile, tasks)

    least_bin = _least_outlier_bin([record.summary for record in records], covering.method.tuning.levels)
    found = {}
    total = 0
    for tile, record in zip(index.filled, records, strict=True):
        in_tile = sum(count for error_bin, count in record.summary["outliers"] if error_bin >= least_bin)
        if in_tile:
            found[tile] = StoredOutliers(record.ref, _size_of(least_bin))
            total += in_tile
    return found, total


def _least_outlier_bin(summaries: list[_Screened], levels: Sequence[float]) -> int:
    """Give the lowest bin in which a residual counts as an outlier. `levels` are the contours', if any."""
    rows = sorted(row for summary in summaries for row in summary["errors"])
    bins, counts = np.array(rows or [[_LOWEST_BIN, 1]]).T
    thresholds = []
    for quantile, factor in _FACTORS_BY_QUANTILE.items():
        quantile_bin = bins[np.searchsorted(np.cumsum(counts), quantile * counts.sum())]
        thresholds.append(factor * _size_of(quantile_bin))
    if levels:
        thresholds.append(_LEAST_INTERVALS * np.diff(levels).max())
    return round(math.log2(max(thresholds)) * _BINS_PER_OCTAVE)


def _without_outliers(runner: Runner, index: Index, found: dict[int, StoredOutliers], label: str) -> Index:
    """Give the index with new records in place of those that may hold an outlier."""
    outliers_by_record = {}
    for tile, detail in zip(index.filled, index.details, strict=True):
        if tile in found:
            outliers_by_record[detail] = [found[tile]]
    outliers_by_record[index.overview] = list(found.values())  # it has points of every tile
    tasks = [
        Task(f"{label}-{number}", (ref, outliers))
        for number, (ref, outliers) in enumerate(outliers_by_record.items())
    ]
    records = runner.map(SCREEN, drop_outliers, tasks)
    copies = {ref: record.ref for ref, record in zip(outliers_by_record, records, strict=True)}

    def updated(refs: list[Ref]) -> list[Ref]:
        return [copies.get(ref, ref) for ref in refs]

    tiles = [tile._replace(sources=updated(tile.sources)) for tile in index.tiles]
    return replace(index, tiles=tiles, overview=copies[index.overview], details=updated(index.details))
