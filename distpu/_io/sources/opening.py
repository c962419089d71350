"""Opening a list of sources as one input, in which each piece knows its source.

This is the first step of a job that joins several surveys; `_stages/joining/` does the joining itself. Each
source is opened with its own options, and takes the job's for those that it leaves out. The job's frame (its
CRS, and the unit, sense and datum of z) is then chosen from all their files together. After that, each source
is described by a `JoinedSource`: its priority, offset, uncertainty and footprint, as numbers in that frame.

A piece is a part of the input that one task reads. Pieces that lie far outside the raster are left out.
"""

from __future__ import annotations

import contextlib
import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distpu._errors import InputError, NewerFormatError
from distpu._geo.bounds import Box, show_box
from distpu._geo.conversion import Conversion, Frame, conversion_between
from distpu._geo.lengths import Length, length_with_unit, number_of, vertical_number
from distpu._geo.units import ZAxis
from distpu._io.points.declared import Declared, declared_frames
from distpu._io.points.files import digest
from distpu._io.points.inputs import Input, InputPiece, settle_files
from distpu._io.points.joined import JoinedSource, meets
from distpu._io.points.opening import open_points, with_options_checked
from distpu._io.points.source import PointSource, check_points
from distpu._io.rasters.opening import is_raster, open_raster
from distpu._io.rasters.sampler import RasterSampler
from distpu._io.shapes import open_shape
from distpu._io.sources.source import AUTO, Source, invalid_range, is_constant, reading_options, valid_range
from distpu._options import GridOptions, Options, ReadOptions
from distpu._wording import at_most, counted, without_secrets

# Points outside the bounds still shape the surface, up to this share of the bounds' longer side away.
_REGION_MARGIN = 0.25
# A raster's cell is taken for a mean over its area if it is more than this many times the result's cell.
_COARSE_RATIO = 1.5
_SAMPLES_A_SIDE = 17  # of the lattice by which the region is carried into a source's own CRS


class _OpenedSource(NamedTuple):
    """A source whose headers have been read."""

    given: Source  # in which an offset or an uncertainty that has a unit has become a Length
    name: str
    options: ReadOptions  # its own, with the job's for those that it leaves out
    points: PointSource


def open_sources(sources: list[Source], options: Options, wanted: Frame, like_crs: Any) -> Input:
    """Open the sources as one input. `wanted` and `like_crs` are as for `settle`."""
    names = _names(sources)
    opened = [_open(source, name, options.read) for source, name in zip(sources, names, strict=True)]
    files_by_source, warnings = _declared_frames(opened, options.read)
    together = _together(opened)
    with_options_checked(together, options.read.changed())  # each must apply to at least one source
    all_files = [file for files in files_by_source for file in files]
    settled = settle_files(together, all_files, warnings, wanted, like_crs)

    all_pieces = iter(settled.pieces)
    pieces_by_source = [[next(all_pieces) for _ in each.points.pieces] for each in opened]
    region = _region(options)
    joined = [
        _describe(each, files, pieces, settled.frame, region)
        for each, files, pieces in zip(opened, files_by_source, pieces_by_source, strict=True)
    ]
    joined = _with_coarse_rasters(joined, opened, pieces_by_source, options.grid, settled.frame)
    chosen, notes = _pieces_to_read(joined, pieces_by_source, region)
    return replace(
        settled,
        pieces=chosen,
        sources=joined,
        opened=_with_identity(together, opened, joined),
        # A file's own breaklines would hold their heights against every other source.
        breaklines=[],
        notes=[*settled.notes, *notes],
    )


def _pieces_to_read(
    joined: list[JoinedSource], pieces_by_source: list[list[InputPiece]], region: Box | None
) -> tuple[list[InputPiece], list[str]]:
    """Return the pieces that may lie in the region, each with its source, and a note of unread sources."""
    chosen = []
    unread = 0
    for number, (source, pieces) in enumerate(zip(joined, pieces_by_source, strict=True)):
        near = [piece for piece in pieces if region is None or _may_meet(piece, region)]
        chosen += [replace(piece, source=number, joined=source) for piece in near]
        if not near:
            unread += 1
    if region is not None and not chosen:
        raise InputError(
            f"No source lies near the bounds, {show_box(region)}. Check their coordinate system."
        )
    notes = [f"Not read: {counted(unread, 'source')} far outside the bounds."] if unread else []
    return chosen, notes


