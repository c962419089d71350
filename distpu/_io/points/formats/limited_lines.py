"""The lines of an instrument's file, which one worker reads from start to end, within a limit on its size."""

from __future__ import annotations

from collections.abc import Iterator

from distpu._io.points.files import File
from distpu._io.points.formats.batches import lines_of
from distpu._io.points.source import check_limit

_REMEDY = "Split it into several files, which workers can read side by side."


def limited_lines(
    file: File, encoding: str | None, max_bytes: int, count: int
) -> Iterator[list[tuple[int, str]]]:
    """Yield lines as `lines_of` does, but refuse a file of more than `max_bytes`.

    A compressed file does not tell the size of its text, so the text is also counted as it is read.
    """
    if file.member is None:
        check_limit(file.size, max_bytes, "bytes", file.label, _REMEDY)
    size = 0
    for lines in lines_of(file, encoding, count):
        size += sum(len(line) for _, line in lines)
        check_limit(size, max_bytes, "or more bytes of text", file.label, _REMEDY)
        yield lines
