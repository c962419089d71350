"""Real surveys of different places, to fit constants on and to test on.

benchmarks/DATA.md says where to get the files. `load` reads one survey from the folder that holds them.
"""

import io
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import laspy
import numpy as np
import pandas as pd
import pyogrio
import pyproj

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
from public_files import find

FOOT = 0.3048
US_FOOT = 1200 / 3937
SPACES = r"\s+"
NEW_FIX = "(x != x.shift() or y != y.shift())"  # for logs that repeat a position until the next fix


@dataclass(frozen=True)
class Survey:
    """A survey, and how to read it."""

    name: str
    place: str
    kind: Literal["boat", "ship", "airborne", "radar", "gnss", "stations", "lidar"]
    file: str  # as in benchmarks/DATA.md
    columns: str = "x,y,z"  # those of x, y and the value; without a header they are c0, c1 and so on
    degrees: bool = False  # x and y are longitude and latitude
    header: bool = True
    separator: str = ","
    keep: str = ""  # a pandas query on the file's columns, its `folder`, and x, y and z in the file's units
    xy_unit: float = 1.0  # in metres
    z_unit: float = 1.0  # in metres; magnetic anomalies stay in nT


# fmt: off
SURVEYS = (
    Survey("ela_227", "Lake 227, Ontario", "boat", "ela_227.csv", degrees=True, keep="y > 49.68"),
    Survey("opinicon", "Lake Opinicon, Ontario", "boat", "opinicon.*", "x,y,Depth"),
    # In these two, lines that read twice the depth of the lines they cross are left out.
    Survey("metzabok", "Lake Metzabok, Chiapas", "boat", "metzabok/*/*/*.CSV", "c3,c2,c5", degrees=True,
           header=False, keep=f"{NEW_FIX} and c7 == 'A' and folder != 'SBP L7 SN' and z < 35"),
    Survey("tzibana", "Lake Tzibaná, Chiapas", "boat", "tzibana/*/*/*.CSV", "c3,c2,c5", degrees=True,
           header=False, keep=f"{NEW_FIX} and c7 == 'A' and folder != 'SBP L3 SN'"),
    Survey("zakrzowek", "Zakrzówek quarry, Kraków", "boat", "zakrzowek.csv", "Y,X,H"),
    Survey("schuylkill", "Schuylkill River, Philadelphia", "boat", "schuylkill/*.txt", "y,x,z", degrees=True),
    Survey("parguera", "La Parguera, Puerto Rico", "boat", "parguera.csv", "Longitude,Latitude,Depth_in_Feet",
           degrees=True, z_unit=FOOT),
    Survey("guayama", "Guayama, Puerto Rico", "boat", "guayama.csv", "Longitude,Latitude,Depth_in_Feet",
           degrees=True, z_unit=FOOT),
    Survey("seribu_north", "a reef in the Thousand Islands, Java Sea", "boat", "depth_sample.*",
           "x,y,Z_Koreksi", keep="y > 9370000"),
    Survey("seribu_south", "a reef 5 km south of it", "boat", "depth_sample.*",
           "x,y,Z_Koreksi", keep="y < 9370000"),
    Survey("merimbula", "Merimbula Lake, New South Wales", "boat", "merimbula.xya", "x,y,elevation",
           keep="x < 759200 and 5911400 < y < 5913800"),
    Survey("tom_paine", "Tom Paine Slough, California", "boat", "tom_paine.csv", "X,Y,Z",
           xy_unit=US_FOOT, z_unit=US_FOOT),
    Survey("coos_bay", "Coos Bay, Oregon", "boat", "coos_bay.zip", "c2,c1,c3", degrees=True,
           header=False, separator=SPACES, keep="-124.22 < x < -124.16 and 43.33 < y < 43.38"),
    Survey("duck", "Duck, North Carolina", "boat", "duck.csv", "c5,c6,c9", header=False),
    Survey("geologists", "Geologists Seamounts, Hawaii", "ship", "geologists.txt", "c0,c1,c2",
           degrees=True, header=False, separator=SPACES, keep="x < -157.4 and y > 17.5"),
    Survey("solomon", "Solomon Islands", "ship", "solomon.txt", "c0,c1,c2",
           degrees=True, header=False, separator=SPACES, keep="x > 157.85"),
    Survey("scotland", "Scottish Highlands", "airborne", "britain-magnetic.csv.xz",
           "longitude,latitude,total_field_anomaly_nt", degrees=True,
           keep="-5 < x < -3.5 and 56.5 < y < 57.3"),
    Survey("wisconsin", "north-east Wisconsin", "airborne", "wisconsin_magnetics.csv", "E_Nad83,N_Nad83,RMF"),
    # Outside this window the file also holds cells of a raster.
    Survey("nioghalvfjerds", "Nioghalvfjerdsfjorden, Greenland", "radar", "nioghalvfjerds.csv", "X,Y,Bed",
           keep="x < 450000 and y < -1066000"),
    Survey("south_glacier", "South Glacier, Yukon", "radar", "south_glacier.*", "x,y,z_bed", degrees=True),
    Survey("dronbreen", "Drønbreen, Svalbard", "radar", "svalbard_gpr.geojson", "x,y,thickness",
           keep="glacier == 'dronbreen'"),
    Survey("scott_turnerbreen", "Scott Turnerbreen, Svalbard", "radar", "svalbard_gpr.geojson",
           "x,y,thickness", keep="glacier == 'scottturnerbreen'"),
    Survey("minnesota_field", "a field in Minnesota", "gnss", "gartner.csv", "Longitude,Latitude,Altitude",
           degrees=True, z_unit=FOOT),
    Survey("ohio_field", "a field in Ohio", "gnss", "asplanted.gpkg", "x,y,Elevation_",
           degrees=True, z_unit=FOOT),
    Survey("barossa_field", "a field in South Australia", "gnss", "pyprecag_area1.csv", "Lon,Lat,Altitude",
           degrees=True),
    Survey("mallee_field", "a field in north-west Victoria", "gnss", "pyprecag_area2.csv",
           "Longitude,Latitude,Elevation(m)", degrees=True),
    Survey("california", "California and around", "stations", "california-gps.csv.xz",
           "longitude,latitude,height", degrees=True),
    Survey("europe", "central Europe", "stations", "isd-history.csv", "c7,c6,c8",
           degrees=True, header=False, keep="2 < x < 24 and 44 < y < 55 and z > -999"),
    Survey("quebec", "hills and ponds in Quebec", "lidar", "Topography.laz"),
    Survey("chablais", "a wooded slope in the Chablais, France", "lidar", "las_chablais3.laz"),
    Survey("new_mexico", "central New Mexico", "lidar", "4_6_crop.las", xy_unit=US_FOOT, z_unit=US_FOOT),
    Survey("poitou", "western France", "lidar", "las_with_several_extra_byte_bloc.laz",
           keep="484900 < x < 484960 and 6632900 < y < 6632960"),
)
# fmt: on


