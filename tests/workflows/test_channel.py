"""Rivers: a bed that was sounded in sections is carried along the channel."""

import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from cluster_kit import cluster_of_processes
from lidar_scenes import CORNER, GROUND, WATER, placed, pulses, save_cloud
from surveys import UTM, report

import distpu

RADIUS, HALF_WIDTH, LENGTH = 100, 20, 500
BANK, DEEPEST = 100, 96
ALONG = np.linspace(0, LENGTH, 200)


def place(along, across):
    """Give x and y in a river that bends through most of a circle."""
    turned = (RADIUS + across) * np.exp(1j * along / RADIUS)
    return np.column_stack([turned.real, turned.imag])


def sections(step=100, reach=HALF_WIDTH):
    along, across = np.meshgrid(np.arange(0, LENGTH + 1, step), np.linspace(-reach, reach, 41))
    depth = (BANK - DEEPEST) * (1 - (across / HALF_WIDTH) ** 2)
    return np.column_stack([place(along.ravel(), across.ravel()), BANK - depth.ravel()])


def read(raster, places):
    return raster.interp(x=xr.DataArray(places[:, 0]), y=xr.DataArray(places[:, 1])).values


BANKS = shapely.Polygon(np.vstack([place(ALONG, HALF_WIDTH), place(ALONG[::-1], -HALF_WIDTH)]))
CENTRELINE = shapely.LineString(place(ALONG, 0))
THALWEG = place(ALONG[2:-2], 0)


@pytest.mark.parametrize("channel", [BANKS, CENTRELINE, None], ids=["banks", "centreline", "recognised"])
def test_the_thalweg_has_no_sills_and_the_inside_of_the_bend_is_empty(channel):
    result = distpu.grid(sections(), spacing=1, channel=channel)
    assert read(result.z, THALWEG) == pytest.approx(DEEPEST, abs=0.1)
    assert np.isnan(result.z.sel(x=0, y=0, method="nearest"))
    assert len(report(result)["rivers"]) == 1


def test_the_search_can_be_turned_off():
    result = distpu.grid(sections(), spacing=1, channel=False)
    assert not report(result).get("rivers")


def test_the_standard_error_grows_between_sections():
    table = sections()
    table[:, 2] += 0.5 * np.sin(1.7 * np.arctan2(table[:, 1], table[:, 0]))
    result = distpu.grid(table, spacing=1, channel=BANKS)
    on_sections = read(result.z_std, place(np.arange(100, LENGTH, 100), 0))
    between = read(result.z_std, place(np.arange(50, LENGTH, 100), 0))
    assert between.min() > on_sections.max()


def test_a_side_channel_that_is_followed_leaves_no_gap_in_a_reach_that_is_not():
    x, y = (part.ravel() for part in np.meshgrid(np.arange(1000, 2501, 100.0), np.arange(0, 301, 2.0)))
    even_reach = np.column_stack([x, y, BANK + np.sin(x / 400) + y / 300])
    result = distpu.grid(np.vstack([sections(), even_reach]), spacing=5)
    assert len(report(result)["rivers"]) == 1
    assert result.z.sel(x=slice(1000, 2500)).where(lambda z: (z.y > 0) & (z.y < 300), 0).notnull().all()


def test_a_saved_surface_keeps_the_bed(tmp_path):
    distpu.fit(sections(), channel=BANKS).save(tmp_path / "river.distpu")
    surface = distpu.load(tmp_path / "river.distpu")
    assert surface(THALWEG) == pytest.approx(DEEPEST, abs=0.1)


def test_flight_lines_are_not_taken_for_sections():
    x, y = (part.ravel() for part in np.meshgrid(np.arange(0, 1000, 5.0), np.arange(0, 1001, 100.0)))
    table = np.column_stack([x, y, np.sin(x / 150) + np.cos(y / 200)])
    searched, plain = (distpu.grid(table, spacing=20, channel=channel) for channel in (None, False))
    np.testing.assert_array_equal(searched.z, plain.z)


