"""The one conversion of positions and heights, from what an input declares to what the job uses.

Points, rasters, shapes, a background, uncertainties, check points and saved surfaces all go through it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._geo.crs import reproject, same_crs
from distpu._geo.datum_names import is_ellipsoid
from distpu._geo.units import ZAxis, horizontal_metres, length_factor, metres_in, unit_of
from distpu._wording import figure, spell

if TYPE_CHECKING:
    from pyproj import CRS

    from distpu._geo.datums import DatumShift


class Frame(NamedTuple):
    """What positions and heights mean, as far as that is known."""

    crs: CRS | None = None
    z: ZAxis = ZAxis()
    xy_unit: str | None = None  # where it is stated apart from the CRS, as in a column named easting_ft

    @property
    def is_geographic(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    @property
    def full_z(self) -> ZAxis:
        """What z means, in words that hold in any other coordinate system too."""
        return self.z.naming_ellipsoid_of(self.crs)

    @property
    def xy_metres(self) -> float | None:
        """The length of one unit of x and y. None if they are degrees, or nothing says."""
        if self.crs is None:
            return metres_in(self.xy_unit)
        return None if self.crs.is_geographic else horizontal_metres(self.crs)

    @property
    def rise(self) -> float:
        """The metres by which one unit of z is higher. A z without a unit has that of x and y."""
        metres = self.z.metres or self.xy_metres or 1.0
        return -metres if self.z.positive == "down" else metres


class Remarks(NamedTuple):
    """What the user should be told."""

    notes: list[str]
    warnings: list[str]  # guesses that could be wrong


@dataclass(frozen=True)
class Conversion:
    """From one frame to another. Make it with `conversion_between`."""

    source: Frame = Frame()
    target: Frame = Frame()
    xy_factor: float = 1.0  # from the stated unit of x and y to that of their CRS
    z_factor: float = 1.0  # negative between heights and depths
    shift: DatumShift | None = None

    @property
    def reprojects(self) -> bool:
        source, target = self.source.crs, self.target.crs
        return source is not None and target is not None and not same_crs(source, target)

    @property
    def keeps_numbers(self) -> bool:
        """Whether it does nothing, or only reprojects."""
        return self.xy_factor == 1 and self.z_factor == 1 and self.shift is None

    def positions(self, points: np.ndarray) -> np.ndarray:
        """Convert rows of x and y to the target's CRS. A place that it cannot hold becomes non-finite."""
        points = points if self.xy_factor == 1 else points * self.xy_factor
        if not self.reprojects:
            return points
        return np.column_stack(reproject(points[:, 0], points[:, 1], self.source.crs, self.target.crs))

    def source_positions(self, points: np.ndarray) -> np.ndarray:
        """Convert rows of x and y back from the target's CRS to the source's."""
        if self.reprojects:
            points = np.column_stack(reproject(points[:, 0], points[:, 1], self.target.crs, self.source.crs))
        return points if self.xy_factor == 1 else points / self.xy_factor

    def heights(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Convert values to the target's unit, sense and datum. `points` are their source positions."""
        if self.shift is not None:
            return self.points(points, values)[1]
        return values if self.z_factor == 1 else values * self.z_factor

    def points(self, points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give both `positions` and `heights`. Where the datum is shifted, one operation moves all three."""
        if self.shift is None:
            return self.positions(points), self.heights(points, values)
        axis = self.target.z.over(self.source.z)
        metres_up = (axis.metres or self.source.xy_metres or 1.0) * (-1 if axis.positive == "down" else 1)
        places = points * self.xy_factor
        moved, heights = self.shift.transform(places, values * self.z_factor * metres_up)
        if self.reprojects:
            places = moved
            has_no_height = np.isnan(values)
            places[has_no_height] = self.positions(points[has_no_height])
        return places, heights / metres_up

    def vertices(self, vertices: np.ndarray) -> np.ndarray:
        """Do as `points` does, for rows of x, y and z."""
        return np.column_stack(self.points(vertices[:, :2], vertices[:, 2]))

    def shift_range(self, values: np.ndarray, converted: np.ndarray) -> list[float]:
        """Give the least and greatest that the datum shift added, in the target's unit, or an empty list."""
        if self.shift is None or not len(values):
            return []
        added = converted - values * self.z_factor
        added = added[np.isfinite(added)]
        return [float(added.min()), float(added.max())] if len(added) else []

    def deviation_factor(self, unit: str | None = None) -> float:
        """Give the factor for standard deviations, which are in `unit`, or else in the source's unit of z."""
        if unit is None or not metres_in(unit):
            return abs(self.z_factor)
        return length_factor(unit, self.target.z.metres or self.source.xy_metres or 1.0)

    def remarks(self, label: str, subject: str = "z") -> Remarks:
        """Say what is converted and what is guessed. `label` names the input, and `subject` its heights."""
        notes, warnings = [], []
        own, wanted = self.source.z, self.target.z
        if self.z_factor != 1:
            said = f"{subject} is converted from {own.in_words()} to {wanted.in_words()}."
            if self.z_factor < 0 and not (own.datum and wanted.datum):
                warnings.append(f"{said} Heights and depths are taken to start from the same level.")
            else:
                notes.append(said)
        if own.unit is None and wanted.unit not in (None, "m"):
            warnings.append(f"{label} declares no unit for z, and is taken to be in {wanted.unit}.")
        if wanted.unit is None and own.unit not in (None, "m"):
            warnings.append(
                f"{label} has z in {own.unit}, and is used beside values that declare no unit. They are "
                f"taken to be in {own.unit} too; {spell('unit')} on those says otherwise."
            )
        if wanted.positive is None and own.positive == "down":
            warnings.append(
                f"{label} holds depths, and is used beside values that declare no sense. They are taken "
                f"to be depths too; {spell('positive', 'up')} on those says otherwise."
            )
        if self.xy_factor != 1:
            metres = (metres_in(self.source.xy_unit) or 1.0) / self.xy_factor
            warnings.append(
                f"x and y are named as {self.source.xy_unit}, and are converted to {unit_of(metres)}."
            )
        return Remarks(notes, warnings)

    def describe_shift(self, subject: str, shifts: list[float]) -> str:
        """Say by how much heights were shifted. `shifts` hold the least and the greatest."""
        least, greatest = figure(min(shifts), 5), figure(max(shifts), 5)
        amount = least if least == greatest else f"{least} to {greatest}"
        unit = f" {self.target.z.unit}" if self.target.z.unit else ""
        datum, to_datum = _datums_in_words(self.source, self.target)
        return f"{subject} is shifted by {amount}{unit}, from {datum} to {to_datum}."


def _datums_in_words(source: Frame, target: Frame) -> tuple[str | None, str | None]:
    """Name the two datums for a message. Which ellipsoid is meant matters only beside another."""
    if is_ellipsoid(source.z.datum) and is_ellipsoid(target.z.datum):
        return source.full_z.datum, target.full_z.datum
    return source.z.datum, target.z.datum


def conversion_between(source: Frame, target: Frame, label: str, beside: str = "the result") -> Conversion:
    """Make the conversion between two frames, or raise InputError if there is none.

    Where either frame leaves something unknown, the two are taken to agree. In messages, `label` names the
    source and `beside` names the target.
    """
    own, wanted = source.z, target.z
    if own.measures_other_than(wanted):
        raise InputError(
            f"{label} has z in {own.unit}, but {beside} has z in {wanted.unit}, and neither converts to the "
            f"other. Check the columns, and choose another with {spell('z')}."
        )
    shift = None
    own_datum = own.naming_ellipsoid_of(source.crs or target.crs)
    wanted_datum = wanted.naming_ellipsoid_of(target.crs or source.crs)
    if own_datum.datum and wanted_datum.datum and own_datum.has_other_datum_than(wanted_datum):
        from distpu._geo.datums import DatumShift

        said, said_beside = _datums_in_words(source, target)
        conflict = f"{label} has z on {said}, but {beside} has z on {said_beside}"
        crs = source.crs or target.crs
        shift = DatumShift.between(crs, own_datum.datum, target.crs, wanted_datum.datum, conflict)
    xy_metres = (source if source.crs is not None else target).xy_metres
    xy_factor = length_factor(source.xy_unit, xy_metres) if source.xy_unit and xy_metres else 1.0
    return Conversion(source, target, xy_factor, own.factor_to(wanted), shift)
