"""Grids and coordinate systems, from points to the file that a GIS opens."""

import json

import numpy as np
import pyproj
import pytest
import xarray as xr
from scipy.spatial import KDTree
from surveys import (
    RADIUS,
    SITE,
    SOUTH,
    UTM,
    WEST,
    dem,
    globe,
    hills,
    on_cells,
    plane,
    program,
    save,
    save_geotiff,
    scatter,
    unit_vectors,
)

import distpu

pytestmark = pytest.mark.slow

rasterio = pytest.importorskip("rasterio")
DEGREES = "EPSG:4326"
# The centre of the cell in row 5 and column 7.
PLACE = (WEST + 75, SOUTH + 345)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plane")
    source = save(folder / "survey.csv", scatter())
    for name in ("dem.tif", "dem.nc", "dem.zarr"):
        distpu.grid(source, folder / name, spacing=10, bounds=SITE, crs=UTM)
    return folder


@pytest.mark.parametrize("name", ["dem.tif", "NETCDF:dem.nc:z"])
def test_rasterio_sees_no_shift_or_flip(folder, name, monkeypatch):
    monkeypatch.chdir(folder)
    with rasterio.open(name) as file:
        assert (tuple(file.bounds), file.shape, file.crs.to_epsg()) == (SITE, (40, 50), 32633)
        assert np.isnan(file.nodata)
        assert file.index(*PLACE) == (5, 7)
        assert file.read(1)[5, 7] == pytest.approx(plane(*PLACE), abs=0.01)


@pytest.mark.parametrize("name", ["dem.tif", "dem.nc", "dem.zarr"])
def test_rioxarray_sees_no_shift_or_flip(folder, name):
    rioxarray = pytest.importorskip("rioxarray")
    if name == "dem.tif":
        z = rioxarray.open_rasterio(folder / name).sel(band=1)
    else:
        z = xr.open_dataset(folder / name, decode_coords="all")["z"]
    assert (z.rio.bounds(), z.rio.crs.to_epsg()) == (SITE, 32633)
    np.testing.assert_allclose(z, on_cells(plane, z), atol=0.01)


@pytest.mark.parametrize("name", ["dem.tif", "NETCDF:dem.nc:z", 'ZARR:"dem.zarr":/z'])
def test_gdal_sees_no_shift_or_flip(folder, name):
    described = json.loads(program(folder, "gdalinfo", "-json", name))
    assert described["geoTransform"] == [WEST, 10, 0, SOUTH + 400, 0, -10]
    assert "ZARR" in name or "UTM zone 33N" in described["coordinateSystem"]["wkt"]
    value = program(folder, "gdallocationinfo", "-valonly", "-geoloc", "-b", "1", name, *map(str, PLACE))
    assert float(value) == pytest.approx(plane(*PLACE), abs=0.01)


@pytest.mark.parametrize(("registration", "shape"), [("pixel", [50, 40, 1]), ("gridline", [51, 41, 0])])
def test_gmt_sees_the_registration_and_no_shift(tmp_path, registration, shape):
    distpu.grid(scatter(), tmp_path / "dem.nc", spacing=10, bounds=SITE, crs=UTM, registration=registration)
    fields = [float(field) for field in program(tmp_path, "gmt", "grdinfo", "-Cn", "dem.nc").split()]
    assert fields[:4] == [WEST, WEST + 500, SOUTH, SOUTH + 400]
    assert fields[6:11] == [10, 10, *shape]
    track = program(tmp_path, "gmt", "grdtrack", "-Gdem.nc", stdin="{} {}\n".format(*PLACE))
    assert float(track.split()[2]) == pytest.approx(plane(*PLACE), abs=0.01)


def test_bounds_that_are_a_multiple_of_the_spacing_give_no_extra_cell():
    raster = distpu.grid(scatter(np.add, (0, 0, 0.3, 0.3), 100), spacing=0.1, bounds=(0, 0, 0.3, 0.3))
    np.testing.assert_allclose([raster.x, raster.y[::-1]], [[0.05, 0.15, 0.25]] * 2)


@pytest.mark.parametrize(
    ("box", "wrap_from", "west", "east"),
    [((245, 20, 255, 30), 0, 245, 255), ((175, -20, 185, -10), -180, 175, 185), ((-5, 40, 5, 50), 0, -5, 5)],
)
def test_longitudes_give_one_surface_over_the_survey(box, wrap_from, west, east):
    points = scatter(globe, box)
    points[:, 0] = (points[:, 0] - wrap_from) % 360 + wrap_from
    raster = distpu.grid(points, spacing="30arcmin", crs=DEGREES)
    np.testing.assert_allclose(raster.x, np.arange(west + 0.25, east, 0.5))
    np.testing.assert_allclose(raster.z, on_cells(globe, raster), atol=1)


def whole_earth(count=3000):
    random = np.random.default_rng(0)
    lon, lat = random.uniform(-180, 180, count), np.degrees(np.arcsin(random.uniform(-1, 1, count)))
    return np.column_stack([lon, lat, globe(lon, lat)])


