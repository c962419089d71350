"""Keeping a surface and reading it off; and the sources that Python's users try first."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from surveys import SOUTH, UTM, WEST, plane, save, scatter

import distpu
from distpu._cli.main import main


@pytest.fixture
def surface(tmp_path):
    path = str(tmp_path / "a.distpu")
    assert main(["fit", save(tmp_path / "a.csv", scatter()), "-o", path, "--crs", UTM]) == 0
    return path


@pytest.mark.parametrize("as_raster", [False, True])
def test_sample_keeps_the_table_and_defuses_formulas(tmp_path, surface, as_raster, capsys):
    if as_raster:
        assert main(["grid", surface, "-o", str(tmp_path / "a.zarr"), "--spacing", "10"]) == 0
        surface = str(tmp_path / "a.zarr")
    (wells := tmp_path / "wells.csv").write_text(
        f"id,x,y,z,note\n007,{WEST + 100},{SOUTH + 100},98.0,=cmd()\n"
        f'-3,{WEST + 200},{SOUTH + 50},105.0,"a, b"\n'
    )
    arguments = ["sample", surface, str(wells), "-o", str(tmp_path / "out.csv")]
    assert main(arguments) == 0 and "RMSE 1" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "out.csv", dtype={"id": str, "z": str})
    assert table[["id", "z", "note"]].values.tolist() == [["007", "98.0", "'=cmd()"], ["-3", "105.0", "a, b"]]
    np.testing.assert_allclose(table["z_surface"], [99, 104], atol=1e-3)
    assert main(arguments) == main([*arguments[:-1], str(wells), "--overwrite"]) == 2


def test_a_saved_surface_is_described_and_not_replaced(surface, tmp_path):
    assert distpu.info(surface)["points"] == 600 and distpu.info(surface)["crs"] == UTM
    assert main(["fit", str(tmp_path / "a.csv"), "-o", surface]) == 2


def test_every_kind_of_source_gives_one_surface(tmp_path):
    x, y, z = (rows := scatter(count=200)).T
    mesh = tuple(np.meshgrid(x[:4], y[:5]))
    expected = distpu.fit((x, y), z)(mesh)
    np.testing.assert_allclose(expected, plane(*mesh), atol=0.01)
    dataset = xr.Dataset({"z": ("n", z)}, {"x": ("n", x), "y": ("n", y)})
    for source in (rows, (x, y, z), {"x": x, "y": y, "z": z}, dataset):
        np.testing.assert_array_equal(distpu.fit(source)(mesh), expected)
    with pytest.raises(distpu.InputError, match="for a file or a table"):
        distpu.fit(rows[:, :2], z, nodata=-1)


LONG_REMARK = "a" * 140_000
CHECK_TABLES = {
    "feet": "x,y,elev_ft\n{x},{y},324.80315\n",
    "a row of units": "x,y,z\nm,m,cm\n{x},{y},9900\n",
    "a missing height": "x,y,z\n{x},{y},99\n{x},{y},-9999\n",
    "titles and comments": "Check points\n# of May\nx,y,z\n# the first\n{x},{y},99\n",
    "bars": "x|y|z\n{x}|{y}|99\n",
    "no header": "{x} {y} 99\n",
    "a long field": f'x,y,z,note\n{{x}},{{y}},99,"{LONG_REMARK}"\n',
}


@pytest.mark.parametrize("name", CHECK_TABLES)
def test_sample_reads_whatever_grid_reads(tmp_path, name, capsys):
    distpu.fit(scatter(), crs=UTM, unit="m", positive="up").save(saved := str(tmp_path / "a.distpu"))
    (table := tmp_path / "checks.csv").write_text(CHECK_TABLES[name].format(x=WEST + 100, y=SOUTH + 100))
    assert main(["sample", saved, str(table), "-o", str(tmp_path / "out.csv")]) == 0
    assert float(re.search(r"at 1 point.*RMSE ([^,]+)", capsys.readouterr().out)[1]) < 0.001
    copy = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(copy.iloc[:, -2], [99] * (1 + ("missing" in name)), atol=0.001)
    assert "note" not in copy or copy["note"][0] == LONG_REMARK


@pytest.mark.parametrize("positive", ["up", None])
def test_sample_turns_depths_over_or_says_that_it_cannot_tell(tmp_path, positive, capsys):
    distpu.fit(scatter() * [1, 1, -1], positive=positive).save(saved := str(tmp_path / "a.distpu"))
    table = save(tmp_path / "checks.csv", scatter(count=20, seed=1), "x,y,depth")
    assert main(["sample", saved, table, "-o", str(tmp_path / "out.csv")]) == 0
    told = capsys.readouterr()
    assert (float(re.search(r"RMSE ([^,]+)", told.out)[1]) < 0.01) == bool(positive)
    assert ("taken to be depths too" in told.err) != bool(positive)


def test_sample_keeps_decimal_commas_and_rows_without_a_place(tmp_path, surface):
    (table := tmp_path / "wells.csv").write_text(
        "name;x;y\nA;500100,5;5000100,0\nB;;\nC;500100,0;5000100,0\n"
    )
    assert main(["sample", surface, str(table), "-o", str(tmp_path / "out.csv")]) == 0
    copy = pd.read_csv(tmp_path / "out.csv", sep=";", decimal=",")
    assert list(copy) == ["name", "x", "y", "z", "z_std"] and list(copy["name"]) == ["A", "B", "C"]
    np.testing.assert_allclose(copy[["x", "z"]], [[500100.5, 99.015], [np.nan] * 2, [500100, 99]], atol=0.001)


def test_sample_states_the_accuracy_of_each_kind_of_cover(tmp_path, surface, capsys):
    points = scatter(count=41, seed=1)
    errors = np.r_[np.full(20, 0.1), np.linspace(-2, 0, 21)]
    table = pd.DataFrame(points - np.outer(errors, [0, 0, 1]), columns=list("xyz"))
    table["Cover"] = ["road"] * 20 + ["tall grass"] * 21
    table.to_csv(tmp_path / "checks.csv", index=False)
    arguments = ["sample", surface, str(tmp_path / "checks.csv"), "-o", str(tmp_path / "out.csv"), "--by"]
    assert main([*arguments, "soil"]) != 0 and "Cover" in capsys.readouterr().err
    assert main([*arguments, "cover"]) == 0
    found = re.findall(r"(\d+) points: bias (\S+), RMSE (\S+), .* percentile (\S+),", capsys.readouterr().out)
    expected = [[41, -19 / 41, 0.8396, 1.8], [20, 0.1, 0.1, 0.1], [21, -1, 1.169, 1.9]]
    np.testing.assert_allclose(np.array(found, float), expected, atol=0.002)
