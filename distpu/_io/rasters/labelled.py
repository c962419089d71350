"""Rasters with labelled dimensions: NetCDF, zarr, and xarray's own objects."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distpu._errors import InputError, require
from distpu._geo.grid import Grid
from distpu._geo.tiling import Window, grid_of
from distpu._geo.units import length_factor, unit_of
from distpu._io import cf_conventions
from distpu._io.locations import for_zarr, is_remote, lies_in, local_netcdf
from distpu._io.network import NetworkError, is_network_fault, is_web, patiently, web_options
from distpu._io.rasters.base import Raster
from distpu._io.rasters.nodata import DEFAULT_FILLS, nodata_markers, valid_range
from distpu._io.windows import IS_WINDOWS
from distpu._wording import spell

if TYPE_CHECKING:
    import xarray as xr

# The NetCDF C library is not thread-safe, even across different files.
NETCDF_LOCK = threading.RLock()
# What keeps each lazy Dataset's file open, and where that file is.
_FILE_MANAGERS: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()

_SAME_PLACE = 1e-6  # cells; positions that are nearer than this differ only by rounding
_MOST_IRREGULARITY = 0.01  # cells by which a centre may miss its place on a regular axis

_AXIS_NAMES = {
    "x": {"x", "lon", "long", "longitude", "east", "easting", "projection_x_coordinate"},
    "y": {"y", "lat", "latitude", "north", "northing", "projection_y_coordinate"},
}


@dataclass(frozen=True, kw_only=True, eq=False)
class LabelledRaster(Raster):
    engine: str
    variable: str
    dims: tuple[str, str]
    markers: tuple[float, ...]
    valid: tuple[float, float]  # the range of stored values that are not nodata
    array: xr.DataArray | None  # only for a raster held in memory

    @property
    def is_chunked(self) -> bool:
        """Whether its values are a Dask array."""
        return self.array is not None and self.array.chunks is not None

    def chunked_window(self, window: Window) -> tuple[Any, LabelledRaster]:
        """Give a window's stored values as a Dask array, and the window as a raster that lacks them."""
        assert self.array is not None
        plane = self._plane(self.array, *self._in_file_order(*window))
        return plane.data, replace(self, grid=grid_of(self.grid, window), array=None)

    def holding(self, stored: np.ndarray) -> LabelledRaster:
        """Put the computed values into a raster that `chunked_window` gave."""
        import xarray as xr

        return replace(self, array=xr.DataArray(stored, dims=self.dims))

    def _read_in_file_order(self, rows: slice, cols: slice) -> tuple[np.ndarray, np.ndarray]:
        if self.array is not None:
            stored = self._window_of(self.array, rows, cols)
        else:
            stored = patiently(str(self.path), partial(self._read_file, rows, cols))
        missing = (stored < self.valid[0]) | (stored > self.valid[1])
        with np.errstate(over="ignore"):
            for marker in self.markers:
                missing |= stored == marker
        return stored, missing

    def _read_file(self, rows: slice, cols: slice) -> np.ndarray:
        with _dataset(str(self.path), self.engine) as dataset:
            return self._window_of(dataset[self.variable], rows, cols)

    def _window_of(self, array: xr.DataArray, rows: slice, cols: slice) -> np.ndarray:
        return self._plane(array, rows, cols).to_numpy().astype(self.dtype, copy=False)

    def _plane(self, array: xr.DataArray, rows: slice, cols: slice) -> xr.Variable:
        window = dict.fromkeys(array.dims, 0) | {self.dims[0]: rows, self.dims[1]: cols}
        return array.variable.isel(window).transpose(*self.dims)


def open_with_xarray(url: str, engine: str, variable: str | None, crs_is_given: bool) -> Raster:
    def describe() -> Raster:
        with _dataset(url, engine) as dataset:
            if "distpu_format" in dataset.attrs and not dataset.attrs.get("complete"):
                raise InputError(f"{url} is unfinished. Run the command that made it again to finish it.")
            return _describe(dataset, _choose_variable(dataset, url, variable), url, engine, crs_is_given)

    return patiently(url, describe)


