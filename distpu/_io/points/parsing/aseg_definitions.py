"""The .dfn of an ASEG-GDF2 survey, which defines each type of record as fields in Fortran's formats.

A line of it reads: DEFN 7 ST=RECD,RT=DATA;DEM:F8.2:UNIT=m,NULL=-999.00,NAME=terrain
"""

from __future__ import annotations

import re
from typing import NamedTuple

from distpu._errors import InputError

DATA = "DATA"  # the usual type of record, whose name may also be left empty
ABOUT_THE_SURVEY = ("COMM", "PROJ", "TRNS")  # comments, the map projection and the datum's shift
_MOST_FIELDS = 100_000  # a spectrum has up to 1,024

_START = re.compile(r"\s*DEFN\s*(?P<number>\d*)(?:.*?\bRT\s*=\s*(?P<type>\w*))?", re.IGNORECASE)
_END = re.compile(r"\s*END\s*DEFN", re.IGNORECASE)
# An array may be defined in parts. Then "*" gives the element, counted from 1, at which a part starts.
_FIELD = re.compile(
    r"\s*(?P<name>[^:]+?)\s*(?:\*\s*(?P<first>\d+))?\s*:\s*"
    r"(?P<repeats>\d*)(?:(?P<kind>ES|[AIFEDGLX])(?P<width>\d+)[.\d]*(?:E\d)?|X)"
    r"\s*(?:[:,](?P<remarks>.*))?",
    re.IGNORECASE,
)
_ATTRIBUTE = re.compile(
    r"(\w+(?=\s*=)|\b(?:UNITS?|NULL|NAME|DATUM|PROJECTION)(?=\s*:))\s*[=:]\s*([^,:]*)", re.IGNORECASE
)


class Field(NamedTuple):
    """One value of a record. An array is as many fields as it has elements."""

    name: str
    width: int
    is_number: bool
    attributes: dict[str, str]  # such as UNIT, NULL and NAME
    remarks: str = ""  # all that follows its format

    @property
    def unit(self) -> str | None:
        return self.attributes.get("UNIT") or self.attributes.get("UNITS")


class Definitions(NamedTuple):
    record_type: str  # of the records that hold the points
    fields: list[Field]  # of those records
    other_types: tuple[str, ...]  # the other types of record, except those in `ABOUT_THE_SURVEY`


def _fields_of(found: re.Match[str], label: str) -> list[Field]:
    name = found["name"]
    repeats = int(found["repeats"] or 1)
    if found["kind"] is None:  # so many characters to pass over
        return [Field(name, repeats, False, {})]
    if repeats > _MOST_FIELDS:
        raise InputError(
            f"{label} gives {name} {repeats:,} elements; the limit is {_MOST_FIELDS:,}. Correct its format."
        )
    remarks = found["remarks"] or ""
    attributes = {key.upper(): value.strip() for key, value in _ATTRIBUTE.findall(remarks)}
    names = [name]
    if repeats > 1 or found["first"]:
        first = int(found["first"] or 1) - 1
        names = [f"{name}[{first + element}]" for element in range(repeats)]
    is_number = found["kind"].upper() not in ("A", "L", "X")
    return [Field(each, int(found["width"]), is_number, attributes, remarks) for each in names]


def _fields_in_line(parts: list[str], label: str) -> list[Field]:
    fields: list[Field] = []
    for part in parts:
        found = _FIELD.fullmatch(part)
        if found is not None:
            fields += _fields_of(found, label)
        elif not part.strip() or _END.match(part):
            continue
        elif not fields or not fields[-1].remarks:  # Otherwise it is the rest of a remark that has a ";".
            raise InputError(
                f"{label} defines a field as {part.strip()[:60]!r}, which has no format such as F10.2, so "
                "the fields after it cannot be placed. Correct that line."
            )
    return fields


def _with_distinct_names(fields: list[Field]) -> list[Field]:
    """Number each field that repeats an earlier one's name, so that it does not hide that field."""
    counts: dict[str, int] = {}
    distinct = []
    for field in fields:
        counts[field.name] = counts.get(field.name, 0) + 1
        count = counts[field.name]
        distinct.append(field if count == 1 else field._replace(name=f"{field.name} {count}"))
    return distinct


def parse_definitions(text: str, label: str) -> Definitions:
    types: dict[str, list[Field]] = {}
    open_type = DATA
    last_number = -1
    for line in text.splitlines():
        opening, *parts = line.split(";")
        start = _START.match(opening)
        if start is None:
            continue
        # Some writers name the type only on the first of its numbered lines.
        number = int(start["number"] or -1)
        record_type = (start["type"] or "").upper() or (open_type if number > last_number else DATA)
        last_number = number
        is_closed = number < 0 or any(_END.match(part) for part in parts)
        open_type = DATA if is_closed or record_type in ABOUT_THE_SURVEY else record_type
        if record_type not in ABOUT_THE_SURVEY:
            types.setdefault(record_type, []).extend(_fields_in_line(parts, label))
    types = {name: fields for name, fields in types.items() if fields}
    if not types:
        raise InputError(
            f"{label} defines no fields as ASEG-GDF2 does. Correct it, or move it away from the .dat."
        )
    main = DATA if DATA in types else max(types, key=lambda name: len(types[name]))
    others = tuple(name for name in types if name != main)
    return Definitions(main, _with_distinct_names(types[main]), others)
