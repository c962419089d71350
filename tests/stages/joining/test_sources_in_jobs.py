"""Several sources with the rest of distpu: frames, project files, levelling, shapes and resuming."""

import json

import contourpy
import geopandas
import laspy
import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray  # noqa: F401 (it gives a DataArray its `rio`)
import shapely
from cluster_kit import cluster_of_processes
from fields import cell_centres, rmse
from joined_surveys import gridded, ground, raster_of, scattered, sources_of, tracks

import distpu
from distpu import Source
from distpu._cli.main import main
from distpu._io.points.formats.lidar import LidarPiece
from distpu._io.points.formats.parquet import ParquetPiece
from distpu._stages.joining import join

UTM, CORNER = "EPSG:32633", np.array([500_000.0, 6_000_000.0])


def table(points, names="xyz"):
    return pd.DataFrame(points, columns=list(names))


def in_utm(points):
    return points + np.r_[CORNER, 0]


def in_degrees(points, utm=UTM, corner=CORNER):
    lon, lat = pyproj.Transformer.from_crs(utm, 4326, always_xy=True).transform(*(points[:, :2] + corner).T)
    return np.column_stack([lon, lat, points[:, 2]])


def write_raster(path, raster, crs=UTM):
    raster.assign_coords(x=raster.x + CORNER[0], y=raster.y + CORNER[1]).rio.write_crs(crs).rio.to_raster(
        path
    )
    return path


def error_of(raster, corner=CORNER):
    return rmse(
        (raster.z - ground(cell_centres(raster) - corner))
        .sel(x=slice(corner[0] + 9, corner[0] + 291))
        .dropna("y")
        .values
    )


def test_each_source_has_its_own_crs_unit_sense_and_columns(tmp_path):
    lidar = write_raster(tmp_path / "lidar.tif", raster_of((0, 0, 150, 300), 5))
    depths = in_degrees(scattered(2500, (100, 0, 300, 300)))
    depths[:, 2] = (80 - depths[:, 2]) / 0.3048
    table(depths, ["a", "b", "c"]).to_csv(tmp_path / "boat.csv", index=False)
    boat = Source(
        tmp_path / "boat.csv", x="a", y="b", z="c", crs="EPSG:4326", unit="ft", positive="down", offset=80
    )
    sources = [Source(lidar, priority=1, unit="m", positive="up"), boat]
    with pytest.raises(
        distpu.InputError, match=r"lidar.tif is in EPSG:32633.*boat.csv is in EPSG:4326.*to_crs"
    ):
        distpu.grid(sources)
    assert error_of(gridded(sources, to_crs=UTM, spacing=5)) < 0.03


def test_the_jobs_options_are_for_the_sources_that_lack_their_own(tmp_path):
    lidar = write_raster(tmp_path / "lidar.tif", raster_of((0, 0, 150, 300), 5))
    boat = table(in_degrees(scattered(2500, (100, 0, 300, 300))), ["x", "y", "bed"]).assign(other=1)
    raster = distpu.grid([Source(lidar, priority=1), boat], crs="EPSG:4326", z="bed", to_crs=UTM, spacing=5)
    assert error_of(raster) < 0.03
    with pytest.raises(distpu.InputError, match="classes"):
        distpu.grid([Source(lidar), boat], z="bed", classes="2")


def test_plain_files_in_several_systems_are_reprojected_or_refused(tmp_path):
    for name, rows, crs in (
        ("a", in_utm(scattered(1500, (0, 0, 150, 300))), UTM),
        ("b", in_degrees(scattered(1500, (150, 0, 300, 300))), "EPSG:4326"),
    ):
        geopandas.GeoDataFrame(geometry=shapely.points(rows), crs=crs).to_file(tmp_path / f"{name}.gpkg")
    with pytest.raises(distpu.InputError, match="to_crs"):
        distpu.grid(tmp_path / "*.gpkg")
    raster = distpu.grid(tmp_path / "*.gpkg", to_crs=UTM, spacing=5)
    assert error_of(raster) < 0.03 and "source" not in raster


