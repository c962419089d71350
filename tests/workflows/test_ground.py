"""Finding the ground in points that have no classes."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from lidar_scenes import CORNER, GROUND, NOISE, ROOF, TREE, cells_in, pulses, save_cloud, save_in_tiles
from surveys import SOUTH, UTM, WEST, report, save_geotiff
from tiled_surveys import always_update_in_parts, assert_same_raster, noted, treat_as_large

import distpu
from distpu._cli.main import main

laspy = pytest.importorskip("laspy")

HALL = shapely.box(20, 25, 120, 125)
WOOD = shapely.Point(180, 110).buffer(25)
BUSH = shapely.Point(150, 60).buffer(1.5)


def terrain(x, y):
    """Gentle waves, a stockpile, and a terrace behind a cliff."""
    pile = np.maximum(6 - 0.65 * np.hypot(x - 175, y - 35), 0)
    return 100 + np.sin(x / 25) * np.cos(y / 30) + pile + 5 * (x > 215)


def surface_model(places, penetration):
    generator = np.random.default_rng(0)
    cloud = np.column_stack(
        [places, terrain(*places.T) + generator.normal(0, 0.02, len(places)), np.full(len(places), GROUND)]
    )
    cloud[shapely.contains_xy(HALL, *places.T), 2:] = 110, ROOF
    is_leaf = shapely.contains_xy(WOOD, *places.T) & (generator.random(len(places)) > penetration)
    cloud[is_leaf, 2] += generator.uniform(2, 20, is_leaf.sum())
    is_bush = shapely.contains_xy(BUSH, *places.T)
    cloud[is_bush, 2] += 0.8
    cloud[is_leaf | is_bush, 3] = TREE
    return cloud


@pytest.fixture(scope="module")
def site():
    cloud = surface_model(pulses(280, 150, density=1.5), penetration=0.2)
    cloud[:6, 2:] = 80, NOISE
    cloud[:, :3] = cloud[:, :3].round(3)
    return cloud


def unclassified(cloud):
    return np.column_stack([cloud[:, :3], np.ones(len(cloud))])


def test_halls_trees_bushes_and_noise_go_but_piles_and_cliffs_stay(site):
    is_ground = distpu.find_ground(site[:, :3])
    assert is_ground[site[:, 3] == GROUND].mean() > 0.995 and not is_ground[site[:, 3] != GROUND].any()


def test_tiles_and_the_order_of_rows_change_no_label(tmp_path, site):
    whole = distpu.find_ground(save_cloud(tmp_path / "a.las", unclassified(site)[::-1]))[::-1]
    distpu.find_ground(save_in_tiles(tmp_path / "tiles", unclassified(site), 70), tmp_path / "classified")
    copies = [laspy.read(path) for path in (tmp_path / "classified").iterdir()]
    found = np.concatenate([copy.xyz[copy.classification == GROUND] - (*CORNER, 0) for copy in copies])
    np.testing.assert_array_equal(np.unique(found.round(3), axis=0), np.unique(site[whole, :3], axis=0))


def test_feet_depths_and_degrees_are_measured_in_metres(site):
    places = site[:, :2] + CORNER
    in_degrees = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(*places.T)
    in_feet = distpu.find_ground(
        site[:, :3] / 0.3048 * (1, 1, -1), crs="EPSG:2994", unit="ft", positive="down"
    )
    for is_ground in (in_feet, distpu.find_ground((*in_degrees, site[:, 2]), crs=4326)):
        assert np.mean(is_ground == (site[:, 3] == GROUND)) > 0.995


def test_sparse_points_get_larger_cells(site):
    sparse = site[6::60]
    assert np.mean(distpu.find_ground(sparse[:, :3]) == (sparse[:, 3] == GROUND)) > 0.9


def test_a_row_that_cannot_be_used_keeps_its_place(site):
    table = pd.DataFrame(site[site[:, 0] > 200, :3], columns=list("xyz"))
    table.loc[[10, 20], "z"] = np.nan
    is_ground = distpu.find_ground(table)
    assert len(is_ground) == len(table) and not is_ground[[10, 20]].any() and is_ground[[9, 11, 21]].all()


def test_a_copy_differs_only_in_its_classes(tmp_path, site, capsys):
    path = save_cloud(tmp_path / "a.las", unclassified(site))
    cloud = laspy.read(path)
    cloud.add_extra_dim(laspy.ExtraBytesParams("range", "f4"))
    cloud.range, cloud.gps_time = np.random.default_rng(0).random((2, len(site)))
    cloud.number_of_returns[:], cloud.return_number[:] = 2, np.where(np.arange(len(site)) % 9 == 8, 1, 2)
    cloud.classification[site[:, 3] == ROOF] = ROOF
    cloud.evlrs.append(laspy.VLR("own", 1, record_data=b"kept"))
    cloud.write(path)
    assert (
        main(["ground", str(path), "-o", str(tmp_path / "b.laz")]) == 0
        and "Ground:" in capsys.readouterr().err
    )
    copy = laspy.read(tmp_path / "b.laz")
    for name in set(cloud.point_format.dimension_names) - {"classification"}:
        np.testing.assert_array_equal(copy[name], cloud[name], name)
    classes = np.asarray(copy.classification)
    assert copy.header.parse_crs() == cloud.header.parse_crs() and copy.evlrs[0].record_data == b"kept"
    assert (classes[:6] == NOISE).all() and (classes[site[:, 3] == ROOF] == ROOF).all()
    assert GROUND not in classes[8::9]  # which are not the last of their pulses
    np.testing.assert_array_equal(classes == GROUND, distpu.find_ground(path))
    for out, cause in ((path, "is an input"), (tmp_path / "b.laz", "exists")):
        with pytest.raises(distpu.InputError, match=cause):
            distpu.find_ground(path, out)
    with pytest.raises(distpu.InputError, match="not LAS or LAZ"):
        distpu.find_ground(site[:, :3], tmp_path / "c.laz")


def test_the_raster_says_where_the_ground_was_not_seen(tmp_path, site):
    path = save_cloud(tmp_path / "a.las", unclassified(site))
    with pytest.warns(distpu.InputWarning, match="classes='find'"):
        distpu.grid(path, spacing=10)
    raster, said = noted(path, spacing=2, classes="find")
    assert f"Ground: {np.mean(site[:, 3] == GROUND):.0%}"[:10] in said
    assert cells_in(raster, HALL).max() < 102
    assert (
        cells_in(raster, HALL.buffer(-30), "z_std").min()
        > 3 * cells_in(raster, shapely.box(130, 0, 150, 40), "z_std").mean()
    )


@pytest.mark.parametrize("product", ["dtm", "chm"])
def test_a_surface_model_gives_its_ground_and_its_canopy(tmp_path, product):
    x, y = np.meshgrid(np.arange(280) + 0.5, np.arange(150)[::-1] + 0.5)
    model = surface_model(np.column_stack([x.ravel(), y.ravel()]), penetration=0.05)
    heights = model[:, 2].reshape(x.shape)
    save_geotiff(tmp_path / "dsm.tif", heights, (1, 0, WEST, 0, -1, SOUTH + 150))
    raster, _ = noted(tmp_path / "dsm.tif", classes="find", product=product)
    truth = terrain(x, y) if product == "dtm" else heights - terrain(x, y)
    is_judged = ~shapely.contains_xy(HALL.union(WOOD), x, y)
    assert raster.z.notnull().all() and np.quantile(np.abs(raster.z - truth).values[is_judged], 0.99) < 0.1
    assert cells_in(raster, HALL.buffer(-2)) == pytest.approx(100 if product == "dtm" else 10, abs=2)
    assert np.mean(distpu.find_ground(tmp_path / "dsm.tif").ravel() == (model[:, 3] == GROUND)) > 0.99


def test_only_the_source_that_asks_is_filtered(site):
    mast = np.array([[400.0, 50, 130], [405, 50, 130], [400, 55, 130], [405, 55, 100]])
    surface = distpu.fit([distpu.Source(site[::3, :3], classes="find"), distpu.Source(mast)], outliers="keep")
    assert surface([[70, 75], [400, 50]]) == pytest.approx([100, 130], abs=4)


@pytest.mark.slow
def test_parts_and_an_update_have_the_ground_of_a_fresh_job(tmp_path, monkeypatch, site):
    tiles = save_in_tiles(tmp_path / "tiles", unclassified(site[::2]), 50)
    options = {
        "spacing": 2,
        "classes": "find",
        "dtype": "float64",
        "bounds": (*CORNER, *(CORNER + (280, 150))),
    }
    whole, _ = noted(tiles, **options)
    treat_as_large(monkeypatch, 5000)
    always_update_in_parts(monkeypatch)
    raster, said = noted(tiles, tmp_path / "a.zarr", calibration=whole, **options)
    assert "parts" in said
    assert_same_raster(raster, whole)
    (tiles / "0_1.las").unlink()
    updated, _ = noted(tiles, tmp_path / "a.zarr", update=True, **options)
    assert report(updated)["points"] < report(whole)["points"]
    assert_same_raster(updated, noted(tiles, calibration=whole, **options)[0])
