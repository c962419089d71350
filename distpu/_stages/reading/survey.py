"""A survey as the stages hand it on: its tables, and what is known of them without loading any.

The points of a job stay in the workspace, in many tables. A *block* is the record of one table. A *part* is
the `BlockSummary` of one: a small dictionary of its counts, its extent and where it is stored. A *piece* is
what one task of the read stage reads, and may give several tables.

A task that makes a table describes it with `summarise`, and stores it with `keep_block`. On the driver,
`survey_of` combines the parts into a `Survey`. Each stage up to the index takes a `Survey` and gives a new
one. Parts are stored in the summaries of records, so their keys are a format.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, NotRequired, TypedDict, cast

import numpy as np

from distpu._errors import InputError
from distpu._geo.crs import CrsPair, longitude_bins, longitude_extent
from distpu._geo.grid import Grid
from distpu._geo.lattice import Axis, join_axes, lattice_axis, lattice_grid
from distpu._io.points.inputs import Input
from distpu._io.points.joined import NOT_VALID, NOT_WITHIN, OUT_OF_BOUNDS
from distpu._io.points.markers import far_markers, tally_markers
from distpu._io.points.table import PointTable
from distpu._io.store.faces import FaceRecord, Tin
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.tuning.contours import are_contours
from distpu._stages.full_cells.stored import Sheets, SheetSummary
from distpu._stages.products.clouds import Cloud
from distpu._stages.reducing.bins import Binned
from distpu._wording import counted, figure, spell

MOST_STRAYS = 32  # in a survey; each table's summary has enough of its outermost points to find so many
_SAMPLE_SHARE = 1 / 256  # of a table's points, which are stored apart so that tiles can be planned from them
_OUTERMOST_SAMPLE = 4096  # the most points that are sorted in the search for a table's outermost ones
_GRIDDED_NODES_PER_POINT = 3  # a gridded survey has fewer nodes of its lattice than this for each position
_WIDTH_TOLERANCE = 1e-9  # by which rounding may make a lattice wider than its survey


class Origins(NamedTuple):
    """Where the pieces of the input come from. Each sequence has an entry for each piece."""

    files: Sequence[str] = ()
    lines_above: Sequence[int] = ()  # the number of lines of the same file in the pieces before it

    @classmethod
    def of(cls, source: Input, parts: list[BlockSummary]) -> Origins:
        """Find the origins of an input's pieces, from the parts of all its tables, also the empty ones."""
        files = [origin.file for origin in source.pieces]
        # A piece's last part counts all the lines of that piece, and it overwrites the earlier ones here.
        lines_in_piece = {part["piece"]: part["lines_read"] for part in parts}
        lines_above = [0] * len(files)
        for previous, number in itertools.pairwise(range(len(files))):
            is_same_source = source.pieces[number].source == source.pieces[previous].source
            if is_same_source and files[number] == files[previous]:
                lines_above[number] = lines_above[previous] + lines_in_piece.get(previous, 0)
        return cls(files, lines_above)

    def trace(self, table: PointTable) -> tuple[list[str], np.ndarray]:
        """Give each point's file, and its row in the whole of that file."""
        assert table.piece is not None and table.row is not None
        files = [self.files[piece] for piece in table.piece.tolist()]
        rows = np.array(self.lines_above, np.int64)[table.piece] + table.row
        return files, rows


@dataclass
class AsRead:
    """What one of several sources held when it was read, before the join."""

    points: int = 0
    excluded: int = 0  # more points, which the source's own rules or the job's bounds left out
    offsets: float = 0.0  # the sum, over its points, of the offsets that the user gave
    faces: list[FaceRecord] = field(default_factory=list)  # the records of its triangles, if it is a TIN

    def add(self, part: BlockSummary) -> None:
        """Count one more table of the source."""
        self.points += part["count"]
        for reason in (NOT_VALID, NOT_WITHIN, OUT_OF_BOUNDS):
            self.excluded += part["skipped"].get(reason, 0)
        self.offsets += part.get("offsets", 0.0)
        self.faces += part.get("faces", [])


