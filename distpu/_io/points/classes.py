"""The classes of lidar returns, by the codes of the ASPRS, and what is said of files that have no ground."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable

import numpy as np

from distpu._errors import InputError
from distpu._geo.conversion import Remarks
from distpu._io.points.products import IS_OBJECT
from distpu._numerics.products.open_water import DECK, LAND, OTHER, ROOF, WATER
from distpu._wording import at_most, spell

GROUND = 2
NOISE = (7, 18)
_UNCLASSIFIED = (0, 1, 12)
_BUILDING = 6
_WATER = [9, 41]  # the second is the water's surface in a survey of the bed
_DECKS = [17, 26]  # of bridges; the Dutch national survey uses the second
# A point has one class, so those that are moved to one of these are missing from class 2.
_ALSO_GROUND = {8: "model key point", 11: "road surface", 20: "ignored ground", 40: "bathymetric bottom"}
_BED_OR_BRIDGE = 26
_MAYBE_A_BED = {_BED_OR_BRIDGE: "a sea bed or a bridge", 29: "a sea bed"}
# Class 26 is taken for bridges if it has less than this share of the returns, and mostly lies above the
# lowest tenth of the ground.
_MOST_BRIDGES = 0.05
_LOW_GROUND = 0.1
_GROUND_SAMPLE = 5000  # returns, from which that tenth is found


def kinds_of_classes(is_wanted: np.ndarray) -> np.ndarray:
    """Give the kind of return for each class. The wanted classes, which are gridded, count as land."""
    kinds = np.full(len(is_wanted), OTHER, np.uint8)
    kinds[_DECKS] = DECK
    kinds[_BUILDING] = ROOF
    kinds[is_wanted] = LAND
    kinds |= IS_OBJECT
    kinds[[GROUND, *_ALSO_GROUND]] = LAND
    kinds[_WATER] = WATER
    kinds[list(NOISE)] = 0
    return kinds


def count_lost_ground(classes: np.ndarray, is_wanted: np.ndarray, heights: np.ndarray) -> dict[str, int]:
    """Count the returns that are left out although they are ground, or may be. The keys are reasons."""
    reasons = {code: f"{name}, which is ground but not class 2" for code, name in _ALSO_GROUND.items()}
    reasons |= {code: f"which may be {name}" for code, name in _MAYBE_A_BED.items()}
    counts = {code: int(np.count_nonzero(classes == code)) for code in reasons if not is_wanted[code]}
    if 0 < counts.get(_BED_OR_BRIDGE, 0) < _MOST_BRIDGES * len(classes) and GROUND in classes:
        ground = np.flatnonzero(classes == GROUND)
        sample = ground[:: len(ground) // _GROUND_SAMPLE + 1]
        low_ground = np.quantile(heights[sample], _LOW_GROUND, method="lower")
        lies_low = np.median(heights[classes == _BED_OR_BRIDGE]) < low_ground
        if not lies_low:  # the returns are from bridges, so no ground is lost
            counts[_BED_OR_BRIDGE] = 0
    return {f"lidar class {code}, {reasons[code]}": count for code, count in counts.items() if count}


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
    has_any_ground = any(GROUND in classes for classes in seen.values())
    notes: list[str] = []
    warnings: list[str] = []
    for file, classes in seen.items():
        if file in taken_whole and GROUND in classes:
            raise InputError(
                f"{file} is unclassified in some parts and has ground points in others. "
                f"Give {spell('classes', 'ground')}, or {spell('classes', 'all')}."
            )
        if file in taken_whole:
            warnings.append(
                f"{file} is not classified, so all but noise is used, trees and buildings too. "
                f"To grid the ground, give {spell('classes', 'find')}."
            )
        elif classes and GROUND not in classes:
            listed = ", ".join(map(str, sorted(classes)))
            advice = f"{spell('classes')} picks others, and {spell('classes', 'find')} finds it."
            # One tile of a delivery may well hold only water.
            (notes if has_any_ground else warnings).append(
                f"{file} has classes {listed} but no ground; {advice}"
            )
    return Remarks(at_most(notes), at_most(warnings))
