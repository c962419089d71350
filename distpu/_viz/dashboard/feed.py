"""Keeping a dashboard up to date with its job."""

from __future__ import annotations

import contextlib
import itertools
import math
import threading
import time
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps

from distpu._io.locations import is_remote
from distpu._io.outputs.cf import length_unit
from distpu._numerics.rbf.patches import STATUSES
from distpu._runtime.progress import Status
from distpu._stages.blending.blend import BLEND
from distpu._stages.fitting.fit import FIT
from distpu._stages.indexing.index import INDEX
from distpu._stages.joining.blocks import JOIN
from distpu._stages.planning.cover import PLAN
from distpu._stages.reading.read import READ
from distpu._stages.writing.report import WRITE
from distpu._viz.dashboard.map_state import MapState
from distpu._viz.dashboard.widget import PAGES, STRIPS, Dashboard
from distpu._viz.figures import draw_preview
from distpu._viz.relief import DOUBT, EMPTY, ground_aspect, palette_for, value_range, with_unit
from distpu._viz.sources import NO_SOURCE_COLOUR, NO_SOURCE_LABEL, colour_of, label_of
from distpu._viz.summary import Finding, summarise
from distpu._viz.summary_panel import add_summary

if TYPE_CHECKING:
    from distpu._api.job import Job

# The intervals between updates are in seconds. They grow from the first to one of the other two.
_INTERVAL_GROWTH = 1.5
_FIRST_INTERVAL = 0.4
_INTERVAL = 1.5  # the browser often shares the job's cores, and every update costs it a repaint
_REMOTE_INTERVAL = 3.0
_MOST_FAULTS = 5  # in a row; a network or a folder that is being removed may fail once
_SMALLEST_PAGE = 2048  # in patches
_WARNINGS_UNKNOWN = "An earlier release made this raster, and did not keep its warnings."

# These define the codes of `pack`. scene.js must decode with the same values.
_GREATEST_CODE = 65_535  # it also stands for a number that is unknown
_LEAST_OCTAVE = -64  # the logarithmic code 0 stands for 2 to this power, or less
_CODES_PER_OCTAVE = 512
_LEAST_ANGLE = -180
_CODES_PER_DEGREE = 100


def follow(job: Job) -> Dashboard:
    """Make a dashboard, and start a thread that updates it until the job ends."""
    job._map_state = job._map_state or MapState(job._watch)
    feed = Feed(job, Dashboard())
    feed.send_status(job.status())
    threading.Thread(target=feed.run, name="distpu dashboard", daemon=True).start()
    return feed.widget


def pack(numbers: np.ndarray) -> bytes:
    """Encode each number of some patches as an unsigned 16-bit code, which scene.js decodes.

    There is a row for each patch, with the columns of `map_state.NUMBERS`. The row of a patch that is not
    fitted yet is NaN, and all its codes are 0.
    """
    *magnitudes, angle, point_count, status = numbers.T
    is_fitted = np.isfinite(status)
    columns = [_logarithmic_codes(magnitude, is_fitted) for magnitude in magnitudes]
    columns.append((angle - _LEAST_ANGLE) * _CODES_PER_DEGREE)
    columns.append(point_count)
    columns.append(status + 1)  # the code 0 is kept for a patch that is not fitted
    codes = np.nan_to_num(np.column_stack(columns).astype(np.float32))
    codes = np.rint(codes.clip(0, _GREATEST_CODE))
    return codes.astype("<u2").tobytes()


def _logarithmic_codes(values: np.ndarray, is_fitted: np.ndarray) -> np.ndarray:
    """Give the unrounded codes of values that may have any size, such as lengths and errors."""
    with np.errstate(divide="ignore", invalid="ignore"):
        codes = (np.log2(values) - _LEAST_OCTAVE) * _CODES_PER_OCTAVE
    codes[is_fitted & np.isnan(values)] = _GREATEST_CODE
    return codes


