"""The settings that make one pipeline behave as each method."""

import math
from dataclasses import dataclass, replace
from typing import Any

METHODS = ("auto", "pu-loocv", "pu")
CRITERIA = ("likelihood", "loocv")
# Where each of `auto`'s parameters stands in `Recipe.start` and `Recipe.widths`.
SCALE, STRETCH, SHEAR, NOISE, ROUGH, DRIFT = range(6)


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a patch, given the data. Radii are in sides of the patch's cell."""

    method: str
    kernel: str
    criterion: str
    # The cover
    per_cell: float  # points in a cell, if the data filled its box evenly
    most_inside: int  # points in a patch's ball
    least_radius: float
    most_radius: float
    # The support
    least_points: int
    least_outside: int
    most_points: int
    box: tuple[float, ...] = ()  # if given, the lower and upper corner of all that is to be covered
    spread_share: float = 1.0  # of `least_points`; the rest are simply the nearest
    even_depth: int = 0  # cells near any point are split at least this deep
    wide_gap: float = math.inf  # a patch further than this from the data, in working units...
    wide_points: int = 0  # ...takes this many points, more closely spread
    # The search
    evaluations: int = 0
    tolerance: float = 0.0
    start: tuple[float, ...] = ()
    fixed_start: bool = False  # whether a shape in `start` is for working units, not for each cell's side
    widths: tuple[float, ...] = ()  # of the Cauchy prior around the start; 0 fixes the parameter
    heading: tuple[float, ...] = (0.0, 0.0)  # of parallel lines: the cosine and sine of twice their angle
    length: float = 1.0  # to which `auto`'s scale and noise refer, in working units
    notable: float = math.inf  # the least residual of a suspect; if infinite, every point is trusted
    # The result
    std_factor: float = 1.0
    z_min: float = -math.inf
    z_max: float = math.inf

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Recipe":
        """From `dataclasses.asdict`, after JSON."""
        lists: dict[str, Any] = {name: tuple(fields[name]) for name in ("box", "start", "widths", "heading")}
        return cls(**fields | lists)


def default_recipe(method: str, axes: int) -> Recipe:
    """A method's settings before the pilot has seen the data."""
    if method == "auto" and axes == 2:
        return Recipe(
            "auto",
            "terrain",
            "likelihood",
            per_cell=4.2,
            most_inside=22,
            least_radius=1.0,
            most_radius=1.5,
            least_points=34,
            least_outside=14,
            most_points=40,
            wide_points=96,
            evaluations=22,
            tolerance=0.05,
        )
    most_points = (20, 64, 96, 128)[axes - 1]
    least_radius = (0.65 if axes < 3 else 0.56) * math.sqrt(axes)  # a cell's corner is at 0.5
    ball = math.pi ** (axes / 2) / math.gamma(axes / 2 + 1) * least_radius**axes
    tuned = Recipe(
        "pu-loocv",
        "imq",
        "loocv",
        per_cell=most_points / ball / (2.6, 3.4, 2.6, 2.2)[axes - 1],
        most_inside=most_points - 12,
        least_radius=least_radius,
        most_radius=(1.7 if axes < 3 else 1.3) * least_radius,
        least_points=7 * most_points // 10,
        least_outside=12,
        most_points=most_points,
        spread_share=0.6,
        evaluations=min(30 * axes, 70),
        tolerance=0.05,
        start=(math.log(0.3),) * axes,
    )
    if method == "pu":
        return replace(tuned, method="pu", most_radius=least_radius, evaluations=0, start=(0.0,) * axes)
    return tuned
