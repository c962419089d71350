import numpy as np
import pytest

import distpu


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """Compile once, so that processes that a test starts find the code in the cache."""
    points = np.random.default_rng(0).random((60, 3))
    distpu.grid(points, spacing=0.1, slope=True)
