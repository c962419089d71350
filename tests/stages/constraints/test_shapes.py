"""Shores, breaklines, barriers and a background."""

import re

import numpy as np
import pytest
import xarray as xr
from fields import cell_centres, lattice, rmse, scatter
from surveys import UTM, report, save

import distpu
from distpu._io.store import shapes as stored
from distpu._stages.indexing import index

shapely = pytest.importorskip("shapely")
LAKE = shapely.Point(50, 50).buffer(45, 64).difference(shapely.Point(65, 50).buffer(8, 32))
BOX = {"bounds": (0, 0, 100, 100), "spacing": 1}


def ground(points):
    return 3 * np.sin(points[..., 0] / 17) * np.cos(points[..., 1] / 23)


def depth(points):
    to_shore = shapely.distance(shapely.points(points), LAKE.boundary)
    return -10 * np.tanh(to_shore / 15)


def table(field, count=700, seed=0):
    points = 100 * scatter(count, seed=seed)
    return np.column_stack([points, field(points)])


def soundings():
    rows = table(depth)
    return rows[shapely.contains_xy(LAKE.buffer(-3), *rows[:, :2].T)]


def regional(offset=0.0):
    axis = np.arange(-100, 201, 4.0)
    values = ground(np.stack(np.meshgrid(axis, axis), axis=-1)) + offset
    return xr.DataArray(values, {"y": axis, "x": axis}, ("y", "x"), name="z")


@pytest.mark.slow
def test_a_lake_is_whole_meets_its_shore_and_is_measured():
    with pytest.warns(distpu.InputWarning, match=r"1 point outside the shore, such as \(65, 50\)"):
        raster = distpu.grid(
            np.vstack([np.add(soundings(), (0, 0, 20)), [65, 50, 99]]), shore=LAKE, shore_z=20, spacing=1
        )
    places, z = cell_centres(raster), raster["z"].values - 20
    inside = shapely.intersects_xy(LAKE, *np.moveaxis(places, -1, 0))
    assert np.array_equal(np.isfinite(z), inside) and z[inside].max() <= 0
    assert rmse((z - depth(places))[inside]) < 0.1
    water = report(raster)["water"]
    assert water["area"] == pytest.approx(LAKE.area, rel=0.01)
    assert water["volume"] == pytest.approx(-depth(places)[inside].sum(), rel=0.01)
    assert water["greatest_depth"] == -z[inside].min() and len(distpu.plot(raster).axes[0].collections) == 1


@pytest.mark.slow
def test_depths_in_feet_on_a_grid_in_metres_give_cubic_metres(tmp_path):
    np.savetxt(tmp_path / "lake.csv", soundings() / (1, 1, -0.3048), "%f", ",", header="x,y,depth (ft)")
    job = distpu.submit(tmp_path / "lake.csv", shore=LAKE, crs=UTM, spacing=1)
    water, places = report(raster := job.result())["water"], cell_centres(raster)
    assert water["volume"] == pytest.approx(-depth(places)[raster["z"].notnull()].sum(), rel=0.01)
    assert water["mean_depth"] * 0.3048 == pytest.approx(water["volume"] / water["area"])
    (note,) = (note for note in job.status().notes if note.startswith("Within the shore"))
    assert re.search(
        r" square m, volume [\d.]+ cubic m \(.*\), mean depth [\d.]+ ft, greatest [\d.]+ ft", note
    )


def test_nothing_is_taken_across_a_peninsula():
    lake = shapely.box(0, 0, 100, 100).difference(shapely.box(49, -1, 51, 90))
    rows = table(lambda points: np.where(points[:, 0] < 50, -30.0, -1.0))
    rows = rows[shapely.contains_xy(lake.buffer(-0.5), *rows[:, :2].T)]
    with pytest.warns(distpu.InputWarning, match="contradict"):  # the bed is flat up to the outline
        z = distpu.grid(rows, shore=lake, spacing=1)["z"]
    assert z.sel(x=slice(51, None), y=slice(70, 0)).min() > -1.6


@pytest.mark.parametrize("geographic", [False, True])
def test_a_curved_wall_is_sharp_to_the_cell(geographic):
    along = np.linspace(-5, 105, 200)
    wall, scale, shift = np.column_stack([along, 50 + 12 * np.sin(along / 6)]), 1, 0
    field = lambda points: ground(points) + 10 * (points[..., 1] > np.interp(points[..., 0], *wall.T))  # noqa: E731
    if geographic:
        scale, shift = 1e-3, np.array([179.95, 10])
    rows, query = table(field, 1200), 100 * lattice(150, 0.05, 0.95)
    surface = distpu.fit(
        rows[:, :2] * scale + shift,
        rows[:, 2],
        barriers=shapely.LineString(wall * scale + shift),
        crs=4326 if geographic else None,
    )
    assert np.abs(surface(query * scale + shift) - field(query)).max() < 0.3 and not len(surface.suspects)


