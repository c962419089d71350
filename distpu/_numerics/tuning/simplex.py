"""The Nelder-Mead search, written as a state machine so that eight searches can share each evaluation.

A usual implementation calls the objective itself. Here the caller does, for all eight lanes at once:

1. It sets `trial`, `lower` and `upper` of a lane, and calls `begin`.
2. It evaluates `trial[lane]` and gives the score to `tell`, which leaves the next point to try there.
3. It repeats that until the lane's phase is CONVERGED or its budget is spent, and then calls `conclude`.

Lower scores are better. The steps are those of the reference. Points are clipped to the bounds, as SciPy's
`minimize` clips them. Unlike SciPy's, the test for convergence looks only at the scores.

Reference: J. C. Lagarias, J. A. Reeds, M. H. Wright and P. E. Wright, Convergence properties of the
Nelder-Mead simplex method in low dimensions, SIAM Journal on Optimization 9 (1998), 112-147.
"""

from typing import NamedTuple

import numpy as np

from distpu._numerics.simd.compiler import inlined, inner
from distpu._numerics.simd.lanes import WIDTH

# The phases of a search. Each says what the trial point is.
_FILLING = 0  # a vertex of the first simplex
_REFLECTING = 1
_EXPANDING = 2
_CONTRACTING_OUTSIDE = 3
_CONTRACTING_INSIDE = 4
_SHRINKING = 5  # a vertex of a simplex that has just shrunk
CONVERGED = 6

# The standard coefficients of the method.
_REFLECTION = 1.0
_EXPANSION = 2.0
_CONTRACTION = 0.5
_SHRINKAGE = 0.5


class Search(NamedTuple):
    """The state of one search in each lane.

    With n parameters, vertices 0 to n are the simplex, sorted from the best to the worst. One more vertex
    keeps the reflected point while an expansion or a contraction is tried.
    """

    vertices: np.ndarray  # (lane, n + 2, n)
    scores: np.ndarray  # (lane, n + 2): of the vertices
    trial: np.ndarray  # (lane, n): the point whose score is wanted next
    lower: np.ndarray  # (lane, n): the bounds
    upper: np.ndarray
    phase: np.ndarray  # (lane,)
    vertex: np.ndarray  # (lane,): which vertex the trial point is, while filling or shrinking


def allocate(parameters: int) -> Search:
    """Give the state for eight searches over so many parameters."""
    return Search(
        vertices=np.zeros((WIDTH, parameters + 2, parameters)),
        scores=np.zeros((WIDTH, parameters + 2)),
        trial=np.zeros((WIDTH, parameters)),
        lower=np.zeros((WIDTH, parameters)),
        upper=np.zeros((WIDTH, parameters)),
        phase=np.zeros(WIDTH, np.int64),
        vertex=np.zeros(WIDTH, np.int64),
    )


@inner
def begin(search: Search, lane: int, steps: np.ndarray) -> None:
    """Make the first simplex from `trial[lane]`, and from the points that lie `steps[k]` along each axis k.

    A step that would leave the bounds is taken the other way, and then clipped.
    """
    size = search.trial.shape[1]
    for k in range(size):
        start = search.trial[lane, k]
        for vertex in range(size + 1):
            search.vertices[lane, vertex, k] = start
        lower, upper = search.lower[lane, k], search.upper[lane, k]
        step = steps[k] if lower <= start + steps[k] <= upper else -steps[k]
        search.vertices[lane, k + 1, k] = min(max(start + step, lower), upper)
    search.phase[lane] = _FILLING
    search.vertex[lane] = 0


@inlined
def _propose(search: Search, lane: int, coefficient: float, phase: int) -> None:
    """Enter `phase` with the trial point c + coefficient (c - worst), clipped to the bounds.

    Here c is the centroid of all the vertices but the worst.
    """
    size = search.trial.shape[1]
    for k in range(size):
        total = 0.0
        for vertex in range(size):
            total += search.vertices[lane, vertex, k]
        point = (1 + coefficient) * (total / size) - coefficient * search.vertices[lane, size, k]
        search.trial[lane, k] = min(max(point, search.lower[lane, k]), search.upper[lane, k])
    search.phase[lane] = phase


