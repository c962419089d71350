"""The refine stage itself: find the learned correction for a survey's contours, and add it to the plan.

Once the contours are found and the correction has passed its test, an untuned spline through the points is
evaluated on the lattice, by the usual fit and blend. The network then predicts that spline's error, in one
task for each *tile* of the lattice. A task also reads a *halo* of nodes around its tile, because the network
looks that far.

The job's patches are later fitted to the points less the correction, and the blend adds it back. So the
surface still passes through every point.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpu._geo.conversion import Frame
from distpu._geo.crs import ground_per_unit
from distpu._geo.grid import Grid
from distpu._io.store.correction import Correction, Tiles, in_cells
from distpu._io.store.records import Arrays, Summary
from distpu._io.store.shapes import StoredWalls
from distpu._io.store.workspace import Record, Ref, Workspace
from distpu._numerics.method import Method
from distpu._numerics.refining import lattice
from distpu._numerics.refining.features import LevelScale, nearest_points
from distpu._numerics.refining.lattice import HALO
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.tuning.contours import for_contours
from distpu._options import ModelOptions
from distpu._runtime.progress import Reporter
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.blending.chunk_surface import Chunk, blend_patches
from distpu._stages.blending.context import BlendContext, Constraints
from distpu._stages.constraints.background import Background
from distpu._stages.fitting.fit import BatchSummary, FittedPatches, fit
from distpu._stages.fitting.select import select
from distpu._stages.planning.cover import Covering
from distpu._stages.planning.plan import Plan
from distpu._stages.planning.target import Target
from distpu._stages.reading.survey import Survey
from distpu._stages.refining.checking import weigh_correction
from distpu._stages.refining.contour_map import (
    MARGIN,
    REFINE,
    ContourMap,
    Points,
    Window,
    find_contours,
    has_square_cells,
    is_mixed,
    load_points,
    records_near,
    shape_of,
)
from distpu._stages.screening.screen import without_outliers
from distpu._wording import spell

_TILE = 768  # nodes along the side of the square that one task corrects
_CHUNK = 256  # nodes along the side of the square on which one task evaluates the spline
_FADE_INSET = 2  # cells: the correction fades out across the lattice's margin, less this at each end
_ERROR_IN_INTERVALS = 0.15  # about the RMS error of a corrected surface through contours


class _Splines(NamedTuple):
    """Two surfaces through the points, on the lattice.

    They are the same unless the job's patches are tuned: where most of the survey is not contours, or where
    they fit the differences from a background.
    """

    for_contours: Tiles  # with the settings for contours; this is the one that the network corrects
    of_the_job: Tiles  # with the job's own settings, and less its background
    background: Background | None
    share: float  # how far the job's surface is moved toward the corrected one, from 0 to 1


class _Network(NamedTuple):
    """How the network is applied to this map."""

    scale: LevelScale  # between heights and the contour numbers that the network works in
    weight: float  # of its correction, from 0 to 1


def evaluate_chunk(
    workspace: Workspace, context: BlendContext, row: int, column: int, batches: list[Ref]
) -> tuple[Summary, Arrays]:
    """Blend the patches at every node of one chunk of the lattice."""
    chunk = Chunk(context, row, column)
    every_node = np.ones(chunk.shape, bool)
    surface, _ = blend_patches(workspace, context, chunk, every_node, batches, marked_batches=[])
    return {}, {"nodes": surface.z.reshape(chunk.shape)}


def correct_tile(
    workspace: Workspace,
    coords: WorkingCoordinates,
    contour_map: ContourMap,
    network: _Network,
    tile: Window,
    refs: list[Ref],
    splines: _Splines,
    walls: StoredWalls | None,
) -> tuple[Summary, Arrays]:
    """Find the correction on one tile of the lattice. `refs` are the index's records near it.

    The array `nodes` has the shape (rows, columns, 3), with the three numbers that `Correction` describes.
    The summary says whether any of them is not 0.
    """
    window = _with_halo(contour_map, tile)
    points = load_points(workspace, coords, refs, contour_map, window)
    if not points.is_contour.any():
        return {"is_used": False}, {}
    shape = shape_of(window)
    top, left = window[0].start, window[1].start
    spline = splines.for_contours.copy_into(workspace, np.full(shape, np.nan), top, left)
    job_spline = splines.of_the_job.copy_into(workspace, np.full(shape, np.nan), top, left)
    if splines.background:
        x = contour_map.grid.x_of(left + np.arange(shape[1]))
        y = contour_map.grid.y_of(top + np.arange(shape[0]))
        all_nodes = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        job_spline += splines.background.at(workspace, all_nodes).reshape(shape)
    contour_numbers = network.scale.number(points.values[points.is_contour])
    nearest = nearest_points(shape, points.places[points.is_contour], contour_numbers)
    correction, std = lattice.correct(network.scale, spline, nearest)

    barriers = np.empty((0, 2))
    if walls:
        vertices = _barrier_vertices(workspace, coords, walls, points)
        barriers = in_cells(contour_map.grid, vertices) - (top, left)
    share = lattice.usable_share(spline, nearest, points.places[~points.is_contour], barriers)
    _fade_at_the_edges(share, contour_map.grid, window)
    share *= splines.share

    # The network corrects the spline for contours. So the job's own spline is first moved to that one.
    added_z = share * (np.nan_to_num(spline - job_spline) + network.weight * correction)
    std_share = share * network.weight
    nodes = np.dstack([added_z, std_share * std, std_share]).astype(np.float32)
    rows, columns = tile
    nodes = nodes[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left]
    return {"is_used": bool(nodes.any())}, {"nodes": np.ascontiguousarray(nodes)}


def _barrier_vertices(
    workspace: Workspace, coords: WorkingCoordinates, walls: StoredWalls, points: Points
) -> np.ndarray:
    """Give the vertices of the walls that have no height, in the user's coordinates.

    A vertex that has a height, such as one of a shore or a breakline, is also one of the `points`.
    """
    vertices = np.concatenate([workspace.load(ref)["segments"][:, 1] for ref in walls.refs])
    has_height = np.isin(coords.locate(vertices), points.codes)
    return coords.restore(vertices[~has_height])


def _fade_at_the_edges(share: np.ndarray, grid: Grid, window: Window) -> None:
    """Lower the `share` of a window's nodes, in place, so that it falls to 0 at the lattice's edges."""

    def fade(span: slice, side: int) -> np.ndarray:
        along = np.arange(span.start, span.stop)
        from_the_edge = np.minimum(along, side - 1 - along)
        return lattice.smoothstep(from_the_edge, _FADE_INSET, MARGIN - _FADE_INSET)

    rows, columns = window
    share *= fade(rows, grid.shape[0])[:, None]
    share *= fade(columns, grid.shape[1])[None, :]


def _with_halo(contour_map: ContourMap, tile: Window) -> Window:
    """Widen a tile by its halo, as far as the lattice goes."""
    rows, columns = tile
    height, width = contour_map.grid.shape
    return (
        slice(max(rows.start - HALO, 0), min(rows.stop + HALO, height)),
        slice(max(columns.start - HALO, 0), min(columns.stop + HALO, width)),
    )


def _spline_on_lattice(runner: Runner, plan: Plan, contour_map: ContourMap) -> Tiles:
    """Fit the plan's patches, and blend them on the lattice, out to a halo's width from the points."""
    grid = contour_map.grid
    coords = plan.index.coords
    reach = HALO * grid.dy * ground_per_unit(grid.crs) / coords.unit
    target = Target(grid, _CHUNK, max_distance=reach, near=reach)
    selection = select(runner, plan, target, stage=REFINE)
    fits = fit(runner, plan, selection, target, stage=REFINE)

    constraints = Constraints(walls=plan.index.tiles[0].walls)
    context = BlendContext(coords, plan.method, target, variables=("z",), constraints=constraints)
    reaching = _batches_by_chunk(fits)
    tasks = [
        Task(f"chunk-{row}-{column}", (context, row, column, [batch.ref for batch in batches]))
        for (row, column), batches in reaching.items()
    ]
    records = runner.map(REFINE, evaluate_chunk, tasks)
    return Tiles(_CHUNK, {position: record.ref for position, record in zip(reaching, records, strict=True)})


def _batches_by_chunk(fits: FittedPatches) -> dict[tuple[int, int], list[Record[BatchSummary]]]:
    """List the batches that reach each chunk, in the order of their patches."""
    reaching: dict[tuple[int, int], list[Record[BatchSummary]]] = {}
    for record in fits.batches:
        for row, column in record.summary["chunks"]:
            reaching.setdefault((row, column), []).append(record)
    return reaching


def _correct_tiles(
    runner: Runner, plan: Plan, contour_map: ContourMap, network: _Network, splines: _Splines
) -> Tiles:
    """Run the network on each tile that the spline reaches, and give those that got a correction."""
    index = plan.index
    chunks = splines.for_contours.refs
    positions = sorted({(row * _CHUNK // _TILE, column * _CHUNK // _TILE) for row, column in chunks})
    tasks = []
    for row, column in positions:
        tile = contour_map.grid.window(row, column, _TILE)
        window = _with_halo(contour_map, tile)
        refs = records_near(index, contour_map.grid, window)
        splines_near = splines._replace(
            for_contours=splines.for_contours.within(*window), of_the_job=splines.of_the_job.within(*window)
        )
        arguments = (index.coords, contour_map, network, tile, refs, splines_near, index.tiles[0].walls)
        tasks.append(Task(f"correction-{row}-{column}", arguments))
    used = {}
    for position, record in zip(positions, runner.map(REFINE, correct_tile, tasks), strict=True):
        if record.summary["is_used"]:
            used[position] = record.ref
    return Tiles(_TILE, used)


def refine(
    runner: Runner,
    plan: Plan,
    heights: Covering,
    background: Background | None,
    survey: Survey,
    model: ModelOptions,
    frame: Frame,
) -> Plan:
    """Add a correction to the plan, if the survey has contours of terrain and the correction helps there.

    With a `background`, the plan's points are differences from it. `heights` has them as they were before.
    """
    if not model.refine or plan.method.name != "auto":
        return plan
    if model.kernel or model.criterion:
        if survey.levels or any(part.get("is_contours") for part in survey.parts):
            runner.reporter.warn(
                f"Not refined: {spell('kernel' if model.kernel else 'criterion')} turns off the correction "
                "between contours, which usually removes a third of the error. Leave it out to get that."
            )
        return plan
    if not (heights.method.tuning.levels or is_mixed(survey)):
        return plan
    job_plan = plan
    if background:
        index = without_outliers(runner, heights.index, plan.outliers, "screened-heights")
        plan = replace(plan, index=index, method=plan.method.with_tuning(levels=heights.method.tuning.levels))
    contour_map = find_contours(runner, plan, survey, frame.crs)
    if contour_map is None or not _may_be_corrected(runner.reporter, survey, frame):
        return job_plan
    method = _method_for_contours(job_plan, contour_map)
    scale = LevelScale.of(contour_map.levels, upright=-1 if frame.z.positive == "down" else 1)
    if "weight" not in runner.calibration["correction"]:
        weight = weigh_correction(runner, plan.index, method, contour_map, scale)
        runner.calibration["correction"] |= {"weight": weight}
    weight = runner.calibration["correction"]["weight"]
    _note_weight(runner.reporter, weight)
    if not weight:
        return replace(job_plan, refined=0.0)

    job_spline = _spline_on_lattice(runner.apart("spline-"), job_plan, contour_map)
    if method == job_plan.method:
        contour_spline = job_spline
    else:
        contour_plan = replace(plan, method=method)
        contour_spline = _spline_on_lattice(runner.apart("untuned-"), contour_plan, contour_map)
    splines = _Splines(
        contour_spline, job_spline, background, _share_beside(background, job_plan, contour_map)
    )
    tiles = _correct_tiles(runner, plan, contour_map, _Network(scale, weight), splines)
    return replace(job_plan, correction=Correction(contour_map.grid, tiles), refined=weight)


def _share_beside(background: Background | None, plan: Plan, contour_map: ContourMap) -> float:
    """Give the share of the surface that the corrected contours decide, where a background gives the rest.

    Each is weighted by the inverse square of its error. So a background that shows the ground between the
    contours keeps its detail, and a coarse one gives way.
    """
    error = plan.method.tuning.expected_rmse
    if background is None or error is None:
        return 1.0
    error_of_contours = _ERROR_IN_INTERVALS * float(np.median(np.diff(contour_map.levels)))
    return error**2 / (error**2 + error_of_contours**2)


def _method_for_contours(plan: Plan, contour_map: ContourMap) -> Method:
    """Give the method of the spline that the network corrects. In a survey of contours it is the job's."""
    if plan.method.tuning.levels:
        return plan.method
    grid = contour_map.grid
    cell_side = grid.dy * ground_per_unit(grid.crs) / plan.index.coords.unit
    method = for_contours(plan.method)
    return method.with_tuning(levels=contour_map.levels, length=2 * cell_side, shared_depths=0)


def _may_be_corrected(reporter: Reporter, survey: Survey, frame: Frame) -> bool:
    """Say whether the network suits these contours. If it does not, tell the user why."""
    if frame.z.unit and not frame.z.metres:
        reporter.note(f"Not refined: contours in {frame.z.unit} are not of terrain.")
        return False
    if not has_square_cells(survey):
        reporter.note(
            "Not refined: in degrees, these contours span too many latitudes, or lie too near a pole. "
            f"Project them with {spell('to_crs')}."
        )
        return False
    return True


def _note_weight(reporter: Reporter, weight: float) -> None:
    """Tell the user whether the correction is used, and at what strength."""
    if not weight:
        reporter.note(
            "Not refined: on contours that were hidden from it, the learned correction did not help."
        )
        return
    strength = ""
    if weight != 1:
        strength = f", at {weight:.0%} of its strength since it helped little on hidden contours"
    reporter.note(
        f"Refined: the detail between the contours is inferred by a learned correction{strength} "
        f"({spell('refine', False)} leaves it out)."
    )
