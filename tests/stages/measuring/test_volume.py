"""Volumes against closed forms, and their error bars against repeated surveys."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray  # noqa: F401  (for the accessor)
import shapely
import xarray as xr

import distpu
from distpu._cli.main import main

# Where the projection's scale is 1, to a few parts in a million.
CRS, WEST, SOUTH = "EPSG:32633", 680_300, 5_000_000
pytestmark = pytest.mark.filterwarnings("ignore:.*has no z_std")


def dem(function, x=np.arange(0.5, 100), y=np.arange(0.5, 80), crs=None, **attrs):  # noqa: B008
    array = xr.DataArray(
        function(*np.meshgrid(x, y)) * 1.0, {"y": y, "x": x}, ("y", "x"), name="z", attrs=attrs
    )
    return array.rio.write_crs(crs) if crs else array


def ramp(x, y):
    return x / 10


def test_a_ramp_above_and_below_a_level_with_units():
    table = distpu.volume(dem(ramp), base=4)
    assert list(table.columns[:5]) == ["area", "above", "below", "net", "net_std"]
    expected = {"area": 8000, "above": 14_400, "below": 6400, "net": 8000, "area_below": 3200, "empty": 0}
    assert table.loc[1, list(expected)].to_dict() == pytest.approx(expected)
    assert np.isnan(table.loc[1, "net_std"]) and table.attrs["units"]["net"] == "map unit³"
    with pytest.warns(distpu.InputWarning, match="has no z_std, so its error is not counted"):
        distpu.volume(dem(ramp))


def test_depths_in_feet_give_cubic_metres_and_levels_in_their_own_sense():
    lake = dem(lambda x, y: (x - WEST) / 10, WEST + np.arange(0.5, 100), SOUTH + np.arange(0.5, 80), CRS)
    curve = distpu.volume(lake, steps=2.5, unit="ft", positive="down")
    assert curve.index.tolist() == [0, 2.5, 5, 7.5, 10]
    np.testing.assert_allclose(curve["below"], 0.3048 * 400 * (10 - curve.index) ** 2, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(curve["above"], 0.3048 * 400 * curve.index**2, rtol=1e-4, atol=1e-6)
    assert [curve.attrs["units"][name] for name in ("level", "area", "below")] == ["ft", "m²", "m³"]


def test_windows_change_nothing_and_each_polygon_has_its_rows(monkeypatch):
    polygons = [shapely.Point(40.3, 33.7).buffer(21), shapely.box(70.25, 10.5, 90.75, 11.25)]
    whole = distpu.volume(dem(ramp), within=polygons, steps=1)
    monkeypatch.setattr("distpu._stages.measuring.volume.WINDOW", 16)
    pd.testing.assert_frame_equal(distpu.volume(dem(ramp), within=polygons, steps=1), whole)
    table = distpu.volume(dem(ramp), within=polygons)
    np.testing.assert_allclose(table["area"], shapely.area(polygons))
    np.testing.assert_allclose(
        table["net"], [each.area * each.centroid.x / 10 for each in polygons], rtol=1e-4
    )
    assert whole.index.names == ["polygon", "level"]
    assert whole.loc[(1, 3), "net"] == pytest.approx(table.loc[1, "net"] - 3 * polygons[0].area)


def test_a_base_in_degrees_feet_and_depths_is_converted():
    def ground(x, y):
        return 5 * np.sin((x - WEST) / 30) + (y - SOUTH) / 20

    to_utm = pyproj.Transformer.from_crs(4326, CRS, always_xy=True)
    east, north = to_utm.transform(WEST + 50, SOUTH + 40, direction="INVERSE")
    steps = np.arange(-60, 61) * 2e-5
    before = dem(
        lambda x, y: -ground(*to_utm.transform(x, y)) / 0.3048,
        east + steps,
        north + steps,
        4326,
        units="ft",
        positive="down",
    )
    cells = WEST + np.arange(0.5, 100), SOUTH + np.arange(0.5, 80)
    after = dem(
        lambda x, y: ground(x, y) + 2 * (x > WEST + 75) - (x < WEST + 10),
        *cells,
        CRS,
        units="m",
        positive="up",
    )
    with pytest.warns(distpu.InputWarning, match="start from the same level"):
        row = distpu.volume(after, base=before).loc[1]
    assert row[["area", "above", "below"]].tolist() == pytest.approx([8000, 4000, 800], rel=2e-3)


def test_the_detail_of_a_finer_base_is_not_skipped():
    coarse = dem(lambda x, y: 0 * x, np.arange(5, 100, 10.0), np.arange(5, 80, 10.0))
    trenches = dem(lambda x, y: -1 * (x % 10 < 2))
    assert distpu.volume(coarse, base=trenches).loc[1, "above"] == pytest.approx(1600)


def test_empty_ground_and_an_undeclared_marker_are_reported_and_never_taken_as_0():
    holed = dem(lambda x, y: np.where(x < 10, np.nan, 3.0 + y / 1000))
    marked = dem(lambda x, y: np.where(y < 20, -10_000, 1.0 + y / 1000), x=np.arange(0.75, 100))
    with pytest.warns(distpu.InputWarning) as caught:
        row = distpu.volume(holed, base=marked, within=shapely.box(0, 0, 120, 50)).loc[1]
    assert row[["area", "empty", "above", "below"]].tolist() == pytest.approx([2700, 3300, 5400, 0])
    said = " ".join(str(each.message) for each in caught)
    assert "2,000 cells at exactly -10000" in said and "(55%) is empty" in said
    with pytest.warns(distpu.InputWarning, match=r"\(100%\) is empty"):
        assert np.isnan(distpu.volume(holed, within=shapely.box(1, 1, 5, 5)).loc[1, "net"])


def pond(radius, **cells):
    return dem(lambda x, y: np.where(np.hypot(x - 50, y - 40) < radius, -x / 10, np.nan), **cells)


@pytest.mark.filterwarnings("error:.*is empty")
@pytest.mark.parametrize("cells", [{}, {"x": np.arange(15.5, 85)}], ids=["one grid", "a smaller base"])
def test_ground_that_is_empty_in_both_surfaces_needs_no_warning(cells):
    row = distpu.volume(pond(30), base=pond(30, **cells)).loc[1]
    assert row[["area", "empty"]].tolist() == pytest.approx([np.pi * 900, 8000 - np.pi * 900], rel=0.01)


@pytest.mark.parametrize("radii", [(30, 20), (20, 30)])
def test_ground_that_only_one_surface_has_is_warned_of(radii):
    ring = int(pond(30).count() - pond(20).count())
    with pytest.warns(distpu.InputWarning, match=f"{ring / 80:.1f}% is empty in .* but not in both"):
        distpu.volume(pond(radii[0]), base=pond(radii[1]))


@pytest.mark.parametrize("cell", [1, 0.25], ids=["the same cells", "finer cells"])
def test_ground_beyond_a_small_base_is_warned_of(cell):
    base = dem(ramp, x=np.arange(20 + cell / 2, 60, cell), y=np.arange(10 + cell / 2, 60, cell))
    with pytest.warns(distpu.InputWarning, match=r"75(\.0)?% is empty in .* but not in both"):
        distpu.volume(dem(ramp), base=base)


def test_huge_values_are_empty_however_many_kinds_there_are():
    marked = dem(lambda x, y: np.where(x < 50, (1 + x + y) * 1e33, 2.0))
    with pytest.warns(distpu.InputWarning, match=r"cells beyond ±1e\+30"):
        row = distpu.volume(marked).iloc[0]
    assert row["empty"] == row["area"] and row["net"] == pytest.approx(2 * row["area"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "above 0"),
        ({"steps": 1e-5}, "over 10,000 levels"),
        ({"base": np.nan}, "Give a level"),
        ({"base": "missing.tif"}, "does not exist"),
        ({"base": dem(ramp, x=np.arange(500.5, 600))}, "No cell has a value in both"),
        ({"base": dem(ramp, units="nT"), "unit": "m"}, "neither converts"),
        ({"within": shapely.box(500, 0, 600, 9)}, "misses the raster"),
        ({"within": [shapely.box(0, 0, 9, 9), shapely.Point(1, 1)]}, "Feature 2 .* holds no polygon"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(distpu.InputError, match=message):
        distpu.volume(dem(ramp), **options)


def scores(survey, count, **options):
    """The error of a level plain's volume, over its standard deviation, in so many surveys."""
    found = []
    for seed in range(count):
        source, keywords = survey(np.random.default_rng(seed))
        raster = distpu.grid(source, spacing=2, bounds=(0, 0, 200, 200), max_distance=np.inf, **keywords)
        found.append(distpu.volume(raster, **options).loc[1, ["net", "net_std"]].to_numpy())
    errors, deviations = np.transpose(found)
    return np.sqrt(np.mean((errors / deviations) ** 2)), np.mean(deviations) / 200**2


