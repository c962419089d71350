"""The read stage: read the input once, in pieces, and learn its extent.

It is the first stage of every job that has points. A *piece* is a part of the input that one task reads, such
as a file or a range of a large one. A piece yields one or more *tables* of points. The task converts each
table to the job's frame (its CRS, unit, sense and datum), stores it, and gives back a small summary of it.
The summaries are called *parts*, since together they make up the `Survey` that the later stages take.

Some questions can be settled only when all the parts are known. One is whether rows at exactly 0, 0 are real
points, or were logged while the receiver had no fix. Such rows are stored as tables of their own, so that
they can be left out afterwards without reading the input again.
"""

from __future__ import annotations

import math
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distpu._errors import InputError
from distpu._geo.conversion import Conversion
from distpu._io.points.classes import remarks_on_classes
from distpu._io.points.inputs import Input, InputPiece, convert
from distpu._io.points.joined import after_conversion, before_conversion
from distpu._io.points.placeholders import count_placeholders, without_placeholders
from distpu._io.points.rounding import rounding_step
from distpu._io.points.source import check_points
from distpu._io.points.table import CONTINUED, PointTable, RawTable
from distpu._io.store.faces import Tin, keep_faces
from distpu._io.store.records import Arrays
from distpu._io.store.shapes import Water
from distpu._io.store.workspace import InMemory, Record, Ref, Workspace, unwrap
from distpu._runtime.progress import Reporter, Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.ground.find import arguments_for
from distpu._stages.ground.label import only_ground
from distpu._stages.products.clouds import Cloud, keep_cloud, split_at_water
from distpu._stages.reading.survey import (
    AsRead,
    BlockSummary,
    Origins,
    PieceSummary,
    Survey,
    keep_block,
    summarise,
    survey_of,
)
from distpu._stages.reading.under_breaklines import without_cells_under
from distpu._stages.reducing.bins import DENSE_FROM, Bins, keep_binned
from distpu._wording import counted, figure, spell

READ = Stage("read")

# Reasons for which rows are skipped. They are shown to the user, and are keys of the report.
ASHORE = "outside the shore"
NO_FIX = "no fix, at exactly 0, 0"
_AT_A_DEFAULT_ZERO = "at the default height of 0, apart from the ground around"

# Keys of `Reporter.cache`, for a map that shows the points before the patches are planned.
FRAME_OF_POINTS = "frame of the points"
TABLES_IN_MEMORY = "tables in memory"

_EXAMPLES_NAMED = 3  # how many skipped lines or points a warning quotes
# Rows at 0, 0 lack a fix if every other point is further from 0, 0 than one of these distances.
_FAR_IN_SURVEY_WIDTHS = 6
_FAR_IN_POINT_SPACINGS = 10


def piece_record(number: int) -> str:
    """Give the name of the record that the task of this piece leaves."""
    return f"read-{number}"


def point_record(part: BlockSummary) -> Ref | None:
    """Give the record in which a map finds a table's points, if it has any to show.

    Of a table whose crowded cells were summed, it holds the points that were left out of the sums. Rows at
    0, 0 are not shown, since they may lack a fix.
    """
    if part.get("at_origin"):
        return None
    if "binned" in part:
        return part["binned"]["points"]
    return part.get("block")


