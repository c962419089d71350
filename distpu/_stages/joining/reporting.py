"""What a job tells its user about its sources, at the end of the join.

Each source gets a note with its points, offset and uncertainty. There are warnings for a source without
usable points, an offset that no overlap settles, two sources that still disagree, and a filler that may hide
another source's relief. A job may have very many sources, so only the first few messages of each kind are
shown.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TypedDict

import numpy as np

from distpu._io.points.joined import JoinedSource
from distpu._runtime.progress import Reporter
from distpu._stages.joining.comparing import Overlap
from distpu._stages.joining.estimates import Offsets
from distpu._wording import counted, figure

_MOST_MESSAGES = 12  # of one kind
# Two sources disagree if the difference that their offsets leave exceeds all three of these.
_DISAGREEING_STANDARD_ERRORS = 4.0
_DISAGREEING_SHARE_OF_SCATTER = 0.5  # the scatter is that of single differences
_DISAGREEING_SHARE_OF_Z_RANGE = 1e-4


class SourceReport(TypedDict):
    """One source's entry in a result's report."""

    name: str
    points: int  # with those that its own rules or the job's bounds exclude
    used: int  # the points that are left after the join
    offset: float  # all that was added to it; of a raster of offsets, the mean at its points
    offset_std: float | None  # the offset's standard error; None unless it was estimated
    uncertainty: float | None  # the standard deviation of its points; None if it has none


def _show_first_few(show: Callable[[str], None], messages: list[str], about_the_rest: str) -> None:
    """Show the first few messages. If more remain, show `about_the_rest` with their number in it."""
    for message in messages[:_MOST_MESSAGES]:
        show(message)
    if len(messages) > _MOST_MESSAGES:
        show(about_the_rest.format(f"{len(messages) - _MOST_MESSAGES:,}"))


def note_sources(
    reporter: Reporter,
    sources: Sequence[JoinedSource],
    reports: Sequence[SourceReport],
    seam_shifts: Mapping[int, float],
) -> None:
    """Say what was done to each source, and warn of any whose own rules excluded all its points.

    `seam_shifts` has the most that a seam moved each source's points.
    """
    notes = []
    warnings = []
    for number, (source, report) in enumerate(zip(sources, reports, strict=True)):
        notes.append(_describe_source(number, report, seam_shifts.get(number, 0.0)))
        all_are_excluded = report["points"] > 0 and report["uncertainty"] is None
        # If the job has a region, a source may simply lie outside it.
        if all_are_excluded and source.region is None:
            warnings.append(
                f"No point of {report['name']} lies within its polygon and its valid range. Check those, and "
                "its CRS."
            )
    _show_first_few(reporter.note, notes, "The result's report has the other {} sources.")
    _show_first_few(reporter.warn, warnings, "So it is with {} more sources.")


def _describe_source(number: int, report: SourceReport, seam_shift: float) -> str:
    used = f"{report['used']:,} of {counted(report['points'], 'point')} used"
    text = f"Source {number + 1}, {report['name']}: {used}"
    if report["uncertainty"] is not None:
        text += f"; offset {figure(report['offset'], 4)}"
        if report["offset_std"] is not None:
            text += f" ± {figure(report['offset_std'], 2)}"
        text += f"; uncertainty {figure(report['uncertainty'], 3)}"
    if seam_shift:
        text += f"; moved by up to {figure(seam_shift, 3)} to meet a better source"
    return f"{text}."


def warn_of_overlaps(
    reporter: Reporter,
    sources: Sequence[JoinedSource],
    overlaps: Sequence[Overlap],
    offsets: Offsets,
    z_range: tuple[float, float],
) -> None:
    """Warn of offsets that no overlap settles, of sources that disagree, and of fillers."""
    adrift = _describe_groups_adrift(sources, offsets.adrift)
    _show_first_few(reporter.warn, adrift, "So it is with {} more sources.")
    disagreements = _describe_disagreements(sources, overlaps, offsets.values, z_range)
    _show_first_few(reporter.warn, disagreements, "{} more pairs of sources disagree.")
    fillers = _describe_fillers(sources, overlaps)
    _show_first_few(reporter.warn, fillers, "So it is with {} more pairs of sources.")


def _describe_groups_adrift(sources: Sequence[JoinedSource], groups: list[list[int]]) -> list[str]:
    """Give a message for each group of sources that overlaps none whose offset is given."""
    messages = []
    for first, *others in groups:
        if others:
            messages.append(
                f"{sources[first].name} and {counted(len(others), 'other source')} overlap none whose offset "
                "is given. That one is left where it is, and the others are shifted to meet it."
            )
        else:
            messages.append(f"{sources[first].name} overlaps no other source, so its offset is left at 0.")
    return messages


def _describe_fillers(sources: Sequence[JoinedSource], overlaps: Sequence[Overlap]) -> list[str]:
    """Give a message for each filler that lies over an equal or lesser source. No message is repeated."""
    messages = []
    for overlap in overlaps:
        for flat, other in ((overlap.first, overlap.second), (overlap.second, overlap.first)):
            if flat in overlap.fillers and sources[flat].priority >= sources[other].priority:
                messages.append(
                    f"{sources[flat].name} is flat at {figure(overlap.fillers[flat])} where "
                    f"{sources[other].name} shows relief. If that is water or a filler, leave it out with "
                    "`valid` or `nodata`."
                )
    return list(dict.fromkeys(messages))


def _describe_disagreements(
    sources: Sequence[JoinedSource],
    overlaps: Sequence[Overlap],
    offsets: np.ndarray,
    z_range: tuple[float, float],
) -> list[str]:
    """Give a message for each pair of sources that still differ with their offsets, the largest gap first."""
    ranked_messages = []
    for first, second, agreement, _ in overlaps:
        if agreement is None:
            continue
        residual = agreement.centre + offsets[second] - offsets[first]
        tolerance = max(
            _DISAGREEING_STANDARD_ERRORS * agreement.error,
            _DISAGREEING_SHARE_OF_SCATTER * agreement.scatter,
            _DISAGREEING_SHARE_OF_Z_RANGE * np.ptp(z_range),
        )
        if abs(residual) <= tolerance:
            continue
        # The message is about the lesser source. Of equals, it is about the later one.
        second_is_reference = (sources[second].priority, -second) > (sources[first].priority, -first)
        if second_is_reference:
            message = _describe_disagreement(sources[first], sources[second], -residual)
        else:
            message = _describe_disagreement(sources[second], sources[first], residual)
        ranked_messages.append((-abs(residual), message))
    return [message for _, message in sorted(ranked_messages)]


def _describe_disagreement(source: JoinedSource, reference: JoinedSource, difference: float) -> str:
    """Say that the z of `source` exceeds that of `reference` by `difference`, and what may be the cause."""
    if source.has_auto_offset or reference.has_auto_offset:
        remedy = "Their other overlaps say otherwise, so the ground may have changed."
    else:
        remedy = (
            f'If their datums differ, give {source.name} an offset of {figure(-difference, 3)}, or "auto".'
        )
    more_or_less = "more" if difference > 0 else "less"
    return (
        f"z of {source.name} is {figure(abs(difference), 3)} {more_or_less} than that of {reference.name} "
        f"where they overlap. {remedy}"
    )
