"""Points or files to a raster, and filling a raster's voids."""

from __future__ import annotations

import functools
import hashlib
import importlib
import inspect
import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, ParamSpec

import numpy as np

from distpu._api.job import Job
from distpu._api.sources import open_source
from distpu._api.surface import Surface
from distpu._errors import InputError
from distpu._io.clip import open_clip
from distpu._io.crs import crs_label, parse_crs, resolve_crs, same_crs
from distpu._io.destination import Destination, check_side_file
from distpu._io.layout import check_layout_options, like_grid
from distpu._io.locations import Location
from distpu._io.points import ReadOptions, open_points
from distpu._io.rasters import open_raster
from distpu._io.spacing import parse_spacing
from distpu._io.writers import check_geotiff_holds
from distpu._pipeline.cluster import Compute, in_notebook
from distpu._pipeline.reading import Frame
from distpu._pipeline.request import Request
from distpu._pipeline.session import Session
from distpu._pipeline.settings import Model, check_number
from distpu._pipeline.watch import Watch

if TYPE_CHECKING:
    import xarray as xr

Column = str | int | None
_Options = ParamSpec("_Options")


def submit(
    source: Any,
    out: Location | None = None,
    *,
    spacing: float | str | Sequence[float | str] | None = None,
    bounds: Sequence[float] | None = None,
    like: Any = None,
    registration: str = "pixel",
    crs: Any = None,
    to_crs: Any = None,
    clip: Any = None,
    max_distance: float | None = None,
    x: Column = None,
    y: Column = None,
    z: Column = None,
    uncertainty: Column = None,
    nodata: float | None = None,
    classes: str | Sequence[int] | None = None,
    layer: Column = None,
    encoding: str | None = None,
    decimal: str | None = None,
    method: str = "auto",
    kernel: str | None = None,
    criterion: str | None = None,
    smoothing: float | None = None,
    z_min: float | None = None,
    z_max: float | None = None,
    slope: bool = False,
    aspect: bool = False,
    suspects: Location | None = None,
    client: Any = None,
    scheduler: Location | None = None,
    workers: int | None = None,
    patches_per_task: int | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
) -> Job:
    """Start gridding, and return the job at once.

    The raster has dimensions (y, x), north up, and the variables `z`, `z_std` and `distance`. The same
    call resumes an unfinished job.

    Parameters
    ----------
    source : paths, a glob or URL; a pandas or Dask DataFrame; a DataArray; an (n, 3) array; or a Surface.
    out : a path or URL that ends in .zarr, .tif or .nc. Without it, the raster stays in memory.
    spacing : the cell size, one value or two (x, y), in CRS units or with a unit: "3arcsec", "0.5km".
        By default it follows the data.
    bounds : (xmin, ymin, xmax, ymax), the outer cell edges. By default the data's.
    like : a raster to match cell for cell, in place of `spacing` and `bounds`.
    registration : "pixel", or "gridline" to put cell centres on the bounds, as GMT does.
    crs, to_crs : the coordinate system of the input, and of the raster.
    clip : a polygon file or a shapely geometry, outside which cells are NaN.
    max_distance : cells further than this from every point are NaN; in CRS units, or metres on a grid in
        degrees. By default, just enough to close the gaps that the data surrounds. `inf` fills all.
    x, y, z, uncertainty : columns, by name or by position from 1. `uncertainty` holds standard deviations.
    nodata : a further z value that means missing.
    classes : lidar classes, as codes, "ground" (the default) or "all".
    layer : the sheet, layer or zip member to read.
    encoding, decimal : a text file's encoding and decimal mark, where they cannot be told.
    method, kernel, criterion, smoothing, z_min, z_max : as for `distpu.fit`.
    slope, aspect : add these variables, in degrees, from the surface's own gradient.
    suspects : a CSV file to list the points that their neighbours belie.
    client, scheduler : a `distributed.Client`; or a scheduler's address or file. By default Dask's current
        client or configured scheduler, or else a cluster inside this process.
    workers : the threads of that embedded cluster. By default one a core.
    patches_per_task : how many patches a Dask task fits. It never changes the raster.
    overwrite : replace an existing raster, or discard an unfinished job with other settings.
    dry_run : write nothing, and give an empty dataset whose attributes estimate the job's size and cost.
    """
    model, compute = (
        Model(method, kernel, criterion, smoothing, z_min, z_max),
        Compute(client, scheduler, workers),
    )
    options = ReadOptions(x, y, z, uncertainty, None, nodata, classes, layer, encoding, decimal)
    check_number("--max-distance", max_distance, "a distance of 0 or more", 0)
    _check_batch_size(patches_per_task)
    template = None if like is None else like_grid(like)
    layout: dict[str, Any] = {
        "spacing": spacing,
        "bounds": bounds,
        "like": template,
        "registration": registration,
    }
    check_layout_options(**layout)
    like_crs = template.crs if template else None

    paths: list[str] = []
    notes: list[str] = []
    warnings: list[str] = []
    if isinstance(source, Surface):
        frame, fingerprint = _describe_surface(
            source, model, options, crs, parse_crs(to_crs, "--to-crs") or like_crs
        )
        opened: Any = source._solved
    else:
        model.recipe(2, uncertainty is not None)
        opened, frame, warnings = open_source(source, options, crs, to_crs, like_crs)
        paths, notes, fingerprint = opened.paths, opened.notes, opened.fingerprint
        if opened.raster_grid and smoothing is None:
            model = replace(model, smoothing=0)  # resampling must not alter a raster's own values
    polygon = None if clip is None else open_clip(clip, frame.target)
    variables = ("z", "z_std", "distance", *["slope"] * bool(slope), *["aspect"] * bool(aspect))
    request = Request(opened, frame, model, layout, variables, max_distance, polygon, patches_per_task)
    identity = {
        "input": fingerprint,
        "spacing": None
        if spacing is None
        else ",".join(f"{step.value!r}{step.unit}" for step in parse_spacing(spacing)),
        "bounds": bounds if bounds is None or isinstance(bounds, str) else [float(edge) for edge in bounds],
        "like": template and [*template.geotransform, *template.shape],
        "registration": registration,
        "crs": frame.source and frame.source.to_string(),
        "to_crs": frame.target and frame.target.to_string(),
        "clip": polygon and polygon.fingerprint,
        "max_distance": None if max_distance is None else repr(float(max_distance)),
        "variables": variables,
        **{name: None if value is None else str(value) for name, value in asdict(options).items()},
        **{
            name: repr(float(value)) if isinstance(value, numbers.Real) else value
            for name, value in asdict(model).items()
        },
    }
    guides = [os.fspath(guide) for guide in (like, clip) if isinstance(guide, str | os.PathLike)]
    destination = _destination(out, [*paths, *guides], overwrite, frame.target)
    listing = (
        None
        if suspects is None
        else check_side_file(suspects, paths, overwrite or bool(destination and destination.is_begun()))
    )
    if (
        listing
        and destination
        and f"{listing}/".startswith((f"{destination.url}/", f"{destination.folder}/"))
    ):
        raise InputError(f"--suspects {listing} is the output, or lies in it. Give it a path of its own.")
    return _start(Session(request, compute, destination, identity, paths, listing, dry_run), notes, warnings)


