"""Colouring heights and shading them, for the plots and the dashboard alike."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap, Normalize

from distpu._geo.units import ZAxis
from distpu._wording import printable

# Lightness rises with height, so the order survives grey print and colour blindness.
HEIGHTS = LinearSegmentedColormap.from_list(
    "heights", ["#1f4e6b", "#2f7f7a", "#6aa56e", "#bcc27c", "#e3c9a0", "#f8f1e7"]
)
DEPTHS = LinearSegmentedColormap.from_list("depths", ["#e4f3f2", "#9fd3d9", "#57a7c8", "#2f6fab", "#1d3f78"])
DOUBT = colormaps["magma_r"]  # for standard deviations
# An empty cell is grey and hatched. The grey lies well apart from every scale. No scale has a pattern, so a
# slope in shadow cannot be taken for it either. For each theme: the colour of the ground, then of the lines.
EMPTY = {"light": ("#b3b3b3", "#969696"), "dark": ("#3a3a3a", "#555555")}
_SEA_FLOOR_RATIO = 3  # heights that reach so many times as far below zero as above it are a sea floor
# Slopes are scaled so that this percentile of them is shaded as this slope.
_TYPICAL_PERCENTILE = 85
_TYPICAL_SLOPE = 0.55
# A colour is multiplied by ambient + direct * light. The light is 1 on flat ground, and is capped.
_AMBIENT_LIGHT = 0.42
_DIRECT_LIGHT = 0.56
_MOST_LIGHT = 1.3
_SUN_HEIGHT = math.radians(45)


def value_range(values: np.ndarray, trimmed: float = 0.0) -> tuple[float, float]:
    """Give the ends of a colour scale, which are never equal.

    They are the least and the greatest finite value, once `trimmed` per cent are left out at each end.
    """
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 1.0
    low, high = np.percentile(finite, [trimmed, 100 - trimmed]).tolist()
    if high - low > 1e-12 * abs(high):
        return low, high
    return low, low + max(abs(low) * 1e-3, 1.0 if low == 0 else 0.0)


def ground_aspect(south: float, north: float, geographic: bool) -> float:
    """Give the length on the ground of a unit of y, over that of a unit of x."""
    return 1 / max(math.cos(math.radians((south + north) / 2)), 0.05) if geographic else 1.0


class Palette(NamedTuple):
    label: str
    colours: Colormap  # from the least value to the greatest
    are_depths: bool


def with_unit(label: str, unit: object) -> str:
    return printable(f"{label} ({unit})" if unit else label)


def _is_terrain(z: ZAxis) -> bool:
    return bool(z.positive or z.metres or not (z.name or z.unit))


def name_of_z(z: ZAxis) -> str:
    """Give the name that the input has for z, or else "depth", "height" or "value"."""
    if z.name:
        return z.name
    if z.positive == "down":
        return "depth"
    return "height" if _is_terrain(z) else "value"


def palette_for(z: ZAxis, limits: tuple[float, float]) -> Palette:
    """Choose the colours for land, for water, or for a field that is neither."""
    low, high = limits
    are_depths = z.positive == "down"
    label = with_unit(name_of_z(z), z.unit)
    values = np.linspace(low, high, 256)
    colours: Colormap
    if are_depths:
        colours = DEPTHS
    elif not _is_terrain(z):
        spread = values / (2 * max(-low, high)) + 0.5
        colours = ListedColormap(colormaps["RdYlBu_r"](spread)) if low < 0 < high else colormaps["cividis"]
    elif -low > _SEA_FLOOR_RATIO * max(high, 0):
        sea, land = DEPTHS(values / low), HEIGHTS(0.55 - 0.45 * values / low * _SEA_FLOOR_RATIO)
        colours = ListedColormap(np.where(values[:, None] > 0, land, sea))
    else:
        colours = HEIGHTS
    return Palette(label, colours, are_depths)


def shaded_relief(
    heights: np.ndarray, limits: tuple[float, float], cell_aspect: float, palette: Palette
) -> np.ndarray:
    """Give the relief as RGBA bytes, lit from the north-west.

    Slopes are scaled to a typical one, so units do not matter.
    """
    colours = palette.colours(Normalize(*limits)(np.nan_to_num(heights, nan=limits[0])))
    if min(heights.shape) > 1:
        upward = -heights if palette.are_depths else heights
        south, east = np.nan_to_num(np.gradient(upward, cell_aspect, 1.0))
        steepness = np.hypot(east, south)
        if steepness.any():
            scale = _TYPICAL_SLOPE / np.percentile(steepness[steepness > 0], _TYPICAL_PERCENTILE)
            facing = (east + south) * scale / math.sqrt(2)
            light = (1 + facing / math.tan(_SUN_HEIGHT)) / np.hypot(1, steepness * scale)
            brightness = _AMBIENT_LIGHT + _DIRECT_LIGHT * np.clip(light, 0, _MOST_LIGHT)
            colours[..., :3] *= brightness[..., None]
    colours[..., 3] = np.isfinite(heights)
    return (np.clip(colours, 0, 1) * 255).astype(np.uint8)
