"""Warning of a rim that was spoilt before distpu saw it.

If a raster is resampled without its nodata value, the cells around each void become mixtures of that value
and of the ground. They are valid cells, so a fill would keep them and follow them.
"""

from __future__ import annotations

import math

import numpy as np

from distpu._io.rasters.base import Raster
from distpu._runtime.progress import Reporter
from distpu._stages.filling.voids import WINDOW, VoidMap
from distpu._wording import counted, figure

_WINDOWS_SEEN = 4  # those with the most void cells. Resampling spoils every void alike.
_SOUND_FROM = 4  # cells from a void: no usual kernel reaches so far
# A cell beside a void is mixed if it lies this share of the way from the sound ground to the nodata value,
# and so many usual steps between two cells from that ground.
_LEAST_SHARE = 0.03
_LEAST_STEPS = 40
_FEWEST_MIXED = 8


def warn_of_spoilt_rims(reporter: Reporter, found: VoidMap) -> None:
    """Warn if most of the cells beside the voids lie on the way from the ground to the nodata value."""
    raster, cells = found.raster, found.voids.cells_by_window
    stored = raster.nodata if raster.nodata is not None else next(iter(raster.markers), math.nan)
    nodata = stored * raster.scale + raster.offset
    if not math.isfinite(nodata):
        return
    windows = sorted(cells, key=lambda window: (-cells[window], window))[:_WINDOWS_SEEN]
    errors = np.concatenate([_errors_of_rim(raster, window, nodata) for window in windows])
    mixed = errors[errors > 0]
    if len(mixed) >= max(len(errors) / 2, _FEWEST_MIXED):
        reporter.warn(
            f"The rim of the voids is spoilt: {counted(len(mixed), 'cell')} beside them lie up to "
            f"{figure(mixed.max(), 3)} from the ground, toward the nodata value, and the fill follows them. "
            "The raster was probably resampled without that value. Resample it again with gdalwarp "
            f"-srcnodata {stored:g}."
        )


def _errors_of_rim(raster: Raster, window: tuple[int, int], nodata: float) -> np.ndarray:
    """Give how far each cell beside a window's nodata lies from the ground, or 0 if it is not mixed."""
    from scipy import ndimage

    values = raster.read(*raster.grid.window(*window, WINDOW))
    is_missing = np.isnan(values)
    is_rim = ndimage.maximum_filter(is_missing, 3) & ~is_missing
    is_doubtful = ndimage.maximum_filter(is_missing, 2 * _SOUND_FROM - 1)
    steps = np.abs(np.diff(np.where(is_doubtful, np.nan, values)))
    if np.isnan(steps).all():
        return np.empty(0)
    rows, columns = ndimage.distance_transform_edt(is_doubtful, return_distances=False, return_indices=True)
    ground = values[rows[is_rim], columns[is_rim]]
    errors = (values[is_rim] - ground) * np.sign(nodata - ground)
    least = np.maximum(_LEAST_SHARE * np.abs(nodata - ground), _LEAST_STEPS * np.nanmean(steps))
    return np.where(errors > least, errors, 0.0)
