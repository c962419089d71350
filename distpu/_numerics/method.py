"""The settings that make one pipeline behave as `auto`, `pu` or `pu-loocv`.

A `Method` has three groups of settings. `CoverRule` says where the patches go, `SupportRule` which points
each is fitted to, and `Tuning` how each finds its kernel. A job starts from `preset`. The plan stage and the
pilot then fill in what depends on the data, and the fit and the blend read the result.

A quad is a node of the quadtree, and each patch belongs to one. Lengths "in working units" are in the
coordinates of `spatial/coordinates.py`. The names of the fields are stored in records and in saved surfaces.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

# The six parameters of `auto`, by their position in `Tuning.start` and `Tuning.widths`.
# The first three give the metric A, which multiplies an offset before the kernel takes its length:
#     A = expm([[SCALE + STRETCH, SHEAR], [SHEAR, SCALE - STRETCH]]) / Tuning.length
SCALE = 0  # the logarithm of the shape parameter; a greater one makes the kernel narrower
STRETCH = 1  # anisotropy along the x and y axes
SHEAR = 2  # anisotropy along the diagonals
NOISE = 3  # the logarithm of the nugget, as a share of the variogram at `Tuning.length`
ROUGH = 4  # the terrain kernel's rough share is 1 / (1 + exp(-SCALE - ROUGH))
TENSION = 5  # the logarithm of the terrain kernel's tension

LARGE_JOB = 150_000  # from this number of points, `auto` uses fewer and larger patches

# The paper's methods spread their outer points more closely than `auto`. At a corner of the data, 0.3 sends a
# patch across the survey for them. Their leave-one-out errors then swamp the rest, and decide its shape.
_PAPER_SPREAD = 0.2
_PAPER_START_SHAPE = 0.3  # the shape parameter at which `pu-loocv` starts, times the side of the quad
# For the paper's methods, by the number of axes: the most points that a patch is fitted to, and how many
# times more that is than its smallest ball holds where the points are even.
_PAPER_MOST_POINTS = {1: 20, 2: 64, 3: 96, 4: 128}
_PAPER_HEADROOM = {1: 2.6, 2: 3.4, 3: 2.6, 4: 2.2}
_PAPER_LEAST_OUTSIDE = 12

_STORED_AS = {"name": "method", "per_quad": "per_cell"}  # the fields that are stored under another key


@dataclass(frozen=True)
class CoverRule:
    """Where the patches go, and how large they are.

    Each patch is a ball around the centre of a quad. Radii are given in sides of that quad.
    """

    # The quadtree is scaled so that the quads of one depth would hold this many points each, if the points
    # filled their bounding box evenly.
    per_quad: float
    # The most points that a ball may hold. A quad is split if its smallest ball holds more.
    most_inside: int
    # The radius of the smallest ball. It reaches beyond the quad's corners, so that the balls overlap.
    least_radius: float
    # A ball grows up to this radius, as long as it holds no more than `most_inside` points.
    most_radius: float
    # If given, only quads that touch this box get a patch. It is the lower corner and then the upper one,
    # in working coordinates.
    box: tuple[float, ...] = ()
    # A ball grows beyond this radius only while it holds at most half of `most_inside` points.
    usual_radius: float = math.inf
    # Quads near any point are split at least to this depth, however few points they hold.
    even_depth: int = 0
    # A quad gets extra patches if its centre is more than this many times `SupportRule.wide_gap` from the
    # points. See `spatial/extra_cover.py`.
    twin_gaps: float = math.inf
    # It also gets them if the relief around it is greater than this, in the unit of z.
    twin_relief: float = math.inf
    # No patch that comes near the points has a quad with a longer side than these, in working units. One is
    # for the quads within the data, and one for the others. See `spatial/grading.py`.
    widest_inside: float = math.inf
    widest_outside: float = math.inf


@dataclass(frozen=True)
class SupportRule:
    """Which points a patch is fitted to. They are called its support.

    A patch takes the points in its ball. It then walks outward, and takes points that are well spread.
    """

    # A patch takes at least this many points, if there are so many.
    least_points: int
    # It takes this many well-spread points beyond those in its ball, as far as `most_points` allows.
    least_outside: int
    # It takes no more points than this, unless `wide_points` applies.
    most_points: int
    # The walk ends when the patch has this share of `least_points`. The rest are the nearest that it skipped.
    spread_share: float = 1.0
    # The walk takes a point only if it is far enough from every point that is already taken. That is this
    # share of its own distance from the centre.
    spread: float = 0.3
    # A place lies in a wide gap if it is further than this from every point, in working units.
    wide_gap: float = math.inf
    # A patch spans a gap if its centre is further from every point than this share of `wide_gap`.
    spanning_share: float = 1.0
    # Such a patch takes this many points in place of `least_points`.
    wide_points: int = 0
    # It spreads them by this share in place of `spread`.
    wide_spread: float = 0.2
    # A walk ends at this distance, in working units, unless the patch is itself far from the points.
    horizon: float = math.inf

    @property
    def spanning_gap(self) -> float:
        """Give the distance from the points beyond which a patch spans a gap, in working units."""
        return self.spanning_share * self.wide_gap


@dataclass(frozen=True)
class Tuning:
    """How each patch finds the parameters of its kernel. For `auto`, the pilot settles most of these."""

    # The name of the kernel: a key of `KERNELS` in `rbf/kernels.py`.
    kernel: str
    # What the search optimises: "likelihood" (restricted) or "loocv" (the leave-one-out error).
    criterion: str
    # How often each patch's Nelder-Mead search may evaluate the criterion. With 0, patches keep `start`.
    evaluations: int = 0
    # For `auto`: a search sees only this share of a patch's points, the nearest, which is faster.
    search_share: float = 1.0
    # A search ends early once the scores of all the vertices of its simplex differ by no more than this.
    tolerance: float = 0.0
    # Where each search starts. For `auto` these are the six parameters above, and also the prior's centre.
    # For the paper's methods they are the logarithms of one shape parameter for each axis.
    start: tuple[float, ...] = ()
    # For the paper's methods: whether the shape parameters in `start` are per working unit. If not, they are
    # per side of each patch's quad.
    fixed_start: bool = False
    # For `auto`: the width of each parameter's Cauchy prior. A width of 0 holds the parameter at `start`.
    widths: tuple[float, ...] = ()
    # In a survey of parallel lines: the cosine and the sine of twice their angle from the x axis. Anisotropy
    # along them is penalised. Any other survey has zeros.
    heading: tuple[float, ...] = (0.0, 0.0)
    # For `auto`: the distance to which SCALE and NOISE refer, in working units. With 0, each patch uses its
    # own radius.
    length: float = 1.0
    # A fitted point is listed as a suspect only if its leave-one-out error is greater, in the unit of z.
    notable: float = math.inf
    # Multiplies every kriging standard deviation, so that they cover the errors that the pilot measured.
    std_factor: float = 1.0
    # The least standard deviation that a cell may have. It stands for the errors that no patch can see: the
    # rounding of z, and what levelling leaves.
    least_std: float = 0.0
    # If the points lie on contours: the levels of those, in rising order.
    levels: tuple[float, ...] = ()
    # If not 0, a patch's standard deviation is computed from only so many of its nearest points, which is
    # faster. It must be a multiple of 4.
    std_points: int = 0
    # Whether a patch may be evaluated in single precision, where that is far more exact than its own error.
    may_be_single: bool = False
    # Whether the plan stage or the pilot may set `shared_depths`.
    may_share: bool = False
    # 1 if the surface must not go below 0, and -1 if it must not go above. It is set where all the survey's
    # values lie on one side. With 0, the surface may cross.
    sign: int = 0
    # The root mean square error at the pilot's held-out points, in the unit of z. None if none was measured.
    expected_rmse: float | None = None
    # If not 0, patches share one search with all the others that have the same ancestor quad, so many depths
    # above their own. See `tuning/sharing.py`.
    shared_depths: int = 0
    # If not 0, and `shared_depths` is, patches start from such a shared search, and go on for so many
    # evaluations of their own.
    guided_evaluations: int = 0
    # A patch subtracts half of its best plane if that leaves this share of the variance of its values. With
    # 0, it subtracts no plane and removes no skew. See `tuning/residuals.py`.
    halving_misfit: float = 0.0
    # How strongly a patch removes the skew of its residuals.
    skew_strength: float = 0.0
    # A patch that spans a gap multiplies `length` by its gap over `SupportRule.spanning_gap`, to this power.
    gap_power: float = 0.0
    # The TENSION of such a patch's terrain kernel is at least this.
    gap_tension: float = -math.inf
    # If not 0, this is the width of such a patch's prior for anisotropy. What the pilot chose for that says
    # nothing about the scale of a gap.
    gap_anisotropy_width: float = 0.0


@dataclass(frozen=True)
class Method:
    """All the settings that decide the surface, given the data."""

    name: str  # "auto", "pu" or "pu-loocv"
    cover: CoverRule
    support: SupportRule
    tuning: Tuning
    z_min: float = -math.inf  # the blended surface is raised to this value wherever it is lower
    z_max: float = math.inf  # and lowered to this value wherever it is higher

    def with_cover(self, **changes: Any) -> "Method":
        """Give a copy with these fields of `cover` changed."""
        return replace(self, cover=replace(self.cover, **changes))

    def with_support(self, **changes: Any) -> "Method":
        """Give a copy with these fields of `support` changed."""
        return replace(self, support=replace(self.support, **changes))

    def with_tuning(self, **changes: Any) -> "Method":
        """Give a copy with these fields of `tuning` changed."""
        return replace(self, tuning=replace(self.tuning, **changes))

    def to_fields(self) -> dict[str, Any]:
        """Give all the settings as one flat mapping, as records and saved surfaces hold them."""
        own = {"name": self.name, "z_min": self.z_min, "z_max": self.z_max}
        flat = own | vars(self.cover) | vars(self.support) | vars(self.tuning)
        return {_STORED_AS.get(name, name): value for name, value in flat.items()}

    @classmethod
    def from_fields(cls, stored: dict[str, Any]) -> "Method":
        """Rebuild a method from what `to_fields` gave, which may have passed through JSON.

        A setting that the mapping lacks takes its default, so that older files still open.
        """
        return cls(
            cover=CoverRule(**_stored_settings(CoverRule, stored)),
            support=SupportRule(**_stored_settings(SupportRule, stored)),
            tuning=Tuning(**_stored_settings(Tuning, stored)),
            **_stored_settings(cls, stored),
        )


def _stored_settings(group: Any, stored: dict[str, Any]) -> dict[str, Any]:
    """Pick the fields of the dataclass `group` out of a flat mapping. JSON's lists become tuples again."""
    settings = {}
    for field in fields(group):
        key = _STORED_AS.get(field.name, field.name)
        if key in stored:
            value = stored[key]
            settings[field.name] = tuple(value) if isinstance(value, list) else value
    return settings


