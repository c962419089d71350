"""Opening a background: the raster to which the surface returns far from the points.

It is not joined as the sources are. But it may be given as a `Source`, so that it can have an offset and
reading options of its own.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from distpu._errors import InputError
from distpu._geo.conversion import Frame, conversion_between
from distpu._io.points.declared import declared_frames
from distpu._io.points.files import digest
from distpu._io.points.opening import open_points
from distpu._io.rasters.opening import open_raster
from distpu._io.rasters.sampler import RasterSampler
from distpu._io.sources.opening import naming_errors, open_offset, with_offset_parsed
from distpu._io.sources.source import Source, reading_options
from distpu._options import ReadOptions
from distpu._wording import spell

_OPTIONS_OF_A_BACKGROUND = ("z", "crs", "unit", "positive", "nodata")


def open_background(given: Any, frame: Frame) -> RasterSampler:
    """Open the background in the job's frame. It is given as a raster, or as a `Source` of one."""
    source = with_offset_parsed(given) if isinstance(given, Source) else Source(given)
    label = spell("background")
    own = reading_options(source)
    misplaced = [name for name in own if name not in _OPTIONS_OF_A_BACKGROUND]
    misplaced += [name for name in ("uncertainty", "within", "valid") if getattr(source, name) is not None]
    if source.priority:
        misplaced.append("priority")
    if misplaced:
        raise InputError(
            f"{misplaced[0]} does not apply to {label}. Drop it, or list that raster as a source."
        )
    options = ReadOptions(**own)
    with naming_errors(label):
        band = None if options.z is None else str(options.z)
        raster = open_raster(source.source, band, crs_is_given="crs" in own)
        points = open_points(source.source, options)
        offset, is_auto = open_offset(source, frame)
    files, _ = declared_frames(replace(points, looks_geographic=False), options)
    declared = files[0].frame
    raster = replace(raster, grid=replace(raster.grid, crs=declared.crs)).with_nodata(options.nodata)
    try:
        conversion = conversion_between(declared, frame, label)
    except InputError:
        if not (offset or is_auto):
            raise
        # Its datum cannot be converted, but its offset brings it to the job's level.
        conversion = conversion_between(declared._replace(z=replace(declared.z, datum=None)), frame, label)
    fingerprint = points.fingerprint
    if isinstance(given, Source):
        stored = {name: ReadOptions.declared()[name].stored(getattr(options, name)) for name in own}
        fingerprint = digest((fingerprint, stored, getattr(offset, "fingerprint", offset), is_auto))
    return RasterSampler(raster, conversion, fingerprint, offset, is_auto)
