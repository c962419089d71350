"""A job's progress and summary, on standard error."""

from __future__ import annotations

import shutil
import sys
from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING, TextIO

from distpu._wording import counted, printable

if TYPE_CHECKING:
    from distpu._runtime.progress import Status

_QUIET_SECONDS = 30  # the longest that a log goes without a line
_NOTABLE_SECONDS = 10  # a stage that takes less gets no line in a log, unless all is asked for
_BAR_WIDTH = 24


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def write_line(stream: TextIO, line: str) -> None:
    """Write a line with its end in one call. `print` makes two, and Ctrl-C could come between them."""
    stream.write(f"{line}\n")
    stream.flush()


class ProgressBar:
    """Shows a job's notes, warnings and progress. Call it with each status.

    On a terminal it redraws one line. Anywhere else, such as in a file, it keeps a log. Warnings are handed
    to `warn`, which prints them after the result. A long job also shows them as they come, while there is
    still time to stop it.
    """

    def __init__(self, warn: Callable[[str], None], is_verbose: bool, stream: TextIO | None = None) -> None:
        self._warn = warn
        self._is_verbose = is_verbose
        self._stream = stream or sys.stderr
        self._log = None if self._stream.isatty() else _StageLog(is_verbose)
        self._notes_shown = 0
        self._warnings_shown = 0
        self._drawn = 1  # the length of the line that is shown

    def __call__(self, status: Status) -> None:
        lines = [
            text
            for text in status.notes[self._notes_shown :]
            if self._is_verbose or text not in status._details
        ]
        self._notes_shown = len(status.notes)
        for text in status.warnings:
            self._warn(text)
        if status.state == "running" and status.seconds > _QUIET_SECONDS:
            lines += [f"Warning: {text}" for text in status.warnings[self._warnings_shown :]]
            self._warnings_shown = len(status.warnings)
        if self._log:
            lines += self._log.lines_for(status)
        for line in lines:
            self.clear()
            write_line(self._stream, printable(line))

        if status.state != "running":
            self.clear()
        elif not self._log:
            filled = _BAR_WIDTH * status.done // max(status.total, 1)
            self._redraw(f"{status.stage:5} [{'#' * filled:.<{_BAR_WIDTH}}] {_figures(status)}")

    def clear(self) -> None:
        """Remove the line that is being redrawn, if there is one."""
        if not self._log:
            self._redraw("", end="\r")

    def _redraw(self, line: str, end: str = "") -> None:
        """Spaces cover the old line, since not every Windows console knows the code that erases it."""
        line = line[: shutil.get_terminal_size().columns - 1]
        self._stream.write(f"\r{line:{self._drawn}}{end}")
        self._stream.flush()
        self._drawn = max(len(line), 1)


class _StageLog:
    """The lines of a log: one when a long stage ends, and one now and then while it runs."""

    def __init__(self, is_verbose: bool) -> None:
        self._is_verbose = is_verbose  # if so, every stage counts as long
        self._previous: Status | None = None
        self._seconds: defaultdict[str, float] = defaultdict(float)  # spent in each stage
        self._ended: set[str] = set()
        self._last_line_at = 0.0

    def lines_for(self, status: Status) -> list[str]:
        # The time since the last status counts for the stage that was then running.
        previous, self._previous = self._previous, status
        if previous is None:
            self._seconds[status._stages[0] if status._stages else status.stage] = status.seconds
        else:
            self._seconds[previous.stage] += status.seconds - previous.seconds

        ended = [stage for stage in status._stages if stage not in self._ended and _has_ended(stage, status)]
        self._ended.update(ended)
        lines = [
            f"{stage}: {self._summary(stage, status)}"
            for stage in ended
            if self._is_verbose or self._seconds[stage] >= _NOTABLE_SECONDS
        ]

        is_new_stage = previous is None or previous.stage != status.stage
        is_overdue = status.seconds > self._last_line_at + _QUIET_SECONDS
        if status.state == "running" and (is_overdue or (self._is_verbose and is_new_stage and status._unit)):
            lines.append(f"{status.stage}: {_figures(status)}")
        if lines:
            self._last_line_at = status.seconds
        return lines

    def _summary(self, stage: str, status: Status) -> str:
        text = f"done in {duration(self._seconds[stage])}"
        if stage == "fit":
            text += f", {counted(status.patches, 'patch')}"
        return text


def _has_ended(stage: str, status: Status) -> bool:
    """Whether a stage that has begun is over."""
    if status.state == "done":
        return True
    if stage == "plan":  # it runs again between some other stages, until the fit begins
        return "fit" in status._stages
    return stage != status.stage


def _figures(status: Status) -> str:
    """How far the present stage has got."""
    text = f"{status.done:,} of {status.total:,} {status._unit or 'tasks'}"
    if status._unit and status.seconds_left:
        text += f", {status.rate:,.0f} a second, {duration(status.seconds_left)} left"
    return text