def _names(sources: list[Source]) -> list[str]:
    """Name each source for reports. Where two names would be alike, each gets its source's number."""
    names = [source.name or _default_name(source, number) for number, source in enumerate(sources, 1)]
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} ({number})" for number, name in enumerate(names, 1)]


def _default_name(source: Source, number: int) -> str:
    """Name a source after its first file, or after its number if it has no file."""
    first = source.source[0] if isinstance(source.source, list) and source.source else source.source
    if not isinstance(first, str | os.PathLike):
        return f"source {number}"
    parts = without_secrets(os.fspath(first)).replace("\\", "/").rstrip("/").split("/")
    if parts[-1].startswith("*"):  # a pattern such as *.csv says little without its folder
        return "/".join(parts[-2:])
    return parts[-1]


@contextlib.contextmanager
def naming_errors(name: str) -> Iterator[None]:
    """Put a source's name before the message of any InputError that is raised within."""
    try:
        yield
    except NewerFormatError:
        raise
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def _open(source: Source, name: str, job: ReadOptions) -> _OpenedSource:
    """Open one source. An uncertainty such as "15cm" is a length, unless the source has such a column."""
    source = with_offset_parsed(source)
    length: Any = length_with_unit(source.uncertainty)
    if length is None:
        return _read_headers(source, name, job)
    with contextlib.suppress(InputError):  # an error with another cause is raised again below
        opened = _read_headers(source, name, job)
        if _has_uncertainty_column(opened.points):
            return opened
    with naming_errors(name):
        if length.value < 0:
            raise InputError(f"uncertainty is {source.uncertainty!r}. Give a standard deviation, 0 or more.")
    return _read_headers(replace(source, uncertainty=length), name, job)


def with_offset_parsed(source: Source) -> Source:
    """Turn an offset such as "-35cm" into a Length, unless a file has that name."""
    length = length_with_unit(source.offset)
    if length is None or Path(source.offset).exists():
        return source
    return replace(source, offset=length)


def _has_uncertainty_column(points: PointSource) -> bool:
    return any("uncertainty" in part.columns for _, part in points.files)


def _read_headers(source: Source, name: str, job: ReadOptions) -> _OpenedSource:
    """Open a source's points with its own options, and with the job's for those that it leaves out."""
    own = reading_options(source)
    options = replace(job, **own)
    inherited = [option for option in job.changed() if option not in own]
    if is_constant(source.uncertainty):
        options = replace(options, uncertainty=None)
    with naming_errors(name):
        try:
            points = open_points(source.source, options, inherited)
        except InputError:
            if not ("z" in inherited and is_raster(source.source)):
                raise
            options = replace(options, z=None)  # the job's z names a column of its tables, and no band
            points = open_points(source.source, options, inherited)
    return _OpenedSource(source, name, options, points)


def _declared_frames(opened: list[_OpenedSource], job: ReadOptions) -> tuple[list[list[Declared]], list[str]]:
    """Return the frames of each source's files, and warnings about what was assumed.

    The job's `crs`, `unit` and `positive` are for the sources that do not say. If all of them say, the option
    can only be meant to correct them, and so it overrules them.
    """
    ignored: list[dict[str, Any]] = [{} for _ in opened]  # for each source, the job's options to leave out
    for option in ("crs", "unit", "positive"):
        inheriting = [number for number, each in enumerate(opened) if getattr(each.given, option) is None]
        declaring = [number for number in inheriting if _declares(opened[number].points, option, job)]
        if declaring != inheriting:
            for number in declaring:
                ignored[number][option] = None

    files_by_source, warnings = [], []
    for each, left_out in zip(opened, ignored, strict=True):
        with naming_errors(each.name):
            files, guesses = declared_frames(each.points, replace(each.options, **left_out))
        has_offset = not (is_constant(each.given.offset) and number_of(each.given.offset) == 0)
        labels = [file.label for file in files] if each.points.parts else [each.name]
        files_by_source.append(
            [Declared(label, file.frame, has_offset) for label, file in zip(labels, files, strict=True)]
        )
        warnings += [(each.name, text) for text in guesses]
    return files_by_source, _merge_remarks(warnings)


def _declares(points: PointSource, option: str, job: ReadOptions) -> bool:
    """Tell whether all of a source's files say what `crs`, `unit` or `positive` would."""
    if option != "crs":
        return all(getattr(part.z_axis, option) for _, part in points.files)
    # A projected CRS of the job's cannot be meant for longitudes and latitudes.
    is_in_degrees = points.looks_geographic and not (job.crs and job.crs.is_geographic)
    return is_in_degrees or all(part.crs is not None for _, part in points.files)


