"""One job at a time for each output."""

from __future__ import annotations

import contextlib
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

LEASE_SECONDS = 60.0


class Lock:
    """On a disk, the system's lock, which dies with its process. Elsewhere, a lease that is kept renewed."""

    def __init__(self, url: str, output: str) -> None:
        self._url, self._released = url, threading.Event()
        self._token = uuid.uuid4().hex
        self._handle: int | None = None
        self._renewer: threading.Thread | None = None
        self.lost = False
        if not (self._lease() if _is_leased(url) else self._flock()):
            holder = _holder(url)
            raise InputError(
                f"Another job is writing {output} (process {holder.get('pid')} on {holder.get('host')}). "
                "Wait for it, cancel it, or choose another output."
            )

    def release(self) -> None:
        if self._released.is_set():
            return
        self._released.set()
        if self._renewer:
            self._renewer.join()
        if not self.lost:
            system, path = filesystem(self._url)
            with contextlib.suppress(OSError):
                system.rm_file(path)
        if self._handle is not None:
            os.close(self._handle)

    def _claim(self) -> bytes:
        claim = {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time(), "token": self._token}
        return json.dumps(claim).encode()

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
            raise
        self._handle = handle
        return True

    def _lease(self) -> bool:
        system, path = filesystem(self._url)
        if holder := _holder(self._url):
            if _is_alive(holder):
                return False
            system.rm_file(path)
        try:
            system.pipe_file(path, self._claim(), mode="create")
        except FileExistsError:
            return False
        self._renewer = threading.Thread(target=self._renew, daemon=True)
        self._renewer.start()
        return True

    def _renew(self) -> None:
        system, path = filesystem(self._url)
        while not self.lost and not self._released.wait(LEASE_SECONDS / 6):
            with contextlib.suppress(OSError):
                self.lost = _holder(self._url).get("token", self._token) != self._token
                if not self.lost:
                    system.pipe_file(path, self._claim())


def is_held(url: str) -> bool:
    """Whether a job seems to hold the lock. It takes nothing, so it cannot make a starting job fail."""
    holder = _holder(url)
    if holder and not _is_leased(url) and holder["host"] != socket.gethostname():
        status = Path(url).with_name("status.json")
        holder["time"] = status.stat().st_mtime if status.exists() else holder["time"]
    return bool(holder) and _is_alive(holder)


def _is_leased(url: str) -> bool:
    return is_remote(url) or sys.platform == "win32"


def _holder(url: str) -> dict:
    system, path = filesystem(url)
    try:
        return json.loads(system.cat_file(path))
    except (FileNotFoundError, ValueError):
        return {}


def _is_alive(holder: dict) -> bool:
    if holder["host"] != socket.gethostname():
        return time.time() - holder["time"] < LEASE_SECONDS
    try:
        process = psutil.Process(holder["pid"])
        # A process younger than the claim has only inherited the number.
        return process.status() != psutil.STATUS_ZOMBIE and process.create_time() <= holder["time"] + 2
    except psutil.NoSuchProcess:
        return False
