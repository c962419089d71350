"""Stream the records of a DXF file through ezdxf.

A DXF file is a run of *tags*. Each has a group code, which says what it means, and a value. The code 0 starts
a *record*, such as an entity or a layer. ezdxf can load a whole drawing, but then needs many times the
file's size in memory. So here it loads one record at a time, as its own add-on `iterdxf` does. That add-on
leaves out the blocks, the layers, and the entities that must be counted.
"""

from __future__ import annotations

import codecs
import contextlib
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from ezdxf import decode_dxf_unicode
from ezdxf.entities import factory
from ezdxf.lldxf.extendedtags import ExtendedTags
from ezdxf.lldxf.repair import filter_invalid_point_codes, tag_reorder_layer
from ezdxf.lldxf.tagger import ascii_tags_loader, binary_tags_loader, tag_compiler
from ezdxf.lldxf.types import DXFTag, DXFVertex

from distpu._io.points.files import File, read_fully
from distpu._io.points.source import check_limit

MAX_BYTES = 10**9
TOO_LARGE = "Save the layers that hold heights as a drawing of their own, or as a GeoPackage."
DEFAULT_LAYER = "0"
_BINARY_START = b"AutoCAD Binary DXF\r\n\x1a\0"
_BINARY_HEADER = b"\0\0SECTION\0\2\0HEADER\0\t\0$ACADVER\0\1\0AC1015\0\0\0ENDSEC\0"
# Group codes.
_NAME = 2
_HANDLE = 5
_LINETYPE = 6
_LAYER = 8
_VARIABLE = 9
_POINT = 10  # an entity's further points have the codes 11, 12 and 13
_ELEVATION = 38
_INVISIBLE = 60
_PAPER_SPACE = 67
_SUBCLASS = 100
# The kinds that ezdxf loads. Of any other, only the layer and the like are needed.
_LOADED = {"POINT", "LINE", "POLYLINE", "VERTEX", "ARC", "CIRCLE", "3DFACE", "TEXT", "ATTRIB", "INSERT"}
_LOADED |= {"BLOCK", "LAYER"}
# ezdxf loads these only if their tags follow this marker, which small export programs leave out.
_MARKERS = {
    "LWPOLYLINE": "AcDbPolyline",
    "ELLIPSE": "AcDbEllipse",
    "SPLINE": "AcDbSpline",
    "MESH": "AcDbSubDMesh",
    "MTEXT": "AcDbMText",
}


class Record(NamedTuple):
    """An entity, a layer or the start of a block. Its texts are still to be `decoded`."""

    kind: str
    layer: str
    handle: str | None
    linetype: str | None
    is_in_paper_space: bool
    is_invisible: bool
    entity: Any  # ezdxf's, or None if its kind is not loaded
    heights: list[float]  # of a LWPOLYLINE's vertices, which the format lacks but some programs write
    parts: list[Record]  # a polyline's vertices, or the attributes of an inserted block


def records_of(file: File, header: dict[str, str]) -> Iterator[tuple[str, Record]]:
    """Yield each record after the name of its section. The header's variables are put in `header`."""
    section = ""
    has_entities = False
    held = None  # the last record, which may still get parts
    for tags in _tags_by_record(file):
        kind = tags[0].value.upper()
        if held is not None and kind in ("VERTEX", "ATTRIB"):
            held.parts.append(_record(kind, tags))
            continue
        if held is not None:
            yield section, held
        held = None
        if kind == "SECTION":
            section = next((tag.value for tag in tags if tag.code == _NAME), "").strip().upper()
            for name, value in itertools.pairwise(tags):
                if name.code == _VARIABLE:
                    header[name.value.strip()] = str(value.value).strip()
        elif kind == "ENDSEC":
            has_entities = has_entities or section == "ENTITIES"
        elif kind == "EOF":
            return
        elif kind != "SEQEND" and section in ("TABLES", "BLOCKS", "ENTITIES"):
            held = _record(kind, tags)
    if not has_entities:
        raise EOFError("it ends before its entities do")


def _tags_by_record(file: File) -> Iterator[list[DXFTag]]:
    record: list[DXFTag] = []
    with file.open() as stream:
        for tag in tag_compiler(_tags(file, stream)):
            if tag.code == 0:
                if record:
                    yield record
                record = [tag]
            elif record:
                record.append(tag)
    if record:
        yield record


