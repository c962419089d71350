"""Preparing a job whose input has a TIN (a triangulated irregular network).

On the TIN's faces the surface is exactly those faces: the blend lays them over the patches. Beyond them it is
empty, unless other points lie there. The TIN's vertices are fitted as any points are, and so is its outline
if there are such points. The surface beside the TIN then joins it without a step.

Among several sources, a TIN may have to give way to another source. It then loses its faces, and its edges
are fitted as lines.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TypedDict

import numpy as np

from distpu._geo.shapes import Shape
from distpu._geo.triangles import edges_of
from distpu._io.points.inputs import Input
from distpu._io.points.joined import meets
from distpu._io.points.table import PointTable
from distpu._io.store.faces import Tin
from distpu._io.store.records import Arrays, constant_column
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._options import ModelOptions
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.reading.read import READ
from distpu._stages.reading.survey import BlockSummary, PieceSummary, Survey, keep_block, summarise
from distpu._stages.reading.under_breaklines import split_faces
from distpu._wording import counted, figure

_ROUNDING_OF_Z = 0.005  # a file may round a vertex and its faces apart by so much, in the unit of z


class _PointsBeyond(TypedDict):
    count: int
    differing: int  # the points on faces that have another height than those
    greatest_difference: float


def find_points_beyond(workspace: Workspace, block: Ref, tin: Tin) -> tuple[_PointsBeyond, Arrays]:
    """Find the points of one table that lie on no face of the TIN."""
    table = PointTable.of(workspace.load(block, names=["points", "values"]))
    heights, _ = tin.at(workspace, table.points)
    beyond = table.points[np.isnan(heights)]
    differences = np.abs(table.values - heights)
    differences = differences[differences > _ROUNDING_OF_Z]
    summary = _PointsBeyond(
        count=len(beyond), differing=len(differences), greatest_difference=float(differences.max(initial=0))
    )
    return summary, {"points": beyond}


def trace_edges(
    workspace: Workspace, name: str, faces: Ref, origin_block: Ref, geographic: bool, outer_only: bool
) -> tuple[PieceSummary, Arrays]:
    """Make a table in which each edge of one record's faces is a line of two points.

    Every point needs a place in the input. These all take that of the first row of `origin_block`.
    """
    ends = edges_of(workspace.load(faces)["faces"], outer_only).reshape(-1, 3)
    # Rows with consecutive vertex numbers are joined, so one is skipped after each edge: 1, 2, 4, 5, 7, ...
    rows = np.arange(len(ends), dtype=np.uint32)
    vertex_numbers = 1 + rows + rows // 2
    columns = {"points": ends[:, :2].copy(), "values": ends[:, 2].copy(), "vertex": vertex_numbers}
    first_row = workspace.load(origin_block, slice(0, 1), ["source", "piece", "row"])
    for label, value in first_row.items():
        columns[label] = constant_column(value[0], len(ends), value.dtype)
    table = PointTable.of(columns)
    return {"parts": [summarise(table, geographic) | keep_block(workspace, name, table)]}, {}


def _edges_as_lines(
    runner: Runner, tin: Tin, vertices: BlockSummary, geographic: bool, label: str, outer_only: bool
) -> list[BlockSummary]:
    """Make tables of a TIN's edges, or only of its outer ones. `vertices` is a table of the TIN's source."""
    tasks = []
    for number, (faces, _, _) in enumerate(tin.records):
        name = f"{label}-{number}"
        tasks.append(Task(name, (name, faces, vertices["block"], geographic, outer_only)))
    parts = [record.summary["parts"][0] for record in runner.map(READ, trace_edges, tasks)]
    origin = BlockSummary(piece=vertices["piece"], line_above=0, are_edges=True)
    return [part | origin for part in parts if part["count"]]


def _source_of(part: BlockSummary, source: Input) -> int:
    """Give the number of the source that a table was read from."""
    return source.pieces[part["piece"]].source


def _warn_of_points_on_faces(
    runner: Runner, survey: Survey, source: Input, found: list[_PointsBeyond]
) -> None:
    """Warn of points that the faces overrule, unless the user has ranked those higher.

    `found` has an entry for each of the survey's blocks. A TIN's own file is passed over, since its vertices
    may differ from its faces at a vertical wall.
    """

    def priority_of(number: int) -> float:
        return source.sources[number].priority if source.sources else 0.0

    with_faces = [source.pieces[part["piece"]] for part in survey.tables_read if part.get("faces")]
    tin_files = {(origin.source, origin.file) for origin in with_faces}
    tin_priority = max(priority_of(number) for number, _ in tin_files)
    origins = [source.pieces[part["piece"]] for part in survey.parts if "block" in part]
    overruled = [
        summary
        for origin, summary in zip(origins, found, strict=True)
        if (origin.source, origin.file) not in tin_files and priority_of(origin.source) >= tin_priority
    ]
    if count := sum(summary["differing"] for summary in overruled):
        greatest = max(summary["greatest_difference"] for summary in overruled)
        runner.reporter.warn(
            f"Not used: {counted(count, 'point')} on the TIN's faces, up to {figure(greatest, 3)} from them. "
            "To let those change the surface, give them as a source with a higher `priority` than the TIN's."
        )


def _is_outranked(tin: Tin, priority: float, survey: Survey, source: Input) -> bool:
    """Say whether the box of any table with a higher priority than the TIN's meets the boxes of its faces."""
    for part in survey.parts:
        if source.sources[_source_of(part, source)].priority > priority:
            box = np.r_[part["lower"][:2], part["upper"][:2]]
            if meets(tin.boxes, box, survey.geographic).any():
                return True
    return False


