"""A folder as an input: which of its files are the survey.

A delivery has more than its points: an index of its tiles, a report, perhaps rasters made from them. So only
one kind of file is read. A point cloud comes first. Otherwise the folder must have just one kind.
"""

from __future__ import annotations

from collections import defaultdict
from pathlib import PurePosixPath

from distpu._errors import InputError
from distpu._io.locations import filesystem
from distpu._io.points.files import File, find_files
from distpu._io.points.registry import FILE_FORMATS
from distpu._wording import counted

_LIDAR = ".las"
_PARQUET = ".parquet"
# Each of these suffixes counts as the same kind of file as the suffix that it maps to.
_SAME_KIND = {".laz": _LIDAR, ".geoparquet": _PARQUET, ".tiff": ".tif"}
_RASTER_KINDS = {".tif", ".asc", ".bag", ".hgt", ".nc"}
_KINDS = {suffix for format in FILE_FORMATS for suffix in format.suffixes} | _RASTER_KINDS
_DOUBTFUL_KINDS = {".txt", ".dat", ".xlsx", ".zip"}  # these count only if there is nothing else
_COMPRESSIONS = (".gz", ".bz2", ".xz", ".zst")
_OUTPUT_FOLDERS = (".partial", ".tiles", ".zarr")


def survey_files_in(folder: File) -> tuple[list[File], str]:
    """Give a folder's survey files, and a note if others were passed over.

    Its own files are preferred to those in its subfolders, except in a Parquet dataset, which has both.
    """
    root = folder.path.rstrip("/")
    system, path = filesystem(root)
    sizes = {
        name.removeprefix(f"{path}/"): entry["size"] for name, entry in system.find(path, detail=True).items()
    }
    names = sorted(name for name, size in sizes.items() if size != 0 and not _is_hidden(name))

    by_kind = _by_kind(names)
    if _LIDAR not in by_kind:
        # The parts of a Parquet dataset may lack a suffix. They are then known by their first bytes.
        unnamed = find_files(
            f"{root}/{name}" for name in names if _kind_of(name) not in _KINDS | _DOUBTFUL_KINDS
        )
        parts = find_files(f"{root}/{name}" for name in by_kind.get(_PARQUET, ()))
        parts += [file for file in unnamed if file.head(4) == b"PAR1"]
        if parts:
            return sorted(parts, key=lambda file: file.path), ""
        by_kind = _by_kind([name for name in names if "/" not in name]) or by_kind
    if not by_kind:
        raise InputError(
            f"{folder.path} is a folder with no survey file that distpu knows by its name. Name the files in "
            f"it, with a pattern such as '{root}/*.csv'."
        )
    if len(by_kind) > 1 and _LIDAR not in by_kind:
        kinds = sorted(by_kind)
        raise InputError(
            f"{folder.path} is a folder with several kinds of file: {', '.join(kinds)}. Name those of the "
            f"survey, with a pattern such as '{root}/*{kinds[0]}'."
        )

    of_the_kind = by_kind.get(_LIDAR) or next(iter(by_kind.values()))
    chosen = [name for name in of_the_kind if "/" not in name] or of_the_kind
    known_in_folder = sum(_kind_of(name) in _KINDS for name in names)
    known_and_chosen = sum(_kind_of(name) in _KINDS for name in chosen)
    others = known_in_folder - known_and_chosen
    note = ""
    if others:
        read = counted(len(chosen), "file")
        note = f"Read from {folder.path}: {read}, such as {chosen[0]}. Passed over: {others:,}."
    return find_files(f"{root}/{name}" for name in chosen), note


def _is_hidden(name: str) -> bool:
    """As pyarrow does, pass over all that starts with _ or a dot. Pass over distpu's own outputs too."""
    parts = name.split("/")
    is_in_an_output = any(folder.endswith(_OUTPUT_FOLDERS) for folder in parts[:-1])
    return is_in_an_output or any(part.startswith(("_", ".")) for part in parts)


def _kind_of(name: str) -> str:
    path = PurePosixPath(name.lower())
    suffix = path.with_suffix("").suffix if path.suffix in _COMPRESSIONS else path.suffix
    return _SAME_KIND.get(suffix, suffix)


def _by_kind(names: list[str]) -> dict[str, list[str]]:
    """Group the names of those files that may be a survey's."""
    groups = defaultdict(list)
    for name in names:
        groups[_kind_of(name)].append(name)
    known = {kind: group for kind, group in groups.items() if kind in _KINDS}
    return known or {kind: group for kind, group in groups.items() if kind in _DOUBTFUL_KINDS}
