"""Giving freed memory back to the system."""

import contextlib
import ctypes


def release_free_memory() -> None:
    """glibc keeps the gaps between live blocks, so a long job would otherwise seem to grow without end."""
    with contextlib.suppress(OSError, AttributeError, TypeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)
