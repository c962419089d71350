"""distpu works without its extras, and names the one that a file needs."""

import subprocess
import sys

import pytest

import distpu

OPTIONAL = ["anywidget", "bokeh", "cryptography", "dask_jobqueue", "ezdxf", "IPython", "laspy", "lazrs"]
OPTIONAL += ["netCDF4", "openpyxl", "pyogrio", "rasterio", "s3fs", "shapely", "traitlets"]


def test_every_public_name_and_command_loads_without_the_extras():
    program = f"""
import importlib, pkgutil, sys
sys.modules.update(dict.fromkeys({OPTIONAL}))
import distpu, distpu._cli
for name in distpu.__all__:
    getattr(distpu, name)
for module in pkgutil.walk_packages(distpu._cli.__path__, "distpu._cli."):
    importlib.import_module(module.name)
"""
    ran = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert ran.returncode == 0, ran.stderr


def test_breaklines_from_a_drawing_name_the_extra_that_they_need(tmp_path, monkeypatch):
    drawing = tmp_path / "lines.dxf"
    drawing.write_text("0\nEOF\n")
    monkeypatch.setitem(sys.modules, "ezdxf", None)
    with pytest.raises(distpu.InputError, match=r"needs ezdxf.*\[vector\]"):
        distpu.grid(([0, 1, 0, 1], [0, 0, 1, 1], [1, 2, 3, 4]), spacing=0.5, breaklines=drawing)