def tables_in(
    origin: InputPiece,
    number: int,
    partition: Any = None,
    holds: Callable[[np.ndarray], np.ndarray] | None = None,
    keep_its_cloud: Callable[[PointTable | None, PointTable], Cloud | None] | None = None,
) -> Iterator[tuple[PointTable, BlockSummary]]:
    """Yield the points of one piece in the job's frame, a table at a time, each with its summary.

    `number` is the piece's place in the job's list of pieces. `partition` is its data, if it is a partition
    of a Dask collection. `holds` tells which of some positions lie within the shore, if the job has one.
    `keep_its_cloud` is given each table's returns and banks, if the piece has `products`.
    """
    geographic = origin.conversion.target.is_geographic
    for as_read in origin.piece.read(partition):
        about_reading: BlockSummary = {"lines_read": as_read.lines_read, "unread": list(as_read.unread)}
        if as_read.classes:
            about_reading["classes"] = list(as_read.classes)
        if origin.ground:
            as_read = only_ground(as_read, origin)
        if origin.piece.zero_is_default:
            as_read = without_placeholders(as_read, _AT_A_DEFAULT_ZERO)
        elif not origin.is_taken_as_it_is:
            about_reading["placeholders"] = count_placeholders(as_read)
        if origin.joined:
            as_read = before_conversion(as_read, origin.joined, origin.cell)

        has_lines = as_read.vertex is not None and as_read.vertex.any()
        is_drawn = as_read.faces is not None or has_lines
        raw_tables: list[tuple[RawTable, BlockSummary]] = [(as_read, {})]
        if origin.piece.may_lack_a_fix and not is_drawn:
            raw_tables = _split_off_rows_at_origin(as_read)

        for raw, about_positions in raw_tables:
            table, about_positions["shifts"] = convert(raw, origin, number)
            if not is_drawn:
                table = replace(table, vertex=None)
            if origin.joined:
                table, about_positions["offsets"] = after_conversion(table, origin.joined, geographic)
            # A drawn line is cut at the shore later, when points have been taken along it.
            if holds and table.vertex is None:
                is_ashore = ~holds(table.points)
                if is_ashore.any():
                    about_positions["ashore"] = table.points[is_ashore][:_EXAMPLES_NAMED].tolist()
                    table = table.without(is_ashore, ASHORE)
            if origin.breaklines:
                table = without_cells_under(table, origin)
            if origin.river and table.vertex is None:
                table, _ = split_at_water(table, origin.river, geographic)
            if origin.products and keep_its_cloud:
                banks = table.take(np.arange(0))
                if table.vertex is None:
                    table, banks = split_at_water(table, origin.products.water, geographic)
                returns = None if about_positions.get("at_origin") else _returns_of(raw, origin)
                if cloud := keep_its_cloud(returns, banks):
                    cloud["priority"] = origin.joined.priority if origin.joined else 0.0
                    about_positions["cloud"] = cloud
            summary = summarise(table, geographic, origin.piece.may_hold_contours)
            summary["z_step"] = rounding_step(raw.values) * origin.conversion.deviation_factor()
            yield table, summary | about_positions | about_reading
            # The placeholders were counted before the split, so only the first table reports them.
            about_reading = about_reading | {"placeholders": 0}


def _returns_of(table: RawTable, origin: InputPiece) -> PointTable | None:
    """Give all the returns of a lidar table, with whatever is done to its points done to them too."""
    if table.returns is None:
        return None
    if origin.joined is None:
        return convert(table.returns, origin, 0)[0]
    returns, _ = convert(before_conversion(table.returns, origin.joined, None), origin, 0)
    return after_conversion(returns, origin.joined, origin.conversion.target.is_geographic)[0]


def _split_off_rows_at_origin(table: RawTable) -> list[tuple[RawTable, BlockSummary]]:
    """Give the rows that are not at exactly 0, 0, and then those that are, if there are any.

    The first table's summary has its bounding box and its least distance from 0, 0 along an axis, both in the
    input's own coordinates. `_lack_a_fix` needs them to judge the second table.
    """
    x = np.ascontiguousarray(table.x)
    y = np.ascontiguousarray(table.y)
    distances = np.abs(x)
    np.maximum(distances, np.abs(y), out=distances)
    has_fix = distances > 0
    about_others: BlockSummary = {}
    tables = [(table, about_others)]
    if not has_fix.all():
        at_origin = replace(table.take(~has_fix), skipped={}, used={})
        tables = [(table.take(has_fix), about_others), (at_origin, {"at_origin": True})]
        x = x[has_fix]
        y = y[has_fix]
        distances = distances[has_fix]
    if len(distances):
        about_others["from_origin"] = float(distances.min())
        about_others["box"] = [float(edge) for edge in (x.min(), y.min(), x.max(), y.max())]
    return tables


def read_piece(
    workspace: Workspace,
    piece_number: int,
    piece: InputPiece | InMemory,
    partition: InMemory | None,
    keep: bool,
    bins: Bins | None,
    water: Water | None,
) -> tuple[PieceSummary, Arrays]:
    """Read one piece, store its tables, and give their summaries. This is the stage's task."""
    origin = unwrap(piece)
    holds = None if water is None else partial(water.holds, workspace)
    parts: list[BlockSummary] = []

    def keep_own_cloud(returns: PointTable | None, banks: PointTable) -> Cloud | None:
        assert origin.products is not None
        name = f"{piece_record(piece_number)}-{len(parts)}"
        kept_in = workspace if keep else Workspace(None)
        return keep_cloud(kept_in, name, origin.products, returns, banks, bins.binning if bins else None)

    for table, part in tables_in(origin, piece_number, unwrap(partition), holds, keep_own_cloud):
        name = f"{piece_record(piece_number)}-{len(parts)}"
        if table.faces is not None and keep:
            geographic = origin.conversion.target.is_geographic
            part["faces"] = keep_faces(workspace, f"{name}-faces", table.faces, geographic)
        is_dense = len(table) >= DENSE_FROM and table.vertex is None and table.faces is None
        if bins and is_dense and not bins.keeps_whole(part["is_contours"]):
            part["binned"] = keep_binned(workspace, name, table, bins)
        elif keep:
            part |= keep_block(workspace, name, table)
        parts.append(part)
    return {"parts": parts}, {}