class Feed:
    """Sends to a job's widget whatever has changed in the job's status and map."""

    def __init__(self, job: Job, widget: Dashboard) -> None:
        self._job, self.widget = job, widget
        self._sent_revisions = dict.fromkeys(job._map_state.revisions, 0)
        self._fitted_by_page: dict[int, int] = {}
        self._patch_rate, self._cancelling = 0.0, False
        self._findings: list[Finding] = []
        output = job._watch.output
        self._title = Path(output.partition("?")[0] if is_remote(output) else output).name if output else ""
        self._interval = _REMOTE_INTERVAL if output and is_remote(output) else _INTERVAL
        widget.on_msg(self._on_message)

    def run(self) -> None:
        """Update the widget until the job ends, or until too many updates in a row have failed."""
        faults, status, interval = 0, Status(), _FIRST_INTERVAL
        while faults < _MOST_FAULTS:
            try:
                status = self._job.status()
                self._update(status)
                if status.state != "running":
                    break
                faults = 0
            except Exception as error:
                faults += 1
                if faults == _MOST_FAULTS:
                    self.send_status(status, f"The dashboard stopped; the job is not affected. {error}")
            if self._job._ended.is_set():
                time.sleep(_FIRST_INTERVAL)
            self._job._ended.wait(interval)
            interval = min(_INTERVAL_GROWTH * interval, self._interval)
        # Jupyter keeps every widget, and this one must not keep the job's raster alive.
        self.widget.on_msg(self._on_message, remove=True)
        with contextlib.suppress(Exception):  # a fault in the picture must not affect the job
            self._leave_a_picture(status)
        self.widget.is_final.set()

    def _leave_a_picture(self, status: Status) -> None:
        """Give the notebook a picture and its caption, to show once it is saved and opened again."""
        state = self._job._map_state
        title = self._title or "in memory"
        lines = [f"distpu: {title}, {status.state}.", status.error, self._remark(status)]
        for label, value, remark in self._findings:
            lines.append(f"{label}: {value} ({remark})." if remark else f"{label}: {value}.")
        lines += [f"Warning: {text}" for text in status.warnings]
        png = None
        if status.state == "done" and state.z_range:
            picture = draw_preview(
                state.grid, state.heights, state.z_range, state.z_axis, state.outlines, state.shorelines
            )
            add_summary(picture, title, self._findings, status.warnings, self._remark(status))
            png = picture._repr_png_()
        self.widget.picture = self.widget.still.replace("\n".join(filter(None, lines)), png)

    def _remark(self, status: Status) -> str:
        """Give what else there is to say about how the job ended, if anything."""
        if status.state == "cancelled":
            return self._job._stopped_line()
        if status.state == "done" and not status._stages and "warnings" not in self._job._map_state.report:
            return _WARNINGS_UNKNOWN
        return ""

    def send_status(self, status: Status, fault: str = "") -> None:
        if status.stage == "fit":
            self._patch_rate = status.rate
        shown = {name: value for name, value in asdict(status).items() if not name.startswith("_")}
        self.widget.batches = status._batches
        self.widget.status = shown | {
            "stages": _stages_of(status, is_joined=bool(self._job._map_state.source_names)),
            "begun": status._stages,
            "unit": status._unit,
            "title": self._title,
            "link": status._link,
            "patch_rate": self._patch_rate,
            "cancelling": self._cancelling,
            "blocks_kernel": self._job._blocks_kernel,
            "remark": self._remark(status),
            "fault": fault,
        }

    def _on_message(self, _widget: Dashboard, content: Any, _buffers: Any) -> None:
        if content == "cancel":
            self._job._watch.cancel()
            self._cancelling = True

    def _update(self, status: Status) -> None:
        map_state = self._job._map_state
        map_state.refresh(status)
        if status.state == "done":
            self._job._wait(None, lambda _: None)
            raster = self._job._raster()
            if "z" in raster:
                map_state.finish(raster)
                unit = length_unit(map_state.grid)
                self._findings = summarise(map_state.report, map_state.z_range, map_state.z_axis, unit)
        with map_state.lock, self.widget.hold_sync():
            self.widget.summary = [finding._asdict() for finding in self._findings]
            changed = {
                part
                for part, revision in map_state.revisions.items()
                if revision != self._sent_revisions[part]
            }
            self._sent_revisions = dict(map_state.revisions)
            if "geometry" in changed:
                self._send_geometry(map_state)
            if "numbers" in changed:
                self._send_numbers(map_state.numbers)
            if "heights" in changed:
                self._send_heights(map_state.heights)
                self._send_colouring(map_state)
                if map_state.source_preview is not None:
                    self._send_sources(map_state.source_preview.numbers)
            self.send_status(status)

    def _send_geometry(self, map_state: MapState) -> None:
        grid = map_state.grid
        assert grid is not None
        _, south, _, north = grid.bounds
        checks = map_state.checks

        def placed(rows: np.ndarray) -> list[list[float]]:
            return np.column_stack([map_state.place(rows), rows[:, 2]]).tolist()

        self.widget.voids = checks.voids.tobytes()
        self.widget.deviations = map_state.deviations.astype("<f4").tobytes()
        self.widget.cells = map_state.quads.astype("<f4").tobytes()
        self.widget.points = map_state.points.astype("<f4").tobytes()
        self.widget.batch_starts = map_state.batch_starts.astype("<u4").tobytes()
        self.widget.geometry = {
            "bounds": grid.bounds,
            "geographic": grid.geographic,
            "aspect": ground_aspect(south, north, grid.geographic),
            "page_size": _page_size(len(map_state.quads)),
            "pages": PAGES,
            "strips": STRIPS,
            "preview_shape": map_state.heights.shape,
            "is_preview": map_state.heights.shape != grid.shape,
            "unit": length_unit(grid),
            "shapes": [map_state.place(np.array(line)).tolist() for line in map_state.outlines],
            "water": [map_state.place(np.array(line)).tolist() for line in map_state.shorelines],
            "points_read": map_state.points_read.count if map_state.points_read else 0,
            "empty": EMPTY,
            "outliers": placed(checks.outliers),
            "crossings": placed(checks.crossings),
            "void_shape": checks.voids.shape,
            "void_corner": checks.void_bounds[2:3] + checks.void_bounds[1:2],  # east, then south
            "patch_step": map_state.patch_step,
            "point_step": map_state.point_step,
            "sources": _source_keys(map_state),
            "statuses": STATUSES,
            "ramps": {"numbers": _stops(colormaps["viridis"]), "deviations": _stops(DOUBT)},
        }

    def _send_colouring(self, map_state: MapState) -> None:
        if map_state.z_range is None:
            return
        z_axis = map_state.z_axis
        palette = palette_for(z_axis, value_range(np.array(map_state.z_range)))
        extremes = map_state.deviation_extremes
        self.widget.colouring = {
            "range": map_state.z_range,
            "stops": _stops(palette.colours, 256),  # enough for a sharp coast
            "label": palette.label,
            "are_depths": palette.are_depths,
            "deviation_label": with_unit("standard deviation", z_axis.unit),
            "deviation_range": (0, value_range(map_state.deviations, trimmed=0.5)[1]),
            "greatest_deviation": extremes.greatest if math.isfinite(extremes.greatest) else 0.0,
            "greatest_is_exact": extremes.are_exact,
            "expected_rmse": map_state.report.get("expected_rmse"),
        }

    def _send_numbers(self, numbers: np.ndarray) -> None:
        """Send each page of the patches' numbers in which more patches have been fitted."""
        size = _page_size(len(numbers))
        for page, first in enumerate(range(0, len(numbers), size)):
            rows = numbers[first : first + size]
            fitted = int(np.isfinite(rows[:, -1]).sum())
            if fitted != self._fitted_by_page.get(page, 0):
                self._fitted_by_page[page] = fitted
                setattr(self.widget, f"page{page}", pack(rows))

    def _send_heights(self, heights: np.ndarray) -> None:
        size = math.ceil(len(heights) / STRIPS)
        for strip, first in enumerate(range(0, len(heights), size)):
            rows = heights[first : first + size]
            if not np.isnan(rows).all():
                setattr(self.widget, f"strip{strip}", rows.astype("<f4").tobytes())  # sent only if it differs

    def _send_sources(self, numbers: np.ndarray) -> None:
        size = math.ceil(len(numbers) / STRIPS)
        for strip, first in enumerate(range(0, len(numbers), size)):
            rows = numbers[first : first + size]
            if rows.any():
                setattr(self.widget, f"source_strip{strip}", rows.astype("<u2").tobytes())


