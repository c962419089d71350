"""A first look through a LandXML file: its units, its surfaces and its points, and how much each holds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from distpu._errors import InputError
from distpu._io.points.files import File
from distpu._io.points.parsing.xml_stream import Element, bad_element, elements_of, numbers_in

MAX_BYTES = 4 * 10**9  # a TIN of about thirty million points
POINTS_PER_BATCH = 100_000
COLUMNS = ("easting", "northing", "elevation")
LISTS = {"PntList2D": 2, "PntList3D": 3}  # how many numbers a point has in each kind of list
# The sections whose contents are accounted for one by one, or that only describe the file.
_KNOWN_SECTIONS = frozenset(
    {"Surfaces", "CgPoints", "Units", "CoordinateSystem", "Project", "Application", "FeatureDictionary"}
    | {"MaterialTable", "TextureImageTable", "SymbolReferenceTable"}
)
# These breaklines take their heights from the surface. The heights that are written for them mean nothing.
_DRAPED_BREAKLINES = ("proximity", "nondestructive")


class Boundary(NamedTuple):
    ring: np.ndarray  # x and y
    is_void: bool  # or else an island, which shows again what a void hides


@dataclass
class Surface:
    name: str = ""
    points: int = 0  # in its definition
    faces: int = 0
    source_data: int = 0  # its lists of points, breaklines, contours and chains
    boundaries: list[Boundary] = field(default_factory=list)
    breaklines: list[np.ndarray] = field(default_factory=list)  # kept only if it has no faces

    @property
    def is_empty(self) -> bool:
        return not (self.points or self.source_data)


@dataclass
class Contents:
    units: dict[str, str] = field(default_factory=dict)
    coordinate_system: dict[str, str] = field(default_factory=dict)
    surfaces: list[Surface] = field(default_factory=list)
    cg_points: int = 0
    groups: dict[str, None] = field(default_factory=dict)  # the names of the groups of CgPoints, in order
    sections: Counter[str] = field(default_factory=Counter)  # the number of items in each other section


def landxml_elements(file: File, only_counted: Collection[str] = ()) -> Iterator[Element]:
    return elements_of(file, "LandXML", MAX_BYTES, only_counted=only_counted)


def contents_of(file: File) -> Contents:
    contents, surface = Contents(), Surface()
    for element in landxml_elements(file, only_counted=("Pnts", "Faces")):
        tag, parent = element.tag, element.parent
        if parent is None:
            continue
        if tag == "CgPoint":
            contents.cg_points += 1
            contents.groups |= dict.fromkeys(groups_of(element))
        elif tag == "Pnts":
            surface.points += element.count
        elif tag == "Faces":
            surface.faces += element.count
        elif tag == "Surface":
            surface.name = element.attributes.get("name", "")
            if surface.faces:
                surface.breaklines = []
            contents.surfaces.append(surface)
            surface = Surface()
        elif (tag in LISTS or tag == "Chain") and is_source_data(element):
            _add_source_data(surface, element, file.label)
        elif parent.tag == "Units" and not contents.units:
            contents.units = element.attributes
        elif parent.parent is None and tag == "CoordinateSystem":
            contents.coordinate_system = element.attributes
        elif parent.parent is None and tag not in _KNOWN_SECTIONS:
            contents.sections[tag] += element.count
    return contents


def _add_source_data(surface: Surface, element: Element, label: str) -> None:
    owner = element.parent
    assert owner is not None
    if owner.tag == "Boundary":
        kind = owner.attributes.get("bndType", "").lower()
        if kind in ("void", "island"):
            surface.boundaries.append(Boundary(vertices_in(element, label)[:, :2], is_void=kind == "void"))
        return
    surface.source_data += 1
    if owner.tag == "Breakline" and has_own_heights(element) and not is_excluded(element):
        surface.breaklines.append(vertices_in(element, label))


def is_source_data(element: Element) -> bool:
    return any(each.tag == "SourceData" for each in element.ancestors())


def groups_of(point: Element) -> list[str]:
    """Give the names of the groups that a CgPoint lies in."""
    names = (each.attributes.get("name") for each in point.ancestors() if each.tag == "CgPoints")
    return [name for name in names if name]


def is_excluded(element: Element) -> bool:
    """Say whether the element, or a group that it lies in, is marked as no part of the terrain."""
    marks = (each.attributes.get("DTMAttribute", "") for each in (element, *element.ancestors()))
    return next((mark for mark in marks if mark), "").lower() in ("donotinclude", "drapevoid")


def has_own_heights(point_list: Element) -> bool:
    assert point_list.parent is not None
    is_draped = point_list.parent.attributes.get("brkType", "").lower() in _DRAPED_BREAKLINES
    return point_list.tag == "PntList3D" and not is_draped


def vertices_in(point_list: Element, label: str) -> np.ndarray:
    """Give the vertices of a list as rows of x, y and z.

    The file has the northing first. z is NaN in a list of two dimensions.
    """
    width = LISTS[point_list.tag]
    try:
        numbers = numbers_in(point_list.text).reshape(-1, width)
    except ValueError:
        raise bad_element(label, point_list, f"{width} numbers for each point") from None
    heights = numbers[:, 2] if width == 3 else np.full(len(numbers), np.nan)
    return np.column_stack([numbers[:, 1], numbers[:, 0], heights])


def place_of(point: Element, label: str) -> tuple[float, float, float]:
    """Give the x, y and z of a single point. z is NaN if it has none."""
    try:
        northing, easting, *rest = map(float, point.text.split())
        (height,) = rest or [np.nan]
    except ValueError:
        raise bad_element(label, point, "a northing, an easting and an elevation") from None
    return easting, northing, height


def columns_of(vertices: np.ndarray) -> dict[str, Any]:
    return dict(zip(COLUMNS, vertices.T, strict=True))


class NamedPoints:
    """The CgPoints that other elements refer to by name.

    They may stand anywhere in the file, so a separate pass reads them when the first is needed.
    """

    def __init__(self, file: File) -> None:
        self._file = file
        self._places: dict[str, tuple[float, float, float]] | None = None

    def place(self, name: str, referrer: Element) -> tuple[float, float, float]:
        if self._places is None:
            self._places = {
                point.attributes["name"]: place_of(point, self._file.label)
                for point in landxml_elements(self._file, only_counted=("Surfaces",))
                if point.tag == "CgPoint" and point.text and "name" in point.attributes
            }
        if name not in self._places:
            raise InputError(
                f"{self._file.label}, line {referrer.line:,}: <{referrer.name}> refers to the point "
                f"{name!r}, which is not in the file. Export it again with its points."
            )
        return self._places[name]

    def place_of(self, point: Element) -> tuple[float, float, float]:
        """Give the point's own coordinates, or else those of the point that it refers to."""
        if point.text or "pntRef" not in point.attributes:
            return place_of(point, self._file.label)
        return self.place(point.attributes["pntRef"], point)