def submit_fill(
    raster: Any,
    out: Location | None = None,
    *,
    z: Column = None,
    nodata: float | None = None,
    crs: Any = None,
    z_min: float | None = None,
    z_max: float | None = None,
    client: Any = None,
    scheduler: Location | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> Job:
    """Start filling a raster's voids.

    Every valid cell is kept bit for bit, with the grid, data type, CRS and nodata value. A nodata collar
    around the data is left alone.

    Parameters
    ----------
    raster : a path or URL of a raster, or a DataArray.
    out : a path or URL that ends in .zarr, .tif or .nc. Without it, the result stays in memory.
    z : the band or variable to fill, by name or by position from 1.
    nodata : the value that marks voids, if the raster does not declare one.
    crs : the raster's coordinate system, if it does not declare one.
    z_min, z_max : limits for the filled cells.
    client, scheduler, workers, overwrite : as for `distpu.grid`.
    """
    model, compute = Model(smoothing=0, z_min=z_min, z_max=z_max), Compute(client, scheduler, workers)
    check_number("--nodata", nodata, "one number, such as -9999")
    opened = open_raster(raster, None if z is None else str(z))
    system, overruled = resolve_crs(opened.grid.crs, crs)
    opened = replace(opened, grid=replace(opened.grid, crs=system)).with_nodata(nodata)
    paths = [opened.path] if opened.path else []
    identity = {
        "input": open_points(raster, ReadOptions(z=z)).fingerprint,
        "fill": True,
        "crs": system and system.to_string(),
        **{
            name: None if value is None else str(value)
            for name, value in {"z": z, "nodata": nodata, "z_min": z_min, "z_max": z_max}.items()
        },
    }
    request = Request(opened, Frame(system, system), model, variables=("z",))
    destination = _destination(out, paths, overwrite, system)
    return _start(
        Session(request, compute, destination, identity, paths), [], [overruled] if overruled else []
    )


def _destination(out: Location | None, paths: list[str], overwrite: bool, crs: Any) -> Destination | None:
    if out is None:
        return None
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"out is a {type(out).__name__}. Give a path such as dem.tif, and options by name.")
    destination = Destination(out, paths, overwrite)
    if destination.format == "geotiff":
        check_geotiff_holds(crs)
    return destination


