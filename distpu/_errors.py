"""What distpu raises and warns with."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """The data or the settings cannot be used. The message gives the value, the cause and the remedy."""


class InputWarning(UserWarning):
    """The data can be used, but something in it deserves a look."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which is not installed. "
            f'In the distpu checkout, run: pip install ".[{extra}]"'
        ) from error
