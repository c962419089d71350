"""Sharing the compilation between two processes, while the first job on a machine runs.

Numba compiles a function when it is first called, one function at a time, and caches it on the disk. The fit
is about half of that work. So a second process compiles the fit and the distances, while the job compiles
what comes before the fit, and then the blend. Nothing else is compiled unless the job uses it.
"""

from __future__ import annotations

import contextlib
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path

import numpy as np

from distpu._numerics.method import preset
from distpu._numerics.rbf import blending
from distpu._numerics.rbf.patches import empty_patches
from distpu._numerics.simd.compiler import is_cached
from distpu._numerics.spatial.distance import members_on_grid

_THREAD_NAME = "distpu compiler"
_PROGRAM = (
    "import gc; gc.disable(); from distpu._numerics.tuning import fitting; "
    "from distpu._numerics.spatial import distance; fitting.compile_now(); distance.compile_now()"
)
_LONGEST_WAIT = 60  # seconds; after that, the job compiles the fit itself
_TICK = 0.05


def compile_ahead() -> None:
    """Start the second process, and do not wait for it. If it fails, a job compiles what it needs itself."""

    def run() -> None:
        with contextlib.suppress(OSError):
            quiet = subprocess.DEVNULL
            subprocess.run([sys.executable, "-P", "-c", _PROGRAM], stdin=quiet, stdout=quiet, stderr=quiet)

    # If another program embeds Python, `sys.executable` may be that program, which must not be started.
    if Path(sys.executable or "").name.lower().startswith("python") and not _second_process():
        threading.Thread(target=run, name=_THREAD_NAME, daemon=True).start()


def _second_process() -> threading.Thread | None:
    """Give the thread that waits for the second process, if that is running."""
    return next((thread for thread in threading.enumerate() if thread.name == _THREAD_NAME), None)


def finish_compiling(checkpoint: Callable[[], None]) -> None:
    """If the fit is being compiled, compile the blend and then wait. `checkpoint` may raise, to give up."""
    thread = _second_process()
    if thread is None:
        return
    _compile_the_blend()
    for _ in range(round(_LONGEST_WAIT / _TICK)):
        if thread.is_alive() and not is_cached():
            checkpoint()
            thread.join(_TICK)


def _compile_the_blend() -> None:
    """Call the compiled functions that blend patches, on one cell. Only the arguments' types matter."""
    places = np.zeros((1, 2))
    wanted = np.zeros((1, 1), bool)
    patch_radii = np.ones(1)
    patch_windows = np.zeros((1, 4), np.int64)
    offsets, members = members_on_grid(places, wanted, places, patch_radii, patch_windows)
    patches = empty_patches(places, 2, np.ones(1, np.int32))
    sums = blending.empty_sums(places, gradient=False)
    blending.accumulate(preset("auto", 2), patches, places, places, offsets, members, sums, std=True)
