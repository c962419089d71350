"""Decide where the patches go, and which points each one is fitted to.

The *cover* is the set of all patches, which the plan stage makes for each tile. A quad is split until a ball
around its centre holds few enough points. Each quad that is left gets one patch, so the patches are small
where the points are dense.

A patch's *support* is the points that it is fitted to. It begins with those in the patch's ball. A *walk*
then goes outward, shell by shell, and keeps a point only if it lies well apart from those already kept. On a
track the nearest points all lie on one line, and this is how a patch reaches the neighbouring tracks.

All positions and lengths are in working units.
"""

import math
from typing import NamedTuple

import numpy as np

from distpu._numerics.method import CoverRule, Method, SupportRule
from distpu._numerics.simd.compiler import compiled, inner
from distpu._numerics.spatial import tree as trees
from distpu._numerics.spatial.cloud import CROWD, HALO, Cloud
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.spatial.tree import STACK, Tree, in_shell, separation, sort_by_distance
from distpu._numerics.spatial.walls import WallsNear, sees

_SEARCH_DEPTHS_BELOW = 2  # a patch searches its ball at this many depths below that of its own quad
_MOST_FOUND = 512 * CROWD  # the points that one search has room for
WALK_GROWTH = 1.4  # the outer radius of each shell of a walk, over its inner radius
_CLEARANCE_GROWTH = 1.25  # the same, while a ball is grown to the widest that is allowed
# A walk sees representatives. Which point represents a quad depends on all of the quad, whose diagonal is at
# most this share of the walk's radius.
BEYOND_A_WALK = 0.3
_JUST_INSIDE = 1 - 1e-12  # times the distance to a point, this gives a radius that leaves the point out
_GREATEST_DISTANCE = 2  # no two points lie further apart
# A patch from which a wall hides points walks again. It then gathers this many times as many points, with
# this share of the usual spread, and chooses among them.
_POINTS_AT_A_WALL = 3
_SPREAD_AT_A_WALL = 0.6
# A patch may walk so many times its own gap, if that is beyond `SupportRule.horizon`. With less, one at the
# mouth of a gap would not see the far side.
_HORIZON_IN_OWN_GAPS = 6
_FEWEST_POINTS = 12  # it walks further still until it has found so many, which are enough to fit a plane
_NEAR_THE_DATA = 3  # times `SupportRule.wide_gap`, which is a little beyond the cells that a raster fills


class Cover(NamedTuple):
    """Patches in Morton order. Each array has one row for each patch."""

    codes: np.ndarray  # of the patch's quad
    depth: np.ndarray  # of the patch's quad
    centres: np.ndarray
    sides: np.ndarray  # of the patch's quad
    radii: np.ndarray  # every point within this distance of the centre is known to the patch
    gaps: np.ndarray  # the distance from the centre to the nearest point
    inside: np.ndarray  # whether the patch lies within the data; see `gaps.within_data`

    def take(self, rows: np.ndarray | slice) -> "Cover":
        return Cover(*(column[rows] for column in self))

    def matters(self, rule: SupportRule) -> np.ndarray:
        """Say which patches lie within the data or near them. The others are not worth any extra work."""
        return self.inside | (self.gaps < _NEAR_THE_DATA * rule.wide_gap)


def joined(parts: list[Cover]) -> Cover:
    """Join covers into one, in Morton order. Patches of the same quad keep the order of their parts."""
    cover = Cover(*map(np.concatenate, zip(*parts, strict=True)))
    return cover.take(np.argsort(cover.codes, kind="stable"))


class Support(NamedTuple):
    """The points that each patch is fitted to."""

    # Rows of the cloud, as (patch, point). The points that the walk kept come first, from the nearest out.
    rows: np.ndarray
    counts: np.ndarray  # how many of each patch's rows are in use
    required: np.ndarray  # how many of those must be fitted. The others are optional.


class _Walk(NamedTuple):
    """How to gather the points of each patch. The arrays have one entry for each patch."""

    hollow_radii: np.ndarray  # no point nearer than this is taken
    sure_radii: np.ndarray  # every other point nearer than this is taken, while there is room
    radii: np.ndarray  # of the first search, from which the shells go outward
    furthest: np.ndarray  # a walk that gets beyond this radius ends with the points that it has found
    fewest: int  # but not with fewer than this
    makes_up: bool  # whether the points that it has skipped then make up the number
    depths: np.ndarray  # at which the first search sees the points
    wanted: np.ndarray  # the least number of points
    spreads: np.ndarray  # a point is well spread if it lies this share of its distance from all those kept
    least_outside: int  # the least number of well-spread points beyond the sure ones
    spread_share: float  # this share of the wanted points must be sure or well spread
    capacity: int  # the greatest number of points


