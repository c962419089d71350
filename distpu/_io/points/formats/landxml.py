"""LandXML 1.0 to 2.0, and its national subsets: one surface, or the survey's points.

| the file holds | what becomes of it |
|---|---|
| `Units`, `CoordinateSystem` | the units, the CRS and the vertical datum |
| several `Surface` elements | `layer` picks one, since they are different states of the same ground |
| `Pnts` and `Faces` | the visible faces, and their corners. A grid's cell is two faces |
| a face with `i="1"`, in a void, or vertical; a point of no visible face | counted |
| `SourceData` of a surface that has faces | counted, since the faces hold it |
| `Pnts` without faces; or else `DataPoints` | points |
| `Contour`, `Chain`, a standard or wall `Breakline` | lines. A breakline is also a crease in the surface |
| a breakline that is proximity, nondestructive or 2D | counted: it has no heights |
| `Boundary` | counted: it has no heights. Without faces it is not applied, with a warning |
| `PointFile`, `RetWall` | counted, with a warning unless the surface has faces |
| `CgPoint` | points, if there is no surface, or `layer` is "CgPoints" or one of their groups |
| whatever has the `DTMAttribute` "donotinclude" or "drapevoid" | counted |
| alignments, parcels, pipes, plan features, observations and other sections | counted |

LandXML writes the northing before the easting.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._geo.crs import declared_crs
from distpu._geo.units import ZAxis, metres_in
from distpu._io.points.cleaning import NODATA_MARKERS
from distpu._io.points.files import File
from distpu._io.points.formats.batches import Batch, open_batches
from distpu._io.points.formats.landxml_contents import (
    COLUMNS,
    LISTS,
    POINTS_PER_BATCH,
    Contents,
    NamedPoints,
    Surface,
    columns_of,
    contents_of,
    groups_of,
    has_own_heights,
    is_excluded,
    is_source_data,
    landxml_elements,
    vertices_in,
)
from distpu._io.points.formats.landxml_tin import tin_batches
from distpu._io.points.layers import pick_layer
from distpu._io.points.parsing.xml_stream import Element, number_in
from distpu._io.points.source import POINTS_PER_PIECE, PointSource
from distpu._options import ReadOptions
from distpu._wording import counted, spell

_CG_POINTS = "CgPoints"  # as the name of a layer, this means the CgPoints of all groups
# The schema's names of units that `metres_in` does not know, and their equivalents.
_UNITS = {"inch": "0.0254 m", "mile": "1609.344 m", "miles": "1609.344 m", "IntnlFoot": "ft"}
_NO_HEIGHTS = "boundary or breakline without heights of its own"
_EXCLUDED = "marked as no part of the terrain"
_NOT_APPLIED = "boundary that is not applied, since the surface has no faces"
_NOT_READ = {"PointFile": "file of points that the surface refers to", "RetWall": "retaining wall"}


class _Part(NamedTuple):
    """A line, or some points."""

    vertices: np.ndarray
    kind: str  # as a plural
    is_line: bool = False


def _elements_of_surface(file: File, number: int) -> Iterator[Element]:
    """Yield the elements of the surface with this number, and any between it and the surface before it."""
    ended = 0
    for element in landxml_elements(file, only_counted=(_CG_POINTS,)):
        if element.tag == "Surface":
            ended += 1
            if ended > number:
                return
        elif ended == number:
            yield element


def _tin(file: File, number: int, surface: Surface, skipped: Counter[str]) -> Iterator[Batch]:
    def points_and_faces() -> Iterator[Element]:
        for element in _elements_of_surface(file, number):
            if element.tag in ("P", "F"):
                yield element
            elif element.tag == "Boundary":
                skipped[_NO_HEIGHTS] += 1
            elif element.tag in ("Breakline", "Contour", "DataPoints", "Chain", *_NOT_READ):
                skipped["source data that the faces already hold"] += is_source_data(element)

    return tin_batches(points_and_faces(), surface.boundaries, NamedPoints(file), file.label)


def _source_data(file: File, number: int, surface: Surface, skipped: Counter[str]) -> Iterator[Batch]:
    return _batches_of(_parts_of_surface(file, number, surface, skipped))


def _parts_of_surface(file: File, number: int, surface: Surface, skipped: Counter[str]) -> Iterator[_Part]:
    named = NamedPoints(file)
    for element in _elements_of_surface(file, number):
        tag = element.tag
        if tag == "P":
            yield _Part(np.array([named.place_of(element)]), "points of the surface")
        elif tag not in ("Chain", *LISTS, *_NOT_READ) or not is_source_data(element):
            continue
        elif tag in _NOT_READ:
            skipped[_NOT_READ[tag]] += 1
        elif is_excluded(element):
            skipped[_EXCLUDED] += 1
        elif tag == "Chain":
            places = [named.place(name, element) for name in element.text.split()]
            yield _Part(np.array(places).reshape(-1, 3), "chains", is_line=True)
        else:
            yield from _parts_of_list(element, surface, skipped, file.label)


def _parts_of_list(element: Element, surface: Surface, skipped: Counter[str], label: str) -> Iterator[_Part]:
    owner = element.parent
    assert owner is not None
    vertices = vertices_in(element, label)
    if owner.tag == "Boundary":
        skipped[_NOT_APPLIED] += 1
    elif owner.tag == "Contour":
        if "elev" in owner.attributes:
            vertices[:, 2] = number_in(owner.attributes["elev"])
        yield _Part(vertices, "contours", is_line=True)
    elif owner.tag == "Breakline" and has_own_heights(element):
        yield _Part(vertices, "breaklines", is_line=True)
    elif owner.tag == "Breakline":
        skipped[_NO_HEIGHTS] += 1
    elif surface.points:
        skipped["data point that the surface's own points replace"] += len(vertices)
    else:
        for start in range(0, len(vertices), POINTS_PER_PIECE):
            yield _Part(vertices[start : start + POINTS_PER_PIECE], "data points")


def _cg_points(file: File, group: str | None, needs_heights: bool, skipped: Counter[str]) -> Iterator[Batch]:
    def parts() -> Iterator[_Part]:
        named = NamedPoints(file)
        for point in landxml_elements(file, only_counted=("Surfaces",)):
            if point.tag != "CgPoint":
                continue
            if group is not None and group not in groups_of(point):
                skipped["CgPoint of another group"] += 1
            elif not point.text and (group is None or "pntRef" not in point.attributes):
                skipped["CgPoint without coordinates of its own"] += 1
            elif needs_heights and is_excluded(point):
                skipped[_EXCLUDED] += 1
            else:
                place = named.place_of(point)
                if needs_heights and np.isnan(place[2]):
                    skipped["CgPoint without an elevation"] += 1
                else:
                    yield _Part(np.array([place]), _CG_POINTS)

    return _batches_of(parts())


def _batches_of(parts: Iterable[_Part]) -> Iterator[Batch]:
    waiting: list[_Part] = []
    vertices = 0
    for part in parts:
        waiting.append(part)
        vertices += len(part.vertices)
        if vertices >= POINTS_PER_PIECE or len(waiting) >= POINTS_PER_BATCH:
            yield _batch_of(waiting)
            waiting, vertices = [], 0
    yield _batch_of(waiting)


def _batch_of(parts: list[_Part]) -> Batch:
    used = Counter[str]()
    for part in parts:
        used[part.kind] += 1 if part.is_line else len(part.vertices)
    vertices = np.vstack([np.empty((0, 3)), *(part.vertices for part in parts)])
    paths = np.array([number if part.is_line else -1 for number, part in enumerate(parts)], int)
    path = np.repeat(paths, [len(part.vertices) for part in parts])
    return Batch(columns_of(vertices), used=used, path=path)


def _with_account(read: Callable[[Counter[str]], Iterator[Batch]], others: Counter[str]) -> Iterator[Batch]:
    """Yield the batches of `read`, each with the counts of what was skipped since the batch before.

    `read` adds what it skips to the counter that it is given. `others` counts the parts of the file that
    `read` does not look at.
    """
    skipped = Counter(others)
    for batch in read(skipped):
        warn_of = frozenset({_NOT_APPLIED, *_NOT_READ.values()}) & set(skipped)
        yield batch._replace(skipped=skipped + Counter(batch.skipped), warn_of=warn_of)
        skipped.clear()


def _choose_surface_or_group(
    contents: Contents, wanted: str | int | None, label: str
) -> tuple[int | None, str | None]:
    """Give the number of the chosen surface, and the name of the chosen group of CgPoints.

    If a surface is chosen, the group is None. If all the CgPoints are chosen, both are None.
    """
    names: list[str] = []
    surface_names = [surface.name for surface in contents.surfaces]
    groups = [_CG_POINTS, *contents.groups] if contents.cg_points else []
    for name in (*surface_names, *groups):
        names.append(f"{name} ({len(names) + 1})" if name in names else name)
    usable = [name for name, surface in zip(names, contents.surfaces, strict=False) if not surface.is_empty]
    if not usable and not groups:
        held = f" It has only {', '.join(contents.sections)}." if contents.sections else ""
        raise InputError(
            f"{label} has no surface with points, and no CgPoints.{held} Export it with a surface's points "
            "and faces."
        )
    chosen = names.index(pick_layer(names, usable or [names[len(surface_names)]], wanted, label, "surface"))
    if chosen == len(surface_names):  # all the CgPoints
        return None, None
    if chosen > len(surface_names):
        return None, groups[chosen - len(surface_names)]
    if contents.surfaces[chosen].is_empty:
        raise InputError(
            f"Surface {names[chosen]!r} of {label} holds no points. Export it with its points and faces."
        )
    return chosen, None


def _units_of(contents: Contents, label: str) -> dict[str, str | None]:
    horizontal, vertical = (contents.units.get(name) or None for name in ("linearUnit", "elevationUnit"))
    horizontal, vertical = (_UNITS.get(unit or "", unit) for unit in (horizontal, vertical))
    for unit in (horizontal, vertical):
        if unit is not None and metres_in(unit) is None:
            raise InputError(
                f"{label} has lengths in {unit!r}, which is no unit of LandXML. Correct its <Units> to "
                "meter, foot or USSurveyFoot."
            )
    # The schema has only one kind of foot for elevations. It stands for the kind that x and y are in.
    if vertical is None or (vertical == "feet" and horizontal == "USSurveyFoot"):
        vertical = horizontal
    return dict(zip(COLUMNS, (horizontal, horizontal, vertical), strict=True))


def _with_coordinate_system(
    source: PointSource, system: dict[str, str], options: ReadOptions, label: str
) -> PointSource:
    code = system.get("epsgCode", "").upper().removeprefix("EPSG:").strip()
    declared = f"EPSG:{code}" if code not in ("", "0") else system.get("ogcWktCode") or None
    crs = declared_crs(declared, label, options.crs is not None)
    datum = system.get("verticalDatum") or system.get("verticalCoordinateSystemName")
    return replace(source, crs=crs, z_axis=replace(source.z_axis, datum=datum).over(ZAxis.of_crs(crs)))


def _creases_of(surface: Surface, nodata: float | None) -> list[np.ndarray]:
    """Give the breaklines along which the surface may have a crease.

    A breakline with a placeholder among its heights is left out. It is read as a plain line, and checked.
    """
    placeholders = [0.0, *NODATA_MARKERS, *([] if nodata is None else [nodata])]
    return [
        line
        for line in surface.breaklines
        if len(line) > 1 and np.isfinite(line).all() and not np.isin(line[:, 2], placeholders).any()
    ]


def open_landxml(file: File, options: ReadOptions) -> PointSource:
    contents = contents_of(file)
    number, group = _choose_surface_or_group(contents, options.layer, file.label)
    others = Counter({f"item of {tag}, which is not read": count for tag, count in contents.sections.items()})
    others["surface that is not chosen"] = len(contents.surfaces) - (number is not None)
    surface, notes = Surface(), []
    if number is None:
        read = partial(_cg_points, file, group, options.heights == "required")
    else:
        surface = contents.surfaces[number]
        read = partial(_tin if surface.faces else _source_data, file, number, replace(surface, breaklines=[]))
        others["CgPoint beside the surface"] = contents.cg_points
        if contents.cg_points:
            notes.append(
                f"The surface {surface.name!r} is read. {spell('layer', _CG_POINTS)} reads the file's "
                f"{counted(contents.cg_points, 'CgPoint')} instead."
            )
    source = open_batches(
        [partial(_with_account, read, others)],
        file.label,
        options,
        {},
        _units_of(contents, file.label),
        # The first faces come only after all the points, which is a long way into a large file.
        head=columns_of(np.zeros((1, 3))) if surface.faces else None,
        # A design program gives a height of 0 to whatever was drawn in plan.
        zero_is_default=not surface.faces,
    )
    source = _with_coordinate_system(source.taking("layer"), contents.coordinate_system, options, file.label)
    return replace(source, notes=[*source.notes, *notes], breaklines=_creases_of(surface, options.nodata))
