"""Data to try distpu on, with nothing to download."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_CELL = 90.0  # metres, about
_TRACKS = 70
_PER_TRACK = 400  # points
_WAVER = 0.3  # how far a track swings to each side, as a share of the distance between tracks
_METRES_A_RADIAN = 1500  # along a track, of the sine by which it swings


def sample_data() -> tuple[pd.DataFrame, xr.DataArray]:
    """Return a simulated survey of a real terrain, and that terrain.

    The terrain is the Jacksboro fault DEM that comes with matplotlib.

    Returns
    -------
    survey : pandas.DataFrame
        Points along wavering east-west tracks, with the columns `x`, `y`, `z` and `line`.
    terrain : xarray.DataArray
        The heights, with x and y in metres from the south-west corner.

    Examples
    --------
    >>> survey, terrain = distpu.sample_data()
    >>> len(survey), terrain.shape
    (28000, (344, 403))
    """
    import pandas as pd
    import xarray as xr
    from matplotlib.cbook import get_sample_data

    heights = np.asarray(get_sample_data("jacksboro_fault_dem.npz")["elevation"], dtype=float)  # type: ignore[index]
    rows, columns = ((np.arange(cells) + 0.5) * _CELL for cells in heights.shape)
    terrain = xr.DataArray(heights, coords={"y": rows[::-1], "x": columns}, dims=("y", "x"), name="z")

    x = np.tile(np.linspace(columns[0], columns[-1], _PER_TRACK), (_TRACKS, 1))
    phase = np.random.default_rng(0).uniform(0, 2 * np.pi, (_TRACKS, 1))
    waver = _WAVER * np.ptp(rows) / _TRACKS * np.sin(x / _METRES_A_RADIAN + phase)
    y = np.clip(np.linspace(rows[0], rows[-1], _TRACKS)[:, None] + waver, rows[0], rows[-1])
    z = terrain.interp(x=("point", x.ravel()), y=("point", y.ravel())).values
    line = np.arange(_TRACKS).repeat(_PER_TRACK)
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "z": z, "line": line}), terrain
