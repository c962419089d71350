"""Several sources: priorities, footprints, offsets, uncertainties and seams."""

import warnings

import numpy as np
import pandas as pd
import pytest
import shapely
from fields import cell_centres, rmse
from joined_surveys import gridded, ground, raster_of, scattered, sources_of, tracks

import distpu
from distpu import Source

pytestmark = pytest.mark.filterwarnings("error::distpu.InputWarning")


def errors_of(raster, truth=ground):
    return raster.z - truth(cell_centres(raster))


def test_a_better_survey_replaces_a_shoal_that_was_dredged():
    old = scattered(1500, noise=0.2, seed=1)
    old[:, 2] += 2 + 6 * np.exp(-np.sum((old[:, :2] - 150) ** 2, axis=1) / 25**2)
    raster = distpu.grid(
        [Source(scattered(3000, (80, 80, 220, 220)), priority=1), Source(old, offset="auto")], spacing=3
    )
    new, older = sources_of(raster)
    assert abs(errors_of(raster).sel(x=slice(85, 215), y=slice(215, 85))).max() < 0.05
    assert rmse(errors_of(raster).values) < 0.12
    assert new["used"] == new["points"] == 3000 and new["offset"] == 0 and new["offset_std"] is None
    assert older["offset"] == pytest.approx(-2, abs=0.1) and 0 < older["offset_std"] < 0.06
    assert older["uncertainty"] == pytest.approx(0.2, rel=0.25)
    assert older["used"] == pytest.approx(np.sum(np.abs(old[:, :2] - 150).max(axis=1) > 70), abs=25)
    within = np.abs(cell_centres(raster) - 150).max(axis=-1)
    assert (raster["source"].values[within < 66] == 1).all() and (
        raster["source"].values[within > 75] != 1
    ).all()


def test_a_raster_on_the_grid_comes_through_bit_for_bit_and_sets_the_default_grid():
    best = raster_of((101, 101, 201, 201), 4, noise=0.3)
    raster = distpu.grid([Source(best, priority=1), Source(scattered(2000, shift=5), offset="auto")])
    np.testing.assert_array_equal(raster.z.sel(x=best.x, y=best.y), best)
    assert raster.z_std.sel(x=best.x, y=best.y).values == pytest.approx(0.3, rel=0.25)
    assert raster.x[0] < 4 and raster.x[-1] > 296


def test_small_holes_are_closed_and_a_large_one_is_filled_from_below():
    best = raster_of((0, 0, 300, 300), 3)
    best[20:26, 20:26] = best[50:80, 50:80] = np.nan
    raster = distpu.grid([Source(best, priority=1), scattered(6000)], spacing=3)
    assert (raster["source"][20:26, 20:26] == 1).all() and (raster["source"][51:79, 51:79] == 2).all()
    assert abs(errors_of(raster)).max() < 0.1


def test_few_close_rows_are_tracks_and_many_are_a_swath():
    lesser = scattered(1000, (10, 10, 290, 290))
    used = [
        distpu.info([Source(tracks(5 * step, step, 20), priority=1), lesser])["sources"][1]["used"]
        for step in (4, 0.3)
    ]
    assert used[0] > 400 and used[1] == 0


@pytest.mark.parametrize("angle", [0, 30])
def test_tracks_have_no_footprint_between_their_lines(angle):
    lesser = scattered(3000)
    raster = distpu.grid([Source(tracks(30, 1, angle), priority=1), lesser], spacing=2)
    assert 0.8 < sources_of(raster)[1]["used"] / 3000 < 0.98
    assert 0.02 < (raster["source"] == 1).mean() < 0.35


def test_the_tiles_of_one_source_leave_no_crack(tmp_path):
    points = scattered(40_000, (50, 50, 250, 250))
    tile = (points[:, 0] > 150) + 2 * (points[:, 1] > 150)
    for number in range(4):
        pd.DataFrame(points[tile == number], columns=list("xyz")).to_parquet(tmp_path / f"{number}.parquet")
    inner = scattered(5000, (55, 55, 245, 245))
    described = distpu.info([Source(tmp_path / "*.parquet", priority=1), inner])
    assert [source["used"] for source in described["sources"]] == [40_000, 0]
    assert described["sources"][0]["name"] == f"{tmp_path.name}/*.parquet"


def test_a_footprint_wider_than_a_tile_of_its_lattice_is_whole():
    strip = scattered(40_000, (0, 0, 4000, 10))
    described = distpu.info([Source(strip, priority=1), scattered(3000, (5, 3, 3995, 7), seed=3)])
    assert described["sources"][1]["used"] == 0


