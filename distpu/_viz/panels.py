"""What every picture is made of: a figure of maps, with their axes and colour bars."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from distpu._geo.grid import Grid
from distpu._io.outputs.cf import axis_attrs
from distpu._viz.previews import Extremes
from distpu._viz.relief import EMPTY, with_unit
from distpu._viz.summary import significant
from distpu._wording import printable

_PANEL_INCHES = 4.2
_LONGEST_HEADING_LINE = 40  # in letters; a longer heading is broken at its first comma
_EMPTY_STYLE: dict[str, Any] = {
    "facecolor": EMPTY["light"][0],
    "edgecolor": EMPTY["light"][1],
    "hatch": "////",
}
# Matplotlib's names for the pointed ends of a colour bar, by whether it is clipped below and above.
_POINTED_ENDS = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
_ROUNDING = 1e-6  # a value that passes a scale's end by less than this share of the scale is not clipped


class Picture(Figure):
    """A figure that a notebook shows as a cell's value, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        self.savefig(content := io.BytesIO(), format="png", dpi=100)
        return content.getvalue()


def new_figure(count: int, tallness: float, title: str) -> tuple[Picture, list[Axes]]:
    """Make a figure with `count` panels, for maps whose height over their width is `tallness`.

    Very wide maps are stacked. The panels' sizes are in inches, and each gets room for its labels.
    """
    stacked = tallness < 0.4
    width = _PANEL_INCHES * (2 if stacked or count == 1 else 1)
    height = float(np.clip(width * tallness, 1.2, 6.5))
    width = float(np.clip(height / tallness, 2.2, width))
    if stacked:
        rows, columns = count, 1
    elif count >= 4:
        rows, columns = 2, math.ceil(count / 2)
    else:
        rows, columns = 1, count
    size = columns * (width + 0.9), rows * (height + 1.6) + 0.4 * bool(title)
    figure = Picture(figsize=size, dpi=130, layout="compressed")
    figure.get_layout_engine().set(h_pad=0.08, w_pad=0.1)  # type: ignore[union-attr, call-arg]
    if title:
        figure.suptitle(printable(title), parse_math=False, usetex=False, fontweight="bold")
    panels = list(figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True).ravel())
    for spare in panels[count:]:
        spare.set_axis_off()
    return figure, panels[:count]


def colour_bar(axes: Axes, norm: Normalize, colours: Any, label: str, extremes: Extremes) -> None:
    """Put a colour bar under a map. If values pass an end, it is pointed, and says how far they go."""
    assert norm.vmin is not None and norm.vmax is not None
    slack = _ROUNDING * (norm.vmax - norm.vmin)
    is_clipped_below = bool(extremes.least < norm.vmin - slack)
    is_clipped_above = bool(extremes.greatest > norm.vmax + slack)
    passed = []
    if is_clipped_below:
        passed.append(significant(extremes.least))
    if is_clipped_above:
        passed.append(significant(extremes.greatest))
    if passed:
        reach = "reach" if extremes.are_exact else "reach at least"
        label += f"\nclipped: values {reach} {' and '.join(passed)}"
    bar = axes.figure.colorbar(
        ScalarMappable(norm, colours),
        ax=axes,
        location="bottom",
        aspect=32,
        pad=0.03,
        extend=_POINTED_ENDS[is_clipped_below, is_clipped_above],
    )
    bar.set_label(label, parse_math=False, usetex=False)
    bar.ax.tick_params(labelsize=9)
    if isinstance(norm, LogNorm):
        bar.minorticks_off()
        ticks = norm.inverse(np.linspace(0, 1, 5)[1:-1])
        bar.set_ticks(list(ticks), labels=[f"{tick:.3g}" for tick in ticks])
    bar.outline.set_linewidth(0.4)  # type: ignore[operator]


def label_axes(axes: Axes, heading: str, grid: Grid) -> None:
    title = printable(heading)
    if len(heading) > _LONGEST_HEADING_LINE:
        title = title.replace(", ", ",\n", 1)
    axes.set_title(title, loc="left", fontsize=11, parse_math=False)
    for axis, ruler in (("x", axes.xaxis), ("y", axes.yaxis)):
        attrs = axis_attrs(grid, axis)
        ruler.set_label_text(with_unit(attrs["long_name"], "°" if grid.geographic else attrs.get("units")))
    if not axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
        axes.set_ylabel("")
    axes.ticklabel_format(useOffset=False, scilimits=(-5, 8))
    axes.tick_params(labelbottom=True)
    axes.locator_params(nbins=5)
    axes.tick_params(labelsize=9)


def hatch_empty_cells(axes: Axes) -> None:
    """Hatch the background of a map, which shows wherever a cell is empty."""
    axes.patch.set(**_EMPTY_STYLE)


def empty_key() -> Patch:
    """Make the entry for empty cells in a legend."""
    return Patch(label="empty", **_EMPTY_STYLE)


def shortened(text: str, letters: int) -> str:
    """Cut the middle out of a long text, since the names of files often differ only at the end."""
    if len(text) <= letters:
        return text
    half = letters // 2
    return f"{text[: half - 1]}…{text[-half:]}"


def draw_water(axes: Axes, shorelines: Sequence[Any]) -> None:
    if shorelines:
        axes.add_collection(LineCollection(shorelines, colors="#0b6fd6", linewidths=0.9), autolim=False)


def draw_shapes(axes: Axes, sketch: Sequence[Any]) -> None:
    if sketch:
        axes.add_collection(LineCollection(sketch, colors="#b3261e", linewidths=0.8), autolim=False)
