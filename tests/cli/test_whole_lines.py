"""Ctrl-C may come between any two writes, and must not leave half a line before the last message."""

import io

import pytest

from distpu._cli.output import JsonLines, Text
from distpu._runtime.progress import Reporter


class Writes(io.StringIO):
    def __init__(self):
        super().__init__()
        self.texts = []

    def write(self, text):
        self.texts.append(text)


@pytest.mark.parametrize("kind", [Text, JsonLines])
def test_each_line_of_a_log_is_written_with_its_end(kind, monkeypatch):
    stream = Writes()
    monkeypatch.setattr("sys.stdout", stream)
    monkeypatch.setattr("sys.stderr", stream)
    reporter = Reporter()
    reporter.note("A note.")

    output = kind()
    output.watcher()(reporter.status)
    output.warning("A warning.")
    output.result("A result.")
    output.print_warnings()

    assert len(stream.texts) >= 3
    assert all(text.endswith("\n") for text in stream.texts)
