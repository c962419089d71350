"""A job's input: the opened files, each with the conversion that brings its points to the job's frame."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distpu._errors import InputError
from distpu._geo.conversion import Conversion, Frame, Remarks, conversion_between
from distpu._geo.crs import CrsPair, check_degrees, reproject, same_crs
from distpu._geo.grid import Grid
from distpu._geo.units import ZAxis, metres_in, unit_of
from distpu._io.locations import last_part
from distpu._io.points.declared import (
    Declared,
    common_crs,
    declared_frames,
    in_several_systems,
    result_axis,
    result_frame,
    shared_axis,
)
from distpu._io.points.ground import FoundGround
from distpu._io.points.joined import JoinedSource
from distpu._io.points.products import Products
from distpu._io.points.source import Piece, PointSource
from distpu._io.points.table import PointTable, RawTable
from distpu._io.store.records import constant_column
from distpu._options import ReadOptions
from distpu._wording import at_most, spell, without_secrets

_EDGE_OF_THE_MAP = 1e8  # metres; a polar projection sends the other pole to 1e23
_SAMPLES_PER_SIDE = 9  # of a rectangle that is reprojected
_OFF_THE_MAP = "outside the target coordinate system"


@dataclass(frozen=True, eq=False)
class InputPiece:
    """A piece of a file, and what must be done to its points."""

    piece: Piece
    conversion: Conversion = field(default_factory=Conversion)
    file: str = ""  # the file's name; or its whole path, if two files share a name
    source: int = 0  # its place in the job's list of sources
    uncertainty_unit: str | None = None
    joined: JoinedSource | None = None  # in a job of several sources
    cell: tuple[float, float] | None = None  # the size of a raster's cells, in its own coordinates
    is_taken_as_it_is: bool = False  # whether the caller knows what the piece holds, and wants no guesses
    products: Products | None = None  # if the job has water, or another product than the ground
    river: bytes = b""  # polygons, as WKB, in which its points lie on the water and are left out
    breaklines: bytes = b""  # as WKB, if it is a raster whose cells give way to them
    finds_ground: bool = False  # whether only those of its points are used that are found to be ground
    ground: FoundGround | None = None  # once the ground has been found


def stated_rectangle(origin: InputPiece) -> np.ndarray:
    """Give the west, south, east and north that a piece's header states, in the job's CRS."""
    return rectangle_around(origin.piece.bounds, origin.conversion)


def rectangle_around(bounds: Any, conversion: Conversion) -> np.ndarray:
    """Give the rectangle in the job's CRS around one in a file's own."""
    corners = np.reshape(np.array(bounds, float), (2, 2))
    if conversion.reprojects:
        x, y = np.linspace(corners[0], corners[1], _SAMPLES_PER_SIDE).T
        corners = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    places = conversion.positions(corners)
    return np.r_[places.min(axis=0), places.max(axis=0)]


def convert(raw: RawTable, origin: InputPiece, number: int) -> tuple[PointTable, list[float]]:
    """Give the points of the job's piece `number` in the job's frame, and the range of any datum shift."""
    conversion = origin.conversion
    own_crs, crs = conversion.source.crs, conversion.target.crs
    if len(raw) and own_crs is not None and own_crs.is_geographic:
        check_degrees(raw.x.min(), raw.y.min(), raw.x.max(), raw.y.max())
    points, values = conversion.points(raw.points, raw.values)
    if conversion.reprojects and crs is not None:
        is_placed = np.abs(points).max(axis=1) < _EDGE_OF_THE_MAP / crs.axis_info[0].unit_conversion_factor
        raw = raw.without(~is_placed, _OFF_THE_MAP)
        points = points[is_placed]
        values = values[is_placed]
    variance = None
    if raw.uncertainty is not None:
        variance = (raw.uncertainty * conversion.deviation_factor(origin.uncertainty_unit)) ** 2
    table = PointTable(
        points,
        values,
        variance,
        source=constant_column(origin.source, len(raw), np.uint32),
        piece=constant_column(number, len(raw), np.uint32),
        row=np.arange(1, len(raw) + 1, dtype=np.uint32) if raw.row is None else raw.row,
        line=raw.line,
        line_names=raw.line_names,
        vertex=raw.vertex,
        faces=None if raw.faces is None else _converted_faces(raw.faces, conversion),
        skipped=raw.skipped,
        used=raw.used,
        warn_of=raw.warn_of,
    )
    return table, conversion.shift_range(raw.values, values)


def _converted_faces(faces: np.ndarray, conversion: Conversion) -> np.ndarray:
    converted = conversion.vertices(faces.reshape(-1, 3)).reshape(-1, 3, 3)
    # A face that cannot be converted is not counted here, since its corners are counted as points.
    return converted[np.isfinite(converted).all(axis=(1, 2))]


@dataclass(frozen=True)
class Input:
    """All that a job reads its points from, and what was assumed about it."""

    pieces: list[InputPiece]
    frame: Frame  # the job's
    own_crs: Any = None
    opened: PointSource = field(default_factory=lambda: PointSource([]))  # as the readers describe it
    breaklines: list[np.ndarray] = field(default_factory=list)  # that the files hold, in the job's frame
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    sources: list[JoinedSource] = field(default_factory=list)  # if the user gave several to join
    is_arrays: bool = False  # the `points` and `values` of `fit`, which are taken just as they are
    products: Products | None = None  # as in `InputPiece`

    @classmethod
    def of_pieces(cls, pieces: list[Piece], frame: Frame, file: str = "") -> Input:
        """Make an input of points that are already in the job's frame."""
        unchanged = Conversion(frame, frame)
        return cls(
            [InputPiece(piece, unchanged, file, is_taken_as_it_is=True) for piece in pieces],
            frame,
            frame.crs,
            is_arrays=True,
        )

    @property
    def crs_pair(self) -> CrsPair:
        return CrsPair(self.own_crs, self.frame.crs)

    @property
    def raster_grid(self) -> Grid | None:
        """The grid of a raster that is resampled. None for a surface model whose ground is to be found."""
        return None if any(origin.finds_ground for origin in self.pieces) else self.opened.raster_grid

    @property
    def needs_each_point(self) -> bool:
        """Whether the points must be kept as they are read, and neither summed by cell nor only counted.

        Sources are compared point by point. And where only some points have an uncertainty, the others get
        the mean. A BAG, for one, may leave it out of any cell.
        """
        parts = [part for _, part in self.opened.files]
        only_some_have_uncertainty = len({"uncertainty" in part.columns for part in parts}) > 1
        may_lack_uncertainty = any(part.uncertainty_is_optional for part in parts)
        return bool(self.sources) or only_some_have_uncertainty or may_lack_uncertainty

    @property
    def keeps_numbers(self) -> bool:
        """Whether its values and uncertainties are used as the files give them."""
        return all(
            each.conversion.keeps_numbers and each.conversion.deviation_factor(each.uncertainty_unit) == 1
            for each in self.pieces
        )


