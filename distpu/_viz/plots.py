"""`distpu.plot`: what to draw, and where the picture may go."""

from __future__ import annotations

import contextlib
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.backend_bases import FigureCanvasBase

from distpu._errors import InputError, keeping_secrets
from distpu._geo.crs import parse_crs
from distpu._io.locations import Location, absolute, filesystem, first_bytes, is_remote, lies_in, staged
from distpu._io.outputs.export import open_output
from distpu._io.rasters.base import Raster
from distpu._io.rasters.opening import is_raster, open_raster
from distpu._io.store.records import MAGIC
from distpu._io.store.surface_file import read_surface
from distpu._viz.ellipses import draw_surface
from distpu._viz.figures import PANELS, draw_raster
from distpu._viz.volumes import draw_volume
from distpu._wording import spell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Some formats are left out. A .tif is likelier to be someone's raster than an old picture. A .pgf needs TeX,
# and .raw and .rgba have no header.
_FORMATS = sorted(set(FigureCanvasBase.get_supported_filetypes()) - {"tif", "tiff", "pgf", "raw", "rgba"})


@keeping_secrets()
def plot(source: Any, out: Location | None = None, *, overwrite: bool = False) -> Figure:
    """Draw a raster or a surface, and return the matplotlib figure.

    A raster is drawn as shaded relief. Beside it go its uncertainty, its data coverage, its outliers,
    crossings and filled voids, and the source of each cell, if it has them. A surface is drawn as its points
    with their tuned ellipses.

    Parameters
    ----------
    source : str, os.PathLike, xarray.Dataset, xarray.DataArray or Surface
        What to draw: a raster or a surface, or the path or URL of one.
    out : str or os.PathLike, optional
        A picture to write. Its extension chooses the format: .png, .pdf, .svg, .jpg and others of
        matplotlib's, but not .tif. By default nothing is written.
    overwrite : bool, optional
        Whether to replace `out` if it exists. The default is False. The input is never replaced.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The picture. A notebook shows it if it is the value of a cell.

    Raises
    ------
    InputError
        If `source` cannot be drawn, or `out` cannot be written.

    Examples
    --------
    >>> survey, terrain = distpu.sample_data()
    >>> distpu.plot(terrain, "relief.png").axes[0].get_title("left")
    'Shaded relief'
    """
    path = absolute(source) if isinstance(source, str | os.PathLike) else None
    if out is not None:
        _check_picture(out, path, overwrite)
    figure = _draw(source, path, out)
    if out is not None:
        try:
            with staged(out) as draft:
                figure.savefig(draft)
        except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
            raise InputError(f"{absolute(out)} cannot be written: {error}. Choose another path.") from error
    return figure


def _draw(source: Any, path: str | None, out: Location | None) -> Figure:
    title = Path(path.partition("?")[0] if is_remote(path) else path).name if path else ""
    # These modules are not imported here, so that a raster's picture need not wait for Dask to load.
    surfaces = sys.modules.get("distpu._api.surface")
    if surfaces and isinstance(source, surfaces.Surface):
        return draw_surface(
            source._fitted_surface.fitted,
            source._crs,
            title,
            source._fitted_surface.constraints.about.get("sketch", ()),
        )
    volumes = sys.modules.get("distpu._api.volume")
    if volumes and isinstance(source, volumes.Measured):  # as the volume command passes it
        return draw_volume(source)
    if path is None and not is_raster(source):
        raise InputError(
            f"A {type(source).__name__} cannot be plotted. Give a raster's path, a Dataset or a Surface."
        )
    if path is not None:
        system, inner = filesystem(path)
        if system.isfile(inner) and first_bytes(path, len(MAGIC)) == MAGIC:
            fitted, *_, about = read_surface(path)
            return draw_surface(
                fitted, parse_crs(about["crs"]), title, about.get("known", {}).get("sketch", ())
            )
        if not system.exists(inner) and system.exists(f"{inner}.partial/job.json"):
            raise InputError(f"{path} is unfinished. Wait for its job, or run it again to finish it.")
    layers = _layers(source)
    for referred in layers["z"].referred if out else ():
        _check_picture(out, referred, overwrite=True)
    return draw_raster(layers, title, _attrs_of(source))


def _attrs_of(source: Any) -> dict[str, Any]:
    attrs = getattr(source, "attrs", {})
    if isinstance(source, str | os.PathLike):
        with contextlib.suppress(InputError), open_output(os.fspath(source)) as raster:
            attrs = raster.attrs
    return attrs


def _layers(source: Any) -> dict[str, Raster]:
    layers = {"z": open_raster(source)}
    if not hasattr(source, "data_vars") and not isinstance(source, str | os.PathLike):
        return layers
    for name in (*PANELS, "source"):
        try:
            layers[name] = open_raster(source, name)
        except InputError:
            continue  # a plain raster has only heights
    return layers


def _check_picture(out: Any, source: str | None, overwrite: bool) -> None:
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"out is a {type(out).__name__}. Give the path of a picture, such as relief.png.")
    url = absolute(out)
    if source is not None and lies_in(url, source):
        raise InputError(f"The picture {url} would overwrite the input {source}. Choose another path.")
    if Path(url).suffix.lower().removeprefix(".") not in _FORMATS:
        raise InputError(
            f"The picture {url} has no extension that names a picture format. "
            f"End it with one of: .{', .'.join(_FORMATS)}."
        )
    system, inner = filesystem(url)
    if system.isdir(inner):
        raise InputError(f"{url} is a folder. Give the path of a picture, such as relief.png.")
    if system.exists(inner) and not overwrite:
        raise InputError(
            f"{url} exists. Add {spell('overwrite', True)} to replace it, or choose another path."
        )