def tracks(random, offset):
    along, across = np.meshgrid(np.arange(0, 200.0), np.arange(5, 200.0, 10))
    places = np.column_stack([along.ravel(), across.ravel()])
    places = np.vstack([places, places[:, ::-1] + 0.3])
    line = np.arange(len(places)) // 200
    z = random.normal(0, 0.1, len(places)) + random.normal(0, offset, 40)[line]
    return {"x": places[:, 0], "y": places[:, 1], "z": z, "line": line}


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [None, 0.1])
def test_noise_averages_out(smoothing):
    score, mean_depth_std = scores(lambda random: (tracks(random, 0), {"smoothing": smoothing}), 5)
    assert 0.3 < score < 1.7 and mean_depth_std < 0.1 / 30


@pytest.mark.slow
def test_the_mean_of_the_lines_offsets_stays_unknown():
    score, mean_depth_std = scores(lambda random: (tracks(random, 1), {"line": "line", "level": True}), 5)
    assert 0.4 < score < 1.7 and mean_depth_std == pytest.approx(1 / np.sqrt(40), rel=0.3)


def test_a_sources_estimated_offset_counts_over_its_own_ground():
    random = np.random.default_rng(0)
    best = np.column_stack([random.uniform(0, (40, 200), (3000, 2)), random.normal(0, 0.01, 3000)])
    older = np.column_stack([random.uniform((30, 0), 200, (3000, 2)), random.normal(3, 0.5, 3000)])
    raster = distpu.grid([distpu.Source(best, priority=1), distpu.Source(older, offset="auto")], spacing=2)
    offset_std = json.loads(raster.distpu_report)["sources"][1]["offset_std"]
    table = distpu.volume(raster, within=[shapely.box(5, 5, 25, 195), shapely.box(50, 5, 195, 195)])
    assert (table["net_std"] / table["area"] / offset_std).tolist() == pytest.approx([0, 1.1], abs=0.15)


