"""What a map of a job needs, gathered from the job's records before they are removed."""

from __future__ import annotations

import contextlib
import json
import math
import threading
from typing import Any

import numpy as np

from distpu._geo.crs import ground_per_unit
from distpu._geo.grid import Grid
from distpu._geo.units import ZAxis
from distpu._io.locations import file_name, read_bytes
from distpu._io.outputs.checks import Checks
from distpu._io.outputs.patch_table import read_patch_table
from distpu._io.outputs.zarr_store import read_window
from distpu._io.rasters.opening import open_raster
from distpu._io.store.records import Arrays, DamagedRecordError
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.rbf.patches import Patches, describe
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._runtime.progress import DONE, Status
from distpu._runtime.watch import Watch
from distpu._stages.blending.context import chunk_record
from distpu._stages.blending.map_sources import MAP_SOURCES, MapSources
from distpu._stages.fitting.select import Batch
from distpu._viz.dashboard.points_read import PointsRead
from distpu._viz.previews import Extremes, thinned, thinned_window, thinning
from distpu._viz.sources import SourcePreview, names_in

MOST_PATCHES = 2_000_000
MOST_POINTS = 2_000_000
MOST_CELLS = 1024  # along each side of the raster's preview
# What is known of a fitted patch. feed.py and scene.js depend on this order.
NUMBERS = ("semi_x", "semi_y", "shape_first", "shape_second", "error", "angle", "point_count", "status")


