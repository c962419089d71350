"""Make a cover whose centres or semi-axes the user has set, as in the experiments of the paper.

The paper is that of Cavoretto, De Rossi, Fasshauer, McCourt and Perracchione, which docs/method.md cites. The
plan stage uses this cover in place of the quadtree's. Whichever of the two settings is missing is chosen so
that the patches cover the points' bounding box.

The *covering radius* is the greatest distance from a place in that box to the nearest centre.
"""

import math

import numpy as np

from distpu._numerics.method import Method
from distpu._numerics.spatial.cover import Cover, Neighbourhood

MOST_POINTS = 1000  # in one patch
MOST_PATCHES = 10_000_000
# Default centres lie on a lattice. The diagonal of its mesh, times this, is at most the least semi-axis.
# A factor of 0.5 would only just cover the box.
_SEMI_AXIS_PER_DIAGONAL = 0.65
# The default range of the semi-axes, in covering radii.
_LEAST_SEMI_AXIS = 1.4
_MOST_SEMI_AXIS = 3.5
_SAMPLES_PER_CENTRE = 30  # places in the box at which the covering radius is measured
_FEWEST_POINTS_PER_ORTHANT = 3  # a patch takes at least this many points, times 2 for each axis


def explicit_cover(
    neighbourhood: Neighbourhood, method: Method, centres: np.ndarray | None, semi_axes: np.ndarray | None
) -> tuple[Cover, Method]:
    """Give the cover for these centres or semi-axes, and the method with rules that suit it.

    `centres` (patch, axis) and `semi_axes` (the least and the greatest) are in working units. One of them
    may be None. If they cannot work, this raises a ValueError that gives lengths in the user's unit.
    """
    from scipy.spatial import KDTree

    coords = neighbourhood.coords
    points = neighbourhood.cloud.points
    if centres is None:
        assert semi_axes is not None
        centres = _default_centres(points, semi_axes[0], coords.axes, coords.unit)
    least, most = _range_of_semi_axes(points, centres, semi_axes, coords.axes, coords.unit)
    if method.name == "pu":  # its patches are not tuned, and so never grow
        most = least

    tree = KDTree(points)
    fullest = int(tree.query_ball_point(centres, most, return_length=True).max())
    if fullest > MOST_POINTS:
        raise ValueError(
            f"A patch of semi-axis {most * coords.unit:.3g} holds {fullest:,} points, and the limit is "
            f"{MOST_POINTS:,}. Give more centres, or smaller semi_axes."
        )
    ones = np.ones(len(centres))
    cover = Cover(
        codes=coords.locate(centres),
        depth=np.full(len(centres), coords.max_depth, np.int8),  # at this depth a search sees every point
        centres=centres,
        sides=least * ones,
        radii=most * ones,
        gaps=tree.query(centres)[0],
        inside=np.ones(len(centres), bool),
    )
    fewest = _FEWEST_POINTS_PER_ORTHANT * 2**coords.axes
    method = method.with_cover(least_radius=1.0)
    return cover, method.with_support(least_points=fewest, least_outside=0, most_points=fullest + fewest)


def _default_centres(points: np.ndarray, least_semi_axis: float, axes: int, unit: float) -> np.ndarray:
    """Give a lattice of centres at which patches of the least semi-axis cover the points' box."""
    extents = points.max(axis=0) - points.min(axis=0)
    counts = np.ceil(extents * math.sqrt(axes) * _SEMI_AXIS_PER_DIAGONAL / least_semi_axis) + 1
    if counts.prod() > MOST_PATCHES:
        raise ValueError(
            f"semi_axes of {least_semi_axis * unit:.3g} need {counts.prod():.3g} patches. Raise them."
        )
    return _lattice_over(points, counts.astype(int))


def _range_of_semi_axes(
    points: np.ndarray, centres: np.ndarray, semi_axes: np.ndarray | None, axes: int, unit: float
) -> tuple[float, float]:
    """Give the least and the greatest semi-axis, and check that the least leaves no point uncovered."""
    from scipy.spatial import KDTree

    samples_per_axis = math.ceil((_SAMPLES_PER_CENTRE * len(centres)) ** (1 / axes))
    samples = _lattice_over(points, [samples_per_axis] * axes)
    tree = KDTree(centres)
    furthest_point = tree.query(points)[0].max()
    furthest_sample = tree.query(samples)[0].max()
    covering_radius = max(furthest_point, furthest_sample)
    if semi_axes is None:
        least, most = _LEAST_SEMI_AXIS * covering_radius, _MOST_SEMI_AXIS * covering_radius
    else:
        least, most = semi_axes
    if least <= furthest_point:
        raise ValueError(
            f"semi_axes start at {least * unit:.3g}, but a point lies {furthest_point * unit:.3g} "
            "from the nearest centre, so the patches would not cover the data. "
            f"Raise them above {covering_radius * unit:.3g}."
        )
    return least, most


def _lattice_over(points: np.ndarray, counts: np.ndarray | list[int]) -> np.ndarray:
    """Give the nodes (node, axis) of a lattice over the points' box, with `counts` nodes along the axes."""
    lower, upper = points.min(axis=0), points.max(axis=0)
    ticks = [np.linspace(first, last, count) for first, last, count in zip(lower, upper, counts, strict=True)]
    return np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(lower))
