"""A GeoTIFF as an xarray Dataset that reads only the cells asked for.

rioxarray is not used, since it reads the whole window even if only some of its cells are asked for. For every
16th cell of 8000 x 8000, it needs 1 GB of memory, and this module needs 42 MB.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray

from distpu._io.outputs import cf
from distpu._io.rasters.base import Raster
from distpu._io.rasters.gdal import describe_band, gdal_dataset

try:
    from xarray.core.indexing import IndexingSupport, LazilyIndexedArray, explicit_indexing_adapter

    _CAN_BE_LAZY = True
except ImportError:  # these names are private, and without them each band is read whole
    _CAN_BE_LAZY = False

_CELLS_PER_READ = 1 << 22


class _LazyBand(BackendArray):
    def __init__(self, raster: Raster) -> None:
        self.raster = raster
        self.shape = raster.grid.shape
        unscaled = (raster.scale, raster.offset) == (1.0, 0.0)
        self.dtype = np.promote_types(raster.dtype, np.float32 if unscaled else np.float64)

    def __getitem__(self, key: Any) -> np.ndarray:
        return explicit_indexing_adapter(key, self.shape, IndexingSupport.BASIC, self.read)

    def read(self, key: tuple[Any, ...]) -> np.ndarray:
        rows, cols = (
            range(cells)[part] if isinstance(part, slice) else range(cells)[part:][:1]
            for part, cells in zip(key, self.shape, strict=True)
        )
        values = np.empty((len(rows), len(cols)), self.dtype)
        # The rows are read in strips, so that taking every n-th cell of a huge raster needs little memory.
        strip = max(1, _CELLS_PER_READ // max(1, len(cols) * cols.step * rows.step))
        for first in range(0, len(rows), strip):
            part = rows[first : first + strip]
            values[first : first + strip] = self.raster.read(
                slice(part[0], part[-1] + 1, part.step), slice(cols.start, cols.stop, cols.step)
            )
        return values[tuple(slice(None) if isinstance(part, slice) else 0 for part in key)]


def open_geotiff(url: str) -> xr.Dataset:
    with gdal_dataset(url) as file:
        descriptions, tags = file.descriptions, file.tags()
        rasters = [describe_band(file, url, str(number)) for number in file.indexes]
    tags.pop("AREA_OR_POINT", None)
    bands = {}
    for number, (raster, description) in enumerate(zip(rasters, descriptions, strict=True), 1):
        name = description or ("z" if number == 1 else f"band_{number}")
        band = cf.Band(name, raster.dtype, units=raster.units, axis=raster.declared)
        cells = _LazyBand(raster)
        bands[band] = LazilyIndexedArray(cells) if _CAN_BE_LAZY else cells.read(np.s_[:, :])
    return cf.as_dataset(raster.grid, bands, tags)
