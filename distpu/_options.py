"""Every option, declared once. Its flag, help, check and part in a job's identity all follow from here.

The options are in groups, by the part of a job that reads them, and `Options` holds one of each group. The
order of the groups and of their fields is that of the command's help.

A length that the user gave with a unit is a `Length` at first. `_api/lengths.py` turns it into a plain number
as soon as the input is open, so the stages see only the types that the fields declare.

`distpu --help` imports this module, so it imports nothing slow.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from distpu._errors import InputError
from distpu._geo.bounds import Box, parse_bounds
from distpu._geo.lengths import Length
from distpu._geo.spacing import Step, parse_spacing, parse_step
from distpu._option_kinds import (
    Group,
    Option,
    a_count,
    a_length,
    as_crs,
    as_encoding,
    as_float_type,
    as_length_unit,
    as_marker,
    as_names,
    declare,
    one_of,
    requiring,
)
from distpu._wording import spell

if TYPE_CHECKING:
    import numpy as np
    from pyproj import CRS

Column = str | int | None
_READERS = "grid validate info fit sample"  # the functions that read points
FIND = "find"  # as the value of `classes`
_FITTERS = "grid validate fit"  # those that fit a surface to them


@dataclass(frozen=True, eq=False)
class ReadOptions(Group):
    """How the input is read, and what its numbers mean."""

    TITLE = "input"

    x: Column = declare(
        f"{_READERS} ground",
        "COL",
        "the column of x or longitude: its name, or its position counted from 1",
        python_type="str or int",
    )
    y: Column = declare(
        f"{_READERS} ground",
        "COL",
        "the column of y or latitude: its name, or its position counted from 1",
        python_type="str or int",
    )
    z: Column = declare(
        f"{_READERS} fill ground",
        "COL",
        "the column of the values: its name, or its position counted from 1. For a raster, give the band "
        "or the variable",
        python_type="str or int",
    )
    uncertainty: Column = declare(
        _FITTERS,
        "COL",
        "the column of each point's standard deviation. It is in the unit of z, unless the column names "
        "another unit",
        python_type="str or int",
    )
    line: Column = declare(
        _FITTERS,
        "COL",
        "the column that says which survey line each point is on. Levelling corrects each line, and "
        "validation holds out whole lines",
        python_type="str or int",
    )
    level: bool = declare(
        _FITTERS,
        None,
        "shift, tilt or bend each survey line, so that the lines agree where they cross",
        default=False,
        stored=bool,
    )
    level_by: str = declare(
        _FITTERS,
        "HOW",
        "the most that levelling may do to a line. With offset it is only shifted, with drift it is also "
        "tilted, and with wander it is also bent. The default, auto, bends lines only if the crossings "
        "need that",
        default="auto",
        check=one_of("auto", "offset", "drift", "wander"),
    )
    crs: CRS | None = declare(
        f"{_READERS} fill ground",
        "C",
        "the input's coordinate system, such as EPSG:4326",
        python_type="str, int or pyproj.CRS",
        check=as_crs,
        stored=lambda crs: crs.to_string(),
    )
    unit: str | None = declare(
        f"{_READERS} fill volume ground",
        "U",
        "the unit of z, such as m or ft. Give it if the file does not say",
        python_type="str",
        check=as_length_unit,
    )
    positive: str | None = declare(
        f"{_READERS} fill volume ground",
        "WAY",
        "the direction in which z grows: up for heights, or down for depths. Give it if the file does not "
        "say",
        check=one_of("up", "down"),
    )
    nodata: float | None = declare(
        f"{_READERS} fill volume ground",
        "Z",
        "a value of z that means missing",
        python_type="float",
        flag_type=float,
        check=as_marker,
    )
    classes: str | int | Sequence[int | str] | None = declare(
        _READERS,
        "LIST",
        "the lidar classes to use: codes such as 2,9, or the word ground or all. The default is ground. With "
        "find, the ground is found in any points or surface model",
        python_type="str, int or sequence of int",
    )
    returns: str | None = declare(
        _READERS,
        "WHICH",
        "the lidar returns to use: first or last. By default all are used",
        check=one_of("first", "last"),
    )
    product: str = declare(
        "grid",
        "WHICH",
        "what to make of a point cloud. The default, dtm, is the ground. With dsm it is the top of "
        "everything, and with chm the height of that above the ground",
        default="dtm",
        check=one_of("dtm", "dsm", "chm"),
    )
    layer: Column = declare(
        _READERS, "NAME", "the sheet, layer or zip member to read", python_type="str or int"
    )
    encoding: str | None = declare(
        _READERS,
        "E",
        "a text file's encoding, such as cp1252. By default it is detected",
        python_type="str",
        check=as_encoding,
    )
    bad_lines: str = declare(
        _READERS,
        "WHAT",
        "what to do at a line of text that cannot be read: stop, which is the default, or skip",
        default="stop",
        check=one_of("stop", "skip"),
    )
    decimal: str | None = declare(
        _READERS,
        "MARK",
        "a text file's decimal mark: a point or a comma. By default it is detected",
        python_type="{'.', ','}",
        check=requiring(lambda mark: mark in (".", ","), "a decimal mark: '.' or ','"),
    )
    by: Column = declare(
        "sample",
        "COL",
        "a column of the table, such as land cover. The errors are also given for each of its values",
        python_type="str or int",
    )
    # The user cannot give this. The command `sample` sets it, since its table may have places but no heights.
    heights: str = declare(
        "",
        None,
        "whether a table's heights are required, optional or ignored",
        python_type="str",
        default="required",
    )

    @property
    def finds_ground(self) -> bool:
        return isinstance(self.classes, str) and self.classes.strip().lower() == FIND


@dataclass(frozen=True, eq=False)
class GridOptions(Group):
    """The raster's cells, and what they hold.

    `like` and `clip` are as the user gave them until they are opened. After that they are a Grid and a Clip.
    """

    TITLE = "grid"

    spacing: tuple[Step, Step] | None = declare(
        "grid",
        "S",
        "the size of a cell: one value, or two for x and y. A plain number is in the unit of the CRS. You "
        "may add a unit, as in 0.5km or 3arcsec. By default the size follows from the distance between the "
        "points",
        python_type="float, str or a pair of them",
        check=lambda _, spacing: parse_spacing(spacing),
        stored=lambda steps: ",".join(f"{step.value!r}{step.unit}" for step in steps),
    )
    bounds: Box | None = declare(
        "grid",
        ("XMIN", "YMIN", "XMAX", "YMAX"),
        "the outer edges of the cells: xmin, ymin, xmax and ymax. By default the raster covers the data",
        python_type="sequence of 4 floats",
        flag_type=float,
        check=lambda _, bounds: parse_bounds(bounds),
        stored=list,
    )
    like: Any = declare(
        "grid",
        "RASTER",
        "a raster to match cell for cell",
        python_type="str, path-like, xarray.DataArray or xarray.Dataset",
        stored=lambda grid: [*grid.geotransform, *grid.shape],
    )
    registration: str = declare(
        "grid",
        "R",
        "what lies on the bounds. With pixel, the default, the edges of the outer cells do. With gridline "
        "their centres do, as in GMT",
        default="pixel",
        check=one_of("pixel", "gridline"),
    )
    to_crs: CRS | None = declare(
        "grid fit validate info",
        "C",
        "the result's coordinate system. By default it is the input's",
        python_type="str, int or pyproj.CRS",
        check=as_crs,
        stored=lambda crs: crs.to_string(),
    )
    clip: Any = declare(
        "grid",
        "POLYGON",
        "polygons outside which cells are empty",
        python_type="str, path-like, shapely geometry or geopandas.GeoDataFrame",
        stored=lambda clip: clip.fingerprint,
    )
    max_distance: float | None = declare(
        "grid",
        "D",
        "leave a cell empty if it is further than this from every point. A plain number is in the unit of "
        "the CRS. If that is degrees, give metres. You may add a unit, as in 2km, or on degrees 3arcmin. "
        "Give inf to fill every cell. By default a margin around the points is filled, and so are the gaps "
        "that they surround",
        **a_length("xy", "a distance of 0 or more, such as 500 or 2km", lambda distance: distance >= 0),
    )
    max_gap: float | None = declare(
        "fill",
        "D",
        "also fill a gap that reaches the raster's border, such as a seam between tiles, where it is "
        "narrower than this. A plain number is in the unit of the CRS. If that is degrees, give metres. You "
        "may add a unit, as in 5m, or on degrees 3arcsec",
        **a_length("xy", "a finite width above 0, such as 5 or 5m", lambda width: 0 < width < math.inf),
    )
    reduce: str = declare(
        "grid",
        "HOW",
        "how the points in one cell become one. The default, auto, averages them where they are dense. "
        "With mean, median, min or max, each cell that has points gets exactly that value. With none, "
        "every point is kept",
        default="auto",
        check=one_of("auto", "mean", "median", "min", "max", "none"),
    )
    # The next four change no value of another variable. A job's identity lists its variables separately.
    count: bool = declare(
        "grid",
        None,
        "add a variable with the number of points in each cell",
        default=False,
        affects_result=False,
    )
    slope: bool = declare(
        "grid", None, "add a variable with the slope, in degrees", default=False, affects_result=False
    )
    aspect: bool = declare(
        "grid",
        None,
        "add a variable with the downhill direction, in degrees from north",
        default=False,
        affects_result=False,
    )
    variables: tuple[str, ...] | None = declare(
        "grid fill",
        "LIST",
        "what the raster holds: z, with any of z_std, distance, source, count, slope and aspect. The "
        "default is z,z_std,distance. A raster of z alone is the fastest. fill writes z, and may add z_std",
        python_type="str or sequence of str",
        check=as_names,
        affects_result=False,
    )
    tile_size: Step | None = declare(
        "grid",
        "D",
        "the side of the tiles of a .vrt output, such as 1000 or 1km. Their edges lie on its multiples, and "
        "each is named by its lower left corner",
        python_type="float or str",
        check=lambda name, size: parse_step(size, f"{spell(name)} {size!r}", "a length", "1000 or 1km"),
        stored=lambda step: f"{step.value!r}{step.unit}",
    )
    dtype: str | None = declare(
        "grid",
        "TYPE",
        "the type of the values: float32, or float64 to keep every digit. By default z is float64, and a "
        "file drops the digits that are far smaller than the error of z",
        python_type="{'float32', 'float64'} or numpy.dtype",
        check=as_float_type,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.like is None:
            return
        for name in ("spacing", "bounds"):
            if getattr(self, name) is not None:
                raise InputError(
                    f"{spell('like')} already fixes the grid, so {spell(name)} conflicts. Drop one of them."
                )


@dataclass(frozen=True, eq=False)
class ModelOptions(Group):
    """How the surface is fitted to the points."""

    TITLE = "surface"

    method: str = declare(
        _FITTERS,
        "M",
        "how the patches are chosen and tuned: auto, pu-loocv or pu. The default is auto, which becomes "
        "pu-loocv outside two dimensions",
        default="auto",
        check=one_of("auto", "pu-loocv", "pu"),
    )
    kernel: str | None = declare(
        _FITTERS,
        "K",
        "the radial basis function: terrain, imq, matern or wendland. By default the method auto chooses "
        "one, and the other methods use imq",
        check=one_of("imq", "matern", "wendland", "terrain"),
    )
    criterion: str | None = declare(
        _FITTERS,
        "C",
        "the score by which the method auto tunes each patch: likelihood, or loocv for the leave-one-out "
        "error. By default the method chooses",
        check=one_of("likelihood", "loocv"),
    )
    smoothing: float | None = declare(
        _FITTERS,
        "SD",
        "the standard deviation of the noise. A plain number is in the unit of z. You may add a unit, as "
        "in 5cm. With 0, the surface passes through every point. By default the noise is estimated",
        **a_length(
            "z", "a standard deviation of 0 or more, such as 0.05 or 5cm", lambda std: 0 <= std < math.inf
        ),
    )
    outliers: str = declare(
        _FITTERS,
        "WHAT",
        "what to do with outliers. With remove, the default, the surface ignores blunders. With keep, it "
        "uses every point. Either way they are listed",
        default="remove",
        check=one_of("remove", "keep"),
    )
    refine: bool = declare(
        _FITTERS,
        None,
        "infer the detail between contours, with a correction that was learned from real terrain",
        default=True,
        stored=bool,
    )
    z_min: float | None = declare(
        f"{_FITTERS} fill",
        "Z",
        "the least value that z may take. A plain number is in the unit of z. You may add a unit, as in -5m",
        **a_length("z", "a finite limit, such as 20 or 20m", lambda limit: limit < math.inf),
    )
    z_max: float | None = declare(
        f"{_FITTERS} fill",
        "Z",
        "the greatest value that z may take. A plain number is in the unit of z. You may add a unit, as in "
        "300ft",
        **a_length("z", "a finite limit, such as 20 or 20m", lambda limit: limit > -math.inf),
    )
    calibration: Any = declare(
        "grid fit",
        "RESULT",
        "an earlier raster or saved surface, from which every survey-wide setting is taken. The two then "
        "agree bit for bit wherever their points do",
        python_type="str, path-like, xarray.Dataset or Surface",
        stored=lambda calibration: calibration.fingerprint,
    )
    centres: np.ndarray | None = declare(
        "fit",
        None,
        "the centres of the patches, for the methods pu-loocv and pu",
        python_type="array_like of shape (k, M)",
    )
    semi_axes: tuple[float, ...] | None = declare(
        "fit",
        None,
        "the least and the greatest semi-axis of a patch, in the unit of the coordinates. For the method "
        "pu, give the radius",
        python_type="float or pair of float",
    )
    shape: tuple[float, ...] | None = declare(
        "fit",
        None,
        "the kernel's shape parameter, which is the inverse of a length in the unit of the coordinates. "
        "Give one value, or one for each axis. The method pu-loocv starts its search there, and pu keeps "
        "it",
        python_type="float or sequence of float",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.z_min, Length) or isinstance(self.z_max, Length):
            return  # they are compared when the group is made again, with plain numbers
        if self.z_min is not None and self.z_max is not None and self.z_min > self.z_max:
            raise InputError(
                f"{spell('z_min', self.z_min)} is above {spell('z_max', self.z_max)}. Swap them."
            )


def _fingerprint(opened: Any) -> str:
    return opened.fingerprint


@dataclass(frozen=True, eq=False)
class ConstraintOptions(Group):
    """What is known about the surface besides the points.

    The shapes and the background are as the user gave them until they are opened. After that each shape is a
    Shape, and the background is a RasterSampler.
    """

    TITLE = "what else is known"

    shore: Any = declare(
        _FITTERS,
        "POLYGON",
        "polygons of the water. The surface meets their outline, and is empty outside them",
        python_type="str, path-like, shapely geometry or geopandas.GeoDataFrame",
        stored=_fingerprint,
    )
    shore_z: float = declare(
        _FITTERS,
        "Z",
        "the value of z at the shore. A plain number is in the unit of z. You may add a unit, as in 412m. "
        "The default is 0",
        default=0,
        **a_length("z", "a finite level, such as 412 or 412m", math.isfinite),
    )
    water: Any = declare(
        "grid",
        "POLYGONS",
        "polygons of lakes and rivers, with or without heights. Their surfaces are made level, and the land "
        "is kept",
        python_type="str, path-like, shapely geometry or geopandas.GeoDataFrame",
        stored=_fingerprint,
    )
    breaklines: Any = declare(
        _FITTERS,
        "LINES",
        "lines with heights. The surface passes through them, and may bend sharply there",
        python_type="str, path-like, shapely geometry or geopandas.GeoDataFrame",
        stored=_fingerprint,
    )
    barriers: Any = declare(
        _FITTERS,
        "LINES",
        "lines across which nothing is interpolated",
        python_type="str, path-like, shapely geometry or geopandas.GeoDataFrame",
        stored=_fingerprint,
    )
    channel: Any = declare(
        _FITTERS,
        "LINES",
        "a river, as the polygon between its banks or as its centreline. The patches then follow it. By "
        "default one is sought if the points are cross-sections or zig-zags, and False turns that off",
        python_type="str, path-like, shapely geometry, geopandas.GeoDataFrame or False",
        stored=lambda opened: opened and opened.fingerprint,
    )
    background: Any = declare(
        f"{_FITTERS} fill",
        "RASTER",
        "a raster that the surface follows far from the points",
        python_type="str, path-like, xarray.DataArray, xarray.Dataset or Source",
        stored=_fingerprint,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shore_z and self.shore is None:
            raise InputError(f"{spell('shore_z')} is the level of a shore. Add {spell('shore')}.")

    @property
    def shapes(self) -> list[Any]:
        """Those of the shore, the breaklines and the barriers that were given."""
        return [shape for shape in (self.shore, self.breaklines, self.barriers) if shape is not None]


@dataclass(frozen=True, eq=False)
class RunOptions(Group):
    """Where a job runs and what it leaves. None of these changes a raster."""

    TITLE = "running"

    client: Any = declare(
        f"{_FITTERS} fill",
        None,
        "the client of the Dask cluster to run on. By default the job uses Dask's current client or "
        "configured scheduler. If there is neither, it runs on this machine",
        python_type="distributed.Client",
        check=requiring(
            lambda client: hasattr(client, "scheduler_info"), "a distributed.Client, not its address"
        ),
        affects_result=False,
    )
    scheduler: str | os.PathLike[str] | None = declare(
        "grid fill",
        "ADDRESS",
        "the address of a Dask scheduler, or its scheduler file",
        python_type="str or path-like",
        check=requiring(
            lambda address: isinstance(address, str | os.PathLike) and address,
            "a scheduler file, or an address: tls://host:8786",
        ),
        affects_result=False,
    )
    workers: int | None = declare(
        f"{_FITTERS} fill",
        "N",
        "the number of threads on this machine. By default there is one for each core",
        **a_count("a whole number of threads, 1 or more"),
        affects_result=False,
    )
    patches_per_task: int | None = declare(
        "grid",
        "N",
        "the number of patches in each Dask task. It never changes the raster",
        **a_count("a whole number, 1 or more"),
        affects_result=False,
    )
    suspects: str | os.PathLike[str] | None = declare(
        "grid fit fill",
        "CSV",
        "a CSV file in which to list the outliers, with their residuals and their rows in the input",
        python_type="str or path-like",
        affects_result=False,
    )
    corrections: str | os.PathLike[str] | None = declare(
        _FITTERS,
        "CSV",
        "a CSV file in which to list what levelling adds to each line",
        python_type="str or path-like",
        affects_result=False,
    )
    overwrite: bool = declare(
        "grid fill plot sample ground",
        None,
        "replace an existing output, or discard an unfinished job that has other settings",
        default=False,
        affects_result=False,
    )
    update: bool = declare(
        "grid",
        None,
        "bring an existing .zarr or .vrt output up to date with its inputs. Only what a new, changed or "
        "removed file touches is redone. If there is no output yet, it is made",
        default=False,
        affects_result=False,
    )
    compute: bool = declare(
        "grid",
        None,
        "whether to make the cells now. If not, the survey is only calibrated, and the result is a Dataset "
        "of Dask arrays, which fit and blend patches when their cells are asked for",
        default=True,
        affects_result=False,
        is_python_only=True,
    )
    dry_run: bool = declare(
        "grid",
        None,
        "estimate the job's size and cost, and write nothing",
        default=False,
        affects_result=False,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        named = [spell(name) for name in ("client", "scheduler", "workers") if name in self.changed()]
        if len(named) > 1:
            raise InputError(f"Both {named[0]} and {named[1]} were given. Each says where to run: keep one.")


@dataclass(frozen=True, eq=False)
class SplitOptions(Group):
    """How `validate` chooses the points to hold out."""

    TITLE = "split"

    block_size: float | None = declare(
        "validate",
        "D",
        "the side of the held-out blocks. A plain number is in the unit of the CRS. If that is degrees, "
        "give metres. You may add a unit, as in 500m, or on degrees 1arcmin. The default is four times the "
        "mean distance between points",
        **a_length("xy", "a length above 0, such as 500 or 2km", lambda side: side > 0),
    )


GROUPS = (GridOptions, ReadOptions, ModelOptions, ConstraintOptions, SplitOptions, RunOptions)


def options_of(function: str) -> Iterator[tuple[str, str, Option]]:
    """Yield each option that a function takes, as its group's title, its name and its declaration."""
    for group in GROUPS:
        for name, option in group.declared().items():
            if function in option.functions:
                yield group.TITLE, name, option


@dataclass(frozen=True, eq=False)
class Options:
    """The checked options of one call."""

    function: str  # the name of the public function
    grid: GridOptions
    read: ReadOptions
    model: ModelOptions
    constraints: ConstraintOptions
    split: SplitOptions
    run: RunOptions

    def __post_init__(self) -> None:
        if self.run.corrections is not None and not self.read.level:
            raise InputError(f"{spell('corrections')} lists what levelling does. Add {spell('level', True)}.")

    @classmethod
    def of(cls, function: str, arguments: Mapping[str, Any]) -> Options:
        """Check the arguments of a public function, which are given as its `locals()`."""
        groups: list[Any] = [group.of(function, arguments) for group in GROUPS]
        return cls(function, *groups)

    def identity(self) -> dict[str, Any]:
        """Return the options that decide the result, in the form in which a job's JSON file holds them."""
        values = (
            vars(self.grid)
            | vars(self.read)
            | vars(self.model)
            | vars(self.constraints)
            | vars(self.split)
            | vars(self.run)
        )
        return {
            name: option.stored(values[name])
            for _, name, option in options_of(self.function)
            if option.affects_result and values[name] is not None
        }
