"""An uncertainty for the points that have none, where others in the same survey have one.

`prepare` runs this after the input is read. A point without an uncertainty would count as better than every
point that has one. So it is given the mean of the others' standard deviations, and the user is told.
"""

from __future__ import annotations

from dataclasses import replace

from distpu._io.points.table import PointTable
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import Ref, Workspace
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.reading.read import READ
from distpu._stages.reading.survey import Survey
from distpu._wording import counted, figure

# The mean is rounded to so many significant digits, so that the order of the tables does not matter.
_SIGNIFICANT_DIGITS = 4


def fill_variance(workspace: Workspace, block: Ref, variance: float) -> tuple[Summary, Arrays]:
    """Store a table again, with this variance for each point that has none."""
    table = PointTable.of(workspace.load(block))
    return {}, replace(table, variance=table.variance_or(variance)).arrays()


def complete_uncertainty(runner: Runner, survey: Survey) -> Survey:
    """Give the survey with an uncertainty for every point, if only some of its points have one."""
    if survey.as_read:  # the job has several sources, and the join gives each its own uncertainty
        return survey
    stated_count = sum(part["stated"] for part in survey.parts)
    point_count = sum(part["count"] for part in survey.parts)
    is_settled = "missing_uncertainty" in runner.calibration
    if stated_count == point_count or not (stated_count or is_settled):
        return survey
    mean_deviation = sum(part["deviations"] for part in survey.parts) / max(stated_count, 1)
    deviation = runner.calibration.settle(
        "missing_uncertainty", lambda: float(f"{mean_deviation:.{_SIGNIFICANT_DIGITS}g}")
    )
    runner.reporter.note(
        f"Uncertainty: none is given for {counted(survey.count - stated_count, 'point')}, so the mean of the "
        f"others is assumed, {figure(deviation)}."
    )
    tasks = [Task(f"variance-{number}", (block, deviation**2)) for number, block in enumerate(survey.blocks)]
    return survey.with_blocks([record.ref for record in runner.map(READ, fill_variance, tasks)])
