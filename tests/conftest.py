import signal
from collections import Counter

import numpy as np
import pytest
from cluster_kit import gated_lab

import distpu


def pytest_sessionstart():
    """Compile once, so that pytest's workers and the processes that a test starts find the code cached."""
    points = np.random.default_rng(0).random((60, 3))
    distpu.grid(points, spacing=0.1, slope=True)


def pytest_collection_modifyitems(items):
    """Run the files with the greatest share of slow tests first, so that none is left alone at the end."""
    tests = Counter(item.path for item in items)
    slow_tests = Counter(item.path for item in items if item.get_closest_marker("slow"))
    items.sort(key=lambda item: -slow_tests[item.path] / tests[item.path])


@pytest.fixture(scope="session", autouse=True)
def interruptible():
    """A script's background job ignores Ctrl-C, and so would every process that a test means to interrupt."""
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """Schedulers, workers and commands that a test can hold at any stage."""
    with gated_lab(tmp_path, monkeypatch) as lab:
        yield lab
