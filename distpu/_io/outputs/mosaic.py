"""A mosaic: a VRT file, and in a folder beside it the cloud-optimised GeoTIFF tiles that it joins."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement, fromstring, indent, tostring
from xml.sax.saxutils import escape

import numpy as np

from distpu._errors import InputError
from distpu._geo.grid import Grid
from distpu._geo.tiling import Window, cut_to, grid_of, moved, shape_of
from distpu._io.locations import filesystem, read_bytes, staged, write_atomically
from distpu._io.outputs import cf
from distpu._io.outputs.chunks import ReadWindow, empty_cells
from distpu._io.outputs.geotiff import TILE, common_type, write_geotiff

# By default a tile is named after its job too, so that a new mosaic never changes the tiles of the one that
# it replaces. Tiles of a size that the user gives are named by their corner.
_TILE_NAME = re.compile(r"(r\d+-c\d+-[0-9a-f]{16}|-?\d+(\.\d+)?_-?\d+(\.\d+)?)\.tif")
_SOURCE = """
    <SimpleSource>
      <SourceFilename relativeToVRT="1">{path}</SourceFilename>
      <SourceBand>{band}</SourceBand>
      {placement}
    </SimpleSource>"""
# A tile's side is rounded to these significant digits. The corner in its name gets as many decimals as that.
_SIDE_DIGITS = 7
LEDGER = ".ledger"  # this file lies among the tiles, and holds what an update needs to know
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
    """Give the folder of a mosaic's tiles. For dem.vrt, it is dem.tiles."""
    return f"{vrt.rpartition('.')[0]}.tiles"


def tile_name(place: tuple[int, int], job: str) -> str:
    return f"r{place[0]}-c{place[1]}-{job}.tif"


def name_by_corner(tile: Grid) -> str:
    """Name a tile by the x and y of its lower left corner, as in 431000_5612000.tif."""
    west, south, east, _ = tile.bounds
    side = float(f"{east - west:.{_SIDE_DIGITS}g}")
    decimals = len(np.format_float_positional(side, trim="-").partition(".")[2])
    # Adding 0.0 turns -0.0 into 0.0.
    x, y = (np.format_float_positional(round(edge, decimals) + 0.0, trim="-") for edge in (west, south))
    return f"{x}_{y}.tif"


def listed_tiles(url: str) -> dict[tuple[int, int, int, int], str]:
    """Give the name of each tile that a mosaic lists, by the top, bottom, left and right of its cells."""
    tiles = {}
    for source in fromstring(read_bytes(url)).iterfind("VRTRasterBand[@band='1']/SimpleSource"):
        rectangle = source.find("DstRect")
        assert rectangle is not None
        top, height, left, width = (int(rectangle.attrib[key]) for key in ("yOff", "ySize", "xOff", "xSize"))
        path = source.findtext("SourceFilename", "")
        tiles[top, top + height, left, left + width] = path.rpartition("/")[2]
    return tiles


def tiles_in(folder: str) -> dict[str, int]:
    """Give the size of each file in the folder that is named as a tile. No other is ever moved or removed."""
    system, path = filesystem(folder)
    entries = system.ls(path, detail=True) if system.isdir(path) else []
    sizes = {entry["name"].rpartition("/")[2]: entry["size"] for entry in entries}
    return {name: size for name, size in sizes.items() if _TILE_NAME.fullmatch(name)}


def write_tile(url: str, grid: Grid, bands: Sequence[cf.Band], read: ReadWindow, window: Window) -> int:
    """Write a window as a raster of its own, which is empty beyond the grid. Give the size of the file."""
    own = grid_of(grid, window)
    top, left = (span.start for span in window)

    def read_own(name: str, down: slice, across: slice) -> np.ndarray:
        values = empty_cells(next(band for band in bands if band.name == name), (down, across))
        within = cut_to(moved((down, across), top, left), grid.shape)
        if min(shape_of(within)):
            values[moved(within, -top - down.start, -left - across.start)] = read(name, *within)
        return values

    with staged(url) as draft:
        write_geotiff(draft, own, bands, read_own, {})
        return draft.stat().st_size


def write_vrt(
    url: str,
    grid: Grid,
    bands: Sequence[cf.Band],
    attrs: Mapping[str, Any],
    tiles: Mapping[str, Window],
) -> None:
    """Write the VRT file that joins the tiles. Where there is no tile, the mosaic is empty.

    `tiles` gives each tile's window, by the tile's path from the mosaic's folder.
    """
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
        SubElement(element, "Tiles")
    indent(root)

    # A mosaic may have very many tiles, so those are written as text, in place of each band's `Tiles`.
    first, *after_tiles = tostring(root, "unicode").split("\n    <Tiles />")
    placements = {
        escape(_valid_in_xml(path)): _placement(window, grid, gdal_type) for path, window in tiles.items()
    }
    text = [first]
    for number, after in enumerate(after_tiles, 1):
        for path, placement in placements.items():
            text.append(_SOURCE.format(path=path, band=number, placement=placement))
        text.append(after)
    write_atomically(url, "".join(text).encode())


def _valid_in_xml(text: str) -> str:
    """Replace the characters that XML cannot hold."""
    return _NOT_IN_XML.sub("\ufffd", text)


def _add(parent: Element, tag: str, value: Any, **attributes: str) -> None:
    SubElement(parent, tag, attributes).text = _valid_in_xml(str(value))


def _add_metadata(parent: Element, items: Mapping[str, Any]) -> None:
    metadata = SubElement(parent, "Metadata")
    for key, value in items.items():
        _add(metadata, "MDI", value, key=key)


def _placement(window: Window, grid: Grid, gdal_type: str) -> str:
    """Give the elements that say how large a tile is, and where its cells go."""
    height, width = shape_of(window)
    # With the properties, GDAL opens a tile only when its cells are read.
    sizes = f'RasterXSize="{width}" RasterYSize="{height}" BlockXSize="{TILE}" BlockYSize="{TILE}"'
    elements = [f'<SourceProperties {sizes} DataType="{gdal_type}" />']
    in_grid = cut_to(window, grid.shape)
    in_tile = moved(in_grid, -window[0].start, -window[1].start)
    height, width = shape_of(in_grid)
    for tag, (rows, columns) in (("SrcRect", in_tile), ("DstRect", in_grid)):
        elements.append(
            f'<{tag} xOff="{columns.start}" yOff="{rows.start}" xSize="{width}" ySize="{height}" />'
        )
    return "\n      ".join(elements)
