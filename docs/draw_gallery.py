"""Draw the gallery's pictures, from made surveys of the sample terrain. Run it in the folder `docs`."""

from __future__ import annotations

import warnings
from typing import Any

import contourpy
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import distpu
from distpu._geo.units import ZAxis
from distpu._viz.relief import palette_for, shaded_relief

SIDE = 300.0  # of each site, in metres
BOUNDS = (0, 0, SIDE, SIDE)
RANDOM = np.random.default_rng(0)
_, _TERRAIN = distpu.sample_data()


def ground(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Give the heights of a part of the sample terrain, shrunk to the size of a site."""
    from scipy.ndimage import map_coordinates

    return map_coordinates(_TERRAIN.values, [250 - y / 4, 150 + x / 4]) / 25


def scatter(count: int) -> tuple[np.ndarray, np.ndarray]:
    x, y = RANDOM.uniform(0, SIDE, (2, count))
    return x, y


def tracks(gap: float) -> tuple[np.ndarray, np.ndarray]:
    along, across = np.meshgrid(np.arange(0, SIDE, 1.5), np.arange(gap / 2, SIDE, gap))
    return along.ravel(), (across + 4 * np.sin(along / 35 + across)).ravel()


def save(name: str, points: np.ndarray, raster: xr.DataArray, title: str = "distpu") -> None:
    """Draw the points that were given, beside the shaded raster that was made."""
    figure = Figure(figsize=(8, 4.2), dpi=90, layout="constrained")
    given, made = figure.subplots(1, 2, sharex=True, sharey=True)
    limits = float(raster.min()), float(raster.max())
    palette = palette_for(ZAxis(), limits)
    x, y, z = points.T
    given.scatter(x, y, c=z, s=3, linewidths=0, cmap=palette.colours, vmin=limits[0], vmax=limits[1])
    extent = (raster.x.min(), raster.x.max(), raster.y.min(), raster.y.max())
    made.imshow(shaded_relief(raster.values, limits, 1.0, palette), extent=extent)
    for axes, text in ((given, "the input"), (made, title)):
        axes.set(
            title=text, xticks=[], yticks=[], aspect=1, xlim=extent[:2], ylim=extent[2:], facecolor="0.85"
        )
    figure.savefig(f"images/gallery-{name}.jpg")


def grid(source: Any, **options: Any) -> xr.DataArray:
    return distpu.grid(source, spacing=1, bounds=BOUNDS, **options)["z"]


def soundings() -> None:
    import shapely

    lake = shapely.Point(150, 150).buffer(140)
    x, y = tracks(18)
    bowl = 1 - ((x - 150) ** 2 + (y - 150) ** 2) / 140**2
    points = np.column_stack([x, y, -bowl * ground(x, y)])[bowl > 0.05]
    save("soundings", points, grid(points, shore=lake))


def _with_trees_and_a_hall(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    in_a_tree = (np.sin(x / 4) * np.sin(y / 5) > 0.6) & (x + y < 280)
    on_the_hall = (abs(x - 210) < 35) & (abs(y - 200) < 20)
    return np.column_stack(
        [x, y, np.where(on_the_hall, 45, ground(x, y) + in_a_tree * RANDOM.uniform(4, 14, len(x)))]
    )


def lidar() -> None:
    import shapely

    x, y = scatter(200_000)
    pond = shapely.Point(150, 150).buffer(45)
    basin = np.clip((np.hypot(x - 150, y - 150) - 45) / 60, 0, 1)
    points = np.column_stack([x, y, 12 + basin * (ground(x, y) - 12)])[basin > 0]
    save("lidar", points, grid(points, water=pond))


def drone() -> None:
    points = _with_trees_and_a_hall(*scatter(200_000))
    save("drone", points, grid(points, classes="find"))


def river() -> None:
    along, across = (part.ravel() for part in np.meshgrid(np.arange(0, 601, 60), np.linspace(-18, 18, 37)))
    places = 150 + 150j + (115 + across) * np.exp(1j * along / 115)
    depth = (3 + np.sin(along / 130)) * (1 - (across / 18) ** 2) * (1 + across / 40)
    points = np.column_stack([places.real, places.imag, -depth])
    save("river", points, grid(points))


def _cells() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    x, y = np.meshgrid(np.arange(0.5, SIDE), np.arange(SIDE - 0.5, 0, -1))
    return x, y, ground(x, y)


def contours() -> None:
    lines = contourpy.contour_generator(*_cells())
    points = np.vstack([np.insert(line, 2, z, axis=1) for z in range(0, 45, 2) for line in lines.lines(z)])
    save("contours", points, grid(points))


def void() -> None:
    x, y, z = _cells()
    is_void = np.sin(x / 23) * np.sin(y / 17) > 0.7
    is_void &= y < 270  # one that reaches the border would be taken for the collar
    raster = xr.DataArray(np.where(is_void, np.nan, z), {"y": y[:, 0], "x": x[0]})
    save("void", np.column_stack([x[~is_void], y[~is_void], z[~is_void]]), distpu.fill(raster)["z"])


def join() -> None:
    new, old = (np.column_stack([x, y, ground(x, y)]) for x, y in (scatter(60_000), tracks(22)))
    new, old = new[np.hypot(new[:, 0] - 150, new[:, 1] - 150) < 85], old + np.array([0, 0, 3])
    sources = [distpu.Source(new, priority=1), distpu.Source(old, offset="auto")]
    save("join", np.vstack([old, new]), grid(sources))


def volume() -> None:
    import shapely

    x, y = scatter(40_000)
    pile = np.maximum(12 - np.hypot(x - 150, y - 150) / 5, 0)
    points = np.column_stack([x, y, 20 + x / 40 + pile + RANDOM.normal(0, 0.02, len(x))])
    raster = distpu.grid(points, spacing=1, bounds=BOUNDS)
    row = distpu.volume(raster, base="outline", within=shapely.Point(150, 150).buffer(65)).iloc[0]
    true = np.pi * 60**2 * 12 / 3
    save("volume", points, raster["z"], f"{row['net']:,.0f} ± {row['net_std']:,.0f}; true: {true:,.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", distpu.InputWarning)
    for draw in (soundings, lidar, drone, river, contours, void, join, volume):
        draw()
