"""A *record* is a file of named arrays. Any rows of them can be read alone, also from S3.

The file holds `MAGIC`, the length of the header, the header, and then the arrays. The header is JSON. It has
a small *summary* of the writer's choice, and the type, shape and offset of each array.
"""

from __future__ import annotations

import contextlib
import json
import math
import mmap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from distpu._io.locations import filesystem, is_remote, write_atomically
from distpu._io.windows import IS_WINDOWS

Arrays = dict[str, np.ndarray]
Summary = dict[str, Any]

MAGIC = b"DISTPU\r\n"
_LENGTH_BYTES = 8  # of the number that gives the header's length
_PREAMBLE = len(MAGIC) + _LENGTH_BYTES
_ALIGNMENT = 64  # each array begins at a multiple of this many bytes
# So many bytes are read when a record is opened. That is enough for most headers. Remote requests are slow,
# so there it is enough for the whole of a small record.
_FIRST_READ = 1 << 12
_FIRST_REMOTE_READ = 1 << 15
_MAPPED_FROM = 1 << 20  # a local read of at least this many bytes maps the file into memory


class DamagedRecordError(ValueError):
    """The file is not a whole record."""


def constant_column(value: Any, count: int, dtype: Any) -> np.ndarray:
    """Give a column with one value in every row. It takes no room, in memory or in a record."""
    return np.broadcast_to(np.array(value, dtype), count)


def is_constant(column: np.ndarray) -> bool:
    """Tell whether a column is stored as `constant_column` stores it."""
    return column.strides == (0,) and len(column) > 0


def take_rows(column: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Give the rows of a column that have these numbers. A constant column stays constant."""
    if is_constant(column):
        return constant_column(column[0], len(rows), column.dtype)
    return column.take(rows, axis=0)


def write_record(url: str, summary: Summary, arrays: Mapping[str, np.ndarray]) -> None:
    entries, end = {}, 0
    parts: list[Any] = []
    for name, array in arrays.items():
        entries[name] = {"dtype": array.dtype.str, "shape": array.shape, "offset": end}
        if is_constant(array):
            entries[name]["constant"] = array[0].item()
            continue
        padding = bytes(-array.nbytes % _ALIGNMENT)
        parts += [np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, padding]
        end += array.nbytes + len(padding)
    header = json.dumps({"summary": summary, "arrays": entries, "size": end}).encode()
    header += b" " * (-(len(header) + _PREAMBLE) % _ALIGNMENT)
    write_atomically(url, MAGIC, len(header).to_bytes(_LENGTH_BYTES, "little"), header, *parts)


class RecordFile:
    """An opened record. Large local arrays are mapped, so only what is touched is read."""

    def __init__(self, url: str) -> None:
        self._url = url
        if is_remote(url):
            system, path = filesystem(url)
            length = system.size(path)
        else:
            length = Path(url).stat().st_size
        first_read = _FIRST_REMOTE_READ if is_remote(url) else _FIRST_READ
        self._head = b""  # the start of the file, which `_read` uses in place of the file where it can
        self._head = bytes(self._read(0, min(first_read, length)))
        preamble = self._head[:_PREAMBLE]
        self._start = _PREAMBLE + int.from_bytes(preamble[len(MAGIC) :], "little")
        try:
            if not preamble.startswith(MAGIC) or self._start > length:
                raise ValueError("it has no header")
            header = json.loads(bytes(self._read(_PREAMBLE, self._start)))
            if self._start + header["size"] != length:
                raise ValueError(f"it has {length} bytes, not {self._start + header['size']}")
            self.summary: Summary = header["summary"]
            self._entries = header["arrays"]
        except (ValueError, KeyError, TypeError) as error:
            raise DamagedRecordError(f"{url} is damaged or was not written by distpu: {error}.") from error

    def arrays(self, rows: slice = slice(None), names: list[str] | None = None) -> Arrays:
        """Read these rows of the named arrays. By default, read all rows of all arrays."""
        spans, shapes, found = {}, {}, {}
        names = list(self._entries) if names is None else names
        for name in names:
            entry = self._entries[name]
            count, *row_shape = entry["shape"]
            first, end, _ = rows.indices(count)
            if "constant" in entry:
                found[name] = constant_column(entry["constant"], end - first, entry["dtype"])
                continue
            start = self._start + entry["offset"]
            row_bytes = np.dtype(entry["dtype"]).itemsize * math.prod(row_shape)
            spans[name] = (start + first * row_bytes, start + end * row_bytes)
            shapes[name] = (end - first, *row_shape)
        for name, content in zip(spans, self._read_all(list(spans.values())), strict=True):
            found[name] = np.frombuffer(content, self._entries[name]["dtype"]).reshape(shapes[name])
        return {name: found[name] for name in names}

    def _read_all(self, spans: list[tuple[int, int]]) -> list[memoryview]:
        """Give the bytes of each span, which is a start and an end in the file, in the cheapest way."""
        wanted = sum(end - start for start, end in spans)
        first = min((start for start, _ in spans), default=0)
        last = max((end for _, end in spans), default=0)
        # Small reads are not mapped, since a map holds a file descriptor and one task may load thousands.
        # Nothing is mapped on Windows, which can neither replace nor delete a file while its map is in use.
        if wanted >= _MAPPED_FROM and not is_remote(self._url) and not IS_WINDOWS:
            with Path(self._url).open("rb") as file:
                # Copy-on-write, since compiled code would be compiled again for read-only arrays.
                whole = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
            first = 0
        elif last - first <= 2 * wanted:  # one request, where little lies between the arrays
            whole = self._read(first, last)
        else:
            return self._read_each(spans)
        return [whole[start - first : end - first] for start, end in spans]

    def _read(self, start: int, end: int) -> memoryview:
        return self._read_each([(start, end)])[0]

    def _read_each(self, spans: list[tuple[int, int]]) -> list[memoryview]:
        """Give the bytes of each span, with a separate read for each."""
        contents = []
        with contextlib.ExitStack() as stack:
            file = None
            for start, end in spans:
                if end <= max(len(self._head), start):
                    content = memoryview(bytearray(self._head[start:end]))
                elif is_remote(self._url):
                    system, path = filesystem(self._url)
                    content = memoryview(bytearray(system.cat_file(path, start=start, end=end)))
                else:
                    file = file or stack.enter_context(open(self._url, "rb"))  # noqa: PTH123
                    file.seek(start)
                    content = np.empty(end - start, np.uint8).data
                    content = content[: file.readinto(content)]
                if len(content) != end - start:
                    raise DamagedRecordError(f"{self._url} is damaged: it ends before byte {end}.")
                contents.append(content)
        return contents