@dataclass(frozen=True)
class Survey:
    """All the points of a job, as stored tables and facts about them. Coordinates are the job's."""

    parts: list[BlockSummary]  # of the tables that hold points, in the input's order
    count: int  # of the points
    skipped: dict[str, int]  # the number of rows that were left out, for each reason
    warn_of: frozenset[str]  # the reasons for skipping that rest on a guess
    lower: np.ndarray  # the least of each coordinate
    upper: np.ndarray  # the greatest
    z_range: tuple[float, float]
    has_uncertainty: bool  # whether any point has one
    radius: float | None  # of the sphere, for longitude and latitude; None for plane coordinates
    lattice: Grid | None  # the grid whose cell centres the points lie on, if there is one
    outermost: np.ndarray  # the outermost points of every table, as rows of coordinates and value
    possible_markers: dict[float, int]  # values that may mean "missing", and how many points have each
    # The strays that the tables still hold, though the count and the extent leave them out.
    strays: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    averaged: int = 0  # how many points were lost by making one point of those in a cell
    sheets: Sheets | None = None  # the results of the small patches, if it has full cells
    thinned: int = 0  # how many points were then left out, since only the small patches needed them
    origins: Origins = field(default_factory=Origins)
    used: dict[str, int] = field(default_factory=dict)  # as in `RawTable`
    placeholders: int = 0  # about how many points are at exactly 0, and stand apart from the ground around
    tin: Tin | None = None  # the input's triangles, if it has any
    as_read: Sequence[AsRead] = ()  # in a job of several sources, one for each; otherwise empty
    added: int = 0  # how many more points were taken along drawn lines than those have vertices
    levels: tuple[float, ...] = ()  # of the contours, if most of the points were taken along those
    # The tables of the read stage, with the empty ones. There are none once any has been rewritten.
    tables_read: Sequence[BlockSummary] = ()
    # If it is a sample of a larger survey: rows of west, south, east and north, for the ground that was read.
    sampled: np.ndarray = field(default_factory=lambda: np.empty((0, 4)))
    whole_over_sample: float = 1.0  # and about how many times as many points the larger survey has

    def with_parts(self, replacements: Mapping[int, list[BlockSummary]], crs_pair: CrsPair) -> Survey:
        """Give the survey with other tables in place of some, and with its extent and counts found anew.

        The keys of `replacements` are places in `parts`.
        """
        # One empty part carries all that was skipped so far. So the parts that stay must not count theirs
        # again.
        parts = [BlockSummary(count=0, skipped=self.skipped, warn_of=list(self.warn_of))]
        for place, old_part in enumerate(self.parts):
            if place not in replacements:
                parts.append(old_part | {"skipped": {}})
                continue
            inherited = {
                key: value for key, value in old_part.items() if key in ("piece", "line_above", "lines")
            }
            for new_part in replacements[place]:
                parts.append(cast(BlockSummary, inherited | new_part))
        return replace(
            survey_of(parts, crs_pair),
            origins=self.origins,
            used=self.used,
            placeholders=self.placeholders,
            as_read=self.as_read,
            tin=self.tin,
            added=self.added,
            levels=self.levels,
        )

    def with_blocks(self, blocks: Sequence[Ref]) -> Survey:
        """Give the survey with another record for each table. Values may differ in it, but positions not."""
        parts = [part | BlockSummary(block=block) for part, block in zip(self.parts, blocks, strict=True)]
        return replace(self, parts=parts)

    @property
    def blocks(self) -> list[Ref]:
        """The records of the tables that are stored whole. A binned table is not among them."""
        return [part["block"] for part in self.parts if "block" in part]

    @property
    def samples(self) -> list[Ref]:
        """The records of the small random samples of those tables."""
        return [part["sample"] for part in self.parts if "sample" in part]

    def is_gridded(self, distinct: int) -> bool:
        """Tell whether the survey's `distinct` positions fill much of a lattice.

        Positions that were merely rounded lie on a lattice too, but on few of its nodes.
        """
        if self.lattice is None:
            return False
        return distinct > math.prod(self.lattice.shape) / _GRIDDED_NODES_PER_POINT

    @property
    def whole_count(self) -> int:
        """About how many points there are, with those that a sample or the small patches have left out."""
        return round((self.count + self.thinned) * self.whole_over_sample)

    @property
    def geographic(self) -> bool:
        """Whether the coordinates are longitude and latitude."""
        return self.radius is not None

    @property
    def z_step(self) -> float:
        """The step to which most of the values were rounded, or 0."""
        steps, counts = np.array(sorted((part.get("z_step", 0.0), part["count"]) for part in self.parts)).T
        return float(steps[np.searchsorted(np.cumsum(counts), counts.sum() / 2)])

    @property
    def extent(self) -> tuple[float, ...]:
        """The lower corner, then the upper. In two dimensions, that is west, south, east and north."""
        return (*self.lower.tolist(), *self.upper.tolist())