def _tags(file: File, stream: Any) -> Iterator[DXFTag]:
    """Give the file's tags. In a text file, each character of a value stands for one of the file's bytes."""
    head = file.head(len(_BINARY_START))
    if head == _BINARY_START:
        data = read_fully(stream, MAX_BYTES + 1)
        check_limit(len(data), MAX_BYTES, "bytes or more", file.label, TOO_LARGE)
        # Since release 13 a group code has two bytes. ezdxf expects that only if a header says so.
        body = data[len(_BINARY_START) :]
        if body.startswith(b"\0\0") and b"$ACADVER" not in body[:1000]:
            data = _BINARY_START + _BINARY_HEADER + body
        yield from binary_tags_loader(data)
        return
    if head.startswith(codecs.BOM_UTF8):
        read_fully(stream, len(codecs.BOM_UTF8))
    with _LimitedText(stream, file.label) as text:
        # Some programs write the x of both ends of a line before their y, so the tags are put in order.
        yield from filter_invalid_point_codes(tag_reorder_layer(ascii_tags_loader(text)))


class _LimitedText(io.TextIOWrapper):
    """Text that is refused once it passes the limit. A packed file does not tell its size beforehand."""

    def __init__(self, stream: Any, label: str) -> None:
        super().__init__(stream, "latin-1")
        self.label = label
        self.size = 0

    def readline(self, size: int = MAX_BYTES, /) -> str:  # type: ignore[override]
        line = io.TextIOWrapper.readline(self, size)
        self.size += len(line)
        if self.size > MAX_BYTES:
            check_limit(self.size, MAX_BYTES, "bytes or more", self.label, TOO_LARGE)
        return line


def _record(kind: str, tags: list[DXFTag]) -> Record:
    kind = "LINE" if kind == "3DLINE" else kind
    first = {tag.code: tag.value for tag in reversed(tags)}
    entity = None
    if kind in _LOADED or kind in _MARKERS:
        entity = factory.load(ExtendedTags(_as_ezdxf_expects(kind, tags[1:], first)))
    vertices = [tag.value for tag in tags if tag.code == _POINT] if kind == "LWPOLYLINE" else []
    heights = [vertex[2] for vertex in vertices if len(vertex) == 3]
    return Record(
        kind,
        first.get(_LAYER, DEFAULT_LAYER).strip(),
        first.get(_HANDLE),
        first.get(_LINETYPE),
        bool(first.get(_PAPER_SPACE)),
        bool(first.get(_INVISIBLE)),
        entity,
        heights,
        [],
    )


def _as_ezdxf_expects(kind: str, tags: list[DXFTag], first: dict[int, Any]) -> list[DXFTag]:
    """Give a record's tags as a modern program would write them, starting with the tag of its kind.

    `first` holds the first value that the record has for each group code.
    """
    elevation = first.get(_ELEVATION)
    if elevation and kind != "LWPOLYLINE":  # before release 11, an entity's height had a code of its own
        tags = [_at_height(tag, elevation) if _POINT <= tag.code < _POINT + 4 else tag for tag in tags]
    if kind in _MARKERS and not any(tag.code == _SUBCLASS and tag.value == "AcDbEntity" for tag in tags):
        markers = [DXFTag(_SUBCLASS, "AcDbEntity"), DXFTag(_SUBCLASS, _MARKERS[kind])]
        tags = [*markers, *(tag for tag in tags if tag.code != _SUBCLASS)]
    return [DXFTag(0, kind), *tags]


def _at_height(point: DXFTag, elevation: float) -> DXFTag:
    x, y, *z = point.value
    return point if any(z) else DXFVertex(point.code, (x, y, elevation))


def decoded(text: str, code_page: str) -> str:
    """Decode a record's text: UTF-8 since AutoCAD 2007, and before that a page such as ANSI_1252."""
    if not text.isascii():
        for encoding in ("utf-8", "cp" + re.sub(r"\D", "", code_page)):
            with contextlib.suppress(UnicodeError, LookupError):
                text = text.encode("latin-1").decode(encoding)
                break
    return str(decode_dxf_unicode(text))