def load(survey: Survey, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Give the (n, 2) positions in metres and the (n,) values, in the order of the file's rows.

    Values keep the file's sign, so some are depths and some are heights. Repeated positions and spikes stay.
    """
    tables = [_read(path, survey).assign(folder=path.parent.name) for path in find(folder, survey.file)]
    table = pd.concat(tables, ignore_index=True)
    x, y, z = (_numbers(table[column]) for column in survey.columns.split(","))
    table = table.assign(x=x, y=y, z=z)[np.isfinite(x + y + z) & ((x != 0) | (y != 0))]
    if survey.keep:
        table = table.query(survey.keep)
    x, y, z = table[["x", "y", "z"]].to_numpy(float).T
    if survey.degrees:
        x, y = pyproj.Proj(proj="aeqd", lon_0=np.median(x), lat_0=np.median(y), ellps="WGS84")(x, y)
    return np.column_stack([x, y]) * survey.xy_unit, z * survey.z_unit


def _read(path: Path, survey: Survey) -> pd.DataFrame:
    """Read one file as a table. Of a lidar file, only the ground returns are read."""
    match path.suffix:
        case ".las" | ".laz":
            cloud = laspy.read(path)
            return pd.DataFrame(cloud.xyz[cloud.classification == 2], columns=["x", "y", "z"])
        case ".shp" | ".gpkg" | ".geojson":
            features = pyogrio.read_dataframe(path)
            return pd.DataFrame(features).assign(x=features.geometry.x, y=features.geometry.y)
        case ".dbf" | ".prj" | ".shx":  # read with their .shp
            return pd.DataFrame()
        case ".zip":
            with zipfile.ZipFile(path) as archive:
                names = sorted(name for name in archive.namelist() if name.endswith(".txt"))
                return pd.concat(_read_text(io.BytesIO(archive.read(name)), survey) for name in names)
        case _:
            return _read_text(path, survey)


def _read_text(source: Path | io.BytesIO, survey: Survey) -> pd.DataFrame:
    table = pd.read_csv(
        source,
        sep=survey.separator,
        header=0 if survey.header else None,
        comment="#",
        skipinitialspace=True,
        encoding="latin-1",
    )
    return table.rename(columns=str.strip) if survey.header else table.add_prefix("c")


def _numbers(column: pd.Series) -> pd.Series:
    """Convert numbers, and angles such as `091° 38.5598' W`. Anything else becomes NaN."""
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    if numbers.notna().any():
        return numbers
    parts = column.str.extract(r"(\d+)° ([\d.]+)' ([NESW])")
    angles = parts[0].astype(float) + parts[1].astype(float) / 60
    return angles.where(parts[2].isin(["N", "E"]), -angles)