class MapState:
    """The patches, points and heights seen so far. Of too many patches or points, every n-th is kept.

    Until the job has planned its patches, `grid` is only a box around the points that have been read.
    Positions are east and south of the grid's north-west corner, so that float32 holds them well.
    """

    def __init__(self, watch: Watch) -> None:
        self._watch, self.lock = watch, threading.RLock()
        self.grid: Grid | None = None
        self.quads = np.empty((0, 3), np.float32)  # each patch's position, and the side of its square
        self.numbers = np.empty((0, len(NUMBERS)), np.float32)  # NaN until the patch is fitted
        self.batch_starts = np.zeros(1, np.int64)  # each batch's first row in `quads`, and then the end
        self.points = np.empty((0, 2), np.float32)
        self.outlines: list[list[list[float]]] = []  # of the shapes, in the grid's CRS
        self.shorelines: list[list[list[float]]] = []  # of the water
        self.heights = np.empty((0, 0), np.float32)
        self.deviations = self.heights  # these and the checks are empty until the job is done
        self.deviation_extremes = Extremes(math.nan, math.nan)  # of the whole raster, not of its preview
        self.report: dict[str, Any] = {}
        self.source_names: list[str] = []
        self.source_preview: SourcePreview | None = None  # of the same shape as `heights`
        self.checks = Checks()
        self.z_axis = ZAxis()
        self.z_range: tuple[float, float] | None = None  # of the cells so far, and never of the input
        self.patch_step = self.point_step = 1
        # How often each part has changed, so that the feed can tell what it must send again.
        self.revisions = {"geometry": 0, "numbers": 0, "heights": 0}
        self.points_read: PointsRead | None = PointsRead(watch)  # None once the job's own grid is known
        self._map_sources: MapSources = {}
        self._batches_read: set[int] = set()
        self._chunks_read: set[int] = set()
        self._workspace = Workspace(None)
        self._is_complete = False  # if so, no more records are read

    def refresh(self, status: Status) -> None:
        """Read whatever `status` says is newly finished."""
        with self.lock:
            self._read_records(status)
            if not self._is_complete and status.state == "running":
                self._show_points_read(status)

    def last_look(self) -> None:
        """Read the records once more. The job's own thread calls this before it removes them."""
        with self.lock:
            self._read_records(self._watch.status())
            self._is_complete, self._map_sources = True, {}

    def _read_records(self, status: Status) -> None:
        # Another process may remove its working folder at any moment. Then `finish` reads the result.
        with contextlib.suppress(FileNotFoundError, DamagedRecordError):
            if not self._is_complete and self._read_map_sources(status):
                self._read_batches(status._batches)
                self._read_chunks(status._chunks)

    def _show_points_read(self, status: Status) -> None:
        with contextlib.suppress(FileNotFoundError, DamagedRecordError):
            if self.points_read and self.points_read.refresh(status):
                self.grid = self.points_read.extent()
                self.points = self.place(self.points_read.points)
                self.point_step = self.points_read.step
                self._revise("geometry")

    def finish(self, result: Any) -> None:
        """Take what is still missing from the result, a Dataset."""
        with self.lock:
            output, self.checks = self._watch.output, Checks.of(result.attrs)
            self.report = report = json.loads(result.attrs.get("distpu_report", "{}"))
            if "z_std" in result:
                deviations, self.deviation_extremes = thinned(
                    open_raster(output or result, "z_std"), MOST_CELLS
                )
                self.deviations = deviations.astype(np.float32)
            # The chunks of a job that fills voids hold only the voids, so its whole result is read.
            if not (self._is_complete and self._chunks_read and "z_std" in result):
                raster = open_raster(output or result)
                heights, extremes = thinned(raster, MOST_CELLS)
                self.heights = heights.astype(np.float32)
                self.grid = raster.grid
                self.z_axis = raster.z_axis
                self._widen_z_range(np.array(extremes[:2]))
                self.source_preview = None
            if self.points_read:  # the job ended between two looks, so the points were placed on another grid
                self.points = self.place(self.points_read.points)
                self.points_read = None
            self.outlines = json.loads(result.attrs.get("distpu_shapes", "[]"))
            self.shorelines = json.loads(result.attrs.get("distpu_water", "[]"))
            if "source" in result and self.source_preview is None:
                raster = open_raster(output or result, "source")
                self.source_preview = SourcePreview.of(raster, thinning(raster.grid, MOST_CELLS))
                self.source_names = names_in(report)
            self._widen_z_range(np.array(report.get("z_range") or []))
            lacking = not len(self.quads) or np.isnan(self.numbers[:, -1]).any()
            if lacking and output and file_name(output).endswith(".zarr"):
                self._adopt(read_patch_table(output))
            self._is_complete = True
            self._revise(*self.revisions)

    def _widen_z_range(self, values: np.ndarray) -> None:
        if (finite := values[np.isfinite(values)]).size:
            ends = *(self.z_range or ()), float(finite.min()), float(finite.max())
            self.z_range = min(ends), max(ends)

    def _revise(self, *parts: str) -> None:
        for part in parts:
            self.revisions[part] += 1

    def _read_map_sources(self, status: Status) -> bool:
        """Read the job's list of the records that a map needs, and tell whether there is one yet."""
        if not (status._batches or status._chunks):
            return False  # a list that is there already is an earlier run's, whose batches may differ
        if self._map_sources:
            return True
        self._workspace = Workspace(self._watch.records)
        if self._workspace.folder:
            sources = json.loads(read_bytes(f"{self._workspace.folder}/{MAP_SOURCES}"))
        else:
            sources = self._cache.get(MAP_SOURCES)
        if sources:
            self._begin(sources)
        self._map_sources = sources or self._map_sources
        return bool(sources)

    @property
    def _cache(self) -> dict[str, Any]:
        return self._watch.reporter.cache if self._watch.reporter else {}

    def _load(self, ref: Ref, names: list[str] | None = None) -> Arrays:
        if self._workspace.folder is None and isinstance(ref, str):
            ref = self._cache[ref]
        return self._workspace.load(ref, names=names)

    def _begin(self, sources: MapSources) -> None:
        """Lay out the map on the job's own grid, with its patches, its points and an empty preview."""
        self._prefix = sources.get("prefix", "") if self._workspace.folder else ""
        self._coords = WorkingCoordinates.from_fields(sources["chart"])
        self.grid = Grid.from_json(sources["grid"])
        self.points_read = None
        self.points = self.points[:0]  # they were placed on another grid
        steps = thinning(self.grid, MOST_CELLS)
        shape = [math.ceil(cells / step) for cells, step in zip(self.grid.shape, steps, strict=True)]
        self.heights = np.full(shape, np.nan, np.float32)
        self.source_names = sources.get("source_names", [])
        if self.source_names:
            self.source_preview = SourcePreview(self.grid.shape, steps)
        if "batches" in sources:
            self._place_patches([Batch(*batch) for batch in sources["batches"]])
        elif sources["points"]:  # a surface that was fitted before
            self._adopt(self._describe(sources["points"][0]))
        self.outlines = sources.get("sketch", [])
        self.shorelines = sources.get("shorelines", [])
        self.z_axis = ZAxis(**sources.get("z_axis", {}))
        refs = sources["points"]
        point_count = sum(len(self._load(ref, ["points"])["points"]) for ref in refs)
        self.point_step = _step_to_keep(point_count, MOST_POINTS)
        kept = (self._load(ref, ["points"])["points"][:: self.point_step] for ref in refs)
        self.points = np.concatenate(
            [self.points, *(self.place(self._coords.restore(part)) for part in kept)]
        )
        self._revise(*self.revisions)

    def _place_patches(self, batches: list[Batch]) -> None:
        """Place the square of every n-th planned patch. Each is enlarged to cover the area of n."""
        self._first_patches = np.cumsum([0, *(batch.end - batch.first for batch in batches)])
        self.patch_step = step = _step_to_keep(int(self._first_patches[-1]), MOST_PATCHES)
        parts, before = [self.quads[:0]], 0
        for tile in dict.fromkeys(batch.tile for batch in batches):
            cover = self._load(f"{self._prefix}selected-{tile}", ["centres", "sides"])
            kept = slice(-before % step, None, step)
            sides = cover["sides"][kept] * self._coords.unit * math.sqrt(step)
            places = self.place(self._coords.restore(cover["centres"][kept]))
            parts.append(np.column_stack([places, sides.astype(np.float32)]))
            before += len(cover["sides"])
        self.quads = np.concatenate(parts)
        self.batch_starts = -(-self._first_patches // step)  # rounded up
        self.numbers = np.full((len(self.quads), len(NUMBERS)), np.nan, np.float32)

    def _describe(self, ref: Ref) -> Arrays:
        return describe(self._coords, Patches(**self._load(ref, list(Patches._fields))))

    def _read_batches(self, letters: str) -> None:
        for number in _newly_done(letters, self._batches_read):
            table = self._describe(self._prefix + Batch(*self._map_sources["batches"][number]).name)
            kept = slice(-int(self._first_patches[number]) % self.patch_step, None, self.patch_step)
            self.numbers[slice(*self.batch_starts[number : number + 2])] = _numbers(table, kept)
            self._batches_read.add(number)
            self._revise("numbers")

    def _read_chunks(self, letters: str) -> None:
        grid, sources = self.grid, self._map_sources
        assert grid is not None
        for number in _newly_done(letters, self._chunks_read):
            row, column = sources["chunks"][number]
            window = grid.window(row, column, sources["chunk"])
            values = self._read_chunk("z", row, column, window)
            if np.isfinite(values).any():
                if self.source_preview is not None:
                    self.source_preview.add(self._read_chunk("source", row, column, window), *window)
                source, target = zip(*map(thinned_window, window, thinning(grid, MOST_CELLS)), strict=True)
                within = tuple(
                    slice(kept.start - cells.start, kept.stop - cells.start, kept.step)
                    for kept, cells in zip(source, window, strict=True)
                )
                self.heights[target] = values[within]
                self._widen_z_range(values)
                self._revise("heights")
            self._chunks_read.add(number)

    def _read_chunk(self, name: str, row: int, column: int, window: tuple[slice, slice]) -> np.ndarray:
        if self._map_sources["store"]:
            return read_window(f"{self._workspace.folder}/{self._map_sources['store']}", name, *window)
        return self._load(self._prefix + chunk_record(row, column)).get(name, np.empty(0))

    def _adopt(self, table: Arrays | None) -> None:
        """Take all the patches from a table of fitted ones."""
        if table is None:
            return
        self.patch_step = _step_to_keep(len(table["status"]), MOST_PATCHES)
        kept = slice(None, None, self.patch_step)
        self.numbers = _numbers(table, kept)
        if len(self.quads) != len(self.numbers):
            places = self.place(table["centre"][kept])
            if "side" in table and np.isfinite(table["side"]).all():
                sides = math.sqrt(self.patch_step) * table["side"][kept]
            else:  # an earlier release did not store them
                widest = math.sqrt(2 * self.patch_step) * table["semi_axes"][kept].min(axis=1)
                sides = self._guess_sides(places, widest)
            self.quads = np.column_stack([places, sides]).astype(np.float32)

    def _guess_sides(self, places: np.ndarray, widest: np.ndarray) -> np.ndarray:
        """Guess the side of each patch's square from the distance to the nearest other centre.

        Sides differ by powers of two, and the nearest centre is between half a side and one side away.
        """
        from scipy.spatial import KDTree

        assert self.grid is not None
        ground = places.astype(float)
        if self.grid.geographic:
            ground[:, 0] -= np.median(ground[:, 0])
            ground[:, 0] *= np.cos(np.radians(self.grid.north - ground[:, 1]))
            ground *= ground_per_unit(self.grid.crs)
        apart = KDTree(ground, balanced_tree=False).query(ground, [2], p=np.inf)[0][:, 0]
        if not (np.isfinite(apart) & (apart > 0)).all():
            return widest
        small_side = np.quantile(apart, 0.02, method="lower")
        doublings = np.ceil(np.log2(apart / small_side) - 0.2)  # a slight excess is not rounded up
        return np.minimum(small_side * 2**doublings, widest * 1.01)

    def place(self, coordinates: np.ndarray) -> np.ndarray:
        """Give how far east and south of the grid's north-west corner these rows of x and y lie."""
        assert self.grid is not None
        west, _, east, north = self.grid.bounds
        along = coordinates[:, 0] - west
        if self.grid.geographic:
            # Longitudes wrap round at the meridian opposite the grid's middle.
            slack = 180 - (east - west) / 2
            along = (along + slack) % 360 - slack
        return np.column_stack([along, north - coordinates[:, 1]]).astype(np.float32)


def _step_to_keep(count: int, most: int) -> int:
    return max(math.ceil(count / most), 1)


def _newly_done(letters: str, read: set[int]) -> list[int]:
    """List the tasks that are done but not yet `read`. `letters` has one letter for each task's state."""
    if letters.count(DONE) == len(read):
        return []
    done = np.flatnonzero(np.frombuffer(letters.encode(), np.uint8) == ord(DONE))
    return [number for number in done.tolist() if number not in read]


def _numbers(table: Arrays, kept: slice) -> np.ndarray:
    """Give the columns of `NUMBERS` for the kept rows of a table of patches."""
    names = ("semi_axes", "shape", "loocv_error", "angle", "point_count", "status")
    return np.column_stack([table[name][kept].astype(np.float32) for name in names])
