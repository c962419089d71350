"""What follows from an option's declaration: its keyword, flag, part in resuming, and spelling."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from surveys import UTM, WEST, dem, save, scatter

import distpu
from distpu._cli.main import main
from distpu._numerics.simd.compiler import _source_digest
from distpu._options import GROUPS, options_of

DECLARED = {name: option for group in GROUPS for name, option in group.declared().items()}
DATA = {"source", "raster", "out", "points", "values"}
SOURCES = sorted(Path(distpu.__file__).parent.rglob("*.py"))


@pytest.mark.parametrize("name", ["grid", "submit", "fill", "validate", "info", "fit", "plot"])
def test_a_signature_has_just_the_declared_options_and_their_defaults(name):
    parameters = inspect.signature(getattr(distpu, name)).parameters
    assert {key: each.default for key, each in parameters.items() if key not in DATA} == {
        key: option.default for _, key, option in options_of(name.replace("submit", "grid"))
    }
    assert all(each.annotation is not each.empty for each in parameters.values())


@pytest.mark.parametrize("name", ["grid", "submit", "fill"])
def test_an_unknown_keyword_is_blamed_on_the_function_that_was_called(name):
    with pytest.raises(TypeError, match=rf"^{name}\(\) got an unexpected keyword argument 'region'"):
        getattr(distpu, name)(scatter(), region=(0, 1, 0, 1))


@pytest.mark.parametrize(
    ("option", "value", "rows"),
    [("max_distance", -1, ""), ("decimal", ".", '1,2,"3,5"\n')],
    ids=["raised by the call", "raised in a task"],
)
def test_python_names_the_keyword_and_the_command_the_flag(tmp_path, capsys, option, value, rows):
    path, flag = save(tmp_path / "a.csv", scatter()), "--" + option.replace("_", "-")
    Path(path).write_text(Path(path).read_text("utf-8") + rows)
    assert main(["grid", path, "-o", str(tmp_path / "a.zarr"), flag, str(value)]) == 2
    assert flag in capsys.readouterr().err
    with pytest.raises(distpu.InputError, match=f"`{option}`") as raised:
        distpu.grid(path, **{option: value})
    assert flag not in str(raised.value)


def test_the_help_imports_nothing_slow():
    script = (
        "import sys; from distpu._cli.main import parse; parse(['grid', 'a.csv', '--z-min', '-5m']); "
        "print(sorted({'numpy', 'pyproj', 'numba', 'dask'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[]"


def test_a_file_named_like_a_flag_keeps_its_name():
    with pytest.raises(distpu.InputError, match=r"a--to-crs\.csv does not exist"):
        distpu.grid("a--to-crs.csv")


def test_messages_name_only_declared_options_and_never_a_bare_flag():
    spelt = {name for path in SOURCES for name in re.findall(r"spell\(['\"](\w+)", path.read_text("utf-8"))}
    assert spelt and spelt <= {*DECLARED, *inspect.signature(distpu.volume).parameters}
    flags = "|".join(name.replace("_", "-") for name in DECLARED)
    for path in (path for path in SOURCES if "_cli" not in path.parts):
        texts = [
            node.value
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.Constant)
        ]
        assert [text for text in texts if re.search(rf"(?<!\w)--({flags})(?![\w-])", str(text))] == [], path


def test_every_option_that_can_change_a_raster_is_in_the_jobs_identity(monkeypatch, tmp_path):
    shapely = pytest.importorskip("shapely")
    changes = {
        "spacing": 20,
        "bounds": dem().x.values[0] + np.array([0, 4.5e6, 100, 4.6e6]),
        "like": dem(),
        "registration": "gridline",
        "to_crs": "EPSG:32632",
        "clip": shapely.Point(WEST, 5e6).buffer(100),
        "channel": False,
        "max_distance": 30,
        "slope": True,
        "aspect": True,
        "x": 1,
        "y": 2,
        "z": 3,
        "uncertainty": "sigma",
        "crs": "EPSG:32632",
        "unit": "ft",
        "positive": "down",
        "nodata": -1,
        "classes": "all",
        "product": "dsm",
        "water": shapely.Point(WEST, 5e6).buffer(100),
        "layer": "a",
        "encoding": "utf-8",
        "decimal": ",",
        "method": "pu",
        "kernel": "imq",
        "criterion": "loocv",
        "smoothing": 1,
        "z_min": 0,
        "z_max": 1e3,
        "outliers": "keep",
        "level": True,
        "level_by": "offset",
        "bad_lines": "skip",
        "shore": shapely.Point(WEST, 5e6).buffer(900),
        "shore_z": 3,
        "breaklines": shapely.LineString([(WEST, 5e6, 1), (WEST + 9, 5e6, 1)]),
        "barriers": shapely.LineString([(WEST, 5e6), (WEST + 9, 5e6)]),
        "background": dem(),
        "reduce": "min",
        "count": True,
        "returns": "last",
        "line": "sigma",
        "variables": ["z"],
        "dtype": "float32",
        "refine": False,
        "calibration": distpu.grid(scatter(), crs=UTM),
        "tile_size": 200,
    }
    assert changes.keys() == {name for title, name, _ in options_of("grid") if title != "running"}
    monkeypatch.setattr("distpu._io.points.opening.FORMAT_OPTIONS", {})  # so that one table takes them all
    table = np.rec.fromarrays([*scatter().T, np.ones(600)], names="x,y,z,sigma")

    def identity(**options):
        job = distpu.submit(table, tmp_path / "dem.vrt", **{"crs": UTM, "dry_run": True} | options)
        job.cancel()
        return job._session._request.output.identity

    assert identity(shore=changes["shore"], shore_z=changes.pop("shore_z")) != identity(
        shore=changes["shore"]
    )
    assert identity(level=True, level_by=changes.pop("level_by")) != identity(level=True)
    plain = identity()
    assert [name for name, value in changes.items() if identity(**{name: value}) == plain] == []
    assert identity(workers=1, patches_per_task=7, overwrite=True) == plain


def test_the_compile_caches_digest_follows_nested_folders(tmp_path):
    (source := tmp_path / "a" / "b" / "kernel.py").parent.mkdir(parents=True)
    source.write_text("from distpu._numerics.simd.compiler import compiled")
    before = _source_digest(tmp_path)
    source.write_text("from distpu._numerics.simd.compiler import inner")
    assert _source_digest(tmp_path) != before
