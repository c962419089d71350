"""Cell sizes: reading them, converting their units, and choosing a tidy default.

A spacing is a pair of `Step`s, one along x and one along y. Unlike a distance, a step is a difference of
coordinates. So on a grid in degrees it must be an angle, and on any other grid it must be a length.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

from distpu._errors import InputError
from distpu._geo.lengths import METRES_IN_UNIT, UNITS_IN_A_DEGREE, Length, check_unit, parse_length
from distpu._wording import figure, spell

if TYPE_CHECKING:
    from pyproj import CRS

_ARCSECONDS_IN_A_DEGREE = UNITS_IN_A_DEGREE["arcsec"]
_SAME_UNIT = 1e-5  # units that differ by less than this share count as one, as the two kinds of foot do


@dataclass(frozen=True)
class Step(Length):
    """A cell's size along one axis, as the user gave it. With no unit it is in the CRS's own."""

    def in_units_of(self, crs: CRS | None, option: str = "spacing") -> float:
        """Convert the size to the unit of the CRS's coordinates. Raise InputError if that cannot be done."""
        from distpu._geo.crs import sphere_radius  # not above, since `distpu --help` imports this module

        if not self.unit:
            return self.value
        if crs is None:
            raise InputError(
                f"{spell(option)} {self} has a unit, but the input declares no coordinate system, so its "
                f"own unit is unknown. Name the system with {spell('crs')}, or give a plain number in the "
                "units of x and y."
            )
        metres_in_a_degree = math.radians(sphere_radius(crs))
        if self.is_angle:
            degrees = self.value / UNITS_IN_A_DEGREE[self.unit]
            if crs.is_geographic:
                return degrees
            raise InputError(
                f"{spell(option)} {self} is an angle, but the grid is in {unit_name(crs)}. Give a length "
                f"(about {figure(degrees * metres_in_a_degree, 3)}m), or grid in degrees with "
                f"{spell('to_crs', 'EPSG:4326')}."
            )
        metres = self.value * METRES_IN_UNIT[self.unit]
        if crs.is_geographic:
            arcseconds = metres / metres_in_a_degree * _ARCSECONDS_IN_A_DEGREE
            raise InputError(
                f"{spell(option)} {self} is a length, but the grid is in degrees. Project it with "
                f"{spell('to_crs')}, or give an angle, in deg, arcmin or arcsec (about "
                f"{figure(arcseconds, 3)}arcsec)."
            )
        metres_in_crs_unit = crs.axis_info[0].unit_conversion_factor
        # On a grid in survey feet, "10ft" means ten of those.
        if math.isclose(METRES_IN_UNIT[self.unit], metres_in_crs_unit, rel_tol=_SAME_UNIT):
            return self.value
        return metres / metres_in_crs_unit


def parse_spacing(spacing: Any) -> tuple[Step, Step]:
    """Read the steps along x and y from one value or two. Text separates two with a comma or a slash."""
    is_scalar_array = getattr(spacing, "shape", None) == ()
    is_sequence = isinstance(spacing, Iterable) and not isinstance(spacing, str) and not is_scalar_array
    parts: list[Any] = []
    for item in spacing if is_sequence else [spacing]:
        parts += re.split("[,/]", item) if isinstance(item, str) else [item]
    if len(parts) not in (1, 2):
        raise InputError(
            f"{spell('spacing')} {spacing!r} has {len(parts)} values. Give one, or two for x and y."
        )
    subject = f"{spell('spacing')} {spacing!r}"
    x_step, y_step = (parse_step(part, subject) for part in (parts[0], parts[-1]))
    if bool(x_step.unit) != bool(y_step.unit):
        raise InputError(
            f"{spell('spacing')} {spacing!r} has a unit on only one value. Put it on both or on neither."
        )
    return x_step, y_step


def parse_step(
    part: Any, subject: str, kind: str = "a cell size", examples: str = "30, 0.5km or 3arcsec"
) -> Step:
    """Read one step. The other arguments are for messages: `subject` is the option and its value."""
    if isinstance(part, Step):
        return part
    length = None
    if isinstance(part, str):
        length = parse_length(part)
    elif isinstance(part, Real) and not isinstance(part, bool):
        length = Length(float(part))
    if length is None:
        raise InputError(f"{subject} is not {kind}. Give one such as {examples}.")
    check_unit(length, subject)
    if not 0 < length.value < math.inf:
        raise InputError(f"{subject} is not a cell size. Give a finite number above zero.")
    return Step(length.value, length.unit)


def unit_name(crs: CRS | None) -> str:
    """Name the unit of the CRS's coordinates, in the plural, for messages."""
    if crs is None:
        return "the units of x and y"
    name = "degree" if crs.is_geographic else crs.axis_info[0].unit_name
    return name.replace("foot", "feet") if "foot" in name else f"{name}s"


def tidy_spacing(spacing: float, geographic: bool) -> float:
    """Round a cell size to 1, 2, 2.5 or 5 times a power of ten, or to round arc-seconds or arc-minutes."""
    if geographic and spacing * _ARCSECONDS_IN_A_DEGREE >= 1:
        parts = (1, 2, 3, 5, 10, 15, 30)
        choices = [part / UNITS_IN_A_DEGREE[unit] for unit in ("arcsec", "arcmin") for part in parts]
        choices += [1.0, 2.0, 5.0, 10.0]
    elif geographic:
        return tidy_spacing(spacing * _ARCSECONDS_IN_A_DEGREE, geographic=False) / _ARCSECONDS_IN_A_DEGREE
    else:
        power = math.floor(math.log10(spacing))
        choices = [float(f"{digits}e{power}") for digits in (1, 2, 2.5, 5, 10)]
    return min(choices, key=lambda choice: abs(math.log(choice / spacing)))
