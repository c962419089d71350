"""The report that a raster or a surface carries, and its list of suspects.

Once the patches are fitted, `findings` gathers what the earlier stages counted. The workflow may then trace
the suspects to their files, and the write stage adds what only a raster has. The report is stored with the
result, so its keys are a format. A *suspect* is an outlier, or another point that its patch misses by far
more than the noise.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np

from distpu._io.outputs.listings import NO_DETAILS, Details
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.method import Method
from distpu._numerics.rbf.patches import STATUSES
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._stages.constraints.background import Background
from distpu._stages.fitting.error_model import error_model_of
from distpu._stages.fitting.fit import FittedPatches
from distpu._stages.indexing.index import Merged
from distpu._stages.joining.join import Joined
from distpu._stages.joining.reporting import SourceReport
from distpu._stages.levelling.level import Levelling, LevelReport
from distpu._stages.products.reporting import BodyReport
from distpu._stages.reading.survey import Survey

WRITE = Stage("write")


class Report(TypedDict, total=False):
    """What a result says of how it was made. A raster has it as the attribute `distpu_report`."""

    points: int  # that were used; a drawn line counts by its vertices
    skipped: dict[str, int]  # the number of rows for each reason
    # The next three are None if the raster was made in parts, since those overlap.
    repeated: int | None  # points that were merged into another at the same position
    conflicting: int | None  # those of the repeated points that had another value
    averaged: int | None  # points that were lost by averaging
    method: str
    kernel: str
    criterion: str | None  # by which the patches were tuned; None if they were not
    patches: int
    statuses: dict[str, int]  # the number of patches with each status
    suspects: int
    removed: int  # the suspects that the surface ignores
    levelling: LevelReport
    sources: list[SourceReport]
    rivers: list[dict[str, Any]]  # the fields of a `RiverSummary`
    expected_rmse: float | None  # of the interpolated cells; None if there are none
    refined: float  # the strength of the learned correction, from 0 to 1, if it was tried
    error_model: dict[str, float]  # the fields of an `ErrorModel`
    notes: list[str]  # this and the next are as in the job's `Status`
    warnings: list[str]
    # Only a raster's report has the rest.
    water: dict[str, float]
    water_bodies: list[BodyReport]
    background_difference: float
    void_cells: int
    collar_cells: int
    cells: int
    far_cells: int
    rounding: float  # the most by which z was rounded in the file
    z_range: list[float] | None
    max_distance: float | None
    updated: float  # the share of the cells that the last update made anew


class Findings(NamedTuple):
    """A job's report, and the tables that its listings are written from."""

    report: Report
    suspects: np.ndarray  # rows of coordinates, value and residual, the worst first
    corrections: Sequence[Sequence[Any]] = ()  # as in `Levelling`
    crossings: np.ndarray = np.empty((0, 3))  # as in `Levelling`
    details: Details = NO_DETAILS  # more columns for the suspects, by name
    codes: np.ndarray = np.empty(0, np.int64)  # of the suspects, as the index has them


def gather_suspects(workspace: Workspace, batches: list[Ref], axes: int) -> tuple[Summary, Arrays]:
    """Store the suspects of all the batches of patches together, with the largest residual first."""
    empty_arrays: Arrays = {
        "suspects": np.empty((0, axes + 2)),
        "suspect_codes": np.empty(0, np.int64),
        "suspect_is_removed": np.empty(0, bool),
    }
    gathered = {}
    for name, empty in empty_arrays.items():
        # Batches that an earlier release stored have only "suspects". The other arrays are then left out.
        with contextlib.suppress(KeyError):
            parts = [workspace.load(ref, names=[name])[name].copy() for ref in batches]
            gathered[name] = np.concatenate([empty, *parts])
    suspects = gathered["suspects"]
    residuals = suspects[:, -1]
    # Suspects with residuals of the same size go by their other columns, so that the batches leave no trace.
    order = np.lexsort((*suspects.T, -np.abs(residuals)))
    return {}, {name: column[order] for name, column in gathered.items()}


def findings(
    runner: Runner,
    survey: Survey,
    merged: Merged,
    fits: FittedPatches,
    levelling: Levelling | None = None,
    background: Background | None = None,
    joined: Joined | None = None,
) -> Findings:
    """Gather the report and the suspects of a job whose patches are fitted."""
    batches_with_suspects = [batch.ref for batch in fits.batches if batch.summary["suspects"]]
    gathered = runner.one(WRITE, gather_suspects, "suspects", batches_with_suspects, fits.coords.axes)
    arrays = runner.workspace.load(gathered.ref)
    suspects = arrays["suspects"].copy()
    if background:  # the patches were fitted to differences from it
        suspects[:, 2] += background.at(runner.workspace, suspects[:, :2])

    report = _basic_report(survey, merged, fits, len(suspects))
    if fits.refined is not None:
        report["refined"] = fits.refined
    if fits.coords.axes == 2:
        error_model = error_model_of(fits, levelling)
        if error_model:
            report["error_model"] = error_model._asdict()
    if joined:
        report["sources"] = joined.reports
    if levelling:
        report["levelling"] = levelling.report

    result = Findings(report, suspects)
    if "suspect_codes" in arrays:
        details = {"removed": arrays["suspect_is_removed"].tolist()}
        result = result._replace(details=details, codes=arrays["suspect_codes"].copy())
    if levelling:
        result = result._replace(corrections=levelling.corrections, crossings=levelling.crossings)
    return result


def _basic_report(survey: Survey, merged: Merged, fits: FittedPatches, suspect_count: int) -> Report:
    """Add up what the batches and the index have counted."""
    status_counts = np.zeros(len(STATUSES), np.int64)
    for batch in fits.batches:
        status_counts += batch.summary["statuses"]
    removed = sum(batch.summary.get("removed", 0) for batch in fits.batches)
    report = report_of(survey, fits.method, status_counts.tolist(), suspect_count, removed)
    return report | {
        "repeated": merged.repeated,
        "conflicting": merged.conflicting,
        "averaged": merged.averaged,
    }


def report_of(
    survey: Survey, method: Method, status_counts: list[int], suspects: int, removed: int
) -> Report:
    """Give the entries that every job's report has. The merged points are not counted."""
    tuning = method.tuning
    return {
        "points": survey.count - survey.added,
        "skipped": survey.skipped,
        "repeated": None,
        "conflicting": None,
        "averaged": None,
        "method": method.name,
        "kernel": tuning.kernel,
        "criterion": tuning.criterion if tuning.evaluations else None,
        "patches": sum(status_counts),
        "statuses": dict(zip(STATUSES, status_counts, strict=True)),
        "suspects": suspects,
        "removed": removed,
    }
