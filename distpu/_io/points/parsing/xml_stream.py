"""Read an XML file one element at a time, so that memory does not grow with the file.

Namespaces are not resolved: an element is known by its name without the prefix. Formats change their
namespace with every version, and many programs write a prefix that they never declare.
"""

from __future__ import annotations

import codecs
import math
import re
from collections.abc import Collection, Iterator
from typing import Any
from xml.parsers import expat

import numpy as np

from distpu._errors import InputError
from distpu._io.points.files import File, read_fully
from distpu._io.points.source import check_limit

_CHUNK_BYTES = 32 * 1024
_CHARACTERS_AT_ONCE = 1_000_000  # of a long list of numbers
# How a file starts in each encoding in which "<" is not the byte that it is in ASCII. The longer come first.
_ENCODINGS_BY_START = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    b"<\0\0\0": "utf-32-le",
    b"\0\0\0<": "utf-32-be",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    b"<\0": "utf-16-le",
    b"\0<": "utf-16-be",
}
_EBCDIC = "cp037"  # every kind of EBCDIC writes the declaration as this one does
_DECLARED_ENCODING = re.compile(r"""\s*<\?xml[^>]*?encoding\s*=\s*["']([^"']+)""")
# Names that Windows programs declare, and that Python knows by another.
_OTHER_NAMES = {"ansi": "cp1252", "windows-31j": "cp932", "windows-874": "cp874", "unicode": "utf-8"}
_WHITESPACE = re.compile(r"\s")


class Element:
    """An element that has been read to its end. Its parent has been read only that far."""

    __slots__ = ("attributes", "children", "count", "line", "name", "parent", "tag", "text")

    def __init__(self, name: str, attributes: dict[str, str], line: int) -> None:
        self.name = name  # as written, such as "gx:Track"
        self.tag = name.rpartition(":")[2]  # without the prefix
        self.attributes = attributes
        self.line = line
        self.text = ""  # only an element without children has any
        self.count = 0  # of its children, whether they are kept or not
        self.children: list[Element] = []  # kept only within a record
        self.parent: Element | None = None  # known only outside a record, and for the record itself

    def ancestors(self) -> Iterator[Element]:
        """Yield the elements that hold this one, from its parent up to the root."""
        element = self.parent
        while element is not None:
            yield element
            element = element.parent

    def descendants(self) -> Iterator[Element]:
        """Yield the elements within this one, in the order of the file."""
        waiting = self.children[::-1]
        while waiting:
            element = waiting.pop()
            yield element
            waiting += element.children[::-1]

    def text_of(self, tag: str) -> str:
        """Give the text of the first child with this tag, or an empty text if there is no such child."""
        return next((child.text for child in self.children if child.tag == tag), "")


class _Builder:
    """Turns the parser's calls into elements."""

    def __init__(self, label: str, records: Collection[str], only_counted: Collection[str]) -> None:
        self.finished: list[Element] = []
        self.root: Element | None = None
        self._label = label
        self._records = records
        self._only_counted = only_counted
        self._open: list[Element] = []
        self._record: Element | None = None
        self._texts: list[str] = []
        self._depth = 0  # within an element whose children are only counted
        # The text is decoded before the parser sees it, since the parser knows few encodings.
        self.parser = expat.ParserCreate("utf-8")
        self.parser.buffer_text = True
        self.parser.ExternalEntityRefHandler = self._refuse_other_file
        self._build()

    def _build(self) -> None:
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._texts.append

    def _only_count(self) -> None:
        self.parser.StartElementHandler = self._start_counted
        self.parser.EndElementHandler = self._end_counted
        self.parser.CharacterDataHandler = None

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        element = Element(name, attributes, self.parser.CurrentLineNumber)
        self._texts.clear()
        if self._open:
            parent = self._open[-1]
            parent.count += 1
            if self._record is None:
                element.parent = parent
            else:
                parent.children.append(element)
        else:
            self.root = element
        self._open.append(element)
        if self._record is None and element.tag in self._records:
            self._record = element
        elif element.tag in self._only_counted:
            self._only_count()

    def _end(self, name: str) -> None:
        element = self._open.pop()
        if not element.count:
            element.text = "".join(self._texts).strip()
        self._texts.clear()
        if element is self._record:
            self._record = None
        if self._record is None:
            self.finished.append(element)

    def _start_counted(self, name: str, attributes: dict[str, str]) -> None:
        if not self._depth:
            self._open[-1].count += 1
        self._depth += 1

    def _end_counted(self, name: str) -> None:
        if self._depth:
            self._depth -= 1
        else:
            self._build()
            self._end(name)

    def _refuse_other_file(self, context: Any, base: Any, path: Any, public_id: Any) -> int:
        raise InputError(
            f"{self._label} takes some of its contents from {path!r}, which is not opened. "
            "Export it as one file."
        )


