"""The command's flags. Each is a keyword of the function of the same name, with dashes for underscores."""

import argparse
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from distpu._errors import InputError
from distpu._options import options_of
from distpu._options.kinds import Option
from distpu._version import __version__
from distpu._wording import flag_of

_CELL_SIZE = re.compile(r"\d*\.?\d+(e[-+]?\d+)?[a-z°]*", re.IGNORECASE)
_RASTER = "the raster to write: .tif, .vrt, .nc or .zarr"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # No abbreviations: a later flag would make one ambiguous. Unset flags leave the functions' defaults.
        super().__init__(
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            **options,
        )
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")  # argparse takes -1e5 for a flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See: {self.prog} --help")


def parse(arguments: Sequence[str]) -> dict[str, Any]:
    """The command's name and options. `--spacing 30 20` is two sizes, but `--spacing 30 a.csv` is one."""
    words = list(arguments)
    if "--spacing" in words[:-2]:
        first = words.index("--spacing") + 1
        second = words[first + 1]
        if _CELL_SIZE.fullmatch(second) and not Path(second).exists():
            words[first : first + 2] = [f"{words[first]},{second}"]
    return vars(parser().parse_args(words))


class _Command(NamedTuple):
    """What a command's help says, and which of the shared flags it has."""

    summary: str
    examples: tuple[str, str]
    source: dict[str, Any] | None  # the keywords with which argparse takes its first operand
    out: str | None = None  # the help of -o
    common: tuple[str, ...] = ()  # the options that its help lists first
    prints_json: bool = False
    needs_out: bool = True


