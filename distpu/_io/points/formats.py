"""Recognise a file's format, by its first bytes where they tell, and open it with that reader."""

from __future__ import annotations

import zipfile
from dataclasses import replace
from pathlib import PurePosixPath

from distpu._errors import InputError
from distpu._io.points.contract import PointSource, ReadOptions
from distpu._io.points.files import File, compression_of
from distpu._io.points.layers import pick_layer

_VECTOR_SUFFIXES = (".shp", ".gpkg", ".geojson", ".fgb")
_POINT_SUFFIXES = (".csv", ".tsv", ".xyz", ".pts", ".las", ".laz", ".parquet", *_VECTOR_SUFFIXES)


def open_file(file: File, options: ReadOptions) -> PointSource:
    # Each reader is imported when needed, since its library takes a while to load.
    head = file.head(16)
    if file.member is None and (compression := compression_of(head)):
        if compression == "zip":
            return _open_archive(file, options)
        file = replace(file, compression=compression)
        head = file.head(16)
    if compression_of(head) or head.startswith(b"\xd0\xcf\x11\xe0"):
        kind = "an archive inside another" if compression_of(head) else "an old or encrypted Excel workbook"
        raise InputError(f"{file.label} is {kind}. Unpack it, or save it as xlsx or CSV.")
    if head.startswith(b"PAR1"):
        from distpu._io.points.parquet import open_parquet

        return open_parquet(file, options)
    if head.startswith(b"LASF"):
        from distpu._io.points.lidar import open_lidar

        return open_lidar(file, options)
    if file.suffix in _VECTOR_SUFFIXES or head.startswith(b"SQLite format 3"):
        from distpu._io.points.vector import open_vector

        return open_vector(file, options)
    if file.suffix in (".parquet", ".las", ".laz"):
        raise InputError(
            f"{file.label} does not start as a {file.suffix} file does, so it is corrupt or misnamed. "
            "Copy or export it again."
        )
    from distpu._io.points.text import open_text

    return open_text(file, options)


def _open_archive(file: File, options: ReadOptions) -> PointSource:
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    if "xl/workbook.xml" in names:
        from distpu._io.points.excel import open_excel

        return open_excel(file, options)
    if "content.xml" in names:
        raise InputError(f"{file.label} is an OpenDocument file. Save it as xlsx or CSV.")
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    usable = [name for name in names if name.lower().endswith(_POINT_SUFFIXES)]
    usable = usable or [name for name in names if "readme" not in name.lower()]
    member = pick_layer(names, usable, options.layer, file.label, "file")
    source = open_file(replace(file, compression="zip", member=member), options)
    if len(names) > 1 and options.layer is None:
        source.notes.append(f"Of the files in {file.label}, {member} is read; --layer picks another.")
    return source
