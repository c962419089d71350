"""What the report, the pictures and the user are told of a job's water."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypedDict

from distpu._runtime.progress import Reporter
from distpu._stages.products.bodies import Body
from distpu._wording import counted, figure, spell

_SKETCHED_VERTICES = 6000
_NOTABLE_HEIGHT = 0.5  # metres, of a given level above its banks


class BodyReport(TypedDict):
    """One body of water, in the report. Its fields are as in `Body`."""

    x: float
    y: float
    area: float
    level: float  # for a river, at its lower end
    highest: float
    std: float
    known_from: str


def report_bodies(reporter: Reporter, bodies: Sequence[Body], is_water_given: bool) -> list[BodyReport]:
    """Say how much was flattened, warn of what looks wrong, and list the bodies with the largest first."""
    if is_water_given and not any(body["is_given"] for body in bodies):
        reporter.warn(
            f"No polygon of {spell('water')} has a point near it, so none is flattened. Check its coordinate "
            f"system, and {spell('crs')}."
        )
    bodies = _largest_first(bodies)
    if bodies:
        rivers = sum(body["levels"][0] != body["levels"][1] for body in bodies)
        falling = f", {rivers:,} of them falling" if rivers else ""
        hectares = figure(sum(body["area"] for body in bodies) / 10_000, 3)
        levels = " to ".join(dict.fromkeys(figure(level) for level in bodies[0]["levels"]))
        count = "1 body" if len(bodies) == 1 else f"{len(bodies):,} bodies"
        reporter.note(f"Water: flattened {count} of {hectares} ha{falling}. The largest is at {levels}.")
    too_high = [body for body in bodies if body["above_banks"] > _NOTABLE_HEIGHT]
    if too_high:
        x, y = (figure(coordinate, 10) for coordinate in too_high[0]["place"])
        reporter.warn(
            f"{spell('water')} has {counted(len(too_high), 'polygon')} above the land around, by "
            f"{figure(too_high[0]['above_banks'], 2)} m at ({x}, {y}). Check the unit and the datum of its "
            "heights, or give it without them."
        )
    return [
        BodyReport(
            x=body["place"][0],
            y=body["place"][1],
            area=round(body["area"], 1),
            level=round(body["levels"][0], 6),
            highest=round(body["levels"][1], 6),
            std=round(body["std"], 4),
            known_from=body["known_from"],
        )
        for body in bodies
    ]


def _largest_first(bodies: Sequence[Body]) -> list[Body]:
    return sorted(bodies, key=lambda body: (-body["area"], body["place"]))


def sketch_of(bodies: Sequence[Body]) -> list[list[list[float]]]:
    """Give the shorelines of as many of the largest bodies as a picture has room for."""
    lines: list[list[list[float]]] = []
    vertices = 0
    for body in _largest_first(bodies):
        if vertices < _SKETCHED_VERTICES:
            lines += body["sketch"]
            vertices += sum(map(len, body["sketch"]))
    return lines
