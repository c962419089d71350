"""Rewriting each table for the fit: shifted, weighted, and without the points that a better source replaces.

This is the last round of tasks in the join. Each task gets one table, and a `Treatment` with all that the
earlier steps found for it. It stores the new table in the same form as the read stage does.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypedDict

import numpy as np

from distpu._io.points.joined import JoinedSource, only_within
from distpu._io.points.table import PointTable
from distpu._io.store.footprints import Footprint, sources_at
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.cleaning.overlaps import SurveyCharacter
from distpu._stages.joining.blocks import coordinate_steps, on_the_ground
from distpu._stages.joining.seams import Seam, shifts_at_seams
from distpu._stages.reading.survey import BlockSummary, holds_contours, keep_block
from distpu._stages.reducing.bins import DENSE_FROM, Bins, keep_binned

REPLACED = "replaced by a source of higher priority"  # the reason under which the report counts those points
# A coarse raster's cell is tested for other sources at 3 x 3 places. So they are this many to a spacing.
_TESTS_PER_SPACING = 3


class Treatment(NamedTuple):
    """What is to be done to one table."""

    offset: float  # the estimated offset; one that the user gave has been added already
    noise: float  # the standard deviation of the source's points
    variance: float | None  # for the points that have none of their own; None if the join is to set none
    # Whether the variances in the table were given, and so stay. Otherwise they are only lower bounds.
    keeps_variances: bool
    better: Sequence[Footprint]  # of the sources of higher priority near the table
    seams: Sequence[Seam]  # that reach the table
    has_a_shore: bool  # whether the source's values have both signs
    equals: Sequence[Footprint]  # of the other sources of the same priority near the table
    is_on_grid: bool  # whether it is a raster on the result's grid, and so is exact outside its equals
    # The source's character, if it is a raster of means with an estimated noise.
    coarse: SurveyCharacter | None
    bins: Bins | None  # with these, the crowded cells of a large table are summed at once


class Merged(TypedDict):
    """The summary of `merge_block`."""

    part: BlockSummary  # the new table's counts and records
    z_range: list[float]  # empty if no point is left
    shifted: float  # the most that a seam moved a point


def merge_block(
    workspace: Workspace,
    name: str,
    block: Ref,
    treatment: Treatment,
    cut_to: JoinedSource | None,
    radius: float | None,
) -> tuple[Merged, Arrays]:
    """Apply a treatment to one table, and store the new table under `name`.

    Points that were taken along drawn lines may lie outside their source's `within` polygon. For a table of
    those, `cut_to` is that source, and such points are dropped.
    """
    geographic = radius is not None
    table = PointTable.of(workspace.load(block))
    if cut_to is not None:
        table = only_within(table, cut_to, geographic)
    if treatment.better:
        is_replaced = sources_at(workspace, treatment.better, table.points) > 0
        table = table.without(is_replaced, REPLACED)
    if treatment.offset:
        table = replace(table, values=table.values + treatment.offset)

    largest_shift = 0.0
    if treatment.seams and len(table):
        places = on_the_ground(table.points, radius)
        shifts = shifts_at_seams(
            workspace, treatment.seams, treatment.noise, treatment.has_a_shore, places, table.values
        )
        table = replace(table, values=table.values + shifts)
        largest_shift = float(np.abs(shifts).max())

    table = _with_variances(workspace, table, treatment, radius)
    if treatment.is_on_grid:
        is_outside_equals = sources_at(workspace, treatment.equals, table.points) == 0
        table = replace(table, is_exact=is_outside_equals)

    part = _store_table(workspace, name, table, treatment, geographic)
    z_range = [float(table.values.min()), float(table.values.max())] if len(table) else []
    return {"part": part, "z_range": z_range, "shifted": largest_shift}, {}


def _with_variances(
    workspace: Workspace, table: PointTable, treatment: Treatment, radius: float | None
) -> PointTable:
    """Give each point the variance with which it is to be fitted, if the treatment has one."""
    if treatment.variance is None:
        return table
    if treatment.coarse is not None and len(table):
        return replace(
            table, variance=_variances_of_means(workspace, table, treatment, treatment.coarse, radius)
        )
    variances = table.variance_or(treatment.variance)
    if not treatment.keeps_variances:
        variances = np.maximum(variances, treatment.variance)
    return replace(table, variance=variances)


def _variances_of_means(
    workspace: Workspace,
    table: PointTable,
    treatment: Treatment,
    character: SurveyCharacter,
    radius: float | None,
) -> np.ndarray:
    """Give the variance of each cell of a coarse raster.

    Most of such a raster's uncertainty is the relief within its cells, which no smoothing can remove. So a
    cell has the whole uncertainty only if a better or equal source covers some of it, and the surface can
    follow that source there. Elsewhere it has just the raster's own noise.
    """
    is_shared = np.zeros(len(table), bool)
    others = [*treatment.better, *treatment.equals]
    if others:
        steps = coordinate_steps(character.spacing / _TESTS_PER_SPACING, np.abs(table.y), radius)
        for direction in itertools.product((-1, 0, 1), repeat=2):
            is_shared |= sources_at(workspace, others, table.points + steps * direction) > 0
    own_noise = min(character.noise, treatment.noise)
    return np.where(is_shared, treatment.noise, own_noise) ** 2


def _store_table(
    workspace: Workspace, name: str, table: PointTable, treatment: Treatment, geographic: bool
) -> BlockSummary:
    """Store a rewritten table: with its crowded cells summed where that is allowed, and otherwise whole."""
    part = BlockSummary(count=len(table), skipped=table.skipped)
    bins = treatment.bins
    is_dense = len(table) >= DENSE_FROM and not treatment.is_on_grid
    # The read stage has tested the table for contours too, but its answer may no longer hold: the table may
    # have lost points, and levelling or a seam may have moved its values off their levels.
    if bins and is_dense and not bins.keeps_whole(holds_contours(table, geographic)):
        part["binned"] = keep_binned(workspace, name, table, bins)
    else:
        part |= keep_block(workspace, name, table)
    return part
