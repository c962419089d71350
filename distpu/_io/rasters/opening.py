"""Rasters as input: recognising them, and opening them with the right library."""

from __future__ import annotations

import gzip
import os
import sys
import zipfile
from pathlib import Path
from typing import Any

from distpu._errors import InputError
from distpu._geo.grid import oversize
from distpu._io.locations import absolute, exists, file_name, first_bytes
from distpu._io.network import NetworkError
from distpu._io.outputs.zarr_store import check_not_half_replaced
from distpu._io.rasters.base import Raster
from distpu._io.rasters.gdal import EXTENSIONS, has_ascii_grid_header, open_with_gdal, zipped_rasters
from distpu._io.rasters.labelled import open_in_memory, open_with_xarray
from distpu._io.remote import open_stream

_NETCDF_EXTENSIONS = (".nc", ".nc4", ".cdf", ".netcdf", ".grd")
_NETCDF_SIGNATURES = (b"CDF", b"\x89HDF")


def is_raster(source: Any) -> bool:
    """Say whether a source is a raster rather than points. Only .asc and .zip need a look inside."""
    if isinstance(source, Raster) or _is_xarray(source):
        return True
    if not isinstance(source, str | os.PathLike):
        return False
    name = file_name(source)
    extension = Path(name.removesuffix(".gz").removesuffix(".zip")).suffix
    try:
        if extension == ".asc" and not name.endswith(".zip"):
            return _is_ascii_grid(absolute(source))
        if extension != ".asc" and extension in (*EXTENSIONS, *_NETCDF_EXTENSIONS, ".zarr"):
            return True
        return name.endswith(".zip") and bool(zipped_rasters(absolute(source)))
    except NetworkError:
        raise
    except (OSError, EOFError, zipfile.BadZipFile):
        return False  # the point reader will say what is wrong with the file


def open_raster(source: Any, variable: str | None = None, crs_is_given: bool = False) -> Raster:
    """Open a file, URL, DataArray or Dataset. `variable` is a variable's name, or a band's name or number.

    If `crs_is_given`, a CRS in the file that cannot be used is ignored.
    """
    raster = _open(source, variable, crs_is_given)
    if excess := oversize(*raster.grid.shape):
        raise InputError(f"{raster.path or 'The raster'} has {excess}. Crop it, or cut it into tiles.")
    return raster


def _open(source: Any, variable: str | None, crs_is_given: bool) -> Raster:
    if isinstance(source, Raster):
        return source
    if _is_xarray(source):
        return open_in_memory(source, variable, crs_is_given)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A {type(source).__name__} is not a raster. Give a path, a URL or a DataArray.")
    url = absolute(source)
    name = file_name(url)
    if not (exists(url) or (name.endswith(".zarr") and exists(f"{url}/.zgroup"))):
        raise InputError(f"The raster {os.fspath(source)} does not exist. Check the path.")
    may_be_folder = not Path(name).suffix and "?" not in url
    if name.endswith(".zarr") or (
        may_be_folder and any(exists(f"{url}/{file}") for file in (".zgroup", "zarr.json"))
    ):
        check_not_half_replaced(url)
        return open_with_xarray(url, "zarr", variable, crs_is_given)
    # Surfer and GMT both call their grids .grd.
    if name.endswith(_NETCDF_EXTENSIONS) and first_bytes(url, 4).startswith(_NETCDF_SIGNATURES):
        return open_with_xarray(url, "netcdf4", variable, crs_is_given)
    return open_with_gdal(url, variable, crs_is_given)


def _is_xarray(source: Any) -> bool:
    xarray = sys.modules.get("xarray")  # if nobody has imported it, this is not one of its objects
    return xarray is not None and isinstance(source, xarray.DataArray | xarray.Dataset)


def _is_ascii_grid(url: str) -> bool:
    with open_stream(url) as file:
        return has_ascii_grid_header(gzip.GzipFile(fileobj=file) if file_name(url).endswith(".gz") else file)
