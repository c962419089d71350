"""One side of a volume: a raster's heights, with what it says of their errors, on the cells of any grid."""

from __future__ import annotations

import contextlib
import json
import os
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distpu._errors import InputError, warn
from distpu._geo.conversion import Conversion
from distpu._geo.crs import same_crs
from distpu._geo.grid import Grid
from distpu._io.outputs.export import read_report
from distpu._io.points.cleaning import HUGE
from distpu._io.points.markers import far_markers, tally_markers
from distpu._io.rasters.base import Raster
from distpu._io.rasters.opening import open_raster
from distpu._io.rasters.sampler import RasterSampler
from distpu._wording import counted, figure

WINDOW = 1024
_COMPANIONS = ("z_std", "distance", "source")


class Values(NamedTuple):
    """A layer's values in one window. What the raster lacks is None."""

    z: np.ndarray
    std: np.ndarray | None
    distance: np.ndarray | None  # in the raster's own unit
    source: np.ndarray | None


@dataclass(frozen=True)
class Layer:
    label: str
    z: Raster
    companions: dict[str, Raster]
    report: dict[str, Any]
    conversion: Conversion = Conversion()

    def on(self, grid: Grid, rows: slice, columns: slice) -> Values:
        """Give the layer's values in a window of `grid`.

        If the raster has other cells than the grid, z is interpolated, and the other values are the nearest
        cell's.
        """
        rasters = [self.z, *(self.companions.get(name) for name in _COMPANIONS)]
        shape = rows.stop - rows.start, columns.stop - columns.start
        if self._is_on(grid):
            z, std, distance, source = (each.read(rows, columns) if each else None for each in rasters)
            assert z is not None
            needs_places = self.conversion.shift is not None
            places = _centres(self.z.grid, rows, columns) if needs_places else np.empty((0, 2))
            z = self.conversion.heights(places, z.ravel()).reshape(shape)
        else:
            places = _centres(grid, rows, columns)
            nearest, std, distance, source = (
                RasterSampler(each, self.conversion).nearest(places).reshape(shape) if each else None
                for each in rasters
            )
            assert nearest is not None
            z = np.full(shape, np.nan)
            is_known = np.isfinite(nearest)
            z[is_known] = RasterSampler(self.z, self.conversion).at(places[is_known.ravel()])
        return Values(z, None if std is None else std * self.conversion.deviation_factor(), distance, source)

    def _is_on(self, grid: Grid) -> bool:
        """Say whether the raster has the very cells of `grid`."""
        own = self.z.grid
        is_alike = own.crs is None or grid.crs is None or same_crs(own.crs, grid.crs)
        is_aligned = np.allclose(own.bounds, grid.bounds, rtol=0, atol=1e-6 * min(grid.dx, grid.dy))
        return is_alike and own.shape == grid.shape and is_aligned and self.conversion.xy_factor == 1


def _centres(grid: Grid, rows: slice, columns: slice) -> np.ndarray:
    x, y = grid.x_of(np.arange(columns.start, columns.stop)), grid.y_of(np.arange(rows.start, rows.stop))
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def open_layer(source: Any, label: str, nodata: float | None) -> Layer:
    """Open a raster's heights, and its other variables and its report if it has them."""
    z = open_raster(source).with_nodata(nodata)
    companions, report = {}, {}
    is_path = isinstance(source, str | os.PathLike)
    for name in _COMPANIONS if is_path or hasattr(source, "data_vars") else ():
        with contextlib.suppress(InputError):  # a plain raster has only heights
            companions[name] = open_raster(source, name)
    if is_path:
        with contextlib.suppress(InputError, KeyError, OSError):
            report = read_report(source)[0]
    else:
        report = json.loads(getattr(source, "attrs", {}).get("distpu_report", "{}"))
    if not report.get("sources"):
        companions.pop("source", None)
    return Layer(label, z if report else _without_markers(z, label), companions, report)


def _without_markers(raster: Raster, label: str) -> Raster:
    """Take values such as -10000, which stand far from all others, as nodata, and warn of them."""
    tallies, huge_cells = [], 0
    for place in raster.grid.windows(WINDOW):
        stored, is_missing = raster.read_masked(*raster.grid.window(*place, WINDOW))
        values = stored[~is_missing]
        if values.dtype.kind == "f" and (is_huge := np.abs(values) >= HUGE).any():
            huge_cells += int(is_huge.sum())
            values = values[~is_huge]
        tallies.append(tally_markers(values))
    markers = far_markers(tallies)
    for marker, count in markers.items():
        warn(
            f"{label} has {counted(count, 'cell')} at exactly {figure(marker, 10)}, far from all others. "
            "They are taken as empty, though the file does not say so."
        )
    if huge_cells:
        warn(
            f"{label} has {counted(huge_cells, 'cell')} beyond ±{HUGE:g}. They are taken as empty, though "
            "the file does not say so."
        )
    return replace(raster, markers=tuple(markers), missing_from=HUGE if huge_cells else None)
