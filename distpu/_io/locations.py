"""Local paths and fsspec URLs, treated alike."""

from __future__ import annotations

import atexit
import functools
import os
import re
import shutil
import tempfile
import threading
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from distpu._call import CALL
from distpu._errors import InputError, require
from distpu._io.network import is_web, patiently, unsigned, web_options
from distpu._io.windows import ascii_name, ascii_temporary_folder, when_free, without_file_scheme

Location = str | os.PathLike[str]

_DOWNLOADING = threading.Lock()
_LONGEST_COPY_NAME = 120  # characters; a copy keeps the end of a longer name, which has the extension


def is_remote(location: Location) -> bool:
    text = os.fspath(location)
    return "://" in text and not text.startswith("file://")


def absolute(location: Location) -> str:
    """Give the location in a form that means the same in a process with another working folder."""
    text = os.fspath(location)
    if is_remote(text):
        return text.rstrip("/")
    return str(Path(without_file_scheme(text)).expanduser().absolute())


def file_name(location: Location) -> str:
    """Give the last part of a location in lower case, without a URL's query."""
    text = os.fspath(location)
    return Path(text.partition("?")[0] if is_remote(text) else text).name.lower()


def last_part(location: str) -> str:
    """Give a file's name without its folder, whichever separator the system uses."""
    return location.rpartition("/")[2] if is_remote(location) else Path(location).name


def filesystem(location: Location) -> tuple[Any, str]:
    """Give the fsspec filesystem that holds a location, and the path within it."""
    return filesystem_of_url(absolute(location))


def filesystem_of_url(url: str) -> tuple[Any, str]:
    """Do as `filesystem` does, but keep the URL as it is. To a web server, a final slash matters."""
    import fsspec

    if not is_remote(url):  # not parsed, since fsspec would cut it short at a "::"
        return fsspec.filesystem("file"), Path(url).as_posix()
    if url.startswith("s3://"):
        require("s3fs", "s3", f"Reaching {url}")
    try:
        # Other processes write here too, so a remembered listing would be stale.
        return fsspec.core.url_to_fs(url, use_listings_cache=False, **web_options() if is_web(url) else {})
    except (ImportError, ValueError) as error:
        raise InputError(
            f"{url} cannot be opened ({error}). Check the address, or use a local path."
        ) from error


def remove_tree(system: Any, path: str) -> None:
    """Remove a file or a folder by its exact name."""
    if not re.search(r"[*?\[]", path):
        system.rm(path, recursive=True)
        return
    # fsspec's rm would take dem[1].zarr for a pattern, and remove dem1.zarr instead.
    for file in system.find(path):
        system.rm_file(file)
    if system.isdir(path):  # only where folders outlive their files
        for folder in sorted({path, *system.find(path, withdirs=True)}, reverse=True):
            system.rmdir(folder)


def first_bytes(location: Location, count: int) -> bytes:
    system, path = filesystem(location)
    return patiently(os.fspath(location), lambda: system.cat_file(path, start=0, end=count))[:count]


def version_in(described: Mapping[str, Any]) -> str:
    """Give a text that changes when a file does, from fsspec's description of the file.

    Each kind of store has its own names for the size, the checksum and the time.
    """
    marks = ("size", "ETag", "etag", "mtime", "LastModified", "Last-Modified", "last_modified", "updated")
    return " ".join(str(described[name]) for name in marks if name in described)


def describe_location(location: Location) -> dict[str, Any] | None:
    """Give what fsspec knows of a file or folder, or None if it does not exist.

    A busy server causes a NetworkError, and is not taken for a missing file.
    """
    system, path = filesystem(location)
    try:
        return patiently(os.fspath(location), lambda: system.info(path))
    except (FileNotFoundError, NotADirectoryError):
        return None


def exists(location: Location) -> bool:
    return describe_location(location) is not None


def lies_in(location: Location, folder: Location) -> bool:
    """Say whether `location` is `folder` or is inside it, whatever the links and the case of the letters."""
    return _ancestry(folder)[0] in _ancestry(location)


def first_to_overlap(locations: Iterable[str], others: Iterable[str]) -> str | None:
    """Give the first of the locations that lies in one of the others, or holds one. There may be many."""
    ancestries = [_ancestry(other) for other in others]
    for location in locations:
        own = _ancestry(location)
        if any(other[0] in own or own[0] in other for other in ancestries):
            return location
    return None