def test_no_seam_runs_on_from_a_free_end():
    field = lambda points: ground(points) + 1.5 * np.arctan2(points[..., 1] - 50, points[..., 0] - 60)  # noqa: E731
    z = distpu.grid(
        table(field), barriers=shapely.LineString([(-9, 50), (60, 50)]), bounds=(30, 20, 90, 80), spacing=0.25
    )["z"]
    steps = np.abs(z.diff("y"))
    assert (
        steps.sel(x=slice(64, None)).max() < 0.25 and np.abs(z.diff("x")).sel(y=slice(46, None)).max() < 0.25
    )
    assert steps.sel(x=slice(None, 55)).max("y").min() > 8


def test_a_closed_region_without_points_stays_empty():
    rows, ring = table(ground), shapely.Point(50, 50).buffer(12)
    with pytest.warns(distpu.InputWarning, match="closed off"):
        raster = distpu.grid(
            rows[~shapely.contains_xy(ring, *rows[:, :2].T)], barriers=ring, max_distance=50, **BOX
        )
    assert np.array_equal(
        raster["z"].isnull(), shapely.contains_xy(ring, *np.moveaxis(cell_centres(raster), -1, 0))
    )


def test_a_breakline_is_met_exactly_through_noise_and_may_bend():
    field = lambda points: ground(points) - np.abs(points[..., 1] - 50) / 2  # noqa: E731
    rows, crest = table(field), np.column_stack([np.linspace(0, 100, 51), np.full(51, 50.0)])
    noise = np.random.default_rng(0).normal(0, 0.1, len(rows))
    surface = distpu.fit(
        rows[:, :2], rows[:, 2] + noise, breaklines=shapely.LineString(np.column_stack([crest, field(crest)]))
    )
    for side in (-1, 1):
        np.testing.assert_allclose(
            surface(np.add(crest[2:-2], (0, side * 1e-4))), field(crest[2:-2]), atol=1e-3
        )
        assert np.median(surface.gradient(np.add(crest, (0, side * 0.3)))[:, 1] + side / 2) == pytest.approx(
            0, abs=0.1
        )


def test_the_surface_returns_to_its_background_and_says_where():
    rows = table(lambda points: ground(points) + np.sin(points[:, 0] / 5))
    raster = distpu.grid(
        rows, background=regional(), bounds=(-90, 0, 100, 100), spacing=2, max_distance=30, slope=True
    )
    away, near = raster.sel(x=slice(None, -35)), raster.sel(x=slice(10, 90), y=slice(90, 10))
    assert np.abs(away["z"] - ground(cell_centres(away))).max() < 0.01
    assert np.abs(near["z"] - ground(cell_centres(near)) - np.sin(near.x / 5)).max() < 0.2
    assert near["z_std"].max() < 0.2 and away["z_std"].min() == pytest.approx(0.5**0.5, abs=0.05)
    slope = np.degrees(np.arctan(np.hypot(*np.gradient(raster["z"].values, 2))))
    assert np.median(np.abs(raster["slope"] - slope)) < 0.1


@pytest.mark.parametrize(
    ("factor", "offset", "cause"),
    [(1, 30, "datums"), (-1, 0, "depths and the other heights"), (3.2808, 0, "feet")],
)
def test_a_background_that_disagrees_gets_a_warning(factor, offset, cause):
    with pytest.warns(distpu.InputWarning, match=cause):
        distpu.grid(table(lambda points: factor * ground(points) + offset, 200), background=regional(), **BOX)


def test_a_void_is_patched_from_a_coarser_raster():
    fine = regional(2.0).interp(x=np.arange(100.0), y=np.arange(100.0), method="cubic")
    voided = fine.where(np.hypot(fine.x - 50, fine.y - 50) > 35)
    with pytest.warns(distpu.InputWarning, match="datums"):
        assert np.abs(distpu.fill(voided, background=regional())["z"] - fine).max() < 0.02


