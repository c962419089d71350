"""Where each piece of the input lies, and whether a job can be made in parts.

A *rectangle* is the west, south, east and north of some ground, in the job's CRS. An input is *tiled* if the
headers of its pieces give rectangles that are small beside the whole, and overlap little.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distpu._geo.bounds import Box
from distpu._geo.grid import Grid
from distpu._io.network import unsigned
from distpu._io.points.files import digest
from distpu._io.points.inputs import Input, stated_rectangle
from distpu._io.points.joined import meets
from distpu._io.points.table import PointTable
from distpu._io.store.calibration import Calibration
from distpu._io.store.ledger import PieceEntry
from distpu._numerics.spatial import boxes
from distpu._options import Options
from distpu._stages.reading.strays import find_strays
from distpu._stages.reading.survey import BlockSummary, Survey, summarise, survey_of
from distpu._wording import spell

LARGE_FROM = 32_000_000  # rows: a tiled input of so many is gridded in parts
# So is a smaller one, if the user's bounds leave out at least this share of it. The bounds are first widened
# by a share of their longer side.
_LEAST_UNREAD_SHARE = 0.5
_BOUNDS_MARGIN = 0.25
_FEWEST_TILES = 4
_LARGEST_TILE_SHARE = 0.3  # of the area of the rectangle around all the tiles
_MOST_OVERLAP = 4  # on average, the middle of a tile lies in at most so many

# The sample that calibrates a job in parts has at least so many tiles and rows, if the input has them.
_SAMPLED_TILES = 4
_SAMPLED_ROWS = 4_000_000
_GOLDEN_SHARE = (math.sqrt(5) - 1) / 2  # steps of this share of a list spread evenly over it
# A header's rectangle may be short by this share of its size, through rounding or reprojection.
_SLACK = 1e-3


class Tiles(NamedTuple):
    """What the headers of a tiled input say. Each array has a row for each piece."""

    rectangles: np.ndarray
    sizes: np.ndarray  # the numbers of rows

    @property
    def with_slack(self) -> np.ndarray:
        """Give rectangles that hold every point, unless a header is wrong."""
        slack = _SLACK * (self.rectangles[:, 2:] - self.rectangles[:, :2]).max(axis=1, keepdims=True)
        return self.rectangles + slack * (-1, -1, 1, 1)

    def rows_per_cell(self, grid: Grid) -> float:
        """Give the density of the median row's tile."""
        distinct, tile_of_piece = np.unique(self.rectangles, axis=0, return_inverse=True)
        rows = np.bincount(tile_of_piece.ravel(), self.sizes)
        densities = rows * grid.dx * grid.dy / np.maximum(_areas(distinct), np.finfo(float).eps)
        order = np.argsort(densities)
        return float(densities[order][np.searchsorted(np.cumsum(rows[order]), rows.sum() / 2)])

    def as_survey(self, source: Input) -> Survey:
        """Give a survey that has the extent of the tiles and their number of rows, but no points."""
        corners = self.rectangles.reshape(-1, 2)
        part = summarise(PointTable(corners, np.zeros(len(corners)), None), source.crs_pair.geographic)
        return survey_of([part | {"count": int(self.sizes.sum()), "lattice": []}], source.crs_pair)

    def sample(self, among: np.ndarray) -> list[int]:
        """Choose the pieces of a few whole tiles, spread evenly over the rows of the pieces `among`."""
        distinct, tile_of_piece = np.unique(self.rectangles[among], axis=0, return_inverse=True)
        rows = np.bincount(tile_of_piece.ravel(), self.sizes[among])
        ends = np.cumsum(rows)
        chosen: set[int] = set()
        for step in range(4 * len(distinct)):
            chosen.add(int(np.searchsorted(ends, (0.5 + step * _GOLDEN_SHARE) % 1 * ends[-1])))
            if len(chosen) >= _SAMPLED_TILES and rows[list(chosen)].sum() >= _SAMPLED_ROWS:
                break
        return among[np.isin(tile_of_piece.ravel(), list(chosen))].tolist()


def reason_to_work_whole(source: Input, options: Options) -> str | None:
    """Say why the job cannot be made in parts, as far as is known before reading. None if it can."""
    given = options.constraints
    shapes = [name for name in given.changed() if name not in ("shore_z", "water") and getattr(given, name)]
    if source.sources:
        return "it joins several sources"
    if not source.opened.parts:
        return "its points are not in files"
    if shapes:
        return f"it has {spell(shapes[0])}"
    if options.read.level:
        return "levelling moves whole lines"
    if options.run.suspects is not None:
        return f"{spell('suspects')} lists those of the whole survey"
    if options.model.method != "auto":
        return f"its method is {options.model.method}"
    if source.needs_each_point:
        return "only some of its points may have an uncertainty"
    return None


