"""Strays: the few points that lie far from all others, and would stretch the grid.

A stray is usually a row with a wrong position. `prepare` drops the strays right after the input is read, with
a warning that names them. Finding them loads no table, since the survey holds the outermost points of each.
Strays are handed around as rows of coordinates and value.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from distpu._geo.crs import longitude_bins, longitude_extent
from distpu._io.points.inputs import Input
from distpu._io.points.table import PointTable
from distpu._io.store.records import Arrays
from distpu._io.store.shapes import Water
from distpu._io.store.workspace import Ref, Workspace
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.planning.target import GridRequest
from distpu._stages.reading.read import READ
from distpu._stages.reading.survey import MOST_STRAYS, PieceSummary, Survey, cartesian, keep_block, summarise
from distpu._wording import counted, figure, spell

# Strays lie more than this many times as far from the survey's middle as any other point.
_STRAY_DISTANCE_RATIO = 6.0
# A survey of fewer points than the first number has no strays. A larger one may have one stray, or one for
# each of the second number of points, up to `MOST_STRAYS`.
_FEWEST_POINTS = 12
_POINTS_PER_STRAY = 25
_MOST_NAMED_STRAYS = 8  # in the warning
_STRAY_REASON = "stray, far from all others"  # under which the report counts them as skipped


def find_strays(survey: Survey) -> np.ndarray:
    """Give the few points, if any, that a wide empty band parts from all others. The furthest comes first."""
    no_strays = survey.outermost[:0]
    if survey.count < _FEWEST_POINTS:
        return no_strays
    most_strays = min(MOST_STRAYS, max(survey.count // _POINTS_PER_STRAY, 1))

    # The middle is that of the box which is left if, on each side, all possible strays are ignored.
    places = cartesian(survey.outermost[:, :-1], survey.geographic)
    sorted_coordinates = np.sort(places, axis=0)
    middle = (sorted_coordinates[most_strays] + sorted_coordinates[-1 - most_strays]) / 2
    distances = np.abs(places - middle).max(axis=1)

    furthest = np.argsort(-distances, kind="stable")[: most_strays + 1]
    outer, next_inner = distances[furthest[:-1]], distances[furthest[1:]]
    wide_gaps = np.flatnonzero((outer > _STRAY_DISTANCE_RATIO * next_inner) & (next_inner > 0))
    if not len(wide_gaps):
        return no_strays
    innermost_gap = wide_gaps[-1]
    return survey.outermost[furthest[: innermost_gap + 1]]


def is_stray(points: np.ndarray, strays: np.ndarray) -> np.ndarray:
    """Tell which of the points lie at exactly the position of a stray."""
    matches = np.zeros(len(points), bool)
    for x, y, _ in strays:
        matches |= (points[:, 0] == x) & (points[:, 1] == y)
    return matches


def name_strays(strays: np.ndarray) -> str:
    """Give the sentence that tells the user which strays were left out."""
    named = []
    for stray in strays[:_MOST_NAMED_STRAYS]:
        numbers = ", ".join(figure(value, 10) for value in stray)
        named.append(f"({numbers})")
    listed = " ".join(named)
    if len(strays) > _MOST_NAMED_STRAYS:
        listed += f" and {len(strays) - _MOST_NAMED_STRAYS} more"
    return f"Left out {counted(len(strays), 'stray point')}, far from all others: {listed}."


def drop_points(
    workspace: Workspace, name: str, block: Ref, strays: np.ndarray, geographic: bool
) -> tuple[PieceSummary, Arrays]:
    """Store a table again under `name`, without the strays."""
    table = PointTable.of(workspace.load(block))
    table = table.without(is_stray(table.points, strays), _STRAY_REASON)
    return {"parts": [summarise(table, geographic) | keep_block(workspace, name, table)]}, {}


def drop_strays(
    runner: Runner, survey: Survey, source: Input, wanted: GridRequest, water: Water | None = None
) -> Survey:
    """Give the survey without its strays, and warn of them. Those inside an extent that the user set stay.

    A shore is such an extent. A raster's cells and a TIN's vertices never stray, and plain arrays are taken
    as they are.
    """
    if water or survey.tin or source.raster_grid or source.is_arrays:
        return survey
    strays = find_strays(survey)
    if len(strays) and (wanted.options.bounds or wanted.options.like):
        strays = _outside_the_grid(strays, survey, wanted)
    if not len(strays):
        return survey
    remedy = f"To keep what lies there, grid with {spell('bounds')} that hold it."
    runner.reporter.warn(f"{name_strays(strays)} {remedy}")

    all_tables_are_whole = len(survey.blocks) == len(survey.parts)
    if not all_tables_are_whole:
        return _narrow_extent(survey, strays)
    tasks = [
        Task(f"trim-{number}", (f"trim-{number}", block, strays, survey.geographic))
        for number, block in enumerate(survey.blocks)
    ]
    records = runner.map(READ, drop_points, tasks)
    replacements = {place: record.summary["parts"] for place, record in enumerate(records)}
    return survey.with_parts(replacements, wanted.crs_pair)


def _outside_the_grid(strays: np.ndarray, survey: Survey, wanted: GridRequest) -> np.ndarray:
    """Give those of the strays that lie outside the grid which the user asks for."""
    west, south, east, north = wanted.provisional_grid(survey).bounds
    across = strays[:, 0] - west
    if survey.geographic:
        across = across % 360
    y = strays[:, 1]
    return strays[(across < 0) | (across > east - west) | (y < south) | (y > north)]


def _narrow_extent(survey: Survey, strays: np.ndarray) -> Survey:
    """Give the survey with the extent and the counts that it has without its strays, but rewrite no table.

    This is for tables that are binned, or were not stored at all. The new extent comes from the outermost
    points. The survey keeps the strays' positions, and the reduce stage drops them from the tables.
    """
    is_a_stray = (survey.outermost[:, None] == strays).all(axis=2).any(axis=1)
    remaining = survey.outermost[~is_a_stray, :2]
    lower, upper = remaining.min(axis=0), remaining.max(axis=0)
    if survey.geographic:
        lower[0], upper[0] = longitude_extent(longitude_bins(remaining[:, 0]), lower[0], upper[0])
    return replace(
        survey,
        lower=lower,
        upper=upper,
        count=survey.count - len(strays),
        skipped=survey.skipped | {_STRAY_REASON: len(strays)},
        lattice=None,
        strays=strays,
    )
