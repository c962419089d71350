"""A surface's picture: its points, its patches and their tuned kernels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from distpu._errors import InputError
from distpu._geo.grid import Grid
from distpu._numerics.rbf.patches import describe
from distpu._numerics.rbf.surface import Fitted
from distpu._viz.panels import colour_bar, draw_shapes, label_axes, new_figure
from distpu._viz.previews import Extremes
from distpu._viz.relief import ground_aspect, value_range

_MOST_ELLIPSES = 400
_MOST_POINTS = 100_000
_KERNEL_SIZE = 0.48  # a kernel's long semi-axis is drawn as this share of the distance to the next centre
_TOUCHING = 0.95  # two ellipses touch if their centres are nearer than this share of their summed radii


def draw_surface(fitted: Fitted, crs: Any, title: str, sketch: Sequence[Any] = ()) -> Figure:
    """Draw the patches, coloured by their error, beside their kernels, coloured by their anisotropy."""
    coords = fitted.coords
    if coords.axes != 2:
        raise InputError(
            f"The surface has {coords.axes} dimension(s), and plot draws 2. Use predict instead."
        )
    table, points = describe(coords, fitted.patches), coords.restore(fitted.points)
    lower, upper = points.min(axis=0), points.max(axis=0)
    aspect = ground_aspect(lower[1], upper[1], coords.spherical)
    centres, semi_axes = table["centre"], table["semi_axes"].astype(float)
    if coords.spherical:
        semi_axes = np.degrees(semi_axes / coords.unit)
        semi_axes[:, 0] /= np.maximum(np.cos(np.radians(centres[:, 1])), 0.05)
    # Patches beyond the data serve only to extrapolate, and would hide the others.
    shown = np.flatnonzero(((centres >= lower) & (centres <= upper)).all(axis=1))
    shown = shown if len(shown) else np.arange(len(centres))
    heading = f"{len(points):,} points and their patches"
    if len(shown) > _MOST_ELLIPSES:
        from_median = np.hypot(*(centres[shown] - np.median(points, axis=0)).T)
        middle = centres[shown[np.argmin(from_median)]]
        away = np.abs((centres[shown] - middle) * (1, aspect)).max(axis=1)
        heading = f"The middle {_MOST_ELLIPSES} of {len(centres):,} patches"
        shown = shown[np.argsort(away)[:_MOST_ELLIPSES]]
        lower, upper = centres[shown].min(axis=0), centres[shown].max(axis=0)
    margin = np.median(semi_axes[shown], axis=0)
    lower, upper = lower - margin, upper + margin
    points = points[((points >= lower) & (points <= upper)).all(axis=1)]
    points = points[:: len(points) // _MOST_POINTS + 1]

    width, height = upper - lower
    figure, panels = new_figure(2, height * aspect / width, title)
    shape, errors = table["shape"][shown].astype(float), table["loocv_error"][shown]
    stretch = shape.max(axis=1) / shape.min(axis=1)
    # A kernel has no edge, so its ellipse is drawn at a size that keeps neighbours apart.
    offsets = centres[shown, None] - centres[shown]
    apart = np.hypot(offsets[..., 0] / aspect, offsets[..., 1])
    room = np.where(apart > 0, apart, np.inf).min(axis=1).clip(max=2 * semi_axes[shown, 1])
    kernel = shape.min(axis=1, keepdims=True) / shape * _KERNEL_SIZE * room[:, None]
    bold = _disjoint(offsets, semi_axes[shown])
    least, greatest = value_range(np.log(errors[errors > 0]))
    pictures = (
        (heading, semi_axes[shown], 0.0, errors, LogNorm(np.exp(least), np.exp(greatest)), "LOOCV error"),
        (
            "The tuned kernels' shapes",
            kernel * aspect,
            table["angle"][shown],
            stretch,
            LogNorm(1, max(stretch.max(), 1.1)),
            "anisotropy (long axis over short)",
        ),
    )
    for axes, (name, sizes, angles, values, norm, label) in zip(panels, pictures, strict=True):
        filled = axes is panels[1]
        ellipses = EllipseCollection(
            2 * sizes[:, 0],
            2 * sizes[:, 1],
            np.asarray(angles),
            units="x" if filled else "xy",  # "x" keeps an angle true where degrees are not square
            offsets=centres[shown],
            offset_transform=axes.transData,
            linewidths=0 if filled else np.where(bold, 1.6, 0.5),
        )
        colours = ScalarMappable(norm, "viridis").to_rgba(np.clip(values, norm.vmin, norm.vmax))
        colours[np.isnan(values)] = 0.6, 0.6, 0.6, 1
        edge_opacity = np.where(bold, 1, 0.22)
        face_opacity = np.full(len(bold), 0.85) if filled else np.where(bold, 0.3, 0)
        edges = np.column_stack([colours[:, :3], edge_opacity])
        faces = np.column_stack([colours[:, :3], face_opacity])
        ellipses.set(facecolor=faces, edgecolor=edges)
        axes.add_collection(ellipses)
        dot_area = float(np.clip(5000 / max(len(points), 1), 0.3, 6))
        axes.scatter(points[:, 0], points[:, 1], s=dot_area, c="#20242b", linewidths=0, rasterized=True)
        axes.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]), aspect=aspect)
        colour_bar(axes, norm, "viridis", label, Extremes.of(values))
        draw_shapes(axes, sketch)
        label_axes(axes, name, Grid(0, 0, 1, 1, (1, 1), crs))
    return figure


def _disjoint(offsets: np.ndarray, semi_axes: np.ndarray) -> np.ndarray:
    """Choose some ellipses that barely overlap. They are drawn bold, to stand out from the others."""
    touching = np.linalg.norm(offsets / (semi_axes[:, None] + semi_axes), axis=2) < _TOUCHING
    chosen = np.zeros(len(semi_axes), bool)
    for ellipse in range(len(chosen)):
        chosen[ellipse] = not touching[ellipse, chosen].any()
    return chosen