def test_an_offset_stands_for_a_shift_of_datum_that_proj_lacks():
    lidar = Source(in_utm(scattered(2000)), crs=f"{UTM}+5703", priority=1)
    chart = {"source": in_utm(scattered(500, shift=1.5)), "crs": f"{UTM}+5866", "positive": None}
    with pytest.raises(distpu.InputError):
        distpu.info([lidar, Source(**chart)])
    chart["source"][:, 2] *= -1  # its CRS counts depths
    described = distpu.info([Source(**chart, offset="auto"), lidar])
    assert described["sources"][0]["offset"] == pytest.approx(-1.5, abs=0.02)
    assert described["z_datum"] == "North American Vertical Datum 1988"


@pytest.mark.parametrize(
    "crs", [UTM, "+proj=tmerc +lon_0=180 +x_0=500150 +datum=WGS84"], ids=["plain", "across 180"]
)
def test_longitude_and_latitude(crs):
    best = in_degrees(scattered(3000, (80, 80, 220, 220)), crs)
    lesser = in_degrees(scattered(1500, shift=2, seed=1), crs)
    raster = distpu.grid(
        [Source(best, priority=1), Source(lesser, offset="auto")], crs="EPSG:4326", spacing="0.2arcsec"
    )
    places = np.stack(
        pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*cell_centres(raster).T), -1
    )
    places = places.swapaxes(0, 1) - CORNER
    from_middle = np.abs(places - 150).max(axis=-1)
    assert sources_of(raster)[1]["offset"] == pytest.approx(-2, abs=0.01)
    assert np.abs(raster.z.values - ground(places))[from_middle < 140].max() < 0.2
    assert (raster["source"].values[from_middle < 65] == 1).all() and (
        raster["source"].values[from_middle > 76] != 1
    ).all()


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "my [job]"
    (folder / "new").mkdir(parents=True)
    table(scattered(2000, (80, 80, 220, 220))).to_csv(folder / "new/a.csv", index=False)
    table(scattered(900, shift=2)).to_csv(folder / "old.csv", index=False)
    path = folder / "job.toml"
    path.write_text(
        'spacing = 10\noutliers = "keep"\nout = "dem.zarr"\n'
        '[[source]]\npath = "new/*.csv"\npriority = 1\n'
        '[[source]]\npath = "old.csv"\noffset = "auto"\nname = "1998"\n'
    )
    return path


def test_a_project_file_has_relative_paths_and_flags_overrule_it(project, capsys):
    assert main(["grid", str(project), "--spacing", "5", "--outliers", "remove"]) == 0
    assert "Source 2, 1998: " in capsys.readouterr().err
    described = distpu.info(project.parent / "dem.zarr")
    assert described["spacing"] == [5, 5] and described["settings"]["outliers"] == "remove"
    assert described["sources"] == distpu.info(project)["sources"]
    assert described["sources"][1]["offset"] == pytest.approx(-2, abs=0.02)
    assert main(["info", str(project)]) == 0 and "2: 1998, " in capsys.readouterr().out


def test_fit_validate_and_a_dry_run_take_a_project_file(project, tmp_path):
    distpu.fit(project).save(tmp_path / "a.distpu")
    places = scattered(200, (20, 20, 280, 280), seed=5)
    assert rmse(distpu.load(tmp_path / "a.distpu")(places[:, :2]) - places[:, 2]) < 0.03
    assert len(distpu.info(tmp_path / "a.distpu")["sources"]) == 2
    assert distpu.validate(project)["rmse"]["distpu"] < 0.05
    assert distpu.grid(project, dry_run=True).attrs["shape"] == [30, 30]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("spacing", "spaceing", "'spaceing' .* is unknown. Did you mean 'spacing'"),
        ("priority = 1", "priorty = 1", "'priorty' in source 1"),
        ("priority = 1", "spacing = 1", "move it above"),
        ("priority = 1", 'priority = "high"', "source 1 .*priority is 'high'"),
        ('path = "old.csv"', "", "no path in source 2"),
        ("spacing = 10", 'level = "no"', "true or false"),
        ("spacing = 10", 'refine = "false"', "true or false"),
        ("spacing = 10", "spacing = ", "not TOML"),
        ('offset = "auto"', 'offset = "automatic"', "1998: .*automatic"),
        ('"old.csv"', '"older.csv"', "1998: .*older.csv"),
    ],
)
def test_a_faulty_project_file_is_refused(project, old, new, message):
    project.write_text(project.read_text().replace(old, new))
    with pytest.raises(distpu.InputError, match=message):
        distpu.grid(project)


