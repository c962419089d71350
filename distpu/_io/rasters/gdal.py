"""Rasters that GDAL reads."""

from __future__ import annotations

import contextlib
import re
import threading
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from distpu._errors import InputError, warn
from distpu._geo.crs import declared_crs
from distpu._geo.grid import Grid
from distpu._geo.units import ZAxis
from distpu._io import cf_conventions
from distpu._io.gdal_library import load_rasterio
from distpu._io.locations import absolute, file_name, is_remote, local_copy
from distpu._io.network import raising_first
from distpu._io.rasters import bag
from distpu._io.rasters.base import Raster
from distpu._io.remote import gdal_opener, open_stream
from distpu._wording import spell

EXTENSIONS = (
    *(".tif", ".tiff", ".gtiff", ".geotiff", ".cog", ".vrt", ".img", ".jp2", ".png", ".asc", ".hgt", ".dem"),
    *(".dt0", ".dt1", ".dt2", ".bil", ".bip", ".bsq", ".flt", ".adf", ".bag", ".bt", ".ers", ".gtx", ".gxf"),
    *(".rst", ".sdat", ".ter", ".kea", ".cub", ".zmap", ".grb", ".grb2", ".grib", ".grib2"),
)

_MOST_SKEW = 1e-3  # cells; if the far corner drifts by less, that is rounding, not rotation

# The warning filters are shared by all threads.
_FILTERING_WARNINGS = threading.Lock()


@dataclass(frozen=True, kw_only=True, eq=False)
class GdalRaster(Raster):
    path: str
    member: str | None  # its name in a zip archive
    band: int
    doubts: tuple[str, ...] = ()  # about its values; each follows the file's name in a warning
    deviations_in_uncertainty: float = 1.0  # as in `BagMetadata`

    def _read_in_file_order(self, rows: slice, cols: slice) -> tuple[np.ndarray, np.ndarray]:
        window = (rows.start, rows.stop), (cols.start, cols.stop)
        with gdal_dataset(self.path, self.member) as dataset:
            stored = dataset.read(self.band, window=window)
            missing = dataset.read_masks(self.band, window=window) == 0
        if self.nodata is not None:  # GDAL ignores the nodata value if the file also has a mask
            with np.errstate(over="ignore"):
                missing |= stored == self.nodata
        return stored, missing


@contextmanager
def ignoring_warnings(category: type[Warning]) -> Iterator[None]:
    with _FILTERING_WARNINGS, warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def has_ascii_grid_header(file: Any) -> bool:
    """Tell an ASCII grid from the point lists that also go by .asc."""
    start = file.read(512).lower()
    return any(keyword in start for keyword in (b"ncols", b"nrows", b"north:", b"dsaa"))


def zipped_rasters(url: str) -> list[str]:
    with open_stream(url) as file, zipfile.ZipFile(file) as archive:
        return [
            name
            for name in archive.namelist()
            if name.lower().endswith(EXTENSIONS)
            and not Path(name).name.startswith(".")
            and not name.lower().endswith(".png")  # in an archive, that is a preview
            and (not name.lower().endswith(".asc") or has_ascii_grid_header(archive.open(name)))
        ]


@contextmanager
def gdal_dataset(url: str, member: str | None = None) -> Iterator[Any]:
    """Open a raster with rasterio, turning its failures into messages."""
    rasterio = load_rasterio(f"Reading {url}")
    name, opener = url, None
    faults: list[Exception] = []
    if member is not None:
        name = f"/vsizip/{{{local_copy(url)}}}/{member}"
    elif file_name(url).endswith(".gz"):
        name = f"/vsigzip/{local_copy(url)}"
    elif is_remote(url):
        # Through fsspec, so that one set of credentials and endpoints serves every format.
        name, opener = gdal_opener(url, faults)
    try:
        with (
            raising_first(faults),
            rasterio.Env(CPL_VSIL_GZIP_WRITE_PROPERTIES="NO", GTIFF_REPORT_COMPD_CS="YES"),
        ):
            with ignoring_warnings(rasterio.errors.NotGeoreferencedWarning):
                dataset = rasterio.open(name, opener=opener)
            with dataset:
                yield dataset
    except rasterio.errors.RasterioIOError as error:
        raise InputError(
            f"{url} cannot be read as a raster: {str(error.__cause__ or error).rstrip('.')}. "
            "Check that the file is whole and in a format that GDAL reads."
        ) from error


def _referred_files(dataset: Any, url: str) -> tuple[str, ...]:
    """List the other local files that GDAL reads for this one, those of a mosaic's tiles included.

    Files of overviews are left out, since they change no cell.
    """
    import rasterio

    found = {url}
    waiting = [] if is_remote(url) else list(dataset.files)
    while waiting:
        # Take the path out of a subdataset's name, DRIVER:"path":name, or an archive's, /vsizip/{path}/name.
        name = re.sub(r'^\w+:"(.*)":.*|^(?:/vsi\w+/)+\{?([^}]*).*', r"\1\2", waiting.pop())
        path = next((str(path) for path in (Path(name), *Path(name).parents) if path.is_file()), None)
        if path is None or (path := absolute(path)) in found or path.endswith(".ovr"):
            continue
        found.add(path)
        if path.lower().endswith(".vrt"):
            with contextlib.suppress(rasterio.errors.RasterioIOError), rasterio.open(path) as inner:
                waiting += inner.files
    return tuple(sorted(found - {url}))


