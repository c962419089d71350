"""Run a job and an update on hosts that share only an S3 server, and cut one worker off in each.

Start it in new network and process namespaces, as test_separate_hosts.py does. Each host is a further
network namespace on one bridge, so nothing outside can reach any of them.
"""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
from cluster_kit import GATE_SCRIPT, SPACING, Lab, assert_is_reference, listening, survey, until
from surveys import report
from tiled_surveys import assert_same_raster, tile_points

import distpu
from distpu._io.locations import filesystem

STORE, SCHEDULER = "10.9.0.1", "10.9.0.2"
# A host waits for its network card, and gets an empty disk in place of the folder that the others work in.
BOOT = """
until ip link show eth0 > /dev/null 2>&1; do sleep 0.05; done
ip link set lo up && ip link set eth0 up && ip address add "$0/24" dev eth0
mount -t tmpfs none "$TMPDIR" && cd "$TMPDIR" && exec "$@"
"""


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


def start_host(lab, number, program, *arguments):
    address = f"10.9.0.{number}"
    command = [sys.executable, "-m", f"distributed.cli.{program}", *arguments, "--host", address]
    command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    host = lab.start("unshare", "--net", "--mount", "sh", "-ec", BOOT, address, *command)
    until(lambda: Path(f"/proc/{host.pid}/ns/net").readlink() != Path("/proc/self/ns/net").readlink(), host)
    ip(f"link add cable{number} type veth peer name eth0 netns {host.pid}")
    ip(f"link set cable{number} master switch up")
    return host


def update_tiles(lab, store, address, gated_worker, others):
    """Grid tiles, change one, and update the raster. Its first worker is cut off while it fits a part."""
    for column in range(40):
        store.pipe_file(f"bucket/tiles/{column}.csv", as_text(tile_points(column, 0)))
    options = {"spacing": SPACING, "scheduler": address}
    before = distpu.grid("s3://bucket/tiles", "s3://bucket/strip.vrt", **options).load()
    store.pipe_file("bucket/tiles/0.csv", as_text(tile_points(0, 0, lift=1)))

    until(lambda: "Registered to" in gated_worker.output(), gated_worker)
    for worker in others:
        worker.terminate()
        worker.wait()
    lab.hold("part's fit")
    job = distpu.submit("s3://bucket/tiles", "s3://bucket/strip.vrt", update=True, **options)
    until(lab.holders, job)
    ip("link set cable6 down")
    lab.release()
    start_host(lab, 7, "dask_worker", address, "--no-nanny", "--nthreads", 1)
    after = job.result(timeout=200).load()
    assert 0 < report(after)["updated"] < 0.5 and not after.z.equals(before.z)
    fresh = distpu.grid("s3://bucket/tiles", lab.folder / "fresh.vrt", spacing=SPACING, calibration=before)
    assert_same_raster(after, fresh)


def as_text(points):
    return pd.DataFrame(points, columns=list("xyz")).to_csv(index=False).encode()


def main(folder):
    for command in ("link set lo up", "link add switch type bridge", "link set switch up"):
        ip(command)
    ip(f"address add {STORE}/24 dev switch")
    (folder / "disk").mkdir()
    os.environ |= {"TMPDIR": str(folder / "disk"), "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "5s"}
    with Lab(folder) as lab:
        server = lab.start(sys.executable, "-m", "moto.server", "-H", STORE, "-p", 9000)
        until(lambda: listening(server.pid), server)
        store = filesystem("s3://bucket")[0]
        store.mkdir("bucket")
        store.pipe_file("bucket/survey.csv", survey().to_csv(index=False).encode())

        scheduler, address = start_host(lab, 2, "dask_scheduler", "--port", 8786), f"tcp://{SCHEDULER}:8786"
        worker = ["dask_worker", address, "--no-nanny", "--nthreads", 1]
        workers = [start_host(lab, 3, *worker, "--preload", GATE_SCRIPT)]  # only this one stops at the gate
        workers += [start_host(lab, number, *worker) for number in (4, 5)]
        until(lambda: all("Registered to" in each.output() for each in workers), scheduler, *workers)

        (lab.gate / "pattern").write_text("(fit|chunk)-.* 0 once")
        job = distpu.submit(
            "s3://bucket/survey.csv", "s3://bucket/dem.vrt", spacing=SPACING, scheduler=address
        )
        until(lab.holders, job)
        ip("link set cable3 down")
        lab.release()
        assert_is_reference(job.result(timeout=200))
        assert "failed to heartbeat" in scheduler.output()
        update_tiles(lab, store, address, start_host(lab, 6, *worker, "--preload", GATE_SCRIPT), workers[1:])
        print(sorted(store.ls("bucket", detail=False, refresh=True)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
