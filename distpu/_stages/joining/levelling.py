"""Levelling in a job of several sources.

This runs just before the join. Each source that asks for it goes through the level stage alone, so its lines
are adjusted only to each other. What then remains between the sources is left to their offsets. The sources'
reports are combined into one, which has the same form as in a job of one input.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from distpu._errors import InputError
from distpu._io.points.inputs import Input
from distpu._io.points.source import PointSource
from distpu._runtime.runner import Runner
from distpu._stages.fitting.error_model import std_left_by
from distpu._stages.levelling.level import Levelling, LevelReport, level
from distpu._stages.levelling.survey_lines import NoLinesError
from distpu._stages.reading.survey import BlockSummary, Survey, is_drawn, survey_of

_TINY_WEIGHT = 1e-9  # is added to each source's weight, so that a mean exists even without any crossover


def level_each_source(
    runner: Runner, survey: Survey, source: Input
) -> tuple[Survey, Levelling | None, dict[int, float]]:
    """Level the lines of each source among themselves.

    The `Levelling` is None if no source was levelled. The mapping has the standard deviation that levelling
    leaves in each source, by the source's number.
    """
    source_numbers = [source.pieces[part["piece"]].source for part in survey.parts]
    parts = []
    levellings: dict[str, Levelling] = {}
    stds_left = {}
    for number, joined in enumerate(source.sources):
        own_parts = [
            part for part, owner in zip(survey.parts, source_numbers, strict=True) if owner == number
        ]
        # A TIN's faces may come in a table that has no points, and so is not among the parts.
        is_drawing = survey.as_read[number].faces or any(is_drawn(part) for part in own_parts)
        # If it is the whole job that asks for levelling, rasters and drawings are passed over.
        may_have_lines = joined.must_be_levelled or not (joined.is_raster or is_drawing)
        if own_parts and joined.options.level and may_have_lines:
            own_parts, levelling = _level_one_source(runner, own_parts, source, number)
            if levelling is not None:
                levellings[joined.name] = levelling
                stds_left[number] = std_left_by(levelling)
        parts += own_parts
    combined = _combine_levellings(levellings) if levellings else None
    return replace(survey, parts=parts), combined, stds_left


def _level_one_source(
    runner: Runner, parts: list[BlockSummary], source: Input, number: int
) -> tuple[list[BlockSummary], Levelling | None]:
    """Level one source's tables. Having no lines is an error only if it asked for levelling itself."""
    joined = source.sources[number]
    # The level stage reads from the input what tells the lines apart, so it is given this source's answer.
    own_input = replace(source, opened=PointSource([], lines_from=joined.lines_from))
    own_runner = runner.apart(f"source-{number}-")
    own_survey = survey_of(parts, source.crs_pair)
    try:
        levelled, levelling = level(own_runner, own_survey, own_input, joined.options, joined.name)
    except NoLinesError as error:
        if joined.must_be_levelled:
            raise InputError(f"{joined.name}: {error}") from error
        runner.reporter.note(f"{joined.name} has no survey lines, and is not levelled.")
        return parts, None
    return levelled.parts, levelling


def _combine_levellings(by_name: dict[str, Levelling]) -> Levelling:
    """Make one `Levelling` of those of several sources. Each line's name gets its source's name in front."""
    corrections = []
    for source_name, levelling in by_name.items():
        for line_name, *numbers in levelling.corrections:
            corrections.append((f"{source_name}: {line_name}", *numbers))
    report = _combine_reports([levelling.report for levelling in by_name.values()])
    crossovers = np.vstack([levelling.crossings for levelling in by_name.values()])
    return Levelling(report, corrections, crossovers)


def _combine_reports(reports: list[LevelReport]) -> LevelReport:
    """Make one report of several.

    The RMS is that of all the crossovers. A median is only the mean of the sources' medians, weighted by
    their numbers of crossovers.
    """
    weights = [report["crossings"] + _TINY_WEIGHT for report in reports]

    def mean(values: list[float]) -> float:
        return float(np.average(values, weights=weights))

    return LevelReport(
        lines=sum(report["lines"] for report in reports),
        crossings=sum(report["crossings"] for report in reports),
        lines_from="; ".join(dict.fromkeys(report["lines_from"] for report in reports)),
        largest_offset=max(report["largest_offset"] for report in reports),
        largest_drift=max(report["largest_drift"] for report in reports),
        largest_wander=max(report["largest_wander"] for report in reports),
        misfit_before=math.sqrt(mean([report["misfit_before"] ** 2 for report in reports])),
        median_before=mean([report["median_before"] for report in reports]),
        misfit_after=math.sqrt(mean([report["misfit_after"] ** 2 for report in reports])),
        median_after=mean([report["median_after"] for report in reports]),
    )
