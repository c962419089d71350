"""Points and trajectories in NetCDF or HDF5, as CF's discrete sampling geometries lay them out. Also MGD77+.

| the file holds | which becomes |
|---|---|
| points, or one trajectory | points, all on one line |
| trajectories as the rows or columns of a table | a line each; the padding is counted as empty |
| a contiguous ragged array (`sample_dimension`), or an indexed one (`instance_dimension`) | a line each |
| a variable whose `cf_role` is trajectory_id | the names of the lines |
| stations or profiles | a point each, from the variables that have one value for each |
| fill values, missing values, values outside the valid range | counted as empty |
| flags of x, y, z or the whole row | rows with a bad flag are counted; an unclear flag gets a warning |
| flags of other variables | nothing: they do not concern z |
| several groups of points | all are used; one that lacks a chosen variable is counted, with a warning |
| units, `positive`, a grid mapping | what they mean for a raster |

The limit is `MAX_POINTS` rows and `MAX_TRAJECTORIES` trajectories, as the header declares them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distpu._errors import InputError
from distpu._io.cf_conventions import DEGREE_UNITS, z_axis_of
from distpu._io.points.cleaning import NOT_FINITE
from distpu._io.points.files import File
from distpu._io.points.formats import hdf_variables as hdf
from distpu._io.points.formats.batches import ROW, Batch, Reader, open_batches
from distpu._io.points.parsing.cf_flags import Condition, flags_of, is_flag
from distpu._io.points.parsing.cf_points import with_cf_meaning
from distpu._io.points.parsing.column_names import meaning
from distpu._io.points.source import PointSource, check_limit, check_points
from distpu._options import ReadOptions
from distpu._wording import spell

MAX_TRAJECTORIES = 10_000_000
_STANDARD_AXES = {
    "longitude": "lon",
    "latitude": "lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
}
# How the standard names of the ground's height start. A plain depth or altitude is that of the instrument.
_STANDARD_GROUND = ("sea_floor_depth", "surface_altitude", "bedrock_altitude")
_OTHER_GROUP = "row of a group that was not chosen"
_UNLIKE_GROUP = "row of a group that has other variables"


@dataclass(frozen=True)
class Samples:
    """One group's points, as its header describes them."""

    path: str
    x: str
    y: str
    shape: tuple[int, ...]
    columns: tuple[str, ...]  # the variables that have a value for each row
    spread: tuple[str, ...]  # those that have one for each trajectory, or for each row or column of a table
    attributes: dict[str, dict[str, Any]]  # by variable
    counts: str | None  # the variable that says how many rows each trajectory has
    index: str | None  # the variable that says which trajectory each row is on
    ids: str | None  # the variable that names the trajectories
    track: str  # the column that gives each row's line

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def position_in(group: Any, may_be_tables: bool) -> tuple[str, str] | None:
    """Give the names of the variables for x and y, which must share their dimensions.

    Of several pairs, the one with the most values is taken, since a file may also give each trajectory's
    start. Among equals, projected coordinates are preferred, and then variables that the file's attributes
    declare as axes over those that only have a fitting name.
    """
    candidates: dict[str | None, list[tuple[str, bool]]] = {}
    for name, variable in group.variables.items():
        if variable.size > 1 and (variable.ndim == 1 or may_be_tables) and hdf.is_numeric(variable):
            declared = _declared_axis(variable)
            role = declared or meaning(name.removesuffix("_ph"))
            candidates.setdefault(role, []).append((name, declared is not None))
    bounds = {getattr(variable, "bounds", None) for variable in group.variables.values()}
    ranks = {
        (x, y): (group[x].size, x_role == "x", x_is_declared + y_is_declared)
        for x_role, y_role in (("x", "y"), ("lon", "lat"))
        for x, x_is_declared in candidates.get(x_role, [])
        for y, y_is_declared in candidates.get(y_role, [])
        if group[x].dimensions == group[y].dimensions and x not in bounds
    }
    return max(ranks, key=ranks.__getitem__, default=None)


