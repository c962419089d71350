"""`grid` and `submit`, which turn points, files or a fitted surface into a raster.

`submit` checks the options, opens the input, chooses the workflow that suits it, and starts the job. `grid`
calls `submit` and waits for the result.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from distpu._api.calibration import open_calibration
from distpu._api.job import Job, wait_for
from distpu._api.lengths import with_plain_lengths
from distpu._api.load import as_surface
from distpu._api.public import public
from distpu._api.sources import open_like, open_survey, units_for, wanted_frame
from distpu._api.starting import OpenedJob, start
from distpu._api.surface import Surface
from distpu._errors import InputError
from distpu._geo.conversion import Frame, conversion_between
from distpu._geo.crs import CrsPair, crs_label, same_crs
from distpu._geo.placement import check_size
from distpu._geo.units import ZAxis
from distpu._io.locations import Location, exists
from distpu._io.outputs.export import output_format, read_attributes
from distpu._io.outputs.variables import chosen_variables
from distpu._io.points.declared import Declared, result_axis, result_frame
from distpu._io.rasters.base import Raster
from distpu._io.shapes import open_clip
from distpu._io.sources.source import as_sources
from distpu._io.store.calibration import ATTRIBUTE, Calibration
from distpu._io.store.destination import is_being_moved
from distpu._io.store.surface_file import surface_fingerprint
from distpu._options import Column, Options
from distpu._wording import spell
from distpu._workflows.dry_run import estimate_points, estimate_surface
from distpu._workflows.points import grid_points
from distpu._workflows.session import Workflow
from distpu._workflows.surface import grid_surface
from distpu._workflows.whole_job import UPDATABLE

if TYPE_CHECKING:
    import xarray as xr

_SURFACE = "The surface"  # its name in messages


@public("grid")
def grid(
    source: Any,
    out: Location | None = None,
    *,
    spacing: float | str | Sequence[float | str] | None = None,
    bounds: Sequence[float] | None = None,
    like: Any = None,
    registration: str = "pixel",
    crs: Any = None,
    to_crs: Any = None,
    unit: str | None = None,
    positive: str | None = None,
    clip: Any = None,
    max_distance: float | str | None = None,
    reduce: str = "auto",
    count: bool = False,
    x: Column = None,
    y: Column = None,
    z: Column = None,
    uncertainty: Column = None,
    line: Column = None,
    level: bool = False,
    level_by: str = "auto",
    nodata: float | None = None,
    classes: str | Sequence[int] | None = None,
    returns: str | None = None,
    product: str = "dtm",
    layer: Column = None,
    encoding: str | None = None,
    decimal: str | None = None,
    bad_lines: str = "stop",
    method: str = "auto",
    kernel: str | None = None,
    criterion: str | None = None,
    smoothing: float | str | None = None,
    outliers: str = "remove",
    refine: bool = True,
    z_min: float | str | None = None,
    z_max: float | str | None = None,
    shore: Any = None,
    shore_z: float | str = 0,
    water: Any = None,
    breaklines: Any = None,
    barriers: Any = None,
    channel: Any = None,
    background: Any = None,
    calibration: Any = None,
    slope: bool = False,
    aspect: bool = False,
    variables: str | Sequence[str] | None = None,
    dtype: Any = None,
    tile_size: float | str | None = None,
    suspects: Location | None = None,
    corrections: Location | None = None,
    client: Any = None,
    scheduler: Location | None = None,
    workers: int | None = None,
    patches_per_task: int | None = None,
    overwrite: bool = False,
    update: bool = False,
    compute: bool = True,
    dry_run: bool = False,
) -> xr.Dataset:
    """Grid points to a raster, and return it as an xarray Dataset.

    The raster has dimensions (y, x), north up, and the variables `z`, `z_std` and `distance`. The same
    call resumes an unfinished job. A dry run gives an empty dataset, with its estimates as attributes.

    Parameters
    ----------
    source : str, path-like, table, array_like, xarray.DataArray, Surface, Source or list
        What to grid. It may be a path, a glob or a URL, or a list of them; a table, such as a DataFrame or a
        dict; a DataArray; the arrays ``(x, y, z)``; a `Surface`; a list of `Source` objects, which are
        joined; or the path of a project file.
    out : str or path-like, optional
        The path or URL to write, which ends in .zarr, .tif, .vrt or .nc. Without it, the raster stays in
        memory.

    Returns
    -------
    raster : xarray.Dataset
        The raster. With `out`, its values are read from there as they are needed.

    Raises
    ------
    InputError
        If the data or the options cannot be used.

    See Also
    --------
    submit : Start the same job without waiting for it.
    fit : Fit a surface that can be evaluated anywhere.
    fill : Fill a raster's voids, and keep its other cells.

    Examples
    --------
    >>> survey, terrain = distpu.sample_data()
    >>> raster = distpu.grid(survey, "dem.zarr", like=terrain)
    >>> sorted(raster), raster["z"].shape
    (['distance', 'z', 'z_std'], (344, 403))
    """
    return wait_for(submit(**locals()))


@public("grid")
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
    unit: str | None = None,
    positive: str | None = None,
    clip: Any = None,
    max_distance: float | str | None = None,
    reduce: str = "auto",
    count: bool = False,
    x: Column = None,
    y: Column = None,
    z: Column = None,
    uncertainty: Column = None,
    line: Column = None,
    level: bool = False,
    level_by: str = "auto",
    nodata: float | None = None,
    classes: str | Sequence[int] | None = None,
    returns: str | None = None,
    product: str = "dtm",
    layer: Column = None,
    encoding: str | None = None,
    decimal: str | None = None,
    bad_lines: str = "stop",
    method: str = "auto",
    kernel: str | None = None,
    criterion: str | None = None,
    smoothing: float | str | None = None,
    outliers: str = "remove",
    refine: bool = True,
    z_min: float | str | None = None,
    z_max: float | str | None = None,
    shore: Any = None,
    shore_z: float | str = 0,
    water: Any = None,
    breaklines: Any = None,
    barriers: Any = None,
    channel: Any = None,
    background: Any = None,
    calibration: Any = None,
    slope: bool = False,
    aspect: bool = False,
    variables: str | Sequence[str] | None = None,
    dtype: Any = None,
    tile_size: float | str | None = None,
    suspects: Location | None = None,
    corrections: Location | None = None,
    client: Any = None,
    scheduler: Location | None = None,
    workers: int | None = None,
    patches_per_task: int | None = None,
    overwrite: bool = False,
    update: bool = False,
    compute: bool = True,
    dry_run: bool = False,
) -> Job:
    """Start what `grid` does, and return the job at once.

    Parameters
    ----------
    source : str, path-like, table, array_like, xarray.DataArray, Surface, Source or list
        What to grid. It may be a path, a glob or a URL, or a list of them; a table, such as a DataFrame or a
        dict; a DataArray; the arrays ``(x, y, z)``; a `Surface`; a list of `Source` objects, which are
        joined; or the path of a project file.
    out : str or path-like, optional
        The path or URL to write, which ends in .zarr, .tif, .vrt or .nc. Without it, the raster stays in
        memory.

    Returns
    -------
    job : Job
        The running job. Its method `result` waits for the raster.

    Raises
    ------
    InputError
        If the options cannot be used, or the input cannot be opened. The job raises any later error when it
        is asked for its result.

    See Also
    --------
    grid : Do the same, and wait for the raster.
    attach : Follow a job that another process runs.

    Examples
    --------
    >>> survey, terrain = distpu.sample_data()
    >>> job = distpu.submit(survey, like=terrain)
    >>> job.result()["z"].shape
    (344, 403)
    """
    options = Options.of("grid", locals())
    check_size(options.grid.spacing, options.grid.bounds)
    _check_output(options, out)
    surface = as_surface(source)
    if isinstance(surface, Surface):
        has_sources = "footprints" in surface._fitted_surface.constraints.about
    else:
        has_sources = as_sources(source) is not None
    chosen = chosen_variables(options.grid, has_sources)
    switches: dict[str, Any] = {name: name in chosen for name in ("count", "slope", "aspect")}
    options = _with_grid_options(options, **switches)
    template = None
    if like is not None:
        template = open_like(like)
        options = _with_grid_options(options, like=template.grid)

    other_inputs: list[str] = []
    if options.run.update:
        options = _with_calibration_of(out, options, surface)
    if isinstance(surface, Surface):
        opened = _open_surface(surface, options, template)
    else:
        opened, other_inputs = _open_points(source, options, template)
    if clip is not None:
        polygons = open_clip(clip, opened.crs_pair.target)
        opened = replace(opened, options=_with_grid_options(opened.options, clip=polygons))

    other_inputs += [os.fspath(given) for given in (like, clip) if isinstance(given, str | os.PathLike)]
    if template:
        other_inputs += template.referred
    return start(opened, out, chosen, {"variables": chosen}, other_inputs)


def _check_output(options: Options, out: Any) -> None:
    """Refuse an option that needs another kind of output, or none."""
    format = output_format(out) if isinstance(out, str | os.PathLike) else None
    if options.grid.tile_size and format != "mosaic":
        raise InputError(
            f"{spell('tile_size')} is the size of a mosaic's tiles. Give an output that ends in .vrt."
        )
    if options.run.update and format not in UPDATABLE:
        raise InputError(
            f"{spell('update', True)} needs an output that ends in .zarr or .vrt, since a single file cannot "
            f"be changed in part. To make another kind again, give {spell('overwrite', True)}."
        )
    if not options.run.compute:
        written = {"out": out, "suspects": options.run.suspects, "corrections": options.run.corrections}
        for name in (name for name, path in written.items() if path is not None):
            raise InputError(f"compute=False writes nothing, so {name} conflicts with it. Drop one of them.")


def _with_calibration_of(out: Any, options: Options, source: Any) -> Options:
    """Give the options of an update, with the calibration of its raster if there is one yet."""
    if isinstance(source, Surface):
        raise InputError(
            f"{spell('update', True)} follows the changes of files of points, but this is a fitted surface. "
            f"Give {spell('overwrite', True)} in its place."
        )
    if not exists(out) or is_being_moved(out):
        return options
    text = read_attributes(out).get(ATTRIBUTE)
    if not text:
        raise InputError(
            f"{os.fspath(out)} holds no calibration, so it cannot be updated. Make it once more, with "
            f"{spell('overwrite', True)} in place of {spell('update', True)}."
        )
    calibration = Calibration.from_text(text, os.fspath(out))
    given = options.model.calibration
    if given is not None and not calibration.extends(open_calibration(given)):
        raise InputError(
            f"{os.fspath(out)} was not made with this {spell('calibration')}, and an update keeps its own. "
            f"Drop one of the two options."
        )
    return replace(options, model=replace(options.model, calibration=calibration))


def _with_grid_options(options: Options, **changes: Any) -> Options:
    return replace(options, grid=replace(options.grid, **changes))


def _open_points(source: Any, options: Options, template: Raster | None) -> tuple[OpenedJob, list[str]]:
    """Open a job that starts from points. Also return the files that its shapes and background are in."""
    points, options, other_inputs = open_survey(source, options, template)
    if points.raster_grid and options.model.smoothing is None:  # resampling must not alter a raster's values
        options = replace(options, model=replace(options.model, smoothing=0))
    surface_model = points.opened.raster_grid if same_crs(*points.crs_pair) else None
    is_placed = options.grid.spacing or options.grid.bounds or options.grid.like
    if surface_model and not points.raster_grid and not is_placed:  # its ground gets the same cells
        options = _with_grid_options(options, like=replace(surface_model, crs=points.crs_pair.target))
    units, unit_warnings = units_for(points.frame, points.crs_pair, options.grid)
    workflow = estimate_points if options.run.dry_run else grid_points
    opened = OpenedJob(
        workflow=partial(workflow, points),
        options=options,
        crs_pair=points.crs_pair,
        units=units,
        fingerprint=points.opened.fingerprint,
        paths=points.opened.paths,
        referred=points.opened.referred,
        notes=points.notes,
        warnings=[*points.warnings, *unit_warnings],
    )
    return opened, other_inputs


def _open_surface(surface: Surface, options: Options, template: Raster | None) -> OpenedJob:
    """Open a job that evaluates a fitted surface on a grid. Its heights may be converted, but not its CRS."""
    _check_surface_options(surface, options)
    solved = surface._fitted_surface
    wanted = wanted_frame(options.grid, template)
    wanted_crs = wanted.crs or (template.grid.crs if template else None)
    own = _frame_of_surface(surface, options, wanted_crs)
    z_axis, axis_warnings = result_axis(own.z, wanted.z)
    frame = result_frame([Declared(_SURFACE, own)], wanted.crs or own.crs, z_axis)
    conversion = conversion_between(own._replace(z=own.z.over(z_axis)), frame, _SURFACE)
    notes, conversion_warnings = conversion.remarks(_SURFACE)
    crs_pair = CrsPair(own.crs, frame.crs)
    units, unit_warnings = units_for(frame, crs_pair, options.grid)
    workflow: Workflow
    if options.run.dry_run:
        workflow = partial(estimate_surface, solved)
    else:
        workflow = partial(grid_surface, solved, conversion)
    return OpenedJob(
        workflow=workflow,
        options=with_plain_lengths(options, frame),
        crs_pair=crs_pair,
        units=units,
        fingerprint=surface_fingerprint(solved.fitted) + solved.constraints.fingerprint,
        notes=notes,
        warnings=[*axis_warnings, *conversion_warnings, *unit_warnings],
    )


def _check_surface_options(surface: Surface, options: Options) -> None:
    """Refuse a surface that is not over x and y, and any option that needs the points."""
    axes = surface._fitted_surface.fitted.coords.axes
    if axes != 2:
        raise InputError(f"The surface has {axes} dimension(s), and a raster needs 2. Use predict instead.")
    for name in (*options.model.changed(), *options.read.changed(), *options.constraints.changed()):
        if name != "crs":
            if name in ("product", "water"):
                raise InputError(
                    f"{spell(name)} needs the points, which a surface does not keep. Grid the points."
                )
            raise InputError(f"{name} cannot change a surface that is already fitted. Pass it to distpu.fit.")
    for name in options.grid.changed():
        if name in ("reduce", "count"):
            raise InputError(
                f"{spell(name)} needs the points, which a surface does not keep. Grid the points."
            )


def _frame_of_surface(surface: Surface, options: Options, wanted_crs: Any) -> Frame:
    """Return the surface's frame, with what the options add to it. Refuse a CRS that contradicts it."""
    own = surface._fitted_surface.frame
    is_spherical = surface._fitted_surface.fitted.coords.spherical
    input_crs = options.read.crs or own.crs
    for crs in (input_crs, wanted_crs):
        if crs is None:
            continue
        if not (same_crs(crs, own.crs or input_crs or crs) and crs.is_geographic == is_spherical):
            if own.crs is None:
                raise InputError(
                    f"{_SURFACE} was not fitted in {crs_label(crs)}. Fit it again, and name the points' "
                    f"system with {spell('crs')}."
                )
            raise InputError(
                f"{_SURFACE} was not fitted in {crs_label(crs)} but in {crs_label(own.crs)}, and a surface "
                f"cannot be reprojected. Fit it again with {spell('to_crs')}, or grid it in its own system."
            )
    given_z = ZAxis.of_crs(options.read.crs)
    if not own.z.agrees_with(given_z):
        raise InputError(
            f"{_SURFACE} has z as {own.z.in_words()}, and {spell('crs')} says otherwise. "
            f"To convert it, use {spell('to_crs')}."
        )
    return own._replace(crs=input_crs or wanted_crs, z=own.z.over(given_z))
