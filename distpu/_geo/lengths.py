"""Lengths that the user writes with a unit, such as 2km or 3arcsec: reading them, and converting them.

Text is read when a call's options are checked. What it comes to in the job's own units is known only once the
input has been opened, so it is kept as a `Length` until then. A unit is never guessed: where the input does
not say what its numbers are in, a length with a unit is refused.

`distpu --help` imports this module, so it imports nothing slow.
"""

from __future__ import annotations

import math
import numbers
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from distpu._errors import InputError
from distpu._geo.units import METRES_IN, ZAxis, distance_metres, length_factor, metres_in, unit_of
from distpu._wording import figure, spell

if TYPE_CHECKING:
    from distpu._geo.conversion import Frame

# The short names of the units. A job's identity holds them, so they must not change.
METRES_IN_UNIT = {
    **{name: METRES_IN[name] for name in ("mm", "cm", "dm", "m", "km", "ft")},
    "usft": METRES_IN["US_survey_foot"],
    **{name: METRES_IN[name] for name in ("yd", "fathom")},
}
UNITS_IN_A_DEGREE = {"deg": 1, "arcmin": 60, "arcsec": 3600}
UNITS = (*METRES_IN_UNIT, *UNITS_IN_A_DEGREE)

_ANGLE_SPELLINGS = {"degree": "deg", "°": "deg", "arcminute": "arcmin", "arcsecond": "arcsec"}
_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z°]*)")


@dataclass(frozen=True)
class Length:
    """A length or an angle, as the user gave it."""

    value: float
    unit: str = ""  # empty for a plain number

    def __str__(self) -> str:
        return f"{self.value:.10g}{self.unit}"

    def __bool__(self) -> bool:
        """It is false if it is zero, as a number is."""
        return self.value != 0

    @property
    def is_angle(self) -> bool:
        return self.unit in UNITS_IN_A_DEGREE


def parse_length(text: str) -> Length | None:
    """Split text such as "0.5 km" into its number and its unit. Return None if it has another form.

    A known unit gets its short name. An unknown one is kept as it is, for `check_unit` to refuse.
    """
    match = _NUMBER_AND_UNIT.fullmatch(text.strip().lower())
    if match is None:
        return None
    return Length(float(match[1]), _short_name(match[2]))


def _short_name(word: str) -> str:
    metres = metres_in(word)
    for name, metres_in_name in METRES_IN_UNIT.items():
        if metres == metres_in_name:
            return name
    return _ANGLE_SPELLINGS.get(word.removesuffix("s"), word)


def check_unit(length: Length, subject: str) -> None:
    """Refuse an unknown unit. `subject` is the option and its value, with which the message begins."""
    if length.unit and length.unit not in UNITS:
        raise InputError(f"{subject} has the unknown unit {length.unit!r}. Use one of: {', '.join(UNITS)}.")


def length_with_unit(value: Any) -> Length | None:
    """Return the length, if the value is text with a finite number and a known unit. Otherwise return None.

    This is for arguments whose text may also name a file or a column.
    """
    length = parse_length(value) if isinstance(value, str) else None
    if length is None or length.unit not in UNITS or not math.isfinite(length.value):
        return None
    return length


def number_or_length(value: Any, label: str) -> Any:
    """Read a number, or text with a number and perhaps a unit. Return None for anything else.

    A number is returned as it is, text without a unit as a float, and text with a unit as a `Length`.
    """
    if isinstance(value, numbers.Real | Length):
        return value
    if not isinstance(value, str):
        return None
    try:
        return float(value)
    except ValueError:
        length = parse_length(value)
    if length is not None:
        check_unit(length, f"{label} {value!r}")
    return length


def number_of(given: Any) -> Any:
    """Return a plain number as it is, and a `Length`'s number without its unit."""
    return given.value if isinstance(given, Length) else given


def horizontal_number(length: Length, frame: Frame, label: str) -> float:
    """Convert a distance to the unit of x and y, or to metres if those are degrees.

    An angle is measured along a great circle. `label` names the option in messages.
    """
    from distpu._geo.crs import sphere_radius  # slow to import

    metres_in_xy = distance_metres(frame.crs, frame.xy_unit)
    if metres_in_xy is None:
        raise InputError(
            f"{label} {length} has a unit, but the input declares no coordinate system, so the unit of x "
            f"and y is unknown. Name the system with {spell('crs')}, or give a plain number in the unit of "
            "x and y."
        )
    if not length.is_angle:
        return _in_unit_of(length, metres_in_xy)
    degrees = length.value / UNITS_IN_A_DEGREE[length.unit]
    metres = degrees * math.radians(sphere_radius(frame.crs))
    if not frame.is_geographic:
        raise InputError(
            f"{label} {length} is an angle, but x and y are in {unit_of(metres_in_xy)}. "
            f"Give a length (about {figure(metres, 3)}m)."
        )
    return metres


def vertical_number(length: Length, z_axis: ZAxis, label: str) -> float:
    """Convert a length to the unit of z. The sign stays as it is, so on depths 5m is a depth of 5 metres.

    `label` names the option in messages.
    """
    if length.is_angle:
        raise InputError(
            f"{label} {length} is an angle, but it is measured along z. Give a length such as 2m, or a "
            "plain number in the unit of z."
        )
    if z_axis.unit is None:
        raise InputError(
            f"{label} {length} has a unit, but the input declares no unit for z. Say what z is in with "
            f"{spell('unit')}, or give a plain number in the unit of z."
        )
    if not z_axis.metres:
        raise InputError(
            f"{label} {length} is a length, but z is in {z_axis.unit}, which is no length. "
            f"Give a plain number in {z_axis.unit}."
        )
    return _in_unit_of(length, z_axis.metres)


def _in_unit_of(length: Length, metres: float) -> float:
    """Convert a length to the unit that is so many metres long."""
    converted = length.value * length_factor(length.unit, metres)
    # Drop the error of the binary product, so that 35cm is exactly what the plain number 0.35 is.
    return float(f"{converted:.15g}")
