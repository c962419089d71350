"""What a job leaves for those who draw its map while it runs.

A map reads the same records as the job's own tasks, so the job stores no picture for it. The job only says
which records hold the points, the patches and the raster, and how to place them. That list is `MapSources`.
Here a "source" is where the map gets something from. Only `source_names` is about joined surveys.

The list is announced when the patches are planned. Until then, a map shows the tables that the read stage has
stored.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, TypedDict

from distpu._io.locations import write_atomically
from distpu._io.store.workspace import Ref
from distpu._runtime.runner import Runner
from distpu._stages.blending.context import BlendContext
from distpu._stages.fitting.select import Batch, Selection
from distpu._stages.planning.plan import Plan

MAP_SOURCES = "layout.json"  # a file among the records, or else a key of `Reporter.cache`


class MapSources(TypedDict, total=False):
    """Where a map of the job finds what it draws."""

    batches: list[Batch]  # of patches; absent for a surface that was fitted before, and for a job in parts
    points: list[Ref]  # the records that hold the points
    source_names: list[str]  # of the surveys that were joined, if the raster has `source`
    chunks: list[tuple[int, int]]  # the row and column of each
    # From the blend's context:
    chart: dict[str, Any]  # the fields of the `WorkingCoordinates`
    grid: str  # as JSON
    chunk: int  # the side of a chunk, in cells
    store: str | None  # the zarr store among the records that takes the chunks; None if each is a record
    prefix: str  # of the names of the records
    z_axis: dict[str, Any]  # the fields of the `ZAxis`
    sketch: list[list[list[float]]]  # the outlines of the shapes, each a list of x and y
    shorelines: list[list[list[float]]]  # the same for the bodies of water


def map_sources(plan: Plan, selection: Selection, source_names: Sequence[str] = ()) -> MapSources:
    """List the records of a job's points, and the batches in which its patches will be fitted."""
    points = [plan.index.overview, *plan.index.details]
    return {"batches": selection.batches, "points": points, "source_names": list(source_names)}


def announce(runner: Runner, context: BlendContext, sources: MapSources) -> None:
    """Add the grid and the coordinates to `sources`, and put the whole where a map will look for it.

    That is the folder of the job's records, which other processes can read too. A job that has no folder
    keeps it in its reporter.
    """
    store_name = context.store.rpartition("/")[2] if context.store else None
    sources = sources | {
        "chart": asdict(context.coords),
        "grid": context.target.grid.to_json(),
        "sketch": list(context.constraints.sketch),
        "shorelines": list(context.constraints.shorelines),
        "z_axis": asdict(context.units.z),
        "chunk": context.target.chunk,
        "store": store_name,
        "prefix": runner.workspace.prefix,
    }
    if "source" not in context.variables:
        sources["source_names"] = []
    if runner.workspace.folder:
        write_atomically(f"{runner.workspace.folder}/{MAP_SOURCES}", json.dumps(sources).encode())
    else:
        runner.reporter.cache[MAP_SOURCES] = sources
