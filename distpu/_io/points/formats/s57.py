"""The soundings of an S-57 chart, as depths.

| the chart holds | it becomes |
|---|---|
| soundings (SOUNDG) | points, positive down. A drying height is negative |
| soundings whose QUASOU or STATUS says that they are not the bed's depth, or are in doubt | counted |
| depth contours and areas, wrecks, rocks, obstructions, and all other features | counted |
| its updates (.001, .002 and so on) | applied in order. A gap among them is refused |
| its datum, unit and sounding datum (DSPM) | the CRS, and the unit and datum of z |
| areas with a sounding datum of their own (M_SDAT); an update that cancels the chart | a warning |
| a sounding's accuracy (SOUACC) | a column, which `uncertainty` can name |
"""

from __future__ import annotations

import functools
import re
import tempfile
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from distpu._errors import InputError, require
from distpu._geo.crs import parse_crs
from distpu._geo.units import ZAxis
from distpu._io.locations import exists, local_layer
from distpu._io.ogr import opening_layers
from distpu._io.points.files import File, chart_updates, find_files, is_update_of, read_fully, reading
from distpu._io.points.formats.batches import ROW, Batch, open_batches
from distpu._io.points.source import PointSource, check_limit
from distpu._options import ReadOptions
from distpu._wording import counted, spell

MAX_BYTES = 200 * 10**6  # GDAL holds a chart in memory. The specification allows a cell 5 MB.

_LAST_UPDATE = 999
_WGS_84, _DEGREES = 2, 1  # as HDAT and COUN give them
_DEPTH_UNITS = {1: "m", 3: "ft", 4: "fathom"}  # by DUNI. Code 2 is fathoms and feet in one number.
_SOUNDING_DATUMS = {
    1: "Mean Low Water Springs",
    2: "Mean Lower Low Water Springs",
    3: "Mean Sea Level",
    4: "Lowest Low Water",
    5: "Mean Low Water",
    6: "Lowest Low Water Springs",
    7: "Approximate Mean Low Water Springs",
    8: "Indian Spring Low Water",
    9: "Low Water Springs",
    10: "Approximate Lowest Astronomical Tide",
    11: "Nearly Lowest Low Water",
    12: "Mean Lower Low Water",
    13: "Low Water",
    14: "Approximate Mean Low Water",
    15: "Approximate Mean Lower Low Water",
    16: "Mean High Water",
    17: "Mean High Water Springs",
    18: "High Water",
    19: "Approximate Mean Sea Level",
    20: "High Water Springs",
    21: "Mean Higher High Water",
    22: "Equinoctial Spring Low Water",
    23: "Lowest Astronomical Tide",
    24: "a local chart datum",
    # Not the zero of IGLD 1985, which is at sea level. Each lake's datum is a height in that system.
    25: "a Great Lake's low water datum",
    26: "Mean Water Level",
    27: "Lower Low Water Large Tide",
    28: "Higher High Water Large Tide",
    29: "Nearly Highest High Water",
    30: "Highest Astronomical Tide",
}
_DOUBTFUL, _NOT_THE_BED = "doubtful or unreliable sounding", "sounding that did not find the bed"
# The reasons to skip a sounding, by the attribute and the value that flag it.
_FLAGS = {
    ("QUASOU", "2"): _NOT_THE_BED,  # depth unknown
    ("QUASOU", "5"): _NOT_THE_BED,  # no bottom found at the value shown
    ("QUASOU", "7"): _NOT_THE_BED,  # only a safe clearance
    ("QUASOU", "3"): _DOUBTFUL,
    ("QUASOU", "4"): _DOUBTFUL,
    ("STATUS", "18"): _DOUBTFUL,  # existence doubtful
}
_FEATURES = {
    **dict.fromkeys(("DEPCNT", "DEPARE", "DRGARE"), "depth contour or area"),
    **dict.fromkeys(("WRECKS", "UWTROC", "OBSTRN"), "wreck, rock or obstruction"),
}
_OTHER_FEATURE = "other feature of the chart"


