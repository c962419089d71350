"""The bodies of water of a job, each with its level.

A body is one of the user's polygons, or else a void that holds water returns. One task finds the levels of
several bodies that lie close together, and stores each in a record of its own. Positions are in cells of the
job's lattice, and heights in metres.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np

from distpu._geo.shapes import holds, sketch, vertices_of
from distpu._io.points.products import Lattice, Products
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import InMemory, Ref, Workspace
from distpu._numerics.products.levels import Level, is_plainly_level, lake_level, river_level
from distpu._numerics.spatial import boxes
from distpu._numerics.spatial.binning import BLOCK_SIDE, rows_and_columns
from distpu._options import ConstraintOptions
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.products.clouds import Cloud
from distpu._stages.products.outlines import WATER, find_open_water, join_touching

_FEWEST_RETURNS = 3  # that make a void water
_LEAST_AREA = 8  # of such a void, in cells
_LEAST_HALF_WIDTH = 2  # cells, of what is left of a void beside one of the user's polygons
_STAIRS = 0.75  # cells: the outline of such a void is straightened by so much
_BODIES_PER_TASK = 32
_LAKE_IN_RIVER_WIDTHS = 3  # a polygon that is so much wider than those it touches is a body of its own
_CORNERS_PER_WIDTH = 3  # of a river's triangles, along its banks
_LEAST_STD = 0.01  # metres
_LEVEL_DECIMALS = 3
# A void is not water where its rim is so many metres from the level, if that is so many cells from any return
# and any rim that is not.
_FOREIGN_RIM = 5.0
_FOREIGN_DISTANCE = 64


class Outline(NamedTuple):
    """A polygon that may be a body."""

    polygon: Any  # with heights, if the user gave them
    is_given: bool


class Body(TypedDict):
    """What the driver knows of a body. Lengths and heights are in the job's units."""

    ref: Ref
    digest: str  # of all that its record holds
    box: list[float]  # west, south, east and north
    place: list[float]  # in it
    area: float  # in square metres
    levels: list[float]  # its lowest and its highest; they differ in a river
    std: float
    known_from: str  # "heights", "returns" or "banks"
    is_given: bool
    above_banks: float  # by how many metres its level lies above the median of its banks
    sketch: list[list[list[float]]]


class _Levelled(TypedDict):
    bodies: list[Body]


class _Evidence(NamedTuple):
    """Rows of x, y and height."""

    returns: np.ndarray
    counts: np.ndarray  # how many returns each of those stands for
    banks: np.ndarray  # the points near the user's polygons
    lowest: np.ndarray  # the lowest land in each block of cells


def find_outlines(
    runner: Runner, products: Products, given: ConstraintOptions, clouds: Sequence[Cloud], extent: np.ndarray
) -> list[Outline]:
    """List the polygons that may be bodies, within the survey's `extent`: its lower and its upper corner."""
    lattice = products.lattice
    outlines = []
    if given.water:
        beside = tuple(extent.ravel().tolist()) if lattice.is_geographic else None
        outlines = _given_outlines(lattice.shape_in_cells(given.water.geometry(beside)), lattice, extent)
    if not any("wet_box" in cloud for cloud in clouds):
        return outlines
    found = find_open_water(runner, lattice, clouds)

    # The user's own lines and polygons say more than the classes do.
    import shapely

    if given.breaklines:
        lines = lattice.shape_in_cells(given.breaklines.geometry())
        found = np.delete(found, shapely.STRtree(lines).query(found, "intersects")[0])
    drawn = np.array([outline.polygon for outline in outlines], object)
    crossed, crossing = shapely.STRtree(drawn).query(found, "intersects")
    rests = [
        found[void].difference(shapely.union_all(drawn[crossing[crossed == void]])) for void in set(crossed)
    ]
    beyond = shapely.get_parts(shapely.force_2d(np.array(rests, object)))
    is_wide = ~shapely.is_empty(shapely.buffer(beyond, -_LEAST_HALF_WIDTH))
    found = np.r_[np.delete(found, crossed), shapely.normalize(beyond[is_wide])]
    return outlines + [Outline(polygon, False) for polygon in found[shapely.area(found) >= _LEAST_AREA]]


def _given_outlines(polygons: np.ndarray, lattice: Lattice, extent: np.ndarray) -> list[Outline]:
    """Cut the user's polygons to the survey, and join those that touch and have no heights."""
    import shapely

    survey = shapely.box(*lattice.in_cells(extent).ravel())
    survey = survey.buffer(max(_FOREIGN_DISTANCE, survey.length / 100), join_style="mitre")
    polygons = polygons[shapely.intersects(polygons, survey)]
    has_heights = shapely.has_z(polygons)
    bodies = list(polygons[has_heights])
    cut = shapely.get_parts(shapely.intersection(polygons[~has_heights], survey))
    for whole, members in zip(*join_touching(cut[shapely.area(cut) > 0]), strict=True):
        widths = shapely.area(members) / shapely.length(members)
        is_lake = widths > _LAKE_IN_RIVER_WIDTHS * widths.min()
        if (
            is_lake.any()
            and shapely.length(members[~is_lake]).sum() > whole.length / _LAKE_IN_RIVER_WIDTHS**2
        ):
            bodies += [*join_touching(members[is_lake])[0], *join_touching(members[~is_lake])[0]]
        else:
            bodies.append(whole)
    return [Outline(polygon, True) for polygon in bodies]


