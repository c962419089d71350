"""Project files: the keywords of `grid` in TOML, with a [[source]] table for each source.

This module turns such a file into a list of `Source`s and a dict of keywords, before anything is opened. A
relative path in the file starts from the file's own folder. The caller's arguments overrule its keywords.
"""

from __future__ import annotations

import difflib
import glob
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from distpu._errors import InputError
from distpu._geo.lengths import length_with_unit
from distpu._io.locations import absolute, exists, file_name, is_remote, read_bytes
from distpu._io.sources.source import AUTO, Source
from distpu._options import options_of

# The keywords whose values are paths.
_PATHS = (
    "out",
    "like",
    "calibration",
    "clip",
    "shore",
    "water",
    "breaklines",
    "barriers",
    "channel",
    "background",
    "suspects",
    "corrections",
)
# An argument also overrules these other keys of the file, since they could not stand beside it.
_CONFLICTS = {
    "like": ("spacing", "bounds"),
    "spacing": ("like",),
    "bounds": ("like",),
    "client": ("scheduler", "workers"),
    "scheduler": ("workers",),
    "workers": ("scheduler",),
}


def is_project(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and file_name(source).endswith(".toml")


def read_project(
    path: str | os.PathLike[str], overruling: Mapping[str, Any]
) -> tuple[list[Source], dict[str, Any]]:
    """Return a project's sources and its keywords. The arguments in `overruling` replace the file's."""
    url = absolute(path)
    try:
        keywords = tomllib.loads(read_bytes(url).decode("utf-8-sig"))
    except FileNotFoundError as error:
        raise InputError(f"{url} does not exist. Check the path.") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(
            f"{url} is not TOML in UTF-8: {error}. A path with backslashes needs single quotes."
        ) from error
    declared = {name: option for _, name, option in options_of("grid") if option.has_flag}
    _check_keys(keywords, {"source", "out", *declared}, url)
    switches = [name for name, option in declared.items() if isinstance(option.default, bool)]
    _check_switches(keywords, switches, url)

    tables = keywords.pop("source", None)
    if not (isinstance(tables, list) and tables and all(isinstance(table, dict) for table in tables)):
        raise InputError(f"{url} lists no source. Add a [[source]] table, with a path, for each.")
    sources = [_source(table, url, f"source {number} of {url}") for number, table in enumerate(tables, 1)]
    for key in keywords.keys() & _PATHS:
        if key == "background" and isinstance(keywords[key], dict):
            keywords[key] = _source(keywords[key], url, f"the background of {url}")
        elif (key, keywords[key]) != ("channel", False):
            keywords[key] = _beside(url, key, keywords[key])
    given = {name: value for name, value in overruling.items() if value is not None}
    for name in given:
        for conflicting in _CONFLICTS.get(name, ()):
            keywords.pop(conflicting, None)
    return sources, keywords | given


def _source(table: dict[str, Any], url: str, label: str) -> Source:
    """Make a Source from one table of the project file at `url`. `label` names the table in messages."""
    _check_keys(table, {"path", *(each.name for each in fields(Source)[1:])}, label)
    _check_switches(table, ["level"], label)
    if "path" not in table:
        raise InputError(f'There is no path in {label}. Add one, as in path = "survey.csv".')
    keywords = dict(table)
    path = keywords.pop("path")
    if isinstance(path, list):
        path = [_beside(url, "path", each) for each in path]
    else:
        path = _beside(url, "path", path)
    if "within" in keywords:
        keywords["within"] = _beside(url, "within", keywords["within"])
    if isinstance(keywords.get("offset"), str) and keywords["offset"] != AUTO:
        keywords["offset"] = _offset(url, keywords["offset"])
    try:
        return Source(path, **keywords)
    except InputError as error:
        raise InputError(f"In {label}: {error}") from error


def _offset(url: str, text: str) -> Any:
    """Read an offset's text as a raster's path, or as a length if it is one and no file has that name."""
    path = _beside(url, "offset", text)
    length = length_with_unit(text)
    return path if length is None or exists(path) else length


def _check_keys(table: Mapping[str, Any], known: Collection[str], label: str) -> None:
    """Refuse the first unknown key, and suggest what was meant."""
    for key in table:
        if key in known:
            continue
        close = difflib.get_close_matches(key, known, 1)
        remedy = f"Did you mean {close[0]!r}?" if close else f"The keys here are: {', '.join(sorted(known))}."
        is_table_of_source = "path" in known
        if is_table_of_source and key in {"out", *(name for _, name, _ in options_of("grid"))}:
            remedy = "It is one of the job's: move it above the first table."
        raise InputError(f"The key {key!r} in {label} is unknown. {remedy}")


def _check_switches(table: Mapping[str, Any], switches: list[str], label: str) -> None:
    """Refuse a switch that is not a boolean: the text "false" would count as true."""
    for name in switches:
        if not isinstance(table.get(name, False), bool):
            raise InputError(f"{name} is {table[name]!r} in {label}. Give true or false, without quotes.")


def _beside(url: str, key: str, path: Any) -> str:
    """Return the whole path of one that the project file at `url` gives relative to its own folder."""
    if not isinstance(path, str):
        raise InputError(f"{key} is {path!r} in {url}. Give a path, in quotes.")
    if "://" in path or path.startswith("~") or Path(path).is_absolute():
        return path
    if is_remote(url):
        return f"{url.partition('?')[0].rpartition('/')[0]}/{path}"
    folder = Path(url).parent
    is_pattern = key == "path" and re.search(r"[*?\[]", path) and not (folder / path).exists()
    # The folder's own name may hold letters that a pattern gives a meaning to.
    return str(Path(glob.escape(str(folder)) if is_pattern else folder, path))
