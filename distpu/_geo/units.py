"""Units of length, and what z measures.

Files spell units in many ways, so a unit is compared by its length in metres, and never by its name. A
`ZAxis` holds what is declared about z: its unit, its sense (heights or depths) and its vertical datum. Any of
these may be unknown, which is None.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

from distpu._geo.datum_names import ELLIPSOID, datum_named, ellipsoid_of, plain_name

if TYPE_CHECKING:
    from pyproj import CRS

# The length of each unit, by the name that the CF conventions use.
METRES_IN = {
    "m": 1.0,
    "km": 1000.0,
    "dm": 0.1,
    "cm": 0.01,
    "mm": 0.001,
    "ft": 0.3048,
    "US_survey_foot": 1200 / 3937,
    "yd": 0.9144,
    "fathom": 1.8288,
}
# Other names of those units, in lower case and without spaces or punctuation.
_SPELLINGS = {
    **{
        f"{prefix}met{end}": f"{prefix[:1]}m"
        for prefix in ("", "kilo", "deci", "centi", "milli")
        for end in ("er", "re")
    },
    **dict.fromkeys(("foot", "feet", "internationalfoot", "internationalfeet", "intlft", "ift"), "ft"),
    **dict.fromkeys(
        (
            "ussurveyfoot",
            "ussurveyfeet",
            "surveyfoot",
            "surveyfeet",
            "usfoot",
            "usfeet",
            "usft",
            "ftus",
            "footus",
        ),
        "US_survey_foot",
    ),
    **{"yard": "yd", "fathom": "fathom"},
}
_MULTIPLE = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?) +(\S+)")  # a unit such as "100 km"
_SAME_LENGTH = 1e-9  # units whose lengths differ by less than this share are the same unit
_EITHER_FOOT = 1e-5  # more than the share by which the international foot and the US survey foot differ


def metres_in(unit: object) -> float | None:
    """Return the length of a unit as a file may spell it, such as "Meters" or "100 km".

    Return None if it is no length.
    """
    text = str(unit).strip().lower()
    multiple = _MULTIPLE.fullmatch(text)
    if multiple:
        length = metres_in(multiple[2])
        return None if length is None else length * float(multiple[1])
    word = re.sub(r"[\s_.()-]", "", text)
    return METRES_IN.get(_SPELLINGS.get(word) or _SPELLINGS.get(word.removesuffix("s")) or word)


def unit_of(metres: float) -> str:
    """Name the unit that is so many metres long."""
    for name, length in METRES_IN.items():
        if math.isclose(length, metres, rel_tol=_SAME_LENGTH):
            return name
    return f"{metres!r} m"


def length_factor(unit: str, metres: float) -> float:
    """Return the factor from `unit` to the unit that is so many metres long. "ft" stands for either foot."""
    length = metres_in(unit)
    assert length is not None
    tolerance = _EITHER_FOOT if length == METRES_IN["ft"] else _SAME_LENGTH
    if math.isclose(length, metres, rel_tol=tolerance):
        return 1.0
    return length / metres


def horizontal_metres(crs: CRS | None) -> float | None:
    """Return the length in metres of the unit of distance: the CRS's own, or 1 on longitude and latitude."""
    if crs is None:
        return None
    return 1.0 if crs.is_geographic else crs.axis_info[0].unit_conversion_factor


def distance_metres(crs: CRS | None, xy_unit: str | None) -> float | None:
    """Do as `horizontal_metres`, but without a CRS use the unit that the input states for x and y."""
    return horizontal_metres(crs) or metres_in(xy_unit)