def _with_yielding_tins_as_lines(runner: Runner, survey: Survey, source: Input) -> Survey:
    """Replace each TIN that the join may shift or cut by its edges. The other TINs stay exact."""
    exact_faces = []
    edges = []
    for number, (given, as_read) in enumerate(zip(source.sources, survey.as_read, strict=True)):
        if not as_read.faces:
            continue
        own_parts = [part for part in survey.parts if _source_of(part, source) == number]
        if not own_parts:
            continue
        tin = Tin(as_read.faces, survey.radius)
        if _is_outranked(tin, given.priority, survey, source) or given.has_auto_offset or given.within:
            label = f"edges-{number}"
            edges += _edges_as_lines(runner, tin, own_parts[0], survey.geographic, label, outer_only=False)
            runner.reporter.note(
                f"{given.name} may be shifted or cut, so its TIN is fitted through its edges."
            )
        else:
            exact_faces += as_read.faces
    exact_tin = Tin(exact_faces, survey.radius) if exact_faces else None
    return replace(survey, parts=[*survey.parts, *edges], tin=exact_tin)


def settle_faces(runner: Runner, survey: Survey, source: Input) -> Survey:
    """Find the points that lie beyond the TIN. If there are any, add its outline for them to meet."""
    if survey.tin and source.sources:
        survey = _with_yielding_tins_as_lines(runner, survey, source)
    if survey.tin is None or not survey.blocks:
        return survey
    tasks = [Task(f"beyond-{number}", (block, survey.tin)) for number, block in enumerate(survey.blocks)]
    records = runner.map(READ, find_points_beyond, tasks)
    beyond = [record.ref for record in records if record.summary["count"]]
    # A table that was binned as it was read belongs to a dense survey, so it is not a TIN's vertices.
    beyond += [part["binned"]["points"] for part in survey.parts if "binned" in part]
    tin = survey.tin._replace(beyond=beyond)
    _warn_of_points_on_faces(runner, survey, source, [record.summary for record in records])

    faces = counted(sum(count for _, _, count in tin.records), "face")
    if not beyond:
        runner.reporter.note(f"TIN: {faces}. The surface is exactly those, and is empty beyond them.")
        return survey
    runner.reporter.note(
        f"TIN: {faces}. The surface is exactly those, and beyond them it follows the other points."
    )
    return replace(survey, parts=[*survey.parts, *_outlines(runner, survey, source, tin)], tin=tin)


def _outlines(runner: Runner, survey: Survey, source: Input, tin: Tin) -> list[BlockSummary]:
    """Make tables of the outer edges of each source's faces, if those are a part of the exact `tin`."""
    faces_by_source = [as_read.faces for as_read in survey.as_read] or [list(tin.records)]
    outlines = []
    for number, records in enumerate(faces_by_source):
        own_parts = [part for part in survey.parts if "block" in part and _source_of(part, source) == number]
        if own_parts and records and records[0] in tin.records:
            own_tin = tin._replace(records=records)
            outlines += _edges_as_lines(
                runner, own_tin, own_parts[0], survey.geographic, f"outline-{number}", outer_only=True
            )
    return outlines


def split_at_breaklines(runner: Runner, survey: Survey, breaklines: Shape | None) -> Survey:
    """Give the survey with a TIN that passes through the breaklines."""
    if survey.tin is None or breaklines is None:
        return survey
    tasks = [
        Task(f"split-{number}", (f"split-{number}", record, breaklines.wkb, survey.geographic))
        for number, record in enumerate(survey.tin.records)
    ]
    records = [each for result in runner.map(READ, split_faces, tasks) for each in result.summary["records"]]
    return replace(survey, tin=survey.tin._replace(records=records))


def exact_for_a_tin(model: ModelOptions, survey: Survey) -> ModelOptions:
    """Turn smoothing off for a TIN that stands alone: its vertices have no noise, and none is an outlier."""
    if survey.tin is None or survey.tin.beyond or survey.has_uncertainty:
        return model
    return replace(model, smoothing=0)


def near_points_beyond(
    workspace: Workspace, tin: Tin, coords: WorkingCoordinates, places: np.ndarray, reach: float
) -> np.ndarray:
    """Say which places lie within `reach` of a point that is on no face. Both are in working units."""
    from scipy.spatial import KDTree

    is_near = np.zeros(len(places), bool)
    lower = places.min(axis=0, initial=np.inf) - reach
    upper = places.max(axis=0, initial=-np.inf) + reach
    for ref in tin.beyond:
        points = coords.embed(workspace.load(ref, names=["points"])["points"])
        points = points[((points >= lower) & (points <= upper)).all(axis=1)]
        if len(points):
            distance, _ = KDTree(points).query(places[~is_near], distance_upper_bound=reach)
            is_near[~is_near] = np.isfinite(distance)
    return is_near
