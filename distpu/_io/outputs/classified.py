"""Writing a copy of a LAS or LAZ file in which only the classes differ."""

from __future__ import annotations

import copy
from collections.abc import Iterable

import numpy as np

from distpu._io.locations import staged
from distpu._io.points.classes import GROUND, NOISE
from distpu._io.points.formats.lidar import LidarPiece, open_reader

# These are classes of the LAS specification.
_NEVER_CLASSIFIED = 0
_UNCLASSIFIED = 1


def write_classified(out: str, pieces: Iterable[tuple[LidarPiece, np.ndarray, np.ndarray]]) -> None:
    """Copy all the pieces of one file. Each comes with two masks of its points: the ground, and low noise.

    Any other point keeps its class, unless that was ground or none. A COPC file becomes a plain LAZ file.
    """
    import laspy

    with staged(out) as draft, draft.open("wb") as stream:
        writer = None
        for piece, is_ground, is_noise in pieces:
            with open_reader(piece.file, in_parallel=True, dimensions=["all"]) as reader:
                header = copy.deepcopy(reader.header)
                points = piece.records(reader)
            if writer is None:
                for records in (header.vlrs, header.evlrs or []):
                    records[:] = [record for record in records if record.user_id != "copc"]
                extended_records = header.evlrs
                writer = laspy.LasWriter(stream, header, out.lower().endswith(".laz"), closefd=False)
            classes = np.array(points.classification)
            np.putmask(classes, (classes == GROUND) | (classes == _NEVER_CLASSIFIED), _UNCLASSIFIED)
            np.putmask(classes, is_ground, GROUND)
            classes[is_noise] = NOISE[0]
            points.classification = classes
            writer.write_points(points)
        assert writer is not None
        if extended_records:
            writer.write_evlrs(extended_records)
        writer.close()
