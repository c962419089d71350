"""Read any range of the points of a LAS or LAZ file.

A LAZ file is compressed in *chunks*. Most files have 50,000 points in each. A COPC file has one for each node
of its octree, so its chunks differ in size. Among those, lazrs seeks to the wrong point, even when asked for
a chunk's first, and raises no error. So such chunks are found from the file's table, and decompressed whole.
"""

from __future__ import annotations

from typing import Any

import numpy as np


class Ranges:
    """A reader of ranges of points, from a file that laspy has just opened on `stream`."""

    def __init__(self, reader: Any, stream: Any) -> None:
        self.header = reader.header
        self._reader = reader
        self._stream = stream
        self._position = 0
        # If the chunks differ in size: the first point and the first byte of each, and then the end of all.
        self._first_points: np.ndarray | None = None
        self._first_bytes = np.empty(0, np.int64)
        if self.header.are_points_compressed and self.header.point_count:
            self._read_table()

    def _read_table(self) -> None:
        import lazrs

        self._compression = self.header.vlrs.get("LasZipVlr")[0].record_data
        settings = lazrs.LazVlr(self._compression)
        if not settings.uses_variable_size_chunks():
            return
        self._stream.seek(self.header.offset_to_point_data)
        ends = np.cumsum([(0, 0), *lazrs.read_chunk_table(self._stream, settings)], axis=0)
        self._first_points = ends[:, 0]
        self._first_bytes = self._stream.tell() + ends[:, 1]

    def edges(self, size: int) -> list[int]:
        """Cut the points into ranges of about `size`. Give the first point of each, and then the total.

        Chunks that differ in size are never cut. Chunks of the usual size are not cut if `size` is a multiple
        of that size.
        """
        count = self.header.point_count
        edges = np.arange(0, count, size)
        if self._first_points is not None:
            edges = self._first_points[np.searchsorted(self._first_points, edges, side="right") - 1]
        return sorted({*edges.tolist(), count})

    def read(self, start: int, stop: int) -> Any:
        """Give laspy's record of the points from `start` up to `stop`, or of as many as the file has."""
        if self._first_points is not None:
            return self._read_chunks(self._first_points, start, stop)
        if start != self._position:
            self._reader.seek(start)
        self._position = stop
        return self._reader.read_points(stop - start)

    def record_of(self, rows: np.ndarray) -> Any:
        """Give laspy's record of points that are already decompressed."""
        import laspy

        header = self.header
        return laspy.ScaleAwarePointRecord(rows, header.point_format, header.scales, header.offsets)

    def _read_chunks(self, first_points: np.ndarray, start: int, stop: int) -> Any:
        import lazrs

        point_format = self.header.point_format
        counts = np.diff(first_points)
        is_needed = (counts > 0) & (first_points[1:] > start) & (first_points[:-1] < stop)
        parts = [np.empty(0, point_format.dtype())]
        for number in np.flatnonzero(is_needed).tolist():
            first_byte, end_byte = self._first_bytes[number : number + 2].tolist()
            self._stream.seek(first_byte)
            packed = self._stream.read(end_byte - first_byte)
            count = int(counts[number])
            unpacked = bytearray(count * point_format.size)
            lazrs.decompress_points_with_chunk_table(
                packed, self._compression, unpacked, [(count, len(packed))]
            )
            first = int(first_points[number])
            parts.append(np.frombuffer(unpacked, point_format.dtype())[max(start - first, 0) : stop - first])
        return self.record_of(np.concatenate(parts))
