"""Find the layers of a drawing that were drawn in plan, over its contours.

On low ground, ditches and roads at the default height of 0 do not stand apart from the ground around them.
But they cross the contours, which a true line at 0, such as a coast, cannot do.
"""

from __future__ import annotations

import numpy as np

from distpu._errors import require

# So many of a layer's lines must cross a contour, since a coast under a cliff may be drawn carelessly.
_FEWEST_LINES = 2
_LEAST_SHARE = 0.1


def layers_drawn_in_plan(vertices: np.ndarray, lines: np.ndarray, layers: np.ndarray) -> np.ndarray:
    """Give the numbers of the layers whose lines all lie at 0, and cross lines of another height.

    `lines` and `layers` give the number of each vertex's line and layer. A line's vertices follow each other.
    """
    _, starts, sizes = np.unique(lines, return_index=True, return_counts=True)
    if not len(starts):
        return np.empty(0, int)
    lowest, highest = (extreme.reduceat(vertices[:, 2], starts) for extreme in (np.minimum, np.maximum))
    layer_of_line = layers[starts]
    is_at_zero = (lowest == 0) & (highest == 0)
    is_suspect = (sizes > 1) & ~np.isin(layer_of_line, layer_of_line[~is_at_zero])
    is_contour = (sizes > 1) & (lowest == highest) & ~is_at_zero
    if not (is_suspect.any() and is_contour.any()):
        return np.empty(0, int)

    shapely = require("shapely", "vector", "Reading a drawing that has layers without heights")

    def as_geometry(is_chosen: np.ndarray) -> np.ndarray:
        numbers = np.repeat(np.arange(is_chosen.sum()), sizes[is_chosen])
        return np.asarray(shapely.linestrings(vertices[np.repeat(is_chosen, sizes), :2], indices=numbers))

    contours = shapely.STRtree(as_geometry(is_contour))
    crossing = np.unique(contours.query(as_geometry(is_suspect), "crosses")[0])
    suspects = layer_of_line[is_suspect]
    totals = np.bincount(suspects)
    crossings = np.bincount(suspects[crossing], minlength=len(totals))
    return np.flatnonzero(crossings >= np.maximum(_FEWEST_LINES, _LEAST_SHARE * totals))
