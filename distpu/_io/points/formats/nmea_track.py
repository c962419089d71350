"""Place the depths of an NMEA log along the boat's track.

A depth sentence has neither a position nor a time. It lies on the leg from the fix before it to the fix after
it, as far along as its time says. That time is the logger's stamp, or that of a ZDA sentence. Where the log
has neither, the pings are taken to be evenly spaced, and the first of them to be at the fix.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from distpu._io.points.formats.nmea_sentences import NO_FIX, Fix, seconds_between

# Over a longer leg the boat may have turned, so that a straight line does not tell where it was.
LONGEST_LEG_SECONDS = 30
LONGEST_LEG_METRES = 500
# Where no fix follows, the boat is taken to keep its course and speed for so long, or for one leg if shorter.
LONGEST_RUN_ON_SECONDS = 2
_MOST_PINGS_ON_A_LEG = 10_000  # far more than any sounder sends. It bounds the memory once the fixes stop.
_METRES_IN_A_DEGREE = 111_200

WITHOUT_A_FIX = "depth without a fix"
OLD_FIX = "depth whose last fix is too old"
_NO_BOTTOM = "depth that is empty or 0"
_REPEATED_FIX = "repeat of a fix"


class _Ping(NamedTuple):
    depth: float | None  # None if the sounder had no bottom. Such a ping still marks the passing of time.
    row: int
    age: float | None  # seconds since the fix, if a clock tells


@dataclass
class _Epoch:
    """A fix, and the pings that came between it and the next."""

    fix: Fix
    stamp: float | None
    pings: list[_Ping] = field(default_factory=list)
    clock_age: float | None = None  # seconds from the fix to the latest ZDA sentence after it


class _Leg(NamedTuple):
    """The way from one fix to the next."""

    east: float  # in degrees
    north: float
    seconds: float | None
    pings: int


class Track:
    """Takes a log's fixes and depths in their order, and gathers the depths that it can place."""

    def __init__(self) -> None:
        self.soundings: list[tuple[float, float, float, int]] = []  # longitude, latitude, depth and row
        self.skipped = Counter[str]()
        self.fixes_used = 0
        # An epoch is placed only when the next has ended, since a later sentence may cancel the next's fix.
        self._waiting: _Epoch | None = None
        self._current = _Epoch(Fix("", None, None, NO_FIX), None)
        self._last_leg: _Leg | None = None
        self._last_fix_of: dict[str, Fix] = {}  # by address

    def add_fix(self, fix: Fix, stamp: float | None) -> None:
        is_unchanged = fix.time is not None and self._last_fix_of.get(fix.address) == fix
        self._last_fix_of[fix.address] = fix
        if fix.fault is not None:
            self.skipped[fix.fault] += 1
            self._add_faulty_fix(fix)
        elif is_unchanged or self._is_no_newer(fix):
            self.skipped[_REPEATED_FIX] += 1
        else:
            self._begin(_Epoch(fix, stamp))

    def add_time(self, time: float | None) -> None:
        self._current.clock_age = seconds_between(self._current.fix.time, time)

    def add_depth(self, depth: float | None, row: int, stamp: float | None) -> None:
        epoch = self._current
        if depth is None:
            self.skipped[_NO_BOTTOM] += 1
        if len(epoch.pings) < _MOST_PINGS_ON_A_LEG:
            age = seconds_between(epoch.stamp, stamp)
            epoch.pings.append(_Ping(depth, row, epoch.clock_age if age is None else age))
        elif depth is not None:
            self.skipped[WITHOUT_A_FIX if epoch.fix.fault else OLD_FIX] += 1

    def finish(self) -> None:
        """Place the depths at the end of the log."""
        if self._waiting is not None:
            self._place(self._waiting, self._current)
        self._place(self._current, None)

    def _add_faulty_fix(self, fix: Fix) -> None:
        current = self._current.fix
        # A boat may have a second receiver, whose lack of a fix says nothing about the first.
        if fix.fault == NO_FIX and _are_from_different_talkers(fix, current) and current.fault is None:
            return
        if fix.time is not None and fix.time == current.time:
            # GGA may tell that a position is estimated, after an RMC has given the same one as valid.
            if current.fault is None:
                self.skipped[str(fix.fault)] += 1
            self._current.fix = fix
        else:
            self._begin(_Epoch(fix, None))

    def _is_no_newer(self, fix: Fix) -> bool:
        """Say whether a fix only repeats the current fix or an earlier one.

        A receiver gives each fix in several kinds of sentence, and other instruments echo them late.
        """
        current = self._current.fix
        if current.fault == NO_FIX and _are_from_different_talkers(fix, current):
            return False
        elapsed = seconds_between(current.time, fix.time)
        if elapsed is None:
            return fix.position == current.position and not self._current.pings
        if elapsed == 0 and fix.address == current.address:
            return False  # The receiver sends fixes more often than its clock ticks.
        return -LONGEST_LEG_SECONDS <= elapsed <= 0

    def _begin(self, epoch: _Epoch) -> None:
        if self._waiting is not None:
            self._place(self._waiting, self._current)
        self._waiting = self._current
        self._current = epoch

    def _place(self, epoch: _Epoch, following: _Epoch | None) -> None:
        leg = None if following is None else _leg_between(epoch, following)
        if leg is None:
            fractions = _fractions_beyond(epoch.pings, self._last_leg)
            course = self._last_leg or _Leg(0, 0, None, 0)
        else:
            fractions = _fractions_along(epoch.pings, leg)
            course = leg
        self._last_leg = leg
        start = epoch.fix.position
        if start is not None:
            self.fixes_used += 1
        for ping, fraction in zip(epoch.pings, fractions, strict=True):
            if ping.depth is None:
                continue
            if start is None:
                self.skipped[WITHOUT_A_FIX] += 1
            elif fraction is None:
                self.skipped[OLD_FIX] += 1
            else:
                longitude = _wrapped(start[0] + fraction * course.east)
                self.soundings.append((longitude, start[1] + fraction * course.north, ping.depth, ping.row))


