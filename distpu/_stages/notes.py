"""What a job tells its user about the points, the grid and the method.

The workflows call these functions between their stages. A *note* says what the job found or assumed. A
*warning* points at something that may be a mistake in the input: a value that may mean "missing", x and y in
the wrong order, degrees without a CRS, or points far from the area of their CRS. Nothing here changes a
result.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from distpu._geo.crs import EARTH_RADIUS, CrsPair, crs_label, parse_crs, reproject, same_crs, sphere_radius
from distpu._geo.grid import Grid
from distpu._geo.spacing import unit_name
from distpu._io.points.inputs import Input
from distpu._numerics.method import Method
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._runtime.progress import Reporter
from distpu._stages.blending.context import Constraints
from distpu._stages.ground.label import LOW_NOISE, NOT_GROUND
from distpu._stages.planning.plan import Plan
from distpu._stages.planning.target import Target
from distpu._stages.reading.survey import Survey
from distpu._wording import counted, figure, spell

# Points may lie this many degrees outside the area that their CRS is made for, without a warning. A zone is
# often stretched over its neighbours on purpose.
_ZONE_MARGIN = 15.0
_NEARLY_A_TURN = 350  # a survey that is wider than this in x may be the whole globe, in degrees
# A cell's size is shown in a unit in which it is a short number. This is the relative error that is allowed.
_SHORT_NUMBER_TOLERANCE = 1e-7
# Repeated positions get a warning if this share of the points have another value there, and the values differ
# by this share of the range of z.
_COMMON_CONFLICTS, _FEWEST_CONFLICTS = 0.01, 3
_WIDE_DISAGREEMENT = 0.03


def note_survey(reporter: Reporter, source: Input, survey: Survey) -> None:
    """Say how many points were read and skipped, and in which CRS. Warn of what looks like a mistake."""
    if source.is_arrays:  # whoever passes plain arrays knows what they hold
        note_skipped(reporter, survey)
        return
    crs_pair = source.crs_pair
    least, greatest = survey.z_range
    reporter.note(f"Points: {survey.count:,}, with z from {figure(least)} to {figure(greatest)}.")
    note_skipped(reporter, survey)
    if crs_pair.target is None:
        reporter.note(f"CRS: none, so x and y are taken as plain distances. Name one with {spell('crs')}.")
    elif same_crs(*crs_pair):
        reporter.note(f"CRS: {crs_label(crs_pair.target)}.")
    else:
        reporter.note(f"CRS: {crs_label(crs_pair.target)}, from {crs_label(crs_pair.source)}.")
    for warning in warnings_about(crs_pair, survey, source.opened.xy_by_order):
        reporter.warn(warning)


def note_skipped(reporter: Reporter, survey: Survey) -> None:
    """Say how many rows were skipped for each reason. A reason that rests on a guess gets a warning."""
    above, below = (survey.skipped.get(reason, 0) for reason in (NOT_GROUND, LOW_NOISE))
    if above or below:
        share = survey.count / (survey.count + above + below)
        reporter.note(
            f"Ground: {share:.1%} of the points. {above:,} lie above it, and {below:,} are noise below it."
        )
    for reason, count in survey.skipped.items():
        if reason in (NOT_GROUND, LOW_NOISE):
            continue
        message = f"Skipped: {count:,} ({reason})."
        if reason in survey.warn_of:
            reporter.warn(message)
        elif reason == "other lidar class":  # the note on the classes has said as much
            reporter.detail(message)
        else:
            reporter.note(message)


def warnings_about(crs_pair: CrsPair, survey: Survey, xy_by_order: bool) -> list[str]:
    """Give a warning for each thing in the points that may be a mistake, though it may also be true.

    `xy_by_order` tells whether x and y were known only by the order of their columns.
    """
    warnings = _marker_warnings(survey)
    reason = _reason_to_suspect_a_swap(crs_pair, survey, xy_by_order)
    if reason is not None:
        warnings.append(
            f"x is taken to come before y, but {reason}. If they are the other way round, name them by "
            f"position, as in {spell('x', 2)} {spell('y', 1)}."
        )
    if crs_pair.target is None and _resembles_degrees(survey.lower, survey.upper):
        warnings.append(
            "x and y look like longitude and latitude, but the input declares no CRS, so they are taken as "
            f"plain distances. If they are degrees, add {spell('crs', 'EPSG:4326')}."
        )
    if not same_crs(*crs_pair):
        place = _place_outside_the_zone(crs_pair.target, survey.lower, survey.upper)
        if place is not None:
            longitude, latitude = place
            warnings.append(
                f"The points lie near longitude {longitude:.1f}, latitude {latitude:.1f}, far from the area "
                f"that {crs_label(crs_pair.target)} is made for. Check {spell('to_crs')}, {spell('crs')} and "
                "the order of x and y."
            )
    return warnings


def _reason_to_suspect_a_swap(crs_pair: CrsPair, survey: Survey, xy_by_order: bool) -> str | None:
    """Say why the other order of x and y would fit as well or better. Give None if it would not."""
    source, target = crs_pair
    corners = (survey.lower, survey.upper)
    swapped = (survey.lower[::-1], survey.upper[::-1])
    if target is None and _resembles_degrees(*swapped) and not _resembles_degrees(*corners):
        return f"they look like latitude and longitude (which need {spell('crs', 'EPSG:4326')})"
    if not xy_by_order:
        return None

    either_order = "latitude and longitude would fit in either order"
    if target is None:
        return either_order if _resembles_degrees(*swapped) else None
    if source.is_geographic and target.is_geographic:
        return either_order if np.abs(corners).max() <= 90 else None
    if source.is_geographic or not same_crs(source, target):
        return None  # a place outside the target's area has a warning of its own
    if _place_outside_the_zone(target, *corners) and not _place_outside_the_zone(target, *swapped):
        return f"only northing before easting puts the points in the area of {crs_label(target)}"
    return None


def _place_outside_the_zone(crs: Any, lower: np.ndarray, upper: np.ndarray) -> tuple[float, float] | None:
    """Give the longitude and latitude of a box's middle, if that is far from its CRS's area of use.

    Otherwise give None. Only a projected CRS of the Earth that declares such an area is judged.
    """
    area = crs.area_of_use
    if area is None or not crs.is_projected or sphere_radius(crs) != EARTH_RADIUS:
        return None
    degrees = parse_crs("EPSG:4326")
    area_width = area.east - area.west
    if area.east < area.west:  # it lies across 180°
        area_width += 360

    # A box that holds the middle of the area is not far from it, wherever its own middle lies.
    area_longitude = np.array([area.west + area_width / 2])
    area_latitude = np.array([(area.south + area.north) / 2])
    area_middle = np.concatenate(reproject(area_longitude, area_latitude, degrees, crs))
    if ((lower <= area_middle) & (area_middle <= upper)).all():
        return None

    x, y = (lower + upper)[:, None] / 2
    longitudes, latitudes = reproject(x, y, crs, degrees)
    longitude, latitude = float(longitudes[0]), float(latitudes[0])
    is_far_east_or_west = (longitude - area.west + _ZONE_MARGIN) % 360 > area_width + 2 * _ZONE_MARGIN
    is_far_north_or_south = max(area.south - latitude, latitude - area.north) > _ZONE_MARGIN
    if math.isfinite(longitude) and (is_far_east_or_west or is_far_north_or_south):
        return longitude, latitude
    return None


def warn_of_markers(reporter: Reporter, survey: Survey) -> None:
    """Warn of values of z that may mean "missing"."""
    for warning in _marker_warnings(survey):
        reporter.warn(warning)


def _marker_warnings(survey: Survey) -> list[str]:
    """Give a warning for each value of z that may mean "missing": a 0 that stands apart, or a far value."""
    warnings = []
    if survey.placeholders:
        warnings.append(
            f"z is exactly 0 at about {counted(survey.placeholders, 'point')}, apart from the ground around, "
            f"and is taken as real. If it means missing, add {spell('nodata', 0)}."
        )
    for marker, count in survey.possible_markers.items():
        as_typed = int(marker) if marker.is_integer() else marker
        warnings.append(
            f"z is {figure(marker, 10)} at {counted(count, 'point')}, far from the rest, and is taken as "
            f"real. If it means missing, add {spell('nodata', as_typed)}."
        )
    return warnings


def _resembles_degrees(lower: np.ndarray, upper: np.ndarray) -> bool:
    """Tell whether a box looks like longitude and latitude.

    It must be within their range. It must also be unlike a site's own coordinates, which start near 0, 0.
    """
    if (np.abs([lower, upper]) > (360, 90)).any():
        return False
    sides = upper - lower
    distance_from_origin = np.maximum(lower, -upper).max()
    return bool(distance_from_origin > sides.max() / 2 or sides[0] > _NEARLY_A_TURN)


def note_grid(
    reporter: Reporter,
    target: Target,
    coords: WorkingCoordinates,
    constraints: Constraints,
    holes_are_known: bool = True,
) -> None:
    """Say which grid is filled, and what becomes of the cells that are far from any point.

    Unless the `holes_are_known`, the target's `max_distance` is the radius of the widest that will be filled.
    """
    grid = target.grid
    rows, columns = grid.shape
    bounds = " ".join(figure(edge, 10) for edge in grid.bounds)
    reporter.note(f"Grid: {columns:,} x {rows:,} cells of {_describe_cell(grid)}; bounds {bounds}.")

    near = target.near * coords.unit
    far = target.max_distance * coords.unit
    is_only_a_tin = constraints.tin and not (constraints.tin.beyond or constraints.background)
    if not math.isfinite(near) or is_only_a_tin:
        return
    unit = " metres" if grid.geographic else _unit_suffix(grid)
    if constraints.bed and constraints.bed.is_alone and not constraints.background:
        reporter.detail("Cells are filled within the channel, and beside the points.")
        return
    if constraints.background:
        fate = "follow the background"
    elif far > near:
        fate = "are left empty, except in gaps that the data surrounds"
        if not holes_are_known:
            fate += f" and that are under {figure(2 * far, 3)}{unit} wide"
    else:
        fate = "are left empty"
    reporter.detail(
        f"Cells further than {figure(near, 4)}{unit} from any point {fate} ({spell('max_distance')})."
    )


def _unit_suffix(grid: Grid) -> str:
    """Give a space and the name of the grid's unit, or nothing if it has no CRS."""
    return "" if grid.crs is None else f" {unit_name(grid.crs)}"