class BlockSummary(TypedDict, total=False):
    """What is known of one table of points. That of an empty table has only its counts, and any faces."""

    # Counts.
    count: int  # of its points
    skipped: dict[str, int]  # this and the next three are as in `Survey`
    warn_of: list[str]
    used: dict[str, int]
    placeholders: int
    z_step: float  # to which its values were rounded; 0 if they were not
    classes: list[int]  # as in `RawTable`
    unread: list[str]  # some of the lines of text that could not be read
    ashore: list[list[float]]  # the first few of the points that were dropped as outside the shore

    # Where it is stored.
    block: Ref
    sample: Ref  # a small random sample of its positions
    binned: Binned  # in place of the block and its sample, if it is stored by cell
    faces: list[FaceRecord]  # the triangles of a TIN
    cloud: Cloud  # what the water and the products need

    # Its positions and values.
    lower: list[float]  # the least of each coordinate, then the least value
    upper: list[float]  # the greatest
    longitudes: list[list[float]] | None  # from `longitude_bins`; None for plane coordinates
    outermost: list[list[float]]  # the points that may be strays, as rows of coordinates and value
    lattice: list[Axis | None]  # for x and for y, the even steps that the points lie on, if they do
    markers: dict[str, Any]  # from `tally_markers`, for finding values that may mean "missing"
    offsets: float  # the sum, over its points, of the offsets that its source gave them
    shifts: list[float]  # the range of any shift of datum

    # Its uncertainties.
    uncertain: bool  # whether any point has one
    stated: int  # how many do
    deviations: float  # the sum of their standard deviations

    # What kind of points it holds.
    has_polylines: bool  # whether it holds the vertices of lines that have a height all along them
    on_lines: bool  # whether its points were taken along such lines
    are_edges: bool  # whether those lines are the edges of a TIN
    is_contours: bool  # whether its points lie on contours, so that no mean may replace them
    is_exact: bool  # whether its points are the vertices of shapes

    # Its place in the input, and its survey lines.
    piece: int  # the number of the piece that it was read from
    lines_read: int  # as in `RawTable`
    has_lines: bool  # whether its points have the ids of survey lines
    lines: list[tuple[int, str]]  # the hash and the name of each survey line
    last_line: int  # the line that the next table goes on with, if that starts without a marker
    line_above: int  # the line that this table goes on with, if it starts without a marker

    # For telling whether rows at 0, 0 lack a fix. These are in the input's own coordinates.
    at_origin: bool  # whether the table holds the rows at exactly 0, 0
    from_origin: float  # for a table of the other rows: the least of their max(|x|, |y|)
    box: list[float]  # and their west, south, east and north


