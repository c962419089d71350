"""Cases that are made from real surveys, by holding out a fifth of their lines or of square blocks.

The split is that of `distpu validate`. Each reader takes the folder of public files.
"""

import importlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyproj
import scipy.io
from cases import Case, hold_out
from public_files import Unavailable, find

from distpu._api.validate import split

OSBORNE_LONGITUDES, OSBORNE_LATITUDES = (140.55, 140.68), (-22.10, -21.98)  # the part that is used
BAJA_RUN = 100  # consecutive soundings that are held out together, since the file does not number its tracks
GROUND_CLASS = 2  # in a LAS file


class Survey(NamedTuple):
    points: np.ndarray  # (n, 2), in a plane
    values: np.ndarray  # (n,)
    groups: np.ndarray | None = None  # (n,): points of one number are held out together; None for blocks


def survey_case(survey: Survey, random: np.random.Generator) -> tuple[Case, str]:
    """Hold out a fifth of a survey's groups or blocks. Gives the case, and words that describe the split."""
    points, first = np.unique(survey.points, axis=0, return_index=True)  # SciPy cannot take repeats
    groups = None if survey.groups is None else survey.groups[first]
    held, description = split(points, groups, block_size=None)
    return hold_out(points, survey.values[first].astype(float), held, random), description


def _project(longitude: pd.Series, latitude: pd.Series) -> np.ndarray:
    """Give points in metres, to the millimetre, on a stereographic projection about their middle."""
    projection = pyproj.Proj(proj="stere", lon_0=longitude.mean(), lat_0=latitude.mean(), ellps="WGS84")
    return np.column_stack(projection(longitude.to_numpy(), latitude.to_numpy())).round(3)


def _import_reader(module: str, path: Path, requirement: str) -> ModuleType:
    """Import the optional module that reads a file, or say what must be installed."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise Unavailable(f"{path} needs a reader: pip install '{requirement}'") from None


def read_baja(folder: Path) -> Survey:
    (path,) = find(folder, "tut_ship.xyz")
    table = pd.read_csv(path, sep=r"\s+", names=["longitude", "latitude", "z"])
    runs = np.arange(len(table)) // BAJA_RUN
    return Survey(_project(table["longitude"], table["latitude"]), table["z"].to_numpy(), runs)


def _magnetic_survey(table: pd.DataFrame, line_column: str) -> Survey:
    points = _project(table["longitude"], table["latitude"])
    return Survey(points, table["total_field_anomaly_nt"].to_numpy(), table[line_column].to_numpy())


def read_rio(folder: Path) -> Survey:
    (path,) = find(folder, "rio-magnetic.csv.xz")
    return _magnetic_survey(pd.read_csv(path), "line_number")


def read_osborne(folder: Path) -> Survey:
    (path,) = find(folder, "osborne-magnetic.csv.xz")
    table = pd.read_csv(path)
    is_used = table["longitude"].between(*OSBORNE_LONGITUDES) & table["latitude"].between(*OSBORNE_LATITUDES)
    return _magnetic_survey(table[is_used], "flight_line")


def read_southern_africa(folder: Path) -> Survey:
    """Read the heights of the gravity stations. Each station is a group by itself."""
    (path,) = find(folder, "southern-africa-gravity.csv.xz")
    table = pd.read_csv(path)
    points = _project(table["longitude"], table["latitude"])
    return Survey(points, table["height_sea_level_m"].to_numpy(), np.arange(len(table)))


def read_autzen(folder: Path) -> Survey:
    """Read the ground returns, in feet."""
    (path,) = find(folder, "autzen_trim.laz")
    laspy = _import_reader("laspy", path, requirement="laspy[lazrs]")
    cloud = laspy.read(path)
    ground = cloud.xyz[cloud.classification == GROUND_CLASS]
    return Survey(ground[:, :2], ground[:, 2])


def _degrees(angles: pd.Series) -> pd.Series:
    """Convert positive angles in degrees, minutes and seconds, such as `52° 20' 32.37"`, to degrees."""
    parts = angles.str.extract(r"(\d+)\D+(\d+)\D+([\d.]+)").astype(float)
    return parts[0] + parts[1] / 60 + parts[2] / 3600


def read_caputh(folder: Path) -> Survey:
    runs = [pd.read_csv(path, encoding="latin-1") for path in find(folder, "caputh/*.sum")]
    table = pd.concat(runs)
    points = _project(_degrees(table["Longitude (deg)"]), _degrees(table["Latitude (deg)"]))
    return Survey(points, table["Depth (m)"].to_numpy())


def read_santa_maria(folder: Path, year: int) -> Survey:
    """Read one year's depths, as corrected for the tide. The positions are in UTM zone 18S."""
    (path,) = find(folder, "CorrectedGarminData.mat")
    arrays = scipy.io.loadmat(path, squeeze_me=True)
    return Survey(np.column_stack([arrays[f"xg{year}"], arrays[f"yg{year}"]]), arrays[f"zg{year}c"])


def read_rotoma(folder: Path) -> Survey:
    (path,) = find(folder, "depth_points.rds")
    rdata = _import_reader("rdata", path, requirement="rdata")
    table = rdata.read_rds(path)
    return Survey(_project(table["lon"], table["lat"]), table["depth"].to_numpy())


POINT_SETS: dict[str, Callable[[Path], Survey]] = {
    "Baja soundings": read_baja,
    "Rio flight lines": read_rio,
    "Osborne flight lines": read_osborne,
    "southern African roads": read_southern_africa,
    "Autzen lidar": read_autzen,
}
WATER_SURVEYS: dict[str, Callable[[Path], Survey]] = {
    "Lake Caputh": read_caputh,
    "Santa María, 2011": partial(read_santa_maria, year=2011),
    "Santa María, 2013": partial(read_santa_maria, year=2013),
    "Lake Rotomā": read_rotoma,
}
