"""The steps of the join, in order.

`prepare` calls `join_sources` when a job has several sources, after they are read and levelled. The join
learns each source's offset, uncertainty, footprint and seams, and then rewrites every table accordingly. The
later stages treat the result as one survey.

A *coarse* source is a raster so coarse that each cell stands for the mean of its whole area, and whose
uncertainty was not given.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from distpu._io.points.inputs import Input
from distpu._io.points.joined import JoinedSource, meets
from distpu._io.store.calibration import Calibration
from distpu._io.store.footprints import Footprint, Footprints
from distpu._io.store.workspace import Record, Ref
from distpu._numerics.cleaning.overlaps import SurveyCharacter
from distpu._options import ModelOptions
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.joining.blocks import JOIN, Block, Blocks, measure_blocks
from distpu._stages.joining.comparing import Overlap, find_overlaps
from distpu._stages.joining.estimates import Offsets, estimate_noise, estimate_offsets
from distpu._stages.joining.footprints import find_footprints
from distpu._stages.joining.merging import Merged, Treatment, merge_block
from distpu._stages.joining.reporting import SourceReport, note_sources, warn_of_overlaps
from distpu._stages.joining.seams import Seam, find_seams, mismatched_sources
from distpu._stages.reading.survey import BlockSummary, Survey, check_extent
from distpu._stages.reducing.bins import Bins

# The ground at the centre of a coarse raster's cell is uncertain by this many times the cell's size and the
# root of the raster's roughness. It is the median on seven DEMs that were averaged over 5 x 5 cells.
_RELIEF_IN_A_CELL = 0.4
# A source of close rows is a swath if its longer side is at least this many spacings. It then has about a
# hundred rows.
_LEAST_SWATH_SPACINGS = 400
_SIGNIFICANT_DIGITS = 8  # of a mean uncertainty, so that the order of its terms does not matter


@dataclass(frozen=True)
class Joined:
    """What the later stages need to know of the sources."""

    reports: list[SourceReport]
    footprints: Footprints
    exact_blocks: list[Ref]  # the tables of the rasters that lie on the result's grid


@dataclass(frozen=True)
class _Findings:
    """What the join has learnt of the sources. Each mapping is by the number of a source."""

    sources: Sequence[JoinedSource]
    offsets: Offsets
    noises: Mapping[int, float]  # standard deviations
    footprints: Footprints
    seams: Mapping[int, list[Seam]]  # by the lesser source
    shores: Mapping[int, bool]  # whether the source's values have both signs
    on_grid: Collection[int]  # the rasters that lie on the result's grid
    coarse: Mapping[int, SurveyCharacter]  # has only the coarse sources
    bins: Bins | None
    is_weighted: bool  # whether each point is to be fitted with its source's variance

    def treatment_of(self, block: Block) -> Treatment:
        """Give what is to be done to one table, with only the footprints and the seams that reach it."""
        number = block.source
        source = self.sources[number]
        near = [footprint for footprint in self.footprints.near(block.box) if footprint.source != number]
        better = []
        equals = []
        for footprint in near:
            priority = self.sources[footprint.source].priority
            if priority > source.priority:
                better.append(footprint)
            elif priority == source.priority:
                equals.append(footprint)
        geographic = bool(near) and near[0].radius is not None
        seams = [seam for seam in self.seams.get(number, ()) if meets(seam.box, block.box, geographic)[0]]
        return Treatment(
            offset=float(self.offsets.values[number]),
            noise=self.noises[number],
            variance=self.noises[number] ** 2 if self.is_weighted else None,
            keeps_variances=source.has_stated_uncertainty,
            better=better,
            seams=seams,
            has_a_shore=self.shores[number],
            equals=equals,
            is_on_grid=number in self.on_grid,
            coarse=self.coarse.get(number),
            bins=self.bins,
        )


def join_sources(
    runner: Runner,
    survey: Survey,
    source: Input,
    model: ModelOptions,
    on_grid: Collection[int],
    bins: Bins | None,
    left_by_levelling: Mapping[int, float],
) -> tuple[Survey, Joined]:
    """Make one survey of the input's sources, and tell the user what was done to each.

    The sources in `on_grid` are rasters that lie on the result's grid. With `bins`, the crowded cells of
    large tables are summed as the tables are rewritten. `left_by_levelling` has a standard deviation for each
    source that was levelled.
    """
    sources = source.sources
    check_extent(survey)

    calibration = runner.calibration
    calibration.settle("region", lambda: sources[0].region)

    def settled(name: str, found: Mapping[int, Any]) -> dict[int, Any]:
        """Give what the calibration has for each of these sources. It takes what is `found` for a new one."""
        return {
            number: calibration.settle_for_source(sources[number].name, name, value)
            for number, value in found.items()
        }

    # What each source shows alone.
    blocks = measure_blocks(runner, survey, source)
    given_noises = _given_noises(survey, sources, blocks, model)
    fields = settled("character", _characters_of_sources(survey, blocks))
    characters = {number: SurveyCharacter(*values) for number, values in fields.items()}
    own_noises = {number: _own_noise(sources[number], character) for number, character in characters.items()}
    own_noises.update(given_noises)
    coarse = {
        number: character
        for number, character in characters.items()
        if sources[number].holds_means and number not in given_noises
    }

    # What the sources show of each other.
    overlaps = find_overlaps(runner, sources, blocks, own_noises, _constant_sources(survey, blocks))
    offsets = estimate_offsets(sources, blocks.by_source, overlaps)
    estimated = {number: offsets.values[number] for number in characters if sources[number].has_auto_offset}
    for number, offset in settled("offset", estimated).items():
        offsets.values[number] = offset
    noises = settled("noise", estimate_noise(sources, own_noises, given_noises, characters, overlaps))
    noises |= {number: noise for number, noise in given_noises.items() if _is_stated(sources[number], model)}
    by_source = find_footprints(runner, survey, sources, blocks, characters)
    footprints = _rank_footprints(by_source, sources, noises, coarse, left_by_levelling)
    mismatched = _settle_mismatches(calibration, sources, characters, overlaps, offsets)
    seams = find_seams(runner, blocks, footprints, characters, mismatched, offsets.values)
    shores = settled("has_a_shore", _sources_with_shores(survey, blocks, offsets))

    # If only one source has points and no uncertainty is given, the patches estimate its noise themselves,
    # as they do in a job of one input.
    has_variances = calibration.settle("weighs_sources", lambda: len(own_noises) > 1) or bool(given_noises)
    is_weighted = model.method == "auto" and model.smoothing is None and has_variances
    findings = _Findings(
        sources, offsets, noises, footprints, seams, shores, on_grid, coarse, bins, is_weighted
    )
    merged = _merge(runner, survey, blocks, findings)

    reports = _source_reports(survey, blocks, merged, findings)
    note_sources(runner.reporter, sources, reports, _largest_seam_shifts(blocks, merged))
    warn_of_overlaps(runner.reporter, sources, overlaps, offsets, survey.z_range)
    joined = Joined(reports, footprints, _exact_blocks(blocks, merged, on_grid))
    return _merged_survey(survey, merged, is_weighted), joined


def _is_stated(source: JoinedSource, model: ModelOptions) -> bool:
    """Say whether the user gives a source's uncertainty as a number, which overrules a calibration."""
    return model.smoothing is not None or source.uncertainty is not None


