"""Choose the columns that hold x, y and z, guessing only where one reading makes sense."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from distpu._errors import InputError
from distpu._geo.units import ZAxis, metres_in, unit_of
from distpu._io.points.parsing.column_names import (
    meaning,
    names_a_vehicles_height,
    names_depth,
    names_ground,
    own_name,
    split_name,
    unit_in,
)
from distpu._io.points.source import TABLE_OPTIONS, Piece, PointSource
from distpu._options import ReadOptions
from distpu._wording import spell

ROLES = ("x", "y", "z", "uncertainty", "line")

_MOST_LISTED = 40  # columns, in a message
_LEAST_DISTINCT_IDS = 0.9  # at least this share of the values in a column of point ids are distinct
_FEWEST_TO_COUNT_UP = 10  # fewer values than this may rise from row to row by chance


@dataclass(frozen=True, eq=False)
class Column:
    """A column and its first values, with NaN for those that are not numbers."""

    name: str | None
    is_numeric: bool
    sample: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    axis: str | None = None  # "lon" or "lat" if the values carry a hemisphere letter
    is_angle: bool = False
    unit: str | None = None  # if declared other than by its name
    positive: str | None = None  # "up" or "down", if declared other than by its name
    is_geometry: bool = False
    is_text: bool = False


@dataclass
class Choice:
    """The position of each role's column, counted from 0; what they declare; and what was assumed."""

    positions: dict[str, int] = field(default_factory=dict)
    descriptions: dict[str, str] = field(default_factory=dict)
    looks_geographic: bool = False
    z_axis: ZAxis = ZAxis()
    xy_unit: str | None = None
    uncertainty_unit: str | None = None
    is_named_depth: bool = False
    xy_by_order: bool = False
    takes: frozenset[str] = frozenset()  # the options that apply, beside those of every table
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def source(self, pieces: Sequence[Piece]) -> PointSource:
        return PointSource(
            list(pieces),
            looks_geographic=self.looks_geographic,
            columns=self.descriptions,
            notes=self.notes,
            warnings=self.warnings,
            z_axis=self.z_axis,
            xy_unit=self.xy_unit,
            uncertainty_unit=self.uncertainty_unit,
            is_named_depth=self.is_named_depth,
            takes=TABLE_OPTIONS | self.takes,
            xy_by_order=self.xy_by_order,
            lines_from=f"the column {self.descriptions['line']!r}" if "line" in self.descriptions else None,
        )


def choose_columns(columns: Sequence[Column], options: ReadOptions, label: str) -> Choice:
    chosen = {
        role: find_column(columns, wanted, role, label)
        for role in ROLES
        if (wanted := getattr(options, role)) is not None
    }
    for role, position in chosen.items():
        first = next(other for other in chosen if chosen[other] == position)
        if first != role:
            raise InputError(
                f"{spell(first)} and {spell(role)} both name {_describe(columns, position)} of {label}. "
                "Give each its own column."
            )
    choice = Choice()
    _choose_xy_by_name(columns, chosen, choice, label)
    if "z" not in chosen:
        _choose_z_by_name(columns, chosen, choice, label)
    # Where heights are optional, a column that has a name must be named as one.
    has_z = "z" in chosen or options.heights == "required"
    has_z = has_z or (not any(column.name for column in columns) and len(_free_columns(columns, {})) >= 3)
    _choose_by_order(columns, chosen, choice, label, "xyz" if has_z else "xy")
    if options.heights == "ignored":
        chosen.pop("z", None)

    x, y = columns[chosen["x"]], columns[chosen["y"]]
    choice.positions = {role: chosen[role] for role in ROLES if role in chosen}
    choice.descriptions = {
        role: columns[at].name or f"column {at + 1}" for role, at in choice.positions.items()
    }
    is_longitude = meaning(x.name) == "lon" or x.is_angle
    is_latitude = meaning(y.name) == "lat" or y.is_angle
    choice.looks_geographic = is_longitude and is_latitude
    if "z" in chosen:
        z = columns[chosen["z"]]
        choice.z_axis = ZAxis.named(z.unit or unit_in(z.name), z.positive or _sense_of(z), own_name(z.name))
        choice.is_named_depth = z.positive is None and names_depth(z.name)
    if "uncertainty" in chosen:
        uncertainty = columns[chosen["uncertainty"]]
        choice.uncertainty_unit = uncertainty.unit or unit_in(uncertainty.name)
    if any(columns[at].is_text for role, at in chosen.items() if role != "line"):
        choice.takes = frozenset({"decimal"})
    east, north = (metres_in(column.unit or unit_in(column.name)) for column in (x, y))
    if east and north and east != north:
        raise InputError(
            f"In {label}, {x.name!r} and {y.name!r} are in different units. Convert them to one."
        )
    choice.xy_unit = unit_of(east) if east and north else None
    return choice


