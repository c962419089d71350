"""Each source's offset and uncertainty, from all the overlaps at once.

This step of the join runs on the driver, on the few numbers that `comparing` gives for each pair of sources.

The offsets are adjusted as a levelling network is: the sources are its nodes, the overlaps its measured
differences, and the sources whose offset is given its fixed points. A source is *free* if its offset is to be
estimated. The uncertainties start from what each source's own points show. Each overlap then has an *excess*:
the variance of its differences, less the variance that was expected. That is shared between its two sources.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from distpu._io.points.joined import JoinedSource
from distpu._numerics.cleaning.overlaps import Agreement, SurveyCharacter
from distpu._stages.joining.comparing import Overlap

_REWEIGHTING_ROUNDS = 12
# An overlap whose residual is this many of its standard errors keeps half of its weight.
_HALF_WEIGHT_ERRORS = 2.5
# No overlap's standard error is taken to be below this share of the largest. That keeps the normal equations
# well conditioned.
_LEAST_ERROR_SHARE = 1e-5

# An overlap with fewer differences than this has no influence on the uncertainties.
_FEWEST_DIFFERENCES_FOR_NOISE = 12
# Whatever the overlaps say, a source keeps this share of the noise that its own points show.
_LEAST_NOISE_SHARE = 0.3
# An overlap's excess goes to the lesser source. But if the better one is on tracks, that takes this share.
_SHARE_OF_BETTER_TRACKS = 0.05
# Equals share the excess in proportion to their own variances. This part of the excess is first added to each
# variance, so that a large excess is shared more evenly.
_EVEN_PART_OF_EXCESS = 0.1
# Noise that a source's own points did not show is at most this share of the variance between neighbours.
_MOST_HIDDEN_NOISE_SHARE = 0.25
# In an overlap's weight, the variance of its differences is at least this share of the expected variance.
_LEAST_VARIANCE_SHARE = 0.25
_TINY = 1e-200  # prevents a division by zero


class Offsets(NamedTuple):
    """The estimated offsets, with a row for each source. One whose offset is given has 0 here."""

    values: np.ndarray  # to be added to the source's heights
    errors: np.ndarray  # their standard errors
    # Groups of sources that overlap no source whose offset is given. The first of each is left where it is.
    adrift: list[list[int]]


def estimate_offsets(
    sources: Sequence[JoinedSource], with_points: Collection[int], overlaps: Sequence[Overlap]
) -> Offsets:
    """Estimate the offset of each source that asks for it and is among those `with_points`.

    An offset's standard error is that of the best chain of overlaps to a fixed source, along which the
    variances add up. This is an upper bound, since other chains can only lessen the error.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components, dijkstra

    count = len(sources)
    is_free = np.array(
        [source.has_auto_offset and number in with_points for number, source in enumerate(sources)]
    )
    if not is_free.any():
        return Offsets(np.zeros(count), np.zeros(count), [])

    rows = []
    for overlap in overlaps:
        if overlap.agreement is not None:
            rows.append((overlap.first, overlap.second, overlap.agreement.centre, overlap.agreement.error))
    first, second, differences, errors = np.reshape(rows, (-1, 4)).T
    first = first.astype(int)
    second = second.astype(int)
    errors = np.maximum(errors, _LEAST_ERROR_SHARE * errors.max(initial=0))
    network = sparse.csr_matrix((errors**2, (first, second)), (count, count))

    # In a group of sources that has no fixed one, the source of highest priority becomes fixed.
    _, groups = connected_components(network, directed=False)
    adrift = []
    for group in np.setdiff1d(groups[is_free], groups[~is_free]):
        members = np.flatnonzero(groups == group).tolist()
        members.sort(key=lambda number: -sources[number].priority)
        adrift.append(members)
        is_free[members[0]] = False

    offsets = _adjust_network(first, second, differences, errors, is_free)
    variances = dijkstra(network, directed=False, indices=np.flatnonzero(~is_free), min_only=True)
    return Offsets(offsets, np.sqrt(variances), adrift)


