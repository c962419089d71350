"""Solve for the correction of each survey line that best explains the misfits at its crossovers.

The level stage calls `adjust` once, with the crossovers of the whole survey. A crossover of lines a and b,
at the positions s and t along them, gives the equation

    misfit = (offset_a + drift_a s) - (offset_b + drift_b t) + error.

The equations are solved by iteratively reweighted least squares. The weights are Cauchy's, so a wild
crossover has little influence. Offsets and drifts have priors about 0, whose variances are estimated with
them. The priors settle what crossovers cannot show, such as a tilt of the whole survey. They also shrink the
drifts to nothing in a survey that has none.

If much more is left than the crossovers' own errors explain, the error *wanders* along each line, as it does
with poor positions or a changing draught. A piecewise linear correction, with two evenly spaced *knots* for
each of the line's crossovers, then takes up most of the rest.

Positions run from -1 to 1 along a line. Misfits and corrections are in the unit of the values.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from distpu._numerics.cleaning.crossovers import Crossovers

_ROUNDS = 40  # of reweighting
# Each linear system is solved by conjugate gradients, to this relative residual or for this many steps.
_SOLVER_TOLERANCE = 1e-11
_SOLVER_STEPS = 2000

# These three are variances, in units of the square of the mean absolute misfit.
_FIRST_OFFSET_PRIOR = 1.0
_FIRST_DRIFT_PRIOR = 0.1
_LEAST_VARIANCE = 1e-8  # of a crossover, so that none has infinite weight
# The offsets' prior is Student's t with these degrees of freedom, so that a few lines far out do not loosen
# the prior of the rest.
_PRIOR_FREEDOM = 3

_NEIGHBOUR_MEAN = np.array([1, 1, 1, 0, 1, 1, 1]) / 6  # of the three crossovers to each side along a line
_MOST_LEVERAGE = 0.7  # a crossover with this leverage or more is not checked by the others
_HALF_WEIGHT_AT = 3.0  # a crossover with a residual of this many robust standard deviations has half weight
_MEDIAN_OF_CHI_SQUARED = 0.455  # with one degree of freedom
_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745  # in standard deviations

# A line may drift if it has this many crossovers, and they span this much of its length of 2.
_FEWEST_FOR_A_DRIFT = 3
_LEAST_SPAN = 0.6

_UNEXPLAINED = 3.0  # the error wanders if the median residual is at least this many standard deviations
_FEWEST_TO_WANDER = 8  # crossovers of a line
_KNOTS_PER_CROSSOVER = 2
# The weights of a step between neighbouring knots and of a knot's own size. A crossover has the weight 1.
_STIFFNESS = 0.1
_DAMPING = 0.01
# A knot costs more to move if its line has more points for each knot than this quantile of all knots has.
# The cost is the ratio of the two, to this power.
_CHEAP_QUANTILE = 0.25
_COST_POWER = 1.5
_RIGID_NOISE_QUANTILE = 0.25  # a line without knots takes this quantile of the other lines' noise


class Adjustment(NamedTuple):
    """The correction to add to each line: offset + drift * position + wander."""

    offsets: np.ndarray  # one for each line
    drifts: np.ndarray  # one for each line
    starts: np.ndarray  # the knots of line i are wander[starts[i] : starts[i + 1]]
    wander: np.ndarray  # the correction at each knot
    residuals: np.ndarray  # the misfit that is left at each crossover
    # The standard deviation of each line's wander. So much stays unknown between the crossovers.
    noise: np.ndarray

    def at(self, lines: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Give the correction for points on these lines, at these positions."""
        wander = _interpolation_matrix(self.starts, lines, positions) @ self.wander
        return self.offsets[lines] + self.drifts[lines] * positions + wander

    def largest(self) -> dict[str, float]:
        """Give the sizes of the largest offset, the largest drift from end to end, and the largest wander."""
        sizes = {"offset": self.offsets, "drift": 2 * self.drifts, "wander": self.wander}
        return {f"largest_{name}": float(np.abs(each).max(initial=0)) for name, each in sizes.items()}

    def wander_rms(self) -> np.ndarray:
        """Give the root mean square of each line's wander over its knots, or 0 if it has none."""
        knot_counts = np.diff(self.starts)
        line_of_knot = np.repeat(np.arange(len(knot_counts)), knot_counts)
        squares = np.bincount(line_of_knot, self.wander**2, len(knot_counts))
        return np.sqrt(squares / np.maximum(knot_counts, 1))


