"""`Surface`, the public face of a fitted surface.

It wraps the `FittedSurface` that `_workflows/surface.py` makes. It checks the user's queries, and turns the
results into arrays and tables.
"""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from distpu._api.arrays import as_places
from distpu._errors import InputError
from distpu._geo.crs import check_degrees
from distpu._io.locations import Location
from distpu._io.outputs.listings import detail_columns
from distpu._io.store.surface_file import write_surface
from distpu._numerics.rbf.patches import STATUSES, describe
from distpu._workflows.surface import FittedSurface

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Surface:
    """A fitted surface, as `fit` and `load` return it.

    It answers everywhere in the data's bounding box. In one and two dimensions it goes on for several survey
    widths, and in three and four only a little way; beyond that it gives NaN. Calling a surface is the
    same as calling its `predict`.

    Attributes
    ----------
    crs : pyproj.CRS or None
        The coordinate system that it was fitted in.
    bounds : tuple of float
        The bounding box of its points and shapes.
    patches : xarray.Dataset
        The place, size and tuned parameters of each patch.
    suspects : pandas.DataFrame
        The outliers among its points.

    See Also
    --------
    fit : Fit a surface to points.
    load : Read a saved surface.
    grid : Make a raster from a surface.

    Examples
    --------
    >>> x, y = np.random.default_rng(0).random((2, 200))
    >>> surface = distpu.fit((x, y), x + 2 * y)
    >>> surface([[0.5, 0.25]]).round(3)
    array([1.])
    """

    def __init__(self, solved: FittedSurface) -> None:
        self._fitted_surface = solved
        self._crs = solved.frame.crs

    @overload
    def predict(self, query: ArrayLike, return_std: Literal[False] = False) -> np.ndarray: ...
    @overload
    def predict(self, query: ArrayLike, return_std: Literal[True]) -> tuple[np.ndarray, np.ndarray]: ...
    def predict(
        self, query: ArrayLike, return_std: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Evaluate the surface at some places.

        Parameters
        ----------
        query : array_like of shape (..., M), or tuple of M arrays
            The places, in the M coordinates that the surface was fitted in.
        return_std : bool, default: False
            Whether to return the standard deviations too.

        Returns
        -------
        values : numpy.ndarray of shape (...)
            The surface at each place, or NaN where it has no value.
        std : numpy.ndarray of shape (...)
            Only with `return_std`. The standard deviation of the difference between the surface and a new
            measurement there, in the unit of the values. It includes noise that was estimated, but not noise
            that the caller gave.

        Raises
        ------
        InputError
            If `query` has the wrong shape.

        See Also
        --------
        gradient : Evaluate the surface's gradient.

        Examples
        --------
        >>> x, y = np.random.default_rng(0).random((2, 200))
        >>> surface = distpu.fit((x, y), x + 2 * y)
        >>> z, std = surface.predict(tuple(np.meshgrid([0.2, 0.4, 0.6], [0.5])), return_std=True)
        >>> z.round(3)
        array([[1.2, 1.4, 1.6]])
        """
        values, deviations, _ = self._evaluate(query, std=return_std, gradient=False)
        return (values, deviations) if return_std else values

    __call__ = predict

    def gradient(self, query: ArrayLike) -> np.ndarray:
        """Evaluate the surface's exact gradient at some places.

        Parameters
        ----------
        query : array_like of shape (..., M), or tuple of M arrays
            The places, as for `predict`.

        Returns
        -------
        gradient : numpy.ndarray of shape (..., M)
            The change in the value for one unit of each coordinate. If those are degrees, it is for a metre.

        Raises
        ------
        InputError
            If `query` has the wrong shape.

        Examples
        --------
        >>> x, y = np.random.default_rng(0).random((2, 200))
        >>> surface = distpu.fit((x, y), x + 2 * y)
        >>> surface.gradient([[0.5, 0.5]]).round(2)
        array([[1., 2.]])
        """
        return self._evaluate(query, std=False, gradient=True)[2]

    @property
    def crs(self) -> Any:
        """The coordinate system that it was fitted in.

        Returns
        -------
        crs : pyproj.CRS or None
            None if the points had none.
        """
        return self._crs

    @property
    def bounds(self) -> tuple[float, ...]:
        """The bounding box of its points and shapes.

        Returns
        -------
        bounds : tuple of float
            The least value of each coordinate, and then the greatest of each.
        """
        return self._fitted_surface.extent

    @property
    def patches(self) -> xr.Dataset:
        """The place, size and tuned parameters of each patch.

        Returns
        -------
        patches : xarray.Dataset
            It has one entry for each patch. Lengths are in the unit of the coordinates. If that is degrees,
            they are in metres.

            - `centre` and `semi_axes` give the patch's ellipsoid. `side` is that of its own square.
            - `shape` holds the kernel's inverse lengths. The first is along `angle`, which is in degrees
              anticlockwise from x.
            - `loocv_error` is the root mean square leave-one-out error over its `point_count` points.
            - `status` is "ok"; or "grown", if most of its points lie beyond its ellipsoid; or
              "ill-conditioned", if its matrix's diagonal was raised; or "failed", if it gives only the mean
              of its points.
        """
        import xarray as xr

        table = describe(self._fitted_surface.fitted.coords, self._fitted_surface.fitted.patches)
        table["status"] = np.array(STATUSES)[table["status"]]
        attrs = {
            name: value for name, value in self._fitted_surface.report.items() if isinstance(value, str | int)
        }
        dimensions = ("patch", "axis")
        variables = {name: (dimensions[: column.ndim], column) for name, column in table.items()}
        return xr.Dataset(variables, attrs=attrs)

    @property
    def suspects(self) -> pd.DataFrame:
        """The outliers among its points, the worst first.

        Returns
        -------
        suspects : pandas.DataFrame
            It has one row for each outlier.

            - `x`, `y` and `z` give the point, and `residual` is z minus its prediction.
            - `removed` says whether the surface ignores the point.
            - `file` and `row`, counted from 1, say where it came from, and `z_input` is its value there.

            In a surface that an earlier release saved, the last four columns are empty.
        """
        import pandas as pd

        suspects = self._fitted_surface.suspects
        table = pd.DataFrame(suspects[:, [0, 1, -2, -1]], columns=["x", "y", "z", "residual"])
        kinds = {"removed": "boolean", "file": "string", "row": "Int64", "z_input": "float64"}
        for name, column in detail_columns(self._fitted_surface.details, len(table)).items():
            table[name] = pd.Series(column, dtype=kinds[name])
        return table

    def save(self, path: Location, *, overwrite: bool = False) -> None:
        """Write the surface to one file, which `distpu.load` reads. It holds no code.

        Parameters
        ----------
        path : str or path-like
            The path or URL to write.
        overwrite : bool, default: False
            Whether to replace a surface that is already there.

        Raises
        ------
        InputError
            If the file exists and may not be replaced.

        See Also
        --------
        load : Read a saved surface.

        Examples
        --------
        >>> x, y = np.random.default_rng(0).random((2, 200))
        >>> surface = distpu.fit((x, y), x + 2 * y)
        >>> surface.save("plane.distpu")
        """
        solved = self._fitted_surface
        about = {
            name: getattr(solved, name) for name in ("extent", "typical_gap", "near", "report", "calibration")
        }
        about["crs"] = None if self._crs is None else self._crs.to_wkt()
        about |= {
            "known": solved.constraints.about,
            "z_axis": asdict(solved.frame.z),
            "xy_unit": solved.frame.xy_unit,
            "suspects": dict(solved.details),
        }
        arrays = {"suspects": solved.suspects, "holes": solved.holes, **solved.constraints.arrays}
        write_surface(path, solved.fitted, arrays, about, overwrite)

    def __repr__(self) -> str:
        report = self._fitted_surface.report
        return "<distpu.Surface: {points:,} points, {patches:,} patches, {method}, {kernel} kernel>".format(
            **report
        )

    def _evaluate(
        self, query: ArrayLike, std: bool, gradient: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the values, the standard deviations and the gradients. A place that is not finite gets NaN.

        The last two are computed only if `std` and `gradient` ask for them.
        """
        coords = self._fitted_surface.fitted.coords
        places = as_places(query, coords.axes)
        if coords.axes == 1 and places.ndim < 2:
            places = places[..., None]
        if places.shape[-1:] != (coords.axes,):
            raise InputError(
                f"query has shape {places.shape}, but the surface needs (n, {coords.axes}): one row a place."
            )
        is_finite = np.isfinite(places).all(axis=-1)
        finite = places[is_finite].reshape(-1, coords.axes)
        if coords.spherical and len(finite):  # any longitude is allowed, so only the latitudes are checked
            check_degrees(0, finite[:, 1].min(), 0, finite[:, 1].max())
        found = self._fitted_surface.constraints.evaluate(self._fitted_surface.fitted, finite, std, gradient)
        values = np.full(is_finite.shape, np.nan)
        deviations = np.full(is_finite.shape, np.nan)
        gradients = np.full(places.shape, np.nan)
        values[is_finite], deviations[is_finite] = found[:2]
        if gradient:
            gradients[is_finite] = found[2]
        return values, deviations, gradients
