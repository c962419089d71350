"""The panel that shows which source decides each cell, and its legend."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from distpu._io.rasters.base import Raster
from distpu._viz.panels import shortened
from distpu._viz.previews import thinning
from distpu._viz.sources import (
    COLOURS,
    NO_SOURCE_COLOUR,
    NO_SOURCE_LABEL,
    SourcePreview,
    colour_of,
    label_of,
    pale_colour_of,
)
from distpu._wording import counted

_MOST_BLOCKS = 600  # about the pixels along a panel, so that the thinnest track is a pixel wide
_MOST_LETTERS = 40
_LETTER_INCHES, _SWATCH_INCHES, _ROW_INCHES = 0.08, 0.6, 0.2


def draw_sources(
    axes: Axes, raster: Raster, names: Sequence[str], has_height: np.ndarray, placing: Mapping[str, Any]
) -> None:
    """Colour each cell by its source. `has_height` is a thinned mask of the cells that are not empty."""
    step = max(thinning(raster.grid, _MOST_BLOCKS))
    preview = SourcePreview.of(raster, (step, step))
    numbers = preview.numbers
    present = (np.flatnonzero(preview.counts[1:]) + 1).tolist()
    named = _choose_colours(present, preview.counts, len(names))
    colours = ["none"] + [
        named.get(number) or pale_colour_of(number) for number in range(1, max(present, default=0) + 1)
    ]
    ground = np.ma.masked_equal(has_height.astype(int), 0)
    axes.imshow(ground, cmap=ListedColormap([NO_SOURCE_COLOUR]), interpolation="nearest", **placing)
    # Colours are smoothed, and never numbers: the mean of sources 1 and 3 is not source 2.
    axes.imshow(to_rgba_array(colours)[numbers], **placing)

    entries = []
    for number, colour in named.items():
        label = shortened(label_of(number, names), _MOST_LETTERS)
        entries.append((colour, label if preview.counts[number] else f"{label} (no cells)"))
    if others := len(set(present) - set(named)):
        entries.append((pale_colour_of(1), f"{counted(others, 'smaller source')}, in pale colours"))
        _write_numbers(axes, numbers, list(named), placing["extent"])
    entries.append((NO_SOURCE_COLOUR, NO_SOURCE_LABEL))
    _add_legend(cast(Figure, axes.figure), entries)


def _choose_colours(present: list[int], counts: np.ndarray, listed: int) -> dict[int, str]:
    """Give the colour of each source that the legend names: all if they are few, or else the largest."""
    if max([listed, *present]) <= len(COLOURS):
        return {number: colour_of(number) for number in sorted({*range(1, listed + 1), *present})}
    largest = sorted(present, key=lambda number: -counts[number])[: len(COLOURS)]
    return dict(zip(sorted(largest), COLOURS, strict=False))


def _write_numbers(axes: Axes, numbers: np.ndarray, named: list[int], extent: Sequence[float]) -> None:
    """Write each named source's number on that one of its blocks which is nearest to its middle."""
    west, east, south, north = extent
    for number in named:
        blocks = np.argwhere(numbers == number)
        if not len(blocks):
            continue
        middle = blocks[np.argmin(np.linalg.norm(blocks - blocks.mean(axis=0), axis=1))]
        down, across = (middle + 0.5) / numbers.shape
        axes.text(
            west + across * (east - west),
            north - down * (north - south),
            str(number),
            ha="center",
            va="center",
            fontsize=8,
            path_effects=[withStroke(linewidth=2, foreground="white")],
        )


def _add_legend(figure: Figure, entries: list[tuple[str, str]]) -> None:
    """Put a legend below all the panels. The figure grows to hold it, so the panels keep their size."""
    width, height = figure.get_size_inches()
    column_inches = _SWATCH_INCHES + _LETTER_INCHES * max(len(label) for _, label in entries)
    columns = int(np.clip(width // column_inches, 1, len(entries)))
    figure.set_size_inches(width, height + _ROW_INCHES * (math.ceil(len(entries) / columns) + 2))
    legend = figure.legend(
        handles=[Patch(facecolor=colour, label=label) for colour, label in entries],
        loc="outside lower center",
        ncols=columns,
        title="Sources",
        fontsize=9,
        frameon=False,
    )
    for text in legend.get_texts():
        text.set(parse_math=False, usetex=False)
