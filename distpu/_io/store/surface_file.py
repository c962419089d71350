"""Writing and reading a saved surface. It is one record and no pickle, so loading it runs no code."""

from __future__ import annotations

import hashlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from distpu._errors import InputError, check_format
from distpu._io.locations import Location, absolute, filesystem, first_bytes
from distpu._io.store.bridge import BRIDGE_ARRAYS
from distpu._io.store.correction import BED_PREFIX, CORRECTION_PREFIX
from distpu._io.store.footprints import FOOTPRINT_PREFIX
from distpu._io.store.records import MAGIC, Arrays, DamagedRecordError, RecordFile, write_record
from distpu._numerics.method import Method
from distpu._numerics.rbf.kernels import KERNELS
from distpu._numerics.rbf.marks import no_marks
from distpu._numerics.rbf.patches import Patches, empty_patches
from distpu._numerics.rbf.surface import Fitted
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._wording import spell

SURFACE_FORMAT = 4
CONSTRAINT_ARRAYS = ("segments", "shore", "background", "faces", "beyond", *BRIDGE_ARRAYS)


def check_may_write(path: Location, overwrite: bool) -> str:
    """Give the URL of a path, or raise an InputError if a surface may not be saved there."""
    url = absolute(path)
    system, inner = filesystem(url)
    if system.exists(inner):
        if not (system.isfile(inner) and first_bytes(url, len(MAGIC)) == MAGIC):
            raise InputError(
                f"{url} exists and is not a saved surface, so it is never replaced. Choose another path."
            )
        if not overwrite:
            raise InputError(
                f"{url} exists. Add {spell('overwrite', True)} to replace it, or choose another path."
            )
    return url


def write_surface(
    path: Location,
    fitted: Fitted,
    arrays: Arrays,
    about: dict[str, Any],
    overwrite: bool,
) -> None:
    """Save a surface, with further `arrays` such as its constraints, and with `about` in the header."""
    url = check_may_write(path, overwrite)
    if "://" not in url:
        Path(url).parent.mkdir(parents=True, exist_ok=True)
    header = {
        "distpu_format": SURFACE_FORMAT,
        "chart": asdict(fitted.coords),
        "recipe": fitted.method.to_fields(),
        "about": about,
    }
    write_record(
        url,
        header,
        {
            **fitted.patches._asdict(),
            "points": fitted.points,
            **arrays,
            "marks": fitted.marks,
        },
    )


def read_surface(path: Location) -> tuple[Fitted, Arrays, dict[str, Any]]:
    """Give the `fitted`, `arrays` and `about` that `write_surface` was given."""
    url = absolute(path)
    try:
        file = RecordFile(url)
        version = file.summary["distpu_format"]
        check_format(version, SURFACE_FORMAT, url)
        arrays = {name: array.copy() for name, array in file.arrays().items()}
        # Arrays are taken out until only those of the patches are left.
        points = arrays.pop("points")
        others = {name: arrays.pop(name) for name in ("suspects", "holes")}
        tiles = [
            name for name in arrays if name.startswith((CORRECTION_PREFIX, BED_PREFIX, FOOTPRINT_PREFIX))
        ]
        others |= {name: arrays.pop(name) for name in (*CONSTRAINT_ARRAYS, *tiles) if name in arrays}
        if "segments" in others and others["segments"].shape[1:] != (3, points.shape[1]):
            raise ValueError("segments has the wrong shape")
        marks = arrays.pop("marks") if version > 1 else no_marks(points.shape[1])
        coords = WorkingCoordinates.from_fields(file.summary["chart"])
        if version < 4:  # in those formats, no plane and no skew were taken out of a patch's values
            count = len(arrays["centres"])
            arrays |= {"plane": np.zeros((count, 1 + coords.axes)), "skew": np.zeros(count)}
            arrays["sides"] = np.full(count, np.nan)
        fitted = Fitted(
            coords,
            Method.from_fields(file.summary["recipe"]),
            Patches(**arrays),
            points,
            marks,
        )
        _check_consistent(fitted)
        return fitted, others, file.summary["about"]
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"{url} cannot be read: {error.strerror or error}. Give a file that Surface.save wrote."
        ) from error
    except DamagedRecordError as error:
        raise InputError(f"{error} Give a whole file that Surface.save wrote.") from error
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{url} is not a whole saved surface ({error}). Fit and save it again.") from error


def _check_consistent(fitted: Fitted) -> None:
    """Raise a ValueError if the arrays do not fit together. Compiled code would trust a damaged index."""
    coords, method, patches, points, marks = fitted
    count = len(patches.centres)
    width = coords.axes + coords.spherical  # the number of working coordinates of a point
    template = empty_patches(np.zeros((count, width)), coords.axes, np.zeros(count, int))
    for name, array, expected in zip(Patches._fields, patches, template, strict=True):
        # The template's patches have no points, so its arrays with an entry for each point are empty.
        shape = expected.shape if len(expected) else patches.rows.shape
        if array.dtype != expected.dtype or array.shape != shape:
            raise ValueError(f"{name} has the wrong shape or type")
    if method.tuning.kernel not in KERNELS or points.shape[1:] != (width,) or points.dtype != np.float64:
        raise ValueError("its kernel or points are unknown")
    # A mark is a centre, and then a radius, a value and a residual.
    if marks.shape[1:] != (width + 3,) or marks.dtype != np.float64:
        raise ValueError("marks has the wrong shape or type")
    ends = patches.first + patches.counts
    if (
        min(patches.rows.min(), patches.first.min(), patches.counts.min()) < 0
        or patches.rows.max() >= len(points)
        or ends.max() > len(patches.rows)
    ):
        raise ValueError("a patch refers to a point that is missing")


def surface_fingerprint(fitted: Fitted) -> str:
    """Give a digest that tells this surface from any other, for the identity of a job that grids it."""
    digest = hashlib.sha256(repr((fitted.coords, fitted.method)).encode())
    for column in (*fitted.patches, fitted.marks.ravel()):
        digest.update(np.ascontiguousarray(column).data)
    return digest.hexdigest()
