"""How a job that runs in the caller's own thread, as `fit` and `validate` do, reports to its user."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from distpu._errors import warn
from distpu._io.points.inputs import Input
from distpu._runtime.progress import Reporter, Status

# The command sets this, to show each status as it comes. Without it, the warnings are raised at the end.
WATCHER: ContextVar[Callable[[Status], None] | None] = ContextVar("watcher", default=None)


@contextlib.contextmanager
def reporting(source: Input | None = None) -> Iterator[Reporter]:
    """Give a reporter that starts with what was assumed about any input."""
    watcher = WATCHER.get()
    reporter = Reporter(on_change=watcher)
    if source is not None:
        reporter.tell(source.notes, source.warnings)
    yield reporter
    reporter.update(state="done")
    if not watcher:
        for text in reporter.status.warnings:
            warn(text)