def _declared_axis(variable: Any) -> str | None:
    if role := _STANDARD_AXES.get(str(getattr(variable, "standard_name", ""))):
        return role
    units = str(getattr(variable, "units", "")).lower()
    if units in DEGREE_UNITS["x"]:
        return "lon"
    return "lat" if units in DEGREE_UNITS["y"] else None


def _describe(root: Any, group: Any, file: File, options: ReadOptions) -> Samples | None:
    position = position_in(group, may_be_tables=hasattr(root, "featureType"))
    if options.x in group.variables and options.y in group.variables:
        x, y = group[options.x], group[options.y]
        if x.ndim and x.dimensions == y.dimensions:
            position = x.name, y.name
    if position is None:
        return None
    dimensions, shape = group[position[0]].dimensions, group[position[0]].shape
    # A column must have the dimensions of the positions, and not only their shape. But plain HDF5 does not
    # name its dimensions, and the library calls them "phony". There the shape must be enough.
    columns = {
        name: variable
        for name, variable in hdf.variables_shaped(group, shape).items()
        if variable.dimensions == dimensions
        or any("phony" in each for each in variable.dimensions + dimensions)
    }
    counts = index = ids = None
    along = set(dimensions)  # The loop adds the dimension of the trajectories.
    for name, variable in group.variables.items():
        if (getattr(variable, "sample_dimension", None),) == dimensions:
            counts = name
            along.update(variable.dimensions)
            _check_counts(variable, shape[0], file.label, options)
        elif hasattr(variable, "instance_dimension") and variable.dimensions == dimensions:
            index = name
            along.add(variable.instance_dimension)
    for name, variable in group.variables.items():
        if getattr(variable, "cf_role", "") == "trajectory_id" and along & set(variable.dimensions[:1]):
            ids = name
    spread = [
        name
        for name, variable in group.variables.items()
        if variable.ndim == 1 and variable.dimensions[0] in along and hdf.is_numeric(variable)
    ]
    # A variable named "track" numbers the lines if nothing else does. One in degrees is a course.
    track = hdf.TRACK
    if track in columns:
        is_course = str(getattr(columns[track], "units", "")).startswith("deg")
        if is_course or counts or index or ids or len(shape) > 1:
            track = "trajectory of the row"
    described = {**root.variables, **group.variables, **columns}
    attributes = {name: hdf.attributes_of(variable) for name, variable in described.items()}
    return Samples(
        group.path, *position, shape, tuple(columns), tuple(spread), attributes, counts, index, ids, track
    )


def _check_counts(counts: Any, rows: int, label: str, options: ReadOptions) -> None:
    check_limit(counts.size, MAX_TRAJECTORIES, "trajectories", label, "Split it into several files.")
    if options.level and options.line is None and (total := int(_ends(counts)[-1])) > rows:
        raise InputError(
            f"In {label}, {counts.name!r} counts {total:,} rows, but there are {rows:,}, so its trajectories "
            f"cannot be told apart. Correct the counts, or name a variable with {spell('line')}."
        )


def _ends(counts: Any) -> np.ndarray:
    """Give 0, and then the number of rows up to the end of each trajectory."""
    return np.concatenate([[0], np.cumsum(np.ma.filled(counts[:], 0), dtype=np.int64)])


def _elements(group: Any, samples: Samples, window: hdf.Window, dimension: str | None) -> np.ndarray:
    """Give each row's index along `dimension`.

    If that is not a dimension of the positions, give the index of the row's trajectory.
    """
    dimensions = group[samples.x].dimensions
    if dimension in dimensions:
        axis = dimensions.index(dimension)
        return np.indices(hdf.shape_of(window))[axis].ravel() + window[axis].start
    if samples.index is not None:
        return np.ma.filled(group[samples.index][window].astype(np.int64), -1)
    if samples.counts is not None:
        rows = np.arange(window[0].start, window[0].stop)
        return np.searchsorted(_ends(group[samples.counts]), rows, side="right") - 1
    return np.zeros(math.prod(hdf.shape_of(window)), np.int64)


