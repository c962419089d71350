"""Output files: choosing the format, and opening the result."""

from __future__ import annotations

import json
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distpu._errors import InputError, keeping_secrets, require
from distpu._io.locations import Location, absolute, exists, file_name, filesystem, first_bytes
from distpu._io.outputs import cf
from distpu._io.outputs.zarr_store import holds_only_zarr, open_store, read_metadata
from distpu._io.rasters.gdal import gdal_dataset
from distpu._io.rasters.labelled import NETCDF_LOCK, open_netcdf
from distpu._io.rasters.opening import open_raster

if TYPE_CHECKING:
    import xarray as xr

_FORMATS = {
    ".zarr": "zarr",
    ".tif": "geotiff",
    ".tiff": "geotiff",
    ".nc": "netcdf",
    ".grd": "netcdf",
    ".vrt": "mosaic",
}
LIBRARIES = {"geotiff": "rasterio", "mosaic": "rasterio", "netcdf": "netCDF4"}
READ_BY_GDAL = {"geotiff": "GTiff", "mosaic": "VRT"}  # with the name of the driver


def output_format(path: Location) -> str:
    """Give the format that a path's extension names. Raise if a library that it needs is not installed."""
    format = _FORMATS.get(Path(file_name(path)).suffix)
    if format is None:
        raise InputError(
            f"The output {os.fspath(path)} has no extension that names a format. "
            "End -o with .tif for GeoTIFF, .vrt for a mosaic of them, .nc for NetCDF or .zarr."
        )
    if format in LIBRARIES:
        require(LIBRARIES[format], "raster", f"Working with {os.fspath(path)}")
    filesystem(path)  # raises if this kind of URL cannot be opened
    return format


def open_output(path: Location) -> xr.Dataset:
    """Open an output of any format lazily, with the same variables, coordinates and attributes."""
    format, url = output_format(path), absolute(path)
    system, inner_path = filesystem(url)
    if not system.exists(inner_path):
        raise InputError(f"{os.fspath(path)} does not exist. Check the path.")
    if format == "zarr":
        return open_store(url)
    if format in READ_BY_GDAL:
        from distpu._io.outputs.lazy_geotiff import open_geotiff

        dataset = open_geotiff(url)
    else:
        dataset = _open_netcdf(url)
    dataset.attrs = cf.unflatten_attrs(dataset.attrs)
    cf.check_format_version(dataset.attrs, url)
    return dataset


@keeping_secrets()
def _attributes_and_shape(path: Location) -> tuple[dict[str, Any], tuple[int, ...]]:
    """Read an output's attributes and its shape.

    xarray is avoided where that is possible, since importing it would take a tenth of a small job's time.
    """
    if output_format(path) == "zarr":
        documents = read_metadata(absolute(path))
        return documents[".zattrs"], tuple(documents["z/.zarray"]["shape"])
    if output_format(path) in READ_BY_GDAL:
        with gdal_dataset(absolute(path)) as file:
            return file.tags(), file.shape
    with open_output(path) as raster:
        return raster.attrs, raster["z"].shape


def read_report(path: Location) -> tuple[dict[str, Any], tuple[int, ...]]:
    """Give an output's report and its shape."""
    attributes, shape = _attributes_and_shape(path)
    return json.loads(attributes["distpu_report"]), shape


def read_attributes(path: Location) -> dict[str, Any]:
    """Give an output's attributes."""
    if not exists(path):
        raise InputError(f"{os.fspath(path)} does not exist. Check the path.")
    return _attributes_and_shape(path)[0]


def _open_netcdf(url: str) -> xr.Dataset:
    try:
        with NETCDF_LOCK:
            dataset = open_netcdf(url)
            dataset.close()  # xarray reopens it on the first read; until then the file can be replaced
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{url} cannot be read as NetCDF: {error}. Check that it is whole.") from error
    for variable in dataset.variables.values():
        variable.attrs.pop("actual_range", None)  # it would be wrong for a part that the user saves
    return dataset


def is_raster_output(path: Location) -> bool:
    """Say whether `path` holds a raster of the format that its name claims, and so may be overwritten."""
    try:
        format, url = output_format(path), absolute(path)
        system, inner_path = filesystem(url)
        if format == "zarr":
            if not holds_only_zarr(url):
                return False
            attributes_file = f"{inner_path}/.zattrs"
            if system.exists(attributes_file) and b'"distpu_format"' in system.cat_file(attributes_file):
                return True  # distpu wrote it, though it may be unfinished
        elif not system.isfile(inner_path):
            return False
        elif format in READ_BY_GDAL:
            with gdal_dataset(url) as file:
                return file.driver == READ_BY_GDAL[format] and not file.transform.is_identity
        elif not first_bytes(url, 4).startswith((b"CDF", b"\x89HDF")):
            return False
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            open_raster(url)
    except (InputError, OSError):
        return False
    return True
