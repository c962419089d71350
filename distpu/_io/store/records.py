"""A file of named arrays behind a JSON header. Any rows of it can be read alone, also from S3."""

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
_PREAMBLE = len(MAGIC) + 8
_ALIGNMENT = 64
# The first read holds most headers. A remote one, since requests are slow, holds a small record whole.
_FIRST_READ = 1 << 12
_FIRST_REMOTE_READ = 1 << 15
_MAPPED_FROM = 1 << 20


class DamagedRecordError(ValueError):
    """The file is not a whole record."""


def constant_column(value: Any, count: int, dtype: Any) -> np.ndarray:
    """A column with one value in every row. It takes no room, in memory or in a record."""
    return np.broadcast_to(np.array(value, dtype), count)


def is_constant(column: np.ndarray) -> bool:
    """Whether it is stored as `constant_column` stores it."""
    return column.strides == (0,) and len(column) > 0


def take_rows(column: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """By their numbers. A constant column stays one."""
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
    write_atomically(url, MAGIC, len(header).to_bytes(8, "little"), header, *parts)


class RecordFile:
    """An opened record. Large local arrays are mapped, so only what is touched is read."""

    def __init__(self, url: str) -> None:
        self._url = url
        if is_remote(url):
            system, path = filesystem(url)
            length = system.size(path)
        else:
            length = Path(url).stat().st_size
        self._head = b""
        self._head = bytes(self._read(0, min(_FIRST_REMOTE_READ if is_remote(url) else _FIRST_READ, length)))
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
        spans, shapes, found = {}, {}, {}
        names = list(self._entries) if names is None else names
        for name in names:
            entry = self._entries[name]
            count, *rest = entry["shape"]
            first, end, _ = rows.indices(count)
            if "constant" in entry:
                found[name] = constant_column(entry["constant"], end - first, entry["dtype"])
                continue
            start, stride = self._start + entry["offset"], np.dtype(entry["dtype"]).itemsize * math.prod(rest)
            spans[name], shapes[name] = (start + first * stride, start + end * stride), (end - first, *rest)
        for name, content in zip(spans, self._read_all(list(spans.values())), strict=True):
            found[name] = np.frombuffer(content, self._entries[name]["dtype"]).reshape(shapes[name])
        return {name: found[name] for name in names}

    def _read_all(self, spans: list[tuple[int, int]]) -> list[memoryview]:
        wanted = sum(end - start for start, end in spans)
        first, last = min((start for start, _ in spans), default=0), max((end for _, end in spans), default=0)
        # A map holds a file descriptor, and one task may load thousands of small pieces.
        # Windows can neither replace nor delete a file while any array of its map is alive.
        if wanted >= _MAPPED_FROM and not is_remote(self._url) and not IS_WINDOWS:
            with Path(self._url).open("rb") as file:
                # Copy-on-write, since compiled code would be compiled again for read-only arrays.
                whole, first = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)), 0
        elif last - first <= 2 * wanted:  # one request, where little lies between the arrays
            whole = self._read(first, last)
        else:
            return self._read_each(spans)
        return [whole[start - first : end - first] for start, end in spans]

    def _read(self, start: int, end: int) -> memoryview:
        return self._read_each([(start, end)])[0]

    def _read_each(self, spans: list[tuple[int, int]]) -> list[memoryview]:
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
