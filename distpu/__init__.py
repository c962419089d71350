"""Grid scattered and track-shaped elevation data by RBF partition of unity."""

import importlib
from typing import TYPE_CHECKING, Any

from distpu._errors import InputError, InputWarning
from distpu._version import __version__

if TYPE_CHECKING:
    from distpu._api.inspection import info
    from distpu._api.job import Job, attach
    from distpu._api.rasters import fill, grid, submit
    from distpu._api.surface import Surface, fit, load
    from distpu._api.validation import validate
    from distpu._interface.plots import plot

__all__ = [
    "InputError",
    "InputWarning",
    "Job",
    "Surface",
    "__version__",
    "attach",
    "fill",
    "fit",
    "grid",
    "info",
    "load",
    "plot",
    "submit",
    "validate",
]

# Imported on first use, so that `distpu --help` does not wait for Numba and Dask.
_HOMES = {
    "_api.inspection": ("info",),
    "_api.job": ("Job", "attach"),
    "_api.rasters": ("fill", "grid", "submit"),
    "_api.surface": ("Surface", "fit", "load"),
    "_api.validation": ("validate",),
    "_interface.plots": ("plot",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"distpu.{home}"), name)
    raise AttributeError(f"module 'distpu' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
