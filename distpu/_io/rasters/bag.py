"""What a BAG's metadata declare, beyond what GDAL takes from them.

| the file holds | which becomes |
|---|---|
| elevation | the raster, in metres and positive up, with 1,000,000 for no value |
| uncertainty, nominal elevation and other layers | bands that `z` can pick |
| a CRS as WKT, as an EPSG code, or in the terms of versions before 1.5 | the CRS and the vertical datum |
| depths that are not corrected for the true speed of sound | a warning |
| refinements | points, in `points/formats/bag.py`; the raster is only their overview |
| the tracking list | nothing: it keeps the values that a hydrographer has replaced in the grid |
"""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from distpu._geo.crs import declared_crs, horizontal
from distpu._geo.units import ZAxis

NO_VALUE = 1e6  # whatever fill value the HDF5 dataset declares
OVERVIEW_ONLY = (
    "has a variable resolution, but only its coarse overview is read. If it is packed, unpack it to a .bag."
)
_NOMINAL = "has depths for an assumed speed of sound, and not true ones. They may be a few per cent off."
# NOAA's "product uncertainty", and the mean of the soundings' total propagated errors, are at 95% confidence.
_AT_95_PER_CENT = re.compile(r"product[ _]?uncert|noaaProduct|average[ _]?TPE", re.IGNORECASE)
_DEVIATIONS_AT_95 = 1.96


class BagMetadata(NamedTuple):
    crs: Any
    z_axis: ZAxis
    doubts: tuple[str, ...]  # each follows the file's name in a warning
    deviations_in_uncertainty: float  # how many standard deviations the uncertainty layer stands for


def read_metadata(dataset: Any, crs: Any, label: str, crs_is_given: bool) -> BagMetadata:
    """Read the XML metadata of a BAG that rasterio has opened. `crs` is the one that GDAL found."""
    # rasterio takes the document for a key and a value, and so cuts it in two.
    xml = "".join(f"{key}={value}" for key, value in dataset.tags(ns="xml:BAG").items())
    systems = _elements(xml, "referenceSystemInfo")
    codes = [_text(code) for system in systems for code in _elements(system, "code")[:1]]
    if crs is None and codes and _is_epsg(codes[0], systems[0]):
        crs = declared_crs(f"EPSG:{codes[0]}", label, crs_is_given)

    datum = ZAxis.of_crs(crs).datum
    if datum is None:
        datum = _vertical_datum(systems, codes)
    elif not re.search(r"\w", datum):  # some programs write "//" where the surveyor named none
        crs, datum = horizontal(crs), None

    doubts = []
    if any("nominal" in element.lower() for element in _elements(xml, "depthCorrectionType")):
        doubts.append(_NOMINAL)
    if "MAX_RESOLUTION_X" in dataset.tags():
        doubts.append(OVERVIEW_ONLY)
    # The specification has metres, positive up. Its vertical CRS only names the datum, often as a depth.
    z_axis = ZAxis("m", "up", datum)
    is_at_95 = any(_AT_95_PER_CENT.search(each) for each in _elements(xml, "verticalUncertaintyType"))
    return BagMetadata(crs, z_axis, tuple(doubts), _DEVIATIONS_AT_95 if is_at_95 else 1.0)


def _vertical_datum(systems: list[str], codes: list[str]) -> str | None:
    """Give the name of the vertical datum, if the file has one.

    From version 1.5 it is the second reference system. Before that it was a part of the first.
    """
    for system in systems:
        for element in _elements(system, "verticalDatum"):
            return _text(element)
    if len(codes) < 2:
        return None
    if _is_epsg(codes[1], systems[1]):
        import pyproj

        try:
            vertical = pyproj.CRS.from_epsg(codes[1])
        except pyproj.exceptions.CRSError:
            return None
        return vertical.datum.name if vertical.is_vertical and vertical.datum else None
    named = re.search(r'VERT_DATUM\[\s*"([^"]*\w[^"]*)"', codes[1].replace("&quot;", '"'))
    return named[1] if named else None


def _is_epsg(code: str, system: str) -> bool:
    return code.isdecimal() and "EPSG" in system.upper()


def _elements(xml: str, name: str) -> list[str]:
    """Give the contents of each element of this name.

    Many files are not well formed, so no parser is used.
    """
    return re.findall(rf"<(?:\w+:)?{name}(?:\s[^>]*)?(?<!/)>(.*?)</(?:\w+:)?{name}>", xml, re.DOTALL)


def _text(element: str) -> str:
    return re.sub(r"<[^>]*>", "", element).strip()