def read(
    runner: Runner, source: Input, keep: bool = True, bins: Bins | None = None, water: Water | None = None
) -> Survey:
    """Read every piece of the input, and give the survey that they make up.

    If `keep` is false, the points are counted and measured, but not stored. With `bins`, the points of a
    crowded cell are summed as they are read. With `water`, the points outside its shore are left out.
    """
    reporter = runner.reporter
    reporter.cache[FRAME_OF_POINTS] = source.frame
    parts = _parts_in_order(runner.map(READ, read_piece, _tasks(source, keep, bins, water)))
    if runner.workspace.folder is None:
        _offer_tables_to_map(reporter, parts)

    note_classes(reporter, source, [(part["piece"], part) for part in parts])
    _warn_of_unread_lines(reporter, parts)
    _check_points_ashore(reporter, parts)
    _note_shifts(reporter, source, parts)
    parts = _without_unfixed_by_system(parts, source)
    survey = survey_of(parts, source.crs_pair)
    check_points(survey.count)

    used = Counter[str]()
    for part in parts:
        used.update(part["used"])
    faces = [record for part in parts for record in part.get("faces", ())]
    placeholders = sum(part.get("placeholders", 0) for part in parts) + _count_in_tables_of_zeros(survey)
    return replace(
        survey,
        origins=Origins.of(source, parts),
        used=dict(used),
        tables_read=parts,
        as_read=_totals_by_source(source, parts),
        placeholders=placeholders,
        tin=Tin(faces, survey.radius) if faces else None,
    )


def _tasks(source: Input, keep: bool, bins: Bins | None, water: Water | None) -> list[Task]:
    """Make a task for each piece."""
    tasks = []
    for number, origin in enumerate(source.pieces):
        tasks.append(Task(piece_record(number), (number, *arguments_for(origin), keep, bins, water)))
    return tasks


def _parts_in_order(records: list[Record[PieceSummary]]) -> list[BlockSummary]:
    """List the summaries of all the tables, each with its piece and the survey line that it starts in.

    In some formats a marker names the survey line of all the rows below it, which may go on in the next
    table. A marker may also stand in a table that has no point. Its name is then handed on to the next table.
    """
    parts: list[BlockSummary] = []
    line_above = CONTINUED
    line_names: list[tuple[int, str]] = []
    for number, record in enumerate(records):
        for part in record.summary["parts"]:
            line_names += part.get("lines", [])
            parts.append(part | {"piece": number, "line_above": line_above, "lines": line_names})
            line_above = part.get("last_line", line_above)
            if part["count"]:
                line_names = []
    return parts


def _offer_tables_to_map(reporter: Reporter, parts: list[BlockSummary]) -> None:
    """Let a map find the tables of a job that has no folder.

    The references are weak, so that a table is freed as soon as the job itself has no more use for it.
    """
    tables = []
    for part in parts:
        record = point_record(part)
        if isinstance(record, InMemory):
            tables.append((part["count"], weakref.ref(record)))
    reporter.cache[TABLES_IN_MEMORY] = tables


def note_classes(reporter: Reporter, source: Input, parts: list[tuple[int, BlockSummary]]) -> None:
    """Tell of the lidar files that have no ground. Each table comes with the number of its piece."""
    seen = [(source.pieces[piece].file, part["classes"]) for piece, part in parts if "classes" in part]
    reporter.tell(*remarks_on_classes(seen))


def _warn_of_unread_lines(reporter: Reporter, parts: list[BlockSummary]) -> None:
    """Quote the first few lines of text that were skipped because they could not be read."""
    unread = list(dict.fromkeys(line for part in parts for line in part.get("unread", ())))
    if unread:
        examples = ", ".join(map(repr, unread[:_EXAMPLES_NAMED]))
        reporter.warn(f"Lines that cannot be read are skipped, such as {examples}.")


