"""Heights on different vertical datums are shifted by a grid on this machine, or refused."""

import os
import re
import subprocess
import sys

import numpy as np
import pyproj
import pytest
import writers
import xarray as xr
from surveys import SITE, SOUTH, UTM, WEST, dem, on_cells, save_geotiff, save_las, scatter
from writers import Spelling, seabed

import distpu
from distpu._cli.main import main
from distpu._geo import datums
from distpu._geo.conversion import Frame, conversion_between
from distpu._geo.units import ZAxis
from distpu._io.rasters.opening import open_raster

pytestmark = pytest.mark.slow

EGM96, ON_THE_ELLIPSOID = f"{UTM}+5773", pyproj.CRS(UTM).to_3d()
NAVD88 = "North American Vertical Datum 1988"
NEAR_VENICE = (12.3, 45.4, 12.31, 45.41)
GRID = {"spacing": 20, "bounds": (WEST + 40, SOUTH + 40, WEST + 460, SOUTH + 360)}


@pytest.fixture
def grids(tmp_path, monkeypatch):
    """The only folder in which grids are looked for. It is empty."""
    (folder := tmp_path / "my grids").mkdir()
    monkeypatch.setattr(datums, "_grid_folders", lambda: [folder])
    return folder


@pytest.fixture
def geoid(grids):
    """Under the name that PROJ had for it before version 7. It lies 40 m above the ellipsoid."""
    header = np.array([40, 10, 1, 1], ">f8").tobytes() + np.array([10, 10], ">i4").tobytes()
    (grids / "egm96_15.gtx").write_bytes(header + np.full(100, 40, ">f4").tobytes())


def above_the_ellipsoid(x, y):
    return seabed(x, y) + 40


def assert_is(field, raster):
    np.testing.assert_allclose(raster.z, on_cells(field, raster), atol=0.03)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("code", [5030, 4979])
def test_lidar_on_the_ellipsoid_joins_lidar_on_the_geoid(tmp_path, geoid, code, step):
    keys = [(1024, 1), (3072, 32633), (4096, code), (4099, 9001)]
    tiles = [
        save_las(tmp_path / "a.las", scatter(above_the_ellipsoid), keys=keys),
        save_las(tmp_path / "b.las", scatter(seabed, seed=1), EGM96),
    ]
    job = distpu.submit(tiles[::step], **GRID)
    assert_is(seabed, job.result())
    assert "z is shifted by -40 m, from the ellipsoid to EGM96 geoid." in job.status().notes
    assert job.result().z.vertical_datum == "EGM96 geoid"


def test_a_missing_grid_is_named_and_not_downloaded(tmp_path, grids):
    with pytest.raises(
        distpu.InputError, match=r"ellipsoid.*EGM96.*datums.*us_nga_egm96_15.tif.*not on this"
    ):
        distpu.grid(scatter(), crs=ON_THE_ELLIPSOID, to_crs=EGM96)
    assert not list(grids.iterdir())


def test_a_place_beyond_the_grid_is_refused(geoid):
    with pytest.raises(distpu.InputError, match="no shift between those vertical datums at longitude 100"):
        distpu.grid(scatter(box=(100, 10, 100.1, 10.1)), crs="EPSG:4979", to_crs="EPSG:4326+5773")


def test_datums_that_only_a_ballpark_step_joins_are_refused():
    with pytest.raises(distpu.InputError, match="PROJ knows no shift"):
        distpu.grid(scatter(), crs=f"{UTM}+5866", to_crs=f"{UTM}+5701")


def test_a_shift_that_needs_no_grid():
    """EPSG puts EVRF2007 about 15 mm above DHHN92 in the middle of Germany."""
    points = scatter(lambda x, y: 100 + 0 * x, (10.21, 51.04, 10.22, 51.06))
    raster = distpu.grid(points, crs="EPSG:4258+5783", to_crs="EPSG:4258+5621")
    assert float(raster.z.mean()) == pytest.approx(100.015, abs=1e-4)


def test_depths_in_feet_are_shifted_the_right_way(geoid):
    source = writers.cf_dataset(Spelling(UTM, "ft", "down"), as_raster=False)
    source.z.attrs["vertical_datum"] = "EGM96"
    assert_is(above_the_ellipsoid, distpu.grid(source, to_crs=ON_THE_ELLIPSOID, **GRID))
    like = dem().assign_attrs(units="ft", positive="down", vertical_datum="WGS 84 ellipsoid")
    z = distpu.grid(source, like=like).z[3:-3, 3:-3]
    np.testing.assert_allclose(z, -on_cells(above_the_ellipsoid, z) / 0.3048, atol=0.1)


