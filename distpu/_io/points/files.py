"""Find the files that paths, globs and URLs name, and open them."""

from __future__ import annotations

import bz2
import glob
import gzip
import hashlib
import lzma
import os
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from distpu._errors import InputError
from distpu._io.locations import filesystem_of_url, version_in
from distpu._io.network import NetworkError, is_web, patiently
from distpu._io.remote import open_stream
from distpu._io.windows import without_file_scheme

_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bzip2",
    b"\xfd7zXZ\x00": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"PK\x03\x04": "zip",
}
# An S-57 file is in ISO 8211, which starts with a record's length, an interchange level and the letter L.
_CHART_START = re.compile(rb"\d{5}[123 ]L")


@dataclass(frozen=True)
class File:
    """A local file or a URL, or one member of a zip archive there."""

    path: str
    size: int  # -1 if the file cannot be read by byte ranges
    version: str
    compression: str | None = None
    member: str | None = None
    is_folder: bool = False

    @property
    def label(self) -> str:
        return self.path if self.member is None else f"{self.path} ({self.member})"

    @property
    def is_local(self) -> bool:
        return "://" not in self.path

    @property
    def suffix(self) -> str:
        path = self.path if self.is_local else self.path.partition("?")[0]
        return PurePosixPath(self.member or path).suffix.lower()

    @contextmanager
    def open(self) -> Iterator[Any]:
        """Give the decompressed bytes as a stream. Any failure while it is open names the file."""
        with reading(self.label), ExitStack() as stack:
            stream = stack.enter_context(open_stream(self.path, self.size))
            if self.member is not None:
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(self.member))
            elif self.compression == "zstd":
                import pyarrow as pa

                stream = stack.enter_context(pa.CompressedInputStream(stream, "zstd"))
            elif self.compression is not None:
                openers: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
                stream = stack.enter_context(openers[self.compression](stream))
            yield stream

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return read_fully(stream, size)


def read_fully(stream: Any, size: int) -> bytes:
    """Read `size` bytes, or all that is left, even from a stream that gives fewer at a time."""
    data = stream.read(size)
    while len(data) < size and (more := stream.read(size - len(data))):
        data += more
    return bytes(data)


@contextmanager
def reading(label: str) -> Iterator[None]:
    """Report a failure to read a file as bad input. Each format's library has its own exception types."""
    try:
        yield
    except (InputError, MemoryError, NetworkError):
        raise
    except FileNotFoundError as error:
        raise InputError(f"{label} does not exist. Check the path, and that workers can see it.") from error
    except PermissionError as error:
        raise InputError(f"{label} cannot be read: permission denied. Check the access rights.") from error
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise InputError(
            f"{label} cannot be read, and may be truncated or corrupt ({cause}). Copy or export it again."
        ) from error


def compression_of(head: bytes) -> str | None:
    return next((name for magic, name in _COMPRESSIONS.items() if head.startswith(magic)), None)


def find_files(names: Iterable[str | os.PathLike[str]]) -> list[File]:
    """Expand globs, in the order given, keeping each file once."""
    found: dict[str, File] = {}
    for given in names:
        name = without_file_scheme(os.fspath(given))
        for file in _find_remote(name) if "://" in name else _find_local(name):
            found.setdefault(os.path.realpath(file.path) if file.is_local else file.path, file)
    return list(found.values())


def _find_local(name: str) -> list[File]:
    path = Path(name).expanduser().absolute()
    if name and os.path.exists(path):  # noqa: PTH110 (Path.exists raises on an over-long name)
        return [local_file(path)]
    if not re.search(r"[*?\[]", name):
        raise InputError(f"{path if name else repr(name)} does not exist. Check the path.")
    matches = sorted(glob.glob(str(Path(name).expanduser()), recursive=True))  # noqa: PTH207
    paths = [Path(match).absolute() for match in matches]
    files = [local_file(path) for path in paths if not path.is_dir() or path.suffix]
    if not files:
        raise InputError(f"No file matches {path}. Check the pattern.")
    return files


def local_file(path: Path) -> File:
    with reading(str(path)):
        status = path.stat()
        if path.is_dir():
            members = sorted(
                (str(member), member.stat().st_size, member.stat().st_mtime_ns) for member in path.rglob("*")
            )
            return File(str(path), 0, digest(members), is_folder=True)
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device, which cannot be read twice. Save it to a file.")
    return File(str(path), status.st_size, str(status.st_mtime_ns))


