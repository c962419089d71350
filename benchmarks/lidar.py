"""Race distpu against PDAL's triangulation, from a folder of lidar tiles to rasters of 1 m.

The tiles are mirrored copies of one cloud. PDAL does two at a time, each with no margin.
"""

import argparse
import shutil
import tempfile
from pathlib import Path
from typing import Any

import laspy
import meter
from inputs import write_tiles

PDAL = (
    "ls tiles | xargs -P 2 -I TILE pdal translate tiles/TILE TILE.tif range delaunay faceraster "
    "-w writers.raster --filters.range.limits='Classification[2:2]' --filters.faceraster.resolution=1"
)
GRIDDING = [*meter.DISTPU, "grid", "tiles", "-o", "dtm.vrt", "--spacing", 1]
SMRF = "mkdir -p smrf; ls tiles | xargs -P 2 -I TILE pdal translate tiles/TILE smrf/TILE smrf"
CLASSIFYING = [*meter.DISTPU, "ground", "tiles", "-o", "classified", "--overwrite"]

# What `--products` adds to the race.
PRODUCTS = {"no water": ["--classes", 2], "dsm": ["--product", "dsm"], "chm": ["--product", "chm"]}


def gridding_commands(others: dict[str, list[Any]]) -> dict[str, list[Any]]:
    commands = {"distpu": [*GRIDDING, "--overwrite"], "PDAL": ["sh", "-c", PDAL]}
    return commands | {name: [*GRIDDING, "--overwrite", *flags] for name, flags in others.items()}


def race(folder: Path, repeats: int, commands: dict[str, list[Any]]) -> None:
    if not shutil.which("pdal"):
        print("PDAL is not installed.")
        del commands["PDAL"]
    turns = [[meter.measure(folder, command) for command in commands.values()] for _ in range(repeats)]
    costs = {name: sorted(own)[len(own) // 2] for name, *own in zip(commands, *turns, strict=True)}
    print(f"{'':10}{meter.HEADING}{'/ distpu':>10}")
    for name, cost in costs.items():
        print(f"{name:10}{cost}{cost.wall / costs['distpu'].wall:10.2f}")


def kill_and_resume(folder: Path, seconds: float) -> None:
    killed = ["sh", "-c", f'timeout -s KILL {seconds} "$@"; test $? = 137', "sh", *GRIDDING]
    print(f"{'':10}{meter.HEADING}\n{'killed':10}{meter.measure(folder, killed)}", flush=True)
    print(f"{'resumed':10}{meter.measure(folder, GRIDDING)}")
    print(*(line for line in (folder / "log.txt").read_text().splitlines() if line.startswith("Wrote")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cloud", type=Path, help="a LAS or LAZ file with ground points")
    parser.add_argument("--across", type=int, default=6, help="tiles along the survey's side")
    parser.add_argument("--repeats", type=int, default=3, help="the tools take turns; the median is shown")
    parser.add_argument("--kill-after", type=float, help="seconds: run distpu alone, kill it, and resume it")
    parser.add_argument("--products", action="store_true", help="also time the other products")
    parser.add_argument("--ground", action="store_true", help="race `distpu ground` against SMRF instead")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, laspy.open(options.cloud) as cloud:
        folder = Path(scratch)
        write_tiles(options.cloud, options.across, folder / "tiles")
        meter.warm_up(folder)
        points = cloud.header.point_count * options.across**2
        print(f"{options.across} x {options.across} tiles, {points:,} points")
        if options.kill_after:
            kill_and_resume(folder, options.kill_after)
        elif options.ground:
            race(folder, options.repeats, {"distpu": CLASSIFYING, "PDAL": ["sh", "-c", SMRF]})
        else:
            race(folder, options.repeats, gridding_commands(PRODUCTS if options.products else {}))


if __name__ == "__main__":
    main()