def _settle_mismatches(
    calibration: Calibration,
    sources: Sequence[JoinedSource],
    with_points: Collection[int],
    overlaps: Sequence[Overlap],
    offsets: Offsets,
) -> dict[int, list[int]]:
    """For each source, list the better ones with which it has a seam. A pair that is calibrated stays so."""
    calibrated = set(calibration.settle("compared_sources", list))
    numbers = {sources[number].name: number for number in with_points}
    found = mismatched_sources(sources, overlaps, offsets.values)
    mismatched = {}
    for name, number in numbers.items():
        betters = {sources[better].name for better in found.get(number, ())}
        if name in calibrated:
            betters = (betters - calibrated) | set(calibration["sources"][name]["seams"])
        calibration.set_for_source(name, "seams", sorted(betters))
        mismatched[number] = sorted(numbers[better] for better in betters & numbers.keys())
    calibration["compared_sources"] = sorted(calibrated | numbers.keys())
    return mismatched


def _sources_with_shores(survey: Survey, blocks: Blocks, offsets: Offsets) -> dict[int, bool]:
    """Say of each source whether its values, with its offset, have both signs."""
    extremes: dict[int, list[float]] = {}
    for part, block in zip(survey.parts, blocks.all, strict=True):
        extremes.setdefault(block.source, []).extend((part["lower"][-1], part["upper"][-1]))
    return {
        number: bool(min(ends) < -offsets.values[number] < max(ends)) for number, ends in extremes.items()
    }