def _sense_of(z: Column) -> str | None:
    """Give "up" if the column is named as a height.

    A depth's sense is left open until its values are seen.
    """
    if names_depth(z.name):
        return None
    words = set(split_name(z.name or ""))
    may_be_either = words & {"z", "zcoord", "zpos", "bathymetry", "bathy"}
    return "up" if meaning(z.name) == "z" and not may_be_either else None


def find_column(columns: Sequence[Column], wanted: str | int, role: str, label: str) -> int:
    """Give the position, counted from 0, of the column that the user gave for `role`."""
    text = str(wanted).strip()
    if text.isdecimal() and 1 <= int(text) <= len(columns):
        return int(text) - 1
    names = [(column.name or "").strip() for column in columns]
    matches = []
    if text != "0":  # this is refused even as a name, since positions are counted from 1
        matches = [at for at, name in enumerate(names) if name == text]
        matches = matches or [at for at, name in enumerate(names) if name.casefold() == text.casefold()]
    if len(matches) == 1:
        return matches[0]
    raise InputError(
        f"{spell(role)} is {wanted!r}, but {label} has "
        f"{'several such columns' if matches else 'no such column'}. Its columns are "
        f"{list_columns(columns)}. Give one name, or a position counted from 1."
    )


def _usual_row(columns: Sequence[Column]) -> int:
    """Find the first row that has numbers where most rows do. The very first may be a station's record."""
    rows = max((len(column.sample) for column in columns), default=0)
    if not rows:
        return 0
    has_number = np.array([np.isfinite(column.sample) for column in columns if len(column.sample) == rows])
    _, first_rows, counts = np.unique(has_number, axis=1, return_index=True, return_counts=True)
    return int(first_rows[counts == counts.max()].min())


def list_columns(columns: Sequence[Column]) -> str:
    """List the columns by name, or else by their value in a usual row."""
    row = _usual_row(columns)

    def entry(at: int, column: Column) -> str:
        if column.name:
            return f"{at + 1} {column.name[:60]!r}"
        numbers = column.sample[row:][np.isfinite(column.sample[row:])]
        return f"{at + 1} ({numbers[0]:.10g}, ...)" if len(numbers) else f"{at + 1} (no numbers)"

    listed = ", ".join(entry(at, column) for at, column in enumerate(columns[:_MOST_LISTED]))
    unlisted = len(columns) - _MOST_LISTED
    return f"{listed} and {unlisted} more" if unlisted > 0 else listed


def _describe(columns: Sequence[Column], at: int) -> str:
    return repr(columns[at].name) if columns[at].name else f"column {at + 1}"


def _columns_named_as(columns: Sequence[Column], chosen: dict[str, int], wanted: str) -> list[int]:
    return [
        at
        for at, column in enumerate(columns)
        if at not in chosen.values() and (column.axis or meaning(column.name)) == wanted
    ]


def _ambiguous(columns: Sequence[Column], role: str, candidates: list[int], label: str) -> InputError:
    listed = " or ".join(_describe(columns, at) for at in candidates[:10])
    return InputError(
        f"In {label}, {role} could be {listed}. Its columns are {list_columns(columns)}. "
        f"Choose one with {spell(role)}, by name or position."
    )


def _choose_xy_by_name(columns: Sequence[Column], chosen: dict[str, int], choice: Choice, label: str) -> None:
    # The meanings that the names of x and y may have, in order of preference.
    pairs = [{"x": "x", "y": "y"}, {"x": "lon", "y": "lat"}, {"x": "x?", "y": "y?"}]
    missing = [role for role in "xy" if role not in chosen]
    if any(meaning(columns[chosen[role]].name) in ("lon", "lat") for role in "xy" if role in chosen):
        pairs.insert(0, pairs.pop(1))  # the user chose a longitude or a latitude, so that pair comes first
    whole = [
        pair for pair in pairs if all(_columns_named_as(columns, chosen, pair[role]) for role in missing)
    ]
    if len(missing) == 2 and whole[:2] == pairs[:2]:
        choice.notes.append(
            "There are projected coordinates and longitude and latitude; the projected ones are used."
        )
    for role in missing:
        # A lone "n" or "e" is as likely a count or an error, so initials count only as a pair.
        for pair in whole[:1] or pairs[:2]:
            candidates = _columns_named_as(columns, chosen, pair[role])
            if len(candidates) > 1:
                raise _ambiguous(columns, role, candidates, label)
            if candidates:
                chosen[role] = candidates[0]
                break


