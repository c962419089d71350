"""What a LAS header declares about its coordinates: WKT, or GeoTIFF's keys."""

from __future__ import annotations

import contextlib
import math
import re
import struct
from typing import Any

from distpu._geo.crs import declared_crs
from distpu._geo.datum_names import ELLIPSOID
from distpu._geo.units import ZAxis, horizontal_metres, unit_of
from distpu._io.gdal_library import load_rasterio

_PROJECTED, _GEOGRAPHIC, _LINEAR_UNIT, _VERTICAL, _VERTICAL_UNIT = 3072, 2048, 3076, 4096, 4099
_VERTICAL_DATUM = 4098
_ELLIPSOIDS = range(5001, 5034)  # GeoTIFF 1.0's vertical codes for heights above each ellipsoid
_BY_DATUM = {5101: 5701, 5102: 7968, 5103: 5703, 5104: 5736, 5105: 5705, 5106: 5611}
_MODEL, _PROJECTED_MODEL = 1024, 1
_KEYS, _DOUBLES, _TEXTS, _WKT = 34735, 34736, 34737, 2112
_EPSG_CODES = range(1024, 32767)  # the next means "user-defined"


def read_crs(header: Any, label: str, overruled: bool) -> tuple[Any, ZAxis]:
    """Raises pyproj's CRSError, a RuntimeError, if the header has a definition that cannot be read."""
    records = {
        vlr.record_id: vlr
        for vlr in (*header.vlrs, *(header.evlrs or ()))
        if vlr.user_id == "LASF_Projection"
    }
    entries = getattr(records.get(_KEYS), "geo_keys", ())
    keys = {key.id: key.value_offset for key in entries if key.id and key.tiff_tag_location == 0}
    text = getattr(records.get(_WKT), "string", "").strip("\0 \n'")
    # Where a file has both, a bit of its header says which holds. The other is often left from before.
    has_keys = bool(keys.get(_PROJECTED) or keys.get(_GEOGRAPHIC))
    if text and (header.global_encoding.wkt or not has_keys):
        definition = _from_wkt(text)
    else:
        definition = _horizontal(keys, records, label)
    z_axis = ZAxis.of_crs(definition)
    if z_axis.unit is None:
        definition, z_axis = _with_vertical_keys(definition, keys)
    return declared_crs(definition, label, overruled), z_axis


def _from_wkt(text: str) -> Any:
    """Read WKT. Some programs put the vertical system inside the horizontal one, where PROJ overlooks it."""
    import pyproj

    crs = pyproj.CRS.from_wkt(text)
    start = re.search(r"VERT_?CS\s*\[", text)
    if start is None or len(crs.axis_info) > 2:
        return crs
    depth = 0
    for bracket in re.finditer(r'"[^"]*"|[][]', text[start.start() :]):
        depth += {"[": 1, "]": -1}.get(bracket[0], 0)
        if depth == 0:
            return _compound(crs, pyproj.CRS.from_wkt(text[start.start() :][: bracket.end()]))
    return crs


def _compound(horizontal: Any, vertical: Any) -> Any:
    import pyproj

    name = f"{horizontal.name} + {vertical.name}"
    return pyproj.CRS(pyproj.crs.CompoundCRS(name, [horizontal, vertical]).to_wkt())


def _with_vertical_keys(definition: Any, keys: dict[int, int]) -> tuple[Any, ZAxis]:
    """Give the CRS with any vertical system that the keys name, and what they say of z."""
    code = keys.get(_VERTICAL, 0)
    vertical = _vertical(code)
    length = _length(keys.get(_VERTICAL_UNIT))  # which often differs from the vertical system's own
    unit = unit_of(length) if length else None
    if vertical is None:
        return definition, ZAxis(unit, datum=_datum(keys))
    # A datum's code says nothing of the unit. Beside x and y in feet, z may be in feet or in metres.
    is_unit_open = code in _BY_DATUM and unit is None and horizontal_metres(definition) not in (None, 1)
    if definition is None or definition.is_geocentric or is_unit_open:
        return definition, ZAxis(unit, datum=vertical.datum.name)
    definition = _compound(definition, vertical)
    return definition, ZAxis(unit).over(ZAxis.of_crs(definition))