def level_outlines(
    runner: Runner, lattice: Lattice, outlines: Sequence[Outline], clouds: Sequence[Cloud]
) -> list[Body]:
    """Give a body for each outline that has a level, from north to south."""
    outlines = sorted(outlines, key=lambda outline: (-outline.polygon.bounds[3], outline.polygon.bounds))
    around = boxes.widened(np.reshape([each.polygon.bounds for each in outlines], (-1, 2, 2)), BLOCK_SIDE)
    cloud_boxes = lattice.in_cells(np.reshape([cloud["box"] for cloud in clouds], (-1, 2, 2)))
    near = boxes.meeting_each(around, boxes.widened(cloud_boxes, _FOREIGN_DISTANCE))
    tasks = []
    for first in range(0, len(outlines), _BODIES_PER_TASK):
        own = slice(first, first + _BODIES_PER_TASK)
        refs = [[clouds[number]["water"] for number in numbers] for numbers in near[own]]
        tasks.append(Task(f"levels-{first}", (first, lattice, InMemory(outlines[own]), refs)))
    return [body for record in runner.map(WATER, level_bodies, tasks) for body in record.summary["bodies"]]


def level_bodies(
    workspace: Workspace, first: int, lattice: Lattice, outlines: InMemory, clouds: list[list[Ref]]
) -> tuple[_Levelled, Arrays]:
    """Find the levels of some outlines, and store those that have one. Each comes with the clouds near it."""
    import shapely

    bodies = []
    for number, (outline, refs) in enumerate(zip(outlines.content, clouds, strict=True), first):
        polygon = shapely.from_wkb(outline.polygon.wkb)  # since a prepared geometry must not be shared
        evidence = _load_evidence(workspace, refs, polygon)
        if outline.is_given:
            returns = evidence.returns[holds(polygon, evidence.returns[:, :2])]
            banks = _nearest_on_banks(polygon, evidence.banks)
        else:
            polygon, returns, banks = _within_a_void(polygon, evidence)
        if polygon is not None and (polygon.has_z or len(returns) or len(banks)):
            own = Outline(polygon, outline.is_given)
            bodies.append(_keep_body(workspace, f"body-{number}", lattice, own, returns, banks))
    return {"bodies": bodies}, {}


def _load_evidence(workspace: Workspace, refs: list[Ref], polygon: Any) -> _Evidence:
    """Load what lies around a polygon, in an order that does not depend on the tables."""
    box = boxes.widened(np.reshape(polygon.bounds, (1, 2, 2)), BLOCK_SIDE)[0]
    returns, banks, lowest = [np.empty((0, 4))], [np.empty((0, 3))], [np.empty((0, 3))]
    for ref in refs:
        cloud = workspace.load(ref)
        banks.append(cloud["banks"].copy())
        if "returns" in cloud:
            own = np.column_stack([cloud["returns"], cloud["counts"]])
            returns.append(own[boxes.hold(box, own[:, :2])])
        if "blocks" in cloud:
            rows, columns = rows_and_columns(cloud["blocks"])
            own = np.column_stack([columns + BLOCK_SIDE / 2, -rows - BLOCK_SIDE / 2, cloud["lowest"]])
            lowest.append(own[boxes.hold(box, own[:, :2]) & np.isfinite(own[:, 2])])
    joined = [np.concatenate(parts) for parts in (returns, banks, lowest)]
    counted, all_banks, all_lowest = (rows[np.lexsort(rows.T)] for rows in joined)
    return _Evidence(counted[:, :3], counted[:, 3], all_banks, all_lowest)


def _shoreline(polygon: Any, step: float) -> np.ndarray:
    """Give rows of x, y and any height, at most a step apart along a polygon's rings."""
    return vertices_of(polygon, step, is_simplified=False)[0]


def _nearest_on_banks(polygon: Any, points: np.ndarray) -> np.ndarray:
    """Choose the points that are the nearest to some part of the shoreline, unless that is unsurveyed."""
    from scipy.spatial import KDTree

    if not len(points):
        return points
    shoreline = _shoreline(polygon, 1.0)[:, :2]
    distances, nearest = KDTree(points[:, :2]).query(shoreline)
    least = np.full(len(points), np.inf)
    np.minimum.at(least, nearest, distances)
    is_chosen = np.isfinite(least)
    # A chosen point may still be another body's. Then it is further away than its own neighbours are.
    spacing = np.median(KDTree(points[:, :2]).query(points[is_chosen, :2], [min(4, len(points))])[0])
    return points[least <= max(2 * spacing, 1.0)]


