"""Real schedulers, workers and commands on loopback, and one survey with the raster that it must give."""

import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

import cluster_gate
import numpy as np
import pandas as pd
import psutil
import pytest

import distpu
from distpu._io.outputs.export import open_output
from distpu._io.store.workspace import Workspace
from distpu._io.windows import when_free

SPACING = 2.5  # 400 x 400 cells, in 16 chunks
PATIENCE = 240  # seconds; a first run compiles
GATE_SCRIPT = cluster_gate.__file__
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# The records of each stage, and how many a process finishes before it is held.
MOMENTS = {
    "read": "read-0 0",
    "index": r"first-points-\d+ 0",
    "plan": r"cover-\d+ 0",
    "fit": "fit-.* 1",
    "blend": "chunk-.* 3",
    "write": "(written|table-0) 0",
}
_OTHER_MOMENTS = {
    "export": "suspects 0",
    "part's fit": "fit-.* 0",
    "third part": "part-.* 2",
    "block": "block-.* 0",
}

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and Linux's limits")
needs_any_names = pytest.mark.skipif(sys.platform == "win32", reason="Windows forbids * ? : in a name")
needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send a process a signal")


def use_own_s3_server(patch, host, port):
    """Point every S3 client at a server of the tests, with dummy keys and no look-up of real ones."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        patch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": f"http://{host}:{port}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": host,
    }
    for name, value in settings.items():
        patch.setenv(name, value)


def survey(count=2500, seed=0):
    x, y = np.random.default_rng(seed).uniform(0, 1000, (2, count)).round(2)
    return pd.DataFrame({"x": x, "y": y, "z": (40 * np.sin(x / 90) * np.cos(y / 70)).round(3)})


def write_survey(folder, **options):
    survey(**options).to_csv(path := folder / "survey.csv", index=False)
    return path


@functools.cache
def reference(is_stored):
    """The survey's raster, from an undisturbed run on this machine. One that is stored is rounded."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "dem.zarr") if is_stored else None
        raster = distpu.grid(survey(), out, spacing=SPACING, workers=2).load()
    truth = 40 * np.sin(raster.x / 90) * np.cos(raster.y / 70)
    assert float(abs(raster.z - truth).median()) < 0.05
    return raster


def assert_is_reference(raster):
    if isinstance(raster, str | Path):
        raster = open_output(raster)
    assert raster.attrs["complete"] == 1
    is_stored = "rounding" in json.loads(raster.attrs["distpu_report"])
    for name in ("x", "y", "z", "z_std", "distance"):
        expected, found = reference(is_stored)[name].values, raster[name].values
        # A GeoTIFF's bands share one type.
        np.testing.assert_array_equal(found, expected.astype(found.dtype), strict=True)


def cluster_of_processes():
    """Give a client of two worker processes, all of whose servers listen on loopback."""
    from distributed import Client

    addresses = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    return Client(n_workers=2, threads_per_worker=1, set_as_default=False, host="127.0.0.1", **addresses)


def until(condition, *watched):
    """Wait for a true value, and give it. None of the `watched` jobs and processes may end first."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        for each in watched:
            if isinstance(each, Process):
                assert each.poll() is None, each.output()
            else:
                assert each.status().state == "running", each.status()
        assert time.monotonic() < deadline, "It never happened."
        time.sleep(0.02)
    return value


def listening(*pids):
    """The addresses on which these processes and their children listen."""
    found = set()
    for parent in map(psutil.Process, pids):
        for process in [parent, *(parent.children(recursive=True) if parent.pid != os.getpid() else [])]:
            links = process.net_connections if psutil.version_info >= (6,) else process.connections
            found |= {link.laddr for link in links("tcp") if link.status == "LISTEN"}
    return found


class Process(subprocess.Popen):
    def __init__(self, command, log, **options):
        self._log = log
        with log.open("wb") as file:
            super().__init__(
                list(map(str, command)), stdout=file, stderr=file, stdin=subprocess.DEVNULL, **options
            )

    def output(self):
        return self._log.read_text(errors="replace")

    def finish(self, code=0):
        """Wait for this exit code, and give what was printed."""
        assert self.wait(PATIENCE) == code, self.output()
        assert "Traceback" not in self.output()
        return self.output()

    def end(self):
        if self.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                children = psutil.Process(self.pid).children(recursive=True)
                self.kill()
                for child in children:
                    child.kill()
        self.wait()


class Lab:
    """Starts processes, holds their tasks at a gate, and ends them all."""

    def __init__(self, folder):
        self.folder, self.gate, self.processes = folder, folder / "gate", []
        self.scheduler_file = folder / "scheduler.json"
        self.gate.mkdir()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.release()
        for process in self.processes:
            process.end()

    def start(self, *command, env=None, cwd=None):
        environment = {**os.environ, cluster_gate.VARIABLE: str(self.gate), **(env or {})}
        log = self.folder / f"process-{len(self.processes)}.log"
        self.processes.append(Process(command, log, env=environment, cwd=cwd or self.folder))
        return self.processes[-1]

    def command(self, *arguments, **options):
        return self.start(sys.executable, GATE_SCRIPT, *arguments, **options)

    def grid(self, source, out, *arguments, **options):
        return self.command("grid", source, "-o", out, "--spacing", SPACING, *arguments, **options)

    def scheduler(self, **options):
        self.scheduler_file.unlink(missing_ok=True)
        arguments = [*LOOPBACK, "--port", 0, "--scheduler-file", self.scheduler_file]
        process = self.start(sys.executable, "-m", "distributed.cli.dask_scheduler", *arguments, **options)
        self.address = until(self.written_address, process)
        return process

    def written_address(self):
        with contextlib.suppress(FileNotFoundError, ValueError):
            return json.loads(self.scheduler_file.read_text())["address"]

    def worker(self, gated=True, **options):
        arguments = [
            self.address,
            *LOOPBACK,
            "--no-nanny",
            "--nthreads",
            1,
            *["--preload", GATE_SCRIPT] * gated,
        ]
        return self.start(sys.executable, "-m", "distributed.cli.dask_worker", *arguments, **options)

    def hold(self, stage):
        for sign in self.gate.glob("held-*"):
            sign.unlink()
        (self.gate / "draft").write_text(f"{(MOMENTS | _OTHER_MOMENTS)[stage]} {uuid.uuid4()}")
        when_free(self.gate, lambda: (self.gate / "draft").replace(self.gate / "pattern"))

    def holders(self):
        return [int(sign.name.removeprefix("held-")) for sign in self.gate.glob("held-*")]

    def release(self):
        when_free(self.gate, lambda: (self.gate / "pattern").unlink(missing_ok=True))


@contextlib.contextmanager
def gated_lab(folder, monkeypatch):
    """A lab whose gate also holds the tasks of this process."""
    reference(False), reference(True)
    with Lab(folder) as lab:
        monkeypatch.setattr(Workspace, "keep", cluster_gate.gated(Workspace.keep, lab.gate))
        yield lab


def held_job(lab, stage, source, out, **options):
    """A job that has reached the stage, and stays there until the lab releases it."""
    lab.hold(stage)
    job = distpu.submit(source, out, **{"spacing": SPACING, **options})
    until(lab.holders, job)
    return job


def cancelled_job(lab, stage, source, out, **options):
    """Leave an unfinished job behind."""
    job = held_job(lab, stage, source, out, workers=1, **options)
    job.cancel()
    lab.release()
    return job
