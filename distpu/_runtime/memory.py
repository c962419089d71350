"""Giving freed memory back to the system."""

import contextlib
import ctypes


def release_free_memory() -> None:
    """Ask glibc to give back the gaps between live blocks. Otherwise a long job seems to grow without end."""
    with contextlib.suppress(OSError, AttributeError, TypeError):  # only glibc has malloc_trim
        ctypes.CDLL(None).malloc_trim(0)