def _source_keys(map_state: MapState) -> list[dict[str, str]]:
    """Give the label and colour of each value of `source`, from 0. Give none if the job has no `source`."""
    if map_state.source_preview is None:
        return []
    names = map_state.source_names
    keys = [{"label": NO_SOURCE_LABEL, "colour": NO_SOURCE_COLOUR}]
    for number in range(1, max(len(names), int(map_state.source_preview.numbers.max())) + 1):
        keys.append({"label": label_of(number, names), "colour": colour_of(number)})
    return keys


def _stages_of(status: Status, is_joined: bool) -> list[str]:
    """List the stages that every job passes, and any other that this job has begun, in their order."""
    names = [stage.name for stage in (READ, INDEX, PLAN, FIT, BLEND, WRITE)]
    for before, name in itertools.pairwise(status._stages):
        if name not in names:
            names.insert(names.index(before) + 1, name)
    if is_joined and JOIN.name not in names:  # a finished output does not record its stages
        names.insert(names.index(READ.name) + 1, JOIN.name)
    return names


def _page_size(patches: int) -> int:
    return max(math.ceil(patches / PAGES), _SMALLEST_PAGE)


def _stops(colours: Any, count: int = 16) -> list[list[int]]:
    """Give evenly spaced colours of a colour map, each as red, green and blue from 0 to 255."""
    return colours(np.linspace(0, 1, count), bytes=True)[:, :3].tolist()
