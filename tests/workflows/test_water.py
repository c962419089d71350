"""Flat water: found from the classes of a cloud, or given as polygons."""

import json
import re

import numpy as np
import pytest
import shapely
from lidar_scenes import (
    CORNER,
    DECK,
    GROUND,
    LEVEL,
    ROOF,
    TREE,
    WATER,
    cells_in,
    flooded,
    heights_at,
    placed,
    pulses,
    save_cloud,
    save_in_tiles,
)
from surveys import UTM, report
from tiled_surveys import always_update_in_parts, assert_same_raster, noted, treat_as_large

import distpu

ISLAND = shapely.Point(60, 60).buffer(8)
LAKE = shapely.Point(60, 60).buffer(35).difference(ISLAND)
CANAL = shapely.box(-10, 52, 130, 68)


def levels_of(raster):
    return [(body["level"], body["highest"]) for body in report(raster).get("water_bodies", [])]


@pytest.fixture(scope="module")
def lake():
    return flooded(pulses(120, 120), LAKE, bank=1.0)


def test_a_lake_lies_at_its_returns_and_keeps_its_island(tmp_path, lake):
    raster, said = noted(save_cloud(tmp_path / "a.las", lake), spacing=1, slope=True, count=True)
    water = cells_in(raster, LAKE.buffer(-1.5))
    assert np.ptp(water) == 0 and water[0] == pytest.approx(LEVEL, abs=0.005)
    assert raster.z.min() > LEVEL - 0.1 and cells_in(raster, ISLAND).max() > LEVEL + 6
    assert levels_of(raster) == [(water[0], water[0])] and "flattened 1 body" in said
    assert cells_in(raster, LAKE.buffer(-1.5), "z_std") == pytest.approx(0.02, rel=0.5)
    assert not cells_in(raster, LAKE.buffer(-1.5), "slope").any()


def test_given_classes_are_gridded_as_they_are(tmp_path, lake):
    assert not levels_of(distpu.grid(save_cloud(tmp_path / "a.las", lake), spacing=2, classes=2))


def test_with_all_classes_open_water_is_not_smeared_from_the_trees(tmp_path):
    cloud = flooded(pulses(120, 120), CANAL, share=0.02)
    is_tree = (cloud[:, 3] == GROUND) & (np.abs(cloud[:, 1] - 60) < 14)
    cloud[is_tree, 2:] = LEVEL + 12, TREE
    raster = distpu.grid(save_cloud(tmp_path / "a.las", cloud), spacing=1, classes="all", returns="first")
    assert cells_in(raster, CANAL.buffer(-2)) == pytest.approx(LEVEL, abs=0.02)


def test_water_passes_under_a_bridge_but_not_under_a_house(tmp_path):
    places = pulses(120, 120)
    cloud = flooded(places, CANAL, bank=0.3)
    house = shapely.box(15, 68, 40, 90)
    cloud[shapely.contains_xy(house, *cloud[:, :2].T), 2:] = LEVEL + 15, ROOF
    on_deck = places[shapely.contains_xy(shapely.box(70, 52, 82, 68), *places.T)]
    deck = np.column_stack([on_deck, np.tile([LEVEL + 4, DECK], (len(on_deck), 1))])
    path = save_cloud(tmp_path / "a.las", np.vstack([cloud, deck]))
    ground, surface = (distpu.grid(path, spacing=1, product=product) for product in ("dtm", "dsm"))
    assert len(levels_of(ground)) == 1 and np.ptp(cells_in(ground, CANAL.buffer(-2))) == 0
    assert cells_in(ground, house.buffer(-6)).min() > LEVEL + 0.2
    assert cells_in(surface, shapely.box(72, 54, 80, 66)) == pytest.approx(LEVEL + 4)


def test_a_gap_in_the_survey_is_not_flooded_across_the_hills(tmp_path):
    pond = shapely.Point(30, 40).buffer(20)
    cloud = flooded(pulses(400, 80, density=3), pond)
    cloud[:, 2] += np.maximum(cloud[:, 0] - 60, 0) / 5
    cloud = cloud[(np.abs(cloud[:, 1] - 40) > 4) | (cloud[:, 0] < 45)]
    raster = distpu.grid(save_cloud(tmp_path / "a.las", cloud), spacing=2)
    assert heights_at(raster, np.array([30, 300]), np.array([40, 40])) == pytest.approx([LEVEL, 104], abs=0.5)


def test_another_source_may_hold_the_bed(tmp_path, lake):
    soundings = np.column_stack([pulses(20, 20, 0.3) + CORNER + (30, 50), np.full(120, 45.0)])
    raster, _ = noted(
        [distpu.Source(save_cloud(tmp_path / "a.las", lake)), distpu.Source(soundings)], spacing=2
    )
    assert not levels_of(raster) and cells_in(raster, shapely.box(35, 55, 45, 65)).max() < 46


