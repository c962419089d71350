"""Opening the input, and settling which coordinate system it is in."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from distpu._io.crs import parse_crs, reproject, resolve_crs
from distpu._io.points import PointSource, ReadOptions, open_points
from distpu._pipeline.reading import Frame


def open_source(
    source: Any, options: ReadOptions, crs: Any, to_crs: Any = None, like_crs: Any = None
) -> tuple[PointSource, Frame, list[str]]:
    """The points, with notes on what was assumed; their frame; and warnings."""
    opened = open_points(source, options)
    own, overruled = resolve_crs(opened.crs, crs)
    warnings = [overruled] if overruled else []
    notes = (
        [f"Columns: {', '.join(f'{role} = {name}' for role, name in opened.columns.items())}."]
        if opened.columns
        else []
    )
    if own is None and opened.looks_geographic:
        own = parse_crs("EPSG:4326")
        warnings.append(
            "The input has longitude and latitude but no CRS, so EPSG:4326 is assumed. "
            "Name another with --crs."
        )
    target = parse_crs(to_crs, "--to-crs")
    if own is None and target is None and like_crs is not None:
        own = like_crs
        notes.append("The input declares no CRS, so it is taken to be in that of --like.")
    target = target or like_crs or own
    reproject(np.empty(0), np.empty(0), own, target)  # raises if it cannot be done
    return replace(opened, notes=[*notes, *opened.notes]), Frame(own, target), warnings