def open_s57(file: File, options: ReadOptions) -> PointSource:
    with _chart_with_updates(file) as (path, updates):
        header = _header(path, file.label)
        warnings = _warnings(path, header, file.label)
    unit = _DEPTH_UNITS.get(header["DSPM_DUNI"])
    if unit is None and options.unit is None:
        raise InputError(
            f"{file.label} gives its depths in a unit that is not read (DUNI {header['DSPM_DUNI']}). "
            f"If they are plain numbers, name their unit with {spell('unit')}."
        )
    is_wgs_84 = (header["DSPM_HDAT"], header["DSPM_COUN"]) == (_WGS_84, _DEGREES)
    if not is_wgs_84 and options.crs is None:
        raise InputError(
            f"{file.label} is not in degrees of WGS 84 (HDAT {header['DSPM_HDAT']}, COUN "
            f"{header['DSPM_COUN']}). Name its coordinate system with {spell('crs')}."
        )
    columns = {"x": "longitude", "y": "latitude", "z": "depth"}
    units = {"depth": unit, "SOUACC": unit}
    source = open_batches([functools.partial(_soundings, file)], file.label, options, columns, units)
    if source.columns.get("z") == "depth":
        z_axis = ZAxis(unit, "down", _SOUNDING_DATUMS.get(header["DSPM_SDAT"]))
        source = replace(source, z_axis=z_axis, is_named_depth=False)
    notes = [f"{file.label} is read with {counted(updates, 'update')}."] if updates else []
    return replace(
        source,
        crs=parse_crs("EPSG:4326") if is_wgs_84 else None,
        notes=[*source.notes, *notes],
        warnings=[*source.warnings, *warnings],
    )


def _soundings(file: File) -> Iterator[Batch]:
    shapely = require("shapely", "vector", f"Reading {file.label}")
    with _chart_with_updates(file) as (path, _):
        counts = _count_features(path, file.label)
        features = _records(path, "SOUNDG", file.label) if counts.pop("SOUNDG", 0) else []
    skipped = Counter[str]()
    for name, count in counts.items():
        skipped[_FEATURES.get(name, _OTHER_FEATURE)] += count
    # One feature holds all the soundings that share its attributes.
    shapes = shapely.from_wkb(np.array([feature["wkb_geometry"] for feature in features], object))
    sizes = shapely.get_num_coordinates(shapes)
    skipped["no geometry"] = int(np.sum(sizes == 0))
    for number, feature in enumerate(features):
        for (attribute, value), reason in _FLAGS.items():
            if value in re.findall(r"\d+", str(feature.get(attribute))):
                skipped[reason] += int(sizes[number])
                shapes[number] = None
                break
    xyz, owners = shapely.get_coordinates(shapes, include_z=True, return_index=True)
    columns = {
        "longitude": xyz[:, 0],
        "latitude": xyz[:, 1],
        "depth": xyz[:, 2],
        "SOUACC": np.array([feature.get("SOUACC") for feature in features], float)[owners],
        ROW: owners + 1,
    }
    yield Batch(columns, skipped, {"soundings": len(xyz)})


def _records(path: str, layer: str, label: str) -> list[dict[str, Any]]:
    with opening_layers(label) as pyogrio:
        return list(pyogrio.read_arrow(path, layer=layer)[1].to_pylist())


def _header(path: str, label: str) -> dict[str, Any]:
    return _records(path, "DSID", label)[0]


def _count_features(path: str, label: str) -> dict[str, int]:
    """Count the features of each class.

    One query does all, since GDAL reads the whole chart for each query.
    """
    with opening_layers(label) as pyogrio:
        names = [name for name, _ in pyogrio.list_layers(path) if name != "DSID"]
        if not names:
            return {}
        query = " UNION ALL ".join(f'SELECT COUNT(*) FROM "{name}"' for name in names)
        counts = pyogrio.read_arrow(path, sql=query, read_geometry=False)[1][0].to_pylist()
    return dict(zip(names, counts, strict=True))


