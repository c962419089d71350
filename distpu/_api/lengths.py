"""Turning the lengths that were given with a unit into plain numbers in the job's own units.

This is done once, as soon as the input is open and the job's frame is known. So no stage sees a unit, and a
job's identity is the same whether a length was given as 2km or as 2000.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

from distpu._geo.conversion import Frame
from distpu._geo.lengths import Length, horizontal_number, vertical_number
from distpu._options import Options
from distpu._options.kinds import Group
from distpu._wording import spell

_Group = TypeVar("_Group", bound=Group)


def with_plain_lengths(options: Options, frame: Frame) -> Options:
    """Return the options with every length as a plain number in the units of `frame`."""
    groups = {name: group for name, group in vars(options).items() if isinstance(group, Group)}
    converted: dict[str, Any] = {name: _convert_group(group, frame) for name, group in groups.items()}
    return replace(options, **converted)


def _convert_group(group: _Group, frame: Frame) -> _Group:
    numbers = {}
    for name, option in group.declared().items():
        value = getattr(group, name)
        if option.length_along is None or not isinstance(value, Length):
            continue
        if option.length_along == "z":
            numbers[name] = vertical_number(value, frame.z, spell(name))
        else:
            numbers[name] = horizontal_number(value, frame, spell(name))
    return replace(group, **numbers) if numbers else group
