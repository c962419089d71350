"""LAS and LAZ, by ranges of points.

| the file holds | which becomes |
|---|---|
| ground (class 2), or the classes that `classes` names | points, counted by class |
| no classes but 0, 1, 12 and noise | all but noise are points, with a warning |
| other classes that are ground, or may be a sea bed | counted with a warning, unless `classes` is given |
| water, bridge decks and all but noise | the water and the products of `grid` |
| other classes; returns that `returns` leaves out | counted |
| the withheld flag | counted, whatever the class |
| the synthetic, key-point and overlap flags | points like any other; the account says how many |
| point source ids | lines, for levelling |
| other dimensions, extra bytes among them | nothing, unless an option names one |
| waveforms | nothing: they have no heights |
| fewer points than the header states; more | refused; a warning |

The limit is `MAX_POINTS` points of all classes, as the header declares them.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from distpu._errors import InputError, require
from distpu._geo.bounds import Box
from distpu._geo.units import ZAxis
from distpu._io.locations import write_atomically
from distpu._io.points.classes import GROUND, NOISE, count_lost_ground, is_unclassified, kinds_of_classes
from distpu._io.points.cleaning import make_table
from distpu._io.points.files import File
from distpu._io.points.formats.lidar_chunks import Ranges
from distpu._io.points.formats.lidar_crs import read_crs
from distpu._io.points.parsing.column_names import unit_in
from distpu._io.points.parsing.columns import ROLES, Column, find_column
from distpu._io.points.products import IS_BURIED
from distpu._io.points.source import POINTS_PER_PIECE, TABLE_OPTIONS, Piece, PointSource, check_points
from distpu._io.points.table import RawTable
from distpu._options import ReadOptions
from distpu._wording import spell

_KEPT_FLAGS = ("synthetic", "key_point", "overlap")
_CLASSES = 256
# If a piece seems unclassified, samples are read from its whole file, to see whether the file has classes.
_PROBES = 5  # the number of samples
_PROBE_POINTS = 5000  # in each sample


@dataclass(frozen=True)
class LidarPiece(Piece):
    file: File
    start: int
    stop: int
    dimensions: dict[str, str]
    classes: tuple[int, ...] | None
    nodata: float | None
    returns: str | None
    classes_are_given: bool
    stated_bounds: Box
    stated_pulses: int  # in the whole file
    finds_ground: bool
    unpacked_bytes: int = 0  # the size of its points once they are decompressed; 0 if they are not compressed
    gives_returns: bool = False
    unpacked: str | None = None  # a local file that keeps its decompressed points, once they have been read

    @property
    def bounds(self) -> Box | None:
        west, south, east, north = self.stated_bounds
        is_of_these_axes = (self.dimensions["x"], self.dimensions["y"]) == ("x", "y")
        return self.stated_bounds if is_of_these_axes and west < east and south < north else None

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def may_hold_contours(self) -> bool:
        return False

    @property
    def has_returns(self) -> bool:
        return all(self.dimensions[axis] == axis for axis in "xyz")

    @property
    def shows_water(self) -> bool:
        return self.has_returns and (self.classes is None or not self.classes_are_given)

    @property
    def pulses(self) -> float:
        return self.stated_pulses

    def with_returns(self) -> Piece:
        return replace(self, gives_returns=self.has_returns)

    def records(self, reader: Ranges) -> Any:
        """Give laspy's record of its points, from a reader of its file."""
        if self.unpacked and Path(self.unpacked).exists():
            return reader.record_of(np.fromfile(self.unpacked, reader.header.point_format.dtype()))
        points = reader.read(self.start, self.stop)
        if len(points) < self.size:
            raise EOFError("it holds fewer points than its header states")
        if self.unpacked:
            write_atomically(self.unpacked, points.array.view(np.uint8).data)
        return points

    def read(self, frame: Any = None) -> Iterator[RawTable]:
        wanted = ["all"] if self.unpacked else self.dimensions.values()
        with open_reader(self.file, in_parallel=True, dimensions=wanted) as reader:
            points = self.records(reader)
            classification = np.ascontiguousarray(points.classification)
            seen = set() if self.classes_are_given else _classes_seen(classification, reader)
        codes = np.arange(_CLASSES)
        is_wanted_class = np.isin(codes, codes if self.classes is None else self.classes)
        if is_unclassified(seen):
            is_wanted_class = ~np.isin(codes, NOISE)
        rows = np.flatnonzero(is_wanted_class.take(classification))
        skipped = {"other lidar class": len(points) - len(rows)}
        lost_ground = {}
        if not self.classes_are_given:
            lost_ground = count_lost_ground(classification, is_wanted_class, points.Z)
        returns = None
        if self.gives_returns:
            kinds = kinds_of_classes(is_wanted_class).take(classification)
            returns = _all_returns(points, kinds, self.nodata)
        skipped["other lidar class"] -= sum(lost_ground.values())
        points = _take(points, rows)

        keep = ~np.asarray(points.withheld, dtype=bool)
        skipped["withheld"] = len(keep) - int(np.count_nonzero(keep))
        if self.returns:
            # Files that do not count their returns have 0 in both.
            number, last = np.asarray(points.return_number), np.asarray(points.number_of_returns)
            is_other = number > 1 if self.returns == "first" else number < last
            skipped["other lidar return"] = int((keep & is_other).sum())
            keep &= ~is_other
        if not keep.all():
            rows = rows[keep]
            points = _take(points, np.flatnonzero(keep))

        columns = {role: _column(points, name) for role, name in self.dimensions.items()}
        columns["row"] = rows + (self.start + 1)
        if "line" in columns:
            columns["line"] = pa.array(columns["line"])
        table = make_table(columns, self.nodata, skipped | lost_ground)
        assert table.row is not None
        if len(table) < len(rows):
            points = _take(points, np.searchsorted(columns["row"], table.row))
        if self.finds_ground:
            is_last = np.asarray(points.return_number) >= np.asarray(points.number_of_returns)
            table = replace(table, is_last=is_last)
        warn_of = table.warn_of.union(lost_ground)
        yield replace(table, used=_count_used(points), warn_of=warn_of, classes=sorted(seen), returns=returns)


