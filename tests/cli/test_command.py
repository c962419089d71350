"""The command, as a user types it."""

import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from surveys import SITE, dem, globe, hills, save, save_geotiff, scatter

import distpu
from distpu._cli.arguments import parse
from distpu._cli.main import main
from distpu._wording import figure, figures_of_range


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save("survey.csv", scatter(hills))

    def run(line):
        code = main(line.split())
        return code, *capsys.readouterr()

    return run


def contents():
    return {str(path): path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_grid_says_what_it_assumed_and_info_reads_it_back(run):
    with Path("survey.csv").open("a") as file:
        file.write("500100,5000100,\n")
    code, out, err = run("grid survey.csv -o dem.tif")
    assert code == 0
    for text in ("x = x, y = y, z = z", "Points: 600", "Skipped: 1", "CRS: none", "50 x 40 cells of 10 x 10"):
        assert text in err
    assert out.startswith("Wrote dem.tif: 50 x 40 cells")
    assert sorted(contents()) == ["dem.tif", "survey.csv"]
    described = json.loads(run("info dem.tif --json")[1])
    assert (described["complete"], described["shape"], described["bounds"]) == (True, [40, 50], list(SITE))
    described = json.loads(run("info survey.csv --json")[1])
    assert (described["points"], described["skipped"], described["crs"]) == (600, 1, None)
    assert re.search(r"points +600\n", run("info survey.csv")[1])


def test_degrees_by_name_are_assumed_aloud_and_numbers_have_no_exponent(run):
    save("wide.csv", scatter(globe, (-40, -30, 40, 30)), "lon,lat,z")
    code, _, err = run("grid wide.csv -o dem.nc --bounds -40 -30 4e1 30 --spacing 20arcmin")
    assert code == 0
    assert "EPSG:4326 is assumed" in err
    assert "240 x 180 cells of 20 x 20 arcmin; bounds -40 -30 40 30" in err
    assert not re.search(r"\de[-+]\d", err)


@pytest.mark.parametrize(
    ("value", "text"), [(100_830, "100800"), (5e-5, "0.00005"), (-0.0, "0"), (1e38, "1e+38")]
)
def test_figures(value, text):
    assert figure(value, 4) == text


def test_an_end_of_a_range_that_is_almost_nothing_is_written_as_zero():
    assert figures_of_range(-7251.62, -9.3e-20) == ("-7251.62", "0")
    assert figures_of_range(1e-20, 3e-20) == ("1e-20", "3e-20")


@pytest.mark.parametrize(
    ("line", "spacing"),
    [("--spacing 30 a.csv", "30"), ("--spacing 30 20 a.csv", "30,20"), ("--spacing 1km 2024.csv", "1km")],
)
def test_spacing_does_not_swallow_an_input(line, spacing):
    options = parse(["grid", *line.split()])
    assert (options["spacing"], options["source"]) == (spacing, line.split()[-1:])


def test_overwrite_removes_what_a_gis_saved_for_the_old_file(run):
    run("grid survey.csv -o dem.tif")
    for suffix in (".aux.xml", ".ovr", ".msk"):
        Path(f"dem.tif{suffix}").write_text("stale")
    assert run("grid survey.csv -o dem.tif --spacing 20 --overwrite")[0] == 0
    assert sorted(contents()) == ["dem.tif", "survey.csv"]
    assert distpu.info("dem.tif")["shape"] == [20, 25]


def test_a_dry_run_writes_nothing(run):
    code, out, _ = run("grid survey.csv -o dem.tif --spacing 5 --dry-run")
    assert (code, list(contents())) == (0, ["survey.csv"])
    assert "100 x 80 cells" in out


def test_fill_and_validate(run):
    heights = dem().values
    heights[10:13, 10:14] = np.nan
    save_geotiff("holes.tif", heights)
    code, out, err = run("fill holes.tif -o filled.tif")
    assert (code, "12 filled" in out, "Voids: 12 cells" in err) == (0, True, True)
    scores = json.loads(run("validate survey.csv --json")[1])
    assert scores["distpu"]["rmse"] < scores["linear"]["rmse"]
    assert run("validate survey.csv")[1].split()[:5] == ["rmse", "mae", "bias", "coverage", "points"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("gird survey.csv", "invalid choice"),
        ("grid absent.csv -o dem.tif", "absent.csv"),
        ("grid absent.tif -o dem.tif", "absent.tif"),
        ("grid *.xyz -o dem.tif", "xyz"),
        ("grid survey.csv", "Add -o"),
        ("grid survey.csv -o dem.png", ".tif"),
        ("grid survey.csv -o folder", ".tif"),
        ("grid survey.csv -o one.csv/dem.tif", "cannot be written"),
        ("grid folder -o dem.tif", "is a folder"),
        ("grid survey.csv -o dem.tif --kernel gauss", "imq"),
        ("grid survey.csv -o dem.tif --method kriging", "pu-loocv"),
        ("grid survey.csv -o dem.tif --method pu --smoothing 1", "does not apply"),
        ("grid survey.csv -o dem.tif --spaceing 5", "--spaceing"),
        ("grid survey.csv -o dem.tif --spacing 0", "above zero"),
        ("grid survey.csv -o dem.tif --spacing -5", "above zero"),
        ("grid survey.csv -o dem.tif --spacing fine", "not a cell size"),
        ("grid survey.csv -o dem.tif --bounds 1 2 3", "4 arguments"),
        ("grid survey.csv -o dem.tif --bounds 0 10 0 10", "XMIN YMIN XMAX YMAX"),
        ("grid survey.csv -o dem.tif --bounds 0 0 10 10", "misses the data"),
        ("grid survey.csv -o dem.tif --crs EPSG:99999", "not a known"),
        ("grid survey.csv -o dem.tif --z depth", "no such column"),
        ("grid survey.csv -o dem.tif --like absent.tif", "--like"),
        ("grid survey.csv -o dem.tif --like survey.csv", "--like"),
        ("grid survey.csv -o dem.tif --clip absent.shp", "absent.shp"),
        ("grid survey.csv -o dem.tif --max-distance -1", "0 or more"),
        ("grid survey.csv -o dem.tif --max-distance nan", "0 or more"),
        ("grid survey.csv -o dem.tif --z-min 5 --z-max 1", "Swap"),
        ("grid survey.csv -o dem.tif --z-min inf", "--z-min"),
        ("grid survey.csv -o dem.tif --workers 0", "1 or more"),
        ("grid survey.csv -o dem.tif --suspects survey.csv --overwrite", "not a list of suspects"),
        ("grid survey.csv -o dem.tif --suspects dem.tif", "--suspects"),
        ("grid survey.csv -o old.tif", "--overwrite"),
        ("grid old.tif -o old.tif --overwrite", "overwrite the input"),
        ("grid empty.csv -o dem.tif", "empty.csv"),
        ("grid header.csv -o dem.tif", "header.csv"),
        ("grid one.csv -o dem.tif", "one position"),
        ("grid one.csv -o old.tif --overwrite", "one position"),
        ("grid one.csv -o new/deeper/dem.zarr", "one position"),
        ("grid broken.csv -o dem.tif", "line 602"),
        ("grid broken.tif -o dem.tif", "broken.tif"),
        ("fill survey.csv -o dem.tif", "survey.csv"),
        ("fill folder -o dem.tif", "folder"),
        ("fill old.tif", "Add -o"),
        ("fill old.tif -o dem.tif --z 4", "band"),
        ("info absent.zarr", "absent.zarr"),
        ("info broken.tif", "broken.tif"),
        ("info broken.nc", "broken.nc"),
        ("info empty.csv", "empty.csv"),
        ("validate one.csv", "at least 20"),
    ],
)
def test_a_mistake_gives_one_message_and_changes_nothing(run, line, message):
    Path("folder").mkdir()
    save_geotiff("old.tif", dem().values)
    texts = {"empty.csv": "", "header.csv": "x,y,z\n", "one.csv": "x,y,z\n1000,2000,3\n"}
    texts |= {
        "broken.csv": Path("survey.csv").read_text() + "1,2,three\n",
        "broken.tif": "?",
        "broken.nc": "?",
    }
    for name, text in texts.items():
        Path(name).write_text(text)
    before = contents()
    code, out, err = run(line)
    assert (code, out, err.count("distpu: ")) == (2, "", 1)
    assert err.splitlines()[-1].startswith("distpu: ")
    assert message in err.splitlines()[-1]
    assert contents() == before