class PieceSummary(TypedDict):
    """The summary of a task that stores tables: a part for each."""

    parts: list[BlockSummary]
    sheet: NotRequired[tuple[Ref, SheetSummary]]  # of a parcel that has small patches
    is_wet: NotRequired[bool]  # of a parcel: whether one of its pieces has water returns


def keep_block(workspace: Workspace, name: str, table: PointTable) -> BlockSummary:
    """Store a table and a sample of it, unless it is empty. Give the entries of its part that say where."""
    if not len(table):
        return {}
    sampled_rows = np.random.default_rng(0).integers(len(table), size=int(_SAMPLE_SHARE * len(table)))
    sample = workspace.keep(f"{name}-sample", {}, {"points": table.points[sampled_rows]})
    block = workspace.keep(f"{name}-block", {}, table.arrays())
    return {"block": block.ref, "sample": sample.ref}


def summarise(table: PointTable, geographic: bool, may_hold_contours: bool = True) -> BlockSummary:
    """Give the entries of a table's part that follow from the table alone."""
    counts: BlockSummary = {
        "count": len(table),
        "skipped": table.skipped,
        "warn_of": sorted(table.warn_of),
        "used": table.used,
    }
    if table.line_names:
        counts["lines"] = list(table.line_names.items())
        counts["last_line"] = next(reversed(table.line_names))
    if not len(table):
        return counts

    points, values = table.points, table.values
    coordinates = [np.ascontiguousarray(column) for column in points.T]
    outermost = _outermost_rows(cartesian(points, geographic))
    variances = np.empty(0) if table.variance is None else table.variance
    deviations = np.sqrt(variances[~np.isnan(variances)])
    return counts | {
        "lower": [float(column.min()) for column in [*coordinates, values]],
        "upper": [float(column.max()) for column in [*coordinates, values]],
        "longitudes": longitude_bins(coordinates[0]).tolist() if geographic else None,
        "outermost": np.column_stack([points[outermost], values[outermost]]).tolist(),
        "uncertain": len(deviations) > 0,
        "stated": len(deviations),
        "deviations": float(deviations.sum()),
        "has_lines": table.line is not None,
        "has_polylines": table.vertex is not None,
        "is_contours": may_hold_contours and holds_contours(table, geographic),
        "markers": tally_markers(values),
        "lattice": [lattice_axis(column) for column in coordinates[:2]],
    }


