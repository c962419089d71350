"""The accuracy benchmark's cases are fair and repeatable, and the manual lists the files that they need."""

import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import Delaunay, KDTree

pytest.importorskip("resource", reason="The benchmarks do not run on Windows.")
with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    dem_cases = importlib.import_module("dem_cases")
    peer_errors = importlib.import_module("peer_errors")
    public_files = importlib.import_module("public_files")
    suite = importlib.import_module("suite")
    survey_cases = importlib.import_module("survey_cases")

every_kind = pytest.mark.parametrize("kind", dem_cases.MAKERS)


@pytest.fixture(scope="module")
def dem():
    """A corner of the sample DEM, with a void."""
    heights = suite.sample_dem()[:110, :130]
    heights[20:30, 60:75] = np.nan
    return heights


def make(kind, dem, seed=0):
    return dem_cases.MAKERS[kind](dem, np.random.default_rng(seed))


@every_kind
def test_held_out_points_lie_between_the_known_points_and_not_on_them(kind, dem):
    case = make(kind, dem)
    assert len(case.query) > 1000
    assert KDTree(case.points).query(case.query)[0].min() > 0
    assert (Delaunay(case.clean_survey()[0]).find_simplex(case.query, tol=1e-9) >= 0).all()
    assert np.isfinite(case.values).all()
    assert np.isin(case.truth, dem).all()


@every_kind
def test_a_seed_gives_the_same_case_and_another_seed_does_not(kind, dem):
    case = make(kind, dem)
    np.testing.assert_equal(make(kind, dem), case)
    # In these kinds, only the sample of scored cells is random, and on a small DEM all may be scored.
    if kind not in ("tracks", "traced contours", "drawn contours"):
        assert peer_errors.digest(make(kind, dem, seed=1)) != peer_errors.digest(case)


def test_the_peers_get_the_same_clean_survey_for_spikes_and_offsets(dem):
    with_spikes, with_offsets = make("spikes", dem), make("offsets", dem)
    assert with_spikes.faults.any() and with_offsets.faults.any()
    assert peer_errors.digest(with_spikes) == peer_errors.digest(with_offsets)


def test_a_survey_loses_whole_lines_and_no_held_out_position_is_repeated_among_the_rest():
    x, y = np.indices((50, 20)).reshape(2, -1).astype(float)
    points = np.tile(np.column_stack([x, y]), (2, 1))
    survey = survey_cases.Survey(points, points.sum(axis=1), groups=points[:, 1].astype(int))
    case, _ = survey_cases.survey_case(survey, np.random.default_rng(0))
    assert len(np.unique(case.points[:, 1])) == 16
    assert len(case.query) > 0
    assert not np.isin(case.query[:, 1], case.points[:, 1]).any()


def test_a_cached_peer_runs_again_only_for_another_case(dem, tmp_path, monkeypatch):
    runs = []

    def zeros(points, values, query):
        runs.append(len(points))
        return np.zeros(len(query))

    monkeypatch.setattr(peer_errors, "peers_for", lambda case: {"zeros": zeros})
    case = make("scatter", dem)
    first = peer_errors.peer_errors(case, tmp_path)
    assert peer_errors.peer_errors(case, tmp_path) == first
    assert len(runs) == 1
    assert peer_errors.peer_errors(case._replace(truth=case.truth + 1), tmp_path) != first


def test_each_missing_file_is_named_with_its_repository(tmp_path):
    entry_of_place = {entry.place: entry for entry in suite.select([]) if entry.place != suite.JACKSBORO}
    assert len(entry_of_place) == 16
    for entry in entry_of_place.values():
        with pytest.raises(public_files.Unavailable, match=r"is missing\. It is \S+ in https://github\.com/"):
            suite.make_case(entry, tmp_path)


def test_every_benchmark_finds_the_names_that_it_imports():
    """They use private names, and no other test runs them."""
    folder = Path(__file__).parents[1] / "benchmarks"
    names = ", ".join(path.stem for path in folder.glob("*.py"))
    run = subprocess.run(
        [sys.executable, "-c", f"import {names}"], cwd=folder, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