def _values_at(variable: Any, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the stored values at the elements that are within the variable, and a mask of those elements."""
    is_inside = (elements >= 0) & (elements < variable.shape[0])
    inside = elements[is_inside]
    first, last = (inside.min(), inside.max()) if len(inside) else (0, -1)
    variable.set_auto_chartostring(False)
    return hdf.read_codes(variable, (slice(first, last + 1),))[inside - first], is_inside


def _trajectories(group: Any, samples: Samples, window: hdf.Window) -> np.ndarray:
    """Give the name or number of each row's trajectory."""
    dimensions = group[samples.x].dimensions
    if samples.ids is None:
        return _elements(group, samples, window, _trajectory_dimension(group, dimensions))
    variable = group[samples.ids]
    elements = _elements(group, samples, window, variable.dimensions[0])
    ids, is_inside = _values_at(variable, elements)
    if ids.dtype.kind == "S":  # a row of characters for each
        ids = np.ascontiguousarray(ids).view(f"S{math.prod(ids.shape[1:])}").ravel()
        ids = np.char.decode(ids, "utf-8", "replace")
    if ids.ndim > 1:
        return elements
    names = np.char.add("number ", elements.astype(str)).astype(object)
    texts = np.char.strip(ids.astype(str))
    names[is_inside] = np.where(texts == "", names[is_inside], texts)
    return names.astype(str)


def _trajectory_dimension(group: Any, dimensions: tuple[str, ...]) -> str | None:
    """Give a table's dimension of trajectories. It is the first, unless the names say otherwise."""
    if len(dimensions) == 1:
        return None
    named = [name for name in dimensions if name.lower().startswith("traj")]
    if named:
        return named[0]
    is_along_track = dimensions[0].lower() in ("time", "obs")
    return dimensions[1] if is_along_track else dimensions[0]


def _is_flagged(group: Any, samples: Samples, window: hdf.Window, fault: Condition) -> np.ndarray:
    if fault.variable in samples.columns:
        variable = hdf.variables_shaped(group, samples.shape)[fault.variable]
        codes = hdf.read_codes(variable, window).ravel()
        is_inside = np.ones(len(codes), bool)
    else:
        variable = group[fault.variable]
        codes, is_inside = _values_at(variable, _elements(group, samples, window, variable.dimensions[0]))
    holds = fault.holds(codes)
    if fault.mask is not None:  # the bits of a fill value mean nothing
        holds &= codes != getattr(variable, "_FillValue", None)
    is_flagged = np.zeros(len(is_inside), bool)
    is_flagged[is_inside] = holds
    return is_flagged


def _read(
    file: File, samples: Samples, window: hdf.Window, height: str | None, faults: Sequence[Condition]
) -> Iterator[Batch]:
    """Yield the rows of a window. If `height` names a variable, rows without a value in it are left out."""
    with hdf.opened(file) as root:
        group = hdf.group_at(root, samples.path)
        variables = hdf.variables_shaped(group, samples.shape)
        columns = {name: hdf.read_numbers(variables[name], window).ravel() for name in samples.columns}
        if samples.track not in columns:
            trajectories = _trajectories(group, samples, window)
            columns[samples.track] = hdf.track_names(file, samples.path, trajectories)
        is_empty = np.isnan(columns[samples.x]) | np.isnan(columns[samples.y])
        if height is not None:
            is_empty |= np.isnan(columns[height])
        reasons = {NOT_FINITE: is_empty}
        for fault in faults:
            reason = f"flagged {fault.meaning} by {fault.variable}"
            reasons[reason] = _is_flagged(group, samples, window, fault)
    columns[ROW] = hdf.rows_of(window, samples.shape)
    yield hdf.batch_without(columns, reasons, "rows" if samples.path == "/" else f"rows in {samples.path}")


def _own_height(samples: Samples, file_attributes: dict[str, Any]) -> str | None:
    """Give the variable that the file itself declares to be the ground's height or depth."""
    if "Survey_Identifier" in file_attributes:  # MGD77+
        return "depth"
    standard_names = {name: str(samples.attributes[name].get("standard_name")) for name in samples.columns}
    # A second word, such as standard_error, makes it a variable about that quantity.
    ground = [
        name for name, text in standard_names.items() if text.startswith(_STANDARD_GROUND) and " " not in text
    ]
    if len(ground) == 1:
        return ground[0]
    # A height's flags are often named after it, but must not be taken for other heights.
    heights = [name for name in samples.columns if meaning(name) == "z"]
    measured = [name for name in heights if not is_flag(name, samples.attributes[name])]
    return measured[0] if len(measured) == 1 and len(heights) > 1 else None


def _check_alike(groups: Sequence[Samples], names: Sequence[str], label: str) -> None:
    """Refuse groups that differ in what a chosen variable means, since the file gets only one meaning."""
    for samples in groups[1:]:
        for name in names:
            first, other = (z_axis_of(each.attributes[name]) for each in (groups[0], samples))
            if not first.agrees_with(other):
                raise InputError(
                    f"In {label}, {name!r} is {first.in_words()} in {groups[0].path}, but {other.in_words()} "
                    f"in {samples.path}. Choose one group with {spell('layer')}."
                )


def _readers(
    file: File, samples: Samples, height: str | None, faults: Sequence[Condition] = ()
) -> list[Reader]:
    height = height if height in samples.columns else None
    return [partial(_read, file, samples, window, height, faults) for window in hdf.windows_of(samples.shape)]


def open_trajectories(file: File, options: ReadOptions) -> PointSource:
    with hdf.opened(file) as root:
        described = (_describe(root, group, file, options) for group in hdf.groups_in(root))
        all_groups = [samples for samples in described if samples is not None]
        file_attributes = hdf.attributes_of(root)
    if not all_groups:
        raise hdf.NoPointsError(
            f"{file.label} has no group with positions along one dimension, so it holds no points. "
            f"If it has them under other names, give those with {spell('x')} and {spell('y')}."
        )
    hdf.check_layer([samples.path for samples in all_groups], options.layer, file.label)
    wanted = [samples for samples in all_groups if hdf.is_in_layer(samples.path, options.layer)]
    check_points(sum(samples.size for samples in wanted), file.label)

    first = next((samples for samples in wanted if options.z in samples.columns), wanted[0])
    defaults: dict[str, str | None] = {"x": first.x, "y": first.y, "line": first.track}
    if height := _own_height(first, file_attributes):
        defaults["z"] = height
    needed_height = height if hdf.needs_own_heights(options) else None
    units = {name: first.attributes[name].get("units") for name in first.columns}

    # Which groups and flags count depends on the variables, so those are chosen first.
    alike = [samples for samples in wanted if samples.columns == first.columns]
    readers = [reader for samples in alike for reader in _readers(file, samples, needed_height)]
    choice = open_batches(readers, file.label, options, defaults, units)
    chosen = [name for name in choice.columns.values() if name in first.columns]
    measured = [choice.columns[role] for role in "xyz" if role in choice.columns]
    groups = [samples for samples in wanted if set(chosen) <= set(samples.columns)]
    _check_alike(groups, chosen, file.label)

    notes, warnings = list(choice.notes), list(choice.warnings)
    readers = []
    for samples in groups:
        samples = replace(samples, track=first.track)
        flags = flags_of(measured, samples.attributes, (*samples.columns, *samples.spread), file.label)
        readers += _readers(file, samples, needed_height, flags.faults)
        notes += flags.notes
        warnings += flags.warnings
    unread = {
        _OTHER_GROUP: sum(each.size for each in all_groups) - sum(each.size for each in wanted),
        _UNLIKE_GROUP: sum(each.size for each in wanted) - sum(each.size for each in groups),
    }
    readers[0] = partial(hdf.counting, readers[0], unread, frozenset({_UNLIKE_GROUP}))
    # The columns are now chosen by name, since a column's number may mean another variable in another group.
    named: dict[str, Any] = dict(choice.columns)
    source = open_batches(readers, file.label, replace(options, **named), defaults, units)
    source = replace(source, notes=notes, warnings=warnings, xy_by_order=choice.xy_by_order)
    source = with_cf_meaning(source, first.attributes, file_attributes, file.label, options.crs is not None)
    return source.taking("layer")
