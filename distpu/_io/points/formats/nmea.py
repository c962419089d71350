"""NMEA 0183 logs: the sentences of a boat's instruments, in the order in which they came.

What a log can hold, and what becomes of it:

- Depths (DPT, DBS, DBT, DBK). A sounder sends several kinds for one ping, and each is measured from another
  level. So one kind from one talker is used: the one that holds the survey. The others are counted.
  An empty depth, or one of 0, means that the bottom was lost, and is counted.
- Fixes (GGA, GNS, RMC, GLL). They place the depths; see `nmea_track`. One that is void, estimated, typed in
  or simulated is counted, and places none. The antenna's height is not used.
- Times (ZDA, and a logger's stamps or tag blocks). They tell where between two fixes a depth lies.
- The datum (DTM). A log that is not on WGS 84 is refused unless the user names its CRS. In a log that changes
  its datum, the fixes on the other one are counted.
- Checksums. A sentence with a wrong checksum is counted. So is a sentence without one, if most sentences of
  the same talker and kind have one.
- AIS messages, makers' own sentences, all other kinds, and lines that hold no sentence. They are counted.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._geo.crs import parse_crs
from distpu._io.points.files import File, reading
from distpu._io.points.formats import nmea_sentences as sentences
from distpu._io.points.formats.batches import ROW, Batch, open_batches
from distpu._io.points.formats.limited_lines import limited_lines
from distpu._io.points.formats.nmea_sentences import DEPTH_KINDS, FIX_KINDS, WGS_84, Fix, kind_of
from distpu._io.points.formats.nmea_track import OLD_FIX, WITHOUT_A_FIX, Track
from distpu._io.points.source import PointSource
from distpu._options import ReadOptions
from distpu._wording import spell

MAX_BYTES = 2 * 10**9  # about seven weeks of sentences at the standard's full 4,800 baud
_LINES_IN_A_BATCH = 50_000
# A kind of depth that is preferred is taken if it has this share of the readings of the most frequent kind.
_NEARLY_AS_MANY = 0.8
# If this share of an address's sentences have a checksum, one that has none was cut short.
_SHARE_WITH_CHECKSUMS = 0.9
# The log is cut into stretches of this many lines, and the sounders that were on in each are noted.
_LINES_IN_A_STRETCH = 200

_OTHER_DATUM = "fix on another datum"
_WARN_OF = frozenset({WITHOUT_A_FIX, OLD_FIX, _OTHER_DATUM})


@dataclass
class _Contents:
    """What a first pass finds in the whole log."""

    sentences: Counter[str] = field(default_factory=Counter)  # by address, as the next two are
    checksums: Counter[str] = field(default_factory=Counter)
    readings: Counter[str] = field(default_factory=Counter)  # depth sentences that hold a depth
    # The number of stretches, by the set of addresses that gave a reading in them.
    stretches: Counter[frozenset[str]] = field(default_factory=Counter)
    datums: list[str] = field(default_factory=list)  # in the order in which they first come


class _Plan(NamedTuple):
    """How a log is to be read."""

    depth_address: str
    with_checksums: frozenset[str]  # the addresses whose sentences must have a checksum
    datum: str  # of the fixes that are used
    first_datum: str  # of the fixes before the first DTM


def _holds_a_depth(body: str, checksum: str) -> bool:
    if checksum and not sentences.is_intact(body, checksum):
        return False
    try:
        return sentences.read_depth(body.split(",")) is not None
    except ValueError:
        return False


def _look_through(file: File, encoding: str | None) -> _Contents:
    contents = _Contents()
    for lines in limited_lines(file, encoding, MAX_BYTES, _LINES_IN_A_STRETCH):
        sounders = set()
        for body, checksum in sentences.SENTENCE.findall("\n".join(line for _, line in lines)):
            address = body.partition(",")[0]
            kind = kind_of(address)
            contents.sentences[address] += 1
            if checksum:
                contents.checksums[address] += 1
            if kind in DEPTH_KINDS and _holds_a_depth(body, checksum):
                contents.readings[address] += 1
                sounders.add(address)
            elif kind == "DTM" and (not checksum or sentences.is_intact(body, checksum)):
                datum = sentences.read_datum(body.split(","))
                if datum not in contents.datums:
                    contents.datums.append(datum)
        if sounders:
            contents.stretches[frozenset(sounders)] += 1
    return contents


def _choose_depth_address(contents: _Contents, label: str) -> str:
    kinds = {kind_of(address) or address for address in contents.sentences}
    if not kinds & DEPTH_KINDS.keys() or not kinds & FIX_KINDS.keys():
        held = ", ".join(sorted(kinds)[:30]) or "no sentences"
        raise InputError(
            f"{label} is an NMEA log of {held}. Gridding needs both a position ({', '.join(FIX_KINDS)}) "
            f"and a depth ({', '.join(DEPTH_KINDS)})."
        )
    if not contents.readings:
        raise InputError(
            f"{label} is an NMEA log whose depths are all empty, 0 or damaged. "
            "Check that the sounder had found the bottom."
        )
    enough = _NEARLY_AS_MANY * max(contents.readings.values())
    candidates = [address for address, count in contents.readings.most_common() if count >= enough]
    return min(candidates, key=lambda address: list(DEPTH_KINDS).index(kind_of(address)))


def _warn_of_other_sounders(contents: _Contents, chosen: str, label: str) -> list[str]:
    """Give a warning if much of the log has depths only from other addresses than the chosen one.

    Usually the other addresses only repeat the chosen one's depths, so that nothing is lost.
    """
    missed = {sounders: count for sounders, count in contents.stretches.items() if chosen not in sounders}
    share = sum(missed.values()) / contents.stretches.total()
    if share <= 1 - _NEARLY_AS_MANY:
        return []
    others = " or ".join(sorted(frozenset().union(*missed)))
    return [
        f"About {share:.0%} of {label} has depths only as {others}, which may be measured from another level "
        f"than {chosen} and are left out. To use them, save that part as a file of its own."
    ]


def _add_sentence(track: Track, fields: list[str], row: int, stamp: float | None, datum_fits: bool) -> None:
    """Add the fix, the depth or the time that a sentence gives to the track."""
    kind = kind_of(fields[0])
    try:
        if kind == "ZDA":
            track.add_time(sentences.read_time(fields))
        elif kind in DEPTH_KINDS:
            track.add_depth(sentences.read_depth(fields), row, stamp)
        elif datum_fits:
            track.add_fix(sentences.read_fix(fields), stamp)
        else:
            track.add_fix(Fix(fields[0], None, None, _OTHER_DATUM), stamp)
    except ValueError:
        track.skipped["sentence without its values"] += 1


def _reason_to_skip(body: str, checksum: str, plan: _Plan) -> str | None:
    address = body.partition(",")[0]
    kind = kind_of(address)
    if kind in DEPTH_KINDS:
        if address != plan.depth_address:
            return "depth in another kind of sentence"
    elif kind not in FIX_KINDS and kind not in ("ZDA", "DTM"):
        return "sentence with no position or depth"
    if (checksum or address in plan.with_checksums) and not sentences.is_intact(body, checksum):
        return "bad checksum"
    return None


def _take_batch(track: Track, plan: _Plan) -> Batch:
    """Make a batch of the soundings and counts that the track has gathered, and clear them from the track."""
    columns = np.reshape(track.soundings, (-1, 4)).T
    used = {f"{kind_of(plan.depth_address)} sentences": len(track.soundings), "fixes": track.fixes_used}
    batch = Batch(
        dict(zip(("longitude", "latitude", "depth", ROW), columns, strict=True)),
        dict(track.skipped),
        used,
        warn_of=_WARN_OF.intersection(track.skipped),
    )
    track.soundings.clear()
    track.skipped.clear()
    track.fixes_used = 0
    return batch


def _soundings(file: File, encoding: str | None, plan: _Plan) -> Iterator[Batch]:
    track = Track()
    datum = plan.first_datum
    for lines in limited_lines(file, encoding, MAX_BYTES, _LINES_IN_A_BATCH):
        # The soundings of earlier lines are given here, so that the last batch can wait for `finish`.
        first_row, _ = lines[0]
        if first_row > 1:
            yield _take_batch(track, plan)
        for row, line in lines:
            # The text around the sentences comes at every third place, with a body and a checksum between.
            parts = sentences.SENTENCE.split(line)
            if len(parts) == 1 and line.strip():
                track.skipped["line with no sentence"] += 1
            for place in range(1, len(parts), 3):
                body, checksum = parts[place], parts[place + 1] or ""
                reason = _reason_to_skip(body, checksum, plan)
                if reason is not None:
                    track.skipped[reason] += 1
                    continue
                fields = body.split(",")
                if kind_of(fields[0]) == "DTM":
                    datum = sentences.read_datum(fields)
                else:
                    beside = f"{parts[place - 1]} {parts[-1]}".strip()
                    stamp = sentences.read_stamp(beside) if beside else None
                    _add_sentence(track, fields, row, stamp, datum_fits=datum == plan.datum)
    track.finish()
    yield _take_batch(track, plan)


def open_nmea(file: File, options: ReadOptions) -> PointSource:
    with reading(file.label):
        contents = _look_through(file, options.encoding)
    address = _choose_depth_address(contents, file.label)
    datums = contents.datums or [WGS_84]
    datum = WGS_84 if WGS_84 in datums else datums[0]
    if datum != WGS_84 and options.crs is None:
        raise InputError(
            f"{file.label} gives its positions on the datum {datum!r}, as its DTM sentences say, and not on "
            f"WGS 84. Name that datum's CRS with {spell('crs')}."
        )
    with_checksums = frozenset(
        each
        for each, count in contents.checksums.items()
        if count > _SHARE_WITH_CHECKSUMS * contents.sentences[each]
    )
    plan = _Plan(address, with_checksums, datum, datums[0])
    reader = functools.partial(_soundings, file, options.encoding, plan)
    source = open_batches([reader], file.label, options, {"z": "depth"}, {"depth": "m"})
    if source.is_named_depth:  # The standard settles their sense, so the log need not be read to judge it.
        source = replace(source, z_axis=replace(source.z_axis, positive="down"), is_named_depth=False)
    kind = kind_of(address)
    return replace(
        source.taking("encoding", "bad_lines"),
        crs=parse_crs("EPSG:4326") if datum == WGS_84 else None,
        notes=[*source.notes, f"The depths are those of the {kind} sentences, below {DEPTH_KINDS[kind]}."],
        warnings=[*source.warnings, *_warn_of_other_sounders(contents, address, file.label)],
    )