def open_in_memory(
    source: xr.DataArray | xr.Dataset, variable: str | None, crs_is_given: bool = False
) -> Raster:
    import xarray as xr

    if isinstance(source, xr.DataArray):
        name = "values" if source.name is None or source.name in source.coords else str(source.name)
        return _describe(source.to_dataset(name=name), name, None, "memory", crs_is_given)
    return _describe(source, _choose_variable(source, "The Dataset", variable), None, "memory", crs_is_given)


def open_netcdf(url: str, **options: Any) -> xr.Dataset:
    """Open a NetCDF file lazily.

    It gets an opener of its own, since xarray may otherwise share the handle of an older file of this name.
    """
    import xarray as xr

    opener = partial(require("netCDF4", "raster", f"Reading {url}").Dataset, local_netcdf(url))
    manager = xr.backends.CachingFileManager(opener)
    with NETCDF_LOCK:
        _FILE_MANAGERS[manager] = url
    return xr.open_dataset(xr.backends.NetCDF4DataStore(manager), cache=False, **options)


def lock_of_xarray() -> Any:
    """Give the lock that xarray holds while it reads NetCDF, as a user's other thread may be doing.

    Its name is private. If it has moved, `NETCDF_LOCK` still keeps distpu's own threads apart.
    """
    try:
        from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
    except ImportError:
        return nullcontext()
    return NETCDF4_PYTHON_LOCK


def close_netcdf(url: str) -> None:
    """Let Windows replace a file that Datasets from `open_netcdf` hold open. Their next read reopens it."""
    if not (IS_WINDOWS and _FILE_MANAGERS):
        return
    with NETCDF_LOCK, lock_of_xarray():
        for manager, opened in list(_FILE_MANAGERS.items()):
            if lies_in(opened, url):
                manager.close()


@contextmanager
def _dataset(url: str, engine: str) -> Iterator[xr.Dataset]:
    with NETCDF_LOCK if engine == "netcdf4" else nullcontext():
        try:
            dataset = open_netcdf(url, decode_cf=False) if engine == "netcdf4" else _open_zarr(url)
            with dataset:
                yield dataset
        except (InputError, NetworkError):
            raise
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            if is_remote(url) and is_network_fault(error):
                raise
            raise InputError(f"{url} cannot be read as a raster: {error}. Check that it is whole.") from error


def _open_zarr(url: str) -> xr.Dataset:
    import xarray as xr

    options: dict[str, Any] = {"engine": "zarr", "decode_cf": False, "cache": False}
    if is_web(url):
        options |= {"storage_options": web_options()}
    try:
        return xr.open_dataset(for_zarr(url), consolidated=True, **options)
    except (ValueError, KeyError):
        return xr.open_dataset(for_zarr(url), consolidated=False, **options)


def _choose_variable(dataset: xr.Dataset, label: str, variable: str | None) -> str:
    auxiliary = {
        name
        for array in dataset.variables.values()
        for key in ("bounds", "coordinates")
        for name in str(array.attrs.get(key, "")).split()
    }
    names = [
        str(name)
        for name, array in dataset.data_vars.items()
        if array.ndim >= 2 and array.dtype.kind in "iuf" and name not in auxiliary
    ]
    if not names:
        raise InputError(
            f"{label} has no two-dimensional numeric variable, so it is not a raster. "
            "If it holds points, give them as a table."
        )
    if variable is None and (len(names) == 1 or "z" in names):
        return "z" if "z" in names else names[0]
    if variable in names:
        return str(variable)
    cause = "has several variables" if variable is None else f"has no raster variable {variable!r}"
    raise InputError(f"{label} {cause}. Give {spell('z')} one of: {', '.join(names)}.")