def _merge_remarks(remarks: list[tuple[str, str]]) -> list[str]:
    """Give each text once, after the sources that it is about. A remark is a source's name and a text."""
    names_by_text = defaultdict(list)
    for name, text in remarks:
        names_by_text[text].append(name)
    worded = []
    for text, names in names_by_text.items():
        others = f" and {len(names) - 1:,} more" if len(names) > 1 else ""
        worded.append(f"{names[0]}{others}: {text}")
    return at_most(worded)


def _together(opened: list[_OpenedSource]) -> PointSource:
    """Combine the files of all the sources as the parts of one `PointSource`."""
    check_points(sum(part.rows for each in opened for _, part in each.points.files))
    notes = []
    for each in opened:
        columns = ", ".join(f"{role} = {name}" for role, name in each.points.columns.items())
        if columns and not each.points.raster_grid:
            notes.append((each.name, f"Columns: {columns}."))
        notes += [(each.name, text) for text in each.points.notes]
    return PointSource(
        [piece for each in opened for piece in each.points.pieces],
        notes=_merge_remarks(notes),
        warnings=_merge_remarks([(each.name, text) for each in opened for text in each.points.warnings]),
        paths=[path for each in opened for path in each.points.paths],
        referred=[path for each in opened for path in each.points.referred],
        xy_by_order=any(each.points.xy_by_order for each in opened),
        parts=[part for each in opened for part in each.points.parts or [(each.name, each.points)]],
    )


def _region(options: Options) -> Box | None:
    """Return the box in which points can matter to the raster, or None if all of them can.

    A job that is given a calibration reads at least what the calibrated job read, so that the two agree.
    """
    bounds = options.grid.like.bounds if options.grid.like else options.grid.bounds
    calibration = options.model.calibration
    is_calibrated = calibration is not None and "region" in calibration
    if bounds is None or (is_calibrated and calibration["region"] is None):
        return None
    west, south, east, north = bounds
    if east < west:  # the bounds cross 180°
        east += 360
    margin = _REGION_MARGIN * max(east - west, north - south)
    region = west - margin, south - margin, east + margin, north + margin
    if not is_calibrated:
        return region
    both = np.array([region, calibration["region"]])
    lower = both[:, :2].min(axis=0)
    upper = both[:, 2:].max(axis=0)
    return tuple(np.r_[lower, upper].tolist())


def _may_meet(origin: InputPiece, region: Box) -> bool:
    """Tell whether a piece may have points in the region, as far as its header tells."""
    bounds = origin.piece.bounds
    if bounds is None:
        return True
    west, south, east, north = region
    lattice = np.meshgrid(
        np.linspace(west, east, _SAMPLES_A_SIDE), np.linspace(south, north, _SAMPLES_A_SIDE)
    )
    places = origin.conversion.source_positions(np.stack(lattice, axis=-1).reshape(-1, 2))
    geographic = origin.conversion.source.is_geographic
    if not np.isfinite(places).all() or (geographic and np.ptp(places[:, 0]) > 180):  # such as around a pole
        return True
    box = np.r_[places.min(axis=0), places.max(axis=0)]
    return bool(meets(np.array(bounds), box, geographic)[0])


def _describe(
    opened: _OpenedSource, files: list[Declared], pieces: list[InputPiece], frame: Frame, region: Box | None
) -> JoinedSource:
    """Gather what the stages need to know of one source. `frame` is the job's."""
    given, points = opened.given, opened.points
    is_unmoved = not any(piece.conversion.reprojects or piece.conversion.xy_factor != 1 for piece in pieces)
    with naming_errors(opened.name):
        offset, is_auto = open_offset(given, frame)
        within = None if given.within is None else open_shape("within", given.within, frame).shape
        valid = _valid_in_own_unit(given, files)
        uncertainty = None
        if is_constant(given.uncertainty):
            uncertainty = _in_unit_of_z(given.uncertainty, frame.z, "uncertainty")
    return JoinedSource(
        name=opened.name,
        priority=float(given.priority),
        offset=offset,
        has_auto_offset=is_auto,
        uncertainty=uncertainty,
        has_stated_uncertainty=_has_uncertainty_column(points),
        within=within,
        valid=valid,
        options=opened.options,
        must_be_levelled=bool(given.level),
        lines_from=points.lines_from,
        is_raster=all(part.raster_grid for _, part in points.files),
        grid=points.raster_grid if is_unmoved else None,
        region=region,
    )