def reason_in_the_points(parts: Sequence[BlockSummary], calibration: Calibration) -> str | None:
    """Say why these tables cannot be gridded in parts. None if they can."""
    if any(part.get("faces") or part.get("has_polylines") or part.get("on_lines") for part in parts):
        return "it has drawn lines or triangles"
    if "cover" in calibration and calibration["cover"]["recipe"]["levels"]:
        return "its points lie on contours"
    if calibration.says("has_channel"):
        return "its patches follow a channel"
    if "missing_uncertainty" in calibration:
        return "only some of its points have an uncertainty"
    return None


def reason_in_the_survey(parts: Sequence[BlockSummary], survey: Survey) -> str | None:
    """Say which points of a survey that is not tiled must be judged beside all the others. None if none."""
    if any(part.get("at_origin") for part in parts):
        return "it has rows at exactly 0, 0, which may lack a fix"
    if len(find_strays(survey)):
        return "it has stray points"
    return None


def tiles_to_grid_in_parts(source: Input, bounds: Box | None) -> Tiles | None:
    """Give the tiles of an input that is large, or lies mostly outside the bounds. Otherwise give None."""
    sizes = np.array([origin.piece.size for origin in source.pieces])
    is_large = sizes.sum() >= LARGE_FROM
    if not (is_large or bounds) or any(origin.piece.bounds is None for origin in source.pieces):
        return None
    tiles = Tiles(np.reshape([stated_rectangle(origin) for origin in source.pieces], (-1, 4)), sizes)
    if not _are_tiles(tiles.rectangles):
        return None
    near = pieces_near(tiles, bounds, source.crs_pair.geographic)
    is_mostly_unread = sizes[near].sum() <= (1 - _LEAST_UNREAD_SHARE) * sizes.sum()
    return tiles if len(near) and (is_large or is_mostly_unread) else None


def pieces_near(tiles: Tiles, bounds: Box | None, geographic: bool) -> np.ndarray:
    """Give the numbers of the pieces in and around the bounds."""
    if bounds is None:
        return np.arange(len(tiles.sizes))
    west, south, east, north = bounds
    if east < west:  # the bounds cross 180°
        east += 360
    margin = _BOUNDS_MARGIN * max(east - west, north - south)
    widened = np.array([west - margin, south - margin, east + margin, north + margin])
    return np.flatnonzero(meets(tiles.rectangles, widened, geographic))


def _areas(rectangles: np.ndarray) -> np.ndarray:
    return np.prod(rectangles[:, 2:] - rectangles[:, :2], axis=1)


def _are_tiles(rectangles: np.ndarray) -> bool:
    distinct = np.unique(rectangles, axis=0)
    if len(distinct) < _FEWEST_TILES or not np.isfinite(distinct).all():
        return False
    corners = distinct.reshape(-1, 2, 2)
    whole_area = np.prod(np.diff(boxes.whole(corners), axis=0))
    if not _areas(distinct).max() < _LARGEST_TILE_SHARE * whole_area:
        return False
    overlaps, _ = boxes.meeting(boxes.around(corners.mean(axis=1), 0.0), corners)
    return len(overlaps) <= _MOST_OVERLAP * len(distinct)


def piece_keys(source: Input) -> dict[str, str]:
    """Give each piece's key, which changes with its file, and for each a digest of that file's path."""
    keys: dict[str, str] = {}
    for label, file in source.opened.files:
        name = digest(unsigned(label))
        keys |= {f"{file.fingerprint}-{number}": name for number in range(len(file.pieces))}
    return keys


def rectangle_of(parts: Sequence[BlockSummary]) -> list[float] | None:
    """Give the rectangle around the points of these tables, or None if they have none."""
    corners = [corner[:2] for part in parts if part["count"] for corner in (part["lower"], part["upper"])]
    corners += [
        corner
        for part in parts
        if "cloud" in part
        for corner in np.reshape(part["cloud"]["box"], (2, 2)).tolist()
    ]
    return np.r_[np.min(corners, axis=0), np.max(corners, axis=0)].tolist() if corners else None


def without_records(part: BlockSummary) -> BlockSummary:
    """Give a table's summary without the names of its records, which last no longer than their job."""
    kept = part.copy()
    kept.pop("block", None)
    kept.pop("sample", None)
    kept.pop("binned", None)
    if "cloud" in part:
        kept["cloud"] = part["cloud"].copy()
        kept["cloud"].pop("water", None)
        kept["cloud"].pop("tops", None)
    return kept


def entries_as_read(source: Input, parts: Sequence[BlockSummary]) -> dict[str, PieceEntry]:
    """Give a ledger's entry for each piece, from the tables of a job that has read them all."""
    by_piece: list[list[BlockSummary]] = [[] for _ in source.pieces]
    for part in parts:
        by_piece[part["piece"]].append(without_records(part))
    return {
        key: PieceEntry(file=file, rectangle=rectangle_of(own), parts=own)
        for (key, file), own in zip(piece_keys(source).items(), by_piece, strict=True)
    }
