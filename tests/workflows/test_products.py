"""The surface model and the canopy's heights."""

import warnings

import numpy as np
import pytest
import shapely
from lidar_scenes import CORNER, GROUND, NOISE, ROOF, TREE, cells_in, pulses, save_cloud, save_in_tiles

import distpu

HOUSE = shapely.box(10, 10, 30, 25)
CROWN = shapely.Point(55, 40).buffer(10)


@pytest.fixture(scope="module")
def yard():
    """A slope with a flat roof at 112, a tree 15 high that lets some pulses through, and birds."""
    places = pulses(80, 60, density=4)
    cloud = np.column_stack([places, 100 + places[:, 0] / 10, np.full(len(places), GROUND)])
    cloud[shapely.contains_xy(HOUSE, *places.T), 2:] = 112, ROOF
    is_leaf = shapely.contains_xy(CROWN, *places.T) & (np.arange(len(places)) % 8 > 0)
    cloud[is_leaf, 2:] += 15, TREE - GROUND
    cloud[:9, 2:] = 400, NOISE
    return cloud


@pytest.mark.parametrize("spacing", [0.25, 0.5, 1, None])
def test_the_three_products_agree(tmp_path, yard, spacing):
    path = save_cloud(tmp_path / "a.las", yard)
    dtm, dsm, chm = (distpu.grid(path, spacing=spacing, product=name) for name in ("dtm", "dsm", "chm"))
    assert dtm.z.shape == dsm.z.shape and (dsm.z - dtm.z).min() == 0 and chm.z.min() == 0
    np.testing.assert_allclose(chm.z, dsm.z - dtm.z, atol=1e-9)
    assert cells_in(dsm, HOUSE.buffer(-1)) == pytest.approx(112)
    assert cells_in(dsm, HOUSE.buffer(3)).max() == pytest.approx(112)  # nothing overshoots at the walls
    assert np.quantile(cells_in(chm, CROWN.buffer(-1.5)), [0.002, 1]) == pytest.approx(15, abs=0.2)
    assert not cells_in(chm, shapely.box(0, 35, 40, 60)).any()


def test_a_newer_survey_hides_the_house_of_an_older_one(tmp_path, yard):
    cleared = np.column_stack([yard[:, :2], 100 + yard[:, 0] / 10, np.full(len(yard), GROUND)])
    newer = distpu.Source(save_cloud(tmp_path / "new.las", cleared[cleared[:, 0] < 40]), priority=1)
    older = distpu.Source(save_cloud(tmp_path / "old.las", yard + (0, 0, 2, 0)), offset=-2)
    dsm = distpu.grid([newer, older], spacing=1, product="dsm")
    assert cells_in(dsm, HOUSE).max() < 103.1
    assert cells_in(dsm, CROWN.buffer(-8)) == pytest.approx(120.5, abs=0.4)


def test_a_folder_of_tiles_is_described_and_clipped(tmp_path, yard):
    tiles = save_in_tiles(tmp_path / "tiles", yard, 40)
    assert distpu.info(tiles)["points"] == np.sum(yard[:, 3] == GROUND)
    clip = shapely.box(*CORNER, *(CORNER + (20, 60)))
    dsm = distpu.grid(tiles, spacing=1, product="dsm", clip=clip, slope=True)
    assert dsm.z.count() == 1200 and cells_in(dsm, shapely.box(13, 13, 19, 22), "slope") == pytest.approx(0)


@pytest.mark.parametrize(("code", "lift", "is_told"), [(29, -3, True), (26, -9, True), (26, 5, False)])
def test_a_class_that_may_be_a_sea_bed_is_not_dropped_in_silence(tmp_path, yard, code, lift, is_told):
    cloud = yard.copy()
    cloud[100:300, 2:] = 100 + lift, code
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        distpu.grid(save_cloud(tmp_path / "a.las", cloud), spacing=5)
    assert any(f"class {code}, which may be a sea bed" in str(each.message) for each in caught) == is_told


def test_a_product_needs_a_point_cloud(tmp_path, yard):
    with pytest.raises(distpu.InputError, match="`product` is for LAS and LAZ"):
        distpu.grid(yard[:, :3], product="dsm")
    with pytest.raises(distpu.InputError, match="no slope"):
        distpu.grid(save_cloud(tmp_path / "a.las", yard), product="chm", slope=True)
