"""What a job starts from."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distpu._io.clip import Clip
from distpu._io.grid import Grid
from distpu._io.points import PointSource
from distpu._io.raster_base import Raster
from distpu._numerics.surface import Fitted
from distpu._pipeline.reading import Frame
from distpu._pipeline.settings import Model


@dataclass(frozen=True)
class Solved:
    """A fitted surface, and what a raster of it needs to know about the data."""

    fitted: Fitted
    extent: tuple[float, ...]  # the lower corner, then the upper
    typical_gap: float  # in working units, as are the next two; see `planning.Reach`
    near: float
    holes: np.ndarray
    suspects: np.ndarray
    report: dict[str, Any]


@dataclass(frozen=True)
class Request:
    """One job, checked and ready to run."""

    source: PointSource | Solved | Raster
    frame: Frame
    model: Model
    layout: dict[str, Any] = field(default_factory=dict)  # the options of `lay_out`
    variables: tuple[str, ...] = ("z", "z_std", "distance")
    max_distance: float | None = None
    clip: Clip | None = None
    patches_per_task: int | None = None

    @property
    def resampled(self) -> Grid | None:
        """The grid of the raster whose cells are the points, if they come from one."""
        return self.source.raster_grid if isinstance(self.source, PointSource) else None