def _within_a_void(void: Any, evidence: _Evidence) -> tuple[Any, np.ndarray, np.ndarray]:
    """Give the water in a void, with its returns and its banks. It is None if there are too few returns."""
    import shapely
    from scipy.spatial import KDTree

    shapely.prepare(void)
    is_own = shapely.dwithin(void, shapely.points(evidence.returns[:, :2]), 1.0)
    returns = evidence.returns[is_own]
    if evidence.counts[is_own].sum() < _FEWEST_RETURNS:
        return None, returns, evidence.banks
    from_shore, _ = KDTree(_shoreline(void, 1.0)[:, :2]).query(evidence.lowest[:, :2])
    banks = evidence.lowest[from_shore <= BLOCK_SIDE / 2]

    # A gap in the survey may run from the water across the hills.
    _, nearest = KDTree(returns[:, :2]).query(banks[:, :2])
    is_foreign = np.abs(banks[:, 2] - returns[nearest, 2]) > _FOREIGN_RIM
    distances, _ = KDTree(np.vstack([returns, banks[~is_foreign]])[:, :2]).query(banks[:, :2])
    is_foreign &= distances > _FOREIGN_DISTANCE
    if is_foreign.any():
        discs = shapely.buffer(shapely.points(banks[is_foreign, :2]), distances[is_foreign] / 2)
        parts = shapely.get_parts(void.difference(shapely.union_all(discs)))
        wet, _ = shapely.STRtree(shapely.points(returns[:, :2])).query(parts, "dwithin", 1.0)
        void = shapely.multipolygons(parts[np.unique(wet)]) if len(wet) else None
    return void and void.simplify(_STAIRS), returns, banks[~is_foreign]


def _triangles_of(polygon: Any, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Cut a polygon into triangles whose corners lie on its shoreline. Give the corners and the triangles."""
    from scipy.spatial import Delaunay

    corners = _shoreline(polygon if polygon.has_z else polygon.simplify(step / 8), step)
    corners = corners[np.unique(corners[:, :2], axis=0, return_index=True)[1]]
    triangles = Delaunay(corners[:, :2] - corners[0, :2]).simplices
    return corners, triangles[holds(polygon, corners[triangles, :2].mean(axis=1))]


def _keep_body(
    workspace: Workspace,
    name: str,
    lattice: Lattice,
    outline: Outline,
    returns: np.ndarray,
    banks: np.ndarray,
) -> Body:
    """Find one body's level, and store its edges, its shoreline and, for a river, its surface's faces."""
    import shapely
    from scipy.spatial import KDTree

    polygon = outline.polygon
    shoreline = _shoreline(polygon, 0.5)
    width = 2 * polygon.area / polygon.length
    step = max(width / _CORNERS_PER_WIDTH, 1.0)
    faces = np.empty((0, 3, 3))
    if polygon.has_z:
        level = Level(np.nan, 0.0)
        if np.ptp(shoreline[:, 2]):
            corners, triangles = _triangles_of(polygon, step)
            faces = corners[triangles]
    else:
        level = lake_level(returns, banks, banks_are_sure=outline.is_given)
        shoreline[:, 2] = round(level.level / lattice.rise, _LEVEL_DECIMALS) * lattice.rise
        if not is_plainly_level(returns, np.ptp(shoreline[:, :2], axis=0).max()):
            corners, triangles = _triangles_of(polygon, step)
            river = river_level(corners[:, :2], triangles, width, returns, banks)
            if river and river.profile:
                level = river
                corners[:, 2] = river.profile.at(corners[:, :2])
                shoreline[:, 2] = river.profile.at(shoreline[:, :2])
                faces = corners[triangles]

    std = 0.0 if polygon.has_z else max(level.std, _LEAST_STD)
    vertices, rings = vertices_of(polygon, np.inf, is_simplified=False)
    edges = np.stack([vertices[:-1, :2], vertices[1:, :2]], axis=1)[np.diff(rings) == 0]
    arrays = {"edges": edges, "shoreline": shoreline, "faces": faces, "std": np.array([std])}
    _, nearest = KDTree(shoreline[:, :2]).query(banks[:, :2])
    drawn, rings = vertices_of(polygon.simplify(1.0), np.inf, is_simplified=False)
    has_sure_banks = outline.is_given and len(banks)
    return Body(
        ref=workspace.keep(name, {}, arrays).ref,
        digest=hashlib.sha256(b"".join(array.tobytes() for array in arrays.values())).hexdigest()[:16],
        box=lattice.in_crs(np.reshape(polygon.bounds, (2, 2))).ravel().tolist(),
        place=lattice.in_crs(shapely.get_coordinates(polygon.representative_point()))[0].tolist(),
        area=polygon.area * lattice.metres**2,
        levels=[float(end(shoreline[:, 2])) / lattice.rise for end in (np.min, np.max)],
        std=std / abs(lattice.rise),
        known_from="heights" if polygon.has_z else "returns" if len(returns) else "banks",
        is_given=outline.is_given,
        above_banks=float(np.median(shoreline[nearest, 2] - banks[:, 2])) if has_sure_banks else 0.0,
        sketch=sketch(lattice.in_crs(drawn[:, :2]), rings),
    )