def _horizontal(keys: dict[int, int], records: dict[int, Any], label: str) -> Any:
    import pyproj

    if (code := keys.get(_PROJECTED, 0)) in _EPSG_CODES:
        crs, length = pyproj.CRS.from_epsg(code), _length(keys.get(_LINEAR_UNIT))
        if (
            length is None
            or not crs.is_projected
            or math.isclose(length, horizontal_metres(crs) or 0, rel_tol=1e-9)
        ):
            return crs
    elif not code and keys.get(_MODEL) != _PROJECTED_MODEL and keys.get(_GEOGRAPHIC, 0) in _EPSG_CODES:
        return pyproj.CRS.from_epsg(keys[_GEOGRAPHIC])
    elif not (code or keys.get(_GEOGRAPHIC)):
        return None
    return _through_gdal(records, label)


def _vertical(code: int) -> Any:
    import pyproj

    # GeoTIFF 1.0 numbered some vertical systems by their datums.
    with contextlib.suppress(pyproj.exceptions.CRSError):
        crs = pyproj.CRS.from_epsg(_BY_DATUM.get(code, code)) if code in _EPSG_CODES else None
        return crs if crs is not None and crs.is_vertical else None
    return None


def _datum(keys: dict[int, int]) -> str | None:
    """Where the keys name a vertical datum, but no vertical system of EPSG's."""
    import pyproj

    code = keys.get(_VERTICAL, 0)
    with contextlib.suppress(pyproj.exceptions.CRSError):
        if code in _ELLIPSOIDS or (code in _EPSG_CODES and pyproj.CRS.from_epsg(code).is_geographic):
            return ELLIPSOID
    with contextlib.suppress(pyproj.exceptions.CRSError):
        if keys.get(_VERTICAL_DATUM, 0) in _EPSG_CODES:
            datum = pyproj.crs.Datum.from_epsg(keys[_VERTICAL_DATUM])
            return datum.name if "Vertical" in datum.type_name else ELLIPSOID
    return None


def _length(code: int | None) -> float | None:
    from pyproj.database import get_units_map

    units = get_units_map("EPSG", "linear").values() if code else ()
    return next((unit.conv_factor for unit in units if unit.code == str(code)), None)


def _through_gdal(records: dict[int, Any], label: str) -> Any:
    """Only GDAL knows all of GeoTIFF's projections, so the keys are put in a TIFF of one cell for it."""
    import pyproj

    rasterio = load_rasterio(f"Reading the CRS of {label}", "lidar")
    entries = [key for key in records[_KEYS].geo_keys if key.id]
    shorts = [1, 1, 0, len(entries)]
    shorts += [
        part for key in entries for part in (key.id, key.tiff_tag_location, key.count, key.value_offset)
    ]
    doubles, texts = (
        records[tag].record_data_bytes() if tag in records else b"" for tag in (_DOUBLES, _TEXTS)
    )
    # By tag: the type, the size of an item, and the bytes.
    tags = {
        tag: (3, 2, struct.pack("<H", value))
        for tag, value in {256: 1, 257: 1, 258: 8, 262: 1, 273: 0, 279: 1}.items()
    }
    tags[33550] = 12, 8, struct.pack("<3d", 2, 2, 0)
    tags[33922] = 12, 8, bytes(48)
    tags[_KEYS] = 3, 2, struct.pack(f"<{len(shorts)}H", *shorts)
    tags |= {_DOUBLES: (12, 8, doubles)} if doubles else {}
    tags |= {_TEXTS: (2, 1, texts.replace(b"\0", b"|") + b"\0")} if texts else {}
    directory, data, start = struct.pack("<H", len(tags)), b"", 8 + 2 + 12 * len(tags) + 4
    for tag, (kind, size, content) in tags.items():
        value = content.ljust(4, b"\0") if len(content) <= 4 else struct.pack("<I", start + len(data))
        directory += struct.pack("<HHI", tag, kind, len(content) // size) + value
        data += content.ljust(len(content) + len(content) % 2, b"\0")
    with rasterio.MemoryFile(b"II*\0\x08\0\0\0" + directory + bytes(4) + data) as file, file.open() as tiff:
        crs = pyproj.CRS(tiff.crs.to_wkt(version="WKT2_2019")) if tiff.crs else None
    if crs is None or crs.is_engineering:
        raise pyproj.exceptions.CRSError("its keys define no projection")
    return crs
