"""The errors that a raster brings along, if distpu made it.

Its cells are fitted as points, but most of them were never measured. So its own `z_std` and `distance` are
carried over to the cells that it decides.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._io.points.inputs import Input, rectangle_around
from distpu._io.rasters.opening import open_raster
from distpu._io.rasters.sampler import RasterSampler
from distpu._io.store.workspace import InMemory, unwrap


class Inherited(NamedTuple):
    """One further variable of a raster that is an input."""

    source: int  # counted from 1; 0 if the job has no list of sources
    name: str  # "z_std" or "distance"
    sampler: RasterSampler | InMemory
    factor: float  # which converts it to the job's unit
    box: np.ndarray  # west, south, east and north, in the job's CRS

    def at(self, points: np.ndarray) -> np.ndarray:
        """Give the value of the raster's cell at each row of x and y, or NaN if it has none there."""
        return np.asarray(self.factor * unwrap(self.sampler).nearest(points))


def inherited_errors(source: Input) -> list[Inherited]:
    """Open the `z_std` and the `distance` of each of the input's rasters that has them."""
    inherited = []
    origins = {id(origin.piece): origin for origin in source.pieces}
    for _, file in source.opened.files:
        origin = next((origins[id(piece)] for piece in file.pieces if id(piece) in origins), None)
        if file.with_errors is None or origin is None or origin.finds_ground:
            continue
        conversion = origin.conversion
        assert file.raster_grid is not None
        box = rectangle_around(file.raster_grid.bounds, conversion)
        to_job_lengths = (conversion.source.xy_metres or 1.0) / (conversion.target.xy_metres or 1.0)
        number = origin.source + 1 if source.sources else 0
        for name, factor in (("z_std", conversion.deviation_factor()), ("distance", to_job_lengths)):
            with contextlib.suppress(InputError):
                sampler = RasterSampler(open_raster(file.with_errors, name, crs_is_given=True), conversion)
                sent = InMemory(sampler) if sampler.raster.path is None else sampler
                inherited.append(Inherited(number, name, sent, factor, box))
    return inherited