def _take(points: Any, rows: np.ndarray) -> Any:
    """Select some of laspy's points, in order. NumPy copies them far faster as bytes than as records."""
    if len(rows) == len(points):
        return points
    as_bytes = points.array.view(np.uint8).reshape(len(points), points.array.itemsize)
    taken = as_bytes.take(rows, axis=0).view(points.array.dtype)[:, 0]
    return type(points)(taken, points.point_format, points.scales, points.offsets)


def _column(points: Any, name: str) -> np.ndarray:
    """Give one dimension. The coordinates are scaled in place, which is quicker than laspy's way."""
    if name not in ("x", "y", "z"):
        return np.asarray(points[name])
    axis = "xyz".index(name)
    scaled = points.array[name.upper()] * points.scales[axis]
    scaled += points.offsets[axis]
    return np.asarray(scaled)


def _all_returns(points: Any, kinds: np.ndarray, nodata: float | None) -> RawTable:
    """Give the table for `RawTable.returns`. Noise has the kind 0."""
    z = _column(points, "z")
    is_kept = (kinds > 0) & ~np.asarray(points.withheld, dtype=bool)
    if nodata is not None:
        is_kept &= z != nodata
    kinds |= (np.asarray(points.return_number) > 1) * np.uint8(IS_BURIED)
    places = np.empty((len(z), 2))
    for axis, name in enumerate("xy"):
        places[:, axis] = _column(points, name)
    # Noise is rare, so it is quicker to overwrite it with another return than to copy all the rest.
    unwanted, other = np.flatnonzero(~is_kept), np.argmax(is_kept)
    for column in (places, z, kinds):
        column[unwanted] = column[other]
    kinds[unwanted] = 0
    return RawTable(places, z, row=kinds)


def _count_used(points: Any) -> dict[str, int]:
    """Count points by class, and again by flag."""
    counts = np.bincount(np.asarray(points.classification))
    used = {f"points of class {code}": int(counts[code]) for code in np.flatnonzero(counts)}
    for flag in _KEPT_FLAGS:
        if flag in points.point_format.dimension_names:  # only the newer formats flag an overlap
            flagged = np.count_nonzero(np.asarray(points[flag]))
            used[f"of them flagged {flag.replace('_', ' ')}"] = int(flagged)
    return {what: count for what, count in used.items() if count}


@contextmanager
def open_reader(file: File, in_parallel: bool = False, dimensions: Iterable[str] = ()) -> Iterator[Ranges]:
    """Open a file. To decompress `in_parallel` is quicker for many points, and slower for a few.

    lazrs holds Python's lock while it works. So pieces cannot be decompressed side by side, and each should
    use all the cores.

    The newer point formats store their fields apart. Unless other `dimensions` than x, y and z are wanted,
    only those are decompressed, with the classes, the flags and the returns.
    """
    laspy = require("laspy", "lidar", f"Reading {file.label}")
    backends = [laspy.LazBackend.Lazrs]  # which also reads a file that has no table of its chunks
    if in_parallel:
        backends.insert(0, laspy.LazBackend.LazrsParallel)
    fields = laspy.DecompressionSelection.all()
    if set(dimensions) <= set("xyz"):
        fields = (
            laspy.DecompressionSelection.base().decompress_z().decompress_classification().decompress_flags()
        )
    with (
        file.open() as stream,
        laspy.open(stream, closefd=False, laz_backend=backends, decompression_selection=fields) as reader,
    ):
        if reader.header.are_points_compressed:
            require("lazrs", "lidar", f"Reading {file.label}")
        yield Ranges(reader, stream)


