"""What every task of the blend stage must know, and the zarr store that those tasks may write to.

A workflow makes one `BlendContext` once the grid is settled. It travels with each chunk's task, and the write
stage reads it afterwards.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, NotRequired, TypedDict

from distpu._geo.clip import Clip
from distpu._geo.conversion import Conversion
from distpu._geo.units import Units
from distpu._io.locations import exists, read_bytes, write_atomically
from distpu._io.outputs.cf import Band, surface_bands
from distpu._io.outputs.zarr_store import create_store
from distpu._io.store.bridge import StoredBridge
from distpu._io.store.correction import Bed, Correction
from distpu._io.store.destination import Destination
from distpu._io.store.faces import Tin
from distpu._io.store.footprints import Footprints
from distpu._io.store.shapes import StoredWalls, Water
from distpu._numerics.method import Method
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._stages.constraints.background import Background
from distpu._stages.constraints.inherited import Inherited
from distpu._stages.planning.target import Target

CHUNK_RECORDS = "chunk-"  # how the name of each chunk's record begins


def chunk_record(row: int, column: int) -> str:
    """Give the name of a chunk's task, which is also that of its record."""
    return f"{CHUNK_RECORDS}{row}-{column}"


class ChunkSummary(TypedDict):
    """What the report needs to know of one chunk."""

    cells: int  # that have a value
    z_range: NotRequired[list[float]]
    errors: NotRequired[list[float]]  # the `sum_of_squares` of z_std at the interpolated cells
    far: NotRequired[int]  # cells that lie in a wide gap
    rounding: NotRequired[float]  # the most by which rounding has moved z
    closed: NotRequired[int]  # cells that walls part from every point
    water: NotRequired[list[float]]  # its area, and its signed volume from the shore's level
    water_error: NotRequired[list[list[float]]]  # the sums of `volume_error`, for each source
    voids: NotRequired[list[int]]  # see `void_blocks`
    # A chunk of a job in parts, or of a ledger, also has these. See `parts/accounts.py`.
    need: NotRequired[list[list[float]]]
    statuses: NotRequired[list[int]]
    suspects: NotRequired[int]
    removed: NotRequired[int]
    reach: NotRequired[float]


class Constraints(NamedTuple):
    """All that shapes the surface, apart from the patches."""

    walls: StoredWalls | None = None  # the lines that patches cannot see through
    water: Water | None = None  # what the shore encloses; cells outside it stay empty
    shore_z: float = 0.0  # the height of the shore
    background: Background | None = None
    sketch: Sequence[list[list[float]]] = ()  # the shapes as lines of vertices, only for drawing them
    shorelines: Sequence[list[list[float]]] = ()  # the same for the bodies of water
    tin: Tin | None = None
    bridge: StoredBridge | None = None  # over the wide gaps; only a surface of format 3 has one
    correction: Correction | None = None  # between contours
    bed: Bed | None = None  # of rivers
    footprints: Footprints | None = None  # of several sources
    inherited: Sequence[Inherited] = ()  # the errors of rasters among the inputs


class Storage(NamedTuple):
    """How a raster's numbers are stored."""

    dtype: str | None = None  # of all its variables; by default each has its own
    is_rounded: bool = False  # whether the digits that are far below the error are dropped


@dataclass(frozen=True)
class BlendContext:
    """What every chunk's task needs to know."""

    coords: WorkingCoordinates
    method: Method
    target: Target
    variables: tuple[str, ...]  # the names of those that the raster has, such as z and z_std
    store: str | None = None  # the zarr store to write to; with none, a chunk stays in its task's record
    clip: Clip | None = None
    units: Units = Units()
    constraints: Constraints = Constraints()
    conversion: Conversion = Conversion()  # of a saved surface's heights to the raster's
    storage: Storage = Storage()
    has_overlay: bool = False  # whether water or tops may be laid over the chunks

    @property
    def bands(self) -> list[Band]:
        """Describe how each variable is stored."""
        return surface_bands(self.target.grid, self.variables, self.units.z, self.storage.dtype)


def create_result_store(context: BlendContext, destination: Destination, chunk: int) -> str:
    """Create the zarr store that becomes the result, with chunks of this side, and give its URL.

    A marker file tells a resumed job that the store is already made, and may hold chunks.
    """
    store = f"{destination.records}/result.zarr"
    marker = f"{destination.records}/store-created"
    layout = f"{context.target.grid.to_json()} {chunk}".encode()
    if not (exists(marker) and read_bytes(marker) == layout):
        create_store(store, context.target.grid, context.bands, chunk, {})
        write_atomically(marker, layout)
    return store


def with_store(context: BlendContext, destination: Destination | None) -> BlendContext:
    """If the result is a zarr store, name it in the context, so that chunks go straight there."""
    if destination is None or destination.format != "zarr":
        return context
    return replace(context, store=create_result_store(context, destination, context.target.chunk))
