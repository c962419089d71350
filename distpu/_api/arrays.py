"""Checking the arrays that users pass to `fit` and to a `Surface`.

In each function, `name` is the argument's name, for messages.
"""

from typing import Any

import numpy as np

from distpu._errors import InputError, warn


def as_numbers(name: str, value: Any) -> np.ndarray:
    """Convert to an array of float64, with NaN for masked entries."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("they are complex")
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(np.float64), np.nan)
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from error


def as_points(name: str, value: Any, axes: int | None = None) -> np.ndarray:
    """Convert to an array of shape (n, axes). A flat array is n points in one dimension.

    Without `axes`, one to four are allowed.
    """
    points = as_numbers(name, value)
    allowed_axes = (1, 2, 3, 4) if axes is None else (axes,)
    if points.ndim == 1 and 1 in allowed_axes:
        points = points[:, None]
    if points.ndim != 2 or points.shape[1] not in allowed_axes:
        wanted = "(n, M), with M from 1 to 4" if axes is None else f"(n, {axes})"
        raise InputError(f"{name} has shape {points.shape}, but must be {wanted}: one row a point.")
    return points


def as_positive(name: str, value: Any, count: int) -> tuple[float, ...]:
    """Return `count` finite numbers above 0, from that many or from one."""
    numbers = as_numbers(name, value).ravel()
    if len(numbers) not in (1, count) or not ((numbers > 0) & np.isfinite(numbers)).all():
        raise InputError(f"{name} is {value!r}. Give one positive number, or {count}.")
    return tuple(np.broadcast_to(numbers, count).tolist())


def warn_if_columns(name: str, value: Any) -> None:
    """Warn if the value could be either rows of points or one array for each coordinate.

    For example, `(xs, ys)` with two points in it is also two rows. It is read as rows.
    """
    if not isinstance(value, tuple | list) or not 2 <= len(value) <= 4:
        return
    are_arrays = isinstance(value, tuple) or all(hasattr(part, "shape") for part in value)
    if are_arrays and all(np.shape(part)[-1:] == (len(value),) for part in value):
        warn(
            f"{name} is read as {len(value)} rows, one a point, but could also be one array for each "
            f"coordinate. If it is, give numpy.stack({name}, axis=-1); if not, numpy.array({name})."
        )


def as_places(query: Any, axes: int) -> np.ndarray:
    """Convert a query to an array whose last axis holds the coordinates.

    A tuple with one array for each coordinate is stacked, unless it can also be read as rows.
    """
    if isinstance(query, tuple) and len(query) == axes > 1:
        parts = [as_numbers("query", part) for part in query]
        may_be_rows = all(part.shape == parts[0].shape and part.shape[-1:] == (axes,) for part in parts)
        if not may_be_rows:
            try:
                return np.stack(np.broadcast_arrays(*parts), axis=-1)
            except ValueError:
                raise InputError(
                    f"query has arrays of the shapes {[part.shape for part in parts]}. Give them one."
                ) from None
    warn_if_columns("query", query)
    return as_numbers("query", query)
