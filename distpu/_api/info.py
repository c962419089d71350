"""`info`, which describes an input or an output.

Each kind has a function of its own here: points, several sources, a saved surface, a finished raster and an
unfinished job. Points are read in full, but nothing is fitted.
"""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from distpu._api.load import as_surface
from distpu._api.project import is_project, read_project
from distpu._api.public import public
from distpu._api.sources import open_like, open_survey
from distpu._api.surface import Surface
from distpu._errors import InputError, NewerFormatError
from distpu._geo.crs import same_crs
from distpu._geo.grid import Grid
from distpu._geo.units import ZAxis
from distpu._io.locations import exists, read_bytes
from distpu._io.outputs.export import open_output, output_format
from distpu._io.rasters.opening import open_raster
from distpu._io.sources.source import as_sources
from distpu._io.store.destination import read_manifest, work_folder
from distpu._io.store.identity import settings_in
from distpu._options import Options
from distpu._runtime.cluster import Compute
from distpu._runtime.progress import Reporter
from distpu._runtime.runner import runner_for
from distpu._runtime.watch import Watch
from distpu._stages import notes
from distpu._stages.blending.map_sources import MAP_SOURCES
from distpu._stages.ground.find import with_found_ground
from distpu._stages.reading.read import read
from distpu._stages.reading.strays import find_strays
from distpu._wording import without_secrets
from distpu._workflows.prepare import prepare, scratch_runner

# Notes that begin with these are left out, since other entries of the description say the same.
_IN_OTHER_ENTRIES = ("Points: ", "Skipped: ", "Source ", "The result's report")


@public("info")
def info(
    source: Any,
    *,
    x: str | int | None = None,
    y: str | int | None = None,
    z: str | int | None = None,
    crs: Any = None,
    to_crs: Any = None,
    unit: str | None = None,
    positive: str | None = None,
    nodata: float | None = None,
    classes: str | Sequence[int] | None = None,
    returns: str | None = None,
    layer: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    bad_lines: str = "stop",
) -> dict[str, Any]:
    """Describe an input, or an output of distpu's, finished or not.

    Parameters
    ----------
    source : str, path-like, table, array_like, xarray.DataArray, Surface, Source or list
        Anything that `grid` takes or writes.

    Returns
    -------
    facts : dict
        What it holds depends on the source.

        - An input gives `points`, `skipped`, `bounds`, `z_range`, `crs`, `columns`, `strays` and `notes`.
          `skipped` is a count, and `skipped_by_reason` splits it. If the file has several kinds of record,
          `used` counts each kind.
        - Several sources, or a project file, give `sources`: each one's points, offset and uncertainty.
        - A finished output gives `complete`, its grid, and the report, inputs and settings that made it.
        - An unfinished output gives `complete`, and how far its job got.

    Raises
    ------
    InputError
        If the source cannot be read.

    Examples
    --------
    >>> survey, terrain = distpu.sample_data()
    >>> distpu.info(survey)["points"]
    28000
    """
    arguments = dict(locals())
    options = Options.of("info", arguments)
    if is_project(source) or as_sources(source):
        given = {name: arguments[name] for name in (*options.read.changed(), *options.grid.changed())}
        return _describe_sources(source, given)
    source = as_surface(source)
    if isinstance(source, Surface):
        return _describe_surface(source)
    if isinstance(source, str | os.PathLike):
        output = _describe_output(source)
        if output:
            return output
    return _describe_points(source, options)


def _describe_surface(surface: Surface) -> dict[str, Any]:
    crs = surface.crs and surface.crs.to_string()
    return {"complete": True, "bounds": list(surface.bounds), "crs": crs, **surface._fitted_surface.report}


def _describe_points(source: Any, options: Options) -> dict[str, Any]:
    """Read one input, which may be a raster, and describe its points."""
    points = open_survey(source, options).source
    opened, crs_pair = points.opened, points.crs_pair
    own_grid = points.raster_grid if same_crs(*crs_pair) else None
    with runner_for(Compute(), Reporter()) as runner:
        survey = read(runner, with_found_ground(runner, points), keep=False)
    status = runner.reporter.status
    remarks = [
        *points.warnings,
        *status.warnings,
        *notes.warnings_about(crs_pair, survey, opened.xy_by_order),
        *(text for text in points.notes if not text.startswith("Columns: ")),  # those have their own entry
        *status.notes,
    ]
    crs = crs_pair.target if options.grid.to_crs else crs_pair.source
    return {
        **(_describe_grid(own_grid) if own_grid else {}),
        "points": survey.count,
        "skipped": sum(survey.skipped.values()),
        "skipped_by_reason": survey.skipped,
        **({"used": survey.used} if survey.used else {}),
        "bounds": list(own_grid.bounds) if own_grid else [*survey.lower.tolist(), *survey.upper.tolist()],
        "z_range": list(survey.z_range),
        **_describe_z(points.frame.z),
        "crs": crs and crs.to_string(),
        "columns": opened.columns,
        "strays": [] if opened.raster_grid else find_strays(survey).tolist(),
        "notes": [without_secrets(text) for text in remarks],
    }


