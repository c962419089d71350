"""Convert the public files that some benchmarks cannot read as they are.

benchmarks/DATA.md lists the files. The converted ones are written into the same folder.
"""

import argparse
import shutil
import sys
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyproj
import rasterio
from public_files import Unavailable, find
from rasterio.windows import Window
from scipy import ndimage

TEST_DEMS = "test-dems"  # the folder of the DEMs that were kept from the contour network's training
# Each landscape's SRTM tile, and the part of it that is used.
SRTM_PARTS = {
    "albania": ("N40E020.hgt", Window(col_off=0, row_off=0, width=1201, height=1201)),
    "chalkidiki": ("N40E023.hgt", Window(col_off=0, row_off=0, width=900, height=840)),
    "eifel": ("N50E006.hgt", Window(col_off=0, row_off=336, width=1201, height=865)),
    "olympus": ("N40E022.hgt", Window(col_off=0, row_off=600, width=660, height=601)),
}
FLAT_SIDE, FEWEST_WATER_CELLS = 5, 1500  # see `_is_water`


def project_osborne(folder: Path) -> None:
    """Write osborne.csv for speed.py: x and y in UTM zone 54S, and the magnetic anomaly as z."""
    (path,) = find(folder, "osborne-magnetic.csv.xz")
    table = pd.read_csv(path)
    to_utm = pyproj.Transformer.from_crs("EPSG:4326", "EPSG:32754", always_xy=True)
    x, y = to_utm.transform(table["longitude"].to_numpy(), table["latitude"].to_numpy())
    projected = pd.DataFrame({"x": x, "y": y, "z": table["total_field_anomaly_nt"]})
    projected.to_csv(folder / "osborne.csv", index=False)


def outline_mendota(folder: Path) -> None:
    """Write Lake Mendota's contours as lines, and its shore. The original has a polygon for each contour."""
    find(folder, "mendota-contours-all.*")
    polygons = geopandas.read_file(folder / "mendota-contours-all.shp")
    polygons = polygons.rename(columns={"Depth_m": "depth_m"})[["depth_m", "geometry"]]
    polygons = polygons.set_crs("EPSG:3071")  # Wisconsin Transverse Mercator; the original has no .prj
    polygons[polygons["depth_m"] == 0].to_file(folder / "mendota_outline.gpkg")
    polygons.set_geometry(polygons.boundary).to_file(folder / "mendota_lines.gpkg")


def _is_water(heights: np.ndarray) -> np.ndarray:
    """Find the sea and large lakes: wide areas in which every square of `FLAT_SIDE` cells is exactly flat."""
    is_flat = ndimage.maximum_filter(heights, FLAT_SIDE) == ndimage.minimum_filter(heights, FLAT_SIDE)
    area, _ = ndimage.label(is_flat)
    is_wide = np.bincount(area.ravel())[area] >= FEWEST_WATER_CELLS
    return ndimage.maximum_filter(is_flat & is_wide, FLAT_SIDE)


def _write_dem(path: Path, heights: np.ndarray, **georeferencing: object) -> None:
    rows, columns = heights.shape
    with rasterio.open(
        path, "w", width=columns, height=rows, count=1, dtype="float32", nodata=np.nan, **georeferencing
    ) as file:
        file.write(heights.astype(np.float32), 1)


def cut_test_dems(folder: Path) -> None:
    """Write the six landscapes that were kept from training, as GeoTIFFs without their water."""
    out = folder / TEST_DEMS
    out.mkdir(exist_ok=True)
    for name, (tile, window) in SRTM_PARTS.items():
        (path,) = find(folder, tile)
        with rasterio.open(path) as file:
            heights = file.read(1, window=window)
            is_missing = (heights == file.nodata) | _is_water(heights)
            heights = np.where(is_missing, np.nan, heights)
            _write_dem(out / f"{name}.tif", heights, crs=file.crs, transform=file.window_transform(window))

    (path,) = find(folder, "topo.asc")  # heights between commas, with no header and no georeferencing
    boulder = np.loadtxt(path, delimiter=",")
    _write_dem(out / "boulder.tif", boulder, transform=rasterio.Affine(1, 0, 0, 0, -1, len(boulder)))

    (path,) = find(folder, "grenoble.tif")
    shutil.copyfile(path, out / "grenoble.tif")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of the public files")
    data_folder = parser.parse_args().folder
    for convert in (project_osborne, outline_mendota, cut_test_dems):
        try:
            convert(data_folder)
        except Unavailable as reason:
            print(reason, file=sys.stderr)
