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

# The ids of the LAS records that describe the CRS. The first three are also the tags of a GeoTIFF.
_KEYS = 34735
_DOUBLES = 34736
_TEXTS = 34737
_WKT = 2112

# The ids of GeoTIFF's keys.
_MODEL = 1024
_GEOGRAPHIC = 2048
_PROJECTED = 3072
_LINEAR_UNIT = 3076
_VERTICAL = 4096
_VERTICAL_DATUM = 4098
_VERTICAL_UNIT = 4099

# The values of those keys.
_PROJECTED_MODEL = 1
_EPSG_CODES = range(1024, 32767)  # 32767 means "user-defined"
_ELLIPSOIDS = range(5001, 5034)  # GeoTIFF 1.0's vertical codes for heights above each ellipsoid
# GeoTIFF 1.0 numbered some vertical systems by their datums. This gives EPSG's code for each such system.
_BY_DATUM = {5101: 5701, 5102: 7968, 5103: 5703, 5104: 5736, 5105: 5705, 5106: 5611}

# TIFF's types of value, each as its code and the number of bytes in one item.
_ASCII = (2, 1)
_SHORT = (3, 2)
_DOUBLE = (12, 8)
_PIXEL_SCALE_TAG = 33550
_TIE_POINT_TAG = 33922
_TAGS_OF_ONE_CELL = {
    256: 1,  # width
    257: 1,  # height
    258: 8,  # bits in a sample
    262: 1,  # 0 is black
    273: 0,  # the first byte of the cell
    279: 1,  # the number of its bytes
}
_TIFF_HEADER = b"II*\0\x08\0\0\0"  # little-endian, with the directory of tags at byte 8
_BYTES_IN_AN_ENTRY = 12  # of that directory


def read_crs(header: Any, label: str, overruled: bool) -> tuple[Any, ZAxis]:
    """Give the CRS that the header declares, and what the header says of z.

    Raise pyproj's CRSError, which is a RuntimeError, if the definition cannot be read.
    """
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
        definition = _horizontal_crs(keys, records, label)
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
    # Find the bracket that closes the vertical system. Brackets within quoted names do not count.
    from_vertical = text[start.start() :]
    depth = 0
    for bracket in re.finditer(r'"[^"]*"|[][]', from_vertical):
        depth += {"[": 1, "]": -1}.get(bracket[0], 0)
        if depth == 0:
            return _compound(crs, pyproj.CRS.from_wkt(from_vertical[: bracket.end()]))
    return crs


def _compound(horizontal: Any, vertical: Any) -> Any:
    import pyproj

    name = f"{horizontal.name} + {vertical.name}"
    return pyproj.CRS(pyproj.crs.CompoundCRS(name, [horizontal, vertical]).to_wkt())


def _with_vertical_keys(definition: Any, keys: dict[int, int]) -> tuple[Any, ZAxis]:
    """Give the CRS with any vertical system that the keys name, and what they say of z."""
    code = keys.get(_VERTICAL, 0)
    vertical = _vertical_crs(code)
    length = _metres_in_unit(keys.get(_VERTICAL_UNIT))  # This unit often differs from the system's own.
    unit = unit_of(length) if length else None
    if vertical is None:
        return definition, ZAxis(unit, datum=_vertical_datum(keys))
    # A datum's code says nothing of the unit. Beside x and y in feet, z may be in feet or in metres.
    is_unit_unknown = code in _BY_DATUM and unit is None and horizontal_metres(definition) not in (None, 1)
    if definition is None or definition.is_geocentric or is_unit_unknown:
        return definition, ZAxis(unit, datum=vertical.datum.name)
    definition = _compound(definition, vertical)
    return definition, ZAxis(unit).over(ZAxis.of_crs(definition))


def _horizontal_crs(keys: dict[int, int], records: dict[int, Any], label: str) -> Any:
    import pyproj

    if (code := keys.get(_PROJECTED, 0)) in _EPSG_CODES:
        crs, length = pyproj.CRS.from_epsg(code), _metres_in_unit(keys.get(_LINEAR_UNIT))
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


def _vertical_crs(code: int) -> Any:
    import pyproj

    with contextlib.suppress(pyproj.exceptions.CRSError):
        crs = pyproj.CRS.from_epsg(_BY_DATUM.get(code, code)) if code in _EPSG_CODES else None
        return crs if crs is not None and crs.is_vertical else None
    return None


def _vertical_datum(keys: dict[int, int]) -> str | None:
    """Give the name of the vertical datum, for keys that name no vertical system of EPSG's."""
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


def _metres_in_unit(code: int | None) -> float | None:
    from pyproj.database import get_units_map

    units = get_units_map("EPSG", "linear").values() if code else ()
    return next((unit.conv_factor for unit in units if unit.code == str(code)), None)


def _through_gdal(records: dict[int, Any], label: str) -> Any:
    """Give the CRS that the keys define. Only GDAL knows all of GeoTIFF's projections, so it reads them."""
    import pyproj

    rasterio = load_rasterio(f"Reading the CRS of {label}", "lidar")
    with rasterio.MemoryFile(_tiff_of_one_cell(records)) as file, file.open() as tiff:
        crs = pyproj.CRS(tiff.crs.to_wkt(version="WKT2_2019")) if tiff.crs else None
    if crs is None or crs.is_engineering:
        raise pyproj.exceptions.CRSError("its keys define no projection")
    return crs


def _tiff_of_one_cell(records: dict[int, Any]) -> bytes:
    """Make a GeoTIFF that has one cell and the keys of these LAS records."""
    entries = [key for key in records[_KEYS].geo_keys if key.id]
    shorts = [1, 1, 0, len(entries)]  # The keys start with three numbers of their version, and their count.
    for key in entries:
        shorts += [key.id, key.tiff_tag_location, key.count, key.value_offset]
    doubles, texts = (
        records[tag].record_data_bytes() if tag in records else b"" for tag in (_DOUBLES, _TEXTS)
    )

    # Each tag has a type and its bytes.
    tags = {tag: (_SHORT, struct.pack("<H", value)) for tag, value in _TAGS_OF_ONE_CELL.items()}
    tags[_PIXEL_SCALE_TAG] = _DOUBLE, struct.pack("<3d", 2, 2, 0)
    tags[_TIE_POINT_TAG] = _DOUBLE, struct.pack("<6d", 0, 0, 0, 0, 0, 0)
    tags[_KEYS] = _SHORT, struct.pack(f"<{len(shorts)}H", *shorts)
    if doubles:
        tags[_DOUBLES] = _DOUBLE, doubles
    if texts:
        tags[_TEXTS] = _ASCII, texts.replace(b"\0", b"|") + b"\0"

    directory = struct.pack("<H", len(tags))
    ending = bytes(4)  # says that no other directory follows
    data_start = len(_TIFF_HEADER) + len(directory) + _BYTES_IN_AN_ENTRY * len(tags) + len(ending)
    data = b""
    for tag, ((type_code, item_size), content) in tags.items():
        # An entry holds up to four bytes itself. For longer content, it holds the place in the file.
        value = content.ljust(4, b"\0") if len(content) <= 4 else struct.pack("<I", data_start + len(data))
        directory += struct.pack("<HHI", tag, type_code, len(content) // item_size) + value
        padding = bytes(len(content) % 2)  # Each tag's content must start at an even byte.
        data += content + padding
    return _TIFF_HEADER + directory + ending + data
