"""Finding a survey's rivers and their points, and joining the beds that their tasks give.

The work is done on a *plane*: the job's coordinates from the survey's corner, with longitudes narrowed to the
scale of the latitudes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._geo.crs import ground_per_unit
from distpu._geo.grid import Grid
from distpu._geo.shapes import vertices_of
from distpu._io.grouping import group_by_square
from distpu._io.points.table import PointTable, concatenate
from distpu._io.store.correction import Bed, Tiles
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.workspace import InMemory, Ref, Workspace
from distpu._numerics.channel.corridor import Corridor, are_inside, around_centreline, within_polygon
from distpu._numerics.channel.lattice import Nodes
from distpu._numerics.channel.sections import recognise
from distpu._numerics.spatial.binning import Binning, number, rows_and_columns
from distpu._options import ConstraintOptions, RunOptions
from distpu._runtime.progress import Reporter, Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.reading.survey import Survey, is_drawn
from distpu._wording import counted, figure, spell
from distpu._workflows.channel.bed import River, RiverSummary, fit_river
from distpu._workflows.prepare import Prepared

CHANNEL = Stage("channel")
_MOST_SEARCHED = 100_000  # points: a larger survey is not searched for sections
_MOST_BESIDE_A_LINE = 1_000_000  # and one with more needs a polygon
_FEWEST_POINTS = 12  # of a bed
_FINEST, _COARSEST = 128, 40  # the lattice has between so many nodes across the narrowest river
_MOST_NODES = 1_000_000  # within the corridors. Beyond that the lattice is made coarser.
_TILE = 64  # nodes
_ALONE = 0.25  # if the points beyond the banks are fewer than this share of those within, they join the bed
_SQUARES_ACROSS = 8  # of the squares by which a source's cover of the banks is judged
_DENSE_SQUARES_ACROSS = 20  # a bed that has points in most squares of this size needs no channel
_ON_THE_OUTLINE = 1e-4  # of the width
_MOSTLY = 0.6
_WORSE = 1.25  # there is a warning if a given channel raises the held-out error so many times


class Channel(NamedTuple):
    """The result of the channel stage."""

    bed: Bed
    box: np.ndarray  # the lower and the upper corner of the corridors, in the job's CRS
    rivers: list[RiverSummary]  # for the report

    def extend(self, survey: Survey) -> Survey:
        """Give the survey with an extent that holds the corridors too."""
        lower, upper = np.minimum(survey.lower, self.box[0]), np.maximum(survey.upper, self.box[1])
        return replace(survey, lower=lower, upper=upper, lattice=None)


class _Plane(NamedTuple):
    corner: np.ndarray
    scale: np.ndarray
    is_geographic: bool

    @classmethod
    def of(cls, survey: Survey) -> _Plane:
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


def _may_be_searched(runner: Runner, prepared: Prepared) -> bool:
    survey, model, calibration = prepared.survey, prepared.model, runner.calibration
    is_left_to_the_job = model.method == "auto" and not (
        model.kernel or model.criterion or model.smoothing == 0
    )
    are_readings = not any(is_drawn(part) or part.get("is_contours") for part in survey.parts)
    is_small = survey.count <= _MOST_SEARCHED and len(survey.lower) == 2
    is_open = not calibration.is_given or calibration.says("has_channel")
    has_barriers = prepared.options.constraints.barriers is not None
    return (
        is_left_to_the_job
        and are_readings
        and is_small
        and is_open
        and not (has_barriers or prepared.source.raster_grid)
    )


def follow_channel(runner: Runner, prepared: Prepared) -> Channel | None:
    """Fit the beds of the rivers that the user gives, or else of any that the points show."""
    given = prepared.options.constraints.channel
    if given is False or (given is None and not _may_be_searched(runner, prepared)):
        return None
    survey = prepared.survey
    plane = _Plane.of(survey)
    if given is None:
        rivers, is_alone = _recognised_rivers(runner, survey, plane), True
    else:
        given.check_meets(survey.extent, survey.geographic)
        rivers, is_alone = _given_rivers(runner, prepared, plane)
    if not rivers:
        return None

    side = min(
        np.clip(each.spacing, each.corridor.width / _FINEST, each.corridor.width / _COARSEST)
        for each in rivers
    )
    area = sum(each.corridor.width * np.ptp(each.corridor.axis.along) for each in rivers)
    side = float(max(side, math.sqrt(area / _MOST_NODES)))
    cells = Binning(0.0, 0.0, side, side)
    drawn = _points_along_lines(prepared.options.constraints, survey, plane, side)
    model = replace(prepared.model, calibration=None, refine=False)
    options = replace(prepared.options, model=model, constraints=ConstraintOptions(), run=RunOptions())
    options = replace(options, grid=type(options.grid)(), read=type(options.read)())
    tasks = [
        Task(
            f"river-{place}",
            (InMemory(river._replace(others=np.vstack([river.others, drawn]))), options, cells),
        )
        for place, river in enumerate(rivers)
    ]
    records = [record for record in runner.map(CHANNEL, fit_river, tasks) if record.summary["is_used"]]
    if not records:
        if given is not None:
            runner.reporter.warn(f"{spell('channel')} is not used, since its points all lie on one section.")
        return None

    on_ground = ground_per_unit(prepared.source.frame.crs)
    summaries = [
        record.summary
        | {"width": on_ground * record.summary["width"], "gap": on_ground * record.summary["gap"]}
        for record in records
    ]
    _tell(runner.reporter, summaries, is_given=given is not None)
    runner.calibration["has_channel"] = True
    parts = [runner.workspace.load(record.ref) for record in records]
    keys, channels = (np.concatenate([part[name] for part in parts]) for name in ("keys", "channels"))
    filled = Nodes(cells, keys[channels[:, -1] > 0]).places / plane.scale + plane.corner
    grid, tiles = _store(runner.workspace, cells, plane, keys, channels, prepared.source.frame.crs)
    bed = Bed(grid, tiles, max(summary["gap"] for summary in summaries) + 2 * side * on_ground, is_alone)
    return Channel(bed, np.array([filled.min(axis=0), filled.max(axis=0)]), summaries)


def _all_points(runner: Runner, survey: Survey, plane: _Plane) -> PointTable:
    table = concatenate([PointTable.of(runner.workspace.load(ref)) for ref in _tables_of(survey)])
    return replace(table, points=plane.flatten(table.points))


def _spacing_of(places: np.ndarray) -> float:
    from scipy.spatial import KDTree

    distinct = np.unique(places, axis=0)
    return float(np.median(KDTree(distinct).query(distinct, [3])[0]))


def _recognised_rivers(runner: Runner, survey: Survey, plane: _Plane) -> list[River]:
    table = _all_points(runner, survey, plane)
    rivers = []
    for found in recognise(table.points):
        bed = table.take(found.rows)
        corridor = around_centreline(found.centreline, bed.points)
        if corridor is not None:
            rest = np.delete(np.column_stack([table.points, table.values]), found.rows, axis=0)
            rivers.append(River(corridor, bed, found.sections, _spacing_of(bed.points), rest, is_given=False))
    return rivers


def gather_near(workspace: Workspace, ref: Ref, plane: _Plane, zones: InMemory) -> tuple[Summary, Arrays]:
    """Keep a table's points in the cells of some nodes, but no two of one source that lie very close."""
    table = PointTable.of(workspace.load(ref))
    table = replace(table, points=plane.flatten(table.points))
    is_kept = np.zeros(len(table), bool)
    for zone in zones.content:
        rows = np.flatnonzero(zone.find(zone.cells.keys(table.points)) >= 0)
        side = zone.cells.dx * _SQUARES_ACROSS / _FINEST / 2
        cells, _ = number(Binning(0.0, 0.0, side, side).keys(table.points[rows]))
        sources = 0 if table.source is None else table.source[rows].astype(np.int64)
        is_kept[rows[np.unique(cells + len(rows) * sources, return_index=True)[1]]] = True
    return {}, table.take(is_kept).arrays()


