"""PROJ's operations from one vertical datum to another.

One operation transforms x, y and z together. It uses only grid files that are on this machine. PROJ is never
left to choose it, because it would fall back on a "ballpark" step that shifts nothing, or download a grid if
its network is switched on.
"""

from __future__ import annotations

import functools
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._geo.crs import parse_crs, reproject
from distpu._geo.datum_names import (
    ask_proj,
    ellipsoid_of,
    is_ellipsoid,
    reference_frame_named,
    reference_frame_of,
)
from distpu._wording import spell

if TYPE_CHECKING:
    from pyproj import CRS

_Frames = tuple["CRS | None", "CRS | None"]  # of the source and of the target
_WGS_84 = "EPSG:4326"
_ON_WGS_84 = {"the WGS 84 ellipsoid", "EGM84 geoid", "EGM96 geoid", "EGM2008 geoid", "Mean Sea Level"}
_FILES_OF_A_STEP = re.compile(r"\+(grids|xy_grids|z_grids|model|file)=(\S+)")
# Folders that `PROJ_DATA` named, before that variable had to be hidden from rasterio.
hidden_folders: list[str] = []


class _System(NamedTuple):
    """Longitude, latitude and z on one vertical datum, with the axes that EPSG gives them."""

    horizontal: CRS  # places are projected to this before an operation, or from this after it
    whole: CRS  # with all three axes
    is_own: bool  # whether its frame is that of the places' CRS

    @property
    def is_latitude_first(self) -> bool:
        return self.whole.axis_info[0].direction == "north"

    @property
    def metres_up(self) -> float:
        """The height that one unit of z stands for. It is negative for depths, as on a chart datum."""
        axis = self.whole.axis_info[2]
        return axis.unit_conversion_factor * (-1 if axis.direction == "down" else 1)


def _system(frame: CRS | None, datum: str, crs: CRS) -> _System | None:
    """Add a vertical datum to a longitude and latitude, for places in `crs`. None if PROJ lacks either."""
    import pyproj

    if frame is None:
        return None
    own = reference_frame_of(crs)
    horizontal = own if own is not None and _is_global(own) and _is_global(frame) else frame
    if is_ellipsoid(datum):
        return _System(horizontal, frame.to_3d(), horizontal == own)
    # EPSG's coordinate system 6499 is metres upward, which is preferred.
    codes = ask_proj(
        """SELECT crs.code FROM vertical_crs crs JOIN vertical_datum datum
           ON crs.datum_auth_name = datum.auth_name AND crs.datum_code = datum.code
           WHERE crs.auth_name = 'EPSG' AND datum.name = ?
           ORDER BY crs.deprecated, crs.coordinate_system_code != 6499, crs.code""",
        datum,
    )
    if not codes:
        return None
    parts = [frame, pyproj.CRS.from_epsg(codes[0][0])]
    compound = pyproj.crs.CompoundCRS(" + ".join(part.name for part in parts), parts)
    return _System(horizontal, pyproj.CRS(compound.to_wkt()), horizontal == own)


def _frame_for(crs: CRS, datum: str) -> CRS | None:
    """Give the longitude and latitude that go with these heights: the CRS's, or another ellipsoid's."""
    is_on_another_ellipsoid = is_ellipsoid(datum) and datum != ellipsoid_of(crs)
    return reference_frame_named(datum) if is_on_another_ellipsoid else reference_frame_of(crs)


def _is_global(frame: CRS | None) -> bool:
    """Say whether a frame is WGS 84 or an ITRF. Today those agree to some centimetres."""
    return frame is not None and frame.name.startswith(("WGS 84", "ITRF"))


def _frames_of_models(datum: str) -> list[CRS]:
    """List the frames above whose ellipsoids there is a model of this datum, such as a geoid."""
    names = ask_proj(
        """SELECT DISTINCT frame.name FROM grid_transformation model
           JOIN geodetic_crs frame ON frame.auth_name = model.source_crs_auth_name
               AND frame.code = model.source_crs_code
           JOIN vertical_crs heights ON heights.auth_name = model.target_crs_auth_name
               AND heights.code = model.target_crs_code
           JOIN vertical_datum datum ON datum.auth_name = heights.datum_auth_name
               AND datum.code = heights.datum_code
           WHERE datum.name = ? AND NOT model.deprecated ORDER BY frame.name""",
        datum,
    )
    frames = (reference_frame_named(name) for (name,) in names)
    return [frame for frame in frames if frame is not None]


