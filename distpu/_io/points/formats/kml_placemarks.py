"""The placemarks of a KML file: their folders, their fields and their geometry, just as they are written."""

from __future__ import annotations

import html
import posixpath
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from distpu._io.points.files import File
from distpu._io.points.parsing.xml_stream import Element, bad_element, elements_of, number_in, numbers_in

MAX_BYTES = 2 * 10**9  # unpacked; about forty million vertices
NAME, DESCRIPTION, FOLDER = "Name", "description", "Folder"
LINK = "link to another file, which is not followed"
KMZ_ROOT = "doc.kml"
UNLINKED = f"KML file in the archive that {KMZ_ROOT} does not link to"
CLAMPED, ABSOLUTE, RELATIVE = "clamped", "absolute", "relative"
POINTS, LINES, FACES = "points", "lines", "faces"
_MODES = {"absolute": ABSOLUTE, "relativetoground": RELATIVE, "relativetoseafloor": RELATIVE}
_CONTAINERS = ("Folder", "Document")
_OTHER_FEATURES = {
    "NetworkLink": LINK,
    "Update": "update of another file",
    **dict.fromkeys(("GroundOverlay", "ScreenOverlay", "PhotoOverlay", "Tour"), "picture or tour"),
}
_GROUPS = ("MultiGeometry", "MultiTrack", "Polygon", "outerBoundaryIs", "innerBoundaryIs")
# ArcGIS writes a feature's fields as a table in its description, with a name and a value in each row.
_TABLE_ROW = re.compile(r"<t[dh]\b[^<>]*>([^<>]+)</t[dh]>\s*<td\b[^<>]*>([^<>]*)</td>\s*</tr>", re.IGNORECASE)
_SPACE_AT_COMMA = re.compile(r"\s,|,\s")


class Shape(NamedTuple):
    """A line, or some points."""

    vertices: np.ndarray  # longitude, latitude and altitude, which is NaN where none is written
    kind: str  # POINTS, LINES or FACES. A ring of three corners is taken for a face.
    mode: str  # CLAMPED, ABSOLUTE or RELATIVE
    fields: dict[str, str]


class Placemark(NamedTuple):
    number: int
    folders: list[str]  # the names of the folders that it lies in, the innermost first
    shapes: list[Shape]


def placemarks_of(file: File, skipped: Counter[str]) -> Iterator[Placemark]:
    """Yield the placemarks of the file, and of the files that it links to within its own KMZ.

    Everything else in those files is counted in `skipped`. So is any file of the KMZ that nothing links to.
    """
    members = _members_beside(file)
    files = [file]
    number = 0
    for current in files:  # the list grows as links are found
        file_name = PurePath(current.member or current.path).stem
        for element in elements_of(current, "kml", MAX_BYTES, records={"Placemark", *_OTHER_FEATURES}):
            if element.tag == "NetworkLink" and (member := _linked_member(element, current)) in members:
                linked = replace(file, member=member)
                if linked not in files:
                    files.append(linked)
            elif element.tag in _OTHER_FEATURES:
                skipped[_OTHER_FEATURES[element.tag]] += 1
            elif element.tag == "name" and element.parent is not None:
                element.parent.attributes["name"] = element.text  # for the placemarks that follow
            elif element.tag == "Placemark":
                number += 1
                placemark = _placemark(element, number, file_name, current.label)
                if placemark.shapes:
                    yield placemark
                else:
                    skipped["placemark without points or lines"] += 1
    if file.member == KMZ_ROOT and len(members) > len(files):
        skipped[UNLINKED] += len(members) - len(files)


def _members_beside(file: File) -> set[str]:
    """List the KML files of the archive that holds this one, if any does."""
    if file.member is None:
        return set()
    with replace(file, member=None, compression=None).open() as stream, zipfile.ZipFile(stream) as archive:
        names = archive.namelist()
    return {
        name for name in names if name.lower().endswith(".kml") and not PurePath(name).name.startswith(".")
    }


def _linked_member(link: Element, file: File) -> str:
    """Give the name that a link's file would have in the same archive."""
    address = next((part.text for part in link.descendants() if part.tag == "href"), "")
    folder = posixpath.dirname(file.member or "")
    return posixpath.normpath(posixpath.join(folder, unquote(address).replace("\\", "/")))


