"""One search that is shared by all the patches of a larger quad, which saves time in a large job.

The larger quad is an ancestor of a patch's own. An extra patch is tuned at its centre, and serves only as a
guide. The real patches start from its parameters, and so need only a short search. Where tuning has little to
gain, `Tuning.shared_depths` is set, and they take the parameters with no search at all.

A guide is fitted to the points around its own centre, so it does not depend on which of its patches are
present. That keeps the surface the same for any batching and any bounds.
"""

import numpy as np

from distpu._numerics.method import Method
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.cover import Cover, Neighbourhood
from distpu._numerics.tuning import fitting
from distpu._numerics.tuning.sites import Sites

SHARED_DEPTHS = 2  # the value of `Tuning.shared_depths` where searches are shared: 16 quads have one guide


def distinct_ancestors(
    coords: WorkingCoordinates, codes: np.ndarray, depths: np.ndarray, depths_up: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the quads that lie `depths_up` depths above the given ones.

    Gives the code and the depth of each distinct ancestor, and for each given quad the row of its own.
    """
    ancestor_depths = depths - depths_up
    spans = coords.code_span(ancestor_depths)
    ancestor_codes = codes - codes % spans
    # A quad has the same code as its first child. But the code halfway through its span is its own.
    _, first, rows = np.unique(ancestor_codes + spans // 2, return_index=True, return_inverse=True)
    return ancestor_codes[first], ancestor_depths[first], rows


def find_guides(
    neighbourhood: Neighbourhood, method: Method, cover: Cover, variance: np.ndarray
) -> fitting.Guides | None:
    """Tune one guide for each larger quad that holds patches of the `cover`, if the method has guides.

    A patch that lies outside the data or spans a gap gets no guide, and searches for itself. `variance` has
    an entry for each point of the neighbourhood's cloud.
    """
    tuning = method.tuning
    if not (tuning.shared_depths or (tuning.guided_evaluations and tuning.evaluations)):
        return None
    coords = neighbourhood.coords
    cloud = neighbourhood.cloud
    depths_up = tuning.shared_depths or SHARED_DEPTHS
    can_share = cover.inside & (cover.gaps <= method.support.spanning_gap) & (cover.depth > depths_up)
    sharing = np.flatnonzero(can_share)

    codes, depths, guide_rows = distinct_ancestors(
        coords, cover.codes[sharing], cover.depth[sharing], depths_up
    )
    centres, half_diagonals = coords.balls(codes, depths)
    sides = half_diagonals * np.sqrt(2) / 2**depths_up  # a guide is as small as the patches that it serves
    sites = Sites(
        centres=centres,
        sides=sides,
        radii=sides,
        support=neighbourhood.around(centres, sides, method.support.least_points),
        points=cloud.points,
        values=cloud.values,
        variance=variance,
        gaps=np.zeros(len(sides)),
        inside=np.ones(len(sides), bool),
    )
    tuned = fitting.fit(method, sites, coords.axes)
    # Each patch depends on all that its guide has seen.
    _, walked = neighbourhood.looks.pop()
    neighbourhood.looks.append((cover.centres[sharing], (walked + half_diagonals)[guide_rows]))

    rows = np.full(len(cover.codes), -1)
    rows[sharing] = guide_rows
    return fitting.Guides(rows, tuned.parameters, tuned.signals)
