"""What a job tells its user about the points, the grid and the method."""

from __future__ import annotations

import math

import numpy as np

from distpu._io.crs import crs_label, parse_crs, reproject, same_crs
from distpu._io.grid import Grid
from distpu._io.spacing import unit_name
from distpu._pipeline.planning import Plan
from distpu._pipeline.progress import Reporter
from distpu._pipeline.reading import Frame, Survey
from distpu._wording import counted, figure

_STRAYS_NAMED = 8
_ZONE_MARGIN = 15.0  # degrees; a zone is often stretched over its neighbours on purpose


def note_survey(reporter: Reporter, frame: Frame, survey: Survey) -> None:
    least, greatest = map(figure, survey.z_range)
    reporter.note(f"Points: {survey.count:,}, with z from {least} to {greatest}.")
    for reason, count in survey.skipped.items():
        (reporter.warn if "marker" in reason else reporter.note)(f"Skipped: {count:,} ({reason}).")
    if frame.target is None:
        reporter.note("CRS: none, so x and y are taken as plain distances. Name one with --crs.")
    elif same_crs(*frame):
        reporter.note(f"CRS: {crs_label(frame.target)}.")
    else:
        reporter.note(f"CRS: {crs_label(frame.target)}, from {crs_label(frame.source)}.")
    for text in doubts(frame, survey):
        reporter.warn(text)


def doubts(frame: Frame, survey: Survey) -> list[str]:
    """What in the points may be a mistake, though it may also be true."""
    found = _marker_doubts(survey)
    if frame.target is None and _resembles_degrees(survey):
        found.append(
            "x and y look like longitude and latitude, but the input declares no CRS, so they are taken as "
            "plain distances. If they are degrees, add --crs EPSG:4326."
        )
    if not same_crs(*frame) and (place := _place_outside_the_zone(frame, survey)):
        found.append(
            f"The points lie near longitude {place[0]:.1f}, latitude {place[1]:.1f}, far from the area that "
            f"{crs_label(frame.target)} is made for. Check --to-crs, --crs and the order of x and y."
        )
    return found


def _place_outside_the_zone(frame: Frame, survey: Survey) -> tuple[float, float] | None:
    """The survey's middle in degrees, if it is far from where its coordinate system is meant to be used."""
    if (area := frame.target.area_of_use) is None or not frame.target.is_projected:
        return None
    degrees, width = parse_crs("EPSG:4326"), area.east - area.west + 360 * (area.east < area.west)
    x, y = np.array([[area.west + width / 2], [(area.south + area.north) / 2]])
    heart = np.concatenate(reproject(x, y, degrees, frame.target))
    if ((survey.lower <= heart) & (heart <= survey.upper)).all():
        return None
    x, y = (survey.lower + survey.upper)[:, None] / 2
    lon, lat = (float(axis[0]) for axis in reproject(x, y, frame.target, degrees))
    beside = (lon - area.west + _ZONE_MARGIN) % 360 > width + 2 * _ZONE_MARGIN
    beyond = max(area.south - lat, lat - area.north) > _ZONE_MARGIN
    return (lon, lat) if math.isfinite(lon) and (beside or beyond) else None


def warn_of_markers(reporter: Reporter, survey: Survey) -> None:
    for text in _marker_doubts(survey):
        reporter.warn(text)


def _marker_doubts(survey: Survey) -> list[str]:
    return [
        f"z is {figure(marker, 10)} at {counted(count, 'point')}, far from the rest, and is taken as real. "
        f"If it means missing, add --nodata {figure(marker, 10)}."
        for marker, count in survey.possible_markers.items()
    ]


def _resembles_degrees(survey: Survey) -> bool:
    """In range, and unlike a site's own coordinates, which start near their origin."""
    if (np.abs([survey.lower, survey.upper]) > (360, 90)).any():
        return False
    size = survey.upper - survey.lower
    from_origin = np.maximum(survey.lower, -survey.upper).max()
    return bool(from_origin > size.max() / 2 or size[0] > 350)


def note_strays(reporter: Reporter, strays: np.ndarray) -> None:
    reporter.warn(f"{name_strays(strays)} To keep what lies there, give --bounds that hold it.")


def name_strays(strays: np.ndarray) -> str:
    named = [", ".join(figure(value, 10) for value in stray) for stray in strays[:_STRAYS_NAMED]]
    more = f" and {len(strays) - _STRAYS_NAMED} more" if len(strays) > _STRAYS_NAMED else ""
    listed = " ".join(f"({stray})" for stray in named)
    return f"Left out {counted(len(strays), 'stray point')}, far from all others: {listed}{more}."


def note_grid(reporter: Reporter, grid: Grid, near: float, far: float) -> None:
    bounds = " ".join(figure(edge, 10) for edge in grid.bounds)
    reporter.note(f"Grid: {grid.shape[1]:,} x {grid.shape[0]:,} cells of {_cell(grid)}; bounds {bounds}.")
    if math.isfinite(near):
        unit = "" if grid.crs is None else " metres" if grid.geographic else f" {unit_name(grid.crs)}"
        but = ", except in gaps that the data surrounds" * (far > near)
        reporter.note(
            f"Cells further than {figure(near, 4)}{unit} from any point are left empty{but} (--max-distance)."
        )


def _cell(grid: Grid) -> str:
    scale, unit = 1, "" if grid.crs is None else f" {unit_name(grid.crs)}"
    if grid.geographic:
        # The first unit in which the size is a short number.
        for per_degree, name in ((1, unit), (60, " arcmin"), (3600, " arcsec")):
            sizes = np.array([grid.dx, grid.dy]) * per_degree
            if np.allclose(sizes, sizes.round(3 if per_degree == 1 else 1), rtol=1e-7, atol=0):
                scale, unit = per_degree, name
                break
    return f"{figure(grid.dx * scale)} x {figure(grid.dy * scale)}{unit}"


def note_plan(reporter: Reporter, plan: Plan) -> None:
    merged, recipe = plan.merged, plan.recipe
    if merged["repeated"]:
        reporter.note(
            f"Merged: {counted(merged['repeated'], 'repeated position')}, "
            f"{merged['conflicting']:,} with another value."
        )
    if merged["averaged"]:
        reporter.note(
            f"Averaged: the tracks' readings to about one a cell, {plan.index.count:,} in all "
            "(--smoothing 0 keeps each)."
        )
    tuning = f", tuned by {recipe.criterion}" if recipe.evaluations else ""
    reporter.note(f"Method: {recipe.method}, with the {recipe.kernel} kernel{tuning}.")
