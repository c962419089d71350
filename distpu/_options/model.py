"""The options that describe the surface: its method, and the shapes and the background that constrain it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from distpu._errors import InputError
from distpu._geo.lengths import Length
from distpu._options.kinds import (
    FITTERS,
    Group,
    a_length,
    declare,
    one_of,
)
from distpu._wording import spell

if TYPE_CHECKING:
    import numpy as np


@dataclass(frozen=True, eq=False)
class ModelOptions(Group):
    """How the surface is fitted to the points."""

    TITLE = "surface"

    method: str = declare(
        FITTERS,
        "M",
        "how the patches are chosen and tuned: auto, pu-loocv or pu. The default is auto, which becomes "
        "pu-loocv outside two dimensions",
        default="auto",
        check=one_of("auto", "pu-loocv", "pu"),
    )
    kernel: str | None = declare(
        FITTERS,
        "K",
        "the radial basis function: terrain, imq, matern or wendland. By default the method auto chooses "
        "one, and the other methods use imq",
        check=one_of("imq", "matern", "wendland", "terrain"),
    )
    criterion: str | None = declare(
        FITTERS,
        "C",
        "the score by which the method auto tunes each patch: likelihood, or loocv for the leave-one-out "
        "error. By default the method chooses",
        check=one_of("likelihood", "loocv"),
    )
    smoothing: float | None = declare(
        FITTERS,
        "SD",
        "the standard deviation of the noise. A plain number is in the unit of z. You may add a unit, as "
        "in 5cm. With 0, the surface passes through every point. By default the noise is estimated",
        **a_length(
            "z", "a standard deviation of 0 or more, such as 0.05 or 5cm", lambda std: 0 <= std < math.inf
        ),
    )
    outliers: str = declare(
        FITTERS,
        "WHAT",
        "what to do with outliers. With remove, the default, the surface ignores blunders. With keep, it "
        "uses every point. Either way they are listed",
        default="remove",
        check=one_of("remove", "keep"),
    )
    refine: bool = declare(
        FITTERS,
        None,
        "infer the detail between contours, with a correction that was learned from real terrain",
        default=True,
        stored=bool,
    )
    z_min: float | None = declare(
        f"{FITTERS} fill",
        "Z",
        "the least value that z may take. A plain number is in the unit of z. You may add a unit, as in -5m",
        **a_length("z", "a finite limit, such as 20 or 20m", lambda limit: limit < math.inf),
    )
    z_max: float | None = declare(
        f"{FITTERS} fill",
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
        FITTERS,
        "POLYGON",
        "polygons of the water. The surface meets their outline, and is empty outside them",
        python_type="str, path-like, shapely geometry or geopandas.GeoDataFrame",
        stored=_fingerprint,
    )
    shore_z: float = declare(
        FITTERS,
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
        FITTERS,
        "LINES",
        "lines with heights. The surface passes through them, and may bend sharply there",
        python_type="str, path-like, shapely geometry or geopandas.GeoDataFrame",
        stored=_fingerprint,
    )
    barriers: Any = declare(
        FITTERS,
        "LINES",
        "lines across which nothing is interpolated",
        python_type="str, path-like, shapely geometry or geopandas.GeoDataFrame",
        stored=_fingerprint,
    )
    channel: Any = declare(
        FITTERS,
        "LINES",
        "a river, as the polygon between its banks or as its centreline. The patches then follow it. By "
        "default one is sought if the points are cross-sections or zig-zags, and False turns that off",
        python_type="str, path-like, shapely geometry, geopandas.GeoDataFrame or False",
        stored=lambda opened: opened and opened.fingerprint,
    )
    background: Any = declare(
        f"{FITTERS} fill",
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
