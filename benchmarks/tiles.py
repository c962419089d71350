"""What a tiled survey costs as it grows: time, memory, working files, a task's reading, and an update.

Each survey is a square of mirrored copies of one cloud, gridded to a mosaic at 1 m. Then one tile in its
middle is raised by half a metre, and the mosaic is updated.
"""

import argparse
import contextlib
import json
import mmap
import os
import shutil
import sys
import tempfile
import threading
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import laspy
import meter
from inputs import write_cloud, write_tiles

from distpu._cli.main import main as command
from distpu._io.store.records import RecordFile
from distpu._runtime import tasks

_AS_COMMAND = "--as-command"


def run_and_count_bytes(arguments: list[str]) -> int:
    """Run the command, and save the bytes that each task has read, by the name of its step.

    These are the bytes that the task's thread has read from any file, and those of the records that it has
    mapped. The tasks within a task count as part of it.
    """
    perform, read_all = tasks.perform, RecordFile._read_all
    own = threading.local()
    counts = defaultdict(list)

    def bytes_read() -> int:
        return int(Path("/proc/thread-self/io").read_text().split()[1])

    def counting_read_all(record: RecordFile, spans: Any) -> list[memoryview]:
        views = read_all(record, spans)
        if hasattr(own, "mapped"):
            own.mapped += sum(view.nbytes for view in views if isinstance(view.obj, mmap.mmap))
        return views

    def counting_perform(workspace: Any, step: Any, *more: Any) -> Any:
        if hasattr(own, "mapped"):
            return perform(workspace, step, *more)
        own.mapped, before = 0, bytes_read()
        try:
            return perform(workspace, step, *more)
        finally:
            counts[step.__name__].append(own.mapped + bytes_read() - before)
            del own.mapped

    tasks.perform, RecordFile._read_all = counting_perform, counting_read_all
    code = command(arguments)
    Path("bytes.json").write_text(json.dumps(counts))
    return code


def size_of(folder: Path, without: str = "") -> int:
    """Add up the files in a folder, but for those with one suffix. Some may vanish meanwhile."""
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            if Path(name).suffix != without or not without:
                with contextlib.suppress(FileNotFoundError):
                    total += Path(parent, name).stat().st_size
    return total


@contextlib.contextmanager
def watching(folder: Path) -> Iterator[list[tuple[int, int]]]:
    """Note the size of a working folder every second: without the raster's finished tiles, and with them."""
    sizes = [(0, 0)]
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(1):
            sizes.append((size_of(folder, without=".tif"), size_of(folder)))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield sizes
    finally:
        ended.set()
        watcher.join()


def measure(folder: Path, cloud: Path, across: int) -> None:
    tiles = write_tiles(cloud, across, folder / "tiles")
    with laspy.open(cloud) as file:
        points = file.header.point_count * across**2
    input_size = size_of(tiles)
    arguments = ["grid", tiles, "-o", "dtm.vrt", "--spacing", 1]
    with watching(folder / "dtm.vrt.partial") as sizes:
        whole = meter.measure(folder, [sys.executable, Path(__file__).resolve(), _AS_COMMAND, *arguments])
    print(f"{across} x {across} tiles, {points:,} points, {input_size / 1e6:,.0f} MB")
    print(f"{'':8}{meter.HEADING}\n{'whole':8}{whole}")

    changed = tiles / f"{across // 2}_{across // 2}.laz"
    raised = laspy.read(changed)
    raised.z += 0.5
    raised.write(changed)
    update = meter.measure(folder, [*meter.DISTPU, *arguments, "--update"])
    print(f"{'update':8}{update}   1/{whole.wall / update.wall:.1f} of the whole job's time")
    print(next(line for line in (folder / "log.txt").read_text().splitlines() if line.startswith("Updated")))

    working, with_raster = (max(column) / input_size for column in zip(*sizes, strict=True))
    print(f"Working files: at most {working:.2f} of the input, or {with_raster:.2f} with the finished tiles.")
    by_step = json.loads((folder / "bytes.json").read_text())
    for step in sorted(by_step, key=lambda step: -max(by_step[step]))[:3]:
        print(f"{len(by_step[step]):6} tasks of {step} read at most {max(by_step[step]) / 1e6:.1f} MB")
    print(flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cloud", nargs="?", type=Path, help="a LAS or LAZ file; by default a synthetic one")
    parser.add_argument("--across", type=int, nargs="+", default=[2, 20], help="tiles along a survey's side")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        meter.warm_up(Path(scratch))
        cloud = options.cloud or write_cloud(250_000, Path(scratch, "cloud.laz"))
        for across in options.across:
            (folder := Path(scratch, str(across))).mkdir()
            measure(folder, cloud, across)
            shutil.rmtree(folder)


if __name__ == "__main__":
    if sys.argv[1:2] == [_AS_COMMAND]:
        sys.exit(run_and_count_bytes(sys.argv[2:]))
    main()
