"""Zip archives: a workbook, or a folder of files of which one holds the points."""

from __future__ import annotations

import zipfile
from dataclasses import replace
from pathlib import PurePosixPath

from distpu._errors import InputError
from distpu._io.points.files import File
from distpu._io.points.formats.excel import open_excel
from distpu._io.points.formats.kml_placemarks import KMZ_ROOT
from distpu._io.points.layers import pick_layer
from distpu._io.points.registry import FILE_FORMATS, open_file
from distpu._io.points.source import PointSource
from distpu._options import ReadOptions
from distpu._wording import spell


def open_archive(file: File, options: ReadOptions) -> PointSource:
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    if "xl/workbook.xml" in names:
        return open_excel(file, options)
    if "content.xml" in names:
        raise InputError(f"{file.label} is an OpenDocument file. Save it as xlsx or CSV.")
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    usable = [
        name for name in names if any(name.lower().endswith(format.suffixes) for format in FILE_FORMATS)
    ]
    usable = usable or [name for name in names if "readme" not in name.lower()]
    is_kmz = KMZ_ROOT in usable and all(name.lower().endswith(".kml") for name in usable)
    if is_kmz:
        usable = [KMZ_ROOT]  # The root of a KMZ links to its other files.
    if _names_a_layer_within(options.layer, names, usable):
        member, inner_options = usable[0], options
    else:
        member = pick_layer(names, usable, options.layer, file.label, "file")
        inner_options = replace(options, layer=None)
    source = open_file(replace(file, compression="zip", member=member), inner_options)
    if len(names) > 1 and options.layer is None and not is_kmz:
        source.notes.append(
            f"Of the files in {file.label}, {member} is read; {spell('layer')} picks another."
        )
    # If `layer` was passed on to a member that has no layers, it stays unused, and is refused later.
    return source if inner_options.layer is not None else source.taking("layer")


def _names_a_layer_within(wanted: str | int | None, names: list[str], usable: list[str]) -> bool:
    """Say whether `layer` names a layer within the archive's only file of points, rather than a file."""
    if wanted is None or len(usable) != 1:
        return False
    return not str(wanted).isdecimal() and str(wanted).casefold() not in map(str.casefold, names)
