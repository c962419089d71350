"""Finding a survey's rivers, and sorting its points into those of each bed and those beside it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._io.points.table import PointTable, concatenate
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import InMemory, Ref, Workspace
from distpu._numerics.channel.corridor import Corridor, are_inside, around_centreline, within_polygon
from distpu._numerics.channel.lattice import Nodes
from distpu._numerics.channel.sections import recognise
from distpu._numerics.spatial.binning import Binning, number
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.reading.survey import Survey
from distpu._wording import counted, spell
from distpu._workflows.channel.bed import River
from distpu._workflows.prepare import Prepared

CHANNEL = Stage("channel")
MOST_SEARCHED = 100_000  # points: a larger survey is not searched for sections
_MOST_BESIDE_A_LINE = 1_000_000  # and one with more needs a polygon
_FEWEST_POINTS = 12  # of a bed
FEW_OTHERS = 0.25  # the points beyond the banks are few if they are under this share of those within
_SQUARES_ACROSS = 8  # of the squares by which a source's cover of the banks is judged
_KEPT_ACROSS = 256  # of the squares in each of which a source keeps one point
_DENSE_SQUARES_ACROSS = 20  # a bed that has points in most squares of this size needs no channel
_ON_THE_OUTLINE = 1e-4  # of the width
_MOSTLY = 0.6


class Plane(NamedTuple):
    """The job's coordinates from the survey's corner, with longitudes narrowed to the scale of latitudes."""

    corner: np.ndarray
    scale: np.ndarray
    is_geographic: bool

    @classmethod
    def of(cls, survey: Survey) -> Plane:
        narrowing = (
            math.cos(math.radians((survey.lower[1] + survey.upper[1]) / 2)) if survey.geographic else 1.0
        )
        return cls(survey.lower, np.array([narrowing, 1.0]), survey.geographic)

    def flatten(self, points: np.ndarray) -> np.ndarray:
        offsets = points[:, :2] - self.corner
        if self.is_geographic:
            offsets[:, 0] = (offsets[:, 0] + 180) % 360 - 180
        return offsets * self.scale


def _tables_of(survey: Survey) -> list[Ref]:
    """Give the records of a survey's points. Those that were summed lie in cells that have others too."""
    return [part["block"] if "block" in part else part["binned"]["points"] for part in survey.parts]


def _all_points(runner: Runner, survey: Survey, plane: Plane) -> PointTable:
    table = concatenate([PointTable.of(runner.workspace.load(ref)) for ref in _tables_of(survey)])
    return replace(table, points=plane.flatten(table.points))


def _spacing_of(places: np.ndarray) -> float:
    from scipy.spatial import KDTree

    distinct = np.unique(places, axis=0)
    return float(np.median(KDTree(distinct).query(distinct, [3])[0]))


def recognised_rivers(runner: Runner, survey: Survey, plane: Plane) -> list[River]:
    table = _all_points(runner, survey, plane)
    rivers = []
    for found in recognise(table.points):
        bed = table.take(found.rows)
        corridor = around_centreline(found.centreline, bed.points)
        if corridor is not None:
            rest = np.delete(np.column_stack([table.points, table.values]), found.rows, axis=0)
            rivers.append(River(corridor, bed, found.sections, _spacing_of(bed.points), rest, is_given=False))
    return rivers


def gather_near(workspace: Workspace, ref: Ref, plane: Plane, zones: InMemory) -> tuple[Summary, Arrays]:
    """Keep a table's points in the cells of some nodes, but no two of one source that lie very close."""
    table = PointTable.of(workspace.load(ref))
    table = replace(table, points=plane.flatten(table.points))
    is_kept = np.zeros(len(table), bool)
    for zone in zones.content:
        rows = np.flatnonzero(zone.find(zone.cells.keys(table.points)) >= 0)
        side = zone.cells.dx * _SQUARES_ACROSS / _KEPT_ACROSS
        cells, _ = number(Binning(0.0, 0.0, side, side).keys(table.points[rows]))
        sources = 0 if table.source is None else table.source[rows].astype(np.int64)
        is_kept[rows[np.unique(cells + len(rows) * sources, return_index=True)[1]]] = True
    return {}, table.take(is_kept).arrays()


