"""What GDAL's vector drivers report, corrected where it misleads."""

import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from distpu._errors import require

# The kinds of layer that pyogrio has no name for, by their ISO codes. With Z, M or both, thousands are added.
_SURFACES = {15: "PolyhedralSurface", 16: "TIN", 17: "Triangle"}
_FILTERING_WARNINGS = threading.RLock()


@contextmanager
def opening_layers(label: str) -> Iterator[Any]:
    """Give pyogrio, for calls that list or open layers."""
    pyogrio = require("pyogrio", "vector", f"Reading {label}")
    # pyogrio refuses a whole file if it cannot name one layer's kind, though it can read any geometry as WKB.
    # So names are added to its table. That table is private: if it has moved, such files are refused.
    kinds = getattr(sys.modules.get("pyogrio._geometry"), "GEOMETRY_TYPES", {})
    for code, name in _SURFACES.items():
        for thousands, axes in enumerate(("", " Z", "", " Z")):
            kinds.setdefault(1000 * thousands + code, name + axes)
    with _FILTERING_WARNINGS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Measured \(M\) geometry")  # measures are not needed
        yield pyogrio


def crs_of_layer(info: Mapping[str, Any]) -> str | None:
    """Give a layer's CRS, from pyogrio's description of the layer.

    GDAL takes every z in GeoJSON and KML to be above the ellipsoid. GeoJSON's standard says so, but few files
    mean it, so that claim is dropped.
    """
    if info["driver"] in ("GeoJSON", "KML", "LIBKML") and info["crs"] == "EPSG:4979":
        return "EPSG:4326"
    return info["crs"]
