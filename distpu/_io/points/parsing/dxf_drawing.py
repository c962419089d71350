"""Walk through a DXF drawing: its layers, its blocks, and the entities of its model space."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from distpu._io.points.files import File, reading
from distpu._io.points.parsing.dxf_entities import (
    FIGURES,
    POINTS,
    Figure,
    insertion_points,
    placement_of,
    position_of,
)
from distpu._io.points.parsing.dxf_records import (
    DEFAULT_LAYER,
    MAX_BYTES,
    TOO_LARGE,
    Record,
    decoded,
    records_of,
)
from distpu._io.points.source import check_limit

MAX_VERTICES = 10_000_000

TEXT = "text"
HIDDEN = "on a layer that is off or frozen"
_ANNOTATION = "dimension or other annotation"
_TEXTS = ("TEXT", "MTEXT", "ATTRIB")
_NOT_GROUND = {
    **dict.fromkeys((*_TEXTS, "ATTDEF", "RTEXT", "ARCALIGNEDTEXT"), TEXT),
    **dict.fromkeys(("HATCH", "MPOLYGON", "SOLID", "TRACE", "WIPEOUT"), "hatch or fill"),
    **dict.fromkeys(("DIMENSION", "ARC_DIMENSION", "LARGE_RADIAL_DIMENSION", "TOLERANCE"), _ANNOTATION),
    **dict.fromkeys(("LEADER", "MLEADER", "MULTILEADER", "ACAD_TABLE", "SHAPE"), _ANNOTATION),
    **dict.fromkeys(("RAY", "XLINE", "VIEWPORT", "LIGHT", "SECTIONOBJECT", "POSITIONMARKER"), _ANNOTATION),
    **dict.fromkeys(
        ("IMAGE", "OLEFRAME", "OLE2FRAME", "PDFUNDERLAY", "DWFUNDERLAY", "DGNUNDERLAY"), "picture"
    ),
}
_LAYER_OF_DIMENSIONS = "defpoints"  # this layer holds the points that dimensions measure between


class Entity(NamedTuple):
    row: int  # its place among the drawing's entities, from 1. Those of a block take the place of its INSERT.
    layer: str
    record: Record
    figure: Figure


class _Place(NamedTuple):
    """Where an entity stands: in the drawing itself, or in a block that is inserted there."""

    row: int
    layers: tuple[str, ...] = ()  # of the INSERTs that lead to it, from the outermost
    placement: np.ndarray | None = None  # as `placement_of` gives it
    symbol: Record | None = None  # for an attribute, the INSERT that it describes


@dataclass
class _Block:
    head: Record
    records: list[Record] = field(default_factory=list)


class Drawing:
    """One reading of a file. Its header and counts are filled in as `entities` goes through the file.

    `layers` are those to read, or None for all that are shown. With `wants_text`, a text is a point.
    """

    def __init__(self, file: File, layers: Collection[str] | None = None, wants_text: bool = False) -> None:
        check_limit(file.size, MAX_BYTES, "bytes", file.label, TOO_LARGE)
        self.file = file
        self.chosen = None if layers is None else {layer.casefold() for layer in layers}
        self.wants_text = wants_text
        self.header: dict[str, str] = {}
        self.skipped = Counter[str]()
        self.warn_of: set[str] = set()  # the reasons for skipping that may have cost some ground
        self._hidden: set[str] = set()
        self._blocks: dict[str, _Block] = {}
        self._insertions = Counter[str]()  # by block
        self._names: dict[str, str] = {}  # the layers' decoded names, kept since they are needed often

    def layer_names(self) -> list[str]:
        """Give the names of the layers that hold anything, in the drawing or in a block."""
        with reading(self.file.label):
            names = [self._layer_of(record) for record in self._model_space()]
            names += [self._layer_of(record) for block in self._blocks.values() for record in block.records]
        return sorted({name.casefold(): name for name in names}.values())

    def entities(self) -> Iterator[Entity]:
        """Yield the entities that may be ground. The others are counted as skipped."""
        vertices = 0
        with reading(self.file.label):
            for record, place in self._inserts_last():
                for entity in self._entities_of(record, place):
                    vertices += len(entity.figure.vertices)
                    self._check_vertices(vertices)
                    yield entity

    def text_of(self, record: Record) -> str | None:
        """Give a label's words, without their formatting. Any other record has none."""
        return self._decoded(record.entity.plain_text()).strip() if record.kind in _TEXTS else None

    def tag_of(self, record: Record) -> str | None:
        """Give the name of a block's attribute. Any other record has none."""
        return self._decoded(record.entity.dxf.tag).strip().upper() if record.kind == "ATTRIB" else None

    def _check_vertices(self, count: int) -> None:
        check_limit(count, MAX_VERTICES, "vertices or more", self.file.label, TOO_LARGE)

    def _inserts_last(self) -> Iterator[tuple[Record, _Place]]:
        """Yield the records of the model space with their places, and the INSERTs after all the others.

        Whether a block is a symbol depends on how often it is inserted, which is known only at the end.
        """
        inserts = []
        for row, record in enumerate(self._model_space(), start=1):
            if record.kind == "INSERT":
                inserts.append((record, _Place(row)))
            else:
                yield record, _Place(row)
        self._count_insertions([record for record, _ in inserts])
        yield from inserts

    def _count_insertions(self, inserts: list[Record]) -> None:
        """Count how often each block is inserted by these, and by the blocks that they bring in."""
        while inserts:
            insert = inserts.pop()
            if insert.is_in_paper_space:
                continue
            name = _block_name(insert)
            if name in self._blocks and name not in self._insertions:
                inserts += [record for record in self._blocks[name].records if record.kind == "INSERT"]
            self._insertions[name] += insert.entity.mcount

    def _model_space(self) -> Iterator[Record]:
        """Yield the records of the ENTITIES section, and note the layers and blocks on the way."""
        block = None
        for section, record in records_of(self.file, self.header):
            if section == "ENTITIES":
                yield record
            elif section == "TABLES" and record.kind == "LAYER":
                if record.entity.is_off() or record.entity.is_frozen():
                    self._hidden.add(self._decoded(record.entity.dxf.name or "").strip().casefold())
            elif record.kind == "BLOCK":
                block = self._blocks[_block_name(record)] = _Block(record)
            elif record.kind == "ENDBLK":
                block = None
            elif block is not None:
                block.records.append(record)

    def _entities_of(self, record: Record, place: _Place) -> Iterator[Entity]:
        layer = self._layer_of(record)
        if layer == DEFAULT_LAYER and place.layers:  # it stands for the layer that the block is inserted on
            layer = place.layers[-1]
        layers = (*place.layers, layer)
        if record.is_in_paper_space:
            self.skipped["in paper space"] += 1
            return
        if record.is_invisible:
            self.skipped["invisible"] += 1
            return
        if record.kind == "INSERT":
            for attribute in record.parts:
                yield from self._entities_of(attribute, place._replace(layers=layers, symbol=record))
            if block := self._part_of_the_drawing(record):
                placement = placement_of(record, block.head)
                if place.placement is not None:
                    placement = placement @ place.placement
                for inner in block.records:
                    yield from self._entities_of(inner, _Place(place.row, layers, placement))
                return
        if self.chosen is not None and not any(name.casefold() in self.chosen for name in layers):
            self.skipped["on another layer"] += 1
            return
        figure = self._figure_of(record, layer, place.symbol)
        if figure is None:
            return
        if place.placement is not None:
            turn_and_scale, shift = place.placement[:3, :3], place.placement[3, :3]
            figure = figure._replace(vertices=figure.vertices @ turn_and_scale + shift)
        if self.chosen is None and any(name.casefold() in self._hidden for name in layers):
            self.skipped[HIDDEN] += 1
            if figure.vertices[:, 2].any():
                self.warn_of.add(HIDDEN)
            return
        yield Entity(place.row, layer, record, figure)

    def _figure_of(self, record: Record, layer: str, symbol: Record | None) -> Figure | None:
        """Give a record's figure. If it has none that could be ground, count it as skipped and give None."""
        if self.wants_text and record.kind in _TEXTS:
            return Figure(POINTS, position_of(symbol or record))  # an attribute is written beside its point
        if record.kind in _NOT_GROUND or layer.casefold() == _LAYER_OF_DIMENSIONS:
            self.skipped[_NOT_GROUND.get(record.kind, _ANNOTATION)] += 1
        elif record.kind == "INSERT":
            block = self._blocks.get(_block_name(record))
            if block is None or not block.head.entity.is_xref:
                self._check_vertices(record.entity.mcount)
                return Figure(POINTS, insertion_points(record))
            self.skip_with_warning("reference to another drawing, which is not read")
        elif record.kind not in FIGURES:
            self.skip_with_warning(f"{record.kind[:40]}, a kind of entity that is not read")
        else:
            figure = FIGURES[record.kind](record)
            if len(figure.vertices):
                return figure
            self.skipped["no geometry"] += 1
        return None

    def skip_with_warning(self, reason: str, count: int = 1) -> None:
        self.skipped[reason] += count
        self.warn_of.add(reason)

    def _part_of_the_drawing(self, insert: Record) -> _Block | None:
        """Give an INSERT's block, or None for a symbol: a block that is flat or inserted repeatedly."""
        name = _block_name(insert)
        block = self._blocks.get(name)
        if block is None or self._insertions[name] > 1:
            return None
        level = block.head.entity.dxf.base_point.z
        for record in block.records:
            if record.kind == "INSERT":
                if position_of(record)[0, 2] != level or self._part_of_the_drawing(record):
                    return block
            elif record.kind in FIGURES and (FIGURES[record.kind](record).vertices[:, 2] != level).any():
                return block
        return None

    def _layer_of(self, record: Record) -> str:
        name = record.layer
        if name not in self._names:
            self._names[name] = self._decoded(name)
        return self._names[name]

    def _decoded(self, text: str) -> str:
        return decoded(text, self.header.get("$DWGCODEPAGE", "ANSI_1252"))


def _block_name(record: Record) -> str:
    """Give the name of a BLOCK, or of the one that an INSERT refers to."""
    return str(record.entity.dxf.name or "").strip().upper()