def test_the_tracks_of_a_round_lake_are_not_taken_for_sections():
    x, y = (part.ravel() for part in np.meshgrid(np.arange(-300, 301, 3.0), np.arange(-300, 301, 50.0)))
    table = np.column_stack([x, y, (x**2 + y**2) / 1e4 - 9])[np.hypot(x, y) < 300]
    searched, plain = (distpu.grid(table, spacing=10, channel=channel) for channel in (None, False))
    np.testing.assert_array_equal(searched.z, plain.z)


def sounded(water, lines):
    """Give sections along these lines, of a bed that deepens with the distance from the nearest bank."""
    cut = shapely.segmentize(shapely.intersection(shapely.MultiLineString(lines), water), 1)
    places = shapely.get_coordinates(cut)
    return np.column_stack([places, bed_of(water, places)])


def bed_of(water, places):
    return BANK - 4 * np.tanh(shapely.distance(water.boundary, shapely.points(places)) / 8)


def test_the_bed_parts_around_an_island():
    along = np.linspace(150, 350, 60)
    half_width = 9 * np.sin(np.pi * (along - 150) / 200) ** 0.5
    island = shapely.Polygon(np.vstack([place(along, half_width), place(along, -half_width)[-2:0:-1]]))
    wide = shapely.Polygon(np.vstack([place(ALONG, 30), place(ALONG[::-1], -30)]))
    water = wide.difference(island)
    table = sounded(water, [place(np.full(2, at), np.array([-35, 35])) for at in range(40, LENGTH, 60)])
    result = distpu.grid(table, spacing=1, channel=water)
    arms = np.vstack([place(along[10:-10], across) for across in (-19, 19)])
    assert read(result.z, arms) == pytest.approx(bed_of(water, arms), abs=0.35)
    assert np.isnan(read(result.z, place(np.array([250.0]), 0)))


def test_a_tributary_and_its_trunk_both_keep_their_thalwegs():
    trunk, tributary = shapely.LineString([(0, 0), (800, 0)]), shapely.LineString([(400, 0), (120, 280)])
    water = shapely.union(trunk.buffer(20, cap_style="flat"), tributary.buffer(15, cap_style="flat"))
    lines = [[(x, -21), (x, 21)] for x in range(40, 800, 80)]
    lines += [[(400 - step - 16, step - 16), (400 - step + 16, step + 16)] for step in range(50, 280, 55)]
    result = distpu.grid(sounded(water, lines), spacing=1, channel=water)
    for line, ends in ((trunk, (50, 750)), (tributary, (75, 375))):
        thalweg = shapely.get_coordinates(shapely.line_interpolate_point(line, np.linspace(*ends, 100)))
        errors = np.abs(read(result.z, thalweg) - bed_of(water, thalweg))
        is_at_the_mouth = np.hypot(*(thalweg - (400, 0)).T) < 60
        assert errors[~is_at_the_mouth].max() < 0.15 and errors.max() < 0.6


@pytest.mark.parametrize("is_given", [True, False], ids=["given", "recognised"])
def test_each_of_two_rivers_has_its_own_bed(is_given):
    shift = np.array([900, 0, 7])
    both = shapely.union(BANKS, shapely.transform(BANKS, lambda vertices: vertices + shift[:2]))
    table = np.vstack([sections(), sections() + shift])
    result = distpu.grid(table, spacing=2, channel=both if is_given else None)
    assert len(report(result)["rivers"]) == 2
    assert read(result.z, THALWEG) == pytest.approx(DEEPEST, abs=0.1)
    assert read(result.z, THALWEG + shift[:2]) == pytest.approx(DEEPEST + shift[2], abs=0.1)


@pytest.mark.parametrize("longitude", [15, 180])
@pytest.mark.parametrize("is_given", [True, False], ids=["given", "recognised"])
def test_degrees_give_the_same_bed(longitude, is_given):
    projection = pyproj.Proj(proj="aeqd", lon_0=longitude, lat_0=62)

    def in_degrees(places):
        x, y = projection(places[:, 0], places[:, 1], inverse=True)
        return np.column_stack([x % 360, y])

    table = sections()
    table[:, :2] = in_degrees(table)
    channel = shapely.transform(BANKS, in_degrees) if is_given else None
    surface = distpu.fit(table, crs=4326, channel=channel)
    assert surface(in_degrees(THALWEG)) == pytest.approx(DEEPEST, abs=0.1)


