"""The errors that distpu raises, and the warnings that it gives.

A URL may hold a password or a signature. Those are removed from every message, and from tracebacks too.
"""

import contextlib
import importlib
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from distpu._wording import without_secrets


class Brief:
    """A base class that makes a notebook show an exception in one line, without a traceback.

    It is for exceptions that are no fault of the code.
    """

    def _render_traceback_(self) -> list[str]:
        return [f"{type(self).__name__}: {self}"]


class Interrupted(Brief, KeyboardInterrupt):
    """The user stopped a notebook's wait for a job."""


class InputError(Brief, ValueError):
    """The data or the settings cannot be used.

    The message gives the value, the cause and the remedy. This is a kind of `ValueError`.

    Parameters
    ----------
    *messages : object
        The message. Any URL in it loses its user, its password and its query.

    See Also
    --------
    InputWarning : For data that can still be used.

    Examples
    --------
    >>> try:
    ...     distpu.fit([[0, 0], [1, 1]], [5, 6], outliers="ignore")
    ... except distpu.InputError as error:
    ...     print(error)
    `outliers` 'ignore' is unknown. Choose from: remove, keep.
    """

    def __init__(self, *messages: object) -> None:
        super().__init__(*(without_secrets(text) if isinstance(text, str) else text for text in messages))


class NewerFormatError(InputError):
    """A store cannot be read, because a later release wrote it."""


def check_format(version: object, known: int, store: str) -> None:
    """Refuse a store whose format is newer than the `known` one. `store` names it in the message."""
    if not isinstance(version, int) or version > known:
        raise NewerFormatError(
            f"{store} is in format {version}, and this distpu reads up to format {known}. "
            "It was written by a newer distpu: upgrade to use it."
        )


class InputWarning(UserWarning):
    """The data can be used, but something in it deserves a look.

    The message says what was assumed or left out. This is a kind of `UserWarning`, so the filters of the
    `warnings` module can hide it, or turn it into an error.

    See Also
    --------
    InputError : For data or settings that cannot be used.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", distpu.InputWarning)
    ...     surface = distpu.fit([0, 1, 2, 3, np.nan], [0, 1, 4, 9, 16])
    """


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which is not installed. "
            f'In the distpu checkout, run: pip install ".[{extra}]"'
        ) from error


def warn(text: str) -> None:
    """Give an InputWarning at the caller's own line, however deep in distpu it arose."""
    package = str(Path(__file__).parent) + os.sep
    frame = sys._getframe(1)
    level = 2  # the stack level of that frame
    while frame.f_back and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        frame = frame.f_back
        level += 1
    warnings.warn(without_secrets(text), InputWarning, stacklevel=level)


@contextlib.contextmanager
def keeping_secrets() -> Iterator[None]:
    """Keep passwords and signatures out of any error that is raised within.

    A traceback also prints an error's causes, and a library's message may hold a signed URL. If only a cause
    holds one, the causes are dropped. If the error itself does, an OSError without it is raised instead.
    """
    try:
        yield
    except Exception as error:
        printed = "".join(traceback.format_exception(error, limit=0))
        if without_secrets(printed) == printed:
            raise
        if without_secrets(str(error)) == str(error):
            raise error from None
        raise OSError(without_secrets(f"{type(error).__name__}: {error}")) from None
