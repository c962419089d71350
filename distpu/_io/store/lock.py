"""One job at a time for each output."""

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
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # some cluster file systems have none


class Lock:
    """On a disk, the system's lock, which dies with its process. Elsewhere, a lease that is kept renewed."""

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
        """False once another job has taken over, or the working folder was deleted."""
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
        return _holder(self._url).get("token") == self._token  # not every store can refuse to replace

    def _renew(self) -> None:
        """Other machines cannot see this process, so they go by when the lock was last renewed."""
        system, path = filesystem(self._url)
        while not self._released.wait(LEASE_SECONDS / 6):
            with contextlib.suppress(Exception):  # the store may answer the next time
                if not self.is_ours():
                    return
                if is_remote(self._url):
                    system.pipe_file(path, self._claim())
                else:
                    os.utime(self._url)


def is_held(url: str) -> bool:
    """Whether a job seems to hold the lock. It takes nothing, so it cannot make a starting job fail."""
    holder = _holder(url)
    return bool(holder) and _is_alive(url, holder)


def _here() -> dict[str, str | int]:
    """Containers may share a host's name without seeing each other's processes."""
    namespace = Path("/proc/self/ns/pid")
    return {"host": socket.gethostname(), "namespace": namespace.stat().st_ino if namespace.exists() else 0}


def _is_leased(url: str) -> bool:
    return is_remote(url) or sys.platform == "win32"


def _holder(url: str) -> dict:
    system, path = filesystem(url)
    try:
        holder = json.loads(when_free(path, lambda: system.cat_file(path)))
    except (FileNotFoundError, ValueError):
        return {}
    return holder if isinstance(holder, dict) and "token" in holder else {}


def _is_alive(url: str, holder: dict) -> bool:
    try:
        if any(holder.get(name) != value for name, value in _here().items()):
            renewed = holder["time"] if is_remote(url) else Path(url).stat().st_mtime
            return time.time() - renewed < LEASE_SECONDS
        process = psutil.Process(holder["pid"])
        # A process younger than the claim has only inherited the number.
        return process.status() != psutil.STATUS_ZOMBIE and process.create_time() <= holder["time"] + 2
    except (psutil.NoSuchProcess, FileNotFoundError):
        return False
