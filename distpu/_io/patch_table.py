"""What each patch settled on, kept in a zarr raster's `patches` group so that it can be looked at later."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from distpu._io.locations import filesystem, is_remote, read_bytes, write_atomically
from distpu._io.records import Arrays

GROUP = "patches"
_ROWS = 1 << 18
COMPRESSOR = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1, "blocksize": 0}


def write_patch_table(store: str, parts: Iterable[Arrays]) -> None:
    """Stream tables with the same columns into one. The root's consolidated metadata does not list it."""
    import numcodecs

    codec, count, layout = numcodecs.get_codec(COMPRESSOR), 0, {}
    for number, table in enumerate(_even(parts)):
        for name, column in table.items():
            if not is_remote(store):
                Path(store, GROUP, name).mkdir(parents=True, exist_ok=True)
            layout[name] = column.dtype.str, column.shape[1:]
            whole = np.zeros((_ROWS if number else len(column), *column.shape[1:]), column.dtype)
            whole[: len(column)] = column
            write_atomically(
                f"{store}/{GROUP}/{name}/{number}{'.0' * (column.ndim - 1)}", codec.encode(whole)
            )
        count += len(column)
    documents: dict[str, dict] = {".zgroup": {"zarr_format": 2}, ".zattrs": {}}
    for name, (dtype, rest) in layout.items():
        array = {
            "shape": [count, *rest],
            "chunks": [min(count, _ROWS), *rest],
            "dtype": dtype,
            "compressor": COMPRESSOR,
        }
        documents[f"{name}/.zarray"] = {
            "zarr_format": 2,
            "fill_value": None,
            "order": "C",
            "filters": None,
            **array,
        }
        documents[f"{name}/.zattrs"] = {"_ARRAY_DIMENSIONS": ["patch", "axis"][: 1 + len(rest)]}
    if count:
        for name, document in {
            **documents,
            ".zmetadata": {"metadata": documents, "zarr_consolidated_format": 1},
        }.items():
            write_atomically(f"{store}/{GROUP}/{name}", json.dumps(document).encode())


def _even(parts: Iterable[Arrays]) -> Iterator[Arrays]:
    """The same rows, `_ROWS` at a time, however they were batched."""
    held: list[Arrays] = []
    rows = 0
    for part in parts:
        held.append(part)
        rows += len(part["status"])
        while rows >= _ROWS:
            table = {name: np.concatenate([piece[name] for piece in held]) for name in part}
            yield {name: column[:_ROWS] for name, column in table.items()}
            held, rows = [{name: column[_ROWS:] for name, column in table.items()}], rows - _ROWS
    if rows:
        yield {name: np.concatenate([piece[name] for piece in held]) for name in held[0]}


def read_patch_table(store: str) -> Arrays | None:
    """The whole table, or None if the raster has none."""
    import zarr

    system, path = filesystem(f"{store}/{GROUP}/.zmetadata")
    if not system.exists(path):
        return None
    documents = json.loads(read_bytes(f"{store}/{GROUP}/.zmetadata"))["metadata"]
    names = [key.partition("/")[0] for key in documents if key.endswith("/.zarray")]
    return {
        name: np.asarray(zarr.open_array(f"{store}/{GROUP}/{name}", mode="r", zarr_format=2)[:])
        for name in names
    }