def _characters_of_sources(survey: Survey, blocks: Blocks) -> dict[int, SurveyCharacter]:
    """Give the character of each source that has points, and settle whether it is on tracks.

    Points in rows are tracks if the rows are few, and a swath if they are very many. Points along drawn lines
    look like tracks, but they cover the ground between the lines and have no noise. A TIN is treated
    likewise.
    """
    points_on_lines = Counter[int]()
    other_points = Counter[int]()
    for part, block in zip(survey.parts, blocks.all, strict=True):
        if part.get("on_lines"):
            points_on_lines[block.source] += block.size
        else:
            other_points[block.source] += block.size

    characters = {}
    for number in blocks.by_source:
        character = blocks.character_of(number)
        is_drawn = points_on_lines[number] > other_points[number] or survey.as_read[number].faces
        is_in_rows = character.in_rows > 0.5
        if is_drawn:
            character = character._replace(on_tracks=0.0, noise=0.0)
        elif is_in_rows and blocks.longer_side_of(number) < _LEAST_SWATH_SPACINGS * character.spacing:
            character = character._replace(on_tracks=1.0)
        characters[number] = character
    return characters


def _given_noises(
    survey: Survey, sources: Sequence[JoinedSource], blocks: Blocks, model: ModelOptions
) -> dict[int, float]:
    """Give the standard deviation of each source whose uncertainty is not to be estimated.

    It is the job's `smoothing`; or else the source's `uncertainty`; or else the mean of those in its files.
    """
    stated_counts = Counter[int]()
    stated_sums = dict.fromkeys(blocks.by_source, 0.0)
    for part, block in zip(survey.parts, blocks.all, strict=True):
        stated_counts[block.source] += part["stated"]
        stated_sums[block.source] += part["deviations"]
    given = {}
    for number in blocks.by_source:
        uncertainty = sources[number].uncertainty if model.smoothing is None else model.smoothing
        if uncertainty is not None:
            given[number] = float(uncertainty)
        elif sources[number].has_stated_uncertainty and stated_counts[number]:
            mean = stated_sums[number] / stated_counts[number]
            given[number] = float(f"{mean:.{_SIGNIFICANT_DIGITS}g}")
    return given


def _own_noise(source: JoinedSource, character: SurveyCharacter) -> float:
    """Give the standard deviation that a source's own points show.

    A raster of means has more than its noise, since the ground at a cell's centre differs from the cell's
    mean.
    """
    if not source.holds_means:
        return character.noise
    relief_in_a_cell = _RELIEF_IN_A_CELL * character.spacing * math.sqrt(character.roughness)
    return math.hypot(character.noise, relief_in_a_cell)


def _constant_sources(survey: Survey, blocks: Blocks) -> set[int]:
    """Give the sources whose points all have the same value."""
    extremes: dict[int, set[float]] = {}
    for part, block in zip(survey.parts, blocks.all, strict=True):
        least, greatest = part["lower"][-1], part["upper"][-1]
        extremes.setdefault(block.source, set()).update((least, greatest))
    return {number for number, values in extremes.items() if len(values) == 1}


def _rank_footprints(
    by_source: Mapping[int, Footprint],
    sources: Sequence[JoinedSource],
    noises: Mapping[int, float],
    coarse: Collection[int],
    left_by_levelling: Mapping[int, float],
) -> Footprints:
    """Order the footprints by priority, the highest first. Among equals, the least noisy comes first.

    Within the footprint of a coarse source, the surface's standard deviation is at least that source's. The
    same holds for a raster or a TIN whose uncertainty is given, since its values are copied and not averaged.
    Within that of a levelled source, it is at least what the levelling leaves.
    """
    ranked = []
    for number in sorted(by_source, key=lambda number: (-sources[number].priority, noises[number], number)):
        footprint = by_source[number]
        if number in coarse:
            footprint = footprint._replace(least_std=noises[number])
        elif footprint.kind == "faces" or sources[number].is_raster:
            footprint = footprint._replace(least_std=sources[number].uncertainty or 0.0)
        elif number in left_by_levelling:
            footprint = footprint._replace(least_std=left_by_levelling[number])
        ranked.append(footprint)
    return Footprints(ranked)


