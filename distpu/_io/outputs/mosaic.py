"""A mosaic: a VRT file, and in a folder beside it the cloud-optimised GeoTIFF tiles that it joins."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from distpu._errors import InputError
from distpu._geo.grid import Grid
from distpu._io.locations import filesystem, staged, write_atomically
from distpu._io.outputs import cf
from distpu._io.outputs.chunks import ReadWindow
from distpu._io.outputs.geotiff import TILE, common_type, write_geotiff

# A tile is named after its job too, so that a new mosaic never changes the tiles of the one that it replaces.
_TILE_NAME = re.compile(r"r\d+-c\d+-[0-9a-f]{16}\.tif")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]")


def check_name(name: str) -> None:
    """Refuse a file name from which GDAL would not find the mosaic's tiles again."""
    if name[:1].isspace():
        cause = "begins with a space"
    elif "\\" in name:
        cause = "has a backslash"
    elif name[1:2] == ":":
        cause = "begins as a drive's name does"
    elif _NOT_IN_XML.search(name) or re.search("[\r\n\ufffe\uffff]", name):
        cause = "has a character that XML cannot hold"
    else:
        return
    raise InputError(
        f"The output's name {name!r} {cause}, so the VRT could not point to its tiles. Choose another name."
    )


def tiles_folder(vrt: str) -> str:
    """For dem.vrt, it is dem.tiles."""
    return f"{vrt.rpartition('.')[0]}.tiles"


def tile_name(place: tuple[int, int], job: str) -> str:
    return f"r{place[0]}-c{place[1]}-{job}.tif"


def tiles_in(folder: str) -> dict[str, int]:
    """The size of each file there that is named as a tile. No other is ever moved or removed."""
    system, path = filesystem(folder)
    entries = system.ls(path, detail=True) if system.isdir(path) else []
    sizes = {entry["name"].rpartition("/")[2]: entry["size"] for entry in entries}
    return {name: size for name, size in sizes.items() if _TILE_NAME.fullmatch(name)}


def write_tile(
    url: str, grid: Grid, bands: Sequence[cf.Band], read: ReadWindow, window: tuple[slice, slice]
) -> int:
    """Write a window as a raster of its own. Gives the size of the file."""
    rows, columns = window
    own = replace(
        grid,
        west=grid.west + columns.start * grid.dx,
        north=grid.north - rows.start * grid.dy,
        shape=(rows.stop - rows.start, columns.stop - columns.start),
    )

    def read_own(name: str, down: slice, across: slice) -> np.ndarray:
        return read(
            name,
            slice(rows.start + down.start, rows.start + down.stop),
            slice(columns.start + across.start, columns.start + across.stop),
        )

    with staged(url) as draft:
        write_geotiff(draft, own, bands, read_own, {})
        return draft.stat().st_size


def write_vrt(
    url: str,
    grid: Grid,
    bands: Sequence[cf.Band],
    attrs: Mapping[str, Any],
    side: int,
    tiles: Mapping[tuple[int, int], str],
) -> None:
    """`tiles` are paths from the mosaic's own folder, by row and column. Where there is none, it is empty."""
    from rasterio.dtypes import dtype_rev, typename_fwd

    gdal_type = typename_fwd[dtype_rev[common_type(bands).name]]
    root = Element("VRTDataset", rasterXSize=str(grid.shape[1]), rasterYSize=str(grid.shape[0]))
    if grid.crs is not None:
        _add(root, "SRS", grid.crs.to_wkt())
    _add(root, "GeoTransform", ", ".join(repr(float(number)) for number in grid.geotransform))
    registration = {"AREA_OR_POINT": "Point" if grid.gridline else "Area"}
    _add_metadata(
        root, cf.flatten_attrs(cf.root_attrs(grid, attrs, complete=True), keep_numbers=False) | registration
    )
    for number, band in enumerate(bands, 1):
        element = SubElement(root, "VRTRasterBand", dataType=gdal_type, band=str(number))
        described = {"Description": band.name, "NoDataValue": band.nodata, "UnitType": band.units}
        if (band.scale, band.offset) != (1, 0):
            described |= {"Scale": band.scale, "Offset": band.offset}
        for tag, value in described.items():
            if value is not None:
                _add(element, tag, value)
        _add_metadata(element, band.meaning)
        for place, path in tiles.items():
            _add_tile(element, path, number, gdal_type, grid.window(*place, side))
    indent(root)
    write_atomically(url, tostring(root, "unicode").encode())


def _add(parent: Element, tag: str, value: Any, **attributes: str) -> None:
    SubElement(parent, tag, attributes).text = _NOT_IN_XML.sub("\ufffd", str(value))


def _add_metadata(parent: Element, items: Mapping[str, Any]) -> None:
    metadata = SubElement(parent, "Metadata")
    for key, value in items.items():
        _add(metadata, "MDI", value, key=key)


def _add_tile(band: Element, path: str, number: int, gdal_type: str, window: tuple[slice, slice]) -> None:
    rows, columns = window
    width, height = str(columns.stop - columns.start), str(rows.stop - rows.start)
    source = SubElement(band, "SimpleSource")
    _add(source, "SourceFilename", path, relativeToVRT="1")
    _add(source, "SourceBand", number)
    # With these, GDAL opens a tile only when its cells are read.
    blocks = {"BlockXSize": str(TILE), "BlockYSize": str(TILE)}
    SubElement(source, "SourceProperties", blocks, RasterXSize=width, RasterYSize=height, DataType=gdal_type)
    SubElement(source, "SrcRect", xOff="0", yOff="0", xSize=width, ySize=height)
    SubElement(source, "DstRect", xOff=str(columns.start), yOff=str(rows.start), xSize=width, ySize=height)
