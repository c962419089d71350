"""Coordinate reference systems, and the extent of longitudes."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._wording import spell

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

EARTH_RADIUS = 6_371_008.8
# Longitudes that leave no wider gap than this, in degrees, go all the way round.
_WIDEST_GAP_IN_FULL_CIRCLE = 30.0


class CrsPair(NamedTuple):
    """The coordinate systems that the points are in, and are wanted in."""

    source: Any = None
    target: Any = None

    @property
    def geographic(self) -> bool:
        return self.target is not None and self.target.is_geographic

    @property
    def radius(self) -> float | None:
        """The radius of the target's sphere, or None if the target is not longitude and latitude."""
        return sphere_radius(self.target) if self.geographic else None


def parse_crs(value: Any, origin: str = "The CRS") -> CRS | None:
    """Read an EPSG code, WKT, a PROJ string or another library's CRS object."""
    if value is None:
        return None
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(value)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"{origin} {value!r} is not a known coordinate system. "
            "Give a code such as EPSG:4326 or EPSG:32633, WKT, or a PROJ string."
        ) from error
    if crs.is_geocentric or len(crs.axis_info) < 2:
        raise InputError(
            f"{origin} {crs_label(crs)} has no map plane (it is a {crs.type_name}). "
            "Give a projected or a longitude/latitude system."
        )
    if crs.is_geographic and not math.isclose(crs.axis_info[0].unit_conversion_factor, math.pi / 180):
        raise InputError(
            f"{origin} {crs_label(crs)} measures angles in {crs.axis_info[0].unit_name}. "
            "Give a system in degrees, or a projected one."
        )
    return crs


def crs_label(crs: CRS) -> str:
    """A short name for messages."""
    authority = crs.to_authority(min_confidence=90)
    return f"{':'.join(authority)} ({crs.name})" if authority else _name_of(crs)


def _name_of(crs: CRS) -> str:
    """Give the system's name. One that was made from a PROJ string has none, so give that string."""
    return crs.srs.removesuffix(" +type=crs") if crs.name == "unknown" and len(crs.srs) < 200 else crs.name


def horizontal(crs: CRS) -> CRS:
    """Give the system without its vertical axis. `to_2d` alone fails on some systems that have none."""
    return crs if len(crs.axis_info) == 2 else crs.to_2d()


def same_crs(first: CRS | None, second: CRS | None) -> bool:
    """Whether x and y mean the same in both, whatever their axis order or vertical datum."""
    if first is None or second is None:
        return first is second
    return first.srs == second.srs or _same_definitions(first.srs, second.srs)


@functools.lru_cache(maxsize=64)
def _same_definitions(*definitions: str) -> bool:
    import pyproj

    first, second = (horizontal(pyproj.CRS(definition)) for definition in definitions)
    if first.equals(second, ignore_axis_order=True):
        return True
    # That comparison ignores the order of longitude and latitude, but not of easting and northing. So the two
    # are compared again in ESRI's dialect of WKT, which has no order of axes.
    if {axis.direction for axis in first.axis_info} != {axis.direction for axis in second.axis_info}:
        return False
    try:
        first, second = (pyproj.CRS(crs.to_wkt("WKT1_ESRI")) for crs in (first, second))
    except (pyproj.exceptions.CRSError, TypeError):
        return False
    return first.equals(second, ignore_axis_order=True)


def declared_crs(value: Any, label: str, overruled: bool = False) -> CRS | None:
    """Read the CRS that an input declares. If it is unusable but the user has `overruled` it, give None."""
    try:
        crs = parse_crs(value, f"In {label}, the CRS")
    except InputError as error:
        if overruled:
            return None
        raise InputError(f"{error} If the file is wrong, name the true one with {spell('crs')}.") from error
    # A GeoPackage without a CRS declares one whose name begins with "undefined".
    return None if crs is not None and (crs.name or "").lower().startswith("undefined") else crs


def sphere_radius(crs: CRS | None) -> float:
    """Give the radius in metres of the CRS's body. All the Earth's ellipsoids get the same radius."""
    ellipsoid = None if crs is None else crs.ellipsoid
    radius = (
        EARTH_RADIUS
        if ellipsoid is None
        else (2 * ellipsoid.semi_major_metre + ellipsoid.semi_minor_metre) / 3
    )
    return EARTH_RADIUS if math.isclose(radius, EARTH_RADIUS, rel_tol=0.005) else radius


def ground_per_unit(crs: CRS | None) -> float:
    """Give the metres in a degree of latitude, or 1 for plane coordinates."""
    return math.radians(sphere_radius(crs)) if crs is not None and crs.is_geographic else 1.0


