"""A polygon outside which the raster is left empty."""

from __future__ import annotations

import hashlib
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from distpu._errors import InputError, InputWarning, require
from distpu._io.crs import parse_crs, reproject, same_crs
from distpu._io.grid import Grid
from distpu._io.locations import absolute, filesystem, is_remote, local_layer

if TYPE_CHECKING:
    from pyproj import CRS


@dataclass(frozen=True)
class Clip:
    """The polygon stays in its own CRS, and cell centres are projected to it.

    Projecting the polygon instead would straighten its edges and tear it at 180° and the poles.
    """

    wkb: bytes
    crs: CRS | None
    grid_crs: CRS | None

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.wkb + (self.crs.to_wkt().encode() if self.crs else b"")).hexdigest()

    def mask(self, grid: Grid, rows: slice, cols: slice) -> np.ndarray:
        """Which cells of a window have their centre inside the polygon or on its outline."""
        x, y = np.meshgrid(
            grid.x_of(np.arange(*cols.indices(grid.shape[1]))),
            grid.y_of(np.arange(*rows.indices(grid.shape[0]))),
        )
        return self._covers(x, y)

    def check_overlaps(self, grid: Grid) -> None:
        """Refuse a polygon that would leave the whole raster empty."""
        import shapely

        polygon = shapely.from_wkb(self.wkb)
        west, south, east, north = grid.bounds
        # A large polygon covers some of a lattice over the grid; a small one has its outline in the grid.
        if self._covers(*np.meshgrid(np.linspace(west, east, 65), np.linspace(south, north, 65))).any():
            return
        outline = shapely.get_coordinates(shapely.segmentize(polygon, polygon.length / 10_000))
        x, y = reproject(outline[:, 0], outline[:, 1], self.crs, self.grid_crs)
        with np.errstate(invalid="ignore"):
            along = (x - west) % 360 if grid.geographic else x - west
        if not ((along >= 0) & (along <= east - west) & (y >= south) & (y <= north)).any():
            covered, wanted = (
                " ".join(f"{value:.10g}" for value in box)
                for box in ((x.min(), y.min(), x.max(), y.max()), grid.bounds)
            )
            raise InputError(
                f"--clip covers {covered}, which misses the grid at {wanted}. "
                "Check the polygon's coordinate system, and --crs."
            )

    def _covers(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        import shapely

        polygon = shapely.from_wkb(self.wkb)  # a copy each call: a prepared geometry is not thread-safe
        shapely.prepare(polygon)
        x, y = reproject(x, y, self.grid_crs, self.crs)
        xmin, ymin, xmax, ymax = polygon.bounds
        inside = np.zeros(x.shape, bool)
        for turn in (0, -360, 360) if self.crs is not None and self.crs.is_geographic else (0,):
            near = (x + turn >= xmin) & (x + turn <= xmax) & (y >= ymin) & (y <= ymax)
            inside[near] |= shapely.intersects_xy(polygon, x[near] + turn, y[near])
        return inside


def open_clip(source: Any, crs: CRS | None) -> Clip:
    """Read a polygon file or a shapely geometry, for a grid in `crs`. With no CRS it shares the grid's."""
    shapely = require("shapely", "vector", "--clip")
    if isinstance(source, shapely.Geometry):
        label, geometries, declared = f"({source.geom_type})", [source], None
    elif isinstance(source, str | os.PathLike):
        label = os.fspath(source)
        geometries, declared = _read_polygon_file(label)
    else:
        raise InputError(f"--clip is a {type(source).__name__}. Give a polygon file or a shapely polygon.")
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapely.force_2d(geometries))))
    polygons = [part for part in parts if part.geom_type == "Polygon" and part.area > 0]
    if not polygons:
        raise InputError(f"--clip {label} holds no polygon. Points and lines enclose nothing: give polygons.")
    polygon = shapely.union_all(polygons)
    xmin, ymin, xmax, ymax = polygon.bounds
    if declared is not None and declared.is_geographic and (max(-xmin, xmax) > 361 or max(-ymin, ymax) > 91):
        # GeoJSON claims to be in degrees unless it says otherwise.
        if crs is not None:
            message = f"--clip {label} cannot be in degrees, so it is taken to be in the grid's coordinates."
            warnings.warn(message, InputWarning, stacklevel=2)
        declared = None
    if declared is None or crs is None or same_crs(declared, crs):
        declared = crs
    return Clip(shapely.to_wkb(polygon), declared, crs)


def _read_polygon_file(location: str) -> tuple[Any, CRS | None]:
    import shapely

    pyogrio = require("pyogrio", "vector", f"Reading --clip {location}")
    system, path = filesystem(location)
    if not system.exists(path):
        raise InputError(f"--clip {location} does not exist. Check the path.")
    local = local_layer(location)
    if is_remote(location) and path.endswith(".shp"):
        for extension in (".shx", ".dbf", ".prj"):
            if system.exists(sidecar := absolute(location).removesuffix(".shp") + extension):
                system.get_file(sidecar, str(Path(local).with_suffix(extension)))
    try:
        layers = [
            name
            for name, kind in pyogrio.list_layers(local)
            if kind and "Point" not in kind and "Line" not in kind
        ]
        if len(layers) > 1:
            raise InputError(
                f"--clip {location} has several layers ({', '.join(layers)}). Save one in its own file."
            )
        if not layers:
            return np.empty(0, object), None
        header, _, geometries, _ = pyogrio.raw.read(local, layer=layers[0], columns=[])
        return shapely.from_wkb(geometries), parse_crs(header["crs"], f"In --clip {location},")
    except (
        pyogrio.errors.DataSourceError,
        pyogrio.errors.DataLayerError,
        shapely.errors.GEOSException,
    ) as error:
        raise InputError(
            f"--clip {location} cannot be read as polygons. Give a whole GeoJSON, GeoPackage or shapefile."
        ) from error
