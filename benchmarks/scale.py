"""How distpu's time and memory grow with the points, the cells and the workers, on synthetic terrain."""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import meter
from distributed import Client, LocalCluster
from inputs import terrain_side, write_terrain

import distpu


def run(folder: Path, count: int, spacing: float) -> meter.Cost:
    table = write_terrain(count, folder / "points.parquet")
    cost = meter.measure(folder, [*meter.DISTPU, "grid", table, "-o", "out.zarr", "--spacing", spacing])
    report = distpu.info(folder / "out.zarr")
    print(f"{count:12,}{report['cells']:15,}{report['patches']:12,}{cost}", flush=True)
    shutil.rmtree(folder / "out.zarr")
    return cost


def growth(folder: Path) -> None:
    small, large = run(folder, 10**6, 2), run(folder, 10**7, 2)
    print(f"Ten times the points take {large.wall / small.wall:.1f} times as long.")


def points(folder: Path) -> None:
    run(folder, 5 * 10**7, 4)


def cells(folder: Path) -> None:
    run(folder, 10**6, terrain_side(10**6) / 32_000)


def compare(label: str, one: float, two: float) -> None:
    print(f"{label}: one {one:.1f} s, two {two:.1f} s, {one / two:.2f} times as fast.", flush=True)


def threads(folder: Path) -> None:
    table = write_terrain(3 * 10**6, folder / "points.parquet")
    command = [*meter.DISTPU, "grid", table, "-o", "out.zarr", "--spacing", 2, "--overwrite", "--workers"]
    compare("--workers", *(meter.measure(folder, [*command, count]).wall for count in (1, 2)))
    shutil.rmtree(folder / "out.zarr")


def processes(folder: Path) -> None:
    """The scheduler and the client share the workers' cores."""
    table, seconds = write_terrain(3 * 10**6, folder / "points.parquet"), []
    small = write_terrain(100_000, folder / "small.parquet")
    addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    for count in (1, 2):
        cluster = LocalCluster(n_workers=count, threads_per_worker=1, host="127.0.0.1", **addresses)
        with cluster, Client(cluster) as client:
            distpu.grid(small, folder / f"warm-{count}.zarr", client=client)  # the workers load their code
            started = time.perf_counter()
            distpu.grid(table, folder / f"{count}.zarr", spacing=2, client=client)
            seconds.append(time.perf_counter() - started)
    compare("Single-threaded worker processes", *seconds)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, points, cells, threads, processes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=parts, default=parts, help="`points` needs 20 GB of disk"
    )
    with tempfile.TemporaryDirectory() as scratch:
        chosen = parser.parse_args().only
        meter.warm_up(Path(scratch))
        print(f"{'points':>12}{'cells':>15}{'patches':>12}{meter.HEADING}")
        for name in chosen:
            parts[name](Path(scratch))
