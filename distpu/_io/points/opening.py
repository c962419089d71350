"""Send each source to its reader, and join several files into one source."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from distpu._errors import InputError
from distpu._io.points.contract import PointSource, ReadOptions
from distpu._io.points.files import File, compression_of, digest, find_files


def open_points(source: Any, options: ReadOptions = ReadOptions()) -> PointSource:  # noqa: B008
    """Open paths, globs, URLs, a DataFrame, an array or a raster, reading only headers and samples."""
    names = [source] if isinstance(source, str | os.PathLike) else source
    if isinstance(names, list | tuple) and all(isinstance(name, str | os.PathLike) for name in names):
        if not names:
            raise InputError("The list of inputs is empty. Give at least one file.")
        files = find_files(names)
        return _join(files, [_open_file(file, options) for file in files])

    from distpu._io.points import tables

    if hasattr(source, "to_delayed") and hasattr(source, "columns"):
        return tables.open_dask_frame(source, options)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return tables.open_frame(source, options)
    return tables.open_array(source, options)


def _open_file(file: File, options: ReadOptions) -> PointSource:
    head = file.head(16)
    if head.startswith(b"PAR1"):
        from distpu._io.points.parquet import open_parquet

        return open_parquet(file, options)
    from distpu._io.points.text import open_text

    return open_text(replace(file, compression=compression_of(head)), options)


def _join(files: list[File], sources: list[PointSource]) -> PointSource:
    return replace(
        sources[0],
        pieces=[piece for source in sources for piece in source.pieces],
        paths=[file.path for file in files],
        fingerprint=digest([(file.path, file.size, file.version) for file in files]),
    )
