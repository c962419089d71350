"""One run of a job: its working folder and cluster, its stages, and putting the result in place."""

from __future__ import annotations

import contextlib
import errno
import json
import math
import tempfile
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from distpu._errors import InputError
from distpu._io import cf
from distpu._io.destination import SUSPECTS_HEADER, Destination
from distpu._io.export import open_output
from distpu._io.locations import write_atomically
from distpu._io.raster_base import Raster
from distpu._io.records import DamagedRecordError
from distpu._io.voids import filled_dataset
from distpu._io.workspace import Held, Workspace
from distpu._pipeline.calls import ClusterError
from distpu._pipeline.cluster import Compute, engine_for
from distpu._pipeline.finishing import forget_lost_chunks, write_result
from distpu._pipeline.gridding import Outcome, rasterise
from distpu._pipeline.progress import JobCancelledError, Reporter
from distpu._pipeline.rasterising import VARIABLES
from distpu._pipeline.rehearsal import rehearse
from distpu._pipeline.request import Request
from distpu._pipeline.runner import Runner
from distpu._pipeline.vetting import Needs, size_of, version_of
from distpu._version import __version__
from distpu._wording import counted, figure

if TYPE_CHECKING:
    import xarray as xr

_LIBRARIES = {"geotiff": ("rasterio",), "netcdf": ("netCDF4",)}
_RESUME = "What was finished is kept: run the same command again to resume."


@contextlib.contextmanager
def runner_for(
    compute: Compute,
    reporter: Reporter,
    folder: str | None,
    paths: list[str],
    embed: bool,
    destination: Destination | None = None,
) -> Iterator[Runner]:
    needs = Needs({url: size_of(url) for url in paths if compute.is_external})
    if destination:
        needs = Needs(
            needs.inputs, destination.folder, destination.token, _LIBRARIES.get(destination.format, ())
        )
    with engine_for(compute, reporter, needs, embed) as engine:
        runner = Runner(engine, Workspace(folder), reporter)
        try:
            yield runner
        finally:
            runner.close()


