"""Estimating what a job will cost, and refusing one for which there is no room.

The estimates are linear in the numbers of points, patches and cells. A dry run reports them. A real job
checks them against the free disk or memory before its long stages begin.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import psutil

from distpu._errors import InputError
from distpu._geo.grid import Grid
from distpu._io.outputs.variables import VARIABLES
from distpu._io.store.destination import Destination
from distpu._wording import figure, spell

# Measured on the terrain benchmark; docs/benchmarks.md gives the machine.
_BYTES_PER_POINT = 106  # of working files, as is the next
_BYTES_PER_PATCH = 760
_COMPRESSED_SHARE = 7 / 8  # the size after compression of a raster that keeps every digit
_SECONDS_PER_POINT = 8e-7  # on one thread, as are the next two
_SECONDS_PER_PATCH = 1.1e-4
_SECONDS_PER_CELL = 3e-7
_BASE_MEMORY = 500e6  # bytes, as is the next
_MEMORY_PER_THREAD = 300e6

_BASE_SECONDS = 2  # allowed for every job, however small
# How many copies of the raster the disk holds at once. Any file but a zarr store is made from the chunks'
# records, and a GeoTIFF's compressed blocks are records too.
_COPIES_ON_DISK = {"geotiff": 3, "mosaic": 2, "netcdf": 2}
_BYTE_UNITS = ("B", "kB", "MB", "GB", "TB")


def format_bytes(count: float) -> str:
    """Write a number of bytes for a message, such as "1.5 GB"."""
    power = min(int(math.log10(max(count, 1)) / 3), len(_BYTE_UNITS) - 1)
    return f"{figure(count / 1000**power, 3)} {_BYTE_UNITS[power]}"


def bytes_per_cell(variables: Sequence[str]) -> int:
    """Give the bytes that one cell with these variables takes in memory."""
    return sum(np.dtype(VARIABLES[name].dtype).itemsize for name in variables)


def disk_per_cell(destination: Destination | None, variables: Sequence[str]) -> int:
    """Estimate the bytes that one cell takes on the disk while the output is being written."""
    copies = _COPIES_ON_DISK.get(destination.format, 1) if destination else 1
    return math.ceil(bytes_per_cell(variables) * _COMPRESSED_SHARE) * copies


def disk_needed(points: int, patches: int, cells: int, per_cell: int) -> int:
    """Estimate the bytes of a job's working files and output. `per_cell` is from `disk_per_cell`."""
    return points * _BYTES_PER_POINT + patches * _BYTES_PER_PATCH + cells * per_cell


def estimate(points: int, patches: int, cells: int, per_cell: int, threads: int) -> dict[str, float]:
    """Estimate a job's memory, disk and time, as a dry run reports them."""
    thread_seconds = points * _SECONDS_PER_POINT + patches * _SECONDS_PER_PATCH + cells * _SECONDS_PER_CELL
    return {
        "memory_bytes": _BASE_MEMORY + threads * _MEMORY_PER_THREAD,
        "disk_bytes": disk_needed(points, patches, cells, per_cell),
        "seconds": round(_BASE_SECONDS + thread_seconds / threads, 1),
    }


def check_disk(needed: int, available: int | None, where: str) -> None:
    """Refuse a job that needs more bytes than are available, if that number is known."""
    if available is not None and needed > available:
        raise InputError(
            f"This job needs about {format_bytes(needed)} at {where}, and {format_bytes(available)} is free. "
            f"Free some, write elsewhere, or give a larger {spell('spacing')}."
        )


def check_memory(shape: tuple[int, int], per_cell: int) -> None:
    """Refuse a raster that would take more than half of the free memory."""
    needed = math.prod(shape) * per_cell
    available = psutil.virtual_memory().available
    if needed > available / 2:
        raise InputError(
            f"A raster of {shape[0]:,} x {shape[1]:,} cells needs {format_bytes(needed)} of memory, and "
            f"{format_bytes(available)} is free. Give an output path to write it to, or a larger spacing."
        )


def check_room(
    destination: Destination | None,
    variables: Sequence[str],
    grid: Grid,
    points: int = 0,
    patches: int = 0,
    cells: int = 0,
) -> None:
    """Refuse a job that the destination's disk cannot hold. With no destination, check the memory instead.

    `cells` is about how many of the grid's cells will have a value.
    """
    if destination is None:
        check_memory(grid.shape, bytes_per_cell(variables))
        return
    filled_cells = min(cells, math.prod(grid.shape))
    needed = disk_needed(points, patches, filled_cells, disk_per_cell(destination, variables))
    free = destination.free_bytes()
    if free is not None and needed > free:
        # What the job has written so far is a part of what it needs.
        check_disk(needed, free + destination.used_bytes(), destination.url)
