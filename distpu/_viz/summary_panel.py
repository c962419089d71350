"""The heading of a saved picture: the job's name, the figures that sum it up, and its warnings."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from distpu._viz.panels import shortened
from distpu._viz.summary import Finding
from distpu._wording import counted, printable

_INK, _FAINT, _WARNING = "#19212c", "#5d6979", "#8a4b00"
_COLUMNS = 3
_MOST_WARNINGS = 6
_MOST_LINES_A_WARNING = 4
_POINTS_IN_AN_INCH = 72
# Lengths are in inches.
_LEAST_WIDTH = 9.3
_MARGIN = 0.15
_TITLE_HEIGHT = 0.42
_FINDING_HEIGHT = 0.78
_LINE_HEIGHT = 0.18
_LETTER_WIDTH = 0.07  # of the small text, on average


def add_summary(
    figure: Figure, title: str, findings: Sequence[Finding], warnings: Sequence[str], remark: str
) -> None:
    """Write the heading above the panels. The figure grows to hold it, so the panels keep their size."""
    width, panels_height = figure.get_size_inches()
    width = max(width, _LEAST_WIDTH)
    column_width = (width - 2 * _MARGIN) / _COLUMNS
    letters_a_line = int((width - 2 * _MARGIN) / _LETTER_WIDTH)
    from_top_left = figure.dpi_scale_trans + ScaledTranslation(0, 1, figure.transFigure)  # type: ignore[arg-type]

    def write(left: float, top: float, text: str, size: float, colour: str, weight: str = "normal") -> None:
        style = {"fontsize": size, "color": colour, "fontweight": weight, "va": "baseline"}
        baseline = top + size / _POINTS_IN_AN_INCH
        figure.text(left, -baseline, text, style, transform=from_top_left, parse_math=False, usetex=False)

    write(_MARGIN, _MARGIN, shortened(printable(title), letters_a_line // 2), 14, _INK, "bold")
    top = _MARGIN + _TITLE_HEIGHT
    for first in range(0, len(findings), _COLUMNS):
        for column, finding in enumerate(findings[first : first + _COLUMNS]):
            left = _MARGIN + column * column_width
            letters = letters_a_line // _COLUMNS
            write(left, top, shortened(finding.label, letters), 9, _FAINT)
            write(left, top + 0.17, finding.value, 13, _INK, "bold")
            write(left, top + 0.43, shortened(finding.remark, letters), 9, _FAINT)
        top += _FINDING_HEIGHT
    for line in _warning_lines(warnings, letters_a_line):
        write(_MARGIN, top, line, 9, _WARNING)
        top += _LINE_HEIGHT
    if remark:
        write(_MARGIN, top, remark, 9, _FAINT)
        top += _LINE_HEIGHT

    height = panels_height + top + _MARGIN
    figure.set_size_inches(width, height)
    figure.get_layout_engine().set(rect=(0, 0, 1, panels_height / height))  # type: ignore[union-attr, call-arg]


def _warning_lines(warnings: Sequence[str], letters: int) -> list[str]:
    lines = []
    for text in warnings[:_MOST_WARNINGS]:
        lines += textwrap.wrap(
            f"Warning: {printable(text)}",
            letters,
            subsequent_indent="    ",
            max_lines=_MOST_LINES_A_WARNING,
            placeholder=" …",
        )
    if len(warnings) > _MOST_WARNINGS:
        lines.append(f"And {counted(len(warnings) - _MOST_WARNINGS, 'more warning')}.")
    return lines
