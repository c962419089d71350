"""Reading a remote file as a stream, and trying again after temporary faults."""

from __future__ import annotations

import contextlib
import functools
import io
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from distpu._io.locations import describe_location, filesystem_of_url, is_remote, local_copy
from distpu._io.network import NetworkError, is_web, patiently, raising_first
from distpu._wording import without_secrets


class RemoteStream(io.RawIOBase):
    """A remote file, open for reading.

    A lasting fault ends the stream and is added to `faults`, since compiled readers lose exceptions.
    """

    def __init__(self, url: str, size: int | None, faults: list[Exception]) -> None:
        self._url, self._size, self._faults = url, size, faults
        self._file: Any = None
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            offset += Path(local_copy(self._url)).stat().st_size if self._size is None else self._size
        elif whence == io.SEEK_CUR:
            offset += self._position
        self._position = offset
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        if self._faults:
            return b""
        try:
            data = patiently(self._url, partial(self._fetch, -1 if size is None else size))
        except OSError as error:  # the file was there when the job began
            message = without_secrets(f"{self._url} can no longer be read ({error!r}).")
            self._faults.append(error if isinstance(error, NetworkError) else NetworkError(message))
            return b""
        self._position += len(data)
        return data

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)

    def _fetch(self, size: int) -> bytes:
        """Read from the current position, by byte ranges if the server allows, or else from a local copy."""
        if self._file is None and self._size:
            system, path = filesystem_of_url(self._url)
            self._file = system.open(path, "rb", **{"size": self._size} if is_web(self._url) else {})
        try:
            if self._file is not None:
                self._file.seek(self._position)
                return self._file.read(size)
        except ValueError:  # the server ignores byte ranges
            self._file.close()
        except Exception:
            self._file = None  # its cache may be half updated
            raise
        self._file = Path(local_copy(self._url)).open("rb")  # noqa: SIM115
        self._file.seek(self._position)
        return self._file.read(size)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        super().close()


@contextlib.contextmanager
def open_stream(url: str, size: int | None = None) -> Iterator[Any]:
    """Open a local or remote file to read its bytes. A `size` of -1 says that it cannot be read by ranges."""
    if not is_remote(url):
        with Path(url).open("rb") as file:
            yield file
        return
    if size is None:
        if (described := describe_location(url)) is None:
            raise FileNotFoundError(without_secrets(url))
        size = described.get("size") or -1
    faults: list[Exception] = []
    with raising_first(faults), RemoteStream(url, None if size < 0 else size, faults) as stream:
        yield stream


def gdal_opener(url: str, faults: list[Exception]) -> tuple[str, Any]:
    """Give a name and an opener with which rasterio can read a remote file and the files beside it.

    Network faults are added to `faults`, since GDAL would take them for a damaged or an absent file.
    """
    from rasterio.abc import FileContainer

    address, _, query = url.partition("?") if is_web(url) else (url, "", "")
    main_name = address.rpartition("://")[2].rpartition("@")[2]  # without the scheme and any password

    def url_of(name: str) -> str:
        return url if name == main_name else address.removesuffix(main_name) + name

    @functools.cache
    def described(name: str) -> dict[str, Any]:
        # Other files are not looked for if the URL has a query, since a signature holds for one file only.
        # Nor are names outside the file's folder: rasterio tests the opener with a name that is not a host.
        is_in_folder = name.startswith(main_name.rpartition("/")[0] + "/")
        if name != main_name and (query or not is_in_folder):
            return {}
        try:
            found = describe_location(url_of(name))
            if found is None and name == main_name:
                raise NetworkError(f"{without_secrets(url)} can no longer be reached.")
            return found or {}
        except NetworkError as error:
            faults.append(error)
        except (OSError, ValueError):  # as when a server forbids what it does not have
            pass
        return {}

    class RemoteFiles(FileContainer):
        def open(self, path: str, mode: str = "rb", **_: Any) -> Any:
            if not self.isfile(path):
                raise FileNotFoundError(path)
            return RemoteStream(url_of(path), described(path)["size"], faults)

        def isfile(self, path: str) -> bool:
            return described(path).get("type") == "file"

        def isdir(self, path: str) -> bool:
            return False

        def ls(self, path: str) -> list[str]:
            return []

        def mtime(self, path: str) -> int:
            return 0

        def size(self, path: str) -> int:
            return described(path).get("size") or 0

        def rm(self, path: str) -> None:
            raise PermissionError(path)

    return main_name, RemoteFiles()