def _routes(own: CRS | None, datum: str, wanted: CRS | None, to_datum: str) -> Iterator[list[_Frames]]:
    """Yield pairs of frames between which PROJ may know operations. The first list that has any is used."""
    wgs_84 = parse_crs(_WGS_84)
    # PROJ would go from an ITRF to WGS 84 by way of a national frame, which may be metres from both.
    if _ON_WGS_84 & {datum, to_datum}:
        own, wanted = (wgs_84 if _is_global(frame) else frame for frame in (own, wanted))

    # A geoid is measured from one frame's ellipsoid. Unless it is told to go by way of that frame, PROJ may
    # apply the geoid to heights above another.
    if is_ellipsoid(datum) and not is_ellipsoid(to_datum):
        frames = _frames_of_models(to_datum)
        if own != wgs_84 and own not in frames:
            yield [(own, frame) for frame in frames]
    if is_ellipsoid(to_datum) and not is_ellipsoid(datum):
        frames = _frames_of_models(datum)
        if wanted != wgs_84 and wanted not in frames:
            yield [(frame, wanted) for frame in frames]
    yield [(own, wanted)]

    # Only a height above an ellipsoid depends on the frame. So if PROJ does not know the frame of any other
    # height, another one will do.
    if not is_ellipsoid(to_datum):
        yield [(own, own)]
    if not is_ellipsoid(datum):
        yield [(wanted, wanted)]
    if not is_ellipsoid(datum) and not is_ellipsoid(to_datum):
        yield [(wgs_84, wgs_84)]


def _grid_folders() -> list[Path]:
    """List pyproj's own folders, then those in which a system's or an environment's PROJ keeps its grids."""
    from pyproj.datadir import get_data_dir, get_user_data_dir

    listed = [get_user_data_dir(), get_data_dir(), os.environ.get("PROJ_DATA"), os.environ.get("PROJ_LIB")]
    listed += hidden_folders
    folders = [Path(folder) for each in listed if each for folder in each.split(os.pathsep)]
    prefixes = (sys.prefix, Path(sys.prefix, "Library"), "/usr/local", "/usr")
    return folders + [Path(prefix, "share", "proj") for prefix in prefixes]


def _find_grid(name: str, folders: list[Path]) -> Path | None:
    """Find a grid file under its own name, or under the one that PROJ had for it before version 7."""
    older = ask_proj("SELECT old_proj_grid_name FROM grid_alternatives WHERE proj_grid_name = ?", name)
    names = [name, *(old for (old,) in older if old)]
    return next((folder / each for each in names for folder in folders if (folder / each).is_file()), None)


