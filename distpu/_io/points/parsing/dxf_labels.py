"""Choose the labels of a drawing that are spot heights.

A surveyed point is often labelled with its number too, in another attribute of its block or on another
layer. Those numbers must not be taken for heights.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from distpu._errors import InputError
from distpu._io.points.layers import listed
from distpu._io.points.parsing.column_names import meaning
from distpu._io.points.parsing.dxf_drawing import Drawing, Entity
from distpu._wording import spell

_FEWEST_POINT_NUMBERS = 5


def number_in(text: str | None, decimal: str) -> float | None:
    """Give the number that a label is, or None if it is anything else."""
    try:
        number = float((text or "").replace(decimal, "."))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _numbers(drawing: Drawing, decimal: str) -> Iterator[tuple[Entity, float]]:
    for entity in drawing.entities():
        number = number_in(drawing.text_of(entity.record), decimal)
        if number is not None:
            yield entity, number


def choose_tag(drawing: Drawing, wanted: str | None, decimal: str) -> str | None:
    """Give the tag of the blocks' attribute that holds heights, if any does. Ask if that is not clear.

    `wanted` is the tag that the user named, if any. Otherwise plain labels are heights too, and are checked.
    """
    by_tag = defaultdict(list)
    by_layer = defaultdict(list)
    for entity, number in _numbers(drawing, decimal):
        tag = drawing.tag_of(entity.record)
        if tag is None:
            by_layer[entity.layer].append(number)
        else:
            by_tag[tag].append(number)
    label = drawing.file.label
    if wanted is not None:
        if wanted.upper() not in by_tag:
            raise InputError(
                f"{spell('z')} is {wanted!r}, but {label} has no such column, and no such attribute with "
                f"numbers. Give Text for its labels, Layer, or one of its attributes: {listed(list(by_tag))}."
            )
        return wanted.upper()

    if drawing.chosen is None:
        _refuse_point_numbers(by_layer, label)
    named = [tag for tag in by_tag if meaning(tag) == "z"]
    candidates = named or [tag for tag in by_tag if meaning(tag) != "label"]
    is_doubtful = not named and any(_may_be_point_numbers(by_tag[tag]) for tag in candidates)
    has_only_id_tags = by_tag and not candidates and not by_layer
    if len(candidates) > 1 or is_doubtful or has_only_id_tags:
        ranges = ", ".join(f"{tag!r} ({min(each):g} to {max(each):g})" for tag, each in by_tag.items())
        raise InputError(
            f"In {label}, it is not clear which attribute of the blocks is the height: {ranges}. "
            f"Give its tag as {spell('z')}."
        )
    return candidates[0] if candidates else None


def _may_be_point_numbers(numbers: list[float]) -> bool:
    """Say whether the numbers are whole, all different, and mostly follow one another."""
    steps = np.diff(np.sort(numbers))
    is_whole = all(number.is_integer() for number in numbers)
    return is_whole and len(numbers) >= _FEWEST_POINT_NUMBERS and steps.min() > 0 and np.median(steps) == 1


def _refuse_point_numbers(by_layer: dict[str, list[float]], label: str) -> None:
    """Refuse a layer of labels that count up, unless they lie among the other labels, as contours' do."""
    for layer, numbers in by_layer.items():
        others = [number for other, theirs in by_layer.items() if other != layer for number in theirs]
        if not others or not _may_be_point_numbers(numbers):
            continue
        margin = max(max(others) - min(others), _FEWEST_POINT_NUMBERS) / 2
        if min(numbers) < min(others) - margin or max(numbers) > max(others) + margin:
            raise InputError(
                f"In {label}, the labels on the layer {layer!r} count from {min(numbers):g} to "
                f"{max(numbers):g}, so they may be the points' numbers. Choose the layers of heights with "
                f"{spell('layer')}. Those with numbers are: {listed(list(by_layer))}."
            )