@pytest.fixture(scope="module")
def bowl():
    x, y = np.random.default_rng(0).uniform(-70, 70, (2, 300))
    depth = 10 * (1 - (x**2 + y**2) / 100**2) + np.sin(x / 3)
    return {"x": x + WEST, "y": y + SOUTH, "depth": depth}, {
        "shore": shapely.Point(WEST, SOUTH).buffer(100),
        "crs": CRS,
    }


def test_a_lakes_summary_a_file_and_a_saved_surface_agree(bowl, tmp_path):
    job = distpu.submit(bowl[0], tmp_path / "lake.tif", spacing=1, **bowl[1])
    water, row = json.loads(job.result().distpu_report)["water"], distpu.volume(tmp_path / "lake.tif").loc[1]
    assert [water[name] for name in ("area", "volume", "volume_std")] == pytest.approx(
        row[["area", "below", "net_std"]].tolist(), rel=2e-3
    )
    assert any("standard deviation" in note for note in job.status().notes)
    distpu.fit(bowl[0], **bowl[1]).save(tmp_path / "lake.distpu")
    saved = distpu.volume(tmp_path / "lake.distpu").loc[1]
    assert abs(saved["below"] - row["below"]) < row["net_std"] / 2
    assert saved["net_std"] == pytest.approx(row["net_std"], rel=0.2)
    change = distpu.volume(tmp_path / "lake.tif", base=tmp_path / "lake.distpu").loc[1]
    assert abs(change["net"]) < 1 and change["net_std"] == pytest.approx(
        np.sqrt(2) * row["net_std"], rel=0.01
    )