class _Operation(NamedTuple):
    """One of PROJ's ways from one system to another."""

    name: str
    accuracy: float  # in metres; infinite if EPSG states none
    area: tuple[float, float, float, float]  # west, south, east and north, in degrees from Greenwich
    pipeline: str
    missing: tuple[str, ...] = ()  # the names of the grids that are not on this machine

    def covers(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        west, south, east, north = self.area
        width = east - west if east > west else east - west + 360
        return ((longitude - west) % 360 <= width) & (south <= latitude) & (latitude <= north)


class _Way(NamedTuple):
    """An operation, with the systems between which it runs."""

    source: _System
    target: _System
    operation: _Operation

    def follow(self, longitude: np.ndarray, latitude: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Transform places to the target, and give rows of longitude, latitude and height.

        Heights are in metres and upward, both before and after.
        """
        given = [latitude, longitude] if self.source.is_latitude_first else [longitude, latitude]
        first, second, z = _transformer(self.operation.pipeline).transform(
            *given, heights / self.source.metres_up
        )
        moved = [second, first] if self.target.is_latitude_first else [first, second]
        return np.array([*moved, z * self.target.metres_up])


@functools.lru_cache(maxsize=32)
def _known_operations(source: str, target: str) -> list[_Operation]:
    """List the operations between two definitions, without the ballpark ones."""
    from pyproj.transformer import TransformerGroup

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pyproj warns if the best operation lacks its grid
        group = TransformerGroup(source, target, allow_ballpark=False)
    described: list[tuple[str, Any]] = [(each.description, each) for each in group.transformers]
    described += [(each.name, each) for each in group.unavailable_operations]
    found = []
    for name, operation in described:
        pipeline = operation.to_proj4()
        if pipeline:  # otherwise EPSG lists it, but PROJ cannot carry it out
            area = operation.area_of_use.bounds if operation.area_of_use else (-180, -90, 180, 90)
            accuracy = operation.accuracy if operation.accuracy >= 0 else math.inf
            found.append(_Operation(name, accuracy, area, pipeline))
    return found


def _operations(source: _System, target: _System) -> list[_Operation]:
    """List the known operations, with each grid named by its whole path, or else listed as missing."""
    find_grid = functools.cache(functools.partial(_find_grid, folders=_grid_folders()))
    operations = []
    for operation in _known_operations(source.whole.srs, target.whole.srs):
        pipeline = operation.pipeline
        listed = _FILES_OF_A_STEP.findall(pipeline)
        paths = {grid: find_grid(grid) for _, grids in listed for grid in grids.split(",")}
        for key, grids in set(listed):
            located = ",".join(str(paths[grid]) for grid in grids.split(","))
            pipeline = pipeline.replace(f"+{key}={grids}", f'+{key}="{located}"')
        missing = tuple(grid for grid, path in paths.items() if path is None)
        operations.append(operation._replace(pipeline=pipeline, missing=missing))
    return operations


@functools.lru_cache(maxsize=16)
def _transformer(pipeline: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_pipeline(pipeline)


@dataclass(frozen=True)
class DatumShift:
    """Takes points from one coordinate system and vertical datum to another. Make it with `between`."""

    crs: CRS
    to_crs: CRS
    ways: tuple[_Way, ...]  # the most accurate first
    conflict: str  # says which input has which datum, for the start of a message

    @classmethod
    def between(
        cls, crs: CRS | None, datum: str, to_crs: CRS | None, to_datum: str, conflict: str
    ) -> DatumShift:
        """Make the shift, or raise InputError if PROJ knows none.

        A missing grid file is found only by `transform`, since the places decide which file is needed.
        """
        if crs is None:
            raise InputError(
                f"{conflict}, and the shift between those vertical datums depends on the place. "
                f"Name the coordinate system with {spell('crs')}."
            )
        to_crs = to_crs or crs
        for pairs in _routes(_frame_for(crs, datum), datum, _frame_for(to_crs, to_datum), to_datum):
            ways = []
            for source_frame, target_frame in pairs:
                source = _system(source_frame, datum, crs)
                target = _system(target_frame, to_datum, to_crs)
                if source and target:
                    ways += [_Way(source, target, each) for each in _operations(source, target)]
            if ways:
                ways.sort(key=lambda way: (way.operation.accuracy, way.operation.name))
                return cls(crs, to_crs, tuple(ways), conflict)
        raise InputError(f"{conflict}, and PROJ knows no shift between those vertical datums. {_remedy()}")

    def transform(self, points: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the rows of x and y in `to_crs`, and the heights on its datum. Heights are in metres, upward.

        Each place takes the most accurate operation that covers it. A point that is not finite becomes NaN.
        """
        x, y = points.T
        longitude, latitude = reproject(x, y, self.crs, parse_crs(_WGS_84))  # the areas are in WGS 84
        is_waiting = np.isfinite(heights) & np.isfinite(longitude) & np.isfinite(latitude)
        new_points = np.full(points.shape, np.nan)
        new_heights = np.full(len(heights), np.nan)
        for way in self.ways:
            if way.operation.missing or not is_waiting.any():
                continue
            rows = np.flatnonzero(is_waiting)
            rows = rows[way.operation.covers(longitude[rows], latitude[rows])]
            if not len(rows):
                continue
            rows = rows.repeat(2) if len(rows) == 1 else rows  # pyproj takes a single value for a scalar
            moved = way.follow(*reproject(x[rows], y[rows], self.crs, way.source.horizontal), heights[rows])
            if way.source.is_own and way.target.is_own:
                new_points[rows] = np.transpose(
                    reproject(moved[0], moved[1], way.target.horizontal, self.to_crs)
                )
            else:  # only the heights need to go by way of another frame
                new_points[rows] = np.transpose(reproject(x[rows], y[rows], self.crs, self.to_crs))
            new_heights[rows] = moved[2]
            is_waiting[rows] = ~np.isfinite(moved).all(axis=0)
        if is_waiting.any():
            raise self._refusal(longitude[is_waiting][:1], latitude[is_waiting][:1])
        return new_points, new_heights

    def _refusal(self, longitude: np.ndarray, latitude: np.ndarray) -> InputError:
        from pyproj.datadir import get_user_data_dir

        place = f"longitude {longitude[0]:.4f}, latitude {latitude[0]:.4f}"
        operations = (way.operation for way in self.ways)
        lacking = [each for each in operations if each.missing and each.covers(longitude, latitude)[0]]
        if not lacking:
            return InputError(
                f"{self.conflict}, and PROJ has no shift between those vertical datums at {place}. "
                f"{_remedy()}"
            )
        # Name the operation that needs the fewest files. Prefer .tif files, which PROJ itself distributes.
        best = min(lacking, key=lambda each: (len(each.missing), not each.missing[0].endswith(".tif")))
        return InputError(
            f"{self.conflict}. At {place}, the shift between those vertical datums needs PROJ's grid "
            f"{' and '.join(best.missing)}, which is not on this machine. Put it in {get_user_data_dir()}, "
            f"as `pyproj sync --file {best.missing[0]}` does. {_remedy()}"
        )


def _remedy() -> str:
    return (
        "You can also convert the heights first, or give the input an offset as one of several sources. If "
        f"the datums do agree, say so with a vertical part in {spell('crs')}, as in EPSG:26918+5703."
    )
