"""The table of what the fit chose for each patch. A zarr raster keeps it in the group `patches`."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from distpu._io.locations import for_zarr
from distpu._io.store.records import Arrays

GROUP = "patches"
ROWS = 1 << 17  # in a chunk
_CONFIGURING = threading.Lock()  # zarr's configuration belongs to the whole process
COMPRESSOR: Any = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1, "blocksize": 0}


def create_patch_table(store: str, columns: Arrays, count: int) -> None:
    """Create an empty table with room for `count` rows like those of `columns`.

    The root's consolidated metadata does not list the table.
    """
    import zarr

    url = for_zarr(f"{store}/{GROUP}", "w")
    group = zarr.open_group(url, mode="a", zarr_format=2, use_consolidated=False)
    for name, column in columns.items():
        group.create_array(
            name,
            shape=(count, *column.shape[1:]),
            chunks=(min(count, ROWS), *column.shape[1:]),
            dtype=column.dtype,
            compressors=COMPRESSOR,
            fill_value=None,
            attributes={"_ARRAY_DIMENSIONS": ["patch", "axis"][: column.ndim]},
            overwrite=True,
        )
    zarr.consolidate_metadata(url, zarr_format=2)


def write_patch_rows(store: str, first: int, table: Arrays) -> None:
    """Write rows, beginning at `first`. That is a multiple of `ROWS`, so no two writers share a chunk."""
    import zarr

    for name, column in table.items():
        url = for_zarr(f"{store}/{GROUP}/{name}", "w")
        # With no fill value, a chunk of zeros that zarr leaves out would read as anything.
        with _CONFIGURING, zarr.config.set({"array.write_empty_chunks": True}):
            array = zarr.open_array(url, mode="r+", zarr_format=2)
        array[first : first + len(column)] = column


def read_patch_table(store: str, rows: slice = slice(None)) -> Arrays | None:
    """Give some rows of the table, or None if the raster has none."""
    import zarr

    try:
        group = zarr.open_group(for_zarr(f"{store}/{GROUP}"), mode="r", zarr_format=2, use_consolidated=True)
    except (FileNotFoundError, ValueError):
        return None
    return {name: np.asarray(array[rows]) for name, array in group.arrays()}
