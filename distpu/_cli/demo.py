"""`distpu demo`: survey a real terrain along tracks, grid the tracks, and compare."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

import distpu


def run_demo(out: str, follow: Callable[[distpu.Job], distpu.Job]) -> list[str]:
    """Write the raster and its picture into the folder `out`, and give the lines that tell the result."""
    from scipy.interpolate import griddata

    survey, terrain = distpu.sample_data()
    raster, picture = Path(out, "demo.zarr"), Path(out, "demo.png")
    result = follow(distpu.submit(survey, raster, like=terrain, overwrite=True))._raster()
    gridded = result["z"].values
    expected = json.loads(result.attrs["distpu_report"])["expected_rmse"]
    distpu.plot(raster, picture, overwrite=True)
    linear = griddata((survey["x"], survey["y"]), survey["z"], tuple(np.meshgrid(terrain.x, terrain.y)))
    both = np.isfinite(linear + gridded)
    ours, theirs = (np.sqrt(np.mean((guess - terrain.values)[both] ** 2)) for guess in (gridded, linear))
    return [
        f"Expected RMSE, from the survey alone: {expected:.1f} m.",
        f"RMSE against the true terrain: {ours:.1f} m (linear interpolation: {theirs:.1f} m).",
        f"Wrote {raster} and {picture}.",
    ]