def _check_batch_size(patches_per_task: Any) -> None:
    if patches_per_task is not None and not (
        isinstance(patches_per_task, numbers.Integral) and int(patches_per_task) > 0
    ):
        raise InputError(f"--patches-per-task is {patches_per_task!r}. Give a whole number, 1 or more.")


def _describe_surface(
    surface: Surface, model: Model, options: ReadOptions, crs: Any, to_crs: Any
) -> tuple[Frame, str]:
    chart, _, patches, _ = surface._solved.fitted
    if chart.axes != 2:
        raise InputError(
            f"The surface has {chart.axes} dimension(s), and a raster needs 2. Use predict instead."
        )
    given = [
        name
        for chosen in (model, options)
        for name, value in asdict(chosen).items()
        if value not in (None, "auto")
    ]
    if given:
        raise InputError(f"{given[0]} cannot change a surface that is already fitted. Pass it to distpu.fit.")
    system = parse_crs(crs) or surface._crs
    for wanted in (system, to_crs):
        if wanted is not None and not (
            same_crs(wanted, surface._crs or system or wanted) and wanted.is_geographic == chart.spherical
        ):
            raise InputError(
                f"The surface was not fitted in {crs_label(wanted)}. Fit it in that system, with crs=."
            )
    digest = hashlib.sha256(repr(surface._solved.fitted[:2]).encode())
    for column in patches:
        digest.update(np.ascontiguousarray(column).data)
    return Frame(system or to_crs, system or to_crs), digest.hexdigest()


def _start(session: Session, notes: list[str], warnings: list[str]) -> Job:
    session.reporter.update(notes=(*session.reporter.status.notes, *notes), warnings=tuple(warnings))
    return Job(Watch(session.output, session.reporter, session.records), session)


def _blocking(start: Callable[_Options, Job], name: str, summary: str) -> Callable[_Options, xr.Dataset]:
    """The function that takes the same arguments as `start`, and waits for the result."""

    @functools.wraps(start)
    def wait(*arguments: _Options.args, **options: _Options.kwargs) -> xr.Dataset:
        job = start(*arguments, **options)
        try:
            if in_notebook():
                importlib.import_module("distpu._interface.dashboard").show(job)
            return job.result()
        finally:
            job.cancel()  # after an interrupt; a job that has ended ignores it

    wait.__name__ = wait.__qualname__ = name
    wait.__doc__ = f"{summary}\n{(start.__doc__ or '').partition(chr(10))[2]}"
    wait.__annotations__ = {**start.__annotations__, "return": "xr.Dataset"}
    signature = inspect.signature(start)
    wait.__signature__ = signature.replace(return_annotation="xr.Dataset")  # type: ignore[attr-defined]
    return wait


grid = _blocking(submit, "grid", "Grid points to a raster, and return it as an xarray Dataset.")
fill = _blocking(
    submit_fill, "fill", "Fill a raster's voids, and return it as the variable `z` of a Dataset."
)
