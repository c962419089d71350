"""Pick among a file's sheets, layers or members."""

import re

from distpu._errors import InputError
from distpu._wording import spell

_MOST_LISTED = 40


def pick_layer(names: list[str], usable: list[str], wanted: str | int | None, label: str, kind: str) -> str:
    """Give the layer that `wanted` names among `names`, or else the only one in `usable`."""
    if wanted is None and len(usable) == 1:
        return usable[0]
    numbered = ", ".join(f"{at} {name!r}" for at, name in enumerate(names[:_MOST_LISTED], start=1)) or "none"
    if wanted is None and not usable:
        raise InputError(f"{label} has no {kind} of points. Its {kind}s are: {numbered}. Check the file.")
    if wanted is None:
        raise InputError(f"{label} has several {kind}s: {numbered}. Choose one with {spell('layer')}.")
    text = str(wanted)
    matches = [name for name in names if name == text]
    if not matches:
        matches = [name for name in names if name.casefold() == text.casefold()]
    if matches and isinstance(wanted, str):
        return matches[0]
    if text.isdecimal() and 1 <= int(text) <= len(names):
        return names[int(text) - 1]
    raise InputError(
        f"{spell('layer')} is {wanted!r}, but the {kind}s of {label} are: {numbered}. Give one of those."
    )


def pick_layers(names: list[str], wanted: str | int, label: str, by_position: bool = True) -> list[str]:
    """Give the layers that `wanted` names. Commas separate several, and * stands for any characters."""
    text = str(wanted)
    is_one_name = text.casefold() in map(str.casefold, names)  # a name may itself have a comma
    parts = [text] if is_one_name else [part.strip() for part in text.split(",")]
    chosen = []
    for part in parts:
        pattern = re.compile(".*".join(map(re.escape, part.split("*"))), re.IGNORECASE)
        matches = [part] if part in names else [name for name in names if pattern.fullmatch(name)]
        if by_position and (not matches or isinstance(wanted, int)):
            matches = [pick_layer(names, [], wanted if len(parts) == 1 else part, label, "layer")]
        if not matches:
            raise InputError(
                f"{spell('layer')} has {part!r}, but the layers of {label} are: {listed(names)}. "
                "Give one or more of those, with commas between them."
            )
        chosen += matches
    return list(dict.fromkeys(chosen))


def listed(names: list[str]) -> str:
    shown = ", ".join(map(repr, names[:_MOST_LISTED])) or "none"
    return shown if len(names) <= _MOST_LISTED else f"{shown} and {len(names) - _MOST_LISTED:,} more"
