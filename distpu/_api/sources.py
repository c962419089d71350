"""Opening all that a job reads: its points, its shapes and its background, each with its conversion.

Every job that starts from points begins here. Opening the points settles the job's frame: its CRS, and the
unit, sense and datum of z. The lengths among the options are then converted to that frame, and the
constraints are opened in it. The constraints are the shore, the breaklines, the barriers and the background.
"""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any, NamedTuple

from distpu._api.calibration import with_calibration_opened
from distpu._api.lengths import with_plain_lengths
from distpu._errors import InputError, require
from distpu._geo.conversion import Conversion, Frame, Remarks
from distpu._geo.crs import CrsPair, crs_label
from distpu._geo.shapes import Shape
from distpu._geo.units import Units, ZAxis, distance_metres, rise_of, unit_of
from distpu._io.points.inputs import Input, settle
from distpu._io.points.opening import open_points
from distpu._io.rasters.base import Raster
from distpu._io.rasters.opening import open_raster
from distpu._io.shapes import open_shape
from distpu._io.sources.background import open_background
from distpu._io.sources.opening import open_sources
from distpu._io.sources.source import as_sources
from distpu._options import GridOptions, ModelOptions, Options, ReadOptions
from distpu._stages.planning.settings import method_for
from distpu._wording import spell


class OpenedSurvey(NamedTuple):
    """All that a job reads, opened in the job's frame."""

    source: Input  # with the notes and warnings about the constraints too
    options: Options  # with the shapes and the background opened, and every length a plain number
    other_inputs: list[str]  # the files that the shapes and the background are in


def open_like(like: Any) -> Raster:
    """Open the raster that the result must match."""
    try:
        return open_raster(like)
    except InputError as error:
        raise InputError(f"{spell('like')}: {error}") from error


def wanted_frame(options: GridOptions, template: Raster | None) -> Frame:
    """Return the frame that the user asks for. `to_crs` overrules the raster that `like` names."""
    if options.to_crs:
        return Frame(options.to_crs, ZAxis.of_crs(options.to_crs))
    return Frame(None, template.z_axis if template else ZAxis())


def check_method(model: ModelOptions, axes: int, has_uncertainty: bool) -> None:
    """Refuse options that conflict with the method or with each other, before any point is read."""
    # The limits conflict with nothing, and may not be plain numbers yet.
    method_for(replace(model, z_min=None, z_max=None), axes, has_uncertainty)


def open_survey(source: Any, options: Options, template: Raster | None = None) -> OpenedSurvey:
    """Open the points and the constraints of a job. `template` is the raster that `like` names."""
    check_method(options.model, axes=2, has_uncertainty=options.read.uncertainty is not None)
    options = with_calibration_opened(options)
    like_crs = template.grid.crs if template else None
    wanted = wanted_frame(options.grid, template)
    sources = as_sources(source)
    if sources is None:
        opened = settle(open_points(source, options.read), options.read, wanted, like_crs)
    else:
        has_uncertainty = any(each.uncertainty is not None for each in sources)
        check_method(options.model, axes=2, has_uncertainty=has_uncertainty)
        opened = open_sources(sources, options, wanted, like_crs)
    if options.function == "validate":  # a file's own breaklines would give the held-out heights away
        opened = replace(opened, breaklines=[])
    return with_constraints(opened, options)


def with_constraints(source: Input, options: Options) -> OpenedSurvey:
    """Convert the options' lengths to the job's frame, and open the shapes and the background in it."""
    _check_level_by(source, options.read)
    options = with_plain_lengths(with_calibration_opened(options), source.frame)
    given = options.constraints
    remarks = Remarks(list(source.notes), list(source.warnings))
    other_inputs = []
    opened: dict[str, Any] = {}
    for name in given.changed():
        value = getattr(given, name)
        if name == "shore_z" or (name == "channel" and value is False):
            continue
        if isinstance(value, str | os.PathLike):
            other_inputs.append(os.fspath(value))
        if name == "background":
            background = open_background(value, source.frame)
            opened[name] = background
            other_inputs += filter(None, [background.raster.path, *background.raster.referred])
            _remark_on(remarks, name, background.conversion, source, background.shift_near_the_middle())
            continue
        if options.model.method != "auto" and name != "water":
            raise InputError(f"{spell(name)} does not apply to the method {options.model.method}. Use auto.")
        opened[name], conversion, shifts = open_shape(name, value, source.frame)
        if name == "breaklines" or (name == "water" and opened[name].geometry().has_z):
            _remark_on(remarks, name, conversion, source, shifts)
    if "breaklines" in opened:
        source = _giving_way_to(source, opened["breaklines"])
    if source.breaklines and given.breaklines is None and options.model.method == "auto":
        opened["breaklines"] = _own_breaklines(remarks, source)
    if "channel" in opened:
        source = _dry_within(source, opened["channel"])
    return OpenedSurvey(
        replace(source, notes=remarks.notes, warnings=remarks.warnings),
        replace(options, constraints=replace(given, **opened)),
        other_inputs,
    )


