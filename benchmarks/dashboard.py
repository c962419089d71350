"""Measure the dashboard in real JupyterLab: its frames at a million patches, and how much it slows a job.

python benchmarks/dashboard.py [--points N] [--pairs N] [--patches N]
"""

import argparse
import contextlib
import importlib
import json
import math
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import distpu
from distpu._io.outputs.patch_table import create_patch_table, write_patch_rows

SETUP = """
import json, pathlib, time
import numpy as np
import distpu
from IPython.display import display

points = np.random.default_rng(0).uniform(0, 1000, ({points}, 3))
points[:, 2] = np.sin(points[:, 0] / 30) * np.cos(points[:, 1] / 17)

def timed(watched, report, points=points):
    began = time.perf_counter()
    job = distpu.submit(points, "timed.zarr", spacing=500 / len(points) ** 0.5, overwrite=True)
    if watched:
        display(job)
    job.result()
    pathlib.Path("draft").write_text(json.dumps([time.perf_counter() - began, job.status().patches]))
    pathlib.Path("draft").replace(report)

timed(True, "warm", points[:5000])
"""
# Every frame changes the zoom, so every frame repaints all the patches in view.
FRAMES = """async canvas => {
    const box = canvas.getBoundingClientRect(), times = [];
    const at = {clientX: box.x + box.width / 2, clientY: box.y + box.height / 2, ctrlKey: true};
    let before = await new Promise(requestAnimationFrame);
    for (let frame = 0; frame < 60; frame++) {
        canvas.dispatchEvent(new WheelEvent("wheel", {...at, deltaY: frame % 2 ? 10 : -10}));
        const now = await new Promise(requestAnimationFrame);
        times.push(now - before);
        before = now;
    }
    return times;
}"""


def write_mock_job(out: Path, patches: int) -> int:
    """A small raster with a large, made-up patch table: fitting so many would take minutes."""
    rng, side = np.random.default_rng(0), 2 ** round(math.log2(patches) / 2)
    distpu.grid(rng.uniform(0, side, (500, 3)), out, bounds=(0, 0, side, side), spacing=side / 256)
    key, bits = np.arange(side**2), range(side.bit_length())
    centre = np.column_stack([sum((key >> 2 * bit + axis & 1) << bit for bit in bits) for axis in (0, 1)])
    table = {
        "centre": centre + 0.5,
        "side": np.ones(len(key), np.float32),
        "semi_axes": np.full((len(key), 2), 1.2, np.float32),
        "shape": rng.uniform(0.5, 2, (len(key), 2)).astype(np.float32),
        "angle": rng.uniform(-90, 90, len(key)).astype(np.float32),
        "point_count": rng.integers(30, 40, len(key), np.int32),
        "loocv_error": rng.lognormal(size=len(key)).astype(np.float32),
        "status": np.zeros(len(key), np.int8),
    }
    create_patch_table(str(out), table, len(key))
    write_patch_rows(str(out), 0, table)
    return len(key)


def run_timed(lab: Any, cell: int, report: str) -> list[float]:
    lab.run(cell).scroll_into_view_if_needed()
    deadline = time.monotonic() + 900
    while not (lab.folder / report).exists():
        if time.monotonic() > deadline or lab.page.locator("[data-mime-type$='jupyter.error']").count():
            sys.exit(f"The job did not finish:\n{lab.page.locator('.jp-Notebook').inner_text()}")
        lab.page.wait_for_timeout(1000)
    return json.loads((lab.folder / report).read_text())


def processor_seconds() -> np.ndarray:
    """Used so far by the kernel, and by the browser and the server. A busy machine disturbs these less."""
    used = np.zeros(2)
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            used[int("ipykernel_launcher" not in process.cmdline())] += sum(process.cpu_times()[:2])
    return used


def measure_slowdown(lab: Any, order: list[bool]) -> None:
    run_timed(lab, 0, "warm")
    seconds: dict[bool, list[float]] = {False: [], True: []}
    used = {False: np.zeros(2), True: np.zeros(2)}
    for number, watched in enumerate(order, 1):
        lab.page.evaluate("jupyterapp.commands.execute('notebook:clear-all-cell-outputs')")
        before = processor_seconds()
        elapsed, patches = run_timed(lab, number, f"run-{number}")
        used[watched] += (processor_seconds() - before) * 2 / len(order)
        seconds[watched].append(elapsed)
    print(f"A job of {patches:,} patches, in seconds:")
    for watched, name in ((False, "unwatched"), (True, "watched")):
        kernel, others = used[watched]
        processors = f"  (processor time a run: kernel {kernel:.2f}, browser and server {others:.2f})"
        print(f"  {name:10}", *(f"{value:6.2f}" for value in seconds[watched]), processors)
    ratios = [watched / alone for alone, watched in zip(seconds[False], seconds[True], strict=True)]
    print(f"  ratio: median {statistics.median(ratios):.3f}, from {min(ratios):.3f} to {max(ratios):.3f}")


def measure_frames(lab: Any, cell: int, patches: int) -> None:
    began, view = time.perf_counter(), lab.run(cell).locator(".distpu-dashboard")
    view.locator("[data-key=done]", has_text=f"{patches:,}").wait_for(state="attached")
    print(f"A map of {patches:,} patches opened in {time.perf_counter() - began:.1f} s. Frames, in ms:")
    view.get_by_role("button", name="LOOCV error").click()
    for name, steps in (("whole map", 0), ("zoomed x8", 3), ("ellipses", 3)):
        for _ in range(steps):
            view.get_by_title("Zoom in").click()
        times = view.locator("canvas").evaluate(FRAMES)
        print(f"  {name:10} median {np.median(times):.0f}, 95th percentile {np.percentile(times, 95):.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=300_000, help="in the timed job")
    parser.add_argument("--pairs", type=int, default=3, help="of watched and unwatched runs")
    parser.add_argument("--patches", type=int, default=2**20, help="on the map; rounded to a power of four")
    options = parser.parse_args()
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    jupyter_lab = importlib.import_module("jupyter_lab").jupyter_lab

    # Each kind goes first in turn, so that a drift in the machine's speed cancels.
    order = [run % 4 in (1, 2) for run in range(2 * options.pairs)]
    runs = [f"timed({watched}, 'run-{number}')" for number, watched in enumerate(order, 1)]
    with tempfile.TemporaryDirectory() as folder, jupyter_lab(folder) as lab:
        patches = write_mock_job(Path(folder, "mock.zarr"), options.patches)
        lab.open("measure.ipynb", [SETUP.format(points=options.points), *runs, "distpu.attach('mock.zarr')"])
        measure_slowdown(lab, order)
        measure_frames(lab, len(runs) + 1, patches)


if __name__ == "__main__":
    main()
