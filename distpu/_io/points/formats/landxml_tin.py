"""The visible faces of a LandXML surface.

A face may refer to any of the surface's points, so those are all held, in about 60 bytes each.
The faces pass through a batch at a time.
"""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Iterator

import numpy as np

from distpu._errors import InputError
from distpu._io.points.formats.batches import ROW, Batch
from distpu._io.points.formats.landxml_contents import POINTS_PER_BATCH, Boundary, NamedPoints, columns_of
from distpu._io.points.parsing.faces import UPRIGHT, are_upright
from distpu._io.points.parsing.xml_stream import Element, bad_element

_FACES_PER_BATCH = 2 * POINTS_PER_BATCH


class _Points:
    """A surface's points, to be found by their ids."""

    def __init__(self, ids: array[int], places: array[float], label: str) -> None:
        self._label = label
        self.places = np.frombuffer(places).reshape(-1, 3)
        self.is_given = np.zeros(len(ids), bool)  # whether each has been in a batch
        self._order = np.argsort(ids, kind="stable")
        self._sorted_ids = np.asarray(ids)[self._order]
        repeats = np.flatnonzero(np.diff(self._sorted_ids) == 0)
        differs = (self.places[self._order[repeats]] != self.places[self._order[repeats + 1]]).any(axis=1)
        if differs.any():
            raise InputError(
                f"In {label}, two points of the surface have the id {self._sorted_ids[repeats[differs][0]]}, "
                "so its faces are not defined. Export it again."
            )

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        found = np.searchsorted(self._sorted_ids, ids)
        is_known = found < len(self._sorted_ids)
        is_known[is_known] = self._sorted_ids[found[is_known]] == ids[is_known]
        if not is_known.all():
            raise InputError(
                f"In {self._label}, a face has the corner {ids[~is_known][0]}, but no point before it has "
                "that id. Export the surface again."
            )
        return self._order[found]


def tin_batches(
    elements: Iterable[Element], boundaries: list[Boundary], named: NamedPoints, label: str
) -> Iterator[Batch]:
    """Yield the visible faces of one surface, from its `P` and `F` elements.

    Each point is given once, in the batch of the first face that uses it.
    """
    ids, places = array("q"), array("d")
    corners = {3: array("q"), 4: array("q")}  # of triangles, and of a grid's cells
    points: _Points | None = None
    waiting = hidden = 0
    for element in elements:
        if element.tag == "P":
            if points is not None:
                raise InputError(
                    f"{label}, line {element.line:,}: the surface has more points after its faces. "
                    "Export it again."
                )
            try:
                ids.append(int(element.attributes.get("id", "")))
            except (ValueError, OverflowError):
                raise bad_element(label, element, "a point with a whole number as its id") from None
            places.extend(named.place_of(element))
            continue
        if points is None:
            points = _Points(ids, places, label)
        if element.attributes.get("i", "").strip() in ("1", "true"):  # "i" stands for invisible
            hidden += 1
            continue
        texts = element.text.split()
        try:
            corners[len(texts)].extend(map(int, texts))
        except (KeyError, ValueError, OverflowError):
            raise bad_element(label, element, "the ids of three or four points") from None
        waiting += 1
        if waiting == _FACES_PER_BATCH:
            yield _batch_of(corners, points, boundaries)
            corners, waiting = {3: array("q"), 4: array("q")}, 0

    points = points or _Points(ids, places, label)
    last = _batch_of(corners, points, boundaries)
    unused = int(np.sum(~points.is_given))
    yield last._replace(skipped={**last.skipped, "hidden face": hidden, "point of no visible face": unused})


def _batch_of(corners: dict[int, array[int]], points: _Points, boundaries: list[Boundary]) -> Batch:
    triangles = points.rows_of(np.asarray(corners[3])).reshape(-1, 3)
    cells = points.rows_of(np.asarray(corners[4])).reshape(-1, 4)
    triangles = np.vstack([triangles, _halves_of(cells, points.places)])
    is_in_void = _are_in_voids(points.places[triangles, :2].mean(axis=1), boundaries)
    triangles = triangles[~is_in_void]
    is_upright = are_upright(points.places[triangles])
    triangles = triangles[~is_upright]
    rows = np.unique(triangles)
    rows = rows[~points.is_given[rows]]
    points.is_given[rows] = True
    return Batch(
        columns_of(points.places[rows]) | {ROW: rows + 1},
        skipped={"face in a void": int(is_in_void.sum()), UPRIGHT: int(is_upright.sum())},
        used={"faces": len(triangles)},
        faces=points.places[triangles],
    )


def _halves_of(cells: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Cut each cell into two triangles.

    The schema does not say in which order a cell's corners come, so they are sorted by their direction from
    its centre.
    """
    offsets = places[cells, :2] - places[cells, :2].mean(axis=1, keepdims=True)
    angles = np.arctan2(offsets[..., 1], offsets[..., 0])
    around = np.take_along_axis(cells, np.argsort(angles), axis=1)
    return around[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def _are_in_voids(places: np.ndarray, boundaries: list[Boundary]) -> np.ndarray:
    """Say whether each place is in a void. The innermost ring around it decides.

    Most programs hide the faces in a void, but the schema does not require that.
    """
    is_in_void = np.zeros(len(places), bool)
    rings = [boundary for boundary in boundaries if len(boundary.ring) > 2]
    if not any(boundary.is_void for boundary in rings):
        return is_in_void
    from_south = np.argsort(places[:, 1])
    x, y = places[from_south].T
    # The rings with the largest boxes come first, so that an inner ring overrules an outer one.
    rings.sort(key=lambda each: np.ptp(each.ring, axis=0).prod(), reverse=True)
    for boundary in rings:
        inside = from_south[_are_inside(x, y, boundary.ring)]
        is_in_void[inside] = boundary.is_void
    return is_in_void


def _are_inside(x: np.ndarray, y: np.ndarray, ring: np.ndarray) -> np.ndarray:
    """Say whether each place is inside the ring. `y` must be sorted.

    A place is inside if a ray from it to the east crosses the ring an odd number of times.
    """
    is_inside = np.zeros(len(x), bool)
    for (x1, y1), (x2, y2) in zip(ring, np.roll(ring, -1, axis=0), strict=True):
        beside = slice(*np.searchsorted(y, sorted((y1, y2))))
        if beside.start < beside.stop:
            x_of_edge = x1 + (y[beside] - y1) * (x2 - x1) / (y2 - y1)
            is_inside[beside] ^= x[beside] < x_of_edge
    return is_inside
