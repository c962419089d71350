"""The few figures that sum up a finished raster, in words for the dashboard and for its saved picture.

They come from the raster's `distpu_report`. A raster of an earlier release may lack any entry of that.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from distpu._geo.units import ZAxis
from distpu._viz.relief import name_of_z
from distpu._viz.sources import label_of, names_in
from distpu._wording import counted, printable

_MOST_OFFSETS = 4  # the largest are shown, and the others are counted
_MOST_DECIMALS = 12


class Finding(NamedTuple):
    """One figure. All three parts are plain text, which may hold a user's names."""

    label: str
    value: str  # with its unit
    remark: str = ""


def summarise(
    report: Mapping[str, Any], z_range: tuple[float, float] | None, z_axis: ZAxis, length_unit: str | None
) -> list[Finding]:
    """List the range of z, the expected error, the misfits and the volume, as far as the job has them.

    `length_unit` is that of distances on the ground, in which the report gives an area and a volume.
    """
    unit = f" {printable(z_axis.unit)}" if z_axis.unit else ""
    findings = [_range_of_z(report, z_range, z_axis, unit)]
    if report.get("expected_rmse") is not None:
        error = significant(report["expected_rmse"])
        findings.append(Finding("Expected RMSE", error + unit, "of the interpolated cells"))
    if report.get("levelling", {}).get("crossings"):
        findings.append(_misfit(report["levelling"], unit))
    findings += _offsets(report, unit)
    if "water" in report:
        findings.append(_volume(report["water"], unit, length_unit))
    return findings


def significant(value: float, digits: int = 3) -> str:
    """Write a number to so many significant digits, but with every digit before the point."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    return _rounded(value, max(_decimals(abs(value), digits), 0))


def with_error(value: float, error: float | None) -> str:
    """Write the error to two significant digits, and the value to the same decimal place."""
    if not error or not math.isfinite(error):
        return significant(value, 4)
    decimals = _decimals(error, 2)
    return f"{_rounded(value, decimals)} ± {_rounded(error, decimals)}"


def _decimals(size: float, digits: int) -> int:
    """Give the decimal place of the last of so many significant digits: 2 for hundredths, -1 for tens."""
    exponent = int(f"{size:.{digits - 1}e}".partition("e")[2])
    return min(digits - 1 - exponent, _MOST_DECIMALS)


def _rounded(value: float, decimals: int) -> str:
    without_negative_zero = round(value, decimals) + 0.0
    return f"{without_negative_zero:,.{max(decimals, 0)}f}".replace("-", "−")


def _range_of_z(
    report: Mapping[str, Any], z_range: tuple[float, float] | None, z_axis: ZAxis, unit: str
) -> Finding:
    label = f"Range of {printable(name_of_z(z_axis))}"
    if z_range is None:
        return Finding(label, "none", "every cell is empty")
    low, high = z_range
    is_constant = math.isclose(low, high, rel_tol=1e-12)
    decimals = max(_decimals((abs(high) or 1) if is_constant else high - low, 3), 0)
    remark = ""
    if "void_cells" in report:
        remark = f"{counted(report.get('cells', 0), 'cell')} filled"
    elif report.get("points") and "cells" in report:
        remark = f"{counted(report['cells'], 'cell')} from {counted(report['points'], 'point')}"
    return Finding(label, f"{_rounded(low, decimals)} to {_rounded(high, decimals)}{unit}", remark)


def _misfit(levelling: Mapping[str, Any], unit: str) -> Finding:
    crossings = counted(levelling["crossings"], "crossing")
    remark = f"RMS at {crossings}; {significant(levelling['misfit_before'])}{unit} before"
    return Finding("Misfit after levelling", significant(levelling["misfit_after"]) + unit, remark)


def _offsets(report: Mapping[str, Any], unit: str) -> list[Finding]:
    """Give the offsets that were added to sources, and those that were estimated even if they are 0."""
    sources = dict(enumerate(report.get("sources") or (), 1))
    moved = [number for number, source in sources.items() if source["offset"] or source["offset_std"]]
    if len(sources) > 1 and not moved:
        return [Finding("Offsets of the sources", "none", f"{len(sources):,} sources, taken as they are")]
    moved.sort(key=lambda number: -abs(sources[number]["offset"]))
    findings = []
    for number in sorted(moved[:_MOST_OFFSETS]):
        offset = sources[number]["offset"]
        error = sources[number]["offset_std"]
        label = "Offset, as given" if error is None else "Offset, estimated"
        findings.append(Finding(label, with_error(offset, error) + unit, label_of(number, names_in(report))))
    if len(moved) > _MOST_OFFSETS:
        others = moved[_MOST_OFFSETS:]
        largest = significant(abs(sources[others[0]]["offset"]))
        findings.append(Finding("Other offsets", f"up to {largest}{unit}", counted(len(others), "source")))
    return findings


def _volume(water: Mapping[str, float], unit: str, length_unit: str | None) -> Finding:
    square = f" {length_unit}²" if length_unit else ""
    cubic = f" {length_unit}³" if length_unit else ""
    remark = f"area {significant(water['area'])}{square}; mean depth {significant(water['mean_depth'])}{unit}"
    volume = with_error(water["volume"], water.get("volume_std"))
    return Finding("Volume within the shore", volume + cubic, remark)