def open_lidar(file: File, options: ReadOptions) -> PointSource:
    all_but_noise = tuple(code for code in range(_CLASSES) if code not in NOISE)
    classes = all_but_noise if options.finds_ground else _parse_classes(options.classes)
    notes, warnings = [], []
    with open_reader(file) as reader:
        header = reader.header
        count = header.point_count
        check_points(count, file.label)
        end = header.offset_to_point_data + count * header.point_format.size
        if not header.are_points_compressed and file.compression is None and 0 <= file.size < end:
            raise EOFError(f"its header states {count:,} points, which need {end:,} bytes, not {file.size:,}")
        if unstated := _unstated_points(header, file, end):
            warnings.append(
                f"{file.label} has room for {unstated:,} points beyond the {count:,} that its header states, "
                "and they are not read. If its writer was interrupted, export it again."
            )
        edges = reader.edges(POINTS_PER_PIECE)
    try:
        crs, z_axis = read_crs(header, file.label, options.crs is not None)
    except RuntimeError:
        crs, z_axis = None, ZAxis()
        if options.crs is None:
            warnings.append(
                f"The CRS in the header of {file.label} cannot be read; give it with {spell('crs')}."
            )

    if options.classes is None:
        notes.append(f"Only ground points (class 2) are used; {spell('classes')} changes that.")

    names = [
        name.lower() if name in ("X", "Y", "Z") else name for name in header.point_format.dimension_names
    ]
    columns = [Column(name, is_numeric=True) for name in names]
    dimensions = {role: role for role in "xyz"} | {
        role: names[find_column(columns, wanted, role, file.label)]
        for role in ROLES
        if (wanted := getattr(options, role)) is not None
    }
    lines_from = None if options.line is None else f"the dimension {dimensions['line']}"
    if options.level and options.line is None:
        dimensions["line"], lines_from = "point_source_id", "the point source ids"
    pieces: list[Piece] = [
        LidarPiece(
            file,
            start,
            stop,
            dimensions,
            classes,
            options.nodata,
            options.returns,
            classes_are_given=options.classes is not None,
            stated_bounds=(header.x_min, header.y_min, header.x_max, header.y_max),
            stated_pulses=int(header.number_of_points_by_return[0]) or count,
            finds_ground=options.finds_ground,
            unpacked_bytes=(stop - start) * header.point_format.size * header.are_points_compressed,
        )
        for start, stop in itertools.pairwise(edges)
    ]
    z_axis = z_axis.over(ZAxis(positive="up")) if dimensions["z"] == "z" else ZAxis()
    rows = count if classes is None and options.returns is None else 0
    return PointSource(
        pieces,
        crs,
        columns=dimensions,
        notes=notes,
        warnings=warnings,
        z_axis=z_axis,
        uncertainty_unit=unit_in(dimensions.get("uncertainty")),
        takes=TABLE_OPTIONS | {"classes", "returns", "product"},
        rows=rows,
        lines_from=lines_from,
    )


def _unstated_points(header: Any, file: File, end: int) -> int:
    """Count the records that would fit between the `end` of the stated points and whatever follows them."""
    if header.are_points_compressed or file.compression is not None:
        return 0
    starts = (header.start_of_first_evlr, header.start_of_waveform_data_packet_record, file.size)
    following = min((start for start in starts if start >= end), default=end)
    return int(following - end) // int(header.point_format.size)


def _classes_seen(classification: np.ndarray, reader: Ranges) -> set[int]:
    """Give the classes of a piece. If it seems unclassified, add those of a sample of its whole file."""
    if GROUND in classification:
        return {GROUND}
    seen = set(np.flatnonzero(np.bincount(classification)).tolist())
    count = reader.header.point_count
    if is_unclassified(seen) and count > len(classification):
        last_start = max(count - _PROBE_POINTS, 0)
        starts = np.linspace(0, last_start, _PROBES).astype(int)
        for start in np.unique(starts).tolist():
            sample = reader.read(start, start + _PROBE_POINTS)
            seen.update(np.unique(np.asarray(sample.classification)).tolist())
    return seen


def _parse_classes(classes: Any) -> tuple[int, ...] | None:
    """Give the class codes that an option such as 2, "2,9", [2, 9] or "ground" names, or None for "all"."""
    if classes is None:
        return (GROUND,)
    is_a_list = np.iterable(classes) and not isinstance(classes, str)
    text = " ".join(map(str, classes)) if is_a_list else str(classes)
    words = re.findall(r"[^,\s]+", text.lower().replace("ground", str(GROUND)))
    if words == ["all"]:
        return None
    if not words or not all(word.isdecimal() and int(word) < _CLASSES for word in words):
        raise InputError(
            f"{spell('classes')} is {classes!r}. Give codes from 0 to 255, such as 2,9, "
            "or ground, all or find."
        )
    return tuple(map(int, words))
