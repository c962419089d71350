"""The names of vertical datums. Files spell one datum in many ways, and `datum_named` gives it one name.

A height above an ellipsoid depends on which ellipsoid that is, and on where it is placed. `ELLIPSOID` stands
for that of the heights' own coordinate system. Any other is named after its reference frame, as in "the
ITRF2014 ellipsoid".

`distpu --help` imports this module, so it imports nothing slow.
"""

from __future__ import annotations

import contextlib
import functools
import os
import re
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyproj import CRS

ELLIPSOID = "the ellipsoid"
_NO_NAME = ("", "unknown", "none", "undefined", "n/a")
# What may follow a datum's name, as in "NAVD88 height (ftUS)" and "NAVD88 - Geoid18 (Meters)".
_QUALIFIERS = re.compile(r"[ _](?:height|depth|geoid|-|\(|via).*", re.IGNORECASE)
_GEOID_MODELS_OF_NAVD88 = re.compile(r"geoid(?:9[69]|0[369]|12[ab]?|18)")
_WORDS_FOR_AN_ELLIPSOID = re.compile(r"^the |ellipsoid(?:al)?|heights?|above", re.IGNORECASE)


def plain_name(name: str) -> str:
    """Remove the spaces, dashes and capitals in which spellings of one name differ."""
    return re.sub(r"[\s_-]", "", name).casefold()


def ask_proj(statement: str, *values: Any) -> list[tuple[Any, ...]]:
    """Ask PROJ's database for what pyproj does not offer, such as aliases."""
    import sqlite3

    from pyproj.datadir import get_data_dir

    paths = (Path(folder, "proj.db") for folder in get_data_dir().split(os.pathsep))
    address = next(path for path in paths if path.is_file()).absolute().as_uri()
    with contextlib.closing(sqlite3.connect(f"{address}?mode=ro", uri=True)) as database:
        return database.execute(statement, values).fetchall()


@functools.cache
def datum_named(text: str) -> str | None:
    """Give the one name of the datum that a file calls `text`, such as "NAVD 88", "LAT" or "EPSG:5703".

    That is EPSG's name, if it knows the datum. Any other name is kept as it is. The result is None if the
    text says that the datum is not known.
    """
    name = text.strip()
    if name.lower() in _NO_NAME or name.lower().startswith("unknown"):
        return None
    if name == ELLIPSOID:
        return name
    if _GEOID_MODELS_OF_NAVD88.fullmatch(plain_name(name)):
        name = "NAVD88"
    vertical_datums = _vertical_datums()
    for spelling in (name, _QUALIFIERS.sub("", name)):
        if plain_name(spelling) in vertical_datums:
            return vertical_datums[plain_name(spelling)]
    frame = _reference_frames().get(plain_name(_WORDS_FOR_AN_ELLIPSOID.sub("", name)))
    says_ellipsoid = "ellipsoid" in name.lower()
    # Some files give "WGS84" or "ITRF2014" alone. Other frames' names, such as "NAD83", are often mistakes.
    if frame and (says_ellipsoid or frame[0].startswith(("WGS 84", "ITRF"))):
        return f"the {frame[0]} ellipsoid"
    if says_ellipsoid and not is_ellipsoid(name):
        return ELLIPSOID
    return name


def is_ellipsoid(datum: str | None) -> bool:
    """Say whether a name from `datum_named` is that of an ellipsoid."""
    return datum is not None and datum.startswith("the ") and datum.endswith(" ellipsoid")


def ellipsoid_of(crs: CRS | None) -> str:
    """Give the full name of the datum that `ELLIPSOID` stands for in this coordinate system."""
    geographic = None if crs is None else reference_frame_of(crs)
    if geographic is None or geographic.datum is None:
        return ELLIPSOID
    name = geographic.name if geographic.to_epsg(min_confidence=100) else geographic.datum.name
    return f"the {name} ellipsoid"


