"""The CSV files that a job may leave beside its raster."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from distpu._errors import InputError
from distpu._io.locations import (
    Location,
    absolute,
    filesystem,
    first_bytes,
    is_remote,
    lies_in,
    write_atomically,
)
from distpu._wording import spell

# The suspects' further columns, by name. What is not known is None, or a column that is left out.
Details = Mapping[str, Sequence[Any]]
NO_DETAILS: Details = {}
DETAILS = ("removed", "file", "row", "z_input")
HEADERS = {
    "suspects": f"x,y,z,residual,{','.join(DETAILS)}\n",
    "corrections": "line,points,crossings,offset,drift,wander\n",
}
_EARLIER_HEADERS = {"suspects": "x,y,z,residual\n"}


def check_side_file(option: str, path: Location, inputs: Sequence[str], overwrite: bool) -> str:
    """Check the path for the list that `option` names, and give it in absolute form.

    An existing file may be replaced only if it is an earlier list of the same kind.
    """
    url = absolute(path)
    headers = tuple(each[option].encode() for each in (HEADERS, _EARLIER_HEADERS) if option in each)
    headers += tuple(header.replace(b"\n", b"\r\n") for header in headers)  # as saved again on Windows
    system, inner = filesystem(url)
    if not is_remote(url) and not Path(url).parent.is_dir():
        raise InputError(f"{spell(option)} {url} is in a folder that does not exist. Create it first.")
    if system.exists(inner):
        is_listing = system.isfile(inner) and first_bytes(url, max(map(len, headers))).startswith(headers)
        if not is_listing or any(lies_in(url, source) for source in inputs):
            raise InputError(
                f"{spell(option)} {url} exists and is not a list of {option}. Choose another path."
            )
        if not overwrite:
            raise InputError(
                f"{spell(option)} {url} exists. Add {spell('overwrite', True)} to replace it, or choose "
                "another path."
            )
    return url


def detail_columns(details: Details, count: int) -> dict[str, Sequence[Any]]:
    """Give every column of `DETAILS` for `count` suspects. A missing column is filled with None."""
    return {name: details.get(name, [None] * count) for name in DETAILS}


def as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula. A signed number is safe."""
    if not (isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))):
        return value
    is_number = re.fullmatch(r"\s*[-+][\d.,]+([eE][-+]?\d+)?\s*", value)
    return value if is_number else f"'{value}"


def write_listing(option: str, url: str, rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([as_text(value) for value in row] for row in rows)
    write_atomically(url, (HEADERS[option] + text.getvalue()).encode())