def test_the_whole_earth_has_no_seam():
    raster = distpu.grid(whole_earth(), spacing=5, crs=DEGREES, registration="gridline")
    z = raster.z.values
    assert z.shape == (37, 73)
    np.testing.assert_allclose(z[:, 0], z[:, -1], atol=1e-6)
    assert np.ptp(z[[0, -1]], axis=1).max() < 1e-6
    np.testing.assert_allclose(z, on_cells(globe, raster), atol=10)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_survey_over_a_pole(sign):
    points = whole_earth(60_000)
    raster = distpu.grid(points[sign * points[:, 1] > 80], spacing=(5, 1), crs=DEGREES)
    assert raster.z.shape == (10, 72)
    np.testing.assert_allclose(raster.z, on_cells(globe, raster), atol=2)


@pytest.mark.filterwarnings("error::distpu.InputWarning")
def test_the_whole_earth_in_a_polar_projection():
    points = np.vstack([whole_earth(), [[0, 90, globe(0, 90)]]])
    raster = distpu.grid(points, crs=DEGREES, to_crs="EPSG:3031", bounds=(-2e6, -2e6, 2e6, 2e6), spacing=2e5)
    back = pyproj.Transformer.from_crs(3031, 4326, always_xy=True).transform
    np.testing.assert_allclose(raster.z, globe(*on_cells(back, raster)), atol=10)


def test_distances_and_slopes_are_on_the_ground_at_70_north():
    def ramp(lon, lat):
        # Rises 3 in 100 to the east, and falls 4 in 100 to the north.
        east = np.radians(lon - 20) * np.cos(np.radians(lat))
        return RADIUS * (0.03 * east - 0.04 * np.radians(lat - 70))

    points = scatter(ramp, (19.97, 69.99, 20.03, 70.01))
    raster = distpu.grid(points, spacing="5arcsec", crs=DEGREES, slope=True, aspect=True)
    nearest, _ = KDTree(unit_vectors(*points[:, :2].T)).query(on_cells(unit_vectors, raster))
    known = np.isfinite(raster.z.values)
    assert known.mean() > 0.95
    np.testing.assert_allclose(raster.distance.values[known], RADIUS * nearest[known], rtol=1e-5)
    np.testing.assert_allclose(raster.slope.values[known], np.degrees(np.arctan(0.05)), atol=0.02)
    np.testing.assert_allclose(raster.aspect.values[known], 360 - np.degrees(np.arctan2(3, 4)), atol=0.3)


@pytest.mark.parametrize(
    ("box", "options", "message"),
    [
        ((10, 50, 11, 51), {"crs": DEGREES, "spacing": 30}, "in degrees.*single cell"),
        ((10, 50, 11, 51), {"crs": DEGREES, "spacing": "30m"}, "a length, but the grid is in degrees"),
        (SITE, {"crs": UTM, "spacing": 0.0001}, "in metres.*e\\+13 cells"),
        (SITE, {"crs": UTM, "spacing": "3arcsec"}, "an angle, but the grid is in metres"),
        (SITE, {"spacing": "10m"}, "no coordinate system"),
        (SITE, {"bounds": (0, 0, 10, 10)}, "covers 0 0 10 10, which misses the data at 50000"),
        (SITE, {"crs": DEGREES}, "cannot be longitude and latitude"),
        (SITE, {"to_crs": UTM}, "`crs`"),
        (SITE, {"crs": "+proj=healpix +ellps=WGS84"}, "GeoTIFF cannot hold.*healpix"),
    ],
)
def test_a_wrong_unit_or_extent_is_refused_before_the_fit(tmp_path, monkeypatch, box, options, message):
    monkeypatch.setattr("distpu._workflows.points.plan_prepared", None)
    with pytest.raises(distpu.InputError, match=message):
        distpu.grid(scatter(box=box), tmp_path / "dem.tif", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("crs", "spacing", "steps"),
    [(UTM, "0.025km", (25, 25)), (UTM, (20, 10), (20, 10)), ("EPSG:2992", "6.096m", (20, 20))],
)
def test_spacing_with_a_unit_or_two_values(crs, spacing, steps):
    raster = distpu.grid(scatter(), crs=crs, spacing=spacing)
    assert (float(raster.x[1] - raster.x[0]), float(raster.y[0] - raster.y[1])) == pytest.approx(steps)


def test_like_matches_a_raster_in_another_system(tmp_path):
    template = save_geotiff(tmp_path / "like.tif", dem().values)
    points = scatter()
    points[:, 0], points[:, 1] = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(
        *points[:, :2].T
    )
    raster = distpu.grid(points, tmp_path / "dem.tif", crs=DEGREES, like=template)
    with rasterio.open(template) as wanted, rasterio.open(tmp_path / "dem.tif") as made:
        assert (made.transform, made.shape, made.crs) == (wanted.transform, wanted.shape, wanted.crs)
    np.testing.assert_allclose(raster.z, on_cells(plane, raster), atol=0.01)