def _placemark(element: Element, number: int, file_name: str, label: str) -> Placemark:
    containers = (each for each in element.ancestors() if each.tag in _CONTAINERS)
    folders = [each.attributes.get("name") or file_name for each in containers] or [file_name]
    fields = _fields_of(element) | {FOLDER: folders[0]}
    shapes = [shape for shape in _shapes_of(element, fields, label) if len(shape.vertices)]
    return Placemark(number, folders, shapes)


def _fields_of(placemark: Element) -> dict[str, str]:
    description = placemark.text_of("description")
    fields = {NAME: placemark.text_of("name"), DESCRIPTION: description}
    own: dict[str, str] = {}
    for name, value in _TABLE_ROW.findall(description):
        own[html.unescape(name).strip()] = html.unescape(value).strip().replace("<Null>", "")
    for data in (child for child in placemark.children if child.tag == "ExtendedData"):
        for part in data.descendants():
            if part.tag == "Data":
                own[part.attributes.get("name", "")] = part.text_of("value")
            elif part.tag == "SimpleData":
                own[part.attributes.get("name", "")] = part.text
            elif part.tag not in ("value", "displayName") and part.text:
                own[part.tag] = part.text  # an element of the writer's own namespace
    return {name: value for name, value in (*fields.items(), *own.items()) if name and value}


def _shapes_of(placemark: Element, fields: dict[str, str], label: str) -> Iterator[Shape]:
    # Each geometry on this stack inherits the altitude mode and the offset of the geometry that holds it.
    waiting = [(child, CLAMPED, 0.0) for child in reversed(placemark.children)]
    while waiting:
        element, mode, offset = waiting.pop()
        for child in element.children:
            if child.tag in ("altitudeMode", "seaFloorAltitudeMode"):
                mode = _MODES.get(child.text.lower(), CLAMPED)
            elif child.tag == "altitudeOffset":
                offset = number_in(child.text)
        if element.tag in _GROUPS:
            waiting += [(child, mode, offset) for child in reversed(element.children)]
        elif element.tag == "Track":
            yield from _readings_of(element, mode, fields, label)
        elif element.tag in ("Point", "LineString", "LinearRing"):
            for child in (child for child in element.children if child.tag == "coordinates"):
                vertices = _vertices_in(child, label)
                vertices[:, 2] += offset
                if element.tag == "LinearRing" and (vertices[:1, :2] != vertices[-1:, :2]).any():
                    vertices = np.vstack([vertices, vertices[:1]])
                yield Shape(vertices, _kind_of(element.tag, len(vertices)), mode, fields)


def _kind_of(tag: str, vertex_count: int) -> str:
    if tag == "Point" or vertex_count == 1:
        return POINTS
    return FACES if tag == "LinearRing" and vertex_count == 4 else LINES


def _vertices_in(coordinates: Element, label: str) -> np.ndarray:
    """Read a list of coordinates.

    Spaces separate the vertices, and commas the two or three numbers of each.
    """
    text = coordinates.text
    if _SPACE_AT_COMMA.search(text):
        text = ",".join(part.strip() for part in text.split(","))
    vertices = text.split()
    commas = {vertex.count(",") for vertex in vertices}
    try:
        if not commas <= {1, 2}:
            raise ValueError(text)
        if 1 in commas:
            text = " ".join(vertex if vertex.count(",") == 2 else f"{vertex},nan" for vertex in vertices)
        return numbers_in(text.replace(",", " ")).reshape(len(vertices), 3)
    except ValueError:
        raise bad_element(label, coordinates, "a list of longitude,latitude,altitude") from None


def _readings_of(track: Element, mode: str, fields: dict[str, str], label: str) -> Iterator[Shape]:
    """Yield each point of a track, with its own values from the track's arrays."""
    arrays = {
        part.attributes.get("name", ""): [value.text for value in part.children]
        for part in track.descendants()
        if part.tag == "SimpleArrayData"
    }
    for number, coord in enumerate(child for child in track.children if child.tag == "coord"):
        if not coord.text:
            continue  # a time at which the place is not known
        numbers = [number_in(text) for text in coord.text.replace(",", " ").split()]
        if len(numbers) not in (2, 3):
            raise bad_element(label, coord, "longitude, latitude and altitude")
        own = {name: values[number] for name, values in arrays.items() if any(values[number : number + 1])}
        if len(numbers) == 2:
            numbers.append(np.nan)
        yield Shape(np.array([numbers]), POINTS, mode, fields | own)
