"""The driver's own time and memory as a job grows, while worker processes do the work."""

import argparse
import json
import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import meter
import psutil
from inputs import write_terrain
from task_rate import cluster_of

import distpu


def drive(scheduler: str, table: Path, out: Path) -> dict[str, float]:
    """Run one job from this process, which must be new, so that its memory is that job's alone."""
    process, is_done, peak = psutil.Process(), threading.Event(), 0

    def watch_memory() -> None:
        nonlocal peak
        while not is_done.wait(0.1):
            peak = max(peak, process.memory_info().rss)

    threading.Thread(target=watch_memory, daemon=True).start()
    started = time.perf_counter()
    distpu.grid(table, out, spacing=2, scheduler=scheduler, overwrite=True)
    wall, cpu = time.perf_counter() - started, time.process_time()
    is_done.set()
    patches = distpu.info(out)["patches"]
    return {
        "patches": patches,
        "wall_s": round(wall, 1),
        "driver_cpu_s": round(cpu, 1),
        "driver_mib": peak >> 20,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, nargs="+", default=[400_000, 4_000_000, 12_000_000])
    counts = parser.parse_args().points
    new_process = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as scratch, cluster_of(2) as client:
        meter.warm_up(Path(scratch))
        for count in counts:
            table = write_terrain(count, Path(scratch, "points.parquet"))
            with ProcessPoolExecutor(1, new_process) as driver:
                job = driver.submit(drive, client.scheduler.address, table, Path(scratch, "out.zarr"))
                print(json.dumps({"points": count, **job.result()}), flush=True)


if __name__ == "__main__":
    main()
