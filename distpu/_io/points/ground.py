"""What a piece of the input is told of the ground that was found in it."""

from __future__ import annotations

from typing import NamedTuple

from distpu._io.store.workspace import Ref, Workspace

WINDOW = 512  # the side of a window, in cells


class GroundLattice(NamedTuple):
    """The metres in one unit of the job's x, y and z. The last is negative for depths."""

    x: float
    y: float
    z: float


class FoundGround(NamedTuple):
    """The ground that was found in the windows that a piece lies in.

    Windows are counted south and east from 0, 0.
    """

    workspace: Workspace
    lattice: GroundLattice
    cell: int  # the side of a cell, in metres
    windows: dict[tuple[int, int], Ref]
