"""A run reads in five seconds: what was read, what was done, the result, and then the warnings."""

import json
import sys

import numpy as np
import pytest
import shapely
from surveys import report

import distpu
from distpu._cli.main import main


@pytest.fixture
def survey(tmp_path, monkeypatch):
    """A small survey that deserves two warnings: it is in degrees with no CRS, and has values of -9999."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("distpu._cli.terminal._NOTABLE_SECONDS", np.inf)  # however busy the machine is
    monkeypatch.setattr("distpu._cli.terminal._QUIET_SECONDS", np.inf)
    x, y = np.random.default_rng(0).uniform(0, 1, (2, 160))
    z = np.where(np.arange(160) < 3, -9999, 20 * np.sin(5 * x) + y)
    np.savetxt("survey.csv", np.column_stack([x + 10, y + 50, z]), delimiter=",", header="x,y,z", comments="")
    return "survey.csv"


def printed(monkeypatch, capsys, *words):
    """Give the lines of both streams, in the order in which a terminal shows them."""
    with monkeypatch.context() as patch:
        patch.setattr("sys.stderr", sys.stdout)
        assert main(list(words)) == 0
    return capsys.readouterr().out.splitlines()


def test_a_run_has_at_most_ten_lines_with_the_warnings_last(survey, monkeypatch, capsys):
    *_, result, first, second = lines = printed(monkeypatch, capsys, "grid", survey, "-o", "a.zarr")
    assert len(lines) <= 10
    assert result.startswith("Wrote a.zarr") and "Expected RMSE" in result
    assert first.startswith("Warning: ") and second.startswith("Warning: ")


def test_everything_is_kept_for_those_who_ask(survey, monkeypatch, capsys):
    lines = printed(monkeypatch, capsys, "grid", survey, "-o", "a.zarr", "--verbose")
    stored = report(distpu.attach("a.zarr").result())
    assert any(note.startswith("Method: ") for note in stored["notes"])
    assert set(stored["notes"]) <= set(lines)
    assert any(line.startswith("fit: done in") for line in lines)

    as_json = printed(monkeypatch, capsys, "grid", survey, "-o", "b.zarr", "--progress", "json")
    assert set(stored["notes"] + stored["warnings"]) <= {json.loads(line).get("text") for line in as_json}
    status = distpu.attach("a.zarr").status()
    assert list(status.notes) == stored["notes"] and len(status.warnings) == 2


def test_the_warnings_come_before_an_error(survey, capsys):
    assert main(["grid", survey, "-o", "a.zarr", "--spacing", "1e-9"]) == 2
    *_, warning, error = capsys.readouterr().err.splitlines()
    assert warning.startswith("Warning: ") and error.startswith("distpu: ")


def test_validate_prints_one_error(survey, monkeypatch, capsys):
    lines = printed(monkeypatch, capsys, "validate", survey, "--nodata", "-9999", "--verbose")
    assert sum("rmse" in line.lower() or "error" in line.lower() for line in lines) == 1


def test_a_volume_with_no_base_says_what_it_is_measured_from(survey, monkeypatch, capsys, tmp_path):
    pytest.importorskip("pyogrio")
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 100))
    distpu.grid((x, y, x), "a.zarr", crs=32633)
    pytest.importorskip("geopandas").GeoSeries([shapely.box(20, 20, 60, 60)], crs=32633).to_file("pile.gpkg")
    words = ("volume", "a.zarr", "--within", "pile.gpkg")
    assert any(
        "level 0" in line and "--base outline" in line for line in printed(monkeypatch, capsys, *words)
    )
    assert not any("level 0" in line for line in printed(monkeypatch, capsys, *words, "--base", "0"))