@pytest.mark.parametrize("out", ["a.tif", "a.nc", "a.zarr"])
def test_icesat_is_on_the_ellipsoid_and_so_is_a_raster_made_from_it(tmp_path, geoid, out):
    source, _ = writers.icesat(tmp_path / "a", Spelling())
    distpu.grid(source, tmp_path / out, to_crs=UTM, **GRID)
    for each in (source, tmp_path / out):
        assert_is(lambda x, y: seabed(x, y) - 40, distpu.grid(each, to_crs=EGM96, **GRID))


def test_landxml_names_its_datum(tmp_path, geoid):
    source, _ = writers.landxml(tmp_path / "a", Spelling(), 'verticalDatum="NAVD 88"')
    assert distpu.info(source)["z_datum"] == "North American Vertical Datum 1988"
    with pytest.raises(distpu.InputError, match=r"1988.*1929.*datums"):
        distpu.grid(source, to_crs=f"{UTM}+7968")
    source, _ = writers.landxml(tmp_path / "a", Spelling(), 'verticalDatum="EGM96"')
    assert_is(above_the_ellipsoid, distpu.grid(source, to_crs=ON_THE_ELLIPSOID, **GRID))


def test_breaklines_and_a_background_are_shifted_too(tmp_path, geoid):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    x, y = np.linspace((WEST + 30, SOUTH + 100), (WEST + 470, SOUTH + 300), 80).T
    line = geopandas.GeoSeries([shapely.LineString(np.c_[x, y, seabed(x, y)])], crs=EGM96)
    background = save_geotiff(tmp_path / "a.tif", dem(seabed).values, crs=pyproj.CRS(EGM96).to_wkt())
    points = scatter(above_the_ellipsoid, GRID["bounds"], 1500)
    for name, value in (("breaklines", line), ("background", background)):
        job = distpu.submit(points, crs=ON_THE_ELLIPSOID, **GRID, **{name: value})
        np.testing.assert_allclose(job.result().z, on_cells(above_the_ellipsoid, job.result()), atol=0.1)
        assert f"z of `{name}` is shifted by 40 m, from EGM96 geoid to the ellipsoid." in job.status().notes


def test_a_saved_surface_and_check_points_are_shifted_too(tmp_path, geoid, capsys):
    distpu.fit(scatter(seabed), crs=EGM96).save(saved := str(tmp_path / "a.distpu"))
    assert_is(above_the_ellipsoid, distpu.grid(saved, to_crs=ON_THE_ELLIPSOID, **GRID))
    checks = save_las(tmp_path / "a.las", scatter(above_the_ellipsoid, seed=1), ON_THE_ELLIPSOID)
    assert main(["sample", saved, checks, "-o", str(tmp_path / "a.csv")]) == 0
    told = capsys.readouterr().out
    assert float(re.search(r"RMSE ([^,]+)", told)[1]) < 0.01 and "shifted by -40 m" in told


def save_geoid(path, height):
    """A model of the whole earth, in the format GTX."""
    header = np.array([-90, -180, 10, 10], ">f8").tobytes() + np.array([19, 37], ">i4").tobytes()
    path.write_bytes(header + np.full(19 * 37, height, ">f4").tobytes())


def level(height, box):
    return scatter(lambda x, y: height + 0 * x, box, 60)


def mean_z(source, **options):
    return float(distpu.grid(source, **options).z.mean())


@pytest.mark.parametrize(
    ("name", "spellings"),
    [
        ("Lowest Astronomical Tide", ["LAT", "lat", "LAT depth", "Lowest_Astronomical_Tide", "EPSG:5861"]),
        ("Mean Sea Level", ["MSL", "MSL height", "mean sea level"]),
        ("Mean Lower Low Water", ["MLLW", "MLLW depth (ft)"]),
        (NAVD88, ["NAVD88", "NAVD 88", "NAVD_1988", "NAVD88 - Geoid12B (Meters)", "GEOID18", "EPSG:6360"]),
        ("EGM96 geoid", ["EGM96", "egm96_geoid"]),
        ("the WGS 84 ellipsoid", ["WGS84", "WGS 84 ellipsoid", "the WGS 84 ellipsoid"]),
        ("the ellipsoid", ["Ellipsoid", "GRS80 ellipsoid"]),
        ("Harbour datum (1930)", ["Harbour datum (1930)"]),
        (None, ["unknown", " "]),
    ],
)
def test_a_datum_has_one_name(name, spellings):
    assert {ZAxis(datum=spelling).datum for spelling in spellings} == {name}


