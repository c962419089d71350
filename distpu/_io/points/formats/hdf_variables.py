"""What the readers of NetCDF and HDF5 files share: opening one, and reading its variables by windows."""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from distpu._errors import InputError, require
from distpu._io.locations import local_netcdf
from distpu._io.points.cleaning import row_numbers
from distpu._io.points.files import File, reading
from distpu._io.points.formats.batches import ROW, Batch, Reader
from distpu._io.points.source import spans
from distpu._io.rasters.gdal import ignoring_warnings
from distpu._io.rasters.labelled import NETCDF_LOCK, lock_of_xarray
from distpu._options import ReadOptions
from distpu._wording import spell, without_secrets

ROWS_PER_PIECE = 200_000  # fewer than in other formats, since each row comes with every variable
TRACK = "track"  # the column that names each row's trajectory or beam
Window = tuple[slice, ...]  # one for each dimension


class NoPointsError(InputError):
    """The file can be read, but it holds something other than points."""


@contextlib.contextmanager
def opened(file: File) -> Iterator[Any]:
    """Open the file and give its root group. The library is not thread-safe, so it is locked meanwhile."""
    netcdf = require("netCDF4", "raster", f"Reading {file.label}")
    if file.compression is not None:
        raise InputError(
            f"{file.label} is a NetCDF or HDF5 file packed with {file.compression}, "
            "which cannot be read in parts. Unpack it."
        )
    path = local_netcdf(file.path)
    with reading(file.label), NETCDF_LOCK, lock_of_xarray():
        # The library warns of each table whose type it lacks, such as the survey records of a BAG.
        with ignoring_warnings(UserWarning):
            root = netcdf.Dataset(path)
        with root:
            yield root


def group_at(root: Any, path: str) -> Any:
    return root if path == "/" else root[path]


def groups_in(group: Any) -> Iterator[Any]:
    """Yield this group and all the groups below it."""
    yield group
    for child in group.groups.values():
        yield from groups_in(child)


def attributes_of(holder: Any) -> dict[str, Any]:
    return {name: holder.getncattr(name) for name in holder.ncattrs()}


def is_numeric(variable: Any) -> bool:
    is_enumeration = hasattr(variable.datatype, "enum_dict")
    return is_enumeration or getattr(variable.datatype, "kind", "") in ("i", "u", "f")


def variables_shaped(group: Any, *shapes: tuple[int, ...]) -> dict[str, Any]:
    """Give the numeric variables in and below the group that have one of these shapes.

    If several have the same name, the group's own variable is taken.
    """
    found = {}
    for child in reversed(list(groups_in(group))):
        for name, variable in child.variables.items():
            if variable.shape in shapes and is_numeric(variable):
                found[name] = variable
    return found


def is_in_layer(path: str, layer: str | int | None) -> bool:
    """Say whether `layer` is this group's path, or any one name in that path. None matches every group."""
    return layer is None or str(layer).strip("/") in (path.strip("/"), *path.split("/"))


def check_layer(paths: Sequence[str], layer: str | int | None, label: str) -> None:
    if not any(is_in_layer(path, layer) for path in paths):
        raise InputError(
            f"{spell('layer')} is {layer!r}, but {label} has points in: {', '.join(paths)}. "
            "Give one of those."
        )


def windows_of(shape: tuple[int, ...]) -> list[Window]:
    """Cut an array into windows of at most `ROWS_PER_PIECE` elements, in the order of its elements."""
    if not math.prod(shape):
        return []
    inner = math.prod(shape[1:])
    if inner > ROWS_PER_PIECE:
        parts = windows_of(shape[1:])
        return [(slice(outer, outer + 1), *part) for outer in range(shape[0]) for part in parts]
    whole = tuple(slice(0, size) for size in shape[1:])
    return [(slice(start, stop), *whole) for start, stop in spans(shape[0], ROWS_PER_PIECE // inner)]


def shape_of(window: Window) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in window)


def rows_of(window: Window, shape: tuple[int, ...]) -> np.ndarray:
    """Give the numbers of the window's elements in the whole array, counted from 1."""
    before = int(np.ravel_multi_index([part.start for part in window], shape))
    return row_numbers(before, math.prod(shape_of(window)))


def read_numbers(variable: Any, window: Window) -> np.ndarray:
    """Read a window as unpacked floats. Fill values and values outside the valid range become NaN."""
    return np.ma.filled(variable[window].astype(float), np.nan)


def read_codes(variable: Any, window: Window) -> np.ndarray:
    """Read a window as it is stored, with no masking or scaling. Flags must be read in this way."""
    variable.set_auto_maskandscale(False)
    codes = np.asarray(variable[window])
    variable.set_auto_maskandscale(True)
    return codes


def track_names(file: File, path: str, ids: np.ndarray) -> np.ndarray:
    """Give the name of each row's line. Lines of other files and groups get other names."""
    distinct, places = np.unique(ids, return_inverse=True)
    group = without_secrets(file.label) + path.rstrip("/")
    return np.array([f"{group} {each}".rstrip() for each in distinct.tolist()], object)[places]


def needs_own_heights(options: ReadOptions) -> bool:
    """Say whether a row is of no use without a value in the format's own variable for z."""
    return options.z is None and options.heights == "required"


def batch_without(columns: Mapping[str, np.ndarray], faults: Mapping[str, np.ndarray], what: str) -> Batch:
    """Make a batch of the rows that have no fault.

    `faults` has a mask of rows for each reason to skip them. A row with several faults is counted under the
    first. `what` is the name under which the other rows are counted as used.
    """
    is_kept = np.ones(len(columns[ROW]), bool)
    skipped = Counter[str]()
    for reason, is_faulty in faults.items():
        skipped[reason] += int(np.sum(is_kept & is_faulty))
        is_kept &= ~is_faulty
    kept = {name: values[is_kept] for name, values in columns.items()}
    return Batch(kept, dict(+skipped), {what: int(is_kept.sum())})


def counting(reader: Reader, skipped: Mapping[str, int], warn_of: frozenset[str]) -> Iterator[Batch]:
    """Yield the reader's one batch, with `skipped` added to its counts.

    This accounts for the parts of the file that no reader reads.
    """
    (batch,) = reader()
    counts = Counter(batch.skipped) + Counter(skipped)
    yield batch._replace(skipped=dict(counts), warn_of=batch.warn_of | warn_of)