def resolve_crs(declared: CRS | None, chosen: CRS | None) -> tuple[CRS | None, str | None]:
    """The CRS to use, and a note for the user if their choice overrules the file's own."""
    if chosen is None:
        return declared, None
    if declared is None or same_crs(declared, chosen):
        return chosen, None
    return chosen, (
        f"The input declares {crs_label(declared)}, but {spell('crs')} {crs_label(chosen)} is used instead. "
        f"To reproject, use {spell('to_crs')}."
    )


@functools.lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Transformer:
    import pyproj

    try:
        # pyproj gives each thread its own PROJ object, so one transformer can be shared.
        own, wanted = (horizontal(pyproj.CRS(definition)) for definition in (source, target))
        return pyproj.Transformer.from_crs(own, wanted, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"There is no transformation from {crs_label(pyproj.CRS(source))} to "
            f"{crs_label(pyproj.CRS(target))}. Check {spell('crs')} and {spell('to_crs')}."
        ) from error


def reproject(
    x: np.ndarray, y: np.ndarray, source: CRS | None, target: CRS | None
) -> tuple[np.ndarray, np.ndarray]:
    """Transform positions, x or longitude first. One that cannot be transformed comes back non-finite."""
    x, y = np.asarray(x, dtype=np.float64), np.asarray(y, dtype=np.float64)
    if target is None:
        return x, y
    if source is None:
        raise InputError(
            f"The input cannot be projected to {crs_label(target)}, because it declares no coordinate "
            f"system. Name its own with {spell('crs')}."
        )
    if source.srs == target.srs:
        return x, y
    transformer = _transformer(source.srs, target.srs)
    if x.size == 1:  # pyproj would take a one-element array for a scalar
        new_x, new_y = transformer.transform(x.item(), y.item())
        return np.full(x.shape, new_x), np.full(y.shape, new_y)
    return transformer.transform(x, y)


def check_degrees(xmin: float, ymin: float, xmax: float, ymax: float) -> None:
    """Refuse an extent that cannot be longitude and latitude."""

    def fits(low: float, high: float, limit: float) -> bool:
        return -limit - 1e-6 <= low and high <= limit + 1e-6

    if fits(xmin, xmax, 360) and fits(ymin, ymax, 90):
        return
    found = f"x runs from {xmin:.10g} to {xmax:.10g} and y from {ymin:.10g} to {ymax:.10g}"
    if fits(xmin, xmax, 90) and fits(ymin, ymax, 360):
        raise InputError(
            f"{found}, but latitude cannot pass 90°. The columns are probably swapped: "
            f"name longitude with {spell('x')} and latitude with {spell('y')}."
        )
    raise InputError(
        f"{found}, which cannot be longitude and latitude. The coordinates are probably projected: name "
        f"their system with {spell('crs')} (such as EPSG:32633), and the one you want with "
        f"{spell('to_crs')}."
    )


def longitude_bins(lon: np.ndarray) -> np.ndarray:
    """Give the least and greatest longitude, modulo 360, in each whole degree, or NaN where there is none.

    To merge two results, use `np.fmin` on column 0 and `np.fmax` on column 1.
    """
    lon = np.asarray(lon, dtype=np.float64)
    wrapped = np.mod(lon[np.isfinite(lon)], 360.0)
    degree = np.minimum(wrapped.astype(np.intp), 359)  # a tiny negative wraps to 360.0 exactly
    least, greatest = np.full(360, np.inf), np.full(360, -np.inf)
    np.minimum.at(least, degree, wrapped)
    np.maximum.at(greatest, degree, wrapped)
    bins = np.column_stack([least, greatest])
    return np.where(np.isfinite(bins), bins, np.nan)


def longitude_extent(bins: np.ndarray, raw_min: float, raw_max: float) -> tuple[float, float]:
    """Give the shortest span of longitude that holds the survey.

    `bins` come from `longitude_bins`. `raw_min` and `raw_max` are the extremes as the input writes them, and
    are kept if their span is the shortest.
    """
    least, greatest = bins[~np.isnan(bins[:, 0])].T
    gaps = np.append(least[1:], least[0] + 360) - greatest
    widest = int(np.argmax(gaps))
    if gaps[widest] <= _WIDEST_GAP_IN_FULL_CIRCLE:
        return (0.0, 360.0) if raw_min >= 0 and raw_max > 180 else (-180.0, 180.0)
    span = 360 - float(gaps[widest])
    if raw_max - raw_min <= span + 1e-9:
        return float(raw_min), float(raw_max)
    west = float(least[(widest + 1) % len(least)])
    if west >= 180:
        west -= 360
    return west, west + span