def _warnings(path: str, header: dict[str, Any], label: str) -> list[str]:
    warnings = []
    if header["DSID_EDTN"] == "0":
        warnings.append(f"The last update of {label} cancels the chart. Look for the one that replaces it.")
    if _count_features(path, label).get("M_SDAT"):
        codes = {area["VERDAT"] for area in _records(path, "M_SDAT", label)} - {header["DSPM_SDAT"], None}
        if codes:
            datums = ", ".join(_SOUNDING_DATUMS.get(code, f"datum {code}") for code in sorted(codes))
            warnings.append(
                f"In parts of {label} the soundings are on {datums}, and not on the chart's own datum. They "
                "are not shifted, so the raster may have a step at the edge of those parts."
            )
    return warnings


@contextmanager
def _chart_with_updates(file: File) -> Iterator[tuple[str, int]]:
    """Copy the chart and its updates to one folder. Give the chart's path there, and the number of updates.

    GDAL looks for updates from .001 on, and stops silently at the first that is missing or does not fit.
    But a reissued chart already includes its first updates. So the copies are numbered anew.
    """
    with tempfile.TemporaryDirectory(prefix="distpu-") as folder, reading(file.label):
        chart = Path(folder) / "chart.000"
        _copy(file, chart)
        path = local_layer(chart)
        included = int(_header(path, file.label)["DSID_UPDN"] or 0)
        updates = {
            number: update for number, update in _updates_of(file, included).items() if number > included
        }
        last = max(updates, default=included)
        for number in range(included + 1, last + 1):
            if number not in updates:
                raise InputError(
                    f"{file.label} has update {last}, but not update {number}. "
                    f"Add the file that ends in .{number:03}, or remove the later ones."
                )
            _copy(updates[number], chart.with_suffix(f".{number - included:03}"))
        if updates:
            _check_applied(path, last, file.label)
        yield path, len(updates)


def _check_applied(path: str, last: int, label: str) -> None:
    remedy = "Get the chart and its updates again, as one edition."
    try:
        reached = int(_header(path, label)["DSID_UPDN"] or 0)
    except Exception as error:
        raise InputError(f"The updates of {label} cannot be applied ({error}). {remedy}") from error
    if reached != last:
        raise InputError(f"The updates of {label} apply only up to number {reached} of {last}. {remedy}")


def _copy(file: File, destination: Path) -> None:
    remedy = "Check that it is one cell of a chart."
    check_limit(file.size if file.member is None else 0, MAX_BYTES, "bytes", file.label, remedy)
    with file.open() as stream:
        data = read_fully(stream, MAX_BYTES + 1)
    check_limit(len(data), MAX_BYTES, "bytes or more", file.label, remedy)
    destination.write_bytes(data)


def _updates_of(chart: File, included: int) -> dict[int, File]:
    """Find the chart's updates, by their numbers.

    `included` is the last number that the chart already has.
    """
    if chart.member is not None:
        with (
            replace(chart, member=None, compression=None).open() as stream,
            zipfile.ZipFile(stream) as archive,
        ):
            updates = [
                replace(chart, member=name) for name in archive.namelist() if is_update_of(chart.member, name)
            ]
    elif chart.is_local:
        updates = chart_updates(chart)
    else:  # a web server need not list its folders
        updates = []
        stem = chart.path.removesuffix("000")
        for number in range(included + 1, _LAST_UPDATE + 1):
            beside = f"{stem}{number:03}"
            in_own_folder = re.sub(r"/\d+(/[^/]+)$", rf"/{number}\1", beside)
            url = next(filter(exists, (beside, in_own_folder)), None) if stem != chart.path else None
            if url is None:
                break
            updates += find_files([url])
    return {int(update.suffix[1:]): update for update in updates}