def _given_rivers(runner: Runner, prepared: Prepared, plane: _Plane) -> tuple[list[River], bool]:
    """Give the rivers that hold enough points, and whether the survey has hardly any others."""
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
            known = recognise(bed.points) if len(bed) <= _MOST_SEARCHED else []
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
    return rivers, sum(len(river.others) for river in rivers) <= _ALONE * sum(
        len(river.bed) for river in rivers
    ) and not dense


def _corridors_of_polygons(
    runner: Runner, survey: Survey, plane: _Plane, polygons: np.ndarray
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
        is_other.sum() < _ALONE * is_inside.sum()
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


def _points_along_lines(given: ConstraintOptions, survey: Survey, plane: _Plane, step: float) -> np.ndarray:
    """Give rows of x, y and z along the shore and the breaklines."""
    rows = [np.empty((0, 3))]
    beside: Any = survey.extent if survey.geographic else None
    for shape in (given.shore, given.breaklines):
        if shape is not None:
            vertices, _ = vertices_of(shape.geometry(beside), step / 2, is_simplified=False)
            heights = np.full(len(vertices), given.shore_z) if shape is given.shore else vertices[:, 2]
            rows.append(np.column_stack([plane.flatten(vertices), heights]))
    return np.vstack(rows)


def _store(
    workspace: Workspace, cells: Binning, plane: _Plane, keys: np.ndarray, channels: np.ndarray, crs: Any
) -> tuple[Grid, Tiles]:
    """Store the nodes in tiles. Where two rivers have one node, that of the one which fills it counts."""
    order = np.lexsort((channels[:, 2], channels[:, 3]))
    places = np.array(rows_and_columns(keys[order]))
    first = places.min(axis=1) - 2
    places -= first[:, None]
    refs = {}
    for group in group_by_square(places, _TILE):
        group = np.sort(group)
        row, column = (places[:, group[0]] // _TILE).tolist()
        nodes = np.zeros((_TILE, _TILE, channels.shape[1]))
        nodes[*(places[:, group] % _TILE)] = channels[order[group]]
        refs[row, column] = workspace.keep(f"bed-{row}-{column}", {}, {"nodes": nodes}).ref
    dx, dy = (cells.dx / plane.scale).tolist()
    west, north = (plane.corner + first[::-1] * (dx, -dy)).tolist()
    height, width = (places.max(axis=1) + 3).tolist()
    return Grid(west, north, dx, dy, (height, width), crs), Tiles(_TILE, refs)


def _tell(reporter: Reporter, rivers: Sequence[RiverSummary], is_given: bool) -> None:
    first = rivers[0]
    text = f"Channel: the patches follow {counted(len(rivers), 'river')}"
    if not is_given:
        text += f", recognised from the sections ({spell('channel', False)} turns that off)"
    error, plain_error = first["error"], first["plain_error"]
    if error is None or plain_error is None:
        reporter.note(f"{text}.")
        return
    errors = f"At held-out sections the error is {figure(error, 3)}, and without it {figure(plain_error, 3)}."
    reporter.note(f"{text}. {errors}")
    if error > _WORSE * plain_error:
        reporter.warn(
            f"{spell('channel')} may do harm. {errors} Check that it follows the banks, or leave it out."
        )
