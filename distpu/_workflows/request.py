"""The request that a workflow carries out: the user's checked options, and where the result goes."""

from __future__ import annotations

from dataclasses import dataclass

from distpu._errors import InputError
from distpu._geo.crs import CrsPair
from distpu._geo.grid import Grid
from distpu._geo.tiling import tiles_on_multiples
from distpu._geo.units import Units
from distpu._numerics.method import Method
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._options import Options
from distpu._runtime.preflight import version_of
from distpu._stages.blending.context import BlendContext, Constraints, Storage, with_store
from distpu._stages.planning.budget import check_room
from distpu._stages.planning.target import Target
from distpu._stages.writing.output import Output


class InputChangedError(InputError):
    """An input file changed during the job. What was read cannot be trusted, so the working files go."""


@dataclass(frozen=True)
class Request:
    """One job, checked and ready to run."""

    options: Options
    crs_pair: CrsPair  # the input's coordinate system, and the result's
    variables: tuple[str, ...]  # the names of those that the raster holds
    units: Units  # of the result
    output: Output
    versions: dict[str, object]  # for each input file, what marked its version when the job was made

    def check_inputs(self) -> None:
        """Raise InputChangedError if an input file has changed since the job was made."""
        for url, version in self.versions.items():
            if version is not None and version_of(url) not in (None, version):
                raise InputChangedError(
                    f"{url} changed while it was being read. Run the job again once it is whole."
                )

    def blend_context(
        self, coords: WorkingCoordinates, method: Method, target: Target, constraints: Constraints
    ) -> BlendContext:
        """Gather what every task of the blend needs.

        Digits far below a cell's error are dropped from a file, unless the user has asked for exact values.
        """
        destination = self.output.destination
        grid = self.options.grid
        must_stay_exact = grid.dtype == "float64" or self.options.model.smoothing == 0
        storage = Storage(grid.dtype, is_rounded=destination is not None and not must_stay_exact)
        return BlendContext(
            coords,
            method,
            target,
            self.variables,
            clip=grid.clip,
            units=self.units,
            constraints=constraints,
            storage=storage,
        )

    def open_blend(
        self, coords: WorkingCoordinates, method: Method, target: Target, constraints: Constraints
    ) -> BlendContext:
        """Give the blend's context, and create the store for the chunks if there is one."""
        return with_store(self.blend_context(coords, method, target, constraints), self.output.destination)

    def check_tiles(self, grid: Grid) -> None:
        """Refuse a tile size that would cut the grid's cells."""
        if self.output.tile_size:
            tiles_on_multiples(grid, self.output.tile_size)

    def check_room(self, grid: Grid, points: int = 0, patches: int = 0, cells: int = 0) -> None:
        """Refuse the job if the output's disk cannot hold so many points, patches and filled cells."""
        if self.options.run.compute:
            check_room(self.output.destination, self.variables, grid, points, patches, cells)
