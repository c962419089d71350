"""How coarsely a file has rounded its values."""

import numpy as np

_STEPS = (1.0, 0.5, 0.1, 0.01)  # in the file's own unit. A finer rounding is never what limits a surface.
_SAMPLE = 1000
# With fewer values, or fewer different ones, round numbers may be chance, or the exact heights of a design.
_FEWEST_VALUES, _FEWEST_LEVELS = 30, 4
_TOLERANCE = 0.01  # of a step, for values that were stored in single precision


def rounding_step(values: np.ndarray) -> float:
    """Give the greatest usual step of which all the values are multiples, or 0 if there is none."""
    sample = values[:: len(values) // _SAMPLE + 1]
    if len(sample) < _FEWEST_VALUES or len(np.unique(sample)) < _FEWEST_LEVELS:
        return 0.0
    for step in _STEPS:
        if np.abs(sample / step - np.rint(sample / step)).max() < _TOLERANCE:
            return step
    return 0.0
