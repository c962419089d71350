"""The classes of lidar returns, by the codes of the ASPRS, and what is said of files that have no ground."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable

from distpu._errors import InputError
from distpu._geo.conversion import Remarks
from distpu._wording import at_most, spell

GROUND = 2
NOISE = (7, 18)
_UNCLASSIFIED = (0, 1, 12)


def is_unclassified(classes: Collection[int]) -> bool:
    return bool(classes) and set(classes) <= {*_UNCLASSIFIED, *NOISE}


def remarks_on_classes(pieces: Iterable[tuple[str, Collection[int]]]) -> Remarks:
    """Tell of the files that have no ground. Each piece is its file's name and the classes that it saw."""
    seen: dict[str, set[int]] = defaultdict(set)
    taken_whole = set()
    for file, classes in pieces:
        seen[file].update(classes)
        if is_unclassified(classes):
            taken_whole.add(file)
    notes, warnings = [], []
    for file, classes in seen.items():
        if file in taken_whole and GROUND in classes:
            raise InputError(
                f"{file} is unclassified in some parts and has ground points in others. "
                f"Give {spell('classes', 'ground')}, or {spell('classes', 'all')}."
            )
        if file in taken_whole:
            warnings.append(f"{file} is not classified, so all but noise is used, trees and buildings too.")
        elif classes and GROUND not in classes:
            listed = ", ".join(map(str, sorted(classes)))
            notes.append(f"{file} has classes {listed} but no ground; {spell('classes')} picks others.")
    return Remarks(at_most(notes), at_most(warnings))