@pytest.mark.parametrize("is_lidar", [True, False])
def test_a_polygon_takes_its_level_from_its_banks_and_ignores_what_is_in_it(tmp_path, is_lidar):
    cloud = flooded(pulses(120, 120), LAKE)
    cloud[cloud[:, 3] == WATER, 2:] = LEVEL - 7, GROUND
    source = save_cloud(tmp_path / "a.las", cloud) if is_lidar else cloud[:, :3] + (*CORNER, 0)
    raster = distpu.grid(source, spacing=1, water=placed(LAKE), crs=UTM)
    water = cells_in(raster, LAKE)
    assert np.ptp(water) == 0 and water[0] == pytest.approx(LEVEL, abs=0.04) and water[0] == raster.z.min()
    assert report(raster)["water_bodies"][0]["known_from"] == "banks"
    angles = np.linspace(0, 6, 30)
    on_the_bank = heights_at(raster, 60 + 36.5 * np.cos(angles), 60 + 36.5 * np.sin(angles))
    assert on_the_bank == pytest.approx(LEVEL + 0.3, abs=0.06)


def test_sparse_land_comes_down_to_a_given_height():
    cloud = flooded(pulses(120, 120, density=0.02), LAKE.buffer(6), level=lambda x, y: 52 + 0 * x, share=0)
    raster, _ = noted(cloud[:, :3] + (*CORNER, 0), spacing=1, water=placed(shapely.force_3d(LAKE, LEVEL)))
    assert (cells_in(raster, LAKE) == LEVEL).all() and not cells_in(raster, LAKE, "z_std").any()
    assert np.median(cells_in(raster, LAKE.buffer(1).difference(LAKE).difference(ISLAND))) < LEVEL + 0.2


def test_polygons_with_and_without_heights_in_one_file(tmp_path):
    geopandas = pytest.importorskip("geopandas")
    ponds = [shapely.Point(x, 40).buffer(15) for x in (25, 95)]
    path = save_cloud(tmp_path / "a.las", flooded(pulses(120, 80), shapely.union_all(ponds)))
    shapes = [placed(shapely.force_3d(pond, z)) for pond, z in zip(ponds, (49.5, 0), strict=True)]
    geopandas.GeoDataFrame(geometry=shapes, crs=UTM).to_crs(4326).to_file(tmp_path / "water.gpkg")
    (tmp_path / "job.toml").write_text('spacing = 1\nwater = "water.gpkg"\n[[source]]\npath = "a.las"\n')
    for raster in (
        distpu.grid(path, spacing=1, water=tmp_path / "water.gpkg"),
        distpu.grid(tmp_path / "job.toml"),
    ):
        assert [cells_in(raster, pond.buffer(-1)).mean() for pond in ponds] == pytest.approx(
            [49.5, 50], abs=0.01
        )


def test_polygons_that_float_or_miss_get_a_warning(tmp_path, lake):
    path = save_cloud(tmp_path / "a.las", lake)
    with pytest.warns(distpu.InputWarning, match="above the land around"):
        distpu.grid(path, spacing=3, water=placed(shapely.force_3d(LAKE, 164.0)))
    with pytest.warns(distpu.InputWarning, match="none is flattened"):
        distpu.grid(path, spacing=3, water=LAKE)


def meander(along, across):
    place = 20 + 20j + (100 + across) * np.exp(1j * along / 100)
    return place.real + 100, place.imag


@pytest.mark.parametrize(("share", "is_given"), [(0.1, False), (0.1, True), (0, True)])
def test_a_river_is_level_across_and_falls_downstream(tmp_path, share, is_given):
    middle = shapely.LineString(np.column_stack(meander(np.linspace(-30, 344, 100), 0)))
    river = middle.buffer(10, cap_style="flat")

    def level(x, y):
        return LEVEL - 0.5 * np.arctan2(x - 120, y - 20)

    cloud = flooded(pulses(240, 140), river, level, share=share)
    raster = distpu.grid(
        save_cloud(tmp_path / "a.las", cloud), spacing=1, water=placed(river) if is_given else None
    )
    along = np.linspace(0, 314, 150)
    left, centre, right = (heights_at(raster, *meander(along, across)) for across in (-7, 0, 7))
    assert centre == pytest.approx(level(*meander(along, 0)), abs=0.05)
    assert np.diff(centre).min() >= 0 and np.abs(left - right).max() < 0.03


def test_tributaries_fall_toward_their_river():
    river = shapely.union_all([shapely.box(0, 20, 300, 32), shapely.box(150, 20, 160, 160)])

    def level(x, y):
        return LEVEL + 0.004 * x + 0.01 * np.maximum(y - 32, 0) * np.exp(-(((x - 155) / 40) ** 4))

    cloud = flooded(pulses(300, 160, density=1), river, level, share=0)
    raster = distpu.grid(cloud[:, :3] + (*CORNER, 0), spacing=2, water=placed(river))
    for x, y in ((np.linspace(5, 295, 60), np.full(60, 26)), (np.full(60, 155), np.linspace(36, 155, 60))):
        assert heights_at(raster, x, y) == pytest.approx(level(x, y), abs=0.1)
        assert np.diff(heights_at(raster, x, y)).min() > -1e-9


