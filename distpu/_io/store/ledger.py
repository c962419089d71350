"""The ledger of a zarr store or a mosaic: what an update must know of the job that made it.

It lists the pieces of the input, each with the ground that it covers. It also lists the raster's chunks, each
with its *need*: a box that holds every point that the chunk's cells depend on. An update redoes the chunks
whose needs meet a piece that has come or gone. A raster that has no ledger is updated by doing the whole job
again.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np

from distpu._geo.tiling import Place, Tiling
from distpu._io.store.records import DamagedRecordError, RecordFile, write_record


class PieceEntry(TypedDict):
    """One piece of the input. No path is kept, since it may hold a secret."""

    file: str  # a digest of its file's path
    rectangle: list[float] | None  # west, south, east and north; None if it has no point
    parts: list[Any] | None  # the summaries of its tables; None if it was not read


class Ledger(NamedTuple):
    """The contents of a ledger."""

    # The build of distpu that wrote it. Another build may give other values, and so does not use this ledger.
    build: str
    is_tiled: bool  # whether the job took the pieces' rectangles from their headers
    tiling: Tiling  # of the chunks
    pieces: dict[str, PieceEntry]  # by a key that changes whenever the piece's file does
    chunks: dict[Place, Any]  # the summary of each, with its need
    suspects: np.ndarray  # the worst suspect points, as rows of x, y, value and residual
    bodies: Sequence[Any] = ()  # of water

    def save(self, url: str) -> None:
        contents = {
            "is_tiled": self.is_tiled,
            "tiling": self.tiling,
            "pieces": self.pieces,
            "bodies": [body | {"ref": ""} for body in self.bodies],
            "chunks": list(self.chunks.items()),
        }
        compressed = zlib.compress(json.dumps(contents).encode(), level=1)
        packed = np.frombuffer(compressed, np.uint8)
        write_record(url, {"build": self.build}, {"contents": packed, "suspects": self.suspects})

    @classmethod
    def load(cls, url: str, build: str) -> Ledger | None:
        """Give None if there is no ledger, or it is damaged, or another `build` wrote it."""
        try:
            record = RecordFile(url)
            if record.summary.get("build") != build:
                return None
            arrays = record.arrays()
            contents = json.loads(zlib.decompress(arrays["contents"].tobytes()))
        except (FileNotFoundError, DamagedRecordError, zlib.error):
            return None
        chunks = {(row, column): summary for (row, column), summary in contents["chunks"]}
        tiling = Tiling(*contents["tiling"])
        suspects = arrays["suspects"].copy()
        return cls(
            build, contents["is_tiled"], tiling, contents["pieces"], chunks, suspects, contents["bodies"]
        )
