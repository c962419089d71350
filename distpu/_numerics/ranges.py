"""Many ranges of whole numbers in one array, without a loop."""

import numpy as np


def ranges(firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Give `counts[i]` consecutive numbers from `firsts[i]` on, for each i in turn."""
    numbers_before = np.cumsum(counts) - counts
    return np.asarray(np.arange(counts.sum()) + (firsts - numbers_before).repeat(counts))
