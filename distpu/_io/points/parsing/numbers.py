"""Read numbers as people write them: decimal commas, grouped digits, degrees-minutes-seconds."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distpu._errors import InputError
from distpu._wording import spell

_MISSING_WORDS = r"- -- . ? * – — na n/a n.a. nan -nan null none nodata missing <na> \n"
_SPREADSHEET_ERRORS = "#n/a #value! #div/0! #num! #ref! 1.#qnan -1.#ind 1.#inf"
MISSING = frozenset(["", *_MISSING_WORDS.split(), *_SPREADSHEET_ERRORS.split()])
_PLAIN = re.compile(r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d+)?|inf|infinity)", re.IGNORECASE)
_SPACED = re.compile(r"[-+]?\d{1,3}(?:[ '’\u00a0\u202f\u2009]\d{3})+(?:[.,]\d*)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
_PART = r"\d+(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW])?\s*(?P<sign>[-+])?(?P<degrees>{_PART})"
    rf"(?:(?:\s*[°º˚d:]\s*|\s+|-)(?P<minutes>{_PART})"
    rf"(?:(?:\s*['′’m:]\s*|\s+|-)(?P<seconds>{_PART})\s?(?:[\"″”]|''|′′|(?<=\d)s(?=\s?[NSEW]))?|\s?['′’m])?"
    r"|\s?[°º˚])?\s*(?P<after>[NSEW])?"
)


class BadValueError(Exception):
    """A value that is not a number, at `row` of the array that was being read."""

    def __init__(self, row: int, text: str) -> None:
        super().__init__(row, text)
        self.row, self.text = row, text


@dataclass(frozen=True)
class NumberStyle:
    decimal: str = "."
    is_grouped: bool = False  # whether the other mark may separate thousands

    def parse(self, text: str) -> float | None:
        """Give the value, or NaN if it is marked as missing, or None if the text is not a number."""
        text = text.strip().replace("−", "-")
        if text.casefold() in MISSING:
            return math.nan
        other = "," if self.decimal == "." else "."
        digits = text
        if _SPACED.fullmatch(text):
            digits = re.sub(r"[^-+\d.,]", "", text)
        elif (self.is_grouped or self.decimal in text) and _GROUPED[self.decimal].fullmatch(text):
            digits = text.replace(other, "")
        with_point = digits.replace(",", ".")
        if other not in digits and _PLAIN.fullmatch(with_point):
            return float(with_point.lower().replace("d", "e"))  # Fortran may write an exponent with D
        return parse_angle(text)

    def parse_array(self, texts: Any, role: str) -> NDArray[np.float64]:
        """Parse Arrow strings, in Arrow for all but the unusual values. Only x and y may be angles."""
        import pyarrow as pa
        import pyarrow.compute as pc

        texts = pc.utf8_trim_whitespace(texts)
        plain = texts
        if self.decimal == ",":
            # A point is no decimal mark here. It becomes "!", so that Arrow leaves that value to `parse`.
            plain = pc.replace_substring(pc.replace_substring(texts, ".", "!"), ",", ".")
        try:
            return np.asarray(plain.cast(pa.float64()))
        except pa.ArrowInvalid:
            is_plain = pc.match_substring_regex(plain, r"^-?\d+(\.\d*)?([eE][-+]?\d+)?$").fill_null(True)
        values = np.array(pc.if_else(is_plain, plain, None).cast(pa.float64()))
        rows = np.flatnonzero(~np.asarray(is_plain))
        for row, text in zip(rows, texts.take(rows).to_pylist(), strict=True):
            value = self.parse(text)
            if value is None or (role not in ("x", "y") and parse_angle(text) is not None):
                raise BadValueError(int(row), text)
            values[row] = value
        return values


_OTHER_MARK = {".": ",", ",": "."}
_ANY_STYLE = (NumberStyle(".", True), NumberStyle(",", True))


def is_number(text: str) -> bool:
    """Whether the text is a number in any style. A missing value is not."""
    if _PLAIN.fullmatch(text):
        return True
    return text.casefold() not in MISSING and any(style.parse(text) is not None for style in _ANY_STYLE)


def parse_angle(text: str) -> float | None:
    """Give degrees from forms such as 49°39'58.3"N, W93 44.4 and -93:44:24, or None for any other text."""
    match = _ANGLE.fullmatch(text)
    if match is None:
        return None
    hemisphere = match["before"] or match["after"]
    if not (hemisphere or re.search("[°º˚:]|d.*['m]", text)):
        return None
    if (match["before"] and match["after"]) or (hemisphere and match["sign"]):
        return None
    parts = [float(part.replace(",", ".")) for part in match.group("degrees", "minutes", "seconds") if part]
    if parts[0] > 360 or any(part > 60 for part in parts[1:]) or any(part % 1 for part in parts[:-1]):
        return None
    degrees = sum(part / 60**place for place, part in enumerate(parts))
    return -degrees if match["sign"] == "-" or hemisphere in ("S", "W") else degrees


