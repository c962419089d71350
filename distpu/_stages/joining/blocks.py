"""The tables of the sources that are joined, and what each table's own points show.

This is the first step of the join. A *block* is one stored table of points, all from one source. One task for
each block estimates its *character*: the spacing of its points, their noise, the roughness of the ground, and
whether the points lie on tracks. The later steps use the blocks' boxes to find which tables are neighbours.

A length *on the ground* is in the unit of the coordinates, or in metres if those are longitude and latitude.
In this package, `radius` is the radius of the sphere in metres, or None for plane coordinates. A *box* is an
array of west, south, east and north, in the job's coordinates.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from distpu._io.points.inputs import Input
from distpu._io.points.joined import meets
from distpu._io.points.table import PointTable
from distpu._io.store.records import Arrays
from distpu._io.store.workspace import Ref, Workspace
from distpu._numerics.cleaning.overlaps import SurveyCharacter, characterise
from distpu._numerics.spatial.cloud import code_order
from distpu._runtime.progress import Stage
from distpu._runtime.runner import Runner
from distpu._runtime.tasks import Task
from distpu._stages.reading.survey import Survey, cartesian

JOIN = Stage("join")

# The noise is estimated from small neighbourhoods of points. The job's tables share the first number among
# them, but each table's share stays between the other two.
_NEIGHBOURHOODS_IN_A_JOB = 4000
_FEWEST_NEIGHBOURHOODS_IN_A_TABLE = 32
_MOST_NEIGHBOURHOODS_IN_A_TABLE = 400
# If no table has a spacing, each is given this share of the survey's longer side.
_FALLBACK_SPACING_SHARE = 1e-6
# The cosine of the latitude is kept above this, so that a step in longitude stays finite at a pole.
_LEAST_COSINE = 0.01


class Block(NamedTuple):
    """One stored table of a source's points."""

    table: Ref  # as it was read
    ref: Ref  # its points and values alone, sorted so that the order of the rows leaves no trace
    source: int  # the number of its source
    size: int  # the number of its points
    box: np.ndarray
    character: SurveyCharacter


class Blocks:
    """The blocks of all the sources. `all` lists them in the order of the survey's parts."""

    def __init__(self, blocks: Sequence[Block], radius: float | None) -> None:
        self.all = blocks
        self.radius = radius
        self.boxes = np.array([block.box for block in blocks])
        self.by_source: dict[int, list[Block]] = {}  # a source without points has no entry
        for block in blocks:
            self.by_source.setdefault(block.source, []).append(block)

    def near(self, box: np.ndarray, margin: float) -> list[Block]:
        """Give the blocks whose boxes come within `margin` of `box`, on the ground."""
        geographic = self.radius is not None
        is_near = meets(self.boxes, widen_box(box, margin, self.radius), geographic)
        return [self.all[place] for place in np.flatnonzero(is_near).tolist()]

    def longer_side_of(self, source: int) -> float:
        """Give the longer side of the box around a source's points, on the ground."""
        boxes = np.array([block.box for block in self.by_source[source]])
        sides = boxes[:, 2:].max(axis=0) - boxes[:, :2].min(axis=0)
        latitude = np.abs(boxes[:, 1::2]).mean()
        return float(np.max(sides / coordinate_steps(1.0, latitude, self.radius)))

    def character_of(self, source: int) -> SurveyCharacter:
        """Give a source's character. Each field is the median over its blocks, weighted by their points."""
        blocks = self.by_source[source]
        sizes = np.array([block.size for block in blocks])
        medians = []
        for field_values in np.transpose([block.character for block in blocks]):
            order = np.argsort(field_values)
            middle = np.searchsorted(np.cumsum(sizes[order]), sizes.sum() / 2)
            medians.append(float(field_values[order][middle]))
        return SurveyCharacter(*medians)


def on_the_ground(points: np.ndarray, radius: float | None) -> np.ndarray:
    """Give points of shape (n, 2) in coordinates in which distances are true.

    Plane coordinates stay as they are. Longitude and latitude become points in space, (n, 3), in metres.
    """
    if radius is None:
        return points
    return cartesian(points, geographic=True) * radius


def in_order_of_position(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give the order that sorts points by x, then by y, and then by their values."""
    return code_order(np.ascontiguousarray(points[:, 0]), points[:, 1], values)


def coordinate_steps(length: float, latitude: float | np.ndarray, radius: float | None) -> np.ndarray:
    """Give the step in x and the step in y that are each `length` long on the ground.

    `latitude` is in degrees, without its sign. An array of them gives a row for each. It is ignored for plane
    coordinates.
    """
    if radius is None:
        return np.full(2, length)
    cosine = np.maximum(np.cos(np.radians(np.minimum(latitude, 90))), _LEAST_COSINE)
    return np.degrees(length / radius) / np.stack([cosine, np.ones_like(cosine)], axis=-1)


def widen_box(box: np.ndarray, margin: float, radius: float | None) -> np.ndarray:
    """Move each side of a box outward by `margin`, on the ground."""
    highest_latitude = np.abs(box[1::2]).max()
    steps = coordinate_steps(margin, highest_latitude, radius)
    return box + np.r_[-steps, steps]


class _Measured(TypedDict):
    """The summary of `measure_block`."""

    character: list[float]  # the fields of a `SurveyCharacter`


def measure_block(
    workspace: Workspace, block: Ref, radius: float | None, neighbourhoods: int
) -> tuple[_Measured, Arrays]:
    """Estimate the character of one table, from up to `neighbourhoods` small groups of its points."""
    table = PointTable.of(workspace.load(block, names=["points", "values"]))
    table = table.take(in_order_of_position(table.points, table.values))
    character = characterise(on_the_ground(table.points, radius), table.values, neighbourhoods)
    return {"character": list(character)}, {"points": table.points, "values": table.values}


def measure_blocks(runner: Runner, survey: Survey, source: Input) -> Blocks:
    """Estimate the character of every table of the survey, and give the tables as blocks."""
    share = _NEIGHBOURHOODS_IN_A_JOB // len(survey.parts)
    neighbourhoods = int(np.clip(share, _FEWEST_NEIGHBOURHOODS_IN_A_TABLE, _MOST_NEIGHBOURHOODS_IN_A_TABLE))
    tasks = [
        Task(f"measured-{place}", (block, survey.radius, neighbourhoods))
        for place, block in enumerate(survey.blocks)
    ]
    records = runner.map(JOIN, measure_block, tasks)
    characters = [SurveyCharacter(*record.summary["character"]) for record in records]

    # A table with only one position has NaN for its spacing. It takes the finest spacing of the other tables,
    # so that its footprint is small and replaces few points of other sources.
    spacings = [character.spacing for character in characters if character.spacing > 0]
    longer_side = float(np.max(survey.upper - survey.lower))
    finest_spacing = min(spacings, default=_FALLBACK_SPACING_SHARE * longer_side)

    blocks = []
    for part, record, character in zip(survey.parts, records, characters, strict=True):
        has_spacing = character.spacing > 0
        if not has_spacing:
            character = character._replace(spacing=finest_spacing)
        number = source.pieces[part["piece"]].source
        box = np.r_[part["lower"][:2], part["upper"][:2]]
        blocks.append(Block(part["block"], record.ref, number, part["count"], box, character))
    return Blocks(blocks, survey.radius)
