"""Grid scattered and track-shaped elevation data by RBF partition of unity."""

from distpu._errors import InputError
from distpu._version import __version__

__all__ = ["InputError", "__version__"]