def test_clip_keeps_the_cells_inside_a_polygon(tmp_path):
    pytest.importorskip("pyogrio")
    corners = [(WEST + 101, SOUTH + 100), (WEST + 401, SOUTH + 100), (WEST + 101, SOUTH + 400)]
    to_degrees = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform
    ring = [to_degrees(*corner) for corner in [*corners, corners[0]]]
    (tmp_path / "site.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    raster = distpu.grid(scatter(), spacing=10, bounds=SITE, crs=UTM, clip=tmp_path / "site.geojson")
    x, y = np.meshgrid(raster.x - WEST, raster.y - SOUTH)
    for layer in raster.data_vars.values():
        np.testing.assert_array_equal(np.isfinite(layer), (x > 101) & (y > 100) & (x + y < 501))


def test_undeclared_degrees_are_pointed_out_and_a_local_site_is_not(recwarn):
    distpu.grid(scatter(np.add, (0, 0, 80, 60), 100))
    assert not [caught for caught in recwarn if caught.category is distpu.InputWarning]
    with pytest.warns(distpu.InputWarning, match="look like longitude and latitude.*crs='EPSG:4326'"):
        raster = distpu.grid(scatter(globe, (245, 20, 255, 30), 100))
    assert "crs_wkt" not in raster.spatial_ref.attrs


def test_swapped_degrees_that_land_far_from_the_zone_are_pointed_out():
    swapped = scatter(globe, (45, 15, 45.1, 15.1), 100)
    with pytest.warns(distpu.InputWarning, match="longitude 45.*latitude 15.*order of x and y"):
        distpu.grid(swapped, crs=DEGREES, to_crs=UTM, dry_run=True)


def test_bounds_may_count_longitude_the_other_way():
    raster = distpu.grid(
        scatter(globe, (245, 20, 255, 30)), crs=DEGREES, bounds=(-114, 21, -106, 29), spacing=1
    )
    np.testing.assert_allclose(raster.z, on_cells(globe, raster), atol=1)


@pytest.mark.parametrize("south_up", [False, True])
def test_a_raster_keeps_its_grid_its_values_and_its_nodata(tmp_path, south_up):
    heights = dem().values + np.random.default_rng(0).normal(size=(40, 50))
    heights[:, :6] = heights[20:24, 30:35] = np.nan
    stored = np.nan_to_num(heights, nan=999)[:: -1 if south_up else 1]
    transform = (10, 0, WEST, 0, 10, SOUTH) if south_up else (10, 0, WEST, 0, -10, SOUTH + 400)
    raster = distpu.grid(save_geotiff(tmp_path / "in.tif", stored, transform, nodata=999))
    np.testing.assert_array_equal(raster.y, dem().y)
    np.testing.assert_allclose(raster.z, heights, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({"spacing": 4}, (100, 125)),
        ({"spacing": 25}, (16, 20)),
        ({"bounds": (WEST + 100, SOUTH + 100, WEST + 200, SOUTH + 160)}, (6, 10)),
        ({"crs": "EPSG:32634"}, (40, 50)),
    ],
)
@pytest.mark.filterwarnings("ignore:The input declares")
def test_a_raster_keeps_what_is_not_set_of_its_grid(tmp_path, options, shape):
    raster = distpu.grid(save_geotiff(tmp_path / "in.tif", dem().values), **options)
    assert raster.z.shape == shape
    np.testing.assert_allclose(raster.z, on_cells(hills, raster), atol=0.1)


def test_tiles_of_one_grid_are_joined_cell_for_cell(tmp_path):
    heights = dem().values
    save_geotiff(tmp_path / "a.tif", heights[10:, 20:], (10, 0, WEST + 200, 0, -10, SOUTH + 300))
    save_geotiff(tmp_path / "b.tif", heights[:, :21])
    heights[:10, 21:] = np.nan
    np.testing.assert_allclose(distpu.grid(tmp_path / "*.tif").z, heights, atol=1e-3)


def test_a_raster_is_reprojected(tmp_path):
    raster = distpu.grid(save_geotiff(tmp_path / "in.tif", dem().values), to_crs=DEGREES)
    x, y = on_cells(pyproj.Transformer.from_crs(4326, UTM, always_xy=True).transform, raster)
    inside = (x > SITE[0]) & (y > SITE[1]) & (x < SITE[2]) & (y < SITE[3])
    assert 1000 < inside.sum() < 8000
    np.testing.assert_allclose(raster.z.values[inside], hills(x, y)[inside], atol=0.1)


def test_a_global_raster_with_nodes_on_the_poles_is_resampled():
    lon, lat = np.arange(-180, 181, 6.0), np.arange(-90, 91, 6.0)
    source = xr.DataArray(globe(lon, lat[:, None]), {"lat": lat, "lon": lon}, ("lat", "lon"))
    raster = distpu.grid(source, spacing=4, crs=DEGREES)
    assert (raster.z.shape, float(raster.x[0]), float(raster.y[0])) == ((45, 90), -178, 88)
    np.testing.assert_allclose(raster.z, on_cells(globe, raster), atol=10)
