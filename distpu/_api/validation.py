"""Held-out error on the user's own data, beside linear interpolation."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from distpu._api.sources import open_source
from distpu._api.surface import fit
from distpu._errors import InputError, InputWarning
from distpu._io.points import PointSource, ReadOptions
from distpu._io.records import Arrays
from distpu._numerics.chart import EARTH_RADIUS, Chart
from distpu._numerics.probes import uniform
from distpu._pipeline import notes, reading
from distpu._pipeline.progress import Reporter
from distpu._pipeline.reading import Frame, usable_blocks
from distpu._pipeline.settings import Model, check_number
from distpu._wording import counted, figure

if TYPE_CHECKING:
    import pandas as pd

MOST_POINTS = 1_000_000
_FEWEST_POINTS = 20
_HELD_OUT = 0.2


def validate(
    source: Any,
    *,
    line: str | int | None = None,
    block_size: float | None = None,
    x: str | int | None = None,
    y: str | int | None = None,
    z: str | int | None = None,
    uncertainty: str | int | None = None,
    crs: Any = None,
    nodata: float | None = None,
    classes: str | Sequence[int] | None = None,
    layer: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    method: str = "auto",
    kernel: str | None = None,
    criterion: str | None = None,
    smoothing: float | None = None,
    z_min: float | None = None,
    z_max: float | None = None,
    client: Any = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Hold out a fifth of the data, fit the rest, and compare with linear interpolation on the same split.

    Gives the rows "distpu" and "linear", and the columns `rmse`, `mae` and `bias` (prediction less truth) in
    z units, `coverage` (the share within 1.96 standard deviations) and `points`. Only held-out points inside
    the hull of the rest count. Of a larger input, a million neighbouring points are used.

    Parameters
    ----------
    source : points, as for `distpu.grid`, whose other options mean the same here.
    line : a column of line ids, to hold out whole lines. By default square blocks are held out.
    block_size : the blocks' side, in CRS units or metres on degrees. By default four times the mean spacing.
    """
    check_number("--block-size", block_size, "a length above 0", math.ulp(0))
    if line is not None and block_size is not None:
        raise InputError("--line and --block-size are two ways to split the data. Keep one.")
    Model(method, kernel, criterion, smoothing, z_min, z_max).recipe(2, uncertainty is not None)
    options = ReadOptions(x, y, z, uncertainty, line, nodata, classes, layer, encoding, decimal)
    opened, frame, cautions = open_source(source, options, crs)
    data, total, skipped = read_some(opened, frame)
    survey, reporter = reading.measure(data, skipped, frame.geographic), Reporter()
    notes.note_survey(reporter, frame, replace(survey, count=total))
    cautions += reporter.status.warnings
    if len(strays := reading.find_strays(survey)):
        cautions.append(notes.name_strays(strays))
        stray = reading.is_stray(data["points"], strays)
        data = {name: column[~stray] for name, column in data.items()}
    if total > MOST_POINTS:
        cautions.append(f"Of {total:,} points, the {MOST_POINTS:,} around one place were used.")
    for text in cautions:
        warnings.warn(text, InputWarning, stacklevel=2)
    if total < _FEWEST_POINTS:
        raise InputError(
            f"The input has {counted(total, 'usable point')}, and validating needs at least {_FEWEST_POINTS}."
        )

    flat = flatten(data["points"], frame)
    held, how = split(flat, data.get("line"), block_size)
    spread = np.sqrt(data["variance"]) if "variance" in data else None
    surface = fit(
        data["points"][~held],
        data["values"][~held],
        method,
        kernel=kernel,
        criterion=criterion,
        smoothing=smoothing,
        uncertainty=None if spread is None else spread[~held],
        z_min=z_min,
        z_max=z_max,
        crs=frame.target,
        client=client,
        workers=workers,
    )
    guess, std = surface.predict(data["points"][held], return_std=True)
    std = np.hypot(std, (smoothing or 0) if spread is None else spread[held])
    table = _compare(
        data["values"][held], guess, std, _linear(flat[~held], data["values"][~held], flat[held])
    )
    table.attrs = {"split": how, "notes": [*opened.notes, *reporter.status.notes]}
    return table