def preset(name: str, axes: int, count: int = 0) -> Method:
    """Give a method's settings for `count` points in `axes` dimensions, before the pilot has seen them.

    `auto` exists only in two dimensions. In any other number it becomes `pu-loocv`.
    """
    if name == "auto" and axes == 2:
        return _auto_preset(count)
    tuned = _pu_loocv_preset(axes)
    if name != "pu":
        return tuned
    # The paper's baseline has balls of one size, and no search.
    untuned = tuned.with_cover(most_radius=tuned.cover.least_radius)
    untuned = untuned.with_tuning(evaluations=0, start=(0.0,) * axes)
    return replace(untuned, name="pu")


def _auto_preset(count: int) -> Method:
    """Give the settings of `auto` for so many points."""
    method = Method(
        "auto",
        CoverRule(per_quad=4.2, most_inside=22, least_radius=1.0, most_radius=1.5, twin_gaps=2.0),
        SupportRule(
            least_points=34,
            least_outside=14,
            most_points=40,
            spanning_share=0.8,
            wide_points=96,
            wide_spread=0.17,
        ),
        Tuning(
            "terrain",
            "likelihood",
            evaluations=22,
            tolerance=0.05,
            std_points=40,
            halving_misfit=0.15,
            skew_strength=0.3,
            gap_power=0.9,
            gap_tension=1.0,
            gap_anisotropy_width=0.2,
        ),
    )
    if count < LARGE_JOB:
        return method
    # Half as many patches, of more points each, are as accurate and cost less.
    method = method.with_cover(per_quad=9.0, most_inside=32, least_radius=0.85, usual_radius=1.1)
    method = method.with_support(least_points=44, most_points=48, spread=0.27)
    return method.with_tuning(
        std_points=20, may_share=True, search_share=0.62, guided_evaluations=16, may_be_single=True
    )