def reference_frame_of(crs: CRS) -> CRS | None:
    """Give the longitude and latitude on which a system is built, as EPSG defines them if it does."""
    return _reference_frame_of(crs.srs)


@functools.lru_cache(maxsize=64)
def _reference_frame_of(definition: str) -> CRS | None:
    import pyproj

    geographic = pyproj.CRS(definition).geodetic_crs
    if geographic is None:
        return None
    datum_name = geographic.datum.name if geographic.datum else ""
    known = _reference_frames().get(plain_name(datum_name))
    if known:
        return pyproj.CRS.from_epsg(known[1])
    return geographic if len(geographic.axis_info) == 2 else geographic.to_2d()


def reference_frame_named(ellipsoid: str) -> CRS | None:
    """Give the longitude and latitude that belong to a name such as "the ITRF2014 ellipsoid"."""
    import pyproj

    known = _reference_frames().get(plain_name(ellipsoid.removeprefix("the ").removesuffix(" ellipsoid")))
    return pyproj.CRS.from_epsg(known[1]) if known else None


@functools.cache
def _vertical_datums() -> dict[str, str]:
    """Give EPSG's name for each vertical datum, by the plain form of each of its spellings."""
    systems = ask_proj(
        """SELECT crs.code, crs.name, datum.code, datum.name FROM vertical_crs crs JOIN vertical_datum datum
           ON crs.datum_auth_name = datum.auth_name AND crs.datum_code = datum.code
           WHERE crs.auth_name = 'EPSG' ORDER BY crs.deprecated DESC"""
    )
    datums = dict(ask_proj("SELECT code, name FROM vertical_datum WHERE auth_name = 'EPSG'"))
    by_table = {"vertical_datum": datums, "vertical_crs": {code: datum for code, _, _, datum in systems}}
    meanings = defaultdict(set)
    for table, by_code in by_table.items():
        for alias, code in _aliases_in(table):
            if code in by_code:
                meanings[plain_name(re.sub(r" (height|depth).*", "", alias))].add(by_code[code])
    # An alias that several datums share names none of them.
    names = {spelling: found.pop() for spelling, found in meanings.items() if len(found) == 1}
    for by_code in by_table.values():
        names |= {f"epsg:{code}": datum for code, datum in by_code.items()}
    names |= {plain_name(re.sub(r" (height|depth).*", "", name)): datum for _, name, _, datum in systems}
    return names | {plain_name(datum): datum for datum in datums.values()}


@functools.cache
def _reference_frames() -> dict[str, tuple[str, int]]:
    """Give the name and the code of EPSG's longitude and latitude on each horizontal datum.

    The keys are the plain forms of that name, of the datum's name and of the datum's aliases.
    """
    systems = ask_proj(
        """SELECT datum.code, datum.name, crs.name, crs.code FROM geodetic_crs crs JOIN geodetic_datum datum
           ON crs.datum_auth_name = datum.auth_name AND crs.datum_code = datum.code
           WHERE crs.auth_name = 'EPSG' AND crs.type = 'geographic 2D' AND NOT crs.deprecated
           ORDER BY CAST(crs.code AS INTEGER) DESC"""
    )
    # Of the systems on one datum, the last in that order stays, which has the lowest code.
    by_datum = {datum_code: (name, int(code)) for datum_code, _, name, code in systems}
    aliases = _aliases_in("geodetic_datum")
    frames = {plain_name(alias): by_datum[code] for alias, code in aliases if code in by_datum}
    for datum_code, datum_name, name, _ in systems:
        for spelling in (name, datum_name, datum_name.removesuffix(" ensemble")):
            frames[plain_name(spelling)] = by_datum[datum_code]
    return frames


def _aliases_in(table: str) -> list[tuple[Any, ...]]:
    """List the other names that one of the database's tables has, each with the code that it stands for."""
    return ask_proj(
        "SELECT alt_name, code FROM alias_name WHERE table_name = ? AND auth_name = 'EPSG'", table
    )
