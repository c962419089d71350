"""A raster's picture: its relief, beside all that tells how far to trust it."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from distpu._geo.grid import Grid
from distpu._geo.units import ZAxis
from distpu._io.outputs.checks import Checks
from distpu._io.rasters.base import Raster
from distpu._viz.panels import (
    Picture,
    colour_bar,
    draw_shapes,
    draw_water,
    empty_key,
    hatch_empty_cells,
    label_axes,
    new_figure,
)
from distpu._viz.previews import Extremes, thinned
from distpu._viz.relief import (
    DOUBT,
    Palette,
    ground_aspect,
    palette_for,
    shaded_relief,
    value_range,
    with_unit,
)
from distpu._viz.source_panel import draw_sources
from distpu._viz.sources import names_in
from distpu._wording import counted

# The heading, the colour bar's label and the colours of each variable's panel.
PANELS: dict[str, tuple[str, str, Any]] = {
    "z_std": ("Uncertainty", "standard deviation", DOUBT),
    "distance": ("Data coverage", "distance to the nearest point", "YlGnBu"),
}
_MOST_CELLS = 1200
_GREY = ListedColormap(["#f4f4f4"])
_OUTLIER, _VOID = "#d1004b", "#ff8c1a"


def draw_raster(layers: Mapping[str, Raster], title: str, attrs: Mapping[str, Any]) -> Figure:
    """Draw a panel for each layer. If distpu made the raster, `attrs` hold its report, shapes and checks."""
    grid, checks = layers["z"].grid, Checks.of(attrs)
    report = json.loads(attrs.get("distpu_report", "{}"))
    sketch = json.loads(attrs.get("distpu_shapes", "[]"))
    is_checked = bool(len(checks.outliers) or len(checks.crossings) or checks.voids.size)
    figure, panels = new_figure(len(layers) + is_checked, tallness(grid), title)
    z_axis = layers["z"].z_axis
    heights, extremes = thinned(layers["z"], _MOST_CELLS)
    if not extremes.are_exact and report.get("z_range") and "void_cells" not in report:
        extremes = Extremes(*report["z_range"])
    limits = value_range(heights)
    palette = palette_for(z_axis, limits)
    _draw_relief(panels[0], grid, heights, limits, palette)
    colour_bar(panels[0], Normalize(*limits), palette.colours, palette.label, extremes)
    _add_empty_key(panels[0], heights)
    label_axes(panels[0], "Shaded relief", grid)
    measures = [(name, raster) for name, raster in layers.items() if name in PANELS]
    for axes, (name, raster) in zip(panels[1:], measures, strict=False):
        heading, label, colours = PANELS[name]
        values, extremes = thinned(raster, _MOST_CELLS)
        norm = Normalize(0.0, value_range(values, trimmed=0.5)[1])
        axes.imshow(values, cmap=colours, norm=norm, **placing(grid))
        colour_bar(axes, norm, colours, with_unit(label, raster.units), extremes)
        label_axes(axes, heading, grid)
    if is_checked:
        axes = panels[1 + len(measures)]
        _draw_relief(axes, grid, heights, limits, palette._replace(colours=_GREY))
        label_axes(axes, _draw_checks(axes, grid, checks, report, z_axis.unit), grid)
    if "source" in layers:  # last, to be next to its legend
        draw_sources(panels[-1], layers["source"], names_in(report), np.isfinite(heights), placing(grid))
        label_axes(panels[-1], "Sources", grid)
    for axes in panels:
        hatch_empty_cells(axes)
        draw_shapes(axes, sketch)
        draw_water(axes, json.loads(attrs.get("distpu_water", "[]")))
    return figure


def draw_preview(
    grid: Grid,
    heights: np.ndarray,
    z_range: tuple[float, float],
    z_axis: ZAxis,
    sketch: Sequence[Any],
    shorelines: Sequence[Any],
) -> Picture:
    """Draw the relief alone, with the outlines of any shapes and water. The heights are thinned already."""
    figure, (axes,) = new_figure(1, tallness(grid), "")
    limits = value_range(np.array(z_range))
    palette = palette_for(z_axis, limits)
    _draw_relief(axes, grid, heights, limits, palette)
    colour_bar(axes, Normalize(*limits), palette.colours, palette.label, Extremes(*z_range))
    label_axes(axes, "", grid)
    hatch_empty_cells(axes)
    _add_empty_key(axes, heights)
    draw_shapes(axes, sketch)
    draw_water(axes, shorelines)
    return figure


def _add_empty_key(axes: Axes, heights: np.ndarray) -> None:
    """Explain the hatching above the map's right corner, if any cell is empty."""
    if np.isnan(heights).any():
        spacing: dict[str, Any] = {"borderpad": 0, "borderaxespad": 0.3, "handletextpad": 0.4}
        axes.legend(
            handles=[empty_key()],
            loc="lower right",
            bbox_to_anchor=(1, 1),
            fontsize=9,
            frameon=False,
            **spacing,
        )