class Session:
    """Making one claims the output; `run` must follow, and releases it."""

    def __init__(
        self,
        request: Request,
        compute: Compute,
        destination: Destination | None,
        identity: dict[str, Any],
        inputs: list[str],
        suspects: str | None = None,
        dry_run: bool = False,
    ) -> None:
        self._rehearsal, self._rehearsed = dry_run, destination
        destination = None if dry_run else destination
        self._request, self._compute, self._destination = request, compute.resolved(), destination
        self._identity, self._inputs, self._suspects = identity, inputs, suspects
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self.output = destination.url if destination else None
        self.reporter = Reporter(destination.folder if destination else None)
        self.records: str | None = None
        self.before_records_go: Callable[[], None] = lambda: None
        self._versions, self._input_changed = [version_of(url) for url in inputs], False
        if destination:
            if destination.claim(identity):
                self.reporter.note(f"Resuming the unfinished job in {destination.folder}.")
            self.records = destination.records
            self.reporter.save()  # over the last run's
        elif not (self._compute.is_external or dry_run):
            self._scratch = tempfile.TemporaryDirectory(prefix="distpu-", ignore_cleanup_errors=True)
            self.records = self._scratch.name

    def run(self) -> xr.Dataset:
        """The state changes last, so that whoever sees the job end finds the output released."""
        try:
            raster = self._run()
        except BaseException as error:
            cancelled = isinstance(error, JobCancelledError)
            failure = self._explain(error)
            ending = {"state": "cancelled"} if cancelled else {"state": "failed", "error": str(failure)}
            try:
                self._leave(error, ending)
            finally:
                self.reporter.update(**ending)
            if failure is error:
                raise
            raise failure from error
        self.reporter.update(state="done", seconds_left=0.0)
        return raster

    def _leave(self, error: BaseException, ending: dict[str, Any]) -> None:
        if self._scratch:
            self._scratch.cleanup()
        if not (destination := self._destination):
            return
        try:
            with contextlib.suppress(Exception):  # the store may be what failed, and the first error says so
                destination.check_lock()
                self.reporter.save(**ending)
                # Bad input would fail again, and its working files would stand in the corrected job's way.
                precious = "" if isinstance(error, ClusterError) else ("fit-", "chunk-")
                if self._input_changed or (
                    isinstance(error, InputError) and not destination.has_records(precious)
                ):
                    destination.discard()
        finally:
            destination.release()

    def _explain(self, error: BaseException) -> BaseException:
        if (destination := self._destination) is None:
            return error
        if isinstance(error, DamagedRecordError | FileNotFoundError) and destination.job in str(error):
            return OSError(
                f"A working file is lost or damaged ({error}). Delete {destination.folder} to start afresh."
            )
        if not isinstance(error, OSError):
            return error
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return OSError(
                error.errno, f"The disk at {destination.folder} is full. Free some space. {_RESUME}"
            )
        kind, text = ConnectionError if isinstance(error, ConnectionError) else OSError, str(error)
        return kind(f"{text}{'' if text.endswith(('.', '?')) else '.'} {_RESUME}")

    def _check_inputs(self) -> None:
        for url, version in zip(self._inputs, self._versions, strict=True):
            now = version_of(url)
            if now is not None and version is not None and now != version:
                self._input_changed = True
                raise InputError(
                    f"{url} changed while it was being read. Run the job again once it is whole."
                )

    def _run(self) -> xr.Dataset:
        destination = self._destination
        if self._rehearsal:
            return self._rehearse()
        if destination and destination.was_published():
            destination.discard()
            return open_output(destination.url)
        with runner_for(
            self._compute, self.reporter, self.records, self._inputs, True, destination
        ) as runner:
            runner.after_reading = self._check_inputs
            try:
                outcome = self._rasterise(runner)
            finally:
                self.before_records_go()
                self.reporter.shelf.clear()
            attrs = self._attributes(outcome)
            if destination:
                self._write(runner, outcome, attrs, destination.format)
        raster = None if destination else self._assemble(runner.workspace, outcome, attrs)
        if isinstance(self._request.source, Raster):  # it is read once more for the result
            self._check_inputs()
        self.reporter.checkpoint()
        if self._suspects:
            rows = "".join(",".join(map(repr, row)) + "\n" for row in outcome.suspects.tolist())
            write_atomically(self._suspects, (SUSPECTS_HEADER + rows).encode())
        if self._scratch:
            self._scratch.cleanup()
        if destination:
            destination.publish()
            destination.discard()
            return open_output(destination.url)
        assert raster is not None
        return raster

    def _rasterise(self, runner: Runner) -> Outcome:
        """Run the stages; and once more, for any chunk that a crashed machine never put on its disk."""
        for _ in range(2):
            outcome = rasterise(runner, self._request, self._destination)
            store, variables = outcome.canvas.store, outcome.canvas.variables
            filled = [place for place, record in outcome.chunks.items() if record.summary["cells"]]
            if store is None or not forget_lost_chunks(runner.workspace, store, variables, filled):
                return outcome
        raise OSError(f"Chunks that the workers wrote to {store} are not there.")

    def _write(self, runner: Runner, outcome: Outcome, attrs: dict[str, Any], format: str) -> None:
        source, canvas = self._request.source, outcome.canvas
        voided = (source if source.path else Held(source)) if isinstance(source, Raster) else None
        batches = [fit.ref for fit in outcome.fits]
        runner.one(
            "write", write_result, "written", canvas.store, format, attrs, voided, canvas.chart, batches
        )

    def _rehearse(self) -> xr.Dataset:
        import xarray as xr

        with runner_for(self._compute, self.reporter, None, self._inputs, embed=False) as runner:
            return xr.Dataset(attrs=rehearse(runner, self._request, self._rehearsed))

    def _attributes(self, outcome: Outcome) -> dict[str, Any]:
        """Only text and numbers, so that the dataset can be saved again in any format."""
        canvas, summaries = outcome.canvas, [chunk.summary for chunk in outcome.chunks.values()]
        ranges = np.array([summary["z_range"] for summary in summaries if summary["cells"]])
        limit = canvas.target.max_distance * canvas.chart.unit
        report: dict[str, Any] = outcome.report | {
            "cells": sum(summary["cells"] for summary in summaries),
            "z_range": [ranges[:, 0].min(), ranges[:, 1].max()] if len(ranges) else None,
            "max_distance": limit if math.isfinite(limit) else None,
        }
        if not report["cells"] and not isinstance(self._request.source, Raster):
            self.reporter.warn(
                "No cell lies near a point, so the raster is empty. "
                "Check --bounds, --clip and --max-distance."
            )
        if failed := report.get("statuses", {}).get("failed"):
            self.reporter.warn(f"{failed:,} patches could not be solved, and give the mean of their points.")
        if len(outcome.suspects):
            x, y, z, residual = outcome.suspects[0]
            self.reporter.note(
                f"Suspects: {counted(len(outcome.suspects), 'point')} at odds with their neighbours "
                "(--suspects lists them). "
                f"The worst, ({figure(x, 10)}, {figure(y, 10)}, {figure(z)}), is {figure(abs(residual), 4)} "
                f"{'above' if residual > 0 else 'below'} them."
            )
        settings = {
            name: value for name, value in self._identity.items() if name != "input" and value is not None
        }
        return {
            "distpu_version": __version__,
            "distpu_inputs": json.dumps(self._inputs),
            "distpu_settings": json.dumps(settings),
            "distpu_report": json.dumps(report),
        }

    def _assemble(self, workspace: Workspace, outcome: Outcome, attrs: dict[str, Any]) -> xr.Dataset:
        grid, chunk, *_ = outcome.canvas.target
        layers = {name: np.full(grid.shape, np.nan, VARIABLES[name]) for name in outcome.canvas.variables}
        for (row, column), record in outcome.chunks.items():
            for name, values in workspace.load(record.ref).items():
                layers[name][grid.window(row, column, chunk)] = values
        if isinstance(self._request.source, Raster):
            return filled_dataset(self._request.source, layers["z"], attrs)
        bands = cf.surface_bands(grid, {name: VARIABLES[name] for name in layers})
        return cf.as_dataset(
            grid, {band: layers[band.name] for band in bands}, cf.root_attrs(grid, attrs, complete=True)
        )