@inlined
def _store_trial(search: Search, lane: int, vertex: int, score: float) -> None:
    """Copy the trial point and its score to a vertex."""
    search.scores[lane, vertex] = score
    for k in range(search.trial.shape[1]):
        search.vertices[lane, vertex, k] = search.trial[lane, k]


@inlined
def _load_trial(search: Search, lane: int, vertex: int) -> None:
    """Copy a vertex to the trial point."""
    for k in range(search.trial.shape[1]):
        search.trial[lane, k] = search.vertices[lane, vertex, k]


@inlined
def _sort_into_place(search: Search, lane: int, vertex: int) -> None:
    """Move a vertex forward past all that score worse. Those before it must be sorted already."""
    scores = search.scores
    vertices = search.vertices
    while vertex > 0 and scores[lane, vertex] < scores[lane, vertex - 1]:
        scores[lane, vertex], scores[lane, vertex - 1] = scores[lane, vertex - 1], scores[lane, vertex]
        for k in range(vertices.shape[2]):
            swapped = vertices[lane, vertex, k]
            vertices[lane, vertex, k] = vertices[lane, vertex - 1, k]
            vertices[lane, vertex - 1, k] = swapped
        vertex -= 1


@inner
def tell(search: Search, lane: int, score: float, tolerance: float) -> None:
    """Take the score of the trial point, and leave the next point to try in its place.

    The search has converged once the best and the worst score differ by no more than `tolerance`.
    """
    size = search.trial.shape[1]
    worst = size
    reflected = size + 1
    phase = search.phase[lane]
    scores = search.scores
    if phase == CONVERGED:
        return

    if phase in (_FILLING, _SHRINKING):
        vertex = search.vertex[lane]
        _store_trial(search, lane, vertex, score)
        _sort_into_place(search, lane, vertex)
        if vertex < worst:  # the next vertex has no score yet
            search.vertex[lane] = vertex + 1
            _load_trial(search, lane, vertex + 1)
            return
    else:
        # A reflected point is accepted at once if it lies between the best vertex and the second worst.
        # Otherwise it is kept aside, and one more point on the same line is tried.
        if phase == _REFLECTING and not scores[lane, 0] <= score < scores[lane, worst - 1]:
            _store_trial(search, lane, reflected, score)
            if score < scores[lane, 0]:
                coefficient = _EXPANSION
                phase = _EXPANDING
            elif score < scores[lane, worst]:
                coefficient = _CONTRACTION
                phase = _CONTRACTING_OUTSIDE
            else:
                coefficient = -_CONTRACTION
                phase = _CONTRACTING_INSIDE
            _propose(search, lane, coefficient, phase)
            return

        expansion_failed = phase == _EXPANDING and not score < scores[lane, reflected]
        outside_failed = phase == _CONTRACTING_OUTSIDE and not score <= scores[lane, reflected]
        inside_failed = phase == _CONTRACTING_INSIDE and not score < scores[lane, worst]
        if expansion_failed:  # accept the reflected point instead
            _load_trial(search, lane, reflected)
            score = scores[lane, reflected]
        elif outside_failed or inside_failed:  # shrink the simplex toward its best vertex
            for vertex in range(1, worst + 1):
                for k in range(size):
                    best = search.vertices[lane, 0, k]
                    from_best = search.vertices[lane, vertex, k] - best
                    search.vertices[lane, vertex, k] = best + _SHRINKAGE * from_best
            search.phase[lane] = _SHRINKING
            search.vertex[lane] = 1
            _load_trial(search, lane, search.vertex[lane])
            return
        _store_trial(search, lane, worst, score)
        _sort_into_place(search, lane, worst)

    # Start the next iteration. Without `np.int64`, Numba would compile `_propose` again for the constant.
    _propose(search, lane, _REFLECTION, np.int64(_REFLECTING))
    if scores[lane, worst] - scores[lane, 0] <= tolerance:
        search.phase[lane] = CONVERGED


@inner
def conclude(search: Search, lane: int) -> None:
    """Stop the search, and leave its best vertex as the trial point."""
    search.phase[lane] = CONVERGED
    _load_trial(search, lane, np.int64(0))
