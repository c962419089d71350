"""`fill`, which fills a raster's voids and changes nothing else.

This module opens the raster and starts the job. `_workflows/fill.py` does the work.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from distpu._api.job import Job, wait_for
from distpu._api.public import public
from distpu._api.sources import with_constraints
from distpu._api.starting import OpenedJob, start
from distpu._call import as_call
from distpu._errors import InputError
from distpu._geo.crs import CrsPair, resolve_crs
from distpu._geo.units import Units
from distpu._io.locations import Location
from distpu._io.outputs.export import READ_BY_GDAL, output_format
from distpu._io.points.declared import with_given_axis
from distpu._io.points.inputs import Input
from distpu._io.points.opening import open_points
from distpu._io.rasters.base import Raster
from distpu._io.rasters.opening import open_raster
from distpu._options import Column, Options, ReadOptions
from distpu._wording import spell
from distpu._workflows.fill import fill_voids

if TYPE_CHECKING:
    import xarray as xr


@public("fill")
def fill(
    raster: Any,
    out: Location | None = None,
    *,
    z: Column = None,
    nodata: float | None = None,
    crs: Any = None,
    unit: str | None = None,
    positive: str | None = None,
    z_min: float | str | None = None,
    z_max: float | str | None = None,
    background: Any = None,
    max_gap: float | str | None = None,
    variables: str | Sequence[str] | None = None,
    client: Any = None,
    scheduler: Location | None = None,
    workers: int | None = None,
    suspects: Location | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Fill a raster's voids, and return it as the variable `z` of a Dataset.

    Every valid cell is kept bit for bit, with the grid, data type, CRS and nodata value. A nodata collar
    around the data is left alone, but for any gaps in it that are narrower than `max_gap`.

    Parameters
    ----------
    raster : str, path-like or xarray.DataArray
        The raster with voids, or its path or URL.
    out : str or path-like, optional
        The path or URL to write, which ends in .zarr, .tif, .vrt or .nc. Without it, the result stays in
        memory.

    Returns
    -------
    filled : xarray.Dataset
        The filled raster, as the variable `z`. If `variables` lists it, `z_std` is the standard deviation of
        each filled cell, and 0 at the others.

    Raises
    ------
    InputError
        If the raster or the options cannot be used.

    See Also
    --------
    grid : Resample a raster to other cells, or grid points.

    Examples
    --------
    >>> survey, terrain = distpu.sample_data()
    >>> terrain[100:110, 200:210] = np.nan
    >>> int(distpu.fill(terrain)["z"].isnull().sum())
    0
    """
    return wait_for(submit_fill(**locals()))


@as_call()
def submit_fill(raster: Any, out: Location | None = None, **given: Any) -> Job:
    """Start what `fill` does, and return the job at once."""
    options = Options.of("fill", given)
    opened, warnings = _open_as_told(raster, options.read)
    variables = _variables_of(options, opened, out)
    crs = opened.grid.crs
    source, options, other_inputs = with_constraints(Input([], opened.frame), options)
    job = OpenedJob(
        workflow=partial(fill_voids, opened),
        options=replace(options, model=replace(options.model, smoothing=0)),
        crs_pair=CrsPair(crs, crs),
        units=Units(opened.z_axis),
        fingerprint=open_points(raster, ReadOptions(z=options.read.z, crs=options.read.crs)).fingerprint,
        paths=[opened.path] if opened.path else [],
        referred=list(opened.referred),
        notes=source.notes,
        warnings=[*warnings, *source.warnings],
    )
    identity = {"fill": True} | ({"variables": variables} if len(variables) > 1 else {})
    return start(job, out, variables, identity, other_inputs)


def _variables_of(options: Options, raster: Raster, out: Location | None) -> tuple[str, ...]:
    """Check the variables that the user lists."""
    listed = set(options.grid.variables or ["z"])
    if listed not in ({"z"}, {"z", "z_std"}):
        raise InputError(f"{spell('variables')} is {sorted(listed)}, but fill writes z, or z and z_std.")
    if "z_std" in listed and raster.dtype.kind != "f" and out and output_format(out) in READ_BY_GDAL:
        raise InputError(
            f"The bands of {out} would have the input's type, {raster.dtype}, which cannot hold z_std. Give "
            "an output that ends in .nc or .zarr."
        )
    return tuple(sorted(listed))


def _open_as_told(raster: Any, options: ReadOptions) -> tuple[Raster, list[str]]:
    """Open the raster with the CRS, nodata value, unit and sense that the options give.

    Also return a warning for each declaration of the file that they overrule.
    """
    band = None if options.z is None else str(options.z)
    opened = open_raster(raster, band, crs_is_given=options.crs is not None)
    crs, crs_warning = resolve_crs(opened.grid.crs, options.crs)
    opened = replace(opened, grid=replace(opened.grid, crs=crs)).with_nodata(options.nodata)
    (z_axis,), warnings = with_given_axis([opened.path or "The raster"], [opened.z_axis], options)
    if z_axis != opened.z_axis:
        opened = replace(opened, declared=z_axis, units=z_axis.unit)
    if crs_warning:
        warnings = [crs_warning, *warnings]
    return opened, warnings