def _are_from_different_talkers(first: Fix, second: Fix) -> bool:
    return first.address[:2] != second.address[:2]


def _wrapped(degrees: float) -> float:
    """Give the same angle between -180 and 180 degrees."""
    return math.remainder(degrees, 360)


def _leg_between(epoch: _Epoch, following: _Epoch) -> _Leg | None:
    """Give the leg between two fixes, or None if they do not tell where the boat was between them."""
    start, end = epoch.fix.position, following.fix.position
    if start is None or end is None or len(epoch.pings) == _MOST_PINGS_ON_A_LEG:
        return None
    by_logger = seconds_between(epoch.stamp, following.stamp)
    by_receiver = seconds_between(epoch.fix.time, following.fix.time)
    for seconds in (by_logger, by_receiver):
        if seconds is not None and not 0 <= seconds <= LONGEST_LEG_SECONDS:
            return None
    east = _wrapped(end[0] - start[0])
    north = end[1] - start[1]
    metres = math.hypot(east * math.cos(math.radians(start[1])), north) * _METRES_IN_A_DEGREE
    if metres > LONGEST_LEG_METRES:
        return None
    return _Leg(east, north, by_logger or by_receiver or None, len(epoch.pings))


def _fractions_along(pings: list[_Ping], leg: _Leg) -> list[float | None]:
    """Say how far along the leg each ping is, from 0 to 1.

    A clock may tick more slowly than the sounder pings. So the first ping after each tick is placed by the
    clock, and the others are spread evenly between those.
    """
    known = {0: 0.0}  # fractions, by the ping's place
    latest = 0.0
    for place, ping in enumerate(pings):
        if ping.age is not None and leg.seconds is not None and latest < ping.age <= leg.seconds:
            known[place] = ping.age / leg.seconds
            latest = ping.age
    if len(known) >= len(pings):
        return [known[place] for place in range(len(pings))]
    known[len(pings)] = 1.0
    return list(np.interp(range(len(pings)), list(known), list(known.values())))


def _fractions_beyond(pings: list[_Ping], last_leg: _Leg | None) -> list[float | None]:
    """Say how far each ping is from its fix, in lengths of the last leg, when no other fix follows.

    Give None for a ping that came too long after the fix.
    """
    fractions: list[float | None] = []
    for place, ping in enumerate(pings):
        age = max(ping.age or 0, 0)
        if last_leg is None or last_leg.seconds is None:
            fractions.append(0.0 if place == 0 and age <= LONGEST_RUN_ON_SECONDS else None)
            continue
        # The sounder is taken to ping as often as it did on the last leg.
        by_count = place / max(last_leg.pings, 1)
        fraction = max(by_count, age / last_leg.seconds)
        is_recent = by_count < 1 and fraction * last_leg.seconds <= LONGEST_RUN_ON_SECONDS
        fractions.append(fraction if is_recent else None)
    return fractions
