"""The CRS of an ASEG-GDF2 survey, from the name that its PROJ record or its fields give."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from distpu._geo.crs import parse_crs, reproject

if TYPE_CHECKING:
    from pyproj import CRS

# The EPSG code of each datum's longitude and latitude.
_DATUMS = {"GDA94": 4283, "GDA2020": 7844, "AGD66": 4202, "AGD84": 4203, "WGS84": 4326}
_DATUM = re.compile(r"(GDA|AGD|WGS)[ _]?(94|2020|66|84)", re.IGNORECASE)
# Australia's grids are the southern zones of UTM, and the EPSG code of each ends in its zone.
_SOUTHERN_ZONES = {"GDA94": 28300, "GDA2020": 7800, "AGD66": 20200, "AGD84": 20300, "WGS84": 32700}
_AUSTRALIAN_ZONES = range(49, 57)
_ZONE = re.compile(
    r"(?:MGA|AMG|Map Grid of Australia|Australian Map Grid)[ _]*(?:zone)?[ _]*(\d\d)(?!\d)"
    r"|UTM[ _]*(?:zone)?[ _]*(\d\d)(?:S|, Southern)",
    re.IGNORECASE,
)
# A PROJ record starts with the name. Some writers put the name in the record's definition instead.
_NAME_IN_RECORD = re.compile(r"^PROJ\s*(\S.{0,39}?)(?:\s\s|$|(?<=^.{44}))", re.MULTILINE)
_NAME_IN_DEFINITION = re.compile(r"(?:COORDSYS|PROJNAME)\s*:\s*A\d+\s*:\s*(?:NAME|COMMENT)=([^,\n]*/[^\n]*)")
# Rounding moves a place by less than this. A confusion of Australia's old and new datums moves it by 200 m.
_SAME_PLACE_METRES = 50


def projection_name(text: str) -> str | None:
    """Give the name in the first PROJ record of a .met, .prj, .dfn or .dat file."""
    found = _NAME_IN_RECORD.search(text.replace("\r", "")) or _NAME_IN_DEFINITION.search(text)
    return None if found is None else found[1].strip()


def datum_in(text: str) -> str | None:
    """Give the known datum that a text names, such as "GDA94"."""
    found = _DATUM.search(text)
    datum = None if found is None else found[1].upper() + found[2]
    return datum if datum in _DATUMS else None


def without_datum(name: str) -> str:
    """Put a space in place of the datum in a name, so that "GDA94LONG" gives " LONG"."""
    return _DATUM.sub(" ", name)


def geographic_crs_in(text: str) -> CRS | None:
    datum = datum_in(text)
    return None if datum is None else parse_crs(f"EPSG:{_DATUMS[datum]}")


def australian_grid_in(text: str) -> CRS | None:
    """Give the CRS of the Australian map grid that a text names.

    Programs spell these in many ways, such as "GDA94/MGA54" or "GDA94 / Map Grid of Australia zone 54".
    """
    datum = datum_in(text)
    found = _ZONE.search(text)
    if datum is None or found is None:
        return None
    zone = int(found[1] or found[2])
    return parse_crs(f"EPSG:{_SOUTHERN_ZONES[datum] + zone}") if zone in _AUSTRALIAN_ZONES else None


def crs_named(name: str) -> CRS | None:
    """Give the Australian grid of this name, or else the CRS with exactly this name in the EPSG register."""
    import pyproj

    grid = australian_grid_in(name)
    if grid is not None:
        return grid
    try:
        crs = pyproj.CRS(name)  # this may give a CRS whose name is only similar
    except pyproj.exceptions.CRSError:
        return None
    return crs if crs.name.casefold() == name.casefold() else None


def agrees_with_degrees(crs: CRS, projected: np.ndarray, degrees: np.ndarray) -> bool:
    """Say whether this CRS takes the records' `degrees` to their `projected` x and y."""
    is_whole = np.isfinite(projected).all(axis=1) & (np.abs(degrees) <= (360, 90)).all(axis=1)
    if not is_whole.any():
        return True
    longitude, latitude = degrees[is_whole].T
    expected = np.column_stack(reproject(longitude, latitude, crs.geodetic_crs, crs))
    distances = np.hypot(*(expected - projected[is_whole]).T) * crs.axis_info[0].unit_conversion_factor
    return bool(np.median(distances) <= _SAME_PLACE_METRES)