def open_with_gdal(url: str, variable: str | None, crs_is_given: bool = False) -> Raster:
    member = _only_member(url) if file_name(url).endswith(".zip") else None
    with gdal_dataset(url, member) as dataset:
        raster = describe_band(dataset, url, variable, crs_is_given, member)
        return replace(raster, referred=_referred_files(dataset, url))


def describe_band(
    dataset: Any, url: str, variable: str | None, crs_is_given: bool = False, member: str | None = None
) -> Raster:
    """Describe one band of an open dataset. Its files are not listed, which is slow for a large mosaic."""
    band = _choose_band(dataset, url, variable)
    if dataset.dtypes[band - 1].startswith("complex"):
        raise InputError(f"{url} holds complex numbers, not heights. Give a raster of real values.")
    west, x_step, north, y_step = _origin_and_steps(dataset, url)
    crs = declared_crs(dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else None, url, crs_is_given)
    z_axis = cf_conventions.z_axis_of(dataset.tags(band) | {"units": dataset.units[band - 1]})
    nodata = dataset.nodatavals[band - 1]
    z_axis = z_axis.over(_axis_of_format(dataset))
    doubts: tuple[str, ...] = ()
    deviations = 1.0
    if dataset.driver == "BAG":
        crs, z_axis, doubts, deviations = bag.read_metadata(dataset, crs, url, crs_is_given)
        nodata = bag.NO_VALUE
    bands = _band_names(dataset)
    grid = Grid(
        west=west if x_step > 0 else west + x_step * dataset.width,
        north=north if y_step < 0 else north + y_step * dataset.height,
        dx=abs(x_step),
        dy=abs(y_step),
        shape=dataset.shape,
        crs=crs,
        gridline=dataset.tags().get("AREA_OR_POINT") == "Point",
    )
    return GdalRaster(
        grid=grid,
        dtype=np.dtype(dataset.dtypes[band - 1]),
        path=url,
        nodata=nodata,
        scale=dataset.scales[band - 1],
        offset=dataset.offsets[band - 1],
        units=dataset.units[band - 1] or None,
        declared=z_axis,
        south_up=y_step > 0,
        east_first=x_step < 0,
        member=member,
        band=band,
        other_bands=(*bands[: band - 1], *bands[band:]),
        doubts=doubts,
        deviations_in_uncertainty=deviations,
    )


def _axis_of_format(dataset: Any) -> ZAxis:
    """Give what a format's specification says of its heights, where GDAL does not pass that on."""
    return ZAxis("m", "up", "EGM96") if dataset.driver == "SRTMHGT" else ZAxis()


def _band_names(dataset: Any) -> list[str]:
    return [name or str(number) for number, name in enumerate(dataset.descriptions, 1)]


def _only_member(url: str) -> str:
    try:
        members = zipped_rasters(url)
    except zipfile.BadZipFile as error:
        raise InputError(f"{url} is not a whole zip archive. Fetch it again.") from error
    if len(members) != 1:
        listed = f" ({', '.join(members[:5])})" if members else ""
        raise InputError(f"{url} holds {len(members)} rasters{listed}. Unzip it and name the one you want.")
    return members[0]


def _choose_band(dataset: Any, url: str, variable: str | None) -> int:
    if dataset.count == 0:
        raise InputError(
            f"{url} holds several datasets and no band of its own. Extract one with gdal_translate."
        )
    if variable is None:
        if [colour.name for colour in dataset.colorinterp[:3]] == ["red", "green", "blue"]:
            raise InputError(
                f"{url} is a colour image, not heights. To use one band all the same, give {spell('z', 1)}."
            )
        return 1
    if variable in dataset.descriptions:
        return dataset.descriptions.index(variable) + 1
    if str(variable).isdecimal() and 1 <= int(variable) <= dataset.count:
        return int(variable)
    bands = ", ".join(_band_names(dataset))
    raise InputError(f"{url} has no band {variable!r}. Give {spell('z')} one of: {bands}.")


def _origin_and_steps(dataset: Any, url: str) -> tuple[float, float, float, float]:
    """Give the x of the first cell's outer corner, the signed step in x, and then the same two for y."""
    transform = dataset.transform
    is_x_skewed = abs(transform.b) * dataset.height >= _MOST_SKEW * abs(transform.a)
    is_y_skewed = abs(transform.d) * dataset.width >= _MOST_SKEW * abs(transform.e)
    rotated = is_x_skewed or is_y_skewed
    if rotated or (transform.is_identity and (dataset.gcps[0] or dataset.rpcs)):
        cause = "rotated or sheared" if rotated else "placed only by control points"
        raise InputError(f"{url} is {cause}. Make it north up first: gdalwarp INPUT OUTPUT.tif")
    if transform.is_identity:
        message = (
            f"{url} has no georeferencing. Its cells are taken as 1 by 1, with the first row to the north."
        )
        warn(message)
        return 0.0, 1.0, dataset.height, -1.0
    return transform.c, transform.a, transform.f, transform.e
