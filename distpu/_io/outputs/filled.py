"""A copy of a raster with its voids filled and every valid cell untouched."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from distpu._errors import InputError
from distpu._io.outputs import cf
from distpu._io.outputs.chunks import ReadWindow
from distpu._io.rasters.base import Raster

if TYPE_CHECKING:
    import xarray as xr


def read_filled(raster: Raster, read_fill: ReadWindow, name: str, rows: slice, columns: slice) -> np.ndarray:
    """Give a window of the raster as it is stored.

    Each nodata cell comes from the fill, if that is finite.
    """
    stored, missing = raster.read_masked(rows, columns)
    if name == "z_std":
        std = np.zeros(stored.shape, _std_band(raster).dtype)
        if missing.any():
            std[missing] = read_fill(name, rows, columns)[missing]
        std[np.isnan(std)] = _std_band(raster).nodata
        return std
    if missing.any():
        stored[missing] = _encode(read_fill(name, rows, columns)[missing], band_of(raster))
    return stored


def filled_dataset(
    raster: Raster, names: Sequence[str], read_fill: ReadWindow, attrs: Mapping[str, Any]
) -> xr.Dataset:
    """Give the Dataset that opening a file of the filled raster would give."""
    import xarray as xr

    height, width = raster.grid.shape
    bands = bands_of(raster, names)
    layers = {
        band: read_filled(raster, read_fill, band.name, slice(0, height), slice(0, width)) for band in bands
    }
    dataset = cf.as_dataset(raster.grid, layers, cf.root_attrs(raster.grid, attrs, complete=True))
    for band in bands:
        if band.nodata is not None:
            dataset[band.name].encoding.clear()
            dataset[band.name].attrs["_FillValue"] = band.dtype.type(band.nodata)
    return xr.decode_cf(dataset).load()


def bands_of(raster: Raster, names: Sequence[str]) -> list[cf.Band]:
    """Describe the bands of a filled raster, whose z is stored as its original's is."""
    return [band_of(raster), _std_band(raster)] if "z_std" in names else [band_of(raster)]


def _std_band(raster: Raster) -> cf.Band:
    """Describe the band z_std.

    A GeoTIFF has one type and one nodata value for all its bands, so z_std shares those of z if it can.
    """
    (band,) = cf.surface_bands(raster.grid, ["z_std"], raster.z_axis, None)
    if raster.dtype.kind != "f":
        return band
    return replace(band, dtype=raster.dtype, nodata=band_of(raster).nodata)


def band_of(raster: Raster) -> cf.Band:
    """Describe the band z, which is stored as the raster's own values are."""
    nodata = raster.nodata
    if raster.dtype.kind == "f":
        nodata = math.nan if nodata is None else nodata
    elif nodata is not None:
        limits = np.iinfo(raster.dtype)
        if not (limits.min <= nodata <= limits.max and nodata == int(nodata)):
            nodata = None  # no cell can hold it
    return cf.Band(
        "z",
        raster.dtype,
        nodata,
        raster.scale,
        raster.offset,
        raster.units,
        raster.z_axis,
    )


def _encode(heights: np.ndarray, band: cf.Band) -> np.ndarray:
    """Convert true values to those that the band stores. Only a value that is not finite becomes nodata."""
    known = np.isfinite(heights)
    exact = (np.where(known, heights, 0).astype(np.float64) - band.offset) / band.scale
    is_float = band.dtype.kind == "f"
    limits: Any = np.finfo(band.dtype) if is_float else np.iinfo(band.dtype)
    stored = np.clip(exact if is_float else np.rint(exact), limits.min, limits.max).astype(band.dtype)
    if band.nodata is None:
        if not known.all():
            raise InputError(
                "The raster marks its collar with a mask and has no nodata value to keep it by. "
                "Give it one first: gdalwarp -dstnodata VALUE INPUT OUTPUT.tif"
            )
        return stored
    nodata = band.dtype.type(band.nodata)
    if is_float:
        # GDAL takes any value within a few units in the last place for nodata.
        margin = max(abs(float(nodata)) * 1e-6, float(limits.tiny))
        clash = np.abs(exact - float(nodata)) < margin
    else:
        margin, clash = 1, stored == nodata
    # A value that would be read as nodata moves to the nearer side of it, if the type has room there.
    upward = ((exact[clash] >= nodata) & (nodata < limits.max)) | (nodata == limits.min)
    stored[clash] = float(nodata) + np.where(upward, margin, -margin)
    stored[~known] = nodata
    return stored