def test_a_datum_that_a_crs_only_abbreviates_is_the_same_datum():
    vertical = 'VERT_CS["LAT",VERT_DATUM["LAT",2000],UNIT["metre",1],AXIS["Depth",DOWN]]'
    abbreviated = f'COMPD_CS["a",{pyproj.CRS(UTM).to_wkt("WKT1_GDAL")},{vertical}]'
    assert mean_z(level(7, SITE), crs=abbreviated, to_crs=f"{UTM}+5861") == pytest.approx(7)


def test_absolute_altitudes_of_kml_are_above_egm96(tmp_path, geoid):
    marks = "".join(
        f"<Placemark><Point><altitudeMode>absolute</altitudeMode><coordinates>{x},{y},{z}</coordinates>"
        "</Point></Placemark>"
        for x, y, z in level(100, NEAR_VENICE)
    )
    (tmp_path / "a.kml").write_text(f"<kml><Document>{marks}</Document></kml>")
    assert mean_z(tmp_path / "a.kml", to_crs="EPSG:4979") == pytest.approx(140)


def test_an_srtm_tile_is_above_egm96(tmp_path):
    np.full((1201, 1201), 100, ">i2").tofile(tmp_path / "N45E012.hgt")
    assert open_raster(tmp_path / "N45E012.hgt").z_axis == ZAxis("m", "up", "EGM96 geoid")


