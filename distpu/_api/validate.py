"""`validate`, which measures the error on held-out points of the user's own data.

The points are prepared as for a raster, and then put in groups: survey lines, or square blocks. A fifth of
the groups are held out, and a surface is fitted to the rest. Linear interpolation on a triangulation of the
same points is scored beside it, as a baseline.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from distpu._api.public import public
from distpu._api.reporting import reporting
from distpu._api.sources import open_survey
from distpu._api.starting import listings_of
from distpu._api.surface import Surface
from distpu._errors import InputError
from distpu._geo.crs import CrsPair
from distpu._io.locations import Location
from distpu._io.outputs.listings import write_listing
from distpu._io.points.inputs import Input
from distpu._io.points.table import PointTable, concatenate
from distpu._numerics.channel.sections import RiverSurvey, recognise
from distpu._numerics.spatial.coordinates import WorkingCoordinates, uniform
from distpu._options import Options
from distpu._runtime.cluster import Compute
from distpu._runtime.progress import Reporter
from distpu._runtime.runner import runner_for
from distpu._stages.constraints.shapes import extend_to_shapes, store_shore
from distpu._stages.reading.survey import keep_block, summarise, survey_of
from distpu._wording import counted, figure, spell
from distpu._workflows.prepare import Prepared, prepare, scratch_runner
from distpu._workflows.surface import fit_surface

if TYPE_CHECKING:
    import pandas as pd

MOST_POINTS = 1_000_000  # of a larger input, only so many neighbouring points are used
_FEWEST_POINTS = 20
_FEWEST_GROUPS = 3
_HELD_OUT = 0.2  # the share of the groups
_BLOCK_SPACINGS = 4  # a default block's side, in mean distances between points
_FEWEST_BLOCKS_ACROSS = 6  # default blocks, along the survey's longer side
_Z_95 = 1.96  # standard deviations within which 95% of a normal distribution lies


@public("validate")
def validate(
    source: Any,
    *,
    line: str | int | None = None,
    level: bool = False,
    level_by: str = "auto",
    corrections: Location | None = None,
    block_size: float | str | None = None,
    x: str | int | None = None,
    y: str | int | None = None,
    z: str | int | None = None,
    uncertainty: str | int | None = None,
    crs: Any = None,
    to_crs: Any = None,
    unit: str | None = None,
    positive: str | None = None,
    nodata: float | None = None,
    classes: str | Sequence[int] | None = None,
    returns: str | None = None,
    layer: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    bad_lines: str = "stop",
    method: str = "auto",
    kernel: str | None = None,
    criterion: str | None = None,
    smoothing: float | str | None = None,
    outliers: str = "remove",
    refine: bool = True,
    z_min: float | str | None = None,
    z_max: float | str | None = None,
    shore: Any = None,
    shore_z: float | str = 0,
    breaklines: Any = None,
    barriers: Any = None,
    channel: Any = None,
    background: Any = None,
    client: Any = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Hold out a fifth of the data, fit the rest, and compare with linear interpolation on the same split.

    Without `line`, square blocks of points are held out. Only the held-out points inside the convex hull of
    the rest are scored. Of an input with more than a million points, a million neighbouring ones are used.

    Parameters
    ----------
    source : str, path-like, table, array_like, xarray.DataArray, Source or list
        The points, in any form that `grid` takes.

    Returns
    -------
    scores : pandas.DataFrame
        It has the rows "distpu" and "linear". The columns `rmse`, `mae` and `bias` are in the unit of z, and
        `bias` is the mean of the prediction minus the truth. `coverage` is the share of the errors that are
        within 1.96 standard deviations. `points` is the number of points that were scored.

    Raises
    ------
    InputError
        If the data or the options cannot be used, or there are too few points, lines or blocks.

    See Also
    --------
    grid : Make the raster, with the same options.

    Examples
    --------
    >>> survey, terrain = distpu.sample_data()
    >>> scores = distpu.validate(survey, line="line")
    >>> scores["rmse"].idxmin()
    'distpu'
    """
    options = Options.of("validate", locals())
    if line is not None and block_size is not None:
        raise InputError(
            f"{spell('line')} and {spell('block_size')} are two ways to split the data. Keep one."
        )
    points, options, other_inputs = open_survey(source, options)
    listings = listings_of(replace(options.run, overwrite=True), [*points.opened.paths, *other_inputs])
    with reporting(points) as reporter:
        # All the lines are levelled together, so that those held out are on the level of the rest.
        prepared, table = prepare_sample(reporter, points, options)
        flat = flatten(table.points, points.crs_pair)
        lines = None if line is None else table.line
        kind = "lines"
        if lines is None and block_size is None and channel is not False and (rivers := recognise(flat)):
            lines, kind = _sections_of(rivers, len(flat)), "sections"
        is_held_out, description = split(flat, lines, options.split.block_size, kind)
        training, held_out = table.take(~is_held_out), table.take(is_held_out)
        surface = _fit_part(reporter, prepared, training)
        predicted, std = surface.predict(held_out.points, return_std=True)
    if listings and prepared.levelling:
        write_listing("corrections", listings["corrections"], prepared.levelling.corrections)

    # A held-out value has noise of its own, and `std` leaves out any noise that the user gave.
    given_variance = held_out.variance_or((options.model.smoothing or 0) ** 2)
    std = np.hypot(std, np.sqrt(given_variance))
    linear = _linear(flat[~is_held_out], training.values, flat[is_held_out])
    # Both are scored only where the surface has a value, which it lacks beyond a shore.
    linear = np.where(np.isnan(predicted), np.nan, linear)
    scores = _score(held_out.values, predicted, std, linear)
    scores.attrs = {"split": description, "notes": list(reporter.status.notes)}
    return scores


