"""Race distpu against its peers, from a file of points to a raster on disk, each as a whole command.

Each tool reads the format that suits it best: GMT binary doubles, GDAL a CSV file, and the others Parquet.
"""

import argparse
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import meter
import numpy as np
import pandas as pd
import peers
from inputs import Relief, relief, relief_of, write_dense, write_terrain
from peers import RBF_STRIDE, Layout

import distpu
from distpu._io.rasters.opening import open_raster


def entrants(table: Path, layout: Layout) -> Iterator[tuple[str, list[list[object]], Path]]:
    """Each tool's name, commands and output. The first is the one that the others are compared with."""
    gridding = [*meter.DISTPU, "grid", table, "--spacing", layout.spacing, "--bounds", *layout.bounds]
    for name, file, flags in (
        ("distpu", "distpu.tif", []),
        ("distpu, z alone", "z.tif", ["--variables", "z"]),
        ("distpu to zarr", "distpu.zarr", []),
    ):
        out = table.with_name(file)
        yield name, [[*gridding, "-o", out, "--overwrite", *flags]], out
    out = table.with_name("gmt.nc")
    yield "GMT surface", peers.gmt_commands(table.with_suffix(".bin"), out, layout), out
    for name in ("griddata linear", "griddata cubic", "RBF thin plate"):
        out = table.with_name(f"{name}.npy")
        yield name, [[sys.executable, Path(peers.__file__).resolve(), name, table, out, *layout]], out
    out = table.with_name("gdal.tif")
    yield "gdal_grid linear", [peers.gdal_command(table.with_suffix(".csv"), out, layout)], out


def megabytes(out: Path) -> float:
    return sum(file.stat().st_size for file in [out, *out.rglob("*")] if file.is_file()) / 1e6


def error(out: Path, layout: Layout, ground: Relief, scale: float) -> float:
    """On the same sample of cells for all, less the rim, where triangles give no value."""
    z = (
        np.load(out)
        if out.suffix == ".npy"
        else open_raster(out, "z" if out.suffix == ".zarr" else None).read()
    )
    z = z[::RBF_STRIDE, ::RBF_STRIDE] if z.shape == (layout.rows, layout.columns) else z
    centres = scale * layout.centres(RBF_STRIDE)
    return float(np.sqrt(np.nanmean((z - ground(centres[..., 0], centres[..., 1]))[1:-1, 1:-1] ** 2)))


def time_by_stage(table: Path, layout: Layout) -> str:
    seconds: Counter[str] = Counter()
    job = distpu.submit(table, table.with_name("stages.tif"), spacing=layout.spacing, bounds=layout.bounds)
    while (status := job.status()).state == "running":
        before = time.perf_counter()
        time.sleep(0.02)
        seconds[status.stage] += time.perf_counter() - before  # type: ignore[assignment]
    return ", ".join(f"{stage} {spent:.1f} s" for stage, spent in seconds.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "table", nargs="?", help="a CSV file with plane columns x, y and z (default: synthetic terrain)"
    )
    parser.add_argument("--points", type=int, default=1_000_000, help="of the synthetic terrain")
    parser.add_argument("--dem", type=Path, help="a raster to scatter the points on, in place of waves")
    parser.add_argument("--dense", action="store_true", help="ten noisy points a cell, as from multibeam")
    parser.add_argument("--spacing", type=float, default=1)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the names of the tools to run")
    parser.add_argument("--repeats", type=int, default=1, help="of each tool; the median run is shown")
    options = parser.parse_args()
    ground = relief_of(options.dem) if options.dem and not options.dense else relief
    with tempfile.TemporaryDirectory() as scratch:
        folder, table = Path(scratch), Path(scratch, "points.parquet")
        if options.table:
            pd.read_csv(options.table)[["x", "y", "z"]].to_parquet(table)
        elif options.dense:
            write_dense(options.points, table)
        else:
            write_terrain(options.points, table, ground)
        points = pd.read_parquet(table)
        points.to_numpy(float).tofile(table.with_suffix(".bin"))
        layout = Layout.around(points.to_numpy(), options.spacing)
        meter.warm_up(folder)
        print(f"{layout.columns} x {layout.rows} cells; the RBF fills 1 in {RBF_STRIDE**2} of them")
        print(f"{'':18}{meter.HEADING}{'/ distpu':>10}{'RMSE':>8}{'MB':>7}")
        ours = None
        for name, commands, out in entrants(table, layout):
            if name != "distpu" and not any(part in name for part in options.only):
                continue
            if not shutil.which(str(commands[0][0])):
                print(f"{name:18}not installed")
                continue
            if "gdal" in name:
                points.to_csv(table.with_suffix(".csv"), index=False)
            costs = sorted(meter.measure(folder, *commands) for _ in range(options.repeats))
            cost = costs[len(costs) // 2]
            ours, rmse = (
                ours or cost,
                np.nan if options.table else error(out, layout, ground, 4 if options.dense else 1),
            )
            print(
                f"{name:18}{cost}{cost.wall / ours.wall:10.2f}{rmse:8.3f}{megabytes(out):7.0f}",
                flush=True,
            )
        print("distpu by stage, in a second run:", time_by_stage(table, layout))


if __name__ == "__main__":
    main()
