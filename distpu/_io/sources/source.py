"""`Source`, which is one of several surveys that are joined into one surface.

A `Source` only holds what the user said, and checks it. `opening.py` opens it. Until then it is not known
whether text such as "2m" is a length, or the name of a file or a column.
"""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from distpu._docstrings import document_options
from distpu._errors import InputError
from distpu._geo.lengths import Length, length_with_unit, number_of
from distpu._options import Column, ReadOptions

AUTO = "auto"  # as an offset, it asks for an estimate


@dataclass(frozen=True, eq=False, repr=False)
class Source:
    """One of the surveys in a list that is given to `grid`, `fit`, `validate` or `info`.

    It takes the reading options of `grid`, such as `crs`, `z` and `level`, for itself alone. Where it leaves
    one out, the job's applies.

    Parameters
    ----------
    source : str, path-like, table, array_like, xarray.DataArray or list of paths
        The points, in any form that `grid` takes.
    name : str, optional
        Its name in reports. By default it is taken from the path.
    priority : float, default: 0
        Within its footprint, which is the ground that it covers, a source replaces those of lower priority.
        Sources of equal priority are used together.
    offset : float, str, path-like or xarray.DataArray, default: 0
        What to add to z, in the result's sense. Give a number in the result's unit, a length such as
        "-35cm", or a raster. With "auto", it is estimated from the overlaps with other sources. Text that
        names an existing file means that file.
    uncertainty : float or str, optional
        The standard deviation of its points. Give a number in the result's unit, a length such as "15cm", or
        a column's name. Text that names one of its columns means that column. By default it is estimated.
    within : str, path-like, shapely geometry or geopandas.GeoDataFrame, optional
        Polygons that are its footprint. Its points outside them are not used. By default the footprint
        follows its points.
    valid : pair of float, str or None, optional
        The least and the greatest z to use, in the sense of its own files. Each is a number in the unit of
        those files, or a length such as "-20m", or None for no limit.

    Raises
    ------
    InputError
        If an argument cannot be used. The files are not opened until a job needs them.

    See Also
    --------
    grid : Join a list of sources into one raster.

    Examples
    --------
    >>> survey, terrain = distpu.sample_data()
    >>> newer = distpu.Source(terrain[100:200, 100:200], priority=1)
    >>> raster = distpu.grid([newer, distpu.Source(survey, offset="auto")], like=terrain)
    >>> int(raster["source"][150, 150])
    1
    """

    source: Any
    _: KW_ONLY
    name: str | None = None
    priority: float = 0
    offset: Any = 0
    uncertainty: float | str | None = None
    within: Any = None
    valid: Sequence[float | str | None] | None = None
    crs: Any = None
    unit: str | None = None
    positive: str | None = None
    x: Column = None
    y: Column = None
    z: Column = None
    line: Column = None
    level: bool | None = None
    level_by: str | None = None
    nodata: float | None = None
    classes: str | Sequence[int] | None = None
    returns: str | None = None
    layer: Column = None
    encoding: str | None = None
    decimal: str | None = None
    bad_lines: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.source, Source):
            raise InputError("A Source holds another. Give each its own place in the list.")
        if not (self.name is None or (isinstance(self.name, str) and self.name.strip())):
            raise InputError(f"name is {self.name!r}. Give some text, or leave it out.")
        if not is_finite_number(self.priority):
            raise InputError(f"priority is {self.priority!r}. Give a number: the higher one prevails.")
        may_be_raster = isinstance(self.offset, str | os.PathLike) or hasattr(self.offset, "dims")
        if not (may_be_raster or is_constant(self.offset)):
            raise InputError(f'offset is {self.offset!r}. Give a finite number, a raster, or "auto".')
        is_deviation = is_constant(self.uncertainty) and number_of(self.uncertainty) >= 0
        if not (is_deviation or isinstance(self.uncertainty, str | None)):
            raise InputError(
                f"uncertainty is {self.uncertainty!r}. Give a number, 0 or more, or a column's name."
            )
        valid_range(self)  # raises if it is no range
        ReadOptions(**reading_options(self))  # raises if one of them cannot be used

    def __repr__(self) -> str:
        is_named = isinstance(self.source, str | os.PathLike)
        shown = [repr(self.source) if is_named else f"<{type(self.source).__name__}>"]
        for each in fields(self)[1:]:
            value = getattr(self, each.name)
            if isinstance(value, Length):
                value = str(value)
            if not isinstance(value, str | os.PathLike | numbers.Real | list | tuple | None):
                shown.append(f"{each.name}=<{type(value).__name__}>")
            elif value != each.default:
                shown.append(f"{each.name}={value!r}")
        return f"distpu.Source({', '.join(shown)})"


document_options(Source, "grid")


def is_finite_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def is_constant(value: Any) -> bool:
    """Tell whether an offset or an uncertainty is one amount for all points: a number, or a `Length`."""
    return is_finite_number(number_of(value))


def reading_options(source: Source) -> dict[str, Any]:
    """Return the reading options that a source sets for itself. Its uncertainty counts only as a column."""
    given = {name: getattr(source, name, None) for name in ReadOptions.declared()}
    if not isinstance(source.uncertainty, str):
        del given["uncertainty"]
    return {name: value for name, value in given.items() if value is not None}


def valid_range(source: Source) -> tuple[float | Length, float | Length] | None:
    """Return the least and the greatest z to use, or None if the source sets no range."""
    if source.valid is None:
        return None
    try:
        least, greatest = source.valid
        ends = _end_of_range(least, -math.inf), _end_of_range(greatest, math.inf)
    except (TypeError, ValueError):
        raise invalid_range(source) from None
    if isinstance(source.valid, str):  # two letters can be unpacked too
        raise invalid_range(source)
    # An end that has a unit can be compared only once the unit of the source's files is known.
    if isinstance(ends[0], float) and isinstance(ends[1], float) and not ends[0] <= ends[1]:
        raise invalid_range(source)
    return ends


def _end_of_range(given: Any, default: float) -> float | Length:
    if given is None:
        return default
    length = length_with_unit(given)
    return float(given) if length is None else length


def invalid_range(source: Source) -> InputError:
    return InputError(f"valid is {source.valid!r}. Give the least z to use, and then the greatest.")


def as_sources(given: Any) -> list[Source] | None:
    """Return the sources to join, from what a function was given as its input.

    Return None if that is one plain input, such as a list of files or the arrays (x, y, z).
    """
    if isinstance(given, Source):
        return [given]
    if not isinstance(given, list | tuple) or not given:
        return None
    is_path = [isinstance(each, str | os.PathLike) for each in given]
    mixes_paths_and_objects = any(is_path) and not all(is_path)
    has_source = any(isinstance(each, Source) for each in given)
    are_tables = all(hasattr(each, "columns") for each in given)
    if has_source or are_tables or mixes_paths_and_objects:
        return [each if isinstance(each, Source) else Source(each) for each in given]
    return None
