"""Find what each file's numbers mean, given the user's options, and choose the frame of the job."""

from __future__ import annotations

import functools
import itertools
from dataclasses import replace
from typing import Any, NamedTuple, cast

from distpu._errors import InputError
from distpu._geo.conversion import Frame
from distpu._geo.crs import crs_label, horizontal, parse_crs, resolve_crs, same_crs
from distpu._geo.datum_names import ELLIPSOID, ellipsoid_of, is_ellipsoid
from distpu._geo.units import ZAxis, metres_in, unit_of
from distpu._io.points.source import PointSource
from distpu._options import ReadOptions
from distpu._wording import spell


class Declared(NamedTuple):
    """One file's name in messages, and its frame."""

    label: str
    frame: Frame
    has_offset: bool = False  # whether the user brings it to the job's level, whatever its datum


def declared_frames(source: PointSource, options: ReadOptions) -> tuple[list[Declared], list[str]]:
    """Give the frame of each of the input's files, and warnings about what was assumed or overruled."""
    systems = [part.crs for _, part in source.files]
    if in_several_systems(systems):  # then `crs` can only be meant for the files that do not say
        return _frames_in_own_systems(source, options)
    crs, overruled = resolve_crs(source.crs, options.crs)
    warnings = [overruled] if overruled else []
    if crs is None and source.looks_geographic:
        crs = parse_crs("EPSG:4326")
        warnings.append(
            "The input has longitude and latitude but no CRS, so EPSG:4326 is assumed. "
            f"Name another with {spell('crs')}."
        )
    labels = [label for label, _ in source.files]
    axes, axis_warnings = with_given_axis(labels, [part.z_axis for _, part in source.files], options)
    frames = [Frame(crs, axis, part.xy_unit) for axis, (_, part) in zip(axes, source.files, strict=True)]
    return [Declared(*each) for each in zip(labels, frames, strict=True)], warnings + axis_warnings


def in_several_systems(systems: list[Any]) -> bool:
    declared = [crs for crs in systems if crs is not None]
    return not all(same_crs(declared[0], crs) for crs in declared)


def _frames_in_own_systems(source: PointSource, options: ReadOptions) -> tuple[list[Declared], list[str]]:
    labels = [label for label, _ in source.files]
    parts = [part for _, part in source.files]
    if options.crs is not None and all(part.crs is not None for part in parts):
        raise InputError(
            f"The files declare different coordinate systems, so {spell('crs')} cannot be that of them all. "
            f"To reproject them, use {spell('to_crs')}."
        )
    given = ZAxis.of_crs(options.crs)
    axes = [given if part.crs is None and given.unit else part.z_axis for part in parts]
    axes, warnings = with_given_axis(labels, axes, replace(options, crs=None))
    files = [
        Declared(label, Frame(part.crs or options.crs, axis, part.xy_unit))
        for label, part, axis in zip(labels, parts, axes, strict=True)
    ]
    return files, warnings


def common_crs(files: list[Declared], wanted: Any) -> tuple[Any, list[str]]:
    """Give the one system that the files are in, and any warning. If they are in several, give `wanted`."""
    declared = [file for file in files if file.frame.crs is not None]
    undeclared = [file.label for file in files if file.frame.crs is None]
    if not declared:
        return None, []
    first = declared[0]
    other = next((file for file in declared if not same_crs(file.frame.crs, first.frame.crs)), None)
    if other is None:
        shares = f"declares no CRS, and is taken to share that of {first.label}."
        return first.frame.crs, [f"{label} {shares}" for label in undeclared]
    differ = " but ".join(
        f"{file.label} is in {crs_label(cast(Any, file.frame.crs))}," for file in (first, other)
    )
    if undeclared:
        raise InputError(f"{differ} and {undeclared[0]} declares no CRS. Name its own with {spell('crs')}.")
    if wanted is None:
        raise InputError(f"{differ[:-1]}. Name the system to reproject them to with {spell('to_crs')}.")
    return wanted, []


