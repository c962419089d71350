"""The formats that points come in, and the reader of each.

A reader is named as "module:function" within `formats/`, and imported when needed, since its library may take
a while to load. It takes the file or object and the `ReadOptions`, and gives a `PointSource`.
"""

from __future__ import annotations

import importlib
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from distpu._errors import InputError, require
from distpu._io.points.files import File, compression_of, definitions_of, is_chart
from distpu._io.points.parsing.text_layout import plain_text
from distpu._io.points.source import PointSource
from distpu._io.rasters.opening import is_raster
from distpu._io.store.records import MAGIC
from distpu._options import ReadOptions


class FileFormat(NamedTuple):
    reader: str
    signatures: tuple[bytes, ...] = ()  # how such a file starts
    suffixes: tuple[str, ...] = ()
    # The optional library that the reader's module imports, and the extra of distpu that installs it.
    library: tuple[str, str] | None = None


class ObjectFormat(NamedTuple):
    reader: str
    matches: Callable[[Any], bool]


def _has(*attributes: str) -> Callable[[Any], bool]:
    return lambda source: all(hasattr(source, attribute) for attribute in attributes)


_OLD_EXCEL_START = b"\xd0\xcf\x11\xe0"  # an encrypted workbook starts so too

# A signature decides before any suffix does. The last format takes every file that no other one does.
FILE_FORMATS = (
    FileFormat("parquet:open_parquet", (b"PAR1",), (".parquet", ".geoparquet")),
    FileFormat("lidar:open_lidar", (b"LASF",), (".las", ".laz")),
    FileFormat("vector:open_vector", (b"SQLite format 3",)),
    FileFormat("vector:open_vector", (), (".shp", ".gpkg", ".geojson", ".fgb", ".gml", ".dgn", ".mif")),
    FileFormat("gpx:open_gpx", (), (".gpx",)),
    FileFormat("kml:open_kml", (), (".kml",)),
    FileFormat("dxf:open_dxf", (), (".dxf",), ("ezdxf", "vector")),
    FileFormat("s57:open_s57", (), (".000",)),
    FileFormat("hdf:open_hdf", (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"), (".h5", ".hdf5", ".he5")),
    FileFormat("mgd77t:open_mgd77t", (), (".m77t",)),
    FileFormat("nmea:open_nmea", (), (".nmea",)),
    FileFormat("archive:open_archive", (b"PK\x03\x04",)),
    FileFormat("text:open_text", (), (".csv", ".tsv", ".xyz", ".pts")),
)
_NMEA_OF_A_SURVEY = r"\$[A-Z]{2}(?:GGA|GNS|RMC|GLL|DPT|DB[TSK]|GS[AV]|VTG),"
# A line with any NMEA sentence or AIS message and its checksum. A tag block or a time stamp may come first.
_NMEA_LINE = r"(?:\A|[\r\n])(?:\\[^\\\n]*\\|[^,\r\n]{0,60})[$!]\w\w[A-Z]{2,4},[^*\r\n]*\*[0-9A-Fa-f]{2}"
# The readers of text formats that are known by their first lines, whatever the file's name.
_BY_CONTENT = {
    "nmea:open_nmea": rf"(?s)(?:(?:{_NMEA_OF_A_SURVEY}|{_NMEA_LINE}).*?){{2}}",
    "landxml:open_landxml": r"<LandXML\b",
    "mgd77t:open_mgd77t": r"\ASURVEY_ID\t(?:FORMAT_77|TIMEZONE\tDATE\tTIME\tLAT\tLON)",
    "vector:open_vector": r'\A\s*\{[^{]*"(?:FeatureCollection|features)"',
}
_MB_SYSTEM = "List its soundings with MB-System (mblist -MA -OXYZ)"
# For the suffixes of formats that are not read: what such a file is, and what the user can do.
_NOT_READ = {
    (".all", ".kmall"): ("a Kongsberg multibeam file", _MB_SYSTEM),
    (".s7k", ".gsf", ".xtf", ".jsf", ".hsx"): ("a sonar's raw file", _MB_SYSTEM),
    (".sl2", ".sl3", ".slg", ".rsd", ".son"): (
        "a fish finder's sonar log",
        "Export a CSV from its maker's viewer",
    ),
    (".e57", ".ply", ".pcd"): ("a scanner's point cloud", "Convert it to LAZ with pdal translate"),
    (".sgy", ".segy"): ("a SEG-Y seismic file", "Pick a horizon, and export that as x, y and z"),
    (".dwg",): ("an AutoCAD drawing", "Save it as DXF"),
    (".gdb",): ("a Geosoft or Garmin database", "Export it as XYZ or GPX"),
    (".mgd77", ".a77"): ("in the old MGD77 format", "Convert it to MGD77T with gmt mgd77convert -Fa -Tm"),
    (".mat",): ("a MATLAB file", "Load it with scipy.io.loadmat, and pass the arrays"),
    (".dfn",): ("the definition of an ASEG-GDF2 file", "Name the .dat beside it"),
}
# The first format that matches is taken. The last matches every object.
OBJECT_FORMATS = (
    ObjectFormat(
        "frames:open_dataset", lambda source: hasattr(source, "data_vars") and len(source.dims) == 1
    ),
    ObjectFormat("cells:open_cells", is_raster),
    ObjectFormat("frames:open_dask_frame", _has("to_delayed", "columns")),
    ObjectFormat("frames:open_frame", _has("iloc", "columns")),
    ObjectFormat("frames:open_frame", _has("iloc", "geometry")),
    ObjectFormat("frames:open_mapping", lambda source: isinstance(source, Mapping)),
    ObjectFormat("frames:open_arrow", _has("__arrow_c_stream__")),
    ObjectFormat("frames:open_array", _has()),
)


def _reader(name: str) -> Callable[[Any, ReadOptions], PointSource]:
    module, _, function = name.partition(":")
    return getattr(importlib.import_module(f"{__package__}.formats.{module}"), function)


def open_object(source: Any, options: ReadOptions) -> PointSource:
    found = next(format for format in OBJECT_FORMATS if format.matches(source))
    return _reader(found.reader)(source, options)


def open_file(file: File, options: ReadOptions) -> PointSource:
    head = file.head(16)
    if file.member is None and (compression := compression_of(head)) not in (None, "zip"):
        file = replace(file, compression=compression)
        head = file.head(16)
    nested = file.compression is not None and compression_of(head)
    if nested or head.startswith(_OLD_EXCEL_START):
        kind = "an archive inside another" if nested else "an old or encrypted Excel workbook"
        raise InputError(f"{file.label} is {kind}. Unpack it, or save it as xlsx or CSV.")
    if head.startswith(MAGIC):
        raise InputError(
            f"{file.label} is a saved surface, which keeps no points. Grid it alone, and use that raster "
            "here; or give the points that it was fitted to."
        )
    found = next((format for format in FILE_FORMATS if head.startswith(format.signatures)), None)
    if found is None and is_chart(file) and file.suffix != ".000":
        raise InputError(
            f"{file.label} is an update of an S-57 chart. Put it beside the chart's .000 file, and name that."
        )
    if file.suffix == ".h77t":
        raise InputError(f"{file.label} is only the header of an MGD77T file. Name the .m77t beside it.")
    if found is None:
        start = plain_text(file.head(4096))
        if reader := next((name for name, pattern in _BY_CONTENT.items() if re.search(pattern, start)), None):
            return _reader(reader)(file, options)
        if definitions_of(file):
            return _reader("aseg:open_aseg")(file, options)
        for suffixes, (kind, remedy) in _NOT_READ.items():
            # A file that ends in .all is Kongsberg's only if it is binary.
            if file.suffix in suffixes and ("\0" in start or file.suffix != ".all"):
                raise InputError(f"{file.label} is {kind}, which distpu does not read. {remedy}.")
        found = next((format for format in FILE_FORMATS if file.suffix in format.suffixes), FILE_FORMATS[-1])
        if file.suffix == ".000" and "\0" not in start and not is_chart(file):
            found = FILE_FORMATS[-1]  # the first of some numbered files of text
        if found is FILE_FORMATS[-1]:
            _refuse_xml(file, start)
        if found.signatures:
            raise InputError(
                f"{file.label} does not start as a {file.suffix} file does, so it is corrupt or misnamed. "
                "Copy or export it again."
            )
    if found.library:
        require(*found.library, f"Reading {file.label}")
    return _reader(found.reader)(file, options)


def _refuse_xml(file: File, start: str) -> None:
    """Refuse a file that starts as XML or HTML does, since some of its lines might pass for a table."""
    if not re.match(r"\s*<(?:\?xml|!DOCTYPE|!--|html|[\w:]+\s+xmlns)", start, re.IGNORECASE):
        return
    root = re.search(r"<([\w:.-]+)", re.sub(r"(?s)<!--.*?-->", "", start))
    name = root[1] if root else "?"
    if name.lower() == "html":
        raise InputError(f"{file.label} is a web page, and not data. Download the file itself again.")
    raise InputError(
        f"{file.label} is XML of a kind that distpu does not read: its first element is <{name[:60]}>. "
        "It reads LandXML, and files that end in .gpx, .kml and .gml. Convert it to GeoTIFF or a table."
    )
