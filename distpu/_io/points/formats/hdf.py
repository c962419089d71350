"""Send a NetCDF or HDF5 file to the reader for what it holds: ICESat-2's beams, or CF's points."""

from __future__ import annotations

import contextlib

from distpu._errors import InputError
from distpu._io.points.files import File
from distpu._io.points.formats.hdf_variables import groups_in, opened
from distpu._io.points.formats.icesat2 import find_beams, open_beams
from distpu._io.points.formats.trajectories import open_trajectories, position_in
from distpu._io.points.source import PointSource
from distpu._options import ReadOptions
from distpu._wording import spell

_FEATURE_TYPES = ("point", "trajectory", "timeseries", "profile", "timeseriesprofile", "trajectoryprofile")


def holds_points(file: File) -> bool:
    with contextlib.suppress(InputError), opened(file) as root:
        may_be_tables = hasattr(root, "featureType")
        return any(position_in(group, may_be_tables) for group in groups_in(root))
    return False


def declares_points(file: File) -> bool:
    """Say whether the file's featureType declares points.

    Without that attribute, a table of trajectories could be mistaken for a raster.
    """
    with contextlib.suppress(InputError), opened(file) as root:
        if str(getattr(root, "featureType", "")).lower() in _FEATURE_TYPES:
            return any(position_in(group, may_be_tables=True) for group in groups_in(root))
    return False


def open_hdf(file: File, options: ReadOptions) -> PointSource:
    with opened(file) as root:
        beams = find_beams(root, options)
        product = str(getattr(root, "short_name", ""))
        is_bag = "BAG_root" in root.groups
    if is_bag:
        raise InputError(f"{file.label} is a BAG. Give it a name that ends in .bag.")
    if beams:
        return open_beams(file, beams, options)
    if product.startswith("ATL") and options.z is None and options.heights == "required":
        raise InputError(
            f"{file.label} is ICESat-2's {product}, but has no heights of the surface along a beam. "
            f"Use a granule that has, or name a variable with {spell('z')}."
        )
    return open_trajectories(file, options)