class Neighbourhood:
    """A cloud with its search trees, and the walls that may hide its points."""

    def __init__(self, coords: WorkingCoordinates, cloud: Cloud, walls: WallsNear | None = None) -> None:
        self.coords = coords
        self.cloud = cloud
        self.walls = walls
        # `near` shows the representatives, and all the points of quads that are not crowded.
        self.near = trees.build(cloud.codes, cloud.points, cloud.seen_from())
        # `far` shows the representatives alone.
        self.far = trees.with_depths(self.near, cloud.rank)
        # For every walk so far, the places that it started from and how far it went. See `needs.py`.
        self.looks: list[tuple[np.ndarray, np.ndarray]] = []

    def cover(self, rule: CoverRule, codes: np.ndarray, depth: int) -> Cover:
        """Cover the given quads with patches, by splitting each until its ball holds few enough points."""
        coords = self.coords
        parts = []
        while len(codes):
            if rule.box:
                codes = codes[self._touches_box(rule.box, codes, depth)]
            centres, half_diagonals = coords.balls(codes, depth)
            sides = half_diagonals * 2 / math.sqrt(coords.axes)
            least_radii = rule.least_radius * sides
            radii, gaps = self.clearance(rule, centres, sides, depth)

            is_too_full = radii < least_radii
            is_too_shallow = np.isfinite(gaps) & (depth < rule.even_depth)
            is_split = (is_too_full | is_too_shallow) & (depth < coords.max_depth)
            patches = Cover(
                codes=codes,
                depth=np.full(len(codes), depth, np.int8),
                centres=centres,
                sides=sides,
                radii=np.maximum(radii, least_radii),
                gaps=gaps,
                inside=np.ones(len(codes), bool),
            )
            parts.append(patches.take(~is_split))
            codes = coords.children(codes[is_split], depth)
            depth += 1

        cover = joined(parts)
        empty = np.flatnonzero(np.isinf(cover.gaps))
        cover.gaps[empty] = self.gaps(cover.centres[empty], cover.radii[empty])
        return cover

    def _touches_box(self, box: tuple[float, ...], codes: np.ndarray, depth: int) -> np.ndarray:
        """Tell which quads touch a box, which is given as its lower corner and then its upper corner."""
        lower, upper = np.reshape(box, (2, -1))
        half_side = self.coords.quad_side(depth) / 2
        centres = self.coords.place(codes, depth)
        return ((centres + half_side >= lower) & (centres - half_side <= upper)).all(axis=1)

    def clearance(
        self, rule: CoverRule, centres: np.ndarray, sides: np.ndarray, depth: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the widest radius that the rule allows at each centre, and the distance to the nearest point.

        The radius is 0 where even the least ball holds too many points. The distance is infinite there, and
        also where the greatest ball holds no point.
        """
        search_depth = depth + _SEARCH_DEPTHS_BELOW
        crowd_diagonal = 0.0
        if self.cloud.crowded.max(initial=-1) >= search_depth:
            crowd_diagonal = math.sqrt(self.coords.axes) * float(self.coords.quad_side(search_depth))
        return _clearance(
            self.near,
            self.cloud.crowded,
            centres,
            rule.least_radius * sides,
            rule.usual_radius * sides,
            rule.most_radius * sides,
            crowd_diagonal,
            search_depth,
            rule.most_inside,
        )

    def support(self, method: Method, cover: Cover) -> Support:
        """Choose each patch's points: those in its ball, and then well-spread ones around it.

        Points that a wall hides from the patch's centre are left out. A patch that sees no point at all
        keeps the nearest, and its `required` is 0.
        """
        support = self._support_without_walls(method, cover)
        if self.walls is None:
            return support
        is_seen = sees(self.walls, cover.centres, self.cloud.points, support.rows, support.counts)
        hindered = np.flatnonzero(is_seen.sum(axis=1) < support.counts)

        # The hindered patches gather more points, and take the first of those that they see.
        wider = self._support_without_walls(_with_more_points(method), cover.take(hindered))
        is_seen = sees(self.walls, cover.centres[hindered], self.cloud.points, wider.rows, wider.counts)
        seen_first = np.argsort(~is_seen, axis=1, kind="stable")[:, : support.rows.shape[1]]
        support.rows[hindered, : seen_first.shape[1]] = np.take_along_axis(wider.rows, seen_first, axis=1)
        support.required[hindered] = np.minimum(is_seen.sum(axis=1), support.counts[hindered])
        support.counts[hindered] = np.maximum(support.required[hindered], 1)
        return support

    def _support_without_walls(self, method: Method, cover: Cover) -> Support:
        """Choose each patch's points as if there were no walls."""
        rule = method.support
        spans_a_gap = cover.matters(rule) & (cover.gaps > rule.spanning_gap)
        wanted = np.where(spans_a_gap, rule.wide_points, rule.least_points)
        sure_radii = cover.radii
        if method.name == "pu-loocv":
            # A tuned ellipsoid may or may not take in the points beyond its least size.
            sure_radii = method.cover.least_radius * cover.sides
        walk = _Walk(
            hollow_radii=np.zeros(len(wanted)),
            sure_radii=sure_radii,
            radii=cover.radii,
            furthest=np.maximum(rule.horizon, _HORIZON_IN_OWN_GAPS * cover.gaps),
            fewest=_FEWEST_POINTS,
            makes_up=True,
            depths=cover.depth.astype(np.int64) + _SEARCH_DEPTHS_BELOW,
            wanted=wanted,
            spreads=np.where(spans_a_gap, rule.wide_spread, rule.spread),
            least_outside=rule.least_outside,
            spread_share=rule.spread_share,
            capacity=max(rule.most_points, int(wanted.max(initial=0))),
        )
        return self._walk(self.near, cover.centres, walk)

    def _walk(self, first_tree: Tree, centres: np.ndarray, walk: _Walk) -> Support:
        """Walk outward from each centre, and note how far each walk has gone."""
        *support, furthest = _gather(first_tree, self.far, self.coords.side * HALO, centres, walk)
        self.looks.append((centres, furthest))
        return Support(*support)

    def around(
        self,
        centres: np.ndarray,
        first_look: np.ndarray,
        count: int,
        spread: float = 0.0,
        hollow: np.ndarray | float = 0.0,
        furthest: np.ndarray | float = np.inf,
    ) -> Support:
        """Gather up to `count` representatives around each centre, none of them nearer than `hollow`.

        The first search reaches to the distance `first_look`. `spread` is as in `SupportRule`. The walk may
        give fewer points once it has passed the distance `furthest`.
        """
        root_halo = self.coords.side * HALO
        zeros = np.zeros(len(centres))
        walk = _Walk(
            hollow_radii=zeros + hollow,
            sure_radii=zeros,
            radii=first_look,
            furthest=zeros + furthest,
            fewest=0,
            makes_up=False,
            depths=np.floor(np.log2(root_halo / first_look)).astype(np.int64),
            wanted=np.full(len(centres), count),
            spreads=zeros + spread,
            least_outside=0,
            spread_share=1.0,
            capacity=count,
        )
        return self._walk(self.far, centres, walk)

    def gaps(self, centres: np.ndarray, first_look: np.ndarray) -> np.ndarray:
        """Give the distance from each centre to the nearest representative that `around` finds."""
        nearest = self.around(centres, first_look, count=1).rows[:, 0]
        return np.linalg.norm(self.cloud.points[nearest] - centres, axis=1)


def _with_more_points(method: Method) -> Method:
    """Give the method for the second walk of a patch from which a wall hides points."""
    rule = method.support
    return method.with_support(
        least_points=_POINTS_AT_A_WALL * rule.least_points,
        least_outside=_POINTS_AT_A_WALL * rule.least_outside,
        most_points=_POINTS_AT_A_WALL * rule.most_points,
        wide_points=_POINTS_AT_A_WALL * rule.wide_points,
        spread=_SPREAD_AT_A_WALL * rule.spread,
        wide_spread=_SPREAD_AT_A_WALL * rule.wide_spread,
    )


@compiled
def _clearance(
    near: Tree,
    crowded: np.ndarray,
    centres: np.ndarray,
    least_radii: np.ndarray,
    usual_radii: np.ndarray,
    most_radii: np.ndarray,
    crowd_diagonal: float,
    depth: int,
    allowed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Compute `Neighbourhood.clearance`: find the widest balls that hold at most `allowed` points.

    A ball passes its usual radius only while it holds at most half as many. Of a crowded quad, a search at
    `depth` sees only the representative. So the ball stays `crowd_diagonal` away from that point, which
    keeps it clear of the whole quad.
    """
    radii = np.zeros(len(centres))
    gaps = np.full(len(centres), np.inf)
    found = np.empty(_MOST_FOUND, np.int32)
    squared = np.empty(_MOST_FOUND)
    stack = np.empty(STACK, np.int32)
    for quad in range(len(centres)):
        inside = least_radii[quad]
        count = in_shell(near, centres, quad, 0.0, inside, depth, stack, found[: allowed + 1], squared)
        if count > allowed:
            continue

        # The search goes outward in shells, so that it stops early where the points are dense.
        radius = most_radii[quad]
        while count < _MOST_FOUND and inside < radius + crowd_diagonal:
            outside = min(inside * _CLEARANCE_GROWTH, radius + crowd_diagonal)
            count += in_shell(
                near, centres, quad, inside, outside, depth, stack, found[count:], squared[count:]
            )
            inside = outside
            if count > allowed // 2 and radius > usual_radii[quad]:
                sort_by_distance(found, squared, count)
                half_full_radius = math.sqrt(squared[allowed // 2]) * _JUST_INSIDE
                radius = min(radius, max(usual_radii[quad], half_full_radius))
            if count > allowed:
                sort_by_distance(found, squared, count)
                radius = min(radius, math.sqrt(squared[allowed]) * _JUST_INSIDE)

        for i in range(count):
            distance = math.sqrt(squared[i])
            if crowded[found[i]] >= depth:
                radius = min(radius, distance - crowd_diagonal)
            if distance < most_radii[quad]:
                gaps[quad] = min(gaps[quad], distance)
        radii[quad] = radius
    return radii, gaps


@inner
def _stands_apart(points: np.ndarray, point: int, kept: np.ndarray, count: int, squared: float) -> bool:
    """Tell whether a point's squared distance from each of the first `count` kept ones exceeds `squared`."""
    for k in range(count - 1, -1, -1):  # noqa: SIM110
        if separation(points, point, points, kept[k]) <= squared:
            return False
    return True


@compiled
def _gather(
    near: Tree, far: Tree, root_halo: float, centres: np.ndarray, walk: _Walk
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Walk outward from each centre. Give the three arrays of a `Support`, and the radius of each last shell.

    The first search is in the tree `near`, and the shells beyond it are searched in `far`. A shell with the
    outer radius r is searched at the depth ⌊log₂(root_halo / r)⌋, where quads are at least r / HALO wide.
    """
    capacity = walk.capacity
    rows = np.zeros((len(centres), capacity), np.int32)
    counts = np.zeros(len(centres), np.int32)
    required = np.zeros(len(centres), np.int32)
    furthest = np.zeros(len(centres))
    found = np.empty(_MOST_FOUND, np.int32)
    squared = np.empty(_MOST_FOUND)
    stack = np.empty(STACK, np.int32)
    skipped = np.empty(capacity, np.int32)
    for patch in range(len(centres)):
        kept = rows[patch]
        wanted = walk.wanted[patch]
        inside, outside = walk.hollow_radii[patch], walk.radii[patch]

        # Take the sure points.
        depth = walk.depths[patch]
        found_count = in_shell(near, centres, patch, inside, outside, depth, stack, found, squared)
        sort_by_distance(found, squared, found_count)
        kept_count = 0
        while kept_count < min(found_count, capacity) and squared[kept_count] < walk.sure_radii[patch] ** 2:
            kept[kept_count] = found[kept_count]
            kept_count += 1

        # Add well-spread points, from the rest of the ball and then from one shell after another.
        goal = min(max(int(wanted * walk.spread_share), kept_count + walk.least_outside), capacity)
        first = kept_count
        skipped_count = 0
        skipped_in_ball = -1  # not known until the first pass ends
        while True:
            for i in range(first, found_count):
                if kept_count < goal and _stands_apart(
                    near.points, found[i], kept, kept_count, walk.spreads[patch] ** 2 * squared[i]
                ):
                    kept[kept_count] = found[i]
                    kept_count += 1
                elif skipped_count < capacity:
                    skipped[skipped_count] = found[i]
                    skipped_count += 1
            if skipped_in_ball < 0:
                skipped_in_ball = skipped_count
            has_enough = kept_count >= goal and kept_count + skipped_count >= wanted
            if has_enough or outside > _GREATEST_DISTANCE:
                break
            if outside > walk.furthest[patch] and kept_count + skipped_count >= walk.fewest:
                if not walk.makes_up:
                    wanted = kept_count
                break
            inside = outside
            outside = inside * WALK_GROWTH
            depth = math.floor(math.log2(root_halo / outside))
            found_count = in_shell(far, centres, patch, inside, outside, depth, stack, found, squared)
            sort_by_distance(found, squared, found_count)
            first = 0

        furthest[patch] = outside

        # The nearest of the skipped points make up the number. Any others in the ball are optional.
        required[patch] = max(kept_count, min(wanted, kept_count + skipped_count))
        if walk.sure_radii[patch] < walk.radii[patch]:
            counts[patch] = max(required[patch], min(kept_count + skipped_in_ball, capacity))
        else:
            counts[patch] = required[patch]
        for i in range(kept_count, counts[patch]):
            kept[i] = skipped[i - kept_count]
    return rows, counts, required, furthest
