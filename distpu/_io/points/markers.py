"""Find values such as -999 that often mean "missing". They may be real, so they are reported but kept."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from distpu._io.points.cleaning import NODATA_MARKERS

_NINES = (999.0, 999.9, 999.99, 999.999, 999.25, 9999.0, 9999.9, 9999.99, 9999.999, 99999.0, 999999.0)
_POSSIBLE_MARKERS = {
    *_NINES,
    *(-value for value in _NINES),
    -99.0,
    -99.9,
    -99.99,
    32767.0,
    65535.0,
    *NODATA_MARKERS,
}
_POSSIBLE_MARKERS |= {2.0**31 - 1, -(2.0**31), -10_000.0, -100_000.0, -1_000_000.0}
# This maps the value that a marker has in double or in single precision to the marker as it is written.
_AS_WRITTEN = {
    stored: marker for marker in _POSSIBLE_MARKERS for stored in (float(np.float32(marker)), marker)
}

# A marker stands apart if its distance from the other values exceeds their range divided by one of these.
_DIVISOR_IF_COMMON = 20
_DIVISOR_IF_RARE = 4
_MOST_FOR_RARE = 2  # a marker is rare if it occurs at most so many times


def tally_markers(values: np.ndarray) -> dict[str, Any]:
    """Count the possible markers among a block's least and greatest values. Give the others' range too."""
    found: list[list[float]] = []
    while len(values):
        ends = [float(values.min()), float(values.max())]
        marker = next((end for end in ends if end in _AS_WRITTEN), None)
        if marker is None:
            return {"found": found, "rest": ends}
        rest = values[values != marker]
        found.append([_AS_WRITTEN[marker], len(values) - len(rest)])
        values = rest
    return {"found": found, "rest": []}


def far_markers(tallies: Sequence[dict[str, Any]]) -> dict[float, int]:
    """Count the markers that stand apart from all other values. A rare one must stand further apart."""
    counts: Counter[float] = Counter()
    for tally in tallies:
        counts.update(dict(tally["found"]))
    rest = [end for tally in tallies for end in tally["rest"]]
    if not rest:
        return {}
    least, greatest = min(rest), max(rest)
    far = {}
    for marker, count in counts.items():
        distance = max(least - marker, marker - greatest)
        divisor = _DIVISOR_IF_COMMON if count > _MOST_FOR_RARE else _DIVISOR_IF_RARE
        if distance > (greatest - least) / divisor:
            far[marker] = count
    return far
