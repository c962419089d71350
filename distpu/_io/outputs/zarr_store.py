"""The raster store: zarr format 2, which workers fill one whole chunk at a time."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from distpu._errors import InputError
from distpu._geo.grid import Grid
from distpu._io.locations import (
    Location,
    absolute,
    exists,
    filesystem,
    for_zarr,
    is_remote,
    read_bytes,
    remove_tree,
    write_atomically,
)
from distpu._io.network import is_web
from distpu._io.outputs import cf
from distpu._io.outputs.patch_table import COMPRESSOR, GROUP
from distpu._io.outputs.variables import VARIABLES

if TYPE_CHECKING:
    import xarray as xr

_COORDINATES_PER_CHUNK = 1 << 20
_METADATA_FILES = (".zgroup", ".zarray", ".zattrs", ".zmetadata", "zarr.json")
# This file stands in a store on S3 while a new raster is copied over it.
REPLACING = "UNFINISHED.txt"
REPLACING_TEXT = (
    "This raster is being replaced. If that was interrupted, run the same distpu command again to finish it."
)
# This file holds what an update needs to know. It lies in an array's folder, where zarr ignores it.
LEDGER = "spatial_ref/.ledger"
_CHUNK_KEY = re.compile(r"c|(c[./])?\d+([./]\d+)*")
_ABANDONED_DRAFT = re.compile(r"\.[0-9a-f]{32}\.partial")


def create_store(
    url: Location, grid: Grid, bands: Sequence[cf.Band], chunk: int, attrs: Mapping[str, Any]
) -> None:
    """Start an empty, unfinished store. The arrays of an earlier one at `url` are dropped."""
    import zarr

    url = absolute(url)
    system, path = filesystem(url)
    if not is_remote(url):
        Path(url).mkdir(parents=True, exist_ok=True)
    documents: dict[str, Any] = {
        ".zgroup": {"zarr_format": 2},
        ".zattrs": cf.root_attrs(grid, attrs, complete=False),
    }
    # The root is written first, so that an earlier store stops looking finished before it loses its chunks.
    _write_root(url, documents)
    for name in {*VARIABLES, *(band.name for band in bands), "y", "x", "spatial_ref"}:
        if system.exists(f"{path}/{name}/.zarray"):
            remove_tree(system, f"{path}/{name}")

    def add(name: str, dims: list[str], array_attrs: dict[str, Any], **metadata: Any) -> Any:
        array = zarr.create_array(
            for_zarr(f"{url}/{name}", "w"),
            zarr_format=2,
            compressors=COMPRESSOR if dims else None,
            attributes={**array_attrs, "_ARRAY_DIMENSIONS": dims},
            config={"write_empty_chunks": True},
            order="C",  # as write_chunk lays cells out, whatever zarr's configuration says
            filters=None,
            **metadata,
        )
        for key in (f"{name}/.zarray", f"{name}/.zattrs"):
            documents[key] = json.loads(read_bytes(f"{url}/{key}"))
        return array

    for band in bands:
        fill = None if band.nodata is None else band.dtype.type(band.nodata)
        band_attrs = {**band.attrs, "coordinates": "spatial_ref"}
        chunks = tuple(min(chunk, cells) for cells in grid.shape)
        add(
            band.name,
            ["y", "x"],
            band_attrs,
            shape=grid.shape,
            chunks=chunks,
            dtype=band.dtype,
            fill_value=fill,
        )
    for axis, centres in (("y", grid.y), ("x", grid.x)):
        metadata = {"shape": centres.shape, "chunks": (min(len(centres), _COORDINATES_PER_CHUNK),)}
        add(axis, [axis], cf.axis_attrs(grid, axis), dtype="f8", fill_value=None, **metadata)[:] = centres
    add("spatial_ref", [], cf.spatial_ref_attrs(grid), shape=(), dtype="i4", fill_value=None)[...] = 0
    _write_root(url, documents)


def write_chunk(url: Location, row: int, col: int, arrays: Mapping[str, np.ndarray]) -> None:
    """Write the chunk at index (row, col). Arrays at the grid's edge are cut short, as the grid is.

    Through zarr, whose event loop makes a worker's threads queue, a chunk takes 4 to 7 times as long.
    """
    import numcodecs

    url = absolute(url)
    for name, values in arrays.items():
        metadata = json.loads(read_bytes(f"{url}/{name}/.zarray"))
        chunks = tuple(metadata["chunks"])
        expected = tuple(
            min(size, cells - index * size)
            for index, size, cells in zip((row, col), chunks, metadata["shape"], strict=True)
        )
        if values.shape != expected or min(row, col) < 0:
            raise ValueError(f"Chunk ({row}, {col}) of {name} has shape {expected}, not {values.shape}.")
        block = np.ascontiguousarray(values, dtype=metadata["dtype"])
        if expected != chunks:
            block = np.pad(block, [(0, full - cut) for full, cut in zip(chunks, expected, strict=True)])
        write_atomically(
            f"{url}/{name}/{row}.{col}", numcodecs.get_codec(metadata["compressor"]).encode(block)
        )


def read_window(url: Location, name: str, rows: slice, cols: slice, step: int = 1) -> np.ndarray:
    """Give every `step`-th cell of a window, counted from its first."""
    import zarr

    array = zarr.open_array(for_zarr(f"{absolute(url)}/{name}"), mode="r", zarr_format=2)
    return np.asarray(array[rows.start : rows.stop : step, cols.start : cols.stop : step])


def finish_store(url: Location, attrs: Mapping[str, Any]) -> None:
    """Add to the root attributes and mark the store complete."""
    url = absolute(url)
    if not is_remote(url):
        for draft in [*Path(url).glob(".*.partial"), *Path(url).glob("*/.*.partial")]:
            if _ABANDONED_DRAFT.fullmatch(draft.name):
                draft.unlink(missing_ok=True)
    documents = json.loads(read_bytes(f"{url}/.zmetadata"))["metadata"]
    documents[".zattrs"] |= {**cf.plain(attrs), "complete": 1}
    _write_root(url, documents)


def _write_root(url: str, documents: dict[str, Any]) -> None:
    """Write the root's metadata files.

    `zarr.consolidate_metadata` is not used. It would list the patch table, which distpu's format 1 leaves
    out.
    """
    consolidated = {"metadata": documents, "zarr_consolidated_format": 1}
    for name in (".zgroup", ".zattrs", ".zmetadata"):
        write_atomically(f"{url}/{name}", json.dumps(documents.get(name, consolidated), indent=1).encode())


def read_metadata(url: str) -> dict[str, Any]:
    """Give a store's metadata documents, by name."""
    check_not_half_replaced(url)
    try:
        documents = json.loads(read_bytes(f"{url}/.zmetadata"))["metadata"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError) as error:
        raise InputError(f"{url} is not a raster store that distpu wrote. Check the path.") from error
    cf.check_format_version(documents.get(".zattrs", {}), url)
    return documents


