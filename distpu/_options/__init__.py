"""Every option, declared once. Its flag, help, check and part in a job's identity all follow from here.

The options are in groups, by the part of a job that reads them, and `Options` holds one of each group. The
order of the groups and of their fields is that of the command's help.

A length that the user gave with a unit is a `Length` at first. `_api/lengths.py` turns it into a plain number
as soon as the input is open, so the stages see only the types that the fields declare.

`distpu --help` imports this package, so it imports nothing slow.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from distpu._errors import InputError
from distpu._options.grid import GridOptions
from distpu._options.kinds import Option
from distpu._options.model import ConstraintOptions, ModelOptions
from distpu._options.reading import FIND, Column, ReadOptions
from distpu._options.running import RunOptions, SplitOptions
from distpu._wording import spell

__all__ = [
    "FIND",
    "GROUPS",
    "Column",
    "ConstraintOptions",
    "GridOptions",
    "ModelOptions",
    "Options",
    "ReadOptions",
    "RunOptions",
    "SplitOptions",
    "options_of",
]

GROUPS = (GridOptions, ReadOptions, ModelOptions, ConstraintOptions, SplitOptions, RunOptions)


def options_of(function: str) -> Iterator[tuple[str, str, Option]]:
    """Yield each option that a function takes, as its group's title, its name and its declaration."""
    for group in GROUPS:
        for name, option in group.declared().items():
            if function in option.functions:
                yield group.TITLE, name, option


@dataclass(frozen=True, eq=False)
class Options:
    """The checked options of one call."""

    function: str  # the name of the public function
    grid: GridOptions
    read: ReadOptions
    model: ModelOptions
    constraints: ConstraintOptions
    split: SplitOptions
    run: RunOptions

    def __post_init__(self) -> None:
        if self.run.corrections is not None and not self.read.level:
            raise InputError(f"{spell('corrections')} lists what levelling does. Add {spell('level', True)}.")

    @classmethod
    def of(cls, function: str, arguments: Mapping[str, Any]) -> Options:
        """Check the arguments of a public function, which are given as its `locals()`."""
        groups: list[Any] = [group.of(function, arguments) for group in GROUPS]
        return cls(function, *groups)

    def identity(self) -> dict[str, Any]:
        """Return the options that decide the result, in the form in which a job's JSON file holds them."""
        values = (
            vars(self.grid)
            | vars(self.read)
            | vars(self.model)
            | vars(self.constraints)
            | vars(self.split)
            | vars(self.run)
        )
        return {
            name: option.stored(values[name])
            for _, name, option in options_of(self.function)
            if option.affects_result and values[name] is not None
        }