def adjust(crossovers: Crossovers, counts: np.ndarray, by: str = "auto") -> Adjustment:
    """Find the correction of each line. `counts` holds the number of points on each.

    `by` is the most that may be done to a line: "offset", "drift" or "wander". With "auto", the lines wander
    only if offsets and drifts leave much unexplained. Every group of lines that crossovers connect keeps its
    mean level.
    """
    line_count = len(counts)
    if not crossovers.misfits.any():
        return _without_wander(np.zeros(line_count), np.zeros(line_count), crossovers.misfits)
    crossover_counts = np.bincount(crossovers.lines.ravel(), minlength=line_count)
    may_drift = (crossover_counts >= _FEWEST_FOR_A_DRIFT) & (_spans(crossovers, line_count) >= _LEAST_SPAN)
    may_drift &= by != "offset"

    # The equations are solved in units of the mean absolute misfit. A crossover's variance comes from only a
    # dozen points, and so is rough. Adding the median keeps a small one from having too much weight.
    unit = float(np.abs(crossovers.misfits).mean())
    variances = (crossovers.variances + np.median(crossovers.variances)) / unit**2 + _LEAST_VARIANCE
    solution, residuals = _solve_robustly(
        design=_design_matrix(crossovers, may_drift),
        misfits=crossovers.misfits / unit,
        variances=variances,
        order=_order_along_lines(crossovers, crossover_counts / counts),
        offset_columns=np.flatnonzero(crossover_counts),
        drift_columns=line_count + np.flatnonzero(may_drift),
    )
    offsets, drifts = -unit * solution.reshape(2, line_count)
    offsets -= _mean_of_connected_lines(offsets, crossovers, counts)
    rigid = _without_wander(offsets + 0.0, drifts + 0.0, unit * residuals)  # adding 0 turns -0.0 into 0.0

    is_unexplained = np.median(np.abs(residuals) / np.sqrt(variances)) >= _UNEXPLAINED
    may_wander = by == "wander" or (by == "auto" and is_unexplained)
    knot_counts = np.where(crossover_counts >= _FEWEST_TO_WANDER, _KNOTS_PER_CROSSOVER * crossover_counts, 0)
    if not may_wander or not knot_counts.any():
        return rigid
    return _with_wander(rigid, crossovers, knot_counts, counts)


def _without_wander(offsets: np.ndarray, drifts: np.ndarray, residuals: np.ndarray) -> Adjustment:
    """Make an adjustment in which no line has knots."""
    return Adjustment(
        offsets=offsets,
        drifts=drifts,
        starts=np.zeros(len(offsets) + 1, int),
        wander=np.empty(0),
        residuals=residuals,
        noise=np.zeros(len(offsets)),
    )


def _spans(crossovers: Crossovers, line_count: int) -> np.ndarray:
    """Give the range of positions that each line's crossovers span. It is negative if there are none."""
    first = np.ones(line_count)
    last = -np.ones(line_count)
    np.minimum.at(first, crossovers.lines, crossovers.positions)
    np.maximum.at(last, crossovers.lines, crossovers.positions)
    return last - first


def _design_matrix(crossovers: Crossovers, may_drift: np.ndarray) -> Any:
    """Give the sparse matrix of the module's equations, with a row for each crossover.

    Its columns are the offsets of all the lines, and then their drifts.
    """
    from scipy import sparse

    lines = crossovers.lines
    line_count = len(may_drift)
    drift_entries = np.where(may_drift[lines], crossovers.positions, 0.0)
    entries = np.hstack([np.ones(lines.shape), drift_entries]) * (1, -1, 1, -1)
    rows = np.repeat(np.arange(len(lines)), 4)
    columns = np.hstack([lines, lines + line_count])
    return sparse.csr_array((entries.ravel(), (rows, columns.ravel())), shape=(len(lines), 2 * line_count))


