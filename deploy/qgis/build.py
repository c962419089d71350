"""Build the zip that QGIS installs: the plug-in, a description of the command's flags, and distpu's wheel."""

from __future__ import annotations

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from distpu import __version__
from distpu._cli.arguments import parser, summary_of
from distpu._options import options_of

HERE = Path(__file__).resolve().parent
PACKAGE = "distpu_qgis"


def describe_commands() -> dict[str, Any]:
    """From the command's own parser, so that the plug-in's labels and help cannot drift from it."""
    commands = next(action for action in parser()._actions if action.dest == "command").choices
    described = {}
    for name in ("grid", "fill", "validate", "volume", "ground"):
        declared = {keyword: option for _, keyword, option in options_of(name)}
        flags = {}
        for action in (each for each in commands[name]._actions if each.option_strings):
            check = declared[action.dest].check if action.dest in declared else None
            flags[action.dest] = {
                "flag": action.option_strings[-1],
                "help": action.help,
                "kind": "BOUNDS" if isinstance(action.metavar, tuple) else action.metavar,
                "is_number": action.type is float,
                "switches_to": action.const,  # None unless it is a switch
                "choices": getattr(check, "choices", ()),
            }
        described[name] = {"summary": summary_of(name), "flags": flags}
    return described


def assemble(parent: Path, address: str | None = None) -> Path:
    """Make the plug-in's folder, but for the wheel. `address` is that of the project's repository."""
    folder = Path(
        shutil.copytree(HERE / PACKAGE, parent / PACKAGE, ignore=shutil.ignore_patterns("__pycache__"))
    )
    (folder / "commands.json").write_text(json.dumps(describe_commands(), indent=1), encoding="utf-8")
    with (folder / "metadata.txt").open("a", encoding="utf-8") as metadata:
        metadata.write(f"version={__version__}\n")
        if address:
            metadata.write(f"homepage={address}\nrepository={address}\ntracker={address}/issues\n")
    shutil.copy(HERE.parents[1] / "LICENSE", folder)
    return folder


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("folder", nargs="?", type=Path, default=Path("dist"))
    arguments.add_argument(
        "--address", help="the URL of the repository, which QGIS's list of plug-ins asks for"
    )
    options = arguments.parse_args()
    name = options.folder.resolve() / f"distpu-qgis-{__version__}"
    with tempfile.TemporaryDirectory() as scratch:
        folder = assemble(Path(scratch), options.address)
        command = [sys.executable, "-m", "build", "--wheel", "--outdir", folder, HERE.parents[1]]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        print(shutil.make_archive(str(name), "zip", scratch))


if __name__ == "__main__":
    main()
