"""Point clouds of made-up landscapes with water, trees and buildings, in metres from the site's corner."""

from pathlib import Path

import numpy as np
import pyproj
import pytest
import shapely
from surveys import SOUTH, UTM, WEST

CORNER = np.array([WEST, SOUTH])
LEVEL = 50.0
GROUND, TREE, ROOF, NOISE, WATER, DECK = 2, 5, 6, 7, 9, 17


def pulses(width, height, density=2, seed=0):
    return np.random.default_rng(seed).uniform(0, (width, height), (int(width * height * density), 2))


def placed(geometry):
    """Move a geometry from the site's corner to its CRS."""
    offset = (*CORNER, 0) if geometry.has_z else CORNER
    return shapely.transform(geometry, lambda vertices: vertices + offset, include_z=geometry.has_z)


def flooded(places, water, level=lambda x, y: LEVEL + 0 * x, bank=0.2, share=0.1):
    """Give rows of x, y, z and class. Land rises from the water, which returns only a share of the pulses."""
    generator = np.random.default_rng(1)
    distance = shapely.distance(water, shapely.points(places))
    z = level(*places.T) + bank * np.minimum(distance, 30) + generator.normal(0, 0.02, len(places))
    cloud = np.column_stack([places, z, np.where(distance > 0, GROUND, WATER)])
    return cloud[(distance > 0) | (generator.random(len(places)) < share)]


def save_cloud(path, cloud, crs=UTM, corner=CORNER):
    laspy = pytest.importorskip("laspy")
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = [0.001] * 3, [*corner, 0]
    if crs:
        header.add_crs(pyproj.CRS(crs))
    data = laspy.LasData(header)
    data.x, data.y = (cloud[:, :2] + corner).T
    data.z, data.classification = cloud[:, 2], cloud[:, 3].astype(np.uint8)
    data.write(path)
    return path


def save_in_tiles(folder, cloud, side):
    Path(folder).mkdir(exist_ok=True)
    tiles = (cloud[:, :2] // side).astype(int)
    for tile in np.unique(tiles, axis=0):
        save_cloud(Path(folder, "{}_{}.las".format(*tile)), cloud[(tiles == tile).all(axis=1)])
    return folder


def cells_in(raster, geometry, name="z"):
    x, y = np.meshgrid(raster.x - WEST, raster.y - SOUTH)
    return raster[name].values[shapely.contains_xy(geometry, x, y)]


def heights_at(raster, x, y):
    import xarray as xr

    return raster.z.interp(x=xr.DataArray(x + WEST), y=xr.DataArray(y + SOUTH)).values
