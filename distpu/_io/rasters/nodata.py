"""Which values of a labelled array are nodata, by the conventions of CF and NetCDF."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

# What NetCDF leaves in a cell that was never written, by type.
DEFAULT_FILLS = {
    **{"i1": -127, "i2": -32767, "i4": -(2**31) + 1, "i8": -(2**63) + 2},
    **{"u1": 255, "u2": 65535, "u4": 2**32 - 1, "u8": 2**64 - 2},
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
}


def valid_range(array: xr.DataArray, dtype: np.dtype) -> tuple[float, float]:
    """Give CF's valid range, in the terms in which the array holds its values.

    The attributes state the range in the file's packed values. But a float limit for packed integers is a
    true value. The array itself may be packed, or xarray may have unpacked it.
    """
    stated = [*np.ravel(array.attrs.get("valid_range", []))]
    stated = stated if len(stated) == 2 else [array.attrs.get("valid_min"), array.attrs.get("valid_max")]
    is_decoded = "scale_factor" in array.encoding or "add_offset" in array.encoding
    packing = array.encoding if is_decoded else array.attrs
    scale, offset = float(packing.get("scale_factor", 1)), float(packing.get("add_offset", 0))
    in_file = np.dtype(array.encoding.get("dtype", array.dtype)) if is_decoded else array.dtype
    limits = [-math.inf, math.inf]  # as the file holds its values
    if is_decoded and in_file.kind in "iu" and array.encoding.get("_FillValue") is None:
        fill = DEFAULT_FILLS[in_file.str[1:]]  # which xarray has unpacked as if it were a value
        limits = [fill + 1, math.inf] if fill < 0 else [-math.inf, fill - 1]
    for end, limit in enumerate(np.ravel([] if limit is None else limit) for limit in stated):
        if limit.size != 1 or limit.dtype.kind not in "iuf":
            continue
        if limit.dtype.kind == "f" and in_file.kind != "f" and (scale, offset) != (1, 0):
            limits[end if scale > 0 else 1 - end] = round((limit.item() - offset) / scale)
        elif dtype.kind == "u" and in_file.kind == "i":  # the file stores unsigned values in a signed type
            limits[end] = limit.astype(dtype).item()
        else:
            limits[end] = limit.item()
    if not is_decoded:
        return limits[0], limits[1]
    slack = 0.0 if in_file.kind == "f" else 0.5  # so that rounding cannot put an unpacked integer outside
    low, high = sorted(((limits[0] - slack) * scale + offset, (limits[1] + slack) * scale + offset))
    return low, high


def nodata_markers(array: xr.DataArray, dtype: np.dtype) -> tuple[float, ...]:
    """Give the values that the array's attributes declare as nodata."""
    markers = []
    for key in ("_FillValue", "missing_value", "nodata"):
        values = np.ravel(array.attrs.get(key, []))
        if values.dtype.kind in "iuf":
            unsigned = dtype.kind == "u" and array.dtype.kind == "i"
            markers += (values.astype(dtype) if unsigned else values).tolist()
    return tuple(markers)
