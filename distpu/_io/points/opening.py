"""Send each source to its reader, and join several files into one source."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from distpu._errors import InputError
from distpu._geo.grid import mosaic
from distpu._io.network import unsigned
from distpu._io.points.declared import in_several_systems
from distpu._io.points.depths import with_sense_of_depths
from distpu._io.points.files import File, chart_updates, digest, find_files, local_file
from distpu._io.points.folders import survey_files_in
from distpu._io.points.formats.cells import open_cells
from distpu._io.points.registry import open_file, open_object
from distpu._io.points.source import FORMAT_OPTIONS, TABLE_OPTIONS, PointSource, check_tiled_points
from distpu._io.rasters.opening import is_raster
from distpu._options import ReadOptions
from distpu._wording import at_most, spell

# Files that belong to another of the same name: they change its contents, and hold no points themselves.
_COMPANIONS = (
    ".shx",
    ".dbf",
    ".prj",
    ".cpg",
    ".qix",
    ".sbn",
    ".sbx",
    ".qmd",
    ".lax",
    ".tfw",
    ".hdr",
    ".dfn",
    ".des",
    ".met",
    ".h77t",
    ".gpkg-wal",
)


def open_points(
    source: Any, options: ReadOptions = ReadOptions(), defaults: Collection[str] = ()
) -> PointSource:
    """Open paths, globs, URLs, a DataFrame, an array or a raster, reading only headers and samples.

    The options named in `defaults` were given for several inputs, so they need not apply to this one.
    """
    names = [source] if isinstance(source, str | os.PathLike) else source
    if isinstance(names, list | tuple) and all(isinstance(name, str | os.PathLike) for name in names):
        if not names:
            raise InputError("The list of inputs is empty. Give at least one file.")
        opened = _open_files(find_files(names), options)
    else:
        opened = with_sense_of_depths(open_object(source, options), options)
    if options.finds_ground:
        opened = _finding_ground(opened)
    return with_options_checked(opened, [name for name in options.changed() if name not in defaults])


def _finding_ground(source: PointSource) -> PointSource:
    """Mark a source of any format as one whose ground is to be found."""
    parts = [(label, _finding_ground(part)) for label, part in source.parts]
    return replace(source.taking("classes", "product"), finds_ground=True, parts=parts)


def with_options_checked(source: PointSource, options: list[str]) -> PointSource:
    """Refuse an option that applies to none of the input's files, since its user expects it to act."""
    warnings = []
    for option in options:
        if option not in FORMAT_OPTIONS:
            continue
        others = [label for label, part in source.files if option not in part.takes]
        if len(others) == len(source.files):
            raise InputError(
                f"{spell(option)} is for {FORMAT_OPTIONS[option]}, and the input has none. Drop it."
            )
        if others and option in TABLE_OPTIONS:
            warnings.append(f"{spell(option)} does not apply to a raster and is ignored for it.")
    return replace(source, warnings=[*source.warnings, *warnings])


def _open_files(found: list[File], options: ReadOptions) -> PointSource:
    files: list[File] = []
    sources = []
    notes: list[str] = []
    updates = {update.path for file in found for update in chart_updates(file)}
    inputs = [file for file in found if file.suffix not in _COMPANIONS and file.path not in updates]
    for file in inputs or found:
        if file.suffix == ".toml":
            raise InputError(f"{file.label} is a project file, which lists its own sources. Give it alone.")
        members = [file]
        if file.is_folder and not is_raster(file.path):
            members, note = survey_files_in(file)
            notes += [note] if note else []
        for member in members:
            files.append(member)
            sources.append(
                _open_gridded(member, options) if is_raster(member.path) else open_file(member, options)
            )
    joined = _join(files, [with_sense_of_depths(source, options) for source in sources])
    return replace(joined, notes=[*notes, *joined.notes])


def _open_gridded(file: File, options: ReadOptions) -> PointSource:
    """Open a file that is named as a raster, but may hold points."""
    if file.suffix == ".bag":
        from distpu._io.points.formats.bag import open_refined_bag
        from distpu._io.points.formats.hdf_variables import NoPointsError

        with contextlib.suppress(NoPointsError):
            return open_refined_bag(file, options)
    try:
        return open_cells(file.path, options)
    except InputError:
        if file.suffix in (".nc", ".nc4", ".cdf") and not file.is_folder:
            from distpu._io.points.formats.hdf import holds_points, open_hdf

            if holds_points(file):
                return open_hdf(file, options)
        raise


def _join(files: list[File], sources: list[PointSource]) -> PointSource:
    declared = [
        (file, source.crs) for file, source in zip(files, sources, strict=True) if source.crs is not None
    ]
    shares_a_crs = bool(declared) and not in_several_systems([crs for _, crs in declared])
    notes = [note for source in sources for note in source.notes]
    warnings = [text for source in sources for text in source.warnings]
    for file, source in zip(files, sources, strict=True):
        if shares_a_crs and source.crs is None:
            warnings.append(
                f"{file.label} declares no CRS, and is taken to share that of {declared[0][0].label}."
            )
        if source.columns != sources[0].columns:
            listed = ", ".join(f"{role} is {name}" for role, name in source.columns.items())
            notes.append(f"In {file.label}, {listed}.")
    check_tiled_points(sum(source.rows for source in sources))
    suffixes_in = functools.cache(_companion_suffixes_in)
    with_companions = [[file, *_companions(file, suffixes_in)] for file in files]
    own = [part for group in with_companions for part in group]
    named = {file.path for file in own}
    referred = find_files(path for source in sources for path in source.referred if path not in named)
    grids = [source.raster_grid for source in sources]
    return PointSource(
        pieces=[piece for source in sources for piece in source.pieces],
        crs=declared[0][1] if shares_a_crs else None,
        looks_geographic=any(source.looks_geographic for source in sources),
        columns=sources[0].columns,
        notes=at_most(notes),
        paths=[file.path for file in files],
        fingerprint=_fingerprint([*own, *referred]),
        raster_grid=mosaic(grids) if shares_a_crs or not declared else None,
        warnings=at_most(warnings),
        lines_from=next((source.lines_from for source in sources if source.lines_from), None),
        decimal=sources[0].decimal,
        xy_by_order=any(source.xy_by_order for source in sources),
        referred=sorted({file.path for file in (*own, *referred)} - {file.path for file in files}),
        parts=[
            (
                group[0].label,
                replace(source, fingerprint=_fingerprint([*group, *find_files(source.referred)])),
            )
            for group, source in zip(with_companions, sources, strict=True)
        ],
    )


def _fingerprint(files: list[File]) -> str:
    return digest([(unsigned(file.path), file.size, file.version) for file in files])


def _companion_suffixes_in(folder: Path) -> list[str]:
    """Give those suffixes of companions that occur in a folder.

    One listing saves trying every suffix for each of thousands of tiles.
    """
    try:
        present = {path.suffix.lower() for path in folder.iterdir()}
    except OSError:  # the folder cannot be listed, but its files may still be readable
        return list(_COMPANIONS)
    return [suffix for suffix in _COMPANIONS if suffix in present]


def _companions(file: File, suffixes_in: Callable[[Path], list[str]]) -> list[File]:
    if not file.is_local or file.is_folder:
        return []
    own = Path(file.path)
    paths = (own.with_suffix(case) for suffix in suffixes_in(own.parent) for case in (suffix, suffix.upper()))
    return [local_file(path) for path in paths if path.is_file()] + chart_updates(file)