def test_a_given_footprint_holds_off_other_sources_and_cuts_its_own():
    polygon = shapely.box(100, 100, 200, 200)
    best = scattered(400)
    raster = distpu.grid([Source(best, priority=1, within=polygon), scattered(4000, seed=2)], spacing=5)
    assert sources_of(raster)[0]["points"] == 400
    assert sources_of(raster)[0]["used"] == shapely.contains_xy(polygon, *best[:, :2].T).sum()
    np.testing.assert_array_equal(raster["source"] == 1, np.abs(cell_centres(raster) - 150).max(axis=-1) < 50)


def test_a_filler_is_named_and_valid_leaves_it_out():
    lidar = raster_of((0, 0, 300, 300), 3)
    is_lake = np.hypot(lidar.y - 150, lidar.x - 150) < 60
    lidar = lidar.where(~is_lake, 70.0)
    soundings = scattered(800, (90, 90, 210, 210))
    assert any("flat at 70" in note for note in distpu.info([Source(lidar, priority=1), soundings])["notes"])
    raster = distpu.grid([Source(lidar, priority=1, valid=(None, 69)), soundings], spacing=3)
    assert abs(errors_of(raster)).max() < 0.2


def test_offsets_follow_a_chain_and_ignore_ground_that_has_changed():
    shifts = [0, 3, -2, 7]
    strips = [
        scattered(2500, (70 * k, 0, 70 * k + 100, 300), 0.1, shift, seed=k) for k, shift in enumerate(shifts)
    ]
    strips[2][strips[2][:, 1] > 210, 2] += 1.5
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = distpu.info([strips[0], *(Source(strip, offset="auto") for strip in strips[1:])])["sources"]
    assert [source["offset"] for source in found] == pytest.approx(np.negative(shifts), abs=0.05)
    assert found[1]["offset_std"] < found[3]["offset_std"]


def test_tracks_that_only_cross_give_an_offset():
    across = tracks(40, 1, 90) + np.array([0, 0, 1.25])
    found = distpu.info([tracks(40, 1, 0), Source(across, offset="auto")])["sources"]
    assert found[1]["offset"] == pytest.approx(-1.25, abs=0.02)


def test_a_source_that_overlaps_nothing_is_left_alone_and_named():
    far = Source(scattered(500, (200, 0, 300, 300), shift=4), offset="auto", name="east")
    with pytest.warns(distpu.InputWarning, match="east overlaps no other source"):
        raster = distpu.grid([scattered(500, (0, 0, 100, 300)), far], spacing=5)
    assert sources_of(raster)[1]["offset"] == 0
    assert raster["source"].sel(x=[135, 165], method="nearest").median("y").values.tolist() == [1, 2]


def test_sources_that_are_all_auto_keep_the_best_one_still():
    sources = [
        Source(scattered(900, shift=k, seed=k), offset="auto", priority=k, name=f"n{k}") for k in (1, 2)
    ]
    described = distpu.info(sources)
    assert [source["offset"] for source in described["sources"]] == pytest.approx([1, 0], abs=0.02)
    assert any(
        "n2 and 1 other source overlap none whose offset is given" in note for note in described["notes"]
    )


def test_without_auto_nothing_is_shifted_and_the_mismatch_is_absorbed_outside():
    west, east = raster_of((0, 0, 150, 300), 3), raster_of((90, 0, 300, 300), 3) + 3
    with pytest.warns(distpu.InputWarning, match=r"z of east is 3 more than that of west .* offset of -3"):
        raster = distpu.grid([Source(west, priority=1, name="west"), Source(east, name="east")], spacing=3)
    np.testing.assert_array_equal(raster.z.sel(x=west.x), west)
    np.testing.assert_array_equal(raster.z.sel(x=slice(210, None)), east.sel(x=slice(210, None)))
    assert abs(errors_of(raster).diff("x")).max() < 0.35 and sources_of(raster)[1]["offset"] == 0


def test_a_mismatch_that_varies_along_the_edge_leaves_no_step():
    best, lesser = scattered(6000, (0, 0, 150, 300)), scattered(9000, seed=4)
    lesser[:, 2] += (lesser[:, 1] - 150) / 100
    raster = distpu.grid([Source(best, priority=1), Source(lesser, offset="auto")], spacing=2)
    inner = errors_of(raster).sel(y=slice(290, 10), x=slice(5, 295))
    assert abs(inner.sel(x=slice(0, 146))).max() < 0.05 and abs(inner.diff("x")).max() < 0.25


def test_a_seam_turns_no_land_into_water():
    def coast(places):
        return (places[..., 1] - 150) / 50

    best, lesser = raster_of((0, 0, 150, 300), 3, coast) - 2, raster_of((90, 0, 300, 300), 3, coast)
    with pytest.warns(distpu.InputWarning, match="where they overlap"):
        raster = distpu.grid([Source(best, priority=1), lesser], spacing=3)
    outside = raster.z.sel(x=slice(150, None))
    assert (np.sign(outside) == np.sign(lesser.sel(x=outside.x))).all()
    assert outside.values[0, 0] == pytest.approx(best.values[0, -1], abs=0.1)


