"""A lock that lets only one job at a time write an output.

The lock is a file that holds a *claim*: who took it, and when. On a disk, the file is locked by the operating
system, which frees it when the process dies. In an object store, on Windows, and on a file system without
locks, the claim is a *lease*: it lapses unless its holder keeps renewing it.
"""

from __future__ import annotations

import contextlib
import errno
import json
import os
import socket
import sys
import threading
import time
import uuid
from pathlib import Path

import psutil

from distpu._errors import InputError
from distpu._io.locations import filesystem, is_remote
from distpu._io.windows import when_free

LEASE_SECONDS = 60.0
_RENEWALS_PER_LEASE = 6
_CLOCK_TOLERANCE = 2  # seconds by which the reported start of a process may be wrong
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # some cluster file systems have none


class Lock:
    """The lock on one output. Making it takes the lock, or raises an InputError if another job holds it."""

    def __init__(self, url: str, output: str) -> None:
        self._url, self._released = url, threading.Event()
        self._token = uuid.uuid4().hex
        self._handle: int | None = None
        self.lost = False
        if not self._take():
            holder = _holder(url)
            raise InputError(
                f"Another job is writing {output} (process {holder.get('pid')} on {holder.get('host')}). "
                "Wait for it, cancel it, or choose another output. In Python, distpu.attach with that path "
                "shows the job."
                + (
                    f" If it was killed, its claim lapses in {LEASE_SECONDS:.0f} s."
                    if is_remote(url) or (_is_leased(url) and holder.get("host") != socket.gethostname())
                    else ""
                )
            )
        self._renewer = threading.Thread(target=self._renew, name="distpu lock", daemon=True)
        self._renewer.start()

    def is_ours(self) -> bool:
        """Tell whether this job still holds the lock. It is lost if another takes it, or if it is deleted."""
        self.lost = self.lost or _holder(self._url).get("token") != self._token
        return not self.lost

    def release(self) -> None:
        if self._released.is_set():
            return
        self._released.set()
        self._renewer.join()
        system, path = filesystem(self._url)
        with contextlib.suppress(Exception):  # a lease that cannot be removed lapses
            if self.is_ours():
                when_free(path, lambda: system.rm_file(path))
        if self._handle is not None:
            os.close(self._handle)

    def _claim(self) -> bytes:
        claim = {**_here(), "pid": os.getpid(), "time": time.time(), "token": self._token}
        return json.dumps(claim).encode()

    def _take(self) -> bool:
        if _is_leased(self._url):
            return self._lease()
        try:
            return self._flock()
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            return self._lease()

    def _flock(self) -> bool:
        """Try to take the operating system's lock on the file. Tell whether that succeeded."""
        import fcntl

        handle = os.open(self._url, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # Its last holder may have removed the file between the two calls above.
            if not os.path.samestat(os.fstat(handle), Path(self._url).stat()):
                raise BlockingIOError
            os.ftruncate(handle, 0)
            os.write(handle, self._claim())
        except OSError as error:
            os.close(handle)
            if isinstance(error, BlockingIOError | FileNotFoundError):
                return False
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                Path(self._url).unlink(missing_ok=True)
            raise
        self._handle = handle
        return True

    def _lease(self) -> bool:
        """Try to take a lease, in place of any whose holder has gone. Tell whether that succeeded."""
        system, path = filesystem(self._url)
        existed = system.exists(path)
        if (holder := _holder(self._url)) and _is_alive(self._url, holder):
            return False
        if existed:
            with contextlib.suppress(FileNotFoundError):
                when_free(path, lambda: system.rm_file(path))
        try:
            system.pipe_file(path, self._claim(), mode="create")
        except FileExistsError:
            return False
        # Some stores replace a file even in this mode, so read back whose claim is there.
        return _holder(self._url).get("token") == self._token

    def _renew(self) -> None:
        """Renew the claim until it is released or lost.

        Other machines cannot see this process, so they judge by the time of the last renewal.
        """
        system, path = filesystem(self._url)
        while not self._released.wait(LEASE_SECONDS / _RENEWALS_PER_LEASE):
            with contextlib.suppress(Exception):  # the store may answer the next time
                if not self.is_ours():
                    return
                if is_remote(self._url):
                    system.pipe_file(path, self._claim())
                else:
                    os.utime(self._url)


def is_held(url: str) -> bool:
    """Tell whether a job seems to hold the lock. This only reads, so it cannot make a starting job fail."""
    holder = _holder(url)
    return bool(holder) and _is_alive(url, holder)


def _here() -> dict[str, str | int]:
    """Identify the set of processes that this one can see.

    The host's name is not enough: containers may share it without seeing each other's processes.
    """
    namespace = Path("/proc/self/ns/pid")
    return {"host": socket.gethostname(), "namespace": namespace.stat().st_ino if namespace.exists() else 0}


def _is_leased(url: str) -> bool:
    return is_remote(url) or sys.platform == "win32"


def _holder(url: str) -> dict:
    """Give the claim that is in the lock's file, or an empty dict if there is none."""
    system, path = filesystem(url)
    try:
        holder = json.loads(when_free(path, lambda: system.cat_file(path)))
    except (FileNotFoundError, ValueError):
        return {}
    return holder if isinstance(holder, dict) and "token" in holder else {}


def _is_alive(url: str, holder: dict) -> bool:
    """Tell whether the holder of a claim still runs. One on another machine is judged by its last renewal."""
    try:
        is_elsewhere = any(holder.get(name) != value for name, value in _here().items())
        if is_elsewhere:
            renewed = holder["time"] if is_remote(url) else Path(url).stat().st_mtime
            return time.time() - renewed < LEASE_SECONDS
        process = psutil.Process(holder["pid"])
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        # A process that began after the claim is a different one, which was given the same id.
        return process.create_time() <= holder["time"] + _CLOCK_TOLERANCE
    except (psutil.NoSuchProcess, FileNotFoundError):
        return False
