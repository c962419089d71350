"""What CF attributes declare about positions and heights, for rasters and points alike."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from distpu._errors import InputError
from distpu._geo.crs import declared_crs, parse_crs
from distpu._geo.datum_names import ELLIPSOID
from distpu._geo.units import ZAxis, metres_in, unit_of
from distpu._wording import spell

if TYPE_CHECKING:
    from pyproj import CRS

Attributes = Mapping[Any, Any]
DEGREE_UNITS = {
    "x": {"degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee"},
    "y": {"degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen"},
}
_DATUM_KEYS = ("geopotential_datum_name", "geoid_name")  # of a grid mapping


def z_axis_of(variable: Attributes, mapping: Attributes | None = None) -> ZAxis:
    """Say what z means, from the attributes of the variable and of its grid mapping.

    The sense is that of `positive`, or else the one that the standard name implies.
    """
    standard_name = str(variable.get("standard_name", ""))
    words = set(standard_name.split("_"))
    implied = None
    if "depth" in words:
        implied = "down"
    elif words & {"height", "altitude", "elevation"}:
        implied = "up"
    axis = ZAxis.named(variable.get("units"), variable.get("positive", implied), variable.get("source_name"))
    if "vertical_datum" in variable:  # not CF's, but a common addition
        return axis.over(ZAxis(datum=variable["vertical_datum"]))
    if axis.unit and not axis.metres:  # z is not a length, so it has no datum
        return axis
    return axis.over(ZAxis(datum=_datum_of(standard_name, mapping or {})))


def _datum_of(standard_name: str, mapping: Attributes) -> str | None:
    """Give the datum that CF's names declare. Return None if they do not, or the mapping's WKT does."""
    if standard_name.endswith("_reference_ellipsoid"):
        return ELLIPSOID
    if re.search("VERT_?CS|VERTCRS", str(mapping.get("crs_wkt") or mapping.get("spatial_ref"))):
        return None
    named = next((str(mapping[key]) for key in _DATUM_KEYS if key in mapping), None)
    if named:
        return named
    if standard_name.endswith(("_above_mean_sea_level", "_below_mean_sea_level")):
        return "Mean Sea Level"
    return "an unnamed geoid" if standard_name.endswith(("_above_geoid", "_below_geoid")) else None


def axis_length(x: Attributes, y: Attributes, label: str) -> float | None:
    """Give the metres in the unit of both axes, if they state a length."""
    east, north = metres_in(x.get("units")), metres_in(y.get("units"))
    if east and north and east != north:
        raise InputError(
            f"{label} has x in {unit_of(east)} and y in {unit_of(north)}. Convert its axes to one unit."
        )
    return east


def grid_mapping(
    variable: Attributes, variables: Mapping[str, Attributes], axes: Collection[str]
) -> Attributes:
    """Give the attributes of the grid mapping that the variable names, or else of the one that the file has.

    The variable may name several, each with its coordinates, as in "geo: lat lon osgb: x y". Then the one for
    `axes` is taken, which are the names of the x and y in use.
    """
    text = str(variable.get("grid_mapping"))
    named = text.partition(":")[0].strip()
    for name, coordinates in re.findall(r"(\S+?)\s*:\s*(.*?)(?=\S+\s*:|$)", text):
        if set(axes) <= set(coordinates.split()):
            named = name
    for name in (named, "spatial_ref", "crs"):
        if name in variables:
            return variables[name]
    return next((each for each in variables.values() if "crs_wkt" in each), {})


def crs_of(
    variable: Attributes,
    mapping: Attributes,
    x: Attributes,
    y: Attributes,
    root: Attributes,
    label: str,
    crs_is_given: bool,
) -> CRS | None:
    """Find the CRS in the attributes of the variable, its grid mapping, its axes and the whole file."""
    from_gdal = variable.get("_CRS")
    text = mapping.get("crs_wkt") or mapping.get("spatial_ref")
    if not text and isinstance(from_gdal, dict):
        text = from_gdal.get("wkt")
    if text:
        return declared_crs(text, label, crs_is_given)
    if "grid_mapping_name" in mapping:
        return _from_parameters(dict(mapping), axis_length(x, y, label), label, crs_is_given)
    if str(x.get("units")).lower() in DEGREE_UNITS["x"] and str(y.get("units")).lower() in DEGREE_UNITS["y"]:
        return parse_crs("EPSG:4326")
    try:
        return parse_crs(variable.get("crs", root.get("crs")))
    except InputError:
        return None  # no convention governs this attribute, so it may be free text


def _from_parameters(
    mapping: dict[str, Any], length: float | None, label: str, crs_is_given: bool
) -> CRS | None:
    """Build a CRS from the parameters of a grid mapping. `length` is the metres in the axes' unit."""
    import pyproj

    mapping = {key: value for key, value in mapping.items() if key not in _DATUM_KEYS}  # see `z_axis_of`
    if length:  # CF gives these in the axes' unit, and pyproj takes them for metres
        offsets = mapping.keys() & {"false_easting", "false_northing"}
        mapping = mapping | {key: length * float(mapping[key]) for key in offsets}
    try:
        return pyproj.CRS.from_cf(mapping)
    except (pyproj.exceptions.CRSError, KeyError) as error:
        if crs_is_given:
            return None
        raise InputError(
            f"The grid mapping of {label} cannot be read: {error}. Name its CRS with {spell('crs')}."
        ) from error