def read_some(opened: PointSource, frame: Frame) -> tuple[Arrays, int, Counter[str]]:
    """All the points, or those around one of them; how many there are in all; and what was skipped."""
    kept: Arrays = {"points": np.empty((0, 2)), "values": np.empty(0)}
    skipped: Counter[str] = Counter()
    total, anchor = 0, None
    for piece in opened.pieces:
        for block, left_out in usable_blocks(
            piece, frame, None if piece.partition is None else piece.partition.compute()
        ):
            skipped.update(left_out)
            total += len(block["values"])
            kept = {
                name: np.concatenate([kept.get(name, column[:0]), column]) for name, column in block.items()
            }
            if total > MOST_POINTS:
                anchor = kept["points"][len(kept["points"]) // 2].copy() if anchor is None else anchor
                nearest = np.argpartition(np.abs(kept["points"] - anchor).max(axis=1), MOST_POINTS - 1)[
                    :MOST_POINTS
                ]
                kept = {name: column[nearest] for name, column in kept.items()}
    return kept, total, skipped


def flatten(points: np.ndarray, frame: Frame) -> np.ndarray:
    """Plane coordinates around the data's middle; for degrees, stereographic metres."""
    if not frame.geographic:
        return points - points.min(axis=0)
    globe = Chart((0.0, 0.0), EARTH_RADIUS, faces=6)
    vectors = globe.embed(points)
    middle = globe.embed(globe.restore(vectors.mean(axis=0, keepdims=True)))
    return (
        globe.on_tangent_plane(middle, vectors[None])[0] * 2 * EARTH_RADIUS / (1 + 1e-9 + vectors @ middle.T)
    )


def split(flat: np.ndarray, lines: np.ndarray | None, block_size: float | None) -> tuple[np.ndarray, str]:
    if lines is None:
        side = block_size or _default_block(flat)
        blocks = np.floor(flat / side).astype(np.int64)
        groups, kind = blocks[:, 0] * 2**31 + blocks[:, 1], f"blocks of side {figure(side, 4)}"
    else:
        groups, kind = lines, "lines"
    names, group_of = np.unique(groups, return_inverse=True)
    if len(names) < 3:
        raise InputError(
            f"The points fall in only {len(names)} {kind}, too few to hold any out. "
            "Change --line or --block-size."
        )
    chosen = np.argsort(uniform(names, 0))[: max(round(_HELD_OUT * len(names)), 1)]
    return np.isin(group_of, chosen), f"{len(chosen):,} of {len(names):,} {kind}"


def _default_block(flat: np.ndarray) -> float:
    """From the middle 80% of each axis, so that a stray does not count."""
    width, height = np.diff(np.quantile(flat, (0.1, 0.9), axis=0), axis=0)[0] / 0.8
    return min(4 * math.sqrt(width * height / len(flat)), max(width, height) / 6) or 1.0


def _linear(points: np.ndarray, values: np.ndarray, query: np.ndarray) -> np.ndarray:
    from scipy.interpolate import griddata
    from scipy.spatial import QhullError

    order = np.lexsort(query.T)  # SciPy walks from one query's triangle to the next
    guess = np.empty(len(query))
    try:
        guess[order] = griddata(points, values, query[order])
    except QhullError:
        raise InputError(
            "The points that remain lie on one line, so nothing lies between them to predict."
        ) from None
    return guess


def _compare(truth: np.ndarray, guess: np.ndarray, std: np.ndarray, linear: np.ndarray) -> pd.DataFrame:
    import pandas as pd

    inside = np.isfinite(linear)
    if not inside.any():
        raise InputError(
            "No held-out point lies within the rest. Give a smaller --block-size, or more lines."
        )
    rows = {}
    for name, errors in (("distpu", (guess - truth)[inside]), ("linear", (linear - truth)[inside])):
        rows[name] = {
            "rmse": math.sqrt(np.mean(errors**2)),
            "mae": np.mean(np.abs(errors)),
            "bias": np.mean(errors),
            "coverage": np.mean(np.abs(errors) <= 1.96 * std[inside]) if name == "distpu" else math.nan,
            "points": len(errors),
        }
    return pd.DataFrame.from_dict(rows, orient="index")
