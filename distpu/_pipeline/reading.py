"""The first stage: read the input once, in pieces, and learn its extent."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._io.crs import check_degrees, longitude_bins, longitude_extent, reproject, same_crs
from distpu._io.points import Piece
from distpu._io.points.markers import far_markers, tally_markers
from distpu._io.records import Arrays, Summary
from distpu._io.workspace import Held, Record, Ref, Workspace, unwrap
from distpu._numerics.chart import Chart
from distpu._pipeline.runner import Runner, Task
from distpu._wording import counted, figure

_MOST_STRAYS = 32
_MOAT = 6.0  # strays lie this many times as far from the survey's middle as any other point
_EDGE_OF_THE_MAP = 1e8  # metres; a polar projection sends the other pole to 1e23
_SAMPLE = 1 / 256  # of the points, from which tiles are planned


class Frame(NamedTuple):
    """The coordinate systems that the points are in, and are wanted in."""

    source: Any = None
    target: Any = None

    @property
    def geographic(self) -> bool:
        return self.target is not None and self.target.is_geographic


@dataclass(frozen=True)
class Survey:
    """All the input's points, less any strays."""

    blocks: list[Ref]
    samples: list[Ref]
    count: int
    skipped: dict[str, int]
    lower: np.ndarray
    upper: np.ndarray
    z_range: tuple[float, float]
    has_uncertainty: bool
    geographic: bool
    outermost: np.ndarray  # rows of coordinates and value
    possible_markers: dict[float, int]  # values that may mean missing, and how many points have each

    @property
    def extent(self) -> tuple[float, ...]:
        """The lower corner, then the upper."""
        return (*self.lower.tolist(), *self.upper.tolist())


def usable_blocks(
    piece: Piece, frame: Frame, partition: Any = None
) -> Iterator[tuple[Arrays, dict[str, int]]]:
    """A piece's points in the target system, a block at a time, with the count of those left out."""
    for block in piece.read() if partition is None else piece.read(partition):
        if len(block.x) and frame.source is not None and frame.source.is_geographic:
            check_degrees(block.x.min(), block.y.min(), block.x.max(), block.y.max())
        x, y, skipped = block.x, block.y, dict(block.skipped)
        if frame.source is not None and not same_crs(frame.source, frame.target):
            x, y = reproject(x, y, frame.source, frame.target)
            limit = _EDGE_OF_THE_MAP / frame.target.axis_info[0].unit_conversion_factor
            x = np.where(np.maximum(np.abs(x), np.abs(y)) < limit, x, np.nan)
        arrays: Arrays = {"points": np.column_stack([x, y]), "values": block.z}
        if block.uncertainty is not None:
            arrays["variance"] = block.uncertainty**2
        if block.line is not None:
            arrays["line"] = block.line
        if not (placed := np.isfinite(x) & np.isfinite(y)).all():
            skipped["outside the target coordinate system"] = int(np.sum(~placed))
            arrays = {name: column[placed] for name, column in arrays.items()}
        yield arrays, skipped


def read_piece(
    workspace: Workspace, name: str, piece: Piece | Held, partition: Held | None, frame: Frame, keep: bool
) -> tuple[Summary, Arrays]:
    content = unwrap(piece)
    blocks = (
        [(content, {})] if isinstance(content, dict) else usable_blocks(content, frame, unwrap(partition))
    )
    parts = []
    for number, (arrays, skipped) in enumerate(blocks):
        part = {"skipped": skipped, **_describe(arrays, frame.geographic)}
        if keep and part["count"]:
            part |= _keep_block(workspace, f"{name}-{number}", arrays)
        parts.append(part)
    return {"parts": parts}, {}


def _keep_block(workspace: Workspace, name: str, arrays: Arrays) -> Summary:
    drawn = np.random.default_rng(0).integers(
        len(arrays["values"]), size=int(_SAMPLE * len(arrays["values"]))
    )
    sample = workspace.keep(f"{name}-sample", {}, {"points": arrays["points"][drawn]})
    return {"block": workspace.keep(f"{name}-block", {}, arrays).ref, "sample": sample.ref}


def _describe(arrays: Arrays, geographic: bool) -> Summary:
    points, values = arrays["points"], arrays["values"]
    if not len(values):
        return {"count": 0}
    columns = [np.ascontiguousarray(column) for column in points.T]
    ends = []
    for column in _comparable(points, geographic).T:
        most = min(_MOST_STRAYS, len(column) - 1)
        order = np.argpartition(column, (most, len(column) - 1 - most))
        ends += [order[: most + 1], order[-most - 1 :]]
    outermost = np.unique(np.concatenate(ends))
    return {
        "count": len(values),
        "lower": [float(column.min()) for column in [*columns, values]],
        "upper": [float(column.max()) for column in [*columns, values]],
        "longitudes": longitude_bins(columns[0]).tolist() if geographic else None,
        "outermost": np.column_stack([points[outermost], values[outermost]]).tolist(),
        "uncertain": "variance" in arrays,
        "markers": tally_markers(values),
    }


