"""What an option is, and the checks that options share.

An option is a field of a `Group`, made by `declare`. The field carries an `Option`, from which the flag, the
help, the entry in a docstring, the check and the text in a job's identity are all made. The identity is the
record of a job's input and settings: an unfinished job resumes only if it is unchanged.

The other modules of this package hold the declarations themselves.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

from distpu._errors import InputError
from distpu._geo.lengths import number_of, number_or_length
from distpu._geo.units import METRES_IN, metres_in, unit_of
from distpu._wording import spell

if TYPE_CHECKING:
    from pyproj import CRS

# Takes the option's name and a value that is not None. Gives the value to use, or raises InputError.
Check = Callable[[str, Any], Any]

READERS = "grid validate info fit sample"  # the functions that read points
FITTERS = "grid validate fit"  # those that fit a surface to them


@dataclass(frozen=True)
class Option:
    """The declaration of one option."""

    help: str  # for the flag and the docstring. It has no capital at its start, and no full stop at its end.
    functions: tuple[str, ...]  # the public functions that take it; `submit` takes what `grid` does
    default: Any = None  # False makes it a switch, and True one that --no-NAME turns off
    metavar: str | tuple[str, ...] | None = None  # its value's name in the help; None if it takes no text
    python_type: str = ""  # for the docstring. A switch and a list of choices need none.
    flag_type: type = str  # what the command turns the flag's text into
    check: Check | None = None
    affects_result: bool = True  # whether it is part of a job's identity
    stored: Callable[[Any], Any] = str  # gives its value as the identity holds it
    length_along: Literal["xy", "z"] | None = None  # set if it is a length, which may have a unit
    is_python_only: bool = False  # set for a switch that has no flag

    @property
    def has_flag(self) -> bool:
        return not self.is_python_only and (self.metavar is not None or isinstance(self.default, bool))

    @property
    def documented_type(self) -> str:
        """Its type, as a numpydoc docstring writes it."""
        if isinstance(self.check, OneOf):
            return "{" + ", ".join(map(repr, self.check.choices)) + "}"
        if isinstance(self.default, bool):
            return "bool"
        return self.python_type


def declare(functions: str, metavar: str | tuple[str, ...] | None, help: str, **more: Any) -> Any:
    """Make the field of one option. `functions` are names with spaces between; the rest is as in `Option`."""
    option = Option(help, tuple(functions.split()), metavar=metavar, **more)
    return field(default=option.default, metadata={"option": option})


def requiring(holds: Callable[[Any], Any], remedy: str) -> Check:
    """Make a check that refuses a value unless `holds` is true of it. `remedy` says what to give."""

    def check(name: str, value: Any) -> Any:
        if not holds(value):
            raise InputError(f"{spell(name)} is {value!r}. Give {remedy}.")
        return value

    return check


@dataclass(frozen=True)
class OneOf:
    """A check that the value is one of some words. Docstrings and the QGIS plug-in list those words."""

    choices: tuple[str, ...]

    def __call__(self, name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in self.choices:
            raise InputError(f"{spell(name)} {value!r} is unknown. Choose from: {', '.join(self.choices)}.")
        return value


def one_of(*choices: str) -> Check:
    return OneOf(choices)


def a_length(along: Literal["xy", "z"], remedy: str, holds: Callable[[Any], bool]) -> dict[str, Any]:
    """Give the keywords of `declare` for a length, which is a plain number or text with a unit.

    `holds` must be true of the number, whatever its unit. `remedy` says what to give otherwise.
    """

    def check(name: str, value: Any) -> Any:
        length = number_or_length(value, spell(name))
        if length is None or not holds(number_of(length)):
            raise InputError(f"{spell(name)} is {value!r}. Give {remedy}.")
        return length

    return {
        "python_type": "float or str",
        "check": check,
        "stored": lambda value: repr(float(value)),
        "length_along": along,
    }


def a_count(remedy: str) -> dict[str, Any]:
    """Give the keywords of `declare` for a whole number above 0."""
    check = requiring(lambda value: isinstance(value, numbers.Integral) and int(value) > 0, remedy)
    return {"python_type": "int", "flag_type": int, "check": check}


def as_marker(name: str, value: Any) -> float:
    """Read the number that marks a missing value."""
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{spell(name)} is {value!r}. Give one number, such as -999.") from None


def as_length_unit(name: str, value: Any) -> str:
    """Return the standard name of a unit of length, from any of its spellings."""
    length = metres_in(value)
    if not length:
        raise InputError(
            f"{spell(name)} is {value!r}, which is not a known length. Use one of: {', '.join(METRES_IN)}."
        )
    return unit_of(length)


def as_encoding(name: str, value: Any) -> str:
    """Check that Python knows this text encoding."""
    try:
        "x".encode(value)
    except (LookupError, TypeError):
        raise InputError(
            f"{spell(name)} is {value!r}, which is not a known text encoding. "
            "Use a name such as utf-8, cp1252 or shift_jis."
        ) from None
    return value


def as_names(name: str, value: Any) -> tuple[str, ...]:
    """Read names from a list, or from one text with commas between them."""
    names = value.split(",") if isinstance(value, str) else value
    if not (isinstance(names, Collection) and all(isinstance(each, str) for each in names)):
        raise InputError(f"{spell(name)} is {value!r}. Give a list of names, such as z and z_std.")
    return tuple(each.strip() for each in names)


def as_float_type(name: str, value: Any) -> str:
    """Return the name of a floating-point type, from that name or from NumPy's type."""
    return one_of("float32", "float64")(name, getattr(value, "__name__", str(value)))


def as_crs(name: str, value: Any) -> CRS | None:
    from distpu._geo.crs import parse_crs

    return parse_crs(value, spell(name))


@dataclass(frozen=True, eq=False)
class Group:
    """Options that one part of a job reads. Making a group checks them."""

    TITLE: ClassVar[str]

    def __post_init__(self) -> None:
        for name, option in self.declared().items():
            value = getattr(self, name)
            is_left_out = value is None and option.default is None
            if option.check and not is_left_out:
                object.__setattr__(self, name, option.check(name, value))

    @classmethod
    def declared(cls) -> dict[str, Option]:
        """Return the declaration of each of the group's options, by name."""
        return {each.name: each.metadata["option"] for each in fields(cls)}

    @classmethod
    def of(cls, function: str, arguments: Mapping[str, Any]) -> Self:
        """Make the group from the arguments of a public function. Its other options keep their defaults."""
        taken = (name for name, option in cls.declared().items() if function in option.functions)
        return cls(**{name: arguments[name] for name in taken if name in arguments})

    def changed(self) -> list[str]:
        """List the options that are not at their defaults."""
        defaults = {name: option.default for name, option in self.declared().items()}
        return [
            name
            for name, value in vars(self).items()
            if value is not None and (defaults[name] is None or value != defaults[name])
        ]
