"""Where a command's words go: to a person at a terminal, or as JSON lines to another program."""

from __future__ import annotations

import json
import math
import sys
import threading
from typing import TYPE_CHECKING, Any

from distpu._cli.terminal import ProgressBar, write_line
from distpu._wording import printable

if TYPE_CHECKING:
    from distpu._runtime.progress import Status

# Roughly how much of a job is done when each stage begins and ends.
_SHARES = {
    "read": (0.0, 0.1),
    "level": (0.1, 0.14),
    "join": (0.1, 0.14),
    "reduce": (0.14, 0.16),
    "full cells": (0.16, 0.18),
    "index": (0.18, 0.22),
    "plan": (0.22, 0.3),
    "screen": (0.3, 0.4),
    "refine": (0.4, 0.5),
    "fit": (0.5, 0.7),
    "blend": (0.7, 0.95),
    "write": (0.95, 1.0),
}


class Text:
    """Results go to standard output, and all else to standard error. Warnings come last."""

    def __init__(self) -> None:
        self.is_verbose = False
        self._warnings: dict[str, None] = {}  # those not yet printed, in their order

    def watcher(self) -> Any:
        """Call it with each status of a job, and `clear` it at the end."""
        return ProgressBar(self.warning, self.is_verbose)

    def note(self, text: str) -> None:
        write_line(sys.stderr, printable(text))

    def warning(self, text: str) -> None:
        self._warnings[text] = None

    def print_warnings(self) -> None:
        for text in self._warnings:
            self.note(f"Warning: {text}")
        self._warnings.clear()

    def error(self, text: str, code: int) -> None:
        self.print_warnings()
        self.note(f"distpu: {text}")

    def result(self, text: str, **facts: Any) -> None:
        write_line(sys.stdout, printable(text))


class JsonLines(Text):
    """Everything goes to standard output, as one object to a line, in ASCII."""

    def __init__(self) -> None:
        super().__init__()
        self._writing = threading.Lock()

    def send(self, event: str, **fields: Any) -> None:
        line = json.dumps({"event": event, **_finite(fields)})
        with self._writing:
            write_line(sys.stdout, line)

    def watcher(self) -> Any:
        return _JsonProgress(self)

    def note(self, text: str) -> None:
        self.send("note", text=text)

    def warning(self, text: str) -> None:
        self.send("warning", text=text)

    def error(self, text: str, code: int) -> None:
        self.send("error", text=text, code=code)

    def result(self, text: str, **facts: Any) -> None:
        self.send("result", text=text, **facts)


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class _JsonProgress:
    def __init__(self, output: JsonLines) -> None:
        self._output, self._notes, self._warnings, self._fraction = output, 0, 0, 0.0
        self._last = ("", 0, 0)

    def __call__(self, status: Status) -> None:
        for text in status.notes[self._notes :]:
            self._output.note(text)
        for text in status.warnings[self._warnings :]:
            self._output.warning(text)
        self._notes, self._warnings = len(status.notes), len(status.warnings)
        start, end = _SHARES.get(status.stage, (0.0, 0.0))
        reached = (
            1.0 if status.state == "done" else start + (end - start) * status.done / max(status.total, 1)
        )
        now = (status.stage, status.done, status.total)
        if now != self._last or reached > self._fraction:
            self._last, self._fraction = now, max(self._fraction, reached)
            figures = {"done": status.done, "total": status.total, "unit": status._unit or "tasks"}
            self._output.send("progress", stage=status.stage, **figures, fraction=round(self._fraction, 3))

    def clear(self) -> None:
        """There is no line to redraw."""