def _comparable(points: np.ndarray, geographic: bool) -> np.ndarray:
    """Coordinates in which near points have near numbers."""
    return Chart((0.0, 0.0), 1.0, faces=6).embed(points) if geographic else points


def read(runner: Runner, pieces: Sequence[Piece | Arrays], frame: Frame, keep: bool = True) -> Survey:
    """Read every piece. Unless `keep`, only count and measure."""
    tasks = []
    for number, piece in enumerate(pieces):
        large = isinstance(piece, dict) or piece.in_memory
        partition = None if isinstance(piece, dict) or piece.partition is None else Held(piece.partition)
        name = f"read-{number}"
        tasks.append(Task(name, (name, Held(piece) if large else piece, partition, frame, keep)))
    return _gather(runner.map("read", read_piece, tasks), Counter(), frame.geographic)


def measure(arrays: Arrays, skipped: Counter[str], geographic: bool) -> Survey:
    """The survey of points that are already in this process."""
    return _join([{"skipped": {}, **_describe(arrays, geographic)}], skipped, geographic)


def _gather(records: list[Record], skipped: Counter[str], geographic: bool) -> Survey:
    return _join([part for record in records for part in record.summary["parts"]], skipped, geographic)


def _join(parts: list[Summary], skipped: Counter[str], geographic: bool) -> Survey:
    for part in parts:
        skipped.update(part["skipped"])
    parts = [part for part in parts if part["count"]]
    if not parts:
        why = "; ".join(f"{counted(count, 'row')} skipped: {reason}" for reason, count in skipped.items())
        raise InputError(
            f"The input holds no usable point ({why or 'it is empty'}). Check the file and the columns."
        )
    lower, upper = (
        np.min([part["lower"] for part in parts], axis=0),
        np.max([part["upper"] for part in parts], axis=0),
    )
    if geographic:
        bins = np.array([part["longitudes"] for part in parts])
        merged = np.column_stack([np.fmin.reduce(bins[..., 0]), np.fmax.reduce(bins[..., 1])])
        lower[0], upper[0] = longitude_extent(merged, lower[0], upper[0])
    return Survey(
        [part["block"] for part in parts if "block" in part],
        [part["sample"] for part in parts if "sample" in part],
        sum(part["count"] for part in parts),
        {reason: count for reason, count in skipped.items() if count},
        lower[:-1],
        upper[:-1],
        (float(lower[-1]), float(upper[-1])),
        any(part["uncertain"] for part in parts),
        geographic,
        np.concatenate([part["outermost"] for part in parts]),
        far_markers([part["markers"] for part in parts]),
    )


def check_extent(survey: Survey) -> None:
    if (survey.upper == survey.lower).all():
        position = ", ".join(figure(value, 10) for value in survey.lower)
        raise InputError(
            f"The input has only one position, ({position}), in {counted(survey.count, 'point')}, which "
            "gives a surface no extent. Check the columns."
        )


def find_strays(survey: Survey) -> np.ndarray:
    """The few points, if any, that a wide empty moat parts from all others: rows of coordinates and value."""
    most = min(_MOST_STRAYS, max(survey.count // 25, 1))
    if survey.count < 12:
        return survey.outermost[:0]
    places = _comparable(survey.outermost[:, :-1], survey.geographic)
    ordered = np.sort(places, axis=0)
    remoteness = np.abs(places - (ordered[most] + ordered[-1 - most]) / 2).max(axis=1)
    order = np.argsort(-remoteness, kind="stable")[: most + 1]
    beyond = np.flatnonzero(
        (remoteness[order[:-1]] > _MOAT * remoteness[order[1:]]) & (remoteness[order[1:]] > 0)
    )
    return survey.outermost[order[: beyond[-1] + 1 if len(beyond) else 0]]


def is_stray(points: np.ndarray, strays: np.ndarray) -> np.ndarray:
    found = np.zeros(len(points), bool)
    for x, y, _ in strays:
        found |= (points[:, 0] == x) & (points[:, 1] == y)
    return found


def drop_points(
    workspace: Workspace, name: str, block: Ref, strays: np.ndarray, geographic: bool
) -> tuple[Summary, Arrays]:
    arrays = workspace.load(block)
    stray = is_stray(arrays["points"], strays)
    kept = {label: column[~stray] for label, column in arrays.items()}
    part = {"skipped": {"stray, far from all others": int(stray.sum())}, **_describe(kept, geographic)}
    return {"parts": [part | (_keep_block(workspace, name, kept) if part["count"] else {})]}, {}


def without(runner: Runner, survey: Survey, strays: np.ndarray) -> Survey:
    """The survey with these points left out."""
    tasks = [
        Task(f"trim-{number}", (f"trim-{number}", block, strays, survey.geographic))
        for number, block in enumerate(survey.blocks)
    ]
    return _gather(runner.map("read", drop_points, tasks), Counter(survey.skipped), survey.geographic)
