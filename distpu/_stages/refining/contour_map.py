"""The first step of the refine stage: find the contours in a survey, and lay a lattice over them.

A survey of one source has been tested for contours already, by the cover. A *mixed* survey has several
sources, of which only some may be contours, so each source is tested here.

The network works on a *lattice* of square cells. Their size follows the spacing of the contours, and not that
of the user's raster, so the network sees every map at the scale that it was trained on. A *window* is a
rectangle of the lattice's nodes. The last functions here load the points in a window for the later steps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypedDict

import numpy as np

from distpu._geo.crs import ground_per_unit
from distpu._geo.grid import Grid
from distpu._io.store.correction import in_cells
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.refining.lattice import CELL_PER_GAP, GAP_SHARE, padded_shape
from distpu._numerics.spatial import gaps
from distpu._numerics.spatial.coordinates import WorkingCoordinates, uniform
from distpu._numerics.spatial.cover import Cover
from distpu._numerics.tuning import contours
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.indexing.index import Index
from distpu._stages.planning.plan import Plan
from distpu._stages.reading.survey import Survey

REFINE = Stage("refine")
MARGIN = 16  # cells around the survey's box, within which the correction fades out
_MOST_NODES_PER_POINT = 40  # a finer lattice would show the gaps between the points of one contour
_FEWEST_LEVELS = 3  # the network has seen no map with fewer, and two may be tracks on either side of a cliff
_SAMPLED_POINTS = 500  # of each source in a tile, to test whether they lie on contours
# In degrees. Over a wider range of latitudes, or nearer a pole, the lattice's cells are far from square.
_WIDEST_SPAN = 15
_HIGHEST_LATITUDE = 80

Window = tuple[slice, slice]  # rows and columns of the lattice


class ContourMap(NamedTuple):
    """A survey's contours, and the lattice on which they are corrected."""

    levels: tuple[float, ...]  # the contours' values, in rising order
    sources: list[int] | None  # in a mixed survey, the numbers of the sources that are contours
    grid: Grid  # the centres of its cells are the nodes of the lattice
    # The row and column in the lattice of one point from each tile and source of contours. Those from the
    # tiles with most points come first.
    places: np.ndarray


class _SourceInTile(TypedDict):
    """What one tile holds of one source."""

    source: int
    count: int  # of its points
    sampled: int  # how many of those were tested for lying on a contour; 0 unless the survey is mixed
    levels: list[float]  # the value of each tested point that does
    gaps: list[list[int]]  # of the patches whose nearest point is this source's, as in `GapStatistics`
    place: list[float]  # the user's coordinates of one of its points


class _InspectedTile(TypedDict):
    sources: list[_SourceInTile]


class Points(NamedTuple):
    """The points in a window of the lattice, in Morton order."""

    codes: np.ndarray
    working: np.ndarray  # their working coordinates
    places: np.ndarray  # their rows and columns in the window, with fractions
    values: np.ndarray
    is_contour: np.ndarray  # True for a point from a source of contours, and also for one from a shape


def shape_of(window: Window) -> tuple[int, int]:
    """Give a window's numbers of rows and columns."""
    rows, columns = window
    return rows.stop - rows.start, columns.stop - columns.start