def _describe(dataset: xr.Dataset, variable: str, url: str | None, engine: str, crs_is_given: bool) -> Raster:
    array, label = dataset[variable], url or "The array"
    if array.dtype.kind not in "iuf":
        raise InputError(f"{label} holds {array.dtype} values, not heights. Give a raster of real numbers.")
    y_dim, x_dim = _map_dimensions(array, label)
    variables = {str(name): each.attrs for name, each in dataset.variables.items()}
    mapping = cf_conventions.grid_mapping(array.encoding | array.attrs, variables, [str(x_dim), str(y_dim)])
    axes = array[x_dim].attrs, array[y_dim].attrs
    length = cf_conventions.axis_length(*axes, label)
    crs = cf_conventions.crs_of(array.attrs, mapping, *axes, dataset.attrs, label, crs_is_given)
    transform = [float(term) for term in str(mapping.get("GeoTransform", "")).split()]
    if len(transform) != 6:
        transform = [np.nan] * 6
    elif transform[2] or transform[4]:
        raise InputError(f"{label} is rotated or sheared. Make it north up first, with gdalwarp.")
    stated_x_edge, stated_x_step, _, stated_y_edge, _, stated_y_step = transform
    wraps = crs is not None and crs.is_geographic
    x_edge, x_step = _edge_and_step(array[x_dim], stated_x_edge, stated_x_step, label, wraps=wraps)
    y_edge, y_step = _edge_and_step(array[y_dim], stated_y_edge, stated_y_step, label, wraps=False)
    rows, columns = array.sizes[y_dim], array.sizes[x_dim]
    west = x_edge if x_step > 0 else x_edge + columns * x_step
    north = y_edge if y_step < 0 else y_edge + rows * y_step
    if abs(north - stated_y_edge) < _SAME_PLACE * abs(y_step):
        north = stated_y_edge  # exact, although the rows are stored from the south
    dtype = array.dtype.newbyteorder("=")
    if str(array.attrs.get("_Unsigned")).lower() == "true" and dtype.kind == "i":
        dtype = np.dtype(f"u{dtype.itemsize}")
    markers = nodata_markers(array, dtype)
    nodata = markers[0] if markers else None
    is_netcdf = engine == "netcdf4" or str(array.encoding.get("source")).endswith((".nc", ".nc4", ".grd"))
    if (
        is_netcdf
        and array.dtype.str[1:] in DEFAULT_FILLS
        and (dtype.kind == "f" or "_FillValue" not in array.attrs)
    ):
        fill = np.array(DEFAULT_FILLS[array.dtype.str[1:]], array.dtype).astype(dtype).item()
        markers = (*markers, fill)  # NetCDF leaves this value in cells that were never written
        if nodata is None and dtype.kind != "f":
            nodata = fill
    gridline = _is_gridline(dataset, array[x_dim], abs(x_step))
    unit = 1.0
    if crs is not None and crs.is_projected:  # CF lets the axes' unit differ from the CRS's
        stated = str(array[x_dim].attrs.get("units", ""))
        if length is None and stated.lower() not in ("", "1", "none", "unknown"):
            raise InputError(
                f"{label} has x in {stated!r}, which is no known length. Convert its axes to metres."
            )
        unit = length_factor(stated, crs.axis_info[0].unit_conversion_factor) if length else 1.0
    placing = west * unit, north * unit, abs(x_step) * unit, abs(y_step) * unit
    return LabelledRaster(
        grid=Grid(*placing, (rows, columns), crs, gridline),
        dtype=dtype,
        path=url,
        other_bands=tuple(
            str(name)
            for name, each in dataset.data_vars.items()
            if name != variable and each.dims == array.dims
        ),
        nodata=nodata,
        scale=float(array.attrs.get("scale_factor", 1.0)),
        offset=float(array.attrs.get("add_offset", 0.0)),
        units=array.attrs.get("units"),
        declared=cf_conventions.z_axis_of(array.attrs, mapping),
        xy_unit=unit_of(length) if length and crs is None else None,
        valid=valid_range(array, dtype),
        south_up=y_step > 0,
        east_first=x_step < 0,
        engine=engine,
        variable=variable,
        dims=(y_dim, x_dim),
        markers=markers,
        array=array if url is None else None,
    )