def placing(grid: Grid) -> dict[str, Any]:
    """Give the arguments with which `imshow` puts an image on the grid, undistorted."""
    west, south, east, north = grid.bounds
    return {"extent": (west, east, south, north), "aspect": ground_aspect(south, north, grid.geographic)}


def tallness(grid: Grid) -> float:
    """Give the grid's height over its width, on the ground."""
    west, south, east, north = grid.bounds
    return (north - south) * placing(grid)["aspect"] / (east - west)


def _draw_relief(
    axes: Axes, grid: Grid, heights: np.ndarray, limits: tuple[float, float], palette: Palette
) -> None:
    cell_aspect = tallness(grid) * heights.shape[1] / len(heights)
    axes.imshow(shaded_relief(heights, limits, cell_aspect, palette), **placing(grid))
    axes.autoscale(False)


def _draw_checks(axes: Axes, grid: Grid, checks: Checks, report: Mapping[str, Any], unit: str | None) -> str:
    """Draw the filled voids, the crossings and the outliers. Give the panel's heading."""
    shown = []
    if checks.voids.size:
        west, south, east, north = checks.void_bounds
        where: dict[str, Any] = placing(grid) | {"extent": (west, east, south, north)}
        blocks = np.ma.masked_equal(checks.voids.astype(int), 0)
        axes.imshow(blocks, cmap=ListedColormap([_VOID]), alpha=0.6, interpolation="nearest", **where)
        shown.append("filled voids (orange)")
    if len(checks.crossings):
        x, y = _positions_on(grid, checks.crossings)
        sizes = np.abs(checks.crossings[:, 2])
        norm = Normalize(0.0, value_range(sizes, trimmed=2)[1])
        axes.scatter(x, y, s=16, c=sizes, cmap="viridis", norm=norm, edgecolors="white", linewidths=0.4)
        label = with_unit("misfit left at a crossing", unit)
        colour_bar(axes, norm, "viridis", label, Extremes.of(sizes))
        shown.append(_count_shown(len(x), report.get("levelling", {}).get("crossings", 0), "crossing"))
    if len(checks.outliers):
        axes.scatter(*_positions_on(grid, checks.outliers), s=22, c=_OUTLIER, marker="x", linewidths=1)
        shown.append(_count_shown(len(checks.outliers), report.get("suspects", 0), "outlier") + " (×)")
    return ", ".join(shown).capitalize()


def _positions_on(grid: Grid, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows' x and y. Longitudes are moved by whole turns to lie nearest to the grid."""
    x, y = rows[:, 0], rows[:, 1]
    if grid.geographic:
        middle = (grid.bounds[0] + grid.bounds[2]) / 2
        x = (x - middle + 180) % 360 + middle - 180
    return x, y


def _count_shown(shown: int, whole: int, noun: str) -> str:
    return f"{shown:,} of {counted(whole, noun)}" if shown < whole else counted(shown, noun)