def inspect_tile(
    workspace: Workspace,
    coords: WorkingCoordinates,
    detail_ref: Ref,
    cover_ref: Ref,
    has_several_sources: bool,
) -> tuple[_InspectedTile, Arrays]:
    """Find, for each source in one tile, whether its points lie on contours, and how wide its gaps are.

    Unless the survey `has_several_sources`, its points are known to be contours. Only the gaps are counted.
    """
    arrays = workspace.load(detail_ref)
    cover = workspace.load_as(Cover, cover_ref)
    points = arrays["points"]
    source_of_point = (
        arrays["source"] if has_several_sources and "source" in arrays else np.zeros(len(points), int)
    )
    source_of_patch = None  # that of its nearest point; it is looked up when it is first needed

    inspected: list[_SourceInTile] = []
    for source in np.unique(source_of_point).tolist():
        rows = np.flatnonzero(source_of_point == source)
        sampled, levels = _sample_levels(coords, arrays, rows) if has_several_sources else (0, [])
        # Choose the patches whose gaps count for this source.
        if not has_several_sources:
            is_counted = cover.inside
        elif levels:
            if source_of_patch is None:
                source_of_patch = source_of_point[_nearest_rows(points, cover.centres)]
            is_counted = cover.inside & (source_of_patch == source)
        else:
            is_counted = np.zeros_like(cover.inside)
        middle_row = rows[len(rows) // 2]
        inspected.append(
            {
                "source": source,
                "count": len(rows),
                "sampled": sampled,
                "levels": levels,
                "gaps": gaps.count_gaps(cover._replace(inside=is_counted)).classes.tolist(),
                "place": coords.restore(points[[middle_row]])[0].tolist(),
            }
        )
    return {"sources": inspected}, {}


def _sample_levels(coords: WorkingCoordinates, arrays: Arrays, rows: np.ndarray) -> tuple[int, list[float]]:
    """Test a random sample of these rows of an index's record for whether they lie on contours.

    Give the size of the sample, and the value of each of its points that does.
    """
    values = arrays["values"][rows]
    sample = np.argsort(uniform(arrays["keys"][rows], 0))[:_SAMPLED_POINTS]
    equal_neighbours = int(np.sum(np.diff(values) == 0))
    if not contours.may_be_contours(equal_neighbours, len(rows)):
        return len(sample), []
    is_on_a_contour = contours.on_a_contour(coords, arrays["points"][rows], values, sample)
    return len(sample), values[sample[is_on_a_contour]].tolist()


def _nearest_rows(points: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Give the row of the point that is nearest to each place."""
    from scipy.spatial import KDTree

    _, rows = KDTree(points).query(places)
    return rows


def is_mixed(survey: Survey) -> bool:
    """Say whether a survey has several sources, of which only some may be contours."""
    return len(survey.as_read) > 1


def find_contours(runner: Runner, plan: Plan, survey: Survey, crs: Any) -> ContourMap | None:
    """Give the survey's contours and their lattice, or None if it has too few contours to correct."""
    index = plan.index
    levels = plan.method.tuning.levels
    tasks = [
        Task(f"contour-map-{tile}", (index.coords, detail, plan.covers[tile], is_mixed(survey)))
        for tile, detail in zip(index.filled, index.details, strict=True)
    ]
    parts: list[_SourceInTile] = []
    for record in runner.map(REFINE, inspect_tile, tasks):
        parts += record.summary["sources"]

    sources = None
    if is_mixed(survey):
        sources = _contour_sources(parts)
        parts = [part for part in parts if part["source"] in sources]
        if not levels:
            levels = tuple(sorted({level for part in parts for level in part["levels"]}))
    if len(levels) < _FEWEST_LEVELS or not any(part["gaps"] for part in parts):
        return None

    grid = _settle_lattice(runner, survey, _lattice_over(survey, _cell_side(index.coords, parts), crs))
    fullest_first = sorted(parts, key=lambda part: -part["count"])
    places = np.array([part["place"] for part in fullest_first])
    return ContourMap(levels, sources, grid, in_cells(grid, places))


def _contour_sources(parts: Sequence[_SourceInTile]) -> list[int]:
    """List the sources that have most of their points on contours, judging by the tiles' samples."""
    surplus: dict[int, float] = {}  # by source: its points on contours, less the number that it needs
    for part in parts:
        share_on_contours = len(part["levels"]) / part["sampled"]
        surplus_in_tile = part["count"] * (share_on_contours - contours.LEAST_SHARE)
        surplus[part["source"]] = surplus.get(part["source"], 0) + surplus_in_tile
    return sorted(source for source, points in surplus.items() if points > 0)


def _cell_side(coords: WorkingCoordinates, parts: Sequence[_SourceInTile]) -> float:
    """Choose the side of the lattice's cells, in the unit of the coordinates, or in metres on degrees.

    It follows the gaps between the contours, unless that would give too many nodes for their points.
    """
    statistics = gaps.combine([part["gaps"] for part in parts])
    side_for_gaps = CELL_PER_GAP * statistics.typical_gap(coords, GAP_SHARE)
    most_nodes = _MOST_NODES_PER_POINT * sum(part["count"] for part in parts)
    least_side = math.sqrt(statistics.area(coords) / most_nodes)
    return max(side_for_gaps, least_side) * coords.unit


def has_square_cells(survey: Survey) -> bool:
    """Say whether a lattice over the survey can have cells that are all nearly square on the ground."""
    if not survey.geographic:
        return True
    south = survey.lower[1]
    north = survey.upper[1]
    return north - south < _WIDEST_SPAN and max(-south, north) < _HIGHEST_LATITUDE


def _lattice_over(survey: Survey, cell_side: float, crs: Any) -> Grid:
    """Lay a lattice over the survey's box and its margin. On degrees, the middle row's cells are square."""
    west, south = survey.lower
    east, north = survey.upper
    dy = cell_side / ground_per_unit(crs)
    dx = dy / math.cos(math.radians(south + north) / 2) if survey.geographic else dy
    shape = padded_shape([(north - south) / dy + 2 * MARGIN, (east - west) / dx + 2 * MARGIN])
    return Grid(west - MARGIN * dx, north + MARGIN * dy, dx, dy, shape, crs if survey.geographic else None)


def _settle_lattice(runner: Runner, survey: Survey, own: Grid) -> Grid:
    """Give the calibration's lattice if that holds the survey, and otherwise the survey's `own`."""
    settled = runner.calibration.settle("correction", dict)
    if "lattice" in settled:
        lattice = Grid.from_json(settled["lattice"])
        west, south, east, north = lattice.bounds
        if (survey.lower > (west, south)).all() and (survey.upper < (east, north)).all():
            return replace(lattice, crs=own.crs)
    runner.calibration["correction"] = settled | {"lattice": own.to_json()}
    return own


def records_near(index: Index, grid: Grid, window: Window) -> list[Ref]:
    """List the records of the index that may hold points in a window of the lattice."""
    rows, columns = window
    x = grid.x_of(np.linspace(columns.start, columns.stop, 3))
    y = grid.y_of(np.linspace(rows.start, rows.stop, 3))
    samples = index.coords.embed_grid(x, y)  # the corners, the middle of each side, and the centre
    centre = samples[len(samples) // 2]
    radius = np.linalg.norm(samples - centre, axis=1).max()
    is_near = np.linalg.norm(index.centres - centre, axis=1) <= radius + index.radii
    return [index.overview, *(index.details[number] for number in np.flatnonzero(is_near))]


def load_points(
    workspace: Workspace,
    coords: WorkingCoordinates,
    refs: list[Ref],
    contour_map: ContourMap,
    window: Window,
) -> Points:
    """Load those points of the index's records that lie in a window of the lattice."""
    parts = [_points_in_window(workspace.load(ref), coords, contour_map, window) for ref in refs]
    joined = Points(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))
    order = np.argsort(joined.codes)
    return Points(*(column[order] for column in joined))


def _points_in_window(
    arrays: Arrays, coords: WorkingCoordinates, contour_map: ContourMap, window: Window
) -> Points:
    """Take the points that lie in a window from the arrays of one record."""
    rows, columns = window
    corner = np.array([rows.start, columns.start])
    places = in_cells(contour_map.grid, coords.restore(arrays["points"])) - corner
    if contour_map.sources is not None and "source" in arrays:
        is_from_a_shape = np.isneginf(arrays["variance"])  # which is how the index marks an exact point
        is_contour = np.isin(arrays["source"], contour_map.sources) | is_from_a_shape
    else:
        is_contour = np.ones(len(places), bool)
    points = Points(arrays["keys"], arrays["points"], places, arrays["values"], is_contour)
    # A node has whole numbers, and its cell reaches half a step to each side.
    is_inside = ((places > -0.5) & (places < np.array(shape_of(window)) - 0.5)).all(axis=1)
    return Points(*(column[is_inside] for column in points))
