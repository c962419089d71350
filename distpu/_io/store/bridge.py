"""The bridge over a survey's wide gaps, as a record."""

from __future__ import annotations

from typing import Any, NamedTuple

from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.rbf.bridge import Bridge, Lattice

BRIDGE_ARRAYS = ("bridge_heights", "bridge_shares", "bridge_rounding", "bridge_in_gaps")


class StoredBridge(NamedTuple):
    """A bridge whose arrays are in a record. It is small enough to be sent with each task."""

    ref: Ref
    lattice: Lattice

    @classmethod
    def of(cls, ref: Ref, lattice: list[Any]) -> StoredBridge:
        """Make one from its record and from the fields of its lattice, as JSON holds them."""
        corner, steps, shape, geographic = lattice
        return cls(ref, Lattice(tuple(corner), tuple(steps), tuple(shape), geographic))


def load_bridge(workspace: Workspace, stored: StoredBridge | None) -> Bridge | None:
    if stored is None:
        return None
    arrays = workspace.load(stored.ref, names=list(BRIDGE_ARRAYS))
    return Bridge(stored.lattice, *arrays.values())