@dataclass(frozen=True)
class ZAxis:
    """What is declared about z. The unit may be any, such as nT."""

    unit: str | None = None
    positive: str | None = None  # "up" for heights, "down" for depths
    datum: str | None = None  # in any spelling, which is then replaced by the datum's one name
    name: str | None = field(default=None, compare=False)  # unless it is a word for height or depth

    def __post_init__(self) -> None:
        if self.datum is not None:
            object.__setattr__(self, "datum", datum_named(str(self.datum)))

    @classmethod
    def named(
        cls, unit: object, positive: object = None, name: str | None = None, datum: str | None = None
    ) -> ZAxis:
        """Make an axis from a file's own words for the unit and the sense."""
        text = str(unit or "").strip()
        sense = str(positive).lower()
        length = metres_in(text)
        if length:
            text = unit_of(length)
        return cls(
            None if text.lower() in ("", "unknown", "none") else text,
            sense if sense in ("up", "down") else None,
            datum,
            name,
        )

    @classmethod
    def of_crs(cls, crs: CRS | None) -> ZAxis:
        """Return what the CRS's vertical axis declares, which is nothing if it has no such axis."""
        if crs is not None:
            for axis in crs.axis_info:
                if axis.direction in ("up", "down"):
                    return cls(unit_of(axis.unit_conversion_factor), axis.direction, _vertical_datum(crs))
        return cls()

    @property
    def metres(self) -> float | None:
        """The length of its unit. None if the unit is unknown, or is no length."""
        return metres_in(self.unit)

    def over(self, other: ZAxis) -> ZAxis:
        """Return this axis, with whatever it leaves unknown taken from the other."""
        return ZAxis(
            self.unit or other.unit,
            self.positive or other.positive,
            self.datum or other.datum,
            self.name or other.name,
        )

    def naming_ellipsoid_of(self, crs: CRS | None) -> ZAxis:
        """Return this axis as it must be described outside `crs`, where "the ellipsoid" may be another."""
        return replace(self, datum=ellipsoid_of(crs)) if self.datum == ELLIPSOID else self

    def factor_to(self, other: ZAxis) -> float:
        """Return the factor from its values to the other's. What either leaves unknown is taken to agree."""
        scale = length_factor(self.unit, other.metres) if self.unit and self.metres and other.metres else 1.0
        return -scale if {self.positive, other.positive} == {"up", "down"} else scale

    def measures_other_than(self, other: ZAxis) -> bool:
        """Whether the units are of different kinds, as nT and metres are."""
        if not (self.unit and other.unit) or (self.metres and other.metres):
            return False
        return plain_name(self.unit) != plain_name(other.unit)

    def agrees_with(self, other: ZAxis) -> bool:
        """Whether a number means the same on both, as far as both say."""
        is_comparable = not self.measures_other_than(other) and not self.has_other_datum_than(other)
        return is_comparable and self.factor_to(other) == 1

    def has_other_datum_than(self, other: ZAxis) -> bool:
        """Whether both name a datum, and those differ."""
        return bool(self.datum and other.datum and plain_name(self.datum) != plain_name(other.datum))

    def in_words(self) -> str:
        """Describe the axis for a message, as in "depth in ft"."""
        kind = {"up": "height", "down": "depth"}.get(self.positive or "", "values")
        unit = f" in {self.unit}" if self.unit else ""
        datum = f" on {self.datum}" if self.datum else ""
        return f"{kind}{unit}{datum}"


def _vertical_datum(crs: CRS) -> str:
    """Name the datum of a CRS that has a vertical axis, in the CRS's own spelling."""
    import pyproj

    crs = crs.source_crs if crs.is_bound and crs.source_crs else crs
    if not crs.is_compound:
        return ELLIPSOID
    vertical = crs.sub_crs_list[-1]
    vertical = vertical.source_crs if vertical.is_bound and vertical.source_crs else vertical
    code = vertical.to_epsg()
    if code:  # then EPSG's record is more to be trusted than the file's words
        vertical = pyproj.CRS.from_epsg(code)
    name = vertical.datum.name if vertical.datum else ""
    if "ellipsoid" in f"{name} {vertical.name}".lower():  # older files write it as a vertical system
        return ELLIPSOID
    return name


class Units(NamedTuple):
    """The units of a job's result."""

    z: ZAxis = ZAxis()
    rise: float = 1.0  # the height gained by one unit of z, in the unit of distance


def rise_of(z_axis: ZAxis, input_metres: float | None, result_metres: float | None) -> float:
    """Return the height gained by one unit of z, in the result's unit of distance. It is negative for depths.

    The two lengths are those of the input's and the result's units of distance. A z that declares no unit is
    taken to be in the input's. Where a unit is still unknown, or is no length, the size of the rise is 1.
    """
    z_metres = z_axis.metres if z_axis.unit else input_metres
    rise = z_metres / result_metres if z_metres and result_metres else 1.0
    return -rise if z_axis.positive == "down" else rise