def _describe_cell(grid: Grid) -> str:
    """Give a cell's size in words.

    On a grid in degrees, it is in the first of degrees, minutes and seconds in which it is a short number.
    """
    unit = _unit_suffix(grid)
    if grid.geographic:
        for name, per_degree, decimals in ((unit, 1, 3), (" arcmin", 60, 1), (" arcsec", 3600, 1)):
            sizes = np.array([grid.dx, grid.dy]) * per_degree
            if np.allclose(sizes, sizes.round(decimals), rtol=_SHORT_NUMBER_TOLERANCE, atol=0):
                return f"{figure(grid.dx * per_degree)} x {figure(grid.dy * per_degree)}{name}"
    return f"{figure(grid.dx)} x {figure(grid.dy)}{unit}"


def note_plan(reporter: Reporter, plan: Plan, survey: Survey) -> None:
    """Say which points the index merged, whether they are contours, and which method is used."""
    merged = plan.index.merged
    if merged.repeated:
        reporter.detail(
            f"Merged: {counted(merged.repeated, 'repeated position')}, "
            f"{merged.conflicting:,} with another value."
        )
    is_common = merged.conflicting >= max(_COMMON_CONFLICTS * survey.count, _FEWEST_CONFLICTS)
    if is_common and merged.disagreement > _WIDE_DISAGREEMENT * np.ptp(survey.z_range):
        reporter.warn(
            f"{merged.conflicting:,} points repeat a position with another z, "
            f"{figure(merged.disagreement, 3)} apart in the RMS, and are averaged. If they are of several "
            "dates or layers, grid each alone, or give them as sources with a `priority`."
        )
    if merged.averaged:
        reporter.note(
            f"Averaged: the tracks' readings to about one a cell, {plan.index.count:,} in all "
            f"({spell('reduce', 'none')} keeps each)."
        )
    if plan.sheets:
        reporter.detail(
            f"Full cells: {counted(plan.sheets.full, 'cell')} among dense points, from "
            f"{plan.sheets.patches:,} small patches."
        )
    note_method(reporter, plan.method)


def note_method(reporter: Reporter, method: Method) -> None:
    """Say whether the points are contours, and which method is used."""
    tuning = method.tuning
    if tuning.levels:
        interval = np.diff(tuning.levels).min()
        reporter.note(
            f"Contours: the points lie on levels {figure(interval)} apart, and the surface keeps between "
            "them."
        )
    tuned_by = f", tuned by {tuning.criterion}" if tuning.evaluations else ""
    reporter.detail(f"Method: {method.name}, with the {tuning.kernel} kernel{tuned_by}.")
