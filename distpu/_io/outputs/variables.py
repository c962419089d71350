"""The variables of a gridded surface. A row of `VARIABLES` is all that a new one needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._options import GridOptions
from distpu._wording import spell


class Cells(NamedTuple):
    """What the blend knows at each cell of a chunk, in the user's units."""

    z: np.ndarray
    std: np.ndarray
    distance: np.ndarray
    gradient: np.ndarray  # (cell, 2): rise over run, east and north; empty unless a variable needs it
    points: np.ndarray  # how many points the cell holds
    sources: np.ndarray  # the cell's source, counted from 1; empty unless several sources are joined


class Variable(NamedTuple):
    name: str
    long_name: str
    unit: Literal["z", "length", "degree", "1"]
    compute: Callable[[Cells], np.ndarray]
    dtype: str = "float32"
    optional: bool = False  # if so, the switch of the same name adds it; a list of sources adds `source`
    needs_gradient: bool = False
    is_rough: bool = False  # if so, a file keeps only its first digits
    has_a_mean: bool = True  # an angle or a label has none, so overviews must not average it


def _distance(cells: Cells) -> np.ndarray:
    return np.where(np.isnan(cells.z), np.nan, cells.distance)


def _count(cells: Cells) -> np.ndarray:
    return np.where(np.isnan(cells.z), np.nan, cells.points)


def _source(cells: Cells) -> np.ndarray:
    return np.where(np.isnan(cells.z), 0, cells.sources)


def _slope(cells: Cells) -> np.ndarray:
    return np.degrees(np.arctan(np.hypot(*cells.gradient.T)))


def _aspect(cells: Cells) -> np.ndarray:
    east, north = cells.gradient.T
    return np.where(np.hypot(east, north) > 0, np.degrees(np.arctan2(-east, -north)) % 360, np.nan)


VARIABLES = {
    variable.name: variable
    for variable in (
        Variable("z", "surface height", "z", lambda cells: cells.z, "float64"),
        Variable("z_std", "standard deviation of z", "z", lambda cells: cells.std, is_rough=True),
        Variable("distance", "distance to the nearest point", "length", _distance, is_rough=True),
        Variable(
            "source", "place of the cell's source in the list", "1", _source, optional=True, has_a_mean=False
        ),
        Variable("count", "points in the cell", "1", _count, optional=True),
        Variable("slope", "slope from the horizontal", "degree", _slope, optional=True, needs_gradient=True),
        Variable(
            "aspect",
            "downhill direction, clockwise from north",
            "degree",
            _aspect,
            optional=True,
            needs_gradient=True,
            has_a_mean=False,
        ),
    )
}


def chosen_variables(options: GridOptions, has_sources: bool = False) -> tuple[str, ...]:
    """Give the variables that the user lists, or else the usual ones, and also any whose switch is on."""
    listed = options.variables
    if listed is None:
        listed = tuple(name for name, each in VARIABLES.items() if not each.optional)
        if has_sources:
            listed += ("source",)
    if unknown := [name for name in listed if name not in VARIABLES]:
        raise InputError(
            f"{spell('variables')} has {unknown[0]!r}, which is unknown. Choose from: {', '.join(VARIABLES)}."
        )
    if "z" not in listed:
        raise InputError(f"{spell('variables')} is {list(listed)}, but every raster holds z. Add it.")
    if "source" in listed and not has_sources:
        raise InputError(
            f"{spell('variables')} has source, but the input is not a list of sources. Leave it out."
        )
    return tuple(name for name in VARIABLES if name in listed or getattr(options, name, False))