def elements_of(
    file: File, root: str, most_bytes: int, records: Collection[str] = (), only_counted: Collection[str] = ()
) -> Iterator[Element]:
    """Yield each element as it ends, so children before their parent. `root` is the outermost tag.

    An element whose tag is in `records` comes whole, with all that is in it, and its parts do not come by
    themselves. One whose tag is in `only_counted` comes with just the count of its children, which is fast.
    """
    builder = _Builder(file.label, records, only_counted)
    is_first = True
    for text, is_last in _texts_of(file, most_bytes):
        try:
            # Nothing may stand before the declaration, yet many files have an empty line there.
            builder.parser.Parse(text.lstrip() if is_first else text, is_last)
        except expat.ExpatError as error:
            raise InputError(
                f"{file.label} is not well-formed XML, and may be truncated or corrupt ({error}). "
                "Correct that line, or export the file again."
            ) from None
        is_first = False
        if builder.root is not None and not _is_root(builder.root, root):
            raise InputError(
                f"{file.label} starts with <{builder.root.name}>, and not with <{root}>. "
                "Check that its name ends as its format's does."
            )
        yield from builder.finished
        builder.finished.clear()


def _is_root(element: Element, root: str) -> bool:
    # Early KML may start with its outermost feature.
    is_bare_kml = root == "kml" and element.tag in ("Document", "Folder", "Placemark")
    return is_bare_kml or element.tag.casefold() == root.casefold()


def _texts_of(file: File, most_bytes: int) -> Iterator[tuple[str, bool]]:
    """Yield the file's text in parts, and say of each part whether it is the last."""
    remedy = "Export it in parts, or as LAZ or CSV."
    check_limit(file.size, most_bytes, "bytes", file.label, remedy)
    with file.open() as stream:
        chunk = read_fully(stream, _CHUNK_BYTES)
        # Numbers are ASCII, so a byte that the encoding lacks can spoil only a name.
        decoder = codecs.getincrementaldecoder(_encoding_of(chunk, file.label))("replace")
        unpacked = 0
        while chunk:
            unpacked += len(chunk)
            check_limit(unpacked, most_bytes, "bytes or more, unpacked", file.label, remedy)
            yield decoder.decode(chunk), False
            chunk = read_fully(stream, _CHUNK_BYTES)
        yield decoder.decode(b"", final=True), True


def _encoding_of(head: bytes, label: str) -> str:
    for start, encoding in _ENCODINGS_BY_START.items():
        if head.startswith(start):
            return encoding
    family = _EBCDIC if head.startswith("<?xml".encode(_EBCDIC)) else "ascii"
    declared = _DECLARED_ENCODING.match(head.decode(family, "replace"))
    if declared is None:
        return "utf-8"
    encoding = _OTHER_NAMES.get(declared[1].lower(), declared[1])
    try:
        is_as_declared = "<?xml".encode(encoding) == "<?xml".encode(family)
    except (LookupError, UnicodeError):
        raise InputError(
            f"{label} declares the encoding {declared[1]!r}, which is not known. Save it as UTF-8."
        ) from None
    # Some programs declare UTF-16 and then write UTF-8.
    return encoding if is_as_declared else "utf-8"


def number_in(text: str | None) -> float:
    """Give the number that a text is, or NaN if it is not a number."""
    try:
        return float(text or "nan")
    except ValueError:
        return math.nan


def numbers_in(text: str) -> np.ndarray:
    """Give the numbers of a list with spaces between them. Raise ValueError if it holds anything else."""
    parts, start = [], 0
    while gap := _WHITESPACE.search(text, start + _CHARACTERS_AT_ONCE):
        parts.append(np.array(text[start : gap.start()].split(), float))
        start = gap.start()
    last = np.array(text[start:].split(), float)
    return np.concatenate([*parts, last]) if parts else last


def bad_element(label: str, element: Element, wanted: str) -> InputError:
    """Give the error for an element whose text is not what its format requires."""
    return InputError(
        f"{label}, line {element.line:,}: <{element.name}> holds {element.text[:60]!r}, which is not "
        f"{wanted}. Correct it, or export the file again."
    )
