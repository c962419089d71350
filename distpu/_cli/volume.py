"""`distpu volume`: the table, as text or as a file, and its picture."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import distpu
from distpu._api.public import public
from distpu._api.volume import Measured, measure
from distpu._cli.checks import check_output
from distpu._errors import InputError
from distpu._io.locations import exists, first_bytes, write_atomically
from distpu._io.outputs.listings import as_text
from distpu._options import Options
from distpu._wording import counted, figure

if TYPE_CHECKING:
    import pandas as pd

# How the header of a table begins, even if a spreadsheet has saved it again. No other file is replaced.
_TABLE_START = re.compile(rb'(\xef\xbb\xbf)?("?(polygon|level)[^,;\n]*[,;])+"?(area|above)')


def _with_units(table: pd.DataFrame) -> pd.DataFrame:
    """Put each column's unit in its name, as m2 or m3, since not every console or spreadsheet shows ²."""
    plain = str.maketrans("²³", "23")
    names = {name: f"{name} ({unit.translate(plain)})" for name, unit in table.attrs["units"].items()}
    if "name" in table:
        table = table.assign(name=table["name"].map(as_text))
    return table.reset_index().rename(columns=names)


@public("volume")
def report_volume(
    source: str,
    out: str | None = None,
    base: str | None = None,
    within: str | None = None,
    steps: float | str | None = None,
    plot: str | None = None,
    overwrite: bool = False,
    **given: Any,
) -> tuple[Measured, list[str]]:
    """Measure the volumes, and write any table and picture. Return the result, and the lines to print."""
    if out is not None and not out.lower().endswith(".csv"):
        raise InputError(f"The table {out} would be CSV. End its name with .csv.")
    for path in filter(None, (out, plot)):
        check_output(path, [each for each in (source, base, within) if each is not None], overwrite)
    if out is not None and exists(out) and not _TABLE_START.match(first_bytes(out, 64)):
        raise InputError(f"{out} exists and is not a table of volumes. Choose another path.")
    try:
        level_or_path: float | str = 0.0 if base is None else float(base)
    except ValueError:  # it is a path, or a level with a unit
        level_or_path = str(base)
    draws_difference = plot is not None and steps is None
    options = Options.of("volume", given)
    measured = measure(source, level_or_path, within, steps, options, has_preview=draws_difference)
    if base is None:
        advice = " For a stockpile or a pit, give --base outline." if within else ""
        measured.notes.append(f"Base: the level 0, since --base is not given.{advice}")
    table = _with_units(measured.table)
    lines = [table.to_string(index=False, float_format=lambda value: figure(value, 7), na_rep="-")]
    if out is not None:
        write_atomically(out, table.to_csv(index=False, float_format="%.10g", lineterminator="\n").encode())
        if len(table) != 1:  # a longer table is only written, and not printed
            lines = []
        lines.append(f"Wrote {out}: {counted(len(table), 'row')}.")
    if plot is not None:
        distpu.plot(measured, plot, overwrite=overwrite)
        lines.append(f"Wrote {plot}.")
    return measured, lines
