"""What one NMEA 0183 sentence says: a position, a depth, a time or a datum.

A sentence is passed around as its fields. Field 0 is its address, such as "GPGGA": two letters for the
talker, which is the instrument, and three for the kind of sentence. A gateway may number its talkers instead.
"""

from __future__ import annotations

import functools
import operator
import re
from typing import NamedTuple

# The groups are the text that the checksum covers, and the checksum. AIS messages start with "!".
SENTENCE = re.compile(r"[$!]([A-Z0-9]{2}[A-Z][A-Z0-9]{0,7},[^*$!\n]*)(?:\*([0-9A-Fa-f]{0,2}))?")
# What each kind of depth is measured from. If several are about as frequent, the first is taken.
DEPTH_KINDS = {
    "DPT": "the waterline if they give its offset, and otherwise the transducer",
    "DBS": "the waterline",
    "DBT": "the transducer",
    "DBK": "the keel",
}
WGS_84 = "W84"
SECONDS_IN_A_DAY = 86_400

NO_FIX = "fix marked as invalid"
UNREAL_FIX = "fix that is estimated, typed in or simulated"


class _FixLayout(NamedTuple):
    """The places of a sentence's fields. The hemispheres and the longitude follow the latitude."""

    time: int
    latitude: int
    status: int | None  # A for valid, V for void
    mode: int


FIX_KINDS = {
    "GGA": _FixLayout(time=1, latitude=2, status=None, mode=6),
    "GNS": _FixLayout(time=1, latitude=2, status=None, mode=6),
    "RMC": _FixLayout(time=1, latitude=3, status=2, mode=12),
    "GLL": _FixLayout(time=5, latitude=1, status=6, mode=7),
}
# GGA gives the mode as a digit, and the others as a letter. GNS has one letter for each satellite system.
_MEASURED_MODES = frozenset("123459ADFPR")
_UNREAL_MODES = frozenset("678EMS")

# DBS, DBT and DBK give the depth in metres in field 3, in feet in field 1, and in fathoms in field 5.
_METRES_IN_FIELD = {3: 1.0, 1: 0.3048, 5: 1.8288}
_DEEPEST_SEA = 12_000  # metres. A gateway from NMEA 2000 may write "no depth" as 42,949,672.9.

_TIME_FIELD = re.compile(r"(\d\d)(\d\d)(\d\d(?:\.\d*)?)")
_CLOCK_STAMP = re.compile(r"(?<!\d)(\d\d?):(\d\d):(\d\d(?:\.\d+)?)")
_UNIX_STAMP = re.compile(r"(?<![\d.])(\d{10})(?:\.(\d+)|(\d{3}))?(?!\d)")  # in seconds or milliseconds


class Fix(NamedTuple):
    """What a position sentence says. If it has a fault, its position is not to be used."""

    address: str
    time: float | None  # seconds since midnight
    position: tuple[float, float] | None  # longitude and latitude
    fault: str | None = None


def is_intact(body: str, checksum: str) -> bool:
    """Say whether a sentence agrees with its checksum, which is the exclusive or of its characters."""
    return bool(checksum) and int(checksum, 16) == functools.reduce(operator.xor, map(ord, body))


def kind_of(address: str) -> str:
    """Give the kind of sentence, such as "GGA". A maker's own sentence starts with P, and gives ""."""
    return "" if address.startswith("P") else address[2:]


def _field(fields: list[str], place: int | None) -> str:
    """Give a field's text, or "" if it is absent. Older versions of the standard have fewer fields."""
    return fields[place].strip() if place is not None and place < len(fields) else ""


def _seconds(found: re.Match[str] | None) -> float | None:
    if found is None:
        return None
    return int(found[1]) * 3600 + int(found[2]) * 60 + float(found[3])


def read_time(fields: list[str], place: int = 1) -> float | None:
    """Give the seconds since midnight, from a field of the form hhmmss.ss."""
    return _seconds(_TIME_FIELD.fullmatch(_field(fields, place)))


def read_stamp(text: str) -> float | None:
    """Give the seconds since midnight, from a logger's stamp beside a sentence: hh:mm:ss, or Unix time."""
    clock = _CLOCK_STAMP.search(text)
    if clock is not None:
        return _seconds(clock)
    unix = _UNIX_STAMP.search(text)
    if unix is None:
        return None
    fraction = unix[2] or unix[3] or "0"
    return int(unix[1]) % SECONDS_IN_A_DAY + float(f"0.{fraction}")


def seconds_between(earlier: float | None, later: float | None) -> float | None:
    """Give the seconds from one time of day to another, even across midnight.

    The result is negative if `later` is in fact earlier.
    """
    if earlier is None or later is None:
        return None
    half_a_day = SECONDS_IN_A_DAY / 2
    return (later - earlier + half_a_day) % SECONDS_IN_A_DAY - half_a_day


def _degrees(text: str, side: str, sides: tuple[str, str], limit: int) -> float:
    """Convert degrees and minutes, written as dddmm.mm, to signed degrees.

    `sides` are the letters of the positive and of the negative hemisphere.
    """
    whole, minutes = divmod(float(text), 100)
    degrees = whole + minutes / 60
    if side not in sides or not (minutes <= 60 and 0 <= degrees <= limit):
        raise ValueError(text)
    return degrees if side == sides[0] else -degrees


def read_fix(fields: list[str]) -> Fix:
    """Read a position sentence. Raise ValueError if it claims a position that cannot be read."""
    address = fields[0]
    layout = FIX_KINDS[kind_of(address)]
    time = read_time(fields, layout.time)
    modes = set(_field(fields, layout.mode))
    # RMC and GLL had no mode before version 2.3.
    is_measured = bool(modes & _MEASURED_MODES) or (not modes and layout.status is not None)
    if not is_measured and modes & _UNREAL_MODES:
        return Fix(address, time, None, UNREAL_FIX)
    latitude, north, longitude, east = (_field(fields, layout.latitude + step) for step in range(4))
    if not is_measured or _field(fields, layout.status) == "V" or not latitude:
        return Fix(address, time, None, NO_FIX)
    position = _degrees(longitude, east, ("E", "W"), 180), _degrees(latitude, north, ("N", "S"), 90)
    if position == (0, 0):  # what some receivers send while they search
        return Fix(address, time, None, NO_FIX)
    return Fix(address, time, position)


def read_depth(fields: list[str]) -> float | None:
    """Give the depth in metres, or None if the sounder had no bottom.

    Raise ValueError if a field is not a number.
    """
    offset = 0.0
    if kind_of(fields[0]) == "DPT":
        readings = [float(_field(fields, 1) or 0)]
        # A positive offset reaches up to the waterline. A negative one, down to the keel, is ignored.
        offset = max(float(_field(fields, 2) or 0), 0)
    else:
        readings = [float(_field(fields, place) or 0) * metres for place, metres in _METRES_IN_FIELD.items()]
    return next((reading + offset for reading in readings if 0 < reading < _DEEPEST_SEA), None)


def read_datum(fields: list[str]) -> str:
    """Give the code of the datum that a DTM sentence declares for the positions after it."""
    code = _field(fields, 1).upper()
    offsets = [_field(fields, place) for place in (3, 5)]  # in latitude and in longitude
    is_unshifted = all(re.fullmatch(r"[0.]+", offset) for offset in offsets)
    if code == "999" and is_unshifted:  # the user's own datum, which is given by its shift from another
        code = _field(fields, 8).upper()  # the datum that the shift is measured from
    return WGS_84 if code in ("", "WGE", "WGS84") else code