def settle(source: PointSource, options: ReadOptions, wanted: Frame = Frame(), like_crs: Any = None) -> Input:
    """Choose the job's frame, and give each file its conversion.

    `wanted` is what the user asks of the result. `like_crs` is the CRS of a raster that it must match.
    """
    return settle_files(source, *declared_frames(source, options), wanted, like_crs)


def settle_files(
    source: PointSource, files: list[Declared], warnings: list[str], wanted: Frame, like_crs: Any
) -> Input:
    """Do as `settle` does, once the frame of each of the source's files is known."""
    own_crs, assumed = common_crs(files, wanted.crs or like_crs)
    warnings = [*warnings, *assumed]
    if own_crs is None and wanted.crs is None and like_crs is not None:
        own_crs = like_crs
        warnings.append(f"The input declares no CRS, so it is taken to be in that of {spell('like')}.")
    crs = wanted.crs or like_crs or own_crs
    reproject(np.empty(0), np.empty(0), own_crs, crs)  # raises if it cannot be done

    shared = shared_axis(files)
    z_axis, guesses = result_axis(shared, wanted.z)
    if own_crs is not None and crs is own_crs:
        own_crs = crs = _crs_describing_z(crs, source, z_axis)
    frame = result_frame(files, crs, z_axis)
    if not in_several_systems([file.frame.crs for file in files]):
        files = [file._replace(frame=file.frame._replace(crs=own_crs)) for file in files]
    converted = replace(into_frame(source, files, frame, shared), own_crs=own_crs)
    columns = ", ".join(f"{role} = {name}" for role, name in source.columns.items())
    return replace(
        converted,
        notes=[f"Columns: {columns}.", *converted.notes] if columns else converted.notes,
        warnings=at_most([*source.warnings, *warnings, *guesses, *converted.warnings]),
    )


