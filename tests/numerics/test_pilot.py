"""How the pilot chooses among its candidates."""

import numpy as np
import pytest
from fields import hills, rmse, rugged, scatter

import distpu
from distpu._numerics.method import NOISE, ROUGH, STRETCH, preset
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._numerics.tuning import pilot
from distpu._numerics.tuning.probes import Probes

ROUGH_TERRAIN, NOISY_TERRAIN, SMOOTH = pilot.candidates(preset("auto", 2), pilot.Fixed())
PLANE = WorkingCoordinates((0.0, 0.0), 1.0)


def kind_of(method):
    tuning = method.tuning
    if not tuning.evaluations:
        return "untuned"
    if tuning.criterion == "loocv":
        return "loocv"
    if not tuning.widths[STRETCH]:
        return "stiff"
    return "leaning" if tuning.widths[STRETCH] < ROUGH_TERRAIN.tuning.widths[STRETCH] else "plain"


def chosen(monkeypatch, errors=(1, 2, 2), variations=(), rounding=None):
    """Each variation has an error of 2, unless `variations` give it another."""

    def measure(method, *_):
        error = dict(variations).get(kind_of(method), 2)
        return pilot.Trial(method, error, 1.5 * error)

    monkeypatch.setattr(pilot, "_measure", measure)
    probes = Probes(*[np.ones(5)] * 8, scatter(40).reshape(5, 8, 2), np.zeros((5, 8)), np.zeros((5, 8)))
    trials = [
        pilot.Trial(each, error, 1.5 * error)
        for each, error in zip((ROUGH_TERRAIN, NOISY_TERRAIN, SMOOTH), errors, strict=True)
    ]
    return pilot.choose(trials, probes, pilot.Fixed(), PLANE, rounding or pilot.Rounding())


def test_a_smooth_kernel_must_win_by_far_and_noise_by_a_little(monkeypatch):
    assert chosen(monkeypatch, (1, 2, 0.85)).tuning.kernel == "terrain"
    assert chosen(monkeypatch, (1, 2, 0.75)).tuning.kernel == "imq"
    assert chosen(monkeypatch, (1, 0.995, 2)).tuning.widths[ROUGH]
    assert chosen(monkeypatch, (1, 0.98, 2)).tuning.widths[NOISE]


@pytest.mark.parametrize(
    ("kind", "too_little", "enough"),
    [("leaning", 0.998, 0.99), ("loocv", 0.92, 0.88), ("untuned", 0.78, 0.72)],
)
def test_each_variation_must_win_by_its_own_margin(monkeypatch, kind, too_little, enough):
    assert kind_of(chosen(monkeypatch, variations={kind: too_little})) == "plain"
    method = chosen(monkeypatch, variations={kind: enough})
    assert kind_of(method) == kind and method.tuning.expected_rmse == pytest.approx(1.5 * enough)


def test_only_coarsely_rounded_positions_stiffen_the_patches(monkeypatch):
    def kind(rounding, error):
        return kind_of(chosen(monkeypatch, variations={"stiff": error}, rounding=rounding))

    assert kind(pilot.Rounding(0.001), 0.5) == "plain"
    assert (kind(pilot.Rounding(0.5), 0.97), kind(pilot.Rounding(0.5), 0.9)) == ("plain", "stiff")
    assert kind(pilot.Rounding(0.5, is_evident=True), 1.2) == "stiff"


def test_it_tells_a_smooth_field_from_noise_and_from_rough_ground():
    points, places = scatter(3000), scatter(1000, seed=1)
    noise = np.random.default_rng(0).normal(0, 0.05, len(points))
    smooth, noisy, rough = (
        distpu.fit(points, values) for values in (hills(points), hills(points) + noise, rugged(points))
    )
    tunings = [each._fitted_surface.fitted.method.tuning for each in (smooth, noisy, rough)]
    assert tunings[0].kernel == "imq" and tunings[1].widths[NOISE] and tunings[2].kernel == "terrain"
    assert tunings[1].expected_rmse == pytest.approx(0.053, rel=0.15)
    z, std = rough.predict(places, return_std=True)
    assert tunings[2].expected_rmse == pytest.approx(rmse(z - rugged(places)), rel=0.5)
    assert np.mean(np.abs(z - rugged(places)) < 1.96 * std) > 0.93