@pytest.mark.slow
def test_all_four_together_in_batches_files_and_a_saved_surface(tmp_path, monkeypatch):
    geopandas = pytest.importorskip("geopandas")
    rows, shore = soundings(), geopandas.GeoSeries([LAKE], crs=UTM)
    shore.to_crs(4326).to_file(tmp_path / "lake.gpkg")
    known = {
        "shore": shore,
        "breaklines": shapely.LineString([(20, 40, -7), (35, 70, -8)]),
        "barriers": [shapely.LineString([(40, 20), (55, 30)])],
        "background": regional(-5.0),
        "crs": UTM,
    }
    whole = distpu.grid(rows, spacing=2, **known)
    distpu.fit(rows[:, :2], rows[:, 2], **known).save(tmp_path / "a.distpu")
    loaded = distpu.load(tmp_path / "a.distpu")
    np.testing.assert_allclose(loaded(cell_centres(whole)), whole["z"], atol=1e-6)
    np.testing.assert_allclose(distpu.grid(loaded, spacing=2)["z"], whole["z"], atol=1e-6)
    assert distpu.validate(rows, **known)["rmse"]["distpu"] < 1
    monkeypatch.setattr(stored, "_SEGMENTS_PER_RECORD", 20)
    monkeypatch.setattr("distpu._geo.shapes._PIECE_VERTICES", 50)
    path = save(tmp_path / "a.csv", rows)
    np.testing.assert_allclose(
        distpu.grid(path, tmp_path / "a.zarr", spacing=2, patches_per_task=50, dtype="float64", **known)["z"],
        whole["z"],
        atol=1e-4,
    )
    reprojected = distpu.grid(rows, like=whole, **known | {"shore": tmp_path / "lake.gpkg"})
    assert np.abs(reprojected["z"] - whole["z"]).max() < 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shore": shapely.box(500, 500, 600, 600)}, "misses all"),
        ({"barriers": shapely.LineString([(900, 0), (900, 9)])}, "misses the points"),
        (
            {"shore": shapely.Polygon([(0, 0), (100, 100), (100, 0), (0, 100)])},
            r"crosses itself at \(50, 50\)",
        ),
        (
            {"breaklines": shapely.MultiLineString([[(0, 0, 1), (9, 9, 1)], [(0, 9, 5), (9, 0, 5)]])},
            "heights 1 and 5",
        ),
        ({"breaklines": shapely.LineString([(0, 0), (9, 9)])}, "no heights"),
        ({"background": regional().sel(x=slice(50, None))}, "has no value at"),
        ({"shore_z": 3}, "Add `shore`"),
        ({"shore": LAKE, "method": "pu"}, "Use auto"),
    ],
)
def test_shapes_that_cannot_be_meant(options, message):
    with pytest.raises(distpu.InputError, match=message):
        distpu.grid(table(ground, 100), **options)


@pytest.mark.slow
def test_tiles_do_not_change_what_a_patch_sees(monkeypatch):
    known = {"barriers": shapely.LineString([(-5, 20), (50, 55), (80, 40)]), **BOX}
    whole = distpu.grid(table(ground, 6000), **known)
    monkeypatch.setattr(index, "TILE_POINTS", 900)
    np.testing.assert_array_equal(distpu.grid(table(ground, 6000), **known)["z"], whole["z"])


@pytest.mark.slow
def test_a_job_with_shapes_is_the_same_on_a_cluster_and_after_a_stop(tmp_path, monkeypatch):
    from distributed import Client

    known = {
        "shore": LAKE,
        "breaklines": shapely.LineString([(20, 40, -7), (35, 70, -8)]),
        "barriers": shapely.LineString([(40, 20), (55, 30)]),
        "background": regional(-5.0),
        "spacing": 2,
    }
    in_memory = distpu.grid(soundings(), **known)
    whole, out = distpu.grid(soundings(), tmp_path / "whole.zarr", **known), tmp_path / "a.zarr"
    with monkeypatch.context() as patched, pytest.raises(TypeError):
        patched.setattr("distpu._workflows.points.blend", None)
        distpu.grid(soundings(), out, **known)
    with pytest.raises(distpu.InputError, match="shore"):
        distpu.grid(soundings(), out, **known | {"shore": LAKE.buffer(1)})
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with Client(n_workers=2, threads_per_worker=1, **loopback) as client:
        job = distpu.submit(soundings(), out, client=client, **known)
        np.testing.assert_array_equal(job.result()["z"], whole["z"])
        assert any(note.startswith("Resuming") for note in job.status().notes)
        for fresh, expected in ((None, in_memory), (tmp_path / "b.zarr", whole)):
            np.testing.assert_array_equal(
                distpu.grid(soundings(), fresh, client=client, **known)["z"], expected["z"]
            )