def test_each_source_is_weighted_by_its_own_noise():
    good, poor = scattered(500, noise=0.03, seed=1), scattered(2000, noise=1, seed=2)
    raster = distpu.grid([Source(good), Source(poor)], spacing=5)
    found = [source["uncertainty"] for source in sources_of(raster)]
    assert found[0] < 0.2 and found[1] == pytest.approx(1, rel=0.15)
    assert rmse(errors_of(raster).values) < 0.5 * rmse(
        errors_of(distpu.grid(np.vstack([good, poor]), spacing=5)).values
    )


def test_an_uncertainty_that_is_given_is_used_and_shapes_z_std():
    west = pd.DataFrame(scattered(1500, (0, 0, 160, 300), 0.05), columns=list("xyz")).assign(sd=0.05)
    east = scattered(1500, (140, 0, 300, 300), 1, seed=1)
    raster = distpu.grid([Source(west, uncertainty="sd"), Source(east, uncertainty=1)], spacing=5)
    assert [source["uncertainty"] for source in sources_of(raster)] == pytest.approx([0.05, 1])
    assert raster.z_std.sel(x=slice(200, 280)).mean() > 4 * raster.z_std.sel(x=slice(20, 100)).mean()
    assert np.mean(abs(errors_of(raster)) < 1.96 * raster.z_std) > 0.88


def test_lines_of_surveys_with_wrong_tides_do_not_show():
    generator = np.random.default_rng(0)
    lesser = tracks(25, 1, 8)
    lesser[:, 2] += generator.normal(0, 0.3, 40)[np.cumsum(np.abs(np.diff(lesser[:, 0], prepend=0)) > 20)]
    raster = distpu.grid([Source(tracks(20, 1, 0), priority=1), Source(lesser, offset="auto")], spacing=2)
    assert sources_of(raster)[1]["uncertainty"] > 0.2
    pooled = distpu.grid(np.vstack([tracks(20, 1, 0), lesser]), spacing=2)
    joined, mixed = (rmse(errors_of(each).diff("y")[10:-10, 10:-10].values) for each in (raster, pooled))
    assert joined < 0.6 * mixed


def test_a_coarse_cell_is_a_mean_over_its_area():
    fine = raster_of((0, 0, 300, 300), 3)
    coarse = fine.coarsen(x=10, y=10).mean()
    joined = distpu.grid([Source(fine[:20, :20], priority=1), coarse], like=fine)
    as_points = distpu.grid(coarse, like=fine)
    middle = {"x": slice(90, 255), "y": slice(210, 45)}
    assert rmse(errors_of(joined).sel(middle).values) < 0.3 * rmse(errors_of(as_points).sel(middle).values)
    assert joined.z_std.sel(middle).min() >= np.float32(sources_of(joined)[1]["uncertainty"]) > 0


def test_an_offset_raster_is_added_and_a_hole_in_it_is_refused():
    tide = raster_of((-30, -30, 330, 330), 30, lambda places: places[..., 0] / 100)
    points = scattered(1500)
    points[:, 2] -= points[:, 0] / 100
    raster = distpu.grid(Source(points, offset=tide), spacing=5)
    assert rmse(errors_of(raster).values) < 0.03 and sources_of(raster)[0]["offset"] == pytest.approx(
        1.5, abs=0.1
    )
    tide[4:7, 4:7] = np.nan
    with pytest.raises(distpu.InputError, match="offset of boat has no value"):
        distpu.grid(Source(points, offset=tide, name="boat"), spacing=5)


def test_one_source_alone_gives_the_plain_result():
    points = scattered(600, noise=0.2)
    np.testing.assert_array_equal(distpu.grid([Source(points)]).z, distpu.grid(points).z)


def test_the_order_of_the_sources_changes_only_their_numbers():
    sources = [
        Source(scattered(2000, (80, 80, 220, 220)), priority=1),
        Source(scattered(900, noise=0.2, shift=1), offset="auto"),
    ]
    first, second = (distpu.grid(each, spacing=5) for each in (sources, sources[::-1]))
    np.testing.assert_allclose(first.z, second.z, atol=1e-9)
    np.testing.assert_array_equal(first["source"] == 1, second["source"] == 2)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_source_of_very_few_points(count):
    few = scattered(count, (100, 100, 200, 200), shift=2)
    raster = gridded([scattered(3000, seed=1), Source(few, offset="auto")], spacing=5)
    assert (
        sources_of(raster)[1]["offset"] == pytest.approx(-2, abs=0.1)
        and rmse(errors_of(raster).values) < 0.05
    )


def test_two_level_rasters_still_give_their_offset():
    low, high = (
        raster_of(box, 5, lambda places: 0 * places[..., 0]) for box in ((0, 0, 200, 300), (100, 0, 300, 300))
    )
    raster = distpu.grid([Source(low + 10, priority=1), Source(high + 13, offset="auto")])
    np.testing.assert_allclose(raster.z, 10)