def _giving_way_to(source: Input, breaklines: Shape) -> Input:
    """Have rasters leave out their cells under breaklines. Between a coarse one's, a line shows anyway."""
    pieces = [
        replace(origin, breaklines=breaklines.wkb)
        if origin.cell and not (origin.joined and origin.joined.holds_means)
        else origin
        for origin in source.pieces
    ]
    return replace(source, pieces=pieces)


def _dry_within(source: Input, channel: Shape) -> Input:
    """Have lidar and rasters leave out what lies between a river's banks, if other files hold its bed."""
    is_floodplain = [bool(origin.cell) or origin.piece.has_returns for origin in source.pieces]
    if all(is_floodplain) or not channel.geometry().area:
        return source
    pieces = [
        replace(origin, river=channel.wkb) if is_dry else origin
        for origin, is_dry in zip(source.pieces, is_floodplain, strict=True)
    ]
    return replace(source, pieces=pieces)


def _check_level_by(source: Input, job: ReadOptions) -> None:
    """Refuse a `level_by` where nothing is levelled. The job's may be meant for only some of its sources."""
    by_source = [each.options for each in source.sources] or [job]
    jobs_is_unused = job.level_by != "auto" and not any(options.level for options in by_source)
    own_is_unused = any(options.level_by != job.level_by and not options.level for options in by_source)
    if jobs_is_unused or own_is_unused:
        raise InputError(f"{spell('level_by')} limits what levelling does. Add {spell('level', True)}.")


def _remark_on(
    remarks: Remarks, option: str, conversion: Conversion, source: Input, shifts: list[float]
) -> None:
    """Add to the remarks how the heights of a constraint are converted, and what is assumed about them.

    `shifts` holds the least and the greatest shift of datum, and is empty if there is none.
    """
    subject = f"z of {spell(option)}"
    notes, warnings = conversion.remarks(spell(option), subject)
    own, job = conversion.source, conversion.target
    # Heights that declare nothing are likely to be in the unit of their own x and y, or of the points' files.
    # So it is doubtful to take them as the result's if either of those units is not the result's.
    result_metres = job.z.metres or job.xy_metres or 1.0
    is_doubtful = not source.keeps_numbers or own.xy_metres not in (None, result_metres)
    if own.z.unit is None and is_doubtful and not warnings:
        warnings.append(
            f"{subject} declares no unit, and is taken to be as the result's: {job.z.in_words()}."
        )
    if shifts:
        notes.append(conversion.describe_shift(subject, shifts))
    remarks.notes.extend(notes)
    remarks.warnings.extend(warnings)


def _own_breaklines(remarks: Remarks, source: Input) -> Any:
    """Open the breaklines that the input's files hold. If they cannot be used, warn and return None."""
    try:
        shapely = require("shapely", "vector", "Using them")
        shape = open_shape("breaklines", shapely.MultiLineString(source.breaklines), Frame()).shape
    except InputError as error:
        remarks.warnings.append(f"The input's breaklines are not used. {error}")
        return None
    remarks.notes.append(f"Breaklines: {len(source.breaklines):,}, from the input.")
    return shape


def units_for(frame: Frame, crs_pair: CrsPair, options: GridOptions) -> tuple[Units, list[str]]:
    """Return the result's units, and warnings about its slope.

    A z that declares no unit is taken to be in the input's unit of distance.
    """
    input_metres = distance_metres(crs_pair.source, frame.xy_unit)
    result_metres = distance_metres(crs_pair.target, frame.xy_unit)
    warnings = []
    if options.slope and frame.z.unit is None and input_metres not in (None, 1.0):
        warnings.append(
            f"z declares no unit, so for the slope it is taken to be in that of x and y, "
            f"{unit_of(input_metres)}. To say otherwise, give {spell('unit')}."
        )
    if options.aspect and frame.crs and "west" in (axis.direction for axis in frame.crs.axis_info):
        raise InputError(
            f"{spell('aspect')} needs an x that grows eastward, and {crs_label(frame.crs)} counts "
            f"westward. Choose another system with {spell('to_crs')}."
        )
    return Units(frame.z, rise_of(frame.z, input_metres, result_metres)), warnings