def given_rivers(runner: Runner, prepared: Prepared, plane: Plane) -> tuple[list[River], int]:
    """Give the rivers that hold enough points and need a channel, and count the points near any river."""
    import shapely

    survey = prepared.survey
    geometry = prepared.options.constraints.channel.geometry(survey.extent if survey.geographic else None)
    parts = shapely.get_parts(shapely.transform(geometry, plane.flatten))
    if geometry.area:
        corridors, table = _corridors_of_polygons(runner, survey, plane, parts)
    else:
        if survey.count > _MOST_BESIDE_A_LINE or any(
            each.cell or each.piece.has_returns for each in prepared.source.pieces
        ):
            raise InputError(
                f"{spell('channel')} is a centreline, whose banks are found from the ends of the sections. "
                "But the input covers more than the river. Give the polygon between the banks."
            )
        table = _all_points(runner, survey, plane)
        nearest = shapely.STRtree(parts).nearest(shapely.points(table.points))
        found = (
            around_centreline(shapely.get_coordinates(parts[line]), table.points[nearest == line])
            for line in np.unique(nearest)
        )
        corridors = [corridor for corridor in found if corridor is not None]

    rivers = []
    dense = 0
    for corridor in corridors:
        is_bed, is_other = _sort_out(corridor, table)
        bed = table.take(is_bed)
        if len(bed) >= _FEWEST_POINTS and _share_covered(corridor, bed.points) > _MOSTLY:
            dense += 1
        elif len(bed) >= _FEWEST_POINTS:
            known = recognise(bed.points) if len(bed) <= MOST_SEARCHED else []
            sections = None
            if len(known) == 1 and len(known[0].rows) == len(bed):
                sections = known[0].sections
            others = np.column_stack([table.points, table.values])[is_other]
            rivers.append(River(corridor, bed, sections, _spacing_of(bed.points), others, is_given=True))
    if dense:
        runner.reporter.note(
            f"Channel: the points cover the bed of {counted(dense, 'river')}, which needs no help."
        )
    elif not rivers:
        runner.reporter.warn(
            f"{spell('channel')} holds hardly any points, and is not used. Check its coordinate system."
        )
    return rivers, len(table)


def _corridors_of_polygons(
    runner: Runner, survey: Survey, plane: Plane, polygons: np.ndarray
) -> tuple[list[Corridor], PointTable]:
    """Give the corridor of each polygon, as far as it lies near the survey, and the points near those."""
    import shapely

    around = shapely.box(*plane.flatten(np.array([survey.lower, survey.upper])).ravel())
    reach = np.maximum(around.length / 4, 10 * shapely.area(polygons) / shapely.length(polygons))
    cut = shapely.get_parts(shapely.intersection(polygons, shapely.buffer(around, reach)))
    rings = [[shapely.get_coordinates(ring) for ring in shapely.get_rings(each)] for each in cut if each.area]
    corridors = [within_polygon(own) for own in rings]
    zones = []
    for corridor in corridors:
        side = corridor.width / _SQUARES_ACROSS
        inside = Nodes.within(corridor.rings[:1], Binning(0.0, 0.0, side, side))
        zones.append(inside.widened(_SQUARES_ACROSS * 3 // 4))
    shared = InMemory([zone for zone in zones if len(zone.keys)])
    tasks = [
        Task(f"near-channel-{place}", (ref, plane, shared)) for place, ref in enumerate(_tables_of(survey))
    ]
    records = runner.map(CHANNEL, gather_near, tasks)
    return corridors, concatenate([PointTable.of(runner.workspace.load(record.ref)) for record in records])


def _sort_out(corridor: Corridor, table: PointTable) -> tuple[np.ndarray, np.ndarray]:
    """Mark the points of a corridor's bed, and the others near it.

    A source that covers the banks is a floodplain's. Its points between them lie on the water.
    """
    side = corridor.width / _SQUARES_ACROSS
    outline = Nodes.within(corridor.rings[:1], Binning(0.0, 0.0, side, side))
    if not len(outline.keys):
        return np.zeros(len(table), bool), np.zeros(len(table), bool)
    keys = outline.cells.keys(table.points)
    near, close = outline.widened(_SQUARES_ACROSS * 3 // 4), outline.widened(2)
    is_near = near.find(keys) >= 0
    is_inside = close.find(keys) >= 0
    # A polygon is often drawn through the ends of the sections, so a point on its outline counts as inside.
    nudges = _ON_THE_OUTLINE * corridor.width * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    candidates = table.points[is_inside]
    is_inside[is_inside] = np.any([are_inside(corridor.rings, candidates + each) for each in nudges], axis=0)
    is_other = is_near & ~is_inside
    if (
        is_other.sum() < FEW_OTHERS * is_inside.sum()
        and _share_of_banks(close, outline, keys[is_other]) < _MOSTLY / 3
    ):
        is_close = is_other & (close.find(keys) >= 0)
        return is_inside | is_close, is_other & ~is_close

    sources = np.zeros(len(table)) if table.source is None else table.source
    floodplains = [
        each
        for each in np.unique(sources)
        if _share_of_banks(close, outline, keys[is_other & (sources == each)]) > _MOSTLY / 2
    ]
    is_bed = is_inside & ~np.isin(sources, floodplains)
    return is_bed if is_bed.any() else is_inside, is_other


def _share_of_banks(close: Nodes, inside: Nodes, keys: np.ndarray) -> float:
    """Give the share of the cells just beyond the banks that have one of these keys."""
    return float(np.isin(np.setdiff1d(close.keys, inside.keys), keys).mean())


def _share_covered(corridor: Corridor, places: np.ndarray) -> float:
    """Give the share of a corridor's small squares that hold a point."""
    side = corridor.width / _DENSE_SQUARES_ACROSS
    inside = Nodes.within(corridor.rings, Binning(0.0, 0.0, side, side))
    return float(np.isin(inside.keys, inside.cells.keys(places)).mean())
