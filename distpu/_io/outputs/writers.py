"""Writing a raster window by window, as zarr, cloud-optimised GeoTIFF or NetCDF."""

from __future__ import annotations

import errno
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from distpu._errors import require
from distpu._geo.grid import Grid
from distpu._io.locations import Location, absolute, staged
from distpu._io.outputs import cf
from distpu._io.outputs.chunks import ReadWindow
from distpu._io.outputs.geotiff import write_geotiff
from distpu._io.outputs.zarr_store import create_store, finish_store, write_chunk
from distpu._io.rasters.labelled import NETCDF_LOCK, close_netcdf
from distpu._io.windows import ascii_draft

_WINDOW = 1024  # cells along the side of a window that is written at once
_NETCDF_CHUNK = 256  # cells along the side of a NetCDF chunk


def write_raster(
    destination: Location,
    format: str,
    grid: Grid,
    bands: Sequence[cf.Band],
    read: ReadWindow,
    attrs: Mapping[str, Any],
) -> None:
    """Write a finished raster. A GeoTIFF or NetCDF file appears only once it is whole."""
    if format == "zarr":
        create_store(destination, grid, bands, _WINDOW, attrs)
        for row, col in grid.windows(_WINDOW):
            window = grid.window(row, col, _WINDOW)
            write_chunk(destination, row, col, {band.name: read(band.name, *window) for band in bands})
        finish_store(destination, {})
        return
    write: Callable[..., None] = write_geotiff if format == "geotiff" else _write_netcdf
    with staged(destination) as draft:
        write(draft, grid, bands, read, cf.root_attrs(grid, attrs, complete=True))
        close_netcdf(absolute(destination))


def _write_netcdf(
    path: Path, grid: Grid, bands: Sequence[cf.Band], read: ReadWindow, attrs: dict[str, Any]
) -> None:
    netcdf = require("netCDF4", "raster", "Writing NetCDF")
    try:
        with ascii_draft(path) as draft, NETCDF_LOCK, netcdf.Dataset(draft, "w") as file:
            file.setncatts(_classic(cf.flatten_attrs(attrs, keep_numbers=True)))
            for axis, centres, edges in (("y", grid.y, grid.bounds[1::2]), ("x", grid.x, grid.bounds[::2])):
                file.createDimension(axis, len(centres))
                coordinate = file.createVariable(axis, "f8", (axis,))
                # GMT takes a grid's region, and so its registration, from actual_range.
                extent = (centres.min(), centres.max()) if grid.gridline else edges
                coordinate.setncatts({**cf.axis_attrs(grid, axis), "actual_range": extent})
                coordinate[:] = centres
            for band in bands:
                _write_netcdf_variable(file, grid, band, read)
            mapping = file.createVariable("spatial_ref", "i4")
            mapping.setncatts(_classic(cf.spatial_ref_attrs(grid)))
            mapping.assignValue(0)
    except RuntimeError as error:
        raise OSError(errno.EIO, f"Writing {path.name} failed ({error}). Is the disk full?") from error


def _classic(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Convert attributes to NetCDF's old types.

    GMT fails on the new string type, which a WKT's ° would get.
    """
    convert: dict[type, Callable[[Any], Any]] = {str: str.encode, int: np.int32}
    return {
        key: convert[type(value)](value) if type(value) in convert else value for key, value in attrs.items()
    }


def _write_netcdf_variable(file: Any, grid: Grid, band: cf.Band, read: ReadWindow) -> None:
    variable = file.createVariable(
        band.name,
        band.dtype.name,
        ("y", "x"),
        fill_value=False if band.nodata is None else band.dtype.type(band.nodata),
        compression="zlib",
        complevel=1,
        chunksizes=[min(_NETCDF_CHUNK, cells) for cells in grid.shape],
    )
    variable.set_auto_maskandscale(False)
    variable.setncatts(_classic({**band.attrs, "coordinates": "spatial_ref"}))
    least, greatest = math.inf, -math.inf
    for row, col in grid.windows(_WINDOW):
        window = grid.window(row, col, _WINDOW)
        values = read(band.name, *window)
        variable[window] = values
        valid = values[np.isfinite(values) & (values != band.nodata)]
        if valid.size:
            least, greatest = min(least, float(valid.min())), max(greatest, float(valid.max()))
    if least <= greatest:
        variable.actual_range = sorted(value * band.scale + band.offset for value in (least, greatest))
