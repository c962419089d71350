"""The plug-in in a real QGIS, against the same jobs run directly.

That is the system's QGIS. For another, set DISTPU_QGIS to the folder of its python3 and qgis_process.
"""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from lidar_scenes import flooded, placed, pulses, save_cloud
from surveys import UTM

import distpu
from distpu._options import options_of

geopandas = pytest.importorskip("geopandas")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::distpu.InputWarning")]

PROGRAMS = Path(os.environ.get("DISTPU_QGIS", "/usr/bin"))
BUILD = runpy.run_path(str(Path(__file__).parents[2] / "deploy" / "qgis" / "build.py"))
CRS, CORNER, Z = "EPSG:32633", np.array([500_000, 5_000_000]), "bed level"


def points(seed, name, offset=0):
    x, y = np.random.default_rng(seed).uniform(0, 400, (2, 1200))
    z = 20 * np.sin(x / 70) * np.cos(y / 50) + offset
    z[5] += 200 * (seed == 0)
    columns = {"other": x, name: z} if seed == 0 else {name: z}
    return geopandas.GeoDataFrame(columns, geometry=shapely.points(np.column_stack([x, y]) + CORNER), crs=CRS)


SURVEY, OLDER = points(0, Z), points(1, "elevation", offset=3)
SELECTED = SURVEY[SURVEY.geometry.x < 500_200]
SHORE = geopandas.GeoDataFrame(geometry=[shapely.Point(CORNER + 200).buffer(190)], crs=CRS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if not (PROGRAMS / "qgis_process").exists():
        if os.environ.get("DISTPU_REQUIRE_QGIS"):
            pytest.fail("QGIS is missing")
        pytest.skip("needs QGIS")
    folder = tmp_path_factory.mktemp("qgis")
    BUILD["assemble"](folder / "profiles" / "default" / "python" / "plugins")
    for name, frame in {"survey": SURVEY, "older": OLDER, "shore": SHORE}.items():
        frame.to_file(folder / f"{name}.gpkg")
    pond = shapely.Point(40, 40).buffer(20)
    save_cloud(folder / "cloud.las", flooded(pulses(80, 80), pond, share=0))
    geopandas.GeoDataFrame(geometry=[placed(pond)], crs=UTM).to_file(folder / "pond.gpkg")
    x, y = (part.ravel() for part in np.meshgrid(np.arange(0, 401, 80), np.linspace(0, 40, 21)))
    np.savetxt(folder / "river.xyz", np.column_stack([x, y, (y / 10 - 2) ** 2]) + (*CORNER, 0))
    banks = shapely.box(*CORNER, *(CORNER + (400, 40)))
    geopandas.GeoDataFrame(geometry=[banks], crs=CRS).to_file(folder / "banks.gpkg")
    raster = distpu.grid(OLDER, spacing=8)
    raster.z[20:25, 20:30] = np.nan
    pytest.importorskip("rioxarray")
    raster.z.rio.to_raster(folder / "voids.tif")
    return folder


def in_qgis(folder, program, *arguments):
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen", "QGIS_CUSTOM_CONFIG_PATH": str(folder)}
    environment |= {"XDG_CONFIG_HOME": str(folder), "XDG_DATA_HOME": str(folder)}  # not the user's settings
    environment["PATH"] = f"{PROGRAMS}{os.pathsep}{environment['PATH']}"  # by which QGIS finds its Python
    command = [PROGRAMS / program, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)
    return done, f"{done.stdout}\n{done.stderr}"


@pytest.fixture(scope="module")
def seen(folder):
    # The plug-in hides PYTHONPATH from the command, which must still be this checkout's.
    command = folder / "distpu command"
    command.write_text(
        f"#!{sys.executable}\nimport sys\nsys.path.insert(0, {str(Path(distpu.__file__).parents[1])!r})\n"
        "from distpu._cli.main import main\nsys.exit(main())\n"
    )
    command.chmod(0o755)
    script = Path(__file__).with_name("inside_qgis.py")
    _, said = in_qgis(folder, "python3", script, folder / "profiles" / "default", command)
    assert (folder / "seen.json").exists(), said
    return json.loads((folder / "seen.json").read_text())


def assert_same(found, expected):
    found = distpu.attach(found).result()
    assert list(found.data_vars) == list(expected.data_vars)
    for name in ("x", "y", *expected.data_vars):
        np.testing.assert_array_equal(found[name], expected[name])


def test_a_layer_in_memory_with_a_shore_and_advanced_flags(folder, seen, tmp_path):
    options = {"shore": SHORE, "shore_z": 30, "slope": True, "outliers": "keep"}
    assert_same(folder / "grid.tif", distpu.grid(SURVEY, tmp_path / "a.tif", z=Z, spacing=5, **options))
    run = seen["grid"]
    assert any("Within the shore" in line for line in run["log"])
    assert any("outside the shore" in line for line in run["warnings"])
    assert run["steps"] == sorted(run["steps"]) and len(set(run["steps"])) > 1 and run["steps"][-1] == 100


def test_a_product_of_a_cloud_with_water(folder, seen, tmp_path):
    options = {"spacing": 2, "product": "dsm", "water": folder / "pond.gpkg"}
    assert_same(folder / "dsm.tif", distpu.grid(folder / "cloud.las", tmp_path / "a.tif", **options))
    assert any("flattened 1 body" in line for line in seen["canopy"]["log"])


def test_a_river_within_its_banks(folder, seen, tmp_path):
    options = {"spacing": 2, "channel": folder / "banks.gpkg"}
    assert_same(folder / "bed.tif", distpu.grid(folder / "river.xyz", tmp_path / "a.tif", **options))
    assert any("follow 1 river" in line for line in seen["river"]["log"])


def test_the_ground_of_a_cloud(folder, seen, tmp_path):
    assert "error" not in seen["ground"]["result"]
    distpu.find_ground(folder / "cloud.las", tmp_path / "classified.las")
    assert (folder / "classified.las").read_bytes() == (tmp_path / "classified.las").read_bytes()


def test_a_volume_from_the_outline(folder, seen):
    expected = distpu.volume(folder / "join.tif", base="outline", within=folder / "shore.gpkg")
    assert seen["toe"]["result"]["NET"] == pytest.approx(expected["net"].sum())


def test_a_selection_and_an_extent(folder, seen, tmp_path):
    bounds = (500_000, 5_000_000, 500_200, 5_000_300)
    assert_same(
        folder / "selection.tif", distpu.grid(SELECTED, tmp_path / "a.tif", z=Z, spacing=5, bounds=bounds)
    )


def test_join_fill_and_volume(folder, seen, tmp_path):
    sources = [distpu.Source(SELECTED, z=Z, priority=3), distpu.Source(OLDER, offset="auto")]
    assert_same(folder / "join.tif", distpu.grid(sources, tmp_path / "a.tif", spacing=5))
    assert_same(folder / "fill.tif", distpu.fill(folder / "voids.tif", tmp_path / "b.tif"))
    expected = distpu.volume(folder / "join.tif", folder / "voids.tif", SHORE).loc[1]
    assert [seen["volume"]["result"][name] for name in ("NET", "NET_STD")] == expected[
        ["net", "net_std"]
    ].tolist()
    assert pd.read_csv(folder / "volume.csv")["below (m3)"][0] == pytest.approx(expected["below"])
    assert (folder / "volume.png").exists()


def test_a_length_is_a_number_or_has_a_unit(folder, seen, tmp_path):
    options = {"unit": "m", "z_min": -5, "z_max": 7.5, "max_distance": 10, "spacing": 5}
    expected = distpu.grid([distpu.Source(OLDER, offset=-3, priority=3)], tmp_path / "a.tif", **options)
    assert_same(folder / "lengths.tif", expected)
    net = distpu.volume(tmp_path / "a.tif", base=-1.5).loc[1, "net"]
    assert seen["level"]["result"]["NET"] == seen["plain level"]["result"]["NET"] == net


def test_validate(folder, seen):
    expected = distpu.validate(SURVEY, z=Z)["rmse"]
    assert seen["validate"]["result"]["RMSE"] == expected["distpu"]
    np.testing.assert_allclose(pd.read_csv(folder / "validate.csv")["rmse"], expected)


def test_an_error_is_one_line_and_a_missing_command_says_what_to_do(seen):
    assert (
        seen["bad"]["result"]["error"].startswith("--spacing") and "\n" not in seen["bad"]["result"]["error"]
    )
    assert 'Run "Install distpu"' in seen["missing"]["result"]["error"]


def test_cancel_keeps_the_work_even_of_a_layer_in_memory(seen):
    assert seen["kept"] == [False, True]
    assert any(line.startswith("Resuming") for line in seen["resumed"]["log"]) and seen["copies"] == []


def test_the_result_loads_as_shaded_relief_with_further_layers(seen):
    colours = "singlebandpseudocolor"
    assert seen["layers"] == {
        "": "hillshade",
        "height": colours,
        "uncertainty": colours,
        "suspects": "singleSymbol",
    }


def test_a_model_passes_the_raster_on(seen, tmp_path):
    distpu.grid(SURVEY, tmp_path / "a.tif", z=Z, spacing=5)
    assert (
        seen["model"]["result"]["CHILD_RESULTS"]["second"]["NET"]
        == distpu.volume(tmp_path / "a.tif").loc[1, "net"]
    )


def test_qgis_process(folder, seen, tmp_path):
    settings = folder / "profiles" / "default" / "QGIS" / "QGIS3.ini"
    settings.parent.mkdir(exist_ok=True)
    settings.write_text(
        f"[PythonPlugins]\ndistpu_qgis=true\n[Processing]\n"
        f"Configuration\\DISTPU_COMMAND={folder / 'distpu command'}\n"
    )
    values = [f"FILES={folder}/surv*.gpkg", f"FILES_Z={Z}", "SPACING=5", f"OUTPUT={folder / 'process.tif'}"]
    # Debian's wrapper adds a flag that the program refuses.
    program = "qgis_process.bin" if (PROGRAMS / "qgis_process.bin").exists() else "qgis_process"
    done, said = in_qgis(folder, program, "run", "distpu:grid", "--", *values)
    assert done.returncode == 0, said
    assert_same(folder / "process.tif", distpu.grid(SURVEY, tmp_path / "a.tif", z=Z, spacing=5))


def test_the_labels_follow_from_the_options():
    described = BUILD["describe_commands"]()["grid"]["flags"]
    for _, name, option in (each for each in options_of("grid") if each[2].has_flag):
        assert described[name]["help"].endswith(option.help)
    assert described["outliers"]["choices"] == ("remove", "keep")


def test_a_dialog_shows_no_example_for_a_terminal():
    for name, command in BUILD["describe_commands"]().items():
        assert command["summary"].endswith(".") and f"distpu {name}" not in command["summary"]


def test_a_point_clouds_filter_and_crs_are_used_or_refused(seen):
    plain, changed, refusal = seen["clouds"]
    assert plain == {} and changed == {"crs": "EPSG:25833", "classes": "2,9,40"}
    assert "has the filter Z < 100" in refusal
