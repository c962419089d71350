"""One run of a job: its working folder and cluster, its stages, and putting the result in place."""

from __future__ import annotations

import contextlib
import errno
import json
import math
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distpu._errors import InputError
from distpu._io import cf
from distpu._io.destination import SUSPECTS_HEADER, Destination
from distpu._io.export import export, open_output
from distpu._io.locations import write_atomically
from distpu._io.patch_table import write_patch_table
from distpu._io.raster_base import Raster
from distpu._io.voids import filled_dataset, write_filled
from distpu._io.workspace import Workspace
from distpu._io.zarr_store import finish_store
from distpu._numerics.patches import describe
from distpu._pipeline.cluster import Compute, engine_for
from distpu._pipeline.fitting import load_batch
from distpu._pipeline.gridding import Outcome, rasterise
from distpu._pipeline.progress import JobCancelledError, Reporter
from distpu._pipeline.rasterising import VARIABLES
from distpu._pipeline.rehearsal import rehearse
from distpu._pipeline.request import Request
from distpu._pipeline.runner import Runner
from distpu._version import __version__
from distpu._wording import counted, figure

if TYPE_CHECKING:
    import xarray as xr


@contextlib.contextmanager
def runner_for(
    compute: Compute, reporter: Reporter, folder: str | None, paths: list[str], embed: bool
) -> Iterator[Runner]:
    with engine_for(compute, reporter, paths, embed) as engine:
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
        if destination:
            if destination.claim(identity):
                self.reporter.note(f"Resuming the unfinished job in {destination.folder}.")
            self.records = destination.records
        elif not (self._compute.is_external or dry_run):
            self._scratch = tempfile.TemporaryDirectory(prefix="distpu-", ignore_cleanup_errors=True)
            self.records = self._scratch.name

    def run(self) -> xr.Dataset:
        destination, reporter = self._destination, self.reporter
        try:
            raster = self._run()
        except BaseException as error:
            cancelled = isinstance(error, JobCancelledError)
            failure = self._explain(error)
            reporter.update(
                state="cancelled" if cancelled else "failed", error="" if cancelled else str(failure)
            )
            reporter.save()
            if destination:
                # Bad input would only fail again, and its working files would stand in the corrected job's way.
                worthless = isinstance(error, InputError) and not destination.has_results()
                (destination.discard if worthless else destination.release)()
            if failure is error:
                raise
            raise failure from error
        finally:
            if self._scratch:
                self._scratch.cleanup()
        if destination:
            destination.discard()
        reporter.update(state="done", seconds_left=0.0)
        return raster

    def _explain(self, error: BaseException) -> BaseException:
        if self._destination is None or not isinstance(error, OSError):
            return error
        resume = "What was finished is kept: run the same command again to resume."
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return OSError(
                error.errno, f"The disk at {self._destination.folder} is full. Free some space. {resume}"
            )
        return ConnectionError(f"{error} {resume}") if type(error) is ConnectionError else error

    def _run(self) -> xr.Dataset:
        destination = self._destination
        if self._rehearsal:
            return self._rehearse()
        if destination and destination.was_published():
            return open_output(destination.url)
        paths = [*self._inputs, *([f"{destination.folder}/job.json"] if destination else [])]
        with runner_for(self._compute, self.reporter, self.records, paths, embed=True) as runner:
            try:
                outcome = rasterise(runner, self._request, destination)
            finally:
                self.before_records_go()
                self.reporter.shelf.clear()
        self.reporter.update(stage="write", done=0, total=1, seconds_left=None)
        self.reporter.save()
        attrs = self._attributes(outcome)
        if self._suspects:
            rows = "".join(",".join(map(repr, row)) + "\n" for row in outcome.suspects.tolist())
            write_atomically(self._suspects, (SUSPECTS_HEADER + rows).encode())
        if destination is None:
            return self._assemble(runner.workspace, outcome, attrs)
        store, source = outcome.canvas.store, self._request.source
        assert store is not None
        finish_store(store, attrs)
        result = f"{destination.records}/result.{destination.format}"
        if isinstance(source, Raster):
            write_filled(source, store, result, destination.format)
        elif destination.format != "zarr":
            export(store, result, destination.format)
        if destination.format == "zarr":
            batches = (load_batch(runner.workspace, fit.ref)[0] for fit in outcome.fits)
            write_patch_table(result, map(partial(describe, outcome.canvas.chart), batches))
        self.reporter.checkpoint()
        destination.publish()
        self.reporter.update(done=1)
        return open_output(destination.url)

    def _rehearse(self) -> xr.Dataset:
        import xarray as xr

        with runner_for(self._compute, self.reporter, None, self._inputs, embed=False) as runner:
            return xr.Dataset(attrs=rehearse(runner, self._request, self._rehearsed))

    def _attributes(self, outcome: Outcome) -> dict[str, Any]:
        """Only text and numbers, so that the dataset can be saved again in any format."""
        canvas, summaries = outcome.canvas, [chunk.summary for chunk in outcome.chunks.values()]
        ranges = np.array([summary["z_range"] for summary in summaries if summary["cells"]])
        limit = canvas.target.max_distance * canvas.chart.unit
        report = outcome.report | {
            "cells": sum(summary["cells"] for summary in summaries),
            "z_range": [ranges[:, 0].min(), ranges[:, 1].max()] if len(ranges) else None,
            "max_distance": limit if math.isfinite(limit) else None,
        }
        if not report["cells"] and not isinstance(self._request.source, Raster):
            self.reporter.warn(
                "No cell lies near a point, so the raster is empty. Check --bounds, --clip and --max-distance."
            )
        if failed := report.get("statuses", {}).get("failed"):
            self.reporter.warn(f"{failed:,} patches could not be solved, and give the mean of their points.")
        if len(outcome.suspects):
            x, y, z, residual = outcome.suspects[0]
            self.reporter.note(
                f"Suspects: {counted(len(outcome.suspects), 'point')} set aside (--suspects lists them). "
                f"The worst, ({figure(x, 10)}, {figure(y, 10)}, {figure(z)}), is {figure(abs(residual), 4)} "
                f"{'above' if residual > 0 else 'below'} its neighbours."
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
        grid, chunk, _ = outcome.canvas.target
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