_INPUTS = {
    "metavar": "INPUT",
    "nargs": "+",
    "help": "point files, rasters, globs or URLs; or a project file, .toml",
}
_COMMANDS = {
    "demo": _Command(
        "grid tracks from a sample terrain, and draw the result",
        examples=("distpu demo", "distpu demo -o my-demo"),
        source=None,
        out="the folder to leave the files in (default: distpu-demo)",
        needs_out=False,
    ),
    "grid": _Command(
        "grid points to a raster; the same command resumes an unfinished job",
        examples=(
            "distpu grid survey.csv -o dem.tif",
            "distpu grid soundings.xyz -o sea.tif --crs EPSG:4326 --spacing 1arcmin",
        ),
        source=_INPUTS,
        out=_RASTER,
        common=("spacing", "bounds", "like", "crs", "to_crs", "z", "max_distance", "level", "overwrite"),
    ),
    "fill": _Command(
        "fill a raster's voids",
        examples=("distpu fill srtm.hgt -o filled.tif", "distpu fill marsh.asc -o filled.tif --nodata 999"),
        source={"metavar": "RASTER", "help": "a raster with voids"},
        out=_RASTER,
        common=("nodata", "background", "overwrite"),
    ),
    "fit": _Command(
        "fit a surface, and save it",
        examples=(
            "distpu fit survey.csv -o surface.distpu",
            "distpu fit lake.csv -o lake.distpu --shore lake.shp",
        ),
        source=_INPUTS,
        out="the file to write, such as surface.distpu",
        common=("crs", "to_crs", "z", "level"),
    ),
    "sample": _Command(
        "read a surface or a raster at the places in a table",
        examples=(
            "distpu sample dem.tif checks.csv -o sampled.csv --by cover",
            "distpu sample surface.distpu gps.csv -o sampled.csv --crs EPSG:4326",
        ),
        source={"metavar": "SURFACE", "help": "a saved surface, or a raster"},
        out="the CSV file to write",
        common=("crs", "x", "y", "by", "overwrite"),
    ),
    "ground": _Command(
        "find the ground in a point cloud, and write a copy that has it as class 2",
        examples=("distpu ground drone.laz -o classified.laz", "distpu ground tiles/ -o classified/"),
        source={"metavar": "CLOUD", "nargs": "+", "help": "LAS or LAZ files, or a folder of them"},
        out="the LAS or LAZ file to write, or a folder for several",
        common=("crs", "overwrite"),
    ),
    "validate": _Command(
        "measure the error on held-out points",
        examples=("distpu validate survey.csv", "distpu validate flights.csv --line line_id"),
        source=_INPUTS,
        common=("block_size", "line", "crs", "z"),
        prints_json=True,
    ),
    "volume": _Command(
        "measure the volume above and below a level, or between two surfaces",
        examples=(
            "distpu volume june.tif --base march.tif --within pit.shp",
            "distpu volume lake.tif --steps 0.5 --plot curve.png",
        ),
        source={"metavar": "RASTER", "help": "any DEM, or a saved surface"},
        out="a CSV file for the table",
        needs_out=False,
    ),
    "info": _Command(
        "describe an input or an output",
        examples=("distpu info survey.csv", "distpu info dem.tif --json"),
        source={"metavar": "PATH", "nargs": "+", "help": "an input, or an output, finished or not"},
        prints_json=True,
    ),
    "plot": _Command(
        "draw shaded relief beside uncertainty and coverage",
        examples=("distpu plot dem.tif -o relief.png", "distpu plot surface.distpu -o patches.pdf"),
        source={"metavar": "RASTER", "help": "a raster, or a saved surface"},
        out="the picture to write, such as a .png",
        common=("overwrite",),
    ),
}
_FIRST_EXAMPLES = ("distpu grid survey.csv -o dem.tif", "distpu grid --help")
_SHOWING_PROGRESS = ("grid", "fill", "fit", "validate", "volume", "ground")


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command, with one below it for each of `_COMMANDS`."""
    description = _describe("grid scattered and track-shaped elevation data", _FIRST_EXAMPLES)
    root = _Parser(prog="distpu", description=description)
    root.add_argument("--version", action="version", version=f"distpu {__version__}")
    parsers = root.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in _COMMANDS.items():
        command_parser = parsers.add_parser(
            name,
            help=command.summary,
            description=_describe(command.summary, command.examples),
            usage=_usage(name, command),
            prog=f"distpu {name}",
            add_help=False,
        )
        _add_arguments(command_parser, name, command)
    return root


def _describe(summary: str, examples: Sequence[str]) -> str:
    """The top of a help page: the summary as a sentence, and then the examples."""
    lines = [_as_sentence(summary), "", "examples:"]
    return "\n".join([*lines, *(f"  {example}" for example in examples)])


def summary_of(name: str) -> str:
    """What a command does, in one sentence."""
    return _as_sentence(_COMMANDS[name].summary)


def _as_sentence(summary: str) -> str:
    return f"{summary[0].upper()}{summary[1:]}."


def _usage(name: str, command: _Command) -> str:
    words = ["%(prog)s"]
    if command.source:
        takes_several = "nargs" in command.source
        words.append(command.source["metavar"] + ("..." if takes_several else ""))
    if name == "sample":
        words.append("POINTS")
    if command.out and command.needs_out:
        words.append("-o OUT")
    return " ".join([*words, "[options]"])


def _add_arguments(command_parser: argparse.ArgumentParser, name: str, command: _Command) -> None:
    """Add a command's operands and flags. Its help lists the common ones first, and the rest by topic."""
    common = command_parser.add_argument_group("common")
    if command.source:
        common.add_argument("source", **command.source)
    if name == "sample":
        common.add_argument(
            "table", metavar="POINTS", help="a table with x and y, in any format that grid reads"
        )
    if command.out:
        common.add_argument("-o", "--out", help=command.out)
    if name == "volume":
        _add_volume_flags(common)

    declared = {keyword: option for _, keyword, option in options_of(name)}
    for keyword in command.common:
        _add_flag(common, keyword, declared[keyword])
    if name == "fit":
        common.add_argument("--overwrite", action="store_true", help="replace a saved surface")

    for title, members in itertools.groupby(options_of(name), lambda member: member[0]):
        group = command_parser.add_argument_group(title)
        for _, keyword, option in members:
            if keyword not in command.common:
                _add_flag(group, keyword, option)

    printing = command_parser.add_argument_group("what is printed")
    if command.prints_json:
        printing.add_argument("--json", action="store_true", help="print JSON")
    if name in _SHOWING_PROGRESS:
        printing.add_argument(
            "--progress",
            choices=("text", "json"),
            help="json prints the progress, the notes and the result as JSON lines, for other programs",
        )
        printing.add_argument(
            "--verbose", action="store_true", help="print every note, and each stage's time"
        )
    printing.add_argument("-h", "--help", action="help", help="show this help, and exit")


def _add_volume_flags(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--base",
        metavar="LEVEL_OR_RASTER",
        help="what the volume is measured from: a level, such as 312.5 or 10ft, or an earlier surface. "
        "With outline, it is the ground along each polygon's outline. "
        "If z is a depth, so is the level (default: 0)",
    )
    group.add_argument("--within", metavar="POLYGONS", help="give a row for each polygon of this file")
    group.add_argument(
        "--steps", metavar="D", help="give a row for each level, this far apart, such as 0.5 or 25cm"
    )
    group.add_argument(
        "--plot", metavar="PICTURE", help="draw the volume at each level, or without --steps the difference"
    )
    group.add_argument("--overwrite", action="store_true", help="replace an existing table or picture")


def _add_flag(group: argparse._ArgumentGroup, keyword: str, option: Option) -> None:
    """Add the flag for one of a function's keywords, if that keyword has a flag."""
    if not option.has_flag:
        return
    if option.default is False:
        group.add_argument(flag_of(keyword), action="store_true", help=option.help)
    elif option.default is True:
        flag = flag_of(f"no_{keyword}")
        group.add_argument(flag, dest=keyword, action="store_false", help=f"do not {option.help}")
    else:
        if keyword == "channel":
            group.add_argument(
                "--no-channel", dest=keyword, action="store_false", help="do not search for a river"
            )
        count = len(option.metavar) if isinstance(option.metavar, tuple) else None
        group.add_argument(
            flag_of(keyword), metavar=option.metavar, nargs=count, type=option.flag_type, help=option.help
        )