def _axis_of(array: xr.DataArray, dim: str) -> str | None:
    attrs = array[dim].attrs
    clues = {dim.lower(), *(str(attrs.get(key)).lower() for key in ("axis", "standard_name", "units"))}
    return next(
        (axis for axis in "xy" if clues & (_AXIS_NAMES[axis] | cf_conventions.DEGREE_UNITS[axis])), None
    )


def _map_dimensions(array: xr.DataArray, label: str) -> tuple[str, str]:
    """Find the y and x dimensions by their names or attributes, or else by CF's order."""
    axes = {str(dim): _axis_of(array, str(dim)) for dim in array.dims}
    dims = [dim for dim, axis in axes.items() if axis or (array.sizes[dim] > 1 and dim != "band")]
    if len(dims) != 2 or (axes[dims[0]] and axes[dims[0]] == axes[dims[1]]):
        raise InputError(
            f"{label} has dimensions {dict(array.sizes)}, but a raster has one y and one x. "
            "Select a single layer first, with xarray's isel."
        )
    for dim in dims:
        if dim not in array.coords or array[dim].dtype.kind not in "iuf":
            raise InputError(
                f"{label} has no numeric coordinates along {dim!r}, so its cells cannot be placed. "
                "Give it one-dimensional x and y coordinates, or grid its cells as a table of points."
            )
    first, second = dims
    return (second, first) if axes[first] == "x" or axes[second] == "y" else (first, second)


def _edge_and_step(
    coordinate: xr.DataArray, stated_edge: float, stated_step: float, label: str, *, wraps: bool
) -> tuple[float, float]:
    """Give the outer edge of an axis's first cell, and the signed step to the next."""
    centres = coordinate.to_numpy().astype(np.float64)
    centres = centres * coordinate.attrs.get("scale_factor", 1) + coordinate.attrs.get("add_offset", 0)
    if wraps:
        centres = np.unwrap(centres, period=360)
    if len(centres) > 1:
        step = (centres[-1] - centres[0]) / (len(centres) - 1)
    elif len(centres) == 1 and np.isfinite(stated_step):
        step = stated_step
    else:
        raise InputError(f"{label} has fewer than two cells along {coordinate.name!r}, so it has no spacing.")
    rounding = np.finfo(coordinate.dtype).eps * np.abs(centres).max() if coordinate.dtype.kind == "f" else 0
    index = np.arange(len(centres))
    tolerance = max(_MOST_IRREGULARITY * abs(step), 2 * rounding)
    is_regular = step != 0 and np.abs(centres[0] + index * step - centres).max() <= tolerance
    if not is_regular:
        steps = np.diff(centres)
        raise InputError(
            f"{label} is not a regular grid: steps along {coordinate.name!r} run from {steps.min():.6g} to "
            f"{steps.max():.6g}. Grid its cells as a table of points instead."
        )
    # A stated transform is exact, but is wrong once an array is cut. So the coordinates must agree with it.
    if abs(abs(stated_step) - abs(step)) * len(centres) < _SAME_PLACE * abs(step):
        step = np.copysign(stated_step, step)
    edge = centres[0] - step / 2
    return (stated_edge if abs(edge - stated_edge) < _SAME_PLACE * abs(step) else edge), step


def _is_gridline(dataset: xr.Dataset, x: xr.DataArray, dx: float) -> bool:
    """Say whether the grid's region ends at its outer nodes, as GMT's attributes declare."""
    if "node_offset" in dataset.attrs:
        return not dataset.attrs["node_offset"]
    extent = np.ravel(x.attrs.get("actual_range", []))
    # The range spans one cell fewer than there are nodes. With pixel registration, it spans as many.
    return len(extent) == 2 and abs(abs(extent[1] - extent[0]) / dx - (x.size - 1)) < 0.25
