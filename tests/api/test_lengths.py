"""A length with a unit gives what the right plain number gives, or is refused."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from surveys import RADIUS, SITE, UTM, dem, globe, hills, save, save_geotiff, scatter

import distpu
from distpu import Source
from distpu._api.sources import open_survey
from distpu._cli.main import main
from distpu._options import Options

pytestmark = pytest.mark.filterwarnings("ignore::distpu.InputWarning")

STATE_PLANE = "EPSG:2263"  # in US survey feet
POINTS = scatter(hills)  # z is from 90 to 110
DEGREES = scatter(globe, (10, 50, 11, 51))
SHORE = shapely.box(*SITE).buffer(20)


def table(points=POINTS, names=("x", "y", "z")):
    return pd.DataFrame(points, columns=list(names))


def field_in_nanotesla():
    return dem().assign_attrs(units="nT")


def identity(source, **options):
    job = distpu.submit(source, dry_run=True, **options)
    job.result()
    return job._session._request.output.identity


def joined(*sources, **options):
    return open_survey(list(sources), Options.of("grid", options)).source


@pytest.mark.parametrize(
    ("points", "crs", "given", "expected"),
    [
        (POINTS, UTM, "2km", 2000),
        (POINTS, UTM, "1.1 Kilometres", 1100),
        (POINTS, UTM, "100ft", 30.48),
        (POINTS, UTM, "50", 50),
        (POINTS, UTM, "inf", np.inf),
        (POINTS, STATE_PLANE, "1200m", 3937),
        (POINTS, STATE_PLANE, "100ft", 100),
        (DEGREES, "EPSG:4326", "2km", 2000),
        (DEGREES, "EPSG:4326", "3arcmin", RADIUS * np.pi / 3600),
        (table(names=("easting_ft", "northing_ft", "z")), None, "30.48m", 100),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_distance_takes_the_unit_of_x_and_y(points, crs, given, expected):
    stored = identity(points, crs=crs, max_distance=given)["max_distance"]
    assert float(stored) == pytest.approx(expected, rel=1e-12)


def test_lengths_take_the_units_of_the_result_and_not_of_the_input():
    stored = identity(
        POINTS, crs="EPSG:26918+5703", to_crs="EPSG:2263+6360", max_distance="12m", z_max="120m"
    )
    assert [float(stored[name]) for name in ("max_distance", "z_max")] == pytest.approx([39.37, 393.7])


@pytest.mark.parametrize("option", ["smoothing", "z_min", "z_max", "shore_z"])
@pytest.mark.parametrize(
    ("z_axis", "given", "expected"),
    [
        ({"unit": "m"}, "35cm", "0.35"),
        ({"unit": "ft"}, "3.048m", "10.0"),
        ({"unit": "ft", "positive": "down"}, "2 fathoms", "12.0"),
        ({}, 3, "3.0"),
    ],
)
def test_a_length_in_z_is_stored_as_the_plain_number_is(option, z_axis, given, expected):
    opened = open_survey(POINTS, Options.of("grid", {"shore": SHORE, option: given, **z_axis}))
    assert opened.options.identity()[option] == expected


def test_the_command_takes_units_and_negative_lengths(tmp_path):
    points = POINTS - [0, 0, 100]
    path, out = save(tmp_path / "a.csv", points), str(tmp_path / "a.zarr")
    flags = ["--crs", UTM, "--unit", "ft", "--spacing", "10", "--dtype", "float64"]
    lengths = ["--z-min", "-1.524m", "--z-max", "6", "--max-distance", "0.012km", "--smoothing", "3.048cm"]
    assert main(["grid", path, "-o", out, *flags, *lengths]) == 0
    options = {"crs": UTM, "unit": "ft", "spacing": 10, "dtype": "float64"}
    expected = distpu.grid(path, z_min=-5, z_max=6, max_distance=12, smoothing=0.1, **options)
    found = distpu.attach(out).result()
    np.testing.assert_array_equal(found.z, expected.z)
    assert (found.z.min(), found.z.max()) == (-5, 6) and found.z.isnull().any()


def test_fit_and_a_saved_surface_with_a_clip(tmp_path):
    surface = distpu.fit(POINTS[:, :2], POINTS[:, 2], crs=UTM, unit="m", z_max="0.105km")
    assert surface(POINTS[:, :2]).max() == 105
    surface.save(tmp_path / "a.distpu")
    for source in (tmp_path / "a.distpu", POINTS):
        raster = distpu.grid(source, crs=UTM, spacing=10, max_distance="0.012km", clip=SHORE)
        assert json.loads(raster.distpu_report)["max_distance"] == pytest.approx(12)
    assert identity(surface, max_distance="2km") == identity(surface, max_distance=2000)


def test_fill():
    raster = dem().assign_attrs(units="ft")
    raster[15:25, 20:30] = np.nan
    filled = distpu.fill(raster, z_min="30.48m", z_max="30.48m").z
    np.testing.assert_array_equal(filled[15:25, 20:30], 100)


def test_validate():
    options = {"crs": UTM, "unit": "m"}
    scores = distpu.validate(POINTS, block_size="0.05km", smoothing="10cm", **options)
    pd.testing.assert_frame_equal(scores, distpu.validate(POINTS, block_size=50, smoothing=0.1, **options))
    assert scores.attrs["split"].endswith("blocks of side 50")


def test_a_volume_of_depths_in_feet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = save_geotiff("lake.tif", np.full((40, 50), 25.0))
    options = {"unit": "ft", "positive": "down"}
    curve = distpu.volume(path, base="3.048m", steps="304.8cm", **options)
    assert curve.index.tolist() == [20, 30]
    pd.testing.assert_frame_equal(curve, distpu.volume(path, base=10, steps=10, **options))
    assert main(["volume", path, "--unit", "m", "--base", "-500cm", "-o", "a.csv"]) == 0
    row = pd.read_csv("a.csv").iloc[0]
    assert row["above (m3)"] / row["area (m2)"] == pytest.approx(30)


def test_a_file_that_is_named_like_a_length_is_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_geotiff("2m", np.full((40, 50), 7.0))
    row = distpu.volume(save_geotiff("a.tif", np.full((40, 50), 10.0)), base="2m", unit="m").loc[1]
    assert row["net"] / row["area"] == pytest.approx(3)
    # An offset's raster needs an extension, so this file is refused. It is not taken for a length.
    with pytest.raises(distpu.InputError, match="2m is not text"):
        joined(Source(POINTS, offset="2m"), crs=UTM, unit="m")


def test_a_sources_lengths_take_the_results_unit_but_its_range_takes_its_own():
    metric = Source(POINTS, unit="m")
    given = joined(
        metric, Source(POINTS, unit="ft", offset="-10ft", uncertainty="15cm", valid=("3.048m", 200))
    )
    source = given.sources[1]
    assert (source.offset, source.uncertainty, source.valid) == (-3.048, 0.15, (10, 200))
    plain = joined(metric, Source(POINTS, unit="ft", offset=-3.048, uncertainty=0.15, valid=(10, 200)))
    assert given.opened.fingerprint == plain.opened.fingerprint


@pytest.mark.parametrize("kind", ["csv", "parquet", "table", "raster"])
def test_any_kind_of_source_takes_an_uncertainty_with_a_unit(kind, tmp_path):
    table().to_parquet(tmp_path / "a.parquet")
    sources = {
        "csv": save(tmp_path / "a.csv", POINTS),
        "parquet": tmp_path / "a.parquet",
        "table": table(),
        "raster": dem(),
    }
    assert joined(Source(sources[kind], uncertainty="5cm"), unit="m").sources[0].uncertainty == 0.05


@pytest.mark.parametrize("column", ["1m", "4"])
def test_a_column_that_is_named_like_a_length_is_a_column(column):
    points = table().assign(**{"1m": 0.25})
    (source,) = joined(Source(points, uncertainty=column), unit="m").sources
    assert source.uncertainty is None and source.has_stated_uncertainty


def test_the_offset_of_a_background():
    options = Options.of("grid", {"unit": "ft", "background": Source(dem(), offset="3.048m")})
    assert open_survey(POINTS, options).options.constraints.background.offset == 10


def test_a_project_file(tmp_path):
    path = save(tmp_path / "a.csv", POINTS)
    (tmp_path / "job.toml").write_text(
        f'crs = "{UTM}"\nunit = "m"\nmax_distance = "2km"\nz_min = "-5m"\n'
        '[[source]]\npath = "a.csv"\noffset = "-35cm"\nuncertainty = "5cm"\nvalid = ["0m", "1km"]\n'
    )
    source = Source(path, offset=-0.35, uncertainty=0.05, valid=(0, 1000))
    expected = identity([source], crs=UTM, unit="m", max_distance=2000, z_min=-5)
    assert identity(tmp_path / "job.toml") == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_distance": "2km"}, "`max_distance` 2km has a unit.* no coordinate system.* with `crs`"),
        ({"max_distance": "3arcmin", "crs": UTM}, r"3arcmin is an angle.* in m\. .*about 5560m"),
        ({"max_distance": "2 furlongs"}, "'2 furlongs' has the unknown unit 'furlongs'. Use one of: mm"),
        ({"max_distance": "-2km"}, "is '-2km'. Give a distance of 0 or more"),
        ({"max_distance": "far"}, "is 'far'. Give a distance"),
        ({"z_min": "-5m", "crs": UTM}, "`z_min` -5m has a unit.* no unit for z.* with `unit`"),
        ({"z_min": "nan"}, "Give a finite limit"),
        ({"z_max": "1deg", "unit": "m"}, "1deg is an angle, but it is measured along z"),
        ({"z_min": "1m", "z_max": "3ft", "unit": "m"}, "z_min=1.0 is above z_max=0.9144"),
        ({"shore_z": "3m", "unit": "m"}, "Add `shore`"),
        ({"smoothing": "1cm", "method": "pu", "unit": "m"}, "does not apply"),
    ],
    ids=str,
)
def test_a_length_that_cannot_be_used_is_refused(options, message):
    with pytest.raises(distpu.InputError, match=message):
        distpu.grid(POINTS, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": "2m"}, "source 1: offset 2m has a unit.* no unit for z"),
        ({"offset": "2 furlongs"}, "does not exist.* A number may have a unit"),
        ({"uncertainty": "2cm"}, "uncertainty 2cm has a unit.* no unit for z"),
        ({"uncertainty": "-2cm", "unit": "m"}, "'-2cm'. Give a standard deviation, 0 or more"),
        ({"valid": ("0m", None)}, "valid 0m has a unit.* no unit for z"),
        ({"valid": ("1km", 5), "unit": "m"}, "Give the least z to use, and then the greatest"),
    ],
    ids=str,
)
def test_a_sources_length_that_cannot_be_used_is_refused(options, message):
    with pytest.raises(distpu.InputError, match=message):
        distpu.grid([Source(POINTS, **options)])


def test_a_range_with_a_unit_needs_one_unit_in_all_of_a_sources_files(tmp_path):
    paths = [save(tmp_path / f"{unit}.csv", POINTS, f"x,y,z_{unit}") for unit in ("m", "ft")]
    with pytest.raises(distpu.InputError, match="files have z in different units"):
        joined(Source(paths, valid=("1m", None)))


def test_a_length_is_refused_where_z_is_no_length():
    with pytest.raises(distpu.InputError, match=r"5m is a length, but z is in nT.* plain number in nT"):
        distpu.grid(field_in_nanotesla(), z_max="5m")


@pytest.mark.parametrize("option", ["base", "steps"])
def test_a_volume_refuses_a_length_where_z_has_no_unit(option):
    with pytest.raises(distpu.InputError, match=f"`{option}` 2m has a unit.* with `unit`"):
        distpu.volume(dem(), **{option: "2m"})
