"""Import rasterio, and see that the GDAL within it can find PROJ's database."""

from __future__ import annotations

import functools
import os
import threading
from types import ModuleType

from distpu._errors import InputError, require

_VARIABLES = ("PROJ_DATA", "PROJ_LIB")
_DATABASE_LOCK = threading.Lock()


def load_rasterio(purpose: str, extra: str = "raster") -> ModuleType:
    """Give rasterio, or say how to install it. `purpose` begins that message."""
    rasterio = require("rasterio", extra, purpose)
    with _DATABASE_LOCK:
        _find_database(rasterio)
    return rasterio


@functools.cache
def _find_database(rasterio: ModuleType) -> None:
    """Hide a variable from rasterio, if that leads it away from its own copy of the database.

    Users set `PROJ_DATA` to a folder of grids, or another program sets it to its own version of the database.
    rasterio then looks nowhere else, and reads every coordinate system without its vertical datum. It reads
    the variable again for each file, so the variable must be removed from `os.environ`. Programs that this
    process starts still inherit it.
    """
    values = {name: os.environ[name] for name in _VARIABLES if name in os.environ}
    if not values or _has_database(rasterio):
        return
    from distpu._geo.datums import hidden_folders

    for name, value in values.items():
        hidden_folders.append(value)
        os.environ.pop(name, None)
        os.putenv(name, value)
    if _has_database(rasterio):
        return
    import pyproj

    os.environ.update(values)
    name, value = next(iter(values.items()))
    raise InputError(
        f"{name} is {value}, where rasterio finds no proj.db that it can use. So it would misread coordinate "
        f"systems. Unset the variable, and put any grids in {pyproj.datadir.get_user_data_dir()}."
    )


def _has_database(rasterio: ModuleType) -> bool:
    with rasterio.Env():
        try:
            rasterio.crs.CRS.from_epsg(4326)
        except rasterio.errors.CRSError:
            return False
    return True