def _ancestry(location: Location) -> list[object]:
    """Identify a location, and then each folder above it. What is on a disk is known by its inode."""
    url = absolute(location)
    if is_remote(url):
        names = unsigned(url).split("/")
        return ["/".join(names[:end]) for end in range(len(names), 0, -1)]
    path = Path(url)
    with suppress(OSError):  # some of Windows' file systems cannot resolve a path
        path = path.resolve()
    identities: list[object] = []
    for each in (path, *path.parents):
        try:
            status = each.stat()
            identities.append((status.st_dev, status.st_ino))
        except OSError:
            identities.append(each)
    return identities


@functools.cache
def _download_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="distpu-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _version_of_remote(url: str) -> str:
    """Give a text that changes when a remote file does.

    A web server need not show that a file has changed, so a copy from one is trusted for one call only.
    """
    if is_web(url):
        return CALL.get()
    system, path = filesystem(url)
    return patiently(url, lambda: system.ukey(path))


def local_copy(location: Location) -> str:
    """Give a path for libraries that read only local files.

    A remote file is fetched once for each version.
    """
    if not is_remote(location):
        return absolute(location)
    system, path = filesystem(location)
    url = os.fspath(location)
    version = uuid.uuid5(uuid.NAMESPACE_URL, f"{url} {_version_of_remote(url)}")
    with _DOWNLOADING:
        name = Path(path.partition("?")[0] if is_web(url) else path).name
        copy = _download_folder() / version.hex / name[-_LONGEST_COPY_NAME:]
        if not copy.exists():
            with staged(copy) as draft:
                patiently(url, lambda: system.get_file(path, str(draft)))
    return str(copy)


def local_netcdf(location: Location) -> str:
    """Give a local path that the NetCDF library can open.

    If the file has no such path, it is copied, once for each version.
    """
    path = local_copy(location)
    if name := ascii_name(path):
        return name
    status = Path(path).stat()
    version = uuid.uuid5(uuid.NAMESPACE_URL, f"{path} {status.st_size} {status.st_mtime_ns}")
    with _DOWNLOADING:
        copy = Path(ascii_temporary_folder(_download_folder()), f"{version.hex}.nc")
        if not copy.exists():
            with staged(copy) as draft:
                shutil.copyfile(path, draft)
    return str(copy)


def local_layer(location: Location) -> str:
    """Give a local path for pyogrio.

    A path with a "!" is refused. pyogrio drops all that comes before that sign, and would open another file.
    """
    path = local_copy(location)
    if "!" in path:
        raise InputError(f'{path} has a "!" in its path, which is taken for an archive. Rename or move it.')
    return path


@contextmanager
def staged(destination: Location) -> Iterator[Path]:
    """Yield a path in a scratch folder; the file written there appears at `destination` only on success."""
    target = absolute(destination)
    parent = None if is_remote(target) else Path(target).parent
    if parent is not None:
        parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".distpu-", dir=parent) as folder:
        draft = Path(folder) / Path(target).name
        yield draft
        if parent is None:
            system, path = filesystem(target)
            system.put_file(str(draft), path)
        else:
            when_free(target, lambda: draft.replace(target))


def write_atomically(location: Location, *parts: Any) -> None:
    """Write a whole file from these bytes, so that no reader ever sees part of it."""
    if is_remote(location):
        system, path = filesystem(location)
        system.pipe_file(path, b"".join(parts))
        return
    target = Path(absolute(location))
    draft = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with draft.open("wb") as file:
            file.writelines(parts)
        when_free(target, lambda: draft.replace(target))
    finally:
        draft.unlink(missing_ok=True)


def read_bytes(location: Location) -> bytes:
    if not is_remote(location):
        return when_free(os.fspath(location), Path(absolute(location)).read_bytes)
    system, path = filesystem(location)
    return system.cat_file(path)


def for_zarr(url: str, mode: str = "r") -> Any:
    """Give what zarr and xarray should open: a remote URL as it is, or a store object for a local path.

    They take any text for a URL, and would cut a local path at a ? or a #.
    """
    from zarr.storage import LocalStore

    return url if is_remote(url) else LocalStore(url, read_only=mode == "r")