def prepare_sample(reporter: Reporter, source: Input, options: Options) -> tuple[Prepared, PointTable]:
    """Prepare the whole survey as for a raster. Also return its points, or the `MOST_POINTS` around one."""
    kept = PointTable(np.empty((0, 2)), np.empty(0))
    centre = None
    with scratch_runner(reporter, options.run.workers) as runner:
        prepared = prepare(runner, source, options)
        for block in prepared.survey.blocks:
            kept = concatenate([kept, PointTable.of(runner.workspace.load(block))])
            if len(kept) <= MOST_POINTS:
                continue
            if centre is None:
                centre = kept.points[len(kept) // 2].copy()
            distances = np.abs(kept.points - centre).max(axis=1)
            nearest = np.argpartition(distances, MOST_POINTS - 1)[:MOST_POINTS]
            kept = kept.take(np.sort(nearest))
    count = prepared.survey.count
    if count > MOST_POINTS:
        reporter.warn(f"Of {count:,} points, the {MOST_POINTS:,} around one place were used.")
    if count < _FEWEST_POINTS:
        raise InputError(
            f"The input has {counted(count, 'usable point')}, and validating needs at least {_FEWEST_POINTS}."
        )
    return prepared, kept


def _fit_part(reporter: Reporter, prepared: Prepared, table: PointTable) -> Surface:
    """Fit a surface to some of the prepared points."""
    options = prepared.options
    crs_pair = prepared.source.crs_pair
    with runner_for(Compute.of(options.run), reporter) as runner:
        part = summarise(table, crs_pair.geographic) | keep_block(runner.workspace, "known", table)
        survey = replace(survey_of([part], crs_pair), levels=prepared.survey.levels)
        survey = extend_to_shapes(survey, options.constraints)
        water = store_shore(runner.workspace, options.constraints, crs_pair.geographic)
        # The records of the join went with the runner that prepared the points.
        return Surface(
            fit_surface(runner, replace(prepared, survey=survey, water=water, joined=None), listings={})
        )


def _sections_of(rivers: list[RiverSurvey], count: int) -> np.ndarray:
    """Give each point a number for its section. Those that lie on none share 0."""
    numbers = np.zeros(count, np.int64)
    for river in rivers:
        numbers[river.rows] = numbers.max() + 1 + river.sections
    return numbers


def flatten(points: np.ndarray, crs_pair: CrsPair) -> np.ndarray:
    """Return plane coordinates for the points, of shape (n, 2).

    Projected points are only moved to start at 0. Degrees become metres, in a stereographic projection that
    is centred on the points.
    """
    if not crs_pair.radius:
        return points - points.min(axis=0)
    globe = WorkingCoordinates((0.0, 0.0), crs_pair.radius, faces=6)
    vectors = globe.embed(points)
    middle = globe.embed(globe.restore(vectors.mean(axis=0, keepdims=True)))
    on_plane = globe.on_tangent_plane(middle, vectors[None])[0]
    # The scale is 2 R / (1 + cos(angle from the middle)). The small term keeps the antipode finite.
    return on_plane * 2 * globe.unit / (1 + 1e-9 + vectors @ middle.T)


def split(
    flat: np.ndarray, lines: np.ndarray | None, block_size: float | None, kind: str = "lines"
) -> tuple[np.ndarray, str]:
    """Choose the lines to hold out, or without `lines` the blocks. The choice is the same in every run.

    Return whether each point is held out, and the split in words.
    """
    if lines is None:
        side = block_size or _default_block(flat)
        blocks = np.floor(flat / side).astype(np.int64)
        groups = blocks[:, 0] * 2**31 + blocks[:, 1]  # one number for each block
        kind = f"blocks of side {figure(side, 4)}"
    else:
        groups = lines
    names, group_of = np.unique(groups, return_inverse=True)
    if len(names) < _FEWEST_GROUPS:
        raise InputError(
            f"The points fall in only {len(names)} {kind}, too few to hold any out. "
            f"Change {spell('line')} or {spell('block_size')}."
        )
    count = max(round(_HELD_OUT * len(names)), 1)
    chosen = np.argsort(uniform(names, 0))[:count]
    return np.isin(group_of, chosen), f"{len(chosen):,} of {len(names):,} {kind}"


def _default_block(flat: np.ndarray) -> float:
    """Choose the side of a block. The extent is judged from the middle 80% of each axis, to ignore strays."""
    width, height = np.diff(np.quantile(flat, (0.1, 0.9), axis=0), axis=0)[0] / 0.8
    mean_spacing = math.sqrt(width * height / len(flat))
    return min(_BLOCK_SPACINGS * mean_spacing, max(width, height) / _FEWEST_BLOCKS_ACROSS) or 1.0


def _linear(points: np.ndarray, values: np.ndarray, query: np.ndarray) -> np.ndarray:
    """Interpolate linearly on the points' Delaunay triangulation. The result is NaN outside their hull."""
    from scipy.interpolate import griddata
    from scipy.spatial import QhullError

    order = np.lexsort(query.T)  # SciPy walks from one query's triangle to the next, so keep them close
    predicted = np.empty(len(query))
    try:
        predicted[order] = griddata(points, values, query[order])
    except QhullError:
        raise InputError(
            "The points that remain lie on one line, so nothing lies between them to predict."
        ) from None
    return predicted


def _score(truth: np.ndarray, predicted: np.ndarray, std: np.ndarray, linear: np.ndarray) -> pd.DataFrame:
    """Make the table of errors of both predictions, over the points at which the linear one is finite."""
    import pandas as pd

    inside = np.isfinite(linear)
    if not inside.any():
        raise InputError(
            f"No held-out point lies within the rest. Give a smaller {spell('block_size')}, or more lines."
        )
    rows = {}
    for name, errors in (("distpu", (predicted - truth)[inside]), ("linear", (linear - truth)[inside])):
        rows[name] = {
            "rmse": math.sqrt(np.mean(errors**2)),
            "mae": np.mean(np.abs(errors)),
            "bias": np.mean(errors),
            "coverage": np.mean(np.abs(errors) <= _Z_95 * std[inside]) if name == "distpu" else math.nan,
            "points": len(errors),
        }
    return pd.DataFrame.from_dict(rows, orient="index")
