"""The pictures of a volume: its curve over the levels, or a map of the difference."""

from __future__ import annotations

from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch

from distpu._viz.figures import placing, tallness
from distpu._viz.panels import Picture, colour_bar, empty_key, hatch_empty_cells, label_axes, new_figure
from distpu._viz.previews import Extremes
from distpu._viz.relief import with_unit
from distpu._wording import figure

if TYPE_CHECKING:
    from distpu._api.volume import Measured

_GREY, _WATER = "#d0d0d0", "#2166ac"
_WITHIN_ERROR = "#e2e2e2"
_BOUND_AT_95 = 1.96  # 95% of normal errors lie within so many standard deviations
_MOST_CURVES = 12


def draw_volume(measured: Measured) -> Picture:
    return _draw_curves(measured) if measured.preview is None else _draw_difference(measured)


def _draw_curves(measured: Measured) -> Picture:
    table, units = measured.table, measured.table.attrs["units"]
    picture = Picture(figsize=(10, 5), dpi=130, layout="constrained")
    volumes, areas = picture.subplots(1, 2, sharey=True)
    is_several = table.index.nlevels > 1
    curves = (
        [(f"polygon {n}", own.droplevel(0)) for n, own in table.groupby(level=0)]
        if is_several
        else [("", table)]
    )
    for name, curve in curves[:_MOST_CURVES]:
        (line,) = volumes.plot(curve["below"], curve.index, color=None if is_several else _WATER, label=name)
        colour = line.get_color()
        bound = _BOUND_AT_95 * curve["below_std"].fillna(0)
        volumes.fill_betweenx(
            curve.index, curve["below"] - bound, curve["below"] + bound, color=colour, alpha=0.25, lw=0
        )
        areas.plot(curve["area_below"], curve.index, color=colour)
    bounds_remark = ", with 95% bounds" if table["below_std"].notna().any() else ""
    is_depth = measured.z_axis.positive == "down"
    volumes.set_title(f"Volume below each level{bounds_remark}", loc="left")
    areas.set_title("Area below each level", loc="left")
    volumes.set_xlabel(with_unit("volume", units["below"]), parse_math=False)
    areas.set_xlabel(with_unit("area", units["area"]), parse_math=False)
    volumes.set_ylabel(with_unit("depth" if is_depth else "level", units["level"]), parse_math=False)
    if is_depth:
        volumes.invert_yaxis()
    for axes in (volumes, areas):
        axes.grid(color=_GREY)
        axes.set_xlim(left=0)
    if is_several:
        areas.legend(
            *volumes.get_legend_handles_labels(), title=f"{min(len(curves), _MOST_CURVES)} of {len(curves):,}"
        )
    return picture


def _grouped(value: float, digits: int) -> str:
    """Write a number to so many significant digits, with commas between the thousands."""
    return f"{Decimal(figure(value, digits)):,}"


def _draw_difference(measured: Measured) -> Picture:
    preview, table = measured.preview, measured.table
    assert preview is not None
    picture, (axes,) = new_figure(1, tallness(preview.grid), "")
    sizes = np.abs(preview.difference)
    limit = float(np.quantile(sizes[np.isfinite(sizes)], 0.99)) if np.isfinite(sizes).any() else 0.0
    norm = Normalize(-(limit or 1), limit or 1)
    is_doubtful = sizes < _BOUND_AT_95 * preview.std
    axes.imshow(preview.difference, cmap="RdBu_r", norm=norm, **placing(preview.grid))
    axes.imshow(
        np.where(is_doubtful, 0, np.nan), cmap=ListedColormap([_WITHIN_ERROR]), **placing(preview.grid)
    )
    colour_bar(
        axes,
        norm,
        "RdBu_r",
        with_unit("ground above the base", measured.z_axis.unit),
        Extremes.of(preview.difference)._replace(are_exact=False),  # the preview may be thinned
    )
    title = "Difference"
    if len(table) == 1:
        row, unit = table.iloc[0], table.attrs["units"]["net"]
        bound = (
            f", ± {_grouped(_BOUND_AT_95 * row['net_std'], 2)} at 95%" if np.isfinite(row["net_std"]) else ""
        )
        title = f"Net {_grouped(row['net'], 4)} {unit}{bound}"
    label_axes(axes, title, preview.grid)
    hatch_empty_cells(axes)
    keys = []
    if preview.std.any():
        keys.append(Patch(color=_WITHIN_ERROR, label="within its error"))
    if np.isnan(preview.difference).any():
        keys.append(empty_key())
    if keys:
        axes.legend(handles=keys, loc="upper right", fontsize=9)
    return picture
