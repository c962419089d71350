"""The settings of the manual's site, which `make docs` builds.

The pages are plain Markdown. So the site's contents are listed here, and its reference is written from the
parser and the docstrings at each build.
"""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any

import distpu
from distpu._cli.arguments import parser, summary_of

project = "distpu"
release = distpu.__version__
html_title = f"distpu {release}"
html_theme = "furo"
html_show_copyright = False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_rtype = False
napoleon_use_ivar = True  # so a class may list its members, though each has an entry of its own too
napoleon_custom_sections = [("Methods", "params_style")]
smartquotes = False  # or a flag's two dashes would become one

CONTENTS = {
    "Start": "tutorial gallery recipes equivalents",
    "Guides": "inputs grids cleaning shapes sources lidar ground rivers contours volumes "
    "tiles clusters dashboard qgis",
    "Reference": "reference generated/commands generated/python instruments drawings formats",
    "Explanations": "method accuracy benchmarks architecture",
}
GENERATED = Path(__file__).parent / "generated"


def _row_of(action: argparse.Action) -> str:
    values = action.metavar or ("|".join(action.choices) if action.choices else ())
    words = [", ".join(action.option_strings), *([values] if isinstance(values, str) else values)]
    usage = " ".join(filter(None, words)).replace("|", "\\|")
    meaning = (action.help or "").replace("%%", "%")
    return f"| `{usage}` | {meaning[:1].upper()}{meaning[1:]}. |"


def _page_of_commands() -> str:
    commands: Any = next(action for action in parser()._actions if action.dest == "command").choices
    lines = ["# Commands"]
    for name, command in commands.items():
        lines += ["", f"## distpu {name}", "", summary_of(name)]
        for group in command._action_groups:
            rows = [_row_of(action) for action in group._group_actions if action.dest != "help"]
            if rows:
                lines += ["", f"| {group.title} | meaning |", "|---|---|", *rows]
    return "\n".join(lines)


def _page_of_python() -> str:
    lines = ["# Python"]
    for name in distpu.__all__:
        member = getattr(distpu, name)
        if callable(member):
            directive = (
                f".. autoclass:: distpu.{name}\n   :members:"
                if isinstance(member, type)
                else f".. autofunction:: distpu.{name}"
            )
            lines += ["", "```{eval-rst}", directive, "```"]
    return "\n".join(lines)


def _add_contents(_: Any, page: str, source: list[str]) -> None:
    for caption, pages in CONTENTS.items() if page == "index" else ():
        source[0] += "\n".join(
            ["", "```{toctree}", f":caption: {caption}", ":hidden:", *pages.split(), "```", ""]
        )


def _name_other_pages(_: Any, page: str, source: list[str]) -> None:
    """A page that lies beside the code is no part of the site, so a link to it becomes its path."""
    source[0] = re.sub(r"\[([^]]+)\]\(\.\./([^)#]+\.md)[^)]*\)", r"\1 (`\2`)", source[0])


def setup(app: Any) -> None:
    GENERATED.mkdir(exist_ok=True)
    (GENERATED / "commands.md").write_text(_page_of_commands(), encoding="utf-8")
    (GENERATED / "python.md").write_text(_page_of_python(), encoding="utf-8")
    app.connect("source-read", _add_contents)
    app.connect("source-read", _name_other_pages)