def _crs_describing_z(crs: Any, source: PointSource, z_axis: ZAxis) -> Any:
    """Give `crs`. But if its vertical axis is not the result's, prefer another file's CRS whose axis is."""
    wanted = z_axis.naming_ellipsoid_of(crs)
    if ZAxis.of_crs(crs).naming_ellipsoid_of(crs).agrees_with(wanted):
        return crs
    for _, part in source.files:
        if part.z_axis.naming_ellipsoid_of(crs) == wanted and same_crs(part.crs, crs):
            return part.crs
    return crs


def into_frame(source: PointSource, files: list[Declared], frame: Frame, shared: ZAxis = ZAxis()) -> Input:
    """Give each file its conversion to `frame`. A file that does not say is taken to be as `shared` is."""
    remarks = Remarks(list(source.notes), [])
    pieces = []
    breaklines = []
    paths = [without_secrets(file.label) for file in files]
    names = [last_part(path) for path in paths]
    names = names if len(set(names)) == len(names) else paths
    names = names if source.parts else [""]
    on_the_datum = next((file.label for file in files if file.frame.z.datum == frame.z.datum), "the result")
    for (label, own, has_offset), (_, part), name in zip(files, source.files, names, strict=True):
        if own.z.unit is None and shared.unit not in (None, "m"):
            remarks.warnings.append(f"{label} declares no unit for z, and is taken to be in {shared.unit}.")
        if own.z.positive is None and shared.positive == "down":
            remarks.warnings.append(
                f"{label} does not say whether z is a height or a depth, and is taken to hold depths, as "
                f"another input does. If it holds heights, give it {spell('positive', 'up')}."
            )
        own = own._replace(z=own.z.over(shared).over(frame.full_z))
        try:
            conversion = conversion_between(own, frame, label, on_the_datum)
        except InputError:
            if not has_offset:
                raise
            conversion = conversion_between(own._replace(z=replace(own.z, datum=None)), frame, label)
        if has_offset and conversion.shift is None and own.full_z.datum not in (None, frame.full_z.datum):
            remarks.notes.append(f"{label} has z on {own.z.datum}. Only its offset moves it from that datum.")
        notes, warnings = conversion.remarks(label)
        remarks.notes.extend(notes)
        remarks.warnings.extend(warnings)
        _remark_on_uncertainty(remarks, conversion, part.uncertainty_unit, label)
        cell = (part.raster_grid.dx, part.raster_grid.dy) if part.raster_grid else None
        pieces += [
            InputPiece(
                piece,
                conversion,
                name,
                uncertainty_unit=part.uncertainty_unit,
                cell=cell,
                finds_ground=part.finds_ground,
            )
            for piece in part.pieces
        ]
        breaklines += [conversion.vertices(line) for line in part.breaklines]
    return Input(
        pieces, frame, files[0].frame.crs, source, breaklines, at_most(remarks.notes), remarks.warnings
    )


def _remark_on_uncertainty(remarks: Remarks, conversion: Conversion, unit: str | None, label: str) -> None:
    length = metres_in(unit)
    if not length or (factor := conversion.deviation_factor(unit)) == 1:
        return
    said = f"The uncertainty is converted from {unit} to {unit_of(length / factor)}."
    if conversion.target.z.metres:
        remarks.notes.append(said)
    else:
        remarks.warnings.append(
            f"{said} z of {label} is taken to be in that; {spell('unit')} says otherwise."
        )
