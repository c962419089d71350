"""A case of the accuracy benchmark: the points that a tool is given, and those where it is scored."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, Delaunay

MOST_QUERIES = 10_000


class Case(NamedTuple):
    """Known points and held-out points, in plane coordinates.

    Some cases have faults that only distpu must cope with. The peers get `clean_survey()`.
    """

    points: np.ndarray  # (n, 2): the known points
    values: np.ndarray  # (n,): their values, without `faults`
    query: np.ndarray  # (m, 2): the held-out points
    truth: np.ndarray  # (m,): the true values there
    faults: np.ndarray | None = None  # (n,): errors that are added to distpu's values
    superseded: np.ndarray | None = None  # (n,): true for old points within a better source
    line: np.ndarray | None = None  # (n,): each point's survey line, if distpu is to level the lines
    source: np.ndarray | None = None  # (n,): each point's source, if there are several; 0 is the best
    zone: np.ndarray | None = None  # (m,): a name for each held-out point, if zones are scored separately

    def clean_survey(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the points and values without the faults and the superseded points."""
        if self.superseded is None:
            return self.points, self.values
        return self.points[~self.superseded], self.values[~self.superseded]

    def zones(self) -> dict[str, np.ndarray]:
        """Give a mask of the held-out points for each zone. Without zones there is one mask, named ""."""
        if self.zone is None:
            return {"": np.ones(len(self.query), bool)}
        return {str(name): self.zone == name for name in np.unique(self.zone)}


def choose_queries(known: np.ndarray, candidates: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Give the indices of up to `MOST_QUERIES` random candidates inside the hull of the known points.

    Beyond the hull, the peers that work on triangles have no value.
    """
    hull = Delaunay(known[ConvexHull(known).vertices])
    inside = np.flatnonzero(hull.find_simplex(candidates) >= 0)
    return np.sort(random.permutation(inside)[:MOST_QUERIES])


def hold_out(points: np.ndarray, values: np.ndarray, held: np.ndarray, random: np.random.Generator) -> Case:
    """Make a case by holding out the points where the mask `held` is true."""
    asked = choose_queries(points[~held], points[held], random)
    return Case(points[~held], values[~held], points[held][asked], values[held][asked])
