"""Describe a column of text from its first values."""

import re
from collections.abc import Sequence

import numpy as np

from distpu._io.points.parsing.columns import Column
from distpu._io.points.parsing.numbers import MISSING, NumberStyle, is_number, parse_angle

SAMPLE_ROWS = 300


def describe_texts(name: str | None, texts: Sequence[str], style: NumberStyle) -> Column:
    present = [text for text in texts if text.casefold() not in MISSING]
    # Half of the values are enough, so that a bad value is reported by its line and does not hide its column.
    is_numeric = 2 * sum(map(is_number, present)) >= len(present) and any(texts)
    if present and re.match(r"(?i)(SRID=\d+;)?(MULTI)?(POINT|LINESTRING|POLYGON)[ ZM]*\(", present[0]):
        return Column(name, is_numeric=False, is_geometry=True)
    angles = [text for text in present if parse_angle(text) is not None]
    letters = {letter for text in angles for letter in text if letter in "NSEW"}
    is_angle = 2 * len(angles) > len(present)
    if is_angle and not letters and ":" in angles[0] and name and "time" in name.casefold():
        return Column(name, is_numeric=False)
    axis = None
    # Point names such as N1 and S2 are not latitudes.
    if is_angle and letters and not all(text[1:].isdigit() for text in angles):
        axis = "lat" if letters <= set("NS") else "lon" if letters <= set("EW") else None
    elif is_angle and letters:
        return Column(name, is_numeric=False)
    sample = np.array([style.parse(text) for text in texts], dtype=np.float64)
    return Column(name, is_numeric, sample, axis, is_angle, is_text=True)