def test_depths_in_feet_on_degrees_have_the_same_lake(tmp_path, lake):
    path = save_cloud(tmp_path / "a.las", lake, crs=f"{UTM}+5703")
    raster, _ = noted(path, spacing="0.05arcsec", to_crs="EPSG:4326+6358")
    ((lowest, highest),) = levels_of(raster)
    assert lowest == highest == pytest.approx(-LEVEL / 0.3048006, abs=0.03) and raster.z.max() < lowest + 0.3


def test_the_picture_shows_the_shoreline(tmp_path, lake):
    raster = distpu.grid(save_cloud(tmp_path / "a.las", lake), tmp_path / "a.zarr", spacing=2)
    shorelines = json.loads(raster.attrs["distpu_water"])
    assert placed(LAKE.boundary).hausdorff_distance(shapely.MultiLineString(shorelines)) < 3
    assert len(distpu.plot(raster).axes[0].collections[-1].get_segments()) == len(shorelines) == 2


@pytest.fixture(scope="module")
def district():
    """A long lake, whose returns all lie at one end, and a pond. Some of the land has trees."""
    water = shapely.union_all([shapely.box(30, 130, 560, 165), shapely.Point(520, 50).buffer(20)])
    cloud = flooded(pulses(600, 300, density=0.3), water, share=0.3)
    cloud = cloud[(cloud[:, 3] == GROUND) | (cloud[:, 0] < 100) | (cloud[:, 1] < 100)]
    is_tree = (cloud[:, 3] == GROUND) & (cloud[:, 1] > 220) & (np.arange(len(cloud)) % 2 == 0)
    cloud[is_tree, 2:] += 10, TREE - GROUND
    return cloud, water


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "product", "is_given"), [("a.vrt", "dtm", False), ("a.zarr", "chm", True), (None, "dsm", False)]
)
def test_parts_have_the_water_and_the_tops_of_the_whole(
    tmp_path, monkeypatch, district, name, product, is_given
):
    cloud, water = district
    tiles = save_in_tiles(tmp_path / "tiles", cloud, 75)
    options = {
        "spacing": 3,
        "dtype": "float64",
        "bounds": (*CORNER, *(CORNER + (600, 300))),
        "product": product,
    }
    options["water"] = placed(water) if is_given else None
    whole = distpu.grid(tiles, **options)
    assert len(levels_of(whole)) == 2
    treat_as_large(monkeypatch, 6000)
    if name is None:
        raster = distpu.grid(tiles, calibration=whole, compute=False, **options).load()
    else:
        raster, said = noted(tiles, tmp_path / name, calibration=whole, **options)
        assert int(re.search(r"made in (\d+) parts", said)[1]) > 3 and levels_of(raster) == levels_of(whole)
    assert_same_raster(raster, whole)


@pytest.mark.slow
@pytest.mark.parametrize("is_in_parts", [False, True])
def test_an_update_moves_a_whole_lake_to_its_new_level(tmp_path, monkeypatch, district, is_in_parts):
    far_north = flooded(pulses(600, 500, density=0.05, seed=2) + (0, 300), district[1])
    cloud = np.vstack([district[0], far_north])
    tiles = save_in_tiles(tmp_path / "tiles", cloud, 75)
    always_update_in_parts(monkeypatch)
    monkeypatch.setattr("distpu._stages.planning.target._LEAST_CHUNK_SIDE", 64)
    if is_in_parts:
        treat_as_large(monkeypatch, 20_000)
    first, _ = noted(tiles, tmp_path / "a.zarr", spacing=2, product="dsm")
    flown_again = cloud[(cloud[:, 0] < 75) & (cloud[:, 1] // 75 == 1)]
    flown_again[flown_again[:, 3] == WATER, 2] -= 0.06
    flown_again[:5, 2:] = 70, TREE
    save_in_tiles(tiles, flown_again, 75)
    raster, said = noted(tiles, tmp_path / "a.zarr", spacing=2, product="dsm", update=True)
    assert "1 changed" in said and report(raster)["updated"] < 1
    assert levels_of(raster)[0][0] < levels_of(first)[0][0] and levels_of(raster)[1] == levels_of(first)[1]
    assert np.ptp(cells_in(raster, shapely.box(40, 138, 550, 157))) == 0
    assert_same_raster(
        raster, noted(tiles, tmp_path / "b.zarr", spacing=2, product="dsm", calibration=first)[0]
    )


@pytest.mark.slow
def test_worker_processes_give_the_same_products(tmp_path, lab, lake):
    path = save_cloud(tmp_path / "a.las", lake)
    options = {"spacing": 2, "product": "dsm", "water": placed(LAKE)}
    lab.scheduler()
    lab.worker(gated=False)
    raster = distpu.grid(path, tmp_path / "a.tif", scheduler=lab.address, **options)
    assert_same_raster(raster, distpu.grid(path, tmp_path / "b.tif", **options))