def open_store(url: Location) -> xr.Dataset:
    """Open a store lazily, finished or not: its `complete` attribute says which."""
    import xarray as xr

    url = absolute(url)
    read_metadata(url)  # refuses a store that distpu did not write
    dataset = xr.open_dataset(for_zarr(url), engine="zarr", consolidated=True, zarr_format=2, cache=False)
    for variable in dataset.variables.values():  # format 2's codecs would make a plain to_zarr fail
        for key in ("compressor", "compressors", "filters", "serializer"):
            variable.encoding.pop(key, None)
    ours = [name for name in VARIABLES if name in dataset]
    return dataset[ours] if ours and len(ours) == len(dataset.data_vars) else dataset


def holds_only_zarr(url: Location) -> bool:
    """Say whether a folder is one flat zarr group and perhaps its patch table, and holds no other file."""
    system, path = filesystem(url)
    files = {name.removeprefix(f"{path}/") for name in system.find(path)}
    files |= {name.removeprefix(f"{GROUP}/") for name in files}

    def belongs(file: str) -> bool:
        folder, _, key = file.removeprefix(f"{GROUP}/").partition("/")
        if not key:
            return folder in (*_METADATA_FILES, REPLACING) or bool(_ABANDONED_DRAFT.fullmatch(folder))
        if file == LEDGER:
            return True
        in_array = f"{folder}/.zarray" in files or f"{folder}/zarr.json" in files
        return in_array and bool(
            key in _METADATA_FILES or _CHUNK_KEY.fullmatch(key) or _ABANDONED_DRAFT.fullmatch(key)
        )

    return bool(files & {".zgroup", "zarr.json"}) and all(map(belongs, files))


def written_chunks(url: str, names: Iterable[str]) -> set[tuple[int, int]]:
    """Give the row and column of each chunk that all these arrays have. A missing chunk would read as NaN."""
    system, path = filesystem(url)
    by_array = []
    for name in names:
        entries = system.ls(f"{path}/{name}", detail=True)
        keys = (entry["name"].rpartition("/")[2].partition(".") for entry in entries if entry["size"])
        by_array.append({(int(row), int(column)) for row, _, column in keys if row.isdecimal()})
    return set.intersection(*by_array)


def check_not_half_replaced(url: str) -> None:
    """Refuse a remote store over which a new raster has been copied only in part."""
    if (
        is_remote(url)
        and not is_web(url)
        and exists(f"{url}/{REPLACING}")
        and not exists(f"{url}/.zmetadata")
    ):
        raise InputError(f"{url}: {REPLACING_TEXT}")
