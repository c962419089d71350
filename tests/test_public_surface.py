"""The names, arguments and flags that programs rely on. `public_surface.txt` may only gain lines."""

import argparse
import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import distpu
from distpu._cli.arguments import parser
from distpu._runtime.progress import Status

COMMANDS = next(action for action in parser()._actions if action.dest == "command").choices


def public_members():
    for name in distpu.__all__:
        value = getattr(distpu, name)
        yield name, value
        if value in (distpu.Job, distpu.Surface):
            yield from ((f"{name}.{key}", member) for key, member in vars(value).items() if key[0] != "_")


def describe():
    for name, value in public_members():
        yield name
        has_arguments = inspect.isfunction(value) or value is distpu.Source
        parameters = inspect.signature(value).parameters.values() if has_arguments else []
        for place, parameter in enumerate(parameters):
            position = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else place
            yield f"{name}({position}: {parameter.replace(annotation=parameter.empty)})"
    yield from (f"status.{field.name}" for field in dataclasses.fields(Status) if field.name[0] != "_")
    for name, command in COMMANDS.items():
        yield from (f"distpu {name} {flag}" for action in command._actions for flag in action.option_strings)


def test_the_public_surface_is_the_pinned_one():
    now, pinned = (
        set(describe()),
        set(Path(__file__).with_name("public_surface.txt").read_text("utf-8").splitlines()),
    )
    # An argument that has become optional still takes every call that it did.
    assert now <= pinned <= now | {line.replace("=None)", ")") for line in now}


def test_every_public_name_is_explained():
    for name, value in public_members():
        assert name == "__version__" or inspect.getdoc(value)


def entries_in(value, section):
    """The name and the type of each entry in a section of a docstring. Each must have a description."""
    body = inspect.getdoc(value).partition(f"\n{section}\n{'-' * len(section)}\n")[2]
    body = re.split(r"\n\n[\w ]+\n-{3,}\n", body)[0]
    entries = re.findall(r"^(\w+) : (\S.*)\n    \S", body, re.MULTILINE)
    assert len(entries) == len(re.findall(r"^\S", body, re.MULTILINE))
    return entries


CALLABLES = {
    name: value for name, value in public_members() if inspect.isfunction(value) or value is distpu.Source
}


@pytest.mark.parametrize("name", CALLABLES)
def test_every_public_parameter_has_a_numpydoc_entry_with_its_type_and_default(name):
    parameters = dict(inspect.signature(CALLABLES[name]).parameters)
    parameters.pop("self", None)
    entries = entries_in(CALLABLES[name], "Parameters")
    assert [keyword for keyword, _ in entries] == list(parameters)
    for keyword, described in entries:
        default = parameters[keyword].default
        assert not described.startswith(",")
        if default is inspect.Parameter.empty:
            assert not re.search("optional|default", described)
        elif default is None:
            assert described.endswith(", optional")
        else:
            assert described.replace('"', "'").endswith((", optional", f", default: {default!r}"))


@pytest.mark.parametrize("name", ["grid", "fill", "validate", "info", "plot"])
def test_every_flag_is_a_keyword_of_the_same_name(name):
    flags = [action for action in COMMANDS[name]._actions if action.option_strings]
    assert all(action.help and action.help != argparse.SUPPRESS for action in flags)
    keywords = {action.dest for action in flags} - {"help", "json", "progress", "verbose"}
    assert keywords <= inspect.signature(getattr(distpu, name)).parameters.keys()


EXPLAINED = [
    (name, value)
    for name, value in public_members()
    if inspect.isfunction(value) and set(inspect.signature(value).parameters) != {"self"}
]


@pytest.mark.parametrize(("name", "function"), EXPLAINED, ids=[name for name, _ in EXPLAINED])
@pytest.mark.slow
def test_a_docstrings_example_gives_what_it_says(name, function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, signature = inspect.getdoc(function), inspect.signature(function)
    assert ("\nParameters\n" in text) == bool(signature.parameters)
    assert ("\nReturns\n" in text) == (signature.return_annotation != "None")
    example = doctest.DocTestParser().get_doctest(text, {"distpu": distpu, "np": np}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("name", ["InputError", "InputWarning", "Source", "Surface"])
@pytest.mark.slow
def test_the_example_of_a_class_gives_what_it_says(name):
    text = inspect.getdoc(getattr(distpu, name))
    example = doctest.DocTestParser().get_doctest(text, {"distpu": distpu, "np": np}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