def detect_style(
    texts: Iterable[str], decimal: str | None, label: str, expect_comma: bool, is_mixed: bool = False
) -> NumberStyle:
    """Work out the decimal mark from sample values.

    A value such as 1,234 may have either mark, so alone it settles nothing, unless `expect_comma` is set. Nor
    does 1.234 if `is_mixed` is set, which says that the file's columns are known to differ in their marks.
    """
    if decimal is not None:
        return NumberStyle(decimal, is_grouped=True)
    proof: dict[str, str] = {}  # for each mark, a value that can be read only with that decimal mark
    unsure: dict[str, str] = {}  # for each mark, a value that has it but can be read in both ways
    is_grouped = False
    for text in texts:
        if ("," not in text and "." not in text) or parse_angle(text) is not None:
            continue
        fits = [style.decimal for style in _ANY_STYLE if style.parse(text) is not None]
        if len(fits) == 1:
            proof.setdefault(fits[0], text)
            is_grouped |= ("," if fits[0] == "." else ".") in text
        elif fits:
            unsure.setdefault("," if "," in text else ".", text)
    marks = proof.keys() | unsure.keys()
    if len(proof) == 1 and is_grouped:
        return NumberStyle(next(iter(proof)), is_grouped=True)
    if "," not in marks and not (is_mixed and marks):
        return NumberStyle(".")
    if marks == {","} and (proof or expect_comma):
        return NumberStyle(",")
    examples = " and ".join(repr(text) for text in (unsure | proof).values())
    raise InputError(
        f"{label} has numbers written like {examples}, so its decimal mark could be a point or a comma. "
        f"Say which with {spell('decimal', '.')} or {spell('decimal', ',')}"
    )


def detect_styles(
    columns: Mapping[str, Sequence[str]], decimal: str | None, label: str, expect_comma: bool
) -> dict[str, NumberStyle]:
    """Give each column's style. All share one, unless their own values prove that they differ."""
    proven = {role: proven_marks(texts) for role, texts in columns.items()}
    columns_differ = {"."} in proven.values() and {","} in proven.values()
    if columns_differ or (decimal and {_OTHER_MARK[decimal]} in proven.values()):
        marks = {role: next(iter(found)) if len(found) == 1 else decimal for role, found in proven.items()}
        return {
            role: detect_style(texts, marks[role], label, expect_comma=False, is_mixed=True)
            for role, texts in columns.items()
        }
    shared = detect_style(
        (text for texts in columns.values() for text in texts), decimal, label, expect_comma
    )
    return dict.fromkeys(columns, shared)


def proven_marks(texts: Iterable[str]) -> set[str]:
    """Give each decimal mark that is the only one with which some of the texts can be read."""
    marked = (text for text in texts if ("," in text or "." in text) and parse_angle(text) is None)
    readings = ([style.decimal for style in _ANY_STYLE if style.parse(text) is not None] for text in marked)
    return {fits[0] for fits in readings if len(fits) == 1}