def _in_unit_of_z(amount: Any, z_axis: ZAxis, label: str) -> float:
    """Convert a Length to the unit of z. A plain number is already in it."""
    return vertical_number(amount, z_axis, label) if isinstance(amount, Length) else float(amount)


def _valid_in_own_unit(source: Source, files: list[Declared]) -> tuple[float, float] | None:
    """Return a source's valid range in the unit of its own files, since it is applied as they are read."""
    ends = valid_range(source)
    if ends is None:
        return None
    ranges = set()
    for file in files:
        least, greatest = (_in_unit_of_z(end, file.frame.z, "valid") for end in ends)
        if not least <= greatest:
            raise invalid_range(source)
        ranges.add((least, greatest))
    if len(ranges) > 1:
        raise InputError(
            f"valid is {source.valid!r}, but this source's files have z in different units. "
            "Give the files of each unit as a source of their own."
        )
    return ranges.pop()


def open_offset(source: Source, frame: Frame) -> tuple[float | RasterSampler, bool]:
    """Return what is to be added to a source's heights, and whether that is still to be estimated."""
    if is_constant(source.offset):
        return _in_unit_of_z(source.offset, frame.z, "offset"), False
    if isinstance(source.offset, str) and source.offset == AUTO:
        return 0.0, True
    try:
        raster = open_raster(source.offset)
        fingerprint = open_points(source.offset).fingerprint
    except InputError as error:
        raise InputError(
            f'{error} An offset is a number, a raster, or "auto". A number may have a unit, as in "-35cm".'
        ) from error
    # The raster holds differences, so it has a unit, but no datum or sense of its own.
    own, wanted = (each._replace(z=ZAxis(each.z.unit)) for each in (raster.frame, frame))
    return RasterSampler(raster, conversion_between(own, wanted, "The offset"), fingerprint), False


def _with_coarse_rasters(
    joined: list[JoinedSource],
    opened: list[_OpenedSource],
    pieces_by_source: list[list[InputPiece]],
    options: GridOptions,
    frame: Frame,
) -> list[JoinedSource]:
    """Mark the rasters whose cells are so much larger than the result's that each holds a mean of its area.

    If the options give no cell size, the result's is taken to be the finest among the sources of the highest
    priority. A source that is no raster counts as having cells of size 0.
    """
    cells = [
        _cell_size(each.points, pieces[0].conversion) if source.is_raster else 0.0
        for source, each, pieces in zip(joined, opened, pieces_by_source, strict=True)
    ]
    if options.like:
        wanted = options.like.dy
    elif options.spacing:
        wanted = options.spacing[1].in_units_of(frame.crs)
    else:
        best = max(source.priority for source in joined)
        wanted = min(cell for source, cell in zip(joined, cells, strict=True) if source.priority == best)
    return [
        replace(source, holds_means=cell > _COARSE_RATIO * wanted)
        for source, cell in zip(joined, cells, strict=True)
    ]


def _cell_size(points: PointSource, conversion: Conversion) -> float:
    """Return the size of a raster's middle cell from south to north, in the job's coordinates.

    It is 0 for a gridline-registered raster, whose values are those at its nodes.
    """
    grid = points.files[0][1].raster_grid
    if grid is None or grid.gridline:
        return 0.0
    x, y = np.reshape(grid.bounds, (2, 2)).mean(axis=0)
    ends = conversion.positions(np.array([[x, y - grid.dy / 2], [x, y + grid.dy / 2]]))
    return float(np.hypot(*(ends[1] - ends[0]))) if np.isfinite(ends).all() else np.inf


def _with_identity(
    together: PointSource, opened: list[_OpenedSource], joined: list[JoinedSource]
) -> PointSource:
    """Add a fingerprint of the sources and their options, and the other files that they name."""
    described = []
    referred = list(together.referred)
    declared = ReadOptions.declared()
    for each, source in zip(opened, joined, strict=True):
        options = {
            name: declared[name].stored(getattr(each.options, name)) for name in each.options.changed()
        }
        offset = source.offset.fingerprint if isinstance(source.offset, RasterSampler) else source.offset
        rules = source.priority, offset, source.has_auto_offset, source.uncertainty, source.valid
        described.append(
            (each.points.fingerprint, options, rules, source.within and source.within.fingerprint)
        )
        if isinstance(source.offset, RasterSampler):
            referred += filter(None, [source.offset.raster.path, *source.offset.raster.referred])
        if isinstance(each.given.within, str | os.PathLike):
            referred.append(os.fspath(each.given.within))
    return replace(together, fingerprint=digest(described), referred=referred)
