"""`fit`, which fits a surface that is kept in memory.

Its input is either any source that `grid` takes, or arrays of points and values in one to four dimensions.
Arrays are checked here and wrapped as an input of one piece, so that both kinds take the same way from there.
The job runs in the caller's thread, and cannot be resumed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distpu._api.arrays import as_numbers, as_points, as_positive, warn_if_columns
from distpu._api.public import public
from distpu._api.reporting import reporting
from distpu._api.sources import OpenedSurvey, check_method, open_survey, with_constraints
from distpu._api.starting import listings_of
from distpu._api.surface import Surface
from distpu._errors import InputError, warn
from distpu._geo.conversion import Frame
from distpu._geo.units import ZAxis
from distpu._io.locations import Location
from distpu._io.points.cleaning import hash_line_ids, row_numbers
from distpu._io.points.declared import with_given_axis
from distpu._io.points.inputs import Input
from distpu._io.points.parsing.arrow import to_arrow
from distpu._io.points.source import TablePiece
from distpu._io.points.table import RawTable
from distpu._options import Column, ModelOptions, Options
from distpu._runtime.cluster import Compute
from distpu._runtime.runner import runner_for
from distpu._wording import spell
from distpu._workflows.prepare import prepare
from distpu._workflows.surface import fit_surface

# The options of reading that also apply to arrays of points and values.
_OPTIONS_OF_ARRAYS = {"crs", "unit", "positive", "uncertainty", "line", "level", "level_by"}
_NOTABLE_PERCENTAGE = 1  # of the points: if more distinct ones than this are merged, the user is warned


@public("fit")
def fit(
    points: Any,
    values: ArrayLike | None = None,
    method: str = "auto",
    *,
    kernel: str | None = None,
    criterion: str | None = None,
    smoothing: float | str | None = None,
    uncertainty: ArrayLike | Column = None,
    outliers: str = "remove",
    refine: bool = True,
    line: ArrayLike | Column = None,
    level: bool = False,
    level_by: str = "auto",
    suspects: Location | None = None,
    corrections: Location | None = None,
    z_min: float | str | None = None,
    z_max: float | str | None = None,
    shore: Any = None,
    shore_z: float | str = 0,
    breaklines: Any = None,
    barriers: Any = None,
    channel: Any = None,
    background: Any = None,
    calibration: Any = None,
    crs: Any = None,
    to_crs: Any = None,
    unit: str | None = None,
    positive: str | None = None,
    x: Column = None,
    y: Column = None,
    z: Column = None,
    nodata: float | None = None,
    classes: str | Sequence[int] | None = None,
    returns: str | None = None,
    layer: Column = None,
    encoding: str | None = None,
    decimal: str | None = None,
    bad_lines: str = "stop",
    centres: ArrayLike | None = None,
    semi_axes: ArrayLike | None = None,
    shape: ArrayLike | None = None,
    client: Any = None,
    workers: int | None = None,
) -> Surface:
    """Fit a surface that is kept in memory.

    In a geographic `crs`, distances are measured on the ground.

    Parameters
    ----------
    points : array_like of shape (n, M), tuple of M arrays, or any source of `grid`
        The positions, in M dimensions, where M is from 1 to 4. Without `values`, give any source of points
        that `grid` takes.
    values : array_like of shape (n,), optional
        The value at each point. Rows that are not finite are skipped with a warning.
    uncertainty : array_like, str or int, optional
        Each point's standard deviation. With `values`, give an array like it, or one number. Without
        `values`, give a column's name or position.
    line : array_like, str or int, optional
        The survey line that each point is on, for levelling. With `values`, give an array like it. Without
        `values`, give a column's name or position.

    Returns
    -------
    surface : Surface
        The fitted surface.

    Raises
    ------
    InputError
        If the data or the options cannot be used.

    See Also
    --------
    grid : Make a raster from points, or from a surface.
    load : Read a saved surface.

    Examples
    --------
    >>> x, y = np.random.default_rng(0).random((2, 200))
    >>> surface = distpu.fit((x, y), x + 2 * y)
    >>> surface([[0.5, 0.25]]).round(3)
    array([1.])
    """
    options = Options.of("fit", locals())
    if values is None:
        return _fit(open_survey(points, options), axes=2)
    file_options = {*options.grid.changed(), *options.read.changed()} - _OPTIONS_OF_ARRAYS
    if file_options:
        raise InputError(
            f"{spell(min(file_options))} is for a file or a table, not for points and values. Drop it."
        )
    if _is_one_array_an_axis(points, values):
        points = np.column_stack([as_numbers("points", coordinate).ravel() for coordinate in points])
        values = as_numbers("values", values).ravel()
    table = _table_of(points, values, uncertainty, line)
    axes = table.points.shape[1]
    if axes != 2:
        _refuse_options_of_maps(options, table.points.shape)
    check_method(options.model, axes, has_uncertainty=uncertainty is not None)
    (z_axis,), _ = with_given_axis(["values"], [ZAxis()], options.read)
    source = Input.of_pieces([TablePiece(table)], Frame(options.read.crs, z_axis))
    surface = _fit(with_constraints(source, options), axes)
    _warn_of_crowding(table.points, surface._fitted_surface.report["repeated"] or 0)
    return surface


def _is_one_array_an_axis(points: Any, values: ArrayLike) -> bool:
    """Tell whether `points` is a tuple such as (x, y), in which each array has the shape of `values`."""
    if not isinstance(points, tuple):
        return False
    if np.shape(values) == (len(points),):  # each item has one value, so the items are rows
        return False
    return {np.shape(coordinate) for coordinate in points} == {np.shape(values)}


def _refuse_options_of_maps(options: Options, shape: tuple[int, ...]) -> None:
    """Refuse the options that need points in two dimensions. `shape` is that of the points."""
    given = []
    if options.read.crs is not None:
        given.append("crs")
    if options.read.level:
        given.append("level")
    given += options.constraints.changed()
    if options.run.suspects is not None:
        given.append("suspects")
    if given:
        raise InputError(f"{given[0]} needs points of shape (n, 2), not {shape}. Drop it.")


def _fit(opened: OpenedSurvey, axes: int) -> Surface:
    """Prepare the points, which have `axes` coordinates each, and fit the surface to them."""
    source, options, other_inputs = opened
    options = replace(options, model=_with_patch_choices(options.model, axes, source.crs_pair.geographic))
    listings = listings_of(replace(options.run, overwrite=True), [*source.opened.paths, *other_inputs])
    with reporting(source) as reporter, runner_for(Compute.of(options.run), reporter) as runner:
        prepared = prepare(runner, source, options)
        return Surface(fit_surface(runner, prepared, listings))


def _table_of(
    points: ArrayLike, values: ArrayLike, uncertainty: ArrayLike | None, line: ArrayLike | None
) -> RawTable:
    """Check the arrays, and make a table of the rows that are finite."""
    warn_if_columns("points", points)
    table = RawTable(as_points("points", points), as_numbers("values", values))
    count = len(table.points)
    if table.values.shape != (count,):
        raise InputError(
            f"points has shape {table.points.shape}, so values must have shape ({count},), "
            f"not {table.values.shape}."
        )
    if uncertainty is not None:
        deviations = as_numbers("uncertainty", uncertainty)
        if deviations.shape not in ((), (count,)) or (deviations < 0).any():
            raise InputError(
                f"uncertainty has shape {deviations.shape} and least value {deviations.min(initial=np.inf)}. "
                f"Give {count} standard deviations, 0 or more."
            )
        table = replace(table, uncertainty=np.broadcast_to(deviations, count))
    usable = np.isfinite(np.column_stack(list(table.arrays().values()))).all(axis=1)
    if line is not None:
        import pandas as pd

        if np.shape(line) != (count,):
            raise InputError(f"line has shape {np.shape(line)}. Give {count} ids, one for each point.")
        hashes, names = hash_line_ids(to_arrow(pd.Series(np.asarray(line))))
        table = replace(table, line=hashes, line_names=names)
    if usable.any() and not usable.all():
        warn(f"Skipped {np.sum(~usable):,} of {count:,} points that are not finite.")
    return replace(table, row=row_numbers(0, count)).take(usable)


def _warn_of_crowding(points: np.ndarray, merged: int) -> None:
    """Warn if many distinct points were merged, which a stray point far from the rest can cause.

    Positions count as one when they agree to about a hundred-millionth of the extent. `merged` counts the
    points that were merged for that reason, including exact repeats.
    """
    notable = len(points) * _NOTABLE_PERCENTAGE / 100
    if merged <= notable:
        return
    exact_repeats = len(points) - len(np.unique(points, axis=0))
    distinct = merged - exact_repeats
    if distinct > notable:
        warn(
            f"{distinct:,} points were merged with a neighbour, too close to tell apart in an extent "
            f"of {np.ptp(points, axis=0).max():.3g}. Remove any stray points far from the rest."
        )


def _with_patch_choices(model: ModelOptions, axes: int, geographic: bool) -> ModelOptions:
    """Check `centres`, `semi_axes` and `shape`, and give each the form that the stages take."""
    centres, semi_axes = model.centres, model.semi_axes
    if geographic and (centres is not None or semi_axes is not None):
        raise InputError("centres and semi_axes need plane coordinates. Project the points, or drop them.")
    if centres is not None:
        centres = as_points("centres", centres, axes)
        if not len(centres) or not np.isfinite(centres).all():
            raise InputError("centres is empty or not finite. Give one row of coordinates for each patch.")
    if semi_axes is not None:
        semi_axes = as_positive("semi_axes", semi_axes, 2)
        if semi_axes[0] > semi_axes[1]:
            raise InputError(f"semi_axes is {semi_axes}. Give the least first, then the greatest.")
    shape = None if model.shape is None else as_positive("shape", model.shape, axes)
    return replace(model, centres=centres, semi_axes=semi_axes, shape=shape)
