"""Where Windows treats files differently. On other systems, each function here does the plain thing."""

from __future__ import annotations

import ctypes
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from distpu._errors import InputError

IS_WINDOWS = sys.platform == "win32"

_BUSY_SECONDS = 2.0
_LONGEST_PATH = 32768
_Result = TypeVar("_Result")


def without_file_scheme(text: str) -> str:
    """Give the path in a file:// URL. In file:///C:/data, the third slash is not part of the path."""
    if IS_WINDOWS and re.match(r"file:///[A-Za-z]:", text):
        return text.removeprefix("file:///")
    return text.removeprefix("file://")


def when_free(path: str | Path, action: Callable[[], _Result]) -> _Result:
    """Run an `action` that replaces, moves, deletes or reads a file, and wait a little if the file is busy.

    Windows refuses while another program is using the file. A virus scanner or a watcher of the job soon
    releases it.
    """
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            return action()
        except PermissionError as error:
            if not IS_WINDOWS:
                raise
            if time.monotonic() > deadline:
                raise PermissionError(
                    f"{path} is in use, or is protected. Close it in any program that has it open, "
                    "such as a GIS or a Python session, or check its access rights."
                ) from error
        time.sleep(0.02)


def check_room_for_names(folder: str, letters: int, output: str) -> None:
    """Refuse a folder whose path is too long to hold a file with a name of so many `letters`.

    By default, Windows treats a path of 260 letters or more as one that does not exist.
    """
    if not IS_WINDOWS:
        return
    try:
        tempfile.TemporaryFile(dir=folder, prefix="x" * letters).close()
    except FileNotFoundError as error:
        raise InputError(
            f"The path of {output} is too long for the working files beside it. "
            "Choose a shorter one, or enable long paths in Windows."
        ) from error


def ascii_name(path: str | Path) -> str | None:
    """Give a name by which the NetCDF library finds an existing file or folder, if there is one.

    On Windows, that library garbles every letter outside ASCII. Most disks give each file a second, short
    name without such letters.
    """
    if not IS_WINDOWS or str(path).isascii():
        return str(path)
    short = _short_name(str(path))
    return short if short and short.isascii() else None


def _short_name(path: str) -> str:
    buffer = ctypes.create_unicode_buffer(_LONGEST_PATH)
    if sys.platform == "win32":
        ctypes.windll.kernel32.GetShortPathNameW(path, buffer, len(buffer))
    return buffer.value


def ascii_temporary_folder(folder: str | Path) -> str:
    """Give the ASCII name of a temporary folder.

    Raise if it has none, since no other place is left to try.
    """
    if name := ascii_name(folder):
        return name
    raise InputError(
        f"On Windows, NetCDF needs a path of ASCII letters, and the temporary folder {folder} has none. "
        "Set the variable TEMP to a folder such as C:\\Temp."
    )


@contextmanager
def ascii_draft(path: Path) -> Iterator[Path]:
    """Yield a name under which the NetCDF library can write the new file `path`."""
    if not IS_WINDOWS or str(path).isascii():
        yield path
        return
    parent = ascii_name(path.parent) or ascii_temporary_folder(tempfile.gettempdir())
    with tempfile.TemporaryDirectory(prefix="distpu-", dir=parent) as folder:
        draft = Path(folder, "draft.nc")
        yield draft
        shutil.move(draft, path)
