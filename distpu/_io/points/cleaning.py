"""Turn raw columns into a table of points: drop and count the rows that are not points."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distpu._io.points.table import RawTable, line_hash

NODATA_MARKERS = (-9999.0, -32767.0, -32768.0, -99999.0, -999999.0, -9999999.0)
# Surfer's 1.70141e38, NetCDF's 9.97e36 and the largest floats are all blanks, never measurements.
HUGE = 1e30
_MOST_NAMES = 100_000  # a table keeps the names of at most so many survey lines
NOT_FINITE = "empty or not finite"


def make_table(
    columns: Mapping[str, NDArray[Any]],
    nodata: float | None,
    skipped: Mapping[str, int] | None = None,
    used: Mapping[str, int] | None = None,
) -> RawTable:
    """Keep the usable rows of `columns`, which maps roles to arrays.

    Line ids are an Arrow array. "row" numbers the rows. Without "z", only the places are wanted. The
    uncertainty may be a masked array, if its format allows a point to have none.

    Rows that follow each other with the same "path" are the vertices of one line, which has a height all
    along it. A lone point has a path of its own, or a negative one. "faces" are as in `RawTable`.
    """
    x, y = (np.asarray(columns[role], dtype=np.float64) for role in "xy")
    z = np.asarray(columns["z"], dtype=np.float64) if "z" in columns else np.zeros(len(x))
    uncertainty = columns.get("uncertainty")
    line, names = hash_line_ids(columns["line"]) if "line" in columns else (None, {})
    counts = {reason: rows for reason, rows in (skipped or {}).items() if rows}
    keep = np.ones(len(z), dtype=bool)

    markers: set[str] = set()

    def drop_marker(rows: NDArray[np.bool_], marker: str) -> None:
        reason = f"nodata marker {marker}"
        markers.add(reason)
        drop(rows, reason)

    def drop(rows: NDArray[np.bool_], reason: str) -> None:
        if count := int(np.count_nonzero(rows & keep)):
            counts[reason] = counts.get(reason, 0) + count
            keep[rows] = False

    # A column's least and greatest values show that most blocks need no mask. NaN fails each comparison.
    for values in (x, y, z):
        if len(values) and not -HUGE < values.min() <= values.max() < HUGE:
            drop(~np.isfinite(values), NOT_FINITE)
            huge = keep & (np.abs(values) >= HUGE)
            if huge.any():
                drop_marker(huge, f"{values[huge][0]:g}")
    lowest = min(x.min(), z.min()) if len(z) and keep.all() else -math.inf
    if nodata is None or not math.isnan(nodata):
        for marker in NODATA_MARKERS:
            if lowest <= marker:
                drop_marker((z == marker) | ((x == marker) & (y == marker)), f"{marker:.10g}")
    if nodata is not None and abs(nodata) < HUGE:
        # A marker such as -999.9 may have been stored in single precision.
        if "z" in columns:
            drop_marker((z == nodata) | (z == float(np.float32(nodata))), f"{nodata:.10g}")
        drop_marker((x == nodata) & (y == nodata), f"{nodata:.10g}")
    if uncertainty is not None:
        is_unknown = np.ma.getmaskarray(uncertainty)
        uncertainty = np.where(is_unknown, np.nan, np.asarray(uncertainty, dtype=np.float64))
        is_usable = (uncertainty >= 0) & (uncertainty < HUGE)
        drop(~(is_unknown | is_usable), "uncertainty missing or negative")

    rows = slice(None) if keep.all() else keep
    return RawTable(
        np.column_stack([x[rows], y[rows]]),
        z[rows],
        None if uncertainty is None else uncertainty[rows],
        line=None if line is None else line[rows],
        row=np.asarray(columns["row"], np.uint32)[rows],
        vertex=_number_vertices(np.asarray(columns["path"]))[rows] if "path" in columns else None,
        faces=_whole_faces(columns["faces"], nodata, counts) if "faces" in columns else None,
        line_names=names,
        skipped=counts,
        used={what: count for what, count in (used or {}).items() if count},
        warn_of=frozenset(markers & counts.keys()),
    )


def _number_vertices(paths: NDArray[Any]) -> NDArray[np.uint32]:
    """Count up along each line, and pass over a number between two lines. Lone points get 0."""
    is_joined = np.zeros(len(paths), bool)
    is_joined[1:] = (paths[1:] == paths[:-1]) & (paths[1:] >= 0)
    is_on_a_line = is_joined | np.roll(is_joined, -1)
    return np.where(is_on_a_line, np.cumsum(np.where(is_joined, 1, 2)), 0).astype(np.uint32)


def _whole_faces(faces: NDArray[Any], nodata: float | None, counts: dict[str, int]) -> NDArray[np.float64]:
    """Give the faces whose corners are all usable points. The other faces are counted in `counts`."""
    faces = np.asarray(faces, np.float64).reshape(-1, 3, 3)
    x, y, z = faces.reshape(-1, 3).T
    usable = make_table({"x": x, "y": y, "z": z, "row": np.arange(len(z))}, nodata).row
    assert usable is not None
    is_whole = np.bincount(usable // 3, minlength=len(faces)) == 3
    if not is_whole.all():
        reason = "face with a corner that has no height"
        counts[reason] = counts.get(reason, 0) + int(np.sum(~is_whole))
    return faces[is_whole]


def row_numbers(before: int, count: int) -> NDArray[np.uint32]:
    """Give the numbers, counted from 1, of `count` rows that follow `before` other rows."""
    return np.arange(before + 1, before + count + 1, dtype=np.uint32)


def hash_line_ids(ids: Any) -> tuple[NDArray[np.int64], dict[int, str]]:
    """Hash an Arrow array of line ids, alike in every process and whether 7 is stored as 7.0 or "7".

    Also give the name behind each hash.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_dictionary(ids.type):
        ids = ids.cast(ids.type.value_type)
    distinct = pc.unique(ids)
    names = [_name_of(value) for value in distinct.to_pylist()]
    hashes = [line_hash(name) for name in names]
    places = np.asarray(pc.index_in(ids, value_set=distinct))
    return np.array(hashes, np.int64)[places], dict(zip(hashes[:_MOST_NAMES], names, strict=False))


def _name_of(value: Any) -> str:
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    is_missing = value is None or value != value  # only NaN differs from itself
    return "" if is_missing else str(value).strip().removesuffix(".0")
