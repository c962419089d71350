"""Grid scattered and track-shaped elevation data by RBF partition of unity.

`grid` turns points into a raster, and `submit` starts the same job without waiting for it. `fit` gives a
`Surface`, which can be evaluated anywhere. `fill` fills a raster's voids, `validate` measures the error on
held-out points, and `volume` measures cut and fill. `find_ground` says which points of a cloud are ground.
`sample_data` gives a survey to try them on.
"""

import importlib
from typing import TYPE_CHECKING, Any

from distpu._errors import InputError, InputWarning
from distpu._version import __version__

if TYPE_CHECKING:
    from distpu._api.attach import attach
    from distpu._api.fill import fill
    from distpu._api.find_ground import find_ground
    from distpu._api.fit import fit
    from distpu._api.grid import grid, submit
    from distpu._api.info import info
    from distpu._api.job import Job
    from distpu._api.load import load
    from distpu._api.sample_data import sample_data
    from distpu._api.surface import Surface
    from distpu._api.validate import validate
    from distpu._api.volume import volume
    from distpu._io.sources.source import Source
    from distpu._viz.plots import plot

__all__ = [
    "InputError",
    "InputWarning",
    "Job",
    "Source",
    "Surface",
    "__version__",
    "attach",
    "fill",
    "find_ground",
    "fit",
    "grid",
    "info",
    "load",
    "plot",
    "sample_data",
    "submit",
    "validate",
    "volume",
]

# Each public name is in the module of its own name in _api, except for these.
_OTHER_MODULES = {"Source": "_io.sources.source", "submit": "_api.grid", "plot": "_viz.plots"}


def __getattr__(name: str) -> Any:
    """Import a public name on its first use, so that `distpu --help` does not wait for Numba and Dask."""
    if name not in __all__:
        raise AttributeError(f"module 'distpu' has no attribute {name!r}")
    module = _OTHER_MODULES.get(name, f"_api.{name.lower()}")
    return getattr(importlib.import_module(f"distpu.{module}"), name)


def __dir__() -> list[str]:
    return __all__
