"""ICESat-2's along-track products: where each keeps its heights, and which of its flags rule one out.

| product | z | skipped and counted |
|---|---|---|
| ATL03 | each photon | noise and its buffer; afterpulses and other echoes; a degraded orbit or pointing |
| ATL06 | land ice | segments with a potential problem |
| ATL07 | sea ice, above the mean sea surface | bad quality; an invalid fit |
| ATL08 | terrain, each 100 m or each 20 m | segments that failed its checks, or have too few ground photons |
| ATL10 | freeboard | invalid ones |
| ATL11 | land ice, once for each cycle | cycles with a potential problem; the crossing tracks |
| ATL12 | the sea surface | a degraded orbit or pointing |
| ATL13 | inland water | anomalous segments; a degraded orbit or pointing |
| ATL22 | the means of ATL13's transects | |
| ATL24 | the sea floor | photons of other classes, of low confidence, or deeper than the laser reaches |

The other flags tell of the conditions (cloud, snow, night, saturation) or grade a correction (ATL13's `qf_`
flags), and rule nothing out. Nor does ATL08's `terrain_flg`: it marks a difference from a reference DEM, and
so marks good ground under trees.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from distpu._io.points.cleaning import HUGE

_GEOID = "EGM2008 geoid"
# The ellipsoid has WGS 84's shape. Later releases place it by ITRF2020, which differs by some millimetres.
_ELLIPSOID = "the ITRF2014 ellipsoid"
_LOW_CONFIDENCE = 2  # the lowest that is signal. 1 is a buffer of noise around it, and 0 is noise
_SEA_FLOOR = 40  # the class, as in LAS
_NOMINAL_POINTING = (0, 4)  # the second is during a calibration manoeuvre


class Check(NamedTuple):
    """A variable that rules some rows out."""

    variable: str
    fails: Callable[[np.ndarray], np.ndarray]  # given its stored values
    why: str | None = None
    is_for_any_z: bool = True  # if False, the check applies only when z is the product's own height

    @property
    def reason(self) -> str:
        return f"{self.why}, by {self.variable}" if self.why else f"flagged by {self.variable}"


class Product(NamedTuple):
    name: str
    rows: str  # what its rows are called, such as "photons"
    position: tuple[str, str]
    heights: Mapping[str, str]  # the datum of each variable. The first is z, unless the user picks another
    checks: tuple[Check, ...] = ()
    uncertainty: str | None = None
    group: str = ""  # a pattern for the group's path, if other groups have a variable of the same name
    note: str | None = None


def _is_set(codes: np.ndarray) -> np.ndarray:
    return codes == 1


def _is_not_zero(codes: np.ndarray) -> np.ndarray:
    return codes != 0


def _is_below_one(codes: np.ndarray) -> np.ndarray:
    return codes < 1


def _is_fill(values: np.ndarray) -> np.ndarray:
    return ~(values < HUGE)


def _is_noise(confidence: np.ndarray) -> np.ndarray:
    """Mark the noise. A photon has a confidence for each kind of surface, and `confidence` is the highest."""
    return confidence < _LOW_CONFIDENCE


def _is_echo(quality: np.ndarray) -> np.ndarray:
    """Mark the echoes, which have a last digit other than 0.

    The last digit names the artefact. From release 7, the tens say how saturated the pulse was.
    """
    return quality % 10 != 0


def _is_not_sea_floor(classes: np.ndarray) -> np.ndarray:
    return classes != _SEA_FLOOR


def is_degraded(codes: np.ndarray) -> np.ndarray:
    return ~np.isin(codes, _NOMINAL_POINTING)


def _on_the_ellipsoid(*names: str) -> Mapping[str, str]:
    return MappingProxyType(dict.fromkeys(names, _ELLIPSOID))


DEGRADED = "degraded orbit or pointing"
_PHOTON = ("lon_ph", "lat_ph")
_SEGMENT = ("longitude", "latitude")
_LAND_CHECKS = (
    Check("dem_removal_flag", _is_set),
    Check("ph_removal_flag", _is_set),
    # Such a segment's terrain is interpolated from its neighbours'.
    Check("h_te_uncertainty", _is_fill, "too few ground photons", is_for_any_z=False),
)
_TERRAIN = ("h_te_best_fit", "h_te_interp", "h_te_mean", "h_te_median", "h_te_mode", "h_te_min", "h_te_max")
_CANOPY = ("h_canopy_abs", "h_mean_canopy_abs", "h_median_canopy_abs", "h_min_canopy_abs", "h_max_canopy_abs")

PRODUCTS = {
    product.name: product
    for product in (
        Product(
            "ATL03",
            "photons",
            _PHOTON,
            _on_the_ellipsoid("h_ph"),
            (
                Check("signal_conf_ph", _is_noise, "noise photon"),
                Check("quality_ph", _is_echo, "afterpulse or other artefact"),
            ),
            note="ATL03's photons come from trees, roofs and water too. ATL08 has the ground alone.",
        ),
        Product(
            "ATL06",
            "segments",
            _SEGMENT,
            _on_the_ellipsoid("h_li", "h_mean"),
            (Check("atl06_quality_summary", _is_not_zero),),
            uncertainty="h_li_sigma",
        ),
        Product(
            "ATL08",
            "segments",
            _SEGMENT,
            _on_the_ellipsoid(*_TERRAIN, *_CANOPY, "dem_h"),
            _LAND_CHECKS,
        ),
        Product(
            "ATL08 at 20 m",
            "segments",
            ("longitude_20m", "latitude_20m"),
            _on_the_ellipsoid("h_te_best_fit_20m"),
            _LAND_CHECKS,
        ),
        Product(
            "ATL10",  # before ATL07, since it repeats that product's heights
            "segments",
            _SEGMENT,
            {"beam_fb_height": "the local sea surface"},
            (Check("beam_fb_quality_flag", _is_below_one),),
            group="/(beam_freeboard|freeboard_segment)$",
        ),
        Product(
            "ATL07",
            "segments",
            _SEGMENT,
            {"height_segment_height": "ICESat-2's mean sea surface"},
            (
                Check("height_segment_quality", _is_below_one),
                Check("height_segment_fit_quality_flag", _is_below_one),
            ),
        ),
        Product(
            "ATL11",
            "heights",
            _SEGMENT,
            _on_the_ellipsoid("h_corr"),
            (Check("quality_summary", _is_not_zero),),
            uncertainty="h_corr_sigma",
            group=r"/pt\d(/corrected_h)?$",
            note="ATL11 has a height for each cycle at each place, and those of all cycles are used.",
        ),
        Product(
            "ATL12",
            "segments",
            _SEGMENT,
            _on_the_ellipsoid("h", "h_ice_free"),
            (Check("podppd_flag_seg", is_degraded, DEGRADED),),
            group="/ssh_segments",
        ),
        Product(
            "ATL13",
            "segments",
            ("segment_lon", "segment_lat"),
            {"ht_water_surf": _ELLIPSOID, "ht_ortho": _GEOID},
            (Check("segment_podppd_flag", is_degraded, DEGRADED),),
        ),
        Product(
            "ATL22",
            "transects",
            ("transect_lon", "transect_lat"),
            {"transect_mean_ht_WGS84": _ELLIPSOID, "transect_mean_ht_ortho": _GEOID},
        ),
        Product(
            "ATL24",
            "photons",
            _PHOTON,
            {"ellipse_h": _ELLIPSOID, "ortho_h": _GEOID, "surface_h": _GEOID},
            (
                Check("class_ph", _is_not_sea_floor, "not the sea floor"),
                Check("low_confidence_flag", _is_set),
                Check("sensor_depth_exceeded", _is_set),
            ),
            uncertainty="sigma_tvu",
            group=r"/gt\d[lr]$",
        ),
    )
}
# A subset of a granule may lack any variable. Without one of these, much of what is left is not the surface.
ESSENTIAL_FLAGS = frozenset(
    {"signal_conf_ph", "atl06_quality_summary", "height_segment_quality", "quality_summary", "class_ph"}
)
