"""Probes: the trial patches of the pilot, each around a point that is held out with its surroundings.

The plan stage calls `draw` for each tile, and then `join`.

A probe starts from a place that is drawn evenly from the surveyed area. The nearest point becomes its target.
All the points that are as near to the target as that place was are hidden, and the disc that they lie in is
the probe's hollow. So the probes must predict across gaps as wide as those that the raster's cells must.
Leaving out single points would not do that, since on a track the next point is always close.

The points of a track share errors. So on tracks, about half of the probes also hide the target's whole track.

In two dimensions, an offset is often a complex number x + iy here. Squaring it doubles its angle, so that
opposite directions agree. A heading is such a doubled direction.
"""

from typing import NamedTuple

import numpy as np

from distpu._numerics.method import Method
from distpu._numerics.spatial.coordinates import uniform
from distpu._numerics.spatial.cover import Cover, Neighbourhood
from distpu._numerics.spatial.walls import sees
from distpu._numerics.tuning.objective import TINY

_MOST_IN_A_QUAD = 24  # probes
_FEWEST_POINTS = 3  # a probe with fewer is dropped
_FEWEST_WITH_RELIEF = 10  # the probes on flat ground are dropped only if so many others remain

# Each probe has eight numbered random draws in its quad. Its first is its ticket, the next give its place,
# and its last says whether it hides its track.
_DRAWS_PER_PROBE = 8
_TRACK_DRAW = 7

# Neighbours are sought from just off a point, so that no two points of a lattice are equally far.
_OFF_TARGET = 0.01  # of the way from a target to its drawn place
_OFF_PARTNER = 1e-4  # of the way from a probe's point to its centre
_HOLLOWS_PER_SIDE = 1000  # the radius of a hollow is at least the quad's side over this

_SHARE_ACROSS = 0.5  # of the probes on a track hide it
_FEWEST_OFF_TRACK = 12  # but only if so many other points remain

_PARTNERS = 8  # so many of a probe's first points may each bring their nearest neighbour
_CLOSE_PARTNER = 0.3  # if that is nearer to them than this share of their distance from the centre

# How a track is recognised.
_HEADING_POINTS = 6  # so many nearest points give its heading
# They lie on a line if their squared offsets add up to this share of the most possible.
_LEAST_ALIGNMENT = 0.9
_TRACK_WIDENING = 0.15  # a point may lie off the track by this share of its distance from the target
_TRACED_POINTS = 128  # a bending track is followed among so many nearest points
_TRACED_STEPS = 20  # for so many steps each way
_SIDEWAYS_COST = 2  # in choosing a step, a distance to the side counts so many times one ahead
_LONGEST_STEP = 3  # times the spacing near the target
_STEP_GROWTH = 0.2  # and this share of the distance from the target


class Probes(NamedTuple):
    """Probes, with one row for each. Positions and lengths are in working units. The names are stored."""

    ticket: np.ndarray  # a random but repeatable number, by which `join` orders the probes
    centres: np.ndarray  # the position of the target
    sides: np.ndarray  # of the quad in which the probe was drawn
    truth: np.ndarray  # the value of the target
    truth_variance: np.ndarray  # the variance that was given for that value
    heading: np.ndarray  # of the target's track, as a complex number of length 1; 0 if it lies on none
    across: np.ndarray  # whether the target's whole track is hidden
    counts: np.ndarray  # the number of points that the probe is fitted to
    # These have a column for each of those points. Any further columns are padding.
    points: np.ndarray  # (probe, point, coordinate)
    values: np.ndarray
    variance: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Probes":
        """Give some of the probes."""
        return Probes(*(column[rows] for column in self))


class _Targets(NamedTuple):
    """The held-out points, and where the search for each one's neighbours starts."""

    rows: np.ndarray  # in the cloud
    centres: np.ndarray  # of the search, which lie just off the points
    sides: np.ndarray  # of the quads
    hollow: np.ndarray  # the radius within which all points are hidden
    first_look: np.ndarray  # the radius at which the search looks first