def with_given_axis(
    labels: list[str], axes: list[ZAxis], options: ReadOptions
) -> tuple[list[ZAxis], list[str]]:
    """Give what z means in each file under the options, and a warning for each file that they overrule.

    A vertical part in `crs` overrules every file. `unit` and `positive` are for the files that do not say.
    If all of them do, the option can only be meant to correct them, and so it overrules them too.
    """
    warnings = []
    given = ZAxis.of_crs(options.crs)
    stated = ZAxis.named(options.unit, options.positive)
    if given.unit:
        if not stated.agrees_with(given):
            raise InputError(
                f"{spell('crs')} says that z is {given.in_words()}, but {spell('unit')} or "
                f"{spell('positive')} says {stated.in_words()}. Drop one of them."
            )
        warnings = [
            f"{label} declares z as {axis.in_words()}, but {spell('crs')} overrules it."
            for label, axis in zip(labels, axes, strict=True)
            if not axis.naming_ellipsoid_of(options.crs).agrees_with(given.naming_ellipsoid_of(options.crs))
        ]
        return [given] * len(axes), warnings
    for option in ("unit", "positive"):
        value: Any = getattr(stated, option)
        if value is None:
            continue
        overrules = all(getattr(axis, option) for axis in axes)
        for number, (label, axis) in enumerate(zip(labels, axes, strict=True)):
            if overrules or getattr(axis, option) is None:
                axes = [*axes[:number], replace(axis, **{option: value}), *axes[number + 1 :]]
            if not axis.agrees_with(axes[number]):
                warnings.append(f"{label} declares z as {axis.in_words()}, but {spell(option)} overrules it.")
    return axes, warnings


def shared_axis(files: list[Declared]) -> ZAxis:
    """Choose what z is to mean where the files differ. The order of the files does not matter.

    Metres are preferred to other units, heights to depths, and any other vertical datum to an ellipsoid.
    """
    axes = {
        replace(file.frame.z, datum=None) if file.has_offset else file.frame.full_z: file.label
        for file in reversed(files)
    }
    for first, second in itertools.combinations(reversed(axes), 2):
        if first.measures_other_than(second):
            raise InputError(
                f"{axes[first]} has z in {first.unit}, but {axes[second]} has z in {second.unit}, and "
                f"neither converts to the other. Check the columns, and choose another with {spell('z')}."
            )
    lengths = [axis.metres for axis in axes if axis.metres]
    senses = {axis.positive for axis in axes} - {None}
    datums = sorted({axis.datum for axis in axes if axis.datum}, key=lambda name: (is_ellipsoid(name), name))
    shared = ZAxis(
        unit_of(_preferred_length(lengths)) if lengths else None,
        "up" if len(senses) > 1 else None,
        datums[0] if datums else None,
    )
    return functools.reduce(ZAxis.over, axes, shared)


def _preferred_length(lengths: list[float]) -> float:
    """Choose among units, each given as its length in metres: the metre, or else the longest."""
    return 1.0 if 1.0 in lengths else max(lengths)


def result_axis(own: ZAxis, wanted: ZAxis) -> tuple[ZAxis, list[str]]:
    """Give what the result's z means, and any warning.

    The result follows `wanted` in all that `wanted` states, unless z has a unit that is not a length.
    """
    if own.unit and not own.metres:  # such as a magnetic field, which a template's metres do not concern
        return own, []
    wanted = wanted if wanted.metres else replace(wanted, unit=None)
    warnings = []
    if own.unit is None and wanted.unit:
        warnings.append(f"z declares no unit, and is taken to be as the raster's: {wanted.in_words()}.")
    elif own.datum is None and wanted.datum:
        warnings.append(
            f"z declares no vertical datum, so it is not shifted, and is taken to be on {wanted.datum}. "
            f"If it is on another, name that with a vertical part in {spell('crs')}."
        )
    return replace(wanted.over(own), name=own.name), warnings


def result_frame(files: list[Declared], crs: Any, z_axis: ZAxis) -> Frame:
    """Give the frame of the result. Without a CRS, x and y take one of the files' own units."""
    lengths = [length for file in files if (length := metres_in(file.frame.xy_unit))]
    if crs is not None and is_ellipsoid(z_axis.datum) and z_axis.datum == ellipsoid_of(crs):
        z_axis = replace(z_axis, datum=ELLIPSOID)
    has_lost_datum = z_axis.datum is None and any(file.has_offset for file in files)
    if crs is not None and (has_lost_datum or not ZAxis.of_crs(crs).agrees_with(z_axis)):
        crs = horizontal(crs)  # its vertical axis would mislabel z
    return Frame(crs, z_axis, unit_of(_preferred_length(lengths)) if lengths and crs is None else None)
