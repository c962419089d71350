"""Which patches of a large job share one search."""

import numpy as np

from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.tuning.sharing import distinct_ancestors


def test_patches_share_a_guide_only_if_they_have_the_same_ancestor():
    """Where the density falls steeply from one corner, ancestors of every depth have the same code."""
    coords = WorkingCoordinates((0.0, 0.0), 1.0)
    depths = np.repeat(np.arange(3, coords.max_depth + 1), 2)
    codes = coords.code_span(depths) * np.resize([5, 9], len(depths))
    ancestor_codes, ancestor_depths, rows = distinct_ancestors(coords, codes, depths, 2)
    np.testing.assert_array_equal(ancestor_depths[rows], depths - 2)
    assert not ancestor_codes.any() and len(ancestor_codes) == len(depths) // 2