def _check_points_ashore(reporter: Reporter, parts: list[BlockSummary]) -> None:
    """Warn of the points that lie outside the shore. If all do, refuse the input."""
    ashore = [position for part in parts for position in part.get("ashore", ())]
    if not ashore:
        return
    count = sum(part["skipped"].get(ASHORE, 0) for part in parts)
    examples = ", ".join(f"({figure(x, 10)}, {figure(y, 10)})" for x, y in ashore[:_EXAMPLES_NAMED])
    if not any(part["count"] for part in parts):
        raise InputError(
            f"{spell('shore')} misses all {count:,} points, such as {examples}. Check its coordinate "
            f"system, and {spell('crs')}."
        )
    reporter.warn(f"Not used: {counted(count, 'point')} outside the shore, such as {examples}.")


def _note_shifts(reporter: Reporter, source: Input, parts: list[BlockSummary]) -> None:
    """Say by how much the heights were shifted, once for each datum that they came from."""
    by_datum: dict[str | None, tuple[Conversion, list[float]]] = {}
    for part in parts:
        if part["shifts"]:
            conversion = source.pieces[part["piece"]].conversion
            _, shifts = by_datum.setdefault(conversion.source.z.datum, (conversion, []))
            shifts.extend(part["shifts"])
    for conversion, shifts in by_datum.values():
        reporter.note(conversion.describe_shift("z", shifts))


def _totals_by_source(source: Input, parts: list[BlockSummary]) -> list[AsRead]:
    """Add up what each source held. The list is empty unless the job joins sources."""
    totals = [AsRead() for _ in source.sources]
    if totals:
        for part in parts:
            totals[source.pieces[part["piece"]].source].add(part)
    return totals


def _count_in_tables_of_zeros(survey: Survey) -> int:
    """Count the points of tables whose heights are all 0, if those zeros look like placeholders.

    They do if the distance from 0 to the nearest of the other heights is greater than the range of those.
    """
    z_ranges = np.array([(part["lower"][-1], part["upper"][-1]) for part in survey.parts])
    is_all_zero = ~z_ranges.any(axis=1)
    others = z_ranges[~is_all_zero]
    if not len(others):
        return 0
    distance_from_zero = max(others.min(), -others.max())
    if not distance_from_zero > np.ptp(others) > 0:
        return 0
    return int(np.sum([part["count"] for part in survey.parts], where=is_all_zero))


def _without_unfixed_by_system(parts: list[BlockSummary], source: Input) -> list[BlockSummary]:
    """Leave out the rows that lack a fix, judging each source and each coordinate system on its own."""
    groups: dict[tuple[int, Any], list[int]] = {}
    for place, part in enumerate(parts):
        origin = source.pieces[part["piece"]]
        crs = origin.conversion.source.crs
        groups.setdefault((origin.source, crs and crs.srs), []).append(place)
    judged = list(parts)
    for places in groups.values():
        group = [parts[place] for place in places]
        crs = source.pieces[group[0]["piece"]].conversion.source.crs
        for place, part in zip(places, without_unfixed(group, crs), strict=True):
            judged[place] = part
    return judged


def without_unfixed(parts: list[BlockSummary], crs: Any) -> list[BlockSummary]:
    """Count the rows at 0, 0 as skipped, if they lack a fix. All the parts were read in the system `crs`."""
    if not _lack_a_fix(parts, crs):
        return parts
    judged = []
    for part in parts:
        if part.get("at_origin"):
            skipped = part["skipped"] | {NO_FIX: part["count"]}
            judged.append(part | {"count": 0, "skipped": skipped, "warn_of": [NO_FIX]})
        else:
            judged.append(part)
    return judged


def _lack_a_fix(parts: list[BlockSummary], crs: Any) -> bool:
    """Tell whether the rows at 0, 0 lie too far from all the other points to be real.

    The other points have a width, which is the longer side of their bounding box, and a spacing, which is
    that width over the square root of their number. Several rows at 0, 0, or any in longitude and latitude,
    are likely to lack a fix, so a few spacings are far enough. A single row on a plane may well be the origin
    of a local survey, so it must lie several widths away.
    """
    rows_at_origin = sum(part["count"] for part in parts if part.get("at_origin"))
    others = [part for part in parts if "box" in part]
    if not (rows_at_origin and others):
        return False
    corners = np.reshape([part["box"] for part in others], (-1, 2))
    width = np.ptp(corners, axis=0).max()
    count = max(sum(part["count"] for part in others), 1)
    far_in_widths: float = _FAR_IN_SURVEY_WIDTHS
    if rows_at_origin > 1 or (crs is not None and crs.is_geographic):
        far_in_widths = min(_FAR_IN_POINT_SPACINGS / math.sqrt(count), _FAR_IN_SURVEY_WIDTHS)
    nearest = min(part["from_origin"] for part in others)
    return bool(0 < width * far_in_widths < nearest)