def test_the_process_exits_2_with_one_line(tmp_path):
    command = [sys.executable, "-m", "distpu", "grid", "absent.csv", "-o", "dem.tif"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)


@pytest.mark.parametrize("command", ["grid", "fill", "validate", "info", "plot"])
def test_every_flag_in_the_help_is_a_keyword(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    flags = set(re.findall(r"--([a-z][a-z-]*)", capsys.readouterr().out)) - {
        "help",
        "json",
        "out",
        "progress",
        "verbose",
    }
    keywords = inspect.signature(getattr(distpu, command)).parameters
    assert [flag for flag in flags if flag.removeprefix("no-").replace("-", "_") not in keywords] == []


@pytest.mark.parametrize("name", ["dem.zarr", "dem.tif"])
def test_gridding_plain_text_waits_for_neither_pandas_nor_xarray(tmp_path, name):
    np.savetxt(tmp_path / "a.xyz", np.random.default_rng(0).random((50, 3)))
    script = (
        "import sys, distributed.versions; distributed.versions.get_versions(); "  # an older one loads pandas
        "before = set(sys.modules); from distpu._cli.main import main; "
        f"main(['grid', 'a.xyz', '-o', {name!r}]); "
        "print({'pandas', 'xarray'} & set(sys.modules) - before)"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout.startswith(f"Wrote {name}: ") and run.stdout.endswith("set()\n"), run
