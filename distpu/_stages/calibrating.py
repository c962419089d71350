"""Checking that a given calibration suits a job, and letting its quadtree grow with the survey.

Each stage settles its own entries. `distpu._io.store.calibration` lists them.
"""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from distpu._errors import InputError
from distpu._geo.conversion import Frame
from distpu._geo.crs import crs_label, parse_crs, same_crs
from distpu._geo.units import ZAxis
from distpu._io.store.calibration import Calibration
from distpu._numerics.method import Method
from distpu._numerics.spatial.coordinates import WorkingCoordinates
from distpu._options import Options
from distpu._runtime.progress import Reporter
from distpu._wording import figure, spell

NO_LONGER_SUITS = "The calibration no longer suits the data"
_SETTINGS = ("method", "kernel", "criterion", "smoothing", "refine")
_REMEDY = "Make a new calibration: leave out {calibration} and {update}, and give {overwrite} if need be."
_MOST_RATIO = 2.0  # between the typical gap of a job's points and that of its calibration
_MOST_ERROR_RATIO = 4.0  # the same, for the larger leave-one-out errors


def _remedy() -> str:
    return _REMEDY.format(**{name: spell(name) for name in ("calibration", "update", "overwrite")})


def check_suits(calibration: Calibration, frame: Frame, options: Options, axes: int) -> None:
    """Record what a calibration is made for. Refuse one that was made for something else."""
    own: dict[str, Any] = {name: getattr(options.model, name) for name in _SETTINGS}
    own |= {"background": options.constraints.background is not None, "dimensions": axes}
    crs_text = None if frame.crs is None else frame.crs.to_wkt()
    made_for = calibration.settle("made_for", lambda: own | {"crs": crs_text, "z": asdict(frame.z)})
    if not calibration.is_given:
        return

    differences = []
    for name, value in own.items():
        if made_for[name] != value:
            differences.append(f"{name} was {made_for[name]} and is {value}")
    crs = parse_crs(made_for["crs"])
    if crs is not None and frame.crs is not None and not same_crs(crs, frame.crs):
        differences.append(f"the coordinate system was {crs_label(crs)} and is {crs_label(frame.crs)}")
    elif (crs is not None and crs.is_geographic) != frame.is_geographic:
        differences.append("only one of the two is in longitude and latitude")
    z_axis = ZAxis(**made_for["z"])
    if z_axis.factor_to(frame.z) != 1 or z_axis.measures_other_than(frame.z):
        differences.append(f"z was {z_axis.in_words()} and is {frame.z.in_words()}")
    if differences:
        raise InputError(f"The calibration was made for another job: {'; '.join(differences)}. {_remedy()}")


def warn_if_other_gap(reporter: Reporter, measured: float, calibrated: float) -> None:
    """Warn if the points lie much further apart, or much closer, than those that were calibrated."""
    if not 1 / _MOST_RATIO < measured / calibrated < _MOST_RATIO:
        reporter.warn(
            f"{NO_LONGER_SUITS}: their typical gap is {figure(measured, 3)}, and was "
            f"{figure(calibrated, 3)}. {_remedy()}"
        )


def warn_if_other_errors(reporter: Reporter, measured: float, calibrated: float) -> None:
    """Warn if the points are much rougher or noisier than those that were calibrated."""
    if measured > _MOST_ERROR_RATIO * calibrated:
        reporter.warn(
            f"{NO_LONGER_SUITS}: many points are much rougher or noisier, so good points may "
            f"be taken for outliers, and z_std may be too small. {_remedy()}"
        )


def warn_of_wider_holes(reporter: Reporter, measured: float, widest: float) -> None:
    """Warn that the points enclose a gap which is too wide to be filled. Both lengths are radii."""
    if measured > widest:
        reporter.warn(
            f"The points enclose gaps over {figure(2 * widest, 3)} wide, which is more than the calibration "
            f"allows for, so those stay empty. To fill them, give {spell('max_distance')}."
        )


def grow_to_hold(calibration: Calibration, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Double the root of the quadtree until it holds this box with a margin. Say whether it had to grow.

    The quads stay where they are, so the calibration suits them as before. But a surface may change in its
    last digits.
    """
    has_grown = False
    while not _holds(WorkingCoordinates.from_fields(calibration["quadtree"]["chart"]), lower, upper):
        _double_root(calibration)
        has_grown = True
    return has_grown


def _holds(coords: WorkingCoordinates, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Say whether a box lies in the middle half of the root."""
    if coords.faces > 1:
        return True
    offsets = np.array([lower, upper]) - coords.origin
    if coords.spherical:
        offsets[:, 0] -= 360 * np.rint(offsets[:, 0].mean() / 360)
        return bool(np.radians(np.abs(offsets).max()) <= coords.side / 4)
    return bool(np.abs(offsets).max() <= coords.unit / 4)


def _double_root(calibration: Calibration) -> None:
    """Make every quad one depth deeper. On a plane the root is the working unit, so lengths are halved."""
    quadtree = calibration["quadtree"]
    coords = WorkingCoordinates.from_fields(quadtree["chart"])
    factor = 1.0 if coords.spherical else 0.5
    averaged_depth = quadtree["averaged_depth"]
    calibration["quadtree"] = {
        "chart": asdict(coords.doubled()),
        "even_side": quadtree["even_side"] * factor,
        "averaged_depth": averaged_depth + 1 if averaged_depth else 0,
    }
    cover = calibration["cover"]
    calibration["cover"] = {
        "recipe": _one_depth_deeper(cover["recipe"], factor),
        "typical_gap": cover["typical_gap"] * factor,
    }
    calibration["method"] = _one_depth_deeper(calibration["method"], factor)
    calibration["reach"] = {name: length * factor for name, length in calibration["reach"].items()}


def _one_depth_deeper(fields: dict[str, Any], factor: float) -> dict[str, Any]:
    """Give a method's fields for a root of twice the side. Working lengths are multiplied by `factor`."""
    method = Method.from_fields(fields)
    box = tuple(factor * edge for edge in method.cover.box)
    method = method.with_cover(even_depth=method.cover.even_depth + 1, box=box)
    method = method.with_cover(
        widest_inside=factor * method.cover.widest_inside, widest_outside=factor * method.cover.widest_outside
    )
    method = method.with_support(
        wide_gap=factor * method.support.wide_gap, horizon=factor * method.support.horizon
    )
    tuning = method.tuning
    if method.name == "auto":
        tuning = replace(tuning, length=factor * tuning.length)
    elif tuning.fixed_start:
        tuning = replace(tuning, start=tuple(start - math.log(factor) for start in tuning.start))
    return replace(method, tuning=tuning).to_fields()