def _order_along_lines(crossovers: Crossovers, crossovers_per_point: np.ndarray) -> np.ndarray:
    """Give the order that sorts the crossovers by line, and then by position along it.

    Each counts for the one of its two lines on which crossovers lie closer together.
    """
    rows = np.arange(len(crossovers.lines))
    sides = np.argmax(crossovers_per_point[crossovers.lines], axis=1)
    return np.lexsort([crossovers.positions[rows, sides], crossovers.lines[rows, sides]])


def _solve_robustly(
    design: Any,
    misfits: np.ndarray,
    variances: np.ndarray,
    order: np.ndarray,
    offset_columns: np.ndarray,
    drift_columns: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the lines' errors x, and the residuals, by iteratively reweighted least squares.

    With A the design matrix, W the weights and Λ the priors' variances, each round solves

        (Aᵀ W A + Λ⁻¹) x = Aᵀ W misfits,

    and estimates W and Λ again. The inverse of that matrix's diagonal stands in for the covariance of x.
    `offset_columns` and `drift_columns` list the unknowns that occur in some equation.
    """
    from scipy import sparse
    from scipy.sparse.linalg import cg

    line_count = design.shape[1] // 2
    solution = np.zeros(2 * line_count)
    priors = np.repeat([_FIRST_OFFSET_PRIOR, _FIRST_DRIFT_PRIOR], line_count)
    residuals = misfits
    leverage = np.zeros(len(misfits))
    for _ in range(_ROUNDS):
        weights = _cauchy_weights(residuals, variances, leverage, order)
        normal = design.T @ (design * weights[:, None]).tocsr() + sparse.diags_array(1 / priors)
        solution_variances = 1 / normal.diagonal()
        solution, _ = cg(
            normal,
            design.T @ (weights * misfits),
            x0=solution,
            rtol=_SOLVER_TOLERANCE,
            maxiter=_SOLVER_STEPS,
            M=sparse.diags_array(solution_variances),
        )
        residuals = misfits - design @ solution
        leverage = weights * (design.power(2) @ solution_variances)

        # The priors follow the expected squares of the unknowns. The drifts share one prior. Each offset has
        # its own, which lies between its own square and the median of all.
        squares = solution**2 + solution_variances
        offset_squares = squares[offset_columns]
        usual_square = np.median(offset_squares)
        priors[offset_columns] = (_PRIOR_FREEDOM * usual_square + offset_squares) / (_PRIOR_FREEDOM + 1)
        priors[drift_columns] = squares[drift_columns].sum() / max(len(drift_columns), 1)
    return solution, residuals


def _cauchy_weights(
    residuals: np.ndarray, variances: np.ndarray, leverage: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Give each crossover the weight 1 / (f v (1 + r² / (c² f v))), for its residual r and its variance v.

    c is _HALF_WEIGHT_AT. The factor f, at least 1, is by how much the residuals show the variances to be too
    small: in the whole survey or among the crossover's neighbours in `order`, whichever is more.
    """
    from scipy.ndimage import convolve1d

    scores = residuals**2 / variances
    # A crossover that alone sets a line's level has no residual, and so says nothing of the errors' size.
    is_checked = leverage < _MOST_LEVERAGE
    survey_factor = 1.0
    if is_checked.any():
        studentised = scores[is_checked] / (1 - leverage[is_checked])
        survey_factor = max(np.median(studentised) / _MEDIAN_OF_CHI_SQUARED, 1.0)
    # Where the ground is steep, all the crossovers are poor.
    local_factors = np.empty(len(scores))
    local_factors[order] = convolve1d(scores[order], _NEIGHBOUR_MEAN, mode="mirror")
    factors = np.maximum(survey_factor, local_factors)
    return 1 / (variances * factors * (1 + scores / (_HALF_WEIGHT_AT**2 * factors)))


def _mean_of_connected_lines(offsets: np.ndarray, crossovers: Crossovers, counts: np.ndarray) -> np.ndarray:
    """Give each line the mean offset of the group of lines that it is connected to, weighted by points."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    links = np.ones(len(crossovers.lines))
    graph = sparse.coo_array((links, tuple(crossovers.lines.T)), shape=(len(counts), len(counts)))
    _, group_of_line = connected_components(graph, directed=False)
    means = np.bincount(group_of_line, offsets * counts) / np.bincount(group_of_line, counts)
    return means[group_of_line]


def _with_wander(
    rigid: Adjustment, crossovers: Crossovers, knot_counts: np.ndarray, counts: np.ndarray
) -> Adjustment:
    """Add a wander that takes up the residuals r of an adjustment by offsets and drifts.

    With H w the difference that the knots' values w make at the crossovers, and c each knot's cost, it
    minimises

        |r + H w|² + _STIFFNESS Σ c² (step of w to the next knot of the line)² + _DAMPING Σ c² w².
    """
    from scipy import sparse
    from scipy.sparse.linalg import cg

    starts = np.r_[0, np.cumsum(knot_counts)]
    line_of_knot = np.repeat(np.arange(len(knot_counts)), knot_counts)
    on_first = _interpolation_matrix(starts, crossovers.lines[:, 0], crossovers.positions[:, 0])
    on_second = _interpolation_matrix(starts, crossovers.lines[:, 1], crossovers.positions[:, 1])
    design = on_first - on_second

    # Of two lines, the one whose crossovers lie closer gives way: a tie line, and not the flight lines.
    points_per_knot = counts[line_of_knot] / knot_counts[line_of_knot]
    costs = np.maximum(points_per_knot / np.quantile(points_per_knot, _CHEAP_QUANTILE), 1) ** _COST_POWER
    step_costs = np.where(line_of_knot[1:] == line_of_knot[:-1], costs[1:], 0.0)
    steps = sparse.diags_array([-step_costs, step_costs], offsets=[0, 1], shape=(len(step_costs), len(costs)))
    normal = design.T @ design + _STIFFNESS * steps.T @ steps + _DAMPING * sparse.diags_array(costs**2)
    wander, _ = cg(normal, -design.T @ rigid.residuals, rtol=_SOLVER_TOLERANCE, maxiter=_SOLVER_STEPS)

    # Each line keeps its mean level.
    line_means = np.bincount(line_of_knot, wander, len(knot_counts)) / np.maximum(knot_counts, 1)
    wander -= line_means[line_of_knot]
    residuals = rigid.residuals + design @ wander
    return rigid._replace(
        starts=starts, wander=wander, residuals=residuals, noise=_wander_noise(starts, wander)
    )


def _wander_noise(starts: np.ndarray, wander: np.ndarray) -> np.ndarray:
    """Give a robust standard deviation of each line's wander, from the median of its absolute value."""
    has_knots = np.diff(starts) > 0
    noise = np.empty(len(has_knots))
    for line in np.flatnonzero(has_knots):
        own = wander[starts[line] : starts[line + 1]]
        noise[line] = np.median(np.abs(own)) / _MEDIAN_OF_ABSOLUTE_NORMAL
    noise[~has_knots] = np.quantile(noise[has_knots], _RIGID_NOISE_QUANTILE)
    return noise


def _interpolation_matrix(starts: np.ndarray, lines: np.ndarray, positions: np.ndarray) -> Any:
    """Give the sparse matrix (point, knot) that interpolates linearly between each line's knots.

    The knots are evenly spaced from position -1 to 1. A point on a line without knots has an empty row.
    """
    from scipy import sparse

    knot_counts = np.diff(starts)[lines]
    rows = np.flatnonzero(knot_counts)
    interval_counts = knot_counts[rows] - 1
    along = (np.clip(positions[rows], -1, 1) + 1) / 2 * interval_counts  # in intervals from the first knot
    interval = np.minimum(along.astype(int), interval_counts - 1)
    share = along - interval
    knot_before = starts[lines[rows]] + interval
    entries = np.r_[1 - share, share]
    columns = np.r_[knot_before, knot_before + 1]
    return sparse.csr_array((entries, (np.tile(rows, 2), columns)), shape=(len(lines), starts[-1]))
