"""Warning of rasters in a plain list of files that overlap and disagree.

Such files are one survey, so the cells of both are fitted, and the surface zig-zags between them.
"""

from __future__ import annotations

import numpy as np

from distpu._io.points.formats.cells import WindowPiece
from distpu._io.points.inputs import Input, InputPiece, stated_rectangle
from distpu._io.rasters.sampler import RasterSampler
from distpu._numerics.spatial import boxes
from distpu._runtime.progress import Reporter
from distpu._wording import figure

_PAIRS_SEEN = 8  # of pieces: those that overlap most
_SAMPLES_PER_SIDE = 16
_NOTABLE_SHARE = 0.002  # of the range of z


def warn_of_overlapping_rasters(reporter: Reporter, source: Input, z_range: tuple[float, float]) -> None:
    pieces = [origin for origin in source.pieces if isinstance(origin.piece, WindowPiece)]
    if source.sources or len({origin.file for origin in pieces}) < 2:
        return
    rectangles = np.array([stated_rectangle(origin) for origin in pieces]).reshape(-1, 2, 2)
    first, second = boxes.meeting(rectangles, rectangles)
    files = np.array([origin.file for origin in pieces])
    first, second = (rows[files[first] < files[second]] for rows in (first, second))
    overlaps = boxes.shared(rectangles[first], rectangles[second])
    areas = np.prod(overlaps[:, 1] - overlaps[:, 0], axis=1)
    for pair in np.argsort(-areas, kind="stable")[: min(_PAIRS_SEEN, np.count_nonzero(areas > 0))]:
        one, other = pieces[first[pair]], pieces[second[pair]]
        lower, upper = overlaps[pair]
        x, y = np.linspace(lower, upper, _SAMPLES_PER_SIDE + 2)[1:-1].T
        places = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        differences = np.abs(_heights_of(one, places) - _heights_of(other, places))
        differences = differences[np.isfinite(differences)]
        if len(differences) and np.median(differences) > _NOTABLE_SHARE * np.ptp(z_range):
            reporter.warn(
                f"{one.file} and {other.file} overlap, and differ there by about "
                f"{figure(np.median(differences), 3)}. The surface mixes their cells. To let one of them "
                "win, give them as sources, and give the better one a `priority`."
            )
            return


def _heights_of(origin: InputPiece, places: np.ndarray) -> np.ndarray:
    """Give the heights of the raster's cells at some places, in the job's frame."""
    assert isinstance(origin.piece, WindowPiece)
    values = RasterSampler(origin.piece.raster, origin.conversion).nearest(places)
    return origin.conversion.heights(origin.conversion.source_positions(places), values)
