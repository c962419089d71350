"""`Sites`, which is what the fit is given: patches that have their points, but no parameters yet."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from distpu._numerics.spatial.cloud import Cloud
from distpu._numerics.spatial.cover import Cover, Support


class Sites(NamedTuple):
    """The patches that are to be fitted, and their points. Positions and lengths are in working units."""

    # For each patch:
    centres: np.ndarray
    sides: np.ndarray  # of its quad
    radii: np.ndarray  # of its ball; the paper's methods search for semi-axes up to this length
    support: Support  # its points, as rows of the next three arrays
    # For each point:
    points: np.ndarray
    values: np.ndarray
    variance: np.ndarray  # of its value: 0 if none was given, and negative if the point is exact
    # For each patch again:
    gaps: np.ndarray  # the distance from its centre to the nearest point
    inside: np.ndarray  # whether it lies within the data

    @staticmethod
    def of(cover: Cover, support: Support, cloud: Cloud) -> Sites:
        """Give the sites of a cover's patches. The rows of the `support` are those of the `cloud`."""
        return Sites(
            centres=cover.centres,
            sides=cover.sides,
            radii=cover.radii,
            support=support,
            points=cloud.points,
            values=cloud.values,
            variance=cloud.variance,
            gaps=cover.gaps,
            inside=cover.inside,
        )
