"""Rivers: a bed that was sounded in sections is carried along the channel."""

import json

import numpy as np
import pytest
import shapely
import xarray as xr

import distpu

RADIUS, HALF_WIDTH, LENGTH = 100, 20, 500
BANK, DEEPEST = 100, 96
ALONG = np.linspace(0, LENGTH, 200)


def place(along, across):
    """Give x and y in a river that bends through most of a circle."""
    turned = (RADIUS + across) * np.exp(1j * along / RADIUS)
    return np.column_stack([turned.real, turned.imag])


def sections():
    along, across = np.meshgrid(np.arange(0, LENGTH + 1, 100), np.linspace(-HALF_WIDTH, HALF_WIDTH, 41))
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
    assert len(json.loads(result.attrs["distpu_report"])["rivers"]) == 1


def test_the_search_can_be_turned_off():
    result = distpu.grid(sections(), spacing=1, channel=False)
    assert not json.loads(result.attrs["distpu_report"]).get("rivers")


def test_the_standard_error_grows_between_sections():
    table = sections()
    table[:, 2] += 0.5 * np.sin(1.7 * np.arctan2(table[:, 1], table[:, 0]))
    result = distpu.grid(table, spacing=1, channel=BANKS)
    on_sections = read(result.z_std, place(np.arange(100, LENGTH, 100), 0))
    between = read(result.z_std, place(np.arange(50, LENGTH, 100), 0))
    assert between.min() > on_sections.max()


def test_a_saved_surface_keeps_the_bed(tmp_path):
    distpu.fit(sections(), channel=BANKS).save(tmp_path / "river.distpu")
    surface = distpu.load(tmp_path / "river.distpu")
    assert surface(THALWEG) == pytest.approx(DEEPEST, abs=0.1)


def test_flight_lines_are_not_taken_for_sections():
    x, y = (part.ravel() for part in np.meshgrid(np.arange(0, 1000, 5.0), np.arange(0, 1001, 100.0)))
    table = np.column_stack([x, y, np.sin(x / 150) + np.cos(y / 200)])
    searched, plain = (distpu.grid(table, spacing=20, channel=channel) for channel in (None, False))
    np.testing.assert_array_equal(searched.z, plain.z)
