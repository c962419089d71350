"""The last step of the plan stage: span a survey's wide gaps with one smooth surface, the *bridge*.

The bridge is found on a coarse lattice over the whole survey. Several tasks sum the points in each cell of
that lattice. One task then adds up their sums and solves for the bridge, if any gap is wide enough to need
it. `distpu._numerics.rbf.bridge` has the mathematics.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TypedDict

import numpy as np

from distpu._io.store.bridge import BRIDGE_ARRAYS, StoredBridge
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.rbf import bridge as bridges
from distpu._numerics.rbf.bridge import Lattice
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.cover import PLAN
from distpu._stages.plan import Plan
from distpu._stages.survey import Survey

# In degrees. Within these, a lattice of longitudes and latitudes is even enough on the ground.
_HIGHEST_LATITUDE = 80
_WIDEST_SPAN = 60
_RECORDS_PER_TASK = 8
_SUMS_PER_CELL = 4  # as `Lattice.tally` gives them: the count, and the sums of the two coordinates and of z


class _BridgeSummary(TypedDict):
    exists: bool  # whether any gap was wide enough


def tally_tiles(
    workspace: Workspace,
    coords: WorkingCoordinates,
    refs: list[Ref],
    lattice: Lattice,
    z_range: tuple[float, float],
) -> tuple[Summary, Arrays]:
    """Sum the points of some of the index's records by cell of the lattice. Only occupied cells are kept."""
    sums = np.zeros((math.prod(lattice.shape), _SUMS_PER_CELL))
    for ref in refs:
        arrays = workspace.load(ref, names=["points", "values"])
        sums += lattice.tally(coords.restore(arrays["points"]), arrays["values"], z_range)
    occupied = np.flatnonzero(sums[:, 0])
    return {}, {"cells": occupied, "sums": sums[occupied]}


def build_bridge(
    workspace: Workspace, tallies: list[Ref], lattice: Lattice, wide_gap: float, sign: int
) -> tuple[_BridgeSummary, Arrays]:
    """Add up the records of `tally_tiles`, and solve for the bridge.

    `wide_gap` is in cells of the lattice. `sign` is as in `Tuning`.
    """
    sums = np.zeros((math.prod(lattice.shape), _SUMS_PER_CELL))
    for ref in tallies:
        arrays = workspace.load(ref)
        sums[arrays["cells"]] += arrays["sums"]
    bridge = bridges.build(lattice, sums, wide_gap, sign)
    if bridge is None:
        return {"exists": False}, {}
    node_arrays = bridge[1:]  # every field but the lattice
    return {"exists": True}, dict(zip(BRIDGE_ARRAYS, node_arrays, strict=True))


def _lattice_for(plan: Plan, survey: Survey) -> Lattice | None:
    """Give the lattice for a bridge, or None if this survey should have no bridge.

    The patches do better alone on a field that is smoother than terrain, between contours, and beside walls,
    which a bridge cannot see.
    """
    tuning = plan.method.tuning
    if plan.method.name != "auto" or tuning.kernel != "terrain" or tuning.levels or plan.index.tiles[0].walls:
        return None
    if survey.geographic:
        highest_latitude = max(abs(survey.lower[1]), abs(survey.upper[1]))
        widest_span = (survey.upper - survey.lower).max()
        if highest_latitude > _HIGHEST_LATITUDE or widest_span > _WIDEST_SPAN:
            return None
    return Lattice.over(survey.lower, survey.upper, survey.geographic)


def span_gaps(runner: Runner, plan: Plan, survey: Survey) -> Plan:
    """Add a bridge to the plan, if the survey has a gap that needs one."""
    lattice = _lattice_for(plan, survey)
    if lattice is None:
        return plan
    index = plan.index
    refs = [index.overview, *index.details]
    groups = [refs[first : first + _RECORDS_PER_TASK] for first in range(0, len(refs), _RECORDS_PER_TASK)]
    tasks = [
        Task(f"bridge-tally-{number}", (index.coords, group, lattice, survey.z_range))
        for number, group in enumerate(groups)
    ]
    tallies = [record.ref for record in runner.map(PLAN, tally_tiles, tasks)]
    wide_gap = plan.method.support.wide_gap / lattice.cell(index.coords)
    record = runner.one(PLAN, build_bridge, "bridge", tallies, lattice, wide_gap, plan.method.tuning.sign)
    if not record.summary["exists"]:
        return plan
    return replace(plan, bridge=StoredBridge(record.ref, lattice))