def _describe_sources(source: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Describe several sources. They are prepared as by `grid`, so the offsets are those that it finds."""
    if is_project(source):
        source, given = read_project(source, given)
    options = Options.of("grid", given)
    template = None if options.grid.like is None else open_like(options.grid.like)
    options = replace(options, grid=replace(options.grid, like=template and template.grid, clip=None))
    points, options, _ = open_survey(source, options, template)
    reporter = Reporter()
    reporter.tell(points.notes, points.warnings)
    with scratch_runner(reporter, options.run.workers) as runner:
        prepared = prepare(runner, points, options)
    survey = prepared.survey
    crs = points.frame.crs
    assert prepared.joined is not None
    remarks = dict.fromkeys((*reporter.status.warnings, *reporter.status.notes))
    return {
        "points": survey.count - survey.added,
        "skipped": sum(survey.skipped.values()),
        "skipped_by_reason": survey.skipped,
        "bounds": list(survey.extent),
        "z_range": list(survey.z_range),
        **_describe_z(points.frame.z),
        "crs": crs and crs.to_string(),
        "sources": prepared.joined.reports,
        "notes": [without_secrets(text) for text in remarks if not text.startswith(_IN_OTHER_ENTRIES)],
    }


def _describe_z(z: ZAxis) -> dict[str, Any]:
    described = {"z_unit": z.unit, "z_positive": z.positive, "z_datum": z.datum}
    return {name: value for name, value in described.items() if value}


def _describe_grid(grid: Grid) -> dict[str, Any]:
    return {
        "shape": list(grid.shape),
        "spacing": [grid.dx, grid.dy],
        "bounds": list(grid.bounds),
        "crs": grid.crs and grid.crs.to_string(),
    }


def _describe_output(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """Describe an output of distpu's, finished or not. Return None if the path holds no such output."""
    path = os.fspath(path).rstrip("/").removesuffix(".partial")
    try:
        output_format(path)
    except InputError:
        return None
    unfinished = _describe_unfinished(path)
    if not exists(path):
        return unfinished
    try:
        with open_output(path) as raster:
            attrs = raster.attrs
            variables = list(raster.data_vars)
    except NewerFormatError:
        raise
    except InputError:
        return unfinished
    if "distpu_format" not in attrs:  # another program wrote it
        return unfinished
    if not attrs["complete"]:
        return unfinished or {"complete": False}
    heights = open_raster(path, "z")
    return {
        "complete": True,
        **_describe_grid(heights.grid),
        **_describe_z(heights.z_axis),
        "variables": variables,
        **json.loads(attrs.get("distpu_report", "{}")),
        "inputs": [without_secrets(url) for url in json.loads(attrs.get("distpu_inputs", "[]"))],
        "settings": json.loads(attrs.get("distpu_settings", "{}")),
        "version": attrs.get("distpu_version"),
        **({"unfinished_replacement": unfinished} if unfinished else {}),
    }


def _describe_unfinished(path: str) -> dict[str, Any] | None:
    """Describe the unfinished job that writes to this path. Return None if there is none."""
    manifest = read_manifest(work_folder(path))
    if manifest is None:
        return None
    watch = Watch.of_output(path)
    status = watch.status()
    try:
        map_sources = json.loads(read_bytes(f"{watch.records}/{MAP_SOURCES}"))
        grid = _describe_grid(Grid.from_json(map_sources["grid"]))
    except FileNotFoundError:  # the job has not recorded its grid yet
        grid = {}
    progress = {
        name: getattr(status, name)
        for name in ("state", "stage", "done", "total", "patches_done", "patches", "error")
    }
    return {"complete": False, **progress, **grid, "settings": settings_in(manifest["identity"])}
