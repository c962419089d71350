"""Whether a column that is named as a depth holds depths.

Many such columns hold heights, which are negative under water. Only the values can tell, and the first rows
are no guide: a survey often begins at the shore.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from distpu._errors import InputError
from distpu._io.points.source import Piece, PointSource
from distpu._options import ReadOptions

_PIECES_SEEN = 5  # spread evenly through the input
_ROWS_SEEN = 1_000_000  # of a piece that is a whole file, and so may have any length


def with_sense_of_depths(source: PointSource, options: ReadOptions) -> PointSource:
    """Take a column named as a depth to hold heights if most values are negative, and otherwise depths."""
    if not source.is_named_depth:
        return source
    count = _PIECES_SEEN if source.pieces else 0
    chosen = np.unique(np.linspace(0, len(source.pieces) - 1, count).round())
    balance = sum(_positive_less_negative(source.pieces[int(number)]) for number in chosen)
    if balance < 0:
        return replace(source, z_axis=replace(source.z_axis, positive="up"))
    note = f"The values of {source.columns['z']!r} keep their sign, so the raster holds depths."
    notes = source.notes if options.positive == "up" else [*source.notes, note]
    return replace(source, z_axis=replace(source.z_axis, positive="down"), notes=notes)


def _positive_less_negative(piece: Piece) -> int:
    """Give the number of positive values in a piece, minus the number of negative ones."""
    balance = seen = 0
    with contextlib.suppress(InputError):  # the job will report a bad line when it comes to it
        for table in piece.read(None if piece.partition is None else piece.partition.compute()):
            balance += int(np.sign(table.values).sum())
            seen += len(table)
            if seen >= _ROWS_SEEN:
                break
    return balance
