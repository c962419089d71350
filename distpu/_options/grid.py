"""The options that describe the raster."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from distpu._errors import InputError
from distpu._geo.bounds import Box, parse_bounds
from distpu._geo.spacing import Step, parse_spacing, parse_step
from distpu._options.kinds import (
    Group,
    a_length,
    as_crs,
    as_float_type,
    as_names,
    declare,
    one_of,
)
from distpu._wording import spell

if TYPE_CHECKING:
    from pyproj import CRS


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
