"""The second solution of the patches that a bridge carries, for their points' differences from it.

The fit stage first fits every patch to the values themselves, and then calls `lay_on_bridge`. The blend adds
the bridge back. `rbf/bridge.py` says what a bridge is.
"""

import numpy as np

from distpu._numerics.method import Method
from distpu._numerics.rbf.bridge import Bridge
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.cover import Support
from distpu._numerics.tuning import fitting
from distpu._numerics.tuning.sites import Sites


def lay_on_bridge(
    coords: WorkingCoordinates, method: Method, sites: Sites, result: fitting.Result, bridge: Bridge
) -> None:
    """Replace the mean, the limits and the coefficients of each carried patch in `result`.

    `result` is the fit of the `sites`. The patches keep their kernels and their standard deviations. The
    bridge was fitted to the same points, so the differences from it are small. A standard deviation that
    came from those would say nothing of what the gap hides.
    """
    carried = np.flatnonzero(bridge.carries(coords, sites.centres))
    if not len(carried):
        return
    support = Support(*(column[carried] for column in sites.support))
    used = np.unique(support.rows)
    differences = np.zeros(len(sites.values))
    differences[used] = sites.values[used] - bridge.heights_at(coords, sites.points[used])
    carried_sites = sites._replace(
        centres=sites.centres[carried],
        sides=sites.sides[carried],
        radii=sites.radii[carried],
        support=support,
        values=differences,
        gaps=sites.gaps[carried],
        inside=sites.inside[carried],
    )
    # Each patch is its own guide, so that none searches again. The differences may have either sign.
    guides = fitting.Guides(carried, result.parameters, result.signals)
    solved = fitting.fit(method.with_tuning(sign=0), carried_sites, axes=2, guides=guides).patches

    patches = result.patches
    patches.mean[carried] = solved.mean
    patches.limits[carried] = solved.limits
    # Each patch's coefficients move from its entries in `solved` to its entries in `patches`.
    shifts = (patches.first[carried] - solved.first).repeat(support.counts)
    patches.coefficients[np.arange(len(solved.coefficients)) + shifts] = solved.coefficients