def draw(neighbourhood: Neighbourhood, method: Method, cover: Cover, density: float) -> Probes:
    """Draw probes in the quads of the `cover`, about `density` of them for each working unit of area.

    Every random number is a hash of a quad's code, so the probes do not depend on the tiling.
    """
    cloud = neighbourhood.cloud
    quads, first_draws = _draw_quads(neighbourhood, cover, density)
    targets = _pick_targets(neighbourhood, quads, first_draws)

    # Gather twice the points that are needed, since walls and the hiding of a track take some away.
    wanted = method.support.least_points
    rows, counts, _ = neighbourhood.around(
        targets.centres, targets.first_look, 2 * wanted, method.support.spread, targets.hollow
    )
    if neighbourhood.walls:
        is_usable = sees(neighbourhood.walls, targets.centres, cloud.points, rows, counts)
    else:
        is_usable = np.arange(rows.shape[1]) < counts[:, None]

    heading = np.zeros(len(rows), complex)
    hides_track = np.zeros(len(rows), bool)
    if neighbourhood.coords.axes == 2:
        heading, is_on_track = _find_own_track(neighbourhood, targets, rows)
        has_track = (is_usable & is_on_track).any(axis=1)
        has_enough_others = np.sum(is_usable & ~is_on_track, axis=1) >= _FEWEST_OFF_TRACK
        is_drawn = uniform(quads.codes, first_draws + _TRACK_DRAW) < _SHARE_ACROSS
        hides_track = is_drawn & has_track & has_enough_others
        is_usable &= ~(is_on_track & hides_track[:, None])
    rows, counts = _keep_usable(rows, is_usable, wanted)

    if method.name == "auto":
        _add_partners(neighbourhood, targets, rows, counts)
    if neighbourhood.walls:
        is_seen = sees(neighbourhood.walls, targets.centres, cloud.points, rows, counts)  # partners too
        rows, counts = _keep_usable(rows, is_seen, wanted)
        counts[cloud.variance[targets.rows] < 0] = 0  # an exact point of a shape is no target

    probes = Probes(
        ticket=uniform(quads.codes, first_draws),
        centres=cloud.points[targets.rows],
        sides=quads.sides,
        truth=cloud.values[targets.rows],
        truth_variance=cloud.variance[targets.rows],
        heading=heading,
        across=hides_track,
        counts=counts,
        points=cloud.points[rows],
        values=cloud.values[rows],
        variance=cloud.variance[rows],
    )
    return probes.take(counts >= _FEWEST_POINTS)


def _draw_quads(neighbourhood: Neighbourhood, cover: Cover, density: float) -> tuple[Cover, np.ndarray]:
    """Give the quad of each probe, and the number of the probe's first random draw in that quad."""
    coords = neighbourhood.coords
    expected = np.minimum(density * coords.quad_side(cover.depth) ** coords.axes, _MOST_IN_A_QUAD)
    counts = np.floor(expected + uniform(cover.codes, 0)).astype(np.int64)  # draw 0 rounds up or down
    quads = cover.take(np.repeat(np.arange(len(counts)), counts))
    number_in_quad = np.arange(len(quads.codes)) - np.repeat(np.cumsum(counts) - counts, counts)
    return quads, _DRAWS_PER_PROBE * number_in_quad + 1


def _pick_targets(neighbourhood: Neighbourhood, quads: Cover, first_draws: np.ndarray) -> _Targets:
    """Draw a place in each of the quads, and make the nearest point a target."""
    coords = neighbourhood.coords
    fractions = [uniform(quads.codes, first_draws + axis + 1) for axis in range(coords.axes)]
    places = coords.place(quads.codes, quads.depth, np.column_stack(fractions))
    rows = neighbourhood.around(places, quads.sides, 1).rows[:, 0]
    centres = (1 - _OFF_TARGET) * neighbourhood.cloud.points[rows] + _OFF_TARGET * places
    hollow = np.maximum(np.linalg.norm(centres - places, axis=1), quads.sides / _HOLLOWS_PER_SIDE)
    return _Targets(rows, centres, quads.sides, hollow, first_look=np.maximum(quads.sides, hollow))