def cf_points(standard_name, **mapping):
    longitude, latitude, z = level(100, NEAR_VENICE).T
    shape = {"semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}
    return xr.Dataset(
        {
            "lon": ("obs", longitude, {"units": "degrees_east"}),
            "lat": ("obs", latitude, {"units": "degrees_north"}),
            "z": ("obs", z, {"units": "m", "standard_name": standard_name, "grid_mapping": "crs"}),
            "crs": ((), 0, {"grid_mapping_name": "latitude_longitude", **shape, **mapping}),
        }
    )


def test_the_names_of_cf_declare_a_datum(geoid):
    heights = cf_points("surface_altitude", geoid_name="EGM96")
    assert mean_z(heights, to_crs="EPSG:4979") == pytest.approx(140)
    depths = distpu.grid(
        cf_points("sea_floor_depth_below_geopotential_datum", geopotential_datum_name="NAVD88")
    )
    assert (depths.z.vertical_datum, depths.z.positive) == (NAVD88, "down")
    assert distpu.info(cf_points("height_above_mean_sea_level"))["z_datum"] == "Mean Sea Level"
    with pytest.raises(distpu.InputError, match="an unnamed geoid"):
        distpu.grid(cf_points("sea_floor_depth_below_geoid"), to_crs="EPSG:4979")


def test_heights_without_a_datum_are_not_labelled_in_silence():
    with pytest.warns(distpu.InputWarning, match="declares no vertical datum, so it is not shifted"):
        assert mean_z(level(7, SITE), crs=UTM, unit="m", to_crs=EGM96) == pytest.approx(7)


def test_heights_above_two_ellipsoids_differ(grids):
    swiss, box = pyproj.CRS("EPSG:2056").to_3d(), (2_600_000, 1_200_000, 2_600_500, 1_200_500)
    raster = distpu.grid(level(500, box), crs=swiss, to_crs="EPSG:4979")
    assert float(raster.z.mean()) == pytest.approx(549.62, abs=0.02)
    assert raster.z.vertical_datum == "the ellipsoid"

    save_geoid(grids / "egm96_15.gtx", 40)
    assert mean_z(level(500, box), crs=swiss, to_crs="EPSG:2056+5773") == pytest.approx(509.62, abs=0.02)

    # Where no vertical datum is asked for, the heights stay, and say which ellipsoid they are above.
    raster = distpu.grid(level(500, box), crs=swiss, to_crs="EPSG:32632")
    assert float(raster.z.mean()) == pytest.approx(500)
    assert raster.z.vertical_datum == "the CH1903+ ellipsoid"
    assert mean_z(raster, to_crs="EPSG:4979") == pytest.approx(549.62, abs=0.02)


def test_icesats_frame_is_1_6_m_from_that_of_nad83_in_florida(grids):
    save_geoid(grids / "g2018u0.gtx", -25)
    x, y, z = level(100, (-80.2, 25.7, -80.19, 25.71)).T
    axis = {"units": "m", "positive": "up", "vertical_datum": "the ITRF2014 ellipsoid"}
    source = xr.Dataset({"lon": ("n", x), "lat": ("n", y), "z": ("n", z, axis)})
    for code in (6346, 26917, 32617):  # the height does not depend on the map
        assert mean_z(source, crs="EPSG:4326", to_crs=f"EPSG:{code}+5703") == pytest.approx(126.61, abs=0.01)
    assert mean_z(source, crs="EPSG:4326", to_crs="EPSG:4979") == pytest.approx(100)

    frame = Frame(pyproj.CRS("EPSG:4326"), ZAxis("m", "up", "the ITRF2014 ellipsoid"))
    wanted = Frame(pyproj.CRS("EPSG:6346"), ZAxis("m", "up", NAVD88))
    places, _ = conversion_between(frame, wanted, "a").points(np.c_[x, y], z)
    expected = pyproj.Transformer.from_crs("EPSG:7912", "EPSG:6346", always_xy=True).transform(x, y, z)
    np.testing.assert_allclose(places.T, expected[:2], rtol=0, atol=0.01)


def test_a_chart_datum_has_a_depth_axis(grids):
    save_geoid(grids / "nllat2018.gtx", 41)
    raster = distpu.grid(level(20, (4, 53, 4.01, 53.01)), crs="EPSG:4937", to_crs="EPSG:25831+9287")
    assert float(raster.z.mean()) == pytest.approx(21) and raster.z.positive == "down"


def test_grads_from_paris_are_not_taken_for_degrees(grids):
    points = level(100, (600_000, 2_400_000, 600_500, 2_400_500))
    with pytest.raises(distpu.InputError, match=r"longitude 2\.3\d+, latitude 48\.[56].*fr_ign_RAF"):
        distpu.grid(points, crs="EPSG:27572+5720", to_crs="EPSG:4965")
    save_geoid(grids / "RAF18.gtx", 44)
    assert mean_z(points, crs="EPSG:27572+5720", to_crs="EPSG:4965") == pytest.approx(144, abs=0.01)


@pytest.mark.parametrize("variable", ["PROJ_DATA", "PROJ_LIB"])
def test_a_folder_of_grids_in_the_environment_hides_no_datum(tmp_path, geoid, grids, variable):
    source = save_geotiff(tmp_path / "a.tif", np.full((8, 8), 100, "f4"), crs=pyproj.CRS(EGM96).to_wkt())
    command = [
        sys.executable,
        "-m",
        "distpu",
        "grid",
        source,
        "-o",
        tmp_path / "b.tif",
        "--to-crs",
        "EPSG:4979",
    ]
    subprocess.run(command, env=os.environ | {variable: str(grids)}, check=True, capture_output=True)
    written = open_raster(tmp_path / "b.tif")
    assert np.nanmean(written.read()) == pytest.approx(140) and written.grid.crs.to_epsg() == 4979


def test_a_vertical_system_inside_a_projected_one_is_found(tmp_path):
    laspy = pytest.importorskip("laspy")
    vertical = (
        'VERTCS["NAVD_1988",VDATUM["North_American_Vertical_Datum_1988"],PARAMETER["Vertical_Shift",0.0],'
    )
    vertical += 'PARAMETER["Direction",1.0],UNIT["Meter",1.0]]'
    cloud = laspy.read(save_las(tmp_path / "a.las", scatter(), "EPSG:6539"))
    cloud.header.vlrs[0].string = f"{pyproj.CRS('EPSG:6539').to_wkt('WKT1_GDAL')[:-1]},{vertical}]"
    cloud.write(tmp_path / "a.las")
    found = distpu.info(tmp_path / "a.las")
    assert (found["z_unit"], found["z_datum"]) == ("m", NAVD88)


@pytest.mark.parametrize(
    ("code", "unit_key", "unit"), [(2263, [], None), (2263, [(4099, 9002)], "ft"), (26918, [], "m")]
)
def test_a_datums_code_in_lidar_says_nothing_of_feet(tmp_path, code, unit_key, unit):
    keys = [(1024, 1), (3072, code), (4096, 5103), *unit_key]
    found = distpu.info(save_las(tmp_path / "a.las", scatter(), keys=keys))
    assert (found.get("z_unit"), found["z_datum"]) == (unit, NAVD88)


@pytest.mark.parametrize("out", ["a.tif", "a.vrt"])
def test_a_projection_in_three_dimensions_is_written_as_geotiff(tmp_path, out):
    distpu.grid(scatter(), tmp_path / out, crs=ON_THE_ELLIPSOID)
    written = open_raster(tmp_path / out)
    assert written.z_axis == ZAxis("m", "up", "the ellipsoid") and written.grid.crs.to_2d().to_epsg() == 32633