def _pu_loocv_preset(axes: int) -> Method:
    """Give the settings of `pu-loocv`. Its least and its greatest radius are the paper's δ* and δ⁺."""
    most_points = _PAPER_MOST_POINTS[axes]
    # A quad's corners lie 0.5 √axes sides from its centre, so any greater radius covers the quad.
    if axes < 3:
        least_radius = 0.65 * math.sqrt(axes)
        most_radius = 1.7 * least_radius
    else:
        least_radius = 0.56 * math.sqrt(axes)
        most_radius = 1.3 * least_radius
    ball_volume = math.pi ** (axes / 2) / math.gamma(axes / 2 + 1) * least_radius**axes  # in quads
    cover = CoverRule(
        per_quad=most_points / ball_volume / _PAPER_HEADROOM[axes],
        most_inside=most_points - _PAPER_LEAST_OUTSIDE,
        least_radius=least_radius,
        most_radius=most_radius,
    )
    support = SupportRule(
        least_points=7 * most_points // 10,
        least_outside=_PAPER_LEAST_OUTSIDE,
        most_points=most_points,
        spread_share=0.6,
        spread=_PAPER_SPREAD,
    )
    start = (math.log(_PAPER_START_SHAPE),) * axes
    tuning = Tuning("imq", "loocv", evaluations=min(30 * axes, 70), tolerance=0.05, start=start)
    return Method("pu-loocv", cover, support, tuning)
