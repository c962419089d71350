"""A drawn shore beside soundings that contradict it, or that lie on a steep bank."""

import re
import warnings

import numpy as np
import pytest

import distpu

shapely = pytest.importorskip("shapely")
TURN = np.linspace(0, 2 * np.pi, 120, endpoint=False)
RING = 200 * np.column_stack([np.cos(TURN), np.sin(TURN)])


def places_in_the_lake(count, seed=0):
    places = np.random.default_rng(seed).uniform(-200, 200, (count, 2))
    return places[np.hypot(*places.T) < 199]


def bed(places):
    """In the east the water goes on for up to 20 beyond the outline."""
    beyond = 20 * np.clip(places[:, 0] / 50 - 2, 0, 1)
    return 10 * np.tanh((200 + beyond - np.hypot(*places.T)) / 30)


@pytest.mark.parametrize(
    ("crs", "scale", "middle"), [(None, 1, (0, 0)), (4326, np.array([2e-5, 1e-5]), (10, 60))]
)
def test_soundings_prevail_where_they_contradict_the_outline_and_it_is_met_elsewhere(crs, scale, middle):
    places, ring = places_in_the_lake(2500), RING * scale + middle
    with pytest.warns(distpu.InputWarning, match="contradict `shore` in 1 place, along [23]") as caught:
        surface = distpu.fit(
            places * scale + middle, 50 - bed(places), shore=shapely.Polygon(ring), shore_z=50, crs=crs
        )
    z, *where = map(float, re.search(r"give (\S+) at \((\S+), (\S+)\)", str(caught[0].message)).groups())
    assert 40 < z < 46 and ((np.array(where) - middle) / scale)[0] > 100
    inside = RING * (1 - 1e-7)
    depths, east, west = 50 - surface(inside * scale + middle), RING[:, 0] > 180, RING[:, 0] < 60
    assert np.abs(depths - bed(inside))[east].max() < 1  # of 6 m
    assert np.abs(depths[west]).max() < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_a_few_soundings_in_a_steep_bowl_are_all_good(seed):
    places = places_in_the_lake(50, seed)
    depths = 20 * (1 - (np.hypot(*places.T) / 200) ** 4)
    with warnings.catch_warnings():
        warnings.simplefilter("error", distpu.InputWarning)
        surface = distpu.fit(places, depths, shore=shapely.Polygon(RING))
    assert not len(surface.suspects) and np.abs(surface(places) - depths).max() < 0.3


def test_a_blunder_beside_the_shore_is_removed_and_does_not_move_it():
    places = np.vstack([places_in_the_lake(1500), [195, 0]])
    depths = 10 * np.tanh((200 - np.hypot(*places.T)) / 30)
    depths[-1] = 40
    surface = distpu.fit(places, depths, shore=shapely.Polygon(RING))
    assert 40 in surface.suspects["z"].tolist() and surface(places[-1:])[0] < 2.5
    assert np.abs(surface(RING * (1 - 1e-7))).max() < 1e-3
