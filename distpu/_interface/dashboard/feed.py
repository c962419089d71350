"""Keeping a dashboard up to date with its job."""

from __future__ import annotations

import math
import threading
import time
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps

from distpu._interface.dashboard.widget import PAGES, STRIPS, Dashboard
from distpu._interface.plots_relief import HEIGHTS, ground_aspect
from distpu._io.locations import is_remote
from distpu._numerics.patches import STATUSES
from distpu._pipeline.atlas import NUMBERS, Atlas
from distpu._pipeline.progress import STAGES, Status

if TYPE_CHECKING:
    from distpu._api.job import Job

_FIRST_INTERVAL = 0.4
_INTERVAL = 1.5  # the browser often shares the job's cores, and every update costs it a repaint
_REMOTE_INTERVAL = 3.0
_FAULTS_BORNE = 5  # in a row; a network or a folder that is being removed may fail once
_SMALLEST_PAGE = 2048
_LOGARITHMIC = NUMBERS.index("angle")  # the columns before this one


def follow(job: Job) -> Dashboard:
    """A dashboard that a thread updates until the job ends."""
    job._mapped = True
    feed = Feed(job, Dashboard())
    feed.send_status(job.status())
    threading.Thread(target=feed.run, name="distpu dashboard", daemon=True).start()
    return feed.widget


def pack(numbers: np.ndarray) -> bytes:
    """Sixteen bits a number, which scene.js reads back. A patch that is not fitted has status 0."""
    codes = np.empty(numbers.shape, np.float32)
    with np.errstate(divide="ignore", invalid="ignore"):
        codes[:, :_LOGARITHMIC] = (np.log2(numbers[:, :_LOGARITHMIC]) + 64) * 512
    codes[np.isnan(numbers) & np.isfinite(numbers[:, -1:])] = np.inf  # fitted, but without this number
    codes[:, _LOGARITHMIC:] = numbers[:, _LOGARITHMIC:] * (100, 1, 1) + (18_000, 0, 1)
    return np.rint(np.nan_to_num(codes).clip(0, 65_535)).astype("<u2").tobytes()


class Feed:
    def __init__(self, job: Job, widget: Dashboard) -> None:
        self._job, self.widget = job, widget
        self._sent = dict.fromkeys(job._atlas.revisions, 0)
        self._page_counts: dict[int, int] = {}
        self._patch_rate, self._cancelling = 0.0, False
        output = job._watch.output
        self._title = Path(output.partition("?")[0] if is_remote(output) else output).name if output else ""
        self._interval = _REMOTE_INTERVAL if output and is_remote(output) else _INTERVAL
        widget.on_msg(self._on_message)

    def run(self) -> None:
        faults, status, interval = 0, Status(), _FIRST_INTERVAL
        while faults < _FAULTS_BORNE:
            try:
                status = self._job.status()
                self._update(status)
                if status.state != "running":
                    break
                faults = 0
            except Exception as error:
                faults += 1
                if faults == _FAULTS_BORNE:
                    self.send_status(status, f"The dashboard stopped; the job is not affected. {error}")
            if self._job._ended.is_set():
                time.sleep(_FIRST_INTERVAL)
            self._job._ended.wait(interval)
            interval = min(1.5 * interval, self._interval)
        # Jupyter keeps every widget, and this one must not keep the job's raster alive.
        self.widget.on_msg(self._on_message, remove=True)

    def send_status(self, status: Status, fault: str = "") -> None:
        if status.stage == "fit":
            self._patch_rate = status.rate
        shown = {name: value for name, value in asdict(status).items() if not name.startswith("_")}
        self.widget.batches = status._batches
        self.widget.status = shown | {
            "stages": STAGES,
            "title": self._title,
            "link": status._link,
            "patch_rate": self._patch_rate,
            "cancelling": self._cancelling,
            "blocks_kernel": self._job._blocks_kernel,
            "fault": fault,
        }

    def _on_message(self, _widget: Dashboard, content: Any, _buffers: Any) -> None:
        if content == "cancel":
            self._job._watch.cancel()
            self._cancelling = True

    def _update(self, status: Status) -> None:
        atlas = self._job._atlas
        atlas.refresh(status)
        if status.state == "done" and "z" in (result := self._job._wait(None, lambda _: None)):
            atlas.finish(result)
        with atlas.lock, self.widget.hold_sync():
            changed = {part for part, revision in atlas.revisions.items() if revision != self._sent[part]}
            self._sent = dict(atlas.revisions)
            if "layout" in changed:
                self._send_layout(atlas)
            if "numbers" in changed:
                self._send_numbers(atlas.numbers)
            if "heights" in changed:
                self._send_heights(atlas.heights)
            self.send_status(status)

    def _send_layout(self, atlas: Atlas) -> None:
        grid = atlas.grid
        assert grid is not None
        _, south, _, north = grid.bounds
        self.widget.cells = atlas.cells.astype("<f4").tobytes()
        self.widget.points = atlas.points.astype("<f4").tobytes()
        self.widget.batch_starts = atlas.batch_starts.astype("<u4").tobytes()
        self.widget.frame = {
            "bounds": grid.bounds,
            "geographic": grid.geographic,
            "aspect": ground_aspect(south, north, grid.geographic),
            "page_size": _page_size(len(atlas.cells)),
            "pages": PAGES,
            "strips": STRIPS,
            "preview_shape": atlas.heights.shape,
            "z_range": atlas.z_range,
            "patch_step": atlas.patch_step,
            "point_step": atlas.point_step,
            "statuses": STATUSES,
            "ramps": {"heights": _stops(HEIGHTS), "numbers": _stops(colormaps["viridis"])},
        }

    def _send_numbers(self, numbers: np.ndarray) -> None:
        size = _page_size(len(numbers))
        for page, first in enumerate(range(0, len(numbers), size)):
            rows = numbers[first : first + size]
            if self._page_counts.get(page, 0) != (fitted := int(np.isfinite(rows[:, -1]).sum())):
                self._page_counts[page] = fitted
                setattr(self.widget, f"page{page}", pack(rows))

    def _send_heights(self, heights: np.ndarray) -> None:
        size = math.ceil(len(heights) / STRIPS)
        for strip, first in enumerate(range(0, len(heights), size)):
            rows = heights[first : first + size]
            if not np.isnan(rows).all():
                setattr(self.widget, f"strip{strip}", rows.astype("<f4").tobytes())  # sent only if it differs


def _page_size(patches: int) -> int:
    return max(math.ceil(patches / PAGES), _SMALLEST_PAGE)


def _stops(colours: Any) -> list[list[int]]:
    return colours(np.linspace(0, 1, 16), bytes=True)[:, :3].tolist()
