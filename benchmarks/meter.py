"""Measuring a command, with all the processes that it starts."""

import compileall
import contextlib
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import psutil

import distpu

DISTPU = [sys.executable, "-m", "distpu"]


class Cost(NamedTuple):
    wall: float
    cpu: float
    memory: float  # GiB: the peak of the resident sizes' sum

    def __str__(self) -> str:
        return f"{self.wall:8.1f} {self.cpu:8.1f} {self.memory:8.2f}"


HEADING = f"{'wall s':>8} {'CPU s':>8} {'GiB':>8}"


def measure(folder: Path, *commands: list[object]) -> Cost:
    """Run the commands one after another."""
    before, started, peak = _children_seconds(), time.perf_counter(), 0
    for command in commands:
        with (folder / "log.txt").open("w") as log:
            process = psutil.Popen(list(map(str, command)), cwd=folder, stdout=log, stderr=log)
            while process.poll() is None:
                with contextlib.suppress(psutil.Error, subprocess.TimeoutExpired):
                    family = [process, *process.children(recursive=True)]
                    peak = max(peak, sum(member.memory_info().rss for member in family))
                    process.wait(0.05)
        if process.returncode:
            sys.exit(f"{command} failed:\n{(folder / 'log.txt').read_text()}")
    return Cost(time.perf_counter() - started, _children_seconds() - before, peak / 2**30)


def _children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def warm_up(folder: Path) -> None:
    """Fill the compile cache, and leave the bytecode that an install has."""
    compileall.compile_dir(Path(distpu.__file__).parent, quiet=2)
    dense_job = "import distpu, numpy; distpu.grid(numpy.random.rand(40_000, 3), spacing=0.02)"
    measure(folder, [sys.executable, "-c", dense_job])
