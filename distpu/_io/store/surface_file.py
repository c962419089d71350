"""A saved surface: one record, so that loading it runs no code."""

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
    url = absolute(path)
    try:
        file = RecordFile(url)
        check_format(file.summary["distpu_format"], SURFACE_FORMAT, url)
        arrays = {name: array.copy() for name, array in file.arrays().items()}
        points, others = arrays.pop("points"), {name: arrays.pop(name) for name in ("suspects", "holes")}
        tiles = [
            name for name in arrays if name.startswith((CORRECTION_PREFIX, BED_PREFIX, FOOTPRINT_PREFIX))
        ]
        others |= {name: arrays.pop(name) for name in (*CONSTRAINT_ARRAYS, *tiles) if name in arrays}
        if "segments" in others and others["segments"].shape[1:] != (3, points.shape[1]):
            raise ValueError("segments has the wrong shape")
        marks = arrays.pop("marks") if file.summary["distpu_format"] > 1 else no_marks(points.shape[1])
        coords = WorkingCoordinates.from_fields(file.summary["chart"])
        if file.summary["distpu_format"] < 4:  # its patches took no plane and no skew out of their values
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
    """Compiled code trusts every index, so a damaged one must not reach it."""
    coords, method, patches, points, marks = fitted
    count, width = len(patches.centres), coords.axes + coords.spherical
    model = empty_patches(np.zeros((count, width)), coords.axes, np.zeros(count, int))
    for name, array, expected in zip(Patches._fields, patches, model, strict=True):
        if array.dtype != expected.dtype or array.shape != (
            expected.shape if len(expected) else patches.rows.shape
        ):
            raise ValueError(f"{name} has the wrong shape or type")
    if method.tuning.kernel not in KERNELS or points.shape[1:] != (width,) or points.dtype != np.float64:
        raise ValueError("its kernel or points are unknown")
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
