"""Replace each circular arc with a line through points that lie on it."""

from __future__ import annotations

import math

import numpy as np

# The chord of so small an arc strays from it by 0.015% of the radius.
ARC_STEP = math.radians(2)
# Three points lie on a straight line if the sine of the angle between them is less than this.
_LEAST_SINE = 1e-9


def angles_along(start: float, sweep: float) -> np.ndarray:
    """Give evenly spaced angles in radians, with both ends. A positive sweep turns anticlockwise."""
    steps = max(math.ceil(abs(sweep) / ARC_STEP), 1)
    return start + np.linspace(0, sweep, steps + 1)


def arc_between(start: np.ndarray, end: np.ndarray, sweep: float) -> np.ndarray:
    """Give the arc that turns through `sweep` radians, as rows of x, y and z. Its height changes evenly."""
    chord = complex(*(end - start)[:2])
    if abs(sweep) <= ARC_STEP or chord == 0:
        return np.array([start, end])
    angles = angles_along(0, sweep)
    offsets = chord * (np.exp(1j * angles) - 1) / (np.exp(1j * sweep) - 1)
    heights = np.linspace(start[2], end[2], len(angles))
    points = np.column_stack([start[0] + offsets.real, start[1] + offsets.imag, heights])
    points[-1] = end
    return points


def arc_through(start: np.ndarray, middle: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Give the arc through three points.

    If it ends where it starts, it is a circle, and `middle` is opposite.
    """
    first = complex(*(middle - start)[:2])
    second = complex(*(end - middle)[:2])
    chord = first + second
    if chord == 0:
        sweeps = [math.pi, math.pi]
    elif abs((second * first.conjugate()).imag) <= _LEAST_SINE * abs(first) * abs(second):
        sweeps = [0.0, 0.0]
    else:
        # An arc turns through twice the angle under which it is seen from the rest of its circle.
        sweeps = [2 * float(np.angle(second / chord)), 2 * float(np.angle(chord / first))]
    return np.vstack([arc_between(start, middle, sweeps[0]), arc_between(middle, end, sweeps[1])[1:]])
