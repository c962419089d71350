"""The command's flags. Each is a keyword of the function of the same name, with dashes for underscores."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from distpu._errors import InputError
from distpu._version import __version__

_COLUMN = "by name, or by position from 1"
_FLAGS: dict[str, dict[str, Any]] = {
    "spacing": {
        "metavar": "S",
        "help": "cell size, one value or two (x,y), in CRS units or with a unit: 3arcsec, 0.5km "
        "(default: from the data)",
    },
    "bounds": {
        "metavar": ("XMIN", "YMIN", "XMAX", "YMAX"),
        "nargs": 4,
        "type": float,
        "help": "outer cell edges (default: the data's)",
    },
    "like": {"metavar": "RASTER", "help": "match this raster cell for cell"},
    "registration": {
        "metavar": "R",
        "help": "pixel (default), or gridline for cell centres on the bounds, as in GMT",
    },
    "crs": {"metavar": "C", "help": "the input's coordinate system, such as EPSG:4326"},
    "to_crs": {"metavar": "C", "help": "the raster's coordinate system (default: the input's)"},
    "clip": {"metavar": "POLYGON", "help": "leave cells outside this polygon file empty"},
    "max_distance": {
        "metavar": "D",
        "type": float,
        "help": "leave cells empty further than this from any point, in CRS units or metres on degrees; "
        "inf fills all (default: closes the gaps that the data surrounds)",
    },
    "x": {"metavar": "COL", "help": f"column of x or longitude, {_COLUMN}"},
    "y": {"metavar": "COL", "help": "column of y or latitude"},
    "z": {"metavar": "COL", "help": "column of values; or a raster's band or variable"},
    "uncertainty": {"metavar": "COL", "help": "column of each point's standard deviation, in z units"},
    "nodata": {"metavar": "Z", "type": float, "help": "a z value that means missing"},
    "classes": {"metavar": "LIST", "help": "lidar classes: codes such as 2,9, or ground (default), or all"},
    "layer": {"metavar": "NAME", "help": "the sheet, layer or zip member to read"},
    "encoding": {"metavar": "E", "help": "a text file's encoding (default: detected)"},
    "decimal": {"metavar": "MARK", "help": "a text file's decimal mark, . or , (default: detected)"},
    "method": {"metavar": "M", "help": "auto (default), pu-loocv or pu"},
    "kernel": {"metavar": "K", "help": "terrain, imq, matern or wendland (default: auto chooses; else imq)"},
    "criterion": {
        "metavar": "C",
        "help": "likelihood or loocv, by which auto tunes each patch (default: it chooses)",
    },
    "smoothing": {
        "metavar": "SD",
        "type": float,
        "help": "the noise's standard deviation in z units; 0 passes through every point "
        "(default: estimated)",
    },
    "z_min": {"metavar": "Z", "type": float, "help": "the surface never goes below this"},
    "z_max": {"metavar": "Z", "type": float, "help": "the surface never goes above this"},
    "slope": {"action": "store_true", "help": "add the slope, in degrees"},
    "aspect": {"action": "store_true", "help": "add the downhill direction, in degrees from north"},
    "suspects": {
        "metavar": "CSV",
        "help": "list the points that their neighbours belie, with their residuals",
    },
    "scheduler": {"metavar": "ADDRESS", "help": "a Dask scheduler's address, or its scheduler file"},
    "workers": {"metavar": "N", "type": int, "help": "threads on this machine (default: one a core)"},
    "patches_per_task": {
        "metavar": "N",
        "type": int,
        "help": "patches in each Dask task; it never changes the raster",
    },
    "overwrite": {
        "action": "store_true",
        "help": "replace an existing output, or discard an unfinished job with other settings",
    },
    "dry_run": {"action": "store_true", "help": "estimate the job's size and cost, and write nothing"},
    "line": {"metavar": "COL", "help": "column of line ids, to hold out whole lines"},
    "block_size": {
        "metavar": "D",
        "type": float,
        "help": "side of the held-out blocks, in CRS units or metres on degrees (default: from the data)",
    },
    "json": {"action": "store_true", "help": "print JSON"},
}
_READING = "x y z crs nodata classes layer encoding decimal"
_SURFACE = "uncertainty method kernel criterion smoothing z_min z_max"
_CELL_SIZE = re.compile(r"\d*\.?\d+(e[-+]?\d+)?[a-z°]*", re.IGNORECASE)
_RASTER = "the raster to write: .tif, .nc or .zarr"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # No abbreviations: a later flag would make one ambiguous. Unset flags leave the functions' defaults.
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")  # argparse takes -1e5 for a flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See: {self.prog} --help")


def parse(arguments: Sequence[str]) -> dict[str, Any]:
    """The command's name and options. `--spacing 30 20` is two sizes, but `--spacing 30 a.csv` is one."""
    words = list(arguments)
    if "--spacing" in words[:-2]:
        first = words.index("--spacing") + 1
        if _CELL_SIZE.fullmatch(second := words[first + 1]) and not Path(second).exists():
            words[first : first + 2] = [f"{words[first]},{second}"]
    return vars(parser().parse_args(words))


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog="distpu", description="Grid scattered and track-shaped elevation data.")
    root.add_argument("--version", action="version", version=f"distpu {__version__}")
    commands = root.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(
        name: str, summary: str, source: dict[str, Any] | None, out: str | None, **groups: str
    ) -> Any:
        usage = " ".join(
            [
                "%(prog)s",
                *([source["metavar"] + "..." * ("nargs" in source)] if source else []),
                *["-o OUT"] * bool(out),
                "[options]",
            ]
        )
        added = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            usage=usage,
            prog=f"distpu {name}",
        )
        if source:
            added.add_argument("source", **source)
        if out:
            added.add_argument("-o", "--out", help=out)
        for title, names in groups.items():
            group = added.add_argument_group(title)
            for flag in names.split():
                group.add_argument(f"--{flag.replace('_', '-')}", **_FLAGS[flag])
        return added

    inputs = {"metavar": "INPUT", "nargs": "+", "help": "point files, rasters, globs or URLs"}
    demo = command("demo", "grid tracks from a sample terrain, and draw the result", None, None)
    demo.add_argument("-o", "--out", metavar="FOLDER", help="where to leave the files (default: distpu-demo)")
    command(
        "grid",
        "grid points to a raster; the same command resumes an unfinished job",
        inputs,
        _RASTER,
        grid="spacing bounds like registration to_crs clip max_distance slope aspect",
        input=_READING,
        surface=f"{_SURFACE} suspects",
        running="scheduler workers patches_per_task overwrite dry_run",
    )
    raster = {"metavar": "RASTER", "help": "a raster with voids"}
    command(
        "fill",
        "fill a raster's voids",
        raster,
        _RASTER,
        input="z nodata crs",
        surface="z_min z_max",
        running="scheduler workers overwrite",
    )
    command(
        "validate",
        "measure the error on held-out points",
        inputs,
        None,
        split="line block_size",
        input=_READING,
        surface=_SURFACE,
        running="workers json",
    )
    paths = {"metavar": "PATH", "nargs": "+", "help": "an input, or an output, finished or not"}
    command("info", "describe an input or an output", paths, None, input=_READING, output="json")
    drawn = {"metavar": "RASTER", "help": "a raster, or a saved surface"}
    command(
        "plot",
        "draw shaded relief beside uncertainty and coverage",
        drawn,
        "the picture to write, such as a .png",
        output="overwrite",
    )
    return root
