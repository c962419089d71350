"""The names and attributes that every output format shares, after the CF conventions."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from distpu._errors import check_format
from distpu._geo.grid import Grid
from distpu._geo.units import ZAxis, horizontal_metres, unit_of
from distpu._io.outputs.variables import VARIABLES

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1

_JSON_KEYS = "distpu_json_attributes"


@dataclass(frozen=True)
class Band:
    """How one variable is stored. Its true value is `stored * scale + offset`."""

    name: str
    dtype: np.dtype
    nodata: float | None = math.nan
    scale: float = 1.0
    offset: float = 0.0
    units: str | None = None
    axis: ZAxis = ZAxis()  # of z: its sense, its datum, and the name of a field that is no height or depth

    @property
    def meaning(self) -> dict[str, str]:
        """Give the attributes that say what z measures, beside its unit."""
        known = {
            "positive": self.axis.positive,
            "vertical_datum": self.axis.datum,
            "source_name": self.axis.name,
        }
        return {key: text for key, text in known.items() if text}

    @property
    def attrs(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {
            "long_name": VARIABLES[self.name].long_name if self.name in VARIABLES else self.name,
            "grid_mapping": "spatial_ref",
        }
        attrs |= self.meaning
        if self.axis.positive == "down":
            attrs["long_name"] = "surface depth"
        if self.axis.name:
            attrs["long_name"] = self.axis.name
        if self.units:
            attrs["units"] = self.units
        if (self.scale, self.offset) != (1.0, 0.0):
            attrs |= {"scale_factor": self.scale, "add_offset": self.offset}
        return attrs


def surface_bands(
    grid: Grid, names: Iterable[str], z: ZAxis = ZAxis(), dtype: str | None = None
) -> list[Band]:
    """Describe the bands for the named variables of a gridded surface, with z first."""
    units = {"z": z.unit, "length": length_unit(grid), "degree": "degree", "1": "1"}
    return [
        Band(
            name,
            np.dtype(dtype or variable.dtype),
            units=units[variable.unit],
            axis=z if name == "z" else ZAxis(),
        )
        for name, variable in VARIABLES.items()
        if name in names
    ]


def length_unit(grid: Grid) -> str | None:
    metres = horizontal_metres(grid.crs)
    return unit_of(metres) if metres else None


def axis_attrs(grid: Grid, axis: str) -> dict[str, Any]:
    attrs: dict[str, Any] = {"axis": axis.upper(), "long_name": axis}
    if grid.geographic:
        name, units = ("longitude", "degrees_east") if axis == "x" else ("latitude", "degrees_north")
        attrs |= {"standard_name": name, "long_name": name, "units": units}
    elif grid.crs is not None:
        attrs |= {"standard_name": f"projection_{axis}_coordinate", "units": length_unit(grid)}
    return attrs


def spatial_ref_attrs(grid: Grid) -> dict[str, Any]:
    attrs = {"GeoTransform": " ".join(map(repr, grid.geotransform))}
    if grid.crs is None:
        return attrs
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CF's parameters cannot express every CRS, but crs_wkt does
        try:
            described = grid.crs.to_cf()
        except KeyError:  # the CRS leaves out a parameter that CF requires, such as a scale factor of 1
            described = {"crs_wkt": grid.crs.to_wkt()}
    return {**described, "spatial_ref": described["crs_wkt"], **attrs}


def root_attrs(grid: Grid, attrs: Mapping[str, Any], *, complete: bool) -> dict[str, Any]:
    # node_offset is GMT's word for the registration.
    ours = {"Conventions": "CF-1.8", "node_offset": int(not grid.gridline), "distpu_format": FORMAT_VERSION}
    return {**plain(attrs), **ours, "complete": int(complete)}  # NetCDF has no booleans


def check_format_version(attrs: Mapping[str, Any], url: str) -> None:
    check_format(attrs.get("distpu_format", FORMAT_VERSION), FORMAT_VERSION, url)


def plain(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Give attributes as JSON would give them back, with no NumPy values, tuples or paths."""
    text = json.dumps(
        dict(attrs), default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value)
    )
    return json.loads(text)


def flatten_attrs(attrs: Mapping[str, Any], *, keep_numbers: bool) -> dict[str, Any]:
    """Prepare attributes for a format without nesting.

    A value that the format cannot hold is written as JSON, and one more attribute lists the keys of those.
    """

    def is_kept(value: Any) -> bool:
        if isinstance(value, str):
            return value != "" and value == value.strip()
        return keep_numbers and type(value) in (int, float) and abs(value) < 2**31  # it must fit an int32

    encoded = {key: json.dumps(value) for key, value in attrs.items() if not is_kept(value)}
    return {**attrs, **encoded, _JSON_KEYS: json.dumps(list(encoded))}


def unflatten_attrs(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Undo `flatten_attrs`."""
    attrs = plain(flat)
    for key in json.loads(attrs.pop(_JSON_KEYS, "[]")):
        if key in attrs:
            attrs[key] = json.loads(attrs[key])
    return attrs


def as_dataset(grid: Grid, bands: Mapping[Band, Any], attrs: Mapping[str, Any]) -> xr.Dataset:
    """Label arrays of true values as an output file's would be."""
    import xarray as xr

    def encoding(band: Band) -> dict[str, Any]:
        """Put a nodata value of NaN in the encoding, where rioxarray looks for it."""
        return {"_FillValue": math.nan} if band.nodata is not None and math.isnan(band.nodata) else {}

    return xr.Dataset(
        {band.name: (("y", "x"), values, band.attrs, encoding(band)) for band, values in bands.items()},
        coords={
            "y": ("y", grid.y, axis_attrs(grid, "y")),
            "x": ("x", grid.x, axis_attrs(grid, "x")),
            "spatial_ref": ((), np.int32(0), spatial_ref_attrs(grid)),
        },
        attrs=dict(attrs),
    )
