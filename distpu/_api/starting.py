"""Starting the job of `grid` or `fill`, once its input is open.

The outputs are checked first, so that none replaces an input or another output. A job that has an output
runs in a session that can be resumed. It resumes only if its identity, which records its input and its
settings, is the same as before.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from distpu._api.job import Job
from distpu._errors import InputError
from distpu._geo.crs import CrsPair
from distpu._geo.units import Units, ZAxis
from distpu._io.locations import Location, lies_in
from distpu._io.outputs.export import READ_BY_GDAL
from distpu._io.outputs.geotiff import check_geotiff_holds
from distpu._io.outputs.listings import HEADERS, check_side_file
from distpu._io.outputs.mosaic import check_name
from distpu._io.store.destination import Destination
from distpu._options import Options, RunOptions
from distpu._runtime.preflight import version_of
from distpu._runtime.watch import Watch
from distpu._stages.writing.output import Output
from distpu._wording import spell
from distpu._workflows.request import Request
from distpu._workflows.session import ResumableSession, Session, Workflow


@dataclass(frozen=True)
class OpenedJob:
    """An opened input, with the workflow that takes it and what was assumed about it."""

    workflow: Workflow
    options: Options
    crs_pair: CrsPair
    units: Units
    fingerprint: str  # of the input, for the job's identity
    paths: list[str] = field(default_factory=list)  # of the input's files
    referred: list[str] = field(default_factory=list)  # other files that the input refers to
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def start(
    opened: OpenedJob,
    out: Location | None,
    variables: tuple[str, ...],
    kind: Mapping[str, Any],
    other_inputs: Sequence[str] = (),
) -> Job:
    """Check the outputs, and start the job.

    `kind` holds further entries for the job's identity. `other_inputs` are files such as a shore's, which
    the job must not replace either.
    """
    options = opened.options
    protected = [*opened.paths, *opened.referred, *other_inputs]
    destination = _destination(out, protected, options.run, opened.crs_pair.target)
    listings = listings_of(options.run, protected, destination)
    has_earlier = options.run.update and options.model.calibration is not None
    output = Output(
        destination, opened.paths, _identity(opened, kind), listings, options.grid.tile_size, has_earlier
    )
    versions = {url: version_of(url) for url in (*opened.paths, *opened.referred)}
    request = Request(options, opened.crs_pair, variables, opened.units, output, versions)
    if destination and not options.run.dry_run:
        session: Session = ResumableSession(opened.workflow, request, destination)
    else:
        session = Session(opened.workflow, request)
    session.reporter.tell(opened.notes, opened.warnings)
    return Job(Watch(session.output, session.reporter, lambda: session.records), session)


def _identity(opened: OpenedJob, kind: Mapping[str, Any]) -> dict[str, Any]:
    """Record all that decides the result. The systems are those in use, whether or not the user gave them."""
    options = opened.options
    settled = replace(
        options,
        read=replace(options.read, crs=opened.crs_pair.source),
        grid=replace(options.grid, to_crs=opened.crs_pair.target),
    )
    identity = {"input": opened.fingerprint, **settled.identity(), **kind}
    if options.run.update:  # its calibration is that of the raster, which the job itself replaces
        identity.pop("calibration", None)
        identity["update"] = True
    z_axis = opened.units.z
    if z_axis != ZAxis():  # it may come from the raster that `like` names, and then no option records it
        identity["z_axis"] = [z_axis.unit, z_axis.positive, z_axis.datum]
    return identity


def _destination(out: Location | None, paths: list[str], run: RunOptions, crs: Any) -> Destination | None:
    """Check where the raster is to be written. It may not replace one of `paths`."""
    if out is None:
        return None
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"out is a {type(out).__name__}. Give a path such as dem.tif, and options by name.")
    destination = Destination(out, paths, run.overwrite, run.update)
    if destination.format in READ_BY_GDAL:
        check_geotiff_holds(crs)
    if destination.format == "mosaic":
        check_name(Path(destination.url).name)
    return destination


def listings_of(
    options: RunOptions, paths: list[str], destination: Destination | None = None
) -> dict[str, str]:
    """Give the URL of each list (suspects, corrections) by its option. None may replace one of `paths`."""
    is_resuming = bool(destination and destination.is_begun())
    may_replace = options.overwrite or options.update or is_resuming
    taken = destination.paths if destination else []
    urls = {}
    for option in HEADERS:
        path = getattr(options, option)
        if path is None:
            continue
        url = check_side_file(option, path, paths, may_replace)
        if any(lies_in(url, other) for other in taken):
            raise InputError(
                f"{spell(option)} {url} is another output, or lies in one. Give it a path of its own."
            )
        urls[option] = url
        taken.append(url)
    return urls