def test_the_command_prints_writes_and_draws(bowl, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    distpu.grid(bowl[0], "lake.zarr", spacing=2, **bowl[1])
    assert main(["volume", "lake.zarr", "--steps", "2", "-o", "curve.csv", "--plot", "curve.png"]) == 0
    curve = pd.read_csv("curve.csv", index_col="level (m)")
    np.testing.assert_allclose(curve["below (m3)"], distpu.volume("lake.zarr", steps=2)["below"])
    assert main(["volume", "lake.zarr", "--base", "-1.5", "--plot", "map.png"]) == 0
    assert "net_std (m3)" in capsys.readouterr().out
    assert all((tmp_path / name).stat().st_size > 10_000 for name in ("curve.png", "map.png"))
    assert main(["volume", "lake.zarr", "-o", "curve.csv"]) == 2 and "--overwrite" in capsys.readouterr().err


def globe(west):
    return dem(
        lambda x, y: 1 + 0 * x, np.arange(0.5, 360) + west, np.arange(-89.5, 90), "EPSG:4326", units="m"
    )


def area_of(polygon, crs, raster):
    within = pytest.importorskip("geopandas").GeoSeries([polygon], crs=crs)
    return distpu.volume(raster, within=within)["area"].iloc[0]


@pytest.mark.parametrize("west", [0, -180])
@pytest.mark.parametrize("middle", [0, 180, -180, 360])
def test_longitudes_wrap(west, middle):
    expected = area_of(shapely.box(40, 40, 60, 55), "EPSG:4326", globe(0))
    across = shapely.box(middle - 10, 40, middle + 10, 55)
    assert area_of(across, "EPSG:4326", globe(west)) == pytest.approx(expected)


@pytest.mark.parametrize("west", [0, -180])
@pytest.mark.parametrize("centre", [(0, 0), (3e5, -2e5), (0, 2e6)])
@pytest.mark.parametrize("crs", ["EPSG:6931", "EPSG:6932"])  # equal-area, about each pole
def test_a_polygon_may_hold_a_pole(west, centre, crs):
    disc = shapely.Point(centre).buffer(1.5e6)
    for polygon in (disc, disc.difference(shapely.Point(centre).buffer(5e5))):
        assert area_of(polygon, crs, globe(west)) == pytest.approx(polygon.area, rel=0.005)


def test_a_cap_of_latitudes_is_measured_on_a_polar_raster():
    axis = np.arange(-2e6, 2e6, 1e4)
    raster = dem(lambda x, y: 1 + 0 * x, axis, axis, "EPSG:6931", units="m")
    cap = shapely.box(-180, 80, 180, 90)
    assert area_of(cap, "EPSG:4326", raster) == pytest.approx(area_of(cap, "EPSG:4326", globe(0)), rel=0.005)


def test_only_an_earlier_table_is_replaced(tmp_path, capsys):
    dem(ramp, crs=CRS).to_netcdf(tmp_path / "a.nc")
    (survey := tmp_path / "survey.csv").write_text("x,y,z\n1,2,3\n")
    command = ["volume", str(tmp_path / "a.nc"), "--overwrite", "-o"]
    assert main([*command, str(survey)]) != 0 and survey.read_text() == "x,y,z\n1,2,3\n"
    assert "is not a table of volumes" in capsys.readouterr().err
    for steps in ([], ["--steps", "2"], []):
        assert main([*command, str(tmp_path / "volumes.csv"), *steps]) == 0


@pytest.mark.parametrize("sense", [1, -1])
def test_piles_are_measured_from_their_toes_and_keep_their_names(tmp_path, sense, capsys):
    geopandas = pytest.importorskip("geopandas")
    x, y = np.random.default_rng(0).uniform((0, 0), (100, 50), (8000, 2)).T
    cones = sum(
        np.maximum(height - 0.5 * np.hypot(x - east, y - 25), 0) for east, height in ((25, 6), (70, 4))
    )
    z = sense * (0.1 * x + 2 * np.sin(y / 40) + cones)
    options = {"crs": CRS, "spacing": 0.5, "positive": "up" if sense > 0 else "down", "unit": "m"}
    distpu.grid((x + WEST, y + SOUTH, z), tmp_path / "site.tif", **options)
    toes = [shapely.Point(WEST + east, SOUTH + 25).buffer(radius) for east, radius in ((25, 13), (70, 9))]
    piles = geopandas.GeoDataFrame({"Name": ["sand", "=gravel"], "owner": "a"}, geometry=toes, crs=CRS)
    table = distpu.volume(tmp_path / "site.tif", base="outline", within=piles)
    assert table["name"].tolist() == ["sand", "=gravel"]
    assert table["net"].tolist() == pytest.approx([np.pi * 144 * 6 / 3, np.pi * 64 * 4 / 3], rel=0.03)
    assert (table["net_std"] > distpu.volume(tmp_path / "site.tif", within=piles)["net_std"]).all()

    piles.to_file(tmp_path / "piles.gpkg")
    files = [str(tmp_path / name) for name in ("site.tif", "piles.gpkg", "piles.csv")]
    assert (
        main(
            [
                "volume",
                files[0],
                "--base",
                "outline",
                "--within",
                files[1],
                "-o",
                files[2],
                "--progress",
                "json",
            ]
        )
        == 0
    )
    assert '"measure"' in "".join(capsys.readouterr()) and "'=gravel" in (tmp_path / "piles.csv").read_text()
    with pytest.raises(distpu.InputError, match="needs polygons"):
        distpu.volume(tmp_path / "site.tif", base="outline")