def _keep_usable(rows: np.ndarray, is_usable: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Move each probe's usable rows to the front, in their order. Give `most` columns, and their counts."""
    order = np.argsort(~is_usable, axis=1, kind="stable")[:, :most]
    counts = np.minimum(is_usable.sum(axis=1), most).astype(np.int32)
    return np.take_along_axis(rows, order, 1), counts


def _add_partners(
    neighbourhood: Neighbourhood, targets: _Targets, rows: np.ndarray, counts: np.ndarray
) -> None:
    """In `rows`, replace the furthest points of each full probe by close neighbours of its nearest points.

    A probe's points are well spread, but a real patch also holds close pairs. A kernel that takes the noise
    between those for relief will ring, and the probes must show that.
    """
    points = neighbourhood.cloud.points
    last_column = rows.shape[1] - 1
    is_full = counts > last_column
    for column in range(_PARTNERS):
        own = points[rows[:, column]]
        nudge = _OFF_PARTNER * (targets.centres - own)
        own_hollow = 2 * np.linalg.norm(nudge, axis=1)  # hides the point itself
        partners = neighbourhood.around(own + nudge, targets.sides / 8, 1, hollow=own_hollow).rows[:, 0]

        from_own = np.linalg.norm(points[partners] - own, axis=1)
        is_close = from_own < _CLOSE_PARTNER * np.linalg.norm(own - targets.centres, axis=1)
        is_new = (rows != partners[:, None]).all(axis=1)
        is_outside_hollow = np.linalg.norm(points[partners] - targets.centres, axis=1) > targets.hollow
        is_added = is_full & is_close & is_new & is_outside_hollow
        rows[is_added, last_column - column] = partners[is_added]


def _complex_offsets(neighbourhood: Neighbourhood, centres: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Give the offsets of the cloud's points `rows[j]` from `centres[j]`, as east + i north."""
    offsets = neighbourhood.cloud.points[rows] - centres[:, None]
    flat = neighbourhood.coords.on_tangent_plane(centres, offsets)
    return flat[..., 0] + 1j * flat[..., 1]


def _find_own_track(
    neighbourhood: Neighbourhood, targets: _Targets, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the heading of each target's track, and say which of its `rows` lie on that track.

    A target has a track if its nearest points lie on a line. If not, its heading is 0.
    """
    nearest = neighbourhood.around(targets.centres, targets.first_look, _HEADING_POINTS).rows
    doubled = _complex_offsets(neighbourhood, targets.centres, nearest) ** 2
    doubled_sum = doubled.sum(axis=1)
    has_track = np.abs(doubled_sum) > _LEAST_ALIGNMENT * np.abs(doubled).sum(axis=1)
    doubled_angle = np.angle(doubled_sum)

    # First take the points in a band that widens along the straight line. Turned, that line is the real axis.
    turned = _complex_offsets(neighbourhood, targets.centres, rows) * np.exp(-0.5j * doubled_angle)[:, None]
    half_width = targets.hollow[:, None] / 2 + _TRACK_WIDENING * np.abs(turned.real)
    is_on_track = has_track[:, None] & (np.abs(turned.imag) < half_width)

    # The track may bend, so also follow it from point to point, and take the points near that path.
    if has_track.any():
        centres = targets.centres[has_track]
        near = neighbourhood.around(centres, targets.first_look[has_track], _TRACED_POINTS).rows
        direction = np.exp(0.5j * doubled_angle[has_track])
        path = _follow_track(_complex_offsets(neighbourhood, centres, near), direction)
        offsets = _complex_offsets(neighbourhood, centres, rows[has_track])
        from_path = np.abs(offsets[..., None] - path[:, None]).min(axis=2)
        is_on_track[has_track] |= from_path < _TRACK_WIDENING * np.abs(offsets)
    return np.where(has_track, np.exp(1j * doubled_angle), 0), is_on_track


def _follow_track(offsets: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Walk both ways along each target's track, and give the offsets of the points that were passed.

    `offsets` has the shape (probe, point), and `direction` is the track's at the target. Both are complex.
    Each step goes to the nearest point within 45° of straight ahead, and the walk then turns half way toward
    that step. A walk that finds no point near enough stays where it is.
    """
    probes = np.arange(len(offsets))
    spacing = np.sort(np.abs(offsets), axis=1)[:, 2]  # the distance to the target's second neighbour
    passed = []
    for forward in (direction, -direction):
        here = np.zeros(len(offsets), complex)
        for _ in range(_TRACED_STEPS):
            turned = (offsets - here[:, None]) * forward.conj()[:, None]
            ahead = turned.real
            sideways = np.abs(turned.imag)
            cost = np.where(ahead > sideways, ahead + _SIDEWAYS_COST * sideways, np.inf)
            best = np.argmin(cost, axis=1)
            # Further out, the search sees only one point for each quad, so the steps may be longer.
            can_step = cost[probes, best] < _LONGEST_STEP * spacing + _STEP_GROWTH * np.abs(here)
            step = np.where(can_step, offsets[probes, best] - here, 0)
            here = here + step
            step_direction = step / (np.abs(step) + TINY)
            forward = np.exp(1j * np.angle(forward + step_direction))
            passed.append(here)
    return np.column_stack(passed)


def join(parts: list[Probes]) -> Probes:
    """Join the probes of all the tiles in the order of their tickets, so that the first few are a sample too.

    Probes whose points have only one or two distinct values are dropped. A flat sea, or a step between two
    flats, tells nothing about a kernel, and would outnumber the land.
    """
    probes = Probes(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))
    is_used = np.arange(probes.values.shape[1]) < probes.counts[:, None]
    values = np.sort(np.where(is_used, probes.values, probes.values[:, :1]), axis=1)
    distinct_values = 1 + np.count_nonzero(np.diff(values, axis=1), axis=1)
    has_relief = distinct_values > 2
    if has_relief.sum() >= _FEWEST_WITH_RELIEF:
        probes = probes.take(has_relief)
    return probes.take(np.argsort(probes.ticket))
