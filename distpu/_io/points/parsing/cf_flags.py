"""CF's flag variables, and which of their meanings say that a value must not be used.

CF leaves the meanings to each file, as words. So they are judged by the words that the usual schemes share:
those of QARTOD, Argo, OceanSITES, SeaDataNet and WOCE.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from distpu._io.cf_conventions import Attributes
from distpu._io.points.parsing.column_names import split_name

_BAD = frozenset(
    {
        *("bad", "poor", "fail", "failed", "failure", "invalid", "wrong", "erroneous", "error", "unusable"),
        *("reject", "rejected", "deleted", "discarded", "missing", "noise", "outlier", "spike"),
        *("suspect", "suspicious", "questionable", "doubtful", "dubious", "unreliable"),
        *("nonfunctional", "malfunction", "outside", "out"),  # the last two as in "out_of_range"
    }
)
_GOOD = frozenset({"good", "valid", "ok", "usable", "use", "acceptable", "accepted", "reliable", "passed"})
_NEGATIONS = frozenset({"no", "not", "non", "without"})
_REPAIRS = frozenset({"corrected", "repaired", "replaced", "interpolated"})
_FLAG_WORDS = frozenset({"qc", "qa", "qf", "quality", "flag", "flags", "status"})
# A flag whose name has no other words is about the whole row.
_ROW_WORDS = _FLAG_WORDS | {"control", "data", "level", "position", "location", "nav", "navigation"}


class Condition(NamedTuple):
    """One meaning of a flag variable. It has a value, a mask of bits, or both."""

    variable: str
    meaning: str
    value: int | None
    mask: int | None

    def holds(self, codes: np.ndarray) -> np.ndarray:
        if self.mask is None:
            return codes == self.value
        bits = np.nan_to_num(codes).astype(np.int64) & self.mask
        return bits != 0 if self.value is None else bits == self.value


class Flags(NamedTuple):
    """What rules a row out, and what the user is told of that."""

    faults: tuple[Condition, ...]
    notes: list[str]
    warnings: list[str]


def is_bad(meaning: str) -> bool:
    """Say whether a flag's meaning rules a value out.

    This is true of "probably_bad" and "not_valid", and false of "no_error", "not_evaluated" and
    "spike_corrected".
    """
    words = set(split_name(meaning))
    if words & _REPAIRS and not words & _NEGATIONS:
        return False
    is_negated = False
    for word in split_name(meaning):
        if word in _BAD:
            return not is_negated
        if word in _GOOD:
            return is_negated
        is_negated = is_negated or word in _NEGATIONS
    return False


def is_flag(name: str, attributes: Attributes) -> bool:
    words = {*split_name(name), *split_name(str(attributes.get("standard_name", "")))}
    return "flag_meanings" in attributes or bool(words & _FLAG_WORDS)


def flags_of(
    chosen: Collection[str], variables: Mapping[str, Attributes], readable: Collection[str], label: str
) -> Flags:
    """Judge the flags of the chosen variables, and the flags of whole rows.

    Only the `readable` variables have a value for each row.
    """
    faults: list[Condition] = []
    notes, warnings = [], []
    for name, attributes in variables.items():
        if name in chosen or not is_flag(name, attributes):
            continue
        owners = _owners(name, variables)
        if owners and not owners & set(chosen):
            continue  # it is about some other measurement
        conditions = _conditions(name, attributes) if name in readable else []
        bad = [condition for condition in conditions if is_bad(condition.meaning)]
        if not owners and not set(split_name(name)) <= _ROW_WORDS:
            if bad or name == "MGD77_flags":
                warnings.append(
                    f"The flag {name!r} of {label} is not used, since no variable names it in its "
                    "ancillary_variables. If it marks bad points, name it there, or remove them."
                )
        elif not conditions:
            warnings.append(
                f"The flag {name!r} of {label} is not used, since it lacks a number for each row or "
                "flag_meanings for its values. If it marks bad points, remove them."
            )
        else:
            faults += bad
            kept = ", ".join(condition.meaning for condition in conditions if condition not in bad)
            if bad:
                notes.append(
                    f"Of the values of the flag {name!r}, these are used: {kept or 'only none set'}."
                )
            else:
                warnings.append(
                    f"No value of the flag {name!r} of {label} is known to mean bad, so all are used: {kept}."
                )
    return Flags(tuple(faults), notes, warnings)


def _owners(flag: str, variables: Mapping[str, Attributes]) -> set[str]:
    """Give the variables that list the flag as ancillary, or else the one that it is named after."""
    listing = {
        name for name, each in variables.items() if flag in str(each.get("ancillary_variables", "")).split()
    }
    if listing:
        return listing
    namesakes = [
        name
        for name, each in variables.items()
        if re.fullmatch(f"{re.escape(name)}_.+|.+_{re.escape(name)}", flag, re.IGNORECASE)
        and not is_flag(name, each)
    ]
    return {max(namesakes, key=len)} if namesakes else set()


def _conditions(name: str, attributes: Attributes) -> list[Condition]:
    """Give a flag's conditions, or none if its attributes do not pair each meaning with a value or mask."""
    text = attributes.get("flag_meanings", "")
    meanings = re.findall(r"[^\s,]+", text) if isinstance(text, str) else [str(each) for each in text]
    values = _integers(attributes.get("flag_values", ()))
    masks = _integers(attributes.get("flag_masks", ()))
    given_lengths = {len(numbers) for numbers in (values, masks) if numbers}
    if given_lengths != {len(meanings)}:
        return []
    return [
        Condition(name, meaning, values[at] if values else None, masks[at] if masks else None)
        for at, meaning in enumerate(meanings)
    ]


def _integers(attribute: Any) -> list[int]:
    """Give the whole numbers in an attribute. Many files write them as text, such as "1b, 2b"."""
    listed = " ".join(map(str, np.ravel(attribute).tolist()))
    return [int(number) for number in re.findall(r"(-?\d+)(?:\.0)?", listed)]
