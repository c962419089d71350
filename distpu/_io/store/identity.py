"""A job's identity is its input's fingerprint and the options that decide its result, as JSON."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from distpu._geo.bounds import parse_bounds
from distpu._options import GROUPS

# These entries follow from reading the input. So two releases may give different ones for the same command.
READING = ("input", "crs", "to_crs", "z_axis", "breaklines")


def settings_in(identity: Mapping[str, Any]) -> dict[str, Any]:
    """Give the options that are set in an identity."""
    return {name: value for name, value in identity.items() if name != "input" and value is not None}


def differences(
    stored: Mapping[str, Any], wanted: Mapping[str, Any], ignored: Sequence[str] = ()
) -> list[str]:
    """Describe each difference that keeps the wanted job from resuming the stored one."""
    before, now = _comparable(stored), _comparable(wanted)
    return [
        "the input has changed"
        if name == "input"
        else f"{name} was {before.get(name)} and is {now.get(name)}"
        for name in sorted({*before, *now})
        if before.get(name) != now.get(name) and name not in ignored
    ]


def _comparable(identity: Mapping[str, Any]) -> dict[str, Any]:
    """Give an identity in a form that is the same whichever release stored it.

    A missing option gets its default, since the release may not have known it. Numbers are brought to one
    spelling, since format 1 kept some of them as the user typed them.
    """
    found = dict(identity)
    declared = [each for group in GROUPS for each in group.declared().items()]
    for name, option in declared:
        if (value := found.get(name)) is None:
            found[name] = None if option.default is None else option.stored(option.default)
        elif option.flag_type is float and isinstance(value, str):
            found[name] = list(parse_bounds(value)) if name == "bounds" else repr(float(value))
    return found