def _find_remote(url: str) -> list[File]:
    filesystem, path = filesystem_of_url(url)
    try:
        try:
            listing = {url: patiently(url, lambda: filesystem.info(path))}
        except FileNotFoundError:
            if is_web(url) and url.rstrip("/").endswith(".zarr"):
                return [File(url, 0, "", is_folder=True)]  # A web server need not list its folders.
            if not re.search(r"\*" if is_web(url) else r"[*?\[]", path):
                raise
            matches = sorted(filesystem.glob(path, detail=True).items())
            listing = {filesystem.unstrip_protocol(match): info for match, info in matches}
    except NetworkError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{url} does not exist or cannot be reached. Check the address.") from error
    except Exception as error:
        raise InputError(f"{url} cannot be reached ({error}). Check the address and credentials.") from error
    if not listing:
        raise InputError(f"No file matches {url}. Check the pattern.")
    files = []
    for name, info in listing.items():
        if info.get("type") == "directory":
            members = sorted(filesystem.find(name, detail=True).items())
            versions = [(key, version_in(member)) for key, member in members]
            files.append(File(name, 0, digest(versions), is_folder=True))
            continue
        size = info.get("size")
        if size is None or (
            is_web(url) and not patiently(url, partial(_serves_ranges, filesystem, name, size))
        ):
            size = -1
        files.append(File(name, size, version_in(info)))
    return files


def _serves_ranges(filesystem: Any, url: str, size: int) -> bool:
    try:
        with filesystem.open(url, "rb", size=size, cache_type="none") as stream:
            stream.seek(1)
            return len(stream.read(1)) == 1
    except ValueError:
        return False


def digest(description: object) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()[:32]


def _inner_path(file: File) -> PurePosixPath:
    """Give a file's name in its archive, or else its path without the suffix of its compression."""
    path = PurePosixPath(file.member or file.path)
    is_compressed = file.member is None and file.compression is not None and file.suffix != ".dat"
    return path.with_suffix("") if is_compressed else path


def beside(file: File, suffix: str) -> File | None:
    """Find the file of the same name but this suffix, in the same local folder or the same zip archive."""
    names = [str(_inner_path(file).with_suffix(case)) for case in (suffix, suffix.upper())]
    if file.member is not None:
        whole = replace(file, compression=None, member=None)
        with whole.open() as stream, zipfile.ZipFile(stream) as archive:
            members = set(archive.namelist())
        return next((replace(file, member=name) for name in names if name in members), None)
    return next((local_file(Path(name)) for name in names if file.is_local and Path(name).is_file()), None)


def definitions_of(file: File) -> File | None:
    """Find the .dfn file beside a .dat file. Together they are an ASEG-GDF2 survey."""
    return beside(file, ".dfn") if _inner_path(file).suffix.lower() == ".dat" else None


def is_chart(file: File) -> bool:
    """Say whether a file is an S-57 chart or one of its updates.

    The suffix is not enough, since other programs number their files too.
    """
    if file.is_folder or not re.fullmatch(r"\.\d{3}", file.suffix):
        return False
    return _CHART_START.match(file.head(16)) is not None


def chart_updates(file: File) -> list[File]:
    """List the updates (.001, .002 and so on) of an S-57 chart. Any other file has none."""
    if file.suffix != ".000" or not file.is_local or not is_chart(file):
        return []
    chart = Path(file.path)
    name = f"{glob.escape(chart.stem)}.[0-9][0-9][0-9]"
    found = [*chart.parent.parent.glob(f"[0-9]*/{name}"), *chart.parent.glob(name)]
    by_number = {path.suffix: path for path in found if is_update_of(chart.as_posix(), path.as_posix())}
    return [local_file(by_number[suffix]) for suffix in sorted(by_number)]


def is_update_of(chart: str, path: str) -> bool:
    """Say whether a path is that of one of a chart's updates. Both paths have forward slashes.

    An update lies beside its chart. Or, as exchange sets have it, in the next folder, named by its number:
    0/CHART.000 has 1/CHART.001.
    """
    own, other = PurePosixPath(chart), PurePosixPath(path)
    if other.stem != own.stem or not re.fullmatch(r"\.(?!000)\d{3}", other.suffix):
        return False
    return other.parent in (own.parent, own.parent.parent / str(int(other.suffix[1:])))