def _outermost_rows(places: np.ndarray) -> np.ndarray:
    """Give the rows that are among the `MOST_STRAYS` + 1 least or greatest along any axis."""
    last_rank = min(MOST_STRAYS, len(places) - 1)
    ends = []
    for column in places.T:
        # A sample's outermost values are no further out than the whole column's. So they rule out most rows.
        sample = np.sort(column[:: len(column) // _OUTERMOST_SAMPLE + 1])
        rows = np.flatnonzero((column <= sample[last_rank]) | (column >= sample[-last_rank - 1]))
        rows = rows[np.argpartition(column[rows], (last_rank, len(rows) - 1 - last_rank))]
        ends.append(rows[: last_rank + 1])
        ends.append(rows[-last_rank - 1 :])
    return np.unique(np.concatenate(ends))


def holds_contours(table: PointTable, geographic: bool) -> bool:
    """Tell whether a table's points lie on contours, judging only by their positions and values."""
    coords = WorkingCoordinates((0.0, 0.0), 1.0, faces=6 if geographic else 0)
    return table.points.shape[1] == 2 and are_contours(coords, table.points, table.values)


def cartesian(points: np.ndarray, geographic: bool) -> np.ndarray:
    """Give coordinates in which near points have near numbers, also across 180° and at the poles.

    Plane coordinates stay as they are. Longitude and latitude become points on the unit sphere, with the
    shape (n, 3).
    """
    if not geographic:
        return points
    return WorkingCoordinates((0.0, 0.0), 1.0, faces=6).embed(points)


def survey_of(parts: list[BlockSummary], crs_pair: CrsPair) -> Survey:
    """Combine the parts of some tables into a survey. Raise `InputError` if none of them has a point."""
    skipped: Counter[str] = Counter()
    warn_of: set[str] = set()
    for part in parts:
        skipped.update(part["skipped"])
        warn_of.update(part.get("warn_of", ()))
    parts = [part for part in parts if part["count"]]
    if not parts:
        why = "; ".join(f"{counted(count, 'row')} skipped: {reason}" for reason, count in skipped.items())
        remedy = "Check the file and the columns."
        if skipped["other lidar class"]:
            remedy = (
                f"It has none of the classes that are wanted. Give others, or {spell('classes', 'find')}."
            )
        raise InputError(f"The input holds no usable point ({why or 'it is empty'}). {remedy}")

    # These two have the coordinates, and then the value.
    lower = np.min([part["lower"] for part in parts], axis=0)
    upper = np.max([part["upper"] for part in parts], axis=0)
    if crs_pair.geographic:  # the survey may lie across 180°
        bins = np.array([part["longitudes"] for part in parts])
        merged_bins = np.column_stack([np.fmin.reduce(bins[..., 0]), np.fmax.reduce(bins[..., 1])])
        lower[0], upper[0] = longitude_extent(merged_bins, lower[0], upper[0])
    return Survey(
        parts=parts,
        count=sum(part["count"] for part in parts),
        skipped={reason: count for reason, count in skipped.items() if count},
        warn_of=frozenset(warn_of),
        lower=lower[:-1],
        upper=upper[:-1],
        z_range=(float(lower[-1]), float(upper[-1])),
        has_uncertainty=any(part["uncertain"] for part in parts),
        radius=crs_pair.radius,
        lattice=_lattice_of(parts, crs_pair, survey_width=upper[0] - lower[0]),
        outermost=np.concatenate([part["outermost"] for part in parts]),
        possible_markers=far_markers([part["markers"] for part in parts]),
    )


def _lattice_of(parts: list[BlockSummary], crs_pair: CrsPair, survey_width: float) -> Grid | None:
    """Give the grid whose cell centres the points of all the tables lie on, or None if there is none."""
    if any(len(part.get("lattice", ())) != 2 for part in parts):
        return None
    x_axis = join_axes([part["lattice"][0] for part in parts])
    y_axis = join_axes([part["lattice"][1] for part in parts])
    if x_axis is None:
        return None
    # If the survey lies across 180°, the axis goes the long way around the globe, and is of no use.
    axis_width = x_axis[1] - x_axis[0]
    if axis_width > survey_width + _WIDTH_TOLERANCE:
        return None
    return lattice_grid(x_axis, y_axis, crs_pair.target)


def extend_to_water(survey: Survey, parts: Sequence[BlockSummary]) -> Survey:
    """Give the survey with an extent that also holds the water returns of these tables."""
    wet = [part["cloud"]["wet_box"] for part in parts if "wet_box" in part.get("cloud", ())]
    if not wet:
        return survey
    corners = np.vstack([survey.lower, survey.upper, np.reshape(wet, (-1, 2))])
    if survey.geographic and np.ptp(corners[:, 0]) > 180:  # it may lie across 180°
        return survey
    return replace(survey, lower=corners.min(axis=0), upper=corners.max(axis=0))


def check_extent(survey: Survey) -> None:
    """Raise `InputError` if all the survey's points have the same position."""
    if (survey.upper == survey.lower).all():
        position = ", ".join(figure(value, 10) for value in survey.lower)
        raise InputError(
            f"The input has only one position, ({position}), in {counted(survey.count, 'point')}, which "
            "gives a surface no extent. Check the columns."
        )


def is_drawn(part: BlockSummary) -> bool:
    """Tell whether a table holds points along drawn lines, or the vertices of a TIN."""
    return bool(part.get("on_lines") or part.get("faces"))
