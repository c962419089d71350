"""Adding the options to the docstrings of the public functions, in the numpydoc style.

A docstring in the source describes only the parameters that are its own. The entry of every other parameter
is made from that option's declaration in `_options/`, so that it says what the command's help says.
"""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any

from distpu._options import options_of
from distpu._options.kinds import Option

_HEADING = "\nParameters\n----------\n"
_NEXT_SECTION = re.compile(r"\n\n(?=\w[\w ]*\n-{3,}\n)|\Z")
_START_OF_AN_ENTRY = re.compile(r"\n+(?=\S)")  # a description is indented, and an entry's first line is not
_WIDTH = 106  # of a docstring's line in the source, without its indentation


def document_options(documented: Callable[..., Any], function: str) -> None:
    """Give a function's or a class's docstring an entry for each option that it does not yet describe.

    `function` names the public function whose options these are. The entries take the order of the signature.
    A docstring with no section of parameters is left as it is.
    """
    before, heading, rest = inspect.cleandoc(documented.__doc__ or "").partition(_HEADING)
    if not heading:
        return
    section, after = _NEXT_SECTION.split(rest, maxsplit=1)
    written = {entry.partition(" :")[0]: entry for entry in _START_OF_AN_ENTRY.split(section)}
    declared = {name: option for _, name, option in options_of(function)}
    entries = []
    for name, parameter in inspect.signature(documented).parameters.items():
        if name in written:
            entries.append(written.pop(name))
        elif name in declared:
            entries.append(_entry(parameter, declared[name]))
    entries += written.values()
    documented.__doc__ = (before + heading + "\n".join(entries) + "\n\n" + after).rstrip()


def _entry(parameter: inspect.Parameter, option: Option) -> str:
    """Write an option's name, type and default on one line, and its help below."""
    default = "optional" if parameter.default is None else f"default: {parameter.default!r}"
    sentences = f"{option.help[0].upper()}{option.help[1:]}."
    description = textwrap.fill(
        sentences, _WIDTH, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )
    return f"{parameter.name} : {option.documented_type}, {default}\n{description}"
