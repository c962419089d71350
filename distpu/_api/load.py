"""`load`, which reads a saved surface.

`Surface.save` writes the file, and docs/formats.md describes it. A file from an earlier release lacks some
entries, which then take their defaults.
"""

from __future__ import annotations

import contextlib
import os
from pathlib import Path
from typing import Any

from distpu._api.surface import Surface
from distpu._errors import keeping_secrets
from distpu._geo.conversion import Frame
from distpu._geo.crs import parse_crs
from distpu._geo.units import ZAxis
from distpu._io.locations import Location, file_name, first_bytes, is_remote
from distpu._io.store.records import MAGIC
from distpu._io.store.surface_file import read_surface
from distpu._workflows.saved_constraints import SavedConstraints
from distpu._workflows.surface import FittedSurface


@keeping_secrets()
def load(path: Location) -> Surface:
    """Read a surface that `Surface.save` wrote, from a path or URL.

    Parameters
    ----------
    path : str or path-like
        The saved file, which this release or any earlier one wrote.

    Returns
    -------
    surface : Surface
        The surface as it was saved.

    Raises
    ------
    InputError
        If the file is not a saved surface, or a later release wrote it.

    See Also
    --------
    Surface.save : Write a surface to a file.

    Examples
    --------
    >>> x, y = np.random.default_rng(0).random((2, 200))
    >>> surface = distpu.fit((x, y), x + 2 * y)
    >>> surface.save("plane.distpu")
    >>> distpu.load("plane.distpu")([[0.5, 0.25]]).round(3)
    array([1.])
    """
    fitted, arrays, about = read_surface(path)
    crs = parse_crs(about["crs"])
    holes = arrays.pop("holes")
    suspects = arrays.pop("suspects")
    constraints = SavedConstraints(crs, about.get("known", {}), arrays)
    z_axis = ZAxis(**about.get("z_axis", {}))
    if z_axis.metres or not z_axis.unit:  # earlier releases left to the CRS what it says of z
        z_axis = z_axis.over(ZAxis.of_crs(crs))
    frame = Frame(crs, z_axis, about.get("xy_unit"))
    return Surface(
        FittedSurface(
            fitted,
            tuple(about["extent"]),
            about["typical_gap"],
            about["near"],
            holes,
            suspects,
            about["report"],
            constraints,
            frame,
            about.get("suspects", {}),
            about.get("calibration"),
        )
    )


def as_surface(source: Any) -> Any:
    """Load the surface, if `source` is the path of a saved one. Return anything else as it is."""
    if not isinstance(source, str | os.PathLike):
        return source
    if file_name(source).endswith(".distpu") or (not is_remote(source) and is_record(source)):
        return load(source)
    return source


def is_record(path: Location) -> bool:
    """Tell whether a local file begins as distpu's records do. A saved surface is such a record."""
    with contextlib.suppress(OSError, ValueError):
        return Path(path).is_file() and first_bytes(path, len(MAGIC)) == MAGIC
    return False