@pytest.mark.parametrize(
    "options",
    [
        {"priority": np.nan},
        {"offset": [1]},
        {"uncertainty": -1},
        {"valid": (3, 1)},
        {"valid": 5},
        {"unit": "x"},
        {"name": ""},
    ],
    ids=str,
)
def test_a_faulty_source_is_refused_at_once(options):
    with pytest.raises(distpu.InputError, match=next(iter(options))):
        Source("a.csv", **options)


def test_sources_outside_the_bounds_are_not_read(tmp_path, monkeypatch):
    far = scattered(500, (5000, 0, 5300, 300))
    table(far).to_parquet(tmp_path / "far.parquet")
    cloud = laspy.create(point_format=1)
    cloud.x, cloud.y, cloud.z, cloud.classification = *far.T, np.full(500, 2)
    cloud.write(tmp_path / "far.las")
    for kind in (LidarPiece, ParquetPiece):
        monkeypatch.setattr(kind, "read", lambda *_: pytest.fail("It was read."))
    sources = [Source(scattered(900)), tmp_path / "far.parquet", tmp_path / "far.las", far]
    raster = distpu.grid(sources, spacing=10, bounds=(0, 0, 300, 300))
    assert [(source["points"], source["used"]) for source in sources_of(raster)] == [
        (900, 900),
        (0, 0),
        (0, 0),
        (500, 0),
    ]


def test_each_source_is_levelled_by_itself(tmp_path):
    lines = [tracks(30, 1, 0), tracks(60, 1, 90)]
    ids = np.concatenate([np.rint(lines[0][:, 1]), 1000 + np.rint(lines[1][:, 0])])
    boat = table(np.vstack(lines)).assign(line=ids)
    boat["z"] += 2 + np.random.default_rng(0).normal(0, 0.5, 2000)[ids.astype(int)]
    sources = [
        Source(raster_of((0, 0, 90, 300), 3), priority=1),
        Source(boat, line="line", offset="auto", name="boat"),
        scattered(60),
    ]
    raster = gridded(sources, level=True, spacing=3, corrections=tmp_path / "c.csv")
    assert error_of(raster, (0, 0)) < 0.15 < 0.3 < error_of(gridded(sources, spacing=3), (0, 0))
    assert pd.read_csv(tmp_path / "c.csv")["line"].str.startswith("boat: ").all()


def test_a_shore_and_reduction_apply_to_all_the_sources():
    dense, shore = scattered(40_000, (80, 80, 220, 220), noise=0.3), shapely.box(10, 10, 290, 290)
    sources = [Source(dense, priority=1), Source(scattered(2000, shift=3), offset="auto")]
    raster = gridded(sources, spacing=5, shore=shore, shore_z=50, count=True)
    assert raster["count"].sum() == sum(source["used"] for source in sources_of(raster))
    assert json.loads(raster.attrs["distpu_report"])["averaged"] > 35_000
    assert (
        rmse((raster.z - ground(cell_centres(raster))).sel(x=slice(50, 250), y=slice(250, 50)).values) < 0.08
    )


def pad(level):
    corners = np.array([[100, 100, level], [200, 100, level], [200, 200, level], [100, 200, level]])
    return geopandas.GeoDataFrame(geometry=shapely.polygons(corners[[[0, 1, 2], [0, 2, 3]]]))


def test_a_design_surface_is_exact_amid_the_ground():
    raster = gridded([Source(pad(40), priority=1, offset=5), scattered(20_000)], spacing=5)
    on_the_pad = np.abs(cell_centres(raster) - 150).max(axis=-1) < 50
    np.testing.assert_allclose(raster.z.values[on_the_pad], 45)
    np.testing.assert_array_equal(raster["source"] == 1, on_the_pad)
    assert abs(raster.z - ground(cell_centres(raster))).sel(x=slice(10, 45)).max() < 0.05


