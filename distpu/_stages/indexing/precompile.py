"""Compiling some of the numerics in a second process, while the first job on a machine runs.

Numba compiles a function when it is first called, one function at a time, and caches it on the disk. Run as a
program, this module calls the blend and the reduction on tiny inputs, which fills that cache. The job needs
the blend last, and so can find it ready. Only large surveys need the reduction.
"""

import contextlib
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np

from distpu._numerics.cleaning.reduction import Cells, average
from distpu._numerics.method import preset
from distpu._numerics.rbf import blending
from distpu._numerics.rbf.patches import empty_patches
from distpu._numerics.spatial import tree
from distpu._numerics.spatial.binning import Binning
from distpu._numerics.spatial.distance import block_radii, lower_distances, members_on_grid


def compile_ahead() -> None:
    """Start the second process, and do not wait for it. If it fails, a job compiles what it needs itself."""

    def run() -> None:
        with contextlib.suppress(OSError):
            quiet = subprocess.DEVNULL
            subprocess.run([sys.executable, "-P", "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet)

    # If another program embeds Python, `sys.executable` may be that program, which must not be started.
    if Path(sys.executable or "").name.lower().startswith("python"):
        threading.Thread(target=run, name="distpu compiler", daemon=True).start()


def _compile_the_blend() -> None:
    """Call the compiled functions of a chunk's task on one cell. Only the arguments' types matter."""
    places = np.zeros((1, 2))
    wanted = np.zeros((1, 1), bool)
    patch_radii = np.ones(1)
    patch_windows = np.zeros((1, 4), np.int64)
    offsets, members = members_on_grid(places, wanted, places, patch_radii, patch_windows)
    patches = empty_patches(places, 2, np.ones(1, np.int32))
    sums = blending.empty_sums(places, gradient=False)
    blending.accumulate(preset("auto", 2), patches, places, places, offsets, members, sums, std=True)

    point_tree = tree.build(np.zeros(1, np.int64), places)
    bounds = np.ones((1, 1))
    distances = np.ones((1, 1))
    lower_distances(point_tree, places, block_radii(places, 1, 1), bounds, distances, 0.0)


def _compile_the_reduction() -> None:
    """Average a few random points over four cells."""
    x, y, z = np.random.default_rng(0).random((3, 100))
    cells = Cells(Binning(0.0, 1.0, 0.5, 0.5), np.column_stack([x, y]), z, None)
    average(cells, is_exact=False)


if __name__ == "__main__":
    _compile_the_blend()
    _compile_the_reduction()
