"""Numbers and options as they appear in messages."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from decimal import Decimal

_ROUNDING_SHARE = 1e-12  # a number that is so small a share of another may be only its rounding error
_USER = re.compile(r"://[^/\s]*@")
_QUERY = re.compile(r"""(\bhttps?://[^\s?'"]*)\?[^\s'"]*?(?=[.,:;)]*(?:[\s'"]|$))""")


def figure(value: float, digits: int = 6) -> str:
    """To so many significant digits, with an exponent only where the zeros would be too many to count."""
    text = f"{value + 0.0:.{digits}g}"
    return f"{Decimal(text):f}" if 1e-8 <= abs(value) < 1e12 else text


def figures_of_range(least: float, greatest: float) -> tuple[str, str]:
    """Both ends of a range. An end that is far too small to show beside the other is written as 0."""
    negligible = _ROUNDING_SHARE * max(abs(least), abs(greatest))
    first, second = (figure(end if abs(end) > negligible else 0) for end in (least, greatest))
    return first, second


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("ch") else "s")


# The command sets this, and the runner hands it on to each task.
AS_FLAGS: ContextVar[bool] = ContextVar("as_flags", default=False)


@contextmanager
def spelling(as_flags: bool) -> Iterator[None]:
    token = AS_FLAGS.set(as_flags)
    try:
        yield
    finally:
        AS_FLAGS.reset(token)


def flag_of(option: str) -> str:
    return "--" + option.replace("_", "-")


def spell(option: str, value: object = None) -> str:
    """An option, with a value if one is given, as its user would type it: a flag, or a keyword."""
    if not AS_FLAGS.get():
        return f"`{option}`" if value is None else f"{option}={value!r}"
    if value is False:
        return flag_of(f"no_{option}")
    return flag_of(option) if value is None or value is True else f"{flag_of(option)} {value}"


def printable(text: str) -> str:
    """File and column names must not steer the terminal."""
    return "".join(
        letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1]
        for letter in without_secrets(text)
    )


def at_most(remarks: list[str], most: int = 12) -> list[str]:
    """Without repeats, and cut short where a thousand files each have one."""
    distinct = list(dict.fromkeys(remarks))
    more = f"There are {len(distinct) - most} more like these; open fewer files to see them."
    return distinct if len(distinct) <= most + 1 else [*distinct[:most], more]


def without_secrets(text: str) -> str:
    """Every URL in it loses its user, its password and its query, which may be a signature."""
    return _QUERY.sub(r"\1", _USER.sub("://", text))
