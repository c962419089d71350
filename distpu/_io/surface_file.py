"""A saved surface: one record, so that loading it runs no code."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from distpu._errors import InputError
from distpu._io.locations import Location, absolute, filesystem, first_bytes
from distpu._io.records import MAGIC, DamagedRecordError, RecordFile, write_record
from distpu._numerics.chart import Chart
from distpu._numerics.kernels import KERNELS
from distpu._numerics.patches import Patches, blank
from distpu._numerics.recipe import Recipe
from distpu._numerics.surface import Fitted

SURFACE_FORMAT = 1


def write_surface(
    path: Location,
    fitted: Fitted,
    suspects: np.ndarray,
    holes: np.ndarray,
    about: dict[str, Any],
    overwrite: bool,
) -> None:
    url = absolute(path)
    system, inner = filesystem(url)
    if system.exists(inner):
        if not (system.isfile(inner) and first_bytes(url, len(MAGIC)) == MAGIC):
            raise InputError(
                f"{url} exists and is not a saved surface, so it is never replaced. Choose another path."
            )
        if not overwrite:
            raise InputError(f"{url} exists. Pass overwrite=True to replace it, or choose another path.")
    if "://" not in url:
        Path(url).parent.mkdir(parents=True, exist_ok=True)
    header = {
        "distpu_format": SURFACE_FORMAT,
        "chart": asdict(fitted.chart),
        "recipe": asdict(fitted.recipe),
        "about": about,
    }
    write_record(
        url,
        header,
        {**fitted.patches._asdict(), "points": fitted.points, "suspects": suspects, "holes": holes},
    )


def read_surface(path: Location) -> tuple[Fitted, np.ndarray, np.ndarray, dict[str, Any]]:
    url = absolute(path)
    try:
        file = RecordFile(url)
        if (version := file.summary["distpu_format"]) > SURFACE_FORMAT:
            raise InputError(
                f"{url} is in format {version}, and this distpu reads up to format {SURFACE_FORMAT}. "
                "It was written by a newer distpu: upgrade to read it."
            )
        arrays = {name: array.copy() for name, array in file.arrays().items()}
        points, suspects, holes = (arrays.pop(name) for name in ("points", "suspects", "holes"))
        fitted = Fitted(
            Chart.from_fields(file.summary["chart"]),
            Recipe.from_fields(file.summary["recipe"]),
            Patches(**arrays),
            points,
        )
        _check_consistent(fitted)
        return fitted, suspects, holes, file.summary["about"]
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
    chart, recipe, patches, points = fitted
    count, width = len(patches.centres), chart.axes + chart.spherical
    model = blank(np.zeros((count, width)), chart.axes, np.zeros(count, int))
    for name, array, expected in zip(Patches._fields, patches, model, strict=True):
        if array.dtype != expected.dtype or array.shape != (
            expected.shape if len(expected) else patches.rows.shape
        ):
            raise ValueError(f"{name} has the wrong shape or type")
    if recipe.kernel not in KERNELS or points.shape[1:] != (width,) or points.dtype != np.float64:
        raise ValueError("its kernel or points are unknown")
    ends = patches.first + patches.counts
    if (
        min(patches.rows.min(), patches.first.min(), patches.counts.min()) < 0
        or patches.rows.max() >= len(points)
        or ends.max() > len(patches.rows)
    ):
        raise ValueError("a patch refers to a point that is missing")
