"""A file of named arrays behind a JSON header. Any rows of it can be read alone, also from S3."""

from __future__ import annotations

import json
import math
import mmap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from distpu._io.locations import filesystem, is_remote, write_atomically

Arrays = dict[str, np.ndarray]
Summary = dict[str, Any]

MAGIC = b"DISTPU\r\n"
_PREAMBLE = len(MAGIC) + 8
_ALIGNMENT = 64


class DamagedRecordError(ValueError):
    """The file is not a whole record."""


def write_record(url: str, summary: Summary, arrays: Mapping[str, np.ndarray]) -> None:
    layout, parts, end = {}, [], 0
    for name, array in arrays.items():
        layout[name] = {"dtype": array.dtype.str, "shape": array.shape, "offset": end}
        padding = bytes(-array.nbytes % _ALIGNMENT)
        parts += [np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, padding]
        end += array.nbytes + len(padding)
    header = json.dumps({"summary": summary, "arrays": layout, "size": end}).encode()
    header += b" " * (-(len(header) + _PREAMBLE) % _ALIGNMENT)
    write_atomically(url, b"".join([MAGIC, len(header).to_bytes(8, "little"), header, *parts]))


class RecordFile:
    """An opened record. Local arrays are mapped, so only what is touched is read."""

    def __init__(self, url: str) -> None:
        if is_remote(url):
            system, path = filesystem(url)
            length = system.size(path)
            self._read = lambda start, end: bytearray(
                system.cat_file(path, start, end) if end > start else b""
            )
        else:
            with Path(url).open("rb") as file:
                length = file.seek(0, 2)
                # Copy-on-write, since compiled code would be compiled again for read-only arrays.
                view = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY) if length else b"")
            self._read = lambda start, end: view[start:end]  # type: ignore[assignment, return-value]
        preamble = bytes(self._read(0, min(_PREAMBLE, length)))
        self._start = _PREAMBLE + int.from_bytes(preamble[len(MAGIC) :], "little")
        try:
            if not preamble.startswith(MAGIC) or self._start > length:
                raise ValueError("it has no header")
            header = json.loads(bytes(self._read(_PREAMBLE, self._start)))
            if self._start + header["size"] != length:
                raise ValueError(f"it has {length} bytes, not {self._start + header['size']}")
            self.summary: Summary = header["summary"]
            self._layout = header["arrays"]
        except (ValueError, KeyError, TypeError) as error:
            raise DamagedRecordError(f"{url} is damaged or was not written by distpu: {error}.") from error

    def arrays(self, rows: slice = slice(None), names: list[str] | None = None) -> Arrays:
        found = {}
        for name in self._layout if names is None else names:
            entry = self._layout[name]
            dtype, (count, *rest) = np.dtype(entry["dtype"]), entry["shape"]
            first, end, _ = rows.indices(count)
            start, stride = self._start + entry["offset"], dtype.itemsize * math.prod(rest)
            content = self._read(start + first * stride, start + end * stride)
            found[name] = np.frombuffer(content, dtype).reshape(end - first, *rest)
        return found