def _adjust_network(
    first: np.ndarray, second: np.ndarray, differences: np.ndarray, errors: np.ndarray, is_free: np.ndarray
) -> np.ndarray:
    """Find the offsets of the free sources by iteratively reweighted least squares.

    `is_free` and the result have a row for each source, and the other arrays one for each overlap. With

        residual = difference + offset[second] - offset[first]

    an overlap has the Cauchy weight 1 / (error² + (residual / _HALF_WEIGHT_ERRORS)²). So one that contradicts
    the others has little influence.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    offsets = np.zeros(len(is_free))
    if not is_free.any():
        return offsets
    identity = sparse.identity(len(is_free), format="csr")
    design = (identity[second] - identity[first])[:, is_free]
    weights = errors**-2
    for _ in range(_REWEIGHTING_ROUNDS):
        weighted = design.T @ sparse.diags(weights)
        offsets[is_free] = spsolve((weighted @ design).tocsc(), -weighted @ differences)
        residuals = differences + offsets[second] - offsets[first]
        weights = 1 / (errors**2 + (residuals / _HALF_WEIGHT_ERRORS) ** 2)
    return offsets


def estimate_noise(
    sources: Sequence[JoinedSource],
    own_noises: Mapping[int, float],
    given: Collection[int],
    characters: Mapping[int, SurveyCharacter],
    overlaps: Sequence[Overlap],
) -> dict[int, float]:
    """Estimate the standard deviation of each source's points.

    `own_noises` has what each source's points show alone. For the sources in `given` it has the uncertainty
    that was given, and that stays.

    A source's own points confuse noise with rough ground. They also miss an error that neighbours share, such
    as a wrong tide. An overlap shows how much more or less error two sources have together. So each source's
    variance is changed by the weighted mean of its shares of the excesses of its overlaps.
    """
    on_tracks = {
        number for number in own_noises if characters[number].is_on_tracks and not sources[number].within
    }
    weighted_excesses = dict.fromkeys(own_noises, 0.0)
    weights = dict.fromkeys(own_noises, 0.0)
    for overlap in overlaps:
        agreement = overlap.agreement
        if agreement is None or agreement.size < _FEWEST_DIFFERENCES_FOR_NOISE:
            continue
        lesser, better = overlap.lesser_and_better(sources)
        are_equals = sources[lesser].priority == sources[better].priority
        excess = _excess_variance(
            agreement, characters[lesser], both_are_used=are_equals or better in on_tracks
        )

        if better in given:
            share_of_lesser = 1.0
        elif lesser in given:
            share_of_lesser = 0.0
        elif are_equals:
            share_of_lesser = _share_among_equals(own_noises[lesser], own_noises[better], excess)
        elif better in on_tracks:
            share_of_lesser = 1 - _SHARE_OF_BETTER_TRACKS
        else:
            share_of_lesser = 1.0

        variance = max(agreement.expected + excess, _LEAST_VARIANCE_SHARE * agreement.expected)
        precision = agreement.size / (variance + _TINY)
        for number, share in ((lesser, share_of_lesser), (better, 1 - share_of_lesser)):
            weight = share**2 * precision
            weighted_excesses[number] += weight * share * excess
            weights[number] += weight

    noises = dict(own_noises)
    for number, own_noise in own_noises.items():
        if weights[number] and number not in given:
            variance = own_noise**2 + weighted_excesses[number] / weights[number]
            noises[number] = math.sqrt(max(variance, (_LEAST_NOISE_SHARE * own_noise) ** 2))
    return noises


def _excess_variance(agreement: Agreement, lesser: SurveyCharacter, *, both_are_used: bool) -> float:
    """Give the part of an overlap's excess that counts as noise. It may be negative.

    The points of both sources are used if they are equals, or if the better one is on tracks. Then all of the
    excess counts, or else each line would show in the surface. Where one source replaces the other, only the
    white noise counts, since a seam absorbs the rest.
    """
    if both_are_used:
        return agreement.whole_excess
    # If the differences lie far apart, even a smooth mismatch looks like white noise. But the lesser source's
    # own points would have shown so much noise, at least as roughness. That sets a limit.
    variance_between_neighbours = lesser.noise**2 + lesser.roughness * lesser.spacing**2
    return min(agreement.white_excess, _MOST_HIDDEN_NOISE_SHARE * variance_between_neighbours)


def _share_among_equals(noise: float, other_noise: float, excess: float) -> float:
    """Give the share of an excess, from 0 to 1, that goes to the source with `noise` and not to its equal."""
    even_part = _EVEN_PART_OF_EXCESS * abs(excess)
    part = noise**2 + even_part + _TINY
    other_part = other_noise**2 + even_part + _TINY
    return part / (part + other_part)
