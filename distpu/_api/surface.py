"""Fitting a surface in memory, and using it."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from distpu._api.arrays import as_numbers, as_points, as_positive
from distpu._errors import InputError, InputWarning
from distpu._io.crs import check_degrees, parse_crs
from distpu._io.locations import Location
from distpu._io.surface_file import read_surface, write_surface
from distpu._numerics.patches import STATUSES, describe
from distpu._numerics.surface import evaluate
from distpu._pipeline.cluster import Compute
from distpu._pipeline.gridding import solve
from distpu._pipeline.progress import Reporter
from distpu._pipeline.reading import Frame
from distpu._pipeline.request import Solved
from distpu._pipeline.session import runner_for
from distpu._pipeline.settings import Model

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Surface:
    """A fitted surface, as `fit` and `load` return it.

    It answers everywhere in the data's bounding box. In one and two dimensions it goes on for several survey
    widths, and in three and four only a little way; beyond that it gives NaN.
    """

    def __init__(self, solved: Solved, crs: Any) -> None:
        self._solved, self._crs = solved, crs

    @overload
    def predict(self, query: ArrayLike, return_std: Literal[False] = False) -> np.ndarray: ...
    @overload
    def predict(self, query: ArrayLike, return_std: Literal[True]) -> tuple[np.ndarray, np.ndarray]: ...
    def predict(
        self, query: ArrayLike, return_std: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The surface at `query`, of shape (..., M), as an array of shape (...).

        With `return_std`, also the standard deviation of its difference from a new measurement there, in
        the values' unit. It includes noise that was estimated, but not noise that the caller gave.
        """
        values, deviations, _ = self._evaluate(query, std=return_std, gradient=False)
        return (values, deviations) if return_std else values

    __call__ = predict

    def gradient(self, query: ArrayLike) -> np.ndarray:
        """The exact gradient at `query`, (..., M): per coordinate unit, or on degrees per metre."""
        return self._evaluate(query, std=False, gradient=True)[2]

    @property
    def patches(self) -> xr.Dataset:
        """One entry a patch. Lengths are in the coordinates' unit, or metres on longitude and latitude.

        `centre` and `semi_axes` give its ellipsoid. `shape` holds the kernel's inverse lengths, the first
        along `angle` (degrees anticlockwise from x). `loocv_error` is the root mean square leave-one-out
        error over its `point_count` points. `status` is "ok", "grown" (most of its points lie beyond its
        ellipsoid), "ill-conditioned" (its diagonal was raised) or "failed" (it gives its points' mean).
        """
        import xarray as xr

        table = describe(self._solved.fitted.chart, self._solved.fitted.patches)
        table["status"] = np.array(STATUSES)[table["status"]]
        attrs = {name: value for name, value in self._solved.report.items() if isinstance(value, str | int)}
        return xr.Dataset(
            {name: (("patch", "axis")[: column.ndim], column) for name, column in table.items()}, attrs=attrs
        )

    @property
    def suspects(self) -> pd.DataFrame:
        """Points that their neighbours belie, worst first: x, y, z and `residual`, z less its prediction."""
        import pandas as pd

        suspects = self._solved.suspects
        return pd.DataFrame(suspects[:, [0, 1, -2, -1]], columns=["x", "y", "z", "residual"])

    def save(self, path: Location, *, overwrite: bool = False) -> None:
        """Write the surface to one file, which `distpu.load` reads. It holds no code."""
        solved = self._solved
        about = {name: getattr(solved, name) for name in ("extent", "typical_gap", "near", "report")}
        about["crs"] = None if self._crs is None else self._crs.to_wkt()
        write_surface(path, solved.fitted, solved.suspects, solved.holes, about, overwrite)

    def __repr__(self) -> str:
        report = self._solved.report
        return "<distpu.Surface: {points:,} points, {patches:,} patches, {method}, {kernel} kernel>".format(
            **report
        )

    def _evaluate(
        self, query: ArrayLike, std: bool, gradient: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        chart, places = self._solved.fitted.chart, as_numbers("query", query)
        if chart.axes == 1 and places.ndim < 2:
            places = places[..., None]
        if places.shape[-1:] != (chart.axes,):
            raise InputError(
                f"query has shape {places.shape}, but the surface needs (n, {chart.axes}): one row a place."
            )
        known = np.isfinite(places).all(axis=-1)
        finite = places[known].reshape(-1, chart.axes)
        if chart.spherical and len(finite):
            check_degrees(0, finite[:, 1].min(), 0, finite[:, 1].max())
        found = evaluate(self._solved.fitted, chart.embed(finite), std, gradient)
        values, deviations, gradients = (
            np.full(shape, np.nan) for shape in (known.shape, known.shape, places.shape)
        )
        values[known], deviations[known] = found[:2]
        if gradient:
            gradients[known] = chart.restore_gradient(finite, found[2])
        return values, deviations, gradients


def fit(
    points: ArrayLike,
    values: ArrayLike,
    method: str = "auto",
    *,
    kernel: str | None = None,
    criterion: str | None = None,
    smoothing: float | None = None,
    uncertainty: ArrayLike | None = None,
    z_min: float | None = None,
    z_max: float | None = None,
    crs: Any = None,
    centres: ArrayLike | None = None,
    semi_axes: ArrayLike | None = None,
    shape: ArrayLike | None = None,
    client: Any = None,
    workers: int | None = None,
) -> Surface:
    """Fit a surface to points that are in memory.

    Parameters
    ----------
    points : (n, M) array, M from 1 to 4. Rows that are not finite are skipped with a warning.
    values : (n,) array
    method : "auto", "pu-loocv" or "pu". Outside two dimensions, "auto" is "pu-loocv".
    kernel : "terrain", "imq", "matern" or "wendland". By default "auto" chooses, and the others use "imq".
    criterion : "likelihood" or "loocv", by which "auto" tunes each patch. By default it chooses.
    smoothing : the noise's standard deviation, in the values' unit. By default it is estimated, and spikes
        are set aside; 0 passes through every point.
    uncertainty : (n,) array, the same for each point.
    z_min, z_max : limits that the surface never passes.
    crs : the points' coordinate system. In a geographic one, distances are measured on the ground.
    centres : (k, M) array of patch centres, for "pu-loocv" and "pu".
    semi_axes : the least and greatest semi-axis, in the coordinates' unit; for "pu", the radius.
    shape : the shape parameter, one or one an axis, in inverse coordinate units: where "pu-loocv" starts
        and "pu" stays.
    client : a `distributed.Client` to fit on. By default Dask's current one, or else local threads.
    workers : the number of local threads. By default one a core.
    """
    located, heights = as_points("points", points), as_numbers("values", values)
    count, axes = located.shape
    if heights.shape != (count,):
        raise InputError(
            f"points has shape {located.shape}, so values must have shape ({count},), not {heights.shape}."
        )
    arrays = {"points": located, "values": heights}
    if uncertainty is not None:
        spread = as_numbers("uncertainty", uncertainty)
        if spread.shape not in ((), (count,)) or (spread < 0).any():
            raise InputError(
                f"uncertainty has shape {spread.shape} and least value {spread.min(initial=np.inf)}. "
                f"Give {count} standard deviations, 0 or more."
            )
        arrays["variance"] = np.broadcast_to(spread**2, count)
    usable = np.isfinite(np.column_stack(list(arrays.values()))).all(axis=1)
    arrays = {name: column[usable] for name, column in arrays.items()}
    if usable.any() and not usable.all():
        warnings.warn(
            f"Skipped {np.sum(~usable):,} of {count:,} points that are not finite.",
            InputWarning,
            stacklevel=2,
        )

    frame = Frame(parse_crs(crs), parse_crs(crs))
    if crs is not None and axes != 2:
        raise InputError(f"crs needs points of shape (n, 2), not {located.shape}. Drop it.")
    if frame.geographic and usable.any():
        check_degrees(*arrays["points"].min(axis=0), *arrays["points"].max(axis=0))
    model = Model(
        method,
        kernel,
        criterion,
        smoothing,
        z_min,
        z_max,
        *_patch_choices(axes, frame, centres, semi_axes, shape),
    )
    model.recipe(axes, uncertainty is not None)
    with runner_for(Compute(client, None, workers).resolved(), Reporter(), None, [], embed=False) as runner:
        solved = solve(runner, arrays, frame, model)
    _warn_of_crowding(arrays["points"], solved.report["repeated"])
    return Surface(solved, frame.target)


def _warn_of_crowding(points: np.ndarray, merged: int) -> None:
    """Positions count as one when they agree to about a hundred-millionth of the extent."""
    if merged > len(points) / 100:
        distinct = merged - (len(points) - len(np.unique(points, axis=0)))
        if distinct > len(points) / 100:
            warnings.warn(
                f"{distinct:,} points were merged with a neighbour, too close to tell apart in an extent "
                f"of {np.ptp(points, axis=0).max():.3g}. Remove any stray points far from the rest.",
                InputWarning,
                stacklevel=3,
            )


def _patch_choices(axes: int, frame: Frame, centres: Any, semi_axes: Any, shape: Any) -> tuple[Any, Any, Any]:
    if frame.geographic and (centres is not None or semi_axes is not None):
        raise InputError("centres and semi_axes need plane coordinates. Project the points, or drop them.")
    if centres is not None:
        centres = as_points("centres", centres, axes)
        if not len(centres) or not np.isfinite(centres).all():
            raise InputError("centres is empty or not finite. Give one row of coordinates for each patch.")
    if semi_axes is not None:
        semi_axes = as_positive("semi_axes", semi_axes, 2)
        if semi_axes[0] > semi_axes[1]:
            raise InputError(f"semi_axes is {semi_axes}. Give the least first, then the greatest.")
    return centres, semi_axes, None if shape is None else as_positive("shape", shape, axes)


def load(path: Location) -> Surface:
    """Read a surface that `Surface.save` wrote, from a path or URL."""
    fitted, suspects, holes, about = read_surface(path)
    solved = Solved(
        fitted, tuple(about["extent"]), about["typical_gap"], about["near"], holes, suspects, about["report"]
    )
    return Surface(solved, parse_crs(about["crs"]))