def _merge(runner: Runner, survey: Survey, blocks: Blocks, findings: _Findings) -> list[Record[Merged]]:
    """Rewrite every table. The records are in the order of the blocks."""
    tasks = []
    for place, (part, block) in enumerate(zip(survey.parts, blocks.all, strict=True)):
        source = findings.sources[block.source]
        cut_to = None
        if part.get("on_lines"):
            cut_to = JoinedSource(source.name, within=source.within)  # the task needs only its polygon
        name = f"merged-{place}"
        tasks.append(Task(name, (name, block.table, findings.treatment_of(block), cut_to, survey.radius)))
    return runner.map(JOIN, merge_block, tasks)


def _largest_seam_shifts(blocks: Blocks, merged: list[Record[Merged]]) -> dict[int, float]:
    """Give, for each source, the most that a seam moved any of its points."""
    largest = dict.fromkeys(blocks.by_source, 0.0)
    for block, record in zip(blocks.all, merged, strict=True):
        largest[block.source] = max(largest[block.source], record.summary["shifted"])
    return largest


def _exact_blocks(blocks: Blocks, merged: list[Record[Merged]], on_grid: Collection[int]) -> list[Ref]:
    """Give the rewritten tables of the rasters that lie on the result's grid, if they still have points."""
    refs = []
    for block, record in zip(blocks.all, merged, strict=True):
        part = record.summary["part"]
        if block.source in on_grid and part["count"]:
            refs.append(part["block"])
    return refs


def _merged_survey(survey: Survey, merged: list[Record[Merged]], is_weighted: bool) -> Survey:
    """Give the survey with its rewritten tables.

    Its extent stays, since the points that a source loses lie within a better source.
    """
    skipped = Counter(survey.skipped)
    parts = []
    extreme_heights = []
    for old_part, record in zip(survey.parts, merged, strict=True):
        new_part = record.summary["part"]
        skipped.update(new_part["skipped"])
        extreme_heights += record.summary["z_range"]
        if new_part["count"]:
            inherited = {key: value for key, value in old_part.items() if key not in ("block", "sample")}
            parts.append(cast(BlockSummary, inherited) | new_part)
    count = sum(part["count"] for part in parts)
    points_on_lines = sum(part["count"] for part in parts if part.get("on_lines"))
    return replace(
        survey,
        parts=parts,
        count=count,
        skipped=dict(skipped),
        z_range=(min(extreme_heights), max(extreme_heights)),
        has_uncertainty=survey.has_uncertainty or is_weighted,
        added=min(survey.added, points_on_lines),
        levels=survey.levels if points_on_lines > count / 2 else (),
    )


def _source_reports(
    survey: Survey, blocks: Blocks, merged: list[Record[Merged]], findings: _Findings
) -> list[SourceReport]:
    """Give the report's entry for each source, also for one that has no points."""
    points_before = Counter[int]()
    points_used = Counter[int]()
    for block, record in zip(blocks.all, merged, strict=True):
        points_before[block.source] += block.size
        points_used[block.source] += record.summary["part"]["count"]

    reports = []
    for number, (source, as_read) in enumerate(zip(findings.sources, survey.as_read, strict=True)):
        if isinstance(source.offset, float):
            given_offset = source.offset
        else:  # a raster of offsets, of which the mean at the points is reported
            given_offset = as_read.offsets / max(as_read.points, 1)
        error = float(findings.offsets.errors[number])
        is_estimated = source.has_auto_offset and 0 < error < np.inf
        reports.append(
            SourceReport(
                name=source.name,
                points=points_before[number] + as_read.excluded,
                used=points_used[number],
                offset=given_offset + float(findings.offsets.values[number]),
                offset_std=error if is_estimated else None,
                uncertainty=findings.noises.get(number),
            )
        )
    return reports
