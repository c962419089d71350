"""A cluster whose machines share no disk, and a network that fails."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from cluster_kit import use_own_s3_server

pytestmark = pytest.mark.slow

pytest.importorskip("s3fs")
pytest.importorskip("moto")

SANDBOX = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]


def test_a_job_and_an_update_on_s3_finish_when_a_worker_is_cut_off(tmp_path, monkeypatch):
    if not (shutil.which("ip") and shutil.which("unshare")) or subprocess.call([*SANDBOX, "true"]):
        pytest.skip("needs iproute2, and the right to make namespaces")
    use_own_s3_server(monkeypatch, "10.9.0.1", 9000)
    command = [*SANDBOX, sys.executable, Path(__file__).parents[1] / "separate_hosts.py", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    names = ["dem.tiles", "dem.vrt", "strip.tiles", "strip.vrt", "survey.csv", "tiles"]
    assert done.stdout.strip() == str([f"bucket/{name}" for name in names])
