"""The decorator that gives the public functions what they have in common."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from distpu._api.project import is_project, read_project
from distpu._call import as_call
from distpu._docstrings import document_options
from distpu._errors import keeping_secrets

_Function = TypeVar("_Function", bound=Callable[..., Any])


def public(name: str) -> Callable[[_Function], _Function]:
    """Make a decorator for a public function that takes the options declared for `name`.

    It adds those options to the docstring, keeps secrets out of errors, and marks each call as a new one. It
    also lets `grid`, `fit` and `validate` take a project file as their input.
    """

    def decorate(function: _Function) -> _Function:
        document_options(function, name)
        if name in ("grid", "fit", "validate"):
            function = _taking_projects(function)
        return as_call()(keeping_secrets()(function))

    return decorate


def _taking_projects(function: _Function) -> _Function:
    """Wrap a function so that a project file, given as its input, supplies its sources and its keywords.

    The caller's own arguments overrule the file's. That must be settled here: inside the function, an
    argument that was given cannot be told from a default.
    """
    signature = inspect.signature(function)
    input_name = next(iter(signature.parameters))

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        source = arguments[0] if arguments else keywords.get(input_name)
        if not is_project(source):
            return function(*arguments, **keywords)
        given = signature.bind(*arguments, **keywords).arguments
        sources, merged = read_project(given.pop(input_name), given)
        # A project file holds the keywords of `grid`, and the other functions take only some of them.
        taken = {name: value for name, value in merged.items() if name in signature.parameters}
        return function(sources, **taken)

    return cast(_Function, call)
