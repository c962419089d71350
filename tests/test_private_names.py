"""distpu goes on working when other libraries move the private names that it uses."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

# Only distpu's own imports fail, since the libraries still need the modules themselves.
WITHOUT_PRIVATE_NAMES = """
import builtins

PRIVATE = ("numba.core", "xarray.core", "xarray.backends.netCDF4_", "distributed.utils", "pyogrio._")
usual_import = builtins.__import__

def without_private_names(name, globals=None, *others, **keywords):
    if name.startswith(PRIVATE) and (globals or {}).get("__name__", "").startswith("distpu"):
        raise ImportError(name)
    return usual_import(name, globals, *others, **keywords)

builtins.__import__ = without_private_names
"""
USES = """
import numpy as np
from distpu._geo.grid import Grid
from distpu._io.outputs.cf import Band
from distpu._io.outputs.export import open_output
from distpu._io.outputs.writers import write_raster
from distpu._io.rasters.labelled import lock_of_xarray
from distpu._numerics.simd.compiler import compiled, inner
from distpu._runtime.embedded import embedded_client

@inner
def double(x):
    return 2 * x

@compiled
def quadruple(x):
    return double(double(x))

assert quadruple(2) == 8
z = np.arange(6.0).reshape(2, 3)
write_raster("a.tif", "geotiff", Grid(10, 20, 2, 2, z.shape, None), [Band("z", z.dtype)], lambda *_: z, {})
with lock_of_xarray():
    assert (open_output("a.tif").z.values == z).all()
with embedded_client(1) as (client, link):
    assert client.submit(abs, -3).result() == 3 and "127.0.0.1" in link
"""


def test_each_has_a_fallback(tmp_path):
    (tmp_path / "script.py").write_text(WITHOUT_PRIVATE_NAMES + USES)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
