"""A sample of the points that a job has read so far, for the map to show until the patches are planned.

The job does no work for this. The dashboard's own thread looks for the records that the read stage stores in
any case, and takes every n-th point of each. Whenever the sample grows too large, it is halved and n doubles.
"""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from distpu._geo.crs import longitude_bins, longitude_extent, parse_crs
from distpu._geo.grid import Grid
from distpu._io.store.workspace import Ref, Workspace
from distpu._runtime.progress import Status
from distpu._runtime.watch import Watch
from distpu._stages.reading.read import FRAME_OF_POINTS, READ, TABLES_IN_MEMORY, piece_record, point_record

MOST_SAMPLED = 60_000
_SECONDS_A_LOOK = 0.25  # the job shares this process, so the other pieces wait for the next look
_MOST_MISSING = 32  # pieces are read roughly in order, so a look ends after so many that are not there yet
_STRAY_PERCENT = 0.5  # at each end of an axis; these points do not widen the map if they lie far out
_MARGIN = 0.03  # around the points, as a share of the longer side of their box


class PointsRead:
    """Every `step`-th of the `count` points that have been read, in the job's CRS."""

    def __init__(self, watch: Watch) -> None:
        self._watch = watch
        self.points = np.empty((0, 2))
        self.count = 0
        self.step = 1
        self._seen: set[int] = set()  # the numbers of pieces, or of tables in memory
        self._is_geographic = False

    def refresh(self, status: Status) -> bool:
        """Take in the tables that were stored since the last call, and tell whether there were any."""
        workspace = Workspace(self._watch.records)
        tables = self._new_in_folder(workspace, status) if workspace.folder else self._new_in_memory()
        count_before = self.count
        for count, record in tables:
            points = workspace.load(record, names=["points"])["points"]
            self.points = np.concatenate([self.points, points[:: self.step]])
            self.count += count
            while len(self.points) > MOST_SAMPLED:
                self.points = self.points[::2]
                self.step *= 2
        return self.count > count_before and len(self.points) > 0

    def extent(self) -> Grid:
        """Give a grid of one cell around the points. The job has not chosen its own grid yet."""
        frame = self._cache.get(FRAME_OF_POINTS)
        crs = frame.crs if frame else None
        if crs is None and self._is_geographic:  # another process's job, whose records do not name the CRS
            crs = parse_crs("EPSG:4326")
        x, y = self.points.T
        if crs is not None and crs.is_geographic:  # the survey may cross 180°
            start, _ = longitude_extent(longitude_bins(x), x.min(), x.max())
            x = np.where(x < start - 1e-9, x + 360, x)
            x = np.where(x > start + 360, x - 360, x)
        west, east = _range_without_strays(x)
        south, north = _range_without_strays(y)
        margin = _MARGIN * (max(east - west, north - south) or 1.0)
        width = east - west + 2 * margin
        height = north - south + 2 * margin
        return Grid(west - margin, north + margin, width, height, (1, 1), crs)

    @property
    def _cache(self) -> dict:
        return self._watch.reporter.cache if self._watch.reporter else {}

    def _new_in_folder(self, workspace: Workspace, status: Status) -> Iterator[tuple[int, Ref]]:
        """Yield the number of points and the record of each new table."""
        is_reading = set(status._stages) <= {READ.name}
        may_be_missing = _MOST_MISSING if is_reading else 1
        deadline = time.monotonic() + _SECONDS_A_LOOK
        number = -1
        while may_be_missing and time.monotonic() < deadline:
            number += 1
            if number in self._seen:
                continue
            piece = workspace.recall(piece_record(number))
            if piece is None:
                may_be_missing -= 1
                continue
            self._seen.add(number)
            for part in piece.summary["parts"]:
                record = point_record(part)
                if record is not None:
                    self._is_geographic = bool(part.get("longitudes"))
                    yield part["count"], record

    def _new_in_memory(self) -> Iterator[tuple[int, Ref]]:
        """Do as `_new_in_folder` for a job without a folder, which offers its tables once all are read."""
        for number, (count, weak_reference) in enumerate(self._cache.get(TABLES_IN_MEMORY, ())):
            record = weak_reference()
            if record is not None and number not in self._seen:
                self._seen.add(number)
                yield count, record


def _range_without_strays(values: np.ndarray) -> tuple[float, float]:
    """Give the least and greatest value, leaving out any that lie further from the bulk than it is wide."""
    low = np.percentile(values, _STRAY_PERCENT, method="higher")
    high = np.percentile(values, 100 - _STRAY_PERCENT, method="lower")
    if high > low:
        width = high - low
        values = values[(values >= low - width) & (values <= high + width)]
    return float(values.min()), float(values.max())
