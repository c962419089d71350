"""Points whose variables have CF attributes, which mean what they do for a raster."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from distpu._geo.units import ZAxis, unit_of
from distpu._io import cf_conventions
from distpu._io.cf_conventions import Attributes
from distpu._io.points.source import PointSource


def with_cf_meaning(
    source: PointSource, variables: Mapping[str, Attributes], root: Attributes, label: str, crs_is_given: bool
) -> PointSource:
    """Give the source with what its variables' attributes declare. That overrules what names suggest."""
    x, y, z, uncertainty = (
        variables.get(source.columns.get(role, ""), {}) for role in (*"xyz", "uncertainty")
    )
    mapping = cf_conventions.grid_mapping(z, variables, [source.columns.get(role, "") for role in "xy"])
    mapped = cf_conventions.crs_of(z, mapping, x, y, root, label, crs_is_given)
    length = cf_conventions.axis_length(x, y, label)
    is_in_degrees = str(x.get("units")).startswith("degree") or source.looks_geographic
    # A file may have both projected and geographic positions, and its mapping describes only one pair.
    crs = mapped if mapped is not None and mapped.is_geographic == is_in_degrees else None
    declared = cf_conventions.z_axis_of(z, mapping)
    z_axis = declared.over(source.z_axis)
    if z_axis.metres or not z_axis.unit:
        z_axis = z_axis.over(ZAxis.of_crs(mapped))
    return replace(
        source,
        crs=crs,
        looks_geographic=is_in_degrees,
        z_axis=z_axis,
        is_named_depth=source.is_named_depth and declared.positive is None,
        xy_unit=unit_of(length) if length else source.xy_unit,
        uncertainty_unit=uncertainty.get("units", source.uncertainty_unit),
    )