@pytest.mark.parametrize("kind", ["shore", "breaklines"])
def test_the_bed_meets_the_line_at_its_bank(kind):
    """The boat stayed 4 m from the banks, which stand a metre higher than its soundings suggest."""
    ends = np.linspace(-30, LENGTH + 30, 300)
    lines = [np.column_stack([place(ends, side), np.full(300, BANK + 1)]) for side in (20, -20)]
    shapes = {"breaklines": shapely.MultiLineString(lines)}
    if kind == "shore":
        shapes = {"shore": shapely.Polygon(np.vstack([lines[0], lines[1][::-1]])[:, :2]), "shore_z": BANK + 1}
    surface = distpu.fit(sections(reach=16), channel=BANKS, **shapes)
    assert surface(THALWEG) == pytest.approx(DEEPEST, abs=0.1)
    for side in (19.9, -19.9):
        assert surface(place(ALONG[5:-5], side)) == pytest.approx(BANK + 1, abs=0.15)


def test_the_bed_takes_the_place_of_the_water_in_lidar_with_no_step_at_the_bank(tmp_path):
    places = pulses(300, 300, density=1) - 150
    from_water = shapely.distance(BANKS, shapely.points(places))
    heights = np.where(from_water > 0, BANK + 0.1 * np.minimum(from_water, 20), BANK - 0.3)
    cloud = np.column_stack([places, heights, np.where(from_water > 0, GROUND, WATER)])
    inputs = [save_cloud(tmp_path / "plain.las", cloud), tmp_path / "sections.xyz"]
    np.savetxt(inputs[1], sections() + (*CORNER, 0))
    result = distpu.grid(inputs, spacing=1, crs=UTM, channel=placed(BANKS))
    assert read(result.z, THALWEG[:-2] + CORNER) == pytest.approx(DEEPEST, abs=0.1)
    for across in (-26, -22, -21, -19, -18, 18, 19, 21, 22, 26):
        expected = min(DEEPEST + 4 * (across / HALF_WIDTH) ** 2, BANK + 0.1 * max(abs(across) - 20, 0))
        assert read(result.z, place(ALONG[45:-45], across) + CORNER) == pytest.approx(expected, abs=0.2)


def test_validate_holds_out_whole_sections():
    scores = distpu.validate(sections(step=50), channel=BANKS)
    assert scores.attrs["split"] == "2 of 11 sections"
    assert scores.loc["distpu", "rmse"] < 0.2 * scores.loc["linear", "rmse"]


@pytest.mark.slow
def test_a_cluster_gives_the_same_bed():
    with cluster_of_processes() as client:
        result = distpu.grid(sections(), spacing=2, channel=BANKS, client=client)
    np.testing.assert_array_equal(result.z, distpu.grid(sections(), spacing=2, channel=BANKS).z)


@pytest.mark.slow
def test_an_update_has_the_bed_of_a_fresh_job(tmp_path):
    table, folder = sections(), tmp_path / "sections"
    folder.mkdir()
    np.savetxt(folder / "first.xyz", table)
    options = {"spacing": 2, "channel": BANKS, "bounds": (-130, -130, 130, 130)}
    distpu.grid(folder, tmp_path / "bed.zarr", **options)
    scour = np.column_stack([place(np.full(41, 250), np.linspace(-20, 20, 41)), table[::6, 2] - 1])
    np.savetxt(folder / "second.xyz", scour)
    updated = distpu.grid(folder, tmp_path / "bed.zarr", update=True, **options)
    assert read(updated.z, place(np.array([250.0]), 0)) == pytest.approx(DEEPEST - 1, abs=0.1)
    fresh = distpu.grid(folder, tmp_path / "fresh.zarr", calibration=tmp_path / "bed.zarr", **options)
    np.testing.assert_array_equal(updated.z, fresh.z)