def _choose_z_by_name(columns: Sequence[Column], chosen: dict[str, int], choice: Choice, label: str) -> None:
    candidates = _columns_named_as(columns, chosen, "z") or _columns_named_as(columns, chosen, "z?")
    if len(candidates) > 1:
        candidates = [at for at in candidates if columns[at].is_numeric] or candidates
    ground = [at for at in candidates if names_ground(columns[at].name)]
    others = [at for at in candidates if at not in ground]
    if ground and [(columns[at].name or "").casefold() for at in others] == ["z"]:
        candidates = others
        choice.warnings.append(
            f"In {label}, the column z is used, though {_describe(columns, ground[0])} may be the ground's "
            f"height. Choose with {spell('z')}."
        )
    if len(candidates) > 1:
        raise _ambiguous(columns, "z", candidates, label)
    if not candidates:
        return
    chosen["z"] = candidates[0]
    name = columns[chosen["z"]].name or ""
    if _free_columns(columns, chosen) and name.casefold() != "z":
        said = f"{name!r} is taken as z, being the only column named as a height; {spell('z')} picks another."
        if names_a_vehicles_height(name):
            choice.warnings.append(f"{said} It may be the instrument's height, and not the ground's.")
        else:
            choice.notes.append(said)


def _free_columns(columns: Sequence[Column], chosen: dict[str, int]) -> list[int]:
    """Give the positions of the numeric columns that have no role, and whose names do not rule one out."""
    return [
        at
        for at, column in enumerate(columns)
        if column.is_numeric
        and at not in chosen.values()
        and meaning(column.name) not in ("label", "x", "y", "lon", "lat")
        and not (at == 0 and column.name == "")  # the row index that pandas and R write
    ]


def _choose_by_order(
    columns: Sequence[Column], chosen: dict[str, int], choice: Choice, label: str, roles: str
) -> None:
    missing = [role for role in roles if role not in chosen]
    if not missing:
        return
    free = _free_columns(columns, chosen)
    if free and free[0] == 0 and _starts_with_ids(columns):
        if len(free) > len(missing):
            choice.notes.append(f"Column {free.pop(0) + 1} is taken as a point id.")
        elif len(columns[0].sample) >= _FEWEST_TO_COUNT_UP and np.all(np.diff(columns[0].sample) > 0):
            choice.warnings.append(f"Column 1 is taken as {missing[0]}, though it counts up like a point id.")
    if missing == ["x", "y"] and len(free) > 2 and "z" in chosen:
        before_z = [at for at in free if at < chosen["z"]]
        if len(before_z) == 2:
            free = before_z
    if len(free) > len(missing):
        if missing == ["z"]:
            raise _ambiguous(columns, "z", free, label)
        raise InputError(
            f"In {label}, it is not clear which columns are {', '.join(missing)}. Its columns are "
            f"{list_columns(columns)}. Choose with {', '.join(spell(role) for role in missing)}, "
            "by name or position."
        )
    if len(free) < len(missing):
        raise InputError(
            f"{label} has too few numeric columns for {', '.join(roles[:-1])} and {roles[-1]}. "
            f"Its columns are {list_columns(columns)}. "
            f"If the values are there, choose with {', '.join(spell(role) for role in missing)}."
        )
    chosen.update(zip(missing, free, strict=True))
    if "x" in missing and "y" in missing:
        if geometry := [at for at, column in enumerate(columns) if column.is_geometry]:
            raise InputError(
                f"In {label}, {_describe(columns, geometry[0])} holds geometry in a form that is not read. "
                "Save it as GeoPackage or GeoParquet; or if other columns hold x and y, name them with "
                f"{spell('x')} and {spell('y')}."
            )
        choice.xy_by_order = True
        taken = ", ".join(f"{role} is {_describe(columns, chosen[role])}" for role in roles)
        said = (
            f"No column is named as x or y, so by their order {taken}; {spell('x')} and {spell('y')} change "
            "that."
        )
        (choice.warnings if len(columns) > 3 else choice.notes).append(said)


def _starts_with_ids(columns: Sequence[Column]) -> bool:
    """Say whether the first column holds point ids.

    Ids are distinct whole numbers. They either count up from 0 or 1, or the next column has fractions.
    """
    ids, *others = (column.sample[np.isfinite(column.sample)] for column in columns[:3])
    if (
        len(others) < 2
        or not len(ids)
        or np.any(ids % 1)
        or len(np.unique(ids)) < _LEAST_DISTINCT_IDS * len(ids)
    ):
        return False
    if len(ids) > 2 and len(np.unique(others[0])) == 1:
        return False  # The first row of a lattice: x counts up while y stands still.
    counts_up = len(ids) > 2 and ids[0] in (0, 1) and np.all(np.diff(ids) == 1)
    return bool(counts_up or np.any(others[0] % 1))