def test_a_contour_map_is_one_source_among_others():
    heights = raster_of((0, 0, 300, 300), 2)
    traced = contourpy.contour_generator(heights.x, heights.y, heights)
    lines = [
        shapely.force_3d(shapely.LineString(line), level + 3)
        for level in range(43, 58)
        for line in traced.lines(level)
    ]
    sources = [
        Source(scattered(2000, (0, 0, 120, 300)), priority=1),
        Source(geopandas.GeoDataFrame(geometry=lines), offset="auto"),
    ]
    raster = distpu.grid(sources, spacing=5)
    assert sources_of(raster)[1]["offset"] == pytest.approx(-3, abs=0.01) and error_of(raster, (0, 0)) < 0.1


def test_a_tin_yields_to_a_better_survey():
    raster = gridded([pad(40), Source(scattered(1000, (130, 130, 170, 170)), priority=1)], spacing=2)
    assert abs(raster.z - ground(cell_centres(raster))).sel(x=slice(134, 166), y=slice(166, 134)).max() < 0.1


def test_a_background_may_be_a_source():
    regional, points = -raster_of((-60, -60, 360, 360), 10) + 4, scattered(400, (0, 0, 60, 60))
    for offset in (4, "auto"):
        background = Source(regional, positive="down", offset=offset)
        raster = gridded(points, positive="up", background=background, bounds=(0, 0, 300, 300), spacing=10)
        assert error_of(raster, (0, 0)) < 0.02
    far = np.array([[290.0, 290.0]])
    with pytest.warns(distpu.InputWarning):
        assert distpu.fit(points, positive="up", background=background)(far) == pytest.approx(
            ground(far), abs=0.05
        )
    with pytest.raises(distpu.InputError, match="priority does not apply"):
        distpu.grid(points, background=Source(regional, priority=1))


@pytest.mark.parametrize("name", ["a.tif", "a.nc", "a.zarr"])
def test_a_new_survey_is_added_to_a_finished_raster(tmp_path, name):
    old = distpu.grid([Source(scattered(2000))], tmp_path / name, spacing=3, crs=UTM).load()
    new = scattered(3000, (30, 30, 90, 90), shift=0.5)
    raster = gridded(
        [Source(new, priority=1, crs=UTM), tmp_path / name], tmp_path / f"new-{name}", like=tmp_path / name
    )
    np.testing.assert_array_equal(raster.z.sel(x=slice(130, None)), old.z.sel(x=slice(130, None)))
    assert (raster.z - old.z).sel(x=slice(35, 85), y=slice(85, 35)).values == pytest.approx(0.5, abs=0.05)
    assert set(np.unique(raster["source"])) == {1, 2}


def test_a_job_resumes_in_the_join_and_knows_when_a_source_has_changed(project, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    whole = distpu.grid(project, project.parent / "whole.zarr")
    with monkeypatch.context() as patched:
        patched.setattr(join, "_merge", full_disk)
        with pytest.raises(OSError, match="full"):
            distpu.grid(project)
    records = {path: path.stat().st_mtime_ns for path in project.parent.glob("dem.zarr.partial/*/compared-*")}
    text = project.read_text()
    project.write_text(text.replace("priority = 1", "priority = -1"))
    with pytest.raises(distpu.InputError, match="the input has changed"):
        distpu.grid(project)
    assert records and all(path.stat().st_mtime_ns == time for path, time in records.items())
    project.write_text(text)
    np.testing.assert_array_equal(distpu.grid(project).z, whole.z)


@pytest.mark.slow
def test_many_sources_on_a_cluster_that_shares_no_folder():

    shifts = np.r_[0, np.random.default_rng(0).normal(0, 2, 35)]
    sources = [
        Source(
            scattered(
                400, np.array([0, 0, 75, 75]) + 45 * np.tile(divmod(number, 6), 2), shift=shift, seed=number
            ),
            offset="auto" if number else 0,
            priority=number % 3,
        )
        for number, shift in enumerate(shifts)
    ]
    with cluster_of_processes() as client:
        raster = distpu.grid(sources, spacing=5, client=client)
    assert [source["offset"] for source in sources_of(raster)] == pytest.approx(-shifts, abs=0.02)
    np.testing.assert_array_equal(raster.z, distpu.grid(sources, spacing=5).z)
